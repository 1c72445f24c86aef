//! Between paths and inodes, for work that does not come through a mount.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering;

use rustix::io::Errno;

use super::directory::entry_key;
use super::fault::require;
use super::{Fault, Fs, Removal, RemovalWatcher};
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec::malformed;
use crate::format::ids::Ino;
use crate::format::tree::{EntryKey, InodeKey};
use crate::volume::{Lookup, Volume};

/// How many entries a search passes before it lets writers in.
const ENTRIES_PER_VIEW: usize = 8192;

/// Every path of these inodes, sorted, each from the root and with a leading `/`.
pub(crate) fn paths(volume: &Volume, inodes: &BTreeSet<Ino>) -> Result<Vec<Vec<u8>>> {
    let entries = entries_of(volume, inodes)?;
    let mut lineages = BTreeMap::new();
    for directory in BTreeSet::from_iter(entries.iter().map(|(key, _)| key.directory)) {
        lineages.insert(directory, lineage(&volume.view(), directory)?);
    }
    let directories = lineages.values().flatten().copied().collect();
    let names: BTreeMap<Ino, Vec<u8>> = entries_of(volume, &directories)?
        .into_iter()
        .map(|(key, ino)| (ino, key.name))
        .collect();

    // A directory has no name here if it was removed in the meantime, and then nor has its file.
    let path_of = |(key, _): &(EntryKey, Ino)| {
        let mut path = vec![b'/'];
        for directory in lineages[&key.directory].iter().rev() {
            path.extend_from_slice(names.get(directory)?);
            path.push(b'/');
        }
        path.extend_from_slice(&key.name);
        Some(path)
    };
    let mut paths: Vec<_> = entries.iter().filter_map(path_of).collect();
    paths.sort();
    Ok(paths)
}

impl Fs {
    /// Finds a path from the root. A symbolic link is never followed, and nothing is held.
    pub fn resolve(&self, path: &[u8]) -> Result<Ino> {
        let view = self.volume.view();
        let absent = || {
            let path = OsStr::from_bytes(path);
            let message =
                format!("the store holds no {path:?}; give a path from the root of the mount");
            Error::new(ErrorKind::NotFound, message)
        };
        let mut trail = Vec::new();
        let last = |trail: &[Ino]| trail.last().copied().unwrap_or(Ino::ROOT);
        for name in path.split(|&byte| byte == b'/') {
            match name {
                b"" | b"." => {}
                b".." => drop(trail.pop()),
                _ => {
                    let key = entry_key(last(&trail), name).map_err(|_| absent())?;
                    trail.push(view.get(&key)?.ok_or_else(absent)?.ino);
                }
            }
        }
        Ok(last(&trail))
    }

    /// Removes all names and data of these files, even of those that are open.
    pub fn discard(&self, files: &BTreeSet<Ino>) -> Result<()> {
        self.has_discarded.store(true, Ordering::SeqCst);
        let watcher = self.removal_watcher.lock().clone();
        let tell = |removal| watcher.as_ref().map_or((), |watcher| watcher(removal));
        let mut left = files.clone();
        // A program on the mount may rename or link a file between the search and the removal.
        loop {
            let entries = entries_of(&self.volume, &left)?;
            for (key, ino) in &entries {
                match self.remove(key, |node| {
                    require(node.ino == *ino, Errno::NOENT)?;
                    require(!node.is_directory(), Errno::ISDIR)
                }) {
                    Ok(()) => tell(Removal::Name(key.directory, key.name.clone())),
                    Err(Fault::Posix(Errno::NOENT)) => {}
                    Err(fault) => return Err(fault.into_error("remove a lost file")),
                }
            }
            let mut named = BTreeSet::new();
            for ino in left {
                self.reap(ino)?;
                if self.volume.view().get(&InodeKey { ino })?.is_some() {
                    named.insert(ino);
                } else {
                    tell(Removal::Inode(ino));
                }
            }
            if named.is_empty() {
                return Ok(());
            }
            if entries.is_empty() {
                return Err(Error::refused(
                    "cannot find every name of a lost file; stop what is renaming it, and retry",
                ));
            }
            left = named;
        }
    }

    /// Lets a cache keep up with [`Fs::discard`]. The watcher is called with no lock held.
    pub fn watch_removals(&self, watcher: Option<RemovalWatcher>) {
        *self.removal_watcher.lock() = watcher;
    }
}

/// A directory and those above it, nearest first and without the root.
pub(super) fn lineage(tree: &impl Lookup, mut ino: Ino) -> Result<Vec<Ino>> {
    let (mut lineage, mut seen) = (Vec::new(), BTreeSet::new());
    while ino != Ino::ROOT {
        if !seen.insert(ino) {
            return Err(malformed("a directory that lies inside itself"));
        }
        lineage.push(ino);
        match tree.get(&InodeKey { ino })? {
            Some(inode) => ino = inode.parent,
            None => break,
        }
    }
    Ok(lineage)
}

/// Inodes do not record their names, so this reads every entry of the store.
fn entries_of(volume: &Volume, inodes: &BTreeSet<Ino>) -> Result<Vec<(EntryKey, Ino)>> {
    let mut found = Vec::new();
    let mut next = (!inodes.is_empty()).then(EntryKey::default);
    while let Some(from) = next.take() {
        let mut passed = 0;
        volume.view().scan_all(&from, |key, entry| {
            if passed == ENTRIES_PER_VIEW {
                next = Some(key);
                return ControlFlow::Break(());
            }
            passed += 1;
            if inodes.contains(&entry.ino) {
                found.push((key, entry.ino));
            }
            ControlFlow::Continue(())
        })?;
    }
    Ok(found)
}
