//! The `snapshot` commands: `create`, `list`, `diff`, `hold`, `release` and `delete`.
//!
//! A snapshot is a read-only view of all files as they were at one moment. The filesystem and the
//! volume do the work. This file defines the requests and reports, and commits each change.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use super::{Command, MaintenanceJob, repair, text};
use crate::error::{ErrorKind, Result};
use crate::format::feature::Feature;
use crate::format::history::Snapshot;
use crate::format::ids::SnapshotGeneration;
use crate::fs::ChangeKind;
use crate::metadata::NeededSnapshots;
use crate::volume::{JobSupervisor, SnapshotName, StoreAccessMode};

/// A request to take a snapshot of all files.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CreateSnapshot {
    /// The snapshot's name. `None` names it after the time in UTC, as in
    /// `@GMT-2026.12.24-06.00.00`, or after the next second whose name is free.
    pub name: Option<OsString>,
}

/// A request to list the differences between two snapshots, or between a snapshot and the current
/// files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Diff {
    /// The name of the snapshot to compare from.
    pub from: OsString,
    /// The name of the snapshot to compare to, which may be older or newer than `from`. `None`
    /// compares to the current files.
    pub to: Option<OsString>,
}

impl Diff {
    /// Returns a request to list what has changed since the snapshot called `from`.
    pub fn new(from: impl Into<OsString>) -> Self {
        Self {
            from: from.into(),
            to: None,
        }
    }
}

/// A request to list all snapshots.
#[derive(Serialize, Deserialize)]
pub(crate) struct ListSnapshots {}

/// A request to delete snapshots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct DeleteSnapshots {
    /// The names of the snapshots. If any of them cannot be deleted, none is.
    pub names: Vec<OsString>,
    /// If set, only reports how much deleting them would free.
    pub dry_run: bool,
}

impl DeleteSnapshots {
    /// Returns a request to delete the snapshots called `names`.
    pub fn new(names: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        Self {
            names: names.into_iter().map(Into::into).collect(),
            dry_run: false,
        }
    }
}

/// The result of deleting snapshots, or in a dry run, what the result would be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeleteSnapshotsReport {
    /// The snapshots, in the order in which they were named.
    pub snapshots: Vec<SnapshotReport>,
    /// The bytes that only those snapshots used. A mounted store frees them in the background.
    pub freed_bytes: u64,
    /// Whether this was a dry run, which deletes nothing.
    pub dry_run: bool,
}

/// A request to hold a snapshot, so that it cannot be deleted, or to release it.
#[derive(Serialize, Deserialize)]
pub(crate) struct HoldSnapshot {
    pub name: OsString,
    pub is_held: bool,
}

/// A request to delete the snapshot with this name, without measuring what that frees.
#[derive(Serialize, Deserialize)]
pub(crate) struct DeleteSnapshot(pub OsString);

/// The description of one snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotReport {
    /// The snapshot's name. A byte that is not valid UTF-8 is written as `\xNN`.
    pub name: String,
    /// When the snapshot was taken, in seconds since 1970.
    pub taken: i64,
    /// Whether the daemon took the snapshot on its schedule, and so will also delete it
    /// automatically.
    pub scheduled: bool,
    /// Whether the snapshot is held, so that neither a command nor the schedule can delete it.
    #[serde(default)]
    pub held: bool,
}

/// One entry in a list of snapshots: a snapshot, and the space that only it uses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListedSnapshot {
    /// The snapshot's name, when it was taken, and whether that was by the schedule.
    #[serde(flatten)]
    pub snapshot: SnapshotReport,
    /// The bytes that deleting only this snapshot would free.
    pub unique_bytes: u64,
    /// The bytes that deleting this snapshot and all older ones would free. `None` if the store is
    /// mounted by an older release.
    #[serde(default)]
    pub with_older_bytes: Option<u64>,
    /// The bytes that were written to files between the snapshot before and this one, including any
    /// that were overwritten or deleted again. `None` if the store did not count them yet.
    #[serde(default)]
    pub written_bytes: Option<u64>,
    /// Whether replication needs the snapshot. Deleting it then only takes its name away, and frees
    /// nothing until a later transfer has succeeded.
    #[serde(default)]
    pub needed_for_replication: bool,
}

/// The list of a store's snapshots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotList {
    /// The snapshots, oldest first.
    pub snapshots: Vec<ListedSnapshot>,
    /// The bytes that deleting all snapshots would free.
    pub held_bytes: u64,
    /// How many more snapshots have lost their names, and are kept because replication needs them.
    #[serde(default)]
    pub nameless_snapshots: usize,
}

/// The differences between two snapshots, or between a snapshot and the current files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiffReport {
    /// One entry for each path that changed, sorted by path.
    pub changes: Vec<PathChange>,
}

/// One difference between two versions of the file tree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PathChange {
    /// Whether the path was added, modified, removed or renamed.
    pub change: ChangeKind,
    /// The path, relative to the root of the store's filesystem. For a rename, this is the new
    /// path.
    pub path: String,
    /// The previous path if this is a rename, and otherwise `None`.
    pub old_path: Option<String>,
}

impl SnapshotReport {
    pub(super) fn from_snapshot(snapshot: &Snapshot) -> Self {
        Self {
            name: text::escape_invalid_utf8(snapshot.name_bytes()),
            taken: snapshot.taken.seconds,
            scheduled: snapshot.is_scheduled,
            held: snapshot.extras.is_held,
        }
    }
}

