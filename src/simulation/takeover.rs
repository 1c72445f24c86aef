//! Tests of whole stores on simulated buckets.
//!
//! Most of them interrupt a writer: another machine takes over the store, or the network fails. The
//! exhaustive ones repeat this before each of the writer's requests in turn.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::build_code;
use super::calls;
use super::faults::IoFault;
use super::machine::{LARGE_DISK_SIZE, Machine, MachineConfig};
use crate::disk::bucket::LEASE_DURATION;
use crate::error::{ErrorKind, Result};
use crate::format::ids::Ino;
use crate::format::object::LeaseHolder;
use crate::fs::WriteOrigin;
use crate::fs::model::{FilesystemContents, FsModel, FsOperation, OperationMix};
use crate::maintain::{Compact, Health, OpenStore, Scrub};
use crate::volume::SegmentRepairMode;
use crate::volume::{StoreAccessMode, Volume, VolumeOptions};

/// Returns a simulated machine whose store has three disks, all of them object-store buckets.
fn machine_with_only_buckets(seed: u64) -> Machine {
    let config = MachineConfig {
        bucket_mask: u64::MAX,
        ..MachineConfig::default()
    };
    Machine::new(seed, &build_code(3, 2, 2, 2), config, LARGE_DISK_SIZE)
}

/// Opens the store as a second machine would, under a different lease holder.
fn open_store_as_second_machine(machine: &Machine, access: StoreAccessMode) -> Result<OpenStore> {
    let id = "second".to_owned();
    let name = "far:/store".to_owned();
    let setup = VolumeOptions {
        holder: LeaseHolder { id, name },
        ..machine
            .store
            .volume_options(machine.store.listed_disks(), access)
    };
    OpenStore::simulated(Volume::open(setup)?, "elsewhere".into())
}

fn read_tree(store: &OpenStore) -> FilesystemContents {
    FilesystemContents::read_from_fs(&store.fs, &BTreeSet::new()).expect("everything reads")
}

/// The states of the files that the store may hold if its writer is cut off: the last one that was
/// reported as durable, and each one since.
type FsStatesSinceLastCommit = Mutex<Vec<FsModel>>;

/// Runs random file operations and commits, with merges of bucket objects, compactions and
/// checkpoints in between. Stops at the first error.
fn run_workload(
    machine: &Machine,
    store: &OpenStore,
    history: &FsStatesSinceLastCommit,
    seed: u64,
) -> Result<()> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    for round in 0..6 {
        for _ in 0..6 {
            let mut model = history.lock().last().unwrap().clone();
            let op = FsOperation::random(OperationMix::Basic, &model, &mut rng);
            let _ = model.apply(&op);
            history.lock().push(model);
            let _ = op.run_with_errno_as_inner_result(&store.fs)?;
        }
        store.volume.commit()?;
        let mut history = history.lock();
        *history = vec![history.last().unwrap().clone()];
        drop(history);
        match round % 3 {
            0 => machine.network.merge_small_objects_in_all_buckets(),
            1 => drop(store.run_command(&Compact::default(), &mut ())?),
            _ => store
                .volume
                .components_for_tests()
                .checkpoints
                .checkpoint()?,
        }
    }
    Ok(())
}

/// Returns the latest expected state of the files in `history` that the store matches, and panics
/// if there is none.
fn find_model_matching_store(history: &FsStatesSinceLastCommit, store: &OpenStore) -> FsModel {
    let found = read_tree(store);
    let mut remounted = history.lock().clone().into_iter().map(|mut model| {
        model.remount();
        model
    });
    let model = remounted.rfind(|model| model.tree.items == found.items);
    model.expect("all that was acknowledged is there")
}

