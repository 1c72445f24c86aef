//! The command line of `lrcfs-admin`, and its conversion into the library's request types.
//!
//! The doc comments on the clap types here are the program's help text, and their field names are
//! the names of its options. Notes for programmers therefore use plain `//` comments. The arguments
//! of a command that has a file of its own are defined there.

use std::ffi::OsString;
use std::num::NonZeroU64;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};
use lrcfs::lrc::Shape;
use lrcfs::{Change, Clear, Compact, Extract, Locate, Online, Rebuild, Replace, Scrub};

use crate::adopt::AdoptArgs;
use crate::code_args::ErasureCodeCommand;
use crate::folder::FolderCommand;
use crate::init_args::InitArgs;
use crate::iostat::IostatArgs;
use crate::key::{EncryptionKeyCommand, KeyFileArg};
use crate::pool::AddDiskArgs;
use crate::replication::{ReceiveArgs, ReplicateArgs, SendArgs};
use crate::settings::{GetArgs, SetArgs};
use crate::snapshot::SnapshotCommand;
use crate::status::StatusArgs;

/// Creates, checks and repairs lrcfs stores, mounted or not.
#[derive(Parser)]
#[command(
    name = "lrcfs-admin",
    version,
    help_template = crate::help::top_level_help_template(),
    after_help = "\
A store is a set of disks that protect each other with parity, like a RAID array. Each disk is a folder,
usually a drive's mount point, and has a shard number, which `status` shows. STORE is the folder that
lists the disks. `lrcfs-admin COMMAND --help` describes one command.

Exit status:
  0  done, and the store is healthy
  1  an error
  2  wrong usage
  3  degraded: all files can be read, but some redundancy is missing
  4  some files cannot be read unless missing disks come back

Example:
  lrcfs-admin status /srv/store"
)]
pub struct Cli {
    /// Print one JSON document on standard output, whatever the exit status
    #[arg(long, global = true)]
    pub json: bool,

    #[command(subcommand)]
    pub command: AdminCommand,
}

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Create a store on empty disks
    #[command(override_usage = "lrcfs-admin init [OPTIONS] <STORE> [--disk <DIR>...]")]
    #[command(after_help = "\
An existing store is never overwritten. Unless you give --parity or a layout, the amount of parity is
chosen to suit the disks: one disk's worth for 2 to 4 disks, two for 5 to 8, and more beyond that.

Here and in every other command, a DIR may be an S3 bucket. Its keys come from $AWS_ACCESS_KEY_ID and
$AWS_SECRET_ACCESS_KEY, or from a profile in ~/.aws/credentials:
  's3://BUCKET/PREFIX?endpoint=URL&size=10GiB[&region=NAME][&profile=NAME]'

Examples:
  lrcfs-admin init /srv/store
  lrcfs-admin init /srv/store --parity 2 --disk /mnt/a /mnt/b /mnt/c /mnt/d /mnt/e
  lrcfs-admin init /srv/store --domain ash --disk /mnt/a /mnt/b --domain elm --disk /mnt/c /mnt/d
  lrcfs-admin init /srv/store --encrypt --key-file /root/key
  lrcfs-admin init /srv/store --n 4 --k 2 --disk /mnt/a /mnt/b /mnt/c /mnt/d")]
    Init(InitArgs),

    /// Move existing files into the store, even from its own disks
    #[command(after_help = "\
The folders are merged into one tree. Each file is deleted from its folder once its copy is verified, which
makes room for the next. Nothing is moved unless everything will fit. After an interruption or a crash,
run the same command again.

Example:
  lrcfs-admin adopt /srv/store /mnt/a/files /mnt/b/files /mnt/c/files --dry-run")]
    Adopt(AdoptArgs),

    /// Show the store's health, its disks, and what to do next
    #[command(after_help = "\
This changes nothing, and is safe to run at any time.

