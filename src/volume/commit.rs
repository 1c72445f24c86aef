//! A commit: first the data is made durable, then the record that points to it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde_bytes::ByteBuf;

use super::extents::is_used;
use super::{Tripwire, Volume};
use crate::error::{Error, ErrorKind, Result};
use crate::format::codec;
use crate::format::ids::SegmentId;
use crate::format::key::{Key, is_derived};
use crate::format::record::ChangesWriter;
use crate::format::roster::ErrorsKey;
use crate::format::segment::{SegmentKey, StagedKey};
use crate::index::{Changes, Index};
use crate::journal::Spread;
use crate::shards::{Lane, Writes};
use crate::stripe::Cut;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Depth {
    /// A little new data may go into the record, and only a quorum is written to.
    Quick,
    /// All data goes into stripes, empty segments are freed, and every disk gets the record.
    Full,
}

/// What commits have taken and no record holds yet. It is empty unless one failed.
#[derive(Default)]
pub(super) struct Uncommitted {
    /// Oldest first.
    changes: Vec<Arc<Changes>>,
    cuts: Vec<Cut>,
    /// Segments whose last rows are on too few disks.
    stranded: BTreeSet<SegmentId>,
}

impl Volume {
    /// Makes every change so far durable. Calls that overlap share a commit.
    pub fn commit(&self) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        let wanted = self.changes.load(Ordering::SeqCst);
        let mut uncommitted = self.commits.lock();
        if self.committed.load(Ordering::SeqCst) >= wanted && !self.segments.has_changes() {
            return self.failure.get().cloned().map_or(Ok(()), Err);
        }
        self.commit_locked(&mut uncommitted, Depth::Quick)
    }

    /// Also puts all data in stripes, and frees the segments that are empty.
    pub fn commit_fully(&self) -> Result<()> {
        self.commit_locked(&mut self.commits.lock(), Depth::Full)
    }

    /// Ends the open segment and commits it, so that its pieces change no more.
    pub(super) fn close_segment(&self) -> Result<()> {
        self.writer.lock().close();
        self.commit_fully()
    }

    /// Runs `body` while every byte written so far is synced and no more can be written, so that
    /// no piece changes. `body` must not commit. The next commit records what was synced.
    pub(super) fn with_pieces_at_rest(&self, body: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut uncommitted = self.commits.lock();
        let _tripwire = Tripwire(self);
        let mut writer = self.writer.lock();
        writer.close();
        let mut cut = writer.cut();
        uncommitted.changes.push(Arc::new(take_staged(&mut cut)));
        uncommitted.stranded.extend(cut.wait(&self.segments));
        self.emptied.lock().extend(&cut.closed);
        uncommitted.cuts.push(cut);
        if !uncommitted.stranded.is_empty() {
            let message = "too few disks took the newest data. Run `lrcfs-admin status`";
            return Err(Error::new(ErrorKind::Io, message));
        }
        body()
    }

    fn commit_locked(&self, uncommitted: &mut Uncommitted, depth: Depth) -> Result<()> {
        let _tripwire = Tripwire(self);
        let (covered, depth) = loop {
            self.require_writable()?;
            self.rescue(uncommitted)?;
            let (mut cut, covered, depth) = self.take_changes(uncommitted, depth);
            uncommitted.stranded.extend(cut.wait(&self.segments));
            uncommitted.cuts.push(cut);
            if uncommitted.stranded.is_empty() {
                break (covered, depth);
            }
        };
        self.require_writable()?;
        uncommitted.changes.push(self.take_records());

        let spread = match depth {
            Depth::Quick => Spread::Quorum,
            Depth::Full => Spread::All,
        };
        let record = encode(&uncommitted.changes);
        let mut forget = || {
            *uncommitted = Uncommitted::default();
            self.committing.store(0, Ordering::Relaxed);
        };
        if record.is_empty() {
            forget();
            self.journal.flush(spread)?;
        } else {
            self.journal.commit(record.body(), spread, forget)?;
        }
        self.committed.store(covered, Ordering::SeqCst);
        self.note_commit(depth, covered);
        self.remove_freed_pieces();
        if let Err(error) = self.journal.limit_file(self.journal_file_limit()) {
            log::warn!("cannot start a new journal file: {error}");
        }
        Ok(())
    }

    /// Takes the data and the changes as they are at one moment.
    fn take_changes(&self, into: &mut Uncommitted, depth: Depth) -> (Cut, u64, Depth) {
        let mut writer = self.writer.lock();
        let staged = (depth == Depth::Quick && into.cuts.is_empty()).then(|| writer.stage());
        let (mut cut, depth) = match staged.flatten() {
            Some(cut) => (cut, Depth::Quick),
            None => (writer.cut(), Depth::Full),
        };
        let mut staged = take_staged(&mut cut);

        let mut index = self.index.write();
        (self.committing).fetch_add(index.pending_bytes() as u64, Ordering::Relaxed);
        into.changes.push(index.freeze());
        let covered = self.changes.load(Ordering::SeqCst);
        if depth == Depth::Full {
            self.note_cut();
            let mut emptied = std::mem::take(&mut *self.emptied.lock());
            emptied.extend(&cut.closed);
            emptied.retain(|&id| !writer.is_writing(id));
            let freed = self.free_unused(&mut index, emptied);
            into.changes.push(Arc::new(freed));
            self.tail.staged.write().retain(|&(segment, address), _| {
                let is_needed = is_used_from(&index, segment, address);
                staged
                    .extend((!is_needed).then(|| (StagedKey { segment, address }.encode(), None)));
                is_needed
            });
        }
        into.changes.push(Arc::new(staged));
        (cut, covered, depth)
    }

    fn free_unused(&self, index: &mut Index, candidates: BTreeSet<SegmentId>) -> Changes {
        let freed: Changes = (candidates.into_iter())
            .filter(|&id| !is_used_from(index, id, 0) && self.segments.free(id))
            .map(|segment| (SegmentKey { segment }.encode(), None))
            .collect();
        index.note(freed.clone());
        freed
    }

    /// The records that are kept in memory, where they have changed.
    fn take_records(&self) -> Arc<Changes> {
        let mut changes = Changes::new();
        for (segment, record) in self.segments.take_changes() {
            changes.insert(
                SegmentKey { segment }.encode(),
                Some(codec::encode(&record)),
            );
        }
        for (shard, errors) in self.shards.take_changed_errors().unwrap_or_default() {
            let shard = shard.0.into();
            changes.insert(ErrorsKey { shard }.encode(), Some(codec::encode(&errors)));
        }
        if !changes.is_empty() {
            self.index.write().note(changes.clone());
        }
        Arc::new(changes)
    }

    /// Copies to a new segment the data that too few disks synced. It comes from memory, or from
    /// those disks now that they are back.
    fn rescue(&self, uncommitted: &mut Uncommitted) -> Result<()> {
        while let Some(&id) = uncommitted.stranded.first() {
            self.writer.lock().close();
            let synced = self.segments.get(id).map_or(0, |segment| segment.size());
            match self.evacuate(id, synced, &mut |_| Ok(())) {
                Ok(()) => drop(uncommitted.stranded.pop_first()),
                Err(error) if error.kind() == ErrorKind::NoSpace => return Err(error),
                Err(_) => {
                    self.require_writable()?;
                    return Err(self.fail("too many disks failed before new data reached them"));
                }
            }
            self.segments.change(id, |segment| {
                segment.record.stripes = segment.record.stripes.first_rows(segment.synced_rows);
            });
            self.emptied.lock().insert(id);
        }
        Ok(())
    }

    fn remove_freed_pieces(&self) {
        let freed = self.segments.take_leaving();
        if freed.is_empty() {
            return;
        }
        let files: Arc<[_]> = freed.iter().map(|segment| segment.file.clone()).collect();
        let mut writes = Writes::default();
        for service in self.shards.in_service() {
            let files = files.clone();
            writes.start(&service, Lane::Upkeep, move |disk| {
                files.iter().try_for_each(|file| disk.remove(file))
            });
        }
    }
}

fn take_staged(cut: &mut Cut) -> Changes {
    let staged = |(key, bytes): (StagedKey, Option<Vec<u8>>)| {
        let value = bytes.map(|bytes| codec::encode(&ByteBuf::from(bytes)));
        (key.encode(), value)
    };
    cut.staged.drain(..).map(staged).collect()
}

/// Whether an extent uses `address` or a later one. An index that cannot tell says yes.
fn is_used_from(index: &Index, segment: SegmentId, address: u64) -> bool {
    is_used(index, segment, address..u64::MAX).unwrap_or(true)
}

/// One record of all the layers, in which the last word on a key wins.
fn encode(layers: &[Arc<Changes>]) -> ChangesWriter {
    let journalled = layers.iter().rev().flat_map(|layer| {
        let changes = layer.iter();
        changes.take_while(|(key, _)| !is_derived(key))
    });
    let mut changes: Vec<_> = journalled.collect();
    changes.sort_by_key(|&(key, _)| key);
    changes.dedup_by_key(|&mut (key, _)| key);
    let mut record = ChangesWriter::default();
    for (key, value) in changes {
        record.push(key, value.as_deref());
    }
    record
}
