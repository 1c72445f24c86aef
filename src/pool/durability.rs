//! A model of how long a rebuild takes, and how likely a full store is to lose data.
//!
//! The model is a Markov chain whose state is the number of failed disks. Disks fail independently,
//! at a constant rate. A failed disk is replaced at once, and the failed disks are rebuilt one at a
//! time. One failed disk is rebuilt from its local group, and with several, a rebuild reads k
//! disks.
//!
//! Whether a failure loses data depends on which disks have failed, so the chain uses the code's
//! real share of fatal patterns. A pool with more disks than a stripe spans keeps about as many
//! placements as it has disks (see `place.rs`), and loses data if any of them does.

use std::num::NonZeroU64;

use serde::Serialize;

use super::FailureDomainId;
use super::disk_space::SpaceByFailureDomain;
use crate::lrc::Code;

const SECONDS_PER_YEAR: f64 = 365.25 * 86_400.0;

/// The assumptions from which [`Durability`] is estimated.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FailureModel {
    /// How often a disk fails, in failures per year. The default is 0.02.
    pub failure_rate: f64,
    /// How many bytes a rebuild reads per second, from all disks together. The default is 150 MB.
    pub speed: NonZeroU64,
}

impl Default for FailureModel {
    fn default() -> Self {
        Self {
            failure_rate: 0.02,
            speed: NonZeroU64::new(150_000_000).expect("it is not zero"),
        }
    }
}

/// An estimate of how safe a full store is. It is meant for comparing codes. Real disks also fail
/// together, and real people replace them late.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Durability {
    /// How long it takes to rebuild one failed disk.
    pub rebuild_seconds: f64,
    /// The chance, from 0 to 1, of losing any data within a year.
    pub yearly_loss_chance: f64,
}

impl FailureModel {
    /// Estimates the durability of a full store with `code`, on disks with the given `sizes` in
    /// bytes.
    ///
    /// # Panics
    /// If there are fewer disks than the code has shards.
    pub fn estimate(&self, code: &Code, sizes: &[u64]) -> Durability {
        let disks = sizes.len();
        assert!(disks >= code.n(), "a code needs a disk for each shard");
        let space = SpaceByFailureDomain::new(
            (0..).map(FailureDomainId).zip(sizes.iter().copied()),
            code.n(),
            1,
        );
        let bytes_per_disk =
            space.usable_bytes_per_stripe_column() as f64 * code.n() as f64 / disks as f64;
        let seconds_to_read =
            |disks: usize| disks as f64 * bytes_per_disk / self.speed.get() as f64;
        let rebuild_seconds = seconds_to_read(code.shape().r.min(code.k()));
        let rebuilds_per_year = |failed: usize| match failed {
            0 => 0.0,
            1 => SECONDS_PER_YEAR / rebuild_seconds,
            _ => SECONDS_PER_YEAR / seconds_to_read(code.k()),
        };
        let years = self.mean_years_to_loss(&fatal_shares_in_pool(code, disks), rebuilds_per_year);
        Durability {
            rebuild_seconds,
            yearly_loss_chance: -(-1.0 / years).exp_m1(),
        }
    }

    /// Solves the chain. `fatal_shares` has an entry for each number of failed disks, from none to
    /// all.
    ///
    /// It works down from the last state. For each state it finds the chance that data is lost
    /// before the chain is back in the state below, and the mean time until either happens. Only
    /// positive terms are added, so that even a tiny chance stays accurate.
    fn mean_years_to_loss(
        &self,
        fatal_shares: &[f64],
        rebuilds_per_year: impl Fn(usize) -> f64,
    ) -> f64 {
        let disks = fatal_shares.len() - 1;
        let mut loss_chance = 1.0;
        let mut years = 0.0;
        for failed in (0..disks)
            .rev()
            .filter(|&failed| fatal_shares[failed] < 1.0)
        {
            let failures = (disks - failed) as f64 * self.failure_rate;
            let newly_fatal = (fatal_shares[failed + 1] - fatal_shares[failed]).max(0.0)
                / (1.0 - fatal_shares[failed]);
            let survived = failures * (1.0 - newly_fatal);
            let losses = failures * newly_fatal + survived * loss_chance;
            let exits = losses + rebuilds_per_year(failed);
            years = (1.0 + survived * years) / exits;
            loss_chance = losses / exits;
        }
        years
    }
}

/// Returns, for each number of failed disks from 0 to `disks`, the chance that they lose data in
/// some placement.
fn fatal_shares_in_pool(code: &Code, disks: usize) -> Vec<f64> {
    let n = code.n();
    let code_shares: Vec<f64> = (0..=n).map(|losses| code.fatal_share(losses)).collect();
    let placements = if disks == n { 1.0 } else { disks as f64 };
    let share = |failed: usize| {
        let chance_of_hits = |hits| {
            ways_to_choose(n, hits) * ways_to_choose(disks - n, failed - hits)
                / ways_to_choose(disks, failed)
        };
        let in_one: f64 = (0..=failed.min(n))
            .map(|hits| chance_of_hits(hits) * code_shares[hits])
            .sum();
        // This is 1 - (1 - in_one)^placements, in a form that keeps small values.
        -(placements * (-in_one.min(1.0)).ln_1p()).exp_m1()
    };
    (0..=disks).map(share).collect()
}

