//! Points every extent that uses some stored bytes at a new copy of them.
//!
//! This is how data is moved, as in compaction: the caller writes the copy, and this module updates
//! the extents, both the live ones and those saved for snapshots. A *use* is one extent's reference
//! to stored bytes. The uses are found by address at the moment of the change, and the work is
//! split into short transactions.

use std::ops::Range;

use super::MetadataStore;
use super::SpaceReservation;
use super::past::{EncodedValueOrAbsent, SnapshotReader, continue_if};
use super::saving::SnapshotGenerationRange;
use super::txn::{MetadataLookup, Txn, TypedIndexReader};
use super::uses::scan_extents_by_address;
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec::{self, malformed_metadata_error};
use crate::format::history::PastExtentKey;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::segment::{AddressUseKey, Extent, ExtentKey, SegmentSpan};

/// How many extents are pointed at moved data between two checks of whether the transaction should
/// end and let others have the lock.
const EXTENTS_REPOINTED_PER_BATCH: usize = 64;

/// Describes stored bytes that have been written again at new addresses.
pub(crate) enum DataRelocation {
    /// The bytes were copied unchanged.
    Copied { from: SegmentSpan, to: SegmentSpan },
    /// The compressed or encrypted chunk `old` was decoded, and the `kept` ranges of its bytes were
    /// joined and encoded again as the extents `new`.
    Recoded {
        old: Extent,
        kept: Vec<Range<u64>>,
        new: Vec<Extent>,
    },
}

impl DataRelocation {
    /// Returns where the bytes were stored before.
    fn old_span(&self) -> SegmentSpan {
        match self {
            Self::Copied { from, .. } => *from,
            Self::Recoded { old, .. } => old.stored_span(),
        }
    }

    /// Returns where the bytes are stored now.
    pub fn new_spans(&self) -> Vec<SegmentSpan> {
        match self {
            Self::Copied { to, .. } => vec![*to],
            Self::Recoded { new, .. } => new.iter().map(Extent::stored_span).collect(),
        }
    }

    /// Returns the extents that refer to the data of `part` at its new location. `part` must lie
    /// within the stored bytes that were moved. Any of its data that the move dropped is left out.
    fn relocated_extents_for(&self, part: Extent) -> Vec<Extent> {
        let (old, kept, new) = match self {
            Self::Copied { from, to } => {
                return vec![part.relocated_to(to.slice(part.address - from.address..to.len))];
            }
            Self::Recoded { old, kept, new } => (old, kept, new),
        };
        let kept_before = |offset: u64| -> u64 {
            let parts = kept
                .iter()
                .map(|range| offset.clamp(range.start, range.end) - range.start);
            parts.sum()
        };
        let wanted = [0, part.len].map(|at| kept_before(part.byte_offset_within_extent(old) + at));
        let mut end = 0;
        let overlap = |extent: &Extent| {
            let start = end;
            end += extent.len;
            let [from, to] = wanted.map(|at| at.clamp(start, end) - start);
            (from < to).then(|| extent.slice(from..to))
        };
        new.iter().filter_map(overlap).collect()
    }
}

