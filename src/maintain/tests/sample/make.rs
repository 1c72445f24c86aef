//! Builds a sample store that uses every part of the on-disk format.
//!
//! Its disks, clock and random numbers are simulated, so it holds nothing from the machine that
//! built it.

use std::fs;
use std::path::Path;

use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG, S_IFSOCK};

use crate::disk::DiskDirKind;
use crate::disk::simulated::SimDisk;
use crate::error::Result;
use crate::format::ids::Ino;
use crate::format::names::{DATA_DIR, META_DIR};
use crate::format::tree::Time;
use crate::format::upkeep::{ScrubCursor, ScrubKey};
use crate::fs::{
    AttributeChange, FallocateMode, Fs, NewInodeSpec, Owner, RenameOptions, SetXattrOptions,
    TimestampUpdate, WriteOrigin,
};
use crate::lrc::{Code, Shape};
use crate::maintain::{OpenStore, Scrub};
use crate::metadata::MetadataLookup;
use crate::settings::Settings;
use crate::store_dir::shard_folder_name;
use crate::volume::simulated::{NoOpDiskList, SimStore};
use crate::volume::{
    ConfiguredDisk, DisksToPutBackInService, ErasureCodeChangeTarget, KindOfSpaceNeeded,
    NewStoreSpec, StoreAccessMode, Volume,
};

const ROOT: Ino = Ino::ROOT;
/// The shard whose disk is absent during one write, and so lacks some data.
const ABSENT_SHARD: usize = 7;

/// The access control list `user::rwx user:1234:r-x group::r-x mask::r-x other::r-x`, encoded as
/// Linux stores it in an extended attribute.
const ACL: &[u8] = b"\x02\0\0\0\
    \x01\0\x07\0\xff\xff\xff\xff\x02\0\x05\0\xd2\x04\0\0\x04\0\x05\0\xff\xff\xff\xff\
    \x10\0\x05\0\xff\xff\xff\xff\x20\0\x05\0\xff\xff\xff\xff";

/// Builds the sample store and writes it to `folder`. The index is left out, since opening the
/// store rebuilds it.
pub(super) fn write_sample_store(folder: &Path) {
    let sim = SimStore::with_blank_disks(1, (0..12).map(SimDisk::new));
    let place = |index| ConfiguredDisk {
        location: shard_folder_name(index).into(),
        ..sim.listed_disk(index)
    };
    let places = || (0..12).map(place).collect::<Vec<_>>();
    let code = Code::build(Shape::DEFAULT, 1).unwrap();
    let id = Volume::create(
        &places(),
        &NewStoreSpec::with_erasure_code(&code),
        (1000, 1000),
        &sim.env,
    )
    .unwrap();
    let open = || {
        let volume = sim
            .open_with_disks(places(), StoreAccessMode::ReadWrite)
            .unwrap();
        OpenStore::simulated(volume, "store".into()).unwrap()
    };

    let store = open();
    create_sample_files(&store.fs);
    create_non_regular_files(&store.fs);
    store.run_command(&Scrub::default(), &mut ()).unwrap();
    store
        .volume
        .components_for_tests()
        .checkpoints
        .checkpoint()
        .unwrap();
    store.volume.close().unwrap();

    // The store is deliberately not closed this time, so that the sample looks as if it had
    // crashed.
    let store = open();
    begin_reshape_and_scrub(&store.volume);
    degrade_a_segment(&sim, &store);
    change_files(&store);

    for (index, disk) in sim.disks.iter().enumerate() {
        export_disk(disk, &folder.join(shard_folder_name(index)));
    }
    let config = Settings {
        store: Some(id),
        disks: (0..12)
            .map(|index| shard_folder_name(index).into())
            .collect(),
        ..Settings::default()
    };
    fs::write(folder.join("lrcfs.toml"), config.render().unwrap()).unwrap();
}

/// Copies the files of a simulated disk into the real directory `folder`.
pub(crate) fn export_disk(disk: &SimDisk, folder: &Path) {
    for (dir, name) in [
        (DiskDirKind::Top, ""),
        (DiskDirKind::Meta, META_DIR),
        (DiskDirKind::Data, DATA_DIR),
    ] {
        fs::create_dir_all(folder.join(name)).unwrap();
        for (file, bytes) in disk.files(dir) {
            fs::write(folder.join(name).join(&*file.name), bytes).unwrap();
        }
    }
}

