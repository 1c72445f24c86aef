//! A simulated pool for tests, whose disks are only sizes and byte counts.

use std::collections::BTreeSet;

use super::super::place::distinct_placements;
use super::*;
use crate::disk::FilesystemSpace;
use crate::format::block::{BLOCK_PAYLOAD_BYTES, DISK_BLOCK_BYTES};
use crate::format::ids::SegmentId;
use crate::pool::moves::replace_shard;

pub const GB: u64 = 1_000_000_000;
pub const TB: u64 = 1000 * GB;
/// To keep tests quick, one simulated segment stands for up to this many real ones with the same
/// placement. That can only make the disks fill less evenly.
const MAX_SEGMENTS_PER_STEP: u64 = 32;

/// A pool whose disks are only sizes, and the segments that have been placed on it.
pub struct SimulatedPool {
    pub pool: DiskPool,
    pub segments: Vec<SegmentPlacement>,
    pub absent: Vec<Shard>,
    sizes: Vec<u64>,
    bytes_per_shard: BytesPerShard,
}

impl SimulatedPool {
    pub fn new(code: &Code, sizes: &[u64], domains: &[Option<usize>]) -> Self {
        Self {
            pool: DiskPool::new(roster(code, domains)).unwrap(),
            segments: Vec::new(),
            absent: Vec::new(),
            sizes: sizes.to_vec(),
            bytes_per_shard: BytesPerShard::new(),
        }
    }

    pub fn add(&mut self, size: u64, domain: Option<&str>) {
        let mut roster = self.pool.roster.clone();
        let new = member(self.sizes.len());
        roster
            .enable_per_segment_disk_placement()
            .domains
            .extend(domain.map(|name| (new.shard, name.to_owned())));
        roster.members.push(new);
        self.pool = DiskPool::new(roster).unwrap();
        self.sizes.push(size);
    }

    fn free(&self, shard: Shard) -> u64 {
        let held = self.bytes_per_shard.get(&shard).copied().unwrap_or(0);
        self.sizes[usize::from(shard.0)]
            .checked_sub(held)
            .expect("no disk overflows")
    }

    fn disk_spaces(&self) -> Vec<DiskSpace> {
        let space = |&shard: &Shard| {
            let space = FilesystemSpace {
                backing: crate::disk::BackingStorage::from_free_space_id(shard.0.into()),
                total: self.sizes[usize::from(shard.0)],
                free: self.free(shard),
                free_files: u64::MAX,
            };
            (shard, space)
        };
        let present = self
            .pool
            .shards_a_user_can_name()
            .iter()
            .filter(|shard| !self.absent.contains(shard));
        self.pool
            .divide_filesystem_space_among_disks(&present.map(space).collect())
    }

    /// Returns the bytes of user data in all segments.
    fn stored(&self) -> u64 {
        let code = &self.pool.current_layout().code;
        let rows =
            self.bytes_per_shard.values().sum::<u64>() / (code.n() * DISK_BLOCK_BYTES) as u64;
        rows * (code.k() * BLOCK_PAYLOAD_BYTES) as u64
    }

    pub fn budget(&self) -> SpaceBudget {
        let usage = StoreSpaceUsage {
            metadata: GB,
            largest_piece: 256 << 20,
            segment_bytes: self.stored(),
            ..StoreSpaceUsage::default()
        };
        self.pool.compute_space_budget(&self.disk_spaces(), usage)
    }

