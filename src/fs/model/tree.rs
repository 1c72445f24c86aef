//! Everything that a program can see of a filesystem, as a plain value that tests can compare.
//!
//! The model keeps its state in a [`FilesystemContents`], and [`FilesystemContents::read_from_fs`]
//! builds another by reading a real filesystem through its ordinary operations.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_IFREG};
use rustix::io::Errno;

use super::NameBytes;
use crate::format::ids::Ino;
use crate::format::policy::{Policy, PolicyChange, PolicyKey};
use crate::format::tree::{ProtectionFlags, ReservationKey, Time};
use crate::fs::{Fs, FsResult, Owner};
use crate::metadata::MetadataLookup;

/// A time, in seconds since 1970, that is before every reading of the simulated clock and after
/// every timestamp that a test sets with `utimensat`. Comparing with it tells the two kinds apart.
pub(super) const SIMULATED_CLOCK_MIN_SECONDS: i64 = 1_000_000_000;

/// A byte string that is cheap to clone, and that `Debug` prints as only a length and a hash.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct SharedBytes(pub Arc<Vec<u8>>);

impl SharedBytes {
    /// Returns the bytes mutably, after copying them if a clone shares them (copy on write).
    pub(super) fn make_mut(&mut self) -> &mut Vec<u8> {
        Arc::make_mut(&mut self.0)
    }
}

impl From<Vec<u8>> for SharedBytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Arc::new(bytes))
    }
}

impl fmt::Debug for SharedBytes {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(&self.0);
        write!(out, "<{} bytes, hash {hash:016x}>", self.0.len())
    }
}

/// Everything that a program can see of one inode.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ModelInode {
    pub mode: u32,
    pub owner: Owner,
    pub device: u32,
    pub links: u32,
    /// The size in bytes, or for a directory the number of entries.
    pub size: u64,
    /// The number of the file's bytes that are not holes.
    pub stored: u64,
    /// The ranges that `fallocate` has reserved, in order. No two of them touch.
    pub reserved: Vec<Range<usize>>,
    pub flags: ProtectionFlags,
    /// A directory's own policy.
    pub policy: Option<Policy>,
    /// The access time, if it was set explicitly with `utimensat`. `None` stands for any time that
    /// came from the clock, which the tests do not compare.
    pub accessed: Option<Time>,
    /// The modification time, if an operation set it explicitly, and otherwise `None`.
    pub modified: Option<Time>,
    /// A file's contents or a symbolic link's target. No operation writes a zero byte, so the zeros
    /// in a file are its holes.
    pub bytes: SharedBytes,
    pub xattrs: BTreeMap<NameBytes, SharedBytes>,
    pub entries: BTreeMap<NameBytes, Ino>,
    /// The inode that `..` leads to. `None` unless this is a directory that has not been removed.
    pub parent: Option<Ino>,
}

impl ModelInode {
    pub fn file_type_bits(&self) -> u32 {
        self.mode & S_IFMT
    }

    pub fn is_directory(&self) -> bool {
        self.file_type_bits() == S_IFDIR
    }

    fn read_from_fs(fs: &Fs, ino: Ino) -> FsResult<Self> {
        let inode = fs.stat(ino)?.inode;
        let uid = inode.uid;
        let gid = inode.gid;
        let chosen = |time: Time| (time.seconds < SIMULATED_CLOCK_MIN_SECONDS).then_some(time);
        let mut item = Self {
            mode: inode.mode,
            owner: Owner { uid, gid },
            device: inode.device,
            links: inode.links,
            size: inode.size,
            stored: inode.filled,
            flags: inode.extras.flags,
            accessed: chosen(inode.accessed),
            modified: chosen(inode.modified),
            ..Self::default()
        };
        if inode.extras.reserved > 0 {
            item.reserved = read_reserved_ranges(fs, ino)?;
        }
        let removal = PolicyChange {
            folder: ino,
            is_removal: true,
        };
        if item.is_directory() && fs.volume.unfinished_policy_change() != Some(removal) {
            item.policy = fs.volume.metadata_view().get(&PolicyKey { folder: ino })?;
        }
        match item.file_type_bits() {
            S_IFREG => item.bytes = read_file_bytes_from_fs(fs, ino, 0, inode.size as usize + 1)?,
            S_IFLNK => item.bytes = fs.read_link(ino)?.into(),
            S_IFDIR if item.links > 0 => item.read_directory_entries_from_fs(fs, ino)?,
            _ => {}
        }
        let names = fs.xattr_names(ino, true)?;
        for name in names
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty())
        {
            item.xattrs
                .insert(name.into(), fs.get_xattr(ino, name)?.into());
        }
        Ok(item)
    }

    /// Fills in `entries` and `parent` from a listing of the directory. Fails with `EUCLEAN` if a
    /// name is listed twice, or if looking it up gives a different inode.
    fn read_directory_entries_from_fs(&mut self, fs: &Fs, directory: Ino) -> FsResult<()> {
        let mut listed = Vec::new();
        fs.list_directory(directory, 0, false, |_, name, node| {
            listed.push((name.to_vec(), node.ino));
            true
        })?;
        for (name, ino) in listed {
            let agrees = match &name[..] {
                b"." => ino == directory,
                b".." => self.parent.replace(ino).is_none(),
                _ => {
                    let found = fs.lookup(directory, &name)?.map(|node| node.ino);
                    found.inspect(|&found| fs.release_inode_refs(found, 1));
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

fn read_reserved_ranges(fs: &Fs, ino: Ino) -> FsResult<Vec<Range<usize>>> {
    let mut ranges = Vec::new();
    fs.volume
        .metadata_view()
        .scan(&ReservationKey { ino, end: 0 }, |key, len| {
            ranges.push((key.end - len) as usize..key.end as usize);
            ControlFlow::Continue(())
        })?;
    Ok(join_ranges(ranges))
}

/// Sorts ranges that do not overlap, and joins those that touch.
pub(super) fn join_ranges(mut ranges: Vec<Range<usize>>) -> Vec<Range<usize>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = kept.end == next.start;
        if touches {
            kept.end = next.end;
        }
        touches
    });
    ranges
}

/// Reads up to `len` bytes of a file from the real filesystem.
pub(super) fn read_file_bytes_from_fs(
    fs: &Fs,
    ino: Ino,
    offset: usize,
    len: usize,
) -> FsResult<SharedBytes> {
    // Prefill with a non-zero byte, to catch a read that fails to write zeros for a hole.
    let mut bytes = vec![0xAA; len];
    let len = fs.read(ino, offset as u64, &mut bytes)?;
    bytes.truncate(len);
    Ok(bytes.into())
}

/// All inodes of the live tree or of one snapshot, by inode number.
pub(crate) type InodeMap = BTreeMap<Ino, ModelInode>;

/// Everything that a program can see of a filesystem: the live tree and all snapshots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FilesystemContents {
    pub items: InodeMap,
    /// The number of inodes in use, as `df -i` shows it. It exceeds `items.len()` if the filesystem
    /// has leaked an inode.
    pub inodes: u64,
    /// The bytes that count towards the quota of each folder that has a policy.
    pub usage: BTreeMap<Ino, u64>,
    /// The contents of each snapshot, by name. Inodes have the numbers that they had in the live
    /// tree.
    pub snapshots: BTreeMap<NameBytes, Arc<InodeMap>>,
}

