//! Tests of the text of `status`, and of the warnings that it repeats.

use std::fs;

use crate::common::*;
use crate::root::as_root;

#[test]
fn many_lost_files_are_counted_and_only_a_few_are_named() {
    let mut store = Store::uninitialized();
    store.admin_line("init --n 4 --k 3").exits(0);
    store.mount("");
    for number in 0..500 {
        fs::write(
            store.mnt.join(format!("photo{number}")),
            random_bytes(number, 20_000),
        )
        .unwrap();
    }
    for name in ["one", "two"] {
        store
            .run(ADMIN, ["snapshot", "create", "store", name])
            .exits(0);
    }
    store.unmount();
    store.delete_shards(&[0, 1]);
    let report = store.status();
    let count = report["lost_file_count"].as_u64().unwrap() as usize;
    assert!(count > 100 && report["lost_files"].as_array().unwrap().len() == 3 * count);
    let text = store.admin("status", &[]).exits(4).out;
    assert!(
        text.starts_with("DATA LOST: 2 disks are missing.") && text.contains(&format!("({count})")),
        "{text}"
    );
    assert!(
        text.lines().count() < 40 && text.contains("status --all"),
        "{text}"
    );
    assert_eq!(
        store
            .admin_line("status --all")
            .exits(4)
            .out
            .matches("photo")
            .count(),
        3 * count
    );
}

#[test]
fn a_large_store_lists_only_the_disks_that_need_attention() {
    let store = Store::uninitialized();
    store.admin_line("init --n 40 --parity 2").exits(0);
    store.delete_shards(&[17]);
    let text = store.admin("status", &[]).exits(3).out;
    assert!(
        text.starts_with("DEGRADED: 1 disk is missing.") && text.lines().count() < 24,
        "{text}"
    );
    assert!(
        text.contains("shard 17") && !text.contains("shard 18"),
        "{text}"
    );
    assert!(store.admin_line("status --all").out.contains("shard 18"));
}

#[test]
fn a_row_counts_errors_until_they_are_cleared_and_the_scrub_says_what_it_found() {
    let (store, _) = Store::with_test_tree();
    for shard in [4, 5] {
        corrupt_files(&store.shard_path(shard).join("data"), 100_000, 4);
    }
    store.admin("scrub", &[]).exits(0);
    let rows_with_errors = || {
        store
            .admin("status", &[])
            .out
            .matches("checksum errors")
            .count()
    };
    assert!(
        store
            .admin("status", &[])
            .out
            .contains("damaged and repaired")
    );
    assert_eq!(rows_with_errors(), 2);
    store.admin_line("clear --shard 4").exits(0);
    assert_eq!(rows_with_errors(), 1);
    store.admin_line("clear --shard 99").exits(1);
    store.admin("clear", &[]).exits(0);
    assert_eq!(rows_with_errors(), 0);
}

#[test]
fn replace_does_all_of_its_work_itself_and_shows_as_one_job() {
    let (mut store, _) = Store::with_test_tree();
    store.mount("");
    store.admin_line("offline --shard 2").exits(3);
    store.delete_shards(&[2]);
    let plan = store
        .admin_line("replace --shard 2 new --dry-run --json")
        .json();
    assert!(!store.scratch_path("new").exists());
    let report = std::thread::scope(|scope| {
        let replace = scope.spawn(|| store.admin_line("replace --shard 2 new --rate 2MiB --json"));
        wait_until("the disk is rebuilding", || {
            let text = store.admin("status", &[]).out;
            assert!(!text.contains("Work:   heal"), "{text}");
            text.contains("rebuilding") && text.matches("Work:").count() == 1
        });
        replace.join().unwrap().exits(0).json()
    });
    assert!(
        report["repaired_bytes"].as_u64() >= plan["shard_bytes"].as_u64(),
        "{report}"
    );
    store.unmount();
}

#[test]
fn a_new_disk_on_the_systems_filesystem_is_questioned() {
    let (mut store, _) = Store::on_small_disks(["size=64m"; 3]);
    // The scratch folder may itself be on another filesystem.
    let system = tempfile::TempDir::with_prefix_in("lrcfs-test-", "/var/tmp").unwrap();
    let typo = system.path().join("nwe").display().to_string();
    let answer =
        |word: &str| format!("echo {word} | script -qec '{ADMIN} add store {typo}' /dev/null");
    let refused = store.run("sh", ["-c", &answer("n")]).exits(1);
    assert!(
        refused.out.contains("Continue?") && store.status()["disks"][3].is_null(),
        "{refused:?}"
    );
    store
        .admin_line(&format!("grow --disk {typo} --dry-run"))
        .exits(0)
        .assert_stderr_has("warning: ");
    store.shell(&answer("y"));
    assert!(
        store
            .admin("status", &[])
            .out
            .contains("the system's filesystem holds shard 3")
    );
    store.mount_tmpfs("new", "size=64m");
    store.admin_line("replace --shard 3 new").exits(0);
    assert!(store.status()["warnings"][0].is_null());
    store.unmount();
}

#[test]
fn a_user_who_lacks_permission_is_told_just_that() {
    as_root(|| {
        let mut store = Store::empty();
        store.shell(&format!("chmod 755 .; cp {ADMIN} admin"));
        for is_mounted in [false, true] {
            if is_mounted {
                store.mount("allow_other");
            }
            for path in ["store", "mnt"]
                .into_iter()
                .take(1 + usize::from(is_mounted))
            {
                let words =
                    format!("--reuid=65534 --regid=65534 --clear-groups ./admin status {path}");
                let output = store.run("setpriv", words.split(' ')).exits(1);
                assert!(
                    output.err.contains("as root") && output.err.lines().count() == 1,
                    "{output:?}"
                );
                assert!(
                    !output.err.contains("import") && !output.err.contains("init"),
                    "{output:?}"
                );
            }
        }
        store.unmount();
    });
}
