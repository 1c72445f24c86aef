//! Which filesystem a folder is on, in a form that survives a reboot.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, StatxFlags};

use crate::format::ids::Home;

/// The home of the folder at `path`, or the one that it would have if it were made now.
pub(super) fn of(path: &Path) -> io::Result<Home> {
    let (place, below) = match path.canonicalize() {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            let path = std::path::absolute(path)?;
            // A dangling link stands for a disk that is away, not for the disk that holds the link.
            let parent = path.parent().filter(|_| !path.is_symlink());
            (parent.ok_or(cause)?.canonicalize()?, 1)
        }
        place => (place?, 0),
    };
    let kind = rustix::fs::statfs(&place)?.f_type as u32;
    let id = rustix::fs::statvfs(&place)?.f_fsid;
    let depth = depth_below_mount(&place)? + below;
    // FUSE and network filesystems often have no id, and only the depth then tells a mount from
    // the folder under it. Where there is an id, a store may move within its filesystem.
    let depth = if id == 0 { depth } else { depth.min(1) };
    let facts = [u64::from(kind), id, depth].map(u64::to_le_bytes);
    Ok(Home(crc_fast::crc64_nvme(facts.as_flattened())))
}

fn depth_below_mount(place: &Path) -> io::Result<u64> {
    let mount = mount_of(place)?;
    let mut depth = 0;
    for above in place.ancestors().skip(1) {
        if mount_of(above)? != mount {
            break;
        }
        depth += 1;
    }
    Ok(depth)
}

/// The device, and the mount's number on kernels that give it, which also shows a bind mount.
fn mount_of(path: &Path) -> io::Result<(u64, u64)> {
    let status = rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::MNT_ID);
    let number = status.map_or(0, |status| status.stx_mnt_id);
    Ok((path.metadata()?.dev(), number))
}
