//! Decides how far to read ahead in each file that is being read sequentially.
//!
//! A *run* is a series of reads of one file, each near the end of the one before. Once a run is
//! long enough, the file is prefetched in *batches*. The next batch starts when less than the
//! *prefetch distance* (or *lead*) is left of the prefetched data. All runs share one memory
//! budget. Several readers take turns at the disks, so each gets batches as long as its share
//! allows, and a hard disk seeks once per batch.
//!
//! Reads from buckets are billed, so there read-ahead starts later, and a batch is never longer
//! than what the run has already read.

use std::ops::Range;

use crate::format::ids::Ino;
use crate::lock::Mutex;
use crate::memory::ScaledSize;
use crate::stripe::{
    PAID_STORAGE_READ_AHEAD_THRESHOLD_BYTES, SequentialFileAccess, SequentialIoTracker,
    TOTAL_READ_AHEAD_BYTES,
};

/// The smallest read that counts as sequential. The kernel's own read-ahead makes larger requests
/// than this.
const MIN_READ_BYTES_TO_COUNT_AS_SEQUENTIAL: u64 = 32 << 10;
/// Read-ahead starts once this many bytes of a file have been read sequentially.
const SEQUENTIAL_BYTES_BEFORE_READ_AHEAD: u64 = 4 << 20;
/// Read-ahead starts after only this many bytes if reading began at the start of the file, because
/// such readers seldom stop early.
const BYTES_FROM_FILE_START_BEFORE_READ_AHEAD: u64 = 512 << 10;

/// How many bytes a read may lie from where a series of sequential reads has got to, and still
/// count as part of that series.
const MAX_GAP_BYTES_BETWEEN_SEQUENTIAL_READS: u64 = 8 << 20;
/// When several files are being read sequentially, more of a file is prefetched once at most this
/// many of its prefetched bytes are left unread.
const MAX_PREFETCH_DISTANCE_BYTES_WITH_MANY_READERS: u64 = 8 << 20;
/// The most bytes of a file that are prefetched at once. On a store with buckets, this takes one
/// request to each bucket.
const MAX_PREFETCH_BATCH_BYTES: ScaledSize = ScaledSize(64 << 20);

/// How many bytes are kept prefetched ahead of a sequential reader when it is the only one. A lone
/// reader causes no seeks, so prefetching far ahead helps it more than prefetching much at once.
const LONE_READER_PREFETCH_DISTANCE_BYTES: ScaledSize = ScaledSize(32 << 20);
/// How many bytes are prefetched at once for a sequential reader when it is the only one.
const LONE_READER_PREFETCH_BATCH_BYTES: ScaledSize = ScaledSize(16 << 20);

/// How far a file has been prefetched for one series of sequential reads.
#[derive(Default)]
struct PrefetchProgress {
    /// The file offset up to which prefetching has been requested.
    requested_to: u64,
    /// The file offset at which the latest prefetch reached the end of the file or a hole, or
    /// `u64::MAX` if it did not.
    data_end: u64,
}

/// Detects sequential reads of files, and decides what to prefetch for them.
#[derive(Default)]
pub struct ReadAhead(Mutex<SequentialIoTracker<PrefetchProgress>>);

impl ReadAhead {
    /// Records a read of `range` of a file, and returns the range to prefetch, if any. If reads
    /// cost money (`is_billed`), prefetching starts later and grows more slowly, though it ends up
    /// fetching more at once.
    pub fn record_read_and_plan_prefetch(
        &self,
        ino: Ino,
        range: &Range<u64>,
        is_billed: bool,
    ) -> Option<Range<u64>> {
        if range.end - range.start < MIN_READ_BYTES_TO_COUNT_AS_SEQUENTIAL {
            return None;
        }
        // The fewer bytes have been read sequentially so far, the closer the next read must be to
        // count as sequential too. Otherwise random reads would pass for sequential ones.
        let reach = |so_far: u64| MAX_GAP_BYTES_BETWEEN_SEQUENTIAL_READS.min(so_far / 4);
        self.0
            .lock()
            .record_request((ino, range), reach, |run, others| {
                let (lead, batch) = prefetch_distance_and_batch_bytes(run.len, others, is_billed);
                let is_from_the_start = run.len >= run.end;
                let is_long = if is_billed {
                    run.len >= PAID_STORAGE_READ_AHEAD_THRESHOLD_BYTES
                } else {
                    run.len >= SEQUENTIAL_BYTES_BEFORE_READ_AHEAD
                        || (is_from_the_start && run.len >= BYTES_FROM_FILE_START_BEFORE_READ_AHEAD)
                };
                if !is_long || run.state.requested_to >= run.end.saturating_add(lead) {
                    return None;
                }
                let start = run.state.requested_to.max(range.start);
                let requested_to = start.max(run.end).saturating_add(batch);
                run.state = PrefetchProgress {
                    requested_to,
                    data_end: u64::MAX,
                };
                Some(start..requested_to)
            })
    }

