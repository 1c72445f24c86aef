//! The sending side: finds the newest snapshot that both stores have, and sends each later one as
//! its difference from the one before.

use std::collections::{BTreeSet, HashSet, VecDeque};

use super::line::{Line, MessageWriter, broken_line_error};
use super::peers::{delete_superseded_snapshots, release_unsent_snapshots, update_peer};
use super::{KnownSnapshot, known_snapshots, require_features};
use crate::error::{Error, ErrorKind, Result};
use crate::format::history::Snapshot;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::replication::{SnapshotId, TransferId};
use crate::format::segment::ExtentKey;
use crate::format::stream::{
    Change, FileData, MAX_DATA_BYTES, Message, ReceiverState, Reply, SnapshotHeader,
    invalid_stream_error, take_message,
};
use crate::fs::{ChangeFinder, FoundChange, Fs};
use crate::volume::{JobSupervisor, SnapshotName};

/// How many batches of changes are found, and their data prefetched, before they are sent.
const BATCHES_AHEAD: usize = 4;
/// The most snapshots or inodes that the receiver may list at once.
const MAX_LISTED_ITEMS: usize = 1 << 24;

/// What a sender has done.
#[derive(Debug, Default)]
pub(crate) struct SendOutcome {
    pub sent: Vec<Snapshot>,
    pub sent_bytes: u64,
    /// The files of the last snapshot that could not be sent, because their data is lost.
    pub left_out: BTreeSet<Ino>,
    /// Whether the receiver stores the files unencrypted, although this store is encrypted.
    pub loses_encryption: bool,
}

/// A reply, and the lists that came before it.
pub(super) struct Answer {
    pub reply: Reply,
    pub snapshots: HashSet<SnapshotId>,
    pub inodes: BTreeSet<Ino>,
}

pub(super) fn unexpected_reply_error() -> Error {
    invalid_stream_error("the receiver has given a reply that makes no sense")
}

pub(crate) struct Sender<'a, J> {
    pub(super) fs: &'a Fs,
    line: &'a mut dyn Line,
    pub(super) job: &'a mut J,
    writer: MessageWriter,
    /// The replies that have arrived and have not been used yet.
    replies: VecDeque<Reply>,
    /// The files of the current snapshot whose data could not be read.
    lost: BTreeSet<Ino>,
    /// Whether the receiver has begun to receive the current snapshot.
    is_resumable: bool,
}

impl<'a, J: JobSupervisor> Sender<'a, J> {
    pub fn new(fs: &'a Fs, line: &'a mut dyn Line, job: &'a mut J) -> Self {
        Self {
            fs,
            line,
            job,
            writer: MessageWriter::new(),
            replies: VecDeque::new(),
            lost: BTreeSet::new(),
            is_resumable: false,
        }
    }

    /// Writes a plain stream of the snapshot `name`, or of its difference from the snapshot `from`.
    pub fn send_plain_stream(mut self, name: &[u8], from: Option<&[u8]>) -> Result<SendOutcome> {
        require_features(self.fs)?;
        let volume = self.fs.volume();
        let find = |name| -> Result<_> {
            let (generation, record) = volume.find_snapshot(name)?;
            Ok(KnownSnapshot {
                generation,
                id: record.id(volume.store_id(), generation),
                record,
            })
        };
        let (target, base) = (find(name)?, from.map(find).transpose()?);
        if base
            .as_ref()
            .is_some_and(|base| base.generation >= target.generation)
        {
            return Err(Error::refused(
                "the snapshot after --from must be the older one",
            ));
        }
        let _in_use = Vec::from_iter(
            base.iter()
                .chain([&target])
                .map(|snapshot| self.fs.keep_snapshot_in_use(snapshot.generation)),
        );
        self.announce_size(base.as_ref(), &target);
        let left_out = self.send_snapshot(base.as_ref(), &target)?;
        Ok(SendOutcome {
            sent: vec![target.record],
            sent_bytes: self.writer.sent_bytes,
            left_out,
            loses_encryption: volume.is_encrypted(),
        })
    }

