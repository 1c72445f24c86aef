//! Tests of snapshots, diffs and clones, for the cases that the random tests do not reach.

use super::*;
use crate::error::{Error, ErrorKind};
use crate::format::ids::SnapshotGeneration;

impl TestFs {
    /// Releases all references to the file `name` in the root, and unlinks it.
    fn remove(&self, name: &str) -> FsResult<()> {
        self.release_inode_refs(self.ino_at(name), u64::MAX);
        self.unlink(ROOT, name.as_bytes())
    }

    fn live_bytes(&self) -> u64 {
        self.volume.capacity_and_usage().live
    }

    /// Returns a diff as lines of text: the kind of change, the old path if any, and the path.
    fn diff_lines(&self, from: SnapshotGeneration, to: SnapshotGeneration) -> Vec<String> {
        let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap();
        let all = self.diff(from, to, &mut || Ok(())).unwrap().into_iter();
        let line = |(path, kind, old): (_, _, Option<_>)| {
            format!("{kind:?} {}{}", text(old.unwrap_or_default()), text(path))
        };
        all.map(line).collect()
    }
}

#[test]
fn a_name_that_no_folder_can_have_is_refused() {
    let rig = TestFs::new();
    rig.snapshot("taken");
    for name in [
        &b""[..],
        b".",
        b"..",
        b"a/b",
        b"a\0b",
        &[b'n'; 256],
        b"taken",
    ] {
        let error = rig.take_snapshot(name, false).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Refused, "{name:?}");
    }
    rig.take_snapshot(b"\xFF\n$(x)", false).unwrap();
    assert_eq!(rig.names(rig.ino_at(".snapshots")).len(), 2);
}

#[test]
fn the_folder_is_unlisted_unchangeable_and_never_hides_a_users_own() {
    let rig = TestFs::new();
    rig.create_file(ROOT, ".snapshots", b"mine");
    let refusal = rig.take_snapshot(b"one", false).unwrap_err();
    assert!(refusal.to_string().contains("snapshot_folder"));
    rig.remove(".snapshots").unwrap();
    rig.create_file(ROOT, "file", b"bytes");
    rig.snapshot("one");
    assert_eq!(rig.names(ROOT), ["file"]);

    let [folder, root, file] =
        ["", "/one", "/one/file"].map(|path| rig.ino_at(&format!(".snapshots{path}")));
    for (directory, name) in [
        (ROOT, &b".snapshots"[..]),
        (folder, b"one"),
        (root, b"file"),
    ] {
        assert_fails(rig.unlink(directory, name), Errno::ROFS);
        assert_fails(
            rig.rename((directory, name), (ROOT, b"new"), RenameOptions::default()),
            Errno::ROFS,
        );
        assert_fails(
            rig.rename((ROOT, b"file"), (directory, name), RenameOptions::default()),
            Errno::ROFS,
        );
    }
    assert_fails(rig.create(root, b"new", &new_node(S_IFREG)), Errno::ROFS);
    assert_fails(rig.create(folder, b"new", &new_node(S_IFDIR)), Errno::ROFS);
    assert_fails(
        rig.set_attributes(folder, &AttributeChange::default()),
        Errno::ROFS,
    );
    assert_fails(rig.remove_xattr(folder, b"user.a"), Errno::ROFS);
    assert_fails(rig.write(file, 0, b"x", SYSCALL), Errno::ROFS);
    assert_fails(rig.resize(file, 0), Errno::ROFS);
    assert_fails(rig.remove_xattr(file, b"user.a"), Errno::ROFS);
    assert_fails(rig.clone_range((file, 0), (file, 9), 1), Errno::ROFS);
    assert!(rig.link(file, ROOT, b"new").is_err());

    rig.delete_snapshots(&[b"one"]).unwrap();
    assert_eq!(rig.lookup(ROOT, b".snapshots").unwrap(), None);
    assert_fails(rig.stat(file), Errno::STALE);
}

