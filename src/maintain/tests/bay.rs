//! A test fixture: a small simulated store with spare disks, whose power can be cut after any
//! chosen number of changes to the disks.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};

use super::*;
use crate::disk::hooked::{ReadOrWriteCall, SimDiskWithCallHook};
use crate::error::Error;
use crate::format::feature::Features;
use crate::format::location::DiskLocation;
use crate::lrc::{Code, Shape};
use crate::maintain::HasJobKind;
use crate::maintain::{Replace, ReplaceReport};
use crate::volume::PersistentDiskList;

/// The size in bytes of each test file in a [`SpareDiskFixture`].
pub(super) const SMALL_FILE_LEN: usize = 100_000;

/// The number of further disk changes that will succeed. Once it reaches zero, every change fails,
/// as if the power had been cut.
#[derive(Clone)]
pub(super) struct PowerCutCountdown(pub Arc<AtomicIsize>);

impl PowerCutCountdown {
    /// Counts one change to a disk, and fails if the simulated power is off.
    fn count_change(&self) -> io::Result<()> {
        if self.0.fetch_sub(1, SeqCst) > 0 {
            Ok(())
        } else {
            Err(io::Error::other("the power is off"))
        }
    }
}

/// A simulated store on six disks, with three spare disks. The path of each disk is its index.
pub(super) struct SpareDiskFixture {
    store: SimStore<SimDiskWithCallHook>,
    /// The paths of the disks that the store is opened with. This stands in for `lrcfs.toml`.
    pub listed_disks: Vec<PathBuf>,
    pub power_countdown: PowerCutCountdown,
}

impl Deref for SpareDiskFixture {
    type Target = SimStore<SimDiskWithCallHook>;

    fn deref(&self) -> &Self::Target {
        &self.store
    }
}

impl PersistentDiskList for SpareDiskFixture {
    fn add_disk(&mut self, path: &DiskLocation) -> Result<()> {
        self.remove_disk(path)?;
        self.listed_disks.push(path.as_path_or_url().into());
        Ok(())
    }

    fn remove_disk(&mut self, path: &DiskLocation) -> Result<()> {
        self.power_countdown
            .count_change()
            .map_err(|cause| Error::io("list the disks", &cause))?;
        self.listed_disks.retain(|own| own != path.as_path_or_url());
        Ok(())
    }
}

pub(super) fn disk_path(disk: usize) -> PathBuf {
    disk.to_string().into()
}

impl SpareDiskFixture {
    pub fn new(seed: u64) -> Self {
        Self::with_features(seed, Features::ALL_EXCEPT_ENCRYPTION)
    }

    /// Creates a store that holds the files "a" and "b", and survives the loss of any two of its
    /// six disks.
    pub fn with_features(seed: u64, features: Features) -> Self {
        let power_countdown = PowerCutCountdown(Arc::new(isize::MAX.into()));
        let disk = |index| {
            let power_countdown = power_countdown.clone();
            SimDiskWithCallHook::new(seed * 9 + index, move |call| match call {
                ReadOrWriteCall::ReadOnly => Ok(()),
                ReadOrWriteCall::Change => power_countdown.count_change(),
            })
        };
        let fixture = Self {
            store: SimStore::with_blank_disks(seed, (0..9).map(disk)),
            listed_disks: (0..6).map(disk_path).collect(),
            power_countdown,
        };
        let shape = Shape {
            n: 6,
            k: 4,
            r: 4,
            delta: 3,
        };
        let code = Code::build(shape, 1).unwrap();
        fixture.create_with_features(&code, features);
        for name in ["a", "b"] {
            let store = fixture.open(StoreAccessMode::ReadWrite);
            create_file(&store, name, &test_contents(name, SMALL_FILE_LEN));
            store.volume.close().unwrap();
        }
        fixture
    }

    pub fn open(&self, access: StoreAccessMode) -> OpenStore {
        let place = |path: &PathBuf| self.listed_disk(path.to_str().unwrap().parse().unwrap());
        let volume = self.open_with_disks(self.listed_disks.iter().map(place).collect(), access);
        OpenStore::simulated(volume.unwrap(), "/store".into()).unwrap()
    }

    /// Runs `replace` on the open `store`, to move `shard` to the disk with index `disk`.
    pub fn run_replace(
        &mut self,
        store: &OpenStore,
        shard: u16,
        disk: usize,
        observer: &mut dyn Observer,
    ) -> Result<ReplaceReport> {
        let request = Replace::new(shard, disk_path(disk));
        let place = self.listed_disk(disk);
        store.run_job(Replace::KIND, true, observer, |job| {
            request.replace_disk(job, &place, self)
        })
    }

    /// Opens the store, moves `shard` to the disk with index `disk`, and closes the store.
    pub fn replace(&mut self, shard: u16, disk: usize) -> Result<ReplaceReport> {
        let store = self.open(StoreAccessMode::Refill);
        let report = self.run_replace(&store, shard, disk, &mut ());
        store.volume.close().unwrap();
        report
    }

    /// Returns whether the files `names` read back correctly while `disks` are absent.
    pub fn is_readable_without(&self, disks: &[usize], names: &[&str]) -> bool {
        self.set_disks_present(disks, false);
        let store = self.open(StoreAccessMode::ReadOnly);
        let is_intact = |name: &&str| {
            read(&store, name, SMALL_FILE_LEN) == Ok(test_contents(name, SMALL_FILE_LEN))
        };
        let are_intact = names.iter().all(is_intact);
        self.set_disks_present(disks, true);
        are_intact
    }
}
