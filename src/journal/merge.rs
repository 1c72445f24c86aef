//! Merges a checkpoint with its journal into one sorted stream of keys and values.
//!
//! The checkpoint is sorted, and so are the changes within each journal record. So this is a
//! multi-way merge, in which the latest change to a key wins.
//!
//! To bound memory, the keys are split into ranges, called *windows*, which each cover at most 64
//! MiB of the journal. Their boundaries come from a sample of the journal's keys. Only one window
//! is in memory at a time. With few windows, the journal is read again for each. With more, it is
//! first split by window into a temporary [`SpillFile`], if there is space for one.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::ops::RangeInclusive;

use super::chain::CheckpointJournalChain;
use super::copies::{METADATA_BLOCKS_PER_IO, MetadataFileReader, no_valid_copy_error};
use super::spill::{RecordChangesInKeyRange, SpillFile};
use crate::error::Result;
use crate::format::codec::malformed_metadata_error;
use crate::format::ids::JournalPosition;
use crate::format::record::{
    CHECKPOINT_END_RECORD, KeyValueChangesDecoder, KeyValueChangesEncoder,
};
use crate::memory::ScaledSize;

/// About how many bytes of the journal a merge keeps in memory at once. A longer journal is split
/// into ranges of keys, which are merged one at a time.
const MAX_JOURNAL_BYTES_IN_MEMORY_PER_MERGE: ScaledSize = ScaledSize(64 << 20);
/// A long journal is merged one range of keys at a time. To choose the ranges' boundaries, this
/// many keys are sampled for each range.
const KEY_SAMPLES_PER_MERGE_PARTITION: usize = 1024;
/// A long journal is merged one range of keys at a time. For up to this many ranges, reading the
/// whole journal again for each costs less than splitting it into a temporary file.
const MAX_MERGE_PARTITIONS_WITHOUT_SPILL_FILE: usize = 3;

/// The next unmerged change of one journal record. Cursors are ordered so that a max-heap yields
/// the smallest key first and, among equal keys, the latest record.
struct JournalRecordMergeCursor {
    sequence: u64,
    changes: KeyValueChangesDecoder,
}

impl Ord for JournalRecordMergeCursor {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.changes.key().cmp(self.changes.key())).then(self.sequence.cmp(&other.sequence))
    }
}

