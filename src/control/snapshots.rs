//! The methods of [`Store`] that take, list, compare, hold, delete and restore snapshots.

use std::ffi::OsStr;

use super::Store;
use crate::error::{ErrorKind, Result};
use crate::maintain::{
    CreateSnapshot, DeleteSnapshot, DeleteSnapshots, DeleteSnapshotsReport, Diff, DiffReport,
    HoldSnapshot, ListSnapshots, Observer, Restore, RestoreReport, RollBackToSnapshot,
    RollbackReport, SnapshotList, SnapshotReport,
};

impl Store {
    /// Takes a snapshot of all files, including data written to files that are still open, and
    /// makes it durable.
    ///
    /// # Errors
    /// Fails if the name is invalid or already used, the root directory has its own entry called
    /// `.snapshots`, the store cannot be written, or it needs an upgrade to support snapshots.
    pub fn create_snapshot(
        &self,
        request: &CreateSnapshot,
        observer: &mut dyn Observer,
    ) -> Result<SnapshotReport> {
        self.run_command(request, observer)
    }

    /// Lists the snapshots, with the space that deleting each would free.
    ///
    /// # Errors
    /// Fails if the store needs an upgrade to support snapshots.
    pub fn snapshots(&self, observer: &mut dyn Observer) -> Result<SnapshotList> {
        self.run_command(&ListSnapshots {}, observer)
    }

    /// Lists the paths that differ between two snapshots, or between a snapshot and the current
    /// files.
    ///
    /// # Errors
    /// Fails with [`NotFound`](crate::ErrorKind::NotFound) if there is no such snapshot.
    pub fn diff(&self, request: &Diff, observer: &mut dyn Observer) -> Result<DiffReport> {
        self.run_command(request, observer)
    }

    /// Deletes a snapshot. This works even if the store is full. If the store is mounted, the
    /// snapshot's space is freed afterwards, in the background.
    ///
    /// # Errors
    /// Fails if there is no such snapshot, it is held, or the store cannot be written.
    pub fn delete_snapshot(
        &self,
        name: &OsStr,
        observer: &mut dyn Observer,
    ) -> Result<SnapshotReport> {
        self.run_command(&DeleteSnapshot(name.to_owned()), observer)
    }

    /// Deletes several snapshots at once, or with a dry run only measures what that would free.
    ///
    /// # Errors
    /// Fails, and deletes none, if one of them does not exist or is held.
    pub fn delete_snapshots(
        &self,
        request: &DeleteSnapshots,
        observer: &mut dyn Observer,
    ) -> Result<DeleteSnapshotsReport> {
        match (self.run_command(request, observer), &request.names[..]) {
            // The daemon of an older release can delete only one snapshot at a time.
            (Err(error), [name]) if error.kind() == ErrorKind::Unsupported && !request.dry_run => {
                let listed = self.snapshots(observer)?.snapshots;
                let deleted = self.delete_snapshot(name, observer)?;
                let listed = listed.iter().find(|listed| listed.snapshot == deleted);
                Ok(DeleteSnapshotsReport {
                    freed_bytes: listed.map_or(0, |listed| listed.unique_bytes),
                    snapshots: vec![deleted],
                    dry_run: false,
                })
            }
            (outcome, _) => outcome,
        }
    }

    /// Holds a snapshot, so that neither a command nor the schedule can delete it.
    ///
    /// # Errors
    /// Fails if there is no such snapshot, or the store cannot be written or needs an upgrade.
    pub fn hold_snapshot(
        &self,
        name: &OsStr,
        observer: &mut dyn Observer,
    ) -> Result<SnapshotReport> {
        self.set_hold(name, true, observer)
    }

    /// Lets a held snapshot be deleted again.
    ///
    /// # Errors
    /// Fails if there is no such snapshot, or the store cannot be written or needs an upgrade.
    pub fn release_snapshot(
        &self,
        name: &OsStr,
        observer: &mut dyn Observer,
    ) -> Result<SnapshotReport> {
        self.set_hold(name, false, observer)
    }

    fn set_hold(
        &self,
        name: &OsStr,
        is_held: bool,
        observer: &mut dyn Observer,
    ) -> Result<SnapshotReport> {
        let name = name.to_owned();
        self.run_command(&HoldSnapshot { name, is_held }, observer)
    }

    /// Makes one file or folder what it was in a snapshot, even while the store is mounted. First
    /// takes a snapshot of what it replaces.
    ///
    /// # Errors
    /// Fails if the snapshot lacks the path, or if the result would not fit in a quota or on the
    /// disks. If it is interrupted, the same request finishes it.
    pub fn restore(&self, request: &Restore, observer: &mut dyn Observer) -> Result<RestoreReport> {
        let mut request = request.clone();
        request.path = self
            .path_from_working_directory(request.path.as_ref(), observer)?
            .into();
        self.run_command(&request, observer)
    }

    /// Restores all files to their state in the snapshot `name`. Every snapshot is kept, but
    /// changes made since the newest snapshot are lost.
    ///
    /// # Errors
    /// Fails if there is no such snapshot, the store is mounted, or it has too little free space. A
    /// rollback that is interrupted after it has begun is finished when the store is next opened
    /// for writing.
    pub fn rollback(&self, name: &OsStr, observer: &mut dyn Observer) -> Result<SnapshotReport> {
        self.rollback_with_report(name, observer)
            .map(|report| report.snapshot)
    }

    /// Like [`rollback`](Self::rollback), but also names what it left alone or could not restore,
    /// which happens only around folders that have snapshots off.
    ///
    /// # Errors
    /// Fails in the same cases as [`rollback`](Self::rollback).
    pub fn rollback_with_report(
        &self,
        name: &OsStr,
        observer: &mut dyn Observer,
    ) -> Result<RollbackReport> {
        self.run_command(&RollBackToSnapshot(name.to_owned()), observer)
    }
}
