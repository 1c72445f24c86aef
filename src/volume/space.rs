//! How much room there is, and refusing what would not fit.

use std::time::Duration;

use super::{Lookup, Volume};
use crate::disk::Space;
use crate::error::{Error, ErrorKind, Result};
use crate::format::block::{BLOCK, PAYLOAD};
use crate::format::ids::{SegmentId, Shard};
use crate::format::segment::FULL_HEIGHT;
use crate::shards::{Batch, Lane, WRITE_PATIENCE};

/// How long a measurement is believed.
const FRESH: Duration = Duration::from_secs(1);
const SMALLEST_PIECE: u64 = 1 << 20;
const LARGEST_PIECE: u64 = 64 << 20;
/// Kept free on each disk for the journal and for the first stripes of a compaction.
const SLACK: u64 = 3 << 20;
/// Files that each disk must still be able to make: a segment's, the journal's and their drafts.
const SPARE_FILES: u64 = 8;

/// The fullest disk. Shards that share a filesystem share its room equally.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gauge {
    taken: Duration,
    k: u64,
    total: u64,
    free: u64,
    free_files: u64,
    /// What deleting, compacting and checkpointing need.
    reserve: u64,
    /// The payload bytes of all segments.
    pub size: u64,
}

impl Gauge {
    fn user_bytes(&self, on_each_disk: u64) -> u64 {
        (on_each_disk / BLOCK as u64).saturating_mul(self.k * PAYLOAD as u64)
    }

    pub fn fits(&self, bytes: u64) -> bool {
        self.free_files >= SPARE_FILES && self.free > self.reserve + bytes / self.k
    }

    /// Whether `bytes` fit with the reserve used up.
    pub fn fits_in_reserve(&self, bytes: u64) -> bool {
        self.free_files >= SPARE_FILES / 2 && self.free > SLACK / 3 + bytes / self.k
    }

    pub fn holds_checkpoint(&self, bytes: u64) -> bool {
        self.free_files >= 2 && self.free > bytes
    }

    /// The rows of a new segment. Segments shrink as the disks fill, and the reserve with them.
    pub fn segment_rows(&self) -> u32 {
        let bytes = (self.total / 256).min(self.free / 8);
        let rows = (bytes.clamp(SMALLEST_PIECE, LARGEST_PIECE) / BLOCK as u64) as u32;
        rows - rows % FULL_HEIGHT
    }
}

/// In bytes of users' data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Room {
    pub total: u64,
    /// Includes what is reclaimable.
    pub free: u64,
    pub live: u64,
    pub reclaimable: u64,
}

impl Volume {
    pub fn room(&self) -> Room {
        let gauge = self.measure();
        let live = self.view().live_bytes(SegmentId::default()).unwrap_or(0);
        let reclaimable = gauge.size.saturating_sub(live);
        let unused = match gauge.free_files >= SPARE_FILES {
            true => gauge.user_bytes(gauge.free.saturating_sub(gauge.reserve)),
            false => 0,
        };
        let free = unused.saturating_add(reclaimable);
        let total = gauge.user_bytes(gauge.total.saturating_sub(gauge.reserve));
        Room {
            total: total.max(free.saturating_add(live)),
            free,
            live,
            reclaimable,
        }
    }

    pub(super) fn measure(&self) -> Gauge {
        let members = self.shards.members();
        let layout = members.current();
        let mut shards = layout.shards.clone();
        if !self.is_read_only() {
            shards.retain(|&shard| self.shards.tenure(shard).is_some());
        }
        let spaces = self.shards.spaces(shards);
        // A shard that is absent will take its share again.
        let home = |shard: Shard| members.roster.member(shard).map(|member| member.home);
        let sharing = |shard: Shard| {
            let shares = |other: &&Shard| match spaces.get(other) {
                Some(space) => space.device == spaces[&shard].device,
                None => home(**other) == home(shard),
            };
            layout.shards.iter().filter(shares).count() as u64
        };
        let least = |field: fn(&Space) -> u64| {
            let shares = spaces
                .iter()
                .map(|(&own, space)| field(space) / sharing(own));
            shares.min().unwrap_or(0)
        };
        let (mut size, mut largest) = (0, 0);
        for segment in self.segments.all() {
            size += segment.size();
            largest = segment.piece_bytes().max(largest);
        }
        let mut gauge = Gauge {
            taken: self.env.elapsed(),
            k: layout.code.k() as u64,
            total: least(|space| space.total),
            free: least(|space| space.free),
            free_files: least(|space| space.free_files),
            reserve: SLACK + largest + self.journal.bytes(),
            size,
        };
        let mut held = self.gauge.lock();
        // Disks that are all too busy to answer are not full.
        if let Some(old) = held.filter(|_| spaces.is_empty()) {
            (gauge.total, gauge.free, gauge.free_files) = (old.total, old.free, old.free_files);
        }
        *held.insert(gauge)
    }

