//! The write buffer: bytes whose `write` has already succeeded, but that are in no segment yet.
//!
//! Storing each write as it arrives would make an extent for every small write, and would compress
//! each one alone. So a write is copied here, and later *flushed*: compressed, encrypted and
//! appended to a segment together with its neighbours. This module only holds the bytes, in memory
//! that `memory.rs` manages. `volume/write/commit/flush.rs` does the flushing.
//!
//! The kernel's write-back cache cannot do this job. With it, `write` would succeed before the
//! daemon had seen the bytes, so a full store could not refuse them in time, and no commit or
//! snapshot could capture a single instant.
//!
//! A file is divided into aligned *windows* of 1 MiB. A *run* is a contiguous range of buffered
//! bytes inside one window. Runs never overlap, and a run hides any extents for the same range of
//! the file. A window is *ready* to be flushed once a writer has reached its end or has closed the
//! file. Other windows wait for more bytes, until a commit comes or memory is short.
//!
//! A flush takes a [`FlushBatch`] of runs. A run that is in no batch is *idle*. The runs of a batch
//! stay readable during the flush, and can still be overwritten or truncated. Only the parts that
//! survive until the end of the flush become extents.
//!
//! The buffer's contents change only under the index's write lock. So a reader that holds a view of
//! the metadata sees file sizes, extents and runs from a single moment.

mod memory;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

pub(crate) use self::memory::BufferSlice;
use self::memory::MemoryCounter;
use crate::format::ids::Ino;
use crate::format::segment::MAX_COMPRESSED_CHUNK_BYTES;
use crate::lock::{Mutex, rank};
use crate::memory::ScaledSize;
use crate::worker::WakeupSignal;

/// The size of a window: an aligned range of a file whose buffered bytes are flushed together.
const FLUSH_WINDOW_BYTES: usize = 1 << 20;
/// The memory that the buffer may use for all files together. A writer that finds more than this in
/// use must flush before it continues.
const MEMORY_BUDGET_BYTES: ScaledSize = ScaledSize(24 << 20);
/// If a write puts more than this many bytes in one aligned 1 MiB window of a file, they are copied
/// before any lock is taken. The copy is buffered as it is, and not appended to earlier bytes.
const COPY_WRITE_BEFORE_LOCKING_ABOVE_BYTES: usize = FLUSH_WINDOW_BYTES / 2;
/// The most separate slices of buffered bytes that one flush takes. This bounds the size of the
/// transaction that turns them into extents.
const MAX_SLICES_PER_FLUSH_BATCH: usize = 256;
/// An upper bound on the bytes of journal that it takes to add, cut or remove one extent.
const JOURNAL_BYTES_PER_EXTENT: u64 = 128;

/// A file's inode number, and a byte offset in that file.
type InodeAndOffset = (Ino, u64);

/// A contiguous range of a file's buffered bytes. It never crosses a multiple of 1 MiB in the file.
struct ContiguousBufferedBytes {
    data: BufferSlice,
    /// The number of the batch that is flushing these bytes, or `None` if no flush has taken them.
    batch: Option<u64>,
}

/// The contents of the write buffer, and the order in which to flush them.
#[derive(Default)]
struct BufferState {
    /// All the contiguous ranges of buffered bytes, by the inode and file offset at which they
    /// start.
    runs: BTreeMap<InodeAndOffset, ContiguousBufferedBytes>,
    /// How many buffered bytes no flush has taken yet.
    idle_bytes: u64,
    /// The total bytes of the batches that are being flushed. A batch counts in full until it ends,
    /// even if some of its bytes are overwritten meanwhile.
    batch_bytes: u64,
    /// The 1 MiB windows of files to flush first, because a writer has reached their end or closed
    /// the file. Each is given by its start, oldest first, and is skipped if it has nothing left to
    /// flush.
    ready: VecDeque<InodeAndOffset>,
    /// The 1 MiB windows of files that have buffered bytes, each given by its start, oldest first.
    /// They are flushed when the `ready` queue is empty. Every byte that is not being flushed has
    /// its window in this queue, in `ready`, or in both.
    waiting: VecDeque<InodeAndOffset>,
    /// Roughly how many buffered bytes are in the `ready` queue, and so are worth flushing now.
    ready_bytes: u64,
    /// How many extents will be added, cut or removed by flushing the writes that have arrived
    /// since the buffer was last empty.
    extents_to_change: u64,
    /// The number that will identify the next batch of bytes to be flushed.
    next_batch: u64,
}

