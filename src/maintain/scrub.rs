//! The `scrub` command, which reads and verifies all data and metadata, and repairs what it can.
//!
//! Data is verified one segment at a time. Segments that are known to be degraded come first,
//! starting with those that can survive the fewest further failures. The others follow in order of
//! id. So a single id, saved in the journal, records how far the scrub has got, and an interrupted
//! scrub resumes from there.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::num::NonZeroU64;
use std::ops::ControlFlow;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::HasJobKind;
use super::alerts::{self, EventKind};
use super::repair::{self, DiskStateBeforeRepair};
use super::{Command, MaintenanceJob, Traffic, Verdict};
use crate::error::{Error, Result};
use crate::format::history::SnapshotStateKey;
use crate::format::ids::{Ino, SegmentId};
use crate::format::tree::{EntryKey, Time};
use crate::format::upkeep::{
    SavedScrubState, ScrubCursor, ScrubFindings, ScrubFindingsKey, ScrubKey, ScrubStartAndEnd,
};
use crate::logging::LogLine;
use crate::logging::log_event;
use crate::metadata::MetadataLookup;
use crate::volume::JobSupervisor;
use crate::volume::{
    DegradedSegment, KindOfSpaceNeeded, RepairTotals, SegmentRepairMode, StoreAccessMode,
    StoreHealthReport, Volume,
};

/// A request to verify all data, parity and metadata, and to repair any damage found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Scrub {
    /// If set, reports damage without repairing it. A dry run cannot save its progress, so it
    /// always starts from the beginning.
    pub dry_run: bool,
    /// If set, verifies only the segments that hold data of this file, or of the files below this
    /// directory. The path is relative to the root of the store's filesystem.
    pub path: Option<OsString>,
    /// If set, starts from the beginning instead of resuming an interrupted scrub.
    pub restart: bool,
    /// Limit on the bytes read per second, summed over all disks. `None` means no limit.
    pub rate: Option<NonZeroU64>,
}

/// The result of a scrub: what it verified, and what damage it found and repaired.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// How many bytes the scrub read, found damaged and repaired.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// The files that had a corrupt block, whether or not it was repaired. Paths are written as in
    /// [`Verdict::lost_files`].
    pub damaged_files: Vec<String>,
    /// Whether this was a dry run, which reports damage without repairing it.
    pub dry_run: bool,
    /// Whether the command resumed an earlier, interrupted scrub.
    pub resumed: bool,
    /// The number of segments that were verified, not counting those verified before an
    /// interruption.
    pub segments: usize,
    /// The numbers of the shards whose disks were absent and have been put back in service.
    pub readmitted: Vec<u16>,
    /// Why the scrub could not run. `None` if nothing prevented it.
    pub obstacle: Option<String>,
}

/// What one `scrub` command verified and repaired.
#[derive(Default)]
struct ScrubOutcome {
    repair_totals: RepairTotals,
    /// Whether the command resumed an interrupted scrub.
    resumed: bool,
    /// The number of segments verified.
    segments: usize,
}

impl Command for Scrub {
    type Report = ScrubReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::read_write_unless_dry_run(self.dry_run)
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<ScrubReport> {
        let store = job.store;
        let volume = &job.store.volume;
        let subtree = self
            .path
            .as_ref()
            .map(|path| store.resolve_user_path(path.as_ref()));
        let subtree = subtree.transpose()?;
        job.set_rate_limit(self.rate);
        let mut prepared = if self.dry_run {
            DiskStateBeforeRepair {
                survey: volume.check_health()?,
                readmitted: Vec::new(),
                obstacle: None,
            }
        } else {
            repair::prepare_disks_for_repair(store, None)?
        };
        let mut outcome = ScrubOutcome::default();
        if prepared.obstacle.is_none() {
            let complete_disks = alerts::disks_not_known_to_lack_data(&prepared.survey);
            outcome = self.verify_segments(job, &prepared.survey, subtree)?;
            store
                .events
                .note_repairs(&outcome.repair_totals, &complete_disks);
            prepared.survey = volume.check_health()?;
        }
        let verdict = Verdict::assess_health(store, &prepared.survey, &outcome.repair_totals)?;
        repair::log_repairs(Self::KIND.name, &outcome.repair_totals);
        log_event!(
            Info,
            "scrub verified {} segments; the store is {}",
            outcome.segments,
            LogLine::assume_safe_to_log(verdict.health)
        );
        let traffic = Traffic::from_totals(&outcome.repair_totals);
        match &prepared.obstacle {
            None => store.events.push(
                EventKind::Scrubbed,
                self.describe_result(&traffic, &verdict),
            ),
            Some(obstacle) => store.events.push(
                EventKind::Failed,
                format!("A scrub could not run: {obstacle}."),
            ),
        }
        Ok(ScrubReport {
            verdict,
            traffic,
            damaged_files: super::lost::file_paths(store, &outcome.repair_totals.corrupt_files)?,
            dry_run: self.dry_run,
            resumed: outcome.resumed,
            segments: outcome.segments,
            readmitted: prepared.readmitted,
            obstacle: prepared.obstacle,
        })
    }
}

