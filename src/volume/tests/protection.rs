//! Tests that data keeps its full redundancy when a disk fails while the data is being moved.

use super::*;
use crate::coding::Compression;

/// The disks that fail in these tests.
const FAILING: [usize; 2] = [0, 7];

/// Readmits the failed disks without repairing anything, cuts the power, and asserts that the
/// reopened store is fully healthy.
fn assert_nothing_is_degraded(rig: &VolumeRig, volume: Arc<Volume>) {
    rig.set_disks_present(&FAILING, true);
    volume
        .membership
        .put_disks_back_in_service(DisksToPutBackInService::Returned)
        .unwrap();
    assert!(rig.reads_back(&volume));
    rig.power_cut();
    drop(volume);
    let volume = rig.open(StoreAccessMode::ReadOnly).unwrap();
    assert!(is_healthy(&volume) && rig.reads_back(&volume));
}

/// Runs `work`, and makes the `FAILING` disks disappear as soon as it has copied something.
fn fail_during(rig: &VolumeRig, work: impl FnOnce(crate::stripe::PacingCallback) -> Result<()>) {
    let mut has_failed = false;
    let outcome = work(&mut |bytes| {
        has_failed |= bytes > 0;
        rig.set_disks_present(&FAILING, !has_failed);
        Ok(())
    });
    assert!(has_failed, "nothing was copied: {outcome:?}");
}

#[test]
fn compaction_keeps_the_old_segment() {
    let rig = VolumeRig::filled(3 * MIB);
    let volume = rig.open(StoreAccessMode::ReadWrite).unwrap();
    let id = volume.core.segments.all()[0].id;
    fail_during(&rig, |pace| volume.compactor.rewrite_segment(id, pace));
    volume.commits.commit_with_all_data_in_stripes().unwrap();
    assert_nothing_is_degraded(&rig, volume);
}

#[test]
fn defragmenting_keeps_the_old_extents() {
    let mut rig = VolumeRig::filled(2 * MIB);
    let volume = rig.open(StoreAccessMode::ReadWrite).unwrap();
    (0..64).for_each(|nth| rig.write(&volume, nth * 8 * DISK_BLOCK_BYTES, DISK_BLOCK_BYTES));
    volume.commits.close_segments_and_commit().unwrap();
    fail_during(&rig, |pace| volume.defragment_all_files(pace));
    volume.commits.commit_with_all_data_in_stripes().unwrap();
    assert_nothing_is_degraded(&rig, volume);
}

#[test]
fn recompressing_keeps_the_old_bytes() {
    let mut rig = VolumeRig::new(1);
    let volume = rig.open(StoreAccessMode::ReadWrite).unwrap();
    rig.bytes = vec![7; MIB];
    let written = volume.write(FILE, 0, &rig.bytes, |_, _| Ok::<_, Error>(()));
    written.and_then(|()| volume.close()).unwrap();
    rig.store.compression = Compression::ZSTD;
    let volume = rig.open(StoreAccessMode::ReadWrite).unwrap();
    fail_during(&rig, |pace| volume.recompress_all_data(pace));
    volume.commits.commit_with_all_data_in_stripes().unwrap();
    assert_nothing_is_degraded(&rig, volume);
}

/// Returns an open store whose file data is stored only in the journal, not yet in a stripe.
fn with_staged_bytes() -> (VolumeRig, Arc<Volume>) {
    let mut rig = VolumeRig::new(1);
    let volume = rig.open(StoreAccessMode::ReadWrite).unwrap();
    for nth in 0..3 {
        rig.write(&volume, nth * 1000, 1000);
        volume.commit().unwrap();
    }
    assert_eq!(rig.data_bytes(), 0, "the bytes are in the journal alone");
    (rig, volume)
}

#[test]
fn staged_bytes_stay_in_the_journal_until_every_disk_can_take_its_piece() {
    let (rig, volume) = with_staged_bytes();
    rig.set_disks_present(&FAILING, false);
    rig.run_until_idle(&volume);
    assert_nothing_is_degraded(&rig, volume);

    let volume = rig.open(StoreAccessMode::ReadWrite).unwrap();
    assert!(volume.core.tail.staged.read().is_empty() && is_healthy(&volume));
    volume.close().unwrap();
    assert!(rig.survives_without(&[1, 2, 3]));
}

#[test]
fn a_mount_without_some_disks_leaves_staged_bytes_in_the_journal() {
    let (rig, volume) = with_staged_bytes();
    rig.power_cut();
    drop(volume);
    rig.set_disks_present(&FAILING, false);
    let volume = rig.open(StoreAccessMode::ReadWrite).unwrap();
    rig.run_until_idle(&volume);
    assert_nothing_is_degraded(&rig, volume);
}

#[test]
fn bytes_that_are_staged_while_a_disk_is_out_do_not_pile_up_in_the_journal() {
    let mut rig = VolumeRig::new(1);
    rig.set_disks_present(&FAILING, false);
    let volume = rig.open(StoreAccessMode::ReadWrite).unwrap();
    rig.write(&volume, 0, 1000);
    volume.commit().unwrap();
    rig.run_until_idle(&volume);
    assert!(volume.core.tail.staged.read().is_empty() && rig.reads_back(&volume));
}

#[test]
fn a_survey_that_overlaps_the_return_of_a_disk_does_not_overlook_what_it_has_missed() {
    let mut rig = VolumeRig::new(1);
    rig.set_disks_present(&FAILING, false);
    let volume = rig.open(StoreAccessMode::ReadWrite).unwrap();
    rig.write(&volume, 0, 3 * MIB);
    let start = volume.surveyor.capture_state_before_health_check();
    rig.set_disks_present(&FAILING, true);
    volume
        .membership
        .put_disks_back_in_service(DisksToPutBackInService::Returned)
        .unwrap();
    let survey = volume
        .surveyor
        .check_health_from_captured_state(start)
        .unwrap();
    let unhealthy = survey
        .disks
        .iter()
        .filter(|disk| disk.condition != DiskCondition::Healthy);
    assert_eq!(unhealthy.count(), FAILING.len());
    assert_eq!(
        survey.margin,
        volume.surveyor.check_health().unwrap().margin
    );

    repair_all(&volume, SegmentRepairMode::Rebuild(None));
    assert!(is_healthy(&volume));
}
