//! Putting bytes in the open segment: new ones, and those that move out of another.

use std::ops::ControlFlow;

use super::Commits;
use crate::coding::Chunk;
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{Ino, SegmentId};
use crate::format::segment::{Extent, Span, UseKey};
use crate::stripe::Pace;
use crate::volume::Txn;
use crate::volume::namespace::{is_used, uses};

/// How many extents are sorted by file at once.
const SORTED: usize = 64 << 10;
/// How many bytes are moved while writers wait.
pub(crate) const STEP: u64 = 2 << 20;

/// A range of a file, and where it lies.
pub(crate) struct Move {
    pub ino: Ino,
    pub offset: u64,
    pub from: Span,
}

impl Commits {
    /// Appends `chunks`, and has `record` point at their extents. A new segment may have up to
    /// `limit` rows. The outer error says that nothing was recorded because appending failed.
    pub fn append<T, E: From<Error>>(
        &self,
        chunks: &[Chunk],
        limit: u32,
        record: impl FnOnce(&mut Txn, Vec<Extent>) -> Result<T, E>,
    ) -> Result<Result<T, E>> {
        // The writer stays locked until the extents are in, so no commit can find their segment
        // empty and free it.
        let (mut writer, tripwire) = (self.writer.lock(), self.permit.tripwire());
        let mut extents = Vec::new();
        for chunk in chunks {
            extents.extend(chunk.extents(writer.append(&chunk.stored, limit)?));
        }
        drop(tripwire);
        Ok(self.namespace.transact(|txn| record(txn, extents)))
    }

    /// Moves what is live from the address `from` on into the open segment, file by file. What
    /// cannot be read stays, and is an error once the rest has moved.
    pub fn evacuate(&self, segment: SegmentId, from: u64, pace: Pace) -> Result<()> {
        let (mut next, mut result) = (from, Ok(()));
        loop {
            let mut found = Vec::new();
            uses(
                &self.namespace.view(),
                segment,
                next..u64::MAX,
                |key, len| {
                    found.push((key, len));
                    match found.len() < SORTED {
                        true => ControlFlow::Continue(()),
                        false => ControlFlow::Break(()),
                    }
                },
            )?;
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
    pub fn move_all(&self, all: impl Iterator<Item = Move>, pace: Pace) -> Result<Option<Error>> {
        let (mut moves, mut bytes, mut unread) = (Vec::new(), Vec::new(), None);
        for part in all {
            let Span {
                segment,
                address,
                len,
            } = part.from;
            let start = bytes.len();
            bytes.resize(start + len as usize, 0);
            match self.reader.read(segment, address, &mut bytes[start..]) {
                Ok(()) => moves.push(part),
                Err(error) => {
                    bytes.truncate(start);
                    // It may have been deleted or moved since, and its segment freed.
                    if is_used(&self.namespace.view(), segment, part.from.addresses())? {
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
        let limit = self.meter.gauge().segment_rows();
        let (mut writer, tripwire) = (self.writer.lock(), self.permit.tripwire());
        let mut places = writer.append(bytes, limit)?.into_iter();
        self.namespace.transact(|txn| {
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

    /// Moves into stripes the bytes that an earlier mount left in the journal.
    pub fn unstage(&self) -> Result<()> {
        let mut left: Vec<SegmentId> = self.tail.staged.read().keys().map(|key| key.0).collect();
        left.dedup();
        for &id in &left {
            let size = self.segments.get(id).map_or(0, |segment| segment.size());
            match self.evacuate(id, size, &mut |_| Ok(())) {
                Err(error) if error.kind() == ErrorKind::NoSpace => return Ok(()),
                other => other?,
            }
        }
        match left.is_empty() {
            true => Ok(()),
            false => self.commit_fully(),
        }
    }
}

/// A use, in parts of at most a step, leaving out the addresses before `from`.
fn parts(key: UseKey, len: u64, from: u64) -> impl Iterator<Item = Move> {
    let starts = (from.saturating_sub(key.address)..len).step_by(STEP as usize);
    starts.map(move |start| Move {
        from: Span::new(key.segment, key.address + start, STEP.min(len - start)),
        ino: key.ino,
        offset: key.offset + start,
    })
}
