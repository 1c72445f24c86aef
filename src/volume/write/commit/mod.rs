//! Commits: making changes durable, first the file data and then the journal record that points to
//! it.
//!
//! A commit has four steps:
//!
//! 1. Flush the write buffer, finish the open stripes, and freeze the metadata changes made so far.
//!    Writers wait only during this step.
//! 2. Sync the new data on every disk in service.
//! 3. Append one record to the journal, and wait until a quorum of disks has synced it.
//! 4. Remove the pieces of the segments that the record freed.
//!
//! A quick commit, as for a small `fsync`, skips step 2 by *staging* the new data: it puts the
//! bytes in the record itself. The next full commit moves them to a stripe.
//!
//! If too few disks survive step 2, the commit fails and its changes wait in [`UncommittedWork`].
//! The data is then *stranded*, and a later commit copies it to a new segment. If it cannot be read
//! back, the store stops taking writes.
//!
//! `flush` moves data from the write buffer to segments. `moving` appends data that is already
//! stored, as for compaction, and `copies` decides when files may be pointed at such copies.

mod copies;
mod direct;
mod flush;
mod moving;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use serde_bytes::ByteBuf;

pub(crate) use self::copies::PendingExtentRelocations;
use self::flush::FlushBatchSequencer;
pub(crate) use self::moving::DATA_RELOCATION_STEP_BYTES;
use crate::coding::Compression;
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec;
use crate::format::feature::Feature;
use crate::format::ids::{Epoch, SegmentId};
use crate::format::key::{Key, is_derived_from_other_keys};
use crate::format::record::KeyValueChangesEncoder;
use crate::format::roster::ErrorCountsKey;
use crate::format::segment::{PlacementKey, SegmentKey, StagedKey};
use crate::index::{Changes, Index};
use crate::journal::CommitReplicationPolicy;
use crate::lock::{Mutex, rank};
use crate::logging::log_line;
use crate::memory::ScaledSize;
use crate::metadata::{IndexGuardForCommit, is_range_used_by_any_extent};
use crate::pool::{KindOfSpaceNeeded, MIN_JOURNAL_FILE_LIMIT_BYTES};
use crate::shards::{DiskJobBatch, DiskWriteBatch, IoQueueKind, WRITE_TIMEOUT};
use crate::stripe::{PendingSegmentSync, Segment, SegmentWriter};
use crate::throttle::LogThrottle;
use crate::volume::SharedVolumeState;
use crate::volume::space::ledger::SpaceLedger;

/// Uncommitted changes are committed ahead of the timer once they take this many bytes of memory.
const UNCOMMITTED_BYTES_TRIGGERING_COMMIT: ScaledSize = ScaledSize(8 << 20);
/// Committed changes are saved to the index once they take this many bytes of memory, so that a
/// mount after a crash has little journal to replay.
const UNSAVED_BYTES_TRIGGERING_INDEX_SAVE: usize = 2 << 20;
/// Once this many bytes of committed changes are not saved to the index yet, a writer must save
/// them before it can continue.
const MAX_UNSAVED_INDEX_BYTES: ScaledSize = ScaledSize(48 << 20);

/// Whether a commit does only the minimum that makes changes durable, or also puts all data in
/// stripes and frees empty segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommitKind {
    /// A small amount of new data may go into the journal record instead of a stripe, and only a
    /// quorum of disks gets the record.
    Quick,
    /// All data goes into stripes, empty segments are freed, and every disk gets the record.
    Full,
}

/// The changes and data that a commit has collected but not yet written to a journal record.
/// Between commits this is empty, unless one failed or writes were paused.
#[derive(Default)]
struct UncommittedWork {
    /// The sets of metadata changes that the next record must hold, oldest first.
    changes: Vec<Arc<Changes>>,
    /// The syncs of file data that the next journal record depends on. They keep the newest stripes
    /// readable from memory, in case too few disks stored them.
    syncs: Vec<PendingSegmentSync>,
    /// The segments whose newest stripes were synced on too few disks to be decoded.
    stranded: BTreeSet<SegmentId>,
    /// File data from the journal that was moved to a stripe which some disk missed. It must be
    /// written to the journal again to keep its redundancy.
    to_restage: Vec<(StagedKey, Vec<u8>)>,
    /// Whether the index in memory may hold changes that a commit has collected but not yet written
    /// to the journal. The index must not be saved while this is true.
    is_ahead: bool,
}

