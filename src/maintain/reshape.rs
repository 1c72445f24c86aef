//! The `grow`, `shrink` and `reshape` commands, which move a store to another erasure code.
//!
//! This file chooses the new code and checks that the change can start. The volume then rewrites
//! all data under that code. A code has `n` shards, which hold `k` shards' worth of data. Its
//! distance measures its protection: a code of distance `d` survives any `d - 1` lost shards.

use std::num::NonZeroU64;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Command, MaintenanceJob, OpenStore, Verdict, repair, text};
use crate::error::{Error, ErrorKind, Result};
use crate::format::feature::Feature;
use crate::format::ids::Shard;
use crate::format::names::LABEL_FILE;
use crate::lrc::{Code, CodeFile, Shape};
use crate::pool::choose_code_shape_for_parity;
use crate::store_dir::shard_folder_name;
use crate::volume::{
    ConfiguredDisk, ErasureCodeChangeTarget, PersistentDiskList, RepairTotals, StoreAccessMode,
    StoreHealthReport,
};

/// How a [`Reshape`] request changes the store's erasure code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Change {
    /// Finish an interrupted change of erasure code, without starting a new one.
    #[default]
    Resume,
    /// Add one disk, and one disk's worth of capacity. The store survives at least as many disk
    /// failures as before.
    Grow {
        /// The new disk's folder, which must be empty. `None` creates the next `shard-NN` in the
        /// store's own folder.
        disk: Option<PathBuf>,
    },
    /// Remove one disk, and one disk's worth of capacity. The store survives at least as many disk
    /// failures as before.
    Shrink {
        /// The number of the shard whose disk to remove. The disk need not be working.
        shard: u16,
    },
    /// Switch to a code with other parameters, on the same disks. A parameter that is `None` keeps
    /// its current value.
    Code {
        /// How many disks' worth of data the code holds. The remaining disks' worth is parity.
        k: Option<usize>,
        /// The maximum number of disks that must be read to repair one disk.
        r: Option<usize>,
        /// The strength of local repair: each group of disks can repair `delta - 1` of its own
        /// members without reading any other group.
        delta: Option<usize>,
    },
    /// Switch to the code that holds the most on the same disks, and survives the loss of any
    /// `parity` of them.
    Parity {
        /// How many disks may fail.
        parity: usize,
    },
}

/// A request to change the store's erasure code, and to rewrite all data under the new code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Reshape {
    /// The change to make to the code.
    pub change: Change,
    /// With [`Change::Code`] or [`Change::Parity`], how many of the disks each stripe spans. If no
    /// other parameter is given, the store survives as many failures as before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub n: Option<usize>,
    /// If set, makes every check and reports what would change, but writes nothing.
    pub dry_run: bool,
    /// Limit on the bytes read per second, summed over all disks. `None` means no limit.
    pub rate: Option<NonZeroU64>,
}

/// The result of a grow, shrink or reshape, or in a dry run, what the result would be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReshapeReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// Whether this was a dry run, which writes nothing and only reports what would happen.
    pub dry_run: bool,
    /// The erasure code that the store used for new data before the command.
    pub old_code: CodeFile,
    /// The erasure code that the store uses for new data now, or would use after a real run.
    pub code: CodeFile,
    /// The bytes of file data that were rewritten under the new code, or would be in a real run.
    pub rewritten_bytes: u64,
    /// The folder of the disk that was added, or would be in a real run. `None` if there is none.
    pub added_folder: Option<String>,
    /// The folders that were removed from the list of disks in `lrcfs.toml`. The user may now
    /// delete them.
    pub former_folders: Vec<String>,
    /// Why the command could not start, or could not finish. `None` if nothing prevented it.
    pub obstacle: Option<String>,
}

impl Command for Reshape {
    type Report = ReshapeReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::read_write_unless_dry_run(self.dry_run)
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<ReshapeReport> {
        let store = job.store;
        let mut store_dir = store.reread_store_dir();
        let mut disk_to_add = None;
        if let Change::Grow { disk } = &self.change {
            let folder = |shard: &Shard| store.path.join(shard_folder_name(shard.0.into()));
            // Skip any number whose default folder still holds a shard that was removed earlier.
            let mut shards = (store.volume.disk_pool().roster.next_unused_shard_number().0
                ..=u16::MAX)
                .map(Shard);
            let shard =
                shards.find(|shard| disk.is_some() || !folder(shard).join(LABEL_FILE).exists());
            let shard = shard.ok_or_else(|| Error::refused("no shard number is left"))?;
            let new_disk = store_dir
                .check_new_disk(&disk.clone().unwrap_or(folder(&shard)), store.mounted_on())?;
            disk_to_add = Some((shard, new_disk));
        }
        self.change_erasure_code(job, disk_to_add, &mut store_dir)
    }
}

