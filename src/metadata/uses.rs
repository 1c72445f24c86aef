//! Tracks which extents use each stored address, and how many do.
//!
//! A *use* is one extent's reference to a span of stored bytes, and each has an [`AddressUseKey`]
//! that sorts by address. Clones, snapshots and the parts of a compressed chunk make uses overlap.
//! Only a range of addresses with more than one use has its count stored, as a [`SharedRangeKey`],
//! so a store that shares nothing pays nothing. The count of a segment's bytes in use includes each
//! byte once, however many uses it has.
//!
//! No count says whether an unshared address has one use or none. So an address that gains a use is
//! assumed to have had one, unless it has been marked as previously unused.
//!
//! Every key here is derived from the extents alone, so an index that is built from scratch equals
//! one that was updated step by step.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};

use super::MetadataLookup;
use super::past::continue_if;
use super::waste::{CompressedChunkLiveRanges, dead_bytes_key_if_compressed};
use crate::error::Result;
use crate::format::codec;
use crate::format::ids::{Ino, SegmentId};
use crate::format::key::Key;
use crate::format::segment::{
    AddressUseKey, ChunkWasteKey, CompressionTotalsKey, Extent, OccupancyKey, SegmentSpaceUsage,
    SegmentSpan, SharedRangeKey,
};
use crate::index::Index;

/// A range of addresses in a segment, and the number of extents that use each of them.
pub(super) type RangeWithRefCount = (Range<u64>, u64);

/// Returns the least possible [`AddressUseKey`] at `address`, from which to scan for the extents
/// whose stored bytes start there.
fn first_reverse_mapping_key_at(segment: SegmentId, address: u64) -> AddressUseKey {
    AddressUseKey {
        segment,
        address,
        ..AddressUseKey::default()
    }
}

/// Visits each extent whose stored bytes overlap `range` of a segment's addresses, in order of
/// address. `visit` is given the extent's [`AddressUseKey`] and its length in stored bytes.
pub(crate) fn scan_extents_by_address(
    metadata: &impl MetadataLookup,
    segment: SegmentId,
    range: Range<u64>,
    mut visit: impl FnMut(AddressUseKey, u64) -> ControlFlow<()>,
) -> Result<()> {
    let first = first_reverse_mapping_key_at(
        segment,
        scan_start_for_extents_covering(metadata, segment, range.start)?,
    );
    metadata.scan(&first, |key, len| match key.address {
        start if start >= range.end => ControlFlow::Break(()),
        start if start + len <= range.start => ControlFlow::Continue(()),
        _ => visit(key, len),
    })
}

/// Returns the address from which to scan in order to find every extent whose stored bytes include
/// `address`. No extent that starts before the returned address reaches that far.
fn scan_start_for_extents_covering(
    metadata: &impl MetadataLookup,
    segment: SegmentId,
    mut address: u64,
) -> Result<u64> {
    while address > 0 {
        let last = AddressUseKey {
            ino: Ino(u64::MAX),
            ..first_reverse_mapping_key_at(segment, address - 1)
        };
        let Some((key, _)) = metadata.last_entry_at_or_before(&last)? else {
            break;
        };
        address = key.address;
        // If every extent that covers this address also starts at it, then none that starts earlier
        // can reach this far, and the search can stop.
        let (_, mut unseen) = extent_ref_counts(metadata, segment, address..address + 1, 1)?[0];
        if unseen > 1 {
            metadata.scan(&first_reverse_mapping_key_at(segment, address), |key, _| {
                if key.address == address && unseen > 0 {
                    unseen -= 1;
                }
                continue_if(key.address == address)
            })?;
            if unseen > 0 {
                continue;
            }
        }
        break;
    }
    Ok(address)
}

/// Returns whether any extent, current or kept for a snapshot, refers to any part of the address
/// `range` of a segment.
pub(crate) fn is_range_used_by_any_extent(
    metadata: &impl MetadataLookup,
    segment: SegmentId,
    range: Range<u64>,
) -> Result<bool> {
    let mut used = false;
    scan_extents_by_address(metadata, segment, range, |_, _| {
        used = true;
        ControlFlow::Break(())
    })?;
    Ok(used)
}

