//! Hashes an inode of a snapshot, in a way that does not depend on how a store keeps it.

use blake2::digest::consts::U16;
use blake2::{Blake2b, Digest};
use serde::Serialize;

use super::changes::attributes_of;
use crate::error::{ErrorKind, Result};
use crate::format::codec;
use crate::format::ids::{Ino, SnapshotGeneration};
use crate::format::policy::PolicyKey;
use crate::fs::walk::EntryReader;
use crate::fs::{Fs, FsError, FsResult, InMemoryInode, xattr};
use crate::metadata::{MetadataLookup, SnapshotReader};

/// How many bytes of a file are read at a time.
const READ_BYTES: u64 = 1 << 20;

fn hash_value(hasher: &mut Blake2b<U16>, value: &impl Serialize) {
    hasher.update(codec::encode(value));
}

impl Fs {
    /// Returns a digest of all that replication keeps of the inode `ino` in the snapshot
    /// `generation`, or `None` if the snapshot lacks it. If its data is lost, the digest is random,
    /// so that it equals no other. `count_read` is called with the number of bytes after each read.
    pub fn digest_of_inode(
        &self,
        generation: SnapshotGeneration,
        ino: Ino,
        count_read: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<Option<[u8; 16]>> {
        let mut hasher = Blake2b::<U16>::new();
        let view = self.volume.metadata_view();
        let snapshot = SnapshotReader::for_generation(view.index(), generation)?;
        let Some((snapshot, inode)) =
            snapshot.zip(snapshot.map_or(Ok(None), |snapshot| snapshot.inode(ino))?)
        else {
            return Ok(None);
        };
        let policy = snapshot.get(&PolicyKey { folder: ino })?;
        hash_value(
            &mut hasher,
            &(
                attributes_of(snapshot, ino, &inode)?,
                inode.links,
                inode.size,
                inode.filled,
                policy,
            ),
        );
        let node = InMemoryInode {
            ino: ino.as_seen_in_snapshot(generation),
            inode,
        };
        for name in xattr::names(&view, &node)? {
            hash_value(&mut hasher, &(&name, xattr::get(&view, &node, &name)?));
        }
        drop(view);
        match self.hash_contents(&node, &mut hasher, count_read) {
            Err(FsError::Store(error))
                if matches!(error.kind(), ErrorKind::Lost | ErrorKind::Damaged) =>
            {
                hash_value(
                    &mut hasher,
                    &(self.volume.store_id(), self.volume.env().random()),
                );
            }
            hashed => hashed.map_err(|error| error.into_error("read a snapshot"))?,
        }
        Ok(Some(hasher.finalize().into()))
    }

    /// Hashes the entries of a directory, or the data and the holes of a file.
    fn hash_contents(
        &self,
        node: &InMemoryInode,
        hasher: &mut Blake2b<U16>,
        count_read: &mut dyn FnMut(u64) -> Result<()>,
    ) -> FsResult<()> {
        if node.is_directory() {
            let mut entries = EntryReader::new(node.ino);
            while let Some((key, entry)) = entries.take_next(self)? {
                hash_value(hasher, &(key.name, entry.ino.split_inode_and_snapshot().0));
            }
            return Ok(());
        }
        let mut bytes = Vec::new();
        let mut end = 0;
        while end < node.inode.size
            && let Some(start) = self.volume.next_data_offset(node.ino, end)?
        {
            end = self.volume.next_hole_offset(node.ino, start)?;
            hash_value(hasher, &(start, end));
            for offset in (start..end).step_by(READ_BYTES as usize) {
                bytes.resize((end - offset).min(READ_BYTES) as usize, 0);
                self.volume.read(node.ino, offset, &mut bytes)?;
                hasher.update(&bytes);
                count_read(bytes.len() as u64)?;
            }
        }
        Ok(())
    }
}
