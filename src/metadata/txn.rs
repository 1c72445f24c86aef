//! Reads and changes the metadata by typed keys.
//!
//! [`MetadataLookup`] has the methods for reading, and hides whether an inode is in the live tree
//! or in a snapshot. It is implemented by [`MetadataView`], which holds the index's read lock, and
//! by [`Txn`], which holds the write lock and can also make changes. A transaction that is dropped
//! before it has finished undoes its changes.
//!
//! A key's *family* is all the keys of the same kind that have the same first field, such as the
//! extents of one file or the entries of one directory.

use std::ops::{ControlFlow, Range};
use std::time::Duration;

use super::alias::SnapshotInodeReader;
use super::derive::emit_secondary_index_keys;
use super::past::{EncodedValueOrAbsent, InodePart, continue_if};
use super::policies::{PolicyScope, PolicyTable, UsageChanges, scope_inside};
use super::uses::DataRefCountChanges;
use super::{MetadataStore, SpaceReservation};
use crate::env::RuntimeEnvironment;
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::codec::malformed_metadata_error;
use crate::format::history::{
    SNAPSHOTTED_KEY_TYPE_TAGS, SnapshotKey, SnapshotStateKey, StoreWideSnapshotState,
    split_inode_from_key,
};
use crate::format::ids::{Ino, SegmentId, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::segment::{
    CompressionTotalsKey, Extent, ExtentKey, OccupancyKey, SegmentSpaceUsage,
};
use crate::format::tree::{EntryKey, ListingKey, NameKey, ReaddirEntry};
use crate::index::{EntryVisitor, Index};
use crate::lock::{Mutex, ReadGuard, WriteGuard, rank};
use crate::write_buffer::WriteBuffer;

/// Long work, such as moving extents or purging a snapshot, is split into short transactions so
/// that others get the lock in between. A transaction should end once it has changed this many
/// keys.
const KEYS_CHANGED_BEFORE_YIELDING_LOCK: u64 = 1024;
/// A transaction that is one step of long work should end once it has held the lock this long.
const TIME_BEFORE_YIELDING_LOCK: Duration = Duration::from_millis(4);

/// Reads typed keys exactly as the index stores them. Unlike [`MetadataLookup`], it does not
/// recognize the inode numbers of files in snapshots, and so never substitutes a snapshot's values.
#[derive(Clone, Copy)]
pub(super) struct TypedIndexReader<'a>(pub &'a Index);

