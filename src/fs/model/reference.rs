//! The reference model: an in-memory filesystem that does each operation in the simplest way.
//!
//! The model recomputes link counts, sizes and parents from scratch after every operation, whereas
//! the real filesystem adjusts them incrementally. So the two are unlikely to share a mistake.

use std::collections::{BTreeMap, BTreeSet};

use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG, S_ISGID, S_ISUID, S_IXGRP};
use rustix::io::Errno;

use super::UMASK;
use super::operation::{
    CreateInodeArgs, DirAndName, FsOperation, FsOperationOutput, FsOperationResult,
    XattrPrecondition,
};
use super::tree::{FilesystemContents, ModelInode, SharedBytes};
use crate::format::ids::Ino;
use crate::fs::{AttributeChange, FallocateMode, RenameOptions, SeekTarget, TimestampUpdate};

pub(super) type PosixResult<T = ()> = Result<T, Errno>;

/// An in-memory filesystem that shows what the real one should do. Cloning it is cheap, because the
/// clones share the contents of their files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FsModel {
    pub tree: FilesystemContents,
    /// The inodes to which the test holds a reference, as if it had them open. They are not deleted
    /// when their last name is removed.
    pub held: BTreeSet<Ino>,
    /// The number of the next inode to be created. It only grows, so a real filesystem that reused
    /// a number would differ from the model.
    pub next_ino: u64,
    /// The nearest policy above each inode that has one. An inode that has no name keeps its last.
    pub(super) policy_of_inode: BTreeMap<Ino, Ino>,
}

pub(super) fn fail_if(condition: bool, errno: Errno) -> PosixResult {
    if condition { Err(errno) } else { Ok(()) }
}

impl FsModel {
    /// Returns the model of a new store: an empty root directory that is owned by root.
    pub fn new() -> Self {
        let root = ModelInode {
            mode: S_IFDIR | 0o755,
            ..ModelInode::default()
        };
        let items = BTreeMap::from([(Ino::ROOT, root)]);
        let mut model = Self {
            tree: FilesystemContents {
                items,
                inodes: 1,
                usage: BTreeMap::new(),
                snapshots: BTreeMap::new(),
            },
            held: BTreeSet::new(),
            next_ino: Ino::ROOT.0 + 1,
            policy_of_inode: BTreeMap::new(),
        };
        model.recompute_derived_fields();
        model
    }

    /// Applies `op` to the model, and returns its result. An operation that fails changes nothing.
    pub fn apply(&mut self, op: &FsOperation) -> FsOperationResult {
        let mut after = self.clone();
        let reply = after.apply_without_recomputing_derived_fields(op)?;
        // A file that a rename replaces still counts, because it is deleted only afterwards.
        after.recount_usage();
        if op.is_limited_by_quotas() {
            after.require_within_quotas(&self.tree.usage, op)?;
        }
        after.recompute_derived_fields();
        *self = after;
        Ok(reply)
    }

    /// Releases all references and deletes the inodes that have no name, as mounting the store
    /// read-write does.
    pub fn remount(&mut self) {
        self.held.clear();
        self.recompute_derived_fields();
    }

