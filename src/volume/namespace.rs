//! The metadata as it is now, with the changes that no commit has taken yet.

mod extents;
mod reindex;
mod txn;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub(crate) use self::extents::{is_used, uses, within};
pub(crate) use self::reindex::open_index;
pub(crate) use self::txn::{Lookup, Txn, View};
use super::schedule::Schedule;
use crate::error::{Error, Result};
use crate::format::ids::{Ino, Point, SegmentId};
use crate::index::{Changes, Index};
use crate::lock::{Mutex, RwLock, WriteGuard, rank};

pub(crate) struct Namespace {
    schedule: Arc<Schedule>,
    /// Shared with readers. Only its own rebuild holds it across a call to a shard.
    index: RwLock<Index, rank::Index>,
    /// Counts the transactions that changed something, and how many of them are committed.
    changes: AtomicU64,
    committed: AtomicU64,
    /// About how much a commit has taken from the index and not yet given to the journal.
    committing: AtomicU64,
    /// No fewer than the keys that were changed since the last checkpoint.
    keys_changed: AtomicU64,
    /// Segments that may have no live byte left.
    emptied: Mutex<BTreeSet<SegmentId>>,
}

/// The changes that one commit takes. No other can be made while it exists.
pub(crate) struct Frozen<'a> {
    pub index: WriteGuard<'a, Index, rank::Index>,
    pub changes: Arc<Changes>,
    /// How many transactions are committed once they are.
    pub covered: u64,
}

impl Namespace {
    pub fn new(index: Index, keys_changed: u64, schedule: Arc<Schedule>) -> Self {
        Self {
            schedule,
            index: RwLock::new(index),
            changes: 0.into(),
            committed: 0.into(),
            committing: 0.into(),
            keys_changed: keys_changed.into(),
            emptied: Mutex::default(),
        }
    }

    /// Never hold a view across another call to the volume.
    pub fn view(&self) -> View<'_> {
        View(self.index.read())
    }

    pub fn transact<T, E: From<Error>>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut txn = Txn {
            index: self.index.write(),
            changed: 0,
            live: BTreeMap::new(),
        };
        let value = change(&mut txn)?;
        let emptied = txn.count_live()?;
        txn.index.keep();
        if txn.changed > 0 {
            self.keys_changed.fetch_add(txn.changed, Ordering::Relaxed);
            self.emptied.lock().extend(emptied);
            self.changes.fetch_add(1, Ordering::SeqCst);
            self.schedule.note_change();
        }
        Ok(value)
    }

    /// Changes take more memory than they will take journal, so this is an upper bound.
    pub fn unjournalled(&self) -> u64 {
        self.index.read().pending_bytes() as u64 + self.committing.load(Ordering::Relaxed)
    }

    pub fn in_use(&self, id: SegmentId, ranges: Vec<Range<u64>>) -> Result<Vec<Range<u64>>> {
        let mut used = Vec::new();
        for range in ranges {
            used.extend(is_used(&self.view(), id, range.clone())?.then_some(range));
        }
        Ok(used)
    }

    /// The files that use any of the ranges.
    pub fn files_in(&self, ranges: &[(SegmentId, Range<u64>)]) -> Result<BTreeSet<Ino>> {
        let mut files = BTreeSet::new();
        for (segment, range) in ranges {
            uses(&self.view(), *segment, range.clone(), |key, _| {
                files.insert(key.ino);
                ControlFlow::Continue(())
            })?;
        }
        Ok(files)
    }

    /// How many transactions have changed something.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    /// Whether the first `changes` transactions are durable.
    pub fn has_committed(&self, changes: u64) -> bool {
        self.committed.load(Ordering::SeqCst) >= changes
    }

    pub fn is_committed(&self) -> bool {
        self.has_committed(self.changes())
    }

    pub fn freeze(&self) -> Frozen<'_> {
        let mut index = self.index.write();
        (self.committing).fetch_add(index.pending_bytes() as u64, Ordering::Relaxed);
        let (changes, covered) = (index.freeze(), self.changes());
        Frozen {
            index,
            changes,
            covered,
        }
    }

    /// Adds changes that a commit has taken from elsewhere.
    pub fn note(&self, changes: Changes) {
        self.index.write().note(changes);
    }

    /// All that was frozen is in the journal, though perhaps not durable.
    pub fn note_journalled(&self) {
        self.committing.store(0, Ordering::Relaxed);
    }

    pub fn note_committed(&self, covered: u64) {
        let before = self.committed.swap(covered, Ordering::SeqCst);
        assert!(
            before <= covered && covered <= self.changes(),
            "commits are made in order"
        );
    }

    pub fn may_be_empty(&self, segments: impl IntoIterator<Item = SegmentId>) {
        self.emptied.lock().extend(segments);
    }

    pub fn take_emptied(&self) -> BTreeSet<SegmentId> {
        std::mem::take(&mut *self.emptied.lock())
    }

    pub fn keys_changed(&self) -> u64 {
        self.keys_changed.load(Ordering::Relaxed)
    }

    /// A checkpoint has taken in so many of the keys changed.
    pub fn note_checkpoint(&self, keys: u64) {
        self.keys_changed.fetch_sub(keys, Ordering::Relaxed);
    }

    /// The memory that changes take before a commit has them, and after.
    pub fn memory(&self) -> (usize, usize) {
        let index = self.index.read();
        (index.pending_bytes(), index.backlog_bytes())
    }

    /// As [`Index::begin_batch`].
    pub fn begin_batch(&self, at: Point) {
        self.index.write().begin_batch(at);
    }

    /// Moves the batch that was begun out of memory.
    pub fn settle(&self) -> Result<()> {
        Index::settle(&self.index)
    }

    pub fn close(&self) {
        self.index.write().close();
    }
}
