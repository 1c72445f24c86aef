//! Carries messages between a sender and a receiver.
//!
//! A [`Line`] carries the payloads of frames. [`FramedLine`] is the real one, which adds and checks
//! the framing. A [`MessageWriter`] gathers messages into payloads.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use crc_fast::{CrcAlgorithm, Digest};
use serde::Serialize;

use crate::error::{Error, ErrorKind, Result};
use crate::format::codec;
use crate::format::stream::{MAX_FRAME_BYTES, STREAM_MAGIC, STREAM_VERSION};
use crate::timeouts::timeout_divisor_for_tests;

/// A frame is sent once its payload has this many bytes.
const FULL_PAYLOAD_BYTES: usize = 512 << 10;
/// In a conversation, a side that is busy says so this often.
const PING_INTERVAL: Duration = Duration::from_secs(20);
/// In a conversation, a side gives up if one frame takes this long to arrive, or if for this long
/// the other side has neither accepted its frame nor sent anything.
const FRAME_TIMEOUT: Duration = Duration::from_secs(600);
/// A side that cannot write reads ahead after this many waits.
const WAITS_PER_READ_AHEAD: u32 = 5;
/// The most bytes that it reads ahead, which is room for months of pings.
const MAX_READ_AHEAD_BYTES: usize = 16 << 20;

/// Is called a few times a second while a line waits. Its error ends the wait.
pub(crate) type KeepWaiting<'a> = &'a mut dyn FnMut() -> Result<()>;

/// A connection to the other side. If it breaks, the error has the kind [`ErrorKind::Io`].
pub(crate) trait Line {
    fn send(&mut self, payload: &[u8], keep_waiting: KeepWaiting) -> Result<()>;

    /// Returns the next payload, or `None` if the other side has ended the stream between two
    /// frames.
    fn receive(&mut self, keep_waiting: KeepWaiting) -> Result<Option<Vec<u8>>>;

    /// Says that the other side replies and sends pings, so that its silence means that it is gone.
    fn start_conversation(&mut self) {}
}

/// Returns the error for a line that has broken. `why` says how.
pub(super) fn broken_line_error(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Io, format!("the transfer broke off: {why}"))
}

/// A line over two byte streams. If those can block, they must have short timeouts.
pub(crate) struct FramedLine<R, W> {
    input: R,
    output: W,
    /// The checksums of all the lengths and payloads so far in each direction, so that frames
    /// cannot be dropped or swapped. Each is `None` until the start of its stream has passed.
    received: Option<Digest>,
    sent: Option<Digest>,
    /// What has arrived while this side could not write.
    read_ahead: VecDeque<u8>,
    /// When the current wait began to count towards [`FRAME_TIMEOUT`]. `None` outside a
    /// conversation.
    waiting_since: Option<Instant>,
}

fn is_timeout(cause: &io::Error) -> bool {
    matches!(
        cause.kind(),
        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
    )
}

impl<R: Read, W: Write> FramedLine<R, W> {
    pub fn new(input: R, output: W) -> Self {
        Self {
            input,
            output,
            received: None,
            sent: None,
            read_ahead: VecDeque::new(),
            waiting_since: None,
        }
    }

    fn restart_timeout(&mut self) {
        self.waiting_since = self.waiting_since.map(|_| Instant::now());
    }

    fn wait(&self, keep_waiting: KeepWaiting) -> Result<()> {
        if self
            .waiting_since
            .is_some_and(|since| since.elapsed() > FRAME_TIMEOUT / timeout_divisor_for_tests())
        {
            return Err(broken_line_error("the other side has stopped responding"));
        }
        keep_waiting()
    }

    /// Keeps what the other side has sent for later. It may be unable to read until its pings have
    /// been read, and they show that it is only busy.
    fn read_ahead(&mut self) {
        let mut buffer = vec![0; 64 << 10];
        if self.waiting_since.is_some()
            && self.read_ahead.len() < MAX_READ_AHEAD_BYTES
            && let Ok(count @ 1..) = self.input.read(&mut buffer)
        {
            self.read_ahead.extend(&buffer[..count]);
            self.restart_timeout();
        }
    }

