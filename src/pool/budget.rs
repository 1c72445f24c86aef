//! How much free space the store has, and which changes may use it.
//!
//! A full store must still be able to delete files, compact segments and write a checkpoint, or it
//! could never free any space. So the last free bytes of each disk, its *headroom*, are kept back
//! from ordinary writes. The headroom is only accounted for here, and is not the same as the
//! *reserve files*, which hold real space on each disk. It has three layers, from the lowest up:
//!
//! 1. Space for a new checkpoint beside the old one, plus [`BYTES_KEPT_FOR_CHANGES_IN_PROGRESS`]. A
//!    delete that finds less than this first triggers a checkpoint, which frees the journal blocks
//!    of earlier deletes.
//! 2. Space for the journal records of the deletes between two such checkpoints. Changes that only
//!    add a little metadata, such as renames, are refused halfway into this layer.
//! 3. Space for one more copy of the largest piece, which compaction needs. Changes that add data
//!    are refused before they reach this layer.
//!
//! Every disk holds all the metadata, so even the fullest disk must have the first two layers. A
//! pool needs the third only on the disks that its next segment would use.
//!
//! Above the headroom, space is also kept for the ranges of files that `fallocate` has reserved.

use super::{BytesPerShard, DiskPool, DiskSpace};
use crate::disk::FilesystemSpace;
use crate::error::{Error, ErrorKind, Result};
use crate::format::block::{BLOCK_PAYLOAD_BYTES, DISK_BLOCK_BYTES};
use crate::format::segment::FULL_STRIPE_BLOCKS_PER_DISK;

/// The lower and upper bounds on the size limit of a piece (a segment's file on one disk).
const MIN_SEGMENT_FILE_LIMIT_BYTES: u64 = 1 << 20;
const MAX_SEGMENT_FILE_LIMIT_BYTES: u64 = 256 << 20;
/// The size limit of a piece (a segment's file on one disk) in a new store. The limit then grows
/// with what the disks hold, so that even a young store has enough pieces to spread evenly over its
/// disks.
const INITIAL_SEGMENT_FILE_LIMIT_BYTES: u64 = 16 << 20;
/// The free bytes that each disk needs before several segments may be open for writing at once.
/// This is far more than the space kept free for deletes and compaction, plus all that the open
/// segments preallocate.
const MIN_FREE_BYTES_FOR_MULTIPLE_OPEN_SEGMENTS: u64 = 512 << 20;
/// The bytes kept free on each disk for new journal records and the first stripes of a compaction.
/// More is kept free as the metadata grows.
const BASE_BYTES_KEPT_FOR_JOURNAL_GROWTH: u64 = 3 << 20;
/// The last free bytes of each disk, which not even the journal record of a new delete may use.
/// They let the changes that are already in progress finish.
const BYTES_KEPT_FOR_CHANGES_IN_PROGRESS: u64 = BASE_BYTES_KEPT_FOR_JOURNAL_GROWTH / 3;
/// When disks are short of space, a checkpoint is written to free some only if it replaces at least
/// this many bytes of journal.
pub(crate) const MIN_BYTES_FREED_TO_JUSTIFY_CHECKPOINT: u64 = 256 << 10;
/// The smallest size limit for a journal file, in bytes. A file that reaches its limit is followed
/// by a new one.
pub(crate) const MIN_JOURNAL_FILE_LIMIT_BYTES: u64 = 256 << 10;
/// How many free inodes each disk must have for the store to accept new data: enough for a
/// segment's file, journal files, and the temporary files from which those are renamed.
const MIN_FREE_INODES_PER_DISK: u64 = 8;

/// The bytes that each disk needs for the metadata of one extent, including the space that is kept
/// free for a checkpoint. The second figure is for an encrypted store.
const METADATA_BYTES_PER_EXTENT: [u64; 2] = [48, 112];

/// The kind of disk space that a change needs, which decides how full the store may be for the
/// change to be accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KindOfSpaceNeeded {
    /// The change adds data or files. It is refused when the store is full.
    Data,
    /// The change writes into a range that `fallocate` has reserved, so it may use the space that
    /// is kept for such ranges.
    ReservedData,
    /// The change may enlarge existing metadata, as a rename does. It is refused only when the
    /// space is needed for deletes and checkpoints.
    Metadata,
    /// The change removes something, or updates a value of bounded size. It is accepted even on a
    /// full store, though it may first have to wait for a checkpoint. It can still be refused if a
    /// snapshot needs the old values saved, since that adds metadata.
    Nothing,
}

