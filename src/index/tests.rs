use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::*;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;
type Entries = Vec<(Vec<u8>, Vec<u8>)>;

fn scratch() -> (TempDir, PathBuf) {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path().join("index");
    (scratch, dir)
}

fn scanned(index: &Index, prefix: &[u8], from: &[u8], limit: usize) -> Entries {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        match found.len() < limit {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        }
    };
    index.scan(prefix, from, &mut visit).unwrap();
    found
}

fn contents(index: &Index) -> Model {
    scanned(index, &[], &[], usize::MAX).into_iter().collect()
}

/// Short keys over the bytes at which prefixes and escapes go wrong.
fn key(rng: &mut ChaCha8Rng, longest: usize) -> Vec<u8> {
    let len = rng.random_range(0..=longest);
    let byte = |_| [0, 1, 0xFE, 0xFF][rng.random_range(0..4)];
    (0..len).map(byte).collect()
}

fn compare(index: &Index, model: &Model, rng: &mut ChaCha8Rng) {
    let (prefix, at, limit) = (key(rng, 2), key(rng, 5), rng.random_range(1..40));
    assert_eq!(
        index.get(&at, <[u8]>::to_vec).unwrap().as_ref(),
        model.get(&at)
    );
    let family = model.iter().filter(|(key, _)| key.starts_with(&prefix));
    let family = family.map(|(key, value)| (key.clone(), value.clone()));
    let after: Entries = family
        .clone()
        .filter(|(key, _)| *key >= at)
        .take(limit)
        .collect();
    assert_eq!(scanned(index, &prefix, &at, limit), after);
    let before = family.rev().find(|(key, _)| *key <= at);
    assert_eq!(index.floor(&prefix, &at).unwrap(), before);
}

fn transact(index: &mut Index, model: &mut Model, pending: &mut Changes, rng: &mut ChaCha8Rng) {
    let mut changes = Changes::new();
    let bytes_before = index.pending_bytes();
    for _ in 0..rng.random_range(1..12) {
        let longest = [30, 30, 1500][rng.random_range(0..3)];
        let value = vec![rng.random(); rng.random_range(0..longest)];
        let (key, value) = (key(rng, 5), rng.random_bool(0.6).then_some(value));
        index.set(key.clone(), value.clone());
        changes.insert(key, value);
    }
    if rng.random_bool(0.2) {
        index.undo();
        assert_eq!(index.pending_bytes(), bytes_before);
        return;
    }
    index.keep();
    for (key, value) in changes {
        match &value {
            Some(value) => model.insert(key.clone(), value.clone()),
            None => model.remove(&key),
        };
        pending.insert(key, value);
    }
}

fn follows_the_model(dir: Option<&Path>, seed: u64) {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let mut lock = RwLock::new(Index::empty(dir));
    let (mut model, mut pending) = (Model::new(), Changes::new());
    for step in 0..2000u32 {
        let index = lock.get_mut();
        match (rng.random_range(0..200), dir) {
            (0, Some(dir)) => {
                assert_eq!(*index.freeze(), mem::take(&mut pending));
                index.seal(&step.to_le_bytes()).unwrap();
                *index = Index::trusted(dir, &step.to_le_bytes()).unwrap();
            }
            (1..10, _) => {
                Index::settle(&lock).unwrap();
                assert_eq!(lock.read().backlog_bytes(), 0);
            }
            // As if another thread were in the middle of settling.
            (10..20, Some(_)) => drop(index.begin_batch()),
            (20..60, _) => assert_eq!(*index.freeze(), mem::take(&mut pending)),
            (60..70, _) => {
                let (key, value) = (vec![1, 7, rng.random()], vec![rng.random()]);
                index.note(Changes::from([(key.clone(), Some(value.clone()))]));
                model.insert(key, value);
            }
            _ => transact(index, &mut model, &mut pending, rng),
        }
        assert_eq!(lock.read().pending_bytes() == 0, pending.is_empty());
        compare(&lock.read(), &model, rng);
    }
    assert_eq!(contents(&lock.read()), model);
}

#[test]
fn an_index_in_memory_is_an_ordered_map() {
    follows_the_model(None, 1);
}

