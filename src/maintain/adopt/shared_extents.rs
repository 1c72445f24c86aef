//! Finds the parts of a file that it shares with clones or snapshots, on filesystems such as XFS
//! and btrfs. Deleting the file does not free those.

use std::fs::File;
use std::ops::Range;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

/// `FS_IOC_FIEMAP`, whose argument is a [`Request`] that is followed by space for the extents.
const MAP_EXTENTS: Opcode = opcode::read_write::<Request>(b'f', 11);
const EXTENT_IS_SHARED: u32 = 0x2000;
const EXTENTS_PER_CALL: usize = 64;

/// Linux's `struct fiemap`.
#[repr(C)]
#[derive(Default)]
struct Request {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
}

/// Linux's `struct fiemap_extent`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Extent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved: [u64; 2],
    flags: u32,
    more_reserved: [u32; 3],
}

#[repr(C)]
struct RequestWithExtents(Request, [Extent; EXTENTS_PER_CALL]);

/// Returns the ranges of the device that `file` shares. Returns none if its filesystem cannot tell.
pub(super) fn find(file: &File) -> Vec<Range<u64>> {
    let mut shared = Vec::new();
    let mut start = 0;
    loop {
        let request = Request {
            start,
            length: u64::MAX - start,
            extent_count: EXTENTS_PER_CALL as u32,
            ..Request::default()
        };
        let mut map = RequestWithExtents(request, [Extent::default(); EXTENTS_PER_CALL]);
        // SAFETY: the argument has the layout that this call expects, with space for as many
        // extents as it says.
        if unsafe { ioctl(file, Updater::<MAP_EXTENTS, _>::new(&mut map)) }.is_err() {
            return shared;
        }
        let extents = &map.1[..EXTENTS_PER_CALL.min(map.0.mapped_extents as usize)];
        let are_shared = extents
            .iter()
            .filter(|extent| extent.flags & EXTENT_IS_SHARED != 0);
        shared.extend(
            are_shared.map(|extent| extent.physical..extent.physical.saturating_add(extent.length)),
        );
        match extents
            .get(EXTENTS_PER_CALL - 1)
            .map(|last| last.logical.saturating_add(last.length))
        {
            Some(end) if end > start => start = end,
            _ => return shared,
        }
    }
}
