//! Runs `lrcfs-admin` for the stress test, and checks each answer.
//!
//! The faults never exceed what the code survives, so no command may report lost data or advise
//! giving data up. A command may refuse to run if it says why. An I/O error or an interruption is
//! acceptable only if a signal, a restart of the daemon or a disk fault explains it.

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::Signal;
use serde_json::Value;

use super::disks::DiskImage;
use super::processes::POLL_INTERVAL;
use super::world::{QUICK_TIMEOUT, STEP_TIMEOUT, StressWorker};

/// The commands that must answer promptly, whatever else is running or waiting.
const QUICK_COMMANDS: [&str; 3] = ["status", "metrics", "unmount"];

/// Options that no command may advise in this test, because they would give up files or disks that
/// are intact.
const DESTRUCTIVE_OPTIONS: [&str; 2] = ["--accept-loss", "--force"];

/// An acceptable outcome of an admin command.
pub enum AdminAnswer {
    /// The command ran, and printed this JSON report.
    Done(Value),
    /// The command refused to run or stopped early, for an acceptable reason.
    Refused { kind: String, message: String },
}

impl AdminAnswer {
    /// Returns the command's report, or fails if the command was refused.
    pub fn report(self) -> Result<Value> {
        match self {
            Self::Done(report) => Ok(report),
            Self::Refused { kind, message } => bail!("refused ({kind}): {message}"),
        }
    }
}

/// An invocation of `lrcfs-admin`: a command, and the arguments that follow STORE.
#[derive(Clone)]
pub struct AdminCall {
    command: &'static str,
    words: Vec<String>,
    /// How long the command may run before it is interrupted. With `None` it never is.
    time_limit: Option<Duration>,
}

impl AdminCall {
    /// Builds a call of `command` with `options`, which are split at spaces.
    pub fn new(command: &'static str, options: &str) -> Self {
        let words = options.split_whitespace().map(str::to_owned).collect();
        Self {
            command,
            words,
            time_limit: None,
        }
    }

    /// Appends one argument, which may contain spaces.
    pub fn with(mut self, word: impl AsRef<std::ffi::OsStr>) -> Self {
        self.words
            .push(word.as_ref().to_string_lossy().into_owned());
        self
    }

    /// Has the command interrupted after `time_limit`, or sooner if the round stops or another
    /// thread needs all long-running commands to end.
    pub fn interrupted_after(mut self, time_limit: Duration) -> Self {
        self.time_limit = Some(time_limit);
        self
    }

    /// Runs the command, and logs and counts its outcome. Fails if the outcome is not acceptable.
    pub fn run(&self, worker: &StressWorker) -> Result<AdminAnswer> {
        let line = format!("{} {}", self.command, self.words.join(" "));
        let is_logged = !["status", "metrics", "iostat", "locate"].contains(&self.command);
        if is_logged {
            worker.log(&line);
        }
        let answer = self.execute(worker, &line).context(line)?;
        let outcome = match &answer {
            AdminAnswer::Done(report) if report["obstacle"].is_string() => {
                format!("{}, met an obstacle", self.command)
            }
            AdminAnswer::Done(_) if self.words.iter().any(|word| word == "--dry-run") => {
                format!("{}, dry run", self.command)
            }
            AdminAnswer::Done(_) => self.command.to_owned(),
            AdminAnswer::Refused { kind, .. } => format!("{}, {kind}", self.command),
        };
        match &answer {
            AdminAnswer::Refused { message, .. } => worker.log(format!("{outcome}: {message}")),
            AdminAnswer::Done(_) if is_logged => worker.log(format!("ended: {outcome}")),
            AdminAnswer::Done(_) => {}
        }
        worker.world.count_event(outcome);
        Ok(answer)
    }

