//! `lrcfs-admin status`, and `import`, which also prints the status.
//!
//! The text is meant to fit on a screen, so it names only a few lost files, and only the troubled
//! disks of a large store. `--all` and `--json` give everything.

use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use indicatif::HumanDuration;
use lrcfs::{DiskState, ImportReport, LastScrub, Observer, Status, StatusReport, Store};
use serde::Serialize;

use crate::args::StoreAndKeyFileArgs;
use crate::folder::is_full;
use crate::print::{MAX_LOST_FILES_TO_NAME, Report, ReportText, format_disk_count};
use crate::replication::{seconds_since, write_replication_status};
use crate::terminal::format_time_left;

#[derive(Args)]
pub struct StatusArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// List every disk, and every path of every lost file
    #[arg(long)]
    pub all: bool,
}

/// The report of `lrcfs-admin status`.
#[derive(Serialize)]
#[serde(transparent)]
pub struct StatusScreen {
    status: StatusReport,
    /// Whether to list every disk and every lost file.
    #[serde(skip)]
    is_complete: bool,
}

impl StatusScreen {
    pub fn collect(
        store: &Store,
        is_complete: bool,
        observer: &mut dyn Observer,
    ) -> lrcfs::Result<Self> {
        let mut request = Status::default();
        request.max_lost_files = (!is_complete).then_some(MAX_LOST_FILES_TO_NAME);
        let status = store.status_with(&request, observer)?;
        Ok(Self {
            status,
            is_complete,
        })
    }
}

impl Report for StatusScreen {
    fn write_text(&self, out: &mut ReportText) {
        write_status(&self.status, self.is_complete, out);
    }

    fn exit_code(&self) -> u8 {
        self.status.verdict.health.exit_code()
    }
}

impl Report for ImportReport {
    fn write_text(&self, out: &mut ReportText) {
        write_status(&self.status, false, out);
        if !self
            .status
            .features
            .iter()
            .any(|feature| feature == "settings")
        {
            out.append_line(
                "This store keeps no settings on its disks. If you had set compression, alerts or \
                 a schedule of snapshots, set them again with `lrcfs-admin set`.",
            );
        }
        if !self.unrestored_commands.is_empty() {
            out.append_line(
                "No alert is set. The disks hold these commands, but anyone who could write to the \
                 disks could have chosen them, so read each before you run it:",
            );
        }
        for command in &self.unrestored_commands {
            out.append_line(format!("  {command}"));
        }
    }

    fn exit_code(&self) -> u8 {
        self.status.verdict.health.exit_code()
    }
}

fn write_status(status: &StatusReport, is_complete: bool, out: &mut ReportText) {
    let verdict = &status.verdict;
    out.write_health(&status.store, verdict, summarise_unhealthy_disks(status));
    out.append_line("");
    out.write_disk_table(status, is_complete);
    out.append_line("");
    out.write_erasure_code_and_space(status);
    if status.compression != "off" || status.compressed_bytes < status.uncompressed_bytes {
        let ratio = status.uncompressed_bytes.max(1) as f64 / status.compressed_bytes.max(1) as f64;
        out.append_line(format!(
            "Compression: {}, ratio {ratio:.2}",
            status.compression
        ));
    }
    out.append_line(if status.features.is_empty() {
        "Format: 1, with no features".to_owned()
    } else {
        format!("Format: features {}", status.features.join(", "))
    });
    out.write_failure_domain_summary(status);
    write_activity(status, out);
    write_warnings(status, out);
    out.write_lost_files(
        verdict,
        if is_complete {
            usize::MAX
        } else {
            MAX_LOST_FILES_TO_NAME
        },
    );
    if verdict.lost_files.is_empty() && !verdict.advice.is_empty() {
        out.append_line("");
    }
    out.write_advice(verdict);
}

fn is_running(status: &StatusReport, work: &str) -> bool {
    status.work.iter().any(|progress| progress.work == work)
}

