//! The crash scenario with faulty disks. It runs steps on a store, crashes it, and compares what is
//! left with an in-memory model of the files.
//!
//! The scenario keeps a model of every tree that the store has had since the last acknowledgement,
//! which is the last time that the store reported its changes as durable. After a crash the store
//! must hold exactly one of those trees. The tree that the next mount finds is where the next run
//! of steps starts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::machine::{InjectedFault, LARGE_DISK_SIZE, Machine, MachineConfig};
use super::{refill, trace};
use crate::error::{ErrorKind, Result};
use crate::format::feature::{Feature, Features};
use crate::format::tree::CountersKey;
use crate::fs::model::{FilesystemContents, FsModel, FsOperation, OperationMix, RestoreOperation};
use crate::lrc::{Code, Shape};
use crate::maintain::HasJobKind;
use crate::maintain::{
    Add, Balance, Change, Compact, MaintenanceJob, OpenStore, Rebuild, Remove, Reshape, Scrub,
    Upgrade,
};
use crate::metadata::MetadataLookup;
use crate::volume::simulated::NoOpDiskList;
use crate::volume::{DisksToPutBackInService, StoreAccessMode};

/// One action in a simulated crash test: file operations, an admin command, the passing of time, or
/// a disk fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ScenarioStep {
    /// Runs six random file operations.
    FileOps,
    /// Overwrites one file three times, which leaves garbage for compaction to reclaim.
    Overwrite,
    Snapshot,
    /// Rolls back to the first snapshot, if there is one and that goes key by key.
    Rollback,
    /// Restores a random path from a snapshot, or rolls back file by file. Commits now and then on
    /// the way, so that a crash leaves it partly done.
    Restore,
    Fsync,
    /// Lets a few seconds pass, in which the periodic commit may fall due.
    Wait,
    /// Leaves the store idle until it has no background work left.
    Idle,
    Checkpoint,
    Compact,
    Scrub,
    Rebuild,
    Upgrade,
    Add,
    Balance,
    Remove,
    /// Looks for disks that were taken out of service, and puts those that respond again back in
    /// service.
    Readmit,
    /// Injects a fault into one disk.
    Fault(InjectedFault),
    /// Saves a copy of one disk, to which a later fault can revert it.
    SaveDiskCopy,
    /// Plugs every disk in and ends all I/O faults, but repairs nothing.
    ClearFaults,
    /// Unmounts cleanly and mounts again.
    Remount,
    /// Adds one disk to the erasure code, as a data shard. Like `Shrink` and `Reshape`, it never
    /// lowers the number of lost disks that the code survives.
    Grow,
    /// Removes one disk from the erasure code, which then has one data shard fewer.
    Shrink,
    /// Turns one of the erasure code's data shards into a parity shard.
    Reshape,
}

/// A crash test with faulty disks: a store on a simulated machine, and each state of its files that
/// a crash may leave.
pub(super) struct CrashScenario {
    pub machine: Machine,
    /// The parameters of the store's erasure code, as of the last time that the test repaired the
    /// store.
    pub shape: Shape,
    rng: ChaCha8Rng,
    /// Every state of the files that a crash may leave: the last one that the store reported as
    /// durable, and each one since.
    history: Vec<FsModel>,
    /// The restore that has begun on the latest state in `history`, and is not yet durable.
    unfinished_restore: Option<RestoreOperation>,
    /// The operations to draw, if the store has the features for them.
    mix: OperationMix,
    /// The on-disk format features that the store must have after a crash: those it was created
    /// with, or that a finished upgrade added.
    min_features: Features,
    /// The format features that the store may have after a crash, if an upgrade was interrupted.
    max_features: Features,
}

