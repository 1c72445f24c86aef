//! The `compact` command, which frees the space of deleted and overwritten data without waiting for
//! the background compaction to do it.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use super::{Command, MaintenanceJob, Verdict, repair};
use crate::error::Result;
use crate::format::feature::Feature;
use crate::volume::JobSupervisor;
use crate::volume::{RepairTotals, StoreAccessMode};

/// A request to free the disk space that deleted or overwritten data still occupies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Compact {
    /// Limit on the bytes read per second, summed over all disks. `None` means no limit.
    pub rate: Option<NonZeroU64>,
    /// If set, existing data is first rewritten with the compression that new data would get.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub recompress: bool,
}

/// The result of a compaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CompactReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// The space that was freed, in bytes of file data (not counting parity).
    pub reclaimed_bytes: u64,
    /// The bytes that no file uses but that compaction did not free: padding, and gaps too small to
    /// be worth rewriting the live data around them.
    pub reclaimable_bytes: u64,
    /// Why compaction could not run. `None` if nothing prevented it.
    pub obstacle: Option<String>,
}

impl Command for Compact {
    type Report = CompactReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadWrite
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<CompactReport> {
        let store = job.store;
        let volume = &job.store.volume;
        job.set_rate_limit(self.rate);
        let (_, mut obstacle) = repair::prepare_disks_for_writing(store, false)?;
        if self.recompress && obstacle.is_none() {
            volume.require_format_feature(Feature::Compression, "--recompress")?;
            let live = volume.capacity_and_usage().live;
            job.announce_expected_read_bytes(live);
            job.run_rate_limited_step(live, |pace| volume.recompress_all_data(pace))?;
        }
        let before = volume.capacity_and_usage().reclaimable;
        if obstacle.is_none() {
            volume.commit_with_all_data_in_stripes()?;
            let estimate = volume.estimate_bytes_compaction_would_copy()?;
            job.announce_expected_read_bytes(estimate);
            if !job.run_rate_limited_step(estimate, |pace| volume.compact(pace))? {
                let why = "a disk is out of service, so a copy would have less redundancy than the \
                     original";
                obstacle = Some(why.to_owned());
            }
        }
        let reclaimable_bytes = volume.capacity_and_usage().reclaimable;
        Ok(CompactReport {
            verdict: Verdict::assess_health(
                store,
                &volume.check_health()?,
                &RepairTotals::default(),
            )?,
            reclaimed_bytes: before.saturating_sub(reclaimable_bytes),
            reclaimable_bytes,
            obstacle,
        })
    }
}
