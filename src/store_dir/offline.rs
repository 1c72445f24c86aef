//! Saves the list of disks that have been taken offline, so that they stay offline the next time
//! that the store is opened.

use std::io;

use super::made::sync_parent;
use super::settings_file::replace_file_atomically;
use super::{OFFLINE_DISKS_FILE_NAME, StoreDir, read_small_file};
use crate::error::{Error, Result};
use crate::format::location::DiskLocation;
use crate::logging::{LogLine, log_event};

impl StoreDir {
    /// Returns the disks that have been taken offline, as `offline.json` lists them. A list that
    /// cannot be read counts as empty, which is safe: at worst the store uses one of its own disks
    /// again.
    pub(super) fn offline_disks(&self) -> Vec<DiskLocation> {
        let file = self.path.join(OFFLINE_DISKS_FILE_NAME);
        let listed =
            read_small_file(&file).and_then(|(bytes, _)| Ok(serde_json::from_slice(&bytes)?));
        let listed: Vec<String> = listed.unwrap_or_else(|cause| {
            if cause.kind() != io::ErrorKind::NotFound {
                log_event!(
                    Warn,
                    "cannot read {}: {}; no disk is offline",
                    LogLine::assume_safe_to_log(format_args!("{file:?}")),
                    cause
                );
            }
            Vec::new()
        });
        listed
            .iter()
            .map(|disk| DiskLocation::from_saved_bytes(disk.as_bytes()))
            .collect()
    }

    /// Adds `disk` to the saved list of offline disks, or removes it if `offline` is false. The
    /// file is deleted when the list becomes empty.
    pub(super) fn update_offline_list(&self, disk: &DiskLocation, offline: bool) -> Result<()> {
        let file = self.path.join(OFFLINE_DISKS_FILE_NAME);
        let mut disks = self.offline_disks();
        let is_this_disk = |listed: &DiskLocation| listed.is_same(disk);
        if disks.iter().any(is_this_disk) == offline {
            return Ok(());
        }
        disks.retain(|listed| !is_this_disk(listed));
        if offline {
            disks.push(disk.to_owned());
        }
        let disks: Vec<_> = disks.iter().map(DiskLocation::as_path_or_url).collect();
        let written = if disks.is_empty() {
            std::fs::remove_file(&file).and_then(|()| sync_parent(&file))
        } else {
            serde_json::to_string(&disks)
                .map_err(io::Error::from)
                .and_then(|text| replace_file_atomically(&file, text.as_bytes()))
        };
        written.map_err(|cause| Error::io(format_args!("write {file:?}"), &cause))
    }
}
