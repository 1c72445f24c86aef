//! Tracks the files that programs have open for writing, mainly to support shared mappings.
//!
//! A file that is open for both reading and writing may have a writable shared mapping. The kernel
//! does not say whether it has, so each such file counts as *mappable*: the kernel may hold dirty
//! pages of it that the daemon has not seen. When the kernel writes those pages back, no program is
//! waiting for the result. If the write fails, the *writeback error* is kept here until `msync`,
//! `fsync` or `close` has reported it. The refused pages are dropped from the kernel's cache. A
//! mapping would then silently show older bytes, which makes a program such as SQLite destroy its
//! own data. So that range cannot be read until the program has been told by `msync` or `fsync`, or
//! is gone.
//!
//! Dropping a file's pages from the kernel's cache can race with a `write`. The kernel copies the
//! new bytes into its pages and unlocks them before it sends the write request. If those pages are
//! dropped and read again just then, the cache gets the old bytes from the daemon, and would keep
//! them. So from the start of a drop until the next write after it, the file's reads are recorded
//! here as *suspect reads*. A write then drops again the pages in which it overlaps one.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::time::{Duration, Instant};

use fuser::{Errno, FileHandle, FopenFlags};

use crate::format::ids::Ino;
use crate::lock::Mutex;

/// The FUSE file handle that all read-only opens share. Only read-write opens, which can be mapped
/// for writing, need handles of their own.
const READ_ONLY_HANDLE: FileHandle = FileHandle(0);
/// The FUSE file handle that all write-only opens share. Read-write opens are numbered after it.
const WRITE_ONLY_HANDLE: FileHandle = FileHandle(1);

/// The most ranges to remember for one file's reads that may have raced with a write. Beyond this
/// they are merged into one range that covers them all, which bounds the memory used.
const MAX_TRACKED_READS_RACING_WITH_WRITES: usize = 256;

/// How long after a `close` the kernel may take to release the handle.
const TIME_FOR_RELEASE_TO_ARRIVE: Duration = Duration::from_millis(500);

/// The state of each file that is open for writing, including the errors from writing back its
/// shared mappings.
#[derive(Default)]
pub(super) struct OpenFiles(Mutex<OpenFileTable>);

#[derive(Default)]
struct OpenFileTable {
    /// The state of each file that is open for writing, is having its cached pages invalidated, or
    /// has a writeback error to report.
    files: HashMap<Ino, OpenFileState>,
    /// The number of read-write opens so far, from which each gets a unique handle.
    read_write_opens: u64,
}

/// The daemon's state for one open file, across all of its handles: who may write to it or map it,
/// any writeback error, and the reads that may have raced with a write.
#[derive(Default)]
struct OpenFileState {
    /// How many handles are open for writing, whether write-only or read-write.
    writers: usize,
    /// The handles that are open for reading and writing, and so may have a shared mapping.
    mappable: BTreeSet<u64>,
    write_back_error: Option<WriteBackError>,
    /// When the kernel last wrote back pages of a shared mapping of this file.
    written_back_at: Option<Instant>,
    /// Whether the file's `security.capability` attribute was removed since the last `setattr`
    /// request that set nothing. Before a write, the kernel sends that removal and then such a
    /// `setattr`, so this tells it from a `chown(-1, -1)`.
    has_just_lost_capabilities: bool,
    /// How many calls that drop this file's pages from the kernel's cache are in progress.
    drops_in_progress: usize,
    /// The ranges read into the kernel's cache since its pages were dropped, which may have raced
    /// with a write and so hold old bytes. `None` while no such race is possible.
    suspect_reads: Option<Vec<Range<u64>>>,
}

/// A failure to store the dirty pages of a shared mapping, kept until programs have been told of
/// it.
struct WriteBackError {
    errno: Errno,
    /// The read-write file handles that were open when the writeback failed, and on which no
    /// `fsync` has reported the error yet.
    handles_to_notify: BTreeSet<u64>,
    /// Whether any program has been given the error. Until one has, an `fsync` through any handle
    /// reports it.
    is_reported: bool,
    /// The range of the refused pages, until an `fsync` through one of those handles has reported
    /// it.
    discarded: Option<Range<u64>>,
}

