//! The main loop that all SIMD kernels share.
//!
//! The buffers are processed in *tiles* of 4 KiB. Every step runs on one tile of each buffer before
//! the loop moves on to the next tile. So each buffer crosses the memory bus once, and a later step
//! that reads it again finds it in the cache. Within a tile, a step works on a few vectors at a
//! time, and keeps its sums in registers.
//!
//! Everything here is inlined into a kernel's entry point, and so is compiled with that entry
//! point's target features. A closure would not inherit those features, so the loops use no
//! closures.

use std::ops::Range;

use super::portable;
use crate::gf::transform::{
    LinearCombinationTerm, MAX_BUFFERS_PER_TRANSFORM, MAX_OUTPUTS_PER_STEP,
    MAX_XOR_OUTPUTS_PER_STEP, MultiplyAddStep, TransformJob, TransformStep,
};

/// A SIMD register that holds several field elements, one in each byte.
///
/// Every method needs the CPU features that the implementing type uses. `load` and `store` also
/// need `WIDTH_BYTES` valid bytes, at any alignment.
pub(super) trait SimdVector: Copy {
    /// The size of the register in bytes.
    const WIDTH_BYTES: usize;

    /// The most output buffers that one loop can compute and still be fully unrolled. A loop with
    /// more outputs is unrolled less, so that its running sums fit in the registers.
    const MAX_OUTPUTS_FOR_FULL_UNROLL: usize = MAX_OUTPUTS_PER_STEP;

    /// Whether to issue prefetch hints. They help when the arithmetic is so fast that memory is the
    /// bottleneck. They are implemented only for x86-64.
    const USES_PREFETCH: bool = cfg!(target_arch = "x86_64");

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    /// Adds two vectors element by element, which in this field is XOR.
    unsafe fn add(self, other: Self) -> Self;
    /// Multiplies every element by `factor`.
    unsafe fn times(self, factor: u8) -> Self;
}

/// The buffers are processed in slices (tiles) of this many bytes, and every step of the
/// computation runs on one tile before the next tile is started. A tile is long enough that
/// dispatching each step costs nothing, and short enough that one tile of every buffer fits in the
/// L2 cache.
pub(super) const L2_CACHE_TILE_BYTES: usize = 4096;

/// How many SIMD vectors each iteration processes, in a loop that has too many outputs to be fully
/// unrolled.
const REDUCED_UNROLL_FACTOR: usize = 2;

/// A pointer to the start of each buffer of a computation: first the inputs, then the outputs.
type BufferPointers = [*mut u8; MAX_BUFFERS_PER_TRANSFORM];

/// Scratch space for the XOR outputs that a multiply-add loop computes on the side. Each entry
/// holds the XOR of one such output's source buffers, until the loop's own results are ready to be
/// XORed in too. It is created outside the loop, so that it is not zeroed again on every iteration.
type XorAccumulators<V, const N: usize> = [[V; N]; MAX_XOR_OUTPUTS_PER_STEP];

