//! The process has few descriptors.

use super::*;

#[test]
fn a_low_limit_on_open_files_is_enough_or_is_named() {
    let mut store = Store::empty();
    let mut wanted = Tree::default();
    for number in 0..8 {
        wanted = store.session("", |mnt| put(mnt, &number.to_string(), MIB));
    }
    let mount = |limit: &str| store.run("prlimit", [limit, LRCFS, "store", "mnt"]);
    mount("--nofile=100:100").exits(1).complains("ulimit -n");

    mount("--nofile=160:160").exits(0);
    assert_same(&tree(&store.mnt), &wanted);
    put(&store.mnt, "more", 3 * MIB);
    store.admin("scrub", &[]).exits(0);
    assert_eq!(errors(&store.status()), 0);
    store.unmount();
}
