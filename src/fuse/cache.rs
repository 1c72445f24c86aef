//! Dealings with the kernel's cache that the kernel does not start.
//!
//! Each makes the kernel send requests or take locks that requests hold, so none may run on a
//! thread that serves them, unless it says otherwise.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use fuser::{INodeNo, Notifier, ReplyLseek, Version};

use super::gate::Gate;
use super::operation::Operation;
use crate::error::{Error, Result};
use crate::format::ids::Ino;
use crate::fs::{Cache, Fs, Order, Seek};

/// From this version of the protocol on (Linux 6.16), dropping pages waits for their writes to be
/// answered. Before it, a write could still be queued with its page counted as clean.
pub(super) const EXACT_FLUSH: Version = Version(7, 44);

/// Where a flush is not exact, a pause this long is taken to mean that the queue is empty.
const QUIET: Duration = Duration::from_millis(100);
/// A program that never stops using the mount must not keep it for ever.
const LONGEST_DRAIN: Duration = Duration::from_secs(10);

/// For how long stale copies are gathered, so that each is refreshed once.
const REFRESH_DELAY: Duration = Duration::from_secs(1);

/// A copy that the kernel has, and does not know to be out of date.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Stale {
    Attributes(Ino),
    Pages(Ino),
    /// With its directory.
    Name(Ino, OsString),
}

/// A `SEEK_DATA` or `SEEK_HOLE` that waits for its answer.
pub(super) struct SeekRequest {
    pub ino: Ino,
    pub offset: u64,
    pub wanted: Seek,
    pub reply: ReplyLseek,
}

#[derive(Clone)]
pub(super) struct KernelCache {
    pub notifier: Notifier,
    pub flushes_exactly: bool,
}

impl KernelCache {
    /// Has the kernel write back and drop the pages of a range.
    fn flush(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        // A length of zero means all that follows.
        let len = i64::try_from(range.end).map_or(0, |end| end - range.start as i64);
        (self.notifier)
            .inval_inode(INodeNo(ino.0), range.start as i64, len)
            .map_err(|cause| Error::io("flush the kernel's cache", &cause))
    }

    /// Makes the next `stat` ask. The kernel does not expect its own writeback to change
    /// `st_blocks`, and archivers take a file with no blocks for one hole.
    ///
    /// This waits only for an inode that is being evicted, so a request on an open file may call it.
    pub fn refresh(&self, ino: Ino) {
        // A negative offset spares the pages. It fails only if the kernel has nothing to forget.
        let _ = self.notifier.inval_inode(INodeNo(ino.0), -1, 0);
    }

    fn refresh_name(&self, directory: Ino, name: &OsStr) {
        // This fails if the kernel has nothing to forget.
        let _ = self.notifier.inval_entry(INodeNo(directory.0), name);
        self.refresh_listing(directory);
    }

    /// The pages of a listing are never dirty and never wait for an answer, so a request that has
    /// the directory in hand may call this.
    pub fn refresh_listing(&self, directory: Ino) {
        // This fails if the kernel has nothing to forget.
        let _ = self.flush(directory, 0..u64::MAX);
    }

    /// Runs until the session ends.
    pub fn refresh_stale(&self, stale: Receiver<Stale>) {
        while let Ok(first) = stale.recv() {
            std::thread::sleep(REFRESH_DELAY);
            for copy in stale.try_iter().chain([first]).collect::<HashSet<_>>() {
                match copy {
                    Stale::Attributes(ino) => self.refresh(ino),
                    Stale::Pages(ino) => drop(self.flush(ino, 0..u64::MAX)),
                    Stale::Name(directory, name) => self.refresh_name(directory, &name),
                }
            }
        }
    }

    /// Returns once the filesystem has all that programs wrote before the call.
    pub fn drain(&self, gate: &Gate) {
        let what = Operation::on("flush", INodeNo(Ino::ROOT.0));
        self.write_back(gate, gate.run(what, |fs| Ok(fs.held())).unwrap_or_default());
    }

    fn write_back(&self, gate: &Gate, inodes: Vec<Ino>) {
        for ino in inodes {
            // This fails only if the kernel no longer has the inode, and so no pages either.
            let _ = self.flush(ino, 0..u64::MAX);
        }
        let (start, mut seen) = (Instant::now(), None);
        while !self.flushes_exactly && start.elapsed() < LONGEST_DRAIN {
            let finished = gate.settle();
            if seen.replace(finished) == Some(finished) {
                return;
            }
            std::thread::sleep(QUIET);
        }
    }

    /// Runs until the session ends.
    pub fn answer_seeks(&self, gate: &Gate, requests: Receiver<SeekRequest>) {
        for request in requests {
            let flush = |range| Ok(self.flush(request.ino, range)?);
            let seek = |fs: &Fs| fs.seek(request.ino, request.offset, request.wanted, flush);
            let found = gate.run_unguarded(Operation::on("lseek", INodeNo(request.ino.0)), seek);
            match found {
                Ok(offset) => request.reply.offset(offset as i64),
                Err(errno) => request.reply.error(errno),
            }
        }
    }

    pub fn taking_orders(&self, gate: &Arc<Gate>) -> Cache {
        let (cache, gate) = (self.clone(), Arc::downgrade(gate));
        Arc::new(move |order| match order {
            Order::ForgetName(directory, name) => {
                cache.refresh_name(directory, OsStr::from_bytes(&name))
            }
            Order::ForgetInode(ino) => cache.refresh(ino),
            Order::WriteBack(inodes) => {
                gate.upgrade()
                    .inspect(|gate| cache.write_back(gate, inodes));
            }
        })
    }
}
