//! Every public item that was released, with its type. This compiles only while each is still so.
//!
//! Lines are added when the library grows, and never changed or taken out.

#![allow(dead_code, reason = "nothing here is run")]

use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ffi::OsStr;
use std::ffi::OsString;
use std::fmt::Debug;
use std::fmt::Display;
use std::hash::Hash;
use std::io::Read;
use std::io::Seek;
use std::num::NonZeroU64;
use std::ops::BitAnd;
use std::ops::BitAndAssign;
use std::ops::BitOr;
use std::ops::BitOrAssign;
use std::ops::Sub;
use std::ops::SubAssign;
use std::panic::RefUnwindSafe;
use std::panic::UnwindSafe;
use std::path::Path;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use lrcfs::*;

trait Shared: Send + Sync + UnwindSafe + RefUnwindSafe {}
impl<T: Send + Sync + UnwindSafe + RefUnwindSafe> Shared for T {}
trait Plain: Shared + Clone + Debug + Eq {}
impl<T: Shared + Clone + Debug + Eq> Plain for T {}
trait Report: Plain + Serialize + DeserializeOwned {}
impl<T: Plain + Serialize + DeserializeOwned> Report for T {}

macro_rules! is {
    ($kind:ty: $($bounds:tt)*) => {
        const _: () = {
            const fn has<T: $($bounds)*>() {}
            has::<$kind>()
        };
    };
}

/// Without the closing `..`, a struct may gain no field.
macro_rules! fields {
    ($($kind:ident)::+ { $($field:ident: $of:ty),* } $($rest:tt)?) => {
        const _: fn($($kind)::+) = |$($kind)::+ { $($field,)* $($rest)? }| {
            $(let _: $of = $field;)*
        };
    };
}

/// Without the closing `_`, an enum may gain no variant.
macro_rules! variants {
    ($kind:path { $($name:ident $({ $($field:tt: $of:ty),* })?),* } $($rest:tt)?) => {
        const _: fn(&$kind) = |instance| {
            type Kind = $kind;
            match instance {
                $(Kind::$name { .. } => {})*
                $($rest => {})?
            }
            $($($(if let Kind::$name { $field: value, .. } = instance {
                let _: &$of = value;
            })*)?)*
        };
    };
}

macro_rules! functions {
    ($owner:path: $(fn $name:ident($($argument:ident: $of:ty),*) -> $out:ty;)*) => {
        const _: () = {
            use $owner as Owner;
            $(fn $name($($argument: $of),*) -> $out {
                Owner::$name($($argument),*)
            })*
        };
    };
}

is!(lrc::Code: Clone + Debug + Eq + Send + Sync);
functions! { lrc::Code:
    fn build(a: lrc::Shape, b: u64) -> std::result::Result<lrc::Code, lrc::Error>;
    fn build_with(a: lrc::Shape, b: lrc::Method, c: u64) -> std::result::Result<lrc::Code,
        lrc::Error>;
    fn from_file(a: &lrc::CodeFile) -> std::result::Result<lrc::Code, lrc::Error>;
    fn to_file(a: &lrc::Code) -> lrc::CodeFile;
    fn shape(a: &lrc::Code) -> lrc::Shape;
    fn n(a: &lrc::Code) -> usize;
    fn k(a: &lrc::Code) -> usize;
    fn distance(a: &lrc::Code) -> usize;
    fn groups(a: &lrc::Code) -> &[Vec<usize>];
    fn data_positions(a: &lrc::Code) -> &[usize];
    fn parity_positions(a: &lrc::Code) -> &[usize];
    fn decodes(a: &lrc::Code, b: lrc::ShardSet) -> bool;
    fn margin(a: &lrc::Code, b: lrc::ShardSet) -> Option<usize>;
    fn encode(a: &lrc::Code, b: &[&[u8]], c: &mut [&mut [u8]]) -> ();
    fn plan(a: &lrc::Code, b: lrc::ShardSet, c: lrc::ShardSet) ->
        std::result::Result<Arc<lrc::RepairPlan>, lrc::Error>;
    fn outlook(a: &lrc::Code) -> lrc::Outlook;
    fn enlarge(a: &lrc::Code) -> std::result::Result<lrc::Code, lrc::Error>;
    fn puncture(a: &lrc::Code, b: usize) -> std::result::Result<lrc::Code, lrc::Error>;
}