/// Carries writes to the disks: appends them to the open segments, and commits them.
pub(crate) struct Committer {
    core: Arc<SharedVolumeState>,
    ledger: Arc<SpaceLedger>,
    /// The work of the commit in progress. This lock is held for the whole of a commit.
    uncommitted: Mutex<UncommittedWork, rank::Commit>,
    /// Held while a write enters the write buffer, or to keep all writes out of it.
    intake: Mutex<(), rank::Intake>,
    batch_order: FlushBatchSequencer,
    writer: Mutex<SegmentWriter, rank::Append>,
    /// A copy of [`SegmentWriter::bytes_preallocated_for_write_buffer`], to be read without the
    /// writer's lock.
    preallocated: AtomicU64,
    /// The segments that hold copies of moved data that no file refers to yet, and so must not be
    /// freed. A segment is listed once for each [`PendingExtentRelocations`] that has written to
    /// it.
    pending_copy_segments: Mutex<Vec<SegmentId>>,
    log: LogThrottle,
}

impl Committer {
    pub fn new(core: &Arc<SharedVolumeState>, ledger: &Arc<SpaceLedger>) -> Self {
        Self {
            core: core.clone(),
            log: LogThrottle::new("journal files"),
            ledger: ledger.clone(),
            uncommitted: Mutex::default(),
            intake: Mutex::default(),
            batch_order: FlushBatchSequencer::default(),
            preallocated: 0.into(),
            pending_copy_segments: Mutex::default(),
            writer: Mutex::new(SegmentWriter::new(
                core.shards.clone(),
                core.segments.clone(),
                core.tail.clone(),
            )),
        }
    }

    /// Tells the segment writer the epoch (the number of this period of writing), which goes into
    /// the ids of new segments.
    pub fn set_writer_epoch(&self, epoch: Epoch) {
        self.writer
            .lock()
            .set_writer_epoch_for_new_segment_ids(epoch);
    }

    /// Returns the compression for new data: the configured one, or none if the store's format
    /// lacks the feature.
    pub fn compression(&self) -> Compression {
        if self
            .core
            .journal
            .summary()
            .features
            .has(Feature::Compression)
        {
            self.core.settings.lock().compression
        } else {
            Compression::OFF
        }
    }

    /// Closes the open segments without committing. The next commit syncs them.
    pub fn close_segments_without_commit(&self) -> Result<()> {
        self.flush_buffer_then_modify_segment_writer(SegmentWriter::close_all_segments)
    }

    /// Empties the write buffer and applies `change` to the segment writer. A panic in `change`
    /// stops all writing, because it may lose the open stripe that a later commit would point into.
    fn flush_buffer_then_modify_segment_writer(
        &self,
        change: fn(&mut SegmentWriter),
    ) -> Result<()> {
        let (_drained, mut writer) = self.flush_buffer_and_lock_segment_writer()?;
        let _panic_guard = self.core.permit.stop_writes_on_panic();
        change(&mut writer);
        Ok(())
    }

    /// Returns whether space has been allocated on the disks that holds no data yet.
    pub fn has_unused_preallocated_space(&self) -> bool {
        self.writer.lock().has_unused_preallocated_space()
    }

    /// Makes every change so far durable. Calls that overlap share a commit.
    pub fn commit(&self) -> Result<()> {
        if self.core.permit.is_read_only() {
            return Ok(());
        }
        let wanted = self.core.metadata.transaction_count();
        let mut uncommitted = self.uncommitted.lock();
        if self.core.metadata.is_durable_up_to_transaction(wanted)
            && !self.core.segments.has_uncommitted_changes()
        {
            return self
                .core
                .permit
                .error_that_stopped_writes()
                .map_or(Ok(()), Err);
        }
        self.commit_locked(&mut uncommitted, CommitKind::Quick)
    }

    /// Makes every change so far durable, and also puts all data in stripes and frees empty
    /// segments.
    pub fn commit_with_all_data_in_stripes(&self) -> Result<()> {
        self.commit_locked(&mut self.uncommitted.lock(), CommitKind::Full)
    }

    /// Makes a full commit if the commit timer has expired, or uncommitted changes take too much
    /// memory.
    pub fn commit_if_due(&self) -> Result<()> {
        let has_many_changes = || {
            let (uncommitted_bytes, _) =
                self.core.metadata.uncommitted_and_committed_memory_bytes();
            uncommitted_bytes >= UNCOMMITTED_BYTES_TRIGGERING_COMMIT.len()
        };
        if self.core.schedule.is_commit_due() || has_many_changes() {
            self.commit_with_all_data_in_stripes()?;
        }
        Ok(())
    }

