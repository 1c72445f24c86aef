//! Block-aligned buffers, as direct I/O needs, and copying the payload out of their blocks.

use std::ops::{Deref, DerefMut, Range};

use super::slab::SlabAllocation;
use crate::format::block::{BLOCK_PAYLOAD_BYTES, DISK_BLOCK_BYTES};
use crate::format::segment::FULL_STRIPE_BLOCKS_PER_DISK;

/// A buffer of whole blocks, aligned to the block size. Its initial contents are arbitrary, because
/// large buffers reuse memory.
#[derive(Debug)]
pub(crate) struct AlignedBlockBuffer(BufferMemory);

/// Where a buffer's memory comes from.
#[derive(Debug)]
enum BufferMemory {
    Slab(SlabAllocation),
    /// An allocation that is one block larger than needed, and the aligned range within it.
    Heap(Vec<u8>, Range<usize>),
}

impl AlignedBlockBuffer {
    /// Allocates a buffer of `blocks` blocks.
    pub fn new(blocks: usize) -> Self {
        let len = blocks * DISK_BLOCK_BYTES;
        // A buffer of less than 256 KiB is cheap to allocate on the heap, so it uses no slab.
        if blocks >= FULL_STRIPE_BLOCKS_PER_DISK as usize
            && let Some(allocation) = SlabAllocation::new(len)
        {
            return Self(BufferMemory::Slab(allocation));
        }
        let bytes = vec![0; len + DISK_BLOCK_BYTES];
        let start = bytes.as_ptr().addr().wrapping_neg() % DISK_BLOCK_BYTES;
        Self(BufferMemory::Heap(bytes, start..start + len))
    }
}

impl Deref for AlignedBlockBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            BufferMemory::Slab(allocation) => allocation.bytes(),
            BufferMemory::Heap(bytes, range) => &bytes[range.clone()],
        }
    }
}

impl DerefMut for AlignedBlockBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            BufferMemory::Slab(allocation) => allocation.bytes_mut(),
            BufferMemory::Heap(bytes, range) => &mut bytes[range.clone()],
        }
    }
}

/// Fills `out` with the data in `blocks`, skipping each block's checksums. `offset` is where to
/// start, counting only data bytes.
pub(super) fn read_payload(blocks: &[u8], offset: usize, mut out: &mut [u8]) {
    let mut block = offset / BLOCK_PAYLOAD_BYTES;
    let mut start = offset % BLOCK_PAYLOAD_BYTES;
    while !out.is_empty() {
        let (part, rest) = out.split_at_mut(out.len().min(BLOCK_PAYLOAD_BYTES - start));
        part.copy_from_slice(&blocks[block * DISK_BLOCK_BYTES + start..][..part.len()]);
        out = rest;
        block += 1;
        start = 0;
    }
}
