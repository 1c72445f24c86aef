//! Derives each policy's usage, and the total of reserved space, from the inodes.

use std::collections::HashMap;
use std::ops::ControlFlow;

use super::table::{PolicyNode, PolicyTable, add_to_sum};
use crate::error::Result;
use crate::format::codec;
use crate::format::ids::Ino;
use crate::format::key::Key;
use crate::format::policy::{PolicyChangeKey, PolicyKey, PolicyUsageKey};
use crate::format::tree::{Inode, InodeKey, ReservedBytesKey};
use crate::index::{Changes, Index};
use crate::lock::Mutex;
use crate::metadata::Txn;
use crate::metadata::txn::TypedIndexReader;

/// What one inode adds to the totals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct InodeUsage {
    pub policy: Option<Ino>,
    /// The bytes that count towards `policy`, or 0 if there is no policy.
    pub bytes: i64,
    pub reserved: i64,
}

impl InodeUsage {
    pub fn of(inode: &Inode) -> Self {
        let policy = inode.extras.policy;
        Self {
            policy,
            bytes: policy.map_or(0, |_| inode.counted_bytes() as i64),
            reserved: inode.extras.reserved as i64,
        }
    }

    /// Returns the usage of an encoded inode. One that cannot be decoded counts for nothing, so
    /// that it does not keep the rest of the store from being used.
    fn of_encoded(value: &[u8]) -> Self {
        codec::decode(value).map_or_else(|_| Self::default(), |inode| Self::of(&inode))
    }

    fn minus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_sub(other.bytes),
            reserved: self.reserved.wrapping_sub(other.reserved),
            ..self
        }
    }

    fn negated(self) -> Self {
        Self {
            policy: self.policy,
            ..Self::default()
        }
        .minus(self)
    }
}

/// The bytes under each policy, and the reserved bytes, summed over some inodes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct UsageTotals {
    pub(super) bytes: HashMap<Ino, u64>,
    pub(super) reserved: u64,
}

impl UsageTotals {
    pub(super) fn add(&mut self, usage: InodeUsage) {
        if let Some(folder) = usage.policy {
            add_to_sum(&mut self.bytes, folder, usage.bytes);
        }
        self.reserved = self.reserved.wrapping_add_signed(usage.reserved);
    }

    pub fn add_encoded_inode(&mut self, value: &[u8]) {
        self.add(InodeUsage::of_encoded(value));
    }

    /// Returns the derived keys that hold these totals.
    pub fn to_keys(&self) -> Changes {
        let usage = self.bytes.iter();
        let usage = usage.map(|(&folder, &bytes)| (PolicyUsageKey { folder }.encode(), bytes));
        usage
            .chain([(ReservedBytesKey {}.encode(), self.reserved)])
            .map(|(key, sum)| (key.into(), encode_unless_zero(sum)))
            .collect()
    }

    /// Returns the derived keys that must change when `changes` from the journal are applied to
    /// `index`.
    pub fn keys_after_replay(index: &Index, changes: &Changes) -> Result<Changes> {
        let raw = TypedIndexReader(index);
        let mut totals = Self {
            bytes: HashMap::new(),
            reserved: raw.get(&ReservedBytesKey {})?.unwrap_or(0),
        };
        raw.scan_all_of_key_type(&PolicyUsageKey::default(), |key, bytes| {
            totals.bytes.insert(key.folder, bytes);
            ControlFlow::Continue(())
        })?;
        let before = totals.clone();
        let counted_nothing = before == Self::default();
        for (key, value) in changes.iter().filter(|(key, _)| key[0] == InodeKey::TAG) {
            if !counted_nothing && let Some(old) = index.get(key, InodeUsage::of_encoded)? {
                totals.add(old.negated());
            }
            if let Some(value) = value {
                totals.add_encoded_inode(value);
            }
        }
        if totals == before {
            return Ok(Changes::new());
        }
        for &folder in before.bytes.keys() {
            totals.bytes.entry(folder).or_default();
        }
        Ok(totals.to_keys())
    }
}

