//! The `status` command, which reports the health of the store and of each disk.
//!
//! Each run surveys the disks afresh, and writes nothing to them. If the store is not healthy, it
//! wakes the background threads that put disks back in service and repair data, since the survey
//! may have found something that they have not noticed yet.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    Command, FolderPolicy, Heal, Health, JobKind, MaintenanceJob, OpenStore, Progress,
    ReplicaStatus, SourceStatus, Verdict, text, warnings,
};
use crate::disk::BucketTraffic;
use crate::disk::group_by_shared_drives;
use crate::disk::mount_table::read_mounts;
use crate::error::Result;
use crate::format::roster::StoreTopology;
use crate::format::upkeep::{ScrubFindings, ScrubFindingsKey, ScrubKey, ScrubStartAndEnd};
use crate::lrc::CodeFile;
use crate::metadata::MetadataLookup;
use crate::pool::BytesPerShard;
use crate::settings::Settings;
use crate::shards::Repairs;
use crate::volume::{DiskCondition, DiskHealthReport, RepairTotals, StoreAccessMode, Volume};

/// A request for the status of the store and its disks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// If set, a mounted store reuses the last listing of each disk's data files instead of listing
    /// them again. It then reports a data file that was deleted from a disk only after a read, a
    /// scrub or a full status has noticed that.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_quick: bool,
    /// If given, the report names at most this many of the lost files, each by one path. That is
    /// much quicker than finding every path when many files are lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_lost_files: Option<usize>,
}

/// The status of a store and its disks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StatusReport {
    /// The store's health, with any lost files and advice.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// The path of the store's own folder, which holds `lrcfs.toml`.
    pub store: String,
    /// The store's unique id, which is also written on each of its disks to identify them.
    pub store_id: String,
    /// The names of the optional on-disk format features that are turned on. A store in the
    /// original format (version 1) has none.
    #[serde(default)]
    pub features: Vec<String>,
    /// Where and how the store is mounted. `None` if it is not mounted.
    pub mount: Option<MountStatus>,
    /// Why a mounted store has stopped accepting writes. `None` if it has not.
    pub failure: Option<String>,
    /// Problems that need attention although they do not affect the health, such as a background
    /// task that keeps failing or a mistake in `lrcfs.toml`.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The shard numbers in each local repair group of the erasure code. Empty if the store is a
    /// pool: one whose segments do not all use the same disks, so that the groups vary.
    pub groups: Vec<Vec<u16>>,
    /// How many more whole failure domains (sets of disks that can fail together) can be lost
    /// without losing data. `None` if too many disks have failed already.
    #[serde(default)]
    pub domain_margin: Option<usize>,
    /// The status of each disk, in order of shard number.
    pub disks: Vec<DiskStatus>,
    /// Each set of shards whose disks share a filesystem or physical drive, and so would fail
    /// together.
    pub shared_devices: Vec<Vec<u16>>,
    /// The store's total, used and free space.
    pub space: StoreSpace,
    /// The number of snapshots.
    #[serde(default)]
    pub snapshots: usize,
    /// The folders that have a policy, sorted by path.
    #[serde(default)]
    pub folders: Vec<FolderPolicy>,
    /// If the store is a replica, its source and its last transfer.
    #[serde(default)]
    pub source: Option<SourceStatus>,
    /// The stores that this one replicates to.
    #[serde(default)]
    pub replicas: Vec<ReplicaStatus>,
    /// How many scheduled snapshots of each kind are kept.
    #[serde(default)]
    pub schedule: SnapshotSchedule,
    /// The command that is set to run for every event, if any.
    #[serde(default)]
    pub on_event: Option<String>,
    /// The command that is set to run when the health changes, if any.
    #[serde(default)]
    pub on_health_change: Option<String>,
    /// The compression applied to new data: `off`, `zstd`, or `zstd` with a level, as in `zstd-9`.
    #[serde(default)]
    pub compression: String,
    /// The size of all data in files and snapshots before compression. Data that cloned files share
    /// is counted once for each clone.
    #[serde(default)]
    pub uncompressed_bytes: u64,
    /// The size after compression of the data counted in `uncompressed_bytes`.
    #[serde(default)]
    pub compressed_bytes: u64,
    /// Whether the store is encrypted, and so needs a passphrase to be opened.
    #[serde(default)]
    pub encrypted: bool,
    /// The number of segments (units of stored data) that have less than their full redundancy.
    pub weak_segments: usize,
    /// The progress of each long-running command or background repair that is under way.
    pub work: Vec<Progress>,
    /// When the last complete scrub ran. `None` if no scrub has verified everything yet.
    pub last_scrub: Option<LastScrub>,
    /// Whether a scrub has started but not finished: it is running, or was interrupted.
    pub scrub_unfinished: bool,
    /// How much missing or damaged data has been reconstructed from other disks since the store was
    /// opened.
    #[serde(default)]
    pub repairs: Repairs,
    /// Whether a change of erasure code (`grow`, `shrink` or `reshape`) has started but not
    /// finished.
    pub reshape_unfinished: bool,
    /// The erasure code that is used for new data.
    pub code: CodeFile,
}

