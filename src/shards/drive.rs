//! A disk and the threads that call it. No other thread waits for an answer from a disk.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

use super::polling::{Announced, Polling};
use crate::disk::{Disk, FileName};

/// Kinds of work that do not wait for one another. All but `Read` run their jobs in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Read,
    /// Stripes, and the syncs that follow them.
    Write,
    Journal,
    /// Repairs, checkpoints and listings.
    Upkeep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Threading {
    Lanes,
    /// Each job runs at once on the caller's thread, which makes a simulation repeatable.
    #[cfg(any(test, fuzzing))]
    Inline,
}

const READERS: usize = 3;

/// While one call has taken this long, the disk is left to its own threads.
const SUSPECT: Duration = Duration::from_millis(500);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    jobs: OnceLock<Sender<Job>>,
    /// When each worker began its job, in `millis`, or 0.
    began: Arc<[AtomicU64; READERS]>,
}

pub(crate) struct Drive {
    /// As the user wrote it.
    pub path: PathBuf,
    pub polling: Polling,
    disk: Arc<dyn Disk>,
    threading: Threading,
    queues: [Queue; 4],
    unfinished: Arc<AtomicUsize>,
}

fn millis() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_millis() as u64 + 1
}

impl Drive {
    pub fn new(path: PathBuf, disk: Arc<dyn Disk>, threading: Threading) -> Arc<Self> {
        Arc::new(Self {
            path,
            polling: Polling::default(),
            disk,
            threading,
            queues: Default::default(),
            unfinished: Arc::default(),
        })
    }

    /// [`Disk::read_cached`] on the caller's thread, while that is safe.
    pub fn read_cached(&self, file: &FileName, offset: u64, out: &mut [u8]) -> bool {
        let read = || self.disk.read_cached(file, offset, out);
        self.longest_stall() < SUSPECT && self.polling.read(read)
    }

    /// Has the device start on a read that is to follow, while that is safe.
    pub fn announce(&self, file: &FileName, offset: u64, scratch: &mut [u8]) -> Option<Announced> {
        let read = || self.disk.read_cached(file, offset, scratch);
        (self.longest_stall() < SUSPECT).then(|| self.polling.announce(read))?
    }

    /// Whether a read that missed the cache should be tried again before it is handed over.
    pub fn is_worth_polling(&self) -> bool {
        self.threading == Threading::Lanes && self.polling.is_worth_it()
    }

    /// Runs `job`, then `done` with its result. A panic becomes an error.
    pub(super) fn submit<T>(
        &self,
        lane: Lane,
        job: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
        done: impl FnOnce(io::Result<T>) + Send + 'static,
    ) {
        let (disk, unfinished) = (self.disk.clone(), self.unfinished.clone());
        unfinished.fetch_add(1, Ordering::SeqCst);
        let run = move || {
            let result = catch_unwind(AssertUnwindSafe(|| job(&*disk)));
            unfinished.fetch_sub(1, Ordering::SeqCst);
            done(result.unwrap_or_else(|_| Err(io::Error::other("a call to the disk panicked"))));
        };
        if self.threading != Threading::Lanes {
            return run();
        }
        let queue = &self.queues[lane as usize];
        let jobs = queue.jobs.get_or_init(|| start_workers(lane, &queue.began));
        jobs.send(Box::new(run))
            .expect("workers outlive their queue");
    }

    /// How long the lane's oldest running job has taken so far.
    pub fn stalled(&self, lane: Lane) -> Duration {
        let began = self.queues[lane as usize].began.iter();
        let running = began.map(|at| at.load(Ordering::Relaxed));
        let oldest = running.filter(|&at| at != 0).min();
        Duration::from_millis(oldest.map_or(0, |at| millis().saturating_sub(at)))
    }

    pub fn longest_stall(&self) -> Duration {
        let lanes = [Lane::Read, Lane::Write, Lane::Journal, Lane::Upkeep];
        (lanes.iter().map(|&lane| self.stalled(lane))).fold(Duration::ZERO, Duration::max)
    }

    /// Waits until every job given so far to a lane that writes has returned.
    pub fn drain(self: &Arc<Self>, patience: Duration) -> io::Result<()> {
        if self.unfinished.load(Ordering::SeqCst) == 0 {
            return Ok(());
        }
        let mut batch = super::Batch::default();
        for lane in [Lane::Write, Lane::Journal, Lane::Upkeep] {
            batch.start((), self, lane, |_| Ok(()));
        }
        batch.finish(patience).try_for_each(|((), result)| result)
    }

    /// Runs one job and waits for it.
    pub fn call<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        patience: Duration,
        job: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut batch = super::Batch::default();
        batch.start((), self, lane, job);
        batch.next(patience).expect("one job was started").1
    }
}

/// The workers end when the drive is dropped and their queue is empty.
fn start_workers(lane: Lane, began: &Arc<[AtomicU64; READERS]>) -> Sender<Job> {
    let (sender, receiver) = crossbeam_channel::unbounded::<Job>();
    for worker in 0..if lane == Lane::Read { READERS } else { 1 } {
        let (receiver, began) = (receiver.clone(), began.clone());
        let work = move || {
            for job in receiver {
                began[worker].store(millis(), Ordering::Relaxed);
                job();
                began[worker].store(0, Ordering::Relaxed);
            }
        };
        std::thread::Builder::new()
            .name(format!("disk-{lane:?}").to_lowercase())
            .spawn(work)
            .expect("the system can start a thread");
    }
    sender
}
