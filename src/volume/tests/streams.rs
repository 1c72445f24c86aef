//! Tests of several files being written or read at once: how many seeks a hard disk would make, and
//! what survives a crash.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use super::*;
use crate::disk::hooked::{ReadOrWriteCall, SimDiskWithCallHook};
use crate::memory::{MIN_MEMORY_TARGET, set_memory_target};

/// Returns the expected contents of a range of a file. Every eight bytes encode their file and
/// offset.
fn contents(file: usize, offset: usize, len: usize) -> Vec<u8> {
    let words = (offset..offset + len).step_by(8);
    words
        .flat_map(|at| ((file + 1) << 40 | at).to_le_bytes())
        .collect()
}

fn write(volume: &Volume, file: usize, offset: usize, len: usize) -> Result<()> {
    let ino = Ino(file as u64 + 10);
    let bytes = contents(file, offset, len);
    volume.write(ino, offset as u64, &bytes, |_, _| Ok(()))
}

fn holds(volume: &Volume, file: usize, offset: usize, len: usize) -> bool {
    let ino = Ino(file as u64 + 10);
    let mut found = vec![0; len];
    volume.read(ino, offset as u64, &mut found).unwrap();
    found == contents(file, offset, len)
}

/// Yields `(file, offset)` for each MiB of each file, alternating between the files.
fn interleaved(files: usize, mibs: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..mibs).flat_map(move |nth| (0..files).map(move |file| (file, nth * MIB)))
}

/// Runs `work`, and returns the most seeks that any one disk made, and the bytes read from all
/// disks.
fn seeks_and_bytes_read(store: &SimStore, work: impl FnOnce()) -> (u64, u64) {
    let counts = || {
        store
            .disks
            .iter()
            .map(|disk| (disk.seek_count(), disk.bytes_read()))
    };
    let before: Vec<_> = counts().collect();
    work();
    let mut max_seeks = 0;
    let mut total_read = 0;
    for ((seeks, read), (seeks_before, read_before)) in counts().zip(before) {
        max_seeks = max_seeks.max(seeks - seeks_before);
        total_read += read - read_before;
    }
    (max_seeks, total_read)
}

#[test]
fn files_written_together_are_written_and_read_in_long_runs() {
    const MIBS: usize = 48;
    let store = SimStore::create_with_default_code(1, SimDisk::new);
    store
        .disks
        .iter()
        .for_each(|disk| disk.set_capacity(1 << 40));
    let volume = store.open(StoreAccessMode::ReadWrite).unwrap();
    let (seeks, _) = seeks_and_bytes_read(&store, || {
        interleaved(3, MIBS).for_each(|(file, at)| write(&volume, file, at, MIB).unwrap());
        volume.close().unwrap();
    });
    let stripes = (3 * MIBS / 2) as u64;
    assert!(seeks <= stripes / 3, "{seeks} seeks to write");

    for (files, gone, most) in [(1, &[][..], 8), (3, &[], 30), (3, &[0, 1, 6], 30)] {
        store.set_disks_present(gone, false);
        let volume = store.open(StoreAccessMode::ReadOnly).unwrap();
        let (seeks, read) = seeks_and_bytes_read(&store, || {
            assert!(interleaved(files, MIBS).all(|(file, at)| holds(&volume, file, at, MIB)));
        });
        let mibs = read as usize / MIB;
        let most_mibs = files * MIBS * 3 / 2;
        assert!(seeks <= most, "{seeks} seeks for {files} without {gone:?}");
        assert!(mibs <= most_mibs, "{mibs} MiB for {files} without {gone:?}");
    }
}

#[test]
fn compressed_files_are_read_in_long_runs_too() {
    const MIBS: usize = 160;
    let store = SimStore::create_with_compression(1, None, SimDisk::new);
    store
        .disks
        .iter()
        .for_each(|disk| disk.set_capacity(1 << 40));
    let volume = store.open(StoreAccessMode::ReadWrite).unwrap();
    interleaved(3, MIBS).for_each(|(file, at)| write(&volume, file, at, MIB).unwrap());
    assert!(volume.ledger.capacity().live < (3 * MIBS * MIB / 5) as u64);
    volume.close().unwrap();
    let volume = store.open(StoreAccessMode::ReadOnly).unwrap();
    let (seeks, _) = seeks_and_bytes_read(&store, || {
        assert!(interleaved(3, MIBS).all(|(file, at)| holds(&volume, file, at, MIB)));
    });
    assert!(seeks <= 16, "{seeks} seeks");
}

