//! Proves the distance of a code algebraically, without trying every pattern of lost shards.
//!
//! There are two proofs. One finds a field element for each shard, its *evaluation point*, such
//! that consecutive powers of the points are parity checks of the code. The other recognises a
//! Reed-Solomon code.
//!
//! Both need only a generator and its groups. They test properties of the code, so they work on any
//! generator of it. Both are checked in full: the construction method that a code file names is
//! never trusted.

use std::iter;

use super::verify::{MAX_VERIFICATION_FIELD_OPS, UnverifiedCode};
use super::{Shape, elliptic, patterns};
use crate::gf::{Matrix, field};

/// How many shards can be removed (punctured) from a Reed-Solomon subcode with its distance still
/// provable. Each removed shard leaves a gap in the evaluation points 1, 2, 3 and so on, and the
/// proof has to search for where the gaps are.
const MAX_PUNCTURED_SHARDS_IN_PROOF: usize = 3;

/// What a code needs to be a subcode of a generalised Reed-Solomon code, listed by shard index.
pub(super) struct EvaluationPoints {
    /// A distinct field element for each shard. An extra local parity shard, which the rest of its
    /// group determines, has none.
    points: Vec<Option<u8>>,
    /// The nonzero factor of each shard's column in the checks. It is zero if the shard has no
    /// point.
    weights: Vec<u8>,
}

impl EvaluationPoints {
    fn unweighted(points: Vec<Option<u8>>) -> Self {
        let weights = points.iter().map(|x| u8::from(x.is_some())).collect();
        Self { points, weights }
    }

    /// Returns the evaluation point of `shard`, or `None` if it is an extra local parity shard,
    /// which has none.
    pub(super) fn point_of(&self, shard: usize) -> Option<u8> {
        self.points[shard]
    }

    /// Returns the rows of an endless Vandermonde matrix: row i holds each shard's evaluation point
    /// raised to the power i, times its weight.
    pub(super) fn vandermonde_rows(&self) -> impl Iterator<Item = Vec<u8>> {
        iter::successors(Some(self.weights.clone()), |row: &Vec<u8>| {
            let pairs = row.iter().zip(&self.points);
            Some(
                pairs
                    .map(|(&entry, x)| field::mul(entry, x.unwrap_or(0)))
                    .collect(),
            )
        })
    }

    /// Returns the distance that these points prove for the code of `generator`. If the first m
    /// powers of the points are parity checks, the distance is at least m+1: any m columns of those
    /// checks form a Vandermonde matrix, so no nonzero codeword has m or fewer nonzero shards.
    pub(super) fn provable_code_distance(&self, generator: &Matrix) -> usize {
        let is_check = |power: &Vec<u8>| {
            generator.rows().all(|row| {
                let terms = row.iter().zip(power);
                terms.fold(0, |sum, (&a, &b)| sum ^ field::mul(a, b)) == 0
            })
        };
        self.vandermonde_rows()
            .take(self.points.len())
            .take_while(is_check)
            .count()
            + 1
    }
}

/// Returns whether the claimed distance can be proved algebraically, by finding evaluation points
/// whose powers are parity checks of the code. The code's locality must already be verified.
/// Guessing the points of a punctured code is slow, so that is tried only if testing every set of
/// lost shards would be too expensive.
pub(super) fn can_prove_claimed_distance(claim: &UnverifiedCode) -> bool {
    let Shape { n, k, .. } = claim.shape;
    let proves = |points: &EvaluationPoints| {
        points.provable_code_distance(&claim.generator) >= claim.distance
    };
    if candidate_evaluation_points(claim.shape, &claim.groups)
        .iter()
        .any(proves)
    {
        return true;
    }
    let cores = groups_without_extra_parities(claim.shape, &claim.groups);
    patterns::max_search_field_ops(n, n - k, claim.distance - 1) > MAX_VERIFICATION_FIELD_OPS
        && any_puncturing_pattern_satisfies(n, &mut Vec::new(), &|gaps| {
            proves(&consecutive_evaluation_points(n, &cores, gaps))
        })
}

