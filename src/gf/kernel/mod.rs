//! The kernels, which run the steps of a transform on buffers, and the choice of which one to use.
//!
//! There is one kernel for each instruction set. `portable.rs` runs on any processor. `ssse3.rs`,
//! `avx2.rs`, `gfni_avx2.rs` and `gfni_avx512.rs` for x86-64, and `neon.rs` for ARM, each supply
//! the arithmetic on one SIMD register, and share the loop in `vector.rs`. The fastest kernel that
//! the processor supports is chosen at first use.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod gfni_avx2;
#[cfg(target_arch = "x86_64")]
mod gfni_avx512;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod nibbles;
mod portable;
#[cfg(target_arch = "x86_64")]
mod ssse3;
#[cfg(test)]
mod tests;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;

use std::sync::LazyLock;

use super::transform::TransformJob;

/// The environment variable that forces a particular implementation of the GF(2^8) arithmetic, such
/// as `avx2`, instead of the fastest one.
const KERNEL_ENV_VAR: &str = "LRCFS_KERNEL";

/// Every implementation of the GF(2^8) arithmetic that is compiled into this build, fastest first.
static KERNELS: &[GfKernel] = &[
    #[cfg(target_arch = "x86_64")]
    gfni_avx512::KERNEL,
    #[cfg(target_arch = "x86_64")]
    gfni_avx2::KERNEL,
    #[cfg(target_arch = "x86_64")]
    avx2::KERNEL,
    #[cfg(target_arch = "x86_64")]
    ssse3::KERNEL,
    #[cfg(target_arch = "aarch64")]
    neon::KERNEL,
    portable::KERNEL,
];

/// An implementation of GF(2^8) arithmetic on whole buffers, for one instruction set. This module
/// only hands out kernels that the processor supports.
pub(super) struct GfKernel {
    name: &'static str,
    is_supported: fn() -> bool,
    /// The kernel's entry point. It is safe to call once `is_supported` has returned true.
    run: unsafe fn(TransformJob),
}

impl GfKernel {
    pub(super) fn run(&self, job: TransformJob) {
        // SAFETY: the processor has the instructions that this kernel uses, because every kernel
        // that is handed out comes from `supported_kernels`.
        unsafe { (self.run)(job) }
    }
}

/// Returns the name of the kernel in use: `gfni-avx512`, `gfni-avx2`, `avx2`, `ssse3`, `neon`
/// or `portable`.
///
/// It is the fastest that the processor supports, unless the environment variable
/// `LRCFS_KERNEL` names another at the first use. A name that is unknown, or that the processor
/// cannot run, is logged and ignored.
pub fn kernel_name() -> &'static str {
    active_kernel().name
}

/// Returns the implementation of the GF(2^8) arithmetic that this process uses, choosing it on the
/// first call.
pub(super) fn active_kernel() -> &'static GfKernel {
    static ACTIVE: LazyLock<&GfKernel> =
        LazyLock::new(|| choose_kernel(&std::env::var(KERNEL_ENV_VAR).unwrap_or_default()));
    *ACTIVE
}

/// Returns the kernels that this processor can run, fastest first.
fn supported_kernels() -> impl Iterator<Item = &'static GfKernel> {
    KERNELS.iter().filter(|kernel| (kernel.is_supported)())
}

/// Returns the supported kernel named `requested`, or else the fastest supported kernel. Logs a
/// warning if `requested` is not empty and names no supported kernel.
fn choose_kernel(requested: &str) -> &'static GfKernel {
    if let Some(kernel) = supported_kernels().find(|kernel| kernel.name == requested) {
        return kernel;
    }
    let fastest = supported_kernels().next().unwrap_or(&portable::KERNEL);
    if !requested.is_empty() {
        let names: Vec<_> = supported_kernels().map(|kernel| kernel.name).collect();
        log::warn!(
            "{KERNEL_ENV_VAR}={requested} is not a kernel that this processor supports, so {} \
             is used; choose from {}",
            fastest.name,
            names.join(", ")
        );
    }
    fastest
}
