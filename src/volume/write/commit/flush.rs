//! Puts writes into the [write buffer](crate::write_buffer), and flushes them from there to
//! segments.
//!
//! A write changes its inode at once, but its bytes get their extents only when they are flushed.
//! Two rules make that safe:
//!
//! - **Buffered bytes already have their disk space.** Before a write is accepted, space for
//!   everything that the buffer will then hold is allocated on the disks, at the end of the open
//!   segment that all files share. So a flush cannot run out of space, even if another program
//!   fills the disks.
//! - **A commit or a snapshot sees an empty buffer.** It takes the *intake* lock, which holds new
//!   writes back, and flushes what is left. So it captures every file at the same instant.
//!
//! Any thread may flush a batch of buffered writes. Batches are compressed and encrypted in
//! parallel, but appended in the order in which they were taken, so a file that is written
//! sequentially is stored sequentially. The stripes that they fill are then encoded in parallel
//! again.

use std::sync::atomic::Ordering;

use super::Committer;
use crate::coding::EncodedChunk;
use crate::error::{Error, ErrorKind, Result};
use crate::format::feature::Feature;
use crate::format::segment::Extent;
use crate::lock::{Condvar, Mutex, MutexGuard, rank};
use crate::metadata::Txn;
use crate::pool::DiskPool;
use crate::stripe::{OpenSegmentSlot, SegmentWriter};
use crate::volume::policies::NewDataPolicy;
use crate::volume::space::ledger::DiskSpaceReservation;
use crate::write_buffer::{FlushBatch, FlushBatchFileRange, IncomingWrite, WriteBuffer};

/// The most bytes of disk space that are preallocated beyond what the write buffer needs. With some
/// to spare, few writes have to wait for the segment writer's lock to allocate more.
const MAX_EXTRA_PREALLOCATED_BYTES: u64 = 16 << 20;

/// A lock guard that keeps the write buffer empty: no write can enter the buffer while it is held.
pub(crate) type EmptyWriteBufferGuard<'a> = MutexGuard<'a, (), rank::Intake>;

pub(super) type SegmentWriterGuard<'a> = MutexGuard<'a, SegmentWriter, rank::Append>;

/// Makes the threads that flush the write buffer append their batches to segments one at a time, in
/// the order in which the batches were taken from the buffer.
#[derive(Default)]
pub(super) struct FlushBatchSequencer {
    /// The sequence number of the next batch of buffered writes that may be appended.
    next: Mutex<u64>,
    advanced: Condvar,
}

impl FlushBatchSequencer {
    /// Blocks until every batch of buffered writes before batch `number` has finished flushing.
    fn wait_for_turn_of_batch(&self, number: u64) {
        self.advanced
            .wait_while(&mut self.next.lock(), None, |next| *next != number);
    }

    /// Marks batch `number` as finished, so that the next batch may be appended. First waits for
    /// all earlier batches to finish.
    fn finish_turn_of_batch(&self, number: u64) {
        self.wait_for_turn_of_batch(number);
        *self.next.lock() += 1;
        self.advanced.notify_all();
    }
}

/// A batch from the write buffer that is being flushed. Dropping this lets later batches proceed,
/// and returns the batch to the buffer if it was not stored.
pub(crate) struct WriteBufferBatchBeingFlushed<'a> {
    batch: FlushBatch,
    is_stored: bool,
    buffer: &'a WriteBuffer,
    batch_order: &'a FlushBatchSequencer,
}

impl Drop for WriteBufferBatchBeingFlushed<'_> {
    fn drop(&mut self) {
        if !self.is_stored {
            self.buffer.requeue_failed_batch(&self.batch);
        }
        self.batch_order.finish_turn_of_batch(self.batch.number);
    }
}

