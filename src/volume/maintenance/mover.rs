//! Moves pieces (segment files) between the disks of a pool, to balance the disks, to spread
//! segments over failure domains, or to empty a disk that is being removed.
//!
//! [`DiskPool`] plans the moves. For each one, the piece is copied and synced, the segment is
//! pointed at the copy, and the old file is removed only after the commit that records the move. So
//! a crash leaves at most a stray file, which is removed when its disk next enters service.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::JobSupervisor;
use super::parallel_moves::{self, SegmentFileMoveTotals};
use crate::error::{Error, Result};
use crate::format::ids::Shard;
use crate::format::location::DiskLocation;
use crate::lrc::ShardSet;
use crate::pool::{DiskPool, PlannedSegmentFileMove, SegmentPlacement};
use crate::shards::{DiskThreadingMode, WRITE_TIMEOUT, temporary_name_while_writing};
use crate::stripe::{PacingCallback, RepairTotals, Segment, SegmentFileCopier};
use crate::volume::{PersistentDiskList, StoreHealthReport, Volume};

/// Sets how many segment files are moved between disks in parallel: one for every this many member
/// disks, up to [`MAX_PARALLEL_SEGMENT_FILE_MOVES`].
const DISKS_PER_REBALANCE_THREAD: usize = 3;
/// The most segment files that are moved between disks at the same time.
const MAX_PARALLEL_SEGMENT_FILE_MOVES: usize = 8;

/// The most times that one `balance` command plans a set of moves between disks and carries it out.
/// Writers keep changing the disks' free space, so without a limit it might never end.
///
/// A move can free more than was planned, namely the space that was preallocated behind a file when
/// the machine crashed. Each round may find only one such file, and a segment has one on each disk.
const MAX_BALANCE_ROUNDS: usize = 32;

/// The source disks and the lock that are kept busy by moving one piece (a segment's file on one
/// disk) to another disk.
pub(super) struct SegmentFileMoveResources {
    /// The disks that the move reads from.
    pub sources: Vec<Shard>,
    /// The index of the per-segment repair lock that the move takes. Two moves with the same index
    /// cannot run at the same time.
    pub lock_index: usize,
}

impl Volume {
    /// Moves segment files between disks, as few as possible, to spread each segment over the
    /// failure domains and to even out the disks' free space.
    pub fn balance_disks(&self, job: &mut impl JobSupervisor) -> Result<SegmentFileMoveTotals> {
        self.membership.fail_if_changing_erasure_code()?;
        self.balance_segments_of_any_layout(job)
    }

    /// Like [`balance_disks`](Self::balance_disks), but also works during a change of the erasure
    /// code, provided that no disk is leaving.
    pub(in crate::volume) fn balance_segments_of_any_layout(
        &self,
        job: &mut impl JobSupervisor,
    ) -> Result<SegmentFileMoveTotals> {
        let mut moved = SegmentFileMoveTotals::default();
        // Plan repeatedly. Within one plan no disk both gives and receives data, so the next plan
        // may find more to move.
        for _ in 0..MAX_BALANCE_ROUNDS {
            self.release_all_unused_space()?;
            let before = moved.pieces;
            parallel_moves::move_segment_files_between_disks(
                self,
                job,
                self.plan_balance(),
                &mut moved,
            )?;
            if moved.pieces == before {
                break;
            }
        }
        Ok(moved)
    }

    /// Returns what [`balance_disks`](Self::balance_disks) would move, without writing anything.
    pub fn preview_balance(&self) -> Result<SegmentFileMoveTotals> {
        self.membership.fail_if_changing_erasure_code()?;
        Ok(SegmentFileMoveTotals::from_planned_moves(
            &self.plan_balance(),
        ))
    }

    /// Returns whether the store cannot survive the loss of one failure domain now, but could if
    /// segment files were moved between its disks.
    pub fn needs_spreading_over_failure_domains(&self, survey: &StoreHealthReport) -> bool {
        !self.plan_spreading_over_failure_domains(survey).is_empty()
    }

    /// Moves segment files between disks so that the store can survive the loss of any one failure
    /// domain. Moves nothing if it already can, or if no moves would achieve that.
    pub fn spread_segments_over_failure_domains(
        &self,
        survey: &StoreHealthReport,
        job: &mut impl JobSupervisor,
    ) -> Result<()> {
        self.commits.close_segments_and_commit()?;
        parallel_moves::move_segment_files_between_disks(
            self,
            job,
            self.plan_spreading_over_failure_domains(survey),
            &mut SegmentFileMoveTotals::default(),
        )
    }

