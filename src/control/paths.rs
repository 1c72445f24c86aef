//! Works out which file in a store a relative path means, for the commands that change that file.

use std::path::{Component, Path, PathBuf};

use super::Store;
use super::client::ControlConnection;
use crate::error::{Error, ErrorKind, Result};
use crate::maintain::{Observer, text};

impl Store {
    /// Returns `path` in a form that the daemon can look up. A relative path starts in the working
    /// directory if that is in the store's mount, and otherwise at the root of the store. There `.`
    /// would mean all files, which the user hardly intends, so it is refused.
    pub(super) fn path_from_working_directory(
        &self,
        path: &Path,
        observer: &mut dyn Observer,
    ) -> Result<PathBuf> {
        if path.is_absolute() || path.as_os_str().is_empty() {
            return Ok(path.to_owned());
        }
        let daemon = ControlConnection::open(self.store_dir.path(), observer)?;
        let working_directory = std::env::current_dir().unwrap_or_default();
        let start = daemon
            .as_ref()
            .and_then(|daemon| working_directory.strip_prefix(daemon.mount_point()?).ok());
        let mut resolved = Path::new("/").join(start.unwrap_or(Path::new("")));
        for component in path.components() {
            match component {
                Component::Normal(name) => resolved.push(name),
                Component::CurDir if start.is_some() => {}
                Component::ParentDir if resolved.pop() => {}
                _ => {
                    let message = format!(
                        "{} is not in the store's mount; give a path from the root of the mount, such as /photos",
                        text::shell_quote(path)
                    );
                    return Err(Error::new(ErrorKind::Usage, message));
                }
            }
        }
        Ok(resolved)
    }
}
