//! A [`DiskDriver`] owns one disk and the worker threads that call it.
//!
//! Any call to a disk can hang, so other threads do not call it themselves. They submit a *job*, a
//! closure, to one of the disk's I/O queues, and wait for the result with a timeout. Each queue has
//! its own threads, so that one kind of work does not wait behind another. The only exception is a
//! read that does not wait for the device: see `polling.rs`.
//!
//! The driver records when each running job began, and reports its *stall time* in two ways. The
//! plain stall time goes by the wall clock. The *relative* stall time goes by the clock in
//! `shared.rs`, which leaves out the time in which the other disks were slow too. The write
//! timeout, which takes a disk out of service, applies to the relative time.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

use super::handle::RetryingDisk;
use super::polling::{NonblockingReadLimiter, OutstandingPrefetchGuard};
use super::{DiskJobBatch, StateSharedByAllDisks};
use crate::disk::{
    Disk, DiskFileName, DiskKindProperties, DiskWriteLease, RemoteDiskConnectionStatus,
};
use crate::error::{Error, Result};
use crate::format::location::DiskLocation;
use crate::io_stats::IoTotals;

/// The I/O queues of a disk. Each has its own threads, so a job never waits for a job in another
/// queue. Every queue except `Read` runs its jobs one at a time, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IoQueueKind {
    /// Ordinary reads, several at a time. If the disk's folder is not being kept open, it is opened
    /// just for the job.
    Read,
    /// Long reads that are started before the data is needed. They run one at a time, because
    /// concurrent ones would make a hard disk seek. The disk's folder is opened for the job if
    /// necessary.
    ReadAhead,
    /// Writes of stripes, and the syncs that follow them.
    Write,
    /// Writes and syncs of journal records.
    Journal,
    /// Background writes, such as repairs and checkpoints.
    Maintenance,
    /// Checks of which disk is at the path, which read its label and must not wait behind any other
    /// work.
    Probe,
}

impl IoQueueKind {
    const ALL: [Self; 6] = [
        Self::Read,
        Self::ReadAhead,
        Self::Write,
        Self::Journal,
        Self::Maintenance,
        Self::Probe,
    ];
    /// The queues whose jobs only read. If the disk's folder is closed, it is opened just for such
    /// a job.
    const READ_QUEUES: [Self; 2] = [Self::Read, Self::ReadAhead];
    /// The queues whose jobs may change the disk.
    const WRITE_QUEUES: [Self; 3] = [Self::Write, Self::Journal, Self::Maintenance];
}

/// Whether a disk's I/O jobs run on its own worker threads or, in simulations, on the caller's
/// thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DiskThreadingMode {
    /// Each job runs on one of the disk's worker threads.
    Threads,
    /// Each job runs at once on the caller's thread, which makes a simulation repeatable.
    #[cfg(any(test, fuzzing))]
    Inline,
}

/// How many threads serve each disk's `Read` queue. Every other queue has one.
const READ_THREADS_PER_DISK: usize = 3;

/// Once any job on a disk has stalled for this long, the disk may be hanging. Callers then stop
/// trying non-blocking reads on their own threads, and leave all reads to the disk's workers.
const DISK_STALL_DISABLING_NONBLOCKING_READS: Duration = Duration::from_millis(500);

/// A drive that has transferred no data for this long may have spun down.
const IDLE_TIME_BEFORE_DRIVE_MAY_SPIN_DOWN: Duration = Duration::from_secs(30);

/// How long a sleeping drive may take to spin up and answer a read. If the drive has hung instead,
/// the reads that need it wait this long once.
pub(super) const SPIN_UP_TIME: Duration = Duration::from_secs(11);

/// A closure that a disk's worker thread runs.
type DiskJob = Box<dyn FnOnce() + Send>;

/// When a worker thread began its current job, both in real time and on the clock that leaves out
/// stalls shared by many disks.
#[derive(Default)]
struct CurrentJobStartTime {
    /// The job's start time in milliseconds, from [`clock_millis`], or 0 while the worker has no
    /// job.
    wall: AtomicU64,
    /// The job's start time in milliseconds, on the clock that slows or stops while many disks are
    /// slow together.
    relative: AtomicU64,
}

