//! The state that the threads of a round share, and the handle that each thread works through.
//!
//! Before each action, a thread announces a *step* with a time limit. The watchdog fails the round
//! if a step overruns, which turns a hang into a report. Threads also record when restarts, faults
//! and pauses are in progress, so that another thread can tell whether an error or a delay that it
//! saw has an excuse.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::{Mutex, RwLock};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::disks::DiskImages;
use super::plan::RoundPlan;
use super::processes::{ChildProcesses, POLL_INTERVAL, Process};
use crate::common::{LRCFS, is_mounted};

/// The time limit for commands that must answer whatever else is running or waiting. Up to 12 of
/// these seconds can go to waiting for a hung disk.
pub const QUICK_TIMEOUT: Duration = Duration::from_secs(25);
/// The time limit for an ordinary step. It is longer than the longest disk pause, even on a busy
/// machine.
pub const STEP_TIMEOUT: Duration = Duration::from_secs(120);
/// The time limit for a step that waits for another thread. That thread's own limit detects a
/// stall.
pub const NO_TIMEOUT: Duration = Duration::MAX;

/// What a thread is doing, when it began, and how long it may take.
#[derive(Clone)]
pub struct WorkerStep {
    pub what: String,
    pub since: Instant,
    pub limit: Duration,
}

/// How often each event happened, by its description.
#[derive(Default)]
pub struct EventCounts(BTreeMap<String, u64>);

impl EventCounts {
    pub fn add_all(&mut self, other: Self) {
        for (what, count) in other.0 {
            *self.0.entry(what).or_default() += count;
        }
    }

    pub fn contains(&self, what: &str) -> bool {
        self.0.contains_key(what)
    }
}

impl fmt::Display for EventCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (what, count) in &self.0 {
            writeln!(f, "{count:8} {what}")?;
        }
        Ok(())
    }
}

/// Tracks a condition that comes and goes, such as a restart of the daemon, so that a thread can
/// ask whether it overlapped some operation. The counter goes up at each start and each end, so it
/// is odd while the condition holds.
#[derive(Default)]
pub struct ActivityTracker(AtomicU64);

impl ActivityTracker {
    /// Runs `work` with the condition marked as active.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.fetch_add(1, SeqCst);
        let outcome = work();
        self.0.fetch_add(1, SeqCst);
        outcome
    }

    /// Returns a marker for the present moment, to pass to [`Self::was_active_since`] later.
    pub fn mark(&self) -> u64 {
        self.0.load(SeqCst)
    }

    /// Returns whether the condition was active at any time between `mark` and now.
    pub fn was_active_since(&self, mark: u64) -> bool {
        mark % 2 == 1 || mark != self.mark()
    }

    pub fn is_active(&self) -> bool {
        self.mark() % 2 == 1
    }
}

/// Everything that the threads of one round share.
pub struct World {
    pub plan: RoundPlan,
    /// The round's scratch folder.
    pub root: PathBuf,
    pub store: PathBuf,
    pub mnt: PathBuf,
    /// The path of the log, which holds the daemon's output and the test's own notes.
    pub log: PathBuf,
    pub processes: Arc<ChildProcesses>,
    pub disks: DiskImages,
    /// The daemon process that was started most recently.
    pub daemon: Mutex<Option<Arc<Process>>>,
    /// Threads take this lock for reading while they use the mount, and for writing to end it. The
    /// value is what `kills` was when the current mount began.
    pub mount: RwLock<u64>,
    /// How many times the daemon has been killed. It is incremented just before each kill.
    pub kills: AtomicU64,
    /// Active while the daemon is being stopped or started. At any other time it must be running.
    pub restarts: ActivityTracker,
    /// Active from the injection of a fault until the store has healed.
    pub faults: ActivityTracker,
    /// Active while a fault that freezes disks is in progress.
    pub pauses: ActivityTracker,
    /// Triggered each time the host filesystem, which holds all the disk images, has stalled.
    pub host_stalls: ActivityTracker,
    /// Active while long-running commands must be interrupted, and no new one may start.
    pub command_blackouts: ActivityTracker,
    /// Set once the round's first change of code or disks has ended. No fault or replacement starts
    /// sooner.
    pub has_first_change_ended: AtomicBool,
    /// Set when all threads should finish, because the round is over or has failed.
    pub stopping: AtomicBool,
    /// The current step of each thread, by the thread's name.
    pub steps: Mutex<BTreeMap<String, WorkerStep>>,
    /// The message of the first failure, and each thread's step at that moment.
    pub failure: Mutex<Option<(String, BTreeMap<String, WorkerStep>)>>,
    pub event_counts: Mutex<EventCounts>,
    started: Instant,
}

impl World {
    pub fn new(plan: RoundPlan, root: PathBuf) -> Self {
        let processes = Arc::new(ChildProcesses::default());
        Self {
            store: root.join("store"),
            mnt: root.join("mnt"),
            log: root.join("log"),
            disks: DiskImages::new(root.clone(), plan.disk_sizes(), Arc::clone(&processes)),
            processes,
            plan,
            root,
            daemon: Mutex::default(),
            mount: RwLock::default(),
            kills: AtomicU64::default(),
            restarts: ActivityTracker::default(),
            faults: ActivityTracker::default(),
            pauses: ActivityTracker::default(),
            host_stalls: ActivityTracker::default(),
            command_blackouts: ActivityTracker::default(),
            has_first_change_ended: AtomicBool::default(),
            stopping: AtomicBool::default(),
            steps: Mutex::default(),
            failure: Mutex::default(),
            event_counts: Mutex::default(),
            started: Instant::now(),
        }
    }

