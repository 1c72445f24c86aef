//! Serves a program's stream of requests on one thread, which polls for each instead of sleeping.
//!
//! Most of the time of a small request goes to waking the thread that will read it from
//! `/dev/fuse`. A thread saves that time if it polls the device for a moment after its reply. But
//! this works only while no other thread is blocked reading the device, because the kernel would
//! wake that one for the request.
//!
//! A *stream* is a long series of requests that all come from one thread of one program. During a
//! stream, a thread that has answered a request *parks*, which means that it sleeps here instead of
//! on the device. Only the last free thread does not park. It serves the rest of the stream, and
//! polls between the requests if the machine has a core to spare.
//!
//! A stream ends, and all threads return to the device, as soon as one thread is not enough:
//!
//! - another program sends a request;
//! - a program has several reads outstanding at once;
//! - no request has begun for a millisecond. Either the mount is idle, or the serving thread is
//!   blocked. The first thread to park, the *watcher*, checks this.
//!
//! So an idle mount has no parked threads and no timer, and a request that blocks delays other
//! programs by at most two milliseconds.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};

use super::load::ProcessorLoad;
use crate::lock::{Condvar, Mutex, MutexGuard};

/// How many requests in a row one program must send before they count as a stream. Ending a stream
/// wakes every parked thread, so shorter series would cost more wake-ups than they save.
const REQUESTS_THAT_BEGIN_A_STREAM: u32 = 32;
/// How often the first parked thread checks that requests are still arriving.
const WATCH_INTERVAL: Duration = Duration::from_millis(1);
/// How long a thread polls for the next request before it sleeps.
const POLL_DURATION: Duration = Duration::from_micros(60);
/// Polling is suspended after this many polls in a row have found no request. The program is then
/// either slow, or waiting for the core that the polling occupies.
const MAX_CONSECUTIVE_EMPTY_POLLS: u32 = 4;
/// How many requests are answered before suspended polling is tried again.
const REQUESTS_BEFORE_POLLING_RESUMES: u32 = 256;

/// What the poller needs to know about a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RequestOrigin {
    /// A read, from the thread with this id. One thread can have several reads outstanding, through
    /// read-ahead or asynchronous I/O.
    Reader(u32),
    /// Any other request for which the thread with this id waits.
    Caller(u32),
    /// A request that the kernel sends by itself, and that no program waits for.
    Kernel,
}

/// Decides whether a thread that has answered a request parks, polls, or sleeps on the device.
pub(super) struct RequestPoller {
    /// The FUSE connection.
    device: OwnedFd,
    load: ProcessorLoad,
    watch_interval: Duration,
    poll_duration: Duration,
    state: Mutex<PollerState>,
    unparked: Condvar,
}

#[derive(Default)]
struct PollerState {
    /// How many threads can read requests: they are neither parked nor serving a request.
    free_threads: usize,
    parked_threads: usize,
    /// Incremented each time the parked threads are woken. Each of them waits for it to change.
    unpark_count: u64,
    /// How many requests have begun so far.
    requests: u64,
    /// The latest request that a program waited for.
    last_origin: Option<RequestOrigin>,
    /// How many requests in a row have come from the same thread of a program.
    stream_length: u32,
    /// How many polls in a row have found no request.
    empty_polls: u32,
    /// How many more requests are to be answered before polling is tried again.
    requests_until_polling: u32,
}

/// Counts the current thread as serving a request. Drop this after the reply, when the thread holds
/// nothing that another may need: dropping it may park the thread.
#[must_use]
pub(super) struct ServingGuard<'a>(&'a RequestPoller);

impl Drop for ServingGuard<'_> {
    fn drop(&mut self) {
        self.0.await_next_request();
    }
}

impl RequestOrigin {
    fn thread(self) -> Option<u32> {
        match self {
            Self::Reader(thread) | Self::Caller(thread) => Some(thread),
            Self::Kernel => None,
        }
    }
}

