//! The random construction of Ernvall, Westerbäck and Hollanti, "Linear Locally Repairable
//! Codes with Random Matrices".
//!
//! A group of rank t gets the columns (E | EB), where E is a random k by t matrix and B a Cauchy
//! matrix. Locality then always holds. The distance holds only with some probability, which in
//! GF(2^8) is tiny for wide codes, so each draw is checked.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::patterns::{self, Patterns};
use super::split::Split;
use super::verify::{Claim, Verified, WORK_LIMIT};
use super::{Error, Shape};
use crate::gf::{Matrix, field};

/// The most draws for one distance.
const DRAW_LIMIT: usize = 4096;

/// The work after which no further draw starts for one distance.
const SEARCH_WORK: u64 = 1 << 27;

/// The work, once a draw has the distance, spent on finding one that decodes more beyond it.
const POLISH_WORK: u64 = 1 << 24;

/// A code with the promised distance, or else with the largest that a bounded search verifies.
pub(super) fn random(shape: Shape, seed: u64) -> Result<Verified, Error> {
    let mut search = Search {
        shape,
        split: Split::best(shape)?,
        rng: ChaCha8Rng::seed_from_u64(seed),
        work: 0,
    };
    if shape.r >= shape.k {
        return search.reed_solomon().verify();
    }
    let Shape { n, k, delta, .. } = shape;
    (delta..=search.split.distance)
        .rev()
        .filter(|&distance| {
            distance == delta || patterns::cost(n, n - k, distance - 1) <= WORK_LIMIT
        })
        .find_map(|distance| search.best_with(distance))
        .ok_or(Error::NotFound { shape })?
        .verify()
}

struct Search {
    shape: Shape,
    split: Split,
    rng: ChaCha8Rng,
    /// Spent on the current distance.
    work: u64,
}

impl Search {
    /// Among the draws that have `distance`, the one that decodes the most patterns of that
    /// many losses. Stops at one that decodes as many as any code could.
    fn best_with(&mut self, distance: usize) -> Option<Claim> {
        let most = self.split.most_decodable(self.shape.k, distance);
        let mut best: Option<(u64, Claim)> = None;
        let mut limit = SEARCH_WORK;
        self.work = 0;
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
        let Shape { n, k, delta, .. } = self.shape;
        let generator = self.draw();
        let claim = self.claim(generator, distance, "random");
        self.work += (2 * k * k * n) as u64;
        claim.check_rank().ok()?;
        let patterns = Patterns::of(&claim.generator);
        // The groups alone repair any delta-1 losses.
        if distance > delta {
            let failure = patterns.find_failure(distance - 1);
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

    /// With one group of rank k, every invertible E gives the same code, so none is drawn.
    fn reed_solomon(&self) -> Claim {
        let Shape { n, k, .. } = self.shape;
        let parity = Matrix::cauchy(k, n - k);
        let generator = Matrix::from_fn(k, n, |row, column| match column.checked_sub(k) {
            Some(at) => parity[row][at],
            None => u8::from(row == column),
        });
        self.claim(generator, self.split.distance, "reed-solomon")
    }

    fn claim(&self, generator: Matrix, distance: usize, method: &str) -> Claim {
        Claim {
            shape: self.shape,
            distance,
            method: method.to_owned(),
            groups: self.split.positions(),
            generator,
        }
    }
}
