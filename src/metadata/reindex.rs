//! Brings the index up to date when the store is opened.
//!
//! The index is saved with the position of the last journal record that it includes. If the journal
//! still goes back that far, only the later records are replayed, so the time to mount depends on
//! what was written recently and not on the size of the store. Otherwise the index is rebuilt from
//! the checkpoint and the whole journal.
//!
//! Either way the derived keys have to be computed here, because the journal does not hold them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::derive::{
    decode_extent, emit_encoded_entry, emit_secondary_index_keys, has_secondary_index_keys,
};
use super::policies::UsageTotals;
use super::uses::{AddressRefCounter, DataRefCountChanges};
use super::waste::CompressedChunkDeadBytesCounter;
use crate::crypt::EncryptionKeys;
use crate::error::Result;
use crate::format::codec::malformed_metadata_error;
use crate::format::history::SnapshotStateKey;
use crate::format::ids::{JournalPosition, SegmentId, StoreId};
use crate::format::key::{Key, is_derived_from_other_keys};
use crate::format::segment::{
    ChunkWasteKey, CompressionTotalsKey, Extent, ExtentKey, OccupancyKey, SegmentSpaceUsage,
    SharedRangeKey,
};
use crate::format::tree::InodeKey;
use crate::index::{Changes, EntrySink, Index, IndexSource};
use crate::journal::Journal;
use crate::lock::RwLock;
use crate::logging::log_event;
use crate::shards::StoreDisks;

/// While the index catches up with the journal, how many bytes of changes are collected in memory
/// before they are written to the index's files.
const JOURNAL_REPLAY_BATCH_BYTES: usize = 4 << 20;

/// Returns an index that includes every record in the journal. Uses the one that was saved in `dir`
/// if it can be brought up to date, and otherwise builds a new one.
pub(crate) fn open_index(
    dir: Option<&Path>,
    shards: &Arc<StoreDisks>,
    journal: &Arc<Journal>,
) -> Result<Index> {
    let source: Arc<dyn IndexSource> = Arc::new(JournalIndexSource {
        shards: shards.clone(),
        journal: journal.clone(),
    });
    if let Some((index, at)) = dir.and_then(|dir| Index::open_saved(dir, &source)) {
        match replay_journal_into_index(index, at, journal) {
            Ok(Some(index)) => return Ok(index),
            Ok(None) => log_event!(Debug, "the journal does not go back to the index"),
            Err(why) => log_event!(Debug, "the index cannot catch up: {}", why),
        }
    }
    log_event!(Debug, "rebuilding the index from the shards");
    Index::build(dir, &source, journal.last_record())
}

/// Applies all the journal records after `at` to an index that was saved at that record. Returns
/// `None` if the journal no longer goes back that far.
fn replay_journal_into_index(
    index: Index,
    at: JournalPosition,
    journal: &Journal,
) -> Result<Option<Index>> {
    let mut index = RwLock::new(index);
    let mut changes = Changes::new();
    let mut bytes = 0;
    let reaches_index = journal.visit_changes_since(at, &mut |at, mut record| {
        while record.advance()? {
            let key = record.key();
            let value = record.value();
            bytes += key.len() + value.map_or(0, <[u8]>::len);
            changes.insert(key.into(), value.map(<[u8]>::to_vec));
        }
        if bytes >= JOURNAL_REPLAY_BATCH_BYTES {
            bytes = 0;
            apply_journal_changes(index.get_mut(), std::mem::take(&mut changes))?;
            index.get_mut().queue_committed_changes_for_index_files(at);
            Index::write_queued_changes_to_index_files(&index)?;
        }
        Ok(())
    })?;
    apply_journal_changes(index.get_mut(), changes)?;
    Ok(reaches_index.then(|| index.into_inner()))
}

/// Applies changes from the journal to the index. Also updates the lookup keys and usage counts
/// that are computed from them, which the journal does not hold.
fn apply_journal_changes(index: &mut Index, mut changes: Changes) -> Result<()> {
    changes.retain(|key, _| !is_derived_from_other_keys(key));
    // The same computed lookup key may be dropped for one changed key and added for another, so the
    // additions are applied after the deletions.
    let mut deleted = Changes::new();
    let mut new = Changes::new();
    let mut use_changes = DataRefCountChanges::default();
    for (key, value) in changes
        .iter()
        .filter(|(key, _)| has_secondary_index_keys(key))
    {
        let mut delete = |key: &[u8], _: &[u8]| {
            deleted.insert(key.into(), None);
            Ok(())
        };
        let old = index.get(key, |old| emit_secondary_index_keys(key, old, &mut delete))?;
        if let Some(extent) = old.transpose()?.flatten() {
            use_changes.remove_extent(extent);
        }
        let mut put = |key: &[u8], value: &[u8]| {
            new.insert(key.into(), Some(value.to_vec()));
            Ok(())
        };
        let added = value
            .as_ref()
            .map(|value| emit_secondary_index_keys(key, value, &mut put));
        if let Some(extent) = added.transpose()?.flatten() {
            use_changes.add_extent(extent);
        }
    }
    use_changes.find_and_mark_previously_unused_spans(index)?;
    let usage = UsageTotals::keys_after_replay(index, &changes)?;
    [changes, deleted, new, usage]
        .into_iter()
        .for_each(|part| index.insert_outside_transaction(part));
    use_changes.write_all_to_index(index)?;
    index.take_changes_for_commit();
    Ok(())
}

