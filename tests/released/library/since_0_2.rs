//! The public items that 0.2.0 added.

use std::io::Write;

use super::*;

is!(Adopt: Report + Default);
fields!(Adopt { folders: Vec<OsString>, into: Option<OsString>, dry_run: bool, rate:
    Option<NonZeroU64> } ..);

is!(AdoptReport: Report);
fields!(AdoptReport { verdict: Verdict, dry_run: bool, files: u64, bytes: u64, free_bytes: u64,
    renamed: Vec<RenamedFile>, skipped: Vec<Shortfall>, left: Vec<Shortfall>, obstacle:
    Option<String> } ..);

is!(CallTotals: Clone + Debug + Default + DeserializeOwned + PartialEq + Serialize);
fields!(CallTotals { requests: u64, bytes: u64, seconds: f64, requests_within_seconds: Vec<(f64,
    u64)> } ..);

variants!(Change { Parity { parity: usize } } _);

is!(Clear: Report + Default);
fields!(Clear { shard: Option<u16> } ..);

is!(ClearReport: Report);
fields!(ClearReport { verdict: Verdict, shards: Vec<u16> } ..);

variants!(CodeChoice { Parity { parity: usize, n: Option<usize>, seed: u64 } } _);

is!(DeleteSnapshots: Report);
fields!(DeleteSnapshots { names: Vec<OsString>, dry_run: bool } ..);
functions! { DeleteSnapshots:
    fn new(a: impl IntoIterator<Item = impl Into<OsString>>) -> DeleteSnapshots;
}

is!(DeleteSnapshotsReport: Report);
fields!(DeleteSnapshotsReport { snapshots: Vec<SnapshotReport>, freed_bytes: u64, dry_run: bool }
    ..);

is!(DiskIo: Clone + Debug + DeserializeOwned + PartialEq + Serialize);
fields!(DiskIo { shard: u16, path: Option<String>, totals: IoTotals, oldest_call_seconds: f64 } ..);

variants!(DiskState { Full } _);

fields!(DiskStatus { device: Option<String>, rebuilding: bool } ..);

is!(Durability: Clone + Copy + Debug + PartialEq + Serialize);
fields!(
    Durability {
        rebuild_seconds: f64,
        yearly_loss_chance: f64
    }..
);

is!(FailureModel: Clone + Copy + Debug + PartialEq + Serialize);
fields!(
    FailureModel {
        failure_rate: f64,
        speed: NonZeroU64
    }..
);
functions! { FailureModel:
    fn estimate(a: &FailureModel, b: &lrc::Code, c: &[u64]) -> Durability;
}

functions! { Fit:
    fn for_parity(a: &[u64], b: usize, c: Option<usize>) -> Result<Fit>;
}

is!(FolderList: Report);
fields!(FolderList { folders: Vec<FolderPolicy> } ..);

is!(FolderPolicy: Report);
fields!(FolderPolicy { path: String, used_bytes: u64, quota_bytes: Option<u64>, compression:
    Option<String>, snapshots: bool, counting: bool } ..);

is!(ImportReport: Report);
fields!(ImportReport { status: StatusReport, unrestored_commands: Vec<String> } ..);

fields!(InitReport { software_encryption_speed: Option<u64> } ..);

is!(IoReport: Clone + Debug + DeserializeOwned + PartialEq + Serialize);
fields!(IoReport { seconds: f64, mount: Option<IoTotals>, disks: Vec<DiskIo> } ..);

is!(IoTotals: Clone + Debug + Default + DeserializeOwned + PartialEq + Serialize);
fields!(
    IoTotals {
        read: CallTotals,
        write: CallTotals,
        sync: CallTotals,
        other: CallTotals
    }..
);

fields!(LastScrub { damaged_bytes: Option<u64>, repaired_bytes: Option<u64>, found_lost_data: bool }
    ..);

