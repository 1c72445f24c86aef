//! Lists the folders that are being adopted, as one tree.
//!
//! Directories with the same path are merged. The whole list is kept in memory, because the order of
//! the moves and the hard links have to be known before the first file is moved.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::AtFlags;

use super::source::{FileStat, SourceFile, SourceFolder, changed_error, list_directory};
use super::{Findings, shortfall};
use crate::disk::mount_table::read_mounts;
use crate::error::{Error, Result};
use crate::format::names::{LABEL_FILE, META_DIR, STATE_FILE};
use crate::format::tree::Time;
use crate::maintain::host_files::FileId;
use crate::maintain::{MaintenanceJob, OpenStore, text};
use crate::settings::SETTINGS_FILE_NAME;
use crate::store_dir::INDEX_FOLDER;
use crate::volume::JobSupervisor;

/// Everything in the sources. Its parts refer to each other by their indexes in these lists.
pub(super) struct Inventory {
    pub sources: Vec<SourceFolder>,
    /// The root comes first, and each directory comes after its parent.
    pub directories: Vec<Directory>,
    pub files: Vec<ListedFile>,
    /// For a file whose path also exists in an earlier source, the files that have it there.
    pub rivals: HashMap<usize, Vec<usize>>,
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
    links: u32,
    allocated_bytes: u64,
}

/// Where a file is in the sources.
pub(super) struct SourceName {
    pub source: usize,
    pub directory: usize,
    pub name: Box<[u8]>,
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
    /// Lists `folders`, and records in `findings` what it leaves out. Fails if a folder is
    /// unsuitable.
    pub fn scan(
        job: &mut MaintenanceJob<'_>,
        folders: &[OsString],
        findings: &mut Findings,
    ) -> Result<Self> {
        let own_folders = ids_of_own_folders(job.store);
        let mut sources: Vec<SourceFolder> = Vec::new();
        for folder in folders {
            let source = open_source(job.store, Path::new(folder), &own_folders)?;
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
            rivals: HashMap::new(),
        };
        let mut scanner = Scanner {
            inventory,
            own_folders,
            hard_links: HashMap::new(),
            findings,
        };
        let mut unlisted = vec![0];
        while let Some(directory) = unlisted.pop() {
            job.fail_if_stop_requested()?;
            let known = scanner.inventory.directories.len();
            scanner.list(directory)?;
            unlisted.extend((known..scanner.inventory.directories.len()).rev());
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

fn id_of(path: &Path) -> Option<FileId> {
    path.metadata().ok().map(|found| (found.dev(), found.ino()))
}

/// Returns the ids of the store's own folder and of its disks' folders.
fn ids_of_own_folders(store: &OpenStore) -> Vec<FileId> {
    let disks = store.volume.listed_disk_locations().into_iter();
    let disks =
        disks.filter_map(|disk| id_of(disk.resolved_against_store_dir(&store.path).as_folder()?));
    disks.chain(id_of(&store.path)).collect()
}

/// Returns whether a folder is a shard or the STORE of any store, this one or another.
fn holds_store_files(exists: impl Fn(&Path) -> bool) -> bool {
    let is_shard =
        || exists(Path::new(LABEL_FILE)) && exists(&Path::new(META_DIR).join(STATE_FILE));
    is_shard() || (exists(Path::new(SETTINGS_FILE_NAME)) && exists(Path::new(INDEX_FOLDER)))
}

/// Opens a source, and fails if moving its files would harm a store or could not work.
fn open_source(store: &OpenStore, path: &Path, own_folders: &[FileId]) -> Result<SourceFolder> {
    let quoted = text::shell_quote(path);
    let source = SourceFolder::open(path)
        .map_err(|cause| Error::io(format_args!("adopt {quoted}"), &cause))?;
    let belongs_to_store = |folder: &Path| {
        id_of(folder).is_some_and(|id| own_folders.contains(&id))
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
    own_folders: Vec<FileId>,
    /// The index of each file that has several hard links.
    hard_links: HashMap<FileId, usize>,
    findings: &'a mut Findings,
}

/// What the sources that have been listed so far have under one name in a directory.
#[derive(Default)]
struct EarlierEntries {
    directory: Option<usize>,
    file: Option<usize>,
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
            self.add_file(parent, place, &stat, earlier);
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
            None
        } else if self.own_folders.contains(&stat.id) || holds_store_files(exists_inside) {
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
        place: SourceName,
        stat: &FileStat,
        earlier: &mut EarlierEntries,
    ) {
        let files = &mut self.inventory.files;
        let index = match stat.links {
            ..2 => files.len(),
            _ => *self.hard_links.entry(stat.id).or_insert(files.len()),
        };
        if index == files.len() {
            let size = if stat.kind().is_file() { stat.size } else { 0 };
            // A file that takes less space than its size has holes, or is compressed.
            let measure = || SourceFile::open(parent, &place.name)?.data_bytes();
            files.push(ListedFile {
                names: Vec::with_capacity(1),
                id: stat.id,
                size,
                modified: stat.modified,
                data_bytes: if stat.allocated_bytes < size {
                    measure().unwrap_or(stat.allocated_bytes)
                } else {
                    size
                },
                seems_copied: false,
                links: stat.links,
                allocated_bytes: stat.allocated_bytes,
            });
        }
        files[index].names.push(place);
        if let Some(rival) = earlier.file.replace(index) {
            self.inventory.rivals.entry(index).or_default().push(rival);
        }
    }
}
