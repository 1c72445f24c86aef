//! Tests of the commands and of background healing, on simulated disks.
//!
//! This file has the fixture and helpers that the tests share. `bay` has a second fixture with
//! spare disks and simulated power cuts, and each other file tests one topic.

mod adopt;
mod bay;
mod commands;
mod healing;
mod pool;
mod replace;
pub(crate) mod sample;
mod space;
mod together;
mod unknown;
mod upgrade;

use std::ops::Deref;

use rand::{Rng, SeedableRng};

use super::{Command, Health, Observer, OpenStore, Progress, Status, StatusReport};
use crate::disk::simulated::SimDisk;
use crate::disk::{Disk, DiskDirKind};
use crate::error::Result;
use crate::format::ids::Ino;
use crate::fs::{NewInodeSpec, WriteOrigin};
use crate::volume::StoreAccessMode;
use crate::volume::simulated::SimStore;

/// The names and sizes of the test files. The store is reopened for each, so that each file is
/// stored in a segment of its own.
const FILES: [(&str, usize); 3] = [("a", 3 << 20), ("b", 3 << 20), ("c", 3 << 20)];

/// A store on simulated disks. [`new`](Self::new) creates one that has the default erasure code and
/// holds [`FILES`].
struct StoreFixture {
    store: SimStore,
}

impl Deref for StoreFixture {
    type Target = SimStore;

    fn deref(&self) -> &Self::Target {
        &self.store
    }
}

impl StoreFixture {
    pub fn new() -> Self {
        let store = SimStore::create_with_default_code(1, SimDisk::new);
        let fixture = Self { store };
        for (name, len) in FILES {
            fixture.with_open_store(StoreAccessMode::ReadWrite, |store| {
                create_file(store, name, &test_contents(name, len))
            });
        }
        fixture
    }

    pub fn open(&self, access: StoreAccessMode) -> OpenStore {
        OpenStore::simulated(self.store.open(access).unwrap(), "/my store".into()).unwrap()
    }

    /// Opens the store, runs `body` on it, and closes it.
    pub fn with_open_store<T>(
        &self,
        access: StoreAccessMode,
        body: impl FnOnce(&OpenStore) -> T,
    ) -> T {
        let store = self.open(access);
        let outcome = body(&store);
        store.volume.close().unwrap();
        outcome
    }

    /// Opens the store with the access that `command` needs, runs the command, and closes the
    /// store.
    pub fn run<C: Command>(&self, command: &C) -> Result<C::Report> {
        self.with_open_store(command.required_store_access(), |store| {
            store.run_command(command, &mut ())
        })
    }

    pub fn status(&self) -> StatusReport {
        self.run(&Status::default()).unwrap()
    }

    /// Deletes everything on the disks of `shards`.
    pub fn wipe_disks(&self, shards: &[usize]) {
        shards
            .iter()
            .for_each(|&shard| self.disks[shard].delete_folder());
    }

    /// Corrupts the same block of the file "a" on six disks, which is more than the code can
    /// repair.
    pub fn corrupt_first_file_beyond_repair(&self) {
        for disk in &self.disks[..6] {
            let first = disk.files(DiskDirKind::Data).into_keys().next().unwrap();
            disk.corrupt_byte(&first, 100);
        }
    }

    pub fn bytes_written(&self) -> u64 {
        self.disks.iter().map(|disk| disk.bytes_written()).sum()
    }

    pub fn bytes_read(&self) -> u64 {
        self.disks.iter().map(|disk| disk.bytes_read()).sum()
    }

    /// Asserts that every file reads back correctly while the disks of `shards` are absent.
    pub fn assert_readable_without(&self, shards: &[usize]) {
        self.set_disks_present(shards, false);
        self.with_open_store(StoreAccessMode::ReadOnly, |store| {
            for (name, len) in FILES {
                assert!(
                    read(store, name, len) == Ok(test_contents(name, len)),
                    "{name}"
                );
            }
        });
        self.set_disks_present(shards, true);
    }
}

/// Returns `len` pseudo-random bytes that depend only on `name`.
fn test_contents(name: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let seed = name.bytes().map(u64::from).sum();
    rand_chacha::ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Creates a file called `name` in the root directory, with `bytes` as its contents.
pub(crate) fn create_file(store: &OpenStore, name: &str, bytes: &[u8]) {
    let new = NewInodeSpec {
        mode: libc::S_IFREG | 0o644,
        ..NewInodeSpec::default()
    };
    let file = store.fs.create(Ino::ROOT, name.as_bytes(), &new).unwrap();
    store
        .fs
        .write(file.ino, 0, bytes, WriteOrigin::Syscall)
        .unwrap();
    store.fs.release_inode_refs(file.ino, 1);
}

fn read(store: &OpenStore, name: &str, len: usize) -> Result<Vec<u8>> {
    let ino = store.fs.resolve_path(name.as_bytes()).unwrap();
    let mut bytes = vec![0; len];
    store.volume.read(ino, 0, &mut bytes).map(|()| bytes)
}

fn health(store: &OpenStore) -> Health {
    store
        .run_command(&Status::default(), &mut ())
        .unwrap()
        .verdict
        .health
}

/// An observer that cancels the command once its function returns true.
pub(crate) struct StopIf<F>(pub F);

impl<F: FnMut() -> bool> Observer for StopIf<F> {
    fn should_stop(&mut self) -> bool {
        self.0()
    }
}

/// An observer that passes each progress report to its function.
pub(crate) struct OnProgress<F>(pub F);

impl<F: FnMut(&Progress)> Observer for OnProgress<F> {
    fn progress(&mut self, progress: &Progress) {
        self.0(progress);
    }
}
