//! Running totals over all segments, so that questions about space need not visit every segment.
//!
//! The segment table updates the totals on every change, by subtracting a segment's old state and
//! adding its new one. Bytes that extents use are *live*, and the rest of a segment is *dead*. The
//! totals also list the segments that have enough dead bytes to be worth compacting.

use std::collections::{BTreeMap, BTreeSet};

use super::Segment;
use crate::format::block::DISK_BLOCK_BYTES;
use crate::format::ids::{SegmentId, Shard};
use crate::format::roster::StripeLayoutId;
use crate::format::segment::{SegmentSpaceUsage, data_bytes_for_blocks_per_disk};
use crate::pool::BytesPerShard;

/// A segment is worth compacting only if that frees at least this many bytes, beyond what the copy
/// loses to padding.
const MIN_BYTES_FREED_TO_JUSTIFY_COMPACTION: u64 = 256 << 10;
/// Compaction copies at least this many extents between commits. Used to estimate how much padding
/// the copy will have, since each commit pads the data to a whole block on every disk.
const EXTENTS_PER_COMPACTION_COMMIT: u64 = 4096;
/// How many extents compaction copies between commits, at least, when the disks have almost no
/// space left for the journal.
const EXTENTS_PER_COMPACTION_COMMIT_WHEN_DISKS_FULL: u64 = 256;

/// For each key, the number of items counted under it and the sum of their amounts. A key is
/// removed when its last item is.
#[derive(Clone, Debug, PartialEq, Eq)]
struct SumsByKey<K>(BTreeMap<K, (i64, u64)>);

impl<K> Default for SumsByKey<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord + Clone> SumsByKey<K> {
    /// Adds an item of `amount` under `key` if `sign` is 1, or removes one if `sign` is -1.
    fn add_or_remove_item(&mut self, key: K, amount: u64, sign: i64) {
        let (count, sum) = self.0.entry(key.clone()).or_default();
        *count += sign;
        add_signed(sum, amount, sign);
        if *count == 0 {
            self.0.remove(&key);
        }
    }

    fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, u64)> {
        self.0.iter().map(|(key, &(_, sum))| (key, sum))
    }
}

/// Adds `amount` to `sum` if `sign` is 1, or subtracts it if `sign` is -1.
fn add_signed(sum: &mut u64, amount: u64, sign: i64) {
    *sum = sum.wrapping_add_signed(sign * amount as i64);
}

/// A segment that is worth compacting. Candidates are ordered by the fraction of their bytes that
/// are no longer used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CompactionCandidate {
    /// The fraction of the segment that is no longer used, in units of 1/65,536.
    dead_share: u64,
    pub id: SegmentId,
    /// The segment's live bytes, which is the most that compacting it has to copy.
    pub live: u64,
    /// Whether compacting the segment would still free space on nearly full disks. There compaction
    /// commits more often, and each commit adds padding to the copy.
    pub frees_space_when_full: bool,
    /// A lower bound on the bytes that compacting the segment frees, even on full disks.
    least_gain: u64,
}

/// Running sums over all segments: their sizes, their live and dead bytes, and where they are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct TotalsOverAllSegments {
    /// The bytes of data in all segments, used or not. Parity and checksums are not counted.
    pub size: u64,
    /// The bytes of data that no extent needs any more, which compaction could free.
    pub dead: u64,
    /// The live bytes in all the segments that are worth compacting.
    pub candidate_live_bytes: u64,
    /// A lower bound on the bytes that compaction could free, even on full disks.
    pub surely_reclaimable: u64,
    /// The sizes of the segments' files on one disk, and how many segments have each size.
    piece_sizes: SumsByKey<u64>,
    /// The bytes of segment files for each erasure code (layout) and shard, including stripes that
    /// are not synced yet.
    bytes_per_shard: SumsByKey<(StripeLayoutId, Shard)>,
    /// How many segments there are for each combination of erasure code (layout) and list of disks.
    segments_per_disk_list: SumsByKey<(StripeLayoutId, Vec<Shard>)>,
    /// The bytes that files and snapshots use, in the segments of each erasure code (layout).
    live_bytes_per_layout: SumsByKey<StripeLayoutId>,
    compaction_candidates: BTreeSet<CompactionCandidate>,
}

impl Segment {
    /// Returns how many bytes compacting this segment would free.
    pub fn dead_bytes(&self, occupancy: SegmentSpaceUsage) -> u64 {
        self.payload_bytes()
            .saturating_sub(occupancy.bytes_after_compaction())
    }

    /// Returns this segment as a candidate for compaction, if it is empty or has enough unused
    /// bytes. The gain must exceed the padding that the copy may get, or the copy would be a
    /// candidate too and compaction would never end.
    fn compaction_candidate(&self, occupancy: SegmentSpaceUsage) -> Option<CompactionCandidate> {
        let dead = self.dead_bytes(occupancy);
        let min_dead = |extents_per_commit: u64| {
            let padding = occupancy.extents / extents_per_commit
                * data_bytes_for_blocks_per_disk(1, self.erasure_code().k());
            MIN_BYTES_FREED_TO_JUSTIFY_COMPACTION + padding
        };
        let gains =
            |extents_per_commit: u64| occupancy.bytes == 0 || dead >= min_dead(extents_per_commit);
        gains(EXTENTS_PER_COMPACTION_COMMIT).then(|| CompactionCandidate {
            frees_space_when_full: gains(EXTENTS_PER_COMPACTION_COMMIT_WHEN_DISKS_FULL),
            least_gain: dead
                .saturating_sub(min_dead(EXTENTS_PER_COMPACTION_COMMIT_WHEN_DISKS_FULL)),
            dead_share: (dead << 16) / self.payload_bytes().max(1),
            id: self.id,
            live: occupancy.bytes,
        })
    }
}