/// Returns the greatest number of extents that use any one address of `span`. It is at least 1.
pub(crate) fn max_extent_ref_count(
    metadata: &impl MetadataLookup,
    span: SegmentSpan,
) -> Result<u64> {
    let runs = extent_ref_counts(metadata, span.segment, span.byte_range(), 1)?;
    Ok(runs.iter().map(|&(_, count)| count).max().unwrap_or(1))
}

/// Returns the parts of the stored bytes of `extents` that some extent outside that set also refers
/// to, as after a clone or a snapshot.
pub(crate) fn spans_shared_with_other_extents(
    metadata: &impl MetadataLookup,
    extents: impl Iterator<Item = Extent>,
) -> Result<Vec<SegmentSpan>> {
    let mut census = AddressRefCounter::default();
    let mut parts = Vec::new();
    extents.for_each(|extent| census.add_reference_to(extent.stored_span()));
    for (segment, (range, own_uses)) in census.referenced_ranges() {
        let runs = extent_ref_counts(metadata, segment, range, 1)?.into_iter();
        let shared = runs.filter(|&(_, all_uses)| all_uses > own_uses);
        parts.extend(
            shared.map(|(run, _)| SegmentSpan::new(segment, run.start, run.end - run.start)),
        );
    }
    Ok(parts)
}

/// Returns the ranges of addresses that several extents share and that overlap or adjoin `range`,
/// in ascending order.
fn shared_ranges_overlapping_or_adjacent(
    metadata: &impl MetadataLookup,
    segment: SegmentId,
    range: &Range<u64>,
) -> Result<Vec<RangeWithRefCount>> {
    let mut runs = Vec::new();
    let mut next = Some(range.end);
    while let Some(address) = next
        && let Some((key, (len, count))) =
            metadata.last_entry_at_or_before(&SharedRangeKey { segment, address })?
        && key.address + len >= range.start
    {
        runs.push((key.address..key.address + len, count));
        next = key
            .address
            .checked_sub(1)
            .filter(|_| key.address >= range.start);
    }
    runs.reverse();
    Ok(runs)
}

/// Splits the address `range` of a segment into parts by how many extents refer to them. The index
/// stores a count only where it is 2 or more, so all other addresses are given `unshared_count`.
pub(super) fn extent_ref_counts(
    metadata: &impl MetadataLookup,
    segment: SegmentId,
    range: Range<u64>,
    unshared_count: u64,
) -> Result<Vec<RangeWithRefCount>> {
    Ok(fill_gaps_between_shared_ranges(
        &shared_ranges_overlapping_or_adjacent(metadata, segment, &range)?,
        range,
        unshared_count,
    ))
}

/// Returns ranges that exactly cover `range`, each with the number of extents that refer to it: the
/// `shared` ranges with their own counts, and the gaps between them with `unshared_count`.
fn fill_gaps_between_shared_ranges(
    shared: &[RangeWithRefCount],
    range: Range<u64>,
    unshared_count: u64,
) -> Vec<RangeWithRefCount> {
    let mut runs = Vec::new();
    let mut at = range.start;
    for (run, count) in shared {
        let part = run.start.clamp(at, range.end)..run.end.clamp(at, range.end);
        runs.extend([(at..part.start, unshared_count), (part.clone(), *count)]);
        at = part.end;
    }
    runs.push((at..range.end, unshared_count));
    runs.retain(|(run, _)| !run.is_empty());
    runs
}

/// Counts from scratch how many extents use each address, without relying on the counts in the
/// index.
///
/// It stores only the addresses at which the count changes, and by how much, so its memory grows
/// with the number of those addresses.
#[derive(Default)]
pub(super) struct AddressRefCounter(BTreeMap<(SegmentId, u64), i64>);

impl AddressRefCounter {
    /// Counts one more extent as using every address in `span`.
    pub fn add_reference_to(&mut self, span: SegmentSpan) {
        for (address, step) in [(span.address, 1), (span.byte_range().end, -1)] {
            let total = self.0.entry((span.segment, address)).or_default();
            *total += step;
            if *total == 0 {
                self.0.remove(&(span.segment, address));
            }
        }
    }

