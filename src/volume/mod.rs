//! An open store. A [`Volume`] ties the stripes (file data), the journal and the index (metadata)
//! together, and gives the layers above whole operations, such as read, write, commit, snapshot,
//! repair and replace a disk.
//!
//! Six components own state and locks: [`SpaceLedger`], [`HealthChecker`], [`Committer`],
//! [`Checkpointer`], [`Compactor`] and [`DiskMembershipManager`]. They share one
//! [`SharedVolumeState`]. Each calls only the components that are built before it in
//! [`Volume::from_shared_state`], and the lock order in [`crate::lock`] is that order reversed.
//! Work that needs little or no state of its own (reclaiming space, snapshots, moving pieces,
//! repairing, defragmenting) is written as `impl Volume` blocks, which may call any component.
//!
//! | module | job | component |
//! |---|---|---|
//! | `open` | Creates, opens and closes a store. | |
//! | `read` | Reads files, and reads ahead. | |
//! | `write` | Buffers and commits writes, and writes checkpoints. | `Committer`, `Checkpointer` |
//! | `space` | Accounts for free space, reserves it, and reclaims it. | `SpaceLedger` |
//! | `survey` | Finds out the health of each disk and segment. | `HealthChecker` |
//! | `membership` | Adds, removes, replaces and readmits disks. | `DiskMembershipManager` |
//! | `maintenance` | Repairs, compacts, defragments and moves stored data. | `Compactor` |
//! | `snapshots` | Takes, holds and deletes snapshots. | |
//! | `rollback` | Rolls back to a snapshot. | |
//! | `policies` | Sets the folders' policies, and reports their usage. | |
//! | `transfer` | Reads and stores the file data of a replication stream. | |
//! | `settings` | Applies changed settings, and keeps a copy of them on the disks. | |
//! | `activity` | Reports the I/O of the mount and of each disk, and clears error counts. | |
//! | `permit` | Says whether the store may be written now. | |
//! | `schedule` | Says when timed commits and idle work are due. | |
//! | `waiting` | Retries a request while the disks it needs are unresponsive. | |
//! | `simulated` | Builds a store on simulated disks, for tests. | |

mod activity;
mod maintenance;
mod membership;
mod open;
#[cfg(test)]
mod panic_tests;
mod permit;
mod policies;
mod read;
mod rollback;
mod schedule;
mod settings;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub(crate) mod simulated;
mod snapshots;
mod space;
mod survey;
#[cfg(test)]
mod tests;
mod transfer;
mod waiting;
mod write;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(crate) use self::activity::DiskActivity;
pub(crate) use self::maintenance::JobSupervisor;
use self::maintenance::compact::Compactor;
use self::maintenance::defragment::SmallWriteCounts;
pub(crate) use self::maintenance::parallel_moves::SegmentFileMoveTotals;
use self::maintenance::repair::SegmentRepairLocks;
pub(crate) use self::maintenance::repair::SegmentRepairMode;
use self::maintenance::urgent::ThreadsBlockedByRateLimitedJobs;
pub(crate) use self::maintenance::yielding::BackgroundWorkThrottle;
use self::membership::DiskMembershipManager;
pub(crate) use self::membership::{
    DiskReplacementOutcome, DisksToPutBackInService, ErasureCodeChangeTarget, PersistentDiskList,
};
pub(crate) use self::open::create::NewStoreSpec;
pub(crate) use self::permit::StoreAccessMode;
use self::permit::StoreWriteGate;
pub(crate) use self::policies::{FileProgress, FileProgressCallback};
use self::read::ahead::ReadAhead;
use self::schedule::BackgroundWorkSchedule;
pub(crate) use self::settings::VolumeSettings;
use self::snapshots::SnapshotBytesMeasurement;
pub(crate) use self::snapshots::SnapshotName;
use self::space::ledger::SpaceLedger;
use self::survey::HealthChecker;
pub(crate) use self::survey::{
    DegradedSegment, DiskHealthReport, RecoverableDiskAbsenceCause, StoreHealthReport,
};
pub(crate) use self::waiting::CancellableFsRequest;
use self::write::checkpoint::Checkpointer;
use self::write::commit::Committer;
use crate::coding::FileDataCodec;
use crate::crypt::Passphrase;
use crate::disk::Disk;
use crate::env::RuntimeEnvironment;
use crate::error::Result;
use crate::format::feature::{Feature, Features};
use crate::format::ids::{SegmentId, Shard, StoreId};
use crate::format::location::DiskLocation;
use crate::format::object::LeaseHolder;
use crate::io_stats::IoCounters;
use crate::journal::Journal;
use crate::lock::{Mutex, rank};
use crate::logging::NameLoggingPolicy;
use crate::lrc::Code;
use crate::metadata::MetadataStore;
use crate::pool::DiskPool;
pub(crate) use crate::pool::KindOfSpaceNeeded;
pub(crate) use crate::shards::DiskCondition;
use crate::shards::StoreDisks;
pub(crate) use crate::stripe::RepairTotals;
use crate::stripe::{InMemorySegmentTails, Segment, SegmentReader, SegmentTable};
use crate::worker::{BackgroundTaskFailures, WakeupSignal};

