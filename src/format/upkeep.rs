//! The keys and values in which maintenance remembers what it has done.

use serde::{Deserialize, Serialize};

use super::ids::SegmentId;
use super::key::key;
use super::tree::Time;

key! {
    /// The store's one record of scrubbing.
    0x20, ScrubKey {} => ScrubRecord
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubRecord {
    pub unfinished: Option<ScrubCursor>,
    pub last_full: Option<ScrubSpan>,
}

/// How far a scrub has come. It takes segments in the order of their ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubCursor {
    pub started: Time,
    /// This segment and all before it are done.
    pub through: SegmentId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubSpan {
    pub started: Time,
    pub ended: Time,
}
