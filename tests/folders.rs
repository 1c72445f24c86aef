//! Tests of quotas, reserved space and restores on a mount, with real programs.

use std::fs::{self, File};
use std::io::Read;

use rustix::io::Errno;
use serde_json::{Value, json};

use crate::common::*;

/// Runs `lrcfs-admin GROUP SUBCOMMAND store WORDS...`, given as one line without `store`.
fn admin(store: &Store, line: &str) -> ProgramOutput {
    let mut words = Vec::from_iter(line.split(' '));
    words.insert(2, "store");
    store.run(ADMIN, words)
}

fn usage(store: &Store) -> Value {
    let list = admin(store, "folder list --json").exits(0).json();
    let folders = list["folders"].as_array().unwrap().iter();
    folders
        .map(|folder| json!([folder["path"], folder["used_bytes"]]))
        .collect()
}

/// Mounts a store whose folder `/q` has a quota of 4 MiB.
fn store_with_quota() -> Store {
    let mut store = Store::empty();
    store.mount("");
    store.shell("mkdir mnt/q; head -c 3M /dev/urandom >three");
    admin(&store, "folder set /q --quota 4MiB").exits(0);
    store
}

#[test]
fn no_program_gets_past_a_quota_and_none_loses_a_file_to_it() {
    let mut store = store_with_quota();
    store.shell(
        "cp three mnt/q/first; mkdir mnt/tree; cp three mnt/tree/file; cp three mnt/outside",
    );
    for command in [
        "cp three mnt/q/x",
        "cp mnt/q/first mnt/q/x",
        "dd if=three of=mnt/q/x bs=1M oflag=direct",
        "fallocate -l 2M mnt/q/x",
        "mv mnt/outside mnt/q/x",
        "mv mnt/tree mnt/q/x",
        "rsync three mnt/q/x",
    ] {
        let output = store.run("sh", ["-c", command]);
        assert!(
            output.status != Some(0) && output.err.contains("quota exceeded"),
            "{command}: {output:?}"
        );
        assert!(
            usage(&store)[0][1].as_u64().unwrap() <= 4 << 20,
            "{command}"
        );
        store.shell("rm -rf mnt/q/x; cmp three mnt/outside; cmp three mnt/tree/file");
    }
    store
        .run("ln", ["mnt/outside", "mnt/q/x"])
        .exits(1)
        .assert_stderr_has("cross-device");

    let file = File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .open(store.mnt.join("q/mapped"))
        .unwrap();
    file.set_len(2 * MIB as u64).unwrap();
    let mut mapping = Mapping::of(&file);
    mapping.fill(1);
    assert_eq!(mapping.sync(), Err(Errno::DQUOT));
    drop((mapping, file));
    store.shell("rm mnt/q/mapped");

    admin(&store, "folder set /q --quota 1MiB").exits(0);
    store.shell("dd if=/dev/urandom of=mnt/q/first bs=1M count=1 conv=notrunc; truncate -s 2M mnt/q/first; rm mnt/q/first");
    assert_eq!(
        store.shell("df --output=size,avail -B1M mnt/q | tail -1 | xargs"),
        "1 1\n"
    );
    store.unmount();
}

#[test]
fn a_deleted_file_makes_way_for_the_next_at_once() {
    let mut store = store_with_quota();
    let bytes = random_bytes(1, 4 * MIB);
    for round in 0..300 {
        let path = store.mnt.join("q").join(round.to_string());
        let file = File::create(&path).unwrap();
        rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, 4 << 20).unwrap();
        if round % 10 == 0 {
            fs::write(&path, &bytes).unwrap();
        }
        drop(file);
        fs::remove_file(path).unwrap();
    }
    store.unmount();
}

#[test]
fn the_usage_outlasts_a_crash_a_lost_index_and_a_rollback() {
    let mut store = store_with_quota();
    store.shell("mkdir 'mnt/q/in\"ner'; cp three mnt/q; echo 1234 >'mnt/q/in\"ner/file'");
    admin(&store, "folder set /q/in\"ner").exits(0);
    admin(&store, "snapshot create then").exits(0);
    store.shell("fallocate -l 1000 mnt/q/reserved; sync mnt");
    let with = |reserved: usize| json!([["/q", 3 * MIB + 5 + reserved], ["/q/in\"ner", 5]]);
    store
        .admin("metrics", &[])
        .exits(0)
        .assert_stdout_has("lrcfs_folder_used_bytes{path=\"/q/in\\\"ner\"} 5\n")
        .assert_stdout_has("lrcfs_folder_quota_bytes{path=\"/q\"} 4194304\n");
    store.crash();
    assert_eq!(usage(&store), with(1000));
    store.delete_index();
    assert_eq!(usage(&store), with(1000));
    assert_eq!(store.status()["space"]["reserved_bytes"], 1000);
    admin(&store, "snapshot rollback then").exits(0);
    assert_eq!(usage(&store), with(0));
    store.admin("scrub", &[]).exits(0);
}

