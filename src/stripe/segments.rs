//! The in-memory table of all segments, and of the pieces that are waiting to be removed.
//!
//! A piece must stay on its disk until a commit has recorded that it is no longer needed, or a
//! crash could leave metadata that points at nothing. So the table also remembers segments that
//! were freed, and the old copies of pieces that have moved (*vacated* pieces). A repair or a copy
//! can *pin* a segment, which delays those removals until it is done.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Segment;
use super::totals::TotalsOverAllSegments;
use crate::disk::DiskFileName;
use crate::format::ids::{SegmentId, Shard};
use crate::format::names::SegmentFileName;
use crate::format::segment::{SegmentRecord, SegmentSpaceUsage};
use crate::lock::{RwLock, rank};

/// The old copy of a segment's file that has moved to another disk. It must stay on the old disk
/// until the move is committed.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct OldCopyOfMovedSegmentFile {
    segment: SegmentId,
    pub shard: Shard,
    pub file: DiskFileName,
    /// Whether the move has been handed to a commit, after which the old copy may be removed.
    is_recorded: bool,
}

/// How much of a segment is in use, according to the metadata.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct VersionedSegmentSpaceUsage {
    pub occupancy: SegmentSpaceUsage,
    /// How many times the segment's extents have changed. Lets a caller notice a change that left
    /// their number and total size the same.
    change_count: u64,
}

/// The state behind the segment table's lock.
#[derive(Default)]
struct SegmentTableState {
    segments: BTreeMap<SegmentId, Arc<Segment>>,
    occupancies: BTreeMap<SegmentId, VersionedSegmentSpaceUsage>,
    /// Running sums, always kept equal to what `segments` and `occupancies` add up to.
    totals: TotalsOverAllSegments,
    /// The segments whose metadata has changed since it was last given to the journal.
    changed: BTreeSet<SegmentId>,
    /// The segments that were freed. Their files must stay on the disks until a commit has recorded
    /// that.
    freed: BTreeMap<SegmentId, Arc<Segment>>,
    /// The segments whose files must stay on the disks because they are being repaired or copied.
    /// There is one entry for each [`SegmentPin`].
    pinned: Vec<SegmentId>,
    /// The segment files that have moved to another disk, and are not yet removed from the old one.
    vacated: Vec<OldCopyOfMovedSegmentFile>,
}

impl SegmentTableState {
    fn segment_space_usage(&self, id: SegmentId) -> SegmentSpaceUsage {
        let contents = self.occupancies.get(&id);
        contents
            .map(|contents| contents.occupancy)
            .unwrap_or_default()
    }

    /// Inserts, replaces or removes the segment `id`, and returns the previous one. Every change to
    /// `segments` goes through here, so that the totals stay right.
    fn replace_segment(
        &mut self,
        id: SegmentId,
        new: Option<Arc<Segment>>,
    ) -> Option<Arc<Segment>> {
        let occupancy = self.segment_space_usage(id);
        let old = self.segments.remove(&id);
        if let Some(old) = &old {
            self.totals.remove(old, occupancy);
        }
        if let Some(new) = new {
            self.totals.add(&new, occupancy);
            self.segments.insert(id, new);
        }
        old
    }
}

/// The table of all of an open store's segments, shared between threads.
#[derive(Default)]
pub(crate) struct SegmentTable(RwLock<SegmentTableState, rank::Segments>);

/// A guard that keeps a segment's files from being removed from the disks until it is dropped.
pub(crate) struct SegmentPin<'a> {
    segments: &'a SegmentTable,
    id: SegmentId,
}

impl Drop for SegmentPin<'_> {
    fn drop(&mut self) {
        let pinned = &mut self.segments.0.write().pinned;
        if let Some(at) = pinned.iter().position(|&id| id == self.id) {
            pinned.swap_remove(at);
        }
    }
}

impl SegmentTable {
    pub fn get(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.0.read().segments.get(&id).cloned()
    }