/// Holds the written bytes of all files in memory until they are flushed to a segment.
#[derive(Default)]
pub(crate) struct WriteBuffer {
    state: Mutex<BufferState, rank::Buffer>,
    memory: Arc<MemoryCounter>,
    /// Notified when there is enough to flush for a background flush to be worth starting.
    pub wakeup: WakeupSignal,
}

/// A write that is about to enter the buffer, split wherever it crosses a multiple of 1 MiB in the
/// file.
pub(crate) struct IncomingWrite<'a> {
    pub ino: Ino,
    pub range: Range<u64>,
    /// The write's bytes, split at each multiple of 1 MiB in the file. A large part comes with a
    /// copy of itself, which was made while no lock was held.
    parts: Vec<(&'a [u8], Option<BufferSlice>)>,
}

/// The buffered file data that one flush writes to a segment.
pub(crate) struct FlushBatch {
    /// Identifies the batch. Batches are numbered in the order in which they are taken.
    pub number: u64,
    pub parts: Vec<FlushBatchFileRange>,
}

/// A contiguous range of one file's data in a batch that is being flushed. It never crosses a
/// multiple of 1 MiB in the file.
pub(crate) struct FlushBatchFileRange {
    pub ino: Ino,
    pub range: Range<u64>,
    slices: Vec<BufferSlice>,
}

impl FlushBatchFileRange {
    /// Returns the bytes of this range as one slice. They are copied if they are spread over
    /// several slices in memory, or if sharing them would keep much more memory in use.
    pub fn bytes(&self) -> Bytes {
        match &self.slices[..] {
            [only] if only.fills_half_of_allocation() => Bytes::from_owner(only.clone()),
            several => Vec::from_iter(several.iter().map(|slice| &**slice))
                .concat()
                .into(),
        }
    }
}

impl FlushBatch {
    fn total_bytes(&self) -> u64 {
        self.parts.iter().map(|part| range_len(&part.range)).sum()
    }

    fn slice_count(&self) -> usize {
        self.parts.iter().map(|part| part.slices.len()).sum()
    }

    /// Adds `data`, the buffered bytes at `offset` of a file, to the batch. They extend the batch's
    /// last range if they directly follow it within the same 1 MiB window of the file.
    fn add_slice(&mut self, (ino, offset): InodeAndOffset, data: BufferSlice) {
        let end = offset + data.len() as u64;
        match self.parts.last_mut() {
            Some(last)
                if (last.ino, last.range.end) == (ino, offset)
                    && !is_flush_window_boundary(offset) =>
            {
                last.range.end = end;
                last.slices.push(data);
            }
            _ => self.parts.push(FlushBatchFileRange {
                ino,
                range: offset..end,
                slices: vec![data],
            }),
        }
    }
}

/// How much the write buffer holds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BufferUsage {
    /// The bytes of file data, including those that are being flushed.
    pub bytes: u64,
    /// The number of separate contiguous ranges in which those bytes are held.
    pub runs: u64,
    /// An upper bound on the bytes that flushing the whole buffer will add to the journal.
    pub metadata_bytes: u64,
}

impl WriteBuffer {
    pub fn usage(&self) -> BufferUsage {
        let state = self.state.lock();
        BufferUsage {
            bytes: state.idle_bytes + state.batch_bytes,
            runs: state.runs.len() as u64,
            metadata_bytes: state.extents_to_change * JOURNAL_BYTES_PER_EXTENT,
        }
    }

