//! The public way to a store's snapshots.

use std::ffi::OsStr;

use super::Store;
use crate::error::Result;
use crate::maintain::{
    CreateSnapshot, DeleteSnapshot, Diff, DiffReport, ListSnapshots, Observer, Rollback,
    SnapshotList, SnapshotReport,
};

impl Store {
    /// Freezes the whole tree, with what open files have written, and commits it.
    ///
    /// # Errors
    /// If the name is unfit or in use, the root has a `.snapshots` of its own, the store cannot be
    /// written, or it needs an upgrade.
    pub fn create_snapshot(
        &self,
        request: &CreateSnapshot,
        observer: &mut dyn Observer,
    ) -> Result<SnapshotReport> {
        self.run(request, observer)
    }

    /// Lists the snapshots, and the room that each holds.
    ///
    /// # Errors
    /// If the store needs an upgrade.
    pub fn snapshots(&self, observer: &mut dyn Observer) -> Result<SnapshotList> {
        self.run(&ListSnapshots {}, observer)
    }

    /// Says what changed from one snapshot to another, or to now.
    ///
    /// # Errors
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such snapshot.
    pub fn diff(&self, request: &Diff, observer: &mut dyn Observer) -> Result<DiffReport> {
        self.run(request, observer)
    }

    /// Deletes a snapshot, even on a full store. Under a mount, the room returns in the background.
    ///
    /// # Errors
    /// If there is no such snapshot, or the store cannot be written.
    pub fn delete_snapshot(
        &self,
        name: &OsStr,
        observer: &mut dyn Observer,
    ) -> Result<SnapshotReport> {
        self.run(&DeleteSnapshot(name.to_owned()), observer)
    }

    /// Makes the tree what it was in a snapshot, and keeps every snapshot. What has changed since
    /// the newest one is lost.
    ///
    /// # Errors
    /// If there is no such snapshot, the store is mounted, or it has no room. A rollback that has
    /// begun and is interrupted is finished when the store is next opened for writing.
    pub fn rollback(&self, name: &OsStr, observer: &mut dyn Observer) -> Result<SnapshotReport> {
        self.run(&Rollback(name.to_owned()), observer)
    }
}
