//! Reads file data for a replication stream, and stores the data that arrives in one.
//!
//! Received data bypasses the write buffer. It comes in whole chunks that may be compressed
//! already, and no program can read it before its snapshot is complete.

use super::Volume;
use super::waiting::DiskAccessNeeded;
use crate::coding::EncodedChunk;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::Ino;
use crate::format::segment::{Extent, ExtentKey};
use crate::format::stream::FileData;
use crate::format::tree::InodeKey;
use crate::metadata::{MetadataLookup, Txn};
use crate::pool::KindOfSpaceNeeded;

impl Volume {
    /// Starts reading the stored bytes of `extents`, which will be needed soon.
    pub fn prefetch_extents(&self, extents: impl Iterator<Item = Extent>) {
        self.core
            .reader
            .read_ahead_for_user_file(extents.map(|extent| extent.stored_span()), false);
    }

    /// Returns the data of `extent`, which was at `offset` of the file `ino` in a snapshot when it
    /// was looked up.
    pub fn read_for_stream(&self, ino: Ino, offset: u64, extent: Extent) -> Result<FileData> {
        let data = self.core.coder.decode_for_stream(&extent, |span, out| {
            self.core.reader.read(span.segment, span.address, out)
        });
        // Compaction may have moved the data since, or a disk may be away for a moment. An ordinary
        // read deals with both.
        data.or_else(|_| self.read_plain_for_stream(ino, offset, extent.len))
    }

    /// Returns `len` bytes at `offset` of a file in a snapshot, uncompressed.
    pub fn read_plain_for_stream(&self, ino: Ino, offset: u64, len: u64) -> Result<FileData> {
        let mut bytes = vec![0; len as usize];
        self.read(ino, offset, &mut bytes)?;
        // A file that has just been removed as lost reads as zeros.
        let inode = self.metadata_view().get(&InodeKey { ino })?;
        let removed = || {
            Error::new(
                ErrorKind::Lost,
                "the file has been removed from the snapshot",
            )
        };
        inode
            .map(|_| FileData::Plain(bytes.into()))
            .ok_or_else(removed)
    }

    /// Stores the data of `parts`, each for the file and offset in its key. Then calls `record` in
    /// a transaction, with the extents of each part.
    pub fn store_from_stream<E: From<Error>>(
        &self,
        parts: Vec<(ExtentKey, FileData)>,
        mut record: impl FnMut(&mut Txn, &[Vec<Extent>]) -> Result<(), E>,
    ) -> Result<(), E> {
        let compression = self.compression();
        let encode = |(at, data)| Ok((at, self.core.coder.encode_from_stream(data, compression)?));
        let parts: Vec<(ExtentKey, Vec<EncodedChunk>)> =
            parts.into_iter().map(encode).collect::<Result<_>>()?;
        let chunks = parts.iter().flat_map(|(_, chunks)| chunks);
        let bytes = chunks.map(|chunk| chunk.stored.len() as u64).sum();
        if bytes == 0 {
            let no_extents = vec![Vec::new(); parts.len()];
            return self
                .update_metadata(KindOfSpaceNeeded::Metadata, |txn| record(txn, &no_extents));
        }
        self.checkpoints.wait_if_journal_too_long();
        let recorded = self.retry_during_disk_outage(DiskAccessNeeded::Write, || {
            self.with_space_reserved_for_data(KindOfSpaceNeeded::Data, bytes, |reservation| {
                self.commits
                    .append_chunks_and_record(reservation, &parts, &mut record)
            })
        });
        self.core.schedule.restart_write_idle_timer();
        recorded?
    }
}
