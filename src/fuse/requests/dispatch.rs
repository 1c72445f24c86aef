//! Hands the work of a request that may block to the change queue.
//!
//! The [`BlockingRequestQueue`](crate::fuse::change_queue::BlockingRequestQueue) runs the work on
//! the current thread if not too many threads are running changes already, and otherwise later. The
//! functions that queue work build on one another, each adding one step.

use std::sync::Arc;

use fuser::{INodeNo, Request};

use super::{FuseRequestHandler, RequestServer};
use crate::format::ids::Ino;
use crate::fuse::cache::WHOLE_FILE;
use crate::fuse::operation::RequestLogContext;
use crate::fuse::pending::{InFlightRequestGuard, InFlightRequestKind};
use crate::fuse::polling::{RequestOrigin, ServingGuard};

impl FuseRequestHandler {
    /// Tells the poller that this thread is serving `request`, for which a program waits.
    pub(super) fn begin_request(&self, request: &Request) -> ServingGuard<'_> {
        self.polling
            .begin_request(RequestOrigin::Caller(request.pid()))
    }

    /// Releases `count` of the kernel's references to an inode. Releasing the last one deletes an
    /// unlinked file, so this is queued like other changes to the store.
    pub(super) fn release_inode_refs(&self, ino: INodeNo, count: u64) {
        self.run_or_queue(move |server| {
            // The kernel expects no reply to this request, so an error can only be logged.
            let _ = server
                .gate
                .run_request(RequestLogContext::on_inode("forget", ino), |fs| {
                    fs.release_inode_refs(Ino(ino.0), count);
                    Ok(())
                });
        });
    }

    /// Runs `work`, which may wait for the disks, on this thread. If the maximum number of threads
    /// are already running such work, queues it for one of them instead, so that some threads stay
    /// free for reads.
    pub(super) fn run_or_queue(&self, work: impl FnOnce(&RequestServer) + Send + 'static) {
        let server = Arc::clone(&self.server);
        self.server.changes.run_or_queue(move || work(&server));
    }

    /// Runs or queues `work` for a request that a program is waiting on. The request is registered
    /// so that it can be aborted if the program is killed or the disks time out.
    pub(super) fn run_or_queue_abortable(
        &self,
        request: &Request,
        work: impl FnOnce(&RequestServer) + Send + 'static,
    ) {
        let pending = self.register_in_flight_request(request);
        self.run_or_queue(|server| pending.run_abortably(|| work(server)));
    }

    /// Runs or queues `work` for a request that modifies the filesystem, and lets the request be
    /// aborted. If the kernel has remounted read-write and the store is still read-only, the work
    /// first waits for the store to be reopened.
    pub(super) fn run_or_queue_modification(
        &self,
        request: &Request,
        work: impl FnOnce(&RequestServer) + Send + 'static,
    ) {
        self.run_or_queue_abortable(request, |server| {
            server.wait_for_pending_read_write_remount();
            work(server);
        });
    }

    /// Like [`Self::run_or_queue_modification`], but first has the kernel write back any dirty
    /// pages of the file `ino`. That waits for other requests, so `work` then runs on a helper
    /// thread.
    pub(super) fn run_modification_after_write_back(
        &self,
        request: &Request,
        ino: Ino,
        work: impl FnOnce(&RequestServer) + Send + 'static,
    ) {
        if !self.server.files.may_have_writable_mapping(ino) {
            return self.run_or_queue_modification(request, work);
        }
        let server = Arc::clone(&self.server);
        let pending = self.register_in_flight_request(request);
        self.server
            .cache
            .queue_on_page_invalidation_thread(move || {
                server.wait_for_pending_read_write_remount();
                drop(server.cache.write_back_dirty_pages(ino, WHOLE_FILE));
                pending.run_abortably(|| work(&server));
            });
    }

    /// Registers `request` as in progress, so that it can be aborted, until the guard is dropped.
    pub(super) fn register_in_flight_request(&self, request: &Request) -> InFlightRequestGuard {
        self.server
            .pending
            .register(request, InFlightRequestKind::Other)
    }
}
