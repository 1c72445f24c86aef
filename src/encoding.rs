//! Decodes the text files that users edit, in whichever encoding their editor saved them.

/// Decodes text in UTF-8 or UTF-16, with or without a byte-order mark, and converts CRLF line
/// endings to LF. If the bytes are not valid text, the error holds the text before the first bad
/// character, as UTF-8, so that the caller can report a line number.
pub(crate) fn decode_text(bytes: &[u8]) -> Result<String, Vec<u8>> {
    let text = match utf16_byte_order(bytes) {
        Some(to_code_unit) => decode_utf16(bytes, to_code_unit)?,
        None => str::from_utf8(bytes)
            .map_err(|error| bytes[..error.valid_up_to()].to_vec())?
            .to_owned(),
    };
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n"))
}

/// If `bytes` look like UTF-16, returns the function that reads a code unit in their byte order.
/// They do if they start with a byte-order mark, or with an ASCII character in two bytes.
pub(crate) fn utf16_byte_order(bytes: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => Some(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

/// Decodes UTF-16 in the byte order that `to_code_unit` reads. The error holds the text before the
/// first bad character.
fn decode_utf16(bytes: &[u8], to_code_unit: fn([u8; 2]) -> u16) -> Result<String, Vec<u8>> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(to_code_unit)) {
        match character {
            Ok(character) => text.push(character),
            Err(_) => return Err(text.into_bytes()),
        }
    }
    match odd {
        [] => Ok(text),
        _ => Err(text.into_bytes()),
    }
}
