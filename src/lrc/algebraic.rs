//! The algebraic construction: a subcode of a Reed-Solomon code in which each group can also repair
//! itself. Its distance is proved, so it needs no search.
//!
//! Each shard is given a distinct field element x, its *point*. A group's local parity checks are
//! the powers x^0 to x^(delta-2) on its members. The global checks are further powers on all
//! shards, as many as leave the code with k dimensions. Summed over the groups, the local checks
//! give the first delta-1 powers on all shards, so g global checks prove a distance of g+delta.
//!
//! If the points are chosen so that some polynomial of degree s is constant on every group, then
//! delta-1 of every s powers follow from the earlier checks, and cost no parity. The result is a
//! code of Tamo and Barg. A ratio of two polynomials does the same, if the global checks are
//! weighted by a power of its denominator. `elliptic.rs` finds one for each size of group.

use super::proof::{self, EvaluationPoints};
use super::split::LocalGroupPartition;
use super::verify::{UnverifiedCode, VerifiedCode};
use super::{Method, Shape};
use crate::gf::{Matrix, field};

/// Builds a locally repairable code as a subcode of a Reed-Solomon code, with the local groups that
/// `split` gives. Tries a fixed list of choices of evaluation points, until one reaches the
/// distance of `split`. If none does, returns the code with the largest proved distance that passes
/// verification.
pub(super) fn build_reed_solomon_subcode(
    shape: Shape,
    split: &LocalGroupPartition,
) -> Option<VerifiedCode> {
    let groups = split.shard_indexes_by_group();
    let choices = proof::candidate_evaluation_points(shape, &groups);
    let mut claims = Vec::new();
    for points in &choices {
        let generator = build_generator_matrix(shape, &groups, points);
        let claim = UnverifiedCode {
            shape,
            distance: points.provable_code_distance(&generator),
            method: Method::Algebraic.to_string(),
            groups: groups.clone(),
            generator,
        };
        if claim.distance < split.distance {
            claims.push(claim);
        } else if let Ok(code) = claim.verify() {
            return Some(code);
        }
    }
    claims.sort_by_key(|claim| std::cmp::Reverse(claim.distance));
    claims.into_iter().find_map(|claim| claim.verify().ok())
}

/// Returns a generator matrix for the code that these parity checks define: the local checks of
/// each group, and the rows x^0, x^1, x^2 and so on over the evaluation points, until the checks
/// have rank n-k.
fn build_generator_matrix(
    shape: Shape,
    groups: &[Vec<usize>],
    points: &EvaluationPoints,
) -> Matrix {
    let Shape { n, k, delta, .. } = shape;
    let mut checks: Vec<Vec<u8>> = groups
        .iter()
        .flat_map(|group| local_parity_checks(n, delta, group, points))
        .collect();
    let mut powers = points.vandermonde_rows();
    loop {
        let matrix = Matrix::from_fn(checks.len(), n, |row, column| checks[row][column]);
        let missing = n - k - matrix.rank();
        if missing == 0 {
            return matrix.null_space();
        }
        // The loop ends: the evaluation points are distinct, so their powers form a Vandermonde
        // matrix, which eventually spans every possible parity check on the shards that have a
        // point.
        checks.extend(powers.by_ref().take(missing));
    }
}

/// Returns the parity checks, each a row of `n` entries, that make `group` a Reed-Solomon code.
///
/// A group may have extra local parity shards, which have no evaluation point. Here each borrows an
/// unused point, and adds one check. The entries are weighted so that eliminating the extra shards
/// from these checks leaves the plain powers of the other shards' points.
fn local_parity_checks(
    n: usize,
    delta: usize,
    group: &[usize],
    points: &EvaluationPoints,
) -> Vec<Vec<u8>> {
    let own_points: Vec<u8> = group
        .iter()
        .filter_map(|&shard| points.point_of(shard))
        .collect();
    let extra_points: Vec<u8> = (0..=u8::MAX)
        .filter(|point| !own_points.contains(point))
        .take(group.len() - own_points.len())
        .collect();
    let weight = |x: u8| {
        let others = extra_points.iter().filter(|&&y| y != x);
        field::inverse(others.fold(1, |product, y| field::mul(product, x ^ y)))
    };
    let mut checks = vec![vec![0; n]; delta - 1 + extra_points.len()];
    // Shards that have no evaluation point of their own come last in a group, so they are paired
    // with `extra_points`.
    for (&shard, &x) in group.iter().zip(own_points.iter().chain(&extra_points)) {
        let mut entry = weight(x);
        for check in &mut checks {
            check[shard] = entry;
            entry = field::mul(entry, x);
        }
    }
    checks
}
