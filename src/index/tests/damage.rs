//! Whatever happens to its files, an index gives what it held at the record it names, or nothing.

use super::*;

type Files = BTreeMap<PathBuf, Vec<u8>>;

/// What the metadata and the index's files were after each of several openings.
fn history() -> (Rig, Vec<(Model, Files)>) {
    let rig = Rig::of(Model::new());
    let (mut index, mut versions) = (rig.build(), vec![Default::default()]);
    for round in 0..4u8 {
        let mut changes = numbered(
            (0..2000).step_by(1 + 7 * round as usize),
            Some(50 + round as usize),
        );
        changes.extend((round..100).map(|it| (vec![SegmentKey::TAG, it], Some(vec![round; 40]))));
        // sled gives a value of this size a file of its own.
        changes.insert(b"\xFElarge".to_vec(), Some(vec![round; 600_000]));
        rig.save(&index, changes);
        index.get_mut().close();
        let read = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
        versions.push((
            rig.model(),
            files_under(&rig.dir).into_iter().map(read).collect(),
        ));
        index = RwLock::new(rig.saved().unwrap().0);
    }
    (rig, versions)
}

/// Returns whether the index was opened, and whether it was then rebuilt.
fn open_with(rig: &Rig, versions: &[(Model, Files)], files: &Files) -> (bool, bool) {
    fs::remove_dir_all(&rig.dir).unwrap();
    fs::create_dir(&rig.dir).unwrap();
    for (path, bytes) in files {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    let Some((index, at)) = rig.saved() else {
        return (false, false);
    };
    let wanted = &versions[at.sequence as usize].0;
    *rig.truth.last.lock() = (at.sequence, wanted.clone());
    let before = rig.truth.readings.load(Relaxed);
    assert!(contents(&index) == *wanted, "at record {}", at.sequence);
    (true, rig.truth.readings.load(Relaxed) > before)
}

#[test]
fn rotten_short_missing_and_older_files_never_give_a_wrong_answer() {
    let ((rig, versions), rng) = (history(), &mut ChaCha8Rng::seed_from_u64(1));
    let last = &versions.last().unwrap().1;
    assert_eq!(open_with(&rig, &versions, last), (true, false));
    let mut outcomes = std::collections::BTreeSet::new();
    for (path, sound) in last {
        let mut spoilt: Vec<_> = versions.iter().map(|it| it.1.get(path).cloned()).collect();
        let used: Vec<_> = (0..sound.len()).filter(|&at| sound[at] != 0).collect();
        for _ in 0..used.len().min(12) {
            let (mut rotten, at) = (sound.clone(), used[rng.random_range(0..used.len())]);
            rotten[at] ^= 1 << rng.random_range(0..8);
            spoilt.extend([Some(rotten), Some(sound[..at].to_vec())]);
        }
        for bytes in spoilt {
            let mut files = last.clone();
            files.remove(path);
            files.extend(bytes.map(|bytes| (path.clone(), bytes)));
            outcomes.insert(open_with(&rig, &versions, &files));
        }
    }
    assert_eq!(outcomes.len(), 3, "{outcomes:?}");
}

#[test]
fn a_catalogue_that_has_lost_or_changed_a_key_is_not_believed() {
    for value in [None, Some(&b"other"[..])] {
        let (rig, _) = history();
        let db = sled::open(rig.dir.join("catalogue")).unwrap();
        let key = [SegmentKey::TAG, 50];
        assert!(db.fetch_and_update(key, |_| value).unwrap().is_some());
        db.flush().unwrap();
        drop(db);
        files::Folder::at(&rig.dir)
            .unwrap()
            .wait_for_sled()
            .unwrap();
        assert!(rig.saved().is_none());
    }
}

#[test]
fn a_page_that_rots_while_it_is_open_costs_one_rebuild_and_no_change() {
    for is_met_by_a_save in [false, true] {
        let rig = Rig::of(Model::new());
        let mut index = rig.build();
        rig.save(&index, numbered(0..5000, Some(50)));
        index.get_mut().set(vec![0xFF], Some(vec![1]));
        rig.commit(index.get_mut());
        let (path, middle) = (rig.dir.join("tree"), rig.bytes_of("tree") as usize / 2);
        let mut bytes = fs::read(&path).unwrap();
        bytes[middle] ^= 1;
        fs::write(&path, bytes).unwrap();

        if !is_met_by_a_save {
            assert!(contents(&index.read()) == rig.model());
        }
        rig.save(&index, numbered((0..5000).step_by(9), None));
        index.get_mut().close();
        let (index, at) = rig.saved().unwrap();
        assert!(contents(&index) == rig.model() && at == rig.at());
        assert_eq!(rig.truth.readings.load(Relaxed), 2);
    }
}
