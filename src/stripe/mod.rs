//! Writes file data to segments as erasure-coded stripes, and reads, verifies and repairs it.
//!
//! A *segment* is an append-only run of data that has one file, a *piece*, on each of n disks. A
//! *block* is 4 KiB of a piece, with its own checksums. A *row* is the block at the same index in
//! every piece, and the erasure code applies to each row separately. A *stripe* is 1 to 64 rows
//! that are written together. Each piece stores one *column* of every stripe, numbered by its
//! *position* in the erasure code, and a *cell* is a stripe's blocks on one disk. Data fills one
//! cell after another. An *address* counts the payload bytes of a segment in that order.
//!
//! - Bookkeeping: `segment` describes one segment, `segments` is the table of all of them, and
//!   `totals` keeps running sums over that table.
//! - Writing: `streams` picks the open segment for a write, `writer` fills stripes, `encode` adds
//!   their checksums and parity, and `sender` sends them to the disks. `tail` serves reads of data
//!   that is not on the disks yet.
//! - Reading: `reader` reads by address, with the cache in `recent`. `fetch` reads rows from the
//!   disks into a `grid`, which verifies and decodes them, and `faults` records what went wrong.
//! - Maintenance: `repair` verifies and rewrites pieces, and `copy` copies one to another disk.
//!   Both read through `sweep`.
//! - Helpers: `buffer` and `slab` provide aligned memory, and `runs` detects sequential access.

mod buffer;
mod copy;
mod encode;
mod faults;
mod fetch;
mod grid;
mod reader;
mod recent;
mod repair;
mod runs;
mod segment;
mod segments;
mod sender;
mod slab;
mod streams;
mod sweep;
mod tail;
mod totals;
mod writer;

pub(crate) use self::buffer::AlignedBlockBuffer;
pub(crate) use copy::SegmentFileCopier;
pub(crate) use reader::SegmentReader;
pub(crate) use recent::{PAID_STORAGE_READ_AHEAD_THRESHOLD_BYTES, TOTAL_READ_AHEAD_BYTES};
pub(crate) use repair::{PacingCallback, RepairTotals, SegmentFileToScrubOrRepair, SegmentRepair};
pub(crate) use runs::{SequentialFileAccess, SequentialIoTracker};
pub(crate) use segment::{Segment, SegmentHealth};
pub(crate) use segments::SegmentTable;
pub(crate) use streams::OpenSegmentSlot;
pub(crate) use tail::InMemorySegmentTails;
#[cfg(test)]
pub(crate) use totals::TotalsOverAllSegments;
pub(crate) use writer::{PendingSegmentSync, SegmentWriter};
