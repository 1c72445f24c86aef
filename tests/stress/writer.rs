//! A thread that changes the files of one folder, and holds them against its model.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use rustix::fs::{Advice, XattrFlags};
use rustix::io::Errno;

use super::ballast::Regulator;
use super::model::{Contents, History, State};
use super::plan::Emphasis;
use super::processes::keep_files_from_children;
use super::snapshots::Snapshots;
use super::world::{SLOW, UNLIMITED, Worker};
use crate::common::noise;

const ATTRIBUTE: &str = "user.stress";
const LARGEST_ATTRIBUTE: usize = 60_000;

/// Is given a file that exists, and what it holds.
type Change = fn(&mut Writer, &mut Worker, u32, Contents) -> Result<()>;

/// With their weights under an emphasis on small files, attributes and large files.
const CHANGES: &[(&str, Change, [u32; 3])] = &[
    ("write", Writer::write, [3, 2, 6]),
    ("truncate", Writer::truncate, [1, 1, 1]),
    ("set an attribute", Writer::set_attribute, [1, 12, 1]),
    ("rename", Writer::rename, [1, 1, 1]),
    ("delete", Writer::delete, [4, 1, 1]),
    ("clone", Writer::clone_file, [1, 1, 1]),
    ("snapshot", Writer::snapshot, [1, 1, 1]),
    ("read back", Writer::read_back, [3, 3, 4]),
];

struct Habits {
    /// Which of a change's weights applies.
    column: usize,
    names: u32,
    longest_write: usize,
    sync_odds: f64,
    rest_millis: u64,
}

impl Habits {
    fn of(emphasis: Emphasis) -> Self {
        let (column, names, longest_write, sync_odds, rest_millis) = match emphasis {
            Emphasis::SmallFiles => (0, 300, 40_000, 0.7, 25),
            Emphasis::Attributes => (1, 60, 200_000, 0.05, 25),
            Emphasis::LargeFiles => (2, 12, 2_500_000, 0.3, 120),
        };
        Self {
            column,
            names,
            longest_write,
            sync_odds,
            rest_millis,
        }
    }
}

pub struct Writer {
    folder: PathBuf,
    habits: Habits,
    regulator: Regulator,
    files: BTreeMap<u32, History>,
    /// A rename that is not yet acknowledged: from, to, and what each held before.
    renaming: Option<([u32; 2], [State; 2])>,
    /// The kills that the model has allowed for.
    kills: u64,
    snapshots: Snapshots,
}

/// Changes files in the existing folder that has the thread's name, until the round stops.
pub fn run(worker: &mut Worker) -> Result<Writer> {
    keep_files_from_children()?;
    let world = Arc::clone(&worker.world);
    let mut writer = Writer {
        folder: world.mnt.join(&worker.name),
        habits: Habits::of(world.plan.emphasis),
        regulator: Regulator::default(),
        files: BTreeMap::new(),
        renaming: None,
        kills: 0,
        snapshots: Snapshots::default(),
    };
    while !world.is_stopping() {
        worker.rest(writer.habits.rest_millis);
        worker.step("waiting for the mount", UNLIMITED);
        let mount = world.mount.read();
        let is_killed = || world.kills.load(SeqCst) != *mount;
        let outcome = match writer.kills == *mount {
            _ if is_killed() => continue,
            true => writer.change_something(worker),
            false => writer.verify(worker, *mount),
        };
        match outcome {
            Err(error) if error.is::<io::Error>() && is_killed() => {}
            other => other?,
        }
    }
    Ok(writer)
}

/// Whether a change that takes room was admitted.
pub fn fitted(outcome: io::Result<()>) -> io::Result<bool> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::StorageFull => Ok(false),
        other => other.map(|()| true),
    }
}

pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Dropping a file would hide the error of a cached write that the daemon refused.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor was just taken from its only owner.
    match unsafe { libc::close(file.into_raw_fd()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Reads from the daemon, and not from the kernel's cache.
pub fn read_afresh(path: &Path) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub fn set_attribute(path: &Path, value: &[u8]) -> io::Result<()> {
    let flags = XattrFlags::empty();
    Ok(rustix::fs::setxattr(path, ATTRIBUTE, value, flags)?)
}

pub fn read_state(path: &Path) -> io::Result<State> {
    let bytes = match read_afresh(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => Arc::new(other?),
    };
    let mut value = vec![0; LARGEST_ATTRIBUTE];
    let length = match rustix::fs::getxattr(path, ATTRIBUTE, &mut value[..]) {
        Err(Errno::NODATA) => 0,
        other => other?,
    };
    let attribute = Arc::new(value[..length].to_vec());
    Ok(Some(Contents { bytes, attribute }))
}

impl Writer {
    fn path(&self, name: u32) -> PathBuf {
        self.folder.join(name.to_string())
    }

    fn history(&mut self, name: u32) -> &mut History {
        self.files.entry(name).or_default()
    }

    /// Mostly that of a file that exists, or a young folder would see nothing but creations.
    fn draw_name(&self, worker: &mut Worker) -> u32 {
        let existing = self.files.iter().filter(|(_, it)| it.newest().is_some());
        match existing.choose(&mut worker.rng) {
            Some((&name, _)) if worker.rng.random_bool(0.6) => name,
            _ => worker.rng.random_range(0..self.habits.names),
        }
    }

    fn change_something(&mut self, worker: &mut Worker) -> Result<()> {
        let name = self.draw_name(worker);
        let weight = |it: &(_, _, [u32; 3])| it.2[self.habits.column];
        let &(what, change, _) = CHANGES.choose_weighted(&mut worker.rng, weight)?;
        let (what, change, contents) = match self.history(name).newest().clone() {
            Some(contents) => (what, change, contents),
            None => ("create", Self::create as Change, Contents::default()),
        };
        let step = format!("{what}: file {name}");
        worker.step(&step, SLOW);
        change(self, worker, name, contents).context(step.clone())?;
        worker.world.count(format!("file: {what}"));
        if worker.rng.random_bool(self.habits.sync_odds) {
            worker.step(format!("fsync after {step}"), SLOW);
            self.sync().with_context(|| format!("after {step}"))?;
        }
        self.regulator.adjust(worker)
    }

    /// Makes every closed file durable. All that it commits was admitted, so it needs no room.
    fn sync(&mut self) -> Result<()> {
        sync(&self.folder).context("fsync of the folder")?;
        self.acknowledge();
        Ok(())
    }

    fn acknowledge(&mut self) {
        self.files.values_mut().for_each(History::acknowledge);
        self.renaming = None;
    }

    /// Makes a change that happens whole or not at all, and returns whether there was room for it.
    fn change_at_once(
        &mut self,
        worker: &Worker,
        name: u32,
        contents: Contents,
        call: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<bool> {
        self.history(name).intend(Some(contents));
        let fitted = fitted(call(&self.path(name)))?;
        if !fitted {
            worker.world.count("file: no room");
            self.regulator.record(false);
            self.history(name).retract();
        }
        Ok(fitted)
    }

    fn create(&mut self, worker: &mut Worker, name: u32, empty: Contents) -> Result<()> {
        let create = |path: &Path| File::create_new(path).map(drop);
        match self.change_at_once(worker, name, empty.clone(), create)? {
            true => self.write(worker, name, empty),
            false => Ok(()),
        }
    }

    /// Overwrites, appends or leaves a hole, as the offset falls.
    fn write(&mut self, worker: &mut Worker, name: u32, mut contents: Contents) -> Result<()> {
        let (rng, longest) = (&mut worker.rng, self.habits.longest_write);
        let offset = rng.random_range(0..=(contents.bytes.len() * 5 / 4).min(longest));
        let scale = (longest >> rng.random_range(0..6)).max(1);
        let mut new = noise(rng.random(), rng.random_range(1..=scale));
        if rng.random() {
            // They compress.
            new.iter_mut().for_each(|byte| *byte &= 15);
        }
        let bytes = Arc::make_mut(&mut contents.bytes);
        bytes.resize(bytes.len().max(offset + new.len()), 0);
        bytes[offset..][..new.len()].copy_from_slice(&new);

        let file = File::options().write(true).open(self.path(name))?;
        self.history(name).intend(Some(contents.clone()));
        let is_synced = rng.random_bool(self.habits.sync_odds);
        let mut written = file.write_all_at(&new, offset as u64);
        if is_synced {
            written = written.and_then(|()| file.sync_all());
        }
        let fitted = fitted(written.and(close(file)))?;
        self.regulator.record(fitted);
        if fitted {
            if is_synced {
                self.acknowledge();
            }
            return Ok(());
        }
        // Any part of a refused write may be there, so the model cannot follow the file further.
        worker.world.count("file: no room");
        let found = read_state(&self.path(name))?;
        (self.history(name).require_possible(&found)).context("after ENOSPC")?;
        self.delete(worker, name, contents).context("delete")
    }

    fn truncate(&mut self, worker: &mut Worker, name: u32, mut contents: Contents) -> Result<()> {
        let old = contents.bytes.len();
        let new = worker.rng.random_range(0..=old + old / 4);
        Arc::make_mut(&mut contents.bytes).resize(new, 0);
        let truncate = |path: &Path| File::options().write(true).open(path)?.set_len(new as u64);
        let fitted = self.change_at_once(worker, name, contents, truncate)?;
        ensure!(fitted || new >= old, "no room to cut {old} bytes to {new}");
        Ok(())
    }

    fn set_attribute(&mut self, worker: &mut Worker, name: u32, old: Contents) -> Result<()> {
        let length = worker.rng.random_range(1..=LARGEST_ATTRIBUTE);
        let value = Arc::new(noise(worker.rng.random(), length));
        let attribute = Arc::clone(&value);
        let set = |path: &Path| set_attribute(path, &value);
        self.change_at_once(worker, name, Contents { attribute, ..old }, set)
            .map(drop)
    }

    /// Lies between two syncs, so that a kill can leave only the tree before it or the one after.
    fn rename(&mut self, worker: &mut Worker, from: u32, contents: Contents) -> Result<()> {
        let names = self.habits.names;
        let to = (from + worker.rng.random_range(1..names)) % names;
        self.sync()?;
        let before = [from, to].map(|name| self.history(name).newest().clone());
        self.renaming = Some(([from, to], before));
        self.history(from).intend(None);
        let source = self.path(from);
        if !self.change_at_once(worker, to, contents, |path| fs::rename(source, path))? {
            self.history(from).retract();
        }
        self.sync()
    }

    /// Makes a file that shares its bytes, which `fs::copy` does with `copy_file_range`.
    fn clone_file(&mut self, worker: &mut Worker, from: u32, contents: Contents) -> Result<()> {
        let names = self.habits.names;
        let to = (from + worker.rng.random_range(1..names)) % names;
        if self.history(to).newest().is_some() {
            self.delete(worker, to, Contents::default())?;
        }
        let bytes = contents.bytes;
        self.history(to).intend(Some(Contents::default()));
        self.history(to).intend(Some(Contents {
            bytes,
            ..Contents::default()
        }));
        if fitted(fs::copy(self.path(from), self.path(to)).map(drop))? {
            return Ok(());
        }
        self.history(to).intend(None);
        if fs::exists(self.path(to))? {
            fs::remove_file(self.path(to))?;
        }
        Ok(())
    }

    /// A full store refuses to delete what snapshots keep, which the other changes rely on.
    fn snapshot(&mut self, worker: &mut Worker, _: u32, _: Contents) -> Result<()> {
        if worker.world.plan.at_the_brim || worker.rng.random_bool(0.7) {
            return Ok(());
        }
        let files = self
            .files
            .iter()
            .map(|(&name, it)| (name, it.newest().clone()));
        self.snapshots.renew(worker, files.collect(), self.kills)
    }

    fn delete(&mut self, _: &mut Worker, name: u32, _: Contents) -> Result<()> {
        self.history(name).intend(None);
        Ok(fs::remove_file(self.path(name))?)
    }

    fn read_back(&mut self, _: &mut Worker, name: u32, _: Contents) -> Result<()> {
        let found = read_state(&self.path(name))?;
        self.history(name).require_newest(&found)
    }

    /// Reads the whole folder. If there was a kill since the last time, it takes what is there as
    /// the new truth, provided that the kill can explain it.
    pub fn verify(&mut self, worker: &Worker, kills: u64) -> Result<()> {
        worker.step(format!("listing {}", self.folder.display()), SLOW);
        let mut found: BTreeMap<u32, State> = self.files.keys().map(|&it| (it, None)).collect();
        for entry in fs::read_dir(&self.folder).context("listing its folder")? {
            let path = entry?.path();
            let step = format!("reading {}", path.display());
            worker.step(&step, SLOW);
            let name = path.file_name().and_then(|it| it.to_str()?.parse().ok());
            let name = name.with_context(|| format!("nobody made {}", path.display()))?;
            found.insert(name, read_state(&path).context(step)?);
        }
        let was_killed = self.kills != kills;
        for (&name, state) in &found {
            let (path, history) = (self.path(name), self.history(name));
            let verdict = match was_killed {
                true => history.require_possible(state).context("after a kill"),
                false => history.require_newest(state),
            };
            verdict.with_context(|| path.display().to_string())?;
        }
        if let Some((names, before)) = self.renaming.take() {
            let now = names.map(|name| found[&name].clone());
            let is_whole = now == before || now == [None, before[0].clone()];
            ensure!(is_whole, "a kill left half of the rename {names:?}");
        }
        for (name, state) in found {
            self.history(name).intend(state);
        }
        self.acknowledge();
        self.kills = kills;
        self.snapshots.verify(worker)
    }
}
