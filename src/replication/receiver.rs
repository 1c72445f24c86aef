//! The receiving side: decides whether to accept each snapshot, applies its changes, and replies.
//!
//! The sender is not trusted. Without [`ReceiveOptions::force`], nothing that it can send changes
//! or deletes a snapshot, or touches a store that has files of its own.

use std::collections::BTreeSet;

use super::line::{KeepWaiting, Line, MessageWriter, broken_line_error};
use super::{KnownSnapshot, known_snapshots, require_features};
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec;
use crate::format::history::Snapshot;
use crate::format::ids::{Ino, SnapshotGeneration, StoreId};
use crate::format::stream::{
    Change, MAX_POSITION_BYTES, Message, ReceiverState, Reply, SnapshotHeader,
    invalid_stream_error, take_message,
};
use crate::format::tree::is_valid_entry_name;
use crate::fs::Fs;

/// The receiver commits whenever this many bytes have arrived. After a crash, little more than that
/// is sent again.
const BYTES_PER_COMMIT: usize = 24 << 20;
/// The most changes that are applied together.
const CHANGES_PER_BATCH: usize = 256;
/// The most snapshots or inodes in one reply.
const ITEMS_PER_REPLY: usize = 10_000;
/// The most inodes that a comparison reports as different.
const MAX_DIFFERING_INODES: usize = 1 << 20;

#[derive(Clone, Debug, Default)]
pub(crate) struct ReceiveOptions {
    /// Whether the store may become a replica of this source even though it has other files.
    pub force: bool,
    pub is_mounted: bool,
    /// Why the store cannot be written, if it cannot.
    pub unwritable: Option<Error>,
}

/// What a receiver has done.
#[derive(Debug, Default)]
pub(crate) struct ReceiveOutcome {
    pub received: Vec<Snapshot>,
    /// The files that the last snapshot lacks, because their data was lost.
    pub omitted_files: u64,
    /// Whether this store is not encrypted, although the source is.
    pub loses_encryption: bool,
    pub was_conversation: bool,
}

/// What the receiver expects next.
enum Stage {
    Start,
    /// In a conversation, between two snapshots.
    Idle,
    Receiving {
        header: SnapshotHeader,
        base: Option<SnapshotGeneration>,
    },
    /// A plain stream has been applied. It counts only if nothing follows.
    AwaitingEndOfStream(SnapshotHeader),
    Verifying {
        snapshot: SnapshotGeneration,
        differing: BTreeSet<Ino>,
    },
    Done,
}

pub(crate) struct Receiver<'a> {
    fs: &'a Fs,
    options: ReceiveOptions,
    stage: Stage,
    writer: MessageWriter,
    /// Whether this receiver has begun a transfer that has not ended.
    is_in_transfer: bool,
    uncommitted_bytes: usize,
    outcome: ReceiveOutcome,
}

impl<'a> Receiver<'a> {
    pub fn new(fs: &'a Fs, options: ReceiveOptions) -> Self {
        Self {
            fs,
            options,
            stage: Stage::Start,
            writer: MessageWriter::new(),
            is_in_transfer: false,
            uncommitted_bytes: 0,
            outcome: ReceiveOutcome::default(),
        }
    }

    /// Receives from `line` until the sender is done.
    pub fn serve(mut self, line: &mut dyn Line, keep_going: KeepWaiting) -> Result<ReceiveOutcome> {
        while !matches!(self.stage, Stage::Done) {
            let payload = line.receive(keep_going);
            self.handle(payload, line, keep_going)?;
        }
        Ok(ReceiveOutcome {
            was_conversation: self.writer.is_conversation,
            ..self.outcome
        })
    }

    /// Acts on what [`Line::receive`] has returned, and replies on `line`. After an error, the
    /// receiver is of no more use.
    pub fn handle(
        &mut self,
        payload: Result<Option<Vec<u8>>>,
        line: &mut dyn Line,
        keep_going: KeepWaiting,
    ) -> Result<()> {
        let handled = payload.and_then(|payload| match payload {
            Some(payload) => self.handle_frame(&payload, line, keep_going),
            None => self.handle_end_of_stream(keep_going),
        });
        handled.inspect_err(|error| self.clean_up_after(error, line))
    }