/// Tries every guess of where up to `MAX_PUNCTURED_SHARDS_IN_PROOF` shards were removed from a code
/// that now has `n`, and returns whether `accept` approves any. A guess is a sorted list of shard
/// indexes. `gaps` holds the part of it that the recursion has chosen so far.
fn any_puncturing_pattern_satisfies(
    n: usize,
    gaps: &mut Vec<usize>,
    accept: &impl Fn(&[usize]) -> bool,
) -> bool {
    if accept(gaps) {
        return true;
    }
    let first = gaps.last().copied().unwrap_or(0);
    gaps.len() < MAX_PUNCTURED_SHARDS_IN_PROOF
        && (first..n).any(|gap| {
            gaps.push(gap);
            let found = any_puncturing_pattern_satisfies(n, gaps, accept);
            gaps.pop();
            found
        })
}

/// Returns the candidate assignments of evaluation points to shards that the algebraic construction
/// tries. The distance of a saved code is proved by finding its points in this list again, so
/// candidates may be added but never changed.
pub(super) fn candidate_evaluation_points(
    shape: Shape,
    groups: &[Vec<usize>],
) -> Vec<EvaluationPoints> {
    let cores = groups_without_extra_parities(shape, groups);
    let mut choices = vec![consecutive_evaluation_points(shape.n, &cores, &[])];
    let size = cores.iter().map(|core| core.len()).max().unwrap_or(1);
    // Factor the group size into a power of two and an odd number.
    let even = 1 << size.trailing_zeros();
    let odd = size >> size.trailing_zeros();
    // Two polynomials of degree `even` that are additive: p(x + y) = p(x) + p(y). Such a polynomial
    // is constant on each coset of its roots, so each coset can supply one local group's evaluation
    // points. The roots of the first form a subspace. The roots of the second form a subfield, or
    // lie in one.
    let on_subspace =
        |x: u8| (0..even).fold(1, |product, root| field::mul(product, x ^ root as u8));
    let on_subfield = |x: u8| power(x, even) ^ if even > 1 { x } else { 0 };
    for additive in [&on_subspace as &dyn Fn(u8) -> u8, &on_subfield] {
        choices.extend(tamo_barg_evaluation_points(shape.n, &cores, |x| {
            power(additive(x), odd)
        }));
        choices.extend(tamo_barg_evaluation_points(shape.n, &cores, |x| {
            additive(power(x, odd))
        }));
    }
    choices.extend(elliptic_evaluation_points(shape, &cores, size));
    // The groups may be smaller than r allows. A last group that is larger than the first then has
    // extra parities.
    let r = groups[0].len().saturating_sub(shape.delta - 1);
    if groups[0].len() < size && (1..shape.r.min(shape.k)).contains(&r) {
        choices.extend(candidate_evaluation_points(Shape { r, ..shape }, groups));
    }
    choices
}

/// Returns the core of each group: its first r+delta-1 members, without any extra local parities.
/// By locality, a codeword that is zero on all the cores is zero everywhere. If r >= k, the code is
/// a single group, which is returned whole.
fn groups_without_extra_parities(shape: Shape, groups: &[Vec<usize>]) -> Vec<&[usize]> {
    let Shape { n, k, r, delta } = shape;
    let full = if r >= k { n } else { r + delta - 1 };
    groups
        .iter()
        .map(|group| &group[..group.len().min(full)])
        .collect()
}

/// Returns evaluation points in which shard i has the point i+1, except that one value is skipped
/// before each shard index in `gaps`, as if a shard had been removed there. Only the shards listed
/// in `cores` (each group without its extra parities) get a point.
fn consecutive_evaluation_points(n: usize, cores: &[&[usize]], gaps: &[usize]) -> EvaluationPoints {
    let mut points = vec![None; n];
    for &shard in cores.iter().copied().flatten() {
        let skipped = gaps.iter().filter(|&&gap| gap <= shard).count();
        points[shard] = Some((shard + 1 + skipped) as u8);
    }
    EvaluationPoints::unweighted(points)
}

/// Assigns evaluation points to shards so that `polynomial` is constant on each local group, as a
/// Tamo-Barg code requires. Each group takes its points from its own *fibre*, which is a set of
/// elements that `polynomial` maps to the same value. Returns `None` if there are too few large
/// enough fibres.
fn tamo_barg_evaluation_points(
    n: usize,
    cores: &[&[usize]],
    polynomial: impl Fn(u8) -> u8,
) -> Option<EvaluationPoints> {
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
    Some(EvaluationPoints::unweighted(points))
}