    /// Saves the index if enough committed changes have accumulated in memory.
    pub fn save_index_if_due(&self) -> Result<()> {
        let (_, unsaved_bytes) = self.core.metadata.uncommitted_and_committed_memory_bytes();
        if unsaved_bytes >= UNSAVED_BYTES_TRIGGERING_INDEX_SAVE {
            self.save_index()?;
        }
        Ok(())
    }

    /// Saves the index as of the last journal record. If a commit has collected changes that are
    /// not in the journal yet, this only finishes a save that was begun earlier.
    pub fn save_index(&self) -> Result<()> {
        self.core.metadata.write_queued_changes_to_index_files()?;
        let uncommitted = self.uncommitted.lock();
        if !uncommitted.is_ahead {
            self.core
                .metadata
                .queue_committed_changes_for_index_files(self.core.journal.last_committed_record());
        }
        drop(uncommitted);
        self.core.metadata.write_queued_changes_to_index_files()
    }

    /// Makes the calling writer commit, or save the index, if the background thread has fallen
    /// behind. This bounds memory use, and keeps the uncommitted changes small enough to fit in the
    /// disk space that is reserved for the next commit.
    pub fn commit_or_save_index_if_backlogged(&self, need: KindOfSpaceNeeded) -> Result<()> {
        let (uncommitted_bytes, unsaved_bytes) =
            self.core.metadata.uncommitted_and_committed_memory_bytes();
        if uncommitted_bytes >= 2 * UNCOMMITTED_BYTES_TRIGGERING_COMMIT.len() {
            self.commit_with_all_data_in_stripes()?;
        }
        if !self.ledger.reserve_disk_space_for_next_commit() {
            self.commit_with_all_data_in_stripes()?;
            self.core
                .journal
                .rotate_file_if_full(MIN_JOURNAL_FILE_LIMIT_BYTES)?;
        }
        if unsaved_bytes >= MAX_UNSAVED_INDEX_BYTES.len() {
            match self.save_index() {
                Err(error)
                    if error.kind() == ErrorKind::NoSpace
                        && matches!(
                            need,
                            KindOfSpaceNeeded::Metadata | KindOfSpaceNeeded::Nothing
                        ) => {}
                other => other?,
            }
        }
        if uncommitted_bytes >= UNCOMMITTED_BYTES_TRIGGERING_COMMIT.len() {
            self.core.schedule.wakeup.notify();
        }
        Ok(())
    }

    /// Closes the open segments and commits them, so that their files no longer change.
    pub fn close_segments_and_commit(&self) -> Result<()> {
        self.close_segments_without_commit()?;
        self.commit_with_all_data_in_stripes()
    }

    /// Closes and syncs the segment `id`, unless that has been done already.
    pub fn close_and_sync_segment(&self, id: SegmentId) -> Result<()> {
        let is_open = self.writer.lock().is_open(id);
        let is_unsynced = |segment: Arc<Segment>| {
            segment.synced_rows < segment.record.stripes.total_blocks_per_disk()
        };
        if is_open {
            self.close_segments_and_commit()
        } else if self.core.segments.get(id).is_some_and(is_unsynced) {
            self.commit_with_all_data_in_stripes()
        } else {
            Ok(())
        }
    }

    /// Frees the disk space that holds no data: space allocated ahead of writes, empty segments
    /// and, unless the disks are nearly full, any extra space that was reserved for large commits.
    pub fn release_unused_space(&self) -> Result<()> {
        self.flush_buffer_then_modify_segment_writer(
            SegmentWriter::release_unused_preallocated_space,
        )?;
        self.commit_with_all_data_in_stripes()?;
        if self.ledger.reserve_files.is_above_base_size()
            && !self.ledger.measure_free_space().is_critically_full()
        {
            self.shrink_space_reserved_for_commits()?;
        }
        Ok(())
    }

    /// Shrinks the disk space reserved for the next commit to the minimum that an idle store keeps.
    /// That minimum covers only a short journal file, so this first starts a new journal file if
    /// necessary.
    pub fn shrink_space_reserved_for_commits(&self) -> Result<()> {
        if self.ledger.reserve_files.is_above_base_size() {
            self.core
                .journal
                .rotate_file_if_full(MIN_JOURNAL_FILE_LIMIT_BYTES)?;
        }
        self.ledger.reserve_files.shrink_to_base_size();
        Ok(())
    }

