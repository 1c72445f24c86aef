//! Files that are shorter than the kernel believes.
//!
//! The kernel owns a file's size, and lowers it only once a truncate has been answered with success.
//! Until then it fills a short read with zeros, and shows them as the file's bytes. So a read past
//! the new end waits while a truncate runs, and is refused after one that failed but took effect.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

use super::cache::Stale;
use crate::error::{Error, ErrorKind};
use crate::format::ids::Ino;
use crate::fs::{Fs, FsResult};
use crate::lock::{Condvar, Mutex};

/// How long the truncating program gets to wake up and take its answer. The kernel does not say
/// when it has, and waits for the reads before it does anything else with the file.
const GRACE: Duration = Duration::from_millis(50);

pub(super) struct Shrinking {
    /// The truncates that the kernel may not have heard the end of.
    unheard: Mutex<HashMap<Ino, Truncate>>,
    ended: Condvar,
    /// The sizes that failed truncates left. The kernel keeps the old ones as long as the inodes.
    failed: Mutex<HashMap<Ino, u64>>,
    stale: Sender<Stale>,
}

struct Truncate {
    size: u64,
    /// `None` while it runs.
    heard_by: Option<Instant>,
}

impl Shrinking {
    pub fn new(stale: Sender<Stale>) -> Self {
        Self {
            unheard: Mutex::default(),
            ended: Condvar::new(),
            failed: Mutex::default(),
            stale,
        }
    }