/// One I/O queue of a disk, with the state of its worker threads.
#[derive(Default)]
struct WorkerQueue {
    /// The channel to the worker threads, or `None` if jobs run on the caller's thread.
    jobs: Option<Sender<DiskJob>>,
    /// When each worker began its current job.
    job_starts: Arc<[CurrentJobStartTime; READ_THREADS_PER_DISK]>,
}

/// One disk, with the I/O queues and worker threads through which it is called.
pub(crate) struct DiskDriver {
    /// The disk's path or address, as the user wrote it.
    pub location: DiskLocation,
    pub polling: NonblockingReadLimiter,
    pub(super) shared_state: Arc<StateSharedByAllDisks>,
    disk: Arc<RetryingDisk>,
    threading: DiskThreadingMode,
    queues: [WorkerQueue; IoQueueKind::ALL.len()],
    /// How many jobs are running or queued, in all queues.
    unfinished_jobs: Arc<AtomicUsize>,
    /// Whether the user has taken the disk offline.
    offline: AtomicBool,
}

/// Returns the milliseconds since this function was first called, plus 1 so that 0 can mean "no
/// time". All disk timeouts derive from this clock, which tests can speed up.
pub(super) fn clock_millis() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    (START.elapsed() * crate::timeouts::timeout_divisor_for_tests()).as_millis() as u64 + 1
}

impl DiskDriver {
    /// Creates the I/O queues and worker threads through which `disk` is called. All the threads
    /// are started now, so that no later call can fail because a thread cannot be created.
    pub fn new(
        location: DiskLocation,
        disk: Arc<dyn Disk>,
        shared_state: &Arc<StateSharedByAllDisks>,
        threading: DiskThreadingMode,
    ) -> Result<Arc<Self>> {
        let mut queues: [WorkerQueue; IoQueueKind::ALL.len()] = Default::default();
        for (io_queue, queue) in IoQueueKind::ALL.into_iter().zip(&mut queues) {
            if threading == DiskThreadingMode::Threads {
                queue.jobs = Some(
                    start_workers(io_queue, &queue.job_starts, shared_state)
                        .map_err(thread_start_error)?,
                );
            }
        }
        if let Some(lease) = disk.lease() {
            lease.set_writer_term(&shared_state.writer_term);
        }
        shared_state.note_if_disk_is_billed_or_remote(disk.description());
        Ok(Arc::new(Self {
            location,
            polling: NonblockingReadLimiter::default(),
            shared_state: shared_state.clone(),
            disk: Arc::new(RetryingDisk::new(disk, shared_state.clone())),
            threading,
            queues,
            unfinished_jobs: Arc::default(),
            offline: AtomicBool::new(false),
        }))
    }

    pub fn local_folder(&self) -> Option<&Path> {
        self.disk.local_folder()
    }

