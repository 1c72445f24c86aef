//! Lists the paths that differ between two snapshots, or between a snapshot and the live tree.
//!
//! Each snapshot has a number, its *generation*. The first time that a metadata key changes after a
//! snapshot, its old value is saved under that generation. So a diff need not walk both trees: it
//! compares only the keys that were saved between the two generations. The two versions of the tree
//! are called *sides*, with 0 for the earlier and 1 for the later.
//!
//! Nothing is saved for the entries of a directory that exists on one side only, so such a
//! directory is listed in full. Finally, the changes to each inode are turned into paths.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use super::paths::path_of_directory_entry;
use super::{Fs, KernelCacheAction};
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::history::split_inode_from_key;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::policy::{LeftOut, LeftOutKey, PolicyKey};
use crate::format::replication::OmittedKey;
use crate::format::tree::{DirectoryEntry, EntryKey, Inode, InodeKey, OrphanKey, Time};
use crate::index::Index;
use crate::metadata::{MetadataLookup, SnapshotReader};

/// How a path differs between the two versions of the tree that a diff compares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ChangeKind {
    /// The path is new.
    Added,
    /// The file's contents, mode, owner, modification time, flags or extended attributes changed.
    /// Adding or removing entries does not count as modifying a directory.
    Modified,
    /// The path no longer exists.
    Removed,
    /// The file had another path before. The contents of a renamed directory are not listed as
    /// renamed themselves.
    Renamed,
}

/// One line of a diff: a path, what happened to it, and the old path if it was renamed.
pub(crate) type PathChange = (Vec<u8>, ChangeKind, Option<Vec<u8>>);

/// The directory entries of one inode that exist in only one of the two compared trees: first those
/// that were removed, then those that were added.
type RemovedAndAddedEntries = [BTreeSet<EntryKey>; 2];

/// The differences found so far between two versions of the tree, by inode number. They are turned
/// into paths at the end of the diff.
#[derive(Default)]
struct ChangedInodes {
    /// The directory entries that each inode lost and gained.
    entry_changes: BTreeMap<Ino, RemovedAndAddedEntries>,
    /// The inodes whose contents or attributes differ.
    modified: BTreeSet<Ino>,
    /// Directories that exist in only one of the two compared trees, each with that tree's index (0
    /// for the earlier, 1 for the later). Comparing changed keys does not find their entries, so
    /// they still have to be listed.
    unlisted_directories: Vec<(usize, Ino)>,
}

/// Opens a reader for each of the two versions of the tree (snapshots or the live tree) that a diff
/// compares. Fails if either snapshot has been deleted.
fn open_compared_snapshots<'a>(
    index: &'a Index,
    generations: [SnapshotGeneration; 2],
) -> Result<[SnapshotReader<'a>; 2]> {
    let open = |generation| {
        SnapshotReader::for_generation(index, generation)?
            .ok_or_else(|| Error::refused("the snapshot has just been deleted"))
    };
    Ok([open(generations[0])?, open(generations[1])?])
}

/// Returns whether either of the compared trees leaves out the inode `ino` because of a policy, or
/// with `only_entries` at least its entries. A diff cannot tell what changed there, so it says
/// nothing.
fn is_left_out_on_either_side(
    sides: [SnapshotReader; 2],
    ino: Ino,
    only_entries: bool,
) -> Result<bool> {
    let marks = [sides[0].left_out(ino)?, sides[1].left_out(ino)?];
    Ok(marks.contains(&Some(LeftOut::Inode))
        || (only_entries && marks.contains(&Some(LeftOut::Entries))))
}

