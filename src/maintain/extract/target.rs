//! File operations on the destination of an `extract`.
//!
//! These functions open files and directories relative to an open parent, without following
//! symbolic links, and copy owners, extended attributes, modes and times from the store's files.

use std::fs::DirBuilder;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags,
};

use super::ExtractError;
use crate::format::tree::Time;
use crate::fs::{Fs, InMemoryInode};
use crate::maintain::host_files::{FileId, open_path_fd, proc_fd_path};

/// The mode (0600) that an extracted file has until it is complete.
pub(super) const TEMP_FILE_MODE: Mode = Mode::RUSR.union(Mode::WUSR);

/// The extended attributes in which Linux stores POSIX access control lists.
const ACL_XATTR_NAMES: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];

/// Opens the destination folder, creating it if necessary, and returns it with whether it was
/// created. `path` must already have its symbolic links resolved. Fails if `path` is inside the
/// store's own mount.
pub(super) fn open_destination(
    path: &Path,
    mount_point: Option<&Path>,
) -> io::Result<(OwnedFd, bool)> {
    // Comparing device numbers also detects a destination inside a bind mount of the store.
    let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
    let contains_destination = |point: &Path| {
        let destination_device = || path.ancestors().find_map(device);
        path.starts_with(point)
            || device(point).is_some_and(|mount_device| Some(mount_device) == destination_device())
    };
    if mount_point.is_some_and(contains_destination) {
        return Err(io::Error::other("it is inside the store's own mount"));
    }
    let is_new = match DirBuilder::new().mode(0o700).create(path) {
        Ok(()) => true,
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => false,
        Err(cause) => return Err(cause),
    };
    Ok((open_directory(CWD, path)?, is_new))
}

/// Opens the directory `name` in the directory `parent`. Fails if `name` is a symbolic link.
pub(super) fn open_directory(
    parent: impl AsFd,
    name: impl rustix::path::Arg,
) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(parent, name, flags, Mode::empty())?)
}

pub(super) fn directory_id(directory: &OwnedFd) -> io::Result<FileId> {
    let found = rustix::fs::fstat(directory)?;
    Ok((found.st_dev, found.st_ino))
}

/// Reopens a directory that was visited before. Fails if `name` no longer leads to the `expected`
/// directory, because something moved it meanwhile.
pub(super) fn reopen_directory(
    parent: &OwnedFd,
    name: &[u8],
    expected: FileId,
) -> io::Result<OwnedFd> {
    let directory = open_directory(parent, name)?;
    if directory_id(&directory)? != expected {
        return Err(io::Error::other("a directory in it was moved meanwhile"));
    }
    Ok(directory)
}

/// Like [`open_path_fd`], but returns `None` if `name` does not exist.
pub(super) fn open_path_fd_if_exists(parent: &OwnedFd, name: &[u8]) -> io::Result<Option<OwnedFd>> {
    match open_path_fd(parent, name) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

/// Gives the owner read, write and search permission on a directory, so that a resumed extract can
/// fill it. The earlier attempt may have given it a more restrictive mode, copied from the store.
pub(super) fn grant_owner_access(directory: &OwnedFd) -> io::Result<()> {
    let mode = Mode::from_raw_mode(rustix::fs::fstat(directory)?.st_mode);
    if !mode.contains(Mode::RWXU) {
        rustix::fs::chmod(proc_fd_path(directory), mode | Mode::RWXU)?;
    }
    Ok(())
}

/// Gives the extracted file `copy` the owner and group of `node`, its original in the store.
/// Returns whether both could be set.
pub(super) fn try_copy_owner(copy: &OwnedFd, node: &InMemoryInode) -> bool {
    // `chown` treats an id of `u32::MAX` as "leave unchanged", so that id cannot be set.
    let user = (node.inode.uid != u32::MAX).then(|| Uid::from_raw(node.inode.uid));
    let group = (node.inode.gid != u32::MAX).then(|| Gid::from_raw(node.inode.gid));
    let outcome = rustix::fs::chownat(copy, "", user, group, AtFlags::EMPTY_PATH);
    outcome.is_ok() && user.is_some() && group.is_some()
}

/// Gives the extracted file `copy` the extended attributes, mode and times of `node`, its original
/// in the store. Returns a message for each that could not be set. The setuid and setgid bits are
/// kept only if the copy has the original's owner.
///
/// Call this after [`try_copy_owner`], because changing the owner clears those bits and
/// capabilities.
pub(super) fn copy_xattrs_mode_and_times(
    fs: &Fs,
    copy: &OwnedFd,
    node: &InMemoryInode,
    has_original_owner: bool,
) -> Vec<String> {
    // Symbolic links and special files have `O_PATH` descriptors, which `fchmod` and similar calls
    // reject, so they are changed through their path in /proc.
    let is_open = matches!(node.kind(), FileType::RegularFile | FileType::Directory);
    let path = (!is_open).then(|| proc_fd_path(copy));
    let mut problems = Vec::new();
    let mut note = |what: &str, outcome: Result<(), ExtractError>| {
        if let Err(error) = outcome {
            problems.push(format!("cannot set its {what}: {error}"));
        }
    };
    note(
        "extended attributes",
        copy_xattrs(fs, copy, path.as_deref(), node),
    );
    if node.kind() != FileType::Symlink {
        let mode =
            Mode::from_raw_mode(node.inode.mode & if has_original_owner { 0o7777 } else { 0o1777 });
        let outcome = match &path {
            None => rustix::fs::fchmod(copy, mode),
            Some(path) => rustix::fs::chmod(path, mode),
        };
        note("mode", outcome.map_err(Into::into));
    }
    let times = Timestamps {
        last_access: to_timespec(node.inode.accessed),
        last_modification: to_timespec(node.inode.modified),
    };
    let outcome = match &path {
        None => rustix::fs::futimens(copy, &times),
        Some(path) => rustix::fs::utimensat(CWD, path, &times, AtFlags::empty()),
    };
    note("times", outcome.map_err(Into::into));
    problems
}

/// Copies the extended attributes of the store's file `node` to the extracted file `copy`.
/// `proc_path` is the copy's path in /proc, given if its descriptor does not support these calls.
/// If an attribute cannot be set, goes on with the others and then returns the first such error.
fn copy_xattrs(
    fs: &Fs,
    copy: &OwnedFd,
    proc_path: Option<&str>,
    node: &InMemoryInode,
) -> Result<(), ExtractError> {
    // Remove any ACL that the copy inherited from its parent directory. Usually there is none, so
    // errors are ignored.
    for name in ACL_XATTR_NAMES {
        let _ = match proc_path {
            None => rustix::fs::fremovexattr(copy, name),
            Some(proc_path) => rustix::fs::removexattr(proc_path, name),
        };
    }
    let list = fs.xattr_names(node.ino, true)?;
    let mut names: Vec<_> = list
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
        .collect();
    // Set ACLs last, because an ACL can remove our permission to set the other attributes.
    names.sort_by_key(|name| name.starts_with(b"system."));
    let mut outcome = Ok(());
    for name in names {
        let value = fs.get_xattr(node.ino, name)?;
        outcome = outcome.and(match proc_path {
            None => rustix::fs::fsetxattr(copy, name, &value, XattrFlags::empty()),
            Some(proc_path) => rustix::fs::setxattr(proc_path, name, &value, XattrFlags::empty()),
        });
    }
    Ok(outcome?)
}

fn to_timespec(time: Time) -> Timespec {
    Timespec {
        tv_sec: time.seconds,
        tv_nsec: time.nanoseconds.into(),
    }
}
