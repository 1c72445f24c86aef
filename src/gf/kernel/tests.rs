//! Every kernel that this processor runs, against the portable one, and that against the field.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::gf::{Matrix, Transform, field};

/// Bytes on both sides of each output, which no kernel may touch.
const GUARD: usize = 64;
const UNTOUCHED: u8 = 0xA5;

/// The shared loop as the widest kernel sets it up, on plain bytes, so that any processor tests it.
#[cfg(target_arch = "x86_64")]
mod wide {
    use super::vector::{self, Vector};
    use super::{Kernel, field};

    pub(super) const KERNEL: Kernel = Kernel {
        name: "wide",
        is_supported: || true,
        // SAFETY: `Bytes` needs no features.
        run: |job| unsafe { vector::run::<Bytes, 4>(job) },
    };

    #[derive(Clone, Copy)]
    struct Bytes([u8; 64]);

    impl Vector for Bytes {
        const WIDTH: usize = 64;

        unsafe fn zero() -> Self {
            Self([0; 64])
        }

        unsafe fn load(from: *const u8) -> Self {
            // SAFETY: the caller vouches for `WIDTH` bytes.
            Self(unsafe { from.cast::<[u8; 64]>().read() })
        }

        unsafe fn store(self, to: *mut u8) {
            // SAFETY: the caller vouches for `WIDTH` bytes.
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

fn tested() -> impl Iterator<Item = &'static Kernel> {
    let stand_ins: &[Kernel] = &[
        #[cfg(target_arch = "x86_64")]
        wide::KERNEL,
    ];
    supported().chain(stand_ins)
}

fn random_buffers(count: usize, len: usize) -> Vec<Vec<u8>> {
    let mut rng = ChaCha8Rng::seed_from_u64(len as u64);
    let mut buffers = vec![vec![0; len]; count];
    buffers.iter_mut().for_each(|buffer| rng.fill_bytes(buffer));
    buffers
}

/// `dense` outputs of all inputs, then one of each other kind: two XORs that can ride on them, an
/// XOR that cannot, and a product that reads every output before it.
fn mixed_recipes(inputs: usize, dense: usize) -> Matrix {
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

/// Runs `kernel` with the first buffer `skew` bytes past a cache line, and each next one a
/// byte further. Returns each output with its guards.
fn outputs_of(kernel: &Kernel, recipes: &Matrix, inputs: &[Vec<u8>], skew: usize) -> Vec<Vec<u8>> {
    let len = inputs[0].len();
    let mut arenas = vec![vec![UNTOUCHED; len + 2 * GUARD + 128]; recipes.width()];
    let mut guarded: Vec<&mut [u8]> = Vec::new();
    for (slot, arena) in arenas.iter_mut().enumerate() {
        let start = arena.as_ptr().addr().wrapping_neg() % 64 + (skew + slot) % 64;
        guarded.push(&mut arena[start..][..len + 2 * GUARD]);
    }
    let mut buffers = guarded.iter_mut().map(|all| &mut all[GUARD..][..len]);
    let mut sources: Vec<&[u8]> = Vec::new();
    for (input, buffer) in inputs.iter().zip(&mut buffers) {
        buffer.copy_from_slice(input);
        sources.push(buffer);
    }
    Transform::new(recipes).apply_with(kernel, &sources, &mut buffers.collect::<Vec<_>>());
    guarded[inputs.len()..]
        .iter()
        .map(|all| all.to_vec())
        .collect()
}

fn assert_kernels_agree(recipes: &Matrix, len: usize, skews: impl Iterator<Item = usize>) {
    let inputs = random_buffers(recipes.width() - recipes.height(), len);
    let expected = outputs_of(&portable::KERNEL, recipes, &inputs, 0);
    for skew in skews {
        for kernel in tested() {
            let outputs = outputs_of(kernel, recipes, &inputs, skew);
            assert!(
                outputs == expected,
                "{}: length {len}, skew {skew}",
                kernel.name
            );
        }
    }
}

#[test]
fn the_portable_kernel_follows_the_recipes_byte_by_byte() {
    let recipes = mixed_recipes(5, 6);
    for len in [0, 1, 1023, 1024, 1025, 2500] {
        let mut slots = random_buffers(5, len);
        let outputs = outputs_of(&portable::KERNEL, &recipes, &slots, 0);
        for (recipe, output) in recipes.rows().zip(outputs) {
            let byte = |at: usize| {
                let terms = slots.iter().zip(recipe);
                terms.fold(0, |sum, (slot, &factor)| sum ^ field::mul(factor, slot[at]))
            };
            let expected: Vec<u8> = (0..len).map(byte).collect();
            let guard = [UNTOUCHED; GUARD];
            assert_eq!(output, [&guard, &expected[..], &guard].concat());
            slots.push(expected);
        }
    }
}

#[test]
fn every_kernel_multiplies_every_byte_by_every_factor() {
    let bytes = [(0..=255).collect::<Vec<u8>>()];
    for kernel in supported() {
        for factor in 0..=255 {
            let recipes = Matrix::from_fn(1, 2, |_, slot| [factor, 0][slot]);
            let outputs = outputs_of(kernel, &recipes, &bytes, 0);
            let products = &outputs[0][GUARD..][..256];
            assert_eq!(products, field::multiples(factor), "{}", kernel.name);
        }
    }
}

#[test]
fn kernels_agree_at_every_length_and_alignment() {
    let recipes = mixed_recipes(4, 2);
    // Past two rounds of the widest unrolled loop, one more vector, and a tail.
    for len in 0..=2 * 256 + 64 + 1 {
        assert_kernels_agree(&recipes, len, 0..64);
    }
}

#[cfg(target_arch = "x86_64")]
#[test]
fn kernels_agree_at_every_length_around_the_end_of_a_span() {
    let recipes = mixed_recipes(4, 2);
    for end in [vector::SPAN, 2 * vector::SPAN] {
        for len in end - 65..=end + 129 {
            assert_kernels_agree(&recipes, len, [len % 64].into_iter());
        }
    }
}

#[test]
fn kernels_agree_for_every_number_of_riders() {
    for dense in 1..=4 {
        // The fifth XOR finds no room, and becomes a step of its own.
        for xors in 0..=5 {
            let entry = |row: usize, slot: usize| match row.checked_sub(dense) {
                None if slot < 11 => (2 + 11 * row + slot) as u8,
                Some(xor) => u8::from(slot / 2 == xor || slot == 11 + xor % dense),
                None => 0,
            };
            let recipes = Matrix::from_fn(dense + xors, 11 + dense + xors, entry);
            assert_kernels_agree(&recipes, 777, 0..1);
        }
    }
}

#[test]
fn kernels_agree_for_every_number_of_outputs() {
    for dense in 0..=9 {
        for len in [31, 32, 65, 256, 5000] {
            assert_kernels_agree(&mixed_recipes(8, dense), len, [0, 37].into_iter());
        }
    }
}

#[test]
fn kernels_agree_with_every_slot_in_use() {
    assert_kernels_agree(&mixed_recipes(48, 12), 777, 0..1);
}

#[test]
fn the_override_picks_a_supported_kernel_and_ignores_other_names() {
    for kernel in supported() {
        assert_eq!(choose(kernel.name).name, kernel.name);
    }
    let fastest = supported().next().unwrap().name;
    assert_eq!(choose("").name, fastest);
    assert_eq!(choose("abacus").name, fastest);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_vector_kernel_is_the_default_wherever_there_is_avx2() {
    let is_vector = choose("").name != "portable";
    assert_eq!(is_vector, is_x86_feature_detected!("avx2"));
}
