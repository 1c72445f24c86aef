//! Tests that however its files are damaged, an index either fails to open, or gives exactly the
//! metadata as of the journal record that it claims to include.

use super::*;

type FileContents = BTreeMap<PathBuf, Vec<u8>>;

/// Changes, closes and reopens an index several times. Returns the metadata and the contents of the
/// index's files after each round, indexed by the sequence number of its record.
fn save_several_versions() -> (IndexFixture, Vec<(ModelMap, FileContents)>) {
    let fixture = IndexFixture::of(ModelMap::new());
    let mut index = fixture.build();
    let mut versions = vec![Default::default()];
    for round in 0..4u8 {
        let mut changes = numbered_changes(
            (0..2000).step_by(1 + 7 * round as usize),
            Some(50 + round as usize),
        );
        changes.extend(
            (round..100)
                .map(|number| (vec![SegmentKey::TAG, number].into(), Some(vec![round; 40]))),
        );
        // sled stores a value of this size in a separate file.
        changes.insert(b"\xFElarge".to_vec().into(), Some(vec![round; 600_000]));
        fixture.save(&index, changes);
        index.get_mut().close();
        let read = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
        versions.push((
            fixture.model(),
            files_under(&fixture.dir).into_iter().map(read).collect(),
        ));
        let (reopened, _) = fixture.saved().unwrap();
        index = RwLock::new(reopened);
    }
    (fixture, versions)
}

/// Replaces the index's files with `files`, and checks the contents of the index if it opens.
/// Returns whether it opened, and whether it then had to be rebuilt.
fn open_with_files(
    fixture: &IndexFixture,
    versions: &[(ModelMap, FileContents)],
    files: &FileContents,
) -> (bool, bool) {
    fs::remove_dir_all(&fixture.dir).unwrap();
    fs::create_dir(&fixture.dir).unwrap();
    for (path, bytes) in files {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    let Some((index, at)) = fixture.saved() else {
        return (false, false);
    };
    let (wanted, _) = &versions[at.sequence as usize];
    *fixture.fake_source.last.lock() = (at.sequence, wanted.clone());
    let before = fixture.fake_source.load_count.load(Relaxed);
    assert!(contents(&index) == *wanted, "at record {}", at.sequence);
    (true, fixture.fake_source.load_count.load(Relaxed) > before)
}

#[test]
fn corrupt_short_missing_and_older_files_never_give_a_wrong_answer() {
    let (fixture, versions) = save_several_versions();
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let (_, last) = versions.last().unwrap();
    assert_eq!(open_with_files(&fixture, &versions, last), (true, false));
    let mut outcomes = std::collections::BTreeSet::new();
    for (path, intact) in last {
        let mut variants: Vec<_> = versions
            .iter()
            .map(|(_, files)| files.get(path).cloned())
            .collect();
        let used: Vec<_> = (0..intact.len()).filter(|&at| intact[at] != 0).collect();
        for _ in 0..used.len().min(12) {
            let mut corrupt = intact.clone();
            let at = used[rng.random_range(0..used.len())];
            corrupt[at] ^= 1 << rng.random_range(0..8);
            variants.extend([Some(corrupt), Some(intact[..at].to_vec())]);
        }
        for bytes in variants {
            let mut files = last.clone();
            files.remove(path);
            if let Some(bytes) = bytes {
                files.insert(path.clone(), bytes);
            }
            outcomes.insert(open_with_files(&fixture, &versions, &files));
        }
    }
    assert_eq!(outcomes.len(), 3, "{outcomes:?}");
}

#[test]
fn a_catalogue_that_has_lost_or_changed_a_key_is_rejected() {
    for value in [None, Some(&b"other"[..])] {
        let (fixture, _) = save_several_versions();
        let db = sled::open(fixture.dir.join("catalogue")).unwrap();
        let key = [SegmentKey::TAG, 50];
        assert!(db.fetch_and_update(key, |_| value).unwrap().is_some());
        db.flush().unwrap();
        drop(db);
        files::IndexFolder::open(&fixture.dir)
            .unwrap()
            .wait_for_sled_to_close()
            .unwrap();
        assert!(fixture.saved().is_none());
    }
}

#[test]
fn a_page_corrupted_while_the_index_is_open_causes_one_rebuild_and_loses_no_change() {
    for is_met_by_a_save in [false, true] {
        let fixture = IndexFixture::of(ModelMap::new());
        let mut index = fixture.build();
        fixture.save(&index, numbered_changes(0..5000, Some(50)));
        index.get_mut().set(vec![0xFF], Some(vec![1]));
        fixture.commit(index.get_mut());
        let path = fixture.dir.join("tree");
        let middle = fixture.size_on_disk("tree") as usize / 2;
        let mut bytes = fs::read(&path).unwrap();
        bytes[middle] ^= 1;
        fs::write(&path, bytes).unwrap();

        if !is_met_by_a_save {
            assert!(contents(&index.read()) == fixture.model());
        }
        fixture.save(&index, numbered_changes((0..5000).step_by(9), None));
        index.get_mut().close();
        let (index, at) = fixture.saved().unwrap();
        assert!(contents(&index) == fixture.model() && at == fixture.at());
        assert_eq!(fixture.fake_source.load_count.load(Relaxed), 2);
    }
}
