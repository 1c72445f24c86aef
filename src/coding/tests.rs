//! Tests that compressed and encrypted chunks read back, whole or in part, and that tampering is
//! detected.

use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const SEGMENT: SegmentId = SegmentId {
    epoch: 1,
    serial: 1,
};

fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    ChaCha8Rng::seed_from_u64(len as u64).fill_bytes(&mut bytes);
    bytes
}

fn compressible_bytes(len: usize) -> Vec<u8> {
    random_bytes(len)
        .iter()
        .map(|byte| b'a' + byte % 4)
        .collect()
}

/// Returns a coder without encryption and one with it.
fn coders() -> [FileDataCodec; 2] {
    [None, Some(Arc::new(EncryptionKeys::generate()))].map(FileDataCodec::new)
}

/// Encodes `data` as if into an empty segment. Returns the stored bytes, and one extent for each
/// chunk.
fn store(coder: &FileDataCodec, data: &[u8]) -> (Vec<u8>, Vec<Extent>) {
    let mut stored = Vec::new();
    let mut extents = Vec::new();
    for chunk in coder.encode(&Bytes::copy_from_slice(data), Compression::ZSTD) {
        let span = SegmentSpan::new(SEGMENT, stored.len() as u64, chunk.stored.len() as u64);
        extents.push(chunk.extent_when_stored_at(span));
        stored.extend_from_slice(&chunk.stored);
    }
    (stored, extents)
}

fn read(coder: &FileDataCodec, stored: &[u8], extent: &Extent) -> Result<Vec<u8>> {
    let mut out = vec![0; extent.len as usize];
    coder.decode(extent, &mut out, |span, out| {
        out.copy_from_slice(&stored[span.address as usize..][..span.len as usize]);
        Ok(())
    })?;
    Ok(out)
}

#[test]
fn any_part_of_any_chunk_reads_back_and_joins_its_neighbour_again() {
    let data = [
        compressible_bytes(128 << 10),
        random_bytes(640 << 10),
        compressible_bytes(128 << 10),
        random_bytes(5000),
    ]
    .concat();
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    for coder in coders() {
        let (stored, extents) = store(&coder, &data);
        let mut rest = &data[..];
        for whole in extents {
            let bytes = rest.split_off(..whole.len as usize).unwrap();
            assert!(
                whole.is_within_format_limits(0) && read(&coder, &stored, &whole).unwrap() == bytes
            );
            for _ in 0..50 {
                let start = rng.random_range(1..whole.len - 1);
                let end = rng.random_range(start + 1..=whole.len);
                let part = whole.slice(start..end);
                assert!(
                    read(&coder, &stored, &part).unwrap() == bytes[start as usize..end as usize]
                );
                assert!(whole.slice(0..start).can_merge_with(&part));
                assert!(!whole.slice(0..start - 1).can_merge_with(&part));
                assert_eq!(
                    (
                        part.extent_decodable_from_span(whole.stored_span()),
                        part.byte_offset_within_extent(&whole)
                    ),
                    (whole, start)
                );
                assert_eq!(
                    whole
                        .extent_decodable_from_span(part.stored_span())
                        .stored_span(),
                    part.stored_span()
                );
                assert!(whole.file_bytes_before_segment_offset(part.address) <= start);
            }
        }
        assert!(rest.is_empty());
    }
}

#[test]
fn only_what_saves_an_eighth_is_compressed_and_a_small_read_takes_one_page() {
    let [plain, encrypting] = coders();
    let barely_compressible = Vec::from_iter(random_bytes(1 << 20).iter().map(|byte| byte % 160));
    for data in [
        random_bytes(1 << 20),
        barely_compressible,
        compressible_bytes(100),
    ] {
        let data = Bytes::from(data);
        let chunks = plain.encode(&data, Compression::ZSTD);
        assert!(chunks.len() == 1 && chunks[0].chunk_info.is_none());
        assert_eq!(
            chunks[0].stored.as_ptr(),
            data.as_ptr(),
            "nothing is copied"
        );
    }
    let (stored, _) = store(&plain, &random_bytes(1000).repeat(200));
    assert!(stored.len() < 4000);
    let (stored, _) = store(&plain, &compressible_bytes(4096));
    assert!(stored.len() < 2000);
    let (_, extents) = store(&encrypting, &random_bytes(1 << 20));
    let encrypted = extents[0];
    assert_eq!(encrypted.slice(8192..12288).stored_span().len, 4096 + 32);
}

#[test]
fn a_changed_moved_or_swapped_page_is_an_error() {
    for data in [random_bytes(20_000), compressible_bytes(50_000)] {
        let [_, coder] = coders();
        let (stored, extents) = store(&coder, &data);
        let (other, _) = store(&coder, &data);
        let [mut changed, mut moved] = [stored.clone(), stored.clone()];
        changed[5000] ^= 1;
        moved.copy_within(..pages::ENCRYPTED_PAGE_BYTES, pages::ENCRYPTED_PAGE_BYTES);
        for forged in [changed, moved, other] {
            assert_eq!(
                read(&coder, &forged, &extents[0]).unwrap_err().kind(),
                ErrorKind::Damaged
            );
        }
    }
}

#[test]
fn a_frame_that_is_cut_or_holds_more_or_less_than_its_chunk_is_an_error() {
    let [coder, _] = coders();
    for len in [999, 1001, 1 << 26] {
        let frame = zstd::bulk::compress(&vec![1; len], 1).unwrap();
        let zstd = Some((1, frame.len() as u32));
        let extent = coder
            .encode_chunk(&frame, 1000, zstd)
            .extent_when_stored_at(SegmentSpan::new(SEGMENT, 0, 0));
        assert_eq!(
            read(&coder, &frame, &extent).unwrap_err().kind(),
            ErrorKind::Damaged
        );
    }
    let (stored, extents) = store(&coder, &compressible_bytes(1000));
    assert!(read(&coder, &vec![0; stored.len()], &extents[0].slice(5..9)).is_err());
}

#[test]
fn a_setting_is_read_in_any_case_and_written_back() {
    for (word, wanted) in [
        ("OFF", "off"),
        (" Zstd ", "zstd"),
        ("zstd-1", "zstd"),
        ("ZSTD-19", "zstd-19"),
    ] {
        assert_eq!(word.parse::<Compression>().unwrap().to_string(), wanted);
    }
    for word in ["", "lz4", "zstd-0", "zstd-20", "zstd9"] {
        assert_eq!(
            word.parse::<Compression>().unwrap_err().kind(),
            ErrorKind::Usage
        );
    }
}
