//! Tests that a store written in format 1 can always be opened. Neither the sample nor its listing
//! may ever change.

use std::fs;

use super::listing::{assert_listing, listing};
use super::unpacked_sample;
use crate::common::{Store, assert_same_tree, random_bytes};

const LISTING: &str = include_str!("../samples/v1.txt");

#[test]
fn the_sample_reads_whole_and_with_three_shards_gone() {
    for gone in [&[][..], &[0, 1, 2], &[3, 7, 11], &[4, 5, 6], &[8, 9, 10]] {
        let mut store = unpacked_sample("v1");
        store.delete_shards(gone);
        let before = store.read_shards();
        assert_listing(&mut store, "ro", LISTING);
        assert_same_tree(&store.read_shards(), &before);
        store.delete_index();
        assert_listing(&mut store, "heal=off", LISTING);
        assert_listing(&mut store, "ro", LISTING);
    }
}

#[test]
fn the_sample_reads_with_no_settings() {
    let mut store = unpacked_sample("v1");
    fs::remove_file(store.path.join("lrcfs.toml")).unwrap();
    assert_listing(&mut store, "ro", LISTING);
}

#[test]
fn the_sample_is_repaired_by_a_scrub_and_ends_its_reshape() {
    let mut store = unpacked_sample("v1");
    store.admin("status", &[]).exits(3);
    store.admin("scrub", &[]).exits(0);
    store.admin("reshape", &[]).exits(0);
    store.delete_shards(&[0, 1, 2, 4, 5]);
    store.delete_index();
    assert_listing(&mut store, "ro", LISTING);
}

#[test]
fn the_sample_is_upgraded_mounted_or_not_and_reads_the_same() {
    for is_mounted in [false, true] {
        let mut store = unpacked_sample("v1");
        let features = |store: &Store| store.status()["features"].to_string();
        store.admin("scrub", &[]).exits(0);
        let settings = fs::read(store.path.join("lrcfs.toml")).unwrap();
        if is_mounted {
            store.mount("heal=off");
        }
        assert_eq!(features(&store), "[]");
        assert!(
            store
                .admin("upgrade", &[])
                .exits(0)
                .out
                .contains("cannot be undone")
        );
        let again = store.admin("upgrade", &["--json"]).exits(0).json();
        assert_eq!(again["added_features"].to_string(), "[]");
        assert_eq!(
            features(&store),
            r#"["pool","snapshots","compression","buckets","settings","policies","reservations","flags","holds","replication"]"#
        );
        assert!(store.admin("status", &[]).out.contains("features pool"));
        if is_mounted {
            store.unmount();
        }
        assert_eq!(fs::read(store.path.join("lrcfs.toml")).unwrap(), settings);
        store.delete_shards(&[1, 6, 10]);
        store.delete_index();
        assert_listing(&mut store, "ro", LISTING);
    }
}

#[test]
fn the_sample_takes_writes_and_then_a_scrub() {
    let mut store = unpacked_sample("v1");
    store.mount("heal=off");
    fs::write(store.mnt.join("added"), random_bytes(1, 100_000)).unwrap();
    fs::remove_file(store.mnt.join("empty")).unwrap();
    let written = listing(&store);
    store.unmount();
    store.admin("scrub", &["--restart"]).exits(0);
    store.delete_shards(&[1, 6, 10]);
    store.delete_index();
    assert_listing(&mut store, "ro", &written);
    store.mount("ro");
    assert!(fs::read(store.mnt.join("added")).unwrap() == random_bytes(1, 100_000));
    store.unmount();
}

#[test]
fn the_sample_takes_writes_with_three_shards_gone() {
    let mut store = unpacked_sample("v1");
    store.delete_shards(&[0, 4, 8]);
    store.mount("heal=off");
    fs::write(store.mnt.join("added"), random_bytes(2, 100_000)).unwrap();
    let written = listing(&store);
    store.unmount();
    store.delete_index();
    assert_listing(&mut store, "ro", &written);
}
