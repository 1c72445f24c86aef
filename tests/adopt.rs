//! Tests of `adopt` with the real programs. Crashes are tested in `src/maintain/tests/adopt.rs`.

use std::fs;
use std::process::Stdio;

use crate::common::*;
use crate::root::as_root;

/// Returns a store that has a shard on each of some tmpfs disks, beside a folder `files` that holds
/// so many films of 1 MiB. Each pair is a disk's size in MiB and its number of films. Also returns
/// the command that adopts the folders.
fn store_beside_films(init: &str, disks: &[(usize, usize)]) -> (Store, String) {
    let store = Store::uninitialized();
    let mut init = format!("init {init} --disk");
    let mut adopt = "adopt".to_owned();
    for (disk, &(size, films)) in disks.iter().enumerate() {
        let files = store
            .mount_tmpfs(&format!("d{disk}"), &format!("size={size}m"))
            .join("files");
        fs::create_dir(&files).unwrap();
        for film in (0..films).map(|film| 1000 * disk + film) {
            fs::write(files.join(film.to_string()), random_bytes(film as u64, MIB)).unwrap();
        }
        init += &format!(" d{disk}/shard");
        adopt += &format!(" d{disk}/files");
    }
    store.admin_line(&init).exits(0);
    (store, adopt)
}

fn read_sources(store: &Store, disks: usize) -> Tree {
    let sources = (0..disks).map(|disk| read_tree(&store.scratch_path(&format!("d{disk}/files"))));
    sources.flatten().collect()
}

#[test]
fn disks_that_are_mostly_full_become_a_store_in_place() {
    for (init, disks) in [
        ("--parity 1", &[(64, 36); 5][..]),
        // As under SnapRAID: full data disks, and the empty disk that held the parity.
        ("--parity 1", &[(64, 52), (64, 36), (64, 50), (64, 0)]),
        (
            "--n 3 --k 2",
            &[(100, 84), (64, 48), (64, 48), (100, 0), (48, 0)],
        ),
    ] {
        let (mut store, adopt) = store_beside_films(init, disks);
        let wanted = read_sources(&store, disks.len());
        let shards = read_tree(&store.scratch_path("d0/shard"));
        let plan = store
            .admin_line(&format!("{adopt} --dry-run --json"))
            .exits(0)
            .json();
        assert_same_tree(&read_sources(&store, disks.len()), &wanted);
        assert_same_tree(&read_tree(&store.scratch_path("d0/shard")), &shards);
        let report = store.admin_line(&format!("{adopt} --json")).exits(0).json();
        assert_eq!(
            (&report["files"], &report["bytes"]),
            (&plan["files"], &plan["bytes"])
        );
        let [predicted, free] = [plan, report].map(|report| report["free_bytes"].as_u64().unwrap());
        assert!(
            predicted.abs_diff(free) < 10 * MIB as u64,
            "{init}: {predicted} and {free}"
        );
        assert!(read_sources(&store, disks.len()).is_empty());
        fs::remove_dir_all(store.scratch_path("d1/shard")).unwrap();
        store.assert_holds(&wanted);
    }
}

#[test]
fn files_that_would_not_fit_are_refused_with_the_figures() {
    let (mut store, adopt) = store_beside_films("--parity 1", &[(64, 48); 3]);
    let wanted = read_sources(&store, 3);
    store
        .admin_line(&adopt)
        .exits(1)
        .assert_stderr_has("would not fit")
        .assert_stderr_has("144.0 MiB");
    assert_same_tree(&read_sources(&store, 3), &wanted);
    store.assert_holds(&Tree::new());
}

#[test]
fn killing_it_again_and_again_loses_nothing() {
    let (mut store, adopt) = store_beside_films("--parity 1", &[(64, 30); 4]);
    let wanted = read_sources(&store, 4);
    let count = |store: &Store| {
        (0..4)
            .map(|disk| {
                fs::read_dir(store.scratch_path(&format!("d{disk}/files")))
                    .unwrap()
                    .count()
            })
            .sum::<usize>()
    };
    for _ in 0..3 {
        let before = count(&store);
        let mut command = store.command(ADMIN);
        command.current_dir(store.scratch_path("")).args(
            adopt
                .replace("adopt", "adopt store --rate 100MiB")
                .split(' '),
        );
        let mut running = command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        wait_until("a file has been moved", || count(&store) < before);
        running.kill().unwrap();
        running.wait().unwrap();
    }
    assert!(count(&store) > 0, "it was never killed before its end");
    store.admin_line(&adopt).exits(0);
    store.assert_holds(&wanted);
}

