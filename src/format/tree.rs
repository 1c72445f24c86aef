//! The metadata keys and values that describe files and directories: inodes, directory entries,
//! symbolic links and extended attributes.
//!
//! Each directory entry has a *cookie*, a number that gives its place in the directory's listing
//! and lets `readdir` resume from it. Keys with a tag of 0x80 or more are derived from the entries,
//! and exist only in the index.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::ids::Ino;
use super::key::key;

/// The `readdir` cookie (position in the listing) of a directory's first entry. Cookies 1 and 2
/// belong to `.` and `..`.
pub(crate) const FIRST_READDIR_COOKIE: u64 = 3;

/// The maximum length of a file name, in bytes.
pub(crate) const NAME_MAX: usize = 255;

/// Returns whether `name` is valid as the name of a directory entry.
pub(crate) fn is_valid_entry_name(name: &[u8]) -> bool {
    let is_plain = !name.iter().any(|byte| matches!(byte, 0 | b'/'));
    is_plain && name.len() <= NAME_MAX && !matches!(name, b"" | b"." | b"..")
}

key! {
    /// Holds the store's inode counters.
    0x01, CountersKey {} => InodeAllocationCounters
}
key! {
    /// Maps an inode number to the inode.
    0x02, InodeKey { ino: Ino } => Inode
}
key! {
    /// Maps a directory and a name in it to the directory entry.
    0x03, EntryKey { directory: Ino, name: Vec<u8> } => DirectoryEntry
}
key! {
    /// Maps a symbolic link's inode to the path that it points to.
    0x04, SymlinkTargetKey { ino: Ino } => ByteBuf
}
key! {
    /// Holds one part of the value of an extended attribute. Long values are split into parts,
    /// numbered from 0.
    0x05, AttributeKey { ino: Ino, name: Vec<u8>, part: u64 } => ByteBuf
}
key! {
    /// Marks an inode that has been unlinked from every directory. The inode is deleted once
    /// nothing has it open.
    0x06, OrphanKey { ino: Ino } => ()
}
key! {
    /// Holds the length of a range of a file's holes that `fallocate` has reserved. The key has the
    /// range's end, so that a program which fills the range in order keeps changing the same key.
    0x0c, ReservationKey { ino: Ino, end: u64 } => u64
}
key! {
    /// Holds the total of all files' reserved bytes, unless that is zero. The index derives it from
    /// the inodes.
    0x8c, ReservedBytesKey {} => u64
}
key! {
    /// Lists a directory's entries in the order in which they were created, which is that of their
    /// `readdir` cookies. The index computes one from each [`EntryKey`].
    0x80, ListingKey { directory: Ino, cookie: u64 } => ReaddirEntry
}

key! {
    /// Maps an inode back to the directory entries that refer to it. The index derives one from
    /// each [`EntryKey`].
    0x83, NameKey { ino: Ino, directory: Ino, cookie: u64 } => ()
}

/// The store-wide inode counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct InodeAllocationCounters {
    /// The number that the next new inode gets.
    pub next_ino: u64,
    /// How many inodes exist.
    pub inodes: u64,
}

/// A timestamp: the time since the start of 1970, in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

/// The saved attributes of a file, directory or other inode.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Inode {
    /// The file type and permission bits, as in Linux's `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// The number of hard links.
    pub links: u32,
    /// The length in bytes of a file or of a symbolic link's target. For a directory, the number of
    /// its entries.
    pub size: u64,
    /// How many bytes of the file are not in holes, before any compression. `st_blocks` is computed
    /// from this.
    pub filled: u64,
    pub accessed: Time,
    pub modified: Time,
    /// When the inode's attributes or contents last changed (ctime).
    pub changed: Time,
    /// When the inode was created (btime).
    pub born: Time,
    /// For a device node, its device number.
    pub device: u32,
    /// For a directory, the directory that contains it.
    pub parent: Ino,
    /// For a directory, the `readdir` cookie that its next new entry gets.
    pub next_cookie: u64,
    /// The number of extended attributes that the inode has.
    pub attributes: u32,
    #[serde(with = "super::codec::optional_last_field")]
    pub extras: InodeExtras,
}

/// The fields of an inode that need a format feature. Most inodes have none of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct InodeExtras {
    /// The nearest folder above the inode that has a policy. A folder's own policy does not count
    /// here.
    pub policy: Option<Ino>,
    /// How many bytes of the file's holes `fallocate` has reserved. Snapshots ignore this.
    pub reserved: u64,
    pub flags: ProtectionFlags,
}

/// The flags with which `chattr` protects an inode from changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ProtectionFlags {
    /// `chattr +i`: nothing about the inode may change.
    pub is_immutable: bool,
    /// `chattr +a`: a file may only be appended to, and a directory may only gain entries.
    pub is_append_only: bool,
}

impl Inode {
    pub fn is_directory(&self) -> bool {
        self.mode & libc::S_IFMT == libc::S_IFDIR
    }

    /// Returns the bytes that a quota and `du` count: the file's data before compression, and the
    /// space that is reserved for it.
    pub fn counted_bytes(&self) -> u64 {
        self.filled.saturating_add(self.extras.reserved)
    }
}

/// A directory entry: what a name in a directory refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DirectoryEntry {
    pub ino: Ino,
    /// The file type: the inode's mode shifted right by 12 bits.
    pub kind: u8,
    /// The entry's position in the directory's listing, for `readdir`. It never changes, and is
    /// never reused in that directory.
    pub cookie: u64,
}

/// A directory entry as a listing shows it. This is the value of a [`ListingKey`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReaddirEntry {
    pub ino: Ino,
    /// The file type: the inode's mode shifted right by 12 bits.
    pub kind: u8,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
}

impl DirectoryEntry {
    pub fn is_directory(&self) -> bool {
        u32::from(self.kind) << 12 == libc::S_IFDIR
    }

    /// Returns the reverse-lookup key that leads from this entry's inode back to the entry, which
    /// is in `directory`.
    pub fn inode_to_entry_lookup_key(&self, directory: Ino) -> NameKey {
        let Self { ino, cookie, .. } = *self;
        NameKey {
            ino,
            directory,
            cookie,
        }
    }

    /// Returns the key and value that the index stores so that `readdir` finds this entry in
    /// creation order. `key` gives the entry's directory and name.
    pub fn readdir_key_and_value(&self, key: EntryKey) -> (ListingKey, ReaddirEntry) {
        let Self { ino, kind, cookie } = *self;
        let EntryKey { directory, name } = key;
        (
            ListingKey { directory, cookie },
            ReaddirEntry { ino, kind, name },
        )
    }
}
