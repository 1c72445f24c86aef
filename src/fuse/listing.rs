//! Serves directory listings, with a special case that lets NFS clients stay inside snapshots.
//!
//! To open a directory by its file handle, as an NFS server does, the kernel must work out the
//! directory's path. It looks up `..`, and then searches the parent's listing for the directory's
//! inode number. The snapshot folder (`.snapshots`) is normally left out of the root's listing, so
//! that search would fail. A client whose working directory is in a snapshot would then get
//! `ESTALE` once the server had evicted the path from its cache.
//!
//! So after a thread looks up `..` in the snapshot folder, its next listing of the root starts with
//! that folder. No program sees the extra entry: only the kernel's search looks up `..`, it stops
//! at the first match, and the kernel caches a listing only if it was read to the end.
//!
//! With the setting `snapshot_folder_listed`, the folder is instead the last entry of every listing
//! of the root, which also suits NFS servers that search for it by themselves.

use super::cache::KernelCache;
use crate::format::ids::Ino;
use crate::fs::{Fs, FsResult, InMemoryInode};
use crate::lock::Mutex;

/// The `readdir` offset of the normally hidden `.snapshots` folder, when it is shown as the root's
/// first entry. A listing that resumes from this offset starts over with the root's real entries.
const SNAPSHOT_FOLDER_READDIR_OFFSET: u64 = 1 << 62;

/// The lowest `readdir` offset of the `.snapshots` folder, when it is listed as the root's last
/// entry. It is the highest that a 32-bit program can handle.
const LISTED_SNAPSHOT_FOLDER_READDIR_OFFSET: u64 = i32::MAX as u64;

/// The id of the thread that sent a request. It is 0 for a thread outside the daemon's PID
/// namespace.
type ThreadId = u32;

/// The arguments of a `readdir` or `readdirplus` request, which asks for the next part of a
/// listing.
pub(super) struct ReaddirRequest {
    pub thread: ThreadId,
    pub directory: Ino,
    /// The cookie (listing position) of the last entry that the kernel has received, or 0 to start
    /// from the beginning.
    pub after: u64,
    /// Whether the kernel takes a reference to each listed inode, as it does in a lookup. This is
    /// true for `readdirplus`.
    pub takes_references: bool,
}

/// Serves directory listings. It includes the normally hidden `.snapshots` folder only when the
/// kernel searches the root for it, to rebuild the path of an NFS file handle.
pub(super) struct DirectoryLister {
    cache: KernelCache,
    /// The ids of the threads that have looked up `..` in the `.snapshots` folder to rebuild the
    /// path of a file handle. Each is about to search the root's listing for that hidden folder.
    searching: Mutex<Vec<ThreadId>>,
}

impl DirectoryLister {
    pub fn new(cache: KernelCache) -> Self {
        Self {
            cache,
            searching: Mutex::default(),
        }
    }

    /// Answers a lookup of `..` in `directory`, which the kernel makes to rebuild the path of an
    /// NFS file handle. It will next search the parent's listing for `directory`. So if that is the
    /// hidden `.snapshots` folder, this thread's next listing of the root will include it.
    pub fn look_up_dot_dot(
        &self,
        fs: &Fs,
        thread: ThreadId,
        directory: Ino,
    ) -> FsResult<InMemoryInode> {
        let parent = fs.find_parent(directory)?;
        if directory == Ino::SNAPSHOTS_DIRECTORY {
            self.searching.lock().push(thread);
            // Make the kernel ask the daemon for the listing, instead of searching its cached copy.
            self.cache.drop_directory_listing(Ino::ROOT);
        }
        Ok(parent)
    }

    /// Serves a directory listing: calls `accept` with the `readdir` offset, name and inode of each
    /// entry that `request` asks for, until `accept` returns false.
    pub fn list(
        &self,
        fs: &Fs,
        request: &ReaddirRequest,
        mut accept: impl FnMut(u64, &[u8], &InMemoryInode) -> bool,
    ) -> FsResult<()> {
        let directory = request.directory;
        let takes_references = request.takes_references;
        if directory == Ino::ROOT && request.after == SNAPSHOT_FOLDER_READDIR_OFFSET {
            // The listing continues past the `.snapshots` entry that was added for the kernel's
            // search, so it is an ordinary listing after all. Keep that extra entry out of the
            // kernel's cache.
            self.cache.drop_directory_listing(directory);
            return fs.list_directory(directory, 0, takes_references, accept);
        }
        let is_searching = self.take_reveal_snapshot_folder_flag(request);
        if directory == Ino::ROOT && fs.volume().settings().is_snapshot_folder_listed {
            return list_root_with_snapshot_folder(fs, request, accept);
        }
        if is_searching {
            let take_folder = |name: &[u8], node: &InMemoryInode| {
                accept(SNAPSHOT_FOLDER_READDIR_OFFSET, name, node)
            };
            if fs.emit_dir_entry_for_snapshot_folder(takes_references, take_folder)? {
                return Ok(());
            }
        }
        fs.list_directory(directory, request.after, takes_references, accept)
    }

    /// Returns whether `request` is the kernel's search for the hidden `.snapshots` folder, which
    /// must then be listed. That search is the first listing of the root by a thread that has
    /// looked up `..` in the folder. Each such lookup makes this true only once.
    fn take_reveal_snapshot_folder_flag(&self, request: &ReaddirRequest) -> bool {
        if request.directory != Ino::ROOT || request.after != 0 {
            return false;
        }
        let mut searching = self.searching.lock();
        let Some(index) = searching.iter().position(|&id| id == request.thread) else {
            return false;
        };
        searching.swap_remove(index);
        true
    }
}

/// Serves a listing of the root that ends with the `.snapshots` folder, if that exists.
fn list_root_with_snapshot_folder(
    fs: &Fs,
    request: &ReaddirRequest,
    mut accept: impl FnMut(u64, &[u8], &InMemoryInode) -> bool,
) -> FsResult<()> {
    let mut has_entries = false;
    fs.list_directory(
        Ino::ROOT,
        request.after,
        request.takes_references,
        |cookie, name, node| {
            has_entries = true;
            accept(cookie, name, node)
        },
    )?;
    // The folder gets a reply of its own, once a request has found no other entry left.
    let offset = LISTED_SNAPSHOT_FOLDER_READDIR_OFFSET.max(fs.stat(Ino::ROOT)?.inode.next_cookie);
    if !has_entries && request.after < offset {
        fs.emit_dir_entry_for_snapshot_folder(request.takes_references, |name, node| {
            accept(offset, name, node)
        })?;
    }
    Ok(())
}
