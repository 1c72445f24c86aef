//! Finds the files whose data is lost, for a report.
//!
//! A file has one path for each of its names in the live tree and in every snapshot, so there can
//! be far more paths than files, and each path is slow to find. Counting the files is much quicker,
//! and is enough for the health, for metrics and for a summary.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{OpenStore, text};
use crate::error::Result;
use crate::format::ids::{Ino, SegmentId};

/// The files that have data in some unreadable ranges.
pub(super) struct LostFiles {
    /// How many there are. A file counts once, however many names and snapshots it has.
    pub count: u64,
    /// Their paths, sorted.
    pub paths: Vec<String>,
}

impl LostFiles {
    /// Finds the files that have data in `ranges`. With `max_paths`, gives one path each for at
    /// most that many files, and otherwise every path of every file.
    pub fn find(
        store: &OpenStore,
        ranges: &[(SegmentId, Range<u64>)],
        max_paths: Option<usize>,
    ) -> Result<Self> {
        let files = store.volume.one_inode_per_file_in_segment_ranges(ranges)?;
        let paths = match max_paths {
            None => file_paths(
                store,
                &store.volume.inodes_with_data_in_segment_ranges(ranges)?,
            )?,
            Some(max_paths) => {
                let mut paths = Vec::new();
                for &ino in files.iter().take(max_paths) {
                    paths.extend(file_paths(store, &[ino].into())?.into_iter().next());
                }
                paths.sort();
                paths
            }
        };
        Ok(Self {
            count: files.len() as u64,
            paths,
        })
    }
}

/// Returns the paths of the files `inodes`, as text for a report.
pub(super) fn file_paths(store: &OpenStore, inodes: &BTreeSet<Ino>) -> Result<Vec<String>> {
    let paths = crate::fs::paths_of_inodes(&store.volume, inodes)?;
    Ok(paths
        .iter()
        .map(|path| text::escape_invalid_utf8(path))
        .collect())
}
