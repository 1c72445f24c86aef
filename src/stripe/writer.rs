//! Appends data to the open segments, and divides it into stripes.
//!
//! Each write stream has at most one open segment, with one open stripe in memory. When that stripe
//! is full, or a commit needs it, it is *finished*: given its place in the segment, and handed to
//! the [`StripeWriteQueue`]. The appender then [encodes](super::encode) it without holding the
//! writer's lock, and has it sent. [`pending_sync`] makes the data durable for a commit.
//!
//! Space for a byte is allocated on every disk before the byte is accepted, so a disk that fills up
//! afterwards cannot lose it (where its filesystem has `fallocate`). No address is ever given to
//! two different bytes.
//!
//! Bytes in the write buffer have been accepted but not appended yet. Their space is *preallocated*
//! at the end of the shared stream's open segment. Other appends allocate beyond that space, and
//! the segment is closed only once its successor has preallocated the same amount.

mod pending_sync;

use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;

use self::pending_sync::FileDataStoredInJournal;
pub(crate) use self::pending_sync::PendingSegmentSync;
use super::encode::{FinishedStripe, StripeData};
use super::fetch::block_offset_in_segment_file;
use super::sender::{OtherDiskWork, StripeWriteQueue};
use super::streams::{MAX_OPEN_SEGMENTS, OpenSegmentChooser, OpenSegmentSlot};
use super::tail::StripeInMemory;
use super::{InMemorySegmentTails, Segment, SegmentTable};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{Epoch, Ino, SegmentId};
use crate::format::segment::{
    FULL_STRIPE_BLOCKS_PER_DISK, SegmentRecord, SegmentSpan, data_bytes_for_blocks_per_disk,
};
use crate::pool::{DiskPool, NewSegmentPlacement};
use crate::shards::{ActiveDisk, DiskWriteBatch, IoQueueKind, StoreDisks};

/// Disk space is allocated ahead of the data in steps that grow with the segment. These are the
/// smallest and the largest step, in 4 KiB blocks per disk. A large file's own segment starts with
/// the largest, because each step makes the writers wait for the disks.
const MIN_PREALLOCATION_STEP_BLOCKS: u32 = 16;
const MAX_PREALLOCATION_STEP_BLOCKS: u32 = 2048;
/// A segment's metadata lists the sizes of its stripes in run-length encoding. The segment is
/// closed once that list has this many entries, which keeps the metadata small.
const MAX_STRIPE_LIST_ENTRIES_PER_SEGMENT: usize = 200;

/// A callback that chooses the disks for a new segment.
pub(crate) type PlaceSegmentFn<'a> = &'a dyn Fn(&DiskPool, SegmentId) -> NewSegmentPlacement;

/// The writer's state for a segment that is open, or closed but not yet synced.
#[derive(Clone)]
struct SegmentBeingWritten {
    segment: Arc<Segment>,
    /// The disk for each column of the stripe, or `None` where the disk was out of service when the
    /// segment was opened.
    active_disks: Vec<Option<Arc<ActiveDisk>>>,
    /// How many blocks per disk the segment's finished stripes take. The stripe that is still being
    /// filled is not counted.
    finished_rows: u32,
    /// How many blocks have space allocated on each of the segment's disks in service. At least
    /// `finished_rows`.
    allocated_rows: u32,
    /// How many blocks per disk a commit has begun to sync. At most `finished_rows`.
    sync_started_rows: u32,
    /// The segment is closed once another full stripe would take it past this many blocks per disk.
    max_rows: u32,
    /// Non-zero if opening a new segment to follow this one failed. The next attempt waits until
    /// this segment has this many blocks per disk, or until a commit closes it.
    retry_roll_over_at: u32,
    /// Whether the segment's files have been created on the disks.
    has_pieces: bool,
    /// Whether a truncation of the segment's files has been queued to release unused space. A new
    /// allocation must not overtake it.
    is_trimming: bool,
    /// How many bytes of the stripe that is being filled have already been made durable, by small
    /// fsyncs that stored them in the journal.
    staged_bytes: usize,
}