/// How many hourly, daily, weekly and monthly snapshots a mounted store takes and keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct SnapshotSchedule {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
}

/// Where and how a store is mounted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MountStatus {
    /// The path of the mount point.
    pub point: String,
    /// The mount's `heal` option, which says when damage is repaired automatically. `None` for a
    /// read-only mount.
    pub heal: Option<Heal>,
}

/// The status of one disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskStatus {
    /// The number of the shard that the disk holds.
    pub shard: u16,
    /// The disk's folder as written in `lrcfs.toml`. `None` if it is not known.
    pub path: Option<String>,
    /// What the filesystem that holds the disk's folder is mounted from, such as `/dev/sdb1`.
    /// `None` for a bucket, and for a disk that is absent.
    #[serde(default)]
    pub device: Option<String>,
    /// Whether a command or background repair is restoring what the disk lacks.
    #[serde(default)]
    pub rebuilding: bool,
    /// The disk's failure domain, if it has one: a name shared by disks that can fail together.
    #[serde(default)]
    pub domain: Option<String>,
    /// Whether a removal of this disk has started but not finished.
    #[serde(default)]
    pub leaving: bool,
    /// The bytes of data and parity that the disk should hold.
    #[serde(default)]
    pub used_bytes: u64,
    /// What is wrong with the disk, if anything.
    pub state: DiskState,
    /// A further explanation of `state`, such as an error message.
    pub detail: Option<String>,
    /// The bytes that the disk should hold but lacks.
    pub missing_bytes: u64,
    /// The size in bytes of the filesystem that holds the disk's folder, if that is known.
    pub total_bytes: Option<u64>,
    /// The free bytes on the filesystem that holds the disk's folder, if that is known.
    pub free_bytes: Option<u64>,
    /// The number of reads from the disk that failed.
    pub read_errors: u64,
    /// The number of writes and syncs to the disk that failed.
    pub write_errors: u64,
    /// The number of blocks read from the disk that failed their checksum.
    pub checksum_errors: u64,
    /// If the disk is a bucket in an object store, the requests made to it since the store was
    /// opened. `None` for a folder.
    #[serde(default)]
    pub bucket: Option<BucketTraffic>,
}

/// What is wrong with a disk, if anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DiskState {
    /// The disk has no known problem.
    Ok,
    /// The disk is present, but lacks some metadata or data that it should hold.
    Stale,
    /// Some of what the disk holds is known to be corrupt.
    Damaged,
    /// The disk's folder is gone or empty.
    Missing,
    /// The disk's folder holds something other than this shard. The store does not touch it.
    Foreign,
    /// The disk returned an error or denied permission, and is out of service.
    Failed,
    /// I/O calls to the disk hang.
    NotAnswering,
    /// The user took the disk offline, and the store does not touch it.
    Offline,
    /// The disk has too little free space to be written to. It is still read from.
    Full,
}