    /// Returns the segment with the next higher id after `id`.
    pub fn next_segment_after(&self, id: SegmentId) -> Option<Arc<Segment>> {
        use std::ops::Bound::{Excluded, Unbounded};
        let table = self.0.read();
        let mut later = table.segments.range((Excluded(id), Unbounded));
        later.next().map(|(_, segment)| segment.clone())
    }

    pub fn all(&self) -> Vec<Arc<Segment>> {
        self.0.read().segments.values().cloned().collect()
    }

    /// Adds a segment to the table. If it `is_new`, the next commit also saves its metadata.
    pub fn insert(&self, segment: Segment, is_new: bool) {
        let mut table = self.0.write();
        if is_new {
            table.changed.insert(segment.id);
        }
        table.replace_segment(segment.id, Some(Arc::new(segment)));
    }

    /// Calls `read` with the running sums over all segments. `read` runs under the table's lock, so
    /// it must be quick and take no other lock.
    pub fn with_totals<T>(&self, read: impl FnOnce(&TotalsOverAllSegments) -> T) -> T {
        read(&self.0.read().totals)
    }

    /// Returns how many bytes in all segments are still used by files or snapshots.
    pub fn live_bytes(&self) -> u64 {
        self.with_totals(|totals| totals.live_bytes_in_layouts(|_| true))
    }

    pub fn versioned_space_usage(&self, id: SegmentId) -> VersionedSegmentSpaceUsage {
        self.0
            .read()
            .occupancies
            .get(&id)
            .copied()
            .unwrap_or_default()
    }

    /// Records how many extents and bytes are now in use in each segment whose extents have
    /// changed.
    pub fn set_space_usage_of_segments(&self, changed: &[(SegmentId, SegmentSpaceUsage)]) {
        for &(id, now) in changed {
            let table = &mut *self.0.write();
            let contents = table.occupancies.entry(id).or_default();
            let before = std::mem::replace(&mut contents.occupancy, now);
            contents.change_count += 1;
            if let Some(segment) = table.segments.get(&id) {
                table
                    .totals
                    .update_segment_space_usage(segment, before, now);
            }
        }
    }

    /// Applies `change` to the segment `id`, if it still exists. Returns whether the segment
    /// changed in a way that the next commit must record.
    pub fn update_segment(&self, id: SegmentId, change: impl FnOnce(&mut Segment)) -> bool {
        let table = &mut *self.0.write();
        let Some(current) = table.segments.get(&id) else {
            return false;
        };
        let mut segment = Segment::clone(current);
        change(&mut segment);
        assert!(
            segment.synced_rows >= current.synced_rows,
            "rows that are durable stay so"
        );
        debug_assert!(
            segment.synced_rows <= segment.record.stripes.total_blocks_per_disk(),
            "only finished stripes are synced"
        );
        let changed = segment.record != current.record
            || segment.synced_rows != current.synced_rows
            || segment.shards != current.shards;
        let vacated_shards = current
            .shards
            .iter()
            .filter(|shard| !segment.shards.contains(shard));
        table
            .vacated
            .extend(vacated_shards.map(|&shard| OldCopyOfMovedSegmentFile {
                segment: id,
                shard,
                file: segment.file.clone(),
                is_recorded: false,
            }));
        table
            .vacated
            .retain(|piece| piece.segment != id || !segment.shards.contains(&piece.shard));
        if changed {
            table.changed.insert(id);
        }
        table.replace_segment(id, Some(Arc::new(segment)));
        changed
    }

    /// Returns whether any segment's metadata has changed since it was last taken for a commit.
    pub fn has_uncommitted_changes(&self) -> bool {
        !self.0.read().changed.is_empty()
    }

