//! Searches for a disk that is no longer at its path, in case it was moved or mounted elsewhere.
//!
//! The search tries the folders next to the old path and next to its parent, and the mount points
//! of local block devices. A folder counts as found if it has a valid lrcfs label. The search runs
//! on its own thread with a timeout, because any mount can hang.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::mount_table::read_mounts;
use crate::format::label::{DiskLabel, MAX_LABEL_BYTES};
use crate::format::names::LABEL_FILE;

/// How long the caller waits for a search for disks that have moved.
const MOVED_DISK_SEARCH_TIMEOUT: Duration = Duration::from_secs(2);
/// The most entries of one directory that are tried in a search for disks that have moved.
const MAX_ENTRIES_SEARCHED_PER_DIRECTORY: usize = 1024;
/// The most search threads that may run at once. A search can hang on any mount, so without a limit
/// the threads could pile up.
const MAX_SEARCH_THREADS: usize = 32;

/// How many search threads are running, including those that nobody waits for any more.
static RUNNING_SEARCHES: AtomicUsize = AtomicUsize::new(0);

/// The result of a search for moved disks.
pub(crate) struct MovedDiskSearchResult {
    /// Each folder that turned out to be an lrcfs disk, with the label that says which disk it is.
    pub found: Vec<(PathBuf, DiskLabel)>,
    /// Whether every candidate folder was tried. If not, a disk may exist although it was not
    /// found.
    pub is_complete: bool,
}

/// Searches briefly for lrcfs disks that may have moved from `paths`, in nearby folders and on
/// other local mounts. Recognises a disk by its label file, and reads no other file.
pub(crate) fn search_for_moved_disks(paths: Vec<PathBuf>) -> MovedDiskSearchResult {
    let mut outcome = MovedDiskSearchResult {
        found: Vec::new(),
        is_complete: paths.is_empty(),
    };
    let increment = |count: usize| (count < MAX_SEARCH_THREADS).then_some(count + 1);
    if outcome.is_complete
        || RUNNING_SEARCHES
            .fetch_update(SeqCst, SeqCst, increment)
            .is_err()
    {
        return outcome;
    }
    let (sender, found) = crossbeam_channel::unbounded();
    let search = move || {
        let mut tried = BTreeSet::new();
        let nearby = paths
            .iter()
            .flat_map(|path| moved_disk_candidates_near(path));
        let mounts = block_device_mount_points().into_iter();
        let mounts = mounts.flat_map(|point| {
            paths
                .iter()
                .flat_map(move |path| moved_disk_candidates_in_folder(&point, path))
        });
        for folder in nearby
            .chain(mounts)
            .filter(|folder| tried.insert(folder.clone()))
        {
            if read_disk_label_in(&folder)
                .is_some_and(|label| sender.send((folder, label)).is_err())
            {
                break;
            }
        }
        RUNNING_SEARCHES.fetch_sub(1, SeqCst);
    };
    if std::thread::Builder::new().spawn(search).is_err() {
        RUNNING_SEARCHES.fetch_sub(1, SeqCst);
        return outcome;
    }
    let deadline = Instant::now() + MOVED_DISK_SEARCH_TIMEOUT;
    loop {
        match found.recv_deadline(deadline) {
            Ok(labelled) => outcome.found.push(labelled),
            Err(end) => {
                outcome.is_complete = end.is_disconnected();
                return outcome;
            }
        }
    }
}

/// Returns the places where the folder at `path` would be if it, or its parent, had been renamed or
/// moved up one level.
fn moved_disk_candidates_near(path: &Path) -> Vec<PathBuf> {
    let entries = |above: &Path| fs::read_dir(above).into_iter().flatten().flatten();
    let above = path.ancestors().skip(1).take(2);
    let folders = above.flat_map(|above| entries(above).take(MAX_ENTRIES_SEARCHED_PER_DIRECTORY));
    folders
        .flat_map(|entry| moved_disk_candidates_in_folder(&entry.path(), path))
        .collect()
}

/// Returns the two places in `folder` where a disk that was at `path` might be: `folder` itself,
/// and its child with the same name as `path`.
fn moved_disk_candidates_in_folder(folder: &Path, path: &Path) -> [PathBuf; 2] {
    let name = path.file_name().unwrap_or_default();
    [folder.to_owned(), folder.join(name)]
}

/// Returns the mount points of block devices, except lrcfs's own mounts.
fn block_device_mount_points() -> Vec<PathBuf> {
    let mounts = read_mounts().into_iter();
    let drives = mounts
        .filter(|mount| mount.source.starts_with("/dev") && !mount.fs_type.ends_with(b".lrcfs"));
    drives.map(|mount| mount.mount_point).collect()
}

/// Reads the label file that identifies `folder` as an lrcfs disk. Returns `None` if there is no
/// valid one.
fn read_disk_label_in(folder: &Path) -> Option<DiskLabel> {
    let path = folder.join(LABEL_FILE);
    fs::symlink_metadata(&path)
        .ok()
        .filter(|metadata| metadata.is_file())?;
    let mut options = fs::File::options();
    let mut bytes = Vec::new();
    options.read(true);
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    let file = options.open(path).ok()?;
    file.take(MAX_LABEL_BYTES as u64)
        .read_to_end(&mut bytes)
        .ok()?;
    DiskLabel::decode(&bytes).ok()
}