/// Returns the binomial coefficient, which is 0 if `count` is more than `from`.
fn ways_to_choose(from: usize, count: usize) -> f64 {
    (0..count)
        .map(|taken| from.saturating_sub(taken) as f64 / (taken + 1) as f64)
        .product()
}

#[cfg(test)]
mod tests {
    use rand::seq::index::sample;
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::lrc::Shape;

    const DISK_BYTES: u64 = 8_000_000_000_000;

    fn code(n: usize, k: usize, r: usize) -> Code {
        Code::build(Shape { n, k, r, delta: 2 }, 1).unwrap()
    }

    fn assert_within(tolerance: f64, actual: f64, expected: f64) {
        assert!(
            (actual / expected - 1.0).abs() < tolerance,
            "{actual} is not {expected}"
        );
    }

    #[test]
    fn raid_5_and_6_match_their_closed_forms() {
        let model = FailureModel::default();
        let rate = model.failure_rate;
        let rebuild_years = |k: f64| k * DISK_BYTES as f64 / 150e6 / SECONDS_PER_YEAR;
        let raid5 = model.estimate(&code(8, 7, 7), &[DISK_BYTES; 8]);
        assert_within(1e-9, raid5.rebuild_seconds, 7.0 * 8e12 / 150e6);
        assert_within(
            0.01,
            raid5.yearly_loss_chance,
            8.0 * 7.0 * rate.powi(2) * rebuild_years(7.0),
        );
        let raid6 = model.estimate(&code(8, 6, 6), &[DISK_BYTES; 8]);
        assert_within(
            0.01,
            raid6.yearly_loss_chance,
            8.0 * 7.0 * 6.0 * rate.powi(3) * rebuild_years(6.0).powi(2),
        );
    }

    #[test]
    fn a_tiny_chance_is_not_rounded_to_zero() {
        let chance = FailureModel::default()
            .estimate(&code(16, 8, 8), &[DISK_BYTES; 16])
            .yearly_loss_chance;
        assert!(chance > 1e-24 && chance < 1e-18, "{chance}");
    }

    /// Fails and rebuilds particular disks at random, until some
    /// placement cannot be decoded. Returns how many years that took.
    fn simulate_years_to_loss(
        model: &FailureModel,
        code: &Code,
        disks: usize,
        rng: &mut ChaCha8Rng,
    ) -> f64 {
        let n = code.n();
        let count = if disks == n { 1 } else { disks };
        let placements: Vec<_> = (0..count)
            .map(|_| sample(rng, disks, n).into_vec())
            .collect();
        let years_per_disk_read = DISK_BYTES as f64 / model.speed.get() as f64 / SECONDS_PER_YEAR;
        let mut failed = Vec::new();
        let mut years = 0.0;
        loop {
            let failures = (disks - failed.len()) as f64 * model.failure_rate;
            let rebuilds = match failed.len() {
                0 => 0.0,
                1 => 1.0 / (code.shape().r as f64 * years_per_disk_read),
                _ => 1.0 / (code.k() as f64 * years_per_disk_read),
            };
            years -= (1.0 - rng.random::<f64>()).ln() / (failures + rebuilds);
            if rng.random_bool(rebuilds / (failures + rebuilds)) {
                failed.remove(0);
                continue;
            }
            let working: Vec<_> = (0..disks).filter(|disk| !failed.contains(disk)).collect();
            failed.push(working[rng.random_range(0..working.len())]);
            let decodes = |placement: &Vec<usize>| {
                code.decodes(
                    (0..n)
                        .filter(|&at| !failed.contains(&placement[at]))
                        .collect(),
                )
            };
            if !placements.iter().all(decodes) {
                return years;
            }
        }
    }

    #[test]
    fn the_chain_agrees_with_a_monte_carlo_run() {
        // Disks fail a hundred times as often as real ones, so that each run is short.
        let model = FailureModel {
            failure_rate: 2.0,
            ..FailureModel::default()
        };
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for (code, disks) in [
            (code(12, 8, 5), 12),
            (code(12, 8, 8), 12),
            (code(9, 6, 4), 9),
            (code(6, 4, 4), 14),
            (code(8, 5, 3), 12),
        ] {
            let runs = 1000;
            let total: f64 = (0..runs)
                .map(|_| simulate_years_to_loss(&model, &code, disks, &mut rng))
                .sum();
            let chance = model
                .estimate(&code, &vec![DISK_BYTES; disks])
                .yearly_loss_chance;
            assert_within(0.12, -1.0 / (-chance).ln_1p(), total / f64::from(runs));
        }
    }
}
