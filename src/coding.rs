//! The one place where a file's bytes are turned into stored bytes, and back.
//!
//! Below this module everything is a [`Span`] of stored bytes, which parity, checksums and repair
//! never look inside. Above it everything is a range of a file. An [`Extent`] joins the two, and its
//! [`Coding`] says how. Whatever cuts, joins, counts or moves an extent asks here, so each `match`
//! is a place that a new coding fills in.

use std::borrow::Cow;
use std::ops::Range;

use crate::error::Result;
use crate::format::segment::{Coding, Extent, Span};

/// Part of a write, ready to be stored.
pub(crate) struct Chunk<'a> {
    pub stored: Cow<'a, [u8]>,
    coding: Coding,
}

/// Cuts a write into chunks, in the file's order. It runs before any lock is taken.
pub(crate) fn encode(data: &[u8]) -> Vec<Chunk<'_>> {
    let (stored, coding) = (data.into(), Coding::Plain);
    vec![Chunk { stored, coding }]
}

/// Fills `out` with the file's bytes of `extent`. `read` fetches stored bytes.
pub(crate) fn decode(
    extent: &Extent,
    out: &mut [u8],
    read: impl FnOnce(Span, &mut [u8]) -> Result<()>,
) -> Result<()> {
    match extent.coding {
        Coding::Plain => read(extent.stored(), out),
    }
}

impl Chunk<'_> {
    /// The extents, in the file's order, of a chunk that was stored in `spans`.
    pub fn extents(&self, spans: Vec<Span>) -> impl Iterator<Item = Extent> {
        spans.into_iter().map(|span| match self.coding {
            Coding::Plain => Extent::plain(span),
        })
    }
}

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
        match self.coding {
            Coding::Plain => Span::new(self.segment, self.address, self.len),
        }
    }

    /// The part that `range` of the file's bytes covers, counted from the extent's start.
    pub fn slice(&self, range: Range<u64>) -> Self {
        match self.coding {
            Coding::Plain => Self::plain(self.stored().slice(range)),
        }
    }

    /// Whether it and `next`, which follows it in the file, can be one extent.
    pub fn is_followed_by(&self, next: &Self) -> bool {
        match (self.coding, next.coding) {
            (Coding::Plain, Coding::Plain) => self.stored().is_followed_by(&next.stored()),
        }
    }

    /// The shortest leading part that takes in the first `stored` of its stored bytes.
    pub fn head(&self, stored: u64) -> Self {
        match self.coding {
            Coding::Plain => self.slice(0..stored.min(self.len)),
        }
    }

    /// How many of the file's bytes it gives without those stored from `address` on.
    pub fn bytes_before(&self, address: u64) -> u64 {
        match self.coding {
            Coding::Plain => address.saturating_sub(self.address).min(self.len),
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