impl ChangedInodes {
    /// Compares one metadata key's value in the earlier and the later tree (`sides`). If it
    /// differs, records the added or removed directory entry, or that the key's inode was modified.
    fn record_if_metadata_value_differs(
        &mut self,
        sides: [SnapshotReader; 2],
        key: &[u8],
    ) -> Result<()> {
        let Some((owner, _)) = split_inode_from_key(key) else {
            return Ok(());
        };
        if matches!(key[0], LeftOutKey::TAG | OmittedKey::TAG)
            || is_left_out_on_either_side(sides, owner, key[0] == EntryKey::TAG)?
        {
            return Ok(());
        }
        let value = |side: SnapshotReader| {
            if side.has_inode(owner)? {
                side.value_of_key(key)
            } else {
                Ok(None)
            }
        };
        let values = [value(sides[0])?, value(sides[1])?];
        if values[0] == values[1] {
            return Ok(());
        }
        match (key[0], values) {
            (OrphanKey::TAG | PolicyKey::TAG, _) => {}
            (EntryKey::TAG, [before, after]) => {
                let decode = |value: Option<Vec<u8>>| {
                    value
                        .map(|bytes| codec::decode::<DirectoryEntry>(&bytes))
                        .transpose()
                };
                let entries = [decode(before)?, decode(after)?];
                let inode_differs =
                    entries[0].map(|entry| entry.ino) != entries[1].map(|entry| entry.ino);
                for (side, entry) in entries.into_iter().enumerate().filter(|_| inode_differs) {
                    if let Some((key, entry)) = EntryKey::decode(key).zip(entry) {
                        self.record_added_or_removed_entry(sides, side, key, entry)?;
                    }
                }
            }
            (InodeKey::TAG, [Some(before), Some(after)]) => {
                let is_modified = clear_fields_ignored_by_diff(codec::decode(&before)?)
                    != clear_fields_ignored_by_diff(codec::decode(&after)?);
                if is_modified {
                    self.modified.insert(owner);
                }
            }
            (InodeKey::TAG, _) => {}
            _ => drop(self.modified.insert(owner)),
        }
        Ok(())
    }

    /// Records a directory entry that exists in only one of the two compared trees, `sides[side]`.
    /// If the entry leads to a directory that the other tree lacks, queues that directory to be
    /// listed.
    fn record_added_or_removed_entry(
        &mut self,
        sides: [SnapshotReader; 2],
        side: usize,
        key: EntryKey,
        entry: DirectoryEntry,
    ) -> Result<()> {
        let is_first_visit = self.entry_changes.entry(entry.ino).or_default()[side].insert(key);
        if is_first_visit
            && entry.is_directory()
            && !sides[1 - side].has_inode(entry.ino)?
            && !sides[side].hides_entries_of(entry.ino)?
        {
            self.unlisted_directories.push((side, entry.ino));
        }
        Ok(())
    }
}

/// Returns the key by which a diff is sorted: by path, and a removal before other changes.
fn sort_key(difference: &PathChange) -> impl Ord {
    let (path, kind, _) = difference;
    (path, *kind != ChangeKind::Removed, difference)
}

/// Clears the fields of an inode that do not count as a modification in a diff: the access time,
/// the policy, reserved space, and whatever changes when the inode or its entries are linked,
/// unlinked or renamed.
fn clear_fields_ignored_by_diff(mut inode: Inode) -> Inode {
    inode.links = 0;
    inode.extras.policy = None;
    inode.extras.reserved = 0;
    inode.accessed = Time::default();
    inode.changed = Time::default();
    if inode.is_directory() {
        inode.size = 0;
        inode.next_cookie = 0;
        inode.modified = Time::default();
        inode.parent = Ino::ROOT;
    }
    inode
}

