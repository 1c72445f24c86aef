//! Rot never reaches a reader, and `scrub` finds and mends it.

use crate::common::*;

fn rotten() -> (Store, Tree) {
    let (store, wanted) = Store::filled();
    for shard in [1, 4, 9] {
        rot(&store.shard(shard).join("data"), 100_000, shard as u64);
        rot(&store.shard(shard).join("meta"), 4096, shard as u64);
    }
    (store, wanted)
}

#[track_caller]
fn scrub_mends_everything(store: &Store) {
    store.admin("scrub", &["--dry-run"]).exits(3);
    let report = store.admin("scrub", &["--json"]).exits(0).json();
    assert!(report["repaired_bytes"].as_u64().unwrap() > 0, "{report}");
    let report = store.admin("scrub", &["--json"]).exits(0).json();
    assert_eq!(report["repaired_bytes"], 0);
}

#[test]
fn reading_and_a_dry_run_leave_the_shards_as_they_are() {
    let (mut store, wanted) = rotten();
    let before = store.shards();
    store.delete_index();
    store.assert_holds(&wanted);
    let report = store
        .admin("scrub", &["--dry-run", "--json"])
        .exits(3)
        .json();
    assert_eq!(report["repaired_bytes"], 0);
    assert_same(&store.shards(), &before);
}

#[test]
fn scrub_mends_an_unmounted_store() {
    let (mut store, wanted) = rotten();
    scrub_mends_everything(&store);
    store.delete(&[0, 2, 3, 6]);
    store.assert_holds(&wanted);
}

#[test]
fn scrub_mends_a_mounted_store() {
    let (mut store, wanted) = rotten();
    store.mount("heal=off");
    scrub_mends_everything(&store);
    store.unmount();
    store.delete(&[0, 2, 3, 6]);
    store.assert_holds(&wanted);
}

#[test]
fn rot_scattered_over_all_disks_does_not_add_up_to_a_loss() {
    let (mut store, wanted) = Store::filled();
    for shard in 0..12 {
        rot(&store.shard(shard).join("data"), MIB, shard as u64);
    }
    store.assert_holds(&wanted);
    scrub_mends_everything(&store);
}

#[test]
fn scrub_restores_a_missing_shard_and_a_rotten_label() {
    let (mut store, wanted) = Store::filled();
    store.delete(&[5]);
    std::fs::write(store.shard(6).join("label"), noise(1, 100)).unwrap();
    scrub_mends_everything(&store);
    store.delete(&[0, 1, 7, 8]);
    store.assert_holds(&wanted);
}

#[test]
fn a_scrub_names_the_file_that_had_rot_and_no_other() {
    let mut store = Store::empty();
    store.mount("");
    let (struck, spared) = (noise(1, 100_000), noise(2, 100_000));
    std::fs::write(store.mnt.join("struck"), &struck).unwrap();
    std::fs::write(store.mnt.join("spared"), spared).unwrap();
    store.unmount();
    let pieces = (0..12).flat_map(|at| std::fs::read_dir(store.shard(at).join("data")).unwrap());
    for piece in pieces.map(|entry| entry.unwrap().path()) {
        let mut bytes = std::fs::read(&piece).unwrap();
        if let Some(at) = bytes
            .windows(16)
            .position(|it| it == &struck[50_000..50_016])
        {
            bytes[at] ^= 1;
            std::fs::write(piece, bytes).unwrap();
        }
    }
    let found = store
        .admin("scrub", &["--dry-run", "--json"])
        .exits(3)
        .json();
    assert_eq!(found["damaged_files"], serde_json::json!(["/struck"]));
    assert!(
        store
            .admin("scrub", &[])
            .exits(0)
            .out
            .contains("  /struck\n")
    );
    let found = store.admin("scrub", &["--json"]).exits(0).json();
    assert_eq!(found["damaged_files"], serde_json::json!([]));
}