    fn apply_without_recomputing_derived_fields(&mut self, op: &FsOperation) -> FsOperationResult {
        match op {
            FsOperation::Create(at, new) => {
                return self.create(at, new).map(FsOperationOutput::Inode);
            }
            FsOperation::Link(ino, at) => {
                return self.link(*ino, at).map(|()| FsOperationOutput::Inode(*ino));
            }
            FsOperation::Hold(at) => {
                let ino = self.lookup(at)?.ok_or(Errno::NOENT)?;
                self.held.insert(ino);
                return Ok(FsOperationOutput::Inode(ino));
            }
            FsOperation::Read(ino, at, len) => {
                let rest = self
                    .regular_file_mut(*ino)?
                    .bytes
                    .0
                    .get(*at..)
                    .unwrap_or_default();
                return Ok(FsOperationOutput::Bytes(
                    rest[..rest.len().min(*len)].to_vec().into(),
                ));
            }
            FsOperation::Seek(ino, at, wanted) => {
                return self.regular_file_mut(*ino)?.seek_data_or_hole(*at, *wanted);
            }
            FsOperation::GetXattr(ino, name) => {
                let value = self.inode_mut(*ino)?.xattrs.get(name).cloned();
                return value.map(FsOperationOutput::Bytes).ok_or(Errno::NODATA);
            }
            FsOperation::Unlink(at) => self.remove(at, false)?,
            FsOperation::RemoveDirectory(at) => self.remove(at, true)?,
            FsOperation::Rename(from, to, how) => self.rename(from, to, *how)?,
            FsOperation::Release(ino) => self.held.retain(|held| held != ino),
            FsOperation::Write(ino, at, data) => {
                let file = self.regular_file_mut(*ino)?;
                file.require_flags_allow(*at >= file.bytes.0.len())?;
                file.write(*at, &data.0);
            }
            FsOperation::Allocate(ino, at, len, how) => {
                let file = self.regular_file_mut(*ino)?;
                file.require_flags_allow(!how.punch_hole)?;
                file.fallocate(*at, at + len, *how);
            }
            FsOperation::SetFlags(ino, flags) => self.inode_mut(*ino)?.flags = *flags,
            FsOperation::SetPolicy(folder, edit) => {
                let policy = &mut self.inode_mut(*folder)?.policy;
                *policy = edit.map(|edit| edit.applied_to(policy.unwrap_or_default()));
            }
            FsOperation::SetAttributes(ino, change) => {
                let only_touches = [change.accessed, change.modified]
                    .iter()
                    .flatten()
                    .all(|time| matches!(time, TimestampUpdate::Now))
                    && change.size.is_none()
                    && change.mode.or(change.uid).or(change.gid).is_none();
                self.inode_mut(*ino)?.require_flags_allow(only_touches)?;
                if let Some(size) = change.size {
                    self.regular_file_mut(*ino)?.truncate(size as usize);
                }
                self.inode_mut(*ino)?.apply_attribute_change(change);
            }
            FsOperation::SetXattr(ino, name, value, expect) => {
                self.inode_mut(*ino)?.set_xattr(name, value, *expect)?;
            }
            FsOperation::RemoveXattr(ino, name) => {
                self.inode_mut(*ino)?.require_flags_allow(false)?;
                self.inode_mut(*ino)?
                    .xattrs
                    .remove(name)
                    .ok_or(Errno::NODATA)?;
            }
            FsOperation::Clone(snapshot, (source, from), (ino, at), len) => {
                let overlap = source == ino && from.abs_diff(*at) < *len;
                fail_if(snapshot.is_none() && overlap, Errno::INVAL)?;
                let items = snapshot
                    .as_ref()
                    .map_or(&self.tree.items, |name| &self.tree.snapshots[name]);
                let bytes = items[source].bytes.0.iter().skip(*from).copied();
                let data = Vec::from_iter(bytes.take(*len));
                if !data.is_empty() {
                    let file = self.regular_file_mut(*ino)?;
                    file.require_flags_allow(false)?;
                    file.write(*at, &data);
                }
            }
            FsOperation::Snapshot(name) => {
                let items = self.items_for_snapshot();
                self.tree.snapshots.insert(name.clone(), items.into());
            }
            FsOperation::DeleteSnapshot(name) => _ = self.tree.snapshots.remove(name),
            FsOperation::Rollback(name) => {
                self.tree.items = (*self.tree.snapshots[name]).clone();
                self.held.clear();
            }
            FsOperation::Sync => {}
        }
        Ok(FsOperationOutput::Done)
    }

    fn inode_mut(&mut self, ino: Ino) -> PosixResult<&mut ModelInode> {
        self.tree.items.get_mut(&ino).ok_or(Errno::STALE)
    }

    /// Returns the inode `ino`, and fails unless it is a regular file.
    fn regular_file_mut(&mut self, ino: Ino) -> PosixResult<&mut ModelInode> {
        let item = self.inode_mut(ino)?;
        match item.file_type_bits() {
            S_IFREG => Ok(item),
            S_IFDIR => Err(Errno::ISDIR),
            _ => Err(Errno::INVAL),
        }
    }

    /// Returns the inode that a name in a directory leads to, if the name exists.
    fn lookup(&mut self, (directory, name): &DirAndName) -> PosixResult<Option<Ino>> {
        fail_if(name.len() > 255, Errno::NAMETOOLONG)?;
        let directory = self.inode_mut(*directory)?;
        fail_if(directory.links == 0, Errno::NOENT)?;
        Ok(directory.entries.get(name).copied())
    }

    /// Points a name in a directory at `ino`, or removes the name if `ino` is `None`.
    fn set_or_remove_directory_entry(
        &mut self,
        (directory, name): &DirAndName,
        ino: Option<Ino>,
    ) -> PosixResult {
        let directory = self.inode_mut(*directory)?;
        match ino {
            Some(ino) => directory.entries.insert(name.clone(), ino),
            None => directory.entries.remove(name),
        };
        directory.modified = None;
        Ok(())
    }

