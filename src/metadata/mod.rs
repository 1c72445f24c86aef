//! The store's metadata as it is now, including the changes that no commit has taken yet.
//!
//! The metadata is a map of typed keys: inodes, directory entries, extents, segments and snapshots.
//! [`MetadataStore`] keeps it in the [index](crate::index). Readers take a [`MetadataView`].
//! Writers make their changes in a [`Txn`], all or nothing, and a commit later takes the changes of
//! many transactions and writes them to the journal.
//!
//! These terms are used throughout the folder:
//!
//! - A *live* key is one of the current file tree. When a live key changes while a snapshot still
//!   needs its old value, that value is *saved* under the snapshot's generation (its number).
//! - A *derived* key can be computed from other keys, such as the order of a directory's listing.
//!   It is kept only in the index, and never in the journal.
//! - A *use* is one extent's reference to stored bytes in a segment. Clones and snapshots can give
//!   the same bytes several uses.
//!
//! | file | purpose |
//! |---|---|
//! | `txn.rs` | typed lookups, views and transactions |
//! | `extents.rs` | changing which extents a file has |
//! | `buffered.rs` | combining a file's extents with its bytes in the write buffer |
//! | `derive.rs` | computing derived keys |
//! | `uses.rs`, `waste.rs` | counting the stored bytes in use, and the dead parts of chunks |
//! | `repoint.rs` | pointing extents at data that has been moved |
//! | `saving.rs` | saving old values for snapshots |
//! | `past.rs`, `alias.rs` | reading a snapshot, and showing it in the file tree |
//! | `snapshots.rs` | taking, deleting and rolling back to snapshots |
//! | `held.rs` | measuring the space that only snapshots use |
//! | `compare.rs` | finding what differs between two snapshots |
//! | `replica.rs` | showing a snapshot as a replica's tree, and keeping those that replication needs |
//! | `policies/` | folder policies, and the usage that quotas limit |
//! | `reservations.rs` | the ranges of files that `fallocate` has reserved |
//! | `reindex.rs` | updating or rebuilding the index when the store is opened |
//! | `audit.rs` | checking the counts during a scrub |

mod alias;
mod audit;
mod buffered;
mod compare;
mod derive;
mod extents;
mod held;
mod past;
mod policies;
mod reindex;
mod replica;
mod repoint;
mod reservations;
mod saving;
mod snapshots;
mod txn;
mod uses;
mod waste;

use std::collections::{BTreeSet, HashMap};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

