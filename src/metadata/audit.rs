//! Checks the index's accounting of stored bytes, as part of a scrub.
//!
//! The index has derived keys that say which extents use each address, and how many bytes of each
//! segment are in use. If they were wrong, space would leak, or data that is in use could be freed.
//! The audit computes them again from the extents, in short steps, and compares the results.

use super::MetadataStore;
use super::derive::emit_secondary_index_keys;
use super::extents::extent_for_reverse_mapping_key;
use super::past::continue_if;
use super::txn::{MetadataLookup, TypedIndexReader, decode_entry};
use super::uses::AddressRefCounter;
use super::waste::CompressedChunkLiveRanges;
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::{SnapshotKey, SnapshotOldValueKey};
use crate::format::ids::SegmentId;
use crate::format::key::Key;
use crate::format::segment::{
    AddressUseKey, ChunkWasteKey, Extent, ExtentKey, OccupancyKey, SegmentSpaceUsage, SegmentSpan,
    SharedRangeKey,
};
use crate::index::Index;

/// How many keys are checked in one hold of the index's lock, during which writers wait.
pub(super) const KEYS_PER_LOCK_HOLD: usize = 1024;

/// Fails with a `Damaged` error unless `holds` is true. `problem` describes what is wrong.
pub(super) fn fail_audit_unless(holds: bool, problem: impl FnOnce() -> String) -> Result<()> {
    if holds {
        return Ok(());
    }
    let message = format!(
        "the accounting of space is wrong: {}. Unmount the store, delete its index folder and \
         scrub again; if that does not help, please report it",
        problem()
    );
    Err(Error::new(ErrorKind::Damaged, message))
}

impl MetadataStore {
    /// Checks the accounting of stored bytes. Fails if space has leaked, or if bytes that are in
    /// use are counted as free.
    ///
    /// `exists` says whether a segment still exists. `between_steps` is called with no lock held.
    pub fn audit_space_accounting(
        &self,
        exists: &dyn Fn(SegmentId) -> bool,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        for tag in [ExtentKey::TAG, SnapshotOldValueKey::TAG, AddressUseKey::TAG] {
            self.for_each_key(&[tag], between_steps, |index, key, value| match tag {
                AddressUseKey::TAG => check_reverse_mapping_has_extent(index, key),
                _ => check_secondary_index_keys(index, key, value, exists),
            })?;
        }
        let mut segments = Vec::new();
        self.for_each_key(&[OccupancyKey::TAG], between_steps, |_, key, _| {
            segments.extend(OccupancyKey::decode(key).map(|key| key.segment));
            Ok(())
        })?;
        segments.retain(|&segment| segment != SegmentId::default());
        for segment in segments {
            self.audit_segment_space_accounting(segment, between_steps)?;
        }
        self.audit_policy_usage(between_steps)?;
        let view = self.view();
        let is_summed = view.live_bytes(SegmentId::default())? == self.segments.live_bytes();
        fail_audit_unless(is_summed, || "the segments do not add up".to_owned())
    }

    /// Recounts, in short steps, which bytes of one segment are used by extents, and fails if the
    /// index's counts differ. If the segment changes meanwhile, a mismatch is ignored and left to
    /// the next scrub.
    fn audit_segment_space_accounting(
        &self,
        segment: SegmentId,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let before = self.segments.versioned_space_usage(segment);
        let mut census = AddressRefCounter::default();
        let mut found = SegmentSpaceUsage::default();
        let mut shared = Vec::new();
        let mut last_address = None;
        let first = AddressUseKey {
            segment,
            ..AddressUseKey::default()
        };
        self.for_each_key(
            &first.first_field_prefix(),
            between_steps,
            |index, key, value| {
                let (AddressUseKey { address, .. }, len) =
                    decode_entry::<AddressUseKey>(key, value)?;
                census.add_reference_to(SegmentSpan::new(segment, address, len));
                found.extents += 1;
                if last_address.replace(address) != Some(address) {
                    found.waste += audit_dead_bytes_of_compressed_chunk(
                        index,
                        &ChunkWasteKey { segment, address },
                    )?;
                }
                Ok(())
            },
        )?;
        let first = SharedRangeKey {
            segment,
            address: 0,
        };
        self.for_each_key(
            &first.first_field_prefix(),
            between_steps,
            |_, key, value| {
                let (key, (len, count)) = decode_entry::<SharedRangeKey>(key, value)?;
                shared.push((key.address..key.address + len, count));
                Ok(())
            },
        )?;
        let runs = || census.referenced_ranges().map(|(_, run)| run);
        found.bytes = runs().map(|(range, _)| range.end - range.start).sum();
        let counted = self.view().segment_usage(segment)?;
        let agrees = [counted, before.occupancy] == [found; 2]
            && runs().filter(|&(_, count)| count > 1).eq(shared);
        fail_audit_unless(
            agrees || self.segments.versioned_space_usage(segment) != before,
            || format!("segment {segment} has {} bytes in use", found.bytes),
        )
    }

