//! Chooses the disks for a new segment.
//!
//! A *placement* is the list of disks that hold a segment's pieces, in the order of the stripe
//! columns. A fixed store always uses the disks of its layout. A pool takes the n disks with the
//! most free space, within a limit per failure domain that free space never overrules.
//!
//! Each distinct placement is one more way for a few disk failures to lose data. With too few
//! placements, though, a dead disk would be rebuilt from the same few disks. So once a pool has as
//! many placements as disks, it reuses an existing one whenever that is nearly as good as a new
//! one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::arrange::{DiskToStripeColumnAssigner, SegmentPlacementFlaws};
use super::disk_space::SpaceByFailureDomain;
use super::layout::rotate_within_parity_groups;
use super::{BytesPerShard, DiskPool, DiskSpace, SpaceBudget};
use crate::disk::FilesystemSpace;
use crate::format::block::DISK_BLOCK_BYTES;
use crate::format::ids::{SegmentId, Shard};
use crate::format::roster::StripeLayoutId;
use crate::lrc::Code;

/// Successive segments rotate the disks within each parity group, so that no disk holds only
/// parity. The rotation repeats after this many segments. Every group size up to 10 divides it, so
/// all rotations of such a group are equally common.
const PARITY_ROTATION_PERIOD_SEGMENTS: u32 = 5040;
/// Two disks are equally good for a new segment if their free space differs by less than 1/16.
const FREE_SPACE_TIE_TOLERANCE_DIVISOR: u64 = 16;

/// The disks and the size limit that were chosen for a new segment.
#[derive(Clone, Debug)]
pub(crate) struct NewSegmentPlacement {
    pub layout: StripeLayoutId,
    /// How many columns the disks of each parity group are shifted by, so that no disk holds only
    /// parity. Always 0 in a pool, where a segment's shards are recorded explicitly.
    pub rotation: u32,
    /// The shard that stores each column of the segment's stripes.
    pub shards: Vec<Shard>,
    /// The segment's size limit, in rows (4 KiB blocks per disk).
    pub max_rows: u32,
}

/// Returns how many columns this segment shifts the disks of each parity group by. It differs from
/// one segment to the next, so that no disk holds only parity.
fn parity_rotation_of_segment(segment: SegmentId) -> u32 {
    segment.epoch.wrapping_add(segment.serial) % PARITY_ROTATION_PERIOD_SEGMENTS
}

impl DiskPool {
    /// Returns the disks and size limit for a new segment in a store that is not pooled. Such a
    /// store always uses the same disks, and only rotates which of them hold parity.
    pub fn place_segment_using_fixed_layout(
        &self,
        segment: SegmentId,
        budget: &SpaceBudget,
    ) -> NewSegmentPlacement {
        let layout = self.current_layout();
        let rotation = parity_rotation_of_segment(segment);
        NewSegmentPlacement {
            layout: layout.id,
            rotation,
            shards: layout.shards_rotated_within_parity_groups(rotation),
            max_rows: budget.max_blocks_per_segment_file(),
        }
    }

    /// Returns whether this is a pool with enough disks in service (`serving`) to hold every column
    /// of a new segment. If so, an open segment that has lost a disk is better replaced by a new
    /// one.
    pub fn can_place_new_segment_at_full_width(&self, serving: &[Shard]) -> bool {
        let ready = self
            .disks_for_new_data()
            .iter()
            .filter(|shard| serving.contains(shard));
        self.chooses_disks_per_segment() && ready.count() >= self.current_layout().code.n()
    }

