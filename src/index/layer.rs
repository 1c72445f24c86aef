//! Layers of changes in memory, and the merge that reads a stack of them as one ordered map.
//!
//! A layer maps each changed key to its new value, or to `None` if the key was deleted. Where
//! several layers have the same key, the newest one wins.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use super::{Changes, IndexKey};
use crate::error::Result;
use crate::format::key::is_derived_from_other_keys;

/// The start and end bounds of a range of keys. The start must not be greater than the end.
pub(super) type KeyRange<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

/// The order in which a scan visits keys.
#[derive(Clone, Copy)]
pub(super) enum ScanDirection {
    Ascending,
    Descending,
}

impl ScanDirection {
    /// Takes the next item in this direction from `items`, which are in ascending order.
    pub fn next_item<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        match self {
            Self::Ascending => items.next(),
            Self::Descending => items.next_back(),
        }
    }
}

/// The bytes of memory that an entry takes besides its key and value: its place in the map, the
/// value's allocation, and a share of a node of the map.
const ENTRY_MEMORY_OVERHEAD_BYTES: usize = 96;

/// The most bytes that a change takes in a journal record besides its key and value. They encode
/// the two lengths.
const ENTRY_JOURNAL_OVERHEAD_BYTES: usize = 8;

fn value_len(value: &Option<Vec<u8>>) -> usize {
    value.as_ref().map_or(0, Vec::len)
}

fn entry_memory_bytes(key: &[u8], value: &Option<Vec<u8>>) -> usize {
    ENTRY_MEMORY_OVERHEAD_BYTES + key.len() + value_len(value)
}

/// A set of changes in memory, with running totals of their size.
#[derive(Default)]
pub(super) struct ChangeLayer {
    /// The new value of each changed key. A commit may share this map, in which case the next
    /// change copies it.
    pub changes: Arc<Changes>,
    /// Roughly how much memory the changes take.
    pub bytes: usize,
    /// An upper bound on the bytes that the changes take in a journal record. Keys that are
    /// computed from other keys do not count, because they are never written to the journal.
    pub record_bytes: usize,
}

impl ChangeLayer {
    /// Sets `key` to `value` in this layer, where `None` marks the key as deleted. Returns the
    /// layer's previous entry for the key, if it had one.
    pub fn insert(&mut self, key: IndexKey, value: Option<Vec<u8>>) -> Option<Option<Vec<u8>>> {
        let key_len = key.len();
        let is_journalled = !is_derived_from_other_keys(&key);
        self.bytes += entry_memory_bytes(&key, &value);
        if is_journalled {
            self.record_bytes += ENTRY_JOURNAL_OVERHEAD_BYTES + key_len + value_len(&value);
        }
        let before = Arc::make_mut(&mut self.changes).insert(key, value)?;
        self.subtract_entry_size(key_len + value_len(&before), is_journalled);
        Some(before)
    }

    /// Subtracts a removed entry from the size totals. `len` is the length of its key and value.
    fn subtract_entry_size(&mut self, len: usize, is_journalled: bool) {
        self.bytes -= ENTRY_MEMORY_OVERHEAD_BYTES + len;
        if is_journalled {
            self.record_bytes -= ENTRY_JOURNAL_OVERHEAD_BYTES + len;
        }
    }

    pub fn extend(&mut self, changes: impl IntoIterator<Item = (IndexKey, Option<Vec<u8>>)>) {
        for (key, value) in changes {
            self.insert(key, value);
        }
    }

    /// Asserts that `bytes`, the running total of memory, agrees with the entries in the map.
    /// Callers rely on `bytes == 0` to mean that there is nothing to commit, or to write to the
    /// index's files.
    pub fn assert_byte_total_matches_entries(&self) {
        assert_eq!(self.bytes == 0, self.changes.is_empty());
        let sizes = self
            .changes
            .iter()
            .map(|(key, value)| entry_memory_bytes(key, value));
        debug_assert_eq!(self.bytes, sizes.sum::<usize>());
    }

    /// Drops this layer's change to `key`, so that lookups fall through to the layers below.
    pub fn remove_change(&mut self, key: &IndexKey) {
        if let Some(before) = Arc::make_mut(&mut self.changes).remove(key) {
            self.subtract_entry_size(
                key.len() + value_len(&before),
                !is_derived_from_other_keys(key),
            );
        }
    }
}

/// Visits the keys in `key_range` as one ordered map, merged from the changes in memory (`layers`,
/// newest first) and the entries in the index's files (`stored`). The newest value of each key
/// wins, and a deleted key is visited with the value `None`.
///
/// `stored` must yield the same range, in the same direction.
pub(super) fn visit_merged_layers<B: AsRef<[u8]>, const N: usize>(
    layers: [&Changes; N],
    mut stored: impl Iterator<Item = Result<(B, B)>>,
    key_range: KeyRange<'_>,
    direction: ScanDirection,
    mut visit: impl FnMut(&[u8], Option<&[u8]>) -> ControlFlow<()>,
) -> Result<()> {
    let bounds = (
        key_range.0.map(IndexKey::from),
        key_range.1.map(IndexKey::from),
    );
    let mut ranges = layers.map(|layer| layer.range((bounds.0.as_ref(), bounds.1.as_ref())));
    let mut heads = ranges.each_mut().map(|range| direction.next_item(range));
    let mut stored_head = stored.next().transpose()?;
    loop {
        let layer_heads = heads.iter().flatten();
        let candidates = layer_heads
            .map(|(key, value)| (&key[..], value.as_deref()))
            .chain(
                stored_head
                    .iter()
                    .map(|(key, value)| (key.as_ref(), Some(value.as_ref()))),
            );
        // Among equal keys `min_by` returns the first, which is from the newest layer.
        let Some((key, value)) = candidates.min_by(|(left, _), (right, _)| match direction {
            ScanDirection::Ascending => left.cmp(right),
            ScanDirection::Descending => right.cmp(left),
        }) else {
            return Ok(());
        };
        if visit(key, value).is_break() {
            return Ok(());
        }
        for (head, range) in heads.iter_mut().zip(&mut ranges) {
            if head.is_some_and(|(head_key, _)| **head_key == *key) {
                *head = direction.next_item(range);
            }
        }
        if stored_head
            .as_ref()
            .is_some_and(|(head_key, _)| head_key.as_ref() == key)
        {
            stored_head = stored.next().transpose()?;
        }
    }
}
