//! Tests that the metadata index stays correct across crashes and corruption, and that opening a
//! store with an index reads only the recent changes.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::*;
use crate::fs::model::{FilesystemContents, FsModel, FsOperation, OperationMix};
use crate::metadata::MetadataLookup;

/// Opens a new simulated store that keeps its index in `scratch`.
fn new_store_with_index(scratch: &TempDir) -> TestFs {
    open_with_index(scratch, SimStore::create_with_default_code(1, SimDisk::new))
}

/// Opens `store`, with its index kept in `scratch`.
fn open_with_index(scratch: &TempDir, mut store: SimStore) -> TestFs {
    store.index = Some(scratch.path().join("index"));
    TestFs::open(store, StoreAccessMode::ReadWrite)
}

/// Opens the store read-only. Returns every key and value in its index, and the number of bytes
/// that were read from the disks.
fn open_and_dump_index(store: &SimStore) -> (Vec<Vec<u8>>, u64) {
    let read = || {
        store
            .disks
            .iter()
            .map(|disk| disk.bytes_read())
            .sum::<u64>()
    };
    let before = read();
    let mut entries = Vec::new();
    let volume = store.open(StoreAccessMode::ReadOnly).unwrap();
    let mut visit = |key: &[u8], value: &[u8]| {
        entries.extend([key.to_vec(), value.to_vec()]);
        ControlFlow::Continue(())
    };
    volume
        .metadata_view()
        .index()
        .scan(&[], &[], &mut visit)
        .unwrap();
    (entries, read() - before)
}

/// Syncs and cuts the power, then checks that updating the saved index gives the same result as
/// building a new one. Returns the store, and the bytes that opening it read from the disks with
/// the saved index and without it.
fn crash_and_check_index(rig: TestFs) -> (SimStore, u64, u64) {
    rig.sync().unwrap();
    let TestFs { mut store, fs } = rig;
    store.power_cut();
    drop(fs);
    let (caught_up, quick) = open_and_dump_index(&store);
    let index = store.index.take();
    let (rebuilt, slow) = open_and_dump_index(&store);
    assert!(caught_up == rebuilt);
    store.index = index;
    (store, quick, slow)
}

#[test]
fn an_index_that_catches_up_equals_one_that_is_rebuilt() {
    crash_repeatedly(SimStore::create_with_default_code(1, SimDisk::new));
    crash_repeatedly(SimStore::create_with_compression(
        1,
        Some("passphrase"),
        SimDisk::new,
    ));
}

/// Runs random operations with a crash after every 60, and checks the index and the tree after each
/// crash.
fn crash_repeatedly(store: SimStore) {
    let scratch = TempDir::new().unwrap();
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let mut rig = open_with_index(&scratch, store);
    let mut model = FsModel::new();
    for _ in 0..30 {
        for _ in 0..60 {
            let op = FsOperation::random(OperationMix::WithPolicies, &model, rng);
            assert_eq!(
                op.run_with_errno_as_inner_result(&rig),
                Ok(model.apply(&op)),
                "{op:?}"
            );
            match rng.random_range(0..100) {
                0..15 => rig.sync().unwrap(),
                15..20 => rig.volume.commit_with_all_data_in_stripes().unwrap(),
                20 | 21 => rig
                    .volume
                    .components_for_tests()
                    .commits
                    .save_index()
                    .unwrap(),
                22 => rig
                    .volume
                    .components_for_tests()
                    .checkpoints
                    .checkpoint()
                    .unwrap(),
                _ => {}
            }
        }
        rig = TestFs::open(crash_and_check_index(rig).0, StoreAccessMode::ReadWrite);
        model.remount();
        let tree = FilesystemContents::read_from_fs(&rig, &model.held).unwrap();
        assert_eq!(tree.describe_first_difference(&model.tree), None);
    }
}

/// Creates the directory `folder` with `count` empty files, and returns the last file's inode.
fn add_files(rig: &TestFs, folder: &str, count: usize) -> Ino {
    let directory = rig.create_directory(ROOT, folder);
    let made = (0..count).map(|nth| rig.create_inode(directory, &format!("{nth:0200}"), S_IFREG));
    made.max().unwrap()
}

#[test]
fn opening_after_a_crash_reads_only_recent_changes() {
    let scratch = TempDir::new().unwrap();
    let rig = new_store_with_index(&scratch);
    let add_small_file = |nth: usize| rig.create_file(ROOT, &nth.to_string(), b"bytes");
    for round in 0..10 {
        let directory = rig.create_directory(ROOT, &format!("old{round}"));
        for nth in 0..4000 {
            // Pad the names on the right. A checkpoint stores a shared prefix only once, so this
            // makes each name take its full length there.
            rig.create_inode(directory, &format!("{nth:<200}"), S_IFREG);
        }
        add_small_file(round);
    }
    rig.sync().unwrap();
    rig.volume
        .components_for_tests()
        .checkpoints
        .checkpoint_if_due(true);
    assert_eq!(
        rig.volume
            .components_for_tests()
            .metadata
            .uncommitted_and_committed_memory_bytes(),
        (0, 0)
    );
    add_files(&rig, "new", 100);
    let (_, quick, slow) = crash_and_check_index(rig);
    assert!(
        8 * quick < slow,
        "{quick} bytes with the index, and {slow} without"
    );
}

#[test]
fn an_index_that_is_corrupted_while_mounted_is_rebuilt_without_a_remount() {
    let scratch = TempDir::new().unwrap();
    let rig = new_store_with_index(&scratch);
    add_files(&rig, "old", 2000);
    rig.sync().unwrap();
    rig.volume
        .components_for_tests()
        .commits
        .save_index()
        .unwrap();
    let rig = rig.restart(StoreAccessMode::ReadWrite);
    let committed = rig.create_file(ROOT, "committed", b"one");
    rig.sync().unwrap();
    let pending = rig.create_file(ROOT, "pending", b"two");
    std::fs::write(scratch.path().join("index/tree"), "").unwrap();

    let tree = FilesystemContents::read_from_fs(&rig, &BTreeSet::new()).unwrap();
    assert_eq!(tree.items.len(), 2004);
    assert_eq!(
        [rig.contents(committed), rig.contents(pending)],
        [b"one", b"two"]
    );
    rig.volume
        .components_for_tests()
        .commits
        .save_index()
        .unwrap();
    crash_and_check_index(rig);
}