impl Reshape {
    /// Switches the store to the requested erasure code, and rewrites all data under it.
    /// `disk_to_add` is the new disk and its shard number, if the store grows. An added or removed
    /// disk is recorded in `saved_disk_list` (normally `lrcfs.toml`).
    pub(crate) fn change_erasure_code(
        &self,
        job: &mut MaintenanceJob<'_>,
        disk_to_add: Option<(Shard, ConfiguredDisk)>,
        saved_disk_list: &mut dyn PersistentDiskList,
    ) -> Result<ReshapeReport> {
        let store = job.store;
        let volume = &job.store.volume;
        job.set_rate_limit(self.rate);
        let old_code = volume.erasure_code_and_shards().0.to_file();
        let goal = self.choose_new_code_and_disks(store, disk_to_add)?;
        let (survey, mut obstacle) = repair::prepare_disks_for_writing(store, self.dry_run)?;
        if let Some(goal) = &goal {
            volume.fail_if_changing_erasure_code()?;
            obstacle = obstacle.or_else(|| reason_reshape_cannot_start(&survey, goal));
            if obstacle.is_none() {
                volume.require_can_change_erasure_code(goal, self.dry_run)?;
            }
        }
        let goal = goal.filter(|_| obstacle.is_none());
        let mut code = old_code.clone();
        let mut rewritten_bytes = 0;
        let mut former_folders = Vec::new();
        if self.dry_run {
            rewritten_bytes = match goal {
                Some(_) => volume.capacity_and_usage().live,
                None => volume.live_bytes_under_old_erasure_code(),
            };
            code = goal.as_ref().map_or(code, |goal| goal.code.to_file());
        } else if obstacle.is_none() {
            (rewritten_bytes, former_folders) =
                volume.change_erasure_code(goal.as_ref(), &survey, saved_disk_list, job)?;
            code = volume.erasure_code_and_shards().0.to_file();
            if volume.is_changing_erasure_code() {
                let why = "some data cannot be read, and keeps the old layout";
                obstacle = Some(why.to_owned());
            }
        }
        Ok(ReshapeReport {
            verdict: Verdict::assess_health(
                store,
                &volume.check_health()?,
                &RepairTotals::default(),
            )?,
            dry_run: self.dry_run,
            old_code,
            code,
            rewritten_bytes,
            added_folder: goal
                .and_then(|goal| Some(store.format_disk_location(&goal.joining?.location))),
            former_folders: former_folders
                .iter()
                .map(|path| store.format_disk_location(path))
                .collect(),
            obstacle,
        })
    }

    /// Returns the new code and the disks that it will use. Returns `None` if the request only
    /// resumes an earlier change, or asks for the code that the store already has.
    fn choose_new_code_and_disks(
        &self,
        store: &OpenStore,
        disk_to_add: Option<(Shard, ConfiguredDisk)>,
    ) -> Result<Option<ErasureCodeChangeTarget>> {
        let pool = store.volume.disk_pool();
        let mut leaving = None;
        let old = &pool.current_layout().code;
        let mut shards = pool.shards_a_user_can_name().to_vec();
        let Shape { n, k, .. } = old.shape();
        if self.n.is_some() && !matches!(self.change, Change::Code { .. } | Change::Parity { .. }) {
            return Err(Error::new(
                ErrorKind::Usage,
                "only a change of the code or the parity takes n",
            ));
        }
        let code = match self.change {
            Change::Resume => return Ok(None),
            Change::Grow { .. } => {
                shards.extend(disk_to_add.as_ref().map(|(shard, _)| *shard));
                old.enlarge()
                    .or_else(|_| build_code_with_no_less_fault_tolerance(old, n + 1, k + 1))?
            }
            Change::Shrink { shard } => {
                let shard = store.validate_shard_number(shard)?;
                let position = shards.iter().take_while(|&&other| other != shard).count();
                leaving = Some(shards.remove(position));
                old.puncture(position % n)
                    .or_else(|_| build_code_with_no_less_fault_tolerance(old, n - 1, k - 1))?
            }
            Change::Code { k, r, delta } => {
                return Self::on_same_disks(store, self.shape_with(store, k, r, delta)?);
            }
            Change::Parity { parity } => {
                return Self::on_same_disks(store, self.shape_for_parity(store, parity)?);
            }
        };
        Ok(Some(ErasureCodeChangeTarget {
            shards: shards.split_off(shards.len().saturating_sub(code.n())),
            code,
            leaving,
            joining: disk_to_add.map(|(_, new_disk)| new_disk),
        }))
    }