impl CrashScenario {
    pub fn new(seed: u64, code: &Code, config: MachineConfig) -> Self {
        let machine = Machine::new(seed, code, config, LARGE_DISK_SIZE);
        Self {
            min_features: machine.initial_features,
            max_features: machine.initial_features,
            machine,
            shape: code.shape(),
            rng: ChaCha8Rng::seed_from_u64(!seed),
            history: vec![FsModel::new()],
            unfinished_restore: None,
            mix: if seed % 11 < 6 {
                OperationMix::WithPolicies
            } else {
                OperationMix::WithSnapshots
            },
        }
    }

    /// Picks a random action for the crash test. Adding, balancing and removing disks are picked
    /// only if the machine has more disks than the erasure code has shards.
    pub fn random_step(&mut self) -> ScenarioStep {
        let is_pool = self.machine.store.disks.len() > self.shape.n;
        match self.rng.random_range(0..if is_pool { 125 } else { 100 }) {
            100..108 => ScenarioStep::Add,
            108..115 => ScenarioStep::Balance,
            115.. => ScenarioStep::Remove,
            0..22 => ScenarioStep::FileOps,
            36..39 => ScenarioStep::Restore,
            22..25 => ScenarioStep::Snapshot,
            25..27 => ScenarioStep::Rollback,
            27..30 => ScenarioStep::Upgrade,
            30..36 => ScenarioStep::Overwrite,
            39..54 => ScenarioStep::Fsync,
            54..60 => ScenarioStep::Wait,
            60..64 => ScenarioStep::Idle,
            64..68 => ScenarioStep::Checkpoint,
            68..74 => ScenarioStep::Compact,
            74..77 => ScenarioStep::Scrub,
            77..82 => ScenarioStep::Rebuild,
            82..85 => ScenarioStep::Readmit,
            85..93 => ScenarioStep::Fault(self.machine.random_fault()),
            93..96 => ScenarioStep::SaveDiskCopy,
            96..98 => ScenarioStep::ClearFaults,
            _ => ScenarioStep::Remount,
        }
    }

    /// Mounts the store, runs `steps`, crashes, and checks that the disks hold a state of the files
    /// that a crash may leave. The power fails after `crash_after` calls that modify a disk, or
    /// after the last step if that comes first or `crash_after` is `None`. Returns the step that
    /// was interrupted, if any.
    pub fn run_and_crash(
        &mut self,
        steps: &[ScenarioStep],
        crash_after: Option<u64>,
    ) -> Option<ScenarioStep> {
        self.machine
            .power
            .fail_after_mutating_disk_calls(crash_after);
        let mut store = self.mount();
        let mut interrupted = if store.is_none() {
            Some(ScenarioStep::Remount)
        } else {
            None
        };
        for &step in steps {
            let Some(open) = store.as_ref().filter(|_| interrupted.is_none()) else {
                break;
            };
            let outcome = self.run_step(step, open);
            trace(format_args!("{step:?}: {outcome:?}"));
            // What a failed rollback or restore has done is known only at the next mount, so stop
            // here.
            if self.tolerate_expected_error(step, outcome).is_none()
                && matches!(step, ScenarioStep::Rollback | ScenarioStep::Restore)
            {
                interrupted = Some(step);
                break;
            }
            if step == ScenarioStep::Remount {
                store = self.mount();
            }
            if !self.machine.power.is_on() {
                interrupted = Some(step);
            }
        }
        self.crash_and_verify_files(store);
        interrupted
    }

    /// Ends every injected disk fault, finishes interrupted admin commands, and scrubs. Asserts
    /// that this restores the store's full redundancy, and then crashes and checks the store once
    /// more.
    pub fn clear_faults_and_repair(&mut self) {
        self.machine.clear_faults();
        let store = self.mount().expect("a store with no faults mounts");
        if store.volume.is_changing_erasure_code() {
            store.run_command(&Rebuild::default(), &mut ()).unwrap();
            self.change_erasure_code(&store, Change::Resume).unwrap();
            assert!(!store.volume.is_changing_erasure_code());
        }
        // Remove each disk whose `add` was interrupted. If it was unplugged during the `add`, the
        // store recorded the filesystem id of its empty mount point, and will never recognise the
        // real disk.
        for &shard in store.volume.disk_pool().shards_a_user_can_name() {
            if store
                .volume
                .components_for_tests()
                .membership
                .is_disk_add_unfinished(shard)
            {
                store.run_command(&Rebuild::default(), &mut ()).unwrap();
                let remove = |job: &mut MaintenanceJob| {
                    Remove::new(shard.0).remove_disk(job, &mut NoOpDiskList)
                };
                store.run_job(Remove::KIND, true, &mut (), remove).unwrap();
            }
        }
        self.shape = store.volume.erasure_code_and_shards().0.shape();
        self.machine.scrub_and_assert_healthy(&store);
        self.crash_and_verify_files(Some(store));
    }

