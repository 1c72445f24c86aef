//! Operations on extents that depend on how their data is stored: slicing, merging and moving them,
//! and converting between file bytes and stored bytes.
//!
//! There are three cases. A plain extent's stored bytes are its file bytes. An extent in a
//! compressed chunk needs all the stored bytes of the chunk, however little of it the extent
//! covers, and its address is the chunk's. An extent in a chunk that is only encrypted needs just
//! the pages that it touches, and its address is that of the first such page.

use std::ops::Range;

use super::pages::{ENCRYPTED_PAGE_BYTES, PLAINTEXT_PAGE_BYTES, decrypted_len, encrypted_len};
use crate::format::segment::{ChunkInfo, Extent, ExtentEncoding, SegmentSpan};

impl Extent {
    /// Returns the extent for data that is stored in `span` without compression or encryption.
    pub fn uncompressed_unencrypted(span: SegmentSpan) -> Self {
        Self {
            len: span.len,
            segment: span.segment,
            address: span.address,
            coding: ExtentEncoding::Plain,
        }
    }

    /// Returns the range of the segment that must be read to get this extent's data. With
    /// compression or encryption, its length differs from the extent's.
    pub fn stored_span(&self) -> SegmentSpan {
        let len = self
            .compression_or_encryption_info()
            .map_or(self.len, |chunk_info| {
                let skip = u64::from(chunk_info.skip);
                let end = (skip + self.len)
                    .next_multiple_of(PLAINTEXT_PAGE_BYTES as u64)
                    .min(chunk_info.size.into());
                let body = match chunk_info.zstd {
                    Some((_, compressed_len)) => compressed_len.into(),
                    None => end.saturating_sub(skip - skip % PLAINTEXT_PAGE_BYTES as u64),
                };
                chunk_info.nonce.map_or(body, |_| encrypted_len(body))
            });
        SegmentSpan::new(self.segment, self.address, len)
    }

    /// Returns the zstd level that the extent's data was compressed with, or `None` if it is not
    /// compressed.
    pub fn compression_level(&self) -> Option<u8> {
        let (level, _) = self.compression_or_encryption_info()?.zstd?;
        Some(level)
    }

    /// Returns how many bytes compression saved on this extent, or 0 if it is not compressed. If
    /// the extent is only part of what was compressed as one unit, it gets a share of the saving in
    /// proportion to its length.
    pub fn bytes_saved_by_compression(&self) -> u64 {
        let share = |chunk_info: ChunkInfo| {
            let (_, compressed_len) = chunk_info.zstd?;
            Some(
                self.len * u64::from(chunk_info.size - compressed_len) / u64::from(chunk_info.size),
            )
        };
        self.compression_or_encryption_info()
            .and_then(share)
            .unwrap_or(0)
    }

    /// Returns the extent for a part of this one. `range` is in bytes of the file, relative to this
    /// extent's start.
    pub fn slice(&self, range: Range<u64>) -> Self {
        match self.compression_or_encryption_info() {
            None => Self::uncompressed_unencrypted(self.stored_span().slice(range)),
            Some(chunk_info) => self.with_range_in_same_chunk(
                chunk_info,
                chunk_info.skip + range.start as u32,
                range.end - range.start,
            ),
        }
    }

    /// Returns another extent in the same chunk (unit of compression or encryption) as this one. It
    /// covers `len` bytes of the file, starting `skip` bytes into the chunk.
    fn with_range_in_same_chunk(&self, chunk_info: ChunkInfo, skip: u32, len: u64) -> Self {
        let stored_offset = |skip: u32| {
            chunk_info.zstd.map_or(
                skip as usize / PLAINTEXT_PAGE_BYTES * ENCRYPTED_PAGE_BYTES,
                |_| 0,
            ) as u64
        };
        Self {
            len,
            segment: self.segment,
            address: (self.address + stored_offset(skip))
                .saturating_sub(stored_offset(chunk_info.skip)),
            coding: ExtentEncoding::InChunk(ChunkInfo { skip, ..chunk_info }),
        }
    }

