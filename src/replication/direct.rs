//! Connects a sender to a receiver on one thread, for tests and simulations.

use std::collections::VecDeque;

use super::line::{KeepWaiting, Line, broken_line_error};
use super::verify::VerifyOutcome;
use super::{ReceiveOptions, Receiver, SendOutcome, Sender};
use crate::error::Result;
use crate::format::codec;
use crate::format::stream::{Message, take_message};
use crate::fs::Fs;
use crate::stripe::PacingCallback;
use crate::volume::JobSupervisor;

/// A job that nothing limits or stops.
pub(crate) struct Unsupervised;

impl JobSupervisor for Unsupervised {
    fn announce_expected_read_bytes(&mut self, _: u64) {}

    fn run_rate_limited_step<T>(
        &mut self,
        _: u64,
        step: impl FnOnce(PacingCallback) -> Result<T>,
    ) -> Result<T> {
        step(&mut |_| Ok(()))
    }

    fn fail_if_stop_requested(&mut self) -> Result<()> {
        Ok(())
    }

    fn is_rate_limited(&self) -> bool {
        false
    }
}

/// A line that gives back what was sent on it.
#[derive(Default)]
pub(super) struct Queue(pub VecDeque<Vec<u8>>);

impl Line for Queue {
    fn send(&mut self, payload: &[u8], _: KeepWaiting) -> Result<()> {
        self.0.push_back(payload.to_vec());
        Ok(())
    }

    fn receive(&mut self, _: KeepWaiting) -> Result<Option<Vec<u8>>> {
        Ok(self.0.pop_front())
    }
}

/// Is called before each message is delivered. If it returns false, the line breaks.
type BeforeMessage<'a> = &'a mut dyn FnMut(&Message) -> bool;

/// A line whose other end is a receiver, which handles each message as it is sent.
struct DirectLine<'a, 'b> {
    /// `None` once the receiver has failed.
    receiver: Option<Receiver<'a>>,
    replies: Queue,
    before_message: BeforeMessage<'b>,
}

impl Line for DirectLine<'_, '_> {
    fn send(&mut self, mut payload: &[u8], _: KeepWaiting) -> Result<()> {
        while !payload.is_empty() {
            let mut receiver = self
                .receiver
                .take()
                .ok_or_else(|| broken_line_error("it is closed"))?;
            let message: Message = take_message(&mut payload)?;
            let frame = (self.before_message)(&message).then(|| codec::encode(&message));
            if receiver
                .handle(Ok(frame), &mut self.replies, &mut || Ok(()))
                .is_ok()
            {
                self.receiver = Some(receiver);
            }
        }
        Ok(())
    }

    fn receive(&mut self, keep_waiting: KeepWaiting) -> Result<Option<Vec<u8>>> {
        self.replies.receive(keep_waiting)
    }
}

fn line_to<'a, 'b>(
    replica: &'a Fs,
    force: bool,
    before_message: BeforeMessage<'b>,
) -> DirectLine<'a, 'b> {
    let options = ReceiveOptions {
        force,
        ..ReceiveOptions::default()
    };
    DirectLine {
        receiver: Some(Receiver::new(replica, options)),
        replies: Queue::default(),
        before_message,
    }
}

pub(crate) fn replicate(
    source: &Fs,
    replica: &Fs,
    force: bool,
    before_message: BeforeMessage,
) -> Result<SendOutcome> {
    let destination = replica.volume().store_id().to_string();
    Sender::new(
        source,
        &mut line_to(replica, force, before_message),
        &mut Unsupervised,
    )
    .replicate(&destination)
}

pub(crate) fn verify(source: &Fs, replica: &Fs) -> Result<VerifyOutcome> {
    Sender::new(
        source,
        &mut line_to(replica, false, &mut |_| true),
        &mut Unsupervised,
    )
    .verify()
}
