//! Compares a folder in a snapshot with the live one, and lists what a restore must change.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};

use super::changes::ChangedNames;
use super::compare::{are_same_file, have_same_attributes};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::policy::{LeftOut, LeftOutKey};
use crate::format::tree::{DirectoryEntry, EntryKey};
use crate::fs::walk::EntryReader;
use crate::fs::{Fs, FsResult};
use crate::metadata::MetadataLookup;
use crate::volume::{FileProgress, FileProgressCallback};

/// A live directory, and the directory in the snapshot that it is to match.
#[derive(Clone, Copy)]
pub(super) struct DirectoryPair {
    pub live: Ino,
    pub source: Ino,
}

/// The changes that make a live file or folder what it is in a snapshot.
#[derive(Default)]
pub(super) struct RestorePlan {
    /// The live name to restore, or `None` for the root.
    pub top: Option<EntryKey>,
    /// The live entries to remove, with everything below them.
    pub removals: Vec<(EntryKey, DirectoryEntry)>,
    /// The live names at which to put a copy of an entry of the snapshot, with everything below it.
    pub copies: Vec<(EntryKey, DirectoryEntry)>,
    /// The directories that must get their attributes back, once their entries are restored.
    pub directories: Vec<DirectoryPair>,
    /// For a file of the snapshot that has several names, the live file that already equals it.
    pub unchanged_links: HashMap<Ino, Ino>,
    /// The live directories that are not compared, because they have or had snapshots off.
    pub left_alone: Vec<Ino>,
}

/// Returns whether snapshots leave out the entries of `directory`, which may be live or in a
/// snapshot.
pub(super) fn has_snapshots_off(fs: &Fs, directory: Ino) -> FsResult<bool> {
    let mark = fs
        .volume
        .metadata_view()
        .get(&LeftOutKey { ino: directory })?;
    Ok(mark == Some(LeftOut::Entries))
}

impl RestorePlan {
    /// Plans a restore from the snapshot `generation`. `top` is the live name to restore and its
    /// entry in the snapshot, or `None` for the root.
    pub fn new(
        fs: &Fs,
        generation: SnapshotGeneration,
        top: Option<(EntryKey, DirectoryEntry)>,
        progress: FileProgressCallback,
    ) -> FsResult<Self> {
        let mut planner = Planner {
            fs,
            plan: Self::default(),
            pending: Vec::new(),
            matched_links: HashSet::new(),
        };
        match top {
            None => planner.pending.push(DirectoryPair {
                live: Ino::ROOT,
                source: Ino::ROOT.as_seen_in_snapshot(generation),
            }),
            Some((key, source)) => {
                planner.plan.top = Some(key.clone());
                let live = fs.volume.metadata_view().get(&key)?;
                planner.compare_entries(key, Some(source), live)?;
            }
        }
        let mut changed = match planner.pending.first() {
            Some(top) => ChangedNames::find_if_few(fs, top.source, progress)?,
            None => None,
        };
        let mut compared = HashSet::new();
        while let Some(pair) = planner.pending.pop() {
            // A directory that a program moves meanwhile could be met twice.
            if compared.insert(pair.live) {
                planner.compare_directories(pair, changed.as_mut(), progress)?;
            }
        }
        Ok(planner.plan)
    }

    pub fn is_empty(&self) -> bool {
        self.entry_change_count() == 0 && self.directories.is_empty()
    }

    fn entry_change_count(&self) -> usize {
        self.removals.len() + self.copies.len()
    }
}

struct Planner<'a> {
    fs: &'a Fs,
    plan: RestorePlan,
    /// The directories that have yet to be compared.
    pending: Vec<DirectoryPair>,
    /// The live files with several names that stand for a file of the snapshot. Each can stand for
    /// only one, or files that were separate would stay linked.
    matched_links: HashSet<Ino>,
}

