//! Deletes an inode once it has no name and is no longer in use.
//!
//! An *orphan* is an inode whose last name has been removed. POSIX keeps it usable while a program
//! has it open, so callers hold counted *references* to the inodes that they know by number. On a
//! mount the kernel holds one for each successful lookup, until it evicts the inode from its cache.
//! An orphan is deleted when its last reference is released.
//!
//! References exist only in memory. Each orphan also has an *orphan key* in the metadata, so the
//! orphans that a crash leaves behind are deleted when the store is next opened for writing.
//!
//! A lookup takes its reference under the same metadata lock under which it reads the directory
//! entry. So the transaction that removes the last name sees every reference, and no lookup can add
//! one afterwards.

use rustix::io::Errno;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::ControlFlow;
use std::time::Duration;

use super::{Fs, FsResult, InMemoryInode, load_inode_counters, xattr};
use crate::error::{ErrorKind, Result};
use crate::format::ids::Ino;
use crate::format::tree::{CountersKey, InodeKey, OrphanKey, SymlinkTargetKey};
use crate::lock::Mutex;
use crate::logging::log_event;
use crate::metadata::{MetadataLookup, Txn};
use crate::volume::KindOfSpaceNeeded;

/// The in-memory reference count of each inode that callers have looked up and not yet released. On
/// a mount these are FUSE's lookup counts.
#[derive(Default)]
pub(super) struct InodeRefCounts(Mutex<HashMap<Ino, InodeRefCount>>);

/// The table of reference counts is never shrunk below this many inodes.
const MIN_TABLE_CAPACITY: usize = 4096;
/// How long the kernel may take to release a deleted file that no program has open.
const MAX_DELAY_OF_RELEASE: Duration = Duration::from_millis(250);

/// One inode's in-memory reference count, and whether it was unlinked while referenced.
#[derive(Default)]
struct InodeRefCount {
    count: u64,
    /// Whether the inode lost its last name while referenced. If not, releasing the last reference
    /// need not read the metadata. This is only a hint, since the inode may have been linked again:
    /// it is deleted only if the metadata still marks it as unlinked, with an `OrphanKey`.
    was_orphaned: bool,
    /// Whether [`Fs::note_opened`] has been called since the first of these references was taken.
    was_opened: bool,
}

impl InodeRefCounts {
    /// Increments the reference count of `ino`, which keeps the inode from being deleted if it is
    /// unlinked.
    pub fn increment(&self, ino: Ino) {
        self.0.lock().entry(ino).or_default().count += 1;
    }

    /// Releases `count` references to `ino`. Returns true if none is left and the inode may have no
    /// name either, in which case the caller should try to delete it.
    fn release(&self, ino: Ino, count: u64) -> bool {
        let mut inodes = self.0.lock();
        let Entry::Occupied(mut refs) = inodes.entry(ino) else {
            return false;
        };
        refs.get_mut().count = refs.get().count.saturating_sub(count);
        let is_orphan = refs.get().count == 0 && refs.remove().was_orphaned;
        // The kernel can hold millions of inodes for a while. Give their memory back once it lets
        // go.
        let wanted = (2 * inodes.len()).max(MIN_TABLE_CAPACITY);
        if inodes.capacity() > 4 * wanted {
            inodes.shrink_to(wanted);
        }
        is_orphan
    }

    /// Notes that `ino` has lost its last name. Returns whether it is still referenced.
    fn mark_orphaned(&self, ino: Ino) -> bool {
        let mut inodes = self.0.lock();
        let Some(refs) = inodes.get_mut(&ino) else {
            return false;
        };
        refs.was_orphaned = true;
        true
    }
}

impl Fs {
    /// Notes that a file has been opened. Returns true the first time since the inode was last
    /// without references. On a mount, the kernel can then have cached none of its data by reading.
    pub fn note_opened(&self, ino: Ino) -> bool {
        let mut inodes = self.inode_refs.0.lock();
        inodes
            .get_mut(&ino)
            .is_some_and(|refs| !std::mem::replace(&mut refs.was_opened, true))
    }

