//! Disks that fail together, and what their loss does to a segment.

use std::collections::BTreeMap;

use super::Pool;
use crate::format::ids::Shard;
use crate::lrc::{Code, ShardSet};

/// The most losses of domains that are tried to make one margin exact.
const MOST_TRIES: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Domain(pub usize);

/// Disks with equal names share a domain, and one with no name has its own.
pub(crate) fn domains_of<Name: PartialEq>(names: &[Option<Name>]) -> Vec<Domain> {
    let domain = |(at, name): (usize, &Option<Name>)| {
        let first = names.iter().position(|it| it.is_some() && it == name);
        Domain(first.unwrap_or(at))
    };
    names.iter().enumerate().map(domain).collect()
}

/// How badly a segment is spread. Less is better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Crowding {
    /// The domains without which it does not decode.
    pub fatal: usize,
    /// The pieces beyond what each domain should have.
    pub excess: usize,
}

impl Crowding {
    /// `domains` is by position, and each should have at most `cap`.
    pub fn of(code: &Code, domains: impl Iterator<Item = Domain>, cap: usize) -> Self {
        let (all, held) = (ShardSet::all(code.n()), positions(domains));
        Self {
            fatal: held.iter().filter(|&&it| !code.decodes(all - it)).count(),
            excess: held.iter().map(|it| it.len().saturating_sub(cap)).sum(),
        }
    }
}

/// The positions that each domain holds.
fn positions(domains: impl Iterator<Item = Domain>) -> Vec<ShardSet> {
    let mut held = BTreeMap::<Domain, ShardSet>::new();
    for (position, domain) in domains.enumerate() {
        *held.entry(domain).or_default() |= ShardSet::single(position);
    }
    held.into_values().collect()
}

impl Pool {
    pub fn domain(&self, shard: Shard) -> Domain {
        let alone = Domain(self.members.len() + usize::from(shard.0));
        self.domains.get(&shard).copied().unwrap_or(alone)
    }

    /// Whether any two members fail together.
    pub fn has_domains(&self) -> bool {
        let is_shared = |(at, &shard)| self.domain(shard) != Domain(at);
        self.members.iter().enumerate().any(is_shared)
    }

    pub(super) fn crowding(&self, code: &Code, shards: &[Shard], cap: usize) -> Crowding {
        match self.has_domains() {
            true => Crowding::of(code, shards.iter().map(|&it| self.domain(it)), cap),
            false => Crowding::default(),
        }
    }

    /// How many more whole domains may fail, for a segment on `shards` whose pieces at `present`
    /// are sound. It is never too high.
    pub fn domain_margin(&self, code: &Code, shards: &[Shard], present: ShardSet) -> Option<usize> {
        let disks = code.margin(present)?;
        let held = positions(shards.iter().map(|&it| self.domain(it))).into_iter();
        let mut held: Vec<_> = held.map(|it| it & present).collect();
        held.sort_by_key(|it| std::cmp::Reverse(it.len()));
        let lost = |count: usize| held[..count].iter().map(|it| it.len()).sum::<usize>();
        let sure = (1..=held.len()).take_while(|&it| lost(it) <= disks).count();
        let mut tries = MOST_TRIES;
        let more = (sure + 1..=held.len())
            .take_while(|&count| outlasts(code, present, &held, count, &mut tries));
        Some(sure + more.count())
    }
}

/// Whether `present` decodes without any `count` of `held`. It says no once it is out of tries.
fn outlasts(
    code: &Code,
    present: ShardSet,
    held: &[ShardSet],
    count: usize,
    tries: &mut usize,
) -> bool {
    if count == 0 {
        *tries = tries.saturating_sub(1);
        return *tries > 0 && code.decodes(present);
    }
    (0..=held.len() - count)
        .all(|at| outlasts(code, present - held[at], &held[at + 1..], count - 1, tries))
}
