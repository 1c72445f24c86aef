//! The work that a store does by the clock: commits, checkpoints, compaction and tidying up.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::commit::Depth;
use super::{Lookup, Need, Volume};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::SegmentId;
use crate::format::segment::row_address;
use crate::index::Index;
use crate::journal::Files;
use crate::shards::{Lane, Writes, fill_reserve};
use crate::stripe::Pace;

/// A commit starts this long after a change, which leaves it two of the five seconds promised.
const COMMIT_AFTER: Duration = Duration::from_secs(3);
/// How long a store must be left alone to count as idle.
const IDLE_AFTER: Duration = Duration::from_secs(5);
/// Changes in memory are committed early at this size, and settled into the index at this size.
const COMMIT_AT: usize = 16 << 20;
const SETTLE_AT: usize = 24 << 20;
/// The journal is read into memory whole, so it is never left to grow past this.
const MAX_JOURNAL: u64 = 128 << 20;
const CHECKPOINT_REST: Duration = Duration::from_secs(60);
const MAX_JOURNAL_FILES: usize = 64;
/// A checkpoint of this much metadata takes about a second.
const QUICK_CHECKPOINT: u64 = 16 << 20;

#[derive(Debug, Default)]
pub(super) struct Schedule {
    /// When the oldest change that no full commit covers was made.
    dirty_since: Option<Duration>,
    /// When the last full commit took its changes.
    cut_at: Duration,
    /// When a user last changed something, if the store has not been tidied since.
    last_write: Option<Duration>,
    /// When a user last read, if stripes may be cached.
    last_read: Option<Duration>,
    /// Counts the reads and writes of files.
    pub transfers: u64,
    /// When the last checkpoint failed, and how large the metadata then was.
    checkpoint_failed: Option<(Duration, u64)>,
    /// The last error, so that one that lasts is logged once.
    complaint: Option<String>,
}

impl Volume {
    /// Does what is due, and returns how soon to call again. `None` means once the bell rings.
    pub fn run_due(&self) -> Option<Duration> {
        let now = self.env.elapsed();
        let is_past = |at: &mut Duration| now >= *at + IDLE_AFTER;
        if self.schedule.lock().last_read.take_if(is_past).is_some() {
            self.reader.forget();
        }
        if self.require_open_for_writing().is_ok() {
            let result = self.run_due_writes();
            let complaint = result.as_ref().err().map(ToString::to_string);
            let mut schedule = self.schedule.lock();
            if let Some(error) = complaint
                .as_ref()
                .filter(|_| complaint != schedule.complaint)
            {
                log::warn!("{error}");
            }
            schedule.complaint = complaint;
            match result {
                Ok(true) => return Some(Duration::ZERO),
                Ok(false) => {}
                Err(_) => return Some(Duration::from_secs(1)),
            }
        } else {
            let mut schedule = self.schedule.lock();
            (schedule.dirty_since, schedule.last_write) = (None, None);
        }
        let schedule = self.schedule.lock();
        let due = [
            schedule.dirty_since.map(|at| at + COMMIT_AFTER),
            schedule.last_write.map(|at| at + IDLE_AFTER),
            schedule.last_read.map(|at| at + IDLE_AFTER),
        ];
        let next = due.into_iter().flatten().min()?;
        Some(next.saturating_sub(self.env.elapsed()))
    }

    /// Returns whether there is more to do at once.
    fn run_due_writes(&self) -> Result<bool> {
        if self.segments.has_changes() {
            self.note_change();
        }
        self.commit_if_due()?;
        if self.index.read().backlog_bytes() >= SETTLE_AT {
            Index::settle(&self.index)?;
        }
        let last_write = self.schedule.lock().last_write;
        let Some(last_write) = last_write else {
            return Ok(false);
        };
        let is_idle = self.env.elapsed() >= last_write + IDLE_AFTER;
        self.checkpoint_if_due(false);
        self.unstage()?;
        if self.compact_if_due(is_idle)? {
            return Ok(true);
        }
        if is_idle {
            self.schedule
                .lock()
                .last_write
                .take_if(|at| *at == last_write);
            self.tidy()?;
            Index::settle(&self.index)?;
        }
        Ok(false)
    }

