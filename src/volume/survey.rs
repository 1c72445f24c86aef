//! How the store stands, judged from labels and file lists. Nothing here writes or reads data.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::ops::{ControlFlow, Range};
use std::path::PathBuf;
use std::sync::Arc;

use super::extents::{is_used, uses};
use super::look::Seen;
use super::{Lookup, Volume};
use crate::disk::{Dir, Space};
use crate::error::{Error, ErrorKind, Result};
use crate::format::block::BLOCK;
use crate::format::ids::{Ino, SegmentId, Shard};
use crate::format::roster::ErrorCounts;
use crate::journal::Chain;
use crate::lrc::ShardSet;
use crate::shards::{Batch, Identity, Lane, PROBE_PATIENCE, Standing};
use crate::stripe::{Exposure, Segment};

#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    /// In the order of their shards.
    pub disks: Vec<DiskSurvey>,
    /// The least margin first.
    pub weak: Vec<WeakSegment>,
    /// Ranges that files use and that cannot be decoded.
    pub lost: Vec<(SegmentId, Range<u64>)>,
    pub decodes: bool,
    pub majority: bool,
    /// How many more disks may fail.
    pub margin: Option<usize>,
    /// Why the volume stopped taking writes.
    pub failure: Option<Error>,
}

#[derive(Clone, Debug)]
pub(crate) struct DiskSurvey {
    pub shard: Shard,
    pub path: Option<PathBuf>,
    pub condition: Condition,
    pub missing_bytes: u64,
    pub space: Option<Space>,
    pub errors: ErrorCounts,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Sound,
    /// It is there, and lacks metadata or pieces.
    Stale,
    /// It has known rot, or a bad label.
    Damaged,
    Missing {
        recreatable: bool,
    },
    Foreign(String),
    Failed(String),
    NotAnswering,
}

