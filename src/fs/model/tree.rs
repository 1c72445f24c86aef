//! All that a program can see of a filesystem, as a value.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_IFREG};
use rustix::io::Errno;

use super::Name;
use crate::format::ids::Ino;
use crate::format::tree::Time;
use crate::fs::{Fs, FsResult, Owner};

/// Operations set times before this second, and the simulated clock starts after it.
pub(super) const CLOCK_START: i64 = 1_000_000_000;

/// Shared between clones, and short when printed.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Bytes(pub Arc<Vec<u8>>);

impl Bytes {
    pub(super) fn edit(&mut self) -> &mut Vec<u8> {
        Arc::make_mut(&mut self.0)
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Arc::new(bytes))
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(&self.0);
        write!(out, "<{} bytes, hash {hash:016x}>", self.0.len())
    }
}

/// One inode.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Item {
    pub mode: u32,
    pub owner: Owner,
    pub device: u32,
    pub links: u32,
    /// For a directory, the number of entries.
    pub size: u64,
    pub stored: u64,
    /// `None` stands for any time that came from the clock.
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// A file's contents or a link's target. No operation writes a zero, so zeros are holes.
    pub bytes: Bytes,
    pub xattrs: BTreeMap<Name, Bytes>,
    pub entries: BTreeMap<Name, Ino>,
    /// Where `..` leads, for a directory that has not been removed.
    pub parent: Option<Ino>,
}

impl Item {
    pub fn kind(&self) -> u32 {
        self.mode & S_IFMT
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == S_IFDIR
    }

    fn read(fs: &Fs, ino: Ino) -> FsResult<Self> {
        let inode = fs.stat(ino)?.inode;
        let (uid, gid) = (inode.uid, inode.gid);
        let chosen = |time: Time| (time.seconds < CLOCK_START).then_some(time);
        let mut item = Self {
            mode: inode.mode,
            owner: Owner { uid, gid },
            device: inode.device,
            links: inode.links,
            size: inode.size,
            stored: inode.filled,
            accessed: chosen(inode.accessed),
            modified: chosen(inode.modified),
            ..Self::default()
        };
        match item.kind() {
            S_IFREG => item.bytes = read_bytes(fs, ino, 0, inode.size as usize + 1)?,
            S_IFLNK => item.bytes = fs.read_link(ino)?.into(),
            S_IFDIR if item.links > 0 => item.read_entries(fs, ino)?,
            _ => {}
        }
        let names = fs.xattr_names(ino, true)?;
        for name in names.split(|&byte| byte == 0).filter(|n| !n.is_empty()) {
            item.xattrs.insert(name.into(), fs.xattr(ino, name)?.into());
        }
        Ok(item)
    }

    /// A name that is listed twice, or that a lookup does not confirm, gives `EUCLEAN`.
    fn read_entries(&mut self, fs: &Fs, directory: Ino) -> FsResult<()> {
        let mut listed = Vec::new();
        fs.list(directory, 0, false, |_, name, node| {
            listed.push((name.to_vec(), node.ino));
            true
        })?;
        for (name, ino) in listed {
            let agrees = match &name[..] {
                b"." => ino == directory,
                b".." => self.parent.replace(ino).is_none(),
                _ => {
                    let found = fs.lookup(directory, &name)?.map(|node| node.ino);
                    found.inspect(|&found| fs.forget(found, 1));
                    found == Some(ino) && self.entries.insert(name, ino).is_none()
                }
            };
            if !agrees {
                return Err(Errno::UCLEAN.into());
            }
        }
        Ok(())
    }
}

pub(super) fn read_bytes(fs: &Fs, ino: Ino, offset: usize, len: usize) -> FsResult<Bytes> {
    // Not zeros, or a hole that was left unfilled would pass.
    let mut bytes = vec![0xAA; len];
    let len = fs.read(ino, offset as u64, &mut bytes)?;
    bytes.truncate(len);
    Ok(bytes.into())
}

pub(crate) type Items = BTreeMap<Ino, Item>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tree {
    pub items: Items,
    /// What `df` counts. It exceeds the items if an inode has leaked.
    pub inodes: u64,
    /// With the numbers that their inodes had in the live tree.
    pub snapshots: BTreeMap<Name, Arc<Items>>,
}

fn read_items(fs: &Fs, mut waiting: Vec<Ino>) -> FsResult<Items> {
    let mut items = BTreeMap::new();
    while let Some(ino) = waiting.pop() {
        if let Entry::Vacant(place) = items.entry(ino) {
            waiting.extend(place.insert(Item::read(fs, ino)?).entries.values());
        }
    }
    Ok(items)
}

fn read_snapshot(fs: &Fs, root: Ino) -> FsResult<Items> {
    let live = |ino: Ino| match ino {
        Ino::SNAPSHOTS => Ino::ROOT,
        _ => {
            assert_eq!(ino.split().1, root.split().1, "a way out of a snapshot");
            ino.split().0
        }
    };
    let renumber = |(ino, mut item): (Ino, Item)| {
        item.entries.values_mut().for_each(|it| *it = live(*it));
        item.parent = item.parent.map(live);
        (live(ino), item)
    };
    Ok(read_items(fs, vec![root])?
        .into_iter()
        .map(renumber)
        .collect())
}

fn first_difference(found: &Items, expected: &Items) -> Option<String> {
    let ino = found
        .keys()
        .chain(expected.keys())
        .find(|it| found.get(it) != expected.get(it))?;
    let (found, wanted) = (found.get(ino), expected.get(ino));
    Some(format!("{ino:?} is\n  {found:?}\nand not\n  {wanted:?}"))
}

impl Tree {
    /// Reads all that can be reached from the root or is in `held`, and every snapshot.
    pub fn read(fs: &Fs, held: &BTreeSet<Ino>) -> FsResult<Self> {
        let items = read_items(fs, held.iter().copied().chain([Ino::ROOT]).collect())?;
        let (inodes, mut snapshots) = (fs.usage()?.inodes, BTreeMap::new());
        if let Some(folder) = fs.lookup(Ino::ROOT, b".snapshots")? {
            for (name, root) in Item::read(fs, folder.ino)?.entries {
                snapshots.insert(name, read_snapshot(fs, root)?.into());
            }
        }
        Ok(Self {
            items,
            inodes,
            snapshots,
        })
    }

    /// Describes the first way in which this tree is not the `expected` one.
    pub fn difference(&self, expected: &Self) -> Option<String> {
        if let Some(difference) = first_difference(&self.items, &expected.items) {
            return Some(difference);
        }
        for name in self.snapshots.keys().chain(expected.snapshots.keys()) {
            let [found, wanted] =
                [self, expected].map(|it| it.snapshots.get(name).cloned().unwrap_or_default());
            if let Some(difference) = first_difference(&found, &wanted) {
                return Some(format!("in the snapshot {name:?}, {difference}"));
            }
        }
        let (found, wanted) = (self.inodes, expected.inodes);
        (found != wanted).then(|| format!("{found} inodes are counted, and not {wanted}"))
    }
}