    fn create(&mut self, at: &DirAndName, new: &CreateInodeArgs) -> PosixResult<Ino> {
        fail_if(self.lookup(at)?.is_some(), Errno::EXIST)?;
        self.inode_mut(at.0)?.require_flags_allow(true)?;
        let mut item = ModelInode {
            mode: new.mode & !UMASK,
            owner: new.owner,
            ..ModelInode::default()
        };
        match item.file_type_bits() {
            S_IFLNK => {
                fail_if(new.target.0.is_empty(), Errno::NOENT)?;
                fail_if(new.target.0.len() > 4095, Errno::NAMETOOLONG)?;
                item.mode |= 0o777;
                item.bytes = new.target.clone();
            }
            S_IFCHR | S_IFBLK => item.device = new.device,
            _ => {}
        }
        let parent = self.inode_mut(at.0)?;
        if parent.mode & S_ISGID != 0 {
            item.owner.gid = parent.owner.gid;
            if item.is_directory() {
                item.mode |= S_ISGID;
            }
        }
        let ino = Ino(self.next_ino);
        self.next_ino += 1;
        self.tree.items.insert(ino, item);
        self.set_or_remove_directory_entry(at, Some(ino))
            .map(|()| ino)
    }

    fn link(&mut self, ino: Ino, at: &DirAndName) -> PosixResult {
        let taken = self.lookup(at)?.is_some();
        let is_directory = self.inode_mut(ino)?.is_directory();
        fail_if(taken, Errno::EXIST)?;
        fail_if(is_directory, Errno::PERM)?;
        self.inode_mut(at.0)?.require_flags_allow(true)?;
        self.inode_mut(ino)?.require_flags_allow(false)?;
        self.require_linkable_into(ino, at.0)?;
        self.set_or_remove_directory_entry(at, Some(ino))
    }

    fn remove(&mut self, at: &DirAndName, as_directory: bool) -> PosixResult {
        let ino = self.lookup(at)?.ok_or(Errno::NOENT)?;
        self.require_flags_allow_removal(at.0, ino)?;
        self.inode_mut(ino)?.require_removable(as_directory)?;
        self.set_or_remove_directory_entry(at, None)
    }

    fn rename(&mut self, from: &DirAndName, to: &DirAndName, how: RenameOptions) -> PosixResult {
        fail_if(from.1.len().max(to.1.len()) > 255, Errno::NAMETOOLONG)?;
        fail_if(how.exchange && how.no_replace, Errno::INVAL)?;
        let source = self.lookup(from)?.ok_or(Errno::NOENT)?;
        let target = self.lookup(to)?;
        fail_if(how.exchange && target.is_none(), Errno::NOENT)?;
        fail_if(how.no_replace && target.is_some(), Errno::EXIST)?;
        if target == Some(source) {
            return Ok(());
        }
        fail_if(self.subtree_contains(source, to.0), Errno::INVAL)?;
        self.require_flags_allow_removal(from.0, source)?;
        match target {
            Some(target) => self.require_flags_allow_removal(to.0, target)?,
            None => self.inode_mut(to.0)?.require_flags_allow(true)?,
        }
        let is_directory = self.inode_mut(source)?.is_directory();
        match target {
            Some(target) if how.exchange => {
                fail_if(self.subtree_contains(target, from.0), Errno::INVAL)?
            }
            Some(target) => self.inode_mut(target)?.require_removable(is_directory)?,
            None => {}
        }
        self.require_movable(source, from.0, to.0)?;
        if let Some(target) = target.filter(|_| how.exchange) {
            self.require_movable(target, to.0, from.0)?;
        }
        self.set_or_remove_directory_entry(from, target.filter(|_| how.exchange))?;
        self.set_or_remove_directory_entry(to, Some(source))
    }

    /// Returns whether `ino` is `top` or lies anywhere below it.
    fn subtree_contains(&self, top: Ino, ino: Ino) -> bool {
        let mut children = self.tree.items[&top].entries.values();
        top == ino || children.any(|&child| self.subtree_contains(child, ino))
    }

