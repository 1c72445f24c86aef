//! Opens and closes a store.
//!
//! Opening probes the disks, recovers the journal, opens the index and loads the segments into
//! memory. Opening for writing then begins an *epoch*, a numbered period of writing that a majority
//! of the disks must agree to, and finishes any work that a crash interrupted. Closing commits what
//! is left and releases the disks.
//!
//! `create` makes a new store, `found` reads what the disks hold, and `lease` keeps two machines
//! from writing to the same buckets.

pub(super) mod create;
mod found;
pub(super) mod lease;

use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use self::found::DiscoveredStore;
use super::membership::CloseDisksOnDrop;
use super::permit::StoreWriteGate;
use super::schedule::BackgroundWorkSchedule;
use super::survey::{InspectedDisks, StateBeforeDiskInspection};
use super::{
    ConfiguredDisk, DiskHealthReport, SharedVolumeState, StoreAccessMode, Volume, VolumeOptions,
};
use crate::coding::FileDataCodec;
use crate::crypt::Passphrase;
use crate::env::RuntimeEnvironment;
use crate::error::{Error, ErrorKind, Result, retry_on_error_kinds};
use crate::format::ids::{DiskId, Shard};
use crate::format::roster::{ErrorCountsKey, StoreTopology};
use crate::format::segment::{PlacementKey, SegmentKey, StagedKey};
use crate::journal::Journal;
use crate::lock::Mutex;
use crate::logging::log_event;
use crate::metadata::{MetadataLookup, MetadataStore, open_index};
use crate::pool::DiskPool;
use crate::shards::{
    DiskCondition, DiskDriver, DiskLabelReadMode, FoundAtDiskPath, StateSharedByAllDisks,
    StoreDisks, WRITE_TIMEOUT, inspect_disk_paths,
};
use crate::stripe::{InMemorySegmentTails, Segment, SegmentReader, SegmentTable};

impl Volume {
    /// Opens a store, recovering from a crash if necessary.
    pub fn open(options: VolumeOptions) -> Result<Arc<Self>> {
        retry_open_if_metadata_vanishes(&options.listed_disks, || Self::attempt_open(&options))
    }

    /// Makes one attempt to open the store.
    fn attempt_open(options: &VolumeOptions) -> Result<Arc<Self>> {
        let shared_state = Arc::new(StateSharedByAllDisks::new(options.settings.outage_timeout));
        let mut attached =
            CloseDisksOnDrop::new(&options.listed_disks, &shared_state, &options.env)?;
        let drivers = attached.0.clone();
        Self::open_with_disk_drivers(options, &mut attached, shared_state)
            .map_err(|error| prefer_bucket_full_or_denied_error(error, &drivers))
    }

