//! The `iostat` command, which reports the I/O of the mount and of each disk.
//!
//! It only reads counters, and so answers at once even while disks hang.

use serde::{Deserialize, Serialize};

use super::{Command, MaintenanceJob, text};
use crate::error::Result;
use crate::io_stats::IoTotals;
use crate::volume::StoreAccessMode;

/// A request for the totals of the I/O since the store was opened.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReadIoTotals {}

/// The totals of a store's I/O since it was opened. Rates come from the difference between two
/// reports.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IoReport {
    /// How long the store has been open.
    pub seconds: f64,
    /// The requests that programs have made of the mount, apart from those that the kernel answered
    /// from its cache. `None` if the store is not mounted.
    pub mount: Option<IoTotals>,
    /// The calls to each disk, in order of shard number.
    pub disks: Vec<DiskIo>,
}

/// The totals of one disk's I/O.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskIo {
    /// The number of the shard that the disk holds.
    pub shard: u16,
    /// The disk's folder as written in `lrcfs.toml`. `None` if it is not known.
    pub path: Option<String>,
    /// The calls that the disk has finished.
    pub totals: IoTotals,
    /// How long the oldest unfinished call has taken so far, or 0 if the disk is idle.
    pub oldest_call_seconds: f64,
}

impl Command for ReadIoTotals {
    type Report = IoReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<IoReport> {
        let store = job.store;
        // A store that was opened only for this command has done no I/O but that of opening it.
        let is_in_use = store.mounted_on().is_some() || !store.running_jobs_progress().is_empty();
        let disks = store
            .volume
            .disk_activity()
            .into_iter()
            .map(|(shard, activity)| DiskIo {
                shard: shard.0,
                path: (activity.location)
                    .map(|location| text::path_to_escaped_string(location.as_path_or_url())),
                totals: if is_in_use {
                    activity.totals
                } else {
                    IoTotals::default()
                },
                oldest_call_seconds: activity.oldest_call.as_secs_f64(),
            });
        Ok(IoReport {
            seconds: store.opened_at.elapsed().as_secs_f64(),
            mount: store
                .mounted_on()
                .map(|_| store.volume.request_counters.totals()),
            disks: disks.collect(),
        })
    }
}
