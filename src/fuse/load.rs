//! Tells whether the machine has a core to spare for polling.
//!
//! A thread that polls on a busy machine takes its time from other programs. It also uses up its
//! share of the core, so the scheduler makes it wait just when a request arrives.
//!
//! `/proc/loadavg` gives the number of threads that are running or ready to run at this instant.
//! One reading says little, so [`ProcessorLoad`] keeps the outcome of the last few.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU8, Ordering};

/// The machine counts as busy if more than this many of the last eight readings found it so.
const MAX_BUSY_READINGS: u32 = 5;

/// The latest readings of how busy the machine's cores are.
pub(super) struct ProcessorLoad {
    /// How many cores this process may use.
    cores: usize,
    loadavg: Option<File>,
    /// One bit for each of the last eight readings, which is set if a thread was waiting for a
    /// core.
    busy_readings: AtomicU8,
}

impl ProcessorLoad {
    pub fn of_this_machine() -> Self {
        let cores = crate::machine::core_count();
        Self::new(cores, File::open("/proc/loadavg").ok())
    }

    /// `loadavg` is a file in the format of `/proc/loadavg`. Without one, the machine counts as
    /// idle.
    pub fn new(cores: usize, loadavg: Option<File>) -> Self {
        Self {
            cores,
            loadavg,
            busy_readings: 0.into(),
        }
    }

    /// Returns whether a thread can poll without keeping another from running. That is never so
    /// with one core.
    pub fn has_spare_core(&self) -> bool {
        let busy_readings = self.busy_readings.load(Ordering::Relaxed);
        self.cores > 1 && busy_readings.count_ones() <= MAX_BUSY_READINGS
    }

    /// Takes one more reading.
    pub fn measure(&self) {
        // The thread that takes the reading is one of those that are running.
        let others = self.count_runnable_threads().unwrap_or(1).saturating_sub(1);
        let earlier = self.busy_readings.load(Ordering::Relaxed) << 1;
        self.busy_readings
            .store(earlier | u8::from(others > self.cores), Ordering::Relaxed);
    }

    /// Reads the number before the slash in a line such as `0.20 0.18 0.12 3/480 11206`.
    fn count_runnable_threads(&self) -> Option<usize> {
        let mut line = [0; 128];
        let len = self.loadavg.as_ref()?.read_at(&mut line, 0).ok()?;
        let (before_slash, _) = str::from_utf8(&line[..len]).ok()?.split_once('/')?;
        before_slash.rsplit(' ').next()?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_core_is_spare_unless_most_readings_find_more_threads_than_cores() {
        let file = tempfile::tempfile().unwrap();
        let load = ProcessorLoad::new(2, file.try_clone().ok());
        let is_spare_after = |readings, runnable: u32| {
            let line = format!("0.20 0.18 0.12 {runnable}/480 11206\n");
            file.write_all_at(line.as_bytes(), 0).unwrap();
            (0..readings).for_each(|_| load.measure());
            load.has_spare_core()
        };
        assert!(is_spare_after(8, 3));
        assert!(is_spare_after(MAX_BUSY_READINGS, 4));
        assert!(!is_spare_after(1, 12));
        assert!(is_spare_after(8, 1));
        assert!(!ProcessorLoad::new(1, None).has_spare_core());
    }
}
