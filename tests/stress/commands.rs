//! The table of admin commands, and the threads that run them at random.
//!
//! Each command belongs to one of seven threads. Commands on different threads overlap, and
//! commands on the same thread run one after another. Commands that take a disk or the mount away
//! are in [`super::faults`] instead, which limits how many disks are harmed at once.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::admin::{AdminAnswer, AdminCall, StatusReport};
use super::processes::POLL_INTERVAL;
use super::world::{STEP_TIMEOUT, StressWorker};
use super::{ballast, replica};

/// One of the threads that run admin commands. Each has its own share of the commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandThread {
    /// Runs `status`, `metrics` and `iostat`.
    Monitor,
    /// Runs `scrub` and `rebuild`.
    Check,
    /// Runs `locate`, `extract`, `snapshot diff` and `compact`.
    Copy,
    /// Runs `replace` and `balance`.
    Move,
    /// Runs the commands that change the code or the number of disks. Only this thread does, so it
    /// always knows how many disks there are.
    Recode,
    /// Runs `folder set`, `folder unset` and `set`.
    Policy,
    /// Runs `replicate`.
    Replicate,
}

impl CommandThread {
    pub const ALL: [Self; 7] = [
        Self::Replicate,
        Self::Policy,
        Self::Monitor,
        Self::Check,
        Self::Copy,
        Self::Move,
        Self::Recode,
    ];

    /// Returns the thread's name, which also selects its stream of random numbers.
    pub fn name(self) -> &'static str {
        match self {
            Self::Monitor => "verbs-look",
            Self::Check => "verbs-check",
            Self::Copy => "verbs-copy",
            Self::Move => "verbs-move",
            Self::Recode => "verbs-recode",
            Self::Policy => "verbs-policy",
            Self::Replicate => "verbs-replicate",
        }
    }

    /// Returns the thread's average pause between two commands, in milliseconds.
    fn mean_pause_millis(self) -> u64 {
        match self {
            Self::Monitor => 400,
            Self::Check | Self::Copy | Self::Move | Self::Policy => 2500,
            Self::Recode | Self::Replicate => 4000,
        }
    }
}

/// An admin command, the thread that runs it, and the function that chooses its options.
struct CommandEntry {
    name: &'static str,
    thread: CommandThread,
    /// Runs the command once. The second argument is how many lost disks any new code must survive.
    run: fn(&mut StressWorker, usize) -> Result<()>,
}

/// The commands that the threads choose from.
const COMMANDS: &[CommandEntry] = &[
    CommandEntry {
        name: "status",
        thread: CommandThread::Monitor,
        run: |worker, _| StatusReport::query(worker).map(drop),
    },
    CommandEntry {
        name: "metrics",
        thread: CommandThread::Monitor,
        run: |worker, _| metrics(worker),
    },
    CommandEntry {
        name: "iostat",
        thread: CommandThread::Monitor,
        run: |worker, _| AdminCall::new("iostat", "").run(worker).map(drop),
    },
    CommandEntry {
        name: "replicate",
        thread: CommandThread::Replicate,
        run: |worker, _| replica::replicate(worker),
    },
    CommandEntry {
        name: "set",
        thread: CommandThread::Policy,
        run: |worker, _| change_a_setting(worker),
    },
    CommandEntry {
        name: "locate",
        thread: CommandThread::Copy,
        run: |worker, _| locate(worker),
    },
    CommandEntry {
        name: "extract",
        thread: CommandThread::Copy,
        run: |worker, _| extract(worker),
    },
    CommandEntry {
        name: "snapshot diff",
        thread: CommandThread::Copy,
        run: |worker, _| snapshot_diff(worker),
    },
    CommandEntry {
        name: "folder set",
        thread: CommandThread::Policy,
        run: |worker, _| set_policy(worker),
    },
    CommandEntry {
        name: "folder unset",
        thread: CommandThread::Policy,
        run: |worker, _| {
            AdminCall::new(
                "folder unset",
                POLICY_FOLDERS.choose(&mut worker.rng).unwrap(),
            )
            .run(worker)
            .map(drop)
        },
    },
    CommandEntry {
        name: "compact",
        thread: CommandThread::Copy,
        run: |worker, _| run_long(worker, AdminCall::new("compact", "")),
    },
    CommandEntry {
        name: "scrub",
        thread: CommandThread::Check,
        run: |worker, _| scrub(worker),
    },
    CommandEntry {
        name: "rebuild",
        thread: CommandThread::Check,
        run: |worker, _| run_long(worker, AdminCall::new("rebuild", "")),
    },
    CommandEntry {
        name: "replace",
        thread: CommandThread::Move,
        run: |worker, _| replace(worker),
    },
    CommandEntry {
        name: "balance",
        thread: CommandThread::Move,
        run: |worker, _| run_long(worker, AdminCall::new("balance", "")),
    },
    CommandEntry {
        name: "add",
        thread: CommandThread::Recode,
        run: |worker, _| add(worker),
    },
    CommandEntry {
        name: "remove",
        thread: CommandThread::Recode,
        run: |worker, _| remove(worker),
    },
    CommandEntry {
        name: "grow",
        thread: CommandThread::Recode,
        run: |worker, _| grow(worker),
    },
    CommandEntry {
        name: "shrink",
        thread: CommandThread::Recode,
        run: |worker, _| shrink(worker),
    },
    CommandEntry {
        name: "reshape",
        thread: CommandThread::Recode,
        run: reshape,
    },
];

