//! Compression with zstd, and a cheap test that skips data which would not shrink.
//!
//! Data is stored compressed only if that saves at least an eighth of its size. To avoid running
//! zstd on data that is already compressed or encrypted, a small sample is examined first.

use std::cell::RefCell;
use std::fmt;
use std::str::FromStr;

use zstd::zstd_safe::{CCtx, DCtx};

use crate::error::{Error, ErrorKind, Result};

const ZSTD_LEVELS: std::ops::RangeInclusive<u8> = 1..=19;
/// The shortest data that is compressed. For shorter data, the saving would be no more than the
/// extra metadata that a compressed extent needs.
const MIN_BYTES_TO_COMPRESS: usize = 128;
/// How many bytes are sampled to guess whether data is random, and so not worth compressing.
const RANDOMNESS_SAMPLE_BYTES: usize = 512;
/// A sample with at least this many distinct byte values is taken to be random. 512 random bytes
/// have 221 distinct values, give or take 5.
const MIN_DISTINCT_VALUES_IN_RANDOM_SAMPLE: usize = 195;
/// If a sample makes long data look random, this many bytes from its middle are compressed as a
/// trial before giving up. The data may still consist of repeats, which a sample of byte values
/// cannot show.
const TRIAL_COMPRESSION_BYTES: usize = 4 << 10;
/// The zstd level of the trial. A negative level looks only for repeats, and is several times as
/// fast as level 1.
const TRIAL_COMPRESSION_LEVEL: i32 = -3;
/// Many file formats consist of pages of this size, or of a multiple of it.
const COMMON_PAGE_BYTES: usize = 4 << 10;

/// How new data is compressed. It is written `off`, `zstd`, or with a level, as `zstd-9`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Compression(Option<u8>);

impl Compression {
    /// No compression: data is stored as it is.
    pub const OFF: Self = Self(None);
    /// zstd at level 1, which is the default.
    pub const ZSTD: Self = Self(Some(1));

    /// Returns the setting that compresses at the zstd `level`, so that existing data can be
    /// recompressed as it was before. An unsupported level gives the default setting.
    pub(crate) fn at_level(level: u8) -> Self {
        if ZSTD_LEVELS.contains(&level) {
            Self(Some(level))
        } else {
            Self::ZSTD
        }
    }

    /// Converts from the form in which a folder's policy is stored: the level, or 0 for off.
    pub(crate) fn from_policy_level(level: u8) -> Self {
        match level {
            0 => Self::OFF,
            _ => Self::at_level(level),
        }
    }

    /// Returns the zstd level, or `None` if compression is off.
    pub(crate) fn level(self) -> Option<u8> {
        self.0
    }

    /// Compresses `data`, and returns the level used and the zstd frame. Returns `None` if
    /// compression is off, if the data is short or looks random, or if less than an eighth would be
    /// saved.
    pub(super) fn try_compress(self, data: &[u8]) -> Option<(u8, Vec<u8>)> {
        let level = self.0.filter(|_| data.len() >= MIN_BYTES_TO_COMPRESS)?;
        if !may_be_compressible(data) {
            return None;
        }
        compress_if_worthwhile(data, level.into()).map(|frame| (level, frame))
    }
}

impl Default for Compression {
    fn default() -> Self {
        Self::ZSTD
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            None => out.write_str("off"),
            Some(1) => out.write_str("zstd"),
            Some(level) => write!(out, "zstd-{level}"),
        }
    }
}

impl FromStr for Compression {
    type Err = Error;

    fn from_str(word: &str) -> Result<Self> {
        let keyword = word.trim().to_ascii_lowercase();
        let level = keyword
            .strip_prefix("zstd-")
            .and_then(|digits| digits.parse().ok());
        match (
            keyword.as_str(),
            level.filter(|level| ZSTD_LEVELS.contains(level)),
        ) {
            ("off", _) => Ok(Self::OFF),
            ("zstd", _) => Ok(Self::ZSTD),
            (_, Some(level)) => Ok(Self(Some(level))),
            _ => {
                let message = format!(
                    "{word:?} is not a compression setting; use off, zstd, or zstd-1 to \
                         zstd-19"
                );
                Err(Error::new(ErrorKind::Usage, message))
            }
        }
    }
}

