//! The hidden folder of temporary files that an `extract` keeps in its destination until it has
//! finished.
//!
//! The folder's name encodes everything that a later run needs in order to resume, so a single
//! `mkdir` records that atomically. Nothing outside this folder is ever replaced or removed. It
//! holds three kinds of file:
//!
//! - Copies, named by a counter, that have not been renamed to their final paths yet.
//! - Partial copies, named `part-...`: copies of files that were synced part of the way through.
//!   The name says which version of which file it is, and how many bytes are synced.
//! - Copies for hard links, named `link-...`: one extra hard link to each extracted file that has
//!   several names, from which its other names are linked.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, CWD, Dir, FileType, FlockOperation, FsWord, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::target::{self, TEMP_FILE_MODE};
use crate::format::ids::{Ino, SnapshotGeneration, StoreId};
use crate::format::tree::Time;
use crate::fs::InMemoryInode;
use crate::maintain::host_files::{open_path_fd, proc_fd_path};

/// The prefix of the name of the hidden folder, inside the destination, that holds an extract's
/// temporary files.
const TEMP_FOLDER_NAME_PREFIX: &str = ".lrcfs-extract-";
/// The prefix of the name of a partly copied file whose first bytes have been synced, so that a
/// resumed extract can continue it.
const PARTIAL_COPY_NAME_PREFIX: &str = "part-";

/// The filesystem type that `statfs` reports for every FUSE mount.
const FUSE_FILESYSTEM_TYPE: FsWord = libc::FUSE_SUPER_MAGIC as FsWord;

/// What is needed to resume an interrupted extract: what it copies, and how it started. This is
/// saved in the name of the extract's hidden folder of temporary files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ExtractResumeInfo {
    pub store: StoreId,
    /// The number of the snapshot that is being copied, or `SnapshotGeneration::LIVE_FILESYSTEM`
    /// for the current files.
    pub generation: SnapshotGeneration,
    /// When the extract was first started. Resuming it does not change this.
    pub began: Time,
    /// Whether the extract created the destination folder. If so, the folder is given the
    /// attributes of the store's root directory at the end.
    pub made_destination: bool,
}

impl ExtractResumeInfo {
    /// Returns the name for the extract's hidden folder of temporary files. It encodes all the
    /// fields, so that they can be read back when the extract is resumed.
    fn temp_folder_name(&self) -> String {
        let store = self.store;
        let began = self.began;
        let made = u8::from(self.made_destination);
        let snapshot = match self.generation {
            SnapshotGeneration::LIVE_FILESYSTEM => String::new(),
            SnapshotGeneration(number) => format!("@{number}"),
        };
        format!(
            "{TEMP_FOLDER_NAME_PREFIX}{store}-{}.{:09}-{made}{snapshot}",
            began.seconds, began.nanoseconds
        )
    }

    /// Reads back the fields that are encoded in the name of an extract's hidden folder of
    /// temporary files. Returns `None` for any other name.
    fn from_temp_folder_name(name: &str) -> Option<Self> {
        let (rest, generation) = match name.split_once('@') {
            Some((rest, number)) => (rest, SnapshotGeneration(number.parse().ok()?)),
            None => (name, SnapshotGeneration::LIVE_FILESYSTEM),
        };
        let (store, rest) = rest
            .strip_prefix(TEMP_FOLDER_NAME_PREFIX)?
            .split_once('-')?;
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
        if origin.temp_folder_name() == name {
            Some(origin)
        } else {
            None
        }
    }
}

/// The name of a temporary file in an extract's hidden folder: a copy that has not been renamed to
/// its final path yet.
#[derive(Debug)]
pub(super) struct TempFileName(String);

/// The destination folder, locked with `flock` so that no other extract can use it until this is
/// dropped.
struct LockedDestination(OwnedFd);

