//! AVX2 without GFNI. A product is the XOR of the products of a byte's two halves, and a byte
//! shuffle looks up 32 of those at once in a table of 16.

use std::arch::x86_64::*;

use super::Kernel;
use super::vector::{self, Vector};
use crate::gf::field;
use crate::gf::transform::Job;

pub(super) const KERNEL: Kernel = Kernel {
    name: "avx2",
    is_supported: || is_x86_feature_detected!("avx2"),
    run,
};

/// Each element's products with every low half of a byte, then with every high half.
static HALF_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut tables = [[[0; 16]; 2]; 256];
    let mut factor = 0;
    while factor < 256 {
        let mut half = 0;
        while half < 16 {
            tables[factor][0][half] = field::mul(factor as u8, half as u8);
            tables[factor][1][half] = field::mul(factor as u8, (half as u8) << 4);
            half += 1;
        }
        factor += 1;
    }
    tables
};

#[target_feature(enable = "avx2")]
fn run(job: Job) {
    // SAFETY: this function has the features that `Lanes` needs.
    unsafe { vector::run::<Lanes, 4>(job) }
}

#[derive(Clone, Copy)]
struct Lanes(__m256i);

// SAFETY, for each block: the caller keeps the contract of `Vector`, which is all that these
// intrinsics need.
impl Vector for Lanes {
    const WIDTH: usize = 32;

    // The tables and the halves leave too few of the 16 registers for more sums.
    const UNROLLED_TARGETS: usize = 1;

    // The shuffles set the pace, and the hints only add instructions.
    const FETCHES_AHEAD: bool = false;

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
        let [low_table, high_table] = &HALF_PRODUCTS[usize::from(factor)];
        // Once inlined, the halves are split once for all targets, and the tables are loaded
        // once for all vectors.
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
