//! Chooses which files to move next, and predicts whether all of them will fit.
//!
//! A stripe needs space on several disks at once, so the fullest disk limits the store. Each batch
//! therefore takes its files from the fullest disk first. Sources that are not on the store's disks
//! free nothing for it, and come last. A file that is too large for now waits until it fits.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};

use bytesize::ByteSize;

use super::scan::{Inventory, ListedFile};
use crate::error::{Error, ErrorKind, Result};
use crate::pool::SpaceModel;

/// An estimate of the journal's bytes for an inode, and for each of its names without their text.
const METADATA_BYTES_PER_INODE: u64 = 160;
const METADATA_BYTES_PER_NAME: u64 = 80;

/// The size at which a batch is complete. Each batch costs a few commits and ends a segment.
#[derive(Clone, Copy)]
pub(in crate::maintain) struct BatchLimit {
    pub files: usize,
    pub bytes: u64,
}

impl BatchLimit {
    pub const DEFAULT: Self = Self {
        files: 10_000,
        bytes: 1 << 30,
    };
}

/// Returns an estimate of the bytes of metadata that a name adds. The name is stored twice.
fn metadata_bytes_of_name(name: &[u8]) -> u64 {
    METADATA_BYTES_PER_NAME + 2 * name.len() as u64
}

/// Returns the bytes of data and of metadata that moving a file adds to the store.
fn added_bytes(file: &ListedFile) -> (u64, u64) {
    if file.seems_copied {
        return (0, 0);
    }
    let names = file
        .names
        .iter()
        .map(|name| metadata_bytes_of_name(&name.name));
    (
        file.data_bytes,
        METADATA_BYTES_PER_INODE + names.sum::<u64>(),
    )
}

/// The files on one filesystem that have not been moved yet.
#[derive(Default)]
struct Queue {
    /// Those that have not been considered, in the order of the tree.
    untried: VecDeque<usize>,
    /// Those that did not fit, each with the space that it needs, smallest first.
    too_large: BinaryHeap<Reverse<(u64, usize)>>,
}

impl Queue {
    /// Removes and returns the next file that may fit in `free_bytes`.
    fn pop(&mut self, free_bytes: u64) -> Option<usize> {
        match self.too_large.peek() {
            Some(Reverse((cost, _))) if *cost <= free_bytes => {
                self.too_large.pop().map(|Reverse((_, file))| file)
            }
            _ => self.untried.pop_front(),
        }
    }
}

/// Divides the files of an inventory into batches.
pub(super) struct BatchChooser<'a> {
    inventory: &'a Inventory,
    limit: BatchLimit,
    /// The queue of each filesystem, by its `space_id`.
    queues: BTreeMap<u64, Queue>,
    is_taken: Vec<bool>,
    files_left: usize,
}

impl<'a> BatchChooser<'a> {
    pub fn new(inventory: &'a Inventory, limit: BatchLimit) -> Self {
        let mut queues = BTreeMap::<u64, Queue>::new();
        for (index, file) in inventory.files.iter().enumerate() {
            queues
                .entry(space_id(inventory, file))
                .or_default()
                .untried
                .push_back(index);
        }
        let files_left = inventory.files.len();
        Self {
            inventory,
            limit,
            queues,
            is_taken: vec![false; files_left],
            files_left,
        }
    }

    pub fn is_done(&self) -> bool {
        self.files_left == 0
    }

