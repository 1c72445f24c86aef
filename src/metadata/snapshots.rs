//! Takes snapshots, deletes them, and rolls back to them.
//!
//! Taking a snapshot writes only two keys. From then on, the first change of each key saves its old
//! value under the snapshot's generation (see `saving.rs`). Deleting a snapshot only clears its
//! name, and its saved values are then *purged* in the background: each is dropped, or handed to an
//! older snapshot that also sees it. A rollback first records its target, and then restores keys.
//!
//! Purges and rollbacks work in steps of bounded size, so that neither holds the lock for long.

use std::ops::{ControlFlow, Range};

use super::MetadataStore;
use super::past::{
    EncodedValueOrAbsent, SnapshotReader, continue_if, old_values_since_snapshot, snapshots_in,
};
use super::replica::NeededSnapshots;
use super::saving::{older_snapshot_sharing_value, snapshot_record_before};
use super::txn::{MetadataLookup, Txn, TypedIndexReader};
use crate::error::{Error, Result};
use crate::format::codec::{self, malformed_metadata_error};
use crate::format::history::{
    FileByFileRollbackKey, OldValueBySnapshotKey, SNAPSHOTTED_KEY_TYPE_TAGS, Snapshot,
    SnapshotExtras, SnapshotKey, SnapshotOldValueKey, encode_key_for_inode,
};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::tree::{CountersKey, Inode, InodeKey, Time};
use crate::index::Index;

/// How many keys are processed in one hold of the index's lock, during which writers wait.
const KEYS_PER_LOCK_HOLD: usize = 512;

/// Returns the next batch of keys that have old values kept for snapshots numbered below `end`,
/// starting at `cursor`. Moves the cursor past them.
fn next_keys_saved_for_snapshots(
    index: &Index,
    cursor: &mut OldValueBySnapshotKey,
    end: SnapshotGeneration,
) -> Result<Vec<SnapshotOldValueKey>> {
    let mut found = Vec::new();
    TypedIndexReader(index).scan_all_of_key_type(cursor, |OldValueBySnapshotKey(saved), ()| {
        continue_if(saved.generation < end)?;
        found.push(saved);
        continue_if(found.len() < KEYS_PER_LOCK_HOLD)
    })?;
    if let Some(last) = found.last() {
        let OldValueBySnapshotKey(next) = cursor;
        next.clone_from(last);
        // Appending a zero byte gives the least key after the last one found.
        next.key.push(0);
    }
    Ok(found)
}

/// Returns the old value that is kept for a snapshot under the key `saved`, which must exist.
fn read_value_saved_for_snapshot(
    index: &Index,
    saved: &SnapshotOldValueKey,
) -> Result<EncodedValueOrAbsent> {
    let found = old_values_since_snapshot(index, &saved.key, saved.generation, 1)?.pop();
    found
        .map(|(_, value)| value)
        .ok_or_else(|| malformed_metadata_error("a saved value"))
}

impl MetadataStore {
    /// Visits each current key, with the length of its value, of the inodes that were created after
    /// the snapshot `generation` and before the newest snapshot. A rollback to `generation` removes
    /// these keys, and so needs space to keep their values for the later snapshots.
    pub fn for_each_key_of_inodes_added_by_later_snapshots(
        &self,
        generation: SnapshotGeneration,
        mut visit: impl FnMut(&[u8], usize),
    ) -> Result<()> {
        let all = snapshots_in(
            self.view().index(),
            generation..SnapshotGeneration::LIVE_FILESYSTEM,
        )?;
        let Some(((_, target), (_, newest))) = all.first().zip(all.last()) else {
            return Ok(());
        };
        for tag in SNAPSHOTTED_KEY_TYPE_TAGS {
            let end = encode_key_for_inode(tag, newest.next_ino, &[]);
            let mut next = Some(encode_key_for_inode(tag, target.next_ino, &[]));
            while let Some(from) = next.take() {
                let mut visited = 0;
                self.view().index().scan(&[tag], &from, &mut |key, value| {
                    continue_if(key < &end[..])?;
                    if visited == KEYS_PER_LOCK_HOLD {
                        next = Some(key.to_vec());
                        return ControlFlow::Break(());
                    }
                    visited += 1;
                    visit(key, value.len());
                    ControlFlow::Continue(())
                })?;
            }
        }
        Ok(())
    }