    /// Takes a snapshot, and sends every snapshot that is newer than the newest which the receiver
    /// has. `destination` is what the user calls the receiver.
    pub fn replicate(mut self, destination: &str) -> Result<SendOutcome> {
        let fs = self.fs;
        let (receiver, received) = self.say_hello(false)?;
        self.take_snapshot_unless_up_to_date(receiver, &received)?;
        delete_superseded_snapshots(fs)?;
        let (mut base, targets) = self.choose_snapshots(receiver, &received)?;
        let Some(newest) = targets.last().or(base.as_ref()).cloned() else {
            return Err(Error::refused(
                "the store is a replica that has no snapshot to pass on",
            ));
        };
        // From here on the snapshots outlast their names, so that a later run can resume.
        let need_from = |first: &KnownSnapshot| {
            update_peer(fs, receiver.store, destination, |peer| {
                peer.needed = Some(first.generation..=newest.generation)
            })
        };
        need_from(base.as_ref().or(targets.first()).unwrap_or(&newest))?;
        fs.volume().commit()?;
        self.announce_size(base.as_ref(), &newest);
        let mut outcome = SendOutcome {
            loses_encryption: fs.volume().is_encrypted() && !receiver.is_encrypted,
            ..SendOutcome::default()
        };
        for target in targets {
            self.is_resumable = receiver.unfinished == Some(target.id);
            outcome.left_out = match self.send_snapshot(base.as_ref(), &target) {
                // The receiver has refused the transfer, or has undone it. If this snapshot stayed,
                // every later run would try it first, even after its large files were deleted.
                Err(error) if !self.is_resumable || error.kind() == ErrorKind::NoSpace => {
                    let base = base.map(|base| base.generation);
                    return release_unsent_snapshots(fs, receiver.store, destination, base)
                        .and(Err(error));
                }
                sent => sent?,
            };
            need_from(&target)?;
            outcome.sent.push(target.record.clone());
            base = Some(target);
        }
        self.ask(&Message::Goodbye)?;
        let now = fs.volume().env().now();
        update_peer(fs, receiver.store, destination, |peer| {
            (peer.last_transfer, peer.failure) = (Some(now), None)
        })?;
        fs.volume().commit()?;
        Ok(SendOutcome {
            sent_bytes: self.writer.sent_bytes,
            ..outcome
        })
    }

    /// Starts a conversation. Returns the receiver's state, and its snapshots.
    pub(super) fn say_hello(
        &mut self,
        is_only_verifying: bool,
    ) -> Result<(ReceiverState, HashSet<SnapshotId>)> {
        require_features(self.fs)?;
        self.writer.is_conversation = true;
        self.line.start_conversation();
        match self.ask(&Message::Hello {
            source: self.fs.volume().store_id(),
            is_only_verifying,
        })? {
            Answer {
                reply: Reply::Welcome(state),
                snapshots,
                ..
            } => Ok((state, snapshots)),
            _ => Err(unexpected_reply_error()),
        }
    }

    /// Takes a snapshot, unless the newest one has the files as they are, and the receiver either
    /// shows all of it or has yet to get it. A replica takes none.
    fn take_snapshot_unless_up_to_date(
        &self,
        receiver: ReceiverState,
        received: &HashSet<SnapshotId>,
    ) -> Result<()> {
        let newest = known_snapshots(self.fs)?.pop().filter(|newest| {
            (receiver.shown == Some(newest.id) && receiver.missing_files == 0)
                || (newest.record.has_name() && !received.contains(&newest.id))
        });
        if !self.fs.is_replica()?
            && (newest.is_none() || self.fs.has_changed_since_newest_snapshot()?)
        {
            self.fs
                .take_snapshot_named(SnapshotName::ForReplication, false)?;
        }
        Ok(())
    }

    /// Returns the newest snapshot that the receiver has too, and the snapshots to send after it.
    fn choose_snapshots(
        &self,
        receiver: ReceiverState,
        received: &HashSet<SnapshotId>,
    ) -> Result<(Option<KnownSnapshot>, Vec<KnownSnapshot>)> {
        let mut snapshots = known_snapshots(self.fs)?;
        let first_new = snapshots
            .iter()
            .rposition(|snapshot| received.contains(&snapshot.id))
            .map_or(0, |at| at + 1);
        let mut targets = snapshots.split_off(first_new);
        let shown = self.fs.shown_snapshot()?.map(|(generation, _)| generation);
        targets.retain(|snapshot| {
            snapshot.record.has_name()
                || receiver.unfinished == Some(snapshot.id)
                || (shown == Some(snapshot.generation)
                    && snapshot.record.extras.received_id.is_some())
        });
        let base = snapshots.pop();
        // A replica can take no new snapshot to bring the receiver back in step, so it repeats its
        // last.
        if let Some(base) = base.as_ref().filter(|_| targets.is_empty()) {
            let omitted = self.fs.omitted_files(Some(base.generation))?.len() as u64;
            if receiver.shown != Some(base.id) || receiver.missing_files > omitted {
                targets.push(base.clone());
            }
        }
        Ok((base, targets))
    }

