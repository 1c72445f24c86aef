//! Looking at the folders, and bringing disks into service.

use std::io;
use std::sync::Arc;

use super::drives::release;
use super::{Access, Volume};
use crate::disk::{Dir, Disk, FileName};
use crate::error::{Error, ErrorKind, Result};
use crate::format::block::BLOCK;
use crate::format::ids::Shard;
use crate::format::label::Label;
use crate::format::names::{PieceName, UNFINISHED};
use crate::format::roster::Member;
use crate::journal::{self, Journal, Newcomer, Witness};
use crate::shards::{
    Batch, Claim, Drive, Finding, Identity, Lane, Shards, Standing, Tenure, WRITE_PATIENCE, Writes,
    probe_all, seat,
};

/// Which disks to bring into service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Readmit {
    /// Those that are there with their label.
    Returned,
    /// Those, and the folders that are missing from where they were last seen: one, or all.
    Recreate(Option<Shard>),
}

/// One member, as it was found.
pub(super) struct Seen {
    pub shard: Shard,
    pub standing: Standing,
    pub place: Option<(Arc<Drive>, Finding)>,
}

/// The members, in the roster's order.
pub(super) struct Look {
    pub members: Vec<Seen>,
}

impl Look {
    /// Seats the folders, and makes those that hold a shard's files the ones that are read.
    pub fn new(
        shards: &Shards,
        journal: &Journal,
        findings: Vec<Finding>,
        witnesses: &[Option<Witness>],
    ) -> Self {
        let (drives, members) = (shards.drives(), shards.members());
        let (serving, end) = (shards.in_service(), journal.end());
        let claims: Vec<Claim> = (drives.iter().zip(&findings).zip(witnesses))
            .map(|((drive, finding), witness)| {
                let serves = serving.iter().any(|own| Arc::ptr_eq(&own.drive, drive));
                let witness = witness.as_ref().filter(|_| !serves);
                Claim {
                    path: &drive.path,
                    finding,
                    serves,
                    head: serves.then_some(end).or(witness.and_then(|own| own.head)),
                    diverged: witness.is_some_and(|own| journal.conflicts_with(own)),
                }
            })
            .collect();
        let seats = seat(shards.store, &members.roster, &claims);
        let members: Vec<Seen> = (members.roster.members.iter().zip(seats))
            .map(|(member, seat)| Seen {
                shard: member.shard,
                standing: seat.standing,
                place: seat
                    .place
                    .map(|at| (drives[at].clone(), findings[at].clone())),
            })
            .collect();
        let readers = shards.readers();
        let readable = members.iter().filter_map(|seen| {
            let (drive, finding) = seen.place.as_ref()?;
            let holds_files = match seen.standing {
                Standing::Present => true,
                Standing::Vacant { .. } => matches!(finding.identity, Identity::Blank(_)),
                Standing::NotAnswering => readers.contains_key(&seen.shard),
                Standing::Foreign(_) | Standing::Failed(_) => false,
            };
            holds_files.then(|| (seen.shard, drive.clone()))
        });
        shards.set_readers(readable.collect());
        // Another store's disk must not stay locked.
        for (drive, finding) in drives.iter().zip(&findings) {
            if finding.label().is_some_and(|own| own.store != shards.store) {
                release(drive);
            }
        }
        Self { members }
    }

    pub fn present(&self) -> Vec<Shard> {
        let present = self
            .members
            .iter()
            .filter(|s| s.standing == Standing::Present);
        present.map(|seen| seen.shard).collect()
    }

    /// Those of the members that are `chosen`, with their folders made where need be.
    pub fn newcomers(&self, shards: &Shards, chosen: impl Fn(&Seen) -> bool) -> Vec<Newcomer> {
        let (members, mut writes) = (shards.members(), Writes::default());
        let mut newcomers = Vec::new();
        for seen in self.members.iter().filter(|seen| chosen(seen)) {
            let (Some((drive, finding)), Some(member)) =
                (&seen.place, members.roster.member(seen.shard))
            else {
                continue;
            };
            let (store, shard) = (shards.store, member.shard);
            let disk = finding.label().map_or(member.disk, |label| label.disk);
            let state = finding.state().cloned().unwrap_or_default();
            let tenure = shards.candidate(Label { store, disk, shard }, drive.clone(), state);
            let is_labelled = matches!(
                finding.identity,
                Identity::Labelled {
                    label_is_sound: true,
                    ..
                }
            );
            let is_vacant = seen.standing != Standing::Present;
            let has_failed = shards.why_out(shard).is_some();
            writes.start(&tenure, Lane::Upkeep, move |disk| match is_vacant {
                true => disk.make(),
                false => make_ready(disk, has_failed),
            });
            newcomers.push(Newcomer {
                tenure,
                listing: finding.meta.clone(),
                needs_label: !is_labelled,
            });
        }
        writes.wait();
        newcomers
    }
}

