//! Generates random filesystem operations for the model tests.
//!
//! Each operation is chosen to suit the model's current tree, so that it usually names files that
//! exist. There are only a few possible names, so that operations often collide.

use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG, S_IFSOCK};
use rand::{Rng, RngExt};
use rand_chacha::ChaCha8Rng;

use super::operation::{CreateInodeArgs, DirAndName, XattrPrecondition};
use super::tree::{InodeMap, ModelInode, SIMULATED_CLOCK_MIN_SECONDS, SharedBytes};
use super::{FsModel, FsOperation, NameBytes};
use crate::coding::Compression;
use crate::format::ids::Ino;
use crate::format::tree::{ProtectionFlags, Time};
use crate::fs::{
    AttributeChange, FallocateMode, Owner, PolicyEdit, RenameOptions, SeekTarget, TimestampUpdate,
};

/// The file names that the random test operations use. Some are prefixes of others, one is not
/// UTF-8, and one has the maximum length.
const CANDIDATE_FILE_NAMES: [&[u8]; 8] = [
    b"a",
    b"ab",
    b"b",
    b"c",
    b"d",
    b"...",
    b"\xFF\n",
    &[b'n'; 255],
];
const CANDIDATE_XATTR_NAMES: [&[u8]; 4] = [b"user.a", b"user.ab", b"user.\xFF", b"trusted.a"];

/// Once the in-memory reference filesystem has this many inodes, the random operations create no
/// more. That keeps the cost of each operation constant, however long the test runs.
const MAX_INODES: usize = 40;
const MAX_SNAPSHOTS: usize = 4;
/// The largest file offset, in bytes, at which a random operation starts.
const MAX_FILE_OFFSET: usize = 600_000;

/// Which operations a test draws. Each mix includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum OperationMix {
    /// The operations that need no format feature.
    Basic,
    /// Clones, and taking, deleting and rolling back to snapshots.
    WithSnapshots,
    /// Policies, reservations and flags.
    WithPolicies,
}

impl FsOperation {
    /// Returns a random filesystem operation on the files that exist in `model`. Some of the
    /// operations are invalid on purpose, to test the errors.
    pub fn random(mix: OperationMix, model: &FsModel, rng: &mut ChaCha8Rng) -> Self {
        let mut generator = OpGenerator { model, rng };
        let mut op = None;
        if mix >= OperationMix::WithPolicies {
            op = generator.random_policy_op();
        }
        if mix >= OperationMix::WithSnapshots {
            op = op.or_else(|| generator.random_snapshot_op());
        }
        op.unwrap_or_else(|| match generator.random_below(100) {
            0..40 => generator.random_directory_op(),
            40..78 => generator.random_file_contents_op(),
            78..96 => generator.random_attribute_op(),
            _ => Self::Sync,
        })
    }
}

/// Picks random filesystem operations for a test, with arguments that mostly name files which exist
/// in the in-memory reference filesystem.
struct OpGenerator<'a> {
    model: &'a FsModel,
    rng: &'a mut ChaCha8Rng,
}

