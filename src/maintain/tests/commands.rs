//! Tests of `status`, `rebuild`, `scrub` and the rules that all commands share.

use super::*;
use crate::error::ErrorKind;
use crate::format::tree::EntryKey;
use crate::format::upkeep::ScrubKey;
use crate::maintain::{ChangePassphrase, DiskState, DiskTraffic, Extract, Rebuild, Scrub, Traffic};
use crate::metadata::MetadataLookup;
use crate::volume::KindOfSpaceNeeded;

/// Returns the shards for which the count that `bytes` selects is not zero.
fn shards_with(traffic: &Traffic, bytes: fn(&DiskTraffic) -> u64) -> Vec<u16> {
    let disks = traffic.disks.iter().filter(|disk| bytes(disk) > 0);
    disks.map(|disk| disk.shard).collect()
}

fn rebuild_accepting_loss() -> Rebuild {
    Rebuild {
        accept_loss: true,
        ..Rebuild::default()
    }
}

fn dry_run_scrub() -> Scrub {
    Scrub {
        dry_run: true,
        ..Scrub::default()
    }
}

#[test]
fn status_marks_a_missing_disk_and_writes_nothing() {
    let fixture = StoreFixture::new();
    let whole = fixture.status();
    assert_eq!(whole.verdict.health, Health::Healthy);
    assert_eq!(whole.verdict.failure_margin, Some(3));
    assert_eq!(whole.groups, [[0, 1, 2, 3, 4, 5], [6, 7, 8, 9, 10, 11]]);
    assert!(whole.verdict.advice.is_empty() && whole.shared_devices.is_empty());

    fixture.wipe_disks(&[4]);
    let written = fixture.bytes_written();
    let status = fixture.status();
    assert_eq!(status.verdict.health, Health::Degraded);
    assert_eq!(status.verdict.failure_margin, Some(2));
    assert_eq!(status.disks[4].state, DiskState::Missing);
    let command = &status.verdict.advice[0].command;
    assert_eq!(command, "lrcfs-admin rebuild '/my store'");
    assert_eq!(fixture.bytes_written(), written);
}

#[test]
fn rebuild_reads_only_the_group() {
    let fixture = StoreFixture::new();
    fixture.wipe_disks(&[7]);
    let report = fixture.run(&Rebuild::default()).unwrap();
    assert_eq!(report.verdict.health, Health::Healthy);
    let traffic = &report.traffic;
    assert_eq!(
        shards_with(traffic, |disk| disk.read_bytes),
        [6, 8, 9, 10, 11]
    );
    assert_eq!(shards_with(traffic, |disk| disk.repaired_bytes), [7]);
    assert_eq!(traffic.read_bytes, 5 * traffic.repaired_bytes);
    fixture.assert_readable_without(&[6, 8, 9]);
}

#[test]
fn rebuild_of_one_shard_leaves_the_others() {
    let fixture = StoreFixture::new();
    fixture.wipe_disks(&[1, 7]);
    let only_shard = |shard| Rebuild {
        shard: Some(shard),
        ..Rebuild::default()
    };
    assert_eq!(
        fixture.run(&only_shard(12)).unwrap_err().kind(),
        ErrorKind::Refused
    );
    assert_eq!(
        fixture.run(&only_shard(7)).unwrap().verdict.health,
        Health::Degraded
    );
    let disks = fixture.status().disks;
    assert_eq!(disks[1].state, DiskState::Missing);
    assert_eq!(disks[7].state, DiskState::Ok);
}

#[test]
fn an_unplugged_disk_keeps_the_store_degraded() {
    let fixture = StoreFixture::new();
    fixture.set_disks_present(&[2], false);
    let rebuilt = fixture.run(&Rebuild::default()).unwrap();
    assert_eq!(rebuilt.verdict.health, Health::Degraded);
    assert!(rebuilt.verdict.advice[0].reason.contains("shard 2"));
    let scrubbed = fixture.run(&Scrub::default()).unwrap();
    assert_eq!(scrubbed.verdict.health, Health::Degraded);
}

