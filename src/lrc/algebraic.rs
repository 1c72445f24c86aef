//! The algebraic construction: a subcode of a Reed-Solomon code that also has locality.
//!
//! Each shard has a point x. A group's checks are the powers x^0 to x^(delta-2) on its members,
//! and the global checks are further powers on all shards, as many as leave k dimensions. The
//! local checks add up to the first powers, so g global checks prove a distance of g+delta.
//!
//! Where a polynomial of degree s is constant on every group, delta-1 of each s powers follow
//! from the checks before them, and come free. Those are the codes of Tamo and Barg.

use super::proof::{self, Points};
use super::split::Split;
use super::verify::{Claim, Verified};
use super::{Method, Shape};
use crate::gf::{Matrix, field};

/// The code on `split` with the largest distance that any choice of points proves.
pub(super) fn build(shape: Shape, split: &Split) -> Option<Verified> {
    let groups = split.positions();
    let choices = proof::standard_points(shape, &groups);
    let mut claims: Vec<Claim> = choices
        .iter()
        .map(|points| {
            let generator = generator(shape, &groups, points);
            Claim {
                shape,
                distance: points.distance_of(&generator),
                method: Method::Algebraic.to_string(),
                groups: groups.clone(),
                generator,
            }
        })
        .collect();
    claims.sort_by_key(|claim| std::cmp::Reverse(claim.distance));
    claims.into_iter().find_map(|claim| claim.verify().ok())
}

fn generator(shape: Shape, groups: &[Vec<usize>], points: &Points) -> Matrix {
    let Shape { n, k, delta, .. } = shape;
    let mut checks: Vec<Vec<u8>> = groups
        .iter()
        .flat_map(|group| local_checks(n, delta, group, points))
        .collect();
    let mut powers = points.powers();
    loop {
        let matrix = Matrix::from_fn(checks.len(), n, |row, column| checks[row][column]);
        let missing = n - k - matrix.rank();
        if missing == 0 {
            return matrix.null_space();
        }
        // This ends: the points are distinct, so their powers span all checks on their shards.
        checks.extend(powers.by_ref().take(missing));
    }
}

/// The checks that make `group` a Reed-Solomon code. Each leftover member, which has no point,
/// gets a spare one and adds a check. The others are weighted so that the combinations of checks
/// that skip the leftovers are the plain powers.
fn local_checks(n: usize, delta: usize, group: &[usize], points: &Points) -> Vec<Vec<u8>> {
    let own: Vec<u8> = group.iter().filter_map(|&at| points.of(at)).collect();
    let spare: Vec<u8> = (0..=u8::MAX)
        .filter(|point| !own.contains(point))
        .take(group.len() - own.len())
        .collect();
    let weight = |x: u8| {
        let others = spare.iter().filter(|&&y| y != x);
        field::inverse(others.fold(1, |product, y| field::mul(product, x ^ y)))
    };
    let mut checks = vec![vec![0; n]; delta - 1 + spare.len()];
    // Leftovers are a group's last members.
    for (&shard, &x) in group.iter().zip(own.iter().chain(&spare)) {
        let mut entry = weight(x);
        for check in &mut checks {
            check[shard] = entry;
            entry = field::mul(entry, x);
        }
    }
    checks
}
