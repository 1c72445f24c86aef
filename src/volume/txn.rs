//! Reading and changing the metadata by typed keys.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use super::Volume;
use crate::error::{Error, Result};
use crate::format::codec::{self, malformed};
use crate::format::ids::{Ino, SegmentId};
use crate::format::key::Key;
use crate::format::segment::{Extent, ExtentKey, LiveKey};
use crate::index::Index;
use crate::lock::{ReadGuard, WriteGuard, rank};

/// What a change asks of the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// It adds something, and is refused on a full store.
    Room,
    /// It may lengthen what is there, and is refused only when the way out of a full store needs
    /// the room.
    Little,
    /// It removes something, or changes what has a bounded size. It is never refused.
    Nothing,
}

pub(crate) trait Lookup {
    fn index(&self) -> &Index;

    fn get<K: Key>(&self, key: &K) -> Result<Option<K::Value>> {
        self.index().get(&key.encode(), codec::decode)?.transpose()
    }

    /// Visits the keys from `from` on that have its first field.
    fn scan<K: Key>(
        &self,
        from: &K,
        visit: impl FnMut(K, K::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        scan(self.index(), &from.family(), from, visit)
    }

    /// Visits all keys of the kind from `from` on.
    fn scan_all<K: Key>(
        &self,
        from: &K,
        visit: impl FnMut(K, K::Value) -> ControlFlow<()>,
    ) -> Result<()> {
        scan(self.index(), &[K::TAG], from, visit)
    }

    /// The greatest key up to `at` that has its first field.
    fn floor<K: Key>(&self, at: &K) -> Result<Option<(K, K::Value)>> {
        let found = self.index().floor(&at.family(), &at.encode())?;
        found.map(|(key, value)| decode(&key, &value)).transpose()
    }

    /// Visits the extents of a file that end after `from`, each with its offset.
    fn extents(
        &self,
        ino: Ino,
        from: u64,
        mut visit: impl FnMut(u64, Extent) -> ControlFlow<()>,
    ) -> Result<()> {
        if let Some((key, first)) = self.floor(&ExtentKey { ino, offset: from })?
            && key.offset + first.len > from
            && visit(key.offset, first).is_break()
        {
            return Ok(());
        }
        let offset = from.saturating_add(1);
        self.scan(&ExtentKey { ino, offset }, |key, extent| {
            visit(key.offset, extent)
        })
    }

    /// The bytes of a segment that extents use. The default id gives those of all segments.
    fn live_bytes(&self, segment: SegmentId) -> Result<u64> {
        Ok(self.get(&LiveKey { segment })?.unwrap_or(0))
    }
}

impl Lookup for Index {
    fn index(&self) -> &Index {
        self
    }
}

pub(super) fn decode<K: Key>(key: &[u8], value: &[u8]) -> Result<(K, K::Value)> {
    let key = K::decode(key).ok_or_else(|| malformed("a key"))?;
    Ok((key, codec::decode(value)?))
}

fn scan<K: Key>(
    index: &Index,
    prefix: &[u8],
    from: &K,
    mut visit: impl FnMut(K, K::Value) -> ControlFlow<()>,
) -> Result<()> {
    let mut result = Ok(());
    index.scan(prefix, &from.encode(), &mut |key, value| {
        match decode(key, value) {
            Ok((key, value)) => return visit(key, value),
            Err(error) => result = Err(error),
        }
        ControlFlow::Break(())
    })?;
    result
}

/// The metadata, held still. Changes wait while one exists.
pub(crate) struct View<'a>(ReadGuard<'a, Index, rank::Index>);

impl Lookup for View<'_> {
    fn index(&self) -> &Index {
        &self.0
    }
}

/// Changes that happen together or not at all.
pub(crate) struct Txn<'a> {
    index: WriteGuard<'a, Index, rank::Index>,
    /// How many keys it has put or deleted.
    changed: u64,
    /// How each segment's live bytes change.
    pub(super) live: BTreeMap<SegmentId, i64>,
}

impl Lookup for Txn<'_> {
    fn index(&self) -> &Index {
        &self.index
    }
}

impl Txn<'_> {
    pub fn put<K: Key>(&mut self, key: &K, value: &K::Value) {
        self.changed += 1;
        self.index.set(key.encode(), Some(codec::encode(value)));
    }

    pub fn delete<K: Key>(&mut self, key: &K) {
        self.changed += 1;
        self.index.set(key.encode(), None);
    }

    /// Returns the segments that are left empty.
    fn count_live(&mut self) -> Result<Vec<SegmentId>> {
        let changes = std::mem::take(&mut self.live);
        let total = (SegmentId::default(), changes.values().sum());
        let mut emptied = Vec::new();
        for (segment, change) in changes.into_iter().chain([total]).filter(|c| c.1 != 0) {
            match self.live_bytes(segment)?.saturating_add_signed(change) {
                0 => {
                    self.delete(&LiveKey { segment });
                    emptied.push(segment);
                }
                live => self.put(&LiveKey { segment }, &live),
            }
        }
        Ok(emptied)
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        self.index.undo();
    }
}

impl Volume {
    /// Never hold a view across another call to the volume.
    pub fn view(&self) -> View<'_> {
        View(self.index.read())
    }

    /// Runs `change` alone, and keeps what it did only if it succeeds.
    pub fn update<T, E: From<Error>>(
        &self,
        need: Need,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        self.require_writable()?;
        self.bound_memory(need)?;
        match need {
            Need::Room => drop(self.require_room(0)?),
            Need::Little | Need::Nothing => self.admit_metadata(need)?,
        }
        let value = self.transact(change)?;
        self.note_activity();
        Ok(value)
    }

    pub(super) fn transact<T, E: From<Error>>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut txn = Txn {
            index: self.index.write(),
            changed: 0,
            live: BTreeMap::new(),
        };
        let value = change(&mut txn)?;
        let emptied = txn.count_live()?;
        txn.index.keep();
        if txn.changed > 0 {
            self.keys_changed.fetch_add(txn.changed, Ordering::Relaxed);
            self.emptied.lock().extend(emptied);
            self.changes.fetch_add(1, Ordering::SeqCst);
            self.note_change();
        }
        Ok(value)
    }
}
