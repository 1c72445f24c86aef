//! Counts of what had to be decoded since the store was opened.

use serde::{Deserialize, Serialize};

/// The stripes that were decoded since the store was opened, for a reader or for a repair.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Repairs {
    /// Those in which each erasure was filled from its own group.
    pub local: RepairCount,
    /// Those that needed more than a group.
    pub global: RepairCount,
}

/// The repairs of one kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairCount {
    /// How many stripes, or parts of one, were decoded.
    pub count: u64,
    /// The bytes that they were decoded from.
    pub read_bytes: u64,
}

impl Repairs {
    pub(crate) fn add(&mut self, is_local: bool, read_bytes: u64) {
        let kind = match is_local {
            true => &mut self.local,
            false => &mut self.global,
        };
        kind.count += 1;
        kind.read_bytes += read_bytes;
    }
}
