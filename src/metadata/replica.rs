//! The changes to the metadata that are special to replication: showing a snapshot in place of the
//! live tree, and keeping the snapshots that the next transfer needs.
//!
//! Such a snapshot is *needed*. Deleting it only takes its name away. It is really deleted once it
//! is no longer needed.

use std::ops::{ControlFlow, RangeInclusive};

use super::past::{SnapshotReader, snapshots_in};
use super::{MetadataLookup, Txn};
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::{Snapshot, SnapshotKey, SnapshotStateKey, WrittenBytesKey};
use crate::format::ids::{SnapshotGeneration, StoreId};
use crate::format::replication::{Peer, PeerKey, ReplicaKey};
use crate::format::tree::Time;

/// Returns the error for an attempt to change the files of a replica.
pub(crate) fn replica_is_read_only_error() -> Error {
    let message = "the store is a replica, so only its source can change it; `lrcfs-admin promote` makes it an ordinary store";
    Error::new(ErrorKind::ReadOnly, message)
}

/// Returns the stores that this one replicates to.
pub(crate) fn peers_in(metadata: &impl MetadataLookup) -> Result<Vec<(StoreId, Peer)>> {
    let mut peers = Vec::new();
    metadata.scan_all_of_key_type(&PeerKey::default(), |key, peer| {
        peers.push((key.store, peer));
        ControlFlow::Continue(())
    })?;
    Ok(peers)
}

/// The snapshots that replication needs.
pub(crate) struct NeededSnapshots(Vec<RangeInclusive<SnapshotGeneration>>);

impl NeededSnapshots {
    pub fn load(metadata: &impl MetadataLookup) -> Result<Self> {
        let shown = metadata
            .get(&SnapshotStateKey {})?
            .and_then(|state| state.shown);
        let for_receiving = metadata
            .get(&ReplicaKey {})?
            .into_iter()
            .flat_map(|replica| replica.needed);
        let for_receiving = for_receiving
            .chain(shown)
            .map(|generation| generation..=generation);
        let for_sending = peers_in(metadata)?
            .into_iter()
            .filter_map(|(_, peer)| peer.needed);
        Ok(Self(for_receiving.chain(for_sending).collect()))
    }

    pub fn contains(&self, generation: SnapshotGeneration) -> bool {
        self.0.iter().any(|range| range.contains(&generation))
    }
}

impl Txn<'_> {
    /// Returns the snapshot that is shown in place of the live tree, if the store is a replica.
    pub fn shown_snapshot(&self) -> Option<SnapshotGeneration> {
        self.snapshot_state?.shown
    }

    /// Fails if the store is a replica, unless [`Self::allow_changes_to_replica`] has been called.
    pub fn require_files_changeable(&self) -> Result<()> {
        if self.shown_snapshot().is_some() && !self.may_change_replica {
            return Err(replica_is_read_only_error());
        }
        Ok(())
    }

    /// Lets this transaction change the live tree even if the store is a replica.
    pub fn allow_changes_to_replica(&mut self) {
        self.may_change_replica = true;
    }

    /// Takes a snapshot of the live tree, and shows it in place of that tree from now on.
    /// `describe` may change its record. Every folder that has snapshots off must be empty.
    pub fn take_and_show_snapshot(
        &mut self,
        name: &[u8],
        taken: Time,
        describe: impl FnOnce(&mut Snapshot),
    ) -> Result<SnapshotGeneration> {
        let written_bytes = self.get(&WrittenBytesKey {})?.unwrap_or(0);
        let (generation, mut snapshot) =
            self.take_snapshot(name, taken, false, Some(written_bytes))?;
        // Old values are then saved for every key, so that whatever a transfer does can be undone.
        snapshot.extras.leaves_out_files = false;
        describe(&mut snapshot);
        self.put(&SnapshotKey { generation }, &snapshot);
        self.update_snapshot_state(|state| state.shown = Some(generation));
        Ok(generation)
    }

    /// Makes a replica an ordinary store. Its live tree must equal the shown snapshot.
    pub fn stop_being_replica(&mut self) -> Result<()> {
        for (generation, mut snapshot) in snapshots_in(&self.index, SnapshotGeneration::ALL)? {
            let policies = SnapshotReader::new(&self.index, generation, &snapshot).policies()?;
            if policies.values().any(|policy| policy.has_snapshots_off) {
                snapshot.extras.leaves_out_files = true;
                self.put(&SnapshotKey { generation }, &snapshot);
            }
        }
        self.delete(&ReplicaKey {});
        self.update_snapshot_state(|state| state.shown = None);
        self.delete_unneeded_nameless_snapshots()
    }

    /// Deletes the snapshots that have lost their names, and that replication no longer needs.
    pub fn delete_unneeded_nameless_snapshots(&mut self) -> Result<()> {
        let mut snapshots = snapshots_in(&self.index, SnapshotGeneration::ALL)?;
        snapshots.retain(|(_, snapshot)| !snapshot.has_name());
        if snapshots.is_empty() {
            return Ok(());
        }
        self.delete_snapshots(&snapshots)
    }
}
