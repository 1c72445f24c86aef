//! A checkpoint, under a journal that overrides little of it.

use std::sync::LazyLock;

use super::records::{self, Pairs};
use super::specimen::{SPECIMEN, Specimen};
use super::tour::tour_as_asked;
use crate::format::names::MetaName;
use crate::format::record::END;

/// The specimen, with all before its newest journal file folded into a checkpoint.
static FOLDED: LazyLock<Specimen> = LazyLock::new(|| {
    let mut specimen = SPECIMEN.clone();
    for file in older().map(|name| SPECIMEN.file_name(name)) {
        for disk in &mut specimen.disks {
            disk.remove(&file);
        }
    }
    records::put(&mut specimen, name(), &ended(records::record(&pairs())));
    specimen
});

/// The input rewrites the records of the checkpoint.
pub fn run(input: &[u8]) {
    tour_as_asked(&store(input), input);
}

pub(super) fn store(input: &[u8]) -> Specimen {
    let mut specimen = FOLDED.clone();
    records::rewrite(&mut specimen, name(), input, ended);
    specimen
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    records::seeds(&records::bodies(&FOLDED, name()), &pairs())
}

fn name() -> MetaName {
    MetaName::checkpoint(SPECIMEN.newest_journal().start)
}

fn older() -> impl Iterator<Item = MetaName> {
    let start = name().start;
    (SPECIMEN.metadata().into_keys()).filter(move |name| name.start < start)
}

fn pairs() -> Pairs {
    records::fold(&SPECIMEN, older())
}

fn ended(record: Vec<u8>) -> Vec<Vec<u8>> {
    vec![record, END.to_vec()]
}
