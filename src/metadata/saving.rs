//! Saves the old values of keys for snapshots.
//!
//! The live keys always hold the current values, so a store without snapshots pays nothing. The
//! first time that a key changes after a snapshot, its old value is *saved* under the generation of
//! the newest snapshot that has the key's inode. A snapshot sees the first value saved under its
//! own generation or a later one, or else the live value.
//!
//! So one saved value can serve several snapshots, and when one of them is deleted the value may
//! have to pass to an older one. This file also changes the values that snapshots see, which is
//! needed when data is moved or given up as lost.

use serde_bytes::ByteBuf;

use super::past::{EncodedValueOrAbsent, InodePart, SnapshotReader, old_values_since_snapshot};
use super::txn::{Txn, TypedIndexReader, decode_entry};
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec;
use crate::format::history::{Snapshot, SnapshotKey, SnapshotOldValueKey, split_inode_from_key};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::index::Index;

/// The range of generations (snapshot numbers) that all see the same value of a key. It starts just
/// after `after`, and includes `last`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SnapshotGenerationRange {
    pub after: SnapshotGeneration,
    pub last: SnapshotGeneration,
}

impl SnapshotGenerationRange {
    /// Returns the range of snapshot numbers that share one version of `key`: the old value that is
    /// kept for the snapshot `last`, or the current value if `last` is
    /// [`SnapshotGeneration::LIVE_FILESYSTEM`].
    pub fn sharing_value_of_key(
        index: &Index,
        key: &[u8],
        last: SnapshotGeneration,
    ) -> Result<Self> {
        let key = key.to_vec();
        let generation = SnapshotGeneration(last.0 - 1);
        let before = TypedIndexReader(index)
            .last_entry_at_or_before(&SnapshotOldValueKey { key, generation })?;
        let after = before.map_or(SnapshotGeneration(0), |(key, _)| key.generation);
        Ok(Self { after, last })
    }
}

/// Returns the number and record of the newest snapshot whose number is below `generation`, even if
/// that snapshot is marked as deleted.
pub(super) fn snapshot_record_before(
    index: &Index,
    generation: SnapshotGeneration,
) -> Result<Option<(SnapshotGeneration, Snapshot)>> {
    let generation = SnapshotGeneration(generation.0 - 1);
    let found =
        index.last_entry_at_or_before(&[SnapshotKey::TAG], &SnapshotKey { generation }.encode())?;
    let found = found
        .map(|(key, value)| decode_entry::<SnapshotKey>(&key, &value))
        .transpose()?;
    Ok(found.map(|(key, snapshot)| (key.generation, snapshot)))
}

/// Returns the newest snapshot, numbered below `generation` and not deleted, that needs a value for
/// `key` because it contains the part of the inode that the key belongs to.
pub(super) fn newest_snapshot_needing_key(
    index: &Index,
    key: &[u8],
    mut generation: SnapshotGeneration,
) -> Result<Option<SnapshotGeneration>> {
    let owner = split_inode_from_key(key).map_or(Ino::FIRST_SNAPSHOT_INO, |(ino, _)| ino);
    while let Some((earlier, snapshot)) = snapshot_record_before(index, generation)?
        && owner < snapshot.next_ino
    {
        generation = earlier;
        if snapshot.name.is_some()
            && SnapshotReader::new(index, generation, &snapshot).covers_key(key)?
        {
            return Ok(Some(generation));
        }
    }
    Ok(None)
}

/// Returns the older snapshot, if any, that shares the old value kept under the key `saved`. When
/// the snapshot that `saved` names is deleted, the value must be handed to that older one.
pub(super) fn older_snapshot_sharing_value(
    index: &Index,
    saved: &SnapshotOldValueKey,
) -> Result<Option<SnapshotGeneration>> {
    let generations =
        SnapshotGenerationRange::sharing_value_of_key(index, &saved.key, saved.generation)?;
    Ok(
        newest_snapshot_needing_key(index, &saved.key, saved.generation)?
            .filter(|&older| older > generations.after),
    )
}

/// Returns the error for a full store in which snapshots keep deleted data from being freed.
pub(crate) fn space_held_by_snapshots_error() -> Error {
    let message = "the store is full, and its snapshots keep the space of deleted files. `lrcfs-admin \
         snapshot list` says what deleting each would free";
    Error::new(ErrorKind::NoSpace, message)
}

