//! Applies the changes of a stream to the live tree of a replica.
//!
//! A stream is untrusted, so each change is checked before it is applied. It never supplies a
//! count, such as an inode's links, since those are kept here as the entries and extents change.
//! What can be checked only for the tree as a whole is left to `check.rs`.

use std::ops::ControlFlow;

use libc::S_IFMT;
use rustix::fs::FileType;
use rustix::io::Errno;

use super::BetweenSteps;
use crate::coding::Compression;
use crate::error::Result;
use crate::format::codec::malformed_metadata_error;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::policy::{LeftOutKey, PolicyKey};
use crate::format::replication::OmittedKey;
use crate::format::segment::{Extent, ExtentKey};
use crate::format::stream::{
    Change, CloneSource, FileData, INODE_NUMBER_LIMIT, InodeAttributes, invalid_stream_error,
};
use crate::format::tree::{
    CountersKey, EntryKey, FIRST_READDIR_COOKIE, Inode, InodeKey, ListingKey, NameKey,
    SymlinkTargetKey,
};
use crate::fs::contents::{MAX_FILE_SIZE, punch_hole_up_to_txn_limit, range_within_max_file_size};
use crate::fs::directory::{MAX_SYMLINK_BYTES, add_bare_entry, entry_key, remove_bare_entry};
use crate::fs::error::require;
use crate::fs::{
    Fs, FsError, FsResult, InMemoryInode, PERMISSION_BITS, acl, load_inode_counters, xattr,
};
use crate::metadata::{MetadataLookup, Txn};
use crate::volume::KindOfSpaceNeeded;

/// Returns whether a change may need several transactions.
fn takes_steps(change: &Change) -> bool {
    matches!(
        change,
        Change::Remove(_) | Change::Omit(_) | Change::Hole { .. } | Change::Clone { .. }
    )
}

impl Fs {
    /// Applies `changes`, of which there should be at most a few hundred. `base` is the snapshot
    /// that their clones may refer to.
    pub fn apply_changes(
        &self,
        mut changes: Vec<Change>,
        base: Option<SnapshotGeneration>,
        between_steps: BetweenSteps,
    ) -> Result<()> {
        for run in changes.chunk_by_mut(|a, b| takes_steps(a) == takes_steps(b)) {
            let applied = if takes_steps(&run[0]) {
                self.apply_in_steps(run, base, between_steps)
            } else {
                self.apply_at_once(run)
            };
            applied.map_err(|error| match error {
                FsError::Posix(errno) => invalid_stream_error(format_args!(
                    "it has a change that is impossible: {errno}"
                )),
                FsError::Store(error) => error,
            })?;
        }
        between_steps()
    }

    /// Applies changes in one transaction, and leaves their data empty.
    fn apply_at_once(&self, changes: &mut [Change]) -> FsResult<()> {
        let mut parts = Vec::new();
        for change in changes.iter_mut() {
            if let &mut Change::Data {
                ino,
                offset,
                ref mut data,
            } = change
            {
                range_within_max_file_size(offset, data.file_len())?;
                parts.push((
                    ExtentKey { ino, offset },
                    std::mem::replace(data, FileData::Plain(Default::default())),
                ));
            }
        }
        self.volume.store_from_stream(parts, |txn, extents| {
            txn.allow_changes_to_replica();
            let mut extents = extents.iter();
            changes.iter().try_for_each(|change| {
                let stored = matches!(change, Change::Data { .. }).then(|| extents.next());
                apply_short_change(txn, change, stored.flatten().map_or(&[], Vec::as_slice))
            })
        })
    }

    fn apply_in_steps(
        &self,
        mut changes: &mut [Change],
        base: Option<SnapshotGeneration>,
        between_steps: BetweenSteps,
    ) -> FsResult<()> {
        // A full replica must be able to receive deletions.
        let only_removes = !changes
            .iter()
            .any(|change| matches!(change, Change::Clone { .. }));
        let need = if only_removes {
            KindOfSpaceNeeded::Nothing
        } else {
            KindOfSpaceNeeded::Data
        };
        while !changes.is_empty() {
            let done = self.volume.update_metadata(need, |txn| -> FsResult<_> {
                txn.allow_changes_to_replica();
                let mut done = 0;
                loop {
                    done += usize::from(apply_one_step(txn, &mut changes[done], base)?);
                    if done == changes.len() || txn.should_yield_lock() {
                        return Ok(done);
                    }
                }
            })?;
            changes = &mut changes[done..];
            between_steps()?;
        }
        Ok(())
    }
}

