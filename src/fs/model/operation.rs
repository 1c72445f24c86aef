//! The operations that the model tests perform, and how each one runs on a real filesystem.
//!
//! `reference.rs` implements the same operations on the model.

use rustix::io::Errno;

use super::tree::{SharedBytes, read_file_bytes_from_fs};
use super::{NameBytes, UMASK};
use crate::error::Result;
use crate::format::ids::Ino;
use crate::format::tree::ProtectionFlags;
use crate::fs::{
    AttributeChange, FallocateMode, Fs, FsError, FsResult, InMemoryInode, NewInodeSpec, Owner,
    PolicyEdit, RenameOptions, SeekTarget, SetXattrOptions, WriteOrigin,
};

/// A directory's inode number and a file name in that directory.
pub(crate) type DirAndName = (Ino, NameBytes);

/// The arguments for creating an inode: an owned form of [`NewInodeSpec`], without the umask.
#[derive(Clone, Debug)]
pub(crate) struct CreateInodeArgs {
    pub mode: u32,
    pub owner: Owner,
    pub device: u32,
    pub target: SharedBytes,
}

/// Whether `setxattr` requires the attribute to be absent (`XATTR_CREATE`), to be present
/// (`XATTR_REPLACE`), or neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrPrecondition {
    Anything,
    Absent,
    Present,
}

/// One filesystem call with its arguments, which a test runs on both the real and the reference
/// filesystem. Except for a rollback, each is small enough to take a single transaction.
#[derive(Clone, Debug)]
pub(crate) enum FsOperation {
    /// Creates an inode of any type.
    Create(DirAndName, CreateInodeArgs),
    Link(Ino, DirAndName),
    Unlink(DirAndName),
    RemoveDirectory(DirAndName),
    Rename(DirAndName, DirAndName, RenameOptions),
    /// Looks up a name and keeps a reference to its inode, as an open file does, until
    /// [`FsOperation::Release`] or the next mount.
    Hold(DirAndName),
    Release(Ino),
    /// Writes to a file: the file, the offset and the bytes.
    Write(Ino, usize, SharedBytes),
    /// Reads from a file: the file, the offset and the length.
    Read(Ino, usize, usize),
    /// Calls `fallocate`: the file, the offset, the length and the mode.
    Allocate(Ino, usize, usize, FallocateMode),
    /// Calls `lseek`: the file, the offset, and whether to search for data or a hole.
    Seek(Ino, usize, SeekTarget),
    /// Changes an inode's attributes, as `truncate`, `chmod`, `chown` or `utimensat` does.
    SetAttributes(Ino, AttributeChange),
    SetXattr(Ino, NameBytes, SharedBytes, XattrPrecondition),
    GetXattr(Ino, NameBytes),
    RemoveXattr(Ino, NameBytes),
    /// Clones a range of a file. The fields are the snapshot that holds the source (`None` for the
    /// live tree), the source file and offset, the target file and offset, and the length.
    Clone(Option<NameBytes>, (Ino, usize), (Ino, usize), usize),
    Snapshot(NameBytes),
    DeleteSnapshot(NameBytes),
    /// Rolls back to the named snapshot, key by key. That takes many transactions, but is still
    /// atomic.
    Rollback(NameBytes),
    SetFlags(Ino, ProtectionFlags),
    /// Changes a folder's policy, or with `None` takes it away.
    SetPolicy(Ino, Option<PolicyEdit>),
    Sync,
}

/// The value that a successful filesystem call returns in a test, for comparing the real filesystem
/// with the reference one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum FsOperationOutput {
    Done,
    Inode(Ino),
    Bytes(SharedBytes),
    Offset(u64),
}

/// The result of an operation as a program sees it, provided that the store itself does not fail.
pub(crate) type FsOperationResult = std::result::Result<FsOperationOutput, Errno>;

