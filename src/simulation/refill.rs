//! The last check of a scenario: that the store has not leaked space.
//!
//! The store is mounted, every file and snapshot is deleted, and one file is written until the
//! store is full. The store must accept as many bytes as a new store does on slightly smaller
//! disks.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::io::Errno;

use super::calls::create_in_root;
use super::machine::{LARGE_DISK_SIZE, Machine, MachineConfig, SMALL_DISK_SIZE};
use super::upkeep;
use crate::format::ids::Ino;
use crate::format::tree::ProtectionFlags;
use crate::fs::{Fs, FsResult, WriteOrigin};
use crate::lrc::{Code, Shape};
use crate::maintain::OpenStore;
use crate::volume::StoreAccessMode;

/// How many bytes each disk of an emptied store may have in use, beyond what a new store uses,
/// without that counting as a leak. Up to 256 KiB of journal can remain, since that is not yet
/// worth a checkpoint. It counts twice, because the store reserves space for a copy of it, and so
/// does the small checkpoint before it.
const LEAK_TOLERANCE_BYTES_PER_DISK: u64 = 768 << 10;
/// The size of each write that fills the store, in bytes.
const BYTES_PER_WRITE_WHEN_FILLING_STORE: usize = 128 << 10;
/// A time after which a store measures its disks' free space again. The clock is advanced by this
/// much, so that what fits does not depend on when the last measurement was taken.
const FREE_SPACE_REMEASURE_DELAY: Duration = Duration::from_secs(2);

/// Empties and refills the store, and asserts that no space has leaked. The machine must have small
/// disks and no faults. The store gets no idle time between being emptied and being filled.
pub(super) fn assert_no_space_leaked(machine: &Machine) {
    let store = open_store_and_delete_everything(machine);
    let wanted = bytes_fitting_in_new_store(
        &store.volume.erasure_code_and_shards().0,
        SMALL_DISK_SIZE - LEAK_TOLERANCE_BYTES_PER_DISK,
    );
    assert!(wanted > 0, "the disks are too small to tell a loss of room");
    assert_store_accepts_bytes(machine, &store, wanted, u64::MAX);
}

/// Asserts that no space has leaked, on a machine with large disks and no faults.
///
/// Filling those disks would take longer than the scenario did. So once the store is empty and
/// idle, the disks are shrunk to what a new store needs for its first write, plus
/// [`LEAK_TOLERANCE_BYTES_PER_DISK`]. That detects the same leaks.
pub(super) fn shrink_disks_and_assert_no_space_leaked(machine: &Machine) {
    let store = open_store_and_delete_everything(machine);
    let code = store.volume.erasure_code_and_shards().0;
    let mut capacities = (2 << 20..LARGE_DISK_SIZE).step_by(BYTES_PER_WRITE_WHEN_FILLING_STORE);
    let min_capacity = capacities.find(|&capacity| bytes_fitting_in_new_store(&code, capacity) > 0);
    let min_capacity = min_capacity.expect("a new store takes data");
    run_until_idle_then_set_disk_capacity(
        machine,
        &store,
        min_capacity + LEAK_TOLERANCE_BYTES_PER_DISK,
    );
    let wanted = bytes_fitting_in_new_store(&code, min_capacity);
    assert_store_accepts_bytes(machine, &store, wanted, wanted);
}

/// Asserts that a second compaction and balance would change nothing. Then mounts the store,
/// deletes every snapshot and file, and asserts that no data or inode is left.
fn open_store_and_delete_everything(machine: &Machine) -> OpenStore {
    upkeep::assert_maintenance_converges(machine);
    let store = machine
        .open_store(StoreAccessMode::ReadWrite)
        .expect("the store mounts");
    for (_, snapshot) in store.volume.snapshots().unwrap() {
        let deleted = store.fs.delete_snapshots(&[snapshot.name_bytes()]);
        deleted.expect("a snapshot can always be deleted");
    }
    store
        .volume
        .purge_deleted_snapshots(&mut || Ok(()))
        .unwrap();
    delete_contents(&store.fs, Ino::ROOT);
    if !store.volume.policy_usage().is_empty() {
        store
            .fs
            .set_policy(Ino::ROOT, None, &mut |_| Ok(()))
            .expect("the last policy can be removed");
    }
    assert_eq!(
        store.volume.capacity_and_usage().reserved,
        0,
        "a reservation has leaked"
    );
    assert_eq!(
        store.volume.capacity_and_usage().live,
        0,
        "bytes have leaked"
    );
    assert_eq!(store.fs.usage().unwrap().inodes, 1, "inodes are left");
    store
}

