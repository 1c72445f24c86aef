//! Tests of snapshots and clones on a mount, with the programs that people use on them.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use serde_json::{Value, json};

use crate::common::*;
use crate::root::as_root;

/// Runs `lrcfs-admin snapshot SUBCOMMAND store WORDS...`.
fn snapshot(store: &Store, subcommand: &str, words: &[&str]) -> ProgramOutput {
    store.run(ADMIN, ["snapshot", subcommand, "store"].iter().chain(words))
}

/// Returns the JSON report of `snapshot list`.
fn list_snapshots(store: &Store) -> Value {
    snapshot(store, "list", &["--json"]).exits(0).json()
}

fn shell(store: &Store, script: &str) -> ProgramOutput {
    store.run("bash", ["-ec", script])
}

fn mounted_store() -> Store {
    let mut store = Store::empty();
    store.mount("");
    store
}

fn add_settings(store: &Store, lines: &str) {
    let file = File::options()
        .append(true)
        .open(store.path.join("lrcfs.toml"));
    write!(file.unwrap(), "\n{lines}").unwrap();
}

#[test]
fn a_snapshot_outlasts_the_files_three_disks_and_store_and_is_rolled_back_to() {
    let (mut store, wanted) = Store::with_test_tree();
    store.mount("");
    snapshot(&store, "create", &["old"]).exits(0);
    fs::remove_dir_all(store.mnt.join("tree")).unwrap();
    fs::write(store.mnt.join("new"), "new").unwrap();
    snapshot(&store, "create", &["new"]).exits(0);
    snapshot(&store, "rollback", &["old"])
        .exits(1)
        .assert_stderr_has("unmount");
    store.admin("compact", &[]).exits(0);
    store.admin("reshape", &["--k", "7", "--r", "5"]).exits(0);
    shell(&store, "cp -a mnt/.snapshots/old copy").exits(0);
    assert_same_tree(&read_tree(&store.scratch_path("copy")), &wanted);
    store.crash();

    store.delete_shards(&[0, 5, 9]);
    store.delete_index();
    store
        .admin("extract", &["out", "--snapshot", "old"])
        .exits(0);
    assert_same_tree(&read_tree(&store.scratch_path("out")), &wanted);
    snapshot(&store, "rollback", &["old"]).exits(0);
    store.assert_holds(&wanted);
    store.mount("");
    assert_eq!(
        fs::read(store.mnt.join(".snapshots/new/new")).unwrap(),
        b"new"
    );
    store.admin("scrub", &[]).exits(0);
    store.unmount();
}

#[test]
fn a_snapshot_has_what_open_files_have_written_and_refuses_every_change() {
    let mut store = mounted_store();
    assert!(!store.mnt.join(".snapshots").exists());
    let mut open = File::create(store.mnt.join("file")).unwrap();
    for (name, wanted) in [("one", "ab"), ("two", "abab")] {
        open.write_all(b"ab").unwrap();
        snapshot(&store, "create", &[name]).exits(0);
        let path = store.mnt.join(".snapshots").join(name).join("file");
        assert_eq!(fs::read_to_string(&path).unwrap(), wanted);
        assert_ne!(
            path.metadata().unwrap().ino(),
            open.metadata().unwrap().ino()
        );
    }
    open.write_all(b"more").unwrap();
    let diff = snapshot(&store, "diff", &["two", "--json"]).exits(0).json();
    assert_eq!(diff["changes"][0]["path"], "/file");
    drop(open);
    for change in [
        "echo x >>file",
        "echo x >file",
        "echo x | dd of=file conv=notrunc",
        "touch file",
        "touch new",
        "chmod 600 file",
        "rm file",
        "mv file other",
        "fallocate -l 9000 file",
        "setfattr -n user.a file",
        "mkdir ../three",
        "rmdir ../two",
    ] {
        let output = shell(&store, &format!("cd mnt/.snapshots/one; LC_ALL=C {change}"));
        output.exits(1).assert_stderr_has("Read-only file system");
        assert_eq!(
            fs::read(store.mnt.join(".snapshots/one/file")).unwrap(),
            b"ab"
        );
    }
    for name in ["one", "two"] {
        snapshot(&store, "delete", &[name]).exits(0);
        assert!(!store.mnt.join(".snapshots").join(name).exists());
    }
    assert!(!store.mnt.join(".snapshots").exists());
    store.unmount();
}

#[test]
fn copies_share_their_bytes_and_list_says_what_a_snapshot_holds() {
    let mut store = mounted_store();
    let bytes = random_bytes(1, 8 * MIB);
    let live = |store: &Store| store.status()["space"]["live_bytes"].clone();
    let [first, second, third] =
        ["first", "second", ".snapshots/s/first"].map(|name| store.mnt.join(name));
    fs::write(&first, &bytes).unwrap();
    fs::copy(&first, &second).unwrap();
    snapshot(&store, "create", &["s"]).exits(0);
    assert_eq!(live(&store), 8 * MIB);
    shell(&store, "rm mnt/first mnt/second").exits(0);
    wait_until("the snapshot alone holds them", || {
        list_snapshots(&store)["snapshots"][0]["unique_bytes"] == 8 * MIB
    });
    fs::copy(&third, &first).unwrap();
    assert_eq!(
        (live(&store), &list_snapshots(&store)["held_bytes"]),
        (json!(8 * MIB), &json!(0))
    );
    snapshot(&store, "delete", &["s"]).exits(0);
    store.unmount();
    store.mount("");
    assert!(fs::read(&first).unwrap() == bytes);
    store.unmount();
}