/// How much the store holds, in bytes. This is the input from which a [`SpaceBudget`] is computed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StoreSpaceUsage {
    /// The bytes that the checkpoint and the journal take on each disk.
    pub metadata: u64,
    /// An upper bound on the bytes that uncommitted changes will add to the journal.
    pub uncommitted_metadata_bytes: u64,
    /// The size in bytes of the largest file that any segment has on one disk.
    pub largest_piece: u64,
    /// The bytes of data in all segments, including data that was deleted or overwritten since.
    /// Parity and checksums are not counted.
    pub segment_bytes: u64,
    /// The total size of the segments' files on all disks, including what is not synced yet.
    pub segment_file_bytes: u64,
    /// The part of `segment_bytes` that compaction could free even on full disks.
    pub surely_reclaimable_bytes: u64,
    /// The bytes of files that `fallocate` has reserved.
    pub reserved_bytes: u64,
    pub is_encrypted: bool,
}

impl DiskPool {
    /// Works out how much space is left for new data and metadata, from each disk's free space and
    /// from what the store already holds.
    pub fn compute_space_budget(
        &self,
        disk_spaces: &[DiskSpace],
        usage: StoreSpaceUsage,
    ) -> SpaceBudget {
        let code = &self.current_layout().code;
        let disks = self.disks_for_new_data().len() as u64;
        let smallest =
            |field: fn(&DiskSpace) -> u64| disk_spaces.iter().map(field).min().unwrap_or(0);
        let bytes_per_disk = usage.segment_file_bytes / disks;
        let mut budget = SpaceBudget {
            k: code.k() as u64,
            total: smallest(|disk| disk.space.total),
            free: self
                .space_by_domain(disk_spaces, |disk| disk.space.free)
                .min_available_bytes_on_next_segment_disks(),
            min_free: smallest(|disk| disk.space.free),
            free_files: smallest(|disk| disk.space.free_files),
            // With more disks than a stripe is wide, each segment's files are kept small, so that a
            // dead disk has many of them and they can be rebuilt in parallel.
            piece_growth_limit: if disks > code.n() as u64 {
                (bytes_per_disk / 16).max(INITIAL_SEGMENT_FILE_LIMIT_BYTES / 2)
            } else {
                (2 * bytes_per_disk).max(INITIAL_SEGMENT_FILE_LIMIT_BYTES)
            },
            metadata: usage.metadata,
            uncommitted_metadata_bytes: usage.uncommitted_metadata_bytes,
            largest_piece: usage.largest_piece,
            segment_bytes: usage.segment_bytes,
            surely_reclaimable_bytes: usage.surely_reclaimable_bytes,
            reserved_bytes: usage.reserved_bytes,
            metadata_per_reserved_block: METADATA_BYTES_PER_EXTENT[usize::from(usage.is_encrypted)]
                * disks.max(code.n() as u64)
                / code.n() as u64,
            ..SpaceBudget::default()
        };
        let spare = self.space_by_domain(disk_spaces, |disk| {
            budget.free_above_headroom(disk.space.free)
        });
        budget.total_per_column = self
            .space_by_domain(disk_spaces, |disk| {
                budget.free_above_headroom(disk.space.total)
            })
            .usable_bytes_per_stripe_column();
        budget.free_per_column = spare.usable_bytes_per_stripe_column();
        budget.stranded_per_column =
            spare.bytes_per_column_if_all_space_usable() - spare.usable_bytes_per_stripe_column();
        budget
    }

