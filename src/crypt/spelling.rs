//! The different bytes in which editors and keyboards give the same passphrase.
//!
//! An editor may add a byte order mark, or save text as UTF-16. An accented letter may be one
//! character, or a letter and a combining accent. So a new passphrase that is text is reduced to
//! its *plain form*: UTF-8 with no mark, and composed (Unicode's NFC). Unlocking tries the exact
//! bytes first, because older releases used those, and because a key file may be binary.
//!
//! Every buffer here is allocated at its full size and wiped, so that no copy stays in memory.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::PassphraseBytes;

const BYTE_ORDER_MARK: char = '\u{FEFF}';
/// An upper bound on how many bytes of UTF-8 one byte of a passphrase becomes when it is decoded
/// from UTF-16 and normalised.
const MAX_GROWTH_FACTOR: usize = 6;

/// Returns the plain form of `secret`, or its exact bytes if it is not text.
pub(crate) fn plain_form(secret: &[u8]) -> PassphraseBytes {
    match decode(secret) {
        Some(text) => utf8_bytes(text.nfc(), secret.len()),
        None => Zeroizing::new(secret.to_vec()),
    }
}

/// Returns the forms of `secret` with which the store's key may have been encrypted, the likeliest
/// first.
pub(super) fn forms_to_try(secret: &[u8]) -> Vec<PassphraseBytes> {
    let mut forms = vec![Zeroizing::new(secret.to_vec())];
    if let Some(text) = decode(secret) {
        for form in [
            utf8_bytes(text.nfc(), secret.len()),
            utf8_bytes(text.chars(), secret.len()),
            utf8_bytes(text.nfd(), secret.len()),
            utf8_bytes(
                [BYTE_ORDER_MARK].into_iter().chain(text.nfc()),
                secret.len(),
            ),
        ] {
            if !forms.contains(&form) {
                forms.push(form);
            }
        }
    }
    forms
}

/// Returns the text that `secret` holds, without a byte order mark, or `None` if it is not text.
fn decode(secret: &[u8]) -> Option<Zeroizing<String>> {
    let mut text = Zeroizing::new(String::with_capacity(2 * secret.len() + 2));
    let Some(to_code_unit) = crate::encoding::utf16_byte_order(secret) else {
        text.push_str(
            str::from_utf8(secret)
                .ok()?
                .trim_start_matches(BYTE_ORDER_MARK),
        );
        return Some(text);
    };
    let (pairs, rest) = secret.as_chunks();
    // Reading a key file drops a final byte 0x0A, which in big-endian order is half of a newline.
    let cut_newline = match rest {
        [] => None,
        [0] => Some(u16::from(b'\n')),
        _ => return None,
    };
    for character in char::decode_utf16(pairs.iter().copied().map(to_code_unit).chain(cut_newline))
    {
        match character.ok()? {
            BYTE_ORDER_MARK if text.is_empty() => {}
            character => text.push(character),
        }
    }
    let line = text.strip_suffix("\r\n").or(text.strip_suffix('\n'));
    let len = line.map_or(text.len(), str::len);
    text.truncate(len);
    Some(text)
}

/// Encodes `characters`, which came from a passphrase of `secret_len` bytes, as UTF-8.
fn utf8_bytes(characters: impl Iterator<Item = char>, secret_len: usize) -> PassphraseBytes {
    let mut text = String::with_capacity(MAX_GROWTH_FACTOR * (secret_len + 1));
    text.extend(characters);
    Zeroizing::new(text.into_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the bytes that reading a key file gives, for each way of saving `words`.
    fn as_saved(words: &str) -> Vec<Vec<u8>> {
        let mut files = Vec::new();
        for words in [
            String::from_iter(words.nfc()),
            String::from_iter(words.nfd()),
        ] {
            for mark in ["", "\u{FEFF}"] {
                files.push(format!("{mark}{words}").into_bytes());
                for ending in ["", "\n", "\r\n"] {
                    for order in [u16::to_le_bytes, u16::to_be_bytes] {
                        let mut bytes = Vec::from_iter(
                            format!("{mark}{words}{ending}")
                                .encode_utf16()
                                .flat_map(order),
                        );
                        bytes.pop_if(|last| *last == b'\n');
                        files.push(bytes);
                    }
                }
            }
        }
        files
    }

    #[test]
    fn a_passphrase_set_in_any_form_is_opened_by_every_other() {
        let files = as_saved("crème 한글 🔑");
        for set in &files {
            assert_eq!(*plain_form(set), "crème 한글 🔑".as_bytes());
            for given in &files {
                assert!(forms_to_try(given).contains(&plain_form(set)));
            }
        }
    }

    #[test]
    fn the_exact_bytes_are_tried_first_and_binary_keys_stay_as_they_are() {
        for file in as_saved("für") {
            assert_eq!(*forms_to_try(&file)[0], file);
        }
        for binary in [&b"\xC3\x28\xFF"[..], b"\xFF\xFE\x00\xD8", b"a\0b"] {
            assert_eq!(*plain_form(binary), binary);
            assert_eq!(forms_to_try(binary).len(), 1);
        }
    }
}
