//! Tests of features in combination, such as compaction during the removal of a disk, or a rollback
//! on a nearly full store.

use std::time::Instant;

use super::bay::SMALL_FILE_LEN;
use super::*;
use crate::coding::Compression;
use crate::disk::Disk;
use crate::error::{Error, ErrorKind};
use crate::format::history::SnapshotStateKey;
use crate::format::ids::Shard;
use crate::lrc::{Code, Shape};
use crate::maintain::HasJobKind;
use crate::maintain::healer::BackgroundRepairer;
use crate::maintain::{Add, Balance, Change, Compact, Heal, MaintenanceJob, Remove, Reshape};
use crate::metadata::MetadataLookup;
use crate::volume::simulated::NoOpDiskList;
use crate::volume::{
    DisksToPutBackInService, ErasureCodeChangeTarget, KindOfSpaceNeeded, NewStoreSpec,
};

/// Creates a store on nine disks, where each segment uses six disks and survives the loss of any
/// two. Each character of `domains` names the failure domain of one disk.
fn nine_disk_pool(domains: &str) -> StoreFixture {
    let store = SimStore::with_blank_disks(1, (0..9).map(SimDisk::new));
    let shape = Shape {
        n: 6,
        k: 4,
        r: 4,
        delta: 3,
    };
    let spec = NewStoreSpec {
        domains: domains.chars().map(|name| Some(name.to_string())).collect(),
        ..NewStoreSpec::with_erasure_code(&Code::build(shape, 1).unwrap())
    };
    store.create_on_first_disks(9, &spec);
    StoreFixture { store }
}

/// Creates a store on `disks` disks, where each segment uses three disks and survives the loss of
/// any one.
fn three_wide_pool(disks: usize) -> StoreFixture {
    let store = SimStore::with_blank_disks(1, (0..disks as u64).map(SimDisk::new));
    let shape = Shape {
        n: 3,
        k: 2,
        r: 2,
        delta: 2,
    };
    store.create_on_first_disks(
        disks,
        &NewStoreSpec::with_erasure_code(&Code::build(shape, 1).unwrap()),
    );
    StoreFixture { store }
}

#[test]
fn what_was_written_while_a_domain_was_away_is_degraded_until_it_is_spread() {
    for heals in [false, true] {
        let fixture = nine_disk_pool("xxxyyyzzz");
        fixture.set_disks_present(&[0, 1, 2], false);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        create_file(&store, "a", &test_contents("a", SMALL_FILE_LEN));
        store.volume.commit().unwrap();
        fixture.set_disks_present(&[0, 1, 2], true);
        store
            .volume
            .components_for_tests()
            .membership
            .put_disks_back_in_service(DisksToPutBackInService::Returned)
            .unwrap();
        let verdict = store
            .run_command(&Status::default(), &mut ())
            .unwrap()
            .verdict;
        assert!(
            verdict.health == Health::Degraded && verdict.advice[0].command.contains("balance")
        );
        if heals {
            BackgroundRepairer::new(Heal::Auto, Instant::now()).repair_if_due_and_get_sleep_time(
                &store,
                true,
                Instant::now,
            );
        } else {
            store.run_command(&Balance::default(), &mut ()).unwrap();
        }
        assert_eq!(health(&store), Health::Healthy);
        store.volume.close().unwrap();
        fixture.set_disks_present(&[3, 4, 5], false);
        assert!(
            read(
                &fixture.open(StoreAccessMode::ReadOnly),
                "a",
                SMALL_FILE_LEN
            ) == Ok(test_contents("a", SMALL_FILE_LEN))
        );
    }
}

#[test]
fn a_member_is_moved_to_another_domain_by_adding_it_again() {
    let fixture = nine_disk_pool("xxxyyyzzz");
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let add = |domain: Option<&str>| {
        let request = Add {
            domain: domain.map(str::to_owned),
            ..Add::new("0")
        };
        store.run_job(Add::KIND, true, &mut (), |job| {
            request.add_disk(job, &fixture.listed_disk(0), &mut NoOpDiskList)
        })
    };
    assert_eq!(add(None).unwrap_err().kind(), ErrorKind::Refused);
    assert_eq!(add(Some("y")).unwrap().shard, Some(0));
    let disks = store
        .run_command(&Status::default(), &mut ())
        .unwrap()
        .disks;
    assert_eq!((disks.len(), disks[0].domain.as_deref()), (9, Some("y")));
}