impl Scrub {
    /// Describes a finished scrub in one sentence, for the event `scrubbed`.
    fn describe_result(&self, traffic: &Traffic, verdict: &Verdict) -> String {
        let subject = if self.path.is_some() {
            "A scrub of one path"
        } else {
            "A scrub"
        };
        let findings = match traffic.damaged_bytes {
            0 => "found no damage".to_owned(),
            bytes => format!(
                "found {} damaged and repaired {}",
                ByteSize(bytes),
                ByteSize(traffic.repaired_bytes)
            ),
        };
        match verdict.lost_file_count {
            0 => format!("{subject} {findings}, and the store is {}.", verdict.health),
            count => format!("{subject} {findings}, and {count} of the files cannot be read."),
        }
    }

    /// Returns the error for a scrub of a path that has no data on the disks to verify. `is_empty`
    /// says that the path has no data at all, as opposed to data that has not been written out yet.
    fn nothing_to_verify_error(&self, is_empty: bool) -> Error {
        let why = if is_empty {
            "holds no data. Symbolic links are not followed"
        } else {
            "is not on the disks yet. Try again in a few seconds"
        };
        let path = self.path.as_deref().unwrap_or_default();
        Error::refused(format!("nothing was verified: {path:?} {why}"))
    }

    /// Verifies the metadata and then the segments, repairing them unless this is a dry run. With
    /// `subtree`, verifies only the segments that hold that file or directory.
    fn verify_segments(
        &self,
        job: &mut MaintenanceJob<'_>,
        survey: &StoreHealthReport,
        subtree: Option<Ino>,
    ) -> Result<ScrubOutcome> {
        let volume = &job.store.volume;
        let repair = !self.dry_run;
        let mut bookmark = None;
        if repair {
            // Commit first: data that is still in memory, or only in the journal, is not in any
            // segment yet, and so would not be verified.
            volume.commit_with_all_data_in_stripes()?;
            if subtree.is_none() {
                bookmark = Some(SavedScrubProgress::resume_or_start(volume, self.restart)?);
            }
        }
        let resume_after = bookmark.as_ref().and_then(|bookmark| bookmark.resume_after);
        let segments = volume
            .byte_counts_of_all_segments()
            .into_iter()
            .filter(|segment| segment.shard_bytes > 0);
        let mut remaining: BTreeMap<_, _> = segments
            .map(|segment| (segment.id, segment.shard_bytes))
            .collect();
        if let Some(subtree) = subtree {
            let wanted = segments_used_by_subtree(job, subtree)?;
            remaining.retain(|id, _| wanted.contains(id));
            if remaining.is_empty() {
                return Err(self.nothing_to_verify_error(wanted.is_empty()));
            }
        }
        let is_urgent = |segment: &&DegradedSegment| segment.repairable || segment.margin.is_none();
        let urgent = survey.degraded.iter().filter(is_urgent);
        let urgent: Vec<_> = urgent
            .filter_map(|segment| remaining.remove_entry(&segment.id))
            .collect();
        remaining.retain(|&id, _| Some(id) > resume_after);

        let order = urgent
            .iter()
            .copied()
            .chain(remaining.iter().map(|(&id, &bytes)| (id, bytes)));
        job.announce_expected_read_bytes(order.clone().map(|(_, bytes)| bytes).sum());
        let mut repair_totals = repair::verify_metadata(job, repair)?;
        if let Some(bookmark) = &bookmark {
            bookmark.record_findings(&repair_totals)?;
        }
        for (id, bytes) in order {
            let found = job.run_rate_limited_step(bytes, |pace| {
                volume.repair_segment(id, SegmentRepairMode::Scrub { repair }, pace)
            })?;
            if let Some(bookmark) = &bookmark {
                bookmark.record_findings(&found)?;
            }
            if let Some(bookmark) = bookmark.as_ref().filter(|_| remaining.contains_key(&id)) {
                bookmark.record_verified_through(id)?;
            }
            repair_totals.merge(found);
        }
        if subtree.is_none() && volume.metadata_view().get(&SnapshotStateKey {})?.is_some() {
            volume.verify_data_reference_counts(&mut || job.fail_if_stop_requested())?;
        }
        bookmark
            .map(SavedScrubProgress::record_completion)
            .transpose()?;
        if repair {
            volume.commit()?;
        }
        Ok(ScrubOutcome {
            repair_totals,
            resumed: resume_after.is_some(),
            segments: urgent.len() + remaining.len(),
        })
    }
}