    /// Returns the extent for all the file data that can be decoded from the stored bytes `span`,
    /// which may be more than this extent covers. `span` must overlap this extent's stored bytes,
    /// and must consist of whole units of encryption (pages) or one whole unit of compression.
    pub fn extent_decodable_from_span(&self, span: SegmentSpan) -> Self {
        let Some(chunk_info) = self.compression_or_encryption_info() else {
            return Self::uncompressed_unencrypted(span);
        };
        if chunk_info.zstd.is_some() {
            return self.with_range_in_same_chunk(chunk_info, 0, chunk_info.size.into());
        }
        let own_stored_offset =
            chunk_info.skip as usize / PLAINTEXT_PAGE_BYTES * ENCRYPTED_PAGE_BYTES;
        let page = (span.address + own_stored_offset as u64).saturating_sub(self.address)
            / ENCRYPTED_PAGE_BYTES as u64;
        self.with_range_in_same_chunk(
            chunk_info,
            (page * PLAINTEXT_PAGE_BYTES as u64) as u32,
            decrypted_len(span.len),
        )
    }

    /// Returns how many bytes of the file lie between the start of the extent `whole` and the start
    /// of this extent, which must be a part of it.
    pub fn byte_offset_within_extent(&self, whole: &Self) -> u64 {
        self.position_in_chunk_or_segment() - whole.position_in_chunk_or_segment()
    }

    /// Returns the part of this extent whose bytes `other` refers to as well, relative to this
    /// extent's start, and how far into `other` that part begins.
    pub fn part_shared_with(&self, other: &Self) -> Option<(Range<u64>, u64)> {
        let [own, others] = [self, other].map(Self::position_in_chunk_or_segment);
        let (start, end) = (own.max(others), (own + self.len).min(others + other.len));
        let is_shared = start < end
            && self.slice(start - own..end - own) == other.slice(start - others..end - others);
        is_shared.then(|| (start - own..end - own, start - others))
    }

    /// Returns where the extent starts: in its chunk if it has one, and otherwise in its segment.
    fn position_in_chunk_or_segment(&self) -> u64 {
        self.compression_or_encryption_info()
            .map_or(self.address, |chunk_info| chunk_info.skip.into())
    }

    /// Returns whether `next`, which follows this extent in the file, also continues it in storage,
    /// so that the two can be merged into one extent.
    pub fn can_merge_with(&self, next: &Self) -> bool {
        self.slice(self.len..self.len + next.len) == *next
    }

    /// Shortens this extent to the least file data whose stored form still includes its first
    /// `stored` stored bytes. Encrypted data is rounded up to a whole page. A compressed extent
    /// cannot be read in part, so it is returned whole.
    pub fn prefix_covering_stored_bytes(&self, stored: u64) -> Self {
        let unit = match self.compression_or_encryption_info() {
            None => 1,
            Some(ChunkInfo { zstd: None, .. }) => ENCRYPTED_PAGE_BYTES as u64,
            Some(_) => return *self,
        };
        self.slice(
            0..self.file_bytes_before_segment_offset(self.address + stored.next_multiple_of(unit)),
        )
    }

    /// Returns how many bytes of the file, from the start of this extent, can still be decoded if
    /// its segment is readable only up to the offset `address`.
    pub fn file_bytes_before_segment_offset(&self, address: u64) -> u64 {
        let stored = address.saturating_sub(self.address);
        match self.compression_or_encryption_info() {
            _ if stored >= self.stored_span().len => self.len,
            None => stored,
            Some(ChunkInfo {
                zstd: None, skip, ..
            }) => (stored / ENCRYPTED_PAGE_BYTES as u64 * PLAINTEXT_PAGE_BYTES as u64)
                .saturating_sub(u64::from(skip) % PLAINTEXT_PAGE_BYTES as u64),
            Some(_) => 0,
        }
    }

    /// Returns the extent that replaces this one after its stored bytes have been copied to the
    /// start of `span`.
    pub fn relocated_to(&self, span: SegmentSpan) -> Self {
        Self {
            segment: span.segment,
            address: span.address,
            ..*self
        }
    }
}