/// Guesses whether compressing `data` is worth trying, in a small part of the time that it takes.
fn may_be_compressible(data: &[u8]) -> bool {
    let trial_compresses = || {
        let trial = &data[data.len() / 2..][..TRIAL_COMPRESSION_BYTES];
        compress_if_worthwhile(trial, TRIAL_COMPRESSION_LEVEL).is_some()
    };
    let is_long = data.len() >= 8 * TRIAL_COMPRESSION_BYTES;
    !looks_random(data) || has_repeated_pages(data) || (is_long && trial_compresses())
}

/// Guesses whether `data` is random, by counting the distinct byte values in short runs that are
/// sampled across it.
///
/// The runs are not evenly spaced. Otherwise, in a file of pages or records, they could all fall on
/// the headers, and random contents would look compressible.
fn looks_random(data: &[u8]) -> bool {
    const RUN_BYTES: usize = 16;
    let part_len = (data.len() / (RANDOMNESS_SAMPLE_BYTES / RUN_BYTES)).max(RUN_BYTES);
    let mut seen = [false; 256];
    for (index, part) in data.chunks_exact(part_len).enumerate() {
        // Any large prime spreads the runs over the offsets in a part.
        let start = index * 7919 % (part_len - RUN_BYTES + 1);
        for &byte in &part[start..start + RUN_BYTES] {
            seen[usize::from(byte)] = true;
        }
    }
    seen.iter().filter(|&&was_seen| was_seen).count() >= MIN_DISTINCT_VALUES_IN_RANDOM_SAMPLE
}

/// Guesses whether at least a quarter of the 4 KiB pages of `data` are copies of its other pages,
/// by comparing a few bytes from the middle of each.
fn has_repeated_pages(data: &[u8]) -> bool {
    let pages = data.chunks_exact(COMMON_PAGE_BYTES);
    let mut samples = Vec::from_iter(pages.map(|page| &page[COMMON_PAGE_BYTES / 2..][..32]));
    let count = samples.len();
    samples.sort_unstable();
    samples.dedup();
    count > 0 && 4 * (count - samples.len()) >= count
}

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// Compresses `data` into one zstd frame. Returns `None` unless that saves at least an eighth.
fn compress_if_worthwhile(data: &[u8], level: i32) -> Option<Vec<u8>> {
    let max_len = data.len() - data.len() / 8;
    let mut frame = Vec::with_capacity(max_len);
    let len = COMPRESSOR.with_borrow_mut(|context| context.compress(&mut frame, data, level));
    len.is_ok_and(|len| len <= max_len).then_some(frame)
}

/// Decompresses a zstd `frame` into `out`. Returns `None` unless the frame is valid and fills `out`
/// exactly. zstd writes straight into `out`, so a frame that claims a huge size cannot cause an
/// allocation.
pub(super) fn decompress_exact(frame: &[u8], out: &mut [u8]) -> Option<()> {
    let len = DECOMPRESSOR.with_borrow_mut(|context| context.decompress(out, frame));
    (len == Ok(out.len())).then_some(())
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn random_bytes(len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        ChaCha8Rng::seed_from_u64(len as u64).fill_bytes(&mut bytes);
        bytes
    }

    #[test]
    fn random_records_with_plain_headers_are_not_given_to_zstd() {
        for (len, record_len) in [(4096, 512), (128 << 10, 512), (128 << 10, 4096)] {
            let mut data = random_bytes(len);
            for record in data.chunks_mut(record_len) {
                record[..16].fill(0);
            }
            assert!(!may_be_compressible(&data), "{len}, {record_len}");
        }
    }

    #[test]
    fn repeats_of_random_bytes_are_given_to_zstd() {
        for period in [100, 1000, 4096, 8192, 64 << 10] {
            let data = random_bytes(period).repeat((128 << 10) / period);
            assert!(may_be_compressible(&data), "{period}");
        }
    }
}
