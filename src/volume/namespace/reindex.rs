//! The index from one opening to the next: brought up to date from the journal, or else rebuilt.
//!
//! Both work out the derived keys, which no journal record holds.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::txn::decode;
use crate::error::Result;
use crate::format::codec::{self, malformed};
use crate::format::ids::{Point, SegmentId, StoreId};
use crate::format::key::{Key, is_derived};
use crate::format::segment::{Extent, ExtentKey, LiveKey};
use crate::format::tree::EntryKey;
use crate::index::{Changes, Index, Load, Source};
use crate::journal::Journal;
use crate::lock::RwLock;
use crate::shards::Shards;
use crate::volume::Lookup;

/// How many bytes of changes are gathered from the journal before they are saved.
const STEP: usize = 4 << 20;

/// The index as of the journal's end.
pub(crate) fn open_index(
    dir: Option<&Path>,
    shards: &Arc<Shards>,
    journal: &Arc<Journal>,
) -> Result<Index> {
    let source: Arc<dyn Source> = Arc::new(Chain(shards.clone(), journal.clone()));
    if let Some((index, at)) = dir.and_then(|dir| Index::saved(dir, &source)) {
        match catch_up(index, at, journal) {
            Ok(Some(index)) => return Ok(index),
            Ok(None) => log::debug!("the journal does not go back to the index"),
            Err(why) => log::debug!("the index cannot catch up: {why}"),
        }
    }
    log::debug!("rebuilding the index from the shards");
    Index::build(dir, &source, journal.end())
}

/// Gives an index that was saved after the record `at` all the changes since.
fn catch_up(index: Index, at: Point, journal: &Journal) -> Result<Option<Index>> {
    let (mut index, mut changes, mut bytes) = (RwLock::new(index), Changes::new(), 0);
    let goes_back = journal.changes_since(at, &mut |at, mut record| {
        while record.advance()? {
            let (key, value) = (record.key(), record.value());
            bytes += key.len() + value.map_or(0, <[u8]>::len);
            changes.insert(key.to_vec(), value.map(<[u8]>::to_vec));
        }
        if bytes >= STEP {
            bytes = 0;
            apply(index.get_mut(), std::mem::take(&mut changes))?;
            index.get_mut().begin_batch(at);
            Index::settle(&index)?;
        }
        Ok(())
    })?;
    apply(index.get_mut(), changes)?;
    Ok(goes_back.then(|| index.into_inner()))
}

fn apply(index: &mut Index, mut changes: Changes) -> Result<()> {
    changes.retain(|key, _| !is_derived(key));
    // One key's derived keys may have passed to another, so the new ones come last.
    let (mut gone, mut new, mut live) = (Vec::new(), Vec::new(), Live::default());
    for (key, value) in changes.iter().filter(|(key, _)| has_derived(key)) {
        let mut delete = |key: &[u8], _: &[u8]| {
            gone.push((key.to_vec(), None));
            Ok(())
        };
        let old = index.get(key, |old| derive(key, old, &mut delete))?;
        live.count(old.transpose()?.flatten(), -1);
        let mut put = |key: &[u8], value: &[u8]| {
            new.push((key.to_vec(), Some(value.to_vec())));
            Ok(())
        };
        let extent = value.as_ref().map(|value| derive(key, value, &mut put));
        live.count(extent.transpose()?.flatten(), 1);
    }
    for (segment, change) in live.0 {
        let bytes = index.live_bytes(segment)?.saturating_add_signed(change);
        new.push((
            LiveKey { segment }.encode(),
            (bytes > 0).then(|| codec::encode(&bytes)),
        ));
    }
    for part in [
        changes,
        gone.into_iter().collect(),
        new.into_iter().collect(),
    ] {
        index.note(part);
    }
    Ok(())
}

fn has_derived(key: &[u8]) -> bool {
    matches!(key[0], EntryKey::TAG | ExtentKey::TAG)
}

/// Gives `load` the keys that follow from one entry. Returns it if it is an extent.
fn derive(key: &[u8], value: &[u8], load: &mut Load<'_>) -> Result<Option<(ExtentKey, Extent)>> {
    match key[0] {
        EntryKey::TAG => {
            let (key, entry) = decode::<EntryKey>(key, value)?;
            load(&entry.named(key.directory).encode(), &codec::encode(&()))?;
            let (key, listed) = entry.listed(key);
            load(&key.encode(), &codec::encode(&listed)).map(|()| None)
        }
        ExtentKey::TAG => {
            let (key, extent) = decode::<ExtentKey>(key, value)?;
            if !extent.is_plausible(key.offset) {
                return Err(malformed("an extent"));
            }
            load(
                &extent.use_key(&key).encode(),
                &codec::encode(&extent.stored().len),
            )?;
            Ok(Some((key, extent)))
        }
        _ => Ok(None),
    }
}

/// How the live bytes change, by the ids of [`LiveKey`].
#[derive(Default)]
struct Live(BTreeMap<SegmentId, i64>);

impl Live {
    fn count(&mut self, extent: Option<(ExtentKey, Extent)>, sign: i64) {
        let Some((_, extent)) = extent else { return };
        for segment in [extent.segment, SegmentId::default()] {
            let sum = self.0.entry(segment).or_default();
            *sum = sum.saturating_add(sign * extent.stored().len as i64);
        }
    }
}

/// The checkpoint and the journal, as what an index is built from.
struct Chain(Arc<Shards>, Arc<Journal>);

impl Source for Chain {
    fn store(&self) -> StoreId {
        self.0.store
    }

    fn checkpoint(&self) -> Point {
        self.1.chain().checkpoint.name.start
    }

    fn entries(&self, at: Point, load: &mut Load<'_>) -> Result<Point> {
        let (mut live, mut extents_end) = (Live::default(), ExtentKey::default());
        let mut visit = |key: &[u8], value: &[u8]| {
            if is_derived(key) {
                return Ok(());
            }
            if let Some((key, extent)) = derive(key, value, load)? {
                if key < extents_end {
                    return Err(malformed("an extent"));
                }
                (extents_end.ino, extents_end.offset) = (key.ino, key.offset + extent.len);
                live.count(Some((key, extent)), 1);
            }
            load(key, value)
        };
        let at = self
            .0
            .peers
            .unless_short(|| self.1.replay(at, &mut visit))?;
        for (segment, bytes) in live.0 {
            load(
                &LiveKey { segment }.encode(),
                &codec::encode(&(bytes as u64)),
            )?;
        }
        Ok(at)
    }
}
