//! The table of faults, and the one thread that injects them.
//!
//! Faults come one *episode* at a time. An episode starts on a healthy store, harms no more disks
//! than the code survives, undoes what it can, and ends when the store is healthy again. So no data
//! should ever be lost.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use rand::RngExt;
use rand::seq::SliceRandom;
use rustix::process::Signal;
use serde_json::Value;

use super::admin::{AdminAnswer, AdminCall, StatusReport};
use super::disks::{DiskImage, FrozenDisks};
use super::processes::POLL_INTERVAL;
use super::world::{NO_TIMEOUT, QUICK_TIMEOUT, STEP_TIMEOUT, StressWorker};
use crate::common::is_mounted;

/// A function that injects one fault and undoes it. It is given the disks that it may harm, of
/// which there are at least two.
type Episode = fn(&mut StressWorker, &[Arc<DiskImage>]) -> Result<()>;

/// The faults, by name. `LRCFS_STRESS_FAULTS` selects among them by name, and a name with "pause"
/// in it marks an episode that freezes disks.
const EPISODES: &[(&str, Episode)] = &[
    ("a kill", |worker, _| kill(worker, None)),
    ("a pause of all disks", |worker, _| pause_all(worker)),
    ("a pause of one disk", pause_one),
    ("a kill in a pause", kill_in_a_pause),
    ("an outage", outage),
    ("a return while healing", return_while_healing),
    ("an unmount", |worker, _| remount(worker)),
    ("a restart with disks gone", restart_with_disks_gone),
    ("a disk offline", offline),
];

/// Runs all episodes in a random order, repeatedly, until the round's time is up.
pub fn run(worker: &mut StressWorker, max_harmed: usize) -> Result<()> {
    let world = Arc::clone(&worker.world);
    worker.wait_for_first_change();
    let started = Instant::now();
    let wanted = std::env::var("LRCFS_STRESS_FAULTS").unwrap_or_default();
    let mut episodes = EPISODES.to_vec();
    episodes.retain(|(name, _)| name.contains(&wanted));
    ensure!(!episodes.is_empty(), "no fault has {wanted:?} in its name");
    loop {
        episodes.shuffle(&mut worker.rng);
        for (name, episode) in &episodes {
            worker.sleep_randomly(1000);
            if world.is_stopping() || started.elapsed() > world.plan.length {
                return Ok(());
            }
            let status = wait_until_healthy(worker)?;
            let distance = status.0["code"]["distance"].as_u64().unwrap_or(0) as usize;
            ensure!(
                distance > max_harmed,
                "the distance has fallen to {distance}"
            );
            let mut victims = status.members(worker)?;
            victims.shuffle(&mut worker.rng);
            victims.truncate(max_harmed);
            let names: Vec<_> = victims.iter().map(|disk| &disk.name).collect();
            worker.log(format!("{name}, which may harm {names:?}"));
            let outcome = world.faults.during(|| {
                if name.contains("pause") {
                    world.pauses.during(|| episode(worker, &victims))?;
                } else {
                    episode(worker, &victims)?;
                }
                wait_until_healthy(worker)
            });
            outcome.context(*name)?;
            world.count_event(format!("fault: {name}"));
        }
    }
}

/// Waits until the store is healthy, and returns its status. Meanwhile it finishes any interrupted
/// replacement, and runs the repair commands if the store is not expected to heal by itself.
pub fn wait_until_healthy(worker: &StressWorker) -> Result<StatusReport> {
    let started = Instant::now();
    loop {
        let status = StatusReport::query(worker)?;
        if status.is_healthy() {
            return Ok(status);
        }
        let summary = status.summary();
        ensure!(
            started.elapsed() < STEP_TIMEOUT,
            "it does not heal: {summary}"
        );
        if let Some(call) = unfinished_replacement(&status) {
            call.run(worker)?;
        } else if !worker.world.plan.heals_by_itself() {
            if summary.contains("lrcfs-admin balance") {
                AdminCall::new("balance", "").run(worker)?;
            }
            let is_damaged = status.disks().iter().any(|disk| disk["state"] == "damaged");
            AdminCall::new(if is_damaged { "scrub" } else { "rebuild" }, "").run(worker)?;
        }
        std::thread::sleep(20 * POLL_INTERVAL);
    }
}

