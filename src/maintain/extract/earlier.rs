//! Checks whether a file that a resumed `extract` finds in the destination matches the store's.
//!
//! An extract only gives a file its final name once the copy is complete. So a file that does not
//! match has been changed since, either by the user or in the store, and must not be overwritten.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::FileType;

use super::{COPY_BUFFER_LEN, ExtractError, MaintenanceJob};
use crate::format::history::SnapshotStateKey;
use crate::format::ids::SnapshotGeneration;
use crate::format::tree::Time;
use crate::fs::InMemoryInode;
use crate::maintain::host_files::proc_fd_path;
use crate::metadata::MetadataLookup;

/// How many seconds a copy's modification time may differ from the original's and still match. The
/// FAT filesystem stores times only to this precision.
const MTIME_TOLERANCE_SECONDS: u64 = 2;

/// Returns whether `existing_copy`, a file in the destination, matches `node`, its original in the
/// store. `began` is when this extract was first started, before any interruption.
///
/// A regular file's contents are compared only if its size and times cannot settle the question.
pub(super) fn is_up_to_date_copy(
    job: &mut MaintenanceJob<'_>,
    existing_copy: &OwnedFd,
    node: &InMemoryInode,
    began: Time,
) -> Result<bool, ExtractError> {
    let stat = rustix::fs::fstat(existing_copy)?;
    let inode = &node.inode;
    if FileType::from_raw_mode(stat.st_mode) != node.kind() {
        return Ok(false);
    }
    Ok(match node.kind() {
        FileType::Symlink => {
            let text = rustix::fs::readlinkat(existing_copy, "", Vec::new())?;
            text.as_bytes() == job.store.fs.read_link(node.ino)?
        }
        FileType::RegularFile if stat.st_size as u64 != inode.size => false,
        FileType::RegularFile => {
            let has_same_mtime =
                stat.st_mtime.abs_diff(inode.modified.seconds) <= MTIME_TOLERANCE_SECONDS;
            let (_, generation) = node.ino.split_inode_and_snapshot();
            let is_live = generation == SnapshotGeneration::LIVE_FILESYSTEM;
            // Rolling back to a snapshot restores a file's old change time, so in a store that has
            // had snapshots, an old change time does not prove that a live file is unchanged.
            let may_be_rolled_back = is_live
                && job
                    .store
                    .volume
                    .metadata_view()
                    .get(&SnapshotStateKey {})?
                    .is_some();
            (has_same_mtime && inode.changed < began && !may_be_rolled_back)
                || copy_has_same_contents(job, existing_copy, node)?
        }
        FileType::BlockDevice | FileType::CharacterDevice => {
            stat.st_rdev == u64::from(inode.device)
        }
        _ => true,
    })
}

/// Returns whether the extracted file `existing_copy` has the same contents as `node`, its original
/// in the store. The caller must have checked that their sizes are equal.
fn copy_has_same_contents(
    job: &mut MaintenanceJob<'_>,
    existing_copy: &OwnedFd,
    node: &InMemoryInode,
) -> Result<bool, ExtractError> {
    let file = File::open(proc_fd_path(existing_copy))?;
    let size = node.inode.size;
    let buffer_len = size.min(COPY_BUFFER_LEN as u64) as usize;
    let mut stored = vec![0; buffer_len];
    let mut copied = vec![0; buffer_len];
    for offset in (0..size).step_by(COPY_BUFFER_LEN) {
        let len = (size - offset).min(COPY_BUFFER_LEN as u64) as usize;
        // The last argument adds 0 bytes to the progress, because the caller adds the whole file's
        // size.
        job.read_user_file_rate_limited(node.ino, offset, &mut stored[..len], 0)?;
        file.read_exact_at(&mut copied[..len], offset)?;
        if stored[..len] != copied[..len] {
            return Ok(false);
        }
    }
    Ok(true)
}
