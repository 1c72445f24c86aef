//! The requests that open, read, write, truncate and sync regular files.
//!
//! The kernel caches pages for reading, but sends each `write` to the daemon before the call
//! returns. So the daemon decides sizes and times, and an error reaches the very call that caused
//! it. The exception is what a program writes through a shared mapping, which the kernel writes
//! back later; see [`OpenFiles`](crate::fuse::open_files::OpenFiles).
//!
//! The kernel copies a write into its cached pages before it knows the outcome, and assumes that a
//! failed truncate or hole punch changed nothing. So the handlers here drop cached pages when they
//! fail.

use std::cell::RefCell;
use std::sync::Arc;

use fuser::{
    Errno, FileHandle, INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyEmpty, ReplyLseek,
    ReplyOpen, ReplyWrite,
};

use super::{KERNEL_CACHE_TTL, RequestServer};
use crate::error::{Error, ErrorKind};
use crate::format::ids::Ino;
use crate::fs::{
    AttributeChange, FallocateMode, Fs, FsError, FsResult, InMemoryInode, SeekTarget, WriteOrigin,
};
use crate::fuse::cache::WHOLE_FILE;
use crate::fuse::caller::{self, CallerIds};
use crate::fuse::convert::{nfs_inode_generation, to_file_attr};
use crate::fuse::open_files::is_for_writing;
use crate::fuse::operation::RequestLogContext;
use crate::fuse::pending::InFlightRequestGuard;
use crate::fuse::prefill::MAX_PREFILLED_FILE_BYTES;

/// FUSE returns the copied length as a `u32`, so one request may clone at most 2 GiB.
const MAX_CLONE_BYTES: u64 = 1 << 31;

thread_local! {
    /// Each thread's buffer for the data of a read reply, reused to avoid an allocation per read.
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// The arguments of a read request.
#[derive(Clone, Copy)]
pub(super) struct ReadArgs {
    pub ino: Ino,
    pub offset: u64,
    pub size: usize,
    /// Whether the kernel will cache the bytes. This is false for a direct (`O_DIRECT`) read.
    pub fills_pages: bool,
}

impl ReadArgs {
    fn end_offset(self) -> u64 {
        self.offset.saturating_add(self.size as u64)
    }
}

/// The reason why a read cannot be answered yet.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ReadDelayReason {
    /// The file was just truncated, and the kernel may not have its new size yet.
    Truncate,
    /// Too few disks are responding to read the data.
    Disks,
}

/// The arguments of a write request, apart from the data.
#[derive(Clone, Copy)]
pub(super) struct WriteArgs {
    pub ino: Ino,
    pub offset: u64,
    pub origin: WriteOrigin,
    pub request_ids: CallerIds,
    /// Whether the file was opened with `O_APPEND`, in which case `offset` is where the kernel
    /// believes that the file ends.
    pub appends: bool,
    /// Whether the kernel has determined that this write must clear the setuid and setgid bits.
    pub clear_set_ids: bool,
}

