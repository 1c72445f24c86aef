//! Runs random operations on both the filesystem and the reference model, and compares them. The
//! operations are mixed with remounts, background work and wiped disks.
//!
//! The environment variables `LRCFS_MODEL_SEEDS` (`FIRST..END`) and `LRCFS_MODEL_STEPS` choose the
//! seeds and the length of each run; see `scripts/model.sh`.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::disk::{Disk, DiskDirKind};
use crate::format::ids::SnapshotGeneration;
use crate::fs::model::{FilesystemContents, FsModel, FsOperation, OperationMix, RestoreOperation};
use crate::metadata::MetadataLookup;
use crate::volume::{DiskCondition, DisksToPutBackInService, SegmentRepairMode};

const DISKS: usize = 12;
/// The default code survives the loss of any three disks.
const MAX_LOST_DISKS: usize = 3;
/// The capacity of each simulated disk. It is small so that segments and journal files are small
/// too, and one run fills several of them.
const DISK_BYTES: u64 = 256 << 20;

/// A directory listing that the test reads a few entries at a time, between other operations.
struct PartialListing {
    directory: Ino,
    /// The cookie of the last entry that was listed, after which the listing resumes.
    cookie: u64,
    /// The names that have existed ever since the listing began, and how often each has been
    /// listed. By the end, each must have been listed exactly once.
    times_listed: BTreeMap<Vec<u8>, u32>,
}

/// The state of the random test for one seed: the real filesystem and the model that it must match.
struct ModelRun {
    rig: TestFs,
    rng: ChaCha8Rng,
    model: FsModel,
    mix: OperationMix,
    listing: Option<PartialListing>,
    /// The disks that were wiped and are not repaired yet.
    lost: BTreeSet<usize>,
    /// The rare events that have occurred in this run, such as "a rollback". The test checks that
    /// the default seeds cover all of them.
    events_seen: BTreeSet<&'static str>,
}

impl ModelRun {
    fn new(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let disk = |_| {
            let disk = SimDisk::new(rng.random());
            disk.set_capacity(DISK_BYTES);
            disk
        };
        let store = match seed % 3 {
            0 => SimStore::create_with_default_code(seed, disk),
            other => {
                SimStore::create_with_compression(seed, (other == 2).then_some("passphrase"), disk)
            }
        };
        Self {
            rig: TestFs::open(store, StoreAccessMode::ReadWrite),
            rng,
            model: FsModel::new(),
            mix: [
                OperationMix::Basic,
                OperationMix::WithSnapshots,
                OperationMix::WithPolicies,
                OperationMix::WithPolicies,
            ][seed as usize % 4],
            listing: None,
            lost: BTreeSet::new(),
            events_seen: BTreeSet::new(),
        }
    }

    fn step(&mut self) {
        match self.rng.random_range(0..400) {
            0..3 => self.remount(),
            3..7 => self.finish_background_work(),
            7..10 => self.wipe_a_disk(),
            10 => self.recreate_wiped_disks(),
            11..13 => self.repair(),
            13..18 => self.assert_matches_model(),
            18..30 => {
                let millis = self.rng.random_range(0..4000);
                self.rig.store.clock.advance(Duration::from_millis(millis));
                self.rig.volume.run_background_work_ignoring_errors();
            }
            30..70 => self.continue_listing(),
            70 => self.check_space_freed_by_snapshots(),
            71..76 => self.check_diff(),
            76..90 => {
                let commits = &self.rig.volume.components_for_tests().commits;
                commits
                    .finish_flushing_batch(commits.take_write_buffer_batch_to_flush())
                    .unwrap();
            }
            90..100 if self.mix == OperationMix::WithPolicies => self.restore(),
            _ => self.run_random_op(),
        }
    }

