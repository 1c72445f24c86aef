//! Takes, deletes and rolls back to snapshots.
//!
//! A snapshot is numbered by its generation. Taking one copies nothing: the first later change to a
//! metadata key saves the key's old value under that generation. Deleting a snapshot only clears
//! its name. Its saved values are then *purged* in small steps, which frees the data that only it
//! used. A rollback also runs in steps, and resumes after a crash. The key-level work is in
//! [`crate::metadata`]. This module reserves the space for it and orders the steps.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::space::ledger::DiskSpaceReservation;
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::SnapshotOldValueKey;
use crate::format::history::{Snapshot, SnapshotKey, SnapshotStateKey};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::tree::{EntryKey, OrphanKey};
use crate::index::Index;
use crate::metadata::{MetadataLookup, RollbackStage, Txn, snapshots_in};
use crate::pool::KindOfSpaceNeeded;
use crate::volume::Volume;

/// Roughly how many bytes of metadata it takes to preserve a key's old value for a snapshot, in
/// addition to the key and the value themselves.
const OVERHEAD_BYTES_PER_SNAPSHOT_OLD_VALUE: u64 = 16;

/// Returns the snapshot called `name`, with its generation (its serial number), if there is one.
fn find_by_name(index: &Index, name: &[u8]) -> Result<Option<(SnapshotGeneration, Snapshot)>> {
    let mut all = snapshots_in(
        index,
        SnapshotGeneration(0)..SnapshotGeneration::LIVE_FILESYSTEM,
    )?
    .into_iter();
    Ok(all.find(|(_, snapshot)| snapshot.name.as_ref().is_some_and(|found| **found == *name)))
}

impl Volume {
    /// Returns the name of the folder in the root directory through which snapshots are read.
    pub fn snapshot_folder_name(&self) -> Arc<[u8]> {
        self.core.settings.lock().snapshot_folder.clone()
    }

    /// Returns the bytes that deleting `snapshot` would free or, given `None`, deleting all
    /// snapshots.
    pub fn bytes_held_by_snapshot(&self, snapshot: Option<SnapshotGeneration>) -> Result<u64> {
        self.core
            .metadata
            .bytes_freed_by_deleting_snapshots(snapshot)
    }

    /// Calls `visit` for each metadata key whose old value was preserved for a snapshot whose
    /// number is in `generations`. These are the keys that changed after those snapshots were
    /// taken.
    pub fn for_each_key_changed_since_snapshots(
        &self,
        generations: Range<SnapshotGeneration>,
        visit: impl FnMut(&Index, SnapshotOldValueKey) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.core
            .metadata
            .for_each_key_saved_for_snapshots(generations, visit)
    }

    /// Returns the store's snapshots, oldest first.
    pub fn snapshots(&self) -> Result<Vec<(SnapshotGeneration, Snapshot)>> {
        snapshots_in(
            self.core.metadata.view().index(),
            SnapshotGeneration(0)..SnapshotGeneration::LIVE_FILESYSTEM,
        )
    }

    /// Returns the snapshot called `name`, with its generation (its serial number). Fails if there
    /// is none.
    pub fn find_snapshot(&self, name: &[u8]) -> Result<(SnapshotGeneration, Snapshot)> {
        find_by_name(self.core.metadata.view().index(), name)?
            .ok_or_else(|| self.no_such_snapshot_error(name))
    }

    fn no_such_snapshot_error(&self, name: &[u8]) -> Error {
        self.file_name_privacy_in_logs()
            .error_quoting_name(ErrorKind::NotFound, name, |name| {
                format!("there is no snapshot {name:?}; `lrcfs-admin snapshot list` names them")
            })
    }

    /// Runs `change` as one metadata transaction. If it succeeds, the store no longer counts as
    /// idle.
    fn transact<T>(
        &self,
        reservation: &DiskSpaceReservation,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        let value = self.core.metadata.transact(reservation, change)?;
        self.core.schedule.restart_write_idle_timer();
        Ok(value)
    }