impl TypedIndexReader<'_> {
    pub fn get<K: Key>(self, key: &K) -> Result<Option<K::Value>> {
        self.0.get(&key.encode(), codec::decode)?.transpose()
    }

    /// Visits the keys whose encoding starts with `prefix`, from the encoded key `from` on.
    pub fn scan_encoded_prefix<K: Key>(
        self,
        prefix: &[u8],
        from: &[u8],
        visit: impl FnMut(K, K::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        scan_and_decode_entries(|visit| self.0.scan(prefix, from, visit), visit)
    }

    /// Visits, from `from` on, the keys that have the same type and first field as `from`, such as
    /// the extents of one file.
    pub fn scan_with_same_first_field<K: Key>(
        self,
        from: &K,
        visit: impl FnMut(K, K::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        self.scan_encoded_prefix(&from.first_field_prefix(), &from.encode(), visit)
    }

    /// Visits, from `from` on, all the keys of the same type, such as the extents of every file.
    pub fn scan_all_of_key_type<K: Key>(
        self,
        from: &K,
        visit: impl FnMut(K, K::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        self.scan_encoded_prefix(&[K::TAG], &from.encode(), visit)
    }

    /// Returns the least key that is not less than `from` and has the same type and first field
    /// (such as the inode), with its value.
    pub fn first_entry_at_or_after<K: Key>(self, from: &K) -> Result<Option<(K, K::Value)>> {
        let mut found = None;
        self.scan_with_same_first_field(from, |key, value| {
            found = Some((key, value));
            ControlFlow::Break(())
        })?;
        Ok(found)
    }

    /// Returns the greatest key that is not greater than `at` and has the same type and first field
    /// (such as the inode), with its value.
    pub fn last_entry_at_or_before<K: Key>(self, at: &K) -> Result<Option<(K, K::Value)>> {
        let found = self
            .0
            .last_entry_at_or_before(&at.first_field_prefix(), &at.encode())?;
        found
            .map(|(key, value)| decode_entry(&key, &value))
            .transpose()
    }

    /// Returns the keys of the directory entries in the current tree that refer to an inode.
    pub fn directory_entries_for_inode(self, ino: Ino) -> Result<Vec<EntryKey>> {
        let mut positions = Vec::new();
        self.scan_with_same_first_field(
            &NameKey {
                ino,
                ..NameKey::default()
            },
            |key, ()| {
                positions.push((key.directory, key.cookie));
                ControlFlow::Continue(())
            },
        )?;
        let entry = |(directory, cookie)| {
            let listed = self.get(&ListingKey { directory, cookie })?;
            let name = listed
                .ok_or_else(|| malformed_metadata_error("an inode's name"))?
                .name;
            Ok(EntryKey { directory, name })
        };
        positions.into_iter().map(entry).collect()
    }
}

/// Reads the metadata of the live file tree and of its snapshots. The upper bits of an inode number
/// say in which of them that inode's keys are looked up.
pub(crate) trait MetadataLookup {
    fn index(&self) -> &Index;

    /// Returns the snapshot that is shown in place of the live tree, if any. There is one in a
    /// replica, and when a store is opened read-only in the middle of a rollback.
    fn snapshot_shown_as_live_tree(&self) -> Option<SnapshotGeneration> {
        None
    }

    /// Returns a reader for an inode that is to be read from a snapshot, or `None` for one that is
    /// read from the current tree.
    fn reader_if_inode_in_snapshot(&self, ino: Ino) -> Option<SnapshotInodeReader<'_>> {
        SnapshotInodeReader::for_inode_if_in_snapshot(
            self.index(),
            ino,
            self.snapshot_shown_as_live_tree(),
        )
    }

    fn get<K: Key>(&self, key: &K) -> Result<Option<K::Value>> {
        let key = key.encode();
        match split_inode_from_key(&key).and_then(|(ino, _)| self.reader_if_inode_in_snapshot(ino))
        {
            None => self.index().get(&key, codec::decode)?.transpose(),
            Some(inode) => inode
                .value_of_key(&key)?
                .map(|bytes| codec::decode(&bytes))
                .transpose(),
        }
    }

    /// Visits, from `from` on, the keys that have the same type and first field as `from`, such as
    /// the extents of one file.
    fn scan<K: Key>(
        &self,
        from: &K,
        visit: impl FnMut(K, K::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        let start = from.encode();
        match split_inode_from_key(&start)
            .and_then(|(ino, _)| self.reader_if_inode_in_snapshot(ino))
        {
            None => TypedIndexReader(self.index()).scan_encoded_prefix(
                &from.first_field_prefix(),
                &start,
                visit,
            ),
            Some(inode) => scan_and_decode_entries(|visit| inode.scan(&start, None, visit), visit),
        }
    }

    /// Visits, from `from` on, all the keys of the same type, such as the extents of every file.
    /// Snapshots are not consulted.
    fn scan_all_of_key_type<K: Key>(
        &self,
        from: &K,
        visit: impl FnMut(K, K::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        TypedIndexReader(self.index()).scan_all_of_key_type(from, visit)
    }

    /// Returns the greatest key that is not greater than `at` and has the same type and first field
    /// (such as the inode), with its value. Snapshots are not consulted.
    fn last_entry_at_or_before<K: Key>(&self, at: &K) -> Result<Option<(K, K::Value)>> {
        TypedIndexReader(self.index()).last_entry_at_or_before(at)
    }

    /// Visits, in order, the extents of a file that overlap `range`, each with its file offset.
    fn scan_extents(
        &self,
        ino: Ino,
        range: Range<u64>,
        mut visit: impl FnMut(u64, Extent) -> ControlFlow<()>,
    ) -> Result<()> {
        if let Some(inode) = self.reader_if_inode_in_snapshot(ino) {
            return inode.scan_extents(range, &mut visit);
        }
        let raw = TypedIndexReader(self.index());
        let offset = range.start;
        if let Some((key, first)) = raw.last_entry_at_or_before(&ExtentKey { ino, offset })?
            && key.offset + first.len > offset
            && visit(key.offset, first).is_break()
        {
            return Ok(());
        }
        let offset = offset.saturating_add(1);
        raw.scan_with_same_first_field(&ExtentKey { ino, offset }, |key, extent| {
            continue_if(key.offset < range.end)?;
            visit(key.offset, extent)
        })
    }

    /// Visits a directory's entries in listing order, starting at the position `cookie`. Each entry
    /// comes with its own cookie.
    fn scan_directory(
        &self,
        directory: Ino,
        cookie: u64,
        mut visit: impl FnMut(u64, ReaddirEntry) -> ControlFlow<()>,
    ) -> Result<()> {
        match self.reader_if_inode_in_snapshot(directory) {
            None => self.scan(&ListingKey { directory, cookie }, |key, listed| {
                visit(key.cookie, listed)
            }),
            Some(inode) => inode.scan_directory(cookie, &mut visit),
        }
    }

    /// Returns the keys of the directory entries that refer to an inode. For an inode of a
    /// snapshot, they are the entries in that snapshot.
    fn directory_entries_for_inode(&self, ino: Ino) -> Result<Vec<EntryKey>> {
        self.reader_if_inode_in_snapshot(ino).map_or_else(
            || TypedIndexReader(self.index()).directory_entries_for_inode(ino),
            |inode| inode.directory_entries_for_inode(),
        )
    }

    /// Returns the total uncompressed length of all extents, including those kept for snapshots,
    /// and how many of those bytes compression has saved.
    fn logical_bytes_and_compression_savings(&self) -> Result<[u64; 2]> {
        Ok(self.get(&CompressionTotalsKey {})?.unwrap_or_default())
    }

    /// Returns how many stored bytes of a segment are used by extents. For `SegmentId::default()`,
    /// returns the total over all segments.
    fn live_bytes(&self, segment: SegmentId) -> Result<u64> {
        Ok(self.segment_usage(segment)?.bytes)
    }

    /// Returns how many stored bytes and extents are in use in a segment, or in all segments for
    /// `SegmentId::default()`.
    fn segment_usage(&self, segment: SegmentId) -> Result<SegmentSpaceUsage> {
        Ok(self.get(&OccupancyKey { segment })?.unwrap_or_default())
    }

    fn has_snapshots(&self) -> Result<bool> {
        Ok(self
            .get(&SnapshotStateKey {})?
            .is_some_and(|snapshot_state| snapshot_state.newest.is_some()))
    }

    /// Returns whether the store has a snapshot that users can see.
    fn has_named_snapshots(&self) -> Result<bool> {
        let mut has_name = false;
        self.scan_all_of_key_type(&SnapshotKey::default(), |_, snapshot| {
            has_name = snapshot.has_name();
            continue_if(!has_name)
        })?;
        Ok(has_name)
    }
}

impl MetadataLookup for Index {
    fn index(&self) -> &Index {
        self
    }
}

pub(crate) fn decode_entry<K: Key>(key: &[u8], value: &[u8]) -> Result<(K, K::Value)> {
    let key = K::decode(key).ok_or_else(|| malformed_metadata_error("a key"))?;
    Ok((key, codec::decode(value)?))
}

/// Runs `scan`, which yields encoded keys and values, and passes each to `visit` decoded. Fails at
/// the first entry that does not decode.
pub(super) fn scan_and_decode_entries<K: Key>(
    scan: impl FnOnce(&mut EntryVisitor<'_>) -> Result<()>,
    mut visit: impl FnMut(K, K::Value) -> ControlFlow<()>,
) -> Result<()> {
    let mut result = Ok(());
    scan(&mut |key, value| {
        match decode_entry(key, value) {
            Ok((key, value)) => return visit(key, value),
            Err(error) => result = Err(error),
        }
        ControlFlow::Break(())
    })?;
    result
}

/// A consistent, read-only view of the metadata. It holds the index's read lock, so changes wait
/// for as long as it exists.
pub(crate) struct MetadataView<'a> {
    pub(super) index: ReadGuard<'a, Index, rank::Index>,
    pub(super) buffer: &'a WriteBuffer,
    pub(super) policies: &'a Mutex<PolicyTable>,
    /// The snapshot to show in place of the live tree, if any.
    pub(super) substitute: Option<SnapshotGeneration>,
}

impl MetadataView<'_> {
    /// Returns what the policies say about the entries of a live directory.
    pub fn scope_inside(&self, directory: Ino) -> Result<PolicyScope> {
        scope_inside(&self.index, self.policies, directory)
    }
}

impl MetadataLookup for MetadataView<'_> {
    fn index(&self) -> &Index {
        &self.index
    }

    fn snapshot_shown_as_live_tree(&self) -> Option<SnapshotGeneration> {
        self.substitute
    }
}

/// A transaction: a group of changes to the metadata that take effect together or not at all. It
/// holds the index's write lock.
pub(crate) struct Txn<'a> {
    pub(super) index: WriteGuard<'a, Index, rank::Index>,
    pub(super) buffer: &'a WriteBuffer,
    /// The policies as they were when the transaction began.
    pub(super) policies: &'a Mutex<PolicyTable>,
    pub(super) usage_changes: UsageChanges,
    /// The ranges of files to drop from the write buffer if the transaction succeeds.
    pub(super) discarded_ranges: Vec<(Ino, Range<u64>)>,
    /// How many keys the transaction has put or deleted.
    pub(super) keys_changed: u64,
    /// The extents that the transaction has added and removed. The counts of stored bytes in use
    /// are updated from them when it ends.
    pub(super) use_changes: DataRefCountChanges,
    /// The store's record of its snapshots and of any rollback, or `None` if it has never had a
    /// snapshot or shared any bytes between extents.
    pub(super) snapshot_state: Option<StoreWideSnapshotState>,
    /// The part of an inode that was changed most recently, and the snapshot for which its old
    /// values must be kept, if any. This cache avoids searching the snapshots again for each of its
    /// keys.
    pub(super) save_target_cache: Option<((Ino, InodePart), Option<SnapshotGeneration>)>,
    /// Whether there is free space to keep the old values that snapshots need. If not, a change
    /// that would have to keep one fails.
    pub(super) may_save_old_values: bool,
    /// Whether the transaction may change the live tree even if the store is a replica.
    pub(super) may_change_replica: bool,
    env: &'a RuntimeEnvironment,
    /// When the transaction got the lock, by the clock of `env`.
    began_at: Duration,
    /// The error from the first put or delete that failed. It makes the whole transaction fail.
    pub(super) failure: Option<Error>,
}

