//! The POSIX filesystem: inodes, directories, file contents and attributes, stored in a volume.
//!
//! [`Fs`] knows nothing of FUSE, so commands can use it without a mount. It checks no permissions:
//! that is up to the caller, and on a mount the kernel does it.
//!
//! The tree is stored as keys and values in the volume's metadata. Every transaction here preserves
//! these invariants, so they also hold after a crash:
//!
//! - Each directory entry has a listing key (its position in the directory) and a name key (which
//!   leads from the inode back to the entry), and is included in its inode's link count.
//! - An inode with no link has an orphan key, which marks it for deletion.
//! - No extent reaches past the size of its file, so growing a file uncovers only zeros.
//!
//! The files of this module:
//!
//! - `directory` and `rename` look up, list, create, remove and move entries.
//! - `contents` reads, writes, clones and truncates regular files.
//! - `fallocate` reserves space and punches holes.
//! - `inode`, `xattr`, `acl` and `flags` handle attributes, extended attributes, ACLs and `chattr`.
//! - `policies` sets the folders' policies, and enforces their quotas.
//! - `orphans` deletes an inode once it has no name and is no longer in use.
//! - `snapshots` shows snapshots as a folder, `readers` notes which are being read, `diff` compares
//!   them, and `restore` brings files back from one.
//! - `replica` lists the changes between two snapshots, and applies them to a replica.
//! - `install` creates exact copies of files from another filesystem.
//! - `paths` converts between paths and inodes, and `walk` visits a folder's tree, for commands.
//! - `error` has the error type, and `model` a reference implementation for tests.

mod acl;
mod contents;
mod diff;
mod directory;
mod error;
mod fallocate;
mod flags;
mod inode;
mod install;
#[cfg(test)]
pub(crate) mod model;
mod orphans;
mod paths;
mod policies;
mod readers;
mod rename;
mod replica;
mod restore;
mod snapshots;
#[cfg(test)]
mod tests;
mod walk;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub(crate) use crate::format::tree::NAME_MAX;
pub(crate) use contents::{SeekTarget, WriteOrigin};
pub use diff::ChangeKind;
pub(crate) use directory::NewInodeSpec;
pub(crate) use error::{FsError, FsResult};
pub(crate) use fallocate::FallocateMode;
pub(crate) use inode::{
    AttributeChange, InMemoryInode, Owner, PERMISSION_BITS, TimestampUpdate, to_system_time,
};
pub(crate) use install::FileDescription;
pub(crate) use paths::paths_of_inodes;
pub(crate) use policies::PolicyEdit;
pub(crate) use rename::RenameOptions;
pub(crate) use replica::{ChangeFinder, FoundChange};
pub(crate) use restore::RestoreOutcome;
pub(crate) use xattr::{
    CAPABILITIES_XATTR, SetXattrOptions, require_valid_name as require_valid_xattr_name,
};

use crate::error::Result;
use crate::format::codec::malformed_metadata_error;
use crate::format::ids::Ino;
use crate::format::tree::{CountersKey, InodeAllocationCounters, Time};
use crate::lock::Mutex;
use crate::logging::NameLoggingPolicy;
use crate::metadata::MetadataLookup;
use crate::volume::Volume;
use crate::worker::BackgroundTaskFailures;

/// Roughly how many bytes an empty file takes. There is no inode table, so `statfs` estimates the
/// number of free inodes by dividing the free bytes by this.
const ESTIMATED_BYTES_PER_INODE: u64 = 1024;
/// The cap on used plus estimated free inodes. `statfs` fails with `EOVERFLOW` in a 32-bit program
/// if the total does not fit in 32 bits.
const MAX_REPORTED_INODES: u64 = u32::MAX as u64 - 1;

/// A request for the kernel to invalidate or write back part of its FUSE cache. It is needed when
/// an admin command, such as deleting a snapshot, changes or reads files without going through the
/// kernel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum KernelCacheAction {
    /// Drop the kernel's cached directory entry that has this parent directory and this name.
    ForgetName(Ino, Vec<u8>),
    /// Drop the cached attributes of this inode.
    ForgetInode(Ino),
    /// Drop the cached attributes of this inode, and its pages or its listing.
    ForgetContents(Ino),
    /// Write the dirty pages of all shared mappings to the filesystem, before returning.
    WriteBack,
}

/// A function that carries out a [`KernelCacheAction`]. The filesystem calls it with no lock held.
pub(crate) type KernelCacheCallback = Arc<dyn Fn(KernelCacheAction) + Send + Sync>;

