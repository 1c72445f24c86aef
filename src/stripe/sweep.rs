//! Going through a segment's rows in order, with reads that are started in long runs.

use std::collections::VecDeque;
use std::ops::Range;

use super::fetch::Fetch;
use crate::format::segment::FULL_HEIGHT;

/// How many windows of rows are started together. Users' reads then come between runs of 4 MiB.
const RUN: usize = 16;

/// The next run is started while this many windows are left of the last.
const LEAD: usize = 4;

/// Gives the fetch that `make` makes of each window of the rows.
pub(super) fn sweep(
    mut rows: Range<u32>,
    make: impl Fn(Range<u32>) -> Fetch,
) -> impl Iterator<Item = Fetch> {
    let mut started = VecDeque::new();
    std::iter::from_fn(move || {
        if started.len() <= LEAD {
            let windows = rows.clone().step_by(FULL_HEIGHT as usize).take(RUN);
            let window = |row: u32| make(row..rows.end.min(row + FULL_HEIGHT));
            let mut run: Vec<_> = windows.map(window).collect();
            rows.start += run.len() as u32 * FULL_HEIGHT;
            Fetch::start_all(&mut run);
            started.extend(run);
        }
        started.pop_front()
    })
}
