//! Drawing operations. Names are few, so that operations often collide.

use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG, S_IFSOCK};
use rand::{Rng, RngExt};
use rand_chacha::ChaCha8Rng;

use super::operation::{At, Expect, New};
use super::tree::{Bytes, CLOCK_START, Item, Items};
use super::{Model, Name, Op};
use crate::format::ids::Ino;
use crate::format::tree::Time;
use crate::fs::{Allocation, Change, Owner, Rename, Seek, SetTime};

/// Some are prefixes of others, one is not UTF-8, and one is as long as a name can be.
const NAMES: [&[u8]; 8] = [
    b"a",
    b"ab",
    b"b",
    b"c",
    b"d",
    b"...",
    b"\xFF\n",
    &[b'n'; 255],
];
const XATTRS: [&[u8]; 4] = [b"user.a", b"user.ab", b"user.\xFF", b"trusted.a"];

/// From here on names are removed and not made, so a step costs the same however long the run.
const MAX_INODES: usize = 40;
const MAX_SNAPSHOTS: usize = 4;
/// No write starts past this offset.
const MAX_OFFSET: usize = 600_000;

impl Op {
    /// An operation on what `model` holds. It may well be one that has to fail.
    pub fn random(model: &Model, rng: &mut ChaCha8Rng) -> Self {
        let mut draw = Draw { model, rng };
        match draw.below(100) {
            0..40 => draw.on_names(),
            40..78 => draw.on_contents(),
            78..96 => draw.on_attributes(),
            _ => Self::Sync,
        }
    }

    /// As [`random`](Self::random), with clones and snapshots among them.
    pub fn random_sharing(model: &Model, rng: &mut ChaCha8Rng) -> Self {
        let mut draw = Draw { model, rng };
        let name = NAMES[draw.below(MAX_SNAPSHOTS)].to_vec();
        let exists = model.tree.snapshots.contains_key(&name);
        let op = match draw.below(100) {
            0..8 => draw.copy(None),
            8..12 if exists => draw.copy(Some(name)),
            12..20 if !exists => Some(Self::Snapshot(name)),
            12..15 => Some(Self::DeleteSnapshot(name)),
            15 => Some(Self::Rollback(name)),
            _ => None,
        };
        op.unwrap_or_else(|| Self::random(model, rng))
    }
}

struct Draw<'a> {
    model: &'a Model,
    rng: &'a mut ChaCha8Rng,
}