impl SegmentBeingWritten {
    /// Returns each of the segment's disks that has stayed in service since the segment was opened,
    /// with the stripe column that it stores.
    fn disks_in_service(&self) -> impl Iterator<Item = (usize, &Arc<ActiveDisk>)> {
        let active_disks = self.active_disks.iter().enumerate();
        active_disks.filter_map(|(at, active_disk)| {
            Some((
                at,
                active_disk
                    .as_ref()
                    .filter(|disk| disk.still_accepts_writes())?,
            ))
        })
    }

    /// Returns whether the disks that are still in service are enough to decode the segment.
    fn is_decodable(&self) -> bool {
        self.segment
            .erasure_code()
            .decodes(self.disks_in_service().map(|(at, _)| at).collect())
    }
}

/// Appends data to the store's open segments, and starts the syncs that a commit waits for.
pub(crate) struct SegmentWriter {
    shards: Arc<StoreDisks>,
    segments: Arc<SegmentTable>,
    tail: Arc<InMemorySegmentTails>,
    /// The current epoch (one period of having the store open for writing), which is part of each
    /// new segment's id. `None` until the store is opened for writing.
    epoch: Option<Epoch>,
    /// The serial number for the id of the next new segment. It starts at 0 each time the store is
    /// opened.
    next_serial: u32,
    streams: OpenSegmentChooser,
    /// The segments that are open for appending, at most one for each write stream.
    open: [Option<SegmentBeingWritten>; MAX_OPEN_SEGMENTS],
    /// The segments that were closed, and that the next commit still has to sync.
    closed: Vec<SegmentBeingWritten>,
    sender: StripeWriteQueue,
    /// The stripes that appends have filled since [`Self::take_filled_stripes`] was last called.
    filled: Vec<Weak<FinishedStripe>>,
    /// Whether the bytes now being appended must all stay in one segment.
    is_indivisible: bool,
    /// Whether the bytes now being appended come from the write buffer, and so use up the space
    /// that was preallocated for it.
    is_buffered: bool,
    /// How many bytes are preallocated at the end of the default open segment, for writes that were
    /// accepted but are still buffered in memory.
    preallocated_bytes: u64,
    /// The file data that small fsyncs have stored in the journal instead of in stripes. The next
    /// commit that syncs the segments writes it in stripes and deletes it from the journal.
    staged: Vec<FileDataStoredInJournal>,
}

impl SegmentWriter {
    pub fn new(
        shards: Arc<StoreDisks>,
        segments: Arc<SegmentTable>,
        tail: Arc<InMemorySegmentTails>,
    ) -> Self {
        Self {
            shards,
            segments,
            tail,
            epoch: None,
            next_serial: 0,
            streams: OpenSegmentChooser::default(),
            open: Default::default(),
            closed: Vec::new(),
            sender: StripeWriteQueue::default(),
            filled: Vec::new(),
            is_indivisible: false,
            is_buffered: false,
            preallocated_bytes: 0,
            staged: Vec::new(),
        }
    }

    /// Sets the epoch (this period of having the store open for writing), which becomes part of
    /// each new segment's id. Must be called before any append.
    pub fn set_writer_epoch_for_new_segment_ids(&mut self, epoch: Epoch) {
        self.epoch = Some(epoch);
    }

    fn open_segments(&self) -> impl Iterator<Item = &SegmentBeingWritten> {
        self.open.iter().flatten()
    }

    /// Returns whether data can still be appended to the segment `id`.
    pub fn is_open(&self, id: SegmentId) -> bool {
        self.open_segments().any(|open| open.segment.id == id)
    }

    /// Returns whether the segment `id` is open, or closed and still waiting for a commit.
    pub fn is_open_or_awaiting_commit(&self, id: SegmentId) -> bool {
        self.is_open(id) || self.closed.iter().any(|closed| closed.segment.id == id)
    }