    /// Gives back the room that is only of use while writing, and takes back the reserve.
    pub(super) fn tidy(&self) -> Result<()> {
        self.writer.lock().release_room();
        self.commit_fully()?;
        self.checkpoint_if_due(true);
        Writes::each(&self.shards.in_service(), Lane::Upkeep, fill_reserve);
        Ok(())
    }

    pub(super) fn commit_if_due(&self) -> Result<()> {
        let dirty_since = self.schedule.lock().dirty_since;
        let is_old = dirty_since.is_some_and(|at| self.env.elapsed() >= at + COMMIT_AFTER);
        match is_old || self.index.read().pending_bytes() >= COMMIT_AT {
            true => self.commit_fully(),
            false => Ok(()),
        }
    }

    #[cfg(any(test, fuzzing))]
    pub fn checkpoint(&self) -> Result<()> {
        (self.journal).checkpoint(&self.journal.hold_files(), &mut || self.between_frames())
    }

    /// A commit that fails here is tried again, and reported, by the next call to `run_due`.
    fn between_frames(&self) -> Result<()> {
        drop(self.commit_if_due());
        self.require_not_stopping()
    }

    /// With `eager`, for as little gain as keeps a store at rest near the size of its contents.
    pub(super) fn checkpoint_if_due(&self, eager: bool) {
        if self.is_checkpoint_due(eager)
            && let Some(files) = self.journal.try_hold_files()
        {
            self.try_checkpoint(&files, &mut || self.between_frames());
        }
    }

    /// Closing should not take long, so it leaves a large checkpoint to the next opening, unless
    /// openings have been too short for one.
    pub(super) fn checkpoint_before_closing(&self) {
        let chain = self.journal.chain();
        let is_overdue = chain.journal_bytes() >= 2 * MAX_JOURNAL
            || chain.journals.len() >= 4 * MAX_JOURNAL_FILES;
        if is_overdue || (chain.bytes() <= QUICK_CHECKPOINT && self.is_checkpoint_due(false)) {
            self.try_checkpoint(&self.journal.hold_files(), &mut || Ok(()));
        }
    }

    /// Folds the journal if it has `least` bytes, or waits for whoever is doing that.
    pub(super) fn checkpoint_for_room(&self, least: u64) {
        let files = self.journal.hold_files();
        let chain = self.journal.chain();
        if chain.journal_bytes() >= least || chain.journals.len() >= MAX_JOURNAL_FILES {
            self.try_checkpoint(&files, &mut || Ok(()));
        }
    }

    fn is_checkpoint_due(&self, eager: bool) -> bool {
        let chain = self.journal.chain();
        let worth_it = match eager || self.gauge().is_cramped() {
            true => (chain.checkpoint.bytes() / 32).max(256 << 10),
            false => chain.checkpoint.bytes().max(4 * self.journal_file_limit()),
        };
        chain.journal_bytes() >= worth_it.min(MAX_JOURNAL)
            || chain.journals.len() >= MAX_JOURNAL_FILES
    }

    fn try_checkpoint(&self, files: &Files, between: &mut dyn FnMut() -> Result<()>) {
        // One that fails has cost a journal file, so it is tried again only once that may help.
        let failed = self.schedule.lock().checkpoint_failed;
        if failed.is_some_and(|(at, bytes)| {
            self.env.elapsed() < at + CHECKPOINT_REST && self.journal.bytes() < bytes + (256 << 10)
        }) {
            return;
        }
        let keys = self.keys_changed.load(Ordering::Relaxed);
        let is_committed =
            self.changes.load(Ordering::SeqCst) == self.committed.load(Ordering::SeqCst);
        let mut outcome = Err(Error::new(ErrorKind::NoSpace, "the disks are full"));
        if self.measure().holds_checkpoint() {
            outcome = self.journal.checkpoint(files, between);
        }
        if (outcome.as_ref()).is_err_and(|error| error.kind() == ErrorKind::NoSpace) {
            outcome = self.journal.checkpoint_in_turns(files, between);
        }
        if outcome.is_ok() && is_committed {
            self.keys_changed.fetch_sub(keys, Ordering::Relaxed);
        }
        let failure = outcome
            .err()
            .filter(|it| it.kind() != ErrorKind::Interrupted);
        let now = (self.env.elapsed(), self.journal.bytes());
        self.schedule.lock().checkpoint_failed = failure.as_ref().map(|_| now);
        if let Some(error) = failure {
            log::warn!("cannot write a checkpoint: {error}");
        }
        self.measure();
    }

