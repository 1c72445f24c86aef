//! The identifier types of a store: for the store itself, and for its disks, shards, epochs,
//! journal records, segments, snapshots and inodes.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The unique id of a store, chosen at random when the store is created.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct StoreId(pub [u8; 16]);

impl fmt::Display for StoreId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// The unique id of a disk, chosen at random when the disk joins a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct DiskId(pub u64);

/// The number of a shard, which is one disk's share of a store. Users see this number. It stays the
/// same when the disk is replaced, and when other shards are added or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Shard(pub u16);

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An opaque hash that identifies the filesystem that a disk's folder is on. It shows whether the
/// disk is mounted, or whether its path now leads to the empty mount point on another filesystem.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct HostFilesystemId(pub u64);

/// Identifies one period in which a store is open for writing. Each time that the store is opened
/// for writing, a new epoch begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Epoch {
    /// A counter that increases each time that the store is opened for writing.
    pub number: u32,
    /// A random value. If two copies of a store are opened for writing separately, they reach the
    /// same `number`, and this tells them apart.
    pub nonce: u64,
}

/// The position of a record in the journal: the epoch (period of being open for writing) in which
/// it was written, and its sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct JournalPosition {
    pub epoch: Epoch,
    pub sequence: u64,
}

/// The id of a segment: the number of the epoch (period of being open for writing) in which it was
/// created, and a serial number within that epoch.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct SegmentId {
    pub epoch: u32,
    pub serial: u32,
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:08x}", self.epoch, self.serial)
    }
}

/// The number of a snapshot. Numbers start at 1, and are never reused.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct SnapshotGeneration(pub u32);

impl SnapshotGeneration {
    /// A special snapshot number that stands for the current files. It sorts after every real
    /// snapshot.
    pub const LIVE_FILESYSTEM: Self = Self((1 << (64 - INODE_NUMBER_BITS)) - 1);
    /// The numbers that real snapshots can have.
    pub const ALL: std::ops::Range<Self> = Self(0)..Self::LIVE_FILESYSTEM;
}

/// How many low bits of an [`Ino`] hold the inode's own number. The bits above them hold the number
/// of the snapshot that the inode is seen in, or zero for the current files. So the kernel caches
/// each snapshot's inodes separately, and the daemon needs no table of them.
const INODE_NUMBER_BITS: u32 = 43;

/// An inode number. Numbers are never reused.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// The inode number of the virtual directory that lists the snapshots.
    pub const SNAPSHOTS_DIRECTORY: Self =
        Self((SnapshotGeneration::LIVE_FILESYSTEM.0 as u64) << INODE_NUMBER_BITS | 1);
    /// The exclusive upper bound on the inode numbers of the current files. Higher numbers refer to
    /// inodes in snapshots.
    pub const FIRST_SNAPSHOT_INO: Self = Self(1 << INODE_NUMBER_BITS);

    /// Returns the inode number that this file has when it is seen in the snapshot numbered
    /// `generation`, which goes in the high bits.
    pub fn as_seen_in_snapshot(self, generation: SnapshotGeneration) -> Self {
        match generation {
            SnapshotGeneration::LIVE_FILESYSTEM => self,
            _ => Self(u64::from(generation.0) << INODE_NUMBER_BITS | self.0),
        }
    }

    /// Returns whether this number refers to the current files, and not to a snapshot.
    pub fn is_in_live_filesystem(self) -> bool {
        self < Self::FIRST_SNAPSHOT_INO
    }

    /// Splits this number into the file's own inode number, and the number of the snapshot that it
    /// is seen in (`LIVE_FILESYSTEM` for the current files). This is the inverse of
    /// [`Self::as_seen_in_snapshot`].
    pub fn split_inode_and_snapshot(self) -> (Self, SnapshotGeneration) {
        if self.is_in_live_filesystem() {
            (self, SnapshotGeneration::LIVE_FILESYSTEM)
        } else {
            (
                Self(self.0 % Self::FIRST_SNAPSHOT_INO.0),
                SnapshotGeneration((self.0 >> INODE_NUMBER_BITS) as u32),
            )
        }
    }
}
