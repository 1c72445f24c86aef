//! How a shape's shards are divided into groups, and what any code on those groups can reach.

use super::patterns::{self, choose};
use super::verify::WORK_LIMIT;
use super::{Error, Shape, survivors};

/// Consecutive groups that cover all n shards. Their ranks add up to at least k.
#[derive(Debug)]
pub(super) struct Split {
    pub(super) groups: Vec<Group>,
    /// The distance of a random code on these groups, over a large enough field.
    pub(super) distance: usize,
}

/// Any `rank` of a group's `size` members give the rest.
#[derive(Clone, Copy, Debug)]
pub(super) struct Group {
    pub(super) size: usize,
    pub(super) rank: usize,
}

impl Split {
    /// The split that promises the most distance, and among those has the fewest leftovers.
    pub(super) fn best(shape: Shape) -> Result<Self, Error> {
        Self::best_or_reason(shape).map_err(|reason| Error::NoCode {
            shape,
            reason,
            nearest: shape.nearest(),
        })
    }

    pub(super) fn exists(shape: Shape) -> bool {
        Self::best_or_reason(shape).is_ok()
    }

    fn best_or_reason(shape: Shape) -> Result<Self, String> {
        if let Some((_, reason)) = shape.flaw() {
            return Err(reason);
        }
        let Shape { n, k, r, delta } = shape;
        if r >= k {
            return Ok(Self {
                groups: vec![Group { size: n, rank: k }],
                distance: n - k + 1,
            });
        }
        (0..delta)
            .rev()
            .filter_map(|leftover| Self::balanced(shape, leftover))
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

    /// Splits all but `leftover` shards into as few groups as r allows, and makes the leftovers
    /// extra local parities of the last. Uneven groups never do better: the distance falls with
    /// the number of groups whose ranks fit below k, and even ones make that least.
    fn balanced(Shape { n, k, r, delta }: Shape, leftover: usize) -> Option<Self> {
        let length = n - leftover;
        let count = length.div_ceil(r + delta - 1);
        let mut groups = Vec::new();
        for at in 0..count {
            let size = length / count + usize::from(at < length % count);
            let rank = size.checked_sub(delta)? + 1;
            groups.push(Group { size, rank });
        }
        let mut total = 0;
        let below_k = groups.iter().rev().position(|group| {
            total += group.rank;
            total >= k
        })?;
        groups.last_mut()?.size += leftover;
        Some(Self {
            groups,
            distance: length - k - below_k * (delta - 1) + 1,
        })
    }

    /// The distance that the groups give with no help from each other.
    pub(super) fn local_distance(&self) -> usize {
        let parities = self.groups.iter().map(|group| group.size - group.rank);
        parities.min().unwrap_or(0) + 1
    }

    /// Whether a candidate on these groups can be checked for `distance` in bounded time.
    pub(super) fn can_search(&self, Shape { n, k, .. }: Shape, distance: usize) -> bool {
        distance <= self.local_distance() || patterns::cost(n, n - k, distance - 1) <= WORK_LIMIT
    }

    /// The same, where the check may also start from the survivors, as it can for a whole draw.
    pub(super) fn can_draw(&self, shape: Shape, distance: usize) -> bool {
        self.can_search(shape, distance) || survivors::cost(shape.n, shape.k) <= WORK_LIMIT
    }

    /// The positions of each group's members.
    pub(super) fn positions(&self) -> Vec<Vec<usize>> {
        let mut positions = 0..;
        let members = |group: &Group| positions.by_ref().take(group.size).collect();
        self.groups.iter().map(members).collect()
    }

    /// How many patterns of `losses` losses a maximally recoverable code decodes: those whose
    /// survivors, counting no more than its rank from each group, number at least `k`.
    pub(super) fn most_decodable(&self, k: usize, losses: usize) -> u64 {
        // ways[lost][rank] counts the patterns in the groups so far, with the rank capped at k.
        let mut ways = vec![vec![0; k + 1]; losses + 1];
        ways[0][0] = 1;
        for group in &self.groups {
            let mut next = vec![vec![0; k + 1]; losses + 1];
            for (lost, by_rank) in ways.iter().enumerate() {
                for (rank, count) in by_rank.iter().enumerate() {
                    for here in 0..=group.size.min(losses - lost) {
                        let rank = k.min(rank + group.rank.min(group.size - here));
                        next[lost + here][rank] += count * choose(group.size, here);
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

    fn split(n: usize, k: usize, r: usize, delta: usize) -> Split {
        Split::best(Shape { n, k, r, delta }).unwrap()
    }

    fn sizes_and_ranks(split: &Split) -> Vec<(usize, usize)> {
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
    fn a_shard_too_few_for_a_group_becomes_a_local_parity() {
        let split = split(9, 4, 2, 3);
        assert_eq!(sizes_and_ranks(&split), [(4, 2), (5, 2)]);
        assert_eq!(split.distance, 3);
    }

    #[test]
    fn the_most_decodable_patterns_match_the_known_counts() {
        assert_eq!(split(12, 8, 5, 2).most_decodable(8, 3), 220);
        assert_eq!(split(12, 8, 5, 2).most_decodable(8, 4), 465);
        assert_eq!(split(16, 12, 7, 2).most_decodable(12, 4), 1680);
    }
}
