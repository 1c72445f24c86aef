//! Makes a file or a folder what it was in a snapshot, while the store stays mounted.
//!
//! A restore first compares the two trees and makes a *plan*: the names to remove, and the files
//! and folders to copy from the snapshot. It checks that the result fits, takes a snapshot of what
//! it is about to replace, and then carries the plan out.
//!
//! A copy shares the snapshot's stored bytes. It is built with no name, and then replaces the live
//! file in one step, as `mv` does. So a program that has the old file open keeps it, another hard
//! link outside the folder keeps it too, and a crash leaves each file either old or restored.
//! Nothing records the progress: running the restore again finds only what is still different.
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

use bytesize::ByteSize;

use self::apply::{Purpose, Restorer};
use self::cost::RestoreCost;
use self::plan::RestorePlan;
use super::{Fs, FsError, KernelCacheAction};
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::Snapshot;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::tree::{DirectoryEntry, EntryKey, InodeKey};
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
        self.require_not_replica()?;
        let _in_use = self.keep_snapshot_in_use(generation);
        let trail = self.entries_along_path(Ino::ROOT.as_seen_in_snapshot(generation), path)?;
        self.volume
            .finish_policy_change(&mut |_| progress(FileProgress::default()))?;
        self.notify_kernel_cache(KernelCacheAction::WriteBack);
        self.volume.flush_write_buffer()?;
        self.require_present_folders_usable(&trail, generation)?;
        let top = match trail.split_last() {
            None => None,
            Some(((key, _), above)) => {
                let source = self.volume.metadata_view().get(key)?;
                let source =
                    source.ok_or_else(|| Error::refused("the snapshot has just been deleted"))?;
                let directory = self.find_or_restore_parents(above, source, progress)?;
                let name = key.name.clone();
                Some((EntryKey { directory, name }, source))
            }
        };
        let plan = RestorePlan::new(self, generation, top, progress).map_err(restore_error)?;
        let cost = self.require_plan_fits(&plan, progress)?;
        let take_snapshot = || self.take_snapshot_named(SnapshotName::AfterTime, false);
        let safety = (!plan.is_empty()).then(take_snapshot).transpose()?;
        let purpose = Purpose::Restore(safety.as_ref().map(|&(generation, _)| generation));
        let outcome = Restorer::new(self, purpose, cost.files, progress).carry_out(plan);
        let safety_snapshot = safety.map(|(_, snapshot)| snapshot);
        let root = Ino::ROOT.as_seen_in_snapshot(generation);
        match (outcome, &safety_snapshot) {
            (Err(_), Some(safety)) if self.stat(root).is_err_and(|error| error.is_stale()) => Err(self.volume.file_name_privacy_in_logs().error_quoting_name(ErrorKind::Refused, safety.name_bytes(), |name| format!(
 "the snapshot was deleted during the restore, which is half done. The snapshot {name:?} has what was there before"))),
(outcome, _) => Ok(RestoreOutcome {
                safety_snapshot,
                ..outcome.map_err(restore_error)?
            }),
        }
    }

    /// Fails if what is now on the path that `trail` has in the snapshot `generation` keeps it from
    /// being restored.
    fn require_present_folders_usable(
        &self,
        trail: &[(EntryKey, Ino)],
        generation: SnapshotGeneration,
    ) -> Result<()> {
        let refusal = |why: &str| Err(Error::refused(format!("cannot restore it, because {why}")));
        let view = self.volume.metadata_view();
        let top = trail
            .last()
            .map_or(Ino::ROOT.as_seen_in_snapshot(generation), |&(_, ino)| ino);
        let had_entries = view
            .get(&InodeKey { ino: top })?
            .is_some_and(|inode| inode.size > 0);
        let mut directory = Ino::ROOT;
        for depth in 0..=trail.len() {
            let is_top = depth == trail.len();
            if view.scope_inside(directory)?.has_snapshots_off && (had_entries || !is_top) {
                return refusal(
                    "its folder has snapshots off, so what it replaces could not be kept; copy it out of \
                     the snapshot instead",
                );
            }
            let Some((key, _)) = trail.get(depth) else {
                break;
            };
            let name = key.name.clone();
            match view.get(&EntryKey { directory, name })? {
                Some(entry) if entry.is_directory() => directory = entry.ino,
                Some(_) if depth + 1 < trail.len() => {
                    return refusal(
                        "a folder on its path has been replaced by a file; restore that folder instead",
                    );
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Returns the live directory at the path that `trail` has in its snapshot. Any directories on
    /// the way that no longer exist are restored without their entries, provided that a copy of
    /// `top` will fit below them.
    fn find_or_restore_parents(
        &self,
        trail: &[(EntryKey, Ino)],
        top: DirectoryEntry,
        progress: FileProgressCallback,
    ) -> Result<Ino> {
        let mut directory = Ino::ROOT;
        let mut unchecked = Some(top);
        for (key, source) in trail {
            let name = key.name.clone();
            let key = EntryKey { directory, name };
            let existing = self.volume.metadata_view().get(&key)?;
            let found = match existing {
                Some(entry) => entry.is_directory().then_some(entry.ino),
                None => {
                    let copies = Vec::from_iter(unchecked.take().map(|top| (key.clone(), top)));
                    self.require_plan_fits(
                        &RestorePlan {
                            copies,
                            ..RestorePlan::default()
                        },
                        progress,
                    )?;
                    let mut restorer = Restorer::new(self, Purpose::Restore(None), 0, progress);
                    restorer
                        .copy_empty_directory(&key, *source)
                        .map_err(restore_error)?
                }
            };
            directory = found.ok_or_else(|| {
                Error::refused("a program has just changed a folder on the path; run this again")
            })?;
        }
        Ok(directory)
    }

    /// Returns the cost of `plan`. Fails if that exceeds a quota or the free space.
    fn require_plan_fits(
        &self,
        plan: &RestorePlan,
        progress: FileProgressCallback,
    ) -> Result<RestoreCost> {
        let cost = RestoreCost::of(self, plan, progress).map_err(restore_error)?;
        self.require_quotas_allow(&cost)?;
        if !plan.is_empty() {
            let between_steps = &mut || progress(FileProgress::default());
            self.volume.require_space_for_metadata(
                "restore",
                cost.metadata_bytes,
                between_steps,
            )?;
        }
        Ok(cost)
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
        let path = self.path_of_directory(usage.folder)?;
        Err(self.volume.file_name_privacy_in_logs().error_quoting_name(ErrorKind::NoSpace, &path, |path| format!(
            "the restore would take {path:?} to {}, past its quota of {}; delete files there, or raise \
             the quota with `lrcfs-admin folder set`",
            ByteSize(usage.used_bytes),
            ByteSize(usage.policy.quota.unwrap_or(0))
        )))
    }
}
