//! Makes the data that was appended to the open segments durable, for a commit.
//!
//! There are two ways to do so, and each returns a [`PendingSegmentSync`]. A full commit finishes
//! the open stripes and syncs the pieces on every disk. A small fsync instead *stages* the new
//! bytes: it stores them in the journal record, which saves writing a mostly empty stripe. The next
//! full commit writes the staged bytes in a stripe, and deletes them from the journal.

use std::sync::Arc;

use super::{SegmentBeingWritten, SegmentWriter};
use crate::disk::DiskDirKind;
use crate::format::ids::SegmentId;
use crate::format::segment::StagedKey;
use crate::lrc::ShardSet;
use crate::shards::{DiskWriteBatch, IoQueueKind};
use crate::stripe::SegmentTable;
use crate::stripe::encode::FinishedStripe;
use crate::stripe::streams::MAX_OPEN_SEGMENTS;

/// An fsync of up to this many new bytes stores them in the journal record ("stages" them) instead
/// of writing a stripe.
const MAX_FSYNC_BYTES_STORED_IN_JOURNAL: usize = 64 << 10;
/// The most new bytes that an fsync stores in the journal instead of writing a stripe, if some
/// disks bill for storage, as S3 buckets do. The limit is lower there because every bucket gets a
/// full copy of the journal, so more would cost more than a stripe.
const MAX_FSYNC_BYTES_IN_JOURNAL_ON_PAID_STORAGE: usize = 8 << 10;

/// File data that a small fsync stored in the journal, to avoid writing a mostly empty stripe.
pub(super) struct FileDataStoredInJournal {
    key: StagedKey,
    bytes: Vec<u8>,
    /// How many of the segment's disks were in service when the bytes were stored in the journal.
    disks_in_service: usize,
}

/// The file data that one commit covers, while it is being made durable.
#[derive(Default)]
pub(crate) struct PendingSegmentSync {
    /// Changes to the file data that small fsyncs keep in the journal. `Some` stores bytes under
    /// the key, and `None` deletes a key whose bytes are now in a stripe.
    pub staged: Vec<(StagedKey, Option<Vec<u8>>)>,
    /// The segments that were closed, and so will not grow any more.
    pub closed: Vec<SegmentId>,
    /// File data that should stay in the journal, where a small fsync put it, because the stripe
    /// that was to replace it reached fewer disks than were in service at that fsync. Filled in
    /// while waiting for the syncs.
    pub underprotected: Vec<(StagedKey, Vec<u8>)>,
    /// The file data that small fsyncs stored in the journal, and that this commit's stripes
    /// replace.
    superseded: Vec<FileDataStoredInJournal>,
    /// Each segment that has new stripes, as it was before the sync began, and the syncs that are
    /// running on its disks.
    syncs: Vec<(SegmentBeingWritten, DiskWriteBatch)>,
    /// Keeps the last stripes in memory, so that they can be written again if the syncs fail.
    _kept_stripes: Vec<Arc<FinishedStripe>>,
}

impl SegmentWriter {
    /// Prepares a commit that stores the new bytes in the journal and writes no stripe. Returns
    /// `None` if there are too many bytes for that, or if a finished stripe or a closed segment
    /// still has to be synced.
    pub fn try_store_unsynced_data_in_journal(&mut self) -> Option<PendingSegmentSync> {
        if self
            .open_segments()
            .any(|open| open.sync_started_rows < open.finished_rows)
            || !self.closed.is_empty()
        {
            return None;
        }
        let stripes = self.tail.stripes.read();
        let filled: usize = (0..MAX_OPEN_SEGMENTS)
            .map(|stream| stripes.bytes_in_open_stripe(stream))
            .sum();
        let staged: usize = self.open_segments().map(|open| open.staged_bytes).sum();
        assert!(staged <= filled, "only the open stripes are staged");
        let max_staged = if self.shards.has_disks_billed_per_request() {
            MAX_FSYNC_BYTES_IN_JOURNAL_ON_PAID_STORAGE
        } else {
            MAX_FSYNC_BYTES_STORED_IN_JOURNAL
        };
        if filled - staged > max_staged {
            return None;
        }
        let mut pending = PendingSegmentSync::default();
        let both = self.open.iter_mut().zip(&stripes.open);
        let both = both.filter_map(|(open, stripe)| open.as_mut().zip(stripe.as_ref()));
        for (open, stripe) in both.filter(|(open, stripe)| stripe.len > open.staged_bytes) {
            let mut bytes = vec![0; stripe.len - open.staged_bytes];
            stripe.contents.read(open.staged_bytes, &mut bytes);
            let segment = stripe.segment;
            let address = stripe.start + open.staged_bytes as u64;
            let key = StagedKey { segment, address };
            open.staged_bytes = stripe.len;
            self.staged.push(FileDataStoredInJournal {
                key: key.clone(),
                bytes: bytes.clone(),
                disks_in_service: open.disks_in_service().count(),
            });
            pending.staged.push((key, Some(bytes)));
        }
        Some(pending)
    }

