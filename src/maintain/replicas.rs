//! What `status` says about replication, on both sides.

use serde::{Deserialize, Serialize};

use super::{OpenStore, SnapshotReport, text};
use crate::error::Result;
use crate::metadata::peers_in;

/// Replication counts as behind when no transfer has succeeded for this many days.
const DAYS_UNTIL_BEHIND: i64 = 2;

/// The status of a store that is a replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceStatus {
    /// The id of the store that it is a replica of.
    pub store_id: String,
    /// The snapshot that it shows. Its name is empty if it has been deleted, or if none has arrived
    /// yet.
    pub snapshot: SnapshotReport,
    /// When a transfer last succeeded, in seconds since 1970. `None` if none has.
    pub last_transfer: Option<i64>,
    /// Whether no transfer has succeeded for two days.
    pub behind: bool,
    /// Whether a transfer is running, or has broken off and can be resumed.
    pub transfer_unfinished: bool,
}

/// The status of one replica of a store, as far as the store knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// The replica's id.
    pub store_id: String,
    /// Where the replica is, as the user last gave it. For a promoted store's former source, this
    /// is its id.
    pub destination: String,
    /// When a transfer last succeeded, in seconds since 1970. `None` if none has.
    pub last_transfer: Option<i64>,
    /// Whether no transfer has succeeded for two days.
    pub behind: bool,
    /// Why the latest transfer failed. `None` if it did not.
    pub failure: Option<String>,
}

fn is_behind(store: &OpenStore, last_transfer: Option<i64>) -> bool {
    let now = store.volume.env().now().seconds;
    last_transfer.is_some_and(|last| now.saturating_sub(last) > DAYS_UNTIL_BEHIND * 86_400)
}

impl SourceStatus {
    pub(super) fn of(store: &OpenStore) -> Result<Option<Self>> {
        let replica = store.fs.replica_state()?.zip(store.fs.shown_snapshot()?);
        Ok(replica.map(|(state, (_, snapshot))| {
            let last_transfer = state.last_transfer.map(|time| time.seconds);
            Self {
                store_id: state.source.to_string(),
                snapshot: SnapshotReport::from_snapshot(&snapshot),
                last_transfer,
                behind: is_behind(store, last_transfer),
                transfer_unfinished: state.unfinished.is_some(),
            }
        }))
    }
}

impl ReplicaStatus {
    pub(super) fn all_of(store: &OpenStore) -> Result<Vec<Self>> {
        let peers = peers_in(&store.volume.metadata_view())?.into_iter();
        let replicas = peers.map(|(id, peer)| {
            let last_transfer = peer.last_transfer.map(|time| time.seconds);
            Self {
                store_id: id.to_string(),
                destination: peer.destination,
                last_transfer,
                behind: is_behind(store, last_transfer),
                failure: peer.failure,
            }
        });
        Ok(replicas.collect())
    }
}

/// Returns a sentence, without its full stop, for each transfer that is overdue.
pub(super) fn overdue_transfers(store: &OpenStore) -> Result<Vec<String>> {
    let replicas = ReplicaStatus::all_of(store)?
        .into_iter()
        .filter(|replica| replica.behind);
    let replicas = replicas.map(|replica| text::printable(&replica.destination));
    let own = SourceStatus::of(store)?
        .filter(|source| source.behind)
        .map(|_| "this replica".to_owned());
    Ok(replicas
        .chain(own)
        .map(|to| format!("no transfer to {to} has succeeded in {DAYS_UNTIL_BEHIND} days"))
        .collect())
}
