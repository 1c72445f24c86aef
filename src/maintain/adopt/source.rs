//! Reads and deletes the files in the folders that are being adopted.
//!
//! Other programs may be changing those folders. So every file is reached from its open parent, no
//! symbolic link is followed, and a file is checked again just before it is deleted. Reading leaves
//! access times alone wherever the kernel allows that.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{
    AtFlags, CWD, Dir, FileType, Mode, OFlags, SeekFrom, StatxAttributes, StatxFlags,
    StatxTimestamp,
};
use rustix::io::Errno;

use super::shared_extents;
use crate::disk::FilesystemSpace;
use crate::format::tree::Time;
use crate::fs::{FileDescription, Owner, require_valid_xattr_name};
use crate::maintain::host_files::{FileId, open_path_fd, proc_fd_path};
use crate::maintain::text::escape_invalid_utf8;

/// Linux's limit on the length of an extended attribute's value, and of a file's list of them.
const MAX_XATTR_BYTES: usize = 1 << 16;
/// How many bytes at each end of a file are read to guess whether it is identical to another.
const FINGERPRINT_BYTES: u64 = 64 << 10;
/// The `fcntl` command that chooses the signal for a broken lease. The `libc` crate lacks it.
const F_SETSIG: libc::c_int = 10;

/// What `statx` says about a file.
#[derive(Clone, Copy)]
pub(super) struct FileStat {
    pub id: FileId,
    pub mount_id: u64,
    pub links: u32,
    pub size: u64,
    /// The space that the file takes on its filesystem.
    pub allocated_bytes: u64,
    pub modified: Time,
    /// Whether `chattr` has made it immutable or append-only, so that it cannot be deleted.
    pub is_undeletable: bool,
    accessed: Time,
    changed: Time,
    mode: u32,
    owner: Owner,
    device: u64,
}

impl FileStat {
    /// Returns the status of `name` in `directory`, or of `directory` itself if `name` is empty.
    pub fn of(directory: impl AsFd, name: impl rustix::path::Arg) -> io::Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let stat = rustix::fs::statx(
            directory,
            name,
            flags,
            StatxFlags::BASIC_STATS | StatxFlags::MNT_ID,
        )?;
        let time = |time: StatxTimestamp| Time {
            seconds: time.tv_sec,
            nanoseconds: time.tv_nsec,
        };
        Ok(Self {
            id: (
                rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
                stat.stx_ino,
            ),
            mount_id: stat.stx_mnt_id,
            links: stat.stx_nlink,
            size: stat.stx_size,
            allocated_bytes: stat.stx_blocks.saturating_mul(512),
            modified: time(stat.stx_mtime),
            is_undeletable: stat
                .stx_attributes
                .intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND),
            accessed: time(stat.stx_atime),
            changed: time(stat.stx_ctime),
            mode: stat.stx_mode.into(),
            owner: Owner {
                uid: stat.stx_uid,
                gid: stat.stx_gid,
            },
            device: rustix::fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor),
        })
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    /// Fails unless this is the same file as `earlier`, and nothing about it has changed.
    pub fn require_unchanged_since(&self, earlier: &Self) -> io::Result<()> {
        let version = |stat: &Self| (stat.id, stat.size, stat.modified, stat.changed);
        if version(self) == version(earlier) {
            Ok(())
        } else {
            Err(changed_error())
        }
    }
}

pub(super) fn changed_error() -> io::Error {
    io::Error::other("it changed while it was being moved")
}

/// Opens a file or directory for reading. Only its owner and root may ask to keep its access time.
fn open_for_reading(
    directory: impl AsFd,
    name: impl rustix::path::Arg + Copy,
    flags: OFlags,
) -> io::Result<OwnedFd> {
    let flags = flags | OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    match rustix::fs::openat(&directory, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => Ok(rustix::fs::openat(&directory, name, flags, Mode::empty())?),
        opened => Ok(opened?),
    }
}

/// One of the folders that are being adopted.
pub(super) struct SourceFolder {
    pub path: PathBuf,
    pub stat: FileStat,
    /// Identifies the free space that deleting its files adds to.
    pub space_id: u64,
    root: OwnedFd,
}

