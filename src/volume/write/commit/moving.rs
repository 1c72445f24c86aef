//! Copies data that is already stored to the end of an open segment, for compaction,
//! defragmentation and recompression.
//!
//! A *span* is a range of stored bytes in a segment, and a *use* is one extent's reference to such
//! a range. Clones and snapshots give a span several uses. The span is copied once and all its uses
//! are pointed at the copy, so the sharing is kept. Bytes are normally copied as they are, still
//! compressed and encrypted. A compressed chunk of which much has been overwritten or deleted is
//! instead compressed again without the dead parts.
//!
//! The work is done in short steps, because writers wait for the append lock during each one.

use std::collections::VecDeque;
use std::ops::{ControlFlow, Range};

use bytes::Bytes;

use super::{Committer, PendingExtentRelocations};
use crate::coding::{Compression, EncodedChunk, MAX_STORED_CHUNK_BYTES};
use crate::error::{Error, Result};
use crate::format::ids::{Ino, SegmentId};
use crate::format::segment::{AddressUseKey, ChunkWasteKey, Extent, SegmentSpan};
use crate::memory::ScaledSize;
use crate::metadata::{
    CompressedChunkLiveRanges, DataRelocation, MetadataLookup, is_range_used_by_any_extent,
    max_extent_ref_count, scan_extents_by_address,
};
use crate::pool::DiskPool;
use crate::stripe::PacingCallback;
use crate::volume::space::ledger::DiskSpaceReservation;

/// The most ranges of a segment's live data that are collected and sorted into file order at once,
/// before they are moved.
const MAX_LIVE_RANGES_SORTED_PER_BATCH: usize = 64 << 10;
/// How many index entries a scan for a segment's live data reads before it releases the metadata
/// lock to let writers in.
const INDEX_ENTRIES_SCANNED_PER_LOCK_HOLD: usize = 4096;
/// Stored data is moved, as by compaction, in steps of about this many bytes. Writers have to wait
/// while a step is appended, so steps are short.
pub(crate) const DATA_RELOCATION_STEP_BYTES: u64 = 2 << 20;
/// A step of moving stored data also ends once about this many extents have to be updated for it.
const MAX_EXTENTS_PER_RELOCATION_STEP: u64 = 512;

/// How many bytes are read ahead at once, from all disks together, when stored data is being moved.
/// Long reads keep hard disks from seeking back and forth between the source and the copy.
const DATA_RELOCATION_READ_AHEAD_BYTES: ScaledSize = ScaledSize(48 << 20);

/// A function that reserves disk space for the next step of moving stored data. The code that moves
/// the data holds none of its own locks when it calls this.
pub(crate) type ReserveRelocationSpaceCallback<'a> = &'a dyn Fn() -> Result<DiskSpaceReservation>;

/// Stored data that has been read, and is ready to be appended at a new address.
enum DataReadForRelocation {
    /// A range of a segment and the bytes stored there, to be copied unchanged.
    Unchanged(SegmentSpan, Bytes),
    /// A compressed chunk of which parts have been overwritten or deleted, and the new chunks that
    /// hold only the parts still in use.
    Trimmed(CompressedChunkLiveRanges, Vec<EncodedChunk>),
}

impl Committer {
    /// Appends `chunks`, a recompressed copy of the data of the extent `old`, and adds them to
    /// `copies`, so that every file that uses `old` will be switched to them. `ino` and `range` say
    /// which file range this is, so that it can be stored next to that file's other data.
    pub fn append_recompressed_copy(
        &self,
        copies: &mut PendingExtentRelocations,
        reservation: &DiskSpaceReservation,
        ino: Ino,
        range: Range<u64>,
        old: Extent,
        chunks: &[EncodedChunk],
    ) -> Result<()> {
        let mut writer = self.writer.lock();
        let new = self.append_chunks(&mut writer, reservation, ino, range, chunks)?;
        let kept = Vec::from_iter(std::iter::once(0..old.len));
        copies.add_relocations(
            reservation,
            vec![DataRelocation::Recoded { old, kept, new }],
        )?;
        self.encode_and_send_filled_stripes(writer, false);
        copies.sync_and_repoint_extents_if_over_limit()
    }

    /// Moves all live data at or after address `from` out of `segment`, file by file, into the open
    /// segment that all files share. Data that cannot be read stays, and causes an error once the
    /// rest has moved.
    pub fn move_live_data_out_of_segment(
        &self,
        segment: SegmentId,
        from: u64,
        copies: &mut PendingExtentRelocations,
        pace: PacingCallback,
    ) -> Result<()> {
        // The scan for live data releases the metadata lock at times, and can miss a clone made
        // meanwhile. So repeat until no file uses the range.
        while is_range_used_by_any_extent(&self.core.metadata.view(), segment, from..u64::MAX)? {
            let mut result = Ok(());
            self.for_each_batch_of_live_data_ranges(segment, from, &mut |spans| {
                if let Some(error) =
                    self.copy_ranges_to_open_segment(spans.into_iter(), copies, pace)?
                {
                    result = Err(error);
                }
                Ok(())
            })?;
            copies.sync_and_repoint_extents()?;
            result?;
        }
        Ok(())
    }

