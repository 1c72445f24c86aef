//! The part of the index that is in files: the tree and the catalogue together.
//!
//! Changes arrive in batches. Each batch makes a new version of the tree, and then one atomic write
//! to the catalogue saves the new root along with the catalogue's own changes. If a page of the
//! tree cannot be read or fails its checksum, the tree is rebuilt from the metadata on the disks
//! and the operation is tried again, so the store stays mounted.

use std::io;
use std::ops::{Bound, RangeBounds};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::IndexSource;
use super::build::{BuiltBTree, build_btree};
use super::catalogue::{
    self, InMemorySledCopy, IndexSledDatabase, PendingSledEdits, SavedIndexHeader,
};
use super::files::{IndexFolder, fail_if_filesystem_nearly_full};
use super::layer::{ChangeLayer, KeyRange, ScanDirection};
use super::page::PageSlice;
use super::rewrite::{FreePages, KeyChange, write_tree_with_changes};
use super::tree::{BTreePageFile, PagedBTree, TreeCursor};
use crate::error::{Error, Result};
use crate::format::ids::{JournalPosition, StoreId};
use crate::format::key::is_segment_disk_or_snapshot_key;
use crate::lock::{Mutex, RwLock, rank};
use crate::shards::is_disk_full;

/// A layer of changes that is to be written to the index's files in one go.
pub(super) struct IndexWriteBatch {
    pub layer: ChangeLayer,
    /// Those of the changes that are written to the sled database instead of the B-tree.
    edits: PendingSledEdits,
    /// The last journal record whose changes are in the batch.
    at: JournalPosition,
    /// Set once the batch is written, so that a slow thread cannot write it again over a later one.
    written: AtomicBool,
}

impl IndexWriteBatch {
    /// Makes a batch of the changes in `layer`, which end with the journal record `at`. Those that
    /// will be stored in sled are applied at once to `catalogue_entries`, its copy in memory.
    pub fn new(
        layer: ChangeLayer,
        at: JournalPosition,
        catalogue_entries: &mut InMemorySledCopy,
    ) -> Self {
        Self {
            edits: catalogue_entries.apply_and_return_edits(&layer.changes),
            layer,
            at,
            written: false.into(),
        }
    }

    /// Returns the changes to make to the B-tree. A value that is too large for a page is stored in
    /// sled instead, so in the tree its key is deleted.
    fn btree_changes(&self) -> Vec<KeyChange<'_>> {
        let changes = self.layer.changes.iter();
        changes
            .filter(|(key, _)| !is_segment_disk_or_snapshot_key(key))
            .map(|(key, value)| {
                let value = value
                    .as_deref()
                    .filter(|value| !catalogue::belongs_in_sled_instead_of_tree(key, value));
                (&key[..], value)
            })
            .collect()
    }
}

/// The state that is needed only for changing the index's files.
struct IndexWriterState {
    free_pages: FreePages,
    /// The B-tree has all the changes up to this journal record. It may have later ones too, but
    /// lookups find those keys among the changes in memory first.
    at: JournalPosition,
    /// The sled database, or `None` if the index is not being saved for the next mount.
    catalogue: Option<IndexSledDatabase>,
    /// Whether the root that is saved in sled is that of the current version of the B-tree.
    is_saved: bool,
}

/// The part of the index that is in files. It rebuilds itself from `source` if it is damaged.
pub(super) struct FileBackedIndex {
    store: StoreId,
    /// The index's folder, or `None` for an index that is kept in memory.
    dir: Option<PathBuf>,
    source: Arc<dyn IndexSource>,
    /// The current version of the tree.
    tree: RwLock<PagedBTree>,
    /// The state for changing the files, or `None` once the index is closed.
    writer: Mutex<Option<IndexWriterState>, rank::IndexFiles>,
}

impl FileBackedIndex {
    fn new(
        dir: Option<&Path>,
        source: &Arc<dyn IndexSource>,
        tree: PagedBTree,
        writer: IndexWriterState,
    ) -> Self {
        Self {
            store: source.store_id(),
            dir: dir.map(Path::to_owned),
            source: source.clone(),
            tree: RwLock::new(tree),
            writer: Mutex::new(Some(writer)),
        }
    }

