//! How many whole domains a store may lose.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::WeakSegment;
use crate::format::ids::Shard;
use crate::lrc::ShardSet;
use crate::pool::Pool;
use crate::stripe::Segment;

/// That of the weakest segment, or of the next one. `None` where each disk is its own domain.
pub(super) fn domain_margin(
    pool: &Pool,
    present: &[Shard],
    segments: &[Arc<Segment>],
    weak: &[WeakSegment],
) -> Option<usize> {
    if !pool.has_domains() {
        return None;
    }
    let lacking: HashMap<_, _> = weak.iter().map(|it| (it.id, &it.shards)).collect();
    let (code, next) = (&pool.current().code, pool.likely_place(present));
    let sound: ShardSet = (0..next.len())
        .filter(|&at| present.contains(&next[at]))
        .collect();
    let (mut least, mut seen) = (pool.domain_margin(code, &next, sound), HashSet::new());
    for segment in segments.iter().filter(|it| it.synced_rows > 0) {
        let lacking = lacking.get(&segment.id);
        let sound = segment.positions(|shard| lacking.is_none_or(|it| !it.contains(&shard)));
        if seen.insert((segment.layout.id.0, &segment.shards, sound)) {
            least = least.min(pool.domain_margin(segment.code(), &segment.shards, sound));
        }
    }
    Some(least.unwrap_or(0))
}
