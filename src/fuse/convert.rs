//! Converts between the types of the FUSE protocol, as the `fuser` crate defines them, and those of
//! the filesystem in `crate::fs`.

use std::time::{SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, RenameFlags, TimeOrNow, WriteFlags};
use libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};
use rustix::fs::FileType as Kind;

use crate::format::ids::Ino;
use crate::format::tree::Time;
use crate::fs::{
    FallocateMode, InMemoryInode, NewInodeSpec, Owner, RenameOptions, SeekTarget, TimestampUpdate,
    WriteOrigin, to_system_time,
};

/// The block size in bytes that `stat` and `statfs` report.
pub(super) const STAT_BLOCK_BYTES: u32 = 4096;

/// Returns an inode's attributes in the form that FUSE replies carry.
pub(super) fn to_file_attr(node: &InMemoryInode) -> FileAttr {
    let inode = &node.inode;
    FileAttr {
        ino: INodeNo(node.ino.0),
        size: inode.size,
        blocks: node.st_blocks(),
        atime: to_system_time(inode.accessed),
        mtime: to_system_time(inode.modified),
        ctime: to_system_time(inode.changed),
        crtime: to_system_time(inode.born),
        kind: to_file_type(node),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: STAT_BLOCK_BYTES,
        flags: 0,
    }
}

/// Returns the inode's generation number, which the kernel puts in NFS file handles to detect that
/// an inode number has been reused. It has nothing to do with a snapshot's generation.
///
/// A number is reused only after a crash that lost an uncommitted inode. The new inode has another
/// creation time, so the generation is a hash of that time. The kernel assumes that the root's
/// generation is zero.
pub(super) fn nfs_inode_generation(node: &InMemoryInode) -> Generation {
    let born = node.inode.born;
    Generation(match node.ino {
        Ino::ROOT => 0,
        _ => u64::from((born.seconds as u32).wrapping_mul(1_000_000_007) ^ born.nanoseconds),
    })
}

pub(super) fn to_file_type(node: &InMemoryInode) -> FileType {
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

fn to_inode_timestamp(time: SystemTime) -> Time {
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

pub(super) fn to_timestamp_update(wanted: TimeOrNow) -> TimestampUpdate {
    match wanted {
        TimeOrNow::SpecificTime(at) => TimestampUpdate::At(to_inode_timestamp(at)),
        TimeOrNow::Now => TimestampUpdate::Now,
    }
}

pub(super) fn to_owner(fuser::Owner { uid, gid }: fuser::Owner) -> Owner {
    Owner { uid, gid }
}

/// Describes an inode to create, from the mode, umask and owner in a request.
pub(super) fn to_new_inode_spec(
    mode: u32,
    umask: u32,
    owner: fuser::Owner,
) -> NewInodeSpec<'static> {
    NewInodeSpec {
        mode,
        umask,
        owner: to_owner(owner),
        ..NewInodeSpec::default()
    }
}

/// Converts the flags of `renameat2`. With `RENAME_WHITEOUT`, `whiteout` is the owner of the
/// overlayfs deletion marker to leave under the old name.
pub(super) fn to_rename_options(
    flags: RenameFlags,
    whiteout: Option<fuser::Owner>,
) -> RenameOptions {
    RenameOptions {
        no_replace: flags.contains(RenameFlags::RENAME_NOREPLACE),
        exchange: flags.contains(RenameFlags::RENAME_EXCHANGE),
        whiteout: whiteout.map(to_owner),
    }
}

/// Returns whether a FUSE write request comes from a system call or from a shared mapping. The
/// kernel sets `FUSE_WRITE_CACHE` when it writes back dirty pages, which on this mount come only
/// from shared mappings.
pub(super) fn to_write_origin(flags: WriteFlags) -> WriteOrigin {
    if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
        WriteOrigin::Mapping
    } else {
        WriteOrigin::Syscall
    }
}

/// Converts the mode of `fallocate`. Zeroing a range punches a hole, and then reserves it. Fails
/// with `EOPNOTSUPP` for modes such as collapsing or inserting a range.
pub(super) fn to_fallocate_mode(mode: i32) -> Result<FallocateMode, Errno> {
    let (punch_hole, reserve) = match mode & !FALLOC_FL_KEEP_SIZE {
        0 => (false, true),
        FALLOC_FL_PUNCH_HOLE => (true, false),
        FALLOC_FL_ZERO_RANGE => (true, true),
        _ => return Err(Errno::EOPNOTSUPP),
    };
    Ok(FallocateMode {
        punch_hole,
        reserve,
        extend_size: mode & FALLOC_FL_KEEP_SIZE == 0,
    })
}

/// Converts the arguments of `lseek`. The kernel sends only `SEEK_DATA` and `SEEK_HOLE`.
pub(super) fn to_seek_args(offset: i64, whence: i32) -> Result<(u64, SeekTarget), Errno> {
    let wanted = match whence {
        libc::SEEK_DATA => SeekTarget::Data,
        libc::SEEK_HOLE => SeekTarget::Hole,
        _ => return Err(Errno::EINVAL),
    };
    Ok((offset.try_into().map_err(|_| Errno::ENXIO)?, wanted))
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
                assert_eq!(to_inode_timestamp(to_system_time(original)), original);
            }
        }
    }
}
