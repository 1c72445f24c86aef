//! Tests with a real Samba server on loopback, set up as the manual says.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::common::*;
use crate::root::as_root;

/// A Samba server, whose whole process group is killed when this is dropped.
struct SambaServer {
    process: Child,
    port: u16,
}

impl Drop for SambaServer {
    fn drop(&mut self) {
        let group = rustix::process::Pid::from_child(&self.process);
        let _ = rustix::process::kill_process_group(group, rustix::process::Signal::KILL);
        let _ = self.process.wait();
    }
}

impl SambaServer {
    /// Shares `folder`, which is in the mount of `store`, with guests.
    fn start(store: &Store, folder: &Path) -> Self {
        let page = include_str!("../docs/snapshots.md");
        let share = page
            .split("```ini\n")
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap();
        let share = share
            .replacen("/srv/files", folder.to_str().unwrap(), 1)
            .replace("/srv/files", store.mnt.to_str().unwrap());
        let port = reserve_port();
        let home = store.scratch_path("samba");
        let mut settings = String::from("[global]\n");
        fs::create_dir(&home).unwrap();
        for folder in [
            "lock directory",
            "state directory",
            "cache directory",
            "pid directory",
            "private dir",
            "ncalrpc dir",
        ] {
            settings += &format!("{folder} = {}\n", home.display());
        }
        settings += &format!(
            "log file = {}/log\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = {port}\n\
             disable netbios = yes\nload printers = no\nmap to guest = bad user\n{share}guest ok = yes\n",
            home.display()
        );
        fs::write(store.scratch_path("smb.conf"), settings).unwrap();
        // `scripts/test.sh` unpacks Samba into this folder. Samba loads modules only from the
        // system's library folder, so the script overlays its own modules there.
        let samba = concat!(env!("CARGO_MANIFEST_DIR"), "/target/samba");
        let script = r#"for own in "$0"/usr/lib/*/samba; do
                mount -t overlay -o "lowerdir=$own:${own#"$0"}" overlay "${own#"$0"}"
            done
            exec "$0/usr/sbin/smbd" --foreground -s "$1""#;
        let mut smbd = Command::new("unshare");
        smbd.args(["--mount", "sh", "-ec", script, samba])
            .arg(store.scratch_path("smb.conf"));
        let server = Self {
            process: smbd.stdin(Stdio::null()).spawn().unwrap(),
            port,
        };
        wait_until("Samba listens", || {
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }

    /// Runs `smbclient` with these commands.
    fn client(&self, store: &Store, commands: &str) -> ProgramOutput {
        let port = self.port.to_string();
        store.run(
            "smbclient",
            [
                "-s",
                "smb.conf",
                "-N",
                "-p",
                &port,
                "//127.0.0.1/files",
                "-c",
                commands,
            ],
        )
    }

    fn stop_and_unmount(self, store: &Store) {
        drop(self);
        wait_until("the mount is free", || {
            store.admin("unmount", &[]).status == Some(0)
        });
    }
}

fn store_mounted_for_all() -> Store {
    let mut store = Store::empty();
    fs::set_permissions(store.scratch_path(""), fs::Permissions::from_mode(0o755)).unwrap();
    store.mount("allow_other");
    store
}

#[test]
fn snapshots_are_listed_as_previous_versions() {
    as_root(|| {
        let store = store_mounted_for_all();
        let file = store.mnt.join("report");
        fs::write(&file, "first").unwrap();
        let taken = store
            .run(ADMIN, ["snapshot", "create", "store", "--json"])
            .exits(0)
            .json();
        let name = taken["name"].as_str().unwrap();
        fs::write(&file, "second draft").unwrap();

        let server = SambaServer::start(&store, &store.mnt);
        let commands = format!("allinfo report; get {name}/report previous");
        server
            .client(&store, &commands)
            .exits(0)
            .assert_stdout_has(name);
        assert_eq!(fs::read(store.scratch_path("previous")).unwrap(), b"first");
        server.stop_and_unmount(&store);
    });
}

#[test]
fn a_quota_is_the_size_of_the_share_and_a_larger_file_is_refused() {
    as_root(|| {
        let store = store_mounted_for_all();
        store.shell("mkdir -m 777 mnt/backups; head -c 4M /dev/urandom >small; head -c 8M /dev/urandom >large");
        store
            .run(
                ADMIN,
                ["folder", "set", "store", "/backups", "--quota", "10MiB"],
            )
            .exits(0);
        let server = SambaServer::start(&store, &store.mnt.join("backups"));
        let sizes = "10240 blocks of size 1024. 6144 blocks available";
        server
            .client(&store, "put small; ls")
            .exits(0)
            .assert_stdout_has(sizes);
        let refused = server.client(&store, "put large").exits(1);
        assert!(
            format!("{refused:?}").contains("NT_STATUS_DISK_FULL"),
            "{refused:?}"
        );
        server.stop_and_unmount(&store);
    });
}