    /// Runs one random operation on both the filesystem and the model, and compares the results and
    /// each inode's link count, size and change time.
    fn run_random_op(&mut self) {
        let op = FsOperation::random(self.mix, &self.model, &mut self.rng);
        let before = self.model.tree.clone();
        let old = self.nodes();
        let expected = self.model.apply(&op);
        assert_eq!(
            op.run_with_errno_as_inner_result(&self.rig),
            Ok(expected.clone()),
            "{op:?}"
        );
        let usage = self.rig.volume.policy_usage().into_iter();
        assert_eq!(
            BTreeMap::from_iter(usage.map(|usage| (usage.folder, usage.used_bytes))),
            self.model.tree.usage,
            "{op:?}"
        );
        self.events_seen.extend(match expected {
            Err(Errno::DQUOT) => Some("an exceeded quota"),
            Err(Errno::XDEV) => Some("a move between policies"),
            _ => None,
        });
        if matches!(op, FsOperation::Rollback(_)) {
            self.events_seen.insert("a rollback");
            self.listing = None;
            return self.assert_matches_model();
        }
        for (ino, new) in self.nodes() {
            let item = &self.model.tree.items[&ino];
            let inode = &new.inode;
            let counts = (item.links, item.size, item.stored);
            assert_eq!((inode.links, inode.size, inode.filled), counts, "{op:?}");
            let Some(old) = old.get(&ino) else { continue };
            assert!(expected.is_ok() || new == *old, "{op:?} changed {ino:?}");
            let is_same = before.items[&ino] == *item || matches!(op, FsOperation::SetPolicy(..));
            let is_later = inode.changed > old.inode.changed;
            assert!(is_same || is_later, "{op:?} left the ctime of {ino:?}");
            if item.links == 0 && matches!(op, FsOperation::Write(to, ..) if to == ino) && !is_same
            {
                self.events_seen.insert("a write to an unlinked file");
            }
        }
        self.update_listing_expectations();
    }

    /// Restores a random path from a snapshot, or rolls back file by file. Then deletes the
    /// snapshot that the restore took.
    fn restore(&mut self) {
        let Some(op) = RestoreOperation::random(&self.model, &mut self.rng) else {
            return;
        };
        let after = op
            .run_and_check(&self.rig, &self.model, &mut |_| Ok(()))
            .unwrap();
        if after.next_ino > self.model.next_ino {
            self.events_seen
                .insert(op.path.map_or("a rollback file by file", |_| "a restore"));
        }
        let before = std::mem::replace(&mut self.model, after).tree.snapshots;
        self.listing = None;
        self.assert_matches_model();
        let taken = self
            .model
            .tree
            .snapshots
            .keys()
            .find(|name| !before.contains_key(*name));
        if let Some(name) = taken.cloned() {
            self.delete_snapshot(name);
        }
    }

    fn delete_snapshot(&mut self, name: Vec<u8>) {
        let op = FsOperation::DeleteSnapshot(name);
        assert_eq!(
            op.run_with_errno_as_inner_result(&self.rig),
            Ok(self.model.apply(&op))
        );
    }

    /// Reads from the real filesystem each inode that the model has.
    fn nodes(&self) -> BTreeMap<Ino, InMemoryInode> {
        let inodes = self.model.tree.items.keys();
        BTreeMap::from_iter(inodes.map(|&ino| (ino, self.rig.stat(ino).unwrap())))
    }

    /// Checks that the whole filesystem equals the model, and that the volume passes its audit.
    fn assert_matches_model(&self) {
        let tree = FilesystemContents::read_from_fs(&self.rig, &self.model.held).unwrap();
        if let Some(difference) = tree.describe_first_difference(&self.model.tree) {
            panic!("{difference}");
        }
        self.rig
            .volume
            .verify_data_reference_counts(&mut || Ok(()))
            .unwrap();
    }

    fn pick_snapshot(&mut self) -> Option<(Vec<u8>, SnapshotGeneration)> {
        let name = self.model.tree.snapshots.keys().choose(&mut self.rng)?;
        Some((name.clone(), self.rig.volume.find_snapshot(name).unwrap().0))
    }

