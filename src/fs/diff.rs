//! What changed between two snapshots, or since one. It reads what was saved in between, and the
//! directories that are new.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use super::Fs;
use super::paths::path_of;
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::history::owner_of;
use crate::format::ids::{Generation, Ino};
use crate::format::key::Key;
use crate::format::tree::{Entry, EntryKey, Inode, InodeKey, OrphanKey, Time};
use crate::index::Index;
use crate::volume::{Lookup, Past};

/// What happened to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ChangeKind {
    /// It is new.
    Added,
    /// It has other contents, or another mode, owner, time of modification or extended attribute.
    /// A directory is not modified by what happens to its entries.
    Modified,
    /// It is gone.
    Removed,
    /// It had another path. What lies in a renamed directory is not listed for that.
    Renamed,
}

/// A path, what happened to it, and for a rename, the old path.
pub(crate) type Difference = (Vec<u8>, ChangeKind, Option<Vec<u8>>);

/// The entries that have stopped leading to an inode, and those that have begun to.
type Moves = [BTreeSet<EntryKey>; 2];

#[derive(Default)]
struct Findings {
    moves: BTreeMap<Ino, Moves>,
    modified: BTreeSet<Ino>,
    /// Nothing is saved of what is in these.
    new_directories: Vec<Ino>,
}

fn both<'a>(index: &'a Index, generations: [Generation; 2]) -> Result<[Past<'a>; 2]> {
    let past = |it| {
        Past::of(index, it)?.ok_or_else(|| Error::refused("the snapshot has just been deleted"))
    };
    Ok([past(generations[0])?, past(generations[1])?])
}

impl Findings {
    fn compare(&mut self, [old, new]: [Past; 2], key: &[u8]) -> Result<()> {
        let (values, owner) = ([old.value(key)?, new.value(key)?], owner_of(key));
        let Some((owner, _)) = owner.filter(|_| values[0] != values[1]) else {
            return Ok(());
        };
        match (key[0], values) {
            (OrphanKey::TAG, _) => {}
            (EntryKey::TAG, [before, after]) => {
                let decode =
                    |it: Option<Vec<u8>>| it.map(|it| codec::decode::<Entry>(&it)).transpose();
                let entries = [decode(before)?, decode(after)?];
                let is_new = entries[0].map(|it| it.ino) != entries[1].map(|it| it.ino);
                for (side, entry) in entries.into_iter().enumerate().filter(|_| is_new) {
                    if let Some((key, entry)) = EntryKey::decode(key).zip(entry) {
                        self.note(side, key, entry, old.next_ino);
                    }
                }
            }
            (InodeKey::TAG, [Some(before), Some(after)]) => {
                let is_modified =
                    substance(codec::decode(&before)?) != substance(codec::decode(&after)?);
                self.modified.extend(is_modified.then_some(owner));
            }
            (InodeKey::TAG, _) => {}
            _ => drop(self.modified.insert(owner)),
        }
        Ok(())
    }

    fn note(&mut self, side: usize, key: EntryKey, entry: Entry, first_new: Ino) {
        let is_directory = u32::from(entry.kind) << 12 == libc::S_IFDIR;
        let is_news = self.moves.entry(entry.ino).or_default()[side].insert(key);
        self.new_directories
            .extend((is_news && is_directory && entry.ino >= first_new).then_some(entry.ino));
    }
}

/// An inode without what a change of its names or its entries changes.
fn substance(mut inode: Inode) -> Inode {
    (inode.links, inode.accessed, inode.changed) = (0, Time::default(), Time::default());
    if inode.mode & libc::S_IFMT == libc::S_IFDIR {
        (inode.size, inode.next_cookie) = (0, 0);
        (inode.modified, inode.parent) = (Time::default(), Ino::ROOT);
    }
    inode
}

impl Fs {
    /// Sorted by path. Either generation may be the earlier one.
    pub fn diff(
        &self,
        from: Generation,
        to: Generation,
        between: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Vec<Difference>> {
        let (span, mut found) = ([from.min(to), from.max(to)], Findings::default());
        self.volume
            .namespace
            .each_saved(span[0]..span[1], |index, saved| {
                found
                    .compare(both(index, span)?, &saved.key)
                    .map(ControlFlow::Continue)
            })?;
        while let Some(directory) = found.new_directories.pop() {
            between()?;
            let (view, seen) = (self.volume.view(), directory.seen_in(span[1]));
            let first_new = both(view.index(), span)?[0].next_ino;
            view.scan(
                &EntryKey {
                    directory: seen,
                    name: Vec::new(),
                },
                |key, entry| {
                    let ino = entry.ino.split().0;
                    found.note(
                        1,
                        EntryKey { directory, ..key },
                        Entry { ino, ..entry },
                        first_new,
                    );
                    ControlFlow::Continue(())
                },
            )?;
        }

        let mut all = Vec::new();
        for ino in &found.modified | &found.moves.keys().copied().collect() {
            between()?;
            let mut moves = found.moves.remove(&ino).unwrap_or_default();
            if from > to {
                moves.reverse();
            }
            self.describe(
                ino,
                [from, to],
                moves,
                found.modified.contains(&ino),
                &mut all,
            )?;
        }
        all.sort();
        Ok(all)
    }

    fn describe(
        &self,
        ino: Ino,
        [from, to]: [Generation; 2],
        [gone, came]: Moves,
        is_modified: bool,
        all: &mut Vec<Difference>,
    ) -> Result<()> {
        let view = self.volume.view();
        let paths = |keys: BTreeSet<EntryKey>, generation| {
            let seen = |key: EntryKey| EntryKey {
                directory: key.directory.seen_in(generation),
                ..key
            };
            keys.into_iter()
                .map(|key| path_of(&view, seen(key)))
                .collect::<Result<Vec<_>>>()
        };
        let (mut gone, came, mut added) =
            (paths(gone, from)?.into_iter(), paths(came, to)?, Vec::new());
        for path in came {
            match gone.next() {
                Some(old) => all.push((path, ChangeKind::Renamed, Some(old))),
                None => added.push(path),
            }
        }
        all.extend(gone.map(|path| (path, ChangeKind::Removed, None)));
        if is_modified && ino == Ino::ROOT {
            all.push((b"/".to_vec(), ChangeKind::Modified, None));
        } else if is_modified && !view.names(ino.seen_in(from))?.is_empty() {
            for key in view.names(ino.seen_in(to))? {
                let path = Some(path_of(&view, key)?).filter(|it| !added.contains(it));
                all.extend(path.map(|path| (path, ChangeKind::Modified, None)));
            }
        }
        all.extend(
            added
                .into_iter()
                .map(|path| (path, ChangeKind::Added, None)),
        );
        Ok(())
    }
}