/// Writes the mount, the last scrub, the snapshots, the alert commands and the running jobs.
fn write_activity(status: &StatusReport, out: &mut ReportText) {
    out.append_line(match &status.mount {
        None => "Mount:  none".to_owned(),
        Some(mount) => match mount.heal {
            Some(heal) => format!("Mount:  {}, heal={heal}", mount.point),
            None => format!("Mount:  {}, read-only", mount.point),
        },
    });
    let mut scrub = status
        .last_scrub
        .map_or("no full scrub yet".to_owned(), describe_scrub);
    if status.scrub_unfinished && !is_running(status, "scrub") {
        scrub += "; the next scrub continues an interrupted one";
    }
    out.append_line(format!("Scrub:  {scrub}"));
    let held = match status.space.snapshot_bytes {
        0 => String::new(),
        bytes => format!(", which alone use {}", ByteSize(bytes)),
    };
    out.append_line(format!(
        "Snapshots: {}{held}; {}",
        status.snapshots,
        describe_schedule(status)
    ));
    if !status.folders.is_empty() {
        out.append_line(format!(
            "Folders: {} with a policy, {} at the quota; `lrcfs-admin folder list` shows them",
            status.folders.len(),
            status
                .folders
                .iter()
                .filter(|folder| is_full(folder))
                .count()
        ));
    }
    write_replication_status(status, out);
    let commands = [
        ("on_event", &status.on_event),
        ("on_health_change", &status.on_health_change),
    ];
    for (setting, command) in commands {
        if let Some(command) = command {
            out.append_line(format!("Alerts: {setting} runs: {command}"));
        }
    }
    if commands.iter().all(|(_, command)| command.is_none()) {
        out.append_line("Alerts: none; the setting on_event takes a command");
    }
    for work in &status.work {
        let amounts = match work.total_files {
            0 => format!(
                "{} of {}",
                ByteSize(work.done_bytes),
                ByteSize(work.total_bytes)
            ),
            total => format!("{} of {total} files", work.done_files),
        };
        out.append_line(format!(
            "Work:   {}, {amounts}{}",
            work.work,
            format_time_left(work)
        ));
    }
}

fn describe_scrub(scrub: LastScrub) -> String {
    let mut text = format!(
        "last completed {} ago",
        HumanDuration(Duration::from_secs(seconds_since(scrub.ended)))
    );
    match scrub.damaged_bytes.zip(scrub.repaired_bytes) {
        Some((0, 0)) if !scrub.found_lost_data => text += ", and found no damage",
        Some((damaged, repaired)) => {
            text += &format!(
                ", found {} damaged and repaired {}",
                ByteSize(damaged),
                ByteSize(repaired)
            );
        }
        None => {}
    }
    if scrub.found_lost_data {
        text += "; some data was lost";
    }
    text
}

fn describe_schedule(status: &StatusReport) -> String {
    let schedule = status.schedule;
    let periods = [
        (schedule.hourly, "hourly"),
        (schedule.daily, "daily"),
        (schedule.weekly, "weekly"),
        (schedule.monthly, "monthly"),
    ];
    let kept = periods.iter().filter(|(count, _)| *count > 0);
    let kept: Vec<_> = kept
        .map(|(count, period)| format!("{count} {period}"))
        .collect();
    if kept.is_empty() {
        "no schedule".to_owned()
    } else {
        format!("the schedule keeps {}", kept.join(", "))
    }
}

fn write_warnings(status: &StatusReport, out: &mut ReportText) {
    out.warn_of_disks_sharing_any_device(status);
    out.warn_if_nearly_full(status);
    if status.reshape_unfinished && !is_running(status, "reshape") {
        out.append_warning("a change of layout is unfinished; `lrcfs-admin reshape` continues it.");
    }
    let is_busy = status.reshape_unfinished || is_running(status, "remove");
    for disk in status.disks.iter().filter(|disk| disk.leaving && !is_busy) {
        out.append_warning(&format!(
            "shard {} is half removed; `lrcfs-admin remove` continues, and `add` cancels the removal.",
            disk.shard
        ));
    }
    for warning in &status.warnings {
        out.append_warning(&format!("{warning}."));
    }
    if let Some(failure) = &status.failure {
        out.append_warning(&format!("the store cannot be written: {failure}"));
    }
}

/// Summarises the disks that are not `ok` by their state, as in "1 disk is missing, 2 disks are
/// stale". Returns `None` if all the disks are `ok`.
fn summarise_unhealthy_disks(status: &StatusReport) -> Option<String> {
    let mut counts: Vec<(DiskState, usize)> = Vec::new();
    for disk in status
        .disks
        .iter()
        .filter(|disk| disk.state != DiskState::Ok)
    {
        match counts.iter_mut().find(|(state, _)| *state == disk.state) {
            Some((_, count)) => *count += 1,
            None => counts.push((disk.state, 1)),
        }
    }
    let clause = |&(state, count): &(DiskState, usize)| {
        let link = match (state, count) {
            (DiskState::Failed, 1) => "has",
            (DiskState::Failed, _) => "have",
            (_, 1) => "is",
            _ => "are",
        };
        format!("{} {link} {state}", format_disk_count(count))
    };
    let clauses: Vec<_> = counts.iter().map(clause).collect();
    (!clauses.is_empty()).then(|| clauses.join(", "))
}
