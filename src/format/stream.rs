//! The replication stream: the messages that a sender and a receiver exchange, and their limits.
//!
//! Each direction starts with [`STREAM_MAGIC`] and a version, followed by *frames*. A frame has a
//! length, a payload and a checksum, and a payload is a series of encoded messages. A stream names
//! files only by inode number, so renames need no ordering.
//!
//! The numbers of the variants are part of the format, so new variants go at the end.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::codec;
use super::ids::{Ino, StoreId};
use super::policy::Policy;
use super::replication::{SnapshotId, TransferId};
use super::tree::{ProtectionFlags, Time};
use crate::error::{Error, ErrorKind, Result};

pub(crate) const STREAM_MAGIC: [u8; 12] = *b"lrcfs-stream";
pub(crate) const STREAM_VERSION: u32 = 1;
/// The longest payload of a frame, in bytes.
pub(crate) const MAX_FRAME_BYTES: usize = 2 << 20;
/// The most bytes of a file that one [`Change::Data`] may hold.
pub(crate) const MAX_DATA_BYTES: usize = 256 << 10;
/// The longest [`Message::Position`], in bytes.
pub(crate) const MAX_POSITION_BYTES: usize = 1024;
/// The exclusive limit on inode numbers. It leaves a promoted replica as many again.
pub(crate) const INODE_NUMBER_LIMIT: Ino = Ino(1 << 42);

/// Returns the error for a stream that no sender would produce. `why` says what is wrong with it.
pub(crate) fn invalid_stream_error(why: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Damaged,
        format!("the stream is not valid: {why}"),
    )
}

/// Decodes the first message of a frame's payload, and advances `payload` past it.
pub(crate) fn take_message<T: DeserializeOwned>(payload: &mut &[u8]) -> Result<T> {
    let decoded = codec::decode_prefix(payload);
    let (message, rest) =
        decoded.map_err(|_| invalid_stream_error("a message cannot be decoded"))?;
    *payload = rest;
    Ok(message)
}

/// A message from the sender.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Starts a conversation, in which the receiver replies. A stream without it has just one
    /// snapshot, and gets no reply.
    Hello {
        source: StoreId,
        is_only_verifying: bool,
    },
    /// Starts a snapshot.
    Begin(SnapshotHeader),
    Change(Change),
    /// Says where to resume if the transfer breaks after the changes so far.
    Position(ByteBuf),
    /// Ends a snapshot, or a list of digests.
    End,
    /// Starts a list of the digests of a snapshot's inodes.
    Verify(SnapshotId),
    Digest(Ino, [u8; 16]),
    /// Says that the sender is still working.
    Ping,
    /// Says that the receiver has every snapshot.
    Goodbye,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SnapshotHeader {
    pub source: StoreId,
    pub is_source_encrypted: bool,
    pub transfer: TransferId,
    /// The name, which is empty if the snapshot has been deleted at the source.
    pub name: ByteBuf,
    pub taken: Time,
    /// Whether no person asked for the snapshot, so that the replica's schedule may delete it.
    pub is_automatic: bool,
}

/// One difference between two snapshots. Applying it twice has the same effect as applying it once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Change {
    /// Creates an inode, or sets its attributes.
    Inode(Ino, InodeAttributes),
    /// Removes an inode, with its names and, for a directory, its entries.
    Remove(Ino),
    /// Removes a file whose data is lost. Other changes to it are ignored until a `Remove`.
    Omit(Ino),
    /// Sets or removes an extended attribute.
    Attribute {
        ino: Ino,
        name: ByteBuf,
        value: Option<ByteBuf>,
    },
    Policy(Ino, Option<Policy>),
    Data {
        ino: Ino,
        offset: u64,
        data: FileData,
    },
    Hole {
        ino: Ino,
        offset: u64,
        len: u64,
    },
    /// Makes a range share the stored bytes of another.
    Clone {
        ino: Ino,
        offset: u64,
        len: u64,
        source: CloneSource,
    },
    /// Makes a name in a directory lead to an inode, or to nothing.
    Entry {
        directory: Ino,
        name: ByteBuf,
        ino: Option<Ino>,
    },
}

/// The fields of an inode that do not follow from its names and its data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct InodeAttributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// The size of a regular file, and otherwise 0.
    pub size: u64,
    pub device: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    pub flags: ProtectionFlags,
    /// The target of a symbolic link, and otherwise empty.
    pub link_target: ByteBuf,
}

/// Bytes of a file, never encrypted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum FileData {
    Plain(ByteBuf),
    /// One zstd frame, which holds `len` bytes.
    Zstd {
        level: u8,
        len: u32,
        frame: ByteBuf,
    },
}

impl FileData {
    /// Returns how many bytes this takes in the stream.
    pub fn sent_len(&self) -> u64 {
        let (Self::Plain(bytes) | Self::Zstd { frame: bytes, .. }) = self;
        bytes.len() as u64
    }

    /// Returns how many bytes of the file this holds.
    pub fn file_len(&self) -> u64 {
        match self {
            Self::Plain(bytes) => bytes.len() as u64,
            Self::Zstd { len, .. } => u64::from(*len),
        }
    }
}

/// Where the bytes of a [`Change::Clone`] are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CloneSource {
    /// Whether the file is in the base snapshot, and not in the one that is being received.
    pub is_in_base: bool,
    pub ino: Ino,
    pub offset: u64,
}

/// A message from the receiver, in a conversation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Reply {
    /// Some of the receiver's snapshots. These come before `Welcome`.
    Snapshots(Vec<SnapshotId>),
    /// Answers `Hello`.
    Welcome(ReceiverState),
    /// Part of a list. Before `Ready`, it has the files that the base omits or has lost. Before
    /// `Done`, it has the files that the new snapshot omits, or the inodes whose digests differ.
    Inodes(Vec<Ino>),
    /// Answers `Begin`, with the position at which to resume. That is empty at the start.
    Ready(ByteBuf),
    /// Answers `End` and `Goodbye`, once everything is durable.
    Done,
    /// Ends the conversation.
    Failed { is_full: bool, message: String },
    /// Says that the receiver is still working.
    Ping,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReceiverState {
    pub store: StoreId,
    pub is_encrypted: bool,
    /// The snapshot that the receiver shows, if it is a replica.
    pub shown: Option<SnapshotId>,
    /// How many files that snapshot omits, or has lost.
    pub missing_files: u64,
    /// The snapshot whose transfer the receiver can resume.
    pub unfinished: Option<SnapshotId>,
}