    /// Returns the write stream (in effect, the open segment) that a write to `range` of the file
    /// `ino` should go to.
    pub fn choose_open_segment_for_write(
        &mut self,
        ino: Ino,
        range: Range<u64>,
    ) -> OpenSegmentSlot {
        self.streams.choose_for_write(ino, range)
    }

    /// Returns how many bytes of disk space are preallocated for writes that are still buffered in
    /// memory.
    pub fn bytes_preallocated_for_write_buffer(&self) -> u64 {
        self.preallocated_bytes
    }

    /// Allocates disk space for a total of `bytes` of writes that are still buffered in memory, so
    /// that they can be appended later however full the disks become. The space is in the default
    /// open segment.
    pub fn preallocate_for_write_buffer(
        &mut self,
        bytes: u64,
        place: PlaceSegmentFn,
    ) -> Result<()> {
        let stream = OpenSegmentSlot::DEFAULT_FOR_ALL_FILES.0;
        self.ensure_open_segment(stream, place)?;
        let filled = self.tail.stripes.read().bytes_in_open_stripe(stream);
        let open = self.open[stream].as_mut().expect("a segment was begun");
        ensure_disk_space_allocated(open, filled as u64 + bytes, MIN_PREALLOCATION_STEP_BLOCKS)?;
        self.preallocated_bytes = bytes;
        Ok(())
    }

    /// Stops keeping disk space preallocated for buffered writes. Call this once the write buffer
    /// is empty, and before closing, syncing or truncating the open segments.
    pub fn clear_write_buffer_preallocation(&mut self) {
        self.preallocated_bytes = 0;
    }

    /// Like [`append`](Self::append), for writes that were buffered in memory. If they go to the
    /// default stream, they use up the disk space that was preallocated for them.
    pub fn append_from_write_buffer(
        &mut self,
        stream: OpenSegmentSlot,
        data: &Bytes,
        is_indivisible: bool,
        place: PlaceSegmentFn,
    ) -> Result<Vec<SegmentSpan>> {
        self.is_buffered = true;
        let spans = self.append(stream, data, is_indivisible, place);
        self.is_buffered = false;
        spans
    }

    /// Like [`append`](Self::append), for bytes that are being moved out of another segment, as by
    /// compaction. They go to the open segment that all files share.
    pub fn append_relocated_data(
        &mut self,
        data: &Bytes,
        is_indivisible: bool,
        place: PlaceSegmentFn,
    ) -> Result<Vec<SegmentSpan>> {
        self.streams
            .count_bytes_relocated_to_default_segment(data.len() as u64);
        self.append(
            OpenSegmentSlot::DEFAULT_FOR_ALL_FILES,
            data,
            is_indivisible,
            place,
        )
    }

    /// Returns the stripes that appends have filled since the last call. The caller should release
    /// the writer's lock, encode them with [`FinishedStripe::blocks`], and then call
    /// [`Self::send_stripes_with_backpressure`].
    pub fn take_filled_stripes(&mut self) -> Vec<Arc<FinishedStripe>> {
        Vec::from_iter(self.filled.drain(..).filter_map(|stripe| stripe.upgrade()))
    }

    /// Starts writing the finished stripes that make a worthwhile batch, and waits for the disks
    /// while too many stripes are in memory. `is_moving` says that the data was read from the same
    /// disks, as in compaction, so that each write costs a hard disk a seek.
    pub fn send_stripes_with_backpressure(&mut self, is_moving: bool) {
        let is_growing = |open: &&SegmentBeingWritten| open.finished_rows > open.sync_started_rows;
        let other_work = if is_moving {
            OtherDiskWork::Reads
        } else if self.open_segments().filter(is_growing).count() > 1 {
            OtherDiskWork::Writes
        } else {
            OtherDiskWork::None
        };
        self.sender.submit_batches_with_backpressure(other_work);
    }

