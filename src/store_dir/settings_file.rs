//! Reads and edits `lrcfs.toml`, and decides whether the commands in it are safe to run.
//!
//! Users edit the file by hand, also while the store is mounted, and a mistake in it must not stop
//! a repair. So a process that has read a valid file remembers its text, and goes on with that for
//! as long as the file is invalid or missing. If it then has to change the file, it first copies
//! the user's version to `lrcfs.toml.invalid`, so that none of their edits is lost.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::made::sync_parent;
use super::{SETTINGS_FILE_NAME, StoreDir, paths, read_small_file, unreadable_error};
use crate::encoding::decode_text;
use crate::error::{Error, Result};
use crate::format::names::UNFINISHED_FILE_SUFFIX;
use crate::lock::Mutex;
use crate::settings::{AlertCommands, Assignment, Settings};

/// The name under which an invalid `lrcfs.toml` is kept when a command has to replace it.
pub(super) const INVALID_SETTINGS_FILE_NAME: &str = "lrcfs.toml.invalid";

/// What a [`StoreDir`] knows about its settings file.
#[derive(Clone, Debug, Default)]
pub(super) struct SettingsFileState {
    /// The last valid text that this process read or wrote, which all clones share. The lock is
    /// held during an edit, so that two commands cannot undo each other's changes.
    last_valid_text: Arc<Mutex<Option<String>>>,
    /// Why the file could not be used when it was last read, if it could not.
    problem: Option<Error>,
    /// Why the file's commands must not be run, if another user could have written them.
    distrust: Option<Error>,
}

// The lock guards an `Option`, which a panic cannot leave half changed. The public `Store` contains
// this type, and needs these impls to stay unwind safe.
impl std::panic::UnwindSafe for SettingsFileState {}
impl std::panic::RefUnwindSafe for SettingsFileState {}

/// The contents of a valid settings file.
struct ValidSettingsFile {
    text: String,
    settings: Settings,
    distrust: Option<Error>,
}

impl StoreDir {
    /// Reads the settings file. Returns false if there is none.
    pub(super) fn load_settings_file(&mut self) -> Result<bool> {
        let mut last_valid_text = self.file.last_valid_text.lock();
        let Some(file) = read_settings_file(&self.path.join(SETTINGS_FILE_NAME))? else {
            return Ok(false);
        };
        *last_valid_text = Some(file.text);
        self.settings = file.settings;
        self.file.distrust = file.distrust;
        self.file.problem = None;
        Ok(true)
    }

    /// Returns this store's folder with the settings that its file has now. If the file has become
    /// invalid or is gone, the result has the last valid settings, and
    /// [`settings_file_problem`](Self::settings_file_problem) says what is wrong.
    pub fn reread(&self) -> Self {
        let mut current = self.clone();
        let path = self.path.join(SETTINGS_FILE_NAME);
        let problem = match current.load_settings_file() {
            Ok(true) => return current,
            Ok(false) => Error::refused(format!("{path:?} is missing")),
            Err(problem) => problem,
        };
        current.file.problem = Some(problem);
        let last_valid_text = self.file.last_valid_text.lock().clone();
        let settings =
            last_valid_text.and_then(|text| Settings::parse(text.as_bytes(), &path).ok());
        // The commands stay those whose file this value has checked.
        if let Some(settings) = settings {
            current.settings = Settings {
                alerts: self.settings.alerts.clone(),
                ..settings
            };
        }
        current
    }

    /// Returns whether the settings came from a file, and were not made up because there is none.
    pub fn has_read_settings_file(&self) -> bool {
        self.file.last_valid_text.lock().is_some()
    }

    /// Returns why [`reread`](Self::reread) could not use the settings file, if it could not.
    pub fn settings_file_problem(&self) -> Option<&Error> {
        self.file.problem.as_ref()
    }

    /// Returns the path of the invalid settings file that a command has set aside, if there is one.
    pub fn invalid_settings_file_copy(&self) -> Option<PathBuf> {
        Some(self.path.join(INVALID_SETTINGS_FILE_NAME)).filter(|path| path.exists())
    }

    /// Returns the commands to run for alerts. Fails if there are any, and someone other than this
    /// user or root could have written `lrcfs.toml`, and so could have chosen them.
    pub fn trusted_alert_commands(&self) -> Result<AlertCommands> {
        match &self.file.distrust {
            Some(distrust) if !self.settings.alerts.is_empty() => Err(distrust.clone()),
            _ => Ok(self.settings.alerts.clone()),
        }
    }

