//! Works out which policy an inode is under, and whether snapshots leave it out.
//!
//! Both follow from the directories that hold the inode's names. A file that had hard links before
//! a policy was set can have names under different policies. It then counts only towards the
//! innermost of them, or if several are not inside one another, towards the oldest folder. It stays
//! in snapshots as long as one of its names does.

use std::collections::BTreeSet;

use super::PolicyTable;
use crate::error::Result;
use crate::format::codec::malformed_metadata_error;
use crate::format::ids::Ino;
use crate::format::policy::{LeftOut, LeftOutKey, PolicyWalkKey};
use crate::format::tree::{Inode, InodeKey, NameKey};
use crate::index::Index;
use crate::lock::Mutex;
use crate::metadata::txn::TypedIndexReader;
use crate::metadata::{MetadataLookup, Txn};

/// What the policies say about the entries of one directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PolicyScope {
    /// The nearest folder with a policy, which may be the directory itself.
    pub policy: Option<Ino>,
    pub has_snapshots_off: bool,
}

/// Returns what the policies say about the entries of the live directory `directory`.
pub(crate) fn scope_inside(
    index: &Index,
    table: &Mutex<PolicyTable>,
    directory: Ino,
) -> Result<PolicyScope> {
    if table.lock().has_no_policies() {
        return Ok(PolicyScope::default());
    }
    // The directory may not record its policy yet, so search the directories above it.
    if table.lock().may_have_outdated_inodes() {
        let folders = policy_folders_from(index, table, directory)?;
        let table = table.lock();
        let mut policies = folders.iter().filter_map(|&folder| table.policy_of(folder));
        return Ok(PolicyScope {
            policy: folders.first().copied(),
            has_snapshots_off: policies.any(|policy| policy.has_snapshots_off),
        });
    }
    let inode = TypedIndexReader(index).get(&InodeKey { ino: directory })?;
    let table = table.lock();
    let own = table.policy_of(directory).map(|_| directory);
    let policy = own.or(inode.and_then(|inode| inode.extras.policy));
    Ok(PolicyScope {
        policy,
        has_snapshots_off: table.has_snapshots_off_under(policy),
    })
}

/// Returns the folders that have a policy, among `directory` and all directories above it, from the
/// inside out.
fn policy_folders_from(
    index: &Index,
    table: &Mutex<PolicyTable>,
    mut directory: Ino,
) -> Result<Vec<Ino>> {
    let mut folders = Vec::new();
    let mut seen = BTreeSet::new();
    while seen.insert(directory) {
        if table.lock().policy_of(directory).is_some() {
            folders.push(directory);
        }
        match TypedIndexReader(index).get(&InodeKey { ino: directory })? {
            Some(inode) if directory != Ino::ROOT => directory = inode.parent,
            _ => return Ok(folders),
        }
    }
    Err(malformed_metadata_error(
        "a directory that lies inside itself",
    ))
}

/// Returns the scopes of the directories that hold the names of `ino`. Stops early once one of them
/// has the policy `wanted`, if that is given.
fn scopes_of_names(
    index: &Index,
    table: &Mutex<PolicyTable>,
    ino: Ino,
    wanted: Option<PolicyScope>,
) -> Result<BTreeSet<PolicyScope>> {
    let mut scopes = BTreeSet::new();
    let mut from = NameKey {
        ino,
        ..NameKey::default()
    };
    while let Some((key, ())) = TypedIndexReader(index).first_entry_at_or_after(&from)? {
        let scope = scope_inside(index, table, key.directory)?;
        scopes.insert(scope);
        if Some(scope) == wanted {
            break;
        }
        from.directory = Ino(key.directory.0.saturating_add(1));
        if from.directory == key.directory {
            break;
        }
    }
    Ok(scopes)
}

/// The policy that an inode should record, and its mark for snapshots.
pub(super) type Inheritance = (Option<Ino>, Option<LeftOut>);

/// Returns what the inode `ino` should inherit from all its names.
pub(super) fn inheritance_from_all_names(
    index: &Index,
    table: &Mutex<PolicyTable>,
    ino: Ino,
) -> Result<Inheritance> {
    let scopes = Vec::from_iter(scopes_of_names(index, table, ino, None)?);
    if scopes.len() <= 1 {
        let scope = scopes.first().copied().unwrap_or_default();
        return Ok(inheritance_from_one_scope(table, ino, scope));
    }
    let mut innermost = BTreeSet::from_iter(scopes.iter().filter_map(|scope| scope.policy));
    for folder in innermost.clone() {
        for outer in policy_folders_from(index, table, folder)?.iter().skip(1) {
            innermost.remove(outer);
        }
    }
    let mark = match scopes
        .iter()
        .filter(|scope| scope.has_snapshots_off)
        .count()
    {
        0 => None,
        count if count == scopes.len() => Some(LeftOut::Inode),
        _ => Some(LeftOut::SomeNames),
    };
    Ok((innermost.first().copied(), mark))
}

