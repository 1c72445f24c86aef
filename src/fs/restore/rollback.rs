//! Rolls the whole store back to a snapshot.
//!
//! Normally the volume does that by giving every key its old value. But the folders' policies are
//! not to be rolled back, and nor are the folders that have snapshots off. Where those make a
//! difference, the rollback is a restore of the root instead.

use super::apply::{Purpose, Restorer};
use super::cost::RestoreCost;
use super::plan::RestorePlan;
use super::{RestoreOutcome, restore_error};
use crate::error::Result;
use crate::format::feature::Feature;
use crate::format::ids::SnapshotGeneration;
use crate::fs::Fs;
use crate::metadata::RollbackMethod;
use crate::volume::{FileProgress, FileProgressCallback};

impl Fs {
    /// Returns the live tree to its state in the snapshot `name`. The filesystem must not be
    /// mounted, since the kernel's cache would go stale. The caller must commit afterwards.
    pub fn roll_back(&self, name: &[u8], progress: FileProgressCallback) -> Result<RestoreOutcome> {
        let volume = &self.volume;
        volume.require_format_feature(Feature::Snapshots, "a snapshot")?;
        self.require_not_replica()?;
        let (generation, _) = volume.find_snapshot(name)?;
        self.release_all_inode_refs()?;
        let outcome =
            match volume.prepare_rollback(generation, &mut || progress(FileProgress::default()))? {
                RollbackMethod::KeyByKey => {
                    volume.roll_back_keys(generation, &mut || progress(FileProgress::default()))?;
                    RestoreOutcome::default()
                }
                RollbackMethod::FileByFile => {
                    let (plan, cost) = self.plan_rollback(generation, progress)?;
                    let between_steps = &mut || progress(FileProgress::default());
                    volume.require_space_for_metadata(
                        "rollback",
                        cost.metadata_bytes,
                        between_steps,
                    )?;
                    volume.begin_rollback(generation, RollbackMethod::FileByFile)?;
                    volume.continue_rollback(between_steps)?;
                    self.roll_back_files(plan, &cost, progress)?
                }
            };
        self.delete_unreferenced_orphans().map(|()| outcome)
    }

    /// Finishes a rollback that goes file by file, if one has begun and the volume is writable.
    pub(in crate::fs) fn finish_interrupted_rollback(&self) -> Result<()> {
        if !self.is_read_only()
            && let Some((generation, RollbackMethod::FileByFile)) =
                self.volume.unfinished_rollback()?
        {
            let (plan, cost) = self.plan_rollback(generation, &mut |_| Ok(()))?;
            self.roll_back_files(plan, &cost, &mut |_| Ok(()))?;
        }
        Ok(())
    }

    fn plan_rollback(
        &self,
        generation: SnapshotGeneration,
        progress: FileProgressCallback,
    ) -> Result<(RestorePlan, RestoreCost)> {
        let plan = RestorePlan::new(self, generation, None, progress).map_err(restore_error)?;
        let cost = RestoreCost::of(self, &plan, progress).map_err(restore_error)?;
        Ok((plan, cost))
    }

    fn roll_back_files(
        &self,
        plan: RestorePlan,
        cost: &RestoreCost,
        progress: FileProgressCallback,
    ) -> Result<RestoreOutcome> {
        let restorer = Restorer::new(self, Purpose::Rollback, cost.files, progress);
        let outcome = restorer.carry_out(plan).map_err(restore_error)?;
        self.volume
            .update_metadata_even_if_full(|txn| txn.end_rollback())?;
        Ok(outcome)
    }
}
