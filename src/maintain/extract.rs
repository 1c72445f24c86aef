//! The `extract` command, which copies all files out of a store without mounting it.
//!
//! Each file is first written to a hidden folder of temporary files inside the destination. It is
//! renamed to its final path only once it is complete and synced, so the destination never shows a
//! partial file. That folder is removed only when every file has been extracted. While it exists,
//! running the command again resumes where the last run ended.
//!
//! Everything is created exclusively, under a single validated name relative to an open directory.
//! So no name or symbolic link in the store can cause a write outside the destination.
//!
//! - `walk` traverses the store's tree, and creates the directories and the temporary files.
//! - `placer` syncs temporary files in batches, and renames them to their final paths.
//! - `work` manages the hidden folder of temporary files.
//! - `target` opens directories in the destination, and sets owners, modes and other attributes.
//! - `flags` makes files immutable or append-only, once all else is done.
//! - `earlier` checks whether a file left by an earlier run matches the store's file.

mod earlier;
mod flags;
mod placer;
mod target;
#[cfg(test)]
mod tests;
mod walk;
mod work;

use std::ffi::OsString;
use std::fmt::Display;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use self::flags::PendingFlags;
use self::walk::TreeCopier;
use self::work::{ExtractResumeInfo, ExtractTempFolder};
use super::{Command, MaintenanceJob, text};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::tree::EntryKey;
use crate::fs::{Fs, FsError, InMemoryInode};
use crate::metadata::MetadataLookup;
use crate::volume::JobSupervisor;
use crate::volume::StoreAccessMode;

/// How many bytes of a file are copied or compared at a time.
const COPY_BUFFER_LEN: usize = 1 << 20;

/// A request to copy all of a store's files to a folder, without mounting the store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Extract {
    /// The folder to copy into. It must be new or empty, or hold an unfinished extract of the same
    /// store, which is then resumed.
    pub destination: OsString,
    /// The name of the snapshot to copy. `None` copies the current files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<OsString>,
    /// Limit on the bytes of file data read per second. `None` means no limit.
    pub rate: Option<NonZeroU64>,
}

impl Extract {
    /// Returns a request to copy the current files into `destination`, with no rate limit.
    pub fn new(destination: impl Into<OsString>) -> Self {
        Self {
            destination: destination.into(),
            snapshot: None,
            rate: None,
        }
    }
}

/// The result of an extract: how much was copied, and which files were not. Paths are relative to
/// the root of the store's filesystem.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExtractReport {
    /// The number of directory entries extracted, counting files, directories, links and special
    /// files.
    pub entries: u64,
    /// The bytes of file data extracted, not counting holes in sparse files.
    pub bytes: u64,
    /// The files that could not be read in full from the store. No partial copy of them is left in
    /// the destination.
    pub lost_files: Vec<String>,
    /// The paths that could not be created, each with the reason. If one is a directory, nothing
    /// below it was extracted either.
    pub failed: Vec<Shortfall>,
    /// The paths that were extracted, but without their mode, their times, their flags or an
    /// extended attribute.
    pub incomplete: Vec<Shortfall>,
    /// The number of files whose original owner could not be set. Such files also lose their setuid
    /// and setgid bits.
    pub owners_not_kept: u64,
    /// How many files an earlier, unfinished extract had already copied, so that they were not
    /// copied again. They are included in `entries`, but any attributes that they lack are not
    /// listed in `incomplete` again.
    #[serde(default)]
    pub kept: u64,
}

impl ExtractReport {
    /// Adds one extracted file, directory or link, with `bytes` of data, to the report's totals.
    fn count_extracted_entry(&mut self, bytes: u64) {
        self.entries += 1;
        self.bytes += bytes;
    }

    /// Records that `path` could not be created.
    fn record_failure(&mut self, path: &[u8], why: &dyn Display) {
        let path = text::escape_invalid_utf8(path);
        let why = why.to_string();
        self.failed.push(Shortfall { path, why });
    }

    /// Records that `path` was extracted, but without an attribute or its hard links. `why` is the
    /// message for the user.
    fn record_attribute_copy_failure(&mut self, path: &[u8], why: String) {
        let path = text::escape_invalid_utf8(path);
        self.incomplete.push(Shortfall { path, why });
    }

    /// Gives the extracted file `copy` the owner, extended attributes, mode and times of `node`,
    /// its original in the store. Records in this report whatever could not be set.
    fn copy_attributes_and_record_failures(
        &mut self,
        fs: &Fs,
        copy: &OwnedFd,
        node: &InMemoryInode,
        path: &[u8],
    ) {
        let is_owned = target::try_copy_owner(copy, node);
        if !is_owned {
            self.owners_not_kept += 1;
        }
        for why in target::copy_xattrs_mode_and_times(fs, copy, node, is_owned) {
            self.record_attribute_copy_failure(path, why);
        }
    }
}

