//! The kernel for x86-64 processors without AVX2, such as the Atoms and Celerons of small servers.
//! It multiplies with the tables of [`nibbles`](super::nibbles).

use std::arch::x86_64::*;

use super::GfKernel;
use super::nibbles::NIBBLE_PRODUCTS;
use super::vector::{self, SimdVector};
use crate::gf::transform::TransformJob;

pub(super) const KERNEL: GfKernel = GfKernel {
    name: "ssse3",
    is_supported: || is_x86_feature_detected!("ssse3"),
    run,
};

#[target_feature(enable = "ssse3")]
fn run(job: TransformJob) {
    // SAFETY: this function is compiled with the CPU features that `Ssse3Vector` needs.
    unsafe { vector::run::<Ssse3Vector, 4>(job) }
}

/// 16 bytes in an SSE register, each an element of GF(2^8).
#[derive(Clone, Copy)]
struct Ssse3Vector(__m128i);

// SAFETY, for each `unsafe` block below: the caller meets the requirements stated on `SimdVector`,
// which are all that these intrinsics need.
impl SimdVector for Ssse3Vector {
    const WIDTH_BYTES: usize = 16;

    // As with AVX2, there are only 16 registers, and the shuffles limit the speed.
    const MAX_OUTPUTS_FOR_FULL_UNROLL: usize = 1;
    const USES_PREFETCH: bool = false;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(unsafe { _mm_setzero_si128() })
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(unsafe { _mm_loadu_si128(from.cast()) })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        unsafe { _mm_storeu_si128(to.cast(), self.0) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        Self(unsafe { _mm_xor_si128(self.0, other.0) })
    }

    #[inline(always)]
    unsafe fn times(self, factor: u8) -> Self {
        let [low_table, high_table] = &NIBBLE_PRODUCTS[usize::from(factor)];
        unsafe {
            let mask = _mm_set1_epi8(0x0F);
            let low = _mm_and_si128(self.0, mask);
            let high = _mm_and_si128(_mm_srli_epi16::<4>(self.0), mask);
            Self(_mm_xor_si128(
                _mm_shuffle_epi8(Self::load(low_table.as_ptr()).0, low),
                _mm_shuffle_epi8(Self::load(high_table.as_ptr()).0, high),
            ))
        }
    }
}