Example:
  lrcfs-admin status /srv/store")]
    Status(StatusArgs),

    /// Take a snapshot, and send a replica the snapshots that it lacks
    #[command(after_help = "\
A replica is a store that you make with `init`, here or on another machine. It may have other disks, another
layout and its own passphrase. After an interruption, run the same command again.

Examples:
  lrcfs-admin replicate /srv/store /mnt/usb/replica
  lrcfs-admin replicate /srv/store backup@nas:/srv/replica
  lrcfs-admin replicate /srv/store backup@nas:/srv/replica --verify")]
    Replicate(ReplicateArgs),

    /// Write a snapshot to standard output, as a stream
    #[command(after_help = "\
The stream is not encrypted. `receive` reads it.

Example:
  lrcfs-admin send /srv/store tuesday --from monday")]
    Send(SendArgs),

    /// Apply a stream from standard input to a replica
    #[command(after_help = "\
The stream comes from `send`, or from `replicate` on another machine. An empty store becomes a replica.

Example:
  lrcfs-admin receive /srv/replica")]
    Receive(ReceiveArgs),

    /// Make a replica an ordinary store, which can be written
    #[command(after_help = "Example:\n  lrcfs-admin promote /srv/replica")]
    Promote(StoreAndKeyFileArgs),

    /// Show the throughput, requests and latency of the mount and each disk
    #[command(after_help = "\
`oldest call` is how long a disk's oldest unfinished call has taken, which shows a disk that hangs.
With --json, each report is one line.

Example:
  lrcfs-admin iostat /srv/store 5")]
    Iostat(IostatArgs),

    /// Print the settings that are in effect
    #[command(
        after_help = "Examples:\n  lrcfs-admin get /srv/store\n  lrcfs-admin get /srv/store compression"
    )]
    Get(GetArgs),

    /// Change settings, with no remount
    #[command(after_help = "\
The values are checked first, and the comments in STORE/lrcfs.toml are kept. `get` lists the keys.

Examples:
  lrcfs-admin set /srv/store compression=zstd snapshots.daily=7
  lrcfs-admin set /srv/store on_event=/etc/lrcfs/alert")]
    Set(SetArgs),

    /// Apply the changes that were made to lrcfs.toml by hand
    #[command(after_help = "Example:\n  lrcfs-admin reload /srv/store")]
    Reload(StoreAndKeyFileArgs),

    /// Run the alert command once, to see that it works
    #[command(after_help = "\
This sends the event `test` to the command in the setting on_event, and fails if the command does.

Example:
  lrcfs-admin test-alert /srv/store")]
    TestAlert(StoreAndKeyFileArgs),

    /// Reset the disks' counts of errors
    #[command(after_help = "Example:\n  lrcfs-admin clear /srv/store --shard 3")]
    Clear(ClearArgs),

    /// Print health, space, errors and I/O for Prometheus
    #[command(after_help = "\
This exits 0 whatever the health.

Example:
  lrcfs-admin metrics /srv/store")]
    Metrics(StoreAndKeyFileArgs),

    /// Create, list, compare, hold, delete and restore snapshots
    #[command(
        subcommand,
        after_help = "\
To take snapshots on a schedule, say how many hourly, daily, weekly or monthly ones to keep, as in
`lrcfs-admin set STORE snapshots.daily=7`.

Example:
  lrcfs-admin snapshot create /srv/store"
    )]
    Snapshot(SnapshotCommand),

    /// Give folders a quota, their own compression, or no snapshots
    #[command(
        subcommand,
        after_help = "Example:\n  lrcfs-admin folder set /srv/store /backups --quota 500GiB"
    )]
    Folder(FolderCommand),

    /// Change the passphrase of an encrypted store
    #[command(
        subcommand,
        after_help = "Example:\n  lrcfs-admin key change /srv/store"
    )]
    Key(EncryptionKeyCommand),

    /// Read and verify everything, and repair what is damaged
    #[command(after_help = "\
