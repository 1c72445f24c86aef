//! The methods of [`Store`] that send snapshots to another store, and receive them.
//!
//! Each makes a [`Connection`], gives one end to its command, and looks after the other end: it
//! connects it to a receiver here or on another machine, or copies between it and the caller's
//! streams.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use super::Store;
use super::remote::RemoteStore;
use crate::crypt::Passphrase;
use crate::error::{Error, ErrorKind, Result};
use crate::maintain::{
    Command, Connection, ForgetReplica, Observer, Promote, PromoteReport, Receive, ReceiveReport,
    SendReport, SendSnapshot, UpdateReplica, VerifyReplica, VerifyReport, text,
};

/// How many bytes are copied at a time between a connection and the caller's stream.
const COPY_BUFFER_BYTES: usize = 256 << 10;

/// A request to bring a replica up to date, or to compare it with its source.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Replicate {
    /// The replica: the path of a store on this machine, or `[USER@]HOST:STORE`.
    pub destination: OsString,
    /// The shell command that reaches another machine, as `ssh` does. The host and the remote
    /// command are added as its arguments.
    pub remote_shell: OsString,
    /// Whether to make the destination a replica even though it has other files. See
    /// [`Receive::force`].
    pub force: bool,
    /// Limit on the bytes of data sent per second. `None` means no limit.
    pub rate: Option<NonZeroU64>,
    /// The passphrase of a destination on this machine, if it is encrypted and not mounted.
    pub destination_passphrase: Passphrase,
}

impl Replicate {
    /// Returns a request to replicate to `destination`, through `ssh` if that is on another
    /// machine.
    pub fn new(destination: impl Into<OsString>) -> Self {
        Self {
            destination: destination.into(),
            remote_shell: "ssh".into(),
            force: false,
            rate: None,
            destination_passphrase: Passphrase::default(),
        }
    }
}

/// Returns the name under which a source records `destination`. A local path is made absolute.
fn recorded_name(destination: &OsStr) -> Result<String> {
    let local = RemoteStore::parse(destination)?
        .is_none()
        .then(|| std::path::absolute(destination).ok())
        .flatten();
    let local = local.map(|path| PathBuf::from_iter(path.components()));
    Ok(text::path_to_escaped_string(
        local.as_deref().unwrap_or(destination.as_ref()),
    ))
}

fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    std::thread::Builder::new()
        .spawn(work)
        .map_err(|cause| Error::thread_spawn_failed("a thread", &cause))
}

