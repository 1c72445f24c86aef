//! The STORE folder, which users name on the command line. It holds the settings in `lrcfs.toml`,
//! the index, and by default the folders of the shards.
//!
//! Only the disks that hold the shards are needed to get the data back. Everything else here can be
//! made again from them.
//!
//! This file opens and locks the folder, checks mount points, and turns the settings into the
//! options for opening the volume. The other files do the rest:
//!
//! | file | purpose |
//! |---|---|
//! | `init.rs` | creating a new store |
//! | `import.rs` | making a new STORE folder for existing disks |
//! | `made.rs` | creating folders and files durably, and removing them after a failure |
//! | `checks.rs` | refusing folders that are unfit for a store or a disk |
//! | `disks.rs`, `offline.rs` | editing the list of disks, and the list of those that are offline |
//! | `paths.rs` | resolving paths so that they can be compared |
//! | `settings_file.rs` | reading and editing `lrcfs.toml`, and deciding whether to trust it |
//! | `holder.rs` | identifying this STORE folder to other writers of its buckets |

mod checks;
mod disks;
mod holder;

mod import;
mod init;
mod made;
mod offline;
mod paths;
mod settings_file;
#[cfg(test)]
mod tests;

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use self::settings_file::SettingsFileState;
use crate::crypt::Passphrase;
use crate::disk;
use crate::env::RuntimeEnvironment;
use crate::error::{Error, ErrorKind, Result};
use crate::format::location::DiskLocation;
use crate::format::location::paths_overlap;
use crate::format::names::{LABEL_FILE, META_DIR};
use crate::logging::{LogLine, log_event};
use crate::lrc::MAX_SHARDS;
use crate::memory::set_memory_target;
use crate::settings::Settings;
use crate::settings::{self, SETTINGS_FILE_NAME};
use crate::volume::{ConfiguredDisk, StoreAccessMode, Volume, VolumeOptions};

/// The temporary name of `lrcfs.toml` while it is being written.
const TEMPORARY_SETTINGS_FILE_NAME: &str = "lrcfs.toml.new";
/// The file that lists the disks which have been taken offline. The list is not in `lrcfs.toml`,
/// because version 1 of the store's format has no setting for it.
const OFFLINE_DISKS_FILE_NAME: &str = "offline.json";
pub(crate) const INDEX_FOLDER: &str = "index";
/// The name of the socket, in the store's folder, through which commands reach the process that has
/// the store open.
pub(crate) const CONTROL_SOCKET_NAME: &str = "control.sock";
/// The name of the file, in the store's folder, to which a daemon in the background logs.
pub const LOG: &str = "lrcfs.log";
/// The name to which [`LOG`] is renamed when it is full.
pub const OLDER_LOG: &str = "lrcfs.log.1";

/// The size limit in bytes for `lrcfs.toml` and for the list of offline disks. It is far more than
/// even a store with the maximum number of disks needs.
const MAX_CONFIG_FILE_BYTES: u64 = 1 << 20;

/// The folder that holds a store's settings and index, which users name as STORE on the command
/// line, with the settings that were read from it.
#[derive(Clone, Debug)]
pub(crate) struct StoreDir {
    path: PathBuf,
    settings: Settings,
    file: SettingsFileState,
}

/// An exclusive lock on a store's folder. It keeps other processes out until it is dropped.
#[derive(Debug)]
pub(crate) struct StoreLock(File);

impl StoreLock {
    fn acquire(store: &Path) -> Result<Self> {
        let failed = |cause| Error::io(format_args!("lock {store:?}"), &cause);
        let folder = File::open(store).map_err(failed)?;
        match folder.try_lock() {
            Ok(()) => Ok(Self(folder)),
            Err(TryLockError::Error(cause)) => Err(failed(cause)),
            Err(TryLockError::WouldBlock) => Err(Error::new(
                ErrorKind::InUse,
                format!(
                    "{store:?} is in use by another process; \
                     wait for it, or if it is mounted run `lrcfs-admin unmount` on it"
                ),
            )),
        }
    }
}

impl Drop for StoreLock {
    fn drop(&mut self) {
        // Closing the file would not release the lock if a newly forked child still shares the
        // descriptor.
        let _ = self.0.unlock();
    }
}

impl StoreDir {
    /// Returns whether the folder `store` holds a store, even a damaged one.
    pub fn exists(store: &Path) -> bool {
        let holds_shard = |name: &PathBuf| store.join(name).join(LABEL_FILE).exists();
        settings::has_settings_file(store)
            || (0..MAX_SHARDS)
                .map(shard_folder_name)
                .any(|name| holds_shard(&name))
    }

