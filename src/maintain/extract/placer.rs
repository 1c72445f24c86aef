//! Moves drafts to their places, once they are on the medium.
//!
//! The walk leaves a trail of steps, and the placer follows it after one sync for them all. So a
//! name in the destination is always a whole file, even after a power cut.

use std::io;
use std::os::fd::OwnedFd;

use super::ExtractReport;
use super::target::{self, Identity};
use super::work::{Draft, WorkFolder};
use crate::fs::{Fs, Node};
use crate::shards::is_full;

/// Bounds the memory of a trail, and the entries of the work folder.
const LONGEST_TRAIL: usize = 8192;

pub(super) enum Step {
    /// Down into a directory that the walk has made.
    Enter { name: Vec<u8>, identity: Identity },
    /// `bytes` is what the draft adds to the report.
    Place {
        name: Vec<u8>,
        draft: Draft,
        bytes: u64,
    },
    /// Up from a directory that is complete, into the one with the identity.
    Leave { node: Node, outer: Identity },
}

pub(super) struct Placer {
    /// Where the trail starts.
    here: OwnedFd,
    /// Of `here`, for the report alone.
    path: Vec<u8>,
    trail: Vec<Step>,
}

impl Placer {
    pub fn new(top: OwnedFd) -> Self {
        Self {
            here: top,
            path: Vec::new(),
            trail: Vec::new(),
        }
    }

    pub fn push(&mut self, step: Step) {
        self.trail.push(step);
    }

    pub fn is_behind(&self) -> bool {
        self.trail.len() >= LONGEST_TRAIL
    }

    /// Takes every step so far. After an error the placer has lost its way, and is of no more use.
    pub fn catch_up(
        &mut self,
        fs: &Fs,
        work: &WorkFolder,
        report: &mut ExtractReport,
    ) -> io::Result<()> {
        let trail = std::mem::take(&mut self.trail);
        if trail.iter().any(|step| matches!(step, Step::Place { .. })) {
            work.sync()?;
        }
        for step in trail {
            match step {
                Step::Enter { name, identity } => {
                    self.here = target::open_again(&self.here, &name, identity)?;
                    self.path.push(b'/');
                    self.path.extend(name);
                }
                Step::Place { name, draft, bytes } => match work.place(&draft, &self.here, &name) {
                    Ok(()) => report.count(bytes),
                    Err(cause) if is_full(&cause) => return Err(cause),
                    Err(cause) => {
                        work.discard(&draft)?;
                        report.fail(&[&self.path[..], b"/", &name].concat(), &cause);
                    }
                },
                Step::Leave { node, outer } => {
                    // Its own mode may forbid the way up, so that comes first.
                    let parent = target::open_again(&self.here, b"..", outer)?;
                    let filled = std::mem::replace(&mut self.here, parent);
                    report.dress(fs, &filled, &node, &self.path);
                    let last = self.path.iter().rposition(|&byte| byte == b'/');
                    self.path.truncate(last.expect("the directory was entered"));
                }
            }
        }
        Ok(())
    }
}
