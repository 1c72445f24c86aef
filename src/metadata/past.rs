//! Reads keys as a snapshot sees them.
//!
//! A snapshot stores no copy of the tree. For each key, it sees the first old value that was saved
//! under its own generation or a later one, or else the live value. So a scan has to merge the live
//! keys with the saved ones, which it does in small batches.
//!
//! Inode numbers here are the plain ones of the live tree. `alias.rs` translates the numbers by
//! which the kernel knows a snapshot's inodes, which also contain the generation.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};

use serde_bytes::ByteBuf;

use super::txn::{TypedIndexReader, scan_and_decode_entries};
use crate::error::Result;
use crate::format::codec;
use crate::format::history::{
    PastExtentKey, PastListingKey, PastNameKey, Snapshot, SnapshotKey, SnapshotOldValueKey,
    split_inode_from_key,
};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::key::Key;
use crate::format::policy::{LeftOut, LeftOutKey, Policy, PolicyKey};
use crate::format::replication::OmittedKey;
use crate::format::segment::{Extent, ExtentKey};
use crate::format::tree::{
    DirectoryEntry, EntryKey, Inode, InodeKey, ListingKey, OrphanKey, ReaddirEntry,
};
use crate::index::{EntryVisitor, Index};

/// How many current keys, and how many old values kept for snapshots, a scan of a snapshot reads at
/// a time.
const KEYS_PER_SCAN_BATCH: usize = 32;

/// The encoded value of a key, or `None` if the key does not exist.
pub(crate) type EncodedValueOrAbsent = Option<Vec<u8>>;

/// Reads the metadata as it was when one snapshot was taken.
#[derive(Clone, Copy)]
pub(crate) struct SnapshotReader<'a> {
    pub index: &'a Index,
    pub generation: SnapshotGeneration,
    /// The number that the next new inode would have got when the snapshot was taken. The snapshot
    /// has only inodes with lower numbers.
    pub next_ino: Ino,
    /// Whether a policy may keep any inodes out of the snapshot.
    leaves_out_files: bool,
}

/// The groups of an inode's keys that a snapshot has or lacks together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum InodePart {
    /// The marks that say how much of the inode snapshots leave out, or that it was lost.
    LeftOutMark,
    /// The mark that says that the inode has no name.
    OrphanMark,
    /// The entries of a directory.
    Entries,
    /// All other keys.
    Body,
}

impl InodePart {
    pub fn of_key(key: &[u8]) -> Self {
        match key[0] {
            LeftOutKey::TAG | OmittedKey::TAG => Self::LeftOutMark,
            OrphanKey::TAG => Self::OrphanMark,
            EntryKey::TAG => Self::Entries,
            _ => Self::Body,
        }
    }
}

/// Returns up to `max_values` old values of `key` that are kept for the snapshot numbered `from` or
/// for later ones, oldest first, each with its snapshot's number.
pub(super) fn old_values_since_snapshot(
    index: &Index,
    key: &[u8],
    from: SnapshotGeneration,
    max_values: usize,
) -> Result<Vec<(SnapshotGeneration, EncodedValueOrAbsent)>> {
    let key = key.to_vec();
    let generation = from;
    let mut found = Vec::new();
    TypedIndexReader(index).scan_with_same_first_field(
        &SnapshotOldValueKey { key, generation },
        |saved, value| {
            found.push((saved.generation, value.map(ByteBuf::into_vec)));
            continue_if(found.len() < max_values)
        },
    )?;
    Ok(found)
}

/// Tells a scan to continue if `condition` is true, and to stop otherwise.
pub(super) fn continue_if(condition: bool) -> ControlFlow<()> {
    if condition {
        ControlFlow::Continue(())
    } else {
        ControlFlow::Break(())
    }
}

/// Returns the snapshots whose numbers are in `range` and that are not deleted, oldest first.
pub(crate) fn snapshots_in(
    index: &Index,
    range: Range<SnapshotGeneration>,
) -> Result<Vec<(SnapshotGeneration, Snapshot)>> {
    let generation = range.start;
    let mut found = Vec::new();
    TypedIndexReader(index).scan_all_of_key_type(
        &SnapshotKey { generation },
        |SnapshotKey { generation }, snapshot| {
            if generation < range.end && snapshot.name.is_some() {
                found.push((generation, snapshot));
            }
            continue_if(generation < range.end)
        },
    )?;
    Ok(found)
}