    /// Reads the settings of the store in the folder `store`. Takes no lock, and writes nothing.
    pub fn open(store: &Path) -> Result<Self> {
        let path = store.canonicalize().map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => not_a_store_error(store, "it does not exist"),
            _ => unreadable_error(store, &cause),
        })?;
        if !path.is_dir() {
            return Err(not_a_store_error(store, "it is not a folder"));
        }
        let mut store_dir = Self::with_settings(path, Settings::default());
        if !store_dir.load_settings_file()? {
            store_dir.settings = infer_settings_from_shard_folders(&store_dir.path)?;
        }
        Ok(store_dir)
    }

    /// Describes the store at `path`, which must be canonical, without reading its settings file.
    pub fn with_settings(path: PathBuf, settings: Settings) -> Self {
        let file = SettingsFileState::default();
        Self {
            path,
            settings,
            file,
        }
    }

    /// Locks the store against other processes. Fails with `InUse` instead of waiting.
    pub fn lock(&self) -> Result<StoreLock> {
        StoreLock::acquire(&self.path)
    }

    /// Returns the folder in which the store at `path` keeps its index, if that folder's filesystem
    /// is too full for the index to be written. Otherwise returns `None`.
    pub fn index_folder_if_out_of_space(path: &Path) -> Option<PathBuf> {
        let folder = Some(path.join(INDEX_FOLDER)).filter(|folder| folder.is_dir());
        Some(folder.unwrap_or(path.to_owned()))
            .filter(|folder| crate::index::lacks_space_for_index(folder))
    }

    /// Returns the path of the store's folder, which is absolute and has no symbolic links.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Returns where the disks are, in the order of `lrcfs.toml`. The paths of folders are
    /// absolute.
    pub fn disk_locations(&self) -> Vec<DiskLocation> {
        let disks = self.settings.disks.iter();
        disks
            .map(|disk| disk.resolved_against_store_dir(&self.path))
            .collect()
    }

    /// Fails if `mount_point` is not an existing directory, if it overlaps the store, its index or
    /// one of its disks, or if it holds a store that the mount would hide.
    pub fn check_mount_point(&self, mount_point: &Path) -> Result<()> {
        let point = resolve_existing_mount_point(mount_point)?;
        fail_if_mount_point_overlaps(&point, "the store", &self.path)?;
        fail_if_mount_point_overlaps(
            &point,
            "the index",
            &paths::canonicalize_existing_prefix(&self.path.join(INDEX_FOLDER)),
        )?;
        let disks = paths::canonicalize_locations_with_timeout(self.disk_locations());
        disks
            .iter()
            .filter_map(DiskLocation::as_folder)
            .try_for_each(|disk| fail_if_mount_point_overlaps(&point, "the disk", disk))?;
        fail_if_mount_point_holds_store(&point)
    }

    /// Checks a mount point when it or the store may not have been created yet. Fails if it
    /// overlaps the store, already holds a store, or exists but is not a directory that can be
    /// reached.
    pub fn check_mount_point_before_store_exists(store: &Path, mount_point: &Path) -> Result<()> {
        let missing = |cause: io::Error| cause.kind() == io::ErrorKind::NotFound;
        if !fs::symlink_metadata(mount_point).is_err_and(missing) {
            resolve_existing_mount_point(mount_point)?;
        }
        let point = paths::canonicalize_existing_prefix(mount_point);
        fail_if_mount_point_overlaps(
            &point,
            "the store",
            &paths::canonicalize_existing_prefix(store),
        )?;
        fail_if_mount_point_holds_store(&point)
    }

    /// Returns the options for opening this store: its disks, its index folder and its settings,
    /// with the given access and passphrase. Also sets the memory target of this process, from
    /// which the store's caches take their sizes.
    pub fn volume_options(
        &self,
        access: StoreAccessMode,
        passphrase: &Passphrase,
    ) -> VolumeOptions {
        set_memory_target(self.settings.memory);
        let mut disks = self.settings.disks.clone();
        if !self.path.join(SETTINGS_FILE_NAME).exists() {
            disks.extend(self.shard_folders_missing_from_settings());
        }
        VolumeOptions {
            listed_disks: disk_handles_for_locations(&self.path, &disks),
            offline: self.offline_disks(),
            settings: (&self.settings).into(),
            passphrase: passphrase.clone(),
            holder: holder::bucket_lease_identity_of_store(&self.path),

            store: self.settings.store,
            index: Some(self.path.join(INDEX_FOLDER)),
            access,
            env: RuntimeEnvironment::real(),
        }
    }

    /// Returns the `shard-NN` folders that are in the list of member disks saved on the disks, but
    /// not in the settings. Without `lrcfs.toml` the settings are guessed from the folders that
    /// exist, so only that list can show that the highest-numbered ones are missing.
    fn shard_folders_missing_from_settings(&self) -> Vec<DiskLocation> {
        let listed = &self.settings.disks;
        // An error is ignored here, because opening the store will hit it again and report it.
        let Ok(roster) = Volume::read_store_topology(
            &disk_handles_for_locations(&self.path, listed),
            &RuntimeEnvironment::real(),
            None,
        ) else {
            return Vec::new();
        };
        let was_used = |location: &DiskLocation| {
            roster
                .members
                .iter()
                .any(|member| member.disk_was_last_seen_at(location))
        };
        let locations = (0..MAX_SHARDS)
            .map(shard_folder_name)
            .map(DiskLocation::folder);
        locations
            .filter(|location| was_used(location) && !listed.contains(location))
            .collect()
    }
}

/// Returns `shard-NN`, the name of the subfolder of a store that holds shard `number` by default.
pub(crate) fn shard_folder_name(number: usize) -> PathBuf {
    format!("shard-{number:02}").into()
}

