//! The map from a file's ranges to addresses. Each change here keeps the derived keys in step.

use std::ops::{ControlFlow, Range};

use crate::error::Result;
use crate::format::ids::{Ino, SegmentId};
use crate::format::segment::{Extent, ExtentKey, Span, UseKey};
use crate::volume::{Lookup, Txn};

/// The most extents that one punch removes, which bounds a transaction's memory.
const PUNCH_LIMIT: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Punched {
    /// The bytes that had been stored.
    pub bytes: u64,
    /// The range is still to be punched up to here.
    pub rest: Option<u64>,
}

/// The extents that overlap `range`, cut to it, each with its offset.
pub(crate) fn within(
    from: &impl Lookup,
    ino: Ino,
    range: Range<u64>,
) -> Result<Vec<(u64, Extent)>> {
    let mut found = Vec::new();
    from.extents(ino, range.start, |offset, extent| {
        let part = offset.max(range.start)..(offset + extent.len).min(range.end);
        if !part.is_empty() {
            let cut = extent.slice(part.start - offset..part.end - offset);
            found.push((part.start, cut));
        }
        match offset + extent.len < range.end {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        }
    })?;
    Ok(found)
}

/// Visits each use of an address in `range`, and its length.
pub(crate) fn uses(
    from: &impl Lookup,
    segment: SegmentId,
    range: Range<u64>,
    mut visit: impl FnMut(UseKey, u64) -> ControlFlow<()>,
) -> Result<()> {
    let start = UseKey {
        segment,
        address: range.start,
        ..UseKey::default()
    };
    if let Some((key, len)) = from.floor(&start)?
        && key.address + len > range.start
        && visit(key, len).is_break()
    {
        return Ok(());
    }
    from.scan(&start, |key, len| match key.address < range.end {
        true => visit(key, len),
        false => ControlFlow::Break(()),
    })
}

pub(crate) fn is_used(from: &impl Lookup, segment: SegmentId, range: Range<u64>) -> Result<bool> {
    let mut used = false;
    uses(from, segment, range, |_, _| {
        used = true;
        ControlFlow::Break(())
    })?;
    Ok(used)
}

impl Txn<'_> {
    /// Makes a hole of `range`, working down from its end.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>) -> Result<Punched> {
        Ok(self.clear(ino, range, PUNCH_LIMIT)?.0)
    }

    /// Points a range of a file at `extent`, and returns how much of it was a hole.
    pub fn place(&mut self, ino: Ino, offset: u64, extent: Extent) -> Result<u64> {
        let (punched, before) = self.clear(ino, offset..offset + extent.len, usize::MAX)?;
        match before.filter(|(key, e)| key.offset + e.len == offset && e.is_followed_by(&extent)) {
            Some((key, before)) => self.resize(&key, before, before.len + extent.len),
            None => self.add(&ExtentKey { ino, offset }, extent),
        }
        Ok(extent.len - punched.bytes)
    }

    /// Points at `to` whatever part of a range still points at `from`, so that moving data cannot
    /// undo an overwrite.
    pub fn relocate(&mut self, ino: Ino, offset: u64, from: Span, to: Span) -> Result<()> {
        for (at, found) in within(self, ino, offset..offset + from.len)? {
            if let Some(moved) = found.moved(at - offset, from, to) {
                self.place(ino, at, moved)?;
            }
        }
        Ok(())
    }

    /// Also returns the extent that is now the last one before `range`.
    fn clear(
        &mut self,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<(Punched, Option<(ExtentKey, Extent)>)> {
        let (mut bytes, mut end, mut before) = (0, range.end, None);
        for _ in 0..limit {
            if end <= range.start {
                break;
            }
            let last = self.floor(&ExtentKey {
                ino,
                offset: end - 1,
            })?;
            let Some((key, old)) = last.clone().filter(|(k, e)| k.offset + e.len > range.start)
            else {
                return Ok((Punched { bytes, rest: None }, last));
            };
            if key.offset + old.len > end {
                let kept = old.slice(end - key.offset..old.len);
                self.add(&ExtentKey { ino, offset: end }, kept);
            }
            bytes += end.min(key.offset + old.len) - range.start.max(key.offset);
            end = key.offset;
            let kept = range.start.saturating_sub(key.offset);
            self.resize(&key, old, kept);
            before = (kept > 0).then(|| (key, old.slice(0..kept)));
        }
        let rest = (end > range.start).then_some(end);
        if before.is_none() && limit == usize::MAX && range.start > 0 {
            let offset = range.start - 1;
            before = self.floor(&ExtentKey { ino, offset })?;
        }
        Ok((Punched { bytes, rest }, before))
    }

    fn add(&mut self, key: &ExtentKey, extent: Extent) {
        self.resize(key, extent.slice(0..0), extent.len);
    }

    fn resize(&mut self, key: &ExtentKey, old: Extent, len: u64) {
        *self.live.entry(old.segment).or_default() += len as i64 - old.len as i64;
        if len == 0 {
            self.delete(key);
            self.delete(&old.use_key(key));
        } else {
            self.put(key, &Extent { len, ..old });
            self.put(&old.use_key(key), &len);
        }
    }
}
