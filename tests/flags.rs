//! Tests of `chattr +i` and `+a`, compared with ext4.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;

use crate::common::*;
use crate::root::as_root;

/// What to try on the file `f` and the directory `d`, which holds the file `in`.
const ACTIONS: [&str; 27] = [
    "echo x >>f",
    "echo x >f",
    "echo x 1<>f",
    "truncate -s 1 f",
    "truncate -s 99 f",
    "fallocate -l 9000 f",
    "fallocate -p -l 1 f",
    "cp other f",
    "rm f",
    "mv f g",
    "mv other f",
    "ln f g",
    "chmod 600 f",
    "chown 1 f",
    "touch -d @5 f",
    "setfattr -n user.a -v 1 f",
    "setfacl -m u:9:r f",
    "cat f",
    "touch d/new",
    "mkdir d/new",
    "rm d/in",
    "mv d/in d/moved",
    "mv other d",
    "mv d e",
    "echo x >d/in",
    "chmod 700 d",
    "setpriv --bounding-set=-linux_immutable chattr -ia f",
];

#[test]
fn each_flag_blocks_what_it_blocks_on_ext4() {
    as_root(|| {
        let mut store = Store::empty();
        store.mount("");
        store.shell(
            "mkdir ext4; truncate -s 16M image; /sbin/mkfs.ext4 -q image; mount -o loop image ext4",
        );
        let mut script = "cd $1\n".to_owned();
        for flag in ["+i", "+a"] {
            for action in ACTIONS {
                script += &format!(
                    "mkdir case case/d; cd case; echo old | tee f other >d/in; chattr {flag} f d || exit
                     sh -c '{action}' >/dev/null 2>&1; echo '{flag} {action}:' $? $(ls . d; cat f)
                     cd ..; chattr -R -ia case; rm -r case || exit\n"
                );
            }
        }
        fs::write(store.scratch_path("script"), script).unwrap();
        let [ours, ext4] =
            ["mnt", "ext4"].map(|folder| store.run("sh", ["script", folder]).exits(0).out);
        let different = Vec::from_iter(
            ours.lines()
                .zip(ext4.lines())
                .filter(|(ours, ext4)| ours != ext4),
        );
        assert!(different.is_empty(), "{different:#?}");
        store.unmount();
    });
}

#[test]
fn a_flag_holds_against_an_open_file_and_is_kept_by_snapshots_and_extract() {
    as_root(|| {
        let mut store = Store::empty();
        store.mount("");
        let mut file = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .open(store.mnt.join("fixed"))
            .unwrap();
        file.write_all(b"old").unwrap();
        let mut mapping = Mapping::of(&file);
        mapping.copy_from_slice(b"new");
        store.shell("mkdir mnt/logs; touch mnt/logs/log; chattr +i mnt/fixed; chattr +a mnt/logs mnt/logs/log");
        assert_eq!(
            file.write(b"x").unwrap_err().kind(),
            ErrorKind::PermissionDenied
        );
        assert!(
            file.set_len(0).is_err()
                && file
                    .set_permissions(fs::Permissions::from_mode(0o600))
                    .is_err()
        );
        mapping.copy_from_slice(b"bad");
        assert!(mapping.sync().is_err());
        drop((mapping, file));

        store
            .run(ADMIN, ["snapshot", "create", "store", "then"])
            .exits(0);
        store.mount_tmpfs("copies", "size=1m");
        store.admin("extract", &["copies/all"]).exits(0);
        for top in ["mnt", "mnt/.snapshots/then", "copies/all"] {
            let script = format!("cd {top}; cat fixed; lsattr -d fixed logs logs/log | tr -d -");
            assert_eq!(
                store.shell(&script),
                "newi fixed\na logs\na logs/log\n",
                "{top}"
            );
        }
        store.unmount();
    });
}
