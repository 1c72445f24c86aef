//! The set of disks: which is which, which are in service, and I/O on them that cannot hang.

mod batch;
mod bell;
mod drive;
mod files;
mod handle;
mod layout;
mod peers;
mod polling;
mod probe;
mod repairs;
mod seating;
mod set;
mod tenure;

pub(crate) use batch::{Batch, not_answering};
pub(crate) use bell::Bell;
pub(crate) use drive::{Drive, Lane, Threading};
pub(crate) use files::{fill_reserve, is_full, unfinished, with_reserve, write_label, write_state};
pub(crate) use layout::{Layout, Members};
pub(crate) use peers::{Peers, shortage};
pub(crate) use polling::{Announced, POLL_FOR};
pub(crate) use probe::{
    Finding, Identity, LOOK_PATIENCE, PROBE_PATIENCE, Probe, has_label, list_pieces, probe_all,
};
pub use repairs::{RepairCount, Repairs};
pub(crate) use seating::{Claim, Standing, seat};
pub(crate) use set::Shards;
pub(crate) use tenure::{Tenure, WRITE_PATIENCE, Writes};
