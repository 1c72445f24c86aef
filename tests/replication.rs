//! Tests of `replicate`, `send`, `receive` and `promote` with the real programs, and with a real
//! `sshd` on loopback.

use std::fs;
use std::io::ErrorKind;
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Stdio};

use crate::common::*;
use crate::root::as_root;

const MANUAL: &str = include_str!("../docs/backups.md");

fn replicate(source: &Store, replica: &Store, options: &[&str]) -> ProgramOutput {
    source.admin(
        "replicate",
        &[&[replica.path.to_str().unwrap()], options].concat(),
    )
}

/// Returns a mounted source that holds the test tree, and a mounted, empty store.
fn mounted_pair() -> (Store, Store) {
    let (mut source, mut replica) = (Store::with_test_tree().0, Store::empty());
    source.mount("");
    replica.mount("");
    (source, replica)
}

#[track_caller]
fn assert_same_files(source: &Store, replica: &Store) {
    assert_same_tree(&read_tree(&replica.mnt), &read_tree(&source.mnt));
}

fn snapshot_names(store: &Store) -> Vec<String> {
    let list = store
        .run(ADMIN, ["snapshot", "list", "store", "--json"])
        .exits(0)
        .json();
    let names = list["snapshots"].as_array().unwrap().iter();
    names
        .map(|snapshot| snapshot["name"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn a_mounted_replica_shows_each_transfer_though_the_kernel_has_cached_the_last() {
    let (mut source, mut replica) = mounted_pair();
    source.shell(
        "cd mnt; mkdir -p a/b; echo one >a/b/f; echo two >g; ln g h; head -c 3M /dev/urandom >big",
    );
    replicate(&source, &replica, &[]).exits(0);
    assert_same_files(&source, &replica);
    assert!(!replica.mnt.join("later").exists());
    let refused = fs::write(replica.mnt.join("g"), "mine").unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::ReadOnlyFilesystem);

    source.shell(
        "cd mnt; mv a/b later; mv a later/a; echo TWO | dd of=g conv=notrunc status=none; rm h; mkdir h
         fallocate -p -o 1M -l 1M big; chmod 600 later/f",
    );
    let report = replicate(&source, &replica, &["--json"]).exits(0).json();
    assert!(report["sent_bytes"].as_u64().unwrap() < 2000, "{report}");
    assert_same_files(&source, &replica);
    replicate(&source, &replica, &["--verify"])
        .exits(0)
        .assert_stdout_has("an exact copy");
    replicate(&source, &replica, &[])
        .exits(0)
        .assert_stdout_has("up to date");
    assert_eq!(
        (
            snapshot_names(&source).len(),
            snapshot_names(&replica).len()
        ),
        (1, 2)
    );
    source.unmount();
    replica.unmount();
}

#[test]
fn a_replica_that_is_killed_in_a_transfer_shows_its_last_snapshot_and_then_resumes() {
    let (mut source, mut replica) = mounted_pair();
    replicate(&source, &replica, &[]).exits(0);
    let before = read_tree(&replica.mnt);
    fs::write(source.mnt.join("large"), random_bytes(1, 100 * MIB)).unwrap();
    let mut slow = source.command(ADMIN);
    slow.arg("replicate")
        .args([&source.path, &replica.path])
        .args(["--rate", "20MiB"]);
    let mut slow = slow.stderr(Stdio::null()).spawn().unwrap();
    wait_until("most has arrived", || {
        replica.status()["space"]["live_bytes"].as_u64() > Some(70 << 20)
    });
    assert!(!replica.mnt.join("large").exists());
    replica.crash();
    assert_eq!(slow.wait().unwrap().code(), Some(1));
    assert!(source.status()["replicas"][0]["failure"].is_string());

    replica.mount("");
    assert_same_tree(&read_tree(&replica.mnt), &before);
    assert_eq!(replica.status()["source"]["transfer_unfinished"], true);
    let report = replicate(&source, &replica, &["--json"]).exits(0).json();
    assert!(
        report["sent_bytes"].as_u64().unwrap() < 80 << 20,
        "{report}"
    );
    assert_same_files(&source, &replica);
    assert!(source.status()["replicas"][0]["failure"].is_null());
    source.unmount();
    replica.unmount();
}

#[test]
fn failing_over_and_back_as_the_manual_says_keeps_the_changes_of_both_sides() {
    as_root(|| {
        let (mut source, mut replica) = mounted_pair();
        replicate(&source, &replica, &[]).exits(0);
        replica.unmount();
        replica.mount("");
        fs::write(source.mnt.join("unsent"), "at the source").unwrap();
        assert_eq!(
            replica.admin("promote", &["--json"]).exits(0).json()["needs_new_mount"],
            false
        );
        fs::write(replica.mnt.join("new"), "at the replica").unwrap();
        let wanted = read_tree(&replica.mnt);
        replicate(&source, &replica, &[])
            .exits(1)
            .assert_stderr_has("--force");
        replicate(&replica, &source, &["--force"])
            .exits(1)
            .assert_stderr_has("unmounted");

        let mut scripts = MANUAL
            .split("```sh\n")
            .map(|block| block.split("```").next().unwrap());
        let script = scripts.find(|script| script.contains("--force")).unwrap();
        let script = script
            .replace("lrcfs-admin", ADMIN)
            .replace("/srv/store", source.path.to_str().unwrap())
            .replace("/srv/copy", replica.path.to_str().unwrap());
        let said = source.shell(&script);
        assert!(!said.contains("MiB"), "{said}");
        for store in [&mut source, &mut replica] {
            store.wait_for_daemon_exit();
            store.assert_holds(&wanted);
        }
        assert!(source.status()["source"].is_null() && replica.status()["source"].is_object());
        source.mount("");
        assert_eq!(
            fs::read(source.mnt.join(".snapshots/before-replication/unsent")).unwrap(),
            b"at the source"
        );
        source.unmount();
    });
}

#[test]
fn a_far_side_that_cannot_receive_is_explained_and_is_an_event() {
    let source = Store::empty();
    source
        .admin(
            "set",
            &[r#"on_event=echo "$LRCFS_EVENT: $LRCFS_MESSAGE" >> ../heard"#],
        )
        .exits(0);
    for (far_side, wanted) in [
        ("exit 127", "must be on the PATH"),
        ("echo unrecognized subcommand >&2; exit 2", "older lrcfs"),
        (
            "echo Welcome to this server; cat >/dev/null",
            "no stream of lrcfs",
        ),
        (
            r"printf 'lrcfs-stream\2\0\0\0'; cat >/dev/null",
            "version 2",
        ),
    ] {
        let remote_shell = format!("{far_side} #");
        source
            .admin("replicate", &["nas:/copy", "--rsh", &remote_shell])
            .exits(1)
            .assert_stderr_has(wanted);
    }
    let heard = fs::read_to_string(source.scratch_path("heard")).unwrap();
    assert_eq!(
        heard,
        "failed: Replication to nas:/copy has failed.\n".repeat(4)
    );
    assert!(snapshot_names(&source).is_empty());
}

#[test]
fn a_stream_of_an_encrypted_store_warns_and_is_refused_unless_it_is_whole() {
    let mut source = Store::uninitialized();
    fs::write(source.scratch_path("key"), "passphrase").unwrap();
    source.env.insert(
        "LRCFS_KEY_FILE",
        source.scratch_path("key").display().to_string(),
    );
    source.admin("init", &["--encrypt"]).exits(0);
    let wanted = source.copy_test_tree_in();
    let mut replica = Store::empty();
    let shell = |script: &str| {
        source.run(
            "bash",
            ["-euc", script, ADMIN, replica.path.to_str().unwrap()],
        )
    };
    shell("$0 snapshot create store one; $0 send store one >stream")
        .exits(0)
        .assert_stderr_has("but the stream is not");
    for damaged in [
        "head -c -1 stream",
        "head -c 3M stream; tail -c +4M stream",
        "cat stream; echo more",
    ] {
        shell(&format!("({damaged}) | $0 receive $1")).exits(1);
        assert!(replica.status()["source"].is_null() && snapshot_names(&replica).is_empty());
    }
    shell("$0 receive $1 <stream")
        .exits(0)
        .assert_stderr_has("but the replica is not");
    replica.assert_holds(&wanted);
}

#[test]
fn a_destination_that_lacks_its_passphrase_names_its_own_option() {
    let store = Store::empty();
    store.shell(&format!(
        "echo secret >key; {ADMIN} init copy --encrypt --key-file key"
    ));
    let without_terminal = store.run("setsid", ["-w", ADMIN, "replicate", "store", "copy"]);
    without_terminal
        .exits(1)
        .assert_stderr_has("with --dest-key-file");
    store
        .admin("replicate", &["copy", "--dest-key-file", "key"])
        .exits(0);
}

/// An ssh server, which is killed when this is dropped.
struct SshServer {
    process: Child,
    port: u16,
}

impl Drop for SshServer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl SshServer {
    /// Starts a server that accepts the keys in the file `authorized`, in the scratch folder of
    /// `store`.
    fn start(store: &Store) -> Self {
        let (port, home) = (reserve_port(), store.scratch_path(""));
        let (home, programs) = (home.display(), Path::new(ADMIN).parent().unwrap().display());
        let settings = format!(
            "ListenAddress 127.0.0.1:{port}\nHostKey {home}/host\nAuthorizedKeysFile {home}/authorized\nPidFile none\n\
             StrictModes no\nAuthenticationMethods publickey\nSetEnv PATH={programs}:/usr/bin:/bin\n"
        );
        fs::write(store.scratch_path("sshd.conf"), settings).unwrap();
        store.shell("ssh-keygen -q -N '' -t ed25519 -f host; echo \"* $(cat host.pub)\" >known");
        // `scripts/test.sh` unpacks sshd without installing it. It needs a user and a folder of its
        // own, so it gets private copies of the files that would have them.
        let script = r#"(grep -v '^sshd:' /etc/passwd; echo sshd:x:65534:65534::/run/sshd:/bin/false) | sed 's/^root:[^:]*:/root:*:/' >passwd
            mount --bind passwd /etc/passwd; mount -t tmpfs tmpfs /run; mkdir /run/sshd
            exec "$0" -D -E sshd.log -f "$PWD/sshd.conf""#;
        let sshd = concat!(env!("CARGO_MANIFEST_DIR"), "/target/ssh/usr/sbin/sshd");
        let mut unshare = store.command("unshare");
        unshare
            .args(["--mount", "sh", "-ec", script, sshd])
            .current_dir(store.scratch_path(""));
        let server = Self {
            process: unshare.stdin(Stdio::null()).spawn().unwrap(),
            port,
        };
        wait_until("sshd listens", || {
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }

    /// Makes a key that the server accepts with `options`. Returns the ssh command that uses it.
    fn authorize(&self, store: &Store, key: &str, options: &str) -> String {
        let script =
            r#"ssh-keygen -q -N '' -t ed25519 -f "$0"; echo "$1 $(cat "$0.pub")" >>authorized"#;
        store.run("sh", ["-ec", script, key, options]).exits(0);
        format!(
            "ssh -F none -o BatchMode=yes -o IdentitiesOnly=yes -o UserKnownHostsFile=known -i {key} -p {}",
            self.port
        )
    }
}

#[test]
fn replication_works_through_sshd_and_a_forced_command_can_only_add_snapshots() {
    as_root(|| {
        let (source, wanted) = Store::with_test_tree();
        let (mut replica, other) = (Store::empty(), Store::empty());
        let server = SshServer::start(&source);
        let awkward = source.scratch_path("it's $(touch run) a \\ store");
        std::os::unix::fs::symlink(&replica.path, &awkward).unwrap();
        let destination = |path: &Path| format!("root@127.0.0.1:{}", path.display());
        let ssh = server.authorize(&source, "free", "");
        source
            .admin("replicate", &[&destination(&awkward), "--rsh", &ssh])
            .exits(0);
        replica.assert_holds(&wanted);
        let first = snapshot_names(&replica);

        let forced = MANUAL
            .lines()
            .find(|line| line.starts_with("restrict,"))
            .unwrap();
        let ssh = server.authorize(
            &source,
            "forced",
            &forced.replace("/srv/copy", replica.path.to_str().unwrap()),
        );
        let through_forced = |store: &Store, more: &[&str]| {
            let arguments = [
                "replicate",
                store.path.to_str().unwrap(),
                &destination(&other.path),
                "--rsh",
                &ssh,
            ];
            source.run(ADMIN, arguments.iter().chain(more))
        };
        source.shell(&format!("{LRCFS} store mnt; rm -r mnt/*; {ADMIN} unmount store; {ADMIN} snapshot delete store {}", first[0]));
        through_forced(&source, &[]).exits(0);
        through_forced(&source, &["--verify"]).exits(0);
        assert!(other.status()["source"].is_null());
        source.shell(&format!(
            "{LRCFS} store mnt; touch mnt/note; {ADMIN} unmount store"
        ));
        through_forced(&source, &[]).exits(0);
        through_forced(&Store::empty(), &["--force"])
            .exits(1)
            .assert_stderr_has("another source");
        let delete = format!(
            "{ssh} root@127.0.0.1 lrcfs-admin snapshot delete {} {}",
            replica.path.display(),
            first[0]
        );
        source
            .run("sh", ["-c", &delete])
            .exits(1)
            .assert_stderr_has("the stream is empty");

        replica.mount("");
        assert_eq!(fs::read_dir(&replica.mnt).unwrap().count(), 1);
        assert_same_tree(
            &read_tree(&replica.mnt.join(".snapshots").join(&first[0])),
            &wanted,
        );
        replica.unmount();
    });
}
