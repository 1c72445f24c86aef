//! The operations on a store's disks that commands and background threads can call.
//!
//! Each operation here is complete in itself. It calls
//! [`DiskMembershipManager`](super::DiskMembershipManager) in a safe order, with the commits that
//! must come between the calls, so its caller needs to know about neither.

use super::replace::ReplacementDiskCopier;
use super::{DisksToPutBackInService, ErasureCodeChangeTarget, PersistentDiskList};
use crate::crypt::Argon2Cost;
use crate::error::{ErrorKind, Result};
use crate::format::feature::Features;
use crate::format::ids::SegmentId;
use crate::format::ids::Shard;
use crate::format::location::DiskLocation;
use crate::stripe::RepairTotals;
use crate::volume::{ConfiguredDisk, JobSupervisor, StoreHealthReport, Volume};

/// The most passes that a disk replacement makes to copy newly written data. After that, writes are
/// held back while the rest is copied.
const MAX_COPY_PASSES_TO_REPLACEMENT_DISK: usize = 4;

/// A disk replacement that has been checked and recorded, and whose data is still to be copied.
pub(crate) struct PendingDiskReplacement<'a> {
    volume: &'a Volume,
    shard: Shard,
    /// The state of copying the shard to the new disk, or `None` if the new disk is in service
    /// already.
    disk_copy: Option<ReplacementDiskCopier<'a>>,
}

/// The outcome of replacing a disk.
#[derive(Default)]
pub(crate) struct DiskReplacementOutcome {
    pub repair_totals: RepairTotals,
    /// Whether this call switched the shard to the new disk. False if an earlier, interrupted
    /// attempt had already done so.
    pub moved: bool,
    /// The folders that the store no longer uses.
    pub former_folders: Vec<DiskLocation>,
}

impl PendingDiskReplacement<'_> {
    /// Copies the shard to the new disk, switches to it, and rebuilds what could not be copied.
    pub fn finish(
        self,
        list: &mut dyn PersistentDiskList,
        job: &mut impl JobSupervisor,
    ) -> Result<DiskReplacementOutcome> {
        let Self {
            volume,
            shard,
            disk_copy,
        } = self;
        let moved = disk_copy.is_some();
        let mut repair_totals = match disk_copy {
            Some(disk_copy) => volume.copy_shard_and_switch_to_new_disk(disk_copy, job)?,
            None => RepairTotals::default(),
        };
        let mut survey = volume.check_health()?;
        // If the user has accepted a loss of data, surviving data may still lie in segments that no
        // longer fully decode. Move it out now that there are enough disks to take it.
        if survey.decodes
            && survey.lost.is_empty()
            && survey.degraded.iter().any(|segment| !segment.decodes)
        {
            volume.clean_up_after_accepted_data_loss()?;
            survey = volume.check_health()?;
        }
        repair_totals.merge(volume.rebuild_shard(job, &survey, shard)?);
        let former_folders = volume
            .membership
            .forget_replaced_disk_locations(shard, list)?;
        Ok(DiskReplacementOutcome {
            repair_totals,
            moved,
            former_folders,
        })
    }
}

/// Operations that change the member disks, the format's features or the passphrase.
impl Volume {
    /// Adds `listed_disk` to the store, puts it in service, and returns its shard number. Moves no
    /// existing data onto it.
    pub fn add_disk(
        &self,
        listed_disk: &ConfiguredDisk,
        domain: Option<&str>,
        list: &mut dyn PersistentDiskList,
    ) -> Result<Shard> {
        self.membership.add_disk(listed_disk, domain, list)
    }

    /// Fails if `listed_disk` could not replace the disk of `shard`. Writes nothing.
    pub fn require_can_replace_disk(
        &self,
        shard: Shard,
        listed_disk: &ConfiguredDisk,
    ) -> Result<()> {
        self.membership.require_can_replace_disk(shard, listed_disk)
    }

