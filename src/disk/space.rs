//! The room on a filesystem.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::StatVfs;

/// The room on the filesystem that holds a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Space {
    /// Equal for disks that share a filesystem, while this process runs.
    pub device: u64,
    pub total: u64,
    /// The bytes that a user other than root may still take.
    pub free: u64,
    /// `u64::MAX` where files are not counted.
    pub free_files: u64,
}

impl Space {
    pub(super) fn of(device: u64, room: &StatVfs) -> Self {
        Self {
            device,
            total: room.f_blocks.saturating_mul(room.f_frsize),
            free: room.f_bavail.saturating_mul(room.f_frsize),
            free_files: match room.f_files {
                0 => u64::MAX,
                _ => room.f_favail,
            },
        }
    }

    /// That of a folder, or of where it would be made.
    pub fn at(folder: &Path) -> io::Result<Self> {
        let existing = folder.ancestors().find(|it| it.exists()).unwrap_or(folder);
        Ok(Self::of(
            existing.metadata()?.dev(),
            &rustix::fs::statvfs(existing)?,
        ))
    }
}