#[test]
fn a_paused_writer_whose_lease_was_taken_over_commits_and_corrupts_nothing() {
    for requests in 0.. {
        let machine = Arc::new(machine_with_only_buckets(requests));
        let history = Arc::new(Mutex::new(vec![FsModel::new()]));
        let successor_state = Arc::new(Mutex::new(None));
        let shared = machine.clone();
        let old_history = history.clone();
        let successor_result = successor_state.clone();
        let take_over = move || {
            shared.store.clock.advance(2 * LEASE_DURATION);
            let store = open_store_as_second_machine(&shared, StoreAccessMode::ReadWrite).unwrap();
            let first = find_model_matching_store(&old_history, &store);
            let successor_history = Mutex::new(vec![first.clone()]);
            if requests % 2 == 0 {
                run_workload(&shared, &store, &successor_history, 1).unwrap();
            }
            if requests % 3 == 0 {
                store.volume.close().unwrap();
            }
            *successor_result.lock() = Some((first, successor_history));
        };
        *machine.network.scheduled_action.lock() = Some((requests, Box::new(take_over)));
        let outcome = machine
            .open_store(StoreAccessMode::ReadWrite)
            .and_then(|store| {
                let outcome = run_workload(&machine, &store, &history, 2);
                store.volume.close().and(outcome)
            });
        let Some((first, successor_history)) = successor_state.lock().take() else {
            outcome.unwrap();
            return assert!(requests > 150);
        };
        machine.store.clock.advance(2 * LEASE_DURATION);
        let store = open_store_as_second_machine(&machine, StoreAccessMode::ReadWrite).unwrap();
        let acknowledged = history.lock()[0].clone();
        if acknowledged.next_ino > first.next_ino {
            // The first writer was paused before it had taken the lease on any bucket. So it
            // legitimately took the store over from the second writer, and not the reverse.
            assert!(requests < 60, "{requests}");
            continue;
        }
        find_model_matching_store(&successor_history, &store);
        let report = store.run_command(&Scrub::default(), &mut ()).unwrap();
        assert_eq!(report.verdict.health, Health::Healthy, "{requests}");
    }
}

#[test]
fn a_second_writer_gets_an_error_naming_the_lease_holder_but_a_reader_can_open() {
    let machine = machine_with_only_buckets(1);
    let first = open_store_as_second_machine(&machine, StoreAccessMode::ReadWrite).unwrap();
    let error = machine
        .open_store(StoreAccessMode::ReadWrite)
        .err()
        .unwrap();
    assert!(error.kind() == ErrorKind::InUse && error.to_string().contains("far:/store"));
    let reader = machine.open_store(StoreAccessMode::ReadOnly).unwrap();
    let history = Mutex::new(vec![FsModel::new()]);
    run_workload(&machine, &first, &history, 1).unwrap();
    reader.volume.detect_vanished_and_returned_disks().unwrap();
    assert!(
        reader.volume.are_all_disks_in_use(),
        "the writer's commits make no disk foreign"
    );

    drop(first);
    let again = open_store_as_second_machine(&machine, StoreAccessMode::ReadWrite)
        .expect("the same STORE never waits");
    again.volume.close().unwrap();
    find_model_matching_store(
        &history,
        &machine.open_store(StoreAccessMode::ReadWrite).unwrap(),
    );
}

#[test]
fn an_outage_at_any_point_while_opening_the_store_rolls_nothing_back_and_is_not_damage() {
    let config = MachineConfig {
        bucket_mask: u64::MAX,
        ..MachineConfig::default()
    };
    for step in 0.. {
        let begins = step / 2 * 3;
        let lasts = [25, 90][step as usize % 2];
        let machine = Arc::new(Machine::new(
            1,
            &build_code(5, 3, 3, 2),
            config,
            LARGE_DISK_SIZE,
        ));
        let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
        // A commit this small is written to only as many disks as a quorum needs, and not to all.
        calls::create_in_root(&store.fs, b"acknowledged", libc::S_IFREG, b"").unwrap();
        store.volume.commit().unwrap();
        machine.power.cut();
        drop(store);
        machine.power.fail_after_mutating_disk_calls(None);
        let fail = |machine: &Machine, io_fault| {
            for disk in &machine.store.disks[..3] {
                disk.set_io_fault(io_fault);
            }
        };
        let shared = machine.clone();
        let outage = move || {
            fail(&shared, Some((IoFault::Errors, 1.0)));
            let again = shared.clone();
            *shared.network.scheduled_action.lock() =
                Some((lasts, Box::new(move || fail(&again, None))));
        };
        *machine.network.scheduled_action.lock() = Some((begins, Box::new(outage)));
        let opened = machine.open_store(StoreAccessMode::ReadWrite).map(drop);
        assert!(
            !opened
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::Damaged),
            "{step}"
        );
        let left = machine
            .network
            .scheduled_action
            .lock()
            .take()
            .map(|(requests, _)| requests);
        fail(&machine, None);
        let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
        assert!(store.fs.resolve_path(b"acknowledged").is_ok(), "{step}");
        if left > Some(lasts) {
            return assert!(step > 50);
        }
    }
}

