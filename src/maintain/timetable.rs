//! Scheduled snapshots: when the daemon takes one, and which old ones it deletes.
//!
//! The user's [`SnapshotRetention`] setting says how many hourly, daily, weekly and monthly
//! snapshots to keep. A snapshot is taken when a new such period has begun and the files have
//! changed. It is kept while it is the first snapshot of one of the most recent periods that have
//! any.
//!
//! The rules count snapshots and never measure their age. So neither a clock that jumps nor a
//! machine that was switched off for a long time causes many to be deleted at once.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::JobKind;
use super::OpenStore;
use crate::error::Result;
use crate::format::history::Snapshot;
use crate::format::ids::SnapshotGeneration;
use crate::settings::SnapshotRetention;
use crate::volume::SnapshotName;

/// How often the daemon checks whether a scheduled snapshot is due.
const SNAPSHOT_DUE_CHECK_INTERVAL: Duration = Duration::from_secs(60);
const HOUR_SECONDS: i64 = 3600;
const DAY_SECONDS: i64 = 24 * HOUR_SECONDS;

/// Returns numbers that identify the hour, day, week and month that contain the time `seconds`
/// since 1970. Periods are in UTC, and weeks start on Monday.
fn calendar_period_ids_containing(seconds: i64) -> [i64; 4] {
    let date = TimeZone::UTC.to_datetime(Timestamp::from_second(seconds).unwrap_or_default());
    let month = 12 * i64::from(date.year()) + i64::from(date.month());
    let day = seconds.div_euclid(DAY_SECONDS);
    [
        seconds.div_euclid(HOUR_SECONDS),
        day,
        (day + 3).div_euclid(7),
        month,
    ]
}

/// Returns whether a snapshot is due: `now` is in a different hour, day, week or month than the
/// last snapshot, and `retention` keeps snapshots for that kind of period. `taken` holds the times
/// of the scheduled snapshots, in the order in which they were taken.
fn is_snapshot_due(retention: SnapshotRetention, taken: &[i64], now: i64) -> bool {
    let is_new = |kind: usize| {
        taken.last().is_none_or(|&last| {
            calendar_period_ids_containing(last)[kind] != calendar_period_ids_containing(now)[kind]
        })
    };
    (0..retention.0.len()).any(|kind| retention.0[kind] > 0 && is_new(kind))
}

/// Returns, for each snapshot time in `taken`, whether to keep that snapshot. If `retention` asks
/// for 7 daily snapshots, the first snapshot of each of the last 7 days that have one is kept, and
/// likewise for hours, weeks and months.
fn snapshots_to_keep(retention: SnapshotRetention, taken: &[i64]) -> Vec<bool> {
    let periods = Vec::from_iter(
        taken
            .iter()
            .map(|&seconds| calendar_period_ids_containing(seconds)),
    );
    let mut kept = vec![false; taken.len()];
    for (kind, &count) in retention.0.iter().enumerate() {
        let is_first =
            |&index: &usize| index == 0 || periods[index - 1][kind] != periods[index][kind];
        let firsts = (0..taken.len()).rev().filter(is_first);
        firsts
            .take(count as usize)
            .for_each(|index| kept[index] = true);
    }
    kept
}

type NumberedSnapshot = (SnapshotGeneration, Snapshot);

/// Returns the scheduled snapshots, oldest first, and their times.
fn scheduled_snapshots(store: &OpenStore) -> Result<(Vec<NumberedSnapshot>, Vec<i64>)> {
    let mut snapshots = store.volume.snapshots()?;
    snapshots.retain(|(_, snapshot)| snapshot.is_scheduled);
    let times = snapshots
        .iter()
        .map(|(_, snapshot)| snapshot.taken.seconds)
        .collect();
    Ok((snapshots, times))
}

/// Takes a snapshot if one is due and the files have changed since the last one, unless the store
/// is a replica. Then deletes the scheduled snapshots that have expired.
pub(super) fn take_and_expire_scheduled_snapshots(
    store: &OpenStore,
    retention: SnapshotRetention,
) -> Result<()> {
    let volume = &store.volume;
    let (_, times) = scheduled_snapshots(store)?;
    let mut taken = Ok(());
    if is_snapshot_due(retention, &times, volume.env().now().seconds)
        && !store.fs.is_replica()?
        && volume.has_changed_since_newest_snapshot()?
    {
        taken = store
            .fs
            .take_snapshot_named(SnapshotName::AfterTime, true)
            .and_then(|_| volume.commit());
    }
    // If taking the snapshot has failed, still delete the old ones before returning the error.
    expire_scheduled_snapshots(store, retention).and(taken)
}

