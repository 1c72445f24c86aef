//! Finds mounted stores in the kernel's mount table, and cleans up after a daemon that was killed.
//!
//! An lrcfs mount is recognized by its filesystem type. Its source in the table is the store's
//! folder, which lets a user name a store by its mount point.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::client::{StoreConnector, StoreLockOrConnection};
use crate::disk::mount_table;
pub(crate) use crate::disk::mount_table::{MOUNT_TABLE_PATH, MountTableEntry};
use crate::error::{Error, Result};
use crate::maintain::text::shell_quote;
use crate::settings::SETTINGS_FILE_NAME;
use crate::store_dir::CONTROL_SOCKET_NAME;
use crate::store_dir::StoreDir;

/// The filesystem type of an ordinary lrcfs mount in the mount table.
const FUSE_MOUNT_TYPE_NAME: &[u8] = b"fuse.lrcfs";
/// The filesystem type of an lrcfs mount with the `syncfs` option, which uses a block device.
const FUSEBLK_MOUNT_TYPE_NAME: &[u8] = b"fuseblk.lrcfs";

impl MountTableEntry {
    /// Returns whether this is an lrcfs mount with the `syncfs` option, which uses a block device.
    pub fn is_lrcfs_fuseblk_mount(&self) -> bool {
        self.fs_type == FUSEBLK_MOUNT_TYPE_NAME
    }

    fn is_lrcfs(&self) -> bool {
        self.fs_type == FUSE_MOUNT_TYPE_NAME || self.is_lrcfs_fuseblk_mount()
    }
}

/// Returns the mount that is visible at the mount point `path`, if it is an lrcfs mount.
pub(crate) fn lrcfs_mount_at(path: &Path) -> Option<MountTableEntry> {
    topmost_mount_at(&canonicalize_mount_point(path)?).filter(MountTableEntry::is_lrcfs)
}

/// Returns the lrcfs mount with this major and minor device number. This finds a mount even if it
/// has been moved to another path.
pub(crate) fn lrcfs_mount_on_device(device: (u32, u32)) -> Option<MountTableEntry> {
    mount_table::read_mounts()
        .into_iter()
        .find(|mount| mount.device == device && mount.is_lrcfs())
}

/// Returns whether the store's daemon answers on its socket, and says that it has mounted the store
/// on `point`.
pub(crate) fn is_served_by_daemon(store_dir: &StoreDir, point: &Path) -> bool {
    let access = StoreConnector::new(store_dir).lock_or_connect(&mut ());
    matches!(access, Ok(StoreLockOrConnection::Owner(owner)) if owner.mount_point() == Some(point))
}

/// Returns whether anything is mounted on `point`, which must be an absolute path without symbolic
/// links.
pub(super) fn is_mounted(point: &Path) -> bool {
    topmost_mount_at(point).is_some()
}

/// Returns the folder of the store that is mounted on `path`, or `path` itself if it is not a mount
/// point of lrcfs. Fails if the mount's store cannot be found, or if `path` is inside a mount and
/// is not a store.
pub(super) fn resolve_store_folder(path: &Path) -> Result<PathBuf> {
    let Some(resolved) = canonicalize_mount_point(path) else {
        return Ok(path.to_owned());
    };
    let lrcfs_on = |point| topmost_mount_at(point).filter(MountTableEntry::is_lrcfs);
    let named = shell_quote(path);
    let nearest = resolved.ancestors().find_map(lrcfs_on);
    let Some(MountTableEntry {
        source,
        mount_point: point,
        ..
    }) = nearest
    else {
        return Ok(path.to_owned());
    };
    if point == resolved {
        if source.is_absolute()
            && (StoreDir::exists(&source) || source.join(CONTROL_SOCKET_NAME).exists())
        {
            return Ok(source);
        }
        let denied = |cause: io::Error| cause.kind() == io::ErrorKind::PermissionDenied;
        if source.is_absolute()
            && source
                .join(SETTINGS_FILE_NAME)
                .metadata()
                .is_err_and(denied)
        {
            return Err(Error::refused(format!(
                "{named} belongs to another user; run this as that user or as root"
            )));
        }
        return Err(Error::refused(format!(
            "{named} is mounted from {}, where there is no store; name the store's own folder \
             (fsname= hides it). If that folder was deleted, run `umount {named}` and then \
             `lrcfs-admin import`",
            shell_quote(&source)
        )));
    }
    if StoreDir::exists(path) {
        return Ok(path.to_owned());
    }
    Err(Error::refused(format!(
        "{named} is not a store, but lies inside the mount of one; name {}",
        shell_quote(&point)
    )))
}

/// Removes a stale mount that a killed daemon of `store` left behind. Returns its mount point, or
/// `None` if there was no such mount.
pub(super) fn remove_stale_mount(store: &Path) -> Result<Option<PathBuf>> {
    let is_ours = |mount: &MountTableEntry| mount.is_lrcfs() && mount.source == store;
    let is_dead = |point: &PathBuf| {
        topmost_mount_at(point).as_ref().is_some_and(is_ours)
            && rustix::fs::statvfs(point).is_err_and(|errno| errno == Errno::NOTCONN)
    };
    let mut points = mount_table::read_mounts()
        .into_iter()
        .filter(is_ours)
        .map(|mount| mount.mount_point);
    let Some(point) = points.find(is_dead) else {
        return Ok(None);
    };
    if rustix::mount::unmount(&point, UnmountFlags::NOFOLLOW | UnmountFlags::DETACH).is_err() {
        let mut helper = Command::new("fusermount3");
        let ran = helper.args(["-uz", "--"]).arg(&point).output();
        if !ran.is_ok_and(|output| output.status.success()) {
            return Err(Error::refused(format!(
                "the daemon has ended and left its mount behind; run `umount -l {}` as root",
                shell_quote(&point)
            )));
        }
    }
    Ok(Some(point))
}

/// Returns `path` as an absolute path without symbolic links. If `path` itself cannot be accessed,
/// resolves only its parent. That happens for a FUSE mount whose daemon has died, or which belongs
/// to another user.
fn canonicalize_mount_point(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().or_else(|| {
        let path = std::path::absolute(path).ok()?;
        Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
    })
}

/// Returns the mount that is visible at `point`: the last one, if several are stacked there.
fn topmost_mount_at(point: &Path) -> Option<MountTableEntry> {
    mount_table::read_mounts()
        .into_iter()
        .rfind(|mount| mount.mount_point == point)
}