impl Draw<'_> {
    fn on_names(&mut self) -> Op {
        let is_crowded = self.model.tree.items.len() >= MAX_INODES;
        match self.below(20) {
            0..7 if !is_crowded => Op::Create(self.any_name(), self.new_inode()),
            0..9 => Op::Unlink(self.used_name()),
            9 => Op::Link(self.inode(|_| true), self.any_name()),
            10..12 => Op::RemoveDirectory(self.used_name()),
            12..17 => {
                let how = Rename {
                    no_replace: self.one_in(5),
                    exchange: self.one_in(3),
                    whiteout: None,
                };
                let to = match self.one_in(2) {
                    true => self.used_name(),
                    false => self.any_name(),
                };
                Op::Rename(self.used_name(), to, how)
            }
            17..19 if self.model.held.len() < 6 => Op::Hold(self.used_name()),
            _ => {
                let held = Vec::from_iter(self.model.held.iter().copied());
                Op::Release(self.pick(&held).unwrap_or(Ino::ROOT))
            }
        }
    }

    fn on_contents(&mut self) -> Op {
        let any_kind = self.one_in(30);
        let ino = self.inode(|item| any_kind || item.kind() == S_IFREG);
        let item = &self.model.tree.items[&ino];
        let size = item.bytes.0.len();
        let at = match self.below(5) {
            0 => 0,
            1 => size,
            2 => size + self.length(),
            _ => self.below(size + 1),
        };
        let (at, len) = (at.min(MAX_OFFSET), self.length());
        match self.below(12) {
            0..6 => Op::Write(ino, at, self.bytes(len)),
            6 => Op::Read(ino, at, len),
            7 => Op::Seek(ino, at, Seek::Data),
            8 => Op::Seek(ino, at, Seek::Hole),
            9..11 => {
                let (punch, extend) = (!self.one_in(4), self.one_in(3));
                Op::Allocate(ino, at, len, Allocation { punch, extend })
            }
            _ => {
                let change = Change {
                    size: Some(at as u64),
                    ..Change::default()
                };
                Op::Change(ino, change)
            }
        }
    }

    fn copy(&mut self, snapshot: Option<Name>) -> Option<Op> {
        let tree = &self.model.tree;
        let mut place_in = |items: &Items| {
            let files = Vec::from_iter(items.iter().filter(|it| it.1.kind() == S_IFREG));
            let (&ino, item) = self.pick(&files)?;
            Some((
                ino,
                self.below(item.bytes.0.len().min(MAX_OFFSET) + 1) * self.below(2),
            ))
        };
        let from = place_in(
            snapshot
                .as_ref()
                .map_or(&tree.items, |it| &tree.snapshots[it]),
        )?;
        let to = place_in(&tree.items)?;
        Some(Op::Clone(snapshot, from, to, self.length()))
    }

    fn on_attributes(&mut self) -> Op {
        let ino = self.inode(|_| true);
        let name = XATTRS[self.below(XATTRS.len())].to_vec();
        let mut change = Change::default();
        match self.below(10) {
            0..4 => {
                let len = [0, 9, 4000, 4001, 8000, 65_536][self.below(6)];
                let expect = [Expect::Absent, Expect::Present].get(self.below(6));
                let expect = *expect.unwrap_or(&Expect::Anything);
                return Op::SetXattr(ino, name, self.bytes(len), expect);
            }
            4 => return Op::GetXattr(ino, name),
            5 => return Op::RemoveXattr(ino, name),
            6 => change.mode = Some(self.below(0o10000) as u32),
            7 => (change.uid, change.gid) = (self.id(), self.id()),
            _ => (change.accessed, change.modified) = (self.time(), self.time()),
        }
        Op::Change(ino, change)
    }

    fn new_inode(&mut self) -> New {
        let kind = match self.below(12) {
            0..6 => S_IFREG,
            6..9 => S_IFDIR,
            9..11 => S_IFLNK,
            _ => [S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK][self.below(4)],
        };
        let (uid, gid) = (self.rng.random(), self.rng.random());
        let target = [0, 1, 30, 200, 4095, 4096][self.below(6)];
        New {
            mode: kind | self.below(0o10000) as u32,
            owner: Owner { uid, gid },
            device: self.rng.random(),
            target: self.bytes(if kind == S_IFLNK { target } else { 0 }),
        }
    }

    /// The root, if no inode suits.
    fn inode(&mut self, suits: impl Fn(&Item) -> bool) -> Ino {
        let items = self.model.tree.items.iter();
        let suited = Vec::from_iter(items.filter(|(_, item)| suits(item)).map(|(&ino, _)| ino));
        self.pick(&suited).unwrap_or(Ino::ROOT)
    }

    fn any_name(&mut self) -> At {
        let name: Name = match self.one_in(50) {
            true => vec![b'n'; 256],
            false => NAMES[self.below(NAMES.len())].to_vec(),
        };
        (self.inode(Item::is_directory), name)
    }

    /// Usually a name that exists.
    fn used_name(&mut self) -> At {
        let directory = self.inode(|item| !item.entries.is_empty());
        let names = Vec::from_iter(self.model.tree.items[&directory].entries.keys());
        match self.pick(&names).filter(|_| !self.one_in(10)) {
            Some(name) => (directory, name.clone()),
            None => self.any_name(),
        }
    }

    fn id(&mut self) -> Option<u32> {
        (!self.one_in(3)).then(|| self.rng.random())
    }

    fn time(&mut self) -> Option<SetTime> {
        let time = Time {
            seconds: self.rng.random_range(-CLOCK_START..CLOCK_START),
            nanoseconds: self.rng.random_range(0..1_000_000_000),
        };
        [None, Some(SetTime::Now)]
            .get(self.below(5))
            .map_or(Some(SetTime::At(time)), |t| *t)
    }

    /// From one byte to more than a disk's share of a stripe.
    fn length(&mut self) -> usize {
        let most = [16, 300, 5000, 9000, 70_000, 400_000][self.below(6)];
        1 + self.below(most)
    }

    /// None is zero, which is how the model tells data from holes.
    fn bytes(&mut self, len: usize) -> Bytes {
        let mut bytes = vec![0; len];
        self.rng.fill_bytes(&mut bytes);
        // Every other time they compress.
        let mask = if bytes.first().is_some_and(|it| it % 2 == 0) {
            7
        } else {
            255
        };
        bytes
            .iter_mut()
            .for_each(|byte| *byte = (*byte & mask).max(1));
        bytes.into()
    }

    fn pick<T: Copy>(&mut self, among: &[T]) -> Option<T> {
        among.get(self.below(among.len().max(1))).copied()
    }

    fn below(&mut self, end: usize) -> usize {
        self.rng.random_range(0..end)
    }

    fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }
}
