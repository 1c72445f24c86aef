//! The traversal of the store's tree for an `extract`.
//!
//! Directories are created directly in the destination. Everything else is copied to a
//! temporary file and queued for the [`TempFileRenamer`], which gives it its final
//! name. Progress is saved every few seconds by syncing and renaming the queued files.
//!
//! The traversal keeps only the current directory open and uses an explicit stack, so a deep tree
//! exhausts neither file descriptors nor the call stack.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::fs::{FileType, Mode};
use rustix::io::Errno;

use super::flags::PendingFlags;
use super::placer::{QueuedRenameOrChdir, TempFileRenamer};
use super::target;
use super::work::{ExtractTempFolder, TempFileName};
use super::{COPY_BUFFER_LEN, ExtractError, ExtractReport, MaintenanceJob, earlier, text};
use crate::error::{ErrorKind, Result};
use crate::format::ids::Ino;
use crate::format::tree::EntryKey;
use crate::fs::InMemoryInode;
use crate::maintain::host_files::{FileId, open_path_fd};
use crate::metadata::MetadataLookup;
use crate::shards::is_disk_full;
use crate::volume::JobSupervisor;

/// How often an extract syncs its progress. A kill or a power cut loses about this much work at
/// most.
pub(super) const SAVE_PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// A directory whose entries are still being copied: one frame of the traversal's stack.
struct DirectoryStackFrame {
    node: InMemoryInode,
    identity: FileId,
    /// Where to continue listing the directory. All entries that sort before this name are done.
    next_name: Vec<u8>,
    /// The length in bytes of this directory's path. The traversal's shared path buffer is
    /// truncated to this length before each entry's name is appended.
    path_len: usize,
}

/// The state of one depth-first copy of the store's tree into the destination.
pub(super) struct TreeCopier<'a, 'job> {
    job: &'a mut MaintenanceJob<'job>,
    work: &'a mut ExtractTempFolder,
    /// Renames finished copies to their final paths. `None` once it has returned an error, which
    /// ends the extract.
    placer: Option<TempFileRenamer>,
    /// When the finished copies were last synced and renamed, as a reading of the store's monotonic
    /// clock.
    last_saved: Duration,
    /// The destination directory that is currently being filled.
    current_dir: OwnedFd,
    /// The path of the entry that is being copied, used only in the report.
    path: Vec<u8>,
    /// The directories entered so far, so that a cycle in damaged metadata cannot make the
    /// traversal endless.
    visited_directories: BTreeSet<Ino>,
    buffer: Vec<u8>,
    report: ExtractReport,
    flags: PendingFlags,
}

impl<'a, 'job> TreeCopier<'a, 'job> {
    /// Copies everything below the store's directory `root` into `destination`. Even after a
    /// failure, the files that were copied completely are given their final names.
    pub fn copy_all_to_destination(
        job: &'a mut MaintenanceJob<'job>,
        root: Ino,
        work: &'a mut ExtractTempFolder,
        destination: &OwnedFd,
    ) -> Result<(ExtractReport, PendingFlags), ExtractError> {
        let mut copier = Self {
            placer: Some(TempFileRenamer::new(destination.try_clone()?)),
            last_saved: job.store.volume.env().elapsed(),
            current_dir: destination.try_clone()?,
            path: Vec::new(),
            visited_directories: BTreeSet::from([root]),
            buffer: vec![0; COPY_BUFFER_LEN],
            report: ExtractReport::default(),
            flags: PendingFlags::default(),
            job,
            work,
        };
        let walked = copier.copy_tree(root);
        let saved = copier.save_progress();
        walked?;
        saved?;
        Ok((copier.report, copier.flags))
    }

    /// Visits and copies every entry below `root`, depth first.
    fn copy_tree(&mut self, root: Ino) -> Result<(), ExtractError> {
        let mut frame = DirectoryStackFrame {
            node: self.job.store.fs.stat(root)?,
            identity: target::directory_id(&self.current_dir)?,
            next_name: Vec::new(),
            path_len: 0,
        };
        let mut ancestors = Vec::new();
        loop {
            self.job.fail_if_stop_requested()?;
            if self.is_time_to_save_progress() {
                self.save_progress()?;
            }
            self.path.truncate(frame.path_len);
            if let Some((name, ino)) = self.next_entry(&mut frame)? {
                self.path.push(b'/');
                self.path.extend_from_slice(&name);
                match self.copy_entry(name, ino) {
                    Ok(Some(inner)) => ancestors.push(std::mem::replace(&mut frame, inner)),
                    Ok(None) => {}
                    Err(failure) => self.record_failure_unless_fatal(failure)?,
                }
            } else if let Some(outer) = ancestors.pop() {
                self.current_dir =
                    target::reopen_directory(&self.current_dir, b"..", outer.identity)?;
                let node = std::mem::replace(&mut frame, outer).node;
                let parent_id = frame.identity;
                self.queue_rename_step(QueuedRenameOrChdir::Leave { node, parent_id });
            } else {
                return Ok(());
            }
        }
    }

    fn queue_rename_step(&mut self, step: QueuedRenameOrChdir) {
        let placer = self.placer.as_mut();
        placer.expect("a failed placer ends the walk").push(step);
    }

