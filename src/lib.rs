//! A FUSE filesystem that keeps files safe on ordinary disks with locally repairable codes.
//!
//! - [`lrc`] builds, verifies and applies the codes, and can be used alone.
//! - [`Store`] creates a store and looks after it, mounted or not.
//! - [`Tree`] reads its files with no mount.
//! - [`fuse`] mounts one.
//!
//! What is public keeps working in later releases, and so does the JSON of the reports. Types that
//! may grow are `non_exhaustive`: make a request with `default()` or `new`, and then set its
//! fields. The wording of messages may change, so tell errors apart by their [`ErrorKind`].

// Each module imports only from those declared before it; tests/layering.rs holds them to that.
// The blank lines keep rustfmt from sorting them.
mod encoding;
mod error;
mod io_stats;
mod lock;
mod logging;
mod machine;
mod memory;
mod needed_files;
mod throttle;
mod timeouts;
mod worker;

pub mod gf;
pub mod lrc;

mod format;

mod crypt;

mod coding;

mod disk;

mod settings;

mod pool;

mod shards;

mod env;

mod stripe;

mod journal;

mod index;

mod write_buffer;

mod metadata;

mod volume;

mod store_dir;

mod fs;

mod replication;

mod maintain;

mod control;

pub mod fuse;

#[cfg(test)]
mod simulation;

#[cfg(any(test, fuzzing))]
pub mod fuzzing;

pub use coding::Compression;
pub use control::{
    FileKind, ImportReport, Metadata, Replicate, Store, StoreSettings, Tree, TreeFile,
    UnmountReport,
};
pub use crypt::Passphrase;
pub use disk::BucketTraffic;
pub use error::{Error, ErrorKind, Result};
pub use fs::ChangeKind;
pub use io_stats::{CallTotals, IoTotals};
pub use maintain::text::printable;
pub use maintain::{
    Add, AddReport, Adopt, AdoptReport, Advice, Balance, BalanceReport, Change, Clear, ClearReport,
    CodeChoice, Compact, CompactReport, CreateSnapshot, DeleteSnapshots, DeleteSnapshotsReport,
    Diff, DiffReport, DiskIo, DiskState, DiskStatus, DiskTraffic, Extract, ExtractReport,
    FolderList, FolderPolicy, Heal, Health, Init, InitReport, IoReport, KeyReport, LastScrub,
    ListedSnapshot, Locate, LocateReport, MountStatus, NextDisk, Observer, Offline, OfflineReport,
    Online, OnlineReport, PathChange, Progress, PromoteReport, Quota, Rebuild, RebuildReport,
    Receive, ReceiveReport, Remove, RemoveReport, RenamedFile, Replace, ReplaceReport,
    ReplicaStatus, Reshape, ReshapeReport, Restore, RestoreReport, RollbackReport, Scrub,
    ScrubReport, SendReport, SendSnapshot, SetPolicy, SettingsChangeReport, ShardFolder, Shortfall,
    SnapshotList, SnapshotReport, SnapshotSchedule, SourceStatus, Status, StatusReport, StoreSpace,
    StripePart, TestAlertReport, Traffic, UnsetPolicyReport, Upgrade, UpgradeReport, Verdict,
    VerifyReport,
};
pub use pool::{Durability, FailureModel, Fit};
pub use shards::{RepairCount, Repairs};