    /// Tells the job about how many bytes of files lie between two snapshots.
    fn announce_size(&mut self, base: Option<&KnownSnapshot>, target: &KnownSnapshot) {
        let stored = self.fs.volume().capacity_and_usage().live;
        let written = |snapshot: &KnownSnapshot| snapshot.record.extras.written_bytes;
        let since = base
            .and_then(written)
            .zip(written(target))
            .map(|(before, after)| after.saturating_sub(before));
        self.job
            .announce_expected_read_bytes(since.map_or(stored, |since| since.min(stored)));
    }

    /// Sends the difference from `base` to `target`. Returns the files of `target` that were left
    /// out.
    fn send_snapshot(
        &mut self,
        base: Option<&KnownSnapshot>,
        target: &KnownSnapshot,
    ) -> Result<BTreeSet<Ino>> {
        let fs = self.fs;
        let (from, to) = (base.map(|base| base.generation), target.generation);
        let omitted = fs.omitted_files(Some(to))?;
        let begin = Message::Begin(SnapshotHeader {
            source: fs.volume().store_id(),
            is_source_encrypted: fs.volume().is_encrypted(),
            transfer: TransferId {
                base: base.map(|base| base.id),
                target: target.id,
                omitted_files: (fs.omitted_files(from)?.len() + omitted.len()) as u64,
            },
            name: target.record.name_bytes().to_vec().into(),
            taken: target.record.taken,
            is_automatic: target.record.is_scheduled || target.record.extras.is_for_replication,
        });
        let (position, omitted_by_receiver) = match self.ask_in_conversation(&begin)? {
            None => Default::default(),
            Some(Answer {
                reply: Reply::Ready(position),
                inodes,
                ..
            }) => (position, inodes),
            Some(_) => return Err(unexpected_reply_error()),
        };
        let mut finder = ChangeFinder::new(fs, from, Some(to), omitted_by_receiver)?;
        finder.resume_at(&position);
        self.is_resumable = true;
        self.lost.clear();
        self.send_changes(finder, to)?;
        if fs.omitted_files(Some(to))? != omitted {
            return Err(Error::refused(
                "lost files were removed from the snapshot during the transfer; run this again",
            ));
        }
        let left_out = self
            .ask_in_conversation(&Message::End)?
            .map_or(std::mem::take(&mut self.lost), |answer| answer.inodes);
        let is_in_target = |ino: &&Ino| ino.is_in_live_filesystem() && !omitted.contains(ino);
        Ok(left_out
            .iter()
            .filter(is_in_target)
            .map(|ino| ino.as_seen_in_snapshot(to))
            .collect())
    }

    fn send_changes(&mut self, mut finder: ChangeFinder, target: SnapshotGeneration) -> Result<()> {
        let mut batches = VecDeque::new();
        loop {
            while !finder.is_done() && batches.len() < BATCHES_AHEAD {
                let changes = finder.next_batch(self.fs)?;
                self.fs.volume().prefetch_extents(changes.iter().filter_map(
                    |change| match change {
                        FoundChange::Data(_, extent) => Some(*extent),
                        FoundChange::Complete(_) => None,
                    },
                ));
                batches.push_back((changes, finder.position()));
            }
            let Some((changes, position)) = batches.pop_front() else {
                return Ok(());
            };
            let has_changes = !changes.is_empty();
            changes
                .into_iter()
                .try_for_each(|change| self.send_change(change, target))?;
            if has_changes && self.writer.is_conversation {
                self.push(&Message::Position(position.into()))?;
            }
            self.keep_alive()?;
        }
    }

    fn send_change(&mut self, change: FoundChange, target: SnapshotGeneration) -> Result<()> {
        let volume = self.fs.volume();
        match change {
            FoundChange::Data(at, extent) => self.send_data(&at, || {
                volume.read_for_stream(at.ino.as_seen_in_snapshot(target), at.offset, extent)
            }),
            // The file that has these bytes too has been left out, so send them after all.
            FoundChange::Complete(Change::Clone {
                ino,
                offset,
                len,
                source,
            }) if !source.is_in_base && self.lost.contains(&source.ino) => {
                let end = offset + len;
                (offset..end)
                    .step_by(MAX_DATA_BYTES)
                    .try_for_each(|offset| {
                        let len = (end - offset).min(MAX_DATA_BYTES as u64);
                        self.send_data(&ExtentKey { ino, offset }, || {
                            volume.read_plain_for_stream(
                                ino.as_seen_in_snapshot(target),
                                offset,
                                len,
                            )
                        })
                    })
            }
            FoundChange::Complete(change) => self.push(&Message::Change(change)),
        }
    }

