//! Finds the place in the store for each file and directory that is being adopted.
//!
//! Nothing in the store is ever replaced. If something else has a file's name, the file takes the
//! first free one of `photo (adopted 2).jpg`, `photo (adopted 3).jpg` and so on. A later run tries
//! the same names in the same order, and so finds what an earlier run has put there.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use rustix::io::Errno;

use super::scan::{Inventory, ListedFile, SourceName};
use super::source::SourceFile;
use super::{Failure, Findings, RenamedFile};
use crate::error::{Error, Result};
use crate::format::ids::Ino;
use crate::format::tree::EntryKey;
use crate::fs::{FileDescription, Fs, FsError, FsResult, InMemoryInode, NAME_MAX, paths_of_inodes};
use crate::maintain::{MaintenanceJob, OpenStore, text};
use crate::volume::JobSupervisor;

/// The longest end of a name, from its last dot on, that counts as an extension.
const MAX_EXTENSION_BYTES: usize = 16;

/// Returns the names to try for a file called `name`, starting with that name itself.
fn candidate_names(name: &[u8]) -> impl Iterator<Item = Vec<u8>> + '_ {
    let dot = name.iter().rposition(|&byte| byte == b'.');
    let dot = dot.filter(|&dot| dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let numbered = move |number: u64| {
        let mark = format!(" (adopted {number})");
        let mut len = stem.len().min(NAME_MAX - mark.len() - extension.len());
        // Cut a long name between UTF-8 characters, whose later bytes all start with the bits 10.
        while len > 1 && stem.get(len).is_some_and(|byte| byte >> 6 == 0b10) {
            len -= 1;
        }
        [&stem[..len], mark.as_bytes(), extension].concat()
    };
    std::iter::once(name.to_vec()).chain((2..).map(numbered))
}

/// A reference to a file in the store, which keeps it from being deleted. Dropping the last
/// reference to a file with no name deletes it.
pub(super) struct HeldFile<'a> {
    pub fs: &'a Fs,
    pub ino: Ino,
}

impl Drop for HeldFile<'_> {
    fn drop(&mut self) {
        self.fs.release_inode_refs(self.ino, 1);
    }
}

/// The name that was found for a file, and the file that has it already, if any.
pub(super) struct Place<'a> {
    pub directory: Ino,
    pub name: Vec<u8>,
    pub occupant: Option<HeldFile<'a>>,
}

/// The directories in the store that the sources' directories become.
pub(super) struct Destination<'a> {
    fs: &'a Fs,
    /// The names that lead from the store's root to the directory that takes the sources' contents.
    root_names: Vec<Vec<u8>>,
    /// The inode of each directory of the inventory, if it exists.
    directories: Vec<Option<Ino>>,
}

impl<'a> Destination<'a> {
    /// Finds the directories that exist already, and marks the files in `inventory` that seem to
    /// have been copied. Fails if `into` cannot be a directory. Changes nothing in the store.
    pub fn find(
        store: &'a OpenStore,
        into: Option<&OsStr>,
        inventory: &mut Inventory,
    ) -> Result<Self> {
        let mut destination = Self {
            fs: &store.fs,
            root_names: names_in_store(store, into)?,
            directories: Vec::new(),
        };
        let root = destination.find_or_create_root(None)?;
        destination.directories.push(root);
        for directory in &inventory.directories[1..] {
            let place = destination.place_for(directory.parent, &directory.name, false, |node| {
                Ok(node.is_directory())
            });
            destination
                .directories
                .push(unless_file_failed(place)?.and_then(|place| Some(place.occupant?.ino)));
        }
        for file in &mut inventory.files {
            file.seems_copied = destination.seems_to_have(file)?;
        }
        Ok(destination)
    }

    fn seems_to_have(&self, file: &ListedFile) -> Result<bool> {
        let first = &file.names[0];
        let is_alike = |node: &InMemoryInode| {
            Ok((node.inode.size, node.inode.modified) == (file.size, file.modified))
        };
        let place = unless_file_failed(self.place_for(
            first.directory,
            &first.name,
            first.is_claimed,
            is_alike,
        ))?;
        Ok(place.is_some_and(|place| place.occupant.is_some()))
    }

    /// Returns the directory that takes the sources' contents, or `None` if it does not exist. If
    /// `description` is given, creates any missing directories on its path like that.
    fn find_or_create_root(&self, description: Option<&FileDescription>) -> Result<Option<Ino>> {
        let walk = || -> FsResult<_> {
            let mut directory = Ino::ROOT;
            for name in &self.root_names {
                if self.is_snapshot_folder(directory, name) {
                    return Err(Errno::ROFS.into());
                }
                directory = match (self.look_up(directory, name)?, description) {
                    (Some((node, _)), _) if node.is_directory() => node.ino,
                    (Some(_), _) => return Err(Errno::NOTDIR.into()),
                    (None, Some(description)) => {
                        self.fs.install_directory(directory, name, description)?
                    }
                    (None, None) => return Ok(None),
                };
            }
            Ok(Some(directory))
        };
        walk().map_err(|error| error.into_error("use the directory that --into names"))
    }

    /// Creates the directories that do not exist, and commits them. That must come before any file
    /// is deleted, which changes the times of the source's directory.
    pub fn create_directories(
        &mut self,
        job: &mut MaintenanceJob<'_>,
        inventory: &Inventory,
        findings: &mut Findings,
    ) -> Result<()> {
        let description = describe_directory(inventory, 0)
            .map_err(|cause| Error::io("read the first folder", &cause))?;
        let root = self
            .find_or_create_root(Some(&description))?
            .expect("it has been created");
        let described = self.fs.install_attributes_if_empty(root, &description);
        described.map_err(|error| {
            error.into_error("give the directory the attributes of the first folder")
        })?;
        self.directories[0] = Some(root);
        for (index, directory) in inventory.directories.iter().enumerate().skip(1) {
            job.fail_if_stop_requested()?;
            if !self.has_directory(directory.parent) {
                continue;
            }
            let path = || inventory.path_of_directory(directory.sources[0], index);
            if let Some((ino, place)) =
                findings.unless_left(self.find_or_create_directory(inventory, index), path)?
            {
                self.directories[index] = Some(ino);
                if place.name != directory.name {
                    findings
                        .renamed
                        .push(self.describe_rename(&path(), &place)?);
                }
            }
        }
        self.fs.volume().commit()
    }