#[test]
fn an_index_in_sled_is_an_ordered_map_across_seals() {
    let (_scratch, dir) = scratch();
    follows_the_model(Some(&dir), 2);
}

#[test]
fn readers_see_the_latest_values_while_threads_settle() {
    let (_scratch, dir) = scratch();
    let lock = RwLock::new(Index::empty(Some(&dir)));
    let done = std::sync::atomic::AtomicBool::new(false);
    let order = std::sync::atomic::Ordering::Relaxed;
    let mut wrong_rounds = Vec::new();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !done.load(order) {
                    Index::settle(&lock).unwrap();
                    std::thread::yield_now();
                }
            });
        }
        for round in 0..=255u8 {
            let live = |key: &u8| !key.wrapping_add(round).is_multiple_of(3);
            let mut index = lock.write();
            (0..100).for_each(|key| index.set(vec![key], live(&key).then(|| vec![round])));
            index.freeze();
            drop(index);
            let wanted = (0..100).filter(live).map(|key| (vec![key], vec![round]));
            let wanted: Model = wanted.collect();
            if (0..5).any(|_| contents(&lock.read()) != wanted) {
                wrong_rounds.push(round);
            }
        }
        done.store(true, order);
    });
    assert_eq!(wrong_rounds, [0u8; 0]);
}

#[test]
fn settled_keys_stay_in_sight_while_their_neighbours_come_and_go() {
    let (_scratch, dir) = scratch();
    let mut index = Index::empty(Some(&dir));
    let key = |number: u16, last| [&number.to_be_bytes()[..], &[last]].concat();
    (0..300).for_each(|number| index.load(key(number, 0), vec![1; 100]).unwrap());
    index.settle_in_place().unwrap();
    let lock = RwLock::new(index);
    for round in 0..60 {
        let mut index = lock.write();
        let value = (round % 2 == 0).then(|| vec![2; 10 * round]);
        (0..300).for_each(|number| index.set(key(number, 1), value.clone()));
        index.freeze();
        drop(index);
        std::thread::scope(|scope| {
            let settling = scope.spawn(|| Index::settle(&lock).unwrap());
            while !settling.is_finished() {
                let seen = contents(&lock.read());
                assert_eq!(seen.keys().filter(|key| key[2] == 0).count(), 300);
            }
        });
    }
}

#[test]
fn floor_crosses_pages_of_keys_that_end_in_many_high_bytes() {
    let (_scratch, dir) = scratch();
    let mut index = Index::empty(Some(&dir));
    let low = |last| vec![1, 255, 255, 255, 255, last];
    // Each value fills a bundle, so that sled sees every key.
    let value = || vec![0; 2000];
    for last in 0..200 {
        index.load(low(last), value()).unwrap();
        index.load(vec![2, 9, last], value()).unwrap();
    }
    index.settle_in_place().unwrap();
    for last in (0..200).rev() {
        index.set(vec![2, 9, last], None);
    }
    for last in (0..200).rev() {
        assert_eq!(index.floor(&[], &[3]).unwrap(), Some((low(last), value())));
        index.set(low(last), None);
    }
}

#[test]
fn loading_keeps_little_in_memory() {
    let (_scratch, dir) = scratch();
    let mut index = Index::empty(Some(&dir));
    for number in 0..8000u32 {
        index
            .load(number.to_be_bytes().to_vec(), vec![7; 4000])
            .unwrap();
        assert!(index.backlog_bytes() <= LOAD_STEP);
    }
    assert_eq!(index.pending_bytes(), 0);
    assert_eq!(contents(&index).len(), 8000);
}

/// One value is large enough for sled to give it a file of its own.
fn sealed() -> (TempDir, PathBuf, Model) {
    let (scratch, dir) = scratch();
    let mut model: Model = (0..200).map(|key| (vec![key], vec![key; 50])).collect();
    model.insert(b"large".to_vec(), vec![1; 600_000]);
    let mut index = Index::empty(Some(&dir));
    for (key, value) in model.clone() {
        index.load(key, value).unwrap();
    }
    index.seal(b"stamp").unwrap();
    (scratch, dir, model)
}

fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let files = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => vec![path],
    };
    paths.flat_map(files).collect()
}