impl OpenFiles {
    /// Records an `open` of the file with the `open(2)` flags `flags`. Returns the file handle and
    /// the FUSE flags for the reply.
    pub fn register_open(&self, ino: Ino, flags: i32) -> (FileHandle, FopenFlags) {
        // NOFLUSH saves the request that the kernel would send at each `close`. That request is
        // needed only to report an error from a shared mapping, which takes a read-write handle.
        let without_flush = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        if !is_for_writing(flags) {
            return (READ_ONLY_HANDLE, without_flush);
        }
        let table = &mut *self.0.lock();
        let file = table.files.entry(ino).or_default();
        file.writers += 1;
        if flags & libc::O_ACCMODE != libc::O_RDWR {
            return (WRITE_ONLY_HANDLE, without_flush);
        }
        table.read_write_opens += 1;
        let handle = WRITE_ONLY_HANDLE.0 + table.read_write_opens;
        file.mappable.insert(handle);
        (FileHandle(handle), FopenFlags::FOPEN_KEEP_CACHE)
    }

    /// Records that `handle` has been closed. Returns whether it was the file's last handle that
    /// was open for writing.
    pub fn release_handle(&self, ino: Ino, handle: FileHandle) -> bool {
        let released = |file: &mut OpenFileState| {
            file.writers = file.writers.saturating_sub(1);
            file.mappable.remove(&handle.0);
            if let Some(error) = &mut file.write_back_error {
                error.handles_to_notify.remove(&handle.0);
            }
            file.writers == 0
        };
        handle != READ_ONLY_HANDLE && self.with_file_state(ino, released).unwrap_or(false)
    }

    pub fn is_open_for_writing(&self, ino: Ino) -> bool {
        self.with_file_state(ino, |file| file.writers > 0)
            .unwrap_or(false)
    }

    /// Returns whether the file is open for both reading and writing, and so may have dirty pages
    /// in a shared mapping.
    pub fn may_have_writable_mapping(&self, ino: Ino) -> bool {
        self.with_file_state(ino, |file| !file.mappable.is_empty())
            .unwrap_or(false)
    }

    /// Returns all files that are open for both reading and writing, and so may have a shared
    /// mapping.
    pub fn files_open_read_write(&self) -> Vec<Ino> {
        let table = self.0.lock();
        let files = table.files.iter();
        let mappable = files.filter(|(_, file)| !file.mappable.is_empty());
        mappable.map(|(&ino, _)| ino).collect()
    }

    /// Records that the kernel has just written back pages of a shared mapping of the file.
    pub fn note_mapped_pages_written_back(&self, ino: Ino) {
        self.with_file_state(ino, |file| file.written_back_at = Some(Instant::now()));
    }

    /// Returns when the kernel last wrote back pages of a shared mapping of any of these files.
    pub fn last_write_back_time(&self, inodes: &[Ino]) -> Option<Instant> {
        let table = self.0.lock();
        let files = inodes.iter().filter_map(|ino| table.files.get(ino));
        files.filter_map(|file| file.written_back_at).max()
    }

    /// Runs `drop_pages`, which invalidates pages of the file in the kernel's cache, and starts
    /// recording the file's reads until the first write after it returns. A read that refills those
    /// pages can race with a write, and leave old bytes in the cache.
    pub fn track_reads_during_page_invalidation<T>(
        &self,
        ino: Ino,
        drop_pages: impl FnOnce() -> T,
    ) -> T {
        let mut table = self.0.lock();
        let file = table.files.entry(ino).or_default();
        file.drops_in_progress += 1;
        file.suspect_reads.get_or_insert_default();
        drop(table);
        let value = drop_pages();
        self.with_file_state(ino, |file| file.drops_in_progress -= 1);
        value
    }

