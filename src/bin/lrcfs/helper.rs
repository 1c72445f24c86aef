//! `mount.lrcfs`, which this program is when a link gives it one of the helper's names.
//!
//! The arguments and exit statuses are mount(8)'s. They clash with those of `lrcfs`, where `-f`
//! means the foreground, so the helper only translates and runs `lrcfs`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;
use lrcfs::fuse::Options;

use crate::common::{self, Asked};
use crate::{complain, logging, print, process};

const NAME: &str = "mount.lrcfs";
/// mount(8) names the helper after the type that it is given, or for a remount finds in the table.
const NAMES: [&str; 3] = [NAME, "mount.fuse.lrcfs", NAME_WITH_DEVICE];
/// Mounts with `syncfs`, which is what gives a mount this type.
const NAME_WITH_DEVICE: &str = "mount.fuseblk.lrcfs";
const WRONG_USAGE: u8 = 1;
const MOUNT_FAILED: u8 = 32;

const MORE_HELP: &str = "\
Exit status:
  0 done, 1 wrong usage, 32 the mount failed

Example:
  mount -t lrcfs -o allow_other /srv/store /srv/files

In /etc/fstab:
  /srv/store  /srv/files  lrcfs  allow_other,syncfs,nofail  0 0

As for any filesystem, root's mounts honour setuid bits and device nodes unless the options say \
nosuid and nodev. A store that is already mounted on MOUNTPOINT is left as it is, so that \
`mount -a` can be run again. The helper is also called mount.fuse.lrcfs, and mount.fuseblk.lrcfs, \
which implies syncfs.";

/// Mounts an lrcfs store for mount(8).
#[derive(Parser)]
#[command(name = NAME, version, after_help = MORE_HELP, args_override_self = true)]
struct Arguments {
    /// The folder that holds lrcfs.toml
    store: PathBuf,

    /// The directory where the files appear
    #[arg(value_name = "MOUNTPOINT")]
    mount_point: PathBuf,

    /// Leave out mount options that lrcfs does not know, with a warning
    #[arg(short)]
    sloppy: bool,

    /// Check the options and that the store exists, but do not mount
    #[arg(short)]
    fake: bool,

    /// Do not write /etc/mtab, which lrcfs never does
    #[arg(short)]
    no_mtab: bool,

    /// Say what was mounted
    #[arg(short)]
    verbose: bool,

    /// Mount in the mount namespace that this file stands for
    #[arg(short = 'N', value_name = "FILE")]
    namespace: Option<PathBuf>,

    /// The mount options of lrcfs(1)
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,

    /// The filesystem's type, which changes nothing
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<String>,
}

pub fn is_called() -> bool {
    NAMES.into_iter().any(is_called_as)
}

fn is_called_as(name: &str) -> bool {
    let program = std::env::args_os().next().unwrap_or_default();
    Path::new(&program).ends_with(name)
}

pub fn main() -> ExitCode {
    logging::start();
    match common::parse(|_| None) {
        Ok(Asked::Run(arguments)) => mount(&arguments).unwrap_or_else(|error| {
            complain(format_args!("{error:#}"));
            ExitCode::from(match error.downcast_ref().map(lrcfs::Error::kind) {
                Some(lrcfs::ErrorKind::Usage) => WRONG_USAGE,
                _ => MOUNT_FAILED,
            })
        }),
        Ok(Asked::Print(text)) => print(&text),
        Err(error) if error.use_stderr() => {
            let _ = error.print();
            ExitCode::from(WRONG_USAGE)
        }
        Err(help) => help.exit(),
    }
}

fn mount(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let list = options(arguments)?;
    let options: Options = list.parse()?;
    let (store, mount_point) = (&arguments.store, &arguments.mount_point);
    let mut lrcfs = process::myself()?;
    if let Some(path) = &arguments.namespace {
        enter(path).with_context(|| format!("cannot enter the mount namespace {path:?}"))?;
    }
    if arguments.fake {
        // A remount is given what the mount table shows, which need not be the store.
        if !options.remount {
            lrcfs::Store::open(store)?;
        }
    } else if options.remount {
        lrcfs::fuse::remount(mount_point, &options)?;
    } else if !lrcfs::fuse::is_mounted(store, mount_point, &options) {
        lrcfs.args(["-o", &list, "--"]).args([store, mount_point]);
        if !lrcfs.status().context("cannot run lrcfs")?.success() {
            return Ok(ExitCode::from(MOUNT_FAILED));
        }
    }
    if arguments.verbose {
        let done = if arguments.fake { "would be" } else { "is" };
        let _ = common::print(&format!(
            "lrcfs: {store:?} {done} mounted on {mount_point:?} with {list}\n"
        ));
    }
    Ok(ExitCode::SUCCESS)
}

/// The list to hand to `lrcfs`.
fn options(arguments: &Arguments) -> lrcfs::Result<String> {
    // mount(8) leaves its defaults unsaid. Only root can have these two.
    let mut kept = match rustix::process::geteuid().is_root() {
        true => vec!["suid", "dev"],
        false => vec!["defaults"],
    };
    kept.extend(is_called_as(NAME_WITH_DEVICE).then_some("syncfs"));
    let words = || arguments.options.iter().flat_map(|it| Options::split(it));
    // Some options are known only in a remount.
    let context = words().find(|&it| it == "remount").unwrap_or_default();
    for word in words() {
        match format!("{context},{word}").parse::<Options>() {
            Ok(_) => kept.push(word),
            Err(error) if !arguments.sloppy => return Err(error),
            Err(_) => complain(format_args!("leaving out the unknown option {word:?}")),
        }
    }
    Ok(kept.join(","))
}

fn enter(namespace: &Path) -> io::Result<()> {
    let file = File::open(namespace)?;
    // SAFETY: the descriptor is open, and the call touches no memory of this process.
    match unsafe { libc::setns(file.as_raw_fd(), libc::CLONE_NEWNS) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
