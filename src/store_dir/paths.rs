//! Resolves paths so that they can be compared, even if they do not exist yet or lead through
//! symbolic links.

use std::path::{Component, Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::format::location::DiskLocation;

/// How long to wait for the disks' paths to be resolved. After that, the path of a disk that has
/// not answered is used as it was written.
const PATH_RESOLUTION_TIMEOUT: Duration = Duration::from_secs(2);

/// Returns `path` made absolute, with symbolic links resolved in as much of it as exists.
pub(super) fn canonicalize_existing_prefix(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let mut resolved = PathBuf::new();
    for part in absolute.components() {
        if part == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(part);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    resolved
}

/// Returns `location` with its path made absolute and its symbolic links resolved, if it is a
/// folder. A bucket's location is returned unchanged.
pub(super) fn canonicalize_location(location: &DiskLocation) -> DiskLocation {
    location.map_folder_path(canonicalize_existing_prefix)
}

/// Resolves the symbolic links in each location on a thread of its own, so that a hung disk cannot
/// block the caller. A location that is not resolved within [`PATH_RESOLUTION_TIMEOUT`] is returned
/// unchanged.
pub(super) fn canonicalize_locations_with_timeout(
    locations: Vec<DiskLocation>,
) -> Vec<DiskLocation> {
    let resolved = ask_each_location_with_timeout(&locations, canonicalize_location);
    let pairs = resolved.into_iter().zip(locations);
    pairs
        .map(|(resolved, location)| resolved.unwrap_or(location))
        .collect()
}

/// Calls `ask` for each location on a thread of its own, and returns the answers in order. An
/// answer that does not come within [`PATH_RESOLUTION_TIMEOUT`] is `None`.
pub(super) fn ask_each_location_with_timeout<T: Send + 'static>(
    locations: &[DiskLocation],
    ask: fn(&DiskLocation) -> T,
) -> Vec<Option<T>> {
    let (sender, receiver) = mpsc::channel();
    for (at, location) in locations.iter().cloned().enumerate() {
        let sender = sender.clone();
        let _ = std::thread::Builder::new().spawn(move || drop(sender.send((at, ask(&location)))));
    }
    drop(sender);
    let deadline = Instant::now() + PATH_RESOLUTION_TIMEOUT;
    let time_left = || deadline.saturating_duration_since(Instant::now());
    let mut answers = Vec::from_iter(locations.iter().map(|_| None));
    while let Ok((at, answer)) = receiver.recv_timeout(time_left()) {
        answers[at] = Some(answer);
    }
    answers
}

/// Returns a disk's location in the form in which `lrcfs.toml` lists it.
///
/// A folder inside the store gets a relative path, so that the store can be moved. Any other folder
/// gets an absolute path. That keeps its symbolic links, unless the path contains `..`, because
/// users name disks by links that stay the same when device names change.
pub(super) fn location_to_save_in_settings(store: &Path, disk: &DiskLocation) -> DiskLocation {
    disk.map_folder_path(|folder| folder_path_to_save_in_settings(store, folder))
}

fn folder_path_to_save_in_settings(store: &Path, disk: &Path) -> PathBuf {
    let resolved = canonicalize_existing_prefix(disk);
    if let Ok(inside) = resolved.strip_prefix(store) {
        return inside.to_owned();
    }
    let has_parent_component =
        |path: &PathBuf| path.components().any(|part| part == Component::ParentDir);
    let absolute = std::path::absolute(disk)
        .ok()
        .filter(|path| !has_parent_component(path));
    absolute.map_or(resolved, |path| path.components().collect())
}
