//! Whether a disk answers so soon that asking again costs less than sleeping.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// Solid-state disks answer within this, and no seek does.
pub(crate) const POLL_FOR: Duration = Duration::from_micros(300);

/// A disk that is never in time is polled for one read in this many.
const MOST_SKIPPED: u32 = 256;

/// Races only change how soon a disk is polled again.
#[derive(Debug, Default)]
pub(crate) struct Polling {
    to_skip: AtomicU32,
    /// How many reads the next miss skips.
    penalty: AtomicU32,
}

impl Polling {
    /// Asked once for each read.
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
