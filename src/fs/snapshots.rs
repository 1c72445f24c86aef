//! Takes and deletes snapshots, and shows them in the tree.
//!
//! While the store has snapshots, the root has a read-only *snapshot folder* (`.snapshots` by
//! default) with one directory for each. The folder can be looked up by name, but is normally left
//! out of the root's listing. The tree outside that folder is called the *live* tree.
//!
//! Each snapshot has a number, its *generation*. An inode in a snapshot has the generation in the
//! top bits of its inode number, so the kernel caches it apart from the live inode.

use std::ops::ControlFlow;

use rustix::io::Errno;

use super::directory::load_directory;
use super::error::require;
use super::{Fs, FsResult, InMemoryInode, KernelCacheAction};
use crate::error::{ErrorKind, Result};
use crate::format::feature::Feature;
use crate::format::history::Snapshot;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::replication::OmittedKey;
use crate::format::segment::ExtentKey;
use crate::format::tree::{EntryKey, InodeKey, NAME_MAX, OrphanKey, is_valid_entry_name};
use crate::metadata::{MetadataLookup, SnapshotReader, Txn};
use crate::settings::SnapshotAccess;
use crate::volume::{KindOfSpaceNeeded, SnapshotName, VolumeSettings};

/// How many extents one transaction removes, when a file whose data is unrecoverable is deleted
/// from a snapshot.
const EXTENTS_DELETED_PER_TXN: usize = 1024;

/// Fails with `EROFS` if the inode is in a snapshot, or is the `.snapshots` folder itself.
pub(super) fn require_outside_snapshots(ino: Ino) -> FsResult<()> {
    require(ino.is_in_live_filesystem(), Errno::ROFS)
}

impl Fs {
    /// Returns whether `key` is the entry of the root under which the snapshots appear.
    pub fn is_name_of_snapshot_folder(&self, key: &EntryKey) -> bool {
        key.directory == Ino::ROOT && *key.name == *self.volume.snapshot_folder_name()
    }

    /// Puts `settings` into effect. If they change the snapshot folder, the kernel forgets what it
    /// has cached of it.
    pub fn apply_settings(&self, settings: VolumeSettings) {
        let old = self.volume.settings();
        self.volume.apply_settings(settings.clone());
        if old.snapshot_folder != settings.snapshot_folder
            || old.is_snapshot_folder_listed != settings.is_snapshot_folder_listed
        {
            for name in [old.snapshot_folder, settings.snapshot_folder] {
                self.notify_kernel_cache(KernelCacheAction::ForgetName(Ino::ROOT, name.to_vec()));
            }
        }
        if old.snapshot_access != settings.snapshot_access {
            self.notify_kernel_cache(KernelCacheAction::ForgetInode(Ino::SNAPSHOTS_DIRECTORY));
        }
    }

    /// Loads an inode as programs are to see it. That differs only for the snapshot folder, whose
    /// owner and mode depend on the setting `snapshot_access`.
    pub(super) fn load_as_shown(
        &self,
        tree: &impl MetadataLookup,
        ino: Ino,
    ) -> FsResult<InMemoryInode> {
        let mut node = InMemoryInode::load(tree, ino)?;
        if ino == Ino::SNAPSHOTS_DIRECTORY
            && self.volume.settings().snapshot_access == SnapshotAccess::Owner
        {
            node.inode.uid = rustix::process::geteuid().as_raw();
            node.inode.mode = libc::S_IFDIR | 0o700;
        }
        Ok(node)
    }

    /// Returns the inode that a directory entry leads to, treating the virtual `.snapshots` folder
    /// as an entry of the root. A real entry with the same name as that folder takes precedence.
    pub(super) fn resolve_entry_or_snapshot_folder(
        &self,
        tree: &impl MetadataLookup,
        key: &EntryKey,
    ) -> Result<Option<Ino>> {
        Ok(match tree.get(key)? {
            None if self.is_name_of_snapshot_folder(key) && tree.has_named_snapshots()? => {
                Some(Ino::SNAPSHOTS_DIRECTORY)
            }
            entry => entry.map(|entry| entry.ino),
        })
    }

