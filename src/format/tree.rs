//! The keys and values that describe files and directories.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::ids::Ino;
use super::key::key;

/// Cookies 1 and 2 are those of `.` and `..`.
pub(crate) const FIRST_COOKIE: u64 = 3;

/// The longest name, in bytes.
pub(crate) const NAME_MAX: usize = 255;

/// Whether an entry may have this name.
pub(crate) fn is_name(name: &[u8]) -> bool {
    let is_plain = !name.iter().any(|byte| matches!(byte, 0 | b'/'));
    is_plain && name.len() <= NAME_MAX && !matches!(name, b"" | b"." | b"..")
}

key! {
    /// The store's one set of counters.
    0x01, CountersKey {} => Counters
}
key! {
    0x02, InodeKey { ino: Ino } => Inode
}
key! {
    0x03, EntryKey { directory: Ino, name: Vec<u8> } => Entry
}
key! {
    /// What a symbolic link points to.
    0x04, TargetKey { ino: Ino } => ByteBuf
}
key! {
    /// An extended attribute's value, in parts counted from 0.
    0x05, AttributeKey { ino: Ino, name: Vec<u8>, part: u64 } => ByteBuf
}
key! {
    /// An inode that has no name left. It goes once nothing has it open.
    0x06, OrphanKey { ino: Ino } => ()
}
key! {
    /// A directory's entries in the order in which they were made. One follows from each
    /// [`EntryKey`], by [`Entry::listed`].
    0x80, ListingKey { directory: Ino, cookie: u64 } => Listed
}

key! {
    /// Where an inode is listed. One follows from each [`EntryKey`], by [`Entry::named`].
    0x83, NameKey { ino: Ino, directory: Ino, cookie: u64 } => ()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counters {
    pub next_ino: u64,
    pub inodes: u64,
}

/// A moment, counted from 1970 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Inode {
    /// The type and permission bits, as Linux numbers them.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// For a directory, the number of its entries.
    pub size: u64,
    /// The bytes of the file that are not holes, however they are stored. It gives `st_blocks`.
    pub filled: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// For a device node, its number.
    pub device: u32,
    /// For a directory, the one that holds it.
    pub parent: Ino,
    /// For a directory, the cookie of its next entry.
    pub next_cookie: u64,
    /// How many extended attributes it has.
    pub attributes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub ino: Ino,
    /// The type bits of the inode's mode, shifted right by 12.
    pub kind: u8,
    /// The entry's place in a listing. It never changes, and is never used again in the directory.
    pub cookie: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub ino: Ino,
    pub kind: u8,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
}

impl Entry {
    pub fn named(&self, directory: Ino) -> NameKey {
        let Self { ino, cookie, .. } = *self;
        NameKey {
            ino,
            directory,
            cookie,
        }
    }

    pub fn listed(&self, key: EntryKey) -> (ListingKey, Listed) {
        let Self { ino, kind, cookie } = *self;
        let EntryKey { directory, name } = key;
        (ListingKey { directory, cookie }, Listed { ino, kind, name })
    }
}
