//! The encoding of metadata keys.
//!
//! A store's metadata is an ordered map from keys to values. Each kind of key is a struct, declared
//! with the `key!` macro. It is encoded as a *tag* byte, which identifies the kind, followed by its
//! fields. Comparing two encoded keys as bytes gives the same order as comparing their fields, so a
//! range scan finds, for example, all the entries of one directory.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::history::{SnapshotKey, SnapshotStateKey};
use super::ids::{Ino, SegmentId, SnapshotGeneration, StoreId};
use super::roster::ErrorCountsKey;
use super::segment::{OccupancyKey, PlacementKey, SegmentKey, StagedKey};

/// Metadata keys whose first byte (tag) is this or higher are *derived*: they can be computed from
/// the other keys. They are kept only in the local index, and are never written to the journal.
const FIRST_DERIVED_KEY_TYPE_TAG: u8 = 0x80;

/// Returns whether an encoded key is one that is computed from other keys and kept only in the
/// index.
pub(crate) fn is_derived_from_other_keys(key: &[u8]) -> bool {
    key.first()
        .is_some_and(|&tag| tag >= FIRST_DERIVED_KEY_TYPE_TAG)
}

/// Returns whether an encoded metadata key describes a segment, a disk or a whole snapshot, and not
/// a file. There are few such keys, and the index keeps them in a separate database, called the
/// catalogue.
pub(crate) fn is_segment_disk_or_snapshot_key(key: &[u8]) -> bool {
    let tags = [
        ErrorCountsKey::TAG,
        SegmentKey::TAG,
        StagedKey::TAG,
        PlacementKey::TAG,
        SnapshotStateKey::TAG,
        SnapshotKey::TAG,
        OccupancyKey::TAG,
    ];
    key.first().is_some_and(|tag| tags.contains(tag))
}

/// A kind of metadata key, with the type of the value that is stored under it.
pub(crate) trait Key: Sized {
    type Value: Serialize + DeserializeOwned;
    /// The first byte of every encoded key of this kind.
    const TAG: u8;

    fn encode(&self) -> Vec<u8>;

    /// Returns the key's first byte, which gives its kind, followed by its encoded first field. A
    /// scan of this prefix finds all keys of this kind that have the same first field, such as all
    /// entries of one directory.
    fn first_field_prefix(&self) -> Vec<u8>;

    /// Decodes a key. Returns `None` if the bytes are a key of another kind, or are malformed.
    fn decode(bytes: &[u8]) -> Option<Self>;
}

/// A type that can be a field of a metadata key. Its encoding sorts in the same order as its
/// values.
pub(crate) trait KeyField: Sized {
    /// Appends the encoded field to `out`.
    fn write(&self, out: &mut Vec<u8>);
    /// Decodes a field from the start of `bytes`, and advances `bytes` past it. Returns `None` if
    /// it is malformed.
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

/// A number is encoded as the count of its significant bytes, and then those bytes, big-endian.
impl KeyField for u64 {
    fn write(&self, out: &mut Vec<u8>) {
        let skipped = self.leading_zeros() as usize / 8;
        out.push(8 - skipped as u8);
        out.extend_from_slice(&self.to_be_bytes()[skipped..]);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let count = usize::from(*bytes.split_off_first()?);
        let digits = bytes.split_off(..count)?;
        (count <= 8 && digits.first() != Some(&0)).then(|| {
            digits
                .iter()
                .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
        })
    }
}

impl KeyField for Ino {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        u64::read(bytes).map(Self)
    }
}

impl KeyField for SnapshotGeneration {
    fn write(&self, out: &mut Vec<u8>) {
        u64::from(self.0).write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        u64::read(bytes)?.try_into().ok().map(Self)
    }
}

impl KeyField for SegmentId {
    fn write(&self, out: &mut Vec<u8>) {
        u64::from(self.epoch).write(out);
        u64::from(self.serial).write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let mut read_u32 = || u32::try_from(u64::read(bytes)?).ok();
        let epoch = read_u32()?;
        let serial = read_u32()?;
        Some(Self { epoch, serial })
    }
}

impl KeyField for StoreId {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        bytes.split_off(..16)?.try_into().ok().map(Self)
    }
}

/// A name is encoded as its bytes, which must not include a zero, and then a zero byte.
impl KeyField for Vec<u8> {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
        out.push(0);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let end = bytes.iter().position(|&byte| byte == 0)?;
        Some(bytes.split_off(..=end)?[..end].to_vec())
    }
}

/// Declares a struct for a kind of key, and implements [`Key`] for it. The syntax is
/// `TAG, Name { fields } => Value`.
macro_rules! key {
    ($(#[$doc:meta])* $tag:literal, $name:ident { $($field:ident: $type:ty),* } => $value:ty) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) struct $name { $(pub $field: $type),* }

        impl $crate::format::key::Key for $name {
            type Value = $value;
            const TAG: u8 = $tag;

            fn encode(&self) -> Vec<u8> {
                let mut out = Vec::with_capacity(24);
                out.push(Self::TAG);
                $($crate::format::key::KeyField::write(&self.$field, &mut out);)*
                out
            }

            fn first_field_prefix(&self) -> Vec<u8> {
                let mut out = Vec::with_capacity(16);
                out.push(Self::TAG);
                $(if out.len() == 1 {
                    $crate::format::key::KeyField::write(&self.$field, &mut out);
                })*
                out
            }

            fn decode(mut bytes: &[u8]) -> Option<Self> {
                if *bytes.split_off_first()? != Self::TAG {
                    return None;
                }
                let key = Self { $($field: $crate::format::key::KeyField::read(&mut bytes)?),* };
                bytes.is_empty().then_some(key)
            }
        }
    };
}
pub(crate) use key;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    key!(9, SampleKey { number: u64, name: Vec<u8>, last: u64 } => ());

    fn sample() -> impl Strategy<Value = SampleKey> {
        let number = || (any::<u64>(), 0..64).prop_map(|(bits, shift)| bits >> shift);
        (number(), prop::collection::vec(1..=3u8, 0..4), number())
            .prop_map(|(number, name, last)| SampleKey { number, name, last })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: prop::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn keys_sort_as_their_fields_and_come_back(a in sample(), b in sample()) {
            prop_assert_eq!(a.encode().cmp(&b.encode()), a.cmp(&b));
            prop_assert_eq!(b.encode().starts_with(&a.first_field_prefix()), a.number == b.number);
            prop_assert_eq!(SampleKey::decode(&a.encode()), Some(a));
        }
    }
}
