//! A mistake gets its cause and the next step, and changes nothing.

use std::fs;

use crate::common::*;

/// Runs a command line that must fail, and leave the scratch folder as it was.
#[track_caller]
fn refused(store: &Store, program: &str, line: &str, status: i32) -> Said {
    let before = tree(&store.beside(""));
    let said = store.run(program, line.split(' ')).exits(status);
    assert!(!is_mounted(&store.mnt));
    assert_same(&tree(&store.beside("")), &before);
    assert!(
        !said.err.is_empty() && !said.err.contains("panicked"),
        "{said:?}"
    );
    said
}

#[test]
fn an_impossible_shape() {
    let store = Store::planned();
    for shape in [
        "--n 8 --k 8",
        "--k 0",
        "--n 12 --k 11 --r 2",
        "--delta 1",
        "--n 1000",
    ] {
        refused(&store, ADMIN, &format!("init store {shape}"), 2);
    }
}

#[test]
fn a_store_that_exists() {
    let store = Store::empty();
    refused(&store, ADMIN, "init store", 1).complains("already holds a store");
}

#[test]
fn the_same_disk_twice_or_too_few_disks() {
    let store = Store::planned();
    let init = "init store --n 3 --k 2 --r 2 --disk a --disk b";
    refused(&store, ADMIN, &format!("{init} --disk ./a/"), 1).complains("given twice");
    refused(&store, ADMIN, init, 2).complains("give --disk 3 times");
}

#[test]
fn a_store_that_is_in_use() {
    let mut store = Store::empty();
    fs::create_dir(store.beside("second")).unwrap();
    store.mount("");
    store
        .run(LRCFS, ["store", "second"])
        .exits(1)
        .complains("unmount");
    assert!(!is_mounted(&store.beside("second")));
    fs::write(store.mnt.join("file"), "the first mount still works").unwrap();
    store.unmount();
}

#[test]
fn a_path_that_is_no_store() {
    let store = Store::planned();
    fs::create_dir(store.beside("folder")).unwrap();
    fs::write(store.beside("file"), "text").unwrap();
    for path in ["store", "folder", "file"] {
        refused(&store, LRCFS, &format!("{path} mnt"), 1).complains("is not a store");
        for verb in ["status", "scrub", "rebuild", "unmount"] {
            refused(&store, ADMIN, &format!("{verb} {path}"), 1).complains("lrcfs-admin init");
        }
    }
}

#[test]
fn json_is_one_document_after_an_error_too() {
    let store = Store::planned();
    for (line, status) in [("status store --json", 1), ("init store --k 0 --json", 2)] {
        assert!(
            store
                .run(ADMIN, line.split(' '))
                .exits(status)
                .json()
                .is_object()
        );
    }
}

#[test]
fn a_mount_point_that_is_missing_or_overlaps_the_store() {
    let store = Store::empty();
    refused(&store, LRCFS, "store nowhere", 1).complains("does not exist");
    refused(&store, LRCFS, "store store/lrcfs.toml", 1).complains("not a directory");
    for point in ["store", "store/shard-03/data", "."] {
        refused(&store, LRCFS, &format!("store {point}"), 1).complains("overlaps");
    }
    for line in ["new new/mnt", "mnt/new mnt", "store store/new"] {
        refused(&store, LRCFS, &format!("--create {line}"), 1).complains("overlaps");
    }
}

#[test]
fn an_unknown_mount_option() {
    let store = Store::empty();
    refused(&store, LRCFS, "store mnt -o heal=always", 2).complains("auto");
    refused(&store, LRCFS, "--create new mnt -o nonsense", 2).complains("nonsense");
}

#[test]
fn a_mistake_in_the_settings() {
    let store = Store::empty();
    let settings = store.path.join("lrcfs.toml");
    let text = fs::read_to_string(&settings).unwrap();
    fs::write(settings, text.replace("\nheal =", "\nhael =")).unwrap();
    let wanted = format!(r#"line {}: unknown key "hael""#, text.lines().count());
    refused(&store, LRCFS, "store mnt", 1).complains(&wanted);
    refused(&store, ADMIN, "status store", 1).complains(r#"did you mean "heal"?"#);
}

#[test]
fn no_access_to_fuse() {
    let store = Store::planned();
    let before = tree(&store.beside(""));
    // An empty /dev, in a mount namespace that only this command sees.
    let script = r#"mount -t tmpfs none /dev && exec "$0" -f --create store mnt"#;
    let mut words = vec!["--mount", "sh", "-c", script, LRCFS];
    if !rustix::process::geteuid().is_root() {
        words.insert(0, "--map-root-user");
    }
    store.run("unshare", words).exits(1).complains("/dev/fuse");
    assert_same(&tree(&store.beside("")), &before);
}
