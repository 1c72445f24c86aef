//! Lists the folders that are being adopted, as one tree.
//!
//! Directories with the same path are merged. The whole list is kept in memory, because the order
//! of the moves and the hard links have to be known before the first file is moved.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::AtFlags;

use super::protected::{self, holds_store_files, id_of};
use super::source::{FileStat, SourceFile, SourceFolder, changed_error, list_directory};
use super::{Adopt, Findings, shortfall};
use crate::disk::mount_table::read_mounts;
use crate::error::{Error, Result};
use crate::format::tree::Time;
use crate::maintain::host_files::FileId;
use crate::maintain::{MaintenanceJob, OpenStore, text};
use crate::volume::JobSupervisor;

/// Everything in the sources. Its parts refer to each other by their indexes in these lists.
pub(super) struct Inventory {
    pub sources: Vec<SourceFolder>,
    /// The root comes first, and each directory comes after its parent.
    pub directories: Vec<Directory>,
    pub files: Vec<ListedFile>,
}

/// A directory of the merged tree.
pub(super) struct Directory {
    pub parent: usize,
    pub name: Vec<u8>,
    /// The sources that have it, in the order in which they were given.
    pub sources: Vec<usize>,
    /// The latest of its modification times in those sources.
    pub modified: Time,
}

/// A file of any type but a directory.
pub(super) struct ListedFile {
    /// Its hard links in the sources. There is at least one.
    pub names: Vec<SourceName>,
    pub id: FileId,
    pub size: u64,
    pub modified: Time,
    /// How many of its bytes are not in holes.
    pub data_bytes: u64,
    /// Whether the store seems to have it already, from a run that was interrupted.
    pub seems_copied: bool,
    /// The bytes of its extended attributes, and of its target if it is a symbolic link.
    pub attribute_bytes: u64,
    /// The first file that has the same path in some source and seems to be identical. That may be
    /// this one.
    pub first_twin: usize,
    links: u32,
    /// The space that it takes, without what a later file or something outside the sources shares.
    allocated_bytes: u64,
}

/// Where a file is in the sources.
pub(super) struct SourceName {
    pub source: usize,
    pub directory: usize,
    pub name: Box<[u8]>,
    /// Whether an earlier source has a different file at this path, which is to keep the name.
    pub is_claimed: bool,
}

impl ListedFile {
    /// Returns the space that deleting the file frees, which is none if it has a hard link outside
    /// the sources.
    pub fn freed_bytes(&self) -> u64 {
        if self.names.len() < self.links as usize {
            0
        } else {
            self.allocated_bytes
        }
    }
}

impl Inventory {
    /// Lists the folders of `request`, and records in `findings` what it leaves out. Fails if a
    /// folder is unsuitable.
    pub fn scan(
        job: &mut MaintenanceJob<'_>,
        request: &Adopt,
        findings: &mut Findings,
    ) -> Result<Self> {
        let protected = protected::find(job.store, &request.needed_files);
        let mut sources: Vec<SourceFolder> = Vec::new();
        for folder in &request.folders {
            let source = open_source(job.store, Path::new(folder), &protected)?;
            if sources.iter().all(|other| other.stat.id != source.stat.id) {
                sources.push(source);
            }
        }
        let root = Directory {
            parent: 0,
            name: Vec::new(),
            sources: (0..sources.len()).collect(),
            modified: sources
                .iter()
                .map(|source| source.stat.modified)
                .max()
                .unwrap_or_default(),
        };
        let inventory = Self {
            sources,
            directories: vec![root],
            files: Vec::new(),
        };
        let mut scanner = Scanner {
            inventory,
            protected,
            hard_links: HashMap::new(),
            shared_extents: HashMap::new(),
            findings,
        };
        let mut unlisted = vec![0];
        while let Some(directory) = unlisted.pop() {
            job.fail_if_stop_requested()?;
            let known = scanner.inventory.directories.len();
            scanner.list(directory)?;
            unlisted.extend((known..scanner.inventory.directories.len()).rev());
        }
        // What several listed files share is freed with the last of them. What only one has is
        // shared with something else, such as a snapshot.
        for ((_, extent), last_sharer) in scanner.shared_extents {
            if let Some(file) = last_sharer {
                scanner.inventory.files[file].allocated_bytes += extent.end - extent.start;
            }
        }
        Ok(scanner.inventory)
    }