#[test]
fn everything_about_a_file_is_kept_and_a_mount_shows_it_at_once() {
    as_root(|| {
        let mut store = Store::empty();
        store.mount("");
        store.shell(
            r#"mkdir -p old/{empty,acl/sub,sticky} mnt/into; setfacl -d -m u:99:rwx mnt/into; touch mnt/into/other
            cd old
            echo text > acl/plain; setfacl -d -m u:1234:rx acl; setfacl -m g:77:r acl; echo more > acl/sub/inherits
            chmod 1777 sticky; chgrp 55 sticky; chmod g+s sticky
            cp /bin/true tool; chown 1234:4321 tool; chmod 6751 tool; setcap cap_net_raw+ep tool
            setfattr -n user.note -v "$(seq 300)" tool; setfattr -n trusted.x -v 1 empty
            ln tool acl/sub/link; ln -s /etc/passwd outside; chown -h 7:8 outside; ln -s .. up
            mkfifo pipe; mknod device b 259 70000; echo odd > $'new\nline\xff'
            truncate -s 1T sparse; echo data | dd of=sparse bs=4096 seek=1000000 conv=notrunc status=none
            find . -exec touch -h -d '1969-07-20 20:17:40.123456789' {} +"#,
        );
        let describe = |folder: &str| {
            format!(
                r#"cd {folder}
                find . -printf '%p %y %m %U:%G %T@ %l' ! -type d -printf ' %s %n' , -printf '\n' | LC_ALL=C sort | cat -v
                find . -print0 | LC_ALL=C sort -z | xargs -0 getfattr -hd -m - -e hex | cat -v
                stat -c '%t:%T' device; du -k sparse; cat acl/plain; cmp tool /bin/true
                dd if=sparse bs=4096 skip=1000000 count=1 status=none | md5sum"#
            )
        };
        let wanted = store.shell(&describe("old"));
        // The kernel now remembers that the name does not exist, and the directory's listing.
        store.shell("ls mnt/into; test ! -e mnt/into/new");
        store
            .admin_line("adopt old --into into/new")
            .exits(0)
            .assert_stderr_has("everything fits");
        assert_eq!(store.shell("ls mnt/into; ls -A old"), "new\nother\n");
        assert_eq!(store.shell(&describe("mnt/into/new")), wanted);
        store.unmount();
    });
}

#[test]
fn files_with_one_path_are_all_kept_and_named() {
    let mut store = Store::empty();
    store.shell(
        "mkdir -p a/d a/x b/d c/d c/.snapshots; echo 1 > a/d/f.txt; echo 2 > b/d/f.txt; echo 3 > c/d/f.txt
         echo same | tee a/same b/same; echo file > b/x; echo old > c/.snapshots/s",
    );
    let report = store.admin_line("adopt a b c a --json").exits(0).json();
    let mut renamed = Vec::from_iter(
        report["renamed"]
            .as_array()
            .unwrap()
            .iter()
            .map(|file| file["to"].as_str().unwrap()),
    );
    renamed.sort();
    assert_eq!(
        renamed,
        [
            "/.snapshots (adopted 2)",
            "/d/f (adopted 2).txt",
            "/d/f (adopted 3).txt",
            "/x (adopted 2)"
        ]
    );
    store.mount("ro");
    assert_eq!(
        store.shell("cd mnt; grep -r . | LC_ALL=C sort"),
        ".snapshots (adopted 2)/s:old\nd/f (adopted 2).txt:2\nd/f (adopted 3).txt:3\nd/f.txt:1\nsame:same\nx (adopted 2):file\n"
    );
    store.unmount();
}

#[test]
fn shards_the_stores_folder_and_other_mounts_are_left_alone() {
    let mut store = Store::uninitialized();
    store.shell("mkdir -p all/lost+found all/sub; echo data > all/sub/file");
    store.shell(&format!(
        "{ADMIN} init all/sub/foreign --n 2 --k 1; {ADMIN} scrub all/sub/foreign"
    ));
    store
        .admin_line("init --n 2 --k 1 --disk all/a all/b")
        .exits(0);
    fs::write(
        store.mount_tmpfs("all/mounted", "size=1m").join("stays"),
        "here",
    )
    .unwrap();
    store.mount("");
    for (folders, why) in [
        ("all/a", "a store's own files"),
        ("all/a/meta", "a store's own files"),
        ("store", "a store's own files"),
        ("mnt", "already in this store"),
        ("all all/sub", "is inside"),
        ("absent", "No such file"),
        ("all/sub/file", "Not a directory"),
        ("all --into ../out", "without `..`"),
        ("all --into .snapshots/x", "Read-only"),
    ] {
        store
            .admin_line(&format!("adopt {folders}"))
            .exits(1)
            .assert_stderr_has(why);
    }
    let report = store.admin_line("adopt all --json").exits(0).json();
    assert_eq!(report["skipped"].as_array().unwrap().len(), 5, "{report}");
    assert_eq!(
        store.shell("cat mnt/sub/file all/mounted/stays; ls mnt"),
        "data\nheresub\n"
    );
    store.admin("scrub", &[]).exits(0);
    store.run(ADMIN, ["scrub", "all/sub/foreign"]).exits(0);
    store.unmount();
}

