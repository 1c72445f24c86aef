//! Gives folders their policies, and enforces and shows their quotas.

use rustix::io::Errno;

use super::directory::load_directory;
use super::error::require;
use super::{Fs, FsResult, FsUsage};
use crate::coding::Compression;
use crate::error::{Error, ErrorKind, Result};
use crate::format::feature::Feature;
use crate::format::ids::Ino;
use crate::format::policy::Policy;
use crate::metadata::{PolicyEditOutcome, Txn};
use crate::volume::{FileProgress, FileProgressCallback};

/// A change to a folder's policy. A field that is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PolicyEdit {
    pub quota: Option<Option<u64>>,
    /// `Some(None)` leaves the compression to the outer policies and the store's setting.
    pub compression: Option<Option<Compression>>,
    pub has_snapshots_off: Option<bool>,
}

impl PolicyEdit {
    pub fn applied_to(self, policy: Policy) -> Policy {
        let level = |compression: Compression| compression.level().unwrap_or(0);
        Policy {
            quota: self.quota.unwrap_or(policy.quota),
            compression: self
                .compression
                .map_or(policy.compression, |choice| choice.map(level)),
            has_snapshots_off: self.has_snapshots_off.unwrap_or(policy.has_snapshots_off),
        }
    }
}

/// Fails with `EDQUOT` if the inodes that `txn` has saved take a folder past its quota, or further
/// past it.
pub(super) fn require_within_quotas(txn: &Txn) -> FsResult<()> {
    require(!txn.exceeds_a_quota(), Errno::DQUOT)
}

impl Fs {
    /// Changes the policy of a live folder, or with `None` takes it away, and updates all inodes
    /// below the folder. If `progress` interrupts that, the store finishes it in the background.
    /// The caller must commit to make the change durable.
    pub fn set_policy(
        &self,
        folder: Ino,
        edit: Option<PolicyEdit>,
        progress: FileProgressCallback,
    ) -> Result<()> {
        self.volume
            .require_format_feature(Feature::Policies, "a folder's policy")?;
        self.require_not_replica()?;
        if !folder.is_in_live_filesystem() {
            return Err(Error::refused(
                "a folder in a snapshot cannot have a policy; name the folder itself",
            ));
        }
        loop {
            // Raising or removing a quota must work on a full store.
            let begin = |txn: &mut Txn| edit_policy(txn, folder, edit);
            let outcome = self.volume.update_metadata_even_if_full(begin);
            let outcome = outcome.map_err(|error| error.into_error("give it a policy"))?;
            let change = self.volume.unfinished_policy_change();
            let is_done = outcome == PolicyEditOutcome::Done;
            if let Some(change) = change.filter(|change| !is_done || change.folder == folder) {
                match self.finish_policy_change_of(change.folder, progress) {
                    // The change is in force, and the store finishes the walk once it has the
                    // space.
                    Err(error) if is_done && error.kind() == ErrorKind::NoSpace => {}
                    walked => walked?,
                }
            }
            if is_done {
                return Ok(());
            }
        }
    }

    /// Finishes the change of policy that has begun on `folder`.
    fn finish_policy_change_of(&self, folder: Ino, progress: FileProgressCallback) -> Result<()> {
        let total = self.count_entries_below(folder, u64::MAX, progress)?;
        self.volume
            .finish_policy_change(&mut |done| progress(FileProgress { done, total }))
    }

    /// Returns the figures for `statfs` on the inode `ino`. Under a quota, the size is that of the
    /// smallest one around it, and the free space is the least that any of them leaves.
    pub fn usage_at(&self, ino: Ino) -> FsResult<FsUsage> {
        let mut usage = self.usage()?;
        for folder in self.volume.policies_around(ino)? {
            if let Some(quota) = folder.policy.quota {
                usage.total_bytes = usage.total_bytes.min(quota);
                usage.free_bytes = usage
                    .free_bytes
                    .min(quota.saturating_sub(folder.used_bytes));
            }
        }
        Ok(usage)
    }
}

/// Applies `edit` to the policy of `folder`, or with `None` begins to remove the policy.
fn edit_policy(
    txn: &mut Txn,
    folder: Ino,
    edit: Option<PolicyEdit>,
) -> FsResult<PolicyEditOutcome> {
    let parent = load_directory(txn, folder)?.inode.parent;
    if edit.is_some_and(|edit| edit.has_snapshots_off == Some(false))
        && folder != Ino::ROOT
        && txn.scope_inside(parent)?.has_snapshots_off
    {
        let message = "snapshots show a folder above this one as empty, so they cannot have this one; \
                       `lrcfs-admin folder list` shows which";
        return Err(Error::refused(message).into());
    }
    let policy = edit.map(|edit| edit.applied_to(txn.policy_of(folder).unwrap_or_default()));
    Ok(txn.set_policy(folder, policy)?)
}