    /// Limits `budget` so that new writes leave the space that an unfinished reshape (a change of
    /// erasure code) needs. The reshape still has to rewrite `live` bytes of data, and will then
    /// free the old segments, which take the bytes in `held` on each disk.
    pub fn reserve_space_for_erasure_code_change(
        &self,
        budget: &mut SpaceBudget,
        disk_spaces: &[DiskSpace],
        live: u64,
        held: &BytesPerShard,
    ) {
        let freed = |disk: &DiskSpace| held.get(&disk.shard).copied().unwrap_or(0);
        let at_the_end = self.space_by_domain(disk_spaces, |disk| {
            budget.free_above_headroom(disk.space.free + freed(disk))
        });
        // Allow 1/64 extra for padding in the rewritten data, and space for one more segment,
        // because the last old segment is copied before it is freed.
        let widest = self
            .layouts
            .iter()
            .map(|layout| layout.code.k() as u64)
            .max();
        let last = budget.largest_piece * widest.unwrap_or(budget.k) / budget.k;
        let needed = bytes_per_disk_for_user_data(live + live / 64, budget.k) + last;
        budget.left_after_reshape = Some(
            at_the_end
                .usable_bytes_per_stripe_column()
                .saturating_sub(needed),
        );
    }
}

/// Returns the bytes that each disk needs, checksums included, when `bytes` of user data are
/// striped over `k` data disks.
pub(super) fn bytes_per_disk_for_user_data(bytes: u64, k: u64) -> u64 {
    bytes.div_ceil(k * BLOCK_PAYLOAD_BYTES as u64) * DISK_BLOCK_BYTES as u64
}

/// Returns the bytes of user data that fit on `k` data disks of `bytes_per_column` each, after
/// subtracting the blocks' checksums.
pub(super) fn user_data_capacity_of_data_disks(bytes_per_column: u64, k: u64) -> u64 {
    (bytes_per_column / DISK_BLOCK_BYTES as u64).saturating_mul(k * BLOCK_PAYLOAD_BYTES as u64)
}

/// Returns how many rows (4 KiB blocks per disk) a segment may have if its file on each disk is
/// limited to `file_bytes`. The limit is first clamped to the allowed range, and the result is
/// rounded down to whole stripes.
fn max_blocks_for_segment_file_size(file_bytes: u64) -> u32 {
    let rows = (file_bytes.clamp(MIN_SEGMENT_FILE_LIMIT_BYTES, MAX_SEGMENT_FILE_LIMIT_BYTES)
        / DISK_BLOCK_BYTES as u64) as u32;
    rows - rows % FULL_STRIPE_BLOCKS_PER_DISK
}

/// A measurement of the disks' space, which decides whether a change fits. Sizes are in bytes on
/// one disk, unless a field says otherwise.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SpaceBudget {
    /// How many of a stripe's columns hold data, not parity, in the current erasure code.
    k: u64,
    /// The size of the smallest disk, in bytes.
    total: u64,
    /// The free bytes on the fullest of the disks that the next segment would use.
    free: u64,
    /// The free bytes on the fullest of all the disks.
    min_free: u64,
    /// How many more files can be created, on the disk that allows the fewest.
    free_files: u64,
    /// The bytes that each column of the stripes could store if the disks were empty. With exactly
    /// one disk per column, this is the usable size of the smallest disk.
    total_per_column: u64,
    /// The bytes that each column of the stripes can still store. With exactly one disk per column,
    /// this is the usable free space on the fullest disk.
    free_per_column: u64,
    /// How many more bytes each column of the stripes could store if the free space were spread
    /// evenly over the disks.
    stranded_per_column: u64,
    /// The bytes that new writes may still add to each column of the stripes, without using space
    /// that an unfinished change of erasure code needs. `None` if no such change has data left to
    /// rewrite.
    left_after_reshape: Option<u64>,
    /// A limit, in bytes, on a new segment's file on each disk. It grows with how much each disk
    /// already holds.
    piece_growth_limit: u64,
    /// The bytes that the checkpoint and the journal take on each disk. A new checkpoint is never
    /// much larger.
    metadata: u64,
    /// An upper bound on the bytes that uncommitted changes will add to the journal.
    pub uncommitted_metadata_bytes: u64,
    /// The size in bytes of the largest file that any segment has on one disk.
    largest_piece: u64,
    /// The bytes of data in all segments, summed over the disks. Includes data that was deleted or
    /// overwritten since, but not parity or checksums.
    pub segment_bytes: u64,
    /// The part of `segment_bytes` that compaction could free even on full disks.
    surely_reclaimable_bytes: u64,
    /// The bytes of files that `fallocate` has reserved, summed over the disks.
    pub reserved_bytes: u64,
    /// The bytes that each column of the stripes gives up to the metadata of one reserved 4 KiB
    /// block, if that block is written by itself.
    metadata_per_reserved_block: u64,
}