    /// Recomputes every link count, size and parent from the directory entries, and deletes the
    /// inodes that have no name and no reference.
    pub(super) fn recompute_derived_fields(&mut self) {
        let items = &mut self.tree.items;
        // No directory entry leads to the root, but its own `..` counts as a link. So treat the
        // root as if it were listed in itself.
        let mut named_in = BTreeMap::from([(Ino::ROOT, vec![Ino::ROOT])]);
        for (&directory, item) in &*items {
            for &ino in item.entries.values() {
                named_in.entry(ino).or_default().push(directory);
            }
        }
        items.retain(|ino, _| named_in.contains_key(ino) || self.held.contains(ino));
        let directories = items.iter().filter(|(_, item)| item.is_directory());
        let directories: BTreeSet<_> = directories.map(|(&ino, _)| ino).collect();
        for (ino, item) in &mut *items {
            let parents = named_in.get(ino).map_or(&[][..], Vec::as_slice);
            item.links = parents.len() as u32;
            item.size = (item.bytes.0.len() + item.entries.len()) as u64;
            if item.is_directory() {
                let below = item
                    .entries
                    .values()
                    .filter(|child| directories.contains(child));
                item.parent = parents.first().copied();
                item.links = item.parent.map_or(0, |_| 2 + below.count() as u32);
                item.policy = item.policy.filter(|_| item.parent.is_some());
            }
        }
        self.tree.inodes = items.len() as u64;
        self.recount_usage();
    }
}

impl ModelInode {
    /// Fails if `rmdir` (with `as_directory`) or `unlink` (without) may not remove this inode.
    fn require_removable(&self, as_directory: bool) -> PosixResult {
        fail_if(as_directory && !self.is_directory(), Errno::NOTDIR)?;
        fail_if(!as_directory && self.is_directory(), Errno::ISDIR)?;
        fail_if(!self.entries.is_empty(), Errno::NOTEMPTY)
    }

    /// Runs `edit` on the file's bytes, then updates its count of non-hole bytes and its
    /// modification time.
    fn edit_contents(&mut self, edit: impl FnOnce(&mut Vec<u8>)) {
        edit(self.bytes.make_mut());
        self.stored = self.bytes.0.iter().filter(|&&byte| byte != 0).count() as u64;
        self.modified = None;
    }

    fn write(&mut self, offset: usize, data: &[u8]) {
        self.release(offset..offset + data.len());
        self.edit_contents(|bytes| {
            bytes.resize(bytes.len().max(offset + data.len()), 0);
            bytes[offset..offset + data.len()].copy_from_slice(data);
        });
    }

    fn fallocate(&mut self, start: usize, end: usize, how: FallocateMode) {
        self.edit_contents(|bytes| {
            let len = bytes.len();
            if how.punch_hole {
                bytes[start.min(len)..end.min(len)].fill(0);
            }
            if how.extend_size {
                bytes.resize(len.max(end), 0);
            }
        });
        self.release(start..end);
        if how.reserve {
            self.reserve_holes(start..end);
        }
    }

    fn truncate(&mut self, size: usize) {
        if size <= self.bytes.0.len() {
            self.release(size..usize::MAX);
        }
        if size != self.bytes.0.len() {
            self.edit_contents(|bytes| bytes.resize(size, 0));
        }
    }

    fn seek_data_or_hole(&self, offset: usize, wanted: SeekTarget) -> FsOperationResult {
        fail_if(offset >= self.bytes.0.len(), Errno::NXIO)?;
        let rest = &self.bytes.0[offset..];
        let distance = match wanted {
            SeekTarget::Data => rest.iter().position(|&byte| byte != 0).ok_or(Errno::NXIO)?,
            SeekTarget::Hole => rest.iter().take_while(|&&byte| byte != 0).count(),
        };
        Ok(FsOperationOutput::Offset((offset + distance) as u64))
    }

    fn apply_attribute_change(&mut self, change: &AttributeChange) {
        if change.uid.or(change.gid).is_some() && !self.is_directory() {
            self.clear_setuid_and_setgid();
        }
        self.mode = change
            .mode
            .map_or(self.mode, |mode| self.file_type_bits() | mode);
        self.owner.uid = change.uid.unwrap_or(self.owner.uid);
        self.owner.gid = change.gid.unwrap_or(self.owner.gid);
        let time = |wanted| match wanted {
            TimestampUpdate::Now => None,
            TimestampUpdate::At(time) => Some(time),
        };
        self.accessed = change.accessed.map_or(self.accessed, time);
        self.modified = change.modified.map_or(self.modified, time);
    }

    fn clear_setuid_and_setgid(&mut self) {
        let group = if self.mode & S_IXGRP != 0 { S_ISGID } else { 0 };
        self.mode &= !(S_ISUID | group);
    }

    fn set_xattr(
        &mut self,
        name: &[u8],
        value: &SharedBytes,
        expect: XattrPrecondition,
    ) -> PosixResult {
        self.require_flags_allow(false)?;
        let exists = self.xattrs.contains_key(name);
        fail_if(exists && expect == XattrPrecondition::Absent, Errno::EXIST)?;
        fail_if(
            !exists && expect == XattrPrecondition::Present,
            Errno::NODATA,
        )?;
        self.xattrs.insert(name.to_vec(), value.clone());
        Ok(())
    }
}
