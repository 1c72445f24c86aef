//! Tests of restores, for the cases that the random tests do not reach.

use super::*;
use crate::error::{Error, ErrorKind};
use crate::format::tree::ProtectionFlags;
use crate::fs::model::{FsModel, RestoreOperation};

/// Builds a tree, takes the snapshot `then`, and changes the folder `work` in every way.
fn changed_since_snapshot() -> TestFs {
    let rig = TestFs::new();
    let [work, scratch] = ["work", "scratch"].map(|name| rig.create_directory(ROOT, name));
    let deleted = rig.create_directory(work, "deleted");
    rig.set_policy_of(scratch, SNAPSHOTS_OFF);
    rig.set_policy_of(deleted, quota(1000));
    let [edited, linked, _] =
        ["edited", "linked", "replaced"].map(|name| rig.create_file(work, name, &[1; 9000]));
    rig.link(linked, work, b"link").unwrap();
    rig.create_file(deleted, "inside", b"inside");
    rig.snapshot("then");

    rig.create_file(scratch, "kept", b"kept");
    for file in [edited, linked] {
        rig.write(file, 5000, b"damage", SYSCALL).unwrap();
    }
    rig.set_flags(
        edited,
        ProtectionFlags {
            is_immutable: true,
            is_append_only: false,
        },
    )
    .unwrap();
    rig.unlink(deleted, b"inside").unwrap();
    rig.remove_directory(work, b"deleted").unwrap();
    rig.unlink(work, b"replaced").unwrap();
    rig.create_file(rig.create_directory(work, "replaced"), "new", b"new");
    rig.restart(StoreAccessMode::ReadWrite)
}

#[test]
fn after_a_crash_at_any_step_the_same_restore_finishes_and_a_rollback_finishes_by_itself() {
    for path in [Some(vec![b"work".to_vec()]), None] {
        let op = RestoreOperation {
            snapshot: b"then".to_vec(),
            path,
        };
        for steps in 0.. {
            let rig = changed_since_snapshot();
            let before = FsModel::new().adopting(&rig);
            let mut left = 0..steps;
            let stop = &mut |_| {
                left.next()
                    .map(drop)
                    .ok_or(Error::new(ErrorKind::Interrupted, "stopped"))
            };
            if op.run_and_check(&rig, &before, stop).is_ok() {
                assert!(steps > 15);
                break;
            }
            let is_rolling_back = rig.volume.unfinished_rollback().unwrap().is_some();
            let rig = rig.restart(StoreAccessMode::ReadWrite);
            let mut after = FsModel::new().adopting(&rig);
            op.assert_partly_done(&before, &after.tree.items);
            if !is_rolling_back {
                after = op.run_and_check(&rig, &after, &mut |_| Ok(())).unwrap();
            }
            op.assert_complete(&before, &after);
            assert_eq!(rig.policy_usage(), [4, 6]);
            assert_eq!(rig.inode_count(), after.tree.inodes);
        }
    }
}

#[test]
fn a_restore_copies_no_data_and_a_second_one_does_nothing() {
    let rig = changed_since_snapshot();
    let (generation, _) = rig.volume.find_snapshot(b"then").unwrap();
    let before = rig.volume.capacity_and_usage().live;
    let restore = || rig.restore(generation, b"/work", &mut |_| Ok(())).unwrap();
    assert_eq!(restore().restored, 6);
    assert_eq!(rig.volume.capacity_and_usage().live, before);
    assert!(restore().safety_snapshot.is_none());
}

#[test]
fn a_file_that_changes_during_a_restore_is_not_lost() {
    let rig = changed_since_snapshot();
    let (generation, _) = rig.volume.find_snapshot(b"then").unwrap();
    let [linked, added] = ["work/linked", "work/replaced"].map(|path| rig.ino_at(path));
    let mut has_changed = false;
    let change_once_begun = &mut |progress: crate::volume::FileProgress| {
        if progress.total > 0 && !std::mem::replace(&mut has_changed, true) {
            rig.write(linked, 0, b"precious", SYSCALL).unwrap();
            rig.create_file(added, "late", b"precious");
        }
        Ok(())
    };
    let outcome = rig
        .restore(generation, b"/work", change_once_begun)
        .unwrap();
    assert!(outcome.not_restored.len() >= 3, "{outcome:?}");
    for path in ["work/linked", "work/replaced/late"] {
        assert!(rig.contents(rig.ino_at(path)).starts_with(b"precious"));
    }
}

