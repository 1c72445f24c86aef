//! Buffers of whole blocks, aligned to a block and reused.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use crate::format::block::BLOCK;

/// Smaller buffers cost less to make than to keep.
const POOLED_FROM: usize = 128 << 10;
const POOL_BYTES: usize = 48 << 20;

static POOL: Mutex<(usize, Vec<Vec<u8>>)> = Mutex::new((0, Vec::new()));

/// Its contents start out arbitrary.
#[derive(Debug)]
pub(super) struct Buffer {
    bytes: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    pub fn new(blocks: usize) -> Self {
        let len = blocks * BLOCK;
        let bytes = reuse(len + BLOCK).unwrap_or_else(|| vec![0; len + BLOCK]);
        let start = bytes.as_ptr().addr().wrapping_neg() % BLOCK;
        Self { bytes, start, len }
    }
}

fn reuse(len: usize) -> Option<Vec<u8>> {
    if len < POOLED_FROM {
        return None;
    }
    let (total, pool) = &mut *POOL.lock();
    let at = pool.iter().rposition(|bytes| bytes.len() == len)?;
    *total -= len;
    Some(pool.remove(at))
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.bytes.len() >= POOLED_FROM {
            let (total, pool) = &mut *POOL.lock();
            *total += self.bytes.len();
            pool.push(std::mem::take(&mut self.bytes));
            while *total > POOL_BYTES {
                *total -= pool.remove(0).len();
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..][..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..][..self.len]
    }
}

/// Where `len` bytes of payload from `offset` on lie in a run of blocks: for each block, the place
/// among the blocks, the place among the `len` bytes, and the count.
fn spans(offset: usize, len: usize) -> impl Iterator<Item = (usize, usize, usize)> {
    use crate::format::block::PAYLOAD;
    let mut done = 0;
    std::iter::from_fn(move || {
        let (block, within) = ((offset + done) / PAYLOAD, (offset + done) % PAYLOAD);
        let count = (PAYLOAD - within).min(len - done);
        done += count;
        (count > 0).then_some((block * BLOCK + within, done - count, count))
    })
}

pub(super) fn read_payload(blocks: &[u8], offset: usize, out: &mut [u8]) {
    for (from, to, count) in spans(offset, out.len()) {
        out[to..to + count].copy_from_slice(&blocks[from..from + count]);
    }
}

pub(super) fn write_payload(blocks: &mut [u8], offset: usize, data: &[u8]) {
    for (to, from, count) in spans(offset, data.len()) {
        blocks[to..to + count].copy_from_slice(&data[from..from + count]);
    }
}

pub(super) fn zero_payload(blocks: &mut [u8], offset: usize, len: usize) {
    spans(offset, len).for_each(|(to, _, count)| blocks[to..to + count].fill(0));
}
