//! Reading and changing the metadata by typed keys.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use crate::error::Result;
use crate::format::codec;
use crate::format::codec::malformed;
use crate::format::ids::{Ino, SegmentId};
use crate::format::key::Key;
use crate::format::segment::{Extent, ExtentKey, LiveKey};
use crate::index::Index;
use crate::lock::{ReadGuard, WriteGuard, rank};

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

pub(crate) fn decode<K: Key>(key: &[u8], value: &[u8]) -> Result<(K, K::Value)> {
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
pub(crate) struct View<'a>(pub(super) ReadGuard<'a, Index, rank::Index>);

impl Lookup for View<'_> {
    fn index(&self) -> &Index {
        &self.0
    }
}

/// Changes that happen together or not at all.
pub(crate) struct Txn<'a> {
    pub(super) index: WriteGuard<'a, Index, rank::Index>,
    /// How many keys it has put or deleted.
    pub(super) changed: u64,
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
    pub(super) fn count_live(&mut self) -> Result<Vec<SegmentId>> {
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