impl Committer {
    /// Adds a write to the write buffer, after preallocating its disk space. `record` updates the
    /// file's metadata in the same transaction, and is told how many of the written bytes were
    /// holes before.
    ///
    /// Returns the value from `record`, and whether the write began a new contiguous range in the
    /// buffer. An outer error means that the bytes could not be accepted and `record` has not run.
    pub fn buffer_write<T, E: From<Error>>(
        &self,
        reservation: &DiskSpaceReservation,
        write: IncomingWrite<'_>,
        record: impl FnOnce(&mut Txn, u64) -> Result<T, E>,
    ) -> Result<Result<(T, bool), E>> {
        let buffer = &self.core.metadata.buffer;
        let budget = &reservation.budget;
        let bytes = write.range.end - write.range.start;
        let is_full = || {
            let held = buffer.usage().bytes;
            held > 0
                && (buffer.is_over_memory_budget()
                    || held + bytes > budget.max_write_buffer_bytes())
        };
        while is_full() {
            self.flush_one_write_buffer_batch()?;
        }
        let _intake = self.intake.lock();
        // Read the buffer's usage before the count of preallocated bytes. A flush lowers them in
        // the opposite order, so one that happens in between cannot make the space look sufficient.
        let load = buffer.usage();
        // Allow for three more contiguous ranges in the buffer. One write can be cut in two at one
        // of the buffer's alignment boundaries, and can also split an existing range in two.
        let needed = self
            .core
            .coder
            .max_stored_bytes(load.bytes + bytes, load.runs + 3);
        if needed > self.preallocated.load(Ordering::SeqCst) {
            let spare = if budget.has_space_for_multiple_open_segments() {
                needed.min(MAX_EXTRA_PREALLOCATED_BYTES)
            } else {
                0
            };
            self.preallocate_disk_space(needed + spare)?;
        }
        Ok(self.core.metadata.buffer_write(reservation, write, record))
    }

    /// Allocates disk space for `bytes` of buffered data, at the end of the open segment that all
    /// files share.
    fn preallocate_disk_space(&self, bytes: u64) -> Result<()> {
        let placer = &|pool: &DiskPool, id| self.ledger.choose_placement_for_new_segment(pool, id);
        let mut writer = self.writer.lock();
        let _panic_guard = self.core.permit.stop_writes_on_panic();
        let outcome = writer.preallocate_for_write_buffer(bytes, placer);
        self.update_cached_preallocated_bytes(&writer);
        outcome
    }

    /// Copies the writer's count of preallocated bytes to where it can be read without the lock.
    fn update_cached_preallocated_bytes(&self, writer: &SegmentWriter) {
        self.preallocated.store(
            writer.bytes_preallocated_for_write_buffer(),
            Ordering::SeqCst,
        );
    }

    /// Moves data from the write buffer to segments, for as long as the buffer has data that is
    /// ready to be flushed without waiting for a commit.
    pub fn flush_ready_buffered_writes(&self) -> Result<()> {
        while self.core.metadata.buffer.wants_background_flush() {
            self.flush_one_write_buffer_batch()?;
        }
        Ok(())
    }