    /// Returns the metadata and shards of each segment that has changed, for a commit to save, and
    /// clears the list of changes. The metadata lists only the stripes that have been synced. Also
    /// marks the old copies of moved files for removal at the end of that commit.
    pub fn take_changed_records_for_commit(&self) -> Vec<(SegmentId, SegmentRecord, Vec<Shard>)> {
        let table = &mut *self.0.write();
        for piece in &mut table.vacated {
            piece.is_recorded = true;
        }
        let record = |id: SegmentId| {
            let segment = table.segments.get(&id)?;
            let mut record = segment.record.clone();
            record.stripes = record
                .stripes
                .truncated_to_blocks_per_disk(segment.synced_rows);
            assert_eq!(
                record.stripes.total_blocks_per_disk(),
                segment.synced_rows,
                "a sync ends where a stripe does"
            );
            Some((id, record, segment.shards.clone()))
        };
        let changed = std::mem::take(&mut table.changed);
        changed.into_iter().filter_map(record).collect()
    }

    /// Removes a segment from the table, and returns whether it was there. Its files stay on the
    /// disks until a commit has recorded this.
    pub fn mark_segment_freed(&self, id: SegmentId) -> bool {
        let mut table = self.0.write();
        let segment = table.replace_segment(id, None);
        table.occupancies.remove(&id);
        let found = segment.is_some();
        table.freed.extend(segment.map(|segment| (id, segment)));
        found
    }

    /// Returns whether any freed segment is still waiting to have its files removed from the disks.
    pub fn has_freed_segments(&self) -> bool {
        !self.0.read().freed.is_empty()
    }

    /// Removes and returns the freed segments that no repair or copy is using. Their files may be
    /// deleted once a commit has recorded that they were freed.
    pub fn take_freed_segments(&self) -> Vec<Arc<Segment>> {
        let SegmentTableState { freed, pinned, .. } = &mut *self.0.write();
        let unused = Vec::from_iter(freed.keys().copied().filter(|id| !pinned.contains(id)));
        unused.iter().filter_map(|id| freed.remove(id)).collect()
    }

    /// Returns whether a file of the segment `id` has moved to another disk, and its old copy is
    /// not removed yet.
    pub fn has_old_copy_of_moved_segment_file(&self, id: SegmentId) -> bool {
        self.0
            .read()
            .vacated
            .iter()
            .any(|piece| piece.segment == id)
    }

    /// Calls `remove` for the old copy of each segment file whose move to another disk is
    /// committed, unless a repair or copy is using the segment. Call this at the end of a commit.
    /// `remove` should queue the file's removal. The copies stay listed until then, so that no new
    /// file takes the same name on that disk first.
    pub fn remove_old_copies_of_moved_files(&self, remove: impl FnMut(&OldCopyOfMovedSegmentFile)) {
        let table = self.0.read();
        let mut due = table.vacated.clone();
        due.retain(|old| old.is_recorded && !table.pinned.contains(&old.segment));
        drop(table);
        if !due.is_empty() {
            due.iter().for_each(remove);
            self.0.write().vacated.retain(|old| !due.contains(old));
        }
    }

    /// Keeps a segment's files on the disks, even if the segment is freed, until the returned guard
    /// is dropped.
    pub fn pin(&self, id: SegmentId) -> SegmentPin<'_> {
        self.0.write().pinned.push(id);
        SegmentPin { segments: self, id }
    }

    /// Returns the segment that owns the data file named `piece`, if `shard` must keep that file.
    /// Returns `None` for a leftover file that may be removed.
    pub fn segment_needing_file_on_shard(
        &self,
        piece: SegmentFileName,
        shard: Shard,
    ) -> Option<Arc<Segment>> {
        let table = self.0.read();
        let was_there =
            |old: &OldCopyOfMovedSegmentFile| (old.segment, old.shard) == (piece.segment, shard);
        let found = table.segments.get(&piece.segment);
        found
            .or(table.freed.get(&piece.segment))
            .filter(|segment| segment.record.nonce == piece.nonce)
            .filter(|segment| {
                segment.shards.contains(&shard) || table.vacated.iter().any(was_there)
            })
            .cloned()
    }

    /// Returns whether any of the segment's files has moved to another disk since `segment` was
    /// read from the table.
    pub fn has_segment_changed_disks(&self, segment: &Segment) -> bool {
        self.get(segment.id)
            .is_some_and(|now| now.shards != segment.shards)
    }
}
