//! Tests of encrypted stores, through the two programs.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::*;

/// A word that the tests use in file names and contents. It must never appear on the disks or in
/// the log.
const SECRET: &str = "tangerine-walrus";

fn write_key_file(store: &Store, name: &str, contents: &str) {
    fs::write(store.scratch_path(name), contents).unwrap();
    fs::set_permissions(store.scratch_path(name), fs::Permissions::from_mode(0o600)).unwrap();
}

/// Creates an encrypted store. Its passphrase is in the file `key`, and a different one is in
/// `other`.
fn encrypted_store() -> Store {
    let store = Store::uninitialized();
    write_key_file(&store, "key", "first passphrase\n");
    write_key_file(&store, "other", "second passphrase");
    let output = store
        .admin(
            "init",
            &["--encrypt", "--key-file", "key", "--compression", "off"],
        )
        .exits(0);
    assert!(
        output
            .out
            .contains("cannot be recovered without its passphrase")
    );
    store
}

/// Returns the mount option that takes the passphrase from the file `name`.
fn key_file_option(store: &Store, name: &str) -> String {
    format!("key_file={}", store.scratch_path(name).display())
}

/// Runs a bash script with the programs on its path and [`SECRET`] in `$S`. The script has no
/// terminal, so nothing can prompt for a passphrase.
fn shell(store: &Store, script: &str) -> ProgramOutput {
    let script = format!(r#"PATH="${{0%/*}}:$PATH"; S={SECRET}; {script}"#);
    store.run("setsid", ["--wait", "bash", "-ec", &script, LRCFS])
}

/// Asserts that no file under the STORE folder contains [`SECRET`].
#[track_caller]
fn assert_secret_is_hidden(store: &Store) {
    assert_eq!(shell(store, "grep -rlD skip $S store").exits(1).out, "");
}

#[test]
fn nothing_of_a_users_reaches_the_disks_the_index_or_the_log() {
    let mut store = encrypted_store();
    let fill = "RUST_LOG=debug lrcfs -o key_file=key store mnt; mkdir mnt/$S; ln -s $S mnt/$S/link
        setfattr -n user.$S -v $S mnt/$S; yes $S | head -c 4M >mnt/$S/large-$S
        lrcfs-admin snapshot create store $S; ! lrcfs-admin snapshot create store $S
        lrcfs-admin unmount store";
    shell(&store, fill).exits(0);
    assert_secret_is_hidden(&store);
    store.mount(&key_file_option(&store, "key"));
    shell(&store, "echo $S >mnt/small; sync mnt/small").exits(0);
    store.crash();
    assert_secret_is_hidden(&store);

    store.delete_shards(&[6, 7, 9, 11]);
    let output = shell(
        &store,
        "RUST_LOG=debug lrcfs-admin rebuild store --accept-loss --key-file key",
    );
    assert!(
        output.out.contains(SECRET) && !output.err.contains(SECRET),
        "{output:?}"
    );
}

#[test]
fn a_refused_request_is_logged_without_its_name() {
    let store = Store::uninitialized();
    write_key_file(&store, "key", "passphrase");
    store.mount_tmpfs("small", "size=96m");
    let script = "lrcfs-admin init store --encrypt --key-file key --disk small/{0..11}
        lrcfs -o key_file=key store mnt; head -c 99M /dev/urandom >mnt/large || :
        for nth in {1..9999}; do ln -s $(printf %04000d 0) mnt/$S$nth || break; done; lrcfs-admin unmount store";
    shell(&store, script)
        .exits(0)
        .assert_stderr_has("No space left");
    let log = fs::read_to_string(store.path.join("lrcfs.log")).unwrap();
    assert!(
        log.contains("symlink of inode 1 failed") && !log.contains(SECRET),
        "{log}"
    );
}

#[test]
fn a_passphrase_that_is_wrong_missing_empty_or_pointless_is_refused_and_changes_nothing() {
    let store = encrypted_store();
    write_key_file(&store, "empty", "\n");
    shell(&store, "lrcfs-admin init plain").exits(0);
    let before = store.read_shards();
    for (line, wanted) in [
        ("lrcfs-admin scrub store --key-file other", "is wrong"),
        ("lrcfs -o key_file=other store mnt", "is wrong"),
        (
            "lrcfs-admin import new --key-file other --disk store/shard-*",
            "is wrong",
        ),
        (
            "lrcfs-admin key change store --key-file other --new-key-file key",
            "is wrong",
        ),
        ("lrcfs-admin status store", "LRCFS_KEY_FILE"),
        ("lrcfs store mnt", "key_file="),
        (
            "lrcfs-admin status store --key-file absent",
            "cannot read the key file",
        ),
        (
            "lrcfs-admin init new --encrypt --key-file empty",
            "is empty",
        ),
        (
            "lrcfs-admin key change store --key-file key --new-key-file empty",
            "is empty",
        ),
        ("lrcfs -o key_file=key plain mnt", "is not encrypted"),
        (
            "lrcfs-admin key change plain --new-key-file key",
            "is not encrypted",
        ),
    ] {
        shell(&store, line).exits(1).assert_stderr_has(wanted);
        assert!(
            !store.scratch_path("new").exists() && !is_mounted(&store.mnt),
            "{line}"
        );
    }
    shell(&store, "lrcfs-admin init new --key-file key")
        .exits(2)
        .assert_stderr_has("--encrypt");
    assert_same_tree(&store.read_shards(), &before);
    let output = shell(
        &store,
        "chmod 644 key; LRCFS_KEY_FILE=key lrcfs-admin status store",
    );
    output.exits(0).assert_stderr_has("chmod 600");
}

#[test]
fn the_key_changes_under_a_mount_and_the_disks_and_the_new_one_are_enough() {
    let mut store = encrypted_store();
    write_test_tree(&store.scratch_path("source/tree"), 1);
    store.mount(&key_file_option(&store, "key"));
    shell(&store, "cp -a source/tree mnt; lrcfs-admin scrub store").exits(0);
    let change = "lrcfs-admin key change store --new-key-file other --json --key-file";
    shell(&store, &format!("{change} other"))
        .exits(1)
        .assert_stderr_has("is wrong");
    assert!(shell(&store, &format!("{change} key")).exits(0).json()["remnant"].is_null());
    store.unmount();
    shell(&store, "lrcfs-admin status store --key-file key").exits(1);

    let rescue = "mkdir disks; mv store/shard-0* disks; rm -r store; export LRCFS_KEY_FILE=other
        lrcfs-admin import store --disk disks/shard-0[1-9] || test $? = 3; lrcfs-admin extract store out";
    shell(&store, rescue).exits(0);
    assert_same_tree(
        &read_tree(&store.scratch_path("out")),
        &read_tree(&store.scratch_path("source")),
    );
}

#[test]
fn a_typed_passphrase_is_asked_for_twice_when_new_and_never_shown() {
    let store = Store::uninitialized();
    let typing = |lines: &str, command: &str| {
        let keys = format!(
            r#"for line in {lines}; do until tail -c2 seen | grep -q ': '; do sleep .05; done; sleep .3; echo $line; sleep .3; done"#
        );
        let output = shell(
            &store,
            &format!(": >seen; ({keys}) | script -qefc '{command}' /dev/null >seen"),
        );
        assert!(
            !fs::read_to_string(store.scratch_path("seen"))
                .unwrap()
                .contains(SECRET)
        );
        output
    };
    typing("$S x$S", "lrcfs-admin init store --encrypt").exits(1);
    typing("$S $S", "lrcfs-admin init store --encrypt").exits(0);
    typing("$S", "lrcfs store mnt").exits(0);
    store.admin("unmount", &[]).exits(0);
    shell(&store, "lrcfs-admin status store --key-file <(echo $S)").exits(0);
}

#[test]
fn the_passphrase_opens_the_store_however_an_editor_saved_it() {
    let store = Store::uninitialized();
    write_key_file(&store, "key", "cr\u{e8}me\n");
    store.admin_line("init --encrypt --key-file key").exits(0);
    for (bytes, status) in [
        (&b"\xef\xbb\xbfcr\xc3\xa8me"[..], 0),
        (b"\xff\xfec\0r\0\xe8\0m\0e\0\r\0\n\0", 0),
        (b"cre\xcc\x80me", 0),
        (b"creme", 1),
    ] {
        fs::write(store.scratch_path("key"), bytes).unwrap();
        store.admin_line("status --key-file key").exits(status);
    }
}
