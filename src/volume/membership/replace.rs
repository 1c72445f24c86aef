//! Replaces the disk of a shard with a new disk, called its *successor*.
//!
//! The order of the steps makes sure that a crash at any point leaves a working store, and that
//! running the same command again finishes the job:
//!
//! 1. List the new folder, and commit it to the roster (the saved list of members) as the member's
//!    successor, so that no other member can take it.
//! 2. If the old disk is readable, copy its pieces while it stays in service.
//! 3. Hold writes back, copy what was written meanwhile and the metadata, and write the label. From
//!    here on, either disk can serve as the member.
//! 4. Commit the new disk's id, which retires the old disk. Its files are left as they are.
//! 5. Rebuild what is still missing, and remove the old location from the disk list.

use std::collections::{BTreeMap, HashMap};
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use super::DiskMembershipManager;
use super::drivers::require_empty_disk_with_free_space;
use crate::disk::{Disk, DiskDirKind, DiskFileName};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{DiskId, HostFilesystemId, SegmentId, Shard};
use crate::format::label::DiskLabel;
use crate::format::location::DiskLocation;
use crate::format::names::SegmentFileName;
use crate::format::roster::{DiskErrorCounts, Member, ReplacementDisk};
use crate::journal;
use crate::journal::DiskEnteringService;
use crate::shards::{
    DISK_IDENTIFICATION_TIMEOUT, DiskCondition, DiskDriver, DiskLabelReadMode, FoundAtDiskPath,
    InspectedDiskPath, IoQueueKind, WRITE_TIMEOUT, inspect_disk_paths,
};
use crate::stripe::{PacingCallback, RepairTotals, Segment, SegmentFileCopier};
use crate::volume::survey::{InspectedDisk, InspectedDisks};
use crate::volume::{ConfiguredDisk, PersistentDiskList};

/// The I/O timeout for a replacement disk while data is being copied to it. No user waits for that
/// disk, so it is given more time than a disk in service.
const REPLACEMENT_DISK_IO_TIMEOUT: Duration = Duration::from_secs(120);

/// The state of copying a shard to its new disk, from the start of a replacement until that disk is
/// in service.
pub(crate) struct ReplacementDiskCopier<'a> {
    membership: &'a DiskMembershipManager,
    /// The label that the new disk gets once it holds everything.
    label: DiskLabel,
    /// The id of the filesystem that the new disk's folder was on when the replacement began, for
    /// noticing if it has been unmounted since.
    home: HostFilesystemId,
    driver: Arc<DiskDriver>,
    is_old_disk_readable: bool,
    /// The segment files whose copy on the new disk has gaps, because some blocks could not be
    /// read. They keep their temporary names for as long as the old disk might still supply those
    /// blocks.
    partial: BTreeMap<SegmentId, DiskFileName>,
    /// The bytes that the copying has read and written so far.
    pub traffic: RepairTotals,
}

impl DiskMembershipManager {
    /// Records `listed_disk` as the disk that will replace that of `shard`, or resumes an
    /// interrupted replacement with it. Returns `None` if the shard is already in service on that
    /// disk.
    ///
    /// All checks that can refuse the replacement come before the first change.
    pub fn begin_disk_replacement(
        &self,
        shard: Shard,
        listed_disk: &ConfiguredDisk,
        list: &mut dyn PersistentDiskList,
    ) -> Result<Option<ReplacementDiskCopier<'_>>> {
        let _membership = self.lock.lock();
        let probed = self.detect_vanished_and_returned_disks_locked()?;
        let member = self.surveyor.disk_record_for_shard(shard)?;
        self.fail_if_absent_disk_needed(&probed)?;
        self.require_no_other_shard_at_location(shard, &listed_disk.location, &probed)?;
        let serving = self.core.shards.disk_if_in_service(shard);
        if let Some(active_disk) =
            serving.filter(|active_disk| active_disk.driver.location.is_same(&listed_disk.location))
        {
            return self
                .finish_return_to_service(&[active_disk], &probed)
                .map(|_| None);
        }
        let (disk, home) = self.require_suitable_replacement_disk(&member, listed_disk)?;

