//! The commits that no `fsync` asks for.
//!
//! The kernel follows a synchronous `write` with an `fsync`. All else that `sync` and `dirsync`
//! promise it leaves to the filesystem.

use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::Sender;
use fuser::INodeNo;

use super::cache::Stale;
use super::options::Options;
use crate::format::ids::Ino;
use crate::fs::{Fs, FsResult};

/// Commits changes before they are answered, as far as the mount's options say.
pub(super) struct Synchronous {
    names: bool,
    /// The flag `sync`, which a remount can change.
    everything: Arc<AtomicBool>,
    /// A change whose commit fails stays, and the kernel takes the error to mean that it did not.
    stale: Sender<Stale>,
}

impl Synchronous {
    pub fn new(options: &Options, everything: Arc<AtomicBool>, stale: Sender<Stale>) -> Self {
        Self {
            names: options.dirsync,
            everything,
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
        self.committing(false, [Stale::Attributes(Ino(ino.0))], work)
    }

    fn committing<T>(
        &self,
        is_wanted: bool,
        changed: impl IntoIterator<Item = Stale>,
        work: impl FnOnce(&Fs) -> FsResult<T>,
    ) -> impl FnOnce(&Fs) -> FsResult<T> {
        let is_wanted = is_wanted || self.everything.load(Ordering::Relaxed);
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
