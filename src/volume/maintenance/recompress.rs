//! Rewrites old data with the compression that new data gets. Clones and snapshots still share the
//! data afterwards.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use crate::coding::EncodedChunk;
use crate::error::{ErrorKind, Result};
use crate::format::segment::SegmentSpan;
use crate::metadata::{
    extent_for_reverse_mapping_key, is_range_used_by_any_extent, scan_extents_by_address,
};
use crate::pool::KindOfSpaceNeeded;
use crate::stripe::PacingCallback;
use crate::volume::Volume;
use crate::volume::policies::NewDataPolicy;
use crate::volume::write::commit::PendingExtentRelocations;

impl Volume {
    /// Rewrites all data that is not at the configured compression level. Data that is already at
    /// that level is not read, and the old copies are left for compaction to free. Does nothing
    /// while a disk is out of service.
    pub fn recompress_all_data(&self, pace: PacingCallback) -> Result<()> {
        let mut visited = BTreeSet::new();
        if !self.core.shards.can_write_full_redundancy() {
            return Ok(());
        }
        let mut pace = |bytes| {
            self.core
                .permit
                .require_disks_for_full_redundancy()
                .and_then(|()| pace(bytes))
        };
        self.flush_write_buffer()?;
        // Make a second pass, because compaction may move data that has not been visited into a new
        // segment.
        for _ in 0..2 {
            let mut segments = self.core.segments.all();
            segments.retain(|segment| visited.insert(segment.id));
            let reserve_step = || self.reserve_space_for_data_move();
            self.commits
                .copy_data_then_repoint_extents(&reserve_step, |copies| {
                    pace(0)?;
                    let mut recompress_all = |spans: Vec<SegmentSpan>| {
                        spans
                            .into_iter()
                            .try_for_each(|span| pace(self.recompress_segment_range(span, copies)?))
                    };
                    segments.iter().try_for_each(|segment| {
                        self.commits.for_each_batch_of_live_data_ranges(
                            segment.id,
                            0,
                            &mut recompress_all,
                        )
                    })
                })?;
        }
        self.commits.commit_with_all_data_in_stripes()
    }

    /// Rewrites one range of stored data at the configured compression level, unless it already has
    /// that level, or is uncompressed and will not shrink. Returns how many stored bytes were read.
    fn recompress_segment_range(
        &self,
        span: SegmentSpan,
        copies: &mut PendingExtentRelocations,
    ) -> Result<u64> {
        let view = self.metadata_view();
        let mut user = None;
        scan_extents_by_address(&view, span.segment, span.byte_range(), |first, _| {
            user = Some(first);
            ControlFlow::Break(())
        })?;
        let extent = user
            .as_ref()
            .map_or(Ok(None), |user| extent_for_reverse_mapping_key(&view, user))?;
        drop(view);
        let Some((user, extent)) = user.zip(extent) else {
            return Ok(0);
        };
        let policy = NewDataPolicy::of_file(&self.core.metadata, user.ino)?;
        let wanted = policy.compression.unwrap_or(self.compression());
        if extent.compression_level() == wanted.level() {
            return Ok(0);
        }
        let old = extent.extent_decodable_from_span(span);
        let mut bytes = vec![0; old.len as usize];
        if let Err(error) = self.read_extents(&[(0, old)], 0, &mut bytes) {
            // A read error matters only if the data is still in use. It may have been deleted or
            // moved meanwhile, and its segment freed.
            let is_still_used = is_range_used_by_any_extent(
                &self.metadata_view(),
                span.segment,
                span.byte_range(),
            )?;
            // Lost data stays as it is. The command's final report names its files.
            return if is_still_used && error.kind() != ErrorKind::Lost {
                Err(error)
            } else {
                Ok(0)
            };
        }
        let chunks = self.core.coder.encode(&bytes.into(), wanted);
        let has_shrunk = |chunk: &EncodedChunk| {
            chunk
                .chunk_info
                .is_some_and(|packing| packing.zstd.is_some())
        };
        if old.compression_level().is_some() || chunks.iter().any(has_shrunk) {
            self.commits.commit_if_due()?;
            let range = user.offset..user.offset + old.len;
            let stored = chunks.iter().map(|chunk| chunk.stored.len() as u64).sum();
            self.with_space_reserved_for_data(KindOfSpaceNeeded::Data, stored, |reservation| {
                self.commits.append_recompressed_copy(
                    copies,
                    reservation,
                    user.ino,
                    range.clone(),
                    old,
                    &chunks,
                )
            })?;
            self.core.schedule.note_uncommitted_change();
        }
        Ok(span.len)
    }
}