impl SpaceBudget {
    /// Returns the bytes that each column of the stripes must keep free, so that all reserved
    /// ranges of files can be written, in any order, in writes of 4 KiB or more.
    fn bytes_per_column_kept_for_reservations(&self) -> u64 {
        if self.reserved_bytes == 0 {
            return 0;
        }
        // Allow 1/64 extra for encryption and padding.
        let reserved = self.reserved_bytes.min(u64::MAX >> 8);
        let data = bytes_per_disk_for_user_data(reserved + reserved / 64, self.k.max(1));
        // In a very wide stripe the worst case is out of all proportion, so limit it.
        let metadata =
            (reserved / DISK_BLOCK_BYTES as u64 * self.metadata_per_reserved_block).min(data / 4);
        // The headroom grows if the new data makes a larger piece than any so far.
        let largest_piece = u64::from(self.max_blocks_per_segment_file()) * DISK_BLOCK_BYTES as u64;
        data + metadata + data.min(largest_piece).saturating_sub(self.largest_piece)
    }

    /// Returns whether all reserved ranges of files could still be written if each column of the
    /// stripes had `change` more bytes free, which may be negative.
    fn reservations_fit_after(&self, change: i64) -> bool {
        let reclaimable = self.surely_reclaimable_bytes / self.k.max(1);
        let free = self.free_per_column.saturating_add(reclaimable);
        let free = free.min(self.left_after_reshape.unwrap_or(u64::MAX));
        self.reserved_bytes == 0
            || free.saturating_add_signed(change) >= self.bytes_per_column_kept_for_reservations()
    }

    /// Returns whether `bytes` of user data fit for a reserved range, if they may use the
    /// headroom's space for compaction. That is the last resort for keeping the promise that
    /// `fallocate` made.
    pub fn reserved_data_fits_using_headroom(&self, bytes: u64) -> bool {
        let kept =
            self.bytes_needed_for_next_checkpoint() + self.bytes_kept_for_journal_growth() / 4 * 3;
        self.metadata_can_grow_on_all_disks() && self.free > kept + bytes / self.k
    }

    /// Returns the bytes kept free on each disk for the journal between two checkpoints. This grows
    /// with the metadata, so that large checkpoints stay rare.
    fn bytes_kept_for_journal_growth(&self) -> u64 {
        BASE_BYTES_KEPT_FOR_JOURNAL_GROWTH + self.metadata / 8
    }

    /// Returns how many bytes a checkpoint must be able to free before it is worth writing one to
    /// make space for a writer.
    pub fn min_bytes_freed_to_justify_checkpoint(&self) -> u64 {
        MIN_BYTES_FREED_TO_JUSTIFY_CHECKPOINT.max(self.metadata / 32)
    }

    /// Returns the bytes that the next checkpoint needs on each disk, once all accepted changes are
    /// in the journal.
    fn bytes_needed_for_next_checkpoint(&self) -> u64 {
        self.metadata + 2 * self.uncommitted_metadata_bytes
    }

    /// Returns the bytes that each disk keeps free so that a full store can still delete files,
    /// compact and write a checkpoint. That is the size of the largest segment file, plus 9/8 of
    /// the metadata, plus 3 MiB.
    pub fn headroom_bytes(&self) -> u64 {
        self.metadata + self.bytes_kept_for_journal_growth() + self.largest_piece
    }

    /// Returns the free bytes that a disk needs in order to join the store: enough for a copy of
    /// the metadata, the space that every disk keeps free, and the reserve files (placeholders that
    /// hold space for emergencies).
    pub fn space_needed_on_new_disk(&self) -> u64 {
        self.metadata + self.headroom_bytes() + 2 * BYTES_KEPT_FOR_CHANGES_IN_PROGRESS
    }

    /// Returns how many of a disk's `free` bytes new data may use. The rest is the headroom that is
    /// kept for deletes, compaction and checkpoints.
    pub fn free_above_headroom(&self, free: u64) -> u64 {
        free.saturating_sub(self.headroom_bytes())
    }

