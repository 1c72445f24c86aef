//! Reads a range of a segment's rows in order, for scrubs, rebuilds and copies.
//!
//! The rows are read 64 at a time, each by one [`ErasureCodedRead`]. The reads of many fetches are
//! started together, so that a hard disk streams instead of seeking.

use std::collections::VecDeque;
use std::ops::Range;

use super::fetch::ErasureCodedRead;
use crate::format::block::DISK_BLOCK_BYTES;
use crate::format::segment::FULL_STRIPE_BLOCKS_PER_DISK;
use crate::memory::ScaledSize;

/// When a segment is read in order, each disk reads this much at a time, and users' reads get their
/// turn in between.
const READ_AHEAD_BYTES_PER_DISK: ScaledSize = ScaledSize(4 << 20);

/// Reads a range of a segment in order. Splits `rows` (block indexes) into ranges of 64, and yields
/// the fetch that `make_fetch` creates for each, with its disk reads already started.
pub(super) fn scan_segment_with_read_ahead(
    mut rows: Range<u32>,
    make_fetch: impl Fn(Range<u32>) -> ErasureCodedRead,
) -> impl Iterator<Item = ErasureCodedRead> {
    let fetch_bytes_per_disk = FULL_STRIPE_BLOCKS_PER_DISK as usize * DISK_BLOCK_BYTES;
    let batch_len = READ_AHEAD_BYTES_PER_DISK
        .len()
        .div_ceil(fetch_bytes_per_disk);
    let mut started = VecDeque::new();
    std::iter::from_fn(move || {
        // Start the next batch when a quarter of the last is left, so that the disks stay busy.
        if started.len() <= batch_len / 4 {
            let windows = rows
                .clone()
                .step_by(FULL_STRIPE_BLOCKS_PER_DISK as usize)
                .take(batch_len);
            let window =
                |row: u32| make_fetch(row..rows.end.min(row + FULL_STRIPE_BLOCKS_PER_DISK));
            let mut batch: Vec<_> = windows.map(window).collect();
            rows.start += batch.len() as u32 * FULL_STRIPE_BLOCKS_PER_DISK;
            ErasureCodedRead::start_read_ahead(&mut batch);
            started.extend(batch);
        }
        started.pop_front()
    })
}
