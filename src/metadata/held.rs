//! Measures the stored bytes that only snapshots use, and which snapshots those are.
//!
//! Such bytes are used by saved extents and by no live one. Each saved extent is seen by a series
//! of consecutive snapshots, and its bytes are freed once all of those are deleted, unless a clone
//! shares them. One scan of the saved extents answers the question for every snapshot.

use std::collections::{BTreeMap, BTreeSet};

use super::derive::decode_extent;
use super::past::{SnapshotReader, continue_if, snapshots_in};
use super::txn::TypedIndexReader;
use super::uses::extent_ref_counts;
use super::{MetadataLookup, MetadataStore, max_extent_ref_count};
use crate::error::Result;
use crate::format::history::{Snapshot, SnapshotOldValueKey};
use crate::format::ids::{Ino, SegmentId, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::segment::{ExtentKey, SegmentSpan};
use crate::index::Index;

/// How many saved extents are read in one hold of the index's lock.
const KEYS_PER_LOCK_HOLD: usize = 1024;

/// The oldest and the newest snapshot that use some stored bytes.
type Users = (SnapshotGeneration, SnapshotGeneration);

/// Stands for the users of bytes that only deleted snapshots have, until those are purged.
const NO_USERS: Users = (SnapshotGeneration::LIVE_FILESYSTEM, SnapshotGeneration(0));

/// The stored bytes that no live file uses, by the oldest and newest snapshot that does.
#[derive(Debug, Default)]
pub(crate) struct SnapshotSpace(BTreeMap<Users, u64>);

impl SnapshotSpace {
    /// Returns the bytes that deleting all snapshots frees.
    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }

    /// Returns the bytes that deleting only this snapshot would free.
    pub fn used_only_by(&self, generation: SnapshotGeneration) -> u64 {
        self.0.get(&(generation, generation)).copied().unwrap_or(0)
    }

    /// Returns the bytes that deleting this snapshot and all older ones would free.
    pub fn used_only_up_to(&self, generation: SnapshotGeneration) -> u64 {
        let freed = self.0.iter();
        let freed = freed.filter(|&(&users, _)| users != NO_USERS && users.1 <= generation);
        freed.map(|(_, bytes)| bytes).sum()
    }
}

/// A saved extent, and the generations that see it: those after `after`, up to and including
/// `last`.
struct SavedExtent {
    ino: Ino,
    span: SegmentSpan,
    after: SnapshotGeneration,
    last: SnapshotGeneration,
}

impl SavedExtent {
    /// Returns those of `snapshots`, which must be in order, whose generation sees the extent.
    fn candidates<'a>(
        &self,
        snapshots: &'a [(SnapshotGeneration, Snapshot)],
    ) -> &'a [(SnapshotGeneration, Snapshot)] {
        let start = snapshots.partition_point(|(generation, snapshot)| {
            *generation <= self.after || snapshot.next_ino <= self.ino
        });
        let end = snapshots.partition_point(|(generation, _)| *generation <= self.last);
        snapshots.get(start..end).unwrap_or_default()
    }

    /// Returns the first of `candidates` that contains the extent's file.
    fn first_user<'a>(
        &self,
        index: &Index,
        candidates: impl Iterator<Item = &'a (SnapshotGeneration, Snapshot)>,
    ) -> Result<Option<SnapshotGeneration>> {
        for (generation, snapshot) in candidates {
            if SnapshotReader::new(index, *generation, snapshot).has_inode(self.ino)? {
                return Ok(Some(*generation));
            }
        }
        Ok(None)
    }
}

impl MetadataStore {
    /// Returns the stored bytes that only snapshots use.
    pub fn bytes_used_only_by_snapshots(&self) -> Result<u64> {
        let space = self.measure_saved_extents(|_, _| Ok(Some(NO_USERS)))?;
        Ok(space.total())
    }

    /// Returns the stored bytes that only snapshots use, and which snapshots use them.
    pub fn snapshot_space(&self) -> Result<SnapshotSpace> {
        let snapshots = self.all_snapshots()?;
        self.measure_saved_extents(|index, saved| {
            let candidates = saved.candidates(&snapshots);
            let oldest = saved.first_user(index, candidates.iter())?;
            let newest = saved.first_user(index, candidates.iter().rev())?;
            Ok(Some(oldest.zip(newest).unwrap_or(NO_USERS)))
        })
    }