    fn is_time_to_save_progress(&self) -> bool {
        self.job.store.volume.env().elapsed() >= self.last_saved + SAVE_PROGRESS_INTERVAL
            || self
                .placer
                .as_ref()
                .is_some_and(TempFileRenamer::is_queue_full)
    }

    /// Syncs the finished copies and gives them their final names, so that they need not be copied
    /// again if the extract is interrupted and resumed.
    fn save_progress(&mut self) -> io::Result<()> {
        if let Some(mut placer) = self.placer.take() {
            placer.sync_and_rename_queued_files(&self.job.store.fs, self.work, &mut self.report)?;
            self.placer = Some(placer);
        }
        self.last_saved = self.job.store.volume.env().elapsed();
        Ok(())
    }

    /// Returns the name and inode of the directory's next entry, and advances `frame` past it.
    fn next_entry(&self, frame: &mut DirectoryStackFrame) -> Result<Option<(Vec<u8>, Ino)>> {
        let directory = frame.node.ino;
        let name = std::mem::take(&mut frame.next_name);
        let view = self.job.store.volume.metadata_view();
        let mut found = None;
        view.scan(&EntryKey { directory, name }, |key, entry| {
            frame.next_name = [&key.name[..], &[1]].concat();
            found = Some((key.name, entry.ino));
            ControlFlow::Break(())
        })?;
        Ok(found)
    }

    /// Records in the report that the current file could not be copied, so that the extract can go
    /// on. Returns the failure instead if it must end the whole extract: an interruption, a full
    /// destination, or an error in syncing and renaming finished copies.
    fn record_failure_unless_fatal(&mut self, failure: ExtractError) -> Result<(), ExtractError> {
        match &failure {
            _ if failure.is_interruption() || self.placer.is_none() => return Err(failure),
            ExtractError::Output(cause) if is_disk_full(cause) => return Err(failure),
            ExtractError::Store(error)
                if matches!(error.kind(), ErrorKind::Lost | ErrorKind::Damaged) =>
            {
                self.report
                    .lost_files
                    .push(text::escape_invalid_utf8(&self.path));
            }
            _ => self.report.record_failure(&self.path, &failure),
        }
        Ok(())
    }

    /// Copies one directory entry. If it is a directory, creates and enters it, and returns its
    /// stack frame.
    fn copy_entry(
        &mut self,
        name: Vec<u8>,
        ino: Ino,
    ) -> Result<Option<DirectoryStackFrame>, ExtractError> {
        if matches!(&name[..], b"" | b"." | b"..") || name.contains(&b'/') {
            return Err(io::Error::other("no file can have this name").into());
        }
        let node = self.job.store.fs.stat(ino)?;
        if node.is_directory() {
            let frame = self.enter_directory(name, node)?;
            self.flags.add(&self.path, &frame.node);
            return Ok(Some(frame));
        }
        if self.work.is_resumed
            && let Some(found) = target::open_path_fd_if_exists(&self.current_dir, &name)?
        {
            self.verify_already_extracted_file(&found, &node)?;
            self.flags.add(&self.path, &node);
            return Ok(None);
        }
        let (temp_name, bytes) = if self.work.has_hard_link_source(ino) {
            (self.work.create_temp_hard_link(ino)?, 0)
        } else {
            (self.copy_to_temp_file(&node)?, node.inode.filled)
        };
        self.flags.add(&self.path, &node);
        self.queue_rename_step(QueuedRenameOrChdir::Place {
            name,
            temp_name,
            bytes,
        });
        Ok(None)
    }

    /// Creates the directory `name` in the destination, or reuses it if a resumed extract finds it
    /// there, and makes it the current directory.
    fn enter_directory(
        &mut self,
        name: Vec<u8>,
        node: InMemoryInode,
    ) -> Result<DirectoryStackFrame, ExtractError> {
        if !self.visited_directories.insert(node.ino) {
            return Err(io::Error::other(
                "this directory was already extracted under another name",
            )
            .into());
        }
        match rustix::fs::mkdirat(&self.current_dir, &name, Mode::RWXU) {
            Err(Errno::EXIST) if self.work.is_resumed => {
                let found = open_path_fd(&self.current_dir, &name)?;
                let mode = rustix::fs::fstat(&found)?.st_mode;
                if FileType::from_raw_mode(mode) != FileType::Directory {
                    return Err(name_conflict_error());
                }
                target::grant_owner_access(&found)?;
            }
            outcome => outcome?,
        }
        let inner = target::open_directory(&self.current_dir, &name)?;
        let identity = target::directory_id(&inner)?;
        self.current_dir = inner;
        self.report.count_extracted_entry(0);
        self.queue_rename_step(QueuedRenameOrChdir::Enter { name, identity });
        Ok(DirectoryStackFrame {
            node,
            identity,
            next_name: Vec::new(),
            path_len: self.path.len(),
        })
    }

