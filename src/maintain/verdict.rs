//! Works out a store's health and its lost files, which most commands include in their report.
//!
//! The inputs are a survey of the disks, and any damage that the command found while reading. A
//! store is healthy only if neither shows any problem at all.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::advice::suggest_recovery_commands;
use super::lost::LostFiles;
use super::{Advice, OpenStore};
use crate::error::Result;
use crate::format::ids::Shard;
use crate::volume::{DiskCondition, RepairTotals, StoreHealthReport};

/// The overall health of a store, ordered from best to worst. No variants will ever be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    /// All data has its full redundancy.
    Healthy,
    /// All data can be read, but the store has less redundancy than it should.
    Degraded,
    /// Some data cannot be read, and will stay unreadable unless absent disks return.
    Lost,
}

impl Health {
    /// Returns the exit status with which `lrcfs-admin` reports this health.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Healthy => 0,
            Self::Degraded => 3,
            Self::Lost => 4,
        }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Lost => "lost",
        })
    }
}

/// The health of a store at the end of a command, with any lost files and what to do next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// The overall health, which is that of the data or disk in the worst state.
    pub health: Health,
    /// How many more disks can fail without losing data, whichever disks they are. `None` if too
    /// many have failed already.
    pub failure_margin: Option<usize>,
    /// The sorted paths of the files that cannot be read in full, and so give `EIO`. Paths are
    /// relative to the root of the store's filesystem. A byte that is not valid UTF-8 is written as
    /// `\xNN`.
    pub lost_files: Vec<String>,
    /// How many files cannot be read in full. A file counts once, however many names it has and
    /// however many snapshots hold it.
    #[serde(default)]
    pub lost_file_count: u64,
    /// The suggested next steps, best first. Empty for a healthy store.
    pub advice: Vec<Advice>,
}

impl Verdict {
    /// Works out the store's health, lost files and advice. `survey` gives each disk's condition,
    /// and `damage_found` adds any corruption that the running command met while reading.
    pub(super) fn assess_health(
        store: &OpenStore,
        survey: &StoreHealthReport,
        damage_found: &RepairTotals,
    ) -> Result<Self> {
        Self::assess_health_naming_at_most(store, survey, damage_found, None)
    }

    /// Like [`assess_health`](Self::assess_health), but names at most `max_lost_files` of the lost
    /// files if that is given.
    pub(super) fn assess_health_naming_at_most(
        store: &OpenStore,
        survey: &StoreHealthReport,
        damage_found: &RepairTotals,
        max_lost_files: Option<usize>,
    ) -> Result<Self> {
        let mut verdict =
            Self::assess_health_without_advice(store, survey, damage_found, max_lost_files)?;
        if verdict.health != Health::Healthy {
            let survey = store.volume.search_for_disks_at_other_paths(survey.clone());
            verdict.advice =
                suggest_recovery_commands(store, &survey, verdict.health, damage_found);
        }
        Ok(verdict)
    }

    /// Works out the store's health and lost files, but leaves `advice` empty. That is cheaper than
    /// [`assess_health`](Self::assess_health), which searches for disks that have moved in order to
    /// give advice.
    pub(super) fn assess_health_without_advice(
        store: &OpenStore,
        survey: &StoreHealthReport,
        damage_found: &RepairTotals,
        max_lost_files: Option<usize>,
    ) -> Result<Self> {
        let ranges = [&survey.lost[..], &damage_found.lost[..]].concat();
        let lost = LostFiles::find(store, &ranges, max_lost_files)?;
        let health = if !survey.decodes || lost.count > 0 {
            Health::Lost
        } else if has_lost_data_or_unrepaired_damage(damage_found)
            || !is_store_fully_healthy(survey)
            || store.volume.needs_spreading_over_failure_domains(survey)
        {
            Health::Degraded
        } else {
            Health::Healthy
        };
        Ok(Self {
            health,
            failure_margin: survey.margin.filter(|_| health != Health::Lost),
            lost_files: lost.paths,
            lost_file_count: lost.count,
            advice: Vec::new(),
        })
    }
}

/// Returns whether a command found lost data, or damage on a shard where it repaired nothing.
fn has_lost_data_or_unrepaired_damage(damage_found: &RepairTotals) -> bool {
    !damage_found.lost.is_empty()
        || damage_found
            .damaged
            .keys()
            .any(|&shard| has_unrepaired_damage(damage_found, shard))
}

/// Returns whether a command found damage on `shard` and repaired nothing there.
pub(super) fn has_unrepaired_damage(damage_found: &RepairTotals, shard: Shard) -> bool {
    let has_some = |bytes: Option<&u64>| bytes.is_some_and(|&bytes| bytes > 0);
    has_some(damage_found.damaged.get(&shard)) && !has_some(damage_found.repaired.get(&shard))
}

/// Returns whether every disk is intact, no data is degraded or lost, and the store can be written.
pub(super) fn is_store_fully_healthy(survey: &StoreHealthReport) -> bool {
    survey
        .disks
        .iter()
        .all(|disk| matches!(disk.condition, DiskCondition::Healthy))
        && survey.degraded.is_empty()
        && survey.lost.is_empty()
        && disk_health_allows_writes(survey)
}

/// Returns whether the disks allow writing: enough are present to read all data, they are a
/// majority, and no failure has stopped writes.
pub(super) fn disk_health_allows_writes(survey: &StoreHealthReport) -> bool {
    survey.decodes && survey.has_majority && survey.failure.is_none()
}
