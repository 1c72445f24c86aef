//! Deterministic crash tests, which run the real engine on simulated disks. There are no threads
//! and no wall clock, so a seed decides everything that happens. `scripts/simulate.sh` says how to
//! choose the seeds.
//!
//! A scenario mounts a store, works on it, and cuts the power after a chosen number of calls that
//! change a disk. It then unplugs as many disks as the code survives, and reads the store. The
//! store must hold one of the trees that it has had since the last acknowledgement, which is the
//! last time that it reported its changes as durable. Some scenarios have faulty disks, and some
//! have disks that the store or another program fills. At the end of a scenario, the space ledger
//! must equal a recount, maintenance must come to an end, and a store that is emptied must get its
//! space back.
//!
//! - `life`: the scenario with faulty disks.
//! - `crowding`: the scenarios with full disks. `calls` has their workloads, and `inventory` their
//!   model of the files.
//! - `replication`: the scenario with two stores, of which one is a replica.
//! - `upkeep` and `refill`: the checks at the end of a scenario.
//! - `machine`: a store's disks, and the faults that are injected into them.
//! - `faults`: a disk that fails on demand, and the power supply.
//! - `objects`: a simulated object store. `buckets` tests one bucket on it, and `takeover` tests
//!   whole stores.
//! - `samples`: makes the sample stores in `tests/samples`.

mod buckets;
mod calls;
mod crowding;
mod faults;
mod inventory;
mod life;
mod machine;
mod objects;
mod refill;
mod replication;
mod samples;
mod takeover;
mod upkeep;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::life::{CrashScenario, ScenarioStep};
use self::machine::{InjectedFault, MachineConfig};
use crate::crypt::TEST_ARGON2_COST;
use crate::disk::{Disk, DiskDirKind, DiskFileName};
use crate::format::object::{BucketLeaseObject, LogicalTimestamp};
use crate::lrc::{Code, Shape};
use crate::volume::StoreAccessMode;

const CRASHES_PER_SEED: usize = 6;
/// A test that simulates many seeds carries on after one fails, and stops once this many have
/// failed.
const MAX_FAILED_SEEDS: usize = 20;

/// Whether `LRCFS_SIMULATE_TRACE` is set, which prints each step of a simulation.
static IS_TRACING: LazyLock<bool> =
    LazyLock::new(|| std::env::var_os("LRCFS_SIMULATE_TRACE").is_some());

/// Prints `line` if tracing is on.
fn trace(line: std::fmt::Arguments) {
    if *IS_TRACING {
        println!("{line}");
    }
}

/// Builds the erasure code with these parameters, from a fixed seed.
fn build_code(n: usize, k: usize, r: usize, delta: usize) -> Code {
    Code::build(Shape { n, k, r, delta }, 1).unwrap()
}

/// Counts for the summary that a simulation test prints: crashes by the action that they
/// interrupted, or `ENOSPC` errors by the workload that got them.
type OutcomeCounts = BTreeMap<String, u64>;

/// Runs one seed of the crash test with faulty disks: random file operations, admin commands and
/// faults, with [`CRASHES_PER_SEED`] crashes. Adds to `counts` which action each crash interrupted.
fn simulate_crashes_with_faulty_disks(seed: u64, code: &Code, counts: &mut OutcomeCounts) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let config = MachineConfig::from_seed(seed);
    trace(format_args!("{:?}, {config:?}", code.shape()));
    let mut scenario = CrashScenario::new(seed, code, config);
    let mut count = |outcome: String| *counts.entry(outcome).or_default() += 1;
    for crash in 1..=CRASHES_PER_SEED {
        let steps: Vec<ScenarioStep> = (0..rng.random_range(2..24))
            .map(|_| scenario.random_step())
            .collect();
        let changes = rng.random_range(0..code.n() as u64 * 50);
        let interrupted = scenario.run_and_crash(&steps, Some(changes));
        count(interrupted.map_or("between steps".to_owned(), |step| format!("{step:?}")));
        // Repair the store after only some of the crashes, so that faults accumulate.
        if crash < CRASHES_PER_SEED && rng.random_ratio(1, 3) {
            scenario.clear_faults_and_repair();
            count("after healing".to_owned());
        }
    }
    scenario.repair_and_assert_no_space_leaked();
    count("after healing".to_owned());
}

