//! One FUSE session: the connection to the kernel, from mounting to the last request.
//!
//! Starting a [`Session`] mounts the filesystem, negotiates with the kernel, and starts the threads
//! that serve requests, along with their helpers. The daemon's main thread then waits in
//! [`Session::next_event`] for a remount or for the end of the session.
//!
//! A session ends in two steps. [`Session::shut_down`] unmounts and stops serving requests, after
//! which the daemon closes the store. [`Session::unblock_waiting_umount`] then lets a waiting
//! `umount` return.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam_channel::{Receiver, select};
use fuser::{Config, SessionACL};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use super::attach::KernelMount;
use super::cache::KernelCache;
use super::change_queue::BlockingRequestQueue;
use super::gate::RequestGate;
use super::handshake::MAX_REQUEST_BYTES;
use super::listing::DirectoryLister;
use super::load::ProcessorLoad;
use super::notice::{
    RemountOrUnmountCallback, RemountOrUnmountNotice, RemountOrUnmountReceiver,
    RemountOrUnmountSender,
};
use super::open_files::OpenFiles;
use super::options::{AllowedUsers, Options};
use super::pending::InFlightRequestMonitor;
use super::polling::RequestPoller;
use super::remount::{MountTableWatcher, RemountFlags, RemountRequest};
use super::requests::{FuseRequestHandler, RequestServer};
use super::spawn_detached;
use super::synchronous::SyncMountOptionEnforcer;
use super::watchdog::DaemonCrashWatchdog;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::logging::log_event;

/// How long to wait for the kernel to end the FUSE connection after an unmount. It does so at once,
/// unless a bind mount or another mount namespace still has the filesystem.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// A remount or the end of the FUSE session, which the daemon's main thread must act on.
pub(super) enum SessionEvent {
    /// The mount's flags may have changed. Carries the requested settings, if any, and the callback
    /// for the outcome.
    Remounted(Option<RemountRequest>, RemountOrUnmountCallback),
    /// The session is ending.
    End(SessionEndReason),
}

/// Why a FUSE session ends.
pub(super) enum SessionEndReason {
    /// A stop was requested, so the daemon must unmount the filesystem itself.
    Stop,
    /// The filesystem has been unmounted, and `umount` waits until this callback is dropped.
    Unmounting(RemountOrUnmountCallback),
    /// The threads that serve requests have ended with this result, normally because the kernel
    /// closed the connection after an unmount.
    Disconnected(std::io::Result<()>),
}

/// A mounted filesystem, with the threads that serve its requests.
pub(super) struct Session {
    kernel_mount: KernelMount,
    /// A duplicate of the FUSE connection, used only to ask whether it has ended.
    connection: OwnedFd,
    server: Arc<RequestServer>,
    /// Receives the result of the loop that reads and serves FUSE requests, when that loop ends.
    ended: Receiver<std::io::Result<()>>,
    notices: RemountOrUnmountReceiver,
    /// If `umount` is waiting for the store to be closed, dropping this lets it return.
    waiting_umount: Option<RemountOrUnmountCallback>,
    _table_watch: Option<MountTableWatcher>,
    _watchdog: Option<DaemonCrashWatchdog>,
}

impl Session {
    /// Mounts `fs`, the filesystem of the store at `store`, on `path`, and starts serving requests.
    pub fn start(fs: &Arc<Fs>, store: &Path, path: &Path, options: &Options) -> Result<Self> {
        let (kernel_mount, connection) = KernelMount::new(store, path, options)?;
        let session = Self::start_request_threads(fs, kernel_mount.clone(), connection, options);
        session.inspect_err(|_| kernel_mount.force_unmount())
    }

