//! Reads up to 64 rows of a segment from the disks, using as few reads as the failures allow.
//!
//! A [`ErasureCodedRead`] first reads only the stripe columns (*positions*) that its caller wants.
//! If a block is missing, corrupt or slow to arrive, the fetch asks the erasure code which other
//! columns can rebuild it, and reads those. If that is not enough either, it reads every remaining
//! disk, and at last also waits for those that are slow or out of date.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Segment;
use super::buffer::AlignedBlockBuffer;
use super::faults::{BadBlockCounts, SegmentReadFaults};
use super::grid::{ErasureCodedBlockGrid, StripeColumnBlocks, row_mask};
use crate::disk::{
    Disk, MIN_DIRECT_IO_BYTES, is_out_of_descriptors_or_memory, is_server_unavailable_error,
    is_whole_file_read_error,
};
use crate::error::{Error, ErrorKind};
use crate::format::block::DISK_BLOCK_BYTES;
use crate::lock::Mutex;
use crate::lrc::ShardSet;
use crate::shards::not_answering_error;
use crate::shards::{
    DISK_IDENTIFICATION_TIMEOUT, DiskDriver, DiskJobBatch, IoQueueKind,
    MAX_BUSY_POLL_TIME_PER_READ, Repairs, StoreDisks, out_of_descriptors_or_memory_error,
};

/// If a disk takes longer than this to read, its blocks are decoded from other disks instead. A
/// drive that may be spinning up is given longer.
const READ_TIMEOUT_BEFORE_USING_PARITY: Duration = Duration::from_secs(1);
/// How long to wait for a slow disk when the data cannot be decoded without it.
const INDISPENSABLE_DISK_READ_TIMEOUT: Duration = Duration::from_secs(30);

/// The most stripes that one read call to a disk covers. The kernel splits a call of over 1 MiB
/// into several requests, which may then reach the drive in any order.
const MAX_STRIPES_PER_READ_CALL: usize = 4;
/// The most stripes that one read call covers on a disk that bills for each request, such as an S3
/// bucket.
const MAX_STRIPES_PER_READ_ON_PAID_STORAGE: usize = 48;

/// The result of reading consecutive blocks of a segment from one disk.
struct StripeColumnReadResult {
    column: StripeColumnBlocks,
    /// How many bytes were read. This is fewer than were requested if the file is too short.
    len: usize,
    /// How many blocks the disk could not read.
    unreadable: u64,
    /// The disk's error for the first block that it could not read.
    error: Option<io::Error>,
}

impl StripeColumnReadResult {
    fn without_io_errors(column: StripeColumnBlocks, len: usize) -> Self {
        Self {
            column,
            len,
            unreadable: 0,
            error: None,
        }
    }
}

/// A read in progress of up to 64 rows of a segment, where a row is one block on each disk. It
/// reads the wanted stripe columns, and further ones if it needs them to decode bad or missing
/// blocks.
pub(super) struct ErasureCodedRead {
    grid: ErasureCodedBlockGrid,
    /// The stripe columns whose blocks the caller needs.
    wanted_columns: ShardSet,
    /// The disk to read for each stripe column, or `None` if that disk is missing.
    drivers: Vec<Option<Arc<DiskDriver>>>,
    /// The stripe columns that can be read and have not been requested yet.
    unread: ShardSet,
    /// The stripe columns that are read only if the others are not enough, for example because
    /// their disk is slow, or was out of service when these blocks were written.
    last_resort: ShardSet,
    /// How long a disk may take to answer before its blocks are decoded from other disks instead.
    timeout: Duration,
    /// The disk reads that have been started, each tagged with its stripe column.
    calls: Option<DiskJobBatch<usize, StripeColumnReadResult>>,
    faults: SegmentReadFaults,
    /// The store's statistics on reads that needed decoding.
    repairs: Arc<Mutex<Repairs>>,
}