After an interruption, the next scrub continues where this one stopped.

Example:
  lrcfs-admin scrub /srv/store --rate 50MiB")]
    Scrub(ScrubArgs),

    /// Restore the data that missing or out-of-date disks lack
    #[command(after_help = "\
A mounted store does this by itself, unless it has heal=off. To move to a new disk, use `replace`.

Example:
  lrcfs-admin rebuild /srv/store --shard 3")]
    Rebuild(RebuildArgs),

    /// Add a disk of any size, without moving data
    #[command(
        after_help = "If the other disks are nearly full, run `balance` afterwards. With --domain, DIR may also be a disk\nthat the store has already, which is then assigned to that failure domain.\n\nExample:\n  lrcfs-admin add /srv/store /mnt/new"
    )]
    Add(AddDiskArgs),
    /// Move data so that the disks have equal free space
    #[command(after_help = "\
It moves as little as it can. It also spreads data over the failure domains, if there are any.

Example:
  lrcfs-admin balance /srv/store --rate 50MiB")]
    Balance(DataMovingCommandArgs),
    /// Move a disk's data to the other disks, and take it out
    #[command(after_help = "\
If the disk is dead, its data is rebuilt on the others. The parity layout stays the same, so the store
needs more disks than one stripe spans. If it has no more, use `shrink`.

Example:
  lrcfs-admin remove /srv/store --shard 3")]
    Remove(DiskRemovalArgs),
    /// Replace a dead or failing disk with a new one
    #[command(after_help = "\
What can still be read is copied from the old disk, and the rest is rebuilt. After an interruption, run
the same command again.

Example:
  lrcfs-admin replace /srv/store --shard 3 /mnt/new")]
    Replace(ReplaceDiskArgs),

    /// Stop using a disk, so that it can be unmounted
    #[command(after_help = "\
The disk stays unused, in later mounts too, until you run `online`.

Example:
  lrcfs-admin offline /srv/store --shard 3")]
    Offline(StoreAndShardArgs),

    /// Use a disk again, perhaps at a new path, and bring it up to date
    #[command(after_help = "Example:\n  lrcfs-admin online /srv/store --shard 3 /mnt/moved")]
    Online(BringDiskOnlineArgs),

    /// Add a disk and make each stripe one disk wider
    #[command(after_help = "\
Less of each disk then goes to parity, and the store survives at least as many failures as before.
This rewrites all data. To add space without that, use `add`.

Example:
  lrcfs-admin grow /srv/store --disk /mnt/new")]
    Grow(GrowArgs),

    /// Remove a disk and make each stripe one disk narrower
    #[command(after_help = "\
The disk may be dead. The store survives at least as many failures as before. This rewrites all data.

Example:
  lrcfs-admin shrink /srv/store --shard 3")]
    Shrink(DiskRemovalArgs),

    /// Change the amount of parity, or finish an interrupted change
    #[command(after_help = "\
This rewrites all data, once. With no option, it continues an interrupted grow, shrink or reshape.

Examples:
  lrcfs-admin reshape /srv/store --parity 2
  lrcfs-admin reshape /srv/store --k 6 --r 3")]
    Reshape(ReshapeArgs),

    /// Recreate STORE from existing disks, as on a new machine
    #[command(after_help = "\
Nothing is written to the disks. The settings come back too, except for alert commands, which are printed.

Example:
  lrcfs-admin import /srv/store --disk /mnt/a --disk /mnt/b")]
    Import(ImportStoreArgs),

    /// Copy all readable files out, without mounting
    #[command(after_help = "\
Files that cannot be read are named, and left out.

Example:
  lrcfs-admin extract /srv/store /mnt/rescue")]
    Extract(ExtractFilesArgs),

    /// Show which disks hold a file
    #[command(after_help = "Example:\n  lrcfs-admin locate /srv/store /photos/cat.jpg")]
    Locate(LocateFileDataArgs),

    /// Free the space of deleted and overwritten data now
    #[command(after_help = "\