    /// Returns whether the buffer uses so much memory that a writer must flush before it continues.
    pub fn is_over_memory_budget(&self) -> bool {
        self.memory.used_bytes() > MEMORY_BUDGET_BYTES.len()
    }

    /// Returns whether a background flush should take a batch now.
    pub fn wants_background_flush(&self) -> bool {
        self.is_worth_flushing(&self.state.lock())
    }

    /// Returns true if at least 1 MiB is queued as ready to flush, or if over half the memory
    /// budget is in use and some bytes are waiting to be flushed.
    fn is_worth_flushing(&self, state: &BufferState) -> bool {
        let is_memory_short =
            self.memory.used_bytes() > MEMORY_BUDGET_BYTES.len() / 2 && !state.waiting.is_empty();
        state.ready_bytes >= FLUSH_WINDOW_BYTES as u64 || is_memory_short
    }

    /// Splits a write at each multiple of 1 MiB in the file and copies its large parts, ready for
    /// [`insert`](Self::insert). Call this before taking any lock, so that the copying blocks
    /// nobody.
    pub fn prepare_write_for_insert<'a>(
        &self,
        ino: Ino,
        offset: u64,
        data: &'a [u8],
    ) -> IncomingWrite<'a> {
        let in_first_window = FLUSH_WINDOW_BYTES - (offset % FLUSH_WINDOW_BYTES as u64) as usize;
        let (first, rest) = data.split_at(data.len().min(in_first_window));
        let with_copy = |part: &'a [u8]| {
            let copy = (part.len() > COPY_WRITE_BEFORE_LOCKING_ABOVE_BYTES)
                .then(|| BufferSlice::copy_of(part, &self.memory));
            (part, copy)
        };
        IncomingWrite {
            ino,
            range: offset..offset + data.len() as u64,
            parts: first
                .chunks(FLUSH_WINDOW_BYTES)
                .chain(rest.chunks(FLUSH_WINDOW_BYTES))
                .map(with_copy)
                .collect(),
        }
    }

    /// Adds a write to the buffer. Returns true if it began a new range of buffered bytes, and
    /// false if all of it went into existing ones.
    ///
    /// `hidden_extents` is the number of the file's extents that the write newly covers, wholly or
    /// in part. It is used to estimate how much journal space the flush will need.
    pub fn insert(&self, write: IncomingWrite<'_>, hidden_extents: u64) -> bool {
        let mut state = self.state.lock();
        let ino = write.ino;
        let mut offset = write.range.start;
        let mut began_run = false;
        for (part, copy) in write.parts {
            let range = offset..offset + part.len() as u64;
            if copy.is_some() || !state.try_write_in_place(ino, offset, part) {
                let data = copy.unwrap_or_else(|| BufferSlice::copy_of(part, &self.memory));
                state.discard(ino, &range);
                state.add_and_queue_for_flush((ino, offset), data);
                // When flushed, the new range becomes one extent, and may cut an existing extent in
                // two.
                state.extents_to_change += 2;
                began_run = true;
            }
            // Each chunk of compressed data becomes an extent of its own.
            let chunk = MAX_COMPRESSED_CHUNK_BYTES as u64;
            state.extents_to_change += range.end / chunk - range.start / chunk;
            if is_flush_window_boundary(range.end) {
                state.mark_window_ready_to_flush_if_filled((ino, flush_window_start(offset)));
            }
            offset = range.end;
        }
        state.extents_to_change += hidden_extents;
        self.notify_if_worth_flushing(&state);
        began_run
    }

    /// Marks the buffered bytes of a file that was closed as ready to be flushed, because no more
    /// writes are expected to extend them.
    pub fn note_file_closed(&self, ino: Ino) {
        let mut state = self.state.lock();
        let mut windows = Vec::new();
        let mut bytes = 0;
        for (offset, run) in state.buffered_data_overlapping(ino, &(0..u64::MAX)) {
            if run.batch.is_none() {
                windows.push((ino, flush_window_start(offset)));
                bytes += run.data.len() as u64;
            }
        }
        windows.dedup();
        state.ready.extend(windows);
        state.ready_bytes += bytes;
        self.notify_if_worth_flushing(&state);
    }

    fn notify_if_worth_flushing(&self, state: &BufferState) {
        if self.is_worth_flushing(state) {
            self.wakeup.notify();
        }
    }

    /// Drops the buffered bytes in `range` of a file, even if they are being flushed.
    pub fn discard(&self, ino: Ino, range: &Range<u64>) {
        let mut state = self.state.lock();
        state.discard(ino, range);
        state.clear_queues_if_buffer_empty();
    }

    /// Returns the buffered bytes in `range` of a file, in order, each slice with its file offset.
    pub fn read(&self, ino: Ino, range: &Range<u64>) -> Vec<(u64, BufferSlice)> {
        let state = self.state.lock();
        let cut = |(offset, run): (u64, &ContiguousBufferedBytes)| {
            let part = buffered_part_of_range(offset, run, range);
            let inside = (part.start - offset) as usize..(part.end - offset) as usize;
            (part.start, run.data.subslice(inside))
        };
        state
            .buffered_data_overlapping(ino, range)
            .map(cut)
            .collect()
    }

    /// Returns the parts of `range` of a file that are buffered, in order.
    pub fn buffered_ranges(&self, ino: Ino, range: &Range<u64>) -> Vec<Range<u64>> {
        let state = self.state.lock();
        let runs = state.buffered_data_overlapping(ino, range);
        runs.map(|(offset, run)| buffered_part_of_range(offset, run, range))
            .collect()
    }

    /// Returns the first part of `range` of a file that is buffered, if any is.
    pub fn first_buffered_range(&self, ino: Ino, range: &Range<u64>) -> Option<Range<u64>> {
        let state = self.state.lock();
        let (offset, run) = state.buffered_data_overlapping(ino, range).next()?;
        Some(buffered_part_of_range(offset, run, range))
    }

    /// Takes the next batch of buffered bytes to flush, roughly 1 MiB, preferring those that their
    /// writer has finished with. The batch is empty if other flushes have taken everything.
    ///
    /// The caller must end the batch with [`Self::remove_flushed_batch`] or
    /// [`Self::requeue_failed_batch`].
    pub fn take_batch_to_flush(&self) -> FlushBatch {
        let state = &mut *self.state.lock();
        let mut batch = FlushBatch {
            number: state.next_batch,
            parts: Vec::new(),
        };
        state.next_batch += 1;
        let had_ready = !state.ready.is_empty();
        let mut runs_left = MAX_SLICES_PER_FLUSH_BATCH;
        while runs_left > 0 && batch.total_bytes() < FLUSH_WINDOW_BYTES as u64 / 2 {
            let window = match state.ready.pop_front() {
                Some(window) => window,
                None if !had_ready || batch.parts.is_empty() => {
                    let Some(window) = state.waiting.pop_front() else {
                        break;
                    };
                    window
                }
                None => break,
            };
            let (ino, start) = window;
            let end = (ino, start + FLUSH_WINDOW_BYTES as u64);
            let runs = state.runs.range_mut(window..end);
            for (&position, run) in runs.filter(|(_, run)| run.batch.is_none()).take(runs_left) {
                run.batch = Some(batch.number);
                batch.add_slice(position, run.data.clone());
            }
            runs_left = MAX_SLICES_PER_FLUSH_BATCH - batch.slice_count();
            if runs_left == 0 {
                // The batch is full, but this window of the file may have more bytes to flush, so
                // queue it first for the next batch.
                state.ready.push_front(window);
            }
        }
        let bytes = batch.total_bytes();
        state.idle_bytes -= bytes;
        state.batch_bytes += bytes;
        state.ready_bytes = state.ready_bytes.saturating_sub(bytes);
        if state.ready.is_empty() {
            state.ready_bytes = 0;
        }
        self.notify_if_worth_flushing(state);
        batch
    }

    /// Returns the ranges of the file within `part` that have been neither overwritten nor
    /// discarded since the flush of `batch` began. Only those should become extents.
    pub fn ranges_unchanged_during_flush(
        &self,
        batch: &FlushBatch,
        part: &FlushBatchFileRange,
    ) -> Vec<Range<u64>> {
        let state = self.state.lock();
        let mut surviving: Vec<Range<u64>> = Vec::new();
        for (offset, run) in state.buffered_data_overlapping(part.ino, &part.range) {
            let end = offset + run.data.len() as u64;
            match surviving.last_mut() {
                _ if run.batch != Some(batch.number) => {}
                Some(last) if last.end == offset => last.end = end,
                _ => surviving.push(offset..end),
            }
        }
        surviving
    }

    /// Drops the buffered bytes of a batch that has been flushed, now that the metadata has extents
    /// for them.
    pub fn remove_flushed_batch(&self, batch: &FlushBatch) {
        let mut state = self.state.lock();
        drop(state.remove_batch(batch));
        let slices = batch.parts.iter().flat_map(|part| &part.slices);
        slices
            .filter(|slice| slice.fills_half_of_allocation())
            .for_each(BufferSlice::remove_from_budget);
        state.clear_queues_if_buffer_empty();
    }

    /// Queues the bytes of a batch whose flush failed, so that a later flush takes them again.
    pub fn requeue_failed_batch(&self, batch: &FlushBatch) {
        let mut state = self.state.lock();
        for (position, run) in state.remove_batch(batch) {
            state.add_and_queue_for_flush(position, run.data);
        }
        state.clear_queues_if_buffer_empty();
    }
}

