//! The roster, ready for use, and the quorums that follow from it.

use std::sync::Arc;

use crate::error::{Error, ErrorKind, Result};
use crate::format::codec::malformed;
use crate::format::ids::Shard;
use crate::format::roster::{LayoutId, Roster};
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
        let mut shards = self.shards.clone();
        for group in self.code.groups() {
            for (at, &position) in group.iter().enumerate() {
                shards[position] = self.shards[group[(at + turn as usize) % group.len()]];
            }
        }
        shards
    }

    pub fn positions(&self, shards: &[Shard]) -> ShardSet {
        (0..self.shards.len())
            .filter(|&position| shards.contains(&self.shards[position]))
            .collect()
    }
}

#[derive(Debug)]
pub(crate) struct Members {
    pub roster: Roster,
    pub layouts: Vec<Arc<Layout>>,
}

impl Members {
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

    /// Whether `present` decode under every layout.
    pub fn decodes(&self, present: &[Shard]) -> bool {
        (self.layouts.iter()).all(|layout| layout.code.decodes(layout.positions(present)))
    }

    /// Whether a member that is not `present` may still come back.
    pub fn awaits_any(&self, present: &[Shard]) -> bool {
        (self.roster.members.iter()).any(|member| !member.dead && !present.contains(&member.shard))
    }

    pub fn are_majority(&self, present: &[Shard]) -> bool {
        let alive = |shard: &&Shard| self.roster.member(**shard).is_some_and(|m| !m.dead);
        self.layouts.iter().all(|layout| {
            let voters = || layout.shards.iter().filter(alive);
            2 * voters().filter(|shard| present.contains(shard)).count() > voters().count()
        })
    }

    /// Whether a record that is durable on `holding` is sure to be found again: every decodable
    /// set holds one of any n-k+1 disks, and every majority one of any other.
    pub fn are_quorum(&self, holding: &[Shard], in_service: &[Shard]) -> bool {
        self.layouts.iter().all(|layout| {
            let (n, k) = (layout.code.n(), layout.code.k());
            layout.positions(holding).len() >= (n - k + 1).min(layout.positions(in_service).len())
        })
    }

    pub fn require_decodable(&self, present: &[Shard]) -> Result<()> {
        if self.decodes(present) {
            return Ok(());
        }
        let message = format!(
            "the data cannot be decoded without {}. Bring those disks back; \
             until then `-o ro` mounts what is left, and `lrcfs-admin status` names what is not",
            self.absent(present)
        );
        Err(Error::new(ErrorKind::Lost, message))
    }

    pub fn require_majority(&self, present: &[Shard]) -> Result<()> {
        if self.are_majority(present) {
            return Ok(());
        }
        let message = format!(
            "without {}, no more than half of the disks are left, and writing could split the \
             store in two. Bring those disks back, mount with `-o ro`, or declare them dead \
             with `lrcfs-admin rebuild --force`",
            self.absent(present)
        );
        Err(Error::new(ErrorKind::NoMajority, message))
    }

    fn absent(&self, present: &[Shard]) -> String {
        let shards = self.roster.members.iter().map(|member| member.shard);
        let absent: Vec<String> = shards
            .filter(|shard| !present.contains(shard))
            .map(|shard| shard.to_string())
            .collect();
        let plural = if absent.len() == 1 { "" } else { "s" };
        format!("shard{plural} {}", absent.join(", "))
    }
}