    /// Tells the sender why the transfer has failed. Then keeps what has arrived if another try
    /// could use it, and otherwise undoes the transfer.
    fn clean_up_after(&mut self, error: &Error, line: &mut dyn Line) {
        let is_bad_input = matches!(error.kind(), ErrorKind::Damaged | ErrorKind::NoSpace);
        if self.writer.is_conversation {
            let failed = Reply::Failed {
                is_full: error.kind() == ErrorKind::NoSpace,
                message: error.to_string(),
            };
            // This is in vain if the line has broken, so it does not wait.
            let _ = self.reply(&failed, line, &mut || Err(error.clone()));
        }
        // If this fails too, the store still shows its last snapshot, and the next transfer cleans
        // up.
        if self.is_in_transfer && self.writer.is_conversation && !is_bad_input {
            let _ = self.fs.volume().commit();
        } else if self.is_in_transfer {
            let _ = self.fs.undo_failed_transfer(&mut || Ok(()));
        }
    }

    fn handle_end_of_stream(&mut self, keep_going: KeepWaiting) -> Result<()> {
        match std::mem::replace(&mut self.stage, Stage::Done) {
            Stage::AwaitingEndOfStream(header) => self
                .fs
                .finish_transfer(&header, keep_going)
                .and_then(|()| self.note_received().map(drop)),
            Stage::Start => Err(broken_line_error("the stream is empty")),
            _ => Err(broken_line_error("the stream is cut short")),
        }
    }

    fn handle_frame(
        &mut self,
        mut payload: &[u8],
        line: &mut dyn Line,
        keep_going: KeepWaiting,
    ) -> Result<()> {
        self.uncommitted_bytes += payload.len();
        let mut changes = Vec::new();
        while !payload.is_empty() {
            match take_message(&mut payload)? {
                Message::Change(change) => changes.push(change),
                message => {
                    self.apply(&mut changes, line, keep_going)?;
                    self.handle_message(message, line, keep_going)?;
                }
            }
            if changes.len() == CHANGES_PER_BATCH {
                self.apply(&mut changes, line, keep_going)?;
            }
        }
        self.apply(&mut changes, line, keep_going)
    }

    /// Applies `changes`, and leaves the list empty.
    fn apply(
        &mut self,
        changes: &mut Vec<Change>,
        line: &mut dyn Line,
        keep_going: KeepWaiting,
    ) -> Result<()> {
        match self.stage {
            _ if changes.is_empty() => Ok(()),
            Stage::Receiving { base, .. } => {
                self.fs
                    .apply_changes(std::mem::take(changes), base, &mut || {
                        self.writer.keep_alive(&Reply::Ping, line, keep_going)
                    })
            }
            _ => Err(invalid_stream_error("it has changes outside a snapshot")),
        }
    }

