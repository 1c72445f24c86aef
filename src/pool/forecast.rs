//! Predicts capacity: what balancing or one more disk would gain, and whether the data would fit
//! under another erasure code.
//!
//! Space is *stranded* if it is free on some disks but cannot be used, because a segment needs
//! equal space on n disks and the others are full.

use bytesize::ByteSize;

use super::budget::user_data_capacity_of_data_disks;
use super::disk_space::{SpaceByFailureDomain, max_bytes_per_stripe_column};
use super::{BytesPerShard, DiskPool, DiskSpace, FailureDomainId, SpaceBudget};
use crate::error::{Error, ErrorKind, Result};
use crate::lrc::Code;

/// The capacity that balancing or a new disk would gain is reported only if it exceeds 1/50 of the
/// store's capacity.
const MIN_REPORTED_EXTRA_CAPACITY_DIVISOR: u64 = 50;

/// How much capacity the store could gain by balancing, or by adding one disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PotentialExtraCapacity {
    /// How many more bytes of user data would fit after moving data between the disks to even out
    /// their free space.
    pub gain_from_balancing: u64,
    /// The size in bytes of the one new disk that would best unlock the space that unequal disk
    /// sizes leave unusable, and the bytes of user data that it would add. `None` if too little
    /// would be gained.
    pub best_disk_to_add: Option<(u64, u64)>,
}

/// Returns how many bytes of segment files the disk could hold if those on it now were removed.
fn usable_space_if_empty(
    disk_space: &DiskSpace,
    budget: &SpaceBudget,
    bytes_per_shard: &BytesPerShard,
) -> u64 {
    budget.free_above_headroom(
        disk_space.space.free + bytes_per_shard.get(&disk_space.shard).copied().unwrap_or(0),
    )
}

impl DiskPool {
    /// Predicts how much capacity would be gained by balancing the disks, and by adding one disk.
    /// Predicts no gain unless `disk_spaces` covers every disk that may take new data.
    pub fn estimate_potential_extra_capacity(
        &self,
        (budget, disk_spaces): (&SpaceBudget, &[DiskSpace]),
        bytes_per_shard: &BytesPerShard,
    ) -> PotentialExtraCapacity {
        let n = self.current_layout().code.n();
        let k = self.current_layout().code.k() as u64;
        if disk_spaces.len() < self.disks_for_new_data().len() {
            return PotentialExtraCapacity::default();
        }
        let sizes = self.space_by_domain(disk_spaces, |disk| {
            usable_space_if_empty(disk, budget, bytes_per_shard)
        });
        let effective_sizes = sizes.effective_disk_sizes_under_domain_limit();
        let current = sizes.usable_bytes_per_stripe_column();
        let is_worth_reporting = |gain: u64| gain > current / MIN_REPORTED_EXTRA_CAPACITY_DIVISOR;
        let unfilled = current.saturating_sub(bytes_per_shard.values().sum::<u64>() / n as u64);
        let spare = self
            .space_by_domain(disk_spaces, |disk| {
                budget.free_above_headroom(disk.space.free)
            })
            .usable_bytes_per_stripe_column();
        let unbalanced = Some(unfilled.saturating_sub(spare));
        let unbalanced =
            unbalanced.filter(|&gain| self.chooses_disks_per_segment() && is_worth_reporting(gain));

        // However large the new disk is, it can hold only one of a stripe's n columns, so the
        // existing disks must hold the other n - 1.
        let with_new_disk =
            max_bytes_per_stripe_column(&effective_sizes, n - 1).min(effective_sizes[0]);
        let filled: u64 = effective_sizes
            .iter()
            .map(|&size| size.min(with_new_disk))
            .sum();
        let size = (with_new_disk * n as u64).saturating_sub(filled) + budget.headroom_bytes();
        let is_stranded =
            is_worth_reporting(sizes.bytes_per_column_if_all_space_usable() - current)
                && is_worth_reporting(with_new_disk.saturating_sub(current));
        PotentialExtraCapacity {
            gain_from_balancing: unbalanced
                .map_or(0, |gain| user_data_capacity_of_data_disks(gain, k)),
            best_disk_to_add: is_stranded.then(|| {
                (
                    size,
                    user_data_capacity_of_data_disks(with_new_disk - current, k),
                )
            }),
        }
    }

    /// Returns the failure domain of each disk that may take new data, and how much it could hold
    /// if it were empty. A disk that is not in `disk_spaces` counts as large as the largest.
    pub fn domains_and_sizes_if_empty(
        &self,
        (budget, disk_spaces): (&SpaceBudget, &[DiskSpace]),
        bytes_per_shard: &BytesPerShard,
    ) -> Vec<(FailureDomainId, u64)> {
        let size = |disk: &DiskSpace| usable_space_if_empty(disk, budget, bytes_per_shard);
        let largest = disk_spaces.iter().map(size).max().unwrap_or(0);
        let describe = |&shard| {
            let disk = disk_spaces.iter().find(|disk| disk.shard == shard);
            (self.failure_domain_of(shard), disk.map_or(largest, size))
        };
        self.disks_for_new_data().iter().map(describe).collect()
    }

    /// Checks that a pool can change its erasure code to `code`. Fails if `live` bytes of data
    /// would not fit, or if the pool survives the loss of a failure domain now and no longer would.
    /// `joining` is the size in bytes of a disk that is added with the change.
    pub fn require_data_fits_new_erasure_code(
        &self,
        code: &Code,
        (budget, disk_spaces, joining): (&SpaceBudget, &[DiskSpace], Option<u64>),
        bytes_per_shard: &BytesPerShard,
        live: u64,
    ) -> Result<()> {
        let sizes = disk_spaces.iter().map(|disk| {
            (
                disk.domain,
                usable_space_if_empty(disk, budget, bytes_per_shard),
            )
        });
        let new = joining.map(|size| {
            (
                FailureDomainId(usize::MAX),
                budget.free_above_headroom(size),
            )
        });
        let disks: Vec<_> = sizes.chain(new).collect();
        let domains: Vec<_> = self
            .disks_for_new_data()
            .iter()
            .map(|&shard| self.failure_domain_of(shard))
            .collect();
        if super::require_survives_domain_loss(&self.current_layout().code, &domains).is_ok() {
            super::require_survives_domain_loss(
                code,
                &Vec::from_iter(disks.iter().map(|&(domain, _)| domain)),
            )
            .map_err(|error| Error::refused(error.to_string()))?;
        }
        let space = SpaceByFailureDomain::new(disks.into_iter(), code.n(), code.distance() - 1);
        let capacity = user_data_capacity_of_data_disks(
            space.usable_bytes_per_stripe_column(),
            code.k() as u64,
        );
        // Allow for padding in the rewritten data, as the space that is kept from writers does.
        let capacity = capacity - capacity / 64;
        if live <= capacity {
            return Ok(());
        }
        let [live, room] = [live, capacity].map(ByteSize);
        let message = format!(
            "the data would not fit: files hold {live}, and with that layout the disks would \
             hold {room}. Delete files, or add a disk"
        );
        Err(Error::new(ErrorKind::NoSpace, message))
    }
}
