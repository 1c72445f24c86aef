//! The small files of one disk: its label, its state and its reserve.

use std::io;

use crate::disk::{Dir, Disk, FileName};
use crate::format::feature::Features;
use crate::format::label::{Label, State};
use crate::format::names::{LABEL, RESERVES, STATE, UNFINISHED};

const RESERVE_FILE_BYTES: u64 = 256 << 10;

pub(crate) fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded)
}

/// The name that `file` has until it is whole.
pub(crate) fn unfinished(file: &FileName) -> FileName {
    FileName::new(file.dir, &format!("{}{UNFINISHED}", file.name))
}

/// Runs `step`, giving up the reserve a file at a time while the disk is full. `step` must not
/// sync: a sync that is tried again proves nothing.
pub(crate) fn with_reserve(disk: &dyn Disk, step: impl Fn() -> io::Result<()>) -> io::Result<()> {
    for reserve in RESERVES {
        match step() {
            Err(error) if is_full(&error) => disk.remove(&FileName::new(Dir::Meta, reserve))?,
            other => return other,
        }
    }
    step()
}

/// Takes back whatever is missing of the reserve, where there is room to spare.
pub(crate) fn fill_reserve(disk: &dyn Disk) -> io::Result<()> {
    // No other program takes a bucket's room.
    if disk.bucket().is_some() {
        return Ok(());
    }
    let listed = disk.list(Dir::Meta)?;
    for reserve in RESERVES {
        if listed.iter().any(|entry| entry.name == reserve) {
            continue;
        }
        let space = disk.space()?;
        if space.free < 4 * RESERVE_FILE_BYTES || space.free_files < 4 {
            break;
        }
        let file = FileName::new(Dir::Meta, reserve);
        disk.create(&file)?;
        disk.allocate(&file, 0, RESERVE_FILE_BYTES)?;
    }
    Ok(())
}

pub(crate) fn write_label(disk: &dyn Disk, label: &Label, features: Features) -> io::Result<()> {
    replace(
        disk,
        &FileName::new(Dir::Top, LABEL),
        &label.encode(features),
    )
}

pub(crate) fn write_state(disk: &dyn Disk, label: &Label, state: &State) -> io::Result<()> {
    replace(disk, &FileName::new(Dir::Meta, STATE), &state.encode(label))
}

fn replace(disk: &dyn Disk, file: &FileName, bytes: &[u8]) -> io::Result<()> {
    let draft = unfinished(file);
    with_reserve(disk, || {
        disk.create(&draft)?;
        disk.write(&draft, 0, bytes)
    })?;
    disk.sync(&draft)?;
    disk.rename(&draft, file)?;
    disk.sync_dir(file.dir)
}
