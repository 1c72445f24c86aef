//! A page of the tree: sorted entries, found by bisection. Nothing here does I/O.
//!
//! It holds the count of entries, where each starts and the last ends, and then the entries. Each is
//! the length of its key, the key and the value. These numbers take two bytes. In a leaf the values
//! are the map's. Above that, each is a [`Link`] to the page whose first key is the entry's.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(super) const PAGE: usize = 8 << 10;
/// What a page takes before its entries, and what an entry takes besides its key and value.
const HEAD: usize = 4;
const PER_ENTRY: usize = 4;
/// Several links always fit in a page, so each level has fewer pages than the one below.
const LONGEST_KEY: usize = PAGE / 8;

pub(super) fn fits(key: &[u8], value: &[u8]) -> bool {
    key.len() <= LONGEST_KEY && HEAD + PER_ENTRY + key.len() + value.len() <= PAGE
}

/// Where a page lies, and which bytes it has. So a root vouches for the whole tree below it, and an
/// older page in the same place is found out like a rotten one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Link {
    pub number: u32,
    pub checksum: u64,
}

impl Link {
    pub fn encode(self) -> Vec<u8> {
        [&self.number.to_le_bytes()[..], &self.checksum.to_le_bytes()].concat()
    }
}

/// Bytes that their link has vouched for.
#[derive(Clone)]
pub(super) struct Page(pub Arc<[u8]>);

impl Page {
    fn number_at(&self, at: usize) -> usize {
        u16::from_le_bytes([self.0[at], self.0[at + 1]]).into()
    }

    pub fn len(&self) -> usize {
        self.number_at(0)
    }

    fn places(&self, nth: usize) -> [Range<usize>; 2] {
        let (start, end) = (self.number_at(2 + 2 * nth), self.number_at(4 + 2 * nth));
        let value = start + 2 + self.number_at(start);
        [start + 2..value, value..end]
    }

    pub fn key(&self, nth: usize) -> &[u8] {
        let [key, _] = self.places(nth);
        &self.0[key]
    }

    pub fn value(&self, nth: usize) -> &[u8] {
        let [_, value] = self.places(nth);
        &self.0[value]
    }

    pub fn link(&self, nth: usize) -> Link {
        let (number, checksum) = self.value(nth).split_first_chunk().expect("a whole link");
        Link {
            number: u32::from_le_bytes(*number),
            checksum: u64::from_le_bytes(checksum.try_into().expect("a whole link")),
        }
    }

    /// An entry's key and value, which keep the page in memory.
    pub fn shared(&self, nth: usize) -> (Shared, Shared) {
        (self.places(nth).map(|range| Shared(self.clone(), range))).into()
    }

    /// How many keys pass `is_before`, which holds for the first few alone.
    pub fn count(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match is_before(self.key(middle)) {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        low
    }
}

#[derive(Clone)]
pub(super) struct Shared(Page, Range<usize>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0.0[self.1.clone()]
    }
}

/// Entries, in order, that are not yet cut into pages.
#[derive(Default)]
pub(super) struct Uncut {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Uncut {
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        assert!(fits(key, value), "larger entries stay out of the tree");
        self.bytes.extend((key.len() as u16).to_le_bytes());
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.ends.push(self.bytes.len());
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// The bytes of a page with the first `count` entries.
    pub fn size_of(&self, count: usize) -> usize {
        HEAD + 2 * count + self.ends[..count].last().unwrap_or(&0)
    }

    /// Makes a page of the first entries: as few as reach `wanted` bytes, and no more than fit.
    pub fn cut(&mut self, wanted: usize) -> Page {
        let is_enough =
            |&count: &usize| self.size_of(count) >= wanted || self.size_of(count + 1) > PAGE;
        let count = (1..self.len()).find(is_enough).unwrap_or(self.len());
        let (first, taken) = (HEAD + 2 * count, self.ends[count - 1]);
        let ends = self.ends.drain(..count).map(|end| first + end);
        let mut page = Vec::with_capacity(PAGE);
        for number in [count, first].into_iter().chain(ends) {
            page.extend((number as u16).to_le_bytes());
        }
        page.extend(self.bytes.drain(..taken));
        assert!(page.len() <= PAGE, "what was cut fits");
        page.resize(PAGE, 0);
        self.ends.iter_mut().for_each(|end| *end -= taken);
        Page(page.into())
    }
}
