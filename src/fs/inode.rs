//! Reading and changing an inode's attributes: its type, mode, owner, size and times.
//!
//! [`InMemoryInode`] is an in-memory copy of an inode. An operation loads it, changes it, and saves
//! it in the same transaction. One function serves `chmod`, `chown`, `truncate` and `utimensat`,
//! and applies Linux's rules for when those clear the setuid and setgid bits and the file's
//! capabilities.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use libc::{S_IFMT, S_ISGID, S_ISUID, S_IXGRP};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::error::require;
use super::snapshots::require_outside_snapshots;
use super::{Fs, FsResult, acl, contents, xattr};
use crate::format::codec::malformed_metadata_error;
use crate::format::ids::Ino;
use crate::format::tree::{Inode, InodeKey, SymlinkTargetKey, Time};
use crate::metadata::{MetadataLookup, Txn};
use crate::volume::KindOfSpaceNeeded;

/// The bits of a mode that `chmod` sets.
pub(crate) const PERMISSION_BITS: u32 = 0o7777;

/// An in-memory copy of an inode, together with its inode number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct InMemoryInode {
    pub ino: Ino,
    pub inode: Inode,
}

/// The user and group that own an inode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Owner {
    pub uid: u32,
    pub gid: u32,
}

/// A new value for a timestamp, as given to `utimensat`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TimestampUpdate {
    Now,
    At(Time),
}

/// The attributes to change in an inode, as by `chmod`, `chown`, `truncate` or `utimensat`. A field
/// that is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct AttributeChange {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<TimestampUpdate>,
    pub modified: Option<TimestampUpdate>,
    /// Whether to clear the setuid and setgid bits even if the owner does not change. A change of
    /// owner always clears them. If `mode` is given too, it must only serve to clear them.
    pub clear_set_ids: bool,
}

/// Converts a stored timestamp to a `SystemTime`. Returns the Unix epoch if it is out of range.
pub(crate) fn to_system_time(time: Time) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = match time.seconds {
        ..0 => UNIX_EPOCH.checked_sub(seconds),
        _ => UNIX_EPOCH.checked_add(seconds),
    };
    let fraction = Duration::from_nanos(time.nanoseconds.into());
    let sum = whole.and_then(|whole| whole.checked_add(fraction));
    sum.unwrap_or(UNIX_EPOCH)
}

impl InMemoryInode {
    /// Loads the inode `ino`. Fails with `ESTALE`, not `ENOENT`, if there is none: the caller got
    /// the number from an earlier lookup, so the inode has been deleted since.
    pub(super) fn load(tree: &impl MetadataLookup, ino: Ino) -> FsResult<Self> {
        let inode = tree.get(&InodeKey { ino })?.ok_or(Errno::STALE)?;
        Ok(Self { ino, inode })
    }

    pub(super) fn save(&self, txn: &mut Txn) {
        txn.put(&InodeKey { ino: self.ino }, &self.inode);
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.inode.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }

    /// Returns `st_blocks`: the file's bytes that are not holes or are reserved, in units of 512.
    pub fn st_blocks(&self) -> u64 {
        self.inode.counted_bytes().div_ceil(512)
    }

    /// Sets the modification and change times, after a change to the contents.
    pub(super) fn mark_modified(&mut self, now: Time) {
        self.inode.modified = now;
        self.inode.changed = now;
    }

    /// Clears the setuid and setgid bits, except on a directory. As in Linux, the setgid bit stays
    /// if the group may not execute the file, since it then grants nothing.
    fn clear_setuid_and_setgid(&mut self) {
        if self.is_directory() {
            return;
        }
        self.inode.mode &= !S_ISUID;
        if self.inode.mode & S_IXGRP != 0 {
            self.inode.mode &= !S_ISGID;
        }
    }

    /// Applies every field of `change` to this inode except the size, and updates the change time.
    fn apply_attributes(
        &mut self,
        txn: &mut Txn,
        change: &AttributeChange,
        now: Time,
    ) -> FsResult<()> {
        let new_owner = change.uid.is_some() || change.gid.is_some();
        if new_owner || change.clear_set_ids {
            self.clear_setuid_and_setgid();
        }
        if (new_owner || change.size.is_some()) && !self.is_directory() {
            xattr::remove_capabilities_xattr(txn, self)?;
        }
        if let Some(mode) = change.mode {
            self.inode.mode = self.inode.mode & S_IFMT | mode & PERMISSION_BITS;
            acl::update_acl_from_mode(txn, self)?;
        }
        let time = |wanted, old| match wanted {
            None => old,
            Some(TimestampUpdate::Now) => now,
            Some(TimestampUpdate::At(time)) => time,
        };
        let inode = &mut self.inode;
        inode.uid = change.uid.unwrap_or(inode.uid);
        inode.gid = change.gid.unwrap_or(inode.gid);
        inode.accessed = time(change.accessed, inode.accessed);
        inode.modified = time(change.modified, inode.modified);
        inode.changed = now;
        Ok(())
    }
}

impl Fs {
    pub fn stat(&self, ino: Ino) -> FsResult<InMemoryInode> {
        self.load_as_shown(&self.volume.metadata_view(), ino)
    }

    pub fn read_link(&self, ino: Ino) -> FsResult<Vec<u8>> {
        let view = self.volume.metadata_view();
        require(
            InMemoryInode::load(&view, ino)?.kind() == FileType::Symlink,
            Errno::INVAL,
        )?;
        let target = view.get(&SymlinkTargetKey { ino })?;
        Ok(target
            .ok_or_else(|| malformed_metadata_error("the target of a link"))?
            .into_vec())
    }

    /// Changes an inode's attributes, and returns the updated inode.
    ///
    /// Truncating a file with very many extents takes several transactions. The other attributes
    /// change in the last of them.
    pub fn set_attributes(&self, ino: Ino, change: &AttributeChange) -> FsResult<InMemoryInode> {
        require_outside_snapshots(ino)?;
        // Reserve no space for a truncate: it must work on a full store, because it is a way to
        // free space.
        let need = change
            .size
            .map_or(KindOfSpaceNeeded::Metadata, |_| KindOfSpaceNeeded::Nothing);
        loop {
            let finished = self.volume.update_metadata(need, |txn| -> FsResult<_> {
                let mut node = InMemoryInode::load(txn, ino)?;
                node.require_flags_allow_change(change)?;
                let now = self.now();
                let finished = match change.size {
                    Some(size) => contents::resize_up_to_txn_limit(txn, &mut node, size, now)?,
                    None => true,
                };
                if finished {
                    node.apply_attributes(txn, change, now)?;
                }
                node.save(txn);
                Ok(finished.then_some(node))
            })?;
            if let Some(node) = finished {
                return Ok(node);
            }
        }
    }
}
