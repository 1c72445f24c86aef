//! Mounts a store through FUSE, and serves the kernel's requests until it is unmounted.
//!
//! ```no_run
//! use lrcfs::fuse::{Options, Stop, mount};
//!
//! let stop = Stop::new();
//! let ready = || println!("mounted; `lrcfs-admin unmount /srv/store` ends this");
//! mount("/srv/store".as_ref(), "/mnt/pool".as_ref(), &Options::default(), &stop, ready)?;
//! # Ok::<(), lrcfs::Error>(())
//! ```
//!
//! With FUSE, the kernel turns system calls on the mount into requests, which this process (the
//! daemon) reads from /dev/fuse and answers. This module translates the requests into calls on
//! the filesystem in `src/fs`, and deals with the kernel's caching and with threads. Its files:
//!
//! - Starting and ending a mount: `options`, `create`, `daemon`, `session`, `attach`, `block`,
//!   `handshake` and `watchdog`.
//! - Remounting: `remount`, and `notice` for messages to the daemon's main thread.
//! - Serving a request: `requests` has the handlers, which call the filesystem through `gate`. They
//!   use `convert`, `caller`, `listing`, `synchronous` and `operation`.
//! - Scheduling requests on threads: `change_queue`, `polling`, `load` and `pending`.
//! - Keeping the kernel's cache correct: `cache`, `open_files` and `truncates`. `prefill` fills it
//!   ahead of reads.

mod attach;
mod block;
mod cache;
mod caller;
mod change_queue;
mod convert;
mod create;
mod daemon;
mod gate;
mod handshake;
mod listing;
mod load;
mod notice;
mod open_files;
mod operation;
mod options;
mod pending;
mod polling;
mod prefill;
mod remount;
mod requests;
mod session;
mod synchronous;
mod truncates;
mod watchdog;

use std::path::Path;

use crossbeam_channel::{Receiver, Sender};

pub use crate::store_dir::{LOG, OLDER_LOG};
pub use options::Options;
pub use remount::remount;

use self::create::FailedMountCleanup;
use self::daemon::Daemon;
use crate::control::{self, mounts};
use crate::error::{Error, ErrorKind, Result};
use crate::logging::log_event;
use crate::maintain::Observer;
use crate::store_dir::StoreDir;

/// A handle with which another thread can end a [`mount`], even while programs are using it.
#[derive(Clone, Debug)]
pub struct Stop {
    sender: Sender<()>,
    receiver: Receiver<()>,
}

impl Stop {
    /// Creates a handle on which no stop has been requested yet.
    pub fn new() -> Self {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        Self { sender, receiver }
    }

    /// Asks the mount to stop, and returns at once. A mount that is still starting stops as soon as
    /// it has started. A mount that is waiting for another process to release the store fails.
    pub fn request(&self) {
        // If the channel is full, a stop has already been requested.
        let _ = self.sender.try_send(());
    }
}

impl Default for Stop {
    fn default() -> Self {
        Self::new()
    }
}

/// Cancels the wait for the store's lock when a stop is requested.
struct CancelLockWaitOnStop<'a>(&'a Stop);

impl Observer for CancelLockWaitOnStop<'_> {
    fn should_stop(&mut self) -> bool {
        !self.0.receiver.is_empty()
    }
}

/// Mounts a store, calls `ready` once the mount works, and serves it until it is unmounted or
/// `stop` is requested. On success, all that was written is on the disks and the store is closed.
pub fn mount(
    store: &Path,
    mount_point: &Path,
    options: &Options,
    stop: &Stop,
    ready: impl FnOnce(),
) -> Result<()> {
    if options.remount {
        let message = "remount changes a mount that exists; leave it out to make one";
        return Err(Error::new(ErrorKind::Usage, message));
    }
    attach::check_can_mount(options)?;
    let mut created = FailedMountCleanup::default();
    if options.create {
        created.create_store_and_mount_point_if_missing(store, mount_point, &options.passphrase)?;
    }
    let store_dir = StoreDir::open(store).or_else(|error| {
        // If the mount point is a store, the user has probably swapped the two arguments. This
        // check gives an error that says so.
        if StoreDir::exists(mount_point) {
            StoreDir::check_mount_point_before_store_exists(store, mount_point)?;
        }
        Err(error)
    })?;
    store_dir.check_mount_point(mount_point)?;
    let mount_point = mount_point
        .canonicalize()
        .map_err(|cause| Error::io(format_args!("find {mount_point:?}"), &cause))?;

    let lock = control::lock_store_cancellably(&store_dir, &mut CancelLockWaitOnStop(stop))?;
    let mut daemon = Daemon::new(&store_dir, &mount_point, options, stop);
    let closed = daemon.run(|| {
        created.cancel_cleanup();
        ready();
    });
    if closed.is_ok() {
        // Log this before `umount` is allowed to return. The log file is in the store's folder,
        // which the user may delete as soon as the unmount has finished.
        log_event!(Info, "unmounted, with everything on disk");
    }
    if daemon.found_empty {
        created.remove_new_store(&store_dir);
    }
    drop(lock);
    daemon.finish_unmount(closed)
}

/// Returns whether a daemon is serving `store` on `mount_point`, and the mount is read-only exactly
/// if `options` say so or the store is a replica.
pub fn is_mounted(store: &Path, mount_point: &Path, options: &Options) -> bool {
    let found = mounts::lrcfs_mount_at(mount_point);
    let is_served = |mount: &mounts::MountTableEntry| {
        StoreDir::open(store)
            .is_ok_and(|store_dir| mounts::is_served_by_daemon(&store_dir, &mount.mount_point))
    };
    let is_replica = || {
        let quick = crate::maintain::Status {
            is_quick: true,
            max_lost_files: Some(0),
        };
        let status =
            control::Store::open(store).and_then(|store| store.status_with(&quick, &mut ()));
        status.is_ok_and(|status| status.source.is_some())
    };
    found
        .filter(is_served)
        .is_some_and(|mount| match mount.has_option("ro") {
            is_read_only if is_read_only == options.read_only => true,
            is_read_only => is_read_only && is_replica(),
        })
}

/// Starts a named thread that is never joined.
fn spawn_detached(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(name.to_owned());
    match thread.spawn(body) {
        Ok(_) => Ok(()),
        Err(cause) => Err(Error::thread_spawn_failed("a thread", &cause)),
    }
}
