//! Tests that what a call reports is true. Bytes that `write` accepted have their space reserved,
//! and are in the next commit and the next snapshot. The mount never shows bytes that it refused.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, IoSlice, Write};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, SeekFrom};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::process::Signal;

use crate::common::*;

fn mounted_store() -> Store {
    let mut store = Store::empty();
    store.mount("");
    store
}

/// Creates and mounts a store that can hold about 55 MiB.
fn small_mounted_store() -> Store {
    Store::on_small_disks(["size=32m"; 3]).0
}

fn snapshot(store: &Store, subcommand: &str, name: &str) {
    store
        .run(ADMIN, ["snapshot", subcommand, "store", name])
        .exits(0);
}

/// Creates a sparse file of `len` bytes.
fn new_file(path: &Path, len: usize) -> File {
    let file = File::create_new(path).unwrap();
    file.set_len(len as u64).unwrap();
    file
}

/// Writes to a new file until the store refuses even a small write. Returns the bytes that `write`
/// accepted.
fn fill_up(path: &Path) -> Vec<u8> {
    let mut file = File::create(path).unwrap();
    let data = random_bytes(1, 100 * MIB);
    let mut taken = 0;
    for size in [100_000, 1000] {
        let refusal = loop {
            assert!(taken + size < data.len(), "the store never filled");
            match file.write(&data[taken..taken + size]) {
                Ok(len) => taken += len,
                Err(error) => break error,
            }
        };
        assert_eq!(refusal.kind(), ErrorKind::StorageFull);
    }
    data[..taken].to_vec()
}

/// Closes a file, and returns the error that dropping it would hide.
fn close(file: File) -> Result<(), Errno> {
    // SAFETY: the descriptor is taken from its only owner, and is not used again.
    match unsafe { libc::close(file.into_raw_fd()) } {
        0 => Ok(()),
        _ => Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap()),
    }
}

#[test]
fn enospc_comes_from_write_and_every_byte_that_it_took_is_kept() {
    let mut store = small_mounted_store();
    let path = store.mnt.join("file");
    let taken = fill_up(&path);
    assert!(taken.len() > 40 * MIB && fs::read(&path).unwrap() == taken);
    sync(&store.mnt);
    store.crash();
    store.mount("ro");
    assert!(fs::read(&path).unwrap() == taken);
    store.unmount();
}

#[test]
fn programs_that_delete_their_source_keep_it_when_the_store_fills() {
    let mut store = small_mounted_store();
    let film = random_bytes(2, 70 * MIB);
    fs::write(store.scratch_path("film"), &film).unwrap();
    for command in [
        "mv film mnt/",
        "rsync --remove-source-files film mnt/",
        "tar --remove-files -cf mnt/film film",
    ] {
        let output = store.run("sh", ["-c", command]);
        assert_ne!(output.status, Some(0), "{command}");
        assert!(
            fs::read(store.scratch_path("film")).unwrap() == film,
            "{command}"
        );
        store.run("rm", ["-f", "mnt/film"]).exits(0);
    }
    store.unmount();
}

#[test]
fn a_refused_overwrite_shows_neither_in_reads_nor_in_a_mapping() {
    let mut store = small_mounted_store();
    let old = random_bytes(3, 8 * MIB);
    let file = new_file(&store.mnt.join("file"), 0);
    file.write_all_at(&old, 0).unwrap();
    fill_up(&store.mnt.join("filler"));
    let mapping = Mapping::of(&file);
    assert!(*mapping == old);
    let refusal = file.write_at(&random_bytes(4, MIB), 0).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::StorageFull);
    wait_until("the mapping shows the old bytes", || *mapping == old);
    assert!(fs::read(store.mnt.join("file")).unwrap() == old);
    drop((mapping, file));
    store.unmount();
}