    pub fn data_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.data_bytes).sum()
    }

    /// Returns the names that lead from the root to a directory.
    fn names_from_root(&self, mut directory: usize) -> Vec<&[u8]> {
        let mut names = Vec::new();
        while directory != 0 {
            names.push(&self.directories[directory].name[..]);
            directory = self.directories[directory].parent;
        }
        names.reverse();
        names
    }

    pub fn open_directory(&self, source: usize, directory: usize) -> io::Result<OwnedFd> {
        self.sources[source].open_directory(&self.names_from_root(directory))
    }

    /// Opens a file by its first name. Fails if another file has taken that name.
    pub fn open_file(&self, file: &ListedFile) -> io::Result<SourceFile> {
        let first = &file.names[0];
        let opened = SourceFile::open(
            &self.open_directory(first.source, first.directory)?,
            &first.name,
        )?;
        if opened.stat.id != file.id || opened.stat.kind().is_dir() {
            return Err(changed_error());
        }
        Ok(opened)
    }

    pub fn path_of_directory(&self, source: usize, directory: usize) -> PathBuf {
        let mut path = self.sources[source].path.clone();
        path.extend(
            self.names_from_root(directory)
                .into_iter()
                .map(OsStr::from_bytes),
        );
        path
    }

    pub fn path_of(&self, name: &SourceName) -> PathBuf {
        self.path_of_directory(name.source, name.directory)
            .join(OsStr::from_bytes(&name.name))
    }

    /// Removes a directory from each source in which it is empty. One that stays loses nothing, so
    /// errors are ignored.
    pub fn remove_directory_if_empty(&self, directory: &Directory) {
        for &source in &directory.sources {
            if let Ok(parent) = self.open_directory(source, directory.parent) {
                let _ = rustix::fs::unlinkat(parent, &directory.name[..], AtFlags::REMOVEDIR);
            }
        }
    }
}

/// Opens a source, and fails if moving its files would harm a store or could not work.
fn open_source(
    store: &OpenStore,
    path: &Path,
    protected: &HashSet<FileId>,
) -> Result<SourceFolder> {
    let quoted = text::shell_quote(path);
    let source = SourceFolder::open(path)
        .map_err(|cause| Error::io(format_args!("adopt {quoted}"), &cause))?;
    let belongs_to_store = |folder: &Path| {
        id_of(folder).is_some_and(|id| protected.contains(&id))
            || holds_store_files(|name| folder.join(name).exists())
    };
    let mount_device = store.mounted_on().and_then(id_of).map(|(device, _)| device);
    let is_merged = || {
        read_mounts()
            .iter()
            .any(|mount| mount.id == source.stat.mount_id && mount.fs_type == b"fuse.mergerfs")
    };
    let why = if path.ancestors().any(belongs_to_store) {
        "it is, or lies in, a folder of a store's own files"
    } else if mount_device == Some(source.stat.id.0) {
        "it is already in this store"
    } else if is_merged() {
        "it is on mergerfs, which hides which disk each file is on. Name its branches instead"
    } else if source.is_read_only() {
        "its filesystem is read-only. To copy files without deleting them, use `rsync -aHAX`"
    } else {
        return Ok(source);
    };
    Err(Error::refused(format!("cannot adopt {quoted}: {why}")))
}

struct Scanner<'a> {
    inventory: Inventory,
    protected: HashSet<FileId>,
    /// The index of each file that has several hard links.
    hard_links: HashMap<FileId, usize>,
    /// Each shared range of a device, with the last listed file that has it if there are several.
    shared_extents: HashMap<(u64, Range<u64>), Option<usize>>,
    findings: &'a mut Findings,
}

/// What the sources that have been listed so far have under one name in a directory.
#[derive(Default)]
struct EarlierEntries {
    directory: Option<usize>,
    files: Vec<usize>,
}