/// Returns the names of all commands in the table.
pub fn names() -> impl Iterator<Item = &'static str> {
    COMMANDS.iter().map(|command| command.name)
}

/// Runs random commands from this thread's share of the table, until the round stops.
pub fn run(worker: &mut StressWorker, thread: CommandThread, max_harmed: usize) -> Result<()> {
    let commands: Vec<_> = COMMANDS
        .iter()
        .filter(|command| command.thread == thread)
        .collect();
    let mut width = worker.world.plan.shape[0];
    match thread {
        CommandThread::Recode => make_first_change(worker)?,
        CommandThread::Move => worker.wait_for_first_change(),
        _ => {}
    }
    loop {
        if thread == CommandThread::Recode {
            count_finished_resize(worker, &mut width)?;
        }
        worker.sleep_randomly(thread.mean_pause_millis());
        if worker.world.is_stopping() {
            return Ok(());
        }
        if thread == CommandThread::Monitor || !worker.world.command_blackouts.is_active() {
            (commands.choose(&mut worker.rng).unwrap().run)(worker, max_harmed)?;
        }
    }
}

/// In a round with free space, runs a shrink if the seed is even, and otherwise a remove or a grow.
///
/// Faults and replacements interrupt or block such a command so often that chance alone might never
/// complete one of each kind. So they wait for this one, which must end while the writers and the
/// other commands run.
fn make_first_change(worker: &mut StressWorker) -> Result<()> {
    let plan = &worker.world.plan;
    if !plan.keeps_store_full {
        let call = if plan.seed.is_multiple_of(2) {
            shrink_call(worker)?
        } else if plan.spare_disks > 0 {
            let status = StatusReport::query(worker)?;
            AdminCall::new("remove", &random_shard_option(worker, &status)?)
        } else {
            grow_call(worker)?
        };
        call.run(worker)?;
    }
    worker.world.has_first_change_ended.store(true, SeqCst);
    Ok(())
}

/// Counts a successful grow or shrink if the code's width has changed from `width`, and updates
/// `width`. This credits a grow or shrink that was interrupted and later finished by `reshape`.
fn count_finished_resize(worker: &StressWorker, width: &mut usize) -> Result<()> {
    let status = StatusReport::query(worker)?;
    if !status.is_reshaping() && status.n() != *width {
        let command = if status.n() > *width {
            "grow"
        } else {
            "shrink"
        };
        worker.world.count_event(command.to_owned());
        *width = status.n();
    }
    Ok(())
}

/// Runs a long command in a randomly chosen way: at full speed, rate-limited, or interrupted early.
pub fn run_with_random_limits(worker: &mut StressWorker, call: AdminCall) -> Result<AdminAnswer> {
    let rng = &mut worker.rng;
    let short_delay = Duration::from_millis(rng.random_range(20..1500));
    // In a round of full length, this delay can exceed the time limit of `status`. That exposes a
    // `status` that waits behind the rate-limited command.
    let long_delay = worker
        .world
        .plan
        .length
        .mul_f64(rng.random_range(0.02..0.4));
    let call = match rng.random_range(0..10) {
        0 => call.with("--rate=64KiB").interrupted_after(long_delay),
        1 | 2 => call.with("--rate=8MiB").interrupted_after(long_delay),
        3 | 4 => call.interrupted_after(short_delay),
        _ => call.interrupted_after(STEP_TIMEOUT),
    };
    call.run(worker)
}

/// Runs a long command with [`run_with_random_limits`], and discards its answer.
fn run_long(worker: &mut StressWorker, call: AdminCall) -> Result<()> {
    run_with_random_limits(worker, call).map(drop)
}

/// Runs `metrics`, and fails if it reports the store as lost.
fn metrics(worker: &mut StressWorker) -> Result<()> {
    let mark = worker.world.restarts.mark();
    let report = match AdminCall::new("metrics", "").run(worker)? {
        AdminAnswer::Refused { .. } if worker.world.restarts.was_active_since(mark) => {
            return Ok(());
        }
        answer => answer.report().context("metrics")?,
    };
    let samples = &report["metrics"]["lrcfs_health"]["samples"];
    let mut samples = samples.as_array().into_iter().flatten();
    let lost = samples.find(|sample| sample["labels"]["state"] == "lost");
    let lost = lost.with_context(|| format!("metrics gives no health: {report}"))?;
    ensure!(lost["value"] == 0, "a false verdict: metrics says {lost}");
    Ok(())
}

