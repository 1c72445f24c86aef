//! The server side of the control socket, which runs commands on behalf of other processes.
//!
//! One thread accepts connections, and each connection gets a thread of its own, which reads one
//! request, runs it on the open store, and sends back its progress and result. An unmount request
//! is special: it is answered only after the daemon has closed the store, so that the client learns
//! whether the last changes were saved.

use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::Value;

use super::protocol::{self, Channel, Handshake, MESSAGE_TIMEOUT, Reply, Request};
use super::socket;
use crate::error::{Error, ErrorKind, Result};
use crate::lock::{Condvar, Mutex, rank};
use crate::logging::{log_event, log_line};
use crate::maintain::{BackgroundThreads, Command, Observer, Progress, text};
use crate::maintain::{CommandTypeVisitor, with_command_named};
use crate::throttle::LogThrottle;
use crate::volume::Volume;

/// The maximum number of long-running commands, such as scrubs, that are served at once. Further
/// clients are told to try again.
const MAX_CONCURRENT_LONG_RUNNING_COMMANDS: usize = 32;

/// The maximum number of clients served at once. Further clients are disconnected, and try again.
/// Long commands can use only half of these, so `status` and `unmount` always get through.
const MAX_CONNECTIONS: usize = 2 * MAX_CONCURRENT_LONG_RUNNING_COMMANDS;

/// A callback that detaches the mount, which makes the daemon close the store. Its argument says
/// whether to force the unmount even if the mount is in use.
pub(crate) type UnmountCallback = Box<dyn Fn(bool) -> Result<()> + Send + Sync>;

/// Serves commands on a store's control socket until it is dropped. Dropping it also stops the
/// store's background threads.
pub(crate) struct ControlServer {
    state: Arc<ControlServerState>,
    /// The listening socket and the thread that accepts connections on it. `None` if the socket
    /// could not be created.
    listening: Option<(Arc<UnixListener>, JoinHandle<()>)>,
}

/// The state that the control server shares with the threads that serve its clients.
struct ControlServerState {
    background: Arc<BackgroundThreads>,
    /// The callback that detaches the mount. `None` if the store was opened without a mount, or
    /// once the mount has been detached.
    unmount: Mutex<Option<UnmountCallback>, rank::Unmount>,
    /// The result of closing the store, for clients that wait for an unmount. `None` until then.
    close_result: Mutex<Option<Result<()>>>,
    has_closed: Condvar,
    /// Counts the long commands that are running: each holds a clone of this `Arc`.
    long_commands: Arc<()>,
    log: LogThrottle,
}

impl ControlServer {
    /// Starts the server for a mount. Fails if the socket cannot be created in the store's folder,
    /// unless the mount is read-only, in which case it runs without a socket.
    pub fn start(
        background: Arc<BackgroundThreads>,
        mount_point: &Path,
        unmount: UnmountCallback,
    ) -> Result<Self> {
        let _ = background.store().mount_point.set(mount_point.to_owned());
        let is_read_only = background.store().volume.is_read_only();
        let mut server = Self::new(background, Some(unmount));
        match server.listen() {
            Err(error) if is_read_only => {
                log_event!(Warn, "lrcfs-admin cannot reach this mount: {}", error)
            }
            other => other?,
        }
        Ok(server)
    }

    /// Starts the server for a store that is open without a mount, so that `status` works while a
    /// long command runs. A failure to create the socket is only logged, since the command does not
    /// need it.
    pub(super) fn start_without_mount(background: Arc<BackgroundThreads>) -> Self {
        let mut server = Self::new(background, None);
        if let Err(error) = server.listen() {
            log_event!(Info, "other commands will have to wait: {}", error);
        }
        server
    }

    fn new(background: Arc<BackgroundThreads>, unmount: Option<UnmountCallback>) -> Self {
        let state = Arc::new(ControlServerState {
            background,
            unmount: Mutex::new(unmount),
            close_result: Mutex::new(None),
            has_closed: Condvar::new(),
            long_commands: Arc::default(),
            log: LogThrottle::new("failed commands"),
        });
        Self {
            state,
            listening: None,
        }
    }

