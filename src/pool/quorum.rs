//! Which sets of disks are enough: to read, to begin an epoch, and to commit.

use std::sync::Arc;

use super::{Layout, Pool};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::Shard;
use crate::format::roster::Roster;

/// Whether so many disks outvote the rest of a roster's members, dead or alive. Recovery asks this
/// of rosters that it has not yet chosen between.
pub(crate) fn outvote(disks: usize, roster: &Roster) -> bool {
    2 * disks > roster.members.len()
}

fn count(voters: &[Shard], among: &[Shard]) -> usize {
    voters.iter().filter(|it| among.contains(it)).count()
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

    /// How many more of `present` may fail before new data is lost, or `None` if too many have.
    pub fn margin(&self, present: &[Shard]) -> Option<usize> {
        let margin = |layout: &Arc<Layout>| {
            let code = &layout.code;
            if !self.is_pooled() {
                return code.margin(layout.positions(present));
            }
            let absent = code.n().saturating_sub(count(&self.members, present));
            (self.decodes(present)).then(|| (code.distance() - 1).saturating_sub(absent))
        };
        self.layouts.iter().map(margin).min().flatten()
    }

    /// Whether `present` decode under every layout. In a pool they do if any segment on them could,
    /// and what is already stored is judged segment by segment.
    pub fn decodes(&self, present: &[Shard]) -> bool {
        self.layouts.iter().all(|layout| match self.is_pooled() {
            true => count(&self.members, present) >= layout.code.k(),
            false => layout.code.decodes(layout.positions(present)),
        })
    }

    /// Whether a member that is not `present` may still come back.
    pub fn awaits_any(&self, present: &[Shard]) -> bool {
        (self.roster.members.iter()).any(|member| !member.dead && !present.contains(&member.shard))
    }

    /// The disks that vote under a layout.
    fn voters<'a>(&'a self, layout: &'a Layout) -> &'a [Shard] {
        match self.is_pooled() {
            true => &self.members,
            false => &layout.shards,
        }
    }

    pub fn are_majority(&self, present: &[Shard]) -> bool {
        let alive = |shard: &&Shard| self.roster.member(**shard).is_some_and(|m| !m.dead);
        self.layouts.iter().all(|layout| {
            let voters = || self.voters(layout).iter().filter(alive);
            2 * voters().filter(|shard| present.contains(shard)).count() > voters().count()
        })
    }

    /// Whether a record that is durable on `holding` is sure to be found again: every decodable
    /// set has k disks, and so one of any that leave out fewer, and every majority has one of any
    /// other.
    pub fn are_quorum(&self, holding: &[Shard], in_service: &[Shard]) -> bool {
        self.layouts.iter().all(|layout| {
            let (voters, k) = (self.voters(layout), layout.code.k());
            count(voters, holding) >= (voters.len() - k + 1).min(count(voters, in_service))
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
