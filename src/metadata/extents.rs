//! Changes the extents of files: the map from each range of a file to the stored bytes that hold
//! it.
//!
//! The live extents of a file never overlap, so adding one first cuts or removes those under it.
//! Every change here also updates the derived key that leads from an address back to the extent,
//! and the counts of stored bytes in use.

use std::ops::Range;

use super::past::{SnapshotReader, continue_if};
use super::{MetadataLookup, Txn};
use crate::error::Result;
use crate::format::ids::Ino;
use crate::format::segment::{AddressUseKey, Extent, ExtentKey};

/// The most extents that one call to punch a hole removes. The limit is a count and not a time, so
/// that truncating a file with fewer extents is always atomic.
const MAX_EXTENTS_PER_HOLE_PUNCH: usize = 2048;
/// The most extents that one step of a clone copies from the source, and the most that it removes
/// from the destination.
const MAX_EXTENTS_PER_CLONE_STEP: usize = 512;

/// The result of one step of punching a hole in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HolePunchOutcome {
    /// How many bytes of data were removed, not counting those that were already holes.
    pub removed_bytes: u64,
    /// The file offset at which the part that is still to be punched ends, or `None` if the whole
    /// range is done. A step works backwards, and stops after a limited number of extents.
    pub unfinished_end: Option<u64>,
}

/// Returns the extents of a file that overlap `range`, trimmed to it, each with its file offset.
pub(crate) fn extents_within(
    metadata: &impl MetadataLookup,
    ino: Ino,
    range: Range<u64>,
) -> Result<Vec<(u64, Extent)>> {
    let mut found = Vec::new();
    metadata.scan_extents(ino, range.clone(), |offset, extent| {
        let part = offset.max(range.start)..(offset + extent.len).min(range.end);
        if !part.is_empty() {
            let cut = extent.slice(part.start - offset..part.end - offset);
            found.push((part.start, cut));
        }
        continue_if(offset + extent.len < range.end)
    })?;
    Ok(found)
}

/// Returns the extent, current or kept for a snapshot, that an [`AddressUseKey`] leads to from its
/// segment address.
pub(crate) fn extent_for_reverse_mapping_key(
    metadata: &impl MetadataLookup,
    user: &AddressUseKey,
) -> Result<Option<Extent>> {
    let (ino, generation) = user.ino.split_inode_and_snapshot();
    let offset = user.offset;
    SnapshotReader::for_any_inode(metadata.index(), generation).get(&ExtentKey { ino, offset })
}

