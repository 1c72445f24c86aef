//! Implements `mount -o remount`: changes the flags of a mount, and has its daemon follow them.
//!
//! The kernel changes a mount's flags without telling the FUSE daemon, so the daemon watches the
//! mount table for changes. That alone lets nobody wait for the daemon or learn of a failure. So
//! [`remount`] also sends the new settings to the daemon in an `ioctl` on the mount's root, and
//! gets the outcome back. It does not use the control socket, because finding that needs the
//! store's path, which the option `fsname=` can hide.

use std::fs::File;
use std::io::{self, PipeWriter};
use std::os::fd::AsRawFd;
use std::path::Path;

use fuser::ReplyIoctl;
use rustix::event::{PollFd, PollFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::mount::MountFlags;
use serde::{Deserialize, Serialize};

use super::attach;
use super::notice::{RemountOrUnmountNotice, RemountOrUnmountSender};
use super::options::{AllowedUsers, Options};
use crate::control::mounts::{self, MountTableEntry};
use crate::error::{Error, ErrorKind, Result};
use crate::logging::log_event;
use crate::maintain::text::shell_quote;
use crate::settings::Heal;

/// The buffer of the remount `ioctl`: JSON, padded with spaces. It carries a [`RemountRequest`] to
/// the daemon, and the result back.
type IoctlBuffer = [u8; 8192];

/// The number of the `ioctl` that asks the daemon to apply a remount.
pub(super) const REMOUNT_IOCTL: u32 = libc::_IOWR::<IoctlBuffer>(b'L' as u32, 0xC0) as u32;

/// The mount flags that the daemon must act on when a remount changes them. The kernel handles the
/// others by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct RemountFlags {
    pub read_only: bool,
    pub sync: bool,
}

impl RemountFlags {
    /// Reads the `ro` and `sync` flags from a mount's entry in the mount table.
    pub fn from_mount_table_entry(mount: &MountTableEntry) -> Self {
        Self {
            read_only: mount.has_option("ro"),
            sync: mount.has_option("sync"),
        }
    }
}

/// The new settings that a remount sends to the daemon.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct RemountRequest {
    pub flags: RemountFlags,
    /// The new policy for repairing damage automatically. `None` keeps the current one.
    pub heal: Option<Heal>,
}

/// Replaces the options of the mount at `mount_point` with `options`. Needs root.
///
/// Once this has made a mount read-only, everything written is on the disks, and nothing more will
/// be written. Switching between read-only and read-write stops the commands that are running on
/// the store.
///
/// # Errors
/// Fails if an option cannot be changed by a remount, if the mount is to become read-only while a
/// file is open for writing, or if the disks do not allow writing. The mount then keeps its old
/// options.
pub fn remount(mount_point: &Path, options: &Options) -> Result<()> {
    let named = shell_quote(mount_point);
    let before = mounts::lrcfs_mount_at(mount_point).ok_or_else(|| {
        Error::refused(format!(
            "no store is mounted on {named}; leave out remount to mount one"
        ))
    })?;
    if let Some(option) = find_option_remount_cannot_add(&before, options) {
        return Err(unchangeable_option_error(option));
    }
    if !rustix::process::geteuid().is_root() {
        return Err(Error::refused(format!(
            "only root can remount {named}; unmount it, and mount it with the new options"
        )));
    }
    let send = |flags| {
        let heal = options.heal;
        send_to_daemon(&before.mount_point, RemountRequest { flags, heal })
    };
    let old = RemountFlags::from_mount_table_entry(&before);
    let new = RemountFlags {
        read_only: options.read_only,
        sync: options.sync,
    };
    // Never let the kernel send writes to a read-only store. So the daemon makes the store writable
    // here, before the kernel's flags change, but makes it read-only only afterwards.
    send(RemountFlags {
        read_only: old.read_only && new.read_only,
        sync: old.sync || new.sync,
    })?;
    let changed = set_kernel_flags(&before.mount_point, attach::mount_flags(options))
        .and_then(|()| send(new));
    changed.inspect_err(|_| {
        let restored =
            set_kernel_flags(&before.mount_point, attach::flags_from_mount_table(&before));
        if let Err(error) = send(old).and(restored) {
            log_event!(
                Warn,
                "the mount may not have the options that it had: {}",
                error
            );
        }
    })
}

/// Returns the name of an option that `options` would add to `mount`, but that the kernel accepts
/// only for a new mount.
fn find_option_remount_cannot_add(
    mount: &MountTableEntry,
    options: &Options,
) -> Option<&'static str> {
    let is_shared = options.audience != AllowedUsers::Owner;
    let fixed = [
        ("syncfs", options.syncfs && !mount.is_lrcfs_fuseblk_mount()),
        ("dirsync", options.dirsync && !mount.has_option("dirsync")),
        ("allow_other", is_shared && !mount.has_option("allow_other")),
    ];
    fixed
        .into_iter()
        .find_map(|(name, is_new)| is_new.then_some(name))
}

