//! Keeps a source's records of its replicas: when each last had a transfer, and which snapshots it
//! needs.

use super::{KnownSnapshot, known_snapshots};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{SnapshotGeneration, StoreId};
use crate::format::replication::{Peer, PeerKey};
use crate::fs::Fs;
use crate::metadata::{MetadataLookup, NeededSnapshots, peers_in};

/// How much of a destination, or of the reason for a failure, is recorded.
const MAX_RECORDED_CHARACTERS: usize = 400;

fn shortened(text: &str) -> String {
    text.chars().take(MAX_RECORDED_CHARACTERS).collect()
}

/// Changes the record of the replica `store`, which the user calls `destination`. Then deletes the
/// snapshots that are no longer needed. The caller must commit.
pub(super) fn update_peer(
    fs: &Fs,
    store: StoreId,
    destination: &str,
    change: impl FnOnce(&mut Peer),
) -> Result<()> {
    fs.volume().update_metadata_even_if_full(|txn| {
        let mut peer = txn.get(&PeerKey { store })?.unwrap_or_default();
        peer.destination = shortened(destination);
        change(&mut peer);
        txn.put(&PeerKey { store }, &peer);
        txn.delete_unneeded_nameless_snapshots()
    })?;
    delete_superseded_snapshots(fs)
}

/// Lets go of the snapshots after `base` that were kept for the replica `store`. The caller must
/// commit.
pub(super) fn release_unsent_snapshots(
    fs: &Fs,
    store: StoreId,
    destination: &str,
    base: Option<SnapshotGeneration>,
) -> Result<()> {
    update_peer(fs, store, destination, |peer| {
        peer.needed = base.map(|base| base..=base)
    })?;
    delete_if_unneeded(fs, known_snapshots(fs)?)
}

/// Deletes the snapshots that `replicate` has taken and that nothing needs any more. The newest
/// snapshot stays, because another `replicate` may just have taken it.
pub(super) fn delete_superseded_snapshots(fs: &Fs) -> Result<()> {
    let mut snapshots = known_snapshots(fs)?;
    snapshots.pop();
    delete_if_unneeded(fs, snapshots)
}

/// Deletes those of `snapshots` that `replicate` has taken, and that nothing needs.
fn delete_if_unneeded(fs: &Fs, mut snapshots: Vec<KnownSnapshot>) -> Result<()> {
    let needed = NeededSnapshots::load(&fs.volume().metadata_view())?;
    snapshots.retain(|snapshot| {
        snapshot.record.extras.is_for_replication
            && snapshot.record.has_name()
            && !snapshot.record.extras.is_held
            && !needed.contains(snapshot.generation)
            && !fs.is_snapshot_in_use(snapshot.generation)
    });
    let names = Vec::from_iter(
        snapshots
            .iter()
            .map(|snapshot| snapshot.record.name_bytes()),
    );
    if names.is_empty() {
        return Ok(());
    }
    match fs.delete_snapshots(&names) {
        // Another command has just deleted or held one of them. The next transfer deletes the rest.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Refused) => Ok(()),
        deleted => deleted.map(drop),
    }
}

/// Returns the replicas that the user calls `destination`, or whose id that is. Drives that take
/// turns at one path have the same destination.
fn peers_called(fs: &Fs, destination: &str) -> Result<Vec<(StoreId, Peer)>> {
    let mut peers = peers_in(&fs.volume().metadata_view())?;
    peers.retain(|(store, peer)| {
        peer.destination == shortened(destination) || store.to_string() == destination
    });
    Ok(peers)
}

/// Records that a transfer to `destination` has failed, if there has been one before. Commits.
pub(crate) fn record_failure(fs: &Fs, destination: &str, why: &str) -> Result<()> {
    for (store, _) in peers_called(fs, destination)? {
        update_peer(fs, store, destination, |peer| {
            peer.failure = Some(shortened(why))
        })?;
    }
    fs.volume().commit()
}

/// Deletes the records of the replicas at `destination`, and the snapshots that only they needed.
/// Commits.
pub(crate) fn forget_replica(fs: &Fs, destination: &str) -> Result<()> {
    let peers = peers_called(fs, destination)?;
    if peers.is_empty() {
        let message = format!(
            "the store has no replica {destination:?}; `lrcfs-admin status` names its replicas"
        );
        return Err(Error::new(ErrorKind::NotFound, message));
    }
    fs.volume().update_metadata_even_if_full(|txn| {
        peers
            .iter()
            .for_each(|&(store, _)| txn.delete(&PeerKey { store }));
        txn.delete_unneeded_nameless_snapshots()
    })?;
    delete_if_unneeded(fs, known_snapshots(fs)?)?;
    fs.volume().commit()
}
