//! The kernel for 64-bit ARM processors. It multiplies with the tables of
//! [`nibbles`](super::nibbles).

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::GfKernel;
use super::nibbles::NIBBLE_PRODUCTS;
use super::vector::{self, SimdVector};
use crate::gf::transform::TransformJob;

pub(super) const KERNEL: GfKernel = GfKernel {
    name: "neon",
    is_supported: || is_aarch64_feature_detected!("neon"),
    run,
};

#[target_feature(enable = "neon")]
fn run(job: TransformJob) {
    // SAFETY: this function is compiled with the CPU features that `NeonVector` needs.
    unsafe { vector::run::<NeonVector, 4>(job) }
}

/// 16 bytes in a NEON register, each an element of GF(2^8).
#[derive(Clone, Copy)]
struct NeonVector(uint8x16_t);

// SAFETY, for each `unsafe` block below: the caller meets the requirements stated on `SimdVector`,
// which are all that these intrinsics need.
impl SimdVector for NeonVector {
    const WIDTH_BYTES: usize = 16;

    // Of the 32 registers, a fully unrolled loop needs 12 for an input and its nibbles, and 6 for
    // each output's sums and lookup tables.
    const MAX_OUTPUTS_FOR_FULL_UNROLL: usize = 3;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(unsafe { vdupq_n_u8(0) })
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(unsafe { vld1q_u8(from) })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        unsafe { vst1q_u8(to, self.0) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        Self(unsafe { veorq_u8(self.0, other.0) })
    }

    #[inline(always)]
    unsafe fn times(self, factor: u8) -> Self {
        let [low_table, high_table] = &NIBBLE_PRODUCTS[usize::from(factor)];
        unsafe {
            let low = vandq_u8(self.0, vdupq_n_u8(0x0F));
            let high = vshrq_n_u8::<4>(self.0);
            Self(veorq_u8(
                vqtbl1q_u8(vld1q_u8(low_table.as_ptr()), low),
                vqtbl1q_u8(vld1q_u8(high_table.as_ptr()), high),
            ))
        }
    }
}