impl MetadataLookup for Txn<'_> {
    fn index(&self) -> &Index {
        &self.index
    }
}

impl<'a> Txn<'a> {
    pub(super) fn begin(
        store: &'a MetadataStore,
        reservation: &dyn SpaceReservation,
    ) -> Result<Self> {
        let index = store.index.write();
        let env = &store.env;
        Ok(Self {
            snapshot_state: index
                .get(&SnapshotStateKey {}.encode(), codec::decode)?
                .transpose()?,
            index,
            buffer: &store.buffer,
            policies: &store.policies,
            usage_changes: UsageChanges::default(),
            discarded_ranges: Vec::new(),
            keys_changed: 0,
            use_changes: DataRefCountChanges::default(),
            save_target_cache: None,
            may_save_old_values: reservation.may_save_old_values_for_snapshots(),
            may_change_replica: false,
            began_at: env.elapsed(),
            env,
            failure: None,
        })
    }

    /// Returns whether this transaction has changed so many keys, or run so long, that work which
    /// can continue in a new transaction should end it now and let others have the lock.
    pub fn should_yield_lock(&self) -> bool {
        self.keys_changed >= KEYS_CHANGED_BEFORE_YIELDING_LOCK
            || self.env.elapsed() >= self.began_at + TIME_BEFORE_YIELDING_LOCK
    }

