//! Tests of replication on simulated disks, for the cases that the simulation does not reach:
//! forged streams, lost files, full stores, and how much is sent.

use std::collections::BTreeSet;
use std::ops::Deref;

use libc::{S_IFDIR, S_IFLNK, S_IFREG};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::direct::{Queue, Unsupervised, replicate, verify};
use super::*;
use crate::disk::DiskDirKind;
use crate::disk::simulated::SimDisk;
use crate::error::ErrorKind;
use crate::format::codec;
use crate::format::ids::{Ino, StoreId};
use crate::format::policy::Policy;
use crate::format::replication::TransferId;
use crate::format::stream::{
    Change, CloneSource, FileData, InodeAttributes, Message, SnapshotHeader,
};
use crate::format::tree::Time;
use crate::fs::model::FilesystemContents;
use crate::fs::{NewInodeSpec, RenameOptions, WriteOrigin};
use crate::volume::StoreAccessMode;
use crate::volume::simulated::SimStore;

const MIB: usize = 1 << 20;

struct Site {
    sim: SimStore,
    fs: Fs,
}

impl Deref for Site {
    type Target = Fs;

    fn deref(&self) -> &Fs {
        &self.fs
    }
}

impl Site {
    fn with_disk_size(seed: u64, bytes: u64) -> Self {
        let disk = |number| {
            let disk = SimDisk::new(number);
            disk.set_capacity(bytes);
            disk
        };
        let sim = SimStore::create_with_compression(seed, None, disk);
        let fs = Fs::new(sim.open(StoreAccessMode::ReadWrite).unwrap()).unwrap();
        Self { sim, fs }
    }

    fn new(seed: u64) -> Self {
        Self::with_disk_size(seed, 1 << 30)
    }

    fn add(&self, directory: Ino, name: &str, kind: u32) -> Ino {
        let spec = NewInodeSpec {
            mode: kind | 0o755,
            ..NewInodeSpec::default()
        };
        let ino = self.create(directory, name.as_bytes(), &spec).unwrap().ino;
        self.release_inode_refs(ino, 1);
        ino
    }

    fn add_file(&self, name: &str, bytes: &[u8]) -> Ino {
        let ino = self.add(Ino::ROOT, name, S_IFREG);
        self.write(ino, 0, bytes, WriteOrigin::Syscall).unwrap();
        ino
    }

    /// Adds a file in a segment of its own, and damages that segment on every disk.
    fn add_lost_file(&self, name: &str) -> Ino {
        let close_segments = || {
            self.volume()
                .components_for_tests()
                .commits
                .close_segments_and_commit()
                .unwrap()
        };
        close_segments();
        let before = self.sim.disks[0].files(DiskDirKind::Data);
        let ino = self.add_file(name, &noise(9, 10_000));
        close_segments();
        for disk in &self.sim.disks {
            let new = disk
                .files(DiskDirKind::Data)
                .into_keys()
                .filter(|file| !before.contains_key(file));
            new.for_each(|file| disk.corrupt_byte(&file, 100));
        }
        ino
    }

    fn contents(&self) -> FilesystemContents {
        self.volume()
            .verify_data_reference_counts(&mut || Ok(()))
            .unwrap();
        FilesystemContents::read_from_fs(self, &BTreeSet::new()).unwrap()
    }

    fn replicate_to(&self, replica: &Self) -> SendOutcome {
        replicate(self, replica, false, &mut |_| true).unwrap()
    }

    fn receive(&self, mut stream: Queue) -> Result<()> {
        Receiver::new(self, ReceiveOptions::default())
            .serve(&mut stream, &mut || Ok(()))
            .map(drop)
    }

    fn send(&self, name: &str, from: Option<&str>) -> Queue {
        let mut stream = Queue::default();
        Sender::new(self, &mut stream, &mut Unsupervised)
            .send_plain_stream(name.as_bytes(), from.map(str::as_bytes))
            .unwrap();
        stream
    }

