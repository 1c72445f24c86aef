//! What a request asked for, as the log names it.

use std::ffi::OsStr;
use std::fmt;

use fuser::INodeNo;

/// It has an inode and no path, since finding a path takes the index, which may be what failed.
#[derive(Clone, Copy, Hash)]
pub(super) struct Operation<'a> {
    verb: &'static str,
    ino: u64,
    /// The name that it concerns, where the inode is a directory.
    name: Option<&'a OsStr>,
}

impl<'a> Operation<'a> {
    pub fn on(verb: &'static str, INodeNo(ino): INodeNo) -> Self {
        let name = None;
        Self { verb, ino, name }
    }

    pub fn on_name(verb: &'static str, INodeNo(ino): INodeNo, name: &'a OsStr) -> Self {
        let name = Some(name);
        Self { verb, ino, name }
    }

    pub fn without_name(self) -> Self {
        Self { name: None, ..self }
    }
}

impl fmt::Display for Operation<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { verb, ino, name } = self;
        match name {
            Some(name) => write!(out, "{verb} of {name:?} in inode {ino}"),
            None => write!(out, "{verb} of inode {ino}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn a_name_is_shown_as_one_line_of_text() {
        let name = OsStr::from_bytes(b"a\n\x1b\xff");
        let shown = Operation::on_name("mkdir", INodeNo(7), name).to_string();
        assert_eq!(shown, r#"mkdir of "a\n\u{1b}\xFF" in inode 7"#);
    }
}