is!(lrc::Method: Plain + Copy + Display + FromStr + Hash);
const _: &[lrc::Method] = lrc::Method::ALL;
variants!(lrc::Method { Random, Greedy, Algebraic } _);
functions! { lrc::Method:
    fn name(a: lrc::Method) -> &'static str;
}

is!(lrc::Error: Plain + Display + std::error::Error);
variants!(lrc::Error { NoCode { shape: lrc::Shape, reason: String, nearest: Vec<lrc::Shape> },
    FallsShort { shape: lrc::Shape, method: lrc::Method, promised: usize, reason: String },
    UnknownMethod { name: String }, NotFound { shape: lrc::Shape }, Invalid { field: &'static str,
    reason: String }, Malformed { reason: String }, Unverifiable { field: &'static str, losses:
    usize, shards: usize }, CannotEnlarge { shape: lrc::Shape, reason: String }, CannotPuncture {
    shard: usize, reason: String }, NoOdds { shape: lrc::Shape, reason: String }, Undecodable {
    wanted: lrc::ShardSet, present: lrc::ShardSet } } _);
functions! { lrc::Error:
    fn is_no_code(a: &lrc::Error) -> bool;
}

is!(lrc::CodeFile: Report);
fields!(lrc::CodeFile { n: usize, k: usize, r: usize, delta: usize, distance: usize, bound: usize,
    polynomial: u32, method: String, groups: Vec<Vec<usize>>, generator: Vec<Vec<u8>> } ..);
functions! { lrc::CodeFile:
    fn new(a: lrc::Shape, b: usize, c: Vec<Vec<usize>>, d: Vec<Vec<u8>>) -> lrc::CodeFile;
    fn parse(a: &[u8]) -> std::result::Result<lrc::CodeFile, lrc::Error>;
}

is!(lrc::Odds: Plain + Copy + Serialize);
fields!(
    lrc::Odds {
        trials: u64,
        reached: u64,
        field_bits: u32,
        distance: usize
    }..
);

is!(lrc::Outlook: Shared + Clone + Debug + Serialize);
fields!(lrc::Outlook { shape: lrc::Shape, group_sizes: Vec<usize>, usable: f64, always_survives:
    usize, larger_losses: Vec<lrc::Survival>, repair_reads: usize } ..);

is!(lrc::Survival: Plain + Copy + Serialize);
fields!(
    lrc::Survival {
        losses: usize,
        patterns: u64,
        survived: u64
    }..
);

is!(lrc::RepairPlan: Shared + Debug);
functions! { lrc::RepairPlan:
    fn sources(a: &lrc::RepairPlan) -> lrc::ShardSet;
    fn wanted(a: &lrc::RepairPlan) -> lrc::ShardSet;
    fn is_local(a: &lrc::RepairPlan) -> bool;
    fn apply(a: &lrc::RepairPlan, b: &[&[u8]], c: &mut [&mut [u8]]) -> ();
}

is!(lrc::Optimality: Plain + Copy + Display + Hash);
variants!(lrc::Optimality {
    Optimal,
    AlmostOptimal,
    Neither
});

is!(lrc::Shape: Plain + Copy + Default + Display + Hash + Serialize);
const _: lrc::Shape = lrc::Shape::DEFAULT;
fields!(lrc::Shape {
    n: usize,
    k: usize,
    r: usize,
    delta: usize
});
functions! { lrc::Shape:
    fn reed_solomon(a: lrc::Shape) -> lrc::Shape;
    fn worth_choosing(a: usize) -> std::result::Result<Vec<lrc::Shape>, lrc::Error>;
    fn bound(a: lrc::Shape) -> usize;
    fn promised_distance(a: lrc::Shape) -> std::result::Result<usize, lrc::Error>;
    fn optimality(a: lrc::Shape, b: usize) -> lrc::Optimality;
}

