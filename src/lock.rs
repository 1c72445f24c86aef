//! The lock types that the library uses, and the single order in which its locks must be taken.
//!
//! These types wrap those of `parking_lot`, and add a [`rank`] to each lock's type. A thread may
//! wait for a lock only if every lock that it already holds has an earlier rank. So no two threads
//! can deadlock by waiting for each other's locks. Debug builds check the order at every
//! acquisition, which finds a possible deadlock even in a run where it does not happen.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

/// A marker type that gives a lock its position in the lock order.
pub(crate) trait Rank {
    #[cfg_attr(not(debug_assertions), expect(dead_code))]
    const LOCK_ORDER_POSITION: LockOrderPosition;
}

/// Declares a marker type for each lock rank, in the order in which locks must be taken.
macro_rules! ranks {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// The position of a rank in the lock order. Locks with lower positions are taken first.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum LockOrderPosition { $($name),* }

        /// The lock ranks, one marker type for each. `docs/design.md` shows which threads take
        /// which locks.
        pub(crate) mod rank {
            $(
                $(#[$doc])*
                #[derive(Debug)]
                pub(crate) enum $name {}

                impl super::Rank for $name {
                    const LOCK_ORDER_POSITION: super::LockOrderPosition = super::LockOrderPosition::$name;
                }
            )*
        }
    };
}

ranks! {
    /// Held while the filesystem is being unmounted.
    Unmount,
    /// Held while changed settings are written to `lrcfs.toml` and put into effect.
    Settings,
    /// Held while answering an `lseek` request, which has to wait for other FUSE requests and so
    /// cannot hold the `Request` lock.
    Seek,
    /// Held in shared mode while a FUSE request from the kernel runs.
    Request,
    /// Held while `fallocate` checks that a range fits and then reserves it.
    Fallocate,
    /// Held while a segment is repaired, or its file on one disk is moved to another disk.
    Repair,
    /// Held while changing which disks are members of the store, or which of them are online.
    Membership,
    /// Held while the data still in use is copied out of a segment, to free its space or to change
    /// its erasure code.
    Compaction,
    /// Held during a long read of the journal and checkpoint files, and while removing them.
    Checkpoint,
    /// Held while resizing the reserve files, which set space aside on each disk.
    Reserve,
    /// Held while a commit is made.
    Commit,
    /// Held while a write enters the write buffer, or to keep all new writes out of it.
    Intake,
    /// Held while appending data to an open segment.
    Append,
    /// Held while appending a record to the journal.
    Journal,
    /// Guards the index, through which all metadata is read and changed.
    Index,
    /// Guards the contents of the write buffer.
    Buffer,
    /// Guards the newly written stripes that are still held in memory.
    Tail,
    /// Guards the file data that an fsync has saved in the journal, and that is not yet written to
    /// a stripe.
    Staged,
    /// Held while the index is saved to its files.
    IndexFiles,
    /// Guards the table of recently read stripes.
    RecentStripes,
    /// Guards one recently read stripe while it is fetched from the disks.
    Fetch,
    /// Guards the in-memory table of segments.
    Segments,
    /// Guards the times at which background work is due.
    Schedule,
    /// Held while a thread reads from a disk directly, instead of through that disk's I/O threads.
    Poll,
    /// Held while a disk's folder is opened or closed.
    Attach,
    /// Held while one file's bytes are uploaded to a bucket.
    Upload,
    /// Held while the lease on a bucket is acquired, renewed or released.
    Lease,
    /// Held while the objects in a bucket are listed.
    Listing,
    /// The default rank, which is last in the lock order. It is for any lock that is never held
    /// while another is taken.
    Leaf,
}

#[cfg(debug_assertions)]
thread_local! {
    /// The place in the lock order of each lock that this thread holds.
    static HELD_RANKS: std::cell::RefCell<Vec<LockOrderPosition>> = const { std::cell::RefCell::new(Vec::new()) };
}

/// A token that records, until it is dropped, that this thread holds a lock whose place in the lock
/// order is `R`. It does nothing in release builds.
struct HeldLockRecord<R: Rank>(PhantomData<*const R>);

impl<R: Rank> HeldLockRecord<R> {
    /// Records that this thread is about to wait for a lock whose place in the lock order is `R`.
    /// In debug builds, panics if the thread already holds a lock at the same or a later place.
    #[track_caller]
    fn check_order_and_record() -> Self {
        #[cfg(debug_assertions)]
        {
            let last = HELD_RANKS.try_with(|held| held.borrow().iter().max().copied());
            if let Some(last) = last
                .ok()
                .flatten()
                .filter(|&last| last >= R::LOCK_ORDER_POSITION)
            {
                panic!(
                    "lock order: {:?} is taken under {last:?}",
                    R::LOCK_ORDER_POSITION
                );
            }
        }
        Self::record_without_check()
    }

    /// Records that this thread holds a lock of rank `R`, without checking the lock order.
    fn record_without_check() -> Self {
        // `try_with` fails only while the thread is exiting, after its thread-local list of held
        // locks has been destroyed.
        #[cfg(debug_assertions)]
        let _ = HELD_RANKS.try_with(|held| held.borrow_mut().push(R::LOCK_ORDER_POSITION));
        Self(PhantomData)
    }
}

impl<R: Rank> Drop for HeldLockRecord<R> {
    fn drop(&mut self) {
        #[cfg(debug_assertions)]
        let _ = HELD_RANKS.try_with(|held| {
            let mut held = held.borrow_mut();
            if let Some(index) = held
                .iter()
                .rposition(|&position| position == R::LOCK_ORDER_POSITION)
            {
                held.remove(index);
            }
        });
    }
}