    /// Returns the files to move next. The batch is empty if none of the remaining files fits.
    pub fn next_batch(&mut self, space: &SpaceModel) -> Vec<usize> {
        let free_bytes = space.free_bytes();
        // A batch frees nothing until it is complete, so leave half of the space for the estimates'
        // errors and for other programs.
        let max_bytes = self.limit.bytes.min(free_bytes / 2);
        let free_on = |&id| (id, space.free_bytes_on(id).unwrap_or(u64::MAX));
        let mut free_by_filesystem: BTreeMap<u64, u64> = self.queues.keys().map(free_on).collect();
        let mut batch = Vec::new();
        let mut batch_cost = 0_u64;
        while batch.len() < self.limit.files
            && let Some((&id, _)) = free_by_filesystem.iter().min_by_key(|&(_, free)| free)
        {
            let queue = self
                .queues
                .get_mut(&id)
                .expect("each filesystem has a queue");
            let Some(next) = queue.pop(free_bytes) else {
                free_by_filesystem.remove(&id);
                continue;
            };
            let files = with_earlier_rivals(self.inventory, &self.is_taken, next);
            let costs = files
                .iter()
                .map(|&file| added_bytes(&self.inventory.files[file]));
            let cost = costs.fold(0_u64, |sum, (data, metadata)| {
                sum.saturating_add(space.cost(data, metadata))
            });
            if cost > free_bytes {
                queue.too_large.push(Reverse((cost, next)));
                continue;
            }
            if !batch.is_empty() && batch_cost + cost > max_bytes {
                queue.untried.push_front(next);
                break;
            }
            batch_cost += cost;
            for index in files {
                let file = &self.inventory.files[index];
                if let Some(free) = free_by_filesystem.get_mut(&space_id(self.inventory, file)) {
                    *free = free.saturating_add(file.freed_bytes());
                }
                self.is_taken[index] = true;
                batch.push(index);
            }
        }
        self.files_left -= batch.len();
        batch
    }
}

fn space_id(inventory: &Inventory, file: &ListedFile) -> u64 {
    inventory.sources[file.names[0].source].space_id
}

/// Returns `file`, after the files of earlier sources that have one of its paths. They must move
/// first, so that they keep their names. Files that have been taken are left out.
fn with_earlier_rivals(inventory: &Inventory, is_taken: &[bool], file: usize) -> Vec<usize> {
    let mut files = Vec::new();
    let mut pending = vec![file];
    while let Some(file) = pending.pop() {
        if !is_taken[file] && !files.contains(&file) {
            files.push(file);
            pending.extend(inventory.rivals.get(&file).into_iter().flatten());
        }
    }
    files.sort_by_key(|&file| inventory.files[file].names[0].source);
    files
}

/// Plays all the moves through in `space`, and returns how many bytes would then be free. Fails with
/// the figures if the files would not fit.
pub(super) fn predict_free_bytes_afterwards(
    inventory: &Inventory,
    mut space: SpaceModel,
    limit: BatchLimit,
) -> Result<u64> {
    let directories = inventory.directories.iter();
    space.store(
        0,
        directories
            .map(|directory| METADATA_BYTES_PER_INODE + metadata_bytes_of_name(&directory.name))
            .sum(),
    );
    let mut chooser = BatchChooser::new(inventory, limit);
    while !chooser.is_done() {
        let mut batch = chooser.next_batch(&space);
        if batch.is_empty() && space.balance() {
            batch = chooser.next_batch(&space);
        }
        if batch.is_empty() {
            return Err(would_not_fit_error(&chooser, &space));
        }
        let files = || batch.iter().map(|&file| &inventory.files[file]);
        space.store(
            files().map(|file| added_bytes(file).0).sum(),
            files().map(|file| added_bytes(file).1).sum(),
        );
        files().for_each(|file| space.release(space_id(inventory, file), file.freed_bytes()));
    }
    Ok(space.free_bytes())
}

fn would_not_fit_error(chooser: &BatchChooser<'_>, space: &SpaceModel) -> Error {
    let files = chooser.inventory.files.iter().zip(&chooser.is_taken);
    let left = files
        .filter(|(_, is_taken)| !**is_taken)
        .map(|(file, _)| file.data_bytes);
    let message = format!(
        "the files would not fit, so nothing was moved. They hold {}. The store would have only {} \
         free while {} were still to move, in {} of the files, of which the smallest holds {}. Add a \
         disk, choose less parity, or move some files elsewhere first",
        ByteSize(chooser.inventory.data_bytes()),
        ByteSize(space.free_bytes()),
        ByteSize(left.clone().sum()),
        chooser.files_left,
        ByteSize(left.min().unwrap_or(0)),
    );
    Error::new(ErrorKind::NoSpace, message)
}
