//! The reference model's rules for policies, flags and reservations.
//!
//! The real filesystem records a policy in each inode, and adjusts its totals. The model works
//! everything out again from the directory entries, after every operation.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rustix::io::Errno;

use super::FsOperation;
use super::reference::{FsModel, PosixResult, fail_if};
use super::tree::{InodeMap, ModelInode, join_ranges};
use crate::format::ids::Ino;

impl FsOperation {
    pub(super) fn is_limited_by_quotas(&self) -> bool {
        matches!(
            self,
            Self::Write(..)
                | Self::Allocate(..)
                | Self::Clone(..)
                | Self::Link(..)
                | Self::Rename(..)
        )
    }
}

/// Returns, for each directory that has a name, the folders with a policy among it and the
/// directories above it, from the outside in.
fn policies_inside_directories(items: &InodeMap) -> BTreeMap<Ino, Vec<Ino>> {
    let mut found = BTreeMap::new();
    let mut pending = vec![(Ino::ROOT, Vec::new())];
    while let Some((ino, mut folders)) = pending.pop() {
        let item = &items[&ino];
        if item.is_directory() {
            folders.extend(item.policy.map(|_| ino));
            pending.extend(item.entries.values().map(|&child| (child, folders.clone())));
            found.insert(ino, folders);
        }
    }
    found
}

impl FsModel {
    fn nearest_policy_inside(&self, directory: Ino) -> Option<Ino> {
        policies_inside_directories(&self.tree.items)[&directory]
            .last()
            .copied()
    }

    pub(super) fn has_snapshots_off_above(&self, directory: Ino) -> bool {
        let folders = &policies_inside_directories(&self.tree.items)[&directory];
        let mut outer = folders.iter().filter(|&&folder| folder != directory);
        outer.any(|folder| self.tree.items[folder].has_snapshots_off())
    }

    /// Returns whether a rollback to the snapshot `name` brings every inode back with its own
    /// number.
    pub fn rolls_back_key_by_key(&self, name: &[u8]) -> bool {
        let policies = |items: &InodeMap| {
            Vec::from_iter(
                items
                    .iter()
                    .filter_map(|(&ino, item)| Some((ino, item.policy?))),
            )
        };
        let live = &self.tree.items;
        self.tree
            .snapshots
            .get(name)
            .is_some_and(|target| policies(target) == policies(live))
            && !live.values().any(ModelInode::has_snapshots_off)
    }

    /// Returns the inodes that a snapshot would have now.
    pub(super) fn items_for_snapshot(&self) -> InodeMap {
        let mut copy = Self {
            held: BTreeSet::new(),
            ..self.clone()
        };
        for item in copy.tree.items.values_mut() {
            item.reserved.clear();
            if item.has_snapshots_off() {
                item.entries.clear();
            }
        }
        // Each pass deletes one level of what can no longer be reached.
        loop {
            let count = copy.tree.items.len();
            copy.recompute_derived_fields();
            if copy.tree.items.len() == count {
                return copy.tree.items;
            }
        }
    }

    /// Works out each inode's policy, and adds up the usage of each policy.
    pub(super) fn recount_usage(&mut self) {
        let items = &self.tree.items;
        let inside = policies_inside_directories(items);
        let has_policy = |folder: &Ino| {
            inside
                .get(folder)
                .is_some_and(|folders| folders.last() == Some(folder))
        };
        let mut policies_of_names = BTreeMap::<Ino, BTreeSet<Ino>>::new();
        for (directory, folders) in &inside {
            for &child in items[directory].entries.values() {
                policies_of_names
                    .entry(child)
                    .or_default()
                    .extend(folders.last());
            }
        }
        let old = std::mem::take(&mut self.policy_of_inode);
        for &ino in items.keys() {
            let policy = match policies_of_names.get(&ino) {
                Some(policies) => policies.iter().copied().find(|folder| {
                    !policies
                        .iter()
                        .any(|other| other != folder && inside[other].contains(folder))
                }),
                // If its last policy is gone, it moves out to the next.
                None => std::iter::successors(old.get(&ino), |folder| old.get(folder))
                    .copied()
                    .find(has_policy),
            };
            self.policy_of_inode
                .extend(policy.map(|folder| (ino, folder)));
        }
        let mut usage = BTreeMap::from_iter(
            inside
                .keys()
                .copied()
                .filter(has_policy)
                .map(|folder| (folder, 0)),
        );
        for (ino, nearest) in &self.policy_of_inode {
            let reserved: usize = items[ino].reserved.iter().map(Range::len).sum();
            for &folder in &inside[nearest] {
                *usage.entry(folder).or_default() += items[ino].stored + reserved as u64;
            }
        }
        self.tree.usage = usage;
    }