    /// Deletes one random snapshot, or one and all older ones, or any two. Checks that this frees
    /// exactly the bytes that the volume reported for them.
    fn check_space_freed_by_snapshots(&mut self) {
        let (Some((_, first)), Some((_, second))) = (self.pick_snapshot(), self.pick_snapshot())
        else {
            return;
        };
        self.finish_background_work();
        let in_use = |rig: &TestFs| {
            rig.volume
                .metadata_view()
                .live_bytes(Default::default())
                .unwrap()
        };
        let before = in_use(&self.rig);
        let volume = &self.rig.volume;
        let space = volume.snapshot_space().unwrap();
        let mut chosen = volume.snapshots().unwrap();
        let listed = match self.rng.random_range(0..3) {
            0 => {
                chosen.retain(|&(generation, _)| generation == first);
                Some(space.used_only_by(first))
            }
            1 => {
                chosen.retain(|&(generation, _)| generation <= first);
                Some(space.used_only_up_to(first))
            }
            _ => {
                chosen.retain(|(generation, _)| [first, second].contains(generation));
                None
            }
        };
        let promised = volume
            .bytes_freed_by_deleting(&chosen.iter().map(|&(generation, _)| generation).collect())
            .unwrap();
        assert_eq!(listed.unwrap_or(promised), promised);
        for (_, snapshot) in chosen {
            self.delete_snapshot(snapshot.name_bytes().to_vec());
        }
        self.rig
            .volume
            .purge_deleted_snapshots(&mut || Ok(()))
            .unwrap();
        assert_eq!(before - in_use(&self.rig), promised);
        if promised > 0 {
            self.events_seen.insert("room that a snapshot held");
        }
    }

    /// Checks a diff of two random versions of the tree against the model. It must list every entry
    /// that was added or removed, and every name of a file whose bytes differ.
    fn check_diff(&mut self) {
        let [from, to] = [(); 2].map(|()| self.pick_snapshot().filter(|_| self.rng.random()));
        let tree = &self.model.tree;
        let [old, new] = [&from, &to].map(|snapshot| {
            snapshot
                .as_ref()
                .map_or(&tree.items, |(name, _)| &tree.snapshots[name])
        });
        let [from, to] = [from, to].map(|snapshot| {
            snapshot.map_or(SnapshotGeneration::LIVE_FILESYSTEM, |(_, generation)| {
                generation
            })
        });
        let changes = self.rig.diff(from, to, &mut || Ok(())).unwrap();
        // A diff says nothing about the folders that snapshots leave out.
        if old
            .values()
            .chain(new.values())
            .any(|item| item.has_snapshots_off())
        {
            return;
        }
        let count = |wanted| {
            changes
                .iter()
                .filter(|(_, kind, _)| *kind == wanted)
                .count()
        };
        let [before, after] = [old, new].map(|items| {
            let entries = items.iter().flat_map(|(directory, item)| {
                item.entries.iter().map(move |entry| (directory, entry))
            });
            BTreeSet::from_iter(entries)
        });
        let renamed = count(ChangeKind::Renamed);
        assert_eq!(
            count(ChangeKind::Added) + renamed,
            (&after - &before).len(),
            "{changes:?}"
        );
        assert_eq!(
            count(ChangeKind::Removed) + renamed,
            (&before - &after).len(),
            "{changes:?}"
        );
        for (_, (name, ino)) in (&before & &after)
            .into_iter()
            .filter(|&(_, (_, ino))| old[ino].bytes != new[ino].bytes)
        {
            let is_listed = changes
                .iter()
                .any(|(path, kind, _)| *kind == ChangeKind::Modified && path.ends_with(name));
            assert!(is_listed, "{ino:?} is not in {changes:?}");
            self.events_seen.insert("a modified file in a diff");
        }
    }

    /// Stops expecting the names that an operation has removed from the directory that is being
    /// listed. Abandons the listing if the directory itself is gone.
    fn update_listing_expectations(&mut self) {
        let Some(listing) = &mut self.listing else {
            return;
        };
        match self.model.tree.items.get(&listing.directory) {
            Some(item) if item.links > 0 => {
                let entries = &item.entries;
                listing
                    .times_listed
                    .retain(|name, _| entries.contains_key(name));
            }
            _ => self.listing = None,
        }
    }

