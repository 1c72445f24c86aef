//! Gives extracted files the flags of `chattr` that their originals have.
//!
//! This comes last, because a file that is immutable or append-only can no longer be renamed,
//! linked or given its attributes.

use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{IFlags, Mode, OFlags};

use super::{ExtractReport, target};
use crate::format::tree::ProtectionFlags;
use crate::fs::InMemoryInode;

/// The extracted files and directories that must still get their flags.
#[derive(Default)]
pub(super) struct PendingFlags(Vec<(Vec<u8>, InMemoryInode)>);

impl PendingFlags {
    /// Notes that `node` is extracted to `path`, if it has flags.
    pub fn add(&mut self, path: &[u8], node: &InMemoryInode) {
        if node.inode.extras.flags != ProtectionFlags::default() {
            self.0.push((path.to_vec(), node.clone()));
        }
    }

    /// Sets the flags, and records in `report` where that failed. Unless the extract `is_complete`,
    /// directories get none, so that running it again can add to them.
    pub fn apply(self, destination: &OwnedFd, is_complete: bool, report: &mut ExtractReport) {
        for (path, node) in self.0 {
            let outcome = if is_complete || !node.is_directory() {
                open_below(destination, &path)
                    .and_then(|copy| set_flags(&copy, node.inode.extras.flags))
            } else {
                Err(io::Error::other("the extract is not complete"))
            };
            match outcome {
                // The report already says why the file was not extracted.
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                Err(cause) => report
                    .record_attribute_copy_failure(&path, format!("cannot set its flags: {cause}")),
                Ok(()) => {}
            }
        }
    }
}

/// Opens the file or directory at `path` below `destination`, without following symbolic links.
fn open_below(destination: &OwnedFd, path: &[u8]) -> io::Result<OwnedFd> {
    let mut names = path
        .split(|&byte| byte == b'/')
        .filter(|name| !name.is_empty());
    let last = names.next_back().unwrap_or(b".");
    let directory = names.try_fold(destination.try_clone()?, target::open_directory)?;
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(directory, last, flags, Mode::empty())?)
}

fn set_flags(copy: &OwnedFd, flags: ProtectionFlags) -> io::Result<()> {
    let mut bits = rustix::fs::ioctl_getflags(copy)?;
    bits.set(IFlags::IMMUTABLE, flags.is_immutable);
    bits.set(IFlags::APPEND, flags.is_append_only);
    Ok(rustix::fs::ioctl_setflags(copy, bits)?)
}
