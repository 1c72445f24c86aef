//! Sets the folders' policies, and reports their usage.
//!
//! [`crate::metadata`] does the work on the keys. This module reserves the space for each step of a
//! walk, and runs the steps: for a command, before a snapshot, and otherwise in the background.

use std::sync::atomic::Ordering;

use super::Volume;
use crate::coding::Compression;
use crate::error::{ErrorKind, Result};
use crate::format::ids::Ino;
use crate::format::policy::PolicyChange;
use crate::format::tree::InodeKey;
use crate::metadata::{MetadataLookup, MetadataStore, PolicyUsage};
use crate::pool::KindOfSpaceNeeded;

/// How many files a command has dealt with, of about `total`. Both are 0 while it is still
/// counting.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FileProgress {
    pub done: u64,
    pub total: u64,
}

/// Is called between the steps of work that goes file by file, with no lock held. Its error
/// interrupts the work.
pub(crate) type FileProgressCallback<'a> = &'a mut dyn FnMut(FileProgress) -> Result<()>;

/// What the policies say about the new data of one file.
#[derive(Clone, Copy, Default)]
pub(super) struct NewDataPolicy {
    /// The compression that overrides the store's setting, if any.
    pub compression: Option<Compression>,
    pub has_snapshots_off: bool,
}

impl NewDataPolicy {
    /// Looks up the policies of the file `ino`, which may be in a snapshot.
    pub fn of_file(metadata: &MetadataStore, ino: Ino) -> Result<Self> {
        if metadata.policies.lock().has_no_policies() {
            return Ok(Self::default());
        }
        let inode = metadata.view().get(&InodeKey { ino })?;
        let nearest = inode.and_then(|inode| inode.extras.policy);
        let table = metadata.policies.lock();
        let level = table
            .chain(nearest)
            .find_map(|(_, policy)| policy.compression);
        Ok(Self {
            compression: level.map(Compression::from_policy_level),
            has_snapshots_off: table.has_snapshots_off_under(nearest),
        })
    }
}

impl Volume {
    /// Returns every folder that has a policy, with its usage.
    pub fn policy_usage(&self) -> Vec<PolicyUsage> {
        self.core.metadata.policies.lock().usage_of_all()
    }

    /// Returns the policies that count the bytes of a live inode, or of the files in a live
    /// directory, from the inside out.
    pub fn policies_around(&self, ino: Ino) -> Result<Vec<PolicyUsage>> {
        let policies = &self.core.metadata.policies;
        if policies.lock().has_no_policies() || !ino.is_in_live_filesystem() {
            return Ok(Vec::new());
        }
        let view = self.metadata_view();
        let nearest = match view.get(&InodeKey { ino })? {
            Some(inode) if inode.is_directory() => view.scope_inside(ino)?.policy,
            inode => inode.and_then(|inode| inode.extras.policy),
        };
        Ok(policies.lock().usage_of_chain(nearest))
    }

    /// Returns a folder that `changes` would take past its quota, with the usage that it would
    /// have. Each change is a file's nearest policy, and the bytes that the file gains.
    pub fn find_exceeded_quota(
        &self,
        changes: impl IntoIterator<Item = (Ino, i64)>,
    ) -> Option<PolicyUsage> {
        self.core
            .metadata
            .policies
            .lock()
            .find_exceeded_quota(changes)
    }

    /// Returns the change of policy that has not reached all files yet, if there is one.
    pub fn unfinished_policy_change(&self) -> Option<PolicyChange> {
        self.core.metadata.policies.lock().unfinished_change()
    }

    /// Finishes the change of policy that is in progress, if there is one. `between_steps` is told
    /// how many directory entries have been visited since this call began.
    pub fn finish_policy_change(
        &self,
        between_steps: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<()> {
        let visited = || self.policy_walk_entries.load(Ordering::Relaxed);
        let before = visited();
        while self.continue_policy_change()? {
            between_steps(visited() - before)?;
        }
        Ok(())
    }

    /// Does one step of the change of policy that is in progress. Returns false if there is none.
    fn continue_policy_change(&self) -> Result<bool> {
        if self.unfinished_policy_change().is_none() {
            return Ok(false);
        }
        let visited = self.update_metadata(KindOfSpaceNeeded::Metadata, |txn| {
            txn.continue_policy_walk()
        })?;
        self.policy_walk_entries
            .fetch_add(visited, Ordering::Relaxed);
        Ok(true)
    }

    /// Like [`Self::continue_policy_change`], for the background thread. It does nothing while the
    /// store is too full, so that the thread can go on to free space.
    pub(super) fn continue_policy_change_if_space_allows(&self) -> Result<bool> {
        if self.unfinished_policy_change().is_none() {
            return Ok(false);
        }
        let reserved = self
            .checkpoints
            .reserve_metadata_space(KindOfSpaceNeeded::Metadata);
        let visited = match reserved {
            Err(error) if error.kind() == ErrorKind::NoSpace => return Ok(false),
            reserved => self.transact(&reserved?, |txn| txn.continue_policy_walk())?,
        };
        self.policy_walk_entries
            .fetch_add(visited, Ordering::Relaxed);
        Ok(true)
    }
}
