//! Begins, ends and abandons the transfer of one snapshot to a replica.

use std::collections::BTreeSet;

use serde_bytes::ByteBuf;

use super::{BetweenSteps, ChangeFinder, FoundChange, not_a_replica_error, unused_snapshot_name};
use crate::error::Result;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::replication::{
    PeerKey, ReplicaKey, ReplicaState, TransferId, UnfinishedTransfer,
};
use crate::format::stream::{Change, CloneSource, SnapshotHeader};
use crate::format::tree::{EntryKey, Time};
use crate::fs::{Fs, KernelCacheAction};
use crate::metadata::{MetadataLookup, SnapshotPair, Txn, snapshots_in};
use crate::volume::KindOfSpaceNeeded;

/// Changes the state of a replica.
fn change_state(txn: &mut Txn, change: impl FnOnce(&mut ReplicaState)) -> Result<()> {
    let mut state = txn.get(&ReplicaKey {})?.ok_or_else(not_a_replica_error)?;
    change(&mut state);
    txn.put(&ReplicaKey {}, &state);
    Ok(())
}

impl Fs {
    fn shown_generation(&self) -> Result<SnapshotGeneration> {
        let (generation, _) = self.shown_snapshot()?.ok_or_else(not_a_replica_error)?;
        Ok(generation)
    }

    fn change_replica_state(&self, change: impl FnOnce(&mut ReplicaState)) -> Result<()> {
        self.volume
            .update_metadata_even_if_full(|txn| change_state(txn, change))
    }

    /// Prepares for the changes of the transfer `id`, which start from the snapshot `base`. If an
    /// equal transfer is unfinished and `may_resume` is set, returns the position that it had
    /// reached. Otherwise the position is empty.
    pub fn begin_transfer(
        &self,
        id: TransferId,
        base: Option<SnapshotGeneration>,
        may_resume: bool,
        between_steps: BetweenSteps,
    ) -> Result<ByteBuf> {
        match self.replica_state()?.and_then(|state| state.unfinished) {
            Some(UnfinishedTransfer {
                id: unfinished,
                position: Some(position),
            }) if may_resume && unfinished == id => {
                return Ok(position);
            }
            Some(_) => self.abandon_transfer(between_steps)?,
            None => {}
        }
        let shown = self.shown_generation()?;
        self.change_replica_state(|state| {
            state.unfinished = Some(UnfinishedTransfer { id, position: None });
            state.needed = base.into_iter().chain([shown]).collect();
        })?;
        if base != Some(shown) {
            self.rewind(shown, base, between_steps)?;
        }
        self.record_transfer_position(ByteBuf::new())
            .map(|()| ByteBuf::new())
    }

    /// Turns the live tree from the snapshot `shown` into the snapshot `base`, sharing its data.
    fn rewind(
        &self,
        shown: SnapshotGeneration,
        base: Option<SnapshotGeneration>,
        between_steps: BetweenSteps,
    ) -> Result<()> {
        let mut finder = ChangeFinder::new(self, Some(shown), base, BTreeSet::new())?;
        let clone_from_base = |ino, offset, len| Change::Clone {
            ino,
            offset,
            len,
            source: CloneSource {
                is_in_base: true,
                ino,
                offset,
            },
        };
        while !finder.is_done() {
            let changes = finder
                .next_batch(self)?
                .into_iter()
                .map(|found| match found {
                    FoundChange::Data(at, extent) => clone_from_base(at.ino, at.offset, extent.len),
                    FoundChange::Complete(Change::Clone {
                        ino, offset, len, ..
                    }) => clone_from_base(ino, offset, len),
                    FoundChange::Complete(change) => change,
                });
            self.apply_changes(changes.collect(), base, between_steps)?;
        }
        Ok(())
    }

    /// Records that the changes up to `position` have been applied.
    pub fn record_transfer_position(&self, position: ByteBuf) -> Result<()> {
        self.change_replica_state(|state| {
            if let Some(transfer) = &mut state.unfinished {
                transfer.position = Some(position);
            }
        })
    }

