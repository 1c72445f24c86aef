//! The `replace` command, which moves a shard to a new disk.
//!
//! The shard's data is copied from the old disk if that still works, and is otherwise reconstructed
//! from the other disks.

use std::num::NonZeroU64;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::HasJobKind;
use super::{Command, MaintenanceJob, Traffic, Verdict, repair};
use crate::error::{ErrorKind, Result};

use crate::volume::DiskReplacementOutcome;
use crate::volume::{ConfiguredDisk, DisksToPutBackInService, PersistentDiskList, StoreAccessMode};

/// A request to move a shard to a new disk, in place of the disk that holds it now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Replace {
    /// The number of the shard to move.
    pub shard: u16,
    /// The new disk's folder, which must be empty or not exist yet. It may have the same path as
    /// the old disk's.
    pub folder: PathBuf,
    /// Limit on the bytes read per second, summed over all disks. `None` means no limit.
    pub rate: Option<NonZeroU64>,
    /// If set, makes every check and reports how much would be written, but writes nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

/// The result of replacing a disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReplaceReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// How many bytes the command read from and wrote to each disk.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// Whether this was a dry run, which writes nothing.
    #[serde(default)]
    pub dry_run: bool,
    /// The bytes of data and parity that belong on the new disk.
    #[serde(default)]
    pub shard_bytes: u64,
    /// The shard number given in the request.
    pub shard: u16,
    /// The new disk's folder as an absolute path, or its address if it is a bucket.
    pub folder: String,
    /// Whether this command moved the shard. False in a dry run, if the replacement could not be
    /// done, or if an earlier `replace` had already moved the shard to this folder.
    pub moved: bool,
    /// The old folders that were removed from the list of disks in `lrcfs.toml`. The files in them
    /// are not deleted.
    pub former_folders: Vec<String>,
    /// Why the disk could not be replaced. `None` if nothing prevented it.
    pub obstacle: Option<String>,
}

impl Command for Replace {
    type Report = ReplaceReport;

    fn required_store_access(&self) -> StoreAccessMode {
        if self.dry_run {
            StoreAccessMode::ReadOnly
        } else {
            StoreAccessMode::Refill
        }
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<ReplaceReport> {
        let mut store_dir = job.store.reread_store_dir();
        let new_disk = store_dir.check_new_disk(&self.folder, job.store.mounted_on())?;
        self.replace_disk(job, &new_disk, &mut store_dir)
    }
}

impl Replace {
    /// Returns a request to move `shard` to `folder`, with no rate limit.
    pub fn new(shard: u16, folder: impl Into<PathBuf>) -> Self {
        Self {
            shard,
            folder: folder.into(),
            rate: None,
            dry_run: false,
        }
    }

    /// Copies or reconstructs the shard's data on `new_disk`, and lists that disk in place of the
    /// old one in `saved_disk_list` (normally `lrcfs.toml`).
    pub(crate) fn replace_disk(
        &self,
        job: &mut MaintenanceJob<'_>,
        new_disk: &ConfiguredDisk,
        saved_disk_list: &mut dyn PersistentDiskList,
    ) -> Result<ReplaceReport> {
        let store = job.store;
        let volume = &job.store.volume;
        let shard = store.validate_shard_number(self.shard)?;
        job.set_rate_limit(self.rate);
        let _claim = (!self.dry_run).then(|| store.claim_rebuild(Some(shard)));
        let replacement = if self.dry_run {
            volume
                .require_can_replace_disk(shard, new_disk)
                .map(|()| None)
        } else {
            repair::return_disks_to_service(store, DisksToPutBackInService::Returned)?;
            volume
                .begin_disk_replacement(shard, new_disk, saved_disk_list)
                .map(Some)
        };
        let mut obstacle = None;
        let replaced = match replacement {
            Ok(Some(replacement)) => replacement.finish(saved_disk_list, job)?,
            Ok(None) => DiskReplacementOutcome::default(),
            Err(error) => match error.kind() {
                ErrorKind::Lost | ErrorKind::NoMajority | ErrorKind::ReadOnly => {
                    let found = repair::reason_store_is_unwritable(store, &volume.check_health()?)?;
                    obstacle = Some(found.unwrap_or_else(|| error.to_string()));
                    DiskReplacementOutcome::default()
                }
                _ => return Err(error),
            },
        };
        let DiskReplacementOutcome {
            repair_totals,
            moved,
            former_folders,
        } = replaced;
        repair::log_repairs(Self::KIND.name, &repair_totals);
        Ok(ReplaceReport {
            verdict: Verdict::assess_health(store, &volume.check_health()?, &repair_totals)?,
            traffic: Traffic::from_totals(&repair_totals),
            dry_run: self.dry_run,
            shard_bytes: volume
                .segment_bytes_per_shard()
                .get(&shard)
                .copied()
                .unwrap_or(0),
            shard: self.shard,
            folder: store.format_disk_location(&new_disk.location),
            moved,
            former_folders: former_folders
                .iter()
                .map(|path| store.format_disk_location(path))
                .collect(),
            obstacle,
        })
    }
}
