//! The loop that all vector kernels share.
//!
//! It runs every step on one *span* of each buffer before moving on. So each buffer crosses the
//! memory bus once, and a step that reads it again finds it in the cache. Within a span, a step
//! works on a *strip* of a few vectors at a time, and keeps its sums in registers.
//!
//! Everything here is inlined into a kernel's entry point, and takes its target features from
//! there. A closure would not, so the loops are written out.

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::ops::Range;

use super::portable;
use crate::gf::transform::{Job, MAX_RIDERS, MAX_SLOTS, MAX_TARGETS, Products, Step, Term};

/// A register of field elements.
///
/// Every method needs the processor features of the kernel that implements it. `load` and
/// `store` also need `WIDTH` valid bytes, at any alignment.
pub(super) trait Vector: Copy {
    const WIDTH: usize;

    /// A step with more targets than this takes short strips, which need fewer registers.
    const UNROLLED_TARGETS: usize = MAX_TARGETS;

    /// Whether the kernel is quick enough to wait for memory unless it asks for it ahead.
    const FETCHES_AHEAD: bool = true;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn add(self, other: Self) -> Self;
    unsafe fn times(self, factor: u8) -> Self;
}

const CACHE_LINE: usize = 64;

/// Long enough that choosing a step's loop costs nothing, and short enough that a span of every
/// buffer fits the second-level cache.
pub(super) const SPAN: usize = 4096;

/// The vectors in a short strip.
const SHORT_UNROLL: usize = 2;

/// How far ahead each buffer is fetched. A stripe of large cells outgrows the second-level
/// cache, and the processor's own prefetcher does not keep up with that many streams.
const FETCH_AHEAD: usize = 512;

/// The start of each slot's buffer.
type Slots = [*mut u8; MAX_SLOTS];

/// Each rider's XOR of its terms, until the step's targets are complete. It is made outside the
/// loop so that it is not cleared for every strip.
type Held<V, const N: usize> = [[V; N]; MAX_RIDERS];

/// Runs `job` in strips of up to `UNROLL` vectors.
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
    let slots = &slots;
    for start in (0..job.len).step_by(SPAN) {
        // A last span that is shorter than a vector reaches back into the one before it.
        let span = &(start.min(job.len - V::WIDTH)..job.len.min(start + SPAN));
        for step in job.steps {
            // SAFETY: the span holds a vector and ends within `job.len`. `Job` promises the rest.
            unsafe {
                match step {
                    Step::Sum { sources, target } => {
                        sweep::<V, UNROLL, _>(Xor(sources, *target), slots, span);
                    }
                    Step::Products(step) => match step.targets.len() {
                        1 => sweep::<V, UNROLL, _>(Targets::<1>(step), slots, span),
                        2 => sweep::<V, UNROLL, _>(Targets::<2>(step), slots, span),
                        3 => sweep::<V, UNROLL, _>(Targets::<3>(step), slots, span),
                        _ => sweep::<V, UNROLL, _>(Targets::<MAX_TARGETS>(step), slots, span),
                    },
                }
            }
        }
    }
}

/// # Safety
/// As for `run`. Also, `span` must be at least a vector long, and lie within every slot that
/// `work` names, which for a target must be writable.
#[inline(always)]
unsafe fn sweep<V: Vector, const UNROLL: usize, W: Work>(
    work: W,
    slots: &Slots,
    span: &Range<usize>,
) {
    // SAFETY: every strip lies within `span`.
    unsafe {
        let mut offset = if W::TARGETS <= V::UNROLLED_TARGETS {
            strips::<V, UNROLL>(work, slots, span)
        } else {
            strips::<V, SHORT_UNROLL>(work, slots, span)
        };
        // The last vector may overlap the one before it. Outputs are overwritten, never added
        // to, so computing a byte twice is harmless.
        let held = &mut [[V::zero(); 1]; MAX_RIDERS];
        while offset < span.end {
            work.strip::<V, 1>(slots, offset.min(span.end - V::WIDTH), held);
            offset += V::WIDTH;
        }
    }
}

