//! Checking a generator against what is claimed for it. Every check is exact and bounded: a
//! claim is proved, refuted with a pattern, or reported as beyond reach.

use super::patterns::Patterns;
use super::{Error, Shape, ShardSet, proof, survivors};
use crate::gf::Matrix;

/// The most work spent on one claim: about a second.
pub(super) const WORK_LIMIT: u64 = 1 << 29;

/// A generator with what is claimed for it, true or not.
///
/// The shape has no flaw, the generator is k by n, and the groups hold each position once,
/// ascending inside a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Claim {
    pub(super) shape: Shape,
    pub(super) distance: usize,
    pub(super) method: String,
    pub(super) groups: Vec<Vec<usize>>,
    pub(super) generator: Matrix,
}

/// A claim whose rank, locality and distance hold.
#[derive(Debug)]
pub(super) struct Verified(Claim);

impl Claim {
    pub(super) fn verify(self) -> Result<Verified, Error> {
        self.check_rank()?;
        self.check_locality()?;
        self.check_distance()?;
        Ok(Verified(self))
    }

    pub(super) fn check_rank(&self) -> Result<(), Error> {
        let Shape { n, k, .. } = self.shape;
        let rank = self.generator.rank();
        if rank < k {
            let reason = format!("its rank is {rank}, and k is {k}");
            return Err(Error::invalid("generator", reason));
        }
        match (0..n).find(|&shard| self.generator.rows().all(|row| row[shard] == 0)) {
            Some(shard) => Err(Error::invalid(
                "generator",
                format!("shard {shard} is always zero"),
            )),
            None => Ok(()),
        }
    }

    fn check_locality(&self) -> Result<(), Error> {
        let Shape { r, delta, .. } = self.shape;
        for group in &self.groups {
            // In a group larger than r+delta-1, any r members must still give the rest.
            let losses = (delta - 1).max(group.len().saturating_sub(r));
            let local = self.generator.select_columns(group);
            if let Some(lost) = find_failure(&local, losses.min(group.len()), "groups")? {
                let lost: ShardSet = lost.iter().map(|member| group[member]).collect();
                let reason = format!(
                    "group {group:?} must repair any {losses} of its members, but cannot repair \
                     shards {lost}"
                );
                return Err(Error::invalid("groups", reason));
            }
        }
        Ok(())
    }

    /// Relies on locality, which alone proves that any delta-1 losses decode.
    fn check_distance(&self) -> Result<(), Error> {
        let losses = self.distance - 1;
        if losses < self.shape.delta || proof::has_distance(self) {
            return Ok(());
        }
        let Some(lost) = find_failure(&self.generator, losses, "distance")? else {
            return Ok(());
        };
        let reason = format!(
            "{} means that any {losses} losses decode, but losing shards {lost} does not",
            self.distance
        );
        Err(Error::invalid("distance", reason))
    }
}

impl Verified {
    pub(super) fn claim(&self) -> &Claim {
        &self.0
    }

    pub(super) fn into_claim(self) -> Claim {
        self.0
    }
}

/// A pattern of at most `losses` losses that `generator` does not decode, if there is one.
fn find_failure(
    generator: &Matrix,
    losses: usize,
    field: &'static str,
) -> Result<Option<ShardSet>, Error> {
    let patterns = Patterns::of(generator);
    if losses <= patterns.checks() && proof::is_reed_solomon(generator) {
        return Ok(None);
    }
    if patterns.cost(losses) > WORK_LIMIT {
        let mut basis = generator.clone();
        let rows: Vec<usize> = (0..basis.reduce_on(0..patterns.shards()).len()).collect();
        if !rows.is_empty() && survivors::cost(patterns.shards(), rows.len()) <= WORK_LIMIT {
            return Ok(survivors::find_failure(&basis.select_rows(&rows), losses).found);
        }
        return Err(Error::Unverifiable {
            field,
            losses,
            shards: patterns.shards(),
        });
    }
    Ok(patterns.find_failure(losses).found)
}
