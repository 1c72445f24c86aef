//! Compaction: copying what is live out of a segment, so that the segment can be freed.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::checkpoint::Checkpoints;
use super::commit::Commits;
use super::haste::Haste;
use super::meter::Meter;
use super::namespace::Namespace;
use super::{Base, Lookup};
use crate::error::{ErrorKind, Result};
use crate::format::ids::SegmentId;
use crate::lock::MutexGuard;
use crate::lock::{Mutex, rank};
use crate::pool::Need;
use crate::stripe::{Pace, Segment};

/// Less than this is not worth a copy, and might be lost again to padding.
const LEAST_GAIN: u64 = 256 << 10;

pub(crate) struct Compactor {
    haste: Arc<Haste>,
    namespace: Arc<Namespace>,
    meter: Arc<Meter>,
    commits: Arc<Commits>,
    checkpoints: Arc<Checkpoints>,
    /// Held while a segment is emptied, so that only one copy at a time uses the reserve.
    lock: Mutex<(), rank::Compaction>,
    /// The segments that could not be emptied.
    stuck: Mutex<BTreeSet<SegmentId>>,
}

impl Compactor {
    pub(super) fn new(
        base: &Base,
        meter: &Arc<Meter>,
        commits: &Arc<Commits>,
        checkpoints: &Arc<Checkpoints>,
    ) -> Self {
        Self {
            haste: base.haste.clone(),
            namespace: base.namespace.clone(),
            meter: meter.clone(),
            commits: commits.clone(),
            checkpoints: checkpoints.clone(),
            lock: Mutex::default(),
            stuck: Mutex::default(),
        }
    }

    /// About how many bytes emptying the segments that are worth it would copy.
    pub fn worthwhile_bytes(&self) -> Result<u64> {
        let segments = self.meter.live_by_segment()?.into_iter();
        let worth_it = segments.filter(|(own, live)| own.size() >= live + LEAST_GAIN);
        Ok(worth_it.map(|(_, live)| live).sum())
    }

    /// Hurries a paced compaction that has the lock.
    pub fn hold(&self) -> MutexGuard<'_, (), rank::Compaction> {
        self.haste.lock(&self.lock)
    }

    pub fn is_busy(&self) -> bool {
        self.lock.try_lock().is_none()
    }

    /// A disk has returned, and may have what could not be read.
    pub fn try_all_again(&self) {
        self.stuck.lock().clear();
    }

    /// Empties a segment however full it is, if there is room for the copy.
    pub fn rewrite_whole(&self, id: SegmentId, pace: Pace) -> Result<()> {
        let _compacting = self.hold();
        let live = self.namespace.view().live_bytes(id)?;
        self.checkpoints.require_room_to_move(live)?;
        self.empty(id, pace)?;
        self.commits.await_removals();
        Ok(())
    }

    /// Compacts one segment if the store holds more than `spare` dead bytes. Returns whether it did.
    pub fn compact_beyond(&self, spare: u64, pace: Pace) -> Result<bool> {
        let _compacting = self.hold();
        let stuck = self.stuck.lock().clone();
        let mut candidates = self.meter.live_by_segment()?;
        let dead = |(segment, live): &(Arc<Segment>, u64)| segment.size().saturating_sub(*live);
        candidates.retain(|(segment, _)| !stuck.contains(&segment.id));
        if candidates.iter().map(dead).sum::<u64>() <= spare {
            return Ok(false);
        }
        let gauge = self.meter.measure();
        let share = |found: &(Arc<Segment>, u64)| (dead(found) << 16) / found.0.size().max(1);
        let victim = (candidates.iter())
            .filter(|found| {
                found.1 == 0 || (dead(found) >= LEAST_GAIN && gauge.fits_in_reserve(found.1))
            })
            .max_by_key(|found| share(found));
        let Some((victim, _)) = victim else {
            return Ok(false);
        };
        match self.empty(victim.id, pace) {
            Err(error) if error.kind() == ErrorKind::Lost => self.stuck.lock().extend([victim.id]),
            other => other?,
        }
        Ok(true)
    }

    pub fn compact_under_pressure(&self) -> Result<bool> {
        self.compact_beyond(0, &mut |_| Ok(()))
    }

    /// Moves all that is live out of a segment, and frees it.
    pub fn rewrite(&self, id: SegmentId, pace: Pace) -> Result<()> {
        let _compacting = self.hold();
        self.empty(id, pace)
    }

    /// The caller holds the lock.
    fn empty(&self, id: SegmentId, pace: Pace) -> Result<()> {
        self.commits.finish_writing(id)?;
        self.commits.evacuate(id, 0, &mut |bytes| {
            self.commits.commit_if_due()?;
            self.commits.bound_memory(Need::Nothing)?;
            self.checkpoints.admit_metadata(Need::Nothing)?;
            pace(bytes)
        })?;
        self.namespace.may_be_empty([id]);
        self.commits.commit_fully()
    }
}
