//! The `clear` command, which resets the disks' counts of errors.

use serde::{Deserialize, Serialize};

use super::{Command, MaintenanceJob, Verdict, repair};
use crate::error::Result;
use crate::volume::{RepairTotals, StoreAccessMode};

/// A request to set the counts of read, write and checksum errors to zero. It repairs nothing, so
/// the store's health stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Clear {
    /// The number of the shard whose counts to reset. `None` resets those of every disk.
    pub shard: Option<u16>,
}

/// The result of resetting the counts of errors.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClearReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// The numbers of the shards whose counts were reset.
    pub shards: Vec<u16>,
}

impl Command for Clear {
    type Report = ClearReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<ClearReport> {
        let store = job.store;
        let volume = &store.volume;
        let shards = match self.shard {
            Some(number) => vec![store.validate_shard_number(number)?],
            None => volume.disk_pool().shards_a_user_can_name().to_vec(),
        };
        repair::require_writable(store)?;
        volume.clear_error_counts(&shards)?;
        Ok(ClearReport {
            verdict: Verdict::assess_health(
                store,
                &volume.check_health()?,
                &RepairTotals::default(),
            )?,
            shards: shards.iter().map(|shard| shard.0).collect(),
        })
    }
}
