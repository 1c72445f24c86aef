//! The loop that all vector kernels share.
//!
//! It runs every step on a few vectors of each buffer before moving on. So each buffer crosses
//! the memory bus once, and a step that reads it again finds it in the first-level cache.
//!
//! Everything here is inlined into a kernel's entry point, and takes its target features from
//! there. A closure would not, so the loops are written out.

use super::portable;
use crate::gf::transform::{Job, MAX_SLOTS, MAX_TARGETS, Step, Term};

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

/// The start of each slot's buffer.
type Slots = [*mut u8; MAX_SLOTS];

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
        while job.len - offset >= UNROLL * V::WIDTH {
            strip::<V, UNROLL>(job.steps, &slots, offset);
            offset += UNROLL * V::WIDTH;
        }
        // The last vector may overlap the one before it. Outputs are overwritten, never added
        // to, so computing a byte twice is harmless.
        while offset < job.len {
            strip::<V, 1>(job.steps, &slots, offset.min(job.len - V::WIDTH));
            offset += V::WIDTH;
        }
    }
}

/// # Safety
/// As for `run`. Also, every slot that `steps` name must have `N` vectors from `offset` on,
/// which for a target must be writable.
#[inline(always)]
unsafe fn strip<V: Vector, const N: usize>(steps: &[Step], slots: &Slots, offset: usize) {
    for step in steps {
        // SAFETY: these have the same contract as this function.
        unsafe {
            match step {
                Step::Sum { sources, target } => sum::<V, N>(sources, *target, slots, offset),
                Step::Products { terms, targets } => match targets.len() {
                    1 => products::<V, N, 1>(terms, targets, slots, offset),
                    2 => products::<V, N, 2>(terms, targets, slots, offset),
                    3 => products::<V, N, 3>(terms, targets, slots, offset),
                    _ => products::<V, N, MAX_TARGETS>(terms, targets, slots, offset),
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
            let vectors = load::<V, N>(slots[source].add(offset));
            for at in 0..N {
                sums[at] = sums[at].add(vectors[at]);
            }
        }
        store(sums, slots[target].add(offset));
    }
}

/// # Safety
/// As for `strip`.
#[inline(always)]
unsafe fn products<V: Vector, const N: usize, const TARGETS: usize>(
    terms: &[Term],
    targets: &[usize],
    slots: &Slots,
    offset: usize,
) {
    // SAFETY: only `N` vectors at `offset` are touched, and only the targets' are written.
    unsafe {
        let mut sums = [[V::zero(); N]; TARGETS];
        for term in terms {
            let vectors = load::<V, N>(slots[term.source].add(offset));
            for (sums, &factor) in sums.iter_mut().zip(&term.factors) {
                for at in 0..N {
                    sums[at] = sums[at].add(vectors[at].times(factor));
                }
            }
        }
        for at in 0..TARGETS {
            store(sums[at], slots[targets[at]].add(offset));
        }
    }
}

/// # Safety
/// As for `Vector::load`, for `N` vectors.
#[inline(always)]
unsafe fn load<V: Vector, const N: usize>(from: *const u8) -> [V; N] {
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
