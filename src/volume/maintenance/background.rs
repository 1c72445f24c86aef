//! Runs a store's timed work, and the `compact` command.
//!
//! The background thread calls [`Volume::run_due_background_work`] in a loop. That makes the timed
//! commits, saves the index, writes checkpoints, purges deleted snapshots, finishes a change of
//! policy and compacts. Once the store is idle, it also releases the space that only writers need.

use std::time::{Duration, Instant};

use crate::error::{ErrorKind, Result};
use crate::format::segment::data_bytes_for_blocks_per_disk;
use crate::stripe::PacingCallback;
use crate::volume::{BackgroundWorkThrottle, Volume};

impl Volume {
    /// Does the background work that is due, such as timed commits, checkpoints and compaction.
    /// Returns how soon to call again, or `None` if there is no need until the [schedule's
    /// wakeup]([`Self::background_work_wakeup`]) is notified.
    pub fn run_due_background_work(&self) -> Result<Option<Duration>> {
        if self.core.schedule.have_reads_just_gone_idle() {
            self.core.reader.clear_cache();
        }
        if !self.core.permit.is_open_for_writing() {
            self.core.schedule.cancel_timed_commit_and_idle_cleanup();
        } else if self.run_due_commits_and_cleanup()? {
            return Ok(Some(Duration::ZERO));
        }
        Ok(self.core.schedule.time_until_background_work_due())
    }

    /// Does the background work that is due, for a test. After a failure it asks to be called again
    /// in a second.
    #[cfg(test)]
    pub fn run_background_work_ignoring_errors(&self) -> Option<Duration> {
        self.run_due_background_work()
            .unwrap_or(Some(Duration::from_secs(1)))
    }

    /// Does the background work that is due and that writes to the disks: commits, index saves,
    /// checkpoints, snapshot purges, compaction and the cleanup once the store is idle. Returns
    /// whether more is due immediately.
    fn run_due_commits_and_cleanup(&self) -> Result<bool> {
        if self.core.segments.has_uncommitted_changes() {
            self.core.schedule.note_uncommitted_change();
        }
        self.commits.commit_if_due()?;
        match self.commits.save_index_if_due() {
            // Ignore a lack of space for the index, so that the other background work continues.
            // The `status` command reports the problem.
            Err(error) if error.kind() == ErrorKind::NoSpace => {}
            other => other?,
        }
        let Some(last_write) = self.core.schedule.last_write_time() else {
            return Ok(false);
        };
        self.checkpoints.checkpoint_if_due(false);
        self.commits.move_file_data_from_journal_to_stripes()?;
        if self.purge_deleted_snapshot_one_step()?
            || self.continue_policy_change_if_space_allows()?
            || self.compact_if_due(last_write.is_idle)?
        {
            return Ok(true);
        }
        if last_write.is_idle {
            self.core
                .schedule
                .clear_last_write_time_if_unchanged(last_write);
            self.release_spare_space_when_idle()?;
            self.commits.save_index()?;
        }
        Ok(false)
    }

    /// Releases the disk space that only writers need, once writing has stopped: frees preallocated
    /// space, writes a checkpoint if the journal is long enough, and shrinks the files that reserve
    /// space for the next commit.
    fn release_spare_space_when_idle(&self) -> Result<()> {
        self.commits.release_unused_space()?;
        self.checkpoints.checkpoint_if_due(true);
        if !self.ledger.current_space_budget().is_critically_full() {
            self.commits.shrink_space_reserved_for_commits()?;
        }
        Ok(())
    }

    /// Returns roughly how many bytes [`compact`](Self::compact) would copy.
    pub fn estimate_bytes_compaction_would_copy(&self) -> Result<u64> {
        let scattered = self.fragmented_file_bytes()?;
        Ok(self
            .compactor
            .live_bytes_in_compactable_segments()
            .max(scattered))
    }

    /// Frees as much space as it can, for the `compact` command: purges deleted snapshots,
    /// defragments files, and compacts every segment with enough dead space to be worth copying.
    /// Returns false if it had to skip the copying because a disk is out of service.
    pub fn compact(&self, pace: PacingCallback) -> Result<bool> {
        self.flush_write_buffer()?;
        let may_copy = self.core.shards.can_write_full_redundancy();
        let mut pace = |bytes| {
            self.core
                .permit
                .require_disks_for_full_redundancy()
                .and_then(|()| pace(bytes))
        };
        self.purge_deleted_snapshots(&mut || self.core.permit.require_open_for_writing())?;
        if may_copy {
            self.defragment_all_files(&mut pace)?;
            self.commits.commit_with_all_data_in_stripes()?;
        }
        // Writers keep creating dead space, so compact no more segments than exist now, to make
        // sure that this loop ends.
        for _ in 0..self.core.segments.all().len() {
            if !may_copy
                || !self
                    .compactor
                    .compact_one_segment_if_dead_bytes_exceed(0, &mut pace)?
            {
                break;
            }
        }
        self.release_spare_space_when_idle()?;
        self.commits.wait_for_segment_file_deletions();
        Ok(may_copy)
    }

    /// Defragments or compacts a little if enough of the stored bytes are dead (overwritten or
    /// deleted): over a sixth when the store is idle, or over half at any time. Returns whether it
    /// did any work.
    ///
    /// Does nothing while a disk is out of service, because a copy would then have less redundancy
    /// than its source. In that state, compaction runs only when a writer needs the space.
    fn compact_if_due(&self, is_idle: bool) -> Result<bool> {
        let budget = self.ledger.current_space_budget();
        let live = self.ledger.data_bytes_if_fully_compacted()?;
        let (code, _) = self.erasure_code_and_shards();
        let segment_bytes =
            data_bytes_for_blocks_per_disk(budget.max_blocks_per_segment_file(), code.k());
        let allowed_dead = if is_idle {
            live / 5 + (2 << 20)
        } else {
            live + 2 * segment_bytes
        };
        // A compaction that the user started may be rate-limited, and so hold the lock for a long
        // time. This thread must not wait for it, because it also makes the timed commits.
        let is_busy = self.compactor.is_compacting();
        if is_busy
            || !self.core.shards.can_write_full_redundancy()
            || (!is_idle && budget.segment_bytes <= live + allowed_dead)
        {
            return Ok(false);
        }
        let mut yielding = BackgroundWorkThrottle::new(self.core.schedule.user_io_request_count());
        let pace: PacingCallback = &mut |_| {
            // This thread also makes the timed commits, so never pause past the next one.
            let pause = yielding
                .pause_after_step(self.core.schedule.user_io_request_count(), Instant::now());
            if is_idle && !self.core.urgent_waiters.has_waiters() {
                std::thread::sleep(pause.min(self.core.schedule.time_until_commit()));
            }
            yielding.resumed_at = Instant::now();
            self.core
                .permit
                .require_disks_for_full_redundancy()
                .and(self.core.permit.fail_if_background_work_stopped())
        };
        let is_due =
            is_idle && self.ledger.measure_free_space().segment_bytes > live + allowed_dead;
        let outcome = match is_due.then(|| self.defragment_some_file_ranges(pace)) {
            None | Some(Ok(false)) => self
                .compactor
                .compact_one_segment_if_dead_bytes_exceed(allowed_dead, pace),
            Some(outcome) => outcome,
        };
        match outcome {
            Err(error) if matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::Interrupted) => {
                Ok(false)
            }
            other => other,
        }
    }
}