impl fmt::Display for DiskState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::Stale => "stale",
            Self::Damaged => "damaged",
            Self::Missing => "missing",
            Self::Foreign => "foreign",
            Self::Failed => "failed",
            Self::NotAnswering => "not answering",
            Self::Offline => "offline",
            Self::Full => "full",
        })
    }
}

/// A store's total, used and free space. All sizes count file data as it is stored, after
/// compression and without parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoreSpace {
    /// The total bytes of file data that the disks could hold.
    pub total_bytes: u64,
    /// The bytes that files and snapshots use now. Data that several of them share counts once.
    pub live_bytes: u64,
    /// The part of `live_bytes` that only snapshots use, which deleting all of them would free.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// The bytes that programs have reserved with `fallocate`, and not written yet. They are in
    /// neither `live_bytes` nor `free_bytes`.
    #[serde(default)]
    pub reserved_bytes: u64,
    /// The bytes of deleted or overwritten data that are still on the disks, until compaction frees
    /// them.
    pub reclaimable_bytes: u64,
    /// The bytes that can still be written, including `reclaimable_bytes`.
    pub free_bytes: u64,
    /// The space that is free on some disks but cannot be used, because data must be spread over
    /// several disks and the others would be full.
    #[serde(default)]
    pub stranded_bytes: u64,
    /// How many bytes of the unusable free space (`stranded_bytes`) would become usable if the data
    /// were spread evenly with a [`Balance`](crate::Balance).
    #[serde(default)]
    pub unbalanced_bytes: u64,
    /// The size of disk to add that would make the most of the unusable free space
    /// (`stranded_bytes`) usable, beyond what rebalancing the data would. `None` if no disk would
    /// help.
    #[serde(default)]
    pub next_disk: Option<NextDisk>,
}

/// A suggestion for a disk to add, so that free space on the existing disks becomes usable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NextDisk {
    /// The suggested disk size in bytes. A larger disk would make no more of the existing free
    /// space usable.
    pub size_bytes: u64,
    /// How many more bytes of file data the store could hold, if the disk were added in a failure
    /// domain of its own and the data were then rebalanced.
    pub gain_bytes: u64,
}

impl StoreSpace {
    pub(super) fn from_volume(volume: &Volume) -> Self {
        let space = volume.capacity_and_usage();
        let forecast = volume.capacity_forecast();
        Self {
            total_bytes: space.total,
            live_bytes: space.live,
            // The other figures are still of use if the index cannot be read.
            snapshot_bytes: volume.recent_snapshot_bytes().unwrap_or(0),
            reserved_bytes: space.reserved,
            reclaimable_bytes: space.reclaimable,
            free_bytes: space.free,
            stranded_bytes: space.stranded,
            unbalanced_bytes: forecast.gain_from_balancing.min(space.stranded),
            next_disk: forecast
                .best_disk_to_add
                .map(|(size_bytes, gain_bytes)| NextDisk {
                    size_bytes,
                    gain_bytes,
                }),
        }
    }
}

/// When the last complete scrub started and ended, in seconds since 1970, and what it found. It may
/// have been interrupted and resumed in between.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LastScrub {
    /// When the scrub started. All data has been verified at some point since then.
    pub started: i64,
    /// When the scrub finished.
    pub ended: i64,
    /// The bytes that the scrub found missing or corrupt. `None` if an older release ran it.
    #[serde(default)]
    pub damaged_bytes: Option<u64>,
    /// The bytes that the scrub repaired. `None` if an older release ran it.
    #[serde(default)]
    pub repaired_bytes: Option<u64>,
    /// Whether the scrub found data that it could not repair.
    #[serde(default)]
    pub found_lost_data: bool,
}

impl Command for Status {
    type Report = StatusReport;

    fn required_store_access(&self) -> StoreAccessMode {
        StoreAccessMode::ReadOnly
    }

