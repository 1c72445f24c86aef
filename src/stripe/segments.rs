//! The table of segments, and of the pieces that are to be removed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Segment;
use crate::disk::FileName;
use crate::format::ids::{SegmentId, Shard};
use crate::format::names::PieceName;
use crate::format::segment::SegmentRecord;
use crate::lock::{RwLock, rank};

/// The old copy of a piece that has moved. It must stay until the move is committed.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Vacated {
    segment: SegmentId,
    pub shard: Shard,
    pub file: FileName,
    /// A commit has taken the move.
    is_recorded: bool,
}

#[derive(Default)]
struct Table {
    segments: BTreeMap<SegmentId, Arc<Segment>>,
    /// Those whose record the journal lacks.
    changed: BTreeSet<SegmentId>,
    /// Those that were freed, whose pieces must stay until that is committed.
    leaving: BTreeMap<SegmentId, Arc<Segment>>,
    /// Those whose pieces must stay because they are being repaired. Each [`Pin`] has an entry.
    pinned: Vec<SegmentId>,
    vacated: Vec<Vacated>,
}

#[derive(Default)]
pub(crate) struct Segments(RwLock<Table, rank::Segments>);

pub(crate) struct Pin<'a>(&'a Segments, SegmentId);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let pinned = &mut self.0.0.write().pinned;
        let at = pinned.iter().position(|&id| id == self.1);
        at.map(|at| pinned.swap_remove(at));
    }
}

impl Segments {
    pub fn get(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.0.read().segments.get(&id).cloned()
    }

    pub fn after(&self, id: SegmentId) -> Option<Arc<Segment>> {
        use std::ops::Bound::{Excluded, Unbounded};
        let table = self.0.read();
        let mut later = table.segments.range((Excluded(id), Unbounded));
        later.next().map(|(_, segment)| segment.clone())
    }

    pub fn all(&self) -> Vec<Arc<Segment>> {
        self.0.read().segments.values().cloned().collect()
    }

    pub fn insert(&self, segment: Segment, is_new: bool) {
        let mut table = self.0.write();
        table.changed.extend(is_new.then_some(segment.id));
        table.segments.insert(segment.id, Arc::new(segment));
    }

    /// Changes a segment that is still there, and says whether its record is now different.
    pub fn change(&self, id: SegmentId, change: impl FnOnce(&mut Segment)) -> bool {
        let table = &mut *self.0.write();
        let Some(slot) = table.segments.get_mut(&id) else {
            return false;
        };
        let mut segment = Segment::clone(slot);
        change(&mut segment);
        assert!(
            segment.synced_rows >= slot.synced_rows,
            "rows that are durable stay so"
        );
        debug_assert!(
            segment.synced_rows <= segment.record.stripes.rows(),
            "only finished stripes are synced"
        );
        let changed = segment.record != slot.record
            || segment.synced_rows != slot.synced_rows
            || segment.shards != slot.shards;
        let left = slot.shards.iter().filter(|it| !segment.shards.contains(it));
        table.vacated.extend(left.map(|&shard| Vacated {
            segment: id,
            shard,
            file: segment.file.clone(),
            is_recorded: false,
        }));
        (table.vacated).retain(|it| it.segment != id || !segment.shards.contains(&it.shard));
        table.changed.extend(changed.then_some(id));
        *slot = Arc::new(segment);
        changed
    }

    pub fn has_changes(&self) -> bool {
        !self.0.read().changed.is_empty()
    }

    /// The records that the journal lacks, each with its shards. They name synced rows only.
    pub fn take_changes(&self) -> Vec<(SegmentId, SegmentRecord, Vec<Shard>)> {
        let table = &mut *self.0.write();
        table
            .vacated
            .iter_mut()
            .for_each(|it| it.is_recorded = true);
        let record = |id: SegmentId| {
            let segment = table.segments.get(&id)?;
            let mut record = segment.record.clone();
            record.stripes = record.stripes.first_rows(segment.synced_rows);
            assert_eq!(
                record.stripes.rows(),
                segment.synced_rows,
                "a sync ends where a stripe does"
            );
            Some((id, record, segment.shards.clone()))
        };
        let changed = std::mem::take(&mut table.changed);
        changed.into_iter().filter_map(record).collect()
    }

    /// Takes a segment out of use, and says whether it was there.
    pub fn free(&self, id: SegmentId) -> bool {
        let mut table = self.0.write();
        let segment = table.segments.remove(&id);
        let found = segment.is_some();
        table.leaving.extend(segment.map(|segment| (id, segment)));
        found
    }

    /// Whether the pieces of a freed segment are still on the disks.
    pub fn has_leaving(&self) -> bool {
        !self.0.read().leaving.is_empty()
    }

    /// Takes the freed segments that are not pinned. Their pieces may be removed once a commit has
    /// recorded that they were freed.
    pub fn take_leaving(&self) -> Vec<Arc<Segment>> {
        let Table {
            leaving, pinned, ..
        } = &mut *self.0.write();
        let gone = leaving.extract_if(.., |id, _| !pinned.contains(id));
        gone.map(|(_, segment)| segment).collect()
    }

    /// Whether the old copy of one of its pieces is still to be removed.
    pub fn has_vacated(&self, id: SegmentId) -> bool {
        self.0.read().vacated.iter().any(|it| it.segment == id)
    }

    /// Has `remove` queue the removal of the old copies that nothing reads. It is for the end of a
    /// commit. Until it returns they count as vacated, so that no new piece takes such a name first.
    pub fn remove_vacated(&self, remove: impl FnMut(&Vacated)) {
        let table = self.0.read();
        let mut due = table.vacated.clone();
        due.retain(|it| it.is_recorded && !table.pinned.contains(&it.segment));
        drop(table);
        if !due.is_empty() {
            due.iter().for_each(remove);
            self.0.write().vacated.retain(|it| !due.contains(it));
        }
    }

    /// Keeps a segment's pieces on the disks, even if it is freed, until the pin is dropped.
    pub fn pin(&self, id: SegmentId) -> Pin<'_> {
        self.0.write().pinned.push(id);
        Pin(self, id)
    }

    /// The segment of a piece that `shard` must keep.
    pub fn owner(&self, piece: PieceName, shard: Shard) -> Option<Arc<Segment>> {
        let table = self.0.read();
        let was_there = |it: &Vacated| (it.segment, it.shard) == (piece.segment, shard);
        let found = table.segments.get(&piece.segment);
        (found.or(table.leaving.get(&piece.segment)))
            .filter(|segment| segment.record.nonce == piece.nonce)
            .filter(|it| it.shards.contains(&shard) || table.vacated.iter().any(was_there))
            .cloned()
    }

    /// Whether any piece of `segment` has moved since it was looked up.
    pub fn has_moved(&self, segment: &Segment) -> bool {
        self.get(segment.id)
            .is_some_and(|now| now.shards != segment.shards)
    }
}
