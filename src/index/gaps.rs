//! Remembers *gaps*: ranges of keys that are known to be empty, so that scans can skip them.
//!
//! A deleted key stays in the index's layers in memory as a tombstone until they are written to the
//! files, and a scan has to step over each tombstone. Work that deletes keys in order, and searches
//! next to the last one each time, would take quadratic time. So a scan records each long run of
//! tombstones as a gap, and later scans jump over it.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use super::layer::ScanDirection;
use crate::lock::Mutex;

/// How many tombstones (deleted keys) in a row a scan steps over before it starts to look up and
/// record ranges of keys that are known to be empty.
const TOMBSTONES_SCANNED_BEFORE_SKIPPING: usize = 8;
/// The most empty ranges of keys that are remembered. When a scan finds one more, all the others
/// are forgotten.
const MAX_REMEMBERED_EMPTY_RANGES: usize = 16 << 10;

#[cfg(test)]
thread_local! {
/// How many tombstones the scans on this thread have stepped over.
    pub(super) static TOMBSTONES_PASSED: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

/// The ranges of keys that are known to be empty, as a map from the start of each range to its
/// exclusive end. The ranges do not overlap, and no key in them has a value.
#[derive(Default)]
pub(super) struct EmptyKeyRanges(Mutex<BTreeMap<Vec<u8>, Vec<u8>>>);

/// Returns the least key that is greater than `key`.
fn next_possible_key(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

fn empty_range_containing(gaps: &BTreeMap<Vec<u8>, Vec<u8>>, key: &[u8]) -> Option<Range<Vec<u8>>> {
    let mut earlier = gaps.range::<[u8], _>((Bound::Unbounded, Bound::Included(key)));
    let (start, end) = earlier.next_back()?;
    (key < &end[..]).then(|| start.clone()..end.clone())
}

impl EmptyKeyRanges {
    /// Splits the known empty range that contains `key`, if any, so that it leaves the key out.
    /// This must be called for every key that may have been given a value.
    pub fn mark_key_possibly_present(&mut self, key: &[u8]) {
        let gaps = self.0.get_mut();
        let Some(gap) = empty_range_containing(gaps, key) else {
            return;
        };
        gaps.remove(&gap.start);
        for part in [gap.start..key.to_vec(), next_possible_key(key)..gap.end] {
            if !part.is_empty() && gaps.len() < MAX_REMEMBERED_EMPTY_RANGES {
                gaps.insert(part.start, part.end);
            }
        }
    }

    pub fn clear(&mut self) {
        self.0.get_mut().clear();
    }

    /// Remembers that no key in the range `gap` has a value, and merges that range with the known
    /// empty ranges that it overlaps.
    fn insert(&self, mut gap: Range<Vec<u8>>) {
        let mut gaps = self.0.lock();
        if gaps.len() >= MAX_REMEMBERED_EMPTY_RANGES {
            gaps.clear();
        }
        if let Some(before) = empty_range_containing(&gaps, &gap.start) {
            gap.start = before.start;
        }
        let overlapping = gaps.range(gap.start.clone()..=gap.end.clone());
        let starts = Vec::from_iter(overlapping.map(|(start, _)| start.clone()));
        let end = starts
            .iter()
            .filter_map(|start| gaps.remove(start))
            .fold(gap.end, Ord::max);
        gaps.insert(gap.start, end);
    }
}

/// Tracks the consecutive tombstones (deleted keys) that a scan has stepped over since the last key
/// that had a value.
pub(super) struct ConsecutiveTombstones<'a> {
    gaps: &'a EmptyKeyRanges,
    direction: ScanDirection,
    tombstones: usize,
    /// The range of keys that these consecutive tombstones have shown to be empty. It is `None`
    /// until there are more than [`TOMBSTONES_SCANNED_BEFORE_SKIPPING`] of them.
    empty_range: Option<Range<Vec<u8>>>,
}

impl<'a> ConsecutiveTombstones<'a> {
    pub fn new(gaps: &'a EmptyKeyRanges, direction: ScanDirection) -> Self {
        Self {
            gaps,
            direction,
            tombstones: 0,
            empty_range: None,
        }
    }

    /// Records that the scan has stepped over the deleted key `key`. If it has passed many in a
    /// row, and the key lies in a range that is known to be empty, returns the far end of that
    /// range, to which the scan can jump.
    pub fn count_tombstone_and_find_skip_target(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        self.tombstones += 1;
        #[cfg(test)]
        TOMBSTONES_PASSED.set(TOMBSTONES_PASSED.get() + 1);
        if self.tombstones <= TOMBSTONES_SCANNED_BEFORE_SKIPPING {
            return None;
        }
        let known = empty_range_containing(&self.gaps.0.lock(), key);
        let jump = known.as_ref().map(|gap| match self.direction {
            ScanDirection::Ascending => gap.end.clone(),
            ScanDirection::Descending => gap.start.clone(),
        });
        let passed = known.unwrap_or_else(|| key.to_vec()..next_possible_key(key));
        self.empty_range = Some(match self.empty_range.take() {
            Some(before) => before.start.min(passed.start)..before.end.max(passed.end),
            None => passed,
        });
        jump
    }

    /// Resets the count of consecutive tombstones. If there were many, remembers their range as
    /// empty, so that later scans skip it. Call this when the scan reaches a key that has a value,
    /// and when the scan ends.
    pub fn record_empty_range_and_reset(&mut self) {
        self.tombstones = 0;
        if let Some(gap) = self.empty_range.take() {
            self.gaps.insert(gap);
        }
    }
}
