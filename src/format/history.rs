//! The keys and values of snapshots.
//!
//! The live keys stay as they are. The first change of a key after a snapshot saves its old value
//! under that snapshot's generation. A snapshot sees the first value that was saved under its own
//! generation or a later one, or else the live one.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::ids::{Generation, Ino};
use super::key::{Field, Key, key};
use super::segment::ExtentKey;
use super::tree::{AttributeKey, EntryKey, InodeKey, OrphanKey, TargetKey, Time};

key! {
    /// Only a store that has it may have two uses of one address.
    0x07, HistoryKey {} => History
}
key! {
    0x30, SnapshotKey { generation: Generation } => Snapshot
}
key! {
    /// The next three each follow from a [`SavedKey`] of an entry or an extent that existed. They
    /// say only where to look, since a snapshot may see another value of that key.
    0x85, PastListingKey { directory: Ino, cookie: u64, generation: Generation, name: Vec<u8> } => ()
}
key! {
    0x86, PastNameKey { ino: Ino, directory: Ino, generation: Generation, name: Vec<u8> } => ()
}
key! {
    0x87, PastExtentKey { ino: Ino, generation: Generation, offset: u64 } => ()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct History {
    /// The highest generation so far.
    pub last: Generation,
    /// The newest snapshot that is not deleted, and its [`Snapshot::next_ino`].
    pub newest: Option<(Generation, Ino)>,
    /// The live tree is being made equal to this snapshot, which stands in for it until then.
    pub restoring: Option<Generation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    /// `None` once it is deleted. The record goes after the last value that is saved under it.
    pub name: Option<ByteBuf>,
    pub taken: Time,
    /// It has no inode of this number or a higher one, so nothing of those is saved for it.
    pub next_ino: Ino,
    pub is_scheduled: bool,
}

/// The kinds of key that snapshots keep. Each belongs to the inode that is its first field.
pub(crate) const KEPT_TAGS: [u8; 6] = [
    InodeKey::TAG,
    EntryKey::TAG,
    TargetKey::TAG,
    AttributeKey::TAG,
    OrphanKey::TAG,
    ExtentKey::TAG,
];

/// For a key that snapshots keep: its inode, and the bytes after that.
pub(crate) fn owner_of(key: &[u8]) -> Option<(Ino, &[u8])> {
    let (_, mut rest) = key.split_first().filter(|it| KEPT_TAGS.contains(it.0))?;
    Some((Ino::read(&mut rest)?, rest))
}

pub(crate) fn owned_key(tag: u8, owner: Ino, rest: &[u8]) -> Vec<u8> {
    let mut key = vec![tag];
    owner.write(&mut key);
    key.extend_from_slice(rest);
    key
}

/// An old value of `key`, or `None` if it had none. No key is the start of another, so these sort
/// by key and then by generation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct SavedKey {
    pub key: Vec<u8>,
    pub generation: Generation,
}

impl Key for SavedKey {
    type Value = Option<ByteBuf>;
    const TAG: u8 = 0x31;

    fn encode(&self) -> Vec<u8> {
        [
            &[Self::TAG][..],
            &self.key,
            &self.generation.0.to_be_bytes(),
        ]
        .concat()
    }

    fn family(&self) -> Vec<u8> {
        [&[Self::TAG][..], &self.key].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (key, generation) = bytes.strip_prefix(&[Self::TAG])?.split_last_chunk()?;
        let generation = Generation(u32::from_be_bytes(*generation));
        let is_sound = owner_of(key).is_some() && (1..Generation::LIVE.0).contains(&generation.0);
        let key = key.to_vec();
        is_sound.then_some(Self { key, generation })
    }
}

/// One follows from each [`SavedKey`], and sorts by generation first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ChangedKey(pub SavedKey);

impl ChangedKey {
    pub fn first_of(generation: Generation) -> Self {
        let key = Vec::new();
        Self(SavedKey { key, generation })
    }
}

impl Key for ChangedKey {
    type Value = ();
    const TAG: u8 = 0x84;

    fn encode(&self) -> Vec<u8> {
        [&self.family()[..], &self.0.key].concat()
    }

    fn family(&self) -> Vec<u8> {
        [&[Self::TAG][..], &self.0.generation.0.to_be_bytes()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (generation, key) = bytes.strip_prefix(&[Self::TAG])?.split_first_chunk()?;
        let (key, generation) = (key.to_vec(), Generation(u32::from_be_bytes(*generation)));
        Some(Self(SavedKey { key, generation }))
    }
}
