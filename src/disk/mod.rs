//! The [`Disk`] trait, through which the rest of lrcfs uses one disk, and its implementations.
//!
//! A disk is a local folder, or a prefix in an S3 bucket, that holds one shard of a store. It has
//! three directories of files: the top directory, `meta` and `data`. A disk must be *attached*,
//! which means opened and locked, before its files can be used.
//!
//! A write survives a power cut only after [`Disk::sync`] of its file. The creation, renaming or
//! removal of a file survives only after [`Disk::sync_dir`]. Any call may block for ever, so the
//! layers above call disks through the worker threads in `shards`.
//!
//! - `folder` is the disk that is a local folder. It uses `descriptors` (its cache of open files),
//!   `direct` and `vectored` (system calls for I/O), `memory` (its cached label and state) and
//!   `home` (the id of its filesystem).
//! - `bucket` is the disk that is a prefix in a bucket.
//! - `simulated` and `hooked` are disks in memory, for tests.
//! - `description`, `space` and `lease` define what a disk reports about its kind, its free space
//!   and its current writer.
//! - `backing`, `mount_table` and `nearby` inspect this machine's drives and mounts.
//! - `shortage` deals with running out of file descriptors or memory, and `temporary` creates
//!   scratch files.

mod backing;
pub(crate) mod bucket;
mod description;
mod descriptors;
mod direct;
pub(crate) mod folder;
mod home;
#[cfg(test)]
pub(crate) mod hooked;
mod lease;
mod memory;
pub(crate) mod mount_table;
mod nearby;
mod shortage;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub(crate) mod simulated;
mod space;
mod temporary;
#[cfg(test)]
pub(crate) mod tests;
mod vectored;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::backing::{
    BackingStorage, find_disks_misplaced_on_system_filesystem, group_by_shared_drives,
};
pub use self::bucket::BucketTraffic;
pub(crate) use self::bucket::is_server_unavailable_error;
pub(crate) use self::description::{DiskKindProperties, RemoteDiskConnectionStatus};
pub(crate) use self::direct::MIN_DIRECT_IO_BYTES;
pub(crate) use self::folder::FolderDisk;
pub(crate) use self::lease::{DiskWriteLease, LatestLeaseWriter, WriterTerm};
pub(crate) use self::nearby::search_for_moved_disks;
pub(crate) use self::shortage::{
    check_open_file_limit, is_out_of_descriptors, is_out_of_descriptors_or_memory,
};
pub(crate) use self::temporary::create_temporary_file;

pub(crate) use self::space::FilesystemSpace;
use crate::format::ids::HostFilesystemId;
use crate::format::location::DiskLocation;

/// Returns the disk at `location`: a bucket for an S3 address, and otherwise a folder. A relative
/// path is resolved against `base`. Does no I/O.
pub(crate) fn disk_for_location(location: &DiskLocation, base: &Path) -> Arc<dyn Disk> {
    match location.bucket_address() {
        Some(address) => bucket::BucketDisk::new(address.clone()),
        None => Arc::new(FolderDisk::new(base.join(location.as_path_or_url()))),
    }
}

/// Returns whether a read error concerns the whole file rather than a bad sector, so that retrying
/// the read block by block cannot help.
pub(crate) fn is_whole_file_read_error(error: &io::Error) -> bool {
    use io::ErrorKind::{NotFound, PermissionDenied, TimedOut};
    matches!(error.kind(), NotFound | PermissionDenied | TimedOut)
        || is_out_of_descriptors_or_memory(error)
        || is_server_unavailable_error(error)
}

/// One of the three directories of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum DiskDirKind {
    /// The disk's folder itself, which holds the label file that identifies the disk.
    Top,
    /// `meta/`, which holds the disk's state file, the journal, checkpoints, and the files that
    /// reserve space for emergencies.
    Meta,
    /// `data/`, which holds the segment files: one for each segment that has data or parity on this
    /// disk.
    Data,
}

/// The directory and name of a file on a disk.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DiskFileName {
    pub dir: DiskDirKind,
    pub name: Arc<str>,
}

impl DiskFileName {
    pub fn new(dir: DiskDirKind, name: &str) -> Self {
        let name = name.into();
        Self { dir, name }
    }
}

/// An entry in the listing of a disk's directory. It may be a file, a directory or anything else.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DirEntry {
    /// The entry's name. Bytes that are not valid UTF-8 are replaced with U+FFFD.
    pub name: String,
    /// The file's length in bytes.
    pub len: u64,
    /// The bytes that the file occupies on the disk, including space preallocated past its end.
    pub allocated: u64,
}

/// The storage that holds one shard: a local folder, a prefix in a bucket, or a simulation.
///
/// [`attach`](Self::attach) opens and locks the disk's folder. The methods from
/// [`Self::check_still_attached`] onwards work on that open folder.
pub(crate) trait Disk: Send + Sync {
    /// Closes whatever was open, then opens and locks the folder that is now at the disk's path.
    /// Writes nothing. Fails with `NotFound` if there is no folder, and with `WouldBlock` if
    /// another process has locked it.
    fn attach(&self) -> io::Result<()>;

    /// Closes every open file and releases the lock on the folder.
    fn detach(&self);

    /// Returns the folder's path on this machine, or `None` if the disk is not a local folder.
    fn local_folder(&self) -> Option<&Path> {
        None
    }

