//! A repair meets rot, some of it past repair.

use serde_json::json;

use super::*;

/// Spoils the first row of `a`.
fn rot_first_block(store: &Store, shard: usize) {
    let piece = files(&store.shard(shard).join("data")).remove(0);
    overwrite(&piece, |bytes| bytes[100] ^= 1);
}

#[test]
fn a_rotten_member_of_the_group_does_not_spoil_a_rebuild() {
    let (mut store, wanted) = small();
    store.delete(&[2]);
    rot(&store.shard(4).join("data"), 20_000, 1);
    store.admin("rebuild", &[]).exits(0);
    store.admin("scrub", &["--dry-run"]).exits(0);
    store.assert_holds_without(&[0, 1, 3], &wanted);
}

#[test]
fn a_row_past_repair_costs_one_file_and_accepting_that_heals_the_store() {
    let (mut store, mut wanted) = small();
    store.delete(&[5, 9]);
    (0..5).for_each(|shard| rot_first_block(&store, shard));
    let report = store.admin("rebuild", &["--json"]).exits(4).json();
    assert_eq!(report["lost_files"], json!(["/a"]));
    assert_eq!(store.status()["lost_files"], json!(["/a"]));

    // The rebuild went on past that row, so `b` is fully protected again.
    store.take_away(&[0, 1, 6]);
    store.mount("ro");
    let error = fs::read(store.mnt.join("a")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    let bytes = fs::read(store.mnt.join("b")).unwrap();
    let contents = (bytes.len(), crc_fast::crc64_nvme(&bytes));
    assert_eq!(contents, wanted[Path::new("b")].contents);
    store.unmount();
    store.bring_back(&[0, 1, 6]);

    let report = store.admin("rebuild", &["--accept-loss", "--json"]);
    assert_eq!(report.exits(0).json()["removed_files"], json!(["/a"]));
    wanted.remove(Path::new("a"));
    store.assert_holds(&wanted);
    store.admin("scrub", &["--dry-run"]).exits(0);
}

#[test]
fn accepting_the_loss_of_too_many_disks_keeps_every_file_that_reads() {
    let (mut store, mut wanted) = Store::filled();
    store.delete(&[6, 7, 9, 11]);
    let lost = store.status()["lost_files"].take();
    let report = store.admin("rebuild", &["--accept-loss", "--json"]);
    assert_eq!(report.exits(0).json()["removed_files"], lost);

    let lost: Vec<String> = serde_json::from_value(lost).unwrap();
    for path in &lost {
        wanted.remove(Path::new(&path[1..])).unwrap();
    }
    let left = store.session("", |mnt| put(mnt, "new", MIB));
    assert_eq!(left.len(), wanted.len() + 1);
    for (path, node) in &wanted {
        assert_eq!(left[path].contents, node.contents, "{path:?}");
    }
    store.assert_holds_without(&[0, 8, 10], &left);
}
