//! The metadata keys and values that implement snapshots.
//!
//! Each snapshot has a number, its *generation*. Taking a snapshot copies nothing, and the *live*
//! keys, which describe the files as they are now, stay in place. The first time that a key changes
//! after a snapshot, its old value is *saved* under that snapshot's generation. To read a key in a
//! snapshot, take the first value saved under its generation or a later one. If there is none, the
//! key has not changed, and the live value applies.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::ids::{Ino, SnapshotGeneration};
use super::key::{Key, KeyField, key};
use super::policy::{LeftOutKey, PolicyKey};
use super::replication::{OmittedKey, SnapshotId};
use super::segment::ExtentKey;
use super::tree::{AttributeKey, EntryKey, InodeKey, OrphanKey, SymlinkTargetKey, Time};

key! {
    /// The key of the single record of the store's overall snapshot state. Several extents may
    /// refer to the same stored bytes only in a store that has this key.
    0x07, SnapshotStateKey {} => StoreWideSnapshotState
}
key! {
    /// Holds the number of bytes that have been written to files, apart from those that snapshots
    /// leave out, since the store got the feature `holds`.
    0x0d, WrittenBytesKey {} => u64
}
key! {
    /// Exists while the unfinished rollback is one that restores file by file, so as to keep the
    /// folders' policies, instead of key by key.
    0x0e, FileByFileRollbackKey {} => ()
}
key! {
    /// Maps a snapshot's generation number to its description.
    0x30, SnapshotKey { generation: SnapshotGeneration } => Snapshot
}
key! {
    /// Lists the old directory entries that are kept for snapshots, by directory and in `readdir`
    /// order. It exists only in the index, which computes one from each old value of a directory
    /// entry. It is only a hint of where to look, because a given snapshot may see a different
    /// value of that entry.
    0x85, PastListingKey { directory: Ino, cookie: u64, generation: SnapshotGeneration, name: Vec<u8> } => ()
}
key! {
    /// Maps an inode to its old directory entries that are kept for snapshots. It exists only in
    /// the index, and is only a hint of where to look, because a given snapshot may not see that
    /// entry.
    0x86, PastNameKey { ino: Ino, directory: Ino, generation: SnapshotGeneration, name: Vec<u8> } => ()
}
key! {
    /// Lists a file's old extents that are kept for snapshots, by snapshot number and then by
    /// offset. It exists only in the index, and is only a hint of where to look, because a given
    /// snapshot may not see that extent.
    0x87, PastExtentKey { ino: Ino, generation: SnapshotGeneration, offset: u64 } => ()
}

/// The store's overall snapshot state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoreWideSnapshotState {
    /// The highest generation number that any snapshot has been given.
    pub last_generation: SnapshotGeneration,
    /// The number of the newest snapshot that is not deleted, and the next unused inode number when
    /// it was taken.
    pub newest: Option<(SnapshotGeneration, Ino)>,
    /// The snapshot that an unfinished rollback is restoring. Until the rollback ends, the metadata
    /// of the current files is inconsistent, so a store that is opened read-only shows that
    /// snapshot instead.
    pub rollback_target: Option<SnapshotGeneration>,
    /// If the store is a replica, the snapshot that programs see in place of the live tree.
    #[serde(with = "super::codec::optional_last_field")]
    pub shown: Option<SnapshotGeneration>,
}

/// The saved description of one snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    /// The snapshot's name, or `None` once it is deleted. The record itself stays for as long as
    /// any old metadata value is stored under this snapshot's number. An empty name marks a
    /// snapshot that users cannot see, and that is kept only for replication.
    pub name: Option<ByteBuf>,
    /// When the snapshot was taken.
    pub taken: Time,
    /// The next unused inode number when the snapshot was taken. Inodes with this number or a
    /// higher one are newer than the snapshot, so their old values need not be kept for it.
    pub next_ino: Ino,
    /// Whether the snapshot was taken by the automatic schedule, and not by a user.
    pub is_scheduled: bool,
    #[serde(with = "super::codec::optional_last_field")]
    pub extras: SnapshotExtras,
}

impl Snapshot {
    /// Returns the snapshot's name, which is empty once it is deleted.
    pub fn name_bytes(&self) -> &[u8] {
        self.name.as_ref().map_or(&[], |name| name)
    }

    /// Returns whether users can see the snapshot.
    pub fn has_name(&self) -> bool {
        !self.name_bytes().is_empty()
    }
}

