//! Rate limiting, progress reporting and cancellation for long-running work.
//!
//! Every command, and every round of healing, runs as a [`MaintenanceJob`]. The work first
//! announces how many bytes it expects to read, and then reports each read to the job. At each
//! report the job updates its progress, checks whether it has been asked to stop, and sleeps if
//! necessary. It sleeps to keep to the user's rate limit, and to leave the disks to users who are
//! reading or writing files.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Connection;
use super::open_store::{OpenStore, store_closed_error};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::Ino;
use crate::stripe::PacingCallback;
use crate::volume::{BackgroundWorkThrottle, FileProgress, JobSupervisor};

/// How often a job reports its progress, and how often a sleeping job checks whether it should
/// stop.
const PROGRESS_REPORT_INTERVAL: Duration = Duration::from_millis(100);

/// The most unused allowance that a rate-limited job can save up. After being idle, it may read
/// this much time's worth of bytes without pausing.
const RATE_LIMIT_BURST_WINDOW: Duration = Duration::from_millis(250);

/// The progress of a long-running command or background task.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// The name of the work, such as `scrub`, `rebuild` or `heal`.
    pub work: String,
    /// The bytes read so far. Never more than `total_bytes`.
    pub done_bytes: u64,
    /// An estimate of the total bytes that the work will read, summed over all disks.
    pub total_bytes: u64,
    /// For work that goes file by file and reads no data, how many files it has dealt with.
    #[serde(default)]
    pub done_files: u64,
    /// An estimate of how many files such work will deal with. It is 0 for other work.
    #[serde(default)]
    pub total_files: u64,
    /// The estimated time left, at the average speed so far. `None` until some work is done.
    pub seconds_left: Option<u64>,
}

/// Receives the progress of a running command, and can cancel it. Pass `&mut ()` to do neither.
pub trait Observer {
    /// Called with the latest progress, a few times a second during long-running work.
    fn progress(&mut self, _progress: &Progress) {}

    /// Called once if the command has to wait for another process to open or close the store.
    fn waiting(&mut self) {}

    /// Called before a command does something that is probably a mistake, with a sentence that says
    /// why. If this returns `false`, the command changes nothing and fails. The default goes on.
    fn confirm(&mut self, _warning: &str) -> bool {
        true
    }

    /// Called frequently to ask whether to cancel the command. If this returns `true`, the command
    /// keeps the work done so far and fails with [`ErrorKind::Interrupted`].
    fn should_stop(&mut self) -> bool {
        false
    }
}

impl Observer for () {}

/// One run of a command, or one round of a background task. It limits the rate of the work, reports
/// its progress, and tells it when to stop.
pub(crate) struct MaintenanceJob<'a> {
    pub store: &'a OpenStore,
    /// The connection of a command that sends or receives a stream.
    pub(super) connection: Option<&'a Connection>,
    /// The key of this job in the store's table of running jobs.
    id: u64,
    name: &'static str,
    observer: &'a mut dyn Observer,
    rate_limiter: Option<RateLimiter>,
    /// Works out how long the job should pause while users are reading or writing files, so that it
    /// does not slow them down.
    yielding: BackgroundWorkThrottle,
    started: Instant,
    last_reported: Instant,
    done_bytes: u64,
    total_bytes: u64,
    files: FileProgress,
}

impl<'a> MaintenanceJob<'a> {
    pub(super) fn new(
        store: &'a OpenStore,
        id: u64,
        name: &'static str,
        observer: &'a mut dyn Observer,
    ) -> Self {
        let now = Instant::now();
        Self {
            store,
            connection: None,
            id,
            name,
            observer,
            rate_limiter: None,
            yielding: BackgroundWorkThrottle::new(store.volume.user_io_request_count()),
            started: now,
            last_reported: now,
            done_bytes: 0,
            total_bytes: 0,
            files: FileProgress::default(),
        }
    }

