//! The files that no writer touches, which keep the store nearly full, and their removal.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rand::RngExt;

use super::world::{SLOW, Worker};
use super::writer::{close, fitted, read_afresh, read_state, set_attribute, sync};
use crate::common::{MIB, noise};

/// A file that is there from the start of a round to its end.
pub const LANDMARK: &str = "ballast/0";

const BALLAST: &str = "ballast";
const PADDING: &str = "padding";
const CROWD: &str = "crowd";
pub const PIECE: usize = MIB / 2;

/// The name, bytes and attribute of one of the crowd. Nearly all of it is metadata.
fn member(top: &Path, number: u64) -> (PathBuf, Vec<u8>, Vec<u8>) {
    let path = top.join(CROWD).join(format!("{number:0>100}"));
    (path, noise(number, 100), noise(!number, 600))
}

fn save(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    file.write_all(bytes)?;
    close(file)
}

/// Returns whether the file fitted. If it did not, nothing of it is left.
fn add(path: &Path, number: u64) -> Result<bool> {
    if fitted(save(path, &noise(number, PIECE))).context("filling the store")? {
        return Ok(true);
    }
    remove(path).context("deleting the file that did not fit")?;
    Ok(false)
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

/// Adds up to `most` numbered files to the folder, and returns how many it then has.
fn fill_folder(worker: &Worker, folder: &str, most: u64) -> Result<u64> {
    let folder = worker.world.mnt.join(folder);
    worker.step("counting the ballast", SLOW);
    fs::create_dir_all(&folder)?;
    let mut count = fs::read_dir(&folder)?.count() as u64;
    let end = count.saturating_add(most);
    while count < end {
        worker.step(format!("filling the store: file {count}"), SLOW);
        if !add(&folder.join(count.to_string()), count)? {
            break;
        }
        count += 1;
    }
    sync(&folder)?;
    Ok(count)
}

/// Adds to the ballast until a file is refused, and returns how many it then has.
pub fn fill(worker: &Worker) -> Result<u64> {
    fill_folder(worker, BALLAST, u64::MAX)
}

/// Gives a third of the room to ballast, and returns how many files that is. In a round at the
/// brim, padding takes the rest.
pub fn load(worker: &Worker) -> Result<u64> {
    let room = rustix::fs::statvfs(&worker.world.mnt)?;
    let wanted = room.f_bavail * room.f_frsize / 3 / PIECE as u64;
    let count = fill_folder(worker, BALLAST, wanted)?;
    ensure!(
        count == wanted,
        "{count} files fit, of {wanted} that df promised"
    );
    let padding = if worker.world.plan.at_the_brim {
        u64::MAX
    } else {
        0
    };
    fill_folder(worker, PADDING, padding)?;
    Ok(count)
}

/// Holds the store where one writer is often refused and yet gets work done, although the room
/// changes with every code. It does so with padding, whose contents nobody checks.
#[derive(Default)]
pub struct Regulator {
    refused_in_a_row: u32,
    admitted_in_a_row: u32,
}

impl Regulator {
    pub fn record(&mut self, was_admitted: bool) {
        (self.refused_in_a_row, self.admitted_in_a_row) = match was_admitted {
            true => (0, self.admitted_in_a_row + 1),
            false => (self.refused_in_a_row + 1, 0),
        };
    }

    pub fn adjust(&mut self, worker: &mut Worker) -> Result<()> {
        let folder = worker.world.mnt.join(PADDING);
        if self.refused_in_a_row >= 3 {
            self.refused_in_a_row = 0;
            worker.step("deleting padding", SLOW);
            if let Some(entry) = fs::read_dir(&folder)?.next() {
                remove(&entry?.path()).context("deleting padding")?;
            }
        } else if self.admitted_in_a_row >= 30 && worker.world.plan.at_the_brim {
            worker.step("adding padding", SLOW);
            let number: u64 = worker.rng.random();
            self.record(add(&folder.join(format!("{number:x}")), number)?);
        }
        Ok(())
    }
}

pub fn make_crowd(worker: &Worker) -> Result<()> {
    let top = &worker.world.mnt;
    fs::create_dir(top.join(CROWD))?;
    for number in 0..worker.world.plan.crowd() {
        worker.step(format!("making small file {number}"), SLOW);
        let (path, bytes, attribute) = member(top, number);
        fs::write(&path, bytes)?;
        set_attribute(&path, &attribute)?;
    }
    Ok(sync(top)?)
}

/// Reads the ballast under `top`, which is the mount or a copy of it. Returns how many files it has.
pub fn verify(worker: &Worker, top: &Path) -> Result<u64> {
    worker.step("counting the ballast", SLOW);
    let count = fs::read_dir(top.join(BALLAST))?.count() as u64;
    ensure!(count > 0, "the ballast is gone");
    for number in 0..count {
        let step = format!("reading ballast file {number}");
        worker.step(&step, SLOW);
        let bytes = read_afresh(&top.join(BALLAST).join(number.to_string())).context(step)?;
        ensure!(bytes == noise(number, PIECE), "ballast {number} is wrong");
    }
    Ok(count)
}

pub fn verify_crowd(worker: &Worker) -> Result<()> {
    for number in 0..worker.world.plan.crowd() {
        let step = format!("reading small file {number}");
        worker.step(&step, SLOW);
        let (path, bytes, attribute) = member(&worker.world.mnt, number);
        let found = read_state(&path).context(step)?;
        let is_right = found.is_some_and(|it| *it.bytes == bytes && *it.attribute == attribute);
        ensure!(is_right, "small file {number} is wrong or gone");
    }
    Ok(())
}

/// Deletes everything, with a commit for each file. The crowd goes first, since its deletes take
/// the most journal and return the least room.
pub fn empty(worker: &Worker) -> Result<()> {
    let top = &worker.world.mnt;
    let list = |folder: &Path| -> io::Result<Vec<PathBuf>> {
        fs::read_dir(folder)?.map(|it| Ok(it?.path())).collect()
    };
    let mut folders = list(top)?;
    folders.sort_by_key(|it| !it.ends_with(CROWD));
    for folder in folders {
        for (done, path) in list(&folder)?.into_iter().enumerate() {
            let step = format!("deleting from {}, after {done} files", folder.display());
            worker.step(&step, SLOW);
            (fs::remove_file(path).and_then(|()| sync(&folder))).context(step)?;
        }
        fs::remove_dir(&folder).context("removing an empty folder")?;
    }
    Ok(sync(top)?)
}
