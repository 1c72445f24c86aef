//! Detects the events `space` and `failed`. Each is sent once when its condition begins, and again
//! only after the condition has clearly ended.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::{Event, EventKind};
use crate::disk::FilesystemSpace;
use crate::format::ids::Ino;
use crate::format::upkeep::ScrubKey;
use crate::maintain::OpenStore;
use crate::maintain::replicas::overdue_transfers;
use crate::metadata::MetadataLookup;

/// The share of its space that something must use to count as nearly full.
const NEARLY_FULL: f64 = 0.90;
/// The share below which its use must fall before it is reported as nearly full again.
const NO_LONGER_NEARLY_FULL: f64 = 0.85;
/// How long a task must work without failing before its next failure is reported again.
const QUIET_TIME_TO_FORGET_FAILURE: Duration = Duration::from_secs(600);
/// A scrub is overdue when none has ended for this many days. The packaged timer is monthly.
const DAYS_UNTIL_SCRUB_IS_OVERDUE: i64 = 45;

/// Remembers what has been reported as nearly full.
#[derive(Default)]
pub(super) struct SpaceWatch {
    reported: BTreeSet<String>,
}

impl SpaceWatch {
    /// Returns an event for the store, each disk and STORE's filesystem if it has become nearly
    /// full.
    pub fn check(&mut self, store: &OpenStore) -> Vec<Event> {
        let capacity = store.volume.capacity_and_usage();
        let mut events = Vec::from_iter(self.check_one("The store", capacity.free, capacity.total));
        let mut filesystems = Vec::from_iter(
            (store.volume.disk_spaces().into_iter())
                .map(|(shard, space)| (format!("The disk of shard {shard}"), space)),
        );
        let own = FilesystemSpace::of_folder(&store.path).ok();
        filesystems
            .extend(own.map(|space| ("The filesystem of the store's folder".to_owned(), space)));
        for (index, (subject, space)) in filesystems.iter().enumerate() {
            let mut earlier = filesystems[..index].iter();
            if !earlier.any(|(_, other)| other.shares_free_space_with(space)) {
                events.extend(self.check_one(subject, space.free, space.total));
            }
        }
        events
    }

    fn check_one(&mut self, subject: &str, free: u64, total: u64) -> Option<Event> {
        let used = total.saturating_sub(free) as f64 / total.max(1) as f64;
        if used < NO_LONGER_NEARLY_FULL {
            self.reported.remove(subject);
        }
        (used >= NEARLY_FULL && self.reported.insert(subject.to_owned())).then(|| Event {
            kind: EventKind::Space,
            message: format!(
                "{subject} is {}% full, with {} free.",
                (100.0 * used) as u32,
                ByteSize(free)
            ),
        })
    }
}

/// Remembers which duties have been reported as failing or overdue.
#[derive(Default)]
pub(super) struct FailureWatch {
    /// When each was last seen to fail.
    last_seen: BTreeMap<String, Instant>,
}

impl FailureWatch {
    /// Returns an event for each background task that has begun to fail, and for an overdue scrub
    /// or transfer.
    pub fn check(&mut self, store: &OpenStore, now: Instant) -> Vec<Event> {
        let mut problems = store.volume.background_task_warnings();
        if is_scrub_overdue(store) {
            problems.push(format!(
                "a scrub is overdue: none has ended in {DAYS_UNTIL_SCRUB_IS_OVERDUE} days"
            ));
        }
        problems.extend(overdue_transfers(store).unwrap_or_default());
        self.events_for_new_problems(problems, now)
    }

    fn events_for_new_problems(&mut self, mut problems: Vec<String>, now: Instant) -> Vec<Event> {
        self.last_seen
            .retain(|_, seen| now < *seen + QUIET_TIME_TO_FORGET_FAILURE);
        // What follows the colon is the cause, which may differ from one attempt to the next.
        problems.retain(|problem| {
            let subject = problem.split(':').next().unwrap_or_default();
            self.last_seen.insert(subject.to_owned(), now).is_none()
        });
        let event = |mut problem: String| {
            if let Some(first_letter) = problem.get_mut(..1) {
                first_letter.make_ascii_uppercase();
            }
            Event {
                kind: EventKind::Failed,
                message: problem + ".",
            }
        };
        problems.into_iter().map(event).collect()
    }
}

/// Returns whether too long has passed since the last scrub ended or, if none has, since the store
/// was created.
fn is_scrub_overdue(store: &OpenStore) -> bool {
    let scrubs = store.volume.metadata_view().get(&ScrubKey {});
    let last_ended = scrubs
        .ok()
        .flatten()
        .and_then(|scrubs| Some(scrubs.last_full?.ended));
    let since = last_ended.or_else(|| Some(store.fs.stat(Ino::ROOT).ok()?.inode.born));
    let now = store.volume.env().now();
    since.is_some_and(|since| {
        now.seconds.saturating_sub(since.seconds) > DAYS_UNTIL_SCRUB_IS_OVERDUE * 86_400
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn use_that_hovers_around_the_limit_is_reported_once() {
        let mut watch = SpaceWatch::default();
        let sent = [11, 10, 11, 9, 0, 16, 8].map(|free| watch.check_one("It", free, 100).is_some());
        assert_eq!(sent, [false, true, false, false, false, false, true]);
    }

    #[test]
    fn a_task_that_keeps_failing_is_reported_once_whatever_the_cause() {
        let mut watch = FailureWatch::default();
        let start = Instant::now();
        let sent = [
            (0, "a: x"),
            (5, "a: y"),
            (500, "b: x"),
            (600, "a: x"),
            (1300, "a: x"),
        ]
        .map(|(seconds, problem)| {
            watch
                .events_for_new_problems(
                    vec![problem.to_owned()],
                    start + Duration::from_secs(seconds),
                )
                .len()
        });
        assert_eq!(sent, [1, 0, 1, 0, 1]);
    }
}
