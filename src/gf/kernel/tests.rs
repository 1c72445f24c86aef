//! Tests every kernel that this processor supports against the portable kernel, and the portable
//! kernel against plain field arithmetic.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::gf::{LinearTransform, Matrix, field};

/// How many bytes of padding lie on each side of an output buffer. No kernel may change them.
const GUARD_BYTES: usize = 64;
/// The value that fills the padding around each buffer.
const GUARD_VALUE: u8 = 0xA5;

/// A kernel that runs the shared SIMD loop with the parameters of the AVX-512 kernel, but on plain
/// byte arrays, so that those parameters are tested on any x86-64 processor.
#[cfg(target_arch = "x86_64")]
mod wide {
    use super::vector::{self, SimdVector};
    use super::{GfKernel, field};

    pub(super) const KERNEL: GfKernel = GfKernel {
        name: "wide",
        is_supported: || true,
        // SAFETY: `EmulatedVector` needs no processor features.
        run: |job| unsafe { vector::run::<EmulatedVector, 4>(job) },
    };

    #[derive(Clone, Copy)]
    struct EmulatedVector([u8; 64]);

    impl SimdVector for EmulatedVector {
        const WIDTH_BYTES: usize = 64;

        unsafe fn zero() -> Self {
            Self([0; 64])
        }

        unsafe fn load(from: *const u8) -> Self {
            // SAFETY: the caller guarantees that `from` points to `WIDTH_BYTES` readable bytes.
            Self(unsafe { from.cast::<[u8; 64]>().read() })
        }

        unsafe fn store(self, to: *mut u8) {
            // SAFETY: the caller guarantees that `to` points to `WIDTH_BYTES` writable bytes.
            unsafe { to.cast::<[u8; 64]>().write(self.0) }
        }

        #[inline(never)]
        unsafe fn add(mut self, other: Self) -> Self {
            field::add_multiple(&mut self.0, 1, &other.0);
            self
        }

        #[inline(never)]
        unsafe fn times(mut self, factor: u8) -> Self {
            field::scale(&mut self.0, factor);
            self
        }
    }
}

fn kernels_to_test() -> impl Iterator<Item = &'static GfKernel> {
    let emulated: &[GfKernel] = &[
        #[cfg(target_arch = "x86_64")]
        wide::KERNEL,
    ];
    supported_kernels().chain(emulated)
}

fn random_buffers(count: usize, len: usize) -> Vec<Vec<u8>> {
    let mut rng = ChaCha8Rng::seed_from_u64(len as u64);
    let mut buffers = vec![vec![0; len]; count];
    buffers.iter_mut().for_each(|buffer| rng.fill_bytes(buffer));
    buffers
}

/// Returns the coefficients of a transform that uses every kind of step. The first `dense` outputs
/// are random combinations of all inputs. Then come two XORs that can be fused into their step, an
/// XOR that cannot, and a random combination of all inputs and all earlier outputs.
fn mixed_coefficients(inputs: usize, dense: usize) -> Matrix {
    let mut rng = ChaCha8Rng::seed_from_u64(dense as u64);
    Matrix::from_fn(dense + 4, inputs + dense + 4, |row, slot| {
        match row.checked_sub(dense) {
            None if slot < inputs => rng.next_u32() as u8,
            Some(0) => u8::from(slot < 2 || (dense > 0 && slot == inputs)),
            Some(1) => u8::from(slot == 2 || (inputs + 1..inputs + dense.min(4)).contains(&slot)),
            Some(2) => u8::from(slot != 1 && slot < inputs + row),
            Some(3) if slot < inputs + row => rng.next_u32() as u8,
            _ => 0,
        }
    })
}

/// Runs `kernel` on `inputs`, and returns each output with its padding. The first buffer starts
/// `misalignment` bytes past a cache line, and each later buffer one byte further.
fn run_kernel(
    kernel: &GfKernel,
    coefficients: &Matrix,
    inputs: &[Vec<u8>],
    misalignment: usize,
) -> Vec<Vec<u8>> {
    let len = inputs[0].len();
    let mut arenas = vec![vec![GUARD_VALUE; len + 2 * GUARD_BYTES + 128]; coefficients.width()];
    let mut guarded: Vec<&mut [u8]> = Vec::new();
    for (slot, arena) in arenas.iter_mut().enumerate() {
        let start = arena.as_ptr().addr().wrapping_neg() % 64 + (misalignment + slot) % 64;
        guarded.push(&mut arena[start..][..len + 2 * GUARD_BYTES]);
    }
    let mut buffers = guarded
        .iter_mut()
        .map(|padded| &mut padded[GUARD_BYTES..][..len]);
    let mut sources: Vec<&[u8]> = Vec::new();
    for (input, buffer) in inputs.iter().zip(&mut buffers) {
        buffer.copy_from_slice(input);
        sources.push(buffer);
    }
    LinearTransform::new(coefficients).apply_with_kernel(
        kernel,
        &sources,
        &mut buffers.collect::<Vec<_>>(),
    );
    guarded[inputs.len()..]
        .iter()
        .map(|padded| padded.to_vec())
        .collect()
}

