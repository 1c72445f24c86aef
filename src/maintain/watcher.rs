//! Notices disks that disappear, hang or return while the store is mounted.
//!
//! The watcher thread calls [`DiskWatcher::check_disks_and_get_sleep_time`] repeatedly, and tests
//! call it with a fake clock. Each step takes disks whose I/O has timed out of service. Every few
//! seconds it also checks cheaply that all disks are still in place. If one is not in use, it
//! probes the disks' folders and readmits those that have returned, which means putting them back
//! in service.
//!
//! The watcher has its own thread, apart from the healer, so that a returning disk is used at once
//! however long the repair of another disk takes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::JobKind;
use super::{Heal, OpenStore, repair};
use crate::error::{ErrorKind, Result};
use crate::format::ids::Shard;
use crate::volume::DisksToPutBackInService;
use crate::worker::{BackgroundTaskName, Backoff};

/// The name under which failures of the thread that watches the disks are logged and shown in
/// `status`.
pub(super) const TASK_NAME: BackgroundTaskName = "watching the disks";

/// How often to check that no disk has been unplugged, unmounted or deleted.
const DISK_CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// How often to check for disks whose I/O has timed out, while any disk has I/O in progress.
const IO_TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// How long to wait after a disk's folder disappears before recreating it. The folder may be about
/// to come back, or may still be in the middle of being deleted.
const DELAY_BEFORE_RECREATING_DISK_FOLDER: Duration = Duration::from_secs(2);
/// How long a disk must stay unused if it fails again after being put back in service. The delay
/// doubles with each further failure, so that a flaky disk is not retried constantly. The delay
/// does not apply if the store cannot work without the disk, or when the user runs `rebuild`.
const MIN_FAILED_DISK_RETRY_DELAY: Duration = Duration::from_millis(250);
/// The longest that a repeatedly failing disk is kept out of service. A disk's earlier failures are
/// also forgotten once it has worked for this long.
const MAX_FAILED_DISK_RETRY_DELAY: Duration = Duration::from_secs(600);

/// Returns which absent disks to put back in service under the mount's `heal` option. A disk that
/// returns with its contents always rejoins, but `heal=off` does not recreate a missing folder.
pub(super) fn disk_rejoin_policy_for_heal_option(mode: Heal) -> DisksToPutBackInService {
    match mode {
        Heal::Auto | Heal::Read => DisksToPutBackInService::Recreate(None),
        Heal::Off => DisksToPutBackInService::Returned,
    }
}

/// Stops using disks that disappear or hang, and resumes using them when they return.
pub(super) struct DiskWatcher {
    /// The mount's `heal` option, which decides whether missing folders are recreated. `None` if
    /// the store is read-only.
    pub mode: Option<Heal>,
    /// When to check next that no disk has been unplugged, unmounted or deleted.
    next_disk_check: Instant,
    /// Whether to search the disks' folders for disks that have returned, because a disk is absent
    /// or this thread was notified.
    is_probe_due: bool,
    /// Delays the next search for returned disks, for longer after each search that leaves some
    /// disk absent.
    probe_backoff: Backoff,
    /// The disks that were in service at the last check.
    disks_in_service: Vec<Shard>,
    /// The earliest time at which a missing disk folder may be recreated. It is pushed back
    /// whenever a disk disappears, since the folder may be about to return.
    recreate_folders_after: Instant,
    /// For each disk that was put back in service after a failure, the earliest time at which it
    /// may be put back again.
    readmission_backoffs: BTreeMap<Shard, Backoff>,
}

impl DiskWatcher {
    pub fn new(mode: Option<Heal>, now: Instant) -> Self {
        Self {
            mode,
            next_disk_check: now,
            is_probe_due: false,
            probe_backoff: Backoff::new(Duration::from_millis(200), DISK_CHECK_INTERVAL, now),
            disks_in_service: Vec::new(),
            recreate_folders_after: now,
            readmission_backoffs: BTreeMap::new(),
        }
    }

