//! Keeps background healing away from a disk that a command is rebuilding.
//!
//! `replace`, `rebuild` and `online` each have their own rate limit, progress and report. If the
//! healer shared their work, it would ignore that limit, and its bytes would be missing from the
//! report. So each command first *claims* its disks. A claim, like a change to the settings for
//! healing, interrupts the healer's current round, and the next round leaves those disks out.

use std::sync::atomic::{AtomicU64, Ordering};

use super::{Observer, OpenStore};
use crate::format::ids::Shard;
use crate::lock::Mutex;

/// The disks that running commands are rebuilding.
#[derive(Default)]
pub(super) struct RebuildClaims {
    /// One entry for each claim. `None` claims every disk.
    shards: Mutex<Vec<Option<Shard>>>,
    /// How many times the healer has been told to start its round again.
    restarts: AtomicU64,
}

impl RebuildClaims {
    pub fn is_claimed(&self, shard: Shard) -> bool {
        self.shards
            .lock()
            .iter()
            .any(|claim| claim.is_none_or(|claimed| claimed == shard))
    }

    pub fn is_empty(&self) -> bool {
        self.shards.lock().is_empty()
    }

    /// Returns an observer that stops a round of healing if it is told to restart after this call.
    pub fn stop_on_restart(&self) -> StopOnRestart<'_> {
        let restarts_before = self.restarts.load(Ordering::SeqCst);
        StopOnRestart {
            claims: self,
            restarts_before,
        }
    }
}

/// The observer of one round of healing.
#[derive(Clone, Copy)]
pub(super) struct StopOnRestart<'a> {
    claims: &'a RebuildClaims,
    restarts_before: u64,
}

impl Observer for StopOnRestart<'_> {
    fn should_stop(&mut self) -> bool {
        self.claims.restarts.load(Ordering::SeqCst) != self.restarts_before
    }
}

/// A command's claim on a disk. Dropping it lets the healer take over whatever is left to do.
pub(super) struct RebuildClaim<'a> {
    store: &'a OpenStore,
    shard: Option<Shard>,
}

impl OpenStore {
    /// Keeps the healer from repairing `shard`, or any disk if that is `None`.
    pub(super) fn claim_rebuild(&self, shard: Option<Shard>) -> RebuildClaim<'_> {
        self.rebuild_claims.shards.lock().push(shard);
        self.restart_healing();
        RebuildClaim { store: self, shard }
    }

    /// Interrupts the healer's current round, and has it start another.
    pub(super) fn restart_healing(&self) {
        self.rebuild_claims.restarts.fetch_add(1, Ordering::SeqCst);
        self.volume.auto_repair_thread_wakeup().notify();
    }
}

impl Drop for RebuildClaim<'_> {
    fn drop(&mut self) {
        let mut shards = self.store.rebuild_claims.shards.lock();
        let own = shards.iter().position(|&claim| claim == self.shard);
        shards.swap_remove(own.expect("a claim is listed until it is dropped"));
        drop(shards);
        self.store.volume.auto_repair_thread_wakeup().notify();
    }
}
