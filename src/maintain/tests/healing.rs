//! Tests of the healer and the disk watcher, in each heal mode.

use std::time::{Duration, Instant};

use super::*;
use crate::maintain::healer::BackgroundRepairer;
use crate::maintain::watcher::DiskWatcher;
use crate::maintain::{Advice, DiskState, Heal, Scrub};

/// Runs the healer and the disk watcher on a fake clock, so that their sleeps take no real time.
struct HealingSimulator {
    store: OpenStore,
    healer: BackgroundRepairer,
    watcher: DiskWatcher,
    now: Instant,
}

impl HealingSimulator {
    fn new(fixture: &StoreFixture, mode: Heal) -> Self {
        let now = Instant::now();
        Self {
            store: fixture.open(StoreAccessMode::ReadWrite),
            healer: BackgroundRepairer::new(mode, now),
            watcher: DiskWatcher::new(Some(mode), now),
            now,
        }
    }

    /// Steps the watcher and the healer until `seconds` have passed on the fake clock.
    fn run_for(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while self.now < end {
            let now = self.now;
            let volume = &self.store.volume;
            let was_notified = volume
                .disk_monitor_thread_wakeup()
                .wait(Some(Duration::ZERO));
            let watch =
                self.watcher
                    .check_disks_and_get_sleep_time(&self.store, was_notified, || now);
            let was_notified = volume
                .auto_repair_thread_wakeup()
                .wait(Some(Duration::ZERO));
            self.now += watch.min(self.healer.repair_if_due_and_get_sleep_time(
                &self.store,
                was_notified,
                || now,
            ));
        }
    }

    fn status(&self) -> StatusReport {
        self.store.run_command(&Status::default(), &mut ()).unwrap()
    }
}

#[test]
fn heal_auto_restores_disks_that_are_wiped_while_the_store_is_open() {
    let fixture = StoreFixture::new();
    let mut simulator = HealingSimulator::new(&fixture, Heal::Auto);
    simulator.run_for(10);
    fixture.wipe_disks(&[0, 1]);
    simulator.run_for(10);
    assert_eq!(health(&simulator.store), Health::Healthy);
    simulator.store.volume.close().unwrap();
    fixture.assert_readable_without(&[2, 3, 4]);
}

#[test]
fn a_folder_that_has_just_disappeared_is_not_recreated_at_once() {
    let fixture = StoreFixture::new();
    let mut simulator = HealingSimulator::new(&fixture, Heal::Auto);
    simulator.run_for(10);
    fixture.wipe_disks(&[0]);
    assert_eq!(simulator.status().disks[0].state, DiskState::Missing);
    simulator.run_for(1);
    assert_eq!(simulator.status().disks[0].state, DiskState::Missing);
    simulator.run_for(10);
    assert_eq!(health(&simulator.store), Health::Healthy);
}

#[test]
fn auto_repairs_the_corruption_that_a_read_finds() {
    let fixture = StoreFixture::new();
    fixture.disks[..2]
        .iter()
        .for_each(|disk| disk.corrupt_files(DiskDirKind::Data, 100_000));
    let mut simulator = HealingSimulator::new(&fixture, Heal::Auto);
    simulator.run_for(10);
    for (name, len) in FILES {
        read(&simulator.store, name, len).unwrap();
    }
    let written = fixture.disks[0].bytes_written();
    simulator.run_for(10);
    assert_eq!(health(&simulator.store), Health::Healthy);
    assert!(fixture.disks[0].bytes_written() > written);
}

#[test]
fn a_status_wakes_the_healer_for_what_only_it_has_seen() {
    let fixture = StoreFixture::new();
    let mut simulator = HealingSimulator::new(&fixture, Heal::Auto);
    simulator.run_for(10);
    let piece = fixture.disks[5]
        .files(DiskDirKind::Data)
        .into_keys()
        .next()
        .unwrap();
    fixture.disks[5].remove(&piece).unwrap();
    assert_eq!(health(&simulator.store), Health::Degraded);
    simulator.run_for(1);
    assert!(
        fixture.disks[5]
            .files(DiskDirKind::Data)
            .contains_key(&piece)
    );
}

#[test]
fn a_healthy_store_is_neither_read_nor_written() {
    let fixture = StoreFixture::new();
    let mut simulator = HealingSimulator::new(&fixture, Heal::Auto);
    simulator.run_for(10);
    let before = (fixture.bytes_read(), fixture.bytes_written());
    simulator.run_for(3600);
    assert_eq!((fixture.bytes_read(), fixture.bytes_written()), before);
}

