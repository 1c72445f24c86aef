//! Compares a file in a snapshot with a live one, without reading their data.

use std::ops::ControlFlow;

use crate::error::Result;
use crate::format::ids::Ino;
use crate::format::segment::Extent;
use crate::format::tree::{Inode, SymlinkTargetKey};
use crate::fs::{Fs, FsResult, InMemoryInode, xattr};
use crate::metadata::{MetadataLookup, extents_within};

/// How many extents of each file are compared in one hold of the index's lock.
const EXTENTS_PER_STEP: usize = 512;

/// Returns whether two inodes have the same type, permissions, owner, modification time, flags and
/// extended attributes.
pub(super) fn have_same_attributes(
    tree: &impl MetadataLookup,
    a: &InMemoryInode,
    b: &InMemoryInode,
) -> Result<bool> {
    let fields = |inode: &Inode| {
        (
            inode.mode,
            inode.uid,
            inode.gid,
            inode.device,
            inode.modified,
            inode.extras.flags,
        )
    };
    Ok(
        fields(&a.inode) == fields(&b.inode)
            && xattr::get_all(tree, a)? == xattr::get_all(tree, b)?,
    )
}

/// Returns whether two files, which are not directories, have the same attributes and share all
/// their stored bytes. Files with equal contents in different places count as different.
pub(super) fn are_same_file(fs: &Fs, a: &InMemoryInode, b: &InMemoryInode) -> FsResult<bool> {
    let view = fs.volume.metadata_view();
    let target = |node: &InMemoryInode| view.get(&SymlinkTargetKey { ino: node.ino });
    if (a.inode.size, a.inode.filled) != (b.inode.size, b.inode.filled)
        || !have_same_attributes(&view, a, b)?
        || (a.kind().is_symlink() && target(a)? != target(b)?)
    {
        return Ok(false);
    }
    drop(view);
    let mut start = 0;
    while a.inode.filled > 0 && start < a.inode.size {
        // Compaction moves the bytes of both files, so look at both in one view.
        let view = fs.volume.metadata_view();
        let end = end_of_step(&view, a.ino, start)?.min(end_of_step(&view, b.ino, start)?);
        let [ours, theirs] = [a, b].map(|node| extents_within(&view, node.ino, start..end));
        if joined(ours?) != joined(theirs?) {
            return Ok(false);
        }
        start = end;
    }
    Ok(true)
}

/// Returns the offset at which a step that starts at `start` of a file must end.
fn end_of_step(tree: &impl MetadataLookup, ino: Ino, start: u64) -> Result<u64> {
    let mut count = 0;
    let mut end = u64::MAX;
    tree.scan_extents(ino, start..u64::MAX, |offset, _| {
        count += 1;
        if count <= EXTENTS_PER_STEP {
            return ControlFlow::Continue(());
        }
        end = offset;
        ControlFlow::Break(())
    })?;
    Ok(end)
}

/// Joins the extents that continue one another, so that it does not matter where they were cut.
fn joined(mut extents: Vec<(u64, Extent)>) -> Vec<(u64, Extent)> {
    extents.dedup_by(|(offset, next), (start, kept)| {
        let continues = *start + kept.len == *offset && kept.can_merge_with(next);
        if continues {
            kept.len += next.len;
        }
        continues
    });
    extents
}
