//! The block: 4 KiB that check themselves.
//!
//! A block is a payload, an inner word and a checksum. In a data cell the inner word is a second
//! checksum. The code covers it along with the payload, so it outlives its disk and verifies the
//! block when that is decoded.

use super::ids::StoreId;

pub(crate) const BLOCK: usize = 4096;
pub(crate) const PAYLOAD: usize = BLOCK - 16;
/// The bytes of a block that the parity equations cover: all but the checksum.
pub(crate) const CODED: usize = BLOCK - 8;

/// Where a block belongs. It enters the checksums, so a block that is anywhere else fails them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Salt(u64);

impl Salt {
    pub fn of(store: StoreId) -> Self {
        let id = u128::from_le_bytes(store.0);
        Self(0).and(id as u64).and((id >> 64) as u64)
    }

    pub fn and(self, word: u64) -> Self {
        Self(mix(self.0 ^ word))
    }
}

/// SplitMix64's step. A CRC is linear, so the XOR of three blocks would carry a valid one; this
/// is not, and being a bijection it loses none of the CRC's guarantees.
fn mix(word: u64) -> u64 {
    let word = word.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let word = (word ^ (word >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    word ^ (word >> 31)
}

fn word_at(block: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(*block[at..].first_chunk().expect("a whole block"))
}

fn digest(block: &[u8], salt: Salt) -> u64 {
    mix(crc_fast::crc64_nvme(&block[..PAYLOAD]) ^ salt.0)
}

fn finish(block: &mut [u8], digest: u64, inner: u64) {
    block[PAYLOAD..CODED].copy_from_slice(&inner.to_le_bytes());
    block[CODED..].copy_from_slice(&mix(mix(digest) ^ inner).to_le_bytes());
}

/// Completes a block whose inner word is `inner`.
pub(crate) fn checksum(block: &mut [u8], salt: Salt, inner: u64) {
    finish(block, digest(block, salt), inner);
}

/// Completes a block of a parity cell, whose inner word the code has filled.
pub(crate) fn checksum_parity(block: &mut [u8], salt: Salt) {
    checksum(block, salt, word_at(block, PAYLOAD));
}

/// Completes a block of a data cell.
pub(crate) fn checksum_data(block: &mut [u8], salt: Salt) {
    let digest = digest(block, salt);
    finish(block, digest, digest);
}

/// The inner word of a block that is sound and in its place.
pub(crate) fn open(block: &[u8], salt: Salt) -> Option<u64> {
    let inner = word_at(block, PAYLOAD);
    (word_at(block, CODED) == mix(mix(digest(block, salt)) ^ inner)).then_some(inner)
}

/// Whether a block read from a data cell passes both of its checksums.
pub(crate) fn is_sound_data(block: &[u8], salt: Salt) -> bool {
    let digest = digest(block, salt);
    word_at(block, PAYLOAD) == digest && word_at(block, CODED) == mix(mix(digest) ^ digest)
}

/// Completes a decoded block of a data cell, if it is the one that was written.
#[must_use]
pub(crate) fn accept_decoded(block: &mut [u8], salt: Salt) -> bool {
    let digest = digest(block, salt);
    let sound = word_at(block, PAYLOAD) == digest;
    if sound {
        finish(block, digest, digest);
    }
    sound
}

#[cfg(test)]
mod tests {
    use super::*;

    fn salt() -> Salt {
        Salt::of(StoreId([7; 16]))
    }

    fn data(fill: u8) -> Vec<u8> {
        let mut block = vec![fill; BLOCK];
        checksum_data(&mut block, salt());
        block
    }

    #[test]
    fn a_change_to_any_byte_fails_the_checksum() {
        let mut block = data(1);
        assert!(is_sound_data(&block, salt()) && open(&block, salt()).is_some());
        for at in 0..BLOCK {
            block[at] ^= 0x10;
            assert!(!is_sound_data(&block, salt()) && open(&block, salt()).is_none());
            block[at] ^= 0x10;
        }
    }

    #[test]
    fn a_block_out_of_place_or_of_zeros_fails() {
        assert!(!is_sound_data(&data(1), salt().and(1)));
        assert!(open(&[0; BLOCK], salt()).is_none());
    }

    #[test]
    fn the_xor_of_three_sound_blocks_is_not_accepted_as_decoded() {
        let (a, b, c) = (data(1), data(2), data(4));
        let mut sum: Vec<u8> = (0..BLOCK).map(|at| a[at] ^ b[at] ^ c[at]).collect();
        assert!(!accept_decoded(&mut sum, salt()));
    }

    #[test]
    fn a_decoded_block_gets_its_checksum_back() {
        let mut block = data(9);
        block[CODED..].fill(0);
        assert!(accept_decoded(&mut block, salt()));
        assert_eq!(block, data(9));
    }
}
