//! Tests of free space: disks that another program fills, the space that a reshape needs, and the
//! space that compaction frees.

use std::borrow::Borrow;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rustix::io::Errno;

use super::bay::disk_path;
use super::*;
use crate::coding::Compression;
use crate::error::ErrorKind;
use crate::format::ids::Shard;
use crate::lrc::{Code, Shape};
use crate::maintain::HasJobKind;
use crate::maintain::JobKind;
use crate::maintain::{Add, Change, Compact, DiskState, Rebuild, Remove, Reshape};
use crate::metadata::MetadataLookup;
use crate::volume::NewStoreSpec;
use crate::volume::simulated::NoOpDiskList;

const MIB: usize = 1 << 20;

/// Creates simulated disks with the given `sizes` in MiB, and a store on the first `members` of
/// them. Its code has four data shards and two parity shards.
fn fixture_with_disk_sizes(
    sizes: &[u64],
    members: usize,
    passphrase: Option<&'static str>,
) -> StoreFixture {
    let mut store = SimStore::with_blank_disks(1, (0..sizes.len() as u64).map(SimDisk::new));
    for (disk, size) in store.disks.iter().zip(sizes) {
        disk.set_capacity(size << 20);
    }
    store.compression = Compression::ZSTD;
    store.passphrase = passphrase;
    let shape = Shape {
        n: 6,
        k: 4,
        r: 4,
        delta: 2,
    };
    let spec = NewStoreSpec {
        domains: vec![None; members],
        ..NewStoreSpec::with_erasure_code(&Code::build(shape, 1).unwrap())
    };
    store.create_on_first_disks(members, &spec);
    StoreFixture { store }
}

fn status(store: &OpenStore) -> StatusReport {
    store.run_command(&Status::default(), &mut ()).unwrap()
}

/// Runs `compact`, and then checks the store's space accounting against a recount.
fn compact_and_audit(store: &OpenStore) {
    store.run_command(&Compact::default(), &mut ()).unwrap();
    store
        .volume
        .verify_data_reference_counts(&mut || Ok(()))
        .unwrap();
    store
        .volume
        .components_for_tests()
        .ledger
        .assert_running_totals_match_recount();
}

fn write(store: &OpenStore, name: &str, offset: usize, bytes: &[u8]) {
    let ino = store.fs.resolve_path(name.as_bytes()).unwrap();
    store
        .fs
        .write(ino, offset as u64, bytes, WriteOrigin::Syscall)
        .unwrap();
}

fn clone_file(store: &OpenStore, from: &str, to: &str) {
    create_file(store, to, b"");
    let [from, to] = [from, to].map(|name| store.fs.resolve_path(name.as_bytes()).unwrap());
    store.fs.clone_range((from, 0), (to, 0), 1 << 40).unwrap();
}

fn delete(store: &OpenStore, name: &str) {
    store.fs.unlink(Ino::ROOT, name.as_bytes()).unwrap();
    store.fs.sync().unwrap();
}

/// Writes to a new file until the store is full, and returns how many MiB were written.
fn fill_store(store: &OpenStore) -> usize {
    create_file(store, "filling", b"");
    let ino = store.fs.resolve_path(b"filling").unwrap();
    let bytes = test_contents("x", MIB);
    let write = |at| {
        store
            .fs
            .write(ino, (at * MIB) as u64, &bytes, WriteOrigin::Syscall)
    };
    let refused = (0..).find_map(|at| Some((at, write(at).err()?)));
    let (count, refusal) = refused.unwrap();
    assert_eq!(refusal.errno(), Errno::NOSPC);
    count
}

/// Returns `len` pseudo-random letters, which compress to about half their size.
fn compressible_text(seed: usize, len: usize) -> Vec<u8> {
    let noise = test_contents(&"x".repeat(seed + 1), len).into_iter();
    noise.map(|byte| b'a' + byte % 16).collect()
}

fn extent_count(store: &OpenStore) -> u64 {
    let all = store
        .volume
        .metadata_view()
        .segment_usage(Default::default());
    all.unwrap().extents
}

impl StoreFixture {
    /// Returns the total size of the data files on all disks.
    fn piece_bytes(&self) -> u64 {
        let lengths = self
            .disks
            .iter()
            .flat_map(|disk| disk.file_lengths(DiskDirKind::Data));
        lengths.map(|(_, len)| len).sum()
    }