    /// Returns whether `bytes` of new user data fit, without using the space that is kept for
    /// deletes, compaction and checkpoints, for an unfinished change of erasure code, or for
    /// reserved ranges.
    pub fn has_space_for_data(&self, bytes: u64) -> bool {
        self.has_space_for_reserved_data(bytes)
            && self.reservations_fit_after(-(self.bytes_per_column_for_write(bytes) as i64))
    }

    /// Like [`Self::has_space_for_data`], for data that may use the space kept for reserved ranges.
    pub fn has_space_for_reserved_data(&self, bytes: u64) -> bool {
        let needed = self.bytes_per_column_for_write(bytes);
        self.metadata_can_grow_on_all_disks()
            && self.free > self.headroom_bytes() + needed
            && self.left_after_reshape.is_none_or(|left| left > needed)
    }

    /// Returns the bytes that each disk needs for `bytes` of user data and the uncommitted changes.
    fn bytes_per_column_for_write(&self, bytes: u64) -> u64 {
        2 * self.uncommitted_metadata_bytes + bytes / self.k
    }

    /// Returns whether every disk has enough free space for the metadata to grow.
    fn metadata_can_grow_on_all_disks(&self) -> bool {
        !self.is_too_full_for_metadata(&FilesystemSpace {
            free: self.min_free,
            free_files: self.free_files,
            ..FilesystemSpace::default()
        })
    }

    /// Returns whether a disk has too few free bytes or inodes to let the metadata grow.
    pub fn is_too_full_for_metadata(&self, space: &FilesystemSpace) -> bool {
        space.free_files < MIN_FREE_INODES_PER_DISK
            || space.free
                <= self.bytes_needed_for_next_checkpoint()
                    + self.bytes_kept_for_journal_growth() / 4 * 3
    }

    /// Returns whether a disk has less free space than the store ever leaves on it, which means
    /// that another program must have filled it.
    pub fn is_filled_by_other_program(&self, space: &FilesystemSpace) -> bool {
        space.free_files < MIN_FREE_INODES_PER_DISK / 4
            || space.free < self.metadata + BYTES_KEPT_FOR_CHANGES_IN_PROGRESS / 2
    }

    /// Returns whether a disk that was taken out of service for being full has enough free space to
    /// be used again. It needs twice the space at which a disk counts as too full, so that it does
    /// not go in and out repeatedly, or else about as much as the other disks have.
    pub fn has_space_to_readmit_disk(&self, space: &FilesystemSpace) -> bool {
        let free = space.free / 2;
        !self.is_too_full_for_metadata(&FilesystemSpace { free, ..*space })
            || (!self.is_filled_by_other_program(space)
                && space.free + BYTES_KEPT_FOR_CHANGES_IN_PROGRESS >= self.min_free)
    }

    /// Returns whether every disk can add `bytes` to its reserve files (placeholders that hold
    /// space for metadata in an emergency) and still have ample space for user data.
    pub fn can_grow_space_reservation_files(&self, bytes: u64) -> bool {
        self.min_free > self.headroom_bytes() + 2 * self.uncommitted_metadata_bytes + 4 * bytes
    }

    /// Returns whether the disks have enough free bytes and inodes to accept a change of the kind
    /// `need` now. New data requires the most, and a delete the least.
    pub fn has_space_for(&self, need: KindOfSpaceNeeded) -> bool {
        let (files, bytes) = match need {
            KindOfSpaceNeeded::Data => return self.has_space_for_data(0),
            KindOfSpaceNeeded::ReservedData => return self.has_space_for_reserved_data(0),
            // Such changes may take a little of the space that is kept for reserved ranges, whose
            // writes can make up for it from the headroom.
            KindOfSpaceNeeded::Metadata
                if !self.reservations_fit_after(BYTES_KEPT_FOR_CHANGES_IN_PROGRESS as i64) =>
            {
                return false;
            }
            KindOfSpaceNeeded::Metadata => (
                MIN_FREE_INODES_PER_DISK / 2,
                (BYTES_KEPT_FOR_CHANGES_IN_PROGRESS + self.bytes_kept_for_journal_growth()) / 2,
            ),
            KindOfSpaceNeeded::Nothing => (
                MIN_FREE_INODES_PER_DISK / 2,
                BYTES_KEPT_FOR_CHANGES_IN_PROGRESS,
            ),
        };
        self.free_files >= files && self.min_free > self.bytes_needed_for_next_checkpoint() + bytes
    }

