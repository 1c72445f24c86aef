//! The destination of an `extract`: its directories, hard links and attributes.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags,
};

use super::Mishap;
use crate::error::{Error, Result};
use crate::format::ids::Ino;
use crate::format::tree::Time;
use crate::fs::{Fs, Node};

/// The mode of a file until it is whole.
pub(super) const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];

/// A directory's device and inode numbers.
pub(super) type Identity = (u64, u64);

/// Opens the resolved `path`, and tells whether it had to be made.
pub(super) fn open_destination(path: &Path, mount_point: Option<&Path>) -> Result<(OwnedFd, bool)> {
    let refusal = |why: &dyn std::fmt::Display| {
        Error::refused(format!(
            "cannot extract to {path:?}: {why}; choose a new or empty folder elsewhere"
        ))
    };
    // The device gives away a bind mount of the store.
    let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
    let holds_it = |point: &Path| {
        let own = || path.ancestors().find_map(device);
        path.starts_with(point) || device(point).is_some_and(|it| Some(it) == own())
    };
    if mount_point.is_some_and(holds_it) {
        return Err(refusal(&"it is inside the store's own mount"));
    }
    let is_new = match DirBuilder::new().mode(0o700).create(path) {
        Ok(()) => true,
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => false,
        Err(cause) => return Err(refusal(&cause)),
    };
    let top = open_directory(CWD, path).map_err(|cause| refusal(&cause))?;
    for entry in fs::read_dir(path).map_err(|cause| refusal(&cause))? {
        let name = entry.map_err(|cause| refusal(&cause))?.file_name();
        if name != "lost+found" {
            return Err(refusal(&format_args!("it is not empty: it holds {name:?}")));
        }
    }
    Ok((top, is_new))
}

pub(super) fn open_directory(at: impl AsFd, name: impl rustix::path::Arg) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(at, name, flags, Mode::empty())?)
}

pub(super) fn identity(directory: &OwnedFd) -> io::Result<Identity> {
    let found = rustix::fs::fstat(directory)?;
    Ok((found.st_dev, found.st_ino))
}

/// Goes up one level, and fails if that is not the way the walk came down.
pub(super) fn open_parent(directory: &OwnedFd, expected: Identity) -> io::Result<OwnedFd> {
    let parent = open_directory(directory, "..")?;
    if identity(&parent)? != expected {
        return Err(io::Error::other("a directory in it was moved meanwhile"));
    }
    Ok(parent)
}

/// A temporary folder with one more name for each file that has several. The first name may be
/// too deep for a path, or behind a directory whose mode shuts us out.
pub(super) struct Links {
    top: OwnedFd,
    /// `None` once it is removed.
    name: Option<String>,
    folder: OwnedFd,
    kept: BTreeSet<Ino>,
}

impl Links {
    pub fn new(top: &OwnedFd, is_taken: impl Fn(&str) -> bool) -> io::Result<Self> {
        let mut names = (0u64..).map(|number| format!(".lrcfs-links-{number}"));
        let name = names
            .find(|it| !is_taken(it))
            .expect("a directory is finite");
        rustix::fs::mkdirat(top, &name, Mode::RWXU)?;
        Ok(Self {
            top: top.try_clone()?,
            folder: open_directory(top, &name)?,
            name: Some(name),
            kept: BTreeSet::new(),
        })
    }

    pub fn keep(&mut self, ino: Ino, at: &OwnedFd, name: &[u8]) -> io::Result<()> {
        rustix::fs::linkat(at, name, &self.folder, ino.0.to_string(), AtFlags::empty())?;
        self.kept.insert(ino);
        Ok(())
    }

    /// Gives `ino` another name, if it was kept.
    pub fn link(&self, ino: Ino, at: &OwnedFd, name: &[u8]) -> io::Result<bool> {
        let is_kept = self.kept.contains(&ino);
        if is_kept {
            rustix::fs::linkat(&self.folder, ino.0.to_string(), at, name, AtFlags::empty())?;
        }
        Ok(is_kept)
    }

    pub fn remove(&mut self) -> io::Result<()> {
        while let Some(ino) = self.kept.pop_first() {
            rustix::fs::unlinkat(&self.folder, ino.0.to_string(), AtFlags::empty())?;
        }
        if let Some(name) = self.name.take() {
            rustix::fs::unlinkat(&self.top, name, AtFlags::REMOVEDIR)?;
        }
        Ok(())
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        // Only a failed extract has anything left here, and its error matters more.
        let _ = self.remove();
    }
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
    // Links and special files are held by path-only descriptors, which the f* calls refuse. This
    // path leads to the very inode, and no further even if that is a link.
    let is_open = matches!(node.kind(), FileType::RegularFile | FileType::Directory);
    let path = (!is_open).then(|| format!("/proc/self/fd/{}", made.as_raw_fd()));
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
