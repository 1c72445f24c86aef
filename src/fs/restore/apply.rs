//! Carries out the plan of a restore.
//!
//! The changes here ignore the flags of `chattr` and the quotas. The first protect files from
//! programs and not from the administrator, and the second were checked for the plan as a whole.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::RestoreOutcome;
use super::compare::are_same_file;
use super::plan::{DirectoryPair, RestorePlan, has_snapshots_off};
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::policy::{Policy, PolicyKey};
use crate::format::tree::{DirectoryEntry, EntryKey, Inode, InodeKey, OrphanKey, SymlinkTargetKey};
use crate::fs::directory::{add_entry, new_inode_inheriting_nothing, remove_entry};
use crate::fs::paths::{ancestors, path_of_directory_entry};
use crate::fs::walk::{TreeWalk, WalkStep};
use crate::fs::{Fs, FsResult, InMemoryInode, KernelCacheAction, NewInodeSpec, xattr};
use crate::metadata::{MetadataLookup, Txn};
use crate::volume::{FileProgress, FileProgressCallback, KindOfSpaceNeeded};

const CHANGED_MEANWHILE: &str = "a program changed it during the restore";
const HOLDS_LEFT_OUT_FOLDER: &str =
    "a folder has this name now, and holds files that cannot be removed";

/// Why files are being restored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// For `snapshot restore`. Only a file that is in the given snapshot, as it is now, may be
    /// removed.
    Restore(Option<SnapshotGeneration>),
    /// For a rollback, which may remove any file, and must finish even on a full store.
    Rollback,
}

/// Whether a live name could be changed, or why not.
type Attempt<T> = Result<T, &'static str>;

pub(super) struct Restorer<'a> {
    fs: &'a Fs,
    purpose: Purpose,
    progress: FileProgressCallback<'a>,
    total_files: u64,
    /// For each file of the snapshot that has several names, the live file that stands for it.
    links: HashMap<Ino, Ino>,
    /// The live files in `links`.
    linked: HashSet<Ino>,
    /// The policies that the folders had when the restore began.
    policies: HashMap<Ino, Policy>,
    /// The live name that is being restored, or `None` for the root.
    top: Option<EntryKey>,
    outcome: RestoreOutcome,
}

impl<'a> Restorer<'a> {
    pub fn new(
        fs: &'a Fs,
        purpose: Purpose,
        total_files: u64,
        progress: FileProgressCallback<'a>,
    ) -> Self {
        let policies = fs.volume.policy_usage().into_iter();
        Self {
            fs,
            purpose,
            progress,
            total_files,
            links: HashMap::new(),
            linked: HashSet::new(),
            policies: policies.map(|usage| (usage.folder, usage.policy)).collect(),
            top: None,
            outcome: RestoreOutcome::default(),
        }
    }

    pub fn carry_out(mut self, plan: RestorePlan) -> FsResult<RestoreOutcome> {
        self.linked = plan.unchanged_links.values().copied().collect();
        self.links = plan.unchanged_links;
        self.top = plan.top;
        for directory in plan.left_alone {
            self.leave_alone(directory)?;
        }
        for (key, entry) in plan.removals {
            self.remove_tree(key, entry)?;
        }
        for (key, source) in plan.copies {
            self.copy_tree(&key, source)?;
        }
        for pair in plan.directories {
            self.restore_directory_attributes(pair)?;
        }
        self.outcome.left_alone.sort();
        Ok(self.outcome)
    }

    fn update<T>(&self, change: impl FnOnce(&mut Txn) -> FsResult<T>) -> FsResult<T> {
        match self.purpose {
            Purpose::Restore(_) => self
                .fs
                .volume
                .update_metadata(KindOfSpaceNeeded::Metadata, change),
            Purpose::Rollback => self.fs.volume.update_metadata_even_if_full(change),
        }
    }

    fn report_progress(&mut self) -> FsResult<()> {
        let done = self.outcome.restored + self.outcome.removed;
        let total = self.total_files;
        Ok((self.progress)(FileProgress { done, total })?)
    }

    fn leave_alone(&mut self, directory: Ino) -> FsResult<()> {
        self.outcome
            .left_alone
            .push(self.fs.path_of_directory(directory)?);
        Ok(())
    }

    /// Reports that the live name `key` could not be made what it is in the snapshot.
    fn give_up_on(&mut self, key: &EntryKey, why: &'static str) -> FsResult<()> {
        let path = path_of_directory_entry(&self.fs.volume.metadata_view(), key.clone())?;
        self.outcome
            .not_restored
            .push((path.unwrap_or(key.name.clone()), why));
        Ok(())
    }