/// Adds up how many bytes and extents are in use in each segment, while a new index is being built.
#[derive(Default)]
struct SegmentUsageTotals {
    /// Counts how many extents use each address. That takes more memory, so this is `None` unless
    /// the store has a [`SnapshotStateKey`], without which no two extents share an address.
    census: Option<AddressRefCounter>,
    waste: CompressedChunkDeadBytesCounter,
    /// The bytes and extents in use in each segment, and under `SegmentId::default()` the total of
    /// all of them.
    occupancies: BTreeMap<SegmentId, SegmentSpaceUsage>,
    /// The total length of all extents, and how many of those bytes compression has saved.
    compression_totals: [u64; 2],
}

impl SegmentUsageTotals {
    /// Adds `amount` to the usage counter that `field` selects, both for `segment` and for the
    /// total of all segments.
    fn add_to_counter(
        &mut self,
        segment: SegmentId,
        field: fn(&mut SegmentSpaceUsage) -> &mut u64,
        amount: u64,
    ) {
        for segment in [segment, SegmentId::default()] {
            let sum = field(self.occupancies.entry(segment).or_default());
            *sum = sum.saturating_add(amount);
        }
    }

    fn count_extent(&mut self, extent: Extent) {
        let span = extent.stored_span();
        let [len, saved] = self.compression_totals;
        self.compression_totals = [
            len.wrapping_add(extent.len),
            saved.wrapping_add(extent.bytes_saved_by_compression()),
        ];
        self.add_to_counter(span.segment, |occupancy| &mut occupancy.extents, 1);
        self.waste.count_extent(&extent);
        match &mut self.census {
            Some(census) => census.add_reference_to(span),
            None => self.add_to_counter(span.segment, |occupancy| &mut occupancy.bytes, span.len),
        }
    }

    /// Passes to `sink` the index keys that hold the usage totals, the shared address ranges and
    /// the dead bytes of compressed chunks. Call this once every extent has been counted.
    fn emit_as_index_entries(mut self, sink: &mut EntrySink<'_>) -> Result<()> {
        let waste = std::mem::take(&mut self.waste);
        for (segment, (range, count)) in self.census.take().unwrap_or_default().referenced_ranges()
        {
            let address = range.start;
            let len = range.end - range.start;
            self.add_to_counter(segment, |occupancy| &mut occupancy.bytes, len);
            let [first, end] =
                [address, range.end].map(|address| ChunkWasteKey { segment, address });
            for (key, bytes) in waste.chunks_with_dead_bytes(first..end, count) {
                self.add_to_counter(segment, |occupancy| &mut occupancy.waste, bytes);
                emit_encoded_entry(sink, key, &bytes)?;
            }
            if count > 1 {
                emit_encoded_entry(sink, &SharedRangeKey { segment, address }, &(len, count))?;
            }
        }
        if self.compression_totals[0] > 0 {
            emit_encoded_entry(sink, &CompressionTotalsKey {}, &self.compression_totals)?;
        }
        self.occupancies
            .into_iter()
            .try_for_each(|(segment, occupancy)| {
                emit_encoded_entry(sink, &OccupancyKey { segment }, &occupancy)
            })
    }
}

/// Reads the metadata for a new index from the checkpoint and the journal on the disks.
struct JournalIndexSource {
    shards: Arc<StoreDisks>,
    journal: Arc<Journal>,
}

impl IndexSource for JournalIndexSource {
    fn store_id(&self) -> StoreId {
        self.shards.store
    }

    fn encryption_keys(&self) -> Option<Arc<EncryptionKeys>> {
        self.journal.encryption_keys().cloned()
    }

    fn checkpoint_position(&self) -> JournalPosition {
        self.journal.current_files().checkpoint.name.start
    }

    fn load_entries(
        &self,
        at: JournalPosition,
        sink: &mut EntrySink<'_>,
    ) -> Result<JournalPosition> {
        let mut totals = SegmentUsageTotals::default();
        let mut usage = UsageTotals::default();
        // The file and offset at which the previous extent ended. Extents arrive in order, so one
        // that starts before this overlaps it, and is rejected as malformed.
        let mut extents_end = ExtentKey::default();
        let mut visit = |key: &[u8], value: &[u8]| {
            match key[0] {
                _ if is_derived_from_other_keys(key) => return Ok(()),
                SnapshotStateKey::TAG => totals.census = Some(AddressRefCounter::default()),
                InodeKey::TAG => usage.add_encoded_inode(value),
                ExtentKey::TAG => {
                    let (key, extent) = decode_extent(key, value)?;
                    if key < extents_end {
                        return Err(malformed_metadata_error("an extent"));
                    }
                    extents_end.ino = key.ino;
                    extents_end.offset = key.offset + extent.len;
                }
                _ => {}
            }
            if let Some(extent) = emit_secondary_index_keys(key, value, sink)? {
                totals.count_extent(extent);
            }
            sink(key, value)
        };
        let at = self
            .shards
            .shared_state
            .run_and_fail_if_fds_or_memory_ran_out(|| {
                self.journal.visit_all_entries_as_of(at, &mut visit)
            })?;
        for (key, value) in usage.to_keys() {
            value.map_or(Ok(()), |value| sink(&key, &value))?;
        }
        totals.emit_as_index_entries(sink).map(|()| at)
    }
}
