//! A store on simulated disks, with no threads and no real clock, for tests and fuzzing. The test
//! fixtures of other modules are built on it.

use std::borrow::Borrow;
use std::path::PathBuf;
use std::sync::Arc;

use super::{
    ConfiguredDisk, NewStoreSpec, PersistentDiskList, StoreAccessMode, Volume, VolumeOptions,
};
use crate::coding::Compression;
use crate::crypt::{EncryptionKeys, Passphrase, TEST_ARGON2_COST};
use crate::disk::Disk;
use crate::disk::simulated::SimDisk;
use crate::env::RuntimeEnvironment;
use crate::env::simulated::SimulatedClock;
use crate::error::Result;
use crate::format::feature::Features;
use crate::format::ids::StoreId;
use crate::format::location::DiskLocation;
use crate::format::object::LeaseHolder;
use crate::lrc::{Code, Shape};

/// The simulated disks, clock and settings of a store. They outlive each [`Volume`] opened on them.
pub(crate) struct SimStore<D = SimDisk> {
    pub disks: Vec<Arc<D>>,
    pub clock: SimulatedClock,
    pub env: RuntimeEnvironment,
    /// The folder in which the index is saved. `None` keeps the index in memory.
    pub index: Option<PathBuf>,
    pub compression: Compression,
    /// The passphrase with which the store is created and opened. `None` leaves it unencrypted.
    pub passphrase: Option<&'static str>,
    pub holder: LeaseHolder,
    /// Returns the disk that the store should use for each simulated disk. Tests set this to wrap a
    /// disk, for example as a bucket.
    pub wrap_disk: DiskWrapper<D>,
}

/// A function from a simulated disk and its number to the disk that the store should use instead.
type DiskWrapper<D> = Box<dyn Fn(usize, &Arc<D>) -> Arc<dyn Disk> + Send + Sync>;

impl<D: Disk + 'static> SimStore<D> {
    /// Sets up a simulation on `disks`, without creating a store on them. `seed` determines every
    /// id and nonce.
    pub fn with_blank_disks(seed: u64, disks: impl IntoIterator<Item = D>) -> Self {
        let clock = SimulatedClock::default();
        Self {
            disks: disks.into_iter().map(Arc::new).collect(),
            env: RuntimeEnvironment::with_clock(seed, clock.clone()),
            clock,
            index: None,
            compression: Compression::OFF,
            passphrase: None,
            holder: LeaseHolder::default(),
            wrap_disk: Box::new(|_, disk| disk.clone()),
        }
    }

    /// Creates an empty store with the default erasure code. `disk` makes each disk from its
    /// number.
    pub fn create_with_default_code(seed: u64, disk: impl FnMut(u64) -> D) -> Self {
        let code = Code::build(Shape::DEFAULT, 1).unwrap();
        let store = Self::with_blank_disks(seed, (0..code.n() as u64).map(disk));
        store.create(&code);
        store
    }

    /// Creates an empty store with the default erasure code and compression. It is encrypted if
    /// there is a passphrase.
    pub fn create_with_compression(
        seed: u64,
        passphrase: Option<&'static str>,
        disk: impl FnMut(u64) -> D,
    ) -> Self {
        let code = Code::build(Shape::DEFAULT, 1).unwrap();
        let mut store = Self::with_blank_disks(seed, (0..code.n() as u64).map(disk));
        store.compression = Compression::ZSTD;
        store.passphrase = passphrase;
        store.create(&code);
        store
    }

    /// Creates a store on as many disks as `code` has shards, and leaves the other disks blank.
    pub fn create(&self, code: &Code) -> StoreId {
        self.create_with_features(code, Features::ALL_EXCEPT_ENCRYPTION)
    }

    /// Creates a store with only the given optional format features. With none, it has the original
    /// on-disk format, version 1.
    pub fn create_with_features(&self, code: &Code, features: Features) -> StoreId {
        let spec = NewStoreSpec {
            features,
            ..NewStoreSpec::with_erasure_code(code)
        };
        self.create_on_first_disks(code.n(), &spec)
    }

    /// Creates a store on the first `disks` disks, and leaves the others blank.
    pub fn create_on_first_disks(&self, disks: usize, spec: &NewStoreSpec) -> StoreId {
        Volume::create(
            &self.listed_disks()[..disks],
            &self.spec_with_encryption_keys(spec),
            (0, 0),
            &self.env,
        )
        .unwrap()
    }

    /// Returns a copy of `spec` with new encryption keys, if the simulation has a passphrase.
    pub fn spec_with_encryption_keys(&self, spec: &NewStoreSpec) -> NewStoreSpec {
        let mut spec = spec.clone();
        spec.encryption = self.passphrase.map(|passphrase| {
            let keys = EncryptionKeys::generate();
            let wrapped = keys
                .wrap_with_passphrase(passphrase.as_bytes(), TEST_ARGON2_COST)
                .unwrap();
            (Arc::new(keys), wrapped)
        });
        spec
    }

    /// Returns the simulated disk with index `at`, in the form that opening a store takes. Its
    /// location is that index, as a string.
    pub fn listed_disk(&self, at: usize) -> ConfiguredDisk {
        ConfiguredDisk {
            location: at.to_string().into(),
            disk: (self.wrap_disk)(at, &self.disks[at]),
        }
    }

    /// Returns all the simulated disks with their locations, in the form that opening a store
    /// takes.
    pub fn listed_disks(&self) -> Vec<ConfiguredDisk> {
        (0..self.disks.len())
            .map(|at| self.listed_disk(at))
            .collect()
    }

    pub fn open(&self, access: StoreAccessMode) -> Result<Arc<Volume>> {
        self.open_with_disks(self.listed_disks(), access)
    }

    /// Opens the store with only `listed_disks` in its disk list.
    pub fn open_with_disks(
        &self,
        listed_disks: Vec<ConfiguredDisk>,
        access: StoreAccessMode,
    ) -> Result<Arc<Volume>> {
        Volume::open(self.volume_options(listed_disks, access))
    }

    /// Returns the options for opening the store with the simulation's settings.
    pub fn volume_options(
        &self,
        listed_disks: Vec<ConfiguredDisk>,
        access: StoreAccessMode,
    ) -> VolumeOptions {
        VolumeOptions {
            listed_disks,
            offline: Vec::new(),
            settings: super::VolumeSettings {
                compression: self.compression,
                outage_timeout: Default::default(),
                ..(&crate::settings::Settings::default()).into()
            },
            passphrase: self.passphrase.map(Passphrase::given).unwrap_or_default(),
            holder: self.holder.clone(),
            store: None,
            index: self.index.clone(),
            access,
            env: self.env.clone(),
        }
    }
}

