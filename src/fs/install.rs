//! Installs copies of files from another filesystem, exactly as they were there.
//!
//! Unlike the POSIX calls, these functions inherit nothing from a directory, and leave modification
//! times alone. A file is built with no name, and gets its names only once it is complete, so a
//! crash never leaves part of a file under a name. The kernel did not make these changes, so it is
//! told to drop what it has cached.

use rustix::fs::FileType;
use rustix::io::Errno;

use super::directory::{add_entry, entry_key, new_inode_inheriting_nothing};
use super::error::require;
use super::policies::require_within_quotas;
use super::{Fs, FsResult, InMemoryInode, KernelCacheAction, NewInodeSpec, Owner, xattr};
use crate::format::ids::Ino;
use crate::format::tree::{EntryKey, OrphanKey, Time};
use crate::metadata::{MetadataLookup, Txn};
use crate::volume::KindOfSpaceNeeded;

/// Everything about a file that a copy keeps, apart from its names and its data.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct FileDescription {
    /// The file's type and permissions, as in `st_mode`.
    pub mode: u32,
    pub owner: Owner,
    /// The device number of a device, and otherwise 0.
    pub device: u32,
    /// The size of a regular file, and otherwise 0.
    pub size: u64,
    pub accessed: Time,
    pub modified: Time,
    /// The path that a symbolic link points to, and otherwise empty.
    pub link_target: Vec<u8>,
    /// The names and values of the extended attributes, ACLs included, in order of name.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Fs {
    /// Creates a file of any type but a directory, with no name, and takes a reference to it. A
    /// regular file starts as one hole of the full size.
    pub fn install_unnamed_file(&self, description: &FileDescription) -> FsResult<Ino> {
        self.volume.update_metadata(KindOfSpaceNeeded::Data, |txn| {
            let node = self.new_inode_like(txn, description)?;
            require(!node.is_directory(), Errno::ISDIR)?;
            node.save(txn);
            self.inode_refs.increment(node.ino);
            self.record_orphan_in_metadata(txn, node.ino);
            Ok(node.ino)
        })
    }

    /// Writes at most 1 MiB into a file from [`Self::install_unnamed_file`], within its size.
    pub fn install_data(&self, ino: Ino, offset: u64, data: &[u8]) -> FsResult<()> {
        self.volume
            .write(ino, offset, data, |txn: &mut Txn, filled: u64| {
                let mut node = InMemoryInode::load(txn, ino)?;
                require(offset + data.len() as u64 <= node.inode.size, Errno::INVAL)?;
                node.inode.filled += filled;
                node.save(txn);
                Ok(())
            })
    }

    /// Gives the file `ino` a name in `directory`.
    pub fn install_name(&self, ino: Ino, directory: Ino, name: &[u8]) -> FsResult<()> {
        self.install_entry(
            entry_key(directory, name)?,
            KindOfSpaceNeeded::Metadata,
            |txn| {
                let node = InMemoryInode::load(txn, ino)?;
                if node.inode.links == 0 {
                    txn.delete(&OrphanKey { ino });
                }
                Ok(node)
            },
        )?;
        self.notify_kernel_cache(KernelCacheAction::ForgetInode(ino));
        Ok(())
    }

    /// Creates an empty directory under `name` in `parent`. Takes no reference to it.
    pub fn install_directory(
        &self,
        parent: Ino,
        name: &[u8],
        description: &FileDescription,
    ) -> FsResult<Ino> {
        self.install_entry(entry_key(parent, name)?, KindOfSpaceNeeded::Data, |txn| {
            self.new_inode_like(txn, description)
        })
    }

    /// Gives a directory the owner, mode, times and extended attributes of `description`, if it is
    /// empty.
    pub fn install_attributes_if_empty(
        &self,
        directory: Ino,
        description: &FileDescription,
    ) -> FsResult<()> {
        self.volume
            .update_metadata(KindOfSpaceNeeded::Data, |txn| -> FsResult<_> {
                let mut node = InMemoryInode::load(txn, directory)?;
                require(
                    node.kind() == FileType::from_raw_mode(description.mode),
                    Errno::NOTDIR,
                )?;
                if node.inode.size == 0 {
                    apply_description(txn, &mut node, description)?;
                    node.inode.changed = self.now();
                    node.save(txn);
                }
                Ok(())
            })?;
        self.notify_kernel_cache(KernelCacheAction::ForgetInode(directory));
        Ok(())
    }

    /// Returns the description of a file in the store, to compare with that of another file.
    pub fn describe(&self, ino: Ino) -> FsResult<FileDescription> {
        let node = self.stat(ino)?;
        let inode = &node.inode;
        let xattrs = xattr::get_all(&self.volume.metadata_view(), &node)?;
        Ok(FileDescription {
            mode: inode.mode,
            owner: Owner {
                uid: inode.uid,
                gid: inode.gid,
            },
            device: inode.device,
            size: if node.kind().is_file() { inode.size } else { 0 },
            accessed: inode.accessed,
            modified: inode.modified,
            link_target: if node.kind().is_symlink() {
                self.read_link(ino)?
            } else {
                Vec::new()
            },
            xattrs,
        })
    }

    /// Builds an inode that matches `description`. The caller must save it.
    fn new_inode_like(
        &self,
        txn: &mut Txn,
        description: &FileDescription,
    ) -> FsResult<InMemoryInode> {
        let spec = NewInodeSpec {
            mode: description.mode,
            device: description.device,
            target: &description.link_target,
            ..NewInodeSpec::default()
        };
        let mut node = new_inode_inheriting_nothing(txn, &spec, self.now())?;
        if node.kind().is_file() {
            node.inode.size = description.size;
        }
        apply_description(txn, &mut node, description)?;
        Ok(node)
    }

    /// Adds the entry `key` for the inode that `load` returns, and returns that inode's number.
    fn install_entry(
        &self,
        key: EntryKey,
        need: KindOfSpaceNeeded,
        load: impl FnOnce(&mut Txn) -> FsResult<InMemoryInode>,
    ) -> FsResult<Ino> {
        let ino = self.volume.update_metadata(need, |txn| -> FsResult<_> {
            let mut parent = self.load_parent_dir_unless_in_snapshot(txn, &key)?;
            require(txn.get(&key)?.is_none(), Errno::EXIST)?;
            parent.require_mutable()?;
            let mut node = load(txn)?;
            let modified = parent.inode.modified;
            add_entry(txn, &mut parent, key.clone(), &mut node, None, self.now())?;
            parent.inode.modified = modified;
            node.save(txn);
            parent.save(txn);
            require_within_quotas(txn).map(|()| node.ino)
        })?;
        self.notify_kernel_cache(KernelCacheAction::ForgetName(key.directory, key.name));
        Ok(ino)
    }
}

/// Gives `node` the owner, mode, times and extended attributes of `description`. The caller must
/// save it.
fn apply_description(
    txn: &mut Txn,
    node: &mut InMemoryInode,
    description: &FileDescription,
) -> FsResult<()> {
    let inode = &mut node.inode;
    inode.mode = description.mode;
    inode.uid = description.owner.uid;
    inode.gid = description.owner.gid;
    inode.accessed = description.accessed;
    inode.modified = description.modified;
    for (name, value) in &description.xattrs {
        xattr::require_valid_name(name)?;
        xattr::put_attribute_or_acl(txn, node, name, value, &|_| true)?;
    }
    Ok(())
}