#[test]
fn a_diff_names_each_change_once_in_either_direction() {
    let rig = TestFs::new();
    let folder = rig.create_directory(ROOT, "folder");
    let [edited, ..] = ["edited", "gone", "same"].map(|name| rig.create_file(ROOT, name, b"old"));
    rig.create_file(folder, "inside", b"old");
    let first = rig.snapshot("first");
    assert!(!rig.volume.has_changed_since_newest_snapshot().unwrap());
    rig.write(edited, 0, b"new", SYSCALL).unwrap();
    rig.remove("gone").unwrap();
    rig.rename(
        (ROOT, b"folder"),
        (ROOT, b"moved"),
        RenameOptions::default(),
    )
    .unwrap();
    rig.create_file(rig.create_directory(folder, "new"), "deep", b"new");
    assert!(rig.volume.has_changed_since_newest_snapshot().unwrap());
    let forward = [
        "Modified /edited",
        "Removed /gone",
        "Renamed /folder/moved",
        "Added /moved/new",
        "Added /moved/new/deep",
    ];
    assert_eq!(
        rig.diff_lines(first, SnapshotGeneration::LIVE_FILESYSTEM),
        forward
    );
    let backward = [
        "Modified /edited",
        "Renamed /moved/folder",
        "Added /gone",
        "Removed /moved/new",
        "Removed /moved/new/deep",
    ];
    assert_eq!(rig.diff_lines(rig.snapshot("second"), first), backward);
}

#[test]
fn a_diff_lists_a_replaced_file_as_removed_before_it_is_added() {
    let rig = TestFs::new();
    rig.create_file(ROOT, "file", b"old");
    let first = rig.snapshot("first");
    rig.remove("file").unwrap();
    rig.create_file(ROOT, "file", b"new");
    let changes = rig.diff_lines(first, SnapshotGeneration::LIVE_FILESYSTEM);
    assert_eq!(changes, ["Removed /file", "Added /file"]);
}

#[test]
fn a_diff_gives_no_false_path_when_what_it_reads_is_deleted_meanwhile() {
    for (deletes_snapshot, calls) in [(true, 1), (true, 2), (false, 1), (false, 2)] {
        let rig = TestFs::new();
        let top = rig.create_directory(ROOT, "top");
        let folder = rig.create_directory(top, "folder");
        rig.create_file(folder, "gone", b"");
        let first = rig.snapshot("first");
        rig.unlink(folder, b"gone").unwrap();
        rig.create_file(folder, "new", b"");
        let mut count = 0;
        let outcome = rig.diff(first, SnapshotGeneration::LIVE_FILESYSTEM, &mut || {
            count += 1;
            if count == calls && deletes_snapshot {
                rig.delete_snapshots(&[b"first"]).unwrap();
            } else if count == calls {
                rig.unlink(folder, b"new").unwrap();
                rig.remove_directory(top, b"folder").unwrap();
            }
            Ok(())
        });
        assert_eq!(outcome.is_err(), deletes_snapshot);
        let paths = Vec::from_iter(outcome.into_iter().flatten().map(|(path, ..)| path));
        assert!(deletes_snapshot || paths == [b"/top/folder/gone"]);
    }
}

#[test]
fn a_diff_knows_a_directory_that_was_removed_but_open_and_then_rolled_back() {
    let rig = TestFs::new();
    let folder = rig.create_directory(ROOT, "folder");
    rig.release_inode_refs(rig.create_file(folder, "file", b"bytes"), u64::MAX);
    let first = rig.snapshot("first");
    rig.unlink(folder, b"file").unwrap();
    rig.remove_directory(ROOT, b"folder").unwrap();
    let second = rig.snapshot("second");
    rig.roll_back(b"first", &mut |_| Ok(())).unwrap();
    let removed = ["Removed /folder", "Removed /folder/file"];
    assert_eq!(rig.diff_lines(first, second), removed);
    let added = ["Added /folder", "Added /folder/file"];
    assert_eq!(
        rig.diff_lines(second, SnapshotGeneration::LIVE_FILESYSTEM),
        added
    );
}

