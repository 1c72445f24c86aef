//! A simulated machine: the disks of one store, their power supply, and the faults that are
//! injected into them.
//!
//! Faults stay within what the store promises to survive. Until the store has been repaired, they
//! affect at most d-1 disks, where d is the code's distance, and fewer than half of the disks. A
//! disk counts as faulted from its first fault until a scrub has restored the store's redundancy.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::faults::{FaultyDisk, IoFault, PowerSupply};
use super::objects::SimNetwork;
use super::trace;
use crate::coding::Compression;
use crate::disk::bucket::LEASE_DURATION;
use crate::disk::simulated::SimDiskSnapshot;
use crate::disk::{DirEntry, Disk, DiskDirKind};
use crate::error::{ErrorKind, Result};
use crate::format::feature::{Feature, Features};
use crate::lrc::Code;
use crate::maintain::{Balance, Health, OpenStore, Scrub};
use crate::volume::simulated::SimStore;
use crate::volume::{DiskCondition, NewStoreSpec, StoreAccessMode};

/// The disk capacity, in bytes, for the crash tests with faulty disks. No such test fills it, yet
/// it is small enough that segments and journal files have their minimum size.
pub(super) const LARGE_DISK_SIZE: u64 = 64 << 20;
/// The disk capacity, in bytes, for the crash tests that fill the store. It is little more than the
/// space that a store reserves for itself, so it fills quickly.
pub(super) const SMALL_DISK_SIZE: u64 = 7 << 20;

/// A fault that a crash test can inject into one simulated disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum InjectedFault {
    /// From now on, a share of the disk's calls misbehave in the given way.
    Io(IoFault),
    /// Bytes are corrupted throughout the files of one of the disk's directories.
    Corrupt,
    /// The disk is unplugged, and loses what it had not synced.
    Unplug,
    /// The disk's folder is deleted.
    Wipe,
    /// The disk is replaced by the copy that [`Machine::save_disk_copy_for_later_revert`] made of
    /// it earlier.
    RevertToCopy,
}

/// The passphrase that an encrypted store is created with, and the one that a test changes it to.
pub(super) const PASSPHRASES: [&str; 2] = ["first", "second"];

/// The setup of one simulation: which disks the machine has, and whether its store compresses and
/// encrypts.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct MachineConfig {
    /// How many more disks the store has than its erasure code has shards.
    pub extra_members: usize,
    /// How many unused disks the machine has, which can be added to the store later.
    pub blank_disks: usize,
    /// Whether the disks differ in size, by a factor of up to three.
    pub has_mixed_sizes: bool,
    /// The number of failure domains (groups of disks that may fail together), if there are any.
    /// The store's disks are assigned to them round-robin.
    pub domains: Option<usize>,
    /// Whether the test may remove one disk from the erasure code. That can lower the number of
    /// disks into which faults may be injected.
    pub may_shrink: bool,
    pub compresses: bool,
    /// Whether the store is encrypted. Ignored if the seed chooses the original on-disk format,
    /// which has no encryption.
    pub encrypts: bool,
    /// Bit i is set if disk i is an object-store bucket instead of a local folder.
    pub bucket_mask: u64,
}

impl MachineConfig {
    /// Returns a random configuration. For two seeds in five, the machine has more disks than the
    /// erasure code has shards, so that disks can be added, removed and balanced.
    pub fn from_seed(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed.rotate_left(32));
        let pool = Self {
            extra_members: rng.random_range(0..=4),
            blank_disks: rng.random_range(1..=2),
            has_mixed_sizes: rng.random(),
            domains: rng.random_bool(0.3).then(|| rng.random_range(2..=5)),
            ..Self::default()
        };
        let disks = if seed % 5 < 2 { pool } else { Self::default() };
        Self {
            compresses: rng.random(),
            encrypts: rng.random(),
            bucket_mask: [0, 0, 0, 0, u64::MAX, rng.random()][rng.random_range(0..6)],
            ..disks
        }
    }
}