impl FsOperation {
    /// Runs the operation on a real filesystem. The outer error is a failure of the store, and the
    /// inner one an ordinary POSIX error.
    pub fn run_with_errno_as_inner_result(&self, fs: &Fs) -> Result<FsOperationResult> {
        match self.run_on_fs(fs) {
            Ok(reply) => Ok(Ok(reply)),
            Err(FsError::Posix(errno)) => Ok(Err(errno)),
            Err(FsError::Store(error)) => Err(error),
        }
    }

    fn run_on_fs(&self, fs: &Fs) -> FsResult<FsOperationOutput> {
        let release = |node: InMemoryInode| {
            fs.release_inode_refs(node.ino, 1);
            FsOperationOutput::Inode(node.ino)
        };
        match self {
            Self::Create((directory, name), new) => {
                return fs
                    .create(*directory, name, &new.as_new_inode_spec())
                    .map(release);
            }
            Self::Link(ino, (directory, name)) => {
                return fs.link(*ino, *directory, name).map(release);
            }
            Self::Hold((directory, name)) => {
                let node = fs.lookup(*directory, name)?.ok_or(Errno::NOENT)?;
                return Ok(FsOperationOutput::Inode(node.ino));
            }
            Self::Read(ino, at, len) => {
                return read_file_bytes_from_fs(fs, *ino, *at, *len).map(FsOperationOutput::Bytes);
            }
            Self::Seek(ino, at, wanted) => {
                let found = fs.seek_data_or_hole(*ino, *at as u64, *wanted, |_| Ok(()));
                return found.map(FsOperationOutput::Offset);
            }
            Self::GetXattr(ino, name) => {
                return Ok(FsOperationOutput::Bytes(fs.get_xattr(*ino, name)?.into()));
            }
            Self::Unlink((directory, name)) => fs.unlink(*directory, name)?,
            Self::RemoveDirectory((directory, name)) => fs.remove_directory(*directory, name)?,
            Self::Rename((old_directory, old_name), (new_directory, new_name), how) => {
                fs.rename((*old_directory, old_name), (*new_directory, new_name), *how)?;
            }
            Self::Release(ino) => fs.release_inode_refs(*ino, u64::MAX),
            Self::Write(ino, at, data) => {
                fs.write(*ino, *at as u64, &data.0, WriteOrigin::Syscall)?
            }
            Self::Allocate(ino, at, len, how) => {
                fs.fallocate(*ino, *at as u64, *len as u64, *how)?;
            }
            Self::SetAttributes(ino, change) => _ = fs.set_attributes(*ino, change)?,
            Self::SetXattr(ino, name, value, expect) => {
                let how = SetXattrOptions {
                    must_be_new: *expect == XattrPrecondition::Absent,
                    must_exist: *expect == XattrPrecondition::Present,
                    may_set_gid: &|_| true,
                };
                fs.set_xattr(*ino, name, &value.0, how)?;
            }
            Self::RemoveXattr(ino, name) => fs.remove_xattr(*ino, name)?,
            Self::Clone(snapshot, (source, from), (ino, at), len) => {
                let find = |name: &NameBytes| {
                    let found = fs.volume.find_snapshot(name);
                    found.map(|(generation, _)| source.as_seen_in_snapshot(generation))
                };
                let from = (snapshot.as_ref().map_or(Ok(*source), find)?, *from as u64);
                fs.clone_range(from, (*ino, *at as u64), *len as u64)?;
            }
            Self::Snapshot(name) => fs.take_snapshot(name, false)?,
            Self::DeleteSnapshot(name) => _ = fs.delete_snapshots(&[name])?,
            Self::Rollback(name) => drop(fs.roll_back(name, &mut |_| Ok(()))?),
            Self::SetFlags(ino, flags) => fs.set_flags(*ino, *flags)?,
            Self::SetPolicy(folder, edit) => fs.set_policy(*folder, *edit, &mut |_| Ok(()))?,
            Self::Sync => fs.sync()?,
        }
        Ok(FsOperationOutput::Done)
    }
}

impl CreateInodeArgs {
    fn as_new_inode_spec(&self) -> NewInodeSpec<'_> {
        NewInodeSpec {
            mode: self.mode,
            umask: UMASK,
            owner: self.owner,
            device: self.device,
            target: &self.target.0,
        }
    }
}