impl MetadataStore {
    /// After data has been moved, points every extent that refers to the old location at the new
    /// one, in as many short transactions as it takes.
    ///
    /// The extents are found by address at the moment of the change, so moving data can neither
    /// undo an overwrite nor miss a clone. Until this returns, the caller must keep commits from
    /// freeing the new bytes, to which no extent refers at first.
    pub fn repoint_extents(
        &self,
        reservation: &dyn SpaceReservation,
        mut moves: &[DataRelocation],
    ) -> Result<()> {
        let mut last_moved = None;
        while !moves.is_empty() {
            self.transact(reservation, |txn| -> Result<()> {
                // A replica undoes a transfer under its mount, and extents must not move meanwhile.
                if txn
                    .snapshot_state
                    .is_some_and(|state| state.shown.and(state.rollback_target).is_some())
                {
                    return Err(Error::new(
                        ErrorKind::Interrupted,
                        "a failed transfer is being undone; run this again",
                    ));
                }
                while let Some((next, rest)) = moves.split_first() {
                    last_moved = txn.repoint_next_batch_of_extents(next, last_moved.take())?;
                    if last_moved.is_none() {
                        moves = rest;
                    }
                    if txn.should_yield_lock() {
                        break;
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}

impl Txn<'_> {
    /// Returns the keys of the next batch of extents whose stored bytes overlap `span`, continuing
    /// after `last_moved` if possible.
    ///
    /// A search from the start of the span is slow, because it steps over all the extents at the
    /// preceding address. So that is done only when no extent is left after `last_moved`.
    fn next_extents_referring_to(
        &self,
        span: SegmentSpan,
        last_moved: Option<&AddressUseKey>,
    ) -> Result<Vec<AddressUseKey>> {
        let mut users = Vec::new();
        if let Some(last) = last_moved {
            self.scan(last, |user, len| {
                continue_if(user.address < span.byte_range().end)?;
                if user.address + len > span.address {
                    users.push(user);
                }
                continue_if(users.len() < EXTENTS_REPOINTED_PER_BATCH)
            })?;
        }
        if users.is_empty() {
            scan_extents_by_address(self, span.segment, span.byte_range(), |user, _| {
                users.push(user);
                continue_if(users.len() < EXTENTS_REPOINTED_PER_BATCH)
            })?;
        }
        Ok(users)
    }

    /// Points one batch of the extents that refer to moved data at its new location. Returns the
    /// key of the last one if there may be more, or `None` once none is left.
    fn repoint_next_batch_of_extents(
        &mut self,
        relocation: &DataRelocation,
        last_moved: Option<AddressUseKey>,
    ) -> Result<Option<AddressUseKey>> {
        let mut users =
            self.next_extents_referring_to(relocation.old_span(), last_moved.as_ref())?;
        if users.is_empty() {
            return Ok(None);
        }
        match relocation {
            _ if last_moved.is_some() => relocation.new_spans().into_iter().try_for_each(|to| {
                self.use_changes
                    .find_and_mark_previously_unused_in_span(&self.index, to)
            })?,
            DataRelocation::Copied { to, .. } => self.use_changes.mark_previously_unused(*to),
            DataRelocation::Recoded { new, .. } => new
                .iter()
                .for_each(|extent| self.mark_extent_space_newly_allocated(extent)),
        }
        for user in &users {
            if TypedIndexReader(&self.index).get(user)?.is_some() {
                self.repoint_one_extent(user, relocation)?;
            }
        }
        self.use_changes
            .write_ref_counts_to_index(&mut self.index)?;
        // Updating an extent for some snapshots can keep a copy of its old version for others, and
        // that copy may refer to the old location too. So in a store that may have snapshots,
        // search again.
        let may_be_more =
            users.len() == EXTENTS_REPOINTED_PER_BATCH || self.snapshot_state.is_some();
        Ok(users.pop().filter(|_| may_be_more))
    }

    /// After part of an extent's data has been moved, updates that part to refer to the new
    /// location, in the current file and in every snapshot that shares the extent. The rest of the
    /// extent keeps its old location.
    fn repoint_one_extent(
        &mut self,
        user: &AddressUseKey,
        relocation: &DataRelocation,
    ) -> Result<()> {
        let from = relocation.old_span();
        let (ino, generation) = user.ino.split_inode_and_snapshot();
        let key = |offset: u64| ExtentKey { ino, offset }.encode();
        let value = |extent: Extent| -> EncodedValueOrAbsent {
            (extent.len > 0).then(|| codec::encode(&extent))
        };
        let (generations, old) =
            self.extent_and_snapshots_sharing_it(ino, user.offset, generation)?;
        let old =
            old.filter(|extent| (extent.segment, extent.address) == (user.segment, user.address));
        let old = old.ok_or_else(|| malformed_metadata_error("the use of an address"))?;
        let [start, end] = [from.address, from.byte_range().end]
            .map(|address| old.file_bytes_before_segment_offset(address));
        let part = old.slice(start..end);
        if part.len == 0 || part.address < from.address {
            return Err(malformed_metadata_error("chunks that overlap"));
        }
        self.set_key_in_snapshot_range(generations, key(user.offset), value(old.slice(0..start)))?;
        if end < old.len {
            self.set_key_in_snapshot_range(
                generations,
                key(user.offset + end),
                value(old.slice(end..old.len)),
            )?;
        }
        let replacements = relocation.relocated_extents_for(part);
        if replacements.iter().map(|extent| extent.len).sum::<u64>() != part.len {
            return Err(malformed_metadata_error(
                "the part of a chunk that is in use",
            ));
        }
        let mut at = user.offset + start;
        for new in replacements {
            let mut moved_offset = at;
            let mut moved = new;
            // A long extent is moved in several steps. Merging each moved part with the one before
            // it makes them a single extent again.
            if let Some(offset) = self.previous_extent_offset(ino, at, generation)?
                && let (its_generations, Some(before)) =
                    self.extent_and_snapshots_sharing_it(ino, offset, generation)?
                && its_generations == generations
                && offset + before.len == at
                && before.can_merge_with(&new)
            {
                let len = before.len + new.len;
                moved_offset = offset;
                moved = Extent { len, ..before };
            }
            self.set_key_in_snapshot_range(generations, key(moved_offset), value(moved))?;
            at += new.len;
        }
        Ok(())
    }

    /// Returns the extent that starts at `offset` of a file in the snapshot `generation`, or in the
    /// current tree for [`SnapshotGeneration::LIVE_FILESYSTEM`]. Also returns the range of snapshot
    /// numbers, ending with that one, that share this version of the extent.
    fn extent_and_snapshots_sharing_it(
        &self,
        ino: Ino,
        offset: u64,
        generation: SnapshotGeneration,
    ) -> Result<(SnapshotGenerationRange, Option<Extent>)> {
        let index = &*self.index;
        let key = ExtentKey { ino, offset };
        if self.snapshot_state.is_none() {
            let generations = SnapshotGenerationRange {
                after: SnapshotGeneration(0),
                last: generation,
            };
            return Ok((generations, TypedIndexReader(index).get(&key)?));
        }
        let extent = SnapshotReader::for_any_inode(index, generation).get(&key)?;
        Ok((
            SnapshotGenerationRange::sharing_value_of_key(index, &key.encode(), generation)?,
            extent,
        ))
    }

    /// Returns where a file's last extent before `offset` starts. Looks among the old extents that
    /// are kept for the snapshot `generation`, or among the current ones for
    /// [`SnapshotGeneration::LIVE_FILESYSTEM`].
    fn previous_extent_offset(
        &self,
        ino: Ino,
        offset: u64,
        generation: SnapshotGeneration,
    ) -> Result<Option<u64>> {
        let raw = TypedIndexReader(&self.index);
        let Some(offset) = offset.checked_sub(1) else {
            return Ok(None);
        };
        if generation == SnapshotGeneration::LIVE_FILESYSTEM {
            return Ok(raw
                .last_entry_at_or_before(&ExtentKey { ino, offset })?
                .map(|(key, _)| key.offset));
        }
        let found = raw.last_entry_at_or_before(&PastExtentKey {
            ino,
            generation,
            offset,
        })?;
        Ok(found
            .filter(|(key, ())| key.generation == generation)
            .map(|(key, ())| key.offset))
    }
}
