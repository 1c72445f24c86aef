//! Tests the exact bytes of format version 1. A change that fails one of these tests makes existing
//! stores unreadable.

use std::fmt::Debug;

use serde_bytes::ByteBuf;

use super::block::{self, BLOCK_PAYLOAD_BYTES, DISK_BLOCK_BYTES};
use super::codec;
use super::feature::{Feature, Features};
use super::frame;
use super::history::*;
use super::ids::*;
use super::key::Key;
use super::label::{DiskLabel, DiskStateFile};
use super::names::{MetadataFileName, SegmentFileName};
use super::policy::*;
use super::record::{CHECKPOINT_END_RECORD, JournalHeader, KeyValueChangesEncoder};
use super::replication::*;
use super::roster::*;
use super::segment::*;
use super::tree::*;
use super::upkeep::*;
use crate::error::ErrorKind;

const STORE: StoreId = StoreId([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
const EPOCH: Epoch = Epoch {
    number: 2,
    nonce: 9,
};
const START: JournalPosition = JournalPosition {
    epoch: EPOCH,
    sequence: 7,
};
const SEGMENT: SegmentId = SegmentId {
    epoch: 2,
    serial: 3,
};

fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |index| u8::from_str_radix(&digits[index..index + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

fn time(seconds: i64, nanoseconds: u32) -> Time {
    Time {
        seconds,
        nanoseconds,
    }
}

/// Asserts that `key` and `value` encode to the given hexadecimal bytes, and decode from them.
#[track_caller]
fn assert_encoding<K>(key: K, key_bytes: &str, value: K::Value, value_bytes: &str)
where
    K: Key<Value: Debug + PartialEq> + Debug + PartialEq,
{
    assert_eq!(key.encode(), hex(key_bytes));
    assert_eq!(K::decode(&hex(key_bytes)), Some(key));
    assert_eq!(codec::encode(&value), hex(value_bytes));
    assert_eq!(codec::decode(&hex(value_bytes)), Ok(value));
}

#[test]
fn the_label_and_the_state_keep_their_bytes() {
    let label = DiskLabel {
        store: STORE,
        disk: DiskId(77),
        shard: Shard(5),
    };
    let state = DiskStateFile {
        features: Features::NONE,
        promises: vec![EPOCH],
        closed: Some(START),
    };
    let head = "6c72636673000d0a 01000000 000102030405060708090a0b0c0d0e0f 00 4d 05";
    assert_eq!(
        label.encode(Features::NONE),
        hex(&format!("{head} 17707fe66f15e528"))
    );
    let bytes = hex(&format!("{head} 01 0209 01 020907 8d9912f498ac1a5d"));
    assert_eq!(state.encode(&label), bytes);
    assert_eq!(DiskStateFile::decode(&bytes), Ok((label, state.clone())));

    let features = Feature::Pool.into();
    let head = head.replace(" 00 ", " 01 04706f6f6c ");
    let bytes = label.encode(features);
    let state = DiskStateFile { features, ..state };
    assert_eq!(bytes[..bytes.len() - 8], hex(&head));
    assert_eq!(
        DiskLabel::decode_with_features(&bytes),
        Ok((label, features))
    );
    let bytes = state.encode(&label);
    assert_eq!(
        bytes[..bytes.len() - 8],
        hex(&format!("{head} 01 0209 01 020907"))
    );
    assert_eq!(DiskStateFile::decode(&bytes), Ok((label, state)));
}

#[test]
fn a_data_block_keeps_its_name_and_its_checksums() {
    let piece = SegmentFileName {
        segment: SEGMENT,
        nonce: 9,
    };
    assert_eq!(
        piece.file_name(STORE),
        "00010203-00000002-00000003-0000000000000009"
    );
    let mut bytes = [0; DISK_BLOCK_BYTES];
    bytes[..3].copy_from_slice(b"abc");
    block::write_data_block_checksums(&mut bytes, piece.checksum_salt(STORE).mix_in(4 << 32 | 5));
    assert_eq!(
        bytes[BLOCK_PAYLOAD_BYTES..],
        hex("bdad758e9834fbdd 633af66310acb033")
    );
}

#[test]
fn frames_keep_their_files_names_and_their_checksums() {
    let stem = "00010203-00000002-000000000007-0000000000000009";
    let assert_frame = |name: MetadataFileName, kind, sequence, body: &[u8], words| {
        assert_eq!(name.file_name(STORE), format!("{stem}.{kind}"));
        let mut bytes = Vec::new();
        let mut wanted = body.to_vec();
        frame::encode_record_as_blocks(&mut bytes, name.checksum_salt(STORE), 1, sequence, body);
        wanted.resize(BLOCK_PAYLOAD_BYTES, 0);
        assert_eq!(bytes, [wanted, hex(words)].concat());
    };
    let words = "0380080000000000 d43e1d12f78025b9";
    assert_frame(
        MetadataFileName::journal(START),
        "journal",
        8,
        b"abc",
        words,
    );
    let words = "0180010000000000 aba07cdc98284121";
    assert_frame(
        MetadataFileName::checkpoint(START),
        "checkpoint",
        1,
        &CHECKPOINT_END_RECORD,
        words,
    );
}

#[test]
fn a_header_keeps_its_bytes() {
    // An encoded layout for the code (n=4, k=2, r=2, delta=3), with its data in positions 0 and 1.
    let layout = "06 0405060708 02 03 03 027273 010400010203 020001 02 0401000101 0400010102";
    let stored: StoredLayout = codec::decode(&hex(layout)).unwrap();
    let code = stored.erasure_code().unwrap();
    let file = code.to_file();
    assert_eq!(
        (file.r, file.delta, file.distance, &*file.method),
        (2, 3, 3, "rs")
    );
    assert_eq!(file.generator, [[1, 0, 1, 1], [0, 1, 1, 2]]);
    let stored = StoredLayout::new(StripeLayoutId(6), &code, [5, 6, 7, 8].map(Shard).into());

    let member = Member {
        dead: true,
        successor: Some(ReplacementDisk {
            disk: DiskId(78),
            home: HostFilesystemId(12),
            path: ByteBuf::from("b"),
        }),
        former_paths: vec![ByteBuf::from("c")],
        ..Member::new(Shard(5), DiskId(77), HostFilesystemId(11), &"a".into())
    };
    let header = JournalHeader {
        key: None,
        version: 1,
        features: Features::NONE,
        parent: Some((START, 4)),
        lineage: vec![START],
        roster: StoreTopology {
            members: vec![member],
            layouts: vec![stored.clone()],
            planned: Some(stored),
            pooling: None,
        },
    };
    let member = "05 4d 0b 0161 01 014e0c0162 010163";
    let bytes = format!("01 01 00 0102090704 01020907 01 {member} 01 {layout} 01 {layout}");
    assert_eq!(header.encode(), hex(&bytes));
    assert_eq!(JournalHeader::decode(&hex(&bytes)), Ok(header.clone()));
    let longer = JournalHeader::decode(&hex(&format!("{bytes} 00")));
    assert_eq!(longer.unwrap_err().kind(), ErrorKind::Damaged);

    let features = Feature::Pool.into();
    let header = JournalHeader { features, ..header };
    let bytes = bytes.replacen("00", "01 04706f6f6c", 1);
    let mut pool = header.clone();
    pool.roster.pooling = Some(Pooling {
        next_shard: 9,
        domains: vec![(Shard(5), "ash".to_owned())],
        leaving: vec![Shard(5)],
    });
    for (header, more) in [(header, "00"), (pool, "01 09 01 05 03617368 01 05")] {
        let bytes = hex(&format!("{bytes} {more}"));
        assert_eq!(header.encode(), bytes);
        assert_eq!(JournalHeader::decode(&bytes), Ok(header));
    }
}

#[test]
fn a_record_of_changes_keeps_its_bytes() {
    let mut record = KeyValueChangesEncoder::default();
    record.push(b"ab", Some(b"x"));
    record.push(b"abc", None);
    record.push(b"ad", Some(b""));
    record.push(b"e", Some(&[7; 238]));
    record.push(b"f", Some(&[8; 239]));
    record.push(b"g", Some(&[9; 300]));
    let e = "07".repeat(238);
    let f = "08".repeat(239);
    let g = "09".repeat(300);
    let short = "02  00 026162 0278  02 0163 00  01 0164 01";
    let bytes = format!("{short}  00 0165 ef{e}  00 0166 f1f0{f}  00 0167 f2012d{g}");
    assert_eq!(record.encoded_record(), hex(&bytes));
}

#[test]
fn an_inode_keeps_its_bytes() {
    let inode = Inode {
        mode: 0o100_644,
        uid: 250,
        gid: 251,
        links: 2,
        size: 1 << 32,
        filled: 1 << 16,
        accessed: time(-1, 3),
        modified: time(2, 5),
        changed: time(3, 7),
        born: time(4, 9),
        device: 10,
        parent: Ino(11),
        next_cookie: 12,
        attributes: 13,
        extras: InodeExtras::default(),
    };
    let bytes = "fba481 fa fbfb00 02 fd0000000001000000 fc00000100 0103 0405 0607 0809 0a 0b 0c 0d";
    let key = InodeKey { ino: Ino(258) };
    assert_encoding(key.clone(), "02 020102", inode.clone(), bytes);
    let extras = InodeExtras {
        policy: Some(Ino(14)),
        reserved: 15,
        flags: ProtectionFlags {
            is_immutable: true,
            is_append_only: false,
        },
    };
    assert_encoding(
        key,
        "02 020102",
        Inode { extras, ..inode },
        &format!("{bytes}  01 010e 0f 01 00"),
    );
}

#[test]
fn the_keys_of_policies_and_reservations_keep_their_bytes() {
    let folder = Ino(5);
    let policy = Policy {
        quota: Some(300),
        compression: Some(9),
        has_snapshots_off: true,
    };
    assert_encoding(
        PolicyKey { folder },
        "08 0105",
        policy,
        "01 fb2c01 01 09 01",
    );
    assert_encoding(
        PolicyKey { folder },
        "08 0105",
        Policy::default(),
        "00 00 00",
    );
    for (mark, bytes) in [
        (LeftOut::Inode, "00"),
        (LeftOut::Entries, "01"),
        (LeftOut::SomeNames, "02"),
    ] {
        assert_encoding(LeftOutKey { ino: folder }, "09 0105", mark, bytes);
    }
    assert_encoding(
        PolicyChangeKey {},
        "0a",
        PolicyChange {
            folder,
            is_removal: true,
        },
        "05 01",
    );
    assert_encoding(PolicyWalkKey { directory: folder }, "0b 0105", 7, "07");
    assert_encoding(
        ReservationKey {
            ino: Ino(6),
            end: 300,
        },
        "0c 0106 02012c",
        200,
        "c8",
    );
    assert_encoding(WrittenBytesKey {}, "0d", 300, "fb2c01");
    assert_encoding(FileByFileRollbackKey {}, "0e", (), "");
}

#[test]
fn the_other_keys_of_the_tree_keep_their_bytes() {
    let ino = Ino(5);
    let directory = Ino::ROOT;
    let name = b"a\xff".to_vec();
    let counters = InodeAllocationCounters {
        next_ino: 6,
        inodes: 4,
    };
    assert_encoding(CountersKey {}, "01", counters, "06 04");
    let key = EntryKey {
        directory,
        name: name.clone(),
    };
    let entry = DirectoryEntry {
        ino,
        kind: 8,
        cookie: FIRST_READDIR_COOKIE,
    };
    assert_encoding(key, "03 0101 61ff00", entry, "05 08 03");
    assert_encoding(
        SymlinkTargetKey { ino },
        "04 0105",
        ByteBuf::from("to"),
        "02 746f",
    );
    let key = AttributeKey { ino, name, part: 0 };
    assert_encoding(key, "05 0105 61ff00 00", ByteBuf::from("v"), "01 76");
    assert_encoding(OrphanKey { ino }, "06 0105", (), "");
}

#[test]
fn the_keys_that_place_data_keep_their_bytes() {
    let segment = SEGMENT;
    let mut stripes = SegmentStripeSizes::default();
    [64, 64, 3]
        .into_iter()
        .for_each(|rows| stripes.push_stripe(rows));
    let record = SegmentRecord {
        nonce: 9,
        layout: StripeLayoutId(1),
        turn: 5,
        stripes,
        missed: vec![(Shard(6), 7)],
        damaged: vec![Shard(8)],
        lost: vec![10..11, 12..13],
    };
    let bytes = "09 01 05 02 4002 0301 01 0607 01 08 02 0a0b 0c0d";
    assert_encoding(SegmentKey { segment }, "11 0102 0103", record, bytes);
    assert_snapshot_encodings();
    assert_chunk_encoding();
    let shards = vec![Shard(7), Shard(300)];
    assert_encoding(
        PlacementKey { segment },
        "14 0102 0103",
        shards,
        "02 07 fb2c01",
    );
    let key = ExtentKey {
        ino: Ino(5),
        offset: 256,
    };
    let extent = Extent::uncompressed_unencrypted(super::segment::SegmentSpan::new(segment, 4, 6));
    assert_encoding(key, "12 0105 020100", extent, "06 0203 04 00");
    let key = StagedKey {
        segment,
        address: 4,
    };
    assert_encoding(key, "13 0102 0103 0104", ByteBuf::from("s"), "01 73");
}

#[test]
fn the_keys_of_upkeep_keep_their_bytes() {
    let counts = DiskErrorCounts {
        read: 1,
        write: 2,
        checksum: 3,
    };
    assert_encoding(ErrorCountsKey { shard: 5 }, "10 0105", counts, "01 02 03");
    let record = SavedScrubState {
        unfinished: Some(ScrubCursor {
            started: time(3, 7),
            through: SEGMENT,
        }),
        last_full: Some(ScrubStartAndEnd {
            started: time(1, 8),
            ended: time(2, 9),
        }),
    };
    assert_encoding(ScrubKey {}, "20", record, "01 0607 0203 01 0208 0409");
}

#[test]
fn a_value_with_an_unknown_variant_or_an_extra_field_fails_to_decode() {
    for bytes in ["06 0203 04 01", "06 0203 04 00 01"] {
        let error = codec::decode::<Extent>(&hex(bytes)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Damaged);
    }
}

fn assert_chunk_encoding() {
    let packing = ChunkInfo {
        size: 300,
        skip: 7,
        zstd: Some((1, 40)),
        nonce: Some([0xAB; 24]),
    };
    let segment = SegmentId {
        epoch: 2,
        serial: 3,
    };
    let coding = ExtentEncoding::InChunk(packing);
    let extent = Extent {
        len: 9,
        segment,
        address: 5,
        coding,
    };
    let bytes = format!("09 0203 05 01 fb2c01 07 01 0128 01 {}", "ab".repeat(24));
    assert_encoding(
        ExtentKey {
            ino: Ino(9),
            offset: 0,
        },
        "12 0109 00",
        extent,
        &bytes,
    );
}

fn assert_snapshot_encodings() {
    let generation = SnapshotGeneration(300);
    let history = StoreWideSnapshotState {
        last_generation: generation,
        newest: Some((SnapshotGeneration(7), Ino(9))),
        rollback_target: Some(SnapshotGeneration(2)),
        shown: None,
    };
    assert_encoding(SnapshotStateKey {}, "07", history, "fb2c01 01 07 09 01 02");
    let of_replica = StoreWideSnapshotState {
        shown: Some(SnapshotGeneration(7)),
        ..history
    };
    assert_encoding(
        SnapshotStateKey {},
        "07",
        of_replica,
        "fb2c01 01 07 09 01 02  01 01 07",
    );
    let snapshot = Snapshot {
        name: Some(b"a".to_vec().into()),
        taken: Time::default(),
        next_ino: Ino(9),
        is_scheduled: true,
        extras: SnapshotExtras::default(),
    };
    assert_encoding(
        SnapshotKey { generation },
        "30 02012c",
        snapshot.clone(),
        "01 0161 0000 09 01",
    );
    let extras = SnapshotExtras {
        is_held: true,
        leaves_out_files: false,
        written_bytes: Some(8),
        is_for_replication: true,
        received_id: Some(SnapshotId([5; 16])),
    };
    assert_encoding(
        SnapshotKey { generation },
        "30 02012c",
        Snapshot { extras, ..snapshot },
        "01 0161 0000 09 01  01 01 00 0108 01 01 05050505050505050505050505050505",
    );
    let key = InodeKey { ino: Ino(9) }.encode();
    let saved = SnapshotOldValueKey { key, generation };
    assert_encoding(saved.clone(), "31 020109 0000012c", None, "00");
    assert_encoding(saved, "31 020109 0000012c", Some(vec![5].into()), "01 0105");
}

#[test]
fn the_keys_of_replication_keep_their_bytes() {
    let store = "000102030405060708090a0b0c0d0e0f";
    assert_encoding(OmittedKey { ino: Ino(9) }, "0f 0109", (), "");
    let id = TransferId {
        base: Some(SnapshotId([1; 16])),
        target: SnapshotId([2; 16]),
        omitted_files: 3,
    };
    let state = ReplicaState {
        source: STORE,
        last_transfer: Some(time(2, 5)),
        unfinished: Some(UnfinishedTransfer {
            id,
            position: Some(vec![7].into()),
        }),
        needed: vec![SnapshotGeneration(8)],
    };
    let bytes = format!(
        "{store} 01 0405  01 01 {} {} 03 01 0107  01 08",
        "01".repeat(16),
        "02".repeat(16)
    );
    assert_encoding(ReplicaKey {}, "23", state, &bytes);
    let peer = Peer {
        destination: "a".to_owned(),
        needed: Some(SnapshotGeneration(2)..=SnapshotGeneration(3)),
        last_transfer: Some(time(2, 5)),
        failure: Some("b".to_owned()),
    };
    assert_encoding(
        PeerKey { store: STORE },
        &format!("24 {store}"),
        peer,
        "0161 01 0203 01 0405 01 0162",
    );
}

/// The sample streams hold the bytes of the other messages.
#[test]
fn the_messages_of_a_conversation_keep_their_bytes() {
    use super::stream::{Change, Message, ReceiverState, Reply};
    let (store, id) = ("000102030405060708090a0b0c0d0e0f", "05".repeat(16));
    let messages = (
        Message::Hello {
            source: STORE,
            is_only_verifying: true,
        },
        Message::Change(Change::Omit(Ino(9))),
        Message::Position(vec![7].into()),
        Message::Verify(SnapshotId([5; 16])),
        Message::Digest(Ino(9), [5; 16]),
        Message::Ping,
        Message::Goodbye,
    );
    assert_eq!(
        codec::encode(&messages),
        hex(&format!(
            "00 {store} 01  02 02 09  03 0107  05 {id}  06 09 {id}  07  08"
        ))
    );
    let replies = (
        Reply::Snapshots(vec![SnapshotId([5; 16])]),
        Reply::Welcome(ReceiverState {
            store: STORE,
            is_encrypted: true,
            shown: Some(SnapshotId([5; 16])),
            missing_files: 7,
            unfinished: None,
        }),
        Reply::Inodes(vec![Ino(9)]),
        Reply::Ready(vec![7].into()),
        Reply::Done,
        Reply::Failed {
            is_full: true,
            message: "a".to_owned(),
        },
        Reply::Ping,
    );
    assert_eq!(
        codec::encode(&replies),
        hex(&format!(
            "00 01 {id}  01 {store} 01 01 {id} 07 00  02 0109  03 0107  04  05 01 0161  06"
        ))
    );
}
