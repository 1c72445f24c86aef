//! Takes, holds and deletes snapshots.
//!
//! A snapshot is numbered by its generation. Taking one copies nothing: the first later change to a
//! metadata key saves the key's old value under that generation. Deleting a snapshot only clears
//! its name. Its saved values are then *purged* in small steps, which frees the data that only it
//! used. The key-level work is in [`crate::metadata`]. This module reserves the space for it and
//! orders the steps.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use crate::error::{Error, ErrorKind, Result};
use crate::format::feature::Feature;
use crate::format::history::{
    Snapshot, SnapshotKey, SnapshotOldValueKey, SnapshotStateKey, WrittenBytesKey,
};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::tree::{EntryKey, OrphanKey, Time};
use crate::index::Index;
use crate::metadata::{MetadataLookup, NeededSnapshots, SnapshotSpace, Txn, snapshots_in};
use crate::pool::KindOfSpaceNeeded;
use crate::volume::Volume;

/// If measuring the space that snapshots use takes longer than this, the result is reused for a
/// while, even though the store changes.
const MAX_TIME_TO_MEASURE_SNAPSHOTS_EACH_TIME: Duration = Duration::from_millis(100);
/// A slow measurement is reused for this many times as long as it took. So a program that keeps
/// asking for the status uses only a small share of a core.
const MEASUREMENT_REUSE_FACTOR: u32 = 50;

/// How to name a new snapshot.
#[derive(Clone, Copy, Debug)]
pub(crate) enum SnapshotName<'a> {
    Given(&'a [u8]),
    /// After the time, or after the next second whose name is free.
    AfterTime,
    /// Like `AfterTime`, for a snapshot that `replicate` takes and later deletes.
    ForReplication,
}

/// The latest measurement of the bytes that only snapshots use.
#[derive(Clone, Copy)]
pub(super) struct SnapshotBytesMeasurement {
    bytes: u64,
    /// How many transactions there had been.
    transactions: u64,
    /// Until when the measurement is used even if there have been more.
    reused_until: Duration,
}

/// Returns the default name of a snapshot taken `seconds` after 1970. Samba recognizes this format,
/// and shows such snapshots to Windows clients as previous versions.
fn default_snapshot_name(seconds: i64) -> Vec<u8> {
    let time = Timestamp::from_second(seconds).unwrap_or_default();
    time.strftime("@GMT-%Y.%m.%d-%H.%M.%S")
        .to_string()
        .into_bytes()
}

/// Returns the snapshot called `name`, with its generation (its serial number), if there is one.
fn find_by_name(index: &Index, name: &[u8]) -> Result<Option<(SnapshotGeneration, Snapshot)>> {
    let mut all = snapshots_in(index, SnapshotGeneration::ALL)?.into_iter();
    Ok(all.find(|(_, snapshot)| snapshot.has_name() && snapshot.name_bytes() == name))
}

impl Volume {
    /// Returns the name of the folder in the root directory through which snapshots are read.
    pub fn snapshot_folder_name(&self) -> Arc<[u8]> {
        self.core.settings.lock().snapshot_folder.clone()
    }

    /// Returns the stored bytes that only snapshots use, and which snapshots use them.
    pub fn snapshot_space(&self) -> Result<SnapshotSpace> {
        self.core.metadata.snapshot_space()
    }

    /// Returns the stored bytes that deleting the snapshots in `chosen` would free. Those that
    /// replication needs free nothing yet.
    pub fn bytes_freed_by_deleting(&self, chosen: &BTreeSet<SnapshotGeneration>) -> Result<u64> {
        let needed = NeededSnapshots::load(&self.metadata_view())?;
        let freed = chosen
            .iter()
            .copied()
            .filter(|&generation| !needed.contains(generation));
        self.core.metadata.bytes_freed_by_deleting(&freed.collect())
    }

    /// Returns the stored bytes that only snapshots use. If measuring those is slow, the figure may
    /// be a little out of date.
    pub fn recent_snapshot_bytes(&self) -> Result<u64> {
        let transactions = self.core.metadata.transaction_count();
        let began = self.core.env.elapsed();
        let last = *self.snapshot_bytes.lock();
        if let Some(last) =
            last.filter(|last| last.transactions == transactions || began < last.reused_until)
        {
            return Ok(last.bytes);
        }
        let bytes = self.core.metadata.bytes_used_only_by_snapshots()?;
        let took = self.core.env.elapsed() - began;
        let is_slow = took > MAX_TIME_TO_MEASURE_SNAPSHOTS_EACH_TIME;
        *self.snapshot_bytes.lock() = Some(SnapshotBytesMeasurement {
            bytes,
            transactions,
            reused_until: began + took * if is_slow { MEASUREMENT_REUSE_FACTOR } else { 0 },
        });
        Ok(bytes)
    }