/// Drops the descriptors of a disk that `has_failed`, and makes its directories if they are gone.
fn make_ready(disk: &dyn Disk, has_failed: bool) -> io::Result<()> {
    if has_failed {
        disk.attach()?;
    }
    let listed = disk.list(Dir::Top)?;
    let has = |name: &&str| listed.iter().any(|entry| entry.name == *name);
    match ["meta", "data"].iter().all(has) {
        true => Ok(()),
        false => disk.make(),
    }
}

impl Volume {
    /// Looks at every folder afresh, and takes out the disks that are no longer where they were.
    /// The caller holds `looking`.
    pub(super) fn look(&self) -> Look {
        let (drives, readers) = (self.shards.drives(), self.shards.readers());
        // A successor has no label to be checked by, and must keep its files open while it is filled.
        let members = self.shards.members();
        let is_filling = |drive: &Drive| {
            let mut members = members.roster.members.iter();
            members.any(|it| it.is_moving_to(&drive.path) && !it.was_at(&drive.path))
        };
        let is_attached = |drive: &Arc<Drive>| {
            is_filling(drive) || readers.values().any(|own| Arc::ptr_eq(own, drive))
        };
        let asked: Vec<_> = drives
            .iter()
            .map(|d| (d.clone(), !is_attached(d)))
            .collect();
        let mut findings = probe_all(&asked);
        for tenure in self.shards.in_service() {
            let at = drives
                .iter()
                .position(|own| Arc::ptr_eq(own, &tenure.drive));
            match at.map(|at| &findings[at].identity) {
                Some(Identity::Labelled { label, .. }) if *label == tenure.label => {}
                Some(Identity::NotAnswering) => {}
                Some(Identity::Failed(why)) => tenure.end(&io::Error::other(why.clone())),
                _ => tenure.end(&io::ErrorKind::NotFound.into()),
            }
        }
        self.take_out_stuck();
        // Something else may have taken the place of a folder that was attached.
        let is_gone = |f: &Finding| matches!(f.identity, Identity::NoFolder | Identity::Failed(_));
        let again: Vec<usize> = (0..drives.len())
            .filter(|&at| !asked[at].1 && is_gone(&findings[at]) && !is_filling(&drives[at]))
            .collect();
        let asked: Vec<_> = again.iter().map(|&at| (drives[at].clone(), true)).collect();
        for (at, finding) in again.into_iter().zip(probe_all(&asked)) {
            findings[at] = finding;
        }
        let found: Vec<_> = drives.iter().zip(&findings).collect();
        let witnesses = journal::witnesses(self.shards.store, &found);
        Look::new(&self.shards, &self.journal, findings, &witnesses)
    }

    /// Checks, without waking them, that the disks in service are still in place. Returns whether
    /// any member is out of service.
    pub fn watch(&self) -> bool {
        let mut writes = Writes::default();
        for tenure in self.shards.in_service() {
            if tenure.drive.stalled(Lane::Read) < std::time::Duration::from_secs(1) {
                writes.start(&tenure, Lane::Read, |disk| disk.check());
            }
        }
        writes.wait();
        self.take_out_stuck();
        !self.is_read_only() && !self.all_serve()
    }

    /// When many disks are stuck at once, the machine is the likelier cause and they stay.
    fn take_out_stuck(&self) {
        let serving = self.shards.in_service();
        let is_stuck = |tenure: &&Arc<Tenure>| tenure.drive.longest_stall() >= WRITE_PATIENCE;
        let stuck: Vec<_> = serving.iter().filter(is_stuck).collect();
        if 3 * stuck.len() <= serving.len() {
            (stuck.iter()).for_each(|tenure| tenure.end(&crate::shards::not_answering()));
        }
    }

    pub(super) fn all_serve(&self) -> bool {
        let serves = |member: &Member| self.shards.tenure(member.shard).is_some();
        self.shards.members().roster.members.iter().all(serves)
    }

