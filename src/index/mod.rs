//! The index: an ordered map of all the metadata, which serves every lookup.
//!
//! The index is never the only copy. The authoritative copy is the checkpoint and the journal on
//! the disks, and the index can always be rebuilt from them. Recent changes are held in layers in
//! memory, on top of two structures in files. A lookup takes its answer from the first of these
//! that has the key:
//!
//! 1. *pending*: the changes that no commit has taken yet;
//! 2. *taken*: the changes of a large commit, while they are being copied into the next layer;
//! 3. *frozen*: the changes that commits have taken, merged into one map;
//! 4. *writing*: the batch of changes that is being written to the files;
//! 5. the *catalogue*: the few keys of segments, disks and snapshots, and any entry that is too
//!    large for the tree. It is stored in the sled database, which no other module uses, and has a
//!    full copy in memory;
//! 6. the *tree*: all other keys, in a copy-on-write B-tree in a file of pages.
//!
//! Only keys of the writing layer ever change in the files, and that layer hides them until the
//! write is complete. So readers always see one consistent map.
//!
//! Nothing is read from the files without being verified. The whole catalogue is checked when the
//! store is opened, and it holds the checksum of the tree's root. Each page holds the checksums of
//! the pages below it.
//!
//! | file | purpose |
//! |---|---|
//! | `layer.rs` | one layer in memory, and reading a stack of layers as one map |
//! | `key.rs` | the keys of those layers, which are quick to compare |
//! | `gaps.rs` | skipping long runs of deleted keys |
//! | `stored.rs` | the catalogue and the tree together: saving them, and rebuilding after damage |
//! | `catalogue.rs` | the catalogue |
//! | `page.rs`, `tree.rs`, `rewrite.rs` | the tree's page format, reading it, and changing it |
//! | `build.rs` | building a new tree from the authoritative metadata |
//! | `files.rs` | the index's folder |

mod build;
mod catalogue;
mod files;
mod gaps;
mod key;
mod layer;
mod page;
mod rewrite;
mod stored;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::BTreeMap;
use std::mem;
use std::ops::{Bound, ControlFlow, RangeBounds};
use std::path::Path;
use std::sync::Arc;

use self::catalogue::InMemorySledCopy;
pub(crate) use self::files::lacks_space_for_index;
use self::gaps::{ConsecutiveTombstones, EmptyKeyRanges};
use self::key::IndexKey;
use self::layer::{ChangeLayer, KeyRange, ScanDirection};
use self::stored::{FileBackedIndex, IndexWriteBatch};
use crate::crypt::EncryptionKeys;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{JournalPosition, StoreId};
use crate::format::key::is_segment_disk_or_snapshot_key;
use crate::lock::{RwLock, rank};

/// The most changes of a commit that are copied between the index's layers in memory in one hold of
/// the write lock. Lookups wait while the lock is held, so a large commit is copied in steps.
const MAX_CHANGES_MERGED_PER_LOCK_HOLD: usize = 2048;

/// A set of changes: the new value of each key, or `None` if the key is deleted.
pub(crate) type Changes = BTreeMap<IndexKey, Option<Vec<u8>>>;

/// A callback that is given each key and value of a scan, and returns whether to continue.
pub(crate) type EntryVisitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

/// A callback that receives keys and values one at a time, such as those for a new index.
pub(crate) type EntrySink<'a> = dyn FnMut(&[u8], &[u8]) -> Result<()> + 'a;

/// The authoritative metadata, from which an index is built or rebuilt.
pub(crate) trait IndexSource: Send + Sync {
    fn store_id(&self) -> StoreId;

    /// Returns the keys of an encrypted store. If there are any, the index's files are encrypted.
    fn encryption_keys(&self) -> Option<Arc<EncryptionKeys>> {
        None
    }

    /// Returns the journal position of the current checkpoint. A new checkpoint deletes the files
    /// that `load_entries` reads, so if that call fails and this value has changed meanwhile, the
    /// call is worth retrying.
    fn checkpoint_position(&self) -> JournalPosition;

    /// Passes every key and value to `load`, as they were after the journal record `at` or after a
    /// later one. Returns the position of the last record that was included.
    ///
    /// This is safe to call while holding the index's lock, or any lock that is taken before it.
    fn load_entries(
        &self,
        at: JournalPosition,
        load: &mut EntrySink<'_>,
    ) -> Result<JournalPosition>;
}

/// What is needed to undo one call of [`Index::set`].
struct UndoEntry {
    key: IndexKey,
    /// The key's earlier entry among the uncommitted changes: `Some(None)` if that was a deletion,
    /// and `None` if there was no such entry.
    before: Option<Option<Vec<u8>>>,
}

