//! Reading from a disk on a thread that is not the disk's own.
//!
//! Such a read waits for no answer, but it does wait for a place in the device's queue. So these
//! reads must not fill the queue of a disk that hangs, and one that is full must not catch them all.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use crate::lock::{Mutex, rank};

/// Solid-state disks answer within this, and no seek does.
pub(crate) const POLL_FOR: Duration = Duration::from_micros(300);

/// A disk that is never in time is polled for one read in this many.
const MOST_SKIPPED: u32 = 256;

/// Half the queue of a SATA disk, which leaves a place for each thread.
const MOST_ANNOUNCED: usize = 32;

/// A read that the device was asked for, and that nobody waits for yet. Dropped once it is read.
pub(crate) struct Announced {
    _counted: Arc<()>,
}

#[derive(Debug, Default)]
pub(crate) struct Polling {
    caller: Mutex<(), rank::Poll>,
    /// Each [`Announced`] has a clone.
    announced: Arc<()>,
    /// Races here only change how soon a disk is polled again.
    to_skip: AtomicU32,
    /// How many reads the next miss skips.
    penalty: AtomicU32,
}

impl Polling {
    /// Runs `read` unless another thread is in one, and says whether it gave the bytes.
    pub(super) fn read(&self, read: impl FnOnce() -> bool) -> bool {
        self.caller.try_lock().is_some_and(|_alone| read())
    }

    /// Runs `read` only to have the device start on it, unless it has enough of those.
    pub(super) fn announce(&self, read: impl FnOnce() -> bool) -> Option<Announced> {
        let _alone = self.caller.try_lock()?;
        let has_room = Arc::strong_count(&self.announced) <= MOST_ANNOUNCED;
        (has_room && !read()).then(|| Announced {
            _counted: Arc::clone(&self.announced),
        })
    }

    /// Whether the disk answers so soon that asking again costs less than sleeping. Asked once for
    /// each read.
    pub fn is_worth_it(&self) -> bool {
        let count_down = |left: u32| left.checked_sub(1);
        (self.to_skip.fetch_update(Relaxed, Relaxed, count_down)).is_err()
    }

    pub fn note(&self, was_in_time: bool) {
        let penalty = self.penalty.load(Relaxed);
        let (to_skip, penalty) = match was_in_time {
            true => (0, 0),
            false => (penalty, (2 * penalty).clamp(1, MOST_SKIPPED)),
        };
        self.to_skip.store(to_skip, Relaxed);
        self.penalty.store(penalty, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_disk_is_seldom_polled_and_one_answer_in_time_forgives_it() {
        let polling = Polling::default();
        let polls = |reads, in_time| {
            let polled = (0..reads).filter(|_| polling.is_worth_it());
            polled.map(|_| polling.note(in_time)).count()
        };
        assert!(polls(10_000, false) < 50);
        assert!(polls(10_000, true) >= 10_000 - MOST_SKIPPED as usize);
    }
}