    /// Moves all data off a disk, and then removes the disk from the store. Returns the totals
    /// moved, and the locations of the disks that the store no longer uses. The disk stays a member
    /// if some of its data cannot be moved.
    pub fn remove_disk(
        &self,
        shard: Shard,
        list: &mut dyn PersistentDiskList,
        job: &mut impl JobSupervisor,
    ) -> Result<(SegmentFileMoveTotals, Vec<DiskLocation>)> {
        self.membership.fail_if_changing_erasure_code()?;
        let plan_removal = || self.retry_after_freeing_space(|| self.plan_disk_removal(shard));
        plan_removal()?;
        self.membership.begin_disk_removal(shard)?;
        let mut moved = SegmentFileMoveTotals::default();
        let mut moves_left = usize::MAX;
        // Disks can fill or fail during the moves, so plan again after each pass, for as long as
        // fewer moves remain each time.
        loop {
            let plan = plan_removal()?;
            if plan.is_empty() || plan.len() >= moves_left {
                break;
            }
            moves_left = plan.len();
            parallel_moves::move_segment_files_between_disks(self, job, plan, &mut moved)?;
        }
        Ok((moved, self.membership.remove_drained_disks(list)?))
    }

    /// Returns what [`remove_disk`](Self::remove_disk) would move, or the error with which it would
    /// refuse. Writes nothing.
    pub fn preview_disk_removal(&self, shard: Shard) -> Result<SegmentFileMoveTotals> {
        self.membership.fail_if_changing_erasure_code()?;
        Ok(SegmentFileMoveTotals::from_planned_moves(
            &self.plan_disk_removal(shard)?,
        ))
    }

    /// Returns which disks each segment is on and how many bytes it takes on each, as input for
    /// planning moves between disks.
    fn segment_placements(&self) -> Vec<SegmentPlacement> {
        let placements = |segment: Arc<Segment>| SegmentPlacement {
            id: segment.id,
            layout: segment.layout.clone(),
            shards: segment.shards.clone(),
            piece_bytes: segment.synced_bytes_per_disk(),
        };
        self.core
            .segments
            .all()
            .into_iter()
            .map(placements)
            .collect()
    }

    /// Returns the moves that would spread segments over the failure domains and even out the
    /// disks.
    fn plan_balance(&self) -> Vec<PlannedSegmentFileMove> {
        let pool = self.core.shards.pool();
        let (budget, disk_spaces) = self.ledger.measure_free_space_per_disk(&pool);
        pool.plan_moves_to_balance_disks((&budget, &disk_spaces), self.segment_placements())
    }

    /// Returns the moves that let the store survive the loss of any one failure domain. Returns
    /// none if it already can, if no moves would achieve that, if a disk is absent, or if a change
    /// of the erasure code is unfinished.
    fn plan_spreading_over_failure_domains(
        &self,
        survey: &StoreHealthReport,
    ) -> Vec<PlannedSegmentFileMove> {
        let pool = self.core.shards.pool();
        let all_are_here = survey.disks.iter().all(|disk| disk.condition.is_present());
        if survey.domain_margin != Some(0)
            || !pool.chooses_disks_per_segment()
            || !all_are_here
            || self.membership.is_changing_erasure_code()
        {
            return Vec::new();
        }
        let (budget, disk_spaces) = self.ledger.measure_free_space_per_disk(&pool);
        pool.plan_moves_to_spread_over_domains((&budget, &disk_spaces), self.segment_placements())
    }

    /// Returns the moves that would empty the disk of `shard`. Fails if the store cannot do without
    /// that disk. Writes nothing.
    pub fn plan_disk_removal(&self, shard: Shard) -> Result<Vec<PlannedSegmentFileMove>> {
        let pool = self.core.shards.pool();
        let (budget, mut disk_spaces) = self.ledger.measure_free_space_per_disk(&pool);
        disk_spaces.retain(|disk| disk.shard != shard);
        let n = pool.current_layout().code.n();
        let staying = pool.disks_for_new_data().iter();
        let staying = staying.filter(|&&other| other != shard).count();
        if staying < n {
            return Err(Error::refused(format!(
                "each stripe needs {n} disks, and without shard {shard} the store would have \
                 {staying}. Add a disk first, or make the stripes narrower with `lrcfs-admin \
                 shrink`"
            )));
        }
        // Other disks that are being removed cannot receive the moved data, but still count towards
        // the quorum.
        let leaving = pool.roster.shards_being_removed().iter().copied();
        let voting = leaving.filter(|&other| {
            other != shard && self.core.shards.driver_for_reading(other).is_some()
        });
        let left: BTreeSet<_> = voting
            .chain(disk_spaces.iter().map(|disk| disk.shard))
            .collect();
        let left = Vec::from_iter(left);
        let mut after = pool.roster.clone();
        after.retain_disks(|other| other != shard);
        if !pool.can_commit_with(&left) || !DiskPool::new(after)?.can_commit_with(&left) {
            return Err(Error::refused(format!(
                "without shard {shard}, only {} disks would be in service, too few to write the \
                 store. Restore the others first",
                left.len()
            )));
        }
        pool.plan_moves_to_evacuate_disk(shard, (&budget, &disk_spaces), self.segment_placements())
    }

