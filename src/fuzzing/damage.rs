//! Reads an input as a list of edits to files of blocks.

use crate::format::block::{BLOCK, PAYLOAD};

const MOST_EDITS: usize = 64;

pub(super) struct Edit {
    /// A bit for each disk that it strikes.
    disks: u8,
    kind: u8,
    block: usize,
    offset: usize,
    value: u8,
}

pub(super) fn edits(input: &[u8]) -> impl Iterator<Item = Edit> {
    let edit = |&[disks, kind, block, low, high, value]: &[u8; 6]| Edit {
        disks,
        kind,
        block: block.into(),
        offset: usize::from(u16::from_le_bytes([low, high])) % BLOCK,
        value,
    };
    input.as_chunks().0.iter().take(MOST_EDITS).map(edit)
}

/// An input for each kind of edit, on the first disk alone.
pub(super) fn seeds() -> impl Iterator<Item = [u8; 6]> {
    (0..6).map(|kind| [1, kind, 1, 9, 0, 2])
}

impl Edit {
    pub fn strikes(&self, disk: usize) -> bool {
        self.disks >> disk & 1 == 1
    }

    pub fn apply(&self, file: &mut Vec<u8>) {
        let blocks = file.len() / BLOCK;
        if blocks == 0 {
            return;
        }
        let start = self.block % blocks * BLOCK;
        match self.kind % 6 {
            0 => file[start + self.offset] ^= self.value,
            1 => file[start + PAYLOAD + self.offset % (BLOCK - PAYLOAD)] ^= self.value,
            2 => file[start..start + BLOCK].fill(self.value),
            3 => file.truncate(start + self.offset),
            4 => file.extend_from_within(start..start + BLOCK),
            _ => {
                let to = usize::from(self.value) % blocks * BLOCK;
                file.copy_within(start..start + BLOCK, to);
            }
        }
    }
}
