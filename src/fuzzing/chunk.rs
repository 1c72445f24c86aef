//! An extent and the stored bytes that it names, or a wrapped key.

use std::sync::{Arc, LazyLock};

use super::with_mode;
use crate::coding::{Coder, Compression, LARGEST_STORED};
use crate::crypt::{CHEAP, Keys};
use crate::format::codec;
use crate::format::ids::SegmentId;
use crate::format::record::WrappedKey;
use crate::format::segment::{Extent, Span};

const PLAIN: u8 = 0;
const ENCRYPTED: u8 = 1;
const WRAPPED_KEY: u8 = 2;

static KEYS: LazyLock<Arc<Keys>> = LazyLock::new(|| Arc::new(Keys::draw()));

fn coder(mode: u8) -> Coder {
    Coder::new((mode == ENCRYPTED).then(|| KEYS.clone()))
}

/// After the mode come the length of an extent's value, the value, and the stored bytes.
pub fn run(input: &[u8]) {
    match input {
        [WRAPPED_KEY, rest @ ..] => unwrap(rest),
        [mode, len, rest @ ..] => {
            if let Some((value, stored)) = rest.split_at_checked(usize::from(*len))
                && let Ok(extent) = codec::decode::<Extent>(value)
                && extent.packing().is_some()
                && extent.is_plausible(0)
            {
                decode(&coder(*mode), extent, stored);
            }
        }
        _ => {}
    }
}

fn unwrap(bytes: &[u8]) {
    // A cost that is dear and within the bounds only takes its time.
    let is_slow = |it: &WrappedKey| (64..=1 << 20).contains(&it.memory_kib);
    if let Some(wrapped) = codec::decode(bytes).ok().filter(|it| !is_slow(it)) {
        assert!(!matches!(Keys::unwrap(&wrapped, b"wrong"), Ok(Some(_))));
    }
}

fn decode(coder: &Coder, whole: Extent, stored: &[u8]) {
    assert!(whole.stored().len <= LARGEST_STORED && whole.saved() <= whole.len);
    let read = |extent: Extent| {
        let mut out = vec![0; extent.len as usize];
        let fetched = coder.decode(&extent, &mut out, |span, out| {
            let rest = stored.iter().skip((span.address - whole.address) as usize);
            out.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
            Ok(())
        });
        fetched.ok().map(|()| out)
    };
    let (half, all) = (whole.len / 2, read(whole));
    let part = read(whole.slice(half..whole.len));
    assert!(all.is_none_or(|all| part.as_deref() == Some(&all[half as usize..])));
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let text = Vec::from_iter((0..2000).flat_map(|it: u32| it.to_string().into_bytes()));
    let seed = |(mode, compression)| {
        let chunk = coder(mode).encode(&text, compression).remove(0);
        let value = codec::encode(&chunk.extent(Span::new(SegmentId::default(), 0, 0)));
        [&[mode, value.len() as u8][..], &value, &chunk.stored].concat()
    };
    let kinds = [
        (PLAIN, Compression::ZSTD),
        (ENCRYPTED, Compression::ZSTD),
        (ENCRYPTED, Compression::OFF),
    ];
    let wrapped = codec::encode(&KEYS.wrap(b"right", CHEAP).unwrap());
    kinds
        .map(seed)
        .into_iter()
        .chain([with_mode(WRAPPED_KEY, &wrapped)])
        .collect()
}
