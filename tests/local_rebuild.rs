//! `rebuild` restores a shard from its own group, and says what it read.

use std::collections::BTreeMap;

use crate::common::*;
use serde_json::Value;

/// The bytes that a report says were read, by shard.
fn reads(report: &Value) -> BTreeMap<u64, u64> {
    let disks = report["disks"].as_array().unwrap().iter();
    let read = disks.map(|disk| (disk["shard"].as_u64(), disk["read_bytes"].as_u64()));
    let read = read.map(|(shard, bytes)| (shard.unwrap(), bytes.unwrap()));
    read.filter(|&(_, bytes)| bytes > 0).collect()
}

#[test]
fn one_lost_shard_is_rebuilt_from_the_five_others_of_its_group() {
    let (mut store, wanted) = Store::filled();
    for (lost, group) in [(2, [0, 1, 3, 4, 5]), (11, [6, 7, 8, 9, 10])] {
        let pieces = store.shard(lost).join("data");
        let contents =
            || Vec::from_iter(tree(&pieces).into_iter().map(|(at, it)| (at, it.contents)));
        let (before, size) = (contents(), bytes_in(&tree(&pieces)) as u64);
        store.delete(&[lost]);
        let read = reads(&store.admin("rebuild", &["--json"]).exits(0).json());
        assert_eq!(Vec::from_iter(read.keys().copied()), group);
        assert!(
            read.values().all(|bytes| bytes.abs_diff(size) < size / 10),
            "{read:?}"
        );
        assert_eq!(contents(), before);
    }
    store.delete(&[0, 1, 6, 7]);
    store.assert_holds(&wanted);
}

#[test]
fn the_other_group_is_not_needed() {
    let (mut store, wanted) = Store::filled();
    for shard in 6..12 {
        rot(&store.shard(shard).join("data"), 4096, shard as u64);
    }
    let before = store.shard(0).join("data");
    let contents = || Vec::from_iter(tree(&before).into_values().map(|node| node.contents));
    let sound = contents();
    store.delete(&[0]);
    store.admin("rebuild", &[]).exits(0);
    assert_eq!(contents(), sound);

    // The same rot again is no rot.
    for shard in 6..12 {
        rot(&store.shard(shard).join("data"), 4096, shard as u64);
    }
    store.delete(&[1, 2, 3]);
    store.assert_holds(&wanted);
}

#[test]
fn a_mounted_store_rebuilds_the_shard_named_and_then_the_rest() {
    let (mut store, wanted) = Store::filled();
    store.delete(&[0, 1, 2]);
    store.mount("heal=off");
    store.admin("rebuild", &["--shard", "1"]).exits(3);
    assert!(store.shard(1).exists() && !store.shard(0).exists());
    store.admin("rebuild", &[]).exits(0);
    store.unmount();
    store.delete(&[3, 4, 5]);
    store.assert_holds(&wanted);
}