    /// Stops a copy that would have fewer pieces than its source.
    pub(super) fn require_all_serving(&self) -> Result<()> {
        self.require_open_for_writing()?;
        match self.all_serve() {
            true => Ok(()),
            false => Err(Error::new(
                ErrorKind::Interrupted,
                "a disk is out, so compaction waits",
            )),
        }
    }

    /// Gives disks that are out their label and metadata, and puts them in service. Returns those
    /// that made it. Their pieces are for [`mend`](Self::mend).
    pub fn readmit(&self, how: Readmit) -> Result<Vec<Shard>> {
        let _looking = self.looking.lock();
        self.require_open_for_writing()?;
        let look = self.look();
        // An absent disk may be all that can bring data back, so its place is kept for it.
        let may_recreate = how != Readmit::Returned
            && self.require_enough(&look.present()).is_ok()
            && (matches!(self.access, Access::AcceptLoss { .. }) || self.require_pieces().is_ok());
        let newcomers = look.newcomers(&self.shards, |seen| {
            let is_wanted = match (&seen.standing, how) {
                (Standing::Present, _) => true,
                (Standing::Vacant { at_home }, Readmit::Recreate(only)) => {
                    *at_home && may_recreate && only.is_none_or(|only| only == seen.shard)
                }
                _ => false,
            };
            // Calls from its last time in service must have returned.
            let is_quiet = |(drive, _): &(Arc<Drive>, _)| drive.drain(WRITE_PATIENCE).is_ok();
            is_wanted
                && self.shards.tenure(seen.shard).is_none()
                && seen.place.as_ref().is_some_and(is_quiet)
        });
        self.admit(&newcomers)
    }

    fn admit(&self, newcomers: &[Newcomer]) -> Result<Vec<Shard>> {
        if newcomers.is_empty() {
            return Ok(Vec::new());
        }
        let tenures: Vec<_> = newcomers.iter().map(|new| new.tenure.clone()).collect();
        self.sweep(&tenures);
        self.journal.catch_up(newcomers)?;
        self.welcome(&tenures)
    }

    /// Records in the roster those of the disks just caught up that made it, and returns them.
    pub(super) fn welcome(&self, tenures: &[Arc<Tenure>]) -> Result<Vec<Shard>> {
        let live = tenures.iter().filter(|tenure| tenure.is_live());
        let admitted: Vec<Shard> = live.map(|tenure| tenure.shard()).collect();
        if admitted.is_empty() {
            return Ok(admitted);
        }
        for shard in &admitted {
            log::info!("shard {shard} is in service");
        }
        // The open segment has no piece on them.
        self.writer.lock().close();
        self.compacting.lock().clear();
        self.note_activity();
        if self.require_writable().is_ok() {
            self.journal.change_roster(|roster| {
                for tenure in tenures.iter().filter(|it| admitted.contains(&it.shard())) {
                    if let Some(member) = roster.member_mut(tenure.shard()) {
                        member.welcome(tenure.label.disk);
                    }
                }
            })?;
            self.commit_fully()?;
        }
        Ok(admitted)
    }

    /// Removes from disks that nothing is writing to the pieces that no segment has, and what
    /// pieces hold past their segment's end.
    pub(super) fn sweep(&self, tenures: &[Arc<Tenure>]) {
        let mut listings = Batch::default();
        for tenure in tenures {
            listings.start(tenure, &tenure.drive, Lane::Upkeep, |disk| {
                disk.list(Dir::Data)
            });
        }
        let mut writes = Writes::default();
        for (tenure, listing) in listings.finish(WRITE_PATIENCE) {
            for entry in listing.unwrap_or_default() {
                let draft = entry.name.strip_suffix(UNFINISHED);
                let Some(piece) = PieceName::parse(draft.unwrap_or(&entry.name), self.shards.store)
                else {
                    continue;
                };
                let file = FileName::new(Dir::Data, &entry.name);
                let Some(segment) = self.segments.owner(piece).filter(|_| draft.is_none()) else {
                    writes.start(tenure, Lane::Upkeep, move |disk| disk.remove(&file));
                    continue;
                };
                let len = u64::from(segment.record.stripes.rows()) * BLOCK as u64;
                if entry.len > len || entry.allocated > len + len / 64 + (64 << 10) {
                    let len = len.min(entry.len);
                    writes.attempt(tenure, Lane::Upkeep, move |disk| disk.truncate(&file, len));
                }
            }
        }
        writes.wait();
    }
}
