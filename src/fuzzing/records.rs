//! Turns an input into a journal or checkpoint file, and such a file into inputs.

use std::collections::BTreeMap;

use super::damage::{self, edits};
use super::specimen::Specimen;
use super::tour::WRITABLE;
use super::with_mode;
use crate::format::block::{self, BLOCK};
use crate::format::frame;
use crate::format::names::{MetaKind, MetaName};
use crate::format::record::{ChangesReader, ChangesWriter};

/// The input is edits to a sound file.
const RAW: u8 = 0;
/// The same, and every block then gets a valid checksum.
const RECHECKSUMMED: u8 = 1;
/// The input is the bodies of frames.
pub(super) const BODIES: u8 = 2;
/// The input is keys and values by turns, which make one valid record.
pub(super) const PAIRS: u8 = 3;

/// Parts of an input end at this, not at a length, so that a mutation can grow one.
const SEPARATOR: &[u8] = b"<|>";
const MOST_PARTS: usize = 128;

pub(super) type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;

/// Changes the file `name` as the input says. `around` adds the frames that a record needs.
pub(super) fn rewrite(
    specimen: &mut Specimen,
    name: MetaName,
    input: &[u8],
    around: impl FnOnce(Vec<u8>) -> Vec<Vec<u8>>,
) {
    let Some((&mode, rest)) = input.split_first() else {
        return;
    };
    match mode % 4 {
        BODIES => put(specimen, name, &split(rest)),
        PAIRS => {
            let parts = split(rest);
            let pairs = parts.as_chunks().0.iter().cloned();
            let pairs = pairs.map(|[key, value]| (key, value)).collect();
            put(specimen, name, &around(record(&pairs)));
        }
        mode => spoil(specimen, name, rest, mode == RECHECKSUMMED),
    }
}

fn spoil(specimen: &mut Specimen, name: MetaName, input: &[u8], rechecksum: bool) {
    let (file, salt) = (specimen.file_name(name), name.salt(specimen.store));
    for (at, disk) in specimen.disks.iter_mut().enumerate() {
        let bytes = disk.entry(file.clone()).or_default();
        (edits(input).filter(|edit| edit.strikes(at))).for_each(|edit| edit.apply(bytes));
        if rechecksum {
            for (block, index) in bytes.chunks_exact_mut(BLOCK).zip(0..) {
                block::checksum_parity(block, salt.and(index));
            }
        }
    }
}

pub(super) fn put(specimen: &mut Specimen, name: MetaName, bodies: &[Vec<u8>]) {
    let first = match name.kind {
        MetaKind::Checkpoint => 0,
        MetaKind::Journal => name.start.sequence,
    };
    let (salt, mut bytes) = (name.salt(specimen.store), Vec::new());
    for (body, sequence) in bodies.iter().zip(first..) {
        let block = (bytes.len() / BLOCK) as u64;
        frame::write(&mut bytes, salt, block, sequence, body);
    }
    specimen.put_everywhere(name, &bytes);
}

/// An empty value stands for a deletion.
pub(super) fn record(pairs: &Pairs) -> Vec<u8> {
    let mut writer = ChangesWriter::default();
    for (key, value) in pairs.iter().filter(|(key, _)| !key.is_empty()) {
        writer.push(key, Some(&value[..]).filter(|value| !value.is_empty()));
    }
    writer.body().to_vec()
}

/// The frames of a sound file.
pub(super) fn bodies(specimen: &Specimen, name: MetaName) -> Vec<Vec<u8>> {
    let (mut bodies, mut body) = (Vec::new(), Vec::new());
    for (block, index) in specimen.metadata()[&name].chunks(BLOCK).zip(0..) {
        let part = frame::part(block, name.salt(specimen.store), index).unwrap();
        body.extend(part.bytes);
        if part.is_last {
            bodies.push(std::mem::take(&mut body));
        }
    }
    bodies
}

/// What the records of sound files add up to.
pub(super) fn fold(specimen: &Specimen, names: impl Iterator<Item = MetaName>) -> Pairs {
    let mut pairs = Pairs::new();
    let bodies = names.flat_map(|name| bodies(specimen, name));
    for mut changes in bodies.filter_map(|body| ChangesReader::new(body).ok()) {
        while changes.advance().unwrap() {
            match changes.value() {
                Some(value) => pairs.insert(changes.key().to_vec(), value.to_vec()),
                None => pairs.remove(changes.key()),
            };
        }
    }
    pairs
}

pub(super) fn pairs_seed<'a>(
    pairs: impl IntoIterator<Item = (&'a Vec<u8>, &'a Vec<u8>)>,
) -> Vec<u8> {
    let parts = pairs.into_iter().flat_map(|(key, value)| [&key[..], value]);
    with_mode(PAIRS, &parts.collect::<Vec<_>>().join(SEPARATOR))
}

pub(super) fn seeds(bodies: &[Vec<u8>], pairs: &Pairs) -> Vec<Vec<u8>> {
    let mut seeds = vec![
        with_mode(BODIES, &bodies.join(SEPARATOR)),
        pairs_seed(pairs),
    ];
    seeds.extend(
        seeds
            .clone()
            .iter()
            .map(|seed| with_mode(seed[0] | WRITABLE, &seed[1..])),
    );
    for mode in [RAW, RECHECKSUMMED] {
        seeds.extend(damage::seeds().map(|edit| with_mode(mode, &edit)));
    }
    seeds
}

fn split(mut input: &[u8]) -> Vec<Vec<u8>> {
    let mut parts = Vec::new();
    while parts.len() < MOST_PARTS
        && let Some(end) = (input.windows(SEPARATOR.len())).position(|bytes| bytes == SEPARATOR)
    {
        parts.push(input[..end].to_vec());
        input = &input[end + SEPARATOR.len()..];
    }
    parts.push(input.to_vec());
    parts
}
