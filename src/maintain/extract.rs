//! `extract`: copies the tree out with no mount.
//!
//! Everything is created exclusively, by one checked name in a directory that is open, so nothing
//! that the store holds can lead out of the destination. The walk keeps one directory open and
//! its own stack, so depth costs neither descriptors nor call frames.

mod target;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use serde::{Deserialize, Serialize};

use self::target::{Identity, Links, PRIVATE};
use super::locate::next_extent;
use super::{Job, Verb, text};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::Ino;
use crate::format::tree::EntryKey;
use crate::fs::{Fault, Node};
use crate::shards::is_full;
use crate::volume::{Access, Lookup};

const CHUNK: usize = 1 << 20;

/// A request to copy all files out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Extract {
    /// A new or empty folder.
    pub destination: OsString,
    /// The most bytes of files to read in a second.
    pub rate: Option<NonZeroU64>,
}

impl Extract {
    /// Copies into `destination` at full speed.
    pub fn new(destination: impl Into<OsString>) -> Self {
        let (destination, rate) = (destination.into(), None);
        Self { destination, rate }
    }
}

/// What came out, and what did not. Paths are from the mount's root.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExtractReport {
    /// The names that came out, of every type.
    pub entries: u64,
    /// The bytes of their data, without holes.
    pub bytes: u64,
    /// Files that cannot be decoded in full. Nothing of them is left in the destination.
    pub lost_files: Vec<String>,
    /// What could not be created. For a directory, that includes all below it.
    pub failed: Vec<Shortfall>,
    /// What came out without its mode, its times or an extended attribute.
    pub incomplete: Vec<Shortfall>,
    /// How many files could not be given to their owners, and so lack any set-id bit too.
    pub owners_not_kept: u64,
}

/// Something that went wrong with one path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shortfall {
    /// From the mount's root.
    pub path: String,
    /// The cause.
    pub why: String,
}

impl Verb for Extract {
    type Report = ExtractReport;
    const NAME: &'static str = "extract";
    const LONG: bool = true;

    fn access(&self) -> Access {
        Access::ReadOnly
    }

    fn run(&self, job: &mut Job<'_>) -> Result<ExtractReport> {
        let shop = job.shop;
        let (top, is_new) = target::open_destination(self.destination.as_ref(), shop.mounted_on())?;
        job.limit(self.rate);
        job.expect(shop.volume.room().live);
        let failed = |cause| {
            let error = Error::io(format_args!("write to {:?}", self.destination), &cause);
            let message = format!("{error}; run it again with an empty folder that has room");
            Error::new(error.kind(), message)
        };
        let is_taken = |name: &str| shop.fs.resolve(name.as_bytes()).is_ok();
        let mut walk = Walk {
            here: top.try_clone().map_err(failed)?,
            links: Links::new(&top, is_taken).map_err(failed)?,
            job,
            path: Vec::new(),
            directories: BTreeSet::from([Ino::ROOT]),
            buffer: vec![0; CHUNK],
            report: ExtractReport::default(),
        };
        let outcome = walk.all().and_then(|root| {
            walk.links.remove()?;
            // A folder that was there before keeps its own owner and mode.
            if is_new {
                walk.dress(&top, &root);
            }
            Ok(rustix::fs::syncfs(&top)?)
        });
        match outcome {
            Ok(()) => Ok(walk.report),
            Err(Mishap::Output(cause)) => Err(failed(cause)),
            Err(Mishap::Store(error)) if error.kind() == ErrorKind::Interrupted => {
                let message = "extract was interrupted. The files that came out are whole; \
                               to get all, run it again with an empty folder";
                Err(Error::new(ErrorKind::Interrupted, message))
            }
            Err(Mishap::Store(error)) => Err(error),
        }
    }
}

