//! Reading the files that people edit.

/// Text as an editor on any system may have saved it: UTF-8 or UTF-16, with or without a
/// byte-order mark, with LF or CRLF. The error holds the UTF-8 before the first bad character.
pub(crate) fn decode_text(bytes: &[u8]) -> Result<String, Vec<u8>> {
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| bytes[..error.valid_up_to()].to_vec())?
            .to_owned(),
    };
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Vec<u8>> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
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