    /// Starts the program, interrupts it if that is due, and checks its answer. `line` describes
    /// the call to the watchdog.
    fn execute(&self, worker: &StressWorker, line: &str) -> Result<AdminAnswer> {
        let world = &worker.world;
        let is_quick = QUICK_COMMANDS.contains(&self.command);
        worker.begin_step(
            line,
            if is_quick {
                QUICK_TIMEOUT
            } else {
                STEP_TIMEOUT
            },
        );
        let restarts = world.restarts.mark();
        let faults = world.faults.mark();
        let [out, err] =
            ["out", "err"].map(|stream| world.root.join(format!("{}.{stream}", worker.name)));
        let mut command = world.program("lrcfs-admin");
        command
            .args(self.command.split(' '))
            .arg(&world.store)
            .args(&self.words);
        command.arg("--json").stdout(File::create(&out)?);
        let process = world.processes.start(command.stderr(File::create(&err)?))?;

        let mut deadline = self.time_limit.map(|limit| Instant::now() + limit);
        let status = loop {
            if let Some(status) = process.exit_status() {
                break status;
            }
            let is_unwanted = world.is_stopping() || world.command_blackouts.is_active();
            if deadline
                .take_if(|at| is_unwanted || Instant::now() > *at)
                .is_some()
            {
                worker.begin_step(format!("{line}, told to stop"), STEP_TIMEOUT);
                // SIGTERM has the same effect as Ctrl-C. SIGINT is not used, because a shell makes
                // its background jobs ignore it.
                process.signal(Signal::TERM);
            }
            std::thread::sleep(POLL_INTERVAL);
        };
        let out = fs::read_to_string(out)?;
        let err = fs::read_to_string(err)?;
        let was_interrupted = self.time_limit.is_some() && deadline.is_none();
        let circumstances = Circumstances {
            was_interrupted,
            daemon_restarted: world.restarts.was_active_since(restarts),
            disks_were_harmed: world.faults.was_active_since(faults) && !is_quick,
        };
        check_answer(status, &out, &err, circumstances)
            .with_context(|| format!("{status}\n{}\n{err}", abridged_report(&out)))
    }
}

/// The events during a command that can excuse its failure to finish.
#[derive(Clone, Copy, Default)]
struct Circumstances {
    /// The test sent the command a signal.
    was_interrupted: bool,
    /// The daemon was stopped or started.
    daemon_restarted: bool,
    disks_were_harmed: bool,
}

/// Turns a command's exit status and output into an answer, or fails if they are not acceptable in
/// the given circumstances.
fn check_answer(
    status: std::process::ExitStatus,
    out: &str,
    err: &str,
    during: Circumstances,
) -> Result<AdminAnswer> {
    ensure!(!err.contains("panicked"), "it panicked");
    // The signal can arrive before the program has installed its handler.
    if during.was_interrupted && status.signal() == Some(libc::SIGTERM) {
        let kind = "interrupted".into();
        let message = "as it started".into();
        return Ok(AdminAnswer::Refused { kind, message });
    }
    let report: Value = serde_json::from_str(out).context("it printed no JSON")?;
    let names_losses = report["lost_files"]
        .as_array()
        .is_some_and(|files| !files.is_empty());
    let says_lost = status.code() == Some(4) || report["health"] == "lost" || names_losses;
    ensure!(!says_lost, "a false verdict: nothing is lost");
    if let Some(option) = DESTRUCTIVE_OPTIONS
        .iter()
        .find(|&option| out.contains(option) || err.contains(option))
    {
        bail!("a false verdict: it advises {option}");
    }
    let Some(kind) = report["error"]["kind"].as_str() else {
        // A faulty disk can block the command and be back before the command reports the store's
        // health. The exit status is then 1, with no error in the report.
        let was_blocked = during.disks_were_harmed && report["obstacle"].is_string();
        let is_legal =
            matches!(status.code(), Some(0 | 3)) || was_blocked && status.code() == Some(1);
        ensure!(is_legal, "it failed");
        ensure!(report["failure"].is_null(), "the store cannot be written");
        return Ok(AdminAnswer::Done(report));
    };
    let is_legal = match kind {
        "refused" | "in_use" | "no_space" | "not_found" => true,
        "interrupted" if during.was_interrupted => true,
        "interrupted" | "io" => during.daemon_restarted || during.disks_were_harmed,
        _ => false,
    };
    let message = report["error"]["message"].as_str().unwrap_or_default();
    ensure!(is_legal, "nothing explains an error of this kind");
    ensure!(status.code() == Some(1), "a refusal must exit 1");
    ensure!(!message.is_empty(), "a refusal must give its reason");
    let kind = kind.to_owned();
    let message = message.to_owned();
    Ok(AdminAnswer::Refused { kind, message })
}

