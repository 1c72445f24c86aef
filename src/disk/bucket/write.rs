//! Buffers the writes to a file in a bucket, uploads them as parts, and deletes parts.
//!
//! A write is only copied into memory. The buffered writes are uploaded when the file is synced, or
//! earlier if enough for a whole part has built up. They stay in memory until the server
//! acknowledges the upload, so an outage does not lose them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::BucketDisk;
use super::catalogue::{has_temporary_suffix, object_key};
use super::parts;
use super::state::{BucketState, FileUploadBuffer};
use crate::disk::DiskWriteLease;
use crate::disk::{DiskDirKind, DiskFileName};
use crate::format::object::{FileRangeObject, LogicalTimestamp};
use crate::memory::ScaledSize;

/// The size in bytes of the slices in which writes are buffered and handed to the HTTP client.
const WRITE_BUFFER_SLICE_BYTES: usize = 256 << 10;
/// One slice of zeros, for filling the gap before a write that starts past the end of its file.
static ZEROS: [u8; WRITE_BUFFER_SLICE_BYTES] = [0; WRITE_BUFFER_SLICE_BYTES];

/// The total bytes of writes that all the buckets of a store may buffer before they upload them. It
/// is exceeded only if each bucket's share would be less than [`MIN_AUTO_UPLOAD_THRESHOLD_BYTES`].
const WRITE_BUFFER_BYTES_FOR_ALL_BUCKETS: ScaledSize = ScaledSize(256 << 20);
/// However many buckets share the memory for buffered writes, each may collect this many bytes of a
/// file before it uploads them as one object.
const MIN_AUTO_UPLOAD_THRESHOLD_BYTES: u64 = 2 << 20;

impl BucketDisk {
    /// Returns how many bytes of a file this bucket buffers before it uploads them without waiting
    /// for a sync.
    fn auto_upload_threshold_bytes(&self, state: &BucketState) -> u64 {
        let share = WRITE_BUFFER_BYTES_FOR_ALL_BUCKETS.bytes()
            / state.writer_term.disk_count.load(Relaxed).max(1);
        share
            .max(MIN_AUTO_UPLOAD_THRESHOLD_BYTES)
            .min(self.max_part_bytes)
    }

    /// Runs `change` on the entry that holds the file's buffered writes, if the bucket has space
    /// for the file to grow to `end` bytes. Otherwise fails with `StorageFull`.
    pub(super) fn update_upload_buffer_if_bucket_has_space(
        &self,
        file: &DiskFileName,
        end: u64,
        change: impl FnOnce(&mut FileUploadBuffer),
    ) -> io::Result<()> {
        self.acquire()?;
        self.ensure_all_dirs_listed()?;
        let size = self.link.client.capacity();
        self.with_state_after_listing_dir(file.dir, |state| {
            // Writes of metadata are always accepted. So if the bucket's configured size is lowered
            // below what it holds, the user can still delete files to free space.
            let free = match file.dir {
                DiskDirKind::Data => size.saturating_sub(state.used_bytes()),
                DiskDirKind::Top | DiskDirKind::Meta => u64::MAX,
            };
            state.write_counter += 1;
            let writes = state.write_counter;
            let pending = state.get_or_create_upload_buffer(file)?;
            let fits = end.saturating_sub(pending.len.max(pending.allocated)) <= free;
            if fits {
                change(pending);
                pending.last_write_number = writes;
            }
            state.drop_upload_buffer_if_unneeded(file);
            if !fits {
                let why = "it has reached the size in its address";
                return Err(io::Error::new(io::ErrorKind::StorageFull, why));
            }
            Ok(())
        })
    }

    /// Buffers a write of `buffers` at `offset`, after uploading earlier writes if too many are
    /// buffered. If it fails, none of `buffers` was written.
    pub(super) fn buffer_write(
        &self,
        file: &DiskFileName,
        offset: u64,
        buffers: &[&[u8]],
    ) -> io::Result<()> {
        self.acquire()?;
        while let Some(full_file) = self.file_to_upload_to_free_memory(file) {
            self.upload_buffered_writes(&full_file)?;
        }
        let slices = buffers
            .iter()
            .flat_map(|buffer| buffer.chunks(WRITE_BUFFER_SLICE_BYTES));
        let slices: Vec<_> = slices.map(Bytes::copy_from_slice).collect();
        let end = offset + slices.iter().map(|slice| slice.len() as u64).sum::<u64>();
        self.update_upload_buffer_if_bucket_has_space(file, end, |pending| {
            while pending.len < offset {
                let len = (offset - pending.len).min(WRITE_BUFFER_SLICE_BYTES as u64);
                let zeros = Bytes::from_static(&ZEROS[..len as usize]);
                pending.unsent.push_back((pending.len, zeros));
                pending.len += len;
            }
            let mut position = offset;
            for slice in slices {
                let len = slice.len() as u64;
                pending.unsent.push_back((position, slice));
                position += len;
            }
            pending.len = pending.len.max(end);
        })
    }

