//! The metadata keys and values that give folders a quota, a compression level, or no snapshots.
//!
//! A *policy* belongs to a folder, and is known by that folder's inode number. Each inode records
//! the nearest policy above it. A folder that has a policy is an inode too, so the policies form a
//! tree.

use serde::{Deserialize, Serialize};

use super::ids::Ino;
use super::key::key;

key! {
    /// Maps a folder to its policy.
    0x08, PolicyKey { folder: Ino } => Policy
}
key! {
    /// Marks an inode that snapshots leave out, wholly or in part, because of a policy.
    0x09, LeftOutKey { ino: Ino } => LeftOut
}
key! {
    /// Holds the change of policy that has not reached all inodes yet, if there is one.
    0x0a, PolicyChangeKey {} => PolicyChange
}
key! {
    /// Marks a directory whose entries an unfinished change of policy still has to visit. The value
    /// is the `readdir` cookie at which to continue.
    0x0b, PolicyWalkKey { directory: Ino } => u64
}
key! {
    /// Holds the total of [`Inode::counted_bytes`](super::tree::Inode::counted_bytes) over the
    /// inodes whose nearest policy is that of `folder`, unless it is zero. The index derives it
    /// from the inodes.
    0x8b, PolicyUsageKey { folder: Ino } => u64
}

/// The rules for everything below one folder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Policy {
    /// The most bytes that the files may count for, or `None` for no limit.
    pub quota: Option<u64>,
    /// The zstd level for new data, where 0 turns compression off. `None` leaves the choice to the
    /// outer policies and the store's setting.
    pub compression: Option<u8>,
    /// Whether snapshots show the folder as empty.
    pub has_snapshots_off: bool,
}

/// How much of an inode snapshots leave out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum LeftOut {
    /// All of it, because each of its names is below a folder that has snapshots off.
    Inode,
    /// The entries of a folder that has snapshots off.
    Entries,
    /// Some of a file's hard links. The file itself is in snapshots, under its other names.
    SomeNames,
}

/// A change of policy whose inodes are still being updated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PolicyChange {
    pub folder: Ino,
    /// Whether the folder's policy is deleted once no inode refers to it.
    pub is_removal: bool,
}
