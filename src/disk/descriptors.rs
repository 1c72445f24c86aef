//! A bounded cache of the open files of one folder.
//!
//! The kernel reports a failed writeback only once, and may forget the failure when the file's last
//! descriptor is closed. So a file that was written stays open until it has been flushed with
//! `fdatasync`, and once a flush has failed, every later sync of that file fails too.
//!
//! When the cache is full, it closes the least recently used file that has nothing to flush. If
//! there is none, it flushes a file first. If the file's writer has not called `sync` yet, the
//! cache remembers the file's inode, so that the sync fails if the file was replaced in the
//! meantime.
//!
//! The cache's lock is never held across a system call, not even `close`. That is why entries that
//! leave the table are kept in variables named `_close_after_unlock`.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rustix::io::Errno;

use super::DiskFileName;
use crate::lock::Mutex;

/// The device and inode numbers of a file, which identify it regardless of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DeviceAndInode {
    pub device: u64,
    pub inode: u64,
}

impl From<&Metadata> for DeviceAndInode {
    fn from(metadata: &Metadata) -> Self {
        let device = metadata.dev();
        let inode = metadata.ino();
        Self { device, inode }
    }
}

/// Returns the `NotFound` error for a file or directory that was removed or replaced while in use.
pub(super) fn removed_or_replaced_error(what: &str) -> io::Error {
    let message = format!("{what} was removed or replaced while in use");
    io::Error::new(io::ErrorKind::NotFound, message)
}

/// What the caller wants to do with an open file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AccessMode {
    Read,
    /// Modify the file or sync it.
    Write,
}

/// An open file, with a record of whether its changes have been flushed.
pub(super) struct OpenFile {
    pub file: File,
    /// A second descriptor for the same file, opened with `O_DIRECT`. Only segment files have one.
    direct: Option<File>,
    pub identity: DeviceAndInode,
    /// Whether the file was opened read-only, or for writing too.
    mode: AccessMode,
    /// How many [`OpenFileGuard`] guards currently hold the file for writing.
    writers: AtomicUsize,
    /// Whether the file has changed since the last flush, or a flush has failed.
    dirty: AtomicBool,
    /// Whether the file has changed since the last [`OpenFile::sync`]. Unlike `dirty`, this stays
    /// set when the cache flushes the file in order to close it.
    unsynced: AtomicBool,
    /// The error of the first flush that failed. The lock is held during each flush, because the
    /// kernel would report an error to only one of two concurrent flushes.
    flush_error: Mutex<Option<Errno>>,
}

impl OpenFile {
    pub fn new(file: File, mode: AccessMode) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("not a regular file"));
        }
        Ok(Self {
            file,
            direct: None,
            identity: DeviceAndInode::from(&metadata),
            mode,
            writers: AtomicUsize::new(0),
            dirty: AtomicBool::new(false),
            unsynced: AtomicBool::new(false),
            flush_error: Mutex::new(None),
        })
    }

    /// Adds `direct` as the `O_DIRECT` descriptor. Ignores it if it is a different file, which
    /// happens if the name was replaced between the two `open` calls.
    pub fn with_direct_io_descriptor(mut self, direct: Option<File>) -> Self {
        let is_same = |metadata: Metadata| DeviceAndInode::from(&metadata) == self.identity;
        self.direct = direct.filter(|direct| direct.metadata().is_ok_and(is_same));
        self
    }

    /// Returns the `O_DIRECT` descriptor, if there is one and a transfer of `parts` at `offset`
    /// should use it.
    pub fn direct_io_descriptor_if_suitable(
        &self,
        offset: u64,
        parts: &[impl AsRef<[u8]>],
        mode: AccessMode,
    ) -> Option<&File> {
        let alignment = super::direct::file_alignment(mode);
        self.direct
            .as_ref()
            .filter(|_| super::direct::is_suitable_for_direct_io(offset, parts, alignment))
    }

    /// Runs `call`, which modifies the file, and marks the file as needing a sync. The mark is set
    /// even if `call` fails, because it may have changed part of the file.
    pub fn modify_and_mark_dirty(
        &self,
        call: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        let outcome = call(&self.file);
        self.dirty.store(true, SeqCst);
        self.unsynced.store(true, SeqCst);
        outcome
    }

    /// Makes the file's changes durable at its writer's request, so that the file no longer counts
    /// as waiting for a sync.
    pub fn sync(&self) -> io::Result<()> {
        self.unsynced.store(false, SeqCst);
        self.fdatasync_with_sticky_error()
    }

    /// Calls `fdatasync`. Once that has failed, always returns the same error without trying again.
    fn fdatasync_with_sticky_error(&self) -> io::Result<()> {
        let mut flush_error = self.flush_error.lock();
        if flush_error.is_none() {
            self.dirty.store(false, SeqCst);
            *flush_error = rustix::io::retry_on_intr(|| rustix::fs::fdatasync(&self.file)).err();
        }
        flush_error.map_or(Ok(()), |errno| {
            self.dirty.store(true, SeqCst);
            Err(errno.into())
        })
    }

    fn has_no_writers(&self) -> bool {
        self.writers.load(SeqCst) == 0
    }

    /// Returns whether the file can be closed without the risk of losing a write error.
    fn can_close_without_losing_write_error(&self) -> bool {
        self.has_no_writers() && !self.dirty.load(SeqCst)
    }
}

