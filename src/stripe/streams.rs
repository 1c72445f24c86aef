//! Choosing the open segment for each write, so that files written together do not interleave.
//!
//! Everything shares one stream until a long write is broken up by others. That file then gets a
//! stream of its own, if one is free. So a lone copy opens no more segments than it fills.

use std::ops::Range;

use crate::format::ids::Ino;

/// How many segments may be open at once.
pub(super) const STREAMS: usize = 8;
/// How many files' runs are followed.
const FOLLOWED: usize = 32;
/// A run of this many bytes is long.
const LONG: u64 = 1 << 20;
/// A long run leaves the shared stream once this many bytes of others have come between its own.
const BROKEN_BY: u64 = 128 << 10;
/// The kernel writes a file back on several threads, so a run may be out of order by this much.
const DISORDER: u64 = 2 << 20;
/// A stream is free once the others have taken this many bytes since its last write.
const FORSAKEN_AFTER: u64 = 256 << 20;

/// One of the open segments, and those that follow it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stream(pub(super) usize);

impl Stream {
    /// For small files, scattered writes and data that is moved.
    pub const SHARED: Self = Self(0);
}

/// Writes to one file, each near the end of the last.
struct Run {
    ino: Ino,
    end: u64,
    len: u64,
    stream: Stream,
    /// The counts of all bytes, and of those in the shared stream, after its last write.
    all_at: u64,
    shared_at: u64,
    /// How many bytes of others have come between its own since it became long.
    broken_by: u64,
}

#[derive(Default)]
pub(super) struct Streams {
    /// The most recently written last.
    runs: Vec<Run>,
    all_bytes: u64,
    shared_bytes: u64,
}

impl Streams {
    /// The stream for a write of `range` of a file.
    pub fn choose(&mut self, ino: Ino, range: Range<u64>) -> Stream {
        let (mut run, len) = (self.take_run(ino, range.start), range.end - range.start);
        if run.stream == Stream::SHARED && run.len >= LONG {
            run.broken_by += self.shared_bytes - run.shared_at;
            if run.broken_by >= BROKEN_BY {
                run.stream = self.free_stream().unwrap_or(Stream::SHARED);
            }
        }
        let stream = run.stream;
        self.all_bytes += len;
        self.shared_bytes += if stream == Stream::SHARED { len } else { 0 };
        (run.end, run.len) = (run.end.max(range.end), run.len + len);
        (run.all_at, run.shared_at) = (self.all_bytes, self.shared_bytes);
        self.keep(run);
        stream
    }

    /// Counts bytes that went to the shared stream without being chosen for.
    pub fn note_moved(&mut self, len: u64) {
        self.all_bytes += len;
        self.shared_bytes += len;
    }

    /// Removes the run that a write at `offset` continues, or begins one.
    fn take_run(&mut self, ino: Ino, offset: u64) -> Run {
        let own = self.runs.iter().rposition(|run| run.ino == ino);
        let own = own.map(|at| self.runs.remove(at));
        (own.filter(|run| run.end.abs_diff(offset) <= DISORDER)).unwrap_or(Run {
            ino,
            end: offset,
            len: 0,
            stream: Stream::SHARED,
            all_at: self.all_bytes,
            shared_at: self.shared_bytes,
            broken_by: 0,
        })
    }

    /// Short runs make way first, so that a flood of small files displaces no long one.
    fn keep(&mut self, run: Run) {
        if self.runs.len() == FOLLOWED {
            let short = self.runs.iter().position(|run| run.len < LONG);
            self.runs.remove(short.unwrap_or(0));
        }
        self.runs.push(run);
    }

    fn free_stream(&mut self) -> Option<Stream> {
        let now = self.all_bytes;
        self.runs.retain(|run| now - run.all_at < FORSAKEN_AFTER);
        let is_free = |&stream: &Stream| self.runs.iter().all(|run| run.stream != stream);
        (1..STREAMS).map(Stream).find(is_free)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Writes the `nth` MiB of each file in turn.
    fn round(streams: &mut Streams, files: Range<u64>, nth: u64) -> Vec<usize> {
        let write = |ino| streams.choose(Ino(ino), nth * MIB..(nth + 1) * MIB).0;
        files.map(write).collect()
    }

    #[test]
    fn files_written_one_after_another_share_a_stream() {
        let mut streams = Streams::default();
        for (ino, nth) in (0..100).flat_map(|ino| (0..9).map(move |nth| (ino, nth))) {
            assert_eq!(round(&mut streams, ino..ino + 1, nth), [0]);
        }
    }

    #[test]
    fn files_written_together_part_up_to_the_bound_and_free_their_streams_later() {
        let mut streams = Streams::default();
        assert_eq!(round(&mut streams, 0..9, 0), [0; 9]);
        for nth in 1..5 {
            assert_eq!(round(&mut streams, 0..9, nth), [1, 2, 3, 4, 5, 6, 7, 0, 0]);
        }
        let later = (5..200).map(|nth| round(&mut streams, 7..9, nth)).last();
        assert_eq!(later.unwrap(), [1, 2]);
    }

    #[test]
    fn small_files_and_scattered_writes_stay_shared_and_displace_no_long_run() {
        let mut streams = Streams::default();
        for nth in 0..5 {
            assert_eq!(round(&mut streams, 1..2, nth), [usize::from(nth > 0)]);
            for small in nth * 100 + 10..nth * 100 + 110 {
                assert_eq!(streams.choose(Ino(small), 0..40_000), Stream::SHARED);
                let far = small * 37 % 101 * 3 * MIB;
                assert_eq!(streams.choose(Ino(2), far..far + 65_536), Stream::SHARED);
            }
        }
    }
}
