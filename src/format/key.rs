//! Keys of the metadata. A key is a tag byte and then its fields, encoded so that keys sort as
//! bytes in the order of their fields.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::history::{HistoryKey, SnapshotKey};
use super::ids::{Generation, Ino, SegmentId};
use super::roster::ErrorsKey;
use super::segment::{LiveKey, PlacementKey, SegmentKey, StagedKey};

/// Keys with this tag or a higher one follow from the others. They are kept in the index alone.
const FIRST_DERIVED_TAG: u8 = 0x80;

pub(crate) fn is_derived(key: &[u8]) -> bool {
    key.first().is_some_and(|&tag| tag >= FIRST_DERIVED_TAG)
}

/// Whether a key is about segments, disks or whole snapshots. There are few of these, beside those of files.
pub(crate) fn is_of_stripes(key: &[u8]) -> bool {
    let tags = [
        ErrorsKey::TAG,
        SegmentKey::TAG,
        StagedKey::TAG,
        PlacementKey::TAG,
        HistoryKey::TAG,
        SnapshotKey::TAG,
        LiveKey::TAG,
    ];
    key.first().is_some_and(|tag| tags.contains(tag))
}

/// A kind of key, and the value that it leads to.
pub(crate) trait Key: Sized {
    type Value: Serialize + DeserializeOwned;
    const TAG: u8;

    fn encode(&self) -> Vec<u8>;

    /// The bytes shared by all keys of this kind that have the same first field.
    fn family(&self) -> Vec<u8>;

    /// `None` for a key of another kind, or a malformed one.
    fn decode(bytes: &[u8]) -> Option<Self>;
}

/// A field of a key.
pub(crate) trait Field: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

/// The count of significant bytes, then those bytes, the highest first.
impl Field for u64 {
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

impl Field for Ino {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        u64::read(bytes).map(Self)
    }
}

impl Field for Generation {
    fn write(&self, out: &mut Vec<u8>) {
        u64::from(self.0).write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        u64::read(bytes)?.try_into().ok().map(Self)
    }
}

impl Field for SegmentId {
    fn write(&self, out: &mut Vec<u8>) {
        u64::from(self.epoch).write(out);
        u64::from(self.serial).write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let mut part = || u32::try_from(u64::read(bytes)?).ok();
        let (epoch, serial) = (part()?, part()?);
        Some(Self { epoch, serial })
    }
}

/// A name, which holds no zero byte, and then a zero byte.
impl Field for Vec<u8> {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
        out.push(0);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let end = bytes.iter().position(|&byte| byte == 0)?;
        Some(bytes.split_off(..=end)?[..end].to_vec())
    }
}

/// Declares a kind of key as `TAG, Name { fields } => Value`.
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
                $($crate::format::key::Field::write(&self.$field, &mut out);)*
                out
            }

            fn family(&self) -> Vec<u8> {
                let mut out = Vec::with_capacity(16);
                out.push(Self::TAG);
                $(if out.len() == 1 {
                    $crate::format::key::Field::write(&self.$field, &mut out);
                })*
                out
            }

            fn decode(mut bytes: &[u8]) -> Option<Self> {
                if *bytes.split_off_first()? != Self::TAG {
                    return None;
                }
                let key = Self { $($field: $crate::format::key::Field::read(&mut bytes)?),* };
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

    key!(9, Sample { number: u64, name: Vec<u8>, last: u64 } => ());

    fn sample() -> impl Strategy<Value = Sample> {
        let number = || (any::<u64>(), 0..64).prop_map(|(bits, shift)| bits >> shift);
        (number(), prop::collection::vec(1..=3u8, 0..4), number())
            .prop_map(|(number, name, last)| Sample { number, name, last })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: prop::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn keys_sort_as_their_fields_and_come_back(a in sample(), b in sample()) {
            prop_assert_eq!(a.encode().cmp(&b.encode()), a.cmp(&b));
            prop_assert_eq!(b.encode().starts_with(&a.family()), a.number == b.number);
            prop_assert_eq!(Sample::decode(&a.encode()), Some(a));
        }
    }
}