impl OpGenerator<'_> {
    /// Sometimes returns a clone or an operation on snapshots.
    fn random_snapshot_op(&mut self) -> Option<FsOperation> {
        let name = CANDIDATE_FILE_NAMES[self.random_below(MAX_SNAPSHOTS)].to_vec();
        let exists = self.model.tree.snapshots.contains_key(&name);
        match self.random_below(100) {
            0..8 => self.random_clone_range_op(None),
            8..12 if exists => self.random_clone_range_op(Some(name)),
            12..20 if !exists => Some(FsOperation::Snapshot(name)),
            12..15 => Some(FsOperation::DeleteSnapshot(name)),
            15 if self.model.rolls_back_key_by_key(&name) => Some(FsOperation::Rollback(name)),
            _ => None,
        }
    }

    /// Sometimes returns an operation on a policy, a reservation or flags. Also adds directories
    /// and hard links, which make policies interesting.
    fn random_policy_op(&mut self) -> Option<FsOperation> {
        let is_live_directory = |item: &ModelInode| item.parent.is_some();
        let is_file = |item: &ModelInode| item.file_type_bits() == S_IFREG;
        let is_crowded = self.model.tree.items.len() >= MAX_INODES;
        Some(match self.random_below(100) {
            0..4 => {
                let folder = self.pick_inode(is_live_directory);
                FsOperation::SetPolicy(folder, Some(self.random_policy_edit(folder)))
            }
            4..7 => FsOperation::SetPolicy(self.pick_inode(|item| item.policy.is_some()), None),
            7..12 => {
                let ino = self.pick_inode(is_file);
                let at = self.random_below(
                    self.model.tree.items[&ino]
                        .bytes
                        .0
                        .len()
                        .min(MAX_FILE_OFFSET)
                        + 5000,
                );
                let mode = FallocateMode {
                    punch_hole: self.one_in(5),
                    reserve: true,
                    extend_size: self.one_in(2),
                };
                FsOperation::Allocate(ino, at, self.random_byte_count(), mode)
            }
            12 => {
                let is_immutable = self.one_in(2);
                let flags = ProtectionFlags {
                    is_immutable,
                    is_append_only: !is_immutable || self.one_in(4),
                };
                FsOperation::SetFlags(
                    self.pick_inode(|item| is_file(item) || item.is_directory()),
                    flags,
                )
            }
            13..16 => {
                let none = ProtectionFlags::default();
                FsOperation::SetFlags(self.pick_inode(|item| item.flags != none), none)
            }
            16..20 => FsOperation::Link(self.pick_inode(is_file), self.random_dir_and_name()),
            20..23 if !is_crowded => {
                let mut new = self.random_create_args();
                (new.mode, new.target) = (S_IFDIR | 0o777, SharedBytes::default());
                FsOperation::Create(self.random_dir_and_name(), new)
            }
            _ => return None,
        })
    }

    /// Picks a change to the policy of `folder`. A quota is near what the folder holds.
    fn random_policy_edit(&mut self, folder: Ino) -> PolicyEdit {
        let used = self.model.tree.usage.get(&folder).copied().unwrap_or(0);
        let quota = (used + self.random_byte_count() as u64).saturating_sub(2000);
        let compressions = [None, Some(Compression::OFF), Some(Compression::ZSTD)];
        let has_snapshots_off = folder != Ino::ROOT || self.one_in(4);
        let may_turn_on = !self.model.has_snapshots_off_above(folder);
        PolicyEdit {
            quota: [Some(quota), None].get(self.random_below(3)).copied(),
            compression: compressions.get(self.random_below(8)).copied(),
            has_snapshots_off: match self.random_below(6) {
                0 if has_snapshots_off => Some(true),
                1..3 if may_turn_on => Some(false),
                _ => None,
            },
        }
    }

    fn random_directory_op(&mut self) -> FsOperation {
        let is_crowded = self.model.tree.items.len() >= MAX_INODES;
        match self.random_below(20) {
            0..7 if !is_crowded => {
                FsOperation::Create(self.random_dir_and_name(), self.random_create_args())
            }
            0..9 => FsOperation::Unlink(self.random_dir_and_name_likely_to_exist()),
            9 => FsOperation::Link(self.pick_inode(|_| true), self.random_dir_and_name()),
            10..12 => FsOperation::RemoveDirectory(self.random_dir_and_name_likely_to_exist()),
            12..17 => {
                let how = RenameOptions {
                    no_replace: self.one_in(5),
                    exchange: self.one_in(3),
                    whiteout: None,
                };
                let to = if self.one_in(2) {
                    self.random_dir_and_name_likely_to_exist()
                } else {
                    self.random_dir_and_name()
                };
                FsOperation::Rename(self.random_dir_and_name_likely_to_exist(), to, how)
            }
            17..19 if self.model.held.len() < 6 => {
                FsOperation::Hold(self.random_dir_and_name_likely_to_exist())
            }
            _ => {
                let held = Vec::from_iter(self.model.held.iter().copied());
                FsOperation::Release(self.pick(&held).unwrap_or(Ino::ROOT))
            }
        }
    }

    fn random_file_contents_op(&mut self) -> FsOperation {
        let any_kind = self.one_in(30);
        let ino = self.pick_inode(|item| any_kind || item.file_type_bits() == S_IFREG);
        let item = &self.model.tree.items[&ino];
        let size = item.bytes.0.len();
        let at = match self.random_below(5) {
            0 => 0,
            1 => size,
            2 => size + self.random_byte_count(),
            _ => self.random_below(size + 1),
        };
        let at = at.min(MAX_FILE_OFFSET);
        let len = self.random_byte_count();
        match self.random_below(12) {
            0..6 => FsOperation::Write(ino, at, self.random_nonzero_bytes(len)),
            6 => FsOperation::Read(ino, at, len),
            7 => FsOperation::Seek(ino, at, SeekTarget::Data),
            8 => FsOperation::Seek(ino, at, SeekTarget::Hole),
            9..11 => {
                let mode = FallocateMode {
                    punch_hole: true,
                    reserve: false,
                    extend_size: self.one_in(3),
                };
                FsOperation::Allocate(ino, at, len, mode)
            }
            _ => {
                let change = AttributeChange {
                    size: Some(at as u64),
                    ..AttributeChange::default()
                };
                FsOperation::SetAttributes(ino, change)
            }
        }
    }

    /// Picks a random range clone (reflink) whose source file is in `snapshot`, or in the live tree
    /// if that is `None`, and whose target is a live file. Returns `None` if either tree has no
    /// regular file.
    fn random_clone_range_op(&mut self, snapshot: Option<NameBytes>) -> Option<FsOperation> {
        let tree = &self.model.tree;
        let mut place_in = |items: &InodeMap| {
            let files = Vec::from_iter(
                items
                    .iter()
                    .filter(|(_, item)| item.file_type_bits() == S_IFREG),
            );
            let (&ino, item) = self.pick(&files)?;
            Some((
                ino,
                self.random_below(item.bytes.0.len().min(MAX_FILE_OFFSET) + 1)
                    * self.random_below(2),
            ))
        };
        let from = place_in(
            snapshot
                .as_ref()
                .map_or(&tree.items, |name| &tree.snapshots[name]),
        )?;
        let to = place_in(&tree.items)?;
        Some(FsOperation::Clone(
            snapshot,
            from,
            to,
            self.random_byte_count(),
        ))
    }

    fn random_attribute_op(&mut self) -> FsOperation {
        let ino = self.pick_inode(|_| true);
        let name = CANDIDATE_XATTR_NAMES[self.random_below(CANDIDATE_XATTR_NAMES.len())].to_vec();
        let mut change = AttributeChange::default();
        match self.random_below(10) {
            0..4 => {
                let len = [0, 9, 4000, 4001, 8000, 65_536][self.random_below(6)];
                let expect = [XattrPrecondition::Absent, XattrPrecondition::Present]
                    .get(self.random_below(6));
                let expect = *expect.unwrap_or(&XattrPrecondition::Anything);
                return FsOperation::SetXattr(ino, name, self.random_nonzero_bytes(len), expect);
            }
            4 => return FsOperation::GetXattr(ino, name),
            5 => return FsOperation::RemoveXattr(ino, name),
            6 => change.mode = Some(self.random_below(0o10000) as u32),
            7 => {
                change.uid = self.random_uid_or_gid();
                change.gid = self.random_uid_or_gid();
            }
            _ => {
                change.accessed = self.random_timestamp_update();
                change.modified = self.random_timestamp_update();
            }
        }
        FsOperation::SetAttributes(ino, change)
    }

    fn random_create_args(&mut self) -> CreateInodeArgs {
        let kind = match self.random_below(12) {
            0..6 => S_IFREG,
            6..9 => S_IFDIR,
            9..11 => S_IFLNK,
            _ => [S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK][self.random_below(4)],
        };
        let uid = self.rng.random();
        let gid = self.rng.random();
        let target = [0, 1, 30, 200, 4095, 4096][self.random_below(6)];
        CreateInodeArgs {
            mode: kind | self.random_below(0o10000) as u32,
            owner: Owner { uid, gid },
            device: self.rng.random(),
            target: self.random_nonzero_bytes(if kind == S_IFLNK { target } else { 0 }),
        }
    }

    /// Picks a random inode for which `suits` returns true, or the root if there is none.
    fn pick_inode(&mut self, suits: impl Fn(&ModelInode) -> bool) -> Ino {
        let items = self.model.tree.items.iter();
        let suited = Vec::from_iter(items.filter(|(_, item)| suits(item)).map(|(&ino, _)| ino));
        self.pick(&suited).unwrap_or(Ino::ROOT)
    }

    /// Picks a directory and a name that may or may not exist in it. Now and then the name is too
    /// long.
    fn random_dir_and_name(&mut self) -> DirAndName {
        let name: NameBytes = if self.one_in(50) {
            vec![b'n'; 256]
        } else {
            CANDIDATE_FILE_NAMES[self.random_below(CANDIDATE_FILE_NAMES.len())].to_vec()
        };
        (self.pick_inode(ModelInode::is_directory), name)
    }

    /// Picks a directory and a name, which is usually that of an entry in the directory.
    fn random_dir_and_name_likely_to_exist(&mut self) -> DirAndName {
        let directory = self.pick_inode(|item| !item.entries.is_empty());
        let names = Vec::from_iter(self.model.tree.items[&directory].entries.keys());
        match self.pick(&names).filter(|_| !self.one_in(10)) {
            Some(name) => (directory, name.clone()),
            None => self.random_dir_and_name(),
        }
    }

    /// Picks a uid or gid for `chown`, or `None` to leave it unchanged.
    fn random_uid_or_gid(&mut self) -> Option<u32> {
        (!self.one_in(3)).then(|| self.rng.random())
    }

    /// Picks a timestamp for `utimensat`, or `None` to leave it unchanged.
    fn random_timestamp_update(&mut self) -> Option<TimestampUpdate> {
        let time = Time {
            seconds: self
                .rng
                .random_range(-SIMULATED_CLOCK_MIN_SECONDS..SIMULATED_CLOCK_MIN_SECONDS),
            nanoseconds: self.rng.random_range(0..1_000_000_000),
        };
        [None, Some(TimestampUpdate::Now)]
            .get(self.random_below(5))
            .map_or(Some(TimestampUpdate::At(time)), |choice| *choice)
    }

    /// Picks a random length of 1 to 400,000 bytes, favouring short ones. The longest exceed what
    /// one disk holds of a stripe (256 KiB).
    fn random_byte_count(&mut self) -> usize {
        let max = [16, 300, 5000, 9000, 70_000, 400_000][self.random_below(6)];
        1 + self.random_below(max)
    }

    /// Returns `len` random bytes to write. None of them is zero, so that the reference filesystem
    /// can treat every zero byte in a file as a hole.
    fn random_nonzero_bytes(&mut self, len: usize) -> SharedBytes {
        let mut bytes = vec![0; len];
        self.rng.fill_bytes(&mut bytes);
        // Half of the time, use only a few byte values, so that the data can be compressed.
        let mask = if bytes.first().is_some_and(|byte| byte % 2 == 0) {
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
        among.get(self.random_below(among.len().max(1))).copied()
    }

    fn random_below(&mut self, end: usize) -> usize {
        self.rng.random_range(0..end)
    }

    /// Returns true with a probability of 1 in `odds`.
    fn one_in(&mut self, odds: usize) -> bool {
        self.random_below(odds) == 0
    }
}