    /// Records a read of `range` if the file's cached pages were recently invalidated, since the
    /// read could then race with a write and leave old bytes in the cache. Call this before reading
    /// bytes that the kernel will cache.
    pub fn record_read_if_it_may_race_with_write(&self, ino: Ino, range: Range<u64>) {
        self.with_file_state(ino, |file| {
            let Some(reads) = &mut file.suspect_reads else {
                return;
            };
            reads.push(range);
            if reads.len() > MAX_TRACKED_READS_RACING_WITH_WRITES {
                *reads = Vec::from_iter(covering_range(reads.drain(..)));
            }
        });
    }

    /// Returns the part of the newly written `range` for which a racing read may have put the old
    /// bytes in the kernel's cache, and clears the record of reads. Call this after each write.
    pub fn take_stale_cached_range_after_write(
        &self,
        ino: Ino,
        range: &Range<u64>,
    ) -> Option<Range<u64>> {
        self.with_file_state(ino, |file| {
            // Keep recording reads only if an invalidation of the file's cached pages is still
            // running. The reads recorded so far cannot have raced with the next write, because the
            // kernel sends a file's writes one at a time.
            let next = (file.drops_in_progress > 0).then(Vec::new);
            let reads = std::mem::replace(&mut file.suspect_reads, next)?;
            let common = |read: Range<u64>| read.start.max(range.start)..read.end.min(range.end);
            covering_range(reads.into_iter().map(common))
        })?
    }

    /// Records that writing back `range` of a shared mapping of the file failed with `errno`, for a
    /// later `msync`, `fsync` or `close` to report.
    pub fn record_write_back_error(&self, ino: Ino, range: Range<u64>, errno: Errno) {
        let mut table = self.0.lock();
        let file = table.files.entry(ino).or_default();
        let earlier = file
            .write_back_error
            .take()
            .and_then(|error| error.discarded);
        file.write_back_error = Some(WriteBackError {
            discarded: covering_range(earlier.into_iter().chain([range])),
            errno,
            handles_to_notify: file.mappable.clone(),
            is_reported: false,
        });
    }

