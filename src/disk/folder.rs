//! A disk that is a folder on a mounted filesystem.
//!
//! Attaching the disk opens and locks the folder. From then on, files are opened relative to the
//! folder's descriptor, and symlinks are never followed. So if the drive is unmounted, nothing is
//! written to the empty mount point that it leaves behind. The folder's path is used again only to
//! check that it still leads to the same folder.

use std::ffi::CStr;
use std::fs::{self, DirBuilder, File};
use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use rustix::fs::{
    Access, Advice, AtFlags, FallocateFlags, FileType, FlockOperation, Mode, OFlags, Stat,
};
use rustix::io::{Errno, ReadWriteFlags};

use super::descriptors::{
    AccessMode, DescriptorCache, DeviceAndInode, OpenFile, OpenFileGuard, removed_or_replaced_error,
};
use super::memory::SmallFileCache;
use super::shortage::{self, OpenDiskCountGuard};
use super::vectored;
use super::{
    BackingStorage, DirEntry, Disk, DiskDirKind, DiskFileName, FilesystemSpace, direct, home,
};
use crate::format::ids::HostFilesystemId;
use crate::format::names::{DATA_DIR, LABEL_FILE, META_DIR, STATE_FILE};
use crate::lock::RwLock;

/// A write of at least this many bytes through the page cache starts writeback at once, so that the
/// next sync has little left to do.
const MIN_WRITE_BYTES_FOR_EARLY_WRITEBACK: usize = 128 << 10;

/// A [`Disk`] that is a folder on a mounted filesystem.
pub(crate) struct FolderDisk {
    path: PathBuf,
    /// Whether opening the disk takes an exclusive `flock` on its folder.
    takes_lock: bool,
    currently_open_folder: RwLock<Option<Arc<OpenDiskFolder>>>,
}

