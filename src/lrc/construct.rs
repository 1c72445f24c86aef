//! Choosing among the constructions.
//!
//! Every search has a budget of work, never of time, so a seed gives the same code anywhere.

use std::fmt;
use std::str::FromStr;

use super::patterns::Patterns;
use super::split::Split;
use super::verify::{Claim, Verified};
use super::{Error, Shape, algebraic, greedy, random};
use crate::gf::Matrix;

/// The work of a search on which the distance depends.
const SEARCH_WORK: u64 = 1 << 28;

/// The work of a search whose distance another method has reached or may still reach.
const RIVAL_WORK: u64 = 1 << 25;

/// Looks for a code with a distance, given a seed and a budget.
type Search = fn(Shape, &Split, usize, u64, u64) -> Option<Verified>;

/// A way to construct a code. It is written, and parsed, as its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Draws whole random generators until one has the distance. Best for narrow codes, where
    /// it can pick the draw that decodes the most beyond the distance.
    Random,
    /// Chooses the parity checks one shard at a time, and backs up from dead ends.
    Greedy,
    /// Takes a subcode of a Reed-Solomon code, whose distance is proved with no search. It
    /// covers the usual wide shapes, and does not use the seed.
    Algebraic,
}

impl Method {
    /// Every method.
    pub const ALL: &[Self] = &[Self::Random, Self::Greedy, Self::Algebraic];

    /// The name in lower case, as a code file has it.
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

/// A code by `method` alone, with the promised distance.
pub(super) fn with(shape: Shape, method: Method, seed: u64) -> Result<Verified, Error> {
    let split = Split::best(shape)?;
    let promised = split.distance;
    let short = |reason: String| Error::FallsShort {
        shape,
        method,
        promised,
        reason,
    };
    let (checkable, search): (bool, Search) = match method {
        Method::Random => (split.can_draw(shape, promised), random::search),
        Method::Greedy => (split.can_search(shape, promised), greedy::search),
        Method::Algebraic => {
            return match algebraic::build(shape, &split) {
                Some(code) if code.claim().distance >= promised => Ok(code),
                Some(code) => Err(short(format!("it proves only {}", code.claim().distance))),
                None => Err(short("it gives no code on these groups".into())),
            };
        }
    };
    if !checkable {
        let (losses, n) = (promised - 1, shape.n);
        return Err(short(format!(
            "there are too many ways to lose {losses} of {n} shards to check a candidate"
        )));
    }
    search(shape, &split, promised, seed, SEARCH_WORK)
        .ok_or_else(|| short("its bounded search found no such code".into()))
}

/// The code with the most distance that any method gives, and among those the one that decodes
/// the most patterns of that many losses.
pub(super) fn best(shape: Shape, seed: u64) -> Result<Verified, Error> {
    let split = Split::best(shape)?;
    if shape.r >= shape.k {
        return reed_solomon(shape, &split).verify();
    }
    let promised = split.distance;
    let proved = algebraic::build(shape, &split);
    let floor = proved.as_ref().map_or(0, |code| code.claim().distance);
    let drawn = random::search(shape, &split, promised, seed, RIVAL_WORK);
    if floor >= promised {
        let candidates = proved.into_iter().chain(drawn);
        return most_decodable(candidates).ok_or(Error::NotFound { shape });
    }
    let search = |distance| {
        greedy::search(shape, &split, distance, seed, SEARCH_WORK)
            .or_else(|| random::search(shape, &split, distance, seed, SEARCH_WORK))
    };
    if let Some(code) = drawn.or_else(|| search(promised)) {
        return Ok(code);
    }
    let mut best = with_smaller_groups(shape, floor).or(proved);
    // Bisection keeps the searches few, however far the proved distance is from the promise.
    let reached = best.as_ref().map(|code| code.claim().distance);
    let mut open = reached.map_or(shape.delta, |distance| distance + 1)..promised;
    while !open.is_empty() {
        let distance = open.start.midpoint(open.end - 1);
        match search(distance) {
            Some(code) => (best, open.start) = (Some(code), distance + 1),
            None => open.end = distance,
        }
    }
    best.ok_or(Error::NotFound { shape })
}

/// An algebraic code with more distance than `floor`, on smaller groups than `shape` allows.
/// They promise less, but the field may suit their size.
fn with_smaller_groups(shape: Shape, mut floor: usize) -> Option<Verified> {
    let mut best = None;
    for r in (1..shape.r).rev() {
        let smaller = Shape { r, ..shape };
        let found = Split::best(smaller)
            .ok()
            .filter(|split| split.distance > floor)
            .and_then(|split| algebraic::build(smaller, &split))
            .map(Verified::into_claim)
            .filter(|claim| claim.distance > floor)
            .and_then(|claim| Claim { shape, ..claim }.verify().ok());
        if let Some(code) = found {
            floor = code.claim().distance;
            best = Some(code);
        }
    }
    best
}

/// Of codes with equal distance, the last that decodes the most patterns of that many losses,
/// or simply the last where those are too many to count.
fn most_decodable(codes: impl Iterator<Item = Verified>) -> Option<Verified> {
    let decodable = |code: &Verified| {
        let Claim {
            generator,
            distance,
            ..
        } = code.claim();
        let patterns = Patterns::of(generator);
        (patterns.cost(*distance) <= RIVAL_WORK).then(|| patterns.count_decodable(*distance).found)
    };
    codes.reduce(|best, next| {
        if decodable(&next) >= decodable(&best) {
            next
        } else {
            best
        }
    })
}

/// With one group of rank k there is nothing to choose.
fn reed_solomon(shape: Shape, split: &Split) -> Claim {
    let Shape { n, k, .. } = shape;
    let parity = Matrix::cauchy(k, n - k);
    Claim {
        shape,
        distance: split.distance,
        method: "reed-solomon".into(),
        groups: split.positions(),
        generator: Matrix::from_fn(k, n, |row, column| match column.checked_sub(k) {
            Some(at) => parity[row][at],
            None => u8::from(row == column),
        }),
    }
}
