//! Fuzzes the receiver of a replication stream.
//!
//! With an even mode, the rest of the input is the stream as it is. With an odd one, it is the
//! payload of one valid frame. The stream is forced onto the sample store. Whether or not it is
//! accepted, the store must then hold a consistent tree, and its old snapshot unchanged.

use super::input_with_mode_byte;
use super::specimen::{SAMPLE_FILE_INO, SAMPLE_STORE};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::stream::MAX_FRAME_BYTES;
use crate::fs::{FallocateMode, Fs, WriteOrigin, paths_of_inodes};
use crate::maintain::{HasJobKind, OpenStore, SendSnapshot};
use crate::replication::{FramedLine, Line, ReceiveOptions, Receiver, Sender};
use crate::volume::StoreAccessMode;

fn open_sample() -> OpenStore {
    OpenStore::simulated(
        SAMPLE_STORE.open(StoreAccessMode::ReadWrite).unwrap(),
        "store".into(),
    )
    .unwrap()
}

/// Returns the digests of the inodes in the sample's snapshot.
fn digests_of_first_snapshot(fs: &Fs) -> Vec<Option<[u8; 16]>> {
    let digest = |number| {
        fs.digest_of_inode(SnapshotGeneration(1), Ino(number), &mut |_| Ok(()))
            .unwrap()
    };
    (1..8).map(digest).collect()
}

/// Asserts that every inode that the store counts has a path from the root.
fn assert_every_inode_has_a_path(fs: &Fs) {
    let mut count = 0;
    let live = Some(SnapshotGeneration::LIVE_FILESYSTEM);
    let checked = fs.for_each_batch_of_changed_inodes(None, live, |inodes| {
        count += inodes.len() as u64;
        for ino in inodes.into_iter().filter(|&ino| ino != Ino::ROOT) {
            let path = paths_of_inodes(fs.volume(), &[ino].into())?.pop().unwrap();
            assert_eq!(fs.resolve_path(&path), Ok(ino));
        }
        Ok(())
    });
    assert_eq!(checked.map(|()| count), Ok(fs.usage().unwrap().inodes));
}

/// Receives the stream in `input`, and returns whether it was accepted.
pub(super) fn receive(input: &[u8]) -> bool {
    let Some((mode, rest)) = input
        .split_first()
        .filter(|(_, rest)| rest.len() <= MAX_FRAME_BYTES)
    else {
        return false;
    };
    let mut stream = Vec::new();
    match mode % 2 {
        0 => stream.extend(rest),
        _ => FramedLine::new(&[][..], &mut stream)
            .send(rest, &mut || Ok(()))
            .unwrap(),
    }
    let fs = &open_sample().fs;
    let before = digests_of_first_snapshot(fs);
    let options = ReceiveOptions {
        force: true,
        ..ReceiveOptions::default()
    };
    let outcome = Receiver::new(fs, options).serve(
        &mut FramedLine::new(&stream[..], std::io::sink()),
        &mut || Ok(()),
    );
    if fs.is_replica().unwrap() {
        fs.promote(&mut || Ok(())).unwrap();
    }
    assert_eq!(digests_of_first_snapshot(fs), before);
    assert_every_inode_has_a_path(fs);
    fs.volume()
        .verify_data_reference_counts(&mut || Ok(()))
        .unwrap();
    outcome.is_ok()
}

/// Runs the target on one input.
pub fn run(input: &[u8]) {
    receive(input);
}

/// Returns a whole snapshot and a difference, each as a stream and as a payload.
pub(super) fn seeds() -> Vec<Vec<u8>> {
    let store = open_sample();
    store
        .fs
        .write(SAMPLE_FILE_INO, 100, &[9; 300], WriteOrigin::Syscall)
        .unwrap();
    store.fs.unlink(Ino::ROOT, b"file").unwrap();
    let punch_hole = FallocateMode {
        punch_hole: true,
        reserve: false,
        extend_size: false,
    };
    store
        .fs
        .fallocate(SAMPLE_FILE_INO, 400, 29_000, punch_hole)
        .unwrap();
    store.fs.take_snapshot(b"later", false).unwrap();
    let mut seeds = Vec::new();
    for from in [None, Some(&b"then"[..])] {
        let mut stream = Vec::new();
        let line = &mut FramedLine::new(&[][..], &mut stream);
        let sent = store.run_job(SendSnapshot::KIND, false, &mut (), |job| {
            Sender::new(&store.fs, line, job).send_plain_stream(b"later", from)
        });
        sent.unwrap();
        let mut line = FramedLine::new(&stream[..], std::io::sink());
        let payloads = Vec::from_iter(std::iter::from_fn(|| line.receive(&mut || Ok(())).unwrap()));
        seeds.extend([
            input_with_mode_byte(0, &stream),
            input_with_mode_byte(1, &payloads.concat()),
        ]);
    }
    seeds
}