    /// Runs `work`, which gives a file this size. The kernel sends one at a time for each file.
    pub fn resize<T>(
        &self,
        fs: &Fs,
        (ino, size): (Ino, u64),
        work: impl FnOnce(&Fs) -> FsResult<T>,
    ) -> FsResult<T> {
        self.admit_change(fs, ino, size)?;
        let before = fs.stat(ino)?.inode.size;
        if size >= before && !self.failed.lock().contains_key(&ino) {
            return work(fs);
        }
        self.begin(ino, size);
        let outcome = catch_unwind(AssertUnwindSafe(|| work(fs)));
        if let Ok(Ok(_)) = outcome {
            self.failed.lock().remove(&ino);
            let heard_by = Some(Instant::now() + GRACE);
            self.unheard.lock().insert(ino, Truncate { size, heard_by });
        } else {
            let left = fs.stat(ino).map_or(size, |it| it.inode.size);
            if left < before {
                self.note_cut(fs, ino, left);
            }
            self.unheard.lock().remove(&ino);
        }
        self.ended.notify_all();
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn begin(&self, ino: Ino, size: u64) {
        let (mut unheard, now) = (self.unheard.lock(), Instant::now());
        unheard.retain(|_, it| it.heard_by.is_none_or(|time| now < time));
        let heard_by = None;
        unheard.insert(ino, Truncate { size, heard_by });
    }

    fn note_cut(&self, fs: &Fs, ino: Ino, left: u64) {
        let mut failed = self.failed.lock();
        let known = failed.entry(ino).or_insert(left);
        *known = left.min(*known);
        drop(failed);
        self.evict(fs, ino);
    }

    /// Comes after a short read of pages up to `end`, outside the gate. Returns whether a truncate
    /// may have met it, and only once the kernel knows how that ended. The read must then be done again.
    pub fn await_kernel(&self, ino: Ino, end: u64) -> bool {
        let (mut unheard, mut has_waited) = (self.unheard.lock(), false);
        while let Some(truncate) = unheard.get(&ino).filter(|it| it.size < end) {
            let left = |time: Instant| time.saturating_duration_since(Instant::now());
            match truncate.heard_by.map(left) {
                None => self.ended.wait(&mut unheard),
                Some(Duration::ZERO) => break,
                Some(left) => self.ended.wait_for(&mut unheard, left),
            }
            has_waited = true;
        }
        drop(unheard);
        // One may have failed since the read asked.
        has_waited || self.is_cut(ino, end)
    }

    /// The kernel has begun another change to the file, so it has taken the last truncate's answer.
    pub fn note_heard(&self, ino: Ino) {
        let mut unheard = self.unheard.lock();
        if unheard.get(&ino).is_some_and(|it| it.heard_by.is_some()) {
            unheard.remove(&ino);
            self.ended.notify_all();
        }
    }

    /// Comes before a change that would make a hole of whatever the file lacks below `offset`.
    pub fn admit_change(&self, fs: &Fs, ino: Ino, offset: u64) -> FsResult<()> {
        self.note_heard(ino);
        self.require_uncut(fs, ino, offset)
    }

    /// Fails if the kernel believes in bytes below `end` that a failed truncate has taken.
    pub fn require_uncut(&self, fs: &Fs, ino: Ino, end: u64) -> FsResult<()> {
        if !self.is_cut(ino, end) {
            return Ok(());
        }
        self.evict(fs, ino);
        let message =
            "a truncate that failed has cut it short; close it everywhere, or repeat that";
        Err(Error::new(ErrorKind::Io, message).into())
    }

    fn is_cut(&self, ino: Ino, end: u64) -> bool {
        self.failed.lock().get(&ino).is_some_and(|&it| it < end)
    }

    /// With no cached name, the kernel forgets a file once it is closed, and then asks for its size.
    fn evict(&self, fs: &Fs, ino: Ino) {
        for (directory, name) in fs.entries_to(ino).unwrap_or_default() {
            // The receiver lasts as long as this sender.
            let _ = self.stale.send(Stale::Name(directory, name));
        }
    }

    /// Comes after the kernel has given up holds on an inode.
    pub fn forget(&self, fs: &Fs, ino: Ino) {
        let has_failed = self.failed.lock().contains_key(&ino);
        if has_failed && !fs.is_held(ino) {
            self.failed.lock().remove(&ino);
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;
    use crate::disk::simulated::SimDisk;
    use crate::fs::{Change, NewNode, Origin};
    use crate::volume::Access;
    use crate::volume::simulated::SimStore;

    /// With a file of 100 bytes.
    fn rig() -> (Shrinking, Fs, Ino) {
        let store = SimStore::of_default_shape(1, SimDisk::new);
        let fs = Fs::new(store.open(Access::ReadWrite).unwrap()).unwrap();
        let new = NewNode {
            mode: libc::S_IFREG,
            ..NewNode::default()
        };
        let ino = fs.create(Ino::ROOT, b"file", &new).unwrap().ino;
        fs.write(ino, 0, &[1; 100], Origin::Cache).unwrap();
        (Shrinking::new(crossbeam_channel::unbounded().0), fs, ino)
    }

    fn cut(fs: &Fs, ino: Ino) -> FsResult<()> {
        let change = Change {
            size: Some(10),
            ..Change::default()
        };
        fs.change(ino, &change).map(drop)
    }

    #[test]
    fn what_a_truncate_cut_off_before_it_panicked_is_refused() {
        let (shrinking, fs, ino) = rig();
        let work = |fs: &Fs| cut(fs, ino).map(|()| panic!("planted"));
        let resize = || shrinking.resize::<()>(&fs, (ino, 10), work);
        assert!(catch_unwind(AssertUnwindSafe(resize)).is_err());
        assert!(shrinking.require_uncut(&fs, ino, 10).is_ok());
        assert!(shrinking.require_uncut(&fs, ino, 11).is_err());
    }

    #[test]
    fn reads_wait_for_the_truncate_that_repeats_a_failed_one() {
        let (shrinking, fs, ino) = rig();
        let is_awaited = || shrinking.unheard.lock().contains_key(&ino);
        let fail = |fs: &Fs| cut(fs, ino).and(Err::<(), _>(Errno::IO.into()));
        assert!(shrinking.resize(&fs, (ino, 10), fail).is_err());
        assert!(!is_awaited(), "the kernel keeps its size after a failure");
        shrinking.resize(&fs, (ino, 10), |fs| cut(fs, ino)).unwrap();
        assert!(is_awaited());
        assert!(shrinking.require_uncut(&fs, ino, 100).is_ok());
    }
}