A mounted store does this by itself when it is idle or needs the space.

Example:
  lrcfs-admin compact /srv/store")]
    Compact(CompactArgs),

    /// Turn on the features that an older store lacks
    #[command(after_help = "\
This rewrites no data, but cannot be undone: older releases of lrcfs then refuse the store.

Example:
  lrcfs-admin upgrade /srv/store")]
    Upgrade(StoreAndKeyFileArgs),

    /// Unmount the store, and wait until everything is on the disks
    #[command(after_help = "Example:\n  lrcfs-admin unmount /srv/store")]
    Unmount {
        #[command(flatten)]
        at: StoreAndKeyFileArgs,

        /// Unmount even if programs are using it, or if that loses changes that cannot be stored
        #[arg(long)]
        force: bool,
    },

    /// Compare parity layouts, and build or verify erasure codes
    #[command(subcommand, after_help = "Example:\n  lrcfs-admin code plan --n 12")]
    Code(ErasureCodeCommand),
}

// The arguments of every command that works on a store: where the store is, and its passphrase.
#[derive(Args)]
pub struct StoreAndKeyFileArgs {
    /// The store's folder, or where it is mounted
    #[arg(value_name = "STORE")]
    pub store: PathBuf,

    #[command(flatten)]
    pub key: KeyFileArg,
}

// The `--rate` option, which limits how fast a long-running command reads.
#[derive(Args)]
pub struct RateLimitArg {
    /// Read at most this much per second from all disks together, such as 20MiB
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    pub rate: Option<NonZeroU64>,
}

#[derive(Args)]
pub struct ClearArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// Reset only the counts of the disk with this shard number
    #[arg(long, value_name = "I")]
    shard: Option<u16>,
}

impl ClearArgs {
    pub fn to_request(&self) -> Clear {
        let mut request = Clear::default();
        request.shard = self.shard;
        request
    }
}

#[derive(Args)]
pub struct CompactArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    #[command(flatten)]
    pub pace: RateLimitArg,

    /// First rewrite old data with the compression that lrcfs.toml names
    #[arg(long)]
    recompress: bool,
}

impl CompactArgs {
    pub fn to_request(&self) -> Compact {
        let mut request = Compact::default();
        request.rate = self.pace.rate;
        request.recompress = self.recompress;
        request
    }
}

// The options that choose the parameters (the shape) of an erasure code.
#[derive(Args)]
pub struct CodeParameterArgs {
    /// The number of disks that each stripe spans, data and parity together [default: 12]
    #[arg(long)]
    pub n: Option<usize>,

    /// How many of those disks hold data; the rest hold parity [default: 8]
    #[arg(long)]
    k: Option<usize>,

    /// Rebuild a disk by reading at most R others; R=K gives plain Reed-Solomon [default: 5, or K
    /// if that is less]
    #[arg(long)]
    r: Option<usize>,

    /// Let each local group of disks repair DELTA-1 failures by itself [default: 2]
    #[arg(long)]
    delta: Option<usize>,
}

impl CodeParameterArgs {
    /// Returns whether the user gave any of `--n`, `--k`, `--r` and `--delta`.
    pub fn is_any_given(&self) -> bool {
        self.n.or(self.k).or(self.r).or(self.delta).is_some()
    }

    /// Returns the code parameters that the user gave, with defaults for the others.
    pub fn to_code_parameters(&self) -> Shape {
        let k = self.k.unwrap_or(Shape::DEFAULT.k);
        Shape {
            n: self.n.unwrap_or(Shape::DEFAULT.n),
            k,
            r: self.r.unwrap_or(Shape::DEFAULT.r.min(k)),
            delta: self.delta.unwrap_or(Shape::DEFAULT.delta),
        }
    }
}

