//! Tests of `upgrade`, including a power cut at each of its steps, and of stores that have not been
//! upgraded.

use std::sync::atomic::Ordering::SeqCst;

use super::bay::{SMALL_FILE_LEN, SpareDiskFixture};
use super::*;
use crate::disk::DiskFileName;
use crate::error::ErrorKind;
use crate::format::block::DISK_BLOCK_BYTES;
use crate::format::feature::Features;
use crate::format::frame;
use crate::format::label::{DiskLabel, DiskStateFile};
use crate::format::names::{LABEL_FILE, MetadataFileKind, MetadataFileName, STATE_FILE};
use crate::format::record::JournalHeader;
use crate::maintain::HasJobKind;
use crate::maintain::{Change, Rebuild, Reshape, Scrub, Upgrade, UpgradeReport};
use crate::volume::DisksToPutBackInService;

const NO_FEATURES: Features = Features::NONE;
const ALL_FEATURES: Features = Features::ALL_EXCEPT_ENCRYPTION;

/// The format features that one disk records, in each of the places that list them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct RecordedFeatures {
    /// The features listed in the disk's state file.
    state: Features,
    /// The features listed in the disk's label file.
    label: Features,
    /// The features listed in the header of any of the disk's journal files.
    headers: Features,
}

impl RecordedFeatures {
    fn everywhere(features: Features) -> Self {
        Self {
            state: features,
            label: features,
            headers: features,
        }
    }

    fn read_from(disk: &SimDisk) -> Self {
        let top = disk.files(DiskDirKind::Top);
        let meta = disk.files(DiskDirKind::Meta);
        let (own, label) =
            DiskLabel::decode_with_features(&top[&DiskFileName::new(DiskDirKind::Top, LABEL_FILE)])
                .unwrap();
        let (_, state) =
            DiskStateFile::decode(&meta[&DiskFileName::new(DiskDirKind::Meta, STATE_FILE)])
                .unwrap();
        let header = |(file, bytes): (&DiskFileName, &Vec<u8>)| {
            let name = MetadataFileName::parse(&file.name, own.store)
                .filter(|name| name.kind == MetadataFileKind::Journal)?;
            let part = frame::decode_record_fragment(
                bytes.get(..DISK_BLOCK_BYTES)?,
                name.checksum_salt(own.store),
                0,
            )?;
            Some(JournalHeader::decode(part.bytes).unwrap().features)
        };
        let headers = meta
            .iter()
            .filter_map(header)
            .fold(NO_FEATURES, Features::with);
        Self {
            state: state.features,
            label,
            headers,
        }
    }
}

impl SpareDiskFixture {
    fn features_on_disks(&self, disks: std::ops::Range<usize>) -> Vec<RecordedFeatures> {
        disks
            .map(|index| RecordedFeatures::read_from(&self.disks[index]))
            .collect()
    }

    fn run<C: Command>(&self, command: &C) -> C::Report {
        let store = self.open(command.required_store_access());
        let report = store.run_command(command, &mut ()).unwrap();
        store.volume.close().unwrap();
        report
    }
}

fn upgrade(store: &OpenStore) -> Result<UpgradeReport> {
    store.run_command(&Upgrade::default(), &mut ())
}

#[test]
fn a_new_store_has_every_feature_and_an_upgrade_adds_none() {
    let fixture = SpareDiskFixture::new(1);
    assert_eq!(
        fixture.features_on_disks(0..6),
        [RecordedFeatures::everywhere(ALL_FEATURES); 6]
    );
    assert_eq!(
        fixture.run(&Status::default()).features,
        Vec::from(ALL_FEATURES)
    );
    let report = fixture.run(&Upgrade::default());
    assert_eq!(
        (report.features, report.added_features),
        (ALL_FEATURES.into(), vec![])
    );
}