#[test]
fn a_pools_change_of_code_ends_though_a_disk_dies_in_it() {
    let fixture = nine_disk_pool("");
    let store = fixture.open(StoreAccessMode::ReadWrite);
    create_file(&store, "a", &test_contents("a", SMALL_FILE_LEN));
    let reshape = |store: &OpenStore, change, observer: &mut dyn Observer| {
        let request = Reshape {
            change,
            ..Reshape::default()
        };
        store.run_job(Reshape::KIND, true, observer, |job| {
            request.change_erasure_code(job, None, &mut NoOpDiskList)
        })
    };
    let k = Some(3);
    let r = Some(3);
    let delta = Some(4);
    let mut observer = StopIf(|| store.volume.erasure_code_and_shards().0.k() == 3);
    assert!(reshape(&store, Change::Code { k, r, delta }, &mut observer).is_err());
    store.volume.close().unwrap();
    fixture.set_disks_present(&[8], false);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    assert!(store.volume.is_changing_erasure_code());
    assert_eq!(
        reshape(&store, Change::Resume, &mut ()).unwrap().obstacle,
        None
    );
    assert!(!store.volume.is_changing_erasure_code());
}

#[test]
fn compaction_does_not_wait_for_a_disk_that_is_leaving() {
    let fixture = nine_disk_pool("");
    let store = fixture.open(StoreAccessMode::ReadWrite);
    create_file(&store, "a", &test_contents("a", SMALL_FILE_LEN));
    store
        .volume
        .components_for_tests()
        .commits
        .close_segments_and_commit()
        .unwrap();
    let shard = *store
        .volume
        .segment_bytes_per_shard()
        .keys()
        .next()
        .unwrap();
    let mut observer = StopIf(|| {
        !store
            .volume
            .disk_pool()
            .roster
            .shards_being_removed()
            .is_empty()
    });
    let drain = |job: &mut MaintenanceJob| Remove::new(shard.0).remove_disk(job, &mut NoOpDiskList);
    assert!(
        store
            .run_job(Remove::KIND, true, &mut observer, drain)
            .is_err()
    );
    fixture.set_disks_present(&[shard.0.into()], false);
    store.volume.detect_whether_any_disk_is_unavailable();
    assert!(!store.volume.is_changing_erasure_code() && health(&store) == Health::Degraded);
    let report = store.run_command(&Compact::default(), &mut ()).unwrap();
    assert_eq!(report.obstacle, None);
}

#[test]
fn compaction_does_not_wait_for_a_disk_that_is_joining() {
    let mut fixture = three_wide_pool(4);
    fixture.store.disks.push(SimDisk::new(4).into());
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let shape = Shape {
        n: 4,
        k: 3,
        r: 3,
        delta: 2,
    };
    let goal = ErasureCodeChangeTarget {
        code: Code::build(shape, 1).unwrap(),
        shards: (1..5).map(Shard).collect(),
        joining: Some(fixture.listed_disk(4)),
        leaving: None,
    };
    store
        .volume
        .components_for_tests()
        .membership
        .commit_planned_erasure_code(&goal, &mut NoOpDiskList)
        .unwrap();
    assert_eq!(store.volume.disk_pool().disks_for_new_data().len(), 5);
    assert!(store.volume.compact(&mut |_| Ok(())).unwrap());
}

#[test]
fn a_disk_may_leave_though_the_others_are_no_majority_until_it_has() {
    let fixture = three_wide_pool(4);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let membership = &store.volume.components_for_tests().membership;
    membership
        .begin_disk_removal(store.validate_shard_number(2).unwrap())
        .unwrap();
    fixture.set_disks_present(&[1], false);
    membership.detect_whether_any_disk_is_unavailable();
    membership.remove_drained_disks(&mut NoOpDiskList).unwrap();
    create_file(&store, "a", &test_contents("a", SMALL_FILE_LEN));
    store.volume.close().unwrap();
    for away in [&[1, 2][..], &[1]] {
        fixture.set_disks_present(&[2], true);
        fixture.set_disks_present(away, false);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        assert!(
            store.validate_shard_number(2).is_err()
                && read(&store, "a", SMALL_FILE_LEN) == Ok(test_contents("a", SMALL_FILE_LEN))
        );
        store.volume.close().unwrap();
    }
}

#[test]
fn a_removal_counts_the_votes_of_other_disks_that_are_leaving() {
    let fixture = three_wide_pool(6);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    for shard in [3, 4].map(|number| store.validate_shard_number(number).unwrap()) {
        store
            .volume
            .components_for_tests()
            .membership
            .begin_disk_removal(shard)
            .unwrap();
    }
    let drain = |job: &mut MaintenanceJob| Remove::new(5).remove_disk(job, &mut NoOpDiskList);
    assert_eq!(
        store
            .run_job(Remove::KIND, true, &mut (), drain)
            .unwrap()
            .obstacle,
        None
    );
    assert_eq!(store.volume.disk_pool().shards_a_user_can_name().len(), 3);
}

