//! Shows snapshots as part of the file tree.
//!
//! An inode of a snapshot is known to the kernel by a *shown* number, which is its plain number
//! with the snapshot's generation in the top bits. So the kernel caches it apart from the live
//! inode, and no table of numbers is needed. A key that starts with a shown number is looked up in
//! that snapshot under the plain number, and the inode numbers in the result are converted back.
//!
//! This file also makes up the folder that lists the snapshots, which is not stored anywhere.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use super::past::{EncodedValueOrAbsent, SnapshotReader, snapshots_in};
use super::txn::TypedIndexReader;
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec;
use crate::format::history::{encode_key_for_inode, split_inode_from_key};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::segment::{Extent, ExtentKey};
use crate::format::tree::{
    DirectoryEntry, EntryKey, FIRST_READDIR_COOKIE, Inode, InodeExtras, InodeKey, ListingKey,
    ReaddirEntry,
};
use crate::index::{EntryVisitor, Index};

/// The value of `DirectoryEntry::kind` for a directory.
const ENTRY_KIND_FOR_DIRECTORY: u8 = (libc::S_IFDIR >> 12) as u8;

/// Reads the metadata of one inode in a snapshot, or of the virtual folder that lists the
/// snapshots.
pub(crate) struct SnapshotInodeReader<'a> {
    index: &'a Index,
    /// The inode's number as the index stores it, without the snapshot's number in the top bits
    /// that the kernel sees.
    ino: Ino,
    /// The number of the snapshot to read. [`SnapshotGeneration::LIVE_FILESYSTEM`] stands for the
    /// virtual folder that lists the snapshots.
    generation: SnapshotGeneration,
    /// The snapshot number to put in the top bits of the inode numbers that the kernel is given. It
    /// differs from `generation` only when a snapshot is shown as if it were the live tree.
    shown_as: SnapshotGeneration,
}

impl<'a> SnapshotInodeReader<'a> {
    /// Returns a reader for the inode that the kernel knows as `ino`. Returns `None` for an inode
    /// of the live tree, unless `substitute` names a snapshot to show in place of that tree.
    pub fn for_inode_if_in_snapshot(
        index: &'a Index,
        ino: Ino,
        substitute: Option<SnapshotGeneration>,
    ) -> Option<Self> {
        let (plain_ino, shown_as) = ino.split_inode_and_snapshot();
        let generation = if ino.is_in_live_filesystem() {
            substitute?
        } else {
            shown_as
        };
        Some(Self {
            index,
            ino: plain_ino,
            generation,
            shown_as,
        })
    }

    fn is_snapshots_folder(&self) -> bool {
        self.generation == SnapshotGeneration::LIVE_FILESYSTEM
    }