#[test]
fn a_clone_ends_where_its_source_does() {
    let rig = TestFs::new();
    let source = rig.create_file(ROOT, "source", b"bytes");
    let copy = rig.create_file(ROOT, "copy", b"");
    let clone = |from| rig.clone_range((source, from), (copy, 0), 100);
    assert_eq!([2, 5, 9].map(|offset| clone(offset).unwrap()), [3, 0, 0]);
    assert_eq!(rig.contents(copy), b"tes");
}

#[test]
fn a_clone_that_runs_out_of_space_returns_how_much_it_copied() {
    let store = SimStore::create_with_default_code(1, |seed| {
        let disk = SimDisk::new(seed);
        disk.set_capacity(8 << 20);
        disk
    });
    let rig = TestFs::open(store, StoreAccessMode::ReadWrite);
    let [source, copy] = ["source", "copy"].map(|name| rig.create_file(ROOT, name, b""));
    (0..10_000).for_each(|nth| rig.write(source, 2 * nth, b"x", SYSCALL).unwrap());
    let len = rig.inode(source).size;
    let mut end = 0;
    let refusal = loop {
        match rig.clone_range((source, 0), (copy, end), len) {
            Ok(done) => end += done,
            Err(error) => break error,
        }
    };
    assert_eq!(refusal.errno(), Errno::NOSPC);
    assert_eq!(rig.inode(copy).size, end);
    assert_ne!(end % len, 0, "no clone was cut short");
}

#[test]
fn shared_bytes_are_stored_and_moved_once_and_go_with_their_last_user() {
    let rig = TestFs::new();
    let bytes = Vec::from_iter((0..900_000).map(|offset| (offset % 251) as u8));
    let source = rig.create_file(ROOT, "source", &bytes);
    let copy = rig.create_file(ROOT, "copy", b"");
    rig.create_file(ROOT, "filler", &bytes);
    rig.clone_range((source, 0), (copy, 0), bytes.len() as u64)
        .unwrap();
    rig.remove("filler").unwrap();
    rig.snapshot("kept");
    rig.remove("source").unwrap();
    rig.volume.commit_with_all_data_in_stripes().unwrap();
    let before = rig.volume.byte_counts_of_all_segments();
    assert!(rig.volume.compact(&mut |_| Ok(())).unwrap());

    let rig = rig.restart(StoreAccessMode::ReadWrite);
    assert!(
        rig.volume
            .byte_counts_of_all_segments()
            .iter()
            .all(|segment| segment.live == 0 || before.iter().all(|old| old.id != segment.id))
    );
    for path in ["copy", ".snapshots/kept/copy", ".snapshots/kept/source"] {
        assert!(rig.contents(rig.ino_at(path)) == bytes, "{path}");
    }
    rig.remove("copy").unwrap();
    assert_eq!(rig.live_bytes(), bytes.len() as u64);
    rig.delete_snapshots(&[b"kept"]).unwrap();
    rig.volume.purge_deleted_snapshots(&mut || Ok(())).unwrap();
    assert_eq!(rig.live_bytes(), 0);
}

#[test]
fn a_rollback_that_is_cut_at_any_step_shows_whole_and_is_finished_by_the_next_mount() {
    for steps in 0.. {
        let rig = TestFs::new();
        let make = |kind: &str| {
            (0..300)
                .for_each(|nth| _ = rig.create_file(ROOT, &format!("{kind}{nth}"), kind.as_bytes()))
        };
        make("old");
        let old = rig.snapshot("old");
        let wanted = model::FilesystemContents::read_from_fs(&rig, &[].into()).unwrap();
        (0..300).for_each(|nth| rig.remove(&format!("old{nth}")).unwrap());
        make("new");
        let mut left = steps;
        let outcome = rig.roll_back(b"old", &mut |_| {
            left -= 1;
            if left >= 0 {
                Ok(())
            } else {
                Err(Error::new(ErrorKind::Interrupted, "cut"))
            }
        });
        let rig = rig.restart(StoreAccessMode::ReadOnly);
        assert!(
            model::FilesystemContents::read_from_fs(&rig, &[].into())
                .unwrap()
                .items
                == wanted.items
        );
        assert_eq!(
            rig.diff_lines(old, SnapshotGeneration::LIVE_FILESYSTEM),
            [""; 0]
        );
        drop(rig.fs);
        let rig = TestFs::open(rig.store, StoreAccessMode::ReadWrite);
        assert_eq!(
            model::FilesystemContents::read_from_fs(&rig, &[].into())
                .unwrap()
                .describe_first_difference(&wanted),
            None
        );
        rig.volume
            .verify_data_reference_counts(&mut || Ok(()))
            .unwrap();
        if outcome.is_ok() {
            return assert!(steps > 8);
        }
    }
}