    /// Waits until the disks have deleted the files of freed segments, by queueing an empty job
    /// behind those deletions.
    pub fn wait_for_segment_file_deletions(&self) {
        let mut calls = DiskJobBatch::default();
        for active_disk in self.core.shards.disks_in_service() {
            calls.start_job((), &active_disk.driver, IoQueueKind::Write, |_| Ok(()));
            calls.start_job(
                (),
                &active_disk.driver,
                IoQueueKind::Maintenance,
                |_| Ok(()),
            );
        }
        calls.wait_for_all_results(WRITE_TIMEOUT).for_each(drop);
    }

    /// Syncs every byte written so far, and runs `body` while no more can be written, so that no
    /// segment file changes under it. `body` must not commit. The next commit records what was
    /// synced.
    pub fn with_writes_paused(&self, body: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut uncommitted = self.uncommitted.lock();
        let _panic_guard = self.core.permit.stop_writes_on_panic();
        let (_drained, mut writer) = self.flush_buffer_and_lock_segment_writer()?;
        writer.close_all_segments();
        let mut pending_sync = writer.start_syncing_appended_data();
        let staged = take_journaled_file_data_changes(&mut pending_sync);
        uncommitted.is_ahead = true;
        self.core
            .metadata
            .insert_outside_transaction(staged.clone());
        uncommitted.changes.push(Arc::new(staged));
        self.core
            .metadata
            .mark_segments_possibly_empty(pending_sync.closed.iter().copied());
        self.wait_for_data_sync(&mut uncommitted, pending_sync);
        if !uncommitted.stranded.is_empty() {
            let message = "too few disks stored the newest data. Run `lrcfs-admin status`";
            return Err(Error::new(ErrorKind::Io, message));
        }
        body()
    }

    /// Makes one commit: syncs the new file data, and then appends the metadata changes to the
    /// journal as one record. The caller holds the commit lock, which guards `uncommitted`.
    fn commit_locked(&self, uncommitted: &mut UncommittedWork, kind: CommitKind) -> Result<()> {
        let _panic_guard = self.core.permit.stop_writes_on_panic();
        // Collect the changes and sync their data. If disks failed to store some of it, repeat, so
        // that it is copied to a new segment or back into the journal. `covered` is how many
        // transactions the commit includes, counted from when the store was opened.
        let (covered, kind) = loop {
            self.core
                .permit
                .require_open_with_enough_disks_to_commit()?;
            uncommitted.is_ahead = true;
            self.rejournal_data_if_stripe_degraded(uncommitted)?;
            self.rewrite_data_synced_on_too_few_disks(uncommitted)?;
            let (pending_sync, covered, kind) =
                self.collect_changes_and_start_data_sync(uncommitted, kind)?;
            self.core.metadata.merge_committed_index_layers();
            self.wait_for_data_sync(uncommitted, pending_sync);
            if uncommitted.stranded.is_empty() && uncommitted.to_restage.is_empty() {
                break (covered, kind);
            }
        };
        self.core
            .permit
            .require_open_with_enough_disks_to_commit()?;
        uncommitted
            .changes
            .push(self.take_changed_segment_and_disk_records());

        let spread = match kind {
            CommitKind::Quick => CommitReplicationPolicy::Quorum,
            CommitKind::Full => CommitReplicationPolicy::All,
        };
        let record = merge_changes_into_journal_record(&uncommitted.changes);
        let mut clear_uncommitted = || {
            *uncommitted = UncommittedWork {
                is_ahead: true,
                ..UncommittedWork::default()
            };
            self.core.metadata.note_commit_written_to_journal();
        };
        let written = if record.is_empty() {
            clear_uncommitted();
            self.core.journal.flush(spread)
        } else {
            self.core
                .journal
                .commit(record.encoded_record(), spread, clear_uncommitted)
        };
        // If the write failed and too few disks are now in service, report that instead, since that
        // error says why the disks dropped out.
        written.or_else(|error| {
            self.core
                .permit
                .require_open_with_enough_disks_to_commit()
                .and(Err(error))
        })?;
        uncommitted.is_ahead = false;
        self.core.metadata.mark_durable_up_to_transaction(covered);
        self.core
            .schedule
            .note_commit_finished(kind, || self.core.metadata.transaction_count() == covered);
        self.queue_deletion_of_freed_segment_files();
        if let Err(error) = self
            .core
            .journal
            .rotate_file_if_full(self.ledger.max_journal_file_bytes())
        {
            let line = log_line!("cannot start a new journal file: {}", error);
            self.log.warn(&line, &line);
        }
        Ok(())
    }