/// Builds the error for an option that a remount cannot change.
pub(super) fn unchangeable_option_error(option: &str) -> Error {
    let message = format!(
        "a remount cannot change {option}; unmount the store, and mount it with the new options"
    );
    Error::new(ErrorKind::Usage, message)
}

/// Lets the kernel send writes to the mount at `point`. Needs root.
pub(super) fn clear_read_only_flag(mount_point: &Path) -> Result<()> {
    let mount =
        mounts::lrcfs_mount_at(mount_point).ok_or_else(|| Error::refused("the mount has gone"))?;
    set_kernel_flags(
        mount_point,
        attach::flags_from_mount_table(&mount) - MountFlags::RDONLY,
    )
}

/// Changes the kernel's flags for the mount at `point`.
fn set_kernel_flags(mount_point: &Path, flags: MountFlags) -> Result<()> {
    let named = shell_quote(mount_point);
    rustix::mount::mount_remount(mount_point, flags, "").map_err(|errno| match errno {
        Errno::BUSY => Error::new(
            ErrorKind::InUse,
            format!(
                "cannot make {named} read-only: a file in it is open for writing, or open and \
                 deleted; close it (`fuser -vm {named}` shows who has it), then try again"
            ),
        ),
        _ => Error::io(format_args!("remount {named}"), &errno.into()),
    })
}

/// Asks the daemon of the mount at `point` to apply `remount_request`, and waits for the outcome.
fn send_to_daemon(mount_point: &Path, remount_request: RemountRequest) -> Result<()> {
    let named = shell_quote(mount_point);
    match send_ioctl(mount_point, remount_request) {
        Ok(outcome) => outcome,
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
            Err(Error::refused(format!(
                "{named} is another user's mount, and closed to root; have that user mount it \
                 again with the new options"
            )))
        }
        Err(cause) if matches!(cause.raw_os_error(), Some(libc::ENOTTY | libc::ENOSYS)) => {
            let message = format!(
                "the lrcfs that serves {named} is too old to be remounted; unmount it, and mount \
                 it with the new options"
            );
            Err(Error::new(ErrorKind::Unsupported, message))
        }
        Err(cause) => Err(Error::io(
            format_args!("reach the daemon of {named}"),
            &cause,
        )),
    }
}

/// Makes the remount `ioctl` on the mount at `point`. The outer error is a failure of the `ioctl`,
/// and the inner result is the daemon's answer.
fn send_ioctl(mount_point: &Path, remount_request: RemountRequest) -> io::Result<Result<()>> {
    let root = File::open(mount_point)?;
    let mut message = encode_ioctl_buffer(&remount_request).ok_or(io::ErrorKind::InvalidInput)?;
    // SAFETY: the descriptor is open, and the request's number holds the size of `message`, which
    // is all that the kernel reads and writes.
    match unsafe { libc::ioctl(root.as_raw_fd(), REMOUNT_IOCTL as _, message.as_mut_ptr()) } {
        0 => Ok(serde_json::from_slice(&message)?),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Handles the remount `ioctl` in the daemon, by passing the request to the main thread. That
/// thread also sends the reply, so the reply is out before it can end the FUSE connection.
pub(super) fn handle_ioctl(
    message: &[u8],
    notice_sender: &RemountOrUnmountSender,
    reply: ReplyIoctl,
) {
    let Ok(remount_request) = serde_json::from_slice(message) else {
        return reply.error(fuser::Errno::EINVAL);
    };
    let answer = move |outcome: Result<()>| match encode_ioctl_buffer(&outcome) {
        Some(message) => reply.ioctl(0, &message),
        None => reply.error(fuser::Errno::EIO),
    };
    notice_sender.send(
        RemountOrUnmountNotice::Remounted(Some(remount_request)),
        Box::new(answer),
    );
}

/// Serializes `value` as JSON into an `ioctl` buffer. Returns `None` if it does not fit.
fn encode_ioctl_buffer(value: &impl Serialize) -> Option<IoctlBuffer> {
    let mut message: IoctlBuffer = [b' '; _];
    serde_json::to_writer(&mut message[..], value).ok()?;
    Some(message)
}

/// A thread that notifies the daemon whenever the system's mount table changes, so that it notices
/// a remount which bypasses lrcfs. Dropping this ends the thread.
pub(super) struct MountTableWatcher {
    /// The write end of a pipe that the thread polls. Closing it makes the thread exit.
    _alive: PipeWriter,
}

impl MountTableWatcher {
    pub fn start(notice_sender: RemountOrUnmountSender) -> io::Result<Self> {
        let table = File::open(mounts::MOUNT_TABLE_PATH)?;
        let (dropped, _alive) = io::pipe()?;
        let thread = std::thread::Builder::new().name("remount".to_owned());
        thread.spawn(move || {
            let mut watched = [
                PollFd::new(&table, PollFlags::PRI),
                PollFd::new(&dropped, PollFlags::IN),
            ];
            while watched[1].revents().is_empty() {
                notice_sender.send_and_wait_until_handled(RemountOrUnmountNotice::Remounted(None));
                if retry_on_intr(|| rustix::event::poll(&mut watched, None)).is_err() {
                    return;
                }
            }
        })?;
        Ok(Self { _alive })
    }
}