fn require_valid_number(ino: Ino) -> FsResult<()> {
    require((Ino::ROOT..INODE_NUMBER_LIMIT).contains(&ino), Errno::INVAL)
}

/// Loads an inode of the live tree, or of the snapshot `generation`. Returns `None` if it is
/// omitted, and fails if it does not exist for another reason.
fn load_unless_omitted(
    txn: &Txn,
    ino: Ino,
    generation: SnapshotGeneration,
) -> FsResult<Option<InMemoryInode>> {
    require_valid_number(ino)?;
    let ino = ino.as_seen_in_snapshot(generation);
    match txn.get(&InodeKey { ino })? {
        Some(inode) => Ok(Some(InMemoryInode { ino, inode })),
        None => require(txn.get(&OmittedKey { ino })?.is_some(), Errno::NOENT).map(|()| None),
    }
}

/// Calls `change` on a live inode and saves it, unless it is omitted.
fn change_inode<T: Default>(
    txn: &mut Txn,
    ino: Ino,
    change: impl FnOnce(&mut Txn, &mut InMemoryInode) -> FsResult<T>,
) -> FsResult<T> {
    let Some(mut node) = load_unless_omitted(txn, ino, SnapshotGeneration::LIVE_FILESYSTEM)? else {
        return Ok(T::default());
    };
    let outcome = change(txn, &mut node)?;
    node.save(txn);
    Ok(outcome)
}

fn require_range_of_regular_file(node: &InMemoryInode, offset: u64, len: u64) -> FsResult<()> {
    let range = range_within_max_file_size(offset, len)?;
    require(
        node.kind().is_file() && len > 0 && range.end <= node.inode.size,
        Errno::INVAL,
    )
}

/// Applies a change that always fits in one transaction. `extents` says where its data was stored.
fn apply_short_change(txn: &mut Txn, change: &Change, extents: &[Extent]) -> FsResult<()> {
    match *change {
        Change::Inode(ino, ref attributes) => set_inode(txn, ino, attributes),
        Change::Attribute {
            ino,
            ref name,
            ref value,
        } => change_inode(txn, ino, |txn, node| {
            xattr::require_valid_name(name)?;
            let Some(value) = value else {
                return Ok(xattr::remove(txn, node, name).map(drop)?);
            };
            let fits = value.len() <= xattr::MAX_VALUE_BYTES
                && (node.inode.attributes as usize) < xattr::MAX_LISTXATTR_BYTES;
            require(fits, Errno::TOOBIG)?;
            xattr::put_attribute_or_acl(txn, node, name, value, &|_| true)
        }),
        Change::Policy(folder, policy) => change_inode(txn, folder, |txn, node| {
            let level = policy
                .and_then(|policy| policy.compression)
                .filter(|&level| level > 0);
            let is_known =
                level.is_none_or(|level| Compression::at_level(level).level() == Some(level));
            require(node.is_directory() && is_known, Errno::INVAL)?;
            match policy {
                Some(policy) => txn.put(&PolicyKey { folder }, &policy),
                None => txn.delete(&PolicyKey { folder }),
            }
            Ok(())
        }),
        Change::Data {
            ino, mut offset, ..
        } => change_inode(txn, ino, |txn, node| {
            for &extent in extents {
                require_range_of_regular_file(node, offset, extent.len)?;
                node.inode.filled += txn.insert_newly_stored_extent(ino, offset, extent)?;
                txn.count_written_bytes(extent.len)?;
                offset += extent.len;
            }
            Ok(())
        }),
        Change::Entry {
            directory,
            ref name,
            ino,
        } => set_entry(txn, entry_key(directory, name)?, ino),
        Change::Remove(_) | Change::Omit(_) | Change::Hole { .. } | Change::Clone { .. } => {
            unreachable!("these take steps")
        }
    }
}

