//! A thread that makes random changes to the files of one folder, and checks them against a model.
//!
//! Files are named by numbers. Before each change, the writer adds the intended state to that
//! file's [`FileHistory`], and after an `fsync` it drops the older states. While the daemon runs, a
//! file must read as its newest state. After the daemon is killed, it may hold any state that is
//! still in its history.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, bail, ensure};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use rustix::fs::{Advice, FallocateFlags, IFlags, XattrFlags};
use rustix::io::Errno;

use super::ballast::FreeSpaceRegulator;
use super::model::{FileContents, FileHistory, FileState};
use super::plan::WorkloadKind;
use super::processes::unshare_file_descriptors;
use super::snapshots::{self, WriterSnapshots};
use super::world::{NO_TIMEOUT, STEP_TIMEOUT, StressWorker};
use crate::common::random_bytes;

/// The name of the one extended attribute that files get.
const ATTRIBUTE: &str = "user.stress";
/// The largest value of that attribute, in bytes.
const MAX_ATTRIBUTE_LEN: usize = 60_000;

/// A function that makes one kind of change. It is given the number of an existing file, and that
/// file's current contents.
type FileChange = fn(&mut FolderWriter, &mut StressWorker, u32, FileContents) -> Result<()>;

/// The changes that a writer chooses from. The three weights are for the workloads with small
/// files, attributes and large files.
const CHANGES: &[(&str, FileChange, [u32; 3])] = &[
    ("write", FolderWriter::write, [3, 2, 6]),
    ("truncate", FolderWriter::truncate, [1, 1, 1]),
    ("set an attribute", FolderWriter::set_attribute, [1, 12, 1]),
    ("rename", FolderWriter::rename, [1, 1, 1]),
    ("delete", FolderWriter::delete, [4, 1, 1]),
    ("clone", FolderWriter::clone_file, [1, 1, 1]),
    ("snapshot", FolderWriter::snapshot, [1, 1, 1]),
    ("restore", FolderWriter::restore, [1, 1, 1]),
    ("reserve", FolderWriter::reserve, [1, 1, 1]),
    ("protect", FolderWriter::protect, [1, 1, 1]),
    ("read back", FolderWriter::read_back, [3, 3, 4]),
];

/// The parameters of a writer under one kind of workload.
struct WriterProfile {
    /// The index of the weight in [`CHANGES`] that applies.
    weight_index: usize,
    /// How many different file names the writer uses.
    name_count: u32,
    /// The size of the largest write, in bytes.
    max_write_len: usize,
    /// The probability of an `fsync` after a change.
    sync_probability: f64,
    /// The average pause between two changes, in milliseconds.
    mean_pause_millis: u64,
}

impl WriterProfile {
    fn for_workload(workload: WorkloadKind) -> Self {
        let (weight_index, name_count, max_write_len, sync_probability, mean_pause_millis) =
            match workload {
                WorkloadKind::SmallFiles => (0, 300, 40_000, 0.7, 25),
                WorkloadKind::Attributes => (1, 60, 200_000, 0.05, 25),
                WorkloadKind::LargeFiles => (2, 12, 2_500_000, 0.3, 120),
            };
        Self {
            weight_index,
            name_count,
            max_write_len,
            sync_probability,
            mean_pause_millis,
        }
    }
}

/// One writer thread's folder, and its model of what the folder holds.
pub struct FolderWriter {
    folder: PathBuf,
    profile: WriterProfile,
    regulator: FreeSpaceRegulator,
    files: BTreeMap<u32, FileHistory>,
    /// A rename that no `fsync` has covered yet: the source and target names, and what each held
    /// before.
    pending_rename: Option<([u32; 2], [FileState; 2])>,
    /// How many kills of the daemon the model has already accounted for.
    kills: u64,
    snapshots: WriterSnapshots,
}

/// Changes files until the round stops. The writer's folder has the thread's name, and must already
/// exist.
pub fn run(worker: &mut StressWorker) -> Result<FolderWriter> {
    unshare_file_descriptors()?;
    let world = Arc::clone(&worker.world);
    let mut writer = FolderWriter {
        folder: world.mnt.join(&worker.name),
        profile: WriterProfile::for_workload(world.plan.workload),
        regulator: FreeSpaceRegulator::default(),
        files: BTreeMap::new(),
        pending_rename: None,
        kills: 0,
        snapshots: WriterSnapshots::default(),
    };
    while !world.is_stopping() {
        worker.sleep_randomly(writer.profile.mean_pause_millis);
        worker.begin_step("waiting for the mount", NO_TIMEOUT);
        let mount = world.mount.read();
        let is_killed = || world.kills.load(SeqCst) != *mount;
        if is_killed() {
            continue;
        }
        let outcome = if writer.kills == *mount {
            writer.change_something(worker)
        } else {
            writer.verify(worker, *mount)
        };
        match outcome {
            Err(error) if error.is::<io::Error>() && is_killed() => {}
            other => other?,
        }
    }
    Ok(writer)
}

