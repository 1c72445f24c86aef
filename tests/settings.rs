//! Tests of `get`, `set` and `reload`, and of the settings that the disks keep.

use std::fs;

use serde_json::json;

use crate::common::*;

fn get(store: &Store, key: &str) -> String {
    store
        .admin("get", &[key])
        .exits(0)
        .out
        .trim_end()
        .to_owned()
}

#[test]
fn set_takes_effect_under_the_mount_and_keeps_comments() {
    let mut store = Store::empty();
    store.shell(r#"sed -i "s/^heal.*/heal = 'off' # until Monday/" store/lrcfs.toml"#);
    store.mount("");
    store.delete_shards(&[3]);
    store.admin("status", &[]).exits(3);
    store
        .admin_line("set heal=auto compression=off snapshots.daily=2")
        .exits(0);
    store.wait_until_healthy();
    wait_until("a snapshot is taken", || {
        store.mnt.join(".snapshots").exists()
    });
    fs::write(store.mnt.join("text"), vec![b'a'; MIB]).unwrap();
    sync(&store.mnt);
    assert_eq!(store.status()["compressed_bytes"], MIB);
    assert!(
        store
            .shell("cat store/lrcfs.toml")
            .contains("# until Monday")
    );
    assert_eq!(get(&store, "snapshots.daily"), "2");
    let settings = store.admin_line("get --json").exits(0).json();
    assert_eq!(
        settings["snapshots"],
        json!({"hourly": 0, "daily": 2, "weekly": 0, "monthly": 0})
    );
    store.unmount();
    assert_eq!(store.admin_line("get --json").exits(0).json(), settings);
}

#[test]
fn one_bad_value_changes_nothing() {
    let store = Store::empty();
    let before = store.shell("cat store/lrcfs.toml");
    for bad in [
        "compression=banana",
        "compresion=off",
        "snapshots.daily=-1",
        "disks=a",
        "rate",
        "snapshot_folder=a/b",
    ] {
        let output = store.admin("set", &["heal=off", bad]);
        assert!(matches!(output.status, Some(1 | 2)), "{output:?}");
    }
    assert_eq!(store.shell("cat store/lrcfs.toml"), before);
    store
        .admin_line("get compresion")
        .assert_stderr_has("compression");
}

#[test]
fn a_mistake_in_the_file_stops_no_command_on_a_mounted_store() {
    let mut store = Store::empty();
    store.mount("");
    store.prepend_setting("rate = 20MiB");
    for line in [
        "metrics",
        "iostat",
        "get",
        "scrub",
        "compact",
        "clear",
        "add new",
        "replace --shard 1 other",
    ] {
        assert!(
            line.starts_with("add")
                || store
                    .admin("status", &[])
                    .exits(0)
                    .out
                    .contains("lrcfs.toml")
        );
        store.admin_line(line).exits(0);
    }
    assert!(
        store
            .shell("cat store/lrcfs.toml.invalid")
            .starts_with("rate = 20MiB")
    );
    store.prepend_setting("rate = 20MiB");
    store
        .admin("reload", &[])
        .exits(1)
        .assert_stderr_has("line 1");
    store.shell(r#"sed -i '1s/20MiB/"20MiB"/' store/lrcfs.toml"#);
    assert!(store.admin("status", &[]).out.contains("reload"));
    assert_eq!(get(&store, "rate"), "");
    store.admin("reload", &[]).exits(0);
    assert_ne!(get(&store, "rate"), "");
    store.prepend_setting("[");
    store
        .admin("unmount", &[])
        .exits(0)
        .assert_stderr_has("before the next mount");
    assert!(store.wait_for_daemon_exit().success());
}

#[test]
fn import_finds_shards_below_mount_points_and_restores_all_but_commands() {
    let store = Store::uninitialized();
    store.shell("mkdir a b c");
    store
        .admin_line("init --disk a/lrcfs b/lrcfs c/lrcfs")
        .exits(0);
    store
        .admin(
            "set",
            &[
                "compression=zstd-7",
                "snapshots.weekly=4",
                "on_event=echo 'it $works'",
            ],
        )
        .exits(0);
    let before = store.admin_line("get --json").json();
    fs::remove_dir_all(&store.path).unwrap();
    let report = store
        .admin_line("import --json --disk a b c")
        .exits(0)
        .json();
    assert_eq!(
        [get(&store, "compression"), get(&store, "on_event")],
        ["zstd-7", ""]
    );
    let command = report["unrestored_commands"][0].as_str().unwrap();
    store.shell(&command.replacen("lrcfs-admin", ADMIN, 1));
    assert_eq!(store.admin_line("get --json").json(), before);
}
