//! Exhaustive search from the side of the survivors, for codes with little data and much parity.
//!
//! Survivors fail to decode exactly when their columns of the generator lie in a hyperplane, and
//! the largest such sets are spanned by k-1 columns. Where k is small, those are far fewer than
//! the patterns of loss.

use super::ShardSet;
use super::patterns::{Outcome, choose};
use crate::gf::{Matrix, field};

/// An upper limit on the work of a search among `shards` that hold `k` shards of data.
pub(super) fn cost(shards: usize, k: usize) -> u64 {
    let steps = (0..k).map(|depth| choose(shards, depth));
    steps
        .fold(0, u64::saturating_add)
        .saturating_mul(step_cost(shards, k))
}

fn step_cost(shards: usize, k: usize) -> u64 {
    (shards * (k + 4)) as u64
}

/// A pattern of at most `losses` losses that does not decode, if there is one. `generator` has
/// full rank, and the caller has weighed the `cost`.
pub(super) fn find_failure(generator: &Matrix, losses: usize) -> Outcome<Option<ShardSet>> {
    let mut steps = 0;
    let found = descend(generator, 0, losses, &mut steps);
    Outcome {
        found,
        work: steps * step_cost(generator.width(), generator.height()),
    }
}

/// `words` span the codewords that are zero on the survivors chosen so far, all before `first`.
/// The last one left is nonzero on just the shards outside the hyperplane.
fn descend(words: &Matrix, first: usize, losses: usize, steps: &mut u64) -> Option<ShardSet> {
    *steps += 1;
    let (height, n) = (words.height(), words.width());
    if height == 1 {
        let lost: ShardSet = (0..n).filter(|&shard| words[0][shard] != 0).collect();
        return (lost.len() <= losses).then_some(lost);
    }
    let mut rest = Matrix::zero(height - 1, n);
    (first..n).find_map(|shard| {
        let pivot = (0..height).find(|&row| words[row][shard] != 0)?;
        let over_pivot = field::inverse(words[pivot][shard]);
        for row in 0..height - 1 {
            let word = &words[row + usize::from(row >= pivot)];
            rest[row].copy_from_slice(word);
            let factor = field::mul(word[shard], over_pivot);
            field::add_multiple(&mut rest[row], factor, &words[pivot]);
        }
        descend(&rest, shard + 1, losses, steps)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::patterns::Patterns;
    use super::*;

    const N: usize = 9;

    proptest! {
        #[test]
        fn both_sides_find_the_same_distance(
            k in 1..5usize,
            entries in prop::collection::vec(0..4u8, N * N),
            losses in 0..=N,
        ) {
            let generator = Matrix::from_fn(k, N, |row, column| entries[row * N + column]);
            prop_assume!(generator.rank() == k);
            let patterns = Patterns::of(&generator);
            let failure = find_failure(&generator, losses);
            prop_assert!(failure.work <= cost(N, k));
            prop_assert_eq!(failure.found.is_some(), patterns.find_failure(losses).found.is_some());
            prop_assert!(failure.found.is_none_or(|lost| !patterns.decodes(lost)));
        }
    }
}
