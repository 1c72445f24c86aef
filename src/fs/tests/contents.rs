//! Tests of file contents: reads, writes, truncation and holes.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::super::contents::{MAX_FILE_SIZE, resize_up_to_txn_limit};
use super::*;
use crate::volume::KindOfSpaceNeeded;

const PUNCH: FallocateMode = FallocateMode {
    punch_hole: true,
    reserve: false,
    extend_size: false,
};

#[test]
fn random_writes_truncations_and_holes_match_a_model() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut rig = TestFs::new();
    let file = rig.create_file(ROOT, "f", b"");
    // The test never writes a zero byte, so the zeros in `model` are the file's holes.
    let mut model = Vec::new();
    for step in 1..=250u8 {
        let start = rng.random_range(0..60_000);
        let len = rng.random_range(1..9000);
        let end: usize = start + len;
        match rng.random_range(0..5) {
            0 => {
                rig.resize(file, start as u64).unwrap();
                model.resize(start, 0);
            }
            1 => {
                rig.fallocate(file, start as u64, len as u64, PUNCH)
                    .unwrap();
                model
                    .iter_mut()
                    .take(end)
                    .skip(start)
                    .for_each(|byte| *byte = 0);
            }
            _ => {
                let data = vec![step; len];
                rig.write(file, start as u64, &data, SYSCALL).unwrap();
                model.resize(model.len().max(end), 0);
                model[start..end].fill(step);
            }
        }
        if step % 80 == 0 {
            rig = rig.restart(StoreAccessMode::ReadWrite);
        }
        assert!(rig.contents(file) == model, "step {step}");
        let stored = model.iter().filter(|&&byte| byte != 0).count();
        assert_eq!(rig.inode(file).filled, stored as u64, "step {step}");

        let seek = |wanted| {
            rig.seek_data_or_hole(file, start as u64, wanted, |_| Ok(()))
                .ok()
        };
        let next = |hole| (start..model.len()).find(|&at| (model[at] == 0) == hole);
        let hole = next(true).or((start < model.len()).then_some(model.len()));
        assert_eq!(seek(SeekTarget::Data), next(false).map(|at| at as u64));
        assert_eq!(seek(SeekTarget::Hole), hole.map(|at| at as u64));
    }
}

#[test]
fn a_long_write_reads_back_unchanged() {
    let rig = TestFs::new();
    let data: Vec<u8> = (0..2_500_000u32).map(|at| (at % 251) as u8).collect();
    let file = rig.create_file(ROOT, "f", &data);
    assert!(rig.contents(file) == data);
}

#[test]
fn a_truncation_cut_short_leaves_a_prefix_and_no_old_bytes_beyond_it() {
    let rig = TestFs::new();
    let file = rig.create_file(ROOT, "f", b"");
    for at in 0..20_000 {
        rig.write(file, at * 2, &[1], WriteOrigin::Syscall).unwrap();
    }
    rig.sync().unwrap();
    // Leave unflushed writes both below and above the size at which the first truncation step will
    // stop. Each of them covers both stored bytes and holes.
    for at in [100, 39_000] {
        rig.write(file, at, &[2; 10], WriteOrigin::Syscall).unwrap();
    }
    let whole = rig.contents(file);
    let first_step = rig
        .volume
        .update_metadata(KindOfSpaceNeeded::Nothing, |txn| -> FsResult<_> {
            let mut node = InMemoryInode::load(txn, file)?;
            let finished = resize_up_to_txn_limit(txn, &mut node, 0, Time::default())?;
            node.save(txn);
            Ok(finished)
        });
    assert_eq!(first_step, Ok(false));

    let rig = rig.restart(StoreAccessMode::ReadWrite);
    let mut left = rig.contents(file);
    assert!(left.len() < whole.len() && whole.starts_with(&left));
    let filled = left.iter().filter(|&&byte| byte != 0).count();
    assert_eq!(rig.inode(file).filled, filled as u64);
    rig.resize(file, whole.len() as u64).unwrap();
    left.resize(whole.len(), 0);
    assert!(rig.contents(file) == left);
    assert_eq!(rig.resize(file, 0).unwrap().st_blocks(), 0);
}

#[test]
fn a_seek_finds_data_in_dirty_pages_of_a_mapping() {
    let rig = TestFs::new();
    let file = rig.create_file(ROOT, "f", b"stored");
    let mut cached = vec![6, 100];
    let mut flush = |range: std::ops::Range<u64>| {
        let mut due = cached.extract_if(.., |at| range.contains(at));
        due.try_for_each(|at| rig.write(file, at, b"cached", WriteOrigin::Mapping))
    };
    assert_eq!(
        rig.seek_data_or_hole(file, 0, SeekTarget::Hole, &mut flush),
        Ok(12)
    );
    assert_eq!(
        rig.seek_data_or_hole(file, 12, SeekTarget::Data, &mut flush),
        Ok(100)
    );
    assert_fails(
        rig.seek_data_or_hole(file, 106, SeekTarget::Hole, flush),
        Errno::NXIO,
    );
}

#[test]
fn sizes_stop_at_the_limit_and_allocation_at_the_free_space() {
    let rig = TestFs::new();
    let file = rig.create_file(ROOT, "f", b"");
    let extend = FallocateMode {
        punch_hole: false,
        reserve: true,
        extend_size: true,
    };
    rig.fallocate(file, 10, 90, extend).unwrap();
    assert_eq!(rig.contents(file), [0; 100]);
    assert_fails(rig.fallocate(file, 0, MAX_FILE_SIZE, extend), Errno::NOSPC);

    rig.write(file, MAX_FILE_SIZE - 1, b"x", SYSCALL).unwrap();
    assert_eq!(rig.stat(file).unwrap().st_blocks(), 1);
    assert_fails(rig.write(file, MAX_FILE_SIZE, b"x", SYSCALL), Errno::FBIG);
    assert_fails(rig.resize(file, MAX_FILE_SIZE + 1), Errno::FBIG);
    assert_fails(rig.resize(ROOT, 0), Errno::ISDIR);
}

#[test]
fn a_read_beside_a_truncate_takes_the_size_and_the_bytes_from_one_moment() {
    let rig = TestFs::new();
    let fs = &rig.fs;
    let file = rig.create_file(ROOT, "f", b"");
    let emptied = AttributeChange {
        size: Some(0),
        ..AttributeChange::default()
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..20_000 {
                fs.write(file, 0, &[1; 16], SYSCALL).unwrap();
                fs.set_attributes(file, &emptied).unwrap();
            }
        });
        while !writer.is_finished() {
            let mut bytes = [2; 16];
            let len = fs.read(file, 0, &mut bytes).unwrap();
            assert!(!bytes[..len].contains(&0), "the file never had a zero");
        }
    });
}
