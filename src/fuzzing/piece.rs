//! The blocks of a segment's pieces, read through a volume.

use super::damage::{self, edits};
use super::specimen::{DISKS, FILE, SPECIMEN, Specimen, contents};
use super::tour::tour;
use super::with_mode;
use crate::disk::Dir;
use crate::format::block::{self, BLOCK, Salt};
use crate::format::names::PieceName;
use crate::volume::Access;

const RAW: u8 = 0;
/// The outer checksum is made valid. The inner one must still keep wrong bytes from a reader.
const OUTER: u8 = 1;
/// Both are made valid, so nothing can tell that the bytes are wrong.
const BOTH: u8 = 2;

/// The first byte picks which checksums are made valid.
pub fn run(input: &[u8]) {
    let Some((&mode, rest)) = input.split_first() else {
        return;
    };
    let specimen = store(mode % 3, rest);
    tour(&specimen);
    if mode % 3 != BOTH {
        let (volume, expected) = (specimen.open(Access::ReadOnly).unwrap(), contents());
        for (expected, offset) in expected.chunks(7000).zip((0..).step_by(7000)) {
            let mut found = vec![0; expected.len()];
            let is_read = volume.read(FILE, offset, &mut found).is_ok();
            assert!(!is_read || found == expected, "wrong bytes at {offset}");
        }
    }
}

fn store(mode: u8, input: &[u8]) -> Specimen {
    let mut specimen = SPECIMEN.clone();
    for (at, disk) in specimen.disks.iter_mut().enumerate() {
        let mut files = disk.iter_mut();
        let (file, bytes) = files.find(|(file, _)| file.dir == Dir::Data).unwrap();
        let (salt, sound) = (salts(&file.name, &bytes[..BLOCK]), bytes.clone());
        (edits(input).filter(|edit| edit.strikes(at))).for_each(|edit| edit.apply(bytes));
        for (row, block) in bytes.chunks_exact_mut(BLOCK).enumerate() {
            match mode {
                _ if sound.chunks(BLOCK).nth(row) == Some(block) => {}
                OUTER => block::checksum_parity(block, salt(row as u64)),
                BOTH => block::checksum_data(block, salt(row as u64)),
                _ => {}
            }
        }
    }
    specimen
}

/// The salt of each row of a piece. Its sound first block shows which position it holds.
fn salts(name: &str, first: &[u8]) -> impl Fn(u64) -> Salt + use<> {
    let piece = PieceName::parse(name, SPECIMEN.store).unwrap();
    let segment = piece.salt(SPECIMEN.store);
    let salt = move |position: u64, row: u64| segment.and(position << 32 | row);
    let position = (0..DISKS as u64).find(|&at| block::open(first, salt(at, 0)).is_some());
    move |row| salt(position.unwrap(), row)
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let in_mode = |mode| damage::seeds().map(move |edit| with_mode(mode, &edit));
    [RAW, OUTER, BOTH].into_iter().flat_map(in_mode).collect()
}
