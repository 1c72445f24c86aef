//! What a code costs and what it survives, for choosing between shapes.

use serde::Serialize;

use super::patterns::{Patterns, choose};
use super::{Code, Error, Shape, ShardSet};

/// The most work spent on counting the patterns of one size: a fraction of a second.
const COUNT_WORK: u64 = 1 << 28;
/// Shapes with more parity shards than this are not offered.
const MOST_PARITY: usize = 8;

/// A code's strengths and costs.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outlook {
    /// The shape.
    #[serde(flatten)]
    pub shape: Shape,
    /// The number of shards in each group.
    pub group_sizes: Vec<usize>,
    /// The share of the disks' room that holds data: k/n.
    pub usable: f64,
    /// Any this many lost shards can be decoded.
    pub always_survives: usize,
    /// Larger losses up to n-k, for as long as there are few enough patterns to try them all.
    pub larger_losses: Vec<Survival>,
    /// The most shards that the repair of one reads.
    pub repair_reads: usize,
}

/// How a code fares against every pattern of one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Survival {
    /// The number of shards lost.
    pub losses: usize,
    /// The ways to lose that many.
    pub patterns: u64,
    /// Those that can be decoded.
    pub survived: u64,
}

impl Code {
    /// Measures this code. Every figure is exact.
    pub fn outlook(&self) -> Outlook {
        let (n, k, patterns) = (self.n(), self.k(), Patterns::of(self.generator()));
        let count = |losses| Survival {
            losses,
            patterns: choose(n, losses),
            survived: patterns.count_decodable(losses).found,
        };
        let reads = |lost| {
            let (lost, all) = (ShardSet::single(lost), ShardSet::all(n));
            self.plan(lost, all).map_or(k, |plan| plan.sources().len())
        };
        Outlook {
            shape: self.shape(),
            group_sizes: self.groups().iter().map(Vec::len).collect(),
            usable: k as f64 / n as f64,
            always_survives: self.distance() - 1,
            larger_losses: (self.distance()..=n - k)
                .take_while(|&losses| patterns.cost(losses) <= COUNT_WORK)
                .map(count)
                .collect(),
            repair_reads: (0..n).map(reads).max().unwrap_or(k),
        }
    }
}

impl Shape {
    /// The Reed-Solomon shape of the same size: one group, the most distance, the dearest repair.
    pub fn reed_solomon(self) -> Self {
        let (r, delta) = (self.k, 2);
        Self { r, delta, ..self }
    }

    /// The shapes worth choosing for `n` disks, the roomiest first.
    ///
    /// Each keeps at least half of the room. For each k there is Reed-Solomon, and then the shapes
    /// of up to four groups that promise to survive two losses, and that no other beats in both
    /// distance and repair.
    ///
    /// # Errors
    /// [`Error::NoCode`] if no code has `n` shards.
    pub fn worth_choosing(n: usize) -> Result<Vec<Self>, Error> {
        let (k, r, delta) = (n.saturating_sub(1), n, 2);
        Self { n, k, r, delta }.promised_distance()?;
        let mut shapes = Vec::new();
        for k in (1..=MOST_PARITY.min(n / 2)).map(|parity| n - parity) {
            let local = |groups: usize| {
                let r = n.div_ceil(groups) - 1;
                let shape = Self { n, k, r, delta };
                Some((shape, shape.promised_distance().ok()?)).filter(|&(_, d)| r < k && d > 2)
            };
            let mut found: Vec<_> = (2..=4).filter_map(local).collect();
            found.dedup();
            let is_beaten = |(shape, distance): (Self, usize)| {
                (found.iter()).any(|(other, its)| other.r < shape.r && *its >= distance)
            };
            shapes.push(Self { n, k, r, delta }.reed_solomon());
            shapes.extend(
                found
                    .iter()
                    .filter(|own| !is_beaten(**own))
                    .map(|own| own.0),
            );
        }
        Ok(shapes)
    }
}