    /// Ends the crash test: repairs the store, and checks that deleting everything gives all its
    /// space back.
    pub fn repair_and_assert_no_space_leaked(&mut self) {
        self.clear_faults_and_repair();
        refill::shrink_disks_and_assert_no_space_leaked(&self.machine);
    }

    /// Cuts the power and restarts the machine. Then opens the store with as many disks missing as
    /// the erasure code survives, and asserts that its files and its format features are in a state
    /// that a crash may leave.
    fn crash_and_verify_files(&mut self, store: Option<OpenStore>) {
        if let Some(store) = &store {
            store
                .volume
                .components_for_tests()
                .ledger
                .assert_running_totals_match_recount();
        }
        self.machine.power.cut();
        drop(store);
        self.machine.restart_after_crash();
        self.machine.trace_metadata_file_sizes();
        let (history, restore) = (&self.history, self.unfinished_restore.as_ref());
        let min_features = self.min_features;
        let max_features = self.max_features;
        self.machine.with_max_tolerable_disks_missing(|machine| {
            let store = machine
                .open_store(StoreAccessMode::ReadOnly)
                .expect("the store opens");
            find_model_matching_store(history, restore, &store);
            let found = store.volume.format_features();
            assert!(
                found.includes(min_features) && max_features.includes(found),
                "{found:?}"
            );
        });
    }

    /// Opens the store for writing, or returns `None` if the power failure or an injected fault
    /// prevented that. Asserts that crash recovery found one of the possible states of the files,
    /// which becomes the only one in `history`.
    fn mount(&mut self) -> Option<OpenStore> {
        let store = self.machine.open_store(StoreAccessMode::ReadWrite);
        let store = self.tolerate_expected_error(ScenarioStep::Remount, store)?;
        let finished = store.volume.finish_policy_change(&mut |_| Ok(()));
        self.tolerate_expected_error(ScenarioStep::Remount, finished)?;
        let mut model =
            find_model_matching_store(&self.history, self.unfinished_restore.as_ref(), &store);
        let usage = store
            .volume
            .policy_usage()
            .into_iter()
            .map(|usage| (usage.folder, usage.used_bytes));
        assert_eq!(BTreeMap::from_iter(usage), model.tree.usage);
        if let Some(restore) = self.unfinished_restore.clone() {
            // The same command must finish the work, whatever the crash has left of it.
            self.history = vec![model];
            let finished = restore.run_and_check(&store.fs, &self.history[0], &mut |_| Ok(()));
            let finished = finished.and_then(|model| store.volume.commit().map(|()| model));
            model = self.tolerate_expected_error(ScenarioStep::Restore, finished)?;
            self.unfinished_restore = None;
        }
        self.history = vec![model];
        Some(store)
    }

