//! Checks the policies' usage and the reserved space against the inodes, as part of a scrub.
//!
//! The recount adds up the inodes in the order of their numbers, in short steps. A transaction that
//! changes an inode which has already been counted adds the difference to the recount as well. So
//! the result is exact even while programs write.

use super::PolicyTable;
use super::inherit::inheritance_from_all_names;
use super::usage::{InodeUsage, UsageTotals};
use crate::error::Result;
use crate::format::ids::Ino;
use crate::format::policy::LeftOutKey;
use crate::format::tree::{Inode, InodeKey};
use crate::index::Index;
use crate::metadata::audit::{KEYS_PER_LOCK_HOLD, fail_audit_unless};
use crate::metadata::past::continue_if;
use crate::metadata::reservations::reserved_bytes_within;
use crate::metadata::{MetadataLookup, MetadataStore};

/// The state of a running recount.
#[derive(Default)]
pub(super) struct Recount {
    /// The inodes with lower numbers have been counted.
    next_ino: Ino,
    totals: UsageTotals,
}

impl Recount {
    /// Notes that the inode `ino` has gained `usage`.
    pub fn note_change(&mut self, ino: Ino, usage: InodeUsage) {
        if ino < self.next_ino {
            self.totals.add(usage);
        }
    }
}

impl MetadataStore {
    /// Fails if an inode records the wrong policy, or if a total differs from the sum over the
    /// inodes. Does nothing if another thread is doing the same.
    pub(in crate::metadata) fn audit_policy_usage(
        &self,
        between_steps: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let mut table = self.policies.lock();
        if table.recount.is_some() {
            return Ok(());
        }
        table.recount = Some(Recount::default());
        drop(table);
        let outcome = loop {
            match between_steps().and_then(|()| self.recount_next_inodes()) {
                Ok(true) => {}
                finished => break finished,
            }
        };
        self.policies.lock().recount = None;
        outcome.map(drop)
    }

    /// Counts and checks the next batch of inodes. After the last batch, compares the totals and
    /// returns false.
    fn recount_next_inodes(&self) -> Result<bool> {
        let view = self.view();
        let recount = |table: &PolicyTable| table.recount.as_ref().map(|recount| recount.next_ino);
        let ino = recount(&self.policies.lock()).unwrap_or_default();
        let mut inodes = Vec::new();
        view.scan_all_of_key_type(&InodeKey { ino }, |key, inode| {
            inodes.push((key.ino, inode));
            continue_if(inodes.len() < KEYS_PER_LOCK_HOLD)
        })?;
        for (ino, inode) in &inodes {
            self.check_inode(view.index(), *ino, inode)?;
        }
        let table = &mut *self.policies.lock();
        let recount = table.recount.get_or_insert_default();
        for (ino, inode) in &inodes {
            recount.totals.add(InodeUsage::of(inode));
            recount.next_ino = Ino(ino.0.saturating_add(1));
        }
        if inodes.len() == KEYS_PER_LOCK_HOLD {
            return Ok(true);
        }
        let totals = &recount.totals;
        let agrees = totals.bytes == table.own_bytes && totals.reserved == table.reserved_bytes;
        fail_audit_unless(agrees, || {
            "the usage of a folder, or the reserved space, differs from that of the files"
                .to_owned()
        })?;
        Ok(false)
    }

    /// Fails if an inode's count of reserved bytes, its policy or its mark for snapshots is wrong.
    fn check_inode(&self, index: &Index, ino: Ino, inode: &Inode) -> Result<()> {
        let reserved = inode.extras.reserved;
        if reserved > 0 {
            let found = reserved_bytes_within(index, ino, 0..u64::MAX)?;
            fail_audit_unless(found == reserved, || {
                format!("inode {} has {found} bytes reserved, not {reserved}", ino.0)
            })?;
        }
        let table = self.policies.lock();
        let is_settled = table.unfinished_change().is_none() && self.substitute().is_none();
        let has_no_policies = table.has_no_policies();
        drop(table);
        if !is_settled || inode.links == 0 {
            return Ok(());
        }
        let is_right = if has_no_policies {
            inode.extras.policy.is_none()
        } else {
            let mark = MetadataLookup::get(index, &LeftOutKey { ino })?;
            inheritance_from_all_names(index, &self.policies, ino)? == (inode.extras.policy, mark)
        };
        fail_audit_unless(is_right, || {
            format!("inode {} is under the wrong policy", ino.0)
        })
    }
}
