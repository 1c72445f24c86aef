//! All policies with their usage, in memory, so that checking a quota needs no lookup in the index.

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;

use crate::error::Result;
use crate::format::ids::Ino;
use crate::format::policy::{Policy, PolicyChange, PolicyChangeKey, PolicyKey, PolicyUsageKey};
use crate::format::tree::{InodeKey, ReservedBytesKey};
use crate::index::Index;
use crate::metadata::txn::TypedIndexReader;

/// A folder's policy, and its place in the tree of policies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PolicyNode {
    pub policy: Policy,
    /// The nearest folder above this one that has a policy.
    pub outer: Option<Ino>,
}

impl PolicyNode {
    /// Reads the policy of `folder` from the index, if it has one.
    pub fn load(index: &Index, folder: Ino) -> Result<Option<Self>> {
        let raw = TypedIndexReader(index);
        let Some(policy) = raw.get(&PolicyKey { folder })? else {
            return Ok(None);
        };
        let inode = raw.get(&InodeKey { ino: folder })?;
        let outer = inode.and_then(|inode| inode.extras.policy);
        Ok(Some(Self { policy, outer }))
    }
}

/// A folder that has a policy, and the bytes that count towards its quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PolicyUsage {
    pub folder: Ino,
    pub policy: Policy,
    /// The bytes of all files below the folder, including those under inner policies.
    pub used_bytes: u64,
}

impl PolicyUsage {
    pub fn is_over_quota(&self) -> bool {
        self.policy
            .quota
            .is_some_and(|quota| self.used_bytes > quota)
    }
}

/// The store's policies, the bytes under each, and the total of reserved space.
#[derive(Default)]
pub(crate) struct PolicyTable {
    nodes: BTreeMap<Ino, PolicyNode>,
    /// How many of the policies have snapshots off.
    snapshots_off_count: usize,
    /// The bytes of the inodes whose nearest policy is that of each folder.
    pub(super) own_bytes: HashMap<Ino, u64>,
    /// Like `own_bytes`, but including inner policies. It is `None` from a change to the tree of
    /// policies until it is next needed.
    total_bytes: Option<HashMap<Ino, u64>>,
    pub(super) reserved_bytes: u64,
    pub(super) change: Option<PolicyChange>,
    /// Set while an inode's policy is being worked out anew, after a transfer to a replica.
    pub(super) is_recomputing: bool,
    pub(super) recount: Option<super::recount::Recount>,
}

impl PolicyTable {
    pub(in crate::metadata) fn load(index: &Index) -> Result<Self> {
        let raw = TypedIndexReader(index);
        let mut table = Self {
            reserved_bytes: raw.get(&ReservedBytesKey {})?.unwrap_or(0),
            change: raw.get(&PolicyChangeKey {})?,
            ..Self::default()
        };
        raw.scan_all_of_key_type(&PolicyUsageKey::default(), |key, bytes| {
            table.own_bytes.insert(key.folder, bytes);
            ControlFlow::Continue(())
        })?;
        let mut folders = Vec::new();
        raw.scan_all_of_key_type(&PolicyKey::default(), |key, _| {
            folders.push(key.folder);
            ControlFlow::Continue(())
        })?;
        for folder in folders {
            table.set_node(folder, PolicyNode::load(index, folder)?);
        }
        Ok(table)
    }

    /// Returns whether the store has no policy, and no inode refers to one.
    pub fn has_no_policies(&self) -> bool {
        self.nodes.is_empty() && self.change.is_none()
    }

    /// Returns whether no inode counts towards a policy or has reserved space.
    pub(super) fn counts_nothing(&self) -> bool {
        self.nodes.is_empty() && self.own_bytes.is_empty() && self.reserved_bytes == 0
    }

    pub(super) fn has_node(&self, folder: Ino) -> bool {
        self.nodes.contains_key(&folder)
    }

    pub fn has_snapshots_off_anywhere(&self) -> bool {
        self.snapshots_off_count > 0
    }

    /// Returns the change of policy that has not reached all inodes yet, if there is one.
    pub fn unfinished_change(&self) -> Option<PolicyChange> {
        self.change
    }

    /// Returns whether an inode may record another policy than the one that it is under.
    pub(super) fn may_have_outdated_inodes(&self) -> bool {
        self.change.is_some() || self.is_recomputing
    }

    /// Returns the bytes that `fallocate` has reserved in all files.
    pub fn reserved_bytes(&self) -> u64 {
        self.reserved_bytes
    }

    /// Returns the folder's own policy, unless it has none or that is being removed.
    pub fn policy_of(&self, folder: Ino) -> Option<Policy> {
        let removal = PolicyChange {
            folder,
            is_removal: true,
        };
        let node = self.nodes.get(&folder);
        node.filter(|_| self.change != Some(removal))
            .map(|node| node.policy)
    }