impl ErasureCodedRead {
    /// Prepares to read the `wanted` stripe columns of `segment`, for the block indexes in `rows`.
    /// Starts no reads.
    pub fn new(
        shards: &StoreDisks,
        segment: Arc<Segment>,
        rows: Range<u32>,
        wanted: ShardSet,
    ) -> Self {
        assert!(
            (wanted - ShardSet::all(segment.shards.len())).is_empty(),
            "only the segment's positions are wanted"
        );
        let drivers: Vec<_> = segment
            .shards
            .iter()
            .map(|&shard| shards.driver_for_reading(shard))
            .collect();
        let present: ShardSet = (0..drivers.len())
            .filter(|&at| drivers[at].is_some())
            .collect();
        let is_last_resort = |&at: &usize| {
            let missed = segment.first_block_missed_while_offline(segment.shards[at]);
            // Avoid a disk whose folder was closed after a failure. Reading it would open the
            // folder again, which keeps its filesystem from being unmounted.
            let is_slow_or_detached = |driver: &Arc<DiskDriver>| {
                driver.read_stall_time() >= driver.read_timeout(READ_TIMEOUT_BEFORE_USING_PARITY)
                    || !driver.is_disk_kept_open()
            };
            missed.is_some_and(|from| from <= rows.start)
                || drivers[at].as_ref().is_some_and(is_slow_or_detached)
        };
        let last_resort = present.iter().filter(is_last_resort).collect();
        let faults = SegmentReadFaults {
            absent: ShardSet::all(drivers.len()) - present,
            ..SegmentReadFaults::default()
        };
        Self {
            grid: ErasureCodedBlockGrid::new(segment, rows),
            wanted_columns: wanted,
            drivers,
            unread: present - last_resort,
            last_resort,
            timeout: READ_TIMEOUT_BEFORE_USING_PARITY,
            calls: None,
            faults,
            repairs: Arc::clone(&shards.repairs),
        }
    }

    /// Makes this fetch read the stripe columns `positions` only if the others are not enough.
    pub fn reading_columns_only_if_needed(mut self, positions: ShardSet) -> Self {
        self.last_resort |= self.unread & positions;
        self.unread -= positions;
        self
    }

    /// Makes the fetch wait for slow disks instead of decoding around them, as background work
    /// should.
    pub fn waiting_for_slow_disks(mut self) -> Self {
        self.timeout = DISK_IDENTIFICATION_TIMEOUT;
        self.unread |= std::mem::take(&mut self.last_resort);
        self
    }

    /// Starts the first disk reads of all `fetches` as read-ahead, without waiting for them.
    /// Fetches whose blocks follow one another on a disk share one read call.
    pub fn start_read_ahead(fetches: &mut [Self]) {
        let follows = |a: &Self, b: &Self| {
            a.grid.segment.id == b.grid.segment.id && a.grid.rows.end == b.grid.rows.start
        };
        let max_batch_len = |batch: &[Self]| {
            let mut drivers = batch[0].drivers.iter().flatten();
            if drivers.any(|driver| driver.disk_kind_properties().is_billed) {
                MAX_STRIPES_PER_READ_ON_PAID_STORAGE
            } else {
                MAX_STRIPES_PER_READ_CALL
            }
        };
        for batch in fetches
            .chunk_by_mut(follows)
            .flat_map(|batch| batch.chunks_mut(max_batch_len(batch)))
        {
            let needed = batch[0].columns_to_read_next();
            if batch
                .iter()
                .all(|fetch| fetch.columns_to_read_next() == needed)
            {
                Self::start_coalesced_disk_reads(batch, needed);
            } else {
                for single in batch.chunks_mut(1) {
                    Self::start_coalesced_disk_reads(single, single[0].columns_to_read_next());
                }
            }
        }
    }

    /// Starts one read on the disk of each stripe column in `positions`, which covers all the
    /// fetches in `batch`. Those must be for consecutive rows of one segment.
    fn start_coalesced_disk_reads(batch: &mut [Self], positions: ShardSet) {
        batch.iter_mut().for_each(|fetch| fetch.unread -= positions);
        for at in positions {
            let driver = batch[0].disk_driver_for_column(at).clone();
            let segment = batch[0].grid.segment.clone();
            if driver.stall_time_relative_to_other_disks(IoQueueKind::ReadAhead)
                >= INDISPENSABLE_DISK_READ_TIMEOUT
            {
                batch.iter_mut().for_each(|fetch| {
                    fetch.record_column_read_result(at, Err(not_answering_error()))
                });
                continue;
            }
            let first = batch[0].grid.rows.start;
            let cells: Vec<_> = batch.iter().map(|fetch| fetch.grid.rows.len()).collect();
            let job = move |disk: &dyn Disk| {
                read_column_of_consecutive_stripes(disk, &segment, at, first, &cells)
            };
            let calls = batch
                .iter_mut()
                .map(|fetch| fetch.calls.get_or_insert_default());
            DiskJobBatch::start_one_job_for_several_batches(
                calls,
                at,
                &driver,
                IoQueueKind::ReadAhead,
                job,
            );
        }
    }