        let driver = self.existing_or_new_driver(listed_disk)?;
        list.add_disk(&listed_disk.location)?;
        list.set_offline(&listed_disk.location, false)?;
        let driver = self.core.shards.add_driver(driver);
        driver.set_offline(false);
        let probed_member = state_of_disk_being_replaced(&probed, shard);
        let is_old_disk_readable = probed_member.condition.is_present();
        let old_location = probed_member
            .folder
            .as_ref()
            .map(|(driver, _)| &driver.location);
        let old_location = old_location
            .filter(|location| is_old_disk_readable || member.disk_was_last_seen_at(location));
        let saved_location = listed_disk.location.to_saved_bytes();
        self.commit_change_to_disk_record(shard, |member| {
            let abandoned = member.successor.replace(ReplacementDisk {
                disk,
                home,
                path: saved_location,
            });
            let former = &mut member.former_paths;
            former.extend(abandoned.map(|successor| successor.path));
            former.extend(old_location.map(DiskLocation::to_saved_bytes));
            former.retain(|saved| {
                !DiskLocation::from_saved_bytes(saved).is_same(&listed_disk.location)
            });
            former.sort();
            former.dedup();
        })?;
        driver
            .run_and_wait(IoQueueKind::Maintenance, WRITE_TIMEOUT, |disk| {
                disk.create_folder()
            })
            .map_err(|cause| Error::io(format_args!("set up {:?}", driver.location), &cause))?;
        let store = self.core.shards.store;
        self.filling.lock().push(driver.clone());
        Ok(Some(ReplacementDiskCopier {
            membership: self,
            label: DiskLabel { store, disk, shard },
            home,
            driver,
            is_old_disk_readable,
            partial: BTreeMap::new(),
            traffic: RepairTotals::default(),
        }))
    }

    /// Makes the checks of [`Self::begin_disk_replacement`], even in a read-only store, and changes
    /// nothing.
    pub fn require_can_replace_disk(
        &self,
        shard: Shard,
        listed_disk: &ConfiguredDisk,
    ) -> Result<()> {
        let _membership = self.lock.lock();
        let probed = self.surveyor.inspect_disks(DiskLabelReadMode::Identify)?;
        let member = self.surveyor.disk_record_for_shard(shard)?;
        probed.pool.require_majority(&probed.present_shards())?;
        self.fail_if_absent_disk_may_hold_lost_data(&probed)?;
        self.require_no_other_shard_at_location(shard, &listed_disk.location, &probed)?;
        let old_disk = state_of_disk_being_replaced(&probed, shard);
        let is_already_there = old_disk.condition.is_present()
            && (old_disk.folder.as_ref())
                .is_some_and(|(driver, _)| driver.location.is_same(&listed_disk.location));
        if !is_already_there {
            self.require_suitable_replacement_disk(&member, listed_disk)?;
        }
        Ok(())
    }

    /// Removes from the store the folders that `shard` has moved out of, and returns their
    /// locations. Does nothing while the shard's replacement is unfinished.
    pub fn forget_replaced_disk_locations(
        &self,
        shard: Shard,
        list: &mut dyn PersistentDiskList,
    ) -> Result<Vec<DiskLocation>> {
        let _membership = self.lock.lock();
        let probed = self.detect_vanished_and_returned_disks_locked()?;
        let member = self.surveyor.disk_record_for_shard(shard)?;
        if member.successor.is_some() {
            return Ok(Vec::new());
        }
        let mut locations: Vec<_> = member
            .former_paths
            .iter()
            .map(|saved| DiskLocation::from_saved_bytes(saved))
            .collect();
        // Disks may have swapped locations since the replacement began, so keep any that a member
        // now uses.
        locations.retain(|location| self.shard_owning_location(location, &probed).is_none());
        for location in &locations {
            list.remove_disk(location)?;
            self.remove_driver(location);
        }
        self.commit_change_to_disk_record(shard, |member| member.former_paths.clear())?;
        Ok(locations)
    }

    /// Applies `change` to the shard's entry in the list of member disks, and commits the new list.
    fn commit_change_to_disk_record(
        &self,
        shard: Shard,
        change: impl FnOnce(&mut Member),
    ) -> Result<()> {
        self.core
            .permit
            .require_open_with_enough_disks_to_commit()?;
        self.core.journal.commit_store_topology_change(|roster| {
            if let Some(member) = roster.disk_for_shard_mut(shard) {
                change(member);
            }
        })
    }

    /// Fails if the store is not writable, or if some data cannot be decoded and an absent disk may
    /// still hold it.
    fn fail_if_absent_disk_needed(&self, probed: &InspectedDisks) -> Result<()> {
        self.core
            .permit
            .require_open_with_enough_disks_to_commit()?;
        self.fail_if_absent_disk_may_hold_lost_data(probed)
    }

    fn fail_if_absent_disk_may_hold_lost_data(&self, probed: &InspectedDisks) -> Result<()> {
        self.surveyor
            .require_enough_segment_files_to_decode(probed)?;
        if probed
            .pool
            .has_absent_disk_not_declared_dead(&probed.present_shards())
            && !self.surveyor.check_health()?.lost.is_empty()
        {
            return Err(absent_disk_needed_error());
        }
        Ok(())
    }

    /// Returns the shard whose disk is at `location`, was last seen there, or is being replaced by
    /// a disk there.
    pub fn shard_owning_location(
        &self,
        location: &DiskLocation,
        probed: &InspectedDisks,
    ) -> Option<Shard> {
        let pool = self.core.shards.pool();
        let claims = |(member, probed_member): &(&Member, &InspectedDisk)| {
            let is_there = probed_member
                .folder
                .as_ref()
                .is_some_and(|(driver, _)| driver.location.is_same(location));
            member.has_replacement_disk_at(location)
                || (is_there
                    && (probed_member.condition.is_present()
                        || member.disk_was_last_seen_at(location)))
        };
        let mut all = pool.roster.members.iter().zip(&probed.members);
        all.find(claims).map(|(member, _)| member.shard)
    }

    /// Fails if `location` belongs to a shard other than `shard`.
    pub fn require_no_other_shard_at_location(
        &self,
        shard: Shard,
        location: &DiskLocation,
        probed: &InspectedDisks,
    ) -> Result<()> {
        match self
            .shard_owning_location(location, probed)
            .filter(|&owner| owner != shard)
        {
            None => Ok(()),
            Some(owner) => Err(Error::refused(format!(
                "{location:?} is the folder of shard {owner}; choose a new or empty folder"
            ))),
        }
    }

    /// Fails unless `listed_disk` can replace the member's disk: it must be empty and large enough,
    /// or hold an interrupted replacement of this member. Returns the disk id that it will have,
    /// and the id of its filesystem.
    fn require_suitable_replacement_disk(
        &self,
        member: &Member,
        listed_disk: &ConfiguredDisk,
    ) -> Result<(DiskId, HostFilesystemId)> {
        let store = self.core.shards.store;
        let (driver, probe_result, home) = self.inspect_disk_named_by_user(listed_disk)?;
        let driver = &driver;
        let shard = member.shard;
        let is_of_another_store = |name: &String| SegmentFileName::is_of_another_store(name, store);
        match (&probe_result.identity, &member.successor) {
            (FoundAtDiskPath::Labelled { label, .. }, Some(successor))
                if (label.store, label.disk) == (store, successor.disk)
                    && !self.has_disk_history_diverged(driver, &probe_result) =>
            {
                return Ok((label.disk, home));
            }
            (FoundAtDiskPath::Labelled { label, .. }, _)
                if (label.store, label.disk) == (store, member.disk)
                    && !self.has_disk_history_diverged(driver, &probe_result) =>
            {
                return Err(Error::refused(format!(
                    "{:?} is the disk that shard {shard} is already on; to use it again, run \
                     `lrcfs-admin online` with the same shard and folder",
                    driver.location
                )));
            }
            (FoundAtDiskPath::Blank(names), Some(_))
                if member.has_replacement_disk_at(&driver.location)
                    && !names.iter().any(is_of_another_store) => {}
            _ => {
                let pieces = self.core.segments.all().into_iter();
                let pieces = pieces.filter(|segment| segment.shards.contains(&member.shard));
                let bytes: u64 = pieces.map(|segment| segment.synced_bytes_per_disk()).sum();
                require_empty_disk_with_free_space(
                    driver,
                    &probe_result,
                    bytes + self.core.journal.checkpoint_and_journal_bytes(),
                )?;
            }
        }
        Ok((DiskId(self.core.env.random()), home))
    }

    /// Returns whether a disk's journal holds commits that are not in this store's history, as when
    /// it comes from a copy of the store that was written separately.
    pub fn has_disk_history_diverged(
        &self,
        driver: &Arc<DiskDriver>,
        probe_result: &InspectedDiskPath,
    ) -> bool {
        let disk_histories = journal::read_disk_commit_histories(
            self.core.shards.store,
            &[(driver, probe_result)],
            DISK_IDENTIFICATION_TIMEOUT,
        );
        let summary = self.core.journal.summary();
        disk_histories
            .iter()
            .flatten()
            .any(|disk_history| summary.lacks_commit_known_to_disk(disk_history))
    }
}

