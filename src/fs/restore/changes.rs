//! Finds the names that may differ between a snapshot and the live tree, without visiting the
//! others.
//!
//! The keys that were saved since the snapshot say what has changed in the whole store. If those
//! are fewer than the entries of the folder, a restore visits only the names that they lead to.
//! Otherwise it visits every name in the folder. So it costs the smaller of the two.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::ControlFlow;

use crate::error::{Error, Result};
use crate::format::history::split_inode_from_key;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::tree::EntryKey;
use crate::fs::Fs;
use crate::metadata::SnapshotReader;
use crate::volume::{FileProgress, FileProgressCallback};

/// For each directory of a snapshot, the names at or below which something has changed since.
#[derive(Default)]
pub(super) struct ChangedNames {
    by_directory: HashMap<Ino, BTreeSet<Vec<u8>>>,
    /// The inodes whose names have been added.
    marked: HashSet<Ino>,
}

impl ChangedNames {
    /// Returns the names that have changed since the snapshot that `folder` is in, or `None` if
    /// visiting all of `folder` is cheaper than finding them.
    pub fn find_if_few(
        fs: &Fs,
        folder: Ino,
        progress: FileProgressCallback,
    ) -> Result<Option<Self>> {
        let (_, generation) = folder.split_inode_and_snapshot();
        let since = generation..SnapshotGeneration::LIVE_FILESYSTEM;
        let mut limit = 64;
        loop {
            let mut changes = 0;
            fs.volume
                .for_each_key_changed_since_snapshots(since.clone(), |_, _| {
                    changes += 1;
                    Ok(if changes < limit {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    })
                })?;
            if changes < limit {
                break;
            }
            if fs.count_entries_below(folder, limit, progress)? < limit {
                return Ok(None);
            }
            limit *= 4;
        }
        let mut names = Self::default();
        fs.volume
            .for_each_key_changed_since_snapshots(since, |index, saved| {
                let snapshot = SnapshotReader::for_generation(index, generation)?;
                let snapshot =
                    snapshot.ok_or_else(|| Error::refused("the snapshot has just been deleted"))?;
                names
                    .add_changed_key(snapshot, &saved.key)
                    .map(ControlFlow::Continue)
            })?;
        progress(FileProgress::default())?;
        Ok(Some(names))
    }

    fn add_changed_key(&mut self, snapshot: SnapshotReader, key: &[u8]) -> Result<()> {
        if let Some(EntryKey { directory, name }) = EntryKey::decode(key) {
            self.by_directory.entry(directory).or_default().insert(name);
        }
        let mut inodes = Vec::from_iter(split_inode_from_key(key).map(|(ino, _)| ino));
        while let Some(ino) = inodes.pop() {
            if ino < snapshot.next_ino && self.marked.insert(ino) {
                for EntryKey { directory, name } in snapshot.directory_entries_for_inode(ino)? {
                    self.by_directory.entry(directory).or_default().insert(name);
                    inodes.push(directory);
                }
            }
        }
        Ok(())
    }

    /// Removes and returns the changed names in `directory`.
    pub fn take_names_in(&mut self, directory: Ino) -> BTreeSet<Vec<u8>> {
        self.by_directory.remove(&directory).unwrap_or_default()
    }
}