    /// Checks the tree that the transfer has built, takes the snapshot that `header` describes,
    /// shows it, and commits.
    pub fn finish_transfer(
        &self,
        header: &SnapshotHeader,
        between_steps: BetweenSteps,
    ) -> Result<()> {
        let old = self.shown_generation()?;
        self.check_received_tree(old, between_steps)?;
        self.put_received_inodes_under_policies(old, between_steps)?;
        // Commit the data first, so that the snapshot is durable almost as soon as programs can see
        // it.
        self.volume.commit()?;
        let had_snapshots = self.volume.metadata_view().has_named_snapshots()?;
        let now = self.now();
        let (new, name) =
            self.volume
                .update_metadata(KindOfSpaceNeeded::Metadata, |txn| -> Result<_> {
                    let name = unused_snapshot_name(txn, &header.name)?;
                    let taken = time_for_schedule(txn, header, now)?;
                    let new = txn.take_and_show_snapshot(&name, taken, |snapshot| {
                        snapshot.is_scheduled = header.is_automatic;
                        snapshot.extras.received_id = Some(header.transfer.target);
                    })?;
                    // If this store used to send to the source, it has nothing to send there any
                    // more.
                    txn.delete(&PeerKey {
                        store: header.source,
                    });
                    change_state(txn, |state| {
                        (state.source, state.last_transfer, state.unfinished) =
                            (header.source, Some(now), None);
                    })?;
                    Ok((new, name))
                })?;
        let committed = self.volume.commit();
        self.forget_snapshot_names(&[&name], had_snapshots)?;
        self.forget_cached_changes(old, new)?;
        committed.and_then(|()| self.release_snapshots_of_transfer())
    }

    /// Records that the source has found nothing more to send.
    pub fn record_replica_up_to_date(&self) -> Result<()> {
        let now = self.now();
        self.change_replica_state(|state| state.last_transfer = state.last_transfer.map(|_| now))
    }

    /// Has the kernel drop what it has cached of the live tree, where the snapshots `old` and `new`
    /// differ.
    fn forget_cached_changes(
        &self,
        old: SnapshotGeneration,
        new: SnapshotGeneration,
    ) -> Result<()> {
        if self.cache_callback.lock().is_none() {
            return Ok(());
        }
        self.for_each_batch_of_changed_inodes(Some(old), Some(new), |inodes| {
            for ino in inodes.into_iter().filter(|&ino| self.is_referenced(ino)) {
                let mut last = EntryKey {
                    directory: ino,
                    name: Vec::new(),
                };
                let next_after = |last: &EntryKey| {
                    SnapshotPair::new(self.volume.metadata_view().index(), Some(old), Some(new))?
                        .next_changed_entry(last)
                };
                while let Some(key) = next_after(&last)? {
                    self.notify_kernel_cache(KernelCacheAction::ForgetName(ino, key.name.clone()));
                    last = key;
                }
                self.notify_kernel_cache(KernelCacheAction::ForgetContents(ino));
            }
            Ok(())
        })
    }

    /// Returns the live tree to the shown snapshot, which undoes any unfinished transfer. This
    /// works on a full store.
    pub fn abandon_transfer(&self, between_steps: BetweenSteps) -> Result<()> {
        self.change_replica_state(|state| {
            if let Some(transfer) = &mut state.unfinished {
                transfer.position = None;
            }
        })?;
        // The rollback is never interrupted, since the store could then not be used until it is
        // reopened.
        let mut interruption = Ok(());
        self.volume
            .roll_back_keys_even_if_full(self.shown_generation()?, &mut || {
                interruption = interruption.clone().and_then(|()| between_steps());
                Ok(())
            })?;
        // A file that the snapshot omits is left as an orphan, which no program can be using.
        while let Some(ino) = self.first_orphan_from(Ino::default())? {
            self.delete_if_orphan(ino)?;
        }
        self.change_replica_state(|state| state.unfinished = None)?;
        self.release_snapshots_of_transfer().and(interruption)
    }

    /// Like [`Self::abandon_transfer`], but if that was the store's first transfer, also makes it
    /// an ordinary store again. Commits.
    pub fn undo_failed_transfer(&self, between_steps: BetweenSteps) -> Result<()> {
        match self.replica_state()? {
            Some(ReplicaState {
                last_transfer: None,
                ..
            }) => drop(self.promote(between_steps)?),
            _ => self.abandon_transfer(between_steps)?,
        }
        self.volume.commit_with_all_data_in_stripes()
    }

    fn release_snapshots_of_transfer(&self) -> Result<()> {
        self.volume.update_metadata_even_if_full(|txn| {
            change_state(txn, |state| state.needed.clear())?;
            txn.delete_unneeded_nameless_snapshots()
        })
    }
}

/// Returns the time to record for the snapshot that `header` describes.
///
/// The schedule keeps one snapshot for each of the latest hours, days and so on. A source that
/// could invent times could so push out every snapshot. So the times of the received ones that it
/// may delete never go backwards, and never lie in the future.
fn time_for_schedule(txn: &Txn, header: &SnapshotHeader, now: Time) -> Result<Time> {
    if !header.is_automatic {
        return Ok(header.taken);
    }
    let snapshots = snapshots_in(txn.index(), SnapshotGeneration::ALL)?.into_iter();
    let previous = snapshots
        .filter(|(_, snapshot)| snapshot.is_scheduled && snapshot.extras.received_id.is_some())
        .map(|(_, snapshot)| snapshot.taken)
        .next_back();
    Ok(previous
        .map_or(header.taken, |previous| previous.max(header.taken))
        .min(now))
}