impl Txn<'_> {
    /// Turns `range` of a file into a hole, working backwards from its end. One call removes a
    /// limited number of extents, and its result says whether some of the range is left.
    pub fn punch_hole(&mut self, ino: Ino, range: Range<u64>) -> Result<HolePunchOutcome> {
        self.punch_hole_with_extent_limit(ino, range, MAX_EXTENTS_PER_HOLE_PUNCH)
    }

    fn punch_hole_with_extent_limit(
        &mut self,
        ino: Ino,
        range: Range<u64>,
        max_extents: usize,
    ) -> Result<HolePunchOutcome> {
        let buffered_over_holes = self.buffered_ranges_without_extents(ino, &range)?;
        let (mut punched, _) = self.remove_extents(ino, range.clone(), max_extents)?;
        let start = punched.unfinished_end.unwrap_or(range.start);
        let punched_len = |part: &Range<u64>| part.end.saturating_sub(part.start.max(start));
        punched.removed_bytes += buffered_over_holes.iter().map(punched_len).sum::<u64>();
        self.discarded_ranges.push((ino, start..range.end));
        Ok(punched)
    }

    /// Makes the file's bytes from `offset` on refer to `extent`, whose bytes were just stored.
    /// Returns how many of those bytes had no extent before.
    pub fn insert_newly_stored_extent(
        &mut self,
        ino: Ino,
        offset: u64,
        extent: Extent,
    ) -> Result<u64> {
        self.mark_extent_space_newly_allocated(&extent);
        self.overwrite_range_with_extent(ino, offset, extent)
    }

    /// Records that the stored bytes of `extent` were just written and no other extent refers to
    /// them, so that they are added to their segment's count of bytes in use.
    pub(super) fn mark_extent_space_newly_allocated(&mut self, extent: &Extent) {
        self.use_changes
            .mark_previously_unused(extent.stored_span());
        // Compressed or encrypted bytes are stored as a unit, which several extents may come to
        // share. A rebuild of the index looks for shared bytes only if the `SnapshotStateKey`
        // exists, so create it.
        if extent.compression_or_encryption_info().is_some() {
            self.update_snapshot_state(|_| ());
        }
    }

    /// Does one step of a clone: makes the start of `range` of the file `ino` share the stored
    /// bytes of the file `source`, from the offset `from` on. That part of the source must not be
    /// in the write buffer.
    ///
    /// Returns how many bytes of the range were cloned, and the net change in the number of the
    /// destination's bytes that are not holes.
    pub fn clone_extents(
        &mut self,
        (source, from): (Ino, u64),
        ino: Ino,
        range: Range<u64>,
    ) -> Result<(u64, i64)> {
        // A clone shares stored bytes. A rebuild of the index looks for shared bytes only if the
        // `SnapshotStateKey` exists, so create it.
        self.update_snapshot_state(|_| ());
        let mut len = range.end - range.start;
        for (file, start) in [(source, from), (ino, range.start)] {
            let mut count = 0;
            self.scan_extents(file, start..start + len, |offset, _| {
                count += 1;
                if count > MAX_EXTENTS_PER_CLONE_STEP {
                    len = offset - start;
                }
                continue_if(count <= MAX_EXTENTS_PER_CLONE_STEP)
            })?;
        }
        let extents = extents_within(self, source, from..from + len)?;
        assert!(!self.has_buffered_bytes_in(source, &(from..from + len)));
        let cleared =
            self.punch_hole_with_extent_limit(ino, range.start..range.start + len, usize::MAX)?;
        let mut filled = -(cleared.removed_bytes as i64);
        for (at, extent) in extents {
            filled +=
                self.overwrite_range_with_extent(ino, range.start + (at - from), extent)? as i64;
        }
        Ok((len, filled))
    }

    /// Puts `extent` at `offset` of a file in place of whatever was there, merging it with the
    /// previous extent if it continues that one. Returns how many of its bytes were holes before.
    fn overwrite_range_with_extent(
        &mut self,
        ino: Ino,
        offset: u64,
        extent: Extent,
    ) -> Result<u64> {
        let (punched, before) =
            self.remove_extents(ino, offset..offset + extent.len, usize::MAX)?;
        match before.filter(|(key, previous)| {
            key.offset + previous.len == offset && previous.can_merge_with(&extent)
        }) {
            Some((key, before)) => {
                let len = before.len + extent.len;
                self.replace_extent(&key, Some(before), Some(Extent { len, ..before }));
            }
            None => self.add_extent_over_hole(&ExtentKey { ino, offset }, extent),
        }
        Ok(extent.len - punched.removed_bytes)
    }

    /// Cuts or removes up to `limit` extents, from the end of `range` backwards, so that no extent
    /// covers that range of the file.
    ///
    /// Also returns the last extent before `range`, if any. That is reliable only if `limit` is
    /// `usize::MAX`.
    fn remove_extents(
        &mut self,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<(HolePunchOutcome, Option<(ExtentKey, Extent)>)> {
        let mut bytes = 0;
        let mut end = range.end;
        let mut before = None;
        for _ in 0..limit {
            if end <= range.start {
                break;
            }
            let last = self.last_entry_at_or_before(&ExtentKey {
                ino,
                offset: end - 1,
            })?;
            let Some((key, old)) = last
                .clone()
                .filter(|(key, extent)| key.offset + extent.len > range.start)
            else {
                return Ok((
                    HolePunchOutcome {
                        removed_bytes: bytes,
                        unfinished_end: None,
                    },
                    last,
                ));
            };
            if key.offset + old.len > end {
                let kept = old.slice(end - key.offset..old.len);
                self.add_extent_over_hole(&ExtentKey { ino, offset: end }, kept);
            }
            bytes += end.min(key.offset + old.len) - range.start.max(key.offset);
            end = key.offset;
            let kept = range.start.saturating_sub(key.offset);
            let kept = (kept > 0).then(|| old.slice(0..kept));
            self.replace_extent(&key, Some(old), kept);
            before = kept.map(|kept| (key, kept));
        }
        let rest = (end > range.start).then_some(end);
        if before.is_none() && limit == usize::MAX && range.start > 0 {
            let offset = range.start - 1;
            before = self.last_entry_at_or_before(&ExtentKey { ino, offset })?;
        }
        Ok((
            HolePunchOutcome {
                removed_bytes: bytes,
                unfinished_end: rest,
            },
            before,
        ))
    }

    fn add_extent_over_hole(&mut self, key: &ExtentKey, extent: Extent) {
        self.replace_extent(key, None, Some(extent));
    }

    /// Replaces the extent `old` at `key` with `new`, where `None` means no extent. Also updates
    /// the reverse lookup from the extent's address, and the counts of bytes in use. If both
    /// extents are given, their stored bytes must start at the same address.
    fn replace_extent(&mut self, key: &ExtentKey, old: Option<Extent>, new: Option<Extent>) {
        if let Some(old) = old {
            self.use_changes.remove_extent(old);
        }
        if let Some(new) = new {
            self.use_changes.add_extent(new);
        }
        match (old, new) {
            (_, Some(new)) => {
                self.put(key, &new);
                self.put(&new.reverse_mapping_key(key), &new.stored_span().len);
            }
            (Some(old), None) => {
                self.delete(key);
                self.delete(&old.reverse_mapping_key(key));
            }
            (None, None) => {}
        }
    }
}