    /// Records that the file has no data past offset `end` in the prefetched range `batch`. Once
    /// the reader gets there, it no longer takes a share of the memory for read-ahead.
    pub fn note_end_of_file_data(&self, ino: Ino, batch: &Range<u64>, end: u64) {
        for fetched in self
            .0
            .lock()
            .tracked_states_for_inode(ino)
            .filter(|fetched| fetched.requested_to == batch.end)
        {
            fetched.data_end = end;
        }
    }
}

/// Returns how many bytes to keep prefetched ahead of a reader that has read `len` bytes
/// sequentially, and how many to prefetch at once. The memory for read-ahead is shared equally with
/// those `others` that are still prefetching.
fn prefetch_distance_and_batch_bytes(
    len: u64,
    others: &[SequentialFileAccess<PrefetchProgress>],
    is_billed: bool,
) -> (u64, u64) {
    let is_competing = |run: &&SequentialFileAccess<PrefetchProgress>| {
        run.state.requested_to > 0 && run.end < run.state.data_end
    };
    let readers = others.iter().filter(is_competing).count() as u64 + 1;
    let (lead, batch) = if readers > 1 {
        let share = TOTAL_READ_AHEAD_BYTES.bytes() / readers;
        let lead = MAX_PREFETCH_DISTANCE_BYTES_WITH_MANY_READERS.min(share / 4);
        (lead, MAX_PREFETCH_BATCH_BYTES.bytes().min(share - lead))
    } else if is_billed {
        (
            2 * LONE_READER_PREFETCH_DISTANCE_BYTES.bytes(),
            MAX_PREFETCH_BATCH_BYTES.bytes(),
        )
    } else {
        (
            LONE_READER_PREFETCH_DISTANCE_BYTES.bytes(),
            LONE_READER_PREFETCH_BATCH_BYTES.bytes(),
        )
    };
    if is_billed {
        // Reads cost money here, so limit the prefetching: a reader that stops now has wasted at
        // most one and a half times what it has read.
        return (lead.min(len / 2), batch.min(len));
    }
    let limit = len.saturating_mul(16);
    (lead.min(limit), batch.min(limit))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn any_number_of_readers_stay_within_the_budget_and_ask_for_each_byte_once() {
        for readers in [1, 2, 4, 32] {
            let ahead = ReadAhead::default();
            let mut fetched = vec![0; readers];
            for nth in 0..100 {
                for (ino, fetched) in fetched.iter_mut().enumerate() {
                    let read = nth * MIB..(nth + 1) * MIB;
                    if let Some(batch) =
                        ahead.record_read_and_plan_prefetch(Ino(ino as u64), &read, false)
                    {
                        assert_eq!(batch.start, read.start.max(*fetched));
                        *fetched = batch.end;
                    }
                    assert!(read.end <= SEQUENTIAL_BYTES_BEFORE_READ_AHEAD || *fetched >= read.end);
                }
                let left = |to: &u64| to.saturating_sub((nth + 1) * MIB);
                let held: u64 = fetched.iter().map(left).sum();
                assert!(
                    nth < 25 || held <= TOTAL_READ_AHEAD_BYTES.bytes(),
                    "{readers}: {held}"
                );
            }
        }
    }

    #[test]
    fn read_ahead_that_is_billed_stays_in_proportion_to_what_was_read() {
        let ahead = ReadAhead::default();
        let mut fetched = 0;
        let mut batches = 0;
        for end in (1..=1024).map(|nth| nth * MIB) {
            if let Some(batch) =
                ahead.record_read_and_plan_prefetch(Ino(1), &(end - MIB..end), true)
            {
                fetched = batch.end;
                batches += 1;
            }
            assert!(fetched <= end * 5 / 2 && (end >= 8 * MIB || fetched == 0));
        }
        assert!(fetched >= 1024 * MIB && batches < 25, "{batches}");
    }

    #[test]
    fn scattered_reads_beside_one_long_run_start_no_batch() {
        let ahead = ReadAhead::default();
        for nth in 0..1000 {
            ahead.record_read_and_plan_prefetch(Ino(2), &(nth * MIB..(nth + 1) * MIB), false);
            let at = (1 + nth * 379 % 1009) * 5 * MIB;
            assert_eq!(
                ahead.record_read_and_plan_prefetch(Ino(1), &(at..at + MIB), false),
                None
            );
        }
    }
}
