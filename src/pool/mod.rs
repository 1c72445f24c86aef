//! Policy for a store's disks: which sets of disks are enough to read or commit, where a new
//! segment goes, and how much space is left. Nothing here does I/O.
//!
//! The *roster* is the saved list of *member* disks, each known by its shard number. A *layout* is
//! an erasure code with a shard at each of its n *positions*, which are the columns of a stripe. A
//! segment has one *piece* (a file) on each of n disks, and there are two ways to choose them:
//!
//! - In a *fixed* store, as in format 1, every segment takes the n disks of its layout.
//! - In a *pool*, each segment takes any n members, and its pieces can move.
//!
//! [`DiskPool`] represents both kinds. Most of its methods hide the difference. Code that saves
//! placements, moves pieces or changes the members has to ask
//! [`DiskPool::chooses_disks_per_segment`].
//!
//! - `layout` and `domains` define layouts and failure domains (disks that fail together).
//! - `quorum` says which sets of disks are enough.
//! - `disk_space`, `budget` and `forecast` work out what the disks can hold, whether a change fits,
//!   and what balancing or one more disk would gain. `intake` predicts the space during `adopt`.
//! - `place` picks the disks of a new segment, and `arrange` gives each its position in the code.
//! - `moves` plans the moves of pieces between disks.
//! - `choice` picks the shape of the code for a new store, and `durability` estimates how likely
//!   a code is to lose data.

mod arrange;
mod budget;
mod choice;
mod disk_space;
mod domains;
mod durability;
mod forecast;
mod intake;
mod layout;
mod moves;
mod place;
mod quorum;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use self::budget::{
    KindOfSpaceNeeded, MIN_BYTES_FREED_TO_JUSTIFY_CHECKPOINT, MIN_JOURNAL_FILE_LIMIT_BYTES,
    SpaceBudget, StoreSpaceUsage, UserVisibleCapacity,
};
pub use self::choice::Fit;
pub(crate) use self::choice::{
    choose_code_shape_for_parity, choose_default_code_shape, require_survives_domain_loss,
};
pub(crate) use self::disk_space::{BytesPerShard, DiskSpace};
pub(crate) use self::domains::{FailureDomainId, failure_domain_ids_from_names};
pub use self::durability::{Durability, FailureModel};
pub(crate) use self::forecast::PotentialExtraCapacity;
pub(crate) use self::intake::SpaceModel;
pub(crate) use self::layout::StripeLayout;
pub(crate) use self::moves::{PlannedSegmentFileMove, SegmentPlacement};
pub(crate) use self::place::NewSegmentPlacement;
pub(crate) use self::quorum::is_majority_of_store_disks;
use crate::error::Result;
use crate::format::codec::malformed_metadata_error;
use crate::format::ids::Shard;
use crate::format::roster::{StoreTopology, StripeLayoutId};

/// The store's disks and erasure codes, validated and decoded from the saved list of members.
/// Answers questions about quorums, placement and space, whether or not the store is pooled.
#[derive(Debug)]
pub(crate) struct DiskPool {
    pub roster: StoreTopology,
    /// Every layout (an erasure code and its disks) that a segment may use. New segments take the
    /// last.
    pub layouts: Vec<Arc<StripeLayout>>,
    /// The shard of every member disk, including those that were declared dead or are being
    /// removed.
    members: Vec<Shard>,
    /// The member disks that new data and its parity may be written to.
    disks_for_new_data: Vec<Shard>,
    /// The failure domain of each member.
    domains: BTreeMap<Shard, FailureDomainId>,
}

impl DiskPool {
    /// Validates and decodes `roster`, the saved list of member disks and erasure codes. Fails if
    /// it has no code, or a malformed one.
    pub fn new(roster: StoreTopology) -> Result<Self> {
        let members: Vec<Shard> = roster.members.iter().map(|member| member.shard).collect();
        let mut layouts = Vec::new();
        for stored in &roster.layouts {
            let shards = stored.shards.clone();
            // In a pool, the disks saved with a code may include some that have since left the
            // store, because each segment records its own disks.
            let fits = match roster.pooling {
                Some(_) => shards.len() <= members.len(),
                None => shards.iter().all(|shard| members.contains(shard)),
            };
            if !fits || !are_distinct(&shards) {
                return Err(malformed_metadata_error("a layout's shards"));
            }
            let id = stored.id;
            let code = stored.erasure_code()?;
            layouts.push(Arc::new(StripeLayout { id, code, shards }));
        }
        let current = layouts.last();
        let current = current.ok_or_else(|| malformed_metadata_error("a roster with no code"))?;
        let mut staying = members.clone();
        staying.retain(|shard| !roster.shards_being_removed().contains(shard));
        let disks_for_new_data = match roster.pooling {
            None => current.shards.clone(),
            // Too few disks are staying for the current code. Until the store has switched to a
            // narrower one, keep writing to the disks that are being removed.
            Some(_) if staying.len() < current.code.n() => {
                let is_dead = |shard: &Shard| {
                    roster
                        .disk_for_shard(*shard)
                        .is_some_and(|member| member.dead)
                };
                let mut needed = members.clone();
                needed.retain(|shard| staying.contains(shard) || !is_dead(shard));
                if needed.len() < current.code.n() {
                    members.clone()
                } else {
                    needed
                }
            }
            Some(_) => staying,
        };
        let names: Vec<_> = members
            .iter()
            .map(|&shard| roster.failure_domain(shard))
            .collect();
        let domains = members
            .iter()
            .copied()
            .zip(failure_domain_ids_from_names(&names))
            .collect();
        Ok(Self {
            roster,
            layouts,
            members,
            disks_for_new_data,
            domains,
        })
    }

    /// Returns true for a pool, where each segment has its own choice of disks, and false for a
    /// fixed store, where all segments with the same code use the same disks.
    pub fn chooses_disks_per_segment(&self) -> bool {
        self.roster.pooling.is_some()
    }

    /// Returns the erasure code and disks that new segments use.
    pub fn current_layout(&self) -> &Arc<StripeLayout> {
        self.layouts.last().expect("there is a layout")
    }

    pub fn layout(&self, id: StripeLayoutId) -> Option<&Arc<StripeLayout>> {
        self.layouts.iter().find(|layout| layout.id == id)
    }

    /// Returns the member disks that new data and its parity may be written to, whether or not they
    /// are in service.
    pub fn disks_for_new_data(&self) -> &[Shard] {
        &self.disks_for_new_data
    }

    /// Returns the shards that a user may name in a command: every member disk of a pool, or else
    /// the disks that the current erasure code uses.
    pub fn shards_a_user_can_name(&self) -> &[Shard] {
        if self.chooses_disks_per_segment() {
            &self.members
        } else {
            &self.disks_for_new_data
        }
    }

    /// Returns whether a change of the erasure code (a reshape, grow or shrink) is unfinished.
    pub fn is_erasure_code_change_in_progress(&self) -> bool {
        self.roster.planned.is_some()
            || self.layouts.len() > 1
            || !self.includes_every_disk_of_pool(self.shards_a_user_can_name())
    }
}

/// Returns whether no shard appears twice in `shards`.
pub(crate) fn are_distinct(shards: &[Shard]) -> bool {
    (0..shards.len()).all(|at| !shards[..at].contains(&shards[at]))
}