    /// Fills `buffer`. Returns false if the stream ends before the first byte.
    fn fill_unless_ended(&mut self, buffer: &mut [u8], keep_waiting: KeepWaiting) -> Result<bool> {
        let mut filled = 0;
        while filled < buffer.len() {
            let input: &mut dyn Read = if self.read_ahead.is_empty() {
                &mut self.input
            } else {
                &mut self.read_ahead
            };
            match input.read(&mut buffer[filled..]) {
                Ok(0) if filled == 0 => return Ok(false),
                Ok(0) => return Err(broken_line_error("the stream is cut short")),
                Ok(count) => filled += count,
                Err(cause) if is_timeout(&cause) => self.wait(keep_waiting)?,
                Err(cause) => return Err(broken_line_error(cause)),
            }
        }
        Ok(true)
    }

    fn fill(&mut self, buffer: &mut [u8], keep_waiting: KeepWaiting) -> Result<()> {
        let is_filled = self.fill_unless_ended(buffer, keep_waiting)?;
        is_filled
            .then_some(())
            .ok_or_else(|| broken_line_error("the stream is cut short"))
    }

    fn write_all(&mut self, mut bytes: &[u8], keep_waiting: KeepWaiting) -> Result<()> {
        let mut waits = 0;
        while !bytes.is_empty() {
            match self.output.write(bytes) {
                Ok(count) if count > 0 => bytes = &bytes[count..],
                Err(cause) if is_timeout(&cause) => {
                    waits += 1;
                    if waits % WAITS_PER_READ_AHEAD == 0 {
                        self.read_ahead();
                    }
                    self.wait(keep_waiting)?;
                }
                _ => return Err(broken_line_error("the other side has stopped reading")),
            }
        }
        Ok(())
    }

    /// Reads and checks the start of the stream. Returns false if it is empty.
    fn read_start(&mut self, keep_waiting: KeepWaiting) -> Result<bool> {
        let (mut magic, mut version) = ([0; STREAM_MAGIC.len()], [0; 4]);
        if !self.fill_unless_ended(&mut magic, keep_waiting)? {
            return Ok(false);
        }
        if magic != STREAM_MAGIC {
            let start = String::from_utf8_lossy(&magic);
            return Err(Error::refused(format!(
                "what arrived is no stream of lrcfs, but starts with {start:?}"
            )));
        }
        self.fill(&mut version, keep_waiting)?;
        match u32::from_le_bytes(version) {
            STREAM_VERSION => Ok(true),
            version => Err(Error::new(
                ErrorKind::Unsupported,
                format!(
                    "the stream has version {version}, and this lrcfs reads only version {STREAM_VERSION}; install the same release on both sides"
                ),
            )),
        }
    }
}

/// Adds a frame to the checksum of its stream, and returns the checksum so far.
fn add_frame(checksum: &mut Option<Digest>, len: [u8; 4], payload: &[u8]) -> [u8; 8] {
    let checksum = checksum.get_or_insert_with(|| Digest::new(CrcAlgorithm::Crc64Nvme));
    checksum.update(&len);
    checksum.update(payload);
    checksum.finalize().to_le_bytes()
}

impl<R: Read, W: Write> Line for FramedLine<R, W> {
    fn send(&mut self, payload: &[u8], keep_waiting: KeepWaiting) -> Result<()> {
        self.restart_timeout();
        if self.sent.is_none() {
            self.write_all(
                &[&STREAM_MAGIC[..], &STREAM_VERSION.to_le_bytes()].concat(),
                keep_waiting,
            )?;
        }
        let len = (payload.len() as u32).to_le_bytes();
        let checksum = add_frame(&mut self.sent, len, payload);
        [&len[..], payload, &checksum]
            .into_iter()
            .try_for_each(|part| self.write_all(part, keep_waiting))
    }

