//! Tests the index against a plain ordered map, in memory and in files.

mod damage;
mod gaps;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::*;
use crate::format::ids::Epoch;
use crate::format::key::Key;
use crate::format::segment::SegmentKey;
use crate::lock::Mutex;

type ModelMap = BTreeMap<Vec<u8>, Vec<u8>>;
type EntryList = Vec<(Vec<u8>, Vec<u8>)>;

fn position_of(sequence: u64) -> JournalPosition {
    let epoch = Epoch {
        number: 1,
        nonce: 2,
    };
    JournalPosition { epoch, sequence }
}

/// A source for an index whose metadata is a map in memory.
#[derive(Default)]
struct FakeSource {
    /// The sequence number of the last record, and the metadata after that record.
    last: Mutex<(u64, ModelMap)>,
    /// How many times an index has been built from this source.
    load_count: AtomicUsize,
}

impl IndexSource for FakeSource {
    fn store_id(&self) -> StoreId {
        StoreId([7; 16])
    }

    fn checkpoint_position(&self) -> JournalPosition {
        position_of(0)
    }

    fn load_entries(
        &self,
        _: JournalPosition,
        load: &mut EntrySink<'_>,
    ) -> Result<JournalPosition> {
        self.load_count.fetch_add(1, Relaxed);
        let (sequence, model) = self.last.lock().clone();
        model.iter().try_for_each(|(key, value)| load(key, value))?;
        Ok(position_of(sequence))
    }
}

/// A temporary folder for an index, and the source from which the index is built.
struct IndexFixture {
    _scratch: TempDir,
    dir: PathBuf,
    fake_source: Arc<FakeSource>,
}

impl IndexFixture {
    fn of(model: ModelMap) -> Self {
        let _scratch = TempDir::new().unwrap();
        let fake_source = Arc::<FakeSource>::default();
        let dir = _scratch.path().join("index");
        *fake_source.last.lock() = (0, model);
        Self {
            _scratch,
            dir,
            fake_source,
        }
    }

    fn source(&self) -> Arc<dyn IndexSource> {
        self.fake_source.clone()
    }

    fn model(&self) -> ModelMap {
        let (_, model) = &*self.fake_source.last.lock();
        model.clone()
    }

    fn at(&self) -> JournalPosition {
        let (sequence, _) = *self.fake_source.last.lock();
        position_of(sequence)
    }

    fn build(&self) -> RwLock<Index, rank::Index> {
        RwLock::new(Index::build(Some(&self.dir), &self.source(), self.at()).unwrap())
    }

    fn saved(&self) -> Option<(Index, JournalPosition)> {
        Index::open_saved(&self.dir, &self.source())
    }

    /// Commits the index's pending changes as the source's next record, and returns them.
    fn commit(&self, index: &mut Index) -> Changes {
        let changes = index.take_changes_for_commit();
        let (sequence, model) = &mut *self.fake_source.last.lock();
        *sequence += 1;
        apply(model, &changes);
        (*changes).clone()
    }

    /// Makes `changes` in the index, commits them, and writes them to the index's files.
    fn save(&self, index: &RwLock<Index, rank::Index>, changes: Changes) {
        Index::write_queued_changes_to_index_files(index).unwrap();
        let mut held = index.write();
        changes
            .into_iter()
            .for_each(|(key, value)| held.set(key.to_vec(), value));
        self.commit(&mut held);
        held.queue_committed_changes_for_index_files(self.at());
        drop(held);
        Index::write_queued_changes_to_index_files(index).unwrap();
    }

    /// Returns the total length of the files at or under `name` in the index's folder.
    fn size_on_disk(&self, name: &str) -> u64 {
        let files = files_under(&self.dir.join(name)).into_iter();
        files.map(|path| fs::metadata(path).unwrap().len()).sum()
    }
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| files_under(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.to_owned()],
    }
}

fn apply(model: &mut ModelMap, changes: &Changes) {
    for (key, value) in changes {
        match value {
            Some(value) => model.insert(key.to_vec(), value.clone()),
            None => model.remove(&key[..]),
        };
    }
}

/// Returns a change to a key of the tree for each number. Each sets a value of `len` bytes, or
/// deletes the key if `len` is `None`.
fn numbered_changes(numbers: impl Iterator<Item = u32>, len: Option<usize>) -> Changes {
    let key = |number: u32| [&[0xFE][..], &number.to_be_bytes()].concat();
    numbers
        .map(|number| (key(number).into(), len.map(|len| vec![number as u8; len])))
        .collect()
}

fn scan_up_to(index: &Index, prefix: &[u8], from: &[u8], limit: usize) -> EntryList {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        if found.len() < limit {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    };
    index.scan(prefix, from, &mut visit).unwrap();
    found
}

fn contents(index: &Index) -> ModelMap {
    scan_up_to(index, &[], &[], usize::MAX)
        .into_iter()
        .collect()
}

