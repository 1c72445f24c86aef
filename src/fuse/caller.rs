//! What the program behind a request may do, where the kernel leaves that to the filesystem.
//!
//! A request names only a user and a main group. Root can lack a capability and another user can
//! have one, so the rest comes from /proc, which has it for as long as the caller waits.

use fuser::Request;
use libc::{S_ISGID, S_ISUID, S_IXGRP};
use rustix::fs::FileType;
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use crate::fs::{Change, FsResult, Node};

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Caller {
    uid: Option<u32>,
    groups: Vec<u32>,
    capabilities: CapabilitySet,
}

impl Caller {
    /// Reads files, so it is for the few requests whose answer depends on it.
    pub fn of(request: &Request) -> Self {
        let uid = request.uid();
        let mut caller = Self::from_proc(request.pid(), uid).unwrap_or(Self {
            uid,
            groups: Vec::new(),
            capabilities: match uid {
                Some(0) => CapabilitySet::all(),
                _ => CapabilitySet::empty(),
            },
        });
        caller.groups.extend(request.gid());
        caller
    }

    fn from_proc(pid: u32, uid: Option<u32>) -> Option<Self> {
        let read = |path: &str| std::fs::read(path).ok();
        let status = read(&format!("/proc/{pid}/status"))?;
        let mut caller = Self::parse(&String::from_utf8_lossy(&status), uid)?;
        // Any user can have every capability in a user namespace of their own.
        if read(&format!("/proc/{pid}/uid_map")) != read("/proc/self/uid_map") {
            caller.capabilities = CapabilitySet::empty();
        }
        Some(caller)
    }

    /// `None` if the thread acts for another user than `status` describes, as an NFS server's does.
    fn parse(status: &str, uid: Option<u32>) -> Option<Self> {
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let numbers = |name| Some(field(name)?.split_whitespace().flat_map(str::parse::<u32>));
        // The fourth id is the one for access to files.
        numbers("Uid:")?.nth(3).filter(|&own| Some(own) == uid)?;
        let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        Some(Self {
            uid,
            groups: numbers("Groups:")?.collect(),
            capabilities: CapabilitySet::from_bits_retain(capabilities),
        })
    }

    fn has(&self, capability: CapabilitySet) -> bool {
        self.capabilities.contains(capability)
    }

    pub fn sees_trusted_names(&self) -> bool {
        self.has(CapabilitySet::SYS_ADMIN)
    }

    /// Whether a file of this group keeps its setgid bit when the caller changes the mode.
    pub fn may_set_gid(&self, gid: u32) -> bool {
        self.groups.contains(&gid) || self.has(CapabilitySet::FSETID)
    }
}

/// Whether `change` can cost a file its setuid or setgid bit without naming a mode.
pub(super) fn may_clear_set_ids(change: &Change) -> bool {
    let new_owner = change.uid.is_some() || change.gid.is_some();
    change.mode.is_none() && (new_owner || change.clear_set_ids || is_empty(change))
}

/// Such a request is what is left of the kernel's wish to take privileges from a file, before a
/// write or an `fallocate` and in `chown(-1, -1)`.
fn is_empty(change: &Change) -> bool {
    let nothing = Change {
        changed: change.changed,
        ..Change::default()
    };
    *change == nothing
}

/// Gives a change that [`may_clear_set_ids`] the mode that Linux's own filesystems would. The
/// answer then puts that mode in the kernel's cache, which the answer to a write would not.
pub(super) fn with_set_ids_cleared(
    mut change: Change,
    node: &Node,
    caller: impl FnOnce() -> Caller,
) -> FsResult<Change> {
    let inode = &node.inode;
    if node.is_directory() || inode.mode & (S_ISUID | S_ISGID) == 0 {
        return Ok(change);
    }
    let caller = caller();
    // Only `chown` sends a regular file's time with an empty request.
    let is_written = node.kind() == FileType::RegularFile && change.changed.is_none();
    let is_write = change.size.is_some() || (is_empty(&change) && is_written);
    if is_write && !change.clear_set_ids && caller.has(CapabilitySet::FSETID) {
        return Ok(change);
    }
    let mut mode = inode.mode & !S_ISUID;
    if mode & S_IXGRP != 0 || !caller.may_set_gid(inode.gid) {
        mode &= !S_ISGID;
    }
    if mode != inode.mode {
        let may_chmod = caller.uid == Some(inode.uid) || caller.has(CapabilitySet::FOWNER);
        if !is_write && !may_chmod {
            return Err(Errno::PERM.into());
        }
        change.mode = Some(mode);
    }
    Ok(change)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_acts_for_another_user_does_not_lend_its_own_rights() {
        let status = "Name:\tnfsd\nUid:\t0\t0\t0\t0\nGroups:\t4 27 \nCapEff:\t0000000000000010\n";
        let own = Caller::parse(status, Some(0)).unwrap();
        assert_eq!(own.groups, [4, 27]);
        assert!(own.may_set_gid(5) && !own.sees_trusted_names());
        assert_eq!(Caller::parse(status, Some(1000)), None);
    }
}
