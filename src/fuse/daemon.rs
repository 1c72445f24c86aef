//! The main thread of a mount: it opens the store, serves it until the mount ends, and closes it.
//!
//! [`Daemon`] ties together the open store, the FUSE [`Session`] whose threads serve the kernel's
//! requests, and the control socket on which `lrcfs-admin` sends commands. After starting them it
//! only waits for events: an unmount, a request to stop, or a remount.
//!
//! A store is opened either read-only or read-write. So a remount that switches between the two
//! closes the store and opens it again, while requests are held back. The FUSE session carries on,
//! and open files stay open.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::Stop;
use super::attach::KernelMount;
use super::notice::RemountOrUnmountCallback;
use super::options::Options;
use super::remount::{self, RemountFlags, RemountRequest};
use super::session::{Session, SessionEndReason, SessionEvent};
use crate::control::ControlServer;
use crate::crypt::Passphrase;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::logging::log_event;
use crate::maintain::BackgroundThreads;
use crate::settings::Heal;
use crate::store_dir::StoreDir;
use crate::volume::{StoreAccessMode, Volume};

/// An open store, with its filesystem and background threads. It is either read-only or read-write
/// for its whole life, so a remount replaces it with a new one.
struct MountedStore {
    volume: Arc<Volume>,
    fs: Arc<Fs>,
    background: Arc<BackgroundThreads>,
}

impl MountedStore {
    /// Opens the store and starts its background work. On a remount, `earlier` is the previous
    /// filesystem, from which the kernel's references to inodes are carried over.
    fn new(
        store_dir: &StoreDir,
        passphrase: &Passphrase,
        read_only: bool,
        heal: Option<Heal>,
        earlier: Option<&Fs>,
    ) -> Result<Self> {
        let access = if read_only {
            StoreAccessMode::ReadOnly
        } else {
            StoreAccessMode::ReadWrite
        };
        let volume = Volume::open(store_dir.volume_options(access, passphrase))?;
        let start = || {
            let fs = Arc::new(match earlier {
                Some(earlier) => earlier.reopen_keeping_inode_ref_counts(Arc::clone(&volume))?,
                None => Fs::new(Arc::clone(&volume))?,
            });
            let background = BackgroundThreads::start_for_mount(
                Arc::clone(&volume),
                Arc::clone(&fs),
                store_dir.clone(),
                heal,
            )?;
            let volume = Arc::clone(&volume);
            Ok(Self {
                volume,
                fs,
                background,
            })
        };
        start().or_else(|error| volume.close().and(Err(error)))
    }

    /// Deletes the files that were unlinked while open, commits, and closes the store.
    fn close(self) -> Result<()> {
        self.fs.set_kernel_cache_callback(None);
        // At an unmount the kernel does not release its references to inodes, so release them here.
        if let Err(error) = self.fs.release_all_inode_refs() {
            log_event!(
                Warn,
                "deleted files keep their space until the next mount: {}",
                error
            );
        }
        // Commit before stopping the background threads: if the commit has to wait for missing
        // disks, those threads put the disks back in service when they return. If the commit fails,
        // `volume.close()` below reports that.
        if !self.volume.are_all_changes_committed() {
            let _ = self.volume.commit_retrying_during_disk_outage();
        }
        // Stop waiting for unresponsive disks. More waiting could save no data, and from here on
        // `unmount --force` could not interrupt it.
        self.volume.stop_waiting_for_disks();
        self.background.stop();
        self.volume.close()
    }
}

/// The main thread's state for one mount, from opening the store to closing it. The caller holds
/// the store's lock during `run`, and releases it before `finish_unmount`.
pub(super) struct Daemon<'a> {
    store_dir: &'a StoreDir,
    mount_point: &'a Path,
    options: &'a Options,
    stop: &'a Stop,
    /// The mount's option `heal`, which overrides the setting. A remount can change it.
    heal: Option<Heal>,
    /// The mount's `ro` and `sync` flags as last read from the kernel. The daemon acts only when
    /// they differ from these, so a switch that failed is not retried until a remount asks for it
    /// again.
    last_flags: RemountFlags,
    /// The mount, for the control socket's `unmount` command. It is unset while mounting is in
    /// progress, and holds `None` if mounting failed.
    kernel_mount: Arc<OnceLock<Option<KernelMount>>>,
    /// The open store. `None` before it is opened, after it is closed, and if a remount could not
    /// open it again.
    mounted_store: Option<MountedStore>,
    /// The FUSE session. It is kept until after the store has been closed, because ending it lets a
    /// waiting `umount` return.
    session: Option<Session>,
    /// The server of the socket on which `lrcfs-admin` sends commands. It is kept until after the
    /// store has been closed, so that `lrcfs-admin unmount` waits for that and learns the outcome.
    server: Option<ControlServer>,
    /// Whether the store contained no files when it was opened. Only then may a failed `--create`
    /// delete it, since another process may have used the store since it was created.
    pub found_empty: bool,
}

