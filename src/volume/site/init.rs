//! Creating a store: every check first, and a failure after them takes back what was made.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Component, Path, PathBuf};

use super::{
    CONFIG, INDEX, LABEL, LOG, OLDER_LOG, SOCKET, Site, SiteLock, paths, places, shard_name,
};
use crate::error::{Error, ErrorKind, Result};
use crate::lrc::Code;
use crate::volume::config::{Config, path_text};
use crate::volume::{Env, Volume};

/// The name of `lrcfs.toml` until it is whole.
pub(super) const DRAFT: &str = "lrcfs.toml.new";

impl Site {
    /// Creates a store with a shard in each of `disks`, or given none, inside `store`. Folders
    /// that exist must be empty.
    pub fn init(store: &Path, disks: &[PathBuf], code: &Code) -> Result<()> {
        let layout = Layout::new(store, disks, code.n())?;
        layout.check()?;
        let mut made = Made::default();
        let outcome = layout.create(code, &mut made);
        if outcome.is_err() {
            made.take_back();
        }
        outcome
    }
}

/// Where everything is to go.
struct Layout {
    store: PathBuf,
    /// As `lrcfs.toml` will list them.
    written: Vec<PathBuf>,
    /// The same disks, resolved.
    disks: Vec<PathBuf>,
}

impl Layout {
    fn new(store: &Path, disks: &[PathBuf], n: usize) -> Result<Self> {
        if store.as_os_str().is_empty() {
            return Err(Error::new(ErrorKind::Usage, "the store's path is empty"));
        }
        let store = paths::resolve(store);
        let written: Vec<_> = match disks.len() {
            0 => (0..n).map(shard_name).collect(),
            given if given == n => disks.iter().map(|disk| as_written(&store, disk)).collect(),
            given => {
                let message = format!(
                    "the code has {n} shards, but the number of disks given is {given}; \
                     give --disk {n} times, or choose another code with --n and --k"
                );
                return Err(Error::new(ErrorKind::Usage, message));
            }
        };
        let resolve = |disk| paths::resolve(&store.join(disk));
        let disks = written.iter().map(resolve).collect();
        Ok(Self {
            store,
            written,
            disks,
        })
    }

    fn check(&self) -> Result<()> {
        self.check_store()?;
        for (at, disk) in self.disks.iter().enumerate() {
            path_text(&self.written[at])?;
            check_place(&self.store, disk)?;
            self.disks[..at]
                .iter()
                .try_for_each(|earlier| check_apart(earlier, disk))?;
        }
        self.disks
            .iter()
            .try_for_each(|disk| check_empty_disk(disk))
    }

    fn check_store(&self) -> Result<()> {
        let store = &self.store;
        if Site::exists(store) {
            return Err(Error::refused(format!(
                "{store:?} already holds a store, which is never overwritten; \
                 mount it with `lrcfs`, or choose another folder"
            )));
        }
        let is_planned = |entry: &Path| {
            let holds = |disk: &PathBuf| store.join(disk).starts_with(entry);
            let is_empty = || stranger_in(entry, |_| false) == Ok(None);
            let is_log = entry.ends_with(LOG) || entry.ends_with(OLDER_LOG);
            is_log || self.written.iter().any(holds) || (entry == store.join(INDEX) && is_empty())
        };
        match stranger_in(store, is_planned)? {
            None => Ok(()),
            Some(name) => Err(Error::refused(format!(
                "{store:?} is not empty: it holds {name:?}; choose a new or empty folder"
            ))),
        }
    }

    fn create(&self, code: &Code, made: &mut Made) -> Result<()> {
        made.folder(&self.store, 0o700)?;
        made.lock = Some(SiteLock::take(&self.store)?);
        self.check_store()?;
        made.folder(&self.store.join(INDEX), 0o700)?;
        let places = places(&self.store, &self.written);
        for (place, disk) in places.iter().zip(&self.disks) {
            made.folder(disk, 0o700)?;
            place.disk.attach().map_err(|cause| match cause.kind() {
                io::ErrorKind::WouldBlock => {
                    let message = format!("another process has the disk {disk:?}; choose another");
                    Error::new(ErrorKind::InUse, message)
                }
                _ => Error::io(format_args!("open the disk {disk:?}"), &cause),
            })?;
            // Only now can no other store take it.
            check_empty_disk(disk)?;
        }
        made.shards.clone_from(&self.disks);
        let (user, group) = (rustix::process::geteuid(), rustix::process::getegid());
        let owner = (user.as_raw(), group.as_raw());
        let config = Config {
            store: Some(Volume::create(&places, code, owner, &Env::real())?),
            disks: self.written.clone(),
            ..Config::default()
        };
        let (draft, file) = (self.store.join(DRAFT), self.store.join(CONFIG));
        made.files.extend([draft.clone(), file.clone()]);
        write_whole(&draft, &file, &config.render()?)
            .map_err(|cause| Error::io(format_args!("write {file:?}"), &cause))
    }
}