    /// Visits the keys that have old values kept for the snapshots whose numbers are in
    /// `generations`. The lock is released between batches of keys, so writers can run meanwhile.
    ///
    /// The newest snapshot comes first. A purge hands values only to older snapshots, so in this
    /// order it can cause a key to be visited twice, but never to be missed.
    pub fn for_each_key_saved_for_snapshots(
        &self,
        generations: Range<SnapshotGeneration>,
        mut visit: impl FnMut(&Index, SnapshotOldValueKey) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut end = generations.end;
        while end > generations.start {
            let record = snapshot_record_before(self.view().index(), end)?;
            let Some((generation, _)) = record.filter(|(found, _)| generations.contains(found))
            else {
                break;
            };
            let mut cursor = OldValueBySnapshotKey::scan_start_for_snapshot(generation);
            loop {
                let view = self.view();
                let keys = next_keys_saved_for_snapshots(view.index(), &mut cursor, end)?;
                if keys.is_empty() {
                    break;
                }
                for saved in keys {
                    if visit(view.index(), saved)?.is_break() {
                        return Ok(());
                    }
                }
            }
            end = generation;
        }
        Ok(())
    }
}

/// Returns an encoded inode with its count of reserved bytes cleared, because snapshots keep no
/// reservations.
fn without_reserved_space(value: Vec<u8>) -> Vec<u8> {
    match codec::decode::<Inode>(&value) {
        Ok(mut inode) if inode.extras.reserved > 0 => {
            inode.extras.reserved = 0;
            codec::encode(&inode)
        }
        _ => value,
    }
}

/// How a rollback returns the tree to a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RollbackMethod {
    /// Every key gets its old value back, in the steps of a [`RollbackStage`].
    KeyByKey,
    /// The filesystem restores the files that differ. This keeps the folders' policies, and leaves
    /// alone the folders that have snapshots off.
    FileByFile,
}

/// How far a rollback has come.
///
/// A rollback first removes every key that differs from the snapshot, and only then puts the old
/// values back. That way no two live extents ever overlap, and no two directory entries share a
/// place in a listing.
#[derive(Clone)]
pub(crate) enum RollbackStage {
    /// Removing the keys of inodes that were created after the snapshot. The number says how many
    /// kinds of key, from the start of `SNAPSHOTTED_KEY_TYPE_TAGS`, are still to be done.
    RemovingNewInodes(usize),
    /// Removing the keys that have changed since the snapshot, from this cursor on.
    RemovingChangedKeys(OldValueBySnapshotKey),
    /// Giving the changed keys their values from the snapshot, from this cursor on.
    RestoringOldValues(OldValueBySnapshotKey),
}

impl RollbackStage {
    pub const FIRST: Self = Self::RemovingNewInodes(SNAPSHOTTED_KEY_TYPE_TAGS.len());
}

