//! Keeps the ranges of files that `fallocate` has reserved.
//!
//! A reservation is a promise of free space, and not a place on the disks. It covers only holes, so
//! it never overlaps an extent, buffered bytes or another reservation. Writing into it, punching it
//! or truncating it away releases it. Each inode holds the total of its reservations, and the
//! ledger keeps the total over all inodes from other writers. Snapshots keep no reservations.

use std::ops::{ControlFlow, Range};

use super::buffered::uncovered_ranges;
use super::past::continue_if;
use super::txn::TypedIndexReader;
use super::{MetadataLookup, MetadataStore, Txn};
use crate::error::Result;
use crate::format::ids::Ino;
use crate::format::policy::{LeftOut, LeftOutKey};
use crate::format::tree::{Inode, ReservationKey};
use crate::index::Index;
use crate::write_buffer::WriteBuffer;

/// The most extents or reservations that are visited in one hold of the index's lock.
const RANGES_PER_STEP: usize = 512;

/// Visits, in order, the whole of each reservation of a file that overlaps `range`.
fn scan_reservations(
    index: &Index,
    ino: Ino,
    range: &Range<u64>,
    mut visit: impl FnMut(Range<u64>) -> ControlFlow<()>,
) -> Result<()> {
    let end = range.start.saturating_add(1);
    TypedIndexReader(index).scan_with_same_first_field(&ReservationKey { ino, end }, |key, len| {
        let start = key.end.saturating_sub(len);
        continue_if(start < range.end)?;
        visit(start..key.end)
    })
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// Returns how many bytes in `range` of a live file are reserved.
pub(crate) fn reserved_bytes_within(index: &Index, ino: Ino, range: Range<u64>) -> Result<u64> {
    let mut bytes = 0_u64;
    scan_reservations(index, ino, &range, |reserved| {
        let part = overlap(&reserved, &range);
        bytes = bytes.saturating_add(part.end.saturating_sub(part.start));
        ControlFlow::Continue(())
    })?;
    Ok(bytes)
}

/// Finds the holes of a file that are not reserved, from the start of `range` on, as far as one
/// step may go. Returns them, and the offset that the search has reached.
fn next_unreserved_holes(
    index: &Index,
    buffer: &WriteBuffer,
    ino: Ino,
    mut range: Range<u64>,
) -> Result<(Vec<Range<u64>>, u64)> {
    let mut extents = Vec::new();
    index.scan_extents(ino, range.clone(), |offset, extent| {
        extents.push(offset..offset + extent.len);
        continue_if(extents.len() < RANGES_PER_STEP)
    })?;
    let mut reserved = Vec::new();
    scan_reservations(index, ino, &range, |found| {
        reserved.push(found);
        continue_if(reserved.len() < RANGES_PER_STEP)
    })?;
    for found in [&extents, &reserved] {
        if let Some(last) = found.get(RANGES_PER_STEP - 1) {
            range.end = range.end.min(last.end);
        }
    }
    let mut covered = [extents, reserved, buffer.buffered_ranges(ino, &range)].concat();
    covered
        .iter_mut()
        .for_each(|part| *part = overlap(part, &range));
    covered.retain(|part| !part.is_empty());
    covered.sort_by_key(|part| part.start);
    Ok((uncovered_ranges(&range, covered), range.end))
}

impl MetadataStore {
    /// Returns how many bytes in `range` of a live file are holes that are not reserved.
    pub fn unreserved_hole_bytes(&self, ino: Ino, mut range: Range<u64>) -> Result<u64> {
        let mut bytes = 0;
        while !range.is_empty() {
            let view = self.view();
            let (holes, reached) =
                next_unreserved_holes(view.index(), &self.buffer, ino, range.clone())?;
            bytes += holes.iter().map(|hole| hole.end - hole.start).sum::<u64>();
            range.start = reached;
        }
        Ok(bytes)
    }
}

impl Txn<'_> {
    /// Reserves the holes of a file from the start of `range` on, as far as one transaction may go,
    /// and returns the offset that it has reached. The caller must have checked that the space is
    /// free, and must save the inode.
    pub fn reserve_holes(&mut self, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<u64> {
        let (holes, reached) = next_unreserved_holes(&self.index, self.buffer, ino, range)?;
        for hole in holes {
            let mut len = hole.end - hole.start;
            inode.extras.reserved = inode.extras.reserved.saturating_add(len);
            let previous = ReservationKey {
                ino,
                end: hole.start,
            };
            if let Some(previous_len) = self.get(&previous)? {
                self.delete(&previous);
                len = len.saturating_add(previous_len);
            }
            self.put(&ReservationKey { ino, end: hole.end }, &len);
        }
        Ok(reached)
    }

    /// Releases as many of a file's reservations in `range` as one transaction may, and returns
    /// whether that was all of them. The caller must save the inode.
    pub fn release_reservations(
        &mut self,
        ino: Ino,
        inode: &mut Inode,
        range: Range<u64>,
    ) -> Result<bool> {
        if inode.extras.reserved == 0 || range.is_empty() {
            return Ok(true);
        }
        let mut found = Vec::new();
        scan_reservations(&self.index, ino, &range, |reserved| {
            found.push(reserved);
            continue_if(found.len() < RANGES_PER_STEP)
        })?;
        let is_done = found.len() < RANGES_PER_STEP;
        for reserved in found {
            let released = overlap(&reserved, &range);
            let len = released.end.saturating_sub(released.start);
            inode.extras.reserved = inode.extras.reserved.saturating_sub(len);
            let key = |end| ReservationKey { ino, end };
            self.delete(&key(reserved.end));
            for kept in [reserved.start..released.start, released.end..reserved.end] {
                if !kept.is_empty() {
                    self.put(&key(kept.end), &(kept.end - kept.start));
                }
            }
        }
        Ok(is_done)
    }

    /// Releases some reservations for a rollback, of the files numbered `first` or higher that
    /// snapshots do not leave out. Returns the number at which to continue, unless none is left.
    pub fn release_reservations_for_rollback(&mut self, first: Ino) -> Result<Option<Ino>> {
        let mut next = None;
        self.scan_all_of_key_type(&ReservationKey { ino: first, end: 0 }, |key, _| {
            next = Some(key.ino);
            ControlFlow::Break(())
        })?;
        let Some(ino) = next else { return Ok(None) };
        let mut is_done = true;
        if self.get(&LeftOutKey { ino })? != Some(LeftOut::Inode) {
            self.update_inode(ino, |txn, inode| {
                is_done = txn.release_reservations(ino, inode, 0..u64::MAX)?;
                Ok(())
            })?;
        }
        Ok(ino.0.checked_add(is_done.into()).map(Ino))
    }
}
