//! The destination of an `extract`: its directories and attributes.

use std::fs::DirBuilder;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags,
};

use super::Mishap;
use crate::format::tree::Time;
use crate::fs::{Fs, Node};

/// The mode of a file until it is whole.
pub(super) const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];

/// A directory's device and inode numbers.
pub(super) type Identity = (u64, u64);

/// Opens the resolved `path`, and tells whether it had to be made.
pub(super) fn open_destination(
    path: &Path,
    mount_point: Option<&Path>,
) -> io::Result<(OwnedFd, bool)> {
    // The device gives away a bind mount of the store.
    let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
    let holds_it = |point: &Path| {
        let own = || path.ancestors().find_map(device);
        path.starts_with(point) || device(point).is_some_and(|it| Some(it) == own())
    };
    if mount_point.is_some_and(holds_it) {
        return Err(io::Error::other("it is inside the store's own mount"));
    }
    let is_new = match DirBuilder::new().mode(0o700).create(path) {
        Ok(()) => true,
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => false,
        Err(cause) => return Err(cause),
    };
    Ok((open_directory(CWD, path)?, is_new))
}

pub(super) fn open_directory(at: impl AsFd, name: impl rustix::path::Arg) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(at, name, flags, Mode::empty())?)
}

pub(super) fn identity(directory: &OwnedFd) -> io::Result<Identity> {
    let found = rustix::fs::fstat(directory)?;
    Ok((found.st_dev, found.st_ino))
}

/// Opens a directory that the walk has been in, and fails if the name now leads to another.
pub(super) fn open_again(at: &OwnedFd, name: &[u8], expected: Identity) -> io::Result<OwnedFd> {
    let directory = open_directory(at, name)?;
    if identity(&directory)? != expected {
        return Err(io::Error::other("a directory in it was moved meanwhile"));
    }
    Ok(directory)
}

/// A path-only descriptor of whatever has the name. A link is not followed.
pub(super) fn hold(at: &OwnedFd, name: impl rustix::path::Arg) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(at, name, flags, Mode::empty())?)
}

pub(super) fn hold_if_there(at: &OwnedFd, name: &[u8]) -> io::Result<Option<OwnedFd>> {
    match hold(at, name) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        held => held.map(Some),
    }
}

/// For the calls that refuse a path-only descriptor. It leads to the very inode, and no further
/// even if that is a link.
pub(super) fn path_of(held: &OwnedFd) -> String {
    format!("/proc/self/fd/{}", held.as_raw_fd())
}

/// Lets its owner into a directory to which an earlier run gave the store's mode.
pub(super) fn open_up(directory: &OwnedFd) -> io::Result<()> {
    let mode = Mode::from_raw_mode(rustix::fs::fstat(directory)?.st_mode);
    if !mode.contains(Mode::RWXU) {
        rustix::fs::chmod(path_of(directory), mode | Mode::RWXU)?;
    }
    Ok(())
}

pub(super) fn set_owner(made: &OwnedFd, node: &Node) -> bool {
    // All ones means "no change" to the kernel.
    let user = (node.inode.uid != u32::MAX).then(|| Uid::from_raw(node.inode.uid));
    let group = (node.inode.gid != u32::MAX).then(|| Gid::from_raw(node.inode.gid));
    let outcome = rustix::fs::chownat(made, "", user, group, AtFlags::EMPTY_PATH);
    outcome.is_ok() && user.is_some() && group.is_some()
}

/// Sets extended attributes, mode and times, and says what could not be set. It comes after
/// [`set_owner`], which clears set-id bits and capabilities.
pub(super) fn set_attributes(fs: &Fs, made: &OwnedFd, node: &Node, is_owned: bool) -> Vec<String> {
    // Links and special files are held by path-only descriptors.
    let is_open = matches!(node.kind(), FileType::RegularFile | FileType::Directory);
    let path = (!is_open).then(|| path_of(made));
    let mut problems = Vec::new();
    let mut note = |what: &str, outcome: Result<(), Mishap>| {
        problems.extend(
            outcome
                .err()
                .map(|it| format!("cannot set its {what}: {it}")),
        );
    };
    note(
        "extended attributes",
        copy_xattrs(fs, made, path.as_deref(), node),
    );
    if node.kind() != FileType::Symlink {
        let mode = Mode::from_raw_mode(node.inode.mode & if is_owned { 0o7777 } else { 0o1777 });
        let outcome = match &path {
            None => rustix::fs::fchmod(made, mode),
            Some(path) => rustix::fs::chmod(path, mode),
        };
        note("mode", outcome.map_err(Into::into));
    }
    let times = Timestamps {
        last_access: timespec(node.inode.accessed),
        last_modification: timespec(node.inode.modified),
    };
    let outcome = match &path {
        None => rustix::fs::futimens(made, &times),
        Some(path) => rustix::fs::utimensat(CWD, path, &times, AtFlags::empty()),
    };
    note("times", outcome.map_err(Into::into));
    problems
}

/// Tries every attribute, and returns the first failure.
fn copy_xattrs(fs: &Fs, made: &OwnedFd, path: Option<&str>, node: &Node) -> Result<(), Mishap> {
    // The destination may have handed down an ACL of its own. Mostly there is none to remove.
    for name in ACLS {
        let _ = match path {
            None => rustix::fs::fremovexattr(made, name),
            Some(path) => rustix::fs::removexattr(path, name),
        };
    }
    let list = fs.xattr_names(node.ino, true)?;
    let mut names: Vec<_> = list
        .split(|&it| it == 0)
        .filter(|it| !it.is_empty())
        .collect();
    // An ACL can take away the right to set the others.
    names.sort_by_key(|name| name.starts_with(b"system."));
    let mut first = Ok(());
    for name in names {
        let value = fs.xattr(node.ino, name)?;
        first = first.and(match path {
            None => rustix::fs::fsetxattr(made, name, &value, XattrFlags::empty()),
            Some(path) => rustix::fs::setxattr(path, name, &value, XattrFlags::empty()),
        });
    }
    Ok(first?)
}

fn timespec(time: Time) -> Timespec {
    Timespec {
        tv_sec: time.seconds,
        tv_nsec: time.nanoseconds.into(),
    }
}
