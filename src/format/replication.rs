//! The metadata keys and values that replication keeps, on both sides.
//!
//! A *source* sends its snapshots to a *replica*. On a replica, the live keys are where a transfer
//! builds the next snapshot, and programs see the *shown* snapshot in their place.

use std::ops::RangeInclusive;

use blake2::digest::consts::U16;
use blake2::{Blake2b, Digest};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::codec;
use super::history::Snapshot;
use super::ids::{Ino, SnapshotGeneration, StoreId};
use super::key::key;
use super::tree::Time;

key! {
    /// Marks a file that a snapshot should have, but lacks because its data was lost. The next
    /// transfer from that snapshot sends the file whole, or removes it.
    0x0f, OmittedKey { ino: Ino } => ()
}
key! {
    /// Exists while the store is a replica.
    0x23, ReplicaKey {} => ReplicaState
}
key! {
    /// Maps the id of a store that this one replicates to, to what this one remembers of it.
    0x24, PeerKey { store: StoreId } => Peer
}

/// The id of a snapshot, which is the same in every store that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SnapshotId(pub [u8; 16]);

impl Snapshot {
    /// Returns the id of this snapshot, which has the number `generation` in the store `store`. The
    /// time tells apart the snapshots of two copies of one store.
    pub fn id(&self, store: StoreId, generation: SnapshotGeneration) -> SnapshotId {
        let hash = || Blake2b::<U16>::digest(codec::encode(&(store, generation, self.taken)));
        self.extras
            .received_id
            .unwrap_or_else(|| SnapshotId(hash().into()))
    }
}

/// What a replica remembers about its source and its transfers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReplicaState {
    pub source: StoreId,
    /// When a transfer last succeeded. `None` if none has since the store became a replica.
    pub last_transfer: Option<Time>,
    /// The transfer that has begun to change the live keys, and has not ended.
    pub unfinished: Option<UnfinishedTransfer>,
    /// The snapshots that the current transfer needs, apart from the shown one.
    pub needed: Vec<SnapshotGeneration>,
}

/// Identifies the transfer of one snapshot. Only an equal transfer can resume it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TransferId {
    /// The snapshot that the changes start from. `None` starts from nothing.
    pub base: Option<SnapshotId>,
    pub target: SnapshotId,
    /// How many files the source's copies of the two snapshots omit. This grows if lost files are
    /// removed from either, which is the only way in which a snapshot can change. In its own
    /// record, a replica adds a hash of the files that its copy of the base has lost.
    pub omitted_files: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct UnfinishedTransfer {
    pub id: TransferId,
    /// Where the sender can resume, in a form that only it understands. `None` until the live keys
    /// equal the base.
    pub position: Option<ByteBuf>,
}

/// What a source remembers about one of its replicas.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Peer {
    /// The replica as the user last named it.
    pub destination: String,
    /// The snapshots that the next transfer may need. They are kept, even if they lose their names.
    pub needed: Option<RangeInclusive<SnapshotGeneration>>,
    pub last_transfer: Option<Time>,
    /// Why the latest transfer failed, if it did.
    pub failure: Option<String>,
}
