//! Replicates random histories between two simulated machines, while the line breaks, either
//! machine crashes, and both compact. At times the replica is promoted, and the two swap roles.
//!
//! The reference model drives the source. Whatever happens, the replica must show a whole snapshot,
//! and each of its snapshots must equal the source's.

use std::collections::{BTreeMap, BTreeSet};

use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::machine::{LARGE_DISK_SIZE, Machine, MachineConfig};
use super::{OutcomeCounts, build_code, simulate_each_seed, trace};
use crate::format::ids::Ino;
use crate::format::replication::SnapshotId;
use crate::format::stream::{Change, Message};
use crate::fs::Fs;
use crate::fs::model::{
    FilesystemContents, FsModel, FsOperation, InodeMap, OperationMix, RestoreOperation,
    read_snapshot,
};
use crate::lrc::Code;
use crate::maintain::{OpenStore, Upgrade};
use crate::replication::direct::{replicate, verify};
use crate::volume::StoreAccessMode;

const TRANSFERS_PER_SEED: usize = 14;

/// A machine with its store open.
struct Site {
    machine: Machine,
    store: OpenStore,
}

impl Site {
    fn new(seed: u64, code: &Code) -> Self {
        let config = MachineConfig {
            blank_disks: 0,
            ..MachineConfig::from_seed(seed)
        };
        let machine = Machine::new(seed, code, config, LARGE_DISK_SIZE);
        let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
        store.run_command(&Upgrade::default(), &mut ()).unwrap();
        Self { machine, store }
    }

    fn fs(&self) -> &Fs {
        &self.store.fs
    }

    fn crash_and_restart(self) -> Self {
        let Self { mut machine, store } = self;
        machine.power.cut();
        drop(store);
        machine.restart_after_crash();
        let store = machine.open_store(StoreAccessMode::ReadWrite).unwrap();
        Self { machine, store }
    }

    /// Does one piece of what a daemon does in the background. It may fail, since the power may be
    /// off.
    fn work_in_background(&self, rng: &mut ChaCha8Rng) {
        let volume = &self.store.volume;
        match rng.random_range(0..4) {
            0 => drop(volume.compact(&mut |_| Ok(()))),
            1 => drop(volume.recompress_all_data(&mut |_| Ok(()))),
            2 => drop(volume.commit()),
            _ => self.machine.run_until_idle(&self.store),
        }
    }

    /// Reads each snapshot that has a name.
    fn snapshots(&self) -> BTreeMap<SnapshotId, InodeMap> {
        let volume = &self.store.volume;
        let snapshots = volume
            .snapshots()
            .unwrap()
            .into_iter()
            .map(|(generation, snapshot)| {
                let items =
                    read_snapshot(self.fs(), Ino::ROOT.as_seen_in_snapshot(generation)).unwrap();
                (snapshot.id(volume.store_id(), generation), items)
            });
        snapshots.collect()
    }

    fn contents(&self) -> FilesystemContents {
        FilesystemContents::read_from_fs(self.fs(), &BTreeSet::new()).unwrap()
    }

    fn audit(&self) {
        self.store
            .volume
            .verify_data_reference_counts(&mut || Ok(()))
            .unwrap();
    }
}

/// Runs random operations on the source and on `model`, and checks that they agree.
fn change_files(source: &Site, model: &mut FsModel, rng: &mut ChaCha8Rng) {
    for _ in 0..rng.random_range(0..60) {
        if rng.random_ratio(1, 40)
            && let Some(op) = RestoreOperation::random(model, rng)
        {
            *model = op
                .run_and_check(source.fs(), model, &mut |_| Ok(()))
                .unwrap();
            continue;
        }
        let op = FsOperation::random(OperationMix::WithPolicies, model, rng);
        trace(format_args!("{op:?}"));
        assert_eq!(
            op.run_with_errno_as_inner_result(source.fs()),
            Ok(model.apply(&op)),
            "{op:?}"
        );
    }
}

