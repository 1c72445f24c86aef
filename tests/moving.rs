//! Follows `docs/moving.md` with the real SnapRAID and mergerfs, on small ext4 images.

use crate::common::*;
use crate::root::as_root;

const PAGE: &str = include_str!("../docs/moving.md");

/// Builds the array that the page starts from. It is about three quarters full.
const SET_UP: &str = r#"
    for drive in d1 d2 d3 parity; do
        truncate -s 128M $drive.img; mkfs.ext4 -q -m 0 -b 4096 $drive.img
        mkdir mnt/$drive; mount -o loop $drive.img mnt/$drive
    done
    mkdir mnt/pool srv
    mergerfs -o category.create=mfs,minfreespace=1M "$PWD/mnt/d1:$PWD/mnt/d2:$PWD/mnt/d3" mnt/pool
    cp -a tree mnt/pool; mkdir mnt/pool/films
    for film in $(seq 40); do head -c 5M /dev/urandom > "mnt/pool/films/film $film"; done
    echo "parity $PWD/mnt/parity/snapraid.parity" > snapraid.conf
    for drive in d1 d2 d3; do
        echo "content $PWD/mnt/$drive/snapraid.content"; echo "data $drive $PWD/mnt/$drive"
    done >> snapraid.conf
    echo 'blocksize 16' >> snapraid.conf
"#;

#[test]
fn a_snapraid_and_mergerfs_array_is_adopted_by_following_the_manual() {
    as_root(|| {
        let store = Store::uninitialized();
        let pool = store.mnt.join("pool");
        write_test_tree(&store.scratch_path("tree"), 1);
        store.shell(SET_UP);
        let mut wanted = read_tree(&pool);
        wanted.retain(|path, _| !path.starts_with("lost+found"));

        let section = PAGE
            .split("\n## ")
            .find(|section| section.starts_with("From SnapRAID"))
            .unwrap();
        let blocks = section
            .split("```sh\n")
            .skip(1)
            .map(|block| block.split("```").next().unwrap());
        let commands = String::from_iter(blocks)
            .replace(" /mnt/", " mnt/")
            .replace(" /srv/", " srv/");
        assert!(
            commands.contains("adopt") && !commands.contains(" /"),
            "{commands}"
        );
        store.shell(&format!(
            r#"PATH="$(dirname {ADMIN}):$PATH"
            snapraid() {{ command snapraid --conf snapraid.conf --test-skip-device "$@"; }}
            {commands}"#
        ));
        assert_eq!(store.shell("ls -A mnt/d2"), "lost+found\nlrcfs\n");

        store.shell(&format!(
            "{ADMIN} unmount srv/store; rm -r mnt/d2/lrcfs; {LRCFS} srv/store mnt/pool -o ro"
        ));
        let mut found = read_tree(&pool);
        // mergerfs shows a directory's time on one branch, and `adopt` keeps the latest.
        for node in found
            .values_mut()
            .chain(wanted.values_mut())
            .filter(|node| node.mode & libc::S_IFMT == libc::S_IFDIR)
        {
            node.modified = (0, 0);
        }
        assert_same_tree(&found, &wanted);
        store.shell(&format!("{ADMIN} unmount srv/store"));
    });
}
