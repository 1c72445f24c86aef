//! Moves one batch of files into the store. This is the only place that deletes a user's files.
//!
//! Each step is finished for the whole batch before the next starts:
//!
//! 1. Each file is copied to an inode with no name, unless the store has an identical file.
//! 2. The copies are committed, and their segments are read back from every disk and verified.
//! 3. Each copy is compared with its original, and given its names.
//! 4. The names are committed, and the store must still be healthy.
//! 5. Each original that has not changed is deleted.
//!
//! A crash before step 4 leaves at most some complete files and some unnamed ones, which the store
//! deletes when it is next opened.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::contents::{copy_data, has_same_attributes, has_same_data};
use super::names::{Destination, HeldFile, Place};
use super::scan::{Inventory, ListedFile};
use super::source::{FileStat, SourceFile};
use super::{Failure, Findings, NOT_HEALTHY};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::Ino;
use crate::fs::FileDescription;
use crate::maintain::verdict::is_store_fully_healthy;
use crate::maintain::{MaintenanceJob, text};
use crate::metadata::MetadataLookup;
use crate::volume::{JobSupervisor, SegmentRepairMode};

/// A file whose data is in the store.
struct Copied<'a> {
    file: &'a ListedFile,
    /// The original's status before it was read.
    stat: FileStat,
    copy: HeldFile<'a>,
    /// Where each of the file's names is in the store, once step 3 has found that.
    places: Vec<Place<'a>>,
}

pub(super) struct BatchMover<'a, 'job, 'store> {
    pub job: &'job mut MaintenanceJob<'store>,
    pub inventory: &'a Inventory,
    pub destination: &'a Destination<'a>,
    pub findings: &'job mut Findings,
}

impl<'a, 'store: 'a> BatchMover<'a, '_, 'store> {
    /// Moves files from the start of `batch`, which has their indexes in the inventory, until the
    /// store is full. Returns how many it has either moved or left, which is at least one.
    pub fn move_some_files(&mut self, batch: &[usize]) -> Result<usize> {
        let (copies, handled) = self.copy_until_full(batch)?;
        self.verify_on_disks(copies.iter().map(|copied| copied.copy.ino))?;
        let named = self.for_each(copies, Self::compare_and_name)?;
        self.verify_other_occupants(&named)?;
        let volume = &self.job.store.volume;
        volume.commit_with_all_data_in_stripes()?;
        if !is_store_fully_healthy(&volume.check_health_from_cached_dir_listings()?) {
            return Err(Error::refused(NOT_HEALTHY));
        }
        self.for_each(named, Self::delete_original)?;
        Ok(handled)
    }

    /// Runs one step for each file, and returns those for which it succeeded.
    fn for_each(
        &mut self,
        copies: Vec<Copied<'a>>,
        step: fn(&mut Self, &mut Copied<'a>) -> Result<(), Failure>,
    ) -> Result<Vec<Copied<'a>>> {
        let mut done = Vec::new();
        for mut copied in copies {
            self.job.fail_if_stop_requested()?;
            let outcome = step(self, &mut copied);
            let path = || self.inventory.path_of(&copied.file.names[0]);
            done.extend(self.findings.unless_left(outcome, path)?.map(|()| copied));
        }
        Ok(done)
    }

    /// Copies files from the start of `batch` until the store is full. Returns the copies, and how
    /// many of the files were either copied or left.
    fn copy_until_full(&mut self, batch: &[usize]) -> Result<(Vec<Copied<'a>>, usize)> {
        let mut copies = Vec::new();
        for (handled, &index) in batch.iter().enumerate() {
            self.job.fail_if_stop_requested()?;
            let file = &self.inventory.files[index];
            // A directory that could not be created has been reported, with everything in it.
            if !self.destination.has_directory(file.names[0].directory) {
                continue;
            }
            match self.copy(file) {
                Err(Failure::Store(error)) if error.kind() == ErrorKind::NoSpace && handled > 0 => {
                    return Ok((copies, handled));
                }
                outcome => copies.extend(
                    self.findings
                        .unless_left(outcome, || self.inventory.path_of(&file.names[0]))?,
                ),
            }
        }
        Ok((copies, batch.len()))
    }

