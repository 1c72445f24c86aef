//! Visits all entries below a directory, in the live tree or in a snapshot, for commands.
//!
//! The walk reads a few entries at a time and holds no lock in between, so its caller may change
//! the tree as it goes. It keeps its own stack, so a deep tree cannot overflow the thread's.

use std::collections::{HashSet, VecDeque};
use std::ops::ControlFlow;

use super::Fs;
use crate::error::Result;
use crate::format::codec::malformed_metadata_error;
use crate::format::ids::Ino;
use crate::format::tree::{DirectoryEntry, EntryKey};
use crate::metadata::MetadataLookup;
use crate::volume::{FileProgress, FileProgressCallback};

/// How many entries are read in one hold of the index's lock.
const ENTRIES_PER_BATCH: usize = 256;

/// Reads the entries of one directory, in the order of their names.
pub(super) struct EntryReader {
    /// Where the next batch starts, or `None` once the last has been read.
    next: Option<EntryKey>,
    batch: VecDeque<(EntryKey, DirectoryEntry)>,
}

impl EntryReader {
    pub fn new(directory: Ino) -> Self {
        let name = Vec::new();
        Self {
            next: Some(EntryKey { directory, name }),
            batch: VecDeque::new(),
        }
    }

    /// Returns the next entry, without moving past it.
    pub fn peek(&mut self, fs: &Fs) -> Result<Option<&(EntryKey, DirectoryEntry)>> {
        if self.batch.is_empty()
            && let Some(from) = self.next.take()
        {
            fs.volume.metadata_view().scan(&from, |key, entry| {
                if self.batch.len() == ENTRIES_PER_BATCH {
                    self.next = Some(key);
                    return ControlFlow::Break(());
                }
                self.batch.push_back((key, entry));
                ControlFlow::Continue(())
            })?;
        }
        Ok(self.batch.front())
    }

    pub fn take_next(&mut self, fs: &Fs) -> Result<Option<(EntryKey, DirectoryEntry)>> {
        self.peek(fs)?;
        Ok(self.batch.pop_front())
    }
}

/// What a [`TreeWalk`] has come to.
pub(super) enum WalkStep<T> {
    Entry(EntryKey, DirectoryEntry),
    /// The end of the directory that was entered with this value.
    End(T),
}

/// A depth-first walk, which goes only into the directories that its caller enters. The caller can
/// keep a value of the type `T` with each.
pub(super) struct TreeWalk<T> {
    stack: Vec<(Ino, EntryReader, T)>,
    /// The directories on the stack.
    entered: HashSet<Ino>,
}

impl<T> TreeWalk<T> {
    /// Starts a walk in `directory`.
    pub fn new(directory: Ino, value: T) -> Self {
        Self {
            stack: vec![(directory, EntryReader::new(directory), value)],
            entered: HashSet::from([directory]),
        }
    }

    /// Has the walk visit the entries of `directory` next.
    pub fn enter(&mut self, directory: Ino, value: T) -> Result<()> {
        if !self.entered.insert(directory) {
            return Err(malformed_metadata_error(
                "a directory that lies inside itself",
            ));
        }
        self.stack
            .push((directory, EntryReader::new(directory), value));
        Ok(())
    }

    /// Returns the value of the directory whose entries are being visited.
    pub fn current(&self) -> &T {
        let (_, _, value) = self.stack.last().expect("an entry is in a directory");
        value
    }

    pub fn next_step(&mut self, fs: &Fs) -> Result<Option<WalkStep<T>>> {
        let Some((directory, reader, _)) = self.stack.last_mut() else {
            return Ok(None);
        };
        if let Some((key, entry)) = reader.take_next(fs)? {
            return Ok(Some(WalkStep::Entry(key, entry)));
        }
        self.entered.remove(directory);
        Ok(self.stack.pop().map(|(_, _, value)| WalkStep::End(value)))
    }
}

impl Fs {
    /// Counts the entries in `directory` and in all directories below it, up to `limit`.
    pub(super) fn count_entries_below(
        &self,
        directory: Ino,
        limit: u64,
        progress: FileProgressCallback,
    ) -> Result<u64> {
        let mut walk = TreeWalk::new(directory, ());
        let mut count = 0;
        while count < limit
            && let Some(step) = walk.next_step(self)?
        {
            if let WalkStep::Entry(_, entry) = step {
                count += 1;
                if entry.is_directory() {
                    walk.enter(entry.ino, ())?;
                }
                if count % ENTRIES_PER_BATCH as u64 == 0 {
                    progress(FileProgress::default())?;
                }
            }
        }
        Ok(count)
    }
}
