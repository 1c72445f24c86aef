//! One round of the stress test, from creating the store to its last check.
//!
//! A new store is created and preloaded, and then writers, commands and faults run on it together.
//! Afterwards it must be healthy, every file must hold what its model says, and emptying the store
//! must free its space again.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};

use super::admin::AdminCall;
use super::commands::CommandThread;
use super::world::{NO_TIMEOUT, STEP_TIMEOUT, StressWorker};
use super::writer::FolderWriter;
use super::{ballast, commands, faults, prober, replica, snapshots, writer};
use crate::common::MIB;

/// The names of the writer threads, which are also the names of their folders.
const WRITERS: [&str; 3] = ["writer-a", "writer-b", "writer-c"];

/// Runs all phases of a round, and unmounts the store.
pub fn run(worker: &mut StressWorker) -> Result<()> {
    let max_harmed = create_store(worker).context("making the store")?;
    replica::create(worker)?;
    let ballast = preload(worker).context("loading the store")?;
    let mut writers = run_threads(worker, max_harmed)?;
    finish_and_scrub(worker).context("after the stress")?;
    if !worker.world.plan.keeps_store_full {
        replica::verify_and_forget(worker).context("after the stress")?;
        snapshots::undo_a_deletion(worker, &WRITERS)?;
    }
    worker.log("verifying every file");
    faults::remount(worker)?;
    let kills = worker.world.kills.load(SeqCst);
    for writer in &mut writers {
        writer.verify(worker, kills)?;
    }
    let found = ballast::verify(worker, &worker.world.mnt)?;
    ensure!(found == ballast, "{found} ballast files, of {ballast}");
    ballast::verify_tiny_files(worker)?;
    snapshots::delete_all(worker)?;
    empty_and_fill(worker).context("after the stress")?;

    let world = &worker.world;
    world.restarts.during(|| {
        faults::unmount(worker)?;
        *world.daemon.lock() = None;
        Ok(())
    })
}

/// Creates the disks and the store, and mounts it. Returns how many disks the faults may harm at
/// once.
fn create_store(worker: &StressWorker) -> Result<usize> {
    let world = &worker.world;
    let plan = &worker.world.plan;
    let key = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(world.root.join("key"));
    key?.write_all(b"passphrase")?;
    let mut init = AdminCall::new("init", &plan.init_options());
    for number in 0..plan.shape[0] + plan.spare_disks {
        if plan.has_domains {
            init = init.with("--domain").with((number / 2).to_string());
        }
        worker.begin_step("making a disk", STEP_TIMEOUT);
        init = match plan.buckets.get(number) {
            Some(address) => init.with("--disk").with(address),
            None => init.with("--disk").with(world.disks.make()?.folder()),
        };
    }
    let report = init.run(worker)?.report()?;
    let distance = report["code"]["distance"].as_u64();
    let max_harmed = plan.max_harmed_disks(distance.context("init gives no distance")? as usize);
    ensure!(max_harmed >= 2, "the faults need two disks to harm");

    let settings = world.store.join("lrcfs.toml");
    let mut settings = File::options().append(true).open(settings)?;
    write!(settings, "\n{}", plan.extra_settings())?;
    fs::create_dir(&world.mnt)?;
    world.restarts.during(|| worker.mount())?;
    Ok(max_harmed)
}

/// Creates the threads' folders, the tiny files and the ballast. Returns the number of ballast
/// files.
fn preload(worker: &StressWorker) -> Result<u64> {
    for name in WRITERS.into_iter().chain([prober::FOLDER]) {
        fs::create_dir(worker.world.mnt.join(name))?;
    }
    ballast::make_tiny_files(worker)?;
    ballast::preload(worker)
}

/// Runs the writer, command, fault and timing threads until the round's time is up. Returns the
/// writers, with their models of the files.
fn run_threads(worker: &StressWorker, max_harmed: usize) -> Result<Vec<FolderWriter>> {
    let world = Arc::clone(&worker.world);
    let writers = WRITERS.map(|name| world.spawn(name, writer::run));
    let faults = world.spawn("faults", move |worker| faults::run(worker, max_harmed));
    let mut others = vec![
        world.spawn("prober", prober::run),
        world.spawn("machine", prober::watch_for_host_stalls),
    ];
    for thread in CommandThread::ALL {
        let name = thread.name();
        others.push(world.spawn(name, move |worker| {
            commands::run(worker, thread, max_harmed)
        }));
    }
    worker.begin_step("waiting for the other threads", NO_TIMEOUT);
    // The other threads keep running until the last fault has healed, because the fault thread's
    // checks rely on their activity.
    let faults = faults.join().ok().flatten();
    world.stopping.store(true, SeqCst);
    let writers: Option<Vec<_>> = writers
        .into_iter()
        .map(|thread| thread.join().ok()?)
        .collect();
    let others: Option<Vec<_>> = others
        .into_iter()
        .map(|thread| thread.join().ok()?)
        .collect();
    worker.log("the stress is over");
    faults
        .and(others)
        .and(writers)
        .context("another thread failed")
}

/// Finishes any work that interrupted commands left undone. Fails unless the store is then healthy,
/// with nothing to repair.
fn finish_and_scrub(worker: &StressWorker) -> Result<()> {
    if faults::wait_until_healthy(worker)?.is_reshaping() {
        let answer = AdminCall::new("reshape", "").run(worker)?;
        answer.report().context("finishing a reshape")?;
    }
    let report = AdminCall::new("scrub", "--restart").run(worker)?.report()?;
    let is_clean = report["health"] == "healthy" && report["damaged_bytes"] == 0;
    ensure!(is_clean, "the scrub is not clean: {report}");
    Ok(())
}

/// Checks that a completely full store can be mounted and emptied, and that it then has its free
/// space back.
fn empty_and_fill(worker: &mut StressWorker) -> Result<()> {
    ballast::fill_store(worker)?;
    faults::remount(worker)?;
    ballast::delete_everything(worker)?;
    worker.log("the store is empty");
    let count = ballast::fill_store(worker)?;
    let status = faults::wait_until_healthy(worker)?;
    let k = status.0["code"]["k"]
        .as_u64()
        .context("status gives no k")?;
    // On each disk, ext4 and the store's reserves may use 8 MiB, plus a quarter of the remainder.
    let min_bytes = k * (worker.world.plan.disk_mib - 8) * MIB as u64 * 3 / 4;
    let fitted = count * ballast::FILE_SIZE as u64;
    let space = &status.0["space"];
    ensure!(
        fitted >= min_bytes,
        "the emptied store took {fitted} bytes, and should take {min_bytes}: {space}"
    );
    ballast::verify(worker, &worker.world.mnt).map(drop)
}
