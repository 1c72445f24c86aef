//! Restoring and scrubbing one segment, or the metadata.

use std::collections::BTreeSet;
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::extents::{is_used, uses};
use super::{Lookup, Readmit, Volume};
use crate::error::{ErrorKind, Result};
use crate::format::block::BLOCK;
use crate::format::ids::{Ino, SegmentId, Shard};
use crate::format::label::MAX_LEN;
use crate::shards::{
    Batch, Identity, Lane, PROBE_PATIENCE, Probe, Standing, Writes, write_label, write_state,
};
use crate::stripe::{Mended, Pace, Repair, Segment, Target};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mend {
    /// Rewrites what one shard, or any, is known to lack. That reads its group alone, unless the
    /// segment has rot.
    Restore(Option<Shard>),
    /// Reads every piece, and checks the parity.
    Scrub { repair: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SegmentSummary {
    pub id: SegmentId,
    /// On all disks together.
    pub shard_bytes: u64,
    pub live: u64,
    pub size: u64,
}

impl Volume {
    /// In the order in which they were written.
    pub fn segments(&self) -> Vec<SegmentSummary> {
        let summary = |segment: Arc<Segment>| SegmentSummary {
            id: segment.id,
            shard_bytes: segment.piece_bytes() * segment.shards.len() as u64,
            live: self.view().live_bytes(segment.id).unwrap_or(0),
            size: segment.size(),
        };
        self.segments.all().into_iter().map(summary).collect()
    }

    /// A segment that is gone needs nothing.
    pub fn mend(&self, id: SegmentId, how: Mend, pace: Pace) -> Result<Mended> {
        let repairs = how != Mend::Scrub { repair: false };
        let mending = &self.mending[id.serial as usize % self.mending.len()];
        let _mending = repairs.then(|| self.haste.lock(mending));
        if repairs {
            self.require_writable()?;
            self.finish_writing(id)?;
        }
        let mut mended = self.pass(id, how, pace)?;
        let is_rotten = |segment: Arc<Segment>| !segment.record.damaged.is_empty();
        if matches!(how, Mend::Restore(_)) && self.segments.get(id).is_some_and(is_rotten) {
            mended.lost.clear();
            mended.absorb(self.pass(id, Mend::Scrub { repair: true }, pace)?);
        }
        if self.segments.get(id).is_none() {
            // It was freed meanwhile, and its pieces wait for the next commit.
            self.note_change();
            return Ok(Mended::default());
        }
        let undecodable: Vec<_> = mended.lost.drain(..).map(|(_, range)| range).collect();
        let is_beyond_repair = !undecodable.is_empty();
        let lost = self.in_use(id, undecodable)?;
        // No file uses the rows that cannot be mended, so the rest can leave them behind.
        if repairs && is_beyond_repair && lost.is_empty() && self.all_serve() {
            self.rewrite(id, &mut |bytes| {
                self.require_all_serving().and_then(|()| pace(bytes))
            })?;
            mended.repaired.clone_from(&mended.damaged);
        }
        mended.lost = lost.into_iter().map(|range| (id, range)).collect();
        if self.segments.has_changes() && !self.is_read_only() {
            self.note_change();
        }
        Ok(mended)
    }

    fn pass(&self, id: SegmentId, how: Mend, pace: Pace) -> Result<Mended> {
        let _pin = self.segments.pin(id);
        let Some(segment) = self.segments.get(id).filter(|own| own.synced_rows > 0) else {
            return Ok(Mended::default());
        };
        let mut targets = (self.shards.peers).unless_short(|| Ok(self.targets(&segment)))?;
        let held = |shard| {
            let target = targets
                .iter()
                .find(|own| segment.shards[own.position] == shard);
            target.map_or(0, |own| u64::from(own.lacks_from) * BLOCK as u64)
        };
        let is_undecodable = segment.exposure(held).margin.is_none();
        if is_undecodable {
            // The pieces that are gone may come back, and are all that could bring the data back.
            let is_news = |own: &&mut Target| {
                let known = segment.missed_from(segment.shards[own.position]);
                own.lacks_from < known.unwrap_or(segment.synced_rows)
            };
            (targets.iter_mut().filter(is_news)).for_each(|own| own.tenure = None);
        }
        match how {
            Mend::Restore(_) if is_undecodable => {}
            Mend::Restore(only) => targets.retain(|target| {
                let is_chosen = only.is_none_or(|only| only == segment.shards[target.position]);
                is_chosen && target.tenure.is_some() && target.lacks_from < segment.synced_rows
            }),
            Mend::Scrub { repair: true } => {}
            Mend::Scrub { repair: false } => targets.iter_mut().for_each(|own| own.tenure = None),
        }
        if targets.is_empty() {
            return Ok(Mended::default());
        }
        self.record_lacks(&segment, &targets)?;
        let thorough = matches!(how, Mend::Scrub { .. });
        let repair = Repair::new(&self.shards, &self.segments, segment, targets, thorough);
        let mut mended = repair.run(pace)?;
        mended.rotten_files = self.files_in(&std::mem::take(&mut mended.rotten))?;
        Ok(mended)
    }

    /// Commits that pieces are short before they are written to. A repair that is cut off can
    /// leave a piece with its full length and not its full contents.
    fn record_lacks(&self, segment: &Segment, targets: &[Target]) -> Result<()> {
        let is_short = |own: &&Target| own.tenure.is_some() && own.lacks_from < segment.synced_rows;
        let is_news = self.segments.change(segment.id, |segment| {
            for target in targets.iter().filter(is_short) {
                segment.add_missed(segment.shards[target.position], target.lacks_from);
            }
        });
        match is_news {
            true => self.commit(),
            false => Ok(()),
        }
    }

    /// What each disk that answers has of the segment, looked up by name and not from any cache.
    fn targets(&self, segment: &Segment) -> Vec<Target> {
        let mut batch = Batch::default();
        for (position, &shard) in segment.shards.iter().enumerate() {
            if let Some(drive) = self.shards.reader(shard) {
                let file = segment.file.clone();
                batch.start(position, &drive, Lane::Read, move |disk| {
                    // A disk that has gone says nothing about its pieces.
                    disk.check()?;
                    disk.evict(&file);
                    match disk.len(&file) {
                        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                        len => len.map(Some),
                    }
                });
            }
        }
        let target = |(position, len): (usize, io::Result<Option<u64>>)| {
            let len = len.ok()?;
            let (is_missing, len) = (len.is_none(), len.unwrap_or(0));
            let (shard, rows) = (segment.shards[position], segment.synced_rows);
            let held = (len / BLOCK as u64).min(rows.into()) as u32;
            Some(Target {
                position,
                tenure: self.shards.tenure(shard),
                lacks_from: held.min(segment.missed_from(shard).unwrap_or(rows)),
                is_missing,
            })
        };
        let mut targets: Vec<Target> = batch.finish(PROBE_PATIENCE).filter_map(target).collect();
        targets.sort_by_key(|target| target.position);
        targets
    }

    /// Verifies each disk's label, state, checkpoint and journal.
    pub fn mend_metadata(&self, repair: bool, pace: Pace) -> Result<Mended> {
        if repair {
            self.require_open_for_writing()?;
        }
        let mut mended = self.mend_labels(repair)?;
        mended.absorb(self.journal.scrub(repair, pace)?);
        Ok(mended)
    }

    fn mend_labels(&self, repair: bool) -> Result<Mended> {
        let (_membership, mut mended) = (self.membership.lock(), Mended::default());
        let mut writes = Writes::default();
        for seen in self.look(Probe::Verify)?.members {
            let Some((_, finding)) = seen.place else {
                continue;
            };
            let is_bad = matches!(&finding.identity, Identity::Labelled { label_is_sound, state, .. }
                if !label_is_sound || state.is_none());
            if !is_bad || seen.standing != Standing::Present {
                continue;
            }
            mended.damaged.insert(seen.shard, MAX_LEN as u64);
            if let Some(tenure) = self.shards.tenure(seen.shard).filter(|_| repair) {
                let (label, state) = (tenure.label, tenure.state.lock().clone());
                writes.attempt(&tenure, Lane::Upkeep, move |disk| {
                    write_state(disk, &label, &state)?;
                    write_label(disk, &label)
                });
            }
        }
        let repaired = writes.wait().done.into_iter();
        (mended.repaired).extend(repaired.map(|tenure| (tenure.shard(), MAX_LEN as u64)));
        Ok(mended)
    }

    /// The files in `ranges` that really cannot be read. A survey trusts no piece that a disk may
    /// have missed, where a read tries it.
    pub fn unreadable_files(&self, ranges: &[(SegmentId, Range<u64>)]) -> Result<BTreeSet<Ino>> {
        let (mut files, mut buffer) = (BTreeSet::new(), vec![0; 64 * BLOCK]);
        for (segment, range) in ranges {
            let mut used = Vec::new();
            uses(&self.view(), *segment, range.clone(), |key, len| {
                used.push((
                    key.ino,
                    key.address.max(range.start),
                    range.end.min(key.address + len),
                ));
                ControlFlow::Continue(())
            })?;
            for (ino, start, end) in used {
                for address in (start..end).step_by(64 * BLOCK) {
                    if files.contains(&ino) {
                        break;
                    }
                    let part = &mut buffer[..(64 * BLOCK).min((end - address) as usize)];
                    let is_current = || is_used(&self.view(), *segment, address..address + 1);
                    match self.reader.read(*segment, address, part) {
                        Ok(()) => {}
                        // Compaction may have moved it just now.
                        Err(error) if error.kind() == ErrorKind::Lost => {
                            files.extend(is_current()?.then_some(ino));
                        }
                        Err(error) => return Err(error),
                    }
                }
            }
        }
        Ok(files)
    }

    /// Once the lost files have been removed, recreates the missing folders and moves what is left
    /// out of the segments that cannot be decoded.
    pub fn accept_loss(&self) -> Result<()> {
        self.commit_fully()?;
        self.readmit(Readmit::Recreate(None))?;
        if !self.shards.members().decodes(&self.shards.serving()) {
            return Ok(());
        }
        for weak in self.survey()?.weak {
            let has_losses = |segment: Arc<Segment>| !segment.record.lost.is_empty();
            if !weak.decodes || self.segments.get(weak.id).is_some_and(has_losses) {
                match self.rewrite(weak.id, &mut |_| Ok(())) {
                    // Copying met rot. The next survey names the files.
                    Err(error) if error.kind() == ErrorKind::Lost => {}
                    other => other?,
                }
            }
        }
        Ok(())
    }
}