/// Which side of the copy failed.
#[derive(Debug, thiserror::Error)]
enum Mishap {
    #[error(transparent)]
    Store(#[from] Error),
    #[error(transparent)]
    Output(#[from] io::Error),
}

impl From<rustix::io::Errno> for Mishap {
    fn from(cause: rustix::io::Errno) -> Self {
        Self::Output(cause.into())
    }
}

impl From<Fault> for Mishap {
    fn from(fault: Fault) -> Self {
        Self::Store(fault.into_error("read it from the store"))
    }
}

/// A directory that is being filled.
struct Level {
    node: Node,
    identity: Identity,
    /// No name before this one is left to copy.
    next: Vec<u8>,
    path_len: usize,
}

struct Walk<'a, 'job> {
    job: &'a mut Job<'job>,
    /// The copy of the innermost level.
    here: OwnedFd,
    /// Of the entry in hand, for the report alone.
    path: Vec<u8>,
    links: Links,
    /// Those entered so far, so that damaged metadata cannot make the walk endless.
    directories: BTreeSet<Ino>,
    buffer: Vec<u8>,
    report: ExtractReport,
}

impl Walk<'_, '_> {
    /// Copies all below the root, and returns the root.
    fn all(&mut self) -> Result<Node, Mishap> {
        let mut level = Level {
            node: self.job.shop.fs.stat(Ino::ROOT)?,
            identity: target::identity(&self.here)?,
            next: Vec::new(),
            path_len: 0,
        };
        let mut above = Vec::new();
        loop {
            self.job.check()?;
            self.path.truncate(level.path_len);
            if let Some((name, ino)) = self.next_entry(&mut level)? {
                self.path.push(b'/');
                self.path.extend_from_slice(&name);
                match self.entry(&name, ino) {
                    Ok(inner) => {
                        self.report.entries += 1;
                        above.extend(inner.map(|it| std::mem::replace(&mut level, it)));
                    }
                    Err(mishap) => self.note(mishap)?,
                }
            } else if let Some(outer) = above.pop() {
                // Its own mode may forbid the way up, so that comes first.
                let parent = target::open_parent(&self.here, outer.identity)?;
                let filled = std::mem::replace(&mut self.here, parent);
                self.dress(&filled, &level.node);
                level = outer;
            } else {
                return Ok(level.node);
            }
        }
    }

    fn next_entry(&self, level: &mut Level) -> Result<Option<(Vec<u8>, Ino)>> {
        let (directory, name) = (level.node.ino, std::mem::take(&mut level.next));
        let (view, mut found) = (self.job.shop.volume.view(), None);
        view.scan(&EntryKey { directory, name }, |key, entry| {
            level.next = [&key.name[..], &[1]].concat();
            found = Some((key.name, entry.ino));
            ControlFlow::Break(())
        })?;
        Ok(found)
    }

    /// Records the failure of one entry, unless it is one that ends the work.
    fn note(&mut self, mishap: Mishap) -> Result<(), Mishap> {
        match &mishap {
            Mishap::Store(error) if error.kind() == ErrorKind::Interrupted => return Err(mishap),
            Mishap::Output(cause) if is_full(cause) => return Err(mishap),
            Mishap::Store(error)
                if matches!(error.kind(), ErrorKind::Lost | ErrorKind::Damaged) =>
            {
                self.report.lost_files.push(text::from_bytes(&self.path));
            }
            _ => self.report.failed.push(self.shortfall(mishap.to_string())),
        }
        Ok(())
    }

    fn shortfall(&self, why: String) -> Shortfall {
        let path = text::from_bytes(if self.path.is_empty() {
            b"/"
        } else {
            &self.path
        });
        Shortfall { path, why }
    }

    /// Creates one entry. A directory is entered, and its level returned.
    fn entry(&mut self, name: &[u8], ino: Ino) -> Result<Option<Level>, Mishap> {
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
            return Err(io::Error::other("no file can have this name").into());
        }
        let node = self.job.shop.fs.stat(ino)?;
        if node.is_directory() {
            return self.enter(name, node).map(Some);
        }
        if self.links.link(ino, &self.here, name)? {
            return Ok(None);
        }
        let made = match node.kind() {
            FileType::RegularFile => self.file(name, &node)?,
            _ => self.special(name, &node)?,
        };
        if node.inode.links > 1
            && let Err(cause) = self.links.keep(ino, &self.here, name)
        {
            let why = format!("cannot make hard links to it: {cause}");
            self.report.incomplete.push(self.shortfall(why));
        }
        self.dress(&made, &node);
        Ok(None)
    }

    fn enter(&mut self, name: &[u8], node: Node) -> Result<Level, Mishap> {
        if !self.directories.insert(node.ino) {
            return Err(io::Error::other("this directory came out under another name").into());
        }
        rustix::fs::mkdirat(&self.here, name, Mode::RWXU)?;
        let inner = target::open_directory(&self.here, name)?;
        let identity = target::identity(&inner)?;
        self.here = inner;
        Ok(Level {
            node,
            identity,
            next: Vec::new(),
            path_len: self.path.len(),
        })
    }

    fn special(&self, name: &[u8], node: &Node) -> Result<OwnedFd, Mishap> {
        match node.kind() {
            FileType::Symlink => {
                rustix::fs::symlinkat(self.job.shop.fs.read_link(node.ino)?, &self.here, name)?;
            }
            kind => rustix::fs::mknodat(&self.here, name, kind, PRIVATE, node.inode.device.into())?,
        }
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&self.here, name, flags, Mode::empty())?)
    }

    /// Leaves the whole file, or none.
    fn file(&mut self, name: &[u8], node: &Node) -> Result<OwnedFd, Mishap> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(&self.here, name, flags, PRIVATE)?);
        match self.fill(&file, node) {
            Ok(bytes) => self.report.bytes += bytes,
            Err(mishap) => {
                rustix::fs::unlinkat(&self.here, name, AtFlags::empty())?;
                return Err(mishap);
            }
        }
        Ok(file.into())
    }

    fn fill(&mut self, file: &File, node: &Node) -> Result<u64, Mishap> {
        let (volume, size) = (&self.job.shop.volume, node.inode.size);
        let (mut at, mut copied) = (0, 0);
        while let Some((offset, extent)) = next_extent(volume, node.ino, at)?
            && offset < size
        {
            let len = extent.len.min(size - offset).min(CHUNK as u64);
            let chunk = &mut self.buffer[..len as usize];
            self.job.step(len, |pace| {
                volume.read(node.ino, offset, chunk)?;
                pace(len)
            })?;
            file.write_all_at(chunk, offset)?;
            (at, copied) = (offset + len, copied + len);
        }
        file.set_len(size)?;
        Ok(copied)
    }

    /// Gives a finished copy its owner, attributes, mode and times.
    fn dress(&mut self, made: &OwnedFd, node: &Node) {
        let is_owned = target::set_owner(made, node);
        self.report.owners_not_kept += u64::from(!is_owned);
        for why in target::set_attributes(&self.job.shop.fs, made, node, is_owned) {
            self.report.incomplete.push(self.shortfall(why));
        }
    }
}