/// Returns whether `folder` looks like one disk of some store.
fn is_shard_folder(folder: &Path) -> bool {
    folder.join(LABEL_FILE).is_file() && folder.join(META_DIR).is_dir()
}

/// Pairs each location with a handle for its disk. Relative paths are resolved against `store`.
fn disk_handles_for_locations(store: &Path, disks: &[DiskLocation]) -> Vec<ConfiguredDisk> {
    let listed_disk = |location: &DiskLocation| ConfiguredDisk {
        location: location.clone(),
        disk: disk::disk_for_location(location, store),
    };
    disks.iter().map(listed_disk).collect()
}

/// Parses the disks that a user has named, each a folder's path or a bucket's address.
fn parse_locations(disks: &[PathBuf]) -> Result<Vec<DiskLocation>> {
    disks.iter().map(|disk| DiskLocation::parse(disk)).collect()
}

/// Reads a whole file, and returns its bytes with its owner and mode. Fails unless it is a regular
/// file of at most [`MAX_CONFIG_FILE_BYTES`].
fn read_small_file(path: &Path) -> io::Result<(Vec<u8>, fs::Metadata)> {
    // The owner and the bytes are read through one descriptor, so that the file cannot be swapped
    // in between. Without `O_NONBLOCK`, opening a named pipe would wait for a writer.
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() || metadata.len() > MAX_CONFIG_FILE_BYTES {
        return Err(io::Error::other("it is not a small text file"));
    }
    let mut bytes = Vec::new();
    file.take(MAX_CONFIG_FILE_BYTES).read_to_end(&mut bytes)?;
    Ok((bytes, metadata))
}

/// Makes up default settings for a store that has lost its `lrcfs.toml`, from the shard folders
/// inside it. Fails if `store` has none, or is itself a shard's folder.
fn infer_settings_from_shard_folders(store: &Path) -> Result<Settings> {
    if is_shard_folder(store) {
        return Err(Error::refused(format!(
            "{store:?} is one disk of a store; name the folder that holds its {SETTINGS_FILE_NAME} instead"
        )));
    }
    if !StoreDir::exists(store) {
        return Err(not_a_store_error(
            store,
            "it has no lrcfs.toml and no shard",
        ));
    }
    log_event!(
        Warn,
        "{} has no {}; using its shard folders and the default settings",
        LogLine::assume_safe_to_log(format_args!("{store:?}")),
        SETTINGS_FILE_NAME
    );
    let last = (0..MAX_SHARDS).rfind(|&number| store.join(shard_folder_name(number)).is_dir());
    Ok(Settings {
        disks: (0..=last.unwrap_or(0))
            .map(shard_folder_name)
            .map(DiskLocation::folder)
            .collect(),
        ..Settings::default()
    })
}

fn not_a_store_error(store: &Path, why: &str) -> Error {
    Error::refused(format!(
        "{store:?} is not a store: {why}; check the path, make one with `lrcfs-admin init`, \
         or if its disks are elsewhere recreate it with `lrcfs-admin import`"
    ))
}

fn unreadable_error(path: &Path, cause: &io::Error) -> Error {
    let remedy = match cause.kind() {
        io::ErrorKind::PermissionDenied => "run this as the store's owner, or as root",
        _ => "check the path and the disk that holds it",
    };
    Error::refused(format!("cannot read {path:?}: {cause}; {remedy}"))
}

/// Returns the canonical path of a mount point. Fails unless it is a directory that can be reached.
fn resolve_existing_mount_point(point: &Path) -> Result<PathBuf> {
    // Use statfs to detect a dead mount: the kernel can answer a stat from its cache, but a statfs
    // always asks the filesystem.
    let found = rustix::fs::statfs(point).map_err(io::Error::from);
    let problem = match found.and_then(|_| point.canonicalize()) {
        Ok(resolved) if resolved.is_dir() => return Ok(resolved),
        Ok(_) => "is not a directory; name an empty one".to_owned(),
        Err(cause) => match cause.kind() {
            io::ErrorKind::NotFound => "does not exist; make it with mkdir, or add --create".into(),
            io::ErrorKind::NotConnected => {
                "still holds a mount whose program has ended; run `fusermount3 -u` on it".into()
            }
            _ => format!("cannot be reached: {cause}; name a directory that you own"),
        },
    };
    Err(Error::refused(format!(
        "the mount point {point:?} {problem}"
    )))
}

fn fail_if_mount_point_holds_store(point: &Path) -> Result<()> {
    if StoreDir::exists(point) {
        return Err(Error::refused(format!(
            "the mount point {point:?} holds a store, which a mount would hide; \
             STORE comes first, and then an empty directory to mount it on"
        )));
    }
    Ok(())
}

fn fail_if_mount_point_overlaps(point: &Path, what: &str, other: &Path) -> Result<()> {
    if paths_overlap(point, other) {
        return Err(Error::refused(format!(
            "the mount point {point:?} overlaps {what} {other:?}; \
             choose a directory that is neither inside it nor above it"
        )));
    }
    Ok(())
}
