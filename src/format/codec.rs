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

/// Decodes a value from the start of `bytes`. What follows it is ignored, which is how a later
/// release adds a field that this one need not know.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let config = bincode::config::standard().with_limit::<VALUE_LIMIT>();
    match bincode::serde::decode_from_slice(bytes, config) {
        Ok((value, _)) => Ok(value),
        Err(cause) => Err(malformed(format_args!("a value ({cause})"))),
    }
}

/// The error for bytes that passed their checksum and still make no sense.
pub(crate) fn malformed(what: impl std::fmt::Display) -> Error {
    let message = format!("the store's metadata is malformed: cannot decode {what}");
    Error::new(ErrorKind::Damaged, message)
}
