//! The loop that all vector kernels share.
//!
//! It runs every step on a few vectors of each buffer before moving on. So each buffer crosses
//! the memory bus once, and a step that reads it again finds it in the cache.
//!
//! Everything here is inlined into a kernel's entry point, and takes its target features from
//! there. A closure would not, so the loops are written out.

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

use super::portable;
use crate::gf::transform::{Job, MAX_RIDERS, MAX_SLOTS, MAX_TARGETS, Products, Step, Term};

/// A register of field elements.
///
/// Every method needs the processor features of the kernel that implements it. `load` and
/// `store` also need `WIDTH` valid bytes, at any alignment.
pub(super) trait Vector: Copy {
    const WIDTH: usize;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn add(self, other: Self) -> Self;
    unsafe fn times(self, factor: u8) -> Self;
}

const CACHE_LINE: usize = 64;

/// How far ahead each buffer is fetched. A stripe of large cells outgrows the second-level
/// cache, and the processor's own prefetcher does not keep up with that many streams.
const FETCH_AHEAD: usize = 512;

/// The start of each slot's buffer.
type Slots = [*mut u8; MAX_SLOTS];

/// Each rider's XOR of its terms, until the step's targets are complete. It is made outside the
/// loop so that it is not cleared for every strip.
type Held<V, const N: usize> = [[V; N]; MAX_RIDERS];

/// Runs `job` on `UNROLL` vectors of each buffer at a time.
///
/// # Safety
/// The processor must have the features that `V` needs.
#[inline(always)]
pub(super) unsafe fn run<V: Vector, const UNROLL: usize>(job: Job) {
    if job.len < V::WIDTH {
        return portable::run(job);
    }
    let mut slots = [std::ptr::null_mut(); MAX_SLOTS];
    let inputs = job.inputs.iter().map(|input| input.as_ptr().cast_mut());
    let outputs = job.outputs.iter_mut().map(|output| output.as_mut_ptr());
    for (slot, start) in slots.iter_mut().zip(inputs.chain(outputs)) {
        *slot = start;
    }
    // SAFETY: every strip ends at or before `job.len`, and `Job` promises the rest.
    unsafe {
        let mut offset = 0;
        let held = &mut [[V::zero(); UNROLL]; MAX_RIDERS];
        while job.len - offset >= UNROLL * V::WIDTH {
            strip::<V, UNROLL>(job.steps, &slots, offset, held);
            offset += UNROLL * V::WIDTH;
        }
        // The last vector may overlap the one before it. Outputs are overwritten, never added
        // to, so computing a byte twice is harmless.
        let held = &mut [[V::zero(); 1]; MAX_RIDERS];
        while offset < job.len {
            strip::<V, 1>(job.steps, &slots, offset.min(job.len - V::WIDTH), held);
            offset += V::WIDTH;
        }
    }
}

/// # Safety
/// As for `run`. Also, every slot that `steps` name must have `N` vectors from `offset` on,
/// which for a target must be writable.
#[inline(always)]
unsafe fn strip<V: Vector, const N: usize>(
    steps: &[Step],
    slots: &Slots,
    offset: usize,
    held: &mut Held<V, N>,
) {
    for step in steps {
        // SAFETY: these have the same contract as this function.
        unsafe {
            match step {
                Step::Sum { sources, target } => sum::<V, N>(sources, *target, slots, offset),
                Step::Products(step) => match step.targets.len() {
                    1 => products::<V, N, 1>(step, slots, offset, held),
                    2 => products::<V, N, 2>(step, slots, offset, held),
                    3 => products::<V, N, 3>(step, slots, offset, held),
                    _ => products::<V, N, MAX_TARGETS>(step, slots, offset, held),
                },
            }
        }
    }
}

/// # Safety
/// As for `strip`.
#[inline(always)]
unsafe fn sum<V: Vector, const N: usize>(
    sources: &[usize],
    target: usize,
    slots: &Slots,
    offset: usize,
) {
    // SAFETY: only `N` vectors at `offset` are touched, and only the target's are written.
    unsafe {
        let mut sums = [V::zero(); N];
        for &source in sources {
            add(&mut sums, load(slots[source].add(offset)));
        }
        store(sums, slots[target].add(offset));
    }
}

/// # Safety
/// As for `strip`.
#[inline(always)]
unsafe fn products<V: Vector, const N: usize, const TARGETS: usize>(
    step: &Products,
    slots: &Slots,
    offset: usize,
    held: &mut Held<V, N>,
) {
    // SAFETY: only `N` vectors at `offset` are touched, and only the targets' are written.
    unsafe {
        let mut sums = [[V::zero(); N]; TARGETS];
        for (rider, held) in step.riders.iter().zip(held.iter_mut()) {
            let mut plain = [V::zero(); N];
            for term in &rider.terms {
                let vectors = load(slots[term.source].add(offset));
                add_term(&mut sums, term, vectors);
                add(&mut plain, vectors);
            }
            *held = plain;
        }
        for term in &step.terms {
            add_term(&mut sums, term, load(slots[term.source].add(offset)));
        }
        for at in 0..TARGETS {
            store(sums[at], slots[step.targets[at]].add(offset));
        }
        for (rider, held) in step.riders.iter().zip(held) {
            let mut plain = *held;
            for (&sum, is_added) in sums.iter().zip(rider.adds) {
                if is_added {
                    add(&mut plain, sum);
                }
            }
            store(plain, slots[rider.target].add(offset));
        }
    }
}

/// # Safety
/// As for `run`.
#[inline(always)]
unsafe fn add_term<V: Vector, const N: usize, const TARGETS: usize>(
    sums: &mut [[V; N]; TARGETS],
    term: &Term,
    vectors: [V; N],
) {
    for (sums, &factor) in sums.iter_mut().zip(&term.factors) {
        for at in 0..N {
            // SAFETY: the caller vouches for the processor.
            sums[at] = unsafe { sums[at].add(vectors[at].times(factor)) };
        }
    }
}

/// # Safety
/// As for `run`.
#[inline(always)]
unsafe fn add<V: Vector, const N: usize>(sums: &mut [V; N], vectors: [V; N]) {
    for at in 0..N {
        // SAFETY: the caller vouches for the processor.
        sums[at] = unsafe { sums[at].add(vectors[at]) };
    }
}

/// # Safety
/// As for `Vector::load`, for `N` vectors.
#[inline(always)]
unsafe fn load<V: Vector, const N: usize>(from: *const u8) -> [V; N] {
    fetch_ahead(from, N * V::WIDTH);
    // SAFETY: the caller vouches for `N` vectors.
    unsafe {
        let mut vectors = [V::zero(); N];
        for (at, vector) in vectors.iter_mut().enumerate() {
            *vector = V::load(from.add(at * V::WIDTH));
        }
        vectors
    }
}

/// # Safety
/// As for `Vector::store`, for `N` vectors.
#[inline(always)]
unsafe fn store<V: Vector, const N: usize>(vectors: [V; N], to: *mut u8) {
    for (at, vector) in vectors.iter().enumerate() {
        // SAFETY: the caller vouches for `N` vectors.
        unsafe { vector.store(to.add(at * V::WIDTH)) }
    }
}

#[inline(always)]
fn fetch_ahead(from: *const u8, len: usize) {
    for line in 0..len / CACHE_LINE {
        let ahead = from.wrapping_add(FETCH_AHEAD + line * CACHE_LINE);
        // SAFETY: every x86-64 processor has this hint, and it never faults, even past a buffer.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(ahead.cast()) }
    }
}
