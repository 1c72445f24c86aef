//! Notes which snapshots are being read, so that the schedule does not delete one under a backup.
//!
//! A snapshot is *in use* while a file in it is open or a command is reading it, and for an hour
//! after it was last read. This is known only in memory.

use std::collections::HashMap;
use std::time::Duration;

use super::Fs;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::lock::Mutex;

/// How long a snapshot counts as in use after it was last read.
const TIME_IN_USE_AFTER_READ: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct SnapshotReaders(Mutex<HashMap<SnapshotGeneration, SnapshotUse>>);

#[derive(Default)]
struct SnapshotUse {
    /// How many open files and running commands use the snapshot.
    users: i64,
    /// When it was last read, in seconds since 1970.
    last_read: i64,
}

/// Keeps a snapshot in use until it is dropped.
pub(crate) struct SnapshotUseGuard<'a>(&'a Fs, Ino);

impl Drop for SnapshotUseGuard<'_> {
    fn drop(&mut self) {
        self.0.note_closed_in_snapshot(self.1);
    }
}

impl Fs {
    /// Notes that a file or directory has been read. Does nothing unless it is in a snapshot.
    pub(super) fn note_read(&self, ino: Ino) {
        self.note_use(ino, 0);
    }

    /// Notes that a file has been opened. Does nothing unless it is in a snapshot.
    pub fn note_opened_in_snapshot(&self, ino: Ino) {
        self.note_use(ino, 1);
    }

    /// Undoes one call of [`Self::note_opened_in_snapshot`].
    pub fn note_closed_in_snapshot(&self, ino: Ino) {
        self.note_use(ino, -1);
    }

    /// Keeps the snapshot `generation` in use until the guard is dropped.
    pub fn keep_snapshot_in_use(&self, generation: SnapshotGeneration) -> SnapshotUseGuard<'_> {
        let root = Ino::ROOT.as_seen_in_snapshot(generation);
        self.note_opened_in_snapshot(root);
        SnapshotUseGuard(self, root)
    }

    fn note_use(&self, ino: Ino, new_users: i64) {
        let (_, generation) = ino.split_inode_and_snapshot();
        if generation != SnapshotGeneration::LIVE_FILESYSTEM {
            let now = self.now().seconds;
            let mut snapshots = self.snapshot_readers.0.lock();
            let used = snapshots.entry(generation).or_default();
            used.users += new_users;
            used.last_read = now;
        }
    }

    pub fn is_snapshot_in_use(&self, generation: SnapshotGeneration) -> bool {
        let now = self.now().seconds;
        let mut snapshots = self.snapshot_readers.0.lock();
        snapshots.retain(|_, used| {
            used.users > 0 || now.abs_diff(used.last_read) < TIME_IN_USE_AFTER_READ.as_secs()
        });
        snapshots.contains_key(&generation)
    }
}
