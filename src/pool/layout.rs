//! A code laid over disks.

use crate::format::ids::Shard;
use crate::format::roster::LayoutId;
use crate::lrc::{Code, ShardSet};

/// A code, and the shard at each of its positions.
#[derive(Debug)]
pub(crate) struct Layout {
    pub id: LayoutId,
    pub code: Code,
    pub shards: Vec<Shard>,
}

impl Layout {
    /// The shard at each position of a segment that is rotated by `turn` within each group.
    pub fn turned(&self, turn: u32) -> Vec<Shard> {
        turned(&self.code, &self.shards, turn)
    }

    pub fn positions(&self, shards: &[Shard]) -> ShardSet {
        (0..self.shards.len())
            .filter(|&position| shards.contains(&self.shards[position]))
            .collect()
    }
}

pub(super) fn turned(code: &Code, shards: &[Shard], turn: u32) -> Vec<Shard> {
    let mut turned = shards.to_vec();
    for group in code.groups() {
        for (at, &position) in group.iter().enumerate() {
            turned[position] = shards[group[(at + turn as usize) % group.len()]];
        }
    }
    turned
}