#[test]
fn names_stay_text() {
    let store = Store::empty();
    let name = "a\n\x1b[2J\"$(b)";
    assert_eq!(
        snapshot(&store, "create", &[name, "--json"])
            .exits(0)
            .json()["name"],
        name
    );
    for output in [
        snapshot(&store, "list", &[]),
        snapshot(&store, "create", &[name]),
    ] {
        assert!(!(output.out + &output.err).contains('\x1b'));
    }
}

#[test]
fn a_lost_file_is_named_in_snapshots_and_given_up_there() {
    let mut store = mounted_store();
    fs::write(store.mnt.join("large"), random_bytes(1, 4 * MIB)).unwrap();
    fs::write(store.mnt.join("empty"), "").unwrap();
    snapshot(&store, "create", &["one"]).exits(0);
    fs::copy(store.mnt.join("large"), store.mnt.join("copy")).unwrap();
    snapshot(&store, "create", &["two"]).exits(0);
    fs::remove_file(store.mnt.join("large")).unwrap();
    store.unmount();
    store.delete_shards(&[6, 7, 9, 11]);
    let lost = json!([
        "/.snapshots/one/large",
        "/.snapshots/two/copy",
        "/.snapshots/two/large",
        "/copy"
    ]);
    assert_eq!(store.status()["lost_files"], lost);
    let report = store
        .admin("rebuild", &["--accept-loss", "--json"])
        .exits(0)
        .json();
    assert_eq!(report["removed_files"], lost);
    store.admin("scrub", &[]).exits(0);
    store.mount("");
    let left = shell(&store, "cd mnt/.snapshots; echo */*").exits(0).out;
    assert_eq!(left, "one/empty two/empty\n");
    store.unmount();
}

#[test]
fn the_daemon_keeps_the_schedule_in_the_folder_that_the_settings_name() {
    let mut store = Store::empty();
    add_settings(
        &store,
        "snapshot_folder = \"past\"\n[snapshots]\nmonthly = 1\n",
    );
    snapshot(&store, "create", &["mine"]).exits(0);
    store.mount("");
    fs::write(store.mnt.join(".snapshots"), "a file like any other").unwrap();
    store.unmount();
    store.mount("");
    wait_until("one is taken", || store.status()["snapshots"] == 2);
    let taken = list_snapshots(&store)["snapshots"][1].clone();
    assert_eq!(taken["scheduled"], true);
    assert!(
        store
            .mnt
            .join("past")
            .join(taken["name"].as_str().unwrap())
            .is_dir()
    );
    store.unmount();
}

#[test]
fn a_snapshot_shows_no_one_what_permissions_hid() {
    as_root(|| {
        let mut store = Store::empty();
        fs::set_permissions(store.scratch_path(""), fs::Permissions::from_mode(0o755)).unwrap();
        store.mount("allow_other");
        let files = "cd mnt; mkdir -m 700 shut; echo x | tee open secret denied shut/file; chmod 600 secret";
        shell(&store, &format!("{files}; setfacl -m u:65534:- denied")).exits(0);
        snapshot(&store, "create", &["then"]).exits(0);
        shell(&store, "chmod 700 mnt").exits(0);
        snapshot(&store, "create", &["shut"]).exits(0);
        shell(&store, "chmod -R a+rX mnt").exits(0);
        let reads = |path: &str| {
            let script = format!(
                "setpriv --reuid=65534 --regid=65534 --clear-groups cat mnt/.snapshots/{path}"
            );
            shell(&store, &script).status == Some(0)
        };
        let paths = [
            "then/open",
            "then/secret",
            "then/denied",
            "then/shut/file",
            "shut/open",
        ];
        assert_eq!(paths.map(reads), [true, false, false, false, false]);
        shell(&store, "chmod 700 mnt").exits(0);
        assert!(!reads("then/open"));
        shell(&store, "setfacl -m u:65534:x mnt").exits(0);
        snapshot(&store, "create", &["by-acl"]).exits(0);
        assert!(reads("by-acl/open"));
        store.unmount();
    });
}

#[test]
fn the_settings_list_the_folder_and_close_it_to_other_users_at_once() {
    as_root(|| {
        let mut store = Store::empty();
        fs::set_permissions(store.scratch_path(""), fs::Permissions::from_mode(0o755)).unwrap();
        store.mount("allow_other");
        store.shell("echo x >mnt/file");
        snapshot(&store, "create", &["then"]).exits(0);
        let seen_by_another_user = || {
            let script = "ls -A mnt; cat mnt/.snapshots/then/file";
            store
                .run(
                    "setpriv",
                    [
                        "--reuid=65534",
                        "--regid=65534",
                        "--clear-groups",
                        "sh",
                        "-c",
                        script,
                    ],
                )
                .out
        };
        assert_eq!(seen_by_another_user(), "file\nx\n");
        store
            .admin_line("set snapshot_access=owner snapshot_folder_listed=true")
            .exits(0);
        assert_eq!(seen_by_another_user(), ".snapshots\nfile\n");
        store.shell("cat mnt/.snapshots/then/file");
        store
            .admin_line("set snapshot_access= snapshot_folder_listed=")
            .exits(0);
        assert_eq!(seen_by_another_user(), "file\nx\n");
        store.unmount();
    });
}