#[test]
fn bad_input_is_refused_and_sets_no_policy() {
    let mut store = store_with_quota();
    store.shell("touch mnt/file; mkdir mnt/q/inner; ln -s q mnt/link");
    admin(&store, "snapshot create then").exits(0);
    admin(&store, "folder set /q --snapshots off").exits(0);
    for (line, status, message) in [
        ("/absent", 1, "holds no"),
        ("/file", 1, "not a folder"),
        ("/link", 1, "not a folder"),
        ("/.snapshots/then/q", 1, "in a snapshot"),
        ("/q/inner --snapshots on", 1, "a folder above"),
        ("/q/inner --quota lots", 2, "write a size"),
        ("/q/inner --quota=-1", 2, "write a size"),
        ("/q/inner --compression lz4", 2, "zstd"),
    ] {
        admin(&store, &format!("folder set {line}"))
            .exits(status)
            .assert_stderr_has(message);
    }
    assert_eq!(usage(&store), json!([["/q", 0]]));
    store.unmount();
}

#[test]
fn a_restore_shows_at_once_in_the_mount_and_leaves_open_files_alone() {
    let mut store = Store::empty();
    store.mount("");
    write_test_tree(&store.mnt.join("work"), 1);
    store.shell("echo old | tee mnt/work/open mnt/other");
    admin(&store, "snapshot create then").exits(0);
    store.shell("echo newer | tee mnt/other mnt/work/added; find mnt/work -type f -exec sh -c 'echo x >>\"$0\"' {} ';'");
    let mut open = File::open(store.mnt.join("work/open")).unwrap();
    read_tree(&store.mnt);

    let report = admin(&store, "snapshot restore then /work --json")
        .exits(0)
        .json();
    assert_same_tree(
        &read_tree(&store.mnt.join("work")),
        &read_tree(&store.mnt.join(".snapshots/then/work")),
    );
    let mut text = String::new();
    open.read_to_string(&mut text).unwrap();
    assert_eq!(text, "old\nx\n");
    let safety = report["safety_snapshot"].as_str().unwrap();
    assert_eq!(
        store.shell(&format!("cat mnt/other mnt/.snapshots/{safety}/work/added")),
        "newer\nnewer\nx\n"
    );
    drop(open);
    store.unmount();
}

#[test]
fn the_list_says_which_snapshots_to_delete_and_a_held_one_stays() {
    let mut store = store_with_quota();
    store.shell("cp three mnt/large");
    for name in ["a", "b"] {
        admin(&store, &format!("snapshot create {name}")).exits(0);
    }
    store.shell("rm mnt/large");
    admin(&store, "snapshot create c").exits(0);
    let list = admin(&store, "snapshot list --json").exits(0).json();
    let column = |name| {
        Value::from_iter(
            list["snapshots"]
                .as_array()
                .unwrap()
                .iter()
                .map(|row| row[name].clone()),
        )
    };
    assert_eq!(column("unique_bytes"), json!([0, 0, 0]));
    assert_eq!(column("with_older_bytes"), json!([0, 3 * MIB, 3 * MIB]));
    assert_eq!(column("written_bytes"), json!([3 * MIB, 0, 0]));

    admin(&store, "snapshot hold b").exits(0);
    admin(&store, "snapshot delete a b")
        .exits(1)
        .assert_stderr_has("is held");
    admin(&store, "snapshot delete a absent").exits(1);
    assert_eq!(store.status()["snapshots"], 3);
    admin(&store, "snapshot release b").exits(0);
    assert_eq!(
        admin(&store, "snapshot delete a b a --json")
            .exits(0)
            .json()["freed_bytes"],
        3 * MIB
    );
    wait_until("the space is free", || {
        store.status()["space"]["snapshot_bytes"] == 0
    });
    store.unmount();
}

#[test]
fn a_relative_path_starts_in_the_working_directory_and_never_means_everything() {
    let store = store_with_quota();
    store.shell("mkdir mnt/photos; echo old >mnt/photos/a");
    admin(&store, "snapshot create then").exits(0);
    store.shell("echo new >mnt/photos/a; echo precious >mnt/thesis");
    for path in [".", "..", "./photos"] {
        admin(&store, &format!("snapshot restore then {path}")).exits(2);
        admin(&store, &format!("folder set {path} --snapshots off")).exits(2);
    }
    let from_photos =
        |words: &str| store.run("sh", ["-c", &format!("cd mnt/photos; {ADMIN} {words}")]);
    from_photos("snapshot restore ../../store then ../..").exits(2);
    from_photos("snapshot restore ../../store then .").exits(0);
    from_photos("folder set ../../store .").exits(0);
    store.shell("grep old mnt/photos/a; grep precious mnt/thesis");
    assert_eq!(usage(&store), json!([["/photos", 4], ["/q", 0]]));
}

#[test]
fn a_rollback_that_cannot_bring_a_file_back_says_so() {
    let mut store = store_with_quota();
    store.shell("echo old >mnt/file");
    admin(&store, "snapshot create then").exits(0);
    store.shell("rm mnt/file; mkdir -p mnt/file/scratch");
    admin(&store, "folder set /file/scratch --snapshots off").exits(0);
    store.unmount();
    let report = admin(&store, "snapshot rollback then --json")
        .exits(1)
        .json();
    assert_eq!(report["left_alone"], json!(["/file/scratch"]));
    assert_eq!(report["not_restored"][0]["path"], "/file");
}
