//! Tests of interrupting and resuming an `extract`, from simulated disks into a real folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::walk::SAVE_PROGRESS_INTERVAL;
use super::*;
use crate::disk::simulated::SimDisk;
use crate::fs::{NewInodeSpec, WriteOrigin};
use crate::maintain::tests::create_file;
use crate::maintain::{Observer, OpenStore};
use crate::volume::simulated::SimStore;

/// The size in bytes of the file `large`, which takes several reads to copy.
const LARGE_FILE_LEN: usize = 6 * COPY_BUFFER_LEN;

fn test_contents(len: usize, salt: u8) -> Vec<u8> {
    (0..len).map(|at| (at / 251) as u8 ^ salt).collect()
}

/// A simulated store, and a temporary folder to extract it to. The store holds the files `a` and
/// `large`, two hard links to `a` called `d/twin` and `z`, and a symbolic link `d/link` to `../a`.
struct ExtractFixture {
    store: SimStore,
    scratch: TempDir,
}

/// How a test stops an extract before it has finished.
#[derive(Clone, Copy)]
enum StopKind {
    /// The observer asks the extract to stop, as Ctrl-C would.
    Interrupt,
    /// The extract panics and so cleans nothing up, as if the process had been killed.
    Kill,
}

/// An observer that stops an extract after a given number of calls to `should_stop`. Each call also
/// advances the simulated clock, so that the extract regularly saves its progress.
struct StopAfterChecks<'a> {
    store: &'a SimStore,
    checks_left: usize,
    stop_kind: StopKind,
}

impl Observer for StopAfterChecks<'_> {
    fn should_stop(&mut self) -> bool {
        self.store.clock.advance(SAVE_PROGRESS_INTERVAL / 3);
        match (self.checks_left.checked_sub(1), self.stop_kind) {
            (Some(left), _) => self.checks_left = left,
            (None, StopKind::Interrupt) => return true,
            (None, StopKind::Kill) => resume_unwind(Box::new(())),
        }
        false
    }
}

impl ExtractFixture {
    fn new(seed: u64) -> Self {
        let store = SimStore::create_with_default_code(seed, SimDisk::new);
        let scratch = tempfile::tempdir().unwrap();
        let fixture = Self { store, scratch };
        fixture.modify_store(|store| {
            create_file(store, "a", b"first");
            create_file(store, "large", &test_contents(LARGE_FILE_LEN, 1));
            let make = |directory, name: &[u8], mode, target| {
                let new = NewInodeSpec {
                    mode,
                    target,
                    ..NewInodeSpec::default()
                };
                store.fs.create(directory, name, &new).unwrap().ino
            };
            let directory = make(Ino::ROOT, b"d", libc::S_IFDIR | 0o750, b"");
            make(directory, b"link", libc::S_IFLNK, b"../a");
            let first = store.fs.resolve_path(b"a").unwrap();
            store.fs.link(first, directory, b"twin").unwrap();
            store.fs.link(first, Ino::ROOT, b"z").unwrap();
        });
        fixture
    }

    /// Opens the store for writing, runs `body` on it, and closes it.
    fn modify_store(&self, body: impl FnOnce(&OpenStore)) {
        let volume = self.store.open(StoreAccessMode::ReadWrite).unwrap();
        let store = OpenStore::simulated(volume, "store".into()).unwrap();
        body(&store);
        store.volume.close().unwrap();
    }

    fn destination(&self) -> PathBuf {
        self.scratch.path().join("out")
    }

    fn extract_to(&self, out: &Path, observer: &mut dyn Observer) -> Result<ExtractReport> {
        let store =
            OpenStore::simulated(self.store.open(StoreAccessMode::ReadOnly)?, "store".into())?;
        store.run_command(&Extract::new(out), observer)
    }

    fn extract(&self) -> Result<ExtractReport> {
        self.extract_to(&self.destination(), &mut ())
    }

    /// Runs an extract that is stopped after `checks` calls to `should_stop`. Returns whether it
    /// was stopped before it finished.
    fn extract_until_stopped(&self, checks: usize, stop_kind: StopKind) -> bool {
        let mut observer = StopAfterChecks {
            store: &self.store,
            checks_left: checks,
            stop_kind,
        };
        self.extract_to(&self.destination(), &mut observer).is_err()
    }

    /// Stops an extract when it has copied most of the file `large`, and returns the path of the
    /// partial copy.
    fn stop_during_large_file(&self, stop_kind: StopKind) -> PathBuf {
        for checks in 0.. {
            assert!(self.extract_until_stopped(checks, stop_kind));
            let is_far = |part: &PathBuf| {
                let offset = part.to_str().unwrap().rsplit('-').next().unwrap();
                offset
                    .parse()
                    .is_ok_and(|offset: usize| offset >= LARGE_FILE_LEN * 2 / 3)
            };
            let folder = sorted_entries(&self.destination()).remove(0);
            let drafts = sorted_entries(&folder).into_iter();
            let mut parts = drafts.filter(|path| path.to_str().unwrap().contains("/part-"));
            if let Some(part) = parts.find(is_far) {
                return part;
            }
        }
        unreachable!()
    }

