//! Mounting a store. The requests of the kernel's FUSE driver are only translated here.
//!
//! ```no_run
//! use lrcfs::fuse::{Options, Stop, mount};
//!
//! let stop = Stop::new();
//! let ready = || println!("mounted; `lrcfs-admin unmount /srv/store` ends this");
//! mount("/srv/store".as_ref(), "/mnt/pool".as_ref(), &Options::default(), &stop, ready)?;
//! # Ok::<(), lrcfs::Error>(())
//! ```

mod attach;
mod cache;
mod convert;
mod create;
mod gate;
mod greeting;
mod options;
mod requests;
mod session;
mod synchronous;
mod watchdog;

use std::path::Path;
use std::sync::{Arc, OnceLock};

use crossbeam_channel::{Receiver, Sender};

pub use crate::volume::{LOG, OLDER_LOG};
pub use options::Options;

use self::attach::Attachment;
use self::create::Created;
use self::session::Session;
use crate::control::{self, Server};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::maintain::Background;
use crate::volume::{Access, Site, Volume};

/// Ends a [`mount`] from another thread, even while programs are using it.
#[derive(Clone, Debug)]
pub struct Stop {
    sender: Sender<()>,
    receiver: Receiver<()>,
}

impl Stop {
    /// One that has not been asked yet.
    pub fn new() -> Self {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        Self { sender, receiver }
    }

    /// Returns at once. A mount that is still starting stops as soon as it has started.
    pub fn request(&self) {
        // A full channel holds a request already.
        let _ = self.sender.try_send(());
    }
}

impl Default for Stop {
    fn default() -> Self {
        Self::new()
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
    attach::check_access()?;
    let mut created = Created::default();
    if options.create {
        created.fill_in(store, mount_point)?;
    }
    let site = Site::open(store).or_else(|error| {
        // The arguments may be swapped, which this check says.
        if Site::exists(mount_point) {
            Site::check_planned_mount_point(store, mount_point)?;
        }
        Err(error)
    })?;
    site.check_mount_point(mount_point)?;
    let mount_point = (mount_point.canonicalize())
        .map_err(|cause| Error::io(format_args!("find {mount_point:?}"), &cause))?;

    let lock = control::acquire(&site)?;
    let volume = Volume::open(site.setup(match options.read_only {
        true => Access::ReadOnly,
        false => Access::ReadWrite,
    }))?;
    let mut daemon = Daemon {
        site: &site,
        mount_point: &mount_point,
        options,
        stop,
        server: None,
        found_empty: false,
    };
    let served = daemon.serve(&volume, || {
        created.keep();
        ready();
    });
    let closed = volume.close().and(served);
    if closed.is_ok() {
        // The log lies in STORE, which whoever waits for the unmount may remove at once.
        log::info!("unmounted, with everything on disk");
    }
    if daemon.found_empty {
        created.take_back(&site);
    }
    drop(lock);
    if let Some(server) = daemon.server {
        server.finish(&closed);
    }
    closed
}

/// The part of a mount during which the volume is open.
struct Daemon<'a> {
    site: &'a Site,
    mount_point: &'a Path,
    options: &'a Options,
    stop: &'a Stop,
    /// Outlasts the volume, to tell those who wait for the unmount how closing went.
    server: Option<Server>,
    /// Whether the store held no file. Another process may have had it since it was created.
    found_empty: bool,
}

impl Daemon<'_> {
    fn serve(&mut self, volume: &Arc<Volume>, ready: impl FnOnce()) -> Result<()> {
        let fs = Arc::new(Fs::new(Arc::clone(volume))?);
        self.found_empty = fs.usage().is_ok_and(|usage| usage.inodes == 1);
        let site = self.site.clone();
        let heal = self.options.heal.unwrap_or(site.config().heal);
        let background = Background::start(Arc::clone(volume), Arc::clone(&fs), site, heal)?;
        let served = self.attach(&fs, &background).and_then(|session| {
            ready();
            session.finish(&self.stop.receiver)
        });

        fs.watch_removals(None);
        // The kernel forgets nothing at an unmount.
        if let Err(error) = fs.forget_all() {
            log::warn!("deleted files keep their space until the next mount: {error}");
        }
        background.stop();
        served
    }

    /// The socket answers before the mount shows, so that no script sees one without the other.
    fn attach(&mut self, fs: &Arc<Fs>, background: &Arc<Background>) -> Result<Session> {
        let attachment = Arc::new(OnceLock::new());
        let unmount = Box::new(unmounter(Arc::clone(&attachment), self.stop.clone()));
        self.server = Some(Server::start(
            Arc::clone(background),
            self.mount_point,
            unmount,
        )?);
        let session = Session::start(fs, self.site.path(), self.mount_point, self.options);
        attachment.get_or_init(|| session.as_ref().ok().map(|it| it.attachment().clone()));
        session
    }
}

/// What `lrcfs-admin unmount` does in the daemon. It waits for a mount that is still being made.
fn unmounter(
    attachment: Arc<OnceLock<Option<Attachment>>>,
    stop: Stop,
) -> impl Fn() -> Result<()> + Send + Sync {
    move || {
        if let Some(attachment) = attachment.wait() {
            attachment.unmount()?;
        }
        // A copy of the mount elsewhere would keep the connection, and so the store, open.
        stop.request();
        Ok(())
    }
}
