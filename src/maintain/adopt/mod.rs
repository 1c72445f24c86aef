//! The `adopt` command, which moves the files of ordinary folders into the store.
//!
//! The folders, called *sources*, are often on the store's own disks, so each file that is deleted
//! makes room for the next. The command lists the sources, checks that everything will fit, creates
//! the directories, and then moves the files in batches.
//!
//! It saves no state. A file is deleted from its source only when the store has a durable and
//! verified copy. If a crash leaves a file in both places, the next run finds the identical copy,
//! and only deletes the original.
//!
//! - `source` reads and deletes the sources' files, and `scan` lists them as one tree.
//! - `protected` finds what must stay where it is, and `shared_extents` what a delete does not
//!   free.
//! - `order` chooses the batches, and predicts whether they fit.
//! - `names` finds the place of each file and directory in the store.
//! - `batch` moves one batch, and `contents` copies and compares the data of one file.

mod batch;
mod contents;
mod names;
mod order;
mod protected;
mod scan;
mod shared_extents;
mod source;

use std::collections::HashSet;
use std::ffi::OsString;
use std::io;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use self::batch::BatchMover;
use self::names::Destination;
use self::order::BatchChooser;
pub(super) use self::order::BatchLimit;
use self::scan::Inventory;
use super::verdict::is_store_fully_healthy;
use super::{Command, MaintenanceJob, Shortfall, Verdict, repair, text};
use crate::error::{Error, ErrorKind, Result};
use crate::fs::FsError;
use crate::volume::{JobSupervisor, RepairTotals, StoreAccessMode};

/// Why nothing is moved while the store is not healthy. A new copy would be less safe than it
/// should be, and the original would be gone.
const NOT_HEALTHY: &str = "the store is not healthy; repair it, and run the same command again";

/// A request to move the files of some folders into the store.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Adopt {
    /// The folders whose contents to move. If several have a file with the same path, the one in
    /// the earliest folder keeps its name.
    pub folders: Vec<OsString>,
    /// The directory of the store to move them into, which is created if necessary. `None` is the
    /// root.
    pub into: Option<OsString>,
    /// If set, only checks that everything would fit, and changes nothing.
    pub dry_run: bool,
    /// Limit on the bytes read per second, summed over all disks. `None` means no limit.
    pub rate: Option<NonZeroU64>,
    /// The files that the program which sends the request needs in order to open the store.
    pub(crate) needed_files: Vec<OsString>,
}

/// The result of moving files into the store, or in a dry run, what the result would be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AdoptReport {
    /// The store's health after the command, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// Whether this was a dry run, which changes nothing.
    pub dry_run: bool,
    /// How many files were moved. Directories do not count, and hard links count once.
    pub files: u64,
    /// The bytes of data in those files, without their holes.
    pub bytes: u64,
    /// The store's free space afterwards. In a dry run it is an estimate.
    pub free_bytes: u64,
    /// The files and directories that got a new name, because something else had their path. Empty
    /// in a dry run, which compares no contents.
    pub renamed: Vec<RenamedFile>,
    /// What was left out on purpose, such as shards and other filesystems.
    pub skipped: Vec<Shortfall>,
    /// The files and directories that could not be moved, and are still in their folders.
    pub left: Vec<Shortfall>,
    /// Why the command could not start, or could not finish. `None` if nothing prevented it.
    pub obstacle: Option<String>,
}

/// A file or directory that has another name in the store than it had in its folder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RenamedFile {
    /// The path that it had.
    pub from: String,
    /// Its path from the root of the store.
    pub to: String,
}

/// What has been moved and left so far, for the report.
#[derive(Default)]
struct Findings {
    files: u64,
    bytes: u64,
    renamed: Vec<RenamedFile>,
    skipped: Vec<Shortfall>,
    left: Vec<Shortfall>,
}

