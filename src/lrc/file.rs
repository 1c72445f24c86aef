//! A code as plain numbers, for saving and exchange.

use serde::{Deserialize, Serialize};

use super::verify::Claim;
use super::{Error, Shape, ShardSet};
use crate::gf::{Matrix, field};

/// A description of a code, which nothing has checked. [`Code::from_file`](super::Code::from_file)
/// verifies it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CodeFile {
    /// The number of shards.
    pub n: usize,
    /// How many shards' worth of data they hold.
    pub k: usize,
    /// The most shards that a repair inside a group reads.
    pub r: usize,
    /// A group repairs any `delta - 1` of its own members.
    pub delta: usize,
    /// Any `distance - 1` lost shards can be decoded.
    pub distance: usize,
    /// The distance that no code of this shape exceeds.
    pub bound: usize,
    /// The polynomial of the field: always 285, that is 0x11D.
    pub polynomial: u32,
    /// How the code was built.
    pub method: String,
    /// The positions in each group, counted from 0. Each position is in exactly one.
    pub groups: Vec<Vec<usize>>,
    /// k rows of n coefficients.
    pub generator: Vec<Vec<u8>>,
}

impl CodeFile {
    /// Describes a code that was built elsewhere, over the same field.
    pub fn new(
        shape: Shape,
        distance: usize,
        groups: Vec<Vec<usize>>,
        generator: Vec<Vec<u8>>,
    ) -> Self {
        let Shape { n, k, r, delta } = shape;
        Self {
            n,
            k,
            r,
            delta,
            distance,
            bound: shape.bound(),
            polynomial: field::POLYNOMIAL,
            method: "given".into(),
            groups,
            generator,
        }
    }

    pub(super) fn from_claim(claim: &Claim) -> Self {
        let generator = claim.generator.rows().map(<[u8]>::to_vec).collect();
        Self {
            method: claim.method.clone(),
            ..Self::new(claim.shape, claim.distance, claim.groups.clone(), generator)
        }
    }

    /// Checks all that needs no arithmetic in the field.
    pub(super) fn to_claim(&self) -> Result<Claim, Error> {
        if self.polynomial != field::POLYNOMIAL {
            let reason = format!(
                "it is {}, and only 285 (0x11D) is supported",
                self.polynomial
            );
            return Err(Error::invalid("polynomial", reason));
        }
        let Self { n, k, r, delta, .. } = *self;
        let shape = Shape { n, k, r, delta };
        if let Some((field, reason)) = shape.flaw() {
            return Err(Error::invalid(field, reason));
        }
        let generator = self.checked_generator()?;
        let groups = self.checked_groups()?;
        let bound = shape.bound();
        if self.bound != bound {
            let reason = format!("it is {}, and the bound for {shape} is {bound}", self.bound);
            return Err(Error::invalid("bound", reason));
        }
        if !(1..=bound).contains(&self.distance) {
            let reason = format!(
                "it is {}, and must be from 1 to the bound, {bound}",
                self.distance
            );
            return Err(Error::invalid("distance", reason));
        }
        Ok(Claim {
            shape,
            distance: self.distance,
            method: self.method.clone(),
            groups,
            generator,
        })
    }

    fn checked_generator(&self) -> Result<Matrix, Error> {
        let Self { n, k, .. } = *self;
        let rows = &self.generator;
        let reason = if rows.len() != k {
            format!("it has {} rows, and k is {k}", rows.len())
        } else if let Some(at) = rows.iter().position(|row| row.len() != n) {
            format!("row {at} has {} entries, and n is {n}", rows[at].len())
        } else {
            return Ok(Matrix::from_fn(k, n, |row, column| rows[row][column]));
        };
        Err(Error::invalid("generator", reason))
    }

    fn checked_groups(&self) -> Result<Vec<Vec<usize>>, Error> {
        let invalid = |reason: String| Err(Error::invalid("groups", reason));
        let mut unplaced = ShardSet::all(self.n);
        for (at, group) in self.groups.iter().enumerate() {
            if group.is_empty() {
                return invalid(format!("group {at} is empty"));
            }
            for &shard in group {
                if shard >= self.n {
                    return invalid(format!("shard {shard} is not below n, which is {}", self.n));
                }
                if !unplaced.contains(shard) {
                    return invalid(format!("shard {shard} is listed twice"));
                }
                unplaced.remove(shard);
            }
        }
        if !unplaced.is_empty() {
            return invalid(format!("shards {unplaced} are in no group"));
        }
        let mut groups = self.groups.clone();
        groups.iter_mut().for_each(|group| group.sort_unstable());
        Ok(groups)
    }
}