impl Fs {
    /// Returns the paths that differ between the snapshots numbered `from` and `to`, as the changes
    /// that turn the first into the second. Either may be the earlier one, and `to` may be the live
    /// tree. The result is sorted by path, with a removal before any other change to the same path.
    /// `check_cancelled` is called between steps, and its error ends the diff.
    pub fn diff(
        &self,
        from: SnapshotGeneration,
        to: SnapshotGeneration,
        check_cancelled: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Vec<PathChange>> {
        if to == SnapshotGeneration::LIVE_FILESYSTEM {
            self.notify_kernel_cache(KernelCacheAction::WriteBack);
            self.volume.flush_write_buffer()?;
        }
        // If a snapshot is shown in place of the live tree, as in a replica, compare with that.
        let stand_in = self.volume.metadata_view().snapshot_shown_as_live_tree();
        let to = stand_in
            .filter(|_| to == SnapshotGeneration::LIVE_FILESYSTEM)
            .unwrap_or(to);
        let generations = [from.min(to), from.max(to)];
        let mut found = ChangedInodes::default();
        self.volume.for_each_key_changed_since_snapshots(
            generations[0]..generations[1],
            |index, saved| {
                found
                    .record_if_metadata_value_differs(
                        open_compared_snapshots(index, generations)?,
                        &saved.key,
                    )
                    .map(ControlFlow::Continue)
            },
        )?;
        while let Some((side, directory)) = found.unlisted_directories.pop() {
            check_cancelled()?;
            let view = self.volume.metadata_view();
            let mut entries = Vec::new();
            let sides = open_compared_snapshots(view.index(), generations)?;
            let first = EntryKey {
                directory: directory.as_seen_in_snapshot(generations[side]),
                name: Vec::new(),
            };
            view.scan(&first, |key, entry| {
                let ino = entry.ino.split_inode_and_snapshot().0;
                entries.push((
                    EntryKey { directory, ..key },
                    DirectoryEntry { ino, ..entry },
                ));
                ControlFlow::Continue(())
            })?;
            for (key, entry) in entries {
                found.record_added_or_removed_entry(sides, side, key, entry)?;
            }
        }

        let mut all = Vec::new();
        for ino in &found.modified | &found.entry_changes.keys().copied().collect() {
            check_cancelled()?;
            let mut entry_changes = found.entry_changes.remove(&ino).unwrap_or_default();
            if from > to {
                entry_changes.reverse();
            }
            self.append_path_changes_of_inode(
                ino,
                [from, to],
                entry_changes,
                found.modified.contains(&ino),
                &mut all,
            )?;
        }
        all.sort_by(|a, b| sort_key(a).cmp(&sort_key(b)));
        Ok(all)
    }

    /// Appends to `differences` the paths of one inode that were added, removed, renamed or
    /// modified. A name that the inode lost is paired with a name that it gained, if there is one,
    /// and reported as a rename.
    fn append_path_changes_of_inode(
        &self,
        ino: Ino,
        [from, to]: [SnapshotGeneration; 2],
        [lost_names, gained_names]: RemovedAndAddedEntries,
        is_modified: bool,
        differences: &mut Vec<PathChange>,
    ) -> Result<()> {
        let view = self.volume.metadata_view();
        // Fail if either snapshot has been deleted meanwhile, since the paths would be wrong.
        open_compared_snapshots(view.index(), [from, to])?;
        let paths = |keys: BTreeSet<EntryKey>, generation| {
            let seen = |key: EntryKey| EntryKey {
                directory: key.directory.as_seen_in_snapshot(generation),
                ..key
            };
            keys.into_iter()
                .filter_map(|key| path_of_directory_entry(&view, seen(key)).transpose())
                .collect::<Result<Vec<_>>>()
        };
        let mut lost_names = paths(lost_names, from)?.into_iter();
        let gained_names = paths(gained_names, to)?;
        let mut added = Vec::new();
        for path in gained_names {
            match lost_names.next() {
                Some(old) => differences.push((path, ChangeKind::Renamed, Some(old))),
                None => added.push(path),
            }
        }
        differences.extend(lost_names.map(|path| (path, ChangeKind::Removed, None)));
        if is_modified && ino == Ino::ROOT {
            differences.push((b"/".to_vec(), ChangeKind::Modified, None));
        } else if is_modified
            && !view
                .directory_entries_for_inode(ino.as_seen_in_snapshot(from))?
                .is_empty()
        {
            for key in view.directory_entries_for_inode(ino.as_seen_in_snapshot(to))? {
                if let Some(path) =
                    path_of_directory_entry(&view, key)?.filter(|path| !added.contains(path))
                {
                    differences.push((path, ChangeKind::Modified, None));
                }
            }
        }
        differences.extend(
            added
                .into_iter()
                .map(|path| (path, ChangeKind::Added, None)),
        );
        Ok(())
    }
}
