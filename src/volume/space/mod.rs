//! Accounts for disk space, and reserves it for changes.
//!
//! `ledger` knows how much space is free, and either grants a change a reservation or refuses it.
//! `reclaim` wraps the ledger: before a change is refused, it tries each way of freeing space.
//! `fallocate` admits the space that programs reserve for files.

mod fallocate;
pub(super) mod ledger;
pub(super) mod reclaim;

use super::Volume;
use crate::error::Result;
use crate::pool::{BytesPerShard, PotentialExtraCapacity, UserVisibleCapacity};
use crate::pool::{FailureDomainId, SpaceModel};

impl Volume {
    /// Returns the store's total, used and free space, from a fresh measurement of the disks.
    pub fn capacity_and_usage(&self) -> UserVisibleCapacity {
        self.ledger.capacity()
    }

    /// Returns how much usable space the store would gain from rebalancing its disks, or from one
    /// more disk.
    pub fn capacity_forecast(&self) -> PotentialExtraCapacity {
        self.ledger.capacity_forecast()
    }

    /// Returns the failure domain of each disk that may take new data, and how many bytes of
    /// segment files it could hold in all.
    pub fn disk_domains_and_sizes_if_empty(&self) -> Vec<(FailureDomainId, u64)> {
        let pool = self.disk_pool();
        let (budget, disk_spaces) = self.ledger.measure_free_space_per_disk(&pool);
        pool.domains_and_sizes_if_empty((&budget, &disk_spaces), &self.segment_bytes_per_shard())
    }

    /// Gives back to the disks the space that is preallocated, and that of segments which are no
    /// longer used.
    pub fn release_all_unused_space(&self) -> Result<()> {
        self.commits.close_segments_and_commit()?;
        self.commits.wait_for_segment_file_deletions();
        Ok(())
    }

    /// Measures the disks, and returns a model in which further changes can be played through.
    pub fn measure_space_model(&self) -> Result<SpaceModel> {
        self.ledger.measure_space_model()
    }

    /// Returns how many bytes of segment files each disk should hold.
    pub fn segment_bytes_per_shard(&self) -> BytesPerShard {
        self.ledger.segment_bytes_per_shard()
    }
}
