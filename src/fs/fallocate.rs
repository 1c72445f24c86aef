//! Implements `fallocate`: reserving space for the holes of a file, and punching holes.
//!
//! Every write goes to a new place on the disks, so nothing can be allocated in advance. Instead
//! the store [keeps enough space free](crate::metadata) for the first write of each reserved byte.

use std::ops::Range;

use rustix::io::Errno;

use super::contents::{load_regular_file, punch_hole_up_to_txn_limit, range_within_max_file_size};
use super::error::require;
use super::policies::require_within_quotas;
use super::snapshots::require_outside_snapshots;
use super::{Fs, FsResult, InMemoryInode};
use crate::format::feature::Feature;
use crate::format::ids::Ino;
use crate::metadata::{MetadataLookup, PolicyUsage, Txn};
use crate::volume::KindOfSpaceNeeded;

/// What a call to `fallocate` should do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FallocateMode {
    /// If true, the range first becomes a hole.
    pub punch_hole: bool,
    /// If true, space is reserved for the holes in the range.
    pub reserve: bool,
    /// If true, a file that ends before the end of the range grows to that size.
    pub extend_size: bool,
}

impl Fs {
    /// Implements `fallocate`. A range with many extents takes several transactions.
    pub fn fallocate(&self, ino: Ino, offset: u64, len: u64, mode: FallocateMode) -> FsResult<()> {
        require_outside_snapshots(ino)?;
        require(len > 0, Errno::INVAL)?;
        let range = range_within_max_file_size(offset, len)?;
        let new_size = if mode.extend_size { range.end } else { 0 };
        let node = load_regular_file(&self.volume.metadata_view(), ino)?;
        node.require_flags_allow_write(!mode.punch_hole)?;
        if mode.punch_hole && mode.reserve {
            // Refuse before anything is zeroed, if it is clear that the range could not be
            // reserved.
            drop(self.require_space_for_holes(&node, range.clone())?);
            // Data that a snapshot holds leaves no space behind.
            if self.volume.metadata_view().has_snapshots()? {
                let holes = self.volume.unreserved_hole_bytes(ino, range.clone())?;
                drop(
                    self.volume
                        .require_space_to_reserve(len.min(holes + node.inode.filled))?,
                );
            }
            let folders = self.volume.policies_around(ino)?;
            require(
                !folders.iter().any(PolicyUsage::is_over_quota),
                Errno::DQUOT,
            )?;
        }
        let mut rest = mode.punch_hole.then_some(range.end);
        while let Some(end) = rest {
            let new_size = if mode.reserve { 0 } else { new_size };
            rest = self.fallocate_step(ino, new_size, |txn, node| {
                punch_hole_up_to_txn_limit(txn, node, offset..end)
            })?;
        }
        if mode.reserve {
            self.reserve_range(&node, range, new_size)?;
        }
        Ok(())
    }

    /// Reserves the holes in `range` of a file, and then grows the file to at least `new_size`. A
    /// store without the feature for that only checks that they would fit now.
    fn reserve_range(
        &self,
        node: &InMemoryInode,
        mut range: Range<u64>,
        new_size: u64,
    ) -> FsResult<()> {
        let _only_reserver = self.require_space_for_holes(node, range.clone())?;
        let has_feature = self.volume.format_features().has(Feature::Reservations);
        while !range.is_empty() {
            range.start = self.fallocate_step(node.ino, 0, |txn, node| {
                let reached = if has_feature {
                    txn.reserve_holes(node.ino, &mut node.inode, range.clone())?
                } else {
                    range.end
                };
                if reached == range.end {
                    node.inode.size = node.inode.size.max(new_size);
                }
                Ok(reached)
            })?;
        }
        Ok(())
    }

    /// Fails with `EDQUOT` or `ENOSPC` unless the holes in `range` of a file can be reserved.
    /// Nobody else can reserve space until the returned guard is dropped.
    fn require_space_for_holes(
        &self,
        node: &InMemoryInode,
        range: Range<u64>,
    ) -> FsResult<impl Sized> {
        let bytes = self.volume.unreserved_hole_bytes(node.ino, range)?;
        let gain = node
            .inode
            .extras
            .policy
            .map(|policy| (policy, bytes as i64));
        require(
            self.volume.find_exceeded_quota(gain).is_none(),
            Errno::DQUOT,
        )?;
        Ok(self.volume.require_space_to_reserve(bytes)?)
    }

    /// Runs `change` on a file in one transaction, and grows the file to at least `new_size`.
    fn fallocate_step<T>(
        &self,
        ino: Ino,
        new_size: u64,
        change: impl FnOnce(&mut Txn, &mut InMemoryInode) -> FsResult<T>,
    ) -> FsResult<T> {
        self.volume
            .update_metadata(KindOfSpaceNeeded::Metadata, |txn| {
                let mut node = load_regular_file(txn, ino)?;
                let value = change(txn, &mut node)?;
                node.inode.size = node.inode.size.max(new_size);
                node.mark_modified(self.now());
                node.save(txn);
                require_within_quotas(txn).map(|()| value)
            })
    }
}
