//! The `ioctl` requests with which `lsattr` and `chattr` read and change an inode's flags.
//!
//! Linux has two pairs of them, which carry the same flags as different bits. The kernel uses both,
//! whichever one the program has called.

use fuser::{Errno, INodeNo, ReplyIoctl, Request};
use rustix::fs::IFlags;

use super::{FuseRequestHandler, RequestServer};
use crate::format::ids::Ino;
use crate::format::tree::ProtectionFlags;
use crate::fuse::caller::{CallerCredentials, CallerIds};
use crate::fuse::operation::RequestLogContext;

/// Linux's `struct fsxattr`: the flags, followed by fields that must be zero here.
type FsXattr = [u32; 7];

const FS_IOC_GETFLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const FS_IOC_SETFLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
const FS_IOC_FSGETXATTR: u32 = libc::_IOR::<FsXattr>(b'X' as u32, 31) as u32;
const FS_IOC_FSSETXATTR: u32 = libc::_IOW::<FsXattr>(b'X' as u32, 32) as u32;

/// The bits that stand for the two flags in one pair of requests.
#[derive(Clone, Copy)]
struct FlagBits {
    immutable: u32,
    append_only: u32,
}

const INODE_FLAG_BITS: FlagBits = FlagBits {
    immutable: IFlags::IMMUTABLE.bits(),
    append_only: IFlags::APPEND.bits(),
};
/// `FS_XFLAG_IMMUTABLE` and `FS_XFLAG_APPEND`.
const FSXATTR_BITS: FlagBits = FlagBits {
    immutable: 0x08,
    append_only: 0x10,
};

impl FlagBits {
    /// Returns `flags` as the first word of a reply of `len` bytes.
    fn encode(self, flags: ProtectionFlags, len: u32) -> Vec<u8> {
        let word = (u32::from(flags.is_immutable) * self.immutable)
            | (u32::from(flags.is_append_only) * self.append_only);
        let mut bytes = word.to_ne_bytes().to_vec();
        bytes.resize(len as usize, 0);
        bytes
    }

    /// Reads the flags from the first word of `argument`. Fails if any other bit is set.
    fn decode(self, argument: &[u8]) -> Result<ProtectionFlags, Errno> {
        let (word, rest) = argument.split_first_chunk().ok_or(Errno::EINVAL)?;
        let word = u32::from_ne_bytes(*word);
        // Before Linux 5.13 the kernel passes a `long` for FS_IOC_SETFLAGS, of which half is unset.
        let has_other_fields =
            argument.len() == size_of::<FsXattr>() && rest.iter().any(|&byte| byte != 0);
        if word & !(self.immutable | self.append_only) != 0 || has_other_fields {
            return Err(Errno::EOPNOTSUPP);
        }
        Ok(ProtectionFlags {
            is_immutable: word & self.immutable != 0,
            is_append_only: word & self.append_only != 0,
        })
    }
}

impl FuseRequestHandler {
    /// Serves an `ioctl` that reads or sets flags, and answers any other with `ENOSYS`.
    pub(super) fn flags_ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        command: u32,
        argument: &[u8],
        reply_len: u32,
        reply: ReplyIoctl,
    ) {
        let bits = match command {
            FS_IOC_GETFLAGS | FS_IOC_SETFLAGS => INODE_FLAG_BITS,
            FS_IOC_FSGETXATTR | FS_IOC_FSSETXATTR => FSXATTR_BITS,
            _ => return reply.error(Errno::ENOSYS),
        };
        if matches!(command, FS_IOC_GETFLAGS | FS_IOC_FSGETXATTR) {
            let operation = RequestLogContext::on_inode("lsattr", ino);
            return match self
                .server
                .gate
                .run_request(operation, |fs| fs.stat(Ino(ino.0)))
            {
                Ok(node) => reply.ioctl(0, &bits.encode(node.inode.extras.flags, reply_len)),
                Err(errno) => reply.error(errno),
            };
        }
        let flags = match bits.decode(argument) {
            Ok(flags) => flags,
            Err(errno) => return reply.error(errno),
        };
        let ino = Ino(ino.0);
        let request_ids = CallerIds::from(request);
        // What a program has already stored through a mapping must be written before a flag forbids
        // it.
        self.run_modification_after_write_back(request, ino, move |server| {
            match server.set_flags(ino, flags, request_ids) {
                Ok(()) => reply.ioctl(0, &[]),
                Err(errno) => reply.error(errno),
            }
        });
    }
}

impl RequestServer {
    fn set_flags(
        &self,
        ino: Ino,
        flags: ProtectionFlags,
        request_ids: CallerIds,
    ) -> Result<(), Errno> {
        let operation = RequestLogContext::on_inode("chattr", INodeNo(ino.0));
        self.gate.run_request(operation, |fs| {
            let node = fs.stat(ino)?;
            if node.inode.extras.flags == flags {
                return Ok(());
            }
            // The kernel checks this too, but only from Linux 5.13 on.
            if !CallerCredentials::from_request_ids(request_ids).may_change_flags_of(&node) {
                return Err(rustix::io::Errno::PERM.into());
            }
            fs.set_flags(ino, flags)?;
            self.cache.invalidate_inode_attributes(ino);
            self.sync_options.commit_inode_change_if_required(fs, ino)
        })
    }
}