/// A guard for an open file that is in use. While a guard for writing exists, the cache does not
/// evict the file.
pub(super) struct OpenFileGuard {
    open_file: Arc<OpenFile>,
    mode: AccessMode,
}

impl OpenFileGuard {
    /// Creates a guard for `open_file`. The caller must hold the table's lock, so that the file
    /// cannot be evicted before the guard is counted.
    fn new(open_file: &Arc<OpenFile>, mode: AccessMode) -> Self {
        if mode == AccessMode::Write {
            open_file.writers.fetch_add(1, SeqCst);
        }
        Self {
            open_file: Arc::clone(open_file),
            mode,
        }
    }
}

impl Deref for OpenFileGuard {
    type Target = OpenFile;

    fn deref(&self) -> &OpenFile {
        &self.open_file
    }
}

impl Drop for OpenFileGuard {
    fn drop(&mut self) {
        if self.mode == AccessMode::Write {
            self.open_file.writers.fetch_sub(1, SeqCst);
        }
    }
}

/// An open file in the cache.
struct CachedDescriptor {
    open_file: Arc<OpenFile>,
    /// The cache's count of uses as of this file's last use. The file with the lowest number is the
    /// least recently used.
    last_used: u64,
}

/// The contents of a [`DescriptorCache`], protected by its lock.
#[derive(Default)]
struct DescriptorTable {
    open: HashMap<DiskFileName, CachedDescriptor>,
    /// The files that the cache flushed and closed before their writer called `sync`, each with its
    /// device and inode numbers. Those reveal whether the file has been replaced when its name is
    /// opened again.
    awaiting_sync: HashMap<DiskFileName, DeviceAndInode>,
    /// Incremented on each use of a file, to find the least recently used one.
    use_counter: u64,
    /// Incremented whenever a file is created, renamed or removed. If it changes during an `open`,
    /// the file that was opened may no longer have that name.
    generation: u64,
}

impl DescriptorTable {
    /// Returns a guard for the file, if it is already open with the access that `mode` needs.
    fn acquire_if_open(&mut self, name: &DiskFileName, mode: AccessMode) -> Option<OpenFileGuard> {
        let entry = self.open.get_mut(name)?;
        self.use_counter += 1;
        entry.last_used = self.use_counter;
        (mode == AccessMode::Read || entry.open_file.mode == AccessMode::Write)
            .then(|| OpenFileGuard::new(&entry.open_file, mode))
    }

    /// Adds an open file to the table, and returns the entry that it replaces.
    fn insert(
        &mut self,
        name: &DiskFileName,
        open_file: Arc<OpenFile>,
    ) -> Option<CachedDescriptor> {
        self.use_counter += 1;
        let last_used = self.use_counter;
        self.open.insert(
            name.clone(),
            CachedDescriptor {
                open_file,
                last_used,
            },
        )
    }

