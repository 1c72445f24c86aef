//! Converts a file's bytes to the bytes that are stored, and back: compression and encryption.
//!
//! The layers below this module see only a [`SegmentSpan`] of stored bytes. Parity, checksums,
//! repair and compaction work on those bytes without decoding them. The layers above see only
//! ranges of files. An [`Extent`] maps such a range to its stored bytes.
//!
//! Written data is cut into *chunks*. Each chunk is compressed if that helps, and then encrypted
//! page by page if the store is encrypted. Such a chunk always lies in one segment. A small
//! overwrite becomes a new chunk and reads nothing: the extents on both sides of it keep pointing
//! into the old chunk.
//!
//! `compress.rs` does the compression, `pages.rs` the encryption, and `extent.rs` the arithmetic on
//! extents that cover part of a chunk. `transfer.rs` converts to and from the replication stream.

mod compress;
mod extent;
mod pages;
#[cfg(test)]
mod tests;
mod transfer;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use quick_cache::sync::Cache;

pub use self::compress::Compression;
pub(crate) use self::pages::MAX_STORED_CHUNK_BYTES;
use crate::crypt::{AUTH_TAG_BYTES, EncryptionKeys, random_byte_array};
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec::malformed_metadata_error;
use crate::format::ids::SegmentId;
use crate::format::segment::{
    ChunkInfo, Extent, ExtentEncoding, MAX_CHUNK_BYTES, MAX_COMPRESSED_CHUNK_BYTES, SegmentSpan,
};

/// How many decompressed chunks of file data, of up to 128 KiB each, are cached. A chunk is cached
/// when only part of it is read, so that reading its other parts does not decompress it again.
const MAX_CACHED_DECOMPRESSED_CHUNKS: usize = 64;

/// A part of a write after any compression and encryption, ready to be appended to a segment.
pub(crate) struct EncodedChunk {
    /// The bytes to store.
    pub stored: Bytes,
    /// How the bytes were compressed or encrypted, or `None` if they are unchanged. Only unchanged
    /// bytes may be split between segments.
    pub chunk_info: Option<ChunkInfo>,
}

impl EncodedChunk {
    /// Returns how many bytes of the file the chunk holds.
    pub fn file_len(&self) -> u64 {
        self.chunk_info
            .map_or(self.stored.len() as u64, |chunk_info| {
                chunk_info.size.into()
            })
    }

    /// Returns the extent that refers to these bytes, once they have been stored at `span`. If they
    /// are neither compressed nor encrypted, `span` may hold just a part of them.
    pub fn extent_when_stored_at(&self, span: SegmentSpan) -> Extent {
        let plain = Extent::uncompressed_unencrypted(span);
        self.chunk_info.map_or(plain, |chunk_info| Extent {
            len: chunk_info.size.into(),
            coding: ExtentEncoding::InChunk(chunk_info),
            ..plain
        })
    }
}

/// Compresses and encrypts file data for storage, and decodes it again for reads.
pub(crate) struct FileDataCodec {
    /// The store's keys, or `None` if it is not encrypted.
    keys: Option<Arc<EncryptionKeys>>,
    /// A cache of decompressed file data, keyed by the segment and offset at which the compressed
    /// bytes are stored. That place is never reused for different bytes, so entries cannot go
    /// stale.
    decompressed: Cache<(SegmentId, u64), Arc<Vec<u8>>>,
}

/// Returns the error for stored data that passed its checksums but cannot be decrypted or
/// decompressed, which means that something else wrote to the disks.
fn tampered_error(span: SegmentSpan, why: &str) -> Error {
    let SegmentSpan {
        segment, address, ..
    } = span;
    let message = format!(
        "the data at {address} of segment {segment} has valid checksums, but {why}. Something \
         other than lrcfs has written to the disks; restore the file from a backup"
    );
    Error::new(ErrorKind::Damaged, message)
}

impl FileDataCodec {
    pub fn new(keys: Option<Arc<EncryptionKeys>>) -> Self {
        let decompressed = Cache::new(MAX_CACHED_DECOMPRESSED_CHUNKS);
        Self { keys, decompressed }
    }

    /// Returns an upper bound on the stored size of `bytes` bytes of file data that are written as
    /// `parts` separate ranges. Encryption adds an authentication tag to every 4 KiB page, and each
    /// range may end in a partial page.
    pub fn max_stored_bytes(&self, bytes: u64, parts: u64) -> u64 {
        match self.keys {
            Some(_) => pages::encrypted_len(bytes) + parts * AUTH_TAG_BYTES as u64,
            None => bytes,
        }
    }

    /// Cuts written data into chunks, compresses and encrypts each as needed, and returns them in
    /// file order. This is slow, so call it before taking any lock.
    pub fn encode(&self, data: &Bytes, compression: Compression) -> Vec<EncodedChunk> {
        let mut chunks = Vec::new();
        let mut encoded_len = 0;
        let parts = data
            .chunks(MAX_COMPRESSED_CHUNK_BYTES)
            .zip((0..).step_by(MAX_COMPRESSED_CHUNK_BYTES));
        for (part, start) in parts {
            if let Some((level, frame)) = compression.try_compress(part) {
                self.push_uncompressed_chunks(data, encoded_len..start, &mut chunks);
                let zstd = Some((level, frame.len() as u32));
                chunks.push(self.encode_chunk(&frame, part.len(), zstd));
                encoded_len = start + part.len();
            }
        }
        self.push_uncompressed_chunks(data, encoded_len..data.len(), &mut chunks);
        chunks
    }

