//! Extended attributes: getting, setting, listing and removing them.
//!
//! A value is stored in numbered parts, with one metadata key for each part. The inode counts its
//! attributes, so a file that has none costs no lookup. The two POSIX ACLs are attributes too, and
//! setting one goes through the `acl` module.

use std::ops::ControlFlow;

use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::error::require;
use super::snapshots::require_outside_snapshots;
use super::{Fs, FsResult, InMemoryInode, acl};
use crate::error::Result;
use crate::format::ids::Ino;
use crate::format::tree::AttributeKey;
use crate::metadata::{MetadataLookup, Txn};
use crate::volume::KindOfSpaceNeeded;

/// Linux's limit on the length of an attribute's name, in bytes.
const MAX_NAME_BYTES: usize = 255;
/// Linux's limit on the length of an attribute's value, in bytes.
pub(super) const MAX_VALUE_BYTES: usize = 1 << 16;
/// Linux's limit on the result of `listxattr`, in bytes. A file may not have more attribute names
/// than fit in this, since no program could list them.
pub(super) const MAX_LISTXATTR_BYTES: usize = 1 << 16;

/// The most bytes of an extended attribute's value that are stored under one metadata key. The
/// index is slow with values above 4 KiB, so a longer value is split over several keys.
const MAX_XATTR_BYTES_PER_METADATA_KEY: usize = 4000;

/// The name of the extended attribute that holds an executable's Linux capabilities.
pub(crate) const CAPABILITIES_XATTR: &[u8] = b"security.capability";
const TRUSTED_PREFIX: &[u8] = b"trusted.";
/// The prefixes that an attribute's name may have. The two POSIX ACLs are allowed as well.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"security.", TRUSTED_PREFIX];

/// The flags of a `setxattr` call, and what its caller is permitted to do.
#[derive(Clone, Copy)]
pub(crate) struct SetXattrOptions<'a> {
    /// `XATTR_CREATE`: fail if the attribute exists.
    pub must_be_new: bool,
    /// `XATTR_REPLACE`: fail if the attribute does not exist.
    pub must_exist: bool,
    /// Returns whether the caller may keep the setgid bit on a file with the given group. Setting
    /// an ACL changes the mode, so it clears that bit under the same rule as `chmod`.
    pub may_set_gid: &'a dyn Fn(u32) -> bool,
}

impl Fs {
    /// Returns the value of an extended attribute, or `ENODATA` if the inode does not have it.
    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> FsResult<Vec<u8>> {
        require_valid_name(name)?;
        let view = self.volume.metadata_view();
        let node = InMemoryInode::load(&view, ino)?;
        Ok(get(&view, &node, name)?.ok_or(Errno::NODATA)?)
    }

    /// Returns the names of an inode's extended attributes, each followed by a zero byte, as
    /// `listxattr` does. Names under `trusted.` are left out unless `privileged` is set.
    pub fn xattr_names(&self, ino: Ino, privileged: bool) -> FsResult<Vec<u8>> {
        let view = self.volume.metadata_view();
        let names = names(&view, &InMemoryInode::load(&view, ino)?)?.into_iter();
        let shown = names.filter(|name| privileged || !name.starts_with(TRUSTED_PREFIX));
        Ok(shown.flat_map(|name| name.into_iter().chain([0])).collect())
    }

