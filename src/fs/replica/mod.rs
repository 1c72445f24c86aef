//! Lists the changes between two snapshots, and applies such changes to a replica.
//!
//! A replica has the same inode numbers as its source. Programs see its newest snapshot, the
//! *shown* one, in place of the live tree. A transfer changes the live tree, which may be
//! inconsistent meanwhile. When it ends, the tree is checked, and a snapshot of it becomes the
//! shown one. A transfer that fails is undone by a rollback to the shown snapshot. So between
//! transfers, the two are equal.
//!
//! - `changes.rs` lists the changes, and `apply.rs` applies them.
//! - `transfer.rs` begins, ends and abandons a transfer, and `check.rs` checks the tree at its end.
//! - `digest.rs` hashes an inode, so that two stores can be compared.
//! - This file turns a store into a replica, and back.

mod apply;
mod changes;
mod check;
mod digest;
mod transfer;

use std::collections::BTreeSet;
use std::ops::ControlFlow;

pub(crate) use self::changes::{ChangeFinder, FoundChange};
use super::{Fs, KernelCacheAction, load_inode_counters};
use crate::error::{Error, Result};
use crate::format::history::{Snapshot, SnapshotKey, SnapshotStateKey};
use crate::format::ids::{Ino, SnapshotGeneration, StoreId};
use crate::format::policy::Policy;
use crate::format::replication::{OmittedKey, Peer, PeerKey, ReplicaKey, ReplicaState};
use crate::format::tree::{CountersKey, InodeKey, NAME_MAX};
use crate::metadata::{
    MetadataLookup, SnapshotReader, Txn, replica_is_read_only_error, snapshots_in,
};
use crate::volume::KindOfSpaceNeeded;

/// Is called between the steps of long work, with no lock held. Its error interrupts the work.
type BetweenSteps<'a> = &'a mut dyn FnMut() -> Result<()>;

/// The name of the snapshot that keeps a store's own files when it is forced to become a replica.
const OWN_FILES_SNAPSHOT: &[u8] = b"before-replication";

/// A promoted replica skips this many inode numbers, and up to as many again. Its source may have
/// given the next ones to files that it never got. If they came to mean other files, then after a
/// failback a program on another replica could read the wrong file through an open descriptor.
const INODE_NUMBERS_SKIPPED: u64 = 1 << 24;

fn not_a_replica_error() -> Error {
    Error::refused("the store is not a replica")
}

impl Fs {
    /// Returns the snapshot that programs see, if the store is a replica.
    pub fn shown_snapshot(&self) -> Result<Option<(SnapshotGeneration, Snapshot)>> {
        let view = self.volume.metadata_view();
        let Some(generation) = view
            .get(&SnapshotStateKey {})?
            .and_then(|state| state.shown)
        else {
            return Ok(None);
        };
        Ok(view
            .get(&SnapshotKey { generation })?
            .map(|snapshot| (generation, snapshot)))
    }

    pub fn replica_state(&self) -> Result<Option<ReplicaState>> {
        self.volume.metadata_view().get(&ReplicaKey {})
    }

    pub fn is_replica(&self) -> Result<bool> {
        Ok(self.shown_snapshot()?.is_some())
    }

    pub fn require_not_replica(&self) -> Result<()> {
        if self.is_replica()? {
            return Err(replica_is_read_only_error());
        }
        Ok(())
    }

    /// Returns whether programs see no file in the store, apart from its snapshots.
    pub fn shows_no_files(&self) -> Result<bool> {
        let root = self
            .volume
            .metadata_view()
            .get(&InodeKey { ino: Ino::ROOT })?;
        Ok(root.is_some_and(|root| root.size == 0))
    }

    /// Returns the files that the snapshot `generation` lacks because their data was lost.
    pub fn omitted_files(&self, generation: Option<SnapshotGeneration>) -> Result<BTreeSet<Ino>> {
        let view = self.volume.metadata_view();
        let snapshot = generation.map_or(Ok(None), |generation| {
            SnapshotReader::for_generation(view.index(), generation)
        })?;
        snapshot.map_or(Ok(BTreeSet::new()), |snapshot| snapshot.omitted_files())
    }

    /// Returns the files of the snapshot `generation` whose data is known to be lost.
    pub fn lost_files(&self, generation: Option<SnapshotGeneration>) -> Result<BTreeSet<Ino>> {
        let mut files = BTreeSet::new();
        let Some(generation) = generation else {
            return Ok(files);
        };
        for (segment, range) in self.volume.check_health_from_cached_dir_listings()?.lost {
            let view = self.volume.metadata_view();
            if let Some(snapshot) = SnapshotReader::for_generation(view.index(), generation)? {
                files.extend(snapshot.files_with_data_in(segment, range)?);
            }
        }
        Ok(files)
    }