/// Returns the `replace` command that `status` advises for an interrupted replacement, if any. Once
/// a lost disk has a successor, it no longer heals in its old folder, so this command must be run.
fn unfinished_replacement(status: &StatusReport) -> Option<AdminCall> {
    let mut advice = status.0["advice"].as_array()?.iter();
    advice.find_map(|entry| {
        let command = entry["command"]
            .as_str()?
            .strip_prefix("lrcfs-admin replace ")?;
        let (shard, folder) = command.split_once(" --shard ")?.1.split_once(' ')?;
        let call = AdminCall::new("replace", "--shard").with(shard);
        (folder != "DIR").then(|| call.with(folder.trim_matches('\'')))
    })
}

/// Sleeps while a fault is in effect, for a random fraction of the round's length taken from
/// `fraction`. In a 90-second round, the longest faults outlast the daemon's 15-second write
/// timeout.
fn sustain_fault(worker: &mut StressWorker, what: &str, fraction: std::ops::Range<f64>) {
    let length = worker
        .world
        .plan
        .length
        .mul_f64(worker.rng.random_range(fraction));
    worker.begin_step(format!("holding {what} for {length:.1?}"), STEP_TIMEOUT);
    std::thread::sleep(length);
    worker.log(format!("{what} has lasted {length:.1?}"));
    worker.begin_step(format!("ending {what}"), STEP_TIMEOUT);
}

fn freeze(worker: &StressWorker, disks: &[Arc<DiskImage>]) -> Result<FrozenDisks> {
    worker.begin_step("freezing disks", STEP_TIMEOUT);
    FrozenDisks::freeze(disks)
}

fn pause_one(worker: &mut StressWorker, victims: &[Arc<DiskImage>]) -> Result<()> {
    let _frozen = freeze(worker, &victims[..1])?;
    sustain_fault(worker, "a pause", 0.01..0.22);
    Ok(())
}

/// Returns the total of a disk's error counts, from its entry in a status report.
fn error_count(entry: &Value) -> u64 {
    let kinds = ["read_errors", "write_errors", "checksum_errors"];
    kinds.iter().filter_map(|kind| entry[kind].as_u64()).sum()
}

/// Freezes all disks at once, and fails if the store blames any of them for the shared pause.
fn pause_all(worker: &mut StressWorker) -> Result<()> {
    let before = StatusReport::query(worker)?;
    let frozen = freeze(worker, &worker.world.disks.all())?;
    sustain_fault(worker, "a pause", 0.18..0.32);
    drop(frozen);
    // Check again once the store is healthy, because a disk that was taken out of service may have
    // its errors counted only by the time that it is back.
    for after in [StatusReport::query(worker)?, wait_until_healthy(worker)?] {
        for disk in before.members(worker)? {
            if let (Some(old), Some(new)) = (before.entry_of(&disk), after.entry_of(&disk)) {
                let is_blamed = error_count(new) > error_count(old) || new["state"] == "failed";
                ensure!(!is_blamed, "a false verdict: {old} became {new}");
            }
        }
    }
    Ok(())
}

fn take_away(worker: &StressWorker, disks: &[Arc<DiskImage>]) -> Result<()> {
    worker.begin_step("taking disks away", STEP_TIMEOUT);
    disks.iter().try_for_each(|disk| disk.take_away())
}

fn bring_back(worker: &StressWorker, disks: &[Arc<DiskImage>]) -> Result<()> {
    worker.begin_step("bringing disks back", STEP_TIMEOUT);
    disks.iter().try_for_each(|disk| disk.attach())?;
    worker.log("the disks are back");
    Ok(())
}

