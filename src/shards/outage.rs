//! Decides what to do in an *outage*: a time when too few disks respond for the store to continue.
//!
//! A disk is *unresponsive* if it is not answering now, but may answer again by itself. Either a
//! call to it has not returned yet, or it is a remote disk that the network cannot reach, or it is
//! out of service for one of those reasons. A disk that is gone, is offline or refuses this machine
//! does not count as unresponsive, and nothing waits for it.
//!
//! Taking a slow disk out of service helps only if the other disks can commit without it. If they
//! cannot, it stays in service until the outage has lasted for the store's `outage_timeout`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use super::shared::SLOW_DISK_CALL_THRESHOLD;
use super::{ActiveDisk, StoreDisks};
use crate::disk::is_server_unavailable_error;
use crate::format::ids::Shard;

/// The limit on how long a store waits for unresponsive disks that it cannot do without.
#[derive(Debug, Default)]
pub(crate) struct DiskOutageTimeout {
    /// In nanoseconds. The largest value is over 500 years, and so stands for no limit.
    timeout: AtomicU64,
    has_given_up_on_unresponsive_disks: AtomicBool,
}

impl DiskOutageTimeout {
    pub fn new(timeout: Duration) -> Self {
        let limit = Self::default();
        limit.set_timeout(timeout);
        limit
    }

    /// Returns how long to wait for unresponsive disks that the store cannot do without. It is zero
    /// after [`Self::stop_waiting_for_unresponsive_disks`].
    pub fn timeout(&self) -> Duration {
        if self.has_given_up_on_unresponsive_disks() {
            Duration::ZERO
        } else {
            Duration::from_nanos(self.timeout.load(Ordering::SeqCst))
        }
    }

    pub fn set_timeout(&self, timeout: Duration) {
        let nanoseconds = timeout.as_nanos().try_into().unwrap_or(u64::MAX);
        self.timeout.store(nanoseconds, Ordering::SeqCst);
    }

    /// Stops giving extra time to unresponsive disks that the store cannot do without. From now on,
    /// they time out as quickly as any other disk.
    pub fn stop_waiting_for_unresponsive_disks(&self) {
        self.has_given_up_on_unresponsive_disks
            .store(true, Ordering::SeqCst);
    }

    pub fn has_given_up_on_unresponsive_disks(&self) -> bool {
        self.has_given_up_on_unresponsive_disks
            .load(Ordering::SeqCst)
    }
}

/// Returns whether a call failed only because the disk timed out or could not be reached.
pub(super) fn is_unresponsive_error(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::TimedOut || is_server_unavailable_error(error)
}

impl StoreDisks {
    /// Records whether a disk that is out of service is expected to answer again by itself.
    pub fn set_disk_expected_to_return(&self, shard: Shard, is_expected: bool) {
        self.events.set_disk_expected_to_return(shard, is_expected);
    }

    /// Returns the shards whose disks are not answering now, but may do so later: they are stalled
    /// or unreachable, or were taken out of service for that. A disk counts as stalled once a call
    /// has hung for both `min_stall` and [`SLOW_DISK_CALL_THRESHOLD`].
    fn unresponsive_shards(&self, min_stall: Duration) -> Vec<Shard> {
        let is_unresponsive = |&shard: &Shard| {
            let Some(driver) = self
                .driver_for_reading(shard)
                .or_else(|| self.driver_at_last_known_disk_path(shard))
            else {
                return false;
            };
            let connection = driver.connection_status();
            if driver.is_offline() || connection.refusal.is_some() {
                return false;
            }
            driver.longest_current_stall() >= min_stall.max(SLOW_DISK_CALL_THRESHOLD)
                || connection.is_unreachable
                || self.events.is_disk_expected_to_return(shard)
        };
        let pool = self.pool();
        pool.shards_a_user_can_name()
            .iter()
            .copied()
            .filter(is_unresponsive)
            .collect()
    }

    /// Returns whether a commit is impossible now, but would be possible if the unresponsive disks
    /// answered. A stalled call makes its disk unresponsive after `min_stall` or
    /// [`SLOW_DISK_CALL_THRESHOLD`], whichever is longer.
    pub fn commits_need_unresponsive_disks(&self, min_stall: Duration) -> bool {
        let unresponsive = self.unresponsive_shards(min_stall);
        let mut answering = self.shards_in_service();
        answering.retain(|shard| !unresponsive.contains(shard));
        let pool = self.pool();
        !pool.can_commit_with(&answering)
            && pool.can_commit_with(&[answering, unresponsive].concat())
    }

    /// Returns whether a read that has failed might succeed once the unresponsive disks answer. A
    /// stalled call makes its disk unresponsive after `min_stall` or [`SLOW_DISK_CALL_THRESHOLD`],
    /// whichever is longer.
    pub fn reads_may_need_unresponsive_disks(&self, min_stall: Duration) -> bool {
        let mut disks = self.unresponsive_shards(min_stall);
        let has_unresponsive = !disks.is_empty();
        disks.extend(self.drivers_for_reading().into_keys());
        has_unresponsive && self.pool().can_decode_from(&disks)
    }

    /// Returns whether the slow `active_disk` must stay in service, because the store could
    /// not commit without it.
    pub(super) fn is_slow_disk_needed_for_commits(&self, active_disk: &ActiveDisk) -> bool {
        let is_same_disk = |disk: Arc<ActiveDisk>| std::ptr::eq(&*disk, active_disk);
        if !self
            .disk_if_in_service(active_disk.shard())
            .is_some_and(is_same_disk)
        {
            return false;
        }
        // A disk that has come back cannot be brought up to date while a commit waits for the slow
        // disk. So count it as available already, which lets the slow disk be taken out of service.
        let mut returning = self.disks_in_or_entering_service();
        returning.retain(|disk| {
            self.disk_if_in_service(disk.shard()).is_none()
                && disk.driver.longest_current_stall() < SLOW_DISK_CALL_THRESHOLD
        });
        let mut answering = self.shards_in_service();
        let unresponsive = self.unresponsive_shards(SLOW_DISK_CALL_THRESHOLD);
        answering.retain(|shard| !unresponsive.contains(shard));
        answering.extend(returning.iter().map(|disk| disk.shard()));
        !self.pool().can_commit_with(&answering)
            && self.commits_need_unresponsive_disks(SLOW_DISK_CALL_THRESHOLD)
    }
}