    /// Reads one or two more entries of the current listing, or starts one in a random directory.
    fn continue_listing(&mut self) {
        let items = &self.model.tree.items;
        let listing = self.listing.get_or_insert_with(|| {
            let directories =
                Vec::from_iter(items.iter().filter(|(_, item)| item.parent.is_some()));
            let (&directory, item) = directories[self.rng.random_range(0..directories.len())];
            PartialListing {
                directory,
                cookie: 2,
                times_listed: item.entries.keys().map(|name| (name.clone(), 0)).collect(),
            }
        });
        let directory = listing.directory;
        let after = listing.cookie;
        let mut entries_wanted = self.rng.random_range(1..3);
        let take = |cookie, name: &[u8], node: &InMemoryInode| {
            if entries_wanted == 0 {
                return false;
            }
            entries_wanted -= 1;
            assert!(cookie > listing.cookie, "a listing went backwards");
            assert_eq!(items[&directory].entries.get(name), Some(&node.ino));
            listing.cookie = cookie;
            listing
                .times_listed
                .entry(name.into())
                .and_modify(|count| *count += 1);
            true
        };
        self.rig
            .list_directory(directory, after, false, take)
            .unwrap();
        if entries_wanted > 0 {
            let counts = &listing.times_listed;
            assert!(
                counts.values().all(|&count| count == 1),
                "listed {counts:?}"
            );
            self.listing = None;
        }
    }

    /// Opens the store again, after either a clean close or an `fsync` and a power cut, and checks
    /// that nothing was lost.
    fn remount(&mut self) {
        let mut nodes = self.nodes();
        if self.rng.random() {
            self.rig.volume.close().unwrap();
        } else {
            self.rig.sync().unwrap();
            self.rig.store.power_cut();
        }
        self.rig.fs = Fs::new(self.rig.store.open(StoreAccessMode::ReadWrite).unwrap()).unwrap();
        self.model.remount();
        self.assert_matches_model();
        nodes.retain(|_, node| node.inode.links > 0);
        assert_eq!(self.nodes(), nodes);
        if !self.lost.is_empty() {
            self.events_seen.insert("a mount with lost shards");
        }
    }

    /// Runs the volume's background work until none is left, then checks its count of live bytes.
    fn finish_background_work(&mut self) {
        let volume = &self.rig.volume;
        let segments = volume.byte_counts_of_all_segments();
        let checkpoints = self.checkpoints();
        for wait in (0..1000).map_while(|_| volume.run_background_work_ignoring_errors()) {
            self.rig.store.clock.advance(wait);
        }
        assert_eq!(
            volume.run_background_work_ignoring_errors(),
            None,
            "the store never comes to rest"
        );
        let left = BTreeSet::from_iter(
            volume
                .byte_counts_of_all_segments()
                .iter()
                .map(|segment| segment.id),
        );
        if segments
            .iter()
            .any(|segment| segment.live > 0 && !left.contains(&segment.id))
        {
            self.events_seen.insert("a compaction");
        }
        if !self.checkpoints().is_subset(&checkpoints) {
            self.events_seen.insert("a checkpoint");
        }
        let stored: u64 = self.model.tree.items.values().map(|item| item.stored).sum();
        let held = volume.snapshot_space().unwrap().total();
        let live = volume.capacity_and_usage().live.saturating_sub(held);
        // In a compressed store the live bytes differ from the files' sizes, so only the audit in
        // `assert_matches_model` checks them.
        let is_packed =
            self.rig.store.compression.level().is_some() || self.mix == OperationMix::WithPolicies;
        assert!(
            is_packed
                || live == stored
                || (self.mix == OperationMix::WithSnapshots && live < stored),
            "{live} live bytes of {stored}"
        );
        self.assert_matches_model();
    }

