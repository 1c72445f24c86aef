//! Snapshots in the stress test. Each writer takes its own snapshots between two of its changes, so
//! it knows exactly what its folder holds in them.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};
use rand::RngExt;

use super::admin::{AdminAnswer, AdminCall};
use super::faults;
use super::model::{FileContents, FileState};
use super::world::{STEP_TIMEOUT, StressWorker};
use super::writer::read_state;

/// How many snapshots each writer keeps at a time.
const MAX_KEPT: usize = 2;

/// The state of each of a writer's files, by the number that is its name.
type FolderState = BTreeMap<u32, FileState>;

/// The snapshots that one writer has taken.
#[derive(Default)]
pub struct WriterSnapshots {
    /// How many snapshots the writer has tried to take, which numbers their names.
    taken: u64,
    /// The name of each kept snapshot, and what the writer's folder must hold in it.
    kept: Vec<(String, FolderState)>,
}

impl WriterSnapshots {
    /// Verifies the kept snapshots, deletes a random one if there are [`MAX_KEPT`], and takes a new
    /// one that should hold `files`. `kills` is the number of kills before the mount that `files`
    /// describes. After a further kill the new snapshot's contents are unknown, so it is not
    /// checked.
    pub fn take_and_rotate(
        &mut self,
        worker: &mut StressWorker,
        files: FolderState,
        kills: u64,
    ) -> Result<()> {
        self.verify(worker)?;
        if self.kept.len() == MAX_KEPT {
            let (name, _) = self.kept.remove(worker.rng.random_range(0..MAX_KEPT));
            AdminCall::new("snapshot delete", &name).run(worker)?;
        }
        self.taken += 1;
        let name = format!("{}-{}", worker.name, self.taken);
        let answer = AdminCall::new("snapshot create", &name).run(worker)?;
        if matches!(answer, AdminAnswer::Done(_)) && worker.world.kills.load(SeqCst) == kills {
            self.kept.push((name, files));
        }
        Ok(())
    }

    /// Returns the name of a kept snapshot that has the file `name`, and what the file holds there.
    pub fn find_file(&self, name: u32) -> Option<(String, FileContents)> {
        let mut kept = self.kept.iter();
        kept.find_map(|(snapshot, files)| Some((snapshot.clone(), files.get(&name)?.clone()?)))
    }

    /// Checks that each kept snapshot still holds exactly the files that it was taken of.
    pub fn verify(&self, worker: &StressWorker) -> Result<()> {
        for (name, files) in &self.kept {
            worker.begin_step(format!("reading the snapshot {name}"), STEP_TIMEOUT);
            let owner = name.rsplit_once('-').context("a name with no number")?.0;
            let folder = worker.world.mnt.join(".snapshots").join(name).join(owner);
            for (file, wanted) in files {
                let path = folder.join(file.to_string());
                ensure!(
                    read_state(&path)? == *wanted,
                    "{} has changed",
                    path.display()
                );
            }
            let count =
                fs::read_dir(&folder)?.try_fold(0, |count, entry| entry.map(|_| count + 1))?;
            ensure!(
                count == files.values().flatten().count(),
                "{name} has {count} files"
            );
        }
        Ok(())
    }
}

/// Restores `path` from `snapshot`, and deletes the snapshot that this takes. Returns whether the
/// restore ran to its end.
pub fn restore(worker: &StressWorker, snapshot: &str, path: &str) -> Result<bool> {
    let AdminAnswer::Done(report) = AdminCall::new("snapshot restore", snapshot)
        .with(path)
        .run(worker)?
    else {
        return Ok(false);
    };
    if let Some(taken) = report["safety_snapshot"].as_str() {
        AdminCall::new("snapshot delete", taken).run(worker)?;
    }
    Ok(true)
}

/// Takes a snapshot, deletes the writers' folders, and restores them by rolling back.
pub fn undo_a_deletion(worker: &mut StressWorker, folders: &[&str]) -> Result<()> {
    AdminCall::new("snapshot create", "last")
        .run(worker)?
        .report()?;
    let world = &worker.world;
    for folder in folders {
        worker.begin_step(format!("deleting {folder}"), STEP_TIMEOUT);
        // A kill may have left a file immutable.
        worker.make_mutable(&world.mnt.join(folder))?;
        fs::remove_dir_all(world.mnt.join(folder))?;
    }
    world.restarts.during(|| {
        faults::unmount(worker)?;
        AdminCall::new("snapshot rollback", "last")
            .run(worker)?
            .report()?;
        worker.mount()
    })
}

pub fn delete_all(worker: &StressWorker) -> Result<()> {
    let list = AdminCall::new("snapshot list", "").run(worker)?.report()?;
    for snapshot in list["snapshots"].as_array().context("no list")? {
        let name = snapshot["name"].as_str().context("no name")?;
        AdminCall::new("snapshot delete", name)
            .run(worker)?
            .report()?;
    }
    Ok(())
}