/// A folder or bucket from the store's list of disks. It may or may not hold a shard.
#[derive(Clone)]
pub(crate) struct ConfiguredDisk {
    /// The disk's path or URL, as written in `lrcfs.toml`.
    pub location: DiskLocation,
    pub disk: Arc<dyn Disk>,
}

/// Everything that [`Volume::open`] needs to know to open a store.
pub(crate) struct VolumeOptions {
    /// The folders and buckets in which to look for the store's shards.
    pub listed_disks: Vec<ConfiguredDisk>,
    /// The locations of the listed disks that are offline, and must not be touched.
    pub offline: Vec<DiskLocation>,
    /// The id of the store to open. `None` opens the store that most of the disks' labels name.
    pub store: Option<StoreId>,
    /// The folder in which the index is saved. `None` keeps the index in memory.
    pub index: Option<PathBuf>,
    pub access: StoreAccessMode,
    pub settings: VolumeSettings,
    pub passphrase: Passphrase,
    /// Identifies this writer in the leases that keep other machines from writing to the buckets.
    pub holder: LeaseHolder,
    pub env: RuntimeEnvironment,
}

/// The state that the components of a volume share: the lower layers (disks, segments, journal and
/// metadata), and small helpers that depend on none of the components.
pub(crate) struct SharedVolumeState {
    env: RuntimeEnvironment,
    shards: Arc<StoreDisks>,
    segments: Arc<SegmentTable>,
    journal: Arc<Journal>,
    reader: SegmentReader,
    /// The newest data, which is read from memory because it may not be in stripes on disk yet.
    tail: Arc<InMemorySegmentTails>,
    /// Compresses and encrypts file data, and decodes it again.
    coder: FileDataCodec,
    settings: Mutex<VolumeSettings>,
    urgent_waiters: ThreadsBlockedByRateLimitedJobs,
    task_failures: Arc<BackgroundTaskFailures>,
    permit: StoreWriteGate,
    schedule: Arc<BackgroundWorkSchedule>,
    metadata: MetadataStore,
}

/// An open store, through which the upper layers read, write and maintain it.
pub(crate) struct Volume {
    core: Arc<SharedVolumeState>,
    ledger: Arc<SpaceLedger>,
    surveyor: Arc<HealthChecker>,
    commits: Arc<Committer>,
    checkpoints: Arc<Checkpointer>,
    compactor: Arc<Compactor>,
    membership: DiskMembershipManager,
    read_ahead: ReadAhead,
    small_writes: Mutex<SmallWriteCounts>,
    repair_locks: SegmentRepairLocks,
    /// Keeps two calls of `fallocate` from being promised the same space.
    fallocate_lock: Mutex<(), rank::Fallocate>,
    /// How many directory entries the walks for changes of policy have visited.
    policy_walk_entries: AtomicU64,
    snapshot_bytes: Mutex<Option<SnapshotBytesMeasurement>>,
    /// The totals of the requests that the mount has served.
    pub request_counters: IoCounters,
}

/// References to a volume's internal components, for tests in other modules that drive them step by
/// step.
#[cfg(test)]
pub(crate) struct VolumeComponentRefs<'a> {
    pub metadata: &'a MetadataStore,
    pub schedule: &'a BackgroundWorkSchedule,
    pub ledger: &'a SpaceLedger,
    pub surveyor: &'a HealthChecker,
    pub commits: &'a Committer,
    pub checkpoints: &'a Checkpointer,
    pub membership: &'a DiskMembershipManager,
}

impl Volume {
    /// Builds a volume and its components on top of the shared state `core`. Each component is
    /// given only those built before it, so their dependencies have no cycles.
    fn from_shared_state(core: SharedVolumeState) -> Self {
        let core = Arc::new(core);
        let ledger = Arc::new(SpaceLedger::new(&core));
        let surveyor = Arc::new(HealthChecker::new(&core));
        let commits = Arc::new(Committer::new(&core, &ledger));
        let checkpoints = Arc::new(Checkpointer::new(&core, &ledger, &commits));
        let compactor = Arc::new(Compactor::new(&core, &ledger, &commits, &checkpoints));
        let membership =
            DiskMembershipManager::new(&core, &ledger, &surveyor, &commits, &compactor);
        Self {
            core,
            ledger,
            surveyor,
            commits,
            checkpoints,
            compactor,
            membership,
            read_ahead: ReadAhead::default(),
            small_writes: Mutex::default(),
            repair_locks: SegmentRepairLocks::default(),
            fallocate_lock: Mutex::default(),
            policy_walk_entries: AtomicU64::default(),
            snapshot_bytes: Mutex::default(),
            request_counters: IoCounters::default(),
        }
    }

