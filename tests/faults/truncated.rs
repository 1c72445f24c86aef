//! Labels, metadata and pieces are cut short, emptied or zeroed.

use super::*;

type Spoil = fn(&mut Vec<u8>);

/// One way for each of three shards.
const WAYS: [(usize, Spoil); 3] = [
    (0, |bytes| bytes.truncate(bytes.len() / 2 + 1)),
    (3, Vec::clear),
    (8, |bytes| bytes.fill(0)),
];

/// Spoils the files in `folders` of three shards. They must read around it, and be repaired.
fn spoil_and_scrub(folders: &[&str], found: &[&str]) {
    let (mut store, wanted) = small();
    for (shard, spoil) in WAYS {
        for folder in folders {
            let files = files(&store.shard(shard).join(folder));
            assert!(!files.is_empty());
            files.iter().for_each(|file| overwrite(file, spoil));
        }
    }
    assert_eq!(unwell(&store.status()), found);
    store.delete_index();
    store.assert_holds(&wanted);
    store.admin("scrub", &["--dry-run"]).exits(3);
    store.admin("scrub", &[]).exits(0);
    store.admin("scrub", &["--dry-run"]).exits(0);
    store.assert_holds_without(&[1, 2, 9], &wanted);
}

#[test]
fn labels() {
    spoil_and_scrub(&[""], &["0 damaged", "3 damaged", "8 damaged"]);
}

#[test]
fn metadata() {
    spoil_and_scrub(&["meta"], &["0 damaged", "3 damaged", "8 damaged"]);
}

/// A status reads no data, so it cannot see zeros.
#[test]
fn pieces() {
    spoil_and_scrub(&["data"], &["0 stale", "3 stale"]);
}

#[test]
fn every_file() {
    let found = ["0 missing", "3 missing", "8 missing"];
    spoil_and_scrub(&["", "meta", "data"], &found);
}

#[test]
fn the_labels_of_all_disks_at_once() {
    let (mut store, wanted) = small();
    (0..12).for_each(|shard| overwrite(&store.shard(shard).join("label"), Vec::clear));
    assert_same(&store.session("", |_| ()), &wanted);
    store.admin("status", &[]).exits(0);
}