    /// Fills `disks` as another program would, and advances the clock so that the store notices.
    fn fill_disks_externally(&self, disks: std::ops::Range<usize>) {
        self.disks[disks]
            .iter()
            .for_each(|disk| disk.consume_free_space());
        self.clock.advance(std::time::Duration::from_secs(2));
    }
}

#[test]
fn large_disks_with_no_free_block_commit_what_was_accepted_and_mount_and_delete() {
    let fixture = fixture_with_disk_sizes(&[1 << 20; 6], 6, None);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    create_file(&store, "large", &test_contents("large", 8 * MIB));
    store.fs.take_snapshot(b"then", false).unwrap();
    for number in 0..700 {
        create_file(&store, &format!("synced {number}"), b"x");
        store.fs.sync().unwrap();
    }
    let long_name = |number| format!("{number:0250}");
    (0..8000).for_each(|number| create_file(&store, &long_name(number), b"y"));
    fixture.fill_disks_externally(0..6);
    store.fs.sync().unwrap();
    fixture.power_cut();
    drop(store);

    fixture.fill_disks_externally(0..6);
    fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        assert_eq!(read(store, &long_name(7999), 1).unwrap(), b"y");
        store.fs.delete_snapshots(&[b"then"]).unwrap();
        delete(store, "large");
        assert_eq!(health(store), Health::Healthy);
    });
}

#[test]
fn a_fast_loop_of_writes_and_fsyncs_is_refused_before_it_uses_up_the_reserve_of_filled_disks() {
    let fixture = fixture_with_disk_sizes(&[1 << 20; 6], 6, None);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    // The open segment of a large file has space allocated ahead, which the small writes can use.
    create_file(&store, "large", &test_contents("large", 8 * MIB));
    create_file(&store, "small", b"x");
    store.fs.sync().unwrap();
    let ino = store.fs.resolve_path(b"small").unwrap();

    // The clock stands still, so the last measurement of free space never grows old.
    for disk in &fixture.disks {
        disk.consume_free_space();
    }
    let mut last_accepted = b'x';
    let refusal = (0..=u8::MAX).cycle().take(10_000).find_map(|byte| {
        let written = store.fs.write(ino, 0, &[byte], WriteOrigin::Syscall);
        if written.is_ok() {
            last_accepted = byte;
        }
        store.fs.sync().expect("an accepted write can be synced");
        written.err()
    });
    assert_eq!(refusal.map(|error| error.errno()), Some(Errno::NOSPC));
    fixture.power_cut();
    drop(store);

    fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        assert_eq!(read(store, "small", 1).unwrap(), [last_accepted]);
        delete(store, "large");
        assert_eq!(health(store), Health::Healthy);
    });
}

#[test]
fn a_program_that_also_takes_the_released_reserve_stops_deletes_but_loses_nothing() {
    let fixture = fixture_with_disk_sizes(&[1 << 20; 6], 6, None);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let names = Vec::from_iter((0..200).map(|number| format!("file {number}")));
    for name in &names {
        create_file(&store, name, name.as_bytes());
    }
    store.fs.sync().unwrap();

    let (refused_at, refusal) = names
        .iter()
        .enumerate()
        .find_map(|(at, name)| {
            fixture.fill_disks_externally(0..6);
            let deleted = store.fs.unlink(Ino::ROOT, name.as_bytes());
            let synced = deleted.and_then(|_| store.fs.sync());
            synced.err().map(|error| (at, error))
        })
        .expect("the reserve runs out");
    assert_eq!(refusal.errno(), Errno::NOSPC);
    fixture.power_cut();
    drop(store);

    for disk in &fixture.disks {
        disk.release_consumed_space();
    }
    fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        for name in &names[..refused_at] {
            assert!(store.fs.resolve_path(name.as_bytes()).is_err());
        }
        for name in &names[refused_at + 1..] {
            assert_eq!(read(store, name, name.len()).unwrap(), name.as_bytes());
            delete(store, name);
        }
    });
}

#[test]
fn the_reserve_is_small_again_once_the_store_is_closed() {
    let fixture = fixture_with_disk_sizes(&[1 << 20; 6], 6, None);
    let held = || {
        fixture.disks[0].attach().unwrap();
        let files = fixture.disks[0]
            .list(DiskDirKind::Meta)
            .unwrap()
            .into_iter();
        let reserve = files.filter(|file| file.name.starts_with("reserve"));
        reserve.map(|file| file.allocated).sum::<u64>()
    };
    fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        (0..5000).for_each(|number| create_file(store, &format!("{number:0250}"), b""));
        assert!(held() > 2 << 20);
    });
    assert_eq!(held(), 1 << 20);
}