    fn receive(&mut self, keep_waiting: KeepWaiting) -> Result<Option<Vec<u8>>> {
        self.restart_timeout();
        let (mut len, mut checksum) = ([0; 4], [0; 8]);
        if (self.received.is_none() && !self.read_start(keep_waiting)?)
            || !self.fill_unless_ended(&mut len, keep_waiting)?
        {
            return Ok(None);
        }
        let damaged = || broken_line_error("the stream is damaged");
        let payload_len =
            Some(u32::from_le_bytes(len) as usize).filter(|&len| len <= MAX_FRAME_BYTES);
        let mut payload = vec![0; payload_len.ok_or_else(damaged)?];
        self.fill(&mut payload, keep_waiting)?;
        self.fill(&mut checksum, keep_waiting)?;
        if add_frame(&mut self.received, len, &payload) != checksum {
            return Err(damaged());
        }
        Ok(Some(payload))
    }

    fn start_conversation(&mut self) {
        self.waiting_since = Some(Instant::now());
    }
}

/// Gathers messages into frames, and sends them.
pub(super) struct MessageWriter {
    payload: Vec<u8>,
    last_sent: Instant,
    /// Whether the other side replies, and so whether it needs pings.
    pub is_conversation: bool,
    pub sent_bytes: u64,
}

impl MessageWriter {
    pub fn new() -> Self {
        Self {
            payload: Vec::new(),
            last_sent: Instant::now(),
            is_conversation: false,
            sent_bytes: 0,
        }
    }

    /// Adds a message to the next frame, and sends that if it is full.
    pub fn push(
        &mut self,
        message: &impl Serialize,
        line: &mut dyn Line,
        keep_waiting: KeepWaiting,
    ) -> Result<()> {
        codec::encode_onto(message, &mut self.payload);
        if self.payload.len() >= FULL_PAYLOAD_BYTES {
            self.flush(line, keep_waiting)?;
        }
        Ok(())
    }

    pub fn flush(&mut self, line: &mut dyn Line, keep_waiting: KeepWaiting) -> Result<()> {
        if self.payload.is_empty() {
            return Ok(());
        }
        line.send(&self.payload, keep_waiting)?;
        self.sent_bytes += self.payload.len() as u64;
        self.payload.clear();
        self.last_sent = Instant::now();
        Ok(())
    }

    /// Calls `keep_waiting`, and sends `ping` if the other side has heard nothing for a while.
    pub fn keep_alive(
        &mut self,
        ping: &impl Serialize,
        line: &mut dyn Line,
        keep_waiting: KeepWaiting,
    ) -> Result<()> {
        keep_waiting()?;
        if self.is_conversation
            && self.last_sent.elapsed() >= PING_INTERVAL / timeout_divisor_for_tests()
        {
            self.push(ping, line, keep_waiting)?;
            self.flush(line, keep_waiting)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn a_side_that_cannot_write_lets_the_other_finish_its_pings_and_keeps_them() {
        const PINGS: usize = 5000;
        let (near, far) = UnixStream::pair().unwrap();
        let wait = Some(Duration::from_millis(1));
        near.set_read_timeout(wait)
            .and(near.set_write_timeout(wait))
            .unwrap();
        let busy_side = std::thread::spawn(move || {
            let mut line = FramedLine::new(&far, &far);
            (0..PINGS).for_each(|_| line.send(b"ping", &mut || Ok(())).unwrap());
            line.receive(&mut || Ok(())).unwrap().unwrap().len()
        });
        let mut waits = 0..20_000;
        let keep_waiting = &mut || waits.next().map(drop).ok_or(Error::refused("a deadlock"));
        let mut line = FramedLine::new(&near, &near);
        line.start_conversation();
        line.send(&vec![0; MAX_FRAME_BYTES], keep_waiting).unwrap();
        (0..PINGS).for_each(|_| assert_eq!(line.receive(keep_waiting).unwrap().unwrap(), b"ping"));
        assert_eq!(busy_side.join().unwrap(), MAX_FRAME_BYTES);
    }
}