    /// Appends `data` to the open segment of `stream`, and returns the segment byte ranges where it
    /// now lies. If `is_indivisible`, the data lies in a single range, even if that takes the
    /// segment past its size limit. `place` chooses the disks if a new segment is needed.
    pub fn append(
        &mut self,
        stream: OpenSegmentSlot,
        data: &Bytes,
        is_indivisible: bool,
        place: PlaceSegmentFn,
    ) -> Result<Vec<SegmentSpan>> {
        loop {
            self.is_indivisible = is_indivisible;
            let spans = self.append_across_stripes(stream, data, place);
            if !std::mem::take(&mut self.is_indivisible) {
                return spans;
            }
            self.roll_over_if_full(stream.0, place);
            // The data had to stay in one segment. If it lies in several, a disk failed midway and
            // the segment was replaced, so append all the data again.
            if !spans.as_ref().is_ok_and(|spans| spans.len() > 1) {
                return spans;
            }
        }
    }

    /// Appends `data` one stripe at a time, and returns the segment byte ranges where it lies, with
    /// adjacent ones joined.
    fn append_across_stripes(
        &mut self,
        stream: OpenSegmentSlot,
        data: &Bytes,
        place: PlaceSegmentFn,
    ) -> Result<Vec<SegmentSpan>> {
        let mut spans: Vec<SegmentSpan> = Vec::new();
        let mut rest = data.clone();
        while !rest.is_empty() {
            let span = self.append_to_stripe(stream.0, &rest, place)?;
            rest = rest.slice(span.len as usize..);
            match spans.last_mut() {
                Some(last) if last.is_followed_by(&span) => last.len += span.len,
                _ => spans.push(span),
            }
        }
        Ok(spans)
    }

    /// Makes sure that the write stream `stream` has an open segment. If its segment has lost
    /// disks, replaces it when it can no longer be decoded, or when a new one could have a full set
    /// of disks.
    fn ensure_open_segment(&mut self, stream: usize, place: PlaceSegmentFn) -> Result<()> {
        if let Some(open) = &self.open[stream]
            && open.disks_in_service().count() < open.active_disks.len()
        {
            if !open.is_decodable() {
                if self.roll_over_to_new_segment(stream, place).is_err() {
                    self.preallocated_bytes = 0;
                    self.close_open_segment(stream);
                }
            } else if self
                .shards
                .pool()
                .can_place_new_segment_at_full_width(&self.shards.shards_in_service())
                && open.finished_rows >= open.retry_roll_over_at
            {
                self.roll_over_or_retry_later(stream, place);
            }
        }
        if self.open[stream].is_none() {
            self.open[stream] = Some(self.begin_segment(place)?);
        }
        Ok(())
    }

    /// Closes the open segment of `stream`, so that later appends go to a new one. If the segment
    /// has space preallocated for buffered writes, first opens the new one and allocates that space
    /// there. If that fails, the old segment stays open.
    fn roll_over_to_new_segment(&mut self, stream: usize, place: PlaceSegmentFn) -> Result<()> {
        let mut successor = None;
        if stream == OpenSegmentSlot::DEFAULT_FOR_ALL_FILES.0 && self.preallocated_bytes > 0 {
            let mut next = self.begin_segment(place)?;
            if let Err(error) = ensure_disk_space_allocated(
                &mut next,
                self.preallocated_bytes,
                MIN_PREALLOCATION_STEP_BLOCKS,
            ) {
                self.closed.push(next);
                return Err(error);
            }
            successor = Some(next);
        }
        self.close_open_segment(stream);
        self.open[stream] = successor;
        Ok(())
    }

    /// Tries to close the open segment of `stream`, so that later appends go to a new one. If no
    /// new one can be opened, keeps using the old one, and does not try again until that has
    /// outgrown the space allocated to it now.
    fn roll_over_or_retry_later(&mut self, stream: usize, place: PlaceSegmentFn) {
        if self.roll_over_to_new_segment(stream, place).is_err()
            && let Some(open) = &mut self.open[stream]
        {
            open.retry_roll_over_at = open.allocated_rows + 1;
        }
    }