    /// Creates the socket, and starts the thread that accepts connections on it.
    fn listen(&mut self) -> Result<()> {
        let store = self.state.background.store().path.clone();
        let place = text::shell_quote(&socket::path(&store));
        let failed = |cause: io::Error| Error::io(format_args!("listen on {place}"), &cause);
        let listener = Arc::new(socket::listen(&store).map_err(failed)?);
        // Remove the socket while this process still holds the store's lock. Once the lock is
        // released, a socket at that path may belong to another process.
        self.state
            .background
            .register_stop_callback(move || socket::remove(&store));
        let state = Arc::clone(&self.state);
        let thread_listener = Arc::clone(&listener);
        let thread = std::thread::Builder::new().name("control".to_owned());
        let thread = thread.spawn(move || state.accept_connections(&thread_listener));
        self.listening = Some((listener, thread.map_err(failed)?));
        Ok(())
    }

    /// Sends the result of closing the store to the clients that are waiting for an unmount, and
    /// shuts the server down. Call this after the store has been closed and unlocked.
    pub fn report_store_close_result_to_clients(self, closed: &Result<()>) {
        let explain = |error: Error| {
            let context = "the mount has ended, but its last changes may not be stored";
            Error::new(error.kind(), format!("{context}: {error}"))
        };
        *self.state.close_result.lock() = Some(closed.clone().map_err(explain));
    }

    /// Shuts this server down in the background, after a remount has started a new server for the
    /// store. Clients that are still waiting are told to try again, and so reach the new server.
    pub fn hand_over_to_new_server(self) {
        let reopened = Error::new(ErrorKind::Interrupted, "the store was opened again");
        *self.state.close_result.lock() = Some(Err(reopened));
        // Dropping the server waits for its clients, so do that on another thread. If the thread
        // cannot be started, the server is dropped here instead.
        let _ = std::thread::Builder::new().spawn(move || drop(self));
    }
}

impl Drop for ControlServer {
    fn drop(&mut self) {
        self.state.background.stop();
        self.state.close_result.lock().get_or_insert_with(|| {
            let message = "lrcfs ended without closing the store; see its log";
            Err(Error::new(ErrorKind::Io, message))
        });
        self.state.has_closed.notify_all();
        if let Some((listener, thread)) = self.listening.take()
            && rustix::net::shutdown(&listener, rustix::net::Shutdown::Both).is_ok()
        {
            let _ = thread.join();
        }
    }
}

impl ControlServerState {
    /// Accepts connections, and starts a thread for each. Returns once the store has been closed
    /// and every client has had its answer.
    fn accept_connections(self: Arc<Self>, listener: &UnixListener) {
        let mut threads: Vec<JoinHandle<()>> = Vec::new();
        while self.close_result.lock().is_none() {
            let Ok((stream, _)) = listener.accept() else {
                // `accept` fails when the listener is shut down, which ends the loop, or when file
                // descriptors run out. That may be temporary, so wait a little and try again.
                let mut closed = self.close_result.lock();
                if closed.is_none() {
                    self.has_closed
                        .wait_for(&mut closed, Duration::from_millis(100));
                }
                continue;
            };
            threads.retain(|thread| !thread.is_finished());
            if threads.len() < MAX_CONNECTIONS && socket::is_trusted_peer(&stream) {
                let state = Arc::clone(&self);
                let thread = std::thread::Builder::new().name("command".to_owned());
                let spawned = thread.spawn(move || {
                    if let Err(cause) = state.serve_connection(stream) {
                        log_event!(Debug, "a control connection ended early: {}", cause);
                    }
                });
                if let Ok(handle) = spawned {
                    threads.push(handle);
                }
            }
        }
        for thread in threads {
            let _ = thread.join();
        }
    }