/// Deletes the scheduled snapshots that `retention` no longer keeps, unless they are held or in
/// use, or a replica shows them. With no schedule, the snapshots that an earlier one took are left
/// alone.
pub(super) fn expire_scheduled_snapshots(
    store: &OpenStore,
    retention: SnapshotRetention,
) -> Result<()> {
    if retention == SnapshotRetention::default() {
        return Ok(());
    }
    let (snapshots, times) = scheduled_snapshots(store)?;
    let shown = store.fs.shown_snapshot()?.map(|(generation, _)| generation);
    let mut surplus = Vec::new();
    for ((generation, snapshot), is_kept) in
        snapshots.iter().zip(snapshots_to_keep(retention, &times))
    {
        if !is_kept
            && !snapshot.extras.is_held
            && !store.fs.is_snapshot_in_use(*generation)
            && shown != Some(*generation)
        {
            surplus.push(snapshot.name_bytes());
        }
    }
    if surplus.is_empty() {
        return Ok(());
    }
    store.fs.delete_snapshots(&surplus)?;
    store.volume.commit()
}

/// Takes a scheduled snapshot if one is due and deletes the expired ones, as a background job for
/// which closing the store waits. Returns how long to sleep before the next call.
pub(super) fn run_scheduled_snapshot_job(
    store: &OpenStore,
    retention: SnapshotRetention,
) -> Result<Option<Duration>> {
    if retention == SnapshotRetention::default() {
        return Ok(None);
    }
    store.run_job(JobKind::SCHEDULED_SNAPSHOTS, true, &mut (), |_| {
        take_and_expire_scheduled_snapshots(store, retention)
    })?;
    Ok(Some(SNAPSHOT_DUE_CHECK_INTERVAL))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Midnight UTC at the start of Monday, 2026-12-21, in seconds since 1970.
    const MONDAY: i64 = 1_797_811_200;
    const RETENTION: SnapshotRetention = SnapshotRetention([24, 7, 4, 12]);

    /// Simulates the schedule at each time in `moments`, updating the snapshot times in `taken`.
    /// Returns the largest number of snapshots that were deleted at once.
    fn simulate_schedule(taken: &mut Vec<i64>, moments: impl IntoIterator<Item = i64>) -> usize {
        let deleted_at = |now| {
            if is_snapshot_due(RETENTION, taken, now) {
                taken.push(now);
            }
            let before = taken.len();
            let mut keep = snapshots_to_keep(RETENTION, taken).into_iter();
            taken.retain(|_| keep.next().unwrap());
            before - taken.len()
        };
        moments.into_iter().map(deleted_at).max().unwrap()
    }

    /// Returns the times of the snapshots that remain after the schedule has run for two years.
    fn snapshots_after_two_years() -> Vec<i64> {
        let mut taken = Vec::new();
        simulate_schedule(
            &mut taken,
            (MONDAY - 730 * DAY_SECONDS..MONDAY).step_by(1800),
        );
        taken
    }

    #[test]
    fn it_keeps_the_first_of_each_recent_period() {
        let taken = snapshots_after_two_years();
        let hours = (1..=24).map(|hours| MONDAY - hours * HOUR_SECONDS);
        let days = (1..=7).map(|days| MONDAY - days * DAY_SECONDS);
        let weeks = (1..=4).map(|weeks| MONDAY - weeks * 7 * DAY_SECONDS);
        assert!(
            hours
                .chain(days)
                .chain(weeks)
                .all(|time| taken.contains(&time))
        );
        assert_eq!(taken[0], MONDAY - 354 * DAY_SECONDS, "the first of January");
        assert_eq!(taken.len(), 24 + 6 + 3 + 12);
    }

    #[test]
    fn neither_a_month_off_nor_a_clock_that_jumps_deletes_many() {
        for jump in [
            31 * DAY_SECONDS,
            3650 * DAY_SECONDS,
            -3650 * DAY_SECONDS,
            -2 * HOUR_SECONDS,
            -MONDAY,
            i64::MAX / 2,
        ] {
            let mut taken = snapshots_after_two_years();
            assert!(
                simulate_schedule(
                    &mut taken,
                    [MONDAY + jump, MONDAY + jump + 60, MONDAY + HOUR_SECONDS]
                ) <= 4
            );
            assert!(
                taken.len() >= 40 && taken.last() == Some(&(MONDAY + HOUR_SECONDS)),
                "{jump}"
            );
        }
    }

    #[test]
    fn only_the_periods_that_are_wanted_make_one_due() {
        let daily = SnapshotRetention([0, 7, 0, 0]);
        assert!(
            is_snapshot_due(daily, &[], MONDAY) && is_snapshot_due(daily, &[MONDAY - 1], MONDAY)
        );
        assert!(!is_snapshot_due(daily, &[MONDAY], MONDAY + DAY_SECONDS - 1));
        assert!(!is_snapshot_due(SnapshotRetention::default(), &[], MONDAY));
    }
}
