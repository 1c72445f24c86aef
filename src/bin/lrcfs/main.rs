//! `lrcfs`: mounts a store.

mod process;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;
use lrcfs::fuse::{Options, Stop};

/// fuser warns of each request that is left to the kernel on purpose, and sled of states from
/// which the index is rebuilt anyway. What matters of either comes back as an error.
const LOG_FILTER: &str = "warn,fuser=off,sled=off";

const MORE_HELP: &str = "\
Mount options:
  heal=auto     Rewrite missing, stale and damaged pieces in the background (default)
  heal=read     Repair a segment once a file in it is read
  heal=off      Decode what is needed, and repair nothing
  ro            Write nothing to any disk; works even with too many disks gone
  allow_other   Let all users in, as modes and ACLs permit
  allow_root    Let root in, besides the user who mounts
  suid, dev     Honour setuid bits and device nodes
  noexec, sync, dirsync, fsname=NAME
                As for any mount. Reading never sets access times

Exit status:
  0 done, 1 error, 2 wrong usage, 3 half of the disks or fewer, 4 too few disks to decode

Examples:
  lrcfs --create ~/store ~/pool
  lrcfs -f -o ro,allow_other /srv/store /mnt/pool
  lrcfs-admin unmount ~/store

RUST_LOG=info or RUST_LOG=debug logs more, on standard error.";

/// Mounts an lrcfs store, and returns once the mount works.
#[derive(Parser)]
#[command(name = "lrcfs", version, after_help = MORE_HELP)]
struct Arguments {
    /// The folder that holds lrcfs.toml
    store: PathBuf,

    /// The directory where the files appear
    #[arg(value_name = "MOUNTPOINT")]
    mount_point: PathBuf,

    /// Stay until an unmount, SIGINT or SIGTERM, with the log on standard error
    #[arg(short, long)]
    foreground: bool,

    /// First make a default store and the mount point, where they are missing
    #[arg(long)]
    create: bool,

    /// Mount options, listed below
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,

    /// Be the daemon that another lrcfs has started and is waiting for
    #[arg(long, hide = true)]
    daemon: bool,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    env_logger::Builder::new()
        .parse_filters(LOG_FILTER)
        .parse_default_env()
        .init();
    run(&arguments).unwrap_or_else(|error| {
        // With standard error closed, the exit status is all that can be said.
        let _ = writeln!(std::io::stderr(), "lrcfs: {error:#}");
        ExitCode::from(error.downcast_ref().map_or(1, lrcfs::Error::exit_code))
    })
}

fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let mut options: Options = arguments.options.join(",").parse()?;
    options.create = arguments.create;
    if !arguments.foreground && !arguments.daemon {
        return process::start_daemon();
    }

    let stop = Stop::new();
    process::stop_on_signals(stop.clone()).context("cannot watch for signals")?;
    process::raise_file_limit();
    let mut detached = Ok(());
    let ready = || {
        if arguments.daemon {
            detached = process::detach().inspect_err(|_| stop.request());
        }
    };
    let (store, mount_point) = (&arguments.store, &arguments.mount_point);
    lrcfs::fuse::mount(store, mount_point, &options, &stop, ready)?;
    detached.context("cannot go into the background; try -f")?;
    Ok(ExitCode::SUCCESS)
}