/// Lets the store finish its background work, and then sets the capacity of its disks.
fn run_until_idle_then_set_disk_capacity(machine: &Machine, store: &OpenStore, capacity: u64) {
    machine.run_until_idle(store);
    machine.set_disk_capacity(capacity);
    machine.store.clock.advance(FREE_SPACE_REMEASURE_DELAY);
}

/// Writes one file until it has `max_bytes` or the store is full, asserts that at least `min_bytes`
/// fit, and unmounts.
fn assert_store_accepts_bytes(
    machine: &Machine,
    store: &OpenStore,
    min_bytes: u64,
    max_bytes: u64,
) {
    let taken = write_until_store_is_full(machine, store, max_bytes);
    assert!(
        taken >= min_bytes,
        "an emptied store took {taken} bytes, and a new one on smaller disks takes {min_bytes}. \
         The fullest disk holds {}",
        machine.describe_fullest_disk()
    );
    store.fs.sync().expect("what was accepted is committed");
    store.volume.close().expect("a refilled store unmounts");
}

/// Deletes everything under `directory`. Syncs after each delete, which uses the most journal
/// space.
fn delete_contents(fs: &Fs, directory: Ino) {
    let unprotect = |ino| {
        if fs.stat(ino).unwrap().inode.extras.flags != ProtectionFlags::default() {
            fs.set_flags(ino, ProtectionFlags::default())
                .expect("flags can always be cleared");
        }
    };
    unprotect(directory);
    let mut entries = Vec::new();
    let listed = fs.list_directory(directory, 0, false, |_, name, node| {
        if name != b"." && name != b".." {
            entries.push((name.to_vec(), node.ino));
        }
        true
    });
    listed.expect("a directory lists");
    for (name, ino) in entries {
        let deleted = if fs.stat(ino).unwrap().is_directory() {
            delete_contents(fs, ino);
            fs.remove_directory(directory, &name)
        } else {
            unprotect(ino);
            fs.unlink(directory, &name)
        };
        deleted.expect("emptying the store, a delete succeeds");
        fs.sync().expect("emptying the store, a sync succeeds");
    }
}

/// Writes one file until it has `max_bytes` or the store is full, and returns its size.
fn write_until_store_is_full(machine: &Machine, store: &OpenStore, max_bytes: u64) -> u64 {
    let fs = &store.fs;
    let mut size = 0;
    let mut write = || -> FsResult<()> {
        let file = create_in_root(fs, b"filling", libc::S_IFREG, b"")?;
        let mut data = vec![0; BYTES_PER_WRITE_WHEN_FILLING_STORE];
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut data);
        while size < max_bytes {
            machine.store.clock.advance(FREE_SPACE_REMEASURE_DELAY);
            // The space that the store reserves for itself grows with the first commits, so run the
            // periodic commits when they are due, as a mount would.
            store.volume.run_background_work_ignoring_errors();
            fs.write(file, size, &data, WriteOrigin::Syscall)?;
            size += BYTES_PER_WRITE_WHEN_FILLING_STORE as u64;
        }
        Ok(())
    };
    if let Err(refusal) = write() {
        assert_eq!(refusal.errno(), Errno::NOSPC, "{refusal:?}");
    }
    size
}

/// Returns how many bytes fit in a new store on disks of `capacity` bytes. The result is cached,
/// since it depends only on the code's shape and the capacity.
fn bytes_fitting_in_new_store(code: &Code, capacity: u64) -> u64 {
    static CACHE: LazyLock<Mutex<HashMap<(Shape, u64), u64>>> = LazyLock::new(Mutex::default);
    let mut cache = CACHE.lock();
    *cache.entry((code.shape(), capacity)).or_insert_with(|| {
        let machine = Machine::new(0, code, MachineConfig::default(), LARGE_DISK_SIZE);
        let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
        run_until_idle_then_set_disk_capacity(&machine, &store, capacity);
        write_until_store_is_full(&machine, &store, u64::MAX)
    })
}
