//! Defragments files that small writes have scattered, by rewriting them in file order.
//!
//! Compacting a segment cannot do this, since a file's neighbouring ranges lie in other segments.
//! Files are examined in *windows* of 2 MiB. A window is *fragmented* if reading it takes many
//! seeks, and is then rewritten, unless clones or snapshots share its bytes.
//!
//! The `compact` command scans all files. Idle compaction checks only the windows that have
//! received many small writes since the store was opened.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use crate::error::{ErrorKind, Result};
use crate::format::ids::{Ino, SegmentId};
use crate::format::segment::{Extent, ExtentKey, SegmentSpan};
use crate::metadata::{MetadataLookup, extents_within, spans_shared_with_other_extents};
use crate::pool::KindOfSpaceNeeded;
use crate::stripe::PacingCallback;
use crate::volume::Volume;
use crate::volume::write::commit::{DATA_RELOCATION_STEP_BYTES, PendingExtentRelocations};

/// A window (an aligned 2 MiB range) of a file counts as fragmented, and so worth defragmenting,
/// once reading it in order takes this many seeks.
const MIN_SEEKS_TO_COUNT_AS_FRAGMENTED: usize = 32;
/// The most windows (aligned 2 MiB ranges of files) for which small writes are counted. This bounds
/// the memory that the counts use.
const MAX_FILE_RANGES_TRACKED_FOR_DEFRAG: usize = 64 << 10;
/// How many windows (aligned 2 MiB ranges of files) are defragmented in an idle store before other
/// background work gets a turn.
const FILE_RANGES_DEFRAGMENTED_PER_ROUND: usize = 16;
/// How many extents a scan for fragmented files reads before it releases the metadata lock to let
/// writers in.
const EXTENTS_SCANNED_PER_LOCK_HOLD: usize = 8 << 10;

/// An aligned range of a file, [`DATA_RELOCATION_STEP_BYTES`] long. Files are defragmented one
/// window at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileDefragWindow {
    ino: Ino,
    start: u64,
}

impl FileDefragWindow {
    /// Returns the window (aligned 2 MiB range) of the file `ino` that contains `offset`.
    fn containing_offset(ino: Ino, offset: u64) -> Self {
        let start = offset - offset % DATA_RELOCATION_STEP_BYTES;
        Self { ino, start }
    }

    fn byte_range(self) -> Range<u64> {
        self.start..self.start + DATA_RELOCATION_STEP_BYTES
    }
}

/// Counts the small writes to each aligned 2 MiB range of each file since the store was opened, to
/// find the ranges that are probably fragmented.
#[derive(Debug, Default)]
pub(crate) struct SmallWriteCounts(BTreeMap<FileDefragWindow, usize>);

impl SmallWriteCounts {
    /// Counts a write of `len` bytes at `offset` of a file, if it is small enough to fragment the
    /// file.
    pub fn count_write_if_small(&mut self, ino: Ino, offset: u64, len: usize) {
        // Ignoring writes at offset 0 keeps small files, which are written in one go, out of the
        // table.
        if offset == 0
            || len > DATA_RELOCATION_STEP_BYTES as usize / MIN_SEEKS_TO_COUNT_AS_FRAGMENTED * 2
        {
            return;
        }
        if self.0.len() == MAX_FILE_RANGES_TRACKED_FOR_DEFRAG {
            self.0
                .retain(|_, writes| *writes >= MIN_SEEKS_TO_COUNT_AS_FRAGMENTED / 2);
            // If the table is still nearly full, drop entries regardless of their counts. Those
            // file ranges will be defragmented only by the `compact` command.
            while self.0.len() > MAX_FILE_RANGES_TRACKED_FOR_DEFRAG / 4 * 3 {
                self.0.pop_last();
            }
        }
        *self
            .0
            .entry(FileDefragWindow::containing_offset(ino, offset))
            .or_default() += 1;
    }

