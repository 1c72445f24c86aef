//! Between paths and inodes, for work that does not come through a mount.

use std::collections::BTreeSet;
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
use crate::format::tree::{EntryKey, InodeKey, ListingKey, NameKey};
use crate::volume::{Lookup, Volume};

/// Every path of these inodes, sorted, each from the root and with a leading `/`.
pub(crate) fn paths(volume: &Volume, inodes: &BTreeSet<Ino>) -> Result<Vec<Vec<u8>>> {
    let mut paths = Vec::new();
    for &ino in inodes {
        let view = volume.view();
        for key in names_of(&view, ino)? {
            let mut names = vec![key.name];
            for directory in lineage(&view, key.directory)? {
                names.extend(names_of(&view, directory)?.pop().map(|key| key.name));
            }
            names.push(Vec::new());
            names.reverse();
            paths.push(names.join(&b'/'));
        }
    }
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

fn entries_of(volume: &Volume, inodes: &BTreeSet<Ino>) -> Result<Vec<(EntryKey, Ino)>> {
    let mut found = Vec::new();
    for &ino in inodes {
        found.extend(
            names_of(&volume.view(), ino)?
                .into_iter()
                .map(|key| (key, ino)),
        );
    }
    Ok(found)
}

/// The entries that lead to an inode.
fn names_of(tree: &impl Lookup, ino: Ino) -> Result<Vec<EntryKey>> {
    let (first, mut places) = (
        NameKey {
            ino,
            ..NameKey::default()
        },
        Vec::new(),
    );
    tree.scan(
        &first,
        |NameKey {
             directory, cookie, ..
         },
         ()| {
            places.push(ListingKey { directory, cookie });
            ControlFlow::Continue(())
        },
    )?;
    let entry = |place: ListingKey| {
        let listed = tree
            .get(&place)?
            .ok_or_else(|| malformed("an inode's name"))?;
        let (directory, name) = (place.directory, listed.name);
        Ok(EntryKey { directory, name })
    };
    places.into_iter().map(entry).collect()
}