#[test]
fn a_scrub_of_the_metadata_does_not_mistake_an_outage_for_damage() {
    let machine = machine_with_only_buckets(1);
    let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
    for disk in &machine.store.disks {
        disk.set_io_fault(Some((IoFault::Errors, 1.0)));
    }
    let error = store
        .volume
        .scrub_metadata_files(false, &mut |_| Ok(()))
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Io, "{error}");
}

#[test]
fn lowering_bucket_capacity_below_usage_loses_nothing_and_still_allows_deletes() {
    let machine = machine_with_only_buckets(1);
    for round in 0..3 {
        let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
        let file = calls::create_in_root(&store.fs, &[b'a' + round], libc::S_IFREG, b"").unwrap();
        for at in 0..30 {
            store
                .fs
                .write(
                    file,
                    at * 50_000,
                    &[round + 1; 50_000],
                    WriteOrigin::Syscall,
                )
                .unwrap();
            store.volume.commit().unwrap();
        }
        store.volume.close().unwrap();
    }
    machine.set_disk_capacity(1 << 20);
    let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
    store.fs.unlink(Ino::ROOT, b"a").unwrap();
    store.volume.close().unwrap();
    let status = machine
        .open_store(StoreAccessMode::ReadOnly)
        .unwrap()
        .run_command(
            &Scrub {
                dry_run: true,
                ..Scrub::default()
            },
            &mut (),
        );
    assert_eq!(status.unwrap().verdict.health, Health::Healthy);
}

#[test]
fn buckets_too_full_to_store_a_lease_fail_a_writable_open_with_no_space() {
    for full in [2, 3] {
        let machine = machine_with_only_buckets(1);
        let set_io_fault = |io_fault| {
            for disk in &machine.store.disks[..full] {
                disk.set_io_fault(io_fault);
            }
        };
        set_io_fault(Some((IoFault::Full, 1.0)));
        let error = machine
            .open_store(StoreAccessMode::ReadWrite)
            .err()
            .unwrap();
        assert_eq!(error.kind(), ErrorKind::NoSpace, "{error}");
        machine.open_store(StoreAccessMode::ReadOnly).unwrap();
        set_io_fault(None);
        machine.open_store(StoreAccessMode::ReadWrite).unwrap();
    }
}

#[test]
fn a_half_added_disk_counts_towards_the_majority_needed_for_the_write_lease() {
    for buckets in [0, u64::MAX] {
        let config = MachineConfig {
            extra_members: 1,
            bucket_mask: buckets,
            ..MachineConfig::default()
        };
        let machine = Machine::new(1, &build_code(2, 1, 1, 2), config, LARGE_DISK_SIZE);
        let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
        store.volume.simulate_interrupted_disk_add(2);
        machine.power.cut();
        drop(store);
        machine.power.fail_after_mutating_disk_calls(None);
        machine.store.disks[1].medium.set_plugged_in(false);
        let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
        calls::create_in_root(&store.fs, b"file", libc::S_IFREG, b"").unwrap();
        store.volume.commit().unwrap();
    }
}

#[test]
fn a_bucket_that_disconnects_during_a_scrub_is_not_recorded_as_damaged() {
    let machine = machine_with_only_buckets(1);
    let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
    let file = calls::create_in_root(&store.fs, b"large", libc::S_IFREG, b"").unwrap();
    machine.set_disk_capacity(1 << 32);
    store
        .volume
        .components_for_tests()
        .ledger
        .measure_free_space();
    for at in 0..12 {
        store
            .fs
            .write(file, at << 20, &vec![1; 1 << 20], WriteOrigin::Syscall)
            .unwrap();
    }
    let id = store.volume.byte_counts_of_all_segments()[0].id;
    let leave = || {
        machine.store.disks[0].medium.set_plugged_in(false);
        store.volume.detect_vanished_and_returned_disks()
    };
    // Unplug a disk in the middle of the scrub, and have the store notice that from another thread,
    // as the daemon's disk-monitoring thread would.
    let mut pace = |_| std::thread::scope(|scope| scope.spawn(leave).join().unwrap());
    let totals =
        store
            .volume
            .repair_segment(id, SegmentRepairMode::Scrub { repair: true }, &mut pace);
    assert_eq!(totals.unwrap().damaged, Default::default());
}
