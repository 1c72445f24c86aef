//! Divides the n shards of a shape into groups, and computes what a code on those groups can reach.
//!
//! A group's *rank* is the number of independent shards in it, and its other members are local
//! parities. A group has at most r+delta-1 members, with one exception: up to delta-1 *leftover*
//! shards, too few to form a group, may be added to the last group as extra local parities.

use super::patterns::{self, binomial};
use super::verify::MAX_VERIFICATION_FIELD_OPS;
use super::{Error, Shape, survivors};

/// A division of a code's n shards into local repair groups of consecutive shards. Together the
/// groups have at least k linearly independent shards.
#[derive(Debug)]
pub(super) struct LocalGroupPartition {
    pub(super) groups: Vec<LocalGroupSizeAndRank>,
    /// The distance that a random code with these groups has over a large enough field.
    pub(super) distance: usize,
}

/// The dimensions of one group: it has `size` shards, and any `rank` of them determine the others.
#[derive(Clone, Copy, Debug)]
pub(super) struct LocalGroupSizeAndRank {
    pub(super) size: usize,
    pub(super) rank: usize,
}

impl LocalGroupPartition {
    /// Returns the division of the shards into local groups that allows the largest minimum
    /// distance. Ties go to the one with the fewest extra local parity shards. Fails if no code has
    /// the parameters `shape`.
    pub(super) fn with_highest_distance(shape: Shape) -> Result<Self, Error> {
        Self::with_highest_distance_or_reason(shape).map_err(|reason| Error::NoCode {
            shape,
            reason,
            nearest: shape.nearest_valid_shapes(),
        })
    }

    /// Returns whether the shards can be divided into local groups that meet the parameters
    /// `shape`, which is so exactly when a code with those parameters exists.
    pub(super) fn exists_for_shape(shape: Shape) -> bool {
        Self::with_highest_distance_or_reason(shape).is_ok()
    }

    /// Returns the division of the shards into local groups that allows the largest minimum
    /// distance, as [`with_highest_distance`](Self::with_highest_distance) does. On failure it
    /// returns only a message, and does not look for other parameters to suggest.
    fn with_highest_distance_or_reason(shape: Shape) -> Result<Self, String> {
        if let Some((_, reason)) = shape.invalid_parameter() {
            return Err(reason);
        }
        let Shape { n, k, r, delta } = shape;
        if r >= k {
            return Ok(Self {
                groups: vec![LocalGroupSizeAndRank { size: n, rank: k }],
                distance: n - k + 1,
            });
        }
        (0..delta)
            .rev()
            .filter_map(|leftover| Self::with_even_group_sizes(shape, leftover))
            .max_by_key(|split| split.distance)
            .ok_or_else(|| {
                let groups = k.div_ceil(r);
                let needed = k + groups * (delta - 1);
                format!(
                    "its data needs {groups} groups, which with their local parities take \
                     {needed} shards; raise n or r, or lower k or delta"
                )
            })
    }

    /// Divides all but `leftover` shards into as few local groups as the locality r allows, as
    /// evenly as possible, and adds the leftover shards to the last group as extra local parities.
    /// Returns `None` if a group would have fewer than delta shards, or if the groups' ranks (their
    /// numbers of independent shards) add up to less than k.
    ///
    /// Uneven groups never do better. The distance falls with the number of groups whose ranks add
    /// up to less than k, and even groups minimise that number.
    pub(super) fn with_even_group_sizes(
        Shape { n, k, r, delta }: Shape,
        leftover: usize,
    ) -> Option<Self> {
        let length = n - leftover;
        let count = length.div_ceil(r + delta - 1);
        let mut groups = Vec::new();
        for index in 0..count {
            let size = length / count + usize::from(index < length % count);
            let rank = size.checked_sub(delta)? + 1;
            groups.push(LocalGroupSizeAndRank { size, rank });
        }
        let mut total = 0;
        let groups_below_k = groups.iter().rev().position(|group| {
            total += group.rank;
            total >= k
        })?;
        groups.last_mut()?.size += leftover;
        Some(Self {
            groups,
            distance: length - k - groups_below_k * (delta - 1) + 1,
        })
    }

