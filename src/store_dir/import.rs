//! Makes a new STORE folder for disks that already hold a store, as after the old folder was lost.
//!
//! The disks are only read. Their labels must all name the same store, and its roster of members
//! must be readable from them, before anything is created.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::checks::{
    check_disk_location_is_allowed, check_disks_are_separate,
    fail_if_store_folder_has_unexpected_entry,
};
use super::made::CreatedPaths;
use super::parse_locations;
use super::paths::{self, location_to_save_in_settings};
use super::settings_file::INVALID_SETTINGS_FILE_NAME;
use super::{
    CONTROL_SOCKET_NAME, INDEX_FOLDER, LOG, OFFLINE_DISKS_FILE_NAME, OLDER_LOG, SETTINGS_FILE_NAME,
    StoreDir, StoreLock, TEMPORARY_SETTINGS_FILE_NAME, disk_handles_for_locations, is_shard_folder,
    unreadable_error,
};
use crate::crypt::Passphrase;
use crate::env::RuntimeEnvironment;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::StoreId;
use crate::format::label::DiskLabel;
use crate::format::location::DiskLocation;
use crate::settings::{Assignment, Settings};
use crate::shards::FoundAtDiskPath;
use crate::volume::{StoreAccessMode, Volume};

impl StoreDir {
    /// Creates a new store folder for `disks` that already hold a store's data, as after the old
    /// folder was lost. Its `lrcfs.toml` lists exactly those disks, in the order of their shard
    /// numbers, and has the settings that are saved on them.
    ///
    /// Anyone who could write to the disks could have chosen those settings, so their commands are
    /// returned instead, for the user to check.
    pub fn create_for_existing_disks(
        store: &Path,
        disks: &[PathBuf],
        passphrase: &Passphrase,
    ) -> Result<Vec<Assignment>> {
        let is_empty = |path: &Path| path.as_os_str().is_empty();
        if is_empty(store) || disks.is_empty() || disks.iter().any(|disk| is_empty(disk)) {
            let message = "import needs the store's path, and the path of at least one disk";
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let store = paths::canonicalize_existing_prefix(store);
        fail_if_store_exists(&store)?;
        let (id, disks) = read_store_id_and_disks_in_shard_order(
            &store,
            &find_shards_one_level_down(parse_locations(disks)?),
        )?;
        let is_expected = |entry: &Path| {
            let holds = |disk: &DiskLocation| {
                disk.resolved_against_store_dir(&store)
                    .as_path_or_url()
                    .starts_with(entry)
            };
            let leftovers = [
                INDEX_FOLDER,
                INVALID_SETTINGS_FILE_NAME,
                TEMPORARY_SETTINGS_FILE_NAME,
                OFFLINE_DISKS_FILE_NAME,
                CONTROL_SOCKET_NAME,
                LOG,
                OLDER_LOG,
            ];
            disks.iter().any(holds) || leftovers.iter().any(|name| entry.ends_with(name))
        };
        fail_if_store_folder_has_unexpected_entry(&store, is_expected)?;
        Volume::read_store_topology(
            &disk_handles_for_locations(&store, &disks),
            &RuntimeEnvironment::real(),
            Some(passphrase),
        )?;
        let settings = Settings {
            store: Some(id),
            disks,
            ..Settings::default()
        };
        let mut created = CreatedPaths::default();
        create_store_folder(
            &Self::with_settings(store, settings),
            passphrase,
            &mut created,
        )
        .inspect_err(|_| created.remove_all())
    }

    /// Returns the resolved path of a folder into which files are to be extracted. Fails if it is
    /// inside the store or one of its disks.
    pub fn resolve_extract_folder_outside_store(&self, folder: &Path) -> Result<PathBuf> {
        if folder.as_os_str().is_empty() {
            return Err(Error::new(ErrorKind::Usage, "the destination is empty"));
        }
        let resolved = paths::canonicalize_existing_prefix(folder);
        let disks = paths::canonicalize_locations_with_timeout(self.disk_locations());
        let mut store_folders = disks
            .iter()
            .filter_map(DiskLocation::as_folder)
            .chain([self.path()]);
        match store_folders.find(|owned| resolved.starts_with(owned)) {
            None => Ok(resolved),
            Some(owned) => Err(Error::refused(format!(
                "{folder:?} is inside {owned:?}, which belongs to the store; choose another folder"
            ))),
        }
    }
}

/// Creates the folder and the settings file of `store_dir`, with the settings that are saved on its
/// disks. Returns the saved commands, which it leaves out of the file.
fn create_store_folder(
    store_dir: &StoreDir,
    passphrase: &Passphrase,
    created: &mut CreatedPaths,
) -> Result<Vec<Assignment>> {
    let store = store_dir.path();
    let text = store_dir.settings().render()?;
    created.create_folder(store, 0o700)?;
    created.lock = Some(StoreLock::acquire(store)?);
    fail_if_store_exists(store)?;
    // An earlier import that was interrupted may have left its temporary settings file behind.
    let _ = fs::remove_file(store.join(TEMPORARY_SETTINGS_FILE_NAME));
    created.create_folder(&store.join(INDEX_FOLDER), 0o700)?;
    let (commands, others): (Vec<_>, Vec<_>) = read_saved_settings(store_dir, passphrase)?
        .into_iter()
        .partition(|setting| setting.key.is_command);
    let text = others
        .iter()
        .fold(text, |text, setting| setting.apply_to(&text));
    created.write_settings_file(store, &text)?;
    Ok(commands)
}

/// Opens the store, and returns the settings that are saved on its disks. Leaves out any that this
/// release does not accept.
fn read_saved_settings(store_dir: &StoreDir, passphrase: &Passphrase) -> Result<Vec<Assignment>> {
    let volume = match Volume::open(store_dir.volume_options(StoreAccessMode::ReadOnly, passphrase))
    {
        // The folder is still useful, since the user can add the missing disks to its list.
        Err(error) if error.kind() == ErrorKind::Lost => return Ok(Vec::new()),
        opened => opened?,
    };
    let saved = volume.saved_settings();
    volume.close()?;
    let assignment = |(name, value): (Vec<u8>, Vec<u8>)| {
        Assignment::new(str::from_utf8(&name).ok()?, str::from_utf8(&value).ok()?).ok()
    };
    Ok(saved?.into_iter().filter_map(assignment).collect())
}

/// Replaces each folder that is not a shard with the shards directly inside it, if it has any. So a
/// user can name a drive's mount point without knowing what the shard's folder is called.
fn find_shards_one_level_down(disks: Vec<DiskLocation>) -> Vec<DiskLocation> {
    let found = paths::ask_each_location_with_timeout(&disks, |disk| {
        let folder = disk.as_folder().filter(|folder| !is_shard_folder(folder))?;
        let entries = fs::read_dir(folder)
            .ok()?
            .flatten()
            .map(|entry| entry.path());
        let shards = Vec::from_iter(
            entries
                .filter(|entry| is_shard_folder(entry))
                .map(DiskLocation::folder),
        );
        (!shards.is_empty()).then_some(shards)
    });
    let pairs = found.into_iter().zip(disks);
    pairs
        .flat_map(|(found, disk)| found.flatten().unwrap_or(vec![disk]))
        .collect()
}

fn fail_if_store_exists(store: &Path) -> Result<()> {
    if fs::symlink_metadata(store.join(SETTINGS_FILE_NAME)).is_ok() {
        return Err(Error::refused(format!(
            "{store:?} already holds a store, which is never overwritten; \
             add disks to its {SETTINGS_FILE_NAME}, or choose another folder"
        )));
    }
    Ok(())
}

/// Reads the label file that identifies each of `disks`. Returns the id of their store, and their
/// locations as `lrcfs.toml` will list them, sorted by shard. Fails unless they all belong to the
/// same store.
fn read_store_id_and_disks_in_shard_order(
    store: &Path,
    disks: &[DiskLocation],
) -> Result<(StoreId, Vec<DiskLocation>)> {
    let here = std::env::current_dir().unwrap_or_default();
    let identities = Volume::identify_disks_by_label(
        &disk_handles_for_locations(&here, disks),
        &RuntimeEnvironment::real(),
    )?;
    // Refuse an unresponsive disk first, because the other checks would wait for it forever.
    if let Some(at) = identities
        .iter()
        .position(|identity| *identity == FoundAtDiskPath::NotAnswering)
    {
        let disk = &disks[at];
        let message = format!("the disk {disk:?} does not respond; check it, or leave it out");
        return Err(Error::refused(message));
    }
    let resolved: Vec<_> = disks.iter().map(paths::canonicalize_location).collect();
    for (at, disk) in resolved.iter().enumerate() {
        resolved[..at]
            .iter()
            .try_for_each(|other| check_disks_are_separate(other, disk))?;
    }
    let mut found: Vec<(DiskLabel, DiskLocation)> = Vec::new();
    for ((disk, location), identity) in disks.iter().zip(&resolved).zip(identities) {
        let label = disk_label_or_error(disk, identity)?;
        check_disk_location_is_allowed(store, location)?;
        if found
            .first()
            .is_some_and(|(first, _)| first.store != label.store)
        {
            let first = &resolved[0];
            return Err(Error::refused(format!(
                "{first:?} and {location:?} belong to different stores; give the disks of one"
            )));
        }
        found.push((label, location_to_save_in_settings(store, disk)));
    }
    found.sort_by_key(|(label, _)| label.shard);
    let (first_label, _) = &found[0];
    let id = first_label.store;
    Ok((
        id,
        found.into_iter().map(|(_, location)| location).collect(),
    ))
}

/// Returns the label (which names a disk's store and shard) that was read from `disk`, or an error
/// that explains why none could be read.
fn disk_label_or_error(disk: &DiskLocation, identity: FoundAtDiskPath) -> Result<DiskLabel> {
    let problem = match identity {
        FoundAtDiskPath::Labelled { label, .. } => return Ok(label),
        FoundAtDiskPath::NewerFormat { needs, .. } => {
            let message = format!("the disk {disk:?} needs {needs}; use a newer lrcfs");
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        FoundAtDiskPath::Locked => {
            let message = format!("another process has {disk:?} open. Unmount it there first");
            return Err(Error::new(ErrorKind::InUse, message));
        }
        FoundAtDiskPath::Denied => {
            return Err(unreadable_error(
                disk.as_path_or_url(),
                &io::Error::from_raw_os_error(libc::EACCES),
            ));
        }
        FoundAtDiskPath::Failed(why) => format!("its label cannot be read: {why}"),
        FoundAtDiskPath::Blank(_) => "its label is missing or damaged".to_owned(),
        FoundAtDiskPath::NoFolder | FoundAtDiskPath::Offline | FoundAtDiskPath::NotAnswering => {
            "nothing is there".to_owned()
        }
    };
    Err(Error::refused(format!(
        "{disk:?} is not a shard: {problem}; check that the disk is mounted, or leave it out"
    )))
}