impl BufferState {
    /// Returns a file's contiguous ranges of buffered bytes that overlap `range`, in order, each
    /// with its file offset.
    fn buffered_data_overlapping(
        &self,
        ino: Ino,
        range: &Range<u64>,
    ) -> impl Iterator<Item = (u64, &ContiguousBufferedBytes)> {
        let before = self.runs.range((ino, 0)..(ino, range.start)).next_back();
        let reaching_in = before.filter(|((_, offset), run)| {
            !range.is_empty() && offset + run.data.len() as u64 > range.start
        });
        let inside = self.runs.range((ino, range.start)..(ino, range.end));
        reaching_in
            .into_iter()
            .chain(inside)
            .map(|(&(_, offset), run)| (offset, run))
    }

    /// Adds `data` to the buffer at `offset` of a file, and queues it to be flushed. It must not
    /// overlap any bytes that are already buffered.
    fn add_and_queue_for_flush(&mut self, (ino, offset): InodeAndOffset, data: BufferSlice) {
        self.idle_bytes += data.len() as u64;
        let replaced = self
            .runs
            .insert((ino, offset), ContiguousBufferedBytes { data, batch: None });
        assert!(replaced.is_none(), "runs do not overlap");
        let window = (ino, flush_window_start(offset));
        if self.waiting.back() != Some(&window) {
            self.waiting.push_back(window);
        }
    }

