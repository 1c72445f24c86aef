//! Converts between paths and inode numbers, for commands that work without a mount.
//!
//! The metadata lists the names of each inode and the parent of each directory, so a path is built
//! by walking up from the inode to the root. This module also removes the files whose data is lost,
//! for `rebuild --accept-loss`, since that has to find all of their names.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use rustix::io::Errno;

use super::directory::entry_key;
use super::error::require;
use super::{Fs, FsError, KernelCacheAction};
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec::malformed_metadata_error;
use crate::format::history::SnapshotKey;
use crate::format::ids::Ino;
use crate::format::tree::{EntryKey, InodeKey};
use crate::metadata::MetadataLookup;
use crate::volume::Volume;

/// Returns every path of the given inodes, sorted. Each path starts with `/` at the root of the
/// store, and that of a file in a snapshot looks like `/.snapshots/NAME/file`.
pub(crate) fn paths_of_inodes(volume: &Volume, inodes: &BTreeSet<Ino>) -> Result<Vec<Vec<u8>>> {
    let mut paths = Vec::new();
    for &ino in inodes {
        let view = volume.metadata_view();
        let (_, generation) = ino.split_inode_and_snapshot();
        let snapshot = view
            .get(&SnapshotKey { generation })?
            .and_then(|snapshot| snapshot.name);
        let top = snapshot.map(|name| {
            let name = if name.is_empty() {
                &b"(no name)"[..]
            } else {
                &name
            };
            [&b""[..], &volume.snapshot_folder_name(), name].join(&b'/')
        });
        for key in view.directory_entries_for_inode(ino)? {
            let path = path_of_directory_entry(&view, key.clone())?.unwrap_or(key.name);
            paths.push([top.clone().unwrap_or_default(), path].concat());
        }
    }
    paths.sort();
    Ok(paths)
}

/// Returns the path of a directory entry, from the root of the live tree or snapshot that contains
/// it. Returns `None` if one of the directories above it has been removed.
pub(super) fn path_of_directory_entry(
    tree: &impl MetadataLookup,
    key: EntryKey,
) -> Result<Option<Vec<u8>>> {
    let mut names = vec![key.name];
    for directory in ancestors(tree, key.directory)? {
        match tree.directory_entries_for_inode(directory)?.pop() {
            Some(key) => names.push(key.name),
            None => return Ok(None),
        }
    }
    names.push(Vec::new());
    names.reverse();
    Ok(Some(names.join(&b'/')))
}

impl Fs {
    /// Returns the path of a live directory from the root of the store. It is empty if the
    /// directory has been removed.
    pub fn path_of_directory(&self, directory: Ino) -> Result<Vec<u8>> {
        if directory == Ino::ROOT {
            return Ok(b"/".to_vec());
        }
        let paths = paths_of_inodes(&self.volume, &BTreeSet::from([directory]))?;
        Ok(paths.into_iter().next().unwrap_or_default())
    }

    /// Returns the inode at `path`, which starts at the root of the store. Follows no symbolic
    /// links, and takes no reference to the inode.
    pub fn resolve_path(&self, path: &[u8]) -> Result<Ino> {
        self.resolve_path_from(Ino::ROOT, path)
    }

    /// Like [`Self::resolve_path`], in the live tree or the snapshot whose root is `root`.
    pub fn resolve_path_from(&self, root: Ino, path: &[u8]) -> Result<Ino> {
        Ok(self
            .entries_along_path(root, path)?
            .last()
            .map_or(root, |&(_, ino)| ino))
    }

    /// Returns the entries that lead from `root` to `path`, each with its inode.
    pub(super) fn entries_along_path(
        &self,
        root: Ino,
        path: &[u8],
    ) -> Result<Vec<(EntryKey, Ino)>> {
        let view = self.volume.metadata_view();
        let tree = if root == Ino::ROOT {
            "store"
        } else {
            "snapshot"
        };
        let absent = || {
            self.file_name_privacy_in_logs()
                .error_quoting_name(ErrorKind::NotFound, path, |path| {
                    format!("the {tree} holds no {path:?}; give a path from the root of the mount")
                })
        };
        let mut trail = Vec::new();
        for name in path.split(|&byte| byte == b'/') {
            match name {
                b"" | b"." => {}
                b".." => drop(trail.pop()),
                _ => {
                    let directory = trail.last().map_or(root, |&(_, ino)| ino);
                    let key = entry_key(directory, name).map_err(|_| absent())?;
                    let ino = self.resolve_entry_or_snapshot_folder(&view, &key)?;
                    trail.push((key, ino.ok_or_else(absent)?));
                }
            }
        }
        Ok(trail)
    }