    /// Returns whether the metadata can grow by `bytes` and still leave space for deletes and a
    /// checkpoint.
    pub fn has_space_for_metadata(&self, bytes: u64) -> bool {
        let mut after = *self;
        after.update_metadata_size(self.metadata + bytes, self.uncommitted_metadata_bytes);
        after.has_space_for(KindOfSpaceNeeded::Nothing)
    }

    /// Returns whether `bytes` of user data fit if they may also use the space that is kept back
    /// from ordinary writes, as the copies that compaction makes do.
    pub fn data_fits_using_headroom(&self, bytes: u64) -> bool {
        self.free_files >= MIN_FREE_INODES_PER_DISK / 2
            && self.free > BYTES_KEPT_FOR_CHANGES_IN_PROGRESS + bytes / self.k
    }

    /// Returns whether every disk has space for a new checkpoint beside the existing metadata.
    pub fn has_space_for_checkpoint(&self) -> bool {
        self.free_files >= 2 && self.min_free > self.metadata
    }

    /// Returns whether the disks are so full that further deletes should wait for a checkpoint to
    /// free journal space.
    pub fn is_critically_full(&self) -> bool {
        !self.has_space_for(KindOfSpaceNeeded::Nothing)
    }

    /// Returns the size in bytes at which a journal file is closed and a new one is started.
    pub fn journal_file_limit_bytes(&self) -> u64 {
        (self.total / 256).clamp(MIN_JOURNAL_FILE_LIMIT_BYTES, 4 << 20)
    }

    /// Updates the budget for one new file on each disk, without measuring the disks again.
    pub fn deduct_one_free_inode(&mut self) {
        self.free_files = self.free_files.saturating_sub(1);
    }

    /// Updates the budget for `bytes` of newly written user data, without measuring the disks
    /// again.
    pub fn deduct_written_data(&mut self, bytes: u64) {
        self.free = self.free.saturating_sub(bytes.div_ceil(self.k));
        self.min_free = self.min_free.min(self.free);
        self.free_per_column = self.free_per_column.saturating_sub(bytes.div_ceil(self.k));
        if let Some(left) = &mut self.left_after_reshape {
            *left = left.saturating_sub(bytes.div_ceil(self.k));
        }
    }

    /// Updates the budget to the current size of the metadata and of the uncommitted changes,
    /// without measuring the disks again.
    pub fn update_metadata_size(&mut self, metadata: u64, uncommitted: u64) {
        let growth = metadata.saturating_sub(self.metadata);
        self.free = self.free.saturating_sub(growth);
        self.min_free = self.min_free.saturating_sub(growth);
        self.free_per_column = self.free_per_column.saturating_sub(2 * growth);
        self.metadata = metadata;
        self.uncommitted_metadata_bytes = uncommitted;
    }

    /// Returns the size and free space that `df` shows. `live` is the bytes that all files would
    /// take after a full compaction.
    pub fn user_visible_capacity(&self, live: u64) -> UserVisibleCapacity {
        let reclaimable = self.segment_bytes.saturating_sub(live);
        let unused = user_data_capacity_of_data_disks(self.free_per_column, self.k);
        let stranded = user_data_capacity_of_data_disks(self.stranded_per_column, self.k);
        let total = user_data_capacity_of_data_disks(self.total_per_column, self.k);
        let blocked = if self.metadata_can_grow_on_all_disks() {
            0
        } else {
            unused
        };
        let reshape_limit = self
            .left_after_reshape
            .map(|left| user_data_capacity_of_data_disks(left, self.k));
        let free = (unused - blocked).saturating_add(reclaimable);
        let free = free.min(reshape_limit.unwrap_or(u64::MAX));
        // A reservation counts as used. What is kept beyond its own size is taken from the total.
        let reserved = self.reserved_bytes;
        let kept =
            user_data_capacity_of_data_disks(self.bytes_per_column_kept_for_reservations(), self.k);
        let free = free.saturating_sub(kept);
        let total = total.saturating_sub(kept.saturating_sub(reserved));
        UserVisibleCapacity {
            total: total.max(free.saturating_add(live).saturating_add(reserved)),
            free,
            reserved,
            live,
            reclaimable,
            stranded: stranded.saturating_add(blocked),
        }
    }

