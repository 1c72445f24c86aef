//! The reader's cache of whole stripes.
//!
//! A stripe enters the cache when it is read ahead, or when enough small reads have gone to it. So
//! the cache also counts the recent reads of stripes that it does not hold, and notices stripes
//! that are read in order. The oldest stripes are evicted first.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use super::Segment;
use super::fetch::ErasureCodedRead;
use super::grid::ErasureCodedBlockGrid;
use crate::format::block::{BLOCK_PAYLOAD_BYTES, DISK_BLOCK_BYTES};
use crate::format::ids::SegmentId;
use crate::format::segment::Stripe;
use crate::lock::{Mutex, rank};
use crate::memory::ScaledSize;

/// The total bytes of read-ahead that all the readers of long files share.
pub(crate) const TOTAL_READ_AHEAD_BYTES: ScaledSize = ScaledSize(160 << 20);
/// Where reads are billed, as on a bucket, read-ahead starts only after a reader has read this many
/// bytes in order.
pub(crate) const PAID_STORAGE_READ_AHEAD_THRESHOLD_BYTES: u64 = 8 << 20;
/// The most bytes that the stripe cache holds.
const MAX_STRIPE_CACHE_BYTES: ScaledSize = ScaledSize(TOTAL_READ_AHEAD_BYTES.0 + (48 << 20));
/// The most bytes that the cache holds of stripes other than those prefetched for a sequential read
/// of a long file.
const MAX_CACHE_BYTES_BESIDES_FILE_READ_AHEAD: ScaledSize = ScaledSize(96 << 20);
/// This many of the newest stripes stay in the cache even if they exceed its size limits, as the
/// stripes of a wide code can on a machine with little memory.
const MIN_CACHED_STRIPES: usize = 3;
/// The most stripes in the cache. This is enough to hold all the read-ahead of a mirrored store,
/// whose full stripes are the smallest.
const MAX_CACHED_STRIPES: usize = 1024;
/// How many entries the cache keeps in each of its two lists of recent reads: the uncached stripes
/// that were read, and the sequences of stripes that were read in order.
const MAX_STRIPE_READ_HISTORY_ENTRIES: usize = 16;
/// When deciding whether a stripe is worth reading whole, each read counts as at least this many
/// bytes, since a small read costs nearly as much as a large one.
pub(super) const MIN_READ_BYTES_FOR_CACHE_ACCOUNTING: usize = 32 << 10;

/// Identifies a stripe by its segment and the index of its first block there.
type StripeCacheKey = (SegmentId, u32);

/// A whole stripe in the cache. Its data may still be on its way from the disks.
pub(super) struct CachedStripe {
    /// The disk reads that read-ahead started for this stripe. The first reader takes them from
    /// here and waits for them.
    pub fetch: Mutex<Option<ErasureCodedRead>, rank::Fetch>,
    /// The stripe's verified blocks, once they have arrived.
    pub grid: OnceLock<ErasureCodedBlockGrid>,
    /// The size in bytes of the stripe's data blocks, not counting parity.
    pub bytes: usize,
    /// How many bytes of this stripe's data have been returned to readers.
    pub bytes_served: AtomicUsize,
    /// Whether the stripe was requested by read-ahead, before any reader needed it.
    pub is_read_ahead: bool,
    /// Whether the stripe was prefetched for a sequential read of a long file. The file's extents
    /// then say what to read next, so reading this stripe does not prefetch those after it on the
    /// disks.
    pub is_for_long_file: AtomicBool,
}

impl CachedStripe {
    /// Creates a cache entry with no data yet. If the stripe is being prefetched, `fetch` has the
    /// disk reads that were started for it.
    pub fn new(segment: &Segment, stripe: Stripe, fetch: Option<ErasureCodedRead>) -> Arc<Self> {
        Arc::new(Self {
            is_read_ahead: fetch.is_some(),
            fetch: Mutex::new(fetch),
            grid: OnceLock::new(),
            bytes: stripe.height as usize * segment.erasure_code().k() * DISK_BLOCK_BYTES,
            bytes_served: AtomicUsize::new(0),
            is_for_long_file: AtomicBool::new(false),
        })
    }

    fn is_fully_read(&self) -> bool {
        self.bytes_served.load(Ordering::Relaxed)
            >= self.bytes / DISK_BLOCK_BYTES * BLOCK_PAYLOAD_BYTES
    }
}

/// A cache of whole stripes, and the read statistics that decide which stripes to fetch whole.
#[derive(Default)]
pub(super) struct StripeCache {
    /// The cached stripes, oldest first. Reading a stripe does not move it to the back, since those
    /// that have yet to be read are worth more.
    stripes: VecDeque<(StripeCacheKey, Arc<CachedStripe>)>,
    /// How many bytes were recently read from each uncached stripe, counting each read as at least
    /// 32 KiB. The most recently read stripe comes first.
    costs: VecDeque<(StripeCacheKey, usize)>,
    /// The latest sequences of stripes that were read in order: where each sequence ends, and its
    /// size in bytes.
    runs: VecDeque<(StripeCacheKey, u64)>,
    /// The latest stripes that were prefetched for a long file, and evicted before their reader had
    /// finished with them. The most recent comes first.
    evicted_too_early: VecDeque<StripeCacheKey>,
}