    /// Serves one client: sends the handshake, reads the request, and runs it.
    fn serve_connection(&self, stream: UnixStream) -> io::Result<()> {
        let store = self.background.store();
        let mut channel = Channel::new(stream, protocol::MAX_REQUEST_LEN)?;
        channel.send(&Handshake {
            version: protocol::VERSION,
            process: std::process::id(),
            mount_point: store.mount_point.get().map(Into::into),
        })?;
        let deadline = Instant::now() + MESSAGE_TIMEOUT;
        let request = channel.receive(|_| Instant::now() < deadline && !store.is_closing());
        match request {
            Ok(request) => self.dispatch(request, &channel),
            Err(cause) if cause.kind() == io::ErrorKind::InvalidData => {
                send_error(&channel, ErrorKind::Usage, format!("bad request: {cause}"))
            }
            Err(_) => channel.send(&Reply::<()>::Closing),
        }
    }

    /// Runs the command that `request` names, and sends the reply.
    fn dispatch(&self, request: Request<Value>, channel: &Channel) -> io::Result<()> {
        if request.command == protocol::UNMOUNT_COMMAND {
            return match self.unmount(request.options["force"] == true) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {
                    channel.send(&Reply::<()>::Closing)
                }
                outcome => self.log_and_send_result(protocol::UNMOUNT_COMMAND, channel, outcome),
            };
        }
        let Request { command, options } = request;
        let visitor = RequestDispatchVisitor {
            server: self,
            options,
            channel,
        };
        with_command_named(&command, visitor).unwrap_or_else(|| {
            send_unsupported_error(channel, format_args!("the command {command:?}"))
        })
    }

    /// Parses `options` as a command of type `C`, runs it, and sends its progress and result.
    fn serve_command<C: Command>(&self, options: Value, channel: &Channel) -> io::Result<()> {
        let command: C = match serde_json::from_value(options) {
            Ok(command) => command,
            Err(cause) => {
                return send_unsupported_error(channel, format_args!("the options ({cause})"));
            }
        };
        let running = C::KIND.is_long.then(|| Arc::clone(&self.long_commands));
        // Refuse a long-running command if too many are running. Each holds a reference to the
        // counter, and the server holds one more.
        if running.as_ref().is_some_and(|counter| {
            Arc::strong_count(counter) > MAX_CONCURRENT_LONG_RUNNING_COMMANDS + 1
        }) {
            return channel.send(&Reply::<()>::Closing);
        }
        let store = self.background.store();
        let mut connection = None;
        if C::NEEDS_CONNECTION && !store.is_closing() {
            channel.send(&Reply::<()>::NeedsConnection)?;
            connection = Some(channel.receive_connection()?);
        }
        let mut observer = ProgressToClientForwarder {
            channel,
            // Once it may have used its stream, a command cannot be tried again.
            has_begun: connection.is_some(),
            has_send_failed: false,
        };
        match store.run_command_with(&command, connection.as_ref(), &mut observer) {
            Err(error) if error.kind() == ErrorKind::Interrupted && !observer.has_begun => {
                channel.send(&Reply::<()>::Closing)
            }
            outcome => self.log_and_send_result(C::KIND.name, channel, outcome),
        }
    }

    /// Sends the result of a command to the client, and logs it if it is an error.
    fn log_and_send_result<T: Serialize>(
        &self,
        command: &'static str,
        channel: &Channel,
        outcome: Result<T>,
    ) -> io::Result<()> {
        if let Err(error) = &outcome {
            let line = log_line!("{} failed: {}", command, error);
            self.log.warn(&line, &line);
        }
        send_result(channel, outcome)
    }

    /// Detaches the mount, waits until the daemon has closed the store, and returns the result of
    /// closing it. Unless `is_forced`, first commits all changes, and refuses if that is not
    /// possible.
    fn unmount(&self, is_forced: bool) -> Result<()> {
        let store = self.background.store();
        if store.mount_point.get().is_none() {
            return Err(Error::refused("the store is not mounted"));
        }
        if is_forced {
            store.volume.stop_waiting_for_disks();
        } else if !store.is_closing() {
            commit_before_unmount(&store.volume)?;
        }
        {
            let mut unmount = self.unmount.lock();
            if let Some(detach) = unmount.as_ref().filter(|_| !store.is_closing()) {
                // Ignore a failure if the store is closing by now: something else has just ended
                // the mount, so it cannot be detached again.
                if let Err(error) = detach(is_forced)
                    && !store.is_closing()
                {
                    return Err(error);
                }
                *unmount = None;
            }
        }
        let mut closed = self.close_result.lock();
        loop {
            match &*closed {
                Some(outcome) => return outcome.clone(),
                None => self.has_closed.wait(&mut closed),
            }
        }
    }
}