is!(lrc::Positions: Shared + Clone + Debug + ExactSizeIterator + Iterator);

is!(lrc::ShardSet: Plain + BitAnd + BitAndAssign + BitOr + BitOrAssign + Copy + Default + Display +
    FromIterator<usize> + Hash + IntoIterator + Sub + SubAssign);
const _: lrc::ShardSet = lrc::ShardSet::EMPTY;
functions! { lrc::ShardSet:
    fn all(a: usize) -> lrc::ShardSet;
    fn single(a: usize) -> lrc::ShardSet;
    fn from_bits(a: u64) -> lrc::ShardSet;
    fn bits(a: lrc::ShardSet) -> u64;
    fn contains(a: lrc::ShardSet, b: usize) -> bool;
    fn insert(a: &mut lrc::ShardSet, b: usize) -> ();
    fn remove(a: &mut lrc::ShardSet, b: usize) -> ();
    fn len(a: lrc::ShardSet) -> usize;
    fn is_empty(a: lrc::ShardSet) -> bool;
    fn is_subset(a: lrc::ShardSet, b: lrc::ShardSet) -> bool;
    fn iter(a: lrc::ShardSet) -> lrc::Positions;
}
const _: usize = lrc::MAX_SHARDS;
const _: &str = fuse::LOG;
const _: &str = fuse::OLDER_LOG;

is!(fuse::Options: Plain + Default + FromStr);
fields!(fuse::Options { create: bool, read_only: bool, heal: Option<Heal>, syncfs: bool, remount:
    bool, passphrase: Passphrase } ..);
functions! { fuse::Options:
    fn split(a: &str) -> impl Iterator<Item = &str>;
}

is!(fuse::Stop: Shared + Clone + Debug + Default);
functions! { fuse::Stop:
    fn new() -> fuse::Stop;
    fn request(a: &fuse::Stop) -> ();
}

is!(Compression: Plain + Copy + Default + Display + FromStr);
const _: Compression = Compression::OFF;
const _: Compression = Compression::ZSTD;

is!(FileKind: Plain + Copy);
variants!(FileKind { File, Directory, Symlink, Special } _);

is!(Metadata: Plain);
fields!(
    Metadata {
        kind: FileKind,
        inode: u64,
        size: u64,
        permissions: u32,
        uid: u32,
        gid: u32,
        modified: SystemTime
    }..
);

