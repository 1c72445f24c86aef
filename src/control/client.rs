//! The client side of the control socket.
//!
//! A command first tries to lock the store. If another process holds the lock, the command connects
//! to that process's socket instead. If nobody answers there, the store is being opened or closed,
//! so the command waits briefly and tries both again.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::mounts::is_mounted;
use super::protocol::{self, Channel, Handshake, MESSAGE_TIMEOUT, Reply, Request};
use super::socket;
use crate::error::{Error, ErrorKind, Result};
use crate::maintain::{Connection, Observer, text};
use crate::store_dir::{StoreDir, StoreLock};

/// How long to wait for a store that is locked by a process that does not answer. This is long
/// because opening a large store can mean rebuilding its index.
const STORE_LOCK_WAIT_TIMEOUT: Duration = Duration::from_secs(600);

/// How long to wait for a daemon to exit if it still answers although its mount is not in the mount
/// table. After that the store counts as mounted, as it really is after a lazy unmount or in
/// another mount namespace.
const DAEMON_EXIT_TIMEOUT: Duration = Duration::from_secs(3);

/// How long to sleep between attempts to lock the store or connect to the process that has it open.
const LOCK_OR_CONNECT_RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// How long to wait for the store before telling the user that the command is waiting.
const DELAY_BEFORE_TELLING_USER_OF_WAIT: Duration = Duration::from_secs(1);

/// The way in which a command can use a store: directly, or through another process.
pub(super) enum StoreLockOrConnection {
    /// No other process had the store open, and this process now holds its lock.
    Lock(StoreLock),
    /// Another process has the store open, and this is a connection to it.
    Owner(ControlConnection),
}

/// Tries repeatedly, on behalf of one command, to lock a store or connect to the process that has
/// it open.
pub(super) struct StoreConnector<'a> {
    store_dir: &'a StoreDir,
    started: Instant,
    /// Whether an attempt has been made already, so that the next one must pause first.
    has_tried: bool,
    /// Whether the observer has been told that the command is waiting.
    has_reported_waiting: bool,
}

impl<'a> StoreConnector<'a> {
    pub fn new(store_dir: &'a StoreDir) -> Self {
        Self {
            store_dir,
            started: Instant::now(),
            has_tried: false,
            has_reported_waiting: false,
        }
    }

    /// Waits until the store can be locked, or the process that has it open answers on its socket.
    pub fn lock_or_connect(
        &mut self,
        observer: &mut dyn Observer,
    ) -> Result<StoreLockOrConnection> {
        loop {
            if std::mem::replace(&mut self.has_tried, true) {
                self.pause_before_retry(observer)?;
            }
            match self.store_dir.lock() {
                Err(error) if error.kind() == ErrorKind::InUse => {}
                other => return other.map(StoreLockOrConnection::Lock),
            }
            if let Some(connection) = ControlConnection::open(self.store_dir.path(), observer)? {
                return Ok(StoreLockOrConnection::Owner(connection));
            }
        }
    }

    /// Like [`lock_or_connect`](Self::lock_or_connect), but also waits for a daemon whose mount has
    /// gone to exit. Such a daemon still answers for a moment after `umount` returns, and would
    /// close the store in the middle of any command that it accepted.
    pub fn lock_or_connect_unless_unmounting(
        &mut self,
        observer: &mut dyn Observer,
    ) -> Result<StoreLockOrConnection> {
        let mut first_answer = None;
        loop {
            let access = self.lock_or_connect(observer)?;
            let StoreLockOrConnection::Owner(owner) = &access else {
                return Ok(access);
            };
            let answered = first_answer.get_or_insert_with(Instant::now).elapsed();
            if owner.mount_point().is_none_or(is_mounted) || answered > DAEMON_EXIT_TIMEOUT {
                return Ok(access);
            }
        }
    }

    /// Sleeps briefly before the next attempt. Fails if the command was cancelled, or has waited
    /// too long.
    fn pause_before_retry(&mut self, observer: &mut dyn Observer) -> Result<()> {
        if observer.should_stop() {
            return Err(interrupted_error());
        }
        let waited = self.started.elapsed();
        if waited > STORE_LOCK_WAIT_TIMEOUT {
            let store = text::shell_quote(self.store_dir.path());
            let message = format!(
                "another process has locked {store} and does not respond; `lslocks` shows which"
            );
            return Err(Error::new(ErrorKind::InUse, message));
        }
        if waited > DELAY_BEFORE_TELLING_USER_OF_WAIT
            && !std::mem::replace(&mut self.has_reported_waiting, true)
        {
            observer.waiting();
        }
        std::thread::sleep(LOCK_OR_CONNECT_RETRY_INTERVAL);
        Ok(())
    }
}

/// Locks a store so that this process can open it. Waits if another process is closing the store,
/// and fails if one is using it.
pub(crate) fn lock_store(store_dir: &StoreDir) -> Result<StoreLock> {
    lock_store_cancellably(store_dir, &mut ())
}