    /// Appends as much of `data` as fits in the stripe that `stream` is filling, and returns where
    /// that part lies. If the stripe is then full, finishes it and queues it to be written.
    fn append_to_stripe(
        &mut self,
        stream: usize,
        data: &Bytes,
        place: PlaceSegmentFn,
    ) -> Result<SegmentSpan> {
        self.ensure_open_segment(stream, place)?;
        let open = self.open[stream].as_mut().expect("a segment was begun");
        let k = open.segment.erasure_code().k();
        let capacity = data_bytes_for_blocks_per_disk(FULL_STRIPE_BLOCKS_PER_DISK, k) as usize;
        let filled = self.tail.stripes.read().bytes_in_open_stripe(stream);
        let len = data.len().min(capacity - filled);
        if stream == OpenSegmentSlot::DEFAULT_FOR_ALL_FILES.0 {
            let spent = if self.is_buffered { len as u64 } else { 0 };
            let still_preallocated = self.preallocated_bytes.saturating_sub(spent);
            ensure_disk_space_allocated(
                open,
                (filled + len) as u64 + still_preallocated,
                MIN_PREALLOCATION_STEP_BLOCKS,
            )?;
            self.preallocated_bytes = still_preallocated;
        } else {
            ensure_disk_space_allocated(
                open,
                (filled + len) as u64,
                MAX_PREALLOCATION_STEP_BLOCKS,
            )?;
        }

        let segment = open.segment.id;
        let start = data_bytes_for_blocks_per_disk(open.finished_rows, k);
        let mut stripes = self.tail.stripes.write();
        let stripe = stripes.open[stream].get_or_insert_with(|| StripeInMemory {
            segment,
            start,
            len: 0,
            contents: StripeData::default(),
        });
        assert_eq!(
            (stripe.segment, stripe.start),
            (segment, start),
            "the open stripe follows the finished ones"
        );
        assert!(len > 0, "a stripe is finished as soon as it is full");
        stripe.contents.push(data.slice(..len));
        stripe.len += len;
        drop(stripes);
        if filled + len == capacity {
            let finished = self.finish_and_queue_open_stripe(stream);
            self.filled.extend(finished);
            self.roll_over_if_full(stream, place);
        }
        Ok(SegmentSpan::new(segment, start + filled as u64, len as u64))
    }

    /// Creates a segment that will never have a stripe. Extents must point into a segment, so this
    /// is for file data that is stored only in the journal.
    pub fn create_empty_segment(&mut self, place: PlaceSegmentFn) -> Result<SegmentId> {
        let empty = self.begin_segment(place)?;
        let id = empty.segment.id;
        self.closed.push(empty);
        Ok(id)
    }

    /// Creates a new segment on the disks that `place` chooses, and adds it to the segment table.
    /// Its files are created later, with the first allocation.
    fn begin_segment(&mut self, place: PlaceSegmentFn) -> Result<SegmentBeingWritten> {
        let pool = self.shards.pool();
        pool.require_decodable(&self.shards.shards_in_service())?;
        let Epoch { number, nonce } = self.epoch.expect("data is written within an epoch");
        let epoch = number;
        let serial = self.next_serial;
        if serial == u32::MAX {
            let message = "this mount has used up its segment numbers. Mount the store again";
            return Err(Error::new(ErrorKind::Io, message));
        }
        let id = SegmentId { epoch, serial };
        let placement = place(&pool, id);
        let record = SegmentRecord {
            nonce,
            layout: placement.layout,
            turn: placement.rotation,
            stripes: Default::default(),
            missed: Vec::new(),
            damaged: Vec::new(),
            lost: Vec::new(),
        };
        let segment =
            Segment::new(self.shards.store, id, record, &pool)?.with_shards(placement.shards)?;
        self.segments.insert(segment.clone(), true);
        self.next_serial += 1;
        Ok(SegmentBeingWritten {
            active_disks: segment
                .shards
                .iter()
                .map(|&shard| self.shards.disk_if_in_service(shard))
                .collect(),
            segment: Arc::new(segment),
            finished_rows: 0,
            allocated_rows: 0,
            sync_started_rows: 0,
            max_rows: placement.max_rows.max(FULL_STRIPE_BLOCKS_PER_DISK),
            retry_roll_over_at: 0,
            has_pieces: false,
            is_trimming: false,
            staged_bytes: 0,
        })
    }