fn wipe(worker: &StressWorker, disk: &DiskImage) -> Result<()> {
    worker.begin_step(format!("wiping {}", disk.name), STEP_TIMEOUT);
    disk.wipe()
}

/// Takes some disks away for a while, and brings them back.
fn outage(worker: &mut StressWorker, victims: &[Arc<DiskImage>]) -> Result<()> {
    let away = &victims[..worker.rng.random_range(1..=victims.len())];
    take_away(worker, away)?;
    sustain_fault(worker, "an outage", 0.01..0.1);
    bring_back(worker, away)
}

/// Wipes one disk, and has others leave and return while it heals. Long commands are blocked,
/// because they would readmit the disks, and the daemon must do that by itself.
fn return_while_healing(worker: &mut StressWorker, victims: &[Arc<DiskImage>]) -> Result<()> {
    let world = Arc::clone(&worker.world);
    let away = &victims[1..];
    world.command_blackouts.during(|| {
        wipe(worker, &victims[0])?;
        StatusReport::query(worker)?;
        sustain_fault(worker, "a wiped disk", 0.02..0.04);
        take_away(worker, away)?;
        StatusReport::query(worker)?;
        sustain_fault(worker, "an outage", 0.01..0.04);
        bring_back(worker, away)?;
        match world.plan.heal {
            "auto" => wait_until_written(worker, away),
            _ => Ok(()),
        }
    })
}

/// Waits until each of `disks` has been written to again, which shows that it is back in service.
/// The writers commit constantly, so every disk in service gets writes.
fn wait_until_written(worker: &StressWorker, disks: &[Arc<DiskImage>]) -> Result<()> {
    let returned = SystemTime::now();
    let started = Instant::now();
    for disk in disks {
        while !disk.was_written_since(returned) {
            let status = StatusReport::query(worker)?;
            if status.entry_of(disk).is_none() {
                // A command has replaced or removed this disk.
                break;
            }
            let name = &disk.name;
            let summary = status.summary();
            let has_timed_out = started.elapsed() > QUICK_TIMEOUT;
            ensure!(
                !has_timed_out,
                "{name} is back, and does not serve: {summary}"
            );
            std::thread::sleep(20 * POLL_INTERVAL);
        }
    }
    Ok(())
}

/// Takes a disk offline and unmounts it. Then brings it online again, at its old path or at a new
/// one.
fn offline(worker: &mut StressWorker, victims: &[Arc<DiskImage>]) -> Result<()> {
    let world = Arc::clone(&worker.world);
    // Block other commands, or a replacement could move the shard to another disk between `status`
    // and `offline`.
    world.command_blackouts.during(|| {
        let status = wait_until_no_command_runs(worker)?;
        let Some(entry) = status.entry_of(&victims[0]) else {
            return Ok(());
        };
        let shard = format!("--shard {}", entry["shard"]);
        if let AdminAnswer::Refused { .. } = AdminCall::new("offline", &shard).run(worker)? {
            return Ok(());
        }
        worker.begin_step("unmounting the disk", STEP_TIMEOUT);
        victims[0].eject().context("offline left the disk busy")?;
        sustain_fault(worker, "a disk offline", 0.01..0.06);
        let mut online = AdminCall::new("online", &shard);
        if worker.rng.random_bool(0.5) {
            online = online.with(world.disks.attach_elsewhere(&victims[0])?.folder());
        } else {
            victims[0].attach()?;
        }
        online.run(worker)?.report().map(drop).context("online")
    })
}

/// Waits until the daemon is doing no work other than healing, and returns the status.
fn wait_until_no_command_runs(worker: &StressWorker) -> Result<StatusReport> {
    let started = Instant::now();
    loop {
        let status = StatusReport::query(worker)?;
        let work = &status.0["work"];
        if work
            .as_array()
            .into_iter()
            .flatten()
            .all(|job| job["work"] == "heal")
        {
            return Ok(status);
        }
        ensure!(
            started.elapsed() < STEP_TIMEOUT,
            "interrupted work goes on: {work}"
        );
        std::thread::sleep(10 * POLL_INTERVAL);
    }
}