    pub fn disk_kind_properties(&self) -> &'static DiskKindProperties {
        self.disk.description()
    }

    pub fn connection_status(&self) -> RemoteDiskConnectionStatus {
        self.disk.connection_status()
    }

    pub fn background_task_warnings(&self) -> Vec<String> {
        self.disk.warnings()
    }

    pub fn check_credentials(&self) -> io::Result<()> {
        self.disk.check_credentials()
    }

    /// Returns the lease that keeps other machines from writing to the disk, if it has one. The
    /// lease's methods that send a request can hang, so call those only from a job on the disk's
    /// worker threads.
    pub fn write_lease(&self) -> Option<&dyn DiskWriteLease> {
        self.disk.lease()
    }

    /// Returns whether the disk is attached, so that its folder stays open and locked between jobs.
    pub fn is_disk_kept_open(&self) -> bool {
        self.disk.is_kept_open()
    }

    /// Returns whether the user has taken the disk offline, which means that its folder must be
    /// left alone.
    pub fn is_offline(&self) -> bool {
        self.offline.load(Ordering::SeqCst)
    }

    pub fn set_offline(&self, offline: bool) {
        self.offline.store(offline, Ordering::SeqCst);
    }

    /// Returns the underlying disk, so that another `DiskDriver` can be created for it. Do not do
    /// I/O on it directly, because any call can hang.
    pub fn disk(&self) -> Arc<dyn Disk> {
        self.disk.inner()
    }

    /// Returns the disk as this driver's jobs see it: wrapped so that calls are retried when
    /// descriptors or memory run short.
    pub(super) fn retrying_disk(&self) -> Arc<RetryingDisk> {
        self.disk.clone()
    }

    /// Queues a job that closes the disk's unused files. Does nothing if the disk has other jobs.
    pub(super) fn close_idle_files(&self) {
        if self.is_idle() {
            let close = |disk: &dyn Disk| {
                disk.close_idle_files();
                Ok(())
            };
            self.submit(IoQueueKind::Maintenance, close, drop);
        }
    }

    /// Tries to fill `out` from the page cache on the caller's thread, without waiting for the
    /// device, and returns whether it did. Does not try if the disk may be hanging, or if another
    /// thread is reading from it this way.
    pub fn try_read_from_page_cache(
        &self,
        file: &DiskFileName,
        offset: u64,
        out: &mut [u8],
    ) -> bool {
        let read = || self.disk.read_cached(file, offset, out);
        self.longest_current_stall() < DISK_STALL_DISABLING_NONBLOCKING_READS
            && self.polling.try_nonblocking_read(read)
    }

    /// Asks the device to prefetch a range into the page cache, without waiting for it. Returns a
    /// guard that counts the prefetch as outstanding, to hold until the range has been read.
    ///
    /// Returns `None` if nothing was started: the bytes were already cached, the disk may be
    /// hanging, another thread is making a non-blocking read of it, or too many prefetches are
    /// outstanding.
    pub fn start_prefetch(
        &self,
        file: &DiskFileName,
        offset: u64,
        scratch: &mut [u8],
    ) -> Option<OutstandingPrefetchGuard> {
        let read = || self.disk.read_cached(file, offset, scratch);
        if self.longest_current_stall() >= DISK_STALL_DISABLING_NONBLOCKING_READS {
            return None;
        }
        self.polling.start_prefetch(read)
    }

    /// Returns whether the caller should briefly repeat a non-blocking read that missed the page
    /// cache, before it hands the read to a worker thread. That pays off only on a fast local
    /// drive.
    pub fn should_busy_poll_uncached_read(&self) -> bool {
        self.threading == DiskThreadingMode::Threads
            && !self.disk_kind_properties().is_remote()
            && self.polling.should_busy_poll_next_read()
    }

    /// Queues `job`, and calls `done` with its result when it ends. A panic in `job` becomes an
    /// error. A read of an offline disk fails at once with `NotFound`.
    pub(super) fn submit<T>(
        &self,
        io_queue: IoQueueKind,
        job: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
        done: impl FnOnce(io::Result<T>) + Send + 'static,
    ) {
        let is_reading = IoQueueKind::READ_QUEUES.contains(&io_queue);
        if is_reading && self.is_offline() {
            return done(Err(io::ErrorKind::NotFound.into()));
        }
        let disk = self.disk.clone();
        let unfinished_jobs = self.unfinished_jobs.clone();
        debug_assert_eq!(
            IoQueueKind::ALL[io_queue as usize],
            io_queue,
            "queues are in the lanes' order"
        );
        unfinished_jobs.fetch_add(1, Ordering::SeqCst);
        let run = move || {
            let result = catch_unwind(AssertUnwindSafe(|| {
                if is_reading {
                    disk.with_disk_open(|| job(&*disk))
                } else {
                    job(&*disk)
                }
            }));
            unfinished_jobs.fetch_sub(1, Ordering::SeqCst);
            done(result.unwrap_or_else(|_| Err(io::Error::other("a call to the disk panicked"))));
        };
        match &self.queues[io_queue as usize].jobs {
            Some(jobs) => jobs
                .send(Box::new(run))
                .expect("workers outlive their queue"),
            None => run(),
        }
    }

    /// Returns how long `io_queue` has been stalled, in real time: the age of its oldest running
    /// job, capped at the time since the disk last made progress.
    ///
    /// Use this to choose between disks, but never to take a disk out of service, because all disks
    /// may be slow together. [`Self::stall_time_relative_to_other_disks`] allows for that.
    pub fn stall_time(&self, io_queue: IoQueueKind) -> Duration {
        let oldest = self
            .start_times_of_running_jobs(io_queue)
            .map(|(wall, _)| wall)
            .min();
        self.cap_at_time_since_last_progress(
            oldest.map_or(0, |start| clock_millis().saturating_sub(start)),
        )
    }

    /// Returns how long `io_queue` has been stalled, leaving out the time in which the other disks
    /// were slow too. That is the age of its oldest running job, capped at the time since the disk
    /// last made progress.
    pub fn stall_time_relative_to_other_disks(&self, io_queue: IoQueueKind) -> Duration {
        let oldest = self
            .start_times_of_running_jobs(io_queue)
            .map(|(_, relative)| relative)
            .min();
        self.cap_at_time_since_last_progress(oldest.map_or(0, |start| {
            self.shared_state
                .millis_discounting_multi_disk_stalls()
                .saturating_sub(start)
        }))
    }

    /// Converts a job's running time of `millis` to a stall time, by capping it at the time since
    /// the disk last made progress. A disk that is still transferring bytes is not stalled, however
    /// long its job takes.
    fn cap_at_time_since_last_progress(&self, millis: u64) -> Duration {
        Duration::from_millis(millis).min(self.disk.time_without_progress())
    }

    /// Returns the timeout for a read from this disk: `usual`, or more for a remote disk or a drive
    /// that may be asleep.
    ///
    /// A sleeping drive gets time to spin up, because reconstructing its data from parity instead
    /// would wake several other drives.
    pub fn read_timeout(&self, usual: Duration) -> Duration {
        if let Some(latency) = self.disk_kind_properties().network_latency {
            return usual.max(latency);
        }
        let idle_before = self.disk.idle_time().saturating_sub(self.read_stall_time());
        read_timeout_allowing_spin_up(idle_before, usual)
    }

    /// Returns when each running job in `io_queue` began, in milliseconds: first in real time, and
    /// then on the clock that leaves out stalls shared by many disks.
    fn start_times_of_running_jobs(
        &self,
        io_queue: IoQueueKind,
    ) -> impl Iterator<Item = (u64, u64)> {
        self.queues[io_queue as usize]
            .job_starts
            .iter()
            .filter_map(|start| {
                let wall = start.wall.load(Ordering::Acquire);
                if wall == 0 {
                    return None;
                }
                Some((wall, start.relative.load(Ordering::Relaxed)))
            })
    }

    /// Returns how long the disk's reads have been stalled, in real time: the age of its oldest
    /// running read, capped at the time since the disk last made progress.
    pub fn read_stall_time(&self) -> Duration {
        self.stall_time(IoQueueKind::Read)
            .max(self.stall_time(IoQueueKind::ReadAhead))
    }

    /// Returns how long the disk has been stalled, in real time: the age of the oldest running job
    /// in any queue, capped at the time since the disk last made progress.
    pub fn longest_current_stall(&self) -> Duration {
        let stalls = IoQueueKind::ALL.map(|io_queue| self.stall_time(io_queue));
        stalls.into_iter().fold(Duration::ZERO, Duration::max)
    }

    /// Returns the longest time for which any of the disk's queues has been stalled on one job,
    /// leaving out the time in which the other disks were slow too.
    pub fn longest_stall_relative_to_other_disks(&self) -> Duration {
        let stalls =
            IoQueueKind::ALL.map(|io_queue| self.stall_time_relative_to_other_disks(io_queue));
        stalls.into_iter().fold(Duration::ZERO, Duration::max)
    }

    /// Returns how long the disk's oldest running job has taken so far, even if it is making
    /// progress.
    pub fn age_of_oldest_job(&self) -> Duration {
        let starts = IoQueueKind::ALL
            .into_iter()
            .flat_map(|io_queue| self.start_times_of_running_jobs(io_queue));
        let oldest = starts.map(|(wall, _)| wall).min();
        let millis = oldest.map_or(0, |start| clock_millis().saturating_sub(start));
        Duration::from_millis(millis) / crate::timeouts::timeout_divisor_for_tests()
    }

    /// Returns the totals of the reads, writes and syncs that the disk has finished.
    pub fn io_totals(&self) -> IoTotals {
        self.disk.counters.totals()
    }

    /// Returns whether a job in one of the writing queues has stalled for long enough that the disk
    /// counts as slow.
    pub(super) fn is_slow_to_write(&self) -> bool {
        IoQueueKind::WRITE_QUEUES
            .iter()
            .any(|&io_queue| self.stall_time(io_queue) >= super::shared::SLOW_DISK_CALL_THRESHOLD)
    }

    /// Returns how many reads have failed to reach the disk, plus how many jobs have timed out. A
    /// caller compares two values to learn whether the disk stopped answering in between.
    pub fn timed_out_or_unreachable_call_count(&self) -> u64 {
        self.disk.unanswered_calls.load(Ordering::SeqCst)
    }

    /// Adds a job that timed out to the count of calls that the disk did not answer.
    pub(super) fn count_timed_out_job(&self) {
        self.disk.unanswered_calls.fetch_add(1, Ordering::SeqCst);
    }

    /// Returns whether the disk has no running or queued job.
    pub fn is_idle(&self) -> bool {
        self.unfinished_jobs.load(Ordering::SeqCst) == 0
    }

    /// Waits until all jobs submitted so far to the writing queues have ended. Fails with
    /// `TimedOut` if any one job stalls for `timeout`.
    pub fn wait_for_queued_writes(self: &Arc<Self>, timeout: Duration) -> io::Result<()> {
        if self.is_idle() {
            return Ok(());
        }
        if IoQueueKind::WRITE_QUEUES
            .iter()
            .any(|&io_queue| self.stall_time(io_queue) >= timeout)
        {
            return Err(super::not_answering_error());
        }
        let mut calls = DiskJobBatch::default();
        for io_queue in IoQueueKind::WRITE_QUEUES {
            calls.start_job((), self, io_queue, |_| Ok(()));
        }
        calls
            .wait_for_all_results_with_wall_clock_timeout(timeout)
            .try_for_each(|((), result)| result)
    }

    /// Runs `job` in `io_queue`, waits for it, and returns its result. Fails with `TimedOut` if the
    /// queue stalls on one job for `timeout`, not counting time in which the other disks were slow
    /// too.
    pub fn run_and_wait<T: Send + 'static>(
        self: &Arc<Self>,
        io_queue: IoQueueKind,
        timeout: Duration,
        job: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut calls = DiskJobBatch::default();
        calls.start_job((), self, io_queue, job);
        let ((), result) = calls
            .wait_for_next_result(timeout)
            .expect("one job was started");
        result
    }
}