/// Reads from the real filesystem the inodes in `to_visit` and, for directories, all their
/// descendants.
fn read_inodes_recursively(fs: &Fs, mut to_visit: Vec<Ino>) -> FsResult<InodeMap> {
    let mut items = BTreeMap::new();
    while let Some(ino) = to_visit.pop() {
        if let Entry::Vacant(place) = items.entry(ino) {
            to_visit.extend(
                place
                    .insert(ModelInode::read_from_fs(fs, ino)?)
                    .entries
                    .values(),
            );
        }
    }
    Ok(items)
}

/// Reads the snapshot whose root directory is `root`, and gives its inodes the numbers that they
/// had in the live tree.
pub(crate) fn read_snapshot(fs: &Fs, root: Ino) -> FsResult<InodeMap> {
    let live = |ino: Ino| match ino {
        Ino::SNAPSHOTS_DIRECTORY => Ino::ROOT,
        _ => {
            assert_eq!(
                ino.split_inode_and_snapshot().1,
                root.split_inode_and_snapshot().1,
                "a way out of a snapshot"
            );
            ino.split_inode_and_snapshot().0
        }
    };
    let renumber = |(ino, mut item): (Ino, ModelInode)| {
        item.entries
            .values_mut()
            .for_each(|child| *child = live(*child));
        item.parent = item.parent.map(live);
        (live(ino), item)
    };
    Ok(read_inodes_recursively(fs, vec![root])?
        .into_iter()
        .map(renumber)
        .collect())
}

fn first_difference(found: &InodeMap, expected: &InodeMap) -> Option<String> {
    let ino = found
        .keys()
        .chain(expected.keys())
        .find(|ino| found.get(ino) != expected.get(ino))?;
    let found = found.get(ino);
    let wanted = expected.get(ino);
    Some(format!("{ino:?} is\n  {found:?}\nand not\n  {wanted:?}"))
}

impl FilesystemContents {
    /// Reads the whole contents of a real filesystem, for comparison with the reference one:
    /// everything below the root, every snapshot, and the inodes in `held`, which the test keeps
    /// open and which may have been unlinked.
    pub fn read_from_fs(fs: &Fs, held: &BTreeSet<Ino>) -> FsResult<Self> {
        let items = read_inodes_recursively(fs, held.iter().copied().chain([Ino::ROOT]).collect())?;
        let inodes = fs.usage()?.inodes;
        let mut snapshots = BTreeMap::new();
        if let Some(folder) = fs.lookup(Ino::ROOT, b".snapshots")? {
            for (name, root) in ModelInode::read_from_fs(fs, folder.ino)?.entries {
                snapshots.insert(name, read_snapshot(fs, root)?.into());
            }
        }
        Ok(Self {
            items,
            inodes,
            usage: fs
                .volume
                .policy_usage()
                .iter()
                .map(|usage| (usage.folder, usage.used_bytes))
                .collect(),
            snapshots,
        })
    }

    /// Describes the first difference between this tree and `expected`, or returns `None` if there
    /// is none.
    pub fn describe_first_difference(&self, expected: &Self) -> Option<String> {
        if let Some(difference) = first_difference(&self.items, &expected.items) {
            return Some(difference);
        }
        for name in self.snapshots.keys().chain(expected.snapshots.keys()) {
            let [found, wanted] =
                [self, expected].map(|tree| tree.snapshots.get(name).cloned().unwrap_or_default());
            if let Some(difference) = first_difference(&found, &wanted) {
                return Some(format!("in the snapshot {name:?}, {difference}"));
            }
        }
        if self.usage != expected.usage {
            return Some(format!(
                "the folders use {:?}, and not {:?}",
                self.usage, expected.usage
            ));
        }
        let found = self.inodes;
        let wanted = expected.inodes;
        (found != wanted).then(|| format!("{found} inodes are counted, and not {wanted}"))
    }
}