impl<'a> Daemon<'a> {
    pub fn new(
        store_dir: &'a StoreDir,
        point: &'a Path,
        options: &'a Options,
        stop: &'a Stop,
    ) -> Self {
        Self {
            store_dir,
            mount_point: point,
            options,
            stop,
            heal: options.heal,
            last_flags: RemountFlags {
                read_only: options.read_only,
                sync: options.sync,
            },
            kernel_mount: Arc::default(),
            mounted_store: None,
            session: None,
            server: None,
            found_empty: false,
        }
    }

    /// Opens the store, mounts it, calls `ready`, serves it until the mount ends, and closes it.
    pub fn run(&mut self, ready: impl FnOnce()) -> Result<()> {
        let mounted_store = MountedStore::new(
            self.store_dir,
            &self.options.passphrase,
            self.options.read_only,
            self.heal,
            None,
        )?;
        self.found_empty = mounted_store
            .fs
            .usage()
            .is_ok_and(|usage| usage.inodes == 1);
        let started = self.start_serving(&mounted_store);
        self.mounted_store = Some(mounted_store);
        let served = started.and_then(|mut session| {
            ready();
            let end = self.handle_remounts_until_unmount(&session);
            let failure = end.as_ref().map(drop).map_err(Error::clone);
            let ended = session.shut_down(end.unwrap_or(SessionEndReason::Stop));
            self.session = Some(session);
            failure.and(ended)
        });
        let closed = self
            .mounted_store
            .take()
            .map_or(Ok(()), MountedStore::close);
        closed.and(served)
    }

    /// Lets a waiting `umount` or `lrcfs-admin unmount` return. The latter is told `run_result`,
    /// which says whether the store was served and closed cleanly. Call this after releasing the
    /// store's lock.
    pub fn finish_unmount(self, run_result: Result<()>) -> Result<()> {
        let closed = run_result.and(self.session.map_or(Ok(()), Session::unblock_waiting_umount));
        if let Some(server) = self.server {
            server.report_store_close_result_to_clients(&closed);
        }
        closed
    }

    /// Starts listening for `lrcfs-admin` commands, and then mounts the filesystem. In that order,
    /// a script that sees the mount can always send commands to it.
    fn start_serving(&mut self, mounted_store: &MountedStore) -> Result<Session> {
        self.start_control_server(mounted_store)?;
        let store = self.store_dir.path();
        let mut options = self.options.clone();
        // A replica's mount is read-only for programs, while the store stays open for the
        // transfers.
        if !options.read_only && mounted_store.fs.is_replica()? {
            (options.read_only, self.last_flags.read_only) = (true, true);
            let point = self.mount_point.to_owned();
            let make_writable = Box::new(move || remount::clear_read_only_flag(&point));
            let _ = mounted_store
                .background
                .store()
                .make_mount_writable
                .set(make_writable);
        }
        let session = Session::start(&mounted_store.fs, store, self.mount_point, &options);
        self.kernel_mount.get_or_init(|| {
            session
                .as_ref()
                .ok()
                .map(|session| session.kernel_mount().clone())
        });
        session
    }

    /// Starts the server for `lrcfs-admin` commands on the open store, replacing any earlier
    /// server.
    fn start_control_server(&mut self, mounted_store: &MountedStore) -> Result<()> {
        let kernel_mount = Arc::clone(&self.kernel_mount);
        let stop = self.stop.clone();
        let unmount = move |is_forced: bool| {
            // An ordinary unmount fails here if the mount is in use. A forced one skips this step,
            // since `stop.request()` below makes the daemon remove the mount regardless.
            if let Some(kernel_mount) = kernel_mount.wait().as_ref().filter(|_| !is_forced) {
                kernel_mount.unmount()?;
            }
            // Tell the daemon to stop even after a successful unmount. A bind mount or another
            // mount namespace could otherwise keep the FUSE connection, and so the store, open.
            stop.request();
            Ok(())
        };
        let background = Arc::clone(&mounted_store.background);
        let server = ControlServer::start(background, self.mount_point, Box::new(unmount))?;
        if let Some(earlier) = self.server.replace(server) {
            earlier.hand_over_to_new_server();
        }
        Ok(())
    }

    /// Handles remounts until the mount ends, and returns why it ended. Fails if a remount closed
    /// the store and could not open it again.
    fn handle_remounts_until_unmount(&mut self, session: &Session) -> Result<SessionEndReason> {
        loop {
            match session.next_event(&self.stop.receiver) {
                SessionEvent::End(end) => return Ok(end),
                SessionEvent::Remounted(remount_request, on_outcome) => {
                    self.handle_remount(session, remount_request, on_outcome)?
                }
            }
        }
    }