#[test]
fn heal_read_repairs_only_the_segments_that_are_read() {
    let fixture = StoreFixture::new();
    let degraded_count = |simulator: &HealingSimulator| simulator.status().weak_segments;
    fixture.wipe_disks(&[1, 11]);
    let mut simulator = HealingSimulator::new(&fixture, Heal::Read);
    simulator.run_for(60);
    assert_eq!(simulator.status().disks[1].state, DiskState::Stale);
    for (name, len) in FILES {
        let before = degraded_count(&simulator);
        read(&simulator.store, name, len).unwrap();
        simulator.run_for(10);
        assert!(degraded_count(&simulator) < before, "{name}");
    }
    assert_eq!(health(&simulator.store), Health::Healthy);
}

#[test]
fn heal_off_recreates_no_missing_folder() {
    let fixture = StoreFixture::new();
    fixture.wipe_disks(&[1]);
    let written = fixture.disks[1].bytes_written();
    let mut simulator = HealingSimulator::new(&fixture, Heal::Off);
    let (name, len) = FILES[0];
    read(&simulator.store, name, len).unwrap();
    simulator.run_for(60);
    assert_eq!(simulator.status().disks[1].state, DiskState::Missing);
    assert_eq!(fixture.disks[1].bytes_written(), written);
}

#[test]
fn a_disk_that_was_long_away_rejoins_soon() {
    let fixture = StoreFixture::new();
    fixture.set_disks_present(&[3], false);
    let mut simulator = HealingSimulator::new(&fixture, Heal::Auto);
    create_file(
        &simulator.store,
        "missed",
        &test_contents("missed", 1 << 20),
    );
    simulator.store.volume.commit().unwrap();
    simulator.run_for(3600);
    fixture.set_disks_present(&[3], true);
    simulator.run_for(20);
    assert_eq!(health(&simulator.store), Health::Healthy);
}

#[test]
fn a_segment_past_repair_is_tried_ever_less_often_and_delays_no_other() {
    let fixture = StoreFixture::new();
    fixture.corrupt_first_file_beyond_repair();
    let mut simulator = HealingSimulator::new(&fixture, Heal::Auto);
    simulator
        .store
        .run_command(&Scrub::default(), &mut ())
        .unwrap();
    let mut read_in = |seconds| {
        let before = fixture.bytes_read();
        simulator.run_for(seconds);
        fixture.bytes_read() - before
    };
    let first = read_in(1000);
    let second = read_in(1000);
    assert!(second * 3 < first, "{first} bytes, then {second}");

    let piece = fixture.disks[8]
        .files(DiskDirKind::Data)
        .into_keys()
        .last()
        .unwrap();
    fixture.disks[8].remove(&piece).unwrap();
    assert_eq!(health(&simulator.store), Health::Lost);
    simulator.run_for(20);
    assert!(
        fixture.disks[8]
            .files(DiskDirKind::Data)
            .contains_key(&piece)
    );
}

#[test]
fn a_disk_that_fails_whenever_it_is_back_is_tried_ever_more_rarely() {
    let fixture = StoreFixture::new();
    let mut simulator = HealingSimulator::new(&fixture, Heal::Auto);
    let mut seconds_out = Vec::new();
    for _ in 0..12 {
        simulator.store.volume.simulate_disk_write_failure(0);
        let before = simulator.store.volume.times_disks_returned_to_service();
        let start = simulator.now;
        while simulator.store.volume.times_disks_returned_to_service() == before {
            simulator.run_for(1);
        }
        seconds_out.push((simulator.now - start).as_secs());
    }
    assert!(
        seconds_out[0] < 10 && seconds_out[11] > 200,
        "{seconds_out:?}"
    );
}

#[test]
fn bad_sectors_that_cannot_be_rewritten_are_left_alone_and_call_for_a_new_disk() {
    let fixture = StoreFixture::new();
    for piece in fixture.disks[2].files(DiskDirKind::Data).into_keys() {
        fixture.disks[2].add_bad_sector(piece, 70_000);
    }
    let command_names = |advice: &[Advice]| {
        let command = |step: &Advice| step.command.split(' ').nth(1).unwrap().to_owned();
        Vec::from_iter(advice.iter().map(command))
    };
    let mut simulator = HealingSimulator::new(&fixture, Heal::Auto);
    let scrubbed = simulator
        .store
        .run_command(&Scrub::default(), &mut ())
        .unwrap();
    let advised = command_names(&scrubbed.verdict.advice);
    assert!(advised[0] == "replace" && !advised.contains(&"scrub".to_owned()));

    simulator.run_for(10);
    let before = fixture.bytes_read();
    simulator.run_for(500);
    assert!(fixture.bytes_read() - before < 1 << 20);
    create_file(&simulator.store, "new", &test_contents("new", 1 << 20));
    assert_eq!(simulator.status().disks[2].state, DiskState::Damaged);
    simulator.run_for(24 * 3600);
    assert!(fixture.bytes_read() - before < 100 << 20);
    simulator.store.volume.close().unwrap();
    assert_eq!(command_names(&fixture.status().verdict.advice), ["replace"]);
}
