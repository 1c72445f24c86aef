//! Finds the storage under a folder: which free space it draws on, and which physical drives hold
//! it.
//!
//! Folders that look like separate disks may not be independent. Subvolumes of one btrfs
//! filesystem, and datasets of one ZFS pool, draw on the same free space. Partitions and logical
//! volumes have their own free space, but fail together when their drive fails.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, StatxFlags, major, makedev, minor};

use super::mount_table::{self, MountTableEntry};

/// Identifies the storage under a filesystem, so that disks which share their free space or a
/// physical drive can be recognised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BackingStorage {
    /// An id that is equal for folders that share their free space. It is valid only while this
    /// process runs.
    pub space_id: u64,
    /// The device number of the block device that holds the filesystem, if it is known.
    pub block_device: Option<u64>,
}

impl BackingStorage {
    /// Returns a description of storage that has no known block device, such as a ZFS pool or a
    /// bucket. All storage with the same `space` id counts as sharing its free space.
    pub fn from_free_space_id(space: u64) -> Self {
        Self {
            space_id: space,
            block_device: None,
        }
    }

    /// Finds out which free space the open `folder` draws on, and which block device holds it.
    pub(super) fn of_folder(folder: &File) -> io::Result<Self> {
        let device = folder.metadata()?.dev();
        if major(device) != 0 {
            return Ok(Self {
                space_id: device,
                block_device: Some(device),
            });
        }
        // Major number 0 means that the filesystem made the device number up, perhaps for this
        // subvolume alone. The mount table shows which filesystem it really is.
        let status = rustix::fs::statx(folder, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID);
        let id = status.map(|status| status.stx_mnt_id).ok();
        let mount = mount_table::read_mounts()
            .into_iter()
            .find(|mount| Some(mount.id) == id);
        Ok(mount
            .as_ref()
            .map_or(Self::from_free_space_id(device), Self::of_mount))
    }

    /// Identifies the storage of a mount whose device number is made up, as with btrfs and ZFS,
    /// from what the mount table says is mounted. All datasets of a ZFS pool get the same result.
    fn of_mount(mount: &MountTableEntry) -> Self {
        if mount.fs_type == b"zfs" {
            let pool = mount.source.iter().next().unwrap_or_default();
            return Self::from_free_space_id(crc_fast::crc64_nvme(pool.as_bytes()));
        }
        let node = if mount.source.starts_with("/dev") {
            mount.source.metadata().ok()
        } else {
            None
        };
        let node = node.filter(|node| node.file_type().is_block_device());
        let (major, minor) = mount.device;
        Self {
            space_id: makedev(major, minor),
            block_device: node.map(|node| node.rdev()),
        }
    }

    /// Returns what this storage is mounted from according to `mounts`, such as `/dev/sdb1`.
    pub fn mount_source(self, mounts: &[MountTableEntry]) -> Option<&Path> {
        let mount = mounts
            .iter()
            .find(|mount| Self::of_mount(mount).space_id == self.space_id)?;
        Some(&mount.source)
    }

    /// Returns an identifying name for each drive that holds part of this storage. Reads only
    /// sysfs, and so wakes no drive.
    fn physical_drive_names(self) -> BTreeSet<PathBuf> {
        let mut drives = BTreeSet::from([PathBuf::from(self.space_id.to_string())]);
        if let Some(device) = self.block_device {
            let entry = format!("/sys/dev/block/{}:{}", major(device), minor(device));
            collect_underlying_drives(Path::new(&entry), &mut drives);
        }
        drives
    }
}

/// Adds to `drives` a name for the block device whose sysfs directory is `entry`, and for each
/// device that it is built on. A partition counts as its whole drive.
fn collect_underlying_drives(entry: &Path, drives: &mut BTreeSet<PathBuf>) {
    let Ok(mut entry) = entry.canonicalize() else {
        return;
    };
    if entry.join("partition").exists() {
        entry.pop();
    }
    if !drives.insert(entry.clone()) {
        return;
    }
    // Device-mapper and md (RAID) devices list their component devices under `slaves`.
    for part in fs::read_dir(entry.join("slaves"))
        .into_iter()
        .flatten()
        .flatten()
    {
        collect_underlying_drives(&part.path(), drives);
    }
    // The namespaces of one NVMe drive share a controller, so add the controller as well.
    drives.extend(entry.join("device").canonicalize());
    // For a loop device, the image file counts as the drive, wherever that file is stored.
    drives.extend(fs::read_to_string(entry.join("loop/backing_file")).map(PathBuf::from));
}

