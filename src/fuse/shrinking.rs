//! Files that are shorter than the kernel believes.
//!
//! The kernel owns a file's size, and lowers it only once a truncate has been answered with success.
//! Until then it fills a short read with zeros, and shows them as the file's bytes. So a read past
//! the new end waits while a truncate runs, and is refused after one that failed but took effect.

use std::collections::HashMap;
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

/// Ends a truncate, also if it panics.
struct Running<'a>(&'a Shrinking, Ino);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if let Some(truncate) = self.0.unheard.lock().get_mut(&self.1) {
            truncate.heard_by = Some(Instant::now() + GRACE);
        }
        self.0.ended.notify_all();
    }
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
        let _running = (size < before).then(|| self.begin(ino, size));
        let outcome = work(fs);
        if outcome.is_ok() {
            self.failed.lock().remove(&ino);
            return outcome;
        }
        let left = fs.stat(ino).map_or(size, |it| it.inode.size);
        if left < before {
            let mut failed = self.failed.lock();
            let known = failed.entry(ino).or_insert(left);
            *known = left.min(*known);
            drop(failed);
            self.evict(fs, ino);
        }
        outcome
    }

    fn begin(&self, ino: Ino, size: u64) -> Running<'_> {
        let (mut unheard, now) = (self.unheard.lock(), Instant::now());
        unheard.retain(|_, it| it.heard_by.is_none_or(|time| now < time));
        let heard_by = None;
        unheard.insert(ino, Truncate { size, heard_by });
        Running(self, ino)
    }

    /// Comes after a read up to `end`, outside the gate. Returns whether a truncate may have met it,
    /// and only once the kernel knows how that ended. The read must then be done again.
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
        has_waited
    }

    /// The kernel has begun another change to the file, so it has taken the last truncate's answer.
    pub fn note_heard(&self, ino: Ino) {
        let mut unheard = self.unheard.lock();
        if unheard.get(&ino).is_some_and(|it| it.heard_by.is_some()) {
            unheard.remove(&ino);
        }
    }

    /// Comes before a change that would make a hole of whatever the file lacks below `offset`.
    pub fn admit_change(&self, fs: &Fs, ino: Ino, offset: u64) -> FsResult<()> {
        self.note_heard(ino);
        self.require_uncut(fs, ino, offset)
    }

    /// Fails if the kernel believes in bytes below `end` that a failed truncate has taken.
    pub fn require_uncut(&self, fs: &Fs, ino: Ino, end: u64) -> FsResult<()> {
        let Some(size) = self.failed.lock().get(&ino).copied().filter(|&it| it < end) else {
            return Ok(());
        };
        self.evict(fs, ino);
        let message = format!(
            "a truncate that failed has left it {size} bytes; close it everywhere, or truncate it again"
        );
        Err(Error::new(ErrorKind::Io, message).into())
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
