//! Finds what differs between two snapshots, in time that depends only on how much that is.
//!
//! A key can differ only if an old value of it is saved for a snapshot from the older one up to the
//! newer, or if its inode was created in between. Compaction moves data and rewrites extents on both
//! sides, so the two are only ever compared within one view.

use std::collections::BTreeSet;
use std::ops::{ControlFlow, Range};

use super::past::{SnapshotReader, continue_if};
use super::txn::{TypedIndexReader, scan_and_decode_entries};
use super::uses::{max_extent_ref_count, scan_extents_by_address};
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::{
    OldValueBySnapshotKey, SNAPSHOTTED_KEY_TYPE_TAGS, SnapshotKey, encode_key_for_inode,
    split_inode_from_key,
};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::segment::{Extent, ExtentKey};
use crate::format::stream::CloneSource;
use crate::format::tree::{EntryKey, InodeKey};
use crate::index::{EntryVisitor, Index};

/// How many keys of each kind are read at a time, in search of changed inodes. The unit tests use few,
/// so that their small trees need several scans.
const KEYS_PER_SCAN: usize = if cfg!(test) { 3 } else { 256 };
/// How many of the extents that share some bytes are tried as the source of a clone.
const MAX_CLONE_CANDIDATES: usize = 64;

/// Two snapshots of one store, in either order. `None` stands for a tree with no inodes at all.
pub(crate) struct SnapshotPair<'a> {
    pub index: &'a Index,
    pub from: Option<SnapshotReader<'a>>,
    pub to: Option<SnapshotReader<'a>>,
    /// The generations under which the keys that differ are saved.
    between: Vec<SnapshotGeneration>,
}

/// A range of a file that differs between two snapshots.
pub(crate) struct ChangedRange {
    pub range: Range<u64>,
    /// Where the range is stored in the second snapshot, or `None` if it is a hole there.
    pub extent: Option<Extent>,
}

impl<'a> SnapshotPair<'a> {
    /// Fails if one of the snapshots has been deleted.
    pub fn new(
        index: &'a Index,
        from: Option<SnapshotGeneration>,
        to: Option<SnapshotGeneration>,
    ) -> Result<Self> {
        let open = |generation| {
            let deleted = || Error::new(ErrorKind::NotFound, "the snapshot has been deleted");
            SnapshotReader::for_generation(index, generation)?.ok_or_else(deleted)
        };
        let mut between = Vec::new();
        if let Some((from, to)) = from.zip(to) {
            let first = SnapshotKey {
                generation: from.min(to),
            };
            TypedIndexReader(index).scan_all_of_key_type(&first, |key, _| {
                continue_if(key.generation < from.max(to))?;
                between.push(key.generation);
                ControlFlow::Continue(())
            })?;
        }
        Ok(Self {
            index,
            from: from.map(open).transpose()?,
            to: to.map(open).transpose()?,
            between,
        })
    }

    /// Returns the next inodes, from `first` on, that may differ. Unless those are the last, also returns
    /// the number at which to continue.
    pub fn next_changed_inodes(&self, first: Ino) -> Result<(BTreeSet<Ino>, Option<Ino>)> {
        let mut found = BTreeSet::new();
        let mut last_complete = None::<Ino>;
        let mut note = |count: &mut usize, key: &[u8]| {
            let ino = split_inode_from_key(key).map(|(ino, _)| ino);
            found.extend(ino);
            *count += 1;
            if *count == KEYS_PER_SCAN {
                last_complete = last_complete.into_iter().chain(ino).min();
            }
            continue_if(*count < KEYS_PER_SCAN)
        };
        for &generation in &self.between {
            for tag in SNAPSHOTTED_KEY_TYPE_TAGS {
                let (from, count) = (encode_key_for_inode(tag, first, &[]), &mut 0);
                self.scan_saved_keys(generation, &[tag], &from, |key| note(count, key))?;
            }
        }
        let [older, newer] = match [self.from, self.to] {
            [from, to] if from.map(|side| side.generation) > to.map(|side| side.generation) => {
                [to, from]
            }
            in_order => in_order,
        };
        if let Some(newer) = newer {
            let start = older.map_or(first, |older| older.next_ino.max(first));
            let [start, end] = [start, newer.next_ino].map(|ino| InodeKey { ino }.encode());
            let count = &mut 0;
            newer.scan(&[InodeKey::TAG], &start, Some(&end), &mut |key, _| {
                note(count, key)
            })?;
        }
        let next = last_complete.map(|last| Ino(last.0 + 1));
        found.retain(|&ino| next.is_none_or(|next| ino < next));
        Ok((found, next))
    }

    /// Visits the keys that start with `prefix` and are saved under `generation`, from `from` on.
    fn scan_saved_keys(
        &self,
        generation: SnapshotGeneration,
        prefix: &[u8],
        from: &[u8],
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let head = OldValueBySnapshotKey::scan_start_for_snapshot(generation).encode();
        let [prefix, from] = [prefix, from].map(|key| [&head, key].concat());
        self.index
            .scan(&prefix, &from, &mut |key, _| visit(&key[head.len()..]))
    }

