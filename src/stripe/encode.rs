//! Gathers a stripe's data, and turns it into blocks with checksums and parity.
//!
//! All writers share the segment writer's lock, so no work in proportion to the data is done under
//! it. Appending only adds a reference to the caller's bytes to a [`StripeData`]. A full stripe
//! becomes a [`FinishedStripe`], which is *encoded* later: its bytes are copied into blocks, and
//! given checksums and parity. The appender does that once it has released the lock, so several
//! stripes can be encoded at once. If a disk's thread or a reader needs the blocks first, it
//! encodes them itself.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::Segment;
use super::buffer::{AlignedBlockBuffer, read_payload};
use crate::format::block::{self, BLOCK_PAYLOAD_BYTES, DISK_BLOCK_BYTES};
use crate::format::segment::FULL_STRIPE_BLOCKS_PER_DISK;
use crate::lock::Mutex;

/// The data of one stripe, as the list of the slices that were appended to it.
#[derive(Default)]
pub(super) struct StripeData {
    /// Each slice, with the offset in the stripe's data at which it starts.
    slices: Vec<(usize, Bytes)>,
}

impl StripeData {
    /// Returns how many bytes have been appended.
    pub fn len(&self) -> usize {
        self.slices
            .last()
            .map_or(0, |(start, slice)| start + slice.len())
    }

    pub fn push(&mut self, slice: Bytes) {
        self.slices.push((self.len(), slice));
    }

    /// Fills `out` with the data from `offset` on, and with zeros past the end of the data.
    pub fn read(&self, mut offset: usize, mut out: &mut [u8]) {
        let first = self
            .slices
            .partition_point(|(start, slice)| start + slice.len() <= offset);
        for (start, slice) in &self.slices[first..] {
            let rest = &slice[offset - start..];
            if rest.len() >= out.len() {
                return out.copy_from_slice(&rest[..out.len()]);
            }
            let (filled, unfilled) = out.split_at_mut(rest.len());
            filled.copy_from_slice(rest);
            offset += rest.len();
            out = unfilled;
        }
        out.fill(0);
    }
}

/// A stripe that takes no more data and has its place in a segment. Its blocks are computed when
/// they are first needed.
pub(crate) struct FinishedStripe {
    pub(super) segment: Arc<Segment>,
    /// The index of the stripe's first block in each of the segment's files.
    pub(super) first_row: u32,
    /// How many blocks the stripe has on each disk.
    pub(super) height: usize,
    /// The stripe's data, until it is encoded.
    data: Mutex<Option<StripeData>>,
    blocks: OnceLock<AlignedBlockBuffer>,
}

impl FinishedStripe {
    pub(super) fn new(segment: Arc<Segment>, first_row: u32, data: StripeData) -> Self {
        let height = data
            .len()
            .div_ceil(segment.erasure_code().k() * BLOCK_PAYLOAD_BYTES);
        assert!((1..=FULL_STRIPE_BLOCKS_PER_DISK as usize).contains(&height));
        Self {
            segment,
            first_row,
            height,
            data: Mutex::new(Some(data)),
            blocks: OnceLock::new(),
        }
    }

    /// Returns the size of the buffer that holds the stripe's blocks. A short stripe gets a buffer
    /// of the full size too, so that all stripes can reuse the same memory.
    pub(super) fn memory_bytes(&self) -> usize {
        self.segment.erasure_code().n() * FULL_STRIPE_BLOCKS_PER_DISK as usize * DISK_BLOCK_BYTES
    }

    /// Returns the stripe's blocks: `height` of them for each data disk in turn, and then for each
    /// parity disk. The first call encodes the stripe, and calls made meanwhile wait for it.
    pub fn blocks(&self) -> &[u8] {
        self.blocks.get_or_init(|| {
            let data = self.data.lock().take();
            self.encode(&data.expect("an earlier attempt to encode this stripe panicked"))
        })
    }

    /// Returns the blocks of the stripe column `position`.
    pub(super) fn cell(&self, position: usize) -> &[u8] {
        let code = self.segment.erasure_code();
        let mut positions = code.data_positions().iter().chain(code.parity_positions());
        let index = positions.position(|&other| other == position);
        let cell_bytes = self.height * DISK_BLOCK_BYTES;
        &self.blocks()[index.expect("every position has a cell") * cell_bytes..][..cell_bytes]
    }

    /// Fills `out` with the stripe's data from `offset` on.
    pub(super) fn read(&self, offset: usize, out: &mut [u8]) {
        read_payload(self.blocks(), offset, out);
    }

    /// Copies `data` into blocks, padding it with zeros, and adds checksums and parity. Works on
    /// one block of every disk at a time, so that those blocks stay in the processor's cache.
    fn encode(&self, data: &StripeData) -> AlignedBlockBuffer {
        let code = self.segment.erasure_code();
        let mut blocks = AlignedBlockBuffer::new(self.memory_bytes() / DISK_BLOCK_BYTES);
        let cells = blocks.chunks_mut(self.height * DISK_BLOCK_BYTES);
        let mut cells = Vec::from_iter(
            cells
                .take(code.n())
                .map(|cell| cell.chunks_mut(DISK_BLOCK_BYTES)),
        );
        for index_in_cell in 0..self.height {
            let row = self.first_row + index_in_cell as u32;
            let salt = |position| self.segment.block_checksum_salt(position, row);
            let mut row_blocks = Vec::from_iter(cells.iter_mut().flat_map(Iterator::next));
            let (data_blocks, parity_blocks) = row_blocks.split_at_mut(code.k());
            for (cell, block) in data_blocks.iter_mut().enumerate() {
                let offset = (cell * self.height + index_in_cell) * BLOCK_PAYLOAD_BYTES;
                data.read(offset, &mut block[..BLOCK_PAYLOAD_BYTES]);
                block::write_data_block_checksums(block, salt(code.data_positions()[cell]));
            }
            let sources = Vec::from_iter(data_blocks.iter().map(|block| &**block));
            code.encode(&sources, parity_blocks);
            for (block, &position) in parity_blocks.iter_mut().zip(code.parity_positions()) {
                block::write_parity_block_checksum(block, salt(position));
            }
        }
        blocks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_is_read_across_slices_and_is_padded_with_zeros() {
        let mut data = StripeData::default();
        let mut expected = Vec::new();
        for (number, len) in [3, 1, 7, 2].into_iter().enumerate() {
            let slice = Vec::from_iter((1..=len).map(|byte| 16 * number as u8 + byte));
            expected.extend(&slice);
            data.push(slice.into());
        }
        assert_eq!(data.len(), expected.len());
        expected.resize(20, 0);
        for start in 0..20 {
            for end in start..=20 {
                let mut out = vec![0xFF; end - start];
                data.read(start, &mut out);
                assert_eq!(out, expected[start..end]);
            }
        }
    }
}