fn are_valid(attributes: &InodeAttributes) -> bool {
    let InodeAttributes {
        mode,
        size,
        device,
        accessed,
        modified,
        changed,
        born,
        ref link_target,
        ..
    } = *attributes;
    let kind = FileType::from_raw_mode(mode);
    let is_device = matches!(kind, FileType::CharacterDevice | FileType::BlockDevice);
    kind != FileType::Unknown
        && mode & !(S_IFMT | PERMISSION_BITS) == 0
        && size <= if kind.is_file() { MAX_FILE_SIZE } else { 0 }
        && (is_device || device == 0)
        && [accessed, modified, changed, born]
            .iter()
            .all(|time| time.nanoseconds < 1_000_000_000)
        && kind.is_symlink() != link_target.is_empty()
        && link_target.len() <= MAX_SYMLINK_BYTES
        && !link_target.contains(&0)
}

fn set_inode(txn: &mut Txn, ino: Ino, attributes: &InodeAttributes) -> FsResult<()> {
    require_valid_number(ino)?;
    require(are_valid(attributes), Errno::INVAL)?;
    let inode = match txn.get(&InodeKey { ino })? {
        Some(inode) => inode,
        None if txn.get(&OmittedKey { ino })?.is_some() => return Ok(()),
        None => {
            count_inode(txn, ino, 1)?;
            let mode = attributes.mode;
            let next_cookie = if mode & S_IFMT == libc::S_IFDIR {
                FIRST_READDIR_COOKIE
            } else {
                0
            };
            Inode {
                mode,
                next_cookie,
                ..Inode::default()
            }
        }
    };
    require(
        inode.mode & S_IFMT == attributes.mode & S_IFMT,
        Errno::EXIST,
    )?;
    let InodeAttributes {
        mode,
        uid,
        gid,
        device,
        accessed,
        modified,
        changed,
        born,
        ..
    } = *attributes;
    let inode = Inode {
        mode,
        uid,
        gid,
        device,
        accessed,
        modified,
        changed,
        born,
        ..inode
    };
    let mut node = InMemoryInode { ino, inode };
    node.inode.extras.flags = attributes.flags;
    if node.kind().is_symlink() {
        txn.put(&SymlinkTargetKey { ino }, &attributes.link_target);
        node.inode.size = attributes.link_target.len() as u64;
    } else if node.kind().is_file() {
        node.inode.size = attributes.size;
    }
    acl::update_acl_from_mode(txn, &mut node)?;
    node.save(txn);
    Ok(())
}

/// Adds `added` to the count of inodes, and makes sure that the number `ino` counts as used.
fn count_inode(txn: &mut Txn, ino: Ino, added: i64) -> Result<()> {
    let mut counters = load_inode_counters(txn)?;
    counters.inodes = counters.inodes.saturating_add_signed(added);
    counters.next_ino = counters.next_ino.max(ino.0 + 1);
    txn.put(&CountersKey {}, &counters);
    Ok(())
}

/// Makes the name `key` lead to `ino`, or to nothing if that is `None` or omitted.
fn set_entry(txn: &mut Txn, key: EntryKey, ino: Option<Ino>) -> FsResult<()> {
    require_valid_number(key.directory)?;
    let mut parent = InMemoryInode::load(txn, key.directory)?;
    require(parent.is_directory(), Errno::NOTDIR)?;
    require(
        ino.is_none_or(|ino| ino != Ino::ROOT && ino != parent.ino),
        Errno::LOOP,
    )?;
    let old = txn.get(&key)?;
    if old.map(|old| old.ino) == ino {
        return Ok(());
    }
    if let Some(old) = old {
        let mut node = InMemoryInode::load(txn, old.ino)?;
        remove_bare_entry(txn, &mut parent, &key, &old, &mut node);
        node.save(txn);
    }
    if let Some(ino) = ino {
        change_inode(txn, ino, |txn, node| {
            add_bare_entry(txn, &mut parent, key, node, old.map(|old| old.cookie))
        })?;
    }
    parent.save(txn);
    Ok(())
}

