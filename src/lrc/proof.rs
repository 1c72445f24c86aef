//! Proofs of distance that need no search, and nothing but a generator and its groups.
//!
//! Each is a property of the code, so it holds for every generator of it, and each is checked
//! in full: how a file says that it was built counts for nothing.

use std::iter;

use super::Shape;
use super::patterns;
use super::verify::{Claim, WORK_LIMIT};
use crate::gf::{Matrix, field};

/// How many shards can have been punctured from a code on consecutive points for its proof
/// still to be found.
const PUNCTURES: usize = 3;

/// Distinct elements of the field for the shards, by position. Leftover local parities, which
/// the rest of their group determines, have none.
pub(super) struct Points(Vec<Option<u8>>);

impl Points {
    pub(super) fn of(&self, shard: usize) -> Option<u8> {
        self.0[shard]
    }

    /// The rows x^0, x^1 and so on without end, zero at the shards that have no point.
    pub(super) fn powers(&self) -> impl Iterator<Item = Vec<u8>> {
        let ones = self.0.iter().map(|x| u8::from(x.is_some())).collect();
        iter::successors(Some(ones), |row: &Vec<u8>| {
            let pairs = row.iter().zip(&self.0);
            Some(
                pairs
                    .map(|(&entry, x)| field::mul(entry, x.unwrap_or(0)))
                    .collect(),
            )
        })
    }

    /// The distance that these points prove. If the first m powers are checks of the code, any
    /// m of their columns form a Vandermonde matrix, so no codeword has m or fewer nonzero shards.
    pub(super) fn distance_of(&self, generator: &Matrix) -> usize {
        let is_check = |power: &Vec<u8>| {
            generator.rows().all(|row| {
                let terms = row.iter().zip(power);
                terms.fold(0, |sum, (&a, &b)| sum ^ field::mul(a, b)) == 0
            })
        };
        self.powers()
            .take(self.0.len())
            .take_while(is_check)
            .count()
            + 1
    }
}

/// Whether some known choice of points proves the distance of `claim`, whose locality must
/// already hold.
pub(super) fn has_distance(claim: &Claim) -> bool {
    let Shape { n, k, .. } = claim.shape;
    let proves = |points: &Points| points.distance_of(&claim.generator) >= claim.distance;
    if standard_points(claim.shape, &claim.groups)
        .iter()
        .any(proves)
    {
        return true;
    }
    let cores = cores(claim.shape, &claim.groups);
    patterns::cost(n, n - k, claim.distance - 1) > WORK_LIMIT
        && any_gaps(n, &mut Vec::new(), &|gaps| {
            proves(&consecutive(n, &cores, gaps))
        })
}

/// Whether `accept` holds for `gaps` or for any ascending extension of it.
fn any_gaps(n: usize, gaps: &mut Vec<usize>, accept: &impl Fn(&[usize]) -> bool) -> bool {
    if accept(gaps) {
        return true;
    }
    let first = gaps.last().copied().unwrap_or(0);
    gaps.len() < PUNCTURES
        && (first..n).any(|gap| {
            gaps.push(gap);
            let found = any_gaps(n, gaps, accept);
            gaps.pop();
            found
        })
}

/// The choices of points that the algebraic construction tries. A saved code is proved by
/// finding its points here again, so choices may be added but never changed.
pub(super) fn standard_points(shape: Shape, groups: &[Vec<usize>]) -> Vec<Points> {
    let cores = cores(shape, groups);
    let mut choices = vec![consecutive(shape.n, &cores, &[])];
    let size = cores.iter().map(|core| core.len()).max().unwrap_or(1);
    let (even, odd) = (1 << size.trailing_zeros(), size >> size.trailing_zeros());
    // Both are additive, of degree `even`. The roots of the second form a subfield, or lie in one.
    let on_subspace =
        |x: u8| (0..even).fold(1, |product, root| field::mul(product, x ^ root as u8));
    let on_subfield = |x: u8| power(x, even) ^ if even > 1 { x } else { 0 };
    for additive in [&on_subspace as &dyn Fn(u8) -> u8, &on_subfield] {
        choices.extend(on_fibres(shape.n, &cores, |x| power(additive(x), odd)));
        choices.extend(on_fibres(shape.n, &cores, |x| additive(power(x, odd))));
    }
    choices
}

/// Each group without its leftovers. Locality makes a codeword that is zero on these zero
/// everywhere. The one group of an MDS code has no leftovers.
fn cores(shape: Shape, groups: &[Vec<usize>]) -> Vec<&[usize]> {
    let Shape { n, k, r, delta } = shape;
    let full = if r >= k { n } else { r + delta - 1 };
    groups
        .iter()
        .map(|group| &group[..group.len().min(full)])
        .collect()
}

/// The points 1, 2 and so on, with one skipped before each position in `gaps`.
fn consecutive(n: usize, cores: &[&[usize]], gaps: &[usize]) -> Points {
    let mut points = vec![None; n];
    for &shard in cores.iter().copied().flatten() {
        let skipped = gaps.iter().filter(|&&gap| gap <= shard).count();
        points[shard] = Some((shard + 1 + skipped) as u8);
    }
    Points(points)
}

/// Points such that `polynomial` is constant on each group, if it takes enough values often enough.
fn on_fibres(n: usize, cores: &[&[usize]], polynomial: impl Fn(u8) -> u8) -> Option<Points> {
    let mut fibres = vec![Vec::new(); 256];
    for x in 0..=u8::MAX {
        fibres[usize::from(polynomial(x))].push(x);
    }
    let mut unused = fibres.iter();
    let mut points = vec![None; n];
    for core in cores {
        let fibre = unused.find(|fibre| fibre.len() >= core.len())?;
        for (&shard, &x) in core.iter().zip(fibre) {
            points[shard] = Some(x);
        }
    }
    Some(Points(points))
}

fn power(x: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |product, _| field::mul(product, x))
}

/// Whether `generator` reduces to (I | C) with C a Cauchy matrix, up to the scale of its rows
/// and columns. That proves with no search that it survives as many losses as it has checks.
///
/// Invert each entry of C. If the result has rank at most 2, its entries are the determinants
/// of pairs (x_i, y_j) of points on the projective line. If it also has no singular 2 by 2
/// submatrix, those points are distinct, and Cauchy's formula makes every minor of C nonzero.
pub(super) fn is_reed_solomon(generator: &Matrix) -> bool {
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

    use super::super::patterns::Patterns;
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
