//! The sample store of format 1 holds every kind of record and key that the format has.
//!
//! `tests/released` mounts it, and `simulation/samples.rs` makes those with features.

pub(crate) mod make;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::format::block::BLOCK;
use crate::format::ids::StoreId;
use crate::format::key::Key;
use crate::format::label::Label;
use crate::format::names::{LABEL, META, MetaKind, MetaName};
use crate::format::record::{ChangesReader, END, Header};
use crate::format::segment::SegmentKey;
use crate::format::tree::{AttributeKey, InodeKey};
use crate::format::upkeep::ScrubKey;
use crate::format::{codec, frame};

/// What the checkpoint and the journal of one shard hold.
#[derive(Default)]
struct Contents {
    pairs: BTreeMap<Vec<u8>, Vec<u8>>,
    headers: Vec<Header>,
    /// Of each change: its file's kind, and whether it is a put.
    changes: BTreeSet<(MetaKind, bool)>,
    has_end: bool,
    has_long_frame: bool,
}

impl Contents {
    fn of(shard: &Path) -> Self {
        let label = Label::decode(&fs::read(shard.join(LABEL)).unwrap()).unwrap();
        let (mut contents, mut files) = (Self::default(), BTreeMap::new());
        for entry in fs::read_dir(shard.join(META)).unwrap().map(Result::unwrap) {
            let name = MetaName::parse(entry.file_name().to_str().unwrap(), label.store);
            files.extend(name.map(|name| (name, fs::read(entry.path()).unwrap())));
        }
        for (name, bytes) in files {
            contents.add_file(label.store, name, &bytes);
        }
        contents
    }

    fn add_file(&mut self, store: StoreId, name: MetaName, bytes: &[u8]) {
        let mut body = Vec::new();
        for (block, index) in bytes.chunks(BLOCK).zip(0..) {
            let part = frame::part(block, name.salt(store), index).unwrap();
            body.extend(part.bytes);
            if !part.is_last {
                self.has_long_frame = true;
                continue;
            }
            let body = std::mem::take(&mut body);
            match name.kind {
                MetaKind::Checkpoint if body == END => self.has_end = true,
                MetaKind::Journal if part.sequence == name.start.sequence => {
                    self.headers.push(Header::decode(&body).unwrap());
                }
                kind => self.add_changes(kind, body),
            }
        }
    }

    fn add_changes(&mut self, kind: MetaKind, body: Vec<u8>) {
        let mut changes = ChangesReader::new(body).unwrap();
        while changes.advance().unwrap() {
            self.changes.insert((kind, changes.value().is_some()));
            match changes.value() {
                Some(value) => self.pairs.insert(changes.key().to_vec(), value.to_vec()),
                None => self.pairs.remove(changes.key()),
            };
        }
    }

    fn all<K: Key>(&self) -> impl Iterator<Item = (K, K::Value)> {
        (self.pairs.iter())
            .filter_map(|(key, value)| Some((K::decode(key)?, codec::decode(value).unwrap())))
    }
}

fn assert_holds_every_kind(store: &Path) {
    let found = Contents::of(&store.join("shard-00"));
    let tags: BTreeSet<u8> = found.pairs.keys().map(|key| key[0]).collect();
    assert_eq!(
        tags,
        [1, 2, 3, 4, 5, 6, 0x10, 0x11, 0x12, 0x13, 0x20].into()
    );
    let (checkpoint, journal) = (MetaKind::Checkpoint, MetaKind::Journal);
    let changes = [(checkpoint, true), (journal, true), (journal, false)];
    assert_eq!(found.changes, changes.into());
    assert!(found.has_end && found.has_long_frame);

    let last = found.headers.last().unwrap();
    assert!(last.parent.is_some() && !last.lineage.is_empty());
    assert!(found.headers.iter().any(|it| it.roster.planned.is_some()));
    let segments: Vec<_> = found.all::<SegmentKey>().map(|(_, it)| it).collect();
    let layouts: BTreeSet<_> = segments.iter().map(|it| it.layout).collect();
    assert_eq!((layouts.len(), last.roster.layouts.len()), (2, 2));
    assert!(segments.iter().any(|it| it.stripes.runs() > 1));
    assert!(segments.iter().any(|it| !it.missed.is_empty()));
    assert!(segments.iter().any(|it| !it.damaged.is_empty()));

    let types: BTreeSet<u32> = found
        .all::<InodeKey>()
        .map(|(_, it)| it.mode >> 12)
        .collect();
    assert_eq!(types, [1, 2, 4, 6, 8, 10, 12].into());
    assert!(found.all::<AttributeKey>().any(|(key, _)| key.part > 1));
    let (_, scrub) = found.all::<ScrubKey>().next().unwrap();
    assert!(scrub.unfinished.is_some() && scrub.last_full.is_some());
}

#[test]
fn the_sample_of_version_1_holds_every_kind() {
    let scratch = tempfile::tempdir().unwrap();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/v1.tar.gz");
    let mut tar = Command::new("tar");
    tar.args(["-xzf", archive, "--no-same-owner"]);
    assert!(tar.current_dir(&scratch).status().unwrap().success());
    assert_holds_every_kind(&scratch.path().join("store"));
}

#[test]
fn a_sample_made_today_holds_every_kind() {
    let scratch = tempfile::tempdir().unwrap();
    make::sample(&scratch.path().join("store"));
    assert_holds_every_kind(&scratch.path().join("store"));
}
