//! Fuzzes the decoding of a compressed or encrypted chunk, and the unwrapping of a store's key.

use std::sync::{Arc, LazyLock};

use super::input_with_mode_byte;
use crate::coding::{Compression, FileDataCodec, MAX_STORED_CHUNK_BYTES};
use crate::crypt::{EncryptionKeys, TEST_ARGON2_COST};
use crate::format::codec;
use crate::format::ids::SegmentId;
use crate::format::record::WrappedKey;
use crate::format::segment::{Extent, SegmentSpan};

const INPUT_IS_UNENCRYPTED_CHUNK: u8 = 0;
const INPUT_IS_ENCRYPTED_CHUNK: u8 = 1;
const INPUT_IS_WRAPPED_KEY: u8 = 2;

static KEYS: LazyLock<Arc<EncryptionKeys>> = LazyLock::new(|| Arc::new(EncryptionKeys::generate()));

fn codec_for_input_mode_byte(mode: u8) -> FileDataCodec {
    FileDataCodec::new((mode == INPUT_IS_ENCRYPTED_CHUNK).then(|| KEYS.clone()))
}

/// Decodes `input` as a chunk of compressed or encrypted file data, or as a passphrase-protected
/// key, as its first byte selects. For a chunk, that byte is followed by the length of an encoded
/// extent, that extent, and the stored bytes that it refers to.
pub fn run(input: &[u8]) {
    match input {
        [INPUT_IS_WRAPPED_KEY, rest @ ..] => assert_wrong_passphrase_never_unlocks(rest),
        [mode, len, rest @ ..] => {
            if let Some((value, stored)) = rest.split_at_checked(usize::from(*len))
                && let Ok(extent) = codec::decode::<Extent>(value)
                && extent.compression_or_encryption_info().is_some()
                && extent.is_within_format_limits(0)
            {
                assert_partial_decode_matches_whole(
                    &codec_for_input_mode_byte(*mode),
                    extent,
                    stored,
                );
            }
        }
        _ => {}
    }
}

/// Decodes `bytes` as a passphrase-protected encryption key, and asserts that a wrong passphrase
/// never unlocks it.
fn assert_wrong_passphrase_never_unlocks(bytes: &[u8]) {
    // Skip keys whose Argon2 memory cost is high but allowed, because they would only be slow to
    // try.
    let is_slow = |wrapped: &WrappedKey| (64..=1 << 20).contains(&wrapped.memory_kib);
    if let Some(wrapped) = codec::decode(bytes)
        .ok()
        .filter(|wrapped| !is_slow(wrapped))
    {
        assert!(!matches!(
            EncryptionKeys::unwrap_with_passphrase(&wrapped, b"wrong"),
            Ok(Some(_))
        ));
    }
}

/// Asserts that if the whole compressed or encrypted chunk decodes, then decoding only its second
/// half gives the same bytes for that half.
fn assert_partial_decode_matches_whole(coder: &FileDataCodec, whole: Extent, stored: &[u8]) {
    assert!(
        whole.stored_span().len <= MAX_STORED_CHUNK_BYTES
            && whole.bytes_saved_by_compression() <= whole.len
    );
    let read = |extent: Extent| {
        let mut out = vec![0; extent.len as usize];
        let fetched = coder.decode(&extent, &mut out, |span, out| {
            let rest = stored.iter().skip((span.address - whole.address) as usize);
            out.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
            Ok(())
        });
        fetched.ok().map(|()| out)
    };
    let half = whole.len / 2;
    let all = read(whole);
    let part = read(whole.slice(half..whole.len));
    assert!(all.is_none_or(|all| part.as_deref() == Some(&all[half as usize..])));
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let text = Vec::from_iter((0..2000).flat_map(|number: u32| number.to_string().into_bytes()));
    let seed = |(mode, compression)| {
        let chunk = codec_for_input_mode_byte(mode)
            .encode(&text.clone().into(), compression)
            .remove(0);
        let value = codec::encode(&chunk.extent_when_stored_at(SegmentSpan::new(
            SegmentId::default(),
            0,
            0,
        )));
        [&[mode, value.len() as u8][..], &value, &chunk.stored].concat()
    };
    let kinds = [
        (INPUT_IS_UNENCRYPTED_CHUNK, Compression::ZSTD),
        (INPUT_IS_ENCRYPTED_CHUNK, Compression::ZSTD),
        (INPUT_IS_ENCRYPTED_CHUNK, Compression::OFF),
    ];
    let wrapped = codec::encode(
        &KEYS
            .wrap_with_passphrase(b"right", TEST_ARGON2_COST)
            .unwrap(),
    );
    kinds
        .map(seed)
        .into_iter()
        .chain([input_with_mode_byte(INPUT_IS_WRAPPED_KEY, &wrapped)])
        .collect()
}
