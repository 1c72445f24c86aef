//! The hidden folder in which an `extract` makes its drafts, and which marks it as unfinished.
//!
//! The folder's name holds all that a later run needs, so one `mkdir` records it whole. Nothing
//! outside this folder is ever replaced or removed.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, CWD, Dir, FileType, FlockOperation, FsWord, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::target::{self, PRIVATE};
use crate::format::ids::{Generation, Ino, StoreId};
use crate::format::tree::Time;
use crate::fs::Node;

const PREFIX: &str = ".lrcfs-extract-";
/// Starts the name of a draft whose first bytes are known to be on the medium.
const PART: &str = "part-";

/// The type that `statfs` gives for every FUSE mount.
const FUSE: FsWord = libc::FUSE_SUPER_MAGIC as FsWord;

/// What the first run of an extract knew.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Origin {
    pub store: StoreId,
    /// That of the snapshot that is copied, or of the live tree.
    pub generation: Generation,
    pub began: Time,
    /// Whether it made the destination, which then takes the attributes of the store's root.
    pub made_destination: bool,
}

impl Origin {
    fn name(&self) -> String {
        let (store, began) = (self.store, self.began);
        let made = u8::from(self.made_destination);
        let snapshot = match self.generation {
            Generation::LIVE => String::new(),
            Generation(number) => format!("@{number}"),
        };
        format!(
            "{PREFIX}{store}-{}.{:09}-{made}{snapshot}",
            began.seconds, began.nanoseconds
        )
    }

    fn parse(name: &str) -> Option<Self> {
        let (rest, generation) = match name.split_once('@') {
            Some((rest, number)) => (rest, Generation(number.parse().ok()?)),
            None => (name, Generation::LIVE),
        };
        let (store, rest) = rest.strip_prefix(PREFIX)?.split_once('-')?;
        let (began, made) = rest.rsplit_once('-')?;
        let (seconds, nanoseconds) = began.split_once('.')?;
        let origin = Self {
            store: StoreId(u128::from_str_radix(store, 16).ok()?.to_be_bytes()),
            generation,
            began: Time {
                seconds: seconds.parse().ok()?,
                nanoseconds: nanoseconds.parse().ok()?,
            },
            made_destination: made == "1",
        };
        (origin.name() == name).then_some(origin)
    }
}

/// The name in the work folder of something that is not in its place yet.
#[derive(Debug)]
pub(super) struct Draft(String);

/// The destination, which no other extract may use until this is dropped.
struct Claim(OwnedFd);

impl Claim {
    fn take(top: &OwnedFd) -> io::Result<Self> {
        match rustix::fs::flock(top, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => Err(io::Error::other("another extract is writing to it")),
            // Some network filesystems cannot lock a directory.
            _ => top.try_clone().map(Self),
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // Closing is not enough while a child that was just forked shares the descriptor.
        let _ = rustix::fs::flock(&self.0, FlockOperation::Unlock);
    }
}

pub(super) struct WorkFolder {
    pub origin: Origin,
    pub is_resumed: bool,
    top: Claim,
    folder: OwnedFd,
    drafts: u64,
    /// Files with several names, each of which has one more here. Its first name may be too deep
    /// for a path, or behind a directory whose mode shuts us out.
    linked: BTreeSet<Ino>,
    /// The parts that earlier runs left, by [`part_key`], with the offsets that they reach.
    parts: BTreeMap<String, u64>,
    /// Whether `syncfs` reaches the medium. The kernel does not pass it on to most FUSE mounts.
    has_syncfs: bool,
}

impl WorkFolder {
    /// Takes up the unfinished extract of the same store in `top`, or else begins one if `top` is
    /// empty. A folder whose name `is_in_store` is a copy of a user's, whatever it is called.
    pub fn open(
        top: &OwnedFd,
        fresh: Origin,
        is_in_store: impl Fn(&str) -> bool,
    ) -> io::Result<Self> {
        let top = Claim::take(top)?;
        let earlier = find_earlier(&top.0, fresh, is_in_store)?;
        let origin = earlier.unwrap_or(fresh);
        match earlier {
            None => rustix::fs::mkdirat(&top.0, origin.name(), Mode::RWXU)?,
            Some(_) if origin.made_destination => target::open_up(&top.0)?,
            Some(_) => {}
        }
        let folder = target::open_directory(&top.0, origin.name())?;
        let owner = |of: &OwnedFd| rustix::fs::fstat(of).map(|found| found.st_uid);
        let trusted = [rustix::process::geteuid().as_raw(), owner(&top.0)?];
        if earlier.is_some() && !trusted.contains(&owner(&folder)?) {
            return Err(io::Error::other("another user began the extract in it"));
        }
        let mut work = Self {
            origin,
            is_resumed: earlier.is_some(),
            has_syncfs: rustix::fs::fstatfs(&folder)?.f_type != FUSE,
            top,
            folder,
            drafts: 0,
            linked: BTreeSet::new(),
            parts: BTreeMap::new(),
        };
        work.parts = work.clear(true)?;
        Ok(work)
    }

