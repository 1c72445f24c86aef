//! Converts between the shard numbers and paths that users see and the store's internal ids.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{OpenStore, text};
use crate::error::{Error, Result};
use crate::format::ids::{Ino, Shard};
use crate::format::location::DiskLocation;

impl OpenStore {
    /// Returns the mount point, or `None` if the store is not mounted.
    pub(super) fn mounted_on(&self) -> Option<&Path> {
        self.mount_point.get().map(PathBuf::as_path)
    }

    /// Returns the shard with the number that a user gave. Fails, listing the valid numbers, if the
    /// store has no such shard.
    pub(super) fn validate_shard_number(&self, number: u16) -> Result<Shard> {
        let mut shards = self.volume.disk_pool().shards_a_user_can_name().to_vec();
        if shards.contains(&Shard(number)) {
            return Ok(Shard(number));
        }
        shards.sort_unstable();
        let known = text::format_shard_list(shards.iter().map(|shard| shard.0));
        Err(Error::refused(format!(
            "the store has no shard {number}; choose from {known}"
        )))
    }

    /// Returns the inode of the file at a path that a user gave. The path is first looked up from
    /// the root of the store's filesystem. If that fails and it starts with the mount point, it is
    /// looked up again without that prefix.
    pub(super) fn resolve_user_path(&self, path: &Path) -> Result<Ino> {
        self.resolve_user_path_from(Ino::ROOT, path)
            .map(|(_, ino)| ino)
    }

    /// Like [`Self::resolve_user_path`], in the tree whose root is `root`. Also returns the path
    /// from that root.
    pub(super) fn resolve_user_path_from<'a>(
        &self,
        root: Ino,
        path: &'a Path,
    ) -> Result<(&'a Path, Ino)> {
        if path.as_os_str().is_empty() {
            return Err(Error::refused("the path is empty; give `/` for everything"));
        }
        let inside = self
            .mounted_on()
            .and_then(|mount_point| path.strip_prefix(mount_point).ok());
        let find = |path: &'a Path| {
            Ok((
                path,
                self.fs
                    .resolve_path_from(root, path.as_os_str().as_bytes())?,
            ))
        };
        find(path).or_else(|error| inside.map_or(Err(error), find))
    }

    /// Returns a disk's location as text for a report. A relative path from `lrcfs.toml` is made
    /// absolute.
    pub(super) fn format_disk_location(&self, disk: &DiskLocation) -> String {
        text::path_to_escaped_string(disk.resolved_against_store_dir(&self.path).as_path_or_url())
    }
}
