//! Predicts the disks' free space while files move into the store from those same disks.
//!
//! Each file takes space on several disks, and then frees its old space on one. Whether everything
//! fits therefore depends on the order, and has to be found by playing the moves through.

use std::sync::Arc;

use super::budget::bytes_per_disk_for_user_data;
use super::{BytesPerShard, DiskPool, DiskSpace, SpaceBudget, StoreSpaceUsage};
use crate::format::block::DISK_BLOCK_BYTES;

/// An allowance of 1/64 on top of a file's data, for padding and for its extents.
const DATA_OVERHEAD_DIVISOR: u64 = 64;

/// A model of the store's disks, which starts from a measurement.
pub(crate) struct SpaceModel {
    pool: Arc<DiskPool>,
    disks: Vec<DiskSpace>,
    /// The bytes of segment files on each of `disks`.
    held: Vec<u64>,
    usage: StoreSpaceUsage,
}

impl SpaceModel {
    /// `live_bytes` is how much of the stored data is still in use. The rest counts as free, since
    /// it is compacted when its space is needed.
    pub fn new(
        pool: Arc<DiskPool>,
        mut disks: Vec<DiskSpace>,
        held: &BytesPerShard,
        usage: StoreSpaceUsage,
        live_bytes: u64,
    ) -> Self {
        let dead_bytes = usage.segment_bytes.saturating_sub(live_bytes);
        let dead_share = dead_bytes as f64 / usage.segment_bytes.max(1) as f64;
        let compact = |disk: &mut DiskSpace| {
            let bytes = held.get(&disk.shard).copied().unwrap_or(0);
            let dead = bytes.min((bytes as f64 * dead_share) as u64);
            disk.space.free += dead;
            bytes - dead
        };
        let held = disks.iter_mut().map(compact).collect();
        let usage = StoreSpaceUsage {
            segment_bytes: 0,
            surely_reclaimable_bytes: 0,
            ..usage
        };
        Self {
            pool,
            disks,
            held,
            usage,
        }
    }

    fn budget(&self) -> SpaceBudget {
        self.pool.compute_space_budget(&self.disks, self.usage)
    }

    /// Returns how many bytes of files the store can take now.
    pub fn free_bytes(&self) -> u64 {
        self.budget().user_visible_capacity(0).free
    }

    /// Returns the free bytes of one of the store's disks on the filesystem `space_id`, or `None`
    /// if the store has no disk there.
    pub fn free_bytes_on(&self, space_id: u64) -> Option<u64> {
        let disk = self
            .disks
            .iter()
            .find(|disk| disk.space.backing.space_id == space_id);
        disk.map(|disk| disk.space.free)
    }

    /// Returns how much of [`Self::free_bytes`] a file with this much data and metadata takes.
    /// Every disk holds the metadata, and keeps a little more than as much again free for a
    /// checkpoint.
    pub fn cost(&self, data_bytes: u64, metadata_bytes: u64) -> u64 {
        let code = &self.pool.current_layout().code;
        let data_disks = (self.disks.len() * code.k()).div_ceil(code.n()) as u64;
        data_bytes.saturating_add(
            data_bytes / DATA_OVERHEAD_DIVISOR + metadata_bytes * data_disks * 17 / 8,
        )
    }

    /// Takes the space for new data and metadata.
    pub fn store(&mut self, data_bytes: u64, metadata_bytes: u64) {
        let k = self.pool.current_layout().code.k() as u64;
        let column_bytes =
            bytes_per_disk_for_user_data(data_bytes + data_bytes / DATA_OVERHEAD_DIVISOR, k);
        let piece_limit =
            u64::from(self.budget().max_blocks_per_segment_file()) * DISK_BLOCK_BYTES as u64;
        self.usage.largest_piece = self.usage.largest_piece.max(piece_limit.min(column_bytes));
        self.usage.metadata += metadata_bytes;
        for disk in &mut self.disks {
            disk.space.free = disk.space.free.saturating_sub(metadata_bytes);
        }
        self.place(column_bytes);
    }

    /// Frees `bytes` on the filesystem `space_id`, if the store has disks there.
    pub fn release(&mut self, space_id: u64, bytes: u64) {
        let on_filesystem = |disk: &DiskSpace| disk.space.backing.space_id == space_id;
        let sharing = self.disks.iter().filter(|disk| on_filesystem(disk)).count() as u64;
        for disk in self.disks.iter_mut().filter(|disk| on_filesystem(disk)) {
            disk.space.free += bytes / sharing;
        }
    }

    /// Spreads the stored data over the disks anew, as `balance` does. Returns whether that made
    /// clearly more space usable.
    pub fn balance(&mut self) -> bool {
        if !self.pool.chooses_disks_per_segment() {
            return false;
        }
        let before = self.free_bytes();
        let total: u64 = self.held.iter().sum();
        for (disk, held) in self.disks.iter_mut().zip(&mut self.held) {
            disk.space.free += std::mem::take(held);
        }
        self.place(total / self.pool.current_layout().code.n() as u64);
        self.free_bytes() > before + before / 16 + (1 << 20)
    }

    /// Takes `column_bytes` for each column of the stripes from the disks with the most free space.
    /// That lowers those disks to a common level, except that none takes more than one column.
    fn place(&mut self, column_bytes: u64) {
        let needed = u128::from(column_bytes) * self.pool.current_layout().code.n() as u128;
        let share =
            |disk: &DiskSpace, level: u64| disk.space.free.saturating_sub(level).min(column_bytes);
        let is_enough = |level| {
            self.disks
                .iter()
                .map(|disk| u128::from(share(disk, level)))
                .sum::<u128>()
                >= needed
        };
        let bits = (0..u64::BITS).rev().map(|bit| 1 << bit);
        let level = bits.fold(0, |level, bit| {
            if is_enough(level | bit) {
                level | bit
            } else {
                level
            }
        });
        for (disk, held) in self.disks.iter_mut().zip(&mut self.held) {
            let taken = share(disk, level);
            disk.space.free -= taken;
            *held += taken;
        }
        self.usage.segment_file_bytes = self.held.iter().sum();
    }
}
