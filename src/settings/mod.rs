//! A store's settings, and `lrcfs.toml`, the file that holds them and lists the disks.
//!
//! - `parse` reads the file, which users may have edited by hand.
//! - `keys` is the table of the settings that `lrcfs-admin set` can change, and writes their
//!   values.
//! - `edit` changes values in the file's text, and keeps its comments.

mod edit;
mod keys;
mod parse;
#[cfg(test)]
mod tests;

use std::fmt;
use std::num::NonZeroU64;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::edit::{Assignment, spelling_of_key};
pub(crate) use self::keys::{SettingKey, SettingValue};
use crate::coding::Compression;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::StoreId;
use crate::format::location::DiskLocation;

/// The name of the settings file in a store's folder.
pub(crate) const SETTINGS_FILE_NAME: &str = "lrcfs.toml";

/// Returns whether `folder` has a settings file, even one that cannot be read.
pub(crate) fn has_settings_file(folder: &Path) -> bool {
    folder.join(SETTINGS_FILE_NAME).symlink_metadata().is_ok()
}

/// The keys of the `[snapshots]` table, in the same order as the counts in a [`SnapshotRetention`].
const SNAPSHOT_RETENTION_KEYS: [&str; 4] = ["hourly", "daily", "weekly", "monthly"];
/// How long a filesystem request waits for disks to come back when too few of them respond, unless
/// the setting `outage_timeout` says otherwise.
const DEFAULT_OUTAGE_TIMEOUT: Duration = Duration::from_secs(300);
/// The name of the directory that shows the snapshots, unless `snapshot_folder` is set.
pub(crate) const DEFAULT_SNAPSHOT_FOLDER: &str = ".snapshots";

/// How many hourly, daily, weekly and monthly snapshots the daemon takes and keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SnapshotRetention(pub [u32; 4]);

/// Controls when a mounted store automatically repairs missing, stale and damaged data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Heal {
    /// Repair in the background, until the store is healthy.
    #[default]
    Auto,
    /// Repair a segment only after a file stored in it has been read.
    Read,
    /// Never repair automatically. Reads still decode missing data from parity.
    Off,
}

impl fmt::Display for Heal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Read => "read",
            Self::Off => "off",
        })
    }
}

impl FromStr for Heal {
    type Err = Error;

    fn from_str(word: &str) -> Result<Self> {
        let mut modes = [Self::Auto, Self::Read, Self::Off].into_iter();
        let is_meant = |mode: &Self| mode.to_string().eq_ignore_ascii_case(word.trim());
        modes.find(is_meant).ok_or_else(|| {
            let message = format!("{word:?} is not a heal mode; use auto, read or off");
            Error::new(ErrorKind::Usage, message)
        })
    }
}

/// Who may enter the folder of snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SnapshotAccess {
    /// Everyone who may enter the mount's root.
    #[default]
    All,
    /// Only root and the user who runs the daemon.
    Owner,
}

impl SnapshotAccess {
    /// Returns the word that stands for this value in `lrcfs.toml`.
    fn keyword(self) -> &'static str {
        match self {
            Self::All => "all",
            Self::Owner => "owner",
        }
    }
}

/// The shell commands that tell the user when something happens to the store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct AlertCommands {
    /// Runs when the health changes, or the failure margin falls.
    pub on_health_change: Option<String>,
    /// Runs for every event.
    pub on_event: Option<String>,
}

impl AlertCommands {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The contents of a store's `lrcfs.toml`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    /// The id of the store. If it is `None`, the labels on the disks say which store this is.
    pub store: Option<StoreId>,
    /// The locations of the disks. A relative path is relative to the store's folder.
    pub disks: Vec<DiskLocation>,
    pub heal: Heal,
    /// The maximum rate at which automatic repair reads, in bytes per second.
    pub rate: Option<NonZeroU64>,
    /// The commands to run for alerts. Never run these directly: get them from
    /// `StoreDir::trusted_alert_commands`, which checks that the file can be trusted.
    pub alerts: AlertCommands,
    /// How long a filesystem request waits for disks to come back when too few of them respond.
    /// `None` means the default, and `Duration::MAX` stands for "forever".
    pub outage_timeout: Option<Duration>,
    pub compression: Compression,
    /// How many bytes of memory the daemon should stay within, or `None` to go by the machine's.
    pub memory: Option<u64>,
    /// The name of the directory that shows the snapshots, or `None` for the default.
    pub snapshot_folder: Option<String>,
    pub snapshot_access: SnapshotAccess,
    /// Whether the root directory's listing shows the folder of snapshots.
    pub is_snapshot_folder_listed: bool,
    /// How many scheduled snapshots to keep.
    pub snapshots: SnapshotRetention,
}

impl Settings {
    /// Returns how long a filesystem request waits for disks to come back when too few of them
    /// respond.
    pub fn outage_timeout(&self) -> Duration {
        self.outage_timeout.unwrap_or(DEFAULT_OUTAGE_TIMEOUT)
    }

    /// Returns the name of the directory that shows the snapshots.
    pub fn snapshot_folder(&self) -> &str {
        self.snapshot_folder
            .as_deref()
            .unwrap_or(DEFAULT_SNAPSHOT_FOLDER)
    }
}

/// Returns a disk's location as text for the settings file. Fails if it is not UTF-8.
pub(super) fn disk_location_as_utf8(disk: &DiskLocation) -> Result<&str> {
    let disk = disk.as_path_or_url();
    disk.to_str().ok_or_else(|| {
        Error::refused(format!(
            "{disk:?} is not UTF-8, so lrcfs.toml cannot hold it; rename the folder or link to it"
        ))
    })
}
