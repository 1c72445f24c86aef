//! The map from a file's ranges to addresses. Each change here keeps the derived keys in step.

use std::ops::{ControlFlow, Range};

use crate::error::Result;
use crate::format::ids::{Ino, SegmentId};
use crate::format::segment::{Extent, ExtentKey, UseKey};
use crate::volume::{Lookup, Txn};

/// The most extents that one punch removes, which bounds a transaction's memory.
const PUNCH_LIMIT: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Punched {
    /// How many of the file's bytes had not been holes.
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

/// Visits each use of an address in `range`, and its stored length. It relies on no two uses
/// overlapping, since it looks back by one alone.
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
            Some((key, before)) => {
                let len = before.len + extent.len;
                self.replace(&key, Some(before), Some(Extent { len, ..before }));
            }
            None => self.add(&ExtentKey { ino, offset }, extent),
        }
        Ok(extent.len - punched.bytes)
    }

    /// Points at `to` whatever part of a range still points at `from`, so that moving data cannot
    /// undo an overwrite.
    pub fn relocate(&mut self, ino: Ino, offset: u64, from: Extent, to: Extent) -> Result<()> {
        assert_eq!(from.len, to.len, "a copy holds as much of the file");
        for (at, found) in within(self, ino, offset..offset + from.len)? {
            let part = at - offset..at - offset + found.len;
            if found == from.slice(part.clone()) {
                self.place(ino, at, to.slice(part))?;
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
            let kept = (kept > 0).then(|| old.slice(0..kept));
            self.replace(&key, Some(old), kept);
            before = kept.map(|kept| (key, kept));
        }
        let rest = (end > range.start).then_some(end);
        if before.is_none() && limit == usize::MAX && range.start > 0 {
            let offset = range.start - 1;
            before = self.floor(&ExtentKey { ino, offset })?;
        }
        Ok((Punched { bytes, rest }, before))
    }

    fn add(&mut self, key: &ExtentKey, extent: Extent) {
        self.replace(key, None, Some(extent));
    }

    /// Where both are given, their stored bytes start at the same address.
    fn replace(&mut self, key: &ExtentKey, old: Option<Extent>, new: Option<Extent>) {
        for (extent, sign) in [(old, -1), (new, 1)] {
            if let Some(stored) = extent.map(|extent| extent.stored()) {
                *self.live.entry(stored.segment).or_default() += sign * stored.len as i64;
            }
        }
        match (old, new) {
            (_, Some(new)) => {
                self.put(key, &new);
                self.put(&new.use_key(key), &new.stored().len);
            }
            (Some(old), None) => {
                self.delete(key);
                self.delete(&old.use_key(key));
            }
            (None, None) => {}
        }
    }
}