    /// Lists the virtual `.snapshots` folder as one directory entry, by calling `accept` with its
    /// name and inode. Returns whether the folder exists and `accept` returned true. In that case,
    /// and if `add_refs` is set, takes a reference to the folder's inode.
    pub fn emit_dir_entry_for_snapshot_folder(
        &self,
        add_refs: bool,
        accept: impl FnOnce(&[u8], &InMemoryInode) -> bool,
    ) -> FsResult<bool> {
        let view = self.volume.metadata_view();
        let key = EntryKey {
            directory: Ino::ROOT,
            name: self.volume.snapshot_folder_name().to_vec(),
        };
        let exists =
            self.resolve_entry_or_snapshot_folder(&view, &key)? == Some(Ino::SNAPSHOTS_DIRECTORY);
        let is_taken = exists
            && accept(
                &key.name,
                &self.load_as_shown(&view, Ino::SNAPSHOTS_DIRECTORY)?,
            );
        if is_taken && add_refs {
            self.inode_refs.increment(Ino::SNAPSHOTS_DIRECTORY);
        }
        Ok(is_taken)
    }

    /// Fails with `EROFS` if the directory entry `key` is the `.snapshots` folder or lies anywhere
    /// inside it.
    pub(super) fn require_entry_outside_snapshots(
        &self,
        tree: &impl MetadataLookup,
        key: &EntryKey,
    ) -> FsResult<()> {
        require_outside_snapshots(key.directory)?;
        require(
            !self.is_name_of_snapshot_folder(key)
                || self.resolve_entry_or_snapshot_folder(tree, key)?
                    != Some(Ino::SNAPSHOTS_DIRECTORY),
            Errno::ROFS,
        )
    }

    /// Loads the directory of an entry that is about to be created, changed or removed. Fails with
    /// `EROFS` if the entry is the `.snapshots` folder or lies inside it.
    pub(super) fn load_parent_dir_unless_in_snapshot(
        &self,
        tree: &impl MetadataLookup,
        key: &EntryKey,
    ) -> FsResult<InMemoryInode> {
        self.require_entry_outside_snapshots(tree, key)?;
        load_directory(tree, key.directory)
    }

    /// Like [`Self::take_snapshot_named`], for a snapshot called `name`.
    #[cfg(any(test, fuzzing))]
    pub fn take_snapshot(&self, name: &[u8], is_scheduled: bool) -> Result<()> {
        self.take_snapshot_named(SnapshotName::Given(name), is_scheduled)
            .map(drop)
    }

    /// Takes a snapshot of all files, including what programs have written through `mmap`, and
    /// returns it. `is_scheduled` marks it as taken by the snapshot schedule and not by hand. The
    /// caller must commit to make it durable.
    pub fn take_snapshot_named(
        &self,
        name: SnapshotName<'_>,
        is_scheduled: bool,
    ) -> Result<(SnapshotGeneration, Snapshot)> {
        self.volume
            .require_format_feature(Feature::Snapshots, "a snapshot")?;
        if let SnapshotName::Given(name) = name
            && !is_valid_entry_name(name)
        {
            let privacy = self.file_name_privacy_in_logs();
            return Err(privacy.error_quoting_name(ErrorKind::Refused, name, |name| {
                format!(
                    "{name:?} cannot name a snapshot: it must have 1 to {NAME_MAX} bytes and no \
                     slash, and not be . or .."
                )
            }));
        }
        self.volume.require_writable()?;
        self.notify_kernel_cache(KernelCacheAction::WriteBack);
        let had_snapshots = self.volume.metadata_view().has_named_snapshots()?;
        let (generation, snapshot) = self.volume.take_snapshot(name, is_scheduled)?;
        self.forget_snapshot_names(&[snapshot.name_bytes()], had_snapshots)?;
        Ok((generation, snapshot))
    }

    /// Returns true if there is no snapshot, or if a file has changed since the newest one, even
    /// through `mmap`.
    pub fn has_changed_since_newest_snapshot(&self) -> Result<bool> {
        self.notify_kernel_cache(KernelCacheAction::WriteBack);
        self.volume.has_changed_since_newest_snapshot()
    }