    /// Applies a remount, and passes the outcome to `on_outcome`. Fails only if the store is no
    /// longer open afterwards; other errors are logged.
    fn handle_remount(
        &mut self,
        session: &Session,
        remount_request: Option<RemountRequest>,
        on_outcome: RemountOrUnmountCallback,
    ) -> Result<()> {
        let outcome = self.apply_remount(session, remount_request);
        on_outcome(outcome.clone());
        match outcome {
            Err(error) if self.mounted_store.is_none() => return Err(error),
            Err(error) => log_event!(Warn, "the store does not follow a remount: {}", error),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Applies the `ro`, `sync` and `heal` options of `remount_request` to the open store,
    /// reopening it if it switches between read-only and read-write. Without a request, applies the
    /// mount's flags in the kernel, if those have changed since they were last read.
    fn apply_remount(
        &mut self,
        session: &Session,
        remount_request: Option<RemountRequest>,
    ) -> Result<()> {
        let changed_flags = session
            .mount_flags()
            .filter(|&flags| flags != self.last_flags);
        self.last_flags = changed_flags.unwrap_or(self.last_flags);
        let Some(flags) = remount_request
            .map(|request| request.flags)
            .or(changed_flags)
        else {
            return Ok(());
        };
        let is_read_only = session.request_gate().is_read_only();
        if let Some(heal) = remount_request.and_then(|request| request.heal) {
            let in_effect = || self.heal.unwrap_or(self.store_dir.reread().settings().heal);
            if !is_read_only && heal != in_effect() {
                return Err(remount::unchangeable_option_error(
                    "heal on a read-write mount",
                ));
            }
            if is_read_only {
                self.heal = Some(heal);
            }
        }
        session.set_sync_mount_option(flags.sync);
        if flags.read_only == is_read_only {
            return Ok(());
        }
        self.reopen_store(session, flags.read_only)
    }

    /// Closes the store and opens it again, read-only or read-write, while requests are held back.
    /// After a failure the store is normally still open, and stays read-only if it could not be
    /// opened for writing. If it could not be reopened safely at all, `self.mounted_store` is
    /// `None`.
    fn reopen_store(&mut self, session: &Session, read_only: bool) -> Result<()> {
        if let Some(mounted_store) = self.mounted_store.as_ref().filter(|_| read_only) {
            if mounted_store.volume.is_in_disk_outage(Duration::ZERO) {
                let message = "too few disks respond; remount it once they do";
                return Err(Error::refused(message));
            }
            mounted_store.volume.commit()?;
        }
        let Some(old) = self.mounted_store.take() else {
            return Ok(());
        };
        // Stop the running admin commands before blocking FUSE requests, to avoid a deadlock. A
        // command may be waiting for the kernel to drop cached pages, and the kernel for the
        // replies to requests.
        old.background.stop();
        // Read the configuration again, since an admin command that has just been stopped may have
        // changed the list of disks.
        let store_dir = self.store_dir.reread();

        let mut served = session.request_gate().pause_requests();
        *served = None;
        let shown = old.fs.hash_of_referenced_inodes();
        let closed = old.volume.close();
        let passphrase = &self.options.passphrase;
        let open = |read_only| {
            MountedStore::new(&store_dir, passphrase, read_only, self.heal, Some(&old.fs))
        };
        let (new, outcome) = match open(read_only) {
            Err(refusal) if !read_only => (open(true)?, Err(refusal)),
            opened => (opened?, Ok(())),
        };
        let checked =
            require_same_inodes_after_store_reopen(shown, new.fs.hash_of_referenced_inodes())
                .and_then(|()| self.start_control_server(&new));
        if let Err(error) = checked {
            return new.close().and(Err(error));
        }
        session.switch_to_reopened_fs(&new.fs);
        *served = Some(Arc::clone(&new.fs));
        self.mounted_store = Some(new);
        let access = if read_only { "only" } else { "write" };
        outcome
            .and(closed)
            .inspect(|()| log_event!(Info, "remounted read-{}", access))
    }
}

/// Fails unless the hash of the inodes that the kernel may have cached is the same before and after
/// a remount reopened the store. It differs if, say, disks with newer commits have come back.
///
/// The mount cannot continue then. The kernel cannot be made to forget all the names that it has
/// cached, and programs may have open files whose inode numbers mean other files in the new tree.
fn require_same_inodes_after_store_reopen(
    fingerprint_before: Result<u64>,
    fingerprint_after: Result<u64>,
) -> Result<()> {
    if fingerprint_before? == fingerprint_after? {
        return Ok(());
    }
    Err(Error::refused(
        "the disks that are present now hold different changes from those that the mount has \
         shown, so the mount has ended; mount the store again",
    ))
}