#[test]
fn a_restore_that_would_exceed_a_quota_changes_nothing() {
    let rig = changed_since_snapshot();
    let (generation, _) = rig.volume.find_snapshot(b"then").unwrap();
    let work = rig.ino_at("work");
    rig.set_policy_of(work, quota(27_005));
    let before = FsModel::new().adopting(&rig);
    let error = rig
        .restore(generation, b"work", &mut |_| Ok(()))
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NoSpace, "{error}");
    assert!(FsModel::new().adopting(&rig) == before);
    rig.set_policy_of(work, quota(27_006));
    rig.restore(generation, b"work", &mut |_| Ok(())).unwrap();
    assert_eq!(rig.policy_usage(), [27_006, 4, 6]);
}

#[test]
fn a_restore_visits_neither_a_large_folder_with_few_changes_nor_many_changes_elsewhere() {
    let rig = TestFs::new();
    let [large, small] = ["large", "small"].map(|name| rig.create_directory(ROOT, name));
    let files =
        Vec::from_iter((0..5000).map(|number| rig.create_file(large, &number.to_string(), b"old")));
    let alone = rig.create_file(small, "file", b"old");
    let generation = rig.snapshot("then");
    let steps_to_restore = |path: &[u8]| {
        let mut steps = 0;
        let count = &mut |_| {
            steps += 1;
            Ok(())
        };
        assert_eq!(rig.restore(generation, path, count).unwrap().restored, 1);
        steps
    };
    rig.write(files[77], 0, b"new", SYSCALL).unwrap();
    assert!(steps_to_restore(b"large") < 20);
    for &file in files.iter().chain([&alone]) {
        rig.write(file, 0, b"new", SYSCALL).unwrap();
    }
    assert!(steps_to_restore(b"small") < 20);
}

#[test]
fn a_folder_that_is_moved_out_during_a_restore_keeps_its_files() {
    let rig = changed_since_snapshot();
    let (generation, _) = rig.volume.find_snapshot(b"then").unwrap();
    let work = rig.ino_at("work");
    let added = rig.create_directory(work, "added");
    for name in ["a", "b", "c"] {
        rig.create_file(added, name, b"precious");
    }
    let move_out_once_begun = &mut |progress: crate::volume::FileProgress| {
        if progress.done == 1 {
            let _ = rig.rename((work, b"added"), (ROOT, b"saved"), RenameOptions::default());
        }
        Ok(())
    };
    let outcome = rig
        .restore(generation, b"/work", move_out_once_begun)
        .unwrap();
    assert_eq!(rig.stat(rig.ino_at("saved")).unwrap().inode.size, 2);
    assert!(!outcome.not_restored.is_empty());
}

#[test]
fn a_refused_restore_brings_back_no_folder_above_its_path() {
    let rig = changed_since_snapshot();
    let (generation, _) = rig.volume.find_snapshot(b"then").unwrap();
    rig.set_policy_of(rig.ino_at("work"), quota(1));
    let error = rig
        .restore(generation, b"/work/deleted/inside", &mut |_| Ok(()))
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NoSpace);
    assert!(rig.resolve_path(b"work/deleted").is_err());
}

#[test]
fn restoring_a_folder_whose_snapshots_have_been_turned_off_is_refused() {
    let rig = changed_since_snapshot();
    let (generation, _) = rig.volume.find_snapshot(b"then").unwrap();
    rig.set_policy_of(rig.ino_at("work"), SNAPSHOTS_OFF);
    let error = rig
        .restore(generation, b"/work", &mut |_| Ok(()))
        .unwrap_err();
    assert!(error.to_string().contains("copy it out"), "{error}");
}

#[test]
fn a_renamed_folder_keeps_its_present_quota_when_it_gets_its_old_name_back() {
    let rig = changed_since_snapshot();
    rig.rename(
        (ROOT, b"work"),
        (ROOT, b"renamed"),
        RenameOptions::default(),
    )
    .unwrap();
    rig.set_policy_of(rig.ino_at("renamed"), quota(1 << 20));
    rig.roll_back(b"then", &mut |_| Ok(())).unwrap();
    let around = rig.volume.policies_around(rig.ino_at("work")).unwrap();
    assert_eq!(
        around.first().map(|usage| usage.policy.quota),
        Some(Some(1 << 20))
    );
}

#[test]
fn a_restore_brings_back_a_file_that_was_changed_with_its_size_and_time_kept() {
    let rig = TestFs::new();
    let file = rig.create_file(ROOT, "file", b"precious");
    rig.snapshot("then");
    let modified = Some(TimestampUpdate::At(rig.stat(file).unwrap().inode.modified));
    rig.write(file, 0, b"garbage!", SYSCALL).unwrap();
    rig.set_attributes(
        file,
        &AttributeChange {
            modified,
            ..AttributeChange::default()
        },
    )
    .unwrap();
    let op = RestoreOperation {
        snapshot: b"then".to_vec(),
        path: Some(vec![b"file".to_vec()]),
    };
    let before = FsModel::new().adopting(&rig);
    op.assert_complete(
        &before,
        &op.run_and_check(&rig, &before, &mut |_| Ok(())).unwrap(),
    );
}
