//! Admits the space that `fallocate` reserves, and the writes that later spend it.

use std::ops::Range;

use super::ledger::store_full_error;
use crate::error::{Error, ErrorKind, Result};
use crate::format::block::DISK_BLOCK_BYTES;
use crate::format::ids::{Ino, Shard};
use crate::lock::{MutexGuard, rank};
use crate::metadata::{MetadataLookup, reserved_bytes_within};
use crate::pool::{KindOfSpaceNeeded, SpaceBudget};
use crate::volume::Volume;

/// How many bytes of a write may lie outside a reserved range, for it still to count as a write
/// into that range. The kernel writes back whole pages of a mapping, which may begin or end with
/// bytes that were written before.
const MAX_UNRESERVED_BYTES_IN_RESERVED_WRITE: u64 = 2 * DISK_BLOCK_BYTES as u64;

impl Volume {
    /// Returns how many bytes in `range` of a live file are holes that are not reserved.
    pub fn unreserved_hole_bytes(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        self.core.metadata.unreserved_hole_bytes(ino, range)
    }

    /// Fails unless `bytes` more can be reserved for the holes of files. Nobody else can reserve
    /// any until the returned guard is dropped.
    pub fn require_space_to_reserve(
        &self,
        bytes: u64,
    ) -> Result<MutexGuard<'_, (), rank::Fallocate>> {
        let guard = self.fallocate_lock.lock();
        let fits = |mut budget: SpaceBudget| {
            budget.reserved_bytes = budget.reserved_bytes.saturating_add(bytes);
            budget.has_space_for(KindOfSpaceNeeded::Data)
        };
        if bytes == 0 || fits(self.ledger.current_space_budget()) {
            return Ok(guard);
        }
        // Do not compact the whole store for a request that cannot fit in any case.
        self.commits.release_unused_space()?;
        self.purge_deleted_snapshots(&mut || Ok(()))?;
        if bytes > self.capacity_and_usage().free {
            return Err(store_full_error());
        }
        self.retry_after_freeing_space(|| {
            fits(self.ledger.measure_free_space())
                .then_some(())
                .ok_or_else(store_full_error)
        })?;
        Ok(guard)
    }

    /// Returns whether a write to `range` of a file may use the space that is kept for reserved
    /// ranges, or needs space of its own.
    pub fn kind_of_space_for_write(
        &self,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<KindOfSpaceNeeded> {
        if self.core.metadata.policies.lock().reserved_bytes() == 0 {
            return Ok(KindOfSpaceNeeded::Data);
        }
        let reserved = reserved_bytes_within(self.metadata_view().index(), ino, range.clone())?;
        let unreserved = (range.end - range.start).saturating_sub(reserved);
        Ok(
            if reserved > 0 && unreserved <= MAX_UNRESERVED_BYTES_IN_RESERVED_WRITE {
                KindOfSpaceNeeded::ReservedData
            } else {
                KindOfSpaceNeeded::Data
            },
        )
    }

    /// Fails if the reserved ranges of files would no longer fit once the disk of `shard` has been
    /// removed from the pool.
    pub fn require_space_for_reservations_without(&self, shard: Shard) -> Result<()> {
        let pool = self.disk_pool();
        let (budget, mut disk_spaces) = self.ledger.measure_free_space_per_disk(&pool);
        if budget.reserved_bytes == 0 {
            return Ok(());
        }
        disk_spaces.retain(|disk| disk.shard != shard);
        let needed = self.ledger.data_bytes_if_fully_compacted()? + budget.reserved_bytes;
        let disks = (&budget, &disk_spaces[..], None);
        let code = &pool.current_layout().code;
        match pool.require_data_fits_new_erasure_code(
            code,
            disks,
            &self.segment_bytes_per_shard(),
            needed,
        ) {
            Err(error) if error.kind() == ErrorKind::NoSpace => {
                let message = format!(
                    "the other disks cannot hold the files and the {} that programs have reserved \
                     for them. Delete files, or add a disk first",
                    bytesize::ByteSize(budget.reserved_bytes)
                );
                Err(Error::new(ErrorKind::NoSpace, message))
            }
            // Whether the disk can go for other reasons is decided when its pieces are placed.
            _ => Ok(()),
        }
    }
}