    /// Waits for a sync of new data to finish, and records in `uncommitted` any data that too few
    /// disks stored.
    fn wait_for_data_sync(
        &self,
        uncommitted: &mut UncommittedWork,
        mut pending_sync: PendingSegmentSync,
    ) {
        uncommitted
            .stranded
            .extend(pending_sync.wait_and_list_undecodable_segments(&self.core.segments));
        uncommitted
            .to_restage
            .append(&mut pending_sync.underprotected);
        uncommitted.syncs.push(pending_sync);
    }

    /// Collects into `into` all the metadata changes made so far, and starts syncing the file data
    /// that they refer to. Returns that sync, how many transactions are now covered, and the kind
    /// of commit that this has become: a quick commit turns into a full one if its data cannot go
    /// in the journal.
    fn collect_changes_and_start_data_sync(
        &self,
        into: &mut UncommittedWork,
        kind: CommitKind,
    ) -> Result<(PendingSegmentSync, u64, CommitKind)> {
        let (_drained, mut writer) = self.flush_buffer_and_lock_segment_writer()?;
        let may_stage = kind == CommitKind::Quick && into.syncs.is_empty();
        let staging = if may_stage {
            writer.try_store_unsynced_data_in_journal()
        } else {
            None
        };
        let (mut pending_sync, kind) = match staging {
            Some(pending_sync) => (pending_sync, CommitKind::Quick),
            None => (writer.start_syncing_appended_data(), CommitKind::Full),
        };
        let mut staged = take_journaled_file_data_changes(&mut pending_sync);

        let IndexGuardForCommit {
            mut index,
            changes,
            transaction_count: covered,
        } = self.core.metadata.take_changes_for_commit();
        into.changes.push(changes);
        if kind == CommitKind::Full {
            self.core.schedule.note_changes_collected_for_commit();
            let mut emptied = self.core.metadata.take_possibly_empty_segments();
            emptied.extend(&pending_sync.closed);
            emptied.retain(|&id| {
                !writer.is_open_or_awaiting_commit(id) && !self.is_target_of_pending_relocation(id)
            });
            let freed = self.free_unused_segments(&mut index, emptied);
            into.changes.push(Arc::new(freed));
            self.core
                .tail
                .staged
                .write()
                .retain(|&(segment, address), _| {
                    let is_needed = is_segment_used_at_or_after(&index, segment, address);
                    if !is_needed {
                        staged.insert(StagedKey { segment, address }.encode().into(), None);
                    }
                    is_needed
                });
        }
        index.insert_outside_transaction(staged.clone());
        into.changes.push(Arc::new(staged));
        Ok((pending_sync, covered, kind))
    }

    /// Frees the segments among `candidates` that no extent uses, and returns the metadata changes
    /// that delete their records.
    fn free_unused_segments(&self, index: &mut Index, candidates: BTreeSet<SegmentId>) -> Changes {
        let mut freed = Changes::new();
        let is_pooled = self.core.shards.pool().chooses_disks_per_segment();
        for segment in candidates {
            if !is_segment_used_at_or_after(index, segment, 0)
                && self.core.segments.mark_segment_freed(segment)
            {
                freed.insert(SegmentKey { segment }.encode().into(), None);
                if is_pooled {
                    freed.insert(PlacementKey { segment }.encode().into(), None);
                }
            }
        }
        index.insert_outside_transaction(freed.clone());
        freed
    }

    /// Returns, as metadata changes, what has changed in memory since the last commit about the
    /// segments, the disks that they are on, and the disks' error counts.
    fn take_changed_segment_and_disk_records(&self) -> Arc<Changes> {
        let mut changes = Changes::new();
        for (segment, record, shards) in self.core.segments.take_changed_records_for_commit() {
            if self.core.shards.pool().chooses_disks_per_segment() {
                changes.insert(
                    PlacementKey { segment }.encode().into(),
                    Some(codec::encode(&shards)),
                );
            }
            changes.insert(
                SegmentKey { segment }.encode().into(),
                Some(codec::encode(&record)),
            );
        }
        for (shard, errors) in self
            .core
            .shards
            .take_changed_error_counts()
            .unwrap_or_default()
        {
            let shard = shard.0.into();
            changes.insert(
                ErrorCountsKey { shard }.encode().into(),
                Some(codec::encode(&errors)),
            );
        }
        if !changes.is_empty() {
            self.core
                .metadata
                .insert_outside_transaction(changes.clone());
        }
        Arc::new(changes)
    }