impl SourceFolder {
    pub fn open(path: &Path) -> io::Result<Self> {
        let root = open_for_reading(CWD, path, OFlags::DIRECTORY)?;
        Ok(Self {
            path: path.to_owned(),
            stat: FileStat::of(&root, "")?,
            space_id: FilesystemSpace::of_folder(path)?.backing.space_id,
            root,
        })
    }

    pub fn is_read_only(&self) -> bool {
        rustix::fs::fstatvfs(&self.root)
            .is_ok_and(|stats| stats.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY))
    }

    /// Returns whether a file belongs to another mount than this folder, or is another subvolume.
    pub fn is_elsewhere(&self, stat: &FileStat) -> bool {
        stat.mount_id != self.stat.mount_id || (stat.kind().is_dir() && stat.id.0 != self.stat.id.0)
    }

    /// Opens the directory that `names` lead to from this folder.
    pub fn open_directory(&self, names: &[&[u8]]) -> io::Result<OwnedFd> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW;
        let mut directory = open_for_reading(&self.root, ".", flags)?;
        for &name in names {
            directory = open_for_reading(&directory, name, flags)?;
        }
        if self.is_elsewhere(&FileStat::of(&directory, "")?) {
            return Err(io::Error::other(
                "another filesystem was mounted on its path",
            ));
        }
        Ok(directory)
    }

    /// Has the folder's filesystem commit its changes. A failure only delays the freeing of space.
    pub fn sync(&self) {
        let _ = rustix::fs::syncfs(&self.root);
    }
}

/// Returns the names in a directory, without `.` and `..`.
pub(super) fn list_directory(directory: &OwnedFd) -> io::Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    for entry in Dir::new(directory.try_clone()?)? {
        let name = entry?.file_name().to_bytes().to_vec();
        names.extend((name != b"." && name != b"..").then_some(name));
    }
    Ok(names)
}

/// An open file of any type in a source.
pub(super) struct SourceFile {
    /// The file's status when it was opened.
    pub stat: FileStat,
    handle: OwnedFd,
    /// The file opened for reading, if it is a regular file.
    contents: Option<File>,
}

impl SourceFile {
    pub fn open(directory: &OwnedFd, name: &[u8]) -> io::Result<Self> {
        // Opening a device or a pipe for reading could have effects, so find out the type first.
        let handle = open_path_fd(directory, name)?;
        let stat = FileStat::of(&handle, "")?;
        let reopen = || open_for_reading(CWD, proc_fd_path(&handle).as_str(), OFlags::empty());
        let contents = stat
            .kind()
            .is_file()
            .then(reopen)
            .transpose()?
            .map(File::from);
        Ok(Self {
            stat,
            handle,
            contents,
        })
    }

    /// Fails if the file has changed since it was opened.
    pub fn require_unchanged(&self) -> io::Result<()> {
        FileStat::of(&self.handle, "")?.require_unchanged_since(&self.stat)
    }