    fn bytes_read_by<T>(&self, work: impl FnOnce() -> T) -> u64 {
        let total = || {
            self.store
                .disks
                .iter()
                .map(|disk| disk.bytes_read())
                .sum::<u64>()
        };
        let before = total();
        work();
        total() - before
    }

    /// Asserts that the destination holds exactly the store's tree, with `large` as the contents of
    /// the file of that name.
    #[track_caller]
    fn assert_fully_extracted(&self, large: &[u8]) {
        let out = self.destination();
        assert_eq!(
            sorted_entries(&out),
            ["a", "d", "large", "z"].map(|name| out.join(name))
        );
        assert!(fs::read(out.join("large")).unwrap() == large);
        assert_eq!(fs::read(out.join("d/link")).unwrap(), b"first");
        let stat = |name| out.join(name).metadata().unwrap();
        for name in ["d/twin", "z"] {
            assert_eq!((stat(name).ino(), stat(name).nlink()), (stat("a").ino(), 3));
        }
        assert_eq!([stat("").mode(), stat("d").mode()], [0o40755, 0o40750]);
        assert_eq!(stat("d").mtime() / 1000, stat("a").mtime() / 1000);
    }
}

fn sorted_entries(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    names.sort();
    names
}

fn failed_paths(report: &ExtractReport) -> Vec<&str> {
    report
        .failed
        .iter()
        .map(|shortfall| &shortfall.path[..])
        .collect()
}

#[test]
fn an_extract_that_ends_at_any_point_shows_only_whole_files_and_goes_on() {
    let fixture = ExtractFixture::new(1);
    let large = test_contents(LARGE_FILE_LEN, 1);
    for stop_kind in [StopKind::Interrupt, StopKind::Kill] {
        for checks in 0.. {
            if !fixture.extract_until_stopped(checks, stop_kind) {
                assert!(checks > 20);
                fs::remove_dir_all(fixture.destination()).unwrap();
                break;
            }
            let shown = fs::read(fixture.destination().join("large"));
            assert!(shown.ok().is_none_or(|bytes| bytes == large));
            let report = fixture.extract().unwrap();
            assert_eq!(
                (report.entries, report.bytes),
                (6, LARGE_FILE_LEN as u64 + 5)
            );
            assert_eq!((report.failed, report.incomplete), (vec![], vec![]));
            fixture.assert_fully_extracted(&large);
            fs::remove_dir_all(fixture.destination()).unwrap();
        }
    }
}

#[test]
fn a_large_file_goes_on_from_what_was_synced_and_no_further() {
    for stop_kind in [StopKind::Interrupt, StopKind::Kill] {
        let fixture = ExtractFixture::new(1);
        let part = fixture.stop_during_large_file(stop_kind);
        // After a power cut, anything may follow the last synced byte. Simulate that with garbage.
        let mut bytes = fs::read(&part).unwrap();
        bytes.resize(2 * LARGE_FILE_LEN, 0xEE);
        fs::write(part, bytes).unwrap();
        let resumed = fixture.bytes_read_by(|| assert_eq!(fixture.extract().unwrap().kept, 3));
        fixture.assert_fully_extracted(&test_contents(LARGE_FILE_LEN, 1));
        let other = fixture.scratch.path().join("other");
        let whole = fixture.bytes_read_by(|| fixture.extract_to(&other, &mut ()).unwrap());
        assert!(
            resumed + COPY_BUFFER_LEN as u64 <= whole,
            "{resumed} of {whole}"
        );
    }
}

#[test]
fn a_part_that_is_too_short_or_of_an_older_version_is_not_continued() {
    let fixture = ExtractFixture::new(1);
    fs::write(fixture.stop_during_large_file(StopKind::Kill), "short").unwrap();
    fixture.extract().unwrap();
    fixture.assert_fully_extracted(&test_contents(LARGE_FILE_LEN, 1));

    fs::remove_dir_all(fixture.destination()).unwrap();
    fixture.stop_during_large_file(StopKind::Interrupt);
    fixture.modify_store(|store| overwrite(store, "large", &test_contents(LARGE_FILE_LEN, 2)));
    fixture.extract().unwrap();
    fixture.assert_fully_extracted(&test_contents(LARGE_FILE_LEN, 2));
}

fn overwrite(store: &OpenStore, name: &str, bytes: &[u8]) {
    let ino = store.fs.resolve_path(name.as_bytes()).unwrap();
    let writer = WriteOrigin::Syscall;
    store.fs.write(ino, 0, bytes, writer).unwrap();
}

