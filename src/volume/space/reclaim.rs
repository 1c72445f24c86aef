//! Reserves space for changes, and reclaims space first when a change does not fit.
//!
//! Before a writer or a command is refused, each [`LowSpaceRemedy`] is tried in turn: releasing
//! preallocated space, writing a checkpoint to shorten the journal, purging deleted snapshots,
//! compacting, and taking full disks out of service. The remedies commit and take long-held locks,
//! so callers of the functions here must hold no lock.

use std::time::{Duration, Instant};

use super::ledger::{DiskFullnessCriterion, DiskSpaceReservation};
use crate::error::{ErrorKind, Result};
use crate::metadata::{MetadataLookup, space_held_by_snapshots_error};
use crate::pool::KindOfSpaceNeeded;
use crate::volume::{StoreAccessMode, Volume};

/// An upper bound on the bytes that one metadata key and its value take in a checkpoint.
const MAX_CHECKPOINT_ENTRY_BYTES: u64 = 4400;
/// How long a writer that needs space waits for a running repair to finish with a segment that has
/// been freed, so that the segment's files can be deleted.
const MAX_WAIT_FOR_FREED_SEGMENT_RELEASE: Duration = Duration::from_secs(10);

/// A way to free disk space when a change does not fit.
#[derive(Clone, Copy)]
enum LowSpaceRemedy {
    /// Releases the space that was allocated ahead of writes, and frees empty segments.
    ReleasePreallocated,
    /// Writes a checkpoint to replace the journal, if the journal is long enough for that to free a
    /// useful amount of space.
    CheckpointLongJournal,
    /// Takes full disks out of service, so that the store continues on the others.
    TakeOutFullDisks(DiskFullnessCriterion),
    /// Purges deleted snapshots, or else compacts a segment.
    FreeDeadBytes,
    /// Writes a checkpoint however short the journal is, if deletes may have made much of the old
    /// checkpoint obsolete.
    CheckpointShortJournal,
}

impl LowSpaceRemedy {
    /// All the ways to free disk space, in the order in which they are tried.
    const ALL_IN_ORDER_TRIED: [Self; 6] = [
        Self::ReleasePreallocated,
        Self::CheckpointLongJournal,
        Self::TakeOutFullDisks(DiskFullnessCriterion::FilledByAnotherProgram),
        Self::FreeDeadBytes,
        Self::CheckpointShortJournal,
        Self::TakeOutFullDisks(DiskFullnessCriterion::NoSpaceForMetadata),
    ];
}

impl Volume {
    /// Reserves space for a change that adds no file data, reclaiming space if necessary. The
    /// caller must hold no lock.
    pub(in crate::volume) fn reserve_space(
        &self,
        need: KindOfSpaceNeeded,
    ) -> Result<DiskSpaceReservation> {
        match need {
            KindOfSpaceNeeded::Nothing => {
                let reservation = self.checkpoints.reserve_metadata_space(need)?;
                Ok(reservation.allow_snapshot_copy_on_write_only_if(
                    self.has_space_for_snapshot_copy_on_write()?,
                ))
            }
            KindOfSpaceNeeded::Metadata
            | KindOfSpaceNeeded::Data
            | KindOfSpaceNeeded::ReservedData => {
                self.checkpoints.wait_if_journal_too_long();
                self.reserve_space_reclaiming_if_needed(need, 0)
            }
        }
    }

    /// Reserves space for one step of moving stored data. It first makes any commit that is due, so
    /// that a long move does not delay timed commits.
    pub(in crate::volume) fn reserve_space_for_data_move(&self) -> Result<DiskSpaceReservation> {
        self.commits.commit_if_due()?;
        self.checkpoints
            .reserve_metadata_space(KindOfSpaceNeeded::Nothing)
    }

    /// Reserves space for `bytes` of data, and calls `allocate` to allocate that space on the
    /// disks. If `allocate` runs out of space, measures the disks and tries once more.
    pub(in crate::volume) fn with_space_reserved_for_data<T>(
        &self,
        need: KindOfSpaceNeeded,
        bytes: u64,
        mut allocate: impl FnMut(&DiskSpaceReservation) -> Result<T>,
    ) -> Result<T> {
        match allocate(&self.reserve_space_reclaiming_if_needed(need, bytes)?) {
            // Another program has filled a disk since it was measured.
            Err(error) if error.kind() == ErrorKind::NoSpace => {
                self.ledger.measure_free_space();
                allocate(&self.reserve_space_reclaiming_if_needed(need, bytes)?)
            }
            outcome => outcome,
        }
    }

