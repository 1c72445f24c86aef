//! Finding out what is at a disk's path. Nothing here writes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::{Batch, Drive, Lane};
use crate::disk::{Dir, DirEntry, Disk, FileName};
use crate::format::ids::{Home, StoreId};
use crate::format::label::{self, Label, State, Unreadable};
use crate::format::names::{LABEL, STATE};

/// Long enough for a sleeping drive to spin up.
pub(crate) const PROBE_PATIENCE: Duration = Duration::from_secs(12);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Identity {
    Labelled {
        label: Label,
        /// False if the label was recovered from the state.
        label_is_sound: bool,
        state: Option<State>,
    },
    /// A folder with neither a label nor a state, and the names in its `data/`.
    Blank(Vec<String>),
    NoFolder,
    Newer {
        store: StoreId,
        needs: String,
    },
    /// Another process has it.
    Locked,
    Failed(String),
    NotAnswering,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Finding {
    pub identity: Identity,
    pub home: Option<Home>,
    pub meta: Vec<DirEntry>,
}

impl Finding {
    pub fn label(&self) -> Option<&Label> {
        match &self.identity {
            Identity::Labelled { label, .. } => Some(label),
            _ => None,
        }
    }

    pub fn state(&self) -> Option<&State> {
        match &self.identity {
            Identity::Labelled { state, .. } => state.as_ref(),
            _ => None,
        }
    }

    fn of_error(error: &io::Error) -> Self {
        let identity = match error.kind() {
            io::ErrorKind::WouldBlock => Identity::Locked,
            io::ErrorKind::TimedOut => Identity::NotAnswering,
            _ => Identity::Failed(error.to_string()),
        };
        let (home, meta) = (None, Vec::new());
        Self {
            identity,
            home,
            meta,
        }
    }
}

/// Probes the drives in parallel. One that is paired with `true` is attached afresh first.
pub(crate) fn probe_all(drives: &[(Arc<Drive>, bool)]) -> Vec<Finding> {
    let mut findings = vec![Finding::of_error(&super::batch::not_answering()); drives.len()];
    let mut batch = Batch::default();
    for (at, &(ref drive, attach)) in drives.iter().enumerate() {
        if drive.longest_stall() < PROBE_PATIENCE {
            batch.start(at, drive, Lane::Upkeep, move |disk| probe(disk, attach));
        }
    }
    for (at, result) in batch.finish(PROBE_PATIENCE) {
        findings[at] = result.unwrap_or_else(|error| Finding::of_error(&error));
    }
    findings
}

fn probe(disk: &dyn Disk, attach: bool) -> io::Result<Finding> {
    let home = disk.home().ok();
    let attached = if attach { disk.attach() } else { disk.check() };
    let (identity, meta) = match attached {
        Err(error) if error.kind() == io::ErrorKind::NotFound => (Identity::NoFolder, Vec::new()),
        Err(error) => return Err(error),
        Ok(()) => (identify(disk)?, disk.list(Dir::Meta)?),
    };
    Ok(Finding {
        identity,
        home,
        meta,
    })
}

fn identify(disk: &dyn Disk) -> io::Result<Identity> {
    let label = read_small(disk, &FileName::new(Dir::Top, LABEL));
    let state = read_small(disk, &FileName::new(Dir::Meta, STATE));
    let decoded = (
        Label::decode(label.as_deref().unwrap_or_default()),
        State::decode(state.as_deref().unwrap_or_default()),
    );
    let (label, label_is_sound, state) = match decoded {
        (Err(Unreadable::Newer { store, needs }), _)
        | (_, Err(Unreadable::Newer { store, needs })) => {
            return Ok(Identity::Newer { store, needs });
        }
        (Ok(label), state) => {
            let own = state.ok().filter(|(copy, _)| *copy == label);
            (label, true, own.map(|(_, state)| state))
        }
        (Err(_), Ok((label, state))) => (label, false, Some(state)),
        (Err(_), Err(_)) => {
            // A label that cannot be read now may be anyone's.
            label.and(state)?;
            let data = disk.list(Dir::Data)?;
            return Ok(Identity::Blank(data.into_iter().map(|e| e.name).collect()));
        }
    };
    Ok(Identity::Labelled {
        label,
        label_is_sound,
        state,
    })
}

/// A file that is missing is empty.
fn read_small(disk: &dyn Disk, file: &FileName) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; label::MAX_LEN];
    disk.evict(file);
    let len = match disk.read(file, 0, &mut bytes) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => 0,
        other => other?,
    };
    bytes.truncate(len);
    Ok(bytes)
}
