//! Sends finished stripes to the disks, in batches that keep a hard disk from seeking.
//!
//! While the disks are busy, each segment's finished stripes are queued in memory. They are then
//! sent together as a *batch*, which each disk writes sequentially. A hard disk streams about 2 MB
//! in the time of one seek, and a cell is only 256 KiB. So batches are made much longer when the
//! disks have to seek between them: when several segments are growing, or when data is being moved.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::encode::FinishedStripe;
use super::fetch::block_offset_in_segment_file;
use super::slab;
use crate::format::ids::SegmentId;
use crate::memory::ScaledSize;
use crate::shards::{ActiveDisk, DiskWriteBatch, IoQueueKind, retry_releasing_reserved_space};

/// The disks count as busy while at least this many bytes of stripes are being written to them.
/// About this much of the newest stripes is also kept in memory until the next commit.
const IN_FLIGHT_BYTES_TO_CONSIDER_DISKS_BUSY: ScaledSize = ScaledSize(24 << 20);

/// Sizes in bytes that govern how stripes are batched.
#[derive(Clone, Copy)]
struct WriteBatchLimits {
    /// A segment's queued stripes are sent once they reach this size.
    batch_bytes: ScaledSize,
    /// The writer waits while more than this many bytes of stripes are queued or being written.
    max_bytes: ScaledSize,
}

/// The limits on batching while the disks write one segment and do nothing else. Small batches are
/// enough, since no seeks come between them.
const BATCH_LIMITS_FOR_SEQUENTIAL_WRITES: WriteBatchLimits = WriteBatchLimits {
    batch_bytes: ScaledSize(12 << 20),
    max_bytes: ScaledSize(48 << 20),
};
/// The limits on batching while the disks also have other work. Each batch then costs a hard disk a
/// seek, so batches are long.
const BATCH_LIMITS_WHILE_DISKS_SEEK: WriteBatchLimits = WriteBatchLimits {
    batch_bytes: ScaledSize(64 << 20),
    max_bytes: ScaledSize(160 << 20),
};

/// Once read-ahead, buffered writes and stripes together use this many bytes of memory, the stripes
/// that wait to be written are held to the lower of their two limits, even if that makes the disks
/// seek more.
const MEMORY_PRESSURE_THRESHOLD_BYTES: ScaledSize = ScaledSize(280 << 20);

/// The most stripes in one write call to a disk. None of their memory is freed until all of them
/// are written.
const MAX_STRIPES_PER_WRITE: usize = 4;

/// What else the disks are doing while stripes are sent to them. Any such work makes a hard disk
/// seek between batches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OtherDiskWork {
    None,
    /// Other segments are growing too. The disks are idle whenever no stripe is being written.
    Writes,
    /// The data is being read from the same disks, so they are busy even when no stripe is being
    /// written.
    Reads,
}

/// The finished stripes of one segment that have not been sent yet.
#[derive(Default)]
struct QueuedStripes {
    /// The stripes, oldest first.
    stripes: Vec<Arc<FinishedStripe>>,
    /// The disks to write to, each with its stripe column. These were in service when the last of
    /// the stripes was finished, and so for the earlier ones too: no disk joins an open segment.
    disks: Vec<(usize, Arc<ActiveDisk>)>,
}

/// Returns the memory that `stripes` take once they are encoded.
fn memory_bytes<'a>(stripes: impl IntoIterator<Item = &'a Arc<FinishedStripe>>) -> usize {
    stripes
        .into_iter()
        .map(|stripe| stripe.memory_bytes())
        .sum()
}

/// Queues finished stripes, writes them to the disks in batches, and limits their memory.
#[derive(Default)]
pub(super) struct StripeWriteQueue {
    queued: BTreeMap<SegmentId, QueuedStripes>,
    /// The writes that have been started and not waited for, oldest first, each with its stripes.
    in_flight: VecDeque<(Arc<[Arc<FinishedStripe>]>, DiskWriteBatch)>,
    /// The most recently sent stripes. They stay in memory so that they can be written again if
    /// their sync fails.
    newest: VecDeque<Arc<FinishedStripe>>,
    /// Stripes that reached too few disks to be decoded. They stay readable in memory until the
    /// next commit that syncs the segments takes charge of them.
    unwritten: Vec<Arc<FinishedStripe>>,
}

impl StripeWriteQueue {
    /// Queues a stripe to be sent with the other stripes of its segment. `disks` has each disk to
    /// write to, with its stripe column.
    pub fn enqueue(&mut self, stripe: Arc<FinishedStripe>, disks: Vec<(usize, Arc<ActiveDisk>)>) {
        let queued = self.queued.entry(stripe.segment.id).or_default();
        queued.stripes.push(stripe);
        queued.disks = disks;
    }

