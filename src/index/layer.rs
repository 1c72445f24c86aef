//! Changes in memory, and how a stack of them reads as one map.

use std::ops::Bound;
use std::sync::Arc;

use super::{Changes, Visit};
use crate::error::Result;

/// A range of keys whose start is not above its end.
pub(super) type Span<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Up,
    Down,
}

impl Direction {
    pub fn step<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        match self {
            Self::Up => items.next(),
            Self::Down => items.next_back(),
        }
    }
}

/// What an entry costs besides its bytes: two vectors, their allocations and a share of a node.
const ENTRY_OVERHEAD: usize = 96;

fn footprint(key: &[u8], value: &Option<Vec<u8>>) -> usize {
    ENTRY_OVERHEAD + key.len() + value.as_ref().map_or(0, Vec::len)
}

/// Changes, and the sum of their footprints.
#[derive(Default)]
pub(super) struct Layer {
    /// Copied on the first change while a commit still shares it.
    pub changes: Arc<Changes>,
    pub bytes: usize,
}

impl Layer {
    /// Returns what the layer said about the key before.
    pub fn insert(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> Option<Option<Vec<u8>>> {
        let key_len = key.len();
        self.bytes += footprint(&key, &value);
        let before = Arc::make_mut(&mut self.changes).insert(key, value)?;
        self.bytes -= key_len + footprint(&[], &before);
        Some(before)
    }

    pub fn extend(&mut self, changes: impl IntoIterator<Item = (Vec<u8>, Option<Vec<u8>>)>) {
        for (key, value) in changes {
            self.insert(key, value);
        }
    }

    /// Callers take `bytes == 0` to mean that there is nothing to commit or to settle.
    pub fn assert_counted(&self) {
        assert_eq!(self.bytes == 0, self.changes.is_empty());
        let footprints = self
            .changes
            .iter()
            .map(|(key, value)| footprint(key, value));
        debug_assert_eq!(self.bytes, footprints.sum::<usize>());
    }

    /// Drops the change to a key, so that the layers below answer for it again.
    pub fn forget(&mut self, key: &[u8]) {
        if let Some(before) = Arc::make_mut(&mut self.changes).remove(key) {
            self.bytes -= footprint(key, &before);
        }
    }
}

/// Visits the live keys of `span`. `layers` come newest first, and `below` yields the same span of
/// the map under them, in the same direction.
pub(super) fn merge<B: AsRef<[u8]>, const N: usize>(
    layers: [&Changes; N],
    mut below: impl Iterator<Item = Result<(B, B)>>,
    span: Span<'_>,
    direction: Direction,
    visit: &mut Visit<'_>,
) -> Result<()> {
    let mut ranges = layers.map(|layer| layer.range::<[u8], _>(span));
    let mut heads = ranges.each_mut().map(|range| direction.step(range));
    let mut lowest = below.next().transpose()?;
    loop {
        let above = heads.iter().flatten();
        let candidates = above
            .map(|(key, value)| (key.as_slice(), value.as_deref()))
            .chain(lowest.iter().map(|(k, v)| (k.as_ref(), Some(v.as_ref()))));
        // Of equal keys `min_by` takes the first, which is the newest.
        let Some((key, value)) = candidates.min_by(|a, b| match direction {
            Direction::Up => a.0.cmp(b.0),
            Direction::Down => b.0.cmp(a.0),
        }) else {
            return Ok(());
        };
        if value.is_some_and(|value| visit(key, value).is_break()) {
            return Ok(());
        }
        for (head, range) in heads.iter_mut().zip(&mut ranges) {
            if head.is_some_and(|(at, _)| at == key) {
                *head = direction.step(range);
            }
        }
        if lowest.as_ref().is_some_and(|(at, _)| at.as_ref() == key) {
            lowest = below.next().transpose()?;
        }
    }
}
