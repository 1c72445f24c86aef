//! Serializes metadata values to bytes and back, in bincode's standard form: little-endian, with
//! variable-length integers.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, ErrorKind, Result};

/// The maximum size of an encoded value. The decoder enforces it, so that a corrupt length field
/// cannot cause a huge allocation.
const MAX_ENCODED_VALUE_BYTES: usize = 1 << 20;

pub(crate) fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard())
        .expect("the format's types all have a known length")
}

/// Like [`encode`], but appends to `out`.
pub(crate) fn encode_onto<T: Serialize>(value: &T, out: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, out, bincode::config::standard())
        .expect("the format's types all have a known length");
}

/// Decodes a value, and fails if any of `bytes` are left over. Extra bytes may be a field from a
/// newer release, and ignoring them would lose that field when the value is next written.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match decode_prefix(bytes)? {
        (value, []) => Ok(value),
        _ => Err(malformed_metadata_error(
            "a value with a field that this lrcfs lacks",
        )),
    }
}

/// Decodes a value from the start of `bytes`, and returns it with the bytes that follow it.
pub(super) fn decode_prefix<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8])> {
    let config = bincode::config::standard().with_limit::<MAX_ENCODED_VALUE_BYTES>();
    match bincode::serde::decode_from_slice(bytes, config) {
        Ok((value, len)) => Ok((value, &bytes[len..])),
        Err(cause) => Err(malformed_metadata_error(format_args!("a value ({cause})"))),
    }
}

/// Returns the error for metadata that passed its checksum but cannot be decoded. `what` names the
/// thing that could not be decoded.
pub(crate) fn malformed_metadata_error(what: impl std::fmt::Display) -> Error {
    let message = format!("the store's metadata is malformed: cannot decode {what}");
    Error::new(ErrorKind::Damaged, message)
}

/// Encodes a last field that a format feature has added to a value. Use it with `#[serde(with)]`.
///
/// A field that has its default value takes no bytes, so the value stays as it was before the
/// feature existed. Any other is the byte 1, followed by the field.
pub(super) mod optional_last_field {
    use std::marker::PhantomData;

    use serde::de::{Error, SeqAccess, Visitor};
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    const PRESENT: u8 = 1;

    pub fn serialize<T, S>(field: &T, serializer: S) -> Result<S::Ok, S::Error>
    where
        T: Serialize + Default + PartialEq,
        S: Serializer,
    {
        if *field == T::default() {
            serializer.serialize_unit()
        } else {
            (PRESENT, field).serialize(serializer)
        }
    }

    pub fn deserialize<'de, T, D>(deserializer: D) -> Result<T, D::Error>
    where
        T: Deserialize<'de> + Default,
        D: Deserializer<'de>,
    {
        deserializer.deserialize_tuple(2, FieldVisitor(PhantomData))
    }

    struct FieldVisitor<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de> + Default> Visitor<'de> for FieldVisitor<T> {
        type Value = T;

        fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            out.write_str("an optional last field")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<T, A::Error> {
            let unknown = || A::Error::custom("a field that this lrcfs lacks");
            // Reading one byte can fail only because the value has ended.
            match parts.next_element::<u8>() {
                Err(_) | Ok(None) => Ok(T::default()),
                Ok(Some(PRESENT)) => parts.next_element()?.ok_or_else(unknown),
                Ok(Some(_)) => Err(unknown()),
            }
        }
    }
}