    /// What each disk would hold with the data spread over `k` of them, if that fits.
    pub(super) fn require_room_under(&self, k: usize) -> Result<u64> {
        let (gauge, live) = (
            self.measure(),
            self.view().live_bytes(SegmentId::default())?,
        );
        let on_each = |bytes: u64, k: u64| bytes.div_ceil(k * PAYLOAD as u64) * BLOCK as u64;
        let (needed, room) = (
            on_each(live, k as u64),
            gauge.free + on_each(gauge.size, gauge.k),
        );
        // A segment is rewritten before it is freed, and may be larger on each disk than it was.
        let reserve = gauge.reserve.max(gauge.reserve * gauge.k / k as u64);
        if needed + reserve <= room {
            return Ok(needed + self.journal.bytes());
        }
        let [needed, room] = [needed + reserve, room].map(bytesize::ByteSize);
        let message = format!(
            "the data would not fit: each disk would need {needed}, and the fullest can take \
             {room}. Delete files, or keep more disks for data"
        );
        Err(Error::new(ErrorKind::NoSpace, message))
    }

    pub(super) fn gauge(&self) -> Gauge {
        let held = *self.gauge.lock();
        let is_fresh = |gauge: &Gauge| self.env.elapsed().saturating_sub(gauge.taken) < FRESH;
        held.filter(is_fresh).unwrap_or_else(|| self.measure())
    }

    pub(super) fn journal_file_limit(&self) -> u64 {
        let total = self.gauge.lock().map_or(0, |gauge| gauge.total);
        (total / 256).clamp(256 << 10, 4 << 20)
    }

    /// Counts `bytes` as taken, compacting first if need be. Returns the rows of a new segment.
    /// The caller holds no lock.
    pub(super) fn require_room(&self, bytes: u64) -> Result<u32> {
        let mut gauge = self.gauge();
        if !gauge.fits(bytes) {
            gauge = self.make_room(bytes)?;
        }
        if let Some(held) = &mut *self.gauge.lock() {
            // The metadata that comes with it is on every disk.
            held.free = held.free.saturating_sub(bytes / held.k + 128);
        }
        Ok(gauge.segment_rows())
    }

    fn make_room(&self, bytes: u64) -> Result<Gauge> {
        let mut gauge = self.measure();
        let mut step = 0;
        while !gauge.fits(bytes) {
            match step {
                0 => {
                    self.writer.lock().release_room();
                    self.commit_fully()?;
                }
                1 => self.checkpoint_if_due(true),
                _ if self.compact_under_pressure()? => {}
                _ => {
                    let message = "the store is full. Delete files, or make room on its disks";
                    return Err(Error::new(ErrorKind::NoSpace, message));
                }
            }
            step += 1;
            self.await_removals();
            gauge = self.measure();
        }
        Ok(gauge)
    }

    /// Waits until the pieces of freed segments are gone.
    pub(super) fn await_removals(&self) {
        let mut batch = Batch::default();
        for tenure in self.shards.in_service() {
            batch.start((), &tenure.drive, Lane::Write, |_| Ok(()));
            batch.start((), &tenure.drive, Lane::Upkeep, |_| Ok(()));
        }
        batch.finish(WRITE_PATIENCE).for_each(drop);
    }
}