impl LockedDestination {
    fn lock(destination: &OwnedFd) -> io::Result<Self> {
        match rustix::fs::flock(destination, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => Err(io::Error::other("another extract is writing to it")),
            // Go on after any other error too, because some network filesystems cannot lock a
            // directory.
            _ => destination.try_clone().map(Self),
        }
    }
}

impl Drop for LockedDestination {
    fn drop(&mut self) {
        // Unlock explicitly: closing would not release the lock while a newly forked child process
        // shares the descriptor.
        let _ = rustix::fs::flock(&self.0, FlockOperation::Unlock);
    }
}

/// The hidden folder, inside an extract's destination, in which files are copied before they get
/// their final names.
pub(super) struct ExtractTempFolder {
    pub origin: ExtractResumeInfo,
    /// Whether this folder was left by an earlier, unfinished extract, which is now being
    /// continued.
    pub is_resumed: bool,
    destination: LockedDestination,
    folder: OwnedFd,
    /// How many temporary names have been generated since the folder was opened. The names are the
    /// numbers 1, 2, 3 and so on.
    temp_name_count: u64,
    /// The inodes of the files with several hard links that have been copied so far. This folder
    /// keeps an extra link to each copy, from which its other names are linked. The first extracted
    /// name would not do: it may be too deep for a path, or in a directory whose mode denies us
    /// access.
    link_sources: BTreeSet<Ino>,
    /// The partly copied files that an interrupted extract left. Maps each one's
    /// [`partial_copy_name_stem`] (its inode number, size and change time) to the number
    /// of bytes that are synced.
    partial_copies: BTreeMap<String, u64>,
    /// Whether `syncfs` really makes the destination durable. The kernel does not pass it on to
    /// most FUSE filesystems.
    has_syncfs: bool,
}

impl ExtractTempFolder {
    /// Opens the hidden folder of temporary files that an unfinished extract of the same store left
    /// in `destination`, or creates one if `destination` is empty.
    ///
    /// `is_in_store` says whether the store's root directory has an entry with a given name. A
    /// folder with such a name is a copy of the user's data, even if it is named like ours.
    pub fn open_or_create(
        destination: &OwnedFd,
        new_extract: ExtractResumeInfo,
        is_in_store: impl Fn(&str) -> bool,
    ) -> io::Result<Self> {
        let destination = LockedDestination::lock(destination)?;
        let earlier = find_unfinished_extract(&destination.0, new_extract, is_in_store)?;
        let origin = earlier.unwrap_or(new_extract);
        match earlier {
            None => rustix::fs::mkdirat(&destination.0, origin.temp_folder_name(), Mode::RWXU)?,
            Some(_) if origin.made_destination => target::grant_owner_access(&destination.0)?,
            Some(_) => {}
        }
        let folder = target::open_directory(&destination.0, origin.temp_folder_name())?;
        let owner = |fd: &OwnedFd| rustix::fs::fstat(fd).map(|found| found.st_uid);
        let trusted = [rustix::process::geteuid().as_raw(), owner(&destination.0)?];
        if earlier.is_some() && !trusted.contains(&owner(&folder)?) {
            return Err(io::Error::other("another user began the extract in it"));
        }
        let mut work = Self {
            origin,
            is_resumed: earlier.is_some(),
            has_syncfs: rustix::fs::fstatfs(&folder)?.f_type != FUSE_FILESYSTEM_TYPE,
            destination,
            folder,
            temp_name_count: 0,
            link_sources: BTreeSet::new(),
            partial_copies: BTreeMap::new(),
        };
        work.partial_copies = work.delete_contents(true)?;
        Ok(work)
    }

    /// Deletes the temporary files in this folder. With `keep_partial_copies`, keeps the partly
    /// copied files that can be resumed, and returns the synced length of each, keyed by its name
    /// without that length.
    fn delete_contents(&self, keep_partial_copies: bool) -> io::Result<BTreeMap<String, u64>> {
        let mut partial_copies = BTreeMap::new();
        for name in list_entry_names(&self.folder)? {
            let part = str::from_utf8(&name).ok().and_then(parse_partial_copy_name);
            match part.filter(|_| keep_partial_copies) {
                Some((key, offset)) => drop(partial_copies.insert(key.to_owned(), offset)),
                None => rustix::fs::unlinkat(&self.folder, name, AtFlags::empty())?,
            }
        }
        Ok(partial_copies)
    }

