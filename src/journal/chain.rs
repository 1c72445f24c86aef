//! The files that make up the metadata.

use crate::disk::{Dir, DirEntry, FileName};
use crate::format::block::BLOCK;
use crate::format::ids::StoreId;
use crate::format::names::MetaName;

/// A file, and how many of its blocks count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MetaFile {
    pub name: MetaName,
    pub blocks: u64,
}

impl MetaFile {
    pub fn bytes(&self) -> u64 {
        self.blocks.saturating_mul(BLOCK as u64)
    }

    pub fn is_whole_in(&self, store: StoreId, listing: &[DirEntry]) -> bool {
        listed_bytes(store, self.name, listing).is_some_and(|len| len >= self.bytes())
    }
}

pub(super) fn file_name(store: StoreId, name: MetaName) -> FileName {
    FileName::new(Dir::Meta, &name.format(store))
}

pub(super) fn listed_bytes(store: StoreId, name: MetaName, listing: &[DirEntry]) -> Option<u64> {
    let name = name.format(store);
    let entry = listing.iter().find(|entry| entry.name == name)?;
    Some(entry.len)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Chain {
    pub checkpoint: MetaFile,
    /// Oldest first. The first starts where the checkpoint was taken.
    pub journals: Vec<MetaFile>,
}

impl Chain {
    pub fn files(&self) -> impl Iterator<Item = MetaFile> {
        std::iter::once(self.checkpoint).chain(self.journals.iter().copied())
    }

    /// Recovery builds no other kind of chain, whatever the disks hold.
    pub(super) fn assert_linked(&self) {
        let starts = self.journals.iter().map(|file| file.name.start);
        assert_eq!(
            starts.clone().next(),
            Some(self.checkpoint.name.start),
            "the journal starts at the checkpoint"
        );
        assert!(
            starts.is_sorted_by(|a, b| a < b),
            "journal files are in order"
        );
    }

    pub fn bytes(&self) -> u64 {
        self.files().map(|file| file.bytes()).sum()
    }

    pub fn journal_bytes(&self) -> u64 {
        self.journals.iter().map(MetaFile::bytes).sum()
    }

    /// The files that a checkpoint at the start of the last one replaces, and its name.
    pub fn before_last_file(&self) -> (Self, MetaName) {
        let mut old = self.clone();
        let last = old.journals.pop().expect("a chain has a journal");
        (old, MetaName::checkpoint(last.name.start))
    }

    pub fn has(&self, name: MetaName) -> bool {
        self.files().any(|file| file.name == name)
    }

    /// The bytes that a disk with this listing lacks, of the files that are still in `now`.
    pub fn missing_bytes(&self, now: &Self, store: StoreId, listing: &[DirEntry]) -> u64 {
        let held = |file: &MetaFile| listed_bytes(store, file.name, listing).unwrap_or(0);
        (self.files().filter(|file| now.has(file.name)))
            .map(|file| file.bytes().saturating_sub(held(&file)))
            .sum()
    }
}
