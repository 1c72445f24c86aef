//! The lookup tables of the kernels that multiply with a byte-shuffle instruction.
//!
//! A factor times a byte is the XOR of the factor times each of the byte's two nibbles. A nibble
//! has only 16 values, so one shuffle instruction can look up a whole register of such products.

use crate::gf::field;

/// Two lookup tables for each factor: its products with the 16 possible low nibbles of a byte, and
/// its products with the 16 possible high nibbles.
pub(super) static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut tables = [[[0; 16]; 2]; 256];
    let mut factor = 0;
    while factor < 256 {
        let mut nibble = 0;
        while nibble < 16 {
            tables[factor][0][nibble] = field::mul(factor as u8, nibble as u8);
            tables[factor][1][nibble] = field::mul(factor as u8, (nibble as u8) << 4);
            nibble += 1;
        }
        factor += 1;
    }
    tables
};
