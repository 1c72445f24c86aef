//! A store that needs a later release is refused by name, and left as it is.

use std::fs;
use std::path::Path;

use crate::common::{ADMIN, LRCFS, Store, assert_same, is_mounted, tree};

/// The arguments after STORE.
const VERBS: [&str; 17] = [
    "status",
    "metrics",
    "scrub",
    "scrub --dry-run",
    "rebuild",
    "rebuild --force --accept-loss",
    "replace --shard 1 new-disk",
    "grow",
    "grow --disk new-disk",
    "shrink --shard 1",
    "reshape",
    "reshape --k 7",
    "extract copy",
    "locate large",
    "compact",
    "upgrade",
    "status --json",
];

/// Changes a label or a state, and keeps its CRC true.
fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    bytes.truncate(bytes.len() - 8);
    change(&mut bytes);
    bytes.extend(crc_fast::crc64_nvme(&bytes).to_le_bytes());
    fs::write(file, bytes).unwrap();
}

/// Only the version and the store's id keep their meaning.
fn raise_version(bytes: &mut Vec<u8>) {
    bytes[8] = 2;
    bytes.splice(28.., [0xFF; 40]);
}

fn add_feature(bytes: &mut Vec<u8>) {
    bytes.splice(28..29, *b"\x01\x04zstd");
}

/// The sample, with an index.
fn indexed() -> Store {
    let store = crate::released::unpacked("v1");
    store.admin("scrub", &[]).exits(0);
    assert!(store.path.join("index/tree").exists());
    store
}

fn assert_refused(store: &Store, needs: &str) {
    let before = tree(&store.beside(""));
    for options in [&[][..], &["-f"], &["-o", "ro"], &["--create"]] {
        let said = store.run(LRCFS, options.iter().chain(&["store", "mnt"]));
        said.exits(1).complains(needs);
        assert!(!is_mounted(&store.mnt));
    }
    for line in VERBS {
        let words: Vec<&str> = line.split(' ').collect();
        store.admin(words[0], &words[1..]).exits(1).complains(needs);
    }
    let disks = (0..12).flat_map(|at| ["--disk".into(), store.shard(at)]);
    let import = ["import".into(), "imported".into()]
        .into_iter()
        .chain(disks);
    store.run(ADMIN, import).exits(1).complains(needs);
    store.admin("init", &[]).exits(1);
    assert_same(&tree(&store.beside("")), &before);
}

#[test]
fn a_store_of_a_newer_version_is_refused() {
    let store = indexed();
    for at in 0..12 {
        edit(&store.shard(at).join("label"), raise_version);
        edit(&store.shard(at).join("meta/state"), raise_version);
    }
    assert_refused(&store, "format version 2");
}

#[test]
fn one_label_with_an_unknown_feature_is_enough() {
    let store = indexed();
    edit(&store.shard(9).join("label"), add_feature);
    assert_refused(&store, "the feature \"zstd\"");
}

#[test]
fn one_state_with_a_further_field_is_enough() {
    let store = indexed();
    edit(&store.shard(9).join("meta/state"), |bytes| bytes.push(0));
    assert_refused(&store, "a longer label");
}

#[test]
fn one_state_with_an_unknown_feature_is_enough() {
    let store = indexed();
    edit(&store.shard(9).join("meta/state"), add_feature);
    assert_refused(&store, "the feature \"zstd\"");
}