    /// Chooses the disks for a new segment in a pool, preferring those with the most free space.
    /// `in_use` gives the disks of each existing segment that uses the current code. One of those
    /// sets is reused if it is nearly as good, since each distinct set is one more way to lose
    /// data. `being_rewritten` is what each disk holds under an old code, and so will soon free.
    pub fn choose_disks_for_segment<'a>(
        &self,
        segment: SegmentId,
        (budget, disk_spaces): (&SpaceBudget, &[DiskSpace]),
        (bytes_per_shard, being_rewritten): (&BytesPerShard, &BytesPerShard),
        in_use: impl Iterator<Item = &'a [Shard]>,
    ) -> NewSegmentPlacement {
        let code = &self.current_layout().code;
        let seed = u64::from(segment.epoch) << 32 | u64::from(segment.serial);
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        // Going by today's free space alone would fill the disks that hold little old data, and
        // leave too few disks for the last segments of a reshape.
        let eventually_free = |disk: &DiskSpace| match budget.free_above_headroom(disk.space.free) {
            0 => 0,
            free => free + being_rewritten.get(&disk.shard).copied().unwrap_or(0),
        };
        let space = self.space_by_domain(disk_spaces, eventually_free);
        let priority = |disk: &DiskSpace| {
            space.disk_priority_for_new_segments(disk.domain, eventually_free(disk))
        };
        let priorities: BTreeMap<_, _> = disk_spaces
            .iter()
            .map(|disk| (disk.shard, priority(disk)))
            .collect();
        let held = |shard: &Shard| bytes_per_shard.get(shard).copied().unwrap_or(0);

        let mut order = disk_spaces.to_vec();
        order.shuffle(&mut rng);
        order.sort_by_key(|disk| Reverse((priorities[&disk.shard], disk.space.free)));
        let cutoff = pick_first_disks_within_domain_limit(&order, &space)
            .last()
            .map_or(0, |shard| priorities[shard]);
        // Among the disks that have about as much free space as the last one picked, prefer those
        // that hold the least data. Random jitter keeps the same disks from always being picked
        // together.
        let max_jitter =
            2 * u64::from(budget.max_blocks_per_segment_file()) * DISK_BLOCK_BYTES as u64;
        order.sort_by_cached_key(|disk| match priorities[&disk.shard] {
            priority
                if priority.abs_diff(cutoff) < cutoff / (2 * FREE_SPACE_TIE_TOLERANCE_DIVISOR) =>
            {
                (
                    Reverse(cutoff),
                    held(&disk.shard) + rng.random_range(0..max_jitter),
                )
            }
            priority => (Reverse(priority), 0),
        });
        let disks = self.pad_to_stripe_width_with_absent_disks(
            pick_first_disks_within_domain_limit(&order, &space),
        );

        let arranger = DiskToStripeColumnAssigner {
            pool: self,
            code,
            in_service: priorities.keys().copied().collect(),
            max_per_domain: space.max_per_domain,
        };
        let in_use = distinct_placements(code, in_use);
        let mut reusable = in_use.clone();
        reusable.retain(|placement| {
            self.may_reuse_existing_disk_set(&disks, &in_use)
                && has_nearly_as_much_space_as_best_disks(placement, &disks, &priorities)
        });
        reusable.sort_by_cached_key(|placement| placement.iter().map(held).sum::<u64>());
        // Pick at random among the half of these disk sets that hold the least data. Always taking
        // the very least used set would settle on the few that happen to fill the disks evenly.
        let less_used = reusable.len().div_ceil(2);
        reusable[..less_used].shuffle(&mut rng);
        let as_good = |flaws: SegmentPlacementFlaws| {
            reusable
                .iter()
                .find(|placement| arranger.placement_flaws(placement) <= flaws)
        };
        let shards = as_good(SegmentPlacementFlaws::default()).map_or_else(
            || {
                let new = arranger.assign_disks_to_stripe_columns(disks.clone(), &in_use, &mut rng);
                as_good(arranger.placement_flaws(&new)).map_or(new, |placement| placement.to_vec())
            },
            |placement| placement.to_vec(),
        );

        let rotated =
            rotate_within_parity_groups(code, &shards, parity_rotation_of_segment(segment));
        let is_as_good = arranger.placement_flaws(&rotated) <= arranger.placement_flaws(&shards);
        let taken = disk_spaces
            .iter()
            .filter(|disk| shards.contains(&disk.shard));
        NewSegmentPlacement {
            layout: self.current_layout().id,
            rotation: 0,
            max_rows: budget.max_segment_file_blocks_for_free_space(
                taken.map(|disk| disk.space.free).min().unwrap_or(0),
            ),
            shards: if is_as_good { rotated } else { shards },
        }
    }

    /// Returns the disks that a new segment in a pool would use, ordered by stripe column, if the
    /// `present` disks all had the same free space.
    pub fn segment_disks_assuming_equal_space(&self, present: &[Shard]) -> Vec<Shard> {
        let disk_spaces = self.divide_filesystem_space_among_disks(
            &present
                .iter()
                .map(|&shard| (shard, FilesystemSpace::default()))
                .collect(),
        );
        let measured = (&SpaceBudget::default(), &disk_spaces[..]);
        let placement = self.choose_disks_for_segment(
            SegmentId::default(),
            measured,
            (&BytesPerShard::new(), &BytesPerShard::new()),
            std::iter::empty(),
        );
        placement.shards
    }

    /// Groups the disks' space by failure domain, to work out how much of it the current erasure
    /// code can use. `bytes_of` selects what to count for each disk, such as its free bytes.
    pub(super) fn space_by_domain(
        &self,
        disk_spaces: &[DiskSpace],
        bytes_of: impl Fn(&DiskSpace) -> u64,
    ) -> SpaceByFailureDomain {
        let code = &self.current_layout().code;
        let disks = disk_spaces.iter().map(|disk| (disk.domain, bytes_of(disk)));
        SpaceByFailureDomain::new(disks, code.n(), code.distance() - 1)
    }

    /// Adds absent disks to `disks` until there is one for each column of the stripe. They get
    /// their data later, by a rebuild. Prefers disks that are not dead, and then those whose
    /// failure domain has the fewest of `disks`.
    fn pad_to_stripe_width_with_absent_disks(&self, mut disks: Vec<Shard>) -> Vec<Shard> {
        while disks.len() < self.current_layout().code.n() {
            let absent = self
                .disks_for_new_data()
                .iter()
                .filter(|disk| !disks.contains(disk));
            let best = absent.min_by_key(|&&shard| {
                let neighbours = disks
                    .iter()
                    .filter(|&&disk| self.failure_domain_of(disk) == self.failure_domain_of(shard));
                let is_dead = self
                    .roster
                    .disk_for_shard(shard)
                    .is_some_and(|member| member.dead);
                (is_dead, neighbours.count())
            });
            disks.push(*best.expect("a pool has n data disks"));
        }
        disks
    }

    /// Returns whether a new segment may reuse one of the disk sets that existing segments use
    /// (`in_use`). There must be enough sets to spread a rebuild over the pool, and each of the
    /// preferred `disks` must be in at least one.
    fn may_reuse_existing_disk_set(&self, disks: &[Shard], in_use: &[&[Shard]]) -> bool {
        let count = self.disks_for_new_data().len();
        (count == disks.len() || in_use.len() >= count)
            && disks
                .iter()
                .all(|disk| in_use.iter().any(|placement| placement.contains(disk)))
    }
}