/// The simulated hardware of one store. It outlives each mount and each crash.
pub(super) struct Machine {
    pub power: Arc<PowerSupply>,
    pub network: Arc<SimNetwork>,
    pub has_buckets: bool,
    pub store: SimStore<FaultyDisk>,
    /// Whether [`IoFault::Full`] was injected since the store was last repaired.
    pub may_be_full: bool,
    /// The format features that the store was created with.
    pub initial_features: Features,
    rng: ChaCha8Rng,
    /// How many lost disks the erasure code always survives.
    max_lost_disks: usize,
    /// The smallest number of disks that the store can have during the test: the erasure code's
    /// shard count, less one if the code may shrink.
    min_disks: usize,
    /// The indexes of the disks that have had a fault since the store was last repaired.
    faulted_disks: BTreeSet<usize>,
    /// The indexes of the disks that an injected fault has unplugged, and that have not been
    /// plugged in again.
    unplugged: BTreeSet<usize>,
    /// The index of one disk and an earlier copy of its contents, for
    /// [`InjectedFault::RevertToCopy`].
    saved_copy: Option<(usize, SimDiskSnapshot)>,
}

impl Machine {
    /// Makes the simulated disks, of `capacity` bytes each or a multiple if their sizes are mixed,
    /// and creates an empty store on them. Some seeds give a store in the original on-disk format,
    /// with no optional features, if `config` needs none of them.
    pub fn new(seed: u64, code: &Code, config: MachineConfig, capacity: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let power = Arc::<PowerSupply>::default();
        let disk = |_| FaultyDisk::new(rng.random(), power.clone());
        let members = code.n() + config.extra_members;
        let mut store =
            SimStore::with_blank_disks(seed, (0..members + config.blank_disks).map(disk));
        let network = Arc::new(SimNetwork::with_random_failures());
        let bucket_network = network.clone();
        let env = store.env.clone();
        store.wrap_disk = Box::new(move |at, disk| match config.bucket_mask >> at & 1 {
            0 => disk.clone(),
            _ => bucket_network.open_bucket(disk, at as u64, &env),
        });
        for disk in &store.disks {
            let times = if config.has_mixed_sizes {
                rng.random_range(1..=3)
            } else {
                1
            };
            disk.medium.set_capacity(times * capacity);
        }
        // Test every erasure code in both the original and the current on-disk format: `seed % 6`
        // selects the code, and seven is coprime to six.
        let is_format_1 = seed % 7 < 4
            && config.extra_members == 0
            && config.domains.is_none()
            && config.bucket_mask == 0;
        let features = if is_format_1 {
            Features::NONE
        } else {
            Features::ALL_EXCEPT_ENCRYPTION
        };
        let domain = |at: usize| config.domains.map(|count| (at % count).to_string());
        let spec = NewStoreSpec {
            features,
            domains: (0..members).map(domain).collect(),
            ..NewStoreSpec::with_erasure_code(code)
        };
        store.compression = if config.compresses {
            Compression::ZSTD
        } else {
            Compression::OFF
        };
        store.passphrase = (config.encrypts && !is_format_1).then_some(PASSPHRASES[0]);
        store.create_on_first_disks(members, &spec);
        Self {
            may_be_full: false,
            initial_features: store
                .passphrase
                .map_or(features, |_| features.with(Feature::Encryption.into())),
            max_lost_disks: code.distance() - 1,
            min_disks: code.n() - usize::from(config.may_shrink),
            faulted_disks: BTreeSet::new(),
            unplugged: BTreeSet::new(),
            saved_copy: None,
            power,
            network,
            has_buckets: config.bucket_mask != 0,
            store,
            rng,
        }
    }

