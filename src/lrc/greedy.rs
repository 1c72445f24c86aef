//! The greedy construction, on the columns of the parity-check matrix.
//!
//! A column's entries in the local checks are fixed by a Cauchy matrix, which gives locality.
//! Its entries in the global checks are drawn until it is independent of any d-2 columns before
//! it. A whole random draw must avoid every bad pattern at once; a column only has to avoid the
//! patterns that end in it, and a failure costs only that column.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::patterns::Patterns;
use super::split::Split;
use super::verify::{Claim, Verified};
use super::{Method, Shape, ShardSet};
use crate::gf::Matrix;

/// How many candidates for one column make a dead end.
const CANDIDATES: usize = 1024;

/// A code on `split` with `distance`, if one is found within about `budget` work.
pub(super) fn search(
    shape: Shape,
    split: &Split,
    distance: usize,
    seed: u64,
    budget: u64,
) -> Option<Verified> {
    if !split.can_search(shape, distance) {
        return None;
    }
    let Shape { n, k, .. } = shape;
    let (columns, local_checks) = local_columns(shape, split);
    let mut search = Search {
        columns,
        local_checks,
        losses: (distance > split.local_distance()).then_some(distance - 1),
        rng: ChaCha8Rng::seed_from_u64(seed),
        work: 0,
        budget,
    };
    let mut placed = 0;
    while search.work <= budget {
        if placed == n {
            search.work += (n * n * n) as u64;
            // Dependent checks leave more than k dimensions, and any k of them will do.
            let rows: Vec<usize> = (0..k).collect();
            let claim = Claim {
                shape,
                distance,
                method: Method::Greedy.to_string(),
                groups: split.positions(),
                generator: search.columns.transposed().null_space().select_rows(&rows),
            };
            if claim.check_rank().is_ok() {
                return claim.verify().ok();
            }
            placed = 0;
        } else if search.place(placed) {
            placed += 1;
        } else {
            // Any earlier column may be to blame, so the retreat is of any length.
            placed = search.rng.next_u32() as usize % placed.max(1);
        }
    }
    None
}

/// One row for each shard, filled in for the local checks, and how many of those there are.
fn local_columns(shape: Shape, split: &Split) -> (Matrix, usize) {
    let mut columns = Matrix::zero(shape.n, shape.n - shape.k);
    let (mut shard, mut check) = (0, 0);
    for group in &split.groups {
        let parities = group.size - group.rank;
        for weights in Matrix::cauchy(group.rank, parities).rows() {
            columns[shard][check..][..parities].copy_from_slice(weights);
            shard += 1;
        }
        for _ in 0..parities {
            columns[shard][check] = 1;
            shard += 1;
            check += 1;
        }
    }
    (columns, check)
}

struct Search {
    /// One row for each shard: its local checks, then its global ones.
    columns: Matrix,
    local_checks: usize,
    /// How many losses must decode, unless the groups alone see to that.
    losses: Option<usize>,
    rng: ChaCha8Rng,
    work: u64,
    budget: u64,
}

impl Search {
    /// Looks for a column for `shard` that fits with those before it.
    fn place(&mut self, shard: usize) -> bool {
        for _ in 0..CANDIDATES {
            if self.work > self.budget {
                break;
            }
            let global = &mut self.columns[shard][self.local_checks..];
            self.rng.fill_bytes(global);
            if self.fits(shard) {
                return true;
            }
        }
        false
    }

    fn fits(&mut self, shard: usize) -> bool {
        let Some(losses) = self.losses else {
            return true;
        };
        // Nearest first: the patterns most likely to fail lie in the shard's own group.
        let so_far: Vec<usize> = (0..=shard).rev().collect();
        self.work += (16 * so_far.len() * self.columns.width()) as u64;
        let patterns = Patterns::from_columns(self.columns.select_rows(&so_far));
        patterns.after(ShardSet::single(0)).is_some_and(|others| {
            let failure = others.find_failure(shard.min(losses - 1));
            self.work += failure.work;
            failure.found.is_none()
        })
    }
}