    /// Returns whether the inode has an attribute under `trusted.`. Only then does the list of its
    /// attributes depend on the caller's privileges.
    pub fn has_trusted_xattr(&self, ino: Ino) -> FsResult<bool> {
        let view = self.volume.metadata_view();
        let names = names(&view, &InMemoryInode::load(&view, ino)?)?;
        Ok(names.iter().any(|name| name.starts_with(TRUSTED_PREFIX)))
    }

    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        options: SetXattrOptions,
    ) -> FsResult<()> {
        require_valid_name(name)?;
        require_outside_snapshots(ino)?;
        require(value.len() <= MAX_VALUE_BYTES, Errno::TOOBIG)?;
        self.volume.update_metadata(KindOfSpaceNeeded::Data, |txn| {
            let mut node = InMemoryInode::load(txn, ino)?;
            node.require_unprotected()?;
            if txn
                .get(&metadata_key_for_xattr_fragment(ino, name, 0))?
                .is_some()
            {
                require(!options.must_be_new, Errno::EXIST)?;
            } else {
                require(!options.must_exist, Errno::NODATA)?;
                require(name_fits_in_listxattr(txn, &node, name)?, Errno::NOSPC)?;
            }
            put_attribute_or_acl(txn, &mut node, name, value, options.may_set_gid)?;
            node.inode.changed = self.now();
            node.save(txn);
            Ok(())
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> FsResult<()> {
        require_valid_name(name)?;
        require_outside_snapshots(ino)?;
        self.volume
            .update_metadata(KindOfSpaceNeeded::Nothing, |txn| {
                let mut node = InMemoryInode::load(txn, ino)?;
                // The kernel removes a file's capabilities before it appends to the file.
                node.require_flags_allow_write(name == CAPABILITIES_XATTR)?;
                if !remove(txn, &mut node, name)? {
                    // As on other filesystems, removing an ACL succeeds even if none is stored: the
                    // file's mode counts as a minimal ACL.
                    return require(is_acl(name), Errno::NODATA);
                }
                node.inode.changed = self.now();
                node.save(txn);
                Ok(())
            })
    }
}

/// Returns the value of the extended attribute `name`, if the inode has it. A long value is stored
/// under several keys, and is joined here.
pub(super) fn get(
    tree: &impl MetadataLookup,
    node: &InMemoryInode,
    name: &[u8],
) -> Result<Option<Vec<u8>>> {
    if node.inode.attributes == 0 {
        return Ok(None);
    }
    let mut value: Option<Vec<u8>> = None;
    tree.scan(
        &metadata_key_for_xattr_fragment(node.ino, name, 0),
        |key, part| {
            if key.name != name {
                return ControlFlow::Break(());
            }
            value.get_or_insert_default().extend_from_slice(&part);
            ControlFlow::Continue(())
        },
    )?;
    Ok(value)
}

/// Sets the attribute `name`. If that is an ACL, checks it and applies it to the mode. The caller
/// must save the inode.
pub(super) fn put_attribute_or_acl(
    txn: &mut Txn,
    node: &mut InMemoryInode,
    name: &[u8],
    value: &[u8],
    may_set_gid: &dyn Fn(u32) -> bool,
) -> FsResult<()> {
    match name {
        acl::ACCESS_ACL_XATTR => acl::set_access_acl(txn, node, value, may_set_gid),
        acl::DEFAULT_ACL_XATTR => acl::set_default_acl(txn, node, value),
        _ => Ok(put(txn, node, name, value)?),
    }
}

/// Sets the attribute `name`, replacing any old value. The caller must save the inode.
pub(super) fn put(
    txn: &mut Txn,
    node: &mut InMemoryInode,
    name: &[u8],
    value: &[u8],
) -> Result<()> {
    remove(txn, node, name)?;
    // An empty value yields no slices here, but still needs one key to show that the attribute
    // exists.
    let parts = value.chunks(MAX_XATTR_BYTES_PER_METADATA_KEY);
    for (number, part) in (0..).zip(parts.chain(value.is_empty().then_some(value))) {
        txn.put(
            &metadata_key_for_xattr_fragment(node.ino, name, number),
            &ByteBuf::from(part),
        );
    }
    node.inode.attributes = node.inode.attributes.saturating_add(1);
    Ok(())
}

/// Removes the attribute `name`, and returns whether it existed. The caller must save the inode.
pub(super) fn remove(txn: &mut Txn, node: &mut InMemoryInode, name: &[u8]) -> Result<bool> {
    if node.inode.attributes == 0 {
        return Ok(false);
    }
    let mut key = metadata_key_for_xattr_fragment(node.ino, name, 0);
    while txn.get(&key)?.is_some() {
        txn.delete(&key);
        key.part += 1;
    }
    let existed = key.part > 0;
    if existed {
        node.inode.attributes -= 1;
    }
    Ok(existed)
}

/// Removes all extended attributes of an inode, without updating its count of them.
pub(super) fn remove_all(txn: &mut Txn, node: &InMemoryInode) -> Result<()> {
    for key in metadata_keys_of_all_xattrs(txn, node)? {
        txn.delete(&key);
    }
    Ok(())
}

/// Returns the names and values of all of an inode's extended attributes, in order of name.
pub(super) fn get_all(
    tree: &impl MetadataLookup,
    node: &InMemoryInode,
) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let with_value = |name: Vec<u8>| {
        let value = get(tree, node, &name)?.unwrap_or_default();
        Ok((name, value))
    };
    names(tree, node)?.into_iter().map(with_value).collect()
}

/// Removes the file's `security.capability` attribute. Linux requires this when a file's contents
/// or owner change, since the capabilities were granted to the file as it was. The caller must save
/// the inode.
pub(super) fn remove_capabilities_xattr(txn: &mut Txn, node: &mut InMemoryInode) -> Result<()> {
    remove(txn, node, CAPABILITIES_XATTR).map(drop)
}

/// Returns all the metadata keys that hold the inode's extended attributes. A long value has
/// several keys.
fn metadata_keys_of_all_xattrs(
    tree: &impl MetadataLookup,
    node: &InMemoryInode,
) -> Result<Vec<AttributeKey>> {
    let mut keys = Vec::new();
    if node.inode.attributes > 0 {
        tree.scan(
            &metadata_key_for_xattr_fragment(node.ino, b"", 0),
            |key, _| {
                keys.push(key);
                ControlFlow::Continue(())
            },
        )?;
    }
    Ok(keys)
}

pub(super) fn names(tree: &impl MetadataLookup, node: &InMemoryInode) -> Result<Vec<Vec<u8>>> {
    let firsts = metadata_keys_of_all_xattrs(tree, node)?
        .into_iter()
        .filter(|key| key.part == 0);
    Ok(firsts.map(|key| key.name).collect())
}

/// Returns whether the inode's list of attribute names stays within `MAX_LISTXATTR_BYTES` if `name`
/// is added to it.
fn name_fits_in_listxattr(txn: &Txn, node: &InMemoryInode, name: &[u8]) -> Result<bool> {
    if (node.inode.attributes as usize) < MAX_LISTXATTR_BYTES / (MAX_NAME_BYTES + 1) {
        return Ok(true);
    }
    let listed: usize = names(txn, node)?.iter().map(|name| name.len() + 1).sum();
    Ok(listed + name.len() < MAX_LISTXATTR_BYTES)
}

/// Returns the metadata key that holds slice number `part` of an extended attribute's value. Long
/// values are split over several keys.
fn metadata_key_for_xattr_fragment(ino: Ino, name: &[u8], part: u64) -> AttributeKey {
    let name = name.to_vec();
    AttributeKey { ino, name, part }
}

fn is_acl(name: &[u8]) -> bool {
    matches!(name, acl::ACCESS_ACL_XATTR | acl::DEFAULT_ACL_XATTR)
}

/// Fails unless `name` is a well-formed attribute name in a supported namespace.
pub(crate) fn require_valid_name(name: &[u8]) -> FsResult<()> {
    require((1..=MAX_NAME_BYTES).contains(&name.len()), Errno::RANGE)?;
    require(
        !name.contains(&0) && !NAMESPACES.contains(&name),
        Errno::INVAL,
    )?;
    let known = NAMESPACES.iter().any(|prefix| name.starts_with(prefix));
    require(known || is_acl(name), Errno::OPNOTSUPP)
}
