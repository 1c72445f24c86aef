//! Reshapes a store: changes its erasure code, with one more disk, one fewer, or the same disks.
//!
//! A *layout* is a code together with the disks that it uses. Each segment names its layout, so the
//! old and the new one can exist side by side while compaction rewrites the data. Each stage below
//! is one change to the roster (the saved list of members and layouts), and a crash after any of
//! them leaves a working store:
//!
//! 1. The new layout is recorded as planned, and a joining disk becomes a member.
//! 2. Once all its disks are in service, new data uses the new layout. Commits then need a quorum
//!    under both layouts.
//! 3. Once no segment uses the old layout, it is dropped.
//! 4. A member that is no longer needed is removed.

use super::DiskMembershipManager;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{HostFilesystemId, SegmentId, Shard};
use crate::format::location::DiskLocation;
use crate::format::roster::{StoredLayout, StripeLayoutId};
use crate::lrc::Code;
use crate::pool::DiskPool;
use crate::shards::DiskLabelReadMode;
use crate::stripe::PacingCallback;
use crate::volume::{ConfiguredDisk, DisksToPutBackInService, PersistentDiskList};

/// The erasure code and the disks that a store should have after a reshape (a change of its erasure
/// code).
pub(crate) struct ErasureCodeChangeTarget {
    pub code: Code,
    /// The shard that holds each column of a stripe under the new code. In a pooled store, where
    /// each segment chooses its own disks, any of the disks that stay will do.
    pub shards: Vec<Shard>,
    /// The disk that joins the store as the last of `shards`, if one does.
    pub joining: Option<ConfiguredDisk>,
    /// The shard that leaves the store, if one does.
    pub leaving: Option<Shard>,
}

impl ErasureCodeChangeTarget {
    /// Returns whether each segment must choose its own disks after the change: the store is a pool
    /// already, or it keeps more disks than the new code spans.
    fn needs_pool(&self, pool: &DiskPool) -> bool {
        pool.chooses_disks_per_segment()
            || (self.leaving.is_none() && self.code.n() < pool.disks_for_new_data().len())
    }
}

impl DiskMembershipManager {
    /// Returns whether a change of the erasure code has begun and not finished.
    pub fn is_changing_erasure_code(&self) -> bool {
        self.core.shards.pool().is_erasure_code_change_in_progress()
    }

    /// Fails if an earlier change of the erasure code is unfinished.
    pub fn fail_if_changing_erasure_code(&self) -> Result<()> {
        let message = "an earlier grow, shrink or reshape is unfinished; finish it with `lrcfs-admin \
             reshape` and no option";
        if self.is_changing_erasure_code() {
            return Err(Error::refused(message));
        }
        Ok(())
    }

    /// Fails if the change of erasure code to `goal` cannot start, or if the disks could not hold
    /// the data afterwards. Returns the filesystem id of the disk that joins the store, if one
    /// does. Writes nothing.
    pub fn require_can_change_erasure_code(
        &self,
        goal: &ErasureCodeChangeTarget,
    ) -> Result<Option<HostFilesystemId>> {
        self.fail_if_changing_erasure_code()?;
        let pool = self.core.shards.pool();
        if let Some(shard) = pool.roster.shards_being_removed().first() {
            return Err(Error::refused(format!(
                "shard {shard} is half removed; finish that with `lrcfs-admin remove`, or cancel \
                 it with `lrcfs-admin add`"
            )));
        }
        let (budget, mut disk_spaces) = self.ledger.measure_free_space_per_disk(&pool);
        let live = self.ledger.data_bytes_if_fully_compacted()? + budget.reserved_bytes;
        let needed = if goal.needs_pool(&pool) {
            budget.space_needed_on_new_disk()
        } else {
            budget.require_space_for_erasure_code_change(goal.code.k(), live)?
        };
        let joining = goal.joining.as_ref().map(|listed_disk| {
            let shard = goal.shards[goal.shards.len() - 1];
            let probed = self.surveyor.inspect_disks(DiskLabelReadMode::Identify)?;
            self.require_disk_can_be_added(shard, listed_disk, needed, &probed)
        });
        let (home, joining_free) = joining.transpose()?.unzip();
        if goal.needs_pool(&pool) {
            disk_spaces.retain(|disk| Some(disk.shard) != goal.leaving);
            let disks = (
                &budget,
                &disk_spaces[..],
                joining_free.map(|free| free.unwrap_or(u64::MAX)),
            );
            pool.require_data_fits_new_erasure_code(
                &goal.code,
                disks,
                &self.ledger.segment_bytes_per_shard(),
                live,
            )?;
        }
        Ok(home)
    }

