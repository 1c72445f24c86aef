//! Edits the list of disks in `lrcfs.toml`, and checks the location of a disk that is to be added.
//!
//! Users edit that file too, so an edit here keeps their comments, layout and other settings. The
//! file is replaced atomically and durably.

use std::path::Path;

use toml_edit::{Array, DocumentMut, RawString, Value};

use super::checks::{
    check_disk_location_is_allowed, check_disks_are_separate, first_unexpected_entry,
};
use crate::disk::{FilesystemSpace, find_disks_misplaced_on_system_filesystem};

use super::paths::{self, location_to_save_in_settings};
use super::{LABEL_FILE, SETTINGS_FILE_NAME, StoreDir, disk_handles_for_locations};

use crate::error::{Error, ErrorKind, Result};
use crate::format::location::DiskLocation;
use crate::format::names::{DATA_DIR, META_DIR, UNFINISHED_FILE_SUFFIX};
use crate::settings::{disk_location_as_utf8, spelling_of_key};
use crate::volume::{ConfiguredDisk, PersistentDiskList};

impl PersistentDiskList for StoreDir {
    fn add_disk(&mut self, disk: &DiskLocation) -> Result<()> {
        let text = disk_location_as_utf8(disk)?;
        self.edit_disk_list_in_settings(|disks, listed| {
            if !listed.iter().any(|other| other.is_same(disk)) {
                append_disk_to_toml_array(disks, text);
            }
        })
    }

    fn remove_disk(&mut self, disk: &DiskLocation) -> Result<()> {
        self.edit_disk_list_in_settings(|disks, listed| {
            if let Some(at) = listed.iter().position(|other| other.is_same(disk)) {
                remove_disk_from_toml_array(disks, at);
            }
        })?;
        self.set_offline(disk, false)
    }

    fn set_offline(&mut self, disk: &DiskLocation, offline: bool) -> Result<()> {
        self.update_offline_list(disk, offline)
    }
}

impl StoreDir {
    /// Checks that `folder` can be used for a new disk, and returns that disk with its location as
    /// `lrcfs.toml` would list it. The location may be listed already. Writes nothing.
    ///
    /// Fails if the folder overlaps the store, another disk or the mount point, or if it holds
    /// files that are not a shard's. If it holds a shard, whether that belongs to this store is
    /// checked later, when the disk is added.
    pub fn check_new_disk(
        &self,
        folder: &Path,
        mount_point: Option<&Path>,
    ) -> Result<ConfiguredDisk> {
        if folder.as_os_str().is_empty() {
            return Err(Error::new(ErrorKind::Usage, "the disk's path is empty"));
        }
        let given = DiskLocation::parse(folder)?;
        let resolved = paths::canonicalize_location(&given);
        if let Some(point) =
            mount_point.filter(|&point| resolved.overlaps(&DiskLocation::folder(point)))
        {
            return Err(Error::refused(format!(
                "the disk {folder:?} overlaps the store's mount point {point:?}; \
                 choose a folder that is neither inside it nor above it"
            )));
        }
        check_disk_location_is_allowed(&self.path, &resolved)?;
        let mut for_settings = location_to_save_in_settings(&self.path, &given);
        let others = paths::canonicalize_locations_with_timeout(self.disk_locations());
        for (listed, other) in self.settings.disks.iter().zip(others) {
            if other.is_same(&resolved) {
                if listed.bucket_address() != given.bucket_address() {
                    return Err(Error::refused(format!(
                        "that bucket is listed already, as {listed:?}; change its settings in {SETTINGS_FILE_NAME}"
                    )));
                }
                for_settings.clone_from(listed);
            } else if other.overlaps(&resolved) {
                check_disks_are_separate(&other, &resolved)?;
            }
        }
        disk_location_as_utf8(&for_settings)?;
        if let Some(folder) = resolved.as_folder() {
            check_folder_can_become_disk(folder)?;
        }
        Ok(disk_handles_for_locations(&self.path, &[for_settings]).remove(0))
    }

    /// Returns whether `folder` is on the system's own filesystem although most of the store's
    /// disks are not.
    pub fn is_misplaced_on_system_filesystem(&self, folder: &Path) -> bool {
        let Some(new) = DiskLocation::parse(folder)
            .ok()
            .and_then(|disk| FilesystemSpace::of_folder(disk.as_folder()?).ok())
        else {
            return false;
        };
        let present = paths::ask_each_location_with_timeout(&self.disk_locations(), |disk| {
            let folder = disk
                .as_folder()
                .filter(|folder| folder.join(LABEL_FILE).exists())?;
            FilesystemSpace::of_folder(folder).ok()
        });
        let others = present
            .into_iter()
            .flatten()
            .flatten()
            .map(|space| (false, space.backing));
        let disks = others.chain([(true, new.backing)]).collect();
        find_disks_misplaced_on_system_filesystem(disks).contains(&true)
    }

    /// Applies `edit` to the array of disks in `lrcfs.toml`. The file is read again first, because
    /// the user may have changed it since the store was opened.
    fn edit_disk_list_in_settings(
        &mut self,
        edit: impl FnOnce(&mut Array, &[DiskLocation]),
    ) -> Result<()> {
        self.edit_settings_file(|text, before| {
            let mut document: DocumentMut = text.parse().expect("the settings were parsed before");
            let key = spelling_of_key(document.as_table(), "disks");
            let disks = document[&key].as_array_mut().expect("it lists disks");
            edit(disks, &before.disks);
            document.to_string()
        })
    }
}