    /// Removes a live entry, and everything below it except the folders that have snapshots off.
    fn remove_tree(&mut self, key: EntryKey, entry: DirectoryEntry) -> FsResult<()> {
        if !entry.is_directory() {
            return self.remove(&key);
        }
        if has_snapshots_off(self.fs, entry.ino)? {
            return self.leave_alone(entry.ino);
        }
        let mut walk = TreeWalk::new(entry.ino, key);
        while let Some(step) = walk.next_step(self.fs)? {
            match step {
                WalkStep::Entry(key, entry) if !entry.is_directory() => self.remove(&key)?,
                WalkStep::Entry(_, entry) if has_snapshots_off(self.fs, entry.ino)? => {
                    self.leave_alone(entry.ino)?
                }
                WalkStep::Entry(key, entry) => walk.enter(entry.ino, key)?,
                WalkStep::End(key) => self.remove(&key)?,
            }
        }
        Ok(())
    }

    /// Removes a live file or empty directory.
    fn remove(&mut self, key: &EntryKey) -> FsResult<()> {
        match self.replace_entry(key, |_| Ok(None))? {
            Ok(_) => self.outcome.removed += 1,
            // Whatever is still in the directory has been reported already, or is new.
            Err(HOLDS_LEFT_OUT_FOLDER) if self.has_left_anything() => {}
            Err(_) => self.give_up_on(key, CHANGED_MEANWHILE)?,
        }
        self.report_progress()
    }

    fn has_left_anything(&self) -> bool {
        !self.outcome.left_alone.is_empty() || !self.outcome.not_restored.is_empty()
    }

    /// Removes whatever has the live name `key`, and gives the name to the inode that `make`
    /// returns, if any, in one transaction. Returns that inode's number.
    fn replace_entry(
        &self,
        key: &EntryKey,
        make: impl FnOnce(&mut Txn) -> FsResult<Option<InMemoryInode>>,
    ) -> FsResult<Attempt<Option<Ino>>> {
        let fs = self.fs;
        let changed = self.update(|txn| {
            let mut parent = match InMemoryInode::load(txn, key.directory) {
                Ok(parent) if parent.inode.links > 0 => parent,
                Err(error) if !error.is_stale() => return Err(error),
                _ => return Ok(Err(CHANGED_MEANWHILE)),
            };
            if !self.is_at_or_below_top(txn, key)? {
                return Ok(Err(CHANGED_MEANWHILE));
            }
            let old = txn.get(key)?;
            let mut orphan = None;
            if let Some(old) = old {
                let mut node = InMemoryInode::load(txn, old.ino)?;
                if let Err(why) = self.check_removable(txn, &node)? {
                    return Ok(Err(why));
                }
                remove_entry(txn, &mut parent, key, &old, &mut node, fs.now());
                orphan = fs.save_inode_after_unlink(txn, node, key.directory)?;
            }
            let new = make(txn)?;
            let new_ino = new.as_ref().map(|node| node.ino);
            if let Some(mut node) = new {
                let cookie = old.map(|old| old.cookie);
                add_entry(txn, &mut parent, key.clone(), &mut node, cookie, fs.now())?;
                node.save(txn);
                if node.is_directory()
                    && let Some(policy) = txn.get(&PolicyKey { folder: node.ino })?
                {
                    txn.put_policy_and_mark(node.ino, policy)?;
                }
            }
            parent.save(txn);
            Ok(Ok((old.map(|old| old.ino), new_ino, orphan)))
        })?;
        let (old, new, orphan) = match changed {
            Ok(changed) => changed,
            Err(why) => return Ok(Err(why)),
        };
        fs.try_delete_orphan(orphan);
        if fs.is_referenced(key.directory) {
            fs.notify_kernel_cache(KernelCacheAction::ForgetName(
                key.directory,
                key.name.clone(),
            ));
        }
        for ino in old
            .into_iter()
            .chain(new)
            .filter(|&ino| fs.is_referenced(ino))
        {
            fs.notify_kernel_cache(KernelCacheAction::ForgetInode(ino));
        }
        Ok(Ok(new))
    }

    /// Returns whether the live name `key` is part of what is being restored. It no longer is if a
    /// program has moved its folder out.
    fn is_at_or_below_top(&self, txn: &Txn, key: &EntryKey) -> FsResult<bool> {
        let Some(top) = self.top.as_ref().filter(|&top| top != key) else {
            return Ok(true);
        };
        let above = ancestors(txn, key.directory)?;
        Ok(txn.get(top)?.is_some_and(|top| above.contains(&top.ino)))
    }

