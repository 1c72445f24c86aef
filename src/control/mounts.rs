//! What the kernel's table of mounts says. Reading it cannot hang, as asking a mount can.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::error::{Error, Result};
use crate::maintain::text::shell_word;
use crate::volume::Site;

struct Mount {
    source: PathBuf,
    point: PathBuf,
    is_lrcfs: bool,
}

/// `point` is absolute, with no links.
pub(super) fn is_mounted(point: &Path) -> bool {
    topmost(point).is_some()
}

/// The store that is mounted on `path`, or if none is, `path` itself.
pub(super) fn store_at(path: &Path) -> Result<PathBuf> {
    let Some(resolved) = resolve(path) else {
        return Ok(path.to_owned());
    };
    let lrcfs_on = |point| topmost(point).filter(|mount| mount.is_lrcfs);
    let (named, nearest) = (shell_word(path), resolved.ancestors().find_map(lrcfs_on));
    let Some(Mount { source, point, .. }) = nearest else {
        return Ok(path.to_owned());
    };
    match point == resolved {
        true if source.is_absolute() && Site::exists(&source) => Ok(source),
        true => Err(Error::refused(format!(
            "{named} is mounted from {}, where there is no store that you can read; name the \
             store's own folder (fsname= hides it), or run this as its owner or as root. If that \
             folder was deleted, run `umount {named}` and then `lrcfs-admin import`",
            shell_word(&source)
        ))),
        false if Site::exists(path) => Ok(path.to_owned()),
        false => Err(Error::refused(format!(
            "{named} is no store, but lies inside the mount of one; name {}",
            shell_word(&point)
        ))),
    }
}

/// Removes the mount that a killed daemon of `store` left, and returns where it was.
pub(super) fn clear_dead(store: &Path) -> Result<Option<PathBuf>> {
    let is_ours = |mount: &Mount| mount.is_lrcfs && mount.source == store;
    let is_dead = |point: &PathBuf| {
        topmost(point).as_ref().is_some_and(is_ours)
            && rustix::fs::statvfs(point).is_err_and(|errno| errno == Errno::NOTCONN)
    };
    let mut points = table().into_iter().filter(is_ours).map(|mount| mount.point);
    let Some(point) = points.find(is_dead) else {
        return Ok(None);
    };
    if rustix::mount::unmount(&point, UnmountFlags::NOFOLLOW | UnmountFlags::DETACH).is_err() {
        let mut helper = Command::new("fusermount3");
        let ran = helper.args(["-uz", "--"]).arg(&point).output();
        if !ran.is_ok_and(|output| output.status.success()) {
            return Err(Error::refused(format!(
                "the daemon has ended and left its mount behind; run `umount -l {}` as root",
                shell_word(&point)
            )));
        }
    }
    Ok(Some(point))
}

/// A mount whose daemon has died, or that is another user's, cannot itself be looked at.
fn resolve(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().or_else(|| {
        let path = std::path::absolute(path).ok()?;
        Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
    })
}

fn topmost(point: &Path) -> Option<Mount> {
    table().into_iter().rfind(|mount| mount.point == point)
}

/// In the order of their mounting.
fn table() -> Vec<Mount> {
    let table = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let lines = table.split(|&byte| byte == b'\n');
    lines.filter_map(parse).collect()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&byte| byte == b' ');
    Some(Mount {
        source: unescape(fields.next()?),
        point: unescape(fields.next()?),
        is_lrcfs: fields.next()? == b"fuse.lrcfs",
    })
}

/// The kernel writes blanks and backslashes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match *field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                (((a & 7) << 6) | ((b & 7) << 3) | (c & 7), 4)
            }
            [byte, ..] => (byte, 1),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        field = &field[rest..];
    }
}