impl PartialOrd for JournalRecordMergeCursor {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for JournalRecordMergeCursor {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for JournalRecordMergeCursor {}

/// A callback that receives each key and its value. Returning an error stops the merge.
pub(super) type KeyValueVisitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<()>;

/// Visits, in order, the changes of each journal record whose sequence number is in `sequences`. In
/// an encrypted store, fails if a record was altered, dropped or moved.
pub(super) fn for_each_record(
    reader: &MetadataFileReader,
    chain: &CheckpointJournalChain,
    sequences: RangeInclusive<u64>,
    visit: &mut dyn FnMut(JournalPosition, KeyValueChangesDecoder) -> Result<()>,
) -> Result<()> {
    for (nth, &file) in chain.journals.iter().enumerate() {
        let JournalPosition {
            epoch,
            sequence: header,
        } = file.name.start;
        let next = chain.journals.get(nth + 1);
        let last = next
            .map_or(u64::MAX, |file| file.name.start.sequence - 1)
            .min(*sequences.end());
        if last <= header || last < *sequences.start() {
            continue;
        }
        let cipher = reader.cipher(file.name);
        let mut reached = header;
        for (frame, expected_sequence) in reader.frames(file, METADATA_BLOCKS_PER_IO).zip(header..)
        {
            let (sequence, body) = frame?;
            if cipher.keys.is_some() && sequence != expected_sequence {
                return Err(cipher.not_authentic_error());
            }
            if sequence != header && sequences.contains(&sequence) {
                visit(
                    JournalPosition { epoch, sequence },
                    KeyValueChangesDecoder::new(cipher.decrypt(expected_sequence, body)?)?,
                )?;
            }
            reached = sequence;
            // Stop without reading the next record, which may not be on the disks yet.
            if sequence == *sequences.end() {
                break;
            }
        }
        if cipher.keys.is_some() && reached != last && last != u64::MAX {
            return Err(cipher.not_authentic_error());
        }
    }
    Ok(())
}

/// Yields the journal's changes in key order, to be merged with a checkpoint's entries. To bound
/// memory, it loads the changes for one range of keys at a time.
struct SortedJournalChanges<'a> {
    reader: &'a MetadataFileReader,
    chain: &'a CheckpointJournalChain,
    /// The sequence number of the last record to include.
    through: u64,
    /// The first key of each range of keys that is loaded separately, in ascending order.
    starts: Vec<Vec<u8>>,
    /// How many of the key ranges have been loaded so far.
    windows_read: usize,
    /// A temporary file with the journal's changes grouped by key range. If `None`, the whole
    /// journal is read again for each range.
    spill: Option<SpillFile>,
    /// One cursor for each journal record that has unmerged changes in the key range that is
    /// loaded.
    cursors: BinaryHeap<JournalRecordMergeCursor>,
    /// The most recently merged key that the journal set or deleted. Any older value of this key,
    /// in the journal or the checkpoint, is skipped.
    last_key: Vec<u8>,
}

impl<'a> SortedJournalChanges<'a> {
    /// Prepares to merge the journal records up to the sequence number `through`. Splits their keys
    /// into ranges that each have about `window` bytes of changes.
    fn new(
        reader: &'a MetadataFileReader,
        chain: &'a CheckpointJournalChain,
        through: u64,
        window: u64,
    ) -> Result<Self> {
        let mut samples = vec![Vec::new()];
        let mut passed = 0;
        let stride = window.div_ceil(KEY_SAMPLES_PER_MERGE_PARTITION as u64);
        if chain.journal_bytes() > window {
            for_each_record(reader, chain, 0..=through, &mut |_, mut changes| {
                while changes.advance()? {
                    let len = changes.key().len() + changes.value().map_or(0, <[u8]>::len);
                    let before = passed / stride;
                    passed += len as u64;
                    samples.extend((before..passed / stride).map(|_| changes.key().to_vec()));
                }
                Ok(())
            })?;
        }
        samples.sort();
        let mut starts: Vec<_> = samples
            .into_iter()
            .step_by(KEY_SAMPLES_PER_MERGE_PARTITION)
            .collect();
        starts.dedup();
        let mut overlay = Self {
            reader,
            chain,
            through,
            starts,
            windows_read: 0,
            spill: None,
            cursors: BinaryHeap::new(),
            last_key: Vec::new(),
        };
        if overlay.starts.len() > MAX_MERGE_PARTITIONS_WITHOUT_SPILL_FILE {
            overlay.spill = overlay.write_spill_file()?;
        }
        Ok(overlay)
    }

    /// Reads the whole journal and splits each record's changes by key range. Calls `visit` with
    /// the index of each range and the record's changes in that range.
    fn split_records_by_key_range(
        &self,
        mut visit: impl FnMut(usize, RecordChangesInKeyRange),
    ) -> Result<()> {
        for_each_record(
            self.reader,
            self.chain,
            0..=self.through,
            &mut |at, mut all| {
                let mut has_more = all.advance()?;
                while has_more {
                    let next = self.starts.partition_point(|start| &start[..] <= all.key());
                    let end = self.starts.get(next);
                    let mut part = KeyValueChangesEncoder::default();
                    while has_more && end.is_none_or(|end| all.key() < &end[..]) {
                        part.push(all.key(), all.value());
                        has_more = all.advance()?;
                    }
                    visit(
                        next - 1,
                        (at.sequence, part.encoded_record().to_vec().into()),
                    );
                }
                Ok(())
            },
        )
    }

    /// Writes the journal's changes to a temporary file, grouped by key range. Returns `None` if
    /// that file cannot be created or written, or if its filesystem has too little space.
    fn write_spill_file(&self) -> Result<Option<SpillFile>> {
        let keys = self.reader.keys.clone();
        // Require space for the new checkpoint too, in case one of the store's disks is on the same
        // filesystem.
        let needed = 2 * self.chain.bytes();
        let has_room = |file: &File| {
            rustix::fs::fstatvfs(file)
                .is_ok_and(|stats| stats.f_bavail.saturating_mul(stats.f_frsize) > needed)
        };
        let file = crate::disk::create_temporary_file().ok().filter(has_room);
        let mut spill = file.map(|file| SpillFile::new(file, self.starts.len(), keys));
        self.split_records_by_key_range(|window, part| {
            if spill
                .as_mut()
                .is_some_and(|spill| spill.add_to_key_range(window, part).is_err())
            {
                spill = None;
            }
        })?;
        Ok(spill)
    }

