//! How a value becomes bytes: bincode's standard form, little-endian with variable-length integers.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, ErrorKind, Result};

/// No value is larger, so a damaged length cannot make the decoder allocate more.
const VALUE_LIMIT: usize = 1 << 20;

pub(crate) fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard())
        .expect("the format's types all have a known length")
}

/// Decodes a value that fills `bytes`. A field that was ignored here would be lost when the value
/// is next written.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match decode_start(bytes)? {
        (value, []) => Ok(value),
        _ => Err(malformed("a value with a field that this lrcfs lacks")),
    }
}

/// Also returns the bytes after the value.
pub(super) fn decode_start<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8])> {
    let config = bincode::config::standard().with_limit::<VALUE_LIMIT>();
    match bincode::serde::decode_from_slice(bytes, config) {
        Ok((value, len)) => Ok((value, &bytes[len..])),
        Err(cause) => Err(malformed(format_args!("a value ({cause})"))),
    }
}

/// The error for bytes that passed their checksum and still make no sense.
pub(crate) fn malformed(what: impl std::fmt::Display) -> Error {
    let message = format!("the store's metadata is malformed: cannot decode {what}");
    Error::new(ErrorKind::Damaged, message)
}
