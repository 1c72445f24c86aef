//! What each disk is doing and how full it is, for `iostat`, `metrics` and alerts, and the clearing
//! of its error counts.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Volume;
use crate::disk::FilesystemSpace;
use crate::error::Result;
use crate::format::ids::Shard;
use crate::format::location::DiskLocation;
use crate::format::roster::{DiskErrorCounts, ErrorCountsKey};
use crate::io_stats::IoTotals;
use crate::pool::KindOfSpaceNeeded;

/// The I/O of one disk since the store was opened.
#[derive(Default)]
pub(crate) struct DiskActivity {
    /// The disk's location as `lrcfs.toml` lists it, if that is known.
    pub location: Option<DiskLocation>,
    /// Whether the disk is across a network, and so is always slower than a local one.
    pub is_remote: bool,
    pub totals: IoTotals,
    /// How long the oldest unfinished call has taken so far.
    pub oldest_call: Duration,
}

impl Volume {
    /// Returns the I/O of each member disk. Never waits for a disk.
    pub fn disk_activity(&self) -> BTreeMap<Shard, DiskActivity> {
        let disks = &self.core.shards;
        let activity = |shard| {
            let driver = disks
                .driver_for_reading(shard)
                .or_else(|| disks.driver_at_last_known_disk_path(shard))?;
            Some(DiskActivity {
                location: Some(driver.location.clone()),
                is_remote: driver.disk_kind_properties().is_remote(),
                totals: driver.io_totals(),
                oldest_call: driver.age_of_oldest_job(),
            })
        };
        let pool = disks.pool();
        let shards = pool.shards_a_user_can_name().iter();
        shards
            .map(|&shard| (shard, activity(shard).unwrap_or_default()))
            .collect()
    }

    /// Returns the size and free space of each disk that is present and answers promptly.
    pub fn disk_spaces(&self) -> BTreeMap<Shard, FilesystemSpace> {
        self.core
            .shards
            .query_space(self.disk_pool().shards_a_user_can_name().iter().copied())
    }

    /// Returns every location at which this open store looks for a disk.
    pub fn listed_disk_locations(&self) -> Vec<DiskLocation> {
        let drivers = self.core.shards.drivers();
        drivers
            .iter()
            .map(|driver| driver.location.clone())
            .collect()
    }

    /// Sets the error counts of `shards` to zero, and commits.
    pub fn clear_error_counts(&self, shards: &[Shard]) -> Result<()> {
        for &shard in shards {
            self.core
                .shards
                .update_error_counts(shard, |errors| *errors = DiskErrorCounts::default());
        }
        // Changed counts are saved by the next commit, but they cause none. The transaction does.
        self.update_metadata(KindOfSpaceNeeded::Nothing, |txn| -> Result<()> {
            for shard in shards {
                txn.put(
                    &ErrorCountsKey {
                        shard: shard.0.into(),
                    },
                    &DiskErrorCounts::default(),
                );
            }
            Ok(())
        })?;
        self.commit()
    }
}
