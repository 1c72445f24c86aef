//! The contents of regular files: reading, writing, cloning, seeking and truncating.
//!
//! The volume stores the bytes, and maps each range of a file to its bytes with an *extent*. A
//! range that has neither an extent nor buffered bytes is a hole. This module checks each call, and
//! keeps the inode's size, times and count of non-hole bytes in step with the contents.
//!
//! One transaction may touch only a limited number of extents, so that it does not hold up other
//! requests. A large clone, hole punch or truncate therefore runs as a series of transactions, each
//! of which calls one of the `*_in_one_txn` functions.

use std::ops::Range;
use std::sync::atomic::Ordering;

use rustix::fs::FileType;
use rustix::io::Errno;

use super::error::require;
use super::policies::require_within_quotas;
use super::snapshots::require_outside_snapshots;
use super::{Fs, FsResult, InMemoryInode, xattr};
use crate::format::feature::Feature;
use crate::format::ids::Ino;
use crate::format::tree::Time;
use crate::io_stats::IoKind;
use crate::metadata::{MetadataLookup, Txn};
use crate::volume::KindOfSpaceNeeded;

/// The maximum size of a file in bytes, which is the kernel's own limit.
pub(super) const MAX_FILE_SIZE: u64 = i64::MAX as u64;

/// The most bytes that one call to `Volume::write` accepts. Longer writes are split.
const MAX_WRITE_BYTES: usize = 1 << 20;
/// A mapped file of up to this size is written even on a full store, as if it were reserved.
/// Programs use such files as shared memory, as SQLite does, and never look for an error from them.
const MAX_SHARED_MEMORY_BYTES: u64 = 1 << 20;

/// How a program wrote to a file: with a system call or through a shared mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteOrigin {
    /// A system call such as `write`. It removes the file's `security.capability` attribute.
    Syscall,
    /// A shared memory mapping. As on other filesystems, the file keeps its `security.capability`
    /// attribute.
    Mapping,
}

/// What `lseek` searches for: `SEEK_DATA` or `SEEK_HOLE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SeekTarget {
    Data,
    Hole,
}