/// Returns what the inode `ino` should inherit, if all its names are in `scope`.
fn inheritance_from_one_scope(
    table: &Mutex<PolicyTable>,
    ino: Ino,
    scope: PolicyScope,
) -> Inheritance {
    let own = table.lock().policy_of(ino);
    let mark = if scope.has_snapshots_off {
        Some(LeftOut::Inode)
    } else {
        own.filter(|policy| policy.has_snapshots_off)
            .map(|_| LeftOut::Entries)
    };
    (scope.policy, mark)
}

impl Txn<'_> {
    pub fn has_policies(&self) -> bool {
        !self.policies.lock().has_no_policies()
    }

    /// Returns what the policies say about the entries of `directory`.
    pub fn scope_inside(&self, directory: Ino) -> Result<PolicyScope> {
        scope_inside(&self.index, self.policies, directory)
    }

    /// Returns whether the inode has a name in a directory whose scope is `scope`.
    pub fn has_name_in_scope(&self, ino: Ino, scope: PolicyScope) -> Result<bool> {
        Ok(scopes_of_names(&self.index, self.policies, ino, Some(scope))?.contains(&scope))
    }

    /// Returns how much of a live inode snapshots leave out.
    pub(super) fn left_out_mark(&self, ino: Ino) -> Result<Option<LeftOut>> {
        let table = self.policies.lock();
        if !table.has_snapshots_off_anywhere() && table.unfinished_change().is_none() {
            return Ok(None);
        }
        drop(table);
        self.get(&LeftOutKey { ino })
    }

    /// Brings an inode that has a name in `scope` in line with the policies. The caller must save
    /// it.
    pub fn inherit_policy(
        &mut self,
        ino: Ino,
        inode: &mut Inode,
        scope: PolicyScope,
    ) -> Result<()> {
        let current = (inode.extras.policy, self.left_out_mark(ino)?);
        let mut wanted = inheritance_from_one_scope(self.policies, ino, scope);
        if wanted != current && inode.links > 1 && !inode.is_directory() {
            wanted = inheritance_from_all_names(&self.index, self.policies, ino)?;
        }
        self.set_inheritance(ino, inode, current, wanted);
        Ok(())
    }

    /// Brings a file in line with the policies after it has lost a name in `directory`, and still
    /// has others. The caller must save it.
    pub fn inherit_policy_from_remaining_names(
        &mut self,
        ino: Ino,
        inode: &mut Inode,
        directory: Ino,
    ) -> Result<()> {
        if self.has_policies() && !self.has_name_in_scope(ino, self.scope_inside(directory)?)? {
            let current = (inode.extras.policy, self.left_out_mark(ino)?);
            let wanted = inheritance_from_all_names(&self.index, self.policies, ino)?;
            self.set_inheritance(ino, inode, current, wanted);
        }
        Ok(())
    }

    /// Gives an inode the policy and the mark that follow from its names, whatever it had before.
    /// Unlike a walk, this does not go on to the entries of a directory.
    pub fn recompute_inheritance(&mut self, ino: Ino) -> Result<()> {
        self.policies.lock().is_recomputing = true;
        let wanted = inheritance_from_all_names(&self.index, self.policies, ino);
        self.policies.lock().is_recomputing = false;
        let (policy, mark) = wanted?;
        let old_mark = self.get(&LeftOutKey { ino })?;
        self.set_left_out_mark(ino, old_mark, mark);
        self.update_inode(ino, |_, inode| {
            inode.extras.policy = policy;
            Ok(())
        })
    }

    fn set_left_out_mark(&mut self, ino: Ino, old_mark: Option<LeftOut>, mark: Option<LeftOut>) {
        match mark {
            _ if mark == old_mark => {}
            Some(mark) => self.put(&LeftOutKey { ino }, &mark),
            None => self.delete(&LeftOutKey { ino }),
        }
    }

    /// Gives an inode the policy and mark in `wanted`. If it is a directory whose entries inherit
    /// something else as a result, adds it to the queue of the walk.
    fn set_inheritance(
        &mut self,
        ino: Ino,
        inode: &mut Inode,
        (old_policy, old_mark): Inheritance,
        (policy, mark): Inheritance,
    ) {
        inode.extras.policy = policy;
        self.set_left_out_mark(ino, old_mark, mark);
        let has_own_policy = || self.policies.lock().policy_of(ino).is_some();
        if inode.is_directory()
            && inode.size > 0
            && (mark != old_mark || (policy != old_policy && !has_own_policy()))
        {
            self.put(&PolicyWalkKey { directory: ino }, &0);
        }
    }
}
