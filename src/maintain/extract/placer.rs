//! Renames the finished temporary files of an `extract` to their final paths.
//!
//! The walk over the store's tree queues steps: enter a directory, rename a file, leave the
//! directory. From time to time the renamer syncs the destination once, which makes all queued
//! files durable, and then replays the steps. So a file that has its final name is always
//! complete, even after a power cut.

use std::io;
use std::os::fd::OwnedFd;

use super::ExtractReport;
use super::target;
use super::work::{ExtractTempFolder, TempFileName};
use crate::fs::{Fs, InMemoryInode};
use crate::maintain::host_files::FileId;
use crate::shards::is_disk_full;

/// How many renames and changes of directory may be queued before they must be carried out. This
/// limits both the queue's memory and the number of temporary files.
const MAX_QUEUED_RENAME_STEPS: usize = 8192;

/// One queued action in moving finished temporary files to their final paths.
pub(super) enum QueuedRenameOrChdir {
    /// Go down into the subdirectory `name`, which has already been created.
    Enter { name: Vec<u8>, identity: FileId },
    /// Give a finished copy its final path: rename `temp_name` to `name` in the current directory.
    /// `bytes` is its amount of data, for the report's total.
    Place {
        name: Vec<u8>,
        temp_name: TempFileName,
        bytes: u64,
    },
    /// Finish the current directory by giving it the attributes of `node`, its original in the
    /// store. Then go up to its parent, whose device and inode numbers must be `parent_id`.
    Leave {
        node: InMemoryInode,
        parent_id: FileId,
    },
}

/// Queues finished temporary files, and renames them to their final paths in batches.
pub(super) struct TempFileRenamer {
    /// The directory of the destination in which the queued renames start. Carrying out the queue
    /// moves it up and down the tree.
    current_dir: OwnedFd,
    /// The path of `current_dir`, used only in the report.
    path: Vec<u8>,
    queued_steps: Vec<QueuedRenameOrChdir>,
}

impl TempFileRenamer {
    pub fn new(destination: OwnedFd) -> Self {
        Self {
            current_dir: destination,
            path: Vec::new(),
            queued_steps: Vec::new(),
        }
    }

    pub fn push(&mut self, step: QueuedRenameOrChdir) {
        self.queued_steps.push(step);
    }

    /// Returns whether so many renames and changes of directory are queued that they should be
    /// carried out now.
    pub fn is_queue_full(&self) -> bool {
        self.queued_steps.len() >= MAX_QUEUED_RENAME_STEPS
    }

    /// Syncs the queued temporary files, renames them to their final paths, and sets the attributes
    /// of finished directories. After an error `self` must not be used again, because its current
    /// directory may be wrong.
    pub fn sync_and_rename_queued_files(
        &mut self,
        fs: &Fs,
        work: &ExtractTempFolder,
        report: &mut ExtractReport,
    ) -> io::Result<()> {
        let queued_steps = std::mem::take(&mut self.queued_steps);
        if queued_steps
            .iter()
            .any(|step| matches!(step, QueuedRenameOrChdir::Place { .. }))
        {
            work.sync_destination_filesystem()?;
        }
        for step in queued_steps {
            match step {
                QueuedRenameOrChdir::Enter { name, identity } => {
                    self.current_dir =
                        target::reopen_directory(&self.current_dir, &name, identity)?;
                    self.path.push(b'/');
                    self.path.extend(name);
                }
                QueuedRenameOrChdir::Place {
                    name,
                    temp_name,
                    bytes,
                } => match work.rename_to_final_path(&temp_name, &self.current_dir, &name) {
                    Ok(()) => report.count_extracted_entry(bytes),
                    Err(cause) if is_disk_full(&cause) => return Err(cause),
                    Err(cause) => {
                        work.delete_temp_file(&temp_name)?;
                        report.record_failure(&[&self.path[..], b"/", &name].concat(), &cause);
                    }
                },
                QueuedRenameOrChdir::Leave { node, parent_id } => {
                    // Open the parent before setting this directory's mode, which may forbid
                    // looking up "..".
                    let parent = target::reopen_directory(&self.current_dir, b"..", parent_id)?;
                    let finished_dir = std::mem::replace(&mut self.current_dir, parent);
                    report.copy_attributes_and_record_failures(
                        fs,
                        &finished_dir,
                        &node,
                        &self.path,
                    );
                    let last_slash = self.path.iter().rposition(|&byte| byte == b'/');
                    self.path
                        .truncate(last_slash.expect("the directory was entered"));
                }
            }
        }
        Ok(())
    }
}