impl Drop for ReplacementDiskCopier<'_> {
    fn drop(&mut self) {
        self.membership
            .filling
            .lock()
            .retain(|driver| !Arc::ptr_eq(driver, &self.driver));
    }
}

impl ReplacementDiskCopier<'_> {
    /// Returns the segments that still have to be [copied](Self::copy_segment) to the new disk,
    /// each with the number of bytes to copy. Returns none if the old disk is unreadable, because
    /// it is then better to put the new disk in service at once and rebuild it.
    pub fn segments_to_copy(&self) -> Result<Vec<(SegmentId, u64)>> {
        if !self.is_old_disk_readable {
            return Ok(Vec::new());
        }
        // Sync the directory before listing it, since an earlier attempt may have renamed a
        // finished copy into place and ended before making that durable.
        let list = |disk: &dyn Disk| {
            disk.sync_dir(DiskDirKind::Data)
                .and_then(|()| disk.list(DiskDirKind::Data))
        };
        let listing = self
            .driver
            .run_and_wait(IoQueueKind::Maintenance, WRITE_TIMEOUT, list)
            .map_err(|cause| Error::io(format_args!("read {:?}", self.driver.location), &cause))?;
        let held: HashMap<_, _> = listing
            .into_iter()
            .map(|entry| (entry.name, entry.len))
            .collect();
        let lacks = |segment: &Arc<Segment>| {
            segment.shards.contains(&self.label.shard)
                && !self.partial.contains_key(&segment.id)
                && held.get(&*segment.file.name).copied().unwrap_or(0)
                    < segment.synced_bytes_per_disk()
        };
        let lacking = self
            .membership
            .core
            .segments
            .all()
            .into_iter()
            .filter(lacks);
        Ok(lacking
            .map(|segment| (segment.id, segment.synced_bytes_per_disk()))
            .collect())
    }

    /// Copies the shard's file of one segment to the new disk. Does nothing if the segment no
    /// longer exists or does not use this shard.
    pub fn copy_segment(&mut self, id: SegmentId, pace: PacingCallback) -> Result<()> {
        let _pin = self.membership.core.segments.pin(id);
        let Some(segment) = self.membership.core.segments.get(id) else {
            return Ok(());
        };
        let Some(position) = segment.stripe_column_of(self.label.shard) else {
            return Ok(());
        };
        let mut traffic = RepairTotals::default();
        let is_whole = self.segment_file_copier().copy_to_temporary_file(
            &segment,
            position,
            &mut traffic,
            pace,
        )?;
        self.traffic.merge(traffic);
        if is_whole {
            return self.segment_file_copier().rename_into_place(&segment.file);
        }
        self.partial.insert(id, segment.file.clone());
        Ok(())
    }

    /// Returns a copier that writes this shard's segment files to the new disk.
    fn segment_file_copier(&self) -> SegmentFileCopier<'_> {
        SegmentFileCopier {
            shards: &self.membership.core.shards,
            segments: &self.membership.core.segments,
            target: &self.driver,
            shard: self.label.shard,
            timeout: REPLACEMENT_DISK_IO_TIMEOUT,
        }
    }

    /// Puts the new disk in service and retires the old one. Returns the I/O totals of the copying.
    pub fn switch_to_new_disk(mut self) -> Result<RepairTotals> {
        let membership = self.membership;
        let shard = self.label.shard;
        let _membership = membership.lock.lock();
        let probed = membership.detect_vanished_and_returned_disks_locked()?;
        membership.fail_if_absent_disk_needed(&probed)?;
        self.keep_partial_segment_files_as_damaged(&probed)?;
        self.is_old_disk_readable =
            state_of_disk_being_replaced(&probed, shard).condition == DiskCondition::Healthy;
        let joining_disk = self.prepare_new_disk_for_service()?;
        let active_disks = [joining_disk.active_disk.clone()];
        // Take the lock on the journal's files before pausing commits. A running checkpoint holds
        // that lock and makes commits, so the other order could deadlock.
        let files = membership.core.journal.lock_files();
        let put_in_service = || {
            membership.remove_stray_segment_files(&active_disks);
            membership
                .core
                .journal
                .catch_up_returning_disks(&files, &[joining_disk])
        };
        if self.is_old_disk_readable {
            // All remaining data is copied to the new disk while writes are paused, so the disk can
            // count as up to date from the start.
            active_disks[0].note_writes_it_missed_are_committed();
            // Copy the newest data too, instead of leaving it for a rebuild. If other disks are out
            // of service, it might not be decodable without the old disk.
            membership.commits.with_writes_paused(|| {
                self.copy_remaining_segments()
                    .and_then(|()| put_in_service())
            })?;
        } else {
            put_in_service()?;
        }
        drop(files);
        if active_disks[0].still_accepts_writes() {
            membership
                .core
                .shards
                .update_error_counts(shard, |errors| *errors = DiskErrorCounts::default());
        }
        if membership
            .finish_return_to_service(&active_disks, &probed)?
            .is_empty()
        {
            let location = &self.driver.location;
            let message =
                format!("the new disk {location:?} failed or is full; check it, or choose another");
            return Err(Error::new(ErrorKind::Io, message));
        }
        Ok(std::mem::take(&mut self.traffic))
    }

    /// Gives their final names to the segment files that could be copied only in part, and records
    /// them as damaged. Fails if an absent disk may still hold the missing blocks.
    fn keep_partial_segment_files_as_damaged(&mut self, probed: &InspectedDisks) -> Result<()> {
        let membership = self.membership;
        let shard = self.label.shard;
        if self.partial.is_empty() {
            return Ok(());
        }
        if membership
            .core
            .shards
            .pool()
            .has_absent_disk_not_declared_dead(&probed.present_shards())
        {
            return Err(absent_disk_needed_error());
        }
        for &id in self.partial.keys() {
            membership
                .core
                .segments
                .update_segment(id, |segment| segment.mark_shard_damaged(shard));
        }
        membership.commits.commit()?;
        let mut files = std::mem::take(&mut self.partial).into_values();
        files.try_for_each(|file| self.segment_file_copier().rename_into_place(&file))
    }

    /// Copies to the new disk the segment files that were written since the last pass of copying.
    /// The caller has paused writes.
    fn copy_remaining_segments(&mut self) -> Result<()> {
        for (id, _) in self.segments_to_copy()? {
            self.copy_segment(id, &mut |_| Ok(()))?;
        }
        if self.partial.is_empty() {
            return Ok(());
        }
        let message = "the newest data could not be read; run the command again";
        Err(Error::new(ErrorKind::Io, message))
    }

    /// Opens the replacement disk, checks that it is still the one that the data was copied to, and
    /// prepares it to enter service.
    fn prepare_new_disk_for_service(&self) -> Result<DiskEnteringService> {
        let probe = || {
            Ok(
                inspect_disk_paths(slice::from_ref(&self.driver), DiskLabelReadMode::Attach)
                    .remove(0),
            )
        };
        let probe_result = self
            .membership
            .core
            .shards
            .shared_state
            .run_and_fail_if_fds_or_memory_ran_out(probe)?;
        let is_ours = match &probe_result.identity {
            FoundAtDiskPath::Labelled { label, .. } => *label == self.label,
            other => matches!(other, FoundAtDiskPath::Blank(_)),
        };
        if !is_ours || probe_result.filesystem_id != Some(self.home) {
            let location = &self.driver.location;
            let message =
                format!("the new disk is no longer at {location:?}; mount it and try again");
            return Err(Error::new(ErrorKind::Io, message));
        }
        let state = probe_result.state_file().cloned().unwrap_or_default();
        Ok(DiskEnteringService {
            active_disk: self.membership.core.shards.new_disk_not_yet_in_service(
                self.label,
                self.driver.clone(),
                state,
            ),
            label_features: probe_result.format_features_in_label(),
            listing: probe_result.meta_entries,
        })
    }
}

/// Returns the condition and folder of the shard that is being replaced, as found by the disk check
/// `probed`.
fn state_of_disk_being_replaced(probed: &InspectedDisks, shard: Shard) -> &InspectedDisk {
    probed
        .disk_for_shard(shard)
        .expect("no member leaves during a replacement")
}

fn absent_disk_needed_error() -> Error {
    let message = "some data cannot be read, and a missing disk may still hold it. Reconnect the missing \
         disks, or see `lrcfs-admin status` for the other choices";
    Error::new(ErrorKind::Lost, message)
}
