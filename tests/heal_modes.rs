//! What a mount repairs by itself under `heal=auto`, `heal=read` and `heal=off`.

use std::fs;

use crate::common::*;

/// With these gone as well, the data can only come from shards 1 and 7.
const THE_OTHERS: [usize; 4] = [0, 2, 6, 8];

#[test]
fn auto_restores_missing_shards_with_no_reads() {
    let (mut store, wanted) = Store::filled();
    store.delete(&[1, 7]);
    store.mount("");
    store.wait_until_healthy();
    store.unmount();
    store.delete(&THE_OTHERS);
    store.assert_holds(&wanted);
}

#[test]
fn auto_rewrites_the_rot_that_a_read_meets() {
    let (mut store, wanted) = Store::filled();
    rot(&store.shard(1).join("data"), 4096, 1);
    store.mount("heal=auto");
    assert_same(&tree(&store.mnt), &wanted);
    wait_until("no rot is left", || {
        store.admin("scrub", &["--dry-run"]).status == Some(0)
    });
    store.unmount();
}

#[test]
fn read_restores_metadata_at_once_and_data_only_once_it_is_read() {
    let (mut store, wanted) = Store::filled();
    store.delete(&[1, 7]);
    store.mount("heal=read");
    assert!(store.shard(1).join("label").is_file());
    store.unmount();
    store.admin("status", &[]).exits(3);
    assert_eq!(bytes_in(&tree(&store.shard(1).join("data"))), 0);

    store.mount("heal=read");
    assert_same(&tree(&store.mnt), &wanted);
    store.wait_until_healthy();
    store.unmount();
    store.delete(&THE_OTHERS);
    store.assert_holds(&wanted);
}

#[test]
fn off_reads_and_writes_but_repairs_nothing() {
    let (mut store, wanted) = Store::filled();
    store.delete(&[1]);
    let pieces = store.shard(7).join("data");
    rot(&pieces, 65_536, 1);
    let rotten = tree(&pieces);
    store.mount("heal=off");
    assert_same(&tree(&store.mnt), &wanted);
    fs::write(store.mnt.join("new"), noise(1, MIB)).unwrap();
    let wanted = tree(&store.mnt);
    store.unmount();

    assert!(!store.shard(1).exists());
    let mut old_pieces = tree(&pieces);
    old_pieces.retain(|path, _| rotten.contains_key(path));
    assert_same(&old_pieces, &rotten);
    store.assert_holds(&wanted);
}

#[test]
fn the_settings_choose_the_mode_and_the_mount_option_overrides_them() {
    let mut store = Store::empty();
    let settings = store.path.join("lrcfs.toml");
    let text = fs::read_to_string(&settings).unwrap();
    fs::write(
        settings,
        text.replace(r#"heal = "auto""#, r#"heal = "off""#),
    )
    .unwrap();
    store.delete(&[1]);
    store.mount("");
    store.unmount();
    assert!(!store.shard(1).exists());
    store.mount("heal=auto");
    store.wait_until_healthy();
    store.unmount();
}
