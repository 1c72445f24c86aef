//! Every set of disks that can hold a commit, against every set that can open the store.

use super::*;

/// Sets of shards are bits.
fn shards(set: u32) -> Vec<Shard> {
    (0..32).filter(|it| set >> it & 1 == 1).map(Shard).collect()
}

fn subsets(of: u32) -> impl Iterator<Item = u32> {
    (0..=of).filter(move |it| it & !of == 0)
}

struct Votes {
    /// The sets that may be in service, and so may begin an epoch.
    writers: Vec<u32>,
    /// The sets that may hold the only copies of an acknowledged commit.
    holders: Vec<u32>,
}

impl Votes {
    fn of(roster: &Roster) -> Self {
        let pool = Pool::new(roster.clone()).unwrap();
        let all = roster.members.iter().map(|it| 1 << it.shard.0).sum();
        let writers: Vec<u32> = subsets(all)
            .filter(|&it| pool.takes_commits(&shards(it)))
            .collect();
        let holders = writers.iter().flat_map(|&serving| {
            let pool = &pool;
            subsets(serving).filter(move |&it| pool.are_quorum(&shards(it), &shards(serving)))
        });
        let holders = Vec::from_iter(std::collections::BTreeSet::from_iter(holders));
        assert!(!writers.is_empty() && !holders.is_empty());
        Self { writers, holders }
    }
}

fn all_meet(some: &[u32], others: &[u32]) -> bool {
    some.iter().all(|a| others.iter().all(|b| a & b != 0))
}

/// The rosters that a store goes through as it gains two disks and loses two.
fn history(mut roster: Roster) -> Vec<Roster> {
    let (mut all, count) = (vec![roster.clone()], roster.members.len());
    let mut then = |change: &dyn Fn(&mut Roster)| {
        change(&mut roster);
        all.push(roster.clone());
    };
    for (new, old) in [(count, Shard(0)), (count + 1, Shard(1))] {
        then(&|it| {
            it.members.push(Member {
                dead: true,
                ..member(new)
            });
            it.pooled();
        });
        then(&|it| it.members.last_mut().unwrap().dead = false);
        then(&|it| it.pooled().leaving.push(old));
        then(&|it| it.retain(|shard| shard != old));
    }
    all
}

#[test]
fn no_two_quorums_miss_each_other_while_disks_are_added_and_removed() {
    let codes = [
        code(2, 1, 1),
        code(3, 2, 2),
        code(4, 2, 2),
        code(5, 4, 4),
        code(6, 3, 2),
    ];
    for code in &codes {
        for disks in code.n()..=7 {
            let mut first = roster(code, &vec![None; disks]);
            first.pooling = first.pooling.filter(|_| disks > code.n());
            let votes: Vec<_> = history(first).iter().map(Votes::of).collect();
            for own in &votes {
                assert!(all_meet(&own.holders, &own.writers), "{code:?} on {disks}");
            }
            // A new roster goes to all who serve. Until it has, an opening may find either.
            for pair in votes.windows(2) {
                assert!(
                    all_meet(&pair[0].writers, &pair[1].writers),
                    "{code:?} on {disks}"
                );
            }
        }
    }
}

#[test]
fn with_all_in_service_a_commit_outlasts_whatever_any_segment_does() {
    let pool = Pool::new(roster(&code(5, 3, 3), &[None; 9])).unwrap();
    let holders = subsets(511).filter(|&it| pool.are_quorum(&shards(it), &shards(511)));
    let readers = subsets(511).filter(|it| it.count_ones() == 3);
    assert!(all_meet(&Vec::from_iter(holders), &Vec::from_iter(readers)));
    assert!(
        pool.are_quorum(&shards(127), &shards(511)),
        "it waits for no more than that"
    );
}
