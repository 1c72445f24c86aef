//! The shape of a store's code when the user gives none: the default for a number of disks, and the
//! best one that survives a given number of failures.

use super::{Code, MAX_SHARDS, Method, Shape};

/// The maximum number of shards in one local repair group, when lrcfs chooses the code's parameters
/// itself. This limits how many shards a repair reads.
const MAX_SHARDS_PER_DEFAULT_GROUP: usize = 10;
/// When lrcfs chooses the code's parameters itself, it adds one global parity shard for every
/// twelve disks. Each lets the code survive one more lost disk.
const DISKS_PER_GLOBAL_PARITY: usize = 12;

/// The most shards that a repair may read, when the user asks only for an amount of parity.
const MAX_REPAIR_READS: usize = 16;

impl Shape {
    /// Returns the default code parameters for `n` disks, or `None` unless `n` is from 2 to 64.
    ///
    /// Adding a disk never reduces the usable space or the distance. Below twelve disks, local
    /// groups would cost one disk of space and save few reads, so the code is plain Reed-Solomon.
    pub(crate) fn for_disks(n: usize) -> Option<Self> {
        let (k, groups) = match n {
            2..=4 => (n - 1, 1),
            5..=8 => (n - 2, 1),
            9..=11 => (n - 3, 1),
            12..=MAX_SHARDS => {
                // These parameters give fewer global parity shards than a group has data shards. In
                // that case the algebraic construction provably reaches the target distance, so
                // building the code needs no long search.
                let groups = n.div_ceil(MAX_SHARDS_PER_DEFAULT_GROUP);
                let global = 1 + n / DISKS_PER_GLOBAL_PARITY;
                (n - groups - global, groups)
            }
            _ => return None,
        };
        let r = k.min(n.div_ceil(groups) - 1);
        Some(Self { n, k, r, delta: 2 })
    }

    /// Returns the parameters with `n` shards that hold the most data and survive the loss of any
    /// `losses` shards. Returns `None` unless `losses` is from 1 to `n - 1`.
    ///
    /// The code is plain Reed-Solomon unless that would make a repair read too many shards.
    pub(crate) fn surviving(n: usize, losses: usize) -> Option<Self> {
        if !(1..n).contains(&losses) || n > MAX_SHARDS {
            return None;
        }
        let r = n.div_ceil(n.div_ceil(MAX_REPAIR_READS + 1)) - 1;
        let survives = |shape: &Self| {
            // The algebraic construction proves its distance, so building the code cannot fall
            // short.
            shape
                .promised_distance()
                .is_ok_and(|distance| distance > losses)
                && Code::build_with(*shape, Method::Algebraic, 1).is_ok()
        };
        let with_groups = (MAX_REPAIR_READS + 1..=n - losses)
            .rev()
            .map(|k| Self { n, k, r, delta: 2 })
            .find(survives);
        let k = MAX_REPAIR_READS.min(n - losses);
        with_groups.or(Some(Self {
            n,
            k,
            r: k,
            delta: 2,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all_default_shapes() -> impl Iterator<Item = Shape> {
        (2..=MAX_SHARDS).map(|n| Shape::for_disks(n).unwrap())
    }

    #[test]
    fn twelve_disks_get_the_default_and_impossible_counts_get_nothing() {
        assert_eq!(Shape::for_disks(12), Some(Shape::DEFAULT));
        assert_eq!([0, 1, MAX_SHARDS + 1].map(Shape::for_disks), [None; 3]);
    }

    #[test]
    fn the_shape_for_a_parity_survives_that_many_losses_and_wastes_little() {
        for n in 2..=MAX_SHARDS {
            for losses in (1..n).take(6) {
                let shape = Shape::surviving(n, losses).unwrap();
                assert!(shape.promised_distance().unwrap() > losses, "{shape}");
                assert!(shape.r <= MAX_REPAIR_READS, "{shape}");
                // Each group after the first costs one more parity shard.
                let extra = n - losses - shape.k;
                assert!(
                    extra < n.div_ceil(MAX_REPAIR_READS + 1),
                    "{shape} for {losses}"
                );
            }
            assert_eq!([0, n].map(|losses| Shape::surviving(n, losses)), [None; 2]);
        }
    }

    #[test]
    fn one_more_disk_never_reduces_usable_space_or_distance() {
        let mut previous_k = 1;
        let mut previous_distance = 2;
        for shape in all_default_shapes() {
            let distance = shape.promised_distance().unwrap();
            assert!(
                shape.k >= previous_k && distance >= previous_distance,
                "{shape}"
            );
            assert!(
                2 * shape.k >= shape.n && shape.r < MAX_SHARDS_PER_DEFAULT_GROUP,
                "{shape}"
            );
            assert!(shape.n < 5 || distance >= 3, "{shape}");
            previous_k = shape.k;
            previous_distance = distance;
        }
    }

    #[test]
    fn all_but_two_disks_keep_a_majority_after_every_loss_that_they_survive() {
        for shape in all_default_shapes() {
            let left = shape.n + 1 - shape.promised_distance().unwrap();
            assert_eq!(2 * left > shape.n, shape.n > 2, "{shape}");
        }
    }

    #[test]
    fn every_choice_with_groups_reaches_its_promise_with_no_search() {
        for shape in all_default_shapes().filter(|shape| shape.r < shape.k) {
            let code = Code::build_with(shape, Method::Algebraic, 1).unwrap();
            assert_eq!(Ok(code.distance()), shape.promised_distance(), "{shape}");
        }
    }
}
