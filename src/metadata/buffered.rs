//! Combines the metadata with the [write buffer](crate::write_buffer).
//!
//! A file's current bytes are those in the write buffer, and those of its extents wherever the
//! buffer has nothing for the same range. The functions here consult both. They also add writes to
//! the buffer, and replace flushed bytes with extents, each in a single transaction so that readers
//! never see half of the change.

use std::ops::{ControlFlow, Range};

use super::SpaceReservation;
use super::extents::extents_within;
use super::{MetadataLookup, MetadataStore, MetadataView, Txn};
use crate::error::{Error, Result};
use crate::format::history::WrittenBytesKey;
use crate::format::ids::Ino;
use crate::format::segment::Extent;
use crate::write_buffer::{BufferSlice, FlushBatch, IncomingWrite};

/// How many extents a search for a hole visits before it releases the lock to let writers in.
const MAX_EXTENTS_PER_LOCK_HOLD: usize = 16_384;

/// Where to read a range of a file from: extents and buffered bytes, each with its file offset. Any
/// part of the range that is in neither is a hole.
#[derive(Default)]
pub(crate) struct ExtentsAndBufferedData {
    pub extents: Vec<(u64, Extent)>,
    pub buffered: Vec<(u64, BufferSlice)>,
}

impl MetadataStore {
    /// Calls `record` in a transaction to update the file's metadata and, if that succeeds, adds
    /// `write` to the write buffer.
    ///
    /// `record` is told how many of the written bytes were holes before. Returns its result, and
    /// whether the write began a new range in the buffer instead of going into existing ones.
    pub fn buffer_write<T, E: From<Error>>(
        &self,
        reservation: &dyn SpaceReservation,
        write: IncomingWrite<'_>,
        record: impl FnOnce(&mut Txn, u64) -> Result<T, E>,
    ) -> Result<(T, bool), E> {
        let ino = write.ino;
        let range = write.range.clone();
        let change = |txn: &mut Txn| {
            txn.require_files_changeable()?;
            let new_ranges = uncovered_ranges(&range, self.buffer.buffered_ranges(ino, &range));
            let (holes, hidden_extents) = holes_and_extent_count(txn, ino, &new_ranges)?;
            let holes = holes.iter().map(|hole| hole.end - hole.start).sum();
            // Count this as a change even if `record` changes no key, because the next commit has
            // to flush the buffered bytes.
            txn.keys_changed += 1;
            Ok((record(txn, holes)?, hidden_extents))
        };
        self.transact_then_call_under_lock(reservation, change, |(value, hidden_extents)| {
            (value, self.buffer.insert(write, hidden_extents))
        })
    }

    /// Replaces the buffered bytes of a flushed batch with extents, leaving out whatever has been
    /// overwritten or discarded since the flush began.
    ///
    /// For each of the batch's file ranges, `extents` must list the extents that store all of it,
    /// in order. `newly_written_bytes` is added to the store's count of written bytes.
    pub fn replace_flushed_data_with_extents(
        &self,
        reservation: &dyn SpaceReservation,
        batch: &FlushBatch,
        extents: &[Vec<Extent>],
        newly_written_bytes: u64,
    ) -> Result<()> {
        let change = |txn: &mut Txn| {
            txn.count_written_bytes(newly_written_bytes)?;
            for (part, extents) in batch.parts.iter().zip(extents) {
                let surviving = self.buffer.ranges_unchanged_during_flush(batch, part);
                let mut start = part.range.start;
                for extent in extents {
                    let end = start + extent.len;
                    for kept in surviving
                        .iter()
                        .filter(|kept| kept.start < end && start < kept.end)
                    {
                        let from = kept.start.max(start);
                        let to = kept.end.min(end);
                        txn.insert_newly_stored_extent(
                            part.ino,
                            from,
                            extent.slice(from - start..to - start),
                        )?;
                    }
                    start = end;
                }
                assert_eq!(start, part.range.end, "every byte of a part is stored");
            }
            Ok(())
        };
        self.transact_then_call_under_lock(reservation, change, |()| {
            self.buffer.remove_flushed_batch(batch)
        })
    }

