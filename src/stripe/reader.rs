//! Reads verified bytes from a segment by address, with caching and read-ahead.
//!
//! A random read fetches only the blocks that it needs. Once a stripe has had several reads, the
//! whole stripe is fetched and cached, so that a degraded read takes each surviving block only
//! once.
//!
//! There are two kinds of read-ahead. Read-ahead *by address* starts the stripes that follow one
//! which is being read. That suits small files, since those written together lie side by side.
//! Read-ahead *by file* is for long files: the caller passes the file's next spans to
//! [`SegmentReader::read_ahead_for_user_file`].

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::buffer::read_payload;
use super::faults::{SegmentReadFaults, undecodable_error};
use super::fetch::{ErasureCodedRead, block_offset_in_segment_file};
use super::grid::{ErasureCodedBlockGrid, row_mask};
use super::recent::{
    CachedStripe, MIN_READ_BYTES_FOR_CACHE_ACCOUNTING, PAID_STORAGE_READ_AHEAD_THRESHOLD_BYTES,
    StripeCache,
};
use super::{InMemorySegmentTails, Segment, SegmentTable};
use crate::error::Result;
use crate::format::block::{BLOCK_PAYLOAD_BYTES, DISK_BLOCK_BYTES};
use crate::format::ids::SegmentId;
use crate::format::segment::{SegmentSpan, Stripe};
use crate::lock::{Mutex, rank};
use crate::lrc::ShardSet;
use crate::memory::ScaledSize;
use crate::shards::{OutstandingPrefetchGuard, StoreDisks};

/// How many bytes of the following stripes are kept prefetched in front of a reader that is working
/// through a segment in order. Once less than this is cached, twice as much is requested.
const READ_AHEAD_BYTES_IN_ON_DISK_ORDER: ScaledSize = ScaledSize(12 << 20);
/// Read-ahead for a file also reads short gaps between the stripes that it needs. This is the most
/// blocks per disk that one batch spends on such gaps.
const MAX_GAP_BLOCKS_PER_READ_AHEAD: u32 = 12 * 64;

/// A stripe is read whole and cached once the reads from it add up to this many bytes, counting
/// each as at least 32 KiB. On disks that bill for each request, they must also reach a third of
/// the stripe's size.
const BYTES_READ_BEFORE_CACHING_WHOLE_STRIPE: usize = 192 << 10;

/// A range of a segment's data that lies within one stripe and on one disk.
struct RangeInStripeColumn {
    stripe: Stripe,
    /// The stripe column that holds the range.
    position: usize,
    /// Where the range starts in the stripe's data on that disk, in bytes, not counting checksums.
    start: usize,
    len: usize,
}

impl RangeInStripeColumn {
    /// Finds the stripe and disk that hold the segment's data at the byte offset `address`. The
    /// result covers `len` bytes, or fewer if the data continues on another disk. Returns `None` if
    /// no finished stripe holds the address.
    fn locate_in_segment(segment: &Segment, address: u64, len: usize) -> Option<Self> {
        let k = segment.erasure_code().k();
        let stripe = segment
            .record
            .stripes
            .stripe_containing_byte_offset(address, k)?;
        let within = (address - stripe.byte_range_in_segment(k).start) as usize;
        let cell_bytes = stripe.payload_bytes_per_disk() as usize;
        let cell = within / cell_bytes;
        let start = within % cell_bytes;
        Some(Self {
            stripe,
            position: segment.erasure_code().data_positions()[cell],
            start,
            len: len.min(cell_bytes - start),
        })
    }

    /// Returns the indexes of the blocks that hold this range, in the segment's file on its disk.
    fn block_range_in_segment_file(&self) -> Range<u32> {
        let rows = blocks_covering_payload_range(self.start, self.len);
        self.stripe.first_row + rows.start as u32..self.stripe.first_row + rows.end as u32
    }
}

/// How much of one stripe's data an upcoming read of a file will use.
struct StripeReadAheadCandidate {
    segment: Arc<Segment>,
    stripe: Stripe,
    /// How many bytes of data the stripe holds.
    size: u64,
    /// How many of the stripe's data bytes the read will use.
    used: u64,
}