    /// Removes all names and data of `files`, even if they are open or in a snapshot. This is for
    /// files whose data cannot be recovered.
    pub fn delete_unrecoverable_files(&self, files: &BTreeSet<Ino>) -> Result<()> {
        self.has_discarded_files.store(true, Ordering::SeqCst);
        let (live, in_snapshots): (BTreeSet<_>, BTreeSet<_>) =
            files.iter().partition(|ino| ino.is_in_live_filesystem());
        if self.is_replica()? {
            return self.delete_unrecoverable_files_from_replica(in_snapshots);
        }
        // Remove the files of the live tree first. Doing so preserves a copy of their metadata in
        // the newest snapshot, from which they may then have to be removed too.
        self.delete_unrecoverable_non_snapshot_files(live)?;
        in_snapshots
            .into_iter()
            .try_for_each(|ino| self.delete_unrecoverable_file_from_snapshot(ino))
    }

    /// Removes all names and data of the given files, which are not in a snapshot, even if they are
    /// open. This is for files whose data cannot be recovered.
    fn delete_unrecoverable_non_snapshot_files(&self, mut remaining: BTreeSet<Ino>) -> Result<()> {
        // Repeat until no name is left, because a program on the mount may rename or link a file
        // between the search for its names and their removal.
        loop {
            let entries = entries_linking_to(&self.volume, &remaining)?;
            for (key, ino) in &entries {
                match self.unlink_if(key, |_, node| {
                    require(node.ino == *ino, Errno::NOENT)?;
                    require(!node.is_directory(), Errno::ISDIR)
                }) {
                    Ok(()) => self.notify_kernel_cache(KernelCacheAction::ForgetName(
                        key.directory,
                        key.name.clone(),
                    )),
                    Err(FsError::Posix(Errno::NOENT)) => {}
                    Err(error) => return Err(error.into_error("remove a lost file")),
                }
            }
            let mut named = BTreeSet::new();
            for ino in remaining {
                self.delete_if_orphan(ino)?;
                if self
                    .volume
                    .metadata_view()
                    .get(&InodeKey { ino })?
                    .is_some()
                {
                    named.insert(ino);
                } else {
                    self.notify_kernel_cache(KernelCacheAction::ForgetInode(ino));
                }
            }
            if named.is_empty() {
                return Ok(());
            }
            if entries.is_empty() {
                return Err(Error::refused(
                    "cannot find every name of a lost file; stop what is renaming it, and retry",
                ));
            }
            remaining = named;
        }
    }
}

/// Returns the directory `ino` and all directories above it, nearest first, without the root.
pub(super) fn ancestors(tree: &impl MetadataLookup, mut ino: Ino) -> Result<Vec<Ino>> {
    let mut ancestors = Vec::new();
    let mut seen = BTreeSet::new();
    while ino.split_inode_and_snapshot().0 != Ino::ROOT {
        if !seen.insert(ino) {
            return Err(malformed_metadata_error(
                "a directory that lies inside itself",
            ));
        }
        ancestors.push(ino);
        match tree.get(&InodeKey { ino })? {
            Some(inode) => ino = inode.parent,
            None => break,
        }
    }
    Ok(ancestors)
}

/// Returns every directory entry that leads to one of `inodes`, each with its inode number.
fn entries_linking_to(volume: &Volume, inodes: &BTreeSet<Ino>) -> Result<Vec<(EntryKey, Ino)>> {
    let mut found = Vec::new();
    for &ino in inodes {
        found.extend(
            volume
                .metadata_view()
                .directory_entries_for_inode(ino)?
                .into_iter()
                .map(|key| (key, ino)),
        );
    }
    Ok(found)
}