    /// Returns the fixed properties of this kind of disk. Never waits for the disk.
    fn description(&self) -> &'static DiskKindProperties {
        &DiskKindProperties::LOCAL_FOLDER
    }

    /// Returns what recent requests showed about the network connection to the disk. Sends no
    /// request.
    fn connection_status(&self) -> RemoteDiskConnectionStatus {
        RemoteDiskConnectionStatus::default()
    }

    /// Returns how long it has been since any byte moved to or from the disk. Sends no request.
    ///
    /// A call counts as stalled for at most this long, because a long transfer over a slow network
    /// is not a fault. A disk that cannot measure its progress returns `Duration::MAX`.
    fn time_without_progress(&self) -> Duration {
        Duration::MAX
    }

    /// Returns one message for each of the disk's own background tasks that is failing. Sends no
    /// request.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Fails if the disk needs credentials and has none. Sends no request.
    fn check_credentials(&self) -> io::Result<()> {
        Ok(())
    }

    /// Returns the lease that keeps other machines from writing to this disk. Returns `None` if the
    /// file lock that [`attach`](Self::attach) takes is enough to keep other writers out.
    fn lease(&self) -> Option<&dyn DiskWriteLease> {
        None
    }

    /// Returns the total and free space that the disk would have if its folder were created now, or
    /// `None` if that is unknown.
    fn space_if_created(&self) -> io::Result<Option<FilesystemSpace>> {
        self.local_folder()
            .map(FilesystemSpace::of_folder)
            .transpose()
    }

    /// Closes the files that are not in use. Called when the process runs out of file descriptors
    /// or memory.
    fn close_idle_files(&self) {}

    /// Returns the id of the filesystem that holds the folder, or that would hold it if it were
    /// created now.
    fn filesystem_id(&self) -> io::Result<HostFilesystemId>;

    /// Creates the disk's folder and its subdirectories if they are missing, and makes them
    /// durable. Then opens and locks the folder, as [`attach`](Self::attach) does.
    fn create_folder(&self) -> io::Result<()>;

    /// Fails unless the disk's path still leads to the folder that was opened, and that folder
    /// still has its label file and the same subdirectories. Does not wake a sleeping drive.
    fn check_still_attached(&self) -> io::Result<()>;

    /// Returns the total and free space of the disk.
    fn space(&self) -> io::Result<FilesystemSpace>;

    /// Returns the current entries of `dir`, sorted by name. A missing `Meta` or `Data` directory
    /// counts as empty. Fails with `PermissionDenied` if `Meta` or `Data` contains a file that this
    /// user may not read.
    fn list(&self, dir: DiskDirKind) -> io::Result<Vec<DirEntry>>;

    /// Returns the length in bytes of the file that currently has this name.
    fn len(&self, file: &DiskFileName) -> io::Result<u64>;

    /// Reads from `offset` until `buffer` is full or the file ends, and returns the number of bytes
    /// read.
    fn read(&self, file: &DiskFileName, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;

    /// Like [`read`](Self::read), but fills several buffers in order, with a single request to the
    /// device if possible.
    fn read_vectored(
        &self,
        file: &DiskFileName,
        offset: u64,
        buffers: &mut [&mut [u8]],
    ) -> io::Result<usize> {
        let mut filled = 0;
        for buffer in buffers {
            let count = self.read(file, offset + filled as u64, buffer)?;
            filled += count;
            if count < buffer.len() {
                break;
            }
        }
        Ok(filled)
    }

    /// Tries to fill all of `buffer` without waiting for the device, and returns whether it
    /// succeeded.
    ///
    /// A miss may start the read in the background, so that a later call succeeds. Starting the
    /// read can still block: when the device's queue is full, or while the filesystem looks up
    /// where the bytes are stored.
    fn read_cached(&self, file: &DiskFileName, offset: u64, buffer: &mut [u8]) -> bool;

    /// Drops the file's cached descriptor and pages, so that the next read opens the file by name
    /// and reads from the device.
    fn evict_from_cache(&self, file: &DiskFileName);

    /// Reads one of the two small files that identify the disk, its label file or its state file,
    /// and returns the number of bytes read. If the file has not changed, the bytes may come from
    /// memory, so that a sleeping drive is not woken.
    fn read_label_or_state(&self, file: &DiskFileName, buffer: &mut [u8]) -> io::Result<usize> {
        self.evict_from_cache(file);
        self.read(file, 0, buffer)
    }

    /// Creates an empty file, replacing any existing file of that name.
    fn create(&self, file: &DiskFileName) -> io::Result<()>;

    /// Writes all of `bytes` at `offset`. The file must already exist.
    fn write(&self, file: &DiskFileName, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Like [`write`](Self::write), but writes several buffers in order, with a single request to
    /// the device if possible.
    fn write_vectored(
        &self,
        file: &DiskFileName,
        mut offset: u64,
        parts: &[&[u8]],
    ) -> io::Result<()> {
        for part in parts {
            self.write(file, offset, part)?;
            offset += part.len() as u64;
        }
        Ok(())
    }

    /// Preallocates space for a range of the file without changing the file's length. Does nothing
    /// if the filesystem cannot preallocate.
    fn allocate(&self, file: &DiskFileName, offset: u64, len: u64) -> io::Result<()>;

    /// Sets the file's length, and frees any space that was preallocated past that length.
    fn truncate(&self, file: &DiskFileName, len: u64) -> io::Result<()>;

    /// Makes the file's bytes and length durable. Fails if the file that was written can no longer
    /// be reached from the disk's path, because it was removed or replaced.
    fn sync(&self, file: &DiskFileName) -> io::Result<()>;

    /// Makes earlier creations, renames and removals of files in `dir` durable.
    fn sync_dir(&self, dir: DiskDirKind) -> io::Result<()>;

    /// Renames a newly written file from its temporary name to its final name in the same
    /// directory, replacing any existing `to`.
    fn rename(&self, from: &DiskFileName, to: &DiskFileName) -> io::Result<()>;

    /// Removes a file. Succeeds if the file does not exist.
    fn remove(&self, file: &DiskFileName) -> io::Result<()>;
}
