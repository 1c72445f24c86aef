//! Counts I/O calls, their bytes and how long they took, for `iostat` and `metrics`.
//!
//! The mount and each disk have their own [`IoCounters`]. The counters only ever grow, so rates
//! come from the difference between two readings. They take no lock, so they can be read while a
//! disk hangs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// The upper limits of the latency histogram's buckets, in microseconds.
const LATENCY_LIMITS_MICROS: [u64; 8] = [
    100, 1000, 5000, 25_000, 100_000, 500_000, 2_500_000, 10_000_000,
];

/// The kinds of call that are counted separately.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IoKind {
    Read,
    Write,
    Sync,
    Other,
}

/// The running totals of the calls to the mount, or to one disk.
#[derive(Default)]
pub(crate) struct IoCounters([CallCounters; 4]);

#[derive(Default)]
struct CallCounters {
    bytes: AtomicU64,
    nanoseconds: AtomicU64,
    /// The number of calls in each bucket of the histogram. The last bucket has no upper limit.
    calls_by_latency: [AtomicU64; LATENCY_LIMITS_MICROS.len() + 1],
}

/// The totals of the calls that the mount or a disk has finished, by their kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IoTotals {
    /// The calls that read data.
    pub read: CallTotals,
    /// The calls that write data.
    pub write: CallTotals,
    /// The calls that make data durable.
    pub sync: CallTotals,
    /// The mount's other requests, such as looking up a name. A disk's other calls are not counted.
    pub other: CallTotals,
}

/// The totals of the finished calls of one kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CallTotals {
    /// How many calls have finished.
    pub requests: u64,
    /// How many bytes they transferred.
    pub bytes: u64,
    /// How long they took, added together.
    pub seconds: f64,
    /// A histogram of their latency. Each entry is a time in seconds, and how many of the calls
    /// took at most that long.
    pub requests_within_seconds: Vec<(f64, u64)>,
}

impl IoCounters {
    /// Runs `call`, and counts it with the time that it took.
    pub fn time<T>(&self, kind: IoKind, call: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let outcome = call();
        self.add_call(kind, started.elapsed());
        outcome
    }

    pub fn add_call(&self, kind: IoKind, latency: Duration) {
        let counters = &self.0[kind as usize];
        let nanoseconds = latency.as_nanos() as u64;
        let bucket = LATENCY_LIMITS_MICROS.partition_point(|&limit| 1000 * limit < nanoseconds);
        counters.calls_by_latency[bucket].fetch_add(1, Relaxed);
        counters.nanoseconds.fetch_add(nanoseconds, Relaxed);
    }

    pub fn add_bytes(&self, kind: IoKind, bytes: usize) {
        self.0[kind as usize].bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn totals(&self) -> IoTotals {
        let [read, write, sync, other] = self.0.each_ref().map(CallCounters::totals);
        IoTotals {
            read,
            write,
            sync,
            other,
        }
    }
}

impl CallCounters {
    fn totals(&self) -> CallTotals {
        let mut totals = CallTotals {
            bytes: self.bytes.load(Relaxed),
            seconds: self.nanoseconds.load(Relaxed) as f64 / 1e9,
            ..CallTotals::default()
        };
        for (bucket, calls) in self.calls_by_latency.iter().enumerate() {
            totals.requests += calls.load(Relaxed);
            if let Some(&limit) = LATENCY_LIMITS_MICROS.get(bucket) {
                totals
                    .requests_within_seconds
                    .push((limit as f64 / 1e6, totals.requests));
            }
        }
        totals
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_counts_under_every_limit_that_it_does_not_exceed() {
        let counters = IoCounters::default();
        for micros in [100, 101, 5000, 60_000_000] {
            counters.add_call(IoKind::Sync, Duration::from_micros(micros));
        }
        let IoTotals { read, sync, .. } = counters.totals();
        let counts = Vec::from_iter(sync.requests_within_seconds.iter().map(|&(_, count)| count));
        assert_eq!(counts, [1, 2, 3, 3, 3, 3, 3, 3]);
        assert_eq!(
            (sync.requests, sync.seconds, read.requests),
            (4, 60.005201, 0)
        );
    }
}
