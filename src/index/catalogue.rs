//! The catalogue: the small part of the index that is stored in the sled database.
//!
//! It holds the keys of segments, disks and snapshots, any entry that is too large for a page of
//! the tree, and the *head*, which says where the tree's root is.
//!
//! sled can silently roll back or lose keys, so only reading all of it shows that it is complete.
//! Opening it also reads everything that it has written since it was last opened. So it holds only
//! what is small, and is read just once, in full, and compared with a checksum in the head. Lookups
//! use a copy in memory.
//!
//! sled needs three more precautions:
//!
//! - It can panic, so every call to it catches panics.
//! - One failed write stops it permanently, so nothing is written while the disk is nearly full.
//! - Its flusher thread syncs even when idle, so that thread is turned off.

use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

use super::Changes;
use super::files::IndexFolder;
use super::page;
use super::tree::TreeRoot;
use crate::crypt::EncryptionKeys;
use crate::format::codec;
use crate::format::ids::{JournalPosition, StoreId};
use crate::format::key::is_segment_disk_or_snapshot_key;

/// The sled key under which the [`SavedIndexHeader`] is stored. It ends in the index's version
/// number, which must change whenever the same metadata would be indexed differently.
const INDEX_HEADER_KEY: &[u8] = b"\xff lrcfs index 6";
const SLED_CACHE_BYTES: u64 = 4 << 20;

/// Returns whether the index keeps an entry in the sled database rather than in its B-tree. That is
/// so for the keys of segments, disks and snapshots, and for any entry too large for a page.
pub(super) fn belongs_in_sled_instead_of_tree(key: &[u8], value: &[u8]) -> bool {
    is_segment_disk_or_snapshot_key(key) || !page::fits_in_page(key, value)
}

/// Describes the index as it was last saved: which journal record it is up to date with, and where
/// the root of its B-tree is.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SavedIndexHeader {
    pub store: StoreId,
    /// The index has exactly the changes up to this journal record. `None` if it matches no single
    /// record, in which case it must be rebuilt when the store is next opened.
    pub at: Option<JournalPosition>,
    /// The root of the tree, or `None` if the tree is empty.
    pub root: Option<TreeRoot>,
    /// The numbers of the pages that the tree does not use.
    pub free_pages: Vec<Range<u32>>,
}

fn entry_checksum(key: &[u8], value: &[u8]) -> u64 {
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    for part in [&key.len().to_le_bytes(), key, value] {
        digest.update(part);
    }
    digest.finalize()
}

/// A copy in memory of the catalogue, which is the part of the index that is stored in sled.
/// Lookups use this copy, and never sled itself.
#[derive(Default)]
pub(super) struct InMemorySledCopy {
    /// The keys and their values. Every value is `Some`: the type is that of the index's layers of
    /// changes, so that lookups can treat this map as one more layer.
    pub entries: Changes,
    /// The wrapping sum of the checksums of all the entries. It is used to detect that sled has
    /// lost or rolled back a key.
    checksum_sum: u64,
}

/// Changes that are still to be written to sled, and the sum of the checksums of all the
/// catalogue's entries once they are.
#[derive(Default)]
pub(super) struct PendingSledEdits {
    changes: Changes,
    checksum_sum: u64,
}

impl InMemorySledCopy {
    /// Updates this copy with `changes`, keeping only the entries that belong in sled. Returns the
    /// edits that will make sled match this copy.
    pub fn apply_and_return_edits(&mut self, changes: &Changes) -> PendingSledEdits {
        let mut edits = Changes::new();
        for (key, value) in changes {
            let value = value
                .as_ref()
                .filter(|value| belongs_in_sled_instead_of_tree(key, value));
            let old = self.entries.remove(key).flatten();
            if let Some(old) = &old {
                self.checksum_sum = self.checksum_sum.wrapping_sub(entry_checksum(key, old));
            }
            if let Some(value) = value {
                self.insert(key.to_vec(), value.clone());
            }
            if old.as_ref() != value {
                edits.insert(key.clone(), value.cloned());
            }
        }
        PendingSledEdits {
            changes: edits,
            checksum_sum: self.checksum_sum,
        }
    }

    /// Adds an entry. The key must not be present already.
    pub fn insert(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.checksum_sum = self.checksum_sum.wrapping_add(entry_checksum(&key, &value));
        self.entries.insert(key.into(), Some(value));
    }

    /// Returns the edits that would fill an empty sled database with all these entries.
    pub fn all_entries_as_edits(&self) -> PendingSledEdits {
        PendingSledEdits {
            changes: self.entries.clone(),
            checksum_sum: self.checksum_sum,
        }
    }
}

/// The sled database in which the catalogue (the part of the index that is not in the B-tree) and
/// the location of the tree's root are saved between mounts.
pub(super) struct IndexSledDatabase {
    /// The database. It is `None` only while the catalogue is being dropped.
    db: Option<sled::Db>,
    folder: IndexFolder,
    /// The store's encryption keys, or `None` if the store is not encrypted.
    keys: Option<Arc<EncryptionKeys>>,
}

