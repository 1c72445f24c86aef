//! A segment, and how well it is protected.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use crate::disk::{Dir, FileName};
use crate::error::Result;
use crate::format::block::{BLOCK, Salt};
use crate::format::codec::malformed;
use crate::format::ids::{SegmentId, Shard, StoreId};
use crate::format::names::PieceName;
use crate::format::segment::{SegmentRecord, row_address};
use crate::lrc::{Code, ShardSet};
use crate::pool::{Layout, Pool, are_distinct};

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

    /// The segment with its pieces on `shards`, and not where its layout puts them.
    pub fn placed_on(self, shards: Vec<Shard>) -> Result<Self> {
        match shards.len() == self.shards.len() && are_distinct(&shards) {
            true => Ok(Self { shards, ..self }),
            false => Err(malformed(format_args!("the place of segment {}", self.id))),
        }
    }

    pub fn position_of(&self, shard: Shard) -> Option<usize> {
        self.shards.iter().position(|&own| own == shard)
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

    /// Points a position at a whole copy of its piece.
    pub fn move_piece(&mut self, position: usize, to: Shard) {
        let from = std::mem::replace(&mut self.shards[position], to);
        assert!(
            are_distinct(&self.shards),
            "a disk holds one piece of a segment"
        );
        self.record.missed.retain(|&(own, _)| own != from);
        self.record.damaged.retain(|&own| own != from);
        if self.record.damaged.is_empty() {
            self.record.lost.clear();
        }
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