    /// Returns the step's result if it succeeded and the power is still on. Panics if the step
    /// failed with the power on, unless the injected faults or the step's random arguments explain
    /// the error.
    fn tolerate_expected_error<T>(&self, step: ScenarioStep, outcome: Result<T>) -> Option<T> {
        let is_on = self.machine.power.is_on();
        let changes_code = matches!(
            step,
            ScenarioStep::Grow | ScenarioStep::Shrink | ScenarioStep::Reshape
        );
        let changes_pool = matches!(
            step,
            ScenarioStep::Add | ScenarioStep::Balance | ScenarioStep::Remove
        );
        let is_excused = |kind| match kind {
            // The disk to add and the shard to remove are drawn at random, so they may be
            // unsuitable. The store may also need an upgrade first.
            ErrorKind::Refused if changes_pool => true,
            // Copying to a faulty disk can fail, and while disks are out of service there may be no
            // disk to move a shard of a segment to.
            ErrorKind::Io | ErrorKind::NoSpace if changes_pool => {
                self.machine.has_unrepaired_faults()
            }
            // Changing the erasure code fails or is postponed when one of its disks is out of
            // service.
            ErrorKind::Refused | ErrorKind::Interrupted if changes_code => {
                self.machine.has_unrepaired_faults()
            }
            // A repair gives up when a bucket is only intermittently reachable.
            ErrorKind::Io if matches!(step, ScenarioStep::Scrub | ScenarioStep::Rebuild) => {
                self.machine.has_buckets && self.machine.has_unrepaired_faults()
            }
            ErrorKind::NoSpace => self.machine.may_be_full,
            // These commands stop copying when a disk goes out of service.
            ErrorKind::Interrupted => matches!(
                step,
                ScenarioStep::Compact | ScenarioStep::Scrub | ScenarioStep::Rebuild
            ),
            _ => false,
        };
        match outcome {
            Err(error) if is_on && !is_excused(error.kind()) => panic!("{step:?} failed: {error}"),
            outcome => outcome.ok().filter(|_| is_on),
        }
    }

    /// Records that the latest state of the files is durable, so a crash may no longer leave an
    /// earlier one.
    fn mark_latest_state_durable(&mut self) {
        self.history.drain(..self.history.len() - 1);
    }