    /// Completes the transaction, so that its changes are kept. Returns the new counts of bytes and
    /// extents in use for each segment whose extents changed.
    pub(super) fn finish(&mut self) -> Result<Vec<(SegmentId, SegmentSpaceUsage)>> {
        if let Some(error) = self.failure.take() {
            return Err(error);
        }
        let occupancies = self.use_changes.write_all_to_index(&mut self.index)?;
        self.usage_changes.apply(&mut self.index, self.policies)?;
        self.index.keep_transaction_changes();
        for (ino, range) in self.discarded_ranges.drain(..) {
            self.buffer.discard(ino, &range);
        }
        Ok(occupancies)
    }

    /// Sets a key, first keeping its old value if a snapshot needs it. The caller must update any
    /// lookup keys that are computed from this one, such as a directory's listing.
    pub fn put<K: Key>(&mut self, key: &K, value: &K::Value) {
        self.set_key(key.encode(), Some(codec::encode(value)));
    }

    /// Deletes a key, first keeping its old value if a snapshot needs it. The caller must update
    /// any lookup keys that are computed from this one, such as a directory's listing.
    pub fn delete<K: Key>(&mut self, key: &K) {
        self.set_key(key.encode(), None);
    }

    fn set_key(&mut self, key: Vec<u8>, value: EncodedValueOrAbsent) {
        let mut saved = self.save_old_value_for_snapshots(&key, &value);
        if SNAPSHOTTED_KEY_TYPE_TAGS.contains(&key[0]) {
            saved = self.require_files_changeable().and(saved);
        }
        if let Err(error) = saved.and(self.set_and_count_usage(key, value)) {
            self.failure.get_or_insert(error);
        }
    }

