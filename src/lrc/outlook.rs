//! Measures what a code costs and which losses it survives, and lists the shapes worth comparing.
//! This helps a user to choose a shape.

use rand::SeedableRng;
use rand::seq::index::sample;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::patterns::{LossPatternTester, binomial};
use super::{Code, Error, Shape, ShardSet};

/// The most field operations spent on counting how many ways of losing a given number of shards a
/// code survives. This takes a fraction of a second.
const MAX_FIELD_OPS_TO_COUNT_LOSS_PATTERNS: u64 = 1 << 28;
/// The most field operations spent on counting such losses for an estimate, which can sample
/// instead.
const MAX_FIELD_OPS_TO_COUNT_FOR_ESTIMATE: u64 = 1 << 24;
/// How many random losses are tried when there are too many to count.
const SAMPLED_LOSS_PATTERNS: u32 = 4000;
/// The maximum number of parity shards in the codes that [`Shape::worth_choosing`] suggests to the
/// user.
const MAX_SUGGESTED_PARITY_SHARDS: usize = 8;

/// A summary of a code: how much space it uses, which losses it survives, and what a repair reads.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outlook {
    /// The parameters of the code: n, k, r and delta.
    #[serde(flatten)]
    pub shape: Shape,
    /// The number of shards in each group.
    pub group_sizes: Vec<usize>,
    /// The fraction of the disks' space that holds data: k/n.
    pub usable: f64,
    /// The number of lost shards that the code always survives, whichever shards they are.
    pub always_survives: usize,
    /// For each number of lost shards above `always_survives`, up to n-k, how many of the ways to
    /// lose that many the code survives. The list ends early if there are too many ways to try them
    /// all.
    pub larger_losses: Vec<Survival>,
    /// The maximum number of shards that are read to repair one lost shard.
    pub repair_reads: usize,
}

/// How many of the ways to lose a given number of shards a code survives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Survival {
    /// The number of shards lost.
    pub losses: usize,
    /// The number of ways to lose `losses` shards.
    pub patterns: u64,
    /// The number of those `patterns` after which the data can still be decoded.
    pub survived: u64,
}

impl Code {
    /// Measures this code's usable space, the losses that it survives and its repair cost. Every
    /// figure is exact.
    pub fn outlook(&self) -> Outlook {
        let n = self.n();
        let k = self.k();
        let patterns = LossPatternTester::from_generator(self.generator_matrix());
        let count = |losses| Survival {
            losses,
            patterns: binomial(n, losses),
            survived: patterns.count_decodable_losses(losses).result,
        };
        let reads = |lost| {
            let lost = ShardSet::single(lost);
            let all = ShardSet::all(n);
            self.plan(lost, all).map_or(k, |plan| plan.sources().len())
        };
        Outlook {
            shape: self.shape(),
            group_sizes: self.groups().iter().map(Vec::len).collect(),
            usable: k as f64 / n as f64,
            always_survives: self.distance() - 1,
            larger_losses: (self.distance()..=n - k)
                .take_while(|&losses| {
                    patterns.max_search_field_ops(losses) <= MAX_FIELD_OPS_TO_COUNT_LOSS_PATTERNS
                })
                .map(count)
                .collect(),
            repair_reads: (0..n).map(reads).max().unwrap_or(k),
        }
    }

    /// Returns the share of the ways to lose `losses` shards that lose data. If there are too many
    /// ways to count, it is estimated from a sample, and is never zero.
    pub(crate) fn fatal_share(&self, losses: usize) -> f64 {
        let n = self.n();
        if losses < self.distance() {
            return 0.0;
        }
        if losses > n - self.k() {
            return 1.0;
        }
        let patterns = LossPatternTester::from_generator(self.generator_matrix());
        if patterns.max_search_field_ops(losses) <= MAX_FIELD_OPS_TO_COUNT_FOR_ESTIMATE {
            let all = binomial(n, losses);
            return (all - patterns.count_decodable_losses(losses).result) as f64 / all as f64;
        }
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let samples =
            (0..SAMPLED_LOSS_PATTERNS).map(|_| sample(&mut rng, n, losses).into_iter().collect());
        let fatal = samples
            .filter(|&lost| !patterns.can_decode_without(lost))
            .count();
        (fatal + 1) as f64 / f64::from(SAMPLED_LOSS_PATTERNS + 1)
    }
}

impl Shape {
    /// Returns the parameters of a plain Reed-Solomon code with the same n and k. It has one group
    /// and the largest distance, but its repairs read the most shards.
    pub fn reed_solomon(self) -> Self {
        Self {
            r: self.k,
            delta: 2,
            ..self
        }
    }

    /// Returns the code parameters worth considering for `n` disks, those with the most usable
    /// space first.
    ///
    /// Each entry uses at least half of the space for data. For each k, the list has plain
    /// Reed-Solomon, and then the codes with two to four local groups that should survive any two
    /// losses. An entry is left out if another has cheaper repairs and at least the same distance.
    ///
    /// # Errors
    /// [`Error::NoCode`] if no code has `n` shards.
    pub fn worth_choosing(n: usize) -> Result<Vec<Self>, Error> {
        let k = n.saturating_sub(1);
        let r = n;
        let delta = 2;
        Self { n, k, r, delta }.promised_distance()?;
        let mut shapes = Vec::new();
        for k in (1..=MAX_SUGGESTED_PARITY_SHARDS.min(n / 2)).map(|parity| n - parity) {
            let local = |groups: usize| {
                let r = n.div_ceil(groups) - 1;
                let shape = Self { n, k, r, delta };
                Some((shape, shape.promised_distance().ok()?))
                    .filter(|&(_, distance)| r < k && distance > 2)
            };
            let mut found: Vec<_> = (2..=4).filter_map(local).collect();
            found.dedup();
            let is_beaten = |(shape, distance): (Self, usize)| {
                found
                    .iter()
                    .any(|(other, other_distance)| other.r < shape.r && *other_distance >= distance)
            };
            shapes.push(Self { n, k, r, delta }.reed_solomon());
            shapes.extend(
                found
                    .iter()
                    .filter(|candidate| !is_beaten(**candidate))
                    .map(|&(shape, _)| shape),
            );
        }
        Ok(shapes)
    }
}