    fn has(&self, path: &str) -> bool {
        self.resolve_path(path.as_bytes()).is_ok()
    }

    /// Returns a header for a snapshot that follows the one which this replica shows.
    fn next_header(&self, number: u8) -> SnapshotHeader {
        let (_, shown) = self.shown_snapshot().unwrap().unwrap();
        SnapshotHeader {
            source: StoreId::default(),
            is_source_encrypted: false,
            transfer: TransferId {
                base: shown.extras.received_id,
                target: SnapshotId([number; 16]),
                omitted_files: 0,
            },
            name: b"forged".to_vec().into(),
            taken: Time::default(),
            is_automatic: true,
        }
    }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

fn forge(header: SnapshotHeader, changes: Vec<Change>) -> Queue {
    let messages = [Message::Begin(header)]
        .into_iter()
        .chain(changes.into_iter().map(Message::Change))
        .chain([Message::End]);
    Queue(messages.map(|message| codec::encode(&message)).collect())
}

#[test]
fn a_forged_stream_cannot_make_a_tree_that_the_filesystem_could_not() {
    let (source, replica) = (Site::new(1), Site::new(2));
    let file = source.add_file("file", &[1; 9000]);
    let outer = source.add(Ino::ROOT, "outer", S_IFDIR);
    let inner = source.add(outer, "inner", S_IFDIR);
    source.replicate_to(&replica);
    let before = replica.contents();
    let new = Ino(100);
    let entry = |directory, name: &str, ino| Change::Entry {
        directory,
        name: name.as_bytes().to_vec().into(),
        ino,
    };
    let inode = |ino, mode, size| {
        Change::Inode(
            ino,
            InodeAttributes {
                mode,
                size,
                ..InodeAttributes::default()
            },
        )
    };
    let named = |mode, size| vec![inode(new, mode, size), entry(outer, "new", Some(new))];
    let data = |ino, offset, data| vec![Change::Data { ino, offset, data }];
    let plain = |len| FileData::Plain(vec![2; len].into());
    let clone = |ino, offset, len| {
        vec![Change::Clone {
            ino: file,
            offset: 0,
            len,
            source: CloneSource {
                is_in_base: false,
                ino,
                offset,
            },
        }]
    };
    let attribute = |name: &str, len| {
        vec![Change::Attribute {
            ino: file,
            name: name.as_bytes().to_vec().into(),
            value: Some(vec![0; len].into()),
        }]
    };
    let off = Policy {
        has_snapshots_off: true,
        ..Policy::default()
    };
    let forgeries = [
        vec![inode(new, S_IFREG, 0)],
        vec![entry(Ino::ROOT, "file", None)],
        vec![
            entry(Ino::ROOT, "outer", None),
            entry(inner, "loop", Some(outer)),
        ],
        vec![entry(Ino::ROOT, "twice", Some(inner))],
        vec![entry(inner, "root", Some(Ino::ROOT))],
        vec![entry(outer, "nothing", Some(new))],
        vec![entry(file, "in a file", Some(inner))],
        vec![entry(outer, "a/b", Some(file))],
        vec![entry(outer, "..", Some(file))],
        vec![entry(
            outer,
            "alias",
            Some(file.as_seen_in_snapshot(SnapshotGeneration(2))),
        )],
        vec![inode(Ino(1 << 50), S_IFREG, 0)],
        vec![inode(Ino::ROOT, S_IFREG, 0)],
        vec![inode(file, S_IFREG, 10)],
        vec![Change::Remove(outer)],
        vec![Change::Omit(Ino::ROOT)],
        named(S_IFLNK, 0),
        named(0, 0),
        named(S_IFREG, u64::MAX),
        data(file, 8999, plain(2)),
        data(file, u64::MAX, plain(2)),
        data(outer, 0, plain(1)),
        data(
            file,
            0,
            FileData::Zstd {
                level: 1,
                len: 100,
                frame: vec![7; 20].into(),
            },
        ),
        clone(file, 10, 100),
        clone(file, 8990, 100),
        clone(outer, 0, 1),
        attribute("system.posix_acl_access", 12),
        attribute("other.name", 1),
        attribute("user.large", 1 << 17),
        vec![Change::Policy(outer, Some(off))],
        vec![Change::Policy(file, Some(Policy::default()))],
    ];
    for changes in forgeries {
        let description = format!("{:.300}", format!("{changes:?}"));
        let error = replica
            .receive(forge(replica.next_header(1), changes))
            .expect_err(&description);
        assert_eq!(error.kind(), ErrorKind::Damaged, "{description}: {error}");
        assert!(replica.contents() == before, "{description}");
    }
    replica
        .receive(forge(replica.next_header(1), named(S_IFREG, 5)))
        .unwrap();
    assert!(replica.has("outer/new"));
}

#[test]
fn a_source_can_neither_replace_a_snapshot_nor_invent_its_time() {
    let (source, replica) = (Site::new(1), Site::new(2));
    source.add_file("file", b"precious");
    let first = source.replicate_to(&replica).sent.pop().unwrap();
    let before = replica.contents().snapshots;
    for (number, seconds) in [(1, 0), (2, i64::MAX)] {
        let header = SnapshotHeader {
            name: first.name.clone().unwrap(),
            taken: Time {
                seconds,
                nanoseconds: 0,
            },
            ..replica.next_header(number)
        };
        replica
            .receive(forge(header, vec![Change::Remove(Ino(2))]))
            .unwrap();
    }
    let after = replica.contents().snapshots;
    assert!(after.len() == 3 && after[first.name_bytes()] == before[first.name_bytes()]);
    for (_, snapshot) in replica.volume().snapshots().unwrap() {
        assert!(
            snapshot.taken.seconds.abs_diff(first.taken.seconds) < 60,
            "{snapshot:?}"
        );
    }
}

#[test]
fn only_changed_bytes_travel_and_shared_ones_only_once() {
    let (source, replica) = (Site::new(1), Site::new(2));
    let large = source.add_file("large", &noise(1, 4 * MIB));
    source.add_file("text", &b"lrcfs ".repeat(MIB));
    let clone_of_large = |name| {
        source
            .clone_range(
                (large, 1000),
                (source.add_file(name, b""), 0),
                3 * MIB as u64,
            )
            .unwrap()
    };
    clone_of_large("clone");
    assert!(source.replicate_to(&replica).sent_bytes < 4 * MIB as u64 + 20_000);

    clone_of_large("later clone");
    source
        .rename(
            (Ino::ROOT, b"large"),
            (Ino::ROOT, b"renamed"),
            RenameOptions::default(),
        )
        .unwrap();
    source
        .write(large, 50_000, &noise(2, 4096), WriteOrigin::Syscall)
        .unwrap();
    source.volume().compact(&mut |_| Ok(())).unwrap();
    assert!(source.replicate_to(&replica).sent_bytes < 4096 + 800);
    assert_eq!(replica.contents().items, source.contents().items);
    assert!(replica.volume().capacity_and_usage().live < 4 * MIB as u64 + 30_000);
    assert!(source.replicate_to(&replica).sent.is_empty());
    assert_eq!(
        source.volume().snapshots().unwrap().len(),
        1,
        "the first is no longer needed"
    );
}

#[test]
fn a_lost_file_is_left_out_and_named_and_goes_once_it_can_be_read() {
    let (source, replica) = (Site::new(1), Site::new(2));
    let lost = source.add_lost_file("lost");
    let sharer = source.add_file("sharer", b"");
    source.clone_range((lost, 0), (sharer, 0), 10_000).unwrap();
    source.add_file("whole", b"whole");
    let left_out = source.replicate_to(&replica).left_out;
    assert_eq!(
        Vec::from_iter(left_out.iter().map(|ino| ino.split_inode_and_snapshot().0)),
        [lost, sharer]
    );
    assert!(replica.has("whole") && !replica.has("lost") && !replica.has("sharer"));
    assert_eq!(verify(&source, &replica).unwrap().differing.len(), 3);

    source
        .write(lost, 0, &[5; 10_000], WriteOrigin::Syscall)
        .unwrap();
    source.unlink(Ino::ROOT, b"sharer").unwrap();
    assert!(source.replicate_to(&replica).left_out.is_empty());
    assert!(verify(&source, &replica).unwrap().differing.is_empty());
    assert!(
        replica.has("lost")
            && replica
                .omitted_files(Some(SnapshotGeneration::LIVE_FILESYSTEM))
                .unwrap()
                .is_empty()
    );
}

#[test]
fn accepting_the_loss_of_a_file_on_either_side_spoils_no_later_transfer() {
    for loses_at_source in [true, false] {
        let (source, replica) = (Site::new(1), Site::new(2));
        let folder = source.add(Ino::ROOT, "folder", S_IFDIR);
        let file = source.add_file("file", &noise(1, 10_000));
        source.link(file, folder, b"link").unwrap();
        source.release_inode_refs(file, 1);
        source.replicate_to(&replica);
        let loser = if loses_at_source { &source } else { &replica };
        let (generation, _) = loser.volume().snapshots().unwrap().pop().unwrap();
        loser
            .delete_unrecoverable_files(&[file, file.as_seen_in_snapshot(generation)].into())
            .unwrap();
        assert!(!loser.has("file") && loser.contents().inodes == 2);
        source.add_file("later", b"later");
        source.replicate_to(&replica);
        assert_eq!(replica.has("folder/link"), !loses_at_source);
        assert_eq!(replica.contents().items, source.contents().items);
    }
}

#[test]
fn a_replica_that_fills_up_is_left_as_it_was_and_can_go_on() {
    let (source, replica) = (Site::new(1), Site::with_disk_size(2, 8 << 20));
    source.add_file("small", b"small");
    source.replicate_to(&replica);
    let (before, space) = (replica.contents(), replica.volume().capacity_and_usage());
    source.add_file("large", &noise(1, space.total as usize + MIB));
    let error = replicate(&source, &replica, false, &mut |_| true).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NoSpace, "{error}");
    assert!(
        replica.contents() == before && replica.volume().capacity_and_usage().live == space.live
    );