    /// Sets or deletes a key in the index, and notes what that changes about the policies' usage.
    fn set_and_count_usage(&mut self, key: Vec<u8>, value: EncodedValueOrAbsent) -> Result<()> {
        self.usage_changes
            .note_change(&self.index, self.policies, &key, value.as_deref())?;
        self.keys_changed += 1;
        self.index.set(key, value);
        Ok(())
    }

    /// Sets or deletes a key, and updates the lookup keys that are computed from it and the counts
    /// of stored bytes in use. Does not keep the old value for snapshots.
    pub(super) fn set_with_secondary_index_keys(
        &mut self,
        key: Vec<u8>,
        value: EncodedValueOrAbsent,
    ) -> Result<()> {
        let old = self.index.get(&key, <[u8]>::to_vec)?;
        self.replace_with_secondary_index_keys(key, old, value)
    }

    /// Like [`Self::set_with_secondary_index_keys`], for a caller that knows the key's current
    /// value, `old`.
    pub(super) fn replace_with_secondary_index_keys(
        &mut self,
        key: Vec<u8>,
        old: EncodedValueOrAbsent,
        value: EncodedValueOrAbsent,
    ) -> Result<()> {
        for (value, is_new) in [(&old, false), (&value, true)] {
            let mut set = |key: &[u8], value: &[u8]| {
                self.index.set(key.to_vec(), is_new.then(|| value.to_vec()));
                Ok(())
            };
            match value
                .as_ref()
                .map(|value| emit_secondary_index_keys(&key, value, &mut set))
                .transpose()?
                .flatten()
            {
                Some(extent) if is_new => self.use_changes.add_extent(extent),
                Some(extent) => self.use_changes.remove_extent(extent),
                None => {}
            }
        }
        self.set_and_count_usage(key, value)
    }

    /// Applies `change` to the store's [`StoreWideSnapshotState`], creating that key if it does not
    /// exist yet.
    pub(super) fn update_snapshot_state(
        &mut self,
        change: impl FnOnce(&mut StoreWideSnapshotState),
    ) {
        let mut snapshot_state = self.snapshot_state.unwrap_or_default();
        change(&mut snapshot_state);
        if self.snapshot_state.replace(snapshot_state) != Some(snapshot_state) {
            self.put(&SnapshotStateKey {}, &snapshot_state);
            self.save_target_cache = None;
        }
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        self.index.undo_transaction();
    }
}
