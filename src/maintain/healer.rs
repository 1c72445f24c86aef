//! Healing: repairing missing and damaged data automatically while the store is mounted.
//!
//! The healer thread calls [`BackgroundRepairer::repair_if_due_and_get_sleep_time`] repeatedly, and
//! tests call it with a fake clock. A step may run a round, which surveys the disks and rebuilds
//! the degraded segments (the units of stored data that are short of redundancy). A round runs only
//! if there is a reason: a notification, a disk that came back, or work left over from the last
//! round. After a round that makes no progress, the next one waits longer. A segment that could not
//! be repaired is postponed, so that it does not delay the others.
//!
//! Rewriting a bad sector usually cures it. But if that write fails, the whole disk is taken out of
//! service. So the healer then leaves the damage on that disk alone, for a time that doubles with
//! each failure.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::HasJobKind;
use super::JobKind;
use super::{Balance, Heal, MaintenanceJob, OpenStore, alerts, repair, verdict};
use crate::error::{ErrorKind, Result};
use crate::format::ids::{SegmentId, Shard};
use crate::logging::{log_event, log_line};
use crate::volume::{DegradedSegment, RepairTotals, StoreHealthReport};
use crate::worker::{BackgroundTaskFailures, BackgroundTaskName, Backoff};

/// The name under which failures of background repair are logged and shown in `status`.
pub(super) const TASK_NAME: BackgroundTaskName = "healing";

/// How often the idle background repair thread wakes to check whether postponed repairs should be
/// tried again.
const IDLE_WAKE_INTERVAL: Duration = Duration::from_secs(5);

/// How often to check which degraded segments users have read, while any segment is degraded.
/// Applies only with the mount option `heal=read`, which repairs just the data that is read.
const REPAIR_ON_READ_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// How long background repair leaves a disk's damaged blocks alone after rewriting them first made
/// the disk fail. The delay doubles with each further failure.
const MIN_BAD_BLOCK_REWRITE_RETRY_DELAY: Duration = Duration::from_secs(600);
/// The longest time for which background repair leaves a disk's damaged blocks alone after
/// rewriting them made the disk fail.
const MAX_BAD_BLOCK_REWRITE_RETRY_DELAY: Duration = Duration::from_secs(24 * 3600);

/// Decides which degraded segments to repair in the background and when, and repairs them.
pub(super) struct BackgroundRepairer {
    pub mode: Heal,
    /// Whether to look for damage and repair it at the next opportunity, because of a notification,
    /// a disk that returned, or repairs that are left over.
    is_round_due: bool,
    /// Delays the next round of repairs, for longer after each round that makes no progress.
    round_backoff: Backoff,
    /// The store's count of times that absent disks were put back in service, when it was last
    /// checked. A change means that a disk has returned.
    readmissions: u64,
    /// Segments that were still degraded after a repair. They are skipped until `retry_backoff`
    /// expires.
    postponed_segments: BTreeSet<SegmentId>,
    retry_backoff: Backoff,
    /// For each disk that failed while its damaged blocks were being rewritten, when to try again.
    rewrite_backoffs: BTreeMap<Shard, Backoff>,
    /// The disks whose damaged blocks are being left alone for now, because rewriting them made the
    /// disk fail. `rewrite_backoffs` says until when.
    postponed_disks: Vec<Shard>,
    /// The segments that still lacked redundancy after the last round of repairs. Leaves out those
    /// that cannot be repaired until an absent disk returns.
    degraded_segments: BTreeSet<SegmentId>,
    /// The segments that users have recently read. With `heal=read`, only these are repaired.
    recently_read_segments: BTreeSet<SegmentId>,
}

impl BackgroundRepairer {
    pub fn new(mode: Heal, now: Instant) -> Self {
        let seconds = Duration::from_secs;
        Self {
            mode,
            is_round_due: true,
            round_backoff: Backoff::new(Duration::from_millis(200), seconds(15), now),
            readmissions: 0,
            postponed_segments: BTreeSet::new(),
            retry_backoff: Backoff::new(seconds(10), seconds(3600), now),
            rewrite_backoffs: BTreeMap::new(),
            postponed_disks: Vec::new(),
            degraded_segments: BTreeSet::new(),
            recently_read_segments: BTreeSet::new(),
        }
    }

