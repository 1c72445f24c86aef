//! Copies the data of one file into the store, and compares a file with one in the store.

use super::Failure;
use super::source::SourceFile;
use crate::format::ids::Ino;
use crate::fs::FileDescription;
use crate::maintain::MaintenanceJob;

/// How many bytes are read at once.
const CHUNK_BYTES: u64 = 1 << 20;

/// Copies the data of `source` into the unnamed file `ino`. Holes stay holes.
pub(super) fn copy_data(
    job: &mut MaintenanceJob<'_>,
    source: &SourceFile,
    ino: Ino,
) -> Result<(), Failure> {
    let mut chunk = Vec::new();
    let mut offset = 0;
    while let Some(range) = source.next_data(offset)? {
        offset = range.start;
        while offset < range.end {
            chunk.resize(CHUNK_BYTES.min(range.end - offset) as usize, 0);
            source.read(offset, &mut chunk)?;
            job.store.fs.install_data(ino, offset, &chunk)?;
            job.count_own_write(chunk.len() as u64)?;
            offset += chunk.len() as u64;
        }
    }
    job.store.fs.note_last_writer_closed(ino);
    Ok(())
}

/// Returns whether the store's file `ino` is like `description` in everything but its times.
pub(super) fn has_same_attributes(
    job: &MaintenanceJob<'_>,
    description: &FileDescription,
    ino: Ino,
) -> Result<bool, Failure> {
    let stored = FileDescription {
        accessed: description.accessed,
        modified: description.modified,
        ..job.store.fs.describe(ino)?
    };
    Ok(stored == *description)
}

/// Returns whether the store's file `ino`, which has the size of `source`, also has its bytes.
/// Skips what is a hole in both.
pub(super) fn has_same_data(
    job: &mut MaintenanceJob<'_>,
    source: &SourceFile,
    ino: Ino,
) -> Result<bool, Failure> {
    if !source.stat.kind().is_file() {
        return Ok(true);
    }
    let size = source.stat.size;
    let mut original = Vec::new();
    let mut stored = Vec::new();
    let mut offset = 0;
    loop {
        // Finding the end of a long run of data is slow, so ask the source only about the store's
        // holes.
        let in_store = job
            .store
            .volume
            .next_data_offset(ino, offset)?
            .unwrap_or(size);
        if in_store > offset {
            offset = in_store.min(source.next_data(offset)?.map_or(size, |range| range.start));
        }
        if offset >= size {
            return Ok(true);
        }
        let len = CHUNK_BYTES.min(size - offset);
        original.resize(len as usize, 0);
        stored.resize(len as usize, 0);
        source.read(offset, &mut original)?;
        job.read_user_file_rate_limited(ino, offset, &mut stored, 0)?;
        if original != stored {
            return Ok(false);
        }
        offset += len;
    }
}
