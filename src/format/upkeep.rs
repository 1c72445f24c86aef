//! The metadata keys and values that concern running a store: the copy of its settings, and the
//! progress and findings of scrubs. A scrub reads and verifies all the data in a store.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::ids::SegmentId;
use super::key::key;
use super::tree::Time;

key! {
    /// Holds the store's single record of its scrubs.
    0x20, ScrubKey {} => SavedScrubState
}
key! {
    /// Holds one part of the value of a setting that differs from its default, as `lrcfs-admin set`
    /// takes it. Long values are split into parts, numbered from 0.
    0x21, SavedSettingKey { name: Vec<u8>, part: u64 } => ByteBuf
}
key! {
    /// Holds what the latest scrubs found, the oldest first. There are at most two: the last
    /// complete one, and an unfinished one.
    0x22, ScrubFindingsKey {} => Vec<ScrubFindings>
}

/// What one scrub found, over all the runs that it took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubFindings {
    /// When the scrub started, as in [`SavedScrubState`]. An older release scrubs without updating
    /// the findings, so they count only for the scrub that has the same start.
    pub started: Time,
    pub damaged_bytes: u64,
    pub repaired_bytes: u64,
    pub found_lost_data: bool,
}

/// What a store remembers about its scrubs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SavedScrubState {
    /// The progress of a scrub that has started and not finished, so that it can be resumed.
    pub unfinished: Option<ScrubCursor>,
    /// When the last complete scrub ran.
    pub last_full: Option<ScrubStartAndEnd>,
}

/// The progress of an unfinished scrub, which checks segments in the order of their ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubCursor {
    pub started: Time,
    /// The last segment that was checked. All segments with lower ids are done too.
    pub through: SegmentId,
}

/// The start and end times of a completed scrub.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubStartAndEnd {
    pub started: Time,
    pub ended: Time,
}