    /// Deletes this folder of temporary files. That marks the extract as finished, so that running
    /// the command again will not resume it or touch the destination.
    pub fn remove(&self) -> io::Result<()> {
        self.delete_contents(false)?;
        let name = self.origin.temp_folder_name();
        Ok(rustix::fs::unlinkat(
            &self.destination.0,
            name,
            AtFlags::REMOVEDIR,
        )?)
    }

    /// Deletes all the temporary files except the partly copied ones, which a resumed extract can
    /// continue.
    pub fn delete_all_but_partly_copied_files(&self) -> io::Result<()> {
        self.delete_contents(true).map(drop)
    }

    /// Returns a new, unused name for a temporary file.
    fn next_temp_file_name(&mut self) -> TempFileName {
        self.temp_name_count += 1;
        TempFileName(self.temp_name_count.to_string())
    }

    /// Opens a temporary file for a copy of the store's file `node`, and returns its name, the
    /// file, and the offset at which to start copying. That is 0 unless an interrupted extract left
    /// a partial copy that can be continued.
    pub fn create_or_resume_temp_file(
        &mut self,
        node: &InMemoryInode,
    ) -> io::Result<(TempFileName, File, u64)> {
        let key = partial_copy_name_stem(node);
        if let Some(offset) = self.partial_copies.remove(&key) {
            let part = TempFileName(format!("{key}-{offset}"));
            match self.reopen_partial_copy(&part, offset) {
                Ok(file) => return Ok((part, file, offset)),
                Err(_) => self.delete_temp_file(&part)?,
            }
        }
        let temp_name = self.next_temp_file_name();
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = rustix::fs::openat(&self.folder, &temp_name.0, flags, TEMP_FILE_MODE)?;
        Ok((temp_name, file.into(), 0))
    }