impl<D: Borrow<SimDisk>> SimStore<D> {
    /// Simulates a power cut on every disk, which may lose whatever was not synced.
    pub fn power_cut(&self) {
        for disk in &self.disks {
            D::borrow(disk).power_cut();
        }
    }

    /// Plugs in or unplugs the disks with these numbers.
    pub fn set_disks_present(&self, disks: &[usize], present: bool) {
        for &at in disks {
            D::borrow(&self.disks[at]).set_plugged_in(present);
        }
    }
}

/// A disk list that ignores all changes, for simulations that always list every disk.
pub(crate) struct NoOpDiskList;

impl PersistentDiskList for NoOpDiskList {
    fn add_disk(&mut self, _: &DiskLocation) -> Result<()> {
        Ok(())
    }

    fn remove_disk(&mut self, _: &DiskLocation) -> Result<()> {
        Ok(())
    }
}

/// Shortcuts for tests, which put a volume in a state that a crash or a faulty disk would leave.
impl Volume {
    /// Marks the member disk with index `at` as dead, as if `add` had crashed after writing the
    /// disk's label and before committing it as alive.
    pub fn simulate_interrupted_disk_add(&self, at: usize) {
        let journal = &self.core.journal;
        journal
            .commit_store_topology_change(|roster| roster.members[at].dead = true)
            .unwrap();
    }

    /// Takes a disk out of service as if a write to it had failed. `at` is its index among the
    /// disks in service.
    pub fn simulate_disk_write_failure(&self, at: usize) {
        self.core.shards.disks_in_service()[at]
            .take_out_of_service(&std::io::Error::from_raw_os_error(libc::EIO));
    }

    /// Takes a disk out of service as if its I/O had timed out. `at` is its index among the disks
    /// in service.
    pub fn simulate_disk_timeout(&self, at: usize) {
        self.core.shards.disks_in_service()[at]
            .take_out_of_service(&std::io::ErrorKind::TimedOut.into());
    }
}