impl Fs {
    /// Reads the file from `offset` into `out`. Returns the number of bytes read, which is less
    /// than `out.len()` only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> FsResult<usize> {
        let len = self.volume.read_up_to_file_size(ino, offset, out, |view| {
            load_regular_file(view, ino).map(|node| node.inode.size)
        })?;
        self.note_read(ino);
        if self.has_discarded_files.load(Ordering::SeqCst) {
            // Files whose data is unrecoverable have been deleted by force. If that happened to
            // this file during the read, its missing extents were read as zeros. So fail unless the
            // inode still exists.
            self.stat(ino)?;
        }
        self.volume.request_counters.add_bytes(IoKind::Read, len);
        Ok(len)
    }

    /// Returns the contents of a file, if it has at most `max_len` bytes and read-ahead has already
    /// brought them into memory. The caller must keep the file from changing meanwhile.
    pub fn read_whole_file_if_prefetched(
        &self,
        ino: Ino,
        max_len: usize,
    ) -> FsResult<Option<Vec<u8>>> {
        let size = self.stat(ino)?.inode.size;
        if size > max_len as u64 || !self.volume.is_prefetched(ino, 0..size)? {
            return Ok(None);
        }
        let mut contents = vec![0; size as usize];
        let len = self.read(ino, 0, &mut contents)?;
        Ok((len == contents.len()).then_some(contents))
    }

    /// Writes `data` to the file at `offset`, and updates the inode's size and times.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], origin: WriteOrigin) -> FsResult<()> {
        require_outside_snapshots(ino)?;
        range_within_max_file_size(offset, data.len() as u64)?;
        let is_shared_memory =
            origin == WriteOrigin::Mapping && self.stat(ino)?.inode.size <= MAX_SHARED_MEMORY_BYTES;
        for (part, start) in data
            .chunks(MAX_WRITE_BYTES)
            .zip((offset..).step_by(MAX_WRITE_BYTES))
        {
            let record = |txn: &mut Txn, filled: u64| {
                let node = load_regular_file(txn, ino)?;
                node.require_flags_allow_write(start >= node.inode.size)?;
                let range = start..start + part.len() as u64;
                self.update_inode_after_write(txn, node, range, filled as i64, origin)
            };
            if is_shared_memory {
                self.volume.write_into(
                    KindOfSpaceNeeded::ReservedData,
                    ino,
                    start,
                    part,
                    record,
                )?;
            } else {
                self.volume.write(ino, start, part, record)?;
            }
            self.volume
                .request_counters
                .add_bytes(IoKind::Write, part.len());
        }
        Ok(())
    }

    /// Copies `len` bytes between files by making them share the stored bytes. `from` and `to` are
    /// each a file and an offset, and the source may be in a snapshot. Holes stay holes.
    ///
    /// Returns the number of bytes copied. That is less than `len` if the source ends sooner, or if
    /// an error occurs after some bytes have been copied.
    pub fn clone_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> FsResult<u64> {
        require(
            self.volume.format_features().has(Feature::Snapshots),
            Errno::OPNOTSUPP,
        )?;
        let (source_ino, source_offset) = from;
        let (target_ino, target_offset) = to;
        require_outside_snapshots(target_ino)?;
        let source = range_within_max_file_size(source_offset, len)?;
        let target = range_within_max_file_size(target_offset, len)?;
        let overlap =
            source_ino == target_ino && source.start < target.end && target.start < source.end;
        require(!overlap, Errno::INVAL)?;
        // A clone adds no data, so where `fallocate` has promised the space it works on a full
        // store.
        let need = match self
            .volume
            .kind_of_space_for_write(target_ino, target.start..target.start + 1)?
        {
            KindOfSpaceNeeded::ReservedData => KindOfSpaceNeeded::Metadata,
            need => need,
        };
        let mut done = 0;
        while done < len {
            let from = (source_ino, source_offset + done);
            let to = (target_ino, target_offset + done);
            let share = |txn: &mut Txn| self.clone_range_up_to_txn_limit(txn, from, to, len - done);
            let step = match self.volume.update_metadata(need, share) {
                Ok(None) => self.volume.flush_writes_and_update_metadata(need, share),
                step => step,
            };
            match step {
                Err(error) if done == 0 => return Err(error),
                Ok(None | Some(0)) | Err(_) => break,
                Ok(Some(step)) => done += step,
            }
        }
        Ok(done)
    }

    /// Makes the file `to` share the stored bytes of the file `from`, for as much of `len` as fits
    /// in one transaction, and returns the number of bytes cloned. Returns `None` if some of the
    /// source is still in the write buffer, and so must be flushed before it can be shared.
    fn clone_range_up_to_txn_limit(
        &self,
        txn: &mut Txn,
        from: (Ino, u64),
        to: (Ino, u64),
        len: u64,
    ) -> FsResult<Option<u64>> {
        let (source_ino, source_offset) = from;
        let (target_ino, target_offset) = to;
        let size = load_regular_file(txn, source_ino)?.inode.size;
        let len = size.saturating_sub(source_offset).min(len);
        if len == 0 {
            return Ok(Some(0));
        }
        if txn.has_buffered_bytes_in(source_ino, &(source_offset..source_offset + len)) {
            return Ok(None);
        }
        let node = load_regular_file(txn, target_ino)?;
        node.require_unprotected()?;
        let (step, filled) =
            txn.clone_extents(from, target_ino, target_offset..target_offset + len)?;
        let range = target_offset..target_offset + step;
        self.update_inode_after_write(txn, node, range, filled, WriteOrigin::Syscall)?;
        Ok(Some(step))
    }

    /// Tells the volume that no program has the file open for writing any more, so its buffered
    /// bytes can be flushed without waiting for further writes.
    pub fn note_last_writer_closed(&self, ino: Ino) {
        self.volume.note_file_closed(ino);
    }

    /// Updates a file's size and times after a write to `range`, spends the range's reservations,
    /// and adds `non_hole_delta` to its count of bytes that are not holes. A write by a system call
    /// also removes the file's `security.capability` attribute. Fails if the write exceeds a quota.
    fn update_inode_after_write(
        &self,
        txn: &mut Txn,
        mut node: InMemoryInode,
        range: Range<u64>,
        non_hole_delta: i64,
        origin: WriteOrigin,
    ) -> FsResult<()> {
        let before = node.inode.clone();
        while !txn.release_reservations(node.ino, &mut node.inode, range.clone())? {}
        node.inode.size = node.inode.size.max(range.end);
        node.inode.filled = node.inode.filled.saturating_add_signed(non_hole_delta);
        node.mark_modified(self.now());
        if origin == WriteOrigin::Syscall {
            xattr::remove_capabilities_xattr(txn, &mut node)?;
        }
        if node.inode != before {
            node.save(txn);
        }
        require_within_quotas(txn)
    }

    /// Implements `SEEK_DATA` and `SEEK_HOLE`: returns the first offset at or after `offset` that
    /// is data, or is in a hole.
    ///
    /// A range that looks like a hole may have data in dirty pages of a shared mapping. So each
    /// such range is passed to `flush`, which writes those pages back, and counts as a hole only if
    /// it still is one afterwards. A range that ends at `u64::MAX` includes everything past the end
    /// of the file.
    pub fn seek_data_or_hole(
        &self,
        ino: Ino,
        offset: u64,
        wanted: SeekTarget,
        mut flush: impl FnMut(Range<u64>) -> FsResult<()>,
    ) -> FsResult<u64> {
        let mut start = offset;
        let mut flushed = None;
        loop {
            if wanted == SeekTarget::Hole {
                start = self.volume.next_hole_offset(ino, start)?;
            }
            let data = self.volume.next_data_offset(ino, start)?;
            if wanted == SeekTarget::Data && data == Some(offset) {
                return Ok(offset);
            }
            let hole = start..data.unwrap_or(u64::MAX);
            if flushed.as_ref() != Some(&hole) {
                flush(hole.clone())?;
                flushed = Some(hole);
                continue;
            }
            let size = load_regular_file(&self.volume.metadata_view(), ino)?
                .inode
                .size;
            require(offset < size, Errno::NXIO)?;
            return match wanted {
                SeekTarget::Data => data.ok_or(Errno::NXIO.into()),
                SeekTarget::Hole => Ok(start),
            };
        }
    }
}