    /// Performs one action of the crash test on the store, and updates the list of states of the
    /// files that a crash may leave.
    fn run_step(&mut self, step: ScenarioStep, store: &OpenStore) -> Result<()> {
        let volume = &store.volume;
        let has_snapshots = volume.format_features().has(Feature::Snapshots);
        let first_snapshot = self
            .history
            .last()
            .unwrap()
            .tree
            .snapshots
            .keys()
            .next()
            .cloned();
        match step {
            ScenarioStep::FileOps => (0..6).try_for_each(|_| {
                let mix = if has_snapshots {
                    self.mix
                } else {
                    OperationMix::Basic
                };
                match FsOperation::random(mix, self.history.last().unwrap(), &mut self.rng) {
                    // Zeroing a range takes two transactions, and a commit can fall between them.
                    FsOperation::Allocate(.., mode) if mode.punch_hole && mode.reserve => Ok(()),
                    FsOperation::Rollback(_) => Ok(()),
                    op => self.run_op_on_store_and_model(&op, store),
                }
            })?,
            ScenarioStep::Snapshot if has_snapshots => {
                let name = b"Snapshot".to_vec();
                if self
                    .history
                    .last()
                    .unwrap()
                    .tree
                    .snapshots
                    .contains_key(&name)
                {
                    self.run_op_on_store_and_model(
                        &FsOperation::DeleteSnapshot(name.clone()),
                        store,
                    )?;
                }
                self.run_op_on_store_and_model(&FsOperation::Snapshot(name), store)?;
            }
            ScenarioStep::Snapshot => {}
            ScenarioStep::Rollback => {
                let mut model = self.history.last().unwrap().clone();
                let target = first_snapshot.filter(|name| model.rolls_back_key_by_key(name));
                if let Some(op) = target.map(FsOperation::Rollback) {
                    let expected = model.apply(&op);
                    self.history.push(model);
                    assert_eq!(op.run_with_errno_as_inner_result(&store.fs)?, expected);
                    volume.commit().map(|()| self.mark_latest_state_durable())?;
                }
            }
            ScenarioStep::Restore => self.restore(store)?,
            ScenarioStep::Overwrite => {
                let mut items = self.history.last().unwrap().tree.items.iter();
                let file = items.find(|(_, item)| item.file_type_bits() == libc::S_IFREG);
                if let Some((&ino, _)) = file {
                    for _ in 0..3 {
                        let bytes = vec![self.rng.random_range(1..=255); 150_000];
                        self.run_op_on_store_and_model(
                            &FsOperation::Write(ino, 0, bytes.into()),
                            store,
                        )?;
                    }
                }
            }
            ScenarioStep::Fsync => volume.commit().map(|()| self.mark_latest_state_durable())?,
            ScenarioStep::Wait => {
                let millis = self.rng.random_range(0..4000);
                self.machine
                    .store
                    .clock
                    .advance(Duration::from_millis(millis));
                volume.run_background_work_ignoring_errors();
                self.machine.network.merge_small_objects_in_all_buckets();
            }
            ScenarioStep::Idle => {
                self.machine.run_until_idle(store);
                if self.machine.power.is_on() && !self.machine.may_be_full {
                    self.mark_latest_state_durable();
                }
            }
            ScenarioStep::Checkpoint => volume.components_for_tests().checkpoints.checkpoint()?,
            ScenarioStep::Compact => {
                // Data that was written before an upgrade is not compressed, which gives
                // recompression something to do.
                let recompress = has_snapshots && self.rng.random();
                store.run_command(
                    &Compact {
                        recompress,
                        rate: None,
                    },
                    &mut (),
                )?;
            }
            ScenarioStep::Scrub => drop(store.run_command(&Scrub::default(), &mut ())?),
            ScenarioStep::Rebuild => drop(store.run_command(&Rebuild::default(), &mut ())?),
            ScenarioStep::Upgrade => {
                self.max_features = self.max_features.with(Features::ALL_EXCEPT_ENCRYPTION);
                if store
                    .run_command(&Upgrade::default(), &mut ())?
                    .obstacle
                    .is_none()
                {
                    self.min_features = self.max_features;
                }
            }
            ScenarioStep::Readmit => {
                volume.detect_whether_any_disk_is_unavailable();
                volume
                    .components_for_tests()
                    .membership
                    .put_disks_back_in_service(DisksToPutBackInService::Returned)?;
            }
            ScenarioStep::Add => {
                let disks = self.shape.n..self.machine.store.disks.len();
                let place = self.machine.store.listed_disk(self.rng.random_range(disks));
                let request = Add::new(place.location.as_path_or_url());
                store.run_job(Add::KIND, true, &mut (), |job| {
                    request.add_disk(job, &place, &mut NoOpDiskList)
                })?;
            }
            ScenarioStep::Balance => drop(store.run_command(&Balance::default(), &mut ())?),
            ScenarioStep::Remove => {
                // Choose a random disk to remove, but prefer one whose `add` was interrupted. If
                // such a disk were left in a store with no more disks than the code has shards,
                // only a `replace` could get rid of it.
                let mut shards = volume.disk_pool().shards_a_user_can_name().to_vec();
                shards.shuffle(&mut self.rng);
                shards.sort_by_key(|&shard| {
                    !volume
                        .components_for_tests()
                        .membership
                        .is_disk_add_unfinished(shard)
                });
                let request = Remove::new(shards[0].0);
                store.run_job(Remove::KIND, true, &mut (), |job| {
                    request.remove_disk(job, &mut NoOpDiskList)
                })?;
            }
            ScenarioStep::Grow => self.change_erasure_code(store, Change::Grow { disk: None })?,
            ScenarioStep::Shrink => self.change_erasure_code(store, Change::Shrink { shard: 1 })?,
            ScenarioStep::Reshape => {
                let k = Some(volume.erasure_code_and_shards().0.k() - 1);
                let r = None;
                let delta = None;
                self.change_erasure_code(store, Change::Code { k, r, delta })?;
            }
            ScenarioStep::Fault(fault) => self.machine.inject(fault),
            ScenarioStep::SaveDiskCopy => self.machine.save_disk_copy_for_later_revert(),
            ScenarioStep::ClearFaults => self.machine.clear_faults(),
            ScenarioStep::Remount => volume.close().map(|()| self.mark_latest_state_durable())?,
        }
        Ok(())
    }

