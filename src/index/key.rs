//! The type of a key in the index's layers in memory.
//!
//! Searching those layers is the largest cost of a small change to the metadata. With keys in
//! vectors, each comparison would follow a pointer and call `memcmp`. So a short key is stored in
//! place, in a form that can be compared as two integers.

use std::cmp::Ordering;
use std::fmt;
use std::ops::Deref;

/// The longest key that is stored in place. Only keys with long file names are longer.
const MAX_SHORT_KEY_BYTES: usize = 31;

/// A string of bytes that sorts as a slice does.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum IndexKey {
    /// The key, padded with zeros, and then its length in the last byte. The length orders keys
    /// that differ only in trailing zeros.
    Short([u8; MAX_SHORT_KEY_BYTES + 1]),
    Long(Box<[u8]>),
}

impl From<&[u8]> for IndexKey {
    fn from(key: &[u8]) -> Self {
        if key.len() > MAX_SHORT_KEY_BYTES {
            return Self::Long(key.into());
        }
        let mut bytes = [0; MAX_SHORT_KEY_BYTES + 1];
        bytes[..key.len()].copy_from_slice(key);
        bytes[MAX_SHORT_KEY_BYTES] = key.len() as u8;
        Self::Short(bytes)
    }
}

impl From<Vec<u8>> for IndexKey {
    fn from(key: Vec<u8>) -> Self {
        key.as_slice().into()
    }
}

impl Deref for IndexKey {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(bytes) => &bytes[..usize::from(bytes[MAX_SHORT_KEY_BYTES])],
            Self::Long(bytes) => bytes,
        }
    }
}

impl Ord for IndexKey {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let as_integers = |bytes: &[u8; MAX_SHORT_KEY_BYTES + 1]| {
            let (halves, _) = bytes.as_chunks();
            (
                u128::from_be_bytes(halves[0]),
                u128::from_be_bytes(halves[1]),
            )
        };
        match (self, other) {
            (Self::Short(left), Self::Short(right)) => as_integers(left).cmp(&as_integers(right)),
            _ => (**self).cmp(&**other),
        }
    }
}

impl PartialOrd for IndexKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Debug for IndexKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_bytes_do_at_every_length() {
        let mut keys = Vec::new();
        for len in 0..=MAX_SHORT_KEY_BYTES + 2 {
            for (fill, last) in [(0, 0), (0, 1), (1, 0), (255, 0), (255, 255)] {
                let mut key = vec![fill; len];
                key.last_mut().into_iter().for_each(|byte| *byte = last);
                keys.push(key);
            }
        }
        for left in &keys {
            let key = IndexKey::from(left.clone());
            assert_eq!(&*key, &left[..]);
            for right in &keys {
                assert_eq!(key.cmp(&right.clone().into()), left.cmp(right));
            }
        }
    }
}
