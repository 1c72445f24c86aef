//! Alerts: runs the user's commands `on_event` and `on_health_change` when something happens.
//!
//! Some events are the results of work, such as a scrub that has ended. The thread that did the
//! work puts those in the store's [`EventQueue`]. Others are conditions, such as a nearly full
//! disk, for which the [`AlertMonitor`] looks at intervals. The commands run one at a time on the
//! monitor's thread, so a slow command delays no repair. Without a mount there is no monitor, and
//! the queued events are delivered when the work has ended.
//!
//! - `command` runs a command.
//! - `health`, `slow` and `conditions` each detect some of the events.

mod command;
mod conditions;
mod health;
mod slow;

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use self::command::Alert;
use self::conditions::{FailureWatch, SpaceWatch};
use self::health::{HealthSummary, HealthWatch};
use self::slow::SlowDiskWatch;
use super::{Command, MaintenanceJob, OpenStore, text};
use crate::error::{Error, Result};
use crate::format::ids::Shard;
use crate::lock::Mutex;
use crate::logging::log_event;
use crate::timeouts::timeout_divisor_for_tests;
use crate::volume::{DiskCondition, RepairTotals, StoreAccessMode, StoreHealthReport};
use crate::worker::{Backoff, WakeupSignal};

/// How often the monitor looks for slow disks, full disks and failing tasks.
const CONDITION_CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// The most events that may wait for a slow command. Beyond that, the oldest are dropped.
const MAX_QUEUED_EVENTS: usize = 64;
/// The limits on the time between two `repaired` events. It doubles while repairs go on, so that a
/// dying disk does not flood the user with messages.
const MIN_REPAIR_EVENT_INTERVAL: Duration = Duration::from_secs(2);
const MAX_REPAIR_EVENT_INTERVAL: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EventKind {
    Health,
    Repaired,
    Slow,
    Space,
    Scrubbed,
    Failed,
    Test,
}

impl EventKind {
    /// Returns the value of `LRCFS_EVENT`.
    fn name(self) -> &'static str {
        match self {
            Self::Health => "health",
            Self::Repaired => "repaired",
            Self::Slow => "slow",
            Self::Space => "space",
            Self::Scrubbed => "scrubbed",
            Self::Failed => "failed",
            Self::Test => "test",
        }
    }
}

/// Something that the user wants to be told.
struct Event {
    kind: EventKind,
    /// One sentence. It names no file, since those of an encrypted store are private.
    message: String,
}

/// The events that have happened and have not been delivered yet.
#[derive(Default)]
pub(super) struct EventQueue {
    events: Mutex<VecDeque<Event>>,
    /// The repairs since the last `repaired` event: their bytes, and the disks that they were on.
    repairs: Mutex<(u64, BTreeSet<Shard>)>,
    /// Wakes the monitor's thread.
    pub wakeup: WakeupSignal,
}

impl EventQueue {
    pub fn push(&self, kind: EventKind, message: String) {
        let mut events = self.events.lock();
        if events.len() == MAX_QUEUED_EVENTS {
            events.pop_front();
        }
        events.push_back(Event { kind, message });
        drop(events);
        self.wakeup.notify();
    }

    /// Notes the corruption that some work has repaired, for a `repaired` event. Bringing a disk up
    /// to date is no such event, so unless a file had a bad block, only the repairs on
    /// `complete_disks` count.
    pub fn note_repairs(&self, totals: &RepairTotals, complete_disks: &[Shard]) {
        for (shard, &bytes) in &totals.repaired {
            if bytes > 0 && (complete_disks.contains(shard) || !totals.corrupt_files.is_empty()) {
                let mut repairs = self.repairs.lock();
                repairs.0 += bytes;
                repairs.1.insert(*shard);
            }
        }
        self.wakeup.notify();
    }

    /// Returns one event for all the repairs that were noted, if there are any, and forgets them.
    fn take_repair_event(&self) -> Option<Event> {
        let (bytes, shards) = std::mem::take(&mut *self.repairs.lock());
        let shards = text::format_shard_list(shards.iter().map(|shard| shard.0));
        (bytes > 0).then(|| Event {
            kind: EventKind::Repaired,
            message: format!(
                "{} of corrupt or unreadable data on {shards} was repaired.",
                ByteSize(bytes)
            ),
        })
    }

    fn take_events(&self) -> Vec<Event> {
        std::mem::take(&mut *self.events.lock()).into()
    }
}

/// Returns the disks that have received all their data, so that any repair on them is one of
/// corruption.
pub(super) fn disks_not_known_to_lack_data(survey: &StoreHealthReport) -> Vec<Shard> {
    let disks = survey.disks.iter();
    let complete = disks.filter(|disk| {
        matches!(
            disk.condition,
            DiskCondition::Healthy | DiskCondition::Damaged
        )
    });
    complete.map(|disk| disk.shard).collect()
}

/// Runs `on_event` for every event that is queued. Call this before the store is closed.
pub(super) fn deliver_queued_events(store: &OpenStore) {
    let events = Vec::from_iter(
        store
            .events
            .take_repair_event()
            .into_iter()
            .chain(store.events.take_events()),
    );
    deliver(store, &events);
}