    /// Releases `count` references to an inode. If that was the last reference and the inode has no
    /// name, deletes the inode.
    pub fn release_inode_refs(&self, ino: Ino, count: u64) {
        self.try_delete_orphan(self.inode_refs.release(ino, count).then_some(ino));
    }

    /// Releases all references to all inodes, and deletes every inode that has no name.
    pub fn release_all_inode_refs(&self) -> Result<()> {
        *self.inode_refs.0.lock() = HashMap::new();
        self.delete_unreferenced_orphans()
    }

    /// Deletes every inode that has no name and no reference. Does nothing on a read-only volume.
    pub(super) fn delete_unreferenced_orphans(&self) -> Result<()> {
        if self.volume.is_read_only() {
            return Ok(());
        }
        let mut from = Ino::default();
        while let Some(ino) = self.first_orphan_from(from)? {
            if !self.inode_refs.mark_orphaned(ino) {
                match self.delete_if_orphan(ino) {
                    // Deleting this inode would first have to copy its metadata for a snapshot that
                    // contains it, and the store is too full for that. Give up for now: this
                    // function runs again when a snapshot is deleted.
                    Err(error) if error.kind() == ErrorKind::NoSpace => return Ok(()),
                    other => other?,
                }
            }
            let Some(after) = ino.0.checked_add(1) else {
                return Ok(());
            };
            from = Ino(after);
        }
        Ok(())
    }

    /// Returns whether a caller holds a reference to the inode, so that the kernel may have it
    /// cached.
    pub(super) fn is_referenced(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.inode_refs.0.lock().contains_key(&ino)
    }

    /// Returns the inodes to which a caller holds a reference.
    pub(super) fn referenced_inodes(&self) -> Vec<Ino> {
        self.inode_refs.0.lock().keys().copied().collect()
    }

    /// Returns a hash of the root and of every referenced inode, which are all that the kernel can
    /// have cached. A remount compares it before and after reopening the store, to detect that the
    /// tree is no longer the one that the kernel has seen.
    pub fn hash_of_referenced_inodes(&self) -> Result<u64> {
        let mut sum = 0_u64;
        for ino in self.referenced_inodes().into_iter().chain([Ino::ROOT]) {
            let mut hasher = DefaultHasher::new();
            if let Some(inode) = self.volume.metadata_view().get(&InodeKey { ino })? {
                let times =
                    [inode.changed, inode.modified].map(|time| (time.seconds, time.nanoseconds));
                (ino, times, inode.size, inode.links, inode.next_cookie).hash(&mut hasher);
            }
            sum = sum.wrapping_add(hasher.finish());
        }
        Ok(sum)
    }

    /// Marks the inode in the metadata as having no name, so that it is deleted even after a crash.
    /// Returns whether a caller still holds a reference to the inode.
    pub(super) fn record_orphan_in_metadata(&self, txn: &mut Txn, ino: Ino) -> bool {
        txn.put(&OrphanKey { ino }, &());
        *self.last_orphaned_at.lock() = Some(self.volume.env().elapsed());
        self.inode_refs.mark_orphaned(ino)
    }

    /// Runs `change`, and repeats it for a moment if it lacks space while a file is being deleted.
    /// The kernel releases a file only after `unlink` has returned, so a program's next write can
    /// come first.
    pub fn retry_while_a_deletion_is_pending<T>(
        &self,
        mut change: impl FnMut() -> FsResult<T>,
    ) -> FsResult<T> {
        let lacks_space = |outcome: &FsResult<T>| {
            outcome
                .as_ref()
                .is_err_and(|error| [Errno::DQUOT, Errno::NOSPC].contains(&error.errno()))
        };
        let mut outcome = change();
        if !lacks_space(&outcome) {
            return outcome;
        }
        let deadline = self
            .last_orphaned_at
            .lock()
            .map(|at| at + MAX_DELAY_OF_RELEASE);
        while lacks_space(&outcome) && Some(self.volume.env().elapsed()) < deadline {
            std::thread::sleep(Duration::from_millis(1));
            let is_pending = self.first_orphan_from(Ino::default())?.is_some();
            outcome = change();
            if !is_pending {
                break;
            }
        }
        outcome
    }