impl Condition {
    /// Whether the disk is there and answers, whatever it lacks.
    pub fn is_present(&self) -> bool {
        matches!(self, Self::Sound | Self::Stale | Self::Damaged)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct WeakSegment {
    pub id: SegmentId,
    pub margin: Option<usize>,
    /// Every row decodes, used or not.
    pub decodes: bool,
    pub shards: Vec<Shard>,
    /// One of those shards is in service.
    pub repairable: bool,
    /// About how much a repair reads.
    pub read_bytes: u64,
}

/// A segment that is short of protection.
struct Exposed {
    segment: Arc<Segment>,
    /// With only the lost ranges that are in use.
    exposure: Exposure,
}

impl Volume {
    pub fn survey(&self) -> Result<Survey> {
        let _looking = self.looking.lock();
        let expected: Vec<Chain> = (self.shards.members().roster.members.iter())
            .map(|member| self.journal.chain_on(member.shard))
            .collect();
        let look = self.look();
        let exposed = self.exposed()?;
        let (members, present) = (self.shards.members(), look.present());
        let (spaces, errors) = (self.shards.spaces(present.clone()), self.shards.errors());

        let mut disks: Vec<DiskSurvey> = (look.members.iter().zip(&expected))
            .map(|(seen, expected)| {
                let (condition, missing_bytes) = self.condition(seen, expected, &exposed);
                DiskSurvey {
                    shard: seen.shard,
                    path: seen.place.as_ref().map(|(drive, _)| drive.path.clone()),
                    condition,
                    missing_bytes,
                    space: spaces.get(&seen.shard).copied(),
                    errors: errors.get(&seen.shard).copied().unwrap_or_default(),
                }
            })
            .collect();
        disks.sort_by_key(|disk| disk.shard);

        let mut weak: Vec<WeakSegment> = exposed.iter().map(|own| self.weakness(own)).collect();
        weak.sort_by_key(|weak| (weak.margin, weak.id));
        let lost = exposed.iter().flat_map(|Exposed { segment, exposure }| {
            exposure
                .lost
                .iter()
                .map(|range| (segment.id, range.clone()))
        });
        Ok(Survey {
            disks,
            margin: weak
                .iter()
                .map(|weak| weak.margin)
                .fold(self.margin_of_layouts(&present), Option::min),
            weak,
            lost: lost.collect(),
            decodes: members.decodes(&present),
            majority: members.are_majority(&present),
            failure: self.failure.get().cloned(),
        })
    }

    /// The margin of the weakest layout, since a reshape leaves data under the old one until it ends.
    /// New data goes only to the disks in service, so one that is present and out adds no margin.
    fn margin_of_layouts(&self, present: &[Shard]) -> Option<usize> {
        let members = self.shards.members();
        let margin = |shards: &[Shard]| {
            let layouts = members.layouts.iter();
            let margins = layouts.map(|layout| layout.code.margin(layout.positions(shards)));
            margins.min().flatten()
        };
        let with_all_present = margin(present)?;
        Some(match self.is_read_only() {
            true => with_all_present,
            false => margin(&self.shards.serving()).unwrap_or(0),
        })
    }

    fn condition(&self, seen: &Seen, expected: &Chain, exposed: &[Exposed]) -> (Condition, u64) {
        let listing = seen
            .place
            .as_ref()
            .map_or(&[][..], |(_, found)| &found.meta);
        let metadata = expected.missing_bytes(&self.journal.chain(), self.shards.store, listing);
        if let Some(tenure) = self.shards.tenure(seen.shard).filter(|_| metadata > 0) {
            tenure.end(&io::ErrorKind::NotFound.into());
        }
        let (mut missing, mut is_damaged) = (metadata, false);
        for Exposed { segment, exposure } in exposed {
            let short = exposure.short.iter().find(|short| short.0 == seen.shard);
            missing +=
                short.map_or(0, |short| u64::from(segment.synced_rows - short.1)) * BLOCK as u64;
            is_damaged |= segment.record.damaged.contains(&seen.shard);
        }
        let is_labelled = seen.place.as_ref().is_some_and(|(_, found)| {
            matches!(
                found.identity,
                Identity::Labelled {
                    label_is_sound: true,
                    state: Some(_),
                    ..
                }
            )
        });
        let is_out = !self.is_read_only() && self.shards.tenure(seen.shard).is_none();
        let condition = match (seen.standing.clone(), self.shards.why_out(seen.shard)) {
            (Standing::Vacant { at_home }, _) => Condition::Missing {
                recreatable: at_home,
            },
            (Standing::Foreign(why), _) => Condition::Foreign(why),
            (Standing::Failed(why), _) => Condition::Failed(why),
            (Standing::NotAnswering, _) => Condition::NotAnswering,
            (_, Some((kind, why)))
                if !matches!(kind, io::ErrorKind::NotFound | io::ErrorKind::TimedOut) =>
            {
                Condition::Failed(why)
            }
            _ if is_damaged || !is_labelled => Condition::Damaged,
            _ if missing > 0 || is_out => Condition::Stale,
            _ => Condition::Sound,
        };
        (condition, missing)
    }

    fn weakness(&self, Exposed { segment, exposure }: &Exposed) -> WeakSegment {
        let short = exposure.short.iter().map(|&(shard, _)| shard);
        let shards: BTreeSet<Shard> = short.chain(segment.record.damaged.clone()).collect();
        let serves = |shard: &Shard| self.shards.tenure(*shard).is_some();
        let all = ShardSet::all(segment.shards.len());
        let lacking = segment.positions(|shard| shards.contains(&shard));
        let wanted = lacking & segment.positions(|shard| serves(&shard));
        let plan = segment.code().plan(wanted, all - lacking).ok();
        let local = plan.filter(|_| segment.record.damaged.is_empty());
        let first = exposure.short.iter().map(|short| short.1).min();
        let (pieces, first) = local.map_or((all, None), |plan| (plan.sources(), first));
        let rows = u64::from(segment.synced_rows - first.unwrap_or(0));
        let is_lost = !exposure.lost.is_empty();
        WeakSegment {
            id: segment.id,
            margin: (!is_lost).then(|| exposure.margin.unwrap_or(0)),
            decodes: exposure.margin.is_some(),
            repairable: shards.iter().any(serves),
            shards: shards.into_iter().collect(),
            read_bytes: pieces.len() as u64 * rows * BLOCK as u64,
        }
    }

    /// Lists every disk's pieces, and marks each segment as weak or not.
    fn exposed(&self) -> Result<Vec<Exposed>> {
        // Segments first: a piece is on the disk before its rows count as synced.
        let segments = self.segments.all();
        let mut batch = Batch::default();
        for (shard, drive) in self.shards.readers() {
            if drive.longest_stall() < PROBE_PATIENCE {
                batch.start(shard, &drive, Lane::Upkeep, |disk| disk.list(Dir::Data));
            }
        }
        let listings: BTreeMap<Shard, HashMap<String, u64>> = (batch.finish(PROBE_PATIENCE))
            .filter_map(|(shard, listing)| Some((shard, listing.ok()?)))
            .map(|(shard, all)| (shard, all.into_iter().map(|e| (e.name, e.len)).collect()))
            .collect();
        let mut exposed = Vec::new();
        for segment in segments {
            let listed = |shard| listings.get(&shard)?.get(&*segment.file.name).copied();
            let mut exposure = segment.exposure(|shard| listed(shard).unwrap_or(0));
            let is_weak = !(exposure.short.is_empty() && segment.record.damaged.is_empty());
            if is_weak != segment.weak {
                (self.segments).change(segment.id, |own| own.weak = is_weak);
            }
            if !is_weak || self.view().live_bytes(segment.id)? == 0 {
                continue;
            }
            exposure.lost = self.in_use(segment.id, exposure.lost)?;
            exposed.push(Exposed { segment, exposure });
        }
        Ok(exposed)
    }

    pub(super) fn in_use(&self, id: SegmentId, ranges: Vec<Range<u64>>) -> Result<Vec<Range<u64>>> {
        let mut used = Vec::new();
        for range in ranges {
            used.extend(is_used(&self.view(), id, range.clone())?.then_some(range));
        }
        Ok(used)
    }

    /// Fails if data in use lacks so many pieces that it cannot be decoded. Rot does not count,
    /// since no absent disk is then kept from mending it.
    pub(super) fn require_pieces(&self) -> Result<()> {
        let is_lost =
            |own: &Exposed| own.exposure.margin.is_none() && !own.exposure.lost.is_empty();
        if !self.exposed()?.iter().any(is_lost) {
            return Ok(());
        }
        let message = "some data cannot be decoded from the disks that are present. Bring the \
                       others back. `lrcfs-admin status` names the files, `-o ro` mounts the rest, \
                       and `lrcfs-admin rebuild --accept-loss` gives the lost ones up";
        Err(Error::new(ErrorKind::Lost, message))
    }

    /// The files that use any of the ranges.
    pub fn files_in(&self, ranges: &[(SegmentId, Range<u64>)]) -> Result<BTreeSet<Ino>> {
        let mut files = BTreeSet::new();
        for (segment, range) in ranges {
            uses(&self.view(), *segment, range.clone(), |key, _| {
                files.insert(key.ino);
                ControlFlow::Continue(())
            })?;
        }
        Ok(files)
    }
}