    /// Returns the distance that local repair alone guarantees: one more than the fewest local
    /// parities in any group.
    pub(super) fn distance_guaranteed_by_local_parity(&self) -> usize {
        let parities = self.groups.iter().map(|group| group.size - group.rank);
        parities.min().unwrap_or(0) + 1
    }

    /// Returns whether it is affordable to verify that a code with these groups has the minimum
    /// distance `distance`, by trying every set of lost shards.
    pub(super) fn can_afford_trying_all_loss_patterns(
        &self,
        Shape { n, k, .. }: Shape,
        distance: usize,
    ) -> bool {
        distance <= self.distance_guaranteed_by_local_parity()
            || patterns::max_search_field_ops(n, n - k, distance - 1) <= MAX_VERIFICATION_FIELD_OPS
    }

    /// Returns whether it is affordable to verify that a code with these groups has the minimum
    /// distance `distance`, by trying either every set of lost shards or every set of surviving
    /// shards. The second way needs the whole generator matrix, so it is of no use while a code is
    /// being built column by column.
    pub(super) fn can_afford_exhaustive_distance_check(
        &self,
        shape: Shape,
        distance: usize,
    ) -> bool {
        self.can_afford_trying_all_loss_patterns(shape, distance)
            || survivors::max_search_field_ops(shape.n, shape.k) <= MAX_VERIFICATION_FIELD_OPS
    }

    /// Returns the shard indexes in each local group.
    pub(super) fn shard_indexes_by_group(&self) -> Vec<Vec<usize>> {
        let mut positions = 0..;
        let members = |group: &LocalGroupSizeAndRank| positions.by_ref().take(group.size).collect();
        self.groups.iter().map(members).collect()
    }

    /// Returns an upper bound on how many ways of losing `losses` shards a code with these groups
    /// can survive. It can survive one only if at least `k` shards remain, counting no more from
    /// each group than that group's number of independent shards. A code that reaches this bound is
    /// called maximally recoverable.
    pub(super) fn max_decodable_loss_patterns(&self, k: usize, losses: usize) -> u64 {
        // ways[lost][rank] counts the ways to lose `lost` shards from the groups so far such that
        // the survivors have this rank, capped at k.
        let mut ways = vec![vec![0; k + 1]; losses + 1];
        ways[0][0] = 1;
        for group in &self.groups {
            let mut next = vec![vec![0; k + 1]; losses + 1];
            for (lost, by_rank) in ways.iter().enumerate() {
                for (rank, count) in by_rank.iter().enumerate() {
                    for lost_in_group in 0..=group.size.min(losses - lost) {
                        let rank = k.min(rank + group.rank.min(group.size - lost_in_group));
                        next[lost + lost_in_group][rank] +=
                            count * binomial(group.size, lost_in_group);
                    }
                }
            }
            ways = next;
        }
        ways[losses][k]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(n: usize, k: usize, r: usize, delta: usize) -> LocalGroupPartition {
        LocalGroupPartition::with_highest_distance(Shape { n, k, r, delta }).unwrap()
    }

    fn sizes_and_ranks(split: &LocalGroupPartition) -> Vec<(usize, usize)> {
        let groups = split.groups.iter();
        groups.map(|group| (group.size, group.rank)).collect()
    }

    #[test]
    fn groups_are_balanced_when_full_ones_do_not_fit() {
        let split = split(16, 10, 5, 2);
        assert_eq!(sizes_and_ranks(&split), [(6, 5), (5, 4), (5, 4)]);
        assert_eq!(split.distance, 5);
    }

    #[test]
    fn a_leftover_shard_becomes_a_local_parity() {
        let split = split(9, 4, 2, 3);
        assert_eq!(sizes_and_ranks(&split), [(4, 2), (5, 2)]);
        assert_eq!(split.distance, 3);
    }

    #[test]
    fn the_most_decodable_patterns_match_the_known_counts() {
        assert_eq!(split(12, 8, 5, 2).max_decodable_loss_patterns(8, 3), 220);
        assert_eq!(split(12, 8, 5, 2).max_decodable_loss_patterns(8, 4), 465);
        assert_eq!(split(16, 12, 7, 2).max_decodable_loss_patterns(12, 4), 1680);
    }
}