    /// Adds segments until about `max_bytes` of user data are written or the store is full. Returns
    /// the bytes written.
    pub fn fill(&mut self, max_bytes: u64) -> u64 {
        let before = self.stored();
        let layout = self.pool.current_layout().clone();
        let mut in_use: BTreeSet<_> = self
            .segments
            .iter()
            .map(|segment| segment.shards.clone())
            .collect();
        while self.stored() - before < max_bytes && self.budget().has_space_for_data(0) {
            let id = SegmentId {
                epoch: 1,
                serial: self.segments.len() as u32,
            };
            let budget = self.budget();
            let disk_spaces = self.disk_spaces();
            let known = in_use.iter().map(|shards| &shards[..]);
            let NewSegmentPlacement {
                shards,
                max_rows: rows,
                ..
            } = self.pool.choose_disks_for_segment(
                id,
                (&budget, &disk_spaces),
                (&self.bytes_per_shard, &BytesPerShard::new()),
                known,
            );
            let piece = u64::from(rows) * DISK_BLOCK_BYTES as u64;
            let spare = shards
                .iter()
                .map(|&shard| budget.free_above_headroom(self.free(shard)))
                .min()
                .unwrap();
            let max_segments = MAX_SEGMENTS_PER_STEP.min(self.segments.len() as u64 / 50 + 1);
            let bytes = piece * (spare / piece / 2).clamp(1, max_segments);
            for &shard in &shards {
                *self.bytes_per_shard.entry(shard).or_default() += bytes;
            }
            if !in_use.contains(&shards) {
                in_use.insert(shards.clone());
                let known =
                    distinct_placements(&layout.code, in_use.iter().map(|shards| &shards[..]));
                in_use = known.into_iter().map(<[_]>::to_vec).collect();
            }
            let layout = layout.clone();
            self.segments.push(SegmentPlacement {
                id,
                layout,
                shards,
                piece_bytes: bytes,
            });
        }
        self.stored() - before
    }

    pub fn distinct_placement_count(&self) -> usize {
        let all = self.segments.iter().map(|segment| &segment.shards[..]);
        distinct_placements(&self.pool.current_layout().code, all).len()
    }

    pub fn survives_loss_of_any_domain(&self) -> bool {
        self.segments.iter().all(|segment| {
            segment.shards.iter().all(|&lost| {
                let is_left = |&at: &usize| {
                    self.pool.failure_domain_of(segment.shards[at])
                        != self.pool.failure_domain_of(lost)
                };
                segment
                    .layout
                    .code
                    .decodes((0..segment.shards.len()).filter(is_left).collect())
            })
        })
    }

    pub fn forecast(&self) -> PotentialExtraCapacity {
        self.pool.estimate_potential_extra_capacity(
            (&self.budget(), &self.disk_spaces()),
            &self.bytes_per_shard,
        )
    }

    pub fn plan_balance(&self) -> Vec<PlannedSegmentFileMove> {
        self.pool.plan_moves_to_balance_disks(
            (&self.budget(), &self.disk_spaces()),
            self.segments.clone(),
        )
    }

    pub fn plan_spreading(&self) -> Vec<PlannedSegmentFileMove> {
        self.pool.plan_moves_to_spread_over_domains(
            (&self.budget(), &self.disk_spaces()),
            self.segments.clone(),
        )
    }

    /// Adds a segment with pieces of `bytes` each on the given `shards`, bypassing the placement
    /// policy.
    pub fn add_segment(&mut self, shards: &[u16], bytes: u64) {
        let epoch = 1;
        let serial = self.segments.len() as u32;
        let shards: Vec<_> = shards.iter().copied().map(Shard).collect();
        for &shard in &shards {
            *self.bytes_per_shard.entry(shard).or_default() += bytes;
        }
        self.segments.push(SegmentPlacement {
            id: SegmentId { epoch, serial },
            layout: self.pool.current_layout().clone(),
            shards,
            piece_bytes: bytes,
        });
    }

    pub fn plan_removal(&self, shard: u16) -> Result<Vec<PlannedSegmentFileMove>> {
        let mut disk_spaces = self.disk_spaces();
        disk_spaces.retain(|disk| disk.shard != Shard(shard));
        self.pool.plan_moves_to_evacuate_disk(
            Shard(shard),
            (&self.budget(), &disk_spaces),
            self.segments.clone(),
        )
    }

    /// Carries out `moves`, and returns the bytes that moved.
    pub fn apply(&mut self, moves: &[PlannedSegmentFileMove]) -> u64 {
        for piece_move in moves {
            let segment = &mut self.segments[piece_move.segment.serial as usize];
            assert!(
                segment.shards.contains(&piece_move.from)
                    && !segment.shards.contains(&piece_move.to)
            );
            segment.shards = replace_shard(&segment.shards, piece_move.from, piece_move.to);
            *self.bytes_per_shard.get_mut(&piece_move.from).unwrap() -= piece_move.bytes;
            *self.bytes_per_shard.entry(piece_move.to).or_default() += piece_move.bytes;
        }
        moves.iter().map(|piece_move| piece_move.bytes).sum()
    }
}
