//! Tests of `add`, `balance` and `remove`, and of surveying the disks while data moves between
//! them.

use std::borrow::Borrow;
use std::sync::atomic::Ordering::SeqCst;

use super::bay::{SMALL_FILE_LEN, SpareDiskFixture, disk_path};
use super::*;
use crate::disk::hooked::SimDiskWithCallHook;
use crate::format::feature::Features;
use crate::format::ids::Shard;
use crate::maintain::HasJobKind;
use crate::maintain::{Add, AddReport, Balance, Remove, RemoveReport, Scrub};
use crate::volume::RepairTotals;

const FILE_NAMES: [&str; 8] = ["a", "b", "c", "d", "e", "f", "g", "h"];

impl SpareDiskFixture {
    /// Creates a store on six disks that holds eight files, each in a segment of its own.
    fn with_eight_segments(seed: u64) -> Self {
        let fixture = Self::new(seed);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        for name in &FILE_NAMES[2..] {
            create_file(&store, name, &test_contents(name, SMALL_FILE_LEN));
            store
                .volume
                .components_for_tests()
                .commits
                .close_segments_and_commit()
                .unwrap();
        }
        store.volume.close().unwrap();
        fixture
    }

    fn run_add(&mut self, store: &OpenStore, disk: usize) -> Result<AddReport> {
        let request = Add::new(disk_path(disk));
        let place = self.listed_disk(disk);
        store.run_job(Add::KIND, true, &mut (), |job| {
            request.add_disk(job, &place, self)
        })
    }

    fn run_remove(&mut self, store: &OpenStore, shard: u16) -> Result<RemoveReport> {
        store.run_job(Remove::KIND, true, &mut (), |job| {
            Remove::new(shard).remove_disk(job, self)
        })
    }

    fn with_open_store<T>(&mut self, body: impl FnOnce(&mut Self, &OpenStore) -> T) -> T {
        let store = self.open(StoreAccessMode::ReadWrite);
        let outcome = body(self, &store);
        store.volume.close().unwrap();
        outcome
    }

    /// Returns the number of data files (pieces of segments) on each disk.
    fn piece_counts(&self) -> Vec<usize> {
        let count = |disk: &SimDiskWithCallHook| {
            Borrow::<SimDisk>::borrow(disk)
                .files(DiskDirKind::Data)
                .len()
        };
        self.disks.iter().map(|disk| count(disk)).collect()
    }
}

/// Runs a scrub, and returns whether it found the store healthy and undamaged.
fn scrub_finds_no_damage(store: &OpenStore) -> bool {
    let report = store.run_command(&Scrub::default(), &mut ()).unwrap();
    report.verdict.health == Health::Healthy && report.traffic.damaged_bytes == 0
}

#[test]
fn add_moves_nothing_and_balance_moves_a_share() {
    let mut fixture = SpareDiskFixture::with_eight_segments(1);
    let added = fixture.with_open_store(|fixture, store| fixture.run_add(store, 6).unwrap());
    assert_eq!(
        (added.shard, added.verdict.health),
        (Some(6), Health::Healthy)
    );
    assert_eq!(fixture.piece_counts()[..7], [8, 8, 8, 8, 8, 8, 0]);
    let moved = fixture
        .with_open_store(|_, store| store.run_command(&Balance::default(), &mut ()).unwrap());
    assert_eq!(
        (moved.moved_pieces, moved.traffic.read_bytes),
        (6, moved.moved_bytes)
    );
    assert_eq!(fixture.piece_counts()[..7], [7, 7, 7, 7, 7, 7, 6]);
    assert!(fixture.is_readable_without(&[0, 1], &FILE_NAMES));
}

#[test]
fn a_dead_disk_is_rebuilt_in_free_space_and_its_number_is_not_used_again() {
    let mut fixture = SpareDiskFixture::with_eight_segments(2);
    fixture.with_open_store(|fixture, store| fixture.run_add(store, 6).unwrap());
    fixture.with_open_store(|_, store| store.run_command(&Balance::default(), &mut ()).unwrap());
    fixture.set_disks_present(&[6], false);
    fixture.with_open_store(|fixture, store| {
        let advice = store
            .run_command(&Status::default(), &mut ())
            .unwrap()
            .verdict
            .advice;
        assert!(
            advice
                .iter()
                .any(|step| step.command.ends_with("remove /store --shard 6"))
        );
        let report = fixture.run_remove(store, 6).unwrap();
        assert_eq!(
            (report.verdict.health, report.obstacle),
            (Health::Healthy, None)
        );
        assert_eq!(report.traffic.read_bytes, 4 * report.moved_bytes);
        assert_eq!(fixture.run_add(store, 7).unwrap().shard, Some(7));
    });
    assert!(
        !fixture.listed_disks.contains(&disk_path(6))
            && fixture.is_readable_without(&[0, 1], &FILE_NAMES)
    );
}

