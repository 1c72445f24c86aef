//! What the kernel's table of mounts says. Reading it cannot hang, as asking a mount can.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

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
    let mount = resolve(path).and_then(|point| topmost(&point));
    match mount.filter(|mount| mount.is_lrcfs) {
        None => Ok(path.to_owned()),
        Some(Mount { source, .. }) if source.is_absolute() && Site::exists(&source) => Ok(source),
        Some(Mount { source, .. }) => Err(Error::refused(format!(
            "{} is mounted from {}, where there is no store that you can read; name the store's \
             own folder (fsname= hides it), or run this as its owner or as root",
            shell_word(path),
            shell_word(&source)
        ))),
    }
}

/// A mount whose daemon has died, or that is another user's, cannot itself be looked at.
fn resolve(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().or_else(|| {
        let path = std::path::absolute(path).ok()?;
        Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
    })
}

fn topmost(point: &Path) -> Option<Mount> {
    let table = std::fs::read("/proc/self/mounts").ok()?;
    let lines = table.rsplit(|&byte| byte == b'\n');
    lines.filter_map(parse).find(|mount| mount.point == point)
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