#[derive(Args)]
pub struct ScrubArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// Report damage, but write nothing
    #[arg(long)]
    pub dry_run: bool,

    /// Verify only the data of this file or directory; the path starts at the mount's root
    #[arg(long)]
    pub path: Option<OsString>,

    /// Start from the beginning, not from where an interrupted scrub stopped
    #[arg(long)]
    pub restart: bool,

    #[command(flatten)]
    pub pace: RateLimitArg,
}

impl ScrubArgs {
    pub fn to_request(&self) -> Scrub {
        let mut request = Scrub::default();
        request.dry_run = self.dry_run;
        request.path.clone_from(&self.path);
        request.restart = self.restart;
        request.rate = self.pace.rate;
        request
    }
}

#[derive(Args)]
pub struct RebuildArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// Restore only the disk with this shard number
    #[arg(long, value_name = "I")]
    pub shard: Option<u16>,

    /// Permanently delete the files that cannot be recovered, and make the store writable again
    #[arg(long, conflicts_with = "shard")]
    pub accept_loss: bool,

    /// Declare the missing disks dead, even if they are half of the disks or may just be unmounted
    #[arg(long)]
    pub force: bool,

    #[command(flatten)]
    pub pace: RateLimitArg,
}

impl RebuildArgs {
    pub fn to_request(&self) -> Rebuild {
        let mut request = Rebuild::default();
        request.shard = self.shard;
        request.accept_loss = self.accept_loss;
        request.force = self.force;
        request.rate = self.pace.rate;
        request
    }
}

#[derive(Args)]
pub struct ReplaceDiskArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// The shard number of the disk to replace, as `status` shows it
    #[arg(long, value_name = "I")]
    pub shard: u16,

    /// An empty folder on the new disk, or a bucket; it may have the path of the old one
    #[arg(value_name = "DIR")]
    pub folder: PathBuf,

    #[command(flatten)]
    pub pace: RateLimitArg,

    /// Make every check and say what would change, but write nothing
    #[arg(long)]
    pub dry_run: bool,
}

impl ReplaceDiskArgs {
    pub fn to_request(&self) -> Replace {
        let mut request = Replace::new(self.shard, &self.folder);
        request.dry_run = self.dry_run;
        request.rate = self.pace.rate;
        request
    }
}

// The arguments that name one disk of a store, for `offline` and `online`.
#[derive(Args)]
pub struct StoreAndShardArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// The disk's shard number, as `status` shows it
    #[arg(long, value_name = "I")]
    pub shard: u16,
}

#[derive(Args)]
pub struct BringDiskOnlineArgs {
    #[command(flatten)]
    pub disk: StoreAndShardArgs,

    /// The disk's folder, if it has moved
    #[arg(value_name = "DIR")]
    pub folder: Option<PathBuf>,

    #[command(flatten)]
    pub pace: RateLimitArg,
}

impl BringDiskOnlineArgs {
    pub fn to_request(&self) -> Online {
        let mut request = Online::new(self.disk.shard);
        request.folder.clone_from(&self.folder);
        request.rate = self.pace.rate;
        request
    }
}

// The arguments shared by the commands that move or rewrite data: `adopt`, `balance`, `remove`,
// `grow`, `shrink` and `reshape`.
#[derive(Args)]
pub struct DataMovingCommandArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,
    #[command(flatten)]
    pub pace: RateLimitArg,

    /// Make every check and say what would change, but write nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct GrowArgs {
    #[command(flatten)]
    pub common: DataMovingCommandArgs,

    /// An empty folder on the new disk [default: the next shard-NN in STORE]
    #[arg(long, value_name = "DIR")]
    pub disk: Option<PathBuf>,
}

// The arguments of both `shrink` and `remove`.
#[derive(Args)]
pub struct DiskRemovalArgs {
    #[command(flatten)]
    pub common: DataMovingCommandArgs,

    /// The shard number of the disk to remove, which may be dead
    #[arg(long, value_name = "I")]
    pub shard: u16,
}

