//! Up to 64 rows of a segment in memory, and decoding them. Nothing here does I/O.

use std::ops::Range;
use std::sync::Arc;

use super::Segment;
use super::buffer::Buffer;
use crate::format::block::{self, BLOCK, CODED};
use crate::lrc::{RepairPlan, ShardSet};

/// How many sets of parity blocks are left out in turn to find the wrong ones of a row.
const SUSPECT_SETS: usize = 512;

/// A set of a grid's rows. Bit 0 is its first row.
pub(super) type Rows = u64;

pub(super) fn rows_of(range: Range<usize>) -> Rows {
    debug_assert!(range.end <= Rows::BITS as usize);
    match range.len() {
        0 => 0,
        len => (Rows::MAX >> (64 - len)) << range.start,
    }
}

/// The runs of rows that are set.
pub(super) fn runs(mut rows: Rows) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = (rows != 0).then(|| rows.trailing_zeros() as usize)?;
        let run = start..start + (rows >> start).trailing_ones() as usize;
        rows &= !rows_of(run.clone());
        Some(run)
    })
}

/// One position's blocks.
#[derive(Debug, Default)]
pub(super) struct Column {
    pub blocks: Option<Buffer>,
    /// The rows that are verified, whether read or decoded.
    pub valid: Rows,
    /// The rows that are right on the disk, and so need no repair. All of them are valid.
    pub sound: Rows,
}

impl Column {
    /// Verifies the first `len` bytes of what was read from row `first` on.
    pub fn verify(segment: &Segment, at: usize, first: u32, blocks: Buffer, len: usize) -> Self {
        let (is_data, mut valid) = (segment.holds_data(at), 0);
        for (row, block) in blocks[..len].chunks_exact(BLOCK).enumerate() {
            let salt = segment.salt(at, first + row as u32);
            let is_sound = match is_data {
                true => block::is_sound_data(block, salt),
                false => block::open(block, salt).is_some(),
            };
            valid |= Rows::from(is_sound) << row;
        }
        Self {
            blocks: Some(blocks),
            valid,
            sound: valid,
        }
    }

    /// The blocks of `rows`, which must be valid: no other bytes are decoded from, written or read.
    pub fn bytes(&self, rows: Range<usize>) -> &[u8] {
        debug_assert_eq!(rows_of(rows.clone()) & !self.valid, 0, "unverified rows");
        let blocks = self.blocks.as_ref().expect("valid rows have blocks");
        &blocks[rows.start * BLOCK..rows.end * BLOCK]
    }
}

#[derive(Debug)]
pub(super) struct Grid {
    pub segment: Arc<Segment>,
    pub rows: Range<u32>,
    /// By position.
    pub columns: Vec<Column>,
    /// Positions with a parity block that passes its checksum and is wrong.
    pub wrong: ShardSet,
}

impl Grid {
    pub fn new(segment: Arc<Segment>, rows: Range<u32>) -> Self {
        assert!(
            rows.len() <= Rows::BITS as usize,
            "a grid has a bit for each row"
        );
        let columns = segment.shards.iter().map(|_| Column::default()).collect();
        Self {
            segment,
            rows,
            columns,
            wrong: ShardSet::EMPTY,
        }
    }

    pub fn all_rows(&self) -> Rows {
        rows_of(0..self.rows.len())
    }

    pub fn has(&self, wanted: ShardSet) -> bool {
        (wanted.iter()).all(|at| self.columns[at].valid == self.all_rows())
    }

    /// Takes in what was read, keeping the rows that are valid already.
    pub fn absorb(&mut self, position: usize, mut read: Column) {
        assert_eq!(read.valid & !self.all_rows(), 0, "a column fits its grid");
        assert_eq!(read.sound & !read.valid, 0, "sound rows are valid");
        let old = std::mem::take(&mut self.columns[position]);
        if let Some(blocks) = &mut read.blocks {
            for run in runs(old.valid) {
                blocks[run.start * BLOCK..run.end * BLOCK].copy_from_slice(old.bytes(run));
            }
        }
        read.valid |= old.valid;
        self.columns[position] = read;
    }

    fn valid_in(&self, row: usize) -> ShardSet {
        (0..self.columns.len())
            .filter(|&at| self.columns[at].valid >> row & 1 == 1)
            .collect()
    }

    /// Runs of rows in which the same positions are valid.
    pub fn bands(&self) -> Vec<(Range<usize>, ShardSet)> {
        let edges = (self.columns.iter()).fold(1, |edges, c| edges | (c.valid ^ c.valid << 1));
        let mut starts = (0..self.rows.len())
            .filter(|row| edges >> row & 1 == 1)
            .peekable();
        let mut bands = Vec::new();
        while let Some(start) = starts.next() {
            let end = starts.peek().copied().unwrap_or(self.rows.len());
            bands.push((start..end, self.valid_in(start)));
        }
        bands
    }

    /// Decodes all of `wanted` that the valid blocks determine.
    pub fn decode(&mut self, wanted: ShardSet) {
        let code = self.segment.code().clone();
        for (rows, valid) in self.bands() {
            let mut missing = wanted - valid;
            if code.plan(missing, valid).is_err() {
                let decodable = |&at: &usize| code.plan(ShardSet::single(at), valid).is_ok();
                missing = missing.iter().filter(decodable).collect();
            }
            if let Some(plan) = code
                .plan(missing, valid)
                .ok()
                .filter(|_| !missing.is_empty())
            {
                self.apply(&plan, rows);
            }
        }
    }

