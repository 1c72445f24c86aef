//! Starts and stops the background threads of an open store.
//!
//! | thread | what it does | when it runs |
//! |---|---|---|
//! | `background` | commits, checkpoints and compacts when those are due | always |
//! | `watch` | notices disks that disappear or return | in a mount |
//! | `heal` | repairs missing and damaged data | in a writable mount |
//! | `flush` | stores buffered writes; there can be several | in a writable mount |
//! | `snapshots` | takes and deletes scheduled snapshots | in a writable mount |
//! | `alerts` | watches for events, and runs the user's commands for them | in a mount |
//!
//! Each thread runs a [`BackgroundTaskLoop`] loop, which calls one step function repeatedly and
//! sleeps between calls until a timeout or a wakeup.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::alerts::{AlertMonitor, deliver_queued_events};
use super::healer::{self, BackgroundRepairer};
use super::settings::{HealingChoice, SettingsInEffect};
use super::watcher::{self, DiskWatcher, disk_rejoin_policy_for_heal_option};
use super::{Heal, OpenStore, repair, timetable};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::lock::Mutex;
use crate::logging::log_event;
use crate::machine::core_count;

use crate::store_dir::StoreDir;
use crate::volume::Volume;
use crate::worker::{BackgroundTaskLoop, BackgroundTaskName, WakeupSignal};

/// The maximum number of threads that compress, encrypt and store buffered writes. Below this limit
/// there is one for each core.
const MAX_FLUSH_THREADS: usize = 8;

/// An open store together with its background threads, which run until [`stop`](Self::stop) is
/// called or this is dropped.
pub(crate) struct BackgroundThreads {
    store: Arc<OpenStore>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// Callbacks that `stop` runs before it stops the threads.
    stop_callbacks: Mutex<Vec<Box<dyn FnOnce() + Send>>>,
}

impl BackgroundThreads {
    /// Starts all the background threads that a mount needs. Unless the mount is read-only, it
    /// first resumes using any disks that have returned. `heal_option` is the mount's option
    /// `heal`, if it has one.
    pub fn start_for_mount(
        volume: Arc<Volume>,
        fs: Arc<Fs>,
        store_dir: StoreDir,
        heal_option: Option<Heal>,
    ) -> Result<Arc<Self>> {
        let is_writable = !volume.is_read_only();
        let healing = match heal_option {
            _ if !is_writable => HealingChoice::Never,
            Some(heal) => HealingChoice::MountOption(heal),
            None => HealingChoice::Setting,
        };
        if let Err(error) = store_dir.trusted_alert_commands() {
            log_event!(
                Error,
                "on_health_change and on_event will not be run: {}",
                error
            );
        }
        let path = store_dir.path().to_owned();
        let store = OpenStore::new(volume, fs, path, SettingsInEffect::new(store_dir, healing));
        let background = Self::start_commit_and_repair_threads(store)?;
        background.spawn("watch", run_disk_watcher)?;
        background.spawn("alerts", run_alert_loop)?;
        if is_writable {
            for _ in 0..core_count().min(MAX_FLUSH_THREADS) {
                background.spawn("flush", run_write_buffer_flush_loop)?;
            }
            background.spawn("snapshots", run_snapshot_schedule)?;
            if let Err(error) = background.store.save_settings_on_disks() {
                log_event!(Warn, "the settings were not copied to the disks: {}", error);
            }
        }
        Ok(background)
    }

    /// Starts the thread that makes periodic commits, which even an unmounted store needs. If
    /// `store` is a writable mount, also resumes using any disks that have returned, and starts the
    /// background repair thread.
    pub fn start_commit_and_repair_threads(store: OpenStore) -> Result<Arc<Self>> {
        if let Some(heal) = store.settings.heal()
            && let Err(error) =
                repair::return_disks_to_service(&store, disk_rejoin_policy_for_heal_option(heal))
        {
            log_event!(
                Warn,
                "the missing disks stay out of service for now: {}",
                error
            );
        }
        let background = Arc::new(Self {
            store: Arc::new(store),
            threads: Mutex::default(),
            stop_callbacks: Mutex::default(),
        });
        background.spawn("background", run_commit_and_compaction_loop)?;
        if let Some(mode) = background.store.settings.heal() {
            background.spawn("heal", move |store| run_background_repair_loop(store, mode))?;
        }
        Ok(background)
    }

