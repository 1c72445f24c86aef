//! Checks a restore, or a rollback that goes file by file, against the model.
//!
//! Both make new inodes, whose numbers the model does not predict. So they are checked path by
//! path, and the model then adopts the tree that they have left.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use super::tree::{InodeMap, ModelInode};
use super::{FilesystemContents, FsModel, NameBytes};
use crate::error::{ErrorKind, Result};
use crate::format::ids::Ino;
use crate::format::tree::CountersKey;
use crate::fs::Fs;
use crate::metadata::MetadataLookup;
use crate::volume::FileProgressCallback;

/// The names that lead from the root to a file.
type ModelPath = Vec<NameBytes>;

/// A restore of one path from a snapshot, or a rollback to it.
#[derive(Clone, Debug)]
pub(crate) struct RestoreOperation {
    pub snapshot: NameBytes,
    /// The path to restore, or `None` for a rollback.
    pub path: Option<ModelPath>,
}

/// What a path must lead to afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Expected {
    /// The live inode that it led to before, unchanged.
    Live(Ino),
    /// That directory, with any modification time.
    LiveDirectory(Ino),
    /// A copy of this inode of the snapshot.
    Restored(Ino),
    /// A copy of this directory of the snapshot, with any modification time.
    RestoredParent(Ino),
}

/// Returns every path in a tree, with its inode.
fn paths_in(items: &InodeMap) -> BTreeMap<ModelPath, Ino> {
    let mut paths = BTreeMap::new();
    let mut pending = vec![(Vec::new(), Ino::ROOT)];
    while let Some((path, ino)) = pending.pop() {
        let entries = items[&ino].entries.iter();
        pending.extend(
            entries.map(|(name, &child)| ([&path[..], std::slice::from_ref(name)].concat(), child)),
        );
        paths.insert(path, ino);
    }
    paths
}

/// Returns an inode without the fields that a restore need not bring back.
fn comparable(item: &ModelInode) -> ModelInode {
    ModelInode {
        links: 0,
        size: item.bytes.0.len() as u64,
        accessed: None,
        reserved: Vec::new(),
        policy: None,
        entries: BTreeMap::new(),
        parent: None,
        ..item.clone()
    }
}

impl RestoreOperation {
    /// Picks a restore or a rollback, unless the model has no snapshot.
    pub fn random(model: &FsModel, rng: &mut ChaCha8Rng) -> Option<Self> {
        let (snapshot, items) = model.tree.snapshots.iter().choose(rng)?;
        let path = match rng.random_range(0..6) {
            0 if !model.rolls_back_key_by_key(snapshot) => None,
            0 | 1 => Some(Vec::new()),
            _ => paths_in(items).into_keys().choose(rng),
        };
        Some(Self {
            snapshot: snapshot.clone(),
            path,
        })
    }

    /// Runs the operation on `fs`, whose tree is that of `model`. Checks the result, and returns a
    /// model of it.
    pub fn run_and_check(
        &self,
        fs: &Fs,
        model: &FsModel,
        progress: FileProgressCallback,
    ) -> Result<FsModel> {
        let mut model = model.clone();
        let (generation, _) = fs.volume.find_snapshot(&self.snapshot)?;
        let outcome = match &self.path {
            Some(path) => fs
                .restore(generation, &path.join(&b'/'), progress)
                .map(drop),
            None => {
                model.remount();
                fs.roll_back(&self.snapshot, progress).map(drop)
            }
        };
        let is_refused = match outcome {
            Err(error)
                if error.kind() == ErrorKind::Refused && self.has_unusable_parent(&model) =>
            {
                true
            }
            Err(error) if error.to_string().contains("past its quota") => true,
            outcome => outcome.map(|()| false)?,
        };
        let after = model.adopting(fs);
        if is_refused {
            let kept = paths_in(&after.tree.items);
            assert!(
                paths_in(&model.tree.items)
                    .iter()
                    .all(|(path, ino)| kept.get(path) == Some(ino)),
                "{self:?}"
            );
        } else {
            self.assert_complete(&model, &after);
            self.assert_replaced_files_are_kept(&model, &after);
            self.assert_within_quotas(&model, &after);
        }
        Ok(after)
    }

