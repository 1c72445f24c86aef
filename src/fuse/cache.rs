//! Tells the kernel to drop what it has cached, or to write back the pages of shared mappings.
//!
//! The kernel caches names, attributes and file pages until the daemon invalidates them. The call
//! that invalidates can block: it waits for the requests that are using the name or page, and first
//! sends any dirty page to the daemon as one more write request. A thread that serves requests
//! could deadlock on that, so such calls run on two helper threads.
//!
//! The *page thread* drops pages, and the *name thread* drops names. They are separate because
//! dropping a name waits for the kernel's lock on its directory, and the request that holds that
//! lock may itself be waiting for the page thread.
//!
//! A command that changes the tree serves no request, so it invalidates on its own thread.
//!
//! FUSE has no call that only writes dirty pages back, so that too is done by dropping them.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use fuser::{INodeNo, Notifier, Version};

use super::open_files::OpenFiles;
use super::prefill::FileUsers;
use super::spawn_detached;
use crate::error::{Error, Result};
use crate::format::block::DISK_BLOCK_BYTES;
use crate::format::ids::Ino;
use crate::fs::{KernelCacheAction, KernelCacheCallback};
use crate::worker::{BackgroundTaskFailures, BackgroundTaskName};

/// The first FUSE protocol version (Linux 6.16) in which invalidating a file's cached pages waits
/// until the daemon has answered the writeback of the dirty ones. Older kernels treat a page as
/// clean as soon as they have queued it for writeback, so the daemon must wait for such writes
/// itself.
pub(super) const FIRST_FUSE_VERSION_AWAITING_WRITE_BACK: Version = Version(7, 44);

/// While waiting for the kernel to write back a file's dirty `mmap` pages: how long to wait for the
/// first write, and how often to check whether more are still arriving. Only kernels before Linux
/// 6.16 need this.
const WRITE_BACK_POLL_INTERVAL: Duration = Duration::from_millis(1);
/// Once no write of a file's dirty `mmap` pages has arrived for this long, the kernel is assumed to
/// have written them all back. Only kernels before Linux 6.16 need this.
const IDLE_TIME_UNTIL_WRITE_BACK_ASSUMED_DONE: Duration = Duration::from_millis(100);
/// The longest time to wait for the kernel to finish writing back or dropping a file's pages. A
/// busy mapping may never stop producing dirty pages, and a page may stay locked.
const PAGE_INVALIDATION_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a failing request waits for the kernel to drop the file's pages before it replies. This
/// is short because the kernel may keep one of those pages locked until it has the reply.
const PAGE_INVALIDATION_TIMEOUT_BEFORE_ERROR_REPLY: Duration = Duration::from_millis(50);

pub(super) const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// The task name under which a panic is reported, if one happens on a thread that invalidates the
/// kernel's cache.
const TASK_NAME_FOR_PANIC_REPORTS: BackgroundTaskName = "dropping the kernel's cache";

/// A closure that is queued for one of the two helper threads that invalidate the kernel's cache:
/// one for file pages, and one for directory entries.
type InvalidationJob = Box<dyn FnOnce() + Send>;

/// A handle for invalidating the kernel's cache of this mount. Clones share the same two helper
/// threads.
#[derive(Clone)]
pub(super) struct KernelCache {
    /// The handle for sending cache invalidations to the kernel. It is set before the first request
    /// is served.
    connection: Arc<OnceLock<KernelInvalidationNotifier>>,
    files: Arc<OpenFiles>,
    pub users: Arc<FileUsers>,
    page_jobs: Sender<InvalidationJob>,
    name_jobs: Sender<InvalidationJob>,
}

/// The handle for sending cache invalidations to the kernel, and whether this kernel waits for
/// writeback when it handles them.
struct KernelInvalidationNotifier {
    notifier: Notifier,
    /// Whether invalidating a file's cached pages returns only after the dirty ones have been
    /// written back, as it does from Linux 6.16 on.
    drop_waits_for_write_back: bool,
}

impl KernelCache {
    /// Starts the two threads that invalidate the kernel's cached pages and directory entries. They
    /// end when the last clone of the returned handle is dropped.
    pub fn start_invalidation_threads(
        files: Arc<OpenFiles>,
        task_failures: &Arc<BackgroundTaskFailures>,
    ) -> Result<Self> {
        let start_thread = |name| {
            let (sender, jobs) = crossbeam_channel::unbounded::<InvalidationJob>();
            let task_failures = Arc::clone(task_failures);
            let run = move |job| {
                task_failures
                    .catch_panic(TASK_NAME_FOR_PANIC_REPORTS, job)
                    .unwrap_or_default()
            };
            spawn_detached(name, move || jobs.into_iter().for_each(run)).map(|()| sender)
        };
        Ok(Self {
            connection: Arc::default(),
            files,
            users: Arc::default(),
            page_jobs: start_thread("pages")?,
            name_jobs: start_thread("names")?,
        })
    }