#[test]
fn a_dry_run_finds_the_corruption_that_a_scrub_repairs() {
    let fixture = StoreFixture::new();
    fixture.disks[2].corrupt_files(DiskDirKind::Data, 100_000);
    fixture.disks[9].corrupt_files(DiskDirKind::Meta, 1000);
    let written = fixture.bytes_written();
    let found = fixture.run(&dry_run_scrub()).unwrap();
    assert_eq!(found.verdict.health, Health::Degraded);
    assert_eq!(
        shards_with(&found.traffic, |disk| disk.damaged_bytes),
        [2, 9]
    );
    assert_eq!(fixture.bytes_written(), written);
    assert_eq!(fixture.status().last_scrub, None);

    let repaired = fixture.run(&Scrub::default()).unwrap();
    assert_eq!(repaired.verdict.health, Health::Healthy);
    assert!(repaired.traffic.repaired_bytes > 0);
    assert_eq!(
        fixture.run(&dry_run_scrub()).unwrap().verdict.health,
        Health::Healthy
    );
    assert!(fixture.status().last_scrub.is_some());
    fixture.assert_readable_without(&[0, 1, 3]);
}

#[test]
fn scrub_restores_a_missing_shard() {
    let fixture = StoreFixture::new();
    fixture.wipe_disks(&[0]);
    let report = fixture.run(&Scrub::default()).unwrap();
    assert_eq!(report.verdict.health, Health::Healthy);
    fixture.assert_readable_without(&[1, 2, 3]);
}

/// Starts a scrub, and cancels it as soon as it has saved its position once.
fn interrupt_a_scrub(fixture: &StoreFixture) {
    let outcome = fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        let record = || store.volume.metadata_view().get(&ScrubKey {}).unwrap();
        let is_under_way = || record().is_some_and(|record| record.unfinished.is_some());
        store.run_command(&Scrub::default(), &mut StopIf(is_under_way))
    });
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Interrupted);
}

#[test]
fn an_interrupted_scrub_resumes_unless_told_to_restart() {
    let fixture = StoreFixture::new();
    interrupt_a_scrub(&fixture);
    let status = fixture.status();
    assert!(status.scrub_unfinished && status.last_scrub.is_none());
    let rest = fixture.run(&Scrub::default()).unwrap();
    let status = fixture.status();
    assert!(!status.scrub_unfinished && status.last_scrub.is_some());

    interrupt_a_scrub(&fixture);
    let restart = Scrub {
        restart: true,
        ..Scrub::default()
    };
    let all = fixture.run(&restart).unwrap();
    assert!(rest.resumed && !all.resumed);
    assert_eq!(rest.segments + 1, all.segments);
}

#[test]
fn a_path_narrows_a_scrub_and_must_exist() {
    let fixture = StoreFixture::new();
    let scrub = |path: &str| {
        fixture.run(&Scrub {
            path: Some(path.into()),
            ..Scrub::default()
        })
    };
    assert!(scrub("/b").unwrap().segments < scrub("/").unwrap().segments);
    for path in ["/nothing", "/b/below"] {
        assert_eq!(scrub(path).unwrap_err().kind(), ErrorKind::NotFound);
    }
    assert_eq!(scrub("").unwrap_err().kind(), ErrorKind::Refused);
    assert_eq!(fixture.status().last_scrub, None);
}

