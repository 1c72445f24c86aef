//! Finds out the privileges of the program behind a request, for the checks that the kernel leaves
//! to the filesystem: when setuid and setgid bits are cleared, who sees `trusted.` attributes, and
//! who may change the flags of `chattr`.
//!
//! A FUSE request carries only a thread id, a uid and a primary gid. That is not enough, since root
//! can lack a capability and another user can have one. So the capabilities and supplementary
//! groups are read from `/proc`, where the thread stays listed for as long as it waits for the
//! reply.

use fuser::Request;
use libc::{S_ISGID, S_ISUID, S_IXGRP, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM};
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::open_files::OpenFiles;
use crate::fs::{AttributeChange, FsResult, InMemoryInode};

/// The user, groups and effective capabilities of the thread that made a request.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct CallerCredentials {
    uid: Option<u32>,
    groups: Vec<u32>,
    capabilities: CapabilitySet,
}

/// The thread id, uid and primary gid that the kernel puts in a request.
#[derive(Clone, Copy)]
pub(super) struct CallerIds {
    pid: u32,
    uid: Option<u32>,
    gid: Option<u32>,
}

impl From<&Request> for CallerIds {
    fn from(request: &Request) -> Self {
        Self {
            pid: request.pid(),
            uid: request.uid(),
            gid: request.gid(),
        }
    }
}

impl CallerCredentials {
    /// Looks up the requester's groups and capabilities. This reads files in `/proc`, so use it
    /// only for the few requests whose result depends on them.
    ///
    /// A caller that is not found there, such as an NFS client, gets only its primary group, and
    /// all capabilities if it is root.
    pub fn from_request_ids(CallerIds { pid, uid, gid }: CallerIds) -> Self {
        let mut caller = Self::from_proc(pid, uid).unwrap_or(Self {
            uid,
            groups: Vec::new(),
            capabilities: match uid {
                Some(0) => CapabilitySet::all(),
                _ => CapabilitySet::empty(),
            },
        });
        caller.groups.extend(gid);
        caller
    }

    fn from_proc(pid: u32, uid: Option<u32>) -> Option<Self> {
        let read = |path: &str| std::fs::read(path).ok();
        let status = read(&format!("/proc/{pid}/status"))?;
        let mut caller = Self::parse_proc_status(&String::from_utf8_lossy(&status), uid)?;
        // Ignore the capabilities of a thread in another user namespace: any user can create a
        // namespace and have them all there.
        if read(&format!("/proc/{pid}/uid_map")) != read("/proc/self/uid_map") {
            caller.capabilities = CapabilitySet::empty();
        }
        Some(caller)
    }

    /// Reads a thread's groups and capabilities from the text of `/proc/PID/status`. Returns `None`
    /// if the text is malformed, or if the thread's uid is not the request's `uid`. The thread then
    /// acts for another user, as an NFS server's does, and its own privileges do not apply.
    fn parse_proc_status(status: &str, uid: Option<u32>) -> Option<Self> {
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let numbers = |name| Some(field(name)?.split_whitespace().flat_map(str::parse::<u32>));
        // The fourth number on the line is the filesystem uid, which is the one that FUSE reports.
        numbers("Uid:")?.nth(3).filter(|&own| Some(own) == uid)?;
        let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        Some(Self {
            uid,
            groups: numbers("Groups:")?.collect(),
            capabilities: CapabilitySet::from_bits_retain(capabilities),
        })
    }

    fn has_capability(&self, capability: CapabilitySet) -> bool {
        self.capabilities.contains(capability)
    }

    /// Returns whether `listxattr` shows this caller the attributes under `trusted.`.
    pub fn may_list_trusted_xattrs(&self) -> bool {
        self.has_capability(CapabilitySet::SYS_ADMIN)
    }

    /// Returns whether this caller may make `node` immutable or append-only, or undo that.
    pub fn may_change_flags_of(&self, node: &InMemoryInode) -> bool {
        self.has_capability(CapabilitySet::LINUX_IMMUTABLE)
            && (self.uid == Some(node.inode.uid) || self.has_capability(CapabilitySet::FOWNER))
    }

    /// Returns whether a file with the group `gid` keeps its setgid bit when this caller changes
    /// the file's mode.
    pub fn may_keep_setgid_bit(&self, gid: u32) -> bool {
        self.groups.contains(&gid) || self.has_capability(CapabilitySet::FSETID)
    }

    /// Returns the mode that the file has after this caller writes to it or changes its owner. The
    /// setuid bit is cleared. So is the setgid bit, unless the file is not group-executable and the
    /// caller is in its group or has `CAP_FSETID`.
    fn mode_after_clearing_setuid_and_setgid(&self, node: &InMemoryInode) -> u32 {
        let mode = node.inode.mode & !S_ISUID;
        if mode & S_IXGRP == 0 && self.may_keep_setgid_bit(node.inode.gid) {
            mode
        } else {
            mode & !S_ISGID
        }
    }
}

/// Returns whether the thread `pid` has a pending signal that will kill it as soon as its request
/// is answered.
pub(super) fn is_being_killed(pid: u32) -> bool {
    let status = std::fs::read(format!("/proc/{pid}/status"));
    status.is_ok_and(|status| has_fatal_signal(&String::from_utf8_lossy(&status)))
}

