//! Tests of how this release treats values, files and disks that it does not understand, such as
//! those written by a newer release.
//!
//! `docs/format.md` has a table of the expected behaviour. Unknown headers, records and tags are
//! tested in `volume/tests/newer.rs`.

use super::bay::{SMALL_FILE_LEN, SpareDiskFixture};
use super::*;
use crate::disk::DiskFileName;
use crate::error::ErrorKind;
use crate::format::ids::SegmentId;
use crate::format::key::{Key, key};
use crate::format::names::{LABEL_FILE, STATE_FILE};
use crate::format::roster::DiskErrorCounts;
use crate::format::segment::{Extent, ExtentKey, SegmentKey, SegmentRecord};
use crate::format::tree::{DirectoryEntry, EntryKey, Inode, InodeKey};
use crate::maintain::{Compact, Rebuild, Scrub};
use crate::metadata::MetadataLookup;
use crate::volume::{DisksToPutBackInService, KindOfSpaceNeeded};

// These keys have the same tags as real ones. Their values have an extra field, or for
// `CodedExtent` an arbitrary coding number, as a newer release might write.
key!(0x02, LongInode { ino: Ino } => (Inode, u8));
key!(0x03, LongEntry { directory: Ino, name: Vec<u8> } => (DirectoryEntry, u8));
key!(0x10, LongErrors { shard: u64 } => (DiskErrorCounts, u8));
key!(0x11, LongSegment { segment: SegmentId } => (SegmentRecord, u8));
key!(0x12, LongExtent { ino: Ino, offset: u64 } => (Extent, u8));
key!(0x12, CodedExtent { ino: Ino, offset: u64 } => (u64, SegmentId, u64, u32));
key!(0x13, LongStaged { segment: SegmentId, address: u64 } => (Vec<u8>, u8));

fn get<K: Key>(store: &OpenStore, key: &K) -> K::Value {
    store.volume.metadata_view().get(key).unwrap().unwrap()
}

/// Writes a key and value directly into the store's metadata, and commits them.
fn insert_metadata<K: Key>(store: &OpenStore, key: &K, value: &K::Value) {
    let inserted: Result<()> = store
        .volume
        .update_metadata(KindOfSpaceNeeded::Nothing, |txn| {
            txn.put(key, value);
            Ok(())
        });
    inserted
        .and_then(|()| store.volume.commit_with_all_data_in_stripes())
        .unwrap();
}

/// Returns the inode of the file "a", and the offset and value of its first extent.
fn first_extent(store: &OpenStore) -> (Ino, u64, Extent) {
    let ino = store.fs.resolve_path(b"a").unwrap();
    let offset = 0;
    (ino, offset, get(store, &ExtentKey { ino, offset }))
}

fn all_files(disk: &SimDisk) -> impl PartialEq + use<> {
    [DiskDirKind::Top, DiskDirKind::Meta, DiskDirKind::Data].map(|dir| disk.files(dir))
}

/// Writes a checkpoint, closes the store, and asserts that reopening it fails without writing
/// anything. The test's index is in memory, so reopening has to read all metadata to rebuild it.
fn assert_refused_after_a_checkpoint(fixture: &SpareDiskFixture, store: &OpenStore) {
    store
        .volume
        .components_for_tests()
        .checkpoints
        .checkpoint()
        .unwrap();
    store.volume.close().unwrap();
    let written = || -> u64 { fixture.disks.iter().map(|disk| disk.bytes_written()).sum() };
    let before = written();
    let error = fixture
        .open_with_disks(fixture.listed_disks(), StoreAccessMode::ReadWrite)
        .err();
    assert_eq!(error.map(|error| error.kind()), Some(ErrorKind::Damaged));
    assert_eq!(written(), before);
}

#[test]
fn an_extent_with_an_unknown_coding_or_field_is_not_read_moved_or_overwritten() {
    for is_coded in [true, false] {
        let fixture = SpareDiskFixture::new(1);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        let (ino, offset, extent) = first_extent(&store);
        if is_coded {
            let unknown_coding = (extent.len, extent.segment, extent.address, 99);
            insert_metadata(&store, &CodedExtent { ino, offset }, &unknown_coding);
        } else {
            insert_metadata(&store, &LongExtent { ino, offset }, &(extent, 1));
        }
        let pieces = fixture.disks[0].files(DiskDirKind::Data);
        assert_eq!(
            read(&store, "a", SMALL_FILE_LEN).unwrap_err().kind(),
            ErrorKind::Damaged
        );
        assert!(
            store
                .fs
                .write(ino, 0, b"new", WriteOrigin::Syscall)
                .is_err()
        );
        let _ = store.run_command(&Compact::default(), &mut ());
        let now = fixture.disks[0].files(DiskDirKind::Data);
        assert!(pieces.first_key_value() == now.first_key_value());
        assert!(read(&store, "b", SMALL_FILE_LEN) == Ok(test_contents("b", SMALL_FILE_LEN)));
        assert_refused_after_a_checkpoint(&fixture, &store);
    }
}