fn encode_unless_zero(sum: u64) -> Option<Vec<u8>> {
    (sum != 0).then(|| codec::encode(&sum))
}

/// Collects what a transaction changes about policies and usage, until the transaction ends.
#[derive(Default)]
pub(crate) struct UsageChanges {
    /// What each changed inode has gained, or with negative numbers, lost.
    inodes: Vec<(Ino, InodeUsage)>,
    /// The folders that may have got or lost a policy, or be under another one.
    folders: Vec<Ino>,
    has_changed_walk: bool,
}

impl UsageChanges {
    /// Notes that `key` is about to be set to `new` in `index`.
    pub fn note_change(
        &mut self,
        index: &Index,
        table: &Mutex<PolicyTable>,
        key: &[u8],
        new: Option<&[u8]>,
    ) -> Result<()> {
        match key[0] {
            PolicyKey::TAG => self
                .folders
                .extend(PolicyKey::decode(key).map(|key| key.folder)),
            PolicyChangeKey::TAG => self.has_changed_walk = true,
            InodeKey::TAG => {
                let new = new.map(InodeUsage::of_encoded).unwrap_or_default();
                if new == InodeUsage::default()
                    && self.inodes.is_empty()
                    && table.lock().counts_nothing()
                {
                    return Ok(());
                }
                let old = index.get(key, InodeUsage::of_encoded)?.unwrap_or_default();
                if let Some(InodeKey { ino }) = InodeKey::decode(key).filter(|_| old != new) {
                    if old.policy == new.policy {
                        self.inodes.push((ino, new.minus(old)));
                    } else {
                        self.inodes.extend([(ino, old.negated()), (ino, new)]);
                    }
                    if old.policy != new.policy && table.lock().has_node(ino) {
                        self.folders.push(ino);
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes the new totals to the index and to `table`. If this fails, `table` is unchanged. Call
    /// it last in a transaction, because the table cannot be changed back.
    pub fn apply(&mut self, index: &mut Index, table: &Mutex<PolicyTable>) -> Result<()> {
        if self.inodes.is_empty() && self.folders.is_empty() && !self.has_changed_walk {
            return Ok(());
        }
        let load = |&folder: &Ino| Ok((folder, PolicyNode::load(index, folder)?));
        let nodes = self.folders.iter().map(load).collect::<Result<Vec<_>>>()?;
        let read_change = || TypedIndexReader(index).get(&PolicyChangeKey {});
        let change = self.has_changed_walk.then(read_change).transpose()?;
        let mut gains = UsageTotals::default();
        self.inodes.iter().for_each(|&(_, usage)| gains.add(usage));

        let mut table = table.lock();
        for (folder, node) in nodes {
            table.set_node(folder, node);
        }
        table.change = change.unwrap_or(table.change);
        if let Some(recount) = &mut table.recount {
            for &(ino, usage) in &self.inodes {
                recount.note_change(ino, usage);
            }
        }
        let mut sums = Vec::new();
        for (folder, gain) in gains.bytes {
            table.add_bytes(folder, gain as i64);
            let sum = table.own_bytes.get(&folder).copied().unwrap_or(0);
            sums.push((PolicyUsageKey { folder }.encode(), sum));
        }
        if gains.reserved != 0 {
            table.reserved_bytes = table.reserved_bytes.wrapping_add(gains.reserved);
            sums.push((ReservedBytesKey {}.encode(), table.reserved_bytes));
        }
        drop(table);
        for (key, sum) in sums {
            index.set(key, encode_unless_zero(sum));
        }
        Ok(())
    }
}

impl Txn<'_> {
    /// Returns whether the inodes that this transaction has saved take a folder past its quota, or
    /// further past it.
    pub fn exceeds_a_quota(&self) -> bool {
        let changes = &self.usage_changes.inodes;
        let gains = changes
            .iter()
            .filter_map(|(_, usage)| Some((usage.policy?, usage.bytes)));
        !changes.is_empty() && self.policies.lock().find_exceeded_quota(gains).is_some()
    }
}