    /// Calls `visit` for each metadata key whose old value was preserved for a snapshot whose
    /// number is in `generations`. These are the keys that changed after those snapshots were
    /// taken.
    pub fn for_each_key_changed_since_snapshots(
        &self,
        generations: Range<SnapshotGeneration>,
        visit: impl FnMut(&Index, SnapshotOldValueKey) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.core
            .metadata
            .for_each_key_saved_for_snapshots(generations, visit)
    }

    /// Returns the snapshots that have a name, oldest first.
    pub fn snapshots(&self) -> Result<Vec<(SnapshotGeneration, Snapshot)>> {
        let mut snapshots = self.snapshots_with_or_without_names()?;
        snapshots.retain(|(_, snapshot)| snapshot.has_name());
        Ok(snapshots)
    }

    /// Like [`Self::snapshots`], but includes those that are kept only for replication.
    pub fn snapshots_with_or_without_names(&self) -> Result<Vec<(SnapshotGeneration, Snapshot)>> {
        snapshots_in(self.core.metadata.view().index(), SnapshotGeneration::ALL)
    }

    /// Returns the snapshot called `name`, with its generation (its serial number). Fails if there
    /// is none.
    pub fn find_snapshot(&self, name: &[u8]) -> Result<(SnapshotGeneration, Snapshot)> {
        find_by_name(self.core.metadata.view().index(), name)?
            .ok_or_else(|| self.no_such_snapshot_error(name))
    }

    fn no_such_snapshot_error(&self, name: &[u8]) -> Error {
        self.file_name_privacy_in_logs()
            .error_quoting_name(ErrorKind::NotFound, name, |name| {
                format!("there is no snapshot {name:?}; `lrcfs-admin snapshot list` names them")
            })
    }

    /// Takes a snapshot of the tree as it is now, including buffered writes, and returns it. Any
    /// change of policy is finished first. The caller must commit to make the snapshot durable.
    pub fn take_snapshot(
        &self,
        name: SnapshotName<'_>,
        is_scheduled: bool,
    ) -> Result<(SnapshotGeneration, Snapshot)> {
        let counts_written_bytes = self.format_features().has(Feature::Holds);
        loop {
            self.finish_policy_change(&mut |_| self.core.permit.fail_if_background_work_stopped())?;
            let reservation = self.reserve_space(KindOfSpaceNeeded::Metadata)?;
            let _drained = self.commits.flush_buffer_and_pause_writes()?;
            let taken = self.transact(&reservation, |txn| -> Result<_> {
                txn.require_files_changeable()?;
                if txn.is_changing_a_policy() {
                    return Ok(None);
                }
                let now = self.core.env.now();
                let name_bytes = self.choose_snapshot_name(txn, name, now)?;
                let written_bytes = txn.get(&WrittenBytesKey {})?.unwrap_or(0);
                let written_bytes = counts_written_bytes.then_some(written_bytes);
                let (generation, mut snapshot) =
                    txn.take_snapshot(&name_bytes, now, is_scheduled, written_bytes)?;
                if matches!(name, SnapshotName::ForReplication) {
                    snapshot.extras.is_for_replication = true;
                    txn.put(&SnapshotKey { generation }, &snapshot);
                }
                Ok(Some((generation, snapshot)))
            })?;
            if let Some(taken) = taken {
                return Ok(taken);
            }
        }
    }

    /// Returns the name for a snapshot that is taken at `now`. Fails if a given name is in use, or
    /// if the folder of snapshots could not be shown.
    fn choose_snapshot_name(
        &self,
        txn: &Txn,
        name: SnapshotName<'_>,
        now: Time,
    ) -> Result<Vec<u8>> {
        let folder = EntryKey {
            directory: Ino::ROOT,
            name: self.snapshot_folder_name().to_vec(),
        };
        let privacy = self.file_name_privacy_in_logs();
        if txn.get(&folder)?.is_some() {
            return Err(privacy.error_quoting_name(ErrorKind::Refused, &folder.name, |folder| {
                format!(
                    "the root has a {folder:?} of its own, which is never hidden. Rename it, or \
                     choose another name with `lrcfs-admin set STORE snapshot_folder=NAME`"
                )
            }));
        }
        let all = snapshots_in(txn.index(), SnapshotGeneration::ALL)?;
        let used = BTreeSet::from_iter(all.iter().map(|(_, snapshot)| snapshot.name_bytes()));
        let name = match name {
            SnapshotName::Given(name) => name.to_vec(),
            SnapshotName::AfterTime | SnapshotName::ForReplication => {
                let last = now.seconds.saturating_add(used.len() as i64);
                let mut names = (now.seconds..last).map(default_snapshot_name);
                let free = names.find(|name| !used.contains(&name[..]));
                free.unwrap_or_else(|| default_snapshot_name(last))
            }
        };
        if used.contains(&name[..]) {
            return Err(
                privacy.error_quoting_name(ErrorKind::Refused, &name, |name| {
                    format!("there is a snapshot {name:?} already; choose another name")
                }),
            );
        }
        Ok(name)
    }

