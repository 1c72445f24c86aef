//! Choosing which shards to read for a repair, and the arithmetic that turns them into others.

use super::{Error, ShardSet};
use crate::gf::{Matrix, Span, Transform};

/// How to compute some shards from others. Made by [`Code::plan`](super::Code::plan).
#[derive(Debug)]
pub struct RepairPlan {
    sources: ShardSet,
    wanted: ShardSet,
    is_local: bool,
    transform: Transform,
}

impl RepairPlan {
    /// The shards to read. Each of them is needed.
    pub fn sources(&self) -> ShardSet {
        self.sources
    }

    /// The shards that the plan computes.
    pub fn wanted(&self) -> ShardSet {
        self.wanted
    }

    /// Whether every wanted shard comes from its own group alone.
    pub fn is_local(&self) -> bool {
        self.is_local
    }

    /// Overwrites `wanted` with the shards computed from `sources`. Both are in ascending order
    /// of position, and may be any one range of bytes of their shards.
    ///
    /// # Panics
    /// If the number of buffers is wrong or their lengths differ.
    pub fn apply(&self, sources: &[&[u8]], wanted: &mut [&mut [u8]]) {
        self.transform.apply(sources, wanted);
    }
}

/// What planning needs to know of a code.
pub(super) struct Planner {
    /// One row for each shard: its column of the generator.
    shards: Matrix,
    groups: Vec<ShardSet>,
    data: ShardSet,
}

impl Planner {
    pub(super) fn new(generator: &Matrix, groups: &[Vec<usize>], data: ShardSet) -> Self {
        Self {
            shards: generator.transposed(),
            groups: groups
                .iter()
                .map(|group| group.iter().copied().collect())
                .collect(),
            data,
        }
    }

    /// `present` holds only positions of the code, and none of `wanted`.
    pub(super) fn plan(&self, wanted: ShardSet, present: ShardSet) -> Result<RepairPlan, Error> {
        let undecodable = Error::Undecodable { wanted, present };
        if !wanted.is_subset(ShardSet::all(self.shards.height())) {
            return Err(undecodable);
        }
        let local = self.local_sources(wanted, present);
        let sources = local.or_else(|| self.global_sources(wanted, present));
        let sources = sources.ok_or(undecodable)?;
        Ok(RepairPlan {
            sources,
            wanted,
            is_local: local.is_some(),
            transform: self.compile(wanted, sources),
        })
    }

    /// Computes every parity from the data.
    pub(super) fn encoder(&self) -> Transform {
        self.compile(ShardSet::all(self.shards.height()) - self.data, self.data)
    }

    /// Takes each group's lowest members. A group's XOR parity comes before its other local
    /// parities, so this finds the repair with no multiplications where there is one.
    fn local_sources(&self, wanted: ShardSet, present: ShardSet) -> Option<ShardSet> {
        self.groups_of(wanted)
            .try_fold(ShardSet::EMPTY, |sources, group| {
                Some(sources | self.needed(wanted & group, present & group)?)
            })
    }

    /// Takes data shards first, since a reader of the stripe wants those anyway, and then the
    /// parities that are closest to the loss.
    fn global_sources(&self, wanted: ShardSet, present: ShardSet) -> Option<ShardSet> {
        let near: ShardSet = self.groups_of(wanted).flatten().collect();
        let parity = present - self.data;
        let order = [present & self.data, parity & near, parity - near];
        self.needed(wanted, order.into_iter().flatten())
    }

    /// Those of the earliest independent `candidates` that `wanted` depends on.
    fn needed(
        &self,
        wanted: ShardSet,
        candidates: impl IntoIterator<Item = usize>,
    ) -> Option<ShardSet> {
        let span = self.span(candidates);
        wanted.iter().try_fold(ShardSet::EMPTY, |needed, shard| {
            let recipe = span.express(&self.shards[shard])?;
            Some(needed | (0..recipe.len()).filter(|&at| recipe[at] != 0).collect())
        })
    }

    /// Computes a shard from all the sources only where its group, counting the members already
    /// computed, does not give it. So the last loss in a group costs an XOR.
    fn compile(&self, wanted: ShardSet, sources: ShardSet) -> Transform {
        let n = self.shards.height();
        let whole = self.span(sources);
        let mut recipes = Matrix::zero(n, n);
        for group in self.groups_of(wanted) {
            let mut local = self.span(sources & group);
            for shard in wanted & group {
                let column = &self.shards[shard];
                let recipe = local.express(column).or_else(|| whole.express(column));
                recipes[shard].copy_from_slice(&recipe.expect("the sources span what is wanted"));
                local.insert(shard, column);
            }
        }
        let slots: Vec<usize> = sources.iter().chain(wanted).collect();
        let recipes = recipes
            .select_rows(&slots[sources.len()..])
            .select_columns(&slots);
        Transform::new(&recipes)
    }

    fn groups_of(&self, shards: ShardSet) -> impl Iterator<Item = ShardSet> {
        let groups = self.groups.iter().copied();
        groups.filter(move |&group| !(group & shards).is_empty())
    }

    fn span(&self, shards: impl IntoIterator<Item = usize>) -> Span {
        let mut span = Span::new(self.shards.height());
        for shard in shards {
            span.insert(shard, &self.shards[shard]);
        }
        span
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lrc::{Code, Shape};

    fn multiplications(code: &Code, lost: impl IntoIterator<Item = usize>) -> usize {
        let lost: ShardSet = lost.into_iter().collect();
        let plan = code.plan(lost, ShardSet::all(code.n()) - lost).unwrap();
        plan.transform.multiplications()
    }

    #[test]
    fn one_loss_under_the_default_code_is_repaired_by_xor_alone() {
        let code = Code::build(Shape::DEFAULT, 0).unwrap();
        for shard in 0..12 {
            assert_eq!(multiplications(&code, [shard]), 0);
        }
    }

    #[test]
    fn a_lost_data_shard_is_repaired_by_xor_in_a_group_with_two_parities() {
        let (n, k, r, delta) = (14, 8, 5, 3);
        let code = Code::build(Shape { n, k, r, delta }, 0).unwrap();
        for &shard in code.data_positions() {
            assert_eq!(multiplications(&code, [shard]), 0);
        }
    }

    #[test]
    fn the_last_loss_in_a_group_costs_no_multiplications() {
        let code = Code::build(Shape::DEFAULT, 0).unwrap();
        assert_eq!(multiplications(&code, [0, 1]), 8);
        assert_eq!(multiplications(&code, [0, 1, 2]), 16);
    }

    #[test]
    fn encoding_the_default_code_multiplies_only_for_the_two_global_parities() {
        let code = Code::build(Shape::DEFAULT, 0).unwrap();

        let data = code.data_positions().iter().copied().collect();
        let encoder = Planner::new(code.generator(), code.groups(), data).encoder();
        assert_eq!(encoder.multiplications(), 16);
    }
}
