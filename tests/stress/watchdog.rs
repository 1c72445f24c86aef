//! Watches a round for stalls and panics, reports a failure, and cleans up however it ends.
//!
//! Nothing here touches the mount or waits for a thread of the round, since either may hang.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;
use tempfile::TempDir;

use super::plan::Plan;
use super::world::{Step, Tally, Worker, World};
use crate::common::{detach, mounts_under};

const LOOK_EVERY: Duration = Duration::from_millis(250);
const CLEANUP_LIMIT: Duration = Duration::from_secs(60);
const LOG_LINES: usize = 50;

/// Runs `round` in a new scratch folder. The error is the report of its failure.
pub fn supervise(plan: Plan, round: fn(&mut Worker) -> Result<()>) -> Result<Tally, String> {
    let scratch = TempDir::with_prefix("lrcfs-stress-").unwrap().keep();
    let world = Arc::new(World::new(plan, scratch.canonicalize().unwrap()));
    let thread = world.spawn("round", round);
    let failure = loop {
        let is_over = thread.is_finished();
        if let Some(why) = trouble(&world) {
            world.fail(why);
        }
        let failure = world.failure.lock().clone();
        if failure.is_some() || is_over {
            break failure;
        }
        std::thread::sleep(LOOK_EVERY);
    };
    let report = failure.map(|(why, steps)| report(&world, &why, &steps));
    match (report, clean_up(&world)) {
        (None, Ok(())) => Ok(std::mem::take(&mut world.tally.lock())),
        (report, cleaned) => Err(report.into_iter().chain(cleaned.err()).collect()),
    }
}

fn trouble(world: &World) -> Option<String> {
    if let Some(line) = read(&world.log).lines().find(|it| it.contains("panicked")) {
        return Some(format!("the daemon logged: {line}"));
    }
    let mark = world.restarts.mark();
    let ended = world.daemon.lock().as_ref().and_then(|it| it.ended());
    if let Some(status) = ended.filter(|_| !world.restarts.touched(mark)) {
        return Some(format!("the daemon ended by itself: {status}"));
    }
    let steps = world.steps.lock();
    let (name, step) = steps.iter().find(|(_, it)| it.since.elapsed() > it.limit)?;
    let Step { what, limit, .. } = step;
    Some(format!("{name} stalled for {limit:?} in: {what}"))
}

fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

fn report(world: &World, why: &str, steps: &BTreeMap<String, Step>) -> String {
    let Plan { seed, length, .. } = world.plan;
    let mut lines = vec![why.to_owned(), String::new(), world.plan.to_string()];
    let seconds = length.as_secs();
    lines.push(format!(
        "Draw it again with: LRCFS_STRESS_SEED={seed} scripts/stress.sh {seconds}"
    ));
    lines.push("\nThe test's threads:".into());
    lines.extend(steps.iter().map(|(name, step)| {
        let seconds = step.since.elapsed().as_secs_f32();
        format!("  {name:12} {seconds:6.1} s  {}", step.what)
    }));
    lines.push("\nThe daemon's threads, and where they wait:".into());
    lines.extend(daemon_threads(world));

    let log = read(&world.log);
    let kept = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("stress-{seed}.log"));
    lines.push(match fs::write(&kept, &log) {
        Ok(()) => format!("\nThe end of the log, which is kept in {}:", kept.display()),
        Err(error) => format!("\nThe end of the log, which cannot be kept ({error}):"),
    });
    let earlier = log.lines().count().saturating_sub(LOG_LINES);
    lines.extend(log.lines().skip(earlier).map(|line| format!("  {line}")));
    let scratch = format!("{}/", world.root.display());
    lines.join("\n").replace(&scratch, "") + "\n"
}

/// One line for each place of waiting, with the names of the threads that are there.
fn daemon_threads(world: &World) -> Vec<String> {
    let daemon = world.daemon.lock().clone();
    let Some(daemon) = daemon.filter(|it| it.ended().is_none()) else {
        return vec!["  it is not running".into()];
    };
    let mut places = BTreeMap::<String, BTreeMap<String, usize>>::new();
    let tasks = fs::read_dir(format!("/proc/{}/task", daemon.id()));
    for task in tasks.into_iter().flatten().flatten() {
        let [place, name] = ["wchan", "comm"].map(|it| read(&task.path().join(it)));
        let names = places.entry(place).or_default();
        *names.entry(name.trim().to_owned()).or_default() += 1;
    }
    let line = |(place, names): (String, BTreeMap<String, usize>)| {
        let names = names.into_iter().map(|(name, count)| match count {
            1 => name,
            _ => format!("{name} x{count}"),
        });
        format!("  {place}: {}", names.collect::<Vec<_>>().join(", "))
    };
    places.into_iter().map(line).collect()
}

fn clean_up(world: &Arc<World>) -> Result<(), String> {
    let (done, outcome) = mpsc::channel();
    let (root, world) = (world.root.clone(), Arc::clone(world));
    std::thread::spawn(move || {
        let ending = world.processes.end_all();
        // This fails the calls that wait on the mount, which can include the daemon's own.
        for point in mounts_under(&world.mnt) {
            detach(&point);
        }
        for process in ending {
            process.wait();
        }
        // Threads that have yet to notice the failure may still add a file to the scratch folder.
        loop {
            for point in mounts_under(&world.root) {
                detach(&point);
            }
            match fs::remove_dir_all(&world.root) {
                Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => {}
                outcome => return done.send(outcome),
            }
        }
    });
    match outcome.recv_timeout(CLEANUP_LIMIT) {
        Ok(Ok(())) => Ok(()),
        failed => Err(format!("cannot clean up {}: {failed:?}", root.display())),
    }
}
