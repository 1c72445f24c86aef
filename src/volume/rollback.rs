//! Rolls back to a snapshot.
//!
//! A rollback first records its target. From then on it is always finished, if need be when the
//! store is next opened for writing. So before it begins, it checks that the metadata which it may
//! add will fit. This module carries out a rollback [key by key](RollbackMethod::KeyByKey). For one
//! that goes file by file, it only records the beginning, and the filesystem does the rest.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::Volume;
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::{FileByFileRollbackKey, SnapshotStateKey};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::metadata::{MetadataLookup, RollbackMethod, RollbackStage, SnapshotReader};

/// Roughly how many bytes of metadata it takes to preserve a key's old value for a snapshot, in
/// addition to the key and the value themselves.
const OVERHEAD_BYTES_PER_SNAPSHOT_OLD_VALUE: u64 = 16;

impl Volume {
    /// Finishes the work that would change the keys during a rollback to `generation`, and returns
    /// the method that the rollback must use. Nothing else may use the tree until it has ended.
    pub fn prepare_rollback(
        &self,
        generation: SnapshotGeneration,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<RollbackMethod> {
        self.flush_write_buffer()?;
        self.purge_deleted_snapshots(between_steps)?;
        self.finish_policy_change(&mut |_| between_steps())?;
        let live = self.policy_usage().into_iter();
        let live = BTreeMap::from_iter(live.map(|usage| (usage.folder, usage.policy)));
        let view = self.metadata_view();
        let target = SnapshotReader::for_generation(view.index(), generation)?;
        let is_same = target.map(|target| target.policies()).transpose()?.as_ref() == Some(&live);
        Ok(
            if is_same && !live.values().any(|policy| policy.has_snapshots_off) {
                RollbackMethod::KeyByKey
            } else {
                RollbackMethod::FileByFile
            },
        )
    }

    /// Fails unless the metadata can grow by `bytes`, after freeing space if it must. `work` names
    /// what needs the space, for the message.
    pub fn require_space_for_metadata(
        &self,
        work: &str,
        bytes: u64,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        self.retry_after_freeing_space(|| {
            if self
                .ledger
                .measure_free_space()
                .has_space_for_metadata(bytes)
            {
                return Ok(());
            }
            between_steps()?;
            let message = format!(
                "the {work} may add {} of metadata, for which a disk has no space. Delete files or \
                 other snapshots first",
                bytesize::ByteSize(bytes)
            );
            Err(Error::new(ErrorKind::NoSpace, message))
        })
    }

    /// Rolls back to the snapshot `generation`, key by key.
    pub fn roll_back_keys(
        &self,
        generation: SnapshotGeneration,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let cost = self.max_metadata_bytes_added_by_rollback(generation)?;
        self.require_space_for_metadata("rollback", cost, between_steps)?;
        self.roll_back_keys_even_if_full(generation, between_steps)
    }

    /// Like [`Self::roll_back_keys`], but checks no space. A rollback to the newest snapshot needs
    /// none.
    pub fn roll_back_keys_even_if_full(
        &self,
        generation: SnapshotGeneration,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let _compaction = self.compactor.lock_compaction();
        self.begin_rollback(generation, RollbackMethod::KeyByKey)?;
        self.continue_rollback(between_steps)
    }

    /// Records the beginning of a rollback.
    pub fn begin_rollback(
        &self,
        generation: SnapshotGeneration,
        method: RollbackMethod,
    ) -> Result<()> {
        // Commit fully first, so that no later commit has to move data out of the journal or off
        // failed disks. Such a move would change extents in the middle of the rollback.
        self.commits.commit_with_all_data_in_stripes()?;
        self.update_metadata_even_if_full(|txn| {
            txn.begin_rollback(generation, method);
            Ok(())
        })
    }

    /// Returns the target and the method of the rollback that has begun and not ended, if any.
    pub fn unfinished_rollback(&self) -> Result<Option<(SnapshotGeneration, RollbackMethod)>> {
        let view = self.metadata_view();
        let method = match view.get(&FileByFileRollbackKey {})? {
            Some(()) => RollbackMethod::FileByFile,
            None => RollbackMethod::KeyByKey,
        };
        let target = view
            .get(&SnapshotStateKey {})?
            .and_then(|state| state.rollback_target);
        Ok(target.map(|target| (target, method)))
    }

    /// Releases the reserved space for the rollback that is in progress, if there is one. If it
    /// goes key by key, also runs its remaining steps.
    pub fn continue_rollback(&self, between_steps: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let Some((_, method)) = self.unfinished_rollback()? else {
            return Ok(());
        };
        self.release_all_reservations()?;
        let mut next = (method == RollbackMethod::KeyByKey).then_some(RollbackStage::FIRST);
        while let Some(stage) = next {
            next = self.update_metadata_even_if_full(|txn| txn.rollback_step(stage))?;
            between_steps()?;
        }
        Ok(())
    }

    /// Releases the space that `fallocate` has reserved, in all files that snapshots do not leave
    /// out.
    pub fn release_all_reservations(&self) -> Result<()> {
        let mut next_file = Some(Ino::ROOT);
        while let Some(ino) = next_file {
            next_file = self
                .update_metadata_even_if_full(|txn| txn.release_reservations_for_rollback(ino))?;
        }
        Ok(())
    }

    /// Returns an upper bound on the bytes of metadata that rolling back to the snapshot
    /// `generation` key by key adds.
    fn max_metadata_bytes_added_by_rollback(&self, generation: SnapshotGeneration) -> Result<u64> {
        let mut needed = 0;
        self.core.metadata.for_each_key_saved_for_snapshots(
            generation..SnapshotGeneration::LIVE_FILESYSTEM,
            |index, saved| {
                let value = index.get(&saved.encode(), <[u8]>::len)?.unwrap_or(0);
                needed +=
                    (2 * saved.key.len() + value) as u64 + OVERHEAD_BYTES_PER_SNAPSHOT_OLD_VALUE;
                Ok(ControlFlow::Continue(()))
            },
        )?;
        self.core
            .metadata
            .for_each_key_of_inodes_added_by_later_snapshots(generation, |key, len| {
                needed += (2 * key.len() + len) as u64 + OVERHEAD_BYTES_PER_SNAPSHOT_OLD_VALUE
            })?;
        Ok(needed)
    }
}
