//! The single account of the store's free space. No change can be made without a
//! [`DiskSpaceReservation`] from the [`SpaceLedger`].
//!
//! The ledger works from running totals, so answering a question never walks all the segments:
//!
//! - the free space that the disks last reported, less what has been reserved since;
//! - the segments' sizes and live bytes, from [`crate::stripe::SegmentTable::with_totals`];
//! - the checkpoint and the journal, and the changes and buffered writes that are not in them yet;
//! - the space that an unfinished reshape (change of erasure code) still needs;
//! - the space that `fallocate` has reserved.
//!
//! [`DiskPool`] turns these into a [`SpaceBudget`], which says what still fits. `reserve` holds the
//! space for the next commit in real files, and `full_disks` lets the store continue without disks
//! that have filled up.

mod full_disks;
mod reserve;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::full_disks::DiskFullnessCriterion;
use self::reserve::DiskSpaceReservedForCommits;
use crate::disk::FilesystemSpace;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{SegmentId, Shard};
use crate::lock::Mutex;
use crate::metadata::{MetadataLookup, SpaceReservation};
use crate::pool::SpaceModel;
use crate::pool::{
    BytesPerShard, DiskPool, DiskSpace, KindOfSpaceNeeded, NewSegmentPlacement,
    PotentialExtraCapacity, SpaceBudget, StoreSpaceUsage, UserVisibleCapacity,
};
use crate::volume::SharedVolumeState;

/// How long a measurement of the disks' free space is reused before they are measured again.
const MAX_FREE_SPACE_MEASUREMENT_AGE: Duration = Duration::from_secs(1);
/// The disks are also measured again once the journal has grown by this many bytes. If another
/// program has filled them, every commit uses up some of the reserve files' space, and a program
/// that calls `fsync` in a loop could use all of it before the measurement expired.
const MAX_JOURNAL_GROWTH_BETWEEN_MEASUREMENTS: u64 = 128 << 10;

/// One measurement of the disks' free space.
#[derive(Clone, Copy)]
struct FreeSpaceMeasurement {
    /// How much more can be written. Data written since the measurement is deducted from it.
    budget: SpaceBudget,
    taken_at: Duration,
    /// The size of the checkpoint and the journal at the time.
    metadata_bytes: u64,
}

impl FreeSpaceMeasurement {
    /// Returns whether this measurement may still be relied on at the time `now`, when the
    /// checkpoint and the journal have `metadata_bytes`.
    fn is_recent(&self, now: Duration, metadata_bytes: u64) -> bool {
        now.saturating_sub(self.taken_at) < MAX_FREE_SPACE_MEASUREMENT_AGE
            && metadata_bytes < self.metadata_bytes + MAX_JOURNAL_GROWTH_BETWEEN_MEASUREMENTS
    }
}

/// Proof that there is disk space for one change, or for one step of a long operation.
#[derive(Clone)]
pub(crate) struct DiskSpaceReservation {
    /// The measurement of the disks' free space on which the reservation was granted.
    pub budget: SpaceBudget,
    /// Whether there is also space to preserve, for snapshots, the old values of the metadata that
    /// the change overwrites.
    may_save: bool,
}

impl SpaceReservation for DiskSpaceReservation {
    fn may_save_old_values_for_snapshots(&self) -> bool {
        self.may_save
    }
}

impl DiskSpaceReservation {
    /// Unless `has_space` is true, forbids the change to preserve old metadata values for
    /// snapshots. A change that would have to preserve one then fails for lack of space.
    pub fn allow_snapshot_copy_on_write_only_if(mut self, has_space: bool) -> Self {
        self.may_save &= has_space;
        self
    }
}

pub(crate) fn store_full_error() -> Error {
    let message = "the store is full. Delete files, or free some space on its disks";
    Error::new(ErrorKind::NoSpace, message)
}

/// Keeps account of the disks' free space, and grants reservations from it.
pub(crate) struct SpaceLedger {
    core: Arc<SharedVolumeState>,
    pub reserve_files: DiskSpaceReservedForCommits,
    last_measurement: Mutex<Option<FreeSpaceMeasurement>>,
    /// The free space that each disk last reported. It is reused when a disk is too busy to answer,
    /// so that the disk is not mistaken for full.
    last_reported: Mutex<BTreeMap<Shard, FilesystemSpace>>,
    /// The bytes that the store's files occupy on each disk that is out of service for being full.
    full_disk_bytes: Mutex<BTreeMap<Shard, u64>>,
}