    /// Records that `listed_disk` will replace the disk of `shard`. All checks that can refuse the
    /// replacement happen here, before any change.
    pub fn begin_disk_replacement(
        &self,
        shard: Shard,
        listed_disk: &ConfiguredDisk,
        list: &mut dyn PersistentDiskList,
    ) -> Result<PendingDiskReplacement<'_>> {
        let disk_copy = self
            .membership
            .begin_disk_replacement(shard, listed_disk, list)?;
        Ok(PendingDiskReplacement {
            volume: self,
            shard,
            disk_copy,
        })
    }

    /// Copies a shard's data to its replacement disk while writes continue, and then switches the
    /// shard to that disk.
    fn copy_shard_and_switch_to_new_disk(
        &self,
        mut disk_copy: ReplacementDiskCopier<'_>,
        job: &mut impl JobSupervisor,
    ) -> Result<RepairTotals> {
        for _ in 0..MAX_COPY_PASSES_TO_REPLACEMENT_DISK {
            self.commits.commit_with_all_data_in_stripes()?;
            let lacking = disk_copy.segments_to_copy()?;
            if lacking.is_empty() {
                break;
            }
            job.announce_expected_read_bytes(lacking.iter().map(|&(_, bytes)| bytes).sum());
            for (segment, bytes) in lacking {
                job.run_rate_limited_step(bytes, |pace| disk_copy.copy_segment(segment, pace))?;
            }
        }
        job.fail_if_stop_requested()?;
        disk_copy.switch_to_new_disk()
    }

    /// Stops using a disk and closes its files, so that it can be unmounted. Returns its location.
    pub fn take_offline(
        &self,
        shard: Shard,
        list: &mut dyn PersistentDiskList,
    ) -> Result<DiskLocation> {
        self.membership.take_offline(shard, list)
    }

    /// Allows an offline disk to be used again, at `listed_disk` if it has moved. Returns its
    /// location.
    pub fn bring_online(
        &self,
        shard: Shard,
        listed_disk: Option<&ConfiguredDisk>,
        list: &mut dyn PersistentDiskList,
    ) -> Result<DiskLocation> {
        self.membership.bring_online(shard, listed_disk, list)
    }

    /// Turns on every optional feature of the on-disk format, and returns those that were off.
    pub fn upgrade_format(&self) -> Result<Features> {
        self.membership.upgrade_format()
    }

    /// Encrypts the master key with a new passphrase, after checking `old` if there is one. Returns
    /// whether the journal files that held the key under the old passphrase are gone.
    pub fn change_passphrase(
        &self,
        old: Option<&[u8]>,
        new: &[u8],
        cost: Argon2Cost,
    ) -> Result<bool> {
        self.membership.change_passphrase(old, new, cost)?;
        Ok(self.checkpoints.checkpoint_whole_journal())
    }
}

/// Operations that change the store's erasure code, which is called a reshape.
impl Volume {
    /// Returns whether a change of the erasure code has begun and not finished.
    pub fn is_changing_erasure_code(&self) -> bool {
        self.membership.is_changing_erasure_code()
    }

    /// Fails if an earlier change of the erasure code is unfinished.
    pub fn fail_if_changing_erasure_code(&self) -> Result<()> {
        self.membership.fail_if_changing_erasure_code()
    }

    /// Fails if the change of erasure code to `goal` cannot start, or if the disks could not hold
    /// the data afterwards. Except in a dry run, this frees what space it can before it refuses.
    pub fn require_can_change_erasure_code(
        &self,
        goal: &ErasureCodeChangeTarget,
        is_dry_run: bool,
    ) -> Result<()> {
        let check = || {
            self.membership
                .require_can_change_erasure_code(goal)
                .map(drop)
        };
        if is_dry_run {
            check()
        } else {
            self.retry_after_freeing_space(check)
        }
    }

    /// Returns how many live bytes are still stored under an earlier erasure code.
    pub fn live_bytes_under_old_erasure_code(&self) -> u64 {
        let old_segments = self.membership.segments_under_old_erasure_code();
        old_segments.iter().map(|&(_, live)| live).sum()
    }

    /// Switches to the erasure code of `goal` and rewrites all data under it. With no goal, it
    /// finishes an interrupted change of code. Returns the bytes rewritten, and the locations of
    /// the disks that left the store.
    ///
    /// The segments with the least redundancy left, according to `survey`, go first. The emptiest
    /// follow, since they free the most space for the others. A segment that cannot be read stays
    /// under the old code.
    pub fn change_erasure_code(
        &self,
        goal: Option<&ErasureCodeChangeTarget>,
        survey: &StoreHealthReport,
        list: &mut dyn PersistentDiskList,
        job: &mut impl JobSupervisor,
    ) -> Result<(u64, Vec<DiskLocation>)> {
        if let Some(goal) = goal {
            self.membership.commit_planned_erasure_code(goal, list)?;
        }
        self.membership.switch_to_planned_erasure_code(list)?;
        let mut old = self.membership.segments_under_old_erasure_code();
        let rank = |id| survey.degraded.iter().position(|segment| segment.id == id);
        let percent_live = |id, live| {
            self.segment(id)
                .map_or(0, |segment| 100 * live / segment.payload_bytes().max(1))
        };
        old.sort_by_cached_key(|&(id, live)| {
            (rank(id).unwrap_or(usize::MAX), percent_live(id, live))
        });
        job.announce_expected_read_bytes(old.iter().map(|&(_, live)| live).sum());
        let mut rewritten = 0;
        for (id, live) in old {
            match self.rewrite_under_current_code(id, live, job) {
                Ok(()) => rewritten += live,
                Err(error) if error.kind() == ErrorKind::Lost => {}
                Err(error) => return Err(error),
            }
        }
        Ok((
            rewritten,
            self.membership.retire_old_erasure_code_if_unused(list)?,
        ))
    }

