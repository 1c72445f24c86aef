//! Segments: writing stripes, and reading, verifying and repairing them.

mod buffer;
mod copy;
mod faults;
mod fetch;
mod grid;
mod reader;
mod repair;
mod segments;
mod slab;
mod tail;
mod writer;

pub(crate) use copy::{copy_piece, name_piece};
pub(crate) use reader::Reader;
pub(crate) use repair::{Pace, Repair, Tally, Target};
pub(crate) use segments::{Exposure, Segment, Segments};
pub(crate) use tail::Tail;
pub(crate) use writer::{Cut, SegmentWriter};