impl StripeCache {
    pub fn get(&self, key: StripeCacheKey) -> Option<&Arc<CachedStripe>> {
        let found = self.stripes.iter().find(|(other, _)| *other == key);
        found.map(|(_, cached)| cached)
    }

    /// Returns whether a stripe was evicted before a long file's reader had finished with it. The
    /// cache is then too small for all its readers, and fetching the stripe whole again would only
    /// evict another reader's.
    pub fn was_evicted_too_early(&self, key: StripeCacheKey) -> bool {
        self.evicted_too_early.contains(&key)
    }

    /// Marks a cached stripe as needed for a long file's read-ahead, and makes it the last to be
    /// evicted. Returns false if the stripe is not cached.
    pub fn mark_needed_by_file_read_ahead(&mut self, key: StripeCacheKey) -> bool {
        let at = self.stripes.iter().position(|(other, _)| *other == key);
        let Some((key, cached)) = at.and_then(|at| self.stripes.remove(at)) else {
            return false;
        };
        cached.is_for_long_file.store(true, Ordering::Relaxed);
        self.stripes.push_back((key, cached));
        true
    }

    /// Counts a read of `len` bytes from an uncached stripe, as at least 32 KiB. Returns the total
    /// of the stripe's recent reads, which decides whether it is worth reading whole.
    pub fn count_bytes_read_from_uncached_stripe(
        &mut self,
        key: StripeCacheKey,
        len: usize,
    ) -> usize {
        let at = self.costs.iter().position(|(other, _)| *other == key);
        let before = at
            .and_then(|at| self.costs.remove(at))
            .map_or(0, |(_, cost)| cost);
        let cost = before + len.max(MIN_READ_BYTES_FOR_CACHE_ACCOUNTING);
        self.costs.truncate(MAX_STRIPE_READ_HISTORY_ENTRIES - 1);
        self.costs.push_front((key, cost));
        cost
    }

    /// Records that a reader has reached `stripe`, whose size is `bytes`. Returns how many bytes of
    /// consecutive stripes have been read in order, up to and including this one.
    pub fn count_sequentially_read_bytes(
        &mut self,
        segment: SegmentId,
        stripe: Stripe,
        bytes: usize,
    ) -> u64 {
        let leads_here = |&((other, end), _): &(StripeCacheKey, u64)| {
            (other, end) == (segment, stripe.first_row)
                || (stripe.first_row == 0 && other < segment)
        };
        let at = self.runs.iter().position(leads_here);
        let before = at.and_then(|at| self.runs.remove(at));
        let len = before.map_or(0, |(_, len)| len) + bytes as u64;
        self.runs.truncate(MAX_STRIPE_READ_HISTORY_ENTRIES - 1);
        self.runs
            .push_front(((segment, stripe.block_range_on_each_disk().end), len));
        len
    }

    /// Adds a stripe to the cache, and evicts the oldest stripes that exceed the cache's limits.
    pub fn insert(&mut self, key: StripeCacheKey, cached: Arc<CachedStripe>) {
        self.costs.retain(|(other, _)| *other != key);
        self.stripes.push_back((key, cached));
        let mut long_file_bytes = 0;
        let mut other_bytes = 0;
        let mut kept = VecDeque::new();
        let all = std::mem::take(&mut self.stripes);
        for (key, cached) in all.into_iter().rev().take(MAX_CACHED_STRIPES) {
            let is_for_long_file = cached.is_for_long_file.load(Ordering::Relaxed);
            if is_for_long_file {
                long_file_bytes += cached.bytes;
            } else {
                other_bytes += cached.bytes;
            }
            let fits = long_file_bytes + other_bytes <= MAX_STRIPE_CACHE_BYTES.len()
                && (is_for_long_file
                    || other_bytes <= MAX_CACHE_BYTES_BESIDES_FILE_READ_AHEAD.len());
            if fits || kept.len() < MIN_CACHED_STRIPES {
                kept.push_front((key, cached));
            } else if is_for_long_file && !cached.is_fully_read() {
                self.evicted_too_early.truncate(MAX_CACHED_STRIPES - 1);
                self.evicted_too_early.push_front(key);
            }
        }
        self.stripes = kept;
    }

    /// Evicts the stripes of which every data byte has been read, except `current`.
    pub fn evict_fully_read(&mut self, current: StripeCacheKey) {
        self.stripes
            .retain(|(key, old)| *key == current || !old.is_fully_read());
    }

    pub fn evict(&mut self, key: StripeCacheKey) {
        self.stripes.retain(|(other, _)| *other != key);
    }
}
