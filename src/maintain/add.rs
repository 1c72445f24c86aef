//! The `add` command, which adds one disk to the store.
//!
//! The new disk takes new data at once. Existing data moves onto it only when `balance` is run.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::HasJobKind;
use super::status::shards_sharing_devices;
use super::{Command, MaintenanceJob, StoreSpace, Verdict, repair};
use crate::error::{Error, ErrorKind, Result};
use crate::format::feature::Feature;

use crate::volume::{ConfiguredDisk, PersistentDiskList, RepairTotals, StoreAccessMode};

/// The longest allowed name, in bytes, of a failure domain (a set of disks that can fail together).
const MAX_FAILURE_DOMAIN_NAME_BYTES: usize = 255;

/// A request to add a disk to the store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Add {
    /// The new disk's folder, which must be empty or not exist yet.
    ///
    /// It may also be the folder of a disk that is already in the store. That cancels an unfinished
    /// removal of the disk, or moves the disk to the failure domain given in `domain`.
    pub folder: PathBuf,
    /// The disk's failure domain: a name shared by disks that can fail together, such as those in
    /// one enclosure.
    pub domain: Option<String>,
}

/// The result of adding a disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AddReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// The shard number given to the new disk. `None` if the disk could not be added, in which case
    /// `obstacle` says why.
    pub shard: Option<u16>,
    /// The new disk's folder as an absolute path, or its address if it is a bucket.
    pub folder: String,
    /// Each set of shards whose disks share a filesystem or physical drive, and so would fail
    /// together.
    pub shared_devices: Vec<Vec<u16>>,
    /// The store's total, used and free space after the command.
    pub space: StoreSpace,
    /// Why the disk could not be added. `None` if it was added.
    pub obstacle: Option<String>,
}

impl Command for Add {
    type Report = AddReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<AddReport> {
        let mut store_dir = job.store.reread_store_dir();
        let new_disk = store_dir.check_new_disk(&self.folder, job.store.mounted_on())?;
        self.add_disk(job, &new_disk, &mut store_dir)
    }
}

impl Add {
    /// Returns a request to add `folder` as a disk, without naming a failure domain.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self {
            folder: folder.into(),
            domain: None,
        }
    }

    /// Adds `new_disk` to the store without moving any data to it, and lists it in
    /// `saved_disk_list` (normally `lrcfs.toml`). If the store cannot be written, adds nothing and
    /// says why in the report.
    pub(crate) fn add_disk(
        &self,
        job: &mut MaintenanceJob<'_>,
        new_disk: &ConfiguredDisk,
        saved_disk_list: &mut dyn PersistentDiskList,
    ) -> Result<AddReport> {
        let store = job.store;
        let volume = &job.store.volume;
        if let Some(domain) = &self.domain {
            validate_failure_domain_name(domain)?;
        }
        volume.require_format_feature(Feature::Pool, Self::KIND.name)?;
        let (_, obstacle) = repair::prepare_disks_for_writing(store, false)?;
        let shard = if obstacle.is_none() {
            Some(volume.add_disk(new_disk, self.domain.as_deref(), saved_disk_list)?)
        } else {
            None
        };
        // Wake the background repair thread. If the new disk is in a new failure domain (such as
        // another enclosure), data can now be spread more safely.
        volume.auto_repair_thread_wakeup().notify();
        let survey = volume.check_health()?;
        Ok(AddReport {
            verdict: Verdict::assess_health(store, &survey, &RepairTotals::default())?,
            shard: shard.map(|shard| shard.0),
            folder: store.format_disk_location(&new_disk.location),
            shared_devices: shards_sharing_devices(&survey.disks),
            space: StoreSpace::from_volume(volume),
            obstacle,
        })
    }
}

/// Fails if the name of a failure domain is empty or too long.
pub(super) fn validate_failure_domain_name(name: &str) -> Result<()> {
    if (1..=MAX_FAILURE_DOMAIN_NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    let message = format!("a domain's name must have 1 to {MAX_FAILURE_DOMAIN_NAME_BYTES} bytes");
    Err(Error::new(ErrorKind::Usage, message))
}
