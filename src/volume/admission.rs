//! Admitting what adds to the store, and making room for it first if that can be done.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Base;
use super::checkpoint::{Checkpoints, full};
use super::commit::Commits;
use super::compact::Compactor;
use super::haste::Haste;
use super::meter::Meter;
use super::namespace::Namespace;
use super::snapshots::Snapshots;
use crate::error::Result;
use crate::pool::Gauge;
use crate::stripe::Segments;

/// No key and value take more.
const LARGEST_ENTRY: u64 = 4400;
/// How long a writer waits for a repair to let go of a segment that has been freed.
const LEAVING_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Admission {
    segments: Arc<Segments>,
    haste: Arc<Haste>,
    namespace: Arc<Namespace>,
    meter: Arc<Meter>,
    commits: Arc<Commits>,
    checkpoints: Arc<Checkpoints>,
    compactor: Arc<Compactor>,
    snapshots: Arc<Snapshots>,
}

impl Admission {
    pub(super) fn new(
        base: &Base,
        meter: &Arc<Meter>,
        commits: &Arc<Commits>,
        checkpoints: &Arc<Checkpoints>,
        compactor: &Arc<Compactor>,
        snapshots: &Arc<Snapshots>,
    ) -> Self {
        Self {
            segments: base.segments.clone(),
            haste: base.haste.clone(),
            namespace: base.namespace.clone(),
            meter: meter.clone(),
            commits: commits.clone(),
            checkpoints: checkpoints.clone(),
            compactor: compactor.clone(),
            snapshots: snapshots.clone(),
        }
    }

    /// Counts `bytes` as taken, compacting first if need be. Returns the gauge that admitted them.
    /// The caller holds no lock.
    pub fn require_room(&self, bytes: u64) -> Result<Gauge> {
        let mut gauge = self.meter.gauge();
        if !gauge.fits(bytes) {
            gauge = self.make_room(bytes)?;
        }
        self.meter.take(bytes);
        Ok(gauge)
    }

    fn make_room(&self, bytes: u64) -> Result<Gauge> {
        let mut gauge = self.meter.measure();
        let mut step = 0;
        while !gauge.fits(bytes) {
            match step {
                0 => self.commits.give_back_allocated()?,
                1 => self.checkpoints.checkpoint_for_room(gauge.least_gain()),
                _ if self.snapshots.purge(&mut || Ok(()))? => self.commits.commit_fully()?,
                _ if self.compactor.compact_under_pressure()? || self.await_leaving()? => {}
                _ => {
                    // A short journal can have deleted much of the checkpoint.
                    if self.namespace.keys_changed().saturating_mul(LARGEST_ENTRY)
                        >= gauge.least_gain()
                    {
                        self.checkpoints.checkpoint_for_room(0);
                    }
                    // Whoever this waited for may have made the room.
                    self.commits.await_removals();
                    return Some(self.meter.measure())
                        .filter(|it| it.fits(bytes))
                        .ok_or_else(full);
                }
            }
            step += 1;
            self.commits.await_removals();
            gauge = self.meter.measure();
        }
        Ok(gauge)
    }

    /// Has the repairs that keep freed segments on the disks end. Returns whether there were any.
    fn await_leaving(&self) -> Result<bool> {
        let (_hurry, deadline) = (self.haste.hurry(), Instant::now() + LEAVING_PATIENCE);
        let had_any = self.segments.has_leaving();
        while self.segments.has_leaving() {
            if Instant::now() >= deadline {
                return Ok(false);
            }
            self.commits.commit_fully()?;
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(had_any)
    }
}
