//! The kernel for processors that have AVX2 but not GFNI. It multiplies with the tables of
//! [`nibbles`](super::nibbles).

use std::arch::x86_64::*;

use super::GfKernel;
use super::nibbles::NIBBLE_PRODUCTS;
use super::vector::{self, SimdVector};
use crate::gf::transform::TransformJob;

pub(super) const KERNEL: GfKernel = GfKernel {
    name: "avx2",
    is_supported: || is_x86_feature_detected!("avx2"),
    run,
};

#[target_feature(enable = "avx2")]
fn run(job: TransformJob) {
    // SAFETY: this function is compiled with the CPU features that `Avx2Vector` needs.
    unsafe { vector::run::<Avx2Vector, 4>(job) }
}

/// 32 bytes in an AVX2 register, each an element of GF(2^8).
#[derive(Clone, Copy)]
struct Avx2Vector(__m256i);

// SAFETY, for each `unsafe` block below: the caller meets the requirements stated on `SimdVector`,
// which are all that these intrinsics need.
impl SimdVector for Avx2Vector {
    const WIDTH_BYTES: usize = 32;

    // The lookup tables and the nibbles use up most of the 16 registers, so a fully unrolled loop
    // can accumulate only one output.
    const MAX_OUTPUTS_FOR_FULL_UNROLL: usize = 1;

    // The speed of this AVX2 code is limited by its shuffle instructions and not by memory, so
    // prefetch hints would only add instructions.
    const USES_PREFETCH: bool = false;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(unsafe { _mm256_setzero_si256() })
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(unsafe { _mm256_loadu_si256(from.cast()) })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        unsafe { _mm256_storeu_si256(to.cast(), self.0) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        Self(unsafe { _mm256_xor_si256(self.0, other.0) })
    }

    #[inline(always)]
    unsafe fn times(self, factor: u8) -> Self {
        let [low_table, high_table] = &NIBBLE_PRODUCTS[usize::from(factor)];
        // After inlining, the compiler splits each input vector into nibbles only once, however
        // many outputs use it, and loads each table only once for the whole unrolled loop body.
        unsafe {
            let low_table = _mm256_broadcastsi128_si256(_mm_loadu_si128(low_table.as_ptr().cast()));
            let high_table =
                _mm256_broadcastsi128_si256(_mm_loadu_si128(high_table.as_ptr().cast()));
            let mask = _mm256_set1_epi8(0x0F);
            let low = _mm256_and_si256(self.0, mask);
            let high = _mm256_and_si256(_mm256_srli_epi16::<4>(self.0), mask);
            Self(_mm256_xor_si256(
                _mm256_shuffle_epi8(low_table, low),
                _mm256_shuffle_epi8(high_table, high),
            ))
        }
    }
}