    /// Starts writing the stripes that are queued for `segment`. Call this before queueing any
    /// other operation on the segment's files, such as a sync.
    pub fn start_writing_queued_stripes(&mut self, segment: SegmentId) {
        let queued = self.queued.remove(&segment).unwrap_or_default();
        for stripes in queued.stripes.chunks(MAX_STRIPES_PER_WRITE) {
            let stripes: Arc<[_]> = stripes.into();
            let mut writes = DiskWriteBatch::default();
            for &(position, ref active_disk) in &queued.disks {
                let stripes = Arc::clone(&stripes);
                writes.start_job(active_disk, IoQueueKind::Write, move |disk| {
                    let cells = Vec::from_iter(stripes.iter().map(|stripe| stripe.cell(position)));
                    let offset = block_offset_in_segment_file(stripes[0].first_row);
                    retry_releasing_reserved_space(disk, || {
                        disk.write_vectored(&stripes[0].segment.file, offset, &cells)
                    })
                });
            }
            self.newest.extend(stripes.iter().cloned());
            self.in_flight.push_back((stripes, writes));
        }
        while memory_bytes(self.newest.iter().skip(1))
            > IN_FLIGHT_BYTES_TO_CONSIDER_DISKS_BUSY.len()
        {
            self.newest.pop_front();
        }
    }

    /// Starts writing any batch of queued stripes that is large enough or that the disks are idle
    /// for, and waits for the oldest writes while too many stripes are in memory.
    pub fn submit_batches_with_backpressure(&mut self, other_work: OtherDiskWork) {
        let limits = if other_work != OtherDiskWork::None {
            BATCH_LIMITS_WHILE_DISKS_SEEK
        } else {
            BATCH_LIMITS_FOR_SEQUENTIAL_WRITES
        };
        loop {
            self.release_written_stripes();
            let batches = self
                .queued
                .iter()
                .map(|(&id, queued)| (memory_bytes(&queued.stripes), id));
            let in_flight = memory_bytes(self.in_flight.iter().flat_map(|(stripes, _)| &**stripes));
            let in_memory = in_flight + batches.clone().map(|(bytes, _)| bytes).sum::<usize>();
            let is_over_limit = in_memory > limits.max_bytes.len()
                || (in_memory > BATCH_LIMITS_FOR_SEQUENTIAL_WRITES.max_bytes.len()
                    && slab::bytes_in_use() > MEMORY_PRESSURE_THRESHOLD_BYTES.len());
            let disks_need_work = (is_over_limit
                && in_flight < IN_FLIGHT_BYTES_TO_CONSIDER_DISKS_BUSY.len())
                || (other_work == OtherDiskWork::None && in_flight == 0);
            // Disks that would otherwise be idle can afford a seek for a shorter batch.
            let batch_bytes = if other_work == OtherDiskWork::Writes && in_flight == 0 {
                BATCH_LIMITS_FOR_SEQUENTIAL_WRITES.batch_bytes
            } else {
                limits.batch_bytes
            };
            match batches.max() {
                Some((longest, id)) if longest >= batch_bytes.len() || disks_need_work => {
                    self.start_writing_queued_stripes(id)
                }
                _ if is_over_limit && self.in_flight.len() > 1 => self.wait_for_oldest_write(),
                _ => return,
            }
        }
    }

    /// Waits for the oldest running write. Keeps its stripes in memory if they reached too few
    /// disks to be decoded.
    fn wait_for_oldest_write(&mut self) {
        let (stripes, writes) = self.in_flight.pop_front().expect("a write is running");
        let segment = &stripes[0].segment;
        let done: Vec<_> = writes
            .wait()
            .succeeded
            .iter()
            .map(|disk| disk.shard())
            .collect();
        if !segment
            .erasure_code()
            .decodes(segment.stripe_columns_of_matching_shards(|shard| done.contains(&shard)))
        {
            self.unwritten.extend(stripes.iter().cloned());
        }
    }

    /// Drops the stripes of the oldest writes that have already ended, so that their memory can be
    /// freed. Does not wait.
    fn release_written_stripes(&mut self) {
        while self
            .in_flight
            .front()
            .is_some_and(|(_, writes)| writes.all_finished())
        {
            self.wait_for_oldest_write();
        }
    }

    /// Returns the stripes that a commit must keep in memory until its data is durable: the newest
    /// ones, and those that reached too few disks.
    pub fn take_stripes_to_keep_until_synced(&mut self) -> Vec<Arc<FinishedStripe>> {
        assert!(self.queued.is_empty(), "a commit has sent every stripe");
        self.release_written_stripes();
        self.newest
            .drain(..)
            .chain(self.unwritten.drain(..))
            .collect()
    }
}