/// Returns a random key of up to `longest` bytes. It is made of bytes such as 0 and 0xFF, which are
/// the edge cases for prefixes. Some of these keys belong in the catalogue.
fn random_key(rng: &mut ChaCha8Rng, longest: usize) -> Vec<u8> {
    let len = rng.random_range(0..=longest);
    let byte = |_| [0, SegmentKey::TAG, 0xFE, 0xFF][rng.random_range(0..4)];
    (0..len).map(byte).collect()
}

fn assert_random_lookups_match(index: &Index, model: &ModelMap, rng: &mut ChaCha8Rng) {
    let prefix = random_key(rng, 2);
    let at = random_key(rng, 5);
    let limit = rng.random_range(1..40);
    assert_eq!(
        index.get(&at, <[u8]>::to_vec).unwrap().as_ref(),
        model.get(&at)
    );
    let with_prefix = model.iter().filter(|(key, _)| key.starts_with(&prefix));
    let with_prefix = with_prefix.map(|(key, value)| (key.clone(), value.clone()));
    let after: EntryList = with_prefix
        .clone()
        .filter(|(key, _)| *key >= at)
        .take(limit)
        .collect();
    assert_eq!(scan_up_to(index, &prefix, &at, limit), after);
    let before = with_prefix.rev().find(|(key, _)| *key <= at);
    assert_eq!(index.last_entry_at_or_before(&prefix, &at).unwrap(), before);
}

fn run_random_transaction(
    index: &mut Index,
    model: &mut ModelMap,
    pending: &mut Changes,
    rng: &mut ChaCha8Rng,
) {
    let mut changes = Changes::new();
    let bytes_before = index.uncommitted_memory_bytes();
    for _ in 0..rng.random_range(1..12) {
        let longest = [30, 30, 1500, 1500, 12_000][rng.random_range(0..5)];
        let value = vec![rng.random(); rng.random_range(0..longest)];
        let key = random_key(rng, 5);
        let value = rng.random_bool(0.6).then_some(value);
        index.set(key.clone(), value.clone());
        changes.insert(key.into(), value);
    }
    if rng.random_bool(0.2) {
        index.undo_transaction();
        assert_eq!(index.uncommitted_memory_bytes(), bytes_before);
        return;
    }
    index.keep_transaction_changes();
    apply(model, &changes);
    pending.extend(changes);
}

fn check_against_model(is_in_files: bool, seed: u64) {
    let fixture = IndexFixture::of(ModelMap::new());
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let dir = is_in_files.then_some(&*fixture.dir);
    let mut lock = RwLock::new(Index::build(dir, &fixture.source(), fixture.at()).unwrap());
    let mut model = ModelMap::new();
    let mut pending = Changes::new();
    for _ in 0..2000 {
        let index = lock.get_mut();
        match rng.random_range(0..200) {
            0 if is_in_files => {
                fixture.save(&lock, Changes::new());
                pending.clear();
                lock.get_mut().close();
                let (index, at) = fixture.saved().unwrap();
                assert_eq!(at, fixture.at());
                lock = RwLock::new(index);
            }
            1..10 => Index::write_queued_changes_to_index_files(&lock).unwrap(),
            10..20 => index.queue_committed_changes_for_index_files(fixture.at()),
            20..60 => assert_eq!(fixture.commit(index), mem::take(&mut pending)),
            _ => run_random_transaction(index, &mut model, &mut pending, rng),
        }
        assert_eq!(
            lock.read().uncommitted_memory_bytes() == 0,
            pending.is_empty()
        );
        assert_random_lookups_match(&lock.read(), &model, rng);
    }
    assert_eq!(contents(&lock.read()), model);
    assert_eq!(
        fixture.fake_source.load_count.load(Relaxed),
        1,
        "it was never rebuilt"
    );
}

#[test]
fn an_index_in_memory_is_an_ordered_map() {
    check_against_model(false, 1);
}

#[test]
fn an_index_in_files_is_an_ordered_map_across_reopens() {
    check_against_model(true, 2);
}

#[test]
fn a_tall_tree_stays_right_as_ranges_come_and_go() {
    let fixture = IndexFixture::of(ModelMap::new());
    let rng = &mut ChaCha8Rng::seed_from_u64(3);
    let index = fixture.build();
    // With long keys only a few links fit in a page, which makes the tree tall.
    let long = |(key, value): (IndexKey, _)| ([&key[..], &[0; 900]].concat().into(), value);
    for _ in 0..60 {
        let start = rng.random_range(0..3000);
        let step = rng.random_range(1..4);
        let numbers = (start..start + (3000 >> rng.random_range(0..12))).step_by(step);
        let changes = numbered_changes(numbers, rng.random_bool(0.5).then_some(9));
        fixture.save(&index, changes.into_iter().map(long).collect());
        let model = fixture.model();
        let (at, _) = numbered_changes(start..start + 1, None)
            .pop_first()
            .unwrap();
        assert!(contents(&index.read()) == model);
        let before = model.into_iter().rev().find(|(key, _)| key[..] <= *at);
        assert_eq!(
            index.read().last_entry_at_or_before(&[], &at).unwrap(),
            before
        );
    }
    assert_eq!(
        fixture.fake_source.load_count.load(Relaxed),
        1,
        "it was never rebuilt"
    );
}

