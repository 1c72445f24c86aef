//! The three questions about a store's disks: which are enough, where the next segment goes, and
//! how much room there is. Nothing here does I/O.
//!
//! The policy is that of format 1: every segment takes all n disks of its layout, so the fullest
//! of them sets the room. Nothing outside this module counts on that.

mod layout;
mod quorum;
mod room;

use std::sync::Arc;

pub(crate) use self::layout::Layout;
pub(crate) use self::quorum::outvote;
pub(crate) use self::room::{Gauge, LEAST_FOLDED, Need, Room, Usage};
use crate::error::Result;
use crate::format::codec::malformed;
use crate::format::ids::{SegmentId, Shard};
use crate::format::roster::{LayoutId, Roster};

/// Rotations repeat after this many segments. Each size of group up to 10 divides it.
const TURNS: u32 = 5040;

/// A roster, ready for use.
#[derive(Debug)]
pub(crate) struct Pool {
    pub roster: Roster,
    pub layouts: Vec<Arc<Layout>>,
}

impl Pool {
    pub fn new(roster: Roster) -> Result<Self> {
        let mut layouts = Vec::new();
        for stored in &roster.layouts {
            let shards = stored.shards.clone();
            let is_new_member = |(at, shard): (usize, &Shard)| {
                roster.member(*shard).is_some() && !shards[..at].contains(shard)
            };
            if !shards.iter().enumerate().all(is_new_member) {
                return Err(malformed("a layout's shards"));
            }
            let (id, code) = (stored.id, stored.code()?);
            layouts.push(Arc::new(Layout { id, code, shards }));
        }
        if layouts.is_empty() {
            return Err(malformed("a roster with no code"));
        }
        Ok(Self { roster, layouts })
    }

    /// The layout of new segments.
    pub fn current(&self) -> &Arc<Layout> {
        self.layouts.last().expect("there is a layout")
    }

    pub fn layout(&self, id: LayoutId) -> Option<&Arc<Layout>> {
        self.layouts.iter().find(|layout| layout.id == id)
    }

    /// The disks that new data goes to.
    pub fn data_disks(&self) -> &[Shard] {
        &self.current().shards
    }

    /// The layout of a new segment, and how far it is rotated.
    pub fn place(&self, segment: SegmentId) -> (LayoutId, u32) {
        let turn = segment.epoch.wrapping_add(segment.serial) % TURNS;
        (self.current().id, turn)
    }

    /// Whether a change of code has begun and not ended.
    pub fn is_changing(&self) -> bool {
        self.roster.planned.is_some() || self.layouts.len() > 1 || !self.is_whole(self.data_disks())
    }
}