    /// Copies to a new segment the data that too few disks synced. The data is read from memory, or
    /// from those disks if they have returned. If it cannot be read and no disk may still return
    /// with it, this stops all writing.
    fn rewrite_data_synced_on_too_few_disks(
        &self,
        uncommitted: &mut UncommittedWork,
    ) -> Result<()> {
        while let Some(&id) = uncommitted.stranded.first() {
            self.close_segments_without_commit()?;
            let reserve_step = || Ok(self.ledger.reservation_without_space_check());
            match self.move_unsynced_data_out_of_segment(
                id,
                &mut PendingExtentRelocations::new(self, &reserve_step, false),
            ) {
                Ok(()) => drop(uncommitted.stranded.pop_first()),
                Err(error) if error.kind() == ErrorKind::NoSpace => return Err(error),
                // Unresponsive disks may still return with the data, so a later commit can try
                // again.
                Err(error)
                    if self
                        .core
                        .shards
                        .reads_may_need_unresponsive_disks(Duration::ZERO) =>
                {
                    return Err(error);
                }
                Err(_) => {
                    self.core
                        .permit
                        .require_open_with_enough_disks_to_commit()?;
                    return Err(self
                        .core
                        .permit
                        .stop_writing("too many disks failed before new data reached them"));
                }
            }
            self.core.segments.update_segment(id, |segment| {
                segment.record.stripes = segment
                    .record
                    .stripes
                    .truncated_to_blocks_per_disk(segment.synced_rows);
            });
            self.core.metadata.mark_segments_possibly_empty([id]);
        }
        Ok(())
    }

    /// Queues the deletion of the files of freed segments, and of the old copies of segment files
    /// that have moved to another disk. Does not wait for the disks.
    fn queue_deletion_of_freed_segment_files(&self) {
        let mut writes = DiskWriteBatch::default();
        self.core
            .segments
            .remove_old_copies_of_moved_files(|piece| {
                if let Some(active_disk) = self.core.shards.disk_if_in_service(piece.shard) {
                    let file = piece.file.clone();
                    writes.start_job(&active_disk, IoQueueKind::Maintenance, move |disk| {
                        disk.remove(&file)
                    });
                }
            });
        let freed = self.core.segments.take_freed_segments();
        if freed.is_empty() {
            return;
        }
        let files: Arc<[_]> = freed.iter().map(|segment| segment.file.clone()).collect();
        for active_disk in self.core.shards.disks_in_service() {
            let files = files.clone();
            writes.start_job(&active_disk, IoQueueKind::Maintenance, move |disk| {
                files.iter().try_for_each(|file| disk.remove(file))
            });
        }
    }
}

/// Takes from `pending_sync` the small writes that are to be stored in the journal, or dropped from
/// it now that they are in stripes, and returns them as metadata changes.
fn take_journaled_file_data_changes(pending_sync: &mut PendingSegmentSync) -> Changes {
    let staged = |(key, bytes): (StagedKey, Option<Vec<u8>>)| {
        let value = bytes.map(|bytes| codec::encode(&ByteBuf::from(bytes)));
        (key.encode().into(), value)
    };
    pending_sync.staged.drain(..).map(staged).collect()
}

/// Returns whether an extent uses `address` or any later address of the segment. Returns true if
/// the index cannot be read, so that nothing is freed by mistake.
fn is_segment_used_at_or_after(index: &Index, segment: SegmentId, address: u64) -> bool {
    is_range_used_by_any_extent(index, segment, address..u64::MAX).unwrap_or(true)
}

/// Merges `layers` of changes, given oldest first, into one journal record in which the newest
/// value of each key wins. Keys that the index derives from others are left out.
fn merge_changes_into_journal_record(layers: &[Arc<Changes>]) -> KeyValueChangesEncoder {
    let journalled = layers.iter().rev().flat_map(|layer| {
        let changes = layer.iter();
        changes.take_while(|(key, _)| !is_derived_from_other_keys(key))
    });
    let mut changes: Vec<_> = journalled.collect();
    changes.sort_by_key(|&(key, _)| key);
    changes.dedup_by_key(|&mut (key, _)| key);
    let mut record = KeyValueChangesEncoder::default();
    for (key, value) in changes {
        record.push(key, value.as_deref());
    }
    record
}