    pub fn wanted_columns(&self) -> ShardSet {
        self.wanted_columns
    }

    /// Reads and decodes until all the wanted blocks are valid or nothing is left to try. Returns
    /// the blocks, of which some may still be missing, and the faults that were found.
    pub fn finish_reading_and_decode(mut self) -> (ErasureCodedBlockGrid, SegmentReadFaults) {
        self.read_until_decodable();
        let mut repair = None;
        if !self.grid.are_columns_fully_valid(self.wanted_columns) {
            repair = Some(self.decode_locality_and_read_bytes());
            self.grid.decode(self.wanted_columns);
        }
        for timeout in [self.timeout, INDISPENSABLE_DISK_READ_TIMEOUT] {
            if self.grid.are_columns_fully_valid(self.wanted_columns) {
                break;
            }
            // Read every remaining disk, even those that the erasure code did not ask for, since
            // any may help. The second round also waits for the slow and out-of-date disks.
            if timeout == INDISPENSABLE_DISK_READ_TIMEOUT {
                self.unread = std::mem::take(&mut self.last_resort);
            }
            self.timeout = timeout;
            self.start_reading_columns(self.unread, true);
            self.read_until_decodable();
            self.grid
                .decode_tolerating_wrong_parity(self.wanted_columns);
            let blocks = self.faults.answered.len() * self.grid.rows.len();
            repair = Some((false, (blocks * DISK_BLOCK_BYTES) as u64));
        }
        if let Some((is_local, bytes)) =
            repair.filter(|_| self.grid.are_columns_fully_valid(self.wanted_columns))
        {
            self.repairs.lock().record_repair(is_local, bytes);
        }
        let wrong = self
            .grid
            .wrong_parity
            .iter()
            .map(|position| BadBlockCounts {
                position,
                unreadable: 0,
                wrong: 1,
            });
        self.faults.bad.extend(wrong);
        (self.grid, self.faults)
    }

    /// Reads every disk, and decodes what it can from those that answer promptly. Records no faults
    /// and no statistics.
    pub fn finish_without_recording_faults(mut self) -> ErasureCodedBlockGrid {
        let all = self.unread | self.last_resort;
        self.start_reading_columns(all, false);
        for (at, answer) in self
            .calls
            .take()
            .unwrap_or_default()
            .wait_for_all_results_with_wall_clock_timeout(READ_TIMEOUT_BEFORE_USING_PARITY)
        {
            self.record_column_read_result(at, answer);
        }
        self.grid
            .decode_tolerating_wrong_parity(self.wanted_columns);
        self.grid
    }

    /// Returns whether every missing block can be decoded from its own parity group alone, and how
    /// many bytes decoding has to read.
    fn decode_locality_and_read_bytes(&self) -> (bool, u64) {
        let code = self.grid.segment.erasure_code();
        let mut is_local = true;
        let mut blocks = 0;
        for (rows, valid) in self.grid.row_ranges_with_same_valid_columns() {
            let missing = self.wanted_columns - valid;
            if missing.is_empty() {
                continue;
            }
            let plan = code.plan(missing, valid).ok();
            blocks += rows.len() * plan.as_ref().map_or(0, |plan| plan.sources().len());
            is_local &= plan.is_some_and(|plan| plan.is_local());
        }
        (is_local, (blocks * DISK_BLOCK_BYTES) as u64)
    }

    /// Waits for the running reads and starts further ones, until the wanted blocks can be decoded
    /// or no unread disk would help.
    fn read_until_decodable(&mut self) {
        loop {
            while let Some((at, answer)) = self
                .calls
                .as_mut()
                .and_then(|calls| calls.wait_for_next_result_allowing_spin_up(self.timeout))
            {
                self.record_column_read_result(at, answer);
            }
            let needed = self.columns_to_read_next();
            if needed.is_empty() {
                return;
            }
            self.start_reading_columns(needed, true);
        }
    }

    /// Returns the stripe columns to read next: enough of the unread ones to read or decode the
    /// wanted blocks, assuming that they all turn out to be intact.
    fn columns_to_read_next(&self) -> ShardSet {
        if self.grid.are_columns_fully_valid(self.wanted_columns) {
            return ShardSet::EMPTY;
        }
        let mut needed = self.wanted_columns & self.unread;
        for (_, valid) in self.grid.row_ranges_with_same_valid_columns() {
            let missing = self.wanted_columns - valid - self.unread;
            if !missing.is_empty() {
                let plan = self
                    .grid
                    .segment
                    .erasure_code()
                    .plan(missing, valid | self.unread);
                needed |= plan.map_or(self.unread, |plan| plan.sources() & self.unread);
            }
        }
        needed
    }