/// Returns `len` bytes of a repeating pattern, from position `start`. The pattern compresses well,
/// and its period of 251 shares no factor with the block size, so neighbouring blocks differ.
fn pattern(start: u64, len: u64) -> Vec<u8> {
    (start..start + len).map(|at| (at % 251) as u8).collect()
}

/// Returns the attributes for a new file of the type in `mode`, which every user can read.
fn readable_node(mode: u32) -> NewInodeSpec<'static> {
    let mode = mode | 0o644;
    let owner = Owner {
        uid: 1000,
        gid: 70_000,
    };
    NewInodeSpec {
        mode,
        owner,
        ..NewInodeSpec::default()
    }
}

fn create_node(fs: &Fs, directory: Ino, name: &[u8], new: NewInodeSpec) -> Ino {
    fs.create(directory, name, &new).unwrap().ino
}

/// Writes `len` bytes of the test pattern, from position `start` of the pattern, to `file` at
/// `offset`.
pub(crate) fn write_pattern(fs: &Fs, file: Ino, offset: u64, start: u64, len: u64) {
    let writer = WriteOrigin::Syscall;
    fs.write(file, offset, &pattern(start, len), writer)
        .unwrap();
}

/// Creates a regular file that holds `len` bytes of the test pattern, and returns its inode.
pub(crate) fn create_pattern_file(fs: &Fs, directory: Ino, name: &[u8], len: u64) -> Ino {
    let file = create_node(fs, directory, name, readable_node(S_IFREG));
    write_pattern(fs, file, 0, file.0, len);
    file
}

pub(crate) fn set_xattr(fs: &Fs, ino: Ino, name: &str, value: &[u8]) {
    let how = SetXattrOptions {
        must_be_new: true,
        must_exist: false,
        may_set_gid: &|_| true,
    };
    fs.set_xattr(ino, name.as_bytes(), value, how).unwrap();
}

/// Creates regular files of many kinds: large, empty, sparse, oddly named, and with extended
/// attributes.
pub(crate) fn create_sample_files(fs: &Fs) {
    // This size fills one whole stripe, and the start of a second, shorter one.
    create_pattern_file(fs, ROOT, b"large", 2_150_000);
    create_pattern_file(fs, ROOT, b"empty", 0);
    create_pattern_file(fs, ROOT, b"not utf-8 \xff\n", 1);
    create_pattern_file(fs, ROOT, b"deleted", 300);
    create_pattern_file(fs, ROOT, b"old name", 4081);

    let sparse = create_pattern_file(fs, ROOT, b"sparse", 0);
    write_pattern(fs, sparse, 100, 1, 50);
    write_pattern(fs, sparse, 1 << 33, 2, 5000);
    let at = |seconds, nanoseconds| {
        Some(TimestampUpdate::At(Time {
            seconds,
            nanoseconds,
        }))
    };
    let change = AttributeChange {
        size: Some(1 << 34),
        accessed: at(-86_400, 0),
        modified: at(5_000_000_000, 999_999_999),
        mode: Some(0o4755),
        ..AttributeChange::default()
    };
    fs.set_attributes(sparse, &change).unwrap();

    let tagged = create_pattern_file(fs, ROOT, b"attributes", 10);
    set_xattr(fs, tagged, "user.empty", b"");
    set_xattr(fs, tagged, "user.short", b"value");
    set_xattr(fs, tagged, "user.long", &pattern(3, 9000));
}

/// Creates directories, hard and symbolic links, a pipe, a socket and device nodes.
pub(crate) fn create_non_regular_files(fs: &Fs) {
    let mode = Some(0o777);
    fs.set_attributes(
        ROOT,
        &AttributeChange {
            mode,
            ..AttributeChange::default()
        },
    )
    .unwrap();
    let folder = create_node(fs, ROOT, b"folder", readable_node(S_IFDIR | 0o111));
    set_xattr(fs, folder, "system.posix_acl_default", ACL);
    let inner = create_node(
        fs,
        folder,
        "深い".as_bytes(),
        readable_node(S_IFDIR | 0o111),
    );
    let linked = create_pattern_file(fs, inner, b"linked", 700);
    fs.link(linked, ROOT, b"hard link").unwrap();
    let target = b"../large";
    create_node(
        fs,
        folder,
        b"symlink",
        NewInodeSpec {
            target,
            ..readable_node(S_IFLNK)
        },
    );
    create_node(fs, ROOT, b"fifo", readable_node(S_IFIFO));
    create_node(fs, ROOT, b"socket", readable_node(S_IFSOCK));
    // The device numbers encode major:minor 1:3 and 259:70000.
    for (name, kind, device) in [("char", S_IFCHR, 0x103), ("block", S_IFBLK, 0x1111_0370)] {
        create_node(
            fs,
            ROOT,
            name.as_bytes(),
            NewInodeSpec {
                device,
                ..readable_node(kind)
            },
        );
    }
}