    source.unlink(Ino::ROOT, b"large").unwrap();
    source.replicate_to(&replica);
    assert_eq!(replica.contents().items, source.contents().items);
}

#[test]
fn a_plain_stream_must_start_from_the_snapshot_that_the_replica_shows() {
    let (source, replica) = (Site::new(1), Site::new(2));
    for name in ["a", "b", "c"] {
        source.add_file(name, name.as_bytes());
        source.take_snapshot(name.as_bytes(), false).unwrap();
    }
    let refuse = |stream, why: &str| {
        let before = replica.contents();
        let error = replica.receive(stream).unwrap_err();
        assert!(
            error.to_string().contains(why) && replica.contents() == before,
            "{error}"
        );
    };
    refuse(source.send("b", Some("a")), "that the store lacks");
    assert!(!replica.is_replica().unwrap());
    replica.receive(source.send("a", None)).unwrap();
    refuse(source.send("a", None), "already");
    replica.receive(source.send("b", Some("a"))).unwrap();
    refuse(source.send("c", Some("a")), "newest snapshot");
    refuse(source.send("c", None), "newest snapshot");
    let other = Site::new(3);
    other.take_snapshot(b"other", false).unwrap();
    refuse(other.send("other", None), "another source");
    let mut followed = source.send("c", Some("b"));
    followed.0.push_back(codec::encode(&Message::End));
    refuse(followed, "wrong place");
    replica.receive(source.send("c", Some("b"))).unwrap();
    assert_eq!(replica.contents(), source.contents());
}