impl FolderDisk {
    /// Returns the disk whose folder is at `path`. No I/O happens until the folder is opened or
    /// created.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            takes_lock: true,
            currently_open_folder: RwLock::new(None),
        }
    }

    /// Returns a disk that does not lock its folder. It is only for reading a folder that this
    /// process may already have locked.
    pub fn new_without_folder_lock(path: &Path) -> Self {
        let mut folder = Self::new(path);
        folder.takes_lock = false;
        folder
    }

    /// Returns the disk's open folder, or fails with `NotFound` if `attach` has not opened it.
    fn currently_open_folder(&self) -> io::Result<Arc<OpenDiskFolder>> {
        let detached = || io::Error::new(io::ErrorKind::NotFound, "the folder is not attached");
        self.currently_open_folder
            .read()
            .clone()
            .ok_or_else(detached)
    }

    /// Returns `file` from the descriptor cache, opening it if necessary.
    fn open_file(&self, file: &DiskFileName, mode: AccessMode) -> io::Result<OpenFileGuard> {
        let attached = self.currently_open_folder()?;
        let open = || attached.wrap_for_descriptor_cache(file, attached.open(file, mode)?, mode);
        attached.descriptors.get_or_open(file, mode, open)
    }

    fn path_of(&self, dir: DiskDirKind) -> PathBuf {
        self.path.join(dir_name(dir))
    }

    /// Closes any folder that was open, opens and locks the one at the disk's path, and runs
    /// `prepare` on it. All later calls then use that folder.
    fn reopen_and_lock_folder(
        &self,
        prepare: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        self.detach();
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let top = File::from(rustix::fs::open(&self.path, flags, Mode::empty())?);
        if self.takes_lock {
            match rustix::fs::flock(&top, FlockOperation::NonBlockingLockExclusive) {
                // Some network filesystems do not support locks. The lock on the store's own
                // directory still keeps a second writer out.
                Ok(()) | Err(Errno::NOLCK | Errno::NOSYS | Errno::OPNOTSUPP) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        prepare(&top)?;
        let attached = Arc::new(OpenDiskFolder::new(top)?);
        let _previous = self.currently_open_folder.write().replace(attached);
        Ok(())
    }
}

impl Drop for FolderDisk {
    fn drop(&mut self) {
        // Use `get_mut` instead of locking `attached`. The last reference to a disk may be dropped
        // while any other lock is held, so locking here could break the lock order.
        if let Some(attached) = self.currently_open_folder.get_mut() {
            attached.unlock();
        }
    }
}

impl Disk for FolderDisk {
    fn attach(&self) -> io::Result<()> {
        self.reopen_and_lock_folder(|_| Ok(()))
    }

    fn detach(&self) {
        let attached = self.currently_open_folder.write().take();
        if let Some(attached) = attached {
            attached.unlock();
        }
    }

    fn local_folder(&self) -> Option<&Path> {
        Some(&self.path)
    }

    fn close_idle_files(&self) {
        if let Ok(attached) = self.currently_open_folder() {
            attached.descriptors.close_files_until_fewer_than(1);
        }
    }

    fn filesystem_id(&self) -> io::Result<HostFilesystemId> {
        home::filesystem_id(&self.path)
    }

    fn create_folder(&self) -> io::Result<()> {
        let was_created = match DirBuilder::new().mode(0o700).create(&self.path) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => false,
            outcome => outcome.map(|()| true)?,
        };
        self.reopen_and_lock_folder(|top| {
            if was_created {
                let parent = open_dir(top, "..")?;
                inherit_owner(top, &parent)?;
                sync_directory(&parent)?;
            }
            for name in [DiskDirKind::Meta, DiskDirKind::Data].map(dir_name) {
                match rustix::fs::mkdirat(top, name, Mode::RWXU) {
                    Ok(()) => inherit_owner(&open_dir(top, name)?, top)?,
                    Err(Errno::EXIST) => {}
                    Err(errno) => return Err(errno.into()),
                }
            }
            sync_directory(top)
        })
    }

    fn check_still_attached(&self) -> io::Result<()> {
        let attached = self.currently_open_folder()?;
        for dir in [DiskDirKind::Top, DiskDirKind::Meta, DiskDirKind::Data] {
            let attached_identity = attached.dir(dir).ok().map(|directory| directory.identity);
            if device_and_inode_at(&self.path_of(dir))? != attached_identity {
                return Err(removed_or_replaced_error(dir_name_for_error_message(dir)));
            }
        }
        device_and_inode_at(&self.path.join(LABEL_FILE))?
            .ok_or_else(|| removed_or_replaced_error("its label"))?;
        // If the disk's label file or state file has changed, cache the new contents now, while the
        // drive is still awake from that change.
        for (dir, name) in [
            (DiskDirKind::Top, LABEL_FILE),
            (DiskDirKind::Meta, STATE_FILE),
        ] {
            let _ = self.read_label_or_state(&DiskFileName::new(dir, name), &mut []);
        }
        Ok(())
    }

    fn space(&self) -> io::Result<FilesystemSpace> {
        let attached = self.currently_open_folder()?;
        let stats = rustix::fs::fstatvfs(&attached.top.file)?;
        let backing = match attached.backing.get() {
            Some(&backing) => backing,
            None => BackingStorage::of_folder(&attached.top.file)?,
        };
        Ok(FilesystemSpace::from_statvfs(
            *attached.backing.get_or_init(|| backing),
            &stats,
        ))
    }

    fn list(&self, dir: DiskDirKind) -> io::Result<Vec<DirEntry>> {
        let directory = match open_dir(&self.currently_open_folder()?.top.file, dir_name(dir)) {
            Err(Errno::NOENT) if dir != DiskDirKind::Top => return Ok(Vec::new()),
            directory => directory?,
        };
        let mut found = Vec::new();
        for entry in rustix::fs::Dir::new(directory.try_clone()?)? {
            let entry = entry?;
            let name = entry.file_name();
            if name == c"." || name == c".." {
                continue;
            }
            match rustix::fs::statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(stat)
                    if dir != DiskDirKind::Top
                        && is_file_without_read_permission(&directory, name, &stat) =>
                {
                    return Err(Errno::ACCESS.into());
                }
                Ok(stat) => found.push(DirEntry {
                    name: name.to_string_lossy().into_owned(),
                    len: stat.st_size as u64,
                    allocated: stat.st_blocks as u64 * 512,
                }),
                Err(Errno::NOENT) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        found.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(found)
    }

    fn len(&self, file: &DiskFileName) -> io::Result<u64> {
        let attached = self.currently_open_folder()?;
        let directory = &attached.dir(file.dir)?.file;
        let stat = rustix::fs::statat(directory, &*file.name, AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(stat.st_size as u64)
    }

    fn read(&self, file: &DiskFileName, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_vectored(file, offset, &mut [buffer])
    }

    fn read_vectored(
        &self,
        file: &DiskFileName,
        offset: u64,
        buffers: &mut [&mut [u8]],
    ) -> io::Result<usize> {
        let open_file = self.open_file(file, AccessMode::Read)?;
        let direct = open_file.direct_io_descriptor_if_suitable(offset, buffers, AccessMode::Read);
        direct::try_direct_io_then_buffered(direct, &open_file.file, |file| {
            vectored::read_all(file, offset, buffers)
        })
    }

    fn read_cached(&self, file: &DiskFileName, offset: u64, buffer: &mut [u8]) -> bool {
        let attached = self.currently_open_folder.read().clone();
        attached.is_some_and(|attached| attached.try_read_from_page_cache(file, offset, buffer))
    }

    fn evict_from_cache(&self, file: &DiskFileName) {
        let Ok(attached) = self.currently_open_folder() else {
            return;
        };
        attached.descriptors.close_if_flushed(file);
        attached.small_files.forget(file);
        if let Ok(file) = attached.open(file, AccessMode::Read) {
            fadvise_whole_file(&file, Advice::DontNeed);
        }
    }

    fn read_label_or_state(&self, file: &DiskFileName, buffer: &mut [u8]) -> io::Result<usize> {
        let attached = self.currently_open_folder()?;
        let directory = &attached.dir(file.dir)?.file;
        let stat = rustix::fs::statat(directory, &*file.name, AtFlags::SYMLINK_NOFOLLOW)?;
        let bytes = attached.small_files.get_or_read(file, &stat, |bytes| {
            attached.descriptors.close_if_flushed(file);
            self.read(file, 0, bytes)
        })?;
        let len = bytes.len().min(buffer.len());
        buffer[..len].copy_from_slice(&bytes[..len]);
        Ok(len)
    }

    fn create(&self, file: &DiskFileName) -> io::Result<()> {
        let attached = self.currently_open_folder()?;
        // Always create a new inode, so that writes cannot reach another file through a link.
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        let created = match attached.open_with_flags(file, flags) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {
                attached.remove(file)?;
                attached.open_with_flags(file, flags)?
            }
            created => created?,
        };
        inherit_owner(&created, &attached.dir(file.dir)?.file)?;
        let open_file = attached.wrap_for_descriptor_cache(file, created, AccessMode::Write)?;
        attached.descriptors.insert_created(file, open_file);
        Ok(())
    }

    fn write(&self, file: &DiskFileName, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_vectored(file, offset, &[bytes])
    }

    fn write_vectored(&self, file: &DiskFileName, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let open_file = self.open_file(file, AccessMode::Write)?;
        let direct = open_file.direct_io_descriptor_if_suitable(offset, parts, AccessMode::Write);
        let write = |file: &File| vectored::write_all(file, offset, parts);
        open_file.modify_and_mark_dirty(|file| {
            direct::try_direct_io_then_buffered(direct, file, write)
        })?;
        let len = parts.iter().map(|part| part.len()).sum();
        if direct.is_none() && len >= MIN_WRITE_BYTES_FOR_EARLY_WRITEBACK {
            start_writeback(&open_file.file, offset, len);
        }
        Ok(())
    }

    fn allocate(&self, file: &DiskFileName, offset: u64, len: u64) -> io::Result<()> {
        self.open_file(file, AccessMode::Write)?
            .modify_and_mark_dirty(|file| {
                let allocate =
                    || rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, offset, len);
                match rustix::io::retry_on_intr(allocate) {
                    Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
                    Err(Errno::INVAL) if len == 0 => Ok(()),
                    outcome => Ok(outcome?),
                }
            })
    }

    fn truncate(&self, file: &DiskFileName, len: u64) -> io::Result<()> {
        self.open_file(file, AccessMode::Write)?
            .modify_and_mark_dirty(|file| {
                // Extending a file does not free the space preallocated past its end. So extend it
                // first, and let the second `set_len` free that space.
                if file.metadata()?.len() < len {
                    file.set_len(len)?;
                }
                file.set_len(len)
            })
    }

    fn sync(&self, file: &DiskFileName) -> io::Result<()> {
        let open_file = self.open_file(file, AccessMode::Write)?;
        open_file.sync()?;
        let path = self.path_of(file.dir).join(&*file.name);
        if device_and_inode_at(&path)? != Some(open_file.identity) {
            return Err(removed_or_replaced_error(&file.name));
        }
        Ok(())
    }

    fn sync_dir(&self, dir: DiskDirKind) -> io::Result<()> {
        let attached = self.currently_open_folder()?;
        let directory = attached.dir(dir)?;
        sync_directory(&directory.file)?;
        if device_and_inode_at(&self.path_of(dir))? != Some(directory.identity) {
            return Err(removed_or_replaced_error(dir_name_for_error_message(dir)));
        }
        Ok(())
    }

    fn rename(&self, from: &DiskFileName, to: &DiskFileName) -> io::Result<()> {
        if from.dir != to.dir {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let attached = self.currently_open_folder()?;
        let dir = &attached.dir(from.dir)?.file;
        rustix::fs::renameat(
            dir,
            file_name_if_no_slash(from)?,
            dir,
            file_name_if_no_slash(to)?,
        )?;
        attached.descriptors.note_renamed(from, to);
        Ok(())
    }

    fn remove(&self, file: &DiskFileName) -> io::Result<()> {
        self.currently_open_folder()?.remove(file)
    }
}

/// An open directory, with the device and inode numbers that show whether a path still leads to it.
struct OpenDirectory {
    file: File,
    identity: DeviceAndInode,
}

impl OpenDirectory {
    fn new(file: File) -> io::Result<Self> {
        let identity = DeviceAndInode::from(&file.metadata()?);
        Ok(Self { file, identity })
    }
}

/// The open directories and the caches of a disk's folder, which exist for as long as the folder is
/// open.
struct OpenDiskFolder {
    top: OpenDirectory,
    /// The `meta` directory, or `None` if it did not exist when the disk's folder was opened.
    meta: Option<OpenDirectory>,
    /// The `data` directory, or `None` if it did not exist when the disk's folder was opened.
    data: Option<OpenDirectory>,
    descriptors: DescriptorCache,
    small_files: SmallFileCache,
    /// Which free space and block device the folder uses. Looked up on first use.
    backing: OnceLock<BackingStorage>,
    /// Whether the filesystem is a tmpfs, on which no read has to wait for a device.
    is_tmpfs: bool,
    /// Whether the filesystem supports non-blocking reads. Cleared when it rejects `RWF_NOWAIT`.
    can_poll: AtomicBool,
    _count_guard: OpenDiskCountGuard,
}

impl OpenDiskFolder {
    /// Releases the folder's `flock`. Closing the descriptor would not release it while a slow call
    /// or a forked child still shares the descriptor.
    fn unlock(&self) {
        let _ = rustix::fs::flock(&self.top.file, FlockOperation::Unlock);
    }

    fn new(top: File) -> io::Result<Self> {
        let open_subdirectory = |dir| match open_dir(&top, dir_name(dir)) {
            Err(Errno::NOENT) => Ok(None),
            opened => OpenDirectory::new(opened?).map(Some),
        };
        Ok(Self {
            meta: open_subdirectory(DiskDirKind::Meta)?,
            data: open_subdirectory(DiskDirKind::Data)?,
            descriptors: DescriptorCache::new(shortage::max_open_files_per_disk),
            _count_guard: OpenDiskCountGuard::new(),
            is_tmpfs: rustix::fs::fstatfs(&top)?.f_type == libc::TMPFS_MAGIC as rustix::fs::FsWord,
            small_files: SmallFileCache::default(),
            backing: OnceLock::new(),
            can_poll: AtomicBool::new(true),
            top: OpenDirectory::new(top)?,
        })
    }

    /// Returns the open directory `dir`. Fails with `NotFound` if it did not exist when the disk's
    /// folder was opened.
    fn dir(&self, dir: DiskDirKind) -> io::Result<&OpenDirectory> {
        let directory = match dir {
            DiskDirKind::Top => Some(&self.top),
            DiskDirKind::Meta => self.meta.as_ref(),
            DiskDirKind::Data => self.data.as_ref(),
        };
        let message = || format!("{} is missing", dir_name_for_error_message(dir));
        directory.ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, message()))
    }

    fn open(&self, file: &DiskFileName, mode: AccessMode) -> io::Result<File> {
        self.open_with_flags(file, access_flags(mode))
    }

    /// Wraps an opened file for the descriptor cache. A segment file is also opened a second time
    /// with `O_DIRECT`, unless it is on a tmpfs.
    fn wrap_for_descriptor_cache(
        &self,
        name: &DiskFileName,
        file: File,
        mode: AccessMode,
    ) -> io::Result<OpenFile> {
        let wants_direct = name.dir == DiskDirKind::Data && !self.is_tmpfs;
        let direct =
            wants_direct.then(|| self.open_with_flags(name, access_flags(mode) | OFlags::DIRECT));
        Ok(OpenFile::new(file, mode)?.with_direct_io_descriptor(direct.and_then(Result::ok)))
    }

    fn open_with_flags(&self, file: &DiskFileName, flags: OFlags) -> io::Result<File> {
        // Without `NONBLOCK`, the call would hang if the name belonged to a FIFO.
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let opened = open_at(
            &self.dir(file.dir)?.file,
            file_name_if_no_slash(file)?,
            flags,
        )?;
        if file.dir == DiskDirKind::Data {
            // Turn off the kernel's read-ahead, which would fetch parity and other files' data.
            fadvise_whole_file(&opened, Advice::Random);
        }
        Ok(opened)
    }

    fn remove(&self, file: &DiskFileName) -> io::Result<()> {
        if let Ok(dir) = self.dir(file.dir) {
            match rustix::fs::unlinkat(&dir.file, file_name_if_no_slash(file)?, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        self.descriptors.note_removed(file);
        Ok(())
    }

    /// Tries to fill `buffer` from the page cache without waiting for the device, and returns
    /// whether it did. Returns false if the file is not already open, because opening it could
    /// block.
    fn try_read_from_page_cache(
        &self,
        file: &DiskFileName,
        offset: u64,
        buffer: &mut [u8],
    ) -> bool {
        if !self.can_poll.load(Relaxed) {
            return false;
        }
        let Some(open_file) = self.descriptors.get_if_open(file) else {
            return false;
        };
        let wanted = buffer.len();
        let flags = if self.is_tmpfs {
            ReadWriteFlags::empty()
        } else {
            ReadWriteFlags::NOWAIT
        };
        let outcome = rustix::io::preadv2(
            &open_file.file,
            &mut [IoSliceMut::new(buffer)],
            offset,
            flags,
        );
        if matches!(outcome, Err(Errno::OPNOTSUPP | Errno::NOSYS)) {
            self.can_poll.store(false, Relaxed);
        }
        outcome == Ok(wanted)
    }
}

fn access_flags(mode: AccessMode) -> OFlags {
    match mode {
        AccessMode::Read => OFlags::RDONLY,
        AccessMode::Write => OFlags::RDWR,
    }
}

fn dir_name(dir: DiskDirKind) -> &'static str {
    match dir {
        DiskDirKind::Top => ".",
        DiskDirKind::Meta => META_DIR,
        DiskDirKind::Data => DATA_DIR,
    }
}