/// Why a file could not be moved.
enum Failure {
    /// A problem with this file alone. It is left where it is, and the command goes on.
    File(String),
    /// A problem with the store, or a request to stop. It ends the command.
    Store(Error),
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        Self::File(cause.to_string())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl From<FsError> for Failure {
    fn from(error: FsError) -> Self {
        match error {
            FsError::Posix(errno) => Self::File(format!(
                "the store cannot take it: {}",
                io::Error::from(errno)
            )),
            FsError::Store(error) => Self::Store(error),
        }
    }
}

fn shortfall(path: &Path, why: impl ToString) -> Shortfall {
    Shortfall {
        path: text::path_to_escaped_string(path),
        why: why.to_string(),
    }
}

impl Findings {
    /// Returns the value of `outcome`. If it is a problem with one file, records that file as left,
    /// and returns `None`.
    fn unless_left<T>(
        &mut self,
        outcome: Result<T, Failure>,
        path: impl FnOnce() -> PathBuf,
    ) -> Result<Option<T>> {
        match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(Failure::File(why)) => self.left.push(shortfall(&path(), why)),
            Err(Failure::Store(error)) => return Err(error),
        }
        Ok(None)
    }
}

impl Command for Adopt {
    type Report = AdoptReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::read_write_unless_dry_run(self.dry_run)
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<AdoptReport> {
        self.run_in_batches(job, BatchLimit::DEFAULT)
    }
}

impl Adopt {
    /// Returns this request with its folders' paths resolved, which the daemon needs because it has
    /// a different working directory.
    pub(crate) fn with_absolute_folders(&self) -> Result<Self> {
        if self.folders.is_empty() {
            return Err(Error::new(
                ErrorKind::Usage,
                "name at least one folder to adopt",
            ));
        }
        let mut request = self.clone();
        for folder in &mut request.folders {
            let resolved = Path::new(folder).canonicalize();
            *folder = resolved
                .map_err(|cause| Error::io(format_args!("adopt {folder:?}"), &cause))?
                .into();
        }
        Ok(request)
    }

    pub(super) fn run_in_batches(
        &self,
        job: &mut MaintenanceJob<'_>,
        limit: BatchLimit,
    ) -> Result<AdoptReport> {
        let store = job.store;
        let volume = &store.volume;
        job.set_rate_limit(self.rate);
        store.fs.require_not_replica()?;
        volume.fail_if_changing_erasure_code()?;
        let (survey, obstacle) = repair::prepare_disks_for_writing(store, self.dry_run)?;
        // A dry run cannot bring the disks up to date after a crash, as a real run has just done.
        let is_fit = is_store_fully_healthy(&survey)
            || (self.dry_run && survey.disks.iter().all(|disk| disk.condition.is_present()));
        let mut obstacle = obstacle.or_else(|| (!is_fit).then(|| NOT_HEALTHY.to_owned()));
        let mut findings = Findings::default();
        let mut predicted_free_bytes = None;
        if obstacle.is_none() {
            let mut inventory = Inventory::scan(job, self, &mut findings)?;
            let mut destination = Destination::find(store, self.into.as_deref(), &mut inventory)?;
            if !self.dry_run {
                volume.release_all_unused_space()?;
            }
            let free_bytes = order::predict_free_bytes_afterwards(
                &inventory,
                volume.measure_space_model()?,
                limit,
            )?;
            if self.dry_run {
                findings.files = inventory.files.len() as u64;
                findings.bytes = inventory.data_bytes();
                predicted_free_bytes = Some(free_bytes);
            } else {
                destination.create_directories(job, &inventory, &mut findings)?;
                // From here on an error goes into the report, which also says what has been moved.
                obstacle = match move_files(job, &inventory, &destination, limit, &mut findings) {
                    Ok(()) => self.note_new_files(job, &mut findings).map(|()| None)?,
                    Err(error) if error.kind() == ErrorKind::Interrupted => return Err(error),
                    Err(error) if error.kind() == ErrorKind::NoSpace => Some(format!(
                        "the store is full, with {} left to move. Free some space or add a disk, and \
                         run the same command again",
                        ByteSize(inventory.data_bytes().saturating_sub(findings.bytes))
                    )),
                    Err(error) => Some(error.to_string()),
                };
            }
        }
        findings
            .renamed
            .sort_by(|one, other| one.from.cmp(&other.from));
        findings.renamed.dedup();
        findings
            .left
            .sort_by(|one, other| one.path.cmp(&other.path));
        findings.left.dedup_by(|one, other| one.path == other.path);
        Ok(AdoptReport {
            verdict: Verdict::assess_health(
                store,
                &volume.check_health()?,
                &RepairTotals::default(),
            )?,
            dry_run: self.dry_run,
            files: findings.files,
            bytes: findings.bytes,
            free_bytes: predicted_free_bytes.unwrap_or_else(|| volume.capacity_and_usage().free),
            renamed: findings.renamed,
            skipped: findings.skipped,
            left: findings.left,
            obstacle,
        })
    }

