//! Checks that the sample store of format version 1 contains every kind of record and key that the
//! format has.
//!
//! The tests in `tests/released` mount that sample. `simulation/samples.rs` makes the samples that
//! use later format features.

pub(crate) mod make;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::format::block::DISK_BLOCK_BYTES;
use crate::format::ids::StoreId;
use crate::format::key::Key;
use crate::format::label::DiskLabel;
use crate::format::names::{LABEL_FILE, META_DIR, MetadataFileKind, MetadataFileName};
use crate::format::record::{CHECKPOINT_END_RECORD, JournalHeader, KeyValueChangesDecoder};
use crate::format::segment::SegmentKey;
use crate::format::tree::{AttributeKey, InodeKey};
use crate::format::upkeep::ScrubKey;
use crate::format::{codec, frame};

/// The metadata decoded from the checkpoint and journal files of one shard.
#[derive(Default)]
struct ShardMetadata {
    /// The keys and values that remain after all changes have been applied.
    pairs: BTreeMap<Vec<u8>, Vec<u8>>,
    headers: Vec<JournalHeader>,
    /// The kinds of change that were seen: the type of file that held the change, and whether it
    /// set a key (true) or deleted one (false).
    changes: BTreeSet<(MetadataFileKind, bool)>,
    /// Whether a checkpoint's end marker was seen.
    has_end: bool,
    /// Whether some record was longer than one block.
    has_long_frame: bool,
}

impl ShardMetadata {
    fn read(shard: &Path) -> Self {
        let label = DiskLabel::decode(&fs::read(shard.join(LABEL_FILE)).unwrap()).unwrap();
        let mut contents = Self::default();
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(shard.join(META_DIR))
            .unwrap()
            .map(Result::unwrap)
        {
            let name = MetadataFileName::parse(entry.file_name().to_str().unwrap(), label.store);
            if let Some(name) = name {
                files.insert(name, fs::read(entry.path()).unwrap());
            }
        }
        for (name, bytes) in files {
            contents.add_file(label.store, name, &bytes);
        }
        contents
    }

    fn add_file(&mut self, store: StoreId, name: MetadataFileName, bytes: &[u8]) {
        let mut body = Vec::new();
        for (block, index) in bytes.chunks(DISK_BLOCK_BYTES).zip(0..) {
            let part =
                frame::decode_record_fragment(block, name.checksum_salt(store), index).unwrap();
            body.extend(part.bytes);
            if !part.is_last {
                self.has_long_frame = true;
                continue;
            }
            let body = std::mem::take(&mut body);
            match name.kind {
                MetadataFileKind::Checkpoint if body == CHECKPOINT_END_RECORD => {
                    self.has_end = true
                }
                MetadataFileKind::Journal if part.sequence == name.start.sequence => {
                    self.headers.push(JournalHeader::decode(&body).unwrap());
                }
                kind => self.add_changes(kind, body),
            }
        }
    }

    fn add_changes(&mut self, kind: MetadataFileKind, body: Vec<u8>) {
        let mut changes = KeyValueChangesDecoder::new(body).unwrap();
        while changes.advance().unwrap() {
            self.changes.insert((kind, changes.value().is_some()));
            match changes.value() {
                Some(value) => self.pairs.insert(changes.key().to_vec(), value.to_vec()),
                None => self.pairs.remove(changes.key()),
            };
        }
    }

    /// Returns all keys of type `K`, with their decoded values.
    fn entries<K: Key>(&self) -> impl Iterator<Item = (K, K::Value)> {
        self.pairs
            .iter()
            .filter_map(|(key, value)| Some((K::decode(key)?, codec::decode(value).unwrap())))
    }
}

fn assert_holds_every_kind_of_record(store: &Path) {
    let found = ShardMetadata::read(&store.join("shard-00"));
    let mut tags: BTreeSet<u8> = found.pairs.keys().map(|key| key[0]).collect();
    // The release that made the frozen sample recorded neither the bytes written nor what a scrub
    // found.
    tags.retain(|tag| ![0x0d, 0x22].contains(tag));
    assert_eq!(
        tags,
        [1, 2, 3, 4, 5, 6, 0x10, 0x11, 0x12, 0x13, 0x20].into()
    );
    let checkpoint = MetadataFileKind::Checkpoint;
    let journal = MetadataFileKind::Journal;
    let changes = [(checkpoint, true), (journal, true), (journal, false)];
    assert_eq!(found.changes, changes.into());
    assert!(found.has_end && found.has_long_frame);

    let last = found.headers.last().unwrap();
    assert!(last.parent.is_some() && !last.lineage.is_empty());
    assert!(
        found
            .headers
            .iter()
            .any(|header| header.roster.planned.is_some())
    );
    let segments: Vec<_> = found
        .entries::<SegmentKey>()
        .map(|(_, segment)| segment)
        .collect();
    let layouts: BTreeSet<_> = segments.iter().map(|segment| segment.layout).collect();
    assert_eq!((layouts.len(), last.roster.layouts.len()), (2, 2));
    assert!(
        segments
            .iter()
            .any(|segment| segment.stripes.run_length_entry_count() > 1)
    );
    assert!(segments.iter().any(|segment| !segment.missed.is_empty()));
    assert!(segments.iter().any(|segment| !segment.damaged.is_empty()));

    let types: BTreeSet<u32> = found
        .entries::<InodeKey>()
        .map(|(_, inode)| inode.mode >> 12)
        .collect();
    assert_eq!(types, [1, 2, 4, 6, 8, 10, 12].into());
    assert!(found.entries::<AttributeKey>().any(|(key, _)| key.part > 1));
    let (_, scrub) = found.entries::<ScrubKey>().next().unwrap();
    assert!(scrub.unfinished.is_some() && scrub.last_full.is_some());
}

#[test]
fn the_sample_of_version_1_holds_every_kind() {
    let scratch = tempfile::tempdir().unwrap();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/v1.tar.gz");
    let mut tar = Command::new("tar");
    tar.args(["-xzf", archive, "--no-same-owner"]);
    assert!(tar.current_dir(&scratch).status().unwrap().success());
    assert_holds_every_kind_of_record(&scratch.path().join("store"));
}

#[test]
fn a_sample_made_today_holds_every_kind() {
    let scratch = tempfile::tempdir().unwrap();
    make::write_sample_store(&scratch.path().join("store"));
    assert_holds_every_kind_of_record(&scratch.path().join("store"));
}
