//! Each request of the protocol, as a call on the filesystem.
//!
//! Files have no handles. Whatever is left to fuser's default, ENOSYS, the kernel does by itself
//! and never asks about again: locks, `flush`, and `create`, which becomes a
//! `mknod` with no `release` to follow.

mod steps;

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use crossbeam_channel::Sender;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr, StatxMask,
    TimeOrNow, WriteFlags,
};

use super::cache::{KernelCache, SeekRequest, Stale};
use super::caller::{self, Caller};
use super::convert::{self, BLOCK_BYTES, attr, generation};
use super::gate::Gate;
use super::greeting::{self, Abilities};
use super::notice::{Messenger, Notice};
use super::operation::Operation;
use super::remount;
use super::shrinking::Shrinking;
use super::synchronous::Synchronous;
use crate::format::ids::Ino;
use crate::fs::{CAPABILITIES, Change, Fs, NAME_MAX, Node, Origin, SetXattr};

/// How long the kernel may trust an answer. What changes without it knowing, it is told.
const TTL: &Duration = &Duration::from_secs(30 * 24 * 3600);

/// The answer has 32 bits.
const LONGEST_CLONE: u64 = 1 << 31;
const NO_HANDLE: FileHandle = FileHandle(0);

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Requests {
    pub gate: Arc<Gate>,
    pub abilities: Arc<OnceLock<Abilities>>,
    pub seeks: Sender<SeekRequest>,
    pub stale: Sender<Stale>,
    pub synchronous: Synchronous,
    pub shrinking: Shrinking,
    pub cache: Arc<OnceLock<KernelCache>>,
    pub messenger: Messenger,
    /// Whether `umount` waits for the answer to its last request.
    pub holds_umount: bool,
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let abilities = greeting::agree(config)?;
        self.abilities.get_or_init(|| abilities);
        Ok(())
    }

    fn destroy(&self) {
        if self.holds_umount {
            self.messenger.tell(Notice::Unmounting);
        }
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let what = Operation::on_name("lookup", parent, name);
        // Inode 0 says that the name is absent, in a way that the kernel remembers.
        let absent = || Node {
            ino: Ino(0),
            inode: Default::default(),
        };
        // The kernel asks for the dots only to open a file handle.
        self.entry(what, reply, |fs| match name.as_bytes() {
            b"." => fs.find(Ino(parent.0)),
            b".." => fs.find_parent(Ino(parent.0)),
            name => Ok(fs.lookup(Ino(parent.0), name)?.unwrap_or_else(absent)),
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let what = Operation::on("forget", ino);
        // Nobody waits for an answer.
        let _ = self.gate.run(what, |fs| {
            fs.forget(Ino(ino.0), count);
            self.shrinking.forget(fs, Ino(ino.0));
            Ok(())
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let what = Operation::on("getattr", ino);
        self.attr(what, reply, |fs| fs.stat(Ino(ino.0)));
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let what = Operation::on("statx", ino);
        match self.gate.run(what, |fs| fs.stat(Ino(ino.0))) {
            Ok(node) => {
                let mut extended = StatxAttr::from(attr(&node));
                extended.btime = Some(extended.attr.crtime);
                reply.statx(TTL, &extended);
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
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clear_set_ids: bool,
        reply: ReplyAttr,
    ) {
        let what = Operation::on("setattr", ino);
        let change = Change {
            mode,
            uid,
            gid,
            size,
            accessed: atime.map(convert::set_time),
            modified: mtime.map(convert::set_time),
            changed: ctime.map(convert::time),
            clear_set_ids,
        };
        let apply = |fs: &Fs| {
            let (ino, who) = (Ino(ino.0), || Caller::of(request));
            // The kernel has the inode locked, so its mode cannot change in between.
            match caller::may_clear_set_ids(&change) {
                true => fs.change(
                    ino,
                    &caller::with_set_ids_cleared(change, &fs.stat(ino)?, who)?,
                ),
                false => fs.change(ino, &change),
            }
        };
        let apply = self.changing().inode(ino, apply);
        self.attr(what, reply, |fs| match size {
            Some(size) => self.shrinking.resize(fs, (Ino(ino.0), size), apply),
            None => apply(fs),
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let what = Operation::on("readlink", ino);
        match self.gate.run(what, |fs| fs.read_link(Ino(ino.0))) {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let mut new = convert::new_node(mode, umask, owner);
        new.device = device;
        self.make("mknod", reply, parent, name, &new);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = convert::new_node(libc::S_IFDIR | mode, umask, owner);
        self.make("mkdir", reply, parent, name, &new);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let mut new = convert::new_node(libc::S_IFLNK, 0, owner);
        new.target = target.as_os_str().as_bytes();
        self.make("symlink", reply, parent, name, &new);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let what = Operation::on("tmpfile", parent);
        let new = convert::new_node(mode, umask, owner);
        let flags = FopenFlags::FOPEN_KEEP_CACHE;
        self.changing();
        match self
            .gate
            .run(what, |fs| fs.create_unnamed(Ino(parent.0), &new))
        {
            Ok(node) => reply.created(TTL, &attr(&node), generation(&node), NO_HANDLE, flags),
            Err(errno) => reply.error(errno),
        }
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let what = Operation::on_name("link", parent, name);
        let link = |fs: &Fs| fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes());
        self.entry(what, reply, self.changing().names([(parent, name)], link));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let what = Operation::on_name("unlink", parent, name);
        let unlink = |fs: &Fs| fs.unlink(Ino(parent.0), name.as_bytes());
        self.empty(what, reply, self.changing().names([(parent, name)], unlink));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let what = Operation::on_name("rmdir", parent, name);
        let remove = |fs: &Fs| fs.remove_directory(Ino(parent.0), name.as_bytes());
        self.empty(what, reply, self.changing().names([(parent, name)], remove));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let what = Operation::on_name("rename", parent, name);
        let from = (Ino(parent.0), name.as_bytes());
        let to = (Ino(new_parent.0), new_name.as_bytes());
        let rename = |fs: &Fs| {
            fs.rename(from, to, convert::rename(flags, whiteout))?;
            if parent != new_parent {
                self.refresh_moved(fs, to);
                self.refresh_moved(fs, from);
            }
            Ok(())
        };
        let names = [(parent, name), (new_parent, new_name)];
        self.empty(what, reply, self.changing().names(names, rename));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let writes = flags.0 & libc::O_ACCMODE != libc::O_RDONLY;
        match self.abilities().skips_open {
            true => reply.error(Errno::ENOSYS),
            false if writes && !Ino(ino.0).is_live() => reply.error(Errno::EROFS),
            false => reply.opened(NO_HANDLE, FopenFlags::FOPEN_KEEP_CACHE),
        }
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let what = Operation::on("read", ino);
        // Only a direct read names an owner. Its flags do not tell, since a mapping passes them on.
        let fills_pages = owner.is_none();
        let (ino, end) = (Ino(ino.0), offset.saturating_add(size.into()));
        READ_BUFFER.with_borrow_mut(|buffer| {
            let size = size as usize;
            buffer.resize(buffer.len().max(size), 0);
            let out = &mut buffer[..size];
            let mut read = |fs: &Fs| {
                // The pages may be mapped, and written with no further request.
                fs.note_use(ino);
                let len = fs.read(ino, offset, out)?;
                self.shrinking.require_uncut(fs, ino, end).map(|()| len)
            };
            let mut outcome = self.gate.run(what, &mut read);
            while fills_pages
                && outcome.is_ok_and(|len| len < size)
                && self.shrinking.await_kernel(ino, end)
            {
                outcome = self.gate.run(what, &mut read);
            }
            match outcome {
                Ok(len) => reply.data(&out[..len]),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let what = Operation::on("write", ino);
        let (ino, writer) = (Ino(ino.0), convert::writer(flags));
        self.changing();
        let write = |fs: &Fs| {
            fs.note_use(ino);
            self.shrinking.admit_change(fs, ino, offset)?;
            fs.write(ino, offset, data, writer)
        };
        match self.gate.run(what, write) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
        if writer == Origin::Cache {
            // The receiver lasts as long as this sender.
            let _ = self.stale.send(match ino.is_live() {
                true => Stale::Attributes(ino),
                // A program has written to a snapshot through a mapping.
                false => Stale::Pages(ino),
            });
        }
    }

    fn copy_file_range(
        &self,
        _: &Request,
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
        // The kernel has written both ranges back, ended them at the source's size, and set the times.
        let (what, len) = (
            Operation::on("copy_file_range", ino),
            len.min(LONGEST_CLONE),
        );
        let (from, to) = ((Ino(source.0), from), (Ino(ino.0), offset));
        let clone = |fs: &Fs| {
            self.shrinking.admit_change(fs, to.0, offset)?;
            fs.clone_range(from, to, len, Origin::Cache)
        };
        match self.gate.run(what, self.changing().inode(ino, clone)) {
            // The source is shorter than the kernel thought, so the kernel is to copy what it has.
            Ok(0) => reply.error(Errno::EOPNOTSUPP),
            Ok(done) => reply.written(done as u32),
            Err(errno) => {
                // It may be the commit that failed.
                let _ = self.stale.send(Stale::Pages(to.0));
                reply.error(errno)
            }
        }
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let what = Operation::on("fallocate", ino);
        let how = match convert::allocation(mode) {
            Ok(how) => how,
            Err(errno) => return reply.error(errno),
        };
        let allocate = |fs: &Fs| {
            (self.shrinking).admit_change(fs, Ino(ino.0), offset.saturating_add(len))?;
            fs.allocate(Ino(ino.0), offset, len, how)
        };
        let allocate = self.changing().inode(ino, allocate);
        self.empty(what, reply, |fs| {
            let outcome = allocate(fs);
            if how.punch && outcome.is_err() {
                // The kernel drops its pages only on success, and a part may have been done.
                let _ = self.stale.send(Stale::Pages(Ino(ino.0)));
            }
            outcome
        });
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let (what, ino) = (Operation::on("lseek", ino), Ino(ino.0));
        let uncut = |fs: &Fs| self.shrinking.require_uncut(fs, ino, u64::MAX);
        match self
            .gate
            .run(what, uncut)
            .and(convert::seek(offset, whence))
        {
            // The kernel then calls all of every file data, which is always safe.
            _ if !self.abilities().flushes_exactly => reply.error(Errno::ENOSYS),
            // A reply that cannot be passed on is dropped, which answers EIO.
            Ok((offset, wanted)) => drop(self.seeks.send(SeekRequest {
                ino,
                offset,
                wanted,
                reply,
            })),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let what = Operation::on("fsync", ino);
        if let Some(cache) = self.cache.get() {
            cache.refresh(Ino(ino.0));
        }
        self.empty(what, reply, Fs::sync);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        match self.abilities().skips_opendir {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(NO_HANDLE, flags),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let what = Operation::on("readdir", ino);
        let take = |cookie, name: &[u8], node: &Node| {
            let name = OsStr::from_bytes(name);
            !reply.add(INodeNo(node.ino.0), cookie, convert::kind(node), name)
        };
        match self
            .gate
            .run(what, |fs| fs.list(Ino(ino.0), after, false, take))
        {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let what = Operation::on("readdirplus", ino);
        let take = |cookie, name: &[u8], node: &Node| {
            let (name, attr) = (OsStr::from_bytes(name), attr(node));
            !reply.add(attr.ino, cookie, name, TTL, &attr, generation(node))
        };
        match self
            .gate
            .run(what, |fs| fs.list(Ino(ino.0), after, true, take))
        {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let what = Operation::on("fsyncdir", ino);
        self.empty(what, reply, Fs::sync);
    }

    fn syncfs(&self, _: &Request, ino: INodeNo, reply: ReplyEmpty) {
        let what = Operation::on("syncfs", ino);
        self.empty(what, reply, Fs::sync);
    }

    fn ioctl(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        argument: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        match command {
            remount::FOLLOW if request.uid() != Some(0) => reply.error(Errno::EPERM),
            remount::FOLLOW => remount::pass_on(argument, &self.messenger, reply),
            _ => reply.error(Errno::ENOSYS),
        }
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let what = Operation::on("statfs", ino);
        let usage = match self.gate.run(what, Fs::usage) {
            Ok(usage) => usage,
            Err(errno) => return reply.error(errno),
        };
        let block = BLOCK_BYTES;
        let [all, free] = [usage.total_bytes, usage.free_bytes].map(|it| it / u64::from(block));
        let spare = usage.free_inodes;
        let inodes = usage.inodes.saturating_add(spare);
        reply.statfs(
            all,
            free,
            free,
            inodes,
            spare,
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
        let what = Operation::on("setxattr", ino);
        let how = SetXattr {
            must_be_new: flags & libc::XATTR_CREATE != 0,
            must_exist: flags & libc::XATTR_REPLACE != 0,
            may_set_gid: &|gid| Caller::of(request).may_set_gid(gid),
        };
        let set = |fs: &Fs| fs.set_xattr(Ino(ino.0), name.as_bytes(), value, how);
        self.empty(what, reply, self.changing().inode(ino, set));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let what = Operation::on("getxattr", ino);
        self.sized(what, reply, room, |fs| {
            let (ino, name) = (Ino(ino.0), name.as_bytes());
            // The kernel opens files and caches writes unasked, but first asks how long a file's
            // capabilities are, and removes any. That is the one chance to refuse a snapshot's write.
            if name == CAPABILITIES && room == 0 {
                fs.note_use(ino);
                self.shrinking.note_heard(ino);
                if !ino.is_live() {
                    return Ok(fs.xattr(ino, name).unwrap_or(vec![0]));
                }
            }
            fs.xattr(ino, name)
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let what = Operation::on("listxattr", ino);
        self.sized(what, reply, room, |fs| {
            let ino = Ino(ino.0);
            let privileged = fs.has_trusted_xattr(ino)? && Caller::of(request).sees_trusted_names();
            fs.xattr_names(ino, privileged)
        });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let what = Operation::on("removexattr", ino);
        let remove = |fs: &Fs| fs.remove_xattr(Ino(ino.0), name.as_bytes());
        self.empty(what, reply, self.changing().inode(ino, remove));
    }
}
