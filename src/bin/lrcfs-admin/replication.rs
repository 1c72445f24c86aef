//! `lrcfs-admin replicate`, `send`, `receive` and `promote`: their command lines and their reports.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use clap::Args;
use indicatif::HumanDuration;
use lrcfs::{
    Health, Passphrase, PromoteReport, Receive, ReceiveReport, Replicate, SendReport, SendSnapshot,
    SnapshotReport, StatusReport, VerifyReport,
};
use serde::Serialize;

use crate::args::{RateLimitArg, StoreAndKeyFileArgs};
use crate::print::{Report, ReportText};
use crate::terminal::print_to_stderr;
use crate::{CommandOutput, run_on_store};

#[derive(Args)]
pub struct ReplicateArgs {
    #[command(flatten)]
    at: StoreAndKeyFileArgs,
    /// The replica: a STORE on this machine, or [USER@]HOST:STORE
    #[arg(value_name = "DEST", verbatim_doc_comment)]
    destination: OsString,
    /// The command that reaches the other machine
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    rsh: OsString,
    /// Make DEST a replica even though it has files of its own, and keep those in a snapshot
    #[arg(long)]
    force: bool,
    /// Send nothing, and compare the newest snapshot that both stores have
    #[arg(long, conflicts_with_all = ["force", "rate"])]
    verify: bool,
    /// Send nothing, and stop keeping a snapshot for DEST, which may be an id, and reporting on it
    #[arg(long, conflicts_with_all = ["force", "rate", "verify"])]
    forget: bool,
    /// A file that holds the passphrase of a DEST on this machine [default: $LRCFS_KEY_FILE, or
    /// ask]
    #[arg(long, value_name = "FILE")]
    dest_key_file: Option<PathBuf>,
    #[command(flatten)]
    pace: RateLimitArg,
}

#[derive(Args)]
pub struct SendArgs {
    #[command(flatten)]
    at: StoreAndKeyFileArgs,
    /// The snapshot
    name: OsString,
    /// Write only the difference from this older snapshot
    #[arg(long, value_name = "OLDER")]
    from: Option<OsString>,
    #[command(flatten)]
    pace: RateLimitArg,
}

#[derive(Args)]
pub struct ReceiveArgs {
    #[command(flatten)]
    at: StoreAndKeyFileArgs,
    /// Make the store a replica even though it has files of its own, and keep those in a snapshot
    #[arg(long)]
    force: bool,
}

impl ReplicateArgs {
    pub fn run(self, json: bool) -> Result<CommandOutput> {
        let mut request = Replicate::new(self.destination);
        request.remote_shell = self.rsh;
        request.force = self.force;
        request.rate = self.pace.rate;
        request.destination_passphrase = self
            .dest_key_file
            .map(Passphrase::in_file)
            .unwrap_or_default();
        if self.verify {
            return run_on_store(&self.at, json, |store, observer| {
                store.verify_replica(&request, observer)
            });
        }
        if self.forget {
            let forgotten = request.destination.to_string_lossy().into_owned();
            return run_on_store(&self.at, json, |store, observer| {
                store
                    .forget_replica(&request.destination, observer)
                    .map(|()| ForgetReport { forgotten })
            });
        }
        run_on_store(&self.at, json, |store, observer| {
            store
                .replicate(&request, observer)
                .inspect(|report| warn_if(report.loses_encryption, "the replica"))
        })
    }
}

fn warn_if(loses_encryption: bool, unencrypted: &str) {
    if loses_encryption {
        print_to_stderr(&format!(
            "warning: the source is encrypted, but {unencrypted} is not."
        ));
    }
}

/// Returns a standard stream as a file, which has no buffer of lines.
fn unbuffered(stream: impl AsFd) -> Result<File> {
    let copy = stream.as_fd().try_clone_to_owned();
    copy.map(File::from).context("cannot use a standard stream")
}

impl SendArgs {
    pub fn run(self, json: bool) -> Result<CommandOutput> {
        if json || io::stdout().is_terminal() {
            bail!(
                "send writes a stream to standard output, so it needs a file or a pipe there, and cannot print JSON"
            );
        }
        let mut request = SendSnapshot::new(self.name);
        request.from = self.from;
        request.rate = self.pace.rate;
        let stream = unbuffered(io::stdout())?;
        let output = run_on_store(&self.at, json, |store, observer| {
            store.send(&request, stream, observer).inspect(|report| {
                warn_if(report.loses_encryption, "the stream");
                report
                    .left_out
                    .iter()
                    .for_each(|path| print_to_stderr(&describe_left_out(path)));
            })
        })?;
        Ok(CommandOutput {
            text: String::new(),
            ..output
        })
    }
}

impl ReceiveArgs {
    pub fn run(self, json: bool) -> Result<CommandOutput> {
        if io::stdin().is_terminal() {
            bail!("receive reads a stream from standard input, so it needs a file or a pipe there");
        }
        let mut request = Receive::default();
        request.force = self.force;
        let (input, replies) = (unbuffered(io::stdin())?, unbuffered(io::stdout())?);
        let mut has_replied = false;
        let output = run_on_store(&self.at, json, |store, observer| {
            store
                .receive(&request, input, replies, observer)
                .inspect(|report| {
                    has_replied = report.has_replied;
                    warn_if(report.loses_encryption && !has_replied, "the replica");
                })
        })?;
        // `replicate` is reading standard output, and prints its own report.
        Ok(if has_replied {
            CommandOutput::default()
        } else {
            output
        })
    }
}

