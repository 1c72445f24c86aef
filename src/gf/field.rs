//! Single elements of GF(2^8). Addition and subtraction are both XOR.

/// x^8 + x^4 + x^3 + x^2 + 1. Stored parity depends on it, so it can never change.
pub(crate) const POLYNOMIAL: u32 = 0x11D;

/// The powers of x, twice over, so that a sum of two logarithms needs no reduction.
const POWERS: [u8; 510] = {
    let mut powers = [0; 510];
    let mut power = 1;
    let mut exponent = 0;
    while exponent < powers.len() {
        powers[exponent] = power as u8;
        power = (power << 1) ^ (POLYNOMIAL * (power >> 7));
        exponent += 1;
    }
    powers
};

const LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

static PRODUCTS: [[u8; 256]; 256] = {
    let mut products = [[0; 256]; 256];
    let mut a = 1;
    while a < 256 {
        let mut b = 1;
        while b < 256 {
            products[a][b] = POWERS[LOGARITHMS[a] as usize + LOGARITHMS[b] as usize];
            b += 1;
        }
        a += 1;
    }
    products
};

/// The product of `factor` with every element, indexed by that element.
#[inline]
pub(crate) const fn multiples(factor: u8) -> &'static [u8; 256] {
    &PRODUCTS[factor as usize]
}

#[inline]
pub(crate) const fn mul(a: u8, b: u8) -> u8 {
    multiples(a)[b as usize]
}

/// # Panics
/// If `a` is zero.
#[inline]
pub(crate) fn inverse(a: u8) -> u8 {
    assert_ne!(a, 0, "zero has no inverse");
    POWERS[255 - usize::from(LOGARITHMS[usize::from(a)])]
}

/// Multiplies every element of `vector` by `factor`.
pub(crate) fn scale(vector: &mut [u8], factor: u8) {
    let times = multiples(factor);
    for element in vector {
        *element = times[usize::from(*element)];
    }
}

/// Adds `factor` times `other` to `vector`, which has the same length.
#[inline]
pub(crate) fn add_multiple(vector: &mut [u8], factor: u8, other: &[u8]) {
    debug_assert_eq!(vector.len(), other.len());
    let pairs = vector.iter_mut().zip(other);
    match factor {
        0 => {}
        1 => pairs.for_each(|(sum, term)| *sum ^= term),
        _ => {
            let times = multiples(factor);
            pairs.for_each(|(sum, &term)| *sum ^= times[usize::from(term)]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn long_multiplication(a: u8, b: u8) -> u8 {
        let mut product = (0..8)
            .filter(|bit| b >> bit & 1 == 1)
            .fold(0, |sum, bit| sum ^ (u32::from(a) << bit));
        for bit in (8..15).rev() {
            if product >> bit & 1 == 1 {
                product ^= 0x11D << (bit - 8);
            }
        }
        product as u8
    }

    #[test]
    fn every_product_matches_long_multiplication() {
        for a in 0..=255 {
            for b in 0..=255 {
                assert_eq!(mul(a, b), long_multiplication(a, b), "{a} * {b}");
            }
        }
    }

    #[test]
    fn every_nonzero_element_times_its_inverse_is_one() {
        for a in 1..=255 {
            assert_eq!(mul(a, inverse(a)), 1, "{a}");
        }
    }
}
