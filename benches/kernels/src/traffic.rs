//! A job's memory traffic with no arithmetic, which shows how much room a kernel has left.

use std::hint::black_box;

const CACHE_LINE: usize = 64;

/// Reads a byte of each cache line of the inputs and writes a byte of each of the outputs, one
/// buffer after another, which is the order that hardware prefetches best.
pub fn touch(inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let mut sum = 0;
    for input in inputs {
        for lines in input.as_chunks::<{ 8 * CACHE_LINE }>().0 {
            sum = (0..8).fold(sum, |sum, line| sum ^ lines[line * CACHE_LINE]);
        }
    }
    let sum = black_box(sum);
    for output in outputs {
        for lines in output.as_chunks_mut::<{ 8 * CACHE_LINE }>().0 {
            (0..8).for_each(|line| lines[line * CACHE_LINE] = sum);
        }
    }
}
