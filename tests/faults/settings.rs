//! `lrcfs.toml` is lost, or a second one leads to the same disks.

use super::*;

#[test]
fn with_no_settings_even_the_last_shards_are_recreated() {
    let (mut store, wanted) = small();
    fs::remove_file(store.path.join("lrcfs.toml")).unwrap();
    store.delete(&[0, 10, 11]);
    store.admin("rebuild", &[]).exits(0);
    store.assert_holds_without(&[1, 6, 7], &wanted);
}

#[test]
fn a_second_process_is_kept_off_the_disks() {
    let (mut store, _) = small();
    fs::create_dir(store.beside("twin")).unwrap();
    fs::create_dir(store.beside("second")).unwrap();
    let text = fs::read_to_string(store.path.join("lrcfs.toml")).unwrap();
    let text = text.replace("\"shard-", "\"../store/shard-");
    fs::write(store.beside("twin/lrcfs.toml"), text).unwrap();
    store.run(ADMIN, ["status", "twin"]).exits(0);

    store.mount("");
    let attempts = [
        (LRCFS, "twin second"),
        (LRCFS, "twin second -o ro"),
        (ADMIN, "scrub twin"),
        (ADMIN, "rebuild twin --force --accept-loss"),
    ];
    for (program, words) in attempts {
        let said = store.run(program, words.split(' '));
        said.exits(1).complains("another process");
    }
    put(&store.mnt, "c", MIB);
    let wanted = tree(&store.mnt);
    store.admin("status", &[]).exits(0);
    store.unmount();
    store.assert_holds(&wanted);
}
