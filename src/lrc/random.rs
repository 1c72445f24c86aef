//! The random construction of Ernvall, Westerbäck and Hollanti, "Linear Locally Repairable
//! Codes with Random Matrices".
//!
//! A group of rank t gets the columns (E | EB), where E is a random k by t matrix and B a Cauchy
//! matrix. Locality then always holds. The distance holds only with some probability, which in
//! GF(2^8) is tiny for wide codes, so each draw is checked.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::patterns::Patterns;
use super::split::Split;
use super::verify::{Claim, Verified};
use super::{Method, Shape, survivors};
use crate::gf::{Matrix, field};

/// The most draws in one search.
const DRAW_LIMIT: usize = 1 << 14;

/// The work, once a draw has the distance, spent on finding one that decodes more beyond it.
const POLISH_WORK: u64 = 1 << 24;

/// A code on `split` with `distance`, if one is drawn within about `budget` work.
pub(super) fn search(
    shape: Shape,
    split: &Split,
    distance: usize,
    seed: u64,
    budget: u64,
) -> Option<Verified> {
    if !split.can_draw(shape, distance) {
        return None;
    }
    let mut search = Search {
        shape,
        split,
        rng: ChaCha8Rng::seed_from_u64(seed),
        work: 0,
    };
    search.best_with(distance, budget)?.verify().ok()
}

struct Search<'a> {
    shape: Shape,
    split: &'a Split,
    rng: ChaCha8Rng,
    work: u64,
}

impl Search<'_> {
    /// Among the draws that have `distance`, the one that decodes the most patterns of that
    /// many losses. Stops at one that decodes as many as any code could.
    fn best_with(&mut self, distance: usize, mut limit: u64) -> Option<Claim> {
        let most = self.split.most_decodable(self.shape.k, distance);
        let mut best: Option<(u64, Claim)> = None;
        for _ in 0..DRAW_LIMIT {
            if self.work > limit {
                break;
            }
            let Some((claim, patterns)) = self.draw_with(distance) else {
                continue;
            };
            if patterns.cost(distance) > POLISH_WORK {
                return Some(claim);
            }
            limit = limit.min(self.work + POLISH_WORK);
            let count = patterns.count_decodable(distance);
            self.work += count.work;
            if count.found == most {
                return Some(claim);
            }
            if best.as_ref().is_none_or(|(found, _)| count.found > *found) {
                best = Some((count.found, claim));
            }
        }
        best.map(|(_, claim)| claim)
    }

    /// Draws once, and keeps the result if it has full rank and `distance`.
    fn draw_with(&mut self, distance: usize) -> Option<(Claim, Patterns)> {
        let Shape { n, k, .. } = self.shape;
        let claim = Claim {
            shape: self.shape,
            distance,
            method: Method::Random.to_string(),
            groups: self.split.positions(),
            generator: self.draw(),
        };
        self.work += (2 * k * k * n) as u64;
        claim.check_rank().ok()?;
        let patterns = Patterns::of(&claim.generator);
        if distance > self.split.local_distance() {
            let failure = if patterns.cost(distance - 1) <= survivors::cost(n, k) {
                patterns.find_failure(distance - 1)
            } else {
                survivors::find_failure(&claim.generator, distance - 1)
            };
            self.work += failure.work;
            if failure.found.is_some() {
                return None;
            }
        }
        Some((claim, patterns))
    }

    fn draw(&mut self) -> Matrix {
        let mut generator = Matrix::zero(self.shape.k, self.shape.n);
        let mut start = 0;
        for group in &self.split.groups {
            let local = Matrix::cauchy(group.rank, group.size - group.rank);
            for row in 0..self.shape.k {
                let (drawn, parity) =
                    generator[row][start..][..group.size].split_at_mut(group.rank);
                self.rng.fill_bytes(drawn);
                for (&factor, weights) in drawn.iter().zip(local.rows()) {
                    field::add_multiple(parity, factor, weights);
                }
            }
            start += group.size;
        }
        generator
    }
}
