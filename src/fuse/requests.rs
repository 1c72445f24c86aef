//! The handlers of the FUSE requests, each of which turns a request into calls on the filesystem.
//!
//! A request that only reads runs on the thread that received it. A request that changes the store
//! may have to wait, so it goes through the
//! [`BlockingRequestQueue`](super::change_queue::BlockingRequestQueue). A request that has no
//! handler here gets the `fuser` crate's default reply, `ENOSYS`. The kernel then stops sending it
//! and handles the call by itself where it can, as it does with file locks.
//!
//! Each handler starts by telling the [`RequestPoller`] about its request. When the handler ends,
//! the poller decides how the thread waits for the next one.
//!
//! This file has only the methods of `fuser`'s [`Filesystem`] trait. `dispatch` queues their work,
//! `server` has the state and the helpers that they share, `contents` has the requests on the
//! contents of regular files, and `flags` has those of `chattr`.

mod contents;
mod dispatch;
mod flags;
mod server;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Forget, INodeNo,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr, StatxMask,
    TimeOrNow, WriteFlags,
};

use self::contents::{ReadArgs, WriteArgs};
pub(super) use self::server::RequestServer;
use self::server::reply_entry;
use super::caller::{CallerCredentials, CallerIds};
use super::convert::{self, STAT_BLOCK_BYTES, nfs_inode_generation, to_file_attr};
use super::listing::ReaddirRequest;
use super::notice::RemountOrUnmountNotice;
use super::operation::RequestLogContext;
use super::pending::InFlightRequestKind;
use super::polling::{RequestOrigin, RequestPoller};
use super::{handshake, remount};
use crate::format::block::DISK_BLOCK_BYTES;
use crate::format::ids::Ino;
use crate::fs::{
    AttributeChange, CAPABILITIES_XATTR, Fs, InMemoryInode, NAME_MAX, SetXattrOptions, WriteOrigin,
};
use crate::stripe::AlignedBlockBuffer;

/// How long the kernel may cache a name or an inode's attributes. This can be very long, because
/// the daemon invalidates whatever changes without the kernel's knowledge.
const KERNEL_CACHE_TTL: &Duration = &Duration::from_secs(30 * 24 * 3600);

/// The object to which the `fuser` crate passes each request from the kernel.
pub(super) struct FuseRequestHandler {
    pub server: Arc<RequestServer>,
    pub polling: RequestPoller,
    /// Whether `umount` should wait until the store is closed, as it does with the option `syncfs`.
    /// The kernel then waits for the reply to its last request, `destroy`.
    pub umount_waits: bool,
}