    /// Counts as extracted a file that is already in the destination of a resumed extract, without
    /// copying it again. Fails if the file differs from `node`, its original in the store.
    fn verify_already_extracted_file(
        &mut self,
        existing_copy: &OwnedFd,
        node: &InMemoryInode,
    ) -> Result<(), ExtractError> {
        if !earlier::is_up_to_date_copy(self.job, existing_copy, node, self.work.origin.began)? {
            return Err(name_conflict_error());
        }
        self.report.kept += 1;
        if self.work.has_hard_link_source(node.ino) {
            self.report.count_extracted_entry(0);
            return Ok(());
        }
        self.report.count_extracted_entry(node.inode.filled);
        let stat = rustix::fs::fstat(existing_copy)?;
        let is_owned = (stat.st_uid, stat.st_gid) == (node.inode.uid, node.inode.gid);
        if !is_owned {
            self.report.owners_not_kept += 1;
        }
        if node.inode.links > 1 {
            let kept = self
                .work
                .keep_extracted_file_as_hard_link_source(node.ino, existing_copy);
            self.record_hard_link_failure(kept);
        }
        Ok(self
            .job
            .run_rate_limited_step(node.inode.filled, |_| Ok(()))?)
    }

    /// If `link_result` is an error, notes in the report that the current file's other hard links
    /// cannot be recreated.
    fn record_hard_link_failure(&mut self, link_result: io::Result<()>) {
        if let Err(cause) = link_result {
            let why = format!("cannot make hard links to it: {cause}");
            self.report.record_attribute_copy_failure(&self.path, why);
        }
    }

    /// Makes a complete copy of the store's file `node`, with its attributes, under a temporary
    /// name. Returns that name.
    fn copy_to_temp_file(&mut self, node: &InMemoryInode) -> Result<TempFileName, ExtractError> {
        let fs = &self.job.store.fs;
        let (temp_name, copy) = match node.kind() {
            FileType::RegularFile => self.copy_regular_file_to_temp(node)?,
            FileType::Symlink => self
                .work
                .create_temp_symlink_or_special_file(node, Some(fs.read_link(node.ino)?))?,
            _ => self.work.create_temp_symlink_or_special_file(node, None)?,
        };
        if node.inode.links > 1 {
            let kept = self
                .work
                .keep_temp_file_as_hard_link_source(node.ino, &temp_name);
            self.record_hard_link_failure(kept);
        }
        self.report
            .copy_attributes_and_record_failures(fs, &copy, node, &self.path);
        if node.kind() == FileType::RegularFile {
            self.work.fsync_if_syncfs_is_unreliable(&copy)?;
        }
        Ok(temp_name)
    }

    /// Copies a regular file's data to a temporary file. If the extract is interrupted, the partial
    /// copy is kept so that it can be resumed. After any other failure it is deleted.
    fn copy_regular_file_to_temp(
        &mut self,
        node: &InMemoryInode,
    ) -> Result<(TempFileName, OwnedFd), ExtractError> {
        let (mut temp_name, file, mut copied_up_to) = self.work.create_or_resume_temp_file(node)?;
        let Err(failure) = self.copy_file_data(&mut temp_name, &file, node, &mut copied_up_to)
        else {
            return Ok((temp_name, file.into()));
        };
        if failure.is_interruption() {
            self.work.save_partly_copied_file_for_resume(
                &mut temp_name,
                &file,
                node,
                copied_up_to,
            )?
        } else {
            self.work.delete_temp_file(&temp_name)?
        }
        Err(failure)
    }

    /// Copies the data of `node` to `file`, starting at offset `copied_up_to` and skipping holes.
    /// Keeps `copied_up_to` current, so that the caller knows how far the copy got if it fails.
    fn copy_file_data(
        &mut self,
        temp_name: &mut TempFileName,
        file: &File,
        node: &InMemoryInode,
        copied_up_to: &mut u64,
    ) -> Result<(), ExtractError> {
        let volume = &self.job.store.volume;
        let size = node.inode.size;
        self.job
            .run_rate_limited_step(node.inode.filled.min(*copied_up_to), |_| Ok(()))?;
        while let Some(start) = volume.next_data_offset(node.ino, *copied_up_to)?
            && start < size
        {
            let end = volume.next_hole_offset(node.ino, start)?.min(size);
            for offset in (start..end).step_by(COPY_BUFFER_LEN) {
                if self.is_time_to_save_progress() {
                    self.work.save_partly_copied_file_for_resume(
                        temp_name,
                        file,
                        node,
                        *copied_up_to,
                    )?;
                    self.save_progress()?;
                }
                let len = (end - offset).min(COPY_BUFFER_LEN as u64);
                let chunk = &mut self.buffer[..len as usize];
                self.job
                    .read_user_file_rate_limited(node.ino, offset, chunk, len)?;
                file.write_all_at(chunk, offset)?;
                *copied_up_to = offset + len;
            }
        }
        file.set_len(size)?;
        Ok(self.work.rename_to_drop_partial_copy_marker(temp_name)?)
    }
}

/// Returns the error for a name in the destination that holds something other than the store's
/// file.
fn name_conflict_error() -> ExtractError {
    let why = "the existing file with this name differs from the store's, and was left alone; move it \
         away and extract again";
    io::Error::other(why).into()
}
