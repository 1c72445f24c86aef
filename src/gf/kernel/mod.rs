//! The kernels that run a transform, and the choice between them.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod gfni_avx2;
#[cfg(target_arch = "x86_64")]
mod gfni_avx512;
mod portable;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod vector;

use std::sync::LazyLock;

use super::transform::Job;

const OVERRIDE: &str = "LRCFS_KERNEL";

/// Fastest first.
static KERNELS: &[Kernel] = &[
    #[cfg(target_arch = "x86_64")]
    gfni_avx512::KERNEL,
    #[cfg(target_arch = "x86_64")]
    gfni_avx2::KERNEL,
    #[cfg(target_arch = "x86_64")]
    avx2::KERNEL,
    portable::KERNEL,
];

/// One way to run a job. Only those that this processor supports leave this module.
pub(super) struct Kernel {
    name: &'static str,
    is_supported: fn() -> bool,
    /// Safe to call once `is_supported` has returned true.
    run: unsafe fn(Job),
}

impl Kernel {
    pub(super) fn run(&self, job: Job) {
        // SAFETY: every kernel that is handed out comes from `supported`.
        unsafe { (self.run)(job) }
    }
}

/// The name of the kernel in use: `gfni-avx512`, `gfni-avx2`, `avx2` or `portable`.
///
/// It is the fastest that the processor supports, unless the environment variable
/// `LRCFS_KERNEL` names another at the first use. A name that is unknown, or that the processor
/// cannot run, is logged and ignored.
pub fn kernel_name() -> &'static str {
    active().name
}

pub(super) fn active() -> &'static Kernel {
    static ACTIVE: LazyLock<&Kernel> =
        LazyLock::new(|| choose(&std::env::var(OVERRIDE).unwrap_or_default()));
    *ACTIVE
}

fn supported() -> impl Iterator<Item = &'static Kernel> {
    KERNELS.iter().filter(|kernel| (kernel.is_supported)())
}

fn choose(asked: &str) -> &'static Kernel {
    if let Some(kernel) = supported().find(|kernel| kernel.name == asked) {
        return kernel;
    }
    let fastest = supported().next().unwrap_or(&portable::KERNEL);
    if !asked.is_empty() {
        let names: Vec<_> = supported().map(|kernel| kernel.name).collect();
        log::warn!(
            "{OVERRIDE}={asked} is no kernel that this processor runs, so {} is used; choose from {}",
            fastest.name,
            names.join(", ")
        );
    }
    fastest
}