    /// Starts a change of the erasure code: commits the new code and its disks as planned, without
    /// using them yet, and makes the joining disk, if any, a member.
    pub fn commit_planned_erasure_code(
        &self,
        goal: &ErasureCodeChangeTarget,
        list: &mut dyn PersistentDiskList,
    ) -> Result<()> {
        self.core
            .permit
            .require_open_with_enough_disks_to_commit()?;
        let home = self.require_can_change_erasure_code(goal)?;
        let _membership = self.lock.lock();
        let mut joining = None;
        if let (Some(listed_disk), Some(home), Some(&shard)) =
            (&goal.joining, home, goal.shards.last())
        {
            joining =
                Some(self.add_to_settings_and_register_driver(shard, listed_disk, home, list)?);
        }
        let id = StripeLayoutId(
            self.core
                .shards
                .pool()
                .current_layout()
                .id
                .0
                .wrapping_add(1),
        );
        let needs_pool = goal.needs_pool(&self.core.shards.pool());
        self.core.journal.commit_store_topology_change(|roster| {
            roster.members.extend(joining);
            roster.planned = Some(StoredLayout::new(id, &goal.code, goal.shards.clone()));
            if needs_pool {
                roster
                    .enable_per_segment_disk_placement()
                    .leaving
                    .extend(goal.leaving);
            }
        })
    }

    /// Makes new data use the planned erasure code and disks, if a change of code has been planned.
    /// If one of those disks cannot be put in service, this abandons the plan and fails.
    pub fn switch_to_planned_erasure_code(&self, list: &mut dyn PersistentDiskList) -> Result<()> {
        let Some(planned) = self.core.shards.pool().roster.planned.clone() else {
            return Ok(());
        };
        self.put_disks_back_in_service(DisksToPutBackInService::Recreate(
            planned.shards.last().copied(),
        ))?;
        let membership = self.lock.lock();
        self.core
            .permit
            .require_open_with_enough_disks_to_commit()?;
        let out = self.first_out_of_service(&planned.shards);
        let bytes_per_shard = self.ledger.segment_bytes_per_shard();
        let never_joined = out.filter(|shard| {
            self.surveyor.is_declared_dead(*shard) && !bytes_per_shard.contains_key(shard)
        });
        self.core.journal.commit_store_topology_change(|roster| {
            let planned = roster.planned.take();
            roster.layouts.extend(planned.filter(|_| out.is_none()));
            if let Some(pooling) = roster.pooling.as_mut().filter(|_| out.is_some()) {
                pooling.leaving = Vec::from_iter(never_joined);
            }
        })?;
        drop(membership);
        if let Some(shard) = out {
            self.retire_old_erasure_code_if_unused(list)?;
            return Err(Error::refused(format!(
                "the disk of shard {shard} cannot be written, so the layout stays as it was; \
                 check the disk and run the command again"
            )));
        }
        self.commits.close_segments_and_commit()?;
        self.ledger.measure_free_space();
        Ok(())
    }

    /// Returns the first of `shards` that is not in service.
    fn first_out_of_service(&self, shards: &[Shard]) -> Option<Shard> {
        shards
            .iter()
            .copied()
            .find(|&shard| self.core.shards.disk_if_in_service(shard).is_none())
    }

    /// Returns the segments that are still stored under an earlier erasure code, each with its live
    /// bytes.
    pub fn segments_under_old_erasure_code(&self) -> Vec<(SegmentId, u64)> {
        let current = self.core.shards.pool().current_layout().id;
        let all = self.core.segments.all().into_iter();
        let old = all.filter(|segment| segment.layout.id != current);
        let with_live = |id| {
            (
                id,
                self.core.segments.versioned_space_usage(id).occupancy.bytes,
            )
        };
        old.map(|segment| with_live(segment.id)).collect()
    }

    /// Rewrites a segment's live data under the current erasure code. Fails as soon as a disk that
    /// is out of service would leave the new copy short of redundancy.
    pub fn reencode_segment_with_current_code(
        &self,
        id: SegmentId,
        pace: PacingCallback,
    ) -> Result<()> {
        let shards = self.core.shards.pool().disks_for_new_data().to_vec();
        let has_stand_ins = || {
            self.core
                .shards
                .pool()
                .can_place_new_segment_at_full_width(&self.core.shards.shards_in_service())
        };
        let all_serve = || match self
            .first_out_of_service(&shards)
            .filter(|_| !has_stand_ins())
        {
            None => self.core.permit.require_open_for_writing(),
            Some(shard) => Err(Error::new(
                ErrorKind::Interrupted,
                format!(
                    "shard {shard} is out of service, and data rewritten without it would have \
                     less redundancy. Restore it, then continue with `lrcfs-admin reshape`"
                ),
            )),
        };
        all_serve()?;
        self.compactor
            .rewrite_segment_if_space_allows(id, &mut |bytes| {
                all_serve().and_then(|()| pace(bytes))
            })
    }

    /// Finishes a change of the erasure code, if every segment has been rewritten: forgets the old
    /// code, and removes the member disks that are no longer needed. Returns the locations of those
    /// disks.
    pub fn retire_old_erasure_code_if_unused(
        &self,
        list: &mut dyn PersistentDiskList,
    ) -> Result<Vec<DiskLocation>> {
        let membership = self.lock.lock();
        let is_done = self.segments_under_old_erasure_code().is_empty();
        // Commit the removal of the old segments before forgetting the erasure code that their
        // records refer to.
        self.commits.commit_with_all_data_in_stripes()?;
        if !is_done || self.core.shards.pool().roster.planned.is_some() {
            return Ok(Vec::new());
        }
        self.core.journal.commit_store_topology_change(|roster| {
            roster.layouts.drain(..roster.layouts.len() - 1);
        })?;
        drop(membership);
        self.remove_drained_disks(list)
    }
}
