//! Detects the event `slow`: a disk that has been much slower than its peers for a minute.
//!
//! At each check, a disk's latency is the mean time of the calls that it has finished since the
//! last check, or the age of its oldest unfinished call if that is more. Its peers are the other
//! local disks, or the other remote ones. A check at which the disk was idle counts neither for it
//! nor against it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Event, EventKind};
use crate::format::ids::Shard;
use crate::volume::DiskActivity;

/// A disk is slow if its latency is this many times the median of its peers'.
const SLOW_LATENCY_FACTOR: f64 = 5.0;
/// No disk is slow below this latency, in seconds. A hard disk that is in good order stays below
/// it, even if its peers are solid-state disks.
const MIN_SLOW_LATENCY_SECONDS: f64 = 0.2;
/// How long a disk must be slow before it is reported.
const SLOW_TIME_TO_REPORT: Duration = Duration::from_secs(60);
/// How long a reported disk must keep up with its peers before it can be reported again.
const NORMAL_TIME_TO_FORGET: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct SlowDiskWatch {
    disks: BTreeMap<Shard, DiskLatency>,
    last_check: Option<Duration>,
}

#[derive(Default)]
struct DiskLatency {
    /// How many calls the disk had finished at the last check, and their total time in seconds.
    requests: u64,
    seconds: f64,
    /// The latency in seconds at the last check at which the disk was not idle.
    latency: f64,
    slow_for: Duration,
    /// When the disk was last seen to be slow, if it has been reported.
    reported_and_slow_at: Option<Duration>,
}

impl DiskLatency {
    /// Updates the latency from `activity`. Returns false if the disk was idle since the last call.
    fn update(&mut self, activity: &DiskActivity) -> bool {
        let kinds = [
            &activity.totals.read,
            &activity.totals.write,
            &activity.totals.sync,
        ];
        let requests: u64 = kinds.iter().map(|kind| kind.requests).sum();
        let seconds: f64 = kinds.iter().map(|kind| kind.seconds).sum();
        let new_requests = requests.saturating_sub(std::mem::replace(&mut self.requests, requests));
        let new_seconds = seconds - std::mem::replace(&mut self.seconds, seconds);
        let is_busy = new_requests > 0 || !activity.oldest_call.is_zero();
        if is_busy {
            let mean = new_seconds / new_requests.max(1) as f64;
            self.latency = mean.max(activity.oldest_call.as_secs_f64());
        }
        is_busy
    }
}

impl SlowDiskWatch {
    /// Returns an event for each disk that has now been slow for long enough. `now` is the time on
    /// any clock that does not jump.
    pub fn check(&mut self, activity: BTreeMap<Shard, DiskActivity>, now: Duration) -> Vec<Event> {
        let interval = now - self.last_check.replace(now).unwrap_or(now);
        let mut busy = Vec::new();
        for (&shard, activity) in &activity {
            if self.disks.entry(shard).or_default().update(activity) {
                busy.push(shard);
            }
        }
        let mut events = Vec::new();
        for shard in busy {
            let is_peer = |other: &&Shard| {
                **other != shard && activity[other].is_remote == activity[&shard].is_remote
            };
            let mut peers = Vec::from_iter(
                activity
                    .keys()
                    .filter(is_peer)
                    .map(|peer| self.disks[peer].latency),
            );
            peers.sort_by(f64::total_cmp);
            let (Some(&usual), Some(disk)) =
                (peers.get(peers.len() / 2), self.disks.get_mut(&shard))
            else {
                continue;
            };
            if disk.latency < MIN_SLOW_LATENCY_SECONDS.max(SLOW_LATENCY_FACTOR * usual) {
                disk.slow_for = Duration::ZERO;
                disk.reported_and_slow_at
                    .take_if(|at| now >= *at + NORMAL_TIME_TO_FORGET);
                continue;
            }
            disk.slow_for += interval;
            if disk.slow_for >= SLOW_TIME_TO_REPORT
                && disk.reported_and_slow_at.replace(now).is_none()
            {
                let message = format!(
                    "The disk of shard {shard} has been slow for a minute, and takes {:.0} ms for a \
                     call where the others take {:.0} ms.",
                    1000.0 * disk.latency,
                    1000.0 * usual
                );
                events.push(Event {
                    kind: EventKind::Slow,
                    message,
                });
            }
        }
        events
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks four disks every five seconds for ten minutes, and returns the times of the events.
    /// `latency` gives the seconds that a shard's calls take at a time, or 0 if it is idle.
    fn times_of_events(remote: &[u16], latency: impl Fn(u16, u64) -> f64) -> Vec<u64> {
        let mut watch = SlowDiskWatch::default();
        let mut totals = [(0, 0.0); 4];
        let mut times = Vec::new();
        for time in (0..600).step_by(5) {
            let activity = (0..4).zip(&mut totals).map(|(shard, (requests, seconds))| {
                *requests += u64::from(latency(shard, time) > 0.0);
                *seconds += latency(shard, time);
                let mut activity = DiskActivity {
                    is_remote: remote.contains(&shard),
                    ..DiskActivity::default()
                };
                activity.totals.read.requests = *requests;
                activity.totals.read.seconds = *seconds;
                (Shard(shard), activity)
            });
            times.extend(
                watch
                    .check(activity.collect(), Duration::from_secs(time))
                    .iter()
                    .map(|_| time),
            );
        }
        times
    }

    #[test]
    fn a_disk_is_reported_once_after_a_minute_of_being_slow() {
        let slow_from_100 = |shard, time| if shard == 2 && time > 100 { 0.8 } else { 0.01 };
        assert_eq!(times_of_events(&[], slow_from_100), [160]);
    }

    #[test]
    fn usual_differences_between_disks_are_not_reported() {
        let all_slow = |_, _| 3.0;
        let hard_disk_among_fast_ones = |shard, _| if shard == 0 { 0.05 } else { 0.0002 };
        let spinning_up = |shard, time| {
            if shard == 0 && time % 60 < 15 {
                9.0
            } else {
                0.01
            }
        };
        let one_slow_call_then_idle = |shard, time| if (shard, time) == (0, 5) { 9.0 } else { 0.0 };
        let bucket = |shard, _| if shard == 3 { 1.0 } else { 0.01 };
        assert_eq!(times_of_events(&[], all_slow), [0; 0]);
        assert_eq!(times_of_events(&[], hard_disk_among_fast_ones), [0; 0]);
        assert_eq!(times_of_events(&[], spinning_up), [0; 0]);
        assert_eq!(times_of_events(&[], one_slow_call_then_idle), [0; 0]);
        assert_eq!(times_of_events(&[3], bucket), [0; 0]);
    }
}