#[derive(Args)]
pub struct ReshapeArgs {
    #[command(flatten)]
    pub common: DataMovingCommandArgs,

    /// Pick the layout that holds the most and survives the loss of any N disks
    #[arg(long, value_name = "N", conflicts_with_all = ["k", "r", "delta"])]
    pub parity: Option<usize>,

    /// The number of disks that each stripe spans, which may be fewer than the store has
    #[arg(long)]
    pub n: Option<usize>,

    /// How many disks of each stripe hold data; the rest hold parity
    #[arg(long)]
    pub k: Option<usize>,

    /// Rebuild a disk by reading at most R others; R=K gives plain Reed-Solomon
    #[arg(long)]
    pub r: Option<usize>,

    /// Let each local group of disks repair DELTA-1 failures by itself
    #[arg(long)]
    pub delta: Option<usize>,
}

impl ReshapeArgs {
    /// Returns the change of code that the options ask for. With no option, the request is to
    /// resume an interrupted change.
    pub fn requested_erasure_code_change(&self) -> Change {
        let Self {
            parity,
            n,
            k,
            r,
            delta,
            ..
        } = *self;
        match parity {
            Some(parity) => Change::Parity { parity },
            None if n.or(k).or(r).or(delta).is_none() => Change::Resume,
            None => Change::Code { k, r, delta },
        }
    }
}

#[derive(Args)]
pub struct ImportStoreArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// The folder or bucket of one of the store's disks; give all that you have, in any order
    #[arg(long = "disk", value_name = "DIR", required = true, num_args = 1..)]
    pub disks: Vec<PathBuf>,
}

#[derive(Args)]
pub struct ExtractFilesArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// A new or empty folder, or the folder of an unfinished extract to continue
    #[arg(value_name = "DEST", value_hint = ValueHint::DirPath)]
    pub destination: OsString,
    /// Copy this snapshot instead of the current files
    #[arg(long, value_name = "NAME")]
    pub snapshot: Option<OsString>,

    #[command(flatten)]
    pub pace: RateLimitArg,
}

impl ExtractFilesArgs {
    pub fn to_request(&self) -> Extract {
        let mut request = Extract::new(&self.destination);
        request.snapshot.clone_from(&self.snapshot);
        request.rate = self.pace.rate;
        request
    }
}

#[derive(Args)]
pub struct LocateFileDataArgs {
    #[command(flatten)]
    pub at: StoreAndKeyFileArgs,

    /// A file, from the mount's root or as an absolute path inside the mount
    #[arg(value_hint = ValueHint::AnyPath)]
    pub path: OsString,

    /// Start at this byte of the file
    #[arg(long, value_name = "BYTES", default_value_t = 0)]
    pub offset: u64,
}

impl LocateFileDataArgs {
    pub fn to_request(&self) -> Locate {
        let mut request = Locate::new(&self.path);
        request.offset = self.offset;
        request
    }
}

/// Parses the value of `--rate`, such as "20MiB" or "1.5 GiB/s", into bytes per second.
pub fn parse_rate(text: &str) -> Result<NonZeroU64, &'static str> {
    let text = text.trim();
    let size = text.strip_suffix("/s").unwrap_or(text).parse();
    let size: bytesize::ByteSize = size.map_err(|_| "write a size such as 20MiB, 20M or 20 MB")?;
    NonZeroU64::new(size.as_u64()).ok_or("a rate must be more than zero")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_parse_as_people_write_them() {
        let rate = |text| parse_rate(text).ok().map(NonZeroU64::get);
        assert_eq!(rate("20MiB"), Some(20 << 20));
        assert_eq!(rate("20M"), Some(20_000_000));
        assert_eq!(rate("20 MB"), Some(20_000_000));
        assert_eq!(rate("1.5 GiB/s"), Some(3 << 29));
        assert_eq!([rate("0"), rate("fast"), rate("-1M"), rate("")], [None; 4]);
    }
}
