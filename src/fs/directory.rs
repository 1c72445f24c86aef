//! Directory operations: looking up, listing, creating, linking and removing entries.
//!
//! Each entry has a *cookie*: a number that gives its position in the listing, and from which
//! `readdir` can resume. A directory hands out its cookies in increasing order, each only once, and
//! lists its entries in that order. So a listing that is resumed at a cookie neither skips nor
//! repeats an entry, whatever was added or removed meanwhile. Cookies 1 and 2 are `.` and `..`.
//!
//! An operation that returns an inode also takes a *reference* to it, which keeps the inode alive
//! after its last name is removed. The caller releases it with [`Fs::release_inode_refs`].

use std::ops::ControlFlow;

use libc::{S_IFCHR, S_IFMT, S_ISGID};
use rustix::fs::FileType;
use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::error::require;
use super::inode::PERMISSION_BITS;
use super::policies::require_within_quotas;
use super::snapshots::require_outside_snapshots;
use super::{Fs, FsResult, InMemoryInode, Owner, acl, load_inode_counters};
use crate::format::ids::Ino;
use crate::format::tree::{
    CountersKey, DirectoryEntry, EntryKey, FIRST_READDIR_COOKIE, Inode, ListingKey, NAME_MAX,
    OrphanKey, SymlinkTargetKey, Time, is_valid_entry_name,
};
use crate::metadata::{MetadataLookup, Txn};
use crate::volume::KindOfSpaceNeeded;

/// The maximum length of a symbolic link's target, in bytes.
pub(super) const MAX_SYMLINK_BYTES: usize = 4095;
/// The maximum link count of an inode.
pub(super) const MAX_LINK_COUNT: u32 = i32::MAX as u32;

/// The link count of an empty directory: one for its name and one for its `.` entry. Each
/// subdirectory adds another with its `..` entry.
const EMPTY_DIRECTORY_LINK_COUNT: u32 = 2;

/// The type, permissions and owner of an inode that is to be created.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NewInodeSpec<'a> {
    /// The file type and the requested permissions, as in `st_mode`.
    pub mode: u32,
    /// The caller's umask. It is ignored if the parent directory has a default ACL.
    pub umask: u32,
    pub owner: Owner,
    /// The device number. Only a character or block device uses it.
    pub device: u32,
    /// The path that a symbolic link points to. Other file types ignore it.
    pub target: &'a [u8],
}

impl NewInodeSpec<'_> {
    /// Describes a whiteout: a character device with the number 0, which an overlay filesystem
    /// leaves in place of a name that it has removed.
    pub(super) fn overlayfs_whiteout(owner: Owner) -> Self {
        Self {
            mode: S_IFCHR,
            owner,
            ..Self::default()
        }
    }
}

impl Fs {
    /// Looks up `name` in a directory. If it exists, returns its inode and increments the inode's
    /// in-memory reference count, which the caller decrements with [`Fs::release_inode_refs`].
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> FsResult<Option<InMemoryInode>> {
        let view = self.volume.metadata_view();
        let Some(ino) =
            self.resolve_entry_or_snapshot_folder(&view, &entry_key(directory, name)?)?
        else {
            // If the directory was in a snapshot that has since been deleted, fail with ESTALE
            // instead of reporting that the name does not exist.
            if !directory.is_in_live_filesystem() && directory != Ino::SNAPSHOTS_DIRECTORY {
                InMemoryInode::load(&view, directory)?;
            }
            return Ok(None);
        };
        let node = self.load_as_shown(&view, ino)?;
        self.note_read(directory);
        self.inode_refs.increment(node.ino);
        Ok(Some(node))
    }

    /// Finds an inode by its number, as opening an NFS file handle requires, and takes a reference
    /// to it. Fails with `ESTALE` if the inode has no name left.
    pub fn lookup_by_ino(&self, ino: Ino) -> FsResult<InMemoryInode> {
        self.acquire_inode_unless_unlinked(&self.volume.metadata_view(), ino)
    }

    /// Finds the parent of a directory and takes a reference to it. The root is its own parent.
    pub fn find_parent(&self, directory: Ino) -> FsResult<InMemoryInode> {
        let view = self.volume.metadata_view();
        self.acquire_inode_unless_unlinked(&view, load_directory(&view, directory)?.inode.parent)
    }

    /// Loads an inode and takes a reference to it. Fails with `ESTALE` if its link count is zero.
    fn acquire_inode_unless_unlinked(
        &self,
        tree: &impl MetadataLookup,
        ino: Ino,
    ) -> FsResult<InMemoryInode> {
        let node = self.load_as_shown(tree, ino)?;
        require(node.inode.links > 0, Errno::STALE)?;
        self.inode_refs.increment(ino);
        Ok(node)
    }