/// Returns the first disks in `order`, as many as one segment needs, skipping any that would put
/// too many in one failure domain.
fn pick_first_disks_within_domain_limit(
    order: &[DiskSpace],
    space: &SpaceByFailureDomain,
) -> Vec<Shard> {
    let mut counts = BTreeMap::<_, usize>::new();
    let allowed = order.iter().filter(|disk| {
        let count = counts.entry(disk.domain).or_default();
        *count += 1;
        *count <= space.max_per_domain
    });
    allowed
        .take(space.pieces_per_segment)
        .map(|disk| disk.shard)
        .collect()
}

/// Returns whether the placement `shards` differs from the `best` choice of disks only by disks
/// that have nearly as much free space as those they replace.
fn has_nearly_as_much_space_as_best_disks(
    shards: &[Shard],
    best: &[Shard],
    priorities: &BTreeMap<Shard, u64>,
) -> bool {
    let priority = |shard: &Shard| priorities.get(shard).copied().unwrap_or(0);
    let passed_over = best
        .iter()
        .filter(|shard| !shards.contains(shard))
        .map(priority);
    let highest = passed_over.max().unwrap_or(0);
    let mut substitutes = shards
        .iter()
        .filter(|shard| !best.contains(shard))
        .map(priority);
    substitutes.all(|priority| {
        priority > 0 && priority >= highest - highest / FREE_SPACE_TIE_TOLERANCE_DIVISOR
    })
}

/// Returns `placements`, each a segment's list of disks, without duplicates. Two lists are
/// duplicates if they differ only in the order of the disks inside each parity group.
pub(super) fn distinct_placements<'a>(
    code: &Code,
    placements: impl Iterator<Item = &'a [Shard]>,
) -> Vec<&'a [Shard]> {
    let mut seen = HashSet::new();
    let mut seen_groups = HashSet::new();
    let groups = |shards: &[Shard]| {
        let of_group = |group: &Vec<usize>| {
            let mut disks: Vec<_> = group.iter().map(|&at| shards[at]).collect();
            disks.sort_unstable();
            disks
        };
        Vec::from_iter(code.groups().iter().flat_map(of_group))
    };
    placements
        .filter(|&shards| seen.insert(shards) && seen_groups.insert(groups(shards)))
        .collect()
}
