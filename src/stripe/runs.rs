//! Noticing the files that are read or written in order.

use std::ops::Range;

use crate::format::ids::Ino;

/// How many runs are followed.
const FOLLOWED: usize = 64;
/// Runs of fewer bytes make way first, so that a flood of small files displaces no long run.
const SHORT: u64 = 1 << 20;
/// A run is forgotten once the others have moved this many bytes since its last request.
const FORSAKEN_AFTER: u64 = 320 << 20;

/// Requests to one file, each near the end of those before it.
pub(crate) struct Run<T> {
    pub ino: Ino,
    pub end: u64,
    /// The sum of the requests' lengths.
    pub len: u64,
    pub state: T,
    /// The count of all runs' bytes after its last request.
    seen_at: u64,
}

#[derive(Default)]
pub(crate) struct Runs<T> {
    /// The most recent last.
    runs: Vec<Run<T>>,
    bytes: u64,
}

impl<T: Default> Runs<T> {
    /// Adds a request to its run, and has `decide` look at that run and at the others.
    ///
    /// The kernel sends requests on several threads, so they come a little out of order. `reach`
    /// says by how much, for a run of a given length.
    pub fn note<R>(
        &mut self,
        (ino, range): (Ino, &Range<u64>),
        reach: impl Fn(u64) -> u64,
        decide: impl FnOnce(&mut Run<T>, &[Run<T>]) -> R,
    ) -> R {
        let (len, before) = (range.end - range.start, self.bytes);
        self.runs
            .retain(|run| before - run.seen_at < FORSAKEN_AFTER);
        self.bytes += len;
        let is_own =
            |run: &Run<T>| run.ino == ino && run.end.abs_diff(range.start) <= reach(run.len);
        let own = self.runs.iter().rposition(is_own);
        let (end, so_far, state) = match own.map(|at| self.runs.remove(at)) {
            Some(run) => (run.end, run.len, run.state),
            None => (0, 0, T::default()),
        };
        let mut run = Run {
            ino,
            end: end.max(range.end),
            len: so_far + len,
            state,
            seen_at: self.bytes,
        };
        let decision = decide(&mut run, &self.runs);
        if self.runs.len() == FOLLOWED {
            let short = self.runs.iter().position(|run| run.len < SHORT);
            self.runs.remove(short.unwrap_or(0));
        }
        self.runs.push(run);
        decision
    }

    pub fn of_file(&mut self, ino: Ino) -> impl Iterator<Item = &mut T> {
        let own = self.runs.iter_mut().filter(move |run| run.ino == ino);
        own.map(|run| &mut run.state)
    }
}