    /// Returns the stored bytes that deleting the snapshots in `chosen` would free.
    pub fn bytes_freed_by_deleting(&self, chosen: &BTreeSet<SnapshotGeneration>) -> Result<u64> {
        let (going, staying): (Vec<_>, Vec<_>) = self
            .all_snapshots()?
            .into_iter()
            .partition(|(generation, _)| chosen.contains(generation));
        let space = self.measure_saved_extents(|index, saved| {
            if saved
                .first_user(index, saved.candidates(&staying).iter().rev())?
                .is_some()
            {
                return Ok(None);
            }
            let user = saved.first_user(index, saved.candidates(&going).iter().rev())?;
            Ok(Some(user.map_or(NO_USERS, |user| (user, user))))
        })?;
        Ok(space.used_only_up_to(SnapshotGeneration::LIVE_FILESYSTEM))
    }

    fn all_snapshots(&self) -> Result<Vec<(SnapshotGeneration, Snapshot)>> {
        let all = SnapshotGeneration(0)..SnapshotGeneration::LIVE_FILESYSTEM;
        snapshots_in(self.view().index(), all)
    }

    /// Adds up the stored bytes that would be freed if the saved extents for which `users_of`
    /// returns `Some` were removed. The bytes are grouped by what it returns.
    fn measure_saved_extents(
        &self,
        mut users_of: impl FnMut(&Index, &SavedExtent) -> Result<Option<Users>>,
    ) -> Result<SnapshotSpace> {
        let mut space = SnapshotSpace::default();
        let mut shared_edges = Vec::new();
        // Most extents have the same users as the one before them.
        let mut previous = None;
        self.for_each_saved_extent(|index, saved| {
            let question = (saved.ino, saved.after, saved.last);
            let users = match previous {
                Some((asked, users)) if asked == question => users,
                _ => users_of(index, &saved)?,
            };
            previous = Some((question, users));
            let (Some(users), span) = (users, saved.span) else {
                return Ok(());
            };
            if max_extent_ref_count(index, span)? == 1 {
                *space.0.entry(users).or_default() += span.len;
            } else {
                shared_edges.push((span.segment, span.address, true, users));
                shared_edges.push((span.segment, span.byte_range().end, false, users));
            }
            Ok(())
        })?;
        self.add_shared_bytes(shared_edges, &mut space)?;
        Ok(space)
    }

    /// Adds to `space` the bytes that several extents share, if all of those are among `edges`. An
    /// edge is a segment, an address, whether an extent starts or ends there, and that extent's
    /// users.
    fn add_shared_bytes(
        &self,
        mut edges: Vec<(SegmentId, u64, bool, Users)>,
        space: &mut SnapshotSpace,
    ) -> Result<()> {
        edges.sort_unstable();
        let mut covering = BTreeMap::<Users, u64>::new();
        for pair in edges.windows(2) {
            let (segment, start, is_start, users) = pair[0];
            let (_, end, ..) = pair[1];
            let count = covering.entry(users).or_default();
            *count = if is_start { *count + 1 } else { *count - 1 };
            if *count == 0 {
                covering.remove(&users);
            }
            if covering.is_empty() || start == end {
                continue;
            }
            let extents: u64 = covering.values().sum();
            let all_users = covering.keys().fold(NO_USERS, |all, users| {
                (all.0.min(users.0), all.1.max(users.1))
            });
            for (range, count) in extent_ref_counts(&self.view(), segment, start..end, 1)? {
                if count == extents {
                    *space.0.entry(all_users).or_default() += range.end - range.start;
                }
            }
        }
        Ok(())
    }

    /// Visits every extent that is saved for a snapshot. Writers can run between batches of them.
    fn for_each_saved_extent(
        &self,
        mut visit: impl FnMut(&Index, SavedExtent) -> Result<()>,
    ) -> Result<()> {
        let prefix = [SnapshotOldValueKey::TAG, ExtentKey::TAG];
        let mut previous: Option<SnapshotOldValueKey> = None;
        loop {
            let view = self.view();
            // Appending a zero byte gives the least key after the previous one.
            let from = previous
                .as_ref()
                .map_or(Vec::new(), |saved| [saved.encode(), vec![0]].concat());
            let mut batch = Vec::new();
            TypedIndexReader(view.index()).scan_encoded_prefix(
                &prefix,
                &from,
                |saved: SnapshotOldValueKey, value| {
                    batch.push((saved, value));
                    continue_if(batch.len() < KEYS_PER_LOCK_HOLD)
                },
            )?;
            if batch.is_empty() {
                return Ok(());
            }
            for (saved, value) in batch {
                if let Some(value) = value {
                    let (key, extent) = decode_extent(&saved.key, &value)?;
                    let earlier = previous
                        .as_ref()
                        .filter(|previous| previous.key == saved.key);
                    let extent = SavedExtent {
                        ino: key.ino,
                        span: extent.stored_span(),
                        after: earlier.map_or(SnapshotGeneration(0), |earlier| earlier.generation),
                        last: saved.generation,
                    };
                    visit(view.index(), extent)?;
                }
                previous = Some(saved);
            }
        }
    }
}
