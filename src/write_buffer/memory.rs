//! The memory that holds the write buffer's bytes.
//!
//! The bytes live in an [`BudgetedAllocation`], and are handed around as [`BufferSlice`]s of it.
//! Several buffered runs, a flush and readers can all share one allocation, so it counts against
//! the buffer's memory budget until the last of them drops it. The exception is an allocation whose
//! bytes have been flushed. An open stripe may still share it, but flushing more could not free it,
//! so it no longer counts.

use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::FLUSH_WINDOW_BYTES;
use crate::format::block::DISK_BLOCK_BYTES;
use crate::stripe::AlignedBlockBuffer;

/// The bytes that are charged to the memory budget for each allocation besides its data. They cover
/// its entries in the write buffer's map and flush queue.
const ALLOCATION_OVERHEAD_BYTES: usize = 256;
/// An allocation that needs more bytes than this is given the maximum size, [`FLUSH_WINDOW_BYTES`],
/// at once, so that it never has to grow.
const MAX_EXACT_SIZE_ALLOCATION_BYTES: usize = FLUSH_WINDOW_BYTES / 8;

/// Counts the bytes of memory that all the write buffer's allocations take.
#[derive(Default)]
pub(super) struct MemoryCounter(AtomicUsize);

impl MemoryCounter {
    pub fn used_bytes(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

/// One piece of memory that holds buffered file data. Its size is added to the counter `memory`.
struct BudgetedAllocation {
    bytes: AllocationBacking,
    memory: Arc<MemoryCounter>,
    /// How many bytes this allocation has added to `memory`.
    counted_bytes: AtomicUsize,
}

/// The memory behind an [`BudgetedAllocation`]: either exactly as much as was asked for, or a
/// buffer of the maximum size, 1 MiB.
enum AllocationBacking {
    Small(Box<[u8]>),
    Large(AlignedBlockBuffer),
}

impl BudgetedAllocation {
    /// Allocates at least `len` bytes, and copies `data` to their start.
    fn new(len: usize, data: &[u8], memory: &Arc<MemoryCounter>) -> Self {
        assert!(
            len <= FLUSH_WINDOW_BYTES,
            "an allocation lies inside one window"
        );
        let bytes = if len > MAX_EXACT_SIZE_ALLOCATION_BYTES {
            AllocationBacking::Large(AlignedBlockBuffer::new(
                FLUSH_WINDOW_BYTES / DISK_BLOCK_BYTES,
            ))
        } else {
            AllocationBacking::Small(vec![0; len].into())
        };
        let mut allocation = Self {
            bytes,
            memory: Arc::clone(memory),
            counted_bytes: 0.into(),
        };
        let counted_bytes = allocation.len() + ALLOCATION_OVERHEAD_BYTES;
        allocation.counted_bytes = counted_bytes.into();
        memory.0.fetch_add(counted_bytes, Ordering::Relaxed);
        allocation[..data.len()].copy_from_slice(data);
        allocation
    }

    fn remove_from_budget(&self) {
        let counted_bytes = self.counted_bytes.swap(0, Ordering::Relaxed);
        self.memory.0.fetch_sub(counted_bytes, Ordering::Relaxed);
    }
}

impl Drop for BudgetedAllocation {
    fn drop(&mut self) {
        self.remove_from_budget();
    }
}

impl Deref for BudgetedAllocation {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.bytes {
            AllocationBacking::Small(bytes) => bytes,
            AllocationBacking::Large(bytes) => bytes,
        }
    }
}

impl DerefMut for BudgetedAllocation {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.bytes {
            AllocationBacking::Small(bytes) => bytes,
            AllocationBacking::Large(bytes) => bytes,
        }
    }
}

/// A range of bytes in a shared [`BudgetedAllocation`]. Cloning it or taking a subslice copies no
/// bytes.
#[derive(Clone)]
pub(crate) struct BufferSlice {
    allocation: Arc<BudgetedAllocation>,
    range: Range<usize>,
}

impl BufferSlice {
    pub(super) fn copy_of(data: &[u8], memory: &Arc<MemoryCounter>) -> Self {
        Self {
            allocation: Arc::new(BudgetedAllocation::new(data.len(), data, memory)),
            range: 0..data.len(),
        }
    }

    /// Returns the bytes in `range`, which is relative to the start of this slice.
    pub(super) fn subslice(&self, range: Range<usize>) -> Self {
        assert!(range.end <= self.len());
        Self {
            allocation: Arc::clone(&self.allocation),
            range: self.range.start + range.start..self.range.start + range.end,
        }
    }

    /// Returns whether the slice is at least half of the memory that it keeps in use.
    pub(super) fn fills_half_of_allocation(&self) -> bool {
        2 * self.len() >= self.allocation.len()
    }

    /// Stops counting the slice's allocation against the buffer's memory budget.
    pub(super) fn remove_from_budget(&self) {
        self.allocation.remove_from_budget();
    }

    /// Writes `data` at the offset `at` in the slice, extending the slice if need be. Returns
    /// false, and changes nothing, if the allocation is shared or would grow beyond its maximum of
    /// 1 MiB.
    pub(super) fn try_write_in_place(&mut self, at: usize, data: &[u8]) -> bool {
        assert!(at <= self.len(), "a slice has no holes");
        let start = self.range.start + at;
        let end = self.range.end.max(start + data.len());
        let Some(allocation) =
            Arc::get_mut(&mut self.allocation).filter(|_| end <= FLUSH_WINDOW_BYTES)
        else {
            return false;
        };
        if end > allocation.len() {
            let len = end.next_power_of_two();
            *allocation =
                BudgetedAllocation::new(len, &allocation[..self.range.end], &allocation.memory);
        }
        allocation[start..start + data.len()].copy_from_slice(data);
        self.range.end = end;
        true
    }
}

impl Deref for BufferSlice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.allocation[self.range.clone()]
    }
}

impl AsRef<[u8]> for BufferSlice {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