    /// Starts a thread called `name` that runs `body`. `stop` waits for the thread to end.
    fn spawn(&self, name: &str, body: impl FnOnce(&OpenStore) + Send + 'static) -> Result<()> {
        let store = Arc::clone(&self.store);
        let thread = std::thread::Builder::new().name(name.to_owned());
        let thread = thread.spawn(move || body(&store));
        let thread = thread.map_err(|cause| Error::thread_spawn_failed("a thread", &cause))?;
        self.threads.lock().push(thread);
        Ok(())
    }

    pub fn store(&self) -> &OpenStore {
        &self.store
    }

    /// Registers `action` to be run at the start of [`stop`](Self::stop), while this process still
    /// holds the store's lock.
    pub fn register_stop_callback(&self, action: impl FnOnce() + Send + 'static) {
        self.stop_callbacks.lock().push(Box::new(action));
    }

    /// Stops the background threads and every running command, and waits for them to end. Does not
    /// close the storage layer (the `Volume`), which the caller must do.
    pub fn stop(&self) {
        let actions = std::mem::take(&mut *self.stop_callbacks.lock());
        actions.into_iter().for_each(|action| action());
        self.store.volume.stop_background_work();
        self.store.close();
        self.store.volume.disk_monitor_thread_wakeup().notify();
        self.store.volume.background_work_wakeup().notify();
        self.store.volume.auto_repair_thread_wakeup().notify();
        self.store.volume.write_buffer_flush_wakeup().notify();
        self.store.settings.schedule_wakeup.notify();
        self.store.events.wakeup.notify();
        let threads = std::mem::take(&mut *self.threads.lock());
        for thread in threads {
            // `join` fails only if the thread panicked, and each worker catches its own panics.
            let _ = thread.join();
        }
    }
}

impl Drop for BackgroundThreads {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Runs a background thread's loop: calls `iteration` and sleeps, until the store closes.
/// `iteration` is told whether `wakeup` was notified, and returns how long to sleep, or `None` to
/// sleep until a notification. Its failures are logged under the name `task_name`.
fn run_worker_loop(
    store: &OpenStore,
    task_name: BackgroundTaskName,
    wakeup: &WakeupSignal,
    iteration: impl FnMut(bool) -> Result<Option<Duration>>,
) {
    let worker = BackgroundTaskLoop {
        task_name,
        task_failures: store.volume.background_task_failures(),
        wakeup,
        should_stop: &|| store.is_closing(),
    };
    worker.run_until_stopped(iteration);
}

/// The body of the thread that commits, writes checkpoints and compacts when those are due.
fn run_commit_and_compaction_loop(store: &OpenStore) {
    let volume = &store.volume;
    let task_name = "committing and compacting";
    run_worker_loop(store, task_name, volume.background_work_wakeup(), |_| {
        volume.run_due_background_work()
    });
}

/// The body of a thread that moves buffered writes to the disks. If a flush fails, its bytes stay
/// in the write buffer.
fn run_write_buffer_flush_loop(store: &OpenStore) {
    let volume = &store.volume;
    run_worker_loop(
        store,
        "storing buffered writes",
        volume.write_buffer_flush_wakeup(),
        |_| volume.flush_ready_buffered_writes().map(|()| None),
    );
}

fn run_background_repair_loop(store: &OpenStore, mode: Heal) {
    let mut healer = BackgroundRepairer::new(mode, Instant::now());
    run_worker_loop(
        store,
        healer::TASK_NAME,
        store.volume.auto_repair_thread_wakeup(),
        |was_notified| {
            healer.mode = store.settings.heal().unwrap_or(mode);
            Ok(Some(healer.repair_if_due_and_get_sleep_time(
                store,
                was_notified,
                Instant::now,
            )))
        },
    );
}

fn run_disk_watcher(store: &OpenStore) {
    let mut watcher = DiskWatcher::new(store.settings.heal(), Instant::now());
    run_worker_loop(
        store,
        watcher::TASK_NAME,
        store.volume.disk_monitor_thread_wakeup(),
        |was_notified| {
            watcher.mode = store.settings.heal();
            Ok(Some(watcher.check_disks_and_get_sleep_time(
                store,
                was_notified,
                Instant::now,
            )))
        },
    );
}

fn run_snapshot_schedule(store: &OpenStore) {
    let task_name = "the schedule of snapshots";
    run_worker_loop(store, task_name, &store.settings.schedule_wakeup, |_| {
        timetable::run_scheduled_snapshot_job(store, store.settings.get().snapshots)
    });
}

fn run_alert_loop(store: &OpenStore) {
    let mut monitor = AlertMonitor::default();
    run_worker_loop(store, "watching for events", &store.events.wakeup, |_| {
        monitor.check_and_alert(store)
    });
    deliver_queued_events(store);
}