/// Does as many strips of `N` vectors as fit in `span`, and returns where they end.
///
/// # Safety
/// As for `sweep`.
#[inline(always)]
unsafe fn strips<V: Vector, const N: usize>(
    work: impl Work,
    slots: &Slots,
    span: &Range<usize>,
) -> usize {
    let mut offset = span.start;
    // SAFETY: every strip lies within `span`.
    unsafe {
        let held = &mut [[V::zero(); N]; MAX_RIDERS];
        while span.end - offset >= N * V::WIDTH {
            work.strip::<V, N>(slots, offset, held);
            offset += N * V::WIDTH;
        }
    }
    offset
}

/// A step whose kind is known at compile time, so that it gets a loop of its own.
trait Work: Copy {
    /// How many sums it keeps in registers for each vector.
    const TARGETS: usize;

    /// # Safety
    /// As for `run`. Also, every slot that the step names must be below `MAX_SLOTS` and have `N`
    /// vectors from `offset` on, which for a target must be writable.
    unsafe fn strip<V: Vector, const N: usize>(
        self,
        slots: &Slots,
        offset: usize,
        held: &mut Held<V, N>,
    );
}

/// The sources and the target of a `Step::Sum`.
#[derive(Clone, Copy)]
struct Xor<'a>(&'a [usize], usize);

impl Work for Xor<'_> {
    const TARGETS: usize = 1;

    #[inline(always)]
    unsafe fn strip<V: Vector, const N: usize>(
        self,
        slots: &Slots,
        offset: usize,
        _: &mut Held<V, N>,
    ) {
        let Self(sources, target) = self;
        // SAFETY: only `N` vectors at `offset` are touched, and only the target's are written.
        unsafe {
            let mut sums = [V::zero(); N];
            for &source in sources {
                add(&mut sums, load(place(slots, source, offset)));
            }
            store(sums, place(slots, target, offset));
        }
    }
}

/// Products with exactly `TARGETS` targets.
#[derive(Clone, Copy)]
struct Targets<'a, const TARGETS: usize>(&'a Products);

impl<const TARGETS: usize> Work for Targets<'_, TARGETS> {
    const TARGETS: usize = TARGETS;

    #[inline(always)]
    unsafe fn strip<V: Vector, const N: usize>(
        self,
        slots: &Slots,
        offset: usize,
        held: &mut Held<V, N>,
    ) {
        let Self(step) = self;
        // SAFETY: only `N` vectors at `offset` are touched, and only the targets' are written.
        unsafe {
            let mut sums = [[V::zero(); N]; TARGETS];
            for (rider, held) in step.riders.iter().zip(held.iter_mut()) {
                let mut plain = [V::zero(); N];
                for term in &rider.terms {
                    let vectors = load(place(slots, term.source, offset));
                    add_term(&mut sums, term, vectors);
                    add(&mut plain, vectors);
                }
                *held = plain;
            }
            for term in &step.terms {
                add_term(&mut sums, term, load(place(slots, term.source, offset)));
            }
            for (at, &sum) in sums.iter().enumerate() {
                store(sum, place(slots, step.targets[at], offset));
            }
            for (rider, held) in step.riders.iter().zip(held) {
                let mut plain = *held;
                for (&sum, is_added) in sums.iter().zip(rider.adds) {
                    if is_added {
                        add(&mut plain, sum);
                    }
                }
                store(plain, place(slots, rider.target, offset));
            }
        }
    }
}

/// # Safety
/// `slot` must be below `MAX_SLOTS`, and `offset` within its buffer.
#[inline(always)]
unsafe fn place(slots: &Slots, slot: usize, offset: usize) -> *mut u8 {
    debug_assert!(slot < MAX_SLOTS);
    // SAFETY: the caller vouches for both.
    unsafe { slots.get_unchecked(slot).add(offset) }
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
    if V::FETCHES_AHEAD {
        fetch_ahead(from, N * V::WIDTH);
    }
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