/// Runs `locate` on a file that always exists, and fails if it is not found.
fn locate(worker: &mut StressWorker) -> Result<()> {
    let path = format!("/{}", ballast::PERMANENT_FILE);
    if let AdminAnswer::Refused { kind, message } = AdminCall::new("locate", &path).run(worker)? {
        ensure!(kind != "not_found", "locate misses a file: {message}");
    }
    Ok(())
}

/// Runs `snapshot diff` on the first snapshot, which its writer may delete at any moment. Fails if
/// the diff lists a path that no thread changes.
fn snapshot_diff(worker: &mut StressWorker) -> Result<()> {
    let AdminAnswer::Done(list) = AdminCall::new("snapshot list", "").run(worker)? else {
        return Ok(());
    };
    let Some(name) = list["snapshots"][0]["name"].as_str() else {
        return Ok(());
    };
    if let AdminAnswer::Done(report) = AdminCall::new("snapshot diff", name).run(worker)? {
        let changes = report["changes"].as_array().context("diff gives no list")?;
        let changing = ["/writer-", "/padding", "/prober"];
        let changes_now = |path: &str| changing.iter().any(|prefix| path.starts_with(prefix));
        let stray = changes
            .iter()
            .find(|change| !change["path"].as_str().is_some_and(changes_now));
        ensure!(
            stray.is_none(),
            "diff names what nothing changes: {stray:?}"
        );
    }
    Ok(())
}

/// The folders that get and lose policies.
const POLICY_FOLDERS: [&str; 6] = [
    "/",
    "/writer-a",
    "/writer-b",
    "/crowd",
    "/ballast",
    "/prober",
];

/// Gives a random folder a policy, and may interrupt that. Its quota is never reached, and only the
/// prober's folder is kept out of snapshots, so the other threads need not know about it.
fn set_policy(worker: &mut StressWorker) -> Result<()> {
    let folder = *POLICY_FOLDERS.choose(&mut worker.rng).unwrap();
    let options = [
        "--quota=1TiB",
        "--compression=off",
        "--compression=zstd",
        "--snapshots=off",
    ];
    let option = options[..if folder == "/prober" { 4 } else { 3 }]
        .choose(&mut worker.rng)
        .unwrap();
    let time_limit = Duration::from_millis(worker.rng.random_range(20..500));
    AdminCall::new("folder set", folder)
        .with(option)
        .interrupted_after(time_limit)
        .run(worker)
        .map(drop)
}

fn change_a_setting(worker: &mut StressWorker) -> Result<()> {
    let changes = [
        "compression=off",
        "compression=zstd",
        "memory=64MiB",
        "memory=",
    ];
    AdminCall::new("set", changes.choose(&mut worker.rng).unwrap())
        .run(worker)
        .map(drop)
}

/// Runs `extract` into a scratch folder, and verifies the ballast in the copy.
fn extract(worker: &mut StressWorker) -> Result<()> {
    let root = &worker.world.root;
    let folder = tempfile::TempDir::with_prefix_in("extracted-", root)?;
    if let AdminAnswer::Done(_) =
        run_with_random_limits(worker, AdminCall::new("extract", "").with(folder.path()))?
    {
        ballast::verify(worker, folder.path()).context("in what extract copied out")?;
    }
    // A file may have been immutable while it was copied.
    worker.make_mutable(folder.path())?;
    // The daemon may still be writing an interrupted copy. Whatever cannot be removed now is
    // removed at the end of the round.
    let _ = fs::remove_dir_all(folder.keep());
    Ok(())
}

fn scrub(worker: &mut StressWorker) -> Result<()> {
    let one_file = format!("--path /{}", ballast::PERMANENT_FILE);
    let choices = ["", "--restart", "--dry-run", &one_file];
    let call = AdminCall::new("scrub", choices.choose(&mut worker.rng).unwrap());
    run_long(worker, call)
}

/// Returns a `--shard` option that names a random disk of the store.
fn random_shard_option(worker: &mut StressWorker, status: &StatusReport) -> Result<String> {
    let disk = status.disks().choose(&mut worker.rng);
    let disk = disk.context("status lists no disk")?;
    Ok(format!("--shard {}", disk["shard"]))
}