fn describe_left_out(path: &str) -> String {
    format!("{path} was left out, because its data is lost.")
}

/// Returns words that name a snapshot, which may have lost its name.
fn describe_snapshot(snapshot: &SnapshotReport) -> String {
    match &snapshot.name[..] {
        "" => format!(
            "the snapshot of {} UTC",
            jiff::Timestamp::from_second(snapshot.taken)
                .unwrap_or_default()
                .strftime("%F %T")
        ),
        name => format!("the snapshot {name}"),
    }
}

fn describe_snapshots(snapshots: &[SnapshotReport]) -> String {
    match snapshots {
        [] => "no snapshot".to_owned(),
        [only] => describe_snapshot(only),
        [.., last] => format!("{} snapshots, up to {}", snapshots.len(), last.name),
    }
}

impl Report for SendReport {
    fn write_text(&self, out: &mut ReportText) {
        out.append_line(if self.sent.is_empty() {
            "The replica is up to date.".to_owned()
        } else {
            format!(
                "Sent {}, in {}.",
                describe_snapshots(&self.sent),
                ByteSize(self.sent_bytes)
            )
        });
        self.left_out
            .iter()
            .for_each(|path| out.append_warning(&describe_left_out(path)));
    }

    fn exit_code(&self) -> u8 {
        if self.left_out.is_empty() {
            0
        } else {
            Health::Lost.exit_code()
        }
    }
}

impl Report for VerifyReport {
    fn write_text(&self, out: &mut ReportText) {
        let (snapshot, files) = (describe_snapshot(&self.snapshot), self.compared_files);
        if self.differing.is_empty() {
            return out.append_line(format!(
                "The replica has an exact copy of {snapshot}. Files and folders compared: {files}."
            ));
        }
        out.append_line(format!(
            "In {snapshot}, these differ in the replica, or cannot be read on one side:"
        ));
        self.differing
            .iter()
            .for_each(|path| out.append_line(format!("  {path}")));
        out.append_line("Scrub both stores. The next transfer sends again what the replica has had to leave out.");
    }

    fn exit_code(&self) -> u8 {
        u8::from(!self.differing.is_empty())
    }
}

/// The report of `replicate --forget`.
#[derive(Serialize)]
struct ForgetReport {
    forgotten: String,
}

impl Report for ForgetReport {
    fn write_text(&self, out: &mut ReportText) {
        out.append_line(format!(
            "The store no longer keeps a snapshot for {}.",
            self.forgotten
        ));
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

impl Report for ReceiveReport {
    fn write_text(&self, out: &mut ReportText) {
        out.append_line(format!("Received {}.", describe_snapshots(&self.received)));
        if self.left_out_files > 0 {
            out.append_warning(&format!(
                "it lacks {} files whose data was lost.",
                self.left_out_files
            ));
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

impl Report for PromoteReport {
    fn write_text(&self, out: &mut ReportText) {
        out.append_line(format!(
            "The store is no longer a replica. It has the files of {}.",
            describe_snapshot(&self.snapshot)
        ));
        if self.needs_new_mount {
            out.append_line("Its mount is still read-only. Unmount it, and mount it again.");
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

/// Returns how many seconds have passed since `time`, which is in seconds since 1970.
pub fn seconds_since(time: i64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.as_secs().saturating_sub(time.try_into().unwrap_or(0))
}

fn describe_last_transfer(last_transfer: Option<i64>) -> String {
    let age = |time| HumanDuration(Duration::from_secs(seconds_since(time)));
    last_transfer.map_or("no transfer yet".to_owned(), |time| {
        format!("last transfer {} ago", age(time))
    })
}

/// Writes the lines of `status` about the store's source and its replicas.
pub fn write_replication_status(status: &StatusReport, out: &mut ReportText) {
    if let Some(source) = &status.source {
        let unfinished = if source.transfer_unfinished {
            "; another is unfinished"
        } else {
            ""
        };
        out.append_line(format!(
            "Replica: read-only, showing {}; {}{unfinished}",
            describe_snapshot(&source.snapshot),
            describe_last_transfer(source.last_transfer)
        ));
        if source.behind {
            out.append_warning("this replica has fallen behind.");
        }
    }
    for replica in &status.replicas {
        let destination = &replica.destination;
        out.append_line(if *destination == replica.store_id {
 format!("Former source: {destination}; a snapshot is kept for going back to it, until `replicate --forget` with that id")
} else { format!("Replicates to: {destination}, {}", describe_last_transfer(replica.last_transfer)) });
        if let Some(why) = &replica.failure {
            out.append_warning(&format!(
                "the latest transfer to {destination} failed: {why}."
            ));
        } else if replica.behind {
            out.append_warning(&format!("{destination} has fallen behind. If it is gone for good, run `lrcfs-admin replicate --forget` with its id, {}.", replica.store_id));
        }
    }
}
