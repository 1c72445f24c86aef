//! Compaction: copying what is live out of a segment, so that the segment can be freed.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::extents::{is_used, uses};
use super::{Lookup, Need, Tripwire, Volume};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{Ino, SegmentId};
use crate::format::segment::{Extent, UseKey};
use crate::stripe::{Pace, Segment};

/// How many extents are sorted by file at once.
const SORTED: usize = 64 << 10;
/// How many bytes are moved while writers wait.
pub(super) const STEP: u64 = 2 << 20;
/// Less than this is not worth a copy, and might be lost again to padding.
const LEAST_GAIN: u64 = 256 << 10;

/// A range of a file, and where it lies.
pub(super) struct Move {
    pub ino: Ino,
    pub offset: u64,
    pub from: Extent,
}

impl Volume {
    /// About how many bytes [`compact`](Self::compact) would copy.
    pub fn compaction_bytes(&self) -> Result<u64> {
        let segments = self.live_by_segment()?.into_iter();
        let worth_it = segments.filter(|(own, live)| own.size() >= live + LEAST_GAIN);
        let live: u64 = worth_it.map(|(_, live)| live).sum();
        Ok(live.max(self.scattered_bytes()?))
    }

    /// Puts scattered files in order, and gives back all the room that is worth a copy. With a
    /// disk out it copies nothing, and returns false.
    pub fn compact(&self, pace: Pace) -> Result<bool> {
        let all_serve = self.all_serve();
        let mut pace = |bytes| self.require_all_serving().and_then(|()| pace(bytes));
        if all_serve {
            self.defragment_all(&mut pace)?;
            self.commit_fully()?;
        }
        // Writers make new work all the while, so there is a bound on the rounds.
        for _ in 0..self.segments.all().len() {
            if !all_serve || !self.compact_beyond(0, &mut pace)? {
                break;
            }
        }
        self.tidy()?;
        self.await_removals();
        Ok(all_serve)
    }

    /// Compacts one segment if the store holds more than `spare` dead bytes. Returns whether it did.
    pub(super) fn compact_beyond(&self, spare: u64, pace: Pace) -> Result<bool> {
        let _compacting = self.haste.lock(&self.compacting);
        let stuck = self.stuck.lock().clone();
        let mut candidates = self.live_by_segment()?;
        let dead = |(segment, live): &(Arc<Segment>, u64)| segment.size().saturating_sub(*live);
        candidates.retain(|(segment, _)| !stuck.contains(&segment.id));
        if candidates.iter().map(dead).sum::<u64>() <= spare {
            return Ok(false);
        }
        let gauge = self.measure();
        let share = |found: &(Arc<Segment>, u64)| (dead(found) << 16) / found.0.size().max(1);
        let victim = (candidates.iter())
            .filter(|found| {
                found.1 == 0 || (dead(found) >= LEAST_GAIN && gauge.fits_in_reserve(found.1))
            })
            .max_by_key(|found| share(found));
        let Some((victim, _)) = victim else {
            return Ok(false);
        };
        match self.rewrite(victim.id, pace) {
            Err(error) if error.kind() == ErrorKind::Lost => self.stuck.lock().extend([victim.id]),
            other => other?,
        }
        Ok(true)
    }

    pub(super) fn compact_under_pressure(&self) -> Result<bool> {
        self.compact_beyond(0, &mut |_| Ok(()))
    }

    /// Moves all that is live out of a segment, and frees it.
    pub(super) fn rewrite(&self, id: SegmentId, pace: Pace) -> Result<()> {
        self.finish_writing(id)?;
        self.evacuate(id, 0, &mut |bytes| {
            self.commit_if_due()?;
            self.bound_memory(Need::Nothing)?;
            self.admit_metadata(Need::Nothing)?;
            pace(bytes)
        })?;
        self.emptied.lock().insert(id);
        self.commit_fully()
    }