#[test]
fn a_store_that_does_not_decode_is_reported_and_left_alone() {
    let fixture = StoreFixture::new();
    fixture.wipe_disks(&[0, 1, 2, 3]);
    let written = fixture.bytes_written();
    let verdicts = fixture.with_open_store(StoreAccessMode::ReadOnly, |store| {
        let rebuild = store.run_command(&Rebuild::default(), &mut ()).unwrap();
        let scrub = store.run_command(&Scrub::default(), &mut ()).unwrap();
        assert!(rebuild.obstacle.is_some() && scrub.obstacle.is_some());
        [rebuild.verdict, scrub.verdict]
    });
    for verdict in verdicts {
        assert_eq!(verdict.health, Health::Lost);
        assert_eq!(verdict.lost_files, ["/a", "/b", "/c"]);
    }
    assert_eq!(fixture.bytes_written(), written);
}

#[test]
fn accepting_a_loss_removes_the_lost_files_and_heals_the_rest() {
    let fixture = StoreFixture::new();
    fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        create_file(store, "empty", b"")
    });
    fixture.wipe_disks(&[0, 1, 2, 3]);
    let report = fixture.run(&rebuild_accepting_loss()).unwrap();
    assert_eq!(report.removed_files, ["/a", "/b", "/c"]);
    assert_eq!(report.verdict.health, Health::Healthy);
    fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        assert!(store.fs.resolve_path(b"/empty").is_ok());
        assert!(store.fs.resolve_path(b"/a").is_err());
    });
}

#[test]
fn unrepairable_corruption_stays_known_until_the_loss_is_accepted() {
    let fixture = StoreFixture::new();
    fixture.corrupt_first_file_beyond_repair();
    let scrubbed = fixture.run(&Scrub::default()).unwrap();
    assert_eq!(scrubbed.verdict.lost_files, ["/a"]);
    assert_eq!(fixture.status().verdict.lost_files, ["/a"]);
    let rebuilt = fixture.run(&Rebuild::default()).unwrap();
    assert_eq!(rebuilt.verdict.health, Health::Lost);

    let report = fixture.run(&rebuild_accepting_loss()).unwrap();
    assert_eq!(report.removed_files, ["/a"]);
    assert_eq!(report.verdict.health, Health::Healthy);
}

#[test]
fn removed_files_are_named_even_if_the_rebuild_is_interrupted() {
    let fixture = StoreFixture::new();
    fixture.corrupt_first_file_beyond_repair();
    fixture.run(&Scrub::default()).unwrap();
    fixture.wipe_disks(&[7]);
    let error =
        fixture.with_open_store(rebuild_accepting_loss().required_store_access(), |store| {
            store
                .run_command(&rebuild_accepting_loss(), &mut StopIf(|| true))
                .unwrap_err()
        });
    assert_eq!(error.kind(), ErrorKind::Interrupted);
    assert!(error.to_string().contains("\"/a\""), "{error}");
}

#[test]
fn a_read_only_mount_refuses_repairs() {
    let error = StoreFixture::new().with_open_store(StoreAccessMode::ReadOnly, |store| {
        store.run_command(&Rebuild::default(), &mut ()).unwrap_err()
    });
    assert_eq!(error.kind(), ErrorKind::ReadOnly);
}

#[test]
fn a_running_scrub_shows_in_status_and_keeps_out_a_second() {
    StoreFixture::new().with_open_store(StoreAccessMode::ReadWrite, |store| {
        let mut seen = 0;
        let mut observer = OnProgress(|progress: &Progress| {
            let status = store.run_command(&Status::default(), &mut ()).unwrap();
            assert_eq!(status.work, std::slice::from_ref(progress));
            let second = store.run_command(&Scrub::default(), &mut ());
            assert_eq!(second.unwrap_err().kind(), ErrorKind::InUse);
            seen += 1;
        });
        store.run_command(&Scrub::default(), &mut observer).unwrap();
        assert!(seen > 0 && store.running_jobs_progress().is_empty());
    });
}

#[test]
fn a_panic_fails_the_command_and_not_the_store() {
    StoreFixture::new().with_open_store(StoreAccessMode::ReadWrite, |store| {
        let outcome = store.run_command(&Scrub::default(), &mut StopIf(|| panic!("on purpose")));
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Io);
        let again = store.run_command(&Scrub::default(), &mut ()).unwrap();
        assert_eq!(again.verdict.health, Health::Healthy);
    });
}