#[test]
fn what_cannot_be_done_is_refused_before_it_starts() {
    let mut fixture = SpareDiskFixture::with_eight_segments(3);
    fixture.with_open_store(|fixture, store| {
        let refusal = |outcome: Result<()>| outcome.unwrap_err().to_string();
        assert!(refusal(fixture.run_remove(store, 0).map(drop)).contains("needs 6 disks"));
        assert!(
            refusal(fixture.run_add(store, 0).map(drop)).contains("already the folder of shard 0")
        );
        assert!(
            !store.volume.disk_pool().chooses_disks_per_segment()
                && fixture.listed_disks.len() == 6
        );
    });
    SpareDiskFixture::with_features(3, Features::NONE).with_open_store(|fixture, store| {
        assert!(
            fixture
                .run_add(store, 6)
                .unwrap_err()
                .to_string()
                .contains("upgrade")
        );
    });
}

#[test]
fn while_a_disk_is_out_new_data_gets_full_redundancy() {
    let mut fixture = SpareDiskFixture::new(4);
    fixture.with_open_store(|fixture, store| {
        fixture.run_add(store, 6).unwrap();
        create_file(store, "c", &test_contents("c", SMALL_FILE_LEN));
        store.volume.commit().unwrap();
        let open = store.volume.byte_counts_of_all_segments().pop().unwrap().id;
        let out = usize::from(store.volume.segment(open).unwrap().shards[0].0);
        fixture.set_disks_present(&[out], false);
        store.volume.detect_whether_any_disk_is_unavailable();
        create_file(store, "d", &test_contents("d", SMALL_FILE_LEN));
        store.volume.commit().unwrap();
        let newest = store.volume.byte_counts_of_all_segments().pop().unwrap().id;
        let weak = store.volume.check_health().unwrap().degraded;
        assert!(newest != open && weak.iter().all(|segment| segment.id != newest));
    });
}

#[test]
fn a_power_cut_at_every_point_of_add_balance_and_remove_loses_nothing() {
    for changes in 0.. {
        let mut fixture = SpareDiskFixture::new(changes as u64);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        fixture.power_countdown.0.store(changes, SeqCst);
        let outcome = (fixture.run_add(&store, 6).map(drop))
            .and_then(|()| store.run_command(&Balance::default(), &mut ()).map(drop))
            .and_then(|()| fixture.run_remove(&store, 1).map(drop));
        let has_ended = outcome.is_ok() && fixture.power_countdown.0.load(SeqCst) > 0;
        fixture.power_countdown.0.store(0, SeqCst);
        drop(store);
        fixture.power_cut();
        fixture.power_countdown.0.store(isize::MAX, SeqCst);
        for away in [[0, 2], [3, 6]] {
            assert!(
                fixture.is_readable_without(&away, &FILE_NAMES[..2]),
                "after {changes}"
            );
        }
        fixture.with_open_store(|fixture, store| {
            if let Err(error) = fixture.run_add(store, 6) {
                assert!(error.to_string().contains("already"), "{changes}: {error}");
            }
            if store.validate_shard_number(1).is_ok() {
                assert_eq!(fixture.run_remove(store, 1).unwrap().obstacle, None);
            }
            assert!(scrub_finds_no_damage(store), "after {changes}");
        });
        assert_eq!(
            fixture.piece_counts().iter().sum::<usize>() - fixture.piece_counts()[1],
            12,
            "after {changes}"
        );
        if has_ended {
            return assert!(changes > 100);
        }
    }
}

#[test]
fn a_piece_may_take_the_name_of_one_that_has_just_left_that_disk() {
    for is_committed in [false, true] {
        let mut fixture = SpareDiskFixture::new(5);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        fixture.run_add(&store, 6).unwrap();
        let segment = store.volume.byte_counts_of_all_segments()[0].id;
        for (from, to) in [(0, 6), (1, 0)] {
            let piece_move = crate::pool::PlannedSegmentFileMove {
                segment,
                from: Shard(from),
                to: Shard(to),
                bytes: 0,
            };
            let moved = store.volume.move_segment_file_to_other_disk(
                &piece_move,
                &mut RepairTotals::default(),
                &mut |_| Ok(()),
            );
            assert_eq!(moved, Ok(true));
        }
        if is_committed {
            store.volume.commit().unwrap();
        }
        drop(store);
        fixture.power_cut();
        assert!(fixture.with_open_store(|_, store| scrub_finds_no_damage(store)));
    }
}

#[test]
fn a_survey_begun_before_pieces_moved_reports_no_damage() {
    let mut fixture = SpareDiskFixture::with_eight_segments(6);
    fixture.with_open_store(|fixture, store| {
        fixture.run_add(store, 6).unwrap();
        let before = store
            .volume
            .components_for_tests()
            .surveyor
            .capture_state_before_health_check();
        fixture.run_remove(store, 0).unwrap();
        fixture.run_add(store, 7).unwrap();
        fixture.run_remove(store, 1).unwrap();
        assert!(
            store
                .volume
                .components_for_tests()
                .surveyor
                .check_health_from_captured_state(before)
                .unwrap()
                .degraded
                .is_empty()
        );
    });
}