    /// Returns whether reading `range` into the kernel's cache could make a mapping show older
    /// bytes than its program wrote. This waits a little if the file has just been closed, because
    /// the kernel releases a handle only after `close` has returned.
    pub fn would_revert_a_mapping(&self, ino: Ino, range: &Range<u64>) -> bool {
        let deadline = Instant::now() + TIME_FOR_RELEASE_TO_ARRIVE;
        let was_closed_if_reverting = |file: &mut OpenFileState| {
            let error = file.write_back_error.as_ref()?;
            let discarded = error.discarded.as_ref()?;
            let overlaps = discarded.start < range.end && range.start < discarded.end;
            (overlaps && !error.handles_to_notify.is_empty()).then_some(error.is_reported)
        };
        while let Some(was_closed) = self.with_file_state(ino, was_closed_if_reverting).flatten() {
            if !was_closed || Instant::now() > deadline {
                return true;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        false
    }

    /// Returns the writeback error that a `close` of `handle` must report, if any. The error stays
    /// for an `fsync` to report too, because the `close` may come from a child process that
    /// inherited the descriptor and ignores the result.
    pub fn write_back_error_for_close(&self, ino: Ino, handle: FileHandle) -> Option<Errno> {
        self.with_file_state(ino, |file| {
            let error = file.write_back_error.as_mut()?;
            let must_report = error.handles_to_notify.contains(&handle.0);
            error.is_reported |= must_report;
            must_report.then_some(error.errno)
        })?
    }

    /// Returns the writeback error that an `fsync` through `handle` must report, if any. Each
    /// handle reports an error only once.
    pub fn take_write_back_error(&self, ino: Ino, handle: FileHandle) -> Option<Errno> {
        self.with_file_state(ino, |file| {
            let error = file.write_back_error.as_mut()?;
            let was_reported = std::mem::replace(&mut error.is_reported, true);
            let may_have_mapped = error.handles_to_notify.remove(&handle.0);
            error.discarded.take_if(|_| may_have_mapped);
            (may_have_mapped || !was_reported).then_some(error.errno)
        })?
    }

    /// Returns a writeback error of any file that no program has been given yet, for `syncfs` to
    /// report. All such errors then count as reported.
    pub fn take_any_write_back_error(&self) -> Option<Errno> {
        let has_error =
            |(ino, file): (&Ino, &OpenFileState)| file.write_back_error.as_ref().map(|_| *ino);
        let inodes = Vec::from_iter(self.0.lock().files.iter().filter_map(has_error));
        let errors = inodes
            .iter()
            .map(|&ino| self.take_write_back_error(ino, READ_ONLY_HANDLE));
        errors.fold(None, Option::or)
    }

    /// Records that the file's `security.capability` attribute has just been removed.
    pub fn note_capability_xattr_removed(&self, ino: Ino) {
        self.with_file_state(ino, |file| file.has_just_lost_capabilities = true);
    }

    /// Returns whether the file's `security.capability` attribute was removed, while the file was
    /// open for writing, since the last call of this function.
    pub fn take_capability_xattr_removed_flag(&self, ino: Ino) -> bool {
        let take = |file: &mut OpenFileState| std::mem::take(&mut file.has_just_lost_capabilities);
        self.with_file_state(ino, take).unwrap_or(false)
    }

    /// Runs `update` on the tracked state of the open file `ino`, or returns `None` if the file is
    /// not tracked. Afterwards stops tracking the file if it has no writer, no running cache
    /// invalidation and no error to report.
    fn with_file_state<T>(
        &self,
        ino: Ino,
        update: impl FnOnce(&mut OpenFileState) -> T,
    ) -> Option<T> {
        let mut table = self.0.lock();
        let file = table.files.get_mut(&ino)?;
        let value = update(file);
        file.write_back_error
            .take_if(|error| error.is_reported && error.handles_to_notify.is_empty());
        if file.writers == 0 && file.drops_in_progress == 0 && file.write_back_error.is_none() {
            table.files.remove(&ino);
        }
        Some(value)
    }
}

/// Returns the smallest range that covers all of `ranges`, or `None` if they are all empty.
fn covering_range(ranges: impl Iterator<Item = Range<u64>>) -> Option<Range<u64>> {
    let ranges = ranges.filter(|range| !range.is_empty());
    ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
}

pub(super) fn is_for_writing(open_flags: i32) -> bool {
    open_flags & libc::O_ACCMODE != libc::O_RDONLY
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(7);

    #[test]
    fn a_write_back_error_reaches_each_handle_that_could_have_mapped_the_file_once() {
        let files = OpenFiles::default();
        let [one, other] = [(); 2].map(|()| files.register_open(FILE, libc::O_RDWR).0);
        files.record_write_back_error(FILE, 0..1, Errno::ENOSPC);
        let later = files.register_open(FILE, libc::O_RDWR).0;
        for handle in [one, other] {
            assert_eq!(
                files.take_write_back_error(FILE, handle),
                Some(Errno::ENOSPC)
            );
            assert_eq!(files.take_write_back_error(FILE, handle), None);
            assert!(!files.release_handle(FILE, handle));
        }
        assert_eq!(files.take_write_back_error(FILE, later), None);
        assert!(files.release_handle(FILE, later) && files.0.lock().files.is_empty());
    }

    #[test]
    fn an_unreported_write_back_error_outlasts_the_handles() {
        let files = OpenFiles::default();
        let mapper = files.register_open(FILE, libc::O_RDWR).0;
        files.record_write_back_error(FILE, 0..1, Errno::EIO);
        files.release_handle(FILE, mapper);
        let reader = files.register_open(FILE, libc::O_RDONLY).0;
        assert_eq!(files.take_write_back_error(FILE, reader), Some(Errno::EIO));
        assert!(files.0.lock().files.is_empty());
    }
}