    /// Returns how many segment files to move between disks at the same time, which grows with the
    /// number of disks.
    pub(super) fn max_parallel_segment_file_moves(&self) -> usize {
        if self.core.env.threading == DiskThreadingMode::Threads {
            (self.core.shards.pool().roster.members.len() / DISKS_PER_REBALANCE_THREAD)
                .clamp(1, MAX_PARALLEL_SEGMENT_FILE_MOVES)
        } else {
            1
        }
    }

    /// Returns the source disks and the lock that moving a segment file will keep busy. If the
    /// file's own disk cannot be read, the sources are the disks from which the file would be
    /// reconstructed.
    pub(super) fn resources_for_segment_file_move(
        &self,
        piece_move: &PlannedSegmentFileMove,
    ) -> SegmentFileMoveResources {
        let from_its_group = |segment: Arc<Segment>| {
            let wanted = ShardSet::single(segment.stripe_column_of(piece_move.from)?);
            let present = segment.stripe_columns_of_matching_shards(|shard| {
                self.core.shards.driver_for_reading(shard).is_some()
            });
            let sources = segment.erasure_code().plan(wanted, present).ok()?.sources();
            Some(sources.iter().map(|at| segment.shards[at]).collect())
        };
        let segment = self.core.segments.get(piece_move.segment);
        let segment = segment.filter(|_| {
            self.core
                .shards
                .driver_for_reading(piece_move.from)
                .is_none()
        });
        SegmentFileMoveResources {
            sources: segment
                .and_then(from_its_group)
                .unwrap_or(vec![piece_move.from]),
            lock_index: Self::repair_lock_index(piece_move.segment),
        }
    }

    /// Moves one piece (a segment's file on one disk) to another disk, and returns whether it has
    /// left its old disk. Returns false if the store has changed so that the move must be planned
    /// again. A later commit makes the move durable.
    pub fn move_segment_file_to_other_disk(
        &self,
        piece_move: &PlannedSegmentFileMove,
        repair_totals: &mut RepairTotals,
        pace: PacingCallback,
    ) -> Result<bool> {
        let id = piece_move.segment;
        let from = piece_move.from;
        let to = piece_move.to;
        let _repairing = self.lock_for_repair(id);
        self.core
            .permit
            .require_open_with_enough_disks_to_commit()?;
        self.commits.close_and_sync_segment(id)?;
        // If an earlier move of this segment is not committed yet, a crash would make the file that
        // it left behind current again, and the new copy could overwrite that file. So commit the
        // earlier move first.
        if self.core.segments.has_old_copy_of_moved_segment_file(id) {
            self.commits.commit_with_all_data_in_stripes()?;
        }
        let pin = self.core.segments.pin(id);
        let segment = self
            .core
            .segments
            .get(id)
            .filter(|segment| !segment.shards.contains(&to));
        let position = segment
            .as_ref()
            .and_then(|segment| segment.stripe_column_of(from));
        let (Some(segment), Some(position), Some(active_disk)) =
            (segment, position, self.core.shards.disk_if_in_service(to))
        else {
            return Ok(false);
        };
        if self.ledger.bytes_free_for_segments_on_disk(to) < segment.synced_bytes_per_disk() {
            return Ok(false);
        }
        let copier = SegmentFileCopier {
            shards: &self.core.shards,
            segments: &self.core.segments,
            target: &active_disk.driver,
            shard: to,
            timeout: WRITE_TIMEOUT,
        };
        let copied = copier.copy_to_temporary_file(&segment, position, repair_totals, pace);
        if copied != Ok(true) {
            copier.remove_from_target_disk(&temporary_name_while_writing(&segment.file));
            drop(pin);
            // The copy failed, or is incomplete because some stripes cannot be decoded. In the
            // second case, compact the segment instead. That gets the live data off the disk,
            // provided that no file uses those stripes.
            return copied
                .and_then(|_| self.compactor.rewrite_segment(id, pace))
                .map(|()| true);
        }
        copier.rename_into_place(&segment.file)?;
        // Point the segment at the copy only if the target disk has stayed in service. If it left
        // and was put back meanwhile, that deleted the copy as a stray file.
        let has_moved = self.membership.with_membership_lock(|| {
            active_disk.still_accepts_writes()
                && self
                    .core
                    .segments
                    .update_segment(id, |segment| segment.reassign_column_to_shard(position, to))
        });
        if !has_moved {
            copier.remove_from_target_disk(&segment.file);
        }
        self.core.schedule.note_uncommitted_change();
        Ok(has_moved)
    }
}
