//! `lrcfs-admin snapshot`: the command line and the reports of the commands that create, list,
//! compare, hold, delete and restore snapshots.

use std::ffi::OsString;

use anyhow::Result;
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use lrcfs::{
    CreateSnapshot, DeleteSnapshots, DeleteSnapshotsReport, Diff, DiffReport, Restore,
    RestoreReport, RollbackReport, Shortfall, SnapshotList, SnapshotReport, Store,
};
use serde::Serialize;

use crate::args::StoreAndKeyFileArgs;
use crate::print::{Report, ReportText};
use crate::table::{Align, row_of};
use crate::{CommandOutput, run_on_store, run_request_on_store};

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot of all files; it appears as .snapshots/NAME in the mount's root
    #[command(after_help = "Example:\n  lrcfs-admin snapshot create /srv/store before-upgrade")]
    Create {
        #[command(flatten)]
        at: StoreAndKeyFileArgs,
        /// Any name that a folder could have [default: the time, as @GMT-2026.12.24-06.00.00]
        name: Option<OsString>,
    },
    /// List the snapshots, and the space that deleting each would free
    #[command(after_help = "Example:\n  lrcfs-admin snapshot list /srv/store")]
    List(StoreAndKeyFileArgs),
    /// List what was added, modified, removed and renamed
    #[command(after_help = "Example:\n  lrcfs-admin snapshot diff /srv/store monday tuesday")]
    Diff {
        #[command(flatten)]
        at: StoreAndKeyFileArgs,
        /// A snapshot
        from: OsString,
        /// Another snapshot [default: the current files]
        to: Option<OsString>,
    },
    /// Delete snapshots; works on a full store
    #[command(after_help = "\
Examples:
  lrcfs-admin snapshot delete /srv/store monday
  lrcfs-admin snapshot delete /srv/store monday tuesday --dry-run")]
    Delete {
        #[command(flatten)]
        at: StoreAndKeyFileArgs,
        /// The snapshots
        #[arg(required = true, value_name = "NAME")]
        names: Vec<OsString>,
        /// Only say how much deleting them would free
        #[arg(long)]
        dry_run: bool,
    },
    /// Keep a snapshot from being deleted, by a command or by the schedule
    #[command(after_help = "Example:\n  lrcfs-admin snapshot hold /srv/store before-upgrade")]
    Hold(SnapshotNameArgs),
    /// Let a held snapshot be deleted again
    #[command(after_help = "Example:\n  lrcfs-admin snapshot release /srv/store before-upgrade")]
    Release(SnapshotNameArgs),
    /// Make one file or folder what it was in a snapshot; works while the store is mounted
    #[command(after_help = "\
This first takes a snapshot of what it replaces. After an interruption or a crash, run it again.

Example:
  lrcfs-admin snapshot restore /srv/store monday /photos/2026")]
    Restore {
        #[command(flatten)]
        snapshot: SnapshotNameArgs,
        /// The file or folder, as a path from the root of the mount
        path: OsString,
    },
    /// Return all files to a snapshot; needs the store unmounted, and keeps every snapshot
    #[command(after_help = "\
What has changed since the newest snapshot is lost. To keep it, first create another.

Example:
  lrcfs-admin snapshot rollback /srv/store monday")]
    Rollback(SnapshotNameArgs),
}

// The arguments that name one snapshot of a store.
#[derive(Args)]
pub struct SnapshotNameArgs {
    #[command(flatten)]
    at: StoreAndKeyFileArgs,
    /// The snapshot
    name: OsString,
}

/// Runs a subcommand of `lrcfs-admin snapshot`, and returns its report as text or as JSON.
pub fn run_snapshot_command(command: SnapshotCommand, json: bool) -> Result<CommandOutput> {
    let report_as = |action| move |snapshot| SnapshotActionReport { action, snapshot };
    match command {
        SnapshotCommand::Create { at, name } => run_on_store(&at, json, |store, observer| {
            let mut request = CreateSnapshot::default();
            request.name = name;
            store
                .create_snapshot(&request, observer)
                .map(report_as("Created"))
        }),
        SnapshotCommand::List(at) => run_on_store(&at, json, Store::snapshots),
        SnapshotCommand::Diff { at, from, to } => {
            let mut request = Diff::new(from);
            request.to = to;
            run_request_on_store(&at, json, Store::diff, &request)
        }
        SnapshotCommand::Delete { at, names, dry_run } => {
            run_on_store(&at, json, |store, observer| {
                let mut request = DeleteSnapshots::new(names);
                request.dry_run = dry_run;
                let all = store.delete_snapshots(&request, observer)?;
                let first = all.snapshots.first().cloned();
                Ok(DeletionReport { first, all })
            })
        }
        SnapshotCommand::Hold(SnapshotNameArgs { at, name }) => {
            run_on_store(&at, json, |store, observer| {
                store
                    .hold_snapshot(&name, observer)
                    .map(report_as("Holding"))
            })
        }
        SnapshotCommand::Release(SnapshotNameArgs { at, name }) => {
            run_on_store(&at, json, |store, observer| {
                store
                    .release_snapshot(&name, observer)
                    .map(report_as("Released"))
            })
        }
        SnapshotCommand::Restore { snapshot, path } => {
            let request = Restore::new(snapshot.name, path);
            run_request_on_store(&snapshot.at, json, Store::restore, &request)
        }
        SnapshotCommand::Rollback(SnapshotNameArgs { at, name }) => {
            run_on_store(&at, json, |store, observer| {
                store.rollback_with_report(&name, observer)
            })
        }
    }
}

