//! Builds a code of a given shape, by one construction method or by the best of all three.
//!
//! The algebraic method proves its distance and needs no search, so it goes first, along with a
//! quick random search. If neither reaches the shape's promised distance, the greedy and random
//! methods search for longer, first for that distance and then for lower ones.
//!
//! Every search is limited by *work*, a count of field operations. None is limited by time, so a
//! seed gives the same code on any machine.

use std::fmt;
use std::str::FromStr;

use super::patterns::LossPatternTester;
use super::split::LocalGroupPartition;
use super::verify::{UnverifiedCode, VerifiedCode};
use super::{Error, Shape, algebraic, greedy, random};
use crate::gf::Matrix;

/// The most field operations spent on a thorough search for a code of a given distance. If that
/// search fails, the code gets a lower distance or is not built.
const MAX_FULL_SEARCH_FIELD_OPS: u64 = 1 << 28;

/// The most field operations spent on a first, quick random search for a code. The limit is low
/// because other construction methods can still succeed if it fails. It also limits the cost of
/// comparing two codes.
const MAX_QUICK_SEARCH_FIELD_OPS: u64 = 1 << 25;

/// A function that searches for a code with the given parameters, local groups and minimum
/// distance. It gives up after about `budget` field operations.
type CodeSearchFn = fn(
    Shape,
    &LocalGroupPartition,
    distance: usize,
    seed: u64,
    budget: u64,
) -> Option<VerifiedCode>;

/// A way to construct a code. It is displayed and parsed as its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Draws random generator matrices until one has the required distance d. This is best for
    /// codes with few shards, where it can also pick the matrix that survives the most ways of
    /// losing d shards.
    Random,
    /// Builds the parity-check matrix one shard at a time, and backtracks from dead ends.
    Greedy,
    /// Takes a subcode of a Reed-Solomon code, whose distance is proved with no search. It works
    /// for the usual parameters even with many shards, and does not use the seed.
    Algebraic,
}

impl Method {
    /// All the construction methods.
    pub const ALL: &[Self] = &[Self::Random, Self::Greedy, Self::Algebraic];

    /// Returns the method's name in lower case, as it appears in a code file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Random => "random",
            Self::Greedy => "greedy",
            Self::Algebraic => "algebraic",
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Method {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = Self::ALL.iter().find(|method| method.name() == name);
        found
            .copied()
            .ok_or_else(|| Error::UnknownMethod { name: name.into() })
    }
}

/// Builds a code with the parameters `shape`, using only the construction `method`. Fails unless
/// the code reaches the target distance, [`Shape::promised_distance`].
pub(super) fn build_code_with_method(
    shape: Shape,
    method: Method,
    seed: u64,
) -> Result<VerifiedCode, Error> {
    let split = LocalGroupPartition::with_highest_distance(shape)?;
    let promised = split.distance;
    let falls_short = |reason: String| Error::FallsShort {
        shape,
        method,
        promised,
        reason,
    };
    let (checkable, search): (bool, CodeSearchFn) = match method {
        Method::Random => (
            split.can_afford_exhaustive_distance_check(shape, promised),
            random::search_for_code,
        ),
        Method::Greedy => (
            split.can_afford_trying_all_loss_patterns(shape, promised),
            greedy::search_for_code,
        ),
        Method::Algebraic => {
            return match algebraic::build_reed_solomon_subcode(shape, &split) {
                Some(code) if code.definition().distance >= promised => Ok(code),
                Some(code) => Err(falls_short(format!(
                    "it proves only {}",
                    code.definition().distance
                ))),
                None => Err(falls_short("it gives no code on these groups".into())),
            };
        }
    };
    if !checkable {
        let losses = promised - 1;
        let n = shape.n;
        return Err(falls_short(format!(
            "there are too many ways to lose {losses} of {n} shards to check a candidate"
        )));
    }
    search(shape, &split, promised, seed, MAX_FULL_SEARCH_FIELD_OPS)
        .ok_or_else(|| falls_short("its bounded search found no such code".into()))
}

