//! How much room there is, and refusing what would not fit.
//!
//! Each disk's last bytes are set aside for the way out of a full store. From the bottom up:
//!
//! 1. A checkpoint beside the old one, and [`FLOOR`]. A delete that finds less first has the
//!    journal folded into a checkpoint, which gives back the blocks that earlier deletes took.
//! 2. Journal for the deletes between two such checkpoints. Changes that need little stop halfway.
//! 3. The largest piece, for compaction. Whatever adds to the store stops above that.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Lookup, Need, Volume};
use crate::disk::Space;
use crate::error::{Error, ErrorKind, Result};
use crate::format::block::{BLOCK, PAYLOAD};
use crate::format::ids::{SegmentId, Shard};
use crate::format::segment::FULL_HEIGHT;
use crate::shards::{Calls, Lane, WRITE_PATIENCE};

/// How long a measurement is believed.
const FRESH: Duration = Duration::from_secs(1);
const SMALLEST_PIECE: u64 = 1 << 20;
const LARGEST_PIECE: u64 = 64 << 20;
/// Kept free on each disk for the journal and for the first stripes of a compaction.
const SLACK: u64 = 3 << 20;
/// The part of that which no journal takes: it covers the changes that are being made.
const FLOOR: u64 = SLACK / 3;
/// A checkpoint for the sake of room is not worth less journal than this.
const LEAST_FOLDED: u64 = 256 << 10;
/// No key and value take more.
const LARGEST_ENTRY: u64 = 4400;
/// How long a writer waits for a repair to let go of a segment that has been freed.
const LEAVING_PATIENCE: Duration = Duration::from_secs(10);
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
    /// What the checkpoint and the journal take, which no new checkpoint exceeds by much.
    metadata: u64,
    /// No less than what the changes that are not in the journal yet will add to it.
    unjournalled: u64,
    largest_piece: u64,
    /// The payload bytes of all segments.
    pub size: u64,
}

impl Gauge {
    fn user_bytes(&self, on_each_disk: u64) -> u64 {
        (on_each_disk / BLOCK as u64).saturating_mul(self.k * PAYLOAD as u64)
    }

    /// The journal between two checkpoints grows with them, so that they stay rare.
    fn slack(&self) -> u64 {
        SLACK + self.metadata / 8
    }

    /// A checkpoint for the sake of a writer must promise this much.
    fn least_gain(&self) -> u64 {
        LEAST_FOLDED.max(self.metadata / 32)
    }

    /// What the next checkpoint needs, once all that has been accepted is in the journal.
    fn checkpoint_room(&self) -> u64 {
        self.metadata + 2 * self.unjournalled
    }

    /// What deleting, compacting and checkpointing need.
    fn reserve(&self) -> u64 {
        self.metadata + self.slack() + self.largest_piece
    }

    pub fn fits(&self, bytes: u64) -> bool {
        let needed = self.reserve() + 2 * self.unjournalled + bytes / self.k;
        self.free_files >= SPARE_FILES && self.free > needed
    }

    /// Whether a change to the metadata leaves the room that is set aside below it.
    fn admits(&self, need: Need) -> bool {
        let (files, bytes) = match need {
            Need::Room => return self.fits(0),
            Need::Little => (SPARE_FILES / 2, (FLOOR + self.slack()) / 2),
            Need::Nothing => (SPARE_FILES / 2, FLOOR),
        };
        self.free_files >= files && self.free > self.checkpoint_room() + bytes
    }

    /// Whether `bytes` fit with the reserve used up.
    pub fn fits_in_reserve(&self, bytes: u64) -> bool {
        self.free_files >= SPARE_FILES / 2 && self.free > FLOOR + bytes / self.k
    }

    pub fn holds_checkpoint(&self) -> bool {
        self.free_files >= 2 && self.free > self.metadata
    }