    /// Returns the inode number of the entry `name` in `directory`, if that entry exists and is a
    /// directory. Unlike a lookup, this takes no reference to the inode.
    pub fn find_subdirectory(&self, directory: Ino, name: &[u8]) -> FsResult<Option<Ino>> {
        let entry = self
            .volume
            .metadata_view()
            .get(&entry_key(directory, name)?)?;
        Ok(entry
            .filter(DirectoryEntry::is_directory)
            .map(|entry| entry.ino))
    }

    /// Lists a directory, calling `accept` with each entry's cookie (its `readdir` offset), name
    /// and inode until it returns false. The listing resumes after the entry with the cookie
    /// `after_cookie`, or starts at the beginning if that is 0.
    ///
    /// If `add_refs` is set, takes a reference to each inode that `accept` accepts, except for the
    /// entries `.` and `..`.
    pub fn list_directory(
        &self,
        directory: Ino,
        after_cookie: u64,
        add_refs: bool,
        mut accept: impl FnMut(u64, &[u8], &InMemoryInode) -> bool,
    ) -> FsResult<()> {
        let view = self.volume.metadata_view();
        let this = load_directory(&view, directory)?;
        self.note_read(directory);
        if after_cookie < 1 && !accept(1, b".", &this) {
            return Ok(());
        }
        if after_cookie < 2 && !accept(2, b"..", &InMemoryInode::load(&view, this.inode.parent)?) {
            return Ok(());
        }
        let cookie = after_cookie.saturating_add(1);
        let mut error = None;
        let mut taken = false;
        view.scan_directory(directory, cookie, |cookie, listed| {
            match InMemoryInode::load(&view, listed.ino) {
                Ok(node) if accept(cookie, &listed.name, &node) => {
                    if add_refs {
                        self.inode_refs.increment(node.ino);
                    }
                    taken = true;
                    return ControlFlow::Continue(());
                }
                Ok(_) => {}
                Err(cause) => error = Some(cause),
            }
            ControlFlow::Break(())
        })?;
        // If an entry's inode could not be loaded after earlier entries were listed, succeed
        // anyway: the caller must get those entries, since it may now own references to their
        // inodes. The next call resumes at the entry that failed, and reports the error.
        error.filter(|_| !taken).map_or(Ok(()), Err)
    }

    /// Creates an inode of any type under `name` in `directory`, and takes a reference to it.
    pub fn create(
        &self,
        directory: Ino,
        name: &[u8],
        new: &NewInodeSpec,
    ) -> FsResult<InMemoryInode> {
        let key = entry_key(directory, name)?;
        self.volume.update_metadata(KindOfSpaceNeeded::Data, |txn| {
            let mut parent = self.load_parent_dir_unless_in_snapshot(txn, &key)?;
            let now = self.now();
            require(txn.get(&key)?.is_none(), Errno::EXIST)?;
            parent.require_mutable()?;
            let mut node = new_inode(txn, &parent, new, now)?;
            add_entry(txn, &mut parent, key, &mut node, None, now)?;
            node.save(txn);
            parent.save(txn);
            self.inode_refs.increment(node.ino);
            Ok(node)
        })
    }

    /// Creates a file with no name, as `O_TMPFILE` does, and takes a reference to it. The file
    /// inherits its group, ACL and policy from `directory` as a named file would.
    pub fn create_unnamed_file(
        &self,
        directory: Ino,
        new: &NewInodeSpec,
    ) -> FsResult<InMemoryInode> {
        let regular = FileType::from_raw_mode(new.mode) == FileType::RegularFile;
        require(regular, Errno::INVAL)?;
        require_outside_snapshots(directory)?;
        self.volume.update_metadata(KindOfSpaceNeeded::Data, |txn| {
            let parent = load_directory(txn, directory)?;
            parent.require_mutable()?;
            let mut node = new_inode(txn, &parent, new, self.now())?;
            node.inode.extras.policy = txn.scope_inside(directory)?.policy;
            node.save(txn);
            self.inode_refs.increment(node.ino);
            self.record_orphan_in_metadata(txn, node.ino);
            Ok(node)
        })
    }

    /// Creates a hard link to `ino` under `name` in `directory`, and takes a reference to the
    /// inode.
    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> FsResult<InMemoryInode> {
        let key = entry_key(directory, name)?;
        self.volume.update_metadata(KindOfSpaceNeeded::Data, |txn| {
            let mut parent = self.load_parent_dir_unless_in_snapshot(txn, &key)?;
            require(ino.is_in_live_filesystem(), Errno::XDEV)?;
            let mut node = InMemoryInode::load(txn, ino)?;
            require(txn.get(&key)?.is_none(), Errno::EXIST)?;
            require(!node.is_directory(), Errno::PERM)?;
            parent.require_mutable()?;
            node.require_unprotected()?;
            if node.inode.links == 0 {
                txn.delete(&OrphanKey { ino });
            } else if txn.has_policies() {
                // A file counts towards only one policy, so a link must not take it into another.
                let is_in_scope = txn.has_name_in_scope(ino, txn.scope_inside(directory)?)?;
                require(is_in_scope, Errno::XDEV)?;
            }
            add_entry(txn, &mut parent, key, &mut node, None, self.now())?;
            node.save(txn);
            parent.save(txn);
            require_within_quotas(txn)?;
            self.inode_refs.increment(ino);
            Ok(node)
        })
    }