fields!(ListedSnapshot { with_older_bytes: Option<u64>, written_bytes: Option<u64>,
    needed_for_replication: bool } ..);

fields!(
    Progress {
        done_files: u64,
        total_files: u64
    }..
);

is!(PromoteReport: Report);
fields!(
    PromoteReport {
        snapshot: SnapshotReport,
        needs_new_mount: bool
    }..
);

is!(Quota: Report + Copy);
variants!(Quota { Unlimited, Bytes { 0: u64 } } _);

is!(Receive: Report + Default);
fields!(Receive { force: bool }..);

is!(ReceiveReport: Report);
fields!(ReceiveReport { received: Vec<SnapshotReport>, left_out_files: u64, loses_encryption: bool,
    has_replied: bool } ..);

is!(RenamedFile: Report);
fields!(
    RenamedFile {
        from: String,
        to: String
    }..
);

fields!(Replace { dry_run: bool }..);

fields!(
    ReplaceReport {
        dry_run: bool,
        shard_bytes: u64
    }..
);

is!(ReplicaStatus: Report);
fields!(ReplicaStatus { store_id: String, destination: String, last_transfer: Option<i64>, behind:
    bool, failure: Option<String> } ..);

is!(Replicate: Clone + Debug);
fields!(Replicate { destination: OsString, remote_shell: OsString, force: bool, rate:
    Option<NonZeroU64>, destination_passphrase: Passphrase } ..);
functions! { Replicate:
    fn new(a: impl Into<OsString>) -> Replicate;
}

fields!(Reshape { n: Option<usize> } ..);

is!(Restore: Report);
fields!(
    Restore {
        snapshot: OsString,
        path: OsString
    }..
);
functions! { Restore:
    fn new(a: impl Into<OsString>, b: impl Into<OsString>) -> Restore;
}

is!(RestoreReport: Report);
fields!(RestoreReport { snapshot: SnapshotReport, path: String, safety_snapshot: Option<String>,
    restored_files: u64, removed_files: u64, left_alone: Vec<String>, not_restored: Vec<Shortfall> }
    ..);

is!(RollbackReport: Report);
fields!(RollbackReport { snapshot: SnapshotReport, left_alone: Vec<String>, not_restored:
    Vec<Shortfall> } ..);

is!(SendReport: Report);
fields!(SendReport { sent: Vec<SnapshotReport>, sent_bytes: u64, left_out: Vec<String>,
    loses_encryption: bool } ..);

is!(SendSnapshot: Report);
fields!(SendSnapshot { name: OsString, from: Option<OsString>, rate: Option<NonZeroU64> } ..);
functions! { SendSnapshot:
    fn new(a: impl Into<OsString>) -> SendSnapshot;
}

is!(SetPolicy: Report);
fields!(SetPolicy { path: OsString, quota: Option<Quota>, compression: Option<String>, snapshots:
    Option<bool> } ..);
functions! { SetPolicy:
    fn new(a: impl Into<OsString>) -> SetPolicy;
}

is!(SettingsChangeReport: Report);
fields!(SettingsChangeReport { changed: Vec<String>, warnings: Vec<String> } ..);

fields!(
    SnapshotList {
        nameless_snapshots: usize
    }..
);

fields!(SnapshotReport { held: bool }..);

is!(SnapshotSchedule: Report + Copy + Default);
fields!(
    SnapshotSchedule {
        hourly: u32,
        daily: u32,
        weekly: u32,
        monthly: u32
    }..
);

is!(SourceStatus: Report);
fields!(SourceStatus { store_id: String, snapshot: SnapshotReport, last_transfer: Option<i64>,
    behind: bool, transfer_unfinished: bool } ..);

is!(Status: Report + Default);
fields!(Status { is_quick: bool, max_lost_files: Option<usize> } ..);

fields!(StatusReport { warnings: Vec<String>, folders: Vec<FolderPolicy>, source:
    Option<SourceStatus>, replicas: Vec<ReplicaStatus>, schedule: SnapshotSchedule, on_event:
    Option<String>, on_health_change: Option<String> } ..);