#[test]
fn a_file_that_is_open_for_writing_is_left_until_it_is_closed() {
    let mut store = Store::empty();
    store.shell("mkdir old; echo 1 > old/busy; echo 2 > old/idle");
    let wanted = read_tree(&store.scratch_path("old"));
    let writer = fs::OpenOptions::new()
        .append(true)
        .open(store.scratch_path("old/busy"))
        .unwrap();
    let output = store.admin_line("adopt old").exits(1);
    assert!(
        output
            .out
            .contains("busy: a program has it open for writing"),
        "{output:?}"
    );
    assert_eq!(store.shell("ls old"), "busy\n");
    drop(writer);
    store.admin_line("adopt old").exits(0);
    store.assert_holds(&wanted);
}

#[test]
fn a_folder_that_shows_the_store_itself_loses_nothing() {
    let mut store = Store::empty();
    store.mount("");
    store.shell("mkdir view; echo 1 > mnt/a; echo 2 > mnt/b; bindfs --no-allow-other mnt view");
    store
        .admin_line("adopt view")
        .exits(1)
        .assert_stdout_has("has been put back");
    detach(&store.scratch_path("view"));
    assert_eq!(store.shell("cat mnt/a mnt/b"), "1\n2\n");
}

#[test]
fn nothing_is_moved_into_a_degraded_store() {
    let store = Store::empty();
    store.shell("mkdir old; echo 1 > old/file");
    store.take_away(&[3]);
    let output = store.admin_line("adopt old").exits(3);
    assert!(output.out.contains("not healthy") && store.scratch_path("old/file").exists());
}

#[test]
fn the_key_file_and_links_on_the_way_to_a_disk_are_left_alone() {
    for is_mounted in [false, true] {
        let mut store = Store::uninitialized();
        store.shell("mkdir -p old/real; ln -s real old/step; ln -s step old/link; echo data > old/file; umask 77; echo secret > old/real/key");
        store
            .admin_line(
                "init --n 2 --k 1 --encrypt --key-file old/link/key --disk old/link/a old/link/b",
            )
            .exits(0);
        let option = format!("key_file={}", store.scratch_path("old/link/key").display());
        if is_mounted {
            store.mount(&option);
            store.admin_line("adopt old").exits(0);
            store.unmount();
        } else {
            store
                .admin_line("adopt old --key-file old/link/key")
                .exits(0);
        }
        store.mount(&option);
        assert_eq!(store.shell("cd mnt; find . ! -type d"), "./file\n");
        store.unmount();
    }
}

#[test]
fn files_that_several_disks_have_take_space_only_once() {
    let (mut store, adopt) = store_beside_films("--parity 1", &[(64, 46), (64, 0), (64, 0)]);
    store.shell("cp -a d0/files d1; cp -a d0/files d2");
    let wanted = read_sources(&store, 3);
    store.admin_line(&adopt).exits(0);
    store.assert_holds(&wanted);
}

#[test]
fn the_check_of_the_space_knows_of_clones_attributes_and_flags() {
    as_root(|| {
        let store = Store::uninitialized();
        store
            .shell("truncate -s 320M image; mkfs.xfs -q image; mkdir xfs; mount -o loop image xfs");
        store
            .admin_line("init --n 3 --k 2 --disk xfs/a xfs/b xfs/c")
            .exits(0);
        let plan = |script: &str| {
            store.shell(&format!(
                "cd xfs; rm -rf old; mkdir old; cd old; {script}; sync -f ."
            ));
            store.admin_line("adopt xfs/old --dry-run")
        };
        let films = "for film in $(seq 24); do head -c 4M /dev/urandom > $film; done";
        plan(films).exits(0);
        plan(&format!(
            "{films}; for film in *; do cp --reflink $film $film.copy; done"
        ))
        .exits(1)
        .assert_stderr_has("would not fit");
        plan("fallocate -l 170M unwritten").exits(0);
        plan("seq 800 | xargs touch; setfattr -n user.a -v $(printf %060000d 1) *")
            .exits(1)
            .assert_stderr_has("would not fit");
        plan("touch fixed; chattr +i fixed")
            .exits(1)
            .assert_stdout_has("chattr");
    });
}

#[test]
fn identical_files_do_not_join_their_other_hard_links() {
    let mut store = Store::empty();
    store.shell("mkdir a b; echo same | tee a/f b/f; ln a/f a/x; ln b/f b/y");
    store.admin_line("adopt a b").exits(0);
    store.mount("ro");
    store.shell("cd mnt; test f -ef x; test ! x -ef y; cmp x y");
    store.unmount();
}