    /// Opens the index that was saved in `dir`. Returns it with the entries that sled holds, and
    /// the last journal record that it includes.
    ///
    /// Only those entries and the B-tree's root are verified now. Other pages are verified when
    /// read.
    pub fn open(
        dir: &Path,
        source: &Arc<dyn IndexSource>,
    ) -> io::Result<(Self, InMemorySledCopy, JournalPosition)> {
        let folder = IndexFolder::open(dir)?;
        let pages = BTreePageFile::new(folder.open_btree_file()?, source.encryption_keys());
        fail_if_filesystem_nearly_full(&pages.file)?;
        let catalogue = IndexSledDatabase::open(&folder, source.encryption_keys())?;
        let (head, catalogue_entries) = catalogue.read_all_and_verify()?;
        let at = head.at.filter(|_| head.store == source.store_id());
        let at = at.ok_or_else(|| io::Error::other("it names no record of this store"))?;
        if let Some(root) = head.root {
            pages.read(root.link)?;
        }
        let writer = IndexWriterState {
            free_pages: FreePages::from_ranges(head.free_pages),
            at,
            catalogue: Some(catalogue),
            is_saved: true,
        };
        let tree = PagedBTree {
            pages,
            root: head.root,
        };
        Ok((
            Self::new(Some(dir), source, tree, writer),
            catalogue_entries,
            at,
        ))
    }

    /// Builds a new index from `source`, and saves it in `dir` if it can. Returns it with the
    /// entries that are kept in sled instead of the B-tree.
    pub fn build(
        dir: Option<&Path>,
        source: &Arc<dyn IndexSource>,
        at: JournalPosition,
    ) -> Result<(Self, InMemorySledCopy)> {
        let BuiltBTree {
            tree,
            free_pages,
            catalogue_entries,
            at,
            folder,
        } = build_btree(dir, &**source, at)?;
        let create = |folder: IndexFolder| {
            fail_if_filesystem_nearly_full(&tree.pages.file)?;
            folder.remove_sled_files()?;
            IndexSledDatabase::open(&folder, source.encryption_keys())
        };
        let writer = IndexWriterState {
            free_pages,
            at,
            catalogue: folder
                .and_then(|folder| create(folder).inspect_err(warn_index_not_saved).ok()),
            is_saved: false,
        };
        let stored = Self::new(dir, source, tree, writer);
        if let Some(writer) = &mut *stored.writer.lock() {
            stored.sync_tree_and_save_root(
                writer,
                Some(at),
                &catalogue_entries.all_entries_as_edits(),
            );
        }
        Ok((stored, catalogue_entries))
    }