impl Filesystem for FuseRequestHandler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let kernel_features = handshake::negotiate_kernel_features(config)?;
        self.server.kernel_features.get_or_init(|| kernel_features);
        Ok(())
    }

    fn destroy(&self) {
        if self.umount_waits {
            self.server
                .notice_sender
                .send_and_wait_until_handled(RemountOrUnmountNotice::Unmounting);
        }
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _serving = self.begin_request(request);
        let operation = RequestLogContext::on_directory_entry("lookup", parent, name);
        // Replying with inode 0 instead of ENOENT lets the kernel cache that the name does not
        // exist.
        let absent = || InMemoryInode {
            ino: Ino(0),
            inode: Default::default(),
        };
        // The kernel resolves `.` and `..` in paths by itself. It looks them up here only to open
        // an NFS file handle.
        let found = self
            .server
            .gate
            .run_request(operation, |fs| match name.as_bytes() {
                b"." => fs.lookup_by_ino(Ino(parent.0)),
                b".." => self
                    .server
                    .listings
                    .look_up_dot_dot(fs, request.pid(), Ino(parent.0)),
                name => Ok(fs.lookup(Ino(parent.0), name)?.unwrap_or_else(absent)),
            });
        reply_entry(reply, found);
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let _serving = self.polling.begin_request(RequestOrigin::Kernel);
        self.release_inode_refs(ino, count);
    }

    fn batch_forget(&self, _: &Request, inodes: &[Forget]) {
        let _serving = self.polling.begin_request(RequestOrigin::Kernel);
        for inode in inodes {
            self.release_inode_refs(inode.ino(), inode.nlookup());
        }
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _serving = self.begin_request(request);
        let operation = RequestLogContext::on_inode("getattr", ino);
        self.server
            .run_and_reply_attr(operation, reply, |fs| fs.stat(Ino(ino.0)));
    }

    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _serving = self.begin_request(request);
        let operation = RequestLogContext::on_inode("statx", ino);
        match self
            .server
            .gate
            .run_request(operation, |fs| fs.stat(Ino(ino.0)))
        {
            Ok(node) => {
                let mut extended = StatxAttr::from(to_file_attr(&node));
                extended.btime = Some(extended.attr.crtime);
                reply.statx(KERNEL_CACHE_TTL, &extended);
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clear_set_ids: bool,
        reply: ReplyAttr,
    ) {
        let _serving = self.begin_request(request);
        let ino = Ino(ino.0);
        let request_ids = CallerIds::from(request);
        let change = AttributeChange {
            mode,
            uid,
            gid,
            size,
            accessed: atime.map(convert::to_timestamp_update),
            modified: mtime.map(convert::to_timestamp_update),
            clear_set_ids,
        };
        // Writing back a shared mapping updates the modification time, which would overwrite the
        // time that is set here. So have the kernel write back any dirty pages first.
        let work =
            move |server: &RequestServer| server.set_attributes(ino, change, request_ids, reply);
        if mtime.is_some() && size.is_none() {
            self.run_modification_after_write_back(request, ino, work);
        } else {
            self.run_or_queue_modification(request, work);
        }
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _serving = self.begin_request(request);
        let operation = RequestLogContext::on_inode("readlink", ino);
        match self
            .server
            .gate
            .run_request(operation, |fs| fs.read_link(Ino(ino.0)))
        {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.begin_request(request);
        let mut new = convert::to_new_inode_spec(mode, umask, owner);
        new.device = device;
        let name = name.to_owned();
        self.run_or_queue_modification(request, move |server| {
            reply_entry(reply, server.create_inode("mknod", parent, &name, &new))
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _serving = self.begin_request(request);
        let new = convert::to_new_inode_spec(mode, umask, owner);
        let name = name.to_owned();
        self.run_or_queue_modification(request, move |server| {
            server.reply_with_created_file(
                server.create_inode("create", parent, &name, &new),
                flags,
                reply,
            );
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.begin_request(request);
        let new = convert::to_new_inode_spec(libc::S_IFDIR | mode, umask, owner);
        let name = name.to_owned();
        self.run_or_queue_modification(request, move |server| {
            reply_entry(reply, server.create_inode("mkdir", parent, &name, &new))
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.begin_request(request);
        let name = name.to_owned();
        let target = target.to_owned();
        self.run_or_queue_modification(request, move |server| {
            let mut new = convert::to_new_inode_spec(libc::S_IFLNK, 0, owner);
            new.target = target.as_os_str().as_bytes();
            reply_entry(reply, server.create_inode("symlink", parent, &name, &new));
        });
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _serving = self.begin_request(request);
        let new = convert::to_new_inode_spec(mode, umask, owner);
        self.run_or_queue_modification(request, move |server| {
            let create = |fs: &Fs| fs.create_unnamed_file(Ino(parent.0), &new);
            let made = server
                .gate
                .run_request(RequestLogContext::on_inode("tmpfile", parent), create);
            server.reply_with_created_file(made, flags, reply);
        });
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let _serving = self.begin_request(request);
        let name = name.to_owned();
        self.run_or_queue_modification(request, move |server| {
            let operation = RequestLogContext::on_directory_entry("link", parent, &name);
            let linked = server.gate.run_request(operation, |fs| {
                let node = fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes())?;
                server
                    .sync_options
                    .commit_dir_entry_change_if_required(fs, &[(parent, &name)])?;
                Ok(node)
            });
            reply_entry(reply, linked);
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.begin_request(request);
        let name = name.to_owned();
        self.run_or_queue_modification(request, move |server| {
            server.run_and_reply_empty(
                RequestLogContext::on_directory_entry("unlink", parent, &name),
                reply,
                |fs| {
                    fs.unlink(Ino(parent.0), name.as_bytes())?;
                    server
                        .sync_options
                        .commit_dir_entry_change_if_required(fs, &[(parent, &name)])
                },
            );
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.begin_request(request);
        let name = name.to_owned();
        self.run_or_queue_modification(request, move |server| {
            server.run_and_reply_empty(
                RequestLogContext::on_directory_entry("rmdir", parent, &name),
                reply,
                |fs| {
                    fs.remove_directory(Ino(parent.0), name.as_bytes())?;
                    server
                        .sync_options
                        .commit_dir_entry_change_if_required(fs, &[(parent, &name)])
                },
            );
        });
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _serving = self.begin_request(request);
        let name = name.to_owned();
        let new_name = new_name.to_owned();
        self.run_or_queue_modification(request, move |server| {
            server.run_and_reply_empty(
                RequestLogContext::on_directory_entry("rename", parent, &name),
                reply,
                |fs| {
                    let from = (Ino(parent.0), name.as_bytes());
                    let to = (Ino(new_parent.0), new_name.as_bytes());
                    let options = convert::to_rename_options(flags, whiteout);
                    fs.retry_while_a_deletion_is_pending(|| fs.rename(from, to, options))?;
                    if parent != new_parent {
                        server.drop_cached_listing_if_directory(
                            fs,
                            Ino(new_parent.0),
                            new_name.as_bytes(),
                        );
                        server.drop_cached_listing_if_directory(fs, Ino(parent.0), name.as_bytes());
                    }
                    let names = [(parent, &*name), (new_parent, &*new_name)];
                    server
                        .sync_options
                        .commit_dir_entry_change_if_required(fs, &names)
                },
            );
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _serving = self.begin_request(request);
        self.server.open(Ino(ino.0), flags.0, reply);
    }

    fn flush(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        let _serving = self.begin_request(request);
        // The kernel sends `flush` for each `close` of a descriptor. It commits nothing, and only
        // reports an earlier failure to write back a shared mapping.
        let write_back_error = self
            .server
            .files
            .write_back_error_for_close(Ino(ino.0), handle);
        self.server
            .reply_to_sync_or_close(write_back_error, Ok(()), reply);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _serving = self.polling.begin_request(RequestOrigin::Kernel);
        // The kernel sends `release` once the last descriptor and mapping of an open file are gone.
        self.server.release_file_handle(Ino(ino.0), handle);
        reply.ok();
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _serving = self
            .polling
            .begin_request(RequestOrigin::Reader(request.pid()));
        let read = ReadArgs {
            ino: Ino(ino.0),
            offset,
            size: size as usize,
            // The kernel caches the data unless this is a direct read, and it gives a lock owner
            // only for a direct read. `O_DIRECT` in the flags would not tell: a page fault in a
            // mapping of such a file has that flag too, but fills the cache.
            fills_pages: owner.is_none(),
        };
        self.server
            .read(read, self.register_in_flight_request(request), reply);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _serving = self.begin_request(request);
        let write = WriteArgs {
            ino: Ino(ino.0),
            offset,
            origin: convert::to_write_origin(flags),
            request_ids: request.into(),
            appends: open_flags.0 & libc::O_APPEND != 0,
            clear_set_ids: flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        let kind = match write.origin {
            WriteOrigin::Syscall => InFlightRequestKind::Write(
                write.ino,
                offset..offset.saturating_add(data.len() as u64),
            ),
            WriteOrigin::Mapping => InFlightRequestKind::WriteBack,
        };
        let pending = self.server.pending.register(request, kind);
        let serve = move |server: &RequestServer, data: &[u8]| {
            server.wait_for_pending_read_write_remount();
            pending.run_abortably(|| server.write(write, data, reply));
        };
        let Some(slot) = self.server.changes.try_acquire_permit() else {
            // The write has to be queued, so copy its data out of this thread's request buffer.
            let len = data.len();
            let mut copy =
                AlignedBlockBuffer::new(len.div_ceil(DISK_BLOCK_BYTES).next_power_of_two());
            copy[..len].copy_from_slice(data);
            return self.run_or_queue(move |server| serve(server, &copy[..len]));
        };
        slot.run_then_drain_queue(|| serve(&self.server, data));
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _serving = self.begin_request(request);
        let from = (Ino(source.0), from);
        let to = (Ino(ino.0), offset);
        let request_ids = CallerIds::from(request);
        self.run_or_queue_modification(request, move |server| {
            server.clone_range(from, to, len, request_ids, reply)
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _serving = self.begin_request(request);
        let request_ids = CallerIds::from(request);
        match convert::to_fallocate_mode(mode) {
            Ok(how) => self.run_or_queue_modification(request, move |server| {
                server.fallocate(Ino(ino.0), offset, len, how, request_ids, reply)
            }),
            Err(errno) => reply.error(errno),
        }
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _serving = self.begin_request(request);
        match convert::to_seek_args(offset, whence) {
            Ok((offset, wanted)) => {
                self.server
                    .seek_data_or_hole(Ino(ino.0), offset, wanted, reply)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn fsync(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _serving = self.begin_request(request);
        self.run_or_queue_abortable(request, move |server| {
            let committed = server
                .gate
                .run_request(RequestLogContext::on_inode("fsync", ino), Fs::sync);
            let write_back_error = server.files.take_write_back_error(Ino(ino.0), handle);
            server.reply_to_sync_or_close(write_back_error, committed, reply);
        });
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _serving = self.begin_request(request);
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        if self.server.kernel_features().skips_opendir {
            // `ENOSYS` is not passed on as an error: it tells the kernel to open directories
            // without asking the daemon from now on.
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), flags);
        }
    }

    fn readdir(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let _serving = self.begin_request(request);
        let operation = RequestLogContext::on_inode("readdir", ino);
        let take = |cookie, name: &[u8], node: &InMemoryInode| {
            let name = OsStr::from_bytes(name);
            !reply.add(
                INodeNo(node.ino.0),
                cookie,
                convert::to_file_type(node),
                name,
            )
        };
        let wanted = ReaddirRequest {
            thread: request.pid(),
            directory: Ino(ino.0),
            after,
            takes_references: false,
        };
        let list = |fs: &Fs| self.server.listings.list(fs, &wanted, take);
        match self.server.gate.run_request(operation, list) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _serving = self.begin_request(request);
        let operation = RequestLogContext::on_inode("readdirplus", ino);
        let take = |cookie, name: &[u8], node: &InMemoryInode| {
            let name = OsStr::from_bytes(name);
            let attr = to_file_attr(node);
            !reply.add(
                attr.ino,
                cookie,
                name,
                KERNEL_CACHE_TTL,
                &attr,
                nfs_inode_generation(node),
            )
        };
        let wanted = ReaddirRequest {
            thread: request.pid(),
            directory: Ino(ino.0),
            after,
            takes_references: true,
        };
        let list = |fs: &Fs| self.server.listings.list(fs, &wanted, take);
        match self.server.gate.run_request(operation, list) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _serving = self.begin_request(request);
        self.run_or_queue_abortable(request, move |server| {
            server.run_and_reply_empty(
                RequestLogContext::on_inode("fsyncdir", ino),
                reply,
                Fs::sync,
            )
        });
    }

    fn syncfs(&self, request: &Request, ino: INodeNo, reply: ReplyEmpty) {
        let _serving = self.begin_request(request);
        self.server
            .has_received_syncfs
            .store(true, Ordering::SeqCst);
        self.run_or_queue_abortable(request, move |server| {
            let committed = server
                .gate
                .run_request(RequestLogContext::on_inode("syncfs", ino), Fs::sync);
            server.reply_to_sync_or_close(
                server.files.take_any_write_back_error(),
                committed,
                reply,
            );
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        argument: &[u8],
        reply_len: u32,
        reply: ReplyIoctl,
    ) {
        let _serving = self.begin_request(request);
        match command {
            remount::REMOUNT_IOCTL if request.uid() != Some(0) => reply.error(Errno::EPERM),
            remount::REMOUNT_IOCTL => {
                remount::handle_ioctl(argument, &self.server.notice_sender, reply)
            }
            _ => self.flags_ioctl(request, ino, command, argument, reply_len, reply),
        }
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let _serving = self.begin_request(request);
        let operation = RequestLogContext::on_inode("statfs", ino);
        let usage = match self
            .server
            .gate
            .run_request(operation, |fs| fs.usage_at(Ino(ino.0)))
        {
            Ok(usage) => usage,
            Err(errno) => return reply.error(errno),
        };
        let block = STAT_BLOCK_BYTES;
        let total_blocks = usage.total_bytes / u64::from(block);
        let free_blocks = usage.free_bytes / u64::from(block);
        let total_inodes = usage.inodes.saturating_add(usage.free_inodes);
        reply.statfs(
            total_blocks,
            free_blocks,
            free_blocks,
            total_inodes,
            usage.free_inodes,
            block,
            NAME_MAX as u32,
            block,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _serving = self.begin_request(request);
        let name = name.to_owned();
        let value = value.to_vec();
        let request_ids = CallerIds::from(request);
        self.run_or_queue_modification(request, move |server| {
            let how = SetXattrOptions {
                must_be_new: flags & libc::XATTR_CREATE != 0,
                must_exist: flags & libc::XATTR_REPLACE != 0,
                may_set_gid: &|gid| {
                    CallerCredentials::from_request_ids(request_ids).may_keep_setgid_bit(gid)
                },
            };
            server.run_and_reply_empty(RequestLogContext::on_inode("setxattr", ino), reply, |fs| {
                fs.set_xattr(Ino(ino.0), name.as_bytes(), &value, how)?;
                server
                    .sync_options
                    .commit_inode_change_if_required(fs, Ino(ino.0))
            });
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        buffer_size: u32,
        reply: ReplyXattr,
    ) {
        let _serving = self.begin_request(request);
        let operation = RequestLogContext::on_inode("getxattr", ino);
        self.server
            .run_and_reply_xattr(operation, reply, buffer_size, |fs| {
                fs.get_xattr(Ino(ino.0), name.as_bytes())
            });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, buffer_size: u32, reply: ReplyXattr) {
        let _serving = self.begin_request(request);
        let operation = RequestLogContext::on_inode("listxattr", ino);
        self.server
            .run_and_reply_xattr(operation, reply, buffer_size, |fs| {
                let ino = Ino(ino.0);
                let privileged = fs.has_trusted_xattr(ino)?
                    && CallerCredentials::from_request_ids(request.into())
                        .may_list_trusted_xattrs();
                fs.xattr_names(ino, privileged)
            });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.begin_request(request);
        let name = name.to_owned();
        self.run_or_queue_modification(request, move |server| {
            server.run_and_reply_empty(
                RequestLogContext::on_inode("removexattr", ino),
                reply,
                |fs| {
                    fs.remove_xattr(Ino(ino.0), name.as_bytes())?;
                    if name.as_bytes() == CAPABILITIES_XATTR {
                        server.files.note_capability_xattr_removed(Ino(ino.0));
                    }
                    server
                        .sync_options
                        .commit_inode_change_if_required(fs, Ino(ino.0))
                },
            );
        });
    }
}
