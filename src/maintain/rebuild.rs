//! The `rebuild` command, which restores the data that disks are known to lack.
//!
//! Unlike `scrub`, it does not verify everything: it reads only what is needed to reconstruct the
//! missing data. It is also the last resort for a store that has lost too many disks. With
//! `--accept-loss` it deletes the unreadable files, and with `--force` it declares absent disks
//! dead, so that the store can be written again.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use super::HasJobKind;
use super::alerts;
use super::repair::{self, DiskStateBeforeRepair};
use super::{Command, MaintenanceJob, OpenStore, Traffic, Verdict, lost, text};
use crate::error::{Error, Result};
use crate::format::ids::Shard;
use crate::logging::log_event;
use crate::volume::{DegradedSegment, RepairTotals, StoreAccessMode, StoreHealthReport};

/// A request to reconstruct the data of shards that are missing or out of date.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Rebuild {
    /// The number of the only shard to rebuild. `None` rebuilds all that need it.
    pub shard: Option<u16>,
    /// If set, permanently deletes the files that can no longer be read, so that the store becomes
    /// writable again.
    pub accept_loss: bool,
    /// If set, and half of the disks or fewer are present, declares the absent disks dead so that
    /// the store can be written again. It also allows giving up on disks that might only be
    /// unmounted, moved or slow, which is otherwise refused.
    pub force: bool,
    /// Limit on the bytes read per second, summed over all disks. `None` means no limit.
    pub rate: Option<NonZeroU64>,
}

/// The result of a rebuild.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RebuildReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// How many bytes the command read from and wrote to each disk.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// The numbers of the shards whose disks were absent and have been put back in service.
    pub readmitted: Vec<u16>,
    /// The paths of the unreadable files that were deleted because of [`Rebuild::accept_loss`].
    pub removed_files: Vec<String>,
    /// Why the repair could not be carried out. `None` if nothing prevented it.
    pub obstacle: Option<String>,
}

impl Command for Rebuild {
    type Report = RebuildReport;

    fn required_store_access(&self) -> StoreAccessMode {
        match (self.accept_loss, self.force) {
            (true, force) => StoreAccessMode::AcceptLoss { force },
            (false, true) => StoreAccessMode::Force,
            (false, false) => StoreAccessMode::ReadWrite,
        }
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<RebuildReport> {
        let mut removed = Vec::new();
        self.rebuild(job, &mut removed).map_err(|error| {
            if removed.is_empty() {
                return error;
            }
            // Name the deleted files in the error, because no later command could list them.
            let message = format!("{error}. These lost files were deleted: {removed:?}");
            Error::new(error.kind(), message)
        })
    }
}

impl Rebuild {
    /// Reconstructs the data that disks lack, and with `clean_up_after_accepted_data_loss` deletes
    /// the files that cannot be read. Adds the paths of deleted files to `removed`, so that the
    /// caller has them even if this then fails.
    fn rebuild(
        &self,
        job: &mut MaintenanceJob<'_>,
        removed: &mut Vec<String>,
    ) -> Result<RebuildReport> {
        let store = job.store;
        let only_shard = self
            .shard
            .map(|number| store.validate_shard_number(number))
            .transpose()?;
        job.set_rate_limit(self.rate);
        let _claim = store.claim_rebuild(only_shard);
        let mut prepared = repair::prepare_disks_for_repair(store, only_shard)?;
        // Deleting files needs a writable store. With too many disks missing, a store is writable
        // only if `rebuild --accept-loss` opened it itself, so a mounted store is not.
        let is_mounted = store.mount_point.get().is_some();
        let may_remove = self.accept_loss
            && !store.volume.is_read_only()
            && (prepared.obstacle.is_none() || !is_mounted);
        let has_loss = !prepared.survey.decodes || !prepared.survey.lost.is_empty();
        if (self.accept_loss && has_loss) || (self.force && !prepared.survey.has_majority) {
            match self.refusal_message_if_disk_may_return(store, &prepared.survey) {
                Some(refusal) => prepared.obstacle = Some(refusal),
                None if may_remove => {
                    delete_lost_files(store, &prepared.survey, &RepairTotals::default(), removed)?;
                    prepared = prepared.merge_into_later_state(repair::prepare_disks_for_repair(
                        store, only_shard,
                    )?);
                    prepared.obstacle = message_if_dead_disks_block_writes(store, &prepared.survey)
                        .or(prepared.obstacle);
                }
                None => {}
            }
        }
        let mut survey = prepared.survey;
        let mut repair_totals = RepairTotals::default();
        if prepared.obstacle.is_none() {
            let complete_disks = alerts::disks_not_known_to_lack_data(&survey);
            (survey, repair_totals) = rebuild_degraded_segments(job, &survey, only_shard)?;
            store.events.note_repairs(&repair_totals, &complete_disks);
            // The rebuild's reads may have found corruption that makes more files unreadable.
            if may_remove && !repair_totals.lost.is_empty() {
                prepared.obstacle = self.refusal_message_if_disk_may_return(store, &survey);
            }
            if may_remove && !repair_totals.lost.is_empty() && prepared.obstacle.is_none() {
                delete_lost_files(store, &survey, &repair_totals, removed)?;
                repair_totals.lost.clear();
                let more;
                (survey, more) =
                    rebuild_degraded_segments(job, &store.volume.check_health()?, only_shard)?;
                repair_totals.merge(more);
            }
            repair::log_repairs(Self::KIND.name, &repair_totals);
        }
        removed.sort();
        Ok(RebuildReport {
            verdict: Verdict::assess_health(store, &survey, &repair_totals)?,
            traffic: Traffic::from_totals(&repair_totals),
            readmitted: prepared.readmitted,
            removed_files: removed.clone(),
            obstacle: prepared.obstacle,
        })
    }