/// Returns the words for `dir` in an error message about a disk.
fn dir_name_for_error_message(dir: DiskDirKind) -> &'static str {
    match dir {
        DiskDirKind::Top => "its folder",
        DiskDirKind::Meta => "its meta directory",
        DiskDirKind::Data => "its data directory",
    }
}

/// Returns the file's name. Fails if the name contains a slash, which could lead out of its
/// directory.
fn file_name_if_no_slash(file: &DiskFileName) -> io::Result<&str> {
    if file.name.contains('/') {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    Ok(&file.name)
}

/// Returns whether `name` is a regular file that this user has no permission to read.
fn is_file_without_read_permission(directory: &File, name: &CStr, stat: &Stat) -> bool {
    let is_file = FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile;
    let is_ours = stat.st_uid == rustix::process::geteuid().as_raw() && stat.st_mode & 0o400 != 0;
    let may_read = || rustix::fs::accessat(directory, name, Access::READ_OK, AtFlags::EACCESS);
    is_file && !is_ours && may_read() == Err(Errno::ACCESS)
}

/// Opens `name` in `dir`. Uses `O_NOATIME` where that is permitted, so that reading the file does
/// not cause a write.
fn open_at(dir: &File, name: &str, flags: OFlags) -> Result<File, Errno> {
    let mode = Mode::RUSR | Mode::WUSR;
    let open = |flags| rustix::fs::openat(dir, name, flags | OFlags::CLOEXEC, mode);
    match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM) => open(flags),
        opened => opened,
    }
    .map(File::from)
}