    /// Drops all record of `name`, because its file was removed or replaced. Returns the open file,
    /// if any, so that the caller can close it after releasing the lock.
    fn forget_removed_file(&mut self, name: &DiskFileName) -> Option<CachedDescriptor> {
        self.generation += 1;
        self.awaiting_sync.remove(name);
        self.open.remove(name)
    }

    /// Removes the file from the table and returns its entry, unless closing it could lose a write
    /// error.
    fn remove_if_flushed(&mut self, name: &DiskFileName) -> Option<CachedDescriptor> {
        let open_file = &self.open.get(name)?.open_file;
        if !open_file.can_close_without_losing_write_error() {
            return None;
        }
        if open_file.unsynced.load(SeqCst) {
            self.awaiting_sync.insert(name.clone(), open_file.identity);
        }
        self.open.remove(name)
    }

    /// Returns the name of the least recently used file that satisfies `is_eligible`.
    fn least_recently_used(&self, is_eligible: impl Fn(&OpenFile) -> bool) -> Option<DiskFileName> {
        let entries = self
            .open
            .iter()
            .filter(|(_, entry)| is_eligible(&entry.open_file));
        let (name, _) = entries.min_by_key(|(_, entry)| entry.last_used)?;
        Some(name.clone())
    }
}

/// A bounded cache of the open files of one folder.
pub(super) struct DescriptorCache {
    table: Mutex<DescriptorTable>,
    /// Returns how many files may be open. It is called each time a file is opened, because the
    /// limit on open files and the number of attached folders can change.
    capacity: fn() -> usize,
}

impl DescriptorCache {
    pub fn new(capacity: fn() -> usize) -> Self {
        let table = Mutex::default();
        Self { table, capacity }
    }

    /// Returns the file for reading if it is already open. Makes no system call.
    pub fn get_if_open(&self, name: &DiskFileName) -> Option<OpenFileGuard> {
        self.table.lock().acquire_if_open(name, AccessMode::Read)
    }

    /// Returns the file from the cache, or opens it with `open` and caches it. Fails with
    /// `NotFound` if the cache closed the file before its writer had synced it, and another file
    /// has taken its name since.
    pub fn get_or_open(
        &self,
        name: &DiskFileName,
        mode: AccessMode,
        open: impl Fn() -> io::Result<OpenFile>,
    ) -> io::Result<OpenFileGuard> {
        loop {
            let generation = {
                let mut table = self.table.lock();
                if let Some(guard) = table.acquire_if_open(name, mode) {
                    return Ok(guard);
                }
                table.generation
            };
            self.evict_if_full();
            let open_file = Arc::new(open()?);
            // Declared before the lock guard, like `open_file`, so that the replaced file is closed
            // only after the lock is released.
            let _close_after_unlock;
            let mut table = self.table.lock();
            if let Some(guard) = table.acquire_if_open(name, mode) {
                return Ok(guard);
            }
            if table.generation != generation {
                continue;
            }
            if table
                .awaiting_sync
                .get(name)
                .is_some_and(|&expected| expected != open_file.identity)
            {
                return Err(removed_or_replaced_error(&name.name));
            }
            if mode == AccessMode::Write && table.awaiting_sync.remove(name).is_some() {
                open_file.unsynced.store(true, SeqCst);
            }
            _close_after_unlock = table.insert(name, Arc::clone(&open_file));
            return Ok(OpenFileGuard::new(&open_file, mode));
        }
    }

    /// Adds a newly created file to the cache, replacing any earlier file of that name.
    pub fn insert_created(&self, name: &DiskFileName, open_file: OpenFile) {
        open_file.unsynced.store(true, SeqCst);
        self.evict_if_full();
        let _close_after_unlock = {
            let mut table = self.table.lock();
            (
                table.forget_removed_file(name),
                table.insert(name, Arc::new(open_file)),
            )
        };
    }