/// Changes the file's size towards `size`, as far as one transaction allows. Returns true if the
/// file now has that size.
///
/// A file shrinks from its end, so each step leaves a prefix of the old file. A crash between two
/// steps therefore never leaves a hole where there was data.
pub(super) fn resize_up_to_txn_limit(
    txn: &mut Txn,
    node: &mut InMemoryInode,
    size: u64,
    now: Time,
) -> FsResult<bool> {
    require_regular_file(node)?;
    require(size <= MAX_FILE_SIZE, Errno::FBIG)?;
    let old = node.inode.size;
    // As on ext4, any truncate that does not grow the file releases the reservations past its end.
    if size <= old && !txn.release_reservations(node.ino, &mut node.inode, size..u64::MAX)? {
        return Ok(false);
    }
    let rest = if size < old {
        punch_hole_up_to_txn_limit(txn, node, size..old)?
    } else {
        None
    };
    if size != old {
        node.inode.size = rest.unwrap_or(size);
        node.mark_modified(now);
    }
    Ok(rest.is_none())
}

/// Punches a hole in as much of `range` as one transaction allows, working down from its end.
/// Returns the end offset of the part that remains to be punched, or `None` if it is done.
pub(super) fn punch_hole_up_to_txn_limit(
    txn: &mut Txn,
    node: &mut InMemoryInode,
    range: Range<u64>,
) -> FsResult<Option<u64>> {
    if !txn.release_reservations(node.ino, &mut node.inode, range.clone())? {
        return Ok(Some(range.end));
    }
    let punched = txn.punch_hole(node.ino, range)?;
    node.inode.filled = node.inode.filled.saturating_sub(punched.removed_bytes);
    Ok(punched.unfinished_end)
}

/// Returns the range of `len` bytes at `offset`, or `EFBIG` if it ends past the maximum file size.
pub(super) fn range_within_max_file_size(offset: u64, len: u64) -> FsResult<Range<u64>> {
    let end = offset.checked_add(len).filter(|&end| end <= MAX_FILE_SIZE);
    Ok(offset..end.ok_or(Errno::FBIG)?)
}

/// Loads an inode, and fails unless it is a regular file.
pub(super) fn load_regular_file(tree: &impl MetadataLookup, ino: Ino) -> FsResult<InMemoryInode> {
    let node = InMemoryInode::load(tree, ino)?;
    require_regular_file(&node)?;
    Ok(node)
}

fn require_regular_file(node: &InMemoryInode) -> FsResult<()> {
    require(!node.is_directory(), Errno::ISDIR)?;
    require(node.kind() == FileType::RegularFile, Errno::INVAL)
}
