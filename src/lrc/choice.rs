//! The shape that a store gets when its owner names only the disks.

use super::{MAX_SHARDS, Shape};

/// The most shards in a group, which bounds what a repair reads.
const LARGEST_GROUP: usize = 10;
/// Each time that this many disks are added, the code survives one more loss.
const DISKS_PER_LOSS: usize = 12;

impl Shape {
    /// The shape for `n` disks, or `None` if no code has that many shards.
    ///
    /// One disk more never means less room or less distance. Below twelve disks, groups would cost
    /// a disk's worth of room and save few reads, so the code is Reed-Solomon.
    pub(crate) fn for_disks(n: usize) -> Option<Self> {
        let (k, groups) = match n {
            2..=4 => (n - 1, 1),
            5..=8 => (n - 2, 1),
            9..=11 => (n - 3, 1),
            12..=MAX_SHARDS => {
                // With fewer global parities than a group has data, the algebraic construction
                // proves the promised distance, so that no long search is needed.
                let (groups, global) = (n.div_ceil(LARGEST_GROUP), 1 + n / DISKS_PER_LOSS);
                (n - groups - global, groups)
            }
            _ => return None,
        };
        let r = k.min(n.div_ceil(groups) - 1);
        Some(Self { n, k, r, delta: 2 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lrc::{Code, Method};

    fn every_choice() -> impl Iterator<Item = Shape> {
        (2..=MAX_SHARDS).map(|n| Shape::for_disks(n).unwrap())
    }

    #[test]
    fn twelve_disks_get_the_default_and_impossible_counts_get_nothing() {
        assert_eq!(Shape::for_disks(12), Some(Shape::DEFAULT));
        assert_eq!([0, 1, MAX_SHARDS + 1].map(Shape::for_disks), [None; 3]);
    }

    #[test]
    fn one_disk_more_never_costs_room_or_distance() {
        let mut before = (1, 2);
        for shape in every_choice() {
            let distance = shape.promised_distance().unwrap();
            assert!(shape.k >= before.0 && distance >= before.1, "{shape}");
            assert!(2 * shape.k >= shape.n && shape.r < LARGEST_GROUP, "{shape}");
            assert!(shape.n < 5 || distance >= 3, "{shape}");
            before = (shape.k, distance);
        }
    }

    #[test]
    fn all_but_two_disks_keep_a_majority_after_every_loss_that_they_survive() {
        for shape in every_choice() {
            let left = shape.n + 1 - shape.promised_distance().unwrap();
            assert_eq!(2 * left > shape.n, shape.n > 2, "{shape}");
        }
    }

    #[test]
    fn every_choice_with_groups_reaches_its_promise_with_no_search() {
        for shape in every_choice().filter(|shape| shape.r < shape.k) {
            let code = Code::build_with(shape, Method::Algebraic, 1).unwrap();
            assert_eq!(Ok(code.distance()), shape.promised_distance(), "{shape}");
        }
    }
}
