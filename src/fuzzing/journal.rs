//! The newest journal file: its header, roster, records and values.

use super::records::{self, Pairs};
use super::specimen::{SPECIMEN, Specimen};
use super::tour::tour_as_asked;
use crate::format::codec::{decode, encode};
use crate::format::ids::Shard;
use crate::format::key::Key;
use crate::format::roster::{ErrorCounts, ErrorsKey};
use crate::format::segment::{SegmentKey, SegmentRecord};
use crate::format::upkeep::{ScrubCursor, ScrubKey, ScrubRecord, ScrubSpan};

/// The input rewrites the records of the journal file.
pub fn run(input: &[u8]) {
    tour_as_asked(&store(input), input);
}

pub(super) fn store(input: &[u8]) -> Specimen {
    let (mut specimen, name) = (SPECIMEN.clone(), SPECIMEN.newest_journal());
    records::rewrite(&mut specimen, name, input, |record| {
        let mut bodies = records::bodies(&SPECIMEN, name);
        bodies.push(record);
        bodies
    });
    specimen
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let bodies = records::bodies(&SPECIMEN, SPECIMEN.newest_journal());
    let pairs = records::fold(&SPECIMEN, SPECIMEN.metadata().into_keys());
    let mut seeds = records::seeds(&bodies, &pairs);
    seeds.extend(pairs.iter().map(|pair| records::pairs_seed([pair])));
    seeds.push(records::pairs_seed(&scars(&pairs)));
    seeds
}

/// The values that only a store with a history of faults has.
fn scars(sound: &Pairs) -> Pairs {
    let (key, value) = (sound.iter())
        .find(|(key, _)| key[0] == SegmentKey::TAG)
        .unwrap();
    let segment = SegmentRecord {
        missed: vec![(Shard(1), 1)],
        damaged: vec![Shard(2)],
        lost: vec![10..20, 9000..9100],
        ..decode(value).unwrap()
    };
    let (started, ended, through) = Default::default();
    let scrub = ScrubRecord {
        unfinished: Some(ScrubCursor { started, through }),
        last_full: Some(ScrubSpan { started, ended }),
    };
    Pairs::from([
        (key.clone(), encode(&segment)),
        (ScrubKey {}.encode(), encode(&scrub)),
        (
            ErrorsKey { shard: 1 }.encode(),
            encode(&ErrorCounts::default()),
        ),
    ])
}