/// Calls `run` for each seed in the range that the environment variable `env_var` gives, or in
/// `default_seeds` if it is not set. The seed also selects one of several erasure codes. Returns
/// the number of seeds and the counts that `run` has added up, and panics if any seed fails.
fn simulate_each_seed(
    env_var: &str,
    default_seeds: &str,
    run: fn(u64, &Code, &mut OutcomeCounts),
) -> (usize, OutcomeCounts) {
    let seeds = std::env::var(env_var).unwrap_or(default_seeds.to_owned());
    let range = seeds.split_once("..");
    let range = range.and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    let seeds: std::ops::Range<u64> = range.unwrap_or_else(|| panic!("{env_var} is FIRST..END"));
    let codes = [
        build_code(12, 8, 5, 2),
        build_code(3, 2, 2, 2),
        build_code(4, 2, 2, 2),
        build_code(5, 3, 3, 2),
        build_code(6, 3, 2, 2),
        build_code(8, 3, 2, 3),
    ];
    let mut counts = OutcomeCounts::new();
    let mut has_failed = |&seed: &u64| {
        let code = &codes[seed as usize % codes.len()];
        let outcome = catch_unwind(AssertUnwindSafe(|| run(seed, code, &mut counts)));
        if outcome.is_err() {
            let replay = format!("{env_var}={seed}..{} scripts/simulate.sh", seed + 1);
            eprintln!("seed {seed} failed. To replay it:\n  {replay}");
        }
        outcome.is_err()
    };
    let failed = seeds.clone().filter(&mut has_failed).take(MAX_FAILED_SEEDS);
    let failed: Vec<u64> = failed.collect();
    assert!(failed.is_empty(), "seeds {failed:?} failed");
    (seeds.count(), counts)
}

#[test]
fn random_workloads_on_full_disks_leave_the_store_usable() {
    let (seed_count, counts) = simulate_each_seed(
        "LRCFS_SIMULATE_FULL_SEEDS",
        "0..12",
        crowding::simulate_store_filling_its_disks,
    );
    println!("{seed_count} full stores and no dead end. Loads that were refused: {counts:?}");
    let must_occur = ["Appends", "Data", "Names", "Symlinks", "Xattrs"];
    let missed = must_occur
        .iter()
        .find(|workload| !counts.contains_key(**workload));
    assert!(
        seed_count < 5 || missed.is_none(),
        "{missed:?} filled no store"
    );
}

#[test]
fn random_filling_of_large_disks_by_another_program_leaves_the_store_usable() {
    let run = crowding::simulate_other_program_filling_disks;
    let (seed_count, counts) = simulate_each_seed("LRCFS_SIMULATE_CROWDED_SEEDS", "0..8", run);
    println!("{seed_count} crowded stores and no dead end. Loads that were refused: {counts:?}");
    assert!(
        seed_count < 5 || !counts.is_empty(),
        "no disk was filled in time"
    );
}

#[test]
fn random_faults_lose_nothing() {
    let (seed_count, counts) = simulate_each_seed(
        "LRCFS_SIMULATE_SEEDS",
        "0..300",
        simulate_crashes_with_faulty_disks,
    );
    let crashes: u64 = counts.values().sum();
    println!("{crashes} crashes and no loss: {counts:?}");
    let must_occur = [
        "Add",
        "Balance",
        "Remove",
        "Checkpoint",
        "Compact",
        "Fsync",
        "Rebuild",
        "Remount",
        "Idle",
        "Restore",
        "Rollback",
        "Scrub",
        "Upgrade",
        "FileOps",
    ];
    let missed = must_occur.iter().find(|step| !counts.contains_key(**step));
    assert!(
        seed_count < 100 || missed.is_none(),
        "no crash cut {missed:?}"
    );
}

#[test]
fn a_crash_at_every_point_of_a_short_scenario_loses_nothing() {
    use ScenarioStep::*;
    let filling = [
        FileOps, FileOps, FileOps, FileOps, FileOps, FileOps, FileOps, FileOps, Remount,
    ];
    #[rustfmt::skip]
    let steps = [
        FileOps, Fsync, FileOps, FileOps, Fsync, Checkpoint,
        Fault(InjectedFault::Wipe), FileOps, Fsync, Rebuild, FileOps, Compact,
        Fault(InjectedFault::Corrupt), Scrub, FileOps, Idle, Remount,
    ];
    let code = build_code(5, 3, 3, 2);
    for changes in 0.. {
        let interrupted = catch_unwind(AssertUnwindSafe(|| {
            let mut scenario = CrashScenario::new(3, &code, MachineConfig::default());
            scenario.run_and_crash(&filling, None);
            let interrupted = scenario.run_and_crash(&steps, Some(changes));
            scenario.repair_and_assert_no_space_leaked();
            interrupted
        }));
        if interrupted
            .unwrap_or_else(|_| panic!("the crash after {changes} changes"))
            .is_none()
        {
            println!("{changes} crash points");
            return assert!(changes > 300);
        }
    }
}

#[test]
fn a_crash_at_every_point_of_a_rollback_or_of_moving_shared_bytes_loses_nothing() {
    use ScenarioStep::*;
    let before = [
        FileOps, FileOps, FileOps, FileOps, Overwrite, Snapshot, FileOps, FileOps, FileOps,
        Overwrite, FileOps, Remount,
    ];
    let steps = [
        FileOps, Rollback, FileOps, Overwrite, Compact, Snapshot, Overwrite, Idle,
    ];
    let code = build_code(4, 2, 2, 2);
    for changes in 0.. {
        let mut scenario = CrashScenario::new(changes % 3, &code, MachineConfig::default());
        scenario.run_and_crash(&[Upgrade], None);
        scenario.run_and_crash(&before, None);
        let interrupted = scenario.run_and_crash(&steps, Some(changes));
        scenario.repair_and_assert_no_space_leaked();
        if interrupted.is_none() {
            return assert!(changes > 50);
        }
    }
}