/// The report of a command on one snapshot: what was done, and to which snapshot.
#[derive(Serialize)]
struct SnapshotActionReport {
    /// The words that start the text report, such as "Created". They are left out of the JSON.
    #[serde(skip)]
    action: &'static str,
    #[serde(flatten)]
    snapshot: SnapshotReport,
}

impl Report for SnapshotActionReport {
    fn write_text(&self, out: &mut ReportText) {
        out.append_line(format!(
            "{} the snapshot {}.",
            self.action, self.snapshot.name
        ));
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

/// The report of `snapshot delete`.
#[derive(Serialize)]
struct DeletionReport {
    /// The first snapshot, whose fields programs that delete a single one expect at the top level.
    #[serde(flatten)]
    first: Option<SnapshotReport>,
    #[serde(flatten)]
    all: DeleteSnapshotsReport,
}

impl Report for DeletionReport {
    fn write_text(&self, out: &mut ReportText) {
        let which = match &self.all.snapshots[..] {
            [only] => format!("the snapshot {}", only.name),
            several => format!("{} snapshots", several.len()),
        };
        let freed = ByteSize(self.all.freed_bytes);
        out.append_line(if self.all.dry_run {
            format!("Deleting {which} would free {freed}.")
        } else {
            format!("Deleted {which}. That frees {freed}.")
        });
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

impl Report for RestoreReport {
    fn write_text(&self, out: &mut ReportText) {
        let (path, name) = (&self.path, &self.snapshot.name);
        match &self.safety_snapshot {
            None => out.append_line(format!(
                "Nothing in {path} needs restoring from the snapshot {name}."
            )),
            Some(safety) => {
                out.append_line(format!(
                    "Restored {path} from the snapshot {name}. Files and folders restored: {}, removed: {}.",
                    self.restored_files, self.removed_files
                ));
                out.append_line(format!("The snapshot {safety} has what was there before."));
            }
        }
        write_what_was_not_restored(&self.left_alone, &self.not_restored, out);
        if !self.not_restored.is_empty() {
            out.append_line(
                "Stop the programs that write there, or move those paths away, and run this again.",
            );
        }
    }

    fn exit_code(&self) -> u8 {
        u8::from(!self.not_restored.is_empty())
    }
}

impl Report for RollbackReport {
    fn write_text(&self, out: &mut ReportText) {
        let which = if self.left_alone.is_empty() && self.not_restored.is_empty() {
            "all"
        } else {
            "the other"
        };
        write_what_was_not_restored(&self.left_alone, &self.not_restored, out);
        out.append_line(format!(
            "Rolled {which} files back to the snapshot {}.",
            self.snapshot.name
        ));
    }

    fn exit_code(&self) -> u8 {
        u8::from(!self.not_restored.is_empty())
    }
}

fn write_what_was_not_restored(
    left_alone: &[String],
    not_restored: &[Shortfall],
    out: &mut ReportText,
) {
    for folder in left_alone {
        out.append_line(format!(
            "Left alone, because it has or had snapshots off: {folder}"
        ));
    }
    for shortfall in not_restored {
        out.append_warning(&format!(
            "{} was not restored: {}.",
            shortfall.path, shortfall.why
        ));
    }
}

impl Report for SnapshotList {
    fn write_text(&self, out: &mut ReportText) {
        use Align::{Left, Right};
        if self.snapshots.is_empty() {
            out.append_line("There are no snapshots.");
            return write_what_replication_keeps(self, out);
        }
        let size =
            |bytes: Option<u64>| bytes.map_or("-".to_owned(), |bytes| ByteSize(bytes).to_string());
        let mut rows = vec![row_of(&[
            "taken (UTC)",
            "by",
            "written",
            "would free",
            "with older",
            "name",
        ])];
        for listed in &self.snapshots {
            let snapshot = &listed.snapshot;
            let taken = jiff::Timestamp::from_second(snapshot.taken).unwrap_or_default();
            let by = if snapshot.scheduled {
                "schedule"
            } else {
                "command"
            };
            rows.push(vec![
                taken.strftime("%F %T").to_string(),
                if snapshot.held {
                    format!("{by}, held")
                } else {
                    by.to_owned()
                },
                size(listed.written_bytes),
                size(Some(listed.unique_bytes)),
                size(listed.with_older_bytes),
                snapshot.name.clone(),
            ]);
        }
        out.write_table(&rows, &[Left, Left, Right, Right, Right, Left]);
        out.append_line(
            "`with older` is what deleting a snapshot together with all older ones would free.",
        );
        out.append_line(format!(
            "Deleting all would free {}.",
            ByteSize(self.held_bytes)
        ));
        write_what_replication_keeps(self, out);
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

fn write_what_replication_keeps(list: &SnapshotList, out: &mut ReportText) {
    let needed = list
        .snapshots
        .iter()
        .filter(|listed| listed.needed_for_replication);
    let mut kept = Vec::from_iter(needed.map(|listed| listed.snapshot.name.clone()));
    if list.nameless_snapshots > 0 {
        kept.push(format!("{} without a name", list.nameless_snapshots));
    }
    if !kept.is_empty() {
        out.append_line(format!(
            "Replication keeps these until its next transfer, even if they are deleted: {}.",
            kept.join(", ")
        ));
    }
}

impl Report for DiffReport {
    fn write_text(&self, out: &mut ReportText) {
        for entry in &self.changes {
            let word = format!("{:?}", entry.change).to_lowercase();
            let old = entry.old_path.as_ref().map(|old| format!("{old} -> "));
            out.append_line(format!(
                "{word:8}  {}{}",
                old.unwrap_or_default(),
                entry.path
            ));
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}