    /// Returns, in order, the address ranges that extents refer to, each with its segment and the
    /// number of those extents. Adjacent ranges with the same count are joined.
    pub fn referenced_ranges(&self) -> impl Iterator<Item = (SegmentId, RangeWithRefCount)> {
        let mut count = 0;
        let edges = self.0.iter().zip(self.0.keys().skip(1));
        edges.filter_map(move |((&(segment, start), step), &(_, end))| {
            count += step;
            (count > 0).then_some((segment, (start..end, count as u64)))
        })
    }
}

/// A point at which a change to the reference counts starts or ends: a segment, an address, and
/// three increments.
///
/// A pass in order of address adds the increments to three running sums: the net number of extents
/// gained, the number of marks that say the addresses were unused before, and the number of extents
/// removed.
type RefCountDeltasAtAddress = (SegmentId, u64, [i64; 3]);

/// A span of segment addresses whose reference counts (the number of extents that refer to each)
/// all change by the same amount.
struct SpanRefCountChange {
    span: SegmentSpan,
    /// The change in the number of extents that refer to each address. It is negative for a loss.
    by: i64,
    /// Whether no extent referred to the addresses before the change.
    was_unused: bool,
    /// Whether an extent that referred to the addresses was removed, which proves that they were in
    /// use before.
    lost_an_extent: bool,
}

/// The signed changes to a segment's counts of bytes in use, of extents, and of dead bytes in
/// compressed chunks. See [`SegmentSpaceUsage`].
#[derive(Clone, Copy, Default)]
struct SegmentUsageChange {
    bytes: i64,
    extents: i64,
    waste: i64,
}

impl SegmentUsageChange {
    /// Adds this change to the index's usage counts for `segment`, and returns the new counts.
    fn apply_to_index(self, index: &mut Index, segment: SegmentId) -> Result<SegmentSpaceUsage> {
        let old = index.segment_usage(segment)?;
        let new = SegmentSpaceUsage {
            bytes: old.bytes.saturating_add_signed(self.bytes),
            extents: old.extents.saturating_add_signed(self.extents),
            waste: old.waste.saturating_add_signed(self.waste),
        };
        let value = (new.bytes > 0).then(|| codec::encode(&new));
        index.set(OccupancyKey { segment }.encode(), value);
        Ok(new)
    }
}

/// Collects the extents that are added and removed, and then updates the index's reference counts
/// and its totals of bytes in use.
///
/// The index does not record whether an unshared address has one extent or none. So a new extent's
/// addresses are assumed to be in use already, unless
/// [`Self::mark_previously_unused`] says otherwise.
#[derive(Default)]
pub(super) struct DataRefCountChanges {
    edges: Vec<RefCountDeltasAtAddress>,
    /// The change so far to each segment's counts of bytes and extents in use.
    occupancy_changes: BTreeMap<SegmentId, SegmentUsageChange>,
    /// The compressed chunks whose extents have changed. How many of their bytes are dead
    /// (overwritten or deleted) must be recomputed.
    changed_chunks: BTreeSet<ChunkWasteKey>,
    /// The change to the total length of all extents, and to the bytes that compression has saved.
    compression_change: [i64; 2],
}

impl DataRefCountChanges {
    /// Records a change to the reference counts of every address in `span`. Its three numbers are
    /// the net extents gained, the marks as previously unused, and the extents removed.
    fn record_change_over_span(&mut self, span: SegmentSpan, change: [i64; 3]) {
        let start = span.address;
        let end = span.byte_range().end;
        self.edges.extend([
            (span.segment, start, change),
            (span.segment, end, change.map(|amount| -amount)),
        ]);
    }

    pub fn add_extent(&mut self, extent: Extent) {
        self.record_change_over_span(extent.stored_span(), [1, 0, 0]);
        self.adjust_extent_and_compression_totals(extent, 1);
    }

    pub fn remove_extent(&mut self, extent: Extent) {
        self.record_change_over_span(extent.stored_span(), [-1, 0, 1]);
        self.adjust_extent_and_compression_totals(extent, -1);
    }