    /// Fails if a program has the file open for writing. Otherwise, until `self` is dropped, any
    /// program that opens it for writing has to wait. Does nothing where leases are not available.
    pub fn lock_out_writers(&self) -> io::Result<()> {
        let Some(file) = &self.contents else {
            return Ok(());
        };
        // SAFETY: the descriptor is open, and these commands take only an integer.
        let status = unsafe {
            // The kernel signals that a writer is waiting. SIGURG is ignored by default, whereas
            // the usual SIGIO would end the process.
            match libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) {
                0 => libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK),
                failed => failed,
            }
        };
        // NFS gives the same error for any file that the server has not delegated.
        let is_local = || {
            rustix::fs::fstatfs(file).is_ok_and(|stats| stats.f_type != rustix::fs::NFS_SUPER_MAGIC)
        };
        if status != 0
            && io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock
            && is_local()
        {
            return Err(io::Error::other("a program has it open for writing"));
        }
        Ok(())
    }

    /// Fails if the file has an extended attribute that a store cannot keep.
    pub fn describe(&self) -> io::Result<FileDescription> {
        let stat = &self.stat;
        let kind = stat.kind();
        let is_device = matches!(kind, FileType::BlockDevice | FileType::CharacterDevice);
        let read_link = || rustix::fs::readlinkat(&self.handle, "", Vec::new());
        Ok(FileDescription {
            mode: stat.mode,
            owner: stat.owner,
            // Linux's device numbers fit in 32 bits, in this same encoding.
            device: if is_device { stat.device as u32 } else { 0 },
            size: if kind.is_file() { stat.size } else { 0 },
            accessed: stat.accessed,
            modified: stat.modified,
            link_target: kind
                .is_symlink()
                .then(read_link)
                .transpose()?
                .unwrap_or_default()
                .into_bytes(),
            xattrs: self.read_xattrs()?,
        })
    }

    /// Returns the bytes of the file's extended attributes, and of its target if it is a symbolic
    /// link. Fails as [`Self::describe`] does, but leaves a link's access time alone.
    pub fn attribute_bytes(&self) -> io::Result<u64> {
        let xattrs = self.read_xattrs()?;
        let xattr_bytes: usize = xattrs
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum();
        Ok(xattr_bytes as u64
            + if self.stat.kind().is_symlink() {
                self.stat.size
            } else {
                0
            })
    }

    /// Returns the ranges of the device that the file shares with clones or snapshots.
    pub fn shared_extents(&self) -> Vec<Range<u64>> {
        self.contents
            .as_ref()
            .map(shared_extents::find)
            .unwrap_or_default()
    }

    /// Returns a checksum of the start and the end of the file. Files of one size that agree in it
    /// are very likely identical.
    pub fn fingerprint(&self) -> io::Result<u64> {
        if self.contents.is_none() {
            return Ok(self.stat.size);
        }
        let len = FINGERPRINT_BYTES.min(self.stat.size);
        let mut ends = vec![0; 2 * len as usize];
        let (start, end) = ends.split_at_mut(len as usize);
        self.read(0, start)?;
        self.read(self.stat.size - len, end)?;
        Ok(crc_fast::crc64_nvme(&ends))
    }

    fn read_xattrs(&self) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let path = proc_fd_path(&self.handle);
        let mut names = Vec::with_capacity(MAX_XATTR_BYTES);
        match rustix::fs::listxattr(&path, rustix::buffer::spare_capacity(&mut names)) {
            Ok(_) | Err(Errno::NOTSUP) => {}
            Err(cause) => return Err(cause.into()),
        }
        let mut xattrs = Vec::new();
        // The attributes under `btrfs.` are settings of that filesystem, such as its compression.
        for name in names
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty() && !name.starts_with(b"btrfs."))
        {
            if require_valid_xattr_name(name).is_err() {
                let name = escape_invalid_utf8(name);
                return Err(io::Error::other(format!(
                    "a store cannot keep its attribute {name}"
                )));
            }
            let mut value = Vec::with_capacity(MAX_XATTR_BYTES);
            rustix::fs::getxattr(&path, name, rustix::buffer::spare_capacity(&mut value))?;
            value.shrink_to_fit();
            xattrs.push((name.to_vec(), value));
        }
        xattrs.sort();
        Ok(xattrs)
    }

    /// Returns the first range at or after `offset` that is not a hole, or `None` if there is none.
    pub fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        let Some(file) = self.contents.as_ref().filter(|_| offset < self.stat.size) else {
            return Ok(None);
        };
        let start = match rustix::fs::seek(file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(None),
            start => start?,
        };
        let end = rustix::fs::seek(file, SeekFrom::Hole(start))?.min(self.stat.size);
        if start < end {
            Ok(Some(start..end))
        } else {
            Err(changed_error())
        }
    }

    /// Returns how many of the file's bytes are not in holes.
    pub fn data_bytes(&self) -> io::Result<u64> {
        let mut bytes = 0;
        let mut offset = 0;
        while let Some(range) = self.next_data(offset)? {
            bytes += range.end - range.start;
            offset = range.end;
        }
        Ok(bytes)
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let file = self
            .contents
            .as_ref()
            .expect("only a regular file has data to read");
        file.read_exact_at(out, offset)
            .map_err(|cause| match cause.kind() {
                io::ErrorKind::UnexpectedEof => changed_error(),
                _ => cause,
            })
    }

    /// Deletes `name` in `directory`, unless it has come to mean another file or the contents have
    /// changed. The change time is no guide here, since deleting each hard link updates it.
    pub fn delete_name(&self, directory: &OwnedFd, name: &[u8]) -> io::Result<()> {
        let now = FileStat::of(directory, name)?;
        FileStat {
            changed: self.stat.changed,
            ..now
        }
        .require_unchanged_since(&self.stat)?;
        Ok(rustix::fs::unlinkat(directory, name, AtFlags::empty())?)
    }
}