/// Computes the output buffers of `job` from its input buffers with the SIMD type `V`, processing
/// up to `UNROLL` vectors in each iteration.
///
/// # Safety
/// The processor must have the features that `V` needs.
#[inline(always)]
pub(super) unsafe fn run<V: SimdVector, const UNROLL: usize>(job: TransformJob) {
    if job.len < V::WIDTH_BYTES {
        return portable::run(job);
    }
    let mut buffers = [std::ptr::null_mut(); MAX_BUFFERS_PER_TRANSFORM];
    let inputs = job.inputs.iter().map(|input| input.as_ptr().cast_mut());
    let outputs = job.outputs.iter_mut().map(|output| output.as_mut_ptr());
    for (pointer, start) in buffers.iter_mut().zip(inputs.chain(outputs)) {
        *pointer = start;
    }
    let buffers = &buffers;
    for start in (0..job.len).step_by(L2_CACHE_TILE_BYTES) {
        // If the last tile (slice of the buffers) is shorter than one SIMD vector, start it
        // earlier, so that it overlaps the previous tile.
        let tile = &(start.min(job.len - V::WIDTH_BYTES)..job.len.min(start + L2_CACHE_TILE_BYTES));
        for step in job.steps {
            // SAFETY: the range `tile` is at least one vector long and ends within `job.len`.
            // `TransformJob` guarantees that the steps use only valid buffer indexes, and write
            // only to outputs.
            unsafe {
                match step {
                    TransformStep::Xor { sources, target } => {
                        run_on_tile::<V, UNROLL, _>(XorLoopBody(sources, *target), buffers, tile);
                    }
                    TransformStep::MultiplyAdd(step) => match step.targets.len() {
                        1 => run_on_tile::<V, UNROLL, _>(
                            MultiplyAddLoopBody::<1>(step),
                            buffers,
                            tile,
                        ),
                        2 => run_on_tile::<V, UNROLL, _>(
                            MultiplyAddLoopBody::<2>(step),
                            buffers,
                            tile,
                        ),
                        3 => run_on_tile::<V, UNROLL, _>(
                            MultiplyAddLoopBody::<3>(step),
                            buffers,
                            tile,
                        ),
                        _ => run_on_tile::<V, UNROLL, _>(
                            MultiplyAddLoopBody::<MAX_OUTPUTS_PER_STEP>(step),
                            buffers,
                            tile,
                        ),
                    },
                }
            }
        }
    }
}

/// Computes the bytes in the range `tile` of each output buffer of `step`: most of them in an
/// unrolled loop, and the rest one vector at a time.
///
/// # Safety
/// The processor must have the features that `V` needs. `tile` must be at least one vector long,
/// and lie within every buffer that `step` names. The target buffers must be writable.
#[inline(always)]
unsafe fn run_on_tile<V: SimdVector, const UNROLL: usize, W: InnerLoopBody>(
    step: W,
    buffers: &BufferPointers,
    tile: &Range<usize>,
) {
    // SAFETY: every vector that is read or written lies within the range `tile`.
    unsafe {
        let mut offset = if W::OUTPUT_COUNT <= V::MAX_OUTPUTS_FOR_FULL_UNROLL {
            run_unrolled_loop::<V, UNROLL>(step, buffers, tile)
        } else {
            run_unrolled_loop::<V, REDUCED_UNROLL_FACTOR>(step, buffers, tile)
        };
        // The last vector may overlap the one before it. Outputs are overwritten, never added
        // to, so computing a byte twice is harmless.
        let partial_xors = &mut [[V::zero(); 1]; MAX_XOR_OUTPUTS_PER_STEP];
        while offset < tile.end {
            step.run_on_vectors::<V, 1>(
                buffers,
                offset.min(tile.end - V::WIDTH_BYTES),
                partial_xors,
            );
            offset += V::WIDTH_BYTES;
        }
    }
}

/// Computes the outputs of `step` over the byte range `tile`, `N` vectors at a time, until fewer
/// than `N` vectors remain. Returns the offset of the first byte that is left to do.
///
/// # Safety
/// The requirements of `run_on_tile` apply.
#[inline(always)]
unsafe fn run_unrolled_loop<V: SimdVector, const N: usize>(
    step: impl InnerLoopBody,
    buffers: &BufferPointers,
    tile: &Range<usize>,
) -> usize {
    let mut offset = tile.start;
    // SAFETY: each group of `N` vectors lies within the range `tile`.
    unsafe {
        let partial_xors = &mut [[V::zero(); N]; MAX_XOR_OUTPUTS_PER_STEP];
        while tile.end - offset >= N * V::WIDTH_BYTES {
            step.run_on_vectors::<V, N>(buffers, offset, partial_xors);
            offset += N * V::WIDTH_BYTES;
        }
    }
    offset
}

