//! Small ext4 images that can be paused, taken away and wiped.
//!
//! An image stays mounted at its *medium*. The store sees it through a bind mount, its *bay*, which
//! can go and come back while the daemon has files open.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::processes::{Holder, POLL, Processes, as_root};
use crate::common::is_mounted;

/// Freezes the filesystem at `$1` until its input closes, which it does however the test ends.
/// The working directory pins the filesystem that was checked, so no other can be frozen.
const FREEZE: &str = r#"
    trap '' HUP INT PIPE TERM
    cd "$1" && mountpoint -q . && test -e stress-image && fsfreeze --freeze . || exit
    echo frozen
    read -r _
    fsfreeze --unfreeze .
"#;

const SHARD: &str = "shard";

pub struct Disk {
    pub name: String,
    medium: PathBuf,
    bay: PathBuf,
    processes: Arc<Processes>,
}

impl Disk {
    /// The folder that the store is given.
    pub fn folder(&self) -> PathBuf {
        self.bay.join(SHARD)
    }

    pub fn take_away(&self) -> Result<()> {
        (self.processes).run(as_root("umount").arg("--lazy").arg(&self.bay))
    }

    /// Fails if any file is open through the bay.
    pub fn eject(&self) -> Result<()> {
        self.processes.run(as_root("umount").arg(&self.bay))
    }

    pub fn attach(&self) -> Result<()> {
        let is_bare = fs::read_dir(&self.bay)?.next().is_none();
        ensure!(is_bare, "the bare mount point of {} was filled", self.name);
        let mut bind = as_root("mount");
        (self.processes).run(bind.arg("--bind").args([&self.medium, &self.bay]))
    }

    pub fn wipe(&self) -> Result<()> {
        let doomed = self.medium.join("wiped");
        fs::rename(self.medium.join(SHARD), &doomed)?;
        // The daemon may still be making files in a folder that it has open.
        while let Err(error) = fs::remove_dir_all(&doomed) {
            use std::io::ErrorKind::{DirectoryNotEmpty, NotFound};
            let is_race = matches!(error.kind(), DirectoryNotEmpty | NotFound);
            ensure!(is_race, "cannot wipe {}: {error}", self.name);
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    pub fn was_written_since(&self, moment: SystemTime) -> bool {
        changed_since(&self.medium.join(SHARD), moment)
    }

    pub fn is_taking_a_checkpoint(&self) -> bool {
        let entries = fs::read_dir(self.medium.join(SHARD).join("meta"));
        let mut names = entries.into_iter().flatten().flatten();
        names.any(|it| it.path().to_string_lossy().ends_with(".checkpoint.new"))
    }
}

fn changed_since(path: &Path, moment: SystemTime) -> bool {
    let modified = fs::metadata(path).and_then(|it| it.modified());
    let mut entries = fs::read_dir(path).into_iter().flatten().flatten();
    modified.is_ok_and(|at| at > moment) || entries.any(|it| changed_since(&it.path(), moment))
}

/// While this lives, every write to its disks waits.
pub struct Pause(Vec<Holder>);

impl Pause {
    pub fn of(disks: &[Arc<Disk>]) -> Result<Self> {
        let (mut pause, mut answers) = (Self(Vec::new()), Vec::new());
        for disk in disks {
            ensure!(is_mounted(&disk.medium), "{} is not mounted", disk.name);
            let (answer, output) = std::io::pipe()?;
            let mut shell = as_root("sh");
            shell.args(["-c", FREEZE, "sh"]).arg(&disk.medium);
            // In a group of its own, it outlives a kill that is meant for the whole test.
            shell.stdout(output).stderr(Stdio::null()).process_group(0);
            pause.0.push(disk.processes.start_holder(&mut shell)?);
            answers.push(answer);
        }
        for (answer, disk) in answers.into_iter().zip(disks) {
            let line = BufReader::new(answer).lines().next().transpose()?;
            ensure!(line.is_some(), "cannot freeze {}", disk.name);
        }
        Ok(pause)
    }
}

impl Drop for Pause {
    /// All disks resume together, and not one after the other.
    fn drop(&mut self) {
        self.0.iter().for_each(Holder::let_go);
    }
}

/// Every disk that a round has made.
pub struct Disks {
    root: PathBuf,
    mib: [u64; 3],
    processes: Arc<Processes>,
    next: AtomicUsize,
    made: Mutex<Vec<Arc<Disk>>>,
}

impl Disks {
    pub fn new(root: PathBuf, mib: [u64; 3], processes: Arc<Processes>) -> Self {
        Self {
            root,
            mib,
            processes,
            next: AtomicUsize::new(0),
            made: Mutex::default(),
        }
    }

    pub fn make(&self) -> Result<Arc<Disk>> {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        let name = format!("disk{number}");
        let [image, medium, bay] =
            ["image", "medium", "bay"].map(|it| self.root.join(&name).join(it));
        fs::create_dir_all(&medium)?;
        fs::create_dir(&bay)?;
        File::create_new(&image)?.set_len(self.mib[number % self.mib.len()] << 20)?;
        let (user, group) = (rustix::process::geteuid(), rustix::process::getegid());
        let owner = format!("root_owner={}:{}", user.as_raw(), group.as_raw());
        // No power is cut here, so a journal would only take room and time.
        let options = "-q -b 4096 -m 0 -N 1024 -O ^has_journal -E".split(' ');
        let run = |command: &mut _| self.processes.run(command);
        run(as_root("mkfs.ext4").args(options).arg(owner).arg(&image))?;
        run(as_root("mount")
            .args(["-o", "loop"])
            .args([&image, &medium]))?;
        File::create_new(medium.join("stress-image"))?;
        let disk = Arc::new(Disk {
            name,
            medium,
            bay,
            processes: Arc::clone(&self.processes),
        });
        disk.attach()?;
        self.made.lock().push(Arc::clone(&disk));
        Ok(disk)
    }

    /// Shows an ejected disk in a new bay.
    pub fn attach_elsewhere(&self, old: &Disk) -> Result<Arc<Disk>> {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        let disk = Arc::new(Disk {
            name: old.name.clone(),
            medium: old.medium.clone(),
            bay: old.bay.with_file_name(format!("bay{number}")),
            processes: Arc::clone(&self.processes),
        });
        fs::create_dir(&disk.bay)?;
        disk.attach()?;
        let mut made = self.made.lock();
        made.retain(|it| it.medium != disk.medium);
        made.push(Arc::clone(&disk));
        Ok(disk)
    }

    pub fn at(&self, folder: &str) -> Result<Arc<Disk>> {
        let made = self.made.lock();
        let found = made.iter().find(|it| it.folder() == Path::new(folder));
        (found.cloned()).with_context(|| format!("no disk was ever at {folder}"))
    }

    pub fn all(&self) -> Vec<Arc<Disk>> {
        self.made.lock().clone()
    }
}