    /// A copy made while a disk is out would have fewer pieces than its source, so that waits for
    /// a writer to need the room.
    fn compact_if_due(&self, is_idle: bool) -> Result<bool> {
        let gauge = self.gauge();
        let live = self.view().live_bytes(SegmentId::default())?;
        let segment = row_address(gauge.segment_rows(), self.code().0.k());
        let spare = match is_idle {
            true => live / 5 + (2 << 20),
            false => live + 2 * segment,
        };
        // A compaction that was asked for may be paced, and this thread has commits to make.
        let is_busy = self.compacting.try_lock().is_none();
        if is_busy || !self.all_serve() || (!is_idle && gauge.size <= live + spare) {
            return Ok(false);
        }
        let pace: Pace = &mut |_| self.require_all_serving().and(self.require_not_stopping());
        let is_due = is_idle && self.measure().size > live + spare;
        let outcome = match is_due.then(|| self.defragment_some(pace)) {
            None | Some(Ok(false)) => self.compact_beyond(spare, pace),
            Some(outcome) => outcome,
        };
        match outcome {
            Err(error) if matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::Interrupted) => {
                Ok(false)
            }
            other => other,
        }
    }

    /// Moves into stripes the bytes that an earlier mount left in the journal.
    pub(super) fn unstage(&self) -> Result<()> {
        let mut left: Vec<SegmentId> = self.tail.staged.read().keys().map(|key| key.0).collect();
        left.dedup();
        for &id in &left {
            let size = self.segments.get(id).map_or(0, |segment| segment.size());
            match self.evacuate(id, size, &mut |_| Ok(())) {
                Err(error) if error.kind() == ErrorKind::NoSpace => return Ok(()),
                other => other?,
            }
        }
        match left.is_empty() {
            true => Ok(()),
            false => self.commit_fully(),
        }
    }

    /// Makes a caller do the work that the background is behind with, which bounds memory.
    pub(super) fn bound_memory(&self, need: Need) -> Result<()> {
        let index = self.index.read();
        let (pending, backlog) = (index.pending_bytes(), index.backlog_bytes());
        drop(index);
        if pending >= 2 * COMMIT_AT {
            self.commit_fully()?;
        }
        if backlog >= 3 * SETTLE_AT {
            match Index::settle(&self.index) {
                Err(error) if error.kind() == ErrorKind::NoSpace && need != Need::Room => {}
                other => other?,
            }
        }
        if pending >= COMMIT_AT {
            self.due_bell.ring();
        }
        Ok(())
    }

    pub(super) fn note_change(&self) {
        let mut schedule = self.schedule.lock();
        if schedule.dirty_since.is_none() {
            schedule.dirty_since = Some(self.env.elapsed());
            self.due_bell.ring();
        }
    }

    /// `covered` counts the changes that the commit made durable.
    pub(super) fn note_commit(&self, depth: Depth, covered: u64) {
        let mut schedule = self.schedule.lock();
        match depth {
            Depth::Quick => drop(schedule.dirty_since.get_or_insert(self.env.elapsed())),
            Depth::Full if self.changes.load(Ordering::SeqCst) == covered => {
                schedule.dirty_since = None;
            }
            Depth::Full => schedule.dirty_since = Some(schedule.cut_at),
        }
    }

    /// A full commit has taken every change so far.
    pub(super) fn note_cut(&self) {
        self.schedule.lock().cut_at = self.env.elapsed();
    }

    pub(super) fn note_activity(&self) {
        let before = self.schedule.lock().last_write.replace(self.env.elapsed());
        if before.is_none() {
            self.due_bell.ring();
        }
    }

    pub(super) fn note_read(&self) {
        let mut schedule = self.schedule.lock();
        schedule.transfers += 1;
        let before = schedule.last_read.replace(self.env.elapsed());
        if before.is_none() {
            self.due_bell.ring();
        }
    }
}