#[test]
fn recompressing_skips_lost_data_and_continues() {
    let mut fixture = StoreFixture::new();
    fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        create_file(store, "text", &[7; 1 << 20])
    });
    fixture.corrupt_first_file_beyond_repair();
    fixture.store.compression = Compression::ZSTD;
    let request = Compact {
        recompress: true,
        rate: None,
    };
    assert_eq!(fixture.run(&request).unwrap().verdict.lost_files, ["/a"]);
    let status = fixture.status();
    assert!(status.uncompressed_bytes - status.compressed_bytes > 1_000_000);
}

/// Takes the snapshots "early" and "late", with many files created between them, so that rolling
/// back needs much metadata. Returns a disk capacity in bytes that leaves space for one more
/// checkpoint and for small changes, but no more.
fn prepare_costly_rollback(fixture: &StoreFixture, store: &OpenStore) -> u64 {
    store.fs.take_snapshot(b"early", false).unwrap();
    let node = |mode| NewInodeSpec {
        mode,
        ..NewInodeSpec::default()
    };
    let folder = store
        .fs
        .create(Ino::ROOT, b"new", &node(libc::S_IFDIR))
        .unwrap()
        .ino;
    for at in 0..6000 {
        let name = format!("{at:<200}");
        store
            .fs
            .create(folder, name.as_bytes(), &node(libc::S_IFREG))
            .unwrap();
    }
    store.fs.take_snapshot(b"late", false).unwrap();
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
        .checkpoint()
        .unwrap();
    2 * used_bytes(fixture) + (2 << 20)
}

/// Returns the bytes in use on the first disk.
fn used_bytes(fixture: &StoreFixture) -> u64 {
    let space = fixture.disks[0].space().unwrap();
    space.total - space.free
}

#[test]
fn a_rollback_compacts_for_the_space_that_it_needs_and_can_be_stopped_meanwhile() {
    let fixture = three_wide_pool(3);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let capacity = prepare_costly_rollback(&fixture, &store);
    let before = used_bytes(&fixture);
    for at in 0..12 {
        create_file(&store, &format!("kept{at}"), b"bytes");
        create_file(
            &store,
            &format!("dead{at}"),
            &test_contents("dead", 1 << 20),
        );
        store
            .volume
            .components_for_tests()
            .commits
            .close_segments_and_commit()
            .unwrap();
        store
            .fs
            .unlink(Ino::ROOT, format!("dead{at}").as_bytes())
            .unwrap();
    }
    store.volume.commit_with_all_data_in_stripes().unwrap();
    let dead = used_bytes(&fixture) - before;
    assert!(dead > 5 << 20);
    fixture
        .disks
        .iter()
        .for_each(|disk| disk.set_capacity(capacity + dead));
    let stop = &mut |_| Err(Error::new(ErrorKind::Interrupted, "stopped"));
    assert!(store.fs.roll_back(b"early", stop).is_err());
    let history = store
        .volume
        .metadata_view()
        .get(&SnapshotStateKey {})
        .unwrap()
        .unwrap();
    assert_eq!(history.rollback_target, None, "it began all the same");
    store.fs.roll_back(b"early", &mut |_| Ok(())).unwrap();
}

#[test]
fn a_rollback_is_refused_if_what_it_saves_for_a_later_snapshot_would_not_fit() {
    let fixture = nine_disk_pool("");
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let capacity = prepare_costly_rollback(&fixture, &store);
    fixture
        .disks
        .iter()
        .for_each(|disk| disk.set_capacity(capacity));
    assert!(
        store
            .volume
            .components_for_tests()
            .ledger
            .measure_free_space()
            .has_space_for(KindOfSpaceNeeded::Metadata)
    );
    let error = store.fs.roll_back(b"early", &mut |_| Ok(())).unwrap_err();
    assert!(error.to_string().contains("MiB of metadata"), "{error}");
    fixture
        .disks
        .iter()
        .for_each(|disk| disk.set_capacity(64 << 20));
    store
        .volume
        .components_for_tests()
        .ledger
        .measure_free_space();
    store.fs.roll_back(b"early", &mut |_| Ok(())).unwrap();
}

#[test]
fn free_space_under_an_empty_mount_point_is_not_counted() {
    let fixture = nine_disk_pool("");
    fixture.wipe_disks(&[2]);
    fixture.disks[2].create_folder().unwrap();
    fixture.disks[2].set_capacity(1 << 40);
    assert!(fixture.status().space.stranded_bytes < 1 << 30);
}
