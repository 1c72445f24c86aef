//! `label`, `meta/state` and the names of files, alone and then on the disks of a store.

use super::specimen::SPECIMEN;
use super::tour::{WRITABLE, tour_as_asked};
use crate::disk::{Dir, FileName};
use crate::format::label::{Label, State};
use crate::format::names::{LABEL, MetaName, PieceName, STATE};

/// The bytes get a valid CRC.
const CHECKSUMMED: u8 = 1;
/// They go in the state's place, not the label's.
const AS_STATE: u8 = 2;
/// They are a new name for the newest journal file.
const AS_NAME: u8 = 4;

/// The second byte has a bit for each disk that gets the file.
pub fn run(input: &[u8]) {
    let Some((&[mode, disks], rest)) = input.split_first_chunk() else {
        return;
    };
    let mut bytes = rest.to_vec();
    if mode & CHECKSUMMED != 0 {
        bytes.extend(crc_fast::crc64_nvme(rest).to_le_bytes());
    }
    check_round_trips(&bytes);

    let mut specimen = SPECIMEN.clone();
    let journal = SPECIMEN.file_name(SPECIMEN.newest_journal());
    let chosen = (specimen.disks.iter_mut().enumerate()).filter(|(at, _)| disks >> at & 1 == 1);
    for (_, disk) in chosen {
        if mode & AS_NAME == 0 {
            disk.insert(file(mode), bytes.clone());
        } else if let Some(held) = disk.remove(&journal) {
            let name = String::from_utf8_lossy(rest);
            disk.insert(FileName::new(Dir::Meta, &name), held);
        }
    }
    tour_as_asked(&specimen, input);
}

fn file(mode: u8) -> FileName {
    match mode & AS_STATE {
        0 => FileName::new(Dir::Top, LABEL),
        _ => FileName::new(Dir::Meta, STATE),
    }
}

fn check_round_trips(bytes: &[u8]) {
    if let Ok((label, features)) = Label::decode_with_features(bytes) {
        assert_eq!(
            Label::decode_with_features(&label.encode(features)),
            Ok((label, features))
        );
    }
    if let Ok((label, state)) = State::decode(bytes) {
        assert_eq!(State::decode(&state.encode(&label)), Ok((label, state)));
    }
    let (name, store) = (String::from_utf8_lossy(bytes), SPECIMEN.store);
    assert!(MetaName::parse(&name, store).is_none_or(|file| file.format(store) == name));
    assert!(PieceName::parse(&name, store).is_none_or(|file| file.format(store) == name));
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for mode in [0, AS_STATE] {
        let bytes = &SPECIMEN.disks[0][&file(mode)];
        seeds.push([&[mode, 1], &bytes[..]].concat());
        seeds.push(
            [
                &[mode | CHECKSUMMED | WRITABLE, 1],
                &bytes[..bytes.len() - 8],
            ]
            .concat(),
        );
    }
    let names = SPECIMEN.disks[0].keys();
    seeds.extend(names.map(|file| [&[AS_NAME, 1], file.name.as_bytes()].concat()));
    seeds
}
