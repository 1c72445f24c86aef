//! A disk's time in service.
//!
//! The first write or sync that fails ends the tenure, and every later job of that tenure is
//! skipped. So whatever a live tenure has synced is on its disk with nothing missing before it.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::set::Events;
use super::{Batch, Drive, Lane, is_full};
use crate::disk::Disk;
use crate::error::{Error, ErrorKind};
use crate::format::ids::Shard;
use crate::format::label::{Label, State};

/// How long one call may take before its disk is taken out.
pub(crate) const WRITE_PATIENCE: Duration = Duration::from_secs(15);
/// The same, when so many disks are slow at once that the machine is the likelier cause.
const LONG_PATIENCE: Duration = Duration::from_secs(120);

pub(crate) struct Tenure {
    pub label: Label,
    pub drive: Arc<Drive>,
    /// What the disk's state file holds.
    pub state: Mutex<State>,
    pub(super) ended: OnceLock<(io::ErrorKind, String)>,
    pub(super) events: Arc<Events>,
}

impl Tenure {
    pub fn shard(&self) -> Shard {
        self.label.shard
    }

    pub fn is_live(&self) -> bool {
        self.ended.get().is_none()
    }

    pub fn ran_out_of_room(&self) -> bool {
        (self.ended.get()).is_some_and(|&(kind, _)| is_full(&kind.into()))
    }

    pub fn no_room(&self) -> Error {
        let (shard, path) = (self.shard(), &self.drive.path);
        let message = format!("the disk of shard {shard} at {path:?} is full. Make room on it");
        Error::new(ErrorKind::NoSpace, message)
    }

    /// Takes the disk out of service.
    pub fn end(&self, cause: &io::Error) {
        let gone = cause.kind() == io::ErrorKind::NotFound;
        let why = match gone {
            true => "its files were removed".to_owned(),
            false => cause.to_string(),
        };
        if self.ended.set((cause.kind(), why.clone())).is_ok() {
            let (shard, path) = (self.shard(), &self.drive.path);
            log::warn!("shard {shard} at {path:?} is out of service: {why}");
            if !gone {
                self.events.count(shard, |errors| errors.write += 1);
            }
            self.events.bell.ring();
        }
    }
}

/// Jobs that change disks in service.
#[derive(Default)]
pub(crate) struct Writes(Batch<Arc<Tenure>, ()>);

impl Writes {
    /// Starts a job whose failure ends the tenure.
    pub fn start(
        &mut self,
        tenure: &Arc<Tenure>,
        lane: Lane,
        job: impl FnOnce(&dyn Disk) -> io::Result<()> + Send + 'static,
    ) {
        self.start_sparing(tenure, lane, |_| false, job);
    }

    /// Starts a job that may find the disk full and leave it in service.
    pub fn attempt(
        &mut self,
        tenure: &Arc<Tenure>,
        lane: Lane,
        job: impl FnOnce(&dyn Disk) -> io::Result<()> + Send + 'static,
    ) {
        self.start_sparing(tenure, lane, is_full, job);
    }

    fn start_sparing(
        &mut self,
        tenure: &Arc<Tenure>,
        lane: Lane,
        spared: fn(&io::Error) -> bool,
        job: impl FnOnce(&dyn Disk) -> io::Result<()> + Send + 'static,
    ) {
        let own = tenure.clone();
        let guarded = move |disk: &dyn Disk| match own.ended.get() {
            Some((_, why)) => Err(io::Error::other(why.clone())),
            None => job(disk).inspect_err(|error| {
                if !spared(error) {
                    own.end(error);
                }
            }),
        };
        self.0.start(tenure.clone(), &tenure.drive, lane, guarded);
    }

    pub fn started(&self) -> usize {
        self.0.started()
    }

    pub fn waiting(&self) -> usize {
        self.0.waiting()
    }

    /// The next job to end, or `None` if none does in a short while.
    pub fn glance(&mut self) -> Option<(Arc<Tenure>, io::Result<()>)> {
        let many_are_slow = self.0.waiting() > 2 && 3 * self.0.waiting() > self.0.started();
        let (tenure, result) = self.0.glance(match many_are_slow {
            true => LONG_PATIENCE,
            false => WRITE_PATIENCE,
        })?;
        if let Err(error) = &result
            && !is_full(error)
        {
            tenure.end(error);
        }
        Some((tenure, result))
    }

    pub fn wait(mut self) -> Outcome {
        let mut outcome = Outcome::default();
        while self.waiting() > 0 {
            match self.glance() {
                Some((tenure, Ok(()))) => outcome.done.push(tenure),
                Some((tenure, Err(error))) if is_full(&error) => outcome.full.push(tenure),
                _ => {}
            }
        }
        outcome
    }

    /// Runs the same job on each disk, and waits.
    pub fn each(
        tenures: &[Arc<Tenure>],
        lane: Lane,
        job: impl Fn(&dyn Disk) -> io::Result<()> + Clone + Send + 'static,
    ) -> Outcome {
        let mut writes = Self::default();
        for tenure in tenures {
            writes.attempt(tenure, lane, job.clone());
        }
        writes.wait()
    }
}

/// The disks on which a job succeeded, and those that had no room for it.
#[derive(Default)]
pub(crate) struct Outcome {
    pub done: Vec<Arc<Tenure>>,
    pub full: Vec<Arc<Tenure>>,
}
