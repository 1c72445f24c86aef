//! Remembers the files that this process has needed in order to open a store, such as a key file.
//!
//! `adopt` leaves them where they are. Inside the store, they would be out of reach when it has to
//! be opened again.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::lock::Mutex;

static NEEDED_FILES: LazyLock<Mutex<BTreeSet<PathBuf>>> = LazyLock::new(Mutex::default);

pub(crate) fn note(path: &Path) {
    NEEDED_FILES.lock().extend(std::path::absolute(path).ok());
}

/// Returns the absolute paths of the files, with any symbolic links still in them.
pub(crate) fn all() -> Vec<PathBuf> {
    NEEDED_FILES.lock().iter().cloned().collect()
}