    /// Runs one iteration of the background repair thread: repairs degraded data, if that is due.
    /// Returns how long to sleep before the next call, unless the thread is notified sooner.
    pub fn repair_if_due_and_get_sleep_time(
        &mut self,
        store: &OpenStore,
        was_notified: bool,
        clock: impl Fn() -> Instant,
    ) -> Duration {
        self.is_round_due |= was_notified;
        let readmissions = store.volume.times_disks_returned_to_service();
        if std::mem::replace(&mut self.readmissions, readmissions) != readmissions {
            self.is_round_due = true;
            self.round_backoff.next_attempt_at = clock();
            self.postponed_segments.clear();
        }
        let postponed_before = self.postponed_disks.len();
        self.postponed_disks.retain(|shard| {
            self.rewrite_backoffs
                .get(shard)
                .is_some_and(|backoff| clock() < backoff.next_attempt_at)
        });
        self.is_round_due |= self.postponed_disks.len() < postponed_before;
        if clock() >= self.round_backoff.next_attempt_at {
            let mut observer = store.rebuild_claims.stop_on_restart();
            let outcome = store.run_job(JobKind::BACKGROUND_REPAIR, true, &mut observer, |job| {
                self.run_repair_round_if_due(job, &clock)
            });
            match outcome {
                Ok(None) => {}
                Ok(Some(succeeded)) => self.round_backoff.record_attempt(succeeded, clock()),
                Err(error) => {
                    if error.kind() != ErrorKind::Interrupted {
                        store
                            .volume
                            .background_task_failures()
                            .record_failure(TASK_NAME, error);
                    }
                    self.is_round_due = true;
                    self.round_backoff.record_attempt(false, clock());
                }
            }
        }
        match self
            .round_backoff
            .next_attempt_at
            .saturating_duration_since(clock())
        {
            Duration::ZERO if self.mode == Heal::Read && !self.degraded_segments.is_empty() => {
                REPAIR_ON_READ_POLL_INTERVAL
            }
            Duration::ZERO => IDLE_WAKE_INTERVAL,
            wait => wait,
        }
    }

    /// Repairs degraded data if that is due and the mount's `heal` option allows it. Returns `None`
    /// if nothing was tried. Otherwise returns `true` if a segment was repaired, or if no repair is
    /// postponed and no disk is absent. `false` makes the caller wait longer before the next try.
    fn run_repair_round_if_due(
        &mut self,
        job: &mut MaintenanceJob<'_>,
        clock: &impl Fn() -> Instant,
    ) -> Result<Option<bool>> {
        let volume = &job.store.volume;
        if !self.postponed_segments.is_empty() && clock() >= self.retry_backoff.next_attempt_at {
            self.is_round_due = true;
            self.postponed_segments.clear();
        }
        let just_read = volume.take_recently_read_degraded_segments();
        if self.mode == Heal::Read {
            let is_new =
                |id| self.degraded_segments.contains(id) && !self.postponed_segments.contains(id);
            self.is_round_due |= just_read.iter().any(is_new);
            // A read that finds damage is recorded first, and only then wakes this thread. So keep
            // each segment that was just read until the next call, even if it is not known to be
            // degraded yet.
            if !self.is_round_due {
                self.recently_read_segments
                    .retain(|id| self.degraded_segments.contains(id));
            }
            self.recently_read_segments.extend(just_read);
        }
        if !std::mem::take(&mut self.is_round_due) || self.mode == Heal::Off {
            return Ok(None);
        }
        let repaired = self.run_repair_round(job, clock)?;
        Ok(Some(
            repaired || (self.postponed_segments.is_empty() && volume.are_all_disks_in_use()),
        ))
    }

    /// Checks what data each disk lacks, and repairs the degraded segments and metadata that should
    /// be repaired now. With `heal=auto`, also spreads data that the loss of one failure domain
    /// would destroy. Returns whether at least one segment needs no more repair as a result.
    fn run_repair_round(
        &mut self,
        job: &mut MaintenanceJob<'_>,
        clock: &impl Fn() -> Instant,
    ) -> Result<bool> {
        let volume = &job.store.volume;
        job.set_rate_limit(job.store.settings.heal_rate());
        let mut survey = volume.check_health()?;
        let complete_disks = alerts::disks_not_known_to_lack_data(&survey);
        let unclaimed = leave_out_claimed_disks(job.store, &mut survey);
        if !verdict::disk_health_allows_writes(&survey) {
            volume
                .background_task_failures()
                .record_failure(TASK_NAME, "the store cannot be written");
            return Ok(false);
        }
        let chosen: Vec<_> = survey
            .degraded
            .iter()
            .filter(|segment| self.should_repair(segment))
            .collect();
        let tried: BTreeSet<_> = chosen.iter().map(|segment| segment.id).collect();
        let mut repair_totals = RepairTotals::default();
        if !tried.is_empty() {
            let serving = volume.disks_in_service();
            let repaired = match &unclaimed {
                None => volume.rebuild_segments(job, &chosen, None),
                Some(shards) => rebuild_one_disk_at_a_time(job, &chosen, shards),
            };
            let mut failed = volume.failed_disks();
            failed.retain(|shard| serving.contains(shard));
            self.postpone_repairs_on_failed_disks(&failed, &chosen, clock());
            repair_totals = repaired?;
            volume.commit()?;
            survey = volume.check_health()?;
            leave_out_claimed_disks(job.store, &mut survey);
        }
        if repair::may_have_damaged_metadata(&survey, None) {
            repair_totals.merge(repair::verify_metadata(job, true)?);
        }
        repair::log_repairs("healing", &repair_totals);
        job.store
            .events
            .note_repairs(&repair_totals, &complete_disks);
        job.hide_progress();
        if self.mode == Heal::Auto
            && unclaimed.is_none()
            && volume.needs_spreading_over_failure_domains(&survey)
        {
            // Run as a `balance` job, so that this cannot overlap with a command that adds or
            // removes disks.
            let mut observer = job.store.rebuild_claims.stop_on_restart();
            job.store
                .run_job(Balance::KIND, true, &mut observer, |job| {
                    job.set_rate_limit(job.store.settings.heal_rate());
                    volume.spread_segments_over_failure_domains(&survey, job)
                })?;
        }
        let still_degraded = self.postpone_still_degraded_segments(
            volume.background_task_failures(),
            &survey,
            &tried,
            clock(),
        );
        if !tried.is_empty() && unclaimed.is_none() && verdict::is_store_fully_healthy(&survey) {
            log_event!(Info, "the store is healthy again");
        }
        Ok(still_degraded < tried.len())
    }