#[test]
fn refused_pages_of_a_mapping_fail_msync_or_close_and_are_then_gone() {
    let mut store = small_mounted_store();
    let paths = ["synced", "closed"].map(|name| store.mnt.join(name));
    let [synced, closed] = paths.each_ref().map(|path| new_file(path, 8 * MIB));
    fill_up(&store.mnt.join("filler"));
    let data = random_bytes(5, 8 * MIB);

    let mut mapping = Mapping::of(&synced);
    mapping.copy_from_slice(&data);
    // A child process closes its copy of the descriptor and ignores the result. That must not
    // consume the error.
    store.run("true", [""; 0]).exits(0);
    assert_eq!(mapping.sync(), Err(Errno::NOSPC));
    let shown_in_mapping = mapping.to_vec();
    assert_eq!(mapping.sync(), Ok(()), "an error is reported once");
    drop((mapping, synced));

    Mapping::of(&closed).copy_from_slice(&data);
    // Opening and closing the file for reading must not consume the error either.
    drop(File::open(&paths[1]).unwrap());
    assert_eq!(close(closed), Err(Errno::NOSPC));
    let shown_in_read = fs::read(&paths[1]).unwrap();

    store.unmount();
    store.mount("ro");
    assert!(shown_in_mapping != data && fs::read(&paths[0]).unwrap() == shown_in_mapping);
    assert!(shown_in_read != data && fs::read(&paths[1]).unwrap() == shown_in_read);
    store.unmount();
}

#[test]
fn a_mapping_shows_in_seeks_snapshots_times_and_a_stop() {
    let mut store = mounted_store();
    let path = store.mnt.join("mapped");
    let file = new_file(&path, 4 * MIB);
    let mut mapping = Mapping::of(&file);
    mapping[MIB] = 1;
    assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(0)), Ok(MIB as u64));

    mapping[0] = 2;
    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1000);
    let modified = || file.metadata().unwrap().modified().unwrap();
    file.set_modified(long_ago).unwrap();
    mapping.sync().unwrap();
    assert_eq!(modified(), long_ago);

    mapping[1] = 3;
    snapshot(&store, "create", "s");
    assert!(modified() > long_ago);
    assert!(fs::read(store.mnt.join(".snapshots/s/mapped")).unwrap() == *mapping);

    mapping[2] = 4;
    let wanted = mapping.to_vec();
    store.signal(Signal::TERM);
    assert_eq!(store.wait_for_daemon_exit().code(), Some(0));
    drop((mapping, file));
    store.mount("ro");
    assert!(fs::read(&path).unwrap() == wanted);
    store.unmount();
}

/// Sets its flag when it is dropped, even during a panic, which tells other threads to stop.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Runs `meanwhile`, while another thread appends 64 bytes to each of [`LOGS`] in rotation.
fn while_logging<T>(folder: &Path, meanwhile: impl FnOnce() -> T) -> T {
    let mut logs = LOGS.map(|name| File::create(folder.join(name)).unwrap());
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for turn in (0..LOGS.len()).cycle() {
                if is_done.load(Ordering::Relaxed) || logs[turn].write_all(&[b'x'; 64]).is_err() {
                    break;
                }
            }
        });
        let _stop = StopOnDrop(&is_done);
        meanwhile()
    })
}

const LOGS: [&str; 3] = ["first", "second", "third"];

/// Asserts that the logs in `folder` are as they all were at a single instant, and returns the
/// length of the first.
#[track_caller]
fn assert_logs_consistent(folder: &Path) -> usize {
    let logs = LOGS.map(|name| fs::read(folder.join(name)).unwrap());
    assert!(logs.iter().flatten().all(|&byte| byte == b'x'));
    let lens = logs.map(|log| log.len());
    assert!(lens[0] >= lens[1] && lens[1] >= lens[2], "{lens:?}");
    assert!(lens[0] - lens[2] <= 64, "{lens:?}");
    lens[0]
}

#[test]
fn a_snapshot_and_a_crash_each_keep_one_instant_of_all_files() {
    let mut store = mounted_store();
    let mnt = store.mnt.clone();
    while_logging(&mnt, || {
        let mut last = 0;
        for name in (0..10).map(|number| number.to_string()) {
            let len = || mnt.join(LOGS[0]).metadata().unwrap().len() as usize;
            wait_until("the logs grow", || len() > last);
            let at_least = len();
            snapshot(&store, "create", &name);
            last = assert_logs_consistent(&mnt.join(".snapshots").join(name));
            assert!(last >= at_least);
        }
        // Syncing the second log commits what the daemon has received of it, and so must commit the
        // other logs up to the same instant.
        sync(&mnt.join(LOGS[1]));
        store.signal(Signal::KILL);
    });
    store.crash();
    store.mount("ro");
    assert!(assert_logs_consistent(&mnt) > 0);
    store.unmount();
}

