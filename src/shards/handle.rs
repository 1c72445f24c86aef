//! The wrapper through which a driver's jobs call their disk. It adds two things to the disk:
//!
//! - A call that fails because the process is short of descriptors or memory is retried, after
//!   unused files have been closed.
//! - If the disk is not attached, its folder can be opened just for the duration of a job. So a
//!   disk that is out of service can still be read, and can also be unmounted between reads.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::StateSharedByAllDisks;
use super::driver::clock_millis;
use crate::disk::{
    DirEntry, Disk, DiskDirKind, DiskFileName, DiskKindProperties, DiskWriteLease, FilesystemSpace,
    RemoteDiskConnectionStatus, is_out_of_descriptors, is_out_of_descriptors_or_memory,
    is_server_unavailable_error,
};
use crate::format::ids::HostFilesystemId;
use crate::io_stats::{IoCounters, IoKind};
use crate::lock::{Mutex, rank};

/// How many times a call is retried during a shortage of descriptors or memory. The pauses between
/// the retries add up to far less than the stall that takes a disk out of service.
const MAX_RETRIES_WHEN_OUT_OF_FDS_OR_MEMORY: u32 = 100;
/// The pause between retries during a shortage of descriptors or memory.
const RETRY_PAUSE_WHEN_OUT_OF_FDS_OR_MEMORY: Duration = Duration::from_millis(20);

/// A wrapper around a [`Disk`] that retries calls when the process is short of descriptors or
/// memory. If the disk's folder is closed, it can also open the folder for the duration of one job.
pub(super) struct RetryingDisk {
    disk: Arc<dyn Disk>,
    shared_state: Arc<StateSharedByAllDisks>,
    /// Whether the disk is attached, so that its folder stays open and locked between jobs.
    attached: AtomicBool,
    /// Incremented before and after each time that the disk's folder is reopened, so it is odd in
    /// between. A read that finds a file missing checks this counter, in case the folder was just
    /// briefly closed.
    attach_sequence: AtomicU64,
    /// How many running jobs need the folder to stay open. The lock is also held while the folder
    /// is opened or closed.
    open_users: Mutex<usize, rank::Attach>,
    /// When the disk last read a segment file or synced any file, by [`clock_millis`]. Other calls
    /// may be served from the kernel's cache, and so do not show that the drive is spinning.
    last_activity_at: AtomicU64,
    /// How many reads have failed to reach the disk, plus how many jobs have timed out.
    pub unanswered_calls: AtomicU64,
    pub counters: IoCounters,
}

/// A guard that keeps a disk's folder open for one job. Dropping it closes the folder, unless
/// another job still needs it, or the disk is attached (kept open between jobs).
struct KeepDiskOpenGuard<'a>(&'a RetryingDisk);

impl Drop for KeepDiskOpenGuard<'_> {
    fn drop(&mut self) {
        let mut open_users = self.0.open_users.lock();
        debug_assert!(*open_users > 0, "each loan was counted");
        *open_users -= 1;
        if *open_users == 0 && !self.0.is_kept_open() {
            self.0.disk.detach();
        }
    }
}

impl RetryingDisk {
    pub fn new(disk: Arc<dyn Disk>, shared_state: Arc<StateSharedByAllDisks>) -> Self {
        Self {
            disk,
            shared_state,
            attached: AtomicBool::new(false),
            attach_sequence: AtomicU64::new(0),
            open_users: Mutex::new(0),
            last_activity_at: AtomicU64::new(clock_millis()),
            unanswered_calls: AtomicU64::new(0),
            counters: IoCounters::default(),
        }
    }

    /// Returns the wrapped disk.
    pub fn inner(&self) -> Arc<dyn Disk> {
        self.disk.clone()
    }

    /// Returns whether the disk is attached, so that its folder stays open and locked between jobs.
    pub fn is_kept_open(&self) -> bool {
        self.attached.load(SeqCst)
    }

    /// Returns how long it has been since the disk last read a segment file or synced any file.
    /// After a long time, the drive may have spun down.
    pub fn idle_time(&self) -> Duration {
        Duration::from_millis(clock_millis().saturating_sub(self.last_activity_at.load(SeqCst)))
    }

