//! The `remove` command, which takes a disk out of the store permanently.
//!
//! The disk's data is first moved to the other disks, or reconstructed on them if the disk is dead.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use super::HasJobKind;
use super::{Command, MaintenanceJob, Traffic, Verdict, repair};
use crate::error::Result;
use crate::format::feature::Feature;

use crate::volume::SegmentFileMoveTotals;
use crate::volume::{PersistentDiskList, StoreAccessMode};

/// A request to take a disk out of the store permanently, after moving its data to the others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Remove {
    /// The number of the shard whose disk to remove. The disk need not be working.
    pub shard: u16,
    /// If set, makes every check and reports how much data would move, but writes nothing.
    pub dry_run: bool,
    /// Limit on the bytes read per second, summed over all disks. `None` means no limit.
    pub rate: Option<NonZeroU64>,
}

/// The result of removing a disk, or in a dry run, what the result would be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RemoveReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// How many bytes the command read from and wrote to each disk.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// The shard number given in the request.
    pub shard: u16,
    /// Whether this was a dry run, which writes nothing and only reports what would happen.
    pub dry_run: bool,
    /// The number of segment files that were moved to another disk, or would be if this were not a
    /// dry run. A segment has one such file (a piece) on each disk that it uses.
    pub moved_pieces: u64,
    /// The total size in bytes of the segment files that were moved, or would be if this were not a
    /// dry run.
    pub moved_bytes: u64,
    /// The folders that were removed from the list of disks in `lrcfs.toml`. The user may now
    /// delete them.
    pub former_folders: Vec<String>,
    /// Why the command could not start, or could not finish. `None` if nothing prevented it.
    pub obstacle: Option<String>,
}

impl Command for Remove {
    type Report = RemoveReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::read_write_unless_dry_run(self.dry_run)
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<RemoveReport> {
        self.remove_disk(job, &mut job.store.reread_store_dir())
    }
}

impl Remove {
    /// Returns a request to remove the disk that holds `shard`, with no rate limit.
    pub fn new(shard: u16) -> Self {
        Self {
            shard,
            dry_run: false,
            rate: None,
        }
    }

    /// Moves the disk's data to the other disks, and then removes the disk from the store and from
    /// `saved_disk_list` (normally `lrcfs.toml`). A dry run only reports how much would move.
    pub(crate) fn remove_disk(
        &self,
        job: &mut MaintenanceJob<'_>,
        saved_disk_list: &mut dyn PersistentDiskList,
    ) -> Result<RemoveReport> {
        let store = job.store;
        let volume = &job.store.volume;
        volume.require_format_feature(Feature::Pool, Self::KIND.name)?;
        let shard = store.validate_shard_number(self.shard)?;
        job.set_rate_limit(self.rate);
        let (survey, mut obstacle) = repair::prepare_disks_for_writing(store, self.dry_run)?;
        if obstacle.is_none() && !survey.lost.is_empty() {
            obstacle = Some("some data cannot be read".to_owned());
        }
        if obstacle.is_none() {
            volume.require_space_for_reservations_without(shard)?;
        }
        let mut moved = SegmentFileMoveTotals::default();
        let mut former_folders = Vec::new();
        if obstacle.is_none() && self.dry_run {
            moved = volume.preview_disk_removal(shard)?;
        } else if obstacle.is_none() {
            (moved, former_folders) = volume.remove_disk(shard, saved_disk_list, job)?;
            if store.validate_shard_number(self.shard).is_ok() {
                let why = "some of its data could not be moved, so it is still part of the store";
                obstacle = Some(why.to_owned());
            }
        }
        Ok(RemoveReport {
            verdict: Verdict::assess_health(store, &volume.check_health()?, &moved.traffic)?,
            traffic: Traffic::from_totals(&moved.traffic),
            shard: self.shard,
            dry_run: self.dry_run,
            moved_pieces: moved.pieces,
            moved_bytes: moved.bytes,
            former_folders: former_folders
                .iter()
                .map(|path| store.format_disk_location(path))
                .collect(),
            obstacle,
        })
    }
}