impl SpaceLedger {
    pub fn new(core: &Arc<SharedVolumeState>) -> Self {
        Self {
            core: core.clone(),
            last_measurement: Mutex::default(),
            last_reported: Mutex::default(),
            full_disk_bytes: Mutex::default(),
            reserve_files: DiskSpaceReservedForCommits::new(core.shards.clone()),
        }
    }

    /// Reserves space for a change that adds `bytes` of data, and counts those bytes as written
    /// until the next measurement. Fails if they do not fit, without trying to free space.
    pub fn reserve_space(
        &self,
        need: KindOfSpaceNeeded,
        bytes: u64,
    ) -> Result<DiskSpaceReservation> {
        let budget = self.current_space_budget();
        let fits = match need {
            KindOfSpaceNeeded::Data => budget.has_space_for_data(bytes),
            KindOfSpaceNeeded::ReservedData => budget.has_space_for_reserved_data(bytes),
            KindOfSpaceNeeded::Metadata => budget.has_space_for(need),
            KindOfSpaceNeeded::Nothing => true,
        };
        self.grant_if(fits, budget, bytes)
    }

    /// Reserves space for `bytes` of data that go into a reserved range of a file, from the space
    /// that is otherwise kept for compaction.
    pub fn reserve_headroom_for_reserved_data(&self, bytes: u64) -> Result<DiskSpaceReservation> {
        let budget = self.current_space_budget();
        self.grant_if(
            budget.reserved_data_fits_using_headroom(bytes),
            budget,
            bytes,
        )
    }

    fn grant_if(
        &self,
        fits: bool,
        budget: SpaceBudget,
        bytes: u64,
    ) -> Result<DiskSpaceReservation> {
        if !fits {
            return Err(store_full_error());
        }
        if let Some(last) = &mut *self.last_measurement.lock() {
            last.budget.deduct_written_data(bytes);
        }
        Ok(DiskSpaceReservation {
            budget,
            may_save: true,
        })
    }

    /// Returns a reservation without checking for space. It is for work such as a flush, which only
    /// finishes changes whose space was reserved earlier.
    pub fn reservation_without_space_check(&self) -> DiskSpaceReservation {
        DiskSpaceReservation {
            budget: self.last_measured_space_budget(),
            may_save: true,
        }
    }

    /// Grows the files that reserve space on each disk, so that they cover what the next commit,
    /// and a crash recovery after it, would write. Returns false if the disks cannot spare the
    /// space. The caller must then commit and start a new journal file.
    pub fn reserve_disk_space_for_next_commit(&self) -> bool {
        let last_file = self.core.journal.last_file_bytes();
        // On nearly full disks, the last journal file may have been written into space that the
        // reserve gave up, so count its size as already spent.
        let spent = if self.last_measured_space_budget().is_critically_full() {
            last_file
        } else {
            0
        };
        let needed = DiskSpaceReservedForCommits::bytes_needed_for_commit(
            last_file,
            self.core.metadata.max_next_journal_record_bytes(),
        ) + spent;
        self.reserve_files.holds_at_least(needed)
            || (self
                .current_space_budget()
                .can_grow_space_reservation_files(needed)
                && self.reserve_files.grow_to(needed))
    }

    /// Asks the disks for their free space now, and returns the budget that says how much more can
    /// be written.
    pub fn measure_free_space(&self) -> SpaceBudget {
        let (budget, _) = self.measure_free_space_per_disk(&self.core.shards.pool());
        budget
    }