#[test]
fn writing_goes_on_without_a_full_disk_which_comes_back_once_it_has_space() {
    for members in [6, 8] {
        let fixture = fixture_with_disk_sizes(&[64; 8][..members], members, None);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        create_file(&store, "before", &test_contents("before", 8 * MIB));
        store
            .volume
            .components_for_tests()
            .commits
            .release_unused_space()
            .unwrap();
        fixture.fill_disks_externally(0..1);
        assert!(status(&store).space.free_bytes > 100 << 20);
        create_file(&store, "after", &test_contents("after", 32 * MIB));
        store.run_command(&Rebuild::default(), &mut ()).unwrap();
        let report = status(&store);
        let disk = &report.disks[0];
        assert_eq!((disk.state, disk.write_errors), (DiskState::Full, 0));
        assert_eq!(report.verdict.health, Health::Degraded);
        assert!(report.verdict.advice[0].reason.contains("shard 0 is full"));

        fixture.disks[0].release_consumed_space();
        store.run_command(&Rebuild::default(), &mut ()).unwrap();
        assert_eq!(health(&store), Health::Healthy);
        assert!(read(&store, "after", 32 * MIB).unwrap() == test_contents("after", 32 * MIB));
    }
}

#[test]
fn a_full_disk_does_not_keep_another_from_being_rebuilt() {
    let fixture = StoreFixture::new();
    for file in fixture.disks[0].file_lengths(DiskDirKind::Data).into_keys() {
        fixture.disks[0].set_file(&file, None);
    }
    fixture.wipe_disks(&[7]);
    fixture.fill_disks_externally(0..1);
    assert_eq!(fixture.status().disks[0].state, DiskState::Full);
    let refusal = fixture.run(&Rebuild::default()).unwrap_err();
    assert!(refusal.to_string().contains("shard 0"), "{refusal}");
    assert_eq!(fixture.status().disks[7].state, DiskState::Ok);
}

#[test]
fn a_store_that_fills_its_smallest_disk_itself_keeps_its_protection() {
    let fixture = fixture_with_disk_sizes(&[16, 64, 64, 64, 64, 64], 6, None);
    fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        assert!((20..64).contains(&fill_store(store)));
        assert_eq!(health(store), Health::Healthy);
    });
}

/// Starts a reshape, and cancels it once the store has both the old and the new code.
fn interrupt_reshape(store: &OpenStore, change: Change) {
    let request = Reshape {
        change,
        ..Reshape::default()
    };
    let stop = &mut StopIf(|| store.volume.disk_pool().layouts.len() > 1);
    let outcome = store.run_job(Reshape::KIND, true, stop, |job| {
        request.change_erasure_code(job, None, &mut NoOpDiskList)
    });
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Interrupted);
}

/// Finishes an interrupted reshape, and checks that the file "old" is intact.
fn resume_reshape(store: &OpenStore) {
    let outcome = store.run_job(Reshape::KIND, true, &mut (), |job| {
        Reshape::default().change_erasure_code(job, None, &mut NoOpDiskList)
    });
    assert_eq!(outcome.unwrap().obstacle, None);
    assert!(read(store, "old", 60 * MIB).unwrap() == test_contents("old", 60 * MIB));
}

#[test]
fn users_cannot_take_the_space_that_an_unfinished_reshape_needs() {
    for members in [6, 7] {
        let fixture = fixture_with_disk_sizes(&[48; 7][..members], members, None);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        create_file(&store, "old", &test_contents("old", 60 * MIB));
        let k = Some(2);
        let r = None;
        let delta = None;
        interrupt_reshape(&store, Change::Code { k, r, delta });
        let promised = status(&store).space.free_bytes as usize / MIB;
        let taken = fill_store(&store);
        assert!(
            taken > 10 && taken.abs_diff(promised) < 5,
            "{taken} of {promised}"
        );
        resume_reshape(&store);
    }
}