    /// Opens the store on the `attached` disks. On success, the volume takes the disks over and
    /// `attached` is left empty, so that dropping it does not release them.
    fn open_with_disk_drivers(
        options: &VolumeOptions,
        attached: &mut CloseDisksOnDrop,
        shared_state: Arc<StateSharedByAllDisks>,
    ) -> Result<Arc<Self>> {
        let drivers = attached.0.clone();
        for driver in &drivers {
            driver.set_offline(
                options
                    .offline
                    .iter()
                    .any(|offline| offline.is_same(&driver.location)),
            );
        }
        let DiscoveredStore {
            store,
            probe_results,
            disk_histories,
            recovered,
        } = DiscoveredStore::read_and_acquire_leases_if_writing(&drivers, options, &shared_state)?;
        let keys = shared_state.run_and_fail_if_fds_or_memory_ran_out(|| {
            recovered.unlock_encryption_keys(&options.passphrase)
        })?;
        let pool = DiskPool::new(recovered.header.roster.clone())?;
        let shards = StoreDisks::new(store, pool, drivers.clone(), shared_state.clone());
        let journal = Arc::new(Journal::new(shards.clone(), recovered, keys));
        let before = StateBeforeDiskInspection::capture(&shards, &journal);
        let found = drivers.into_iter().zip(probe_results);
        let probed =
            InspectedDisks::new(&shards, &journal, before, found.collect(), &disk_histories);
        probed.choose_folder_to_read_each_shard_from(&shards);
        if !probed.pool.can_decode_from(&probed.present_shards()) {
            lease::bucket_full_or_denied_error(&attached.0).map_or(Ok(()), Err)?;
        }

        let tail = Arc::<InMemorySegmentTails>::default();
        let index = shared_state.run_and_fail_if_fds_or_memory_ran_out(|| {
            open_index(options.index.as_deref(), &shards, &journal)
        })?;
        // Estimate how many metadata keys have changed since the last checkpoint. This is an upper
        // bound, since each change takes at least four bytes of journal.
        let keys_changed = journal.current_files().journal_bytes() / 4;
        let schedule = Arc::new(BackgroundWorkSchedule::new(options.env.clone()));
        let on_change = {
            let schedule = Arc::clone(&schedule);
            move || schedule.note_uncommitted_change()
        };
        let segments = Arc::<SegmentTable>::default();
        let volume = Self::from_shared_state(SharedVolumeState {
            reader: SegmentReader::new(shards.clone(), segments.clone(), tail.clone()),
            permit: StoreWriteGate::new(options.access, shards.clone(), journal.clone()),
            metadata: MetadataStore::new(
                index,
                keys_changed,
                options.env.clone(),
                segments.clone(),
                Box::new(on_change),
                options.access == StoreAccessMode::ReadOnly,
            )?,
            coder: FileDataCodec::new(journal.encryption_keys().cloned()),
            journal,
            settings: Mutex::new(options.settings.clone()),
            urgent_waiters: Default::default(),
            task_failures: Default::default(),
            env: options.env.clone(),
            shards,
            segments,
            tail,
            schedule,
        });
        if let Err(error) = volume
            .load_memory_resident_metadata()
            .and_then(|()| volume.prepare_for_writing(&probed))
        {
            volume.core.metadata.close();
            return Err(error);
        }
        attached.0.clear();
        volume.membership.close_unused_disks(&probed);
        Ok(Arc::new(volume))
    }

    /// Returns the roster (list of members) of the store on `listed_disks`, without opening the
    /// store. If a `passphrase` is given, fails unless it is correct.
    pub fn read_store_topology(
        listed_disks: &[ConfiguredDisk],
        env: &RuntimeEnvironment,
        passphrase: Option<&Passphrase>,
    ) -> Result<StoreTopology> {
        retry_open_if_metadata_vanishes(listed_disks, || {
            let shared_state = Arc::default();
            let attached = CloseDisksOnDrop::new(listed_disks, &shared_state, env)?;
            let recovered = DiscoveredStore::read_from_disks(&attached.0, None, &shared_state)
                .map_err(|error| prefer_bucket_full_or_denied_error(error, &attached.0))?
                .recovered;
            passphrase
                .map(|passphrase| recovered.unlock_encryption_keys(passphrase))
                .transpose()?;
            Ok(recovered.header.roster)
        })
    }

    /// Reads the label of each of `listed_disks`, and returns which store and shard it holds, if
    /// any. Waits no longer for a disk than opening a store does.
    pub fn identify_disks_by_label(
        listed_disks: &[ConfiguredDisk],
        env: &RuntimeEnvironment,
    ) -> Result<Vec<FoundAtDiskPath>> {
        let shared_state = Arc::<StateSharedByAllDisks>::default();
        let attached = CloseDisksOnDrop::new(listed_disks, &shared_state, env)?;
        lease::require_bucket_credentials(&attached.0)?;
        let probe_results = shared_state.run_and_fail_if_fds_or_memory_ran_out(|| {
            Ok(inspect_disk_paths(&attached.0, DiskLabelReadMode::Attach))
        })?;
        Ok(probe_results
            .into_iter()
            .map(|probe_result| probe_result.identity)
            .collect())
    }

