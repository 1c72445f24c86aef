//! The metadata as one sorted stream: a checkpoint with its journal laid over it.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::chain::Chain;
use super::copies::{CHUNK, Copies, no_sound_copy};
use crate::error::Result;
use crate::format::codec::malformed;
use crate::format::record::{ChangesReader, END};

/// A record's next change. The greatest is the one with the least key, from the latest record.
struct Cursor {
    sequence: u64,
    changes: ChangesReader,
}

impl Ord for Cursor {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.changes.key().cmp(self.changes.key())).then(self.sequence.cmp(&other.sequence))
    }
}

impl PartialOrd for Cursor {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Cursor {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Cursor {}

pub(super) type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<()>;

struct Overlay {
    cursors: BinaryHeap<Cursor>,
    /// The last key that the journal put or deleted.
    settled: Vec<u8>,
}

impl Overlay {
    fn read(copies: &Copies, chain: &Chain) -> Result<Self> {
        let mut cursors = BinaryHeap::new();
        for &file in &chain.journals {
            for frame in copies.frames(file, CHUNK).skip_while(
                |frame| matches!(frame, Ok((sequence, _)) if *sequence == file.name.start.sequence),
            ) {
                let (sequence, body) = frame?;
                let mut changes = ChangesReader::new(body)?;
                if changes.advance()? {
                    cursors.push(Cursor { sequence, changes });
                }
            }
        }
        let settled = Vec::new();
        Ok(Self { cursors, settled })
    }

    /// Gives the journal's last word on each key up to `limit`.
    fn emit_through(&mut self, limit: Option<&[u8]>, visit: Visit) -> Result<()> {
        while let Some(mut top) = self.cursors.peek_mut() {
            let key = top.changes.key();
            if limit.is_some_and(|limit| key > limit) {
                break;
            }
            if key != self.settled {
                key.clone_into(&mut self.settled);
                if let Some(value) = top.changes.value() {
                    visit(key, value)?;
                }
            }
            if !top.changes.advance()? {
                PeekMut::pop(top);
            }
        }
        Ok(())
    }
}

/// Visits each key and its value in ascending order. The journal is held in memory, as it is on
/// the disks, and the checkpoint streams by.
pub(super) fn merge(copies: &Copies, chain: &Chain, visit: Visit) -> Result<()> {
    chain.assert_linked();
    let mut overlay = Overlay::read(copies, chain)?;
    let mut previous = Vec::new();
    for frame in copies.frames(chain.checkpoint, CHUNK) {
        let (_, body) = frame?;
        if body == END {
            return overlay.emit_through(None, visit);
        }
        let mut changes = ChangesReader::new(body)?;
        while changes.advance()? {
            let key = changes.key();
            if key <= &previous[..] {
                return Err(malformed("a checkpoint's order"));
            }
            key.clone_into(&mut previous);
            overlay.emit_through(Some(key), visit)?;
            if let Some(value) = changes.value().filter(|_| key != overlay.settled) {
                visit(key, value)?;
            }
        }
    }
    Err(no_sound_copy(copies.store, chain.checkpoint.name))
}