    /// Returns whether a directory above the path is now a file, or if it or the path has snapshots
    /// off.
    fn has_unusable_parent(&self, model: &FsModel) -> bool {
        let top = self.path.as_deref().unwrap_or_default();
        let live = paths_in(&model.tree.items);
        let mut parents = (0..top.len())
            .filter_map(|len| live.get(&top[..len]))
            .map(|ino| &model.tree.items[ino]);
        parents.any(|item| !item.is_directory() || item.has_snapshots_off())
            || live
                .get(top)
                .is_some_and(|ino| model.tree.items[ino].has_snapshots_off())
    }

    /// Works out what each path must lead to, once the operation has been done on `before`.
    fn expected_paths(&self, before: &FsModel) -> BTreeMap<ModelPath, Expected> {
        let top = self.path.as_deref().unwrap_or_default();
        let [live, source] = [&before.tree.items, &before.tree.snapshots[&self.snapshot]];
        let [live_paths, source_paths] = [live, source].map(paths_in);
        let is_directory_in =
            |paths: &BTreeMap<ModelPath, Ino>, items: &InodeMap, path: &ModelPath| {
                paths.get(path).is_some_and(|ino| items[ino].is_directory())
            };
        let left_alone = Vec::from_iter(live_paths.iter().filter_map(|(path, ino)| {
            let had_snapshots_off = source_paths
                .get(path)
                .is_some_and(|ino| source[ino].has_snapshots_off());
            (live[ino].has_snapshots_off() || (had_snapshots_off && live[ino].is_directory()))
                .then_some(path)
        }));
        let is_left_alone =
            |path: &ModelPath| left_alone.iter().any(|folder| path.starts_with(folder));
        let mut expected = BTreeMap::new();
        for (path, &ino) in &source_paths {
            if path.starts_with(top) && !is_left_alone(path) {
                expected.insert(path.clone(), Expected::Restored(ino));
            } else if top.starts_with(path) {
                expected.insert(path.clone(), Expected::RestoredParent(ino));
            }
        }
        for (path, &ino) in &live_paths {
            let leads_to_left_alone = left_alone.iter().any(|folder| folder.starts_with(path));
            if is_left_alone(path) || !(path.starts_with(top) || top.starts_with(path)) {
                expected.insert(path.clone(), Expected::Live(ino));
            } else if path.len() < top.len()
                || (leads_to_left_alone && !is_directory_in(&source_paths, source, path))
            {
                expected.insert(path.clone(), Expected::LiveDirectory(ino));
            }
        }
        expected
    }

    /// Asserts that `after` is what the operation must make of `before`.
    pub fn assert_complete(&self, before: &FsModel, after: &FsModel) {
        let [live, source] = [&before.tree.items, &before.tree.snapshots[&self.snapshot]];
        let expected = self.expected_paths(before);
        let found = paths_in(&after.tree.items);
        assert_eq!(
            Vec::from_iter(found.keys()),
            Vec::from_iter(expected.keys()),
            "{self:?}"
        );
        let mut copies = BTreeSet::new();
        for ((path, ino), expected) in found.into_iter().zip(expected.into_values()) {
            let item = &after.tree.items[&ino];
            let (Expected::Live(original)
            | Expected::LiveDirectory(original)
            | Expected::Restored(original)
            | Expected::RestoredParent(original)) = expected;
            let (wanted, has_any_time) = match expected {
                Expected::Live(old) | Expected::LiveDirectory(old) => {
                    assert_eq!(ino, old, "{self:?} replaced {path:?}");
                    (&live[&old], expected != Expected::Live(old))
                }
                Expected::RestoredParent(old) => (&source[&old], true),
                Expected::Restored(old) => {
                    copies.insert((old, ino));
                    (&source[&old], false)
                }
            };
            let modified = if has_any_time {
                item.modified
            } else {
                wanted.modified
            };
            assert_eq!(
                comparable(item),
                ModelInode {
                    modified,
                    ..comparable(wanted)
                },
                "{self:?} at {path:?}"
            );
            let renamed = live
                .get(&original)
                .filter(|item| item.policy.is_some() && !item.has_snapshots_off());
            assert_eq!(
                item.policy,
                live.get(&ino).or(renamed).unwrap_or(wanted).policy,
                "{self:?} at {path:?}"
            );
        }
        // Two restored names are hard links of one file exactly if they were in the snapshot.
        let (originals, restored): (BTreeSet<_>, BTreeSet<_>) = copies.iter().copied().unzip();
        assert!(
            originals.len() == copies.len() && restored.len() == copies.len(),
            "{self:?}: {copies:?}"
        );
    }