    /// Returns a command that runs `lrcfs` or `lrcfs-admin` with the round's keys. The program
    /// comes from `LRCFS_BIN` if that is set.
    pub fn program(&self, name: &str) -> Command {
        let built = || Path::new(LRCFS).parent().unwrap().into();
        let folder = std::env::var_os("LRCFS_BIN").unwrap_or_else(built);
        let mut command = Command::new(Path::new(&folder).join(name));
        command
            .env("LRCFS_KEY_FILE", self.root.join("key"))
            .envs(crate::buckets::rig::credential_env());
        command
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Records a failure, unless there was an earlier one, and tells all threads to stop.
    pub fn fail(&self, why: String) {
        let steps = self.steps.lock().clone();
        self.failure.lock().get_or_insert((why, steps));
        self.stopping.store(true, SeqCst);
    }

    /// Counts one occurrence of an event, for the run's summary.
    pub fn count_event(&self, what: impl Into<String>) {
        *self.event_counts.lock().0.entry(what.into()).or_default() += 1;
    }

    fn open_log(&self) -> std::io::Result<File> {
        File::options().append(true).create(true).open(&self.log)
    }

    /// Starts a thread that runs `work`. If `work` fails or panics, the round fails and the thread
    /// returns `None`. The round's seed and `name` decide the thread's random numbers.
    pub fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&mut StressWorker) -> Result<T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        let mut rng = ChaCha8Rng::seed_from_u64(self.plan.seed);
        rng.set_stream(crc_fast::crc64_nvme(name.as_bytes()));
        let mut worker = StressWorker {
            world: Arc::clone(self),
            name: name.to_owned(),
            rng,
        };
        worker.begin_step("starting", STEP_TIMEOUT);
        std::thread::spawn(move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut worker)));
            let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("the test's thread panicked")));
            let StressWorker { world, name, .. } = worker;
            let outcome = outcome.map_err(|error| world.fail(format!("{name}: {error:#}")));
            world.steps.lock().remove(&name);
            outcome.ok()
        })
    }
}

/// One thread's handle on the round, with its own random number generator.
pub struct StressWorker {
    pub world: Arc<World>,
    pub name: String,
    pub rng: ChaCha8Rng,
}

impl StressWorker {
    /// Announces what this thread does next. The round fails unless its following step begins
    /// within `limit`.
    pub fn begin_step(&self, what: impl Into<String>, limit: Duration) {
        let what = what.into();
        let since = Instant::now();
        let step = WorkerStep { what, since, limit };
        self.world.steps.lock().insert(self.name.clone(), step);
    }

    /// Appends a line to the log, with the time and this thread's name.
    pub fn log(&self, what: impl fmt::Display) {
        let at = self.world.started.elapsed().as_secs_f32();
        let line = format!("-- {at:.1} s, {}: {what}\n", self.name);
        // Errors are ignored: after a failure the scratch folder may be gone, and nobody would read
        // the line.
        let _ = self
            .world
            .open_log()
            .and_then(|mut log| log.write_all(line.as_bytes()));
    }

    /// Sleeps for a random time that averages `millis` milliseconds, or until the round stops.
    pub fn sleep_randomly(&mut self, millis: u64) {
        self.begin_step("resting", STEP_TIMEOUT);
        let end = Instant::now() + Duration::from_millis(self.rng.random_range(0..=2 * millis));
        while Instant::now() < end && !self.world.is_stopping() {
            std::thread::sleep(
                end.saturating_duration_since(Instant::now())
                    .min(5 * POLL_INTERVAL),
            );
        }
    }

    pub fn wait_for_first_change(&self) {
        self.begin_step("waiting for the first change of code or disks", NO_TIMEOUT);
        while !self.world.has_first_change_ended.load(SeqCst) && !self.world.is_stopping() {
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// Starts the daemon and waits until the store is mounted. Retries for as long as an admin
    /// command has the store open.
    pub fn mount(&self) -> Result<()> {
        let world = &self.world;
        self.begin_step("mounting", STEP_TIMEOUT);
        loop {
            let log = world.open_log()?;
            let before = log.metadata()?.len() as usize;
            let mut command = world.program("lrcfs");
            command.arg("-f").args([&world.store, &world.mnt]);
            command.args(["-o", &world.plan.mount_options()]);
            command.stdout(log.try_clone()?).stderr(log);
            let daemon = world.processes.start(&mut command)?;
            *world.daemon.lock() = Some(Arc::clone(&daemon));
            while !is_mounted(&world.mnt) && daemon.exit_status().is_none() {
                std::thread::sleep(POLL_INTERVAL);
            }
            let Some(status) = daemon.exit_status() else {
                self.log("mounted");
                return Ok(());
            };
            let output =
                String::from_utf8_lossy(&std::fs::read(&world.log)?[before..]).into_owned();
            let is_in_use = status.code() == Some(1) && output.contains("is working on");
            ensure!(is_in_use, "the mount was refused ({status}): {output}");
            std::thread::sleep(10 * POLL_INTERVAL);
        }
    }

    /// Clears the immutable flag of everything below `folder`, as far as that can be done.
    pub fn make_mutable(&self, folder: &Path) -> Result<()> {
        let mut chattr = Command::new("chattr");
        self.world
            .processes
            .start(chattr.args(["-R", "-f", "-i"]).arg(folder))?
            .wait();
        Ok(())
    }

    pub fn daemon(&self) -> Result<Arc<Process>> {
        self.world.daemon.lock().clone().context("no daemon runs")
    }
}