/// The body of the inner loop for one kind of step: either XOR or multiply-add. Each kind is a
/// separate type, so that the compiler generates a specialised loop for it.
trait InnerLoopBody: Copy {
    /// How many output buffers the loop accumulates in registers at once.
    const OUTPUT_COUNT: usize;

    /// Runs one iteration of the loop: computes the `N` vectors that start at byte `offset` of each
    /// output buffer.
    ///
    /// # Safety
    /// The processor must have the features that `V` needs. Every buffer index that the step uses
    /// must be below `MAX_BUFFERS_PER_TRANSFORM`, and that buffer must have `N` vectors from
    /// `offset` on. The output buffers must be writable.
    unsafe fn run_on_vectors<V: SimdVector, const N: usize>(
        self,
        buffers: &BufferPointers,
        offset: usize,
        partial_xors: &mut XorAccumulators<V, N>,
    );
}

/// The inner loop that XORs several buffers together. Its fields are the indexes of the source
/// buffers, and the index of the output buffer.
#[derive(Clone, Copy)]
struct XorLoopBody<'a>(&'a [usize], usize);

impl InnerLoopBody for XorLoopBody<'_> {
    const OUTPUT_COUNT: usize = 1;

    #[inline(always)]
    unsafe fn run_on_vectors<V: SimdVector, const N: usize>(
        self,
        buffers: &BufferPointers,
        offset: usize,
        _: &mut XorAccumulators<V, N>,
    ) {
        let Self(sources, target) = self;
        // SAFETY: only `N` vectors at `offset` of each buffer are touched, and only the output
        // buffer is written.
        unsafe {
            let mut sums = [V::zero(); N];
            for &source in sources {
                add(
                    &mut sums,
                    load(pointer_into_buffer(buffers, source, offset)),
                );
            }
            store(sums, pointer_into_buffer(buffers, target, offset));
        }
    }
}

/// The inner loop that computes `OUTPUT_COUNT` output buffers at once, each as a weighted sum of
/// the same source buffers.
#[derive(Clone, Copy)]
struct MultiplyAddLoopBody<'a, const OUTPUT_COUNT: usize>(&'a MultiplyAddStep);

impl<const OUTPUT_COUNT: usize> InnerLoopBody for MultiplyAddLoopBody<'_, OUTPUT_COUNT> {
    const OUTPUT_COUNT: usize = OUTPUT_COUNT;

    #[inline(always)]
    unsafe fn run_on_vectors<V: SimdVector, const N: usize>(
        self,
        buffers: &BufferPointers,
        offset: usize,
        partial_xors: &mut XorAccumulators<V, N>,
    ) {
        let Self(step) = self;
        // SAFETY: only `N` vectors at `offset` of each buffer are touched, and only output buffers
        // are written.
        unsafe {
            let mut sums = [[V::zero(); N]; OUTPUT_COUNT];
            for (fused, partial_xor) in step.fused_xors.iter().zip(partial_xors.iter_mut()) {
                let mut xor = [V::zero(); N];
                for term in &fused.terms {
                    let vectors = load(pointer_into_buffer(buffers, term.source, offset));
                    add_term_to_sums(&mut sums, term, vectors);
                    add(&mut xor, vectors);
                }
                *partial_xor = xor;
            }
            for term in &step.terms {
                add_term_to_sums(
                    &mut sums,
                    term,
                    load(pointer_into_buffer(buffers, term.source, offset)),
                );
            }
            for (index, &sum) in sums.iter().enumerate() {
                store(
                    sum,
                    pointer_into_buffer(buffers, step.targets[index], offset),
                );
            }
            for (fused, partial_xor) in step.fused_xors.iter().zip(partial_xors) {
                let mut xor = *partial_xor;
                for (&sum, is_included) in sums.iter().zip(fused.includes_target) {
                    if is_included {
                        add(&mut xor, sum);
                    }
                }
                store(xor, pointer_into_buffer(buffers, fused.target, offset));
            }
        }
    }
}