    pub(super) fn first_orphan_from(&self, ino: Ino) -> Result<Option<Ino>> {
        let mut first = None;
        self.volume
            .metadata_view()
            .scan_all_of_key_type(&OrphanKey { ino }, |key, ()| {
                first = Some(key.ino);
                ControlFlow::Break(())
            })?;
        Ok(first)
    }

    /// Saves an inode that has just lost a name in `directory`. If it now has no name and no
    /// reference, returns its number, and the caller should delete it once the transaction has
    /// ended.
    pub(super) fn save_inode_after_unlink(
        &self,
        txn: &mut Txn,
        mut node: InMemoryInode,
        directory: Ino,
    ) -> Result<Option<Ino>> {
        if node.inode.links > 0 {
            txn.inherit_policy_from_remaining_names(node.ino, &mut node.inode, directory)?;
            node.save(txn);
            return Ok(None);
        }
        node.save(txn);
        let is_referenced = self.record_orphan_in_metadata(txn, node.ino);
        if node.is_directory() {
            txn.delete_policy_of_removed_directory(node.ino)?;
        }
        Ok((!is_referenced).then_some(node.ino))
    }

    /// Deletes the inode `orphan`, which has no name and no reference left, if one is given. A
    /// failure is only logged: the unlink that the caller asked for has already succeeded, and the
    /// next mount deletes the inode.
    pub(super) fn try_delete_orphan(&self, orphan: Option<Ino>) {
        if let Some(Err(error)) = orphan.map(|ino| self.delete_if_orphan(ino)) {
            log_event!(
                Debug,
                "a deleted file keeps its space until the next mount: {}",
                error
            );
        }
    }

    /// Deletes an inode and its contents if the metadata marks it as having no name, in as many
    /// transactions as that takes. The mark is removed last, so after a crash the next mount
    /// finishes the job.
    pub(super) fn delete_if_orphan(&self, ino: Ino) -> Result<()> {
        while !self
            .volume
            .update_metadata(KindOfSpaceNeeded::Nothing, |txn| {
                delete_orphan_up_to_txn_limit(txn, ino)
            })?
        {}
        Ok(())
    }
}

/// Deletes as much of an unlinked inode and its extents as fits in one transaction. Returns true if
/// nothing is left to delete, or if the inode is not marked as unlinked.
fn delete_orphan_up_to_txn_limit(txn: &mut Txn, ino: Ino) -> Result<bool> {
    if txn.get(&OrphanKey { ino })?.is_none() {
        return Ok(true);
    }
    txn.allow_changes_to_replica();
    // Delete the inode before its extents, so that nobody can read zeros from a half-deleted file.
    if let Some(inode) = txn.get(&InodeKey { ino })? {
        let mut node = InMemoryInode { ino, inode };
        if !txn.release_reservations(ino, &mut node.inode, 0..u64::MAX)? {
            node.save(txn);
            return Ok(false);
        }
        xattr::remove_all(txn, &node)?;
        if node.kind().is_symlink() {
            txn.delete(&SymlinkTargetKey { ino });
        }
        txn.delete(&InodeKey { ino });
        let mut counters = load_inode_counters(txn)?;
        counters.inodes = counters.inodes.saturating_sub(1);
        txn.put(&CountersKey {}, &counters);
    }
    let finished = txn.punch_hole(ino, 0..u64::MAX)?.unfinished_end.is_none();
    if finished {
        txn.delete(&OrphanKey { ino });
        txn.delete_mark_of_deleted_inode(ino)?;
    }
    Ok(finished)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_shrinks_when_its_inodes_are_released() {
        let refs = InodeRefCounts::default();
        let inodes = (0..200_000).map(Ino);
        inodes.clone().for_each(|ino| refs.increment(ino));
        inodes.for_each(|ino| assert!(!refs.release(ino, 1)));
        assert!(refs.0.lock().capacity() < 20_000);
    }
}