impl Txn<'_> {
    /// Takes a snapshot of the current file tree, and returns it with its number. No change of
    /// policy may be unfinished. `written_bytes` is the store's count of those, if it has one.
    pub fn take_snapshot(
        &mut self,
        name: &[u8],
        taken: Time,
        is_scheduled: bool,
        written_bytes: Option<u64>,
    ) -> Result<(SnapshotGeneration, Snapshot)> {
        assert!(
            !self.is_changing_a_policy(),
            "a snapshot has every inode under its policy"
        );
        let generation = SnapshotGeneration(
            self.snapshot_state
                .unwrap_or_default()
                .last_generation
                .0
                .saturating_add(1),
        );
        if generation >= SnapshotGeneration::LIVE_FILESYSTEM {
            return Err(Error::refused("the store has used up its snapshot numbers"));
        }
        let counters = self.get(&CountersKey {})?;
        let next_ino = Ino(counters
            .ok_or_else(|| malformed_metadata_error("the count of inodes"))?
            .next_ino);
        let snapshot = Snapshot {
            name: Some(name.to_vec().into()),
            taken,
            next_ino,
            is_scheduled,
            extras: SnapshotExtras {
                leaves_out_files: self.policies.lock().has_snapshots_off_anywhere(),
                written_bytes,
                ..SnapshotExtras::default()
            },
        };
        self.put(&SnapshotKey { generation }, &snapshot);
        self.update_snapshot_state(|snapshot_state| {
            snapshot_state.last_generation = generation;
            snapshot_state.newest = Some((generation, next_ino));
        });
        Ok((generation, snapshot))
    }

    /// Marks snapshots as deleted, so that they disappear at once. [`Self::purge_deleted_snapshot`]
    /// then frees the values that they held. One that replication needs only loses its name.
    pub fn delete_snapshots(&mut self, snapshots: &[(SnapshotGeneration, Snapshot)]) -> Result<()> {
        let needed = NeededSnapshots::load(self)?;
        for &(generation, ref snapshot) in snapshots {
            let deleted = Snapshot {
                name: needed.contains(generation).then(Default::default),
                ..snapshot.clone()
            };
            self.put(&SnapshotKey { generation }, &deleted);
        }
        let newest = snapshots_in(&self.index, SnapshotGeneration::ALL)?.pop();
        let newest = newest.map(|(generation, snapshot)| (generation, snapshot.next_ino));
        self.update_snapshot_state(|snapshot_state| snapshot_state.newest = newest);
        Ok(())
    }

    /// Does one step of freeing a deleted snapshot. Each old value that was kept for it is dropped,
    /// or handed to an older snapshot that shares it. Once none is left, the snapshot's record is
    /// deleted.
    pub fn purge_deleted_snapshot(&mut self, generation: SnapshotGeneration) -> Result<()> {
        let mut cursor = OldValueBySnapshotKey::scan_start_for_snapshot(generation);
        let end = SnapshotGeneration(generation.0 + 1);
        let keys = next_keys_saved_for_snapshots(&self.index, &mut cursor, end)?;
        let is_last = keys.len() < KEYS_PER_LOCK_HOLD;
        for saved in keys {
            if let Some(older) = older_snapshot_sharing_value(&self.index, &saved)? {
                self.set_old_value_for_snapshot(
                    &saved.key,
                    older,
                    Some(read_value_saved_for_snapshot(&self.index, &saved)?),
                )?;
            }
            self.set_old_value_for_snapshot(&saved.key, generation, None)?;
            if self.should_yield_lock() {
                return Ok(());
            }
        }
        if is_last {
            self.delete(&SnapshotKey { generation });
        }
        Ok(())
    }

    /// Records the start of a rollback to a snapshot. From then on the rollback holds even after a
    /// crash: a read-only open shows the snapshot's contents, and a writable open finishes the
    /// work.
    pub fn begin_rollback(&mut self, generation: SnapshotGeneration, method: RollbackMethod) {
        self.update_snapshot_state(|snapshot_state| {
            snapshot_state.rollback_target = Some(generation)
        });
        if method == RollbackMethod::FileByFile {
            self.put(&FileByFileRollbackKey {}, &());
        }
    }

    /// Records that the rollback is complete.
    pub fn end_rollback(&mut self) -> Result<()> {
        self.update_snapshot_state(|snapshot_state| snapshot_state.rollback_target = None);
        if self.get(&FileByFileRollbackKey {})?.is_some() {
            self.delete(&FileByFileRollbackKey {});
        }
        Ok(())
    }

    /// Does one step of the rollback that has begun. Returns the stage at which to continue, or
    /// `None` once the rollback is complete.
    pub fn rollback_step(&mut self, stage: RollbackStage) -> Result<Option<RollbackStage>> {
        let Some(generation) = self
            .snapshot_state
            .and_then(|snapshot_state| snapshot_state.rollback_target)
        else {
            return Ok(None);
        };
        let record = snapshot_record_before(
            &self.index,
            SnapshotGeneration(generation.0.saturating_add(1)),
        )?;
        let (_, target) = record
            .filter(|(found, snapshot)| *found == generation && snapshot.name.is_some())
            .ok_or_else(|| malformed_metadata_error("a rollback's snapshot"))?;
        let next_ino = target.next_ino;
        let start = OldValueBySnapshotKey::scan_start_for_snapshot(generation);
        Ok(match stage {
            RollbackStage::RemovingNewInodes(0) => Some(RollbackStage::RemovingChangedKeys(start)),
            RollbackStage::RemovingNewInodes(kinds_left) => {
                if self.remove_keys_of_inodes_newer_than_snapshot(
                    SNAPSHOTTED_KEY_TYPE_TAGS[kinds_left - 1],
                    next_ino,
                )? {
                    Some(RollbackStage::RemovingNewInodes(kinds_left - 1))
                } else {
                    Some(RollbackStage::RemovingNewInodes(kinds_left))
                }
            }
            RollbackStage::RemovingChangedKeys(mut cursor) => {
                if self.roll_back_next_batch_of_keys(generation, &target, &mut cursor, false)? {
                    Some(RollbackStage::RemovingChangedKeys(cursor))
                } else {
                    Some(RollbackStage::RestoringOldValues(start))
                }
            }
            RollbackStage::RestoringOldValues(mut cursor) => {
                if self.roll_back_next_batch_of_keys(generation, &target, &mut cursor, true)? {
                    Some(RollbackStage::RestoringOldValues(cursor))
                } else {
                    self.end_rollback()?;
                    None
                }
            }
        })
    }

    /// Removes one batch of the keys of the type `tag` that belong to inodes numbered `first` or
    /// higher, which were created after the snapshot being restored. Returns true if no such key is
    /// left.
    fn remove_keys_of_inodes_newer_than_snapshot(&mut self, tag: u8, first: Ino) -> Result<bool> {
        let mut keys = Vec::new();
        self.index.scan(
            &[tag],
            &encode_key_for_inode(tag, first, &[]),
            &mut |key, _| {
                keys.push(key.to_vec());
                continue_if(keys.len() < KEYS_PER_LOCK_HOLD)
            },
        )?;
        let is_done = keys.len() < KEYS_PER_LOCK_HOLD;
        keys.into_iter()
            .try_for_each(|key| self.set_key_during_rollback(key, None))?;
        Ok(is_done)
    }

    /// Rolls back the next batch of keys that have changed since the snapshot `generation`. A key
    /// that differs from the snapshot gets the snapshot's value if `restores_values` is set, and is
    /// otherwise removed. Returns false if there were no keys left after `cursor`.
    fn roll_back_next_batch_of_keys(
        &mut self,
        generation: SnapshotGeneration,
        target: &Snapshot,
        cursor: &mut OldValueBySnapshotKey,
        restores_values: bool,
    ) -> Result<bool> {
        let keys = next_keys_saved_for_snapshots(
            &self.index,
            cursor,
            SnapshotGeneration::LIVE_FILESYSTEM,
        )?;
        let had_any = !keys.is_empty();
        for SnapshotOldValueKey { key, .. } in keys {
            let snapshot = SnapshotReader::new(&self.index, generation, target);
            // An inode that was unlinked but still open when the snapshot was taken is not
            // restored. It only gets back its mark as an orphan, which causes it to be deleted
            // later.
            if !snapshot.covers_key(&key)? {
                continue;
            }
            let mut wanted = snapshot.value_of_key(&key)?;
            if key[0] == InodeKey::TAG {
                wanted = wanted.map(without_reserved_space);
            }
            let live = self.index.get(&key, <[u8]>::to_vec)?;
            if wanted != live && (restores_values || live.is_some()) {
                self.set_key_during_rollback(key, wanted.filter(|_| restores_values))?;
            }
        }
        Ok(had_any)
    }

    /// Sets or deletes a key of the current tree during a rollback. Updates the count of inodes,
    /// and keeps the key's old value if a later snapshot needs it.
    fn set_key_during_rollback(&mut self, key: Vec<u8>, value: EncodedValueOrAbsent) -> Result<()> {
        if key[0] == InodeKey::TAG
            && let Some(mut counters) = self.get(&CountersKey {})?
        {
            let existed = self.index.get(&key, |_| ())?.is_some();
            if value.is_some() && !existed {
                counters.inodes = counters.inodes.saturating_add(1);
            } else if value.is_none() && existed {
                counters.inodes = counters.inodes.saturating_sub(1);
            }
            self.put(&CountersKey {}, &counters);
        }
        self.save_old_value_for_snapshots(&key, &value)?;
        self.set_with_secondary_index_keys(key, value)
    }
}