impl<'a> SnapshotReader<'a> {
    /// Returns a reader for the snapshot that has the record `snapshot`, even if it is deleted.
    pub fn new(index: &'a Index, generation: SnapshotGeneration, snapshot: &Snapshot) -> Self {
        Self {
            index,
            generation,
            next_ino: snapshot.next_ino,
            leaves_out_files: snapshot.extras.leaves_out_files,
        }
    }

    /// Returns a reader for the values that `generation` sees, whether or not a snapshot has that
    /// number.
    pub fn for_any_inode(index: &'a Index, generation: SnapshotGeneration) -> Self {
        Self {
            index,
            generation,
            next_ino: Ino::FIRST_SNAPSHOT_INO,
            leaves_out_files: true,
        }
    }

    /// Returns a reader for a snapshot, or `None` if it does not exist or is deleted. For
    /// [`SnapshotGeneration::LIVE_FILESYSTEM`], returns a reader for what a snapshot would have
    /// now.
    pub fn for_generation(
        index: &'a Index,
        generation: SnapshotGeneration,
    ) -> Result<Option<Self>> {
        if generation == SnapshotGeneration::LIVE_FILESYSTEM {
            return Ok(Some(Self::for_any_inode(index, generation)));
        }
        let snapshot = TypedIndexReader(index).get(&SnapshotKey { generation })?;
        let snapshot = snapshot.filter(|snapshot| snapshot.name.is_some());
        Ok(snapshot.map(|snapshot| Self::new(index, generation, &snapshot)))
    }

    /// Returns how much of an inode the snapshot leaves out because of a policy.
    pub fn left_out(&self, ino: Ino) -> Result<Option<LeftOut>> {
        if !self.leaves_out_files {
            return Ok(None);
        }
        self.get(&LeftOutKey { ino })
    }

    /// Returns whether the snapshot shows a directory as empty, because it had snapshots off.
    pub fn hides_entries_of(&self, directory: Ino) -> Result<bool> {
        Ok(self.left_out(directory)? == Some(LeftOut::Entries))
    }

    /// Returns whether an inode is part of the snapshot. It is not if it was created later, if it
    /// was already unlinked and only held open at the time, or if a policy left it out. No old
    /// values are kept for such an inode.
    pub fn has_inode(&self, ino: Ino) -> Result<bool> {
        self.has_part(ino, InodePart::Body)
    }

    /// Returns whether the entries of a directory are part of the snapshot.
    pub fn has_entries_of(&self, directory: Ino) -> Result<bool> {
        self.has_part(directory, InodePart::Entries)
    }

    /// Returns whether the snapshot has a value for the encoded `key`, which may be that the key
    /// did not exist.
    pub fn covers_key(&self, key: &[u8]) -> Result<bool> {
        split_inode_from_key(key).map_or(Ok(false), |(ino, _)| {
            self.has_part(ino, InodePart::of_key(key))
        })
    }

    fn has_part(&self, ino: Ino, part: InodePart) -> Result<bool> {
        if ino >= self.next_ino || part == InodePart::LeftOutMark {
            return Ok(ino < self.next_ino);
        }
        Ok(match (self.left_out(ino)?, part) {
            (Some(LeftOut::Inode), _) | (Some(LeftOut::Entries), InodePart::Entries) => false,
            (_, InodePart::OrphanMark) => true,
            _ => self.value_of_key(&OrphanKey { ino }.encode())?.is_none(),
        })
    }

