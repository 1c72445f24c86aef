//! The table of segments, and how well each is protected.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use crate::disk::{Dir, FileName};
use crate::error::Result;
use crate::format::block::{BLOCK, Salt};
use crate::format::codec::malformed;
use crate::format::ids::{SegmentId, Shard, StoreId};
use crate::format::names::PieceName;
use crate::format::segment::{SegmentRecord, row_address};
use crate::lock::{RwLock, rank};
use crate::lrc::{Code, ShardSet};
use crate::pool::{Layout, Pool};

/// Past this many, a segment's lost ranges are joined to their neighbours.
const MAX_LOST_RANGES: usize = 4096;

#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub id: SegmentId,
    /// It lists every finished stripe, also those that are not synced yet.
    pub record: SegmentRecord,
    /// The rows that are durable on disks that decode them.
    pub synced_rows: u32,
    pub layout: Arc<Layout>,
    /// By position.
    pub shards: Vec<Shard>,
    pub file: FileName,
    /// Whether some piece was missing, short or damaged when it was last looked at.
    pub weak: bool,
    salt: Salt,
}

/// How a segment stands, given the pieces that are there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Exposure {
    /// How many more disks may fail. `None` if some row cannot be decoded.
    pub margin: Option<usize>,
    /// Each shard that lacks rows, and the first that it lacks.
    pub short: Vec<(Shard, u32)>,
    /// The addresses that too few pieces are left of.
    pub lost: Vec<Range<u64>>,
    /// The addresses that damaged blocks once made undecodable. Only a read shows if they still are.
    pub suspect: Vec<Range<u64>>,
}

impl Segment {
    pub fn new(store: StoreId, id: SegmentId, record: SegmentRecord, pool: &Pool) -> Result<Self> {
        let layout = pool.layout(record.layout);
        let layout = (layout.filter(|_| record.stripes.is_plausible()))
            .ok_or_else(|| malformed(format_args!("segment {id}")))?;
        let (segment, nonce) = (id, record.nonce);
        let piece = PieceName { segment, nonce };
        Ok(Self {
            id,
            synced_rows: record.stripes.rows(),
            shards: layout.turned(record.turn),
            layout: layout.clone(),
            file: FileName::new(Dir::Data, &piece.format(store)),
            weak: false,
            salt: piece.salt(store),
            record,
        })
    }

    pub fn code(&self) -> &Code {
        &self.layout.code
    }

    pub fn salt(&self, position: usize, row: u32) -> Salt {
        self.salt.and((position as u64) << 32 | u64::from(row))
    }

    /// The positions whose shard is `chosen`.
    pub fn positions(&self, chosen: impl Fn(Shard) -> bool) -> ShardSet {
        (0..self.shards.len())
            .filter(|&at| chosen(self.shards[at]))
            .collect()
    }

    pub fn holds_data(&self, position: usize) -> bool {
        self.code().data_positions().contains(&position)
    }

    /// The payload bytes of its synced rows, used or not.
    pub fn size(&self) -> u64 {
        row_address(self.synced_rows, self.code().k())
    }

    pub fn piece_bytes(&self) -> u64 {
        u64::from(self.synced_rows) * BLOCK as u64
    }

    /// The first row that the shard is known to have missed.
    pub fn missed_from(&self, shard: Shard) -> Option<u32> {
        let found = self.record.missed.iter().find(|(own, _)| *own == shard);
        found.map(|&(_, row)| row)
    }

    /// The addresses that `rows` hold at `position`.
    pub fn addresses_at(&self, position: usize, rows: Range<u32>) -> Vec<Range<u64>> {
        let data = self.code().data_positions();
        let Some(cell) = data.iter().position(|&own| own == position) else {
            return Vec::new();
        };
        (self.record.stripes.over(rows.clone()))
            .map(|stripe| {
                let part = rows.start.max(stripe.row)..rows.end.min(stripe.rows().end);
                stripe.addresses_in(data.len(), cell, part)
            })
            .collect()
    }

    /// How well it is protected. `piece_bytes` gives the length of a shard's piece, or 0 for none.
    pub fn exposure(&self, piece_bytes: impl Fn(Shard) -> u64) -> Exposure {
        let (code, rows) = (self.code(), self.synced_rows);
        let holds = |&shard: &Shard| {
            let listed = (piece_bytes(shard) / BLOCK as u64).min(rows.into()) as u32;
            listed.min(self.missed_from(shard).unwrap_or(rows))
        };
        let held: Vec<u32> = self.shards.iter().map(holds).collect();
        let sound: ShardSet = (0..code.n())
            .filter(|&at| !self.record.damaged.contains(&self.shards[at]))
            .collect();
        let mut exposure = Exposure {
            margin: Some(code.distance() - 1),
            short: (self.shards.iter().copied().zip(held.iter().copied()))
                .filter(|&(_, held)| held < rows)
                .collect(),
            ..Exposure::default()
        };
        let is_whole = |&at: &usize| held[at] == rows;
        if !code.decodes(sound.iter().filter(is_whole).collect()) {
            exposure.suspect.clone_from(&self.record.lost);
        }
        let edges: BTreeSet<u32> = held.iter().copied().chain([0, rows]).collect();
        for (&start, &end) in edges.iter().zip(edges.iter().skip(1)) {
            let present: ShardSet = (0..code.n()).filter(|&at| held[at] >= end).collect();
            // Damage is seldom to a whole piece, so it lowers the margin and proves no loss.
            let margin = (code.margin(present)).map(|_| code.margin(present & sound).unwrap_or(0));
            exposure.margin = exposure.margin.min(margin);
            for position in ShardSet::all(code.n()) - present {
                if margin.is_none() && code.plan(ShardSet::single(position), present).is_err() {
                    (exposure.lost).extend(self.addresses_at(position, start..end));
                }
            }
        }
        exposure
    }