    /// Runs `job` with the disk's folder open. If the folder is not being kept open, it is opened
    /// first and closed afterwards.
    pub fn with_disk_open<T>(&self, job: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let mut open_users = self.open_users.lock();
        if *open_users == 0 && !self.is_kept_open() {
            self.retry(is_out_of_descriptors_or_memory, || self.disk.attach())?;
        }
        *open_users += 1;
        drop(open_users);
        let _guard = KeepDiskOpenGuard(self);
        job()
    }

    /// Runs `call`, which opens and locks the disk's folder. If that succeeds, marks the disk as
    /// attached, so that the folder stays open between jobs.
    fn open_and_keep_open(&self, call: impl Fn() -> io::Result<()>) -> io::Result<()> {
        let _open_users = self.open_users.lock();
        self.attach_sequence.fetch_add(1, SeqCst);
        let outcome = self.retry(is_out_of_descriptors_or_memory, call);
        self.attach_sequence.fetch_add(1, SeqCst);
        self.attached.store(outcome.is_ok(), SeqCst);
        outcome
    }

    /// Runs the read-only `call`, and repeats it if it failed with `NotFound` while the disk's
    /// folder was being reopened. Otherwise files would appear to be missing because the folder was
    /// briefly closed.
    fn retry_read_if_disk_was_reopened<T>(
        &self,
        mut call: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            let before = self.attach_sequence.load(SeqCst);
            let outcome = self.retry(is_out_of_descriptors_or_memory, &mut call);
            let is_gone = matches!(&outcome, Err(error) if error.kind() == io::ErrorKind::NotFound);
            if !is_gone || (before.is_multiple_of(2) && before == self.attach_sequence.load(SeqCst))
            {
                return outcome;
            }
            // Wait until the folder has been reopened. The thread that reopens it holds this lock.
            drop(self.open_users.lock());
        }
    }

    /// Runs `call`, a write of `bytes` bytes, with retries, and counts it.
    fn count_write(&self, bytes: usize, call: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        self.counters.time(IoKind::Write, || {
            self.retry(is_out_of_descriptors_or_memory, call)
        })?;
        self.counters.add_bytes(IoKind::Write, bytes);
        Ok(())
    }

    /// Runs `call`, and retries it a limited number of times while `is_retryable` accepts its
    /// error, closing unused files each time. If descriptors or memory are still short after that,
    /// records it, so that the failure is not blamed on the disk.
    fn retry<T>(
        &self,
        is_retryable: fn(&io::Error) -> bool,
        mut call: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        for attempt in 0..MAX_RETRIES_WHEN_OUT_OF_FDS_OR_MEMORY {
            match call() {
                Err(error) if is_retryable(&error) => {}
                outcome => return outcome,
            }
            // Close this disk's unused files first. Other disks are asked only if that was not
            // enough, because closing their files may have to wait for them.
            self.disk.close_idle_files();
            if attempt > 0 {
                for driver in &self.shared_state.disks_to_compare_slow_disk_with() {
                    driver.close_idle_files();
                }
                std::thread::sleep(RETRY_PAUSE_WHEN_OUT_OF_FDS_OR_MEMORY);
            }
        }
        call().inspect_err(|error| {
            if is_out_of_descriptors_or_memory(error) {
                self.shared_state.note_out_of_descriptors_or_memory(error);
            }
        })
    }
}

/// Implements each listed `Disk` method by calling the wrapped disk, with retries for the errors
/// that the given predicate accepts.
macro_rules! retried {
    ($is_retryable:ident: $($name:ident($($arg:ident: $kind:ty),*) -> $out:ty;)*) => {$(
        fn $name(&self, $($arg: $kind),*) -> io::Result<$out> {
            self.retry($is_retryable, || self.disk.$name($($arg),*))
        }
    )*};
}

impl Disk for RetryingDisk {
    fn check_still_attached(&self) -> io::Result<()> {
        self.retry_read_if_disk_was_reopened(|| self.disk.check_still_attached())
    }

    fn list(&self, dir: DiskDirKind) -> io::Result<Vec<DirEntry>> {
        self.retry_read_if_disk_was_reopened(|| self.disk.list(dir))
    }

    fn len(&self, file: &DiskFileName) -> io::Result<u64> {
        self.retry_read_if_disk_was_reopened(|| self.disk.len(file))
    }

