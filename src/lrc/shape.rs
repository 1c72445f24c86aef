//! The four numbers that describe a code, and the distance that they allow.

use std::fmt;

use super::split::Split;
use super::{Error, MAX_SHARDS};

/// The size and locality of a code. Not every shape has a code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize)]
pub struct Shape {
    /// The number of shards.
    pub n: usize,
    /// How many shards' worth of data they hold.
    pub k: usize,
    /// The most shards that a repair inside a group reads.
    pub r: usize,
    /// A group repairs any `delta - 1` of its own members.
    pub delta: usize,
}

/// How a distance compares with the [bound](Shape::bound) of its shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Optimality {
    /// It meets the bound.
    Optimal,
    /// It is within `delta - 1` of the bound.
    AlmostOptimal,
    /// It is further below.
    Neither,
}

/// Written as `optimal`, `almost optimal` or `neither optimal nor almost optimal`.
impl fmt::Display for Optimality {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Optimal => "optimal",
            Self::AlmostOptimal => "almost optimal",
            Self::Neither => "neither optimal nor almost optimal",
        })
    }
}

impl Shape {
    /// Two groups of six, which hold eight shards of data and survive any three losses.
    pub const DEFAULT: Self = Self {
        n: 12,
        k: 8,
        r: 5,
        delta: 2,
    };

    /// The distance that no code of this shape exceeds, or 0 if the shape is impossible on its
    /// face.
    pub fn bound(self) -> usize {
        if self.flaw().is_some() {
            return 0;
        }
        let Self { n, k, r, delta } = self;
        (n - k + 1).saturating_sub((k.div_ceil(r) - 1) * (delta - 1))
    }

    /// The distance that the construction reaches over a large field. GF(2^8) is small, so a
    /// wide code can fall short of it.
    ///
    /// # Errors
    /// [`Error::NoCode`] if the shape has no code.
    pub fn promised_distance(self) -> Result<usize, Error> {
        Ok(Split::best(self)?.distance)
    }

    /// How a code of this shape with `distance` compares with the bound.
    pub fn optimality(self, distance: usize) -> Optimality {
        match self.bound().saturating_sub(distance) {
            0 => Optimality::Optimal,
            gap if gap < self.delta => Optimality::AlmostOptimal,
            _ => Optimality::Neither,
        }
    }

    /// Shapes close to this one that have a code. There is always at least one.
    pub(super) fn nearest(self) -> Vec<Self> {
        let found = self.one_change_away();
        if !found.is_empty() {
            return found;
        }
        let n = self.n.clamp(2, MAX_SHARDS);
        let k = self.k.clamp(1, n - 1);
        let in_range = Self {
            n,
            k,
            r: self.r.max(1),
            delta: self.delta.clamp(2, n - k + 1),
        };
        if Split::exists(in_range) {
            vec![in_range]
        } else {
            in_range.one_change_away()
        }
    }

    /// For each of the four numbers, the least change to it alone that gives a code.
    fn one_change_away(self) -> Vec<Self> {
        let closest = |old: usize, with: &dyn Fn(usize) -> Self| {
            let working = (1..=MAX_SHARDS).filter(|&new| Split::exists(with(new)));
            working.min_by_key(|new| new.abs_diff(old)).map(with)
        };
        let changes = [
            closest(self.n, &|n| Self { n, ..self }),
            closest(self.k, &|k| Self { k, ..self }),
            closest(self.r, &|r| Self { r, ..self }),
            closest(self.delta, &|delta| Self { delta, ..self }),
        ];
        changes.into_iter().flatten().collect()
    }

    /// The first number that is out of range, and what to do about it. Where there is none,
    /// n, k and delta are at most `MAX_SHARDS` and none is zero; r may still be huge.
    pub(super) fn flaw(self) -> Option<(&'static str, String)> {
        let Self { n, k, r, delta } = self;
        Some(if !(2..=MAX_SHARDS).contains(&n) {
            ("n", format!("n must be from 2 to {MAX_SHARDS}"))
        } else if !(1..n).contains(&k) {
            let most = n - 1;
            (
                "k",
                format!("k must be from 1 to {most}, to leave a shard for parity"),
            )
        } else if r == 0 {
            (
                "r",
                "r must be at least 1, since a repair has to read something".into(),
            )
        } else if delta < 2 {
            (
                "delta",
                "delta must be at least 2, or a group repairs nothing".into(),
            )
        } else if delta - 1 > n - k {
            let (needed, parity) = (delta - 1, n - k);
            let reason = format!(
                "a group needs delta-1 = {needed} parity shards, and n-k is only {parity}; \
                 lower delta or k, or raise n"
            );
            ("delta", reason)
        } else {
            return None;
        })
    }
}

impl Default for Shape {
    fn default() -> Self {
        Self::DEFAULT
    }
}

/// Written as `(n=12, k=8, r=5, delta=2)`.
impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { n, k, r, delta } = self;
        write!(f, "(n={n}, k={k}, r={r}, delta={delta})")
    }
}
