//! The index from one opening to the next: sealed at a clean close, and otherwise rebuilt.
//!
//! A rebuild works out the derived keys, which no journal record holds.

use std::collections::BTreeMap;
use std::path::Path;

use super::Namespace;
use crate::error::Result;
use crate::format::codec;
use crate::format::codec::malformed;
use crate::format::ids::{SegmentId, StoreId};
use crate::format::key::Key;
use crate::format::key::is_derived;
use crate::format::segment::{ExtentKey, LiveKey, StagedKey};
use crate::format::tree::EntryKey;
use crate::index::Index;
use crate::journal::Journal;
use crate::stripe::Tail;

impl Namespace {
    /// An index that is not sealed costs the next opening a rebuild, and nothing else.
    pub fn close(&self, sealed_with: Option<Vec<u8>>) {
        let mut index = self.index.write();
        let Some(stamp) = sealed_with else {
            return index.close();
        };
        if let Err(error) = index.seal(&stamp) {
            log::warn!("the index will be rebuilt at the next mount: {error}");
        }
    }
}

/// Names the state of the journal that an index matches.
pub(crate) fn stamp(store: StoreId, journal: &Journal) -> Vec<u8> {
    codec::encode(&(store, journal.end()))
}

/// The sealed index in `dir` if it matches the journal, or else one made by replaying that.
pub(crate) fn open_index(
    dir: Option<&Path>,
    store: StoreId,
    journal: &Journal,
    tail: &Tail,
) -> Result<Index> {
    if let Some(index) = dir.and_then(|dir| Index::trusted(dir, &stamp(store, journal))) {
        return Ok(index);
    }
    log::debug!("rebuilding the index from the shards");
    let (mut index, mut live) = (Index::empty(dir), BTreeMap::<SegmentId, u64>::new());
    let mut extents_end = ExtentKey::default();
    journal.replay(&mut |key, value| {
        match key[0] {
            _ if is_derived(key) => return Ok(()),
            StagedKey::TAG => {
                let (key, bytes) = super::txn::decode::<StagedKey>(key, value)?;
                let at = (key.segment, key.address);
                tail.staged.write().insert(at, bytes.into_vec());
                return Ok(());
            }
            EntryKey::TAG => {
                let (key, entry) = super::txn::decode::<EntryKey>(key, value)?;
                let (key, listed) = entry.listed(key);
                index.load(key.encode(), codec::encode(&listed))?;
            }
            ExtentKey::TAG => {
                let (key, extent) = super::txn::decode::<ExtentKey>(key, value)?;
                if !extent.is_plausible(key.offset) || key < extents_end {
                    return Err(malformed("an extent"));
                }
                (extents_end.ino, extents_end.offset) = (key.ino, key.offset + extent.len);
                let stored = extent.stored().len;
                index.load(extent.use_key(&key).encode(), codec::encode(&stored))?;
                for segment in [extent.segment, SegmentId::default()] {
                    let sum = live.entry(segment).or_default();
                    *sum = sum.saturating_add(stored);
                }
            }
            _ => {}
        }
        index.load(key.to_vec(), value.to_vec())
    })?;
    for (segment, bytes) in live {
        index.load(LiveKey { segment }.encode(), codec::encode(&bytes))?;
    }
    Ok(index)
}