#[test]
fn a_nearly_full_store_keeps_one_segment_open() {
    for (capacity, segments) in [(1 << 30, 3), (400 << 20, 1)] {
        let store = SimStore::create_with_default_code(1, SimDisk::new);
        store
            .disks
            .iter()
            .for_each(|disk| disk.set_capacity(capacity));
        let volume = store.open(StoreAccessMode::ReadWrite).unwrap();
        interleaved(3, 2).for_each(|(file, at)| write(&volume, file, at, MIB).unwrap());
        volume.flush_write_buffer().unwrap();
        assert_eq!(volume.core.segments.all().len(), segments);
    }
}

/// Appends to three files in turn, with long writes and with short ones that a commit puts in the
/// journal. Returns how many bytes of each file were committed before the first error.
fn append_to_three_files(volume: &Volume) -> usize {
    let mut acknowledged = 0;
    for len in [MIB, MIB, 8000, 8000, 2 * MIB, 8000] {
        let written = (0..3).try_for_each(|file| write(volume, file, acknowledged, len));
        if written.and_then(|()| volume.commit()).is_err() {
            break;
        }
        acknowledged += len;
    }
    acknowledged
}

#[test]
fn a_power_cut_among_several_streams_loses_nothing_acknowledged() {
    let mut reached = BTreeSet::new();
    for changes in (1..).step_by(23) {
        let left = Arc::new(AtomicI64::new(i64::MAX));
        let store = SimStore::create_with_default_code(changes as u64, |at| {
            let left = left.clone();
            SimDiskWithCallHook::new(changes as u64 * 100 + at, move |call| {
                match left.fetch_sub(i64::from(call == ReadOrWriteCall::Change), SeqCst) {
                    ..=0 => Err(std::io::Error::other("the power is off")),
                    _ => Ok(()),
                }
            })
        });
        let volume = store.open(StoreAccessMode::ReadWrite).unwrap();
        left.store(changes, SeqCst);
        let acknowledged = append_to_three_files(&volume);
        store.power_cut();
        drop(volume);
        let was_cut = left.swap(i64::MAX, SeqCst) <= 0;

        for (gone, access) in [
            (&[2, 5, 9][..], StoreAccessMode::ReadOnly),
            (&[], StoreAccessMode::ReadWrite),
        ] {
            store.set_disks_present(gone, false);
            let volume = store.open(access).unwrap();
            let is_whole = (0..3).all(|file| holds(&volume, file, 0, acknowledged));
            assert!(is_whole, "after {changes} changes, without {gone:?}");
            store.set_disks_present(gone, true);
        }
        reached.insert(acknowledged);
        if !was_cut {
            break;
        }
    }
    assert!(
        reached.len() >= 5 && reached.contains(&(4 * MIB + 24_000)),
        "{reached:?}"
    );
}

#[test]
fn gathered_stripes_survive_the_loss_of_disks_before_they_are_sent() {
    let store = SimStore::create_with_default_code(1, SimDisk::new);
    let volume = store.open(StoreAccessMode::ReadWrite).unwrap();
    interleaved(3, 8).for_each(|(file, at)| write(&volume, file, at, MIB).unwrap());
    assert!(interleaved(3, 8).all(|(file, at)| holds(&volume, file, at, MIB)));
    store.set_disks_present(&[0, 4, 8], false);
    volume.commit().unwrap();
    store.power_cut();
    drop(volume);
    let volume = store.open(StoreAccessMode::ReadOnly).unwrap();
    assert!(interleaved(3, 8).all(|(file, at)| holds(&volume, file, at, MIB)));
}

