//! [`Tree`], the public API for reading a store's files without mounting it.
//!
//! A tree locks the store and opens it read-only in this process. While it exists it also serves
//! the control socket, so that other programs can get the store's status and see who is using it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, io};

use rustix::fs::FileType;

use super::ControlServer;
use crate::crypt::Passphrase;
use crate::error::{Error, Result};
use crate::format::ids::Ino;
use crate::fs::{Fs, InMemoryInode, PERMISSION_BITS};
use crate::logging::log_event;
use crate::maintain::{BackgroundThreads, OpenStore};
use crate::store_dir::{StoreDir, StoreLock};
use crate::volume::{StoreAccessMode, Volume};

/// Read-only access to the files of a store, without a mount. Create one with
/// [`Store::tree`](crate::Store::tree).
///
/// Paths are relative to the root of the store's filesystem. Symbolic links are not followed, and
/// file permissions are not enforced. Data on missing or damaged disks is reconstructed as it is
/// read, and nothing is written to any disk. The store cannot be mounted or changed until the tree
/// is dropped.
pub struct Tree {
    background: Arc<BackgroundThreads>,
    /// Serves the control socket, so that other programs can find out who has the store open.
    _server: ControlServer,
    _lock: StoreLock,
}

/// The type, size, owner and other attributes of a file in a [`Tree`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The type of file.
    pub kind: FileKind,
    /// The inode number. Hard links to the same file have the same number.
    pub inode: u64,
    /// The size in bytes, including holes. For a directory, the number of its entries.
    pub size: u64,
    /// The permission bits of the mode, as set by `chmod`.
    pub permissions: u32,
    /// The user id of the owner.
    pub uid: u32,
    /// The id of the owning group.
    pub gid: u32,
    /// When the contents last changed.
    pub modified: SystemTime,
}

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileKind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A device node, a pipe or a socket.
    Special,
}

/// An open regular file of a [`Tree`], which implements [`io::Read`] and [`io::Seek`].
///
/// A read returns only bytes whose checksums were verified. Otherwise it fails with an I/O error
/// whose [inner error](io::Error::get_ref) is an [`Error`].
#[derive(Debug)]
pub struct TreeFile<'a> {
    tree: &'a Tree,
    ino: Ino,
    size: u64,
    offset: u64,
}

impl Tree {
    pub(super) fn open(store: &Path, passphrase: &Passphrase) -> Result<Self> {
        let lock = super::lock_store(&StoreDir::open(store)?)?;
        // Read the settings again: the previous holder of the lock may have changed the list of
        // disks.
        let store_dir = StoreDir::open(store)?;
        let volume = Volume::open(store_dir.volume_options(StoreAccessMode::ReadOnly, passphrase))?;
        let background = BackgroundThreads::start_commit_and_repair_threads(
            OpenStore::without_mount(volume, store_dir)?,
        )?;
        Ok(Self {
            _server: ControlServer::start_without_mount(Arc::clone(&background)),
            background,
            _lock: lock,
        })
    }

    /// Returns the attributes of the file or directory at `path`.
    ///
    /// # Errors
    /// Fails with [`NotFound`](crate::ErrorKind::NotFound) if `path` does not exist.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.look_up(path.as_ref())
            .map(|node| Metadata::from_node(&node))
    }

    /// Returns the entries of a directory, sorted by name, without `.` and `..`.
    ///
    /// # Errors
    /// Fails if `path` is not a directory.
    pub fn list(&self, path: impl AsRef<Path>) -> Result<Vec<(OsString, Metadata)>> {
        let directory = self.look_up_with_type(FileType::Directory, "directory", path.as_ref())?;
        let mut entries = Vec::new();
        let mut after = 0;
        // Call `list` until it returns no more entries. A call that meets an error partway returns
        // the entries so far, and only the next call reports the error.
        loop {
            let before = after;
            let add_entry = |cookie, name: &[u8], node: &InMemoryInode| {
                if name != b"." && name != b".." {
                    entries.push((
                        OsStr::from_bytes(name).to_owned(),
                        Metadata::from_node(node),
                    ));
                }
                after = cookie;
                true
            };
            let listed = self
                .fs()
                .list_directory(directory.ino, before, false, add_entry);
            listed.map_err(|fault| fault.into_error("list the directory"))?;
            if after == before {
                entries.sort_by(|(left, _), (right, _)| left.cmp(right));
                return Ok(entries);
            }
        }
    }

    /// Opens a regular file for reading.
    ///
    /// # Errors
    /// Fails if `path` is not a regular file.
    pub fn file(&self, path: impl AsRef<Path>) -> Result<TreeFile<'_>> {
        let node = self.look_up_with_type(FileType::RegularFile, "regular file", path.as_ref())?;
        Ok(TreeFile {
            tree: self,
            ino: node.ino,
            size: node.inode.size,
            offset: 0,
        })
    }

    /// Returns the target of a symbolic link.
    ///
    /// # Errors
    /// Fails if `path` is not a symbolic link.
    pub fn read_link(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let node = self.look_up_with_type(FileType::Symlink, "symbolic link", path.as_ref())?;
        let target = self.fs().read_link(node.ino);
        let target = target.map_err(|fault| fault.into_error("read the link"))?;
        Ok(OsString::from_vec(target).into())
    }

    fn fs(&self) -> &Fs {
        &self.background.store().fs
    }

    fn look_up(&self, path: &Path) -> Result<InMemoryInode> {
        let ino = self.fs().resolve_path(path.as_os_str().as_bytes())?;
        let node = self.fs().stat(ino);
        node.map_err(|fault| fault.into_error("find the file"))
    }

    /// Looks up `path`, and fails unless it is a file of type `kind`. `kind_name` names that type
    /// in the error message.
    fn look_up_with_type(
        &self,
        kind: FileType,
        kind_name: &str,
        path: &Path,
    ) -> Result<InMemoryInode> {
        let node = self.look_up(path)?;
        if node.kind() != kind {
            return Err(Error::refused(format!("{path:?} is not a {kind_name}")));
        }
        Ok(node)
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        self.background.stop();
        if let Err(error) = self.background.store().volume.close() {
            log_event!(Warn, "{}", error);
        }
    }
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let store = &self.background.store().path;
        f.debug_tuple("Tree").field(store).finish()
    }
}

impl Metadata {
    fn from_node(node: &InMemoryInode) -> Self {
        Self {
            kind: match node.kind() {
                FileType::RegularFile => FileKind::File,
                FileType::Directory => FileKind::Directory,
                FileType::Symlink => FileKind::Symlink,
                _ => FileKind::Special,
            },
            inode: node.ino.0,
            size: node.inode.size,
            permissions: node.inode.mode & PERMISSION_BITS,
            uid: node.inode.uid,
            gid: node.inode.gid,
            modified: crate::fs::to_system_time(node.inode.modified),
        }
    }
}

impl io::Read for TreeFile<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.tree.fs().read(self.ino, self.offset, out);
        let len = read.map_err(|fault| io::Error::other(fault.into_error("read the file")))?;
        self.offset += len as u64;
        Ok(len)
    }
}

impl io::Seek for TreeFile<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let offset = match to {
            io::SeekFrom::Start(offset) => Some(offset),
            io::SeekFrom::End(by) => self.size.checked_add_signed(by),
            io::SeekFrom::Current(by) => self.offset.checked_add_signed(by),
        };
        self.offset = offset.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.offset)
    }
}