#[test]
fn lost_files_come_out_once_their_disks_are_back() {
    let fixture = ExtractFixture::new(1);
    let away = [0, 1, 2, 3, 4];
    fixture.store.set_disks_present(&away, false);
    let report = fixture.extract().unwrap();
    assert!(report.lost_files.contains(&"/large".to_owned()));
    fs::set_permissions(fixture.destination().join("d"), Permissions::from_mode(0o0)).unwrap();
    fixture.store.set_disks_present(&away, true);
    assert_eq!(fixture.extract().unwrap().lost_files, [""; 0]);
    fixture.assert_fully_extracted(&test_contents(LARGE_FILE_LEN, 1));
}

#[test]
fn what_changed_between_two_runs_is_reported_and_left_alone() {
    let fixture = ExtractFixture::new(1);
    let out = fixture.destination();
    fixture.stop_during_large_file(StopKind::Interrupt);
    fixture.modify_store(|store| overwrite(store, "a", b"FIRST"));
    fs::write(out.join("large"), "mine").unwrap();
    fs::write(out.join("notes"), "mine").unwrap();
    assert_eq!(
        failed_paths(&fixture.extract().unwrap()),
        ["/a", "/d/twin", "/large"]
    );
    for (name, wanted) in [("a", "first"), ("large", "mine"), ("z", "FIRST")] {
        assert_eq!(fs::read_to_string(out.join(name)).unwrap(), wanted);
    }
    for name in ["a", "d/twin", "large"] {
        fs::remove_file(out.join(name)).unwrap();
    }
    assert_eq!(fixture.extract().unwrap().failed, []);
    assert_eq!(fs::read(out.join("notes")).unwrap(), b"mine");
}

#[test]
fn a_second_run_follows_no_link_that_it_finds() {
    let fixture = ExtractFixture::new(1);
    let out = fixture.destination();
    let outside = fixture.scratch.path().join("outside");
    let part = fixture.stop_during_large_file(StopKind::Interrupt);
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("file"), test_contents(LARGE_FILE_LEN, 9)).unwrap();
    let mode = outside.metadata().unwrap().mode();
    fs::remove_dir_all(out.join("d")).unwrap();
    fs::remove_file(&part).unwrap();
    symlink(&outside, out.join("d")).unwrap();
    symlink(outside.join("file"), part).unwrap();
    symlink(outside.join("new"), out.join("z")).unwrap();

    assert_eq!(failed_paths(&fixture.extract().unwrap()), ["/d", "/z"]);
    assert_eq!(sorted_entries(&outside), [outside.join("file")]);
    assert_eq!(outside.metadata().unwrap().mode(), mode);
    assert!(fs::read(outside.join("file")).unwrap() == test_contents(LARGE_FILE_LEN, 9));
    assert!(fs::read(out.join("large")).unwrap() == test_contents(LARGE_FILE_LEN, 1));
}

#[test]
fn only_an_unfinished_extract_of_the_same_store_is_taken_up() {
    let fixture = ExtractFixture::new(1);
    let other = ExtractFixture::new(2);
    let refusal = |fixture: &ExtractFixture, out: &Path| {
        fixture.extract_to(out, &mut ()).unwrap_err().to_string()
    };
    let part = fixture.stop_during_large_file(StopKind::Interrupt);
    assert!(refusal(&other, &fixture.destination()).contains("of another store"));
    assert!(part.exists());

    let holder = fs::File::open(fixture.destination()).unwrap();
    holder.lock().unwrap();
    assert!(refusal(&fixture, &fixture.destination()).contains("another extract"));
    holder.unlock().unwrap();

    // A folder is not taken for a work folder if the store has a file of the same name.
    let folder = part.parent().unwrap().file_name().unwrap();
    fixture.modify_store(|store| create_file(store, folder.to_str().unwrap(), b"a user's"));
    assert!(refusal(&fixture, &fixture.destination()).contains("not empty"));
    assert!(part.exists());

    other.extract().unwrap();
    assert!(refusal(&other, &other.destination()).contains("not empty"));
}

#[test]
fn an_extract_goes_on_only_with_its_own_tree_and_not_past_a_rollback_unread() {
    let fixture = ExtractFixture::new(1);
    fixture.modify_store(|store| {
        store.fs.take_snapshot(b"then", false).unwrap();
        let first = store.fs.resolve_path(b"a").unwrap();
        store
            .fs
            .write(first, 0, b"other", WriteOrigin::Syscall)
            .unwrap();
    });
    fixture.stop_during_large_file(StopKind::Interrupt);
    let store = OpenStore::simulated(
        fixture.store.open(StoreAccessMode::ReadOnly).unwrap(),
        "store".into(),
    );
    let mut request = Extract::new(fixture.destination());
    request.snapshot = Some("then".into());
    let error = store.unwrap().run_command(&request, &mut ()).unwrap_err();
    assert!(error.to_string().contains("another snapshot"), "{error}");

    fixture.modify_store(|store| drop(store.fs.roll_back(b"then", &mut |_| Ok(())).unwrap()));
    assert!(!fixture.extract().unwrap().failed.is_empty());
}
