//! Finished stripes on their way to the disks.
//!
//! While several segments grow at once, each one's stripes are gathered and sent in a run, so that
//! a hard disk seeks once for the run and not once for each stripe.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::buffer::Buffer;
use crate::disk::FileName;
use crate::format::ids::SegmentId;
use crate::shards::{Lane, Service, Shards, Writes, with_reserve};

/// So many bytes of stripes on their way keep the disks busy.
const FLYING_BYTES: usize = 24 << 20;
/// A run of this many bytes makes its seek cheap enough.
const RUN_BYTES: usize = 64 << 20;
/// The bytes that may be gathered or flying while several segments grow.
const GATHERED_BYTES: usize = 128 << 20;

/// An encoded stripe, and where it goes.
pub(super) struct Finished {
    pub blocks: Arc<Buffer>,
    pub file: FileName,
    pub offset: u64,
    /// Each disk, and its cell in `blocks`.
    pub cells: Vec<(Arc<Service>, Range<usize>)>,
}

#[derive(Default)]
pub(super) struct Flight {
    /// The stripes that have not been sent, oldest first.
    gathered: BTreeMap<SegmentId, Vec<Finished>>,
    /// The stripes whose writes have been started and not waited for, oldest first.
    flying: VecDeque<(Arc<Buffer>, Writes)>,
    /// Stripes that too few disks took. They stay readable in memory until the next cut.
    unwritten: Vec<Arc<Buffer>>,
}

impl Flight {
    pub fn gather(&mut self, segment: SegmentId, stripe: Finished) {
        self.gathered.entry(segment).or_default().push(stripe);
    }

    /// Starts to write what has been gathered for a segment. Whatever else is asked of its pieces
    /// must come after this.
    pub fn send(&mut self, segment: SegmentId) {
        for stripe in self.gathered.remove(&segment).unwrap_or_default() {
            let mut writes = Writes::default();
            for (service, cell) in stripe.cells {
                let (file, blocks) = (stripe.file.clone(), stripe.blocks.clone());
                writes.start(&service, Lane::Write, move |disk| {
                    with_reserve(disk, || {
                        disk.write(&file, stripe.offset, &blocks[cell.clone()])
                    })
                });
            }
            self.flying.push_back((stripe.blocks, writes));
        }
    }

    /// Sends the runs that are due, and waits for the oldest stripes while too many are in memory.
    pub fn hold_back(&mut self, shards: &Shards, is_one_of_several: bool) {
        let (long_enough, most) = match is_one_of_several {
            true => (RUN_BYTES, GATHERED_BYTES),
            false => (0, FLYING_BYTES),
        };
        loop {
            let bytes = |run: &[Finished]| run.iter().map(|it| it.blocks.len()).sum::<usize>();
            let runs = self.gathered.iter().map(|(&id, run)| (bytes(run), id));
            let flying: usize = self.flying.iter().map(|(blocks, _)| blocks.len()).sum();
            let is_over = flying + runs.clone().map(|(bytes, _)| bytes).sum::<usize>() > most;
            match runs.max() {
                Some((run, id)) if run >= long_enough || (is_over && flying < FLYING_BYTES) => {
                    self.send(id);
                }
                _ if is_over && self.flying.len() > 2 => self.await_oldest(shards),
                _ => return,
            }
        }
    }

    fn await_oldest(&mut self, shards: &Shards) {
        let (blocks, writes) = self.flying.pop_front().expect("some are flying");
        let done: Vec<_> = writes.wait().done.iter().map(|own| own.shard()).collect();
        if !shards.pool().decodes(&done) {
            self.unwritten.push(blocks);
        }
    }

    /// Hands over every stripe that is still in memory, for a cut to keep readable.
    pub fn take(&mut self) -> Vec<Arc<Buffer>> {
        assert!(self.gathered.is_empty(), "a cut covers no unsent stripe");
        let flying = self.flying.drain(..).map(|(blocks, _)| blocks);
        flying.chain(self.unwritten.drain(..)).collect()
    }
}