/// Returns the read timeout for a drive that has been `idle` for this long: `usual`, extended to
/// the spin-up time if the drive may be asleep.
fn read_timeout_allowing_spin_up(idle: Duration, usual: Duration) -> Duration {
    if idle >= IDLE_TIME_BEFORE_DRIVE_MAY_SPIN_DOWN {
        usual.max(SPIN_UP_TIME)
    } else {
        usual
    }
}

/// Starts the worker threads for one queue, and returns the channel that feeds them. They exit once
/// the driver has been dropped and the queue is empty.
fn start_workers(
    io_queue: IoQueueKind,
    job_starts: &Arc<[CurrentJobStartTime; READ_THREADS_PER_DISK]>,
    shared_state: &Arc<StateSharedByAllDisks>,
) -> io::Result<Sender<DiskJob>> {
    let (sender, receiver) = crossbeam_channel::unbounded::<DiskJob>();
    let workers = if io_queue == IoQueueKind::Read {
        READ_THREADS_PER_DISK
    } else {
        1
    };
    for worker in 0..workers {
        let receiver = receiver.clone();
        let job_starts = job_starts.clone();
        let shared_state = shared_state.clone();
        let work = move || {
            let CurrentJobStartTime { wall, relative } = &job_starts[worker];
            for job in receiver {
                relative.store(
                    shared_state.millis_discounting_multi_disk_stalls(),
                    Ordering::Relaxed,
                );
                wall.store(clock_millis(), Ordering::Release);
                job();
                wall.store(0, Ordering::Relaxed);
            }
        };
        let name = format!("disk-{io_queue:?}").to_lowercase();
        std::thread::Builder::new().name(name).spawn(work)?;
    }
    Ok(sender)
}

/// Returns the error for a failure to start a disk's worker threads.
fn thread_start_error(cause: io::Error) -> Error {
    let threads_per_disk = READ_THREADS_PER_DISK + IoQueueKind::ALL.len() - 1;
    Error::thread_spawn_failed(
        &format!("the {threads_per_disk} threads that each disk needs"),
        &cause,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_drive_that_has_long_been_idle_is_given_time_to_spin_up() {
        let wait = |idle, usual| {
            read_timeout_allowing_spin_up(Duration::from_secs(idle), Duration::from_secs(usual))
                .as_secs()
        };
        assert_eq!([wait(29, 1), wait(30, 1), wait(3600, 30)], [1, 11, 30]);
    }
}