    /// Starts reading the stripe columns `positions` from their disks. With `try_page_cache`, a
    /// small read is first tried on this thread, if that can be done without sleeping.
    fn start_reading_columns(&mut self, mut positions: ShardSet, try_page_cache: bool) {
        debug_assert!((positions & self.faults.absent).is_empty());
        self.unread -= positions;
        let first = self.grid.rows.start;
        let height = self.grid.rows.len();
        if try_page_cache && height * DISK_BLOCK_BYTES < MIN_DIRECT_IO_BYTES {
            positions = self.poll_page_cache(positions);
        }
        for at in positions {
            let driver = self.disk_driver_for_column(at).clone();
            let segment = self.grid.segment.clone();
            if driver.stall_time_relative_to_other_disks(IoQueueKind::Read)
                < INDISPENSABLE_DISK_READ_TIMEOUT
            {
                let blocks = AlignedBlockBuffer::new(height);
                let job = move |disk: &dyn Disk| {
                    read_and_verify_stripe_column(disk, &segment, at, first, blocks)
                };
                self.calls
                    .get_or_insert_default()
                    .start_job(at, &driver, IoQueueKind::Read, job);
            } else {
                self.faults.timed_out.insert(at);
            }
        }
    }

    /// Reads the blocks that are in the kernel's page cache, and briefly polls the cache for those
    /// of fast disks, which saves two thread wake-ups on a solid-state drive. Returns the stripe
    /// columns that still have to be read.
    fn poll_page_cache(&mut self, positions: ShardSet) -> ShardSet {
        let uncached = self.read_from_page_cache(positions);
        let is_quick = |&at: &usize| {
            self.disk_driver_for_column(at)
                .should_busy_poll_uncached_read()
        };
        let polled: ShardSet = uncached.iter().filter(is_quick).collect();
        let start = Instant::now();
        let mut awaited = polled;
        // Do not yield in this loop. On a busy machine, that would give the core away for a whole
        // time slice, which is a hundred times as long as the read.
        while !awaited.is_empty() && start.elapsed() < MAX_BUSY_POLL_TIME_PER_READ {
            awaited = self.read_from_page_cache(awaited);
        }
        for at in polled {
            self.disk_driver_for_column(at)
                .polling
                .record_busy_poll_outcome(!awaited.contains(at));
        }
        (uncached - polled) | awaited
    }

    /// Reads those of the stripe columns `positions` that are in the kernel's page cache, and
    /// returns the rest.
    fn read_from_page_cache(&mut self, mut positions: ShardSet) -> ShardSet {
        let segment = self.grid.segment.clone();
        let rows = self.grid.rows.clone();
        for at in positions {
            let mut blocks = AlignedBlockBuffer::new(rows.len());
            if self.disk_driver_for_column(at).try_read_from_page_cache(
                &segment.file,
                block_offset_in_segment_file(rows.start),
                &mut blocks,
            ) {
                let len = blocks.len();
                let column = StripeColumnBlocks::from_blocks_verifying_checksums(
                    &segment, at, rows.start, blocks, len,
                );
                self.record_column_read_result(
                    at,
                    Ok(StripeColumnReadResult::without_io_errors(column, len)),
                );
                positions -= ShardSet::single(at);
            }
        }
        positions
    }

    fn disk_driver_for_column(&self, at: usize) -> &Arc<DiskDriver> {
        self.drivers[at]
            .as_ref()
            .expect("only present disks are read")
    }