    /// Rewrites one segment, which has `live` bytes in use. A pool that is short of space is
    /// balanced first, because its free space may be on fewer disks than the new code spans.
    fn rewrite_under_current_code(
        &self,
        id: SegmentId,
        live: u64,
        job: &mut impl JobSupervisor,
    ) -> Result<()> {
        loop {
            let outcome = self.retry_after_freeing_space(|| {
                job.run_rate_limited_step(live, |pace| {
                    self.membership.reencode_segment_with_current_code(id, pace)
                })
            });
            let pool = self.disk_pool();
            let may_balance = pool.chooses_disks_per_segment()
                && pool.roster.shards_being_removed().is_empty()
                && self.core.shards.all_in_service();
            let is_full = outcome
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::NoSpace);
            if !(is_full && may_balance) || self.balance_segments_of_any_layout(job)?.pieces == 0 {
                return outcome;
            }
        }
    }
}

/// Operations that keep track of disks as they disappear and return.
impl Volume {
    /// Takes out of service the disks that have disappeared, and puts back in service those that
    /// `mode` allows. The `postponed` disks stay out unless the store needs them. Returns the
    /// shards that were put back, or none if the store cannot be written.
    pub fn put_disks_back_in_service(
        &self,
        mode: DisksToPutBackInService,
        postponed: &[Shard],
    ) -> Result<Vec<Shard>> {
        if !self.core.permit.is_open_for_writing() {
            return self
                .detect_vanished_and_returned_disks()
                .map(|()| Vec::new());
        }
        match self
            .membership
            .put_disks_back_in_service_except(mode, postponed)
        {
            Err(error) if matches!(error.kind(), ErrorKind::Lost | ErrorKind::NoMajority) => {
                Ok(Vec::new())
            }
            outcome => outcome,
        }
    }

    /// Stops using the disks that have disappeared, and starts reading from those that have
    /// appeared. Writes nothing.
    pub fn detect_vanished_and_returned_disks(&self) -> Result<()> {
        self.membership.detect_vanished_and_returned_disks()
    }

    /// Checks that the disks in use are still at their paths, without spinning them up. In a
    /// writable store, takes out of service those that are not. Returns true if any member disk is
    /// gone or out of use, so that the caller should look for it.
    pub fn detect_whether_any_disk_is_unavailable(&self) -> bool {
        self.membership.detect_whether_any_disk_is_unavailable()
    }

    /// Takes out of service the disks whose I/O has timed out. Returns whether any I/O is still
    /// running, in which case the caller should repeat this several times a second.
    pub fn take_timed_out_disks_out_of_service(&self) -> bool {
        self.membership.take_timed_out_disks_out_of_service()
    }

    /// Returns the members that are being written to.
    pub fn disks_in_service(&self) -> Vec<Shard> {
        self.core.shards.shards_in_service()
    }

    /// Returns the member disks that are out of service because of an I/O error or a lack of space,
    /// rather than because they vanished, timed out or were taken offline.
    pub fn failed_disks(&self) -> Vec<Shard> {
        self.membership.failed_disks()
    }

    /// Returns the unresponsive disks that closing the store would have to wait for.
    pub fn unresponsive_disks_blocking_close(&self, has_changes: bool) -> Vec<Shard> {
        self.core
            .shards
            .shards_blocking_commits(has_changes && self.core.permit.is_open_for_writing())
    }

    /// Returns whether every member is in service or, in a read-only store, is being read from.
    pub fn are_all_disks_in_use(&self) -> bool {
        self.membership.are_all_disks_in_use()
    }

    /// Returns whether every disk that is being read from still responds. Changes nothing.
    pub fn all_disks_respond(&self) -> bool {
        self.membership.all_disks_respond()
    }

    /// Returns a counter that grows whenever disks are put back in service.
    pub fn times_disks_returned_to_service(&self) -> u64 {
        self.membership.times_disks_returned_to_service()
    }
}
