//! Tests that any decodable set of shard folders is enough to read everything, without the index or
//! the settings.

use std::fs;

use crate::common::*;

#[test]
fn every_decodable_kind_of_loss_reads_back_with_no_index() {
    let (mut store, wanted) = Store::with_test_tree();
    let before = store.read_shards();
    let losses: [&[usize]; 6] = [
        &[11],
        &[4, 10],
        &[0, 1, 2],
        &[6, 8, 11],
        &[2, 3, 9, 10],
        &[1, 6, 7, 8],
    ];
    for lost in losses {
        store.take_away(lost);
        store.delete_index();
        let status = store.admin("status", &["--json"]).exits(3).json();
        assert_eq!(status["health"], "degraded");
        assert_eq!(status["lost_files"], serde_json::json!([]));
        for (shard, disk) in status["disks"].as_array().unwrap().iter().enumerate() {
            assert_eq!(disk["state"] == "missing", lost.contains(&shard), "{disk}");
        }
        store.assert_holds(&wanted);
        store.bring_back(lost);
    }
    let files = |mut shards: Tree| {
        shards.retain(|path, _| path.parent() != Some("".as_ref()));
        shards
    };
    assert_same_tree(&files(store.read_shards()), &files(before));
}

#[test]
fn the_shards_are_enough_without_the_settings() {
    let (mut store, wanted) = Store::with_test_tree();
    fs::remove_file(store.path.join("lrcfs.toml")).unwrap();
    store.delete_index();
    store.delete_shards(&[0, 5, 11]);
    store.assert_holds(&wanted);
}

#[test]
fn a_corrupt_or_stale_index_is_rebuilt_automatically() {
    let (mut store, wanted) = Store::with_test_tree();
    corrupt_files(&store.path.join("index"), 8192, 1);
    store.assert_holds(&wanted);

    store.run("cp", ["-a", "store/index", "old-index"]).exits(0);
    store.mount("");
    fs::remove_file(store.mnt.join("tree/large")).unwrap();
    let wanted = read_tree(&store.mnt);
    store.unmount();
    store.delete_index();
    fs::rename(store.scratch_path("old-index"), store.path.join("index")).unwrap();
    store.assert_holds(&wanted);
}

#[test]
fn disks_outside_the_store_under_another_code_survive_losses_too() {
    let mut store = Store::uninitialized();
    let mut options = vec!["--n", "6", "--k", "3", "--r", "2"];
    options.extend(
        ["a", "b", "c", "d", "e", "f"]
            .into_iter()
            .flat_map(|disk| ["--disk", disk]),
    );
    store.admin("init", &options).exits(0);
    let wanted = store.copy_test_tree_in();
    for disk in ["a", "b"] {
        fs::remove_dir_all(store.scratch_path(disk)).unwrap();
    }
    store.assert_holds(&wanted);
    store.admin("rebuild", &[]).exits(0);
    assert!(store.scratch_path("a/label").is_file());
}

#[test]
fn a_disk_is_found_on_a_drive_whose_mount_point_has_a_space() {
    crate::root::as_root(|| {
        let store = Store::empty();
        store.shell("mkdir -p 'far/away/my drive'; mount -t tmpfs /dev/pretend far/away/*; mv store/shard-03 far/away/*");
        store
            .admin("status", &[])
            .exits(3)
            .assert_stdout_has("my drive/shard-03");
    });
}