#[test]
fn the_base_outlasts_its_name_on_both_sides_until_it_is_forgotten() {
    let (source, replica) = (Site::new(1), Site::new(2));
    source.add_file("large", &noise(1, MIB));
    let name = source
        .replicate_to(&replica)
        .sent
        .pop()
        .unwrap()
        .name
        .unwrap();
    for site in [&source, &replica] {
        site.delete_snapshots(&[&name]).unwrap();
        assert!(site.contents().snapshots.is_empty() && site.has("large"));
    }
    source.add_file("small", b"small");
    assert!(source.replicate_to(&replica).sent_bytes < 1000);
    assert_eq!([&source, &replica].map(snapshot_count), [1, 1]);
    source
        .delete_snapshots(&[source.volume().snapshots().unwrap()[0].1.name_bytes()])
        .unwrap();
    forget_replica(&source, &replica.volume().store_id().to_string()).unwrap();
    assert_eq!(snapshot_count(&source), 0);
}

#[test]
fn a_comparison_finds_one_changed_byte() {
    let (source, replica) = (Site::new(1), Site::new(2));
    let file = source.add_file("file", &noise(1, 100_000));
    source.take_snapshot(b"only", false).unwrap();
    let mut stream = source.send("only", None);
    stream.0[1][50_000] ^= 1;
    replica.receive(stream).unwrap();
    let differing = verify(&source, &replica).unwrap().differing;
    assert_eq!(
        Vec::from_iter(differing.iter().map(|ino| ino.split_inode_and_snapshot().0)),
        [file]
    );
}