/// Saves in the journal how far a scrub of the whole store has got, so that it can resume after an
/// interruption.
struct SavedScrubProgress<'a> {
    volume: &'a Volume,
    /// When the scrub was first started. Resuming it does not change this.
    started: Time,
    /// The id of the last segment that was verified before the scrub was interrupted. The scrub
    /// continues with higher ids. `None` for a new scrub.
    resume_after: Option<SegmentId>,
}

impl<'a> SavedScrubProgress<'a> {
    /// Loads the saved progress of an interrupted scrub. Starts a new scrub if there is none, or if
    /// `restart` is set.
    fn resume_or_start(volume: &'a Volume, restart: bool) -> Result<Self> {
        let record = volume
            .metadata_view()
            .get(&ScrubKey {})?
            .unwrap_or_default();
        let cursor = record.unfinished.filter(|_| !restart);
        Ok(Self {
            volume,
            started: cursor.map_or_else(|| volume.env().now(), |cursor| cursor.started),
            resume_after: cursor.map(|cursor| cursor.through),
        })
    }

    /// Records that all segments with ids up to and including `through` have been verified.
    fn record_verified_through(&self, through: SegmentId) -> Result<()> {
        let started = self.started;
        self.update_saved_record(|record| {
            record.unfinished = Some(ScrubCursor { started, through })
        })
    }

    /// Adds what a step of the scrub has found to its saved findings, which `status` shows once the
    /// scrub is complete. Also drops the findings of scrubs that no longer matter.
    fn record_findings(&self, found: &RepairTotals) -> Result<()> {
        self.volume
            .update_metadata(KindOfSpaceNeeded::Nothing, |txn| {
                let last_full = txn.get(&ScrubKey {})?.unwrap_or_default().last_full;
                let before = txn.get(&ScrubFindingsKey {})?.unwrap_or_default();
                let of_scrub = |started| {
                    before
                        .iter()
                        .copied()
                        .find(|findings| findings.started == started)
                };
                let mut own = of_scrub(self.started).unwrap_or(ScrubFindings {
                    started: self.started,
                    ..ScrubFindings::default()
                });
                own.damaged_bytes = own
                    .damaged_bytes
                    .saturating_add(found.damaged.values().sum());
                own.repaired_bytes = own
                    .repaired_bytes
                    .saturating_add(found.repaired.values().sum());
                own.found_lost_data |= !found.lost.is_empty();
                let earlier = last_full
                    .filter(|span| span.started != self.started)
                    .and_then(|span| of_scrub(span.started));
                let after = Vec::from_iter(earlier.into_iter().chain([own]));
                if after != before {
                    txn.put(&ScrubFindingsKey {}, &after);
                }
                Ok(())
            })
    }

    /// Records that the scrub is complete, and clears its saved progress.
    fn record_completion(self) -> Result<()> {
        let started = self.started;
        let ended = self.volume.env().now();
        self.update_saved_record(|record| {
            record.unfinished = None;
            record.last_full = Some(ScrubStartAndEnd { started, ended });
        })
    }

    fn update_saved_record(&self, change: impl FnOnce(&mut SavedScrubState)) -> Result<()> {
        self.volume
            .update_metadata(KindOfSpaceNeeded::Nothing, |txn| {
                let mut record = txn.get(&ScrubKey {})?.unwrap_or_default();
                change(&mut record);
                txn.put(&ScrubKey {}, &record);
                Ok(())
            })
    }
}

/// Returns the segments that hold data of the file `subtree`, or of any file below it if it is a
/// directory.
fn segments_used_by_subtree(
    job: &mut MaintenanceJob<'_>,
    subtree: Ino,
) -> Result<BTreeSet<SegmentId>> {
    let mut segments = BTreeSet::new();
    let mut pending = vec![subtree];
    while let Some(ino) = pending.pop() {
        job.fail_if_stop_requested()?;
        let view = job.store.volume.metadata_view();
        view.scan_extents(ino, 0..u64::MAX, |_, extent| {
            segments.insert(extent.segment);
            ControlFlow::Continue(())
        })?;
        let first = EntryKey {
            directory: ino,
            name: Vec::new(),
        };
        view.scan(&first, |_, entry| {
            pending.push(entry.ino);
            ControlFlow::Continue(())
        })?;
    }
    Ok(segments)
}