    fn read(&self, file: &DiskFileName, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_vectored(file, offset, &mut [buffer])
    }

    fn read_vectored(
        &self,
        file: &DiskFileName,
        offset: u64,
        buffers: &mut [&mut [u8]],
    ) -> io::Result<usize> {
        let read = self.counters.time(IoKind::Read, || {
            self.retry_read_if_disk_was_reopened(|| self.disk.read_vectored(file, offset, buffers))
        });
        self.counters
            .add_bytes(IoKind::Read, *read.as_ref().unwrap_or(&0));
        if read.as_ref().is_err_and(is_server_unavailable_error) {
            self.unanswered_calls.fetch_add(1, SeqCst);
        }
        if file.dir == DiskDirKind::Data {
            self.last_activity_at.store(clock_millis(), SeqCst);
        }
        read
    }

    fn write(&self, file: &DiskFileName, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.count_write(bytes.len(), || self.disk.write(file, offset, bytes))
    }

    fn write_vectored(&self, file: &DiskFileName, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let bytes = parts.iter().map(|part| part.len()).sum();
        self.count_write(bytes, || self.disk.write_vectored(file, offset, parts))
    }

    retried! { is_out_of_descriptors_or_memory:
        filesystem_id() -> HostFilesystemId;
        space() -> FilesystemSpace;
        create(file: &DiskFileName) -> ();
        allocate(file: &DiskFileName, offset: u64, len: u64) -> ();
        truncate(file: &DiskFileName, len: u64) -> ();
        rename(from: &DiskFileName, to: &DiskFileName) -> ();
        remove(file: &DiskFileName) -> ();
    }

    // A retried sync can succeed although the data was lost. So retry only for lack of descriptors,
    // which means that the file was never opened.
    fn sync(&self, file: &DiskFileName) -> io::Result<()> {
        let synced = self.counters.time(IoKind::Sync, || {
            self.retry(is_out_of_descriptors, || self.disk.sync(file))
        });
        self.last_activity_at.store(clock_millis(), SeqCst);
        synced
    }

    retried! { is_out_of_descriptors:
        sync_dir(dir: DiskDirKind) -> ();
    }

    fn attach(&self) -> io::Result<()> {
        self.open_and_keep_open(|| self.disk.attach())
    }

    fn create_folder(&self) -> io::Result<()> {
        self.open_and_keep_open(|| self.disk.create_folder())
    }

    fn detach(&self) {
        let open_users = self.open_users.lock();
        self.attached.store(false, SeqCst);
        if *open_users == 0 {
            self.disk.detach();
        }
    }

    fn local_folder(&self) -> Option<&Path> {
        self.disk.local_folder()
    }

    fn description(&self) -> &'static DiskKindProperties {
        self.disk.description()
    }

    fn connection_status(&self) -> RemoteDiskConnectionStatus {
        self.disk.connection_status()
    }

    fn time_without_progress(&self) -> Duration {
        self.disk.time_without_progress()
    }

    fn warnings(&self) -> Vec<String> {
        self.disk.warnings()
    }

    fn check_credentials(&self) -> io::Result<()> {
        self.disk.check_credentials()
    }

    fn lease(&self) -> Option<&dyn DiskWriteLease> {
        self.disk.lease()
    }

    fn space_if_created(&self) -> io::Result<Option<FilesystemSpace>> {
        self.disk.space_if_created()
    }

    fn close_idle_files(&self) {
        self.disk.close_idle_files();
    }

    fn read_cached(&self, file: &DiskFileName, offset: u64, buffer: &mut [u8]) -> bool {
        let started = Instant::now();
        let is_filled = self.disk.read_cached(file, offset, buffer);
        if is_filled {
            self.counters.add_call(IoKind::Read, started.elapsed());
            self.counters.add_bytes(IoKind::Read, buffer.len());
        }
        is_filled
    }

    fn evict_from_cache(&self, file: &DiskFileName) {
        self.disk.evict_from_cache(file);
    }

    fn read_label_or_state(&self, file: &DiskFileName, buffer: &mut [u8]) -> io::Result<usize> {
        self.disk.read_label_or_state(file, buffer)
    }
}