    fn copy(&mut self, file: &'a ListedFile) -> Result<Copied<'a>, Failure> {
        // A program that has the file mapped can change it without changing its times.
        self.inventory.open_file(file)?.lock_out_writers()?;
        let source = self.inventory.open_file(file)?;
        let description = source.describe()?;
        let copy = match self.find_identical(file, &source, &description, None)? {
            Some(existing) => {
                self.job
                    .run_rate_limited_step(file.data_bytes, |_| Ok(()))?;
                existing
            }
            None => {
                let fs = &*self.job.store.fs;
                let copy = HeldFile {
                    fs,
                    ino: fs.install_unnamed_file(&description)?,
                };
                copy_data(self.job, &source, copy.ino)?;
                copy
            }
        };
        source.require_unchanged()?;
        Ok(Copied {
            file,
            stat: source.stat,
            copy,
            places: Vec::new(),
        })
    }

    /// Returns the place for each of a file's names. `verified` is a file in the store that is
    /// known to be identical.
    fn find_places(
        &mut self,
        file: &ListedFile,
        source: &SourceFile,
        description: &FileDescription,
        verified: Option<Ino>,
    ) -> Result<Vec<Place<'a>>, Failure> {
        let mut identical = Vec::from_iter(verified);
        let mut is_same = |ino| {
            if !identical.contains(&ino)
                && has_same_attributes(self.job, description, ino)?
                && has_same_data(self.job, source, ino)?
            {
                identical.push(ino);
            }
            Ok(identical.contains(&ino))
        };
        file.names
            .iter()
            .map(|name| self.destination.place_for_file(name, &mut is_same))
            .collect()
    }