    /// Makes an ordinary store a replica of `source`. If it has files, `may_have_files` must be
    /// set, and no program may be using it. They are then kept in a snapshot.
    pub fn become_replica(
        &self,
        source: StoreId,
        may_have_files: bool,
        between_steps: BetweenSteps,
    ) -> Result<()> {
        self.volume.finish_policy_change(&mut |_| between_steps())?;
        if may_have_files {
            self.turn_snapshots_on_in_folders_with_files(between_steps)?;
            self.volume.release_all_reservations()?;
        }
        let had_snapshots = self.volume.metadata_view().has_named_snapshots()?;
        self.volume
            .flush_writes_and_update_metadata(KindOfSpaceNeeded::Metadata, |txn| {
                let has_files = load_inode_counters(txn)?.inodes > 1;
                if (has_files && !may_have_files) || txn.is_changing_a_policy() {
                    return Err(Error::refused(
                        "a program is using the store, so it cannot become a replica",
                    ));
                }
                let name = has_files
                    .then(|| unused_snapshot_name(txn, OWN_FILES_SNAPSHOT))
                    .transpose()?;
                let state = ReplicaState {
                    source,
                    last_transfer: None,
                    unfinished: None,
                    needed: Vec::new(),
                };
                txn.put(&ReplicaKey {}, &state);
                txn.take_and_show_snapshot(name.as_deref().unwrap_or_default(), self.now(), |_| ())
                    .map(drop)
            })?;
        self.forget_snapshot_names(&[], had_snapshots)
    }

    /// Turns snapshots on for every folder that has them off and is not empty, so that the next
    /// snapshot has every file.
    fn turn_snapshots_on_in_folders_with_files(&self, between_steps: BetweenSteps) -> Result<()> {
        for usage in self
            .volume
            .policy_usage()
            .into_iter()
            .filter(|usage| usage.policy.has_snapshots_off)
        {
            let inode = self
                .volume
                .metadata_view()
                .get(&InodeKey { ino: usage.folder })?;
            if inode.is_some_and(|inode| inode.size > 0) {
                let policy = Policy {
                    has_snapshots_off: false,
                    ..usage.policy
                };
                self.volume
                    .update_metadata(KindOfSpaceNeeded::Metadata, |txn| {
                        txn.set_policy(usage.folder, Some(policy))
                    })?;
                self.volume.finish_policy_change(&mut |_| between_steps())?;
            }
        }
        Ok(())
    }

    /// Makes a replica an ordinary store, with the files of its shown snapshot. It keeps that
    /// snapshot for a transfer back to its source, and returns it. The caller must commit.
    pub fn promote(&self, between_steps: BetweenSteps) -> Result<Snapshot> {
        let (state, (_, snapshot)) = self
            .replica_state()?
            .zip(self.shown_snapshot()?)
            .ok_or_else(not_a_replica_error)?;
        self.abandon_transfer(between_steps)?;
        // The marks stay in the snapshots. The live tree no longer lacks these files, but is
        // without them.
        while self
            .volume
            .update_metadata_even_if_full(|txn| -> Result<_> {
                txn.allow_changes_to_replica();
                let mut first = None;
                txn.scan_all_of_key_type(&OmittedKey::default(), |key, ()| {
                    first = Some(key);
                    ControlFlow::Break(())
                })?;
                Ok(first.inspect(|key| txn.delete(key)).is_some())
            })?
        {}
        self.volume.update_metadata_even_if_full(|txn| {
            if let Some(shown) = txn
                .shown_snapshot()
                .filter(|_| state.last_transfer.is_some())
            {
                let mut counters = load_inode_counters(txn)?;
                counters.next_ino +=
                    INODE_NUMBERS_SKIPPED + self.volume.env().random() % INODE_NUMBERS_SKIPPED;
                txn.put(&CountersKey {}, &counters);
                let destination = state.source.to_string();
                let peer = Peer {
                    destination,
                    needed: Some(shown..=shown),
                    last_transfer: None,
                    failure: None,
                };
                txn.put(
                    &PeerKey {
                        store: state.source,
                    },
                    &peer,
                );
            }
            txn.stop_being_replica().map(|()| snapshot)
        })
    }

    /// Removes `files`, which are in snapshots and whose data is lost, from a replica. Its source
    /// sends them again with the next snapshot.
    pub(super) fn delete_unrecoverable_files_from_replica(
        &self,
        files: BTreeSet<Ino>,
    ) -> Result<()> {
        self.abandon_transfer(&mut || Ok(()))?;
        let (shown, _) = self.shown_snapshot()?.ok_or_else(not_a_replica_error)?;
        for ino in files {
            let (live, generation) = ino.split_inode_and_snapshot();
            let names = self
                .volume
                .metadata_view()
                .directory_entries_for_inode(live)?;
            self.delete_unrecoverable_file_from_snapshot(ino)?;
            for key in names.into_iter().filter(|_| generation == shown) {
                self.notify_kernel_cache(KernelCacheAction::ForgetName(key.directory, key.name));
            }
        }
        self.abandon_transfer(&mut || Ok(()))
    }
}

/// Returns `name`, or if a snapshot has that name already, `name` with a number added.
fn unused_snapshot_name(txn: &Txn, name: &[u8]) -> Result<Vec<u8>> {
    let snapshots = snapshots_in(txn.index(), SnapshotGeneration::ALL)?;
    let used = BTreeSet::from_iter(snapshots.iter().map(|(_, snapshot)| snapshot.name_bytes()));
    let mut candidate = name.to_vec();
    let mut number = 1;
    while !name.is_empty() && used.contains(&candidate[..]) {
        number += 1;
        let suffix = format!("-{number}");
        candidate = [
            &name[..name.len().min(NAME_MAX - suffix.len())],
            suffix.as_bytes(),
        ]
        .concat();
    }
    Ok(candidate)
}