/// Returns whether the text of `/proc/PID/status` shows a pending termination signal that is not
/// blocked, ignored or caught.
fn has_fatal_signal(status: &str) -> bool {
    let mask = |name: &str| {
        let digits = status.lines().find_map(|line| line.strip_prefix(name));
        digits.map_or(0, |digits| {
            u64::from_str_radix(digits.trim(), 16).unwrap_or(0)
        })
    };
    let pending = mask("SigPnd:") | mask("ShdPnd:");
    let handled = mask("SigBlk:") | mask("SigIgn:") | mask("SigCgt:");
    let fatal = [SIGKILL, SIGTERM, SIGINT, SIGHUP, SIGQUIT];
    fatal
        .iter()
        .any(|signal| pending & !handled & (1 << (signal - 1)) != 0)
}

/// Returns whether the inode is not a directory and has the setuid or setgid bit.
fn has_setuid_or_setgid(node: &InMemoryInode) -> bool {
    !node.is_directory() && node.inode.mode & (S_ISUID | S_ISGID) != 0
}

/// Returns the mode change that clears a file's setuid and setgid bits before a write, as Linux's
/// own filesystems do, or `None` if the mode stays. `must_clear` means that the kernel has already
/// determined that the caller may not keep the bits.
pub(super) fn chmod_to_clear_setid_before_write(
    node: &InMemoryInode,
    request_ids: CallerIds,
    must_clear: bool,
) -> Option<AttributeChange> {
    if !has_setuid_or_setgid(node) {
        return None;
    }
    let caller = CallerCredentials::from_request_ids(request_ids);
    let mode = caller.mode_after_clearing_setuid_and_setgid(node);
    let may_keep = !must_clear && caller.has_capability(CapabilitySet::FSETID);
    (!may_keep && mode != node.inode.mode).then(|| AttributeChange {
        mode: Some(mode),
        clear_set_ids: true,
        ..AttributeChange::default()
    })
}

/// Returns the `setattr` request `change` with a new mode added that clears the setuid and setgid
/// bits, if it sets no mode itself and Linux's own filesystems would clear them. The reply then
/// updates the mode in the kernel's cache. Fails with `EPERM` if the caller may not change the
/// mode.
///
/// A `setattr` that sets nothing is ambiguous. The kernel sends it for `chown(-1, -1)`, and also
/// before a write to a file that has those bits or capabilities. It is treated as a `chown`, unless
/// the file is open for writing and a `chown` would do more than the write: fail, or clear bits
/// that the caller may keep. In that case the mode is left for the write to change.
pub(super) fn add_setid_clearing_to_setattr(
    mut change: AttributeChange,
    node: &InMemoryInode,
    request_ids: CallerIds,
    files: &OpenFiles,
) -> FsResult<AttributeChange> {
    let is_empty = change == AttributeChange::default();
    // A `setattr` that sets nothing comes from `chown(-1, -1)` or precedes a write. For a caller
    // who may keep the setuid and setgid bits, it precedes a write only if the kernel has just
    // removed the file's capabilities, which tells the two cases apart.
    let follows_capabilities = is_empty && files.take_capability_xattr_removed_flag(node.ino);
    let new_owner = change.uid.is_some() || change.gid.is_some();
    let may_clear = new_owner || change.clear_set_ids || is_empty;
    if change.mode.is_some() || !may_clear || !has_setuid_or_setgid(node) {
        return Ok(change);
    }
    let caller = CallerCredentials::from_request_ids(request_ids);
    let mode = caller.mode_after_clearing_setuid_and_setgid(node);
    if mode == node.inode.mode
        || (follows_capabilities && caller.has_capability(CapabilitySet::FSETID))
    {
        return Ok(change);
    }
    let may_chmod =
        caller.uid == Some(node.inode.uid) || caller.has_capability(CapabilitySet::FOWNER);
    if may_chmod || change.size.is_some() {
        change.mode = Some(mode);
        change.clear_set_ids = true;
    } else if !is_empty || !files.is_open_for_writing(node.ino) {
        return Err(Errno::PERM.into());
    }
    Ok(change)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_signal_that_the_program_does_not_handle_is_fatal() {
        let terminated = "SigPnd:\t0000000000000000\nShdPnd:\t0000000000004000\n";
        assert!(has_fatal_signal(terminated));
        assert!(!has_fatal_signal(&format!("{terminated}SigCgt:\t4000\n")));
        assert!(!has_fatal_signal("SigPnd:\t0000000000010000\n"));
    }

    #[test]
    fn a_thread_that_acts_for_another_user_does_not_lend_its_own_rights() {
        let status = "Name:\tnfsd\nUid:\t0\t0\t0\t0\nGroups:\t4 27 \nCapEff:\t0000000000000010\n";
        let own = CallerCredentials::parse_proc_status(status, Some(0)).unwrap();
        assert_eq!(own.groups, [4, 27]);
        assert!(own.may_keep_setgid_bit(5) && !own.may_list_trusted_xattrs());
        assert_eq!(
            CallerCredentials::parse_proc_status(status, Some(1000)),
            None
        );
    }
}