    /// Fails if `op` has taken a folder past its quota, or further past it, from the usage
    /// `before`.
    pub(super) fn require_within_quotas(
        &self,
        before: &BTreeMap<Ino, u64>,
        op: &FsOperation,
    ) -> PosixResult {
        // Zeroing a range reserves it anew, which needs the folders to be within their quotas.
        let zeroed = match op {
            FsOperation::Allocate(ino, .., mode) if mode.punch_hole && mode.reserve => {
                self.policy_of_inode.get(ino)
            }
            _ => None,
        };
        let around_zeroed = Vec::from_iter(std::iter::successors(zeroed, |folder| {
            self.policy_of_inode.get(folder)
        }));
        self.tree.usage.iter().try_for_each(|(folder, &used)| {
            let quota = self.tree.items[folder]
                .policy
                .and_then(|policy| policy.quota);
            let has_grown = used > before[folder] || around_zeroed.contains(&folder);
            fail_if(
                has_grown && quota.is_some_and(|quota| used > quota),
                Errno::DQUOT,
            )
        })
    }

    pub(super) fn require_linkable_into(&self, ino: Ino, directory: Ino) -> PosixResult {
        let wanted = self.nearest_policy_inside(directory);
        let items = &self.tree.items;
        let mut holders = items
            .iter()
            .filter(|(_, item)| item.entries.values().any(|&child| child == ino));
        let has_name_there =
            holders.any(|(&holder, _)| self.nearest_policy_inside(holder) == wanted);
        fail_if(items[&ino].links > 0 && !has_name_there, Errno::XDEV)
    }

    pub(super) fn require_movable(&self, ino: Ino, from: Ino, to: Ino) -> PosixResult {
        let item = &self.tree.items[&ino];
        let changes_policy = self.nearest_policy_inside(from) != self.nearest_policy_inside(to);
        fail_if(
            changes_policy && (item.is_directory() || item.links > 1),
            Errno::XDEV,
        )
    }

    pub(super) fn require_flags_allow_removal(&self, directory: Ino, ino: Ino) -> PosixResult {
        self.tree.items[&directory].require_flags_allow(false)?;
        self.tree.items[&ino].require_flags_allow(false)
    }
}

impl ModelInode {
    pub fn has_snapshots_off(&self) -> bool {
        self.policy.is_some_and(|policy| policy.has_snapshots_off)
    }

    /// Fails if the inode's flags forbid a change, which either only adds to it or not.
    pub(super) fn require_flags_allow(&self, only_adds: bool) -> PosixResult {
        fail_if(
            self.flags.is_immutable || (self.flags.is_append_only && !only_adds),
            Errno::PERM,
        )
    }

    /// Releases the reservations in `range`.
    pub(super) fn release(&mut self, range: Range<usize>) {
        let kept = |old: &Range<usize>| {
            [
                old.start..old.end.min(range.start),
                old.start.max(range.end)..old.end,
            ]
        };
        self.reserved = self
            .reserved
            .iter()
            .flat_map(kept)
            .filter(|part| !part.is_empty())
            .collect();
    }

    /// Reserves the holes in `range`, of which nothing may be reserved yet.
    pub(super) fn reserve_holes(&mut self, range: Range<usize>) {
        let holes = range.filter(|&at| self.bytes.0.get(at).is_none_or(|&byte| byte == 0));
        let holes = join_ranges(holes.map(|at| at..at + 1).collect());
        self.reserved = join_ranges([&self.reserved[..], &holes].concat());
    }
}
