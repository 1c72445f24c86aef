//! Checking a generator against what is claimed for it. Every check is exact and bounded: a
//! claim is proved, refuted with a pattern, or reported as beyond reach.

use super::patterns::Patterns;
use super::{Error, Shape, ShardSet};
use crate::gf::{Matrix, field};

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
        if losses < self.shape.delta {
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
    if losses <= patterns.checks() && is_reed_solomon(generator) {
        return Ok(None);
    }
    if patterns.cost(losses) > WORK_LIMIT {
        return Err(Error::Unverifiable {
            field,
            losses,
            shards: patterns.shards(),
        });
    }
    Ok(patterns.find_failure(losses).found)
}

/// Whether `generator` reduces to (I | C) with C a Cauchy matrix, up to the scale of its rows
/// and columns. That proves with no search that it survives as many losses as it has checks.
///
/// Invert each entry of C. If the result has rank at most 2, its entries are the determinants
/// of pairs (x_i, y_j) of points on the projective line. If it also has no singular 2 by 2
/// submatrix, those points are distinct, and Cauchy's formula makes every minor of C nonzero.
fn is_reed_solomon(generator: &Matrix) -> bool {
    let mut reduced = generator.clone();
    let pivots = reduced.reduce_on(0..generator.width());
    let parity: Vec<usize> = (0..generator.width())
        .filter(|at| !pivots.contains(at))
        .collect();
    let (height, width) = (pivots.len(), parity.len());
    let part = Matrix::from_fn(height, width, |row, column| reduced[row][parity[column]]);
    if part.rows().flatten().any(|&entry| entry == 0) {
        return false;
    }
    let inverses = Matrix::from_fn(height, width, |row, column| {
        field::inverse(part[row][column])
    });
    let ratios_differ = |a: usize, b: usize| {
        let mut seen = [false; 256];
        let mut ratios = (0..width).map(|at| field::mul(part[a][at], inverses[b][at]));
        ratios.all(|ratio| !std::mem::replace(&mut seen[usize::from(ratio)], true))
    };
    inverses.rank() <= 2 && (0..height).all(|a| (0..a).all(|b| ratios_differ(a, b)))
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn systematic(parity: &Matrix) -> Matrix {
        let k = parity.height();
        Matrix::from_fn(k, k + parity.width(), |row, column| {
            match column.checked_sub(k) {
                Some(at) => parity[row][at],
                None => u8::from(row == column),
            }
        })
    }

    #[test]
    fn a_cauchy_code_is_proved_until_an_entry_changes() {
        let mut parity = Matrix::cauchy(40, 24);
        assert!(is_reed_solomon(&systematic(&parity)));
        parity[17][9] ^= 1;
        assert!(!is_reed_solomon(&systematic(&parity)));
    }

    #[test]
    fn on_matrices_of_cauchy_form_the_proof_agrees_with_the_search() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let mut proved = 0;
        for _ in 0..500 {
            // Points come from so few that they often coincide, which ruins the code.
            let xs: [u8; 4] = std::array::from_fn(|_| rng.next_u32() as u8 % 16);
            let ys: [u8; 3] = std::array::from_fn(|_| 16 + rng.next_u32() as u8 % 16);
            let parity = Matrix::from_fn(4, 3, |row, column| field::inverse(xs[row] ^ ys[column]));
            let generator = systematic(&parity);
            let survives = Patterns::of(&generator).find_failure(3).found.is_none();
            assert_eq!(is_reed_solomon(&generator), survives, "{xs:?} {ys:?}");
            proved += usize::from(survives);
        }
        assert!((100..400).contains(&proved), "{proved}");
    }
}
