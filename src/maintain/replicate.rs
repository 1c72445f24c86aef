//! The commands that a source runs: `replicate`, with its options `--verify` and `--forget`, and
//! `send`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::num::NonZeroU64;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use super::alerts::EventKind;
use super::snapshot::purge_unless_mounted;
use super::{Command, MaintenanceJob, OpenStore, SnapshotReport, repair, text};
use crate::error::{ErrorKind, Result};
use crate::format::ids::Ino;
use crate::fs::paths_of_inodes;
use crate::replication::{SendOutcome, Sender, forget_replica, record_failure};
use crate::volume::StoreAccessMode;

/// A request to write one snapshot as a stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SendSnapshot {
    /// The name of the snapshot.
    pub name: OsString,
    /// The name of an older snapshot that the receiver has. The stream then holds only the
    /// difference.
    pub from: Option<OsString>,
    /// Limit on the bytes of data sent per second. `None` means no limit.
    pub rate: Option<NonZeroU64>,
}

impl SendSnapshot {
    /// Returns a request to send all of the snapshot called `name`.
    pub fn new(name: impl Into<OsString>) -> Self {
        Self {
            name: name.into(),
            from: None,
            rate: None,
        }
    }
}

/// A request to bring the replica at the other end of the command's connection up to date.
#[derive(Serialize, Deserialize)]
pub(crate) struct UpdateReplica {
    /// What the user calls the replica.
    pub destination: String,
    pub rate: Option<NonZeroU64>,
}

/// A request to compare the store with the replica at the other end of the command's connection.
#[derive(Serialize, Deserialize)]
pub(crate) struct VerifyReplica {}

/// A request to forget the replica that has this destination.
#[derive(Serialize, Deserialize)]
pub(crate) struct ForgetReplica(pub String);

/// The result of sending snapshots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SendReport {
    /// The snapshots that were sent, oldest first. Empty if the replica had them all.
    pub sent: Vec<SnapshotReport>,
    /// The size of the stream.
    pub sent_bytes: u64,
    /// The paths of the files that the last snapshot has, and that were left out because their data
    /// is lost.
    pub left_out: Vec<String>,
    /// Whether this store is encrypted, while the replica or the stream is not.
    pub loses_encryption: bool,
}

/// The result of comparing a store with its replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VerifyReport {
    /// The snapshot that was compared, which is the newest that both have. Its name is empty if it
    /// has been deleted at the source.
    #[serde(flatten)]
    pub snapshot: SnapshotReport,
    /// How many files and folders were compared.
    pub compared_files: u64,
    /// The paths of those that differ, or that cannot be read on one side.
    pub differing: Vec<String>,
}

fn escaped_paths(store: &OpenStore, inodes: &BTreeSet<Ino>) -> Result<Vec<String>> {
    let mut paths = paths_of_inodes(&store.volume, inodes)?;
    if inodes
        .iter()
        .any(|ino| ino.split_inode_and_snapshot().0 == Ino::ROOT)
    {
        paths.insert(0, b"/".to_vec());
    }
    Ok(paths
        .iter()
        .map(|path| text::escape_invalid_utf8(path))
        .collect())
}

impl SendReport {
    fn new(store: &OpenStore, outcome: &SendOutcome) -> Result<Self> {
        Ok(Self {
            sent: outcome
                .sent
                .iter()
                .map(SnapshotReport::from_snapshot)
                .collect(),
            sent_bytes: outcome.sent_bytes,
            left_out: escaped_paths(store, &outcome.left_out)?,
            loses_encryption: outcome.loses_encryption,
        })
    }
}

impl Command for SendSnapshot {
    type Report = SendReport;
    const NEEDS_CONNECTION: bool = true;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<SendReport> {
        let store = job.store;
        job.set_rate_limit(self.rate);
        let line = &mut job.connection()?.line()?;
        let from = self.from.as_ref().map(|from| from.as_bytes());
        SendReport::new(
            store,
            &Sender::new(&store.fs, line, job).send_plain_stream(self.name.as_bytes(), from)?,
        )
    }
}

impl Command for UpdateReplica {
    type Report = SendReport;
    const NEEDS_CONNECTION: bool = true;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<SendReport> {
        let store = job.store;
        job.set_rate_limit(self.rate);
        let line = &mut job.connection()?.line()?;
        let outcome = repair::require_writable(store)
            .and_then(|()| Sender::new(&store.fs, line, job).replicate(&self.destination));
        let failure = match &outcome {
            Ok(outcome) if outcome.left_out.is_empty() => None,
            Ok(outcome) => Some(format!(
                "{} lost files were left out",
                outcome.left_out.len()
            )),
            Err(error) if error.kind() == ErrorKind::Interrupted => None,
            Err(error) => Some(error.to_string()),
        };
        if let Some(why) = failure {
            // If the store cannot record this either, the event and the command's error still tell
            // of it.
            let _ = record_failure(&store.fs, &self.destination, &why);
            let destination = text::printable(&self.destination);
            store.events.push(
                EventKind::Failed,
                format!("Replication to {destination} has failed."),
            );
        }
        purge_unless_mounted(job)?;
        SendReport::new(store, &outcome?)
    }
}

impl Command for VerifyReplica {
    type Report = VerifyReport;
    const NEEDS_CONNECTION: bool = true;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<VerifyReport> {
        let store = job.store;
        let line = &mut job.connection()?.line()?;
        let outcome = Sender::new(&store.fs, line, job).verify()?;
        Ok(VerifyReport {
            snapshot: SnapshotReport::from_snapshot(&outcome.snapshot),
            compared_files: outcome.compared,
            differing: escaped_paths(store, &outcome.differing)?,
        })
    }
}

impl Command for ForgetReplica {
    type Report = ();

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<()> {
        repair::require_writable(job.store)?;
        forget_replica(&job.store.fs, &self.0)?;
        purge_unless_mounted(job)
    }
}