#[test]
fn a_seal_is_good_for_one_opening_with_its_own_stamp() {
    let (_scratch, dir, model) = sealed();
    for stale in [&b"stamq"[..], b"stam", b"stamps", b""] {
        assert!(Index::trusted(&dir, stale).is_none());
    }
    let mut index = Index::trusted(&dir, b"stamp").unwrap();
    assert_eq!(contents(&index), model);
    index.close();
    assert!(Index::trusted(&dir, b"stamp").is_none());
}

#[test]
fn an_index_with_any_file_rotten_cut_short_or_gone_is_not_trusted() {
    let (_scratch, dir, model) = sealed();
    let files = files_under(&dir);
    assert!(files.iter().any(|path| path.starts_with(dir.join("blobs"))));
    for path in files {
        let sound = fs::read(&path).unwrap();
        let mut rotten = sound.clone();
        rotten[sound.len() / 2] ^= 1;
        for bytes in [&rotten, &sound[..sound.len() - 1], &[]] {
            fs::write(&path, bytes).unwrap();
            assert!(Index::trusted(&dir, b"stamp").is_none(), "{path:?}");
        }
        fs::remove_file(&path).unwrap();
        assert!(Index::trusted(&dir, b"stamp").is_none(), "{path:?}");
        fs::write(&path, sound).unwrap();
    }
    assert_eq!(contents(&Index::trusted(&dir, b"stamp").unwrap()), model);
}

#[test]
fn a_missing_index_is_not_trusted_and_is_made_private() {
    let (_scratch, dir) = scratch();
    assert!(Index::trusted(&dir, b"stamp").is_none());
    assert!(!dir.exists());
    Index::empty(Some(&dir)).close();
    assert_eq!(fs::metadata(&dir).unwrap().mode() & 0o777, 0o700);
}

#[test]
fn a_half_created_index_is_replaced_and_other_files_are_left() {
    let (_scratch, dir) = scratch();
    fs::create_dir(&dir).unwrap();
    for name in ["conf", "db", "blobs", "seal", "snap.00.generating", "notes"] {
        fs::write(dir.join(name), "not what sled wrote").unwrap();
    }
    assert!(Index::trusted(&dir, b"stamp").is_none());
    let mut index = Index::empty(Some(&dir));
    index.load(vec![1], vec![2]).unwrap();
    index.seal(b"stamp").unwrap();
    let index = Index::trusted(&dir, b"stamp").unwrap();
    assert_eq!(contents(&index), Model::from([(vec![1], vec![2])]));
    assert_eq!(fs::read(dir.join("notes")).unwrap(), b"not what sled wrote");
}

#[test]
fn an_empty_index_forgets_the_sealed_one() {
    let (_scratch, dir, _) = sealed();
    assert_eq!(contents(&Index::empty(Some(&dir))), Model::new());
    assert!(Index::trusted(&dir, b"stamp").is_none());
}

#[test]
fn an_unusable_folder_still_gives_an_index() {
    let (_scratch, dir) = scratch();
    fs::write(&dir, "a file").unwrap();
    let mut index = Index::empty(Some(&dir));
    index.load(vec![1], vec![2]).unwrap();
    index.settle_in_place().unwrap();
    assert_eq!(contents(&index).len(), 1);
    index.seal(b"stamp").unwrap();
    assert_eq!(fs::read(&dir).unwrap(), b"a file");
}

#[test]
fn uncommitted_changes_are_never_sealed_and_a_closed_index_gives_errors() {
    let (_scratch, dir) = scratch();
    let mut index = Index::empty(Some(&dir));
    index.set(vec![1], Some(vec![2]));
    assert!(index.seal(b"stamp").is_err());
    assert!(Index::trusted(&dir, b"stamp").is_none());
    assert!(index.get(&[1], |_| ()).is_err());
    assert!(index.floor(&[], &[1]).is_err());
    assert!(index.load(vec![1], vec![2]).is_err());
    assert!(index.seal(b"stamp").is_err());
}

#[test]
fn a_panic_in_sled_becomes_an_error() {
    let outcome = database::guarded::<()>(|| panic!("on purpose"));
    assert_eq!(outcome.unwrap_err().to_string(), "sled panicked");
}
