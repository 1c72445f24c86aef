//! Maintenance of an open store: the commands of `lrcfs-admin`, and the background threads.
//!
//! A command is a request type that implements [`Command`]. It runs on an [`OpenStore`], in the
//! same way whether the daemon has the store mounted or `lrcfs-admin` opened it for that one
//! command, so both give the same report. Most reports are based on a survey, which finds out what
//! condition each disk is in and what data it lacks.
//!
//! Running commands:
//!
//! - `open_store` tracks the jobs that are running on a store, and `job` limits the rate of one and
//!   reports its progress.
//! - `commands` is the table of all commands, and says which may run at the same time.
//! - `verdict` works out the store's health for a report, and `advice` suggests what to do next.
//! - `lost` counts the lost files, and `warnings` finds the other problems that `status` shows.
//! - `replicas` describes the state of replication, and `connection` carries its streams.
//! - `settings` holds the settings that are in effect, and has the commands that change them.
//! - `repair` has the steps that several commands share, and `host_files` opens files outside the
//!   store.
//! - `naming` resolves the shard numbers and paths that users give, and `text` escapes names for
//!   output.
//!
//! Background work:
//!
//! - `background` starts and stops the threads.
//! - `watcher` notices disks that disappear or return, and `healer` repairs degraded data.
//! - `claims` keeps the healer away from a disk that a command is rebuilding.
//! - `timetable` takes scheduled snapshots, and `alerts` runs the user's commands for events.
//!
//! Each other file or folder implements the command that it is named after.

mod add;
mod adopt;
mod advice;
mod alerts;
mod background;
mod balance;
mod claims;
mod clear;
mod commands;
mod compact;
mod connection;
mod extract;
mod folder;
mod healer;
mod host_files;
mod init;
mod iostat;
mod job;
mod key;
mod locate;
mod lost;
mod naming;
mod offline;
mod open_store;
mod rebuild;
mod receive;
mod remove;
mod repair;
mod replace;
mod replicas;
mod replicate;
mod reshape;
mod restore;
mod scrub;
mod settings;
mod snapshot;
mod status;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod text;
mod timetable;
mod upgrade;
mod verdict;
mod warnings;
mod watcher;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use add::{Add, AddReport};
pub use adopt::{Adopt, AdoptReport, RenamedFile};
pub use advice::Advice;
pub use alerts::TestAlertReport;
pub(crate) use alerts::{SendTestAlert, run_and_alert};
pub(crate) use background::BackgroundThreads;
pub use balance::{Balance, BalanceReport};
pub use clear::{Clear, ClearReport};
pub(crate) use commands::{CommandTypeVisitor, HasJobKind, JobKind, with_command_named};
pub use compact::{Compact, CompactReport};
pub(crate) use connection::Connection;
pub use extract::{Extract, ExtractReport, Shortfall};
pub use folder::{FolderList, FolderPolicy, Quota, SetPolicy, UnsetPolicyReport};
pub(crate) use folder::{ListFolders, UnsetPolicy};
pub use init::{CodeChoice, Init, InitReport};
pub(crate) use iostat::ReadIoTotals;
pub use iostat::{DiskIo, IoReport};
pub(crate) use job::MaintenanceJob;
pub use job::{Observer, Progress};
pub(crate) use key::ChangePassphrase;
pub use key::KeyReport;
pub use locate::{Locate, LocateReport, ShardFolder, StripePart};
pub use offline::{Offline, OfflineReport, Online, OnlineReport};
pub(crate) use open_store::OpenStore;
pub use rebuild::{Rebuild, RebuildReport};
pub(crate) use receive::Promote;
pub use receive::{PromoteReport, Receive, ReceiveReport};
pub use remove::{Remove, RemoveReport};
pub use repair::{DiskTraffic, Traffic};
pub use replace::{Replace, ReplaceReport};
pub use replicas::{ReplicaStatus, SourceStatus};
pub(crate) use replicate::{ForgetReplica, UpdateReplica, VerifyReplica};
pub use replicate::{SendReport, SendSnapshot, VerifyReport};
pub use reshape::{Change, Reshape, ReshapeReport};
pub(crate) use restore::RollBackToSnapshot;
pub use restore::{Restore, RestoreReport, RollbackReport};
pub use scrub::{Scrub, ScrubReport};
pub use settings::SettingsChangeReport;
pub(crate) use settings::{ChangeSettings, GetSettings};
pub use snapshot::{
    CreateSnapshot, DeleteSnapshots, DeleteSnapshotsReport, Diff, DiffReport, ListedSnapshot,
    PathChange, SnapshotList, SnapshotReport,
};
pub(crate) use snapshot::{DeleteSnapshot, HoldSnapshot, ListSnapshots};
pub use status::{
    DiskState, DiskStatus, LastScrub, MountStatus, NextDisk, SnapshotSchedule, Status,
    StatusReport, StoreSpace,
};
pub use upgrade::{Upgrade, UpgradeReport};
pub use verdict::{Health, Verdict};

use crate::error::Result;
pub use crate::settings::Heal;
use crate::volume::StoreAccessMode;

/// An administrative command that runs on an open store. The request and its report are
/// serializable, because they are sent as JSON over the daemon's control socket.
pub(crate) trait Command: HasJobKind + Serialize + DeserializeOwned {
    type Report: Serialize + DeserializeOwned;
    /// Whether the command sends or receives a stream, over a [`Connection`] that its caller
    /// supplies.
    const NEEDS_CONNECTION: bool = false;

    /// Returns how to open the store for this command if it is not mounted, such as read-only or
    /// read-write. If too many disks are missing to allow writing, the store is opened read-only
    /// instead, so that the command can report why it cannot proceed.
    fn required_store_access(&self) -> StoreAccessMode;

    /// Runs the command, and returns its report. `job` provides the open store, and handles rate
    /// limiting, progress and cancellation.
    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<Self::Report>;

    /// Returns whether the command may write to the store.
    fn may_write(&self) -> bool {
        !matches!(self.required_store_access(), StoreAccessMode::ReadOnly)
    }

    /// Returns whether the command may change the store's health or its failure margin.
    fn may_change_health(&self) -> bool {
        self.may_write()
    }
}
