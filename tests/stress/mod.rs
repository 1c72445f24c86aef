//! The stress test: writers, every admin command and injected faults, all at once, on real threads
//! and nearly full disks. It looks for the races that the single-threaded simulation cannot find.
//!
//! A run is a series of rounds, each with its own seed and a new store. The test uses only what a
//! user has: the two programs, their manuals and a mount. `scripts/stress.sh` lists the settings.
//! To cover more, add a random choice to [`plan`], a row to the table in [`commands`] or
//! [`faults`], or a kind of change to [`writer`].
//!
//! - [`plan`]: what a seed decides about a round. [`round`]: the phases of a round.
//! - [`world`]: the state that a round's threads share. [`watchdog`]: detects stalls and panics.
//! - [`writer`]: threads that change files and check them against a [`model`]. They also take
//!   [`snapshots`].
//! - [`ballast`]: files that keep the store nearly full. [`replica`]: a second store, for
//!   replication.
//! - [`commands`]: threads that run admin commands. [`admin`]: runs one and checks its answer.
//! - [`faults`]: the thread that injects faults. [`prober`]: the thread that times requests.
//! - [`disks`]: the ext4 images. [`processes`]: the child processes.

mod admin;
mod ballast;
mod commands;
mod disks;
mod faults;
mod model;
mod plan;
mod prober;
mod processes;
mod replica;
mod round;
mod snapshots;
mod watchdog;
mod world;
mod writer;

use std::time::{Duration, Instant};

use self::plan::RoundPlan;
use self::world::EventCounts;
use crate::buckets::rig::S3Fixture;

/// The longest that a round's stress phase lasts. It is long enough for several faults, and for
/// disk pauses that outlast the daemon's write timeout.
const MAX_ROUND_LENGTH: Duration = Duration::from_secs(90);

/// A run at least this long fails if some command never succeeded, because it has then not tested
/// that command.
const THOROUGH_RUN_LENGTH: Duration = Duration::from_secs(900);

/// The seed for the short run in the ordinary test suite. It gives six small disks, which fill
/// quickly, and keeps them full.
const SHORT_RUN_SEED: u64 = 2;

/// Returns the number in the environment variable `name`, or `default` if it is not set.
fn number_from_env(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}"))
    })
}

/// Returns the admin commands that have not yet succeeded in this run.
fn untested_commands(event_counts: &EventCounts) -> Vec<&'static str> {
    let others = [
        "offline",
        "online",
        "snapshot create",
        "snapshot restore",
        "snapshot rollback",
    ];
    let all = commands::names().chain(others);
    all.filter(|name| !event_counts.contains(name)).collect()
}

#[test]
fn writers_verbs_and_faults_at_once_never_stall_or_lose_a_byte() {
    let first_seed = number_from_env("LRCFS_STRESS_SEED", SHORT_RUN_SEED);
    let length = Duration::from_secs(number_from_env("LRCFS_STRESS_SECONDS", 25));
    let started = Instant::now();
    let mut total = EventCounts::default();
    for seed in first_seed.. {
        let mut plan = RoundPlan::from_seed(seed, length.min(MAX_ROUND_LENGTH));
        let server = plan.has_buckets.then(S3Fixture::new);
        let size = format!("{}MiB", plan.disk_mib.max(16));
        let addresses = server.iter().flat_map(|server| server.disks(2));
        plan.buckets = addresses
            .map(|address| address.replace("1GiB", &size))
            .collect();
        println!("at {} s: {plan}", started.elapsed().as_secs());
        match watchdog::supervise(plan, round::run) {
            Ok(event_counts) => total.add_all(event_counts),
            Err(report) => panic!("{report}"),
        }
        println!("  yet to succeed: {:?}", untested_commands(&total));
        if started.elapsed() >= length {
            break;
        }
    }
    println!("passed in {} s:\n{total}", started.elapsed().as_secs());
    if length >= THOROUGH_RUN_LENGTH {
        let untested = untested_commands(&total);
        assert!(untested.is_empty(), "these never succeeded: {untested:?}");
    }
}
