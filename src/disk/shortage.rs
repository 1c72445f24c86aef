//! What the process or the machine can run out of. None of it is ever a disk's fault.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::{Error, Result};

/// Descriptors for all but the disks: the index, the log, the mount and the control socket.
const SPARE: u64 = 48;
/// What a folder holds besides its cache of files: three directories, and one that is listed.
const DIRECTORIES: u64 = 5;
/// A piece is opened twice, once to go past the kernel's cache.
const PER_FILE: u64 = 2;
/// With fewer, the journal and the open segment would close each other at every commit.
const FEWEST_FILES: u64 = 2;
const MOST_FILES: u64 = 512;

/// The folders that this process has attached, in all its stores.
static FOLDERS: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn is_shortage(error: &io::Error) -> bool {
    lacks_descriptors(error) || matches!(error.raw_os_error(), Some(libc::ENOMEM | libc::ENOBUFS))
}

pub(crate) fn lacks_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// Counts one attached folder for as long as it exists.
pub(super) struct Share(());

impl Share {
    pub fn take() -> Self {
        FOLDERS.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        FOLDERS.fetch_sub(1, Relaxed);
    }
}

fn limit() -> u64 {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current.unwrap_or(u64::MAX)
}

/// How many files each folder may keep open now.
pub(super) fn files_for_each_folder() -> usize {
    files_within(limit(), FOLDERS.load(Relaxed) as u64) as usize
}

/// Leaves a quarter of the limit for files that are in use but no longer in a cache.
fn files_within(limit: u64, folders: u64) -> u64 {
    let share = limit.saturating_sub(SPARE) / folders.max(1);
    (share.saturating_sub(DIRECTORIES) / 4 * 3 / PER_FILE).clamp(FEWEST_FILES, MOST_FILES)
}

fn least_limit(folders: u64) -> u64 {
    SPARE + folders * (DIRECTORIES + FEWEST_FILES * PER_FILE)
}

/// Refuses a number of folders that the limit on open files cannot serve.
pub(crate) fn require_descriptors(folders: usize) -> Result<()> {
    let (limit, needed) = (limit(), least_limit(folders as u64));
    if limit >= needed {
        return Ok(());
    }
    Err(Error::refused(format!(
        "{folders} disks need at least {needed} open files, and the limit is {limit}; \
         raise it with `ulimit -n`, or with LimitNOFILE= in a systemd unit"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caches_fit_every_limit_that_is_accepted() {
        for folders in 1..=64 {
            for limit in (least_limit(folders)..5000).chain([1 << 20, u64::MAX]) {
                let each = DIRECTORIES + PER_FILE * files_within(limit, folders);
                assert!(SPARE + folders * each <= limit, "{folders} in {limit}");
            }
        }
    }
}