    /// Deletes all the snapshots called `names` or none, and returns their records. The caller must
    /// commit to make the deletion durable.
    pub fn delete_snapshots(&self, names: &[&[u8]]) -> Result<Vec<Snapshot>> {
        self.volume
            .require_format_feature(Feature::Snapshots, "a snapshot")?;
        let deleted = self.volume.delete_snapshots(names)?;
        self.forget_snapshot_names(names, true)?;
        self.delete_unreferenced_orphans().map(|()| deleted)
    }

    /// Has the kernel drop `names`, snapshots that were just added or deleted, from its cache of
    /// the `.snapshots` folder. It also drops the folder itself if that has just appeared or
    /// disappeared.
    pub(super) fn forget_snapshot_names(&self, names: &[&[u8]], had_snapshots: bool) -> Result<()> {
        for name in names {
            self.notify_kernel_cache(KernelCacheAction::ForgetName(
                Ino::SNAPSHOTS_DIRECTORY,
                name.to_vec(),
            ));
        }
        if !had_snapshots || !self.volume.metadata_view().has_named_snapshots()? {
            let folder = self.volume.snapshot_folder_name().to_vec();
            self.notify_kernel_cache(KernelCacheAction::ForgetName(Ino::ROOT, folder));
        }
        Ok(())
    }

    /// Deletes a file from a snapshot, because the file's data is unrecoverable. `snapshot_ino` is
    /// its inode number in that snapshot. The names are removed before the extents, so that nobody
    /// reads zeros from a half-removed file.
    pub(super) fn delete_unrecoverable_file_from_snapshot(&self, snapshot_ino: Ino) -> Result<()> {
        let (ino, generation) = snapshot_ino.split_inode_and_snapshot();
        let may_be_replicated = self.volume.format_features().has(Feature::Replication);
        let names = self
            .volume
            .update_metadata(KindOfSpaceNeeded::Nothing, |txn| {
                if may_be_replicated {
                    txn.set_key_in_one_snapshot(generation, &OmittedKey { ino }, Some(&()))?;
                }
                unlink_in_snapshot(txn, snapshot_ino)
            })?;
        for key in names {
            self.notify_kernel_cache(KernelCacheAction::ForgetName(key.directory, key.name));
        }
        self.notify_kernel_cache(KernelCacheAction::ForgetInode(snapshot_ino));
        while self
            .volume
            .update_metadata(KindOfSpaceNeeded::Nothing, |txn| -> Result<_> {
                let mut offsets = Vec::new();
                txn.scan_extents(snapshot_ino, 0..u64::MAX, |offset, _| {
                    offsets.push(offset);
                    if offsets.len() < EXTENTS_DELETED_PER_TXN {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                })?;
                for &offset in &offsets {
                    txn.set_key_in_one_snapshot(generation, &ExtentKey { ino, offset }, None)?;
                }
                Ok(offsets.len() == EXTENTS_DELETED_PER_TXN)
            })?
        {}
        Ok(())
    }
}

/// Removes all names of an inode from one snapshot, and marks the inode as unlinked there. Returns
/// the directory entries that were removed.
fn unlink_in_snapshot(txn: &mut Txn, snapshot_ino: Ino) -> Result<Vec<EntryKey>> {
    let (ino, generation) = snapshot_ino.split_inode_and_snapshot();
    let names = txn.directory_entries_for_inode(snapshot_ino)?;
    for key in &names {
        let (directory, _) = key.directory.split_inode_and_snapshot();
        let name = key.name.clone();
        txn.set_key_in_one_snapshot(generation, &EntryKey { directory, name }, None)?;
        let key = InodeKey { ino: directory };
        let snapshot = SnapshotReader::for_generation(txn.index(), generation)?;
        if let Some(mut parent) = snapshot
            .map(|reader| reader.get(&key))
            .transpose()?
            .flatten()
        {
            parent.size = parent.size.saturating_sub(1);
            txn.set_key_in_one_snapshot(generation, &key, Some(&parent))?;
        }
    }
    txn.set_key_in_one_snapshot(generation, &OrphanKey { ino }, Some(&()))?;
    Ok(names)
}