fn kill_in_a_pause(worker: &mut StressWorker, victims: &[Arc<DiskImage>]) -> Result<()> {
    let frozen = freeze(worker, &victims[..1])?;
    sustain_fault(worker, "a pause", 0.005..0.04);
    kill(worker, Some(frozen))
}

/// Wipes some disks and takes the others away, restarts the daemon, and brings the absent disks
/// back.
fn restart_with_disks_gone(worker: &mut StressWorker, victims: &[Arc<DiskImage>]) -> Result<()> {
    let (wiped, away) = victims.split_at(worker.rng.random_range(0..=victims.len()));
    take_away(worker, away)?;
    wiped.iter().try_for_each(|disk| wipe(worker, disk))?;
    sustain_fault(worker, "an outage", 0.0..0.03);
    if worker.rng.random_bool(0.7) {
        kill(worker, None)?;
    } else {
        remount(worker)?;
    }
    sustain_fault(worker, "an outage", 0.0..0.03);
    bring_back(worker, away)
}

/// Kills the daemon, clears its mount and mounts again. Any `frozen` disks are thawed right after
/// the signal, because a process that waits for a frozen disk cannot exit.
fn kill(worker: &mut StressWorker, frozen: Option<FrozenDisks>) -> Result<()> {
    let world = Arc::clone(&worker.world);
    let daemon = worker.daemon()?;
    world.restarts.during(|| {
        worker.log("kill -9");
        worker.begin_step("killing the daemon", STEP_TIMEOUT);
        let kills = world.kills.fetch_add(1, SeqCst) + 1;
        daemon.signal(Signal::KILL);
        drop(frozen);
        daemon.wait();
        worker.begin_step("waiting for the writers", NO_TIMEOUT);
        let mut mount = world.mount.write();
        *mount = kills;
        world.command_blackouts.during(|| {
            unmount_when_free(worker)?;
            worker.mount()
        })
    })
}

/// Runs `unmount` until it succeeds. It may be refused while another command has the store open,
/// and for no other reason.
fn unmount_when_free(worker: &StressWorker) -> Result<()> {
    let started = Instant::now();
    while let AdminAnswer::Refused { kind, message } = AdminCall::new("unmount", "").run(worker)? {
        let may_pass = kind == "in_use" && started.elapsed() < STEP_TIMEOUT;
        ensure!(may_pass, "unmount is refused: {message}");
        std::thread::sleep(10 * POLL_INTERVAL);
    }
    ensure!(!is_mounted(&worker.world.mnt), "unmount left the mount");
    Ok(())
}

/// Checks that a busy mount is not unmounted. Then unmounts while commands are running, and mounts
/// again.
pub fn remount(worker: &mut StressWorker) -> Result<()> {
    let world = Arc::clone(&worker.world);
    worker.begin_step("opening the mount's root", STEP_TIMEOUT);
    let root = File::open(&world.mnt)?;
    if let AdminAnswer::Done(report) = AdminCall::new("unmount", "").run(worker)? {
        bail!("a busy mount was ended: {report}");
    }
    drop(root);
    worker.begin_step("waiting for the writers", NO_TIMEOUT);
    let _mount = world.mount.write();
    world.restarts.during(|| {
        unmount(worker)?;
        world.command_blackouts.during(|| worker.mount())
    })
}

/// Unmounts the store, and checks that the daemon exits successfully. The caller must keep the
/// writers off the mount.
pub fn unmount(worker: &StressWorker) -> Result<()> {
    let daemon = worker.daemon()?;
    unmount_when_free(worker)?;
    worker.begin_step("waiting for the daemon to exit", QUICK_TIMEOUT);
    let status = daemon.wait();
    ensure!(
        status.success(),
        "after an unmount, the daemon gave {status}"
    );
    Ok(())
}