/// Returns those of `disks` that are on the system's own filesystem, if at least as many are
/// elsewhere. Such a disk probably has a mistyped path, or a drive that is not mounted.
pub(crate) fn find_disks_misplaced_on_system_filesystem<T>(
    disks: Vec<(T, BackingStorage)>,
) -> Vec<T> {
    let system = ["/", "/tmp"].map(|folder| {
        let backing = BackingStorage::of_folder(&File::open(folder).ok()?).ok()?;
        Some(backing.space_id)
    });
    let (mut on_system, elsewhere): (Vec<_>, Vec<_>) = disks
        .into_iter()
        .partition(|(_, backing)| system.contains(&Some(backing.space_id)));
    if on_system.len() > elsewhere.len() {
        on_system.clear();
    }
    on_system.into_iter().map(|(disk, _)| disk).collect()
}

/// Returns the groups of two or more `disks` that share a physical drive, directly or through other
/// disks of the group. The groups and their members are sorted.
pub(crate) fn group_by_shared_drives<T: Ord>(
    disks: impl Iterator<Item = (T, BackingStorage)>,
) -> Vec<Vec<T>> {
    group_by_overlapping_drive_sets(
        disks.map(|(disk, backing)| (disk, backing.physical_drive_names())),
    )
}

/// Groups the `disks` whose sets of drives overlap, and returns the groups that have two or more
/// members, sorted.
fn group_by_overlapping_drive_sets<T: Ord>(
    disks: impl Iterator<Item = (T, BTreeSet<PathBuf>)>,
) -> Vec<Vec<T>> {
    let mut groups: Vec<(Vec<T>, BTreeSet<PathBuf>)> = Vec::new();
    for (disk, mut drives) in disks {
        let mut members = vec![disk];
        let linked = Vec::from_iter(
            groups.extract_if(.., |(_, group_drives)| !group_drives.is_disjoint(&drives)),
        );
        for (more_members, more_drives) in linked {
            members.extend(more_members);
            drives.extend(more_drives);
        }
        members.sort();
        groups.push((members, drives));
    }
    let mut sets = Vec::from_iter(groups.into_iter().map(|(members, _)| members));
    sets.retain(|members| members.len() > 1);
    sets.sort();
    sets
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_and_logical_volumes_are_traced_to_their_drives() {
        let sys = tempfile::tempdir().unwrap();
        let at = |name: &str| sys.path().join(name);
        for partition in ["sda/sda1", "sda/sda2", "sdb/sdb1", "sdc/sdc1"] {
            fs::create_dir_all(at(partition)).unwrap();
            fs::write(at(partition).join("partition"), "1").unwrap();
        }
        for (volume, part) in [("dm-0", "sda/sda2"), ("dm-0", "sdb/sdb1"), ("dm-1", "dm-0")] {
            let parts = at(volume).join("slaves");
            fs::create_dir_all(&parts).unwrap();
            let link = parts.join(Path::new(part).file_name().unwrap());
            std::os::unix::fs::symlink(at(part), link).unwrap();
        }
        let disks = ["sda/sda1", "sdc/sdc1", "sdb", "dm-1"].map(|name| {
            let mut drives = BTreeSet::new();
            collect_underlying_drives(&at(name), &mut drives);
            (name, drives)
        });
        assert_eq!(
            group_by_overlapping_drive_sets(disks.into_iter()),
            [["dm-1", "sda/sda1", "sdb"]]
        );
    }

    #[test]
    fn datasets_of_a_pool_and_subvolumes_of_a_filesystem_share_their_space() {
        let space = |line: &str| {
            BackingStorage::of_mount(&MountTableEntry::parse(line.as_bytes()).unwrap()).space_id
        };
        let dataset = space("40 1 0:51 / /a rw - zfs tank/a rw");
        assert_eq!(dataset, space("41 1 0:52 / /b rw - zfs tank/media/b rw"));
        assert_ne!(dataset, space("42 1 0:53 / /c rw - zfs other/a rw"));
        let subvolume = space("50 1 0:60 /one /d rw - btrfs none rw,subvol=/one");
        assert_eq!(subvolume, space("51 1 0:60 /two /e rw - btrfs none rw"));
        assert_ne!(subvolume, space("52 1 0:61 /one /f rw - btrfs none rw"));
    }
}