/// Taking a snapshot drops the cached pages of a file that is open for reading and writing, and a
/// concurrent read can then cache them again.
#[test]
fn a_read_between_a_snapshot_and_a_write_leaves_no_old_page_in_the_cache() {
    let mut store = mounted_store();
    let file = new_file(&store.mnt.join("file"), MIB);
    let read_all = || {
        let mut bytes = vec![0; MIB];
        file.read_exact_at(&mut bytes, 0).map(|()| bytes).unwrap()
    };
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&is_done);
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                read_all();
            }
        });
        let writer = scope.spawn(|| {
            for version in (1..=u8::MAX).cycle() {
                let bytes = vec![version; MIB];
                file.write_all_at(&bytes, 0).unwrap();
                assert!(read_all() == bytes, "a write that returned does not show");
                if is_done.load(Ordering::Relaxed) {
                    return;
                }
            }
        });
        for number in (0..60).take_while(|_| !writer.is_finished()) {
            snapshot(&store, "create", &number.to_string());
        }
    });
    drop(file);
    store.unmount();
}

#[test]
fn a_descriptor_that_appends_can_be_told_to_write_past_the_end() {
    const NO_APPEND: ReadWriteFlags = ReadWriteFlags::from_bits_retain(0x20);
    let mut store = mounted_store();
    let path = store.mnt.join("file");
    let file = File::options().create(true).append(true).open(&path);
    let written = rustix::io::pwritev2(file.unwrap(), &[IoSlice::new(b"x")], 100, NO_APPEND);
    // Linux has supported this flag only since 6.9, so older kernels refuse it.
    assert!(
        [Ok(1), Err(Errno::OPNOTSUPP)].contains(&written),
        "{written:?}"
    );
    store.unmount();
}

#[test]
fn a_snapshot_leaves_the_files_that_are_only_read_in_the_page_cache() {
    let mut store = mounted_store();
    fs::write(store.mnt.join("file"), random_bytes(1, 4 * MIB)).unwrap();
    let reader = File::open(store.mnt.join("file")).unwrap();
    fs::read(store.mnt.join("file")).unwrap();
    snapshot(&store, "create", "s");
    let cached = store.run("fincore", ["-nbo", "RES", "mnt/file"]).exits(0);
    assert_eq!(cached.out.trim(), (4 * MIB).to_string());
    drop(reader);
    store.unmount();
}

#[test]
fn a_snapshot_is_not_opened_for_writing_and_is_stale_once_deleted() {
    let mut store = mounted_store();
    fs::create_dir(store.mnt.join("folder")).unwrap();
    for name in ["seen", "unseen"] {
        fs::write(store.mnt.join("folder").join(name), "bytes").unwrap();
    }
    snapshot(&store, "create", "s");
    let folder = store.mnt.join(".snapshots/s/folder");
    let for_writing = File::options()
        .read(true)
        .write(true)
        .open(folder.join("seen"));
    assert_eq!(
        for_writing.unwrap_err().kind(),
        ErrorKind::ReadOnlyFilesystem
    );

    let seen = File::open(folder.join("seen"));
    let folder = File::open(folder).unwrap();
    snapshot(&store, "delete", "s");
    let found = rustix::fs::statat(&folder, "unseen", AtFlags::empty());
    assert_eq!(found.err(), Some(Errno::STALE));
    let read = std::io::read_to_string(seen.unwrap()).unwrap_err();
    assert_eq!(read.kind(), ErrorKind::StaleNetworkFileHandle);
    drop(folder);
    store.unmount();
}

