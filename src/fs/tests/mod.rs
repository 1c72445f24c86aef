//! Tests of the filesystem on simulated disks. This file has the helpers that they share.

mod attributes;
mod contents;
mod index;
mod names;
mod packed;
mod policies;
mod random;
mod restore;
mod snapshots;

use std::fmt::Debug;
use std::ops::Deref;
use std::sync::Arc;

use libc::{S_IFDIR, S_IFREG};
use rustix::io::Errno;

use super::*;
use crate::disk::simulated::SimDisk;
use crate::format::ids::SnapshotGeneration;
use crate::volume::StoreAccessMode;
use crate::volume::simulated::SimStore;

const ROOT: Ino = Ino::ROOT;
const SYSCALL: WriteOrigin = WriteOrigin::Syscall;

/// A filesystem under test, with the simulated store that holds it. It dereferences to [`Fs`].
struct TestFs {
    store: SimStore,
    fs: Fs,
}

impl Deref for TestFs {
    type Target = Fs;

    fn deref(&self) -> &Fs {
        &self.fs
    }
}

impl TestFs {
    fn new() -> Self {
        Self::open(
            SimStore::create_with_default_code(1, SimDisk::new),
            StoreAccessMode::ReadWrite,
        )
    }

    fn open(store: SimStore, access: StoreAccessMode) -> Self {
        let fs = Fs::new(store.open(access).unwrap()).unwrap();
        Self { store, fs }
    }

    /// Syncs, cuts the power, and opens the store again.
    fn restart(self, access: StoreAccessMode) -> Self {
        self.sync().unwrap();
        self.store.power_cut();
        drop(self.fs);
        Self::open(self.store, access)
    }

    /// Creates an inode, and keeps the reference to it that `create` takes.
    fn create_inode(&self, directory: Ino, name: &str, mode: u32) -> Ino {
        let node = self.create(directory, name.as_bytes(), &new_node(mode));
        node.unwrap().ino
    }

    fn create_file(&self, directory: Ino, name: &str, contents: &[u8]) -> Ino {
        let ino = self.create_inode(directory, name, S_IFREG | 0o644);
        self.write(ino, 0, contents, SYSCALL).unwrap();
        ino
    }

    fn create_directory(&self, directory: Ino, name: &str) -> Ino {
        self.create_inode(directory, name, S_IFDIR | 0o755)
    }

    fn inode(&self, ino: Ino) -> crate::format::tree::Inode {
        self.stat(ino).unwrap().inode
    }

    fn contents(&self, ino: Ino) -> Vec<u8> {
        let mut bytes = vec![0xAA; self.inode(ino).size as usize + 10];
        let len = self.read(ino, 0, &mut bytes).unwrap();
        bytes[..len].to_vec()
    }

    fn resize(&self, ino: Ino, size: u64) -> FsResult<InMemoryInode> {
        let change = AttributeChange {
            size: Some(size),
            ..AttributeChange::default()
        };
        self.set_attributes(ino, &change)
    }

    /// Lists a directory from after the cookie `after`, and returns each entry's cookie and name.
    fn listing(&self, directory: Ino, after: u64) -> Vec<(u64, String)> {
        let mut listing = Vec::new();
        let take = |cookie, name: &[u8], _: &InMemoryInode| {
            listing.push((cookie, String::from_utf8_lossy(name).into_owned()));
            true
        };
        self.list_directory(directory, after, false, take).unwrap();
        listing
    }

    /// Returns the names in a directory in listing order, without `.` and `..`.
    fn names(&self, directory: Ino) -> Vec<String> {
        let listing = self.listing(directory, 2);
        listing.into_iter().map(|(_, name)| name).collect()
    }

    fn snapshot(&self, name: &str) -> SnapshotGeneration {
        self.take_snapshot(name.as_bytes(), false).unwrap();
        self.volume.find_snapshot(name.as_bytes()).unwrap().0
    }

    fn ino_at(&self, path: &str) -> Ino {
        self.resolve_path(path.as_bytes()).unwrap()
    }

    fn set_policy_of(&self, folder: Ino, edit: PolicyEdit) {
        self.set_policy(folder, Some(edit), &mut |_| Ok(()))
            .unwrap();
    }

    /// Returns the usage of each policy, in the order in which the folders were created.
    fn policy_usage(&self) -> Vec<u64> {
        self.volume
            .verify_data_reference_counts(&mut || Ok(()))
            .unwrap();
        Vec::from_iter(
            self.volume
                .policy_usage()
                .iter()
                .map(|usage| usage.used_bytes),
        )
    }

    fn inode_count(&self) -> u64 {
        self.usage().unwrap().inodes
    }
}

fn quota(bytes: u64) -> PolicyEdit {
    PolicyEdit {
        quota: Some(Some(bytes)),
        ..PolicyEdit::default()
    }
}

const SNAPSHOTS_OFF: PolicyEdit = PolicyEdit {
    quota: None,
    compression: None,
    has_snapshots_off: Some(true),
};

fn new_node(mode: u32) -> NewInodeSpec<'static> {
    NewInodeSpec {
        mode,
        ..NewInodeSpec::default()
    }
}

#[track_caller]
fn assert_fails<T: Debug>(result: FsResult<T>, errno: Errno) {
    assert_eq!(result.unwrap_err().errno(), errno);
}