    /// Updates the cache after the file `from` was renamed to `to`.
    pub fn note_renamed(&self, from: &DiskFileName, to: &DiskFileName) {
        let _close_after_unlock;
        let mut table = self.table.lock();
        let awaiting_sync = table.awaiting_sync.remove(from);
        let entry = table.open.remove(from);
        _close_after_unlock = table.forget_removed_file(to);
        if let Some(identity) = awaiting_sync {
            table.awaiting_sync.insert(to.clone(), identity);
        }
        if let Some(entry) = entry {
            table.open.insert(to.clone(), entry);
        }
    }

    /// Drops a file from the cache after it was removed from the folder.
    pub fn note_removed(&self, name: &DiskFileName) {
        let _close_after_unlock = self.table.lock().forget_removed_file(name);
    }

    /// Closes the file, unless it is being written or has changes that were not flushed.
    pub fn close_if_flushed(&self, name: &DiskFileName) {
        let _close_after_unlock = self.table.lock().remove_if_flushed(name);
    }

    /// Closes files until one more fits in the cache.
    fn evict_if_full(&self) {
        self.close_files_until_fewer_than((self.capacity)());
    }

    /// Closes the least recently used files, flushing them first if necessary, until fewer than
    /// `count` are open. Stops early if all remaining files are being written, or if a flush fails.
    pub fn close_files_until_fewer_than(&self, count: usize) {
        loop {
            let mut table = self.table.lock();
            if table.open.len() < count {
                return;
            }
            if let Some(name) =
                table.least_recently_used(OpenFile::can_close_without_losing_write_error)
            {
                let _close_after_unlock = table.remove_if_flushed(&name);
                drop(table);
                continue;
            }
            let Some(name) = table.least_recently_used(OpenFile::has_no_writers) else {
                return;
            };
            let guard = table.acquire_if_open(&name, AccessMode::Write);
            drop(table);
            // If the flush fails, the open file keeps the error and reports it at the next sync.
            if guard.is_none_or(|guard| guard.fdatasync_with_sticky_error().is_err()) {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::DiskDirKind;

    fn name(number: usize) -> DiskFileName {
        DiskFileName::new(DiskDirKind::Data, &number.to_string())
    }

    fn open_temporary() -> io::Result<OpenFile> {
        OpenFile::new(tempfile::tempfile()?, AccessMode::Write)
    }

    fn open_and_modify(descriptors: &DescriptorCache, number: usize) -> OpenFileGuard {
        let guard = descriptors.get_or_open(&name(number), AccessMode::Write, open_temporary);
        let guard = guard.unwrap();
        guard.modify_and_mark_dirty(|file| file.set_len(1)).unwrap();
        guard
    }

    #[test]
    fn the_table_stays_bounded_though_nothing_is_synced() {
        let descriptors = DescriptorCache::new(|| 4);
        for number in 0..20 {
            open_and_modify(&descriptors, number);
            assert!(descriptors.table.lock().open.len() <= 4);
        }
    }

    #[test]
    fn a_flush_error_survives_cache_eviction_and_fails_every_sync() {
        let descriptors = DescriptorCache::new(|| 2);
        *open_and_modify(&descriptors, 0).flush_error.lock() = Some(Errno::IO);
        for number in 1..10 {
            open_and_modify(&descriptors, number);
        }
        for _ in 0..2 {
            descriptors.close_if_flushed(&name(0));
            let guard = descriptors
                .get_or_open(&name(0), AccessMode::Write, open_temporary)
                .unwrap();
            assert_eq!(guard.sync().unwrap_err().raw_os_error(), Some(libc::EIO));
        }
    }

    #[test]
    fn a_file_closed_before_its_sync_is_not_mistaken_for_another() {
        let descriptors = DescriptorCache::new(|| 2);
        // Holding the file open prevents its inode number from being reused.
        let _original = open_and_modify(&descriptors, 0).file.try_clone().unwrap();
        for number in 1..10 {
            open_and_modify(&descriptors, number);
        }
        let error = descriptors
            .get_or_open(&name(0), AccessMode::Write, open_temporary)
            .err();
        assert_eq!(error.unwrap().kind(), io::ErrorKind::NotFound);
    }
}