    /// Removes and returns a few of the file ranges that have had enough small writes to be
    /// fragmented. Half as many writes as seeks are enough, since a write in the middle of an
    /// extent adds two seeks.
    fn take_likely_fragmented_ranges(&mut self) -> Vec<FileDefragWindow> {
        let suspects = self
            .0
            .iter()
            .filter(|&(_, &writes)| writes >= MIN_SEEKS_TO_COUNT_AS_FRAGMENTED / 2);
        let windows = suspects.map(|(&window, _)| window);
        let windows = Vec::from_iter(windows.take(FILE_RANGES_DEFRAGMENTED_PER_ROUND));
        for window in &windows {
            self.0.remove(window);
        }
        windows
    }
}

impl Volume {
    /// Counts a write if it is small. File ranges that receive many small writes are defragmented
    /// once the store is idle.
    pub(in crate::volume) fn count_write_for_defragmentation(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
    ) {
        self.small_writes
            .lock()
            .count_write_if_small(ino, offset, len);
    }

    /// Defragments a few of the 2 MiB file ranges that have had many small writes since the store
    /// was opened. Returns whether there were any such ranges.
    pub(in crate::volume) fn defragment_some_file_ranges(
        &self,
        pace: PacingCallback,
    ) -> Result<bool> {
        let suspects = self.small_writes.lock().take_likely_fragmented_ranges();
        self.copy_data_then_repoint_extents(|copies| {
            for &window in &suspects {
                // Defragmenting is optional, so skip it when users may need the space.
                if self.ledger.current_space_budget().has_space_for_data(
                    DATA_RELOCATION_STEP_BYTES * FILE_RANGES_DEFRAGMENTED_PER_ROUND as u64,
                ) {
                    self.defragment_file_range(window, copies, pace)?;
                }
            }
            Ok(())
        })?;
        Ok(!suspects.is_empty())
    }

    /// Scans all files, and defragments each range that takes many seeks to read. Stops early,
    /// without an error, if space runs out.
    pub(in crate::volume) fn defragment_all_files(&self, pace: PacingCallback) -> Result<()> {
        let outcome = self.copy_data_then_repoint_extents(|copies| {
            self.for_each_fragmented_file_range(&mut |window| {
                self.defragment_file_range(window, copies, pace)?;
                pace(0)
            })
        });
        match outcome {
            Err(error) if error.kind() == ErrorKind::NoSpace => Ok(()),
            other => other,
        }
    }

    /// Returns roughly how many bytes [`Self::defragment_all_files`] would copy.
    pub(in crate::volume) fn fragmented_file_bytes(&self) -> Result<u64> {
        let mut bytes = 0;
        self.for_each_fragmented_file_range(&mut |_| {
            bytes += DATA_RELOCATION_STEP_BYTES;
            Ok(())
        })?;
        Ok(bytes)
    }

    /// Calls `visit` for each window (aligned 2 MiB range of a file) that takes many seeks to read,
    /// in order of inode and offset.
    fn for_each_fragmented_file_range(
        &self,
        visit: &mut dyn FnMut(FileDefragWindow) -> Result<()>,
    ) -> Result<()> {
        let mut next = Some(ExtentKey::default());
        while let Some(from) = next.take() {
            let mut found: Vec<(FileDefragWindow, Extent)> = Vec::new();
            self.core
                .metadata
                .view()
                .scan_all_of_key_type(&from, |key, extent| {
                    let window = FileDefragWindow::containing_offset(key.ino, key.offset);
                    let is_new = found.last().is_some_and(|(last, _)| *last != window);
                    if is_new && found.len() >= EXTENTS_SCANNED_PER_LOCK_HOLD {
                        next = Some(key);
                        return ControlFlow::Break(());
                    }
                    found.push((window, extent));
                    ControlFlow::Continue(())
                })?;
            let windows = found.chunk_by(|(left, _), (right, _)| left == right);
            let mut fragmented = windows.filter(|extents| is_fragmented(extents));
            fragmented.try_for_each(|extents| visit(extents[0].0))?;
        }
        Ok(())
    }

