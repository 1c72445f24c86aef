//! Disks miss writes and deletes, and catch up.

use super::*;

const STALE: [usize; 3] = [0, 1, 6];

/// While [`STALE`] are away, `b` is deleted and `c` is written.
fn left_behind() -> (Store, Tree) {
    let (mut store, _) = small();
    store.take_away(&STALE);
    let wanted = store.session("heal=off", |mnt| {
        fs::remove_file(mnt.join("b")).unwrap();
        put(mnt, "c", MIB / 2);
    });
    (store, wanted)
}

#[test]
fn returning_together_they_are_given_only_what_they_missed() {
    let (mut store, wanted) = left_behind();
    store.bring_back(&STALE);
    assert_eq!(unwell(&store.status()), ["0 stale", "1 stale", "6 stale"]);
    store.delete_index();
    store.assert_holds(&wanted);

    let piece_of_a = files(&store.shard(0).join("data")).remove(0);
    let before = piece_of_a.metadata().unwrap().modified().unwrap();
    let report = store.admin("rebuild", &["--json"]).exits(0).json();
    let repaired = report["repaired_bytes"].as_u64().unwrap() as usize;
    assert!((MIB / 8..MIB / 2).contains(&repaired), "{repaired}");
    assert_eq!(piece_of_a.metadata().unwrap().modified().unwrap(), before);
    let pieces = |shard| tree(&store.shard(shard).join("data")).into_keys();
    assert!(pieces(0).eq(pieces(2)), "a deleted file's piece is left");
    store.assert_holds_without(&[2, 3, 7], &wanted);
}

#[test]
fn returning_one_at_a_time_under_a_mount_they_bring_back_no_deleted_file() {
    let (mut store, _) = left_behind();
    store.mount("heal=off");
    for shard in STALE {
        store.bring_back(&[shard]);
        store.admin("rebuild", &["--shard", &shard.to_string()]);
        assert_eq!(store.status()["disks"][shard]["state"], "ok");
        put(&store.mnt, &format!("after-{shard}"), 200_000);
        sync(&store.mnt);
    }
    assert!(!store.mnt.join("b").exists());
    let wanted = tree(&store.mnt);
    store.unmount();
    store.admin("status", &[]).exits(0);
    store.assert_holds_without(&[2, 3, 7], &wanted);
}

#[test]
fn disks_restored_from_an_old_backup_are_noticed_and_caught_up() {
    let (mut store, _) = small();
    store.copy("store", "backup");
    let wanted = store.session("", |mnt| put(mnt, "a", 2 * MIB));
    store.delete(&STALE);
    for shard in STALE {
        store.copy(&format!("backup/shard-{shard:02}"), "store");
    }
    assert_eq!(unwell(&store.status()), ["0 stale", "1 stale", "6 stale"]);
    store.mount("");
    assert_same(&tree(&store.mnt), &wanted);
    store.wait_until_healthy();
    store.unmount();
    store.assert_holds_without(&[2, 3, 7], &wanted);
}