    /// Moves the live data that lies beyond the synced stripes of `segment`, such as data that is
    /// only in the journal. Space for this data was reserved when it was written.
    pub(super) fn move_unsynced_data_out_of_segment(
        &self,
        segment: SegmentId,
        copies: &mut PendingExtentRelocations,
    ) -> Result<()> {
        let synced = self
            .core
            .segments
            .get(segment)
            .map_or(0, |found| found.payload_bytes());
        self.move_live_data_out_of_segment(segment, synced, copies, &mut |_| Ok(()))
    }

    /// Calls `visit` with batches of the ranges of `segment` that hold live data, at or after
    /// address `from`. Each batch is sorted by file and offset. No range is longer than
    /// [`DATA_RELOCATION_STEP_BYTES`], or splits an encrypted page or a compressed chunk.
    pub fn for_each_batch_of_live_data_ranges(
        &self,
        segment: SegmentId,
        mut from: u64,
        visit: &mut dyn FnMut(Vec<SegmentSpan>) -> Result<()>,
    ) -> Result<()> {
        loop {
            let mut found = self.next_live_data_ranges(segment, from)?;
            let Some((_, last)) = found.last() else {
                return Ok(());
            };
            from = last.byte_range().end;
            found.sort_by_key(|(user, _)| (user.ino.split_inode_and_snapshot().0, user.offset));
            visit(
                found
                    .into_iter()
                    .flat_map(|(_, span)| split_range_into_relocation_steps(span))
                    .collect(),
            )?;
        }
    }

    /// Returns the first batch of ranges of `segment` that hold live data, at or after address
    /// `from`. They are in address order, each with the key of the first extent that uses it.
    /// Overlapping ranges are merged, so that moving the ranges separately splits no extent.
    fn next_live_data_ranges(
        &self,
        segment: SegmentId,
        from: u64,
    ) -> Result<Vec<(AddressUseKey, SegmentSpan)>> {
        let mut found = Vec::<(AddressUseKey, SegmentSpan)>::new();
        let mut next = None;
        scan_extents_by_address(
            &self.core.metadata.view(),
            segment,
            from..u64::MAX,
            |user, _| {
                next = Some(user);
                ControlFlow::Break(())
            },
        )?;
        while let Some(first) = next.take() {
            let mut passed = 0;
            self.core.metadata.view().scan(&first, |user, len| {
                if passed == INDEX_ENTRIES_SCANNED_PER_LOCK_HOLD {
                    next = Some(user);
                    return ControlFlow::Break(());
                }
                passed += 1;
                let start = user.address.max(from);
                let end = user.address + len;
                let is_full = found.len() == MAX_LIVE_RANGES_SORTED_PER_BATCH;
                match found.last_mut() {
                    _ if end <= start => {}
                    Some((_, run)) if start < run.byte_range().end => {
                        run.len = run.len.max(end - run.address);
                    }
                    _ if is_full => return ControlFlow::Break(()),
                    _ => found.push((user, SegmentSpan::new(segment, start, end - start))),
                }
                ControlFlow::Continue(())
            })?;
        }
        Ok(found)
    }

    /// Copies the segment ranges `spans`, in the given order, to the open segment that all files
    /// share, and adds them to `copies`. If a range that is still in use cannot be read, it stays
    /// where it is, and the read error is returned as `Ok(Some(_))`.
    pub fn copy_ranges_to_open_segment(
        &self,
        spans: impl Iterator<Item = SegmentSpan>,
        copies: &mut PendingExtentRelocations,
        pace: PacingCallback,
    ) -> Result<Option<Error>> {
        // Report zero bytes to the rate-limiting callback, so that it can stop the work before it
        // starts, for example if a disk has just dropped out.
        pace(0)?;
        let mut step = Vec::new();
        let mut read_error = None;
        let mut bytes = 0;
        let mut uses = 0;
        for span in self.iter_ranges_with_prefetch(spans) {
            match self.read_segment_range_to_relocate(span) {
                Ok(moving) => step.push(moving),
                // A read error matters only if the data is still in use. It may have been deleted
                // or moved meanwhile, and its segment freed.
                Err(error)
                    if is_range_used_by_any_extent(
                        &self.core.metadata.view(),
                        span.segment,
                        span.byte_range(),
                    )? =>
                {
                    read_error = Some(error);
                }
                Err(_) => {}
            }
            bytes += span.len;
            uses += max_extent_ref_count(&self.core.metadata.view(), span)?;
            if bytes >= DATA_RELOCATION_STEP_BYTES || uses >= MAX_EXTENTS_PER_RELOCATION_STEP {
                uses = 0;
                self.append_batch_of_relocated_data(copies, std::mem::take(&mut step))?;
                pace(std::mem::take(&mut bytes))?;
            }
        }
        self.append_batch_of_relocated_data(copies, step)?;
        pace(bytes).map(|()| read_error)
    }