    /// Negotiates with the kernel on a newly mounted `connection`, and starts the threads that
    /// serve it.
    fn start_request_threads(
        fs: &Arc<Fs>,
        kernel_mount: KernelMount,
        connection: OwnedFd,
        options: &Options,
    ) -> Result<Self> {
        let files = Arc::<OpenFiles>::default();
        let cache = KernelCache::start_invalidation_threads(
            Arc::clone(&files),
            fs.background_task_failures(),
        )?;
        let (notice_sender, notices) = RemountOrUnmountSender::new();
        let duplicate = || {
            connection
                .try_clone()
                .map_err(|cause| Error::io("open the FUSE connection again", &cause))
        };
        let pending = InFlightRequestMonitor::start(duplicate()?, cache.clone())?;
        pending.set_volume(fs.volume());
        let server = Arc::new(RequestServer {
            pending,
            gate: RequestGate::new(Arc::clone(fs)),
            changes: BlockingRequestQueue::new(max_threads_for_blocking_requests()),
            kernel_features: Default::default(),
            sync_options: SyncMountOptionEnforcer::new(options, cache.clone()),
            listings: DirectoryLister::new(cache.clone()),
            cache,
            files,
            truncates: Default::default(),
            notice_sender: notice_sender.clone(),
            has_received_syncfs: false.into(),
        });
        let requests = FuseRequestHandler {
            polling: RequestPoller::new(
                duplicate()?,
                request_thread_count(),
                ProcessorLoad::of_this_machine(),
            ),
            server: Arc::clone(&server),
            umount_waits: options.syncfs,
        };
        let own_connection = duplicate()?;
        let audience = match options.audience {
            AllowedUsers::OwnerAndRoot => SessionACL::RootAndOwner,
            // Without `allow_other`, the kernel itself keeps other users out, so `fuser` need not
            // check.
            AllowedUsers::Owner | AllowedUsers::Everyone => SessionACL::All,
        };
        let session = fuser::Session::from_fd(requests, connection, audience, fuser_config())
            .map_err(|cause| Error::io("agree with the kernel's FUSE driver", &cause))?;
        kernel_mount.raise_readahead(MAX_REQUEST_BYTES);
        let watchdog = kernel_mount
            .fuse_connection_number()
            .and_then(DaemonCrashWatchdog::start);
        let watchdog = watchdog.inspect_err(|cause| {
            log_event!(
                Info,
                "a kill could leave the mount hanging, as it has no watchdog: {}",
                cause
            );
        });

        let table_watch = MountTableWatcher::start(notice_sender).inspect_err(|cause| {
            log_event!(
                Info,
                "a remount that bypasses the mount helper may go unnoticed: {}",
                cause
            );
        });

        let drop_waits_for_write_back = server.kernel_features().drop_waits_for_write_back;
        server
            .cache
            .set_notifier(session.notifier(), drop_waits_for_write_back);
        fs.set_kernel_cache_callback(Some(server.cache.invalidation_callback()));
        let (end, ended) = crossbeam_channel::bounded(1);
        spawn_detached("fuse", move || drop(end.send(session.run())))?;
        if options.syncfs && !options.read_only {
            warn_if_kernel_does_not_forward_syncfs(&kernel_mount, &server);
        }
        Ok(Self {
            kernel_mount,
            connection: own_connection,
            server,
            ended,
            notices,
            waiting_umount: None,
            _table_watch: table_watch.ok(),
            _watchdog: watchdog.ok(),
        })
    }

    pub fn kernel_mount(&self) -> &KernelMount {
        &self.kernel_mount
    }

    /// Returns the mount's current flags in the kernel, or `None` once it has been unmounted.
    ///
    /// The mount is found by its device number, which the kernel may give to another mount as soon
    /// as this one is gone. But the kernel ends the FUSE connection before that. So the flags
    /// belong to this mount if the connection is still alive after they have been read.
    pub fn mount_flags(&self) -> Option<RemountFlags> {
        let flags = self.kernel_mount.current_flags_from_mount_table()?;
        self.is_connected().then_some(flags)
    }

    /// Returns whether the kernel still has the FUSE connection open.
    fn is_connected(&self) -> bool {
        let mut watched = [PollFd::new(&self.connection, PollFlags::empty())];
        let polled = retry_on_intr(|| poll(&mut watched, Some(&Timespec::default())));
        polled.is_ok() && !watched[0].revents().contains(PollFlags::ERR)
    }

    pub fn request_gate(&self) -> &RequestGate {
        &self.server.gate
    }

    /// Switches this session over to `fs`, which a remount has just reopened: requests time out
    /// according to its disks, and it can invalidate the kernel's cache.
    pub fn switch_to_reopened_fs(&self, fs: &Fs) {
        self.server.pending.set_volume(fs.volume());
        fs.set_kernel_cache_callback(Some(self.server.cache.invalidation_callback()));
    }

    /// Sets whether every change is committed before its reply, as the mount flag `sync` requires.
    pub fn set_sync_mount_option(&self, is_enabled: bool) {
        self.server.sync_options.set_sync_mount_option(is_enabled);
    }

