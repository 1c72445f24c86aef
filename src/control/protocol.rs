//! The messages on the control socket. Each message is one line of JSON.
//!
//! The server sends a [`Handshake`], and the client sends one [`Request`]. The server then sends
//! any number of progress replies, followed by one final [`Reply`]. A client cancels its command by
//! shutting down its sending side of the connection.

use std::io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::maintain::{Connection, Progress};

/// The version of the control protocol. Increase it whenever a message changes in a way that an
/// older program would misread.
pub(crate) const VERSION: u32 = 1;

/// The name of the unmount request, which the server handles itself instead of looking it up in the
/// table of commands.
pub(super) const UNMOUNT_COMMAND: &str = "unmount";

/// The largest request that the server accepts, in bytes.
pub(super) const MAX_REQUEST_LEN: usize = 64 << 10;

/// The largest reply that a client accepts, in bytes. It is this large because a report can list
/// millions of lost files.
pub(super) const MAX_REPLY_LEN: usize = 1 << 30;

/// How long the other end may take to read a message, or to send one that is expected immediately,
/// such as the handshake.
pub(super) const MESSAGE_TIMEOUT: Duration = Duration::from_secs(20);

/// How often a thread that is waiting for a message checks whether it should keep waiting.
const RECEIVE_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The first message on a connection, in which the server describes itself.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Handshake {
    /// The server's version of the control protocol.
    pub version: u32,
    /// The server's process id.
    pub process: u32,
    /// Where the server has the store mounted. `None` if the server is a command that opened the
    /// store without mounting it.
    pub mount_point: Option<std::ffi::OsString>,
}

/// The client's message: the name of a command, and that command's arguments.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Request<Options> {
    #[serde(rename = "verb")]
    pub command: String,
    pub options: Options,
}

/// A message from the server about the client's command.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reply<Report> {
    /// The command is still running, and has got this far.
    Progress(Progress),
    /// The command has finished, with this report.
    Done(Report),
    /// The command has failed with this error.
    Failed(Error),
    /// The command did nothing, because the server had begun to close the store or was too busy.
    /// The client should try again.
    Closing,
    /// The command sends or receives a stream, so the client must now pass the sockets for it.
    NeedsConnection,
}

/// One end of a connection on the control socket, which sends and receives lines of JSON.
pub(crate) struct Channel {
    stream: BufReader<UnixStream>,
    max_message_len: usize,
}

impl Channel {
    /// Wraps `stream`. Receiving fails for any message longer than `max_message_len` bytes.
    pub fn new(stream: UnixStream, max_message_len: usize) -> io::Result<Self> {
        stream.set_read_timeout(Some(RECEIVE_POLL_INTERVAL))?;
        stream.set_write_timeout(Some(MESSAGE_TIMEOUT))?;
        let stream = BufReader::new(stream);
        Ok(Self {
            stream,
            max_message_len,
        })
    }

    pub fn stream(&self) -> &UnixStream {
        self.stream.get_ref()
    }

    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.stream().write_all(&line)
    }

    /// Waits for the next message and parses it. Fails with a timeout once `keep_waiting` returns
    /// false. That is asked before every read, so a peer cannot prolong the wait by sending slowly.
    pub fn receive<T: DeserializeOwned>(
        &mut self,
        mut keep_waiting: impl FnMut(&UnixStream) -> bool,
    ) -> io::Result<T> {
        let mut line = Vec::new();
        while line.last() != Some(&b'\n') {
            if !keep_waiting(self.stream()) {
                return Err(io::ErrorKind::TimedOut.into());
            }
            let ready = match self.stream.fill_buf() {
                Ok([]) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(bytes) => bytes.len() as u64,
                Err(cause) if is_retryable(&cause) => continue,
                Err(cause) => return Err(cause),
            };
            (&mut self.stream)
                .take(ready)
                .read_until(b'\n', &mut line)?;
            if line.len() > self.max_message_len {
                let message = format!("a message is longer than {} bytes", self.max_message_len);
                return Err(io::Error::new(io::ErrorKind::InvalidData, message));
            }
        }
        serde_json::from_slice(&line)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
    }

    /// Passes the sockets of `connection` to the other process.
    pub fn send_connection(&self, connection: &Connection) -> io::Result<()> {
        let descriptors = connection.descriptors();
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
        sendmsg(
            self.stream(),
            &[IoSlice::new(b"\n")],
            &mut control,
            SendFlags::NOSIGNAL,
        )?;
        Ok(())
    }

    /// Waits for the sockets that [`Self::send_connection`] passes.
    pub fn receive_connection(&self) -> io::Result<Connection> {
        let deadline = Instant::now() + MESSAGE_TIMEOUT;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        while let Err(errno) = recvmsg(
            self.stream(),
            &mut [IoSliceMut::new(&mut [0])],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        ) {
            if !is_retryable(&errno.into()) || Instant::now() > deadline {
                return Err(errno.into());
            }
        }
        let descriptors = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(descriptors) => {
                Vec::from_iter(descriptors).try_into().ok()
            }
            _ => None,
        });
        descriptors
            .map(Connection::from_descriptors)
            .ok_or(io::ErrorKind::InvalidData.into())
    }

    /// Returns whether sending a short message would return immediately, with success or an error.
    pub fn can_send_without_blocking(&self) -> bool {
        let mut watched = [PollFd::new(self.stream(), PollFlags::OUT)];
        rustix::event::poll(&mut watched, Some(&Timespec::default())) == Ok(1)
    }

    /// Returns whether the peer has closed its sending side or disconnected. Does not block.
    pub fn is_hung_up(&self) -> bool {
        match rustix::net::recv(self.stream(), &mut [0; 64], RecvFlags::DONTWAIT) {
            Ok((_, count)) => count == 0,
            Err(cause) => !is_retryable(&cause.into()),
        }
    }
}

/// Returns whether a socket error only means that no data has arrived yet, so that the read can be
/// tried again.
fn is_retryable(cause: &io::Error) -> bool {
    use io::ErrorKind::{Interrupted, WouldBlock};
    matches!(cause.kind(), WouldBlock | Interrupted)
}
