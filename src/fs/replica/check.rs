//! Checks that the tree which a transfer has built is one that the filesystem could have built, and
//! puts its inodes under their policies.
//!
//! The shown snapshot was such a tree, so only the inodes that differ from it are visited.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::BetweenSteps;
use crate::error::Result;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::segment::ExtentKey;
use crate::format::stream::invalid_stream_error;
use crate::format::tree::InodeKey;
use crate::fs::{Fs, InMemoryInode, xattr};
use crate::index::Index;
use crate::metadata::{MetadataLookup, SnapshotPair, SnapshotReader};
use crate::volume::KindOfSpaceNeeded;

const LIVE: Option<SnapshotGeneration> = Some(SnapshotGeneration::LIVE_FILESYSTEM);
/// How many directories are remembered as being below the root, so that the way up is not repeated.
const MAX_REMEMBERED_DIRECTORIES: usize = 1 << 20;

fn require_valid(is_valid: bool, why: &str) -> Result<()> {
    is_valid
        .then_some(())
        .ok_or_else(|| invalid_stream_error(why))
}

impl Fs {
    /// Calls `visit` with each batch of the inodes that may differ between two snapshots. No lock
    /// is held during the call.
    pub fn for_each_batch_of_changed_inodes(
        &self,
        from: Option<SnapshotGeneration>,
        to: Option<SnapshotGeneration>,
        mut visit: impl FnMut(BTreeSet<Ino>) -> Result<()>,
    ) -> Result<()> {
        let mut next = Some(Ino::default());
        while let Some(first) = next {
            let inodes;
            (inodes, next) = SnapshotPair::new(self.volume.metadata_view().index(), from, to)?
                .next_changed_inodes(first)?;
            visit(inodes)?;
        }
        Ok(())
    }

    /// Fails unless the live tree is consistent. `shown` is the snapshot that it was built from.
    pub(super) fn check_received_tree(
        &self,
        shown: SnapshotGeneration,
        between_steps: BetweenSteps,
    ) -> Result<()> {
        let mut below_root = HashSet::new();
        self.for_each_batch_of_changed_inodes(Some(shown), LIVE, |inodes| {
            let view = self.volume.metadata_view();
            for ino in inodes {
                if let Some(inode) = MetadataLookup::get(view.index(), &InodeKey { ino })? {
                    check_inode(view.index(), &InMemoryInode { ino, inode }, &mut below_root)?;
                }
            }
            drop(view);
            between_steps()
        })?;
        for usage in self
            .volume
            .policy_usage()
            .iter()
            .filter(|usage| usage.policy.has_snapshots_off)
        {
            let folder = MetadataLookup::get(
                self.volume.metadata_view().index(),
                &InodeKey { ino: usage.folder },
            )?;
            require_valid(
                folder.is_some_and(|folder| folder.size == 0),
                "it has files in a folder that has snapshots off",
            )?;
        }
        Ok(())
    }

    /// Makes each inode of the live tree record the policy that it is under.
    pub(super) fn put_received_inodes_under_policies(
        &self,
        shown: SnapshotGeneration,
        between_steps: BetweenSteps,
    ) -> Result<()> {
        let view = self.volume.metadata_view();
        let pair = SnapshotPair::new(view.index(), Some(shown), LIVE)?;
        let policies =
            |side: Option<SnapshotReader>| side.map_or(Ok(BTreeMap::new()), |side| side.policies());
        let (old, new) = (policies(pair.from)?, policies(pair.to)?);
        drop(view);
        if old.is_empty() && new.is_empty() {
            return Ok(());
        }
        // The inodes that have not changed need a visit only if a folder has gained or lost a
        // policy, or has moved under another one. A folder that is new or gone has no such inodes
        // of its own.
        let mut affects_unchanged_inodes = false;
        let mut recompute = |from| -> Result<bool> {
            self.for_each_batch_of_changed_inodes(from, LIVE, |inodes| {
                self.volume
                    .update_metadata(KindOfSpaceNeeded::Metadata, |txn| -> Result<_> {
                        txn.allow_changes_to_replica();
                        for &ino in &inodes {
                            if txn.get(&InodeKey { ino })?.is_none() {
                                continue;
                            }
                            txn.recompute_inheritance(ino)?;
                            let [before, after] = [ino.as_seen_in_snapshot(shown), ino]
                                .map(|ino| txn.get(&InodeKey { ino }));
                            if let Some((before, after)) = before?
                                .zip(after?)
                                .filter(|(before, _)| before.is_directory())
                            {
                                affects_unchanged_inodes |= before.extras.policy
                                    != after.extras.policy
                                    || old.contains_key(&ino) != new.contains_key(&ino);
                            }
                        }
                        Ok(())
                    })?;
                between_steps()
            })?;
            Ok(affects_unchanged_inodes)
        };
        if recompute(Some(shown))? {
            return recompute(None).map(drop);
        }
        Ok(())
    }
}

fn check_inode(index: &Index, node: &InMemoryInode, below_root: &mut HashSet<Ino>) -> Result<()> {
    let InMemoryInode { ino, ref inode } = *node;
    require_valid(inode.links > 0, "it leaves a file without a name")?;
    if inode.attributes > 0 {
        let listed: usize = xattr::names(index, node)?
            .iter()
            .map(|name| name.len() + 1)
            .sum();
        require_valid(
            listed <= xattr::MAX_LISTXATTR_BYTES,
            "it gives a file too many attributes",
        )?;
    }
    if inode.filled > 0 {
        let last = MetadataLookup::last_entry_at_or_before(
            index,
            &ExtentKey {
                ino,
                offset: u64::MAX,
            },
        )?;
        let fits = last.is_none_or(|(key, extent)| key.offset + extent.len <= inode.size);
        require_valid(fits, "it has data past the end of a file")?;
    }
    if !node.is_directory() || ino == Ino::ROOT {
        return Ok(());
    }
    let names = index.directory_entries_for_inode(ino)?;
    require_valid(
        matches!(&names[..], [only] if only.directory == inode.parent),
        "it gives a folder no name, or several",
    )?;
    let mut path = HashSet::from([ino]);
    let mut above = inode.parent;
    while above != Ino::ROOT && !below_root.contains(&above) {
        let parent =
            MetadataLookup::get(index, &InodeKey { ino: above })?.filter(|_| path.insert(above));
        above = parent
            .ok_or_else(|| invalid_stream_error("it cuts a folder off from the root"))?
            .parent;
    }
    if below_root.len() > MAX_REMEMBERED_DIRECTORIES {
        below_root.clear();
    }
    below_root.extend(path);
    Ok(())
}