#[test]
fn readers_see_the_latest_values_while_threads_write_batches() {
    let fixture = IndexFixture::of(ModelMap::new());
    let lock = fixture.build();
    let done = AtomicBool::new(false);
    let mut wrong_rounds = Vec::new();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    Index::write_queued_changes_to_index_files(&lock).unwrap();
                    std::thread::yield_now();
                }
            });
        }
        for round in 0..=255u8 {
            let live = |key: &u8| !key.wrapping_add(round).is_multiple_of(3);
            let mut index = lock.write();
            (0..100).for_each(|key| index.set(vec![key], live(&key).then(|| vec![round; 500])));
            fixture.commit(&mut index);
            index.queue_committed_changes_for_index_files(fixture.at());
            drop(index);
            let wanted = fixture.model();
            if (0..5).any(|_| contents(&lock.read()) != wanted) {
                wrong_rounds.push(round);
            }
        }
        done.store(true, Relaxed);
    });
    assert_eq!(wrong_rounds, [0u8; 0]);
    assert_eq!(
        fixture.fake_source.load_count.load(Relaxed),
        1,
        "no page was reused under a reader"
    );
}

#[test]
fn the_files_follow_the_size_of_their_contents() {
    let fixture = IndexFixture::of(ModelMap::new());
    let index = fixture.build();
    fixture.save(&index, numbered_changes(0..40_000, Some(100)));
    let full = fixture.size_on_disk("tree");
    assert!((4_000_000..5_000_000).contains(&full), "{full}");

    fixture.save(
        &index,
        numbered_changes((0..40_000).filter(|number| number % 100 != 0), None),
    );
    for round in 0..1500u32 {
        let mut changes = numbered_changes((0..40_000).step_by(1000), Some(round as usize % 50));
        let key = vec![SegmentKey::TAG, round as u8];
        changes.insert(key.into(), Some(round.to_le_bytes().repeat(500)));
        fixture.save(&index, changes);
    }
    let tree = fixture.size_on_disk("tree");
    let catalogue = fixture.size_on_disk("catalogue");
    assert!(
        tree < full / 10 && catalogue < 8 << 20,
        "{tree} and {catalogue}"
    );
    assert!(contents(&index.read()) == fixture.model());
}

#[test]
fn what_was_not_saved_is_not_found_and_a_closed_index_gives_errors() {
    let fixture = IndexFixture::of(ModelMap::new());
    let mut index = fixture.build().into_inner();
    index.set(vec![1], Some(vec![2]));
    fixture.commit(&mut index);
    index.close();
    assert!(index.get(&[1], |_| ()).is_err());
    assert!(index.last_entry_at_or_before(&[], &[1]).is_err());
    let (index, at) = fixture.saved().unwrap();
    assert_eq!((contents(&index), at), (ModelMap::new(), position_of(0)));
}

#[test]
fn a_missing_index_is_not_opened_and_a_new_one_is_private() {
    let fixture = IndexFixture::of(ModelMap::new());
    assert!(fixture.saved().is_none());
    assert!(!fixture.dir.exists());
    drop(fixture.build());
    assert_eq!(fs::metadata(&fixture.dir).unwrap().mode() & 0o777, 0o700);
}

#[test]
fn an_old_or_half_made_index_is_replaced_and_other_files_are_left() {
    let fixture = IndexFixture::of(ModelMap::from([(vec![1], vec![2])]));
    fs::create_dir(&fixture.dir).unwrap();
    for name in [
        "conf",
        "db",
        "seal",
        "snap.00.generating",
        "tree",
        "catalogue",
        "notes",
    ] {
        fs::write(fixture.dir.join(name), "not what was written").unwrap();
    }
    assert!(fixture.saved().is_none());
    drop(fixture.build());
    let (index, _) = fixture.saved().unwrap();
    assert_eq!(contents(&index), fixture.model());
    drop(index);
    assert_eq!(fs::read_dir(&fixture.dir).unwrap().count(), 3);
    assert_eq!(
        fs::read(fixture.dir.join("notes")).unwrap(),
        b"not what was written"
    );
}

#[test]
fn an_unusable_folder_still_gives_an_index() {
    let fixture = IndexFixture::of(ModelMap::from([(vec![1], vec![2])]));
    fs::write(&fixture.dir, "a file").unwrap();
    let index = fixture.build();
    fixture.save(&index, numbered_changes(0..1000, Some(100)));
    assert_eq!(contents(&index.read()).len(), 1001);
    assert_eq!(fs::read(&fixture.dir).unwrap(), b"a file");
}

#[test]
fn a_panic_in_sled_becomes_an_error() {
    let outcome = catalogue::catch_sled_panic::<()>(|| panic!("on purpose"));
    assert_eq!(outcome.unwrap_err().to_string(), "sled panicked");
}