    /// Returns a reader for the inode's snapshot. Fails with `NotFound` if the snapshot has been
    /// deleted, so that its missing keys are not mistaken for holes or empty directories.
    fn snapshot_reader(&self) -> Result<SnapshotReader<'a>> {
        let deleted = || Error::new(ErrorKind::NotFound, "its snapshot has been deleted");
        SnapshotReader::for_generation(self.index, self.generation)?.ok_or_else(deleted)
    }

    /// Returns `key` as the index stores it: without the snapshot's number in the top bits of its
    /// inode number.
    fn key_as_stored_in_index(&self, key: &[u8]) -> Vec<u8> {
        encode_key_for_inode(
            key[0],
            self.ino,
            split_inode_from_key(key).map_or(&[], |(_, rest)| rest),
        )
    }

    /// Converts an inode number as the index stores it to the one that the kernel sees, which has
    /// the snapshot's number in its top bits.
    fn kernel_visible_ino(&self, ino: Ino) -> Ino {
        ino.as_seen_in_snapshot(self.shown_as)
    }

    /// Converts the inode numbers inside an encoded value to those that the kernel sees, which have
    /// the snapshot's number in their top bits. `tag` says what type of key the value belongs to.
    fn value_with_kernel_visible_inos(&self, tag: u8, value: Vec<u8>) -> Result<Vec<u8>> {
        Ok(match tag {
            InodeKey::TAG => {
                let inode: Inode = codec::decode(&value)?;
                let parent = match self.ino {
                    Ino::ROOT if self.shown_as != SnapshotGeneration::LIVE_FILESYSTEM => {
                        Ino::SNAPSHOTS_DIRECTORY
                    }
                    _ => self.kernel_visible_ino(inode.parent),
                };
                codec::encode(&Inode { parent, ..inode })
            }
            EntryKey::TAG => {
                let entry: DirectoryEntry = codec::decode(&value)?;
                let ino = self.kernel_visible_ino(entry.ino);
                codec::encode(&DirectoryEntry { ino, ..entry })
            }
            _ => value,
        })
    }

    /// Returns the encoded value that one of the inode's keys has in the snapshot.
    pub fn value_of_key(&self, key: &[u8]) -> Result<EncodedValueOrAbsent> {
        if self.is_snapshots_folder() {
            return Ok(synthesize_snapshots_folder_metadata(self.index)?.remove(key));
        }
        let Some(reader) = SnapshotReader::for_generation(self.index, self.generation)? else {
            return Ok(None);
        };
        let value = match key[0] {
            InodeKey::TAG => reader.inode(self.ino)?.map(|inode| codec::encode(&inode)),
            EntryKey::TAG if reader.hides_entries_of(self.ino)? => None,
            _ => reader.value_of_key(&self.key_as_stored_in_index(key))?,
        };
        value
            .map(|value| self.value_with_kernel_visible_inos(key[0], value))
            .transpose()
    }

    /// Visits the inode's keys in the snapshot that are of the same type as `from`, starting at
    /// that key. If `end` is given, stops before that key.
    pub fn scan(
        &self,
        from: &[u8],
        end: Option<&[u8]>,
        visit: &mut EntryVisitor<'_>,
    ) -> Result<()> {
        let tag = from[0];
        let mut failure = None;
        if self.is_snapshots_folder() {
            let keys = synthesize_snapshots_folder_metadata(self.index)?
                .split_off(from)
                .into_iter();
            let _ = keys
                .take_while(|(key, _)| key[0] == tag)
                .try_for_each(|(key, value)| visit(&key, &value));
            return Ok(());
        }
        let family = encode_key_for_inode(tag, self.ino, &[]);
        let end = end.map(|key| self.key_as_stored_in_index(key));
        let reader = self.snapshot_reader()?;
        if tag == EntryKey::TAG && reader.hides_entries_of(self.ino)? {
            return Ok(());
        }
        reader.scan(
            &family,
            &self.key_as_stored_in_index(from),
            end.as_deref(),
            &mut |key, value| {
                let key = encode_key_for_inode(
                    tag,
                    self.kernel_visible_ino(self.ino),
                    &key[family.len()..],
                );
                match self.value_with_kernel_visible_inos(tag, value.to_vec()) {
                    Ok(value) => return visit(&key, &value),
                    Err(error) => failure = Some(error),
                }
                ControlFlow::Break(())
            },
        )?;
        failure.map_or(Ok(()), Err)
    }

    /// Visits, in order, the file's extents that overlap `range`, each with its file offset.
    pub fn scan_extents(
        &self,
        range: Range<u64>,
        visit: &mut dyn FnMut(u64, Extent) -> ControlFlow<()>,
    ) -> Result<()> {
        if self.is_snapshots_folder() {
            return Ok(());
        }
        let mut from = range.start;
        if let Some((offset, first)) = self.snapshot_reader()?.extent_at(self.ino, from)? {
            if visit(offset, first).is_break() {
                return Ok(());
            }
            from = offset + first.len;
        }
        let [from, end] = [from, range.end].map(|offset| {
            ExtentKey {
                ino: self.ino,
                offset,
            }
            .encode()
        });
        let scan = |visit: &mut EntryVisitor<'_>| self.scan(&from, Some(&end), visit);
        super::txn::scan_and_decode_entries(scan, |key: ExtentKey, extent| {
            visit(key.offset, extent)
        })
    }

    /// Visits the directory's entries in listing order, starting at the position `cookie`.
    pub fn scan_directory(
        &self,
        cookie: u64,
        visit: &mut dyn FnMut(u64, ReaddirEntry) -> ControlFlow<()>,
    ) -> Result<()> {
        if self.is_snapshots_folder() {
            let mut entries = snapshots_folder_entries(self.index)?
                .into_iter()
                .filter(|(_, entry)| entry.cookie >= cookie);
            let _ = entries.try_for_each(|(key, entry)| {
                visit(entry.cookie, entry.readdir_key_and_value(key).1)
            });
            return Ok(());
        }
        let directory = self.ino;
        let reader = self.snapshot_reader()?;
        if reader.hides_entries_of(directory)? {
            return Ok(());
        }
        reader.scan_directory(&ListingKey { directory, cookie }, &mut |cookie, listed| {
            let ino = self.kernel_visible_ino(listed.ino);
            visit(cookie, ReaddirEntry { ino, ..listed })
        })
    }

    /// Returns the keys of the directory entries that refer to the inode within its snapshot.
    pub fn directory_entries_for_inode(&self) -> Result<Vec<EntryKey>> {
        let reader = SnapshotReader::for_generation(self.index, self.generation)?
            .filter(|_| !self.is_snapshots_folder());
        let mut names = reader.map_or(Ok(Vec::new()), |reader| {
            reader.directory_entries_for_inode(self.ino)
        })?;
        names
            .iter_mut()
            .for_each(|name| name.directory = self.kernel_visible_ino(name.directory));
        Ok(names)
    }
}