    /// Finishes the stripe that `stream` is filling, if there is one: records it in its segment,
    /// and queues it to be written. Returns the stripe, which is not encoded yet.
    fn finish_and_queue_open_stripe(&mut self, stream: usize) -> Option<Weak<FinishedStripe>> {
        let mut stripes = self.tail.stripes.write();
        let open = self.open[stream].as_mut()?;
        let stripe = stripes.open[stream].take()?;
        assert_eq!(
            stripe.start,
            data_bytes_for_blocks_per_disk(open.finished_rows, open.segment.erasure_code().k())
        );
        let finished = Arc::new(FinishedStripe::new(
            open.segment.clone(),
            open.finished_rows,
            stripe.contents,
        ));
        let height = finished.height as u32;
        assert!(
            open.finished_rows + height <= open.allocated_rows,
            "space is allocated before data is accepted"
        );
        let push = |segment: &mut Segment| segment.record.stripes.push_stripe(height);
        self.segments.update_segment(open.segment.id, push);
        let weak = Arc::downgrade(&finished);
        stripes
            .finished
            .retain(|stripe| stripe.contents.strong_count() > 0);
        stripes.finished.push(StripeInMemory {
            segment: stripe.segment,
            start: stripe.start,
            len: stripe.len,
            contents: weak.clone(),
        });
        drop(stripes);

        let disks = open
            .disks_in_service()
            .map(|(position, disk)| (position, disk.clone()));
        self.sender.enqueue(finished, disks.collect());
        open.finished_rows += height;
        open.staged_bytes = 0;
        Some(weak)
    }

    /// Completes the stripe that `stream` is filling, even if it is not full, and starts writing it
    /// and all the other queued stripes of that segment.
    fn flush_stripes_of_open_segment(&mut self, stream: usize) {
        self.finish_and_queue_open_stripe(stream);
        if let Some(open) = &self.open[stream] {
            self.sender.start_writing_queued_stripes(open.segment.id);
        }
    }

    /// Returns whether a segment should be closed, because it has reached its size limit or its
    /// list of stripes has grown too long.
    fn is_full(&self, open: &SegmentBeingWritten) -> bool {
        let segment = self.segments.get(open.segment.id);
        open.finished_rows + FULL_STRIPE_BLOCKS_PER_DISK > open.max_rows
            || segment.is_some_and(|segment| {
                segment.record.stripes.run_length_entry_count()
                    >= MAX_STRIPE_LIST_ENTRIES_PER_SEGMENT
            })
    }

    fn roll_over_if_full(&mut self, stream: usize, place: PlaceSegmentFn) {
        let is_due = |open: &SegmentBeingWritten| {
            self.is_full(open) && open.finished_rows >= open.retry_roll_over_at
        };
        if !self.is_indivisible && self.open[stream].as_ref().is_some_and(is_due) {
            self.roll_over_or_retry_later(stream, place);
        }
    }

    /// Closes all open segments. The next commit syncs them.
    pub fn close_all_segments(&mut self) {
        assert_eq!(self.preallocated_bytes, 0, "the write buffer is empty");
        (0..MAX_OPEN_SEGMENTS).for_each(|stream| self.close_open_segment(stream));
    }