impl RequestPoller {
    /// `threads` is the number of threads that read requests from `device`.
    pub fn new(device: OwnedFd, threads: usize, load: ProcessorLoad) -> Self {
        Self {
            device,
            load,
            watch_interval: WATCH_INTERVAL,
            poll_duration: POLL_DURATION,
            state: Mutex::new(PollerState {
                free_threads: threads,
                ..PollerState::default()
            }),
            unparked: Condvar::new(),
        }
    }

    /// Records that this thread has begun to serve a request, and ends the stream if the request
    /// shows that one thread is not enough.
    pub fn begin_request(&self, origin: RequestOrigin) -> ServingGuard<'_> {
        let mut state = self.state.lock();
        state.free_threads -= 1;
        state.requests += 1;
        if origin != RequestOrigin::Kernel {
            let previous = state.last_origin.replace(origin);
            let is_same_program = previous.and_then(RequestOrigin::thread) == origin.thread();
            // All threads outside the daemon's PID namespace have the id 0.
            let may_overlap = origin.thread() == Some(0)
                || (previous == Some(origin) && matches!(origin, RequestOrigin::Reader(_)));
            if !is_same_program
                || (may_overlap && state.parked_threads > 0 && self.is_request_waiting())
            {
                self.end_stream(&mut state);
            }
            state.stream_length = state.stream_length.saturating_add(1);
        }
        ServingGuard(self)
    }

    /// Called when this thread has answered a request. During a stream, parks the thread if another
    /// one is free, and otherwise polls briefly for the next request.
    fn await_next_request(&self) {
        let mut state = self.state.lock();
        state.free_threads += 1;
        if state.stream_length < REQUESTS_THAT_BEGIN_A_STREAM {
            return;
        }
        if state.free_threads > 1 {
            self.park_thread(state);
        } else if state.requests_until_polling > 0 {
            state.requests_until_polling -= 1;
        } else if self.load.has_spare_core() {
            drop(state);
            self.poll_for_request();
        }
    }

    /// Puts this thread to sleep until the stream ends. The first thread to park wakes regularly,
    /// to measure the machine's load, and to end the stream if no request has begun meanwhile.
    fn park_thread<'a>(&'a self, mut state: MutexGuard<'a, PollerState>) {
        let unpark_count = state.unpark_count;
        let timeout = (state.parked_threads == 0).then_some(self.watch_interval);
        state.free_threads -= 1;
        state.parked_threads += 1;
        loop {
            let requests_before = state.requests;
            let is_parked = |state: &mut PollerState| state.unpark_count == unpark_count;
            self.unparked.wait_while(&mut state, timeout, is_parked);
            if !is_parked(&mut state) {
                return;
            }
            if state.requests == requests_before {
                return self.end_stream(&mut state);
            }
            drop(state);
            self.load.measure();
            state = self.state.lock();
        }
    }

    /// Sends all parked threads back to the device.
    fn end_stream(&self, state: &mut PollerState) {
        state.stream_length = 0;
        if state.parked_threads > 0 {
            state.free_threads += std::mem::take(&mut state.parked_threads);
            state.unpark_count += 1;
            self.unparked.notify_all();
        }
    }

    /// Polls until a request arrives or [`POLL_DURATION`] has passed. Suspends polling if too many
    /// polls in a row have found nothing.
    fn poll_for_request(&self) {
        let deadline = Instant::now() + self.poll_duration;
        let mut has_found = false;
        while !has_found && Instant::now() < deadline {
            has_found = self.is_request_waiting();
        }
        let mut state = self.state.lock();
        state.empty_polls = if has_found { 0 } else { state.empty_polls + 1 };
        if state.empty_polls == MAX_CONSECUTIVE_EMPTY_POLLS {
            state.empty_polls = 0;
            state.requests_until_polling = REQUESTS_BEFORE_POLLING_RESUMES;
        }
    }

    /// Returns whether a read of the device would return at once.
    fn is_request_waiting(&self) -> bool {
        let mut watched = [PollFd::new(&self.device, PollFlags::IN)];
        rustix::event::poll(&mut watched, Some(&Timespec::default())) != Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{PipeWriter, Write};

    use super::*;

    const PROGRAM: RequestOrigin = RequestOrigin::Caller(1);
    const FOR_EVER: Duration = Duration::from_secs(3600);

    /// Returns a poller for two threads on an idle machine with `cores`, whose timers never expire.
    /// A byte in the pipe stands for a waiting request.
    fn poller(cores: usize) -> (RequestPoller, PipeWriter) {
        let (device, kernel) = std::io::pipe().unwrap();
        let mut poller = RequestPoller::new(device.into(), 2, ProcessorLoad::new(cores, None));
        poller.watch_interval = FOR_EVER;
        poller.poll_duration = FOR_EVER;
        (poller, kernel)
    }

    /// Serves requests on another thread until it parks, then runs `test`, which must end the
    /// stream.
    fn during_a_stream(poller: &RequestPoller, test: impl FnOnce()) {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..REQUESTS_THAT_BEGIN_A_STREAM {
                    drop(poller.begin_request(PROGRAM));
                }
            });
            while parked_threads(poller) == 0 {
                std::thread::yield_now();
            }
            test();
            assert_eq!(parked_threads(poller), 0);
        });
    }

    fn parked_threads(poller: &RequestPoller) -> usize {
        poller.state.lock().parked_threads
    }

    #[test]
    fn the_last_thread_polls_for_the_next_request_and_another_program_ends_the_stream() {
        let (poller, mut kernel) = poller(2);
        during_a_stream(&poller, || {
            let serving = poller.begin_request(PROGRAM);
            std::thread::scope(|scope| {
                let server = scope.spawn(|| {
                    drop(serving);
                    assert!(poller.is_request_waiting());
                });
                while poller.state.lock().free_threads == 0 {
                    std::thread::yield_now();
                }
                assert!(!server.is_finished() && parked_threads(&poller) == 1);
                kernel.write_all(&[0]).unwrap();
            });
            drop(poller.begin_request(RequestOrigin::Caller(2)));
        });
    }

    #[test]
    fn with_one_core_nothing_is_polled_and_the_kernels_own_requests_end_no_stream() {
        let (poller, _kernel) = poller(1);
        during_a_stream(&poller, || {
            for origin in [PROGRAM, RequestOrigin::Kernel, RequestOrigin::Reader(1)] {
                drop(poller.begin_request(origin));
            }
            assert_eq!(parked_threads(&poller), 1);
            drop(poller.begin_request(RequestOrigin::Reader(2)));
        });
    }

    #[test]
    fn reads_that_queue_up_end_a_stream() {
        let (poller, mut kernel) = poller(1);
        during_a_stream(&poller, || {
            (0..2).for_each(|_| drop(poller.begin_request(RequestOrigin::Reader(1))));
            assert_eq!(parked_threads(&poller), 1);
            kernel.write_all(&[0]).unwrap();
            drop(poller.begin_request(RequestOrigin::Reader(1)));
        });
    }

    #[test]
    fn a_parked_thread_returns_by_itself_when_no_more_requests_begin() {
        let (mut poller, _kernel) = poller(1);
        poller.watch_interval = WATCH_INTERVAL;
        poller.state.lock().stream_length = REQUESTS_THAT_BEGIN_A_STREAM;
        drop(poller.begin_request(RequestOrigin::Kernel));
        let state = poller.state.lock();
        assert_eq!(
            (state.unpark_count, state.free_threads, state.stream_length),
            (1, 2, 0)
        );
    }

    #[test]
    fn polling_that_finds_nothing_is_suspended() {
        let (mut poller, _kernel) = poller(2);
        poller.poll_duration = Duration::ZERO;
        (0..MAX_CONSECUTIVE_EMPTY_POLLS).for_each(|_| poller.poll_for_request());
        poller.poll_duration = FOR_EVER;
        during_a_stream(&poller, || {
            (0..REQUESTS_BEFORE_POLLING_RESUMES).for_each(|_| drop(poller.begin_request(PROGRAM)));
            drop(poller.begin_request(RequestOrigin::Caller(2)));
        });
    }
}