    pub fn unlink(&self, directory: Ino, name: &[u8]) -> FsResult<()> {
        self.unlink_if(&entry_key(directory, name)?, |parent, node| {
            parent
                .require_unprotected()
                .and(node.require_unprotected())?;
            require(!node.is_directory(), Errno::ISDIR)
        })
    }

    pub fn remove_directory(&self, directory: Ino, name: &[u8]) -> FsResult<()> {
        self.unlink_if(&entry_key(directory, name)?, |parent, node| {
            parent
                .require_unprotected()
                .and(node.require_unprotected())?;
            require_empty_directory(node)
        })
    }

    /// Removes a directory entry, unless `check` returns an error for its directory and its inode.
    /// Deletes the inode too if that leaves it with no name and no reference.
    pub(super) fn unlink_if(
        &self,
        key: &EntryKey,
        check: impl FnOnce(&InMemoryInode, &InMemoryInode) -> FsResult<()>,
    ) -> FsResult<()> {
        let orphan =
            self.volume
                .update_metadata(KindOfSpaceNeeded::Nothing, |txn| -> FsResult<_> {
                    let mut parent = self.load_parent_dir_unless_in_snapshot(txn, key)?;
                    let entry = txn.get(key)?.ok_or(Errno::NOENT)?;
                    let mut node = InMemoryInode::load(txn, entry.ino)?;
                    check(&parent, &node)?;
                    remove_entry(txn, &mut parent, key, &entry, &mut node, self.now());
                    parent.save(txn);
                    Ok(self.save_inode_after_unlink(txn, node, key.directory)?)
                })?;
        self.try_delete_orphan(orphan);
        Ok(())
    }
}

/// Returns the metadata key of the entry `name` in `directory`. Fails if `name` is too long or is
/// not a valid file name.
pub(super) fn entry_key(directory: Ino, name: &[u8]) -> FsResult<EntryKey> {
    require(name.len() <= NAME_MAX, Errno::NAMETOOLONG)?;
    require(is_valid_entry_name(name), Errno::INVAL)?;
    let name = name.to_vec();
    Ok(EntryKey { directory, name })
}

/// Loads an inode, and fails unless it is a directory that has not been removed.
pub(super) fn load_directory(tree: &impl MetadataLookup, ino: Ino) -> FsResult<InMemoryInode> {
    let node = InMemoryInode::load(tree, ino)?;
    require(node.is_directory(), Errno::NOTDIR)?;
    require(node.inode.links > 0, Errno::NOENT)?;
    Ok(node)
}

pub(super) fn require_empty_directory(node: &InMemoryInode) -> FsResult<()> {
    require(node.is_directory(), Errno::NOTDIR)?;
    require(node.inode.size == 0, Errno::NOTEMPTY)
}

/// Allocates an inode number and builds an inode that is to be created in the directory `parent`,
/// from which it may inherit its group and ACLs. The inode has no link yet, and the caller must
/// save it.
pub(super) fn new_inode(
    txn: &mut Txn,
    parent: &InMemoryInode,
    new: &NewInodeSpec,
    now: Time,
) -> FsResult<InMemoryInode> {
    let mut counters = load_inode_counters(txn)?;
    let ino = Ino(counters.next_ino);
    require(ino.is_in_live_filesystem(), Errno::NOSPC)?;
    counters.next_ino += 1;
    counters.inodes = counters.inodes.saturating_add(1);
    txn.put(&CountersKey {}, &counters);

    let parent_setgid = parent.inode.mode & S_ISGID;
    let mut inode = Inode {
        mode: new.mode & (S_IFMT | PERMISSION_BITS),
        uid: new.owner.uid,
        gid: match parent_setgid {
            0 => new.owner.gid,
            _ => parent.inode.gid,
        },
        accessed: now,
        modified: now,
        changed: now,
        born: now,
        ..Inode::default()
    };
    match FileType::from_raw_mode(new.mode) {
        FileType::Unknown => return Err(Errno::INVAL.into()),
        FileType::Directory => {
            inode.mode |= parent_setgid;
            inode.next_cookie = FIRST_READDIR_COOKIE;
        }
        FileType::Symlink => {
            require(!new.target.is_empty(), Errno::NOENT)?;
            require(new.target.len() <= MAX_SYMLINK_BYTES, Errno::NAMETOOLONG)?;
            txn.put(&SymlinkTargetKey { ino }, &ByteBuf::from(new.target));
            inode.size = new.target.len() as u64;
            inode.mode |= 0o777;
            return Ok(InMemoryInode { ino, inode });
        }
        FileType::CharacterDevice | FileType::BlockDevice => inode.device = new.device,
        FileType::RegularFile | FileType::Fifo | FileType::Socket => {}
    }
    let mut node = InMemoryInode { ino, inode };
    acl::inherit_acls_or_apply_umask(txn, parent, &mut node, new.umask)?;
    Ok(node)
}