#[test]
fn stat_and_seeks_know_of_a_write_at_once() {
    let mut store = mounted_store();
    let file = new_file(&store.mnt.join("sparse"), 8 * MIB);
    for (nth, at) in [(1, 1 << 20), (2, 16 << 20)] {
        file.write_all_at(&[1; 4096], at).unwrap();
        assert_eq!(file.metadata().unwrap().blocks(), nth * 8);
        let seek = |from| rustix::fs::seek(&file, from);
        assert_eq!(seek(SeekFrom::Data(at - 100_000)), Ok(at));
        assert_eq!(seek(SeekFrom::Hole(at)), Ok(at + 4096));
    }
    drop(file);
    store.unmount();
}

#[test]
fn extract_from_a_mounted_store_has_what_is_still_buffered() {
    let mut store = mounted_store();
    let mut open = File::create(store.mnt.join("file")).unwrap();
    open.write_all(b"just written").unwrap();
    store.admin("extract", &["out"]).exits(0);
    assert_eq!(
        fs::read(store.scratch_path("out/file")).unwrap(),
        b"just written"
    );
    drop(open);
    store.unmount();
}

#[test]
fn the_count_of_inodes_fits_in_32_bits_on_large_disks() {
    let (mut store, _) = Store::on_small_disks(["size=8192g"; 3]);
    let found = rustix::fs::statvfs(&store.mnt).unwrap();
    assert!(found.f_files < u32::MAX.into() && found.f_files - found.f_ffree == 1);
    store.unmount();
}

#[test]
fn sqlite_keeps_its_commits_when_its_shared_memory_is_written_back_on_a_full_store() {
    let mut store = small_mounted_store();
    let mut sqlite = store.command("sqlite3");
    sqlite
        .arg(store.mnt.join("db"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut sqlite = sqlite.spawn().unwrap();
    let (mut input, mut output) = (
        sqlite.stdin.take().unwrap(),
        BufReader::new(sqlite.stdout.take().unwrap()).lines(),
    );
    let mut count_after = |statements: &str| {
        writeln!(input, "{statements} select 'rows', count(*) from t;").unwrap();
        output.find_map(|line| line.unwrap().strip_prefix("rows|")?.parse::<u32>().ok())
    };
    let insert = "insert into t values (randomblob(100));";
    assert_eq!(
        count_after("pragma journal_mode=wal; create table t(b);"),
        Some(0)
    );
    sync(&store.mnt.join("db-shm"));
    assert_eq!(count_after(&insert.repeat(300)), Some(300));
    fill_up(&store.mnt.join("filler"));
    store.shell("cat /dev/urandom | dd of=mnt/filler bs=4k oflag=append conv=notrunc || true; sqlite3 mnt/db 'select 1 from t'");
    fs::remove_file(store.mnt.join("filler")).unwrap();
    assert_eq!(count_after(insert), Some(301));
    drop(input);
    sqlite.wait().unwrap();
    store.unmount();
}

#[test]
fn a_mapping_never_goes_back_to_older_bytes_before_its_program_has_heard_of_it() {
    let mut store = small_mounted_store();
    let path = store.mnt.join("file");
    let file = new_file(&path, 8 * MIB);
    fill_up(&store.mnt.join("filler"));
    let mut mapping = Mapping::of(&file);
    mapping.copy_from_slice(&random_bytes(5, 8 * MIB));
    // The child's close writes the mapping back. Touching the mapping would now give SIGBUS.
    store.run("true", [""; 0]).exits(0);
    assert_eq!(
        fs::read(&path).err().and_then(|error| error.raw_os_error()),
        Some(libc::EIO)
    );
    assert_eq!(mapping.sync(), Err(Errno::NOSPC));
    assert!(fs::read(&path).unwrap() == *mapping);
    drop((mapping, file));
    store.unmount();
}

#[test]
fn zeroing_a_range_that_a_snapshot_holds_fails_before_it_changes_anything() {
    let mut store = small_mounted_store();
    let data = random_bytes(1, 16 * MIB);
    fs::write(store.mnt.join("file"), &data).unwrap();
    snapshot(&store, "create", "holds");
    fill_up(&store.mnt.join("filler"));
    store
        .run("fallocate", ["-z", "-l", "16M", "mnt/file"])
        .exits(1)
        .assert_stderr_has("No space");
    assert!(fs::read(store.mnt.join("file")).unwrap() == data);
    store.unmount();
}
