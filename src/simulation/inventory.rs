//! A model of one directory with thousands of entries, where a change costs the same however many
//! there are. [`Model`](crate::fs::model::Model) counts every inode again after each operation.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::format::ids::Ino;
use crate::fs::Fs;
use crate::fs::model::Tree;

pub(super) type Name = Vec<u8>;

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Entry {
    /// The type bits of the mode.
    pub kind: u32,
    /// A file's contents or a link's target.
    pub bytes: Arc<Vec<u8>>,
    pub xattrs: BTreeMap<Name, Arc<Vec<u8>>>,
}

type Entries = BTreeMap<Name, Entry>;

/// What one call did: each name's new entry, or `None` where the name went.
pub(super) type Edit = Vec<(Name, Option<Entry>)>;

/// The entries of the root directory.
#[derive(Clone, Default)]
pub(super) struct Inventory {
    pub entries: Entries,
    /// For each call since the last acknowledgement, the edit that takes it back.
    undo: Vec<Edit>,
}

impl Inventory {
    pub fn record(&mut self, edit: Edit) {
        let undo = self.apply(edit);
        self.undo.push(undo);
    }

    fn apply(&mut self, edit: Edit) -> Edit {
        let swap = |(name, entry): (Name, Option<Entry>)| {
            let old = match entry {
                Some(entry) => self.entries.insert(name.clone(), entry),
                None => self.entries.remove(&name),
            };
            (name, old)
        };
        edit.into_iter().map(swap).collect()
    }

    pub fn acknowledge(&mut self) {
        self.undo.clear();
    }

    pub fn is_in(&self, fs: &Fs) -> bool {
        read(fs) == self.entries
    }

    /// Goes back to the tree that a crash has left, which must be one since the last acknowledgement.
    pub fn recover(&mut self, fs: &Fs) {
        let (found, count) = (read(fs), self.undo.len() + 1);
        let mut suspects: BTreeSet<Name> =
            found.keys().chain(self.entries.keys()).cloned().collect();
        suspects.retain(|name| found.get(name) != self.entries.get(name));
        while !suspects.is_empty() {
            let Some(edit) = self.undo.pop() else {
                panic!("the tree is none of the {count} since the last acknowledgement");
            };
            for (name, _) in self.apply(edit) {
                match found.get(&name) == self.entries.get(&name) {
                    true => suspects.remove(&name),
                    false => suspects.insert(name),
                };
            }
        }
        self.acknowledge();
    }
}

/// Reads every byte.
fn read(fs: &Fs) -> Entries {
    let tree = Tree::read(fs, &BTreeSet::new()).expect("everything reads");
    assert_eq!(tree.inodes, tree.items.len() as u64, "an inode has leaked");
    let entry = |(name, ino): (&Name, &Ino)| {
        let item = &tree.items[ino];
        let xattrs = item.xattrs.iter();
        let entry = Entry {
            kind: item.kind(),
            bytes: item.bytes.0.clone(),
            xattrs: xattrs
                .map(|(name, it)| (name.clone(), it.0.clone()))
                .collect(),
        };
        (name.clone(), entry)
    };
    tree.items[&Ino::ROOT].entries.iter().map(entry).collect()
}