    /// Runs one iteration of the thread that watches the disks: stops using those that hang or have
    /// disappeared, and looks for returned ones if that is due. Returns how long to sleep before
    /// the next call, unless the thread is notified sooner.
    pub fn check_disks_and_get_sleep_time(
        &mut self,
        store: &OpenStore,
        was_notified: bool,
        clock: impl Fn() -> Instant,
    ) -> Duration {
        let is_busy = store.volume.take_timed_out_disks_out_of_service();
        self.is_probe_due |= was_notified;
        if clock() >= self.next_disk_check {
            self.is_probe_due |= store.volume.detect_whether_any_disk_is_unavailable();
            self.next_disk_check = clock() + DISK_CHECK_INTERVAL;
        }
        self.postpone_recreating_lost_disk_folders(store, clock());
        if self.is_probe_due && clock() >= self.probe_backoff.next_attempt_at {
            let outcome = store.run_job(JobKind::WATCH_DISKS, false, &mut (), |_| {
                self.reattach_reappeared_disks(store, clock())
            });
            self.postpone_recreating_lost_disk_folders(store, clock());
            self.is_probe_due = !matches!(outcome, Ok(true));
            self.probe_backoff
                .record_attempt(!self.is_probe_due, clock());
            match outcome {
                Ok(_) => store
                    .volume
                    .background_task_failures()
                    .record_success(TASK_NAME),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => store
                    .volume
                    .background_task_failures()
                    .record_failure(TASK_NAME, error),
            }
        }
        let next = if self.is_probe_due {
            self.next_disk_check.min(self.probe_backoff.next_attempt_at)
        } else {
            self.next_disk_check
        };
        let wait = next.saturating_duration_since(clock());
        wait.min(if is_busy {
            IO_TIMEOUT_CHECK_INTERVAL
        } else {
            DISK_CHECK_INTERVAL
        })
    }

    /// If a disk has failed or disappeared since the last call, postpones recreating missing disk
    /// folders, since its folder may be about to return.
    fn postpone_recreating_lost_disk_folders(&mut self, store: &OpenStore, now: Instant) {
        let before = std::mem::replace(&mut self.disks_in_service, store.volume.disks_in_service());
        if before
            .iter()
            .any(|shard| !self.disks_in_service.contains(shard))
        {
            self.recreate_folders_after = now + DELAY_BEFORE_RECREATING_DISK_FOLDER;
        }
    }

    /// Looks in the disks' folders for disks that have returned, and starts using them. Returns
    /// whether all of the store's disks are now in use.
    fn reattach_reappeared_disks(&mut self, store: &OpenStore, now: Instant) -> Result<bool> {
        match self.mode {
            Some(_) if now < self.recreate_folders_after => self
                .return_disks_to_service_with_backoff(
                    store,
                    DisksToPutBackInService::Returned,
                    now,
                )?,
            Some(mode) => self.return_disks_to_service_with_backoff(
                store,
                disk_rejoin_policy_for_heal_option(mode),
                now,
            )?,
            None => store.volume.detect_vanished_and_returned_disks()?,
        }
        Ok(store.volume.are_all_disks_in_use())
    }

    /// Puts returned disks back in service, except those that failed too recently. `mode` says
    /// whether missing folders are also recreated. Each time that a failed disk is put back, it
    /// must wait longer after its next failure.
    fn return_disks_to_service_with_backoff(
        &mut self,
        store: &OpenStore,
        mode: DisksToPutBackInService,
        now: Instant,
    ) -> Result<()> {
        self.readmission_backoffs
            .retain(|_, backoff| now < backoff.next_attempt_at + MAX_FAILED_DISK_RETRY_DELAY);
        let must_wait = |shard: &Shard| {
            self.readmission_backoffs
                .get(shard)
                .is_some_and(|backoff| now < backoff.next_attempt_at)
        };
        let failed = store.volume.failed_disks().into_iter();
        let (postponed, tried): (Vec<_>, Vec<_>) = failed.partition(must_wait);
        let readmitted = repair::return_disks_to_service_except(store, mode, &postponed)?;
        for shard in tried
            .into_iter()
            .filter(|shard| readmitted.contains(&shard.0))
        {
            let new_backoff = || {
                Backoff::new(
                    MIN_FAILED_DISK_RETRY_DELAY,
                    MAX_FAILED_DISK_RETRY_DELAY,
                    now,
                )
            };
            let backoff = self
                .readmission_backoffs
                .entry(shard)
                .or_insert_with(new_backoff);
            backoff.record_attempt(false, now);
        }
        Ok(())
    }
}