    /// Runs `copy`, which copies file data to new addresses, and then updates the files' extents to
    /// refer to the copies.
    fn copy_data_then_repoint_extents(
        &self,
        copy: impl FnOnce(&mut PendingExtentRelocations) -> Result<()>,
    ) -> Result<()> {
        self.commits
            .copy_data_then_repoint_extents(&|| self.reserve_space_for_data_move(), copy)
    }

    /// Rewrites one 2 MiB range of a file contiguously, if reading it takes many seeks and little
    /// of it is shared with clones or snapshots.
    fn defragment_file_range(
        &self,
        window: FileDefragWindow,
        copies: &mut PendingExtentRelocations,
        pace: PacingCallback,
    ) -> Result<()> {
        let extents = extents_within(&self.core.metadata.view(), window.ino, window.byte_range())?;
        if !is_fragmented(&extents) {
            return Ok(());
        }
        // Putting bytes that other files share in this file's order would fragment those files, and
        // defragmenting them would fragment this one again. So allow only two shared ranges (a
        // compressed chunk may straddle each end of the window), and leave them in place.
        let shared = spans_shared_with_other_extents(
            &self.core.metadata.view(),
            extents.iter().map(|&(_, extent)| extent),
        )?;
        if shared.len() > 2 {
            return Ok(());
        }
        let mut spans = distinct_segment_ranges_of_extents(&extents);
        let stays = spans.extract_if(.., |span| shared.iter().any(|other| other.overlaps(span)));
        if stays.count() > MIN_SEEKS_TO_COUNT_AS_FRAGMENTED / 4 {
            return Ok(());
        }
        let bytes = spans.iter().map(|span| span.len).sum();
        self.with_space_reserved_for_data(KindOfSpaceNeeded::Data, bytes, |_| Ok(()))?;
        let _announced = self.core.reader.prefetch_small_spans(spans.iter().copied());
        // Data that cannot be read stays where it is, for a scrub to report.
        let moved = self
            .commits
            .copy_ranges_to_open_segment(spans.into_iter(), copies, pace);
        moved.map(drop)
    }
}

/// Returns the segment ranges that hold the data of `extents`, in the same order, with each stored
/// byte included only once. Extents overlap in storage if they share a compressed chunk or an
/// encrypted page, for example.
fn distinct_segment_ranges_of_extents<T>(extents: &[(T, Extent)]) -> Vec<SegmentSpan> {
    let mut ends = BTreeMap::new();
    let unseen = |(_, extent): &(T, Extent)| {
        let span = extent.stored_span();
        let end = extent.stored_span().byte_range().end;
        let before = ends.range(..=(span.segment, span.address)).next_back();
        let covered_to = before
            .filter(|&(&(segment, _), _): &(&(SegmentId, u64), &u64)| segment == span.segment)
            .map_or(0, |(_, &end)| end);
        let start = covered_to.max(span.address);
        (start < end).then(|| {
            ends.insert((span.segment, start), end);
            SegmentSpan::new(span.segment, start, end - start)
        })
    };
    extents.iter().filter_map(unseen).collect()
}

/// Returns whether reading `extents` in order takes at least [`MIN_SEEKS_TO_COUNT_AS_FRAGMENTED`]
/// seeks.
fn is_fragmented<T>(extents: &[(T, Extent)]) -> bool {
    let is_seek = |pair: &&[SegmentSpan]| !pair[0].is_followed_by(&pair[1]);
    extents.len() > MIN_SEEKS_TO_COUNT_AS_FRAGMENTED
        && distinct_segment_ranges_of_extents(extents)
            .windows(2)
            .filter(is_seek)
            .count()
            >= MIN_SEEKS_TO_COUNT_AS_FRAGMENTED
}