/// What both stores have held so far.
#[derive(Default)]
struct History {
    /// Every snapshot that a source has had.
    snapshots: BTreeMap<SnapshotId, InodeMap>,
    /// The snapshots that the replica has, and that the simulation has not deleted.
    kept_by_replica: BTreeSet<SnapshotId>,
    /// The names and contents of the replica's files from before its first transfer.
    own_files: BTreeMap<Ino, (u64, Vec<Vec<u8>>)>,
}

fn outline(items: &InodeMap) -> BTreeMap<Ino, (u64, Vec<Vec<u8>>)> {
    let outline = items
        .iter()
        .map(|(&ino, item)| (ino, (item.stored, item.entries.keys().cloned().collect())));
    outline.collect()
}

impl History {
    fn starting_with(replica: &Site, snapshots: BTreeMap<SnapshotId, InodeMap>) -> Self {
        Self {
            snapshots,
            kept_by_replica: replica.snapshots().into_keys().collect(),
            own_files: outline(&replica.contents().items),
        }
    }

    /// Asserts that the replica has lost no snapshot, has only exact copies, and shows one of them.
    fn check(&mut self, source: &Site, replica: &Site) {
        for (id, items) in source.snapshots() {
            assert!(
                *self.snapshots.entry(id).or_insert(items.clone()) == items,
                "a snapshot has changed"
            );
        }
        let received = replica.snapshots();
        for (generation, snapshot) in replica.store.volume.snapshots().unwrap() {
            let id = snapshot.id(replica.store.volume.store_id(), generation);
            if snapshot.extras.received_id.is_none() {
                self.snapshots.entry(id).or_insert(received[&id].clone());
            }
            assert_eq!(received[&id], self.snapshots[&id], "in {snapshot:?}");
        }
        let now = BTreeSet::from_iter(received.into_keys());
        assert!(
            now.is_superset(&self.kept_by_replica),
            "the replica has lost a snapshot"
        );
        self.kept_by_replica = now;
        let found = replica.contents();
        match replica
            .fs()
            .shown_snapshot()
            .unwrap()
            .and_then(|(_, snapshot)| snapshot.extras.received_id)
        {
            Some(id) => assert_eq!(found.items, self.snapshots[&id]),
            None => assert_eq!(outline(&found.items), self.own_files),
        }
        if replica
            .fs()
            .replica_state()
            .unwrap()
            .is_none_or(|state| state.unfinished.is_none())
        {
            assert_eq!(
                found.inodes,
                found.items.len() as u64,
                "an inode has leaked"
            );
        }
        replica.audit();
    }

    fn delete_a_snapshot(&mut self, replica: &Site, rng: &mut ChaCha8Rng) {
        let volume = &replica.store.volume;
        if let Some((generation, snapshot)) = volume.snapshots().unwrap().into_iter().choose(rng) {
            replica
                .fs()
                .delete_snapshots(&[snapshot.name_bytes()])
                .unwrap();
            volume.commit().unwrap();
            self.kept_by_replica
                .remove(&snapshot.id(volume.store_id(), generation));
        }
    }
}

/// What goes wrong in one transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mishap {
    Nothing,
    BrokenLine,
    SourceCrash,
    ReplicaCrash,
}

/// Runs one transfer, and returns whether it succeeded.
fn transfer(
    sites: [&Site; 2],
    mishap: Mishap,
    rng: &mut ChaCha8Rng,
    counts: &mut OutcomeCounts,
) -> bool {
    let [source, replica] = sites;
    let mut messages_left = if mishap == Mishap::BrokenLine {
        rng.random_range(0..60)
    } else {
        usize::MAX
    };
    let calls = Some(rng.random_range(0..300));
    source
        .machine
        .power
        .fail_after_mutating_disk_calls(calls.filter(|_| mishap == Mishap::SourceCrash));
    replica
        .machine
        .power
        .fail_after_mutating_disk_calls(calls.filter(|_| mishap == Mishap::ReplicaCrash));
    let unfinished = replica
        .fs()
        .replica_state()
        .unwrap()
        .and_then(|state| state.unfinished);
    let outcome = replicate(source.fs(), replica.fs(), true, &mut |message| {
        trace(format_args!("{:.200}", format!("{message:?}")));
        let noted = match message {
            Message::Begin(header)
                if unfinished
                    .as_ref()
                    .is_some_and(|it| it.id == header.transfer) =>
            {
                Some("a resumed transfer")
            }
            Message::Change(Change::Clone { .. }) => Some("a clone"),
            Message::Change(Change::Hole { .. }) => Some("a hole"),
            Message::Change(Change::Policy(..)) => Some("a policy"),
            _ => None,
        };
        noted.inspect(|&event| *counts.entry(event.to_owned()).or_default() += 1);
        if rng.random_ratio(1, 15) {
            sites[rng.random_range(0..2)].work_in_background(rng);
        }
        messages_left = messages_left.saturating_sub(1);
        messages_left > 0
    });
    let has_happened = messages_left == 0 || sites.iter().any(|site| !site.machine.power.is_on());
    assert!(outcome.is_ok() || has_happened, "{outcome:?}");
    if outcome.is_err() {
        *counts.entry(format!("{mishap:?}")).or_default() += 1;
    }
    outcome.is_ok()
}