pub(super) fn check_place(store: &Path, disk: &Path) -> Result<()> {
    let is_taken = |name| disk.starts_with(store.join(name));
    let names = [INDEX, CONFIG, DRAFT, SOCKET, LOG, OLDER_LOG];
    if store.starts_with(disk) || names.into_iter().any(is_taken) {
        return Err(Error::refused(format!(
            "the disk {disk:?} overlaps the store {store:?}; give it a folder of its own"
        )));
    }
    // A longer path that is missing is more likely a slip, or a disk that is not mounted.
    if !disk.starts_with(store) && !disk.parent().is_some_and(Path::is_dir) {
        return Err(Error::refused(format!(
            "the folder above the disk {disk:?} does not exist; \
                 check the path, and that the disk is mounted"
        )));
    }
    Ok(())
}

/// Relative inside the store, so that the store can move. Links are kept, since users name disks
/// by links that outlast the names of devices.
pub(super) fn as_written(store: &Path, disk: &Path) -> PathBuf {
    let resolved = paths::resolve(disk);
    if let Ok(inside) = resolved.strip_prefix(store) {
        return inside.to_owned();
    }
    let climbs = |path: &PathBuf| path.components().any(|part| part == Component::ParentDir);
    let absolute = std::path::absolute(disk).ok().filter(|path| !climbs(path));
    absolute.map_or(resolved, |path| path.components().collect())
}

pub(super) fn check_apart(a: &Path, b: &Path) -> Result<()> {
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    let problem = if a == b {
        format!("the disk {a:?} is given twice")
    } else if identity(a).is_some_and(|a| Some(a) == identity(b)) {
        format!("one disk is given twice, as {a:?} and as {b:?}")
    } else if paths::overlap(a, b) {
        format!("of the disks {a:?} and {b:?}, one is inside the other")
    } else {
        return Ok(());
    };
    Err(Error::refused(format!(
        "{problem}; each shard needs a folder of its own"
    )))
}

fn check_empty_disk(disk: &Path) -> Result<()> {
    let problem = match stranger_in(disk, |_| false)? {
        None => return Ok(()),
        Some(_) if disk.join(LABEL).exists() => "already holds a shard of a store".to_owned(),
        Some(name) => format!("is not empty: it holds {name:?}"),
    };
    Err(Error::refused(format!(
        "the disk {disk:?} {problem}; choose a new or empty folder"
    )))
}

/// The name of an entry that is neither `lost+found` nor expected. A missing folder has none.
pub(super) fn stranger_in(
    folder: &Path,
    is_expected: impl Fn(&Path) -> bool,
) -> Result<Option<PathBuf>> {
    let refusal = |cause: io::Error| {
        Error::refused(format!(
            "cannot use {folder:?}: {cause}; choose a new or empty folder"
        ))
    };
    let entries = match fs::read_dir(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound && !folder.is_symlink() => {
            return Ok(None);
        }
        entries => entries.map_err(refusal)?,
    };
    for entry in entries {
        let entry = entry.map_err(refusal)?;
        if entry.file_name() != "lost+found" && !is_expected(&entry.path()) {
            return Ok(Some(entry.file_name().into()));
        }
    }
    Ok(None)
}

pub(super) fn write_whole(draft: &Path, file: &Path, text: &str) -> io::Result<()> {
    let mut out = File::create_new(draft)?;
    out.write_all(text.as_bytes())?;
    out.sync_all()?;
    fs::rename(draft, file)?;
    sync_parent(file)
}

pub(super) fn sync_parent(path: &Path) -> io::Result<()> {
    match File::open(path.parent().unwrap_or(path)).and_then(|parent| parent.sync_all()) {
        // The answer of filesystems whose directories need no sync.
        Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) => Ok(()),
        outcome => outcome,
    }
}

/// What an `init` has made so far.
#[derive(Default)]
pub(super) struct Made {
    /// Outermost first.
    folders: Vec<PathBuf>,
    /// Disks that were found empty under their lock, so that any shard in them is ours.
    shards: Vec<PathBuf>,
    pub files: Vec<PathBuf>,
    /// Held until all is done or taken back.
    pub lock: Option<SiteLock>,
}

impl Made {
    /// Durably makes the folder, and those above it, where they are missing.
    pub fn folder(&mut self, path: &Path, mode: u32) -> Result<()> {
        let Some(parent) = path.parent().filter(|_| !path.is_dir()) else {
            return Ok(());
        };
        self.folder(parent, 0o777)?;
        let failed = |cause: io::Error| {
            let message =
                format!("cannot create {path:?}: {cause}; choose a place you can write to");
            Error::refused(message)
        };
        DirBuilder::new().mode(mode).create(path).map_err(failed)?;
        self.folders.push(path.to_owned());
        sync_parent(path).map_err(failed)
    }

    /// Does what it can: the error that led here matters more than any met on the way.
    pub fn take_back(&self) {
        for file in &self.files {
            let _ = fs::remove_file(file);
        }
        for shard in &self.shards {
            let entries = fs::read_dir(shard).into_iter().flatten().flatten();
            for entry in entries {
                let _ = match entry.file_name().to_str() {
                    Some("meta" | "data") => fs::remove_dir_all(entry.path()),
                    Some(name) if name.starts_with(LABEL) => fs::remove_file(entry.path()),
                    _ => Ok(()),
                };
            }
        }
        for folder in self.folders.iter().rev() {
            let _ = fs::remove_dir(folder);
        }
    }
}
