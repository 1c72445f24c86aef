//! Which of a segment's disks takes which position of the code.

use std::collections::{BTreeMap, BTreeSet};

use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;

use super::Pool;
use super::domains::Crowding;
use crate::format::ids::Shard;
use crate::lrc::Code;

/// How many arrangements are drawn to choose from.
const DRAWS: usize = 32;

/// What is wrong with an arrangement. Less is better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Flaws {
    /// The disks that serve could not store its data.
    pub is_unwritable: bool,
    pub crowding: Crowding,
}

pub(super) struct Arranger<'a> {
    pub pool: &'a Pool,
    pub code: &'a Code,
    pub serving: Vec<Shard>,
    /// The most pieces that a domain should have.
    pub cap: usize,
}

impl Arranger<'_> {
    pub fn flaws(&self, shards: &[Shard]) -> Flaws {
        let present = (0..shards.len()).filter(|&at| self.serving.contains(&shards[at]));
        Flaws {
            is_unwritable: !self.code.decodes(present.collect()),
            crowding: self.pool.crowding(self.code, shards, self.cap),
        }
    }

    /// Of those with the fewest flaws, the one whose groups lie in the fewest domains. Then the one
    /// whose groups differ most from those `in_use`, so that a dead disk is rebuilt from many.
    pub fn arrange(
        &self,
        mut disks: Vec<Shard>,
        in_use: &[&[Shard]],
        rng: &mut ChaCha8Rng,
    ) -> Vec<Shard> {
        let by_group = self.code.groups().concat();
        let mut draws = Vec::new();
        for draw in 0..DRAWS {
            disks.shuffle(rng);
            // Some draws mix the domains, since a group may not outlast the loss of a whole one.
            if draw % 4 != 0 {
                let order: Vec<_> = disks.iter().map(|&it| self.pool.domain(it)).collect();
                disks.sort_by_key(|&it| order.iter().position(|&own| own == self.pool.domain(it)));
            }
            draws.push(lay(&disks, &by_group));
        }
        // This one is writable whenever any is.
        disks.sort_by_key(|it| !self.serving.contains(it));
        let data_first = [self.code.data_positions(), self.code.parity_positions()].concat();
        draws.push(lay(&disks, &data_first));

        let mut together = BTreeMap::<_, usize>::new();
        for pair in in_use.iter().flat_map(|shards| self.pairs(shards)) {
            *together.entry(pair).or_default() += 1;
        }
        let rank = |shards: &Vec<Shard>| {
            let met = self.pairs(shards).into_iter();
            let met: usize = met.filter_map(|pair| together.get(&pair)).sum();
            (self.flaws(shards), self.spread(shards), met)
        };
        draws.into_iter().min_by_key(rank).expect("there are draws")
    }

    /// The domains that each group lies in, summed.
    fn spread(&self, shards: &[Shard]) -> usize {
        let domains = |group: &Vec<usize>| {
            BTreeSet::from_iter(group.iter().map(|&at| self.pool.domain(shards[at]))).len()
        };
        self.code.groups().iter().map(domains).sum()
    }

    /// Each two disks that share a group.
    fn pairs(&self, shards: &[Shard]) -> Vec<(Shard, Shard)> {
        let mut pairs = Vec::new();
        for group in self.code.groups() {
            let disks = || group.iter().map(|&at| shards[at]);
            pairs
                .extend(disks().flat_map(|a| disks().filter(move |&b| a < b).map(move |b| (a, b))));
        }
        pairs
    }
}

/// Puts the first disk at the first of `positions`, and so on.
fn lay(disks: &[Shard], positions: &[usize]) -> Vec<Shard> {
    let mut shards = disks.to_vec();
    (positions.iter().zip(disks)).for_each(|(&at, &disk)| shards[at] = disk);
    shards
}