    /// Returns the least key after `after`, of the same kind and inode, that may differ.
    fn next_saved_key<K: Key + Ord>(&self, after: &K) -> Result<Option<K>> {
        let from = [after.encode(), vec![0]].concat();
        let mut found = Vec::new();
        for &generation in &self.between {
            self.scan_saved_keys(generation, &after.first_field_prefix(), &from, |key| {
                found.extend(K::decode(key));
                ControlFlow::Break(())
            })?;
        }
        Ok(found.into_iter().min())
    }

    /// Returns the next entry after `after` that may differ, in a directory whose entries both snapshots
    /// have.
    pub fn next_changed_entry(&self, after: &EntryKey) -> Result<Option<EntryKey>> {
        self.next_saved_key(after)
    }

    /// Looks at the file `ino` from `offset` on, which both snapshots have unless `is_new`. Returns the
    /// range that differs at that offset, if one does, and the offset at which to look next, if any.
    pub fn compare_range(
        &self,
        ino: Ino,
        offset: u64,
        is_new: bool,
    ) -> Result<(Option<ChangedRange>, Option<u64>)> {
        let rest_at = |side: Option<SnapshotReader>| -> Result<_> {
            let found = side.map_or(Ok(None), |side| side.extent_at(ino, offset))?;
            Ok(found.map(|(start, extent)| extent.slice(offset - start..extent.len)))
        };
        let old = rest_at(self.from.filter(|_| !is_new))?;
        let (changed, next) = match (old, rest_at(self.to)?) {
            (None, None) if is_new => (None, self.next_extent_offset(ino, offset)?),
            (old, new) if old == new => {
                let next = self.next_saved_key(&ExtentKey { ino, offset })?;
                (None, next.map(|key| key.offset))
            }
            (_, None) => {
                let next = self.next_extent_offset(ino, offset)?;
                (Some((next.unwrap_or(i64::MAX as u64) - offset, None)), next)
            }
            (old, Some(new)) => {
                let shared_len = old.map(|old| old.len.min(new.len));
                match shared_len
                    .filter(|&len| old.map(|old| old.slice(0..len)) == Some(new.slice(0..len)))
                {
                    Some(len) => (None, Some(offset + len)),
                    None => (Some((new.len, Some(new))), Some(offset + new.len)),
                }
            }
        };
        let changed = changed.map(|(len, extent)| ChangedRange {
            range: offset..offset + len,
            extent,
        });
        Ok((changed, next))
    }

    /// Returns the first offset from `offset` on at which an extent of the second snapshot starts.
    fn next_extent_offset(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        let Some(to) = self.to else { return Ok(None) };
        let from = ExtentKey { ino, offset };
        let mut found = None;
        let scan = |visit: &mut EntryVisitor<'_>| {
            to.scan(&from.first_field_prefix(), &from.encode(), None, visit)
        };
        scan_and_decode_entries(scan, |key: ExtentKey, _| {
            found = Some(key.offset);
            ControlFlow::Break(())
        })?;
        Ok(found)
    }

    /// Finds the first part of `extent`, which is at `at` in the second snapshot, whose bytes a receiver
    /// already has: in the first snapshot, or earlier in the second. Returns that part, relative to the
    /// extent's start, and where the bytes are. Files for which `is_usable` is false are skipped.
    pub fn find_clone_source(
        &self,
        at: &ExtentKey,
        extent: Extent,
        is_usable: impl Fn(CloneSource) -> bool,
    ) -> Result<Option<(Range<u64>, CloneSource)>> {
        let span = extent.stored_span();
        if max_extent_ref_count(self.index, span)? == 1 {
            return Ok(None);
        }
        let mut users = Vec::new();
        scan_extents_by_address(self.index, span.segment, span.byte_range(), |user, _| {
            users.push(ExtentKey {
                ino: user.ino.split_inode_and_snapshot().0,
                offset: user.offset,
            });
            continue_if(users.len() < MAX_CLONE_CANDIDATES)
        })?;
        let mut best = None::<(Range<u64>, CloneSource)>;
        for key in users {
            for (side, is_in_base) in [(self.from, true), (self.to, false)] {
                let Some(other) = side.map_or(Ok(None), |side| side.get(&key))? else {
                    continue;
                };
                let Some((part, skip)) = extent.part_shared_with(&other) else {
                    continue;
                };
                let source = CloneSource {
                    is_in_base,
                    ino: key.ino,
                    offset: key.offset + skip,
                };
                let has_arrived =
                    is_in_base || (key.ino, key.offset + other.len) <= (at.ino, at.offset);
                if has_arrived
                    && best
                        .as_ref()
                        .is_none_or(|(best, _)| part.start < best.start)
                    && is_usable(source)
                    && side.map_or(Ok(false), |side| side.has_inode(key.ino))?
                {
                    best = Some((part, source));
                }
            }
            if best.as_ref().is_some_and(|(part, _)| part.start == 0) {
                break;
            }
        }
        Ok(best)
    }
}
