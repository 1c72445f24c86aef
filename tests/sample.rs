//! A store that version 1 wrote opens for good. Neither the sample nor its listing ever changes.

use std::fmt::Write;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::SeekFrom;

use crate::common::{Store, assert_same, noise};

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/v1.tar.gz");
const LISTING: &str = include_str!("samples/v1.txt");

/// It comes with no index.
pub fn unpacked() -> Store {
    let store = Store::planned();
    store
        .run("tar", ["-xzf", ARCHIVE, "--no-same-owner"])
        .exits(0);
    store
}

fn digest(bytes: &[u8]) -> String {
    format!(
        "{} bytes, crc {:016x}",
        bytes.len(),
        crc_fast::crc64_nvme(bytes)
    )
}

/// Everything that a program can learn of `path` and of what is below it.
fn describe(path: &Path, name: &str, out: &mut String) -> std::fmt::Result {
    let it = fs::symlink_metadata(path).unwrap();
    let device = (rustix::fs::major(it.rdev()), rustix::fs::minor(it.rdev()));
    writeln!(out, "{name}")?;
    writeln!(
        out,
        "  inode {}, mode {:o}, owner {}:{}, links {}, size {}, blocks {}, device {}:{}",
        it.ino(),
        it.mode(),
        it.uid(),
        it.gid(),
        it.nlink(),
        it.size(),
        it.blocks(),
        device.0,
        device.1
    )?;
    writeln!(
        out,
        "  accessed {}.{:09}, modified {}.{:09}, changed {}.{:09}",
        it.atime(),
        it.atime_nsec(),
        it.mtime(),
        it.mtime_nsec(),
        it.ctime(),
        it.ctime_nsec()
    )?;
    describe_attributes(path, out)?;
    if it.is_symlink() {
        writeln!(out, "  target {}", fs::read_link(path).unwrap().display())?;
    } else if it.is_file() {
        describe_contents(&File::open(path).unwrap(), it.size(), out)?;
    } else if it.is_dir() {
        for entry in fs::read_dir(path).unwrap().map(Result::unwrap) {
            let own = entry.file_name().as_bytes().escape_ascii().to_string();
            describe(&entry.path(), &format!("{name}/{own}"), out)?;
        }
    }
    Ok(())
}

fn describe_attributes(path: &Path, out: &mut String) -> std::fmt::Result {
    let (mut names, mut value) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    let len = rustix::fs::llistxattr(path, &mut names[..]).unwrap();
    for name in str::from_utf8(&names[..len])
        .unwrap()
        .split_terminator('\0')
    {
        // A security module may add labels of its own.
        if !name.starts_with("security.") {
            let len = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
            writeln!(out, "  attribute {name}: {}", digest(&value[..len]))?;
        }
    }
    Ok(())
}

/// A hole can be gigabytes long, so only its start is read.
fn describe_contents(file: &File, size: u64, out: &mut String) -> std::fmt::Result {
    let read = |start: u64, len: u64| {
        let mut bytes = vec![1; len as usize];
        file.read_exact_at(&mut bytes, start).unwrap();
        bytes
    };
    let mut hole = 0;
    while hole < size {
        let data = rustix::fs::seek(file, SeekFrom::Data(hole)).unwrap_or(size);
        assert!(
            read(hole, (data - hole).min(1 << 16))
                .iter()
                .all(|&byte| byte == 0)
        );
        if data == size {
            break;
        }
        hole = rustix::fs::seek(file, SeekFrom::Hole(data)).unwrap();
        writeln!(
            out,
            "  data at {data}: {}",
            digest(&read(data, hole - data))
        )?;
    }
    Ok(())
}

fn listing(store: &Store) -> String {
    let mut out = String::new();
    describe(&store.mnt, ".", &mut out).unwrap();
    out
}

#[track_caller]
fn assert_lists(store: &mut Store, options: &str, wanted: &str) {
    store.mount(options);
    let found = listing(store);
    assert!(found == wanted, "the store holds:\n{found}");
    store.unmount();
}

#[test]
fn the_sample_reads_whole_and_with_three_shards_gone() {
    for gone in [&[][..], &[0, 1, 2], &[3, 7, 11], &[4, 5, 6], &[8, 9, 10]] {
        let mut store = unpacked();
        store.delete(gone);
        let before = store.shards();
        assert_lists(&mut store, "ro", LISTING);
        assert_same(&store.shards(), &before);
        store.delete_index();
        assert_lists(&mut store, "heal=off", LISTING);
        assert_lists(&mut store, "ro", LISTING);
    }
}

#[test]
fn the_sample_reads_with_no_settings() {
    let mut store = unpacked();
    fs::remove_file(store.path.join("lrcfs.toml")).unwrap();
    assert_lists(&mut store, "ro", LISTING);
}

#[test]
fn the_sample_is_mended_by_a_scrub_and_ends_its_reshape() {
    let mut store = unpacked();
    store.admin("status", &[]).exits(3);
    store.admin("scrub", &[]).exits(0);
    store.admin("reshape", &[]).exits(0);
    store.delete(&[0, 1, 2, 4, 5]);
    store.delete_index();
    assert_lists(&mut store, "ro", LISTING);
}

#[test]
fn the_sample_is_upgraded_mounted_or_not_and_reads_the_same() {
    for is_mounted in [false, true] {
        let mut store = unpacked();
        let features = |store: &Store| store.status()["features"].to_string();
        store.admin("scrub", &[]).exits(0);
        let settings = fs::read(store.path.join("lrcfs.toml")).unwrap();
        if is_mounted {
            store.mount("heal=off");
        }
        assert_eq!(features(&store), "[]");
        assert!(store.admin("upgrade", &[]).exits(0).out.contains("one way"));
        let again = store.admin("upgrade", &["--json"]).exits(0).json();
        assert_eq!(again["added_features"].to_string(), "[]");
        assert_eq!(
            features(&store),
            r#"["pool","snapshots","compression","buckets"]"#
        );
        assert!(store.admin("status", &[]).out.contains("features pool"));
        if is_mounted {
            store.unmount();
        }
        assert_eq!(fs::read(store.path.join("lrcfs.toml")).unwrap(), settings);
        store.delete(&[1, 6, 10]);
        store.delete_index();
        assert_lists(&mut store, "ro", LISTING);
    }
}

#[test]
fn the_sample_takes_writes_and_then_a_scrub() {
    let mut store = unpacked();
    store.mount("heal=off");
    fs::write(store.mnt.join("added"), noise(1, 100_000)).unwrap();
    fs::remove_file(store.mnt.join("empty")).unwrap();
    let written = listing(&store);
    store.unmount();
    store.admin("scrub", &["--restart"]).exits(0);
    store.delete(&[1, 6, 10]);
    store.delete_index();
    assert_lists(&mut store, "ro", &written);
    store.mount("ro");
    assert!(fs::read(store.mnt.join("added")).unwrap() == noise(1, 100_000));
    store.unmount();
}

#[test]
fn the_sample_takes_writes_with_three_shards_gone() {
    let mut store = unpacked();
    store.delete(&[0, 4, 8]);
    store.mount("heal=off");
    fs::write(store.mnt.join("added"), noise(2, 100_000)).unwrap();
    let written = listing(&store);
    store.unmount();
    store.delete_index();
    assert_lists(&mut store, "ro", &written);
}
