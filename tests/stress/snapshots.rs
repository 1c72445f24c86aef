//! Snapshots under stress. Each writer takes its own, between its changes, so it knows what its
//! folder holds in them.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};
use rand::RngExt;

use super::admin::{Answer, Call};
use super::faults;
use super::model::State;
use super::world::{SLOW, Worker};
use super::writer::read_state;

const MOST_KEPT: usize = 2;

type Files = BTreeMap<u32, State>;

#[derive(Default)]
pub struct Snapshots {
    taken: u64,
    kept: Vec<(String, Files)>,
}

impl Snapshots {
    /// Takes one, and deletes any of the others if there are enough. `kills` is the count at the
    /// start of the mount that holds `files`.
    pub fn renew(&mut self, worker: &mut Worker, files: Files, kills: u64) -> Result<()> {
        self.verify(worker)?;
        if self.kept.len() == MOST_KEPT {
            let (name, _) = self.kept.remove(worker.rng.random_range(0..MOST_KEPT));
            Call::new("snapshot delete", &name).run(worker)?;
        }
        self.taken += 1;
        let name = format!("{}-{}", worker.name, self.taken);
        let answer = Call::new("snapshot create", &name).run(worker)?;
        if matches!(answer, Answer::Done(_)) && worker.world.kills.load(SeqCst) == kills {
            self.kept.push((name, files));
        }
        Ok(())
    }

    pub fn verify(&self, worker: &Worker) -> Result<()> {
        for (name, files) in &self.kept {
            worker.step(format!("reading the snapshot {name}"), SLOW);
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
            let count = fs::read_dir(&folder)?.try_fold(0, |count, it| it.map(|_| count + 1))?;
            ensure!(
                count == files.values().flatten().count(),
                "{name} has {count} files"
            );
        }
        Ok(())
    }
}

/// Deletes the writers' folders, and gets them back by a rollback.
pub fn undo_a_deletion(worker: &mut Worker, folders: &[&str]) -> Result<()> {
    Call::new("snapshot create", "last").run(worker)?.report()?;
    let world = &worker.world;
    for folder in folders {
        worker.step(format!("deleting {folder}"), SLOW);
        fs::remove_dir_all(world.mnt.join(folder))?;
    }
    world.restarts.during(|| {
        faults::unmount(worker)?;
        Call::new("snapshot rollback", "last")
            .run(worker)?
            .report()?;
        worker.mount()
    })
}

pub fn delete_all(worker: &Worker) -> Result<()> {
    let list = Call::new("snapshot list", "").run(worker)?.report()?;
    for snapshot in list["snapshots"].as_array().context("no list")? {
        let name = snapshot["name"].as_str().context("no name")?;
        Call::new("snapshot delete", name).run(worker)?.report()?;
    }
    Ok(())
}
