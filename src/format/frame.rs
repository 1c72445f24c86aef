//! Frames: how journal and checkpoint files hold byte strings of any length in blocks.
//!
//! A frame starts on a new block, so a torn write never touches an earlier one. Each block's inner
//! word says which frame it belongs to, how much of its payload is used, and whether it is the last.

use super::block::{self, BLOCK, PAYLOAD, Salt};

const LAST: u64 = 1 << 15;

/// What a sound block of a frame says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Part<'a> {
    pub sequence: u64,
    pub is_last: bool,
    pub bytes: &'a [u8],
}

/// Appends to `out` the blocks of a frame that starts at block `first` of its file.
pub(crate) fn write(out: &mut Vec<u8>, file: Salt, first: u64, sequence: u64, body: &[u8]) {
    let count = body.len().div_ceil(PAYLOAD).max(1);
    let start = out.len();
    out.resize(start + count * BLOCK, 0);
    for (at, block) in out[start..].chunks_exact_mut(BLOCK).enumerate() {
        let bytes = &body[at * PAYLOAD..body.len().min((at + 1) * PAYLOAD)];
        block[..bytes.len()].copy_from_slice(bytes);
        let last = if at + 1 == count { LAST } else { 0 };
        let inner = sequence << 16 | last | bytes.len() as u64;
        block::checksum(block, file.and(first + at as u64), inner);
    }
}

/// Reads block `index` of a file, if it is sound.
pub(crate) fn part(block: &[u8], file: Salt, index: u64) -> Option<Part<'_>> {
    let inner = block::open(block, file.and(index))?;
    Some(Part {
        sequence: inner >> 16,
        is_last: inner & LAST != 0,
        bytes: block[..PAYLOAD].get(..(inner & (LAST - 1)) as usize)?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::ids::StoreId;

    #[test]
    fn a_frame_of_any_length_comes_back_from_its_parts() {
        let salt = Salt::of(StoreId([1; 16]));
        for len in [0, 1, PAYLOAD - 1, PAYLOAD, PAYLOAD + 1, 3 * PAYLOAD] {
            let body: Vec<u8> = (0..len).map(|at| at as u8).collect();
            let mut file = Vec::new();
            write(&mut file, salt, 5, 42, &body);
            let parts: Vec<Part> = (file.chunks(BLOCK).zip(5..))
                .map(|(block, index)| part(block, salt, index).unwrap())
                .collect();
            assert!(parts.iter().all(|part| part.sequence == 42));
            let last = parts.iter().position(|part| part.is_last);
            assert_eq!(last, Some(parts.len() - 1));
            assert!(parts.iter().flat_map(|part| part.bytes).eq(&body));
            assert_eq!(part(&file[..BLOCK], salt, 4), None);
        }
    }
}
