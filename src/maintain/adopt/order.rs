//! Chooses which files to move next, and predicts whether all of them will fit.
//!
//! A stripe needs space on several disks at once, so the fullest disk limits the store. Each batch
//! therefore takes its files from the fullest disk first. Sources that are not on the store's disks
//! free nothing for it, and come last. A file that is too large for now waits until it fits.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashSet, VecDeque};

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

/// Returns the bytes of data and of metadata that a copy of a file takes in the store.
fn bytes_of_copy(file: &ListedFile) -> (u64, u64) {
    let names = file
        .names
        .iter()
        .map(|name| metadata_bytes_of_name(&name.name));
    (
        file.data_bytes,
        METADATA_BYTES_PER_INODE + file.attribute_bytes + names.sum::<u64>(),
    )
}

/// Some files to move together.
#[derive(Default)]
pub(super) struct Batch {
    pub files: Vec<usize>,
    /// The data and the metadata that they add to the store.
    data_bytes: u64,
    metadata_bytes: u64,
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
    /// For each file, whether it or a twin of it was in an earlier batch. Only that of a
    /// `first_twin` is kept.
    is_stored: Vec<bool>,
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
        let is_stored = vec![false; inventory.files.len()];
        Self {
            inventory,
            limit,
            queues,
            is_stored,
        }
    }

    pub fn is_done(&self) -> bool {
        self.files_left().next().is_none()
    }

    fn files_left(&self) -> impl Iterator<Item = &ListedFile> + Clone {
        let files = self.queues.values().flat_map(|queue| {
            let too_large = queue.too_large.iter().map(|Reverse((_, file))| file);
            queue.untried.iter().chain(too_large)
        });
        files.map(|&file| &self.inventory.files[file])
    }

    /// Returns the files to move next. The batch is empty if none of the remaining files fits.
    pub fn next_batch(&mut self, space: &SpaceModel) -> Batch {
        let batch = self.fill_batch(space);
        if !batch.files.is_empty() {
            return batch;
        }
        // A file needs no space any more if its twin has been moved since it was found too large.
        for queue in self.queues.values_mut() {
            queue
                .untried
                .extend(queue.too_large.drain().map(|Reverse((_, file))| file));
        }
        self.fill_batch(space)
    }

    fn fill_batch(&mut self, space: &SpaceModel) -> Batch {
        let free_bytes = space.free_bytes();
        // A batch frees nothing until it is complete, so leave half of the space for the estimates'
        // errors and for other programs.
        let max_bytes = self.limit.bytes.min(free_bytes / 2);
        let free_on = |&id| (id, space.free_bytes_on(id).unwrap_or(u64::MAX));
        let mut free_by_filesystem: BTreeMap<u64, u64> = self.queues.keys().map(free_on).collect();
        let mut batch = Batch::default();
        let mut batch_cost = 0_u64;
        let mut copied_twins = HashSet::new();
        while batch.files.len() < self.limit.files
            && let Some((&id, free)) = free_by_filesystem.iter_mut().min_by_key(|(_, free)| **free)
        {
            let queue = self
                .queues
                .get_mut(&id)
                .expect("each filesystem has a queue");
            let Some(index) = queue.pop(free_bytes) else {
                free_by_filesystem.remove(&id);
                continue;
            };
            let file = &self.inventory.files[index];
            let is_stored = file.seems_copied || self.is_stored[file.first_twin];
            let (data_bytes, metadata_bytes) = if is_stored {
                (0, 0)
            } else {
                bytes_of_copy(file)
            };
            let cost = space.cost(data_bytes, metadata_bytes);
            if cost > free_bytes {
                queue.too_large.push(Reverse((cost, index)));
                continue;
            }
            if !batch.files.is_empty() && batch_cost + cost > max_bytes {
                queue.untried.push_front(index);
                break;
            }
            batch_cost += cost;
            *free = free.saturating_add(file.freed_bytes());
            batch.files.push(index);
            // Twins in one batch are all copied, but only one copy is kept.
            if copied_twins.insert(file.first_twin) {
                batch.data_bytes += data_bytes;
                batch.metadata_bytes += metadata_bytes;
            }
        }
        copied_twins
            .into_iter()
            .for_each(|twin| self.is_stored[twin] = true);
        batch
    }
}

fn space_id(inventory: &Inventory, file: &ListedFile) -> u64 {
    inventory.sources[file.names[0].source].space_id
}

/// Plays all the moves through in `space`, and returns how many bytes would then be free. Fails
/// with the figures if the files would not fit.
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
        if batch.files.is_empty() && space.balance() {
            batch = chooser.next_batch(&space);
        }
        if batch.files.is_empty() {
            return Err(would_not_fit_error(&chooser, &space));
        }
        space.store(batch.data_bytes, batch.metadata_bytes);
        for file in batch.files.iter().map(|&file| &inventory.files[file]) {
            space.release(space_id(inventory, file), file.freed_bytes());
        }
    }
    Ok(space.free_bytes())
}

fn would_not_fit_error(chooser: &BatchChooser<'_>, space: &SpaceModel) -> Error {
    let left = chooser.files_left().map(|file| file.data_bytes);
    let message = format!(
        "the files would not fit, so nothing was moved. They hold {}. The store would have only {} \
         free while {} were still to move, in {} of the files, of which the smallest holds {}. Add a \
         disk, choose less parity, or move some files elsewhere first",
        ByteSize(chooser.inventory.data_bytes()),
        ByteSize(space.free_bytes()),
        ByteSize(left.clone().sum()),
        left.clone().count(),
        ByteSize(left.min().unwrap_or(0)),
    );
    Error::new(ErrorKind::NoSpace, message)
}