    /// Returns the connection over which the command sends or receives its stream.
    pub(super) fn connection(&self) -> Result<&'a Connection> {
        self.connection
            .ok_or_else(|| Error::new(ErrorKind::Usage, "the command has no stream"))
    }

    /// Limits the job to reading `rate` bytes per second. `None` removes the limit.
    pub fn set_rate_limit(&mut self, rate: Option<NonZeroU64>) {
        let resume_at = Instant::now();
        self.rate_limiter = rate.map(|rate| RateLimiter { rate, resume_at });
    }

    /// Takes this job out of `status`, once it has done the work that it announced.
    pub fn hide_progress(&mut self) {
        self.total_bytes = 0;
        self.done_bytes = 0;
        self.store.record_job_progress(self.id, None);
    }

    /// Updates the progress of work that goes file by file. Fails if the job should stop.
    pub fn report_files(&mut self, progress: FileProgress) -> Result<()> {
        let has_begun = self.files.total == 0 && progress.total > 0;
        if has_begun {
            self.started = Instant::now();
        }
        if progress.total > 0 {
            self.files = progress;
        }
        if has_begun || self.last_reported.elapsed() >= PROGRESS_REPORT_INTERVAL {
            self.last_reported = Instant::now();
            if self.files.total > 0 {
                self.report_progress();
            }
        }
        self.fail_if_stop_requested()
    }

    /// Reads part of a file into `out`, within the job's rate limit, and adds `progress_bytes` to
    /// the job's progress.
    ///
    /// A job normally pauses when it sees files being read, to give way to users. This read is the
    /// job's own, so it causes no such pause.
    pub fn read_user_file_rate_limited(
        &mut self,
        ino: Ino,
        offset: u64,
        out: &mut [u8],
        progress_bytes: u64,
    ) -> Result<()> {
        let volume = &self.store.volume;
        self.yielding.transfers += 1;
        self.run_rate_limited_step(progress_bytes, |pace| {
            volume.read(ino, offset, out)?;
            pace(out.len() as u64)
        })
    }

    /// Counts one write of `bytes` that the job has made to a file, against its rate limit and in
    /// its progress. Like the job's own reads, it causes no pause for users.
    pub fn count_own_write(&mut self, bytes: u64) -> Result<()> {
        self.yielding.transfers += 1;
        self.run_rate_limited_step(bytes, |pace| pace(bytes))
    }

    /// Counts `bytes` that were just read against the rate limit, and sleeps for as long as is
    /// needed to keep to that limit and to leave the disks to users. Fails if the job should stop.
    fn throttle_after_read(&mut self, bytes: u64) -> Result<()> {
        let now = Instant::now();
        let resume_at = self.rate_limiter.as_mut().map_or(now, |limiter| {
            limiter.record_read_and_get_resume_time(bytes, now)
        });
        let resume_at = resume_at.max(
            now + self
                .yielding
                .pause_after_step(self.store.volume.user_io_request_count(), now),
        );
        let outcome = self.sleep_until(resume_at);
        self.yielding.resumed_at = Instant::now();
        outcome
    }

    /// Sleeps until `resume_at`, reporting progress meanwhile. Returns early if another thread is
    /// waiting for a lock that this job may hold. Fails if the job should stop.
    fn sleep_until(&mut self, resume_at: Instant) -> Result<()> {
        loop {
            self.fail_if_stop_requested()?;
            self.report_progress_if_due();
            match resume_at.saturating_duration_since(Instant::now()) {
                Duration::ZERO => return Ok(()),
                // Another thread is waiting for a lock that this job may hold, so skip the pause.
                // The rate limiter remembers the skipped time, and a later pause makes up for it.
                _ if self
                    .store
                    .volume
                    .is_any_thread_waiting_for_rate_limited_job() =>
                {
                    return Ok(());
                }
                left => std::thread::sleep(left.min(PROGRESS_REPORT_INTERVAL)),
            }
        }
    }

    fn report_progress_if_due(&mut self) {
        if self.total_bytes > 0 && self.last_reported.elapsed() >= PROGRESS_REPORT_INTERVAL {
            self.report_progress();
        }
    }

    /// Passes the current progress to the observer, and to the store for `status` to show.
    fn report_progress(&mut self) {
        self.last_reported = Instant::now();
        let done_bytes = self.done_bytes.min(self.total_bytes);
        let done_files = self.files.done.min(self.files.total);
        let done = done_bytes + done_files;
        let total = self.total_bytes + self.files.total;
        let seconds = self.started.elapsed().as_secs_f64();
        let left = || (seconds * (total - done) as f64 / done as f64).ceil() as u64;
        let progress = Progress {
            work: self.name.to_owned(),
            done_bytes,
            total_bytes: self.total_bytes,
            done_files,
            total_files: self.files.total,
            seconds_left: (done > 0).then(left),
        };
        self.store
            .record_job_progress(self.id, Some(progress.clone()));
        self.observer.progress(&progress);
    }
}

impl JobSupervisor for MaintenanceJob<'_> {
    fn is_rate_limited(&self) -> bool {
        self.rate_limiter.is_some()
    }

    fn announce_expected_read_bytes(&mut self, bytes: u64) {
        if bytes > 0 {
            self.total_bytes += bytes;
            self.report_progress();
        }
    }

    fn run_rate_limited_step<T>(
        &mut self,
        estimate: u64,
        step: impl FnOnce(PacingCallback) -> Result<T>,
    ) -> Result<T> {
        self.fail_if_stop_requested()?;
        let end = self.done_bytes + estimate;
        let outcome = step(&mut |bytes| {
            self.done_bytes = end.min(self.done_bytes + bytes);
            self.throttle_after_read(bytes)
        })?;
        self.done_bytes = end;
        self.report_progress_if_due();
        Ok(outcome)
    }

    fn fail_if_stop_requested(&mut self) -> Result<()> {
        if self.store.is_closing() {
            return Err(store_closed_error(self.name));
        }
        if self.observer.should_stop() {
            let message = format!("{} was interrupted; run it again to continue", self.name);
            return Err(Error::new(ErrorKind::Interrupted, message));
        }
        Ok(())
    }
}

/// Keeps a job's reads at or below a given number of bytes per second.
struct RateLimiter {
    rate: NonZeroU64,
    /// The earliest time at which the job may read again without exceeding `rate`.
    resume_at: Instant,
}

impl RateLimiter {
    /// Counts `bytes` that were just read against the rate limit, and returns the earliest time at
    /// which the job may read again.
    fn record_read_and_get_resume_time(&mut self, bytes: u64, now: Instant) -> Instant {
        let earliest = now.checked_sub(RATE_LIMIT_BURST_WINDOW).unwrap_or(now);
        let cost = Duration::from_secs_f64(bytes as f64 / self.rate.get() as f64);
        self.resume_at = self.resume_at.max(earliest) + cost;
        self.resume_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_throttle_keeps_its_rate_and_saves_up_only_a_burst() {
        let start = Instant::now();
        let second = Duration::from_secs(1);
        let mut rate_limiter = RateLimiter {
            rate: NonZeroU64::new(1000).unwrap(),
            resume_at: start,
        };
        assert_eq!(
            rate_limiter.record_read_and_get_resume_time(1000, start),
            start + second
        );
        assert_eq!(
            rate_limiter.record_read_and_get_resume_time(2000, start + second),
            start + 3 * second
        );
        let later = start + 60 * second;
        assert_eq!(
            rate_limiter.record_read_and_get_resume_time(1000, later),
            later + second - RATE_LIMIT_BURST_WINDOW
        );
    }
}