impl Planner<'_> {
    fn compare_directories(
        &mut self,
        pair: DirectoryPair,
        changed: Option<&mut ChangedNames>,
        progress: FileProgressCallback,
    ) -> FsResult<()> {
        let fs = self.fs;
        if has_snapshots_off(fs, pair.live)? || has_snapshots_off(fs, pair.source)? {
            self.plan.left_alone.push(pair.live);
            return Ok(());
        }
        let changes_before = self.plan.entry_change_count();
        let (same_inode, _) = pair.source.split_inode_and_snapshot();
        match changed.filter(|_| same_inode == pair.live) {
            Some(changed) => {
                for name in changed.take_names_in(pair.live) {
                    progress(FileProgress::default())?;
                    let key = |directory| EntryKey {
                        directory,
                        name: name.clone(),
                    };
                    let source = fs.volume.metadata_view().get(&key(pair.source))?;
                    let live = fs.volume.metadata_view().get(&key(pair.live))?;
                    self.compare_entries(key(pair.live), source, live)?;
                }
            }
            None => self.compare_all_entries(pair, progress)?,
        }
        let [live, source] = [fs.stat(pair.live)?, fs.stat(pair.source)?];
        if self.plan.entry_change_count() > changes_before
            || !have_same_attributes(&fs.volume.metadata_view(), &live, &source)?
        {
            self.plan.directories.push(pair);
        }
        Ok(())
    }

    /// Compares every name in either of two directories.
    fn compare_all_entries(
        &mut self,
        pair: DirectoryPair,
        progress: FileProgressCallback,
    ) -> FsResult<()> {
        let fs = self.fs;
        let mut sources = EntryReader::new(pair.source);
        let mut lives = EntryReader::new(pair.live);
        loop {
            progress(FileProgress::default())?;
            let (name, order) = match (sources.peek(fs)?, lives.peek(fs)?) {
                (None, None) => return Ok(()),
                (Some((source, _)), None) => (source.name.clone(), Ordering::Less),
                (None, Some((live, _))) => (live.name.clone(), Ordering::Greater),
                (Some((source, _)), Some((live, _))) => (
                    (&source.name).min(&live.name).clone(),
                    source.name.cmp(&live.name),
                ),
            };
            let take_if = |is_next: bool, reader: &mut EntryReader| -> FsResult<_> {
                let taken = if is_next { reader.take_next(fs)? } else { None };
                Ok(taken.map(|(_, entry)| entry))
            };
            let source = take_if(order.is_le(), &mut sources)?;
            let live = take_if(order.is_ge(), &mut lives)?;
            let directory = pair.live;
            self.compare_entries(EntryKey { directory, name }, source, live)?;
        }
    }

    /// Plans what must happen to the live name `key`, given its entries in the snapshot and now.
    fn compare_entries(
        &mut self,
        key: EntryKey,
        source: Option<DirectoryEntry>,
        live: Option<DirectoryEntry>,
    ) -> FsResult<()> {
        match (source, live) {
            (Some(source), Some(live)) if source.is_directory() && live.is_directory() => {
                self.pending.push(DirectoryPair {
                    live: live.ino,
                    source: source.ino,
                });
            }
            (Some(source), Some(live)) if !source.is_directory() && !live.is_directory() => {
                if !self.match_file(source.ino, live.ino)? {
                    self.plan.copies.push((key, source));
                }
            }
            _ => {
                self.plan
                    .removals
                    .extend(live.map(|live| (key.clone(), live)));
                self.plan.copies.extend(source.map(|source| (key, source)));
            }
        }
        Ok(())
    }

    /// Returns whether the file `live` can stay in place of the snapshot's file `source`.
    fn match_file(&mut self, source: Ino, live: Ino) -> FsResult<bool> {
        if let Some(&matched) = self.plan.unchanged_links.get(&source) {
            return Ok(matched == live);
        }
        let source = self.fs.stat(source)?;
        let live = match self.fs.stat(live) {
            Err(error) if error.is_stale() => return Ok(false),
            live => live?,
        };
        if self.matched_links.contains(&live.ino) || !are_same_file(self.fs, &source, &live)? {
            return Ok(false);
        }
        if source.inode.links > 1 || live.inode.links > 1 {
            self.plan.unchanged_links.insert(source.ino, live.ino);
            self.matched_links.insert(live.ino);
        }
        Ok(true)
    }
}