    /// Returns the first offset of a file, at or after `from`, that is not in a hole.
    pub fn next_data_offset(&self, ino: Ino, from: u64) -> Result<Option<u64>> {
        let view = self.view();
        let rest = from..u64::MAX;
        let mut found = self
            .buffer
            .first_buffered_range(ino, &rest)
            .map(|run| run.start);
        view.scan_extents(
            ino,
            from..found.unwrap_or(u64::MAX).max(from + 1),
            |start, _| {
                found = Some(start.max(from));
                ControlFlow::Break(())
            },
        )?;
        Ok(found)
    }

    /// Returns the first offset of a file, at or after `from`, that is in a hole or past its data.
    pub fn next_hole_offset(&self, ino: Ino, from: u64) -> Result<u64> {
        let mut end = from;
        loop {
            let view = self.view();
            let before = end;
            if let Some(run) = self.buffer.first_buffered_range(ino, &(end..u64::MAX))
                && run.start == end
            {
                end = run.end;
            }
            let mut passed = 0;
            view.scan_extents(ino, end..u64::MAX, |start, extent| {
                if start > end || passed == MAX_EXTENTS_PER_LOCK_HOLD {
                    return ControlFlow::Break(());
                }
                end = start.saturating_add(extent.len);
                passed += 1;
                ControlFlow::Continue(())
            })?;
            if end == before {
                return Ok(end);
            }
        }
    }
}

impl MetadataView<'_> {
    /// Returns the buffered bytes and the extents that together hold `range` of a file.
    pub fn extents_and_buffered_data(
        &self,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<ExtentsAndBufferedData> {
        let buffered = self.buffer.read(ino, &range);
        let ranges = buffered
            .iter()
            .map(|(offset, data)| *offset..offset + data.len() as u64);
        let mut extents = Vec::new();
        for gap in uncovered_ranges(&range, ranges) {
            extents.append(&mut extents_within(self, ino, gap)?);
        }
        Ok(ExtentsAndBufferedData { extents, buffered })
    }
}

impl Txn<'_> {
    /// Adds `bytes` to the store's count of the bytes that have been written to files.
    pub fn count_written_bytes(&mut self, bytes: u64) -> Result<()> {
        if bytes > 0 {
            let before = self.get(&WrittenBytesKey {})?.unwrap_or(0);
            self.put(&WrittenBytesKey {}, &before.saturating_add(bytes));
        }
        Ok(())
    }

    /// Returns whether any byte of `range` of a file is in the write buffer, and so is not yet in
    /// an extent.
    pub fn has_buffered_bytes_in(&self, ino: Ino, range: &Range<u64>) -> bool {
        self.buffer.first_buffered_range(ino, range).is_some()
    }

    /// Returns the parts of `range` of a file that are in the write buffer and that no extent
    /// covers.
    pub(super) fn buffered_ranges_without_extents(
        &self,
        ino: Ino,
        range: &Range<u64>,
    ) -> Result<Vec<Range<u64>>> {
        let (holes, _) =
            holes_and_extent_count(self, ino, &self.buffer.buffered_ranges(ino, range))?;
        Ok(holes)
    }
}

/// Returns the parts of `ranges` of a file that no extent covers, and how many extents cover the
/// other parts.
fn holes_and_extent_count(
    metadata: &impl MetadataLookup,
    ino: Ino,
    ranges: &[Range<u64>],
) -> Result<(Vec<Range<u64>>, u64)> {
    let mut holes = Vec::new();
    let mut count = 0;
    for range in ranges {
        let extents = extents_within(metadata, ino, range.clone())?;
        let covered = extents.iter().map(|(at, extent)| *at..at + extent.len);
        holes.append(&mut uncovered_ranges(range, covered));
        count += extents.len() as u64;
    }
    Ok((holes, count))
}

/// Returns the parts of `range` that are not in `covered`, whose ranges must lie inside `range` and
/// be sorted by their starts.
pub(super) fn uncovered_ranges(
    range: &Range<u64>,
    covered: impl IntoIterator<Item = Range<u64>>,
) -> Vec<Range<u64>> {
    let mut uncovered = Vec::new();
    let mut start = range.start;
    for part in covered
        .into_iter()
        .chain(std::iter::once(range.end..range.end))
    {
        if start < part.start {
            uncovered.push(start..part.start);
        }
        start = start.max(part.end);
    }
    uncovered
}
