//! Ensures that moving data never leaves it with less redundancy than it had.
//!
//! A disk can fail after bytes are appended to a segment and before they are synced. New data then
//! simply has one piece fewer. But moved data had all its pieces before, so it is treated with more
//! care:
//!
//! - **Copies** are synced first, and files are pointed at them only if every disk stored its
//!   piece. Otherwise the files keep the old bytes. The exception is a store that is short of free
//!   space, which cannot afford to hold both.
//! - **Staged bytes** are small writes that a commit put in the journal, which every disk holds,
//!   instead of in a stripe. If a disk misses the stripe that was to replace them, they go into the
//!   journal again, under a new segment that has no stripes. They move to a stripe once all disks
//!   are back.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::moving::{DATA_RELOCATION_STEP_BYTES, ReserveRelocationSpaceCallback};
use super::{Committer, UncommittedWork};
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec;
use crate::format::ids::SegmentId;
use crate::format::key::Key;
use crate::format::segment::{SegmentSpan, StagedKey};
use crate::index::Changes;
use crate::metadata::DataRelocation;
use crate::pool::DiskPool;
use crate::volume::space::ledger::DiskSpaceReservation;

/// When data is being moved, the copies are synced and the files' extents are switched to them each
/// time this many bytes have been copied.
const MAX_COPIED_BYTES_BEFORE_SYNC: u64 = 256 << 20;
/// When data is being moved, the copies are synced and the files' extents are switched to them each
/// time this many separate ranges have been copied.
const MAX_COPIED_RANGES_BEFORE_SYNC: usize = 64 << 10;
/// The most bytes of small writes that are kept in the journal, instead of in stripes, while a disk
/// is out of service. Beyond this they move to stripes anyway, because they are all held in memory
/// too.
const MAX_FILE_DATA_BYTES_KEPT_IN_JOURNAL: usize = 32 << 20;

/// Copies of stored data that have been appended to a segment, as by compaction, but that no file's
/// extents refer to yet.
pub(crate) struct PendingExtentRelocations<'a> {
    commits: &'a Committer,
    /// Reserves disk space for each batch of copies. It is called before the batch is appended, and
    /// again before the files' extents are switched to it.
    pub(super) reserve_step: ReserveRelocationSpaceCallback<'a>,
    /// Whether files may be switched to a copy only once it is synced on all of its disks. False if
    /// a disk was already out of service and the caller chose to copy anyway.
    needs_all_pieces: bool,
    /// The old and new addresses of the copied data, grouped into the batches in which it was
    /// appended.
    steps: Vec<Vec<DataRelocation>>,
    /// The total bytes that have been copied and that no file refers to yet.
    bytes: u64,
    /// How many separate ranges have been copied that no file refers to yet.
    spans: usize,
    /// The segments that hold the pending copies. No commit may free them meanwhile.
    targets: BTreeSet<SegmentId>,
}

impl Committer {
    /// Runs `copy`, which copies file data to new addresses. Then syncs the copies and switches the
    /// files' extents to them, even if `copy` failed partway.
    pub fn copy_data_then_repoint_extents<T>(
        &self,
        reserve_step: ReserveRelocationSpaceCallback,
        copy: impl FnOnce(&mut PendingExtentRelocations) -> Result<T>,
    ) -> Result<T> {
        let can_have_all_pieces = self.core.shards.can_write_full_redundancy()
            || self
                .core
                .shards
                .pool()
                .can_place_new_segment_at_full_width(&self.core.shards.shards_in_service());
        let mut copies = PendingExtentRelocations::new(self, reserve_step, can_have_all_pieces);
        let outcome = copy(&mut copies);
        let applied = copies.sync_and_repoint_extents();
        outcome.and_then(|value| applied.map(|()| value))
    }

    /// Returns whether the segment holds copies of moved data that no file refers to yet, so that
    /// it must not be freed.
    pub fn is_target_of_pending_relocation(&self, segment: SegmentId) -> bool {
        self.pending_copy_segments.lock().contains(&segment)
    }

    /// Moves into stripes the file data that is stored only in the journal. Leaves it there if
    /// there is no space, or if a disk is out of service and the data is within
    /// [`MAX_FILE_DATA_BYTES_KEPT_IN_JOURNAL`].
    pub fn move_file_data_from_journal_to_stripes(&self) -> Result<()> {
        let staged = self.core.tail.staged.read();
        let segments = BTreeSet::from_iter(staged.keys().map(|&(segment, _)| segment));
        let bytes: usize = staged.values().map(Vec::len).sum();
        drop(staged);
        if segments.is_empty()
            || (!self.core.shards.can_write_full_redundancy()
                && bytes <= MAX_FILE_DATA_BYTES_KEPT_IN_JOURNAL)
        {
            return Ok(());
        }
        let reserve_step = || Ok(self.ledger.reservation_without_space_check());
        let mut copies = PendingExtentRelocations::new(
            self,
            &reserve_step,
            bytes <= MAX_FILE_DATA_BYTES_KEPT_IN_JOURNAL,
        );
        let moved = segments
            .iter()
            .try_for_each(|&id| self.move_unsynced_data_out_of_segment(id, &mut copies));
        match moved {
            Err(error) if matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::Interrupted) => {
                Ok(())
            }
            moved => moved.and_then(|()| self.commit_with_all_data_in_stripes()),
        }
    }

    /// Keeps small writes fully redundant when they move from the journal to a stripe: if a disk
    /// missed that stripe, this commit writes them to the journal again. Skips this if the metadata
    /// has no space for them.
    pub(super) fn rejournal_data_if_stripe_degraded(
        &self,
        uncommitted: &mut UncommittedWork,
    ) -> Result<()> {
        let bytes: usize = uncommitted
            .to_restage
            .iter()
            .map(|(_, data)| data.len())
            .sum();
        if bytes == 0
            || !self
                .ledger
                .measure_free_space()
                .has_space_for_metadata(2 * bytes as u64)
        {
            uncommitted.to_restage.clear();
            return Ok(());
        }
        let placer = &|pool: &DiskPool, id| self.ledger.choose_placement_for_new_segment(pool, id);
        let segment = self.writer.lock().create_empty_segment(placer)?;
        let mut changes = Changes::new();
        let mut moves = Vec::new();
        let mut address = 0;
        for (old, bytes) in uncommitted.to_restage.drain(..) {
            let len = bytes.len() as u64;
            moves.push(DataRelocation::Copied {
                from: SegmentSpan::new(old.segment, old.address, len),
                to: SegmentSpan::new(segment, address, len),
            });
            let value = codec::encode(&ByteBuf::from(bytes.clone()));
            changes.insert(StagedKey { segment, address }.encode().into(), Some(value));
            self.core
                .tail
                .staged
                .write()
                .insert((segment, address), bytes);
            address += len;
        }
        self.core
            .metadata
            .insert_outside_transaction(changes.clone());
        uncommitted.changes.push(Arc::new(changes));
        self.core
            .metadata
            .repoint_extents(&self.ledger.reservation_without_space_check(), &moves)
    }
}