    /// Writes `data` into the existing range of buffered bytes that contains `offset` or ends at
    /// it, which avoids a new allocation. `data` must not cross a multiple of 1 MiB in the file.
    ///
    /// Returns false, and changes nothing, if there is no such range, if it is being flushed, if
    /// `data` would reach into the next range, or if its memory is shared or cannot grow.
    fn try_write_in_place(&mut self, ino: Ino, offset: u64, data: &[u8]) -> bool {
        let end = offset + data.len() as u64;
        let mut runs = self
            .runs
            .range_mut((ino, flush_window_start(offset))..(ino, end));
        let Some((&(_, start), run)) = runs.next_back() else {
            return false;
        };
        let len = run.data.len();
        let is_written = run.batch.is_none()
            && (start..=start + len as u64).contains(&offset)
            && run.data.try_write_in_place((offset - start) as usize, data);
        self.idle_bytes += (run.data.len() - len) as u64;
        is_written
    }

    /// Marks a 1 MiB window of a file as ready to be flushed after a write has reached its end,
    /// provided that it has enough unflushed bytes to fill one unit of compression. A small write
    /// that merely happens to end there is no sign that the window is complete.
    fn mark_window_ready_to_flush_if_filled(&mut self, (ino, start): InodeAndOffset) {
        let window = start..start + FLUSH_WINDOW_BYTES as u64;
        let runs = self.buffered_data_overlapping(ino, &window);
        let idle = runs.filter(|(_, run)| run.batch.is_none());
        let bytes: usize = idle.map(|(_, run)| run.data.len()).sum();
        if bytes >= MAX_COMPRESSED_CHUNK_BYTES && self.ready.back() != Some(&(ino, start)) {
            self.ready.push_back((ino, start));
            self.ready_bytes += bytes as u64;
        }
    }

