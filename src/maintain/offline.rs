//! The `offline` and `online` commands.
//!
//! `offline` makes the store close its files on one disk and stop using it, so that the disk can be
//! unmounted. `online` puts the disk back in service, possibly at a new path, and rebuilds the data
//! that it missed meanwhile.

use std::num::NonZeroU64;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::HasJobKind;
use super::{Command, MaintenanceJob, Traffic, Verdict, repair};
use crate::error::Result;

use crate::volume::{DisksToPutBackInService, RepairTotals, StoreAccessMode};

/// A request to close every file on one disk, and to stop using the disk until an [`Online`]
/// request brings it back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Offline {
    /// The number of the shard that the disk holds.
    pub shard: u16,
}

/// The result of taking a disk offline.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OfflineReport {
    /// The store's health without the disk, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// The shard number given in the request.
    pub shard: u16,
    /// The folder of the disk that is now offline.
    pub folder: String,
}

/// A request to put a shard's original disk back in service, and to rebuild the data that it missed
/// while it was away.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Online {
    /// The number of the shard that the disk holds.
    pub shard: u16,
    /// The disk's new folder, if it has moved. `None` uses the folder that `lrcfs.toml` lists for
    /// it.
    pub folder: Option<PathBuf>,
    /// Limit on the bytes read per second, summed over all disks. `None` means no limit.
    pub rate: Option<NonZeroU64>,
}

/// The result of bringing a disk back online.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OnlineReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// How many bytes the command read from and wrote to each disk.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// The shard number given in the request.
    pub shard: u16,
    /// The folder in which the disk is now used.
    pub folder: String,
    /// Why the data that the disk missed could not be rebuilt. `None` if nothing prevented it.
    pub obstacle: Option<String>,
}

impl Offline {
    /// Returns a request to take the disk that holds `shard` offline.
    pub fn new(shard: u16) -> Self {
        Self { shard }
    }
}

impl Online {
    /// Returns a request to bring the disk that holds `shard` back online at its usual path, with
    /// no rate limit.
    pub fn new(shard: u16) -> Self {
        Self {
            shard,
            folder: None,
            rate: None,
        }
    }
}

impl Command for Offline {
    type Report = OfflineReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn may_change_health(&self) -> bool {
        true
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<OfflineReport> {
        let store = job.store;
        let volume = &job.store.volume;
        let path = volume.take_offline(
            store.validate_shard_number(self.shard)?,
            &mut store.reread_store_dir(),
        )?;
        Ok(OfflineReport {
            verdict: Verdict::assess_health(
                store,
                &volume.check_health()?,
                &RepairTotals::default(),
            )?,
            shard: self.shard,
            folder: store.format_disk_location(&path),
        })
    }
}

impl Command for Online {
    type Report = OnlineReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<OnlineReport> {
        let store = job.store;
        let volume = &job.store.volume;
        let shard = store.validate_shard_number(self.shard)?;
        let mut store_dir = store.reread_store_dir();
        let _claim = store.claim_rebuild(Some(shard));
        let moved_disk = self
            .folder
            .as_ref()
            .map(|folder| store_dir.check_new_disk(folder, store.mounted_on()));
        let path = volume.bring_online(shard, moved_disk.transpose()?.as_ref(), &mut store_dir)?;
        job.set_rate_limit(self.rate);
        repair::return_disks_to_service(store, DisksToPutBackInService::Returned)?;
        let mut survey = volume.check_health()?;
        let mut repair_totals = RepairTotals::default();
        let obstacle = repair::reason_store_is_unwritable(store, &survey)
            .unwrap_or_else(|error| Some(error.to_string()));
        if obstacle.is_none() {
            repair_totals = volume.rebuild_shard(job, &survey, shard)?;
            repair::log_repairs(Self::KIND.name, &repair_totals);
            survey = volume.check_health()?;
        }
        Ok(OnlineReport {
            verdict: Verdict::assess_health(store, &survey, &repair_totals)?,
            traffic: Traffic::from_totals(&repair_totals),
            shard: self.shard,
            folder: store.format_disk_location(&path),
            obstacle,
        })
    }
}