    /// Checks that removing a name of `node` loses nothing that the user has not given up.
    fn check_removable(&self, txn: &Txn, node: &InMemoryInode) -> FsResult<Attempt<()>> {
        if node.is_directory() {
            return Ok(if node.inode.size == 0 {
                Ok(())
            } else {
                Err(HOLDS_LEFT_OUT_FOLDER)
            });
        }
        let Purpose::Restore(safety) = self.purpose else {
            return Ok(Ok(()));
        };
        let saved = safety.map(|generation| {
            txn.get(&InodeKey {
                ino: node.ino.as_seen_in_snapshot(generation),
            })
        });
        let contents = |inode: &Inode| (inode.modified, inode.size, inode.filled);
        let is_saved =
            saved.transpose()?.flatten().as_ref().map(contents) == Some(contents(&node.inode));
        Ok(if is_saved {
            Ok(())
        } else {
            Err(CHANGED_MEANWHILE)
        })
    }

    /// Puts a copy of the snapshot's entry `source`, and of everything below it, at the live name
    /// `key`.
    fn copy_tree(&mut self, key: &EntryKey, source: DirectoryEntry) -> FsResult<()> {
        if !source.is_directory() {
            return self.copy_file(key, source.ino);
        }
        let Some(live) = self.copy_empty_directory(key, source.ino)? else {
            return Ok(());
        };
        let source = source.ino;
        let mut walk = TreeWalk::new(source, DirectoryPair { live, source });
        while let Some(step) = walk.next_step(self.fs)? {
            match step {
                WalkStep::Entry(EntryKey { name, .. }, entry) => {
                    let directory = walk.current().live;
                    let key = EntryKey { directory, name };
                    let source = entry.ino;
                    if !entry.is_directory() {
                        self.copy_file(&key, source)?;
                    } else if let Some(live) = self.copy_empty_directory(&key, source)? {
                        walk.enter(source, DirectoryPair { live, source })?;
                    }
                }
                WalkStep::End(pair) => self.restore_directory_attributes(pair)?,
            }
        }
        Ok(())
    }

    /// Creates an empty directory at `key` with the attributes of the snapshot's directory
    /// `source`. It gets the policy which that directory has now, under whatever name, or else the
    /// one that it had. Returns `None` if the name cannot be changed.
    pub fn copy_empty_directory(&mut self, key: &EntryKey, source: Ino) -> FsResult<Option<Ino>> {
        let fs = self.fs;
        let (original, _) = source.split_inode_and_snapshot();
        let present = self
            .policies
            .get(&original)
            .filter(|policy| !policy.has_snapshots_off)
            .copied();
        let made = self.replace_entry(key, |txn| {
            let node = new_inode_like(fs, txn, source)?;
            if let Some(policy) = present.or(txn.get(&PolicyKey { folder: source })?) {
                txn.put(&PolicyKey { folder: node.ino }, &policy);
            }
            Ok(Some(node))
        })?;
        self.count_copy(key, made)
    }

    fn count_copy(&mut self, key: &EntryKey, made: Attempt<Option<Ino>>) -> FsResult<Option<Ino>> {
        match made {
            Ok(_) => self.outcome.restored += 1,
            Err(why) => self.give_up_on(key, why)?,
        }
        self.report_progress()?;
        Ok(made.ok().flatten())
    }

    /// Puts a copy of the snapshot's file `source` at `key`, or a link if it has been copied
    /// already.
    fn copy_file(&mut self, key: &EntryKey, source: Ino) -> FsResult<()> {
        let fs = self.fs;
        let source = fs.stat(source)?;
        let held = match self
            .file_to_link_to(&source)?
            .map(|ino| fs.lookup_by_ino(ino))
        {
            Some(Ok(node)) => node.ino,
            Some(Err(error)) if !error.is_stale() => return Err(error),
            _ => self.make_unnamed_copy(&source)?,
        };
        let made = self.replace_entry(key, |txn| {
            let node = InMemoryInode::load(txn, held)?;
            if node.inode.links == 0 {
                txn.delete(&OrphanKey { ino: held });
            }
            Ok(Some(node))
        });
        fs.release_inode_refs(held, 1);
        if self.count_copy(key, made?)?.is_some() && source.inode.links > 1 {
            self.links.insert(source.ino, held);
            self.linked.insert(held);
        }
        Ok(())
    }

