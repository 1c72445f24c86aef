//! A code that is ready for use.

use std::fmt;
use std::sync::Arc;

use quick_cache::sync::Cache;

use super::patterns::Patterns;
use super::plan::Planner;
use super::verify::{Claim, Verified};
use super::{CodeFile, Error, Method, RepairPlan, Shape, ShardSet, construct};
use crate::gf::{Matrix, Span, Transform};

/// How many plans, and how many margins, a code remembers. Dead disks give a few patterns, and
/// only scattered rot gives many.
const CACHED_PATTERNS: usize = 1024;

/// The most work spent on making one margin exact: a few milliseconds.
const MARGIN_WORK: u64 = 1 << 22;

/// A verified, systematic code: k of its n shards hold the data unchanged.
///
/// Clones are cheap and share their caches.
#[derive(Clone)]
pub struct Code(Arc<Inner>);

struct Inner {
    /// Verified, with a generator that is the identity on `data_positions`.
    claim: Claim,
    data_positions: Vec<usize>,
    parity_positions: Vec<usize>,
    patterns: Patterns,
    planner: Planner,
    encoder: Transform,
    /// By the shards wanted and those present.
    plans: Cache<(ShardSet, ShardSet), Arc<RepairPlan>>,
    /// By the shards lost.
    margins: Cache<ShardSet, Option<usize>>,
}

impl Code {
    /// Builds the best code of `shape` that any [`Method`] gives. Among codes of equal
    /// distance it prefers the one that decodes the most patterns of that many losses.
    ///
    /// The result depends only on `shape` and `seed`, but may change between releases: store the
    /// code, not the seed. For a wide shape, [`distance`](Self::distance) can fall short of
    /// [`Shape::promised_distance`].
    ///
    /// # Errors
    /// [`Error::NoCode`] if the shape has no code.
    pub fn build(shape: Shape, seed: u64) -> Result<Self, Error> {
        construct::best(shape, seed).map(Self::spread)
    }

    /// Builds a code of `shape` by `method` alone, with the
    /// [promised distance](Shape::promised_distance).
    ///
    /// # Errors
    /// [`Error::NoCode`] if the shape has no code, and [`Error::FallsShort`] if the method does
    /// not reach that distance in bounded work.
    pub fn build_with(shape: Shape, method: Method, seed: u64) -> Result<Self, Error> {
        construct::with(shape, method, seed).map(Self::spread)
    }

    /// Verifies every claim of `file`, in bounded time, and makes its code systematic.
    ///
    /// # Errors
    /// [`Error::Invalid`] names the field that is malformed or false, and
    /// [`Error::Unverifiable`] the one that would take too long to check.
    pub fn from_file(file: &CodeFile) -> Result<Self, Error> {
        file.to_claim()?.verify().map(Self::spread)
    }

    /// Restores a code that was verified before it was stored under a checksum. The data
    /// positions are given, so that a store does not depend on how they were chosen.
    pub(crate) fn from_stored(file: &CodeFile, data_positions: &[usize]) -> Result<Self, Error> {
        let claim = file.to_claim()?;
        let is_unit = |(unit, &position): (usize, &usize)| {
            let mut rows = claim.generator.rows().enumerate();
            rows.all(|(at, row)| row.get(position) == Some(&u8::from(at == unit)))
        };
        if data_positions.len() != file.k
            || !data_positions.is_sorted()
            || !data_positions.iter().enumerate().all(is_unit)
        {
            let reason = format!("it is not the identity on the data positions {data_positions:?}");
            return Err(Error::invalid("generator", reason));
        }
        let data = data_positions.iter().copied().collect();
        Ok(Self::new(claim, data))
    }

    /// Puts the data in each group's first members, taking the groups in turn, so that reads
    /// spread evenly and the XOR parity of a group stays a parity.
    fn spread(verified: Verified) -> Self {
        let claim = verified.into_claim();
        let shards = claim.generator.transposed();
        let mut span = Span::new(claim.shape.n);
        let data = (0..claim.shape.n)
            .flat_map(|turn| {
                claim
                    .groups
                    .iter()
                    .filter_map(move |group| group.get(turn).copied())
            })
            .filter(|&shard| span.insert(shard, &shards[shard]))
            .collect();
        Self::new(claim, data)
    }

    /// `data` must be k independent shards.
    fn new(mut claim: Claim, data: ShardSet) -> Self {
        let data_positions = claim.generator.reduce_on(data);
        let planner = Planner::new(&claim.generator, &claim.groups, data);
        Self(Arc::new(Inner {
            data_positions,
            parity_positions: (ShardSet::all(claim.shape.n) - data).iter().collect(),
            patterns: Patterns::of(&claim.generator),
            encoder: planner.encoder(),
            planner,
            plans: Cache::new(CACHED_PATTERNS),
            margins: Cache::new(CACHED_PATTERNS),
            claim,
        }))
    }

    /// The code with its systematic generator, ready to be saved.
    pub fn to_file(&self) -> CodeFile {
        CodeFile::from_claim(&self.0.claim)
    }

    /// The size and locality of the code.
    pub fn shape(&self) -> Shape {
        self.0.claim.shape
    }