impl Scanner<'_> {
    /// Adds the entries that a directory has in each of its sources.
    fn list(&mut self, directory: usize) -> Result<()> {
        let mut entries = BTreeMap::<Vec<u8>, EarlierEntries>::new();
        for source in self.inventory.directories[directory].sources.clone() {
            let opened = self.inventory.open_directory(source, directory);
            let (parent, mut names) = match opened
                .and_then(|parent| list_directory(&parent).map(|names| (parent, names)))
            {
                Ok(listing) => listing,
                Err(cause) => {
                    let path = self.inventory.path_of_directory(source, directory);
                    self.findings.left.push(shortfall(&path, cause));
                    continue;
                }
            };
            names.sort_unstable();
            for name in names {
                let place = SourceName {
                    source,
                    directory,
                    name: name[..].into(),
                    is_claimed: false,
                };
                self.add_entry(&parent, place, entries.entry(name).or_default())?;
            }
        }
        Ok(())
    }

    fn add_entry(
        &mut self,
        parent: &OwnedFd,
        place: SourceName,
        earlier: &mut EarlierEntries,
    ) -> Result<()> {
        let stat = match FileStat::of(parent, &place.name[..]) {
            Ok(stat) => stat,
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(()),
            Err(cause) => {
                self.findings
                    .left
                    .push(shortfall(&self.inventory.path_of(&place), cause));
                return Ok(());
            }
        };
        if let Some(why) = self.reason_to_skip(parent, &place, &stat) {
            self.findings
                .skipped
                .push(shortfall(&self.inventory.path_of(&place), why));
        } else if stat.kind().is_dir() {
            self.add_directory(place, &stat, earlier)?;
        } else {
            let path = self.inventory.path_of(&place);
            if let Err(cause) = self.add_file(parent, place, &stat, earlier) {
                self.findings.left.push(shortfall(&path, cause));
            }
        }
        Ok(())
    }

    fn reason_to_skip(
        &self,
        parent: &OwnedFd,
        place: &SourceName,
        stat: &FileStat,
    ) -> Option<&'static str> {
        let exists_inside = |name: &Path| {
            FileStat::of(parent, Path::new(OsStr::from_bytes(&place.name)).join(name)).is_ok()
        };
        if self.inventory.sources[place.source].is_elsewhere(stat) {
            Some("it is another filesystem")
        } else if !stat.kind().is_dir() {
            self.protected
                .contains(&stat.id)
                .then_some("the store depends on it")
        } else if self.protected.contains(&stat.id) || holds_store_files(exists_inside) {
            Some("it holds a store's own files")
        } else if place.directory == 0 && *place.name == *b"lost+found" {
            Some("it belongs to the filesystem")
        } else {
            None
        }
    }

    fn add_directory(
        &mut self,
        place: SourceName,
        stat: &FileStat,
        earlier: &mut EarlierEntries,
    ) -> Result<()> {
        let inventory = &mut self.inventory;
        if let Some(inner) = inventory
            .sources
            .iter()
            .find(|source| source.stat.id == stat.id)
        {
            let [inner, outer] = [inner, &inventory.sources[place.source]]
                .map(|source| text::shell_quote(&source.path));
            return Err(Error::refused(format!(
                "{inner} is inside {outer}; name only one of them"
            )));
        }
        let index = *earlier.directory.get_or_insert_with(|| {
            inventory.directories.push(Directory {
                parent: place.directory,
                name: place.name.into(),
                sources: Vec::new(),
                modified: stat.modified,
            });
            inventory.directories.len() - 1
        });
        let directory = &mut inventory.directories[index];
        directory.sources.push(place.source);
        directory.modified = directory.modified.max(stat.modified);
        Ok(())
    }

    fn add_file(
        &mut self,
        parent: &OwnedFd,
        mut place: SourceName,
        stat: &FileStat,
        earlier: &mut EarlierEntries,
    ) -> io::Result<()> {
        if stat.is_undeletable {
            return Err(io::Error::other(
                "it cannot be deleted until `chattr -ia` is run on it",
            ));
        }
        let opened = SourceFile::open(parent, &place.name)?;
        let index = match self.hard_links.get(&stat.id) {
            Some(&index) => index,
            None => self.add_new_file(&opened)?,
        };
        let inventory = &mut self.inventory;
        let is_twin = |&&other: &&usize| {
            let other = &inventory.files[other];
            let fingerprints = || {
                Ok::<_, io::Error>([
                    opened.fingerprint()?,
                    inventory.open_file(other)?.fingerprint()?,
                ])
            };
            other.size == inventory.files[index].size
                && fingerprints().is_ok_and(|[own, its]| own == its)
        };
        let twin = earlier.files.iter().find(is_twin).copied();
        if let Some(twin) = twin {
            inventory.files[index].first_twin = inventory.files[twin].first_twin;
        }
        place.is_claimed = earlier
            .files
            .first()
            .is_some_and(|&first| twin != Some(first));
        inventory.files[index].names.push(place);
        earlier.files.push(index);
        Ok(())
    }

    /// Adds a file with no names yet, and returns its index.
    fn add_new_file(&mut self, opened: &SourceFile) -> io::Result<usize> {
        let stat = &opened.stat;
        let index = self.inventory.files.len();
        let mut file = ListedFile {
            names: Vec::with_capacity(1),
            id: stat.id,
            size: if stat.kind().is_file() { stat.size } else { 0 },
            modified: stat.modified,
            data_bytes: opened.data_bytes()?,
            seems_copied: false,
            attribute_bytes: opened.attribute_bytes()?,
            first_twin: index,
            links: stat.links,
            allocated_bytes: stat.allocated_bytes,
        };
        for extent in opened.shared_extents() {
            file.allocated_bytes = file
                .allocated_bytes
                .saturating_sub(extent.end - extent.start);
            let sharers = self.shared_extents.entry((stat.id.0, extent));
            sharers.and_modify(|last| *last = Some(index)).or_default();
        }
        if stat.links > 1 {
            self.hard_links.insert(stat.id, index);
        }
        self.inventory.files.push(file);
        Ok(index)
    }
}