#[test]
fn a_longer_value_that_is_read_at_open_makes_the_open_fail_without_writing() {
    let inserters: [fn(&OpenStore); 4] = [
        |store| {
            let directory = Ino::ROOT;
            let name = b"a".to_vec();
            let entry = get(
                store,
                &EntryKey {
                    directory,
                    name: name.clone(),
                },
            );
            insert_metadata(store, &LongEntry { directory, name }, &(entry, 1));
        },
        |store| {
            let (_, _, extent) = first_extent(store);
            let segment = extent.segment;
            let record = get(store, &SegmentKey { segment });
            insert_metadata(store, &LongSegment { segment }, &(record, 1));
        },
        |store| {
            insert_metadata(
                store,
                &LongErrors { shard: 0 },
                &(DiskErrorCounts::default(), 1),
            )
        },
        |store| insert_metadata(store, &LongStaged::default(), &(vec![7], 1)),
    ];
    for insert_value in inserters {
        let fixture = SpareDiskFixture::new(1);
        let store = fixture.open(StoreAccessMode::ReadWrite);
        insert_value(&store);
        assert_refused_after_a_checkpoint(&fixture, &store);
    }
}

#[test]
fn a_longer_inode_fails_only_its_own_file_and_is_kept() {
    let fixture = SpareDiskFixture::new(1);
    let store = fixture.open(StoreAccessMode::ReadWrite);
    let ino = store.fs.resolve_path(b"a").unwrap();
    let mut longer = (get(&store, &InodeKey { ino }), 1);
    // With no extras, the added byte would be read as their start.
    longer.0.extras.flags.is_append_only = true;
    insert_metadata(&store, &LongInode { ino }, &longer);
    store.volume.close().unwrap();

    let store = fixture.open(StoreAccessMode::ReadWrite);
    assert!(store.fs.stat(ino).is_err());
    assert!(read(&store, "b", SMALL_FILE_LEN) == Ok(test_contents("b", SMALL_FILE_LEN)));
    store
        .volume
        .components_for_tests()
        .checkpoints
        .checkpoint()
        .unwrap();
    store.volume.close().unwrap();
    assert_eq!(
        get(&fixture.open(StoreAccessMode::ReadOnly), &LongInode { ino }),
        longer
    );
}

#[test]
fn a_file_with_an_unknown_name_is_left_alone() {
    let fixture = SpareDiskFixture::new(1);
    let named = |dir| ["later", "later.new"].map(|name| DiskFileName::new(dir, name));
    let files = [DiskDirKind::Top, DiskDirKind::Meta, DiskDirKind::Data]
        .map(named)
        .concat();
    fixture.disks[0].attach().unwrap();
    for file in &files {
        fixture.disks[0].create(file).unwrap();
        fixture.disks[0].write(file, 0, b"kept").unwrap();
    }
    let store = fixture.open(StoreAccessMode::ReadWrite);
    store.run_command(&Scrub::default(), &mut ()).unwrap();
    store.run_command(&Compact::default(), &mut ()).unwrap();
    store
        .volume
        .components_for_tests()
        .checkpoints
        .checkpoint()
        .unwrap();
    store.volume.close().unwrap();
    for file in &files {
        assert_eq!(fixture.disks[0].files(file.dir)[file], b"kept");
    }
}

#[test]
fn a_disk_that_returns_from_a_newer_release_is_left_alone() {
    let edits: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes[8] = 2,
        |bytes| bytes[30..34].copy_from_slice(b"zstd"),
        |bytes| bytes.push(0),
    ];
    for file in [
        DiskFileName::new(DiskDirKind::Top, LABEL_FILE),
        DiskFileName::new(DiskDirKind::Meta, STATE_FILE),
    ] {
        for edit in edits {
            let mut fixture = SpareDiskFixture::new(1);
            fixture.set_disks_present(&[5], false);
            let store = fixture.open(StoreAccessMode::ReadWrite);
            fixture.set_disks_present(&[5], true);
            let mut bytes = fixture.disks[5].files(file.dir).remove(&file).unwrap();
            bytes.truncate(bytes.len() - 8);
            edit(&mut bytes);
            bytes.extend(crc_fast::crc64_nvme(&bytes).to_le_bytes());
            fixture.disks[5].attach().unwrap();
            fixture.disks[5].write(&file, 0, &bytes).unwrap();
            fixture.disks[5].detach();

            let before = all_files(&fixture.disks[5]);
            assert_eq!(
                store
                    .volume
                    .components_for_tests()
                    .membership
                    .put_disks_back_in_service(DisksToPutBackInService::Recreate(None)),
                Ok(vec![])
            );
            store.run_command(&Rebuild::default(), &mut ()).unwrap();
            store.run_command(&Scrub::default(), &mut ()).unwrap();
            fixture.run_replace(&store, 5, 5, &mut ()).unwrap_err();
            let status = store.run_command(&Status::default(), &mut ()).unwrap();
            assert!(
                status.disks[5]
                    .detail
                    .as_ref()
                    .unwrap()
                    .contains("it needs")
            );
            store.volume.close().unwrap();
            assert!(all_files(&fixture.disks[5]) == before);
        }
    }
}
