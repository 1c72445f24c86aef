//! [`Store`], the public API for creating and maintaining a store.
//!
//! Nearly every method builds a command and passes it to `Store::run_command`. That sends the
//! command to the process that has the store open, or if there is none, opens the store, runs the
//! command in this process, and closes the store again.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::client::{StoreConnector, StoreLockOrConnection};
use super::settings::settings_of_running_store;
use super::{ControlServer, Tree, protocol};
use crate::coding::Compression;
use crate::crypt::{Passphrase, measure_speed_of_software_cipher};
use crate::error::{Error, ErrorKind, Result};
use crate::format::feature::Features;
use crate::logging::log_event;
use crate::maintain::{
    Add, AddReport, Adopt, AdoptReport, BackgroundThreads, Balance, BalanceReport, Change,
    ChangePassphrase, Clear, ClearReport, Command, Compact, CompactReport, Connection, Extract,
    ExtractReport, Health, Init, InitReport, IoReport, KeyReport, Locate, LocateReport, Observer,
    Offline, OfflineReport, Online, OnlineReport, OpenStore, ReadIoTotals, Rebuild, RebuildReport,
    Remove, RemoveReport, Replace, ReplaceReport, Reshape, ReshapeReport, Scrub, ScrubReport,
    Status, StatusReport, Upgrade, UpgradeReport, run_and_alert, text,
};
use crate::needed_files;
use crate::settings::Assignment;
use crate::store_dir::StoreDir;
use crate::volume::{StoreAccessMode, Volume};

/// A handle for running commands on a store, whether it is mounted or not.
///
/// The handle holds no lock. If the store is mounted, each call is sent to the daemon. Otherwise
/// the call opens the store, does the same work and closes it. A degraded or damaged store is not
/// an error: the [`Verdict`](crate::Verdict) in each report gives the store's health.
///
/// ```
/// use lrcfs::{Health, Init, Rebuild, Store};
///
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("store");
/// Store::init(&path, &Init::default())?;
/// std::fs::remove_dir_all(path.join("shard-03"))?;
///
/// let store = Store::open(&path)?;
/// assert_eq!(store.status(&mut ())?.verdict.health, Health::Degraded);
/// let rebuilt = store.rebuild(&Rebuild::default(), &mut ())?;
/// assert_eq!(rebuilt.verdict.health, Health::Healthy);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Store {
    pub(super) store_dir: StoreDir,
    passphrase: Passphrase,
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store")
            .field(&self.store_dir.path())
            .finish()
    }
}

/// The result of an unmount.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnmountReport {
    /// Where the store was mounted. `None` if it was not mounted.
    pub mount_point: Option<String>,
    /// Whether the daemon had been killed earlier, so that this only removed its stale mount. Any
    /// changes that the daemon had not committed are lost.
    pub daemon_was_gone: bool,
}

/// The result of recreating a store's folder from its disks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ImportReport {
    /// The status of the store.
    #[serde(flatten)]
    pub status: StatusReport,
    /// For each alert command that was saved on the disks, the shell command that sets it again.
    /// Anyone who could write to the disks could have chosen it, so read it before running it.
    pub unrestored_commands: Vec<String>,
}

impl Store {
    /// Creates a store at `path`.
    ///
    /// # Errors
    /// Fails if no erasure code exists with the requested parameters, or a folder is unsuitable.
    /// Existing files are never overwritten.
    pub fn init(path: impl AsRef<Path>, request: &Init) -> Result<InitReport> {
        let promised_distance = request.create_store(path.as_ref())?;
        let store =
            Self::open(path)?.with_passphrase(request.encryption.clone().unwrap_or_default());
        if request.compression != Compression::default() {
            // Reloading copies the settings to the disks.
            store.reload(&mut ())?;
        }
        Ok(InitReport {
            status: store.status(&mut ())?,
            promised_distance,
            software_encryption_speed: request
                .encryption
                .as_ref()
                .and_then(|_| measure_speed_of_software_cipher()),
        })
    }