impl Txn<'_> {
    /// Keeps a copy of the current value of `key` if a snapshot needs it and has no copy yet. This
    /// must be called before `key` is set to `new`. Fails with `NoSpace` if there is no space for
    /// the copy.
    pub(super) fn save_old_value_for_snapshots(
        &mut self,
        key: &[u8],
        new: &EncodedValueOrAbsent,
    ) -> Result<()> {
        let Some((owner, _)) = split_inode_from_key(key) else {
            return Ok(());
        };
        assert!(
            owner.is_in_live_filesystem(),
            "a snapshot is never written to"
        );
        if self
            .snapshot_state
            .and_then(|snapshot_state| snapshot_state.newest)
            .is_none_or(|(_, next_ino)| owner >= next_ino)
        {
            return Ok(());
        }
        let part = (owner, InodePart::of_key(key));
        let target = match self.save_target_cache {
            Some((cached, target)) if cached == part => target,
            _ => {
                newest_snapshot_needing_key(&self.index, key, SnapshotGeneration::LIVE_FILESYSTEM)?
            }
        };
        self.save_target_cache = Some((part, target));
        let Some(target) = target else { return Ok(()) };
        let saved_key = SnapshotOldValueKey {
            key: key.to_vec(),
            generation: target,
        };
        let is_latest = self
            .snapshot_state
            .is_some_and(|state| state.last_generation == target);
        // No value can be kept for a later snapshot than the latest, so a lookup will do in place
        // of the much slower scan.
        let saved_values = if is_latest {
            let saved = TypedIndexReader(&self.index).get(&saved_key)?;
            Vec::from_iter(saved.map(|value| (target, value.map(ByteBuf::into_vec))))
        } else {
            old_values_since_snapshot(&self.index, key, target, 2)?
        };
        match &saved_values[..] {
            [] => match self.index.get(key, <[u8]>::to_vec)? {
                old if old == *new => Ok(()),
                old if self.may_save_old_values => {
                    let value = codec::encode(&old.map(ByteBuf::from));
                    self.replace_with_secondary_index_keys(saved_key.encode(), None, Some(value))
                }
                _ => Err(space_held_by_snapshots_error()),
            },
            // The key is changing back to the old value that is kept for the snapshot, so that copy
            // is no longer needed.
            [(generation, saved)] if saved == new => {
                self.set_old_value_for_snapshot(key, *generation, None)
            }
            _ => Ok(()),
        }
    }

    /// Stores `value` as the old value of `key` that is kept for the snapshot `generation`.
    /// `Some(None)` records that the key did not exist, and `None` removes whatever is kept there.
    pub(super) fn set_old_value_for_snapshot(
        &mut self,
        key: &[u8],
        generation: SnapshotGeneration,
        value: Option<EncodedValueOrAbsent>,
    ) -> Result<()> {
        let key = key.to_vec();
        let value = value.map(|old| codec::encode(&old.map(ByteBuf::from)));
        self.set_with_secondary_index_keys(SnapshotOldValueKey { key, generation }.encode(), value)
    }

    /// Gives `key` the value `value` in every snapshot whose number is in `generations`, and in the
    /// current tree if the range includes it. What the others see does not change.
    pub(super) fn set_key_in_snapshot_range(
        &mut self,
        generations: SnapshotGenerationRange,
        key: Vec<u8>,
        value: EncodedValueOrAbsent,
    ) -> Result<()> {
        if self
            .snapshot_state
            .is_none_or(|snapshot_state| snapshot_state.last_generation == SnapshotGeneration(0))
        {
            return self.set_with_secondary_index_keys(key, value);
        }
        let mut versions =
            old_values_since_snapshot(&self.index, &key, generations.after, usize::MAX)?;
        versions.push((
            SnapshotGeneration::LIVE_FILESYSTEM,
            self.index.get(&key, <[u8]>::to_vec)?,
        ));
        let value_seen_by = |viewer: SnapshotGeneration| {
            let version = versions
                .iter()
                .find(|(generation, _)| *generation >= viewer);
            version.map(|(_, value)| value)
        };
        let saved = versions[..versions.len() - 1]
            .iter()
            .map(|&(generation, _)| generation);
        for generation in saved.take_while(|&generation| generation <= generations.last) {
            self.set_old_value_for_snapshot(&key, generation, None)?;
        }
        if generations.after > SnapshotGeneration(0)
            && value_seen_by(generations.after) != Some(&value)
        {
            self.set_old_value_for_snapshot(
                &key,
                generations.after,
                value_seen_by(generations.after).cloned(),
            )?;
        }
        match value_seen_by(SnapshotGeneration(generations.last.0 + 1)) {
            None => self.set_with_secondary_index_keys(key, value),
            Some(later) if *later == value => Ok(()),
            Some(_) => self.set_old_value_for_snapshot(&key, generations.last, Some(value)),
        }
    }

    /// Sets or deletes a key in the snapshot `generation` alone, without affecting other snapshots
    /// or the current tree. This is only for discarding files whose data is lost.
    pub fn set_key_in_one_snapshot<K: Key>(
        &mut self,
        generation: SnapshotGeneration,
        key: &K,
        value: Option<&K::Value>,
    ) -> Result<()> {
        let after = newest_snapshot_needing_key(&self.index, &key.encode(), generation)?
            .unwrap_or_default();
        let generations = SnapshotGenerationRange {
            after,
            last: generation,
        };
        self.save_target_cache = None;
        self.set_key_in_snapshot_range(generations, key.encode(), value.map(codec::encode))
    }
}