fn simulate_replication(seed: u64, code: &Code, counts: &mut OutcomeCounts) {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let mut source = Site::new(seed, code);
    let mut replica = Site::new(!seed, &build_code(3, 2, 2, 2));
    let mut history = History::starting_with(&replica, BTreeMap::new());
    let mut model = FsModel::new().adopting(source.fs());
    for _ in 0..TRANSFERS_PER_SEED {
        change_files(&source, &mut model, rng);
        source.store.volume.commit().unwrap();
        history.check(&source, &replica);
        let mishap = [
            Mishap::Nothing,
            Mishap::BrokenLine,
            Mishap::SourceCrash,
            Mishap::ReplicaCrash,
        ][rng.random_range(0..4)];
        trace(format_args!("a transfer with {mishap:?}"));
        let has_succeeded = transfer([&source, &replica], mishap, rng, counts);
        if mishap == Mishap::SourceCrash {
            source = source.crash_and_restart();
            model.remount();
        } else if mishap == Mishap::ReplicaCrash {
            replica = replica.crash_and_restart();
        }
        history.check(&source, &replica);
        if has_succeeded {
            let (_, shown) = replica.fs().shown_snapshot().unwrap().unwrap();
            let newest = source
                .store
                .volume
                .snapshots_with_or_without_names()
                .unwrap()
                .pop()
                .unwrap();
            assert_eq!(
                shown.extras.received_id,
                Some(newest.1.id(source.store.volume.store_id(), newest.0))
            );
            assert!(!source.fs().has_changed_since_newest_snapshot().unwrap());
            assert_eq!(
                verify(source.fs(), replica.fs()).unwrap().differing,
                BTreeSet::new()
            );
        }
        model = model.adopting(source.fs());
        if rng.random_ratio(1, 3) {
            history.delete_a_snapshot(&replica, rng);
        }
        if rng.random_ratio(1, 6) && replica.fs().is_replica().unwrap() {
            trace(format_args!("failing over"));
            change_files(&source, &mut model, rng);
            source.store.volume.commit().unwrap();
            let shown = replica.contents().items;
            replica.fs().promote(&mut || Ok(())).unwrap();
            assert_eq!(replica.contents().items, shown);
            replica.audit();
            (source, replica) = (replica, source.crash_and_restart());
            history = History::starting_with(&replica, history.snapshots);
            model = FsModel::new().adopting(source.fs());
            *counts.entry("a failover".to_owned()).or_default() += 1;
        }
    }
}

#[test]
fn random_histories_replicate_exactly_through_crashes_and_failovers() {
    let (seed_count, counts) = simulate_each_seed(
        "LRCFS_SIMULATE_REPLICA_SEEDS",
        "0..16",
        simulate_replication,
    );
    println!("{seed_count} pairs of stores and no difference: {counts:?}");
    let must_occur = [
        "BrokenLine",
        "SourceCrash",
        "ReplicaCrash",
        "a resumed transfer",
        "a clone",
        "a hole",
        "a policy",
        "a failover",
    ];
    let missed = must_occur
        .iter()
        .find(|event| !counts.contains_key(**event));
    assert!(
        seed_count < 16 || missed.is_none(),
        "no seed had {missed:?}"
    );
}