/// Like [`lock_store`], but `observer` can cancel the wait.
pub(crate) fn lock_store_cancellably(
    store_dir: &StoreDir,
    observer: &mut dyn Observer,
) -> Result<StoreLock> {
    match StoreConnector::new(store_dir).lock_or_connect_unless_unmounting(observer)? {
        StoreLockOrConnection::Lock(lock) => Ok(lock),
        StoreLockOrConnection::Owner(owner) => Err(owner.store_in_use_error(store_dir.path())),
    }
}

/// A connection to the process that has a store open. It can carry only one request.
pub(super) struct ControlConnection {
    channel: Channel,
    handshake: Handshake,
}

impl ControlConnection {
    /// Connects to the store's control socket and reads the handshake. Returns `None` if no process
    /// is listening.
    pub fn open(store: &Path, observer: &mut dyn Observer) -> Result<Option<Self>> {
        let deadline = Instant::now() + MESSAGE_TIMEOUT;
        let mut connect = || {
            let mut channel = Channel::new(socket::connect(store)?, protocol::MAX_REPLY_LEN)?;
            let keep_waiting =
                |_: &UnixStream| Instant::now() < deadline && !observer.should_stop();
            let handshake = channel.receive(keep_waiting)?;
            io::Result::Ok(Self { channel, handshake })
        };
        let outcome = connect();
        let store = text::shell_quote(store);
        match outcome {
            Ok(owner) if owner.handshake.version == protocol::VERSION => Ok(Some(owner)),
            Ok(_) => Err(Error::new(
                ErrorKind::Unsupported,
                format!("another release of lrcfs has {store} open; end it with `umount` first"),
            )),
            Err(_) if observer.should_stop() => Err(interrupted_error()),
            Err(cause) if is_nobody_listening(&cause) => Ok(None),
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Err(Error::refused(
                format!("another user has {store} open; run this as that user or as root"),
            )),
            Err(cause) => Err(Error::io(
                format_args!("reach the process that has {store} open"),
                &cause,
            )),
        }
    }

    /// Returns where the other process has the store mounted, or `None` if it has no mount.
    pub fn mount_point(&self) -> Option<&Path> {
        self.handshake.mount_point.as_ref().map(Path::new)
    }

    /// Returns the error that tells the user which process or mount is using the store.
    pub fn store_in_use_error(&self, store: &Path) -> Error {
        let store = text::shell_quote(store);
        let process = self.handshake.process;
        let message = match self.mount_point().map(text::shell_quote) {
            Some(point) => format!(
                "{store} is already mounted on {point}; use it there, or run `lrcfs-admin unmount \
                 {store}` first"
            ),
            None => format!(
                "process {process} is working on {store}; wait for it or stop it. \
                 `lrcfs-admin status {store}` shows its progress"
            ),
        };
        Error::new(ErrorKind::InUse, message)
    }

    /// Sends a command, passes its progress to `observer`, and returns its report. Returns `None`
    /// if the other process was closing the store or too busy and did nothing, so the caller should
    /// retry.
    pub fn send_command_and_await_report<Report: DeserializeOwned>(
        mut self,
        command: &str,
        options: &impl Serialize,
        connection: Option<&Connection>,
        observer: &mut dyn Observer,
    ) -> Result<Option<Report>> {
        let command = command.to_owned();
        if self.channel.send(&Request { command, options }).is_err() {
            return Ok(None);
        }
        let mut stopped: Option<Instant> = None;
        loop {
            let reply = self.channel.receive(|stream| {
                if stopped.is_none() && observer.should_stop() {
                    let _ = stream.shutdown(Shutdown::Write);
                    stopped = Some(Instant::now());
                }
                stopped.is_none_or(|at| at.elapsed() < MESSAGE_TIMEOUT)
            });
            match reply {
                Ok(Reply::Progress(progress)) => observer.progress(&progress),
                Ok(Reply::Done(report)) => return Ok(Some(report)),
                Ok(Reply::Failed(error)) => return Err(error),
                Ok(Reply::Closing) => return Ok(None),
                Ok(Reply::NeedsConnection) => {
                    // If this fails, the other process has gone, and the next reply shows that.
                    let _ = connection.map(|connection| self.channel.send_connection(connection));
                }
                Err(_) if stopped.is_some() => return Err(interrupted_error()),
                Err(cause) => {
                    let message = format!(
                        "lrcfs (process {}) gave no answer ({cause}); see its log, and run the \
                         command again",
                        self.handshake.process
                    );
                    return Err(Error::new(ErrorKind::Io, message));
                }
            }
        }
    }
}

/// Returns whether an error from connecting means that no process is serving the socket.
fn is_nobody_listening(cause: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, ConnectionReset, NotFound, UnexpectedEof};
    matches!(
        cause.kind(),
        NotFound | ConnectionRefused | ConnectionReset | UnexpectedEof
    )
}

fn interrupted_error() -> Error {
    let message = "interrupted while waiting for the process that has the store open";
    Error::new(ErrorKind::Interrupted, message)
}
