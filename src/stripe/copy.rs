//! Copying one shard's piece to a disk that is not yet in service.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::fetch::{Fetch, offset};
use super::grid::runs;
use super::sweep::sweep;
use super::{Pace, Segment, Segments, Tally};
use crate::disk::{Dir, Disk, FileName};
use crate::error::{Error, Result};
use crate::format::block::BLOCK;
use crate::lrc::ShardSet;
use crate::shards::{Drive, Lane, Shards, unfinished};

/// Nothing but the copy waits for the new disk, so it is given longer than one in service.
const PATIENCE: Duration = Duration::from_secs(120);

/// Writes the piece at `position` to `to`, and syncs it under its unfinished name. Each block
/// comes from the shard's own disk if it verifies there, and is decoded if not.
///
/// Returns whether every row was found. The caller pins the segment.
pub(crate) fn copy_piece(
    (shards, segments): (&Shards, &Segments),
    (segment, position): (&Arc<Segment>, usize),
    to: &Arc<Drive>,
    traffic: &mut Tally,
    pace: Pace,
) -> Result<bool> {
    let (draft, wanted) = (unfinished(&segment.file), ShardSet::single(position));
    let fetch = |rows| Fetch::new(shards, segment.clone(), rows, wanted);
    on_file(to, &draft, |disk, draft| disk.create(draft))?;
    let mut is_whole = true;
    for fetch in sweep(0..segment.synced_rows, fetch) {
        let (grid, faults) = fetch.finish();
        faults.report(&grid, wanted, shards, segments);
        if let Some(excuse) = faults.excuse.filter(|_| !grid.has(wanted)) {
            return Err(excuse);
        }
        let bytes = (grid.rows.len() * BLOCK) as u64;
        for answered in faults.answered {
            *traffic.read.entry(segment.shards[answered]).or_default() += bytes;
        }
        let rows = grid.all_rows() & grid.columns[position].valid;
        is_whole &= rows == grid.all_rows();
        on_file(to, &draft, move |disk, draft| {
            runs(rows).try_for_each(|run| {
                let at = offset(grid.rows.start + run.start as u32);
                disk.write(draft, at, grid.columns[position].bytes(run))
            })
        })?;
        let written = traffic.repaired.entry(segment.shards[position]);
        *written.or_default() += offset(rows.count_ones());
        pace(bytes * faults.answered.len() as u64)?;
    }
    let len = segment.piece_bytes();
    on_file(to, &draft, move |disk, draft| {
        disk.truncate(draft, len)?;
        disk.sync(draft)
    })?;
    Ok(is_whole)
}

/// Gives a piece that was copied its name.
pub(crate) fn name_piece(to: &Arc<Drive>, file: &FileName) -> Result<()> {
    on_file(to, file, |disk, file| {
        disk.rename(&unfinished(file), file)?;
        disk.sync_dir(Dir::Data)
    })
}

fn on_file(
    drive: &Arc<Drive>,
    file: &FileName,
    job: impl FnOnce(&dyn Disk, &FileName) -> io::Result<()> + Send + 'static,
) -> Result<()> {
    let file = file.clone();
    (drive.call(Lane::Upkeep, PATIENCE, move |disk| job(disk, &file)))
        .map_err(|cause| Error::io(format_args!("fill the new disk {:?}", drive.path), &cause))
}
