//! Implements `renameat2`, with its flags for not replacing, exchanging and leaving a whiteout.
//!
//! A rename is one transaction, so a crash leaves either the old names or the new ones. It makes
//! all checks first, then removes the entries involved, and then adds the new ones.

use rustix::io::Errno;

use super::directory::{add_entry, entry_key, new_inode, remove_entry, require_empty_directory};
use super::error::require;
use super::paths::ancestors;
use super::policies::require_within_quotas;
use super::{Fs, FsResult, InMemoryInode, NewInodeSpec, Owner};
use crate::format::ids::Ino;
use crate::format::tree::{DirectoryEntry, EntryKey, Time};
use crate::metadata::{MetadataLookup, Txn};
use crate::volume::KindOfSpaceNeeded;

/// The flags of `renameat2`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RenameOptions {
    /// `RENAME_NOREPLACE`: fail if the new name exists.
    pub no_replace: bool,
    /// `RENAME_EXCHANGE`: swap the two names, which must both exist.
    pub exchange: bool,
    /// `RENAME_WHITEOUT`: leave a whiteout (an overlay filesystem's marker for a removed file) with
    /// this owner under the old name.
    pub whiteout: Option<Owner>,
}

/// The source or target of a rename: an existing directory entry and the inode that it leads to.
struct ExistingDirectoryEntry {
    key: EntryKey,
    entry: DirectoryEntry,
    node: InMemoryInode,
}

impl Fs {
    /// Renames `from` to `to`, each of which is a directory and a name in that directory.
    pub fn rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        options: RenameOptions,
    ) -> FsResult<()> {
        let (old_directory, old_name) = from;
        let (new_directory, new_name) = to;
        let from = entry_key(old_directory, old_name)?;
        let to = entry_key(new_directory, new_name)?;
        let plain = !options.no_replace && options.whiteout.is_none();
        require(plain || !options.exchange, Errno::INVAL)?;
        let need = match options.whiteout {
            Some(_) => KindOfSpaceNeeded::Data,
            None => KindOfSpaceNeeded::Metadata,
        };
        let orphan = self
            .volume
            .update_metadata(need, |txn| self.rename_in_txn(txn, from, to, options))?;
        self.try_delete_orphan(orphan);
        Ok(())
    }

    /// Performs a rename inside the transaction `txn`. If it replaces an inode that then has no
    /// name and no reference, returns that inode for the caller to delete.
    fn rename_in_txn(
        &self,
        txn: &mut Txn,
        from: EntryKey,
        to: EntryKey,
        options: RenameOptions,
    ) -> FsResult<Option<Ino>> {
        let new_parent = self.load_parent_dir_unless_in_snapshot(txn, &to)?;
        self.require_entry_outside_snapshots(txn, &from)?;
        let mut source = ExistingDirectoryEntry::find(txn, from)?.ok_or(Errno::NOENT)?;
        let mut target = ExistingDirectoryEntry::find(txn, to.clone())?;
        match &target {
            None => require(!options.exchange, Errno::NOENT)?,
            Some(_) if options.no_replace => return Err(Errno::EXIST.into()),
            Some(target) if target.node.ino == source.node.ino => return Ok(None),
            Some(_) => {}
        }
        source.require_not_ancestor_of(txn, to.directory)?;
        source.require_flags_allow_removal(txn)?;
        match &target {
            Some(target) => target.require_flags_allow_removal(txn)?,
            None => new_parent.require_mutable()?,
        }
        match &target {
            Some(target) if options.exchange => {
                target.require_not_ancestor_of(txn, source.key.directory)?
            }
            Some(target) if source.node.is_directory() => require_empty_directory(&target.node)?,
            Some(target) => require(!target.node.is_directory(), Errno::ISDIR)?,
            None => {}
        }
        source.require_movable_to(txn, to.directory)?;
        if let Some(target) = target.as_ref().filter(|_| options.exchange) {
            target.require_movable_to(txn, source.key.directory)?;
        }

        let now = self.now();
        source.remove_from_directory(txn, now)?;
        if let Some(target) = &mut target {
            target.remove_from_directory(txn, now)?;
        }
        // Choose the new entry's place in `readdir` order. It takes the place of the entry that it
        // replaces, if any. Otherwise a file that is renamed within its directory keeps its place:
        // if it moved to the end, a program that renames every file that it lists would never
        // finish.
        let can_keep_position = to.directory == source.key.directory && options.whiteout.is_none();
        let reused_cookie = match &target {
            Some(target) => Some(target.entry.cookie),
            None => can_keep_position.then_some(source.entry.cookie),
        };
        add_entry_and_save_inodes(txn, to, &mut source.node, reused_cookie, now)?;

        let old_cookie = Some(source.entry.cookie);
        if let Some(owner) = options.whiteout {
            let parent = InMemoryInode::load(txn, source.key.directory)?;
            let mut whiteout =
                new_inode(txn, &parent, &NewInodeSpec::overlayfs_whiteout(owner), now)?;
            add_entry_and_save_inodes(txn, source.key.clone(), &mut whiteout, old_cookie, now)?;
        }
        let orphan = match target {
            Some(mut target) if options.exchange => {
                add_entry_and_save_inodes(txn, source.key, &mut target.node, old_cookie, now)?;
                None
            }
            Some(target) => self.save_inode_after_unlink(txn, target.node, target.key.directory)?,
            None => None,
        };
        require_within_quotas(txn).map(|()| orphan)
    }
}