    /// Adds an extent to its segment's count of extents and to the compression totals if `sign` is
    /// 1, or subtracts it if `sign` is -1. Also notes that its compressed chunk, if any, has
    /// changed.
    fn adjust_extent_and_compression_totals(&mut self, extent: Extent, sign: i64) {
        self.occupancy_changes
            .entry(extent.segment)
            .or_default()
            .extents += sign;
        self.changed_chunks
            .extend(dead_bytes_key_if_compressed(&extent));
        for (sum, bytes) in self
            .compression_change
            .iter_mut()
            .zip([extent.len, extent.bytes_saved_by_compression()])
        {
            *sum = sum.wrapping_add(sign * bytes as i64);
        }
    }

    /// Records that no extent referred to the addresses of `span` before these changes, so that an
    /// extent added there increases the bytes in use.
    pub fn mark_previously_unused(&mut self, span: SegmentSpan) {
        self.record_change_over_span(span, [0, 1, 0]);
    }

    /// Sums the recorded changes into address spans that do not overlap, each with the net change
    /// in how many extents refer to it. Spans with no net change are left out.
    fn net_changes_by_span(&mut self) -> Vec<SpanRefCountChange> {
        self.edges
            .sort_unstable_by_key(|&(segment, address, _)| (segment, address));
        let mut deltas = Vec::<SpanRefCountChange>::new();
        let mut sums = [0; 3];
        let with_next = self.edges.iter().zip(self.edges.iter().skip(1));
        for (&(segment, start, change), &(_, end, _)) in with_next {
            (0..3).for_each(|at| sums[at] += change[at]);
            let [by, unused_marks, removed_uses] = sums;
            if by == 0 || end == start {
                continue;
            }
            let span = SegmentSpan::new(segment, start, end - start);
            let was_unused = unused_marks > 0;
            let lost_an_extent = removed_uses > 0;
            let is_same_change = |last: &&mut SpanRefCountChange| {
                last.by == by
                    && last.was_unused == was_unused
                    && last.lost_an_extent == lost_an_extent
            };
            match deltas
                .last_mut()
                .filter(|last| last.span.is_followed_by(&span))
                .filter(is_same_change)
            {
                Some(last) => last.span.len += span.len,
                None => deltas.push(SpanRefCountChange {
                    span,
                    by,
                    was_unused,
                    lost_an_extent,
                }),
            }
        }
        deltas
    }

    /// Finds the changed addresses that no extent refers to in the index `before`, and marks them
    /// as previously unused. That index must not have any of the changes yet.
    pub fn find_and_mark_previously_unused_spans(&mut self, before: &Index) -> Result<()> {
        for SpanRefCountChange { span, .. } in self
            .net_changes_by_span()
            .into_iter()
            .filter(|delta| !delta.lost_an_extent)
        {
            self.find_and_mark_previously_unused_in_span(before, span)?;
        }
        Ok(())
    }

    /// Finds the addresses of `span` that no extent refers to in the index `before`, and marks them
    /// as previously unused.
    pub fn find_and_mark_previously_unused_in_span(
        &mut self,
        before: &Index,
        span: SegmentSpan,
    ) -> Result<()> {
        let unshared = extent_ref_counts(before, span.segment, span.byte_range(), 0)?.into_iter();
        for (range, _) in unshared.filter(|&(_, count)| count == 0) {
            let mut at = range.start;
            let mut mark_unused = |from: u64, to: u64| {
                if from < to {
                    self.mark_previously_unused(SegmentSpan::new(span.segment, from, to - from));
                }
            };
            scan_extents_by_address(before, span.segment, range.clone(), |key, len| {
                mark_unused(at, key.address);
                at = at.max(key.address + len);
                ControlFlow::Continue(())
            })?;
            mark_unused(at, range.end);
        }
        Ok(())
    }

    /// Writes the changes so far to the index's reference counts, which say how many extents share
    /// each range of addresses. Each segment's totals are not written until
    /// [`Self::write_all_to_index`].
    pub fn write_ref_counts_to_index(&mut self, index: &mut Index) -> Result<()> {
        for delta in self.net_changes_by_span() {
            let gained = match (delta.was_unused, delta.by) {
                (true, 1) => delta.span.len as i64,
                _ => delta.apply_to_index(index)?,
            };
            self.occupancy_changes
                .entry(delta.span.segment)
                .or_default()
                .bytes += gained;
        }
        self.edges.clear();
        Ok(())
    }