#[test]
fn a_disk_can_be_added_in_the_middle_of_a_shrink() {
    let fixture = fixture_with_disk_sizes(&[64; 7], 6, None);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    create_file(&store, "old", &test_contents("old", 60 * MIB));
    interrupt_reshape(&store, Change::Shrink { shard: 2 });
    let add = |job: &mut crate::maintain::MaintenanceJob<'_>| {
        Add::new(disk_path(6)).add_disk(job, &fixture.listed_disk(6), &mut NoOpDiskList)
    };
    store.run_job(Add::KIND, true, &mut (), add).unwrap();
    resume_reshape(&store);
    assert_eq!(
        store.volume.disk_pool().shards_a_user_can_name(),
        [0, 1, 3, 4, 5, 6].map(Shard)
    );
}

#[test]
fn remove_frees_deleted_data_before_it_refuses_for_lack_of_space() {
    let fixture = fixture_with_disk_sizes(&[32; 7], 7, None);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let len = fill_store(&store) * MIB;
    let ino = store.fs.resolve_path(b"filling").unwrap();
    for at in (0..len as u64).step_by(MIB) {
        let punch_hole = crate::fs::FallocateMode {
            punch_hole: true,
            reserve: false,
            extend_size: false,
        };
        store
            .fs
            .fallocate(ino, at, MIB as u64 / 2, punch_hole)
            .unwrap();
    }
    assert!(store.volume.plan_disk_removal(Shard(3)).is_err());
    let removed = store.run_job(Remove::KIND, true, &mut (), |job| {
        Remove::new(3).remove_disk(job, &mut NoOpDiskList)
    });
    assert_eq!(removed.unwrap().obstacle, None);
}

#[test]
fn the_dead_parts_of_chunks_count_as_reclaimable_and_compaction_returns_them() {
    for passphrase in [None, Some("secret")] {
        let fixture = fixture_with_disk_sizes(&[256; 6], 6, passphrase);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        let mut bytes = compressible_text(0, 16 * MIB);
        create_file(&store, "image", &bytes);
        store
            .volume
            .components_for_tests()
            .commits
            .close_segments_and_commit()
            .unwrap();
        let fresh = fixture.piece_bytes();
        for (turn, at) in (4096..bytes.len()).step_by(64 << 10).enumerate() {
            bytes[at..at + (60 << 10)].copy_from_slice(&compressible_text(turn, 60 << 10));
            write(&store, "image", at, &bytes[at..at + (60 << 10)]);
        }
        clone_file(&store, "image", "clone");
        store.fs.take_snapshot(b"then", false).unwrap();
        store
            .volume
            .components_for_tests()
            .commits
            .close_segments_and_commit()
            .unwrap();
        let space = status(&store).space;
        assert!(
            space.reclaimable_bytes > 7 << 20 && space.live_bytes < 9 << 20,
            "{space:?}"
        );
        // Reopening read-only rebuilds the index from scratch, which must give the same live size.
        store.volume.close().unwrap();
        assert_eq!(fixture.status().space.live_bytes, space.live_bytes);

        fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
            compact_and_audit(store);
            assert!(fixture.piece_bytes() < fresh + fresh / 10);
            for name in ["image", "clone", ".snapshots/then/image"] {
                assert!(read(store, name, bytes.len()).unwrap() == bytes, "{name}");
            }
        });
    }
}

#[test]
fn compacting_clones_cuts_none_of_them_up_and_comes_to_an_end() {
    for passphrase in [None, Some("secret")] {
        let fixture = fixture_with_disk_sizes(&[512; 6], 6, passphrase);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let mut images = vec![test_contents("base", 4 * MIB); 12];
        create_file(&store, "base", &images[0]);
        create_file(&store, "junk", &test_contents("junk", 4 * MIB));
        for (number, image) in images.iter_mut().enumerate() {
            clone_file(&store, "base", &number.to_string());
            for _ in 0..100 {
                let at = rng.random_range(0..1024) * 4096;
                rng.fill_bytes(&mut image[at..at + 4096]);
                write(&store, &number.to_string(), at, &image[at..at + 4096]);
            }
        }
        ["base", "junk"]
            .iter()
            .for_each(|name| delete(&store, name));
        let before = extent_count(&store);
        compact_and_audit(&store);
        assert!(
            extent_count(&store) <= before + before / 20,
            "{} of {before}",
            extent_count(&store)
        );
        let changes = store
            .volume
            .components_for_tests()
            .metadata
            .transaction_count();
        compact_and_audit(&store);
        assert_eq!(
            store
                .volume
                .components_for_tests()
                .metadata
                .transaction_count(),
            changes
        );
        for (number, image) in images.iter().enumerate() {
            assert!(read(&store, &number.to_string(), 4 * MIB).unwrap() == *image);
        }
    }
}

