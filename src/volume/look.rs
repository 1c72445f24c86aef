//! Finding out which folder holds which shard, and taking out the disks that have gone.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::Volume;
use super::drives::release;
use crate::format::ids::Shard;
use crate::journal::{self, Journal, Witness};
use crate::shards::{
    Claim, Drive, Finding, Identity, Lane, Shards, Standing, Tenure, WRITE_PATIENCE, Writes,
    not_answering, probe_all, seat,
};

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
            if tenure.drive.stalled(Lane::Read) < Duration::from_secs(1) {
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
            (stuck.iter()).for_each(|tenure| tenure.end(&not_answering()));
        }
    }
}
