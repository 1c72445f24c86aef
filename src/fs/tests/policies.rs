//! Tests of policies and reservations, for the cases that the random tests do not reach.

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::coding::Compression;
use crate::error::{Error, ErrorKind};
use crate::format::tree::InodeKey;
use crate::volume::KindOfSpaceNeeded;

const RESERVE: FallocateMode = FallocateMode {
    punch_hole: false,
    reserve: true,
    extend_size: true,
};

/// Fills `top` with nested directories that hold 6,000 files of one byte. Returns the directories.
fn create_large_tree(rig: &TestFs, top: Ino, rng: &mut ChaCha8Rng) -> Vec<Ino> {
    let mut directories = vec![top];
    for number in 0..6000 {
        let parent = *directories.choose(rng).unwrap();
        rig.release_inode_refs(rig.create_file(parent, &format!("f{number}"), b"x"), 1);
        if number % 100 == 0 {
            directories.push(rig.create_directory(parent, &format!("d{number}")));
        }
    }
    directories
}

/// Adds up the sizes of the files below `directory`, none of which may have a second name there.
fn bytes_below(rig: &TestFs, directory: Ino) -> u64 {
    let size = |name: String| {
        let node = rig.lookup(directory, name.as_bytes()).unwrap().unwrap();
        rig.release_inode_refs(node.ino, 1);
        if node.is_directory() {
            bytes_below(rig, node.ino)
        } else {
            node.inode.size
        }
    };
    rig.names(directory).into_iter().map(size).sum()
}

#[test]
fn the_usage_is_right_however_the_tree_changes_during_the_walk() {
    for (seed, edit) in [quota(1 << 40), SNAPSHOTS_OFF].into_iter().enumerate() {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed as u64);
        let rig = TestFs::new();
        let top = rig.create_directory(ROOT, "top");
        let mut directories = create_large_tree(&rig, top, rng);
        directories.push(ROOT);
        let mut steps = 0;
        let change_tree = &mut |_| {
            steps += usize::from(rig.volume.unfinished_policy_change().is_some());
            for _ in 0..30 {
                let [from, to] = [(); 2].map(|()| *directories.choose(rng).unwrap());
                let new = rng.random::<u64>().to_string();
                match rig.names(from).choose(rng).filter(|name| *name != "top") {
                    Some(name) if rng.random() => {
                        let moved = rig.rename(
                            (from, name.as_bytes()),
                            (to, new.as_bytes()),
                            RenameOptions::default(),
                        );
                        assert!(moved.err().is_none_or(|error| {
                            [Errno::XDEV, Errno::INVAL].contains(&error.errno())
                        }));
                    }
                    _ => _ = rig.create_file(to, &new, b"new"),
                }
            }
            Ok(())
        };
        rig.set_policy(top, Some(edit), change_tree).unwrap();
        assert_eq!(rig.policy_usage(), [bytes_below(&rig, top)]);
        rig.set_policy(top, None, change_tree).unwrap();
        assert!(rig.policy_usage().is_empty());
        assert!(steps > 50, "{steps}");
    }
}

#[test]
fn a_walk_that_a_crash_interrupts_is_finished_in_the_background_or_before_a_snapshot() {
    for takes_snapshot in [false, true] {
        let rig = TestFs::new();
        let top = rig.create_directory(ROOT, "top");
        create_large_tree(&rig, top, &mut ChaCha8Rng::seed_from_u64(1));
        let stop_once_begun = &mut |progress: crate::volume::FileProgress| match progress.done {
            0 => Ok(()),
            _ => Err(Error::new(ErrorKind::Interrupted, "stopped")),
        };
        rig.set_policy(top, Some(SNAPSHOTS_OFF), stop_once_begun)
            .unwrap_err();
        let rig = rig.restart(StoreAccessMode::ReadWrite);
        assert!((1..6000).contains(&rig.policy_usage()[0]));
        if takes_snapshot {
            rig.snapshot("then");
            assert!(rig.names(rig.ino_at(".snapshots/then/top")).is_empty());
        } else {
            for wait in (0..100).map_while(|_| rig.volume.run_background_work_ignoring_errors()) {
                rig.store.clock.advance(wait);
            }
        }
        assert_eq!(
            (rig.policy_usage(), rig.volume.unfinished_policy_change()),
            (vec![6000], None)
        );
    }
}

#[test]
fn a_file_with_names_inside_and_outside_counts_once_and_stays_in_snapshots() {
    let rig = TestFs::new();
    let [first, second] = ["first", "second"].map(|name| rig.create_directory(ROOT, name));
    let file = rig.create_file(ROOT, "file", b"12345");
    for folder in [second, first] {
        rig.link(file, folder, b"link").unwrap();
    }
    rig.set_policy_of(second, SNAPSHOTS_OFF);
    assert_eq!(rig.policy_usage(), [5]);
    rig.set_policy_of(first, quota(5));
    assert_eq!(rig.policy_usage(), [5, 0]);
    assert_fails(rig.write(file, 5, b"6", SYSCALL), Errno::DQUOT);
    rig.snapshot("then");
    rig.unlink(first, b"link").unwrap();
    assert_eq!(rig.policy_usage(), [0, 5]);
    let saved = rig.ino_at(".snapshots/then/file");
    assert_eq!(
        (rig.contents(saved), rig.inode(saved).links),
        (b"12345".to_vec(), 2)
    );
}

