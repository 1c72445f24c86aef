//! The sockets over which a command sends or receives a replication stream.
//!
//! The client always makes these sockets itself, and passes them to the daemon if the store is
//! mounted. So the daemon runs no program, opens no file for the user, and can always stop waiting.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::replication::FramedLine;

/// How often a command that waits for a socket checks whether it should stop.
const WAIT_INTERVAL: Duration = Duration::from_millis(100);
/// How many bytes a socket should buffer. The kernel may allow fewer.
const SOCKET_BUFFER_BYTES: usize = 2 << 20;

/// One end of a connection. Each direction has its own socket, so that a program at the other end
/// can close them separately.
#[derive(Debug)]
pub(crate) struct Connection {
    pub input: UnixStream,
    pub output: UnixStream,
}

impl Connection {
    pub fn pair() -> Result<(Self, Self)> {
        let one_way = || -> io::Result<_> {
            let (output, input) = UnixStream::pair()?;
            rustix::net::sockopt::set_socket_send_buffer_size(&output, SOCKET_BUFFER_BYTES)?;
            Ok((output, input))
        };
        let both = one_way().and_then(|there| Ok((there, one_way()?)));
        let (there, back) = both.map_err(|cause| Error::io("make a socket", &cause))?;
        Ok((
            Self {
                output: there.0,
                input: back.1,
            },
            Self {
                output: back.0,
                input: there.1,
            },
        ))
    }

    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.input.as_fd(), self.output.as_fd()]
    }

    pub fn from_descriptors([input, output]: [OwnedFd; 2]) -> Self {
        Self {
            input: input.into(),
            output: output.into(),
        }
    }

    /// Ends both directions, even if another process still has the sockets open.
    pub fn shut_down(&self) {
        for socket in [&self.input, &self.output] {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    pub(super) fn line(&self) -> Result<FramedLine<&UnixStream, &UnixStream>> {
        let timed = self
            .input
            .set_read_timeout(Some(WAIT_INTERVAL))
            .and(self.output.set_write_timeout(Some(WAIT_INTERVAL)));
        timed.map_err(|cause| Error::io("use a socket", &cause))?;
        Ok(FramedLine::new(&self.input, &self.output))
    }
}
