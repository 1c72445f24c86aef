//! The error type of filesystem operations, which tells an ordinary POSIX error from a failure of
//! the store.

use rustix::io::Errno;

use crate::error::{Error, ErrorKind};

pub(crate) type FsResult<T> = Result<T, FsError>;

/// Why a filesystem operation failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum FsError {
    /// An error that any filesystem would give, such as `ENOENT` for a name that does not exist.
    Posix(Errno),
    /// A failure of the store itself, for example because it is full or too many disks are missing.
    Store(Error),
}

impl FsError {
    /// Returns the error number to report to the program that made the call.
    pub fn errno(&self) -> Errno {
        match self {
            Self::Posix(errno) => *errno,
            Self::Store(error) => match error.kind() {
                ErrorKind::NoSpace => Errno::NOSPC,
                ErrorKind::ReadOnly => Errno::ROFS,
                ErrorKind::NotFound => Errno::STALE,
                _ => Errno::IO,
            },
        }
    }

    /// Returns whether the failure is that an inode no longer exists.
    pub fn is_stale(&self) -> bool {
        *self == Self::Posix(Errno::STALE)
    }

    /// Converts to the library's error type, for callers that use the filesystem without a mount. A
    /// POSIX error gets the message "cannot `action`", followed by its cause.
    pub fn into_error(self, action: &str) -> Error {
        match self {
            Self::Posix(errno) => Error::io(action, &errno.into()),
            Self::Store(error) => error,
        }
    }
}

impl From<Errno> for FsError {
    fn from(errno: Errno) -> Self {
        Self::Posix(errno)
    }
}

impl From<Error> for FsError {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

/// Fails with the error number `otherwise` unless `condition` is true.
pub(super) fn require(condition: bool, otherwise: Errno) -> FsResult<()> {
    if condition {
        Ok(())
    } else {
        Err(otherwise.into())
    }
}
