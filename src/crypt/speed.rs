//! Finds out whether the cipher has to run in software on this machine, and how fast it is then.
//!
//! The `aegis` crate uses the processor's AES instructions if it can. On x86-64 it also needs AVX
//! for that, unless lrcfs was built with the Cargo feature `aes-without-avx`.

use std::time::{Duration, Instant};

use super::Cipher;

#[cfg(all(feature = "aes-without-avx", not(target_feature = "aes")))]
compile_error!("the feature aes-without-avx needs RUSTFLAGS=\"-C target-feature=+aes\"");

/// How long the cipher is run to measure its speed.
const MEASURING_TIME: Duration = Duration::from_millis(50);

/// Returns how many bytes a second one core can encrypt, or `None` if the cipher uses the
/// processor's AES instructions, and so is faster than the disks.
pub(crate) fn measure_speed_of_software_cipher() -> Option<u64> {
    if uses_aes_instructions() {
        return None;
    }
    // The output is thrown away, so a fixed key and nonce do no harm.
    let cipher = Cipher(Default::default());
    let mut page = [0; 4096];
    let mut bytes = 0;
    let start = Instant::now();
    while start.elapsed() < MEASURING_TIME {
        cipher.encrypt_in_place(&Default::default(), &[], &mut page);
        bytes += page.len();
    }
    Some((bytes as f64 / start.elapsed().as_secs_f64()) as u64)
}

#[cfg(target_arch = "x86_64")]
fn uses_aes_instructions() -> bool {
    cfg!(feature = "aes-without-avx")
        || (is_x86_feature_detected!("aes") && is_x86_feature_detected!("avx"))
}

#[cfg(target_arch = "aarch64")]
fn uses_aes_instructions() -> bool {
    std::arch::is_aarch64_feature_detected!("aes")
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn uses_aes_instructions() -> bool {
    false
}