    /// Returns the store's code parameters, with those that the request gives changed.
    fn shape_with(
        &self,
        store: &OpenStore,
        k: Option<usize>,
        r: Option<usize>,
        delta: Option<usize>,
    ) -> Result<Shape> {
        let (code, _) = store.volume.erasure_code_and_shards();
        let old = code.shape();
        let n = self.n.unwrap_or(old.n);
        if n != old.n && k.or(r).or(delta).is_none() {
            return self.shape_for_parity(store, code.distance() - 1);
        }
        let k = k.unwrap_or(n.saturating_sub(old.n - old.k));
        // A code with r >= k has no local repair groups, and so is plain Reed-Solomon. Keep it so
        // when `k` changes, unless the request gives `r`.
        let r = r.unwrap_or(if old.r >= old.k { k } else { old.r });
        let delta = delta.unwrap_or(old.delta);
        Ok(Shape { n, k, r, delta })
    }

    /// Returns the code parameters that hold the most on the store's disks, and survive the loss of
    /// any `parity` of them.
    fn shape_for_parity(&self, store: &OpenStore, parity: usize) -> Result<Shape> {
        let disks = store.volume.disk_domains_and_sizes_if_empty();
        let must_use_every_disk = !store.volume.format_features().has(Feature::Pool);
        choose_code_shape_for_parity(
            &disks,
            parity,
            self.n.or(must_use_every_disk.then_some(disks.len())),
        )
    }

    /// Returns the change to a code of `shape` with no disk joining or leaving, or `None` if the
    /// store's code has that shape already.
    fn on_same_disks(store: &OpenStore, shape: Shape) -> Result<Option<ErasureCodeChangeTarget>> {
        let pool = store.volume.disk_pool();
        if shape == pool.current_layout().code.shape() {
            return Ok(None);
        }
        let shards = pool.shards_a_user_can_name();
        let Some(unused) = shards.len().checked_sub(shape.n) else {
            return Err(Error::refused(format!(
                "the layout needs {} disks, but the store has only {}; `lrcfs-admin add` adds one",
                shape.n,
                shards.len()
            )));
        };
        if unused > 0 {
            store.volume.require_format_feature(
                Feature::Pool,
                "a stripe that spans only some of the disks",
            )?;
        }
        Ok(Some(ErasureCodeChangeTarget {
            code: Code::build(shape, 1)?,
            shards: shards[unused..].to_vec(),
            leaving: None,
            joining: None,
        }))
    }
}

/// Builds an erasure code with `n` shards and `k` shards' worth of data that survives at least as
/// many lost shards as `old`. Tries local repair groups of the same size as in `old` first, then
/// larger ones, and finally plain Reed-Solomon, which always survives enough.
fn build_code_with_no_less_fault_tolerance(old: &Code, n: usize, k: usize) -> Result<Code> {
    let Shape { r, delta, .. } = old.shape();
    let build = |r| Code::build(Shape { n, k, r, delta }, 1);
    let mut local = (r..k).filter_map(|r| build(r).ok());
    let found = local.find(|code| code.distance() >= old.distance());
    Ok(found.map_or_else(|| build(k), Ok)?)
}

/// Returns why the change of code cannot start now: some data is lost, or a disk other than the one
/// being removed is absent. Returns `None` if it can start.
fn reason_reshape_cannot_start(
    survey: &StoreHealthReport,
    goal: &ErasureCodeChangeTarget,
) -> Option<String> {
    let disks = survey.disks.iter();
    let absent: Vec<u16> = disks
        .filter(|disk| Some(disk.shard) != goal.leaving)
        .filter(|disk| !disk.condition.is_present())
        .map(|disk| disk.shard.0)
        .collect();
    if !survey.lost.is_empty() {
        return Some("some data cannot be read".to_owned());
    }
    if absent.is_empty() {
        return None;
    }
    let names = text::format_shard_list(absent);
    Some(format!("{names} must be restored first"))
}