/// The fields of a snapshot that need a format feature.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SnapshotExtras {
    /// Whether the snapshot is protected from being deleted.
    pub is_held: bool,
    /// Whether any folder had snapshots off. If not, the snapshot has no [`LeftOutKey`].
    pub leaves_out_files: bool,
    /// The value of [`WrittenBytesKey`] when the snapshot was taken, if the store counted that.
    pub written_bytes: Option<u64>,
    /// Whether `replicate` took the snapshot, and so deletes it once no replica needs it.
    pub is_for_replication: bool,
    /// The snapshot's id, if it came from another store.
    pub received_id: Option<SnapshotId>,
}

/// The first bytes (tags) of the kinds of metadata key whose old values are kept for snapshots. In
/// each kind, the first field is the inode that the key belongs to.
pub(crate) const SNAPSHOTTED_KEY_TYPE_TAGS: [u8; 9] = [
    InodeKey::TAG,
    EntryKey::TAG,
    SymlinkTargetKey::TAG,
    AttributeKey::TAG,
    OrphanKey::TAG,
    ExtentKey::TAG,
    PolicyKey::TAG,
    LeftOutKey::TAG,
    OmittedKey::TAG,
];

/// Splits an encoded metadata key into the inode that it belongs to and the bytes that follow.
/// Returns `None` if it is not a kind of key whose old values are kept for snapshots.
pub(crate) fn split_inode_from_key(key: &[u8]) -> Option<(Ino, &[u8])> {
    let (_, mut rest) = key
        .split_first()
        .filter(|(tag, _)| SNAPSHOTTED_KEY_TYPE_TAGS.contains(tag))?;
    Some((Ino::read(&mut rest)?, rest))
}

/// Builds an encoded metadata key from its first byte `tag`, which gives its kind, the inode that
/// it belongs to, and the encoded fields after that.
pub(crate) fn encode_key_for_inode(tag: u8, owner: Ino, rest: &[u8]) -> Vec<u8> {
    let mut key = vec![tag];
    owner.write(&mut key);
    key.extend_from_slice(rest);
    key
}

/// The metadata key under which the old value of another key is kept for the snapshot numbered
/// `generation`. The value is `None` if the other key did not exist in that snapshot.
///
/// No encoded key is a prefix of another, so saved keys sort by `key` and then by generation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct SnapshotOldValueKey {
    /// The encoded metadata key whose old value is kept for the snapshot.
    pub key: Vec<u8>,
    pub generation: SnapshotGeneration,
}

impl Key for SnapshotOldValueKey {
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

    fn first_field_prefix(&self) -> Vec<u8> {
        [&[Self::TAG][..], &self.key].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (key, generation) = bytes.strip_prefix(&[Self::TAG])?.split_last_chunk()?;
        let generation = SnapshotGeneration(u32::from_be_bytes(*generation));
        let is_valid = split_inode_from_key(key).is_some()
            && (1..SnapshotGeneration::LIVE_FILESYSTEM.0).contains(&generation.0);
        let key = key.to_vec();
        is_valid.then_some(Self { key, generation })
    }
}

/// A [`SnapshotOldValueKey`] encoded with the snapshot's number first, so that one range scan finds
/// all the old values that are kept for that snapshot. It exists only in the index, which computes
/// one from each such key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct OldValueBySnapshotKey(pub SnapshotOldValueKey);

impl OldValueBySnapshotKey {
    /// Returns the key at which to start a scan of all the old values that are kept for the
    /// snapshot numbered `generation`.
    pub fn scan_start_for_snapshot(generation: SnapshotGeneration) -> Self {
        let key = Vec::new();
        Self(SnapshotOldValueKey { key, generation })
    }
}

impl Key for OldValueBySnapshotKey {
    type Value = ();
    const TAG: u8 = 0x84;

    fn encode(&self) -> Vec<u8> {
        [&self.first_field_prefix()[..], &self.0.key].concat()
    }

    fn first_field_prefix(&self) -> Vec<u8> {
        [&[Self::TAG][..], &self.0.generation.0.to_be_bytes()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (generation, key) = bytes.strip_prefix(&[Self::TAG])?.split_first_chunk()?;
        let key = key.to_vec();
        let generation = SnapshotGeneration(u32::from_be_bytes(*generation));
        Some(Self(SnapshotOldValueKey { key, generation }))
    }
}
