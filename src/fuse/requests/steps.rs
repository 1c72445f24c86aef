//! The steps that several requests share.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Errno, INodeNo, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyXattr};

use super::{Requests, TTL};
use crate::format::ids::Ino;
use crate::fs::{Fs, FsResult, NewNode, Node};
use crate::fuse::convert::{attr, generation};
use crate::fuse::greeting::Abilities;
use crate::fuse::notice::Notice;
use crate::fuse::operation::Operation;
use crate::fuse::synchronous::Synchronous;

impl Requests {
    pub(super) fn abilities(&self) -> Abilities {
        self.abilities.get().copied().unwrap_or_default()
    }

    /// Comes before every change. The kernel sends none on a read-only mount, so one that finds
    /// the store read-only has overtaken the news of a remount.
    pub(super) fn changing(&self) -> &Synchronous {
        if self.gate.is_read_only() {
            // If the store stays read-only, the change fails and says so.
            self.messenger.tell(Notice::Remounted(None));
        }
        &self.synchronous
    }

    /// The kernel keeps a directory's listing when the directory moves, with the old `..` in it.
    pub(super) fn refresh_moved(&self, fs: &Fs, (directory, name): (Ino, &[u8])) {
        if let (Some(cache), Ok(Some(moved))) = (self.cache.get(), fs.subdirectory(directory, name))
        {
            cache.refresh_listing(moved);
        }
    }

    pub(super) fn entry(
        &self,
        what: Operation,
        reply: ReplyEntry,
        work: impl FnOnce(&Fs) -> FsResult<Node>,
    ) {
        match self.gate.run(what, work) {
            Ok(node) => reply.entry(TTL, &attr(&node), generation(&node)),
            Err(errno) => reply.error(errno),
        }
    }

    pub(super) fn make(
        &self,
        verb: &'static str,
        reply: ReplyEntry,
        parent: INodeNo,
        name: &OsStr,
        new: &NewNode,
    ) {
        let make = |fs: &Fs| fs.create(Ino(parent.0), name.as_bytes(), new);
        let what = Operation::on_name(verb, parent, name);
        self.entry(what, reply, self.changing().names([(parent, name)], make));
    }

    pub(super) fn attr(
        &self,
        what: Operation,
        reply: ReplyAttr,
        work: impl FnOnce(&Fs) -> FsResult<Node>,
    ) {
        match self.gate.run(what, work) {
            Ok(node) => reply.attr(TTL, &attr(&node)),
            Err(errno) => reply.error(errno),
        }
    }

    pub(super) fn empty(
        &self,
        what: Operation,
        reply: ReplyEmpty,
        work: impl FnOnce(&Fs) -> FsResult<()>,
    ) {
        match self.gate.run(what, work) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    /// A caller with no `room` asks how much it needs.
    pub(super) fn sized(
        &self,
        what: Operation,
        reply: ReplyXattr,
        room: u32,
        work: impl FnOnce(&Fs) -> FsResult<Vec<u8>>,
    ) {
        match self.gate.run(what, work) {
            Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
            Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }
}