fn open_dir(dir: &File, name: &str) -> Result<File, Errno> {
    open_at(
        dir,
        name,
        OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW,
    )
}

/// Returns the device and inode numbers of whatever is at `path`, or `None` if nothing is there.
/// Does not follow a symlink in the last component.
fn device_and_inode_at(path: &Path) -> io::Result<Option<DeviceAndInode>> {
    match fs::symlink_metadata(path) {
        Ok(metadata) => Ok(Some(DeviceAndInode::from(&metadata))),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(cause),
    }
}

fn sync_directory(directory: &File) -> io::Result<()> {
    match directory.sync_all() {
        // Filesystems whose directories need no sync, such as SMB, return `EINVAL`.
        Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) => Ok(()),
        outcome => outcome,
    }
}

/// When running as root, gives the `new` file or directory the same owner as its parent
/// `directory`. Otherwise the user who owns the disk could not open it.
fn inherit_owner(new: &File, directory: &File) -> io::Result<()> {
    if rustix::process::geteuid().is_root() {
        let parent = directory.metadata()?;
        if parent.uid() != 0 && parent.uid() != new.metadata()?.uid() {
            fchown(new, Some(parent.uid()), Some(parent.gid()))?;
        }
    }
    Ok(())
}

/// Calls `fadvise` for the whole file. Errors are ignored, because the advice affects only speed.
fn fadvise_whole_file(file: &File, advice: Advice) {
    let _ = rustix::fs::fadvise(file, 0, None, advice);
}

/// Asks the kernel to start writing a range of the file to the device. Does not wait, so any write
/// error is left for the next sync to report.
fn start_writeback(file: &File, offset: u64, len: usize) {
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes no pointers, and `file` keeps the descriptor open. It goes through
    // libc because rustix has no `sync_file_range`.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, len as _, flags) };
}