/// Returns the indexes of the blocks that hold `len` bytes of data from the offset `start` on. The
/// offset does not count the blocks' checksums.
fn blocks_covering_payload_range(start: usize, len: usize) -> Range<usize> {
    start / BLOCK_PAYLOAD_BYTES..(start + len).div_ceil(BLOCK_PAYLOAD_BYTES)
}

/// Reads file data from segments, verifying every block and decoding around bad or missing ones.
pub(crate) struct SegmentReader {
    shards: Arc<StoreDisks>,
    segments: Arc<SegmentTable>,
    tail: Arc<InMemorySegmentTails>,
    cache: Mutex<StripeCache, rank::RecentStripes>,
    /// The segments that were read while they lacked some redundancy. With the mount option
    /// `heal=read`, these are the ones that get repaired.
    degraded_read: Mutex<BTreeSet<SegmentId>>,
}

impl SegmentReader {
    pub fn new(
        shards: Arc<StoreDisks>,
        segments: Arc<SegmentTable>,
        tail: Arc<InMemorySegmentTails>,
    ) -> Self {
        Self {
            shards,
            segments,
            tail,
            cache: Mutex::default(),
            degraded_read: Mutex::default(),
        }
    }

    /// Fills `out` with the verified bytes at `address` of the segment `id`. Fails if some of them
    /// cannot be read or decoded.
    pub fn read(&self, id: SegmentId, mut address: u64, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            let len = self.read_within_one_stripe_column(id, address, out);
            self.request_repair_if_degraded(id);
            let len = len?;
            assert!(len > 0, "each step of a read makes progress");
            address += len as u64;
            out = &mut out[len..];
        }
        Ok(())
    }

    /// Returns whether `span` lies in one cached stripe, all of whose data has arrived from the
    /// disks and is valid.
    pub fn is_cached(&self, span: SegmentSpan) -> bool {
        let Some(segment) = self.segments.get(span.segment) else {
            return false;
        };
        let k = segment.erasure_code().k();
        let stripe = segment
            .record
            .stripes
            .stripe_containing_byte_offset(span.address, k);
        stripe.is_some_and(|stripe| {
            let cache = self.cache.lock();
            let cached = cache.get((segment.id, stripe.first_row));
            span.byte_range().end <= stripe.byte_range_in_segment(k).end
                && cached
                    .and_then(|cached| cached.grid.get())
                    .is_some_and(|grid| grid.are_columns_fully_valid(data_columns(&segment)))
        })
    }

    /// Asks the disks to start reading the byte ranges in `spans` that are under 32 KiB, so that
    /// the disks work in parallel. The caller is about to read them, and should keep the result
    /// until it has.
    #[must_use]
    pub fn prefetch_small_spans(
        &self,
        spans: impl Iterator<Item = SegmentSpan>,
    ) -> Vec<OutstandingPrefetchGuard> {
        let mut scratch = Vec::new();
        let mut announced = Vec::new();
        for span in join_adjacent(spans)
            .filter(|span| span.len < MIN_READ_BYTES_FOR_CACHE_ACCOUNTING as u64)
        {
            let segment = self.segments.get(span.segment);
            if let Some(segment) = segment.filter(|segment| span.address < segment.payload_bytes())
                && let Some(cell_range) = RangeInStripeColumn::locate_in_segment(
                    &segment,
                    span.address,
                    span.len as usize,
                )
                && let Some(driver) = self
                    .shards
                    .driver_for_reading(segment.shards[cell_range.position])
            {
                scratch.resize(
                    cell_range.block_range_in_segment_file().len() * DISK_BLOCK_BYTES,
                    0,
                );
                let at =
                    block_offset_in_segment_file(cell_range.block_range_in_segment_file().start);
                announced.extend(driver.start_prefetch(&segment.file, at, &mut scratch));
            }
        }
        announced
    }

    /// Starts prefetching the stripes that hold `spans`, the next bytes of a file, in their order
    /// on the disks. `is_ending` says that the file ends with these spans. Only then does
    /// read-ahead later continue into whatever follows on the disks, which is probably the next
    /// file.
    pub fn read_ahead_for_user_file(
        &self,
        spans: impl Iterator<Item = SegmentSpan>,
        is_ending: bool,
    ) {
        let mut wanted = BTreeMap::new();
        for span in join_adjacent(spans)
            .filter(|span| span.len >= MIN_READ_BYTES_FOR_CACHE_ACCOUNTING as u64)
        {
            let Some(segment) = self.segments.get(span.segment) else {
                continue;
            };
            let k = segment.erasure_code().k();
            let Range { mut start, end } = span.byte_range();
            while start < end.min(segment.payload_bytes())
                && let Some(stripe) = segment
                    .record
                    .stripes
                    .stripe_containing_byte_offset(start, k)
            {
                let all = stripe.byte_range_in_segment(k);
                let usage = wanted.entry((segment.id, stripe.first_row)).or_insert(
                    StripeReadAheadCandidate {
                        segment: segment.clone(),
                        stripe,
                        size: all.end - all.start,
                        used: 0,
                    },
                );
                usage.used += end.min(all.end) - start;
                start = all.end;
            }
        }
        // If the file is scattered among other data, fetch only the stripes that it fills at least
        // half of.
        let sum = |of: fn(&StripeReadAheadCandidate) -> u64| wanted.values().map(of).sum::<u64>();
        let is_scattered = sum(|usage| usage.size)
            > sum(|usage| usage.used) * 3 / 2 + READ_AHEAD_BYTES_IN_ON_DISK_ORDER.bytes();
        // The lock is held throughout, so that no stripe is fetched twice. Starting a fetch only
        // queues its reads, so this does not wait for a disk.
        let mut cache = self.cache.lock();
        let needed = wanted
            .values()
            .filter(|usage| !is_scattered || 2 * usage.used >= usage.size);
        let needed = needed.filter(|usage| {
            !cache.mark_needed_by_file_read_ahead((usage.segment.id, usage.stripe.first_row))
        });
        let mut stripes: Vec<(Arc<Segment>, Stripe)> = Vec::new();
        let mut gap_rows_left = if is_scattered {
            0
        } else {
            MAX_GAP_BLOCKS_PER_READ_AHEAD
        };
        for StripeReadAheadCandidate {
            segment, stripe, ..
        } in needed
        {
            // The kernel writes a file slightly out of order, so a short gap between two of its
            // stripes probably holds its next bytes. Read the gap too.
            let last = stripes
                .last()
                .filter(|(previous, _)| previous.id == segment.id);
            let gap = last.map_or(0..0, |(_, previous)| {
                previous.block_range_on_each_disk().end..stripe.first_row
            });
            if let Some(left) = gap_rows_left
                .checked_sub(gap.len() as u32)
                .filter(|_| !gap.is_empty())
            {
                stripes.extend(
                    segment
                        .record
                        .stripes
                        .stripes_overlapping_blocks(gap)
                        .map(|between| (segment.clone(), between)),
                );
                gap_rows_left = left;
            }
            stripes.push((segment.clone(), *stripe));
        }
        // The last four stripes of a file are not marked as belonging to it, so that reading them
        // prefetches whatever follows on the disks, which is probably the next file.
        let last = stripes.split_off(stripes.len().saturating_sub(if is_ending { 4 } else { 0 }));
        self.prefetch_stripes(&mut cache, stripes, true);
        self.prefetch_stripes(&mut cache, last, false);
    }

    /// Returns the parts of the segment's byte range `range` that can be neither read nor decoded
    /// now. Records no damage, and caches nothing. Once `is_out_of_time` returns true, the rest of
    /// the range is returned without being read.
    pub fn undecodable_ranges(
        &self,
        segment: &Arc<Segment>,
        range: Range<u64>,
        is_out_of_time: &dyn Fn() -> bool,
    ) -> Vec<Range<u64>> {
        let mut lost = Vec::new();
        let mut at = range.start;
        while at < range.end && !is_out_of_time() {
            let Some(cell_range) =
                RangeInStripeColumn::locate_in_segment(segment, at, (range.end - at) as usize)
            else {
                return lost;
            };
            let rows = cell_range.block_range_in_segment_file();
            let wanted = ShardSet::single(cell_range.position);
            let grid = ErasureCodedRead::new(&self.shards, segment.clone(), rows, wanted)
                .finish_without_recording_faults();
            lost.extend(grid.undecodable_byte_ranges(wanted));
            at += cell_range.len as u64;
        }
        if at < range.end {
            lost.push(at..range.end);
        }
        lost
    }

    /// Returns the segments that were read, since the last call, while they lacked some redundancy.
    pub fn take_recently_read_degraded_segments(&self) -> Vec<SegmentId> {
        let read = std::mem::take(&mut *self.degraded_read.lock());
        read.into_iter().collect()
    }

    /// Drops all cached stripes, to free their memory.
    pub fn clear_cache(&self) {
        *self.cache.lock() = StripeCache::default();
    }

    /// If the segment `id` lacks some redundancy, adds it to the list of such segments that have
    /// been read. If it is new there, wakes the background thread that repairs them.
    fn request_repair_if_degraded(&self, id: SegmentId) {
        let is_degraded = self
            .segments
            .get(id)
            .is_some_and(|segment| segment.is_degraded);
        if is_degraded && self.degraded_read.lock().insert(id) {
            self.shards.heal_thread_wakeup().notify();
        }
    }

    /// Reads the segment's data at `address` into the start of `out`, and returns how many bytes
    /// were read. Stops where the data continues on another disk or in another stripe.
    fn read_within_one_stripe_column(
        &self,
        id: SegmentId,
        address: u64,
        out: &mut [u8],
    ) -> Result<usize> {
        let lost = || undecodable_error(id, "the store has no record of that data");
        let mut segment = self.segments.get(id).ok_or_else(lost)?;
        if address >= segment.payload_bytes() {
            if let Some(len) = self.tail.read(id, address, out) {
                return Ok(len);
            }
            // The data is not in memory either, so its stripe may have just been completed and
            // written. Look the segment up again to see that stripe.
            segment = self.segments.get(id).ok_or_else(lost)?;
        }
        let cell_range = RangeInStripeColumn::locate_in_segment(&segment, address, out.len())
            .ok_or_else(lost)?;
        let RangeInStripeColumn {
            stripe,
            position,
            start,
            len,
        } = cell_range;
        let rows = blocks_covering_payload_range(start, len);

        if let Some(cached) = self.cache_entry_if_worth_caching(&segment, stripe, out.len()) {
            self.read_ahead_following_stripes(&segment, stripe, &cached, len);
            let grid = cached.grid.get_or_init(|| {
                let fetch = cached.fetch.lock().take();
                let fetch =
                    fetch.unwrap_or_else(|| self.prepare_whole_stripe_fetch(&segment, stripe));
                let (grid, _) = self.finish_fetch_and_record_damage(fetch, data_columns(&segment));
                grid
            });
            if copy_column_data_if_valid(
                grid,
                position,
                rows.clone(),
                start % BLOCK_PAYLOAD_BYTES,
                &mut out[..len],
            ) {
                return Ok(len);
            }
            // The cached stripe lacks these blocks. Drop it and read again, because the disks that
            // were missing may be back by now.
            self.cache.lock().evict((id, stripe.first_row));
        }
        let wanted = ShardSet::single(position);
        let fetch = ErasureCodedRead::new(
            &self.shards,
            segment.clone(),
            cell_range.block_range_in_segment_file(),
            wanted,
        );
        let (grid, faults) = self.finish_fetch_and_record_damage(fetch, wanted);
        if copy_column_data_if_valid(
            &grid,
            position,
            0..rows.len(),
            start % BLOCK_PAYLOAD_BYTES,
            &mut out[..len],
        ) {
            Ok(len)
        } else if self.segments.has_segment_changed_disks(&segment) {
            self.read_within_one_stripe_column(id, address, out)
        } else {
            Err(faults.into_error(&segment, &self.shards))
        }
    }

    /// Waits for a read from the disks, records any damage that it found, and frees the memory of
    /// the stripe columns that are not `wanted`.
    fn finish_fetch_and_record_damage(
        &self,
        fetch: ErasureCodedRead,
        wanted: ShardSet,
    ) -> (ErasureCodedBlockGrid, SegmentReadFaults) {
        let (mut grid, faults) = fetch.finish_reading_and_decode();
        faults.record_damage_and_request_repair(&grid, wanted, &self.shards, &self.segments);
        for position in ShardSet::all(grid.columns.len()) - wanted {
            grid.columns[position] = Default::default();
        }
        (grid, faults)
    }

    /// Returns the stripe's cache entry, if it has one or if this read of `len` bytes makes the
    /// whole stripe worth fetching. A new entry has no data until the caller fetches it.
    fn cache_entry_if_worth_caching(
        &self,
        segment: &Arc<Segment>,
        stripe: Stripe,
        len: usize,
    ) -> Option<Arc<CachedStripe>> {
        let key = (segment.id, stripe.first_row);
        let mut cache = self.cache.lock();
        if let Some(cached) = cache.get(key) {
            return Some(cached.clone());
        }
        let mut threshold = BYTES_READ_BEFORE_CACHING_WHOLE_STRIPE;
        if self.shards.has_disks_billed_per_request() {
            threshold = BYTES_READ_BEFORE_CACHING_WHOLE_STRIPE
                .max(stripe.payload_bytes_per_disk() as usize * segment.erasure_code().k() / 3);
        }
        if stripe.block_range_on_each_disk().end > segment.synced_rows
            || cache.was_evicted_too_early(key)
            || cache.count_bytes_read_from_uncached_stripe(key, len) < threshold
        {
            return None;
        }
        let cached = CachedStripe::new(segment, stripe, None);
        cache.insert(key, cached.clone());
        Some(cached)
    }

    /// Prepares a read of all of a stripe's data, without starting it.
    fn prepare_whole_stripe_fetch(
        &self,
        segment: &Arc<Segment>,
        stripe: Stripe,
    ) -> ErasureCodedRead {
        let wanted = data_columns(segment);
        ErasureCodedRead::new(
            &self.shards,
            segment.clone(),
            stripe.block_range_on_each_disk(),
            wanted,
        )
    }

    /// Counts a read of `len` bytes from a cached stripe. Once the reader is well into the stripe,
    /// starts prefetching the stripes that follow it on the disks. Also evicts the stripes that
    /// have been read completely, since the kernel now caches their bytes.
    fn read_ahead_following_stripes(
        &self,
        segment: &Arc<Segment>,
        stripe: Stripe,
        cached: &CachedStripe,
        len: usize,
    ) {
        let before = cached.bytes_served.fetch_add(len, Ordering::Relaxed);
        let passes = |mark: usize| before <= mark && mark < before + len;
        if !passes(cached.bytes / if cached.is_read_ahead { 16 } else { 2 }) {
            return;
        }
        let mut cache = self.cache.lock();
        cache.evict_fully_read((segment.id, stripe.first_row));
        let run = cache.count_sequentially_read_bytes(segment.id, stripe, cached.bytes);
        let is_billed = self.shards.has_disks_billed_per_request();
        if cached.is_for_long_file.load(Ordering::Relaxed)
            || (is_billed && run < PAID_STORAGE_READ_AHEAD_THRESHOLD_BYTES)
        {
            return;
        }
        let ahead = if is_billed {
            READ_AHEAD_BYTES_IN_ON_DISK_ORDER.bytes().min(run / 4)
        } else if cached.is_read_ahead {
            READ_AHEAD_BYTES_IN_ON_DISK_ORDER.bytes()
        } else {
            READ_AHEAD_BYTES_IN_ON_DISK_ORDER.bytes() / 4
        };
        let is_cached = |(segment, stripe): &(Arc<Segment>, Stripe)| {
            cache.get((segment.id, stripe.first_row)).is_some()
        };
        if !self
            .stripes_after(segment, stripe, ahead)
            .iter()
            .all(is_cached)
        {
            self.prefetch_stripes(
                &mut cache,
                self.stripes_after(segment, stripe, 2 * ahead),
                false,
            );
        }
    }

    /// Returns the synced stripes that hold about the next `bytes` of data after `stripe`,
    /// continuing into later segments. Each stripe, and each step to another segment, counts as at
    /// least 1 MiB.
    fn stripes_after(
        &self,
        segment: &Arc<Segment>,
        stripe: Stripe,
        bytes: u64,
    ) -> Vec<(Arc<Segment>, Stripe)> {
        let mut segment = segment.clone();
        let mut row = stripe.block_range_on_each_disk().end;
        let mut found = Vec::new();
        let mut passed = 0;
        while passed < bytes {
            let next = segment.record.stripes.stripe_containing_block(row);
            if let Some(next) = next.filter(|_| row < segment.synced_rows) {
                passed += (next.payload_bytes_per_disk() * segment.erasure_code().k() as u64)
                    .max(1 << 20);
                row = next.block_range_on_each_disk().end;
                found.push((segment.clone(), next));
            } else if let Some(next) = self.segments.next_segment_after(segment.id) {
                segment = next;
                row = 0;
                passed += 1 << 20;
            } else {
                break;
            }
        }
        found
    }

    /// Starts fetching those of `stripes` that are synced and not cached, and adds them to the
    /// cache.
    fn prefetch_stripes(
        &self,
        cache: &mut StripeCache,
        mut stripes: Vec<(Arc<Segment>, Stripe)>,
        is_for_long_file: bool,
    ) {
        stripes.retain(|(segment, stripe)| {
            let key = (segment.id, stripe.first_row);
            cache.get(key).is_none()
                && !cache.was_evicted_too_early(key)
                && stripe.block_range_on_each_disk().end <= segment.synced_rows
        });
        let fetch =
            |(segment, stripe): &(_, Stripe)| self.prepare_whole_stripe_fetch(segment, *stripe);
        let mut fetches: Vec<_> = stripes.iter().map(fetch).collect();
        ErasureCodedRead::start_read_ahead(&mut fetches);
        for ((segment, stripe), fetch) in stripes.into_iter().zip(fetches) {
            let cached = CachedStripe::new(&segment, stripe, Some(fetch));
            cached
                .is_for_long_file
                .store(is_for_long_file, Ordering::Relaxed);
            cache.insert((segment.id, stripe.first_row), cached);
        }
    }
}

fn data_columns(segment: &Segment) -> ShardSet {
    segment
        .erasure_code()
        .data_positions()
        .iter()
        .copied()
        .collect()
}

/// Merges the byte ranges in `spans` that directly follow each other in the same segment, as the
/// chunks of a compressed file do.
fn join_adjacent(spans: impl Iterator<Item = SegmentSpan>) -> impl Iterator<Item = SegmentSpan> {
    let mut spans = spans.peekable();
    std::iter::from_fn(move || {
        let mut span = spans.next()?;
        while let Some(next) = spans.next_if(|next| span.is_followed_by(next)) {
            span.len += next.len;
        }
        Some(span)
    })
}

/// Fills `out` with the data of the blocks `rows` in the grid's column `position`, from the byte
/// offset `start` in the first block. Returns false, and copies nothing, unless all those blocks
/// are valid.
fn copy_column_data_if_valid(
    grid: &ErasureCodedBlockGrid,
    position: usize,
    rows: Range<usize>,
    start: usize,
    out: &mut [u8],
) -> bool {
    let column = &grid.columns[position];
    let needed = row_mask(rows.clone());
    let is_valid = column.valid & needed == needed;
    if is_valid {
        read_payload(column.bytes(rows), start, out);
    }
    is_valid
}