#[test]
fn tiny_files_and_thousands_of_clones_move_in_short_transactions() {
    let fixture = fixture_with_disk_sizes(&[512; 6], 6, None);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    (0..5000).for_each(|number| create_file(&store, &format!("tiny {number}"), b"tiny"));
    create_file(&store, "base", &test_contents("base", 5000));
    (0..5000).for_each(|number| clone_file(&store, "base", &format!("clone {number}")));
    create_file(&store, "junk", &test_contents("junk", 4 * MIB));
    store.fs.sync().unwrap();
    delete(&store, "junk");
    let before = store
        .volume
        .components_for_tests()
        .metadata
        .transaction_count();
    compact_and_audit(&store);
    assert!(status(&store).space.reclaimable_bytes < 256 << 10);
    let transactions = store
        .volume
        .components_for_tests()
        .metadata
        .transaction_count()
        - before;
    assert!(transactions >= 10, "{transactions} moved 10,000 extents");
    assert!(read(&store, "clone 4999", 5000).unwrap() == test_contents("base", 5000));
    assert_eq!(read(&store, "tiny 0", 4).unwrap(), b"tiny");
}

#[test]
fn on_cramped_disks_a_writer_does_not_copy_tiny_files_for_ever() {
    let fixture = fixture_with_disk_sizes(&[4096; 6], 6, None);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    (0..30_000).for_each(|number| create_file(&store, &format!("{number:0100}"), b"tiny"));
    create_file(&store, "junk", &test_contents("junk", MIB / 2));
    store.fs.sync().unwrap();
    delete(&store, "junk");
    store
        .volume
        .components_for_tests()
        .commits
        .close_segments_and_commit()
        .unwrap();
    store
        .volume
        .components_for_tests()
        .commits
        .release_unused_space()
        .unwrap();
    store
        .volume
        .components_for_tests()
        .checkpoints
        .checkpoint_whole_journal();
    for disk in &fixture.disks {
        let space = disk.space().unwrap();
        disk.set_capacity(space.total - space.free + (3 << 20));
    }
    assert!(
        store
            .volume
            .components_for_tests()
            .ledger
            .measure_free_space()
            .is_critically_full()
    );
    let before = store
        .volume
        .components_for_tests()
        .metadata
        .transaction_count();
    let ino = store
        .fs
        .resolve_path(format!("{:0100}", 0).as_bytes())
        .unwrap();
    let refusal = store
        .fs
        .write(ino, 0, b"more", WriteOrigin::Syscall)
        .unwrap_err();
    assert_eq!(refusal.errno(), Errno::NOSPC);
    assert_eq!(
        store
            .volume
            .components_for_tests()
            .metadata
            .transaction_count(),
        before
    );
}

#[test]
fn a_quick_status_lists_no_pieces_and_remembers_what_was_missing() {
    let fixture = StoreFixture::new();
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let quick = || {
        store
            .run_command(
                &Status {
                    is_quick: true,
                    ..Status::default()
                },
                &mut (),
            )
            .unwrap()
    };
    let disk: &SimDisk = fixture.disks[0].borrow();
    disk.set_file(
        &disk
            .file_lengths(DiskDirKind::Data)
            .into_keys()
            .next()
            .unwrap(),
        None,
    );
    assert_eq!(quick().weak_segments, 0);
    assert_eq!(status(&store).weak_segments, 1);
    assert_eq!(quick().weak_segments, 1);
    store.run_command(&Rebuild::default(), &mut ()).unwrap();
    assert_eq!(quick().verdict.health, Health::Healthy);
    fixture.wipe_disks(&[1]);
    assert_eq!(quick().disks[1].state, DiskState::Missing);
}

#[test]
fn a_job_that_panics_shows_in_status() {
    let fixture = StoreFixture::new();
    let store = fixture.open(StoreAccessMode::ReadOnly);
    assert!(status(&store).warnings.is_empty());
    let outcome = store.run_job(JobKind::WATCH_DISKS, false, &mut (), |_| -> Result<()> {
        panic!("on purpose")
    });
    assert!(outcome.is_err());
    assert!(status(&store).warnings[0].starts_with("watch met a bug"));
}