    fn current_tree(&self) -> PagedBTree {
        self.tree.read().clone()
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<PageSlice>> {
        self.read_tree_rebuilding_if_damaged(|tree| tree.get(key))
    }

    /// Returns an iterator over the tree's keys and values in `key_range`.
    pub fn entries_in_range(
        &self,
        key_range: KeyRange<'_>,
        direction: ScanDirection,
    ) -> impl Iterator<Item = Result<(PageSlice, PageSlice)>> {
        let mut cursor = None::<TreeCursor>;
        let mut last = None::<PageSlice>;
        let (lower, upper) = key_range;
        let start = match direction {
            ScanDirection::Ascending => lower,
            ScanDirection::Descending => upper,
        };
        std::iter::from_fn(move || {
            let next = match cursor.as_mut().map(TreeCursor::next) {
                Some(Ok(next)) => Ok(next),
                // There is no cursor yet, or it failed. Start one after the last key that was
                // returned, in the current tree, which may have been rebuilt meanwhile.
                _ => self.read_tree_rebuilding_if_damaged(|tree| {
                    let from = last
                        .as_ref()
                        .map_or(start, |key| Bound::Excluded(key.as_ref()));
                    cursor
                        .insert(TreeCursor::new(tree, from, direction)?)
                        .next()
                }),
            };
            let is_within =
                |key: &PageSlice| RangeBounds::<[u8]>::contains(&key_range, key.as_ref());
            let next = next.map(|next| next.filter(|(key, _)| is_within(key)));
            next.transpose()
                .inspect(|next| last = next.as_ref().ok().map(|(key, _)| key.clone()))
        })
    }

    /// Calls `read` on the current tree. If that fails, rebuilds the tree and calls it once more.
    fn read_tree_rebuilding_if_damaged<T>(
        &self,
        mut read: impl FnMut(PagedBTree) -> io::Result<T>,
    ) -> Result<T> {
        let tree = self.current_tree();
        let pages = Arc::downgrade(&tree.pages);
        read(tree).or_else(|cause| {
            let mut writer = self.writer.lock();
            // Another thread may have hit the same damage and rebuilt the tree already.
            if pages.as_ptr() == Arc::as_ptr(&self.current_tree().pages) {
                self.rebuild_damaged_tree(
                    writer.as_mut().ok_or_else(super::store_closed_error)?,
                    &cause,
                )?;
            }
            read(self.current_tree()).map_err(|cause| Error::io("read the index", &cause))
        })
    }

    /// Replaces the damaged tree with a new one built from the metadata on the disks.
    ///
    /// The new tree may reflect a later journal record than the old one did. That does no harm,
    /// because the layers in memory hide every key that has changed since the old one.
    fn rebuild_damaged_tree(&self, writer: &mut IndexWriterState, cause: &io::Error) -> Result<()> {
        log::warn!("the index is damaged, and is being rebuilt from the disks: {cause}");
        let built = loop {
            let before = self.source.checkpoint_position();
            match build_btree(self.dir.as_deref(), &*self.source, writer.at) {
                Err(_) if self.source.checkpoint_position() != before => {}
                outcome => break outcome?,
            }
        };
        writer.free_pages = built.free_pages;
        writer.at = built.at;
        writer.is_saved = false;
        writer.catalogue.take_if(|_| built.folder.is_none());
        let _old = std::mem::replace(&mut *self.tree.write(), built.tree);
        Ok(())
    }

    /// Writes `batch` to the B-tree and to sled. No reader may still be using a version of the tree
    /// older than the current one, because this reuses the pages of those versions.
    pub fn write(&self, batch: &IndexWriteBatch) -> Result<()> {
        let mut writer = self.writer.lock();
        let writer = writer.as_mut().ok_or_else(super::store_closed_error)?;
        let is_up_to_date = writer.is_saved && writer.at == batch.at && batch.layer.bytes == 0;
        if batch.written.load(Relaxed) || is_up_to_date {
            return Ok(());
        }
        let changes = batch.btree_changes();
        let attempt = |free_pages: &FreePages| {
            let tree = self.current_tree();
            fail_if_filesystem_nearly_full(&tree.pages.file)?;
            write_tree_with_changes(&tree, free_pages, &changes)
        };
        let rewritten = match attempt(&writer.free_pages) {
            Err(cause) if !is_disk_full(&cause) => {
                self.rebuild_damaged_tree(writer, &cause)?;
                attempt(&writer.free_pages)
            }
            outcome => outcome,
        };
        let (tree, free_pages) =
            rewritten.map_err(|cause| Error::io("add to the index", &cause))?;
        *self.tree.write() = tree;
        writer.free_pages = free_pages;
        // A tree that was rebuilt after damage can include later journal records than this batch,
        // while sled does not. The index then matches no single record, so none is saved, and the
        // next mount rebuilds it.
        let at = Some(batch.at).filter(|&at| at >= writer.at);
        writer.at = batch.at.max(writer.at);
        self.sync_tree_and_save_root(writer, at, &batch.edits);
        batch.written.store(true, Relaxed);
        Ok(())
    }

    /// Syncs the B-tree, and then saves its root and `edits` in sled, for the next mount to reuse.
    /// A failure is only logged and stops further saving: the index is then rebuilt at the next
    /// mount, and no data is lost.
    fn sync_tree_and_save_root(
        &self,
        writer: &mut IndexWriterState,
        at: Option<JournalPosition>,
        edits: &PendingSledEdits,
    ) {
        let PagedBTree { pages, root } = self.current_tree();
        let free_pages = writer.free_pages.to_ranges();
        let head = SavedIndexHeader {
            store: self.store,
            at,
            root,
            free_pages,
        };
        writer.is_saved = at.is_some();
        writer.catalogue.take_if(|catalogue| {
            let saved = pages
                .file
                .sync_data()
                .and_then(|()| catalogue.save(&head, edits));
            saved.inspect_err(warn_index_not_saved).is_err()
        });
    }

    /// Truncates the tree's file after the last page in use. The caller must keep all readers out.
    pub fn truncate_trailing_free_pages(&self) {
        if let Some(writer) = self.writer.try_lock().as_deref().and_then(Option::as_ref) {
            let pages = self.current_tree().pages;
            // An error is ignored, because a file that stays too long only wastes space.
            let _ = pages
                .file
                .set_len(pages.page_file_offset(writer.free_pages.end));
        }
    }

    pub fn fit_cache_to_memory_target(&self) {
        self.tree.read().pages.fit_cache_to_memory_target();
    }

    /// Closes the files for writing, after waiting for any batch that is being written.
    pub fn close(&self) {
        *self.writer.lock() = None;
    }
}

fn warn_index_not_saved(cause: &io::Error) {
    log::warn!("the index will be rebuilt at the next mount: {cause}");
}
