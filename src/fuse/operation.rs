//! Describes a FUSE request for the log, in case the request fails.

use std::ffi::OsStr;

use fuser::INodeNo;

use crate::io_stats::IoKind;
use crate::logging::log_line;
use crate::logging::{LogLine, NameLoggingPolicy};

/// The kind of a request and the inode that it concerns, for the log. It holds no path, since
/// finding one needs the metadata index, which may be the very thing that failed.
#[derive(Clone, Copy)]
pub(super) struct RequestLogContext<'a> {
    /// The name of the request, such as "mkdir".
    call: &'static str,
    ino: u64,
    /// The name of the entry, if the request concerns an entry of the directory `ino`.
    name: Option<&'a OsStr>,
}

impl<'a> RequestLogContext<'a> {
    /// Creates the log description of a FUSE request on an inode. `call` is the request's name,
    /// such as "getattr".
    pub fn on_inode(call: &'static str, INodeNo(ino): INodeNo) -> Self {
        let name = None;
        Self { call, ino, name }
    }

    /// Creates the log description of a FUSE request on the entry `name` of a directory. `call` is
    /// the request's name, such as "mkdir".
    pub fn on_directory_entry(call: &'static str, INodeNo(ino): INodeNo, name: &'a OsStr) -> Self {
        let name = Some(name);
        Self { call, ino, name }
    }

    /// Returns the kind of call under which `iostat` counts the request.
    pub fn io_kind(self) -> IoKind {
        match self.call {
            "read" => IoKind::Read,
            "write" => IoKind::Write,
            "fsync" => IoKind::Sync,
            _ => IoKind::Other,
        }
    }

    /// Returns the text for the log. It leaves out the entry's name if `privacy` hides names.
    pub fn to_log_line(self, privacy: NameLoggingPolicy) -> LogLine {
        match self.name.and_then(|name| privacy.loggable_name(name)) {
            Some(name) => log_line!("{} of {} in inode {}", self.call, name, self.ino),
            None => log_line!("{} of inode {}", self.call, self.ino),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;
    use crate::logging::Loggable;

    #[test]
    fn a_name_is_shown_as_one_line_of_text() {
        let name = OsStr::from_bytes(b"a\n\x1b\xff");
        let shown = RequestLogContext::on_directory_entry("mkdir", INodeNo(7), name)
            .to_log_line(NameLoggingPolicy::NamesShown)
            .log_text();
        assert_eq!(shown, r#"mkdir of "a\n\u{1b}\xFF" in inode 7"#);
    }
}