#[test]
fn the_innermost_policy_that_names_a_compression_decides() {
    let rig = TestFs::new();
    let compression = |choice| PolicyEdit {
        compression: Some(Some(choice)),
        ..PolicyEdit::default()
    };
    let packed = rig.create_directory(ROOT, "packed");
    let [inherits, plain] = ["inherits", "plain"].map(|name| rig.create_directory(packed, name));
    rig.set_policy_of(packed, compression(Compression::ZSTD));
    rig.set_policy_of(inherits, quota(1 << 30));
    rig.set_policy_of(plain, compression(Compression::OFF));
    let is_compressed = [ROOT, packed, inherits, plain].map(|folder| {
        let before = rig.volume.capacity_and_usage().live;
        rig.create_file(folder, "file", &[7; 100_000]);
        rig.sync().unwrap();
        rig.volume.capacity_and_usage().live - before < 1000
    });
    assert_eq!(is_compressed, [false, true, true, false]);
}

#[test]
fn the_audit_finds_an_inode_that_is_under_the_wrong_policy() {
    let rig = TestFs::new();
    let folder = rig.create_directory(ROOT, "folder");
    let ino = rig.create_file(folder, "file", b"12345");
    rig.set_policy_of(folder, quota(5));
    let mut inode = rig.inode(ino);
    inode.extras.policy = None;
    let spoil = |txn: &mut crate::metadata::Txn| {
        txn.put(&InodeKey { ino }, &inode);
        Ok::<_, Error>(())
    };
    rig.volume
        .update_metadata(KindOfSpaceNeeded::Nothing, spoil)
        .unwrap();
    let error = rig
        .volume
        .verify_data_reference_counts(&mut || Ok(()))
        .unwrap_err();
    assert!(error.to_string().contains("wrong policy"), "{error}");
}

#[test]
fn a_reserved_range_can_be_written_in_scattered_pages_on_a_full_store() {
    const PAGES: u64 = 10_000;
    for passphrase in [None, Some("passphrase")] {
        let small_disk = |seed| {
            let disk = SimDisk::new(seed);
            disk.set_capacity(16 << 20);
            disk
        };
        let rig = TestFs::open(
            SimStore::create_with_compression(1, passphrase, small_disk),
            StoreAccessMode::ReadWrite,
        );
        let rng = &mut ChaCha8Rng::seed_from_u64(1);
        let [download, filler] =
            ["download", "filler"].map(|name| rig.create_file(ROOT, name, b""));
        let free = rig.usage().unwrap().free_bytes;
        rig.fallocate(download, 0, PAGES * 4096, RESERVE).unwrap();
        assert!(rig.usage().unwrap().free_bytes <= free - PAGES * 4096);
        assert_eq!(rig.stat(download).unwrap().st_blocks(), PAGES * 8);

        let rig = rig.restart(StoreAccessMode::ReadWrite);
        let mut noise = vec![0; 1 << 16];
        rng.fill_bytes(&mut noise);
        let refusal = (0..).find_map(|at| rig.write(filler, at << 16, &noise, SYSCALL).err());
        assert_eq!(refusal.unwrap().errno(), Errno::NOSPC);
        // Only the holes in the range count, however large the rest of the file is.
        assert_fails(
            rig.fallocate(filler, rig.inode(filler).size, 4 << 20, RESERVE),
            Errno::NOSPC,
        );
        while rig
            .create(
                ROOT,
                rng.random::<u64>().to_string().as_bytes(),
                &new_node(S_IFREG),
            )
            .is_ok()
        {}

        let mut pages = Vec::from_iter(0..PAGES);
        pages.shuffle(rng);
        for (done, page) in pages.into_iter().enumerate() {
            let written = rig.write(download, page * 4096, &noise[..4096], SYSCALL);
            written.unwrap_or_else(|error| panic!("after {done} pages: {error:?}"));
            if done % 16 == 0 {
                rig.sync().unwrap();
            }
        }
        assert_eq!(rig.volume.capacity_and_usage().reserved, 0);
        assert!(rig.contents(download) == noise[..4096].repeat(PAGES as usize));
    }
}

#[test]
fn a_policy_that_is_in_force_is_no_failure_even_if_the_store_is_too_full_for_its_walk() {
    let small_disk = |seed| {
        let disk = SimDisk::new(seed);
        disk.set_capacity(16 << 20);
        disk
    };
    let rig = TestFs::open(
        SimStore::create_with_default_code(1, small_disk),
        StoreAccessMode::ReadWrite,
    );
    let folder = rig.create_directory(ROOT, "folder");
    let create_next = |number: u64| {
        rig.create(
            folder,
            format!("{number:0200}").as_bytes(),
            &new_node(S_IFREG),
        )
    };
    (0..20_000).for_each(|number| _ = create_next(number).unwrap());
    rig.snapshot("then");
    let filler = rig.create_file(ROOT, "filler", b"");
    (0..).find_map(|at| rig.write(filler, at << 16, &[1; 1 << 16], SYSCALL).err());
    rig.set_policy_of(folder, quota(1));
    assert!(rig.volume.unfinished_policy_change().is_some());
    rig.set_policy_of(folder, quota(2));
}
