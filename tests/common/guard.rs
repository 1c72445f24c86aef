//! Deadlines, and cleaning up after a test however it ends.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::mount::UnmountFlags;
use rustix::process::{Pid, PidfdFlags, Signal};

/// Both are far above what a slow machine needs. They only turn a hang into a failure.
const STEP_LIMIT: Duration = Duration::from_secs(90);
const TEST_LIMIT: Duration = Duration::from_secs(300);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + STEP_LIMIT;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Asks the kernel's table, since asking the mount itself could hang.
fn mount_points() -> Vec<PathBuf> {
    let table = std::fs::read("/proc/self/mounts").unwrap();
    let point = |line: &str| Some(line.split(' ').nth(1)?.replace(r"\040", " ").into());
    String::from_utf8_lossy(&table)
        .lines()
        .filter_map(point)
        .collect()
}

pub fn is_mounted(path: &Path) -> bool {
    mount_points().iter().any(|point| point == path)
}

/// The newest first, which is an order in which they can be unmounted.
pub fn mounts_under(folder: &Path) -> Vec<PathBuf> {
    let points = mount_points().into_iter().rev();
    points.filter(|point| point.starts_with(folder)).collect()
}

/// Also fails the calls that wait on the mount, if this is root.
pub fn detach(point: &Path) {
    if rustix::mount::unmount(point, UnmountFlags::DETACH | UnmountFlags::FORCE).is_err() {
        let ways = [
            &["fusermount3", "-quz"][..],
            &["sudo", "-n", "umount", "-l"],
        ];
        let works = |words: &&[&str]| {
            let status = Command::new(words[0]).args(&words[1..]).arg(point).status();
            status.is_ok_and(|status| status.success())
        };
        ways.iter().any(works);
    }
}

/// The processes that a test started. A pidfd cannot come to mean another process.
#[derive(Default)]
struct Processes(Mutex<HashMap<i32, OwnedFd>>);

impl Processes {
    fn kill(&self) {
        for (_, process) in self.0.lock().drain() {
            let _ = rustix::process::pidfd_send_signal(process, Signal::KILL);
        }
    }
}

/// Kills a test's processes when its time is up. On drop it kills them too, and unmounts whatever
/// is under its scratch folder.
pub struct Guard {
    root: PathBuf,
    processes: Arc<Processes>,
    /// Dropping it ends the thread that keeps the time.
    _alive: mpsc::Sender<()>,
}

impl Guard {
    pub fn new(root: &Path) -> Self {
        let processes = Arc::new(Processes::default());
        let (alive, ended) = mpsc::channel();
        let late = Arc::clone(&processes);
        std::thread::spawn(move || {
            let mut limit = TEST_LIMIT;
            while ended.recv_timeout(limit) == Err(mpsc::RecvTimeoutError::Timeout) {
                eprintln!("the test is out of time; killing its processes");
                late.kill();
                limit = STEP_LIMIT;
            }
        });
        Self {
            root: root.to_owned(),
            processes,
            _alive: alive,
        }
    }

    pub fn watch(&self, pid: Pid) {
        if let Ok(process) = rustix::process::pidfd_open(pid, PidfdFlags::empty()) {
            self.processes.0.lock().insert(pid.as_raw_pid(), process);
        }
    }

    /// Collects the child's output, which a process that it left behind could hold open.
    pub fn finish(&self, child: Child) -> Output {
        let pid = Pid::from_child(&child);
        self.watch(pid);
        let (done, output) = mpsc::channel();
        std::thread::spawn(move || done.send(child.wait_with_output()));
        let output = output.recv_timeout(TEST_LIMIT);
        let output = output.expect("the command ends and lets go of its output");
        self.processes.0.lock().remove(&pid.as_raw_pid());
        output.unwrap()
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.processes.kill();
        let points = mount_points().into_iter().rev();
        points
            .filter(|point| point.starts_with(&self.root))
            .for_each(|point| detach(&point));
    }
}
