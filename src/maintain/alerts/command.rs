//! Runs one of the user's alert commands, with an event and the store's health in its environment.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, Signal, kill_process_group};

use super::Event;
use super::health::HealthSummary;
use crate::error::{Error, Result};
use crate::logging::log_event;
use crate::maintain::{Health, OpenStore, text};

/// How long an alert command may run before it is killed.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);
/// How long an unmount waits for a running alert command before killing it.
const COMMAND_TIMEOUT_AT_UNMOUNT: Duration = Duration::from_secs(5);
/// The most bytes of a failed command's standard error that `test-alert` shows.
const MAX_QUOTED_ERROR_BYTES: u64 = 1000;

/// Everything that an alert command is told.
pub(super) struct Alert<'a> {
    pub store: &'a OpenStore,
    pub event: &'a Event,
    pub summary: &'a HealthSummary,
    /// The health before the event. Only the event `health` can change it.
    pub previous_health: Health,
}

impl Alert<'_> {
    /// Runs `script`, the command of the setting `key`, if it is set. A failure is only logged.
    pub fn send(&self, key: &'static str, script: &Option<String>) {
        if let Some(script) = script
            && let Err(error) = self.run(key, script, Stdio::inherit())
        {
            log_event!(Warn, "{}", error);
        }
    }

    /// Runs `script`, the command of the setting `key`. If it fails, the error quotes what it wrote
    /// to standard error.
    pub fn send_and_explain_failure(&self, key: &str, script: &str) -> Result<()> {
        let failed = |cause: io::Error| Error::io(format_args!("run {key}"), &cause);
        // A pipe would not do, since a process that the command leaves behind would keep it open.
        let stderr =
            memfd_create("stderr", MemfdFlags::CLOEXEC).map_err(|errno| failed(errno.into()))?;
        let mut stderr = File::from(stderr);
        let Err(error) = self.run(key, script, stderr.try_clone().map_err(failed)?.into()) else {
            return Ok(());
        };
        let mut said = Vec::new();
        stderr.rewind().map_err(failed)?;
        stderr
            .take(MAX_QUOTED_ERROR_BYTES)
            .read_to_end(&mut said)
            .map_err(failed)?;
        Err(match text::escape_invalid_utf8(said.trim_ascii()) {
            said if said.is_empty() => error,
            said => Error::refused(format!("{error}: {said}")),
        })
    }

    fn run(&self, key: &str, script: &str, stderr: Stdio) -> Result<()> {
        let summary = self.summary;
        let shards = Vec::from_iter(summary.shards.iter().map(u16::to_string));
        let margin = summary.failure_margin.map_or(-1, |margin| margin as i64);
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", script])
            .current_dir(&self.store.path)
            .env("LRCFS_EVENT", self.event.kind.name())
            .env("LRCFS_MESSAGE", text::printable(&self.event.message))
            .env("LRCFS_HEALTH", summary.health.to_string())
            .env("LRCFS_PREVIOUS_HEALTH", self.previous_health.to_string())
            .env("LRCFS_STORE", &self.store.path)
            .env("LRCFS_FAILURE_MARGIN", margin.to_string())
            .env("LRCFS_SHARDS", shards.join(" "))
            .env("LRCFS_LOST_FILES", summary.lost_files.to_string())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(stderr)
            .process_group(0);
        let message = match run_with_timeout(self.store, &mut command) {
            Ok(Some(status)) if status.success() => return Ok(()),
            Ok(Some(status)) => format!("{key} failed ({status})"),
            Ok(None) => format!("{key} took too long and was killed"),
            Err(cause) => format!("cannot run {key}: {cause}"),
        };
        Err(Error::refused(message))
    }
}

/// Runs `command` and returns its exit status. If it times out, kills its whole process group and
/// returns `None`.
fn run_with_timeout(store: &OpenStore, command: &mut Command) -> io::Result<Option<ExitStatus>> {
    let mut child = command.spawn()?;
    let mut deadline = Instant::now() + COMMAND_TIMEOUT;
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        if store.is_closing() {
            deadline = deadline.min(Instant::now() + COMMAND_TIMEOUT_AT_UNMOUNT);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    // Wait for the child on another thread. A process that is stuck on a dead disk survives the
    // signal, and must not hold up an unmount.
    std::thread::Builder::new().spawn(move || child.wait())?;
    Ok(None)
}
