//! An open store, and the table of jobs that are running on it.
//!
//! A job is one run of a command, or one round of a background task. The table is used to refuse
//! jobs that conflict with a running one, to show progress in `status`, and to wait for all jobs
//! when the store closes. Once [`OpenStore::close`] returns, no job is running and none can start,
//! so the volume may be closed.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::JobKind;
use super::alerts::EventQueue;
use super::claims::RebuildClaims;
use super::settings::{HealingChoice, SettingsInEffect};
use super::{Add, HasJobKind, Online};
use super::{Command, Connection, MaintenanceJob, Observer, Progress};
use crate::error::{Error, ErrorKind, Result};
use crate::fs::Fs;
use crate::lock::{Condvar, Mutex};
use crate::store_dir::StoreDir;
use crate::volume::Volume;

/// A store that is open in this process, with everything that a command needs to run on it.
pub(crate) struct OpenStore {
    pub volume: Arc<Volume>,
    pub fs: Arc<Fs>,
    /// The store's own folder, which holds `lrcfs.toml` and the control socket.
    pub path: PathBuf,
    pub(super) settings: SettingsInEffect,
    /// The events that wait to be sent to the user's alert commands.
    pub(super) events: EventQueue,
    pub(super) rebuild_claims: RebuildClaims,
    /// When the store was opened.
    pub(super) opened_at: Instant,
    /// Where the store is mounted. Unset if it is not mounted.
    pub mount_point: OnceLock<PathBuf>,
    /// Clears the mount's flag `ro`. Set only if the mount has that flag because the store is a
    /// replica.
    pub make_mount_writable: OnceLock<Box<dyn Fn() -> Result<()> + Send + Sync>>,
    closing: AtomicBool,
    jobs: Mutex<JobTable>,
    job_ended: Condvar,
}

/// The jobs that are running on a store, by id.
#[derive(Default)]
struct JobTable {
    last_id: u64,
    running: BTreeMap<u64, RunningJob>,
}

/// The entry for one job in the table of running jobs.
struct RunningJob {
    kind: JobKind,
    /// Whether the job may write to the store.
    writes: bool,
    /// The progress that the job last reported, if any.
    progress: Option<Progress>,
}

impl OpenStore {
    pub(super) fn new(
        volume: Arc<Volume>,
        fs: Arc<Fs>,
        path: PathBuf,
        settings: SettingsInEffect,
    ) -> Self {
        Self {
            volume,
            fs,
            path,
            settings,
            events: EventQueue::default(),
            rebuild_claims: RebuildClaims::default(),
            opened_at: Instant::now(),
            mount_point: OnceLock::new(),
            make_mount_writable: OnceLock::new(),
            closing: AtomicBool::new(false),
            jobs: Mutex::default(),
            job_ended: Condvar::new(),
        }
    }

    /// Prepares an open `volume` (the storage layer) for running commands without a mount. Such a
    /// store does no background repair.
    pub fn without_mount(volume: Arc<Volume>, store_dir: StoreDir) -> Result<Self> {
        let fs = Arc::new(Fs::new(Arc::clone(&volume))?);
        let path = store_dir.path().to_owned();
        Ok(Self::new(
            volume,
            fs,
            path,
            SettingsInEffect::new(store_dir, HealingChoice::Never),
        ))
    }

    /// Like [`Self::without_mount`], for a store on simulated disks. It has the default settings,
    /// and `path` appears only in messages.
    #[cfg(any(test, fuzzing))]
    pub fn simulated(volume: Arc<Volume>, path: PathBuf) -> Result<Self> {
        Self::without_mount(volume, StoreDir::with_settings(path, Default::default()))
    }

    /// Like [`Self::run_command_with`], for a command that needs no connection.
    #[cfg(any(test, fuzzing))]
    pub fn run_command<C: Command>(
        &self,
        command: &C,
        observer: &mut dyn Observer,
    ) -> Result<C::Report> {
        self.run_command_with(command, None, observer)
    }