/// Returns a pointer to byte `offset` of buffer number `buffer_index`.
///
/// # Safety
/// `buffer_index` must be below `MAX_BUFFERS_PER_TRANSFORM`, and `offset` within its buffer.
#[inline(always)]
unsafe fn pointer_into_buffer(
    buffers: &BufferPointers,
    buffer_index: usize,
    offset: usize,
) -> *mut u8 {
    debug_assert!(buffer_index < MAX_BUFFERS_PER_TRANSFORM);
    // SAFETY: the caller guarantees that `buffer_index` and `offset` are in bounds.
    unsafe { buffers.get_unchecked(buffer_index).add(offset) }
}

/// Adds one source buffer's contribution to the running sum of every output. `vectors` holds bytes
/// of that source, and `term` holds the factor to multiply them by for each output.
///
/// # Safety
/// The processor must have the features that `V` needs.
#[inline(always)]
unsafe fn add_term_to_sums<V: SimdVector, const N: usize, const OUTPUT_COUNT: usize>(
    sums: &mut [[V; N]; OUTPUT_COUNT],
    term: &LinearCombinationTerm,
    vectors: [V; N],
) {
    for (sums, &factor) in sums.iter_mut().zip(&term.factors) {
        for index in 0..N {
            // SAFETY: the caller guarantees that the processor has the features of `V`.
            sums[index] = unsafe { sums[index].add(vectors[index].times(factor)) };
        }
    }
}

/// Adds each of `vectors` to the corresponding one of `sums`.
///
/// # Safety
/// The processor must have the features that `V` needs.
#[inline(always)]
unsafe fn add<V: SimdVector, const N: usize>(sums: &mut [V; N], vectors: [V; N]) {
    for index in 0..N {
        // SAFETY: the caller guarantees that the processor has the features of `V`.
        sums[index] = unsafe { sums[index].add(vectors[index]) };
    }
}

/// Loads `N` consecutive vectors.
///
/// # Safety
/// The processor must have the features that `V` needs, and `from` must point to `N` readable
/// vectors.
#[inline(always)]
unsafe fn load<V: SimdVector, const N: usize>(from: *const u8) -> [V; N] {
    if V::USES_PREFETCH {
        #[cfg(target_arch = "x86_64")]
        prefetch(from, N * V::WIDTH_BYTES);
    }
    // SAFETY: the caller guarantees that `from` points to `N` readable vectors.
    unsafe {
        let mut vectors = [V::zero(); N];
        for (index, vector) in vectors.iter_mut().enumerate() {
            *vector = V::load(from.add(index * V::WIDTH_BYTES));
        }
        vectors
    }
}

/// Stores `N` consecutive vectors.
///
/// # Safety
/// The processor must have the features that `V` needs, and `to` must point to `N` writable
/// vectors.
#[inline(always)]
unsafe fn store<V: SimdVector, const N: usize>(vectors: [V; N], to: *mut u8) {
    for (index, vector) in vectors.iter().enumerate() {
        // SAFETY: the caller guarantees that `to` points to `N` writable vectors.
        unsafe { vector.store(to.add(index * V::WIDTH_BYTES)) }
    }
}

/// Asks the processor to load into its cache the `len` bytes that start a little after `from`. The
/// buffers of a large stripe outgrow the L2 cache, and the hardware prefetcher does not keep up
/// with so many streams.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn prefetch(from: *const u8, len: usize) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

    const CACHE_LINE_BYTES: usize = 64;
    const PREFETCH_DISTANCE_BYTES: usize = 512;
    for line in 0..len / CACHE_LINE_BYTES {
        let ahead = from.wrapping_add(PREFETCH_DISTANCE_BYTES + line * CACHE_LINE_BYTES);
        // SAFETY: every x86-64 processor has this hint, and it never faults, even past a buffer.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(ahead.cast()) }
    }
}
