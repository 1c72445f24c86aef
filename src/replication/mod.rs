//! Sends snapshots from one store to another.
//!
//! A *sender* and a *receiver* exchange the messages of [`crate::format::stream`] over a
//! [`line::Line`]. In a *conversation*, the receiver says which snapshots it has and where to
//! resume. A *plain stream* holds one snapshot and gets no replies, so it can be kept in a file.
//! The filesystem finds the changes and applies them, and this module runs the protocol.
//!
//! - `line` turns messages into frames with checksums, and back.
//! - `sender` and `receiver` are the two sides, and `verify` compares their copies of a snapshot.
//! - `peers` keeps a source's records of its replicas.
//! - `direct` connects the two sides without threads, for tests.

#[cfg(test)]
pub(crate) mod direct;
mod line;
mod peers;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;
mod verify;

pub(crate) use self::line::FramedLine;
#[cfg(any(test, fuzzing))]
pub(crate) use self::line::Line;
pub(crate) use self::peers::{forget_replica, record_failure};
pub(crate) use self::receiver::{ReceiveOptions, Receiver};
pub(crate) use self::sender::{SendOutcome, Sender};
use crate::error::Result;
use crate::format::feature::Feature;
use crate::format::history::Snapshot;
use crate::format::ids::SnapshotGeneration;
use crate::format::replication::SnapshotId;
use crate::fs::Fs;

/// A snapshot with its number in this store, and its id in all stores.
#[derive(Clone, Debug)]
struct KnownSnapshot {
    generation: SnapshotGeneration,
    id: SnapshotId,
    record: Snapshot,
}

/// Returns the store's snapshots, even those that have no name, oldest first.
fn known_snapshots(fs: &Fs) -> Result<Vec<KnownSnapshot>> {
    let store = fs.volume().store_id();
    let known = |(generation, record): (_, Snapshot)| KnownSnapshot {
        generation,
        id: record.id(store, generation),
        record,
    };
    Ok(fs
        .volume()
        .snapshots_with_or_without_names()?
        .into_iter()
        .map(known)
        .collect())
}

/// Fails unless the store has every format feature that a stream can need.
fn require_features(fs: &Fs) -> Result<()> {
    use Feature::{Compression, Flags, Holds, Policies, Replication, Snapshots};
    [Replication, Snapshots, Compression, Policies, Flags, Holds]
        .into_iter()
        .try_for_each(|feature| fs.volume().require_format_feature(feature, "replication"))
}
