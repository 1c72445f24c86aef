//! The one place where a file's bytes are turned into stored bytes, and back.
//!
//! Below this module everything is a [`Span`] of stored bytes: parity, checksums, repair and
//! compaction never look inside one. Above it everything is a range of a file. An [`Extent`] joins
//! the two, and its [`Coding`] says how, so each `match` here is a place that a new coding fills in.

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

    /// What it becomes once the stored bytes `from` have been copied to `to`. It starts `skipped`
    /// bytes of the file after they did. `None` if it no longer points into them.
    pub fn moved(&self, skipped: u64, from: Span, to: Span) -> Option<Self> {
        match self.coding {
            Coding::Plain => {
                let part = skipped..skipped + self.len;
                (self.stored() == from.slice(part.clone())).then(|| Self::plain(to.slice(part)))
            }
        }
    }
}
