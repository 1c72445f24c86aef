//! The processes of a round, kept where the watchdog can end them.

use std::ffi::OsStr;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

pub const POLL: Duration = Duration::from_millis(20);

/// A child that any thread may signal. It is reaped under its lock, so a signal can never reach
/// another process that has inherited its id.
pub struct Process(Mutex<Child>);

impl Process {
    pub fn id(&self) -> u32 {
        self.0.lock().id()
    }

    pub fn ended(&self) -> Option<ExitStatus> {
        self.0.lock().try_wait().expect("it is our child")
    }

    pub fn wait(&self) -> ExitStatus {
        loop {
            match self.ended() {
                Some(status) => return status,
                None => std::thread::sleep(POLL),
            }
        }
    }

    pub fn signal(&self, signal: Signal) {
        let mut child = self.0.lock();
        if let Ok(None) = child.try_wait() {
            let _ = kill_process(Pid::from_child(&child), signal);
        }
    }

    fn close_input(&self) {
        self.0.lock().stdin = None;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

/// A process that undoes its work and exits when its input closes, as it does on drop.
pub struct Holder(Arc<Process>);

impl Holder {
    pub fn let_go(&self) {
        self.0.close_input();
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.let_go();
        self.0.wait();
    }
}

#[derive(Default)]
struct Started {
    closed: bool,
    to_kill: Vec<Weak<Process>>,
    holders: Vec<Weak<Process>>,
}

#[derive(Default)]
pub struct Processes(Mutex<Started>);

impl Processes {
    pub fn start(&self, command: &mut Command) -> Result<Arc<Process>> {
        self.spawn(command.stdin(Stdio::null()), |all| &mut all.to_kill)
    }

    pub fn start_holder(&self, command: &mut Command) -> Result<Holder> {
        let process = self.spawn(command.stdin(Stdio::piped()), |all| &mut all.holders);
        process.map(Holder)
    }

    fn spawn(
        &self,
        command: &mut Command,
        list: fn(&mut Started) -> &mut Vec<Weak<Process>>,
    ) -> Result<Arc<Process>> {
        let mut all = self.0.lock();
        ensure!(!all.closed, "the round is over");
        let child = command.spawn().with_context(|| format!("{command:?}"))?;
        let process = Arc::new(Process(Mutex::new(child)));
        list(&mut all).retain(|it| it.strong_count() > 0);
        list(&mut all).push(Arc::downgrade(&process));
        Ok(process)
    }

    /// Runs a short command that must succeed.
    pub fn run(&self, command: &mut Command) -> Result<()> {
        let mut said = tempfile::NamedTempFile::new()?;
        command.stdout(Stdio::null());
        command.stderr(said.as_file_mut().try_clone()?);
        let status = self.start(command)?.wait();
        let said = std::fs::read_to_string(said.path())?;
        ensure!(status.success(), "{command:?}: {status}: {said}");
        Ok(())
    }

    /// Tells all to end, and returns those that may not have yet. No more can start.
    pub fn end_all(&self) -> Vec<Arc<Process>> {
        let mut all = self.0.lock();
        all.closed = true;
        let alive = |list: &[Weak<Process>]| list.iter().filter_map(Weak::upgrade).collect();
        let (holders, others): (Vec<_>, Vec<_>) = (alive(&all.holders), alive(&all.to_kill));
        holders.iter().for_each(|it| it.close_input());
        others.iter().for_each(|it| it.signal(Signal::KILL));
        [holders, others].concat()
    }
}

/// Goes through sudo unless this is root.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if rustix::process::geteuid().is_root() {
        return Command::new(program);
    }
    let mut command = Command::new("sudo");
    command.arg("-n").arg(program);
    command
}

/// Gives this thread a table of descriptors of its own, with only the standard three in it.
///
/// A child closes its copies of its parent's files as it starts, and closing a file on the mount
/// waits for the daemon. So a verb would seem to stall whenever a writer does, and could take the
/// error that the writer's own `close` should get.
pub fn keep_files_from_children() -> Result<()> {
    let (first, last, flags) = (3u32, u32::MAX, libc::CLOSE_RANGE_UNSHARE);
    // SAFETY: only this thread's copies are closed. Callers are new threads, which have opened
    // nothing and use no descriptor of another thread.
    let outcome = unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) };
    ensure!(
        outcome == 0,
        "close_range: {}",
        std::io::Error::last_os_error()
    );
    Ok(())
}