/// Runs `work` on a store that is not mounted, and then sends the events that it has caused.
/// `may_change_health` says whether to compare the health before and after it.
pub(crate) fn run_and_alert<T>(
    store: &OpenStore,
    may_change_health: bool,
    work: impl FnOnce() -> T,
) -> T {
    let commands = store.settings.trusted_alert_commands().unwrap_or_default();
    let measure = || HealthSummary::measure(store).ok();
    let before = (may_change_health && !commands.is_empty())
        .then(measure)
        .flatten();
    let outcome = work();
    deliver_queued_events(store);
    if let Some(before) = before
        && let Some(after) = measure()
    {
        after.alert_if_differs_from((before.health, before.failure_margin), store, &commands);
    }
    outcome
}

/// Runs `on_event` for each of `events`, if that command is set and can be trusted.
fn deliver(store: &OpenStore, events: &[Event]) {
    let commands = store.settings.trusted_alert_commands().unwrap_or_default();
    if events.is_empty() || commands.on_event.is_none() {
        return;
    }
    let summary = &HealthSummary::measure(store).unwrap_or_else(|error| {
        log_event!(Warn, "the health is not known for an alert: {}", error);
        HealthSummary::unknown(store)
    });
    for event in events {
        let previous_health = summary.health;
        Alert {
            store,
            event,
            summary,
            previous_health,
        }
        .send("on_event", &commands.on_event);
    }
}

/// Watches a mounted store for events, and runs the user's commands for them.
pub(super) struct AlertMonitor {
    health: HealthWatch,
    slow_disks: SlowDiskWatch,
    space: SpaceWatch,
    failures: FailureWatch,
    next_condition_check: Instant,
    repair_backoff: Backoff,
}

impl Default for AlertMonitor {
    fn default() -> Self {
        let now = Instant::now();
        Self {
            health: HealthWatch::new(now),
            slow_disks: SlowDiskWatch::default(),
            space: SpaceWatch::default(),
            failures: FailureWatch::default(),
            next_condition_check: now,
            repair_backoff: Backoff::new(MIN_REPAIR_EVENT_INTERVAL, MAX_REPAIR_EVENT_INTERVAL, now),
        }
    }
}

impl AlertMonitor {
    /// Looks for events, and runs the user's commands for them. Returns how long to sleep before
    /// the next call, or `None` if no command is set.
    pub fn check_and_alert(&mut self, store: &OpenStore) -> Result<Option<Duration>> {
        let commands = store.settings.trusted_alert_commands().unwrap_or_default();
        if commands.is_empty() {
            // Forget what was reported, so that a command which is set later hears of every
            // problem that the store then has.
            *self = Self::default();
            deliver_queued_events(store);
            return Ok(None);
        }
        let now = Instant::now();
        let mut events = Vec::new();
        if now >= self.repair_backoff.next_attempt_at
            && let Some(event) = store.events.take_repair_event()
        {
            let was_quiet = now >= self.repair_backoff.next_attempt_at + MAX_REPAIR_EVENT_INTERVAL;
            self.repair_backoff.record_attempt(was_quiet, now);
            events.push(event);
        }
        events.extend(store.events.take_events());
        if commands.on_event.is_some() && now >= self.next_condition_check {
            self.next_condition_check =
                now + CONDITION_CHECK_INTERVAL / timeout_divisor_for_tests();
            let uptime = store.opened_at.elapsed() * timeout_divisor_for_tests();
            events.extend(self.slow_disks.check(store.volume.disk_activity(), uptime));
            events.extend(self.space.check(store));
            events.extend(self.failures.check(store, now));
        }
        deliver(store, &events);
        self.health.alert_if_changed(store, &commands).map(Some)
    }
}

/// A request to send the event `test`.
#[derive(Serialize, Deserialize)]
pub(crate) struct SendTestAlert {}

/// The result of a test of the alert command, which ran and succeeded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TestAlertReport {
    /// The setting whose command was run: `on_event`, or `on_health_change` if only that is set.
    pub setting: String,
}

impl Command for SendTestAlert {
    type Report = TestAlertReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<TestAlertReport> {
        let store = job.store;
        let commands = store
            .settings
            .trusted_alert_commands()
            .map_err(|distrust| {
                Error::refused(format!("{distrust}, and then run `lrcfs-admin reload`"))
            })?;
        let (setting, script) = match (commands.on_event, commands.on_health_change) {
            (Some(script), _) => ("on_event", script),
            (None, Some(script)) => ("on_health_change", script),
            (None, None) => {
                return Err(Error::refused(
                    "no alert command is set; set one with `lrcfs-admin set STORE on_event=COMMAND`",
                ));
            }
        };
        let event = &Event {
            kind: EventKind::Test,
            message: "This is a test of the store's alerts.".to_owned(),
        };
        let summary = &HealthSummary::measure(store)?;
        let previous_health = summary.health;
        Alert {
            store,
            event,
            summary,
            previous_health,
        }
        .send_and_explain_failure(setting, &script)?;
        Ok(TestAlertReport {
            setting: setting.to_owned(),
        })
    }
}
