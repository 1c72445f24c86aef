//! The cached list of the parts that a bucket holds.
//!
//! For each directory, the catalogue keeps the result of the last listing, updated with the parts
//! that this process has uploaded or deleted since. A listing takes time, and may or may not
//! include the changes made while it runs. So those changes are recorded, and applied again to its
//! result.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::lease::LEASE_DURATION;
use super::objects::ListedObject;
use crate::disk::{DiskDirKind, DiskFileName};
use crate::format::names::{DATA_DIR, META_DIR, UNFINISHED_FILE_SUFFIX};
use crate::format::object::{BucketLeaseObject, FileRangeObject};

/// How long a listing is reused, for each of its pages after the first. Each page is a billed
/// request, so a longer listing is repeated less often. A listing of one page is not reused.
const LISTING_CACHE_TTL_PER_EXTRA_PAGE: Duration = Duration::from_secs(10);

/// Returns the prefix that the keys of the objects in `dir` start with.
pub(super) fn key_prefix(dir: DiskDirKind) -> String {
    match dir {
        DiskDirKind::Top => String::new(),
        DiskDirKind::Meta => format!("{META_DIR}/"),
        DiskDirKind::Data => format!("{DATA_DIR}/"),
    }
}

/// Returns the file's name without the `.new` suffix that it has while it is being written. The
/// keys of the file's objects always use this name.
pub(super) fn name_without_temporary_suffix(file: &DiskFileName) -> &str {
    file.name
        .strip_suffix(UNFINISHED_FILE_SUFFIX)
        .unwrap_or(&file.name)
}

/// Returns whether the file's name ends in `.new`, which marks a file that is still being written.
pub(super) fn has_temporary_suffix(file: &DiskFileName) -> bool {
    file.name.ends_with(UNFINISHED_FILE_SUFFIX)
}

/// Returns the key of the object `part`, which stores one byte range of `file`.
pub(super) fn object_key(file: &DiskFileName, part: &FileRangeObject) -> String {
    key_prefix(file.dir) + &part.object_name(name_without_temporary_suffix(file))
}

/// The cached listing of one directory of a bucket.
#[derive(Default)]
pub(super) struct DirListing {
    /// For each file name, the objects that hold its data, sorted by the version of the file and
    /// then from oldest to newest.
    pub files: BTreeMap<Arc<str>, Vec<FileRangeObject>>,
    /// The names of folders, and of any objects that belong neither to a file nor to the lease.
    pub other_names: Vec<String>,
    /// Whether the directory has any object of the lease that allows only one writer: a writer's
    /// claim or its heartbeat.
    pub has_lease_objects: bool,
    /// Whether the listing included an unexpired heartbeat, which shows that a writer was active.
    pub has_writer: bool,
    /// The total size in bytes of all the objects in `files`.
    bytes: u64,
    /// The time, by the client's clock, until which this listing may be reused.
    fresh_until: Duration,
}

impl DirListing {
    /// Adds the object `part` to the cached list for the file `name` if `exists` is true, and
    /// removes it otherwise. Keeps the total size up to date.
    fn set_object_exists(&mut self, name: &str, part: FileRangeObject, exists: bool) {
        let parts = self.files.entry(name.into()).or_default();
        let found = parts.binary_search_by_key(&(part.version, part.stamp), |stored| {
            (stored.version, stored.stamp)
        });
        match (found, exists) {
            (Err(index), true) => {
                parts.insert(index, part);
                self.bytes += part.len;
            }
            (Ok(index), false) => self.bytes -= parts.remove(index).len,
            _ => {}
        }
        if parts.is_empty() {
            self.files.remove(name);
        }
    }
}

/// A cached list of the objects that hold the data of a bucket's files. It combines the last
/// listings with this process's uploads and deletions since.
#[derive(Default)]
pub(super) struct ObjectListingCache {
    /// The listing of each directory that has been listed.
    listings: BTreeMap<DiskDirKind, DirListing>,
    /// While a listing is running, the objects that were uploaded (`true`) or deleted (`false`)
    /// since it began, which the listing may not reflect. Otherwise `None`.
    changes_during_listing: Option<Vec<(DiskFileName, FileRangeObject, bool)>>,
    /// The files, named without any `.new` suffix, that may have small objects to merge or obsolete
    /// ones to delete.
    pub files_to_merge: BTreeSet<DiskFileName>,
}

impl ObjectListingCache {
    /// Returns the cached listing of `dir`, or `None` if `dir` has not been listed.
    pub fn cached_listing(&self, dir: DiskDirKind) -> Option<&DirListing> {
        self.listings.get(&dir)
    }

    /// Returns the objects that hold data of any version of `file`, sorted by version and then from
    /// oldest to newest.
    pub fn objects_of_file(&self, file: &DiskFileName) -> &[FileRangeObject] {
        let listing = self.cached_listing(file.dir);
        listing
            .and_then(|listing| listing.files.get(name_without_temporary_suffix(file)))
            .map_or(&[], Vec::as_slice)
    }