    /// Returns a file in the store that is identical to `source`, and can stand for it: either it
    /// has no names but those of `source`, or none of them remains to be linked.
    fn find_identical(
        &mut self,
        file: &ListedFile,
        source: &SourceFile,
        description: &FileDescription,
        verified: Option<Ino>,
    ) -> Result<Option<HeldFile<'a>>, Failure> {
        let places = self.find_places(file, source, description, verified)?;
        let has_every_name = places.iter().all(|place| place.occupant.is_some());
        let mut occupants = Vec::from_iter(places.into_iter().filter_map(|place| place.occupant));
        let Some(first) = occupants.first().map(|occupant| occupant.ino) else {
            return Ok(None);
        };
        let own_names = occupants
            .iter()
            .filter(|occupant| occupant.ino == first)
            .count();
        let has_no_other_names = self.job.store.fs.stat(first)?.inode.links as usize == own_names;
        Ok((has_every_name || has_no_other_names).then(|| occupants.swap_remove(0)))
    }

    /// Commits, and then reads every segment that holds data of `files` from all of its disks.
    /// Repairs any damage, and fails if that is not possible.
    fn verify_on_disks(&mut self, files: impl Iterator<Item = Ino>) -> Result<()> {
        let volume = &self.job.store.volume;
        volume.commit_with_all_data_in_stripes()?;
        let mut segments = BTreeSet::new();
        for ino in files {
            volume
                .metadata_view()
                .scan_extents(ino, 0..u64::MAX, |_, extent| {
                    segments.insert(extent.segment);
                    ControlFlow::Continue(())
                })?;
        }
        for id in segments {
            let mode = SegmentRepairMode::Scrub { repair: true };
            let found = self
                .job
                .run_rate_limited_step(0, |pace| volume.repair_segment(id, mode, pace))?;
            if !found.lost.is_empty() {
                let message = "the disks did not keep what was written to them, so those files were not \
                               deleted from their folders; check the disks with `lrcfs-admin scrub`";
                return Err(Error::new(ErrorKind::Io, message));
            }
        }
        Ok(())
    }

    /// Verifies the identical files that step 3 found under some of the names, in place of a copy.
    fn verify_other_occupants(&mut self, named: &[Copied<'a>]) -> Result<()> {
        let mut others = Vec::new();
        for copied in named {
            let occupants = copied
                .places
                .iter()
                .filter_map(|place| place.occupant.as_ref());
            others.extend(
                occupants
                    .map(|occupant| occupant.ino)
                    .filter(|&ino| ino != copied.copy.ino),
            );
        }
        if others.is_empty() {
            Ok(())
        } else {
            self.verify_on_disks(others.into_iter())
        }
    }

    /// Opens a file's original again, and fails if it has changed since it was copied.
    fn reopen(&self, copied: &Copied<'_>) -> Result<SourceFile, Failure> {
        let source = self.inventory.open_file(copied.file)?;
        source.stat.require_unchanged_since(&copied.stat)?;
        Ok(source)
    }

    fn compare_and_name(&mut self, copied: &mut Copied<'a>) -> Result<(), Failure> {
        let source = self.reopen(copied)?;
        let description = source.describe()?;
        let ino = copied.copy.ino;
        let is_same = has_same_attributes(self.job, &description, ino)?
            && has_same_data(self.job, &source, ino)?;
        source.require_unchanged()?;
        if !is_same {
            return Err(Failure::File(
                "its copy differs from it, so its disk may be failing".to_owned(),
            ));
        }
        // An identical file from another source may have taken a name since step 1. The copy is
        // then not needed, and the other names become links to that file.
        let identical = self.find_identical(copied.file, &source, &description, Some(ino))?;
        let target = identical.as_ref().map_or(ino, |identical| identical.ino);
        for name in &copied.file.names {
            let is_same = |other| {
                Ok(other == target
                    || (has_same_attributes(self.job, &description, other)?
                        && has_same_data(self.job, &source, other)?))
            };
            let mut place = self.destination.place_for_file(name, is_same)?;
            if place.occupant.is_none() {
                self.job
                    .store
                    .fs
                    .install_name(target, place.directory, &place.name)?;
                place.occupant = self
                    .destination
                    .look_up(place.directory, &place.name)?
                    .map(|(_, held)| held);
            }
            if *place.name != *name.name {
                self.findings.renamed.push(
                    self.destination
                        .describe_rename(&self.inventory.path_of(name), &place)?,
                );
            }
            copied.places.push(place);
        }
        Ok(())
    }

    fn delete_original(&mut self, copied: &mut Copied<'a>) -> Result<(), Failure> {
        let delete = || -> Result<(), Failure> {
            let source = self.reopen(copied)?;
            source.lock_out_writers()?;
            source.require_unchanged()?;
            for (name, place) in copied.file.names.iter().zip(&copied.places) {
                let is_named = || {
                    self.destination
                        .look_up(place.directory, &place.name)
                        .map(|found| found.is_some())
                };
                let Some(occupant) = place.occupant.as_ref().filter(|_| is_named() == Ok(true))
                else {
                    return Err(Failure::File(
                        "a program moved or deleted its copy".to_owned(),
                    ));
                };
                source.delete_name(
                    &self.inventory.open_directory(name.source, name.directory)?,
                    &name.name,
                )?;
                if !is_named()? {
                    self.job
                        .store
                        .fs
                        .install_name(occupant.ino, place.directory, &place.name)?;
                    self.job.store.volume.commit()?;
                    return Err(Failure::Store(Error::refused(format!(
                        "deleting {} also removed its copy, which has been put back. That folder seems to \
                         show the store itself, as a share of it would",
                        text::shell_quote(&self.inventory.path_of(name))
                    ))));
                }
            }
            Ok(())
        };
        delete().map_err(|failure| match failure {
            Failure::File(why) => Failure::File(format!("it was copied, but not deleted: {why}")),
            other => other,
        })?;
        self.findings.files += 1;
        self.findings.bytes += copied.file.data_bytes;
        Ok(())
    }
}