    /// Drops the buffered bytes in `range` of a file, and keeps those on either side of it.
    fn discard(&mut self, ino: Ino, range: &Range<u64>) {
        let offsets = Vec::from_iter(
            self.buffered_data_overlapping(ino, range)
                .map(|(offset, _)| offset),
        );
        for offset in offsets {
            let run = self.runs.remove(&(ino, offset)).expect("it was just found");
            let discarded = buffered_part_of_range(offset, &run, range);
            if run.batch.is_none() {
                self.idle_bytes -= range_len(&discarded);
            }
            let head = 0..(discarded.start - offset) as usize;
            let tail = (discarded.end - offset) as usize..run.data.len();
            for kept in [head, tail].into_iter().filter(|kept| !kept.is_empty()) {
                let position = (ino, offset + kept.start as u64);
                let data = run.data.subslice(kept);
                self.runs
                    .insert(position, ContiguousBufferedBytes { data, ..run });
            }
        }
    }

    /// Removes from the buffer, and returns, the bytes of `batch` that have not been overwritten or
    /// discarded since its flush began.
    fn remove_batch(
        &mut self,
        batch: &FlushBatch,
    ) -> Vec<(InodeAndOffset, ContiguousBufferedBytes)> {
        self.batch_bytes -= batch.total_bytes();
        let mut removed = Vec::new();
        for FlushBatchFileRange { ino, range, .. } in &batch.parts {
            let positions = (*ino, range.start)..(*ino, range.end);
            let runs = self.runs.range(positions);
            let in_batch = runs.filter(|(_, run)| run.batch == Some(batch.number));
            for position in Vec::from_iter(in_batch.map(|(&position, _)| position)) {
                removed.extend(self.runs.remove_entry(&position));
            }
        }
        removed
    }

    /// Clears the flush queues and the size estimates if no buffered bytes are left.
    fn clear_queues_if_buffer_empty(&mut self) {
        if self.runs.is_empty() {
            assert_eq!(self.idle_bytes, 0, "every idle byte is in a run");
            self.ready.clear();
            self.waiting.clear();
            self.ready_bytes = 0;
            self.extents_to_change = 0;
        }
    }
}

/// Rounds a file offset down to the start of the aligned 1 MiB window that contains it.
fn flush_window_start(offset: u64) -> u64 {
    offset - offset % FLUSH_WINDOW_BYTES as u64
}

fn is_flush_window_boundary(offset: u64) -> bool {
    offset == flush_window_start(offset)
}

fn range_len(range: &Range<u64>) -> u64 {
    range.end - range.start
}

/// Returns the part of a file's `range` that overlaps the buffered bytes `run`, which start at the
/// file offset `offset`.
fn buffered_part_of_range(
    offset: u64,
    run: &ContiguousBufferedBytes,
    range: &Range<u64>,
) -> Range<u64> {
    offset.max(range.start)..range.end.min(offset + run.data.len() as u64)
}