    /// Postpones further rewrites on each `failed` disk that has damaged blocks in one of the
    /// `tried` segments, since rewriting those blocks is probably what made the disk fail.
    fn postpone_repairs_on_failed_disks(
        &mut self,
        failed: &[Shard],
        tried: &[&DegradedSegment],
        now: Instant,
    ) {
        for &shard in failed {
            if tried.iter().any(|segment| segment.damaged.contains(&shard)) {
                let new_backoff = || {
                    Backoff::new(
                        MIN_BAD_BLOCK_REWRITE_RETRY_DELAY,
                        MAX_BAD_BLOCK_REWRITE_RETRY_DELAY,
                        now,
                    )
                };
                self.rewrite_backoffs
                    .entry(shard)
                    .or_insert_with(new_backoff)
                    .record_attempt(false, now);
                self.postponed_disks.push(shard);
            }
        }
    }

    /// Returns whether background repair should try this degraded segment now: it can be repaired,
    /// it is not waiting for a retry, and with `heal=read` a user has read it.
    fn should_repair(&self, segment: &DegradedSegment) -> bool {
        let is_postponed =
            |shard: &Shard| segment.damaged.contains(shard) && self.postponed_disks.contains(shard);
        segment.repairable
            && !segment.shards.iter().all(is_postponed)
            && !self.postponed_segments.contains(&segment.id)
            && (self.mode == Heal::Auto || self.recently_read_segments.contains(&segment.id))
    }

    /// Records which segments are still degraded after a round of repairs, according to `survey`,
    /// and whether another round is needed. Postpones the segments in `tried` that are still
    /// degraded, and returns how many those are.
    fn postpone_still_degraded_segments(
        &mut self,
        task_failures: &BackgroundTaskFailures,
        survey: &StoreHealthReport,
        tried: &BTreeSet<SegmentId>,
        now: Instant,
    ) -> usize {
        let repairable = survey.degraded.iter().filter(|segment| segment.repairable);
        self.degraded_segments = repairable.map(|segment| segment.id).collect();
        self.postponed_segments
            .retain(|id| self.degraded_segments.contains(id));
        let failed = tried & &self.degraded_segments;
        if !failed.is_empty() {
            self.retry_backoff.record_attempt(false, now);
            self.postponed_segments.extend(&failed);
            let why = log_line!(
                "{} segments of data still lack redundancy",
                self.postponed_segments.len()
            );
            task_failures.record_failure(TASK_NAME, why);
        } else if self.degraded_segments.is_empty() {
            self.retry_backoff.record_attempt(true, now);
            if survey.degraded.is_empty() {
                self.rewrite_backoffs.clear();
            }
        }
        if self.postponed_segments.is_empty() {
            task_failures.record_success(TASK_NAME);
        }
        self.is_round_due = survey
            .degraded
            .iter()
            .any(|segment| self.should_repair(segment));
        failed.len()
    }
}

/// Takes out of `survey` the work on disks that a command is rebuilding, and returns the disks that
/// are left for the healer. Returns `None`, and changes nothing, if no disk is claimed.
fn leave_out_claimed_disks(
    store: &OpenStore,
    survey: &mut StoreHealthReport,
) -> Option<Vec<Shard>> {
    let claims = &store.rebuild_claims;
    if claims.is_empty() {
        return None;
    }
    let mut unclaimed = store.volume.disks_in_service();
    unclaimed.retain(|&shard| !claims.is_claimed(shard));
    survey.disks.retain(|disk| unclaimed.contains(&disk.shard));
    survey.degraded.retain_mut(|segment| {
        segment.shards.retain(|shard| unclaimed.contains(shard));
        !segment.shards.is_empty()
    });
    Some(unclaimed)
}

/// Rebuilds what `shards` lack of `segments`, and nothing of any other disk.
fn rebuild_one_disk_at_a_time(
    job: &mut MaintenanceJob<'_>,
    segments: &[&DegradedSegment],
    shards: &[Shard],
) -> Result<RepairTotals> {
    let volume = &job.store.volume;
    let mut totals = RepairTotals::default();
    for &shard in shards {
        let lacking = segments
            .iter()
            .copied()
            .filter(|segment| segment.shards.contains(&shard));
        totals.merge(volume.rebuild_segments(job, &Vec::from_iter(lacking), Some(shard))?);
    }
    Ok(totals)
}
