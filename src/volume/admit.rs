//! Bringing disks into service.

use std::io;
use std::sync::Arc;

use super::look::{Look, Seen};
use super::{Access, Volume};
use crate::disk::{Dir, Disk, FileName};
use crate::error::{Error, ErrorKind, Result};
use crate::format::block::BLOCK;
use crate::format::ids::Shard;
use crate::format::label::Label;
use crate::format::names::{DATA, META, PieceName, UNFINISHED};
use crate::format::roster::Member;
use crate::journal::Newcomer;
use crate::shards::{
    Batch, Drive, Identity, Lane, Shards, Standing, Tenure, WRITE_PATIENCE, Writes,
};

/// Which disks to bring into service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Readmit {
    /// Those that are there with their label.
    Returned,
    /// Those, and the folders that are missing from where they were last seen: one, or all.
    Recreate(Option<Shard>),
}

impl Look {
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
    match [META, DATA].iter().all(has) {
        true => Ok(()),
        false => disk.make(),
    }
}

impl Volume {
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