/// Asserts that every kernel gives the same outputs as the portable kernel, on buffers of `len`
/// bytes at each of `misalignments`.
fn assert_kernels_agree(
    coefficients: &Matrix,
    len: usize,
    misalignments: impl Iterator<Item = usize>,
) {
    let inputs = random_buffers(coefficients.width() - coefficients.height(), len);
    let expected = run_kernel(&portable::KERNEL, coefficients, &inputs, 0);
    for misalignment in misalignments {
        for kernel in kernels_to_test() {
            let outputs = run_kernel(kernel, coefficients, &inputs, misalignment);
            assert!(
                outputs == expected,
                "{}: length {len}, skew {misalignment}",
                kernel.name
            );
        }
    }
}

#[test]
fn the_portable_kernel_matches_field_arithmetic_byte_by_byte() {
    let coefficients = mixed_coefficients(5, 6);
    for len in [0, 1, 1023, 1024, 1025, 2500] {
        let mut slots = random_buffers(5, len);
        let outputs = run_kernel(&portable::KERNEL, &coefficients, &slots, 0);
        for (recipe, output) in coefficients.rows().zip(outputs) {
            let byte = |index: usize| {
                let terms = slots.iter().zip(recipe);
                terms.fold(0, |sum, (slot, &factor)| {
                    sum ^ field::mul(factor, slot[index])
                })
            };
            let expected: Vec<u8> = (0..len).map(byte).collect();
            let guard = [GUARD_VALUE; GUARD_BYTES];
            assert_eq!(output, [&guard, &expected[..], &guard].concat());
            slots.push(expected);
        }
    }
}

#[test]
fn every_kernel_multiplies_every_byte_by_every_factor() {
    let bytes = [(0..=255).collect::<Vec<u8>>()];
    for kernel in supported_kernels() {
        for factor in 0..=255 {
            let coefficients = Matrix::from_fn(1, 2, |_, slot| [factor, 0][slot]);
            let outputs = run_kernel(kernel, &coefficients, &bytes, 0);
            let products = &outputs[0][GUARD_BYTES..][..256];
            assert_eq!(
                products,
                field::multiplication_table_row(factor),
                "{}",
                kernel.name
            );
        }
    }
}

#[test]
fn kernels_agree_at_every_length_and_alignment() {
    let coefficients = mixed_coefficients(4, 2);
    // The longest length covers two fully unrolled strips of the widest kernel, one more vector,
    // and one more byte.
    for len in 0..=2 * 256 + 64 + 1 {
        assert_kernels_agree(&coefficients, len, 0..64);
    }
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[test]
fn kernels_agree_at_every_length_around_the_end_of_a_tile() {
    let coefficients = mixed_coefficients(4, 2);
    for end in [vector::L2_CACHE_TILE_BYTES, 2 * vector::L2_CACHE_TILE_BYTES] {
        for len in end - 65..=end + 129 {
            assert_kernels_agree(&coefficients, len, [len % 64].into_iter());
        }
    }
}

#[test]
fn kernels_agree_for_every_number_of_fused_xors() {
    for dense in 1..=4 {
        // A step can fuse at most four XORs, so the fifth becomes a separate step.
        for xors in 0..=5 {
            let entry = |row: usize, slot: usize| match row.checked_sub(dense) {
                None if slot < 11 => (2 + 11 * row + slot) as u8,
                Some(xor) => u8::from(slot / 2 == xor || slot == 11 + xor % dense),
                None => 0,
            };
            let coefficients = Matrix::from_fn(dense + xors, 11 + dense + xors, entry);
            assert_kernels_agree(&coefficients, 777, 0..1);
        }
    }
}

#[test]
fn kernels_agree_for_every_number_of_outputs() {
    for dense in 0..=9 {
        for len in [31, 32, 65, 256, 5000] {
            assert_kernels_agree(&mixed_coefficients(8, dense), len, [0, 37].into_iter());
        }
    }
}

#[test]
fn kernels_agree_with_every_slot_in_use() {
    assert_kernels_agree(&mixed_coefficients(48, 12), 777, 0..1);
}

#[test]
fn the_override_picks_a_supported_kernel_and_ignores_other_names() {
    for kernel in supported_kernels() {
        assert_eq!(choose_kernel(kernel.name).name, kernel.name);
    }
    let fastest = supported_kernels().next().unwrap().name;
    assert_eq!(choose_kernel("").name, fastest);
    assert_eq!(choose_kernel("abacus").name, fastest);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_vector_kernel_is_the_default_wherever_there_is_ssse3() {
    let is_vector = choose_kernel("").name != "portable";
    assert_eq!(is_vector, is_x86_feature_detected!("ssse3"));
}

#[cfg(target_arch = "aarch64")]
#[test]
fn neon_is_the_default_on_arm() {
    assert_eq!(choose_kernel("").name, "neon");
}
