//! The commands that a replica runs: `receive` and `promote`.

use serde::{Deserialize, Serialize};

use super::alerts::EventKind;
use super::snapshot::purge_unless_mounted;
use super::{Command, MaintenanceJob, OpenStore, SnapshotReport, repair, timetable};
use crate::error::{ErrorKind, Result};
use crate::replication::{ReceiveOptions, Receiver};
use crate::volume::{JobSupervisor, StoreAccessMode};

/// A request to receive snapshots from a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Receive {
    /// Whether to make the store a replica even though it has other files. Those are kept in a
    /// snapshot, and the store must not be mounted.
    pub force: bool,
}

/// The result of receiving snapshots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReceiveReport {
    /// The snapshots that have arrived, oldest first.
    pub received: Vec<SnapshotReport>,
    /// How many files the last of them lacks, because their data was lost.
    pub left_out_files: u64,
    /// Whether the source is encrypted, while this store is not.
    pub loses_encryption: bool,
    /// Whether the stream came from `replicate`, and so has been given replies.
    pub has_replied: bool,
}

/// A request to make a replica an ordinary store.
#[derive(Serialize, Deserialize)]
pub(crate) struct Promote {}

/// The result of making a replica an ordinary store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PromoteReport {
    /// The snapshot whose files the store has now. Its name is empty if it has been deleted.
    #[serde(flatten)]
    pub snapshot: SnapshotReport,
    /// Whether the store's mount is still read-only, and so must be made again.
    pub needs_new_mount: bool,
}

/// Deletes the snapshots of a replica that its schedule no longer keeps. A daemon does that by
/// itself.
fn expire_snapshots_unless_mounted(store: &OpenStore) -> Result<()> {
    if store.mounted_on().is_some() || store.volume.is_read_only() || !store.fs.is_replica()? {
        return Ok(());
    }
    timetable::expire_scheduled_snapshots(store, store.settings.get().snapshots)
}

impl Command for Receive {
    type Report = ReceiveReport;
    const NEEDS_CONNECTION: bool = true;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<ReceiveReport> {
        let store = job.store;
        let line = &mut job.connection()?.line()?;
        let options = ReceiveOptions {
            force: self.force,
            is_mounted: store.mounted_on().is_some(),
            unwritable: repair::require_writable(store).err(),
        };
        expire_snapshots_unless_mounted(store)?;
        let outcome =
            Receiver::new(&store.fs, options).serve(line, &mut || job.fail_if_stop_requested());
        if outcome
            .as_ref()
            .is_err_and(|error| error.kind() != ErrorKind::Interrupted)
            && store.fs.is_replica()?
        {
            store.events.push(
                EventKind::Failed,
                "A transfer to this replica has failed.".to_owned(),
            );
        }
        let outcome = outcome?;
        expire_snapshots_unless_mounted(store)?;
        store.settings.schedule_wakeup.notify();
        purge_unless_mounted(job)?;
        Ok(ReceiveReport {
            received: outcome
                .received
                .iter()
                .map(SnapshotReport::from_snapshot)
                .collect(),
            left_out_files: outcome.omitted_files,
            loses_encryption: outcome.loses_encryption,
            has_replied: outcome.was_conversation,
        })
    }
}

impl Command for Promote {
    type Report = PromoteReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<PromoteReport> {
        let store = job.store;
        repair::require_writable(store)?;
        let snapshot = store.fs.promote(&mut || job.fail_if_stop_requested())?;
        store.volume.commit()?;
        Ok(PromoteReport {
            snapshot: SnapshotReport::from_snapshot(&snapshot),
            needs_new_mount: store
                .make_mount_writable
                .get()
                .is_some_and(|remount| remount().is_err()),
        })
    }
}
