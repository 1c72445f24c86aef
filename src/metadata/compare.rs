//! Finds what differs between two snapshots, in time that depends only on how much that is.
//!
//! A key can differ only if an old value of it is saved for a snapshot from the older one up to the
//! newer, or if its inode was created in between. Compaction moves data and rewrites extents on
//! both sides, so the two are only ever compared within one view.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};

use super::past::{SnapshotReader, continue_if};
use super::txn::{TypedIndexReader, scan_and_decode_entries};
use super::uses::{max_extent_ref_count, scan_extents_by_address};
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::{
    OldValueBySnapshotKey, SNAPSHOTTED_KEY_TYPE_TAGS, SnapshotKey, encode_key_for_inode,
    split_inode_from_key,
};
use crate::format::ids::{Ino, SegmentId, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::segment::{Extent, ExtentKey, SegmentSpan};
use crate::format::stream::CloneSource;
use crate::format::tree::{EntryKey, InodeKey};
use crate::index::{EntryVisitor, Index};

/// How many keys of each kind are read at a time, in search of changed inodes. The unit tests use
/// few, so that their small trees need several scans.
const KEYS_PER_SCAN: usize = if cfg!(test) { 3 } else { 256 };
/// How many of the extents that share some bytes are tried as the source of a clone.
const MAX_CLONE_CANDIDATES: usize = 64;
/// How many of those may have the same address and generation, since such extents are mostly alike.
const MAX_ALIKE_CANDIDATES: usize = 8;
/// How many extents are looked at in search of those.
const MAX_SCANNED_FOR_CANDIDATES: usize = 1 << 14;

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

    /// Returns the next inodes, from `first` on, that may differ. Unless those are the last, also
    /// returns the number at which to continue.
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

    /// Returns the next entry after `after` that may differ, in a directory whose entries both
    /// snapshots have.
    pub fn next_changed_entry(&self, after: &EntryKey) -> Result<Option<EntryKey>> {
        self.next_saved_key(after)
    }

    /// Looks at the file `ino` from `offset` on, which both snapshots have unless `is_new`. Returns
    /// the range that differs at that offset, if one does, and the offset at which to look next, if
    /// any.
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

    /// Finds the first part of `extent`, which is at `at` in the second snapshot, whose bytes a
    /// receiver already has: in the first snapshot, or earlier in the second. Returns that part,
    /// relative to the extent's start, and where the bytes are. Files for which `is_usable` is
    /// false are skipped. `likely` is tried first, which spares most searches.
    pub fn find_clone_source(
        &self,
        at: &ExtentKey,
        extent: Extent,
        likely: Option<CloneSource>,
        is_usable: impl Fn(CloneSource) -> bool,
    ) -> Result<Option<(Range<u64>, CloneSource)>> {
        if max_extent_ref_count(self.index, extent.stored_span())? == 1 {
            return Ok(None);
        }
        let shared_with = |is_in_base, ino, offset| -> Result<_> {
            let Some(side) = (if is_in_base { self.from } else { self.to }) else {
                return Ok(None);
            };
            let Some((start, other)) = side.extent_at(ino, offset)? else {
                return Ok(None);
            };
            let has_arrived = is_in_base || (ino, start + other.len) <= (at.ino, at.offset);
            let shared = extent.part_shared_with(&other).map(|(part, skip)| {
                (
                    part,
                    CloneSource {
                        is_in_base,
                        ino,
                        offset: start + skip,
                    },
                )
            });
            let shared = shared.filter(|&(_, source)| has_arrived && is_usable(source));
            Ok(if shared.is_some() && side.has_inode(ino)? {
                shared
            } else {
                None
            })
        };
        let guessed =
            likely.map(|likely| shared_with(likely.is_in_base, likely.ino, likely.offset));
        let mut best = guessed.transpose()?.flatten();
        if best.as_ref().is_some_and(|(part, _)| part.start == 0) {
            return Ok(best);
        }
        for key in self.clone_candidates(at, extent.stored_span())? {
            for is_in_base in [true, false] {
                let found = shared_with(is_in_base, key.ino, key.offset)?;
                best = best
                    .into_iter()
                    .chain(found)
                    .min_by_key(|(part, _)| part.start);
            }
            if best.as_ref().is_some_and(|(part, _)| part.start == 0) {
                break;
            }
        }
        Ok(best)
    }

    /// Returns some extents that use the bytes of `span`, and that may be in the first snapshot, or
    /// before `at` in the second.
    fn clone_candidates(&self, at: &ExtentKey, span: SegmentSpan) -> Result<Vec<ExtentKey>> {
        let mut candidates = Vec::new();
        let mut alike = BTreeMap::<_, usize>::new();
        let mut scanned = 0;
        scan_extents_by_address(self.index, span.segment, span.byte_range(), |user, _| {
            let (ino, generation) = user.ino.split_inode_and_snapshot();
            let key = ExtentKey {
                ino,
                offset: user.offset,
            };
            let may_be_in = |side: Option<SnapshotReader>| {
                side.is_some_and(|side| {
                    ino < side.next_ino
                        && (user.ino.is_in_live_filesystem() || generation >= side.generation)
                })
            };
            if may_be_in(self.from) || (may_be_in(self.to) && key < *at) {
                let count = alike.entry((user.address, generation)).or_default();
                *count += 1;
                candidates.extend((*count <= MAX_ALIKE_CANDIDATES).then_some(key));
            }
            scanned += 1;
            continue_if(
                candidates.len() < MAX_CLONE_CANDIDATES && scanned < MAX_SCANNED_FOR_CANDIDATES,
            )
        })?;
        Ok(candidates)
    }
}

impl SnapshotReader<'_> {
    /// Returns the files of this snapshot that have data in `range` of a segment.
    pub fn files_with_data_in(
        self,
        segment: SegmentId,
        range: Range<u64>,
    ) -> Result<BTreeSet<Ino>> {
        let mut users = Vec::new();
        scan_extents_by_address(self.index, segment, range, |user, _| {
            users.push(user);
            ControlFlow::Continue(())
        })?;
        let mut files = BTreeSet::new();
        for user in users {
            let (ino, _) = user.ino.split_inode_and_snapshot();
            let own = self
                .get(&ExtentKey {
                    ino,
                    offset: user.offset,
                })?
                .map(|extent| extent.stored_span());
            if own.is_some_and(|own| (own.segment, own.address) == (segment, user.address))
                && self.has_inode(ino)?
            {
                files.insert(ino);
            }
        }
        Ok(files)
    }
}