    /// Returns a file whose buffered writes must be uploaded before more are buffered for `next`,
    /// to limit the memory in use. That is `next` itself if it has buffered enough for a full-size
    /// object. Otherwise, if the files of its directory have buffered 5/4 of that in all, it is the
    /// one that was written least recently.
    fn file_to_upload_to_free_memory(&self, next: &DiskFileName) -> Option<DiskFileName> {
        let state = self.state.lock();
        let part_bytes = self.auto_upload_threshold_bytes(&state);
        if state
            .pending
            .get(next)
            .is_some_and(|pending| pending.unsent_bytes() >= part_bytes)
        {
            return Some(next.clone());
        }
        let waiting = state.pending.iter();
        let waiting =
            waiting.filter(|(file, pending)| file.dir == next.dir && !pending.unsent.is_empty());
        let bytes: u64 = waiting
            .clone()
            .map(|(_, pending)| pending.unsent_bytes())
            .sum();
        if bytes < part_bytes / 4 * 5 {
            return None;
        }
        let (oldest, _) = waiting.min_by_key(|(_, pending)| pending.last_write_number)?;
        Some(oldest.clone())
    }

    /// Uploads all of the file's buffered writes. A file with a temporary `.new` name keeps that
    /// name.
    pub(super) fn upload_buffered_writes(&self, file: &DiskFileName) -> io::Result<()> {
        self.upload_and_optionally_mark_complete(file, false)
    }

    /// Uploads the file's buffered writes as one or more objects. With `must_finish`, the last
    /// object marks the file as finished, which renames a `.new` file to its final name.
    pub(super) fn upload_and_optionally_mark_complete(
        &self,
        file: &DiskFileName,
        mut must_finish: bool,
    ) -> io::Result<()> {
        loop {
            let Some(upload) = self
                .state
                .lock()
                .pending
                .get(file)
                .map(|pending| pending.upload_lock.clone())
            else {
                return Ok(());
            };
            let _uploading = upload.lock();
            let is_same =
                |pending: &&mut FileUploadBuffer| Arc::ptr_eq(&pending.upload_lock, &upload);
            let mut state = self.state.lock();
            let stamp = state.writer_term.next_logical_timestamp()?;
            let limit = 2 * self.auto_upload_threshold_bytes(&state);
            let Some(pending) = state.pending.get_mut(file).filter(is_same) else {
                continue;
            };
            if pending.unsent.is_empty() && !pending.is_new && !must_finish {
                state.drop_upload_buffer_if_unneeded(file);
                return Ok(());
            }
            let (offset, body) = oldest_contiguous_unsent_writes(pending, limit);
            let count = body.len();
            let is_last = body.len() == pending.unsent.len();
            let part = FileRangeObject {
                version: pending.version,
                stamp,
                offset,
                len: body.iter().map(|slice| slice.len() as u64).sum(),
                marks_version_finished: !has_temporary_suffix(file) || (must_finish && is_last),
            };
            drop(state);
            self.upload_object_of_file(file, part, body)?;
            if part.marks_version_finished {
                must_finish = false;
            }
            let mut state = self.state.lock();
            if let Some(pending) = state.pending.get_mut(file).filter(is_same) {
                pending.unsent.drain(..count);
                pending.is_new = false;
                if is_last {
                    pending.is_from_before_attach = false;
                }
            }
            if is_last {
                state.drop_upload_buffer_if_unneeded(file);
                return Ok(());
            }
        }
    }

    /// Uploads `body` as the object `part`, which holds one byte range of `file`, and adds that
    /// object to the cached listing.
    pub(super) fn upload_object_of_file(
        &self,
        file: &DiskFileName,
        part: FileRangeObject,
        body: Vec<Bytes>,
    ) -> io::Result<()> {
        self.link.put(object_key(file, &part), body)?;
        let now = self.link.client.now();
        let mut state = self.state.lock();
        state
            .catalogue
            .record_object_uploaded_or_deleted(file, part, true);
        state.last_upload_at = now;
        if file.dir == DiskDirKind::Data {
            state.uploads_since_merge += 1;
        }
        Ok(())
    }

