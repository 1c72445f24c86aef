//! Runs `lrcfs-admin`, and judges what any verb may answer while nothing is lost.

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::Signal;
use serde_json::Value;

use super::disks::Disk;
use super::processes::POLL;
use super::world::{QUICK, SLOW, Worker};

/// The verbs that must answer whatever else runs or waits.
const QUICK_VERBS: [&str; 3] = ["status", "metrics", "unmount"];

/// Each would give up files or disks that are sound.
const LAST_RESORTS: [&str; 2] = ["--accept-loss", "--force"];

/// A legal answer.
pub enum Answer {
    Done(Value),
    Refused { kind: String, message: String },
}

impl Answer {
    pub fn report(self) -> Result<Value> {
        match self {
            Self::Done(report) => Ok(report),
            Self::Refused { kind, message } => bail!("refused ({kind}): {message}"),
        }
    }
}

/// A verb and the words that follow STORE.
#[derive(Clone)]
pub struct Call {
    verb: &'static str,
    words: Vec<String>,
    patience: Option<Duration>,
}

impl Call {
    /// `options` is split at spaces.
    pub fn new(verb: &'static str, options: &str) -> Self {
        let words = options.split_whitespace().map(str::to_owned).collect();
        Self {
            verb,
            words,
            patience: None,
        }
    }

    pub fn with(mut self, word: impl AsRef<std::ffi::OsStr>) -> Self {
        self.words
            .push(word.as_ref().to_string_lossy().into_owned());
        self
    }

    /// It is interrupted after this long, or sooner if the round stops or long verbs are hushed.
    pub fn interrupted_after(mut self, patience: Duration) -> Self {
        self.patience = Some(patience);
        self
    }

    pub fn run(&self, worker: &Worker) -> Result<Answer> {
        let line = format!("{} {}", self.verb, self.words.join(" "));
        let is_logged = !["status", "metrics", "locate"].contains(&self.verb);
        if is_logged {
            worker.note(&line);
        }
        let answer = self.answer(worker, &line).context(line)?;
        let outcome = match &answer {
            Answer::Done(report) if report["obstacle"].is_string() => {
                format!("{}, met an obstacle", self.verb)
            }
            Answer::Done(_) if self.words.iter().any(|it| it == "--dry-run") => {
                format!("{}, dry run", self.verb)
            }
            Answer::Done(_) => self.verb.to_owned(),
            Answer::Refused { kind, .. } => format!("{}, {kind}", self.verb),
        };
        match &answer {
            Answer::Refused { message, .. } => worker.note(format!("{outcome}: {message}")),
            Answer::Done(_) if is_logged => worker.note(format!("ended: {outcome}")),
            Answer::Done(_) => {}
        }
        worker.world.count(outcome);
        Ok(answer)
    }

    fn answer(&self, worker: &Worker, line: &str) -> Result<Answer> {
        let world = &worker.world;
        let is_quick = QUICK_VERBS.contains(&self.verb);
        worker.step(line, if is_quick { QUICK } else { SLOW });
        let (restarts, faults) = (world.restarts.mark(), world.faults.mark());
        let [out, err] = ["out", "err"].map(|it| world.root.join(format!("{}.{it}", worker.name)));
        let mut command = world.program("lrcfs-admin");
        command
            .args(self.verb.split(' '))
            .arg(&world.store)
            .args(&self.words);
        command.arg("--json").stdout(File::create(&out)?);
        let process = world.processes.start(command.stderr(File::create(&err)?))?;

        let mut deadline = self.patience.map(|it| Instant::now() + it);
        let status = loop {
            if let Some(status) = process.ended() {
                break status;
            }
            let is_unwanted = world.is_stopping() || world.hushes.is_on();
            if (deadline.take_if(|at| is_unwanted || Instant::now() > *at)).is_some() {
                worker.step(format!("{line}, told to stop"), SLOW);
                // It acts as Ctrl-C does, which a shell has its background jobs ignore.
                process.signal(Signal::TERM);
            }
            std::thread::sleep(POLL);
        };
        let (out, err) = (fs::read_to_string(out)?, fs::read_to_string(err)?);
        let was_interrupted = self.patience.is_some() && deadline.is_none();
        let circumstances = Circumstances {
            was_interrupted,
            daemon_went: world.restarts.touched(restarts),
            disks_were_harmed: world.faults.touched(faults) && !is_quick,
        };
        judge(status, &out, &err, circumstances)
            .with_context(|| format!("{status}\n{}\n{err}", abridged(&out)))
    }
}