fn snapshot_count(site: &Site) -> usize {
    site.volume()
        .snapshots_with_or_without_names()
        .unwrap()
        .len()
}

#[test]
fn a_snapshot_that_the_empty_replica_took_itself_does_not_change_the_times_of_older_ones() {
    let (source, replica) = (Site::new(1), Site::new(2));
    replica.take_snapshot(b"own", true).unwrap();
    source.take_snapshot(b"first", false).unwrap();
    replica.receive(source.send("first", None)).unwrap();
    replica
        .receive(forge(replica.next_header(1), Vec::new()))
        .unwrap();
    assert_eq!(
        replica.volume().find_snapshot(b"forged").unwrap().1.taken,
        Time::default()
    );
}

#[test]
fn a_file_that_is_lost_at_the_replica_is_sent_again_and_is_no_source_of_clones() {
    let (source, replica) = (Site::new(1), Site::new(2));
    let file = source.add_file("file", &noise(1, 100_000));
    source.replicate_to(&replica);
    replica
        .volume()
        .components_for_tests()
        .commits
        .close_segments_and_commit()
        .unwrap();
    for disk in &replica.sim.disks {
        disk.files(DiskDirKind::Data)
            .keys()
            .for_each(|piece| disk.corrupt_byte(piece, 100));
    }
    assert_eq!(verify(&source, &replica).unwrap().differing.len(), 1);
    assert_eq!(source.replicate_to(&replica).sent.len(), 1);
    source
        .clone_range((file, 0), (source.add_file("clone", b""), 0), 100_000)
        .unwrap();
    assert!(source.replicate_to(&replica).sent_bytes < 1000);
    assert!(verify(&source, &replica).unwrap().differing.is_empty());
}

#[test]
fn a_replica_brings_another_store_back_to_the_snapshot_that_both_have() {
    let (source, replica, second) = (Site::new(1), Site::new(2), Site::new(3));
    let file = source.add_file("file", b"precious");
    source.replicate_to(&replica);
    replica.replicate_to(&second);
    let (shown, _) = second.shown_snapshot().unwrap().unwrap();
    second
        .delete_unrecoverable_files(&[file.as_seen_in_snapshot(shown)].into())
        .unwrap();
    source
        .write(file, 0, b"garbage!", WriteOrigin::Syscall)
        .unwrap();
    for damaged in [&second, &source] {
        assert_eq!(
            replicate(&replica, damaged, true, &mut |_| true)
                .unwrap()
                .sent
                .len(),
            1
        );
        assert_eq!(damaged.contents().items, replica.contents().items);
        assert!(replica.replicate_to(damaged).sent.is_empty());
    }
}