/// Returns a JSON report on one line, without the long fields that never explain a failure.
fn abridged_report(out: &str) -> String {
    let Ok(Value::Object(mut report)) = serde_json::from_str(out) else {
        return out.to_owned();
    };
    report.retain(|key, _| !["code", "old_code", "groups"].contains(&key.as_str()));
    Value::Object(report).to_string()
}

/// The JSON report of `lrcfs-admin status`.
pub struct StatusReport(pub Value);

impl StatusReport {
    /// Runs `status`, and repeats it if a restart of the daemon made it fail.
    pub fn query(worker: &StressWorker) -> Result<Self> {
        loop {
            let mark = worker.world.restarts.mark();
            match AdminCall::new("status", "").run(worker)? {
                AdminAnswer::Refused { .. } if worker.world.restarts.was_active_since(mark) => {}
                answer => return answer.report().map(Self).context("status"),
            }
        }
    }

    pub fn is_healthy(&self) -> bool {
        self.0["health"] == "healthy"
    }

    pub fn is_reshaping(&self) -> bool {
        self.0["reshape_unfinished"] == true
    }

    pub fn disks(&self) -> &[Value] {
        self.0["disks"].as_array().map_or(&[], Vec::as_slice)
    }

    /// Returns the width of the store's code: the number of disks that each stripe spans.
    pub fn n(&self) -> usize {
        self.0["code"]["n"].as_u64().unwrap_or(0) as usize
    }

    /// Returns the report's entry for `disk`, or `None` if the store does not list it.
    pub fn entry_of(&self, disk: &DiskImage) -> Option<&Value> {
        let folder = disk.folder();
        self.disks()
            .iter()
            .find(|entry| entry["path"].as_str() == folder.to_str())
    }

    /// Returns the disk images that the store lists. Buckets are left out.
    pub fn members(&self, worker: &StressWorker) -> Result<Vec<Arc<DiskImage>>> {
        let paths = self.disks().iter().filter_map(|disk| disk["path"].as_str());
        let paths = paths.filter(|path| !path.starts_with("s3://"));
        paths
            .map(|path| worker.world.disks.find_by_folder(path))
            .collect()
    }

    /// Returns one line with the store's health, each disk that is not `ok`, and the advice.
    pub fn summary(&self) -> String {
        let not_ok = self.disks().iter().filter(|disk| disk["state"] != "ok");
        let not_ok = Value::from_iter(not_ok.cloned());
        format!("{} {not_ok} {}", self.0["health"], self.0["advice"])
    }
}

#[test]
fn only_true_health_reports_and_explained_refusals_are_acceptable() {
    let is_legal = |code: i32, out: &str, err: &str, during| {
        check_answer(ExitStatusExt::from_raw(code << 8), out, err, during).is_ok()
    };
    let calm = Circumstances::default();
    let error = |kind| format!(r#"{{"error": {{"kind": "{kind}", "message": "why"}}}}"#);
    assert!(is_legal(3, r#"{"health": "degraded"}"#, "", calm));
    assert!(is_legal(1, &error("no_space"), "", calm));
    assert!(!is_legal(4, "{}", "", calm));
    assert!(!is_legal(0, r#"{"lost_files": ["/a"]}"#, "", calm));
    assert!(!is_legal(3, r#"{"advice": "--accept-loss"}"#, "", calm));
    assert!(!is_legal(0, "{}", "thread 'main' panicked", calm));
    assert!(!is_legal(1, &error("io"), "", calm));
    let killed = Circumstances {
        daemon_restarted: true,
        ..calm
    };
    assert!(is_legal(1, &error("io"), "", killed));
    assert!(!is_legal(1, &error("damaged"), "", killed));
}