    /// Holds new writes back, and flushes the whole write buffer. Writes resume when the returned
    /// guard is dropped.
    pub fn flush_buffer_and_pause_writes(&self) -> Result<EmptyWriteBufferGuard<'_>> {
        let intake = self.intake.lock();
        self.flush_whole_write_buffer().map(|()| intake)
    }

    /// Empties the write buffer and locks the segment writer, for a change that may close a segment
    /// or release its preallocated space. Fails if the buffer cannot be flushed.
    pub(super) fn flush_buffer_and_lock_segment_writer(
        &self,
    ) -> Result<(EmptyWriteBufferGuard<'_>, SegmentWriterGuard<'_>)> {
        let drained = self.flush_buffer_and_pause_writes()?;
        let mut writer = self.writer.lock();
        writer.clear_write_buffer_preallocation();
        self.update_cached_preallocated_bytes(&writer);
        Ok((drained, writer))
    }

    /// Moves data from the write buffer to segments until the buffer is empty.
    fn flush_whole_write_buffer(&self) -> Result<()> {
        while self.core.metadata.buffer.usage().bytes > 0 {
            self.flush_one_write_buffer_batch()?;
        }
        Ok(())
    }

    /// Moves the next batch of data from the write buffer to segments. If other threads are already
    /// flushing everything in the buffer, waits for them instead.
    fn flush_one_write_buffer_batch(&self) -> Result<()> {
        self.finish_flushing_batch(self.take_write_buffer_batch_to_flush())
    }

    /// Takes the next batch from the write buffer, for [`Self::finish_flushing_batch`] to store.
    pub fn take_write_buffer_batch_to_flush(&self) -> WriteBufferBatchBeingFlushed<'_> {
        let buffer = &self.core.metadata.buffer;
        WriteBufferBatchBeingFlushed {
            batch: buffer.take_batch_to_flush(),
            is_stored: false,
            buffer,
            batch_order: &self.batch_order,
        }
    }

    /// Stores a batch that [`Self::take_write_buffer_batch_to_flush`] took from the write buffer.
    pub fn finish_flushing_batch(&self, mut flush: WriteBufferBatchBeingFlushed<'_>) -> Result<()> {
        if flush.batch.parts.is_empty() {
            return Ok(());
        }
        let appended = self.append_flush_batch_to_segments(&flush.batch);
        flush.is_stored = appended.is_ok();
        // Let the next batch be appended while this thread encodes.
        drop(flush);
        match appended {
            Ok(writer) => self.encode_and_send_filled_stripes(writer, false),
            Err(error) => {
                // The batch may have filled stripes before it failed. If they were not sent, each
                // retry would queue more.
                self.encode_and_send_filled_stripes(self.writer.lock(), false);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Releases the segment writer, encodes the stripes that its last appends filled, and then
    /// sends them to the disks, waiting if the disks have fallen behind. `is_moving` says that the
    /// data was read from the same disks.
    pub(super) fn encode_and_send_filled_stripes(
        &self,
        mut writer: SegmentWriterGuard<'_>,
        is_moving: bool,
    ) {
        let stripes = writer.take_filled_stripes();
        drop(writer);
        if stripes.is_empty() {
            return;
        }
        let _panic_guard = self.core.permit.stop_writes_on_panic();
        for stripe in stripes {
            stripe.blocks();
        }
        self.writer.lock().send_stripes_with_backpressure(is_moving);
    }

    /// Compresses and encrypts a batch of buffered writes, appends it to segments once all earlier
    /// batches have been appended, and records its extents. Returns the segment writer, still
    /// locked.
    fn append_flush_batch_to_segments(&self, batch: &FlushBatch) -> Result<SegmentWriterGuard<'_>> {
        self.core
            .permit
            .require_open_with_enough_disks_to_commit()?;
        let compression = self.compression();
        let counts_written_bytes = self.core.journal.summary().features.has(Feature::Holds);
        let mut written_bytes = 0;
        let mut chunks = Vec::new();
        for part in &batch.parts {
            let policy = NewDataPolicy::of_file(&self.core.metadata, part.ino)?;
            let compression = policy.compression.unwrap_or(compression);
            chunks.push(self.core.coder.encode(&part.bytes(), compression));
            if counts_written_bytes && !policy.has_snapshots_off {
                written_bytes += part.range.end - part.range.start;
            }
        }
        self.batch_order.wait_for_turn_of_batch(batch.number);

        // Keep the writer locked until the extents are recorded, so that no commit finds their
        // segment empty and frees it.
        let mut writer = self.writer.lock();
        self.core.permit.require_open_for_writing()?;
        let panic_guard = self.core.permit.stop_writes_on_panic();
        let parts = batch.parts.iter().zip(&chunks);
        let extents: Result<Vec<_>> = parts
            .map(|(part, chunks)| self.append_buffered_range_to_segment(&mut writer, part, chunks))
            .collect();
        self.update_cached_preallocated_bytes(&writer);
        drop(panic_guard);
        self.core.metadata.replace_flushed_data_with_extents(
            &self.ledger.reservation_without_space_check(),
            batch,
            &extents?,
            written_bytes,
        )?;
        Ok(writer)
    }

    /// Appends the compressed and encrypted `chunks` of one buffered file range to an open segment,
    /// and returns their extents.
    fn append_buffered_range_to_segment(
        &self,
        writer: &mut SegmentWriter,
        part: &FlushBatchFileRange,
        chunks: &[EncodedChunk],
    ) -> Result<Vec<Extent>> {
        let placer = &|pool: &DiskPool, id| self.ledger.choose_placement_for_new_segment(pool, id);
        let mut stream = if self
            .ledger
            .last_measured_space_budget()
            .has_space_for_multiple_open_segments()
        {
            writer.choose_open_segment_for_write(part.ino, part.range.clone())
        } else {
            OpenSegmentSlot::DEFAULT_FOR_ALL_FILES
        };
        let mut extents = Vec::new();
        for chunk in chunks {
            let mut append = |stream| {
                writer.append_from_write_buffer(
                    stream,
                    &chunk.stored,
                    chunk.chunk_info.is_some(),
                    placer,
                )
            };
            let spans = match append(stream) {
                // The file's own segment cannot grow, so fall back to the segment that all files
                // share. Only that one has space preallocated.
                Err(error)
                    if error.kind() == ErrorKind::NoSpace
                        && stream != OpenSegmentSlot::DEFAULT_FOR_ALL_FILES =>
                {
                    stream = OpenSegmentSlot::DEFAULT_FOR_ALL_FILES;
                    append(stream)?
                }
                appended => appended?,
            };
            extents.extend(
                spans
                    .into_iter()
                    .map(|span| chunk.extent_when_stored_at(span)),
            );
        }
        Ok(extents)
    }
}