    /// Returns the total size in bytes of the objects of all the files in the cached listings.
    pub fn stored_bytes(&self) -> u64 {
        self.listings.values().map(|listing| listing.bytes).sum()
    }

    /// Returns the term number of the latest writer that uploaded any listed object, or 0 if no
    /// object is listed. Each writer of a bucket has a higher term number than those before it.
    pub fn highest_writer_term(&self) -> u64 {
        let parts = self
            .listings
            .values()
            .flat_map(|listing| listing.files.values());
        parts
            .flatten()
            .map(|part| part.stamp.term)
            .max()
            .unwrap_or(0)
    }

    /// Returns whether the cached listing of `dir` is recent enough to reuse.
    pub fn is_listing_fresh(&self, dir: DiskDirKind, now: Duration) -> bool {
        self.cached_listing(dir)
            .is_some_and(|listing| now < listing.fresh_until)
    }

    /// Drops the cached listing of `dir`, so that its next use lists it again.
    pub fn forget_listing(&mut self, dir: DiskDirKind) {
        self.listings.remove(&dir);
    }

    /// Updates the cached listing after the object `part` of `file` was uploaded (`exists` is true)
    /// or deleted. An upload also queues the file to be checked for small objects to merge.
    pub fn record_object_uploaded_or_deleted(
        &mut self,
        file: &DiskFileName,
        part: FileRangeObject,
        exists: bool,
    ) {
        if let Some(listing) = self.listings.get_mut(&file.dir) {
            listing.set_object_exists(name_without_temporary_suffix(file), part, exists);
        }
        if let Some(changes_during_listing) = &mut self.changes_during_listing {
            changes_during_listing.push((file.clone(), part, exists));
        }
        if exists {
            let name = DiskFileName::new(file.dir, name_without_temporary_suffix(file));
            self.files_to_merge.insert(name);
        }
    }

    /// Starts recording the uploads and deletions that happen while a listing runs.
    pub fn start_tracking_changes_during_listing(&mut self) {
        self.changes_during_listing = Some(Vec::new());
    }

    /// Stops recording the uploads and deletions made during a listing, because the listing has
    /// failed.
    pub fn stop_tracking_changes_after_failed_listing(&mut self) {
        self.changes_during_listing = None;
    }

    /// Caches the result of a listing of `dir` that took `pages` requests, and applies to it the
    /// uploads and deletions made while it ran. With `only_file`, replaces just that file's objects
    /// in the cache.
    pub fn cache_finished_listing(
        &mut self,
        dir: DiskDirKind,
        only_file: Option<&str>,
        listed: Vec<ListedObject>,
        pages: u32,
        now: Duration,
    ) {
        let changes_during_listing = self.changes_during_listing.take().unwrap_or_default();
        let mut listing = match (only_file, self.listings.remove(&dir)) {
            (Some(_), None) => return,
            (Some(name), Some(mut listing)) => {
                let parts = listing.files.remove(name).unwrap_or_default();
                listing.bytes -= parts.iter().map(|part| part.len).sum::<u64>();
                listing
            }
            (None, _) => DirListing {
                fresh_until: now + LISTING_CACHE_TTL_PER_EXTRA_PAGE * (pages - 1),
                ..DirListing::default()
            },
        };
        let prefix = key_prefix(dir);
        for ListedObject { key, len, age } in &listed {
            let name = key.strip_prefix(&prefix).unwrap_or(key);
            if let Some(folder) = name.strip_suffix('/') {
                if only_file.is_none() {
                    listing.other_names.push(folder.to_owned());
                }
                continue;
            }
            match FileRangeObject::parse(name, *len) {
                Some((file, part)) if only_file.is_none_or(|wanted| wanted == file) => {
                    listing.set_object_exists(file, part, true)
                }
                _ if only_file.is_some() => {}
                _ => match BucketLeaseObject::parse(name).filter(|_| dir == DiskDirKind::Top) {
                    Some(lease_object) => {
                        listing.has_lease_objects = true;
                        listing.has_writer |=
                            matches!(lease_object, BucketLeaseObject::Heartbeat(_))
                                && *age < LEASE_DURATION;
                    }
                    None => listing.other_names.push(name.to_owned()),
                },
            }
        }
        for (file, part, exists) in changes_during_listing
            .iter()
            .filter(|(file, ..)| file.dir == dir)
        {
            listing.set_object_exists(name_without_temporary_suffix(file), *part, *exists);
        }
        if only_file.is_none() {
            let multipart = listing.files.iter().filter(|(_, parts)| parts.len() > 1);
            self.files_to_merge
                .extend(multipart.map(|(name, _)| DiskFileName::new(dir, name)));
        }
        self.listings.insert(dir, listing);
    }
}