fn join<T>(thread: JoinHandle<Result<T>>) -> Result<T> {
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Copies from `input` to `output` until `input` ends, passing on each piece at once.
fn copy(mut input: impl Read, mut output: impl Write) -> io::Result<()> {
    let mut buffer = vec![0; COPY_BUFFER_BYTES];
    loop {
        match input.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(count) => output
                .write_all(&buffer[..count])
                .and_then(|()| output.flush())?,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
}

/// Returns the outcome of a command whose stream something else has carried, with the outcome
/// `other_end`. If the command has only found its connection closed, the other end knows why.
fn explained_by<T>(outcome: Result<T>, other_end: Result<()>) -> Result<T> {
    match (outcome, other_end) {
        (Err(error), Err(reason)) if error.kind() == ErrorKind::Io => Err(reason),
        (Ok(_), Err(reason)) => Err(reason),
        (outcome, _) => outcome,
    }
}

impl Store {
    /// Takes a snapshot, and sends the replica every snapshot that is newer than the newest which
    /// it has. An empty store becomes a replica at its first transfer.
    ///
    /// # Errors
    /// Fails if the destination cannot be reached, is full, or has files of its own. The replica
    /// then shows the last snapshot that has arrived whole. After a broken connection, the same
    /// request resumes.
    pub fn replicate(
        &self,
        request: &Replicate,
        observer: &mut dyn Observer,
    ) -> Result<SendReport> {
        let command = UpdateReplica {
            destination: recorded_name(&request.destination)?,
            rate: request.rate,
        };
        self.run_with_receiver(&command, request, observer)
    }

    /// Compares the newest snapshot that this store and its replica both have. Each side reads all
    /// of it, but only digests are sent.
    ///
    /// # Errors
    /// Fails if the destination cannot be reached, or the two have no snapshot in common.
    pub fn verify_replica(
        &self,
        request: &Replicate,
        observer: &mut dyn Observer,
    ) -> Result<VerifyReport> {
        self.run_with_receiver(&VerifyReplica {}, request, observer)
    }

    /// Stops keeping a snapshot for the replica that has this destination or id, and stops
    /// reporting on it. The replica itself is not touched.
    ///
    /// # Errors
    /// Fails if the store has no such replica, or cannot be written.
    pub fn forget_replica(&self, destination: &OsStr, observer: &mut dyn Observer) -> Result<()> {
        let forget =
            |name, observer: &mut dyn Observer| self.run_command(&ForgetReplica(name), observer);
        match forget(text::path_to_escaped_string(destination.as_ref()), observer) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                forget(recorded_name(destination)?, observer)
            }
            forgotten => forgotten,
        }
    }

    /// Runs `command`, connected to a receiver on the destination of `request`.
    fn run_with_receiver<C: Command>(
        &self,
        command: &C,
        request: &Replicate,
        observer: &mut dyn Observer,
    ) -> Result<C::Report> {
        let (near, far) = Connection::pair()?;
        let send = |observer: &mut dyn Observer| {
            let outcome = self.run_command_with(command, Some(&near), observer);
            near.shut_down();
            outcome
        };
        if let Some(remote) = RemoteStore::parse(&request.destination)? {
            let receiver = remote.start_receiver(&request.remote_shell, request.force, far)?;
            let outcome = send(observer);
            let received = receiver.finish(outcome.is_err(), observer);
            return explained_by(outcome, received);
        }
        let (source, request) = (self.store_dir.path().to_owned(), request.clone());
        let receiver = spawn(move || receive_on_this_machine(&source, request, &far))?;
        let outcome = send(observer);
        explained_by(outcome, join(receiver))
    }

    /// Writes one snapshot to `output` as a stream, which is never encrypted.
    ///
    /// # Errors
    /// Fails if there is no such snapshot, or `output` cannot be written.
    pub fn send(
        &self,
        request: &SendSnapshot,
        output: impl Write + Send + 'static,
        observer: &mut dyn Observer,
    ) -> Result<SendReport> {
        let (near, far) = Connection::pair()?;
        let copier = spawn(move || {
            copy(far.input, output).map_err(|cause| Error::io("write the stream", &cause))
        })?;
        let outcome = self.run_command_with(request, Some(&near), observer);
        near.shut_down();
        if outcome
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::Interrupted)
        {
            return outcome;
        }
        explained_by(outcome, join(copier))
    }

    /// Applies the stream in `input`, which comes from [`send`](Self::send) or from
    /// [`replicate`](Self::replicate). Only the latter gets replies, which are written to
    /// `replies`. After a failure, a thread may go on waiting for `input` until that ends.
    ///
    /// # Errors
    /// Fails if the stream is cut short or damaged, is a difference from a snapshot that the store
    /// lacks, or does not fit, or if the store has files of its own. The store's files are then
    /// unchanged.
    pub fn receive(
        &self,
        request: &Receive,
        input: impl Read + Send + 'static,
        replies: impl Write + Send + 'static,
        observer: &mut dyn Observer,
    ) -> Result<ReceiveReport> {
        let (near, far) = Connection::pair()?;
        spawn(move || {
            // After an error, the receiver finds its stream cut short.
            let _ = copy(input, &far.output);
            let _ = far.output.shutdown(Shutdown::Write);
        })?;
        let replier =
            spawn(move || copy(far.input, replies).map_err(|cause| Error::io("reply", &cause)))?;
        let outcome = self.run_command_with(request, Some(&near), observer);
        near.shut_down();
        let replied = join(replier);
        outcome.and_then(|report| replied.map(|()| report))
    }

    /// Makes a replica an ordinary store, which can be written. An unfinished transfer is dropped.
    ///
    /// # Errors
    /// Fails if the store is no replica, a transfer is running, or the store cannot be written.
    pub fn promote(&self, observer: &mut dyn Observer) -> Result<PromoteReport> {
        self.run_command(&Promote {}, observer)
    }
}

/// Receives from the store at `source` over `connection`, into the destination of `request`.
fn receive_on_this_machine(
    source: &Path,
    request: Replicate,
    connection: &Connection,
) -> Result<()> {
    // Wait until the source is open, so that the two do not ask for their passphrases at the same
    // time.
    if !rustix::net::recv(&connection.input, &mut [0], rustix::net::RecvFlags::PEEK)
        .is_ok_and(|(_, count)| count > 0)
    {
        return Ok(());
    }
    let received = Store::open(&request.destination).and_then(|replica| {
        if replica.store_dir.path() == source {
            return Err(Error::refused("it is the source itself"));
        }
        let replica = replica.with_passphrase(request.destination_passphrase);
        replica.run_command_with(
            &Receive {
                force: request.force,
            },
            Some(connection),
            &mut (),
        )
    });
    connection.shut_down();
    // The exit statuses for a degraded or lost store are kept for the source.
    received.map(drop).map_err(|error| {
        let why = error.to_string().replace(" --key-file", " --dest-key-file");
        Error::refused(format!("cannot use the destination: {why}"))
    })
}