/// A path that could not be extracted fully, and the reason.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shortfall {
    /// The path, relative to the root of the store's filesystem.
    pub path: String,
    /// A description of what went wrong.
    pub why: String,
}

impl Command for Extract {
    type Report = ExtractReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<ExtractReport> {
        let store = job.store;
        let find = |name: &OsString| {
            let found = store.volume.find_snapshot(name.as_bytes());
            found.map(|(generation, _)| generation)
        };
        let generation = self
            .snapshot
            .as_ref()
            .map_or(Ok(SnapshotGeneration::LIVE_FILESYSTEM), find)?;
        let root = Ino::ROOT.as_seen_in_snapshot(generation);
        let _in_use = store.fs.keep_snapshot_in_use(generation);
        let refusal = |why: io::Error| {
            Error::refused(format!(
                "cannot extract to {:?}: {why}; choose a new or empty folder elsewhere",
                self.destination
            ))
        };
        let opened = target::open_destination(self.destination.as_ref(), store.mounted_on());
        let (destination, made_destination) = opened.map_err(refusal)?;
        let new_extract = ExtractResumeInfo {
            store: store.volume.store_id(),
            generation,
            began: store.volume.env().now(),
            made_destination,
        };
        let is_in_store = |name: &str| {
            let key = EntryKey {
                directory: root,
                name: name.into(),
            };
            store
                .volume
                .metadata_view()
                .get(&key)
                .is_ok_and(|entry| entry.is_some())
        };
        let mut work = ExtractTempFolder::open_or_create(&destination, new_extract, is_in_store)
            .map_err(refusal)?;
        job.set_rate_limit(self.rate);
        job.announce_expected_read_bytes(store.volume.capacity_and_usage().live);
        let walked = TreeCopier::copy_all_to_destination(job, root, &mut work, &destination);
        let outcome = walked.and_then(|(report, flags)| {
            finish_extract(&store.fs, root, &work, &destination, report, flags)
        });
        outcome.map_err(|failure| {
            // Ignore a failure to clean up: the next extract into this folder removes any leftover
            // temporary files, and the original error matters more.
            let _ = work.delete_all_but_partly_copied_files();
            self.to_user_facing_error(failure)
        })
    }
}

impl Extract {
    /// Converts the failure that ended the extract into an error that tells the user how to resume.
    fn to_user_facing_error(&self, failure: ExtractError) -> Error {
        match failure {
            _ if failure.is_interruption() => {
                let message = "extract was interrupted. The files that were copied are complete; run it \
                     again with the same folder to continue";
                Error::new(ErrorKind::Interrupted, message)
            }
            ExtractError::Output(cause) => {
                let error = Error::io(format_args!("write to {:?}", self.destination), &cause);
                let message = format!(
                    "{error}; fix that and run it again to continue, or choose an empty folder \
                     with enough space"
                );
                Error::new(error.kind(), message)
            }
            ExtractError::Store(error) => error,
        }
    }
}

/// Completes an extract after the whole tree has been walked, and syncs the destination. Removes
/// the hidden folder of temporary files if every file was copied, and otherwise keeps it so that
/// the extract can be resumed.
fn finish_extract(
    fs: &Fs,
    root: Ino,
    work: &ExtractTempFolder,
    destination: &OwnedFd,
    mut report: ExtractReport,
    flags: PendingFlags,
) -> Result<ExtractReport, ExtractError> {
    let is_complete = report.lost_files.is_empty() && report.failed.is_empty();
    work.delete_all_but_partly_copied_files()?;
    flags.apply(destination, is_complete, &mut report);
    if is_complete {
        // Sync before removing the folder of temporary files, whose absence marks the extract as
        // finished. Otherwise a power cut could undo a file's rename but keep the removal.
        work.sync_destination_filesystem()?;
        work.remove()?;
    }
    // A destination folder that existed before the extract keeps its own owner and mode.
    if work.origin.made_destination {
        let root = fs.stat(root)?;
        report.copy_attributes_and_record_failures(fs, destination, &root, b"/");
        let mut flags = PendingFlags::default();
        flags.add(b"/", &root);
        flags.apply(destination, is_complete, &mut report);
    }
    work.sync_destination_filesystem()?;
    Ok(report)
}

/// A failure during an extract, either in reading the store or in writing the destination.
#[derive(Debug, thiserror::Error)]
enum ExtractError {
    #[error(transparent)]
    Store(#[from] Error),
    #[error(transparent)]
    Output(#[from] io::Error),
}

impl ExtractError {
    fn is_interruption(&self) -> bool {
        matches!(self, Self::Store(error) if error.kind() == ErrorKind::Interrupted)
    }
}

impl From<rustix::io::Errno> for ExtractError {
    fn from(cause: rustix::io::Errno) -> Self {
        Self::Output(cause.into())
    }
}

impl From<FsError> for ExtractError {
    fn from(fault: FsError) -> Self {
        Self::Store(fault.into_error("read it from the store"))
    }
}