    /// Runs a random restore, or a rollback that goes file by file, and makes it durable.
    fn restore(&mut self, store: &OpenStore) -> Result<()> {
        let volume = &store.volume;
        volume.commit().map(|()| self.mark_latest_state_durable())?;
        self.unfinished_restore = RestoreOperation::random(&self.history[0], &mut self.rng);
        let Some(restore) = &self.unfinished_restore else {
            return Ok(());
        };
        let commit_sometimes = &mut |_| {
            if self.rng.random() {
                volume.commit()
            } else {
                Ok(())
            }
        };
        let model = restore.run_and_check(&store.fs, &self.history[0], commit_sometimes)?;
        volume.commit()?;
        self.history = vec![model];
        self.unfinished_restore = None;
        Ok(())
    }

    /// Applies `change` to the store's erasure code. If the code grows, the machine's last disk
    /// takes the new shard.
    fn change_erasure_code(&self, store: &OpenStore, change: Change) -> Result<()> {
        let spare = self.machine.store.listed_disks().pop().map(|place| {
            (
                store.volume.disk_pool().roster.next_unused_shard_number(),
                place,
            )
        });
        let joining = spare.filter(|_| matches!(change, Change::Grow { .. }));
        let request = Reshape {
            change,
            ..Reshape::default()
        };
        let done = store.run_job(Reshape::KIND, true, &mut (), |job| {
            request.change_erasure_code(job, joining, &mut NoOpDiskList)
        });
        done.map(drop)
    }

    /// Runs `op` on both the store and the in-memory reference filesystem, and asserts that the
    /// results agree. Adds the new state of the files to those that a crash may leave.
    fn run_op_on_store_and_model(&mut self, op: &FsOperation, store: &OpenStore) -> Result<()> {
        let mut model = self.history.last().unwrap().clone();
        let outcome = op.run_with_errno_as_inner_result(&store.fs)?;
        assert_eq!(outcome, model.apply(op), "{op:?}");
        self.history.push(model);
        if matches!(op, FsOperation::Sync) {
            self.mark_latest_state_durable();
        }
        Ok(())
    }
}

/// Reads the whole store, and returns the expected state of the files in `history` that it matches.
/// If `restore` was interrupted, that may also be any part of its work. Panics if there is none, or
/// if the store's reference counts are wrong.
fn find_model_matching_store(
    history: &[FsModel],
    restore: Option<&RestoreOperation>,
    store: &OpenStore,
) -> FsModel {
    let found =
        FilesystemContents::read_from_fs(&store.fs, &BTreeSet::new()).expect("everything reads");
    let counters = store
        .volume
        .metadata_view()
        .get(&CountersKey {})
        .unwrap()
        .unwrap();
    store
        .volume
        .verify_data_reference_counts(&mut || Ok(()))
        .expect("every reference is counted");
    let mut difference = None;
    for model in history
        .iter()
        .filter(|model| model.next_ino == counters.next_ino)
    {
        let mut model = model.clone();
        model.remount();
        if model.tree.items == found.items && model.tree.snapshots == found.snapshots {
            return model;
        }
        difference.get_or_insert_with(|| found.describe_first_difference(&model.tree));
    }
    if let Some(restore) = restore {
        let mut before = history.last().unwrap().clone();
        before.remount();
        // A store that is read-only shows an unfinished rollback as the snapshot itself.
        if store.volume.unfinished_rollback().unwrap().is_some() {
            assert!(found.items == *before.tree.snapshots[&restore.snapshot]);
        } else {
            restore.assert_partly_done(&before, &found.items);
        }
        return before.adopting(&store.fs);
    }
    let count = history.len();
    panic!("the tree is none of the {count} since the last acknowledgement: {difference:?}");
}