#[test]
fn a_refused_or_forgotten_replica_leaves_no_snapshot_at_the_source() {
    let (source, replica, other) = (Site::new(1), Site::new(2), Site::new(3));
    source.add_file("file", b"file");
    source.replicate_to(&replica);
    other.take_snapshot(b"by hand", false).unwrap();
    other.add_file("other", b"other");
    replicate(&other, &replica, false, &mut |_| true).unwrap_err();
    other.delete_snapshots(&[b"by hand"]).unwrap();
    forget_replica(&source, &replica.volume().store_id().to_string()).unwrap();
    assert_eq!([&source, &other].map(snapshot_count), [0, 0]);
}

#[test]
fn a_transfer_resumes_even_if_its_snapshot_has_been_deleted_meanwhile() {
    let (source, replica) = (Site::new(1), Site::new(2));
    source.add_file("large", &noise(1, 4 * MIB));
    source.take_snapshot(b"old", false).unwrap();
    replicate(&source, &replica, false, &mut |message| {
        *message != Message::End
    })
    .unwrap_err();
    source.delete_snapshots(&[b"old"]).unwrap();
    assert!(source.replicate_to(&replica).sent_bytes < MIB as u64);
    assert_eq!(replica.contents().items, source.contents().items);
    assert_eq!([&source, &replica].map(snapshot_count), [1, 1]);
}

#[test]
fn clones_stay_shared_however_many_other_files_share_their_bytes() {
    let (source, replica) = (Site::new(1), Site::new(2));
    let mut newest = source.add_file("0", &noise(1, MIB));
    for number in 1..200 {
        let clone = source.add_file(&number.to_string(), b"");
        source
            .clone_range((newest, 0), (clone, 0), MIB as u64)
            .unwrap();
        newest = clone;
        match number {
            99 => source.take_snapshot(b"half", false).unwrap(),
            100.. => source
                .unlink(Ino::ROOT, (number - 100).to_string().as_bytes())
                .unwrap(),
            _ => {}
        }
    }
    assert!(source.replicate_to(&replica).sent_bytes < MIB as u64 + 50_000);
}

#[test]
fn a_promoted_store_does_not_reuse_the_numbers_of_files_that_it_never_got() {
    let (source, replica) = (Site::new(1), Site::new(2));
    source.replicate_to(&replica);
    let unsent = Vec::from_iter((0..100).map(|number| source.add_file(&number.to_string(), b"")));
    replica.promote(&mut || Ok(())).unwrap();
    assert!(!unsent.contains(&replica.add_file("new", b"")));
}

#[test]
fn a_full_replica_receives_the_deletion_of_many_small_files() {
    let (source, replica) = (Site::new(1), Site::with_disk_size(2, 16 << 20));
    let names = Vec::from_iter((0..3000).map(|number| number.to_string()));
    names.iter().for_each(|name| _ = source.add_file(name, b""));
    let fits = |number: &u64| {
        source.add_file(&format!("large {number}"), &noise(*number, MIB));
        replicate(&source, &replica, false, &mut |_| true).is_ok()
    };
    let large = (0..).take_while(fits).count();
    let large = (0..=large).map(|number| format!("large {number}"));
    large
        .chain(names)
        .for_each(|name| source.unlink(Ino::ROOT, name.as_bytes()).unwrap());
    source.replicate_to(&replica);
    assert!(replica.shows_no_files().unwrap());
}

#[test]
fn a_transfer_does_not_resume_where_another_one_broke_off() {
    let (first, second, replica) = (Site::new(1), Site::new(2), Site::new(3));
    first.add_file("first", b"first");
    second.add_file("second", b"second");
    replicate(&first, &replica, false, &mut |message| {
        *message != Message::End
    })
    .unwrap_err();
    second.replicate_to(&replica);
    assert_eq!(replica.contents().items, second.contents().items);
}