    /// Deletes the objects of `file` that `choose` returns, after verifying that this process is
    /// still the bucket's only writer. Objects that a later writer uploaded are never deleted.
    ///
    /// A deletion that reaches the server late does no harm, because an object's name is never
    /// reused.
    pub(super) fn delete_objects_of_file(
        &self,
        file: &DiskFileName,
        choose: impl FnOnce(&BucketState) -> Vec<FileRangeObject>,
    ) -> io::Result<()> {
        let (mut to_delete, term) = self.with_state_after_listing_dir(file.dir, |state| {
            Ok((choose(state), state.writer_term.term_number()?))
        })?;
        to_delete.retain(|part| part.stamp.term <= term);
        if to_delete.is_empty() {
            return Ok(());
        }
        self.verify_still_sole_writer()?;
        // Delete older versions first, so that an interruption cannot leave one of them as the
        // file's current version.
        for version in to_delete.chunk_by(|a, b| a.version == b.version) {
            let keys: Vec<_> = version.iter().map(|part| object_key(file, part)).collect();
            self.link.delete(&keys)?;
            let mut state = self.state.lock();
            for part in version {
                state
                    .catalogue
                    .record_object_uploaded_or_deleted(file, *part, false);
            }
        }
        Ok(())
    }

    /// Completes a sync or rename that made `version` the current version of `file`. For metadata,
    /// it verifies that this process is still the writer. It then deletes the file's other
    /// versions, except any that is still being written.
    pub(super) fn commit_file_version(
        &self,
        file: &DiskFileName,
        version: LogicalTimestamp,
    ) -> io::Result<()> {
        // A segment file needs no check that this process is still the writer. Its data counts only
        // once a journal record refers to it, and the check after that record's sync covers both.
        if file.dir != DiskDirKind::Data {
            self.verify_still_sole_writer()?;
        }
        self.delete_objects_of_file(file, |state| {
            let is_being_written = |part: &FileRangeObject| {
                state
                    .pending
                    .values()
                    .any(|pending| pending.version == part.version)
            };
            let parts = state.catalogue.objects_of_file(file).iter();
            let others = parts.filter(|part| part.version != version && !is_being_written(part));
            others.copied().collect()
        })
    }

    /// Shortens the file to `len` bytes. The objects that reach past `len` are deleted, but only
    /// after their bytes before `len` have been uploaded again, so those bytes are readable
    /// throughout.
    pub(super) fn shorten_file(&self, file: &DiskFileName, len: u64) -> io::Result<()> {
        self.upload_buffered_writes(file)?;
        let (version, stamp, past_end) = self.with_state_after_listing_dir(file.dir, |state| {
            let past_end = state
                .uploaded_objects_of_file(file)?
                .iter()
                .filter(|part| part.end_offset_in_file() > len);
            let past_end: Vec<FileRangeObject> = past_end.copied().collect();
            Ok((
                state.current_version(file)?,
                state.writer_term.next_logical_timestamp()?,
                past_end,
            ))
        })?;
        let offset = past_end.iter().map(|part| part.offset).fold(len, u64::min);
        let mut kept = vec![0; (len - offset) as usize];
        self.read_file_range(file, offset, &mut [&mut kept])?;
        let part = FileRangeObject {
            version,
            stamp,
            offset,
            len: len - offset,
            marks_version_finished: !has_temporary_suffix(file),
        };
        self.upload_object_of_file(
            file,
            part,
            kept.chunks(WRITE_BUFFER_SLICE_BYTES)
                .map(Bytes::copy_from_slice)
                .collect(),
        )?;
        self.delete_objects_of_file(file, |_| past_end)?;
        self.with_state_after_listing_dir(file.dir, |state| {
            let end = parts::file_end_offset_of_objects(state.uploaded_objects_of_file(file)?);
            if let Some(pending) = state.pending.get_mut(file) {
                pending.len = end;
            }
            Ok(())
        })
    }
}

/// Returns the offset and slices of the oldest buffered writes that are contiguous in the file.
/// Stops adding slices once they reach `limit` bytes.
fn oldest_contiguous_unsent_writes(pending: &FileUploadBuffer, limit: u64) -> (u64, Vec<Bytes>) {
    let offset = pending
        .unsent
        .front()
        .map_or(pending.len, |(start, _)| *start);
    let mut end = offset;
    let mut body = Vec::new();
    for (start, bytes) in &pending.unsent {
        if *start != end || end - offset >= limit {
            break;
        }
        end += bytes.len() as u64;
        body.push(bytes.clone());
    }
    (offset, body)
}
