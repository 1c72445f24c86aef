//! Carries messages between a sender and a receiver.
//!
//! A [`Line`] carries the payloads of frames. [`FramedLine`] is the real one, which adds and checks the
//! framing. A [`MessageWriter`] gathers messages into payloads.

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
/// In a conversation, a side gives up if one frame takes this long to arrive or to be accepted.
const FRAME_TIMEOUT: Duration = Duration::from_secs(600);

/// Is called a few times a second while a line waits. Its error ends the wait.
pub(crate) type KeepWaiting<'a> = &'a mut dyn FnMut() -> Result<()>;

/// A connection to the other side. If it breaks, the error has the kind [`ErrorKind::Io`].
pub(crate) trait Line {
    fn send(&mut self, payload: &[u8], keep_waiting: KeepWaiting) -> Result<()>;

    /// Returns the next payload, or `None` if the other side has ended the stream between two frames.
    fn receive(&mut self, keep_waiting: KeepWaiting) -> Result<Option<Vec<u8>>>;
}

/// Returns the error for a line that has broken. `why` says how.
pub(super) fn broken_line_error(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Io, format!("the transfer broke off: {why}"))
}

/// Returns a callback that is like `keep_waiting`, but also fails once one frame has taken too long.
pub(super) fn with_frame_timeout(
    mut keep_waiting: impl FnMut() -> Result<()>,
) -> impl FnMut() -> Result<()> {
    let deadline = Instant::now() + FRAME_TIMEOUT / timeout_divisor_for_tests();
    move || {
        if Instant::now() > deadline {
            return Err(broken_line_error("the other side has stopped responding"));
        }
        keep_waiting()
    }
}

/// A line over two byte streams. If those can block, they must have short timeouts.
pub(crate) struct FramedLine<R, W> {
    input: R,
    output: W,
    /// The checksums of all the lengths and payloads so far in each direction, so that frames cannot be
    /// dropped or swapped. Each is `None` until the start of its stream has passed.
    received: Option<Digest>,
    sent: Option<Digest>,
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
        }
    }

    /// Fills `buffer`. Returns false if the stream ends before the first byte.
    fn fill_unless_ended(&mut self, buffer: &mut [u8], keep_waiting: KeepWaiting) -> Result<bool> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.input.read(&mut buffer[filled..]) {
                Ok(0) if filled == 0 => return Ok(false),
                Ok(0) => return Err(broken_line_error("the stream is cut short")),
                Ok(count) => filled += count,
                Err(cause) if is_timeout(&cause) => keep_waiting()?,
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
        while !bytes.is_empty() {
            match self.output.write(bytes) {
                Ok(count) if count > 0 => bytes = &bytes[count..],
                Err(cause) if is_timeout(&cause) => keep_waiting()?,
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
}

/// Gathers messages into frames, and sends them.
pub(super) struct MessageWriter {
    payload: Vec<u8>,
    last_sent: Instant,
    /// Whether the other side replies, and so whether timeouts and pings apply.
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
        match self.payload.len() {
            0 => return Ok(()),
            _ if self.is_conversation => {
                line.send(&self.payload, &mut with_frame_timeout(keep_waiting))?
            }
            _ => line.send(&self.payload, keep_waiting)?,
        }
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