/// Wraps the lock guard `G`, and records for the lock order check that this thread holds a lock of
/// rank `R`.
pub(crate) struct OrderCheckedGuard<G, R: Rank> {
    inner: G,
    _held: HeldLockRecord<R>,
}

pub(crate) type MutexGuard<'a, T, R = rank::Leaf> =
    OrderCheckedGuard<parking_lot::MutexGuard<'a, T>, R>;
pub(crate) type ReadGuard<'a, T, R> = OrderCheckedGuard<parking_lot::RwLockReadGuard<'a, T>, R>;
pub(crate) type WriteGuard<'a, T, R> = OrderCheckedGuard<parking_lot::RwLockWriteGuard<'a, T>, R>;

impl<G, R: Rank> OrderCheckedGuard<G, R> {
    /// Checks the lock order, and then calls `lock`, which may block.
    #[track_caller]
    fn acquire(lock: impl FnOnce() -> G) -> Self {
        let _held = HeldLockRecord::check_order_and_record();
        let inner = lock();
        Self { inner, _held }
    }
}

impl<G: Deref, R: Rank> Deref for OrderCheckedGuard<G, R> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut, R: Rank> DerefMut for OrderCheckedGuard<G, R> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

/// A mutex whose position in the lock order is the rank `R`.
#[derive(Debug)]
pub(crate) struct Mutex<T, R = rank::Leaf>(parking_lot::Mutex<T>, PhantomData<R>);

impl<T, R: Rank> Mutex<T, R> {
    pub const fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value), PhantomData)
    }

    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T, R> {
        OrderCheckedGuard::acquire(|| self.0.lock())
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    /// Takes the lock if it is free. This never waits, so it cannot deadlock, and is allowed
    /// whichever locks the thread holds.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T, R>> {
        let inner = self.0.try_lock()?;
        let _held = HeldLockRecord::record_without_check();
        Some(OrderCheckedGuard { inner, _held })
    }
}

impl<T: Default, R: Rank> Default for Mutex<T, R> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

/// A reader-writer lock whose position in the lock order is the rank `R`. Taking two read locks on
/// one thread also violates the order, because a writer that starts to wait between them would
/// cause a deadlock.
#[derive(Debug)]
pub(crate) struct RwLock<T, R = rank::Leaf>(parking_lot::RwLock<T>, PhantomData<R>);

impl<T, R: Rank> RwLock<T, R> {
    pub const fn new(value: T) -> Self {
        Self(parking_lot::RwLock::new(value), PhantomData)
    }

    #[track_caller]
    pub fn read(&self) -> ReadGuard<'_, T, R> {
        OrderCheckedGuard::acquire(|| self.0.read())
    }

    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    #[track_caller]
    pub fn write(&self) -> WriteGuard<'_, T, R> {
        OrderCheckedGuard::acquire(|| self.0.write())
    }
}

impl<T: Default, R: Rank> Default for RwLock<T, R> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

/// A condition variable. It works only with mutexes that are last in the lock order (`rank::Leaf`).
#[derive(Debug, Default)]
pub(crate) struct Condvar(parking_lot::Condvar);

impl Condvar {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        self.0.wait(&mut guard.inner);
    }

    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Duration) {
        self.0.wait_for(&mut guard.inner, timeout);
    }

    /// Waits while `condition` returns true, for at most `timeout` if there is one.
    pub fn wait_while<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        timeout: Option<Duration>,
        condition: impl FnMut(&mut T) -> bool,
    ) {
        match timeout {
            Some(timeout) => drop(self.0.wait_while_for(&mut guard.inner, condition, timeout)),
            None => self.0.wait_while(&mut guard.inner, condition),
        }
    }
}

/// Returns whether a thread of this process is blocked in the `futex` system call, which is where
/// locks and channels wait.
#[cfg(test)]
pub(crate) fn is_waiting_for_a_lock(thread: rustix::thread::Pid) -> bool {
    let file = format!("/proc/self/task/{}/syscall", thread.as_raw_nonzero());
    let call = std::fs::read_to_string(file).unwrap_or_default();
    call.starts_with(&format!("{} ", libc::SYS_futex))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use super::*;

    /// Background work runs as many short steps, and releases the lock between them. That lets a
    /// waiting request in only if the lock is handed to the waiter, instead of being taken again at
    /// once.
    #[test]
    fn a_thread_that_locks_in_a_loop_lets_a_waiting_thread_in() {
        let lock = RwLock::<(), rank::Index>::default();
        for _ in 0..20 {
            let has_read = AtomicBool::new(false);
            let (announce, announced) = std::sync::mpsc::channel();
            std::thread::scope(|scope| {
                let first_step = lock.write();
                scope.spawn(|| {
                    announce.send(rustix::thread::gettid()).unwrap();
                    let _reading = lock.read();
                    has_read.store(true, SeqCst);
                });
                let reader = announced.recv().unwrap();
                while !is_waiting_for_a_lock(reader) {
                    std::thread::yield_now();
                }
                // parking_lot forces a fair handover of a lock at least once each millisecond, so
                // wait longer than that.
                std::thread::sleep(Duration::from_millis(2));
                drop(first_step);
                let _second_step = lock.write();
                assert!(has_read.load(SeqCst));
            });
        }
    }

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic(expected = "Checkpoint is taken under Commit")]
    fn taking_locks_out_of_order_panics_though_nobody_waits() {
        let checkpoint = Mutex::<(), rank::Checkpoint>::default();
        let commit = Mutex::<(), rank::Commit>::default();
        drop((checkpoint.lock(), commit.lock()));
        drop((commit.lock(), checkpoint.lock()));
    }

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic(expected = "Index is taken under Index")]
    fn reading_twice_panics() {
        let index = RwLock::<(), rank::Index>::default();
        drop((index.read(), index.read()));
    }
}