    /// Supplies the handle for sending invalidations to the kernel, once the FUSE session exists.
    /// Until then, every invalidation blocks.
    pub fn set_notifier(&self, notifier: Notifier, drop_waits_for_write_back: bool) {
        self.connection.get_or_init(|| KernelInvalidationNotifier {
            notifier,
            drop_waits_for_write_back,
        });
    }

    /// Queues `job` on the helper thread that invalidates the kernel's cached pages. It runs after
    /// all invalidations of pages that were queued earlier.
    pub fn queue_on_page_invalidation_thread(&self, job: impl FnOnce() + Send + 'static) {
        // If the thread has died, the job is dropped. Dropping a FUSE reply that the job owns
        // answers its request with EIO.
        drop(self.page_jobs.send(Box::new(job)));
    }

    /// Drops an inode's cached attributes, so that the next `stat` asks the daemon. This waits for
    /// no request, so it is safe to call while serving a request on the same file.
    pub fn invalidate_inode_attributes(&self, ino: Ino) {
        // A negative offset tells the kernel to keep the file's pages. The call fails only if the
        // kernel does not have the inode cached.
        let _ = self
            .connection
            .wait()
            .notifier
            .inval_inode(INodeNo(ino.0), -1, 0);
    }

    /// Puts `contents`, all the bytes of a file, into the kernel's page cache. Call this only from
    /// within [`FileUsers::prefill_if_only_user`].
    pub fn prefill(&self, ino: Ino, contents: &[u8]) {
        // If this fails, the kernel reads the file in the usual way.
        let _ = self
            .connection
            .wait()
            .notifier
            .store(INodeNo(ino.0), 0, contents);
    }

    /// Drops the kernel's cached listing of a directory. This is safe to call while serving a
    /// request on that directory, because the pages of a listing are never dirty and are never
    /// locked while the kernel waits for a reply.
    pub fn drop_directory_listing(&self, directory: Ino) {
        // This fails if the kernel does not have the directory cached, which is harmless.
        let _ = self.drop_pages(directory, WHOLE_FILE);
    }

    /// Has a helper thread invalidate `range` of a file in the kernel's page cache, and returns at
    /// once.
    pub fn drop_pages_later(&self, ino: Ino, range: Range<u64>) {
        let cache = self.clone();
        self.queue_on_page_invalidation_thread(move || drop(cache.drop_pages(ino, range)));
    }

    /// Drops the cached pages in `range` before a request on the file replies with an error, since
    /// they may differ from what is stored. Waits only briefly for that, because the kernel may
    /// keep one of the pages locked until it has the reply.
    pub fn drop_pages_before_error_reply(&self, ino: Ino, range: Range<u64>) {
        // A partly written page is the one that stays locked, so the wait would run to its end. It
        // is not needed if nobody can have the file mapped.
        let is_partial = !(range.start | range.end).is_multiple_of(DISK_BLOCK_BYTES as u64);
        if is_partial && self.users.has_only_one(ino) && !self.files.may_have_writable_mapping(ino)
        {
            return self.drop_pages_later(ino, range);
        }
        self.drop_pages_with_timeout(ino, range, PAGE_INVALIDATION_TIMEOUT_BEFORE_ERROR_REPLY);
    }

    /// Invalidates any pages of the kernel's cache, in the range `written`, that a concurrent read
    /// may have filled with the bytes from before the write. Call this before replying to a
    /// successful write. The module `open_files` describes the race.
    pub fn drop_stale_pages_after_write(&self, ino: Ino, written: &Range<u64>) {
        if let Some(stale) = self.files.take_stale_cached_range_after_write(ino, written) {
            self.drop_pages_with_timeout(ino, stale, PAGE_INVALIDATION_TIMEOUT);
        }
    }

    /// Has a helper thread invalidate `range` of a file in the kernel's page cache, and waits up to
    /// `timeout` for it. After a timeout the thread carries on, and can finish once the caller has
    /// replied to its request.
    fn drop_pages_with_timeout(&self, ino: Ino, range: Range<u64>, timeout: Duration) {
        let (pending, dropped) = crossbeam_channel::bounded::<()>(0);
        self.drop_pages_later(ino, range);
        self.queue_on_page_invalidation_thread(move || drop(pending));
        let _ = dropped.recv_timeout(timeout);
    }