/// Builds a code with the parameters `shape`, and with the largest minimum distance d that any
/// construction method reaches. Among codes of equal distance, prefers the one that survives the
/// most ways of losing d shards.
pub(super) fn build_highest_distance_code(shape: Shape, seed: u64) -> Result<VerifiedCode, Error> {
    let split = LocalGroupPartition::with_highest_distance(shape)?;
    if shape.r >= shape.k {
        return reed_solomon(shape, &split).verify();
    }
    let promised = split.distance;
    let proved = algebraic::build_reed_solomon_subcode(shape, &split);
    let proved_distance = proved.as_ref().map_or(0, |code| code.definition().distance);
    let drawn = random::search_for_code(shape, &split, promised, seed, MAX_QUICK_SEARCH_FIELD_OPS);
    if proved_distance >= promised {
        let candidates = proved.into_iter().chain(drawn);
        return pick_code_surviving_most_losses(candidates).ok_or(Error::NotFound { shape });
    }
    let search = |distance| {
        greedy::search_for_code(shape, &split, distance, seed, MAX_FULL_SEARCH_FIELD_OPS).or_else(
            || random::search_for_code(shape, &split, distance, seed, MAX_FULL_SEARCH_FIELD_OPS),
        )
    };
    if let Some(code) = drawn.or_else(|| search(promised)) {
        return Ok(code);
    }
    let mut best = build_code_with_other_local_groups(shape, proved_distance).or(proved);
    // No method reached the target distance, so find the largest lower distance that one does
    // reach. Binary search keeps the number of attempts small, however wide the range is.
    let reached = best.as_ref().map(|code| code.definition().distance);
    let mut untried = reached.map_or(shape.delta, |distance| distance + 1)..promised;
    while !untried.is_empty() {
        let distance = untried.start.midpoint(untried.end - 1);
        match search(distance) {
            Some(code) => {
                best = Some(code);
                untried.start = distance + 1;
            }
            None => untried.end = distance,
        }
    }
    best.ok_or(Error::NotFound { shape })
}

/// Tries the algebraic construction on other divisions into groups, with smaller groups or more
/// leftover shards, and returns the best code whose distance exceeds `distance_to_beat`. Those
/// divisions allow less in theory, but the construction does best when all groups have the same
/// size.
fn build_code_with_other_local_groups(
    shape: Shape,
    mut distance_to_beat: usize,
) -> Option<VerifiedCode> {
    let mut best = None;
    let localities = (1..=shape.r).rev();
    for (r, leftover) in
        localities.flat_map(|r| (0..shape.delta).map(move |leftover| (r, leftover)))
    {
        let smaller = Shape { r, ..shape };
        let found = LocalGroupPartition::with_even_group_sizes(smaller, leftover)
            .filter(|split| split.distance > distance_to_beat)
            .and_then(|split| algebraic::build_reed_solomon_subcode(smaller, &split))
            .map(VerifiedCode::into_inner)
            .filter(|claim| claim.distance > distance_to_beat)
            .and_then(|claim| UnverifiedCode { shape, ..claim }.verify().ok());
        if let Some(code) = found {
            distance_to_beat = code.definition().distance;
            best = Some(code);
        }
    }
    best
}

/// Given codes that all have distance d, returns the one that decodes the most patterns of d lost
/// shards. Returns the last code if there is a tie, or if there are too many patterns to count.
fn pick_code_surviving_most_losses(
    codes: impl Iterator<Item = VerifiedCode>,
) -> Option<VerifiedCode> {
    let decodable = |code: &VerifiedCode| {
        let UnverifiedCode {
            generator,
            distance,
            ..
        } = code.definition();
        let patterns = LossPatternTester::from_generator(generator);
        (patterns.max_search_field_ops(*distance) <= MAX_QUICK_SEARCH_FIELD_OPS)
            .then(|| patterns.count_decodable_losses(*distance).result)
    };
    codes.reduce(|best, next| {
        if decodable(&next) >= decodable(&best) {
            next
        } else {
            best
        }
    })
}

/// Returns a systematic Reed-Solomon code, built from a Cauchy matrix. This is used when r >= k: a
/// repair may then read k shards, so all shards form one group and no search is needed.
fn reed_solomon(shape: Shape, split: &LocalGroupPartition) -> UnverifiedCode {
    let Shape { n, k, .. } = shape;
    let parity = Matrix::cauchy(k, n - k);
    UnverifiedCode {
        shape,
        distance: split.distance,
        method: "reed-solomon".into(),
        groups: split.shard_indexes_by_group(),
        generator: Matrix::from_fn(k, n, |row, column| match column.checked_sub(k) {
            Some(parity_column) => parity[row][parity_column],
            None => u8::from(row == column),
        }),
    }
}
