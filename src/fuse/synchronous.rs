//! The commits that no `fsync` asks for.
//!
//! The kernel follows a synchronous `write` with an `fsync`. All else that `sync`, `dirsync` and
//! `O_DSYNC` promise it leaves to the filesystem.

use std::ffi::OsStr;

use crossbeam_channel::Sender;
use fuser::{INodeNo, OpenFlags};

use super::cache::Stale;
use super::options::Options;
use crate::format::ids::Ino;
use crate::fs::{Fs, FsResult};

/// Commits changes before they are answered, as far as the mount's options say.
pub(super) struct Synchronous {
    names: bool,
    inodes: bool,
    /// A change whose commit fails stays, and the kernel takes the error to mean that it did not.
    stale: Sender<Stale>,
}

impl Synchronous {
    pub fn new(options: &Options, stale: Sender<Stale>) -> Self {
        Self {
            names: options.sync || options.dirsync,
            inodes: options.sync,
            stale,
        }
    }

    /// Wraps work that changes `names`, each of which comes with its directory.
    pub fn names<T, const N: usize>(
        &self,
        names: [(INodeNo, &OsStr); N],
        work: impl FnOnce(&Fs) -> FsResult<T>,
    ) -> impl FnOnce(&Fs) -> FsResult<T> {
        let stale =
            |(directory, name): (INodeNo, &OsStr)| Stale::Name(Ino(directory.0), name.into());
        self.committing(self.names, names.into_iter().map(stale), work)
    }

    /// Wraps work that changes one inode.
    pub fn inode<T>(
        &self,
        ino: INodeNo,
        work: impl FnOnce(&Fs) -> FsResult<T>,
    ) -> impl FnOnce(&Fs) -> FsResult<T> {
        self.committing(self.inodes, [Stale::Attributes(Ino(ino.0))], work)
    }

    fn committing<T>(
        &self,
        is_wanted: bool,
        changed: impl IntoIterator<Item = Stale>,
        work: impl FnOnce(&Fs) -> FsResult<T>,
    ) -> impl FnOnce(&Fs) -> FsResult<T> {
        move |fs| {
            let value = work(fs)?;
            if is_wanted && let Err(fault) = fs.sync() {
                // The receiver lasts as long as this sender.
                changed.into_iter().for_each(|it| drop(self.stale.send(it)));
                return Err(fault);
            }
            Ok(value)
        }
    }
}

/// No `fsync` follows a direct write that comes from `io_submit` or io_uring, and the request does
/// not say whether it does come from there.
pub(super) fn must_commit_write(flags: OpenFlags) -> bool {
    flags.0 & libc::O_DSYNC != 0
}
