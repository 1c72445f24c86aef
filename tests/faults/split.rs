//! A store is split in two, or copied, and the histories never mix.

use super::*;

/// Any two of its four disks decode. Shards 2 and 3 are in the store `other`.
fn halves() -> (Store, Tree) {
    let mut store = Store::planned();
    store.admin("init", &["--n", "4", "--k", "2"]).exits(0);
    let wanted = store.session("", |mnt| put(mnt, "a", MIB));
    fs::create_dir(store.beside("other")).unwrap();
    store.copy("store/lrcfs.toml", "other");
    store.rename("store/shard-02", "other/shard-02");
    store.rename("store/shard-03", "other/shard-03");
    (store, wanted)
}

/// Mounts `other` in the place of `store`, once for each name, and writes a file of that name.
fn write_other(store: &mut Store, names: &[&str]) {
    store.exchange("store", "other");
    for name in names {
        store.session("", |mnt| put(mnt, name, 300_000));
    }
    store.exchange("store", "other");
}

/// Puts a shard of `other` in `store`, where it must be neither believed nor changed.
#[track_caller]
fn assert_is_set_aside(store: &mut Store, shard: usize, wanted: &Tree) {
    let [own, theirs] = ["store", "other"].map(|name| format!("{name}/shard-{shard:02}"));
    store.exchange(&own, &theirs);
    let before = tree(&store.shard(shard));
    store.delete_index();
    assert_eq!(unwell(&store.status()), [format!("{shard} foreign")]);
    assert_same(&store.session("", |_| ()), wanted);
    store.admin("scrub", &[]).exits(3);
    assert_same(&tree(&store.shard(shard)), &before);
    store.exchange(&own, &theirs);
    store.admin("rebuild", &[]).exits(0);
}

#[test]
fn neither_half_is_written() {
    let (mut store, wanted) = halves();
    for _ in 0..2 {
        let before = store.shards();
        store.run(LRCFS, ["store", "mnt"]).exits(3);
        store.admin("rebuild", &[]).exits(3);
        store.admin("rebuild", &["--accept-loss"]).exits(3);
        store.admin("scrub", &[]).exits(3);
        store.assert_holds(&wanted);
        assert_same(&store.shards(), &before);
        store.exchange("store", "other");
    }
}

#[test]
fn a_disk_that_force_declared_dead_never_returns() {
    let (mut store, _) = halves();
    store.admin("rebuild", &["--force"]).exits(0);
    let wanted = store.session("", |mnt| put(mnt, "ours", MIB));
    store.run(LRCFS, ["other", "mnt"]).exits(3);
    assert_is_set_aside(&mut store, 3, &wanted);
}

#[test]
fn halves_that_were_both_forced_are_never_merged() {
    let (mut store, _) = halves();
    for half in ["store", "other"] {
        store.run(ADMIN, ["rebuild", half, "--force"]).exits(0);
    }
    let wanted = store.session("", |mnt| put(mnt, "ours", MIB));
    write_other(&mut store, &["theirs", "more", "further"]);
    assert_is_set_aside(&mut store, 3, &wanted);
}

#[test]
fn a_disk_of_a_diverged_copy_is_set_aside_whether_ahead_or_behind() {
    let (mut store, _) = small();
    store.copy("store", "other");
    let wanted = store.session("", |mnt| put(mnt, "ours", MIB));
    write_other(&mut store, &["theirs", "more", "further"]);
    assert_is_set_aside(&mut store, 0, &wanted);
    // That took several more mounts, so the copy is now behind.
    assert_is_set_aside(&mut store, 9, &wanted);
}

#[test]
fn half_of_each_of_two_copies_is_not_written() {
    let (mut store, _) = small();
    store.copy("store", "other");
    store.session("", |mnt| put(mnt, "ours", MIB));
    write_other(&mut store, &["theirs"]);
    for shard in (0..12).step_by(2).map(|at| format!("shard-{at:02}")) {
        store.exchange(&format!("store/{shard}"), &format!("other/{shard}"));
    }
    let before = store.shards();
    store.run(LRCFS, ["store", "mnt"]).exits(4);
    store.admin("scrub", &[]).exits(4);
    assert_same(&store.shards(), &before);
}
