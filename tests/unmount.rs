//! Unmounting when things have gone wrong, and naming the wrong folder.

use std::fs;
use std::io::Write;

use rustix::process::Signal;

use crate::common::*;

#[test]
fn the_mount_of_a_killed_daemon_is_cleared_by_either_name() {
    let mut store = Store::empty();
    for name in ["store", "mnt"] {
        store.mount("");
        store.signal(Signal::KILL);
        store.daemon_exit();
        assert!(is_mounted(&store.mnt));
        let report = store
            .run(ADMIN, ["unmount", name, "--json"])
            .exits(0)
            .json();
        assert_eq!(report["daemon_was_gone"], true);
        assert!(!is_mounted(&store.mnt));
    }
}

#[test]
fn a_live_mount_of_an_earlier_store_at_the_same_path_is_left() {
    let mut store = Store::empty();
    store.mount("");
    fs::rename(&store.path, store.beside("moved")).unwrap();
    store.admin("init", &[]).exits(0);
    store.admin("unmount", &[]).exits(0);
    assert!(is_mounted(&store.mnt));
}

#[test]
fn an_unmount_that_could_not_store_everything_says_so() {
    let mut store = Store::empty();
    store.mount("heal=off");
    // The kernel keeps these bytes until the file is closed.
    let mut open = fs::File::create(store.mnt.join("late")).unwrap();
    open.write_all(b"late").unwrap();
    store.delete(&[0, 1, 2, 3, 4]);
    drop(open);
    let said = store.admin("unmount", &[]).exits(4);
    said.complains("its last changes may not be stored");
    assert!(!is_mounted(&store.mnt));
}

#[test]
fn a_wrong_folder_gets_the_right_one_named() {
    let mut store = Store::empty();
    let swapped = store.run(LRCFS, ["mnt", "store"]);
    swapped.exits(1).complains("STORE comes first");
    store.mount("");
    fs::create_dir(store.mnt.join("below")).unwrap();
    let inside = store.run(ADMIN, ["status", "mnt/below"]);
    inside.exits(1).complains("lies inside the mount");
    store.run(ADMIN, ["init", "mnt/nested"]).exits(0);
    store.run(ADMIN, ["status", "mnt/nested"]).exits(0);
}
