//! Taking hold of a store's folders, and letting go of them.

use std::path::Path;
use std::sync::Arc;

use super::{Env, Place, Volume};
use crate::disk::{Dir, Disk};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ids::Home;
use crate::shards::{Batch, Drive, Finding, Identity, Lane, PROBE_PATIENCE, probe_all};

/// Lets go of the disks when dropped, unless it has been emptied.
pub(super) struct Attached(pub Vec<Arc<Drive>>);

impl Attached {
    pub fn new(places: &[Place], env: &Env) -> Self {
        let drive =
            |place: &Place| Drive::new(place.path.clone(), place.disk.clone(), env.threading);
        Self(places.iter().map(drive).collect())
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        let mut batch = Batch::default();
        for drive in self.0.iter().filter(|d| d.longest_stall() < PROBE_PATIENCE) {
            batch.start((), drive, Lane::Upkeep, |disk| {
                disk.detach();
                Ok(())
            });
        }
        batch.finish(PROBE_PATIENCE).for_each(drop);
    }
}

impl Volume {
    /// The drive that has the path of `place`, or a new one that the store does not know yet.
    pub(super) fn drive_for(&self, place: &Place) -> Arc<Drive> {
        let mut drives = self.shards.drives().into_iter();
        let known = drives.find(|drive| drive.path == place.path);
        known.unwrap_or_else(|| {
            Drive::new(place.path.clone(), place.disk.clone(), self.env.threading)
        })
    }

    /// Forgets the folder at `path`, and unlocks it. The caller holds `looking`.
    pub(super) fn remove_drive(&self, path: &Path) {
        if let Some(drive) = self.shards.remove_drive(path) {
            release(&drive);
        }
    }
}

/// A disk that hangs is let go when its last call returns.
pub(super) fn release(drive: &Arc<Drive>) {
    drop(drive.call(Lane::Upkeep, PROBE_PATIENCE, |disk| {
        disk.detach();
        Ok(())
    }));
}

/// Attaches a folder that is not in service afresh, and says what is in it and where it is.
pub(super) fn examine(drive: &Arc<Drive>) -> Result<(Finding, Home)> {
    let (finding, path) = (probe_all(&[(drive.clone(), true)]).remove(0), &drive.path);
    let why = match (&finding.identity, finding.home) {
        (Identity::Locked, _) => {
            let message = format!("another process has the disk {path:?}; choose another");
            return Err(Error::new(ErrorKind::InUse, message));
        }
        (Identity::Failed(why), _) => why,
        (Identity::NotAnswering, _) => "it does not answer",
        (_, None) => "it cannot be reached",
        (_, Some(home)) => return Ok((finding, home)),
    };
    Err(Error::refused(format!(
        "cannot use {path:?}: {why}; check the path and the disk"
    )))
}

/// Refuses a folder, just examined, that holds anything or has less than `bytes` free.
pub(super) fn require_empty(drive: &Arc<Drive>, finding: &Finding, bytes: u64) -> Result<()> {
    let path = &drive.path;
    let problem = match finding.identity {
        Identity::NoFolder => return Ok(()),
        Identity::Blank(_) => {
            let look = |disk: &dyn Disk| Ok((disk.list(Dir::Top)?, disk.space()?));
            let (entries, space) = (drive.call(Lane::Upkeep, PROBE_PATIENCE, look))
                .map_err(|cause| Error::io(format_args!("read {path:?}"), &cause))?;
            match entries.iter().find(|entry| entry.name != "lost+found") {
                Some(entry) => format!("is not empty: it holds {:?}", entry.name),
                None if space.free >= bytes => return Ok(()),
                None => {
                    let [free, bytes] = [space.free, bytes].map(bytesize::ByteSize);
                    let message = format!(
                        "the disk {path:?} has {free} free, and the shard needs {bytes}; \
                         choose a larger one"
                    );
                    return Err(Error::new(ErrorKind::NoSpace, message));
                }
            }
        }
        _ => "already holds a shard of a store".to_owned(),
    };
    Err(Error::refused(format!(
        "the disk {path:?} {problem}; choose a new or empty folder"
    )))
}