    /// Waits for a remount, the end of the session, or a stop request on `stop`.
    pub fn next_event(&self, stop: &Receiver<()>) -> SessionEvent {
        let disconnected = |ended: Result<_, _>| {
            ended.map_or(SessionEndReason::Stop, SessionEndReason::Disconnected)
        };
        select! {
            recv(self.ended) -> ended => SessionEvent::End(disconnected(ended)),
            recv(stop) -> _ => SessionEvent::End(SessionEndReason::Stop),
            recv(self.notices) -> notice => match notice {
                Ok((RemountOrUnmountNotice::Remounted(request), on_outcome)) => {
                    SessionEvent::Remounted(request, on_outcome)
                }
                Ok((RemountOrUnmountNotice::Unmounting, on_outcome)) => {
                    SessionEvent::End(SessionEndReason::Unmounting(on_outcome))
                }
                // The channel for remount and unmount messages has no sender left, so the threads
                // that serve requests have ended.
                Err(_) => SessionEvent::End(disconnected(self.ended.recv())),
            },
        }
    }

    /// Unmounts the filesystem if it is still mounted, and stops serving requests. Afterwards no
    /// request is running, and the filesystem has received everything that programs wrote before,
    /// including the dirty pages of shared mappings.
    pub fn shut_down(&mut self, end: SessionEndReason) -> Result<()> {
        // Stop receiving remount and unmount messages. With the option `syncfs`, the unmount below
        // sends such a message and waits until it is handled, which would deadlock because this
        // thread is the one that handles it.
        self.notices = crossbeam_channel::never();
        let ended = match end {
            SessionEndReason::Stop => self.try_unmount(),
            SessionEndReason::Disconnected(ended) => Some(ended),
            SessionEndReason::Unmounting(on_outcome) => {
                self.waiting_umount = Some(on_outcome);
                Some(Ok(()))
            }
        };
        if ended.is_none() {
            self.server.cache.write_back_all_dirty_pages();
        }
        self.server.gate.drain_and_refuse_requests();
        self.force_unmount_if_still_mounted(ended)
    }

    /// Lets an `umount` that has been waiting for the store to close return.
    pub fn unblock_waiting_umount(mut self) -> Result<()> {
        if self.waiting_umount.take().is_none() {
            return Ok(());
        }
        // `fuser` also reports an unmount when the connection fails with the filesystem still
        // mounted. So check how the request loop ended, and remove the mount if it failed.
        let ended = self.ended.recv_timeout(DISCONNECT_TIMEOUT);
        self.force_unmount_if_still_mounted(Some(ended.unwrap_or(Ok(()))))
    }

    /// Forces an unmount, unless the loop that serves FUSE requests ended cleanly, which means that
    /// the mount is already gone. `loop_result` is `None` if the loop is still running. Returns the
    /// loop's error, if any.
    fn force_unmount_if_still_mounted(
        &self,
        loop_result: Option<std::io::Result<()>>,
    ) -> Result<()> {
        if !matches!(loop_result, Some(Ok(()))) {
            self.kernel_mount.force_unmount();
        }
        let loop_result = loop_result.unwrap_or(Ok(()));
        loop_result.map_err(|cause| Error::io("read the kernel's requests", &cause))
    }

    /// Tries an ordinary unmount, and waits briefly for the request loop to end. Returns the loop's
    /// result, or `None` if it is still running because the filesystem is in use.
    fn try_unmount(&self) -> Option<std::io::Result<()>> {
        if self.kernel_mount.is_still_mounted() && self.kernel_mount.unmount().is_err() {
            log_event!(
                Warn,
                "stopping with files still open; the programs that have them get errors"
            );
            return None;
        }
        self.ended.recv_timeout(DISCONNECT_TIMEOUT).ok()
    }
}

/// Calls `syncfs` on the mount, and logs a warning if the kernel does not pass it on to the daemon.
/// Kernels before Linux 6.18 do not, even on a `fuseblk` mount. This tests the behaviour instead of
/// the version number, because distributions backport changes.
fn warn_if_kernel_does_not_forward_syncfs(kernel_mount: &KernelMount, server: &RequestServer) {
    if kernel_mount.sync().is_ok() && !server.has_received_syncfs.load(Ordering::SeqCst) {
        log_event!(
            Warn,
            "this kernel does not pass `sync` on to lrcfs, even with the option syncfs; that takes \
             Linux 6.18. Use `sync MOUNTPOINT` to make changes durable. `fsync` and `umount` do wait \
             for the disks"
        );
    }
}

/// Returns how many threads may run requests that change the store at once. That is more than the
/// number of cores, because a thread that waits for a disk or a commit serves nobody else.
fn max_threads_for_blocking_requests() -> usize {
    let cores = crate::machine::core_count();
    (cores * 2).clamp(8, 16)
}

/// Returns the total number of threads that serve requests. At most two thirds of them run changes,
/// so changes that wait cannot use up the threads that serve reads.
fn request_thread_count() -> usize {
    max_threads_for_blocking_requests() * 3 / 2
}

fn fuser_config() -> Config {
    let mut config = Config::default();
    config.n_threads = Some(request_thread_count());
    config
}
