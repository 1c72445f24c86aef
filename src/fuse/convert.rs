//! Between the protocol's types and those of the filesystem.

use std::time::{SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, INodeNo, RenameFlags, Request, TimeOrNow, WriteFlags};
use libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};
use rustix::fs::FileType as Kind;

use crate::format::tree::Time;
use crate::fs::{
    Allocation, Change, NewNode, Node, Owner, Rename, Seek, SetTime, Writer, system_time,
};

/// The unit of `st_blksize` and of `df`.
pub(super) const BLOCK_BYTES: u32 = 4096;

pub(super) fn attr(node: &Node) -> FileAttr {
    let inode = &node.inode;
    FileAttr {
        ino: INodeNo(node.ino.0),
        size: inode.size,
        blocks: node.blocks(),
        atime: system_time(inode.accessed),
        mtime: system_time(inode.modified),
        ctime: system_time(inode.changed),
        crtime: system_time(inode.born),
        kind: kind(node),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

pub(super) fn kind(node: &Node) -> FileType {
    match node.kind() {
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::RegularFile | Kind::Unknown => FileType::RegularFile,
    }
}

pub(super) fn time(time: SystemTime) -> Time {
    const BILLION: i128 = 1_000_000_000;
    let nanoseconds = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time {
        seconds: nanoseconds.div_euclid(BILLION) as i64,
        nanoseconds: nanoseconds.rem_euclid(BILLION) as u32,
    }
}

pub(super) fn set_time(wanted: TimeOrNow) -> SetTime {
    match wanted {
        TimeOrNow::SpecificTime(at) => SetTime::At(time(at)),
        TimeOrNow::Now => SetTime::Now,
    }
}

/// A request to change nothing is what is left of the kernel's wish to clear the setuid and
/// setgid bits, before a write or an `fallocate` and in `chown(-1, -1)`. Clearing them here also
/// puts the new mode in its cache, which the answer to a write would not.
pub(super) fn with_implied_clearing(mut change: Change) -> Change {
    let nothing = Change {
        changed: change.changed,
        ..Change::default()
    };
    change.clear_set_ids |= change == nothing;
    change
}

pub(super) fn owner(fuser::Owner { uid, gid }: fuser::Owner) -> Owner {
    Owner { uid, gid }
}

pub(super) fn new_node(mode: u32, umask: u32, by: fuser::Owner) -> NewNode<'static> {
    NewNode {
        mode,
        umask,
        owner: owner(by),
        ..NewNode::default()
    }
}

pub(super) fn rename(flags: RenameFlags, whiteout: Option<fuser::Owner>) -> Rename {
    Rename {
        no_replace: flags.contains(RenameFlags::RENAME_NOREPLACE),
        exchange: flags.contains(RenameFlags::RENAME_EXCHANGE),
        whiteout: whiteout.map(owner),
    }
}

pub(super) fn writer(flags: WriteFlags) -> Writer {
    if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
        return Writer::Cache;
    }
    let privileged = !flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
    Writer::Program { privileged }
}

pub(super) fn allocation(mode: i32) -> Result<Allocation, Errno> {
    let punch = match mode & !FALLOC_FL_KEEP_SIZE {
        0 => false,
        FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE => true,
        _ => return Err(Errno::EOPNOTSUPP),
    };
    let extend = mode & FALLOC_FL_KEEP_SIZE == 0;
    Ok(Allocation { punch, extend })
}

pub(super) fn seek(offset: i64, whence: i32) -> Result<(u64, Seek), Errno> {
    let wanted = match whence {
        libc::SEEK_DATA => Seek::Data,
        libc::SEEK_HOLE => Seek::Hole,
        _ => return Err(Errno::EINVAL),
    };
    Ok((offset.try_into().map_err(|_| Errno::ENXIO)?, wanted))
}

pub(super) fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// A request names only the caller's main group. The caller waits, so /proc still has the rest.
pub(super) fn is_in_group(request: &Request, gid: u32) -> bool {
    let listed = || {
        let status = std::fs::read(format!("/proc/{}/status", request.pid())).ok()?;
        let status = String::from_utf8_lossy(&status);
        let groups = status.lines().find_map(|it| it.strip_prefix("Groups:"))?;
        Some(groups.split_whitespace().any(|it| it.parse() == Ok(gid)))
    };
    request.gid() == Some(gid) || listed() == Some(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_on_both_sides_of_1970_come_back() {
        for seconds in [i64::MIN, -1, 0, 1 << 40, i64::MAX] {
            for nanoseconds in [0, 1, 999_999_999] {
                let original = Time {
                    seconds,
                    nanoseconds,
                };
                assert_eq!(time(system_time(original)), original);
            }
        }
    }
}