    /// Makes sure that a segment is closed and synced.
    pub(super) fn finish_writing(&self, id: SegmentId) -> Result<()> {
        let is_open = self.writer.lock().open_segment() == Some(id);
        let is_unsynced =
            |segment: Arc<Segment>| segment.synced_rows < segment.record.stripes.rows();
        if is_open {
            self.close_segment()
        } else if self.segments.get(id).is_some_and(is_unsynced) {
            self.commit_fully()
        } else {
            Ok(())
        }
    }

    pub(super) fn live_by_segment(&self) -> Result<Vec<(Arc<Segment>, u64)>> {
        let with_live = |segment: Arc<Segment>| {
            let live = self.view().live_bytes(segment.id)?;
            Ok((segment, live))
        };
        self.segments.all().into_iter().map(with_live).collect()
    }

    /// Moves what is live from the address `from` on into the open segment, file by file. What
    /// cannot be read stays, and is an error once the rest has moved.
    pub(super) fn evacuate(&self, segment: SegmentId, from: u64, pace: Pace) -> Result<()> {
        let (mut next, mut result) = (from, Ok(()));
        loop {
            let mut found = Vec::new();
            uses(&self.view(), segment, next..u64::MAX, |key, len| {
                found.push((key, len));
                match found.len() < SORTED {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(()),
                }
            })?;
            let Some(end) = found.last().map(|(key, len)| key.address + len) else {
                return result;
            };
            found.sort_by_key(|(key, _)| (key.ino, key.offset));
            let moves = found.into_iter();
            let moves = moves.flat_map(|(key, len)| parts(key, len, next));
            result = self.move_all(moves, pace)?.map_or(result, Err);
            next = end;
        }
    }

    /// Moves ranges into the open segment in the order given. Returns why some of them could not be
    /// read, and so stayed.
    pub(super) fn move_all(
        &self,
        all: impl Iterator<Item = Move>,
        pace: Pace,
    ) -> Result<Option<Error>> {
        let (mut moves, mut bytes, mut unread) = (Vec::new(), Vec::new(), None);
        for part in all {
            let Extent {
                segment,
                address,
                len,
                ..
            } = part.from;
            let start = bytes.len();
            bytes.resize(start + len as usize, 0);
            match self.reader.read(segment, address, &mut bytes[start..]) {
                Ok(()) => moves.push(part),
                Err(error) => {
                    bytes.truncate(start);
                    // It may have been deleted or moved since, and its segment freed.
                    if is_used(&self.view(), segment, address..address + len)? {
                        unread = Some(error);
                    }
                }
            }
            if bytes.len() as u64 >= STEP {
                self.store_moved(&mut moves, &mut bytes, pace)?;
            }
        }
        self.store_moved(&mut moves, &mut bytes, pace)?;
        Ok(unread)
    }

    fn store_moved(&self, moves: &mut Vec<Move>, bytes: &mut Vec<u8>, pace: Pace) -> Result<()> {
        let limit = self.gauge().segment_rows();
        let (mut writer, tripwire) = (self.writer.lock(), Tripwire(self));
        let mut places = writer.append(bytes, limit)?.into_iter();
        self.transact(|txn| {
            let mut place = places.next();
            for Move { ino, offset, from } in moves.drain(..) {
                let mut done = 0;
                while let Some(to) = place.filter(|_| done < from.len) {
                    let len = to.len.min(from.len - done);
                    let part = from.slice(done..done + len);
                    txn.relocate(ino, offset + done, part, to.slice(0..len))?;
                    done += len;
                    place = Some(to.slice(len..to.len)).filter(|rest| rest.len > 0);
                    place = place.or_else(|| places.next());
                }
            }
            Ok::<_, Error>(())
        })?;
        drop((writer, tripwire));
        let moved = bytes.len() as u64;
        bytes.clear();
        pace(moved)
    }
}

/// A use, in parts of at most a step, leaving out the addresses before `from`.
fn parts(key: UseKey, len: u64, from: u64) -> impl Iterator<Item = Move> {
    let starts = (from.saturating_sub(key.address)..len).step_by(STEP as usize);
    starts.map(move |start| Move {
        from: Extent::new(key.segment, key.address + start, STEP.min(len - start)),
        ino: key.ino,
        offset: key.offset + start,
    })
}