    /// Reads a range of a segment in order to move it. If the range is a compressed chunk of which
    /// enough has been overwritten or deleted, the rest is compressed again at the chunk's own
    /// level.
    fn read_segment_range_to_relocate(&self, span: SegmentSpan) -> Result<DataReadForRelocation> {
        let segment = span.segment;
        let address = span.address;
        let mut stored = vec![0; span.len as usize];
        self.core.reader.read(segment, address, &mut stored)?;
        let view = self.core.metadata.view();
        let key = ChunkWasteKey { segment, address };
        let coverage = match view.get(&key)? {
            Some(_) => CompressedChunkLiveRanges::load_if_chunk_has_dead_bytes(&view, &key)?,
            None => None,
        };
        drop(view);
        let Some(coverage) = coverage.filter(|coverage| coverage.chunk.stored_span() == span)
        else {
            return Ok(DataReadForRelocation::Unchanged(span, stored.into()));
        };
        let mut whole = vec![0; coverage.chunk.len as usize];
        self.core
            .coder
            .decode(&coverage.chunk, &mut whole, |_, out| {
                out.copy_from_slice(&stored);
                Ok(())
            })?;
        let parts = coverage.ranges.iter();
        let kept =
            Vec::from_iter(parts.map(|range| &whole[range.start as usize..range.end as usize]))
                .concat();
        let compression = coverage
            .chunk
            .compression_level()
            .map(Compression::at_level);
        let chunks = self
            .core
            .coder
            .encode(&kept.into(), compression.unwrap_or_default());
        Ok(DataReadForRelocation::Trimmed(coverage, chunks))
    }

    /// Yields the segment ranges `spans` unchanged, prefetching their stripes in large batches
    /// ahead of the caller.
    fn iter_ranges_with_prefetch(
        &self,
        mut spans: impl Iterator<Item = SegmentSpan>,
    ) -> impl Iterator<Item = SegmentSpan> {
        let mut started = VecDeque::<SegmentSpan>::new();
        let mut bytes = 0;
        std::iter::from_fn(move || {
            if bytes <= DATA_RELOCATION_READ_AHEAD_BYTES.bytes() / 4 {
                let before = started.len();
                while bytes < DATA_RELOCATION_READ_AHEAD_BYTES.bytes()
                    && let Some(next) = spans.next()
                {
                    bytes += next.len;
                    started.push_back(next);
                }
                self.core
                    .reader
                    .read_ahead_for_user_file(started.range(before..).copied(), false);
            }
            started.pop_front().inspect(|span| bytes -= span.len)
        })
    }

    /// Appends a batch of data that is being moved to the open segment that all files share, and
    /// records its old and new addresses in `copies`.
    fn append_batch_of_relocated_data(
        &self,
        copies: &mut PendingExtentRelocations,
        step: Vec<DataReadForRelocation>,
    ) -> Result<()> {
        let reservation = (copies.reserve_step)()?;
        let placer = &|pool: &DiskPool, id| self.ledger.choose_placement_for_new_segment(pool, id);
        let mut writer = self.writer.lock();
        let panic_guard = self.core.permit.stop_writes_on_panic();
        let mut moves = Vec::new();
        for moving in step {
            match moving {
                DataReadForRelocation::Unchanged(span, bytes) => {
                    // A compressed or encrypted chunk must not be split between segments. Any range
                    // that is short enough might be such a chunk, so keep it whole.
                    let may_be_chunk = span.len <= MAX_STORED_CHUNK_BYTES;
                    let mut done = 0;
                    for to in writer.append_relocated_data(&bytes, may_be_chunk, placer)? {
                        let from = span.slice(done..done + to.len);
                        moves.push(DataRelocation::Copied { from, to });
                        done += to.len;
                    }
                }
                DataReadForRelocation::Trimmed(coverage, chunks) => {
                    let old = coverage.chunk;
                    let kept = coverage.ranges;
                    let mut new = Vec::new();
                    for chunk in chunks {
                        let spans = writer.append_relocated_data(&chunk.stored, true, placer)?;
                        new.extend(
                            spans
                                .into_iter()
                                .map(|span| chunk.extent_when_stored_at(span)),
                        );
                    }
                    moves.push(DataRelocation::Recoded { old, kept, new });
                }
            }
        }
        copies.add_relocations(&reservation, moves)?;
        drop(panic_guard);
        self.encode_and_send_filled_stripes(writer, true);
        copies.sync_and_repoint_extents_if_over_limit()
    }
}

/// Splits the segment range `span` into consecutive ranges of at most
/// [`DATA_RELOCATION_STEP_BYTES`].
fn split_range_into_relocation_steps(span: SegmentSpan) -> impl Iterator<Item = SegmentSpan> {
    let starts = (0..span.len).step_by(DATA_RELOCATION_STEP_BYTES as usize);
    starts.map(move |start| span.slice(start..span.len.min(start + DATA_RELOCATION_STEP_BYTES)))
}
