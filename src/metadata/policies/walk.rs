//! Sets and removes policies, and walks the folder to update the inodes below it.
//!
//! Programs may change the tree during a walk. That is safe because every inode that gains a name
//! is updated at once, and a directory that is updated joins the walk's queue. So each inode that
//! is out of date lies below an entry that the queue has yet to visit.

use std::ops::ControlFlow;

use crate::error::Result;
use crate::format::ids::Ino;
use crate::format::key::Key;
use crate::format::policy::{
    LeftOut, LeftOutKey, Policy, PolicyChange, PolicyChangeKey, PolicyKey, PolicyWalkKey,
};
use crate::format::tree::{Inode, InodeKey, OrphanKey};
use crate::metadata::past::continue_if;
use crate::metadata::{MetadataLookup, Txn};

/// How many entries of a directory the walk visits between two checks of whether its transaction
/// should end.
const ENTRIES_PER_BATCH: usize = 128;

/// Whether [`Txn::set_policy`] made its change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PolicyEditOutcome {
    Done,
    /// Nothing was changed, because the walk of an earlier change must be finished first.
    WalkUnfinished,
}

impl Txn<'_> {
    /// Returns the folder's own policy, as it was when the transaction began.
    pub fn policy_of(&self, folder: Ino) -> Option<Policy> {
        self.policies.lock().policy_of(folder)
    }

    pub fn is_changing_a_policy(&self) -> bool {
        self.policies.lock().unfinished_change().is_some()
    }

    /// Gives a live folder a policy, or with `None` takes its policy away. If the inodes below it
    /// must be updated, this begins a walk, which [`Self::continue_policy_walk`] carries out.
    pub fn set_policy(&mut self, folder: Ino, policy: Option<Policy>) -> Result<PolicyEditOutcome> {
        let old = self.policy_of(folder);
        let inherited = |policy: Option<Policy>| policy.map(|policy| policy.has_snapshots_off);
        if inherited(old) != inherited(policy) {
            if self.is_changing_a_policy() {
                return Ok(PolicyEditOutcome::WalkUnfinished);
            }
            let is_removal = policy.is_none();
            self.put(&PolicyChangeKey {}, &PolicyChange { folder, is_removal });
            self.put(&PolicyWalkKey { directory: folder }, &0);
        }
        if old != policy {
            self.put_policy_and_mark(folder, policy.unwrap_or_default())?;
        }
        Ok(PolicyEditOutcome::Done)
    }

    /// Stores the policy of a folder, and marks the folder if snapshots are to show it as empty.
    /// This is all that it takes to give a policy to an empty folder.
    pub fn put_policy_and_mark(&mut self, folder: Ino, policy: Policy) -> Result<()> {
        self.put(&PolicyKey { folder }, &policy);
        let key = LeftOutKey { ino: folder };
        match (self.get(&key)?, policy.has_snapshots_off) {
            (None, true) => self.put(&key, &LeftOut::Entries),
            (Some(LeftOut::Entries), false) => self.delete(&key),
            _ => {}
        }
        Ok(())
    }

    /// Does one step of the unfinished walk, if there is one, and returns how many directory
    /// entries it visited.
    pub fn continue_policy_walk(&mut self) -> Result<u64> {
        let Some(change) = self.policies.lock().unfinished_change() else {
            return Ok(0);
        };
        let mut visited = 0;
        loop {
            let mut next = None;
            self.scan_all_of_key_type(&PolicyWalkKey::default(), |key, cookie| {
                next = Some((key, cookie));
                ControlFlow::Break(())
            })?;
            let Some((key, cookie)) = next else {
                self.finish_policy_change(change)?;
                return Ok(visited);
            };
            visited += self.update_next_entries(&key, cookie)?;
            if self.should_yield_lock() {
                return Ok(visited);
            }
        }
    }

    /// Updates the inodes of one batch of a directory's entries, from `cookie` on. Returns how many
    /// entries that was.
    fn update_next_entries(&mut self, key: &PolicyWalkKey, cookie: u64) -> Result<u64> {
        let scope = self.scope_inside(key.directory)?;
        let mut entries = Vec::new();
        self.scan_directory(key.directory, cookie, |cookie, listed| {
            entries.push((cookie, listed.ino));
            continue_if(entries.len() < ENTRIES_PER_BATCH)
        })?;
        match entries.get(ENTRIES_PER_BATCH - 1) {
            Some((last, _)) => self.put(key, &last.saturating_add(1)),
            None => self.delete(key),
        }
        for &(_, ino) in &entries {
            self.update_inode(ino, |txn, inode| txn.inherit_policy(ino, inode, scope))?;
        }
        Ok(entries.len() as u64)
    }

    /// Loads the inode `ino` if it exists, calls `update` on it, and saves it if that changed it.
    pub(in crate::metadata) fn update_inode(
        &mut self,
        ino: Ino,
        update: impl FnOnce(&mut Self, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        if let Some(old) = self.get(&InodeKey { ino })? {
            let mut inode = old.clone();
            update(self, &mut inode)?;
            if inode != old {
                self.put(&InodeKey { ino }, &inode);
            }
        }
        Ok(())
    }

    fn finish_policy_change(&mut self, change: PolicyChange) -> Result<()> {
        self.delete(&PolicyChangeKey {});
        if change.is_removal {
            self.delete_policy(change.folder)
        } else {
            self.update_orphans(|policy| policy)
        }
    }

    /// Deletes the policy of a directory that has just lost its name, if it has one.
    pub fn delete_policy_of_removed_directory(&mut self, directory: Ino) -> Result<()> {
        if self.policies.lock().has_node(directory) {
            self.delete_policy(directory)?;
        }
        Ok(())
    }

    /// Deletes the policy of `folder`, below which no inode with a name refers to it. The files
    /// that were deleted there and are still open count towards the outer policy from now on.
    fn delete_policy(&mut self, folder: Ino) -> Result<()> {
        self.delete(&PolicyKey { folder });
        let inode = self.get(&InodeKey { ino: folder })?;
        let outer = inode.and_then(|inode| inode.extras.policy);
        self.update_orphans(|policy| {
            if policy == Some(folder) {
                outer
            } else {
                policy
            }
        })
    }

    /// Updates the inodes that have no name, which no walk reaches. `new_policy` maps the policy
    /// that each records to the one that it should. Their marks for snapshots are removed, so that
    /// no mark outlasts the last folder that has snapshots off.
    fn update_orphans(&mut self, new_policy: impl Fn(Option<Ino>) -> Option<Ino>) -> Result<()> {
        let mut orphans = Vec::new();
        self.scan_all_of_key_type(&OrphanKey::default(), |key, ()| {
            orphans.push(key.ino);
            ControlFlow::Continue(())
        })?;
        for ino in orphans {
            if self.left_out_mark(ino)?.is_some() {
                self.delete(&LeftOutKey { ino });
            }
            self.update_inode(ino, |_, inode| {
                inode.extras.policy = new_policy(inode.extras.policy);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Removes the mark for snapshots from an inode whose other keys have all been deleted.
    pub fn delete_mark_of_deleted_inode(&mut self, ino: Ino) -> Result<()> {
        let key = LeftOutKey { ino };
        match self.left_out_mark(ino)? {
            // The snapshots that leave the inode out have none of its keys either way, so the mark
            // need not be saved for them. A deleted file then takes no space at all.
            Some(LeftOut::Inode) => self.set_with_secondary_index_keys(key.encode(), None)?,
            Some(_) => self.delete(&key),
            None => {}
        }
        Ok(())
    }
}