/// Replaces a random disk with a new one, if possible while a checkpoint is being written.
fn replace(worker: &mut StressWorker) -> Result<()> {
    let status = StatusReport::query(worker)?;
    let shard = random_shard_option(worker, &status)?;
    worker.begin_step("making a disk", STEP_TIMEOUT);
    let call = AdminCall::new("replace", &shard).with(worker.world.disks.make()?.folder());
    // Checkpoints are brief on small disks, so a replacement would seldom overlap one by chance.
    let disks = worker.world.disks.all();
    let started = Instant::now();
    worker.begin_step("looking for a checkpoint", STEP_TIMEOUT);
    while started.elapsed() < Duration::from_secs(2)
        && !disks.iter().any(|disk| disk.is_taking_a_checkpoint())
    {
        std::thread::sleep(POLL_INTERVAL / 2);
    }
    // Repeating the command resumes an interrupted replacement.
    while let AdminAnswer::Refused { kind, .. } = run_with_random_limits(worker, call.clone())? {
        if kind != "interrupted"
            || worker.world.is_stopping()
            || worker.world.command_blackouts.is_active()
        {
            break;
        }
    }
    Ok(())
}

/// Runs the change of code or disks that `choose` returns. If an earlier reshape or removal is
/// unfinished, it resumes that instead, or sometimes cancels the removal.
fn change_code_or_disks(
    worker: &mut StressWorker,
    choose: impl FnOnce(&mut StressWorker, &StatusReport) -> Result<AdminCall>,
) -> Result<()> {
    let status = StatusReport::query(worker)?;
    let call = match status.disks().iter().find(|disk| disk["leaving"] == true) {
        _ if status.is_reshaping() => AdminCall::new("reshape", ""),
        Some(disk) => match disk["path"]
            .as_str()
            .filter(|_| worker.rng.random_bool(0.3))
        {
            Some(folder) => return AdminCall::new("add", "").with(folder).run(worker).map(drop),
            None => AdminCall::new("remove", &format!("--shard {}", disk["shard"])),
        },
        None => choose(worker, &status)?,
    };
    if worker.rng.random_bool(0.1) {
        run_long(worker, call.with("--dry-run"))
    } else {
        run_long(worker, call)
    }
}

/// Grows the code if `prefers_to_grow` is set, and otherwise shrinks it. Does the opposite if the
/// code's width is already at its limit.
fn resize(worker: &mut StressWorker, prefers_to_grow: bool) -> Result<()> {
    change_code_or_disks(worker, |worker, status| {
        let spare = status.n() - worker.world.plan.min_disks();
        if spare == 0 || (prefers_to_grow && spare < 3) {
            grow_call(worker)
        } else {
            shrink_call(worker)
        }
    })
}

/// Makes a new disk, and returns a `grow` command that uses it.
fn grow_call(worker: &mut StressWorker) -> Result<AdminCall> {
    worker.begin_step("making a disk", STEP_TIMEOUT);
    Ok(AdminCall::new("grow", "--disk").with(worker.world.disks.make()?.folder()))
}

/// Returns a `shrink` command that drops a random disk.
fn shrink_call(worker: &mut StressWorker) -> Result<AdminCall> {
    let status = StatusReport::query(worker)?;
    Ok(AdminCall::new(
        "shrink",
        &random_shard_option(worker, &status)?,
    ))
}

/// Adds a new disk, or removes one if the store already has four more than its code needs.
fn add(worker: &mut StressWorker) -> Result<()> {
    let status = StatusReport::query(worker)?;
    if status.disks().len() >= status.n() + 4 {
        return remove(worker);
    }
    worker.begin_step("making a disk", STEP_TIMEOUT);
    let folder = worker.world.disks.make()?.folder();
    AdminCall::new("add", "").with(folder).run(worker).map(drop)
}

fn remove(worker: &mut StressWorker) -> Result<()> {
    change_code_or_disks(worker, |worker, status| {
        Ok(AdminCall::new(
            "remove",
            &random_shard_option(worker, status)?,
        ))
    })
}

fn grow(worker: &mut StressWorker) -> Result<()> {
    resize(worker, true)
}

fn shrink(worker: &mut StressWorker) -> Result<()> {
    resize(worker, false)
}

/// Changes to a random code that still survives the loss of `max_harmed` disks.
fn reshape(worker: &mut StressWorker, max_harmed: usize) -> Result<()> {
    change_code_or_disks(worker, |worker, status| {
        let n = status.n();
        let k = n - max_harmed - worker.rng.random_range(0..=1);
        // With one extra parity shard, a code with two local groups has the same distance as a code
        // with no groups.
        let options = if k < n - max_harmed && k > 3 && worker.rng.random_bool(0.5) {
            format!("--k {k} --r {} --delta 2", k - 1)
        } else {
            format!("--k {k} --r {k} --delta {}", n - k + 1)
        };
        Ok(AdminCall::new("reshape", &options))
    })
}
