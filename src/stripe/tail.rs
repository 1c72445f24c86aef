//! Serves reads of data that has an address in a segment but may not be in its pieces yet.
//!
//! That data is in a stripe that is still being filled, in a finished stripe that is being written,
//! or *staged*: stored in the journal by a small fsync.

use std::collections::BTreeMap;
use std::sync::Weak;

use super::encode::{FinishedStripe, StripeData};
use super::streams::MAX_OPEN_SEGMENTS;
use crate::format::ids::SegmentId;
use crate::lock::{RwLock, rank};

/// A stripe in memory, which holds `len` bytes of `segment`'s data from the byte offset `start` on.
pub(super) struct StripeInMemory<B> {
    pub segment: SegmentId,
    pub start: u64,
    pub len: usize,
    pub contents: B,
}

impl<B> StripeInMemory<B> {
    /// If this stripe holds the byte at `address` of `segment`, returns that byte's offset in the
    /// stripe's data and how many bytes are available from there, up to `limit`.
    fn locate_segment_address(
        &self,
        segment: SegmentId,
        address: u64,
        limit: usize,
    ) -> Option<(usize, usize)> {
        let offset = address.checked_sub(self.start)?;
        (segment == self.segment && offset < self.len as u64)
            .then(|| (offset as usize, limit.min(self.len - offset as usize)))
    }
}

/// The stripes that are still being filled or written.
#[derive(Default)]
pub(super) struct StripesInMemory {
    /// The stripe that is being filled in each open segment, indexed by write stream.
    pub open: [Option<StripeInMemory<StripeData>>; MAX_OPEN_SEGMENTS],
    /// The stripes that take no more data and are on their way to the disks. The references are
    /// weak, because the write queue, a disk's write job or a commit keeps each stripe alive until
    /// it has been written.
    pub finished: Vec<StripeInMemory<Weak<FinishedStripe>>>,
}

impl StripesInMemory {
    /// Returns how many bytes of data are in the stripe that the write stream `stream` is filling.
    pub fn bytes_in_open_stripe(&self, stream: usize) -> usize {
        self.open[stream].as_ref().map_or(0, |stripe| stripe.len)
    }
}

/// The data at the ends of segments that must be read from memory, because it may not be in the
/// segments' files on the disks yet.
#[derive(Default)]
pub(crate) struct InMemorySegmentTails {
    pub(super) stripes: RwLock<StripesInMemory, rank::Tail>,
    /// File data whose only copy on disk is in the journal, keyed by segment and byte offset. A
    /// small fsync put it there. It remains after a crash, or if a disk missed the stripe that was
    /// to replace it.
    pub staged: RwLock<BTreeMap<(SegmentId, u64), Vec<u8>>, rank::Staged>,
}

impl InMemorySegmentTails {
    /// Copies the bytes at `address` of `segment` to the start of `out`. Returns how many were
    /// copied, or `None` if that address is not in memory.
    pub(super) fn read(&self, segment: SegmentId, address: u64, out: &mut [u8]) -> Option<usize> {
        let stripes = self.stripes.read();
        for open in stripes.open.iter().flatten() {
            if let Some((offset, len)) = open.locate_segment_address(segment, address, out.len()) {
                open.contents.read(offset, &mut out[..len]);
                return Some(len);
            }
        }
        for stripe in &stripes.finished {
            if let Some((offset, len)) = stripe.locate_segment_address(segment, address, out.len())
            {
                let finished = stripe.contents.upgrade()?;
                // The stripe may still have to be encoded, and writers must not wait for that.
                drop(stripes);
                finished.read(offset, &mut out[..len]);
                return Some(len);
            }
        }
        let staged = self.staged.read();
        let (&(_, start), bytes) = staged
            .range((segment, 0)..=(segment, address))
            .next_back()?;
        let rest = bytes.get(usize::try_from(address - start).ok()?..)?;
        let len = rest.len().min(out.len());
        out[..len].copy_from_slice(&rest[..len]);
        (len > 0).then_some(len)
    }
}
