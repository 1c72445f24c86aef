//! Direct I/O (`O_DIRECT`), with which large reads and writes of pieces bypass the page cache.
//!
//! The kernel already caches the files of the lrcfs mount. Caching the pieces that store those
//! files as well would cost an extra copy of each byte, and would take two and a half times as much
//! memory in all.

use std::fs::File;
use std::io;

use super::descriptors::AccessMode;
use crate::format::block::DISK_BLOCK_BYTES;

/// The smallest transfer, in bytes, that uses `O_DIRECT`. Smaller transfers go through the page
/// cache, which combines small writes and allows non-blocking reads.
pub(crate) const MIN_DIRECT_IO_BYTES: usize = 64 << 10;

/// Returns the multiple of bytes at which a direct transfer must start and end in its file.
///
/// A write must cover whole pages of memory, which have 16 or 64 KiB on some ARM machines.
/// Otherwise it could share a page with a write that goes through the cache, and the kernel might
/// later write that page back over it. A read changes nothing, so whole blocks are enough.
pub(super) fn file_alignment(mode: AccessMode) -> usize {
    match mode {
        AccessMode::Read => DISK_BLOCK_BYTES,
        AccessMode::Write => rustix::param::page_size().max(DISK_BLOCK_BYTES),
    }
}

/// Returns whether a transfer of `parts` at `offset` is large enough for `O_DIRECT`, starts and
/// ends at multiples of `file_alignment`, and consists of whole, aligned blocks in memory.
pub(super) fn is_suitable_for_direct_io(
    offset: u64,
    parts: &[impl AsRef<[u8]>],
    file_alignment: usize,
) -> bool {
    let parts = || parts.iter().map(AsRef::as_ref);
    let is_whole_blocks =
        |part: &[u8]| (part.len() | part.as_ptr().addr()).is_multiple_of(DISK_BLOCK_BYTES);
    let len: usize = parts().map(<[u8]>::len).sum();
    len >= MIN_DIRECT_IO_BYTES
        && (offset | len as u64).is_multiple_of(file_alignment as u64)
        && parts().all(is_whole_blocks)
}

/// Runs `call` on the `direct` descriptor. Falls back to the `ordinary` descriptor if there is no
/// direct one, or if the filesystem rejects the alignment with `EINVAL`.
pub(super) fn try_direct_io_then_buffered<T>(
    direct: Option<&File>,
    ordinary: &File,
    mut call: impl FnMut(&File) -> io::Result<T>,
) -> io::Result<T> {
    match direct.map(&mut call) {
        Some(Err(cause)) if cause.raw_os_error() == Some(libc::EINVAL) => call(ordinary),
        Some(outcome) => outcome,
        None => call(ordinary),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_large_pages_a_write_that_shares_a_page_goes_through_the_cache() {
        let memory = vec![0; 200 << 10];
        let aligned = &memory[memory.as_ptr().align_offset(DISK_BLOCK_BYTES)..];
        let is_direct = |offset_kib: u64, len_kib: usize, page_kib: usize| {
            let parts = [&aligned[..len_kib << 10]];
            is_suitable_for_direct_io(offset_kib << 10, &parts, page_kib << 10)
        };
        assert!(is_direct(4, 68, 4) && is_direct(16, 80, 16) && is_direct(64, 128, 64));
        assert!(!is_direct(4, 128, 16) && !is_direct(64, 80, 64));
        assert!(file_alignment(AccessMode::Write) >= rustix::param::page_size());
    }

    #[test]
    fn only_a_refusal_of_the_alignment_is_tried_again_through_the_cache() {
        let file = tempfile::tempfile().unwrap();
        let failing_once = |errno| {
            let mut errors = Some(io::Error::from_raw_os_error(errno));
            try_direct_io_then_buffered(Some(&file), &file, |_| errors.take().map_or(Ok(()), Err))
        };
        assert!(failing_once(libc::EINVAL).is_ok());
        assert!(failing_once(libc::EIO).is_err());
    }
}