/// An ordered map of all the metadata: layers of recent changes in memory, on top of files.
pub(crate) struct Index {
    /// The newest changes, which no commit has started to write to the journal yet.
    pending: ChangeLayer,
    /// The undo entries of the current transaction, oldest first.
    undo_log: Vec<UndoEntry>,
    /// The changes that a large commit has just taken from `pending`. They stay here, visible to
    /// lookups, until they have all been copied into `frozen`.
    taken: ChangeLayer,
    /// The changes that commits have written or are writing to the journal, and that are waiting to
    /// be written to the index's own files.
    frozen: ChangeLayer,
    /// The batch of changes that is being written to the index's files. Lookups read it from memory
    /// until that write is complete.
    writing: Option<Arc<IndexWriteBatch>>,
    catalogue_entries: InMemorySledCopy,
    /// Ranges of keys that are known to be empty, which scans skip.
    gaps: EmptyKeyRanges,
    /// The part of the index that is in files, or `None` once the index is closed.
    stored: Option<Arc<FileBackedIndex>>,
}

impl Index {
    fn new(stored: Option<FileBackedIndex>, catalogue_entries: InMemorySledCopy) -> Self {
        Self {
            pending: ChangeLayer::default(),
            undo_log: Vec::new(),
            taken: ChangeLayer::default(),
            frozen: ChangeLayer::default(),
            writing: None,
            catalogue_entries,
            gaps: EmptyKeyRanges::default(),
            stored: stored.map(Arc::new),
        }
    }

    /// Opens the index that was last saved in `dir`, and returns it with the position of the last
    /// journal record that it includes. Returns `None` if there is no usable index there.
    pub fn open_saved(
        dir: &Path,
        source: &Arc<dyn IndexSource>,
    ) -> Option<(Self, JournalPosition)> {
        let (stored, catalogue_entries, at) = FileBackedIndex::open(dir, source)
            .inspect_err(|why| log::debug!("not using the index in {dir:?}: {why}"))
            .ok()?;
        Some((Self::new(Some(stored), catalogue_entries), at))
    }

    /// Builds a new index from `source`, replacing any index in `dir`. If `dir` is `None`, the
    /// index is kept in memory.
    pub fn build(
        dir: Option<&Path>,
        source: &Arc<dyn IndexSource>,
        at: JournalPosition,
    ) -> Result<Self> {
        let (stored, catalogue_entries) = FileBackedIndex::build(dir, source, at)?;
        Ok(Self::new(Some(stored), catalogue_entries))
    }

    /// Looks up `key`, and returns the result of calling `read` on its value, if it has one.
    pub fn get<T>(&self, key: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let stored = self.file_backed_index_if_open()?;
        let layer_key = IndexKey::from(key);
        match self
            .in_memory_layers()
            .iter()
            .find_map(|layer| layer.get(&layer_key))
        {
            Some(value) => Ok(value.as_deref().map(read)),
            None if is_segment_disk_or_snapshot_key(key) => Ok(None),
            None => Ok(stored.get(key)?.map(|value| read(value.as_ref()))),
        }
    }

    /// Visits, in ascending order, the keys that start with `prefix` and are not less than `from`.
    pub fn scan(&self, prefix: &[u8], from: &[u8], visit: &mut EntryVisitor<'_>) -> Result<()> {
        let start = from.max(prefix);
        if !start.starts_with(prefix) {
            return self.fail_if_closed();
        }
        let past = first_key_after_prefix(prefix);
        let end = past.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        self.visit_key_range(
            (Bound::Included(start), end),
            ScanDirection::Ascending,
            visit,
        )
    }