impl IndexSledDatabase {
    /// Opens the sled database in `folder`, or creates an empty one if there is none.
    pub fn open(folder: &IndexFolder, keys: Option<Arc<EncryptionKeys>>) -> io::Result<Self> {
        let config = sled::Config::new()
            .path(folder.sled_folder_if_no_special_files()?)
            .cache_capacity(SLED_CACHE_BYTES)
            .flush_every_ms(None);
        let db = Some(catch_sled_panic(|| config.open())?);
        let folder = folder.clone();
        let catalogue = Self { db, folder, keys };
        catalogue.folder.chown_sled_files_to_folder_owner()?;
        Ok(catalogue)
    }

    fn db(&self) -> &sled::Db {
        self.db.as_ref().expect("only a drop closes it")
    }

    /// Adds to `batch` an operation that sets `key`, or removes it if `value` is `None`.
    ///
    /// In an encrypted store, the key that sled sees is a keyed hash that reveals nothing, and its
    /// value is the real key and value, encrypted together.
    fn add_change_to_batch(&self, batch: &mut sled::Batch, key: &[u8], value: Option<&[u8]>) {
        let name = self.keys.as_ref().map_or_else(
            || key.to_vec(),
            |keys| keys.keyed_hash_of_metadata_key(key).to_vec(),
        );
        match (value, &self.keys) {
            (None, _) => batch.remove(name),
            (Some(value), None) => batch.insert(name, value),
            (Some(value), Some(keys)) => {
                let len = (key.len() as u32).to_le_bytes();
                let mut encrypted = Vec::new();
                keys.index
                    .encrypt_message(&name, &[&len[..], key, value].concat(), &mut encrypted);
                batch.insert(name, encrypted);
            }
        }
    }

    /// Returns the real key and value of an entry that sled holds, decrypting them if need be.
    fn decode_entry(&self, name: &[u8], mut stored: Vec<u8>) -> io::Result<(Vec<u8>, Vec<u8>)> {
        let Some(keys) = &self.keys else {
            return Ok((name.to_vec(), stored));
        };
        let entry = keys
            .index
            .decrypt_message(name, &mut stored)
            .and_then(|opened| {
                let (len, both) = opened.split_first_chunk()?;
                let (key, value) = both.split_at_checked(u32::from_le_bytes(*len) as usize)?;
                Some((key.to_vec(), value.to_vec()))
            });
        entry.ok_or_else(|| io::Error::other("its catalogue is not authentic"))
    }

    /// Reads the saved header of the index, and all the other entries in sled. Fails if their
    /// checksum does not match, as when sled has lost or rolled back a key.
    pub fn read_all_and_verify(&self) -> io::Result<(SavedIndexHeader, InMemorySledCopy)> {
        let mut catalogue_entries = InMemorySledCopy::default();
        let mut stored_head = Vec::new();
        catch_sled_panic(|| {
            for entry in self.db().iter() {
                let (name, stored) = entry?;
                match self.decode_entry(&name, stored.to_vec())? {
                    (key, value) if key == INDEX_HEADER_KEY => stored_head = value,
                    (key, value) => catalogue_entries.insert(key, value),
                }
            }
            Ok(())
        })?;
        let head = stored_head
            .split_last_chunk()
            .filter(|(head, found)| {
                **found == header_and_entries_checksum(head, catalogue_entries.checksum_sum)
            })
            .and_then(|(head, _)| codec::decode(head).ok());
        let head = head.ok_or_else(|| io::Error::other("its catalogue is not whole"))?;
        Ok((head, catalogue_entries))
    }

    /// Durably writes the index's header `head` and the changed entries `edits` to sled. After a
    /// crash, either all of them are there or none is.
    ///
    /// The caller must already have synced the pages of the B-tree that `head` refers to.
    pub fn save(&self, head: &SavedIndexHeader, edits: &PendingSledEdits) -> io::Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in &edits.changes {
            self.add_change_to_batch(&mut batch, key, value.as_deref());
        }
        let head = codec::encode(head);
        self.add_change_to_batch(
            &mut batch,
            INDEX_HEADER_KEY,
            Some(
                &[
                    &head[..],
                    &header_and_entries_checksum(&head, edits.checksum_sum),
                ]
                .concat(),
            ),
        );
        catch_sled_panic(|| {
            self.db()
                .apply_batch(batch)
                .and_then(|()| self.db().flush())
        })?;
        // sled's own flush does not make the length of its file durable.
        self.folder.sync_sled_files()
    }
}

/// Returns the checksum that is stored after `head`, the index's encoded header. It also covers
/// every other entry in sled, through `checksum_sum`, the sum of their checksums.
fn header_and_entries_checksum(head: &[u8], checksum_sum: u64) -> [u8; 8] {
    entry_checksum(&checksum_sum.to_le_bytes(), head).to_le_bytes()
}

impl Drop for IndexSledDatabase {
    fn drop(&mut self) {
        let dropped = catch_sled_panic(|| {
            self.db = None;
            Ok(())
        });
        let closed = dropped.and_then(|()| self.folder.wait_for_sled_to_close());
        if let Err(cause) = closed.and_then(|()| self.folder.chown_sled_files_to_folder_owner()) {
            log::debug!("the index did not close cleanly: {cause}");
        }
    }
}

/// Runs a call to sled, and turns a panic in it into an error.
pub(super) fn catch_sled_panic<T>(call: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(outcome) => outcome.map_err(io::Error::from),
        Err(_) => Err(io::Error::other("sled panicked")),
    }
}