    fn handle_message(
        &mut self,
        message: Message,
        line: &mut dyn Line,
        keep_going: KeepWaiting,
    ) -> Result<()> {
        let fs = self.fs;
        self.stage = match (std::mem::replace(&mut self.stage, Stage::Done), message) {
            (stage, Message::Ping) => stage,
            (
                Stage::Start,
                Message::Hello {
                    source,
                    is_only_verifying,
                },
            ) => {
                self.writer.is_conversation = true;
                line.start_conversation();
                self.welcome(source, is_only_verifying, line, keep_going)?;
                Stage::Idle
            }
            (Stage::Start | Stage::Idle, Message::Begin(header)) => {
                self.begin(header, line, keep_going)?
            }
            (stage @ Stage::Receiving { .. }, Message::Position(position))
                if position.len() <= MAX_POSITION_BYTES =>
            {
                fs.record_transfer_position(position)?;
                if self.uncommitted_bytes >= BYTES_PER_COMMIT {
                    self.uncommitted_bytes = 0;
                    fs.volume().commit()?;
                }
                stage
            }
            (Stage::Receiving { header, .. }, Message::End) if self.writer.is_conversation => {
                fs.finish_transfer(&header, &mut || {
                    self.writer.keep_alive(&Reply::Ping, line, keep_going)
                })?;
                let omitted = self.note_received()?;
                self.reply_with_inodes(omitted, &Reply::Done, line, keep_going)?;
                Stage::Idle
            }
            (Stage::Receiving { header, .. }, Message::End) => Stage::AwaitingEndOfStream(header),
            (Stage::Idle, Message::Verify(id)) => {
                let snapshot = known_snapshots(fs)?
                    .into_iter()
                    .rfind(|snapshot| snapshot.id == id);
                let snapshot = snapshot
                    .ok_or_else(|| Error::refused("the snapshot has just been deleted"))?
                    .generation;
                Stage::Verifying {
                    snapshot,
                    differing: BTreeSet::new(),
                }
            }
            (
                Stage::Verifying {
                    snapshot,
                    mut differing,
                },
                Message::Digest(ino, digest),
            ) if ino.is_in_live_filesystem() => {
                let _in_use = fs.keep_snapshot_in_use(snapshot);
                let own = fs.digest_of_inode(snapshot, ino, &mut |_| {
                    self.writer.keep_alive(&Reply::Ping, line, keep_going)
                })?;
                if own != Some(digest) && differing.len() < MAX_DIFFERING_INODES {
                    differing.insert(ino);
                }
                Stage::Verifying {
                    snapshot,
                    differing,
                }
            }
            (Stage::Verifying { differing, .. }, Message::End) => {
                self.reply_with_inodes(differing, &Reply::Done, line, keep_going)?;
                Stage::Done
            }
            (Stage::Idle, Message::Goodbye) => {
                if fs
                    .replica_state()?
                    .is_some_and(|state| state.unfinished.is_none())
                {
                    fs.record_replica_up_to_date()?;
                    fs.volume().commit()?;
                }
                self.reply(&Reply::Done, line, keep_going)?;
                Stage::Done
            }
            _ => return Err(invalid_stream_error("it has a message in the wrong place")),
        };
        Ok(())
    }

    fn welcome(
        &mut self,
        source: StoreId,
        is_only_verifying: bool,
        line: &mut dyn Line,
        keep_going: KeepWaiting,
    ) -> Result<()> {
        let fs = self.fs;
        let store = fs.volume().store_id();
        if source == store {
            return Err(Error::refused(
                "this is the source itself, or a copy of its disks; make a replica with `lrcfs-admin init`",
            ));
        }
        if !is_only_verifying {
            self.require_may_receive()?;
        }
        for part in known_snapshots(fs)?.chunks(ITEMS_PER_REPLY) {
            self.reply(
                &Reply::Snapshots(part.iter().map(|snapshot| snapshot.id).collect()),
                line,
                keep_going,
            )?;
        }
        let shown = fs.shown_snapshot()?;
        let generation = shown.as_ref().map(|&(generation, _)| generation);
        let unfinished = fs.replica_state()?.and_then(|state| state.unfinished);
        let state = ReceiverState {
            store,
            is_encrypted: fs.volume().is_encrypted(),
            shown: shown.map(|(generation, snapshot)| snapshot.id(store, generation)),
            missing_files: (fs.omitted_files(generation)?.len() + fs.lost_files(generation)?.len())
                as u64,
            unfinished: unfinished.map(|transfer| transfer.id.target),
        };
        self.reply(&Reply::Welcome(state), line, keep_going)
    }

    /// Fails if the store can receive no snapshot at all.
    fn require_may_receive(&self) -> Result<()> {
        self.options.unwritable.clone().map_or(Ok(()), Err)?;
        require_features(self.fs)?;
        if self.fs.is_replica()? {
            return Ok(());
        }
        self.require_force_unless_empty("the store has files of its own, and is no replica")
    }

    /// Fails unless the store shows no files, or the user has allowed a transfer to replace them.
    fn require_force_unless_empty(&self, why: &str) -> Result<()> {
        let advice = match self.options {
            _ if self.fs.shows_no_files()? => return Ok(()),
            ReceiveOptions {
                force: true,
                is_mounted: false,
                ..
            } => return Ok(()),
            // The kernel could not be made to forget files whose numbers come to mean others.
            ReceiveOptions { force: true, .. } => "--force needs it unmounted",
            _ => "--force replaces its files, and keeps the present ones in a snapshot",
        };
        Err(Error::refused(format!("{why}; {advice}")))
    }

