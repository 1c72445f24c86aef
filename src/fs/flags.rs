//! The flags of `chattr`: immutable (`+i`) and append-only (`+a`).
//!
//! The kernel enforces these flags only for its own filesystems, so each operation here checks
//! them. They block what they block on ext4. They also hold against files that were already open.

use rustix::io::Errno;

use super::error::require;
use super::snapshots::require_outside_snapshots;
use super::{AttributeChange, Fs, FsResult, InMemoryInode, TimestampUpdate};
use crate::format::feature::Feature;
use crate::format::ids::Ino;
use crate::format::tree::ProtectionFlags;
use crate::volume::KindOfSpaceNeeded;

impl InMemoryInode {
    /// Fails with `EPERM` if the inode is immutable.
    pub(super) fn require_mutable(&self) -> FsResult<()> {
        require(!self.inode.extras.flags.is_immutable, Errno::PERM)
    }

    /// Fails with `EPERM` if the inode is immutable or append-only.
    pub(super) fn require_unprotected(&self) -> FsResult<()> {
        require(
            self.inode.extras.flags == ProtectionFlags::default(),
            Errno::PERM,
        )
    }

    /// Fails with `EPERM` if the flags forbid a write to the file, which either only appends or
    /// not.
    pub fn require_flags_allow_write(&self, only_appends: bool) -> FsResult<()> {
        if only_appends {
            self.require_mutable()
        } else {
            self.require_unprotected()
        }
    }

    /// Fails with `EPERM` if the flags forbid `change`. An append-only inode allows what a write
    /// does anyway: setting its times to now, and clearing its setuid and setgid bits.
    pub(super) fn require_flags_allow_change(&self, change: &AttributeChange) -> FsResult<()> {
        let sets_a_time = [change.accessed, change.modified]
            .iter()
            .any(|time| matches!(time, Some(TimestampUpdate::At(_))));
        let is_like_append = !sets_a_time
            && change.size.is_none()
            && change.uid.or(change.gid).is_none()
            && (change.mode.is_none() || change.clear_set_ids);
        self.require_flags_allow_write(is_like_append)
    }
}

impl Fs {
    /// Sets an inode's flags. The caller must have checked that the program may do so.
    pub fn set_flags(&self, ino: Ino, flags: ProtectionFlags) -> FsResult<()> {
        require_outside_snapshots(ino)?;
        if flags != ProtectionFlags::default() {
            let has_feature = self.volume.format_features().has(Feature::Flags);
            require(has_feature, Errno::OPNOTSUPP)?;
        }
        // This is allowed on a full store, because a flag may be what keeps a file from being
        // deleted.
        self.volume
            .update_metadata(KindOfSpaceNeeded::Nothing, |txn| {
                let mut node = InMemoryInode::load(txn, ino)?;
                node.inode.extras.flags = flags;
                node.inode.changed = self.now();
                node.save(txn);
                Ok(())
            })
    }
}