impl<'a> PendingExtentRelocations<'a> {
    pub(super) fn new(
        commits: &'a Committer,
        reserve_step: ReserveRelocationSpaceCallback<'a>,
        needs_all_pieces: bool,
    ) -> Self {
        Self {
            commits,
            reserve_step,
            needs_all_pieces,
            steps: Vec::new(),
            bytes: 0,
            spans: 0,
            targets: BTreeSet::new(),
        }
    }

    /// Records a batch of copies that has just been appended. Files are normally switched to the
    /// copies later, after a sync, but at once if full redundancy is not required or space is
    /// short. The caller must still hold the segment writer's lock, so that no commit finds the new
    /// segment unused and frees it.
    pub(super) fn add_relocations(
        &mut self,
        reservation: &DiskSpaceReservation,
        step: Vec<DataRelocation>,
    ) -> Result<()> {
        if !self.needs_all_pieces
            || !self
                .commits
                .ledger
                .last_measured_space_budget()
                .has_space_for_data(self.bytes + DATA_RELOCATION_STEP_BYTES)
        {
            return self
                .commits
                .core
                .metadata
                .repoint_extents(reservation, &step);
        }
        for target in step.iter().flat_map(DataRelocation::new_spans) {
            self.bytes += target.len;
            self.spans += 1;
            if self.targets.insert(target.segment) {
                self.commits
                    .pending_copy_segments
                    .lock()
                    .push(target.segment);
            }
        }
        self.steps.push(step);
        Ok(())
    }

    /// Syncs the copies made so far and switches the files' extents to them, if enough have
    /// accumulated.
    pub(super) fn sync_and_repoint_extents_if_over_limit(&mut self) -> Result<()> {
        if self.bytes >= MAX_COPIED_BYTES_BEFORE_SYNC || self.spans >= MAX_COPIED_RANGES_BEFORE_SYNC
        {
            self.sync_and_repoint_extents()?;
        }
        Ok(())
    }

    /// Syncs the copies made so far and switches the files' extents to them. If a disk failed to
    /// store its part of the copies, this fails and the files keep their old data.
    pub(super) fn sync_and_repoint_extents(&mut self) -> Result<()> {
        let steps = std::mem::take(&mut self.steps);
        let outcome = self.commit_copies_and_repoint_extents(&steps);
        self.allow_freeing_destination_segments();
        outcome
    }

    /// Commits the copied data, checks that every disk stored its part, and then switches the
    /// files' extents from the old to the new addresses in `steps`.
    fn commit_copies_and_repoint_extents(&self, steps: &[Vec<DataRelocation>]) -> Result<()> {
        if steps.iter().all(Vec::is_empty) {
            return Ok(());
        }
        self.commits.commit_with_all_data_in_stripes()?;
        let is_whole = |target: SegmentSpan| {
            let segment = self.commits.core.segments.get(target.segment);
            segment.is_some_and(|segment| {
                segment.record.missed.is_empty()
                    && segment.record.damaged.is_empty()
                    && target.byte_range().end <= segment.payload_bytes()
            })
        };
        if !steps
            .iter()
            .flatten()
            .flat_map(DataRelocation::new_spans)
            .all(is_whole)
        {
            let message = "a disk failed while data was being copied, so the data stays where it \
                           was. Run `lrcfs-admin status`";
            return Err(Error::new(ErrorKind::Interrupted, message));
        }
        for step in steps {
            self.commits
                .core
                .metadata
                .repoint_extents(&(self.reserve_step)()?, step)?;
        }
        Ok(())
    }

    /// Allows commits to free the segments that the copies were written to, and resets the counts.
    fn allow_freeing_destination_segments(&mut self) {
        let targets = std::mem::take(&mut self.targets);
        let mut awaiting = self.commits.pending_copy_segments.lock();
        for target in &targets {
            let at = awaiting.iter().position(|segment| segment == target);
            awaiting.swap_remove(at.expect("each target was listed"));
        }
        drop(awaiting);
        self.commits
            .core
            .metadata
            .mark_segments_possibly_empty(targets);
        self.bytes = 0;
        self.spans = 0;
    }
}

impl Drop for PendingExtentRelocations<'_> {
    fn drop(&mut self) {
        self.allow_freeing_destination_segments();
    }
}