    fn close_open_segment(&mut self, stream: usize) {
        self.release_unused_space_of_open_segment(stream);
        assert!(
            self.tail.stripes.read().open[stream].is_none(),
            "a closed segment has no open stripe"
        );
        if let Some(open) = self.open[stream].take() {
            self.closed.push(open);
        }
    }

    /// Returns whether any open segment has disk space allocated beyond the stripes that it has
    /// completed.
    pub fn has_unused_preallocated_space(&self) -> bool {
        self.open_segments()
            .any(|open| open.allocated_rows > open.finished_rows)
    }

    /// Completes the partly filled stripes, and truncates the open segments' files to release the
    /// disk space that was allocated beyond them.
    pub fn release_unused_preallocated_space(&mut self) {
        assert_eq!(self.preallocated_bytes, 0, "the write buffer is empty");
        (0..MAX_OPEN_SEGMENTS).for_each(|stream| self.release_unused_space_of_open_segment(stream));
    }

    fn release_unused_space_of_open_segment(&mut self, stream: usize) {
        self.flush_stripes_of_open_segment(stream);
        let open = self.open[stream].as_mut();
        let Some(open) = open.filter(|open| open.allocated_rows > open.finished_rows) else {
            return;
        };
        open.allocated_rows = open.finished_rows;
        open.is_trimming = true;
        let mut writes = DiskWriteBatch::default();
        for (_, active_disk) in open.disks_in_service() {
            let file = open.segment.file.clone();
            let len = block_offset_in_segment_file(open.finished_rows);
            writes.start_job(active_disk, IoQueueKind::Write, move |disk| {
                match disk.truncate(&file, len) {
                    // The segment may have been freed meanwhile. If it was not, syncing it will
                    // report the missing file.
                    Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
                    other => other,
                }
            });
        }
    }
}

/// Makes sure that each of the segment's disks in service has space allocated for `bytes` of data
/// after its completed stripes. If it has to allocate, it takes at least `min_step_rows` more
/// blocks. Fails if a disk is full, or if too few disks are left.
fn ensure_disk_space_allocated(
    open: &mut SegmentBeingWritten,
    bytes: u64,
    min_step_rows: u32,
) -> Result<()> {
    let rows = open.finished_rows
        + bytes.div_ceil(data_bytes_for_blocks_per_disk(
            1,
            open.segment.erasure_code().k(),
        )) as u32;
    if rows <= open.allocated_rows {
        return Ok(());
    }
    let target_rows =
        (rows + rows.clamp(min_step_rows, MAX_PREALLOCATION_STEP_BLOCKS)).min(open.max_rows);
    let target_rows = target_rows.max(rows.next_multiple_of(MIN_PREALLOCATION_STEP_BLOCKS));
    let active_disks: Vec<_> = open
        .disks_in_service()
        .map(|(_, active_disk)| active_disk.clone())
        .collect();
    let file = open.segment.file.clone();
    let is_new = !open.has_pieces;
    let from = block_offset_in_segment_file(open.allocated_rows);
    let to = block_offset_in_segment_file(target_rows);
    // Allocate on the maintenance queue. On the write queue, the allocation would wait until all
    // queued stripes were written, and the disks would then sit idle. But if a truncation is on the
    // write queue, the allocation must follow it there.
    let io_queue = if open.is_trimming {
        IoQueueKind::Write
    } else {
        IoQueueKind::Maintenance
    };
    let outcome = DiskWriteBatch::run_on_each_disk_and_wait(&active_disks, io_queue, move |disk| {
        if is_new {
            disk.create(&file)?;
        }
        disk.allocate(&file, from, to - from)
    });
    if let Some(full) = outcome.full.first() {
        return Err(full.disk_full_error());
    }
    open.allocated_rows = target_rows;
    open.has_pieces = true;
    open.is_trimming = false;
    if !open.is_decodable() {
        let message = "too few disks are left to store data. Run `lrcfs-admin status`";
        return Err(Error::new(ErrorKind::Lost, message));
    }
    Ok(())
}