impl Command for CreateSnapshot {
    type Report = SnapshotReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<SnapshotReport> {
        let store = job.store;
        let volume = &job.store.volume;
        repair::require_writable(store)?;
        let name = self
            .name
            .as_ref()
            .map(|name| SnapshotName::Given(name.as_bytes()));
        let (_, snapshot) = store
            .fs
            .take_snapshot_named(name.unwrap_or(SnapshotName::AfterTime), false)?;
        volume.commit()?;
        Ok(SnapshotReport::from_snapshot(&snapshot))
    }
}

impl Command for ListSnapshots {
    type Report = SnapshotList;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<SnapshotList> {
        let volume = &job.store.volume;
        volume.require_format_feature(Feature::Snapshots, "a snapshot")?;
        let snapshots = volume.snapshots()?;
        let nameless_snapshots = volume
            .snapshots_with_or_without_names()?
            .len()
            .saturating_sub(snapshots.len());
        let needed = NeededSnapshots::load(&volume.metadata_view())?;
        let space = volume.snapshot_space()?;
        let mut written_before = Some(0);
        let listed = |(generation, snapshot): (SnapshotGeneration, Snapshot)| {
            let written = snapshot.extras.written_bytes;
            let since = written.zip(std::mem::replace(&mut written_before, written));
            ListedSnapshot {
                snapshot: SnapshotReport::from_snapshot(&snapshot),
                unique_bytes: space.used_only_by(generation),
                with_older_bytes: Some(space.used_only_up_to(generation)),
                written_bytes: since.map(|(now, before)| now.saturating_sub(before)),
                needed_for_replication: needed.contains(generation),
            }
        };
        Ok(SnapshotList {
            snapshots: snapshots.into_iter().map(listed).collect(),
            held_bytes: space.total(),
            nameless_snapshots,
        })
    }
}

impl Command for Diff {
    type Report = DiffReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<DiffReport> {
        let store = job.store;
        store
            .volume
            .require_format_feature(Feature::Snapshots, "a snapshot")?;
        let find = |name: &OsString| {
            let found = store.volume.find_snapshot(name.as_bytes());
            found.map(|(generation, _)| generation)
        };
        let from = find(&self.from)?;
        let to = self
            .to
            .as_ref()
            .map_or(Ok(SnapshotGeneration::LIVE_FILESYSTEM), find)?;
        let changes = store
            .fs
            .diff(from, to, &mut || job.fail_if_stop_requested())?
            .into_iter();
        let changes = changes.map(|(path, change, old)| PathChange {
            change,
            path: text::escape_invalid_utf8(&path),
            old_path: old.map(|old| text::escape_invalid_utf8(&old)),
        });
        Ok(DiffReport {
            changes: changes.collect(),
        })
    }
}

impl Command for DeleteSnapshot {
    type Report = SnapshotReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<SnapshotReport> {
        let deleted = delete_snapshots(job, &[self.0.as_bytes()])?;
        Ok(SnapshotReport::from_snapshot(&deleted[0]))
    }
}

impl Command for DeleteSnapshots {
    type Report = DeleteSnapshotsReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::read_write_unless_dry_run(self.dry_run)
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<DeleteSnapshotsReport> {
        let volume = &job.store.volume;
        volume.require_format_feature(Feature::Snapshots, "a snapshot")?;
        let names = Vec::from_iter(self.names.iter().map(|name| name.as_bytes()));
        let chosen = volume.find_deletable_snapshots(&volume.metadata_view(), &names)?;
        let generations = chosen.iter().map(|&(generation, _)| generation).collect();
        let freed_bytes = volume.bytes_freed_by_deleting(&generations)?;
        if !self.dry_run {
            job.fail_if_stop_requested()?;
            delete_snapshots(job, &names)?;
        }
        let snapshots = chosen
            .iter()
            .map(|(_, snapshot)| SnapshotReport::from_snapshot(snapshot));
        Ok(DeleteSnapshotsReport {
            snapshots: snapshots.collect(),
            freed_bytes,
            dry_run: self.dry_run,
        })
    }
}

/// Deletes the snapshots called `names` and commits. Returns their records.
fn delete_snapshots(job: &mut MaintenanceJob<'_>, names: &[&[u8]]) -> Result<Vec<Snapshot>> {
    let store = job.store;
    repair::require_writable(store)?;
    let deleted = store.fs.delete_snapshots(names)?;
    store.volume.commit()?;
    purge_unless_mounted(job).map(|()| deleted)
}

/// Frees the space of deleted snapshots, unless a daemon will do that in the background.
pub(super) fn purge_unless_mounted(job: &mut MaintenanceJob<'_>) -> Result<()> {
    let store = job.store;
    if store.mounted_on().is_some() || store.volume.require_writable().is_err() {
        return Ok(());
    }
    match store
        .volume
        .purge_deleted_snapshots(&mut || job.fail_if_stop_requested())
    {
        // The work continues when the store is next opened.
        Err(error) if error.kind() == ErrorKind::Interrupted => Ok(()),
        purged => purged.map(drop),
    }
}

impl Command for HoldSnapshot {
    type Report = SnapshotReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<SnapshotReport> {
        let volume = &job.store.volume;
        repair::require_writable(job.store)?;
        let snapshot = volume.set_snapshot_hold(self.name.as_bytes(), self.is_held)?;
        volume
            .commit()
            .map(|()| SnapshotReport::from_snapshot(&snapshot))
    }
}