    /// Runs `change` as a transaction that is never refused for lack of space.
    fn transact_even_if_full<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.transact(
            &self
                .checkpoints
                .reserve_metadata_space(KindOfSpaceNeeded::Nothing)?,
            change,
        )
    }

    /// Takes a snapshot of the tree as it is now, including buffered writes. The caller must commit
    /// to make the snapshot durable.
    pub fn take_snapshot(&self, name: &[u8], is_scheduled: bool) -> Result<()> {
        let reservation = self.reserve_space(KindOfSpaceNeeded::Metadata)?;
        let _drained = self.commits.flush_buffer_and_pause_writes()?;
        self.transact(&reservation, |txn| {
            let folder = EntryKey {
                directory: Ino::ROOT,
                name: self.snapshot_folder_name().to_vec(),
            };
            let privacy = self.file_name_privacy_in_logs();
            if txn.get(&folder)?.is_some() {
                return Err(privacy.error_quoting_name(ErrorKind::Refused, &folder.name, |folder| {
                    format!(
                        "the root has a {folder:?} of its own, which is never hidden. Rename it, \
                         or choose another name with `lrcfs-admin set STORE snapshot_folder=NAME`"
)
                }));
            }
            if find_by_name(txn.index(), name)?.is_some() {
                return Err(
                    privacy.error_quoting_name(ErrorKind::Refused, name, |name| {
                        format!("there is a snapshot {name:?} already; choose another name")
                    }),
                );
            }
            txn.take_snapshot(name, self.core.env.now(), is_scheduled)
                .map(drop)
        })
    }

    /// Deletes the snapshot called `name`, even on a full store, and returns it. The caller must
    /// commit. The space is freed later, by [`Self::purge_deleted_snapshot_one_step`].
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<Snapshot> {
        self.transact_even_if_full(|txn| {
            let (generation, snapshot) = find_by_name(txn.index(), name)?
                .ok_or_else(|| self.no_such_snapshot_error(name))?;
            txn.delete_snapshot(generation, snapshot.clone())
                .map(|()| snapshot)
        })
    }

    /// Returns the oldest deleted snapshot whose preserved metadata has not been purged yet.
    /// Returns `None` during a rollback, because purging would move old values that the rollback
    /// reads.
    fn next_deleted_snapshot_to_purge(
        tree: &impl MetadataLookup,
    ) -> Result<Option<SnapshotGeneration>> {
        let mut found = None;
        if tree
            .get(&SnapshotStateKey {})?
            .is_some_and(|history| history.rollback_target.is_none())
        {
            tree.scan_all_of_key_type(&SnapshotKey::default(), |key, snapshot| {
                match snapshot.name {
                    Some(_) => ControlFlow::Continue(()),
                    None => {
                        found = Some(key.generation);
                        ControlFlow::Break(())
                    }
                }
            })?;
        }
        Ok(found)
    }

    /// Removes a little of the metadata that the oldest deleted snapshot preserved, which frees the
    /// data that only that snapshot used. Returns false if there was nothing to remove.
    pub(super) fn purge_deleted_snapshot_one_step(&self) -> Result<bool> {
        if Self::next_deleted_snapshot_to_purge(&self.core.metadata.view())?.is_none() {
            return Ok(false);
        }
        let purge = |txn: &mut Txn| {
            Self::next_deleted_snapshot_to_purge(txn)?
                .map_or(Ok(()), |generation| txn.purge_deleted_snapshot(generation))
        };
        self.transact_even_if_full(purge).map(|()| true)
    }

    /// Removes all the metadata that deleted snapshots preserved, which frees the data that only
    /// they used. Works in short steps, and calls `between_steps` after each. Returns false if
    /// there was nothing to remove.
    pub fn purge_deleted_snapshots(
        &self,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<bool> {
        let mut had_any = false;
        while self.purge_deleted_snapshot_one_step()? {
            had_any = true;
            between_steps()?;
        }
        Ok(had_any)
    }

    /// Returns true if the tree has changed since the newest snapshot, or if there is no snapshot.
    pub fn has_changed_since_newest_snapshot(&self) -> Result<bool> {
        drop(self.commits.flush_buffer_and_pause_writes()?);
        let history = self.core.metadata.view().get(&SnapshotStateKey {})?;
        let Some((newest, _)) = history.and_then(|history| history.newest) else {
            return Ok(true);
        };
        let mut has_changed = false;
        self.core.metadata.for_each_key_saved_for_snapshots(
            newest..SnapshotGeneration::LIVE_FILESYSTEM,
            |_, saved| {
                has_changed = saved.key[0] != OrphanKey::TAG;
                Ok(if has_changed {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                })
            },
        )?;
        Ok(has_changed)
    }

    /// Restores the tree to its state in the snapshot called `name`. Nothing else may use the tree
    /// meanwhile.
    ///
    /// A rollback that has begun is always finished, if not by this call then when the store is
    /// next opened for writing. So this first checks that all the metadata that it may add will
    /// fit.
    pub fn roll_back(
        &self,
        name: &[u8],
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        self.flush_write_buffer()?;
        self.purge_deleted_snapshots(between_steps)?;
        let cost = self.max_metadata_bytes_added_by_rollback(name)?;
        self.retry_after_freeing_space(|| {
            if self
                .ledger
                .measure_free_space()
                .has_space_for_metadata(cost)
            {
                return Ok(());
            }
            between_steps()?;
            let message = format!(
                "the rollback may add {} of metadata, for which a disk has no space. Delete \
                 files or other snapshots first",
                bytesize::ByteSize(cost)
            );
            Err(Error::new(ErrorKind::NoSpace, message))
        })?;
        let (generation, _) = self.find_snapshot(name)?;
        let _compaction = self.compactor.lock_compaction();
        // Commit fully first, so that no later commit has to move data out of the journal or off
        // failed disks. Such a move would change extents in the middle of the rollback.
        self.commits.commit_with_all_data_in_stripes()?;
        self.transact_even_if_full(|txn| {
            txn.begin_rollback(generation);
            Ok(())
        })?;
        self.finish_rollback(between_steps)
    }

    /// Runs the remaining steps of the rollback that is in progress, if there is one.
    pub(super) fn finish_rollback(
        &self,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let history = self.core.metadata.view().get(&SnapshotStateKey {})?;
        let mut next = history
            .and_then(|history| history.rollback_target)
            .map(|_| RollbackStage::FIRST);
        while let Some(stage) = next {
            next = self.transact_even_if_full(|txn| txn.rollback_step(stage))?;
            between_steps()?;
        }
        Ok(())
    }

    /// Returns an upper bound on the bytes of metadata that rolling back to the snapshot `name`
    /// adds.
    fn max_metadata_bytes_added_by_rollback(&self, name: &[u8]) -> Result<u64> {
        let (generation, _) = self.find_snapshot(name)?;
        let mut needed = 0;
        self.core.metadata.for_each_key_saved_for_snapshots(
            generation..SnapshotGeneration::LIVE_FILESYSTEM,
            |index, saved| {
                let value = index.get(&saved.encode(), <[u8]>::len)?.unwrap_or(0);
                needed +=
                    (2 * saved.key.len() + value) as u64 + OVERHEAD_BYTES_PER_SNAPSHOT_OLD_VALUE;
                Ok(ControlFlow::Continue(()))
            },
        )?;
        self.core
            .metadata
            .for_each_key_of_inodes_added_by_later_snapshots(generation, |key, len| {
                needed += (2 * key.len() + len) as u64 + OVERHEAD_BYTES_PER_SNAPSHOT_OLD_VALUE
            })?;
        Ok(needed)
    }
}