/// A mount would never accept names such as "..", but damaged or forged metadata could hold them.
#[test]
fn extract_follows_no_name_out_of_its_destination() {
    let fixture = StoreFixture::new();
    let scratch = tempfile::tempdir().unwrap();
    let absolute = scratch.path().join("absolute");
    let names = ["../above", "..", ".", absolute.to_str().unwrap()];
    let key = |name: &str| EntryKey {
        directory: Ino::ROOT,
        name: name.into(),
    };
    fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
        let forged =
            store
                .volume
                .update_metadata(KindOfSpaceNeeded::Nothing, |txn| -> Result<()> {
                    let entry = txn.get(&key("a"))?.unwrap();
                    names.iter().for_each(|name| txn.put(&key(name), &entry));
                    Ok(())
                });
        forged.unwrap();
    });

    let report = fixture
        .run(&Extract::new(scratch.path().join("out")))
        .unwrap();
    assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 1);
    assert_eq!(report.entries, FILES.len() as u64);
    assert_eq!(report.failed.len(), names.len());
}

#[test]
fn a_change_of_key_warns_of_a_disk_that_answers_but_is_out_of_service() {
    let store = SimStore::create_with_compression(1, Some("old"), SimDisk::new);
    let store = StoreFixture { store }.open(StoreAccessMode::ReadWrite);
    let change = ChangePassphrase {
        old: None,
        new: b"new".to_vec().into(),
    };
    assert_eq!(store.run_command(&change, &mut ()).unwrap().remnant, None);
    store.volume.simulate_disk_timeout(0);
    assert!(
        store
            .run_command(&change, &mut ())
            .unwrap()
            .remnant
            .is_some()
    );
}

#[test]
fn the_schedule_spares_a_snapshot_that_is_held_open_or_recently_read() {
    let hour = std::time::Duration::from_secs(3600);
    let fixture = StoreFixture::new();
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let mut hours = 0;
    // Lets an hour pass, and returns the numbers of the snapshots that the schedule then keeps.
    let mut next_hour = |in_last_minute: &dyn Fn()| {
        hours += 1;
        create_file(&store, &hours.to_string(), b"");
        fixture.clock.advance(hour * 59 / 60);
        in_last_minute();
        fixture.clock.advance(hour / 60);
        let retention = crate::settings::SnapshotRetention([1, 0, 0, 0]);
        crate::maintain::timetable::take_and_expire_scheduled_snapshots(&store, retention).unwrap();
        Vec::from_iter(
            store
                .volume
                .snapshots()
                .unwrap()
                .iter()
                .map(|(generation, _)| generation.0),
        )
    };
    let newest = || store.volume.snapshots().unwrap().pop().unwrap();
    let file_in_newest = || {
        store
            .fs
            .resolve_path(b"a")
            .unwrap()
            .as_seen_in_snapshot(newest().0)
    };
    assert_eq!(next_hour(&|| ()), [1]);
    let held = newest().1;
    store
        .volume
        .set_snapshot_hold(held.name_bytes(), true)
        .unwrap();
    assert_eq!(next_hour(&|| ()), [1, 2]);
    let open = file_in_newest();
    store.fs.note_opened_in_snapshot(open);
    assert_eq!(next_hour(&|| ()), [1, 2, 3]);
    let read = || assert_eq!(store.fs.read(file_in_newest(), 0, &mut [0]).unwrap(), 1);
    assert_eq!(next_hour(&read), [1, 2, 3, 4]);
    assert_eq!(next_hour(&|| ()), [1, 2, 5]);
    store.fs.note_closed_in_snapshot(open);
    store
        .volume
        .set_snapshot_hold(held.name_bytes(), false)
        .unwrap();
    assert_eq!(next_hour(&|| ()), [6]);
}