    /// Removes every draft, or all but the parts, which it then returns.
    fn clear(&self, keep_parts: bool) -> io::Result<BTreeMap<String, u64>> {
        let mut parts = BTreeMap::new();
        for name in names_in(&self.folder)? {
            let part = str::from_utf8(&name).ok().and_then(parse_part);
            match part.filter(|_| keep_parts) {
                Some((key, offset)) => drop(parts.insert(key.to_owned(), offset)),
                None => rustix::fs::unlinkat(&self.folder, name, AtFlags::empty())?,
            }
        }
        Ok(parts)
    }

    /// Ends the extract for good, so that the destination is its user's own from here on.
    pub fn remove(&self) -> io::Result<()> {
        self.clear(false)?;
        let name = self.origin.name();
        Ok(rustix::fs::unlinkat(&self.top.0, name, AtFlags::REMOVEDIR)?)
    }

    /// Leaves only what a later run can use.
    pub fn put_aside(&self) -> io::Result<()> {
        self.clear(true).map(drop)
    }

    fn next_draft(&mut self) -> Draft {
        self.drafts += 1;
        Draft(self.drafts.to_string())
    }

    /// A draft of a regular file, and the offset up to which it is filled already.
    pub fn file(&mut self, node: &Node) -> io::Result<(Draft, File, u64)> {
        let key = part_key(node);
        if let Some(offset) = self.parts.remove(&key) {
            let part = Draft(format!("{key}-{offset}"));
            match self.reopen(&part, offset) {
                Ok(file) => return Ok((part, file, offset)),
                Err(_) => self.discard(&part)?,
            }
        }
        let draft = self.next_draft();
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = rustix::fs::openat(&self.folder, &draft.0, flags, PRIVATE)?;
        Ok((draft, file.into(), 0))
    }