/// What can excuse a verb that did not finish.
#[derive(Clone, Copy, Default)]
struct Circumstances {
    was_interrupted: bool,
    daemon_went: bool,
    disks_were_harmed: bool,
}

fn judge(
    status: std::process::ExitStatus,
    out: &str,
    err: &str,
    during: Circumstances,
) -> Result<Answer> {
    ensure!(!err.contains("panicked"), "it panicked");
    // The signal can come before the program has set its handler.
    if during.was_interrupted && status.signal() == Some(libc::SIGTERM) {
        let (kind, message) = ("interrupted".into(), "as it started".into());
        return Ok(Answer::Refused { kind, message });
    }
    let report: Value = serde_json::from_str(out).context("it printed no JSON")?;
    let names_losses = (report["lost_files"].as_array()).is_some_and(|it| !it.is_empty());
    let says_lost = status.code() == Some(4) || report["health"] == "lost" || names_losses;
    ensure!(!says_lost, "a false verdict: nothing is lost");
    if let Some(option) = (LAST_RESORTS.iter()).find(|&it| out.contains(it) || err.contains(it)) {
        bail!("a false verdict: it advises {option}");
    }
    let Some(kind) = report["error"]["kind"].as_str() else {
        // The disk that stood in its way may be back by the time of its verdict.
        let was_hindered = during.disks_were_harmed && report["obstacle"].is_string();
        let is_legal =
            matches!(status.code(), Some(0 | 3)) || was_hindered && status.code() == Some(1);
        ensure!(is_legal, "it failed");
        ensure!(report["failure"].is_null(), "the store takes no writes");
        return Ok(Answer::Done(report));
    };
    let is_legal = match kind {
        "refused" | "in_use" | "no_space" | "not_found" => true,
        "interrupted" if during.was_interrupted => true,
        "interrupted" | "io" => during.daemon_went || during.disks_were_harmed,
        _ => false,
    };
    let message = report["error"]["message"].as_str().unwrap_or_default();
    ensure!(is_legal, "nothing explains an error of this kind");
    ensure!(status.code() == Some(1), "a refusal must exit 1");
    ensure!(!message.is_empty(), "a refusal must give its reason");
    let (kind, message) = (kind.to_owned(), message.to_owned());
    Ok(Answer::Refused { kind, message })
}

/// On one line, and without the long parts that never explain a failure.
fn abridged(out: &str) -> String {
    let Ok(Value::Object(mut report)) = serde_json::from_str(out) else {
        return out.to_owned();
    };
    report.retain(|key, _| !["code", "old_code", "groups"].contains(&key.as_str()));
    Value::Object(report).to_string()
}

/// What `status` reported.
pub struct Status(pub Value);

impl Status {
    /// Asks again if the daemon went under the question.
    pub fn ask(worker: &Worker) -> Result<Self> {
        loop {
            let mark = worker.world.restarts.mark();
            match Call::new("status", "").run(worker)? {
                Answer::Refused { .. } if worker.world.restarts.touched(mark) => {}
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

    /// The width of the code.
    pub fn n(&self) -> usize {
        self.0["code"]["n"].as_u64().unwrap_or(0) as usize
    }

    pub fn entry_of(&self, disk: &Disk) -> Option<&Value> {
        let folder = disk.folder();
        (self.disks().iter()).find(|it| it["path"].as_str() == folder.to_str())
    }

    pub fn members(&self, worker: &Worker) -> Result<Vec<Arc<Disk>>> {
        let paths = self.disks().iter().filter_map(|it| it["path"].as_str());
        let paths = paths.filter(|it| !it.starts_with("s3://"));
        paths.map(|path| worker.world.disks.at(path)).collect()
    }

    /// The health, each disk that is not well, and the advice.
    pub fn summary(&self) -> String {
        let unwell = self.disks().iter().filter(|it| it["state"] != "ok");
        let unwell = Value::from_iter(unwell.cloned());
        format!("{} {unwell} {}", self.0["health"], self.0["advice"])
    }
}

#[test]
fn only_true_verdicts_and_explained_refusals_are_legal() {
    let is_legal = |code: i32, out: &str, err: &str, during| {
        judge(ExitStatusExt::from_raw(code << 8), out, err, during).is_ok()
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
        daemon_went: true,
        ..calm
    };
    assert!(is_legal(1, &error("io"), "", killed));
    assert!(!is_legal(1, &error("damaged"), "", killed));
}
