//! Putting bytes in an open segment: new ones, and those that move out of another.

use std::collections::VecDeque;
use std::ops::{ControlFlow, Range};

use super::Commits;
use crate::coding::Chunk;
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec::malformed;
use crate::format::ids::{Ino, SegmentId};
use crate::format::segment::{Extent, ExtentKey, Span, UseKey};
use crate::pool::{Gauge, Pool};
use crate::stripe::{Pace, Stream};
use crate::volume::namespace::{is_used, uses};
use crate::volume::{Lookup, Txn};

/// How many extents are sorted by file at once.
const SORTED: usize = 64 << 10;
/// How many bytes are moved while writers wait.
pub(crate) const STEP: u64 = 2 << 20;

/// How many bytes are read in a run, between the runs that are written.
const BATCH: u64 = 48 << 20;

/// A range of a file, and where it lies.
pub(crate) struct Move {
    pub ino: Ino,
    pub offset: u64,
    pub from: Extent,
}

impl Commits {
    /// Appends the `chunks` of a write to `range` of a file, and has `record` point at their
    /// extents. The outer error says that nothing was recorded because appending failed.
    pub fn append<T, E: From<Error>>(
        &self,
        (ino, range): (Ino, Range<u64>),
        chunks: &[Chunk],
        gauge: &Gauge,
        record: impl FnOnce(&mut Txn, Vec<Extent>) -> Result<T, E>,
    ) -> Result<Result<T, E>> {
        let place = &|pool: &Pool, id| self.meter.site(pool, id);
        // The writer stays locked until the extents are in, so no commit can find their segment
        // empty and free it.
        let (mut writer, tripwire) = (self.writer.lock(), self.permit.tripwire());
        let stream = match gauge.has_room_for_streams() {
            true => writer.choose_stream(ino, range),
            false => Stream::SHARED,
        };
        let mut extents = Vec::new();
        for chunk in chunks {
            extents.extend(chunk.extents(writer.append(stream, &chunk.stored, place)?));
        }
        drop(tripwire);
        Ok(self.namespace.transact(|txn| record(txn, extents)))
    }

    /// Moves what is live from the address `from` on into the shared stream, file by file. What
    /// cannot be read stays, and is an error once the rest has moved.
    pub fn evacuate(&self, segment: SegmentId, from: u64, pace: Pace) -> Result<()> {
        let (mut next, mut result) = (from, Ok(()));
        loop {
            let mut found = self.users(segment, next)?;
            let Some(end) = found.last().map(|it| it.from.stored().addresses().end) else {
                return result;
            };
            found.sort_by_key(|it| (it.ino, it.offset));
            let moves = found.into_iter().flat_map(|it| it.parts(next));
            result = self.move_all(moves, pace)?.map_or(result, Err);
            next = end;
        }
    }

    /// The first extents that use `segment` from the address `from` on, in the order of addresses.
    fn users(&self, segment: SegmentId, from: u64) -> Result<Vec<Move>> {
        let (view, mut keys) = (self.namespace.view(), Vec::new());
        uses(&view, segment, from..u64::MAX, |key, _| {
            keys.push(key);
            match keys.len() < SORTED {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        })?;
        let user = |UseKey { ino, offset, .. }| {
            let from = view.get(&ExtentKey { ino, offset })?;
            let from = from.ok_or_else(|| malformed("the use of an address"))?;
            Ok(Move { ino, offset, from })
        };
        keys.into_iter().map(user).collect()
    }

    /// Moves ranges into the shared stream in the order given. Returns why some of them could not be
    /// read, and so stayed.
    pub fn move_all(&self, all: impl Iterator<Item = Move>, pace: Pace) -> Result<Option<Error>> {
        let (mut moves, mut bytes, mut unread) = (Vec::new(), Vec::new(), None);
        for part in self.read_ahead(all) {
            let Span {
                segment,
                address,
                len,
            } = part.from.stored();
            let start = bytes.len();
            bytes.resize(start + len as usize, 0);
            match self.reader.read(segment, address, &mut bytes[start..]) {
                Ok(()) => moves.push(part),
                Err(error) => {
                    bytes.truncate(start);
                    // It may have been deleted or moved since, and its segment freed.
                    if is_used(&self.namespace.view(), segment, address..address + len)? {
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

    /// Gives the moves as they are, and has their stripes fetched in batches before it does.
    fn read_ahead(&self, mut all: impl Iterator<Item = Move>) -> impl Iterator<Item = Move> {
        let (mut started, mut bytes) = (VecDeque::<Move>::new(), 0);
        std::iter::from_fn(move || {
            if bytes <= BATCH / 4 {
                let before = started.len();
                while bytes < BATCH
                    && let Some(next) = all.next()
                {
                    bytes += next.from.stored().len;
                    started.push_back(next);
                }
                let spans = started.range(before..).map(|it| it.from.stored());
                self.reader.fetch_ahead(spans, false);
            }
            started
                .pop_front()
                .inspect(|it| bytes -= it.from.stored().len)
        })
    }

    fn store_moved(&self, moves: &mut Vec<Move>, bytes: &mut Vec<u8>, pace: Pace) -> Result<()> {
        let place = &|pool: &Pool, id| self.meter.site(pool, id);
        let (mut writer, tripwire) = (self.writer.lock(), self.permit.tripwire());
        let mut copy = VecDeque::from(writer.append_moved(bytes, place)?);
        self.namespace.transact(|txn| {
            for Move { ino, offset, from } in moves.drain(..) {
                let mut done = 0;
                for to in from.copied_to(take(&mut copy, from.stored().len)) {
                    txn.relocate(ino, offset + done, from.slice(done..done + to.len), to)?;
                    done += to.len;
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

impl Move {
    /// It in parts of about a step, leaving out what is stored before `address`.
    fn parts(self, address: u64) -> impl Iterator<Item = Self> {
        let mut done = self.from.bytes_before(address);
        std::iter::from_fn(move || {
            let rest = Some(done..self.from.len).filter(|rest| !rest.is_empty())?;
            let (offset, from) = (self.offset + done, self.from.slice(rest).head(STEP));
            done += from.len;
            Some(Self {
                offset,
                from,
                ..self
            })
        })
    }
}

/// Removes the first `len` bytes of `spans`, and returns where they lie.
fn take(spans: &mut VecDeque<Span>, mut len: u64) -> Vec<Span> {
    let mut taken = Vec::new();
    while len > 0 {
        let span = spans.pop_front().expect("every moved byte was appended");
        if span.len > len {
            spans.push_front(span.slice(len..span.len));
        }
        taken.push(span.slice(0..len.min(span.len)));
        len = len.saturating_sub(span.len);
    }
    taken
}