    /// Cuts off whatever was written after the part was last synced.
    fn reopen(&self, part: &Draft, offset: u64) -> io::Result<File> {
        let held = target::hold(&self.folder, &part.0)?;
        let found = rustix::fs::fstat(&held)?;
        let is_file = FileType::from_raw_mode(found.st_mode) == FileType::RegularFile;
        if !is_file || found.st_nlink != 1 || (found.st_size as u64) < offset {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let file = File::options().write(true).open(target::path_of(&held))?;
        file.set_len(offset)?;
        Ok(file)
    }

    /// Lets a later run go on with this file from `offset`, up to which it is filled.
    pub fn save_part(
        &self,
        draft: &mut Draft,
        file: &File,
        node: &Node,
        offset: u64,
    ) -> io::Result<()> {
        file.sync_data()?;
        self.rename(draft, Draft(format!("{}-{offset}", part_key(node))))
    }

    /// Says that a file is filled. It is a part no longer, since it is about to be given away.
    pub fn filled(&mut self, draft: &mut Draft) -> io::Result<()> {
        if !draft.0.starts_with(PART) {
            return Ok(());
        }
        let plain = self.next_draft();
        self.rename(draft, plain)
    }

    fn rename(&self, draft: &mut Draft, new: Draft) -> io::Result<()> {
        rustix::fs::renameat(&self.folder, &draft.0, &self.folder, &new.0)?;
        *draft = new;
        Ok(())
    }

    /// A draft of a symbolic link to `link_target`, or with none, of a special file.
    pub fn special(
        &mut self,
        node: &Node,
        link_target: Option<Vec<u8>>,
    ) -> io::Result<(Draft, OwnedFd)> {
        let (draft, device) = (self.next_draft(), node.inode.device.into());
        match link_target {
            Some(text) => rustix::fs::symlinkat(text, &self.folder, &draft.0)?,
            None => rustix::fs::mknodat(&self.folder, &draft.0, node.kind(), PRIVATE, device)?,
        }
        let made = target::hold(&self.folder, &draft.0)?;
        Ok((draft, made))
    }

    /// Makes `draft` the copy to which the other names of `ino` are linked.
    pub fn keep_draft(&mut self, ino: Ino, draft: &Draft) -> io::Result<()> {
        let (folder, flags) = (&self.folder, AtFlags::empty());
        rustix::fs::linkat(folder, &draft.0, folder, link_name(ino), flags)?;
        self.linked.insert(ino);
        Ok(())
    }

    /// Does the same with a copy that an earlier run made, unless `ino` has one already.
    pub fn keep_copy(&mut self, ino: Ino, copy: &OwnedFd) -> io::Result<()> {
        if !self.is_linked(ino) {
            let (path, flags) = (target::path_of(copy), AtFlags::SYMLINK_FOLLOW);
            rustix::fs::linkat(CWD, path, &self.folder, link_name(ino), flags)?;
            self.linked.insert(ino);
        }
        Ok(())
    }

    pub fn is_linked(&self, ino: Ino) -> bool {
        self.linked.contains(&ino)
    }

    /// A draft that is one more name of the copy that was kept for `ino`.
    pub fn link(&mut self, ino: Ino) -> io::Result<Draft> {
        let draft = self.next_draft();
        let (folder, flags) = (&self.folder, AtFlags::empty());
        rustix::fs::linkat(folder, link_name(ino), folder, &draft.0, flags)?;
        Ok(draft)
    }

    /// Makes a finished draft durable now, where [`sync`](Self::sync) would not.
    pub fn sync_if_needed(&self, file: &OwnedFd) -> io::Result<()> {
        if !self.has_syncfs {
            rustix::fs::fsync(file)?;
        }
        Ok(())
    }

    /// Makes every draft durable, and the work folder itself.
    pub fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.top.0)?)
    }

    /// Gives a draft its name in `directory`, unless something has that name.
    pub fn place(&self, draft: &Draft, directory: &OwnedFd, name: &[u8]) -> io::Result<()> {
        let (folder, flags) = (&self.folder, RenameFlags::NOREPLACE);
        match rustix::fs::renameat_with(folder, &draft.0, directory, name, flags) {
            // NFS and some FUSE filesystems lack the flag.
            Err(Errno::INVAL) => match target::hold_if_there(directory, name)? {
                Some(_) => Err(Errno::EXIST.into()),
                None => Ok(rustix::fs::renameat(folder, &draft.0, directory, name)?),
            },
            outcome => Ok(outcome?),
        }
    }

    pub fn discard(&self, draft: &Draft) -> io::Result<()> {
        let flags = AtFlags::empty();
        Ok(rustix::fs::unlinkat(&self.folder, &draft.0, flags)?)
    }
}

/// The unfinished extract of `store` in `top`. Fails if there is none and `top` is not empty.
fn find_earlier(
    top: &OwnedFd,
    fresh: Origin,
    is_in_store: impl Fn(&str) -> bool,
) -> io::Result<Option<Origin>> {
    let mut names = names_in(top)?;
    names.retain(|name| name != b"lost+found");
    let texts = names.iter().filter_map(|name| str::from_utf8(name).ok());
    let mut origins: Vec<_> = texts.filter_map(Origin::parse).collect();
    origins.retain(|origin| !is_in_store(&origin.name()));
    if let Some(own) = origins.iter().find(|origin| origin.store == fresh.store) {
        let other = "it holds an unfinished extract of another snapshot, or of the live tree";
        return (own.generation == fresh.generation)
            .then_some(Some(*own))
            .ok_or(io::Error::other(other));
    }
    Err(io::Error::other(match (origins.first(), names.first()) {
        (Some(_), _) => "it is not empty: it holds an unfinished extract of another store".into(),
        (_, Some(name)) => format!("it is not empty: it holds {:?}", OsStr::from_bytes(name)),
        _ => return Ok(None),
    }))
}

fn names_in(directory: &OwnedFd) -> io::Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(directory)? {
        names.push(entry?.file_name().to_bytes().to_vec());
    }
    names.retain(|name| name != b"." && name != b"..");
    Ok(names)
}

fn link_name(ino: Ino) -> String {
    format!("link-{}", ino.0)
}

/// Names a file as it is now, so that a part is never continued with the bytes of a later version.
fn part_key(node: &Node) -> String {
    let (ino, size, changed) = (node.ino.0, node.inode.size, node.inode.changed);
    let (seconds, nanoseconds) = (changed.seconds, changed.nanoseconds);
    format!("{PART}{ino}-{size}-{seconds}.{nanoseconds:09}")
}

fn parse_part(name: &str) -> Option<(&str, u64)> {
    let (key, offset) = name.rsplit_once('-')?;
    key.starts_with(PART).then_some((key, offset.parse().ok()?))
}