    #[cfg(test)]
    pub fn components_for_tests(&self) -> VolumeComponentRefs<'_> {
        VolumeComponentRefs {
            metadata: &self.core.metadata,
            schedule: &self.core.schedule,
            ledger: &self.ledger,
            surveyor: &self.surveyor,
            commits: &self.commits,
            checkpoints: &self.checkpoints,
            membership: &self.membership,
        }
    }

    /// Fails unless the store is open for writing and enough disks are in service for a commit.
    pub fn require_writable(&self) -> Result<()> {
        self.core.permit.require_open_with_enough_disks_to_commit()
    }

    /// Stops any background checkpoint or compaction at its next step, and keeps new ones from
    /// starting.
    pub fn stop_background_work(&self) {
        self.core.permit.stop_background_work();
    }

    /// Returns the record of which background tasks are currently failing.
    pub fn background_task_failures(&self) -> &Arc<BackgroundTaskFailures> {
        &self.core.task_failures
    }

    /// Returns the wakeup that is notified when
    /// [`Self::run_due_background_work`] should be called earlier than the
    /// delay that it last returned.
    pub fn background_work_wakeup(&self) -> &WakeupSignal {
        &self.core.schedule.wakeup
    }

    /// Returns how many file reads and writes users have made. Background work is not counted.
    pub fn user_io_request_count(&self) -> u64 {
        self.core.schedule.user_io_request_count()
    }

    pub fn is_read_only(&self) -> bool {
        self.core.permit.is_read_only()
    }

    pub fn env(&self) -> &RuntimeEnvironment {
        &self.core.env
    }

    pub fn store_id(&self) -> StoreId {
        self.core.shards.store
    }

    /// Returns the optional features of the on-disk format that are turned on in this store.
    pub fn format_features(&self) -> Features {
        self.core.journal.summary().features
    }

    pub fn is_encrypted(&self) -> bool {
        self.core.journal.encryption_keys().is_some()
    }

    /// Returns whether file and snapshot names may be logged. An encrypted store hides them.
    pub fn file_name_privacy_in_logs(&self) -> NameLoggingPolicy {
        if self.is_encrypted() {
            NameLoggingPolicy::NamesHidden
        } else {
            NameLoggingPolicy::NamesShown
        }
    }

    /// Returns the erasure code used for new data, and the shard that the code assigns to each
    /// column of a stripe.
    pub fn erasure_code_and_shards(&self) -> (Code, Vec<Shard>) {
        let pool = self.core.shards.pool();
        let layout = pool.current_layout();
        (layout.code.clone(), layout.shards.clone())
    }

    /// Returns the store's current member disks and erasure codes, with the rules for quorums and
    /// for placing segments on disks.
    pub fn disk_pool(&self) -> Arc<DiskPool> {
        self.core.shards.pool()
    }

    pub fn segment(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.core.segments.get(id)
    }

    /// Fails unless `feature` is turned on. `what` describes, for the error message, the thing that
    /// needs the feature.
    pub fn require_format_feature(&self, feature: Feature, what: &str) -> Result<()> {
        self.format_features().require(feature, what)
    }

    /// Returns a warning for each background task that is failing, including the disks' own tasks.
    pub fn background_task_warnings(&self) -> Vec<String> {
        let mut warnings = self.core.task_failures.warnings();
        for driver in self.core.shards.drivers() {
            warnings.extend(driver.background_task_warnings());
        }
        warnings.dedup();
        warnings
    }

    /// Returns the signal that wakes the thread that repairs the store automatically. It is
    /// notified when a disk leaves or enters service, or when a read finds damage or a segment that
    /// is short of redundancy.
    pub fn auto_repair_thread_wakeup(&self) -> &WakeupSignal {
        self.core.shards.heal_thread_wakeup()
    }

    /// Returns the wakeup that is notified when the write buffer has data for
    /// [`Self::flush_ready_buffered_writes`] to store.
    pub fn write_buffer_flush_wakeup(&self) -> &WakeupSignal {
        &self.core.metadata.buffer.wakeup
    }

    /// Returns the signal that wakes the thread that watches the disks. It is notified when a disk
    /// may have appeared or disappeared.
    pub fn disk_monitor_thread_wakeup(&self) -> &WakeupSignal {
        self.core.shards.disk_monitor_thread_wakeup()
    }

    /// Returns whether a thread is waiting for a lock or segment that a rate-limited job may hold.
    /// Such jobs must skip their pauses while this is true.
    pub fn is_any_thread_waiting_for_rate_limited_job(&self) -> bool {
        self.core.urgent_waiters.has_waiters()
    }
}
