//! Counting every use of stored bytes from scratch, and holding the index to that.

use std::ops::ControlFlow;

use super::Namespace;
use super::derive::derive;
use super::extents::extent_of;
use super::past::go_on;
use super::txn::{Lookup, Raw};
use super::uses::{Census, uses};
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::{SavedKey, SnapshotKey};
use crate::format::ids::SegmentId;
use crate::format::key::Key;
use crate::format::segment::{Extent, ExtentKey, LiveKey, SharedKey, Span, UseKey};
use crate::index::Index;

/// How many keys are checked while writers wait.
const STEP: usize = 2048;

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Result<()> {
    holds.then_some(()).ok_or_else(|| {
        let message = format!(
            "the count of references is wrong: {}. Unmount the store, delete its index folder and \
             scrub again; if that does not help, please report it",
            otherwise()
        );
        Error::new(ErrorKind::Damaged, message)
    })
}

impl Namespace {
    /// Fails if room has leaked, or bytes that are in use do not count as such. `exists` says whether
    /// a segment is still there, and `between` is called with no lock held.
    pub fn audit(
        &self,
        exists: &dyn Fn(SegmentId) -> bool,
        between: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        for tag in [ExtentKey::TAG, SavedKey::TAG, UseKey::TAG] {
            self.each_key(tag, between, |index, key, value| match tag {
                UseKey::TAG => has_its_extent(index, key),
                _ => is_counted(index, key, value, exists),
            })?;
        }
        let mut segments = Vec::new();
        let mut sum = 0;
        let view = self.view();
        view.scan_all(&LiveKey::default(), |LiveKey { segment }, bytes| {
            let is_total = segment == SegmentId::default();
            sum += i128::from(bytes) * if is_total { -1 } else { 1 };
            segments.extend((!is_total).then_some(segment));
            ControlFlow::Continue(())
        })?;
        drop(view);
        require(sum == 0, || "the segments do not add up".to_owned())?;
        for segment in segments {
            between()?;
            recount(self.view().index(), segment)?;
        }
        Ok(())
    }

    fn each_key(
        &self,
        tag: u8,
        between: &mut dyn FnMut() -> Result<()>,
        check: impl Fn(&Index, &[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut next = Some(vec![tag]);
        while let Some(from) = next.take() {
            between()?;
            let (view, mut batch) = (self.view(), Vec::new());
            view.index().scan(&[tag], &from, &mut |key, value| {
                batch.push((key.to_vec(), value.to_vec()));
                go_on(batch.len() <= STEP)
            })?;
            next = (batch.len() > STEP).then(|| batch.swap_remove(STEP).0);
            batch
                .iter()
                .try_for_each(|(key, value)| check(view.index(), key, value))?;
        }
        Ok(())
    }
}

fn is_counted(
    index: &Index,
    key: &[u8],
    value: &[u8],
    exists: &dyn Fn(SegmentId) -> bool,
) -> Result<()> {
    let mut is_there = |key: &[u8], value: &[u8]| {
        let found = index.get(key, |own| own == value)?;
        require(found == Some(true), || {
            format!("the key {key:02x?} is not in the index")
        })
    };
    if let Some(Extent { segment, .. }) = derive(key, value, &mut is_there)? {
        let is_kept = exists(segment) && index.live_bytes(segment)? > 0;
        require(is_kept, || {
            format!("segment {segment} is used, and counts as free")
        })?;
    }
    let Some(SavedKey { generation, .. }) = SavedKey::decode(key) else {
        return Ok(());
    };
    let is_owned = Raw(index).get(&SnapshotKey { generation })?.is_some();
    require(is_owned, || {
        format!(
            "a value is saved for snapshot {}, which is gone",
            generation.0
        )
    })
}

fn has_its_extent(index: &Index, key: &[u8]) -> Result<()> {
    let user = UseKey::decode(key).unwrap_or_default();
    let found = extent_of(index, &user)?.map(|it| (it.segment, it.address));
    require(found == Some((user.segment, user.address)), || {
        format!("no extent has {user:?}")
    })
}

fn recount(index: &Index, segment: SegmentId) -> Result<()> {
    let (mut census, mut shared) = (Census::default(), Vec::new());
    uses(index, segment, 0..u64::MAX, |user, len| {
        census.count(Span::new(segment, user.address, len));
        ControlFlow::Continue(())
    })?;
    Raw(index).scan(
        &SharedKey {
            segment,
            address: 0,
        },
        |key, (len, count)| {
            shared.push((key.address..key.address + len, count));
            ControlFlow::Continue(())
        },
    )?;
    let runs = || census.runs().map(|(_, run)| run);
    let live: u64 = runs().map(|(range, _)| range.end - range.start).sum();
    let agrees = live == index.live_bytes(segment)? && runs().filter(|it| it.1 > 1).eq(shared);
    require(agrees, || {
        format!("segment {segment} has {live} bytes in use")
    })
}
