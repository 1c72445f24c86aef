//! An open store: stripes, journal and index, tied together.
//!
//! [`crate::lock`] has the order of the locks. Only `index` is shared with readers, and it is never
//! held across a call to a shard.

mod admit;
mod background;
mod commit;
mod compact;
mod config;
mod create;
mod data;
mod defragment;
mod drives;
mod env;
mod extents;
mod haste;
mod hindrance;
mod look;
mod offline;
mod open;
#[cfg(test)]
mod panic_tests;
mod reindex;
mod repair;
mod replace;
mod reshape;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub(crate) mod simulated;
mod space;
mod store_dir;
mod survey;
#[cfg(test)]
mod tests;
mod txn;
mod watch;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

pub(crate) use admit::Readmit;
#[cfg(any(test, fuzzing))]
pub(crate) use config::Config;
pub use config::Heal;
pub(crate) use env::Env;
pub(crate) use hindrance::Hindrance;
pub(crate) use repair::RepairMode;
pub(crate) use replace::Succession;
pub(crate) use reshape::Goal;
pub(crate) use store_dir::{DiskList, SOCKET, StoreDir, StoreLock, shard_name};
pub use store_dir::{LOG, OLDER_LOG};
pub(crate) use survey::{DiskSurvey, Survey, WeakSegment};
pub(crate) use txn::{Lookup, Need, Txn};

use crate::disk::Disk;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{SegmentId, Shard, StoreId};
use crate::format::roster::LayoutId;
use crate::index::Index;
use crate::journal::Journal;
use crate::lock::{Mutex, RwLock, rank};
use crate::lrc::Code;
pub(crate) use crate::shards::Condition;
use crate::shards::{Bell, Drive, Layout, Shards};
pub(crate) use crate::stripe::Tally;
use crate::stripe::{Reader, SegmentWriter, Segments, Tail};

/// A folder that may hold a shard.
#[derive(Clone)]
pub(crate) struct Place {
    /// As written in `lrcfs.toml`.
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    ReadOnly,
    ReadWrite,
    /// Where half of the disks or fewer are present, declares the others dead.
    Force,
    /// Writes although the disks do not decode, provided that all the others were declared dead.
    Refill,
    /// Writes although data is lost, so that the lost files can be removed.
    AcceptLoss {
        force: bool,
    },
}

pub(crate) struct Setup {
    pub places: Vec<Place>,
    /// The paths of the places that are not to be touched.
    pub offline: Vec<PathBuf>,
    /// Without one, the store that most labels name.
    pub store: Option<StoreId>,
    /// Without one, the index is kept in memory.
    pub index: Option<PathBuf>,
    pub access: Access,
    pub env: Env,
}

pub(crate) struct Volume {
    env: Env,
    access: Access,
    shards: Arc<Shards>,
    segments: Arc<Segments>,
    journal: Journal,
    index: RwLock<Index, rank::Index>,
    tail: Arc<Tail>,
    reader: Reader,
    writer: Mutex<SegmentWriter, rank::Append>,
    commits: Mutex<commit::Uncommitted, rank::Commit>,
    /// Counts the transactions that changed something, and how many of them are committed.
    changes: AtomicU64,
    committed: AtomicU64,
    /// Segments that may have no live byte left.
    emptied: Mutex<BTreeSet<SegmentId>>,
    /// About how much a commit has taken from the index and not yet given to the journal.
    committing: AtomicU64,
    /// Since the last checkpoint.
    keys_changed: AtomicU64,
    gauge: Mutex<Option<space::Gauge>>,
    schedule: Mutex<background::Schedule, rank::Schedule>,
    due_bell: Bell,
    /// Held while disks are admitted or let go, and while the roster changes.
    membership: Mutex<(), rank::Membership>,
    /// The new disks that are being filled to replace others.
    filling: Mutex<Vec<Arc<Drive>>>,
    /// Counts the times that disks were admitted.
    admissions: AtomicU64,
    /// One is held while a segment is repaired, chosen by the segment's serial.
    repairing: [Mutex<(), rank::Repair>; 16],
    compacting: Mutex<(), rank::Compaction>,
    /// The segments that compaction could not empty.
    stuck: Mutex<BTreeSet<SegmentId>>,
    haste: haste::Haste,
    small_writes: Mutex<defragment::SmallWrites>,
    /// Why nothing more is written. What was committed before is whole.
    failure: OnceLock<Error>,
    /// Work in the background is to end at its next step.
    stopping: AtomicBool,
    closed: AtomicBool,
}