/// Leaves a reshape and a scrub unfinished. The new code survives any five lost disks, so a segment
/// that is already damaged on two disks still survives the loss of three more.
fn begin_reshape_and_scrub(volume: &Volume) {
    let shape = Shape {
        n: 12,
        k: 6,
        r: 3,
        delta: 2,
    };
    let code = Code::build(shape, 1).unwrap();
    let goal = ErasureCodeChangeTarget {
        code,
        shards: volume.erasure_code_and_shards().1,
        joining: None,
        leaving: None,
    };
    volume
        .components_for_tests()
        .membership
        .commit_planned_erasure_code(&goal, &mut NoOpDiskList)
        .unwrap();
    volume
        .components_for_tests()
        .membership
        .switch_to_planned_erasure_code(&mut NoOpDiskList)
        .unwrap();

    let started = volume.env().now();
    let through = volume.byte_counts_of_all_segments()[0].id;
    let bookmarked: Result<()> = volume.update_metadata(KindOfSpaceNeeded::Nothing, |txn| {
        let mut record = txn.get(&ScrubKey {})?.unwrap_or_default();
        record.unfinished = Some(ScrubCursor { started, through });
        txn.put(&ScrubKey {}, &record);
        Ok(())
    });
    bookmarked.unwrap();
}

/// Writes a segment that lacks full redundancy: one disk has a corrupt block in its first stripe,
/// and another disk misses its second stripe.
fn degrade_a_segment(sim: &SimStore, store: &OpenStore) {
    let fs = &store.fs;
    let volume = &store.volume;
    let corrupt_file = create_pattern_file(fs, ROOT, b"rotten", 24_000);
    volume.commit_with_all_data_in_stripes().unwrap();
    sim.set_disks_present(&[ABSENT_SHARD], false);
    create_pattern_file(fs, ROOT, b"missed", 40_000);
    volume.commit_with_all_data_in_stripes().unwrap();
    sim.set_disks_present(&[ABSENT_SHARD], true);
    volume
        .components_for_tests()
        .membership
        .put_disks_back_in_service(DisksToPutBackInService::Returned)
        .unwrap();

    let piece = sim.disks[3]
        .files(DiskDirKind::Data)
        .into_keys()
        .next_back();
    sim.disks[3].corrupt_byte(&piece.unwrap(), 100);
    fs.read(corrupt_file, 0, &mut [0; 24_000]).unwrap();
}

/// Overwrites, punches, deletes and renames files, and leaves some data only in the journal.
pub(crate) fn change_files(store: &OpenStore) {
    let fs = &store.fs;
    let large = fs.resolve_path(b"large").unwrap();
    write_pattern(fs, large, 500_000, 4, 6000);
    let punch_hole = FallocateMode {
        punch_hole: true,
        reserve: false,
        extend_size: false,
    };
    fs.fallocate(large, 1_000_000, 10_000, punch_hole).unwrap();
    fs.unlink(ROOT, b"deleted").unwrap();
    let from = (ROOT, &b"old name"[..]);
    let to = (ROOT, &b"new name"[..]);
    fs.rename(from, to, RenameOptions::default()).unwrap();
    create_pattern_file(fs, ROOT, b"orphan", 200);
    fs.unlink(ROOT, b"orphan").unwrap();
    store.volume.commit_with_all_data_in_stripes().unwrap();

    // A small fsync stores its bytes in the journal instead of a stripe. Two of them make a file
    // whose single extent spans two journal records.
    let staged = create_pattern_file(fs, ROOT, b"staged", 5000);
    fs.sync().unwrap();
    write_pattern(fs, staged, 5000, 5, 30);
    fs.sync().unwrap();
}