#[test]
fn a_power_cut_at_any_step_uses_no_feature_unannounced_and_a_second_run_finishes() {
    for present in [6, 5] {
        for step in 0.. {
            let fixture = SpareDiskFixture::with_features(step as u64, NO_FEATURES);
            let data = fixture.disks[0].files(DiskDirKind::Data);
            fixture.set_disks_present(&[5], present == 6);
            let store = fixture.open(StoreAccessMode::ReadWrite);
            fixture.power_countdown.0.store(step, SeqCst);
            let is_done = upgrade(&store).is_ok_and(|report| report.obstacle.is_none());
            let was_cut = fixture.power_countdown.0.swap(isize::MAX, SeqCst) < 0;
            fixture.power_cut();

            let cut = fixture.features_on_disks(0..present);
            let is_used = cut.iter().any(|disk| disk.headers == ALL_FEATURES);
            let is_announced = cut
                .iter()
                .all(|disk| (disk.state, disk.label) == (ALL_FEATURES, ALL_FEATURES));
            assert!(is_announced || !is_used, "step {step}: {cut:?}");
            assert!(is_used || !is_done, "step {step}");
            assert!(
                fixture.is_readable_without(&[0], &["a", "b"]),
                "step {step}"
            );

            // Opening the store must not remove a feature from any disk, or add one that the store
            // does not have.
            let store = fixture.open(StoreAccessMode::ReadWrite);
            let features = store.volume.format_features();
            store.volume.close().unwrap();
            for (before, after) in cut.iter().zip(fixture.features_on_disks(0..present)) {
                let wanted = before.state.with(features);
                assert_eq!((after.state, after.label), (wanted, wanted), "step {step}");
                assert!(after.label.includes(before.label), "step {step}");
            }

            assert_eq!(
                fixture.run(&Upgrade::default()).features,
                Vec::from(ALL_FEATURES)
            );
            fixture.set_disks_present(&[5], true);
            assert_eq!(
                fixture.run(&Rebuild::default()).verdict.health,
                Health::Healthy
            );
            assert_eq!(
                fixture.features_on_disks(0..6),
                [RecordedFeatures::everywhere(ALL_FEATURES); 6],
                "step {step}"
            );
            assert!(
                fixture.disks[0].files(DiskDirKind::Data) == data,
                "step {step}"
            );
            assert!(
                fixture.is_readable_without(&[0, 1], &["a", "b"]),
                "step {step}"
            );
            if !was_cut {
                assert!(is_done && step > 50);
                break;
            }
        }
    }
}

#[test]
fn a_disk_that_was_away_gets_its_label_on_its_return_whenever_the_power_fails() {
    for step in 0.. {
        let fixture = SpareDiskFixture::with_features(step as u64, NO_FEATURES);
        fixture.set_disks_present(&[5], false);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        assert_eq!(upgrade(&store).unwrap().verdict.health, Health::Degraded);
        fixture.set_disks_present(&[5], true);
        assert_eq!(
            fixture.features_on_disks(5..6),
            [RecordedFeatures::everywhere(NO_FEATURES)]
        );
        fixture.power_countdown.0.store(step, SeqCst);
        let _ = store
            .volume
            .components_for_tests()
            .membership
            .put_disks_back_in_service(DisksToPutBackInService::Returned);
        let was_cut = fixture.power_countdown.0.swap(isize::MAX, SeqCst) < 0;
        fixture.power_cut();
        if was_cut {
            fixture
                .open(StoreAccessMode::ReadWrite)
                .volume
                .close()
                .unwrap();
        }
        assert_eq!(
            fixture.features_on_disks(0..6),
            [RecordedFeatures::everywhere(ALL_FEATURES); 6],
            "step {step}"
        );
        if !was_cut {
            return assert!(step > 10);
        }
    }
}

