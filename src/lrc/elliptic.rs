//! Finds evaluation points for a Tamo-Barg code with groups of any size.
//!
//! Such a code needs a function of degree s that is constant on each group of s points. In GF(2^8),
//! a polynomial with enough such sets, or *fibres*, exists only for some s, and not for 7, 9 or 11.
//! A ratio of two polynomials exists for every s, and comes from an elliptic curve.
//!
//! The points of a curve form a group, and curves over GF(2^8) have every even number of points
//! from 226 to
//! 288. So one of them has a subgroup H of order s. Dividing the curve by H maps its x coordinate
//!      through a
//! ratio of degree s (Vélu, 1971). The x coordinates of each coset of H are therefore one fibre.
//! The ratio itself is never needed.

use std::iter;

use crate::gf::field::{inverse, mul};

/// A point other than the point at infinity, as x and y.
type Point = (u8, u8);

/// The curve y^2 + xy = x^3 + ax^2 + b.
#[derive(Clone, Copy)]
struct Curve {
    a: u8,
    b: u8,
}

/// For each field element c, a solution of z^2 + z = c, if there is one. The other solution is z +
/// 1.
static QUADRATIC_ROOTS: [Option<u8>; 256] = {
    let mut roots = [None; 256];
    let mut half = 0;
    while half < 128 {
        let z = 2 * half;
        roots[(mul(z, z) ^ z) as usize] = Some(z);
        half += 1;
    }
    roots
};

impl Curve {
    /// Returns one curve of each kind. Values of `a` that differ by some z^2 + z give the same
    /// curve.
    fn all() -> impl Iterator<Item = Self> {
        let twist = (0..=u8::MAX).find(|&a| QUADRATIC_ROOTS[usize::from(a)].is_none());
        (1..=u8::MAX).flat_map(move |b| iter::once(0).chain(twist).map(move |a| Self { a, b }))
    }

    /// Returns one of the two points for each nonzero x that has any.
    fn half_of_points(self) -> Vec<Point> {
        let point_at = |x| {
            let c = x ^ self.a ^ mul(self.b, inverse(mul(x, x)));
            QUADRATIC_ROOTS[usize::from(c)].map(|z| (x, mul(x, z)))
        };
        (1..=u8::MAX).filter_map(point_at).collect()
    }

    /// Returns the sum of two points, or `None` if that is the point at infinity.
    fn add(self, (x1, y1): Point, (x2, y2): Point) -> Option<Point> {
        let slope = match x1 ^ x2 {
            0 if y1 ^ y2 == x1 => return None,
            0 => x1 ^ mul(y1, inverse(x1)),
            run => mul(y1 ^ y2, inverse(run)),
        };
        let x = mul(slope, slope) ^ slope ^ x1 ^ x2 ^ self.a;
        Some((x, mul(slope, x1 ^ x) ^ x ^ y1))
    }

    /// Returns `start`, `start + step` and so on, up to the point at infinity.
    fn steps(self, start: Point, step: Point) -> impl Iterator<Item = Point> {
        iter::successors(Some(start), move |&point| self.add(point, step))
    }

    /// Returns the fibres that have `size` distinct points, if the curve has a point of that order.
    fn fibres(self, size: usize) -> Option<Vec<Vec<u8>>> {
        let points = self.half_of_points();
        // The point at infinity and the one with x = 0 are their own negatives.
        if !(2 * points.len() + 2).is_multiple_of(size) {
            return None;
        }
        let has_order = |&&point: &&Point| self.steps(point, point).take(size).count() == size - 1;
        let generator = *points.iter().find(has_order)?;
        let fibre_of = |&point: &Point| {
            let coset = self.steps(point, generator).take(size);
            let mut fibre = Vec::from_iter(coset.map(|(x, _)| x));
            fibre.sort_unstable();
            fibre.dedup();
            (fibre.len() == size && fibre[0] == point.0).then_some(fibre)
        };
        Some(points.iter().filter_map(fibre_of).collect())
    }
}

/// Returns disjoint sets of `size` field elements, on each of which one ratio of polynomials of
/// that degree is constant. For sizes from 3 to 32, they are enough for any code. Saved codes are
/// verified by finding their points again, so the result must never change.
pub(super) fn fibres_of_size(size: usize) -> Vec<Vec<u8>> {
    Curve::all()
        .find_map(|curve| curve.fibres(size))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::MAX_SHARDS;
    use super::*;
    use crate::gf::Matrix;

    #[test]
    fn every_size_has_enough_disjoint_fibres_of_one_ratio() {
        for size in 3..=32 {
            let fibres = fibres_of_size(size);
            assert!(fibres.len() >= MAX_SHARDS / (size - 1), "{size}");
            assert_eq!(
                BTreeSet::from_iter(fibres.concat()).len(),
                fibres.len() * size
            );
            // The polynomials that vanish on the fibres of p/q are all combinations of p and q.
            let vanishing = Matrix::from_fn(fibres.len(), 256, |row, x| {
                fibres[row]
                    .iter()
                    .fold(1, |product, root| mul(product, x as u8 ^ root))
            });
            assert_eq!(vanishing.rank(), 2, "{size}");
        }
    }
}
