//! Exhaustive search over the ways to lose shards.
//!
//! A pattern of losses decodes exactly when its columns of the parity-check matrix are
//! independent. The search goes depth first, and at each loss reduces the later columns modulo
//! the lost one. Patterns with a common start so share that work, and a column that has become
//! zero marks a pattern that fails.

use std::ops::ControlFlow;

use super::{MAX_SHARDS, ShardSet};
use crate::gf::{Matrix, field};

/// The number of ways to pick `count` of `n`, for `count <= n <= MAX_SHARDS`.
pub(super) fn choose(n: usize, count: usize) -> u64 {
    static PASCAL: [[u64; MAX_SHARDS + 1]; MAX_SHARDS + 1] = {
        let mut rows = [[0; MAX_SHARDS + 1]; MAX_SHARDS + 1];
        let mut n = 0;
        while n <= MAX_SHARDS {
            rows[n][0] = 1;
            let mut count = 1;
            while count <= n {
                rows[n][count] = rows[n - 1][count - 1] + rows[n - 1][count];
                count += 1;
            }
            n += 1;
        }
        rows
    };
    PASCAL[n][count]
}

/// An upper limit on the work of trying every pattern of `losses` among `shards` under `checks`
/// parity checks. Work is counted in field operations, never in time, so that a seed gives the
/// same code on any machine.
pub(super) fn cost(shards: usize, checks: usize, losses: usize) -> u64 {
    if losses > checks {
        return 0;
    }
    let mut total = (shards * checks) as u64;
    for depth in 1..losses {
        for last in depth - 1..shards - (losses - depth) {
            let reduction = (shards - last - 1) * reduction_cost(checks - depth + 1);
            total = total.saturating_add(choose(last, depth - 1).saturating_mul(reduction as u64));
        }
    }
    total
}

/// The work of reducing one column. The constant is the fixed cost of a short loop.
fn reduction_cost(checks: usize) -> usize {
    checks + 4
}

/// The patterns of loss of one code.
pub(super) struct Patterns {
    /// One row for each shard: its column of the parity-check matrix.
    columns: Matrix,
}

/// What a search found, and what that took.
pub(super) struct Outcome<T> {
    pub(super) found: T,
    pub(super) work: u64,
}

impl Patterns {
    /// `generator` need not have full rank.
    pub(super) fn of(generator: &Matrix) -> Self {
        Self {
            columns: generator.null_space().transposed(),
        }
    }

    /// `columns` has a row for each shard: its column of a parity-check matrix.
    pub(super) fn from_columns(columns: Matrix) -> Self {
        Self { columns }
    }

    pub(super) fn shards(&self) -> usize {
        self.columns.height()
    }

    /// The number of independent parity checks. No pattern of more losses decodes.
    pub(super) fn checks(&self) -> usize {
        self.columns.width()
    }

    pub(super) fn cost(&self, losses: usize) -> u64 {
        cost(self.shards(), self.checks(), losses)
    }

    pub(super) fn decodes(&self, lost: ShardSet) -> bool {
        let lost: Vec<usize> = lost.iter().collect();
        lost.len() <= self.checks() && self.columns.select_rows(&lost).rank() == lost.len()
    }

    /// The patterns of further loss among the survivors of `lost`, which are numbered afresh.
    /// `None` if `lost` does not decode.
    pub(super) fn after(&self, lost: ShardSet) -> Option<Self> {
        let mut checks = self.columns.transposed();
        if checks.reduce_on(lost).len() < lost.len() {
            return None;
        }
        let unspent: Vec<usize> = (lost.len()..self.checks()).collect();
        let survivors: Vec<usize> = (ShardSet::all(self.shards()) - lost).iter().collect();
        let checks = checks.select_rows(&unspent).select_columns(&survivors);
        Some(Self {
            columns: checks.transposed(),
        })
    }

    /// A pattern of at most `losses` losses that does not decode, if there is one. `losses` is
    /// at most the number of shards, and the caller has weighed its `cost`.
    pub(super) fn find_failure(&self, losses: usize) -> Outcome<Option<ShardSet>> {
        if losses > self.checks() {
            return Outcome {
                found: Some(ShardSet::all(losses)),
                work: 0,
            };
        }
        let mut walk = Walk::new(self, true);
        Outcome {
            found: walk.start(losses).break_value(),
            work: walk.work,
        }
    }

    /// How many patterns of exactly `losses` losses decode. The caller has weighed its `cost`.
    pub(super) fn count_decodable(&self, losses: usize) -> Outcome<u64> {
        let mut walk = Walk::new(self, false);
        if losses <= self.checks() {
            let _ = walk.start(losses);
        }
        Outcome {
            found: walk.decodable,
            work: walk.work,
        }
    }
}

