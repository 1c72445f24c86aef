//! A slab allocator for large buffers, using huge pages where the kernel grants them.
//!
//! A 256 KiB cell in ordinary pages reaches the device as 64 scattered fragments, so a few cells
//! fill the device's queue. In a huge page it is a single fragment. Other large buffers come from
//! here too, because the C library would keep their memory in the heap of each thread that had used
//! one.

use std::ptr::NonNull;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::lock::Mutex;
use crate::memory::ScaledSize;

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// Unused slabs are kept for reuse up to this total size. Beyond it they are unmapped, except for
/// the one that was used last.
const MAX_IDLE_SLAB_BYTES: ScaledSize = ScaledSize(36 << 20);

static SLABS: Mutex<Vec<Slab>> = Mutex::new(Vec::new());

/// An anonymous memory mapping, divided into slots of equal length that are allocated separately.
struct Slab {
    mapping: NonNull<[u8]>,
    slot_len: usize,
    /// How many slots the slab has, free or in use.
    slots: usize,
    free: Vec<SlotPointer>,
}

/// The start of one slot of a slab. Whoever holds the pointer has sole use of that slot.
#[derive(Debug)]
struct SlotPointer(NonNull<u8>);

// SAFETY: both types point at plain memory. Only the holder of a `SlotPointer` touches its slot.
unsafe impl Send for Slab {}
unsafe impl Send for SlotPointer {}
unsafe impl Sync for SlotPointer {}

impl Slab {
    /// Maps memory for a slab whose slots have `slot_len` bytes. Returns `None` if the kernel
    /// refuses.
    fn new(slot_len: usize) -> Option<Self> {
        // Make space for at least two slots. A single stripe of 3 MiB would leave a quarter of its
        // two huge pages unused.
        let usable = (2 * slot_len).next_multiple_of(HUGE_PAGE_BYTES);
        let len = usable + HUGE_PAGE_BYTES;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping overlaps nothing.
        let base =
            unsafe { mm::mmap_anonymous(std::ptr::null_mut(), len, access, MapFlags::PRIVATE) };
        let base = NonNull::new(base.ok()?)?.cast::<u8>();
        let skipped = base.addr().get().wrapping_neg() % HUGE_PAGE_BYTES;
        let slots = usable / slot_len;
        // SAFETY: the first `skipped + usable` bytes lie in the mapping, and `madvise` does not
        // change their contents.
        let free = unsafe {
            let start = base.add(skipped);
            // If the kernel refuses huge pages, the slab works with ordinary ones.
            let _ = mm::madvise(start.as_ptr().cast(), usable, Advice::LinuxHugepage);
            (0..slots)
                .map(|slot| SlotPointer(start.add(slot * slot_len)))
                .collect()
        };
        Some(Self {
            mapping: NonNull::slice_from_raw_parts(base, len),
            slot_len,
            slots,
            free,
        })
    }

    fn contains(&self, slot: &SlotPointer) -> bool {
        slot.0.addr().get().wrapping_sub(self.mapping.addr().get()) < self.mapping.len()
    }

    /// Returns whether none of the slab's slots is in use.
    fn is_idle(&self) -> bool {
        self.free.len() == self.slots
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        // SAFETY: only an idle slab is dropped, so none of its memory is in use.
        let _ = unsafe { mm::munmap(self.mapping.as_ptr().cast(), self.mapping.len()) };
    }
}

/// A buffer allocated from a slab, which returns there when it is dropped. Its initial contents are
/// arbitrary.
#[derive(Debug)]
pub(super) struct SlabAllocation {
    start: SlotPointer,
    len: usize,
}

impl SlabAllocation {
    /// Allocates `len` bytes, aligned to any power of two that divides `len`, up to the size of a
    /// huge page. Returns `None` if the kernel refuses to map more memory.
    pub fn new(len: usize) -> Option<Self> {
        let mut slabs = SLABS.lock();
        let has_free_slot = |slab: &Slab| slab.slot_len == len && !slab.free.is_empty();
        let at = slabs.iter().position(has_free_slot).unwrap_or(slabs.len());
        if at == slabs.len() {
            slabs.push(Slab::new(len)?);
        }
        let start = slabs[at].free.pop()?;
        Some(Self { start, len })
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the slot is mapped and initialised, and only `self` uses it until it is dropped.
        unsafe { std::slice::from_raw_parts(self.start.0.as_ptr(), self.len) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: the slot is mapped and initialised, and `&mut self` is the only way to reach it.
        unsafe { std::slice::from_raw_parts_mut(self.start.0.as_ptr(), self.len) }
    }
}

impl Drop for SlabAllocation {
    fn drop(&mut self) {
        let mut slabs = SLABS.lock();
        let Some(at) = slabs.iter().position(|slab| slab.contains(&self.start)) else {
            return;
        };
        slabs[at].free.push(SlotPointer(self.start.0));
        if slabs[at].is_idle() {
            // Move the idle slab to the end of the list, so that busy slabs are filled first and
            // the slab that has been idle longest is unmapped first.
            let slab = slabs.remove(at);
            slabs.push(slab);
            while idle_bytes(&slabs) > MAX_IDLE_SLAB_BYTES.len()
                && let Some(oldest) = slabs.iter().position(Slab::is_idle)
                && oldest + 1 < slabs.len()
            {
                slabs.remove(oldest);
            }
        }
    }
}

/// Returns the total size in bytes of the slabs that have at least one buffer allocated.
pub(super) fn bytes_in_use() -> usize {
    let slabs = SLABS.lock();
    let busy = slabs.iter().filter(|slab| !slab.is_idle());
    busy.map(|slab| slab.mapping.len() - HUGE_PAGE_BYTES).sum()
}

/// Returns the total size in bytes of the slabs that have no buffer allocated.
fn idle_bytes(slabs: &[Slab]) -> usize {
    let idle = slabs.iter().filter(|slab| slab.is_idle());
    idle.map(|slab| slab.mapping.len() - HUGE_PAGE_BYTES).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_aligned_and_disjoint_and_their_memory_is_released() {
        // No other test allocates slots of these lengths, so these slabs are this test's alone.
        for len in [65 * 4096, 513 * 4096] {
            let numbered = |number: u8| {
                let mut slot = SlabAllocation::new(len).unwrap();
                slot.bytes_mut().fill(number);
                (number, slot)
            };
            let mut slots: Vec<_> = (0..40).map(numbered).collect();
            slots.retain(|(number, _)| number % 3 == 0);
            slots.extend((40..60).map(numbered));
            for (number, slot) in slots {
                assert!(slot.bytes().as_ptr().addr().is_multiple_of(4096));
                assert!(slot.bytes() == vec![number; len]);
            }
            let slabs = SLABS.lock();
            assert!(
                slabs
                    .iter()
                    .all(|slab| slab.slot_len != len || slab.is_idle())
            );
            assert!(idle_bytes(&slabs) <= MAX_IDLE_SLAB_BYTES.len());
        }
    }
}
