//! Makes a file or a folder what it was in a snapshot, while the store stays mounted.
//!
//! A restore first compares the two trees and makes a *plan*: the names to remove, and the files and
//! folders to copy from the snapshot. It checks that the result fits, takes a snapshot of what it is
//! about to replace, and then carries the plan out.
//!
//! A copy shares the snapshot's stored bytes. It is built with no name, and then replaces the live
//! file in one step, as `mv` does. So a program that has the old file open keeps it, another hard link
//! outside the folder keeps it too, and a crash leaves each file either old or restored. Nothing
//! records the progress: running the restore again finds only what is still different.
//!
//! A folder that exists on both sides keeps its policy. A folder that has snapshots off, now or in
//! the snapshot, is left alone, since no snapshot could bring its files back.
//!
//! - `changes.rs` finds which names may differ, and `compare.rs` compares two files.
//! - `plan.rs` makes the plan, `cost.rs` measures it, and `apply.rs` carries it out.
//! - `rollback.rs` rolls back the whole store, for which it may use a restore of the root.

mod apply;
mod changes;
mod compare;
mod cost;
mod plan;
mod rollback;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bytesize::ByteSize;

use self::apply::{Purpose, Restorer};
use self::cost::RestoreCost;
use self::plan::RestorePlan;
use super::{Fs, FsError, KernelCacheAction};
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::Snapshot;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::tree::EntryKey;
use crate::metadata::MetadataLookup;
use crate::volume::{FileProgress, FileProgressCallback, SnapshotName};

/// What a restore has done.
#[derive(Debug, Default)]
pub(crate) struct RestoreOutcome {
    /// The snapshot that holds what was replaced. `None` if nothing differed.
    pub safety_snapshot: Option<Snapshot>,
    /// How many files and folders were copied from the snapshot.
    pub restored: u64,
    /// How many were removed, not counting those that a copy replaced.
    pub removed: u64,
    /// The paths of the folders that have snapshots off.
    pub left_alone: Vec<Vec<u8>>,
    /// The paths that still differ from the snapshot, each with the reason.
    pub not_restored: Vec<(Vec<u8>, &'static str)>,
}

fn restore_error(error: FsError) -> Error {
    error.into_error("restore it")
}

impl Fs {
    /// Makes the file or folder at `path` what it is in the snapshot `generation`. The caller must
    /// commit to make that durable.
    pub fn restore(
        &self,
        generation: SnapshotGeneration,
        path: &[u8],
        progress: FileProgressCallback,
    ) -> Result<RestoreOutcome> {
        let _in_use = self.keep_snapshot_in_use(generation);
        let trail = self.entries_along_path(Ino::ROOT.as_seen_in_snapshot(generation), path)?;
        self.volume
            .finish_policy_change(&mut |_| progress(FileProgress::default()))?;
        self.notify_kernel_cache(KernelCacheAction::WriteBack);
        self.volume.flush_write_buffer()?;
        let top = match trail.split_last() {
            None => None,
            Some(((key, _), above)) => {
                let directory = self.find_or_restore_parents(above, progress)?;
                let name = key.name.clone();
                let source = self.volume.metadata_view().get(key)?;
                let deleted = || Error::refused("the snapshot has just been deleted");
                Some((EntryKey { directory, name }, source.ok_or_else(deleted)?))
            }
        };
        let plan = RestorePlan::new(self, generation, top, progress).map_err(restore_error)?;
        let cost = RestoreCost::of(self, &plan, progress).map_err(restore_error)?;
        self.require_quotas_allow(&cost)?;
        let mut safety = None;
        if !plan.is_empty() {
            let between_steps = &mut || progress(FileProgress::default());
            self.volume.require_space_for_metadata(
                "restore",
                cost.metadata_bytes,
                between_steps,
            )?;
            safety = Some(self.take_snapshot_named(SnapshotName::AfterTime, false)?);
        }
        let purpose = Purpose::Restore(safety.as_ref().map(|&(generation, _)| generation));
        let outcome = Restorer::new(self, purpose, cost.files, progress).carry_out(plan);
        Ok(RestoreOutcome {
            safety_snapshot: safety.map(|(_, snapshot)| snapshot),
            ..outcome.map_err(restore_error)?
        })
    }

    /// Returns the live directory at the path that `trail` has in its snapshot. Any directories on
    /// the way that no longer exist are restored, without their entries.
    fn find_or_restore_parents(
        &self,
        trail: &[(EntryKey, Ino)],
        progress: FileProgressCallback,
    ) -> Result<Ino> {
        let mut directory = Ino::ROOT;
        let refusal = |why: &str| Error::refused(format!("cannot restore it, because {why}"));
        for (key, source) in trail {
            let name = key.name.clone();
            let key = EntryKey { directory, name };
            let existing = self.volume.metadata_view().get(&key)?;
            let found = match existing {
                Some(entry) => entry.is_directory().then_some(entry.ino),
                None => {
                    let mut restorer = Restorer::new(self, Purpose::Restore(None), 0, progress);
                    restorer
                        .copy_empty_directory(&key, *source)
                        .map_err(restore_error)?
                }
            };
            directory = found.ok_or_else(|| {
                refusal(
                    "a folder on its path has been replaced by a file; restore that folder instead",
                )
            })?;
            if self
                .volume
                .metadata_view()
                .scope_inside(directory)?
                .has_snapshots_off
            {
                break;
            }
        }
        if self
            .volume
            .metadata_view()
            .scope_inside(directory)?
            .has_snapshots_off
        {
            return Err(refusal(
                "its folder has snapshots off, so what it replaces could not be kept; copy it out of \
                 the snapshot instead",
            ));
        }
        Ok(directory)
    }

    /// Fails if carrying out a plan that has this cost would take a folder past its quota.
    fn require_quotas_allow(&self, cost: &RestoreCost) -> Result<()> {
        let gains = cost
            .bytes_gained
            .iter()
            .map(|(&folder, &bytes)| (folder, bytes));
        let Some(usage) = self.volume.find_exceeded_quota(gains) else {
            return Ok(());
        };
        let message = format!(
            "the restore would take {:?} to {}, past its quota of {}; delete files there, or raise \
             the quota with `lrcfs-admin folder set`",
            OsStr::from_bytes(&self.path_of_directory(usage.folder)?),
            ByteSize(usage.used_bytes),
            ByteSize(usage.policy.quota.unwrap_or(0))
        );
        Err(Error::new(ErrorKind::NoSpace, message))
    }
}