impl TotalsOverAllSegments {
    /// Adds a segment to the totals. `occupancy` says how many extents and bytes in it are in use.
    pub fn add(&mut self, segment: &Segment, occupancy: SegmentSpaceUsage) {
        self.add_or_subtract_segment(segment, occupancy, 1);
    }

    /// Undoes a call to [`add`](Self::add) with the same arguments.
    pub fn remove(&mut self, segment: &Segment, occupancy: SegmentSpaceUsage) {
        self.add_or_subtract_segment(segment, occupancy, -1);
    }

    /// Adds a segment to every total if `sign` is 1, or subtracts it if `sign` is -1.
    fn add_or_subtract_segment(
        &mut self,
        segment: &Segment,
        occupancy: SegmentSpaceUsage,
        sign: i64,
    ) {
        let layout = segment.layout.id;
        add_signed(&mut self.size, segment.payload_bytes(), sign);
        self.piece_sizes
            .add_or_remove_item(segment.synced_bytes_per_disk(), 0, sign);
        let piece =
            u64::from(segment.record.stripes.total_blocks_per_disk()) * DISK_BLOCK_BYTES as u64;
        for &shard in &segment.shards {
            self.bytes_per_shard
                .add_or_remove_item((layout, shard), piece, sign);
        }
        self.segments_per_disk_list
            .add_or_remove_item((layout, segment.shards.clone()), 0, sign);
        self.add_or_subtract_space_usage(segment, occupancy, sign);
    }

    /// Updates the totals for a segment whose extents have changed, but which is otherwise the
    /// same.
    pub fn update_segment_space_usage(
        &mut self,
        segment: &Segment,
        before: SegmentSpaceUsage,
        now: SegmentSpaceUsage,
    ) {
        self.add_or_subtract_space_usage(segment, before, -1);
        self.add_or_subtract_space_usage(segment, now, 1);
    }

    fn add_or_subtract_space_usage(
        &mut self,
        segment: &Segment,
        occupancy: SegmentSpaceUsage,
        sign: i64,
    ) {
        add_signed(&mut self.dead, segment.dead_bytes(occupancy), sign);
        self.live_bytes_per_layout
            .add_or_remove_item(segment.layout.id, occupancy.bytes, sign);
        if let Some(candidate) = segment.compaction_candidate(occupancy) {
            add_signed(&mut self.candidate_live_bytes, candidate.live, sign);
            add_signed(&mut self.surely_reclaimable, candidate.least_gain, sign);
            if sign > 0 {
                self.compaction_candidates.insert(candidate);
            } else {
                self.compaction_candidates.remove(&candidate);
            }
        }
    }

    /// Returns the size in bytes of the largest file that any segment has on one disk.
    pub fn largest_segment_file_bytes(&self) -> u64 {
        self.piece_sizes
            .iter()
            .next_back()
            .map_or(0, |(&size, _)| size)
    }

    /// Returns the bytes of segment files on each shard, counting only the segments whose erasure
    /// code (layout) satisfies `chosen`.
    pub fn bytes_per_shard(&self, chosen: impl Fn(StripeLayoutId) -> bool) -> BytesPerShard {
        let mut bytes_per_shard = BytesPerShard::new();
        let entries = self.bytes_per_shard.iter();
        for (&(_, shard), bytes) in entries.filter(|&(&(layout, _), _)| chosen(layout)) {
            *bytes_per_shard.entry(shard).or_default() += bytes;
        }
        bytes_per_shard
    }

    /// Returns the bytes that files and snapshots use, counting only the segments whose erasure
    /// code (layout) satisfies `chosen`.
    pub fn live_bytes_in_layouts(&self, chosen: impl Fn(StripeLayoutId) -> bool) -> u64 {
        let layouts = self
            .live_bytes_per_layout
            .iter()
            .filter(|&(&layout, _)| chosen(layout));
        layouts.map(|(_, bytes)| bytes).sum()
    }

    /// Returns each distinct list of disks that holds a segment with the erasure code `layout`.
    pub fn distinct_disk_lists(&self, layout: StripeLayoutId) -> Vec<Vec<Shard>> {
        let alike = self
            .segments_per_disk_list
            .iter()
            .filter(|((other, _), _)| *other == layout);
        alike.map(|((_, shards), _)| shards.clone()).collect()
    }

    /// Returns the segments that are worth compacting, the largest share of dead bytes first.
    pub fn compaction_candidates(&self) -> impl Iterator<Item = CompactionCandidate> {
        self.compaction_candidates.iter().rev().copied()
    }
}