    /// Has a helper thread invalidate the kernel's cached directory entry `name` and its cached
    /// listing of `directory`, and returns at once.
    pub fn drop_directory_entry_later(&self, directory: Ino, name: OsString) {
        let cache = self.clone();
        let job = move || cache.drop_directory_entry(directory, &name);
        drop(self.name_jobs.send(Box::new(job)));
    }

    /// Has the kernel write back the dirty pages of shared mappings in `range` of a file, and
    /// returns once the daemon has received them. This also drops the pages from the cache.
    pub fn write_back_dirty_pages(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        self.drop_pages(ino, range)?;
        self.wait_for_queued_write_backs(&[ino]);
        Ok(())
    }

    /// Has the kernel write back the dirty pages of every file that may have a shared mapping, and
    /// returns once the daemon has received them.
    pub fn write_back_all_dirty_pages(&self) {
        let inodes = self.drop_pages_of_files_open_read_write();
        if !inodes.is_empty() {
            self.wait_for_queued_write_backs(&inodes);
        }
    }

    /// Returns the callback through which the filesystem has the kernel invalidate or write back
    /// its cache, when an admin command changes or reads files without going through the kernel.
    pub fn invalidation_callback(&self) -> KernelCacheCallback {
        let cache = self.clone();
        Arc::new(move |action| match action {
            KernelCacheAction::ForgetName(directory, name) => {
                cache.drop_directory_entry(directory, OsStr::from_bytes(&name));
            }
            KernelCacheAction::ForgetInode(ino) => cache.invalidate_inode_attributes(ino),
            KernelCacheAction::ForgetContents(ino) => drop(cache.drop_pages(ino, WHOLE_FILE)),
            // Write back the dirty `mmap` pages, but do not wait for such writes to stop arriving:
            // a program that keeps writing to its mapping must not delay a snapshot.
            KernelCacheAction::WriteBack => drop(cache.drop_pages_of_files_open_read_write()),
        })
    }

    /// Drops the cached pages in `range` of a file, on the calling thread. The kernel first writes
    /// back the dirty ones.
    fn drop_pages(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        // To the kernel, a length of zero means up to the end of the file.
        let len = i64::try_from(range.end).map_or(0, |end| end - range.start as i64);
        let notifier = &self.connection.wait().notifier;
        let drop_pages = || notifier.inval_inode(INodeNo(ino.0), range.start as i64, len);
        let _user = self.users.add_until_dropped(ino);
        self.files
            .track_reads_during_page_invalidation(ino, drop_pages)
            .map_err(|cause| Error::io("flush the kernel's cache", &cause))
    }

    /// Has the kernel write back and invalidate the cached pages of every file that is open
    /// read-write, and so may have a writable shared mapping. Returns those files.
    fn drop_pages_of_files_open_read_write(&self) -> Vec<Ino> {
        let inodes = self.files.files_open_read_write();
        for &ino in &inodes {
            // This fails only if the kernel no longer has the inode, in which case it has no pages
            // either.
            let _ = self.drop_pages(ino, WHOLE_FILE);
        }
        inodes
    }

    /// Invalidates the kernel's cached directory entry `name` and its cached listing of
    /// `directory`, on the calling thread.
    fn drop_directory_entry(&self, directory: Ino, name: &OsStr) {
        // This fails if the kernel does not have the name cached, which is harmless.
        let _ = self
            .connection
            .wait()
            .notifier
            .inval_entry(INodeNo(directory.0), name);
        self.drop_directory_listing(directory);
    }

    /// On kernels before Linux 6.16, waits until the kernel seems to have sent all queued writes of
    /// these files' mapped pages. Newer kernels have already waited for them when dropping the
    /// pages.
    fn wait_for_queued_write_backs(&self, inodes: &[Ino]) {
        if self.connection.wait().drop_waits_for_write_back {
            return;
        }
        let deadline = Instant::now() + PAGE_INVALIDATION_TIMEOUT;
        let is_busy = || {
            self.files
                .last_write_back_time(inodes)
                .is_some_and(|time| time.elapsed() < IDLE_TIME_UNTIL_WRITE_BACK_ASSUMED_DONE)
        };
        std::thread::sleep(WRITE_BACK_POLL_INTERVAL);
        while is_busy() && Instant::now() < deadline {
            std::thread::sleep(WRITE_BACK_POLL_INTERVAL);
        }
    }
}