#[test]
fn long_reads_take_few_calls() {
    let calls = Arc::new(AtomicI64::new(0));
    let store = SimStore::create_with_default_code(1, |at| {
        let calls = calls.clone();
        SimDiskWithCallHook::new(at, move |_| {
            calls.fetch_add(1, SeqCst);
            Ok(())
        })
    });
    store
        .disks
        .iter()
        .for_each(|disk| disk.set_capacity(1 << 40));
    let volume = store.open(StoreAccessMode::ReadWrite).unwrap();
    interleaved(1, 96).for_each(|(file, at)| write(&volume, file, at, MIB).unwrap());
    volume.commits.close_segments_and_commit().unwrap();
    let cells = 96 * 4;

    calls.store(0, SeqCst);
    assert!(interleaved(1, 96).all(|(file, at)| holds(&volume, file, at, MIB)));
    let reading = calls.swap(0, SeqCst);
    assert!(reading <= cells / 3, "{reading} calls to read");
    repair_all(&volume, SegmentRepairMode::Scrub { repair: false });
    let scrubbing = calls.load(SeqCst);
    assert!(scrubbing <= cells * 3 / 2 / 2, "{scrubbing} calls to scrub");
}

#[test]
fn a_file_that_was_written_a_little_out_of_order_is_read_with_few_seeks() {
    let store = SimStore::create_with_default_code(1, SimDisk::new);
    store
        .disks
        .iter()
        .for_each(|disk| disk.set_capacity(1 << 40));
    let volume = store.open(StoreAccessMode::ReadWrite).unwrap();
    let mut order: Vec<usize> = (0..96).collect();
    order.chunks_mut(12).for_each(|some| some.rotate_left(1));
    order
        .iter()
        .for_each(|nth| write(&volume, 0, nth * MIB, MIB).unwrap());
    volume.commits.close_segments_and_commit().unwrap();
    let (seeks, read) = seeks_and_bytes_read(&store, || {
        assert!(interleaved(1, 96).all(|(file, at)| holds(&volume, file, at, MIB)));
    });
    assert!(
        seeks <= 4 && read < 100 << 20,
        "{seeks} seeks, {read} bytes"
    );
}

#[test]
fn compaction_and_a_scrub_move_in_long_runs() {
    let store = SimStore::create_with_default_code(1, SimDisk::new);
    store
        .disks
        .iter()
        .for_each(|disk| disk.set_capacity(1 << 40));
    let volume = store.open(StoreAccessMode::ReadWrite).unwrap();
    interleaved(1, 128).for_each(|(file, at)| write(&volume, file, at, MIB).unwrap());
    volume.commits.close_segments_and_commit().unwrap();
    let id = volume.core.segments.all()[0].id;
    let mut turns_at_the_disk = BTreeSet::new();

    let mut pace = |_| {
        turns_at_the_disk.insert(store.disks[0].bytes_read());
        Ok(())
    };
    let mode = SegmentRepairMode::Scrub { repair: false };
    volume.repair_segment(id, mode, &mut pace).unwrap();
    assert!(turns_at_the_disk.len() <= 5, "{turns_at_the_disk:?}");
    let (seeks, _) = seeks_and_bytes_read(&store, || {
        volume
            .compactor
            .rewrite_segment(id, &mut |_| Ok(()))
            .unwrap()
    });
    assert!(seeks <= 64 / 4, "{seeks} seeks to compact");
    assert!(interleaved(1, 128).all(|(file, at)| holds(&volume, file, at, MIB)));
}

#[test]
fn more_readers_than_the_cache_has_space_for_fetch_no_stripe_many_times() {
    const FILES: usize = 32;
    const MIBS: usize = 6;
    const READ_BYTES: usize = 256 << 10;
    let store = SimStore::create_with_default_code(1, SimDisk::new);
    store
        .disks
        .iter()
        .for_each(|disk| disk.set_capacity(1 << 40));
    let volume = store.open(StoreAccessMode::ReadWrite).unwrap();
    for file in 0..FILES {
        (0..MIBS).for_each(|mib| write(&volume, file, mib * MIB, MIB).unwrap());
    }
    volume.close().unwrap();
    let volume = store.open(StoreAccessMode::ReadOnly).unwrap();
    set_memory_target(Some(MIN_MEMORY_TARGET));
    let (_, read) = seeks_and_bytes_read(&store, || {
        for at in (0..MIBS * MIB).step_by(READ_BYTES) {
            assert!((0..FILES).all(|file| holds(&volume, file, at, READ_BYTES)));
        }
    });
    set_memory_target(None);
    let mibs = read as usize / MIB;
    assert!(mibs <= 3 * FILES * MIBS, "{mibs} MiB were read");
}
