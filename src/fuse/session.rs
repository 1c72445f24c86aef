//! One connection to the kernel, from the mount to the last request.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::{Receiver, select};
use fuser::{Config, SessionACL};

use super::attach::Attachment;
use super::cache::KernelCache;
use super::gate::Gate;
use super::greeting::{Abilities, REQUEST_BYTES};
use super::notice::{Answer, Messenger, Notice, Notices};
use super::options::{Audience, Options};
use super::remount::{TableWatch, Wish};
use super::requests::Requests;
use super::shrinking::Shrinking;
use super::synchronous::Synchronous;
use super::watchdog::Watchdog;
use crate::error::{Error, Result};
use crate::fs::Fs;

/// After an unmount the connection ends at once, unless a bind mount or another mount namespace
/// still has the filesystem.
const END_WAIT: Duration = Duration::from_secs(1);

/// What the thread that has the store open must act on.
pub(super) enum Event {
    Remounted(Option<Wish>, Answer),
    End(End),
}

/// Why serving ends.
pub(super) enum End {
    /// The daemon is to take the mount away.
    Stop,
    /// The mount has gone, and `umount` waits until this is dropped.
    Unmounting(Answer),
    Disconnected(std::io::Result<()>),
}

/// A filesystem that is being served.
pub(super) struct Session {
    attachment: Attachment,
    gate: Arc<Gate>,
    cache: KernelCache,
    ended: Receiver<std::io::Result<()>>,
    notices: Notices,
    commits_every_change: Arc<AtomicBool>,
    umount: Option<Answer>,
    _table_watch: Option<TableWatch>,
    _watchdog: Option<Watchdog>,
}

impl Session {
    pub fn start(fs: &Arc<Fs>, store: &Path, path: &Path, options: &Options) -> Result<Self> {
        let (attachment, connection) = Attachment::new(store, path, options)?;
        let session = Self::serve(fs, attachment.clone(), connection, options);
        session.inspect_err(|_| attachment.detach())
    }

    fn serve(
        fs: &Arc<Fs>,
        attachment: Attachment,
        connection: OwnedFd,
        options: &Options,
    ) -> Result<Self> {
        let gate = Arc::new(Gate::new(Arc::clone(fs)));
        let abilities = Arc::new(OnceLock::<Abilities>::new());
        // Each waiting seek is a blocked thread of some program, which bounds the queue.
        let (seeks, waiting_seeks) = crossbeam_channel::unbounded();
        let (stale, stale_copies) = crossbeam_channel::unbounded();
        let shared_cache = Arc::new(OnceLock::new());
        let (messenger, notices) = Messenger::new();
        let commits_every_change = Arc::new(AtomicBool::new(options.sync));
        let everything = Arc::clone(&commits_every_change);
        let requests = Requests {
            gate: Arc::clone(&gate),
            abilities: Arc::clone(&abilities),
            seeks,
            synchronous: Synchronous::new(options, everything, stale.clone()),
            shrinking: Shrinking::new(stale.clone()),
            stale,
            cache: Arc::clone(&shared_cache),
            messenger: messenger.clone(),
            holds_umount: options.syncfs,
        };
        let audience = match options.audience {
            Audience::OwnerAndRoot => SessionACL::RootAndOwner,
            // The kernel keeps other users out of a mount that is the owner's alone.
            Audience::Owner | Audience::Everyone => SessionACL::All,
        };
        let session = fuser::Session::from_fd(requests, connection, audience, config())
            .map_err(|cause| Error::io("agree with the kernel's FUSE driver", &cause))?;
        attachment.raise_readahead(REQUEST_BYTES);
        let watchdog = attachment.connection().and_then(Watchdog::start);
        let watchdog = watchdog.inspect_err(|cause| {
            log::info!("a kill could leave the mount hanging, as it has no watchdog: {cause}");
        });

        let table_watch = TableWatch::start(messenger).inspect_err(|cause| {
            log::info!("a remount that bypasses the mount helper may go unnoticed: {cause}");
        });

        let cache = KernelCache {
            notifier: session.notifier(),
            flushes_exactly: abilities.get().is_some_and(|it| it.flushes_exactly),
        };
        fs.set_cache(Some(cache.taking_orders(&gate)));
        let refresher = shared_cache.get_or_init(|| cache.clone()).clone();
        spawn("refresh", move || refresher.refresh_stale(stale_copies))?;
        let seeker = (cache.clone(), Arc::clone(&gate));
        spawn("seek", move || {
            seeker.0.answer_seeks(&seeker.1, waiting_seeks)
        })?;
        let (end, ended) = crossbeam_channel::bounded(1);
        spawn("fuse", move || drop(end.send(session.run())))?;
        Ok(Self {
            attachment,
            gate,
            cache,
            ended,
            notices,
            commits_every_change,
            umount: None,
            _table_watch: table_watch.ok(),
            _watchdog: watchdog.ok(),
        })
    }