    /// Opens the store, and retries if the lease on its buckets only seems to be held by another
    /// writer.
    pub fn open_store(&self, access: StoreAccessMode) -> Result<OpenStore> {
        // Waiting for a lease to expire is expected in two cases: another machine's lease renewal
        // can arrive late, and a faulty bucket can show an old or wrong renewal.
        let may_wait = !self.store.holder.id.is_empty() || self.has_unrepaired_faults();
        let mut opened = self.store.open(access);
        // A request to take a bucket's lease, sent before the crash, can also arrive late. That
        // makes one attempt to open the store fail, and the next succeeds without waiting.
        if opened
            .as_ref()
            .is_err_and(|error| error.to_string().contains("at this moment"))
        {
            opened = self.store.open(access);
        }
        let retries = if may_wait { 5 } else { 0 };
        for _ in 0..retries {
            if opened
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::InUse)
            {
                self.store.clock.advance(2 * LEASE_DURATION);
                opened = self.store.open(access);
            }
        }
        OpenStore::simulated(opened?, "store".into())
    }

    /// Lets simulated time pass, running background work as it falls due, until none is left.
    pub fn run_until_idle(&self, store: &OpenStore) {
        for wait in (0..20).map_while(|_| store.volume.run_background_work_ignoring_errors()) {
            self.store.clock.advance(wait);
        }
        self.network.merge_small_objects_in_all_buckets();
    }

    /// Lists the files of the fullest disk and the KiB that each takes, for a failure message.
    pub fn describe_fullest_disk(&self) -> String {
        let files = |disk: &Arc<FaultyDisk>| {
            let lists = [DiskDirKind::Meta, DiskDirKind::Data]
                .map(|dir| disk.medium.list(dir).unwrap_or_default());
            let sized = |file: DirEntry| (file.name, file.allocated >> 10);
            Vec::from_iter(lists.into_iter().flatten().map(sized))
        };
        let disks = self.store.disks.iter().map(files);
        let fullest = disks.max_by_key(|files| files.iter().map(|(_, kib)| kib).sum::<u64>());
        format!("{:?}", fullest.unwrap_or_default())
    }

    /// Prints the length of each disk's metadata files, if tracing is on.
    pub fn trace_metadata_file_sizes(&self) {
        if !*super::IS_TRACING {
            return;
        }
        for (at, disk) in self.store.disks.iter().enumerate() {
            for (file, len) in disk.medium.file_lengths(DiskDirKind::Meta) {
                trace(format_args!("  disk {at} has {len} bytes of {}", file.name));
            }
        }
    }

    /// Sets the capacity of every disk, in bytes.
    pub fn set_disk_capacity(&self, capacity: u64) {
        for disk in &self.store.disks {
            disk.medium.set_capacity(capacity);
        }
    }

    /// Turns the power back on after a crash. Three times in four the crash was a power cut, which
    /// can lose unsynced writes. Otherwise only the process was killed, and the disks keep their
    /// caches.
    pub fn restart_after_crash(&mut self) {
        trace(format_args!("the machine has stopped"));
        if self.rng.random_ratio(3, 4) {
            self.store
                .disks
                .iter()
                .for_each(|disk| disk.medium.power_cut());
        }
        if self.has_buckets && self.rng.random_ratio(1, 3) {
            // A different machine takes over the store, after the old machine's lease has expired.
            self.store.holder.id.push('+');
            self.store.clock.advance(2 * LEASE_DURATION);
        }
        self.power.fail_after_mutating_disk_calls(None);
    }

    pub fn random_fault(&mut self) -> InjectedFault {
        let others = [
            InjectedFault::Corrupt,
            InjectedFault::Unplug,
            InjectedFault::Unplug,
            InjectedFault::Wipe,
            InjectedFault::RevertToCopy,
        ];
        let faults = [&IoFault::ALL.map(InjectedFault::Io)[..], &others].concat();
        *faults.choose(&mut self.rng).unwrap()
    }

    /// Injects `fault` into a random disk. If as many disks have had faults since the last repair
    /// as the store is sure to survive, it chooses one of those. `RevertToCopy` applies only to the
    /// disk that was copied, and does nothing if there is none or it would exceed that limit.
    pub fn inject(&mut self, fault: InjectedFault) {
        let limit = self.max_lost_disks.min((self.min_disks - 1) / 2);
        let may_harm =
            |at: &usize| self.faulted_disks.len() < limit || self.faulted_disks.contains(at);
        let candidates: Vec<usize> = (0..self.store.disks.len()).filter(may_harm).collect();
        let saved_copy = self.saved_copy.as_ref().filter(|(at, _)| may_harm(at));
        let at = match (fault, saved_copy) {
            (InjectedFault::RevertToCopy, Some(&(at, _))) => at,
            (InjectedFault::RevertToCopy, None) => return,
            _ => *candidates.choose(&mut self.rng).unwrap(),
        };
        self.faulted_disks.insert(at);
        trace(format_args!("disk {at} is harmed"));
        let disk = &self.store.disks[at];
        match fault {
            InjectedFault::Io(io_fault) => {
                self.may_be_full |= io_fault == IoFault::Full;
                disk.set_io_fault(Some((
                    io_fault,
                    *[0.02, 0.2, 1.0].choose(&mut self.rng).unwrap(),
                )));
            }
            InjectedFault::Corrupt => {
                let dir = *[DiskDirKind::Top, DiskDirKind::Meta, DiskDirKind::Data]
                    .choose(&mut self.rng)
                    .unwrap();
                disk.medium
                    .corrupt_files(dir, self.rng.random_range(4096..65536));
            }
            InjectedFault::Unplug => {
                disk.medium.power_cut();
                disk.medium.set_plugged_in(false);
                self.unplugged.insert(at);
            }
            InjectedFault::Wipe => disk.medium.delete_folder(),
            InjectedFault::RevertToCopy => {
                disk.medium.restore(&self.saved_copy.as_ref().unwrap().1)
            }
        }
    }

    /// Simulates another program taking all the free space, after `changes` more calls have
    /// modified a disk. It fills every disk if `is_everywhere` is set, and otherwise one. The store
    /// may stop using a single full disk, so that disk counts towards the limit on faulty disks.
    pub fn schedule_external_disk_fill(&mut self, changes: u64, is_everywhere: bool) {
        let mut disks = 0..self.store.disks.len();
        if !is_everywhere {
            let first = self.rng.random_range(disks);
            let at = self.faulted_disks.first().copied().unwrap_or(first);
            self.faulted_disks.insert(at);
            disks = at..at + 1;
        }
        for disk in &self.store.disks[disks] {
            *disk.fill_at_change.lock() = Some(self.power.mutating_disk_call_count() + changes);
        }
    }

    /// Saves a copy of a random disk, which [`InjectedFault::RevertToCopy`] can restore later.
    pub fn save_disk_copy_for_later_revert(&mut self) {
        let at = self.rng.random_range(0..self.store.disks.len());
        self.saved_copy = Some((at, self.store.disks[at].medium.snapshot()));
    }

    /// Plugs every disk in, ends its I/O faults, and frees the space that another program took.
    /// Data that a disk has missed or lost is not restored.
    pub fn clear_faults(&mut self) {
        for disk in &self.store.disks {
            disk.set_io_fault(None);
            *disk.fill_at_change.lock() = None;
            disk.medium.release_consumed_space();
            disk.medium.set_plugged_in(true);
        }
        self.unplugged.clear();
    }

    pub fn has_unrepaired_faults(&self) -> bool {
        !self.faulted_disks.is_empty()
    }

    /// Scrubs the store, runs a balance if the scrub's report recommends one, and asserts that the
    /// store has its full redundancy again. Call [`Self::clear_faults`] first.
    pub fn scrub_and_assert_healthy(&mut self, store: &OpenStore) {
        let scrub = Scrub {
            restart: true,
            ..Scrub::default()
        };
        let mut verdict = store.run_command(&scrub, &mut ()).unwrap().verdict;
        if verdict
            .advice
            .iter()
            .any(|advice| advice.command.contains(" balance "))
        {
            verdict = store
                .run_command(&Balance::default(), &mut ())
                .unwrap()
                .verdict;
        }
        // If the disks differ in size, the metadata may have outgrown the small ones. They are then
        // reported as full, which does not fail the test.
        let survey = store.volume.check_health().unwrap();
        let disks_that_are = |condition| {
            survey
                .disks
                .iter()
                .filter(move |disk| disk.condition == condition)
        };
        let is_outgrown = store.volume.disk_pool().chooses_disks_per_segment()
            && disks_that_are(DiskCondition::Full).count() > 0
            && disks_that_are(DiskCondition::Full)
                .chain(disks_that_are(DiskCondition::Healthy))
                .count()
                == survey.disks.len()
            && disks_that_are(DiskCondition::Full).all(|disk| {
                disk.space
                    .is_some_and(|space| space.total <= 2 * SMALL_DISK_SIZE)
            });
        assert!(
            verdict.health == Health::Healthy || is_outgrown,
            "{survey:#?}"
        );
        self.faulted_disks.clear();
        self.may_be_full = false;
    }

    /// Runs `check` with as many disks unusable as the erasure code survives. The disks that have
    /// had a fault count towards that number, and random healthy ones are unplugged to make it up.
    /// Some of the faulty ones are unplugged too. Plugs those disks in again afterwards.
    pub fn with_max_tolerable_disks_missing<T>(&mut self, check: impl FnOnce(&Self) -> T) -> T {
        let mut unplugged: Vec<usize> = (0..self.store.disks.len()).collect();
        unplugged.retain(|at| !self.faulted_disks.contains(at));
        unplugged.shuffle(&mut self.rng);
        unplugged.truncate(self.max_lost_disks - self.faulted_disks.len());
        let harmed = self.faulted_disks.difference(&self.unplugged);
        unplugged.extend(harmed.filter(|_| self.rng.random_ratio(1, 3)));
        for &at in &unplugged {
            self.store.disks[at].medium.set_plugged_in(false);
        }
        trace(format_args!("looking without the disks {unplugged:?}"));
        let outcome = check(self);
        for &at in &unplugged {
            self.store.disks[at].medium.set_plugged_in(true);
        }
        outcome
    }
}