    /// Returns the greatest key that starts with `prefix` and is not greater than `at`, with its
    /// value.
    pub fn last_entry_at_or_before(
        &self,
        prefix: &[u8],
        at: &[u8],
    ) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        if at < prefix {
            return self.fail_if_closed().map(|()| None);
        }
        let past = if at.starts_with(prefix) {
            None
        } else {
            first_key_after_prefix(prefix)
        };
        let end = past.as_deref().map_or(Bound::Included(at), Bound::Excluded);
        let mut found = None;
        let mut take = |key: &[u8], value: &[u8]| {
            found = Some((key.to_vec(), value.to_vec()));
            ControlFlow::Break(())
        };
        self.visit_key_range(
            (Bound::Included(prefix), end),
            ScanDirection::Descending,
            &mut take,
        )?;
        Ok(found)
    }

    /// Sets `key` to `value`, or deletes the key if `value` is `None`. The change is part of the
    /// current transaction, which `keep_transaction_changes` or `undo_transaction` ends.
    pub fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        if value.is_some() {
            self.gaps.mark_key_possibly_present(&key);
        }
        let key = IndexKey::from(key);
        let before = self.pending.insert(key.clone(), value);
        self.undo_log.push(UndoEntry { key, before });
    }

    /// Ends the current transaction, and keeps its changes.
    pub fn keep_transaction_changes(&mut self) {
        self.undo_log.clear();
    }

    /// Ends the current transaction, and reverts its changes.
    pub fn undo_transaction(&mut self) {
        while let Some(UndoEntry { key, before }) = self.undo_log.pop() {
            self.gaps.mark_key_possibly_present(&key);
            match before {
                Some(value) => drop(self.pending.insert(key, value)),
                None => self.pending.remove_change(&key),
            }
        }
    }

    /// Returns roughly how many bytes of memory are used by the changes that no commit has started
    /// on yet. It is zero only if there are none.
    pub fn uncommitted_memory_bytes(&self) -> usize {
        self.pending.bytes
    }

    /// Returns an upper bound on the journal bytes needed for the changes that no commit has
    /// started on yet.
    pub fn uncommitted_journal_bytes(&self) -> usize {
        self.pending.record_bytes
    }

    /// Returns all the changes since the last commit began, for a new commit to write, and starts
    /// an empty layer for later changes. Lookups continue to see the returned changes.
    ///
    /// The commit should then call
    /// [`Self::merge_committed_layers_in_steps`]. Otherwise the next
    /// commit does that work in a single hold of the lock, while lookups wait.
    pub fn take_changes_for_commit(&mut self) -> Arc<Changes> {
        self.keep_transaction_changes();
        self.merge_committed_layers_at_once();
        self.taken = mem::take(&mut self.pending);
        self.taken.assert_byte_total_matches_entries();
        let changes = Arc::clone(&self.taken.changes);
        if changes.len() <= MAX_CHANGES_MERGED_PER_LOCK_HOLD {
            self.merge_committed_layers_at_once();
        }
        changes
    }

    /// Merges the latest commit's changes into those of earlier commits all at once, so lookups
    /// wait until that is done.
    fn merge_committed_layers_at_once(&mut self) {
        let taken = mem::take(&mut self.taken);
        self.frozen.extend(taken.changes.iter().map(clone_change));
    }

    /// Merges the latest commit's changes into those of earlier commits, in steps. The lock is
    /// released between steps, so that a large commit does not stall lookups.
    ///
    /// Until this returns, the caller must keep other threads from calling
    /// `take_changes_for_commit`, `insert_outside_transaction` and
    /// `queue_committed_changes_for_index_files`.
    pub fn merge_committed_layers_in_steps(index: &RwLock<Self, rank::Index>) {
        let taken = Arc::clone(&index.read().taken.changes);
        let mut changes = taken.iter().map(clone_change).peekable();
        while changes.peek().is_some() {
            let step = Vec::from_iter(changes.by_ref().take(MAX_CHANGES_MERGED_PER_LOCK_HOLD));
            let mut index = index.write();
            index.frozen.extend(step);
            if changes.peek().is_none() {
                index.taken = ChangeLayer::default();
            }
        }
    }

    /// Adds changes that no transaction made, and that the next commit need not collect, because
    /// the caller journals them itself or has read them from the journal. An uncommitted change to
    /// the same key takes precedence over them.
    pub fn insert_outside_transaction(&mut self, changes: Changes) {
        changes
            .keys()
            .for_each(|key| self.gaps.mark_key_possibly_present(key));
        if changes
            .keys()
            .any(|key| self.taken.changes.contains_key(key))
        {
            self.merge_committed_layers_at_once();
        }
        self.frozen.extend(changes);
    }

    /// Returns roughly how many bytes of memory are used by the changes that have gone to a commit,
    /// but are not in the index's files yet.
    pub fn committed_bytes_not_yet_in_index_files(&self) -> usize {
        let writing = self.writing.as_ref();
        self.taken.bytes + self.frozen.bytes + writing.map_or(0, |batch| batch.layer.bytes)
    }

    /// Sets aside the committed changes as the batch that
    /// [`Self::write_queued_changes_to_index_files`] will write to the index's files, unless
    /// an earlier batch is still waiting to be written.
    ///
    /// `at` must be the last journal record of those changes, and no commit may have taken later
    /// ones.
    pub fn queue_committed_changes_for_index_files(&mut self, at: JournalPosition) {
        self.merge_committed_layers_at_once();
        self.frozen.assert_byte_total_matches_entries();
        let frozen = &mut self.frozen;
        let catalogue_entries = &mut self.catalogue_entries;
        let begin = || {
            Arc::new(IndexWriteBatch::new(
                mem::take(frozen),
                at,
                catalogue_entries,
            ))
        };
        self.writing.get_or_insert_with(begin);
    }

    /// Writes the batch from `queue_committed_changes_for_index_files`, if there is one, to the
    /// index's files, and then frees its memory. The index's lock is held only briefly.
    ///
    /// Fails with `NoSpace` if the index's filesystem is nearly full. After any error, lookups
    /// still see every change.
    pub fn write_queued_changes_to_index_files(index: &RwLock<Self, rank::Index>) -> Result<()> {
        let (stored, batch) = {
            let index = index.read();
            (index.stored.clone(), index.writing.clone())
        };
        if let Some((stored, batch)) = stored.zip(batch) {
            stored.write(&batch)?;
            let mut index = index.write();
            index
                .writing
                .take_if(|current| Arc::ptr_eq(current, &batch));
            index.gaps.clear();
            stored.truncate_trailing_free_pages();
        }
        Ok(())
    }

    /// Resizes the cache of the tree's pages after the memory target has changed.
    pub fn fit_cache_to_memory_target(&self) {
        if let Some(stored) = &self.stored {
            stored.fit_cache_to_memory_target();
        }
    }

    /// Closes the index, so that every later lookup fails. Its files keep what was last saved, for
    /// the next time that the store is opened.
    pub fn close(&mut self) {
        self.stored.iter().for_each(|stored| stored.close());
        *self = Self::new(None, InMemorySledCopy::default());
    }

    fn file_backed_index_if_open(&self) -> Result<&FileBackedIndex> {
        self.stored.as_deref().ok_or_else(store_closed_error)
    }

    fn fail_if_closed(&self) -> Result<()> {
        self.file_backed_index_if_open().map(drop)
    }

    /// Returns the maps in memory that a lookup searches, newest first, before it reads the B-tree.
    fn in_memory_layers(&self) -> [&Changes; 5] {
        static NONE: Changes = Changes::new();
        let writing = self.writing.as_ref();
        let writing = writing.map_or(&NONE, |batch| &batch.layer.changes);
        [
            &self.pending.changes,
            &self.taken.changes,
            &self.frozen.changes,
            writing,
            &self.catalogue_entries.entries,
        ]
    }

    /// Visits the keys in `key_range` that are not deleted, skipping ranges known to be empty.
    fn visit_key_range(
        &self,
        key_range: KeyRange<'_>,
        direction: ScanDirection,
        visit: &mut EntryVisitor<'_>,
    ) -> Result<()> {
        let (start, end) = key_range;
        let mut tombstones = ConsecutiveTombstones::new(&self.gaps, direction);
        let mut jump =
            self.visit_until_known_empty_range(key_range, direction, &mut tombstones, visit)?;
        while let Some(key) = jump.filter(|key| RangeBounds::<[u8]>::contains(&key_range, &key[..]))
        {
            let rest = match direction {
                ScanDirection::Ascending => (Bound::Included(&key[..]), end),
                ScanDirection::Descending => (start, Bound::Excluded(&key[..])),
            };
            jump = self.visit_until_known_empty_range(rest, direction, &mut tombstones, visit)?;
        }
        tombstones.record_empty_range_and_reset();
        Ok(())
    }

    /// Visits keys until the range ends, `visit` stops, or a range that is known to be empty is
    /// reached. In the last case, returns the far end of that range, where the walk should resume.
    fn visit_until_known_empty_range(
        &self,
        key_range: KeyRange<'_>,
        direction: ScanDirection,
        tombstones: &mut ConsecutiveTombstones<'_>,
        visit: &mut EntryVisitor<'_>,
    ) -> Result<Option<Vec<u8>>> {
        let below = self
            .file_backed_index_if_open()?
            .entries_in_range(key_range, direction);
        let mut jump = None;
        layer::visit_merged_layers(
            self.in_memory_layers(),
            below,
            key_range,
            direction,
            |key, value| {
                if let Some(value) = value {
                    tombstones.record_empty_range_and_reset();
                    return visit(key, value);
                }
                jump = tombstones.count_tombstone_and_find_skip_target(key);
                match jump {
                    Some(_) => ControlFlow::Break(()),
                    None => ControlFlow::Continue(()),
                }
            },
        )?;
        Ok(jump)
    }
}

fn clone_change((key, value): (&IndexKey, &Option<Vec<u8>>)) -> (IndexKey, Option<Vec<u8>>) {
    (key.clone(), value.clone())
}

fn store_closed_error() -> Error {
    Error::new(ErrorKind::Io, "the store is closed")
}

/// Returns the least key that is greater than every key starting with `prefix`, if there is one.
fn first_key_after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    let mut past = prefix[..=last].to_vec();
    past[last] += 1;
    Some(past)
}