impl ExistingDirectoryEntry {
    fn find(txn: &Txn, key: EntryKey) -> FsResult<Option<Self>> {
        let Some(entry) = txn.get(&key)? else {
            return Ok(None);
        };
        let node = InMemoryInode::load(txn, entry.ino)?;
        Ok(Some(Self { key, entry, node }))
    }

    /// Fails with `EINVAL` if this entry is a directory and `destination` is that directory or lies
    /// below it. Moving it there would cut it off from the root.
    fn require_not_ancestor_of(&self, txn: &Txn, destination: Ino) -> FsResult<()> {
        if !self.node.is_directory() || destination == self.key.directory {
            return Ok(());
        }
        let inside = ancestors(txn, destination)?.contains(&self.node.ino);
        require(!inside, Errno::INVAL)
    }

    /// Fails with `EPERM` if the inode or its directory is immutable or append-only.
    fn require_flags_allow_removal(&self, txn: &Txn) -> FsResult<()> {
        InMemoryInode::load(txn, self.key.directory)?.require_unprotected()?;
        self.node.require_unprotected()
    }

    /// Fails with `EXDEV` if `destination` is under another policy, unless this is a file with a
    /// single name. Moving a directory would change the policy of all files in it, which one
    /// transaction cannot do, and a file's other names would stay behind. `mv` then copies instead.
    fn require_movable_to(&self, txn: &Txn, destination: Ino) -> FsResult<()> {
        let is_movable = destination == self.key.directory
            || (!self.node.is_directory() && self.node.inode.links == 1)
            || txn.scope_inside(destination)? == txn.scope_inside(self.key.directory)?;
        require(is_movable, Errno::XDEV)
    }

    /// Removes this entry from its directory. The directory is loaded and saved afresh, because the
    /// other name of the rename may be in the same directory.
    fn remove_from_directory(&mut self, txn: &mut Txn, now: Time) -> FsResult<()> {
        let Self { key, entry, node } = self;
        let mut parent = InMemoryInode::load(txn, key.directory)?;
        remove_entry(txn, &mut parent, key, entry, node, now);
        parent.save(txn);
        Ok(())
    }
}

/// Adds the directory entry `key` for `node`, and saves both the inode and its directory.
/// `reused_cookie` is the `readdir` offset to give the entry, or `None` to list it last.
fn add_entry_and_save_inodes(
    txn: &mut Txn,
    key: EntryKey,
    node: &mut InMemoryInode,
    reused_cookie: Option<u64>,
    now: Time,
) -> FsResult<()> {
    let mut parent = InMemoryInode::load(txn, key.directory)?;
    add_entry(txn, &mut parent, key, node, reused_cookie, now)?;
    parent.save(txn);
    node.save(txn);
    Ok(())
}