    /// Sends what `read` returns, or if that data is lost, leaves the whole file out.
    fn send_data(
        &mut self,
        &ExtentKey { ino, offset }: &ExtentKey,
        read: impl FnOnce() -> Result<FileData>,
    ) -> Result<()> {
        if self.lost.contains(&ino) {
            return Ok(());
        }
        match read() {
            Ok(data) => {
                let bytes = data.sent_len();
                self.push(&Message::Change(Change::Data { ino, offset, data }))?;
                self.job.run_rate_limited_step(bytes, |pace| pace(bytes))?;
                self.keep_alive()
            }
            Err(error) if matches!(error.kind(), ErrorKind::Lost | ErrorKind::Damaged) => {
                self.lost.insert(ino);
                self.push(&Message::Change(Change::Omit(ino)))
            }
            Err(error) => Err(error),
        }
    }

    pub(super) fn push(&mut self, message: &Message) -> Result<()> {
        let pushed = self.writer.push(message, self.line, &mut || {
            self.job.fail_if_stop_requested()
        });
        pushed.map_err(|error| self.explain(error))
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        let flushed = self
            .writer
            .flush(self.line, &mut || self.job.fail_if_stop_requested());
        flushed.map_err(|error| self.explain(error))
    }

    pub(super) fn keep_alive(&mut self) -> Result<()> {
        let pinged = self.writer.keep_alive(&Message::Ping, self.line, &mut || {
            self.job.fail_if_stop_requested()
        });
        pinged.map_err(|error| self.explain(error))
    }

    /// Returns the reason that the receiver has given for hanging up, or else `error`.
    fn explain(&mut self, error: Error) -> Error {
        if error.kind() != ErrorKind::Io || !self.writer.is_conversation {
            return error;
        }
        // The reason is already on its way if there is one, so wait only for a few seconds.
        match self.await_answer(Some(30)) {
            Err(reason) if reason.kind() != ErrorKind::Io => reason,
            _ => error,
        }
    }

    /// Sends `message` at once. In a conversation, also waits for the answer.
    fn ask_in_conversation(&mut self, message: &Message) -> Result<Option<Answer>> {
        self.push(message)?;
        self.flush()?;
        self.writer
            .is_conversation
            .then(|| self.await_answer(None))
            .transpose()
    }

    pub(super) fn ask(&mut self, message: &Message) -> Result<Answer> {
        self.ask_in_conversation(message)?
            .ok_or_else(unexpected_reply_error)
    }

    /// Waits for the next answer. With `max_waits`, gives up once the line has had nothing that
    /// often.
    fn await_answer(&mut self, mut max_waits: Option<u32>) -> Result<Answer> {
        let (mut snapshots, mut inodes) = (HashSet::new(), BTreeSet::new());
        let closed = || broken_line_error("the other side has closed the connection");
        while snapshots.len() + inodes.len() <= MAX_LISTED_ITEMS {
            match self.replies.pop_front() {
                Some(Reply::Ping) => {}
                Some(Reply::Snapshots(part)) => snapshots.extend(part),
                Some(Reply::Inodes(part)) => inodes.extend(part),
                Some(Reply::Failed { is_full, message }) => {
                    let kind = if is_full {
                        ErrorKind::NoSpace
                    } else {
                        ErrorKind::Refused
                    };
                    return Err(Error::new(kind, format!("the destination says: {message}")));
                }
                Some(reply) => {
                    return Ok(Answer {
                        reply,
                        snapshots,
                        inodes,
                    });
                }
                None => {
                    let keep_waiting = &mut || {
                        max_waits = max_waits
                            .map(|left| left.checked_sub(1).ok_or_else(closed))
                            .transpose()?;
                        self.job.fail_if_stop_requested()
                    };
                    let payload = self.line.receive(keep_waiting)?.ok_or_else(closed)?;
                    let mut rest = &payload[..];
                    while !rest.is_empty() {
                        self.replies.push_back(take_message(&mut rest)?);
                    }
                }
            }
        }
        Err(unexpected_reply_error())
    }
}
