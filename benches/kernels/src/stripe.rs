//! The buffers that every contender works on, and timing one job on them.

use std::hint::black_box;
use std::time::{Duration, Instant};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub const CELL: usize = 256 << 10;
pub const BLOCK: usize = 4 << 10;

/// The cells are numbered: the data, then the parity, then one for a repair to write.
pub const DATA: usize = 8;
pub const PARITY: usize = 4;
pub const SPARE: usize = DATA + PARITY;

/// Short, so that the contenders of one round meet the same noise.
const SAMPLE: Duration = Duration::from_millis(4);

/// Computes outputs from inputs, with its tables made beforehand.
pub type Apply = Box<dyn Fn(&[&[u8]], &mut [&mut [u8]])>;

/// Reads some cells and overwrites others. Both lists ascend.
pub struct Job {
    pub sources: Vec<usize>,
    pub targets: Vec<usize>,
    pub apply: Apply,
}

/// Cells that lie end to end from a multiple of a block, as those of a stripe being written do.
pub struct Stripe {
    arena: Vec<u8>,
    start: usize,
}

impl Stripe {
    pub fn random() -> Self {
        let mut arena = vec![0; (SPARE + 1) * CELL + BLOCK];
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut arena);
        let start = arena.as_ptr().addr().wrapping_neg() % BLOCK;
        Self { arena, start }
    }

    pub fn cell(&self, cell: usize) -> &[u8] {
        &self.arena[self.start + cell * CELL..][..CELL]
    }

    /// Runs `job` over whole cells again and again, `span` bytes of each to a call, and returns
    /// the seconds that one pass takes. The targets are wiped between the pass that warms the
    /// caches and the timed ones, so what they hold afterwards is the timed work.
    pub fn time(&mut self, job: &Job, span: usize) -> f64 {
        let mut calls: Vec<(Vec<&[u8]>, Vec<&mut [u8]>)> = Vec::new();
        calls.resize_with(CELL / span, Default::default);
        for (cell, bytes) in self.arena[self.start..].chunks_exact_mut(CELL).enumerate() {
            for ((inputs, outputs), part) in calls.iter_mut().zip(bytes.chunks_mut(span)) {
                if job.targets.contains(&cell) {
                    outputs.push(part);
                } else if job.sources.contains(&cell) {
                    inputs.push(part);
                }
            }
        }
        for (inputs, outputs) in &mut calls {
            (job.apply)(inputs, outputs);
            outputs.iter_mut().for_each(|output| output.fill(0));
        }
        let (started, mut passes) = (Instant::now(), 0);
        loop {
            for (inputs, outputs) in &mut calls {
                (job.apply)(inputs, black_box(outputs));
            }
            passes += 1;
            let elapsed = started.elapsed();
            if elapsed >= SAMPLE {
                return elapsed.as_secs_f64() / f64::from(passes);
            }
        }
    }
}
