//! Appends data that is already compressed and encrypted, without passing it through the write
//! buffer.

use std::ops::Range;

use super::Committer;
use crate::coding::EncodedChunk;
use crate::error::{Error, Result};
use crate::format::ids::Ino;
use crate::format::segment::{Extent, ExtentKey};
use crate::metadata::Txn;
use crate::pool::DiskPool;
use crate::stripe::{OpenSegmentSlot, SegmentWriter};
use crate::volume::space::ledger::DiskSpaceReservation;

impl Committer {
    /// Appends the chunks of each part, and calls `record` in a transaction with their extents. An
    /// outer error means that the bytes could not be stored, and that `record` has not run.
    pub fn append_chunks_and_record<E: From<Error>>(
        &self,
        reservation: &DiskSpaceReservation,
        parts: &[(ExtentKey, Vec<EncodedChunk>)],
        record: impl FnOnce(&mut Txn, &[Vec<Extent>]) -> Result<(), E>,
    ) -> Result<Result<(), E>> {
        // Keep the writer locked until the extents are recorded, so that no commit finds their
        // segment empty and frees it.
        let mut writer = self.writer.lock();
        let append = |(at, chunks): &(ExtentKey, Vec<EncodedChunk>)| {
            let len: u64 = chunks.iter().map(EncodedChunk::file_len).sum();
            self.append_chunks(
                &mut writer,
                reservation,
                at.ino,
                at.offset..at.offset.saturating_add(len),
                chunks,
            )
        };
        let extents: Result<Vec<_>> = parts.iter().map(append).collect();
        let outcome = extents.map(|extents| {
            self.core
                .metadata
                .transact(reservation, |txn| record(txn, &extents))
        });
        self.encode_and_send_filled_stripes(writer, false);
        outcome
    }

    /// Appends `chunks`, which hold `range` of the file `ino`, next to that file's other data.
    /// Returns their extents.
    pub(super) fn append_chunks(
        &self,
        writer: &mut SegmentWriter,
        reservation: &DiskSpaceReservation,
        ino: Ino,
        range: Range<u64>,
        chunks: &[EncodedChunk],
    ) -> Result<Vec<Extent>> {
        let placer = &|pool: &DiskPool, id| self.ledger.choose_placement_for_new_segment(pool, id);
        let _panic_guard = self.core.permit.stop_writes_on_panic();
        let stream = if reservation.budget.has_space_for_multiple_open_segments() {
            writer.choose_open_segment_for_write(ino, range)
        } else {
            OpenSegmentSlot::DEFAULT_FOR_ALL_FILES
        };
        let mut extents = Vec::new();
        for chunk in chunks {
            let spans = writer.append(stream, &chunk.stored, chunk.chunk_info.is_some(), placer)?;
            extents.extend(
                spans
                    .into_iter()
                    .map(|span| chunk.extent_when_stored_at(span)),
            );
        }
        Ok(extents)
    }
}