    pub fn add_missed(&mut self, shard: Shard, from: u32) {
        match self.record.missed.iter_mut().find(|(own, _)| *own == shard) {
            Some((_, row)) => *row = from.min(*row),
            None => self.record.missed.push((shard, from)),
        }
        self.weak = true;
    }

    pub fn add_damaged(&mut self, shard: Shard) {
        if !self.record.damaged.contains(&shard) {
            self.record.damaged.push(shard);
        }
        self.weak = true;
    }

    pub fn add_lost(&mut self, ranges: impl IntoIterator<Item = Range<u64>>) {
        let lost = &mut self.record.lost;
        lost.extend(ranges);
        lost.sort_by_key(|range| range.start);
        let mut gap = 0;
        loop {
            lost.dedup_by(|next, kept| {
                let joined = next.start <= kept.end.saturating_add(gap);
                if joined {
                    kept.end = kept.end.max(next.end);
                }
                joined
            });
            if lost.len() <= MAX_LOST_RANGES {
                return;
            }
            gap = gap.saturating_mul(2).max(BLOCK as u64);
        }
    }
}

#[derive(Default)]
struct Table {
    segments: BTreeMap<SegmentId, Arc<Segment>>,
    /// Those whose record the journal lacks.
    changed: BTreeSet<SegmentId>,
    /// Those that were freed, whose pieces must stay until that is committed.
    leaving: BTreeMap<SegmentId, Arc<Segment>>,
    /// Those whose pieces must stay because they are being repaired. Each [`Pin`] has an entry.
    pinned: Vec<SegmentId>,
}

#[derive(Default)]
pub(crate) struct Segments(RwLock<Table, rank::Segments>);

pub(crate) struct Pin<'a>(&'a Segments, SegmentId);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let pinned = &mut self.0.0.write().pinned;
        let at = pinned.iter().position(|&id| id == self.1);
        at.map(|at| pinned.swap_remove(at));
    }
}

impl Segments {
    pub fn get(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.0.read().segments.get(&id).cloned()
    }

    pub fn after(&self, id: SegmentId) -> Option<Arc<Segment>> {
        use std::ops::Bound::{Excluded, Unbounded};
        let table = self.0.read();
        let mut later = table.segments.range((Excluded(id), Unbounded));
        later.next().map(|(_, segment)| segment.clone())
    }

    pub fn all(&self) -> Vec<Arc<Segment>> {
        self.0.read().segments.values().cloned().collect()
    }

    pub fn insert(&self, segment: Segment, is_new: bool) {
        let mut table = self.0.write();
        table.changed.extend(is_new.then_some(segment.id));
        table.segments.insert(segment.id, Arc::new(segment));
    }

    /// Changes a segment that is still there, and says whether its record is now different.
    pub fn change(&self, id: SegmentId, change: impl FnOnce(&mut Segment)) -> bool {
        let table = &mut *self.0.write();
        let Some(slot) = table.segments.get_mut(&id) else {
            return false;
        };
        let mut segment = Segment::clone(slot);
        change(&mut segment);
        assert!(
            segment.synced_rows >= slot.synced_rows,
            "rows that are durable stay so"
        );
        debug_assert!(
            segment.synced_rows <= segment.record.stripes.rows(),
            "only finished stripes are synced"
        );
        let changed = segment.record != slot.record || segment.synced_rows != slot.synced_rows;
        table.changed.extend(changed.then_some(id));
        *slot = Arc::new(segment);
        changed
    }

    pub fn has_changes(&self) -> bool {
        !self.0.read().changed.is_empty()
    }

    /// The records that the journal lacks. They name synced rows only.
    pub fn take_changes(&self) -> Vec<(SegmentId, SegmentRecord)> {
        let table = &mut *self.0.write();
        let record = |id: SegmentId| {
            let segment = table.segments.get(&id)?;
            let mut record = segment.record.clone();
            record.stripes = record.stripes.first_rows(segment.synced_rows);
            assert_eq!(
                record.stripes.rows(),
                segment.synced_rows,
                "a sync ends where a stripe does"
            );
            Some((id, record))
        };
        let changed = std::mem::take(&mut table.changed);
        changed.into_iter().filter_map(record).collect()
    }

    /// Takes a segment out of use, and says whether it was there.
    pub fn free(&self, id: SegmentId) -> bool {
        let mut table = self.0.write();
        let segment = table.segments.remove(&id);
        let found = segment.is_some();
        table.leaving.extend(segment.map(|segment| (id, segment)));
        found
    }

    /// Whether the pieces of a freed segment are still on the disks.
    pub fn has_leaving(&self) -> bool {
        !self.0.read().leaving.is_empty()
    }

    /// Takes the freed segments that are not pinned. Their pieces may be removed once a commit has
    /// recorded that they were freed.
    pub fn take_leaving(&self) -> Vec<Arc<Segment>> {
        let Table {
            leaving, pinned, ..
        } = &mut *self.0.write();
        let gone = leaving.extract_if(.., |id, _| !pinned.contains(id));
        gone.map(|(_, segment)| segment).collect()
    }

    /// Keeps a segment's pieces on the disks, even if it is freed, until the pin is dropped.
    pub fn pin(&self, id: SegmentId) -> Pin<'_> {
        self.0.write().pinned.push(id);
        Pin(self, id)
    }

    /// The segment of a piece that must be kept.
    pub fn owner(&self, piece: PieceName) -> Option<Arc<Segment>> {
        let table = self.0.read();
        let found = table.segments.get(&piece.segment);
        (found.or(table.leaving.get(&piece.segment)))
            .filter(|segment| segment.record.nonce == piece.nonce)
            .cloned()
    }
}
