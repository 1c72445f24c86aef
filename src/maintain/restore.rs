//! The commands `snapshot restore` and `snapshot rollback`, which make one file or folder, or all
//! files, what they were in a snapshot.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Command, MaintenanceJob, Shortfall, SnapshotReport, repair, text};
use crate::error::{Error, Result};
use crate::format::feature::Feature;
use crate::format::ids::Ino;
use crate::fs::RestoreOutcome;
use crate::volume::StoreAccessMode;

/// A request to make a file or folder what it was in a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Restore {
    /// The name of the snapshot.
    pub snapshot: OsString,
    /// The path to restore: either from the root of the store's filesystem, or inside the mount
    /// point. A relative one starts in the working directory, if that is in the mount.
    pub path: OsString,
}

impl Restore {
    /// Returns a request to restore `path` from the snapshot called `snapshot`.
    pub fn new(snapshot: impl Into<OsString>, path: impl Into<OsString>) -> Self {
        Self {
            snapshot: snapshot.into(),
            path: path.into(),
        }
    }
}

/// The result of a restore. Paths are from the root of the store's filesystem.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RestoreReport {
    /// The snapshot that was restored from.
    #[serde(flatten)]
    pub snapshot: SnapshotReport,
    /// The path that was restored.
    pub path: String,
    /// The name of the new snapshot that holds what was replaced. `None` if nothing differed.
    pub safety_snapshot: Option<String>,
    /// How many files and folders were brought back or replaced.
    pub restored_files: u64,
    /// How many were removed, because the snapshot lacks them.
    pub removed_files: u64,
    /// The folders that were left alone, because they have or had snapshots off.
    pub left_alone: Vec<String>,
    /// The paths that still differ from the snapshot, each with the reason.
    pub not_restored: Vec<Shortfall>,
}

impl Command for Restore {
    type Report = RestoreReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<RestoreReport> {
        let store = job.store;
        let volume = &store.volume;
        volume.require_format_feature(Feature::Snapshots, "a snapshot")?;
        repair::require_writable(store)?;
        let (generation, snapshot) = volume.find_snapshot(self.snapshot.as_bytes())?;
        let root = Ino::ROOT.as_seen_in_snapshot(generation);
        let (path, _) = store.resolve_user_path_from(root, Path::new(&self.path))?;
        let outcome =
            store
                .fs
                .restore(generation, path.as_os_str().as_bytes(), &mut |progress| {
                    job.report_files(progress)
                })?;
        volume.commit()?;
        Ok(RestoreReport {
            snapshot: SnapshotReport::from_snapshot(&snapshot),
            path: text::path_to_escaped_string(self.path.as_ref()),
            safety_snapshot: outcome
                .safety_snapshot
                .as_ref()
                .map(|snapshot| SnapshotReport::from_snapshot(snapshot).name),
            restored_files: outcome.restored,
            removed_files: outcome.removed,
            left_alone: paths_left_alone(&outcome),
            not_restored: paths_not_restored(&outcome),
        })
    }
}

/// A request to restore all files to their state in the snapshot with this name.
#[derive(Serialize, Deserialize)]
pub(crate) struct RollBackToSnapshot(pub OsString);

/// The result of a rollback. Paths are from the root of the store's filesystem.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RollbackReport {
    /// The snapshot that the files were returned to.
    #[serde(flatten)]
    pub snapshot: SnapshotReport,
    /// The folders that were left alone, because they have or had snapshots off.
    pub left_alone: Vec<String>,
    /// The paths that still differ from the snapshot, each with the reason.
    pub not_restored: Vec<Shortfall>,
}

impl Command for RollBackToSnapshot {
    type Report = RollbackReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<RollbackReport> {
        let store = job.store;
        let volume = &job.store.volume;
        let name = self.0.as_bytes();
        if store.mounted_on().is_some() {
            return Err(Error::refused(format!(
                "a rollback needs the store unmounted; run `lrcfs-admin unmount {}` first",
                text::shell_quote(&store.path)
            )));
        }
        repair::require_writable(store)?;
        let outcome = store
            .fs
            .roll_back(name, &mut |progress| job.report_files(progress))?;
        volume.commit_with_all_data_in_stripes()?;
        let (_, snapshot) = volume.find_snapshot(name)?;
        Ok(RollbackReport {
            snapshot: SnapshotReport::from_snapshot(&snapshot),
            left_alone: paths_left_alone(&outcome),
            not_restored: paths_not_restored(&outcome),
        })
    }
}

fn paths_left_alone(outcome: &RestoreOutcome) -> Vec<String> {
    outcome
        .left_alone
        .iter()
        .map(|path| text::escape_invalid_utf8(path))
        .collect()
}

fn paths_not_restored(outcome: &RestoreOutcome) -> Vec<Shortfall> {
    let shortfall = |(path, why): &(Vec<u8>, &str)| Shortfall {
        path: text::escape_invalid_utf8(path),
        why: (*why).to_owned(),
    };
    outcome.not_restored.iter().map(shortfall).collect()
}