    pub fn attachment(&self) -> &Attachment {
        &self.attachment
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    /// Keeps the kernel's cache up with a filesystem that is put behind the gate.
    pub fn watch(&self, fs: &Fs) {
        fs.set_cache(Some(self.cache.taking_orders(&self.gate)));
    }

    pub fn commit_every_change(&self, is_wanted: bool) {
        (self.commits_every_change).store(is_wanted, Ordering::Relaxed);
    }

    pub fn next_event(&self, stop: &Receiver<()>) -> Event {
        let disconnected = |ended: Result<_, _>| ended.map_or(End::Stop, End::Disconnected);
        select! {
            recv(self.ended) -> ended => Event::End(disconnected(ended)),
            recv(stop) -> _ => Event::End(End::Stop),
            recv(self.notices) -> notice => match notice {
                Ok((Notice::Remounted(wish), answer)) => Event::Remounted(wish, answer),
                Ok((Notice::Unmounting, answer)) => Event::End(End::Unmounting(answer)),
                // The threads that serve requests have all gone.
                Err(_) => Event::End(disconnected(self.ended.recv())),
            },
        }
    }

    /// Takes the mount away if it is still there. No request runs afterwards, and the filesystem
    /// has all that programs wrote before.
    pub fn wind_down(&mut self, end: End) -> Result<()> {
        // This thread's own unmount must not wait for this thread.
        self.notices = crossbeam_channel::never();
        let ended = match end {
            End::Stop => self.try_unmount(),
            End::Disconnected(ended) => Some(ended),
            End::Unmounting(answer) => {
                self.umount = Some(answer);
                Some(Ok(()))
            }
        };
        if ended.is_none() {
            if let Err(cause) = self.attachment.start_writeback() {
                log::warn!("the kernel could not write back all of its cache: {cause}");
            }
            self.cache.drain(&self.gate);
        }
        self.gate.close();
        self.clear_unless_gone(ended)
    }

    /// Lets an `umount` that has been waiting return.
    pub fn finish(mut self) -> Result<()> {
        if self.umount.take().is_none() {
            return Ok(());
        }
        // The same notice comes when the connection fails, with the mount still there.
        let ended = self.ended.recv_timeout(END_WAIT);
        self.clear_unless_gone(Some(ended.unwrap_or(Ok(()))))
    }

    fn clear_unless_gone(&self, ended: Option<std::io::Result<()>>) -> Result<()> {
        if !matches!(ended, Some(Ok(()))) {
            self.attachment.detach();
        }
        let ended = ended.unwrap_or(Ok(()));
        ended.map_err(|cause| Error::io("read the kernel's requests", &cause))
    }

    /// Returns how the connection ended, if it did.
    fn try_unmount(&self) -> Option<std::io::Result<()>> {
        if self.attachment.is_in_place() && self.attachment.unmount().is_err() {
            log::warn!("stopping with files still open; the programs that have them get errors");
            return None;
        }
        self.ended.recv_timeout(END_WAIT).ok()
    }
}

fn config() -> Config {
    // A thread that waits for a disk or a commit serves nobody else, so there are more than cores.
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut config = Config::default();
    config.n_threads = Some((cores * 2).clamp(8, 16));
    config.clone_fd = true;
    config
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(name.to_owned());
    match thread.spawn(body) {
        Ok(_) => Ok(()),
        Err(cause) => Err(Error::io("start a thread", &cause)),
    }
}
