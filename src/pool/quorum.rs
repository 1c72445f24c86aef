//! Which sets of disks are enough: to read, to begin an epoch, and to commit.

use super::Pool;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::Shard;
use crate::format::roster::Roster;

/// Whether so many disks outvote the rest of a roster's members, dead or alive. Recovery asks this
/// of rosters that it has not yet chosen between.
pub(crate) fn outvote(disks: usize, roster: &Roster) -> bool {
    2 * disks > roster.members.len()
}

impl Pool {
    /// Whether `present` can both store new data and agree on it.
    pub fn takes_commits(&self, present: &[Shard]) -> bool {
        self.decodes(present) && self.are_majority(present)
    }

    /// Whether `present` are all the members.
    pub fn is_whole(&self, present: &[Shard]) -> bool {
        (self.roster.members.iter()).all(|member| present.contains(&member.shard))
    }

    /// How many more of `present` may fail under the weakest layout, or `None` if too many have.
    pub fn margin(&self, present: &[Shard]) -> Option<usize> {
        let layouts = self.layouts.iter();
        let margins = layouts.map(|layout| layout.code.margin(layout.positions(present)));
        margins.min().flatten()
    }

    /// Whether `present` decode under every layout.
    pub fn decodes(&self, present: &[Shard]) -> bool {
        (self.layouts.iter()).all(|layout| layout.code.decodes(layout.positions(present)))
    }

    /// Whether a member that is not `present` may still come back.
    pub fn awaits_any(&self, present: &[Shard]) -> bool {
        (self.roster.members.iter()).any(|member| !member.dead && !present.contains(&member.shard))
    }

    pub fn are_majority(&self, present: &[Shard]) -> bool {
        let alive = |shard: &&Shard| self.roster.member(**shard).is_some_and(|m| !m.dead);
        self.layouts.iter().all(|layout| {
            let voters = || layout.shards.iter().filter(alive);
            2 * voters().filter(|shard| present.contains(shard)).count() > voters().count()
        })
    }

    /// Whether a record that is durable on `holding` is sure to be found again: every decodable
    /// set holds one of any n-k+1 disks, and every majority one of any other.
    pub fn are_quorum(&self, holding: &[Shard], in_service: &[Shard]) -> bool {
        self.layouts.iter().all(|layout| {
            let (n, k) = (layout.code.n(), layout.code.k());
            layout.positions(holding).len() >= (n - k + 1).min(layout.positions(in_service).len())
        })
    }

    pub fn require_decodable(&self, present: &[Shard]) -> Result<()> {
        if self.decodes(present) {
            return Ok(());
        }
        let message = format!(
            "the data cannot be decoded without {}. Bring those disks back; \
             until then `-o ro` mounts what is left, and `lrcfs-admin status` names what is not",
            self.absent(present)
        );
        Err(Error::new(ErrorKind::Lost, message))
    }

    pub fn require_majority(&self, present: &[Shard]) -> Result<()> {
        if self.are_majority(present) {
            return Ok(());
        }
        let message = format!(
            "without {}, no more than half of the disks are left, and writing could split the \
             store in two. Bring those disks back, mount with `-o ro`, or declare them dead \
             with `lrcfs-admin rebuild --force`",
            self.absent(present)
        );
        Err(Error::new(ErrorKind::NoMajority, message))
    }

    fn absent(&self, present: &[Shard]) -> String {
        let shards = self.roster.members.iter().map(|member| member.shard);
        let absent: Vec<String> = shards
            .filter(|shard| !present.contains(shard))
            .map(|shard| shard.to_string())
            .collect();
        let plural = if absent.len() == 1 { "" } else { "s" };
        format!("shard{plural} {}", absent.join(", "))
    }
}