/// Returns true if a change succeeded, and false if it failed with `ENOSPC`. Other errors are
/// passed on.
pub fn had_space(outcome: io::Result<()>) -> io::Result<bool> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::StorageFull => Ok(false),
        other => other.map(|()| true),
    }
}

pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Closes a file and returns the result. Dropping the file instead would hide the error of a cached
/// write that the daemon refused.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor was just taken from its only owner.
    match unsafe { libc::close(file.into_raw_fd()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Reads a whole file from the daemon, after dropping it from the kernel's cache.
pub fn read_uncached(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub fn set_attribute(path: &Path, value: &[u8]) -> io::Result<()> {
    let flags = XattrFlags::empty();
    Ok(rustix::fs::setxattr(path, ATTRIBUTE, value, flags)?)
}

fn set_flags(path: &Path, flags: IFlags) -> io::Result<()> {
    Ok(rustix::fs::ioctl_setflags(File::open(path)?, flags)?)
}

/// Reads a file's bytes and attribute from the daemon, or returns `None` if it does not exist.
pub fn read_state(path: &Path) -> io::Result<FileState> {
    let bytes = match read_uncached(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => Arc::new(other?),
    };
    let mut value = vec![0; MAX_ATTRIBUTE_LEN];
    let length = match rustix::fs::getxattr(path, ATTRIBUTE, &mut value[..]) {
        Err(Errno::NODATA) => 0,
        other => other?,
    };
    let attribute = Arc::new(value[..length].to_vec());
    Ok(Some(FileContents { bytes, attribute }))
}

impl FolderWriter {
    fn path(&self, name: u32) -> PathBuf {
        self.folder.join(name.to_string())
    }

    fn history(&mut self, name: u32) -> &mut FileHistory {
        self.files.entry(name).or_default()
    }

    /// Chooses a file name. It favours existing files, or a writer with a new folder would do
    /// nothing but create files.
    fn choose_name(&self, worker: &mut StressWorker) -> u32 {
        let existing = self
            .files
            .iter()
            .filter(|(_, history)| history.newest().is_some());
        match existing.choose(&mut worker.rng) {
            Some((&name, _)) if worker.rng.random_bool(0.6) => name,
            _ => worker.rng.random_range(0..self.profile.name_count),
        }
    }

    /// Makes one random change to a random file, creating the file if it does not exist, and
    /// sometimes syncs afterwards.
    fn change_something(&mut self, worker: &mut StressWorker) -> Result<()> {
        let name = self.choose_name(worker);
        let weight = |(_, _, weights): &(_, _, [u32; 3])| weights[self.profile.weight_index];
        let &(what, change, _) = CHANGES.choose_weighted(&mut worker.rng, weight)?;
        let (what, change, contents) = match self.history(name).newest().clone() {
            Some(contents) => (what, change, contents),
            None => (
                "create",
                Self::create as FileChange,
                FileContents::default(),
            ),
        };
        let step = format!("{what}: file {name}");
        worker.begin_step(&step, STEP_TIMEOUT);
        change(self, worker, name, contents).context(step.clone())?;
        worker.world.count_event(format!("file: {what}"));
        if worker.rng.random_bool(self.profile.sync_probability) {
            worker.begin_step(format!("fsync after {step}"), STEP_TIMEOUT);
            self.sync_folder()
                .with_context(|| format!("after {step}"))?;
        }
        self.regulator.adjust(worker)
    }

    /// Makes every closed file durable. This must succeed even on a full store, because space was
    /// reserved for everything that it commits.
    fn sync_folder(&mut self) -> Result<()> {
        sync(&self.folder).context("fsync of the folder")?;
        self.acknowledge();
        Ok(())
    }

    /// Records in the model that all changes so far are durable.
    fn acknowledge(&mut self) {
        self.files.values_mut().for_each(FileHistory::acknowledge);
        self.pending_rename = None;
    }

    /// Runs `call`, which either gives the file `contents` or has no effect, and updates the model.
    /// Returns whether the store had space for the change.
    fn change_atomically(
        &mut self,
        worker: &StressWorker,
        name: u32,
        contents: FileContents,
        call: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<bool> {
        self.history(name).push_intended(Some(contents));
        let fitted = had_space(call(&self.path(name)))?;
        if !fitted {
            worker.world.count_event("file: no room");
            self.regulator.record(false);
            self.history(name).pop_refused();
        }
        Ok(fitted)
    }

    fn create(&mut self, worker: &mut StressWorker, name: u32, empty: FileContents) -> Result<()> {
        let create = |path: &Path| File::create_new(path).map(drop);
        if self.change_atomically(worker, name, empty.clone(), create)? {
            self.write(worker, name, empty)
        } else {
            Ok(())
        }
    }

    /// Writes random bytes at a random offset, which may overwrite, append or leave a hole.
    fn write(
        &mut self,
        worker: &mut StressWorker,
        name: u32,
        mut contents: FileContents,
    ) -> Result<()> {
        let rng = &mut worker.rng;
        let longest = self.profile.max_write_len;
        let offset = rng.random_range(0..=(contents.bytes.len() * 5 / 4).min(longest));
        let scale = (longest >> rng.random_range(0..6)).max(1);
        let mut new = random_bytes(rng.random(), rng.random_range(1..=scale));
        if rng.random() {
            // Make the bytes compressible.
            new.iter_mut().for_each(|byte| *byte &= 15);
        }
        let bytes = Arc::make_mut(&mut contents.bytes);
        bytes.resize(bytes.len().max(offset + new.len()), 0);
        bytes[offset..][..new.len()].copy_from_slice(&new);

        let file = File::options().write(true).open(self.path(name))?;
        self.history(name).push_intended(Some(contents.clone()));
        let is_synced = rng.random_bool(self.profile.sync_probability);
        let mut written = file.write_all_at(&new, offset as u64);
        if is_synced {
            written = written.and_then(|()| file.sync_all());
        }
        let fitted = had_space(written.and(close(file)))?;
        self.regulator.record(fitted);
        if fitted {
            if is_synced {
                self.acknowledge();
            }
            return Ok(());
        }
        // Any part of a refused write may have been stored, so the model cannot know the file's
        // contents. Check that they are possible, and delete the file.
        worker.world.count_event("file: no room");
        let found = read_state(&self.path(name))?;
        self.history(name)
            .check_is_possible(&found)
            .context("after ENOSPC")?;
        self.delete(worker, name, contents).context("delete")
    }

    fn truncate(
        &mut self,
        worker: &mut StressWorker,
        name: u32,
        mut contents: FileContents,
    ) -> Result<()> {
        let old = contents.bytes.len();
        let new = worker.rng.random_range(0..=old + old / 4);
        Arc::make_mut(&mut contents.bytes).resize(new, 0);
        let truncate = |path: &Path| File::options().write(true).open(path)?.set_len(new as u64);
        let fitted = self.change_atomically(worker, name, contents, truncate)?;
        ensure!(fitted || new >= old, "no room to cut {old} bytes to {new}");
        Ok(())
    }

    fn set_attribute(
        &mut self,
        worker: &mut StressWorker,
        name: u32,
        old: FileContents,
    ) -> Result<()> {
        let length = worker.rng.random_range(1..=MAX_ATTRIBUTE_LEN);
        let value = Arc::new(random_bytes(worker.rng.random(), length));
        let attribute = Arc::clone(&value);
        let set = |path: &Path| set_attribute(path, &value);
        self.change_atomically(worker, name, FileContents { attribute, ..old }, set)
            .map(drop)
    }

    /// Renames a file, with a sync before and after. A kill can then leave only the tree from just
    /// before the rename or the one from just after.
    fn rename(
        &mut self,
        worker: &mut StressWorker,
        from: u32,
        contents: FileContents,
    ) -> Result<()> {
        let name_count = self.profile.name_count;
        let to = (from + worker.rng.random_range(1..name_count)) % name_count;
        self.sync_folder()?;
        let before = [from, to].map(|name| self.history(name).newest().clone());
        self.pending_rename = Some(([from, to], before));
        self.history(from).push_intended(None);
        let source = self.path(from);
        if !self.change_atomically(worker, to, contents, |path| fs::rename(source, path))? {
            self.history(from).pop_refused();
        }
        self.sync_folder()
    }

    /// Clones a file to another name. `fs::copy` uses `copy_file_range`, so the two files share
    /// their bytes.
    fn clone_file(
        &mut self,
        worker: &mut StressWorker,
        from: u32,
        contents: FileContents,
    ) -> Result<()> {
        let name_count = self.profile.name_count;
        let to = (from + worker.rng.random_range(1..name_count)) % name_count;
        if self.history(to).newest().is_some() {
            self.delete(worker, to, FileContents::default())?;
        }
        let bytes = contents.bytes;
        self.history(to)
            .push_intended(Some(FileContents::default()));
        self.history(to).push_intended(Some(FileContents {
            bytes,
            ..FileContents::default()
        }));
        if had_space(fs::copy(self.path(from), self.path(to)).map(drop))? {
            return Ok(());
        }
        self.history(to).push_intended(None);
        if fs::exists(self.path(to))? {
            fs::remove_file(self.path(to))?;
        }
        Ok(())
    }

    /// Sometimes takes a snapshot, but never in a round that keeps the store full. A full store can
    /// refuse to delete what a snapshot holds, and the other changes rely on deletes succeeding.
    fn snapshot(&mut self, worker: &mut StressWorker, _: u32, _: FileContents) -> Result<()> {
        if worker.world.plan.keeps_store_full || worker.rng.random_bool(0.7) {
            return Ok(());
        }
        let files = self
            .files
            .iter()
            .map(|(&name, history)| (name, history.newest().clone()));
        self.snapshots
            .take_and_rotate(worker, files.collect(), self.kills)
    }

    /// Restores a file from one of the writer's snapshots, if any has it.
    fn restore(&mut self, worker: &mut StressWorker, name: u32, _: FileContents) -> Result<()> {
        let Some((snapshot, contents)) = self.snapshots.find_file(name) else {
            return Ok(());
        };
        self.history(name).push_intended(Some(contents));
        if !snapshots::restore(worker, &snapshot, &format!("/{}/{name}", worker.name))? {
            let found = read_state(&self.path(name))?;
            self.history(name)
                .check_is_possible(&found)
                .context("after a refused restore")?;
            self.history(name).push_intended(found);
        }
        Ok(())
    }

    /// Reserves a random range of a file, and then writes somewhere, which may spend part of it.
    fn reserve(
        &mut self,
        worker: &mut StressWorker,
        name: u32,
        contents: FileContents,
    ) -> Result<()> {
        let [offset, len] = [(); 2].map(|()| {
            worker
                .rng
                .random_range(1..=self.profile.max_write_len as u64 / 2)
        });
        let file = File::options().write(true).open(self.path(name))?;
        had_space(
            rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, offset, len).map_err(Into::into),
        )?;
        self.write(worker, name, contents)
    }

    /// Makes a file immutable, checks that it cannot be deleted, and makes it mutable again. Only
    /// root may do that, and anyone else must be refused.
    fn protect(&mut self, _: &mut StressWorker, name: u32, _: FileContents) -> Result<()> {
        let path = self.path(name);
        let mut outcome = set_flags(&path, IFlags::IMMUTABLE);
        if rustix::process::geteuid().is_root() {
            if !had_space(outcome)? {
                return Ok(());
            }
            outcome = fs::remove_file(&path);
        }
        match outcome {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                Ok(set_flags(&path, IFlags::empty())?)
            }
            Err(error) => Err(error.into()),
            Ok(()) => bail!("a forbidden change was allowed"),
        }
    }

    fn delete(&mut self, _: &mut StressWorker, name: u32, _: FileContents) -> Result<()> {
        self.history(name).push_intended(None);
        Ok(fs::remove_file(self.path(name))?)
    }

    /// Reads a file, and checks that it holds its newest state.
    fn read_back(&mut self, _: &mut StressWorker, name: u32, _: FileContents) -> Result<()> {
        let found = read_state(&self.path(name))?;
        self.history(name).check_is_newest(&found)
    }

    /// Reads the whole folder and the writer's snapshots, and checks them against the model.
    /// `kills` is how many times the daemon has been killed. After a new kill, a file may hold any
    /// state that the kill can explain, and the model then adopts that state.
    pub fn verify(&mut self, worker: &StressWorker, kills: u64) -> Result<()> {
        worker.begin_step(format!("listing {}", self.folder.display()), STEP_TIMEOUT);
        let mut found: BTreeMap<u32, FileState> =
            self.files.keys().map(|&name| (name, None)).collect();
        for entry in fs::read_dir(&self.folder).context("listing its folder")? {
            let path = entry?.path();
            let step = format!("reading {}", path.display());
            worker.begin_step(&step, STEP_TIMEOUT);
            let name = path
                .file_name()
                .and_then(|name| name.to_str()?.parse().ok());
            let name = name.with_context(|| format!("nobody made {}", path.display()))?;
            if self.kills != kills {
                set_flags(&path, IFlags::empty()).context("clearing flags that a kill has left")?;
            }
            found.insert(name, read_state(&path).context(step)?);
        }
        let was_killed = self.kills != kills;
        for (&name, state) in &found {
            let path = self.path(name);
            let history = self.history(name);
            let verdict = if was_killed {
                history.check_is_possible(state).context("after a kill")
            } else {
                history.check_is_newest(state)
            };
            verdict.with_context(|| path.display().to_string())?;
        }
        if let Some((names, before)) = self.pending_rename.take() {
            let now = names.map(|name| found[&name].clone());
            let is_whole = now == before || now == [None, before[0].clone()];
            ensure!(is_whole, "a kill left half of the rename {names:?}");
        }
        for (name, state) in found {
            self.history(name).push_intended(state);
        }
        self.acknowledge();
        self.kills = kills;
        self.snapshots.verify(worker)
    }
}
