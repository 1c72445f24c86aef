//! Measures what carrying out a plan would take, so that a restore can refuse before it begins.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use super::plan::{RestorePlan, has_snapshots_off};
use crate::format::ids::Ino;
use crate::format::tree::{DirectoryEntry, EntryKey};
use crate::fs::walk::{TreeWalk, WalkStep};
use crate::fs::{Fs, FsResult, InMemoryInode, xattr};
use crate::metadata::MetadataLookup;
use crate::volume::{FileProgress, FileProgressCallback};

/// Roughly how many bytes of metadata it takes to add an inode and its entry, or to save them for a
/// snapshot, apart from the name.
const METADATA_BYTES_PER_FILE: u64 = 160;
/// The same for one extent.
const METADATA_BYTES_PER_EXTENT: u64 = 64;
/// How many extents are counted in one hold of the index's lock.
const EXTENTS_PER_LOCK_HOLD: u64 = 4096;

#[derive(Default)]
pub(super) struct RestoreCost {
    /// How many names the plan removes or copies.
    pub files: u64,
    pub metadata_bytes: u64,
    /// How many bytes the files under each policy gain, not counting those under inner policies.
    pub bytes_gained: HashMap<Ino, i64>,
}

impl RestoreCost {
    pub fn of(fs: &Fs, plan: &RestorePlan, progress: FileProgressCallback) -> FsResult<Self> {
        let mut cost = Self::default();
        let mut names_removed = HashMap::<Ino, u32>::new();
        let mut count_removal = |cost: &mut Self, node: &InMemoryInode| {
            let is_last_name = node.inode.links <= 1 || {
                let removed = names_removed.entry(node.ino).or_default();
                *removed += 1;
                *removed == node.inode.links
            };
            if is_last_name {
                cost.add_bytes(
                    node.inode.extras.policy,
                    -(node.inode.counted_bytes() as i64),
                );
            }
            is_last_name
        };
        for (key, entry) in &plan.removals {
            cost.count_tree(fs, (key, *entry), progress, &mut count_removal)?;
        }
        let mut copied: HashSet<Ino> = plan.unchanged_links.keys().copied().collect();
        for (key, source) in &plan.copies {
            let replaced = fs.volume.metadata_view().get(key)?;
            if let Some(replaced) =
                replaced.filter(|entry| !entry.is_directory() && !source.is_directory())
            {
                cost.count_tree(fs, (key, replaced), progress, &mut count_removal)?;
                // Replacing a file is one step of the restore.
                cost.files = cost.files.saturating_sub(1);
            }
            let policy = fs
                .volume
                .metadata_view()
                .scope_inside(key.directory)?
                .policy;
            cost.count_tree(fs, (key, *source), progress, &mut |cost, node| {
                let is_first_name =
                    node.inode.links <= 1 || node.is_directory() || copied.insert(node.ino);
                if is_first_name {
                    cost.add_bytes(policy, node.inode.filled as i64);
                }
                is_first_name
            })?;
        }
        Ok(cost)
    }

    fn add_bytes(&mut self, policy: Option<Ino>, bytes: i64) {
        if let Some(folder) = policy {
            let gain = self.bytes_gained.entry(folder).or_default();
            *gain = gain.saturating_add(bytes);
        }
    }

    /// Counts the entry `top` and all below it. `count_inode` is called for each, and returns
    /// whether the inode's extents and attributes are copied or deleted too.
    fn count_tree(
        &mut self,
        fs: &Fs,
        (key, top): (&EntryKey, DirectoryEntry),
        progress: FileProgressCallback,
        count_inode: &mut dyn FnMut(&mut Self, &InMemoryInode) -> bool,
    ) -> FsResult<()> {
        self.count_entry(fs, key, top.ino, count_inode)?;
        progress(FileProgress::default())?;
        if !top.is_directory() || has_snapshots_off(fs, top.ino)? {
            return Ok(());
        }
        let mut walk = TreeWalk::new(top.ino, ());
        while let Some(step) = walk.next_step(fs)? {
            if let WalkStep::Entry(key, entry) = step {
                self.count_entry(fs, &key, entry.ino, count_inode)?;
                if entry.is_directory() && !has_snapshots_off(fs, entry.ino)? {
                    walk.enter(entry.ino, ())?;
                }
                progress(FileProgress::default())?;
            }
        }
        Ok(())
    }

    fn count_entry(
        &mut self,
        fs: &Fs,
        key: &EntryKey,
        ino: Ino,
        count_inode: &mut dyn FnMut(&mut Self, &InMemoryInode) -> bool,
    ) -> FsResult<()> {
        let node = match fs.stat(ino) {
            Err(error) if error.is_stale() => return Ok(()),
            node => node?,
        };
        self.files += 1;
        self.metadata_bytes += METADATA_BYTES_PER_FILE + key.name.len() as u64;
        if !count_inode(self, &node) {
            return Ok(());
        }
        for (name, value) in xattr::get_all(&fs.volume.metadata_view(), &node)? {
            self.metadata_bytes += (name.len() + value.len()) as u64 + METADATA_BYTES_PER_EXTENT;
        }
        if node.kind().is_symlink() {
            self.metadata_bytes += node.inode.size;
        }
        let mut next = (node.inode.filled > 0).then_some(0);
        while let Some(start) = next.take() {
            let mut count = 0;
            fs.volume
                .metadata_view()
                .scan_extents(ino, start..u64::MAX, |offset, extent| {
                    count += 1;
                    if count < EXTENTS_PER_LOCK_HOLD {
                        return ControlFlow::Continue(());
                    }
                    next = Some(offset + extent.len);
                    ControlFlow::Break(())
                })?;
            self.metadata_bytes += count * METADATA_BYTES_PER_EXTENT;
        }
        Ok(())
    }
}