    /// Returns a handle to an existing store, after reading its settings. `path` is either the
    /// store's folder or its mount point.
    ///
    /// # Errors
    /// Fails if there is no store at `path`, or if its `lrcfs.toml` is invalid and the store is not
    /// mounted.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let folder = super::mounts::resolve_store_folder(path.as_ref())?;
        needed_files::note(&folder);
        let store_dir = StoreDir::open(&folder).or_else(|problem| {
            let running = folder.canonicalize().ok().and_then(|folder| {
                let settings = settings_of_running_store(&folder).ok()??;
                Some(StoreDir::with_settings(folder, settings))
            });
            running.ok_or(problem)
        })?;
        let passphrase = Passphrase::default();
        Ok(Self {
            store_dir,
            passphrase,
        })
    }

    /// Sets where to get the passphrase of an encrypted store. No passphrase is needed while the
    /// store is mounted.
    #[must_use]
    pub fn with_passphrase(self, passphrase: Passphrase) -> Self {
        Self { passphrase, ..self }
    }

    /// Checks every disk, and returns the store's health, space and settings. It does not verify
    /// file data, and writes nothing to any disk.
    ///
    /// # Errors
    /// Fails with [`ErrorKind::Lost`] if not even the store's metadata can be read.
    pub fn status(&self, observer: &mut dyn Observer) -> Result<StatusReport> {
        self.status_with(&Status::default(), observer)
    }

    /// Like [`status`](Self::status), with options that make it cheaper.
    ///
    /// # Errors
    /// Fails with [`ErrorKind::Lost`] if not even the store's metadata can be read.
    pub fn status_with(
        &self,
        request: &Status,
        observer: &mut dyn Observer,
    ) -> Result<StatusReport> {
        let mut report = self.run_command(request, observer)?;
        // A daemon of an older release names every lost file, and does not count them.
        if report.verdict.lost_file_count == 0 {
            report.verdict.lost_file_count = report.verdict.lost_files.len() as u64;
        }
        // Nor does it report its settings, or answer when asked for them.
        let listed = self.store_dir.settings();
        if report.mount.is_some()
            && !report.shows_settings(listed)
            && settings_of_running_store(self.store_dir.path()).is_err()
        {
            report.set_settings(listed);
        }
        Ok(report)
    }

    /// Returns the totals of the I/O of the mount and of each disk since the store was opened. It
    /// answers at once, even while disks hang.
    ///
    /// # Errors
    /// Fails if the store is not mounted and cannot be opened.
    pub fn io_totals(&self, observer: &mut dyn Observer) -> Result<IoReport> {
        self.run_command(&ReadIoTotals {}, observer)
    }

    /// Resets the counts of read, write and checksum errors.
    ///
    /// # Errors
    /// Fails if there is no such shard, or the store cannot be written.
    pub fn clear(&self, request: &Clear, observer: &mut dyn Observer) -> Result<ClearReport> {
        self.run_command(request, observer)
    }

    /// Reads and verifies all data, parity and metadata, and repairs whatever it can.
    ///
    /// # Errors
    /// Fails if the request's path does not exist, another scrub is running, the store is mounted
    /// read-only, or the work is interrupted. After an interruption, the next scrub resumes where
    /// this one stopped.
    pub fn scrub(&self, request: &Scrub, observer: &mut dyn Observer) -> Result<ScrubReport> {
        self.run_command(request, observer)
    }

    /// Reconstructs the data of missing and out-of-date shards from the other disks.
    ///
    /// # Errors
    /// Fails if there is no such shard, another rebuild is running, the store is mounted read-only,
    /// or the work is interrupted. Data that was rebuilt before an interruption is kept.
    pub fn rebuild(&self, request: &Rebuild, observer: &mut dyn Observer) -> Result<RebuildReport> {
        self.run_command(request, observer)
    }

    /// Moves a shard to a new disk: fills an empty folder with the shard's data, and stops using
    /// the old disk.
    ///
    /// # Errors
    /// Fails if there is no such shard, the folder is unsuitable, the store is mounted read-only,
    /// or the work is interrupted. After an interruption, repeat the request to resume.
    pub fn replace(&self, request: &Replace, observer: &mut dyn Observer) -> Result<ReplaceReport> {
        let mut request = request.clone();
        request.folder = self.absolute_disk_path(&request.folder)?;
        self.confirm_if_on_system_filesystem(&request.folder, observer)?;
        self.run_command(&request, observer)
    }

    /// Adds a disk of any size, without moving any data. New data can use the disk at once, but
    /// existing data moves onto it only with [`balance`](Self::balance).
    ///
    /// # Errors
    /// Fails if the folder is unsuitable or too small, the store already has 64 disks, or the store
    /// needs an upgrade.
    pub fn add(&self, request: &Add, observer: &mut dyn Observer) -> Result<AddReport> {
        let mut request = request.clone();
        request.folder = self.absolute_disk_path(&request.folder)?;
        self.confirm_if_on_system_filesystem(&request.folder, observer)?;
        self.run_command(&request, observer)
    }

    /// Moves data between disks so that it is spread safely over the failure domains and the disks
    /// are evenly filled. Moves as little as it can.
    ///
    /// # Errors
    /// Fails if the store needs an upgrade, or the work is interrupted. Moves that were completed
    /// before an interruption are kept.
    pub fn balance(&self, request: &Balance, observer: &mut dyn Observer) -> Result<BalanceReport> {
        self.run_command(request, observer)
    }

    /// Removes a disk from the store, after moving its data to the other disks. If the disk is
    /// dead, its data is reconstructed on the others instead.
    ///
    /// # Errors
    /// Fails without changing anything if the data would not fit, or too few disks or failure
    /// domains would be left. After an interruption, repeat the request to resume.
    pub fn remove(&self, request: &Remove, observer: &mut dyn Observer) -> Result<RemoveReport> {
        self.run_command(request, observer)
    }

    /// Closes every file on a shard's disk, so that the disk can be unmounted. The store does not
    /// use that disk again, even in later mounts, until [`online`](Self::online) is called.
    ///
    /// # Errors
    /// Fails if there is no such shard, or the store could not be written without its disk.
    pub fn offline(&self, request: &Offline, observer: &mut dyn Observer) -> Result<OfflineReport> {
        self.run_command(request, observer)
    }

    /// Puts a shard's original disk back in service, possibly at a new path, and rebuilds the data
    /// that it missed while it was away.
    ///
    /// # Errors
    /// Fails if the folder does not hold that shard, or the work is interrupted. After an
    /// interruption the disk stays in service, and repeating the request resumes the rebuild.
    pub fn online(&self, request: &Online, observer: &mut dyn Observer) -> Result<OnlineReport> {
        let mut request = request.clone();
        if let Some(folder) = &mut request.folder {
            *folder = self.absolute_disk_path(folder)?;
        }
        let report = self.run_command(&request, observer)?;
        if report.obstacle.is_some() && report.verdict.health != Health::Lost {
            // The first attempt may have had to open the store read-only because this very disk was
            // missing. The disk is in the store's list again now, so a second attempt can write.
            return self.run_command(&request, observer);
        }
        Ok(report)
    }

    /// Returns the absolute path of a disk's folder, which the daemon needs because it has a
    /// different working directory.
    ///
    /// Also fails if the folder is obviously unsuitable. Checking that here avoids opening the
    /// store for nothing, which would itself write to the disks.
    fn absolute_disk_path(&self, folder: &Path) -> Result<PathBuf> {
        let place = self.store_dir.reread().check_new_disk(folder, None)?;
        Ok(place
            .location
            .resolved_against_store_dir(self.store_dir.path())
            .as_path_or_url()
            .to_owned())
    }

    /// Asks `observer` whether to go on, if a new disk in `folder` would be on the system's
    /// filesystem although the store's other disks are not.
    fn confirm_if_on_system_filesystem(
        &self,
        folder: &Path,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        if !self
            .store_dir
            .reread()
            .is_misplaced_on_system_filesystem(folder)
        {
            return Ok(());
        }
        let warning = format!(
            "{} is on the system's filesystem, unlike the store's other disks. Check the path, \
             and that its drive is mounted.",
            text::shell_quote(folder)
        );
        if observer.confirm(&warning) {
            Ok(())
        } else {
            Err(Error::refused("nothing was changed"))
        }
    }

    /// Changes the store's erasure code, possibly adding or removing one disk, and rewrites all
    /// data under the new code.
    ///
    /// # Errors
    /// Fails without changing anything if the folder is unsuitable, no code exists with the
    /// requested parameters, or the data would not fit. After an interruption, a request with
    /// [`Change::Resume`] finishes the work.
    pub fn reshape(&self, request: &Reshape, observer: &mut dyn Observer) -> Result<ReshapeReport> {
        let mut request = request.clone();
        if let Change::Grow { disk } = &mut request.change {
            if let Some(disk) = disk {
                *disk = self.absolute_disk_path(disk)?;
            }
            self.confirm_if_on_system_filesystem(
                disk.as_deref().unwrap_or(self.store_dir.path()),
                observer,
            )?;
        }
        self.run_command(&request, observer)
    }

    /// Recreates a lost store folder at `path` from the store's `disks`, which may be given in any
    /// order. It gets the settings that are saved on the disks, except for commands. Writes nothing
    /// to the disks.
    ///
    /// # Errors
    /// Fails if `path` already holds a store, one of the folders holds no shard, or the disks
    /// belong to different stores.
    pub fn import(path: impl AsRef<Path>, disks: &[PathBuf]) -> Result<StatusReport> {
        Self::import_with(path, disks, Passphrase::default())
    }

    /// Like [`import`](Self::import), but takes the passphrase of an encrypted store.
    ///
    /// # Errors
    /// Fails if the passphrase is wrong, and in the same cases as [`import`](Self::import).
    pub fn import_with(
        path: impl AsRef<Path>,
        disks: &[PathBuf],
        passphrase: Passphrase,
    ) -> Result<StatusReport> {
        Self::import_with_report(path, disks, passphrase).map(|report| report.status)
    }

    /// Like [`import_with`](Self::import_with), but also returns the commands that were saved on
    /// the disks and have not been restored.
    ///
    /// # Errors
    /// Fails in the same cases as [`import_with`](Self::import_with).
    pub fn import_with_report(
        path: impl AsRef<Path>,
        disks: &[PathBuf],
        passphrase: Passphrase,
    ) -> Result<ImportReport> {
        let commands = StoreDir::create_for_existing_disks(path.as_ref(), disks, &passphrase)?;
        let store = Self::open(path)?.with_passphrase(passphrase);
        let command_line = |setting: &Assignment| {
            let words =
                [store.store_dir.path(), Path::new(&setting.to_string())].map(text::shell_quote);
            format!("lrcfs-admin set {}", words.join(" "))
        };
        Ok(ImportReport {
            status: store.status(&mut ())?,
            unrestored_commands: commands.iter().map(command_line).collect(),
        })
    }

    /// Changes the passphrase of an encrypted store to `new`, without rewriting any data. If the
    /// store is mounted, the old passphrase is verified only if it is available without prompting.
    ///
    /// # Errors
    /// Fails if the store is not encrypted or cannot be written, the old passphrase is wrong, or
    /// the new one is empty. After a crash or any other error, keep both passphrases: one of them
    /// opens the store.
    pub fn change_key(&self, new: &Passphrase, observer: &mut dyn Observer) -> Result<KeyReport> {
        let status = self.status(observer)?;
        if !status.encrypted {
            return Err(Error::refused(
                "the store is not encrypted; only `init --encrypt` makes one that is",
            ));
        }
        let old = status
            .mount
            .map_or(Ok(None), |_| self.passphrase.read_without_prompting())?;
        let new = new.read_new_passphrase()?;
        let outcome = self.run_command(&ChangePassphrase { old, new }, observer);
        outcome.map_err(|error| match error.kind() {
            ErrorKind::Refused | ErrorKind::InUse | ErrorKind::ReadOnly => error,
            kind => Error::new(
                kind,
                format!("{error}. The passphrase may have changed, so keep both"),
            ),
        })
    }

    /// Copies all files into a new or empty folder, without mounting the store. The report lists
    /// any that could not be copied. Until all have been, repeating the request resumes the copy in
    /// the same folder.
    ///
    /// # Errors
    /// Fails if the folder holds anything other than an unfinished extract of this store, is inside
    /// the store or its mount, or runs out of space, or if the work is interrupted.
    pub fn extract(&self, request: &Extract, observer: &mut dyn Observer) -> Result<ExtractReport> {
        let mut request = request.clone();
        // Make the destination absolute, because the daemon has a different working directory.
        request.destination = self
            .store_dir
            .resolve_extract_folder_outside_store(request.destination.as_ref())?
            .into();
        self.run_command(&request, observer)
    }

    /// Moves the files of some folders into the store, as one tree. The folders may be on the
    /// store's own disks. A file is deleted from its folder only after its copy has been verified,
    /// and the report lists any that were left.
    ///
    /// # Errors
    /// Fails without changing anything if a folder is unsuitable, or with [`ErrorKind::NoSpace`] if
    /// the files would not fit. After an interruption or a crash, repeat the request to continue.
    pub fn adopt(&self, request: &Adopt, observer: &mut dyn Observer) -> Result<AdoptReport> {
        let mut request = request.with_absolute_folders()?;
        let needed = needed_files::all()
            .into_iter()
            .chain(self.passphrase.key_file());
        request.needed_files = needed
            .flat_map(std::path::absolute)
            .map(Into::into)
            .collect();
        self.run_command(&request, observer)
    }

    /// Opens the store's files for reading, without mounting the store.
    ///
    /// # Errors
    /// Fails with [`ErrorKind::InUse`] if the store is mounted or another command has it open, and
    /// with [`ErrorKind::Lost`] if not even its metadata can be read.
    pub fn tree(&self) -> Result<Tree> {
        Tree::open(self.store_dir.path(), &self.passphrase)
    }

    /// Reports where a file's data is stored: in which stripes, and on which disks.
    ///
    /// # Errors
    /// Fails if the path does not exist, or is a directory.
    pub fn locate(&self, request: &Locate, observer: &mut dyn Observer) -> Result<LocateReport> {
        self.run_command(request, observer)
    }

    /// Frees the disk space that deleted or overwritten data still occupies.
    ///
    /// # Errors
    /// Fails if the store is mounted read-only, or the work is interrupted.
    pub fn compact(&self, request: &Compact, observer: &mut dyn Observer) -> Result<CompactReport> {
        self.run_command(request, observer)
    }

    /// Turns on every on-disk format feature that the store lacks. This rewrites no data, but
    /// cannot be undone: older releases that lack one of the features will refuse to open the
    /// store.
    ///
    /// # Errors
    /// Fails if the store is mounted read-only, a disk is full, or too many disks fail during the
    /// upgrade. Repeat the request afterwards to finish it.
    pub fn upgrade(&self, request: &Upgrade, observer: &mut dyn Observer) -> Result<UpgradeReport> {
        let report = self.run_command(request, observer)?;
        let known = Vec::<String>::from(Features::ALL_EXCEPT_ENCRYPTION);
        if report.obstacle.is_none()
            && !known
                .iter()
                .all(|feature| report.features.contains(feature))
        {
            return Err(Error::refused(
                "the daemon is from an older release, which lacks some features; unmount the store, and run this again",
            ));
        }
        Ok(report)
    }

    /// Unmounts the store, if it is mounted. Returns once all changes are on disk and the store is
    /// closed.
    ///
    /// # Errors
    /// Fails, leaving the store mounted, if the mount is in use or its last changes cannot be
    /// saved.
    pub fn unmount(&self, observer: &mut dyn Observer) -> Result<UnmountReport> {
        self.request_unmount(false, observer)
    }

    /// Unmounts the store even if programs are using it, and without waiting for unresponsive
    /// disks.
    ///
    /// # Errors
    /// Fails if the last changes could not be saved. The store is unmounted even then.
    pub fn force_unmount(&self, observer: &mut dyn Observer) -> Result<UnmountReport> {
        self.request_unmount(true, observer)
    }

    /// Asks the daemon to unmount the store, and then removes any stale mount that a killed daemon
    /// left behind.
    fn request_unmount(
        &self,
        is_forced: bool,
        observer: &mut dyn Observer,
    ) -> Result<UnmountReport> {
        let options = serde_json::json!({ "force": is_forced });
        let mut connector = StoreConnector::new(&self.store_dir);
        let mut mount_point = None;
        while let StoreLockOrConnection::Owner(owner) =
            connector.lock_or_connect_unless_unmounting(observer)?
        {
            let Some(point) = owner.mount_point() else {
                return Err(owner.store_in_use_error(self.store_dir.path()));
            };
            mount_point = Some(text::path_to_escaped_string(point));
            if let Some(()) = owner.send_command_and_await_report(
                protocol::UNMOUNT_COMMAND,
                &options,
                None,
                observer,
            )? {
                break;
            }
        }
        if let Some(problem) = self
            .store_dir
            .reread()
            .settings_file_problem()
            .filter(|_| mount_point.is_some())
        {
            log_event!(
                Warn,
                "correct lrcfs.toml before the next mount: {}",
                problem
            );
        }
        let stale_mount = super::mounts::remove_stale_mount(self.store_dir.path())?;
        Ok(UnmountReport {
            daemon_was_gone: mount_point.is_none() && stale_mount.is_some(),
            mount_point: mount_point.or(stale_mount.as_deref().map(text::path_to_escaped_string)),
        })
    }

    /// Runs `command` in the process that has the store open, or in this process if there is none.
    pub(super) fn run_command<C: Command>(
        &self,
        command: &C,
        observer: &mut dyn Observer,
    ) -> Result<C::Report> {
        self.run_command_with(command, None, observer)
    }

    /// Like [`Self::run_command`], and gives the command a connection if it needs one.
    pub(super) fn run_command_with<C: Command>(
        &self,
        command: &C,
        connection: Option<&Connection>,
        observer: &mut dyn Observer,
    ) -> Result<C::Report> {
        let mut connector = StoreConnector::new(&self.store_dir);
        loop {
            let access = if C::KIND.is_long {
                connector.lock_or_connect_unless_unmounting(observer)?
            } else {
                connector.lock_or_connect(observer)?
            };
            match access {
                StoreLockOrConnection::Lock(_lock) => {
                    return self.open_store_and_run_command(command, connection, observer);
                }
                // The store is open in another command, not in a daemon. That command closes the
                // store as soon as its own work ends, which would cut off a long-running command
                // sent to it.
                StoreLockOrConnection::Owner(owner)
                    if C::KIND.is_long && owner.mount_point().is_none() =>
                {
                    return Err(owner.store_in_use_error(self.store_dir.path()));
                }
                StoreLockOrConnection::Owner(owner) => {
                    if let Some(report) = owner.send_command_and_await_report(
                        C::KIND.name,
                        command,
                        connection,
                        observer,
                    )? {
                        return Ok(report);
                    }
                }
            }
        }
    }

    /// Opens the store in this process, runs `command`, and closes the store. The caller must hold
    /// the store's lock.
    fn open_store_and_run_command<C: Command>(
        &self,
        command: &C,
        connection: Option<&Connection>,
        observer: &mut dyn Observer,
    ) -> Result<C::Report> {
        // Read the settings again: the previous holder of the lock may have changed the list of
        // disks.
        let store_dir = StoreDir::open(self.store_dir.path())?;
        let volume = match Volume::open(
            store_dir.volume_options(command.required_store_access(), &self.passphrase),
        ) {
            Err(error)
                if command.may_write()
                    && matches!(error.kind(), ErrorKind::Lost | ErrorKind::NoMajority) =>
            {
                Volume::open(store_dir.volume_options(StoreAccessMode::ReadOnly, &self.passphrase))?
            }
            other => other?,
        };
        let outcome = Self::run_on_volume(&volume, store_dir, command, connection, observer);
        let closed = volume.close();
        outcome.and_then(|report| closed.map(|()| report))
    }

    /// Runs `command` on an open volume, with the background threads that it needs. During a long
    /// command, also serves the control socket so that `status` works.
    fn run_on_volume<C: Command>(
        volume: &Arc<Volume>,
        store_dir: StoreDir,
        command: &C,
        connection: Option<&Connection>,
        observer: &mut dyn Observer,
    ) -> Result<C::Report> {
        let has_alerts = !store_dir.settings().alerts.is_empty();
        let store = OpenStore::without_mount(Arc::clone(volume), store_dir)?;
        let background = BackgroundThreads::start_commit_and_repair_threads(store)?;
        // An alert command may well run `status`.
        let _server = (C::KIND.is_long || (has_alerts && command.may_change_health()))
            .then(|| ControlServer::start_without_mount(Arc::clone(&background)));
        let store = background.store();
        let outcome = run_and_alert(store, command.may_change_health(), || {
            store.run_command_with(command, connection, observer)
        });
        background.stop();
        outcome
    }
}