    /// Reserves space for a change that adds `bytes` of data, trying every way to free space before
    /// it fails. If the store is full and has snapshots, the error says that they hold space.
    fn reserve_space_reclaiming_if_needed(
        &self,
        need: KindOfSpaceNeeded,
        bytes: u64,
    ) -> Result<DiskSpaceReservation> {
        self.core
            .permit
            .require_open_with_enough_disks_to_commit()?;
        self.commits.commit_or_save_index_if_backlogged(need)?;
        let reserve = || self.ledger.reserve_space(need, bytes);
        let reserve_afresh = || {
            self.ledger.measure_free_space();
            reserve()
        };
        let reserved = reserve().or_else(|_| {
            self.retry_with_low_space_remedies(
                LowSpaceRemedy::ALL_IN_ORDER_TRIED.into_iter(),
                reserve_afresh,
            )
        });
        match reserved {
            Err(error) if error.kind() == ErrorKind::NoSpace => {
                if need == KindOfSpaceNeeded::ReservedData {
                    self.ledger.reserve_headroom_for_reserved_data(bytes)
                } else if self.core.metadata.view().has_snapshots() == Ok(true) {
                    Err(space_held_by_snapshots_error())
                } else {
                    Err(error)
                }
            }
            outcome => outcome,
        }
    }

    /// Returns whether there is space for a delete to preserve the old metadata values that
    /// snapshots need. With snapshots, even a delete adds metadata.
    ///
    /// When there is no space for that, the user must delete a snapshot first. A store that has
    /// lost data cannot do so until its lost files are removed, so with
    /// [`StoreAccessMode::AcceptLoss`] the answer is always yes.
    fn has_space_for_snapshot_copy_on_write(&self) -> Result<bool> {
        Ok(
            matches!(self.core.permit.access, StoreAccessMode::AcceptLoss { .. })
                || !self.core.metadata.view().has_snapshots()?
                || self
                    .checkpoints
                    .reserve_metadata_space(KindOfSpaceNeeded::Metadata)
                    .is_ok(),
        )
    }

    /// Runs `attempt`, and retries it for as long as it fails for lack of space and more space can
    /// be freed. `attempt` must measure the disks each time. This is for commands, so unlike a
    /// write it never takes a full disk out of service.
    pub(in crate::volume) fn retry_after_freeing_space<T>(
        &self,
        attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let remedies = LowSpaceRemedy::ALL_IN_ORDER_TRIED.into_iter();
        self.retry_with_low_space_remedies(
            remedies.filter(|remedy| !matches!(remedy, LowSpaceRemedy::TakeOutFullDisks(_))),
            attempt,
        )
    }

    /// Runs `attempt` until it no longer fails for lack of space, freeing space in between. Each of
    /// the `remedies` (ways to free space) is applied until it can free no more. Fails once all are
    /// used up.
    fn retry_with_low_space_remedies<T>(
        &self,
        remedies: impl Iterator<Item = LowSpaceRemedy>,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let mut remedies = remedies.peekable();
        loop {
            let refusal = match attempt() {
                Err(error) if error.kind() == ErrorKind::NoSpace => error,
                outcome => return outcome,
            };
            let remedy = remedies.peek().ok_or(refusal)?;
            if !self.apply_low_space_remedy(*remedy)? {
                remedies.next();
            }
            self.commits.wait_for_segment_file_deletions();
        }
    }

    /// Tries once to free disk space in the way that `remedy` names. Returns whether trying it
    /// again might free more.
    fn apply_low_space_remedy(&self, remedy: LowSpaceRemedy) -> Result<bool> {
        let budget = self.ledger.last_measured_space_budget();
        match remedy {
            LowSpaceRemedy::ReleasePreallocated => self.commits.release_unused_space()?,
            LowSpaceRemedy::CheckpointLongJournal => self
                .checkpoints
                .checkpoint_to_free_space(budget.min_bytes_freed_to_justify_checkpoint()),
            LowSpaceRemedy::TakeOutFullDisks(fullness) => {
                self.ledger.take_full_disks_out_of_service(fullness)
            }
            LowSpaceRemedy::FreeDeadBytes if self.purge_deleted_snapshots(&mut || Ok(()))? => {
                return self
                    .commits
                    .commit_with_all_data_in_stripes()
                    .map(|()| true);
            }
            LowSpaceRemedy::FreeDeadBytes => {
                return Ok(self.compactor.compact_one_segment_at_full_speed()?
                    || self.wait_for_repairs_to_release_freed_segments()?);
            }
            LowSpaceRemedy::CheckpointShortJournal => {
                // Even a short journal can have deleted many of the checkpoint's entries, so
                // estimate the gain from the number of keys that changed.
                let max_bytes_freed = self
                    .core
                    .metadata
                    .keys_changed_since_checkpoint()
                    .saturating_mul(MAX_CHECKPOINT_ENTRY_BYTES);
                if max_bytes_freed >= budget.min_bytes_freed_to_justify_checkpoint() {
                    self.checkpoints.checkpoint_to_free_space(0);
                }
            }
        }
        Ok(false)
    }

    /// Waits for running repairs to finish with any segments that have been freed, so that their
    /// files can be deleted. Those repairs run at full speed meanwhile. Returns true if there were
    /// such segments and all were released in time.
    fn wait_for_repairs_to_release_freed_segments(&self) -> Result<bool> {
        let _urgent = self.core.urgent_waiters.suspend_rate_limits();
        let deadline = Instant::now() + MAX_WAIT_FOR_FREED_SEGMENT_RELEASE;
        let had_any = self.core.segments.has_freed_segments();
        while self.core.segments.has_freed_segments() {
            if Instant::now() >= deadline {
                return Ok(false);
            }
            self.commits.commit_with_all_data_in_stripes()?;
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(had_any)
    }
}