    /// Appends `range` of `data` to `chunks` without compressing it, but encrypted if the store is.
    /// It makes one chunk, unless it is encrypted and longer than `MAX_CHUNK_BYTES`.
    fn push_uncompressed_chunks(
        &self,
        data: &Bytes,
        range: Range<usize>,
        chunks: &mut Vec<EncodedChunk>,
    ) {
        // Sharing `data` saves a copy, but keeps all of its memory in use until the stripe is
        // encoded. So share it only if all of it is needed.
        if self.keys.is_none() && range.len() == data.len() && !range.is_empty() {
            return chunks.push(EncodedChunk {
                stored: data.clone(),
                chunk_info: None,
            });
        }
        let max_len = self.keys.as_ref().map_or(usize::MAX, |_| MAX_CHUNK_BYTES);
        chunks.extend(
            data[range]
                .chunks(max_len)
                .map(|part| self.encode_chunk(part, part.len(), None)),
        );
    }

    /// Makes `body` ready to store, by encrypting it if the store is encrypted or else copying it,
    /// and recording how to decode it. `size` is its length before any compression. If `body` is
    /// compressed, `zstd` has its level and compressed length.
    fn encode_chunk(&self, body: &[u8], size: usize, zstd: Option<(u8, u32)>) -> EncodedChunk {
        let (stored, nonce) = match &self.keys {
            Some(keys) => {
                let nonce = random_byte_array();
                (
                    pages::encrypt_pages(&keys.data, &nonce, body).into(),
                    Some(nonce),
                )
            }
            None => (Bytes::copy_from_slice(body), None),
        };
        let chunk_info = (zstd.is_some() || nonce.is_some()).then_some(ChunkInfo {
            size: size as u32,
            skip: 0,
            zstd,
            nonce,
        });
        EncodedChunk { stored, chunk_info }
    }

    /// Fills `out` with the file data of `extent`, decrypting and decompressing it as needed. Calls
    /// `read` to fetch the stored bytes, unless the chunk is cached.
    pub fn decode(
        &self,
        extent: &Extent,
        out: &mut [u8],
        read: impl FnOnce(SegmentSpan, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let span = extent.stored_span();
        let Some(chunk_info) = extent.compression_or_encryption_info() else {
            return read(span, out);
        };
        let skip = chunk_info.skip as usize;
        let size = chunk_info.size as usize;
        let cache_key = (span.segment, span.address);
        let wanted = skip..skip + out.len();
        let cached = chunk_info
            .zstd
            .and_then(|_| self.decompressed.get(&cache_key));
        if let Some(bytes) = cached.as_ref().and_then(|chunk| chunk.get(wanted.clone())) {
            out.copy_from_slice(bytes);
            return Ok(());
        }
        let mut stored = vec![0; span.len as usize];
        read(span, &mut stored)?;
        let frame = match (chunk_info.nonce, chunk_info.zstd) {
            (Some(nonce), None) => return self.decrypt(span, &nonce, &mut stored, skip, out),
            _ => self.compressed_frame(span, chunk_info, stored)?,
        };
        let decompress = |out: &mut [u8]| {
            compress::decompress_exact(&frame, out)
                .ok_or_else(|| tampered_error(span, "does not decompress"))
        };
        if out.len() == size {
            return decompress(out);
        }
        let mut whole = vec![0; size];
        decompress(&mut whole)?;
        out.copy_from_slice(&whole[wanted]);
        self.decompressed.insert(cache_key, Arc::new(whole));
        Ok(())
    }

    /// Returns the zstd frame in `stored`, which are the bytes at `span` of a compressed chunk.
    fn compressed_frame(
        &self,
        span: SegmentSpan,
        chunk_info: ChunkInfo,
        mut stored: Vec<u8>,
    ) -> Result<Vec<u8>> {
        let Some((nonce, (_, len))) = chunk_info.nonce.zip(chunk_info.zstd) else {
            return Ok(stored);
        };
        let mut frame = vec![0; len as usize];
        self.decrypt(span, &nonce, &mut stored, 0, &mut frame)
            .map(|()| frame)
    }

    /// Fills `out` from the offset `from` of a chunk, whose pages at `span` are in `stored`.
    fn decrypt(
        &self,
        span: SegmentSpan,
        nonce: &[u8; 24],
        stored: &mut [u8],
        from: usize,
        out: &mut [u8],
    ) -> Result<()> {
        let keys = self
            .keys
            .as_ref()
            .ok_or_else(|| malformed_metadata_error("an encrypted extent"))?;
        pages::decrypt_pages(&keys.data, nonce, stored, from, out)
            .ok_or_else(|| tampered_error(span, "is not authentic"))
    }
}