    /// Runs `command` on this store, with `connection` if it needs one, and returns its report.
    /// Fails if the store is closing or a conflicting command is running.
    pub fn run_command_with<C: Command>(
        &self,
        command: &C,
        connection: Option<&Connection>,
        observer: &mut dyn Observer,
    ) -> Result<C::Report> {
        let outcome =
            self.run_job_with(C::KIND, command.may_write(), connection, observer, |job| {
                command.run(job)
            });
        // A change of the disks or the layout can change the failure margin, and this wakes the
        // threads that look at the health.
        if C::KIND.conflicts_with(Add::KIND) && command.may_write() {
            self.volume.auto_repair_thread_wakeup().notify();
        }
        // An error may contain the name of a file or snapshot, which must stay out of the log if
        // the store is encrypted.
        outcome.map_err(|error| {
            self.volume
                .file_name_privacy_in_logs()
                .hide_error_message_if_private(error)
        })
    }

    /// Runs `body`, the work of a command or background task, and lists it among the running jobs
    /// meanwhile so that `status` can show its progress. Fails if the store is closing or a
    /// conflicting job is running. A panic in `body` is returned as an error.
    pub fn run_job<T>(
        &self,
        kind: JobKind,
        writes: bool,
        observer: &mut dyn Observer,
        body: impl FnOnce(&mut MaintenanceJob<'_>) -> Result<T>,
    ) -> Result<T> {
        self.run_job_with(kind, writes, None, observer, body)
    }

    fn run_job_with<T>(
        &self,
        kind: JobKind,
        writes: bool,
        connection: Option<&Connection>,
        observer: &mut dyn Observer,
        body: impl FnOnce(&mut MaintenanceJob<'_>) -> Result<T>,
    ) -> Result<T> {
        let name = kind.name;
        let id = self.register_job(kind, writes)?;
        let mut job = MaintenanceJob::new(self, id, name, observer);
        job.connection = connection;
        let outcome = self
            .volume
            .background_task_failures()
            .catch_panic(name, || body(&mut job));
        self.jobs.lock().running.remove(&id);
        self.job_ended.notify_all();
        outcome.unwrap_or_else(|| {
            let message =
                format!("{name} stopped on a bug in lrcfs; please report it with the log");
            Err(Error::new(ErrorKind::Io, message))
        })
    }

    /// Adds a job to the table of running jobs, and returns its id. Fails if the store is closing
    /// or a conflicting job is running.
    fn register_job(&self, kind: JobKind, writes: bool) -> Result<u64> {
        let mut jobs = self.jobs.lock();
        if self.is_closing() {
            return Err(store_closed_error(kind.name));
        }
        let conflicts =
            |other: &&RunningJob| writes && other.writes && kind.conflicts_with(other.kind);
        if let Some(other) = jobs.running.values().find(conflicts) {
            let name = other.kind.name;
            let message = format!(
                "another command, {name}, is already running; `lrcfs-admin status` shows it"
            );
            return Err(Error::new(ErrorKind::InUse, message));
        }
        jobs.last_id += 1;
        let id = jobs.last_id;
        let running = RunningJob {
            kind,
            writes,
            progress: None,
        };
        jobs.running.insert(id, running);
        Ok(id)
    }

    /// Records the latest progress of the job with id `job`, for `status` to show.
    pub(super) fn record_job_progress(&self, job: u64, progress: Option<Progress>) {
        if let Some(running) = self.jobs.lock().running.get_mut(&job) {
            running.progress = progress;
        }
    }

    /// Returns the progress of each running job that has reported any, oldest job first.
    pub(super) fn running_jobs_progress(&self) -> Vec<Progress> {
        let jobs = self.jobs.lock();
        let all = jobs.running.values();
        all.filter_map(|job| job.progress.clone()).collect()
    }

    /// Returns whether a command that may change the list of disks is running.
    pub(super) fn is_changing_disks(&self) -> bool {
        let changes_disks =
            |job: &RunningJob| job.kind.conflicts_with(Add::KIND) || job.kind == Online::KIND;
        self.jobs.lock().running.values().any(changes_disks)
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Acquire)
    }

    /// Tells every running job to stop, prevents new ones from starting, and waits for them to end.
    pub fn close(&self) {
        let mut jobs = self.jobs.lock();
        self.closing.store(true, Ordering::Release);
        while !jobs.running.is_empty() {
            self.job_ended.wait(&mut jobs);
        }
    }
}

/// Returns the error for the job called `name` when the store closes before the job has finished.
pub(super) fn store_closed_error(name: &str) -> Error {
    let message = format!("{name} stopped because the store was closed; run it again to continue");
    Error::new(ErrorKind::Interrupted, message)
}
