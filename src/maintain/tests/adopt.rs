//! Tests of `adopt` from real folders into a store on simulated disks, with a power cut or another
//! program's interference at every step.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use tempfile::TempDir;

use super::bay::SpareDiskFixture;
use super::*;
use crate::maintain::adopt::BatchLimit;
use crate::maintain::{Adopt, AdoptReport, HasJobKind};

/// The regular files of the sources: each one's path there, its path in the store, and its length.
/// Contents depend only on the path in the store, so two of them are identical.
const SOURCE_FILES: [(&str, &str, usize); 8] = [
    ("0/large", "large", 1_500_000),
    ("0/dir/empty", "dir/empty", 0),
    ("0/dir/clash.txt", "dir/clash.txt", 3000),
    ("1/dir/clash.txt", "dir/clash (adopted 2).txt", 3000),
    ("0/dir/twice", "dir/twice", 70_000),
    ("1/dir/twice", "dir/twice", 70_000),
    ("1/a", "a (adopted 2)", 500),
    ("1/dir/deep/linked", "dir/deep/linked", 9000),
];

struct Sources(TempDir);

impl Sources {
    fn new() -> Self {
        let sources = Self(TempDir::new().unwrap());
        sources.write_files();
        sources
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Creates whichever files are missing.
    fn write_files(&self) {
        for (name, stored_as, len) in SOURCE_FILES {
            fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
            fs::write(self.path(name), test_contents(stored_as, len)).unwrap();
        }
        let _ = fs::remove_file(self.path("1/second name"));
        fs::hard_link(self.path("1/dir/deep/linked"), self.path("1/second name")).unwrap();
        let _ = symlink("large", self.path("0/link"));
    }

    fn adopt(&self, store: &OpenStore, observer: &mut dyn Observer) -> Result<AdoptReport> {
        let request = Adopt {
            folders: vec![self.path("0").into(), self.path("1").into()],
            ..Adopt::default()
        };
        let limit = BatchLimit {
            files: 3,
            ..BatchLimit::DEFAULT
        };
        store.run_job(Adopt::KIND, true, observer, |job| {
            request.run_in_batches(job, limit)
        })
    }

    /// Asserts that each file is whole in its source or in the store, and that the store has no
    /// part of a file under a name.
    #[track_caller]
    fn assert_nothing_is_lost(&self, store: &OpenStore) {
        let stored = stored_files(store);
        let second_name = ("1/second name", "second name", 9000);
        for (name, stored_as, len) in SOURCE_FILES.into_iter().chain([second_name]) {
            let contents = test_contents(
                stored_as.replace("second name", "dir/deep/linked").as_str(),
                len,
            );
            match stored.get(Path::new(stored_as)) {
                Some((_, copy)) => assert!(*copy == contents, "{stored_as} differs"),
                None => assert!(
                    fs::read(self.path(name)).is_ok_and(|found| found == contents),
                    "{name} is lost"
                ),
            }
        }
    }

    /// Asserts that the sources are empty, and that the store has their files and no others.
    #[track_caller]
    fn assert_all_moved(&self, store: &OpenStore) {
        self.assert_nothing_is_lost(store);
        for source in ["0", "1"] {
            assert_eq!(fs::read_dir(self.path(source)).unwrap().count(), 0);
        }
        let stored = stored_files(store);
        let ino = |path: &str| stored[Path::new(path)].0;
        assert_eq!(ino("second name"), ino("dir/deep/linked"));
        assert_eq!(store.fs.read_link(ino("link")).unwrap(), b"large");
        // The store began with its root and two files, and gained two directories and eight files.
        assert_eq!(
            (stored.len(), store.fs.usage().unwrap().inodes),
            (11, 13),
            "{:?}",
            stored.keys()
        );
    }
}

/// Returns the inode and the data of everything in the store that is not a directory.
fn stored_files(store: &OpenStore) -> BTreeMap<PathBuf, (Ino, Vec<u8>)> {
    let mut files = BTreeMap::new();
    let mut directories = vec![(PathBuf::new(), Ino::ROOT)];
    while let Some((path, directory)) = directories.pop() {
        let mut entries = Vec::new();
        let listed = store
            .fs
            .list_directory(directory, 2, false, |_, name, node| {
                entries.push((path.join(str::from_utf8(name).unwrap()), node.clone()));
                true
            });
        listed.unwrap();
        for (path, node) in entries {
            if node.is_directory() {
                directories.push((path, node.ino));
            } else {
                let mut data = vec![0; node.inode.size as usize];
                store.volume.read(node.ino, 0, &mut data).unwrap();
                files.insert(path, (node.ino, data));
            }
        }
    }
    files
}

/// Cuts the power of an open store, and asserts that nothing is lost even if two disks then die.
/// Then asserts that the same command finishes the move.
fn crash_and_resume(
    fixture: &SpareDiskFixture,
    store: OpenStore,
    sources: &Sources,
    undo_deletes: bool,
) {
    fixture.power_countdown.0.store(0, SeqCst);
    drop(store);
    fixture.power_cut();
    fixture.power_countdown.0.store(isize::MAX, SeqCst);
    fixture.set_disks_present(&[1, 4], false);
    sources.assert_nothing_is_lost(&fixture.open(StoreAccessMode::ReadOnly));
    fixture.set_disks_present(&[1, 4], true);
    // A power cut may also undo deletes that the sources' filesystems had not committed.
    if undo_deletes {
        sources.write_files();
    }
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let report = sources.adopt(&store, &mut ()).unwrap();
    assert_eq!((report.obstacle, report.left), (None, Vec::new()));
    sources.assert_all_moved(&store);
    store.volume.close().unwrap();
}

#[test]
fn a_power_cut_at_every_change_to_a_disk_loses_nothing() {
    for changes in 0.. {
        let fixture = SpareDiskFixture::new(changes as u64);
        let sources = Sources::new();
        let store = fixture.open(StoreAccessMode::ReadWrite);
        fixture.power_countdown.0.store(changes, SeqCst);
        let has_ended =
            sources.adopt(&store, &mut ()).is_ok() && fixture.power_countdown.0.load(SeqCst) > 0;
        crash_and_resume(&fixture, store, &sources, changes % 2 == 1);
        if has_ended {
            return assert!(changes > 100, "{changes}");
        }
    }
}

/// Runs `adopt`, and calls `action` the `step`th time that it asks whether to stop. It stops if
/// `action` returns true. Returns `None` if it ended before that step.
fn adopt_with_action_at(
    sources: &Sources,
    store: &OpenStore,
    step: usize,
    mut action: impl FnMut() -> bool,
) -> Option<Result<AdoptReport>> {
    let mut steps = 0;
    let outcome = sources.adopt(
        store,
        &mut StopIf(|| {
            steps += 1;
            steps == step + 1 && action()
        }),
    );
    (steps > step).then_some(outcome)
}

#[test]
fn a_crash_between_any_two_steps_loses_nothing() {
    for step in 0.. {
        let fixture = SpareDiskFixture::new(step as u64);
        let sources = Sources::new();
        let store = fixture.open(StoreAccessMode::ReadWrite);
        let cut_power = || {
            fixture.power_countdown.0.store(0, SeqCst);
            true
        };
        if adopt_with_action_at(&sources, &store, step, cut_power).is_none() {
            return assert!(step > 50, "{step}");
        }
        crash_and_resume(&fixture, store, &sources, false);
    }
}

#[test]
fn a_file_that_changes_at_any_step_is_not_lost() {
    let mut times_left = 0;
    for step in 0.. {
        let fixture = SpareDiskFixture::new(1);
        let sources = Sources::new();
        let store = fixture.open(StoreAccessMode::ReadWrite);
        let large = sources.path("0/large");
        let mut was_changed = false;
        let change_in_place = || {
            // The length and the modification time stay as they were.
            if let Ok(file) = fs::OpenOptions::new().write(true).open(&large) {
                let modified = file.metadata().unwrap().modified().unwrap();
                file.write_all_at(b"new", 0).unwrap();
                file.set_modified(modified).unwrap();
                was_changed = true;
            }
            false
        };
        let Some(outcome) = adopt_with_action_at(&sources, &store, step, change_in_place) else {
            return assert!(times_left > 5, "{times_left}");
        };
        assert_eq!(outcome.unwrap().left.len(), usize::from(large.exists()));
        times_left += usize::from(large.exists());
        let newest =
            fs::read(&large).unwrap_or_else(|_| stored_files(&store)[Path::new("large")].1.clone());
        assert_eq!(newest.starts_with(b"new"), was_changed, "at step {step}");
    }
}

#[test]
fn nothing_is_deleted_if_the_disks_do_not_keep_what_is_written() {
    let fixture = SpareDiskFixture::new(1);
    let sources = Sources::new();
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let disk = |at: usize| -> &SimDisk { std::borrow::Borrow::borrow(&*fixture.disks[at]) };
    let mut known = Vec::from_iter((0..3).map(|at| disk(at).file_lengths(DiskDirKind::Data)));
    // Corrupt each new piece on three disks, as soon as it is committed.
    let mut corrupt = StopIf(|| {
        for (at, known) in known
            .iter_mut()
            .enumerate()
            .filter(|_| store.volume.are_all_changes_committed())
        {
            for (file, len) in disk(at).file_lengths(DiskDirKind::Data) {
                if len > 0 && known.insert(file.clone(), len).is_none() {
                    disk(at).corrupt_byte(&file, 100);
                }
            }
        }
        false
    });
    let obstacle = sources
        .adopt(&store, &mut corrupt)
        .unwrap()
        .obstacle
        .unwrap();
    assert!(obstacle.contains("did not keep"), "{obstacle}");
    assert!(
        SOURCE_FILES
            .iter()
            .all(|(name, ..)| sources.path(name).exists())
    );
}

#[test]
fn the_move_stops_when_a_disk_fails_and_continues_after_its_repair() {
    let fixture = SpareDiskFixture::new(1);
    let sources = Sources::new();
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let unplug = || {
        fixture.set_disks_present(&[2], false);
        false
    };
    let report = adopt_with_action_at(&sources, &store, 8, unplug)
        .unwrap()
        .unwrap();
    assert!(
        report
            .obstacle
            .is_some_and(|why| why.contains("not healthy"))
    );
    assert!(
        SOURCE_FILES
            .iter()
            .all(|(name, ..)| sources.path(name).exists())
    );
    fixture.set_disks_present(&[2], true);
    store
        .run_command(&crate::maintain::Rebuild::default(), &mut ())
        .unwrap();
    sources.adopt(&store, &mut ()).unwrap();
    sources.assert_all_moved(&store);
}

#[test]
fn a_file_that_appears_during_the_move_is_reported() {
    let fixture = SpareDiskFixture::new(1);
    let sources = Sources::new();
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let add_file = || fs::write(sources.path("0/dir/late"), "text").is_err();
    let report = adopt_with_action_at(&sources, &store, 20, add_file)
        .unwrap()
        .unwrap();
    assert!(
        matches!(&report.left[..], [left] if left.path.ends_with("0/dir/late")),
        "{report:?}"
    );
}