#[test]
fn a_label_or_state_corrupted_after_half_an_upgrade_keeps_its_features() {
    let is_half_done = |fixture: &SpareDiskFixture| {
        fixture
            .features_on_disks(0..2)
            .iter()
            .all(|disk| disk.label == ALL_FEATURES)
    };
    let cut_at = |step| {
        let fixture = SpareDiskFixture::with_features(1, NO_FEATURES);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        fixture.power_countdown.0.store(step, SeqCst);
        upgrade(&store).unwrap_err();
        fixture.power_countdown.0.store(isize::MAX, SeqCst);
        fixture.power_cut();
        fixture
    };
    let fixture = (0..).map(cut_at).find(is_half_done).unwrap();
    fixture.disks[0].corrupt_byte(&DiskFileName::new(DiskDirKind::Top, LABEL_FILE), 30);
    fixture.disks[1].corrupt_byte(&DiskFileName::new(DiskDirKind::Meta, STATE_FILE), 30);
    fixture.run(&Scrub::default());
    let expected = RecordedFeatures {
        state: ALL_FEATURES,
        label: ALL_FEATURES,
        headers: NO_FEATURES,
    };
    assert_eq!(fixture.features_on_disks(0..2), [expected; 2]);
    assert_eq!(
        fixture.features_on_disks(5..6),
        [RecordedFeatures::everywhere(NO_FEATURES)]
    );
}

#[test]
fn an_upgrade_with_too_few_disks_changes_nothing() {
    let fixture = SpareDiskFixture::with_features(1, NO_FEATURES);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    fixture.set_disks_present(&[0, 1, 2], false);
    let report = upgrade(&store).unwrap();
    assert!(report.obstacle.is_some() && report.features.is_empty());
    fixture.set_disks_present(&[0, 1, 2], true);
    assert_eq!(
        fixture.features_on_disks(0..6),
        [RecordedFeatures::everywhere(NO_FEATURES); 6]
    );
    let refusal = upgrade(&fixture.open(StoreAccessMode::ReadOnly)).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnly);
}

#[test]
fn an_upgrade_stops_at_a_full_disk_and_finishes_once_there_is_space() {
    let fixture = SpareDiskFixture::with_features(1, NO_FEATURES);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    fixture.disks[3].set_capacity(0);
    assert_eq!(upgrade(&store).unwrap_err().kind(), ErrorKind::NoSpace);
    assert!(
        fixture
            .features_on_disks(0..6)
            .iter()
            .all(|disk| disk.headers == NO_FEATURES)
    );
    fixture.disks[3].set_capacity(1 << 30);
    assert_eq!(
        upgrade(&store).unwrap().added_features,
        Vec::from(ALL_FEATURES)
    );
    assert_eq!(
        fixture.features_on_disks(0..6),
        [RecordedFeatures::everywhere(ALL_FEATURES); 6]
    );
}

#[test]
fn no_command_but_upgrade_changes_the_features() {
    for features in [NO_FEATURES, ALL_FEATURES] {
        let mut fixture = SpareDiskFixture::with_features(1, features);
        fixture.replace(2, 6).unwrap();
        fixture.disks[0].delete_folder();
        fixture.run(&Rebuild::default());

        fixture.set_disks_present(&[1], false);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        create_file(&store, "c", &test_contents("c", SMALL_FILE_LEN));
        fixture.set_disks_present(&[1], true);
        assert_eq!(
            store
                .volume
                .components_for_tests()
                .membership
                .put_disks_back_in_service(DisksToPutBackInService::Returned)
                .unwrap()
                .len(),
            1
        );
        fixture.disks[3].corrupt_byte(&DiskFileName::new(DiskDirKind::Top, LABEL_FILE), 30);
        store.run_command(&Scrub::default(), &mut ()).unwrap();

        let change = Change::Grow { disk: None };
        let grow = Reshape {
            change,
            ..Reshape::default()
        };
        let joining = Some((
            store.volume.disk_pool().roster.next_unused_shard_number(),
            fixture.listed_disk(7),
        ));
        let grown = store.run_job(Reshape::KIND, true, &mut (), |job| {
            grow.change_erasure_code(job, joining, &mut fixture)
        });
        assert_eq!(grown.unwrap().verdict.health, Health::Healthy);
        store
            .volume
            .components_for_tests()
            .checkpoints
            .checkpoint()
            .unwrap();
        store.volume.close().unwrap();
        assert_eq!(
            fixture.features_on_disks(0..8),
            [RecordedFeatures::everywhere(features); 8]
        );
    }
}