#[test]
fn after_a_crash_while_changing_the_passphrase_the_old_or_new_one_opens_the_store() {
    let code = build_code(5, 3, 3, 2);
    let [old, new] = machine::PASSPHRASES;
    let config = MachineConfig {
        extra_members: 1,
        encrypts: true,
        ..MachineConfig::default()
    };
    for changes in 0.. {
        let mut scenario = CrashScenario::new(changes, &code, config);
        scenario.run_and_crash(
            &[
                ScenarioStep::FileOps,
                ScenarioStep::FileOps,
                ScenarioStep::Fault(InjectedFault::Unplug),
                ScenarioStep::Remount,
            ],
            None,
        );
        let machine = &mut scenario.machine;
        let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
        machine.power.fail_after_mutating_disk_calls(Some(changes));
        let has_changed = store
            .volume
            .components_for_tests()
            .membership
            .change_passphrase(None, new.as_bytes(), TEST_ARGON2_COST)
            .is_ok();
        let is_done = has_changed
            && store
                .volume
                .components_for_tests()
                .checkpoints
                .checkpoint_whole_journal()
            && machine.power.is_on();
        machine.power.cut();
        drop(store);
        machine.restart_after_crash();
        let opens = |passphrase: &&'static str| {
            machine.store.passphrase = Some(passphrase);
            machine
                .open_store(StoreAccessMode::ReadWrite)
                .is_ok_and(|store| store.volume.close().is_ok())
        };
        let found = [old, new].into_iter().find(opens);
        assert!(
            found == Some(new) || (found == Some(old) && !has_changed),
            "{changes}: {found:?}"
        );
        scenario.repair_and_assert_no_space_leaked();
        if is_done {
            return assert!(changes > 20);
        }
    }
}

#[test]
fn a_wiped_bucket_is_rebuilt_despite_a_stray_lease_with_a_higher_term() {
    let config = MachineConfig {
        bucket_mask: 0b10,
        ..MachineConfig::default()
    };
    let mut scenario = CrashScenario::new(1, &build_code(4, 2, 2, 2), config);
    let medium = &scenario.machine.store.disks[1].medium;
    medium.delete_folder();
    medium.create_folder().unwrap();
    let term = 1 << 60;
    let serial = 0;
    let claim = BucketLeaseObject::Claim(LogicalTimestamp { term, serial }).object_name();
    medium.set_file(
        &DiskFileName::new(DiskDirKind::Top, &claim),
        Some(Vec::new()),
    );
    scenario.clear_faults_and_repair();
}

/// Returns a machine configuration for testing changes to the erasure code: it has one unused disk
/// to grow onto, and allows shrinking. If `is_pool` is set, the store has two more disks than the
/// code has shards.
fn config_for_erasure_code_change(is_pool: bool) -> MachineConfig {
    MachineConfig {
        extra_members: if is_pool { 2 } else { 0 },
        blank_disks: 1,
        may_shrink: true,
        ..MachineConfig::default()
    }
}

#[test]
fn a_crash_at_every_point_of_a_change_of_code_loses_nothing() {
    use ScenarioStep::*;
    let code = build_code(6, 3, 2, 2);
    for (change, size) in [(Grow, (7, 4)), (Shrink, (5, 2)), (Reshape, (6, 2))] {
        for changes in 0.. {
            let mut scenario = CrashScenario::new(
                changes,
                &code,
                config_for_erasure_code_change(changes % 2 == 1),
            );
            scenario.run_and_crash(
                &[
                    FileOps, FileOps, FileOps, Overwrite, Remount, FileOps, Overwrite, Fsync,
                ],
                None,
            );
            let interrupted =
                scenario.run_and_crash(&[FileOps, change, FileOps, Fsync], Some(changes));
            scenario.repair_and_assert_no_space_leaked();
            let found = (scenario.shape.n, scenario.shape.k);
            assert!(
                found == size || (interrupted.is_some() && found == (6, 3)),
                "{change:?}: {found:?}"
            );
            if interrupted.is_none() {
                assert!(changes > 100);
                break;
            }
        }
    }
}

#[test]
fn faults_during_a_change_of_code_lose_nothing() {
    use ScenarioStep::*;
    let code = build_code(6, 3, 2, 2);
    for seed in 0..150 {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let mut scenario =
                CrashScenario::new(seed, &code, config_for_erasure_code_change(seed % 2 == 1));
            scenario.run_and_crash(
                &[
                    FileOps,
                    FileOps,
                    FileOps,
                    Overwrite,
                    SaveDiskCopy,
                    FileOps,
                    Fsync,
                ],
                None,
            );
            let change = [Grow, Shrink, Reshape][seed as usize % 3];
            let faults = [(); 2].map(|()| ScenarioStep::Fault(scenario.machine.random_fault()));
            let steps = [
                FileOps, faults[0], change, FileOps, faults[1], FileOps, Fsync,
            ];
            scenario.run_and_crash(&steps, Some(60 + seed * 37 % 300));
            scenario.repair_and_assert_no_space_leaked();
        }));
        assert!(outcome.is_ok(), "seed {seed} failed");
    }
}