    /// Writes new values for some settings to the settings file, all of them or none.
    pub fn write_settings(&mut self, assignments: &[Assignment]) -> Result<()> {
        self.edit_settings_file(|text, _| {
            assignments
                .iter()
                .fold(text, |text, assignment| assignment.apply_to(&text))
        })
    }

    /// Replaces the settings file with the text that `edit` makes from its present text and
    /// settings. The file is read again first, because the user may have changed it.
    pub(super) fn edit_settings_file(
        &mut self,
        edit: impl FnOnce(String, &Settings) -> String,
    ) -> Result<()> {
        let path = paths::canonicalize_existing_prefix(&self.path.join(SETTINGS_FILE_NAME));
        let write_error = |cause| Error::io(format_args!("write {path:?}"), &cause);
        let mut last_valid_text = self.file.last_valid_text.lock();
        let (old_text, is_current) = match (read_settings_file(&path), last_valid_text.clone()) {
            (Ok(Some(file)), _) => (file.text, true),
            (Ok(None), Some(text)) => (text, false),
            (Ok(None), None) => (self.settings.render()?, false),
            (Err(problem), None) => return Err(problem),
            (Err(problem), Some(text)) => {
                let (bytes, _) = read_small_file(&path).map_err(|_| problem)?;
                let copy = self.path.join(INVALID_SETTINGS_FILE_NAME);
                // An earlier copy may have edits that the user has not taken from it yet.
                let bytes = [fs::read(&copy).unwrap_or_default(), bytes].concat();
                replace_file_atomically(&copy, &bytes).map_err(write_error)?;
                (text, false)
            }
        };
        let before = Settings::parse(old_text.as_bytes(), &path)?;
        let text = edit(old_text, &before);
        let after = Settings::parse(text.as_bytes(), &path)?;
        let written = if is_current && after == before {
            // Nothing changed, but sync the folder anyway: an earlier attempt may have replaced the
            // file and stopped before its sync.
            sync_parent(&path)
        } else {
            replace_file_atomically(&path, text.as_bytes())
        };
        written.map_err(write_error)?;
        *last_valid_text = Some(text);
        drop(last_valid_text);
        *self = self.reread();
        Ok(())
    }
}

/// Reads and parses the settings file at `path`. Returns `None` if it does not exist.
fn read_settings_file(path: &Path) -> Result<Option<ValidSettingsFile>> {
    let (bytes, metadata) = match read_small_file(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|cause| unreadable_error(path, &cause))?,
    };
    let settings = Settings::parse(&bytes, path)?;
    let distrust = if ![0, rustix::process::geteuid().as_raw()].contains(&metadata.uid()) {
        Some(format!(
            "{path:?} belongs to another user; chown it to the one who mounts the store"
        ))
    } else if metadata.mode() & 0o022 != 0 {
        Some(format!(
            "others may write to {path:?}; run `chmod go-w` on it"
        ))
    } else {
        None
    };
    Ok(Some(ValidSettingsFile {
        text: decode_text(&bytes).expect("it was just parsed"),
        settings,
        distrust: distrust.map(Error::refused),
    }))
}

/// Atomically and durably replaces the contents of `file`, keeping its owner and permissions.
pub(super) fn replace_file_atomically(file: &Path, contents: &[u8]) -> io::Result<()> {
    let mut draft = file.as_os_str().to_owned();
    draft.push(UNFINISHED_FILE_SUFFIX);
    // Remove any temporary file that an earlier attempt left. If that fails, creating the new one
    // reports it.
    let _ = fs::remove_file(&draft);
    let mut out = File::options()
        .write(true)
        .create_new(true)
        .mode(0o644)
        .open(&draft)?;
    if let Ok(old) = fs::metadata(file) {
        // A failure to restore the owner is ignored. The call works for root, and only a file that
        // root had created would lock the owner out.
        let _ = fchown(&out, Some(old.uid()), Some(old.gid()));
        out.set_permissions(old.permissions())?;
    }
    out.write_all(contents)?;
    out.sync_all()?;
    fs::rename(&draft, file)?;
    sync_parent(file)
}
