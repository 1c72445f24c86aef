//! Sealing a chunk in pages, each with its own tag, so that a small read takes in few bytes.

use crate::crypt::{Cipher, TAG};
use crate::format::segment::LARGEST_CHUNK;

pub(super) const PAGE: usize = 4096;
pub(super) const STRIDE: usize = PAGE + TAG;
/// No chunk takes more.
pub(crate) const LARGEST_STORED: u64 = (LARGEST_CHUNK / PAGE * STRIDE) as u64;

/// What so many bytes take once they are sealed.
pub(super) fn sealed_len(len: u64) -> u64 {
    len + len.div_ceil(PAGE as u64) * TAG as u64
}

/// The reverse of [`sealed_len`].
pub(super) fn opened_len(len: u64) -> u64 {
    len.saturating_sub(len.div_ceil(STRIDE as u64) * TAG as u64)
}

fn nonce_of(chunk: &[u8; 24], page: usize) -> [u8; 32] {
    let mut nonce = [0; 32];
    nonce[..24].copy_from_slice(chunk);
    nonce[24..].copy_from_slice(&(page as u64).to_le_bytes());
    nonce
}

pub(super) fn seal(cipher: &Cipher, chunk: &[u8; 24], body: &[u8]) -> Vec<u8> {
    let mut sealed = Vec::with_capacity(sealed_len(body.len() as u64) as usize);
    for (nth, page) in body.chunks(PAGE).enumerate() {
        sealed.extend_from_slice(page);
        let tag = cipher.encrypt(&nonce_of(chunk, nth), &[], &mut sealed[nth * STRIDE..]);
        sealed.extend_from_slice(&tag);
    }
    sealed
}

/// Fills `out` with the chunk's bytes from `from` on. `pages` are just those that hold them.
pub(super) fn open(
    cipher: &Cipher,
    chunk: &[u8; 24],
    pages: &mut [u8],
    from: usize,
    mut out: &mut [u8],
) -> Option<()> {
    for (page, nth) in pages.chunks_mut(STRIDE).zip(from / PAGE..) {
        let bytes = cipher.decrypt(&nonce_of(chunk, nth), &[], page)?;
        let bytes = bytes.get(from.saturating_sub(nth * PAGE)..)?;
        let part = out.split_off_mut(..bytes.len().min(out.len()))?;
        part.copy_from_slice(&bytes[..part.len()]);
    }
    out.is_empty().then_some(())
}
