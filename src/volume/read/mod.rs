//! The read path: from a range of a file to its bytes.
//!
//! A read looks up the file's extents and buffered writes in one view of the metadata, and then
//! fetches the extents with no lock held. Compaction may move the data meanwhile, so a read that
//! fails looks the extents up again, and retries if they have changed.
//!
//! `ahead` detects sequential readers, and decides what to prefetch for them.

pub(super) mod ahead;

use std::collections::BTreeSet;
use std::ops::Range;

use super::Volume;
use super::waiting::DiskAccessNeeded;
use crate::error::{Error, Result};
use crate::format::ids::{Ino, SegmentId};
use crate::format::segment::Extent;
use crate::metadata::{ExtentsAndBufferedData, MetadataView, extents_within};
use crate::shards::Repairs;

impl Volume {
    /// Fills `out` from `offset` of a file, with zeros wherever nothing is stored.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<()> {
        self.read_up_to_file_size(ino, offset, out, |_| Ok(u64::MAX))
            .map(drop)
    }

    /// Fills `out` from `offset` of a file, stopping at the file size that `size` looks up. Returns
    /// how many bytes were read.
    ///
    /// The size and the extents come from the same view of the metadata. Otherwise, data that a
    /// truncate had just removed would be read as a hole.
    pub fn read_up_to_file_size<E: From<Error>>(
        &self,
        ino: Ino,
        offset: u64,
        out: &mut [u8],
        size: impl Fn(&MetadataView<'_>) -> Result<u64, E>,
    ) -> Result<usize, E> {
        let max_len = out.len() as u64;
        let look_up = || {
            let view = self.metadata_view();
            let len = size(&view)?.saturating_sub(offset).min(max_len);
            let sources = view.extents_and_buffered_data(ino, offset..offset + len)?;
            Ok::<_, E>((len as usize, sources))
        };
        let (mut len, mut sources) = look_up()?;
        if len == 0 {
            return Ok(0);
        }
        self.core.schedule.note_user_read();
        let is_billed = self.core.shards.has_disks_billed_per_request();
        if let Some(batch) = self.read_ahead.record_read_and_plan_prefetch(
            ino,
            &(offset..offset + len as u64),
            is_billed,
        ) {
            self.prefetch_file_range(ino, batch);
        }
        let mut attempt = || loop {
            let Err(error) =
                self.read_extents_and_buffered_writes(&sources, offset, &mut out[..len])
            else {
                return Ok(Ok(len));
            };
            // A read does not lock its segments, so compaction may just have moved the data.
            let (new_len, new_sources) = match look_up() {
                Ok(found) => found,
                Err(fault) => return Ok(Err(fault)),
            };
            if new_sources.extents == sources.extents {
                return Err(error);
            }
            len = new_len;
            sources = new_sources;
        };
        self.retry_during_disk_outage(DiskAccessNeeded::Read, &mut attempt)?
    }

    /// Returns whether `range` of a file has stored data, and all of it is in the cache of stripes,
    /// so that reading it would wait for no disk.
    pub fn is_prefetched(&self, ino: Ino, range: Range<u64>) -> Result<bool> {
        let extents = extents_within(&self.metadata_view(), ino, range)?;
        let is_cached =
            |(_, extent): &(u64, Extent)| self.core.reader.is_cached(extent.stored_span());
        Ok(!extents.is_empty() && extents.iter().all(is_cached))
    }

    /// Fills `out` from the stored extents, and then overlays the newer bytes from the write
    /// buffer.
    fn read_extents_and_buffered_writes(
        &self,
        sources: &ExtentsAndBufferedData,
        offset: u64,
        out: &mut [u8],
    ) -> Result<()> {
        self.read_extents(&sources.extents, offset, out)?;
        for (at, data) in &sources.buffered {
            out[(at - offset) as usize..][..data.len()].copy_from_slice(data);
        }
        Ok(())
    }

    /// Starts prefetching the range `batch` of a file. Errors are ignored, because the read that
    /// needs those bytes will report them.
    fn prefetch_file_range(&self, ino: Ino, batch: Range<u64>) {
        let extents = extents_within(&self.metadata_view(), ino, batch.clone()).unwrap_or_default();
        let end = extents
            .last()
            .map_or(batch.start, |(at, last)| at + last.len);
        let is_ending = end < batch.end;
        if is_ending {
            self.read_ahead.note_end_of_file_data(ino, &batch, end);
        }
        let spans = extents.iter().map(|(_, extent)| extent.stored_span());
        self.core.reader.read_ahead_for_user_file(spans, is_ending);
    }

    /// Fills `out`, which starts at file offset `offset`, from `extents`, each given with its own
    /// file offset. Gaps are filled with zeros.
    pub(super) fn read_extents(
        &self,
        extents: &[(u64, Extent)],
        offset: u64,
        out: &mut [u8],
    ) -> Result<()> {
        let _announced = (extents.len() > 2).then(|| {
            self.core
                .reader
                .prefetch_small_spans(extents.iter().map(|(_, extent)| extent.stored_span()))
        });
        let mut filled = 0;
        for (at, extent) in extents {
            let start = (at - offset) as usize;
            out[filled..start].fill(0);
            filled = start + extent.len as usize;
            self.core
                .coder
                .decode(extent, &mut out[start..filled], |span, out| {
                    self.core.reader.read(span.segment, span.address, out)
                })?;
        }
        out[filled..].fill(0);
        Ok(())
    }

    /// Returns the first offset at or after `from` at which a file has data, or `None` if there is
    /// none.
    pub fn next_data_offset(&self, ino: Ino, from: u64) -> Result<Option<u64>> {
        self.core.metadata.next_data_offset(ino, from)
    }

    /// Returns the first offset at or after `from` at which a file has a hole.
    pub fn next_hole_offset(&self, ino: Ino, from: u64) -> Result<u64> {
        self.core.metadata.next_hole_offset(ino, from)
    }

    /// Returns the files, current or in a snapshot, that have data in any of these segment ranges.
    pub fn inodes_with_data_in_segment_ranges(
        &self,
        ranges: &[(SegmentId, Range<u64>)],
    ) -> Result<BTreeSet<Ino>> {
        self.core.metadata.files_using_ranges(ranges)
    }

    /// Returns one inode for each file that has a name, and has data in any of these segment
    /// ranges. The files of the live tree come first, and then those that are only in snapshots.
    pub fn one_inode_per_file_in_segment_ranges(
        &self,
        ranges: &[(SegmentId, Range<u64>)],
    ) -> Result<BTreeSet<Ino>> {
        self.core.metadata.one_inode_per_file_using_ranges(ranges)
    }

    /// Returns how many stripes have been decoded from parity since the store was opened, whether
    /// for a read or for a repair.
    pub fn stripe_repair_counts(&self) -> Repairs {
        *self.core.shards.repairs.lock()
    }

    /// Returns the degraded segments (those short of redundancy) that have been read since the last
    /// call.
    pub fn take_recently_read_degraded_segments(&self) -> Vec<SegmentId> {
        self.core.reader.take_recently_read_degraded_segments()
    }
}
