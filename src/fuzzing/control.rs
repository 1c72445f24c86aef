//! Fuzzes the handshakes, requests and replies that are read from the control socket. These
//! messages have no checksum.

use std::io::Write;
use std::os::unix::net::UnixStream;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::input_with_mode_byte;
use super::specimen::SAMPLE_STORE;
use crate::control::protocol::{Channel, Handshake, Reply, Request, VERSION};
use crate::disk::DiskDirKind;
use crate::error::Error;
use crate::maintain::HasJobKind;
use crate::maintain::{Command, Compact, OpenStore, Progress, Rebuild, Scrub, Status};
use crate::volume::StoreAccessMode;

/// How many bytes of a fuzz input are used. It is less than a socket's buffer holds, so sending
/// never waits for the reader.
const MAX_INPUT_BYTES: usize = 32 << 10;
/// The longest control message that the fuzzed receiver accepts. It is low enough for a fuzz input
/// to exceed it.
const MAX_MESSAGE_BYTES: usize = 8 << 10;

/// Decodes `input` as messages from the control socket. Its first byte selects the command whose
/// requests and replies they are taken to be.
pub fn run(input: &[u8]) {
    let Some((&mode, rest)) = input.split_first() else {
        return;
    };
    let bytes = &rest[..rest.len().min(MAX_INPUT_BYTES)];
    receive_messages_through_socket::<Handshake>(bytes);
    match mode % 4 {
        0 => decode_requests_and_replies::<Status>(bytes),
        1 => decode_requests_and_replies::<Scrub>(bytes),
        2 => decode_requests_and_replies::<Rebuild>(bytes),
        _ => decode_requests_and_replies::<Compact>(bytes),
    }
}

fn decode_requests_and_replies<C: Command>(bytes: &[u8]) {
    for request in receive_messages_through_socket::<Request<Value>>(bytes) {
        if let Ok(command) = serde_json::from_value::<C>(request.options) {
            let again: C = serde_json::from_slice(&json_line(&command)).unwrap();
            assert_eq!(
                again.required_store_access(),
                command.required_store_access()
            );
        }
    }
    for reply in receive_messages_through_socket::<Reply<C::Report>>(bytes) {
        let _ = serde_json::to_vec(&reply);
    }
}

/// Sends `bytes` through a socket, and returns the messages that arrive before the first error.
fn receive_messages_through_socket<T: DeserializeOwned>(bytes: &[u8]) -> Vec<T> {
    let (mut sender, receiver) = UnixStream::pair().unwrap();
    sender.write_all(bytes).unwrap();
    drop(sender);
    let mut channel = Channel::new(receiver, MAX_MESSAGE_BYTES).unwrap();
    std::iter::from_fn(|| channel.receive(|_| true).ok()).collect()
}

fn json_line(message: &impl Serialize) -> Vec<u8> {
    [serde_json::to_vec(message).unwrap(), vec![b'\n']].concat()
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let handshake = json_line(&Handshake {
        version: VERSION,
        process: 1,
        mount_point: Some("/mnt".into()),
    });
    let progress = Progress {
        work: Scrub::KIND.name.to_owned(),
        done_bytes: 1,
        total_bytes: 2,
        done_files: 0,
        total_files: 0,
        seconds_left: Some(3),
    };
    let failed = Reply::<()>::Failed(Error::refused("no"));
    let replies = [Reply::Progress(progress), failed, Reply::Closing];
    let replies: Vec<u8> = replies.iter().flat_map(json_line).collect();
    let mut seeds = vec![
        input_with_mode_byte(0, &handshake),
        input_with_mode_byte(0, &replies),
    ];
    seeds.extend(request_and_reply_seeds(0, &Status::default()));
    seeds.extend(request_and_reply_seeds(1, &Scrub::default()));
    seeds.extend(request_and_reply_seeds(2, &Rebuild::default()));
    seeds.extend(request_and_reply_seeds(3, &Compact::default()));
    seeds
}

/// Returns two seed inputs for the fuzzer: the request for a command, and the reply to it from a
/// store in which one disk has lost its data.
fn request_and_reply_seeds<C: Command>(mode: u8, options: &C) -> [Vec<u8>; 2] {
    let mut sample = SAMPLE_STORE.clone();
    sample.disks[0].retain(|file, _| file.dir != DiskDirKind::Data);
    let volume = sample.open(StoreAccessMode::ReadWrite).unwrap();
    let store = OpenStore::simulated(volume, "store".into()).unwrap();
    let report = store.run_command(options, &mut ());
    let command = C::KIND.name.to_owned();
    let reply = json_line(&report.map_or_else(Reply::Failed, Reply::Done));
    [json_line(&Request { command, options }), reply]
        .map(|bytes| input_with_mode_byte(mode, &bytes))
}