    /// Asks the disks that are in use and can receive new data for their free space. Returns the
    /// budget that says how much more can be written, and each disk's space.
    pub fn measure_free_space_per_disk(&self, pool: &DiskPool) -> (SpaceBudget, Vec<DiskSpace>) {
        let mut disks = pool.disks_for_new_data().to_vec();
        disks.retain(|&shard| {
            if self.core.permit.is_read_only() {
                // Skip a disk whose folder is not open. It may be just the empty mount point of an
                // unmounted disk, whose free space belongs to another filesystem.
                let reader = self.core.shards.driver_for_reading(shard);
                reader.is_some_and(|driver| driver.is_disk_kept_open())
            } else {
                self.core.shards.disk_if_in_service(shard).is_some()
            }
        });
        let metadata = self.core.journal.checkpoint_and_journal_bytes();
        let answers = self.core.shards.query_space(disks.iter().copied());
        let mut spaces = {
            let mut known = self.last_reported.lock();
            known.extend(answers);
            known.clone()
        };
        // If no disk is in use, keep the old figures, so that writes fail for lack of disks and not
        // for lack of space.
        spaces.retain(|shard, _| disks.contains(shard) || disks.is_empty());
        let disk_spaces = pool.divide_filesystem_space_among_disks(&spaces);
        let budget = self.compute_space_budget_for_disks(pool, &disk_spaces, metadata);
        *self.last_measurement.lock() = Some(FreeSpaceMeasurement {
            budget,
            taken_at: self.core.env.elapsed(),
            metadata_bytes: metadata,
        });
        (budget, disk_spaces)
    }

    /// Returns how much the store holds. `metadata` is the size in bytes of the checkpoint and
    /// journal.
    fn usage(&self, metadata: u64) -> StoreSpaceUsage {
        let uncommitted_metadata_bytes = self.core.metadata.unjournalled_bytes();
        let reserved_bytes = self.core.metadata.policies.lock().reserved_bytes();
        let is_encrypted = self.core.journal.encryption_keys().is_some();
        self.core.segments.with_totals(|totals| StoreSpaceUsage {
            surely_reclaimable_bytes: totals.surely_reclaimable,
            reserved_bytes,
            is_encrypted,
            metadata,
            uncommitted_metadata_bytes,
            largest_piece: totals.largest_segment_file_bytes(),
            segment_bytes: totals.size,
            segment_file_bytes: totals.bytes_per_shard(|_| true).values().sum(),
        })
    }

    /// Measures the disks, and returns a model in which further changes can be played through.
    pub fn measure_space_model(&self) -> Result<SpaceModel> {
        let pool = self.core.shards.pool();
        let (_, disk_spaces) = self.measure_free_space_per_disk(&pool);
        let usage = self.usage(self.core.journal.checkpoint_and_journal_bytes());
        let live = self.data_bytes_if_fully_compacted()?;
        Ok(SpaceModel::new(
            pool,
            disk_spaces,
            &self.segment_bytes_per_shard(),
            usage,
            live,
        ))
    }

    /// Computes how much more can be written to disks that have the free space in `disk_spaces`.
    /// `metadata` is the size in bytes of the checkpoint and journal.
    fn compute_space_budget_for_disks(
        &self,
        pool: &DiskPool,
        disk_spaces: &[DiskSpace],
        metadata: u64,
    ) -> SpaceBudget {
        let is_old = |layout| layout != pool.current_layout().id;
        let (old_live, old_pieces) = self.core.segments.with_totals(|totals| {
            (
                totals.live_bytes_in_layouts(is_old),
                totals.bytes_per_shard(is_old),
            )
        });
        let mut budget = pool.compute_space_budget(disk_spaces, self.usage(metadata));
        if old_live > 0 {
            pool.reserve_space_for_erasure_code_change(
                &mut budget,
                disk_spaces,
                old_live,
                &old_pieces,
            );
        }
        budget
    }

    /// Returns how many more bytes of segment files the shard's disk can take, going by its last
    /// measurement.
    pub fn bytes_free_for_segments_on_disk(&self, shard: Shard) -> u64 {
        let budget = self.current_space_budget();
        let free = self
            .last_reported
            .lock()
            .get(&shard)
            .map(|space| space.free);
        budget.free_above_headroom(free.unwrap_or(0))
    }

    /// Returns how many bytes of segment files each disk should hold.
    pub fn segment_bytes_per_shard(&self) -> BytesPerShard {
        self.core
            .segments
            .with_totals(|totals| totals.bytes_per_shard(|_| true))
    }