    /// As [`decode`](Self::decode), but also gets past parity that is wrong and passes its checksum.
    pub fn decode_all(&mut self, wanted: ShardSet) {
        self.decode(wanted);
        self.decode_past_wrong_parity(wanted);
        self.decode(wanted);
    }

    /// Decodes data that [`decode`](Self::decode) got wrong, by leaving out parity blocks until
    /// the result verifies. Those left out are wrong.
    fn decode_past_wrong_parity(&mut self, wanted: ShardSet) {
        let code = self.segment.code().clone();
        let data: ShardSet = code.data_positions().iter().copied().collect();
        for row in 0..self.rows.len() {
            for position in (wanted & data) - self.valid_in(row) {
                let (valid, single) = (self.valid_in(row), ShardSet::single(position));
                let read = |&at: &usize| self.columns[at].sound >> row & 1 == 1;
                let parity: ShardSet = (valid - data).iter().filter(read).collect();
                let found = subsets(parity).into_iter().find(|&left_out| {
                    let plan = code.plan(single, (valid & data) | (parity - left_out));
                    plan.is_ok_and(|plan| self.apply(&plan, row..row + 1))
                });
                self.wrong |= found.unwrap_or(ShardSet::EMPTY);
            }
        }
    }

    /// Decodes `rows` by `plan`, and says whether all of them verified. A decoded data block is
    /// checked against its decoded checksum. Decoded parity cannot be checked, so it counts as
    /// valid unless data that was decoded with it fails.
    fn apply(&mut self, plan: &RepairPlan, rows: Range<usize>) -> bool {
        let height = self.rows.len();
        let mut outputs: Vec<Buffer> = (plan.wanted().iter())
            .map(|at| self.columns[at].blocks.take())
            .map(|blocks| blocks.unwrap_or_else(|| Buffer::new(height)))
            .collect();
        let mut passed = 0;
        for row in rows.clone() {
            let source = |at: usize| self.columns[at].bytes(row..row + 1);
            let sources: Vec<&[u8]> = plan.sources().iter().map(source).collect();
            let mut blocks: Vec<&mut [u8]> = (outputs.iter_mut())
                .map(|output| &mut output[row * BLOCK..][..BLOCK])
                .collect();
            plan.apply(&sources, &mut blocks);
            let verified = plan.wanted().iter().zip(blocks).all(|(at, block)| {
                let salt = self.segment.salt(at, self.rows.start + row as u32);
                if self.segment.holds_data(at) {
                    return block::accept_decoded(block, salt);
                }
                block::checksum_parity(block, salt);
                true
            });
            passed |= Rows::from(verified) << row;
        }
        for (at, output) in plan.wanted().iter().zip(outputs) {
            self.columns[at].blocks = Some(output);
            self.columns[at].valid |= passed;
        }
        passed == rows_of(rows)
    }

    /// In each row that has all its data, puts right the parity that does not follow from it.
    pub fn check_parity(&mut self) {
        let (code, height) = (self.segment.code().clone(), self.rows.len());
        let data = code.data_positions();
        let whole = (data.iter()).fold(self.all_rows(), |rows, &at| rows & self.columns[at].valid);
        let mut fresh = Buffer::new(code.n() - code.k());
        for row in runs(whole).flatten() {
            let source = |&at: &usize| self.columns[at].bytes(row..row + 1);
            let sources: Vec<&[u8]> = data.iter().map(source).collect();
            code.encode(&sources, &mut fresh.chunks_mut(BLOCK).collect::<Vec<_>>());
            for (&at, right) in code.parity_positions().iter().zip(fresh.chunks(BLOCK)) {
                let column = &mut self.columns[at];
                let blocks = column.blocks.get_or_insert_with(|| Buffer::new(height));
                let block = &mut blocks[row * BLOCK..][..BLOCK];
                if column.valid >> row & 1 == 0 || block[..CODED] != right[..CODED] {
                    block.copy_from_slice(right);
                    block::checksum_parity(
                        block,
                        self.segment.salt(at, self.rows.start + row as u32),
                    );
                    column.valid |= 1 << row;
                    column.sound &= !(1 << row);
                }
            }
        }
    }

    /// The addresses of `wanted` that are not valid.
    pub fn lost(&self, wanted: ShardSet) -> Vec<Range<u64>> {
        let row = |row: usize| self.rows.start + row as u32;
        let gaps =
            |at: usize| runs(self.all_rows() & !self.columns[at].valid).map(move |r| (at, r));
        (wanted.iter().flat_map(gaps))
            .flat_map(|(at, run)| self.segment.addresses_at(at, row(run.start)..row(run.end)))
            .collect()
    }
}

/// The smallest subsets of `set`, the empty one first.
fn subsets(set: ShardSet) -> Vec<ShardSet> {
    let mut found = vec![ShardSet::EMPTY];
    let mut next = 0;
    while next < found.len() && found.len() < SUSPECT_SETS {
        let base = found[next];
        let later = set.iter().filter(|&at| base.bits() >> at == 0);
        found.extend(later.map(|at| base | ShardSet::single(at)));
        next += 1;
    }
    found
}
