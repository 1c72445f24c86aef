//! Exercises a store that a fuzz target has changed, as a read-only mount and `lrcfs-admin` would.
//!
//! Any step may fail, because the store may be damaged, but no step may panic.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::specimen::SampleStore;
use crate::error::Error;
use crate::format::ids::Ino;
use crate::fs::{Fs, InMemoryInode, SeekTarget, paths_of_inodes};
use crate::maintain::{Diff, OpenStore, Status};
use crate::settings::DEFAULT_SNAPSHOT_FOLDER;
use crate::volume::{SegmentRepairMode, StoreAccessMode, Volume};

/// If this bit is set in a fuzz input's first byte, the store is also opened for writing, so that
/// the writes of crash recovery are tested too.
pub(super) const INPUT_REQUESTS_WRITABLE_OPEN_BIT: u8 = 0x80;

/// How many bytes of a fuzzed store are scrubbed. A valid record can describe gigabytes of data,
/// which would take long to scrub even though nothing is wrong.
const MAX_SCRUB_BYTES: u64 = 1 << 20;
const BYTES_PER_FILE_READ: usize = 32 << 10;

/// Opens the store read-only, reads its whole tree, and scrubs some of it. Returns the number of
/// inodes that were reached, which is 0 if the store does not open.
pub(super) fn read_and_scrub_store(sample: &SampleStore) -> usize {
    let Ok(volume) = sample.open(StoreAccessMode::ReadOnly) else {
        return 0;
    };
    let inodes = read_all_reachable_inodes(&volume);
    let _ = paths_of_inodes(&volume, &inodes);
    check_disks_and_scrub_read_only(&volume);
    let _ = volume.close();
    inodes.len()
}

/// Opens the store read-only, reads it and scrubs it. Then also opens it for writing, if the first
/// byte of `input` has [`INPUT_REQUESTS_WRITABLE_OPEN_BIT`] set. That is optional because it takes
/// several times as long.
pub(super) fn read_store_and_maybe_open_writable(sample: &SampleStore, input: &[u8]) {
    read_and_scrub_store(sample);
    if input
        .first()
        .is_some_and(|mode| mode & INPUT_REQUESTS_WRITABLE_OPEN_BIT != 0)
        && let Ok(volume) = sample.open(StoreAccessMode::ReadWrite)
    {
        let _ = Fs::new(volume.clone());
        let _ = volume.close();
    }
}

/// Runs `status`, `diff` and the audit of space in use, and then reads every inode that can be
/// reached, in the current tree and in snapshots. Returns those inodes.
fn read_all_reachable_inodes(volume: &Arc<Volume>) -> BTreeSet<Ino> {
    let mut seen = BTreeSet::new();
    let Ok(store) = OpenStore::simulated(volume.clone(), "store".into()) else {
        return seen;
    };
    let fs = &store.fs;
    let _ = fs.usage();
    let _ = store.run_command(&Status::default(), &mut ());
    let mut to_visit: Vec<InMemoryInode> = fs.stat(Ino::ROOT).into_iter().collect();
    to_visit.extend(
        fs.lookup(Ino::ROOT, DEFAULT_SNAPSHOT_FOLDER.as_bytes())
            .ok()
            .flatten(),
    );
    let _ = store.run_command(&Diff::new("then"), &mut ());
    let _ = volume.verify_data_reference_counts(&mut || Ok(()));
    while let Some(node) = to_visit.pop() {
        if !seen.insert(node.ino) {
            continue;
        }
        read_inode_data_and_xattrs(fs, &node);
        let mut names = Vec::new();
        let _ = fs.list_directory(node.ino, 0, false, |_, name, _| {
            names.push(name.to_vec());
            true
        });
        let lookup = |name: &Vec<u8>| fs.lookup(node.ino, name).ok().flatten();
        to_visit.extend(names.iter().filter_map(lookup));
    }
    seen
}

fn read_inode_data_and_xattrs(fs: &Fs, node: &InMemoryInode) {
    let ino = node.ino;
    let _ = node.kind();
    let _ = node.st_blocks();
    let _ = fs.read_link(ino);
    let names = fs.xattr_names(ino, true).unwrap_or_default();
    for name in names.split(|&byte| byte == 0) {
        let _ = fs.get_xattr(ino, name);
    }
    let mut buffer = vec![0; BYTES_PER_FILE_READ];
    for offset in [0, node.inode.size.saturating_sub(5000)] {
        let _ = fs.read(ino, offset, &mut buffer);
        let _ = fs.seek_data_or_hole(ino, offset, SeekTarget::Data, |_| Ok(()));
        let _ = fs.seek_data_or_hole(ino, offset, SeekTarget::Hole, |_| Ok(()));
    }
}

fn check_disks_and_scrub_read_only(volume: &Volume) {
    if let Ok(survey) = volume.check_health() {
        let _ = volume.inodes_with_data_in_segment_ranges(&survey.lost);
    }
    let mut left = MAX_SCRUB_BYTES;
    let mut pace = |bytes: u64| {
        left = left.saturating_sub(bytes.max(MAX_SCRUB_BYTES / 64));
        match left {
            0 => Err(Error::refused("enough has been read")),
            _ => Ok(()),
        }
    };
    let _ = volume.scrub_metadata_files(false, &mut pace);
    for segment in volume.byte_counts_of_all_segments() {
        let _ = volume.repair_segment(
            segment.id,
            SegmentRepairMode::Scrub { repair: false },
            &mut pace,
        );
    }
}