    /// Loads from the index the metadata that is kept in memory: the segments, the disks' error
    /// counts, and the file data that is stored only in the journal.
    fn load_memory_resident_metadata(&self) -> Result<()> {
        let view = self.core.metadata.view();
        let pool = self.core.shards.pool();
        let mut records = Vec::new();
        let mut errors = BTreeMap::new();
        let mut staged = BTreeMap::new();
        view.scan_all_of_key_type(&SegmentKey::default(), |key, record| {
            records.push((key.segment, record));
            Continue(())
        })?;
        view.scan_all_of_key_type(&ErrorCountsKey::default(), |key, counts| {
            errors.insert(Shard(key.shard as u16), counts);
            Continue(())
        })?;
        view.scan_all_of_key_type(&StagedKey::default(), |key, bytes| {
            staged.insert((key.segment, key.address), bytes.into_vec());
            Continue(())
        })?;
        *self.core.tail.staged.write() = staged;
        self.core.shards.restore_saved_error_counts(errors);
        for (id, record) in records {
            let mut segment = Segment::new(self.core.shards.store, id, record, &pool)?;
            if pool.chooses_disks_per_segment()
                && let Some(shards) = view.get(&PlacementKey { segment: id })?
            {
                segment = segment.with_shards(shards)?;
            }
            self.core.segments.insert(segment, false);
            self.core
                .segments
                .set_space_usage_of_segments(&[(id, view.segment_usage(id)?)]);
        }
        Ok(())
    }

    /// Prepares a newly opened store for writing: updates the list of member disks, has a majority
    /// of them agree to a new epoch (period of writing), and finishes work that a crash
    /// interrupted. Fails if too few disks are present. Does nothing for a read-only store.
    fn prepare_for_writing(&self, probed: &InspectedDisks) -> Result<()> {
        if self.core.permit.is_read_only() {
            return Ok(());
        }
        let present = probed.present_shards();
        let pool = self.core.shards.pool();
        let (force, accept_loss) = match self.core.permit.access {
            StoreAccessMode::AcceptLoss { force } => (force, true),
            access => (access == StoreAccessMode::Force, false),
        };
        let declares_absent_dead = (force && !pool.are_majority(&present))
            || (accept_loss && pool.are_majority(&present) && !pool.can_decode_from(&present));
        if declares_absent_dead || accept_loss {
            let survey = self
                .surveyor
                .search_for_disks_at_other_paths(self.surveyor.check_health()?);
            let has_returned = |disk: &DiskHealthReport| {
                disk.condition.is_present() && !present.contains(&disk.shard)
            };
            if survey.disks.iter().any(has_returned) {
                let message = "a disk has just come back, so no disk was declared dead; check `lrcfs-admin \
                     status` again";
                return Err(Error::refused(message));
            }
            if declares_absent_dead || !survey.lost.is_empty() {
                survey.fail_if_absent_disk_may_be_recoverable(force)?;
            }
        }
        let mut roster = pool.roster.clone();
        for (member, probed_member) in roster.members.iter_mut().zip(&probed.members) {
            match &probed_member.folder {
                Some((driver, probe_result)) if probed_member.condition.is_present() => {
                    member.mark_disk_in_service(
                        probe_result.label().map_or(member.disk, |label| label.disk),
                    );
                    if member.has_replacement_disk_at(&driver.location) {
                        // The old disk is now at the location meant for its replacement, so cancel
                        // the replacement.
                        member.successor = None;
                    }
                    member.path = driver.location.to_saved_bytes();
                    member.home = probe_result.filesystem_id.unwrap_or(member.home);
                }
                _ if declares_absent_dead => {
                    member.disk = DiskId(self.core.env.random());
                    member.dead = true;
                    member.successor = None;
                }
                Some((_, probe_result))
                    if probed_member.condition
                        == (DiskCondition::Missing { recreatable: true }) =>
                {
                    member.home = probe_result.filesystem_id.unwrap_or(member.home);
                }
                _ => {}
            }
        }
        self.core.shards.set_pool(DiskPool::new(roster)?);
        self.core.permit.require_enough_disks_to_commit(&present)?;
        if !accept_loss {
            self.surveyor
                .require_enough_segment_files_to_decode(probed)?;
        }

        let joining_disks = probed
            .prepare_disks_to_enter_service(&self.core.shards, |probed_member| {
                probed_member.condition.is_present()
            });
        // Count these disks as fully in service at once. No write is in progress yet, so everything
        // that they have missed is already recorded.
        for joining in &joining_disks {
            joining.active_disk.note_writes_it_missed_are_committed();
        }
        let enough = || {
            self.core
                .permit
                .require_enough_disks_to_commit(&self.core.shards.shards_in_service())
        };
        self.core
            .journal
            .start_new_writer_epoch(&joining_disks, self.core.env.random(), enough)?;
        self.commits
            .set_writer_epoch(self.core.journal.last_record().epoch);
        self.membership
            .remove_stray_segment_files(&self.core.shards.disks_in_service());
        let all = self
            .core
            .segments
            .all()
            .into_iter()
            .map(|segment| segment.id);
        let is_empty = |&id: &_| self.core.segments.versioned_space_usage(id).occupancy.bytes == 0;
        self.core
            .metadata
            .mark_segments_possibly_empty(Vec::from_iter(all.filter(is_empty)));
        self.core.schedule.restart_write_idle_timer();
        self.continue_rollback(&mut || Ok(()))?;
        self.commits.move_file_data_from_journal_to_stripes()
    }

