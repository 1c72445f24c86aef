//! What the kernel caches is never lost, hidden or left stale.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};

use crate::common::*;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, SeekFrom};
use rustix::process::Signal;

#[test]
fn sigterm_saves_what_was_written_to_a_file_that_is_still_open() {
    let mut store = Store::empty();
    store.mount("");
    let (path, data) = (store.mnt.join("open"), noise(1, 20 * MIB + 1));
    let mut file = File::create(&path).unwrap();
    file.write_all(&data).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    store.signal(Signal::TERM);
    assert_eq!(store.daemon_exit().code(), Some(0));
    assert!(!is_mounted(&store.mnt));
    assert!(file.sync_all().is_err());

    store.mount("ro");
    assert!(fs::read(&path).unwrap() == data);
    assert_eq!(path.metadata().unwrap().modified().unwrap(), modified);
    store.unmount();
}

#[test]
fn bytes_that_only_the_kernel_has_are_not_called_a_hole() {
    let mut store = Store::empty();
    store.mount("");
    let file = File::create(store.mnt.join("sparse")).unwrap();
    file.set_len(8 << 20).unwrap();
    for at in [1 << 20, 16 << 20] {
        file.write_all_at(b"data", at).unwrap();
        let seek = |from| rustix::fs::seek(&file, from).unwrap();
        assert!(seek(SeekFrom::Data(at - 100_000)) <= at);
        assert!(seek(SeekFrom::Hole(at)) >= at + 4);
    }
    drop(file);
    store.unmount();
}

#[test]
fn the_blocks_of_an_open_file_are_counted_once_they_are_written_back() {
    let mut store = Store::empty();
    store.mount("");
    let mut file = File::create(store.mnt.join("growing")).unwrap();
    let stored = |file: &File| file.metadata().unwrap().blocks() as usize * 512;
    file.write_all(&noise(1, MIB)).unwrap();
    assert!(stored(&file) <= MIB);
    rustix::fs::syncfs(&file).unwrap();
    wait_until("the blocks are counted", || stored(&file) == MIB);

    file.write_all(&noise(2, MIB)).unwrap();
    assert!(stored(&file) >= MIB);
    file.sync_data().unwrap();
    assert_eq!(stored(&file), 2 * MIB);
    drop(file);
    store.unmount();
}

#[test]
fn a_new_owner_clears_the_setuid_bit_even_if_it_is_the_old_one() {
    let mut store = Store::empty();
    store.mount("");
    let path = store.mnt.join("program");
    fs::write(&path, b"bytes").unwrap();
    for uid in [None, Some(path.metadata().unwrap().uid())] {
        fs::set_permissions(&path, Permissions::from_mode(0o4755)).unwrap();
        std::os::unix::fs::chown(&path, uid, None).unwrap();
        assert_eq!(path.metadata().unwrap().mode() & 0o7777, 0o755);
    }
    store.unmount();
}

#[test]
fn files_with_no_name_work_until_they_are_closed() {
    let mut store = Store::empty();
    store.mount("");
    let inodes = || {
        let found = rustix::fs::statvfs(&store.mnt).unwrap();
        found.f_files - found.f_ffree
    };
    let (unlinked, named) = (store.mnt.join("unlinked"), store.mnt.join("named"));
    fs::write(&unlinked, b"still here").unwrap();
    let file = File::open(&unlinked).unwrap();
    fs::remove_file(&unlinked).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    assert_eq!(std::io::read_to_string(&file).unwrap(), "still here");
    assert_eq!(inodes(), 2);
    drop(file);
    wait_until("the unlinked file is gone", || inodes() == 1);

    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    let mut file = File::from(rustix::fs::open(&store.mnt, flags, Mode::RUSR).unwrap());
    file.write_all(b"whole").unwrap();
    let source = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, source, CWD, &named, AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    store.unmount();
    store.mount("");
    assert_eq!(fs::read(&named).unwrap(), b"whole");
    store.unmount();
}

#[test]
fn a_write_never_moves_a_new_file_back_in_time() {
    let mut store = Store::empty();
    store.mount("");
    for number in 0..50 {
        let mut file = File::create(store.mnt.join(number.to_string())).unwrap();
        let created = file.metadata().unwrap().modified().unwrap();
        file.write_all(b"x").unwrap();
        assert!(file.metadata().unwrap().modified().unwrap() >= created);
    }
    store.unmount();
}