    /// Returns an inode as the snapshot shows it: with no reserved space, and with counts of
    /// entries and links that omit what the snapshot leaves out.
    pub fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        if !self.has_inode(ino)? {
            return Ok(None);
        }
        let Some(mut inode) = self.get(&InodeKey { ino })? else {
            return Ok(None);
        };
        inode.extras.reserved = 0;
        match self.left_out(ino)? {
            Some(LeftOut::Entries) => (inode.size, inode.links) = (0, 2),
            Some(LeftOut::SomeNames) => {
                inode.links = self.directory_entries_for_inode(ino)?.len() as u32
            }
            Some(LeftOut::Inode) | None => {}
        }
        Ok(Some(inode))
    }

    /// Returns the policies that the snapshot has, by folder.
    pub fn policies(&self) -> Result<BTreeMap<Ino, Policy>> {
        let mut found = Vec::new();
        let scan = |visit: &mut EntryVisitor<'_>| self.scan(&[PolicyKey::TAG], &[], None, visit);
        scan_and_decode_entries(scan, |key: PolicyKey, policy| {
            found.push((key.folder, policy));
            ControlFlow::Continue(())
        })?;
        let mut policies = BTreeMap::new();
        for (folder, policy) in found {
            if self.has_inode(folder)? {
                policies.insert(folder, policy);
            }
        }
        Ok(policies)
    }

    /// Returns the files that the snapshot lacks because their data was lost.
    pub fn omitted_files(&self) -> Result<BTreeSet<Ino>> {
        let mut found = BTreeSet::new();
        let scan = |visit: &mut EntryVisitor<'_>| self.scan(&[OmittedKey::TAG], &[], None, visit);
        scan_and_decode_entries(scan, |key: OmittedKey, ()| {
            found.extend((key.ino < self.next_ino).then_some(key.ino));
            ControlFlow::Continue(())
        })?;
        Ok(found)
    }

    /// Returns the encoded value that an encoded key had when the snapshot was taken.
    pub fn value_of_key(&self, key: &[u8]) -> Result<EncodedValueOrAbsent> {
        if split_inode_from_key(key).is_none_or(|(ino, _)| ino >= self.next_ino) {
            return Ok(None);
        }
        match old_values_since_snapshot(self.index, key, self.generation, 1)?.pop() {
            Some((_, value)) => Ok(value),
            None => self.index.get(key, <[u8]>::to_vec),
        }
    }

    pub fn get<K: Key>(&self, key: &K) -> Result<Option<K::Value>> {
        self.value_of_key(&key.encode())?
            .map(|bytes| codec::decode(&bytes))
            .transpose()
    }

    /// Visits, in order, the snapshot's keys that start with `prefix`, from `from` on. If `end` is
    /// given, stops before that key.
    pub fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
        end: Option<&[u8]>,
        visit: &mut EntryVisitor<'_>,
    ) -> Result<()> {
        let mut from = from.to_vec();
        loop {
            let (batch, last) = self.read_next_batch_of_keys(prefix, &from, end)?;
            let is_complete = |key: &Vec<u8>| last.as_ref().is_none_or(|last| key <= last);
            for (key, value) in batch.iter().take_while(|(key, _)| is_complete(key)) {
                if value
                    .as_ref()
                    .is_some_and(|value| visit(key, value).is_break())
                {
                    return Ok(());
                }
            }
            let Some(last) = last else { return Ok(()) };
            // Resume just after `last`. Appending 0xff also skips the old values kept for `last`,
            // whose keys are `last` followed by a snapshot's number, but skips no later key.
            from = [&last[..], &[u8::MAX]].concat();
        }
    }

    /// Reads the snapshot's next batch of keys from `from` on, by merging the current keys with the
    /// old values kept for snapshots. If more keys may follow, also returns the last key up to
    /// which the batch is complete.
    fn read_next_batch_of_keys(
        &self,
        prefix: &[u8],
        from: &[u8],
        end: Option<&[u8]>,
    ) -> Result<(
        BTreeMap<Vec<u8>, EncodedValueOrAbsent>,
        EncodedValueOrAbsent,
    )> {
        let mut live = BTreeMap::new();
        let mut saved = BTreeMap::new();
        let is_before_end = |key: &[u8]| end.is_none_or(|end| key < end);
        self.index.scan(prefix, from, &mut |key, value| {
            if is_before_end(key) {
                live.insert(key.to_vec(), Some(value.to_vec()));
            }
            continue_if(is_before_end(key) && live.len() < KEYS_PER_SCAN_BATCH)
        })?;
        // The values of older snapshots do not fill the batch, so stop where the current keys have
        // filled it.
        let last_live = live.keys().nth(KEYS_PER_SCAN_BATCH - 1);
        let [prefix, from] = [prefix, from].map(|key| [&[SnapshotOldValueKey::TAG], key].concat());
        TypedIndexReader(self.index).scan_encoded_prefix(
            &prefix,
            &from,
            |saved_key: SnapshotOldValueKey, value| {
                let is_before_end = is_before_end(&saved_key.key)
                    && last_live.is_none_or(|last| saved_key.key <= *last);
                if is_before_end && saved_key.generation >= self.generation {
                    saved
                        .entry(saved_key.key)
                        .or_insert(value.map(ByteBuf::into_vec));
                }
                continue_if(is_before_end && saved.len() < KEYS_PER_SCAN_BATCH)
            },
        )?;
        let full = [&live, &saved]
            .into_iter()
            .filter(|batch| batch.len() == KEYS_PER_SCAN_BATCH);
        let last = full
            .filter_map(|batch| batch.keys().next_back())
            .min()
            .cloned();
        live.append(&mut saved);
        Ok((live, last))
    }

    /// Returns the extent that holds the byte at `offset` of a file in the snapshot, and the offset
    /// where it starts.
    ///
    /// The current extents do not overlap, and nor do the old ones kept for any one snapshot. So
    /// only one current extent needs checking, and one for each snapshot from this one on.
    pub fn extent_at(&self, ino: Ino, offset: u64) -> Result<Option<(u64, Extent)>> {
        let raw = TypedIndexReader(self.index);
        let extent_if_covering = |start: u64| -> Result<_> {
            let extent = self.get(&ExtentKey { ino, offset: start })?;
            Ok(extent
                .filter(|extent| start + extent.len > offset)
                .map(|extent| (start, extent)))
        };
        // These two are the likeliest, and cost the same however many snapshots there are.
        let current = raw.last_entry_at_or_before(&ExtentKey { ino, offset })?;
        for start in current
            .map(|(key, _)| key.offset)
            .into_iter()
            .chain([offset])
        {
            if let found @ Some(_) = extent_if_covering(start)? {
                return Ok(found);
            }
        }
        let mut generation = self.generation;
        while let Some((next, ())) = raw.first_entry_at_or_after(&PastExtentKey {
            ino,
            generation,
            offset: 0,
        })? {
            let last = raw.last_entry_at_or_before(&PastExtentKey { offset, ..next })?;
            if let Some((key, ())) = last.filter(|(key, ())| key.generation == next.generation)
                && let found @ Some(_) = extent_if_covering(key.offset)?
            {
                return Ok(found);
            }
            generation = SnapshotGeneration(next.generation.0 + 1);
        }
        Ok(None)
    }

    /// Visits the entries of a directory in listing order, starting at the cookie in `from`. A
    /// cookie is an entry's position in the listing.
    pub fn scan_directory(
        &self,
        from: &ListingKey,
        visit: &mut dyn FnMut(u64, ReaddirEntry) -> ControlFlow<()>,
    ) -> Result<()> {
        let raw = TypedIndexReader(self.index);
        let ListingKey {
            directory,
            mut cookie,
        } = from.clone();
        loop {
            // Collect candidate names from the directory's current entries, and from its old
            // entries that are kept for snapshots. Each scan stops after a batch, but first
            // finishes its last cookie (position in the listing). So no candidate is missing up to
            // and including the cookie `last`.
            let mut names = BTreeSet::new();
            let mut last = u64::MAX;
            let mut take = |count: &mut usize, cookie: u64, name: Option<Vec<u8>>| {
                *count += 1;
                if *count == KEYS_PER_SCAN_BATCH {
                    last = last.min(cookie);
                }
                if cookie <= last
                    && let Some(name) = name
                {
                    names.insert((cookie, name));
                }
                continue_if(cookie <= last)
            };
            let mut live = 0;
            let mut saved = 0;
            raw.scan_with_same_first_field(&ListingKey { directory, cookie }, |key, listed| {
                take(&mut live, key.cookie, Some(listed.name))
            })?;
            let first = PastListingKey {
                directory,
                cookie,
                ..PastListingKey::default()
            };
            raw.scan_with_same_first_field(&first, |key, ()| {
                take(
                    &mut saved,
                    key.cookie,
                    (key.generation >= self.generation).then_some(key.name),
                )
            })?;
            for (cookie, name) in names.into_iter().take_while(|&(cookie, _)| cookie <= last) {
                let key = EntryKey { directory, name };
                if let Some(entry) = self.get(&key)?.filter(|entry| entry.cookie == cookie)
                    && visit(cookie, entry.readdir_key_and_value(key).1).is_break()
                {
                    return Ok(());
                }
            }
            let Some(next) = last.checked_add(1) else {
                return Ok(());
            };
            cookie = next;
        }
    }

    /// Returns the keys of the snapshot's directory entries that refer to an inode.
    pub fn directory_entries_for_inode(&self, ino: Ino) -> Result<Vec<EntryKey>> {
        let raw = TypedIndexReader(self.index);
        let mut found = Vec::new();
        let mut keys = BTreeSet::from_iter(raw.directory_entries_for_inode(ino)?);
        raw.scan_with_same_first_field(
            &PastNameKey {
                ino,
                ..PastNameKey::default()
            },
            |key, ()| {
                if key.generation >= self.generation {
                    keys.insert(EntryKey {
                        directory: key.directory,
                        name: key.name,
                    });
                }
                ControlFlow::Continue(())
            },
        )?;
        for key in keys {
            let refers_to_inode = self
                .get(&key)?
                .is_some_and(|entry: DirectoryEntry| entry.ino == ino);
            if refers_to_inode && self.has_entries_of(key.directory)? {
                found.push(key);
            }
        }
        Ok(found)
    }
}