    /// Starts making everything that has been appended durable in stripes, for a commit: completes
    /// the partly filled stripes, writes them, and starts the syncs. Also closes the segments that
    /// are full, or whose earlier closing failed.
    pub fn start_syncing_appended_data(&mut self) -> PendingSegmentSync {
        assert_eq!(self.preallocated_bytes, 0, "the write buffer is empty");
        for stream in 0..MAX_OPEN_SEGMENTS {
            self.flush_stripes_of_open_segment(stream);
            let is_done =
                |open: &SegmentBeingWritten| self.is_full(open) || open.retry_roll_over_at > 0;
            if self.open[stream].as_ref().is_some_and(is_done) {
                self.close_open_segment(stream);
            }
        }
        let mut pending = PendingSegmentSync {
            staged: Vec::from_iter(self.staged.iter().map(|staged| (staged.key.clone(), None))),
            underprotected: Vec::new(),
            superseded: std::mem::take(&mut self.staged),
            closed: self.closed.iter().map(|closed| closed.segment.id).collect(),
            syncs: Vec::new(),
            _kept_stripes: self.sender.take_stripes_to_keep_until_synced(),
        };
        for growing in self.closed.iter_mut().chain(self.open.iter_mut().flatten()) {
            assert!(
                growing.sync_started_rows <= growing.finished_rows
                    && growing.finished_rows <= growing.allocated_rows
            );
            if growing.sync_started_rows == growing.finished_rows {
                continue;
            }
            let mut writes = DiskWriteBatch::default();
            for (_, active_disk) in growing.disks_in_service() {
                let file = growing.segment.file.clone();
                let is_new = growing.sync_started_rows == 0;
                writes.start_job(active_disk, IoQueueKind::Write, move |disk| {
                    disk.sync(&file)?;
                    if is_new {
                        disk.sync_dir(DiskDirKind::Data)?;
                    }
                    Ok(())
                });
            }
            pending.syncs.push((growing.clone(), writes));
            growing.sync_started_rows = growing.finished_rows;
        }
        self.closed.clear();
        pending
    }
}

impl PendingSegmentSync {
    /// Waits for the syncs, and records in `segments` which disks missed them. Returns the segments
    /// whose new stripes reached too few disks to be decoded. No journal record may refer to those
    /// stripes.
    pub fn wait_and_list_undecodable_segments(
        &mut self,
        segments: &SegmentTable,
    ) -> Vec<SegmentId> {
        let mut undecodable = Vec::new();
        for (growing, writes) in self.syncs.drain(..) {
            assert!(
                growing.sync_started_rows < growing.finished_rows,
                "only new rows are synced"
            );
            let done = writes.wait().succeeded;
            let shards = &growing.segment.shards;
            let is_done = |shard| done.iter().any(|active_disk| active_disk.shard() == shard);
            let synced = growing.segment.stripe_columns_of_matching_shards(is_done);
            let is_exposed = |staged: &mut FileDataStoredInJournal| {
                staged.key.segment == growing.segment.id && staged.disks_in_service > synced.len()
            };
            let exposed = self.superseded.extract_if(.., is_exposed);
            self.underprotected
                .extend(exposed.map(|staged| (staged.key, staged.bytes)));
            if !growing.segment.erasure_code().decodes(synced) {
                undecodable.push(growing.segment.id);
                continue;
            }
            segments.update_segment(growing.segment.id, |segment| {
                for at in ShardSet::all(shards.len()) - synced {
                    segment.mark_blocks_missed_while_offline(shards[at], growing.sync_started_rows);
                }
                segment.synced_rows = growing.finished_rows;
            });
        }
        undecodable
    }
}
