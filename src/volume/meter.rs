//! Measuring the disks, for the [`Pool`](crate::pool::Pool) to work out the room from.

use std::sync::Arc;
use std::time::Duration;

use super::namespace::Namespace;
use super::{Base, Env, Lookup};
use crate::error::Result;
use crate::format::ids::SegmentId;
use crate::journal::Journal;
use crate::lock::Mutex;
use crate::pool::{Gauge, Room, Usage};
use crate::shards::Shards;
use crate::stripe::{Segment, Segments};

/// How long a measurement is believed.
const FRESH: Duration = Duration::from_secs(1);

pub(crate) struct Meter {
    env: Env,
    shards: Arc<Shards>,
    segments: Arc<Segments>,
    journal: Arc<Journal>,
    namespace: Arc<Namespace>,
    is_read_only: bool,
    /// The last measurement, and when it was taken.
    last: Mutex<Option<(Gauge, Duration)>>,
}

impl Meter {
    pub(super) fn new(base: &Base) -> Self {
        Self {
            env: base.env.clone(),
            shards: base.shards.clone(),
            segments: base.segments.clone(),
            journal: base.journal.clone(),
            namespace: base.namespace.clone(),
            is_read_only: base.permit.is_read_only(),
            last: Mutex::default(),
        }
    }

    pub fn measure(&self) -> Gauge {
        let pool = self.shards.pool();
        let disks = pool.data_disks().iter().copied();
        let disks = disks.filter(|&it| self.is_read_only || self.shards.service(it).is_some());
        let mut usage = Usage {
            metadata: self.journal.bytes(),
            ..Usage::default()
        };
        let spaces = self.shards.spaces(disks);
        usage.unjournalled = self.namespace.unjournalled();
        for segment in self.segments.all() {
            usage.size += segment.size();
            usage.largest_piece = segment.piece_bytes().max(usage.largest_piece);
        }
        let (mut gauge, now) = (pool.gauge(&spaces, usage), self.env.elapsed());
        let mut last = self.last.lock();
        // Disks that are all too busy to answer are not full.
        if let Some((old, _)) = last.filter(|_| spaces.is_empty()) {
            gauge.keep_disks_of(&old);
        }
        last.insert((gauge, now)).0
    }

    /// The last measurement if that is fresh, with the metadata as it is now.
    pub fn gauge(&self) -> Gauge {
        let last = *self.last.lock();
        let is_fresh = |&(_, taken): &(_, _)| self.env.elapsed().saturating_sub(taken) < FRESH;
        let Some((mut gauge, _)) = last.filter(is_fresh) else {
            return self.measure();
        };
        gauge.follow(self.journal.bytes(), self.namespace.unjournalled());
        gauge
    }

    /// Counts `bytes` of data as written, until the next measurement.
    pub fn take(&self, bytes: u64) {
        if let Some((gauge, _)) = &mut *self.last.lock() {
            gauge.take(bytes);
        }
    }

    pub fn room(&self) -> Room {
        let gauge = self.measure();
        gauge.room(self.live_bytes().unwrap_or(0))
    }

    /// What files hold.
    pub fn live_bytes(&self) -> Result<u64> {
        self.namespace.view().live_bytes(SegmentId::default())
    }

    /// Asks no disk, so that a commit can call it.
    pub fn journal_file_limit(&self) -> u64 {
        let last = *self.last.lock();
        last.map_or_else(Gauge::default, |(gauge, _)| gauge)
            .journal_file_limit()
    }

    pub fn live_by_segment(&self) -> Result<Vec<(Arc<Segment>, u64)>> {
        let with_live = |segment: Arc<Segment>| {
            let live = self.namespace.view().live_bytes(segment.id)?;
            Ok((segment, live))
        };
        self.segments.all().into_iter().map(with_live).collect()
    }
}