    /// Returns this store's copy of the base in `header`. Fails unless the snapshot may be
    /// received.
    fn check_header(&self, header: &SnapshotHeader) -> Result<Option<KnownSnapshot>> {
        self.require_may_receive()?;
        if !(header.name.is_empty() || is_valid_entry_name(&header.name))
            || header.taken.nanoseconds >= 1_000_000_000
        {
            return Err(invalid_stream_error(
                "the snapshot has an impossible name or time",
            ));
        }
        let snapshots = known_snapshots(self.fs)?;
        let find = |id| {
            snapshots
                .iter()
                .rfind(|snapshot| snapshot.id == id)
                .cloned()
        };
        // A transfer from a snapshot to itself shows it again, with the files that it was missing.
        let is_repeated =
            self.writer.is_conversation && header.transfer.base == Some(header.transfer.target);
        if find(header.transfer.target).is_some() && !is_repeated {
            return Err(Error::refused("the store has this snapshot already"));
        }
        let lacks_base = || {
            Error::refused(
                "the stream is a difference from a snapshot that the store lacks; send that one first",
            )
        };
        let base = header
            .transfer
            .base
            .map(|id| find(id).ok_or_else(lacks_base))
            .transpose()?;
        if let Some(((shown, _), state)) = self.fs.shown_snapshot()?.zip(self.fs.replica_state()?)
            && base.as_ref().map(|base| base.generation) != Some(shown)
        {
            if state.source != header.source {
                self.require_force_unless_empty("the store is a replica of another source")?;
            } else if !self.writer.is_conversation {
                self.require_force_unless_empty(
                    "the stream does not start from the newest snapshot of the replica",
                )?;
            }
        }
        Ok(base)
    }

    fn begin(
        &mut self,
        header: SnapshotHeader,
        line: &mut dyn Line,
        keep_going: KeepWaiting,
    ) -> Result<Stage> {
        let fs = self.fs;
        let base = self.check_header(&header)?.map(|base| base.generation);
        let is_conversation = self.writer.is_conversation;
        let may_have_files = self.options.force && !self.options.is_mounted;
        let between_steps = &mut || self.writer.keep_alive(&Reply::Ping, line, keep_going);
        if !fs.is_replica()? {
            fs.become_replica(header.source, may_have_files, between_steps)?;
        }
        self.is_in_transfer = true;
        let mut missing = fs.lost_files(base)?;
        // These files are sent whole, so a transfer can resume only while they are the same.
        let mut id = header.transfer;
        id.omitted_files = missing.iter().fold(id.omitted_files, |hash, ino| {
            crc_fast::crc64_nvme(&codec::encode(&(hash, ino)))
        });
        let position = fs.begin_transfer(id, base, is_conversation, between_steps)?;
        self.outcome.loses_encryption |= header.is_source_encrypted && !fs.volume().is_encrypted();
        if is_conversation {
            missing.extend(fs.omitted_files(base)?);
            self.reply_with_inodes(missing, &Reply::Ready(position), line, keep_going)?;
        }
        Ok(Stage::Receiving { header, base })
    }

    /// Notes that a snapshot has arrived whole, and returns the files that it omits.
    fn note_received(&mut self) -> Result<BTreeSet<Ino>> {
        self.is_in_transfer = false;
        let (generation, snapshot) = self.fs.shown_snapshot()?.unzip();
        self.outcome.received.extend(snapshot);
        let omitted = self.fs.omitted_files(generation)?;
        self.outcome.omitted_files = omitted.len() as u64;
        Ok(omitted)
    }

    fn reply(&mut self, reply: &Reply, line: &mut dyn Line, keep_going: KeepWaiting) -> Result<()> {
        self.writer.push(reply, line, keep_going)?;
        self.writer.flush(line, keep_going)
    }

    fn reply_with_inodes(
        &mut self,
        inodes: BTreeSet<Ino>,
        reply: &Reply,
        line: &mut dyn Line,
        keep_going: KeepWaiting,
    ) -> Result<()> {
        for part in Vec::from_iter(inodes).chunks(ITEMS_PER_REPLY) {
            self.reply(&Reply::Inodes(part.to_vec()), line, keep_going)?;
        }
        self.reply(reply, line, keep_going)
    }
}