    fn run(&self, job: &mut MaintenanceJob<'_>) -> Result<StatusReport> {
        let store = job.store;
        let volume = &job.store.volume;
        let survey = if self.is_quick {
            volume.check_health_from_cached_dir_listings()?
        } else {
            volume.check_health()?
        };
        let verdict = Verdict::assess_health_naming_at_most(
            store,
            &survey,
            &RepairTotals::default(),
            self.max_lost_files,
        )?;
        if verdict.health != Health::Healthy {
            volume.disk_monitor_thread_wakeup().notify();
            // A quick status exists to avoid listing every disk's files, so it does not wake the
            // background repair thread, which would list them.
            if !self.is_quick {
                volume.auto_repair_thread_wakeup().notify();
            }
        }
        let (code, shards) = volume.erasure_code_and_shards();
        let shard_numbers =
            |group: &Vec<usize>| group.iter().map(|&position| shards[position].0).collect();
        let scrubs = volume
            .metadata_view()
            .get(&ScrubKey {})?
            .unwrap_or_default();
        let pool = volume.disk_pool();
        let bytes_per_shard = volume.segment_bytes_per_shard();
        let groups = code
            .groups()
            .iter()
            .filter(|_| !pool.chooses_disks_per_segment());
        let work = store.running_jobs_progress();
        let is_healing = work
            .iter()
            .any(|progress| progress.work == JobKind::BACKGROUND_REPAIR.name);
        let mounts = read_mounts();
        let disk_status = |disk: &DiskHealthReport| DiskStatus {
            device: (disk.space.filter(|_| disk.condition.is_present()))
                .and_then(|space| space.backing.mount_source(&mounts))
                .map(text::path_to_escaped_string),
            rebuilding: matches!(
                disk.condition,
                DiskCondition::Stale | DiskCondition::Damaged
            ) && (is_healing || store.rebuild_claims.is_claimed(disk.shard)),
            ..DiskStatus::from_survey(disk, &pool.roster, &bytes_per_shard)
        };
        let settings = store.settings.get();
        let findings = volume
            .metadata_view()
            .get(&ScrubFindingsKey {})?
            .unwrap_or_default();
        let [uncompressed_bytes, saved] = volume
            .metadata_view()
            .logical_bytes_and_compression_savings()?;
        Ok(StatusReport {
            domain_margin: verdict.failure_margin.and(survey.domain_margin),
            verdict,
            store: text::path_to_escaped_string(&store.path),
            store_id: volume.store_id().to_string(),
            features: volume.format_features().into(),
            compression: volume.compression().to_string(),
            uncompressed_bytes,
            compressed_bytes: uncompressed_bytes.saturating_sub(saved),
            encrypted: volume.is_encrypted(),
            mount: MountStatus::from_store(store),
            failure: survey.failure.as_ref().map(ToString::to_string),
            warnings: warnings::for_status(store, &survey.disks),
            groups: groups.map(shard_numbers).collect(),
            disks: survey.disks.iter().map(disk_status).collect(),
            shared_devices: shards_sharing_devices(&survey.disks),
            space: StoreSpace::from_volume(volume),
            snapshots: volume.snapshots()?.len(),
            folders: FolderPolicy::all_in(store)?,
            source: SourceStatus::of(store)?,
            replicas: ReplicaStatus::all_of(store)?,
            weak_segments: survey.degraded.len(),
            work,
            schedule: SnapshotSchedule::from_settings(&settings),
            on_event: settings.alerts.on_event,
            on_health_change: settings.alerts.on_health_change,
            last_scrub: scrubs.last_full.map(|span| LastScrub::new(span, &findings)),
            reshape_unfinished: volume.is_changing_erasure_code(),
            scrub_unfinished: scrubs.unfinished.is_some(),
            repairs: volume.stripe_repair_counts(),
            code: code.to_file(),
        })
    }
}

impl StatusReport {
    /// Returns whether the report has the schedule and `on_health_change` of `settings`.
    pub(crate) fn shows_settings(&self, settings: &Settings) -> bool {
        self.schedule == SnapshotSchedule::from_settings(settings)
            && self.on_health_change == settings.alerts.on_health_change
    }