impl Volume {
    pub fn env(&self) -> &Env {
        &self.env
    }

    pub fn is_read_only(&self) -> bool {
        self.access == Access::ReadOnly
    }

    /// False if this opening of the store can never write again.
    pub fn may_write(&self) -> bool {
        self.require_open_for_writing().is_ok()
    }

    pub fn store_id(&self) -> StoreId {
        self.shards.store
    }

    /// The code of new data, and the shard at each of its positions.
    pub fn code(&self) -> (Code, Vec<Shard>) {
        let members = self.shards.members();
        let layout = members.current();
        (layout.code.clone(), layout.shards.clone())
    }

    pub fn layout(&self, id: LayoutId) -> Option<Arc<Layout>> {
        self.shards.members().layout(id).cloned()
    }

    /// Rings when [`run_due`](Self::run_due) has work sooner than it said.
    pub fn due_bell(&self) -> &Bell {
        &self.due_bell
    }

    /// Rings when a disk drops out, or a read meets damage or a weak segment.
    pub fn heal_bell(&self) -> &Bell {
        self.shards.heal_bell()
    }

    /// Rings when a disk may have come or gone.
    pub fn watch_bell(&self) -> &Bell {
        self.shards.watch_bell()
    }

    /// Whether something waits for what a paced job holds, which then must not rest.
    pub fn is_hurried(&self) -> bool {
        self.haste.is_wanted()
    }

    /// Has a checkpoint or a compaction in the background end at its next step, for good.
    pub fn stop_background(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    fn require_not_stopping(&self) -> Result<()> {
        match self.stopping.load(Ordering::Relaxed) {
            true => Err(Error::new(ErrorKind::Interrupted, "the store is closing")),
            false => Ok(()),
        }
    }

    /// Fails if this opening of the store can never write again.
    fn require_open_for_writing(&self) -> Result<()> {
        if self.is_read_only() || self.closed.load(Ordering::Relaxed) {
            let message =
                "the store is open read-only. Unmount it, or remount it with `-o remount,rw`";
            return Err(Error::new(ErrorKind::ReadOnly, message));
        }
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// Fails unless the disks in service can take a commit.
    fn require_writable(&self) -> Result<()> {
        self.require_open_for_writing()?;
        self.require_enough(&self.shards.serving())
    }

    fn require_enough(&self, present: &[Shard]) -> Result<()> {
        let members = self.shards.members();
        let must_decode = match self.access {
            Access::AcceptLoss { .. } => false,
            Access::Refill => members.awaits_any(present),
            _ => true,
        };
        if must_decode {
            members.require_decodable(present)?;
        }
        members.require_majority(present)
    }

    fn fail(&self, cause: impl std::fmt::Display) -> Error {
        let stop = || {
            let message = format!(
                "the store takes no more changes: {cause}. \
                 All that was committed is safe. Unmount it and mount it again"
            );
            log::error!("{message}");
            Error::new(ErrorKind::Io, message)
        };
        let error = self.failure.get_or_init(stop).clone();
        self.heal_bell().ring();
        error
    }
}

/// Stops all writing if a panic unwinds through it, since memory may then be ahead of, or behind,
/// what the next commit would claim.
struct Tripwire<'a>(&'a Volume);

impl Drop for Tripwire<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.fail("a thread panicked while writing");
        }
    }
}
