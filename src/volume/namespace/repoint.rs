//! Pointing every use of some stored bytes at a copy of them, in the live tree and in snapshots.

use std::ops::ControlFlow;

use super::past::{Past, Value};
use super::saving::Life;
use super::txn::{Raw, Txn};
use super::uses::uses;
use crate::error::Result;
use crate::format::codec::{self, malformed};
use crate::format::history::PastExtentKey;
use crate::format::ids::{Generation, Ino};
use crate::format::key::Key;
use crate::format::segment::{Extent, ExtentKey, Span, UseKey};

/// Gives the extents that take the place of one.
type Replacement<'a> = &'a dyn Fn(Extent) -> Vec<Extent>;

impl Txn<'_> {
    /// `to` is a new copy of `from`. Those who use `from` now are found by its addresses, so moving
    /// data can neither undo an overwrite nor miss a clone.
    pub fn repoint(&mut self, from: Span, to: Span) -> Result<()> {
        assert_eq!(from.len, to.len, "a copy holds as many bytes");
        self.recount.fresh(to);
        self.replace_uses(from, &|part| {
            vec![part.copied_to(to.slice(part.address - from.address..to.len))]
        })
    }

    /// The same, where the bytes of `old` have been coded afresh as `new`.
    pub fn recode(&mut self, old: &Extent, new: &[Extent]) -> Result<()> {
        new.iter().for_each(|it| self.note_stored(it));
        self.replace_uses(old.stored(), &|part| {
            let (wanted, mut end) = (part.offset_in(old)..part.offset_in(old) + part.len, 0);
            let overlap = |it: &Extent| {
                let start = end;
                end += it.len;
                let [from, to] = [wanted.start, wanted.end].map(|at| at.clamp(start, end) - start);
                (from < to).then(|| it.slice(from..to))
            };
            new.iter().filter_map(overlap).collect()
        })
    }

    fn replace_uses(&mut self, from: Span, with: Replacement) -> Result<()> {
        loop {
            let mut users = Vec::new();
            uses(self, from.segment, from.addresses(), |user, _| {
                users.push(user);
                ControlFlow::Continue(())
            })?;
            for user in &users {
                // Moving one value of a key can save another under a new generation.
                if Raw(&self.index).get(user)?.is_some() {
                    self.replace_use(user, from, with)?;
                }
            }
            self.recount.settle(&mut self.index)?;
            if users.is_empty() || self.history.is_none() {
                return Ok(());
            }
        }
    }

    fn replace_use(&mut self, user: &UseKey, from: Span, with: Replacement) -> Result<()> {
        let (ino, generation) = user.ino.split();
        let key = |offset: u64| ExtentKey { ino, offset }.encode();
        let value = |extent: Extent| -> Value { (extent.len > 0).then(|| codec::encode(&extent)) };
        let (life, old) = self.version(ino, user.offset, generation)?;
        let old = old.filter(|it| (it.segment, it.address) == (user.segment, user.address));
        let old = old.ok_or_else(|| malformed("the use of an address"))?;
        let [start, end] = [from.address, from.addresses().end].map(|it| old.bytes_before(it));
        let part = old.slice(start..end);
        if part.len == 0 || part.address < from.address {
            return Err(malformed("chunks that overlap"));
        }
        self.set_for(life, key(user.offset), value(old.slice(0..start)))?;
        if end < old.len {
            self.set_for(life, key(user.offset + end), value(old.slice(end..old.len)))?;
        }
        let mut at = user.offset + start;
        for new in with(part) {
            let mut moved = (at, new);
            // A long extent is moved in steps, and is one again afterwards.
            if let Some(offset) = self.offset_before(ino, at, generation)?
                && let (its_life, Some(before)) = self.version(ino, offset, generation)?
                && its_life == life
                && offset + before.len == at
                && before.is_followed_by(&new)
            {
                let len = before.len + new.len;
                moved = (offset, Extent { len, ..before });
            }
            self.set_for(life, key(moved.0), value(moved.1))?;
            at += new.len;
        }
        Ok(())
    }

    /// The extent at `offset` that is saved under `generation` or is live, and who sees it.
    fn version(
        &self,
        ino: Ino,
        offset: u64,
        generation: Generation,
    ) -> Result<(Life, Option<Extent>)> {
        let (index, key, next_ino) = (&*self.index, ExtentKey { ino, offset }, Ino::END);
        if self.history.is_none() {
            let (after, last) = (Generation(0), generation);
            return Ok((Life { after, last }, Raw(index).get(&key)?));
        }
        let extent = Past {
            index,
            generation,
            next_ino,
        }
        .get(&key)?;
        Ok((Life::of(index, &key.encode(), generation)?, extent))
    }

    /// Where the last such extent before `offset` starts.
    fn offset_before(&self, ino: Ino, offset: u64, generation: Generation) -> Result<Option<u64>> {
        let (raw, Some(offset)) = (Raw(&self.index), offset.checked_sub(1)) else {
            return Ok(None);
        };
        if generation == Generation::LIVE {
            return Ok(raw.floor(&ExtentKey { ino, offset })?.map(|it| it.0.offset));
        }
        let found = raw.floor(&PastExtentKey {
            ino,
            generation,
            offset,
        })?;
        Ok(found
            .filter(|it| it.0.generation == generation)
            .map(|it| it.0.offset))
    }
}
