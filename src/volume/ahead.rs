//! Deciding how far to read ahead of each file that is read in order.
//!
//! A lone reader is kept a little ahead. Several take turns at the disks, so each then fetches in
//! batches as long as one budget allows, and a hard disk seeks once for each batch.

use std::ops::Range;

use crate::format::ids::Ino;
use crate::lock::Mutex;
use crate::stripe::READ_AHEAD_BUDGET;

/// How many runs are followed.
const FOLLOWED: usize = 64;
/// The kernel reads ahead in larger parts than this, so smaller reads are not part of a run.
const LEAST_READ: u64 = 32 << 10;
/// A run of this many bytes is read ahead of.
const LONG: u64 = 2 << 20;
/// The kernel reads ahead on several threads, so a run may be out of order by this much.
const DISORDER: u64 = 2 << 20;
/// The next batch is started while this much of the last is left, at most.
const LEAD: u64 = 12 << 20;
const LONE_BATCH: u64 = 4 << 20;
const LONGEST_BATCH: u64 = 36 << 20;
/// A run counts no more once others have read this many bytes since its last read.
const FORSAKEN_AFTER: u64 = 2 * READ_AHEAD_BUDGET;

/// Reads of one file, each near the end of the last.
struct Run {
    ino: Ino,
    end: u64,
    len: u64,
    /// The file has been asked for up to here.
    fetched: u64,
    /// The last batch met the file's end, or a hole.
    is_ending: bool,
    /// The count of all bytes after its last read.
    all_at: u64,
}

#[derive(Default)]
struct Runs {
    /// The most recently read last.
    runs: Vec<Run>,
    all_bytes: u64,
}

#[derive(Default)]
pub(super) struct ReadAhead(Mutex<Runs>);

impl ReadAhead {
    /// Notes a read of `range` of a file, and returns what to fetch ahead of it.
    pub fn note(&self, ino: Ino, range: &Range<u64>) -> Option<Range<u64>> {
        let len = Some(range.end - range.start).filter(|&len| len >= LEAST_READ)?;
        let mut state = self.0.lock();
        let mut run = state.take_run(ino, range.start);
        state.all_bytes += len;
        (run.end, run.len) = (run.end.max(range.end), run.len + len);
        run.all_at = state.all_bytes;
        let (lead, batch) = state.window(run.len);
        let is_due = run.len >= LONG && run.fetched < run.end.saturating_add(lead);
        let start = run.fetched.max(range.start);
        let batch = is_due.then(|| start..start.max(run.end).saturating_add(batch));
        if let Some(batch) = &batch {
            (run.fetched, run.is_ending) = (batch.end, false);
        }
        state.keep(run);
        batch
    }

    /// A run whose `batch` met the end of its file will soon need no share of the budget.
    pub fn note_ending(&self, ino: Ino, batch: &Range<u64>) {
        for run in &mut self.0.lock().runs {
            run.is_ending |= run.ino == ino && run.fetched == batch.end;
        }
    }
}

impl Runs {
    /// Removes the run that a read at `offset` continues, or begins one.
    fn take_run(&mut self, ino: Ino, offset: u64) -> Run {
        let is_own = |run: &Run| run.ino == ino && run.end.abs_diff(offset) <= DISORDER;
        let own = self.runs.iter().rposition(is_own);
        own.map(|at| self.runs.remove(at)).unwrap_or(Run {
            ino,
            end: offset,
            len: 0,
            fetched: 0,
            is_ending: false,
            all_at: self.all_bytes,
        })
    }

    /// Short runs make way first, so that a flood of small files displaces no long one.
    fn keep(&mut self, run: Run) {
        let now = self.all_bytes;
        self.runs.retain(|run| now - run.all_at < FORSAKEN_AFTER);
        if self.runs.len() == FOLLOWED {
            let short = self.runs.iter().position(|run| run.len < LONG);
            self.runs.remove(short.unwrap_or(0));
        }
        self.runs.push(run);
    }

    /// The lead and the batch for a run of `len` bytes, beside the others.
    fn window(&self, len: u64) -> (u64, u64) {
        let is_rival = |run: &&Run| run.len >= LONG && !run.is_ending;
        let rivals = self.runs.iter().filter(is_rival).count() as u64;
        let share = READ_AHEAD_BUDGET / (rivals + 1);
        let lead = LEAD.min(share / 4).min(len.saturating_mul(2));
        let batch = match rivals {
            0 => LONE_BATCH,
            _ => LONGEST_BATCH.min(share - lead).min(len.saturating_mul(4)),
        };
        (lead, batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn any_number_of_readers_stay_within_the_budget_and_ask_for_each_byte_once() {
        for readers in [1, 2, 4, 32] {
            let (ahead, mut fetched) = (ReadAhead::default(), vec![MIB; readers]);
            for nth in 0..100 {
                for (ino, fetched) in fetched.iter_mut().enumerate() {
                    let read = nth * MIB..(nth + 1) * MIB;
                    if let Some(batch) = ahead.note(Ino(ino as u64), &read) {
                        assert_eq!(batch.start, *fetched, "{readers} readers at {nth}");
                        *fetched = batch.end;
                    }
                    assert!(*fetched >= read.end);
                }
                let held: u64 = fetched.iter().map(|to| to - (nth + 1) * MIB).sum();
                assert!(nth < 10 || held <= READ_AHEAD_BUDGET, "{readers}: {held}");
            }
        }
    }

    #[test]
    fn scattered_reads_are_not_read_ahead_of() {
        let ahead = ReadAhead::default();
        for at in (0..1000).map(|nth| nth * 379 % 1009 * 5 * MIB) {
            assert_eq!(ahead.note(Ino(1), &(at..at + MIB)), None);
        }
    }
}