    /// Lists the folders again, and records as left any files that programs have added meanwhile.
    fn note_new_files(&self, job: &mut MaintenanceJob<'_>, findings: &mut Findings) -> Result<()> {
        let known: HashSet<_> = findings
            .left
            .iter()
            .map(|left| PathBuf::from(&left.path))
            .collect();
        let mut scanned = Findings::default();
        let inventory = Inventory::scan(job, self, &mut scanned)?;
        let new_files = inventory.files.iter().map(|file| {
            shortfall(
                &inventory.path_of(&file.names[0]),
                "it appeared during the move",
            )
        });
        let is_new = |left: &Shortfall| {
            !Path::new(&left.path)
                .ancestors()
                .any(|path| known.contains(path))
        };
        findings
            .left
            .extend(new_files.chain(scanned.left).filter(is_new));
        Ok(())
    }
}

/// Moves every file, and then removes the directories that are empty.
fn move_files(
    job: &mut MaintenanceJob<'_>,
    inventory: &Inventory,
    destination: &Destination<'_>,
    limit: BatchLimit,
    findings: &mut Findings,
) -> Result<()> {
    let volume = &job.store.volume;
    job.announce_expected_read_bytes(inventory.data_bytes());
    let mut chooser = BatchChooser::new(inventory, limit);
    let mut batch = Vec::new();
    let mut has_made_room = false;
    while !batch.is_empty() || !chooser.is_done() {
        if batch.is_empty() {
            batch = chooser.next_batch(&volume.measure_space_model()?).files;
        }
        let outcome = if batch.is_empty() {
            Err(Error::new(
                ErrorKind::NoSpace,
                "none of the remaining files fits",
            ))
        } else {
            BatchMover {
                job,
                inventory,
                destination,
                findings,
            }
            .move_some_files(&batch)
        };
        match outcome {
            Err(error) if error.kind() == ErrorKind::NoSpace && !has_made_room => {
                make_room(job, inventory)?;
                has_made_room = true;
            }
            handled => {
                batch.drain(..handled?);
                has_made_room = false;
            }
        }
    }
    for (index, directory) in inventory.directories.iter().enumerate().skip(1).rev() {
        job.fail_if_stop_requested()?;
        if destination.has_directory(index) {
            inventory.remove_directory_if_empty(directory);
        }
    }
    Ok(())
}

/// Makes as much of the disks' space usable as it can.
fn make_room(job: &mut MaintenanceJob<'_>, inventory: &Inventory) -> Result<()> {
    let volume = &job.store.volume;
    // Some filesystems free the space of deleted files only when they next commit.
    inventory
        .sources
        .iter()
        .for_each(source::SourceFolder::sync);
    volume.release_all_unused_space()?;
    if volume.disk_pool().chooses_disks_per_segment() {
        volume.balance_disks(job)?;
    }
    Ok(())
}
