//! The arguments and report of `lrcfs-admin adopt`, which moves existing files into a store.

use std::ffi::OsString;

use bytesize::ByteSize;
use clap::{Args, ValueHint};
use lrcfs::{Adopt, AdoptReport, ErrorKind, Health, Observer, Store};

use crate::args::DataMovingCommandArgs;
use crate::print::{Report, ReportText};
use crate::reports::exit_code_for_health_or_failure;
use crate::terminal::print_to_stderr;

#[derive(Args)]
pub struct AdoptArgs {
    #[command(flatten)]
    pub common: DataMovingCommandArgs,

    /// A folder whose contents to move, such as a branch of mergerfs
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    folders: Vec<OsString>,

    /// Move the files into this directory of the store [default: its root]
    #[arg(long, value_name = "PATH")]
    into: Option<OsString>,
}

impl AdoptArgs {
    /// Runs the command. Unless `--json` or `--dry-run` was given, it first makes a dry run, to
    /// tell the user on standard error what is about to be moved.
    pub fn run(
        &self,
        store: &Store,
        json: bool,
        observer: &mut dyn Observer,
    ) -> lrcfs::Result<AdoptReport> {
        let mut request = Adopt::default();
        request.folders.clone_from(&self.folders);
        request.into.clone_from(&self.into);
        request.rate = self.common.pace.rate;
        if !self.common.dry_run && !json {
            request.dry_run = true;
            match store.adopt(&request, observer) {
                Ok(plan) if plan.obstacle.is_none() && plan.verdict.health == Health::Healthy => {
                    print_to_stderr(&format!(
                        "everything fits; moving {}",
                        describe_files(&plan)
                    ));
                }
                // The real run may find more space, because it first deletes any partial copies
                // that a crash has left.
                Err(error) if error.kind() != ErrorKind::NoSpace => return Err(error),
                _ => {}
            }
        }
        request.dry_run = self.common.dry_run;
        store.adopt(&request, observer)
    }
}

fn describe_files(report: &AdoptReport) -> String {
    let plural = if report.files == 1 { "" } else { "s" };
    format!(
        "{} in {} file{plural}",
        ByteSize(report.bytes),
        report.files
    )
}

impl Report for AdoptReport {
    fn write_text(&self, out: &mut ReportText) {
        for file in &self.skipped {
            out.append_line(format!("Skipped: {}: {}", file.path, file.why));
        }
        for file in &self.renamed {
            out.append_line(format!(
                "Renamed, because the path was taken: {} is now {}",
                file.from, file.to
            ));
        }
        for file in &self.left {
            let label = if self.dry_run {
                "Cannot move"
            } else {
                "Not moved"
            };
            out.append_line(format!("{label}: {}: {}", file.path, file.why));
        }
        let files = describe_files(self);
        let free = ByteSize(self.free_bytes);
        if !self.dry_run {
            out.append_line(format!("Moved {files}. The store has {free} free."));
        } else if self.obstacle.is_none() {
            out.append_line(format!(
                "Everything fits. Would move {files}, and leave about {free} free."
            ));
        }
        if let Some(obstacle) = &self.obstacle {
            out.append_line(format!("Not done: {obstacle}."));
        } else if !self.left.is_empty() && !self.dry_run {
            out.append_line(
                "What was not moved is still in its folder. The same command tries it again.",
            );
        }
        out.write_lost_files_health_and_advice(&self.verdict);
    }

    fn exit_code(&self) -> u8 {
        exit_code_for_health_or_failure(&self.verdict, &self.obstacle)
            .max((!self.left.is_empty()).into())
    }
}
