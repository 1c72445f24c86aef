//! Converts between stored bytes and the file data of a replication stream.
//!
//! The stream is never encrypted, so that each store can have its own key. A whole compressed chunk
//! travels, and is stored again, as it is.

use super::{Compression, EncodedChunk, FileDataCodec, compress};
use crate::error::Result;
use crate::format::segment::{Extent, MAX_COMPRESSED_CHUNK_BYTES, SegmentSpan};
use crate::format::stream::{FileData, MAX_DATA_BYTES, invalid_stream_error};

impl FileDataCodec {
    /// Returns the data of `extent` in the form for a stream. Calls `read` to fetch the stored
    /// bytes.
    pub fn decode_for_stream(
        &self,
        extent: &Extent,
        read: impl FnOnce(SegmentSpan, &mut [u8]) -> Result<()>,
    ) -> Result<FileData> {
        let whole_chunk = extent
            .compression_or_encryption_info()
            .filter(|chunk| u64::from(chunk.size) == extent.len);
        if let Some((chunk_info, level)) = whole_chunk.zip(extent.compression_level()) {
            let span = extent.stored_span();
            let mut stored = vec![0; span.len as usize];
            read(span, &mut stored)?;
            let frame = self.compressed_frame(span, chunk_info, stored)?.into();
            return Ok(FileData::Zstd {
                level,
                len: chunk_info.size,
                frame,
            });
        }
        let mut bytes = vec![0; extent.len as usize];
        self.decode(extent, &mut bytes, read)?;
        let compression = extent
            .compression_level()
            .map_or(Compression::OFF, Compression::at_level);
        Ok(match compression.try_compress(&bytes) {
            Some((level, frame)) => FileData::Zstd {
                level,
                len: bytes.len() as u32,
                frame: frame.into(),
            },
            None => FileData::Plain(bytes.into()),
        })
    }

    /// Checks data from a stream, and makes it ready to store. `compression` applies if it is not
    /// compressed yet.
    pub fn encode_from_stream(
        &self,
        data: FileData,
        compression: Compression,
    ) -> Result<Vec<EncodedChunk>> {
        match data {
            FileData::Plain(bytes) if (1..=MAX_DATA_BYTES).contains(&bytes.len()) => {
                Ok(self.encode(&bytes.into_vec().into(), compression))
            }
            FileData::Zstd { level, len, frame }
                if Compression::at_level(level).level() == Some(level)
                    && (1..=len as usize).contains(&frame.len())
                    && len as usize <= MAX_COMPRESSED_CHUNK_BYTES
                    && compress::decompress_exact(&frame, &mut vec![0; len as usize]).is_some() =>
            {
                Ok(vec![self.encode_chunk(
                    &frame,
                    len as usize,
                    Some((level, frame.len() as u32)),
                )])
            }
            _ => Err(invalid_stream_error(
                "some data is too long, or does not decompress",
            )),
        }
    }
}