/// Adds files that contain `bytes` until the store is full, and returns how many were added.
fn fill_store(rig: &TestFs, round: usize, bytes: &[u8]) -> usize {
    let add = |nth: &usize| -> FsResult<()> {
        let name = format!("{round}-{nth:<200}");
        let ino = rig.create(ROOT, name.as_bytes(), &new_node(S_IFREG))?.ino;
        rig.release_inode_refs(ino, 1);
        rig.write(ino, 0, bytes, SYSCALL)
    };
    let is_refused = |nth: &usize| {
        add(nth)
            .inspect_err(|error| assert_eq!(error.errno(), Errno::NOSPC))
            .is_err()
    };
    (0..).find(is_refused).unwrap()
}

#[test]
fn a_store_filled_by_a_snapshot_says_so_and_deleting_it_frees_the_space() {
    for size in [1, 200_000] {
        let store = SimStore::create_with_default_code(1, |seed| {
            let disk = SimDisk::new(seed);
            disk.set_capacity(8 << 20);
            disk
        });
        let rig = TestFs::open(store, StoreAccessMode::ReadWrite);
        let bytes = vec![7; size];
        let fitted = fill_store(&rig, 0, &bytes);
        rig.snapshot("full");
        for name in rig.names(ROOT) {
            match rig.remove(&name).and_then(|()| rig.sync()) {
                Err(FsError::Store(error)) => {
                    assert!(error.to_string().contains("snapshot"), "{error}")
                }
                outcome => outcome.unwrap(),
            }
        }
        assert!(fill_store(&rig, 1, &bytes) <= fitted / 4);
        let Err(FsError::Store(refusal)) = rig
            .create(ROOT, b"more", &new_node(S_IFREG))
            .and_then(|node| rig.write(node.ino, 0, &[7; 1 << 20], SYSCALL))
        else {
            panic!("a full store took more");
        };
        assert!(refusal.to_string().contains("snapshot"), "{refusal}");

        let rig = rig.restart(StoreAccessMode::ReadWrite);
        assert!(rig.names(rig.ino_at(".snapshots/full")).len() >= fitted);
        rig.delete_snapshots(&[b"full"]).unwrap();
        rig.sync().unwrap();
        rig.names(ROOT)
            .iter()
            .for_each(|name| rig.remove(name).unwrap());
        rig.sync().unwrap();
        assert!(fill_store(&rig, 2, &bytes) > fitted * 3 / 4, "of {fitted}");
    }
}

#[test]
fn snapshots_that_are_taken_in_one_second_get_different_names_that_samba_knows() {
    let rig = TestFs::new();
    let seconds = [(); 3].map(|()| {
        let (_, snapshot) = rig
            .take_snapshot_named(crate::volume::SnapshotName::AfterTime, false)
            .unwrap();
        let time = jiff::civil::DateTime::strptime("@GMT-%Y.%m.%d-%H.%M.%S", snapshot.name_bytes())
            .unwrap();
        jiff::tz::Offset::UTC
            .to_timestamp(time)
            .unwrap()
            .as_second()
            - snapshot.taken.seconds
    });
    assert_eq!(seconds, [0, 1, 2]);
}
