//! A shard folder that is deleted under a live mount is noticed, and comes back.

use std::fs;

use crate::common::*;

/// The healer may refill the folder while it is being emptied, so the removal may fail.
fn delete_under_the_mount(store: &Store, shard: usize) {
    let _ = fs::remove_dir_all(store.shard(shard));
}

#[test]
fn shards_deleted_between_writes_regain_everything() {
    let (mut store, _) = Store::filled();
    store.mount("");
    fill(&store.mnt.join("before"), 2);
    delete_under_the_mount(&store, 3);
    delete_under_the_mount(&store, 4);
    fill(&store.mnt.join("after"), 3);
    sync(&store.mnt);
    let wanted = tree(&store.mnt);
    store.wait_until_healthy();
    store.unmount();
    store.delete(&[0, 1, 2]);
    store.delete_index();
    store.assert_holds(&wanted);
}

#[test]
fn an_idle_mount_notices_without_being_asked() {
    let (mut store, wanted) = Store::filled();
    store.mount("");
    delete_under_the_mount(&store, 9);
    wait_until("the shard is back", || {
        store.shard(9).join("label").exists()
    });
    store.wait_until_healthy();
    store.unmount();
    store.delete(&[6, 7, 8]);
    store.assert_holds(&wanted);
}

#[test]
fn fsync_fails_once_too_many_shards_are_deleted() {
    let mut store = Store::empty();
    store.mount("heal=off");
    fs::write(store.mnt.join("first"), noise(1, MIB)).unwrap();
    sync(&store.mnt);
    store.delete(&[0, 1, 2, 3, 4, 5, 6]);
    let second = store.mnt.join("second");
    let outcome = fs::write(&second, noise(2, MIB));
    assert!(
        outcome
            .and_then(|()| fs::File::open(second)?.sync_all())
            .is_err()
    );
}