    /// Opens a partly copied file for writing, and truncates it to `offset`, the length that was
    /// last synced. Fails if it is shorter than that, has other links, or is not a regular file.
    fn reopen_partial_copy(&self, part: &TempFileName, offset: u64) -> io::Result<File> {
        let held = open_path_fd(&self.folder, &part.0)?;
        let found = rustix::fs::fstat(&held)?;
        let is_file = FileType::from_raw_mode(found.st_mode) == FileType::RegularFile;
        if !is_file || found.st_nlink != 1 || (found.st_size as u64) < offset {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let file = File::options().write(true).open(proc_fd_path(&held))?;
        file.set_len(offset)?;
        Ok(file)
    }

    /// Syncs a partly copied file and records `offset` in its name, so that a resumed extract can
    /// continue copying from there.
    pub fn save_partly_copied_file_for_resume(
        &self,
        temp_name: &mut TempFileName,
        file: &File,
        node: &InMemoryInode,
        offset: u64,
    ) -> io::Result<()> {
        file.sync_data()?;
        self.rename_temp_file(
            temp_name,
            TempFileName(format!("{}-{offset}", partial_copy_name_stem(node))),
        )
    }

    /// If a file that is now fully copied still has a `part-` name, renames it to an ordinary
    /// temporary name. It is about to get its final owner and mode, after which a resumed extract
    /// must not write to it.
    pub fn rename_to_drop_partial_copy_marker(
        &mut self,
        temp_name: &mut TempFileName,
    ) -> io::Result<()> {
        if !temp_name.0.starts_with(PARTIAL_COPY_NAME_PREFIX) {
            return Ok(());
        }
        let plain = self.next_temp_file_name();
        self.rename_temp_file(temp_name, plain)
    }

    fn rename_temp_file(&self, temp_name: &mut TempFileName, new: TempFileName) -> io::Result<()> {
        rustix::fs::renameat(&self.folder, &temp_name.0, &self.folder, &new.0)?;
        *temp_name = new;
        Ok(())
    }

    /// Creates a symbolic link to `link_target` under a temporary name. If `link_target` is `None`,
    /// creates a device node, pipe or socket like `node` instead.
    pub fn create_temp_symlink_or_special_file(
        &mut self,
        node: &InMemoryInode,
        link_target: Option<Vec<u8>>,
    ) -> io::Result<(TempFileName, OwnedFd)> {
        let temp_name = self.next_temp_file_name();
        let device = node.inode.device.into();
        match link_target {
            Some(text) => rustix::fs::symlinkat(text, &self.folder, &temp_name.0)?,
            None => rustix::fs::mknodat(
                &self.folder,
                &temp_name.0,
                node.kind(),
                TEMP_FILE_MODE,
                device,
            )?,
        }
        let made = open_path_fd(&self.folder, &temp_name.0)?;
        Ok((temp_name, made))
    }

    /// Keeps an extra hard link to the temporary file `temp_name`, which is a copy of the store's
    /// file `ino`. The file's other names will be created as links to it.
    pub fn keep_temp_file_as_hard_link_source(
        &mut self,
        ino: Ino,
        temp_name: &TempFileName,
    ) -> io::Result<()> {
        let folder = &self.folder;
        let flags = AtFlags::empty();
        rustix::fs::linkat(
            folder,
            &temp_name.0,
            folder,
            hard_link_source_file_name(ino),
            flags,
        )?;
        self.link_sources.insert(ino);
        Ok(())
    }

    /// Keeps an extra hard link to `copy`, a copy of the store's file `ino` that was extracted
    /// before an interruption. The file's other names will be created as links to it. Does nothing
    /// if such a link is kept already.
    pub fn keep_extracted_file_as_hard_link_source(
        &mut self,
        ino: Ino,
        copy: &OwnedFd,
    ) -> io::Result<()> {
        if !self.has_hard_link_source(ino) {
            let path = proc_fd_path(copy);
            let flags = AtFlags::SYMLINK_FOLLOW;
            rustix::fs::linkat(
                CWD,
                path,
                &self.folder,
                hard_link_source_file_name(ino),
                flags,
            )?;
            self.link_sources.insert(ino);
        }
        Ok(())
    }

    /// Returns whether this folder keeps a hard link to a copy of the store's file `ino`, so that
    /// another name of that file can be linked instead of copied.
    pub fn has_hard_link_source(&self, ino: Ino) -> bool {
        self.link_sources.contains(&ino)
    }

    /// Creates another hard link to the existing copy of the store's file `ino`, under a temporary
    /// name, and returns that name.
    pub fn create_temp_hard_link(&mut self, ino: Ino) -> io::Result<TempFileName> {
        let temp_name = self.next_temp_file_name();
        let folder = &self.folder;
        let flags = AtFlags::empty();
        rustix::fs::linkat(
            folder,
            hard_link_source_file_name(ino),
            folder,
            &temp_name.0,
            flags,
        )?;
        Ok(temp_name)
    }

    /// Calls `fsync` on one finished file, but only if the destination is a FUSE filesystem. There
    /// the `syncfs` call in [`Self::sync_destination_filesystem`], which normally covers many files
    /// at once, may have no effect.
    pub fn fsync_if_syncfs_is_unreliable(&self, file: &OwnedFd) -> io::Result<()> {
        if !self.has_syncfs {
            rustix::fs::fsync(file)?;
        }
        Ok(())
    }

    /// Syncs the destination's whole filesystem with `syncfs`, which includes all the temporary
    /// files.
    pub fn sync_destination_filesystem(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.destination.0)?)
    }

    /// Renames the temporary file `temp_name` to `name` in `directory`. Fails if that name exists.
    pub fn rename_to_final_path(
        &self,
        temp_name: &TempFileName,
        directory: &OwnedFd,
        name: &[u8],
    ) -> io::Result<()> {
        let folder = &self.folder;
        let flags = RenameFlags::NOREPLACE;
        match rustix::fs::renameat_with(folder, &temp_name.0, directory, name, flags) {
            // NFS and some FUSE filesystems do not support `RENAME_NOREPLACE`, so check for the
            // name first and use a plain rename.
            Err(Errno::INVAL) => match target::open_path_fd_if_exists(directory, name)? {
                Some(_) => Err(Errno::EXIST.into()),
                None => Ok(rustix::fs::renameat(folder, &temp_name.0, directory, name)?),
            },
            outcome => Ok(outcome?),
        }
    }

    /// Deletes the temporary file `temp_name`.
    pub fn delete_temp_file(&self, temp_name: &TempFileName) -> io::Result<()> {
        let flags = AtFlags::empty();
        Ok(rustix::fs::unlinkat(&self.folder, &temp_name.0, flags)?)
    }
}

