//! Finds what `adopt` must leave in place because the store depends on it.
//!
//! That is the store's own folder and its disks, the files that are needed to open it, and every
//! symbolic link on the way to any of those.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::format::names::{LABEL_FILE, META_DIR, STATE_FILE};
use crate::maintain::OpenStore;
use crate::maintain::host_files::FileId;
use crate::needed_files;
use crate::settings::SETTINGS_FILE_NAME;
use crate::store_dir::INDEX_FOLDER;

/// Returns the ids of everything that `store` depends on. `needed_by_client` lists the files that
/// the program which sent the command needs.
pub(super) fn find(store: &OpenStore, needed_by_client: &[OsString]) -> HashSet<FileId> {
    let mut paths = needed_files::all();
    paths.extend(needed_by_client.iter().map(PathBuf::from));
    paths.extend([store.path.clone(), store.path.join(SETTINGS_FILE_NAME)]);
    paths.extend(std::env::current_exe());
    for disk in store.volume.listed_disk_locations() {
        paths.extend(
            disk.resolved_against_store_dir(&store.path)
                .as_folder()
                .map(Path::to_owned),
        );
    }
    let alerts = store.settings.get().alerts;
    for command in alerts.on_event.iter().chain(&alerts.on_health_change) {
        paths.extend(
            command
                .split_whitespace()
                .next()
                .map(|program| store.path.join(program)),
        );
    }
    let mut ids = HashSet::from_iter(paths.iter().filter_map(|path| id_of(path)));
    while let Some(path) = paths.pop() {
        for link in path.ancestors() {
            if let (Ok(target), Ok(found)) = (link.read_link(), link.symlink_metadata())
                && ids.insert((found.dev(), found.ino()))
            {
                paths.push(link.with_file_name("").join(target));
            }
        }
    }
    ids
}

/// Returns the id of the file that `path` leads to.
pub(super) fn id_of(path: &Path) -> Option<FileId> {
    path.metadata().ok().map(|found| (found.dev(), found.ino()))
}

/// Returns whether a folder is a shard or the STORE of any store, this one or another. `exists`
/// says whether the folder has a path.
pub(super) fn holds_store_files(exists: impl Fn(&Path) -> bool) -> bool {
    let is_shard =
        || exists(Path::new(LABEL_FILE)) && exists(&Path::new(META_DIR).join(STATE_FILE));
    is_shard() || (exists(Path::new(SETTINGS_FILE_NAME)) && exists(Path::new(INDEX_FOLDER)))
}