    /// Closes the store: commits any remaining changes, and releases the disks and the index. No
    /// maintenance job may be running.
    pub fn close(&self) -> Result<()> {
        self.membership
            .with_membership_lock(|| self.close_unless_closed())
    }

    /// Closes the store, unless it is closed already. The caller holds the membership lock.
    fn close_unless_closed(&self) -> Result<()> {
        if self.core.permit.is_store_closed() {
            return Ok(());
        }
        let result = if self.core.permit.is_read_only() {
            Ok(())
        } else {
            self.commit_and_close_journal()
        };
        self.core.permit.mark_store_closed();
        let is_committed = self.core.metadata.is_everything_committed();
        if let Err(error) = self.commits.save_index() {
            log_event!(
                Warn,
                "the next mount will have to bring the index up to date: {}",
                error
            );
        }
        self.core.metadata.close();
        for active_disk in self.core.shards.disks_in_service() {
            drop(active_disk.driver.wait_for_queued_writes(WRITE_TIMEOUT));
        }
        drop(CloseDisksOnDrop(self.core.shards.drivers()));
        // If everything was already committed, missing or full disks do not make the unmount fail.
        result.or_else(|error| match error.kind() {
            ErrorKind::Lost | ErrorKind::NoMajority | ErrorKind::NoSpace if is_committed => Ok(()),
            _ => Err(error),
        })
    }

    /// Commits everything, writes a checkpoint if one is due, and marks the journal as cleanly
    /// closed.
    fn commit_and_close_journal(&self) -> Result<()> {
        self.commits.close_segments_and_commit()?;
        self.checkpoints.checkpoint_before_closing();
        self.core.journal.close()?;
        self.ledger.reserve_files.shrink_to_base_size();
        Ok(())
    }
}

/// Runs `open`, and retries it if metadata that it found could not then be read.
///
/// That can happen without real damage. A failing disk may be the only one with a record that was
/// never acknowledged, and a writer on another machine may replace files in the buckets.
fn retry_open_if_metadata_vanishes<T>(
    listed_disks: &[ConfiguredDisk],
    open: impl FnMut() -> Result<T>,
) -> Result<T> {
    if listed_disks
        .iter()
        .any(|listed_disk| listed_disk.disk.description().is_remote())
    {
        retry_on_error_kinds(&[ErrorKind::Damaged, ErrorKind::Io], 2, open)
    } else {
        retry_on_error_kinds(&[ErrorKind::Damaged], 2, open)
    }
}

/// If `error` may be due to missing disks, and a bucket is full or refuses this machine, returns an
/// error that says so. Otherwise returns `error`.
fn prefer_bucket_full_or_denied_error(error: Error, drivers: &[Arc<DiskDriver>]) -> Error {
    let may_lack_disks = matches!(
        error.kind(),
        ErrorKind::Lost | ErrorKind::NoMajority | ErrorKind::Damaged
    );
    lease::bucket_full_or_denied_error(drivers)
        .filter(|_| may_lack_disks)
        .unwrap_or(error)
}