    fn checkpoints(&self) -> BTreeSet<String> {
        let files = self
            .rig
            .store
            .disks
            .iter()
            .flat_map(|disk| disk.list(DiskDirKind::Meta));
        let names = files.flatten().map(|file| file.name);
        names.filter(|name| name.contains("checkpoint")).collect()
    }

    /// Wipes a random disk, unless that would lose more disks than the code tolerates.
    fn wipe_a_disk(&mut self) {
        let at = self.rng.random_range(0..DISKS);
        if self.lost.len() < MAX_LOST_DISKS || self.lost.contains(&at) {
            self.lost.insert(at);
            self.rig.store.disks[at].delete_folder();
        }
    }

    /// Puts the wiped disks back in service, with their folders recreated but their data not yet
    /// rebuilt.
    fn recreate_wiped_disks(&self) {
        self.rig.volume.detect_whether_any_disk_is_unavailable();
        self.rig
            .volume
            .components_for_tests()
            .membership
            .put_disks_back_in_service(DisksToPutBackInService::Recreate(None))
            .unwrap();
    }

    /// Rebuilds all wiped disks, and checks that the store has its full redundancy again.
    fn repair(&mut self) {
        self.recreate_wiped_disks();
        let volume = &self.rig.volume;
        for segment in volume.byte_counts_of_all_segments() {
            let repair_totals = volume.repair_segment(
                segment.id,
                SegmentRepairMode::Rebuild(None),
                &mut |_| Ok(()),
            );
            assert_eq!(repair_totals.unwrap().lost, []);
        }
        let survey = volume.check_health().unwrap();
        for disk in &survey.disks {
            assert_eq!(disk.condition, DiskCondition::Healthy, "{:?}", disk.shard);
        }
        assert_eq!(survey.margin, Some(MAX_LOST_DISKS));
        if !std::mem::take(&mut self.lost).is_empty() {
            self.events_seen.insert("a repaired shard");
        }
    }
}

/// Runs the test for one seed, and returns the rare events that occurred in it.
fn run_seed(seed: u64, steps: u64) -> BTreeSet<&'static str> {
    let mut step = 0;
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let mut run = ModelRun::new(seed);
        while step < steps {
            step += 1;
            run.step();
        }
        run.repair();
        run.finish_background_work();
        run.remount();
        run.events_seen
    }));
    outcome.unwrap_or_else(|_| {
        panic!(
            "seed {seed} failed at step {step}. To replay it:\n  \
             LRCFS_MODEL_SEEDS={seed}..{} LRCFS_MODEL_STEPS={step} scripts/model.sh",
            seed + 1
        )
    })
}

#[test]
fn random_operations_agree_with_the_model() {
    let seeds = std::env::var("LRCFS_MODEL_SEEDS").ok();
    let steps = std::env::var("LRCFS_MODEL_STEPS").ok();
    let is_default = seeds.is_none() && steps.is_none();
    let range = seeds.as_deref().unwrap_or("0..12").split_once("..");
    let range = range.and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    let seeds = range.filter(|seeds: &std::ops::Range<u64>| !seeds.is_empty());
    let seeds = seeds.expect("LRCFS_MODEL_SEEDS is FIRST..END, with FIRST below END");
    let steps = steps.map_or(Ok(1500), |steps| steps.parse());
    let steps = steps.expect("LRCFS_MODEL_STEPS is a number");

    let events_seen = BTreeSet::from_iter(seeds.flat_map(|seed| run_seed(seed, steps)));
    // The default seeds must cover all of these rare events, so that a loss of coverage is noticed.
    // A replay with other seeds or fewer steps need not.
    let expected_events = [
        "a checkpoint",
        "a compaction",
        "a repaired shard",
        "a mount with lost shards",
        "a write to an unlinked file",
        "a rollback",
        "a rollback file by file",
        "a restore",
        "an exceeded quota",
        "a move between policies",
        "room that a snapshot held",
        "a modified file in a diff",
    ];
    assert!(
        !is_default || events_seen == expected_events.into(),
        "met only {events_seen:?}"
    );
}