struct Walk<'a> {
    patterns: &'a Patterns,
    stop_at_failure: bool,
    decodable: u64,
    work: u64,
}

impl<'a> Walk<'a> {
    fn new(patterns: &'a Patterns, stop_at_failure: bool) -> Self {
        Self {
            patterns,
            stop_at_failure,
            decodable: 0,
            work: 0,
        }
    }

    /// `losses` is at most the number of checks, so that columns never shrink to nothing.
    fn start(&mut self, losses: usize) -> ControlFlow<ShardSet> {
        if losses == 0 {
            self.decodable = 1;
            return ControlFlow::Continue(());
        }
        let columns: Vec<u8> = self.patterns.columns.rows().flatten().copied().collect();
        let mut scratch = vec![0; columns.len() * losses];
        self.descend(
            &columns,
            self.patterns.checks(),
            ShardSet::EMPTY,
            losses,
            &mut scratch,
        )
    }

    /// Visits the patterns that add `more` losses to `lost`. `columns` are those of the shards
    /// after the last one lost, modulo the lost ones, which leaves `height` entries in each.
    fn descend(
        &mut self,
        columns: &[u8],
        height: usize,
        lost: ShardSet,
        more: usize,
        scratch: &mut [u8],
    ) -> ControlFlow<ShardSet> {
        let mut later = columns;
        let first = MAX_SHARDS - lost.bits().leading_zeros() as usize;
        for shard in first..self.patterns.shards() + 1 - more {
            let column;
            (column, later) = later.split_at(height);
            let lost = lost | ShardSet::single(shard);
            match column.iter().position(|&entry| entry != 0) {
                None if self.stop_at_failure => return ControlFlow::Break(lost),
                None => {}
                Some(_) if more == 1 => self.decodable += 1,
                Some(pivot) => {
                    let count = self.patterns.shards() - shard - 1;
                    let (reduced, scratch) = scratch.split_at_mut(count * (height - 1));
                    reduce(later, column, pivot, reduced);
                    self.work += (count * reduction_cost(height)) as u64;
                    self.descend(reduced, height - 1, lost, more - 1, scratch)?;
                }
            }
        }
        ControlFlow::Continue(())
    }
}

/// Writes each of `columns` modulo `lost`, whose first nonzero entry is at `pivot`. That entry
/// becomes zero in all of them, and is left out.
fn reduce(columns: &[u8], lost: &[u8], pivot: usize, reduced: &mut [u8]) {
    let height = lost.len();
    let over_pivot = field::multiples(field::inverse(lost[pivot]));
    let pairs = columns
        .chunks_exact(height)
        .zip(reduced.chunks_exact_mut(height - 1));
    for (column, reduced) in pairs {
        let times = field::multiples(over_pivot[usize::from(column[pivot])]);
        for (at, entry) in reduced.iter_mut().enumerate() {
            let from = at + usize::from(at >= pivot);
            *entry = column[from] ^ times[usize::from(lost[from])];
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const N: usize = 8;

    /// Entries are tiny, so that failing patterns are common.
    fn generators() -> impl Strategy<Value = Matrix> {
        (1..N, prop::collection::vec(0..4u8, N * N))
            .prop_map(|(k, entries)| Matrix::from_fn(k, N, |row, column| entries[row * N + column]))
    }

    /// The definition, with no parity checks: the survivors span what all shards do.
    fn survivors_suffice(generator: &Matrix, lost: ShardSet) -> bool {
        let survivors: Vec<usize> = (ShardSet::all(N) - lost).iter().collect();
        generator.select_columns(&survivors).rank() == generator.rank()
    }

    proptest! {
        #[test]
        fn the_search_agrees_with_brute_force(generator in generators(), losses in 0..=N) {
            let patterns = Patterns::of(&generator);
            let mut decodable = 0;
            for lost in (0..1 << N).map(ShardSet::from_bits).filter(|lost| lost.len() == losses) {
                let decodes = survivors_suffice(&generator, lost);
                prop_assert_eq!(patterns.decodes(lost), decodes);
                prop_assert_eq!(patterns.after(lost).is_some(), decodes);
                decodable += u64::from(decodes);
            }
            let counted = patterns.count_decodable(losses);
            prop_assert_eq!(counted.found, decodable);
            prop_assert!(counted.work <= patterns.cost(losses));
            match patterns.find_failure(losses).found {
                Some(lost) => {
                    prop_assert!(lost.len() <= losses && !survivors_suffice(&generator, lost));
                }
                None => prop_assert_eq!(decodable, choose(N, losses)),
            }
        }
    }
}