    /// The number of shards.
    pub fn n(&self) -> usize {
        self.shape().n
    }

    /// The number of shards that hold data.
    pub fn k(&self) -> usize {
        self.shape().k
    }

    /// The distance that was verified: any `distance() - 1` lost shards can be decoded.
    pub fn distance(&self) -> usize {
        self.0.claim.distance
    }

    /// The members of each group, ascending. Every position is in exactly one group.
    pub fn groups(&self) -> &[Vec<usize>] {
        &self.0.claim.groups
    }

    /// The k positions that hold plain data, ascending.
    pub fn data_positions(&self) -> &[usize] {
        &self.0.data_positions
    }

    /// The other n-k positions, ascending.
    pub fn parity_positions(&self) -> &[usize] {
        &self.0.parity_positions
    }

    /// Whether the shards in `present` determine all the data.
    pub fn decodes(&self, present: ShardSet) -> bool {
        let lost = self.all() - present;
        lost.len() < self.distance() || self.0.patterns.decodes(lost)
    }

    /// How many more shards can be lost, whichever they are, with the data still decodable.
    /// `None` if it is not decodable now.
    ///
    /// The answer is exact unless that would take too long. It is never too high, and never
    /// below what the distance guarantees.
    pub fn margin(&self, present: ShardSet) -> Option<usize> {
        let lost = self.all() - present;
        self.0.margins.get(&lost).unwrap_or_else(|| {
            let margin = self.search_margin(lost);
            self.0.margins.insert(lost, margin);
            margin
        })
    }

    fn search_margin(&self, lost: ShardSet) -> Option<usize> {
        let further = self.0.patterns.after(lost)?;
        let mut margin = (self.distance() - 1).saturating_sub(lost.len());
        let mut work = 0u64;
        loop {
            work = work.saturating_add(further.cost(margin + 1));
            if work > MARGIN_WORK || further.find_failure(margin + 1).found.is_some() {
                return Some(margin);
            }
            margin += 1;
        }
    }

    /// Overwrites `parity`, in the order of [`parity_positions`](Self::parity_positions), from
    /// `data`, in the order of [`data_positions`](Self::data_positions), in one pass.
    ///
    /// # Panics
    /// If the number of buffers is wrong or their lengths differ.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        self.0.encoder.apply(data, parity);
    }

    /// Plans how to compute `wanted` from some of `present`. A shard in both counts as absent.
    ///
    /// Where every wanted shard can be repaired inside its group, the plan reads at most r
    /// shards from each such group and no others. Otherwise it reads at most k, data shards
    /// first. The stripe as a whole need not be decodable.
    ///
    /// # Errors
    /// [`Error::Undecodable`] if `present` does not determine all of `wanted`.
    pub fn plan(&self, wanted: ShardSet, present: ShardSet) -> Result<Arc<RepairPlan>, Error> {
        let present = (present & self.all()) - wanted;
        let make = || self.0.planner.plan(wanted, present).map(Arc::new);
        self.0.plans.get_or_insert_with(&(wanted, present), make)
    }

    /// The systematic generator: k rows of n coefficients.
    pub(super) fn generator(&self) -> &Matrix {
        &self.0.claim.generator
    }

    fn all(&self) -> ShardSet {
        ShardSet::all(self.n())
    }
}

impl PartialEq for Code {
    fn eq(&self, other: &Self) -> bool {
        self.0.claim == other.0.claim && self.0.data_positions == other.0.data_positions
    }
}

impl Eq for Code {}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Code")
            .field("shape", &self.shape())
            .field("distance", &self.distance())
            .field("groups", &self.groups())
            .field("data_positions", &self.data_positions())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_code_comes_back_equal() {
        let code = Code::build(Shape::DEFAULT, 3).unwrap();
        let stored = Code::from_stored(&code.to_file(), code.data_positions());
        assert_eq!(stored, Ok(code));
    }

    #[test]
    fn a_stored_code_keeps_data_positions_that_would_not_be_chosen_now() {
        let mut file = Code::build(Shape::DEFAULT, 3).unwrap().to_file();
        let positions = [1, 2, 3, 4, 5, 9, 10, 11];
        let mut generator = Matrix::from_fn(8, 12, |row, column| file.generator[row][column]);
        generator.reduce_on(positions);
        file.generator = generator.rows().map(<[u8]>::to_vec).collect();
        let code = Code::from_stored(&file, &positions).unwrap();
        assert_eq!(code.data_positions(), positions);
        assert_eq!(code.to_file(), file);
    }

    #[test]
    fn a_stored_code_with_the_wrong_data_positions_is_refused() {
        let file = Code::build(Shape::DEFAULT, 3).unwrap().to_file();
        for positions in [
            &[0, 1, 2, 3, 6, 7, 8][..],
            &[0, 1, 2, 4, 6, 7, 8, 9],
            &[0, 0, 2, 3, 6, 7, 8, 9],
            &[1, 0, 2, 3, 6, 7, 8, 9],
            &[0, 1, 2, 3, 6, 7, 8, 900],
        ] {
            assert!(
                Code::from_stored(&file, positions).is_err(),
                "{positions:?}"
            );
        }
    }
}