    /// Checks that the data fits under a new erasure code with `k` data disks, in a store whose
    /// segments all use the same disks. `live` is the bytes of user data to rewrite. Returns the
    /// bytes that each disk would hold afterwards.
    pub fn require_space_for_erasure_code_change(&self, k: usize, live: u64) -> Result<u64> {
        let needed = bytes_per_disk_for_user_data(live, k as u64);
        let available = self.free + bytes_per_disk_for_user_data(self.segment_bytes, self.k);
        // Keep extra space free, because each segment is copied before it is freed, and with fewer
        // data disks the copy takes more of each disk.
        let headroom = self
            .headroom_bytes()
            .max(self.headroom_bytes() * self.k / k as u64);
        if needed + headroom <= available {
            return Ok(needed + self.metadata);
        }
        let [needed, room] = [needed + headroom, available].map(bytesize::ByteSize);
        let message = format!(
            "the data would not fit: each disk would need {needed}, and the fullest can take \
             {room}. Delete files, or choose a layout with more data disks"
        );
        Err(Error::new(ErrorKind::NoSpace, message))
    }

    /// Returns whether there is enough free space to keep several segments open, each of which
    /// preallocates space ahead of its data.
    pub fn has_space_for_multiple_open_segments(&self) -> bool {
        self.free >= MIN_FREE_BYTES_FOR_MULTIPLE_OPEN_SEGMENTS + 4 * self.metadata
            && self.free_files >= 4 * MIN_FREE_INODES_PER_DISK
    }

    /// Returns the most bytes of unwritten file data that may be buffered in memory. Disk space is
    /// preallocated for them, briefly in two segments when one is closed and the next is opened. So
    /// the limit is one segment's worth, for which each disk keeps space free.
    pub fn max_write_buffer_bytes(&self) -> u64 {
        user_data_capacity_of_data_disks(
            u64::from(self.max_blocks_per_segment_file()) * DISK_BLOCK_BYTES as u64,
            self.k,
        )
    }

    /// Returns the most rows (4 KiB blocks per disk) that a new segment may have. Its file on each
    /// disk is limited to 1/256 of the smallest disk and 1/8 of the free space, and further in a
    /// young store, but never to less than 1 MiB. So segments shrink as the disks fill, and so does
    /// the space that is needed to compact one.
    pub fn max_blocks_per_segment_file(&self) -> u32 {
        max_blocks_for_segment_file_size(
            (self.total / 256)
                .min(self.free / 8)
                .min(self.piece_growth_limit),
        )
    }

    /// Returns the most rows (4 KiB blocks per disk) that a new segment in a pool may have, when
    /// the fullest of its disks has `free` bytes. That disk is not checked again while the segment
    /// grows, so the limit is low enough that all the open segments together leave it space for its
    /// metadata.
    pub(super) fn max_segment_file_blocks_for_free_space(&self, free: u64) -> u32 {
        let available = free.saturating_sub(self.metadata + self.bytes_kept_for_journal_growth());
        self.max_blocks_per_segment_file()
            .min(max_blocks_for_segment_file_size(available / 16))
    }
}

/// The store's size and free space as users see them, in bytes of user data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct UserVisibleCapacity {
    pub total: u64,
    /// The bytes that can still be written, including those that compaction can reclaim.
    pub free: u64,
    /// The bytes that files and snapshots use.
    pub live: u64,
    /// The bytes that `fallocate` has reserved. They are in neither `free` nor `live`.
    pub reserved: u64,
    /// The bytes of deleted or overwritten data in segments, which compaction can free.
    pub reclaimable: u64,
    /// Space that is free on some disks but cannot be used, because other disks are full.
    pub stranded: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_segments_are_opened_only_with_bytes_and_files_to_spare() {
        let allows = |free, free_files| {
            let budget = SpaceBudget {
                free,
                free_files,
                ..SpaceBudget::default()
            };
            budget.has_space_for_multiple_open_segments()
        };
        assert!(allows(1 << 30, 1000));
        assert!(!allows(100 << 20, 1000) && !allows(1 << 30, 10));
    }
}