pub(crate) use self::buffered::ExtentsAndBufferedData;
pub(crate) use self::compare::{ChangedRange, SnapshotPair};
pub(crate) use self::extents::{extent_for_reverse_mapping_key, extents_within};
pub(crate) use self::held::SnapshotSpace;
pub(crate) use self::past::{SnapshotReader, snapshots_in};
pub(crate) use self::policies::{PolicyEditOutcome, PolicyTable, PolicyUsage};
pub(crate) use self::reindex::open_index;
pub(crate) use self::replica::{NeededSnapshots, peers_in, replica_is_read_only_error};
pub(crate) use self::repoint::DataRelocation;
pub(crate) use self::reservations::reserved_bytes_within;
use self::saving::SnapshotGenerationRange;
pub(crate) use self::saving::space_held_by_snapshots_error;
pub(crate) use self::snapshots::{RollbackMethod, RollbackStage};
pub(crate) use self::txn::{MetadataLookup, MetadataView, Txn};
pub(crate) use self::uses::{
    is_range_used_by_any_extent, max_extent_ref_count, scan_extents_by_address,
    spans_shared_with_other_extents,
};
pub(crate) use self::waste::CompressedChunkLiveRanges;
use crate::env::RuntimeEnvironment;
use crate::error::{Error, Result};
use crate::format::history::SnapshotStateKey;
use crate::format::ids::{Ino, JournalPosition, SegmentId, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::segment::{AddressUseKey, ExtentKey};
use crate::index::{Changes, Index};
use crate::lock::{Mutex, RwLock, WriteGuard, rank};
use crate::stripe::SegmentTable;
use crate::write_buffer::WriteBuffer;

/// Proof that free space on the disks has been reserved for a change to the metadata. No
/// transaction can begin without one.
pub(crate) trait SpaceReservation {
    /// Returns whether there is also enough free space to keep the old values that snapshots need
    /// when keys are overwritten or deleted.
    fn may_save_old_values_for_snapshots(&self) -> bool;
}

type ChangeCallback = Box<dyn Fn() + Send + Sync>;

/// The metadata of an open store, and the buffer of writes that have no extents yet.
pub(crate) struct MetadataStore {
    env: RuntimeEnvironment,
    /// The table of segments. Each transaction updates it with how much of each segment is in use.
    segments: Arc<SegmentTable>,
    /// Called after each transaction that changed something, so that a commit can be scheduled.
    on_change: ChangeCallback,
    /// The index, whose lock readers share. The lock is never held during a call to a disk, except
    /// while the index rebuilds itself.
    index: RwLock<Index, rank::Index>,
    pub buffer: WriteBuffer,
    /// The policies and their usage. They change only under the index's write lock. Never call the
    /// index while holding this.
    pub policies: Mutex<PolicyTable>,
    /// The number of the snapshot to show in place of the live tree, or 0 for none. There is one if
    /// the store is a replica, or if it is read-only and a rollback is unfinished. It changes only
    /// under the index's write lock.
    substitute: AtomicU32,
    /// How many transactions have changed something since the store was opened.
    transactions: AtomicU64,
    /// How many of the transactions that changed something are durable.
    committed_transactions: AtomicU64,
    /// Roughly how many bytes of memory are used by the changes that a commit has collected, but
    /// has not yet written to the journal.
    committing_memory_bytes: AtomicU64,
    /// An upper bound on the journal bytes needed for the changes that a commit has collected, but
    /// has not yet written.
    committing_record_bytes: AtomicU64,
    /// An upper bound on the number of keys that have changed since the last checkpoint.
    keys_changed_since_checkpoint: AtomicU64,
    /// Segments that may have no bytes in use any more. Those that are indeed empty are freed by
    /// the next commit of the kind `CommitKind::Full`.
    possibly_empty: Mutex<BTreeSet<SegmentId>>,
}

/// A guard that holds the index's write lock, together with the changes that a commit has just
/// collected. No transaction can run while it exists.
pub(crate) struct IndexGuardForCommit<'a> {
    pub index: WriteGuard<'a, Index, rank::Index>,
    pub changes: Arc<Changes>,
    /// How many transactions since the store was opened will be durable once these changes are.
    pub transaction_count: u64,
}

impl MetadataStore {
    pub fn new(
        index: Index,
        keys_changed: u64,
        env: RuntimeEnvironment,
        segments: Arc<SegmentTable>,
        on_change: ChangeCallback,
        is_read_only: bool,
    ) -> Result<Self> {
        let snapshot_state = MetadataLookup::get(&index, &SnapshotStateKey {})
            .ok()
            .flatten()
            .unwrap_or_default();
        let substitute = snapshot_state
            .shown
            .or(snapshot_state.rollback_target.filter(|_| is_read_only));
        Ok(Self {
            policies: Mutex::new(PolicyTable::load(&index)?),
            substitute: substitute.unwrap_or_default().0.into(),
            env,
            segments,
            on_change,
            index: RwLock::new(index),
            buffer: WriteBuffer::default(),
            transactions: 0.into(),
            committed_transactions: 0.into(),
            committing_memory_bytes: 0.into(),
            committing_record_bytes: 0.into(),
            keys_changed_since_checkpoint: keys_changed.into(),
            possibly_empty: Mutex::default(),
        })
    }

