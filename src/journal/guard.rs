//! The journal's two locks. A panic under either one stops the journal for good.
//!
//! What is in memory may then no longer match the disks, and a record or a removal that followed
//! from it could cost what was committed. The next opening starts again from the disks.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};

use super::writer::{Head, Journal};
use crate::error::{Error, ErrorKind, Result};
use crate::lock::{MutexGuard, rank};

/// It is the first field of each guard, so that it trips before the lock is released.
struct Tripwire<'a>(&'a AtomicBool);

impl Drop for Tripwire<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.store(true, Ordering::SeqCst);
        }
    }
}

/// The sole right to read the chain's files at length, or to remove them. Commits go on meanwhile.
pub(crate) struct Files<'a> {
    _tripwire: Tripwire<'a>,
    _held: MutexGuard<'a, (), rank::Checkpoint>,
}

/// The sole right to add to the journal.
pub(super) struct HeadGuard<'a> {
    _tripwire: Tripwire<'a>,
    head: MutexGuard<'a, Head, rank::Journal>,
}

impl Deref for HeadGuard<'_> {
    type Target = Head;

    fn deref(&self) -> &Head {
        &self.head
    }
}

impl DerefMut for HeadGuard<'_> {
    fn deref_mut(&mut self) -> &mut Head {
        &mut self.head
    }
}

impl Journal {
    /// Waits for a checkpoint that is being written.
    pub fn hold_files(&self) -> Files<'_> {
        let (_held, _tripwire) = (self.files.lock(), Tripwire(&self.panicked));
        Files { _tripwire, _held }
    }

    pub fn try_hold_files(&self) -> Option<Files<'_>> {
        let (_held, _tripwire) = (self.files.try_lock()?, Tripwire(&self.panicked));
        Some(Files { _tripwire, _held })
    }

    pub(super) fn lock_head(&self) -> Result<HeadGuard<'_>> {
        let (head, _tripwire) = (self.head.lock(), Tripwire(&self.panicked));
        self.require_no_panic()?;
        Ok(HeadGuard { _tripwire, head })
    }

    /// Fails if the journal has stopped.
    pub fn require_no_panic(&self) -> Result<()> {
        if !self.panicked.load(Ordering::SeqCst) {
            return Ok(());
        }
        let message = "the store takes no more changes: a thread panicked in the journal. \
                       All that was committed is safe. Unmount it and mount it again";
        Err(Error::new(ErrorKind::Io, message))
    }
}