/// Returns the entries of the folder that lists the snapshots: one for each, oldest first.
fn snapshots_folder_entries(index: &Index) -> Result<Vec<(EntryKey, DirectoryEntry)>> {
    let all = snapshots_in(index, SnapshotGeneration::ALL)?
        .into_iter()
        .filter(|(_, snapshot)| snapshot.has_name());
    let entries = all.map(|(generation, snapshot)| {
        let directory = Ino::SNAPSHOTS_DIRECTORY;
        let name = snapshot.name.unwrap_or_default().into_vec();
        let entry = DirectoryEntry {
            ino: Ino::ROOT.as_seen_in_snapshot(generation),
            kind: ENTRY_KIND_FOR_DIRECTORY,
            cookie: FIRST_READDIR_COOKIE + u64::from(generation.0),
        };
        (EntryKey { directory, name }, entry)
    });
    Ok(entries.collect())
}

/// Makes up the encoded keys and values of the folder that lists the snapshots, which are not
/// stored anywhere. The folder allows everyone in, because it can only be reached through the root
/// directory, whose permissions protect it.
fn synthesize_snapshots_folder_metadata(index: &Index) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let entries = snapshots_folder_entries(index)?;
    let key = InodeKey { ino: Ino::ROOT };
    let newest = entries.last().map(|(_, entry)| {
        let (_, generation) = entry.ino.split_inode_and_snapshot();
        generation
    });
    let root = match (TypedIndexReader(index).get(&key)?, newest) {
        // An unfinished rollback has temporarily removed the root's inode, so use the root of the
        // newest snapshot.
        (None, Some(newest)) => SnapshotReader::for_generation(index, newest)?
            .map_or(Ok(None), |reader| reader.get(&key))?,
        (root, _) => root,
    };
    let newest = newest.map_or(Ok(Vec::new()), |generation| {
        snapshots_in(index, generation..SnapshotGeneration::LIVE_FILESYSTEM)
    })?;
    let inode = root.zip(newest.first()).map(|(root, (_, snapshot))| Inode {
        // With less permission, the kernel would refuse a user's change with EACCES, not EROFS.
        mode: libc::S_IFDIR | 0o777,
        links: 2 + entries.len() as u32,
        size: entries.len() as u64,
        accessed: snapshot.taken,
        modified: snapshot.taken,
        changed: snapshot.taken,
        attributes: 0,
        extras: InodeExtras::default(),
        ..root
    });
    let inode_key = InodeKey {
        ino: Ino::SNAPSHOTS_DIRECTORY,
    };
    let inode = inode.map(|inode| (inode_key.encode(), codec::encode(&inode)));
    let entries = entries
        .iter()
        .map(|(key, entry)| (key.encode(), codec::encode(entry)));
    Ok(entries.chain(inode).collect())
}
