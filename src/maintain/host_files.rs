//! Opens files on other filesystems without following symbolic links, for `extract` and `adopt`.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{Mode, OFlags};

/// A file's device and inode numbers, which identify it even if it is renamed.
pub(super) type FileId = (u64, u64);

/// Opens `name` in the directory `parent` with `O_PATH`, which works for any type of file. A
/// symbolic link is opened itself, not followed.
pub(super) fn open_path_fd(parent: &OwnedFd, name: impl rustix::path::Arg) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(parent, name, flags, Mode::empty())?)
}

/// Returns the `/proc/self/fd` path of a descriptor, for system calls that reject `O_PATH`
/// descriptors. That path refers to the opened inode itself, even if it is a symbolic link.
pub(super) fn proc_fd_path(fd: &OwnedFd) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}