is!(Store: Shared + Debug);
functions! { Store:
    fn create_snapshot(a: &Store, b: &CreateSnapshot, c: &mut dyn Observer) ->
        Result<SnapshotReport>;
    fn snapshots(a: &Store, b: &mut dyn Observer) -> Result<SnapshotList>;
    fn diff(a: &Store, b: &Diff, c: &mut dyn Observer) -> Result<DiffReport>;
    fn delete_snapshot(a: &Store, b: &OsStr, c: &mut dyn Observer) -> Result<SnapshotReport>;
    fn rollback(a: &Store, b: &OsStr, c: &mut dyn Observer) -> Result<SnapshotReport>;
    fn init(a: impl AsRef<Path>, b: &Init) -> Result<InitReport>;
    fn open(a: impl AsRef<Path>) -> Result<Store>;
    fn with_passphrase(a: Store, b: Passphrase) -> Store;
    fn status(a: &Store, b: &mut dyn Observer) -> Result<StatusReport>;
    fn scrub(a: &Store, b: &Scrub, c: &mut dyn Observer) -> Result<ScrubReport>;
    fn rebuild(a: &Store, b: &Rebuild, c: &mut dyn Observer) -> Result<RebuildReport>;
    fn replace(a: &Store, b: &Replace, c: &mut dyn Observer) -> Result<ReplaceReport>;
    fn add(a: &Store, b: &Add, c: &mut dyn Observer) -> Result<AddReport>;
    fn balance(a: &Store, b: &Balance, c: &mut dyn Observer) -> Result<BalanceReport>;
    fn remove(a: &Store, b: &Remove, c: &mut dyn Observer) -> Result<RemoveReport>;
    fn offline(a: &Store, b: &Offline, c: &mut dyn Observer) -> Result<OfflineReport>;
    fn online(a: &Store, b: &Online, c: &mut dyn Observer) -> Result<OnlineReport>;
    fn reshape(a: &Store, b: &Reshape, c: &mut dyn Observer) -> Result<ReshapeReport>;
    fn import(a: impl AsRef<Path>, b: &[PathBuf]) -> Result<StatusReport>;
    fn import_with(a: impl AsRef<Path>, b: &[PathBuf], c: Passphrase) -> Result<StatusReport>;
    fn change_key(a: &Store, b: &Passphrase, c: &mut dyn Observer) -> Result<KeyReport>;
    fn extract(a: &Store, b: &Extract, c: &mut dyn Observer) -> Result<ExtractReport>;
    fn tree(a: &Store) -> Result<Tree>;
    fn locate(a: &Store, b: &Locate, c: &mut dyn Observer) -> Result<LocateReport>;
    fn compact(a: &Store, b: &Compact, c: &mut dyn Observer) -> Result<CompactReport>;
    fn upgrade(a: &Store, b: &Upgrade, c: &mut dyn Observer) -> Result<UpgradeReport>;
    fn unmount(a: &Store, b: &mut dyn Observer) -> Result<UnmountReport>;
}

is!(Tree: Debug + Send + Sync);
functions! { Tree:
    fn metadata(a: &Tree, b: impl AsRef<Path>) -> Result<Metadata>;
    fn list(a: &Tree, b: impl AsRef<Path>) -> Result<Vec<(OsString, Metadata)>>;
    fn file(a: &Tree, b: impl AsRef<Path>) -> Result<TreeFile<'_>>;
    fn read_link(a: &Tree, b: impl AsRef<Path>) -> Result<PathBuf>;
}