    /// Returns the snapshots called `names`, each once. Fails if one does not exist or is held.
    pub fn find_deletable_snapshots(
        &self,
        tree: &impl MetadataLookup,
        names: &[&[u8]],
    ) -> Result<Vec<(SnapshotGeneration, Snapshot)>> {
        let all = snapshots_in(tree.index(), SnapshotGeneration::ALL)?;
        let by_name = BTreeMap::from_iter(
            all.iter()
                .filter(|(_, snapshot)| snapshot.has_name())
                .map(|found| (found.1.name_bytes(), found)),
        );
        let mut seen = BTreeSet::new();
        let mut chosen = Vec::new();
        for &name in names.iter().filter(|&name| seen.insert(name)) {
            let &found = by_name
                .get(name)
                .ok_or_else(|| self.no_such_snapshot_error(name))?;
            if found.1.extras.is_held {
                let privacy = self.file_name_privacy_in_logs();
                return Err(privacy.error_quoting_name(ErrorKind::Refused, name, |name| {
                    format!("the snapshot {name:?} is held; `lrcfs-admin snapshot release` lets it be deleted")
                }));
            }
            chosen.push(found.clone());
        }
        Ok(chosen)
    }

    /// Deletes all the snapshots called `names` or none, even on a full store, and returns them.
    /// The caller must commit. The space is freed later, by
    /// [`Self::purge_deleted_snapshot_one_step`].
    pub fn delete_snapshots(&self, names: &[&[u8]]) -> Result<Vec<Snapshot>> {
        self.update_metadata_even_if_full(|txn| {
            let chosen = self.find_deletable_snapshots(txn, names)?;
            txn.delete_snapshots(&chosen)?;
            Ok(chosen.into_iter().map(|(_, snapshot)| snapshot).collect())
        })
    }

    /// Holds or releases the snapshot called `name`, and returns it. The caller must commit.
    pub fn set_snapshot_hold(&self, name: &[u8], is_held: bool) -> Result<Snapshot> {
        self.require_format_feature(Feature::Holds, "holding a snapshot")?;
        self.update_metadata_even_if_full(|txn| {
            let (generation, mut snapshot) = find_by_name(txn.index(), name)?
                .ok_or_else(|| self.no_such_snapshot_error(name))?;
            snapshot.extras.is_held = is_held;
            txn.put(&SnapshotKey { generation }, &snapshot);
            Ok(snapshot)
        })
    }

    /// Returns the oldest deleted snapshot whose preserved metadata has not been purged yet.
    /// Returns `None` during a rollback, because purging would move old values that the rollback
    /// reads.
    fn next_deleted_snapshot_to_purge(
        tree: &impl MetadataLookup,
    ) -> Result<Option<SnapshotGeneration>> {
        let mut found = None;
        if tree
            .get(&SnapshotStateKey {})?
            .is_some_and(|history| history.rollback_target.is_none())
        {
            tree.scan_all_of_key_type(&SnapshotKey::default(), |key, snapshot| {
                match snapshot.name {
                    Some(_) => ControlFlow::Continue(()),
                    None => {
                        found = Some(key.generation);
                        ControlFlow::Break(())
                    }
                }
            })?;
        }
        Ok(found)
    }

    /// Removes a little of the metadata that the oldest deleted snapshot preserved, which frees the
    /// data that only that snapshot used. Returns false if there was nothing to remove.
    pub(super) fn purge_deleted_snapshot_one_step(&self) -> Result<bool> {
        if Self::next_deleted_snapshot_to_purge(&self.core.metadata.view())?.is_none() {
            return Ok(false);
        }
        let purge = |txn: &mut Txn| {
            Self::next_deleted_snapshot_to_purge(txn)?
                .map_or(Ok(()), |generation| txn.purge_deleted_snapshot(generation))
        };
        self.update_metadata_even_if_full(purge)?;
        *self.snapshot_bytes.lock() = None;
        Ok(true)
    }

    /// Removes all the metadata that deleted snapshots preserved, which frees the data that only
    /// they used. Works in short steps, and calls `between_steps` after each. Returns false if
    /// there was nothing to remove.
    pub fn purge_deleted_snapshots(
        &self,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<bool> {
        let mut had_any = false;
        while self.purge_deleted_snapshot_one_step()? {
            had_any = true;
            between_steps()?;
        }
        Ok(had_any)
    }

    /// Returns true if the tree has changed since the newest snapshot, or if there is no snapshot.
    pub fn has_changed_since_newest_snapshot(&self) -> Result<bool> {
        drop(self.commits.flush_buffer_and_pause_writes()?);
        let history = self.core.metadata.view().get(&SnapshotStateKey {})?;
        let Some((newest, _)) = history.and_then(|history| history.newest) else {
            return Ok(true);
        };
        let mut has_changed = false;
        self.core.metadata.for_each_key_saved_for_snapshots(
            newest..SnapshotGeneration::LIVE_FILESYSTEM,
            |_, saved| {
                has_changed = saved.key[0] != OrphanKey::TAG;
                Ok(if has_changed {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                })
            },
        )?;
        Ok(has_changed)
    }
}