    /// Chooses the disks and the size limit for a new segment.
    pub fn choose_placement_for_new_segment(
        &self,
        pool: &DiskPool,
        segment: SegmentId,
    ) -> NewSegmentPlacement {
        let (budget, disk_spaces) = self.measure_free_space_per_disk(pool);
        if !pool.chooses_disks_per_segment() {
            let placement = pool.place_segment_using_fixed_layout(segment, &budget);
            if let Some(last) = &mut *self.last_measurement.lock() {
                last.budget.deduct_one_free_inode();
            }
            return placement;
        }
        let in_use = self
            .core
            .segments
            .with_totals(|totals| totals.distinct_disk_lists(pool.current_layout().id));
        let in_use = in_use.iter().map(|shards| &shards[..]);
        let is_old = |layout| layout != pool.current_layout().id;
        let being_rewritten = self
            .core
            .segments
            .with_totals(|totals| totals.bytes_per_shard(is_old));
        pool.choose_disks_for_segment(
            segment,
            (&budget, &disk_spaces),
            (&self.segment_bytes_per_shard(), &being_rewritten),
            in_use,
        )
    }

    /// Returns how much usable space the store would gain from rebalancing its disks, or from one
    /// more disk.
    pub fn capacity_forecast(&self) -> PotentialExtraCapacity {
        let pool = self.core.shards.pool();
        let (budget, disk_spaces) = self.measure_free_space_per_disk(&pool);
        let mut forecast = pool.estimate_potential_extra_capacity(
            (&budget, &disk_spaces),
            &self.segment_bytes_per_shard(),
        );
        if pool.is_erasure_code_change_in_progress() {
            // The disks cannot be rebalanced while the erasure code is being changed, so report no
            // gain from that.
            forecast.gain_from_balancing = 0;
        }
        forecast
    }

    /// Returns the budget that says how much more can be written. Reuses a recent measurement of
    /// the disks' free space, adjusted for the growth of the metadata since, and otherwise measures
    /// again.
    pub fn current_space_budget(&self) -> SpaceBudget {
        let last = *self.last_measurement.lock();
        let metadata_bytes = self.core.journal.checkpoint_and_journal_bytes();
        let recent = last.filter(|last| last.is_recent(self.core.env.elapsed(), metadata_bytes));
        let Some(FreeSpaceMeasurement { mut budget, .. }) = recent else {
            return self.measure_free_space();
        };
        budget.update_metadata_size(metadata_bytes, self.core.metadata.unjournalled_bytes());
        budget.reserved_bytes = self.core.metadata.policies.lock().reserved_bytes();
        budget
    }

    /// Returns the total, used and free space that `df` shows. Buffered writes count as used.
    pub fn capacity(&self) -> UserVisibleCapacity {
        let budget = self.space_budget_without_full_disks();
        let mut capacity =
            budget.user_visible_capacity(self.data_bytes_if_fully_compacted().unwrap_or(0));
        capacity.live += self.core.metadata.buffer.usage().bytes;
        capacity
    }

    /// Returns roughly how many bytes the data of all files and snapshots would take if it were
    /// fully compacted.
    pub fn data_bytes_if_fully_compacted(&self) -> Result<u64> {
        let all = self
            .core
            .metadata
            .view()
            .segment_usage(SegmentId::default())?;
        Ok(all.bytes_after_compaction())
    }

    /// Returns the latest measurement of the disks' free space, however old. This makes no call to
    /// a disk, so it is safe to use during a commit.
    pub fn last_measured_space_budget(&self) -> SpaceBudget {
        let last = *self.last_measurement.lock();
        last.map_or_else(SpaceBudget::default, |last| last.budget)
    }

    /// Returns the size in bytes at which a journal file is ended and a new one started.
    pub fn max_journal_file_bytes(&self) -> u64 {
        self.last_measured_space_budget().journal_file_limit_bytes()
    }

    /// Recounts the segments' total sizes and live bytes from scratch, and panics if the running
    /// totals differ.
    #[cfg(test)]
    pub fn assert_running_totals_match_recount(&self) {
        let view = self.core.metadata.view();
        let mut recount = crate::stripe::TotalsOverAllSegments::default();
        for segment in self.core.segments.all() {
            recount.add(&segment, view.segment_usage(segment.id).unwrap());
        }
        assert_eq!(self.core.segments.with_totals(Clone::clone), recount);
    }
}