    /// Returns a consistent, read-only view of the metadata. The view holds the index's read lock,
    /// so drop it before calling anything else that may take that lock.
    pub fn view(&self) -> MetadataView<'_> {
        MetadataView {
            index: self.index.read(),
            buffer: &self.buffer,
            policies: &self.policies,
            substitute: self.substitute(),
        }
    }

    /// Returns the snapshot that is shown in place of the live tree, if there is one.
    fn substitute(&self) -> Option<SnapshotGeneration> {
        let number = self.substitute.load(Ordering::Relaxed);
        (number > 0).then_some(SnapshotGeneration(number))
    }

    /// Runs `change` as one transaction. If it fails, all its changes are undone.
    pub fn transact<T, E: From<Error>>(
        &self,
        reservation: &dyn SpaceReservation,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact_then_call_under_lock(reservation, change, |value| value)
    }

    /// Runs `change` as one transaction and, if that succeeds, calls `then` on its result before
    /// the lock is released. So readers see the effects of both, or of neither.
    fn transact_then_call_under_lock<T, U, E: From<Error>>(
        &self,
        reservation: &dyn SpaceReservation,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
        then: impl FnOnce(T) -> U,
    ) -> Result<U, E> {
        let mut txn = Txn::begin(self, reservation)?;
        let shown = txn.shown_snapshot();
        let value = change(&mut txn)?;
        let occupancies = txn.finish()?;
        if txn.shown_snapshot() != shown {
            self.substitute.store(
                txn.shown_snapshot().unwrap_or_default().0,
                Ordering::Relaxed,
            );
        }
        self.segments.set_space_usage_of_segments(&occupancies);
        let value = then(value);
        if txn.keys_changed > 0 {
            self.keys_changed_since_checkpoint
                .fetch_add(txn.keys_changed, Ordering::Relaxed);
            let emptied = occupancies
                .iter()
                .filter(|(_, occupancy)| occupancy.bytes == 0);
            self.mark_segments_possibly_empty(emptied.map(|&(id, _)| id));
            self.transactions.fetch_add(1, Ordering::SeqCst);
            (self.on_change)();
        }
        Ok(value)
    }

    /// Returns an upper bound on the journal bytes needed for all the changes that are not in the
    /// journal yet, including the extents of buffered writes. The changes are counted by the memory
    /// that they take, which is more than they take in the journal.
    pub fn unjournalled_bytes(&self) -> u64 {
        let pending = self.index.read().uncommitted_memory_bytes() as u64;
        pending
            + self.committing_memory_bytes.load(Ordering::Relaxed)
            + self.buffer.usage().metadata_bytes
    }

    /// Returns an upper bound on the size of the next journal record, in bytes.
    pub fn max_next_journal_record_bytes(&self) -> u64 {
        let pending = self.index.read().uncommitted_journal_bytes() as u64;
        let committing = self.committing_record_bytes.load(Ordering::Relaxed);
        pending + committing + self.buffer.usage().metadata_bytes
    }

    /// Returns those of the address `ranges` in segment `id` that some extent still refers to, at
    /// least in part.
    pub fn ranges_in_use(&self, id: SegmentId, ranges: Vec<Range<u64>>) -> Result<Vec<Range<u64>>> {
        let mut used = Vec::new();
        for range in ranges {
            if is_range_used_by_any_extent(&self.view(), id, range.clone())? {
                used.push(range);
            }
        }
        Ok(used)
    }

    /// Returns the files, in the live tree and in each snapshot, whose data lies in any of
    /// `ranges`.
    pub fn files_using_ranges(&self, ranges: &[(SegmentId, Range<u64>)]) -> Result<BTreeSet<Ino>> {
        let mut files = BTreeSet::new();
        for (segment, range) in ranges {
            files.extend(
                self.files_for_each_extent_in_range(*segment, range.clone())?
                    .into_iter()
                    .flat_map(|(_, inodes)| inodes),
            );
        }
        Ok(files)
    }

    /// Returns one inode for each file that has a name and whose data lies in any of `ranges`: the
    /// live inode if that qualifies, and otherwise the one in some snapshot.
    pub fn one_inode_per_file_using_ranges(
        &self,
        ranges: &[(SegmentId, Range<u64>)],
    ) -> Result<BTreeSet<Ino>> {
        let mut chosen = HashMap::<Ino, Ino>::new();
        for (segment, range) in ranges {
            let mut users = Vec::new();
            scan_extents_by_address(&self.view(), *segment, range.clone(), |user, _| {
                users.push(user);
                ControlFlow::Continue(())
            })?;
            for user in users {
                let (file, _) = user.ino.split_inode_and_snapshot();
                let is_live = user.ino.is_in_live_filesystem();
                if chosen
                    .get(&file)
                    .is_some_and(|&ino| ino == file || !is_live)
                {
                    continue;
                }
                let view = self.view();
                let has_name =
                    |ino| Ok::<_, Error>(!view.directory_entries_for_inode(ino)?.is_empty());
                if is_live && has_name(file)? {
                    chosen.insert(file, file);
                    continue;
                }
                for ino in files_containing_extent(view.index(), &user)? {
                    if has_name(ino)? {
                        chosen.insert(file, ino);
                        break;
                    }
                }
            }
        }
        Ok(chosen.into_values().collect())
    }

    /// Finds the extents whose stored bytes overlap the address `range` of a segment. For each,
    /// returns the overlapping addresses and the files, current or in snapshots, that contain the
    /// extent.
    pub fn files_for_each_extent_in_range(
        &self,
        segment: SegmentId,
        range: Range<u64>,
    ) -> Result<Vec<(Range<u64>, Vec<Ino>)>> {
        let view = self.view();
        let mut found = Vec::new();
        scan_extents_by_address(&view, segment, range.clone(), |user, len| {
            found.push((
                user.address.max(range.start)..range.end.min(user.address + len),
                user,
            ));
            ControlFlow::Continue(())
        })?;
        let files = |(part, user)| Ok((part, files_containing_extent(view.index(), &user)?));
        found.into_iter().map(files).collect()
    }

    /// Returns how many transactions have changed something since the store was opened.
    pub fn transaction_count(&self) -> u64 {
        self.transactions.load(Ordering::SeqCst)
    }

    /// Returns whether the first `transactions` transactions that changed something are durable.
    pub fn is_durable_up_to_transaction(&self, transactions: u64) -> bool {
        self.committed_transactions.load(Ordering::SeqCst) >= transactions
    }

    /// Returns whether every change so far is durable.
    pub fn is_everything_committed(&self) -> bool {
        self.is_durable_up_to_transaction(self.transaction_count())
    }

    /// Collects all the uncommitted changes for a commit to write, and returns them with the index
    /// still locked. The write buffer must have been flushed.
    pub fn take_changes_for_commit(&self) -> IndexGuardForCommit<'_> {
        let mut index = self.index.write();
        assert_eq!(self.buffer.usage().runs, 0, "a commit has every byte");
        self.committing_memory_bytes
            .fetch_add(index.uncommitted_memory_bytes() as u64, Ordering::Relaxed);
        self.committing_record_bytes
            .fetch_add(index.uncommitted_journal_bytes() as u64, Ordering::Relaxed);
        let changes = index.take_changes_for_commit();
        let covered = self.transaction_count();
        IndexGuardForCommit {
            index,
            changes,
            transaction_count: covered,
        }
    }

    /// Merges the changes that a commit has just collected into those of earlier commits in the
    /// index, in short steps so that lookups are not stalled. See
    /// [`Index::merge_committed_layers_in_steps`] for what the caller must ensure.
    pub fn merge_committed_index_layers(&self) {
        Index::merge_committed_layers_in_steps(&self.index);
    }

    /// Adds to the index changes that no transaction made, and that the caller writes to the
    /// journal itself, such as updated records of segments.
    pub fn insert_outside_transaction(&self, changes: Changes) {
        self.index.write().insert_outside_transaction(changes);
    }

    /// Records that all the changes that commits have collected are now in the journal, though
    /// perhaps not durable yet, so they no longer count towards the journal space that is needed.
    pub fn note_commit_written_to_journal(&self) {
        self.committing_memory_bytes.store(0, Ordering::Relaxed);
        self.committing_record_bytes.store(0, Ordering::Relaxed);
    }

    /// Records that the first `covered` transactions that changed something are now durable.
    pub fn mark_durable_up_to_transaction(&self, covered: u64) {
        let before = self.committed_transactions.swap(covered, Ordering::SeqCst);
        assert!(
            before <= covered && covered <= self.transaction_count(),
            "commits are made in order"
        );
    }

    /// Marks segments that may no longer hold any data in use. The next commit of the kind
    /// `CommitKind::Full` checks them, and frees those that are empty.
    pub fn mark_segments_possibly_empty(&self, segments: impl IntoIterator<Item = SegmentId>) {
        self.possibly_empty.lock().extend(segments);
    }

    /// Returns the segments that were marked as possibly empty, and clears those marks.
    pub fn take_possibly_empty_segments(&self) -> BTreeSet<SegmentId> {
        std::mem::take(&mut *self.possibly_empty.lock())
    }

    /// Returns an upper bound on the number of keys that have changed since the last checkpoint.
    pub fn keys_changed_since_checkpoint(&self) -> u64 {
        self.keys_changed_since_checkpoint.load(Ordering::Relaxed)
    }

    /// Lowers the count of keys changed since the last checkpoint by `keys`, the number of those
    /// changes that a new checkpoint includes.
    pub fn subtract_checkpointed_key_changes(&self, keys: u64) {
        self.keys_changed_since_checkpoint
            .fetch_sub(keys, Ordering::Relaxed);
    }

    /// Returns the bytes of memory used by two sets of changes: those that no commit has started
    /// on, and those that have gone to a commit but are not in the index's files yet.
    pub fn uncommitted_and_committed_memory_bytes(&self) -> (usize, usize) {
        let index = self.index.read();
        (
            index.uncommitted_memory_bytes(),
            index.committed_bytes_not_yet_in_index_files(),
        )
    }

    /// Sets aside the committed changes, which must end with the journal record `at`, as the next
    /// batch to be written to the index's files. See
    /// [`Index::queue_committed_changes_for_index_files`].
    pub fn queue_committed_changes_for_index_files(&self, at: JournalPosition) {
        self.index
            .write()
            .queue_committed_changes_for_index_files(at);
    }

    /// Writes the batch of committed changes that was last set aside to the index's files, which
    /// frees its memory.
    pub fn write_queued_changes_to_index_files(&self) -> Result<()> {
        Index::write_queued_changes_to_index_files(&self.index)
    }

    pub fn close(&self) {
        self.index.write().close();
    }
}

/// Returns the files that contain the extent which an [`AddressUseKey`] leads to: the current file
/// if it still has the extent, and the same file in each snapshot that has it.
fn files_containing_extent(index: &Index, user: &AddressUseKey) -> Result<Vec<Ino>> {
    let (ino, last) = user.ino.split_inode_and_snapshot();
    let offset = user.offset;
    let mut files = Vec::new();
    if user.ino.is_in_live_filesystem() {
        files.push(ino);
    }
    if index.has_snapshots()? {
        let generations = SnapshotGenerationRange::sharing_value_of_key(
            index,
            &ExtentKey { ino, offset }.encode(),
            last,
        )?;
        for (generation, snapshot) in snapshots_in(
            index,
            SnapshotGeneration(generations.after.0 + 1)..SnapshotGeneration(last.0 + 1),
        )? {
            if ino < snapshot.next_ino {
                files.push(ino.as_seen_in_snapshot(generation));
            }
        }
    }
    Ok(files)
}