    /// Whether only a checkpoint can make room for more deletes.
    pub fn is_cramped(&self) -> bool {
        !self.admits(Need::Nothing)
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
            true => gauge.user_bytes(gauge.free.saturating_sub(gauge.reserve())),
            false => 0,
        };
        let free = unused.saturating_add(reclaimable);
        let total = gauge.user_bytes(gauge.total.saturating_sub(gauge.reserve()));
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
            shards.retain(|&shard| self.shards.service(shard).is_some());
        }
        let metadata = self.journal.bytes();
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
            metadata,
            unjournalled: self.unjournalled(),
            largest_piece: largest,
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
        let reserve = gauge.reserve().max(gauge.reserve() * gauge.k / k as u64);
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

    /// The last measurement if that is fresh, with the metadata as it is now.
    pub(super) fn gauge(&self) -> Gauge {
        let held = *self.gauge.lock();
        let is_fresh = |gauge: &Gauge| self.env.elapsed().saturating_sub(gauge.taken) < FRESH;
        let Some(mut gauge) = held.filter(is_fresh) else {
            return self.measure();
        };
        gauge.unjournalled = self.unjournalled();
        let metadata = self.journal.bytes();
        gauge.free = (gauge.free).saturating_sub(metadata.saturating_sub(gauge.metadata));
        gauge.metadata = metadata;
        gauge
    }

    /// Changes take more memory than they will take journal, so this is an upper bound.
    fn unjournalled(&self) -> u64 {
        self.index.read().pending_bytes() as u64 + self.committing.load(Ordering::Relaxed)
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
            held.free = held.free.saturating_sub(bytes.div_ceil(held.k));
        }
        Ok(gauge.segment_rows())
    }

    fn make_room(&self, bytes: u64) -> Result<Gauge> {
        let mut gauge = self.measure();
        let mut step = 0;
        while !gauge.fits(bytes) {
            match step {
                0 => self.give_back_allocated()?,
                1 => self.checkpoint_for_room(gauge.least_gain()),
                _ if self.compact_under_pressure()? || self.await_leaving()? => {}
                _ => {
                    // A short journal can have deleted much of the checkpoint.
                    if self.keys_changed().saturating_mul(LARGEST_ENTRY) >= gauge.least_gain() {
                        self.checkpoint_for_room(0);
                    }
                    // Whoever this waited for may have made the room.
                    self.await_removals();
                    return Some(self.measure())
                        .filter(|it| it.fits(bytes))
                        .ok_or_else(full);
                }
            }
            step += 1;
            self.await_removals();
            gauge = self.measure();
        }
        Ok(gauge)
    }

    /// No fewer than the keys that the journal changes.
    fn keys_changed(&self) -> u64 {
        self.keys_changed.load(Ordering::Relaxed)
    }

    /// Makes sure that a change which adds no file and no data can be committed, and that a
    /// checkpoint can follow. The caller holds no lock that comes after a compaction's.
    pub(super) fn admit_metadata(&self, need: Need) -> Result<()> {
        let gauge = self.gauge();
        if gauge.admits(need) {
            return Ok(());
        }
        // Where another program has taken the room, every commit uses up the reserve files. So
        // deletes are then gathered until something is to be gained.
        let least = LEAST_FOLDED * if gauge.holds_checkpoint() { 1 } else { 2 };
        let may_gain = gauge.unjournalled >= LEAST_FOLDED
            || self.journal.chain().journal_bytes() >= least
            || self.writer.lock().holds_room();
        if may_gain && !self.measure().admits(need) {
            self.give_back_allocated()?;
            self.await_removals();
            if !self.measure().admits(need) {
                self.checkpoint_for_room(least);
            }
        }
        match need == Need::Nothing || self.measure().admits(need) {
            true => Ok(()),
            false => Err(full()),
        }
    }

    /// Makes sure that `bytes` can be copied before their segment is freed.
    pub(super) fn require_room_to_move(&self, bytes: u64) -> Result<()> {
        if !self.measure().fits_in_reserve(bytes) {
            self.give_back_allocated()?;
            self.checkpoint_for_room(LEAST_FOLDED);
            self.await_removals();
        }
        (self.measure().fits_in_reserve(bytes).then_some(())).ok_or_else(full)
    }

    /// Gives back the room that was allocated ahead, and that of the segments that are empty.
    fn give_back_allocated(&self) -> Result<()> {
        self.writer.lock().release_room();
        self.commit_fully()
    }

    /// Has the repairs that keep freed segments on the disks end. Returns whether there were any.
    fn await_leaving(&self) -> Result<bool> {
        let (_hurry, deadline) = (self.haste.hurry(), Instant::now() + LEAVING_PATIENCE);
        let had_any = self.segments.has_leaving();
        while self.segments.has_leaving() {
            if Instant::now() >= deadline {
                return Ok(false);
            }
            self.commit_fully()?;
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(had_any)
    }

    /// Waits until the pieces of freed segments are gone.
    pub(super) fn await_removals(&self) {
        let mut calls = Calls::default();
        for service in self.shards.in_service() {
            calls.start((), &service.drive, Lane::Write, |_| Ok(()));
            calls.start((), &service.drive, Lane::Upkeep, |_| Ok(()));
        }
        calls.finish(WRITE_PATIENCE).for_each(drop);
    }
}

fn full() -> Error {
    let message = "the store is full. Delete files, or make room on its disks";
    Error::new(ErrorKind::NoSpace, message)
}