    /// Returns the live file that stands for the snapshot's file `source`, if there is one. That
    /// may be the original, if it is unchanged apart from having lost some of its names.
    fn file_to_link_to(&self, source: &InMemoryInode) -> FsResult<Option<Ino>> {
        let (original, _) = source.ino.split_inode_and_snapshot();
        let known = self.links.get(&source.ino).copied();
        if known.is_some() || source.inode.links <= 1 || self.linked.contains(&original) {
            return Ok(known);
        }
        let original = match self.fs.stat(original) {
            Err(error) if error.is_stale() => return Ok(None),
            original => original?,
        };
        let is_unchanged = original.inode.links > 0
            && are_same_file(self.fs, source, &original)?
            && self
                .paths_of(original.ino)?
                .is_subset(&self.paths_of(source.ino)?);
        Ok(is_unchanged.then_some(original.ino))
    }

    /// Returns the paths of a file from the root of its own tree, which may be a snapshot.
    fn paths_of(&self, ino: Ino) -> FsResult<BTreeSet<Option<Vec<u8>>>> {
        let view = self.fs.volume.metadata_view();
        let names = view.directory_entries_for_inode(ino)?.into_iter();
        names
            .map(|key| Ok(path_of_directory_entry(&view, key)?))
            .collect()
    }

    /// Makes a complete copy of the snapshot's file `source` that has no name, and takes a
    /// reference to it.
    fn make_unnamed_copy(&mut self, source: &InMemoryInode) -> FsResult<Ino> {
        let fs = self.fs;
        let ino = self.update(|txn| {
            let mut node = new_inode_like(fs, txn, source.ino)?;
            node.inode.size = source.inode.size;
            node.save(txn);
            fs.inode_refs.increment(node.ino);
            fs.record_orphan_in_metadata(txn, node.ino);
            Ok(node.ino)
        })?;
        self.share_extents(source, ino)
            .inspect_err(|_| fs.release_inode_refs(ino, 1))
            .map(|()| ino)
    }

    /// Gives the empty file `ino` all the extents of `source`.
    fn share_extents(&mut self, source: &InMemoryInode, ino: Ino) -> FsResult<()> {
        let mut offset = 0;
        while source.inode.filled > 0 && offset < source.inode.size {
            offset += self.update(|txn| {
                // Fail if the source has been deleted as lost, since it would read as a hole.
                InMemoryInode::load(txn, source.ino)?;
                let (len, filled) =
                    txn.clone_extents((source.ino, offset), ino, offset..source.inode.size)?;
                let mut node = InMemoryInode::load(txn, ino)?;
                node.inode.filled = node.inode.filled.saturating_add_signed(filled);
                node.save(txn);
                Ok(len)
            })?;
            self.report_progress()?;
        }
        Ok(())
    }

    fn restore_directory_attributes(&mut self, pair: DirectoryPair) -> FsResult<()> {
        let fs = self.fs;
        self.update(|txn| {
            let Some(inode) = txn.get(&InodeKey { ino: pair.live })? else {
                return Ok(());
            };
            let mut node = InMemoryInode {
                ino: pair.live,
                inode,
            };
            copy_attributes(txn, &InMemoryInode::load(txn, pair.source)?, &mut node)?;
            node.inode.changed = fs.now();
            node.save(txn);
            Ok(())
        })?;
        if fs.is_referenced(pair.live) {
            fs.notify_kernel_cache(KernelCacheAction::ForgetInode(pair.live));
        }
        Ok(())
    }
}

/// Builds an empty inode with the type and attributes of `source`. The caller must save it.
fn new_inode_like(fs: &Fs, txn: &mut Txn, source: Ino) -> FsResult<InMemoryInode> {
    let source = InMemoryInode::load(txn, source)?;
    let mut target = None;
    if source.kind().is_symlink() {
        target = txn.get(&SymlinkTargetKey { ino: source.ino })?;
    }
    let spec = NewInodeSpec {
        mode: source.inode.mode,
        device: source.inode.device,
        target: &target.unwrap_or_default(),
        ..NewInodeSpec::default()
    };
    let mut node = new_inode_inheriting_nothing(txn, &spec, fs.now())?;
    node.inode.born = source.inode.born;
    copy_attributes(txn, &source, &mut node)?;
    Ok(node)
}

/// Gives `node` the permissions, owner, times, flags and extended attributes of `source`. The
/// caller must save it.
fn copy_attributes(
    txn: &mut Txn,
    source: &InMemoryInode,
    node: &mut InMemoryInode,
) -> FsResult<()> {
    let inode = &mut node.inode;
    inode.mode = source.inode.mode;
    inode.uid = source.inode.uid;
    inode.gid = source.inode.gid;
    inode.accessed = source.inode.accessed;
    inode.modified = source.inode.modified;
    inode.extras.flags = source.inode.extras.flags;
    xattr::remove_all(txn, node)?;
    node.inode.attributes = 0;
    for (name, value) in xattr::get_all(txn, source)? {
        xattr::put(txn, node, &name, &value)?;
    }
    Ok(())
}
