//! Detects changes of a mounted store's health and failure margin.
//!
//! Finding out the health takes a survey of all disks, so a healthy store is surveyed only when
//! there is a reason: the healer has been notified of something, or a disk is out of service or
//! unresponsive.

use std::time::{Duration, Instant};

use super::command::Alert;
use super::{Event, EventKind};
use crate::error::{ErrorKind, Result};
use crate::maintain::{Health, OpenStore, Verdict, text};
use crate::settings::AlertCommands;
use crate::volume::{DiskCondition, RepairTotals};

/// The shortest time between two checks for a change of health.
const MIN_HEALTH_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How often to check that all disks respond, and to recompute the health of a store that is not
/// healthy.
const DISK_CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// After working out the store's health, the thread pauses for this many times as long as that
/// took. In a large store, this limits the share of time spent on examining the disks.
const PAUSE_AS_MULTIPLE_OF_CHECK_DURATION: u32 = 10;

/// What an alert command is told about the store's health.
pub(super) struct HealthSummary {
    pub health: Health,
    pub failure_margin: Option<usize>,
    pub lost_files: u64,
    /// The numbers of the shards whose disks have any problem.
    pub shards: Vec<u16>,
}

impl HealthSummary {
    /// Examines all the disks to find the store's current health, and which disks have problems.
    pub fn measure(store: &OpenStore) -> Result<Self> {
        let survey = match store.volume.check_health() {
            Err(error) if error.kind() == ErrorKind::Refused => return Ok(Self::unknown(store)),
            survey => survey?,
        };
        let verdict = Verdict::assess_health_without_advice(
            store,
            &survey,
            &RepairTotals::default(),
            Some(0),
        )?;
        let with_problems = survey
            .disks
            .iter()
            .filter(|disk| disk.condition != DiskCondition::Healthy);
        Ok(Self {
            health: verdict.health,
            failure_margin: verdict.failure_margin,
            lost_files: verdict.lost_file_count,
            shards: with_problems.map(|disk| disk.shard.0).collect(),
        })
    }

    /// Returns the health to report when the disks cannot be examined, as when the store's buckets
    /// deny this machine access. The store counts as degraded, because no data is known to be lost.
    pub fn unknown(store: &OpenStore) -> Self {
        let pool = store.volume.disk_pool();
        Self {
            health: Health::Degraded,
            failure_margin: None,
            lost_files: 0,
            shards: pool
                .shards_a_user_can_name()
                .iter()
                .map(|shard| shard.0)
                .collect(),
        }
    }

    /// Sends the event `health`, unless the health and the failure margin are as they were before.
    pub fn alert_if_differs_from(
        &self,
        (previous_health, previous_margin): (Health, Option<usize>),
        store: &OpenStore,
        commands: &AlertCommands,
    ) {
        if (previous_health, previous_margin) == (self.health, self.failure_margin) {
            return;
        }
        let event = &Event {
            kind: EventKind::Health,
            message: self.describe(),
        };
        let alert = Alert {
            store,
            event,
            summary: self,
            previous_health,
        };
        if self.health != previous_health || self.failure_margin < previous_margin {
            alert.send("on_health_change", &commands.on_health_change);
        }
        alert.send("on_event", &commands.on_event);
    }

    fn describe(&self) -> String {
        let problems = if self.shards.is_empty() {
            String::new()
        } else {
            format!(
                ", with a problem on {},",
                text::format_shard_list(self.shards.iter().copied())
            )
        };
        let state = match self.health {
            Health::Healthy => "is healthy",
            Health::Degraded => "is degraded",
            Health::Lost => "has lost data",
        };
        let margin = match self.failure_margin {
            None => "cannot read every file".to_owned(),
            Some(0) => "has no redundancy left".to_owned(),
            Some(1) => "can lose 1 more disk".to_owned(),
            Some(count) => format!("can lose {count} more disks"),
        };
        format!("The store {state}{problems} and {margin}.")
    }
}

/// Remembers the health that was last reported, and when to look at it again.
pub(super) struct HealthWatch {
    /// The health and the failure margin at the last survey, or `None` before the first.
    reported: Option<(Health, Option<usize>)>,
    /// How many times the background repair thread had been notified when the health was last
    /// checked. A change means that something may have gone wrong, so the health is recomputed.
    /// `None` at first and after a failed check, which forces that too.
    seen_notifications: Option<u64>,
    last_disk_check: Instant,
    next_check: Instant,
}

impl HealthWatch {
    pub fn new(now: Instant) -> Self {
        Self {
            reported: None,
            seen_notifications: None,
            last_disk_check: now,
            next_check: now,
        }
    }

    /// Runs the user's commands if the health or the margin has changed. Returns how long to sleep
    /// before the next call.
    pub fn alert_if_changed(
        &mut self,
        store: &OpenStore,
        commands: &AlertCommands,
    ) -> Result<Duration> {
        let volume = &store.volume;
        let started = Instant::now();
        if started < self.next_check {
            return Ok(MIN_HEALTH_CHECK_INTERVAL.min(self.next_check - started));
        }
        let notifications = Some(volume.auto_repair_thread_wakeup().notification_count());
        let mut needs_survey = self.seen_notifications.take() != notifications;
        if started - self.last_disk_check >= DISK_CHECK_INTERVAL {
            self.last_disk_check = started;
            needs_survey |= self
                .reported
                .is_some_and(|(health, _)| health != Health::Healthy)
                || !volume.are_all_disks_in_use()
                || !volume.all_disks_respond();
        }
        if needs_survey {
            let summary = HealthSummary::measure(store)?;
            let pause = started.elapsed() * PAUSE_AS_MULTIPLE_OF_CHECK_DURATION;
            self.next_check = Instant::now() + pause.max(MIN_HEALTH_CHECK_INTERVAL);
            self.report(store, commands, &summary);
        }
        self.seen_notifications = notifications;
        Ok(MIN_HEALTH_CHECK_INTERVAL)
    }

    fn report(&mut self, store: &OpenStore, commands: &AlertCommands, summary: &HealthSummary) {
        let current = (summary.health, summary.failure_margin);
        // A store counts as having been healthy before it was mounted.
        let previous = self
            .reported
            .replace(current)
            .unwrap_or((Health::Healthy, summary.failure_margin));
        summary.alert_if_differs_from(previous, store, commands);
    }
}
