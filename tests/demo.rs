//! `scripts/demo.sh` runs to its end and leaves nothing behind.

use std::fs;
use std::path::Path;

use crate::common::*;

fn demo(store: &Store, folder: &str) -> Said {
    let scratch = store.beside("tmp");
    fs::create_dir(&scratch).unwrap();
    let bin = format!("LRCFS_BIN={}", Path::new(LRCFS).parent().unwrap().display());
    let tmp = format!("TMPDIR={}", scratch.display());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/demo.sh");
    let said = store.run("env", [&bin, &tmp, "bash", script, folder]);
    assert_eq!(fs::read_dir(scratch).unwrap().count(), 0, "{said:?}");
    said
}

#[test]
fn the_demo_loses_nothing_of_a_folder() {
    let store = Store::planned();
    fill(&store.beside("my folder"), 1);
    let said = demo(&store, "my folder").exits(0);
    assert_eq!(said.out.matches("Every byte is as it was.").count(), 2);
}

#[test]
fn the_demo_refuses_what_is_no_folder() {
    let store = Store::planned();
    demo(&store, "nowhere")
        .exits(1)
        .complains("is not a folder");
}