/// Assigns evaluation points so that a ratio p/q of degree `size` is constant on each group. The
/// weights are 1/q^m, which makes the ratio's first m powers combinations of the global checks, as
/// the powers of a polynomial are with no weights. m is the most that the code has enough global
/// checks for. Returns `None` if that is 0, or if there are too few fibres.
fn elliptic_evaluation_points(
    Shape { n, k, delta, .. }: Shape,
    cores: &[&[usize]],
    size: usize,
) -> Option<EvaluationPoints> {
    let shards_with_points: usize = cores.iter().map(|core| core.len()).sum();
    let global_checks = shards_with_points.checked_sub(k + cores.len() * (delta - 1))?;
    let m = global_checks
        .checked_div(size.checked_sub(delta - 1)?)?
        .min(cores.len() - 1);
    let fibres = (m > 0).then(|| elliptic::fibres_of_size(size))?;
    let fibres = fibres.get(..cores.len())?;
    let mut chosen = EvaluationPoints::unweighted(vec![None; n]);
    for (group, core) in cores.iter().enumerate() {
        // On this fibre, the polynomial that vanishes on any other is a multiple of q.
        let other = &fibres[(group + 1) % fibres.len()];
        for (&shard, &x) in core.iter().zip(&fibres[group]) {
            let q = other
                .iter()
                .fold(1, |product, root| field::mul(product, x ^ root));
            chosen.points[shard] = Some(x);
            chosen.weights[shard] = field::inverse(power(q, m));
        }
    }
    Some(chosen)
}

fn power(x: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |product, _| field::mul(product, x))
}

/// Returns whether `generator` is that of a Reed-Solomon code: whether it row-reduces to (I | C),
/// where C is a Cauchy matrix up to scaling of its rows and columns. This proves, with no search,
/// that the code survives as many losses as it has parity checks.
///
/// The test inverts each entry of C. If the result has rank at most 2, its entries are the
/// determinants of pairs (x_i, y_j) of points on the projective line. If it also has no singular 2
/// by 2 submatrix, those points are distinct, and Cauchy's formula makes every minor of C nonzero.
pub(super) fn is_reed_solomon(generator: &Matrix) -> bool {
    let mut reduced = generator.clone();
    let pivots = reduced.row_reduce(0..generator.width());
    let parity: Vec<usize> = (0..generator.width())
        .filter(|column| !pivots.contains(column))
        .collect();
    let height = pivots.len();
    let width = parity.len();
    let parity_part = Matrix::from_fn(height, width, |row, column| reduced[row][parity[column]]);
    if parity_part.rows().flatten().any(|&entry| entry == 0) {
        return false;
    }
    let inverses = Matrix::from_fn(height, width, |row, column| {
        field::inverse(parity_part[row][column])
    });
    let ratios_differ = |a: usize, b: usize| {
        let mut seen = [false; 256];
        let mut ratios =
            (0..width).map(|column| field::mul(parity_part[a][column], inverses[b][column]));
        ratios.all(|ratio| !std::mem::replace(&mut seen[usize::from(ratio)], true))
    };
    inverses.rank() <= 2 && (0..height).all(|a| (0..a).all(|b| ratios_differ(a, b)))
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::super::patterns::LossPatternTester;
    use super::*;

    /// Returns the generator (I | `parity`).
    fn systematic(parity: &Matrix) -> Matrix {
        let k = parity.height();
        Matrix::from_fn(k, k + parity.width(), |row, column| {
            match column.checked_sub(k) {
                Some(parity_column) => parity[row][parity_column],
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
            // Each point is drawn from only 16 values, so two points often coincide, and the code
            // then fails to survive three losses.
            let xs: [u8; 4] = std::array::from_fn(|_| rng.next_u32() as u8 % 16);
            let ys: [u8; 3] = std::array::from_fn(|_| 16 + rng.next_u32() as u8 % 16);
            let parity = Matrix::from_fn(4, 3, |row, column| field::inverse(xs[row] ^ ys[column]));
            let generator = systematic(&parity);
            let survives = LossPatternTester::from_generator(&generator)
                .find_undecodable_loss(3)
                .result
                .is_none();
            assert_eq!(is_reed_solomon(&generator), survives, "{xs:?} {ys:?}");
            if survives {
                proved += 1;
            }
        }
        assert!((100..400).contains(&proved), "{proved}");
    }
}