/// Like [`new_inode`], for a copy of a file, which takes nothing from its directory.
pub(super) fn new_inode_inheriting_nothing(
    txn: &mut Txn,
    new: &NewInodeSpec,
    now: Time,
) -> FsResult<InMemoryInode> {
    let parent = InMemoryInode {
        ino: Ino::ROOT,
        inode: Inode::default(),
    };
    new_inode(txn, &parent, new, now)
}

/// Adds an entry for `node` to the directory `parent`, updates the link counts and times, and
/// puts the inode under the directory's policy. The caller must save both inodes.
///
/// The entry goes at the end of the listing, unless `reused_cookie` gives the position of an entry
/// that was just removed from the same directory.
pub(super) fn add_entry(
    txn: &mut Txn,
    parent: &mut InMemoryInode,
    key: EntryKey,
    node: &mut InMemoryInode,
    reused_cookie: Option<u64>,
    now: Time,
) -> FsResult<()> {
    add_bare_entry(txn, parent, key, node, reused_cookie)?;
    parent.mark_modified(now);
    node.inode.changed = now;
    if txn.has_policies() {
        let scope = txn.scope_inside(parent.ino)?;
        txn.inherit_policy(node.ino, &mut node.inode, scope)?;
    }
    Ok(())
}

/// Like [`add_entry`], but leaves the times and the inode's policy as they are.
pub(super) fn add_bare_entry(
    txn: &mut Txn,
    parent: &mut InMemoryInode,
    key: EntryKey,
    node: &mut InMemoryInode,
    reused_cookie: Option<u64>,
) -> FsResult<()> {
    let link_count = if node.is_directory() {
        node.inode.links = node.inode.links.saturating_add(EMPTY_DIRECTORY_LINK_COUNT);
        node.inode.parent = parent.ino;
        &mut parent.inode.links
    } else {
        &mut node.inode.links
    };
    require(*link_count < MAX_LINK_COUNT, Errno::MLINK)?;
    *link_count += 1;

    let cookie = reused_cookie.unwrap_or(parent.inode.next_cookie);
    if reused_cookie.is_none() {
        parent.inode.next_cookie = cookie.checked_add(1).ok_or(Errno::NOSPC)?;
    }
    let entry = DirectoryEntry {
        ino: node.ino,
        kind: (node.inode.mode >> 12) as u8,
        cookie,
    };
    txn.put(&key, &entry);
    txn.put(&entry.inode_to_entry_lookup_key(key.directory), &());
    let (listing_key, listed) = entry.readdir_key_and_value(key);
    txn.put(&listing_key, &listed);

    parent.inode.size = parent.inode.size.saturating_add(1);
    Ok(())
}

/// Removes the entry for `node` from the directory `parent`, and updates the link counts and times.
/// The caller must save both inodes.
pub(super) fn remove_entry(
    txn: &mut Txn,
    parent: &mut InMemoryInode,
    key: &EntryKey,
    entry: &DirectoryEntry,
    node: &mut InMemoryInode,
    now: Time,
) {
    remove_bare_entry(txn, parent, key, entry, node);
    parent.mark_modified(now);
    node.inode.changed = now;
}

/// Like [`remove_entry`], but leaves the times as they are.
pub(super) fn remove_bare_entry(
    txn: &mut Txn,
    parent: &mut InMemoryInode,
    key: &EntryKey,
    entry: &DirectoryEntry,
    node: &mut InMemoryInode,
) {
    txn.delete(key);
    txn.delete(&entry.inode_to_entry_lookup_key(key.directory));
    txn.delete(&ListingKey {
        directory: key.directory,
        cookie: entry.cookie,
    });
    if node.is_directory() {
        node.inode.links = node.inode.links.saturating_sub(EMPTY_DIRECTORY_LINK_COUNT);
        parent.inode.links = parent.inode.links.saturating_sub(1);
    } else {
        node.inode.links = node.inode.links.saturating_sub(1);
    }
    parent.inode.size = parent.inode.size.saturating_sub(1);
}