/// Looks in `destination` for the hidden folder left by an unfinished extract of the same store and
/// snapshot as `new_extract`. Returns `None` if `destination` is empty, and fails if it has other
/// contents but no such folder.
fn find_unfinished_extract(
    destination: &OwnedFd,
    new_extract: ExtractResumeInfo,
    is_in_store: impl Fn(&str) -> bool,
) -> io::Result<Option<ExtractResumeInfo>> {
    let mut names = list_entry_names(destination)?;
    names.retain(|name| name != b"lost+found");
    let texts = names.iter().filter_map(|name| str::from_utf8(name).ok());
    let mut origins: Vec<_> = texts
        .filter_map(ExtractResumeInfo::from_temp_folder_name)
        .collect();
    origins.retain(|origin| !is_in_store(&origin.temp_folder_name()));
    if let Some(own) = origins
        .iter()
        .find(|origin| origin.store == new_extract.store)
    {
        if own.generation == new_extract.generation {
            return Ok(Some(*own));
        }
        let other = "it holds an unfinished extract of another snapshot, or of the live tree";
        return Err(io::Error::other(other));
    }
    Err(io::Error::other(match (origins.first(), names.first()) {
        (Some(_), _) => "it is not empty: it holds an unfinished extract of another store".into(),
        (_, Some(name)) => format!("it is not empty: it holds {:?}", OsStr::from_bytes(name)),
        _ => return Ok(None),
    }))
}

fn list_entry_names(directory: &OwnedFd) -> io::Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(directory)? {
        names.push(entry?.file_name().to_bytes().to_vec());
    }
    names.retain(|name| name != b"." && name != b"..");
    Ok(names)
}

/// Returns the name of the extra hard link that is kept to the copy of the store's file `ino`, from
/// which the file's other names are linked.
fn hard_link_source_file_name(ino: Ino) -> String {
    format!("link-{}", ino.0)
}

/// Returns the name for a partial copy of the store's file `node`, without the suffix that says how
/// many bytes are synced. It includes the size and change time, so that a partial copy is never
/// continued after the file has changed.
fn partial_copy_name_stem(node: &InMemoryInode) -> String {
    let ino = node.ino.0;
    let size = node.inode.size;
    let changed = node.inode.changed;
    let seconds = changed.seconds;
    let nanoseconds = changed.nanoseconds;
    format!("{PARTIAL_COPY_NAME_PREFIX}{ino}-{size}-{seconds}.{nanoseconds:09}")
}

/// Splits the name of a partly copied file into the part that identifies the original, and the
/// number of bytes that are synced. Returns `None` for any other name.
fn parse_partial_copy_name(name: &str) -> Option<(&str, u64)> {
    let (key, offset) = name.rsplit_once('-')?;
    if !key.starts_with(PARTIAL_COPY_NAME_PREFIX) {
        return None;
    }
    Some((key, offset.parse().ok()?))
}