/// The tree of files in a volume, with the POSIX operations on it.
pub(crate) struct Fs {
    volume: Arc<Volume>,
    /// How many references to each inode the callers (on a mount, the kernel) hold. An unlinked
    /// inode is not deleted while it has any.
    inode_refs: Arc<orphans::InodeRefCounts>,
    snapshot_readers: Arc<readers::SnapshotReaders>,
    /// When an inode last lost its last name, on the clock of the environment.
    last_orphaned_at: Mutex<Option<std::time::Duration>>,
    /// Set once any file has been deleted by force because its data is unrecoverable. From then on
    /// an inode can vanish even though a caller holds a reference to it, so reads must check for
    /// that.
    has_discarded_files: AtomicBool,
    /// Tells the kernel to invalidate or write back parts of its cache. `None` if the filesystem is
    /// not mounted.
    cache_callback: Mutex<Option<KernelCacheCallback>>,
}

/// The size, free space and inode counts of the filesystem, as `df` shows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FsUsage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

impl Fs {
    /// Opens the filesystem in `volume`. If the volume is writable, first finishes any rollback,
    /// and deletes the files that a crash left unlinked but still open.
    pub fn new(volume: Arc<Volume>) -> Result<Self> {
        Self::open(volume, Arc::default(), Arc::default())
    }

    /// Returns the record of which background tasks have failed. A mount's helper threads report
    /// their panics to it.
    pub fn background_task_failures(&self) -> &Arc<BackgroundTaskFailures> {
        self.volume.background_task_failures()
    }

    pub fn volume(&self) -> &Arc<Volume> {
        &self.volume
    }

    /// Opens the filesystem in `volume`, which is the same store opened again for a remount. The
    /// references that callers hold to inodes carry over to the new filesystem.
    pub fn reopen_keeping_inode_ref_counts(&self, volume: Arc<Volume>) -> Result<Self> {
        Self::open(
            volume,
            Arc::clone(&self.inode_refs),
            Arc::clone(&self.snapshot_readers),
        )
    }

    fn open(
        volume: Arc<Volume>,
        inode_refs: Arc<orphans::InodeRefCounts>,
        snapshot_readers: Arc<readers::SnapshotReaders>,
    ) -> Result<Self> {
        let fs = Self {
            volume,
            inode_refs,
            snapshot_readers,
            last_orphaned_at: Mutex::new(None),
            has_discarded_files: AtomicBool::new(false),
            cache_callback: Mutex::new(None),
        };
        fs.delete_unreferenced_orphans()?;
        fs.finish_interrupted_rollback()?;
        Ok(fs)
    }

    pub fn file_name_privacy_in_logs(&self) -> NameLoggingPolicy {
        self.volume.file_name_privacy_in_logs()
    }

    pub fn is_read_only(&self) -> bool {
        self.volume.is_read_only()
    }

    /// Commits all changes made so far, to every file, so that they survive a crash.
    pub fn sync(&self) -> FsResult<()> {
        Ok(self.volume.commit()?)
    }

    /// Returns the figures for `statfs` on the whole store.
    pub fn usage(&self) -> FsResult<FsUsage> {
        let inodes = load_inode_counters(&self.volume.metadata_view())?.inodes;
        let space = self.volume.capacity_and_usage();
        Ok(FsUsage {
            total_bytes: space.total,
            free_bytes: space.free,
            inodes,
            free_inodes: (space.free / ESTIMATED_BYTES_PER_INODE)
                .min(MAX_REPORTED_INODES.saturating_sub(inodes)),
        })
    }

    /// Sets or removes the function that the filesystem calls to have the kernel invalidate or
    /// write back parts of its cache.
    pub fn set_kernel_cache_callback(&self, callback: Option<KernelCacheCallback>) {
        *self.cache_callback.lock() = callback;
    }

    /// Has the kernel invalidate or write back part of its cache, as `action` says. Does nothing if
    /// the filesystem is not mounted.
    fn notify_kernel_cache(&self, action: KernelCacheAction) {
        let callback = self.cache_callback.lock().clone();
        if let Some(callback) = callback {
            callback(action);
        }
    }

    fn now(&self) -> Time {
        self.volume.env().now()
    }
}

/// Loads the store-wide counters: the number of inodes, and the next inode number to use.
fn load_inode_counters(tree: &impl MetadataLookup) -> Result<InodeAllocationCounters> {
    let found = tree.get(&CountersKey {})?;
    found.ok_or_else(|| malformed_metadata_error("the count of inodes"))
}