is!(TreeFile<'static>: Read + Seek + Send + Sync);

is!(UnmountReport: Report);
fields!(UnmountReport { mount_point: Option<String>, daemon_was_gone: bool } ..);

is!(Passphrase: Plain + Default);
functions! { Passphrase:
    fn in_file(a: impl Into<PathBuf>) -> Passphrase;
    fn given(a: impl Into<Vec<u8>>) -> Passphrase;
    fn typed() -> Passphrase;
}

is!(BucketTraffic: Report + Copy + Default);
fields!(
    BucketTraffic {
        gets: u64,
        puts: u64,
        lists: u64,
        deletes: u64,
        failures: u64,
        sent_bytes: u64,
        received_bytes: u64
    }..
);

is!(Error: Report + Display + From<lrc::Error> + std::error::Error);
functions! { Error:
    fn kind(a: &Error) -> ErrorKind;
    fn exit_code(a: &Error) -> u8;
}

is!(ErrorKind: Report + Copy);
variants!(ErrorKind { Usage, Refused, NotFound, InUse, Unsupported, ReadOnly, NoSpace, NoMajority,
    Lost, Damaged, Interrupted, Io } _);
const _: fn(std::result::Result<u8, Error>) -> Result<u8> = |result| result;

is!(ChangeKind: Report + Copy + Ord);
variants!(ChangeKind { Added, Modified, Removed, Renamed } _);

is!(Add: Report);
fields!(Add { folder: PathBuf, domain: Option<String> } ..);
functions! { Add:
    fn new(a: impl Into<PathBuf>) -> Add;
}

is!(AddReport: Report);
fields!(AddReport { verdict: Verdict, shard: Option<u16>, folder: String, shared_devices:
    Vec<Vec<u16>>, space: StoreSpace, obstacle: Option<String> } ..);

is!(Advice: Report);
fields!(
    Advice {
        reason: String,
        command: String
    }..
);

is!(Balance: Report + Default);
fields!(Balance { dry_run: bool, rate: Option<NonZeroU64> } ..);

is!(BalanceReport: Report);
fields!(BalanceReport { verdict: Verdict, traffic: Traffic, dry_run: bool, moved_pieces: u64,
    moved_bytes: u64, space: StoreSpace, obstacle: Option<String> } ..);

is!(Change: Report + Default);
variants!(Change { Resume, Grow { disk: Option<PathBuf> }, Shrink { shard: u16 }, Code { k:
    Option<usize>, r: Option<usize>, delta: Option<usize> } } _);

is!(CodeChoice: Plain + Default);
variants!(CodeChoice { Build { shape: lrc::Shape, seed: u64 }, File { 0: lrc::CodeFile }, ForDisks {
    seed: u64 } } _);

is!(Compact: Report + Default);
fields!(Compact { rate: Option<NonZeroU64>, recompress: bool } ..);

is!(CompactReport: Report);
fields!(CompactReport { verdict: Verdict, reclaimed_bytes: u64, reclaimable_bytes: u64, obstacle:
    Option<String> } ..);

is!(CreateSnapshot: Report + Default);
fields!(CreateSnapshot { name: Option<OsString> } ..);

is!(Diff: Report);
fields!(Diff { from: OsString, to: Option<OsString> } ..);
functions! { Diff:
    fn new(a: impl Into<OsString>) -> Diff;
}

is!(DiffReport: Report);
fields!(DiffReport { changes: Vec<PathChange> } ..);

is!(DiskState: Report + Copy + Display);
variants!(DiskState { Ok, Stale, Damaged, Missing, Foreign, Failed, NotAnswering, Offline } _);

is!(DiskStatus: Report);
fields!(DiskStatus { shard: u16, path: Option<String>, domain: Option<String>, leaving: bool,
    used_bytes: u64, state: DiskState, detail: Option<String>, missing_bytes: u64, total_bytes:
    Option<u64>, free_bytes: Option<u64>, read_errors: u64, write_errors: u64, checksum_errors: u64,
    bucket: Option<BucketTraffic> } ..);

is!(DiskTraffic: Report + Copy);
fields!(
    DiskTraffic {
        shard: u16,
        read_bytes: u64,
        damaged_bytes: u64,
        repaired_bytes: u64
    }..
);

is!(Extract: Report);
fields!(Extract { destination: OsString, snapshot: Option<OsString>, rate: Option<NonZeroU64> } ..);
functions! { Extract:
    fn new(a: impl Into<OsString>) -> Extract;
}

is!(ExtractReport: Report + Default);
fields!(ExtractReport { entries: u64, bytes: u64, lost_files: Vec<String>, failed: Vec<Shortfall>,
    incomplete: Vec<Shortfall>, owners_not_kept: u64, kept: u64 } ..);

is!(Heal: Report + Copy + Default + Display + FromStr);
variants!(Heal { Auto, Read, Off } _);

is!(Health: Report + Copy + Display + Ord);
variants!(Health {
    Healthy,
    Degraded,
    Lost
});
functions! { Health:
    fn exit_code(a: Health) -> u8;
}

is!(Init: Plain + Default);
fields!(Init { code: CodeChoice, disks: Vec<PathBuf>, domains: Vec<Option<String>>, compression:
    Compression, encryption: Option<Passphrase> } ..);

is!(InitReport: Report);
fields!(
    InitReport {
        status: StatusReport,
        promised_distance: usize
    }..
);

is!(KeyReport: Report);
fields!(KeyReport { verdict: Verdict, remnant: Option<String> } ..);

is!(LastScrub: Report + Copy);
fields!(
    LastScrub {
        started: i64,
        ended: i64
    }..
);

is!(ListedSnapshot: Report);
fields!(
    ListedSnapshot {
        snapshot: SnapshotReport,
        unique_bytes: u64
    }..
);

is!(Locate: Report);
fields!(
    Locate {
        path: OsString,
        offset: u64
    }..
);
functions! { Locate:
    fn new(a: impl Into<OsString>) -> Locate;
}

is!(LocateReport: Report);
fields!(LocateReport { path: String, size: u64, stripes: Vec<StripePart>, next_offset: Option<u64>,
    disks: Vec<ShardFolder> } ..);

is!(MountStatus: Report);
fields!(MountStatus { point: String, heal: Option<Heal> } ..);

is!(NextDisk: Report + Copy);
fields!(
    NextDisk {
        size_bytes: u64,
        gain_bytes: u64
    }..
);

struct Silent;
impl Observer for Silent {}
struct Watchful;
impl Observer for Watchful {
    fn progress(&mut self, _: &Progress) {}
    fn waiting(&mut self) {}
    fn should_stop(&mut self) -> bool {
        true
    }
}
is!((): Observer);

is!(Offline: Report);
fields!(Offline { shard: u16 }..);
functions! { Offline:
    fn new(a: u16) -> Offline;
}

is!(OfflineReport: Report);
fields!(
    OfflineReport {
        verdict: Verdict,
        shard: u16,
        folder: String
    }..
);

is!(Online: Report);
fields!(Online { shard: u16, folder: Option<PathBuf>, rate: Option<NonZeroU64> } ..);
functions! { Online:
    fn new(a: u16) -> Online;
}

is!(OnlineReport: Report);
fields!(OnlineReport { verdict: Verdict, traffic: Traffic, shard: u16, folder: String, obstacle:
    Option<String> } ..);

is!(PathChange: Report);
fields!(PathChange { change: ChangeKind, path: String, old_path: Option<String> } ..);

is!(Progress: Report);
fields!(Progress { work: String, done_bytes: u64, total_bytes: u64, seconds_left: Option<u64> } ..);

is!(Rebuild: Report + Default);
fields!(Rebuild { shard: Option<u16>, accept_loss: bool, force: bool, rate: Option<NonZeroU64> }
    ..);

is!(RebuildReport: Report);
fields!(RebuildReport { verdict: Verdict, traffic: Traffic, readmitted: Vec<u16>, removed_files:
    Vec<String>, obstacle: Option<String> } ..);

is!(Remove: Report);
fields!(Remove { shard: u16, dry_run: bool, rate: Option<NonZeroU64> } ..);
functions! { Remove:
    fn new(a: u16) -> Remove;
}

is!(RemoveReport: Report);
fields!(RemoveReport { verdict: Verdict, traffic: Traffic, shard: u16, dry_run: bool, moved_pieces:
    u64, moved_bytes: u64, former_folders: Vec<String>, obstacle: Option<String> } ..);

is!(Replace: Report);
fields!(Replace { shard: u16, folder: PathBuf, rate: Option<NonZeroU64> } ..);
functions! { Replace:
    fn new(a: u16, b: impl Into<PathBuf>) -> Replace;
}

is!(ReplaceReport: Report);
fields!(ReplaceReport { verdict: Verdict, traffic: Traffic, shard: u16, folder: String, moved: bool,
    former_folders: Vec<String>, obstacle: Option<String> } ..);

is!(Reshape: Report + Default);
fields!(Reshape { change: Change, dry_run: bool, rate: Option<NonZeroU64> } ..);

is!(ReshapeReport: Report);
fields!(ReshapeReport { verdict: Verdict, dry_run: bool, old_code: lrc::CodeFile, code:
    lrc::CodeFile, rewritten_bytes: u64, added_folder: Option<String>, former_folders: Vec<String>,
    obstacle: Option<String> } ..);

is!(Scrub: Report + Default);
fields!(Scrub { dry_run: bool, path: Option<OsString>, restart: bool, rate: Option<NonZeroU64> }
    ..);

is!(ScrubReport: Report);
fields!(ScrubReport { verdict: Verdict, traffic: Traffic, damaged_files: Vec<String>, dry_run: bool,
    resumed: bool, segments: usize, readmitted: Vec<u16>, obstacle: Option<String> } ..);

is!(ShardFolder: Report);
fields!(
    ShardFolder {
        shard: u16,
        path: String
    }..
);

is!(Shortfall: Report);
fields!(
    Shortfall {
        path: String,
        why: String
    }..
);

is!(SnapshotList: Report);
fields!(SnapshotList { snapshots: Vec<ListedSnapshot>, held_bytes: u64 } ..);

is!(SnapshotReport: Report);
fields!(
    SnapshotReport {
        name: String,
        taken: i64,
        scheduled: bool
    }..
);

is!(StatusReport: Report);
fields!(StatusReport { verdict: Verdict, store: String, store_id: String, features: Vec<String>,
    mount: Option<MountStatus>, failure: Option<String>, groups: Vec<Vec<u16>>, domain_margin:
    Option<usize>, disks: Vec<DiskStatus>, shared_devices: Vec<Vec<u16>>, space: StoreSpace,
    snapshots: usize, compression: String, uncompressed_bytes: u64, compressed_bytes: u64,
    encrypted: bool, weak_segments: usize, work: Vec<Progress>, last_scrub: Option<LastScrub>,
    scrub_unfinished: bool, repairs: Repairs, reshape_unfinished: bool, code: lrc::CodeFile } ..);

is!(StoreSpace: Report + Copy);
fields!(StoreSpace { total_bytes: u64, live_bytes: u64, reclaimable_bytes: u64, free_bytes: u64,
    stranded_bytes: u64, unbalanced_bytes: u64, next_disk: Option<NextDisk> } ..);

is!(StripePart: Report);
fields!(StripePart { offset: u64, bytes: u64, segment: String, row: Option<u32>, shards: Vec<u16>,
    groups: Vec<Vec<u16>> } ..);

is!(Traffic: Report + Default);
fields!(Traffic { read_bytes: u64, damaged_bytes: u64, repaired_bytes: u64, disks: Vec<DiskTraffic>
    } ..);

is!(Upgrade: Report + Default);

is!(UpgradeReport: Report);
fields!(UpgradeReport { verdict: Verdict, features: Vec<String>, added_features: Vec<String>,
    obstacle: Option<String> } ..);

is!(Verdict: Report);
fields!(Verdict { health: Health, failure_margin: Option<usize>, lost_files: Vec<String>, advice:
    Vec<Advice> } ..);

is!(Fit: Plain + Copy + Serialize);
fields!(
    Fit {
        shape: lrc::Shape,
        room_bytes: u64,
        stranded_bytes: u64,
        always_survives: usize,
        repair_reads: usize,
        chosen: bool
    }..
);
functions! { Fit:
    fn compare(a: &[u64], b: &[lrc::Shape]) -> Result<Vec<Fit>>;
}

is!(RepairCount: Report + Copy + Default);
fields!(
    RepairCount {
        count: u64,
        read_bytes: u64
    }..
);

is!(Repairs: Report + Copy + Default);
fields!(
    Repairs {
        local: RepairCount,
        global: RepairCount
    }..
);

functions! { gf:
    fn kernel_name() -> &'static str;
}

functions! { lrc:
    fn odds(a: lrc::Shape, b: u64, c: u64, d: u32) -> std::result::Result<lrc::Odds, lrc::Error>;
}

functions! { fuse:
    fn remount(a: &Path, b: &fuse::Options) -> Result<()>;
    fn mount(a: &Path, b: &Path, c: &fuse::Options, d: &fuse::Stop, e: impl FnOnce()) -> Result<()>;
    fn is_mounted(a: &Path, b: &Path, c: &fuse::Options) -> bool;
}

functions! { lrcfs:
    fn printable(a: &str) -> String;
}

// This comes last, because a macro can be used only after its definition.
mod since_0_2;