    /// Loads the journal's changes for the next range of keys, from the temporary file if possible
    /// and otherwise by reading the whole journal again.
    fn load_next_key_range(&mut self) -> Result<()> {
        let wanted = self.windows_read;
        self.windows_read += 1;
        let spilled = self
            .spill
            .as_mut()
            .and_then(|spill| spill.take_key_range(wanted));
        let reread = || {
            let mut parts = Vec::new();
            let keep = |window, part| {
                if window == wanted {
                    parts.push(part);
                }
            };
            self.split_records_by_key_range(keep).map(|()| parts)
        };
        for (sequence, body) in spilled.map_or_else(reread, Ok)? {
            let mut changes = KeyValueChangesDecoder::new(body.into_vec())?;
            if changes.advance()? {
                self.cursors
                    .push(JournalRecordMergeCursor { sequence, changes });
            }
        }
        Ok(())
    }

    /// Calls `visit` with the latest value of each key that the journal changed, in order, up to
    /// and including the key `limit`, or to the end if that is `None`. Continues where the last
    /// call stopped, and skips deleted keys.
    fn visit_changes_up_to_key(
        &mut self,
        limit: Option<&[u8]>,
        visit: KeyValueVisitor,
    ) -> Result<()> {
        self.visit_loaded_changes_up_to_key(limit, visit)?;
        let is_reached = |start: &Vec<u8>| limit.is_none_or(|limit| &start[..] <= limit);
        while self.starts.get(self.windows_read).is_some_and(is_reached) {
            self.load_next_key_range()?;
            self.visit_loaded_changes_up_to_key(limit, visit)?;
        }
        Ok(())
    }

    /// Calls `visit` with the latest value of each changed key up to and including `limit`, but
    /// only within the key range that is loaded now. Skips deleted keys.
    fn visit_loaded_changes_up_to_key(
        &mut self,
        limit: Option<&[u8]>,
        visit: KeyValueVisitor,
    ) -> Result<()> {
        while let Some(mut top) = self.cursors.peek_mut() {
            let key = top.changes.key();
            if limit.is_some_and(|limit| key > limit) {
                break;
            }
            if key != self.last_key {
                key.clone_into(&mut self.last_key);
                if let Some(value) = top.changes.value() {
                    visit(key, value)?;
                }
            }
            if !top.changes.advance()? {
                PeekMut::pop(top);
            }
        }
        Ok(())
    }
}

/// Merges a checkpoint with its journal files, and calls `visit` with each key and its value in
/// ascending order, as they were after the record with the sequence number `through`.
pub(super) fn merge_checkpoint_and_journal(
    reader: &MetadataFileReader,
    chain: &CheckpointJournalChain,
    through: u64,
    visit: KeyValueVisitor,
) -> Result<()> {
    merge_with_memory_limit(
        reader,
        chain,
        through,
        MAX_JOURNAL_BYTES_IN_MEMORY_PER_MERGE.bytes(),
        visit,
    )
}

/// Calls `visit` with each key and its value in ascending order, as they were after the record
/// numbered `through`. Keeps only about `window` bytes of the journal in memory at once.
pub(super) fn merge_with_memory_limit(
    reader: &MetadataFileReader,
    chain: &CheckpointJournalChain,
    through: u64,
    window: u64,
    visit: KeyValueVisitor,
) -> Result<()> {
    chain.assert_journals_follow_checkpoint();
    let mut overlay = SortedJournalChanges::new(reader, chain, through, window)?;
    let mut previous = Vec::new();
    for (frame, expected_sequence) in reader
        .frames(chain.checkpoint, METADATA_BLOCKS_PER_IO)
        .zip(0..)
    {
        let (_, body) = frame?;
        let body = reader
            .cipher(chain.checkpoint.name)
            .decrypt(expected_sequence, body)?;
        if body == CHECKPOINT_END_RECORD {
            return overlay.visit_changes_up_to_key(None, visit);
        }
        let mut changes = KeyValueChangesDecoder::new(body)?;
        while changes.advance()? {
            let key = changes.key();
            if key <= &previous[..] {
                return Err(malformed_metadata_error("a checkpoint's order"));
            }
            key.clone_into(&mut previous);
            overlay.visit_changes_up_to_key(Some(key), visit)?;
            if let Some(value) = changes.value().filter(|_| key != overlay.last_key) {
                visit(key, value)?;
            }
        }
    }
    Err(no_valid_copy_error(reader.store, chain.checkpoint.name))
}