    /// Calls `check` on each key that starts with `prefix`. The keys are taken in batches, and
    /// `between_steps` is called before each batch with no lock held.
    fn for_each_key(
        &self,
        prefix: &[u8],
        between_steps: &mut dyn FnMut() -> Result<()>,
        mut check: impl FnMut(&Index, &[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut next = Some(prefix.to_vec());
        while let Some(from) = next.take() {
            between_steps()?;
            let view = self.view();
            let mut batch = Vec::new();
            view.index().scan(prefix, &from, &mut |key, value| {
                batch.push((key.to_vec(), value.to_vec()));
                continue_if(batch.len() <= KEYS_PER_LOCK_HOLD)
            })?;
            if batch.len() > KEYS_PER_LOCK_HOLD {
                let (first_of_next_batch, _) = batch.swap_remove(KEYS_PER_LOCK_HOLD);
                next = Some(first_of_next_batch);
            }
            batch
                .iter()
                .try_for_each(|(key, value)| check(view.index(), key, value))?;
        }
        Ok(())
    }
}

/// Checks one extent, or one old value that is kept for a snapshot. Fails if the index lacks a
/// lookup key that is computed from it, if the extent's segment is gone or counts as empty, or if
/// the snapshot has no record.
fn check_secondary_index_keys(
    index: &Index,
    key: &[u8],
    value: &[u8],
    exists: &dyn Fn(SegmentId) -> bool,
) -> Result<()> {
    let mut check_is_in_index = |key: &[u8], value: &[u8]| {
        let found = index.get(key, |stored| stored == value)?;
        fail_audit_unless(found == Some(true), || {
            format!("the key {key:02x?} is not in the index")
        })
    };
    if let Some(Extent { segment, .. }) =
        emit_secondary_index_keys(key, value, &mut check_is_in_index)?
    {
        let is_kept = exists(segment) && index.live_bytes(segment)? > 0;
        fail_audit_unless(is_kept, || {
            format!("segment {segment} is used, and counts as free")
        })?;
    }
    let Some(SnapshotOldValueKey { generation, .. }) = SnapshotOldValueKey::decode(key) else {
        return Ok(());
    };
    let is_owned = TypedIndexReader(index)
        .get(&SnapshotKey { generation })?
        .is_some();
    fail_audit_unless(is_owned, || {
        format!(
            "a value is saved for snapshot {}, which is gone",
            generation.0
        )
    })
}

/// Checks an encoded [`AddressUseKey`], which leads from a segment address back to an extent. Fails
/// unless that extent exists and its stored bytes start at that address.
fn check_reverse_mapping_has_extent(index: &Index, key: &[u8]) -> Result<()> {
    let user = AddressUseKey::decode(key).unwrap_or_default();
    let found = extent_for_reverse_mapping_key(index, &user)?
        .map(|extent| (extent.segment, extent.address));
    fail_audit_unless(found == Some((user.segment, user.address)), || {
        format!("no extent has {user:?}")
    })
}

/// Recomputes and returns how many stored bytes of the compressed chunk at `key` hold overwritten
/// or deleted data, or 0 if there are none. Fails if the index records a different amount.
fn audit_dead_bytes_of_compressed_chunk(index: &Index, key: &ChunkWasteKey) -> Result<u64> {
    let waste = CompressedChunkLiveRanges::load_if_chunk_has_dead_bytes(index, key)?
        .map(|coverage| coverage.estimated_dead_bytes());
    fail_audit_unless(TypedIndexReader(index).get(key)? == waste, || {
        format!("the chunk at {key:?} has {waste:?} dead bytes")
    })?;
    Ok(waste.unwrap_or(0))
}