    fn find_or_create_directory(
        &self,
        inventory: &Inventory,
        index: usize,
    ) -> Result<(Ino, Place<'a>), Failure> {
        let directory = &inventory.directories[index];
        let place = self.place_for(directory.parent, &directory.name, false, |node| {
            Ok(node.is_directory())
        })?;
        let ino = match &place.occupant {
            Some(existing) => existing.ino,
            None => self.fs.install_directory(
                place.directory,
                &place.name,
                &describe_directory(inventory, index)?,
            )?,
        };
        Ok((ino, place))
    }

    pub fn has_directory(&self, directory: usize) -> bool {
        self.directories[directory].is_some()
    }

    /// Returns the first name for `original_name` in a directory of the inventory that is either
    /// free, or has a file for which `is_same` returns true. With `is_claimed`, the original name
    /// never counts as free.
    fn place_for(
        &self,
        directory: usize,
        original_name: &[u8],
        is_claimed: bool,
        mut is_same: impl FnMut(&InMemoryInode) -> Result<bool, Failure>,
    ) -> Result<Place<'a>, Failure> {
        let directory = self.directories[directory]
            .ok_or_else(|| Failure::File("its directory was left".to_owned()))?;
        for name in
            candidate_names(original_name).filter(|name| !self.is_snapshot_folder(directory, name))
        {
            let occupant = match self.look_up(directory, &name)? {
                None if is_claimed && name == original_name => continue,
                None => None,
                Some((node, held)) if is_same(&node)? => Some(held),
                Some(_) => continue,
            };
            return Ok(Place {
                directory,
                name,
                occupant,
            });
        }
        unreachable!("a directory has fewer entries than there are names to try")
    }

    /// Like [`Self::place_for`], for one of a file's names.
    pub fn place_for_file(
        &self,
        name: &SourceName,
        mut is_same: impl FnMut(Ino) -> Result<bool, Failure>,
    ) -> Result<Place<'a>, Failure> {
        self.place_for(name.directory, &name.name, name.is_claimed, |node| {
            is_same(node.ino)
        })
    }

    fn is_snapshot_folder(&self, directory: Ino, name: &[u8]) -> bool {
        directory == Ino::ROOT
            && self.fs.is_name_of_snapshot_folder(&EntryKey {
                directory,
                name: name.to_vec(),
            })
    }

    pub fn look_up(
        &self,
        directory: Ino,
        name: &[u8],
    ) -> Result<Option<(InMemoryInode, HeldFile<'a>)>, FsError> {
        let fs = self.fs;
        let hold = |node: InMemoryInode| {
            let ino = node.ino;
            (node, HeldFile { fs, ino })
        };
        Ok(fs.lookup(directory, name)?.map(hold))
    }

    pub fn describe_rename(&self, from: &Path, place: &Place<'_>) -> Result<RenamedFile> {
        let directory = paths_of_inodes(self.fs.volume(), &[place.directory].into())?.pop();
        Ok(RenamedFile {
            from: text::path_to_escaped_string(from),
            to: text::escape_invalid_utf8(
                &[&directory.unwrap_or_default()[..], &place.name].join(&b'/'),
            ),
        })
    }
}

/// Turns a problem with one file into `None`. It is reported when that file is moved.
fn unless_file_failed<T>(outcome: Result<T, Failure>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(Failure::File(_)) => Ok(None),
        Err(Failure::Store(error)) => Err(error),
    }
}

/// Describes a merged directory as the first source that has it does, but with its latest time.
fn describe_directory(inventory: &Inventory, index: usize) -> io::Result<FileDescription> {
    let directory = &inventory.directories[index];
    let opened = inventory.open_directory(directory.sources[0], index)?;
    let description = SourceFile::open(&opened, b".")?.describe()?;
    Ok(FileDescription {
        modified: directory.modified,
        ..description
    })
}

/// Splits a path that starts at the store's root, or at its mount point, into names.
fn names_in_store(store: &OpenStore, path: Option<&OsStr>) -> Result<Vec<Vec<u8>>> {
    let path = Path::new(path.unwrap_or_default());
    let inside = store
        .mounted_on()
        .and_then(|mount_point| path.strip_prefix(mount_point).ok());
    let mut names = Vec::new();
    for component in inside.unwrap_or(path).components() {
        match component {
            Component::Normal(name) => names.push(name.as_bytes().to_vec()),
            Component::ParentDir => {
                return Err(Error::refused(
                    "give --into a path from the store's root, without `..`",
                ));
            }
            _ => {}
        }
    }
    Ok(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn second_name(name: &str) -> String {
        String::from_utf8(candidate_names(name.as_bytes()).nth(1).unwrap()).unwrap()
    }

    #[test]
    fn another_name_keeps_the_extension_and_fits_in_a_directory() {
        assert_eq!(second_name("cat.tar.gz"), "cat.tar (adopted 2).gz");
        assert_eq!(second_name(".profile"), ".profile (adopted 2)");
        let long = second_name(&format!("{}.jpg", "é".repeat(125)));
        assert_eq!(long, format!("{} (adopted 2).jpg", "é".repeat(119)));
    }
}
