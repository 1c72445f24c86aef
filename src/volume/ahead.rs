//! Deciding how far to read ahead of each file that is read in order.
//!
//! Several readers take turns at the disks, so each fetches in batches as long as one budget allows,
//! and a hard disk seeks once for each batch. A lone reader is left to the [`Reader`], which follows
//! addresses and so never seeks back for the writes that the kernel sent out of order.
//!
//! [`Reader`]: crate::stripe::Reader

use std::ops::Range;

use crate::format::ids::Ino;
use crate::lock::Mutex;
use crate::stripe::{READ_AHEAD_BUDGET, Run, Runs};

/// The kernel reads ahead in larger parts than this, so smaller reads are not part of a run.
const LEAST_READ: u64 = 32 << 10;
/// A run of this many bytes is read ahead of.
const LONG: u64 = 4 << 20;
/// The furthest that a read may lie from the end of its run.
const DISORDER: u64 = 8 << 20;
/// The next batch is started while this much of the last is left, at most.
const LEAD: u64 = 12 << 20;
const LONGEST_BATCH: u64 = 36 << 20;

/// What has been fetched for one run of reads.
#[derive(Default)]
struct Fetched {
    /// The file has been asked for up to here.
    to: u64,
    /// The last batch met the file's end, or a hole.
    is_ending: bool,
}

#[derive(Default)]
pub(super) struct ReadAhead(Mutex<Runs<Fetched>>);

impl ReadAhead {
    /// Notes a read of `range` of a file, and returns what to fetch ahead of it.
    pub fn note(&self, ino: Ino, range: &Range<u64>) -> Option<Range<u64>> {
        if range.end - range.start < LEAST_READ {
            return None;
        }
        // A short run must be exact, or scattered reads would pass for one.
        let reach = |so_far: u64| DISORDER.min(so_far / 4);
        self.0.lock().note((ino, range), reach, |run, others| {
            let (lead, batch) = window(run.len, others)?;
            if run.len < LONG || run.state.to >= run.end.saturating_add(lead) {
                return None;
            }
            let start = run.state.to.max(range.start);
            let (to, is_ending) = (start.max(run.end).saturating_add(batch), false);
            run.state = Fetched { to, is_ending };
            Some(start..to)
        })
    }

    /// A run whose `batch` met the end of its file will soon need no share of the budget.
    pub fn note_ending(&self, ino: Ino, batch: &Range<u64>) {
        for fetched in self.0.lock().of_file(ino) {
            fetched.is_ending |= fetched.to == batch.end;
        }
    }
}

/// The lead and the batch for a run of `len` bytes, unless it is alone.
fn window(len: u64, others: &[Run<Fetched>]) -> Option<(u64, u64)> {
    let is_rival = |run: &&Run<Fetched>| run.len >= LONG && !run.state.is_ending;
    let rivals = others.iter().filter(is_rival).count() as u64;
    let share = READ_AHEAD_BUDGET / (rivals + 1);
    let lead = LEAD.min(share / 4);
    let batch = LONGEST_BATCH.min(share - lead).min(len.saturating_mul(4));
    (rivals > 0).then_some((lead, batch))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn any_number_of_readers_stay_within_the_budget_and_ask_for_each_byte_once() {
        for readers in [2, 4, 32] {
            let (ahead, mut fetched) = (ReadAhead::default(), vec![0; readers]);
            for nth in 0..100 {
                for (ino, fetched) in fetched.iter_mut().enumerate() {
                    let read = nth * MIB..(nth + 1) * MIB;
                    if let Some(batch) = ahead.note(Ino(ino as u64), &read) {
                        assert_eq!(batch.start, read.start.max(*fetched));
                        *fetched = batch.end;
                    }
                    assert!(read.end <= LONG || *fetched >= read.end);
                }
                let left = |to: &u64| to.saturating_sub((nth + 1) * MIB);
                let held: u64 = fetched.iter().map(left).sum();
                assert!(nth < 25 || held <= READ_AHEAD_BUDGET, "{readers}: {held}");
            }
        }
    }

    #[test]
    fn scattered_reads_beside_one_long_run_start_no_batch() {
        let ahead = ReadAhead::default();
        for nth in 0..1000 {
            assert_eq!(ahead.note(Ino(2), &(nth * MIB..(nth + 1) * MIB)), None);
            let at = nth * 379 % 1009 * 5 * MIB;
            assert_eq!(ahead.note(Ino(1), &(at..at + MIB)), None);
        }
    }
}