/// Returns the description that is logged if the FUSE request `request_name` on `ino` fails.
fn request_log_context(request_name: &'static str, ino: Ino) -> RequestLogContext<'static> {
    RequestLogContext::on_inode(request_name, INodeNo(ino.0))
}

impl RequestServer {
    /// Serves an `open`. A file in a snapshot can be opened only for reading, and one that is
    /// append-only can be opened for writing only with `O_APPEND`.
    pub(super) fn open(&self, ino: Ino, flags: i32, reply: ReplyOpen) {
        let is_in_snapshot = !ino.is_in_live_filesystem();
        if is_in_snapshot && is_for_writing(flags) {
            return reply.error(Errno::EROFS);
        }
        if is_in_snapshot || is_for_writing(flags) {
            let checked = self
                .gate
                .run_request(request_log_context("open", ino), |fs| {
                    // The file's snapshot may have been deleted since the kernel cached its name.
                    let node = fs.stat(ino)?;
                    if is_for_writing(flags) {
                        fs.require_not_replica()?;
                        node.require_flags_allow_write(flags & libc::O_APPEND != 0)?;
                    }
                    fs.note_opened_in_snapshot(ino);
                    Ok(())
                });
            if let Err(errno) = checked {
                return reply.error(errno);
            }
        }
        self.cache.users.add(ino);
        if self.kernel_features().may_prefill
            && flags & (libc::O_ACCMODE | libc::O_DIRECT) == libc::O_RDONLY
        {
            self.cache
                .users
                .prefill_if_only_user(ino, || self.prefill_if_in_memory(ino));
        }
        let (handle, flags) = self.files.register_open(ino, flags);
        reply.opened(handle, flags);
    }

    /// [Prefills](crate::fuse::prefill) the kernel's cache with a file, if the file is small and
    /// read-ahead has its data. Only the first open does so: after that, the kernel probably has
    /// the pages already.
    fn prefill_if_in_memory(&self, ino: Ino) {
        // An error is left for the read that follows to report.
        let _ = self
            .gate
            .run_request(request_log_context("open", ino), |fs| {
                if fs.note_opened(ino)
                    && let Some(contents) =
                        fs.read_whole_file_if_prefetched(ino, MAX_PREFILLED_FILE_BYTES)?
                {
                    self.cache.prefill(ino, &contents);
                }
                Ok(())
            });
    }

    /// Replies to a FUSE request that both creates and opens a file: with the new inode and a file
    /// handle, or with the error in `created`.
    pub(super) fn reply_with_created_file(
        &self,
        created: Result<InMemoryInode, Errno>,
        flags: i32,
        reply: ReplyCreate,
    ) {
        match created {
            Ok(node) => {
                self.cache.users.add(node.ino);
                let (handle, flags) = self.files.register_open(node.ino, flags);
                reply.created(
                    KERNEL_CACHE_TTL,
                    &to_file_attr(&node),
                    nfs_inode_generation(&node),
                    handle,
                    flags,
                );
            }
            Err(errno) => reply.error(errno),
        }
    }

    /// Closes a file handle, and tells the filesystem if the file now has no writers, or is in a
    /// snapshot.
    pub(super) fn release_file_handle(&self, ino: Ino, handle: FileHandle) {
        self.cache.users.remove(ino);
        if self.files.release_handle(ino, handle) || !ino.is_in_live_filesystem() {
            // The result is ignored, because the program's `close` does not wait for this request.
            let _ = self
                .gate
                .run_request(request_log_context("release", ino), |fs| {
                    fs.note_last_writer_closed(ino);
                    fs.note_closed_in_snapshot(ino);
                    Ok(())
                });
        }
    }

    /// Serves a read. If it must wait, for unresponsive disks or for the kernel to learn a
    /// truncated file's new size, it is handed to the threads that are allowed to block. That keeps
    /// the other threads free for reads of other files.
    pub(super) fn read(
        self: &Arc<Self>,
        read: ReadArgs,
        pending: InFlightRequestGuard,
        reply: ReplyData,
    ) {
        let Some((cause, reply)) = self.try_read(read, false, reply) else {
            return;
        };
        let server = Arc::clone(self);
        pending
            .ticket
            .set_waiting_for_disks(cause == ReadDelayReason::Disks);
        let finish = move || {
            if pending.ticket.is_cancelled() {
                return reply.error(Errno::EIO);
            }
            pending.run_abortably(|| server.read_blocking(read, reply));
        };
        match cause {
            ReadDelayReason::Truncate => self.changes.run_or_queue(finish),
            ReadDelayReason::Disks => self.pending.queue_read_awaiting_disks(finish),
        }
    }

    /// Serves a read on this thread, waiting as long as necessary for unresponsive disks, and for
    /// the kernel to learn the new size of a file that was just truncated.
    fn read_blocking(&self, read: ReadArgs, mut reply: ReplyData) {
        loop {
            self.truncates
                .wait_until_kernel_has_new_size(read.ino, read.end_offset());
            match self.try_read(read, true, reply) {
                Some((_, unanswered)) => reply = unanswered,
                None => return,
            }
        }
    }

    /// Tries to serve a read, and returns `None` if it has replied. Otherwise returns the reason
    /// for the delay, with the unused `reply`: either a truncate is under way, or the read failed
    /// for lack of disks and `may_wait` is false.
    fn try_read(
        &self,
        read: ReadArgs,
        may_wait: bool,
        reply: ReplyData,
    ) -> Option<(ReadDelayReason, ReplyData)> {
        let ReadArgs { ino, offset, .. } = read;
        let range = offset..read.end_offset();
        let would_revert = read.fills_pages && self.files.would_revert_a_mapping(ino, &range);
        if read.fills_pages {
            self.files.record_read_if_it_may_race_with_write(ino, range);
        }
        READ_BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(read.size), 0);
            let out = &mut buffer[..read.size];
            let is_cut = |len| {
                len < read.size
                    && self
                        .truncates
                        .was_just_truncated_below(ino, read.end_offset())
            };
            let fill = |fs: &Fs| match fs.read(ino, offset, out) {
                _ if would_revert => Err(refused_mapping_error().into()),
                Err(FsError::Store(error)) if !may_wait && error.may_be_due_to_missing_disks() => {
                    Ok(None)
                }
                outcome => outcome.map(Some),
            };
            match self
                .gate
                .run_request(request_log_context("read", ino), fill)
            {
                Ok(None) => return Some((ReadDelayReason::Disks, reply)),
                Ok(Some(len)) if read.fills_pages && is_cut(len) => {
                    return Some((ReadDelayReason::Truncate, reply));
                }
                Ok(Some(len)) => reply.data(&out[..len]),
                Err(errno) => reply.error(errno),
            }
            None
        })
    }

    /// Serves a write, which is either a `write` call or a writeback of a shared mapping.
    pub(super) fn write(&self, write: WriteArgs, data: &[u8], reply: ReplyWrite) {
        let WriteArgs { ino, offset, .. } = write;
        let outcome = self
            .gate
            .run_request(request_log_context("write", ino), |fs| {
                if write.origin == WriteOrigin::Syscall {
                    let node = self.prepare_inode_for_write(
                        fs,
                        ino,
                        write.request_ids,
                        write.clear_set_ids,
                    )?;
                    if write.appends
                        && !self
                            .truncates
                            .is_append_offset_safe(ino, offset, node.inode.size)
                    {
                        return Err(append_after_failed_truncate_error().into());
                    }
                }
                fs.retry_while_a_deletion_is_pending(|| fs.write(ino, offset, data, write.origin))
            });
        if write.origin == WriteOrigin::Mapping {
            self.files.note_mapped_pages_written_back(ino);
        }
        let range = offset..offset.saturating_add(data.len() as u64);
        match (write.origin, outcome) {
            (WriteOrigin::Syscall, Ok(())) => self.cache.drop_stale_pages_after_write(ino, &range),
            (WriteOrigin::Mapping, Ok(())) => {}
            (WriteOrigin::Syscall, Err(errno)) => {
                // The kernel has already copied the rejected bytes into its cached pages, where a
                // mapping would show them.
                self.cache.drop_pages_before_error_reply(ino, range);
                return reply.error(errno);
            }
            // Tell the kernel that the writeback succeeded, and keep the error for
            // `reply_to_sync_or_close` to report. Given the error, the kernel would pass it to
            // `msync` without asking the daemon, and so before the rejected pages had been dropped
            // from its cache.
            (WriteOrigin::Mapping, Err(errno)) => {
                self.files
                    .record_write_back_error(ino, range.clone(), errno);
                self.cache.drop_pages_later(ino, range);
            }
        }
        reply.written(data.len() as u32);
    }

    /// Prepares for a system call that changes a file's bytes: notes that the kernel has applied
    /// any earlier truncate, and clears the setuid and setgid bits if necessary. Returns the inode
    /// as it was before.
    fn prepare_inode_for_write(
        &self,
        fs: &Fs,
        ino: Ino,
        request_ids: CallerIds,
        clear_set_ids: bool,
    ) -> FsResult<InMemoryInode> {
        self.truncates.note_kernel_has_new_size(ino);
        let node = fs.stat(ino)?;
        if let Some(change) =
            caller::chmod_to_clear_setid_before_write(&node, request_ids, clear_set_ids)
        {
            fs.set_attributes(ino, &change)?;
            self.cache.invalidate_inode_attributes(ino);
        }
        Ok(node)
    }

    /// Serves `copy_file_range` by making the target share the source's stored bytes. `from` and
    /// `to` are each a file and an offset.
    pub(super) fn clone_range(
        &self,
        from: (Ino, u64),
        to: (Ino, u64),
        len: u64,
        request_ids: CallerIds,
        reply: ReplyWrite,
    ) {
        let (ino, _) = to;
        // No writeback is needed here: the kernel writes back the dirty pages of both ranges before
        // it sends this request.
        let outcome = self
            .gate
            .run_request(request_log_context("copy_file_range", ino), |fs| {
                self.prepare_inode_for_write(fs, ino, request_ids, false)?;
                let done = fs.retry_while_a_deletion_is_pending(|| {
                    fs.clone_range(from, to, len.min(MAX_CLONE_BYTES))
                })?;
                self.sync_options
                    .commit_inode_change_if_required(fs, ino)
                    .map(|()| done)
            });
        match outcome {
            // The source is shorter than the kernel thought. EOPNOTSUPP makes the kernel fall back
            // to copying by reading and writing.
            Ok(0) => reply.error(Errno::EOPNOTSUPP),
            Ok(done) => reply.written(done as u32),
            Err(errno) => {
                // The clone may have succeeded and only its commit failed. The kernel would then
                // keep the target's old bytes in its cache, so invalidate them.
                self.cache.drop_pages_before_error_reply(ino, WHOLE_FILE);
                reply.error(errno);
            }
        }
    }

    /// Serves `fallocate`.
    pub(super) fn fallocate(
        &self,
        ino: Ino,
        offset: u64,
        len: u64,
        how: FallocateMode,
        request_ids: CallerIds,
        reply: ReplyEmpty,
    ) {
        let outcome = self
            .gate
            .run_request(request_log_context("fallocate", ino), |fs| {
                self.prepare_inode_for_write(fs, ino, request_ids, false)?;
                fs.retry_while_a_deletion_is_pending(|| fs.fallocate(ino, offset, len, how))?;
                self.sync_options.commit_inode_change_if_required(fs, ino)
            });
        if how.punch_hole && outcome.is_err() {
            // Part of the hole may have been punched, but the kernel drops its pages only on
            // success.
            self.cache.drop_pages_before_error_reply(ino, WHOLE_FILE);
        }
        match outcome {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    /// Serves `setattr`, the request behind `chmod`, `chown`, `truncate` and `utimensat`.
    pub(super) fn set_attributes(
        &self,
        ino: Ino,
        change: AttributeChange,
        request_ids: CallerIds,
        reply: ReplyAttr,
    ) {
        // A truncate by path needs no open handle, so it must keep a prefill out by itself.
        let _user = change.size.map(|_| self.cache.users.add_until_dropped(ino));
        self.run_and_reply_attr(request_log_context("setattr", ino), reply, |fs| {
            // The kernel holds the inode's lock during this request, so the mode and size cannot
            // change between this `stat` and the update below.
            let node = fs.stat(ino)?;
            let change =
                caller::add_setid_clearing_to_setattr(change, &node, request_ids, &self.files)?;
            self.truncates.note_kernel_has_new_size(ino);
            let shorter = change.size.filter(|&size| size < node.inode.size);
            let _truncate = shorter.map(|size| self.truncates.begin_truncate(ino, size));
            let changed = fs.set_attributes(ino, &change).and_then(|node| {
                self.sync_options.commit_inode_change_if_required(fs, ino)?;
                Ok(node)
            });
            if shorter.is_some() && changed.is_err() {
                // The truncate may have shortened the file even though it failed.
                self.truncates.note_truncate_failed(ino);
                self.cache.invalidate_inode_attributes(ino);
                self.cache.drop_pages_before_error_reply(ino, WHOLE_FILE);
            }
            changed
        });
    }

    /// Serves `SEEK_DATA` and `SEEK_HOLE`. If the file may have a shared mapping, each apparent
    /// hole is first written back, since dirty pages could hold data for it. That waits for the
    /// kernel, so it runs on the helper thread that invalidates cached pages.
    pub(super) fn seek_data_or_hole(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        wanted: SeekTarget,
        reply: ReplyLseek,
    ) {
        let operation = request_log_context("lseek", ino);
        let answer = move |found: Result<u64, Errno>| match found {
            Ok(offset) => reply.offset(offset as i64),
            Err(errno) => reply.error(errno),
        };
        if !self.files.may_have_writable_mapping(ino) {
            let seek = |fs: &Fs| fs.seek_data_or_hole(ino, offset, wanted, |_| Ok(()));
            return answer(self.gate.run_request(operation, seek));
        }
        let server = Arc::clone(self);
        self.cache.queue_on_page_invalidation_thread(move || {
            let write_back = |range| Ok(server.cache.write_back_dirty_pages(ino, range)?);
            let seek = |fs: &Fs| fs.seek_data_or_hole(ino, offset, wanted, write_back);
            answer(server.gate.run_request_without_fs_lock(operation, seek));
        });
    }

    /// Replies to an `fsync`, `syncfs` or `close` with `outcome`, unless there is an earlier error
    /// from writing back a shared mapping to report. That error is sent only after the queued cache
    /// invalidations have run, so the pages that could not be stored are gone from the kernel's
    /// cache when the program sees it.
    pub(super) fn reply_to_sync_or_close(
        &self,
        write_back_error: Option<Errno>,
        outcome: Result<(), Errno>,
        reply: ReplyEmpty,
    ) {
        match (write_back_error, outcome) {
            (Some(errno), _) => self
                .cache
                .queue_on_page_invalidation_thread(move || reply.error(errno)),
            (None, Err(errno)) => reply.error(errno),
            (None, Ok(())) => reply.ok(),
        }
    }
}

fn refused_mapping_error() -> Error {
    let message = "changes through a mapping were refused, and the program that made them has not been told yet";
    Error::new(ErrorKind::Io, message)
}

/// Builds the error for an `O_APPEND` write past the real end of a file. That happens when a
/// truncate shortened the file but then failed, so that the kernel still has the old size.
fn append_after_failed_truncate_error() -> Error {
    let message = "a failed truncate has shortened it; append to it again after a `stat`";
    Error::new(ErrorKind::Io, message)
}