    /// Returns the policy of the folder `nearest` and those around it, from the inside out.
    pub fn chain(&self, nearest: Option<Ino>) -> impl Iterator<Item = (Ino, Policy)> {
        let find = |folder: Option<Ino>| self.nodes.get_key_value(&folder?);
        // A half-finished rollback can leave a loop, so limit the length.
        std::iter::successors(find(nearest), move |(_, node)| find(node.outer))
            .take(self.nodes.len())
            .map(|(&folder, node)| (folder, node.policy))
    }

    /// Returns whether snapshots leave out the files whose nearest policy is that of `nearest`.
    pub fn has_snapshots_off_under(&self, nearest: Option<Ino>) -> bool {
        self.has_snapshots_off_anywhere()
            && self
                .chain(nearest)
                .any(|(_, policy)| policy.has_snapshots_off)
    }

    /// Returns every policy with its usage, in the order of the folders' inode numbers.
    pub fn usage_of_all(&mut self) -> Vec<PolicyUsage> {
        let folders = self.nodes.keys().copied();
        let policies = folders.filter_map(|folder| Some((folder, self.policy_of(folder)?)));
        self.add_usage_to(policies.collect())
    }

    /// Returns the policies in [`Self::chain`] with their usage.
    pub fn usage_of_chain(&mut self, nearest: Option<Ino>) -> Vec<PolicyUsage> {
        self.add_usage_to(self.chain(nearest).collect())
    }

    fn add_usage_to(&mut self, policies: Vec<(Ino, Policy)>) -> Vec<PolicyUsage> {
        let with_usage = |(folder, policy)| PolicyUsage {
            folder,
            policy,
            used_bytes: self.used_bytes(folder),
        };
        policies.into_iter().map(with_usage).collect()
    }

    fn used_bytes(&mut self, folder: Ino) -> u64 {
        if self.total_bytes.is_none() {
            let mut totals = HashMap::<Ino, u64>::new();
            for (&nearest, &bytes) in &self.own_bytes {
                for (folder, _) in self.chain(Some(nearest)) {
                    let total = totals.entry(folder).or_default();
                    *total = total.saturating_add(bytes);
                }
            }
            self.total_bytes = Some(totals);
        }
        let total = self.total_bytes.as_ref();
        total
            .and_then(|totals| totals.get(&folder).copied())
            .unwrap_or(0)
    }

    /// Returns a folder that `changes` would take past its quota, or further past it, with the
    /// usage that it would have. Each change is a file's nearest policy, and the bytes that the
    /// file gains.
    pub fn find_exceeded_quota(
        &mut self,
        changes: impl IntoIterator<Item = (Ino, i64)>,
    ) -> Option<PolicyUsage> {
        // This runs for every write, and a change touches few policies, so a list is quicker than a
        // map.
        let mut gains = Vec::<(Ino, Policy, i64)>::new();
        for (nearest, bytes) in changes {
            for (folder, policy) in self.chain(Some(nearest)) {
                match gains.binary_search_by_key(&folder, |&(folder, ..)| folder) {
                    Ok(at) => gains[at].2 = gains[at].2.saturating_add(bytes),
                    Err(at) => gains.insert(at, (folder, policy, bytes)),
                }
            }
        }
        gains.into_iter().find_map(|(folder, policy, gain)| {
            let quota = policy.quota.filter(|_| gain > 0)?;
            let used_bytes = self.used_bytes(folder).saturating_add_signed(gain);
            (used_bytes > quota).then_some(PolicyUsage {
                folder,
                policy,
                used_bytes,
            })
        })
    }

    /// Adds `bytes` to the usage of the policy of `nearest`, and of those around it.
    pub(super) fn add_bytes(&mut self, nearest: Ino, bytes: i64) {
        add_to_sum(&mut self.own_bytes, nearest, bytes);
        if let Some(mut totals) = self.total_bytes.take() {
            for (folder, _) in self.chain(Some(nearest)) {
                add_to_sum(&mut totals, folder, bytes);
            }
            self.total_bytes = Some(totals);
        }
    }

    /// Sets or removes the policy of `folder`.
    pub(super) fn set_node(&mut self, folder: Ino, node: Option<PolicyNode>) {
        let old = match node {
            Some(node) => self.nodes.insert(folder, node),
            None => self.nodes.remove(&folder),
        };
        let is_off =
            |node: Option<PolicyNode>| node.is_some_and(|node| node.policy.has_snapshots_off);
        self.snapshots_off_count += usize::from(is_off(node));
        self.snapshots_off_count -= usize::from(is_off(old));
        if old.map(|old| old.outer) != node.map(|node| node.outer) {
            self.total_bytes = None;
        }
    }
}

/// Adds `bytes` to the sum for `folder`. A sum of zero has no entry.
pub(super) fn add_to_sum(sums: &mut HashMap<Ino, u64>, folder: Ino, bytes: i64) {
    let sum = sums.entry(folder).or_default();
    *sum = sum.wrapping_add_signed(bytes);
    if *sum == 0 {
        sums.remove(&folder);
    }
}