/// A client's request that has not been parsed yet. It is a visitor: looking up the command's name
/// calls it with that command's type, and it then parses and runs the request.
struct RequestDispatchVisitor<'a> {
    server: &'a ControlServerState,
    options: Value,
    channel: &'a Channel,
}

impl CommandTypeVisitor for RequestDispatchVisitor<'_> {
    type Output = io::Result<()>;

    fn visit<C: Command>(self) -> io::Result<()> {
        self.server.serve_command::<C>(self.options, self.channel)
    }
}

/// Commits the mount's last changes before an unmount. Fails if the commit fails, or at once if it
/// would have to wait for unresponsive disks.
fn commit_before_unmount(volume: &Volume) -> Result<()> {
    let refusal = |why: String| {
        Error::refused(format!(
            "the store stays mounted, since its last changes cannot be stored{why}. `lrcfs-admin \
             unmount --force` discards them"
        ))
    };
    let has_changes = !volume.are_all_changes_committed();
    let unresponsive = volume.unresponsive_disks_blocking_close(has_changes);
    if !unresponsive.is_empty() {
        let shards = text::format_shard_list(unresponsive.iter().map(|shard| shard.0));
        return Err(refusal(format!(
            " while {shards} do not respond; try again once they do"
        )));
    }
    if has_changes {
        volume
            .commit()
            .map_err(|error| refusal(format!(": {error}")))?;
    }
    Ok(())
}

fn send_result<T: Serialize>(channel: &Channel, outcome: Result<T>) -> io::Result<()> {
    channel.send(&outcome.map_or_else(Reply::Failed, Reply::Done))
}

fn send_error(channel: &Channel, kind: ErrorKind, message: String) -> io::Result<()> {
    send_result::<()>(channel, Err(Error::new(kind, message)))
}

/// Tells the client that this release of lrcfs does not understand `what`, a part of its request.
fn send_unsupported_error(channel: &Channel, what: std::fmt::Arguments<'_>) -> io::Result<()> {
    let version = env!("CARGO_PKG_VERSION");
    let message = format!(
        "the store is open in lrcfs {version}, which does not understand {what}; unmount it first"
    );
    send_error(channel, ErrorKind::Unsupported, message)
}

/// An observer that sends a command's progress to the client, and cancels the command if the client
/// disconnects.
struct ProgressToClientForwarder<'a> {
    channel: &'a Channel,
    /// Whether the command has reported any progress, and so has started its work.
    has_begun: bool,
    /// Whether sending to the client has failed.
    has_send_failed: bool,
}

impl Observer for ProgressToClientForwarder<'_> {
    fn progress(&mut self, progress: &Progress) {
        self.has_begun = true;
        // Skip the update if the socket is full. A suspended client reads nothing, and waiting for
        // it would hold up an unmount.
        if self.channel.can_send_without_blocking() {
            let reply = Reply::<()>::Progress(progress.clone());
            self.has_send_failed = self.has_send_failed || self.channel.send(&reply).is_err();
        }
    }

    fn should_stop(&mut self) -> bool {
        self.has_send_failed || self.channel.is_hung_up()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_does_not_wait_for_a_client_that_reads_no_progress() {
        let (ours, _suspended) = UnixStream::pair().unwrap();
        let channel = Channel::new(ours, 0).unwrap();
        let mut observer = ProgressToClientForwarder {
            channel: &channel,
            has_begun: false,
            has_send_failed: false,
        };
        let progress = Progress {
            work: "scrub".to_owned(),
            done_bytes: 0,
            total_bytes: 1,
            done_files: 0,
            total_files: 0,
            seconds_left: None,
        };
        (0..100_000).for_each(|_| observer.progress(&progress));
        assert!(!observer.should_stop());
    }
}