    /// Handles the result of reading the stripe column `at`: keeps the blocks that arrived, and
    /// records any error, timeout or bad block.
    fn record_column_read_result(&mut self, at: usize, answer: io::Result<StripeColumnReadResult>) {
        let height = self.grid.rows.len();
        match answer {
            Ok(answer) => {
                let blocks_read = answer.len / DISK_BLOCK_BYTES;
                let failed =
                    u64::from((row_mask(0..blocks_read) & !answer.column.valid).count_ones());
                if failed > 0 {
                    let wrong = failed.saturating_sub(answer.unreadable);
                    self.faults.bad.push(BadBlockCounts {
                        position: at,
                        unreadable: answer.unreadable,
                        wrong,
                    });
                }
                if let Some(error) = answer.error {
                    self.faults.errors.push((at, error));
                }
                if blocks_read < height {
                    self.faults.truncated.insert(at);
                }
                self.faults.answered.insert(at);
                self.grid.merge_column(at, answer.column);
            }
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                self.faults.timed_out.insert(at);
                self.last_resort.insert(at);
            }
            Err(error) if is_out_of_descriptors_or_memory(&error) => {
                self.faults.transient_error = Some(out_of_descriptors_or_memory_error(error))
            }
            Err(error) if is_server_unavailable_error(&error) => {
                let message = format!(
                    "cannot read {:?}: {error}",
                    self.disk_driver_for_column(at).location
                );
                self.faults.transient_error = Some(Error::new(ErrorKind::Io, message));
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let path = &self.disk_driver_for_column(at).location;
                let message = format!(
                    "a data file on the disk {path:?} may not be read: {error}. `lrcfs-admin \
                     status` says what to do"
                );
                self.faults.transient_error = Some(Error::new(ErrorKind::Io, message));
            }
            Err(error) => {
                self.faults.truncated.insert(at);
                self.faults.errors.push((at, error));
            }
        }
    }
}

/// Returns the byte offset of the block number `row` in a segment's file on any one disk.
pub(super) fn block_offset_in_segment_file(row: u32) -> u64 {
    u64::from(row) * DISK_BLOCK_BYTES as u64
}

/// Reads and verifies the stripe column `position` of several consecutive stripes in a single call,
/// starting at the block `first_row`. `heights` gives each stripe's blocks per disk. If that call
/// fails, reads each stripe separately.
fn read_column_of_consecutive_stripes(
    disk: &dyn Disk,
    segment: &Segment,
    position: usize,
    mut first_row: u32,
    heights: &[usize],
) -> io::Result<Vec<StripeColumnReadResult>> {
    let mut cells: Vec<_> = heights
        .iter()
        .map(|&height| AlignedBlockBuffer::new(height))
        .collect();
    let mut buffers: Vec<&mut [u8]> = cells.iter_mut().map(|cell| &mut cell[..]).collect();
    let mut bytes_left = match disk.read_vectored(
        &segment.file,
        block_offset_in_segment_file(first_row),
        &mut buffers,
    ) {
        Err(error) if is_whole_file_read_error(&error) => return Err(error),
        read => read.ok(),
    };
    let answer = |blocks: AlignedBlockBuffer| {
        let row = first_row;
        first_row += (blocks.len() / DISK_BLOCK_BYTES) as u32;
        let Some(bytes_left) = &mut bytes_left else {
            return read_and_verify_stripe_column(disk, segment, position, row, blocks);
        };
        let len = blocks.len().min(*bytes_left);
        *bytes_left -= len;
        Ok(StripeColumnReadResult::without_io_errors(
            StripeColumnBlocks::from_blocks_verifying_checksums(
                segment, position, row, blocks, len,
            ),
            len,
        ))
    };
    cells.into_iter().map(answer).collect()
}

/// Fills `blocks` from the segment's file on one disk, starting at the block `first_row`, and
/// checks each block's checksum. `position` is the stripe column that the disk stores.
fn read_and_verify_stripe_column(
    disk: &dyn Disk,
    segment: &Segment,
    position: usize,
    first_row: u32,
    mut blocks: AlignedBlockBuffer,
) -> io::Result<StripeColumnReadResult> {
    let mut unreadable = 0;
    let mut error = None;
    let len = match disk.read(
        &segment.file,
        block_offset_in_segment_file(first_row),
        &mut blocks,
    ) {
        Ok(len) => len,
        Err(error) if is_whole_file_read_error(&error) => return Err(error),
        // Retry block by block, so that one unreadable sector does not lose the blocks around it.
        Err(_) => {
            for (block, row) in blocks.chunks_mut(DISK_BLOCK_BYTES).zip(first_row..) {
                let read = disk.read(&segment.file, block_offset_in_segment_file(row), block);
                if !matches!(read, Ok(DISK_BLOCK_BYTES)) {
                    error = error.or(read.err());
                    block.fill(0);
                    unreadable += 1;
                }
            }
            blocks.len()
        }
    };
    let column = StripeColumnBlocks::from_blocks_verifying_checksums(
        segment, position, first_row, blocks, len,
    );
    Ok(StripeColumnReadResult {
        column,
        len,
        unreadable,
        error,
    })
}