    /// Asserts that each file of `found` is either as it was in `before`, or as it is in the
    /// snapshot, and that no file is missing which the operation must leave alone or replace.
    pub fn assert_partly_done(&self, before: &FsModel, found: &InodeMap) {
        let sides = [&before.tree.items, &before.tree.snapshots[&self.snapshot]]
            .map(|items| (items, paths_in(items)));
        let found_paths = paths_in(found);
        for (path, ino) in found_paths
            .iter()
            .filter(|(_, ino)| !found[ino].is_directory())
        {
            let mut versions = sides
                .iter()
                .filter_map(|(items, paths)| Some(comparable(&items[paths.get(path)?])));
            assert!(
                versions.any(|item| item == comparable(&found[ino])),
                "{self:?} spoiled {path:?}"
            );
        }
        for (path, expected) in self.expected_paths(before) {
            let is_file_in = |(items, paths): &(&InodeMap, BTreeMap<ModelPath, Ino>)| {
                paths
                    .get(&path)
                    .is_some_and(|ino| !items[ino].is_directory())
            };
            let must_exist = matches!(expected, Expected::Live(_)) || sides.iter().all(is_file_in);
            assert!(
                !must_exist || found_paths.contains_key(&path),
                "{self:?} lost {path:?}"
            );
        }
    }

    /// Asserts that the old snapshots and the open files are unchanged, and that a restore has
    /// taken a snapshot which has every file that it removed.
    fn assert_replaced_files_are_kept(&self, before: &FsModel, after: &FsModel) {
        let mut new_snapshots = after.tree.snapshots.clone();
        for (name, items) in &before.tree.snapshots {
            assert!(
                new_snapshots.remove(name).as_ref() == Some(items),
                "{self:?} changed {name:?}"
            );
        }
        for ino in &before.held {
            assert_eq!(
                after.tree.items[ino].bytes, before.tree.items[ino].bytes,
                "{self:?}"
            );
        }
        let found = paths_in(&after.tree.items);
        let removed = paths_in(&before.tree.items)
            .into_iter()
            .filter(|(path, ino)| found.get(path) != Some(ino));
        for (path, ino) in removed.filter(|_| self.path.is_some()) {
            let safety = new_snapshots
                .values()
                .next()
                .expect("there is a snapshot of what was replaced");
            assert_eq!(
                comparable(&safety[&ino]),
                comparable(&before.tree.items[&ino]),
                "{self:?} at {path:?}"
            );
        }
    }

    /// Asserts that a restore has taken no folder past its quota. That is exact only if no file is
    /// open or has several names, since such a file may go on counting after it has been replaced.
    fn assert_within_quotas(&self, before: &FsModel, after: &FsModel) {
        let mut items = before
            .tree
            .items
            .values()
            .chain(before.tree.snapshots[&self.snapshot].values());
        if self.path.is_none()
            || !before.held.is_empty()
            || items.any(|item| item.links > 1 && !item.is_directory())
        {
            return;
        }
        for (folder, &old) in &before.tree.usage {
            let quota = before.tree.items[folder]
                .policy
                .and_then(|policy| policy.quota);
            let used = after.tree.usage.get(folder).copied().unwrap_or(0);
            assert!(
                used <= quota.unwrap_or(u64::MAX).max(old),
                "{self:?} took {folder:?} to {used}"
            );
        }
    }
}

impl FsModel {
    /// Returns a model of the tree that `fs` has now, with this model's open files. The link
    /// counts, sizes and usage are worked out anew, so that comparing the model with `fs` still
    /// checks them.
    pub fn adopting(&self, fs: &Fs) -> Self {
        let view = || fs.volume.metadata_view();
        let mut model = Self {
            tree: FilesystemContents::read_from_fs(fs, &self.held).expect("everything reads"),
            next_ino: view().get(&CountersKey {}).unwrap().unwrap().next_ino,
            ..self.clone()
        };
        // Which policy a file keeps when it loses its last name depends on the order of the
        // changes.
        for &ino in &self.held {
            model.policy_of_inode.remove(&ino);
            model.policy_of_inode.extend(
                fs.stat(ino)
                    .unwrap()
                    .inode
                    .extras
                    .policy
                    .map(|folder| (ino, folder)),
            );
        }
        model.recompute_derived_fields();
        model
    }
}