    /// Returns a message that refuses `--accept-loss` or `--force` because a missing disk might
    /// still be recovered. Returns `None` if no disk might be.
    fn refusal_message_if_disk_may_return(
        &self,
        store: &OpenStore,
        survey: &StoreHealthReport,
    ) -> Option<String> {
        let survey = store.volume.search_for_disks_at_other_paths(survey.clone());
        let outcome = survey.fail_if_absent_disk_may_be_recoverable(self.force);
        outcome.err().map(|error| error.to_string())
    }
}

/// Returns a message if the store still cannot be written after its lost files were deleted,
/// because disks that were declared dead have to be replaced first.
fn message_if_dead_disks_block_writes(
    store: &OpenStore,
    survey: &StoreHealthReport,
) -> Option<String> {
    let absent = survey
        .disks
        .iter()
        .filter(|disk| !disk.condition.is_present());
    let dead = absent.filter(|disk| store.volume.is_declared_dead(disk.shard));
    let dead: Vec<_> = dead.map(|disk| disk.shard.0).collect();
    if survey.decodes || dead.is_empty() {
        return None;
    }
    Some(format!(
        "the loss is accepted, but no folder can be made for {} where it was. The store can be \
         written again once `lrcfs-admin replace` has put enough of them on new disks",
        text::format_shard_list(dead)
    ))
}

impl DiskStateBeforeRepair {
    /// Combines the results of preparing for a repair twice. Returns `later`, with its list of
    /// disks that were put back in service extended by those of `self`.
    fn merge_into_later_state(self, mut later: Self) -> Self {
        later.readmitted.extend(self.readmitted);
        later.readmitted.sort_unstable();
        later
    }
}

/// Rebuilds the missing data of every degraded segment that can be repaired, on all disks or only
/// on that of `only_shard`, and then repairs the metadata if necessary. Returns the condition of
/// the disks afterwards, and the bytes read and repaired.
fn rebuild_degraded_segments(
    job: &mut MaintenanceJob<'_>,
    survey: &StoreHealthReport,
    only_shard: Option<Shard>,
) -> Result<(StoreHealthReport, RepairTotals)> {
    let volume = &job.store.volume;
    let is_wanted = |segment: &&DegradedSegment| {
        segment.repairable && only_shard.is_none_or(|shard| segment.shards.contains(&shard))
    };
    let segments: Vec<_> = survey.degraded.iter().filter(is_wanted).collect();
    let mut repair_totals = volume.rebuild_segments(job, &segments, only_shard)?;
    volume.commit()?;
    let mut survey = volume.check_health()?;
    if repair::may_have_damaged_metadata(&survey, only_shard) {
        repair_totals.merge(repair::verify_metadata(job, true)?);
        survey = volume.check_health()?;
    }
    Ok((survey, repair_totals))
}

/// Permanently deletes the files that can no longer be read, and adds their paths to `removed`.
fn delete_lost_files(
    store: &OpenStore,
    survey: &StoreHealthReport,
    damage_found: &RepairTotals,
    removed: &mut Vec<String>,
) -> Result<()> {
    let suspect = [&survey.lost[..], &damage_found.lost[..]].concat();
    let inodes = store.volume.inodes_with_unreadable_data(&suspect)?;
    for path in lost::file_paths(store, &inodes)? {
        match store
            .volume
            .file_name_privacy_in_logs()
            .loggable_name(path.as_ref())
        {
            Some(name) => log_event!(Warn, "removing the lost file {}", name),
            None => log_event!(Warn, "removing a lost file"),
        }
        removed.push(path);
    }
    store.fs.delete_unrecoverable_files(&inodes)?;
    store.volume.clean_up_after_accepted_data_loss()
}