    /// Gives the report the schedule and `on_health_change` of `settings`.
    pub(crate) fn set_settings(&mut self, settings: &Settings) {
        self.schedule = SnapshotSchedule::from_settings(settings);
        self.on_health_change
            .clone_from(&settings.alerts.on_health_change);
    }
}

impl SnapshotSchedule {
    fn from_settings(settings: &Settings) -> Self {
        let [hourly, daily, weekly, monthly] = settings.snapshots.0;
        Self {
            hourly,
            daily,
            weekly,
            monthly,
        }
    }
}

impl LastScrub {
    /// Describes the scrub that ran during `span`. `findings` may hold what it found.
    fn new(span: ScrubStartAndEnd, findings: &[ScrubFindings]) -> Self {
        let findings = findings
            .iter()
            .find(|findings| findings.started == span.started);
        Self {
            started: span.started.seconds,
            ended: span.ended.seconds,
            damaged_bytes: findings.map(|findings| findings.damaged_bytes),
            repaired_bytes: findings.map(|findings| findings.repaired_bytes),
            found_lost_data: findings.is_some_and(|findings| findings.found_lost_data),
        }
    }
}

impl MountStatus {
    /// Describes the store's mount, or returns `None` if it is not mounted.
    fn from_store(store: &OpenStore) -> Option<Self> {
        let point = text::path_to_escaped_string(store.mount_point.get()?);
        let heal = store.settings.heal();
        Some(Self { point, heal })
    }
}

impl DiskStatus {
    fn from_survey(
        disk: &DiskHealthReport,
        roster: &StoreTopology,
        bytes_per_shard: &BytesPerShard,
    ) -> Self {
        let (state, detail) = match &disk.condition {
            DiskCondition::Healthy => (DiskState::Ok, None),
            DiskCondition::Stale => (DiskState::Stale, None),
            DiskCondition::Full => (DiskState::Full, None),
            DiskCondition::Damaged => (DiskState::Damaged, None),
            DiskCondition::Missing { recreatable: true } => (DiskState::Missing, None),
            DiskCondition::Missing { recreatable: false } => {
                let detail = match disk.location {
                    Some(_) => "the filesystem that held it is not mounted",
                    None => "none of the disks in lrcfs.toml holds this shard",
                };
                (DiskState::Missing, Some(detail.to_owned()))
            }
            DiskCondition::Foreign(why) => (DiskState::Foreign, Some(why.clone())),
            DiskCondition::Failed(why) => (DiskState::Failed, Some(why.clone())),
            DiskCondition::Denied => (DiskState::Failed, Some("Permission denied".to_owned())),
            DiskCondition::Offline => (DiskState::Offline, None),
            DiskCondition::NotAnswering => (DiskState::NotAnswering, None),
        };
        Self {
            shard: disk.shard.0,
            path: disk
                .location
                .as_ref()
                .map(|location| text::path_to_escaped_string(location.as_path_or_url())),
            device: None,
            rebuilding: false,
            domain: roster.failure_domain(disk.shard),
            leaving: roster.shards_being_removed().contains(&disk.shard),
            used_bytes: bytes_per_shard.get(&disk.shard).copied().unwrap_or(0),
            state,
            detail,
            missing_bytes: disk.missing_bytes,
            total_bytes: disk.space.map(|space| space.total),
            free_bytes: disk.space.map(|space| space.free),
            read_errors: disk.errors.read,
            write_errors: disk.errors.write,
            checksum_errors: disk.errors.checksum,
            bucket: disk.traffic,
        }
    }
}

/// Returns each set of shards whose disks are on the same filesystem or physical drive.
pub(super) fn shards_sharing_devices(disks: &[DiskHealthReport]) -> Vec<Vec<u16>> {
    let backing = |disk: &DiskHealthReport| Some((disk.shard.0, disk.space?.backing));
    group_by_shared_drives(disks.iter().filter_map(backing))
}
