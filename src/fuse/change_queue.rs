//! Limits how many threads run changes to the store at once, so that some are always free for
//! reads.
//!
//! A request that changes the store can wait a long time: for a commit, a checkpoint, or compaction
//! to free space. If every thread were waiting like that, nothing could be read. So a thread must
//! take one of a fixed number of *slots* to run a change. If none is free, the change is queued and
//! the thread returns to reading the kernel's requests. A thread that has a slot runs all queued
//! changes before it releases the slot.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::lock::Mutex;

type QueuedBlockingRequest = Box<dyn FnOnce() + Send>;

/// Runs requests that change the store on a limited number of threads, and queues the rest.
pub(super) struct BlockingRequestQueue(Mutex<BlockingRequestQueueState>);

struct BlockingRequestQueueState {
    /// How many more threads may start running requests that change the store. `queued` is empty
    /// unless this is zero.
    free_slots: usize,
    /// The requests that change the store and are waiting for a thread, oldest first. The queue
    /// needs no limit: each entry is a blocked program, or one of the few requests that the kernel
    /// sends in the background.
    queued: VecDeque<QueuedBlockingRequest>,
}

/// A permit to be one of the limited number of threads that run requests which change the store.
/// Only [`Self::run_then_drain_queue`] releases the permit: dropping it does not.
pub(super) struct BlockingRequestPermit<'a>(&'a BlockingRequestQueue);

impl BlockingRequestQueue {
    pub fn new(slots: usize) -> Self {
        Self(Mutex::new(BlockingRequestQueueState {
            free_slots: slots,
            queued: VecDeque::new(),
        }))
    }

    /// Runs `change`, a request that changes the store, on this thread. If the maximum number of
    /// threads are already running such requests, queues it for one of them and returns at once.
    pub fn run_or_queue(&self, change: impl FnOnce() + Send + 'static) {
        let mut state = self.0.lock();
        if state.free_slots == 0 {
            return state.queued.push_back(Box::new(change));
        }
        state.free_slots -= 1;
        drop(state);
        BlockingRequestPermit(self).run_then_drain_queue(change);
    }

    /// Takes a permit to run a change to the store on this thread, unless the maximum number of
    /// threads are doing so. This lets a write run at once on borrowed data, and copy the data only
    /// if it has to be queued.
    pub fn try_acquire_permit(&self) -> Option<BlockingRequestPermit<'_>> {
        let mut state = self.0.lock();
        state.free_slots = state.free_slots.checked_sub(1)?;
        Some(BlockingRequestPermit(self))
    }
}

/// Runs a request. If it panics, its reply is dropped, which gives the program `EIO`, and the queue
/// goes on.
fn run_surviving_panic(request: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(request));
}

impl BlockingRequestPermit<'_> {
    /// Runs `change`, then runs the requests that other threads have queued until none is left, and
    /// releases this thread's permit to change the store.
    pub fn run_then_drain_queue(self, change: impl FnOnce()) {
        run_surviving_panic(change);
        while let Some(next) = self.next_queued_or_release_permit() {
            run_surviving_panic(next);
        }
    }

    /// Returns the next queued request. If there is none, releases this thread's permit to run them
    /// under the same lock, so that no request can be queued with no thread left to run it.
    fn next_queued_or_release_permit(&self) -> Option<QueuedBlockingRequest> {
        let Self(queue) = self;
        let mut state = queue.0.lock();
        let next = state.queued.pop_front();
        if next.is_none() {
            state.free_slots += 1;
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_that_finds_no_slot_frees_its_thread_and_runs_later_in_order() {
        let queue = BlockingRequestQueue::new(1);
        let (done, order) = crossbeam_channel::unbounded();
        queue
            .try_acquire_permit()
            .unwrap()
            .run_then_drain_queue(|| {
                for number in 0..3 {
                    let done = done.clone();
                    queue.run_or_queue(move || done.send(number).unwrap());
                }
                assert!(order.is_empty() && queue.try_acquire_permit().is_none());
            });
        queue.run_or_queue(move || done.send(3).unwrap());
        assert_eq!(Vec::from_iter(order.try_iter()), [0, 1, 2, 3]);
    }

    #[test]
    fn a_change_that_panics_keeps_no_slot_and_strands_no_other() {
        let queue = BlockingRequestQueue::new(1);
        let (done, finished) = crossbeam_channel::unbounded();

        queue
            .try_acquire_permit()
            .unwrap()
            .run_then_drain_queue(|| {
                queue.run_or_queue(|| panic!("planted in the queue"));
                queue.run_or_queue(move || done.send(()).unwrap());
                panic!("planted");
            });
        assert!(finished.try_recv().is_ok() && queue.try_acquire_permit().is_some());
    }
}
