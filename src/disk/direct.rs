//! Moving cells past the kernel's cache.
//!
//! The kernel already caches the mount's files. Caching their pieces too would cost a copy of each
//! byte, and push out two and a half times the memory.

use std::fs::File;
use std::io;

use crate::format::block::BLOCK;

/// A smaller transfer goes through the cache, which gathers writes and lets a read be polled.
pub(crate) const DIRECT_FROM: usize = 64 << 10;

/// Whether `parts` have enough bytes, and are aligned as `O_DIRECT` demands.
pub(super) fn suits(offset: u64, parts: &[impl AsRef<[u8]>]) -> bool {
    let parts = || parts.iter().map(AsRef::as_ref);
    let edges = parts().fold(offset, |all, it| {
        all | (it.len() | it.as_ptr().addr()) as u64
    });
    parts().map(<[u8]>::len).sum::<usize>() >= DIRECT_FROM && edges.is_multiple_of(BLOCK as u64)
}

/// Runs `call` on the direct descriptor. Where there is none, or the filesystem wants another
/// alignment, runs it on the ordinary one.
pub(super) fn prefer<T>(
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
    fn only_a_refusal_of_the_alignment_is_tried_again_through_the_cache() {
        let file = tempfile::tempfile().unwrap();
        let failing_once = |errno| {
            let mut errors = Some(io::Error::from_raw_os_error(errno));
            prefer(Some(&file), &file, |_| errors.take().map_or(Ok(()), Err))
        };
        assert!(failing_once(libc::EINVAL).is_ok());
        assert!(failing_once(libc::EIO).is_err());
    }
}