/// Does one step of a change, and returns whether that has completed it. If not, `change` is what
/// is left.
fn apply_one_step(
    txn: &mut Txn,
    change: &mut Change,
    base: Option<SnapshotGeneration>,
) -> FsResult<bool> {
    match *change {
        Change::Remove(ino) | Change::Omit(ino) => {
            require_valid_number(ino)?;
            let is_omitted = matches!(change, Change::Omit(_));
            require(!is_omitted || ino != Ino::ROOT, Errno::INVAL)?;
            let is_done = remove_part_of_inode(txn, ino)?;
            if is_done && is_omitted {
                count_inode(txn, ino, 0)?;
                txn.put(&OmittedKey { ino }, &());
            } else if is_done {
                delete_if_present(txn, &OmittedKey { ino })?;
            }
            Ok(is_done)
        }
        Change::Hole { ino, offset, len } => {
            let range = range_within_max_file_size(offset, len)?;
            let unfinished = change_inode(txn, ino, |txn, node| {
                require(node.kind().is_file(), Errno::INVAL)?;
                punch_hole_up_to_txn_limit(txn, node, range)
            })?;
            Ok(unfinished.is_none())
        }
        Change::Clone {
            ino,
            offset,
            len,
            source,
        } => {
            let generation = if source.is_in_base {
                base.ok_or(Errno::INVAL)?
            } else {
                SnapshotGeneration::LIVE_FILESYSTEM
            };
            let Some(from) = load_unless_omitted(txn, source.ino, generation)? else {
                *change = Change::Omit(ino);
                return Ok(false);
            };
            require_range_of_regular_file(&from, source.offset, len)?;
            let done = change_inode(txn, ino, |txn, node| {
                require_range_of_regular_file(node, offset, len)?;
                require(
                    from.ino != ino || source.offset.abs_diff(offset) >= len,
                    Errno::INVAL,
                )?;
                let (done, filled) =
                    txn.clone_extents((from.ino, source.offset), ino, offset..offset + len)?;
                node.inode.filled = node.inode.filled.saturating_add_signed(filled);
                Ok(Some(done))
            })?;
            let done = done.unwrap_or(len);
            let source = CloneSource {
                offset: source.offset + done,
                ..source
            };
            *change = Change::Clone {
                ino,
                offset: offset.saturating_add(done),
                len: len - done,
                source,
            };
            Ok(done == len)
        }
        _ => unreachable!("only these take steps"),
    }
}

fn delete_if_present<K: Key>(txn: &mut Txn, key: &K) -> Result<()> {
    if txn.get(key)?.is_some() {
        txn.delete(key);
    }
    Ok(())
}

/// Removes one name or entry of an inode, or some of its extents, or else the inode itself. Returns
/// whether nothing is left. The root only becomes empty.
fn remove_part_of_inode(txn: &mut Txn, ino: Ino) -> FsResult<bool> {
    let Some(inode) = txn.get(&InodeKey { ino })? else {
        return Ok(true);
    };
    let mut node = InMemoryInode { ino, inode };
    if let Some(key) = first_name_or_entry(txn, &node)? {
        return set_entry(txn, key, None).map(|()| false);
    }
    if node.inode.filled > 0 && punch_hole_up_to_txn_limit(txn, &mut node, 0..u64::MAX)?.is_some() {
        node.save(txn);
        return Ok(false);
    }
    xattr::remove_all(txn, &node)?;
    delete_if_present(txn, &SymlinkTargetKey { ino })?;
    delete_if_present(txn, &PolicyKey { folder: ino })?;
    delete_if_present(txn, &LeftOutKey { ino })?;
    if ino == Ino::ROOT {
        node.inode.attributes = 0;
        node.save(txn);
    } else {
        txn.delete(&InodeKey { ino });
        count_inode(txn, ino, -1)?;
    }
    Ok(true)
}

/// Returns an entry that leads to `node`, or else one of its own entries.
fn first_name_or_entry(txn: &Txn, node: &InMemoryInode) -> Result<Option<EntryKey>> {
    let mut listing = None;
    txn.scan(
        &NameKey {
            ino: node.ino,
            ..NameKey::default()
        },
        |NameKey {
             directory, cookie, ..
         },
         ()| {
            listing = Some(ListingKey { directory, cookie });
            ControlFlow::Break(())
        },
    )?;
    if let Some(listing) = listing {
        let listed = txn
            .get(&listing)?
            .ok_or_else(|| malformed_metadata_error("an inode's name"))?;
        return Ok(Some(EntryKey {
            directory: listing.directory,
            name: listed.name,
        }));
    }
    let mut entry = None;
    if node.is_directory() {
        txn.scan(
            &EntryKey {
                directory: node.ino,
                name: Vec::new(),
            },
            |key, _| {
                entry = Some(key);
                ControlFlow::Break(())
            },
        )?;
    }
    Ok(entry)
}
