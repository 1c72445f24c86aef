//! Cutting, joining and moving extents.
//!
//! Every part of a compressed chunk uses all of its stored bytes. A part of one that is only sealed
//! uses the pages that it touches, and its address is that of the first.

use std::ops::Range;

use super::pages::{PAGE, STRIDE, opened_len, sealed_len};
use crate::format::segment::{Coding, Extent, Packing, Span};

impl Extent {
    pub fn plain(span: Span) -> Self {
        Self {
            len: span.len,
            segment: span.segment,
            address: span.address,
            coding: Coding::Plain,
        }
    }

    /// The stored bytes that reading it takes.
    pub fn stored(&self) -> Span {
        let len = self.packing().map_or(self.len, |packing| {
            let skip = u64::from(packing.skip);
            let end = (skip + self.len)
                .next_multiple_of(PAGE as u64)
                .min(packing.size.into());
            let body = packing
                .zstd
                .map_or(end.saturating_sub(skip - skip % PAGE as u64), |it| {
                    it.1.into()
                });
            packing.nonce.map_or(body, |_| sealed_len(body))
        });
        Span::new(self.segment, self.address, len)
    }

    /// The level at which it was compressed.
    pub fn level(&self) -> Option<u8> {
        Some(self.packing()?.zstd?.0)
    }

    /// Its share of what compression saved in its chunk.
    pub fn saved(&self) -> u64 {
        let share =
            |it: Packing| Some(self.len * u64::from(it.size - it.zstd?.1) / u64::from(it.size));
        self.packing().and_then(share).unwrap_or(0)
    }

    /// The part that `range` of the file's bytes covers, counted from the extent's start.
    pub fn slice(&self, range: Range<u64>) -> Self {
        match self.packing() {
            None => Self::plain(self.stored().slice(range)),
            Some(packing) => self.part_of_chunk(
                packing,
                packing.skip + range.start as u32,
                range.end - range.start,
            ),
        }
    }

    fn part_of_chunk(&self, packing: Packing, skip: u32, len: u64) -> Self {
        let place = |skip: u32| packing.zstd.map_or(skip as usize / PAGE * STRIDE, |_| 0) as u64;
        Self {
            len,
            segment: self.segment,
            address: (self.address + place(skip)).saturating_sub(place(packing.skip)),
            coding: Coding::Packed(Packing { skip, ..packing }),
        }
    }

    /// All that `span` decodes to. It overlaps the extent's stored bytes, and cuts no page or frame.
    pub fn over(&self, span: Span) -> Self {
        let Some(packing) = self.packing() else {
            return Self::plain(span);
        };
        if packing.zstd.is_some() {
            return self.part_of_chunk(packing, 0, packing.size.into());
        }
        let own = packing.skip as usize / PAGE * STRIDE;
        let page = (span.address + own as u64).saturating_sub(self.address) / STRIDE as u64;
        self.part_of_chunk(packing, (page * PAGE as u64) as u32, opened_len(span.len))
    }

    /// How many of the file's bytes in `whole` come before it.
    pub fn offset_in(&self, whole: &Self) -> u64 {
        let start = |it: &Self| it.packing().map_or(it.address, |it| it.skip.into());
        start(self) - start(whole)
    }

    /// Whether it and `next`, which follows it in the file, can be one extent.
    pub fn is_followed_by(&self, next: &Self) -> bool {
        self.slice(self.len..self.len + next.len) == *next
    }

    /// The shortest leading part that takes in the first `stored` of its stored bytes.
    pub fn head(&self, stored: u64) -> Self {
        let unit = match self.packing() {
            None => 1,
            Some(Packing { zstd: None, .. }) => STRIDE as u64,
            Some(_) => return *self,
        };
        self.slice(0..self.bytes_before(self.address + stored.next_multiple_of(unit)))
    }

    /// How many of the file's bytes it gives without those stored from `address` on.
    pub fn bytes_before(&self, address: u64) -> u64 {
        let stored = address.saturating_sub(self.address);
        match self.packing() {
            _ if stored >= self.stored().len => self.len,
            None => stored,
            Some(Packing {
                zstd: None, skip, ..
            }) => {
                (stored / STRIDE as u64 * PAGE as u64).saturating_sub(u64::from(skip) % PAGE as u64)
            }
            Some(_) => 0,
        }
    }

    /// What takes its place once its stored bytes are copied to the start of `span`.
    pub fn copied_to(&self, span: Span) -> Self {
        Self {
            segment: span.segment,
            address: span.address,
            ..*self
        }
    }
}
