//! The index is never believed over the disks.

use super::*;

#[test]
fn an_index_that_is_ahead_of_the_disks_is_rebuilt() {
    let (mut store, wanted) = small();
    store.copy("store", "later");
    store.exchange("store", "later");
    store.session("", |mnt| put(mnt, "c", MIB));
    store.exchange("store", "later");
    store.exchange("store/index", "later/index");
    assert_same(&store.session("", |_| ()), &wanted);
}

#[test]
fn an_index_that_is_half_created_is_rebuilt() {
    let (mut store, wanted) = small();
    let index = store.path.join("index");
    let names = tree(&index).into_keys().map(|name| index.join(name));
    let whole: Vec<_> = names.filter(|path| path.is_file()).collect();
    assert!(whole.len() > 1);
    for file in whole.iter().filter(|file| file.exists()) {
        overwrite(file, |bytes| bytes.truncate(bytes.len() / 2));
        assert_same(&store.session("", |_| ()), &wanted);
        fs::remove_file(file).unwrap();
        assert_same(&store.session("", |_| ()), &wanted);
    }
}

#[test]
fn an_index_that_is_deleted_under_a_mount_loses_nothing() {
    let (mut store, _) = small();
    let index = store.path.join("index");
    let wanted = store.session("", |mnt| {
        fs::remove_dir_all(index).unwrap();
        put(mnt, "c", MIB);
    });
    store.assert_holds(&wanted);
}
