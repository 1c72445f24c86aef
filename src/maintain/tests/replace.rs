//! Tests of `replace`, including a power cut at each of its steps.

use std::sync::atomic::Ordering::SeqCst;

use super::bay::{SMALL_FILE_LEN, SpareDiskFixture, disk_path};
use super::*;
use crate::error::ErrorKind;
use crate::maintain::Rebuild;

#[test]
fn a_power_cut_at_any_step_costs_no_protection_and_a_second_run_finishes() {
    for old_disk_works in [true, false] {
        for step in 0.. {
            let mut fixture = SpareDiskFixture::new(step as u64);
            fixture.set_disks_present(&[2], old_disk_works);
            let store = fixture.open(StoreAccessMode::Refill);
            fixture.power_countdown.0.store(step, SeqCst);
            let _ = fixture.run_replace(&store, 2, 6, &mut ());
            let was_cut = fixture.power_countdown.0.swap(isize::MAX, SeqCst) < 0;
            fixture.power_cut();

            let spared: &[usize] = if old_disk_works { &[0, 1] } else { &[0] };
            assert!(
                fixture.is_readable_without(spared, &["a", "b"]),
                "step {step}"
            );
            let report = fixture.replace(2, 6).unwrap();
            assert_eq!(report.verdict.health, Health::Healthy, "step {step}");
            assert_eq!(
                fixture.listed_disks,
                [0, 1, 3, 4, 5, 6].map(disk_path),
                "step {step}"
            );
            assert!(
                fixture.is_readable_without(&[0, 1], &["a", "b"]),
                "step {step}"
            );
            if !was_cut {
                assert!(step > 50);
                break;
            }
        }
    }
}

#[test]
fn a_corrupt_disk_is_replaced_with_intact_data_and_left_untouched() {
    let mut fixture = SpareDiskFixture::new(1);
    let intact = fixture.disks[2].files(DiskDirKind::Data);
    fixture.disks[2].corrupt_byte(intact.keys().next().unwrap(), 5000);
    let corrupt = fixture.disks[2].files(DiskDirKind::Data);
    assert_eq!(
        fixture.replace(2, 6).unwrap().verdict.health,
        Health::Healthy
    );
    assert!(
        fixture.disks[6].files(DiskDirKind::Data) == intact
            && fixture.disks[2].files(DiskDirKind::Data) == corrupt
    );

    fixture.listed_disks[5] = disk_path(2);
    let status = fixture
        .open(StoreAccessMode::ReadOnly)
        .run_command(&Status::default(), &mut ())
        .unwrap();
    assert!(
        status.disks[2]
            .detail
            .as_ref()
            .unwrap()
            .contains("replaced or removed")
    );
    let advice = status.verdict.advice.last().unwrap();
    assert_eq!(advice.command, "lrcfs-admin replace /store --shard 2 DIR");
}

#[test]
fn writes_during_the_copy_reach_the_new_disk_when_no_other_can_be_spared() {
    let mut fixture = SpareDiskFixture::new(1);
    fixture.set_disks_present(&[0, 1], false);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let mut names = Vec::new();
    let mut writer = StopIf(|| {
        if names.len() < 60 {
            let name = format!("new-{}", names.len());
            create_file(&store, &name, &test_contents(&name, SMALL_FILE_LEN));
            names.push(name);
            assert_eq!(health(&store), Health::Degraded);
        }
        false
    });
    assert!(
        fixture
            .run_replace(&store, 2, 6, &mut writer)
            .unwrap()
            .moved
    );
    store.volume.close().unwrap();
    assert!(fixture.is_readable_without(
        &[0, 1, 2],
        &Vec::from_iter(names.iter().map(String::as_str))
    ));
}

#[test]
fn a_new_disk_that_fills_up_leaves_the_old_in_service_and_another_can_follow() {
    let mut fixture = SpareDiskFixture::new(1);
    fixture.disks[6].set_capacity(60_000);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    assert!(fixture.run_replace(&store, 2, 6, &mut ()).is_err());
    assert_eq!(health(&store), Health::Healthy);
    let taken = fixture.run_replace(&store, 3, 6, &mut ()).unwrap_err();
    assert_eq!(taken.kind(), ErrorKind::Refused);
    let report = fixture.run_replace(&store, 2, 7, &mut ()).unwrap();
    assert_eq!(report.former_folders, ["/store/2", "/store/6"]);
    assert_eq!(report.verdict.health, Health::Healthy);
}

#[test]
fn replace_is_refused_while_data_is_lost_until_the_loss_is_accepted() {
    let mut fixture = SpareDiskFixture::new(1);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    fixture.set_disks_present(&[0, 1, 2], false);
    let report = fixture.run_replace(&store, 0, 6, &mut ()).unwrap();
    assert!(report.obstacle.is_some() && report.verdict.health == Health::Lost);
    assert_eq!(
        (fixture.listed_disks.len(), fixture.disks[6].bytes_written()),
        (6, 0)
    );

    let give_up = Rebuild {
        accept_loss: true,
        force: true,
        ..Rebuild::default()
    };
    let store = fixture.open(give_up.required_store_access());
    let advice = store.run_command(&give_up, &mut ()).unwrap().verdict.advice;
    assert_eq!(
        advice[0].command,
        "lrcfs-admin replace /store --shard 0 DIR"
    );
    store.volume.close().unwrap();
    let healths = [(0, 6), (1, 7), (2, 8)]
        .map(|(shard, disk)| fixture.replace(shard, disk).unwrap().verdict.health);
    assert_eq!(
        healths,
        [Health::Degraded, Health::Degraded, Health::Healthy]
    );
}
