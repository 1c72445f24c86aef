//! The `folder` commands, which set, remove and list the policies of folders.
//!
//! A policy gives everything below a folder a quota, its own compression, or no snapshots. The
//! filesystem does the work. This file defines the requests and reports, and commits each change.

use std::ffi::{OsStr, OsString};

use serde::{Deserialize, Serialize};

use super::{Command, MaintenanceJob, OpenStore, repair, text};
use crate::coding::Compression;
use crate::error::{Error, Result};
use crate::format::feature::Feature;
use crate::format::ids::Ino;
use crate::fs::PolicyEdit;
use crate::metadata::PolicyUsage;
use crate::volume::StoreAccessMode;

/// A request to give a folder a policy, or to change the one that it has. A field that is `None`
/// stays as it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SetPolicy {
    /// The folder's path: either from the root of the store's filesystem, or inside the mount
    /// point. A relative one starts in the working directory, if that is in the mount.
    pub path: OsString,
    /// The most bytes that the files below the folder may hold.
    pub quota: Option<Quota>,
    /// The compression of new data: `off`, `zstd`, a level as in `zstd-9`, or `inherit` to follow
    /// the outer policies and the store's setting.
    pub compression: Option<String>,
    /// Whether snapshots have the folder's files.
    pub snapshots: Option<bool>,
}

/// A limit on the bytes in a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Quota {
    /// There is no limit.
    Unlimited,
    /// The files may hold this many bytes, before compression.
    Bytes(u64),
}

impl SetPolicy {
    /// Returns a request that changes nothing about the policy of the folder at `path`. If the
    /// folder has none, it gets one that only counts its bytes.
    pub fn new(path: impl Into<OsString>) -> Self {
        Self {
            path: path.into(),
            quota: None,
            compression: None,
            snapshots: None,
        }
    }

    /// Returns the change that the request asks for. Fails if the compression is not valid.
    pub(crate) fn to_edit(&self) -> Result<PolicyEdit> {
        let parse = |word: &str| {
            if word.trim().eq_ignore_ascii_case("inherit") {
                return Ok(None);
            }
            word.parse().map(Some)
        };
        Ok(PolicyEdit {
            quota: self.quota.map(|quota| match quota {
                Quota::Unlimited => None,
                Quota::Bytes(bytes) => Some(bytes),
            }),
            compression: self.compression.as_deref().map(parse).transpose()?,
            has_snapshots_off: self.snapshots.map(|is_on| !is_on),
        })
    }
}

/// A request to take away the policy of the folder at this path.
#[derive(Serialize, Deserialize)]
pub(crate) struct UnsetPolicy(pub OsString);

/// A request to list the folders that have a policy.
#[derive(Serialize, Deserialize)]
pub(crate) struct ListFolders {}

/// A folder's policy, and how much the folder holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FolderPolicy {
    /// The folder's path from the root of the store's filesystem.
    pub path: String,
    /// The bytes that count towards the quota: the data of all files below the folder before
    /// compression, and the space that is reserved for them.
    pub used_bytes: u64,
    /// The limit on `used_bytes`, if there is one.
    pub quota_bytes: Option<u64>,
    /// The compression of new data. `None` follows the outer policies and the store's setting.
    pub compression: Option<String>,
    /// False if this policy keeps the folder's files out of snapshots.
    pub snapshots: bool,
    /// Whether the files are still being put under the policy, so that `used_bytes` may be too low.
    pub counting: bool,
}

/// The folders that have a policy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FolderList {
    /// The folders, sorted by path.
    pub folders: Vec<FolderPolicy>,
}

/// The result of taking a folder's policy away.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnsetPolicyReport {
    /// The folder's path from the root of the store's filesystem.
    pub path: String,
    /// Whether the folder had a policy.
    pub had_policy: bool,
}

impl FolderPolicy {
    fn from_usage(store: &OpenStore, usage: PolicyUsage) -> Result<Self> {
        let change = store.volume.unfinished_policy_change();
        let compression = usage.policy.compression.map(Compression::from_policy_level);
        Ok(Self {
            path: text::escape_invalid_utf8(&store.fs.path_of_directory(usage.folder)?),
            used_bytes: usage.used_bytes,
            quota_bytes: usage.policy.quota,
            compression: compression.map(|compression| compression.to_string()),
            snapshots: !usage.policy.has_snapshots_off,
            counting: change.is_some_and(|change| change.folder == usage.folder),
        })
    }

    /// Describes every folder of the store that has a policy, sorted by path.
    pub(super) fn all_in(store: &OpenStore) -> Result<Vec<Self>> {
        let usages = store.volume.policy_usage().into_iter();
        let mut folders = usages
            .map(|usage| Self::from_usage(store, usage))
            .collect::<Result<Vec<_>>>()?;
        folders.retain(|folder| !folder.path.is_empty());
        folders.sort_by(|a, b| a.path.split('/').cmp(b.path.split('/')));
        Ok(folders)
    }
}

/// Returns the folder at a path that the user gave, for a change to its policy.
fn find_folder(store: &OpenStore, path: &OsStr) -> Result<Ino> {
    store
        .volume
        .require_format_feature(Feature::Policies, "a folder's policy")?;
    repair::require_writable(store)?;
    let ino = store.resolve_user_path(path.as_ref())?;
    let node = store
        .fs
        .stat(ino)
        .map_err(|error| error.into_error("find the folder"))?;
    if !node.is_directory() {
        return Err(Error::refused(format!(
            "{path:?} is not a folder, and only a folder can have a policy"
        )));
    }
    Ok(ino)
}

/// Returns the folder's own policy with its usage, if it has one.
fn own_policy(store: &OpenStore, folder: Ino) -> Result<Option<PolicyUsage>> {
    let around = store.volume.policies_around(folder)?;
    Ok(around
        .first()
        .copied()
        .filter(|usage| usage.folder == folder))
}

impl Command for SetPolicy {
    type Report = FolderPolicy;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<FolderPolicy> {
        let store = job.store;
        let folder = find_folder(store, &self.path)?;
        let edit = Some(self.to_edit()?);
        store
            .fs
            .set_policy(folder, edit, &mut |progress| job.report_files(progress))?;
        store.volume.commit()?;
        let removed = || Error::refused("the folder or its policy has just been removed");
        FolderPolicy::from_usage(store, own_policy(store, folder)?.ok_or_else(removed)?)
    }
}

impl Command for UnsetPolicy {
    type Report = UnsetPolicyReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<UnsetPolicyReport> {
        let store = job.store;
        let folder = find_folder(store, &self.0)?;
        let report = UnsetPolicyReport {
            path: text::escape_invalid_utf8(&store.fs.path_of_directory(folder)?),
            had_policy: own_policy(store, folder)?.is_some(),
        };
        store
            .fs
            .set_policy(folder, None, &mut |progress| job.report_files(progress))?;
        store.volume.commit().map(|()| report)
    }
}

impl Command for ListFolders {
    type Report = FolderList;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<FolderList> {
        job.store
            .volume
            .require_format_feature(Feature::Policies, "a folder's policy")?;
        FolderPolicy::all_in(job.store).map(|folders| FolderList { folders })
    }
}