/// Fails if the folder for a new disk cannot be written to, or if it holds unrelated files. Those
/// are allowed if it also has a `label` file, which shows that it already holds a shard.
fn check_folder_can_become_disk(disk: &Path) -> Result<()> {
    let is_shard_entry = |entry: &Path| {
        let name = entry.file_name().unwrap_or_default().to_string_lossy();
        [LABEL_FILE, META_DIR, DATA_DIR]
            .contains(&name.strip_suffix(UNFINISHED_FILE_SUFFIX).unwrap_or(&name))
    };
    // A folder with a `label` file already holds a shard, so other files in it are tolerated. Which
    // store that shard belongs to is checked later.
    let has_label = disk.join(LABEL_FILE).is_file();
    if let Some(name) = first_unexpected_entry(disk, |entry| has_label || is_shard_entry(entry))? {
        return Err(Error::refused(format!(
            "the disk {disk:?} is not empty: it holds {name:?}; choose a new or empty folder"
        )));
    }
    let existing = disk.parent().filter(|_| !disk.exists()).unwrap_or(disk);
    rustix::fs::access(existing, rustix::fs::Access::WRITE_OK).map_err(|cause| {
        Error::refused(format!(
            "cannot write to {existing:?}: {cause}; check its owner, and how it is mounted"
        ))
    })
}

fn raw_toml_text_or_empty(raw: Option<&RawString>) -> String {
    raw.and_then(RawString::as_str).unwrap_or("").to_owned()
}

/// Appends `location` to the array of disks, after any comment on the last disk and with the same
/// indentation as that disk.
fn append_disk_to_toml_array(disks: &mut Array, location: &str) {
    let mut closing = raw_toml_text_or_empty(Some(disks.trailing()));
    let mut indent = String::new();
    if let Some(last) = disks.iter_mut().last() {
        closing.insert_str(0, &raw_toml_text_or_empty(last.decor().suffix()));
        last.decor_mut().set_suffix("");
        let prefix = raw_toml_text_or_empty(last.decor().prefix());
        indent = prefix.rfind('\n').map_or(" ", |at| &prefix[at..]).into();
    }
    let (comments, closing) = closing.split_at(closing.rfind('\n').unwrap_or(0));
    if !comments.is_empty() && !indent.starts_with('\n') {
        indent.insert(0, '\n');
    }
    disks.push_formatted(Value::from(location).decorated(format!("{comments}{indent}"), ""));
    disks.set_trailing(closing);
}

/// Removes the disk at index `at` from the array. `toml_edit` stores the comments around a value
/// with that value, so they are moved to whatever follows it, or they would be lost.
fn remove_disk_from_toml_array(disks: &mut Array, at: usize) {
    let removed = disks.remove(at);
    let around = raw_toml_text_or_empty(removed.decor().prefix())
        + &raw_toml_text_or_empty(removed.decor().suffix());
    let comments = around.trim_end();
    let keep = |next: String| {
        if comments.is_empty() || next.starts_with('\n') {
            format!("{comments}{next}")
        } else {
            format!("{comments}\n{next}")
        }
    };
    if let Some(next) = disks.get_mut(at) {
        let prefix = keep(raw_toml_text_or_empty(next.decor().prefix()));
        next.decor_mut().set_prefix(prefix);
    } else {
        disks.set_trailing(keep(raw_toml_text_or_empty(Some(disks.trailing()))));
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// Returns what an `lrcfs.toml` with these bytes holds after the disk "new" is added and the
    /// disk "b" is removed, each twice.
    fn edited(bytes: &[u8]) -> String {
        let store = tempfile::tempdir().unwrap();
        fs::write(store.path().join(SETTINGS_FILE_NAME), bytes).unwrap();
        let mut store_dir = StoreDir::open(store.path()).unwrap();
        for _ in 0..2 {
            store_dir.add_disk(&"new".into()).unwrap();
            store_dir.remove_disk(&"b".into()).unwrap();
        }
        assert_eq!(
            store_dir.settings.disks,
            ["a", "new"].map(DiskLocation::from)
        );
        fs::read_to_string(store.path().join(SETTINGS_FILE_NAME)).unwrap()
    }

    #[test]
    fn the_layout_is_kept_whatever_the_encoding() {
        let text = "# é\r\ndisks = [\r\n  'a', # bay 1\r\n  './b/',\r\n]\r\nheal = 'off' # why\r\n";
        let wanted = "# é\ndisks = [\n  'a', # bay 1\n  \"new\",\n]\nheal = 'off' # why\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(edited(text.as_bytes()), wanted);
        assert_eq!(edited(&utf16), wanted);
        assert_eq!(edited(b"disks = ['a', 'b']\n"), "disks = ['a', \"new\"]\n");
        assert_eq!(edited(b"Disks = ['a', 'b']\n"), "Disks = ['a', \"new\"]\n");
    }

    #[test]
    fn no_comment_is_lost() {
        for text in [
            "disks = [ #1\n'a', #2\n'b' #3\n]",
            "disks = [ #1\n'b' #2\n, 'a' #3\n]",
            "disks = ['a', #1\n#2\n'b', #3\n]",
        ] {
            let after = edited(text.as_bytes());
            assert!(
                ["#1", "#2", "#3"]
                    .iter()
                    .all(|comment| after.contains(comment)),
                "{after}"
            );
        }
    }
}