    /// Recomputes and stores how many bytes are dead (overwritten or deleted) in each compressed
    /// chunk whose extents have changed.
    fn update_dead_bytes_of_changed_chunks(&mut self, index: &mut Index) -> Result<()> {
        for key in std::mem::take(&mut self.changed_chunks) {
            let old = MetadataLookup::get(index, &key)?.unwrap_or(0);
            let new = CompressedChunkLiveRanges::load_if_chunk_has_dead_bytes(index, &key)?
                .map_or(0, |coverage| coverage.estimated_dead_bytes());
            if new != old {
                index.set(key.encode(), (new > 0).then(|| codec::encode(&new)));
                self.occupancy_changes.entry(key.segment).or_default().waste +=
                    new as i64 - old as i64;
            }
        }
        Ok(())
    }

    /// Writes all the collected changes to the index's reference counts and usage totals. Returns
    /// the new totals of each segment that has changed.
    pub fn write_all_to_index(
        &mut self,
        index: &mut Index,
    ) -> Result<Vec<(SegmentId, SegmentSpaceUsage)>> {
        self.write_ref_counts_to_index(index)?;
        self.update_dead_bytes_of_changed_chunks(index)?;
        if self.compression_change != [0; 2] {
            let change = std::mem::take(&mut self.compression_change);
            let old = index.logical_bytes_and_compression_savings()?;
            let new = [0, 1].map(|at| old[at].wrapping_add_signed(change[at]));
            index.set(
                CompressionTotalsKey {}.encode(),
                (new[0] > 0).then(|| codec::encode(&new)),
            );
        }
        let mut changed = Vec::new();
        let mut total = SegmentUsageChange::default();
        for (segment, change) in std::mem::take(&mut self.occupancy_changes) {
            changed.push((segment, change.apply_to_index(index, segment)?));
            total.bytes += change.bytes;
            total.extents += change.extents;
            total.waste += change.waste;
        }
        if !changed.is_empty() {
            total.apply_to_index(index, SegmentId::default())?;
        }
        Ok(changed)
    }
}

impl SpanRefCountChange {
    /// Applies this change to the index's reference counts, which say how many extents share each
    /// range of addresses. Returns the change in the number of bytes in use.
    fn apply_to_index(&self, index: &mut Index) -> Result<i64> {
        let segment = self.span.segment;
        let range = self.span.byte_range();
        let old = shared_ranges_overlapping_or_adjacent(index, segment, &range)?;
        let mut gained = 0;
        let unshared_count = if self.was_unused { 0 } else { 1 };
        let mut inside = fill_gaps_between_shared_ranges(&old, range.clone(), unshared_count);
        for (part, count) in &mut inside {
            let before = std::mem::replace(count, count.saturating_add_signed(self.by));
            let len = (part.end - part.start) as i64;
            if before == 0 && *count > 0 {
                gained += len;
            } else if before > 0 && *count == 0 {
                gained -= len;
            }
        }
        let before = old
            .first()
            .map(|(run, count)| (run.start..range.start, *count));
        let after = old.last().map(|(run, count)| (range.end..run.end, *count));
        let mut new: Vec<RangeWithRefCount> =
            before.into_iter().chain(inside).chain(after).collect();
        new.retain(|(run, count)| !run.is_empty() && *count > 1);
        new.dedup_by(|(next, next_count), (kept, kept_count)| {
            let joins = kept.end == next.start && kept_count == next_count;
            if joins {
                kept.end = next.end;
            }
            joins
        });
        let key = |run: &Range<u64>| {
            SharedRangeKey {
                segment,
                address: run.start,
            }
            .encode()
        };
        old.iter().for_each(|(run, _)| index.set(key(run), None));
        for (run, count) in new {
            index.set(
                key(&run),
                Some(codec::encode(&(run.end - run.start, count))),
            );
        }
        Ok(gained)
    }
}