functions! { Store:
    fn set_policy(a: &Store, b: &SetPolicy, c: &mut dyn Observer) -> Result<FolderPolicy>;
    fn unset_policy(a: &Store, b: &Path, c: &mut dyn Observer) -> Result<UnsetPolicyReport>;
    fn folders(a: &Store, b: &mut dyn Observer) -> Result<FolderList>;
    fn replicate(a: &Store, b: &Replicate, c: &mut dyn Observer) -> Result<SendReport>;
    fn verify_replica(a: &Store, b: &Replicate, c: &mut dyn Observer) -> Result<VerifyReport>;
    fn forget_replica(a: &Store, b: &OsStr, c: &mut dyn Observer) -> Result<()>;
    fn send(a: &Store, b: &SendSnapshot, c: impl Write + Send + 'static, d: &mut dyn Observer) ->
        Result<SendReport>;
    fn receive(a: &Store, b: &Receive, c: impl Read + Send + 'static, d: impl Write + Send +
        'static, e: &mut dyn Observer) -> Result<ReceiveReport>;
    fn promote(a: &Store, b: &mut dyn Observer) -> Result<PromoteReport>;
    fn settings(a: &Store) -> Result<StoreSettings>;
    fn set(a: &Store, b: &[(&str, &str)], c: &mut dyn Observer) -> Result<SettingsChangeReport>;
    fn reload(a: &Store, b: &mut dyn Observer) -> Result<SettingsChangeReport>;
    fn test_alert(a: &Store, b: &mut dyn Observer) -> Result<TestAlertReport>;
    fn delete_snapshots(a: &Store, b: &DeleteSnapshots, c: &mut dyn Observer) ->
        Result<DeleteSnapshotsReport>;
    fn hold_snapshot(a: &Store, b: &OsStr, c: &mut dyn Observer) -> Result<SnapshotReport>;
    fn release_snapshot(a: &Store, b: &OsStr, c: &mut dyn Observer) -> Result<SnapshotReport>;
    fn restore(a: &Store, b: &Restore, c: &mut dyn Observer) -> Result<RestoreReport>;
    fn rollback_with_report(a: &Store, b: &OsStr, c: &mut dyn Observer) -> Result<RollbackReport>;
    fn status_with(a: &Store, b: &Status, c: &mut dyn Observer) -> Result<StatusReport>;
    fn io_totals(a: &Store, b: &mut dyn Observer) -> Result<IoReport>;
    fn clear(a: &Store, b: &Clear, c: &mut dyn Observer) -> Result<ClearReport>;
    fn import_with_report(a: impl AsRef<Path>, b: &[PathBuf], c: Passphrase) ->
        Result<ImportReport>;
    fn adopt(a: &Store, b: &Adopt, c: &mut dyn Observer) -> Result<AdoptReport>;
    fn force_unmount(a: &Store, b: &mut dyn Observer) -> Result<UnmountReport>;
}

is!(StoreSettings: Clone + Debug + Eq + PartialEq);
functions! { StoreSettings:
    fn values(a: &StoreSettings) -> Vec<(&str, String)>;
    fn select(a: StoreSettings, b: &str) -> Result<StoreSettings>;
}

fields!(
    StoreSpace {
        snapshot_bytes: u64,
        reserved_bytes: u64
    }..
);

is!(TestAlertReport: Report);
fields!(TestAlertReport { setting: String }..);

is!(UnsetPolicyReport: Report);
fields!(
    UnsetPolicyReport {
        path: String,
        had_policy: bool
    }..
);

fields!(
    Verdict {
        lost_file_count: u64
    }..
);

is!(VerifyReport: Report);
fields!(VerifyReport { snapshot: SnapshotReport, compared_files: u64, differing: Vec<String> } ..);
