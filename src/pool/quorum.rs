//! Which sets of disks are enough to read data, to open the store for writing, and to commit.
//!
//! Reading needs a set from which the code can decode. Writing also needs a majority of the voting
//! disks, so that two halves of a store cannot both go on. A journal record is committed once a
//! *commit quorum* holds it: a set of disks that overlaps every set that could open the store
//! later. During a reshape the store has several layouts, and each rule must hold for all of them.

use std::sync::Arc;

use super::{DiskPool, StripeLayout};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::Shard;
use crate::format::roster::StoreTopology;

/// Returns whether `disks` is more than half the number of member disks in `roster`, counting dead
/// members too. This is not a method of [`DiskPool`], because recovery asks it of several saved
/// member lists before it knows which is current.
pub(crate) fn is_majority_of_store_disks(disks: usize, roster: &StoreTopology) -> bool {
    2 * disks > roster.members.len()
}

/// Returns how many of `voters` are in `among`.
fn count_among(voters: &[Shard], among: &[Shard]) -> usize {
    voters.iter().filter(|voter| among.contains(voter)).count()
}

impl DiskPool {
    /// Returns whether the `present` disks are enough to commit: they can decode new data, and they
    /// are a majority.
    pub fn can_commit_with(&self, present: &[Shard]) -> bool {
        self.can_decode_from(present) && self.are_majority(present)
    }

    /// Returns whether `present` includes every member disk.
    pub fn includes_every_disk_of_pool(&self, present: &[Shard]) -> bool {
        self.roster
            .members
            .iter()
            .all(|member| present.contains(&member.shard))
    }

    /// Returns how many more of the `present` disks may fail before newly written data is lost, or
    /// `None` if they already cannot decode it.
    pub fn survivable_disk_failures(&self, present: &[Shard]) -> Option<usize> {
        let margin = |layout: &Arc<StripeLayout>| {
            let code = &layout.code;
            if !self.chooses_disks_per_segment() {
                return code.margin(layout.stripe_columns_held_by(present));
            }
            let absent = code.n().saturating_sub(count_among(&self.members, present));
            self.can_decode_from(present)
                .then(|| (code.distance() - 1).saturating_sub(absent))
        };
        self.layouts.iter().map(margin).min().flatten()
    }

    /// Returns whether the `present` disks are enough to decode every erasure code that the store
    /// uses. In a pool, as many disks as the code has data columns count as enough, since a new
    /// segment could be placed on them. Existing segments are checked separately, one by one.
    pub fn can_decode_from(&self, present: &[Shard]) -> bool {
        self.layouts.iter().all(|layout| {
            if self.chooses_disks_per_segment() {
                count_among(&self.members, present) >= layout.code.k()
            } else {
                layout.code.decodes(layout.stripe_columns_held_by(present))
            }
        })
    }

    /// Returns whether some member is missing from `present` and has not been declared dead, so
    /// that it may still come back.
    pub fn has_absent_disk_not_declared_dead(&self, present: &[Shard]) -> bool {
        self.roster
            .members
            .iter()
            .any(|member| !member.dead && !present.contains(&member.shard))
    }

    /// Returns the disks that count towards majorities and quorums: every member of a pool, or else
    /// only the disks that `layout` stores data on.
    fn disks_counted_for_quorum<'a>(&'a self, layout: &'a StripeLayout) -> &'a [Shard] {
        if self.chooses_disks_per_segment() {
            &self.members
        } else {
            &layout.shards
        }
    }

    /// Returns whether `present` includes more than half of the store's disks, not counting those
    /// that were declared dead. While a store that is not pooled changes its erasure code, this
    /// must hold for the disks of the old code and of the new.
    pub fn are_majority(&self, present: &[Shard]) -> bool {
        // Every change asks this, so answer the usual case without searching.
        if present == self.members && self.roster.members.iter().all(|member| !member.dead) {
            return true;
        }
        let alive = |shard: &&Shard| {
            self.roster
                .disk_for_shard(**shard)
                .is_some_and(|member| !member.dead)
        };
        self.layouts.iter().all(|layout| {
            let voters = || self.disks_counted_for_quorum(layout).iter().filter(alive);
            2 * voters().filter(|shard| present.contains(shard)).count() > voters().count()
        })
    }

    /// Returns whether a journal record that is synced on the `holding` disks counts as committed,
    /// which means that any later recovery is sure to find it.
    ///
    /// With k data columns, it is enough that all but k-1 of the disks hold it, because every set
    /// that can decode has at least k disks and so includes a holder. It is also enough that all
    /// the disks `in_service` hold it, because they are a majority and any two majorities share a
    /// disk.
    pub fn is_commit_quorum(&self, holding: &[Shard], in_service: &[Shard]) -> bool {
        self.layouts.iter().all(|layout| {
            let voters = self.disks_counted_for_quorum(layout);
            let k = layout.code.k();
            count_among(voters, holding)
                >= (voters.len() - k + 1).min(count_among(voters, in_service))
        })
    }

    /// Fails, naming the absent shards, unless the `present` disks can decode the data.
    pub fn require_decodable(&self, present: &[Shard]) -> Result<()> {
        if self.can_decode_from(present) {
            return Ok(());
        }
        let message = format!(
            "too many disks are missing: the data cannot be read without {}. Reconnect those \
             disks. Until then, `-o ro` mounts the files that are left, and `lrcfs-admin status` \
             lists the lost ones",
            self.describe_absent_shards(present)
        );
        Err(Error::new(ErrorKind::Lost, message))
    }

    /// Fails, naming the absent shards, unless the `present` disks are a majority.
    pub fn require_majority(&self, present: &[Shard]) -> Result<()> {
        if self.are_majority(present) {
            return Ok(());
        }
        let message = format!(
            "without {}, no more than half of the disks are left, and writing could split the \
             store in two. Reconnect those disks, mount with `-o ro`, or declare them dead with \
             `lrcfs-admin rebuild --force`",
            self.describe_absent_shards(present)
        );
        Err(Error::new(ErrorKind::NoMajority, message))
    }

    /// Lists the members that are not in `present` for an error message, as in "shards 2, 5".
    fn describe_absent_shards(&self, present: &[Shard]) -> String {
        let shards = self.roster.members.iter().map(|member| member.shard);
        let absent: Vec<String> = shards
            .filter(|shard| !present.contains(shard))
            .map(|shard| shard.to_string())
            .collect();
        let plural = if absent.len() == 1 { "" } else { "s" };
        format!("shard{plural} {}", absent.join(", "))
    }
}
