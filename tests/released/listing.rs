//! Everything that a program can learn of a mounted store, as text.

use std::fmt::Write;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::SeekFrom;

use crate::common::Store;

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
        file.read_exact_at(&mut bytes, start).map(|()| bytes)
    };
    let mut hole = 0;
    while hole < size {
        let data = rustix::fs::seek(file, SeekFrom::Data(hole)).unwrap_or(size);
        assert!(
            read(hole, (data - hole).min(1 << 16))
                .unwrap()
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
            read(data, hole - data).map_or_else(|it| it.to_string(), |it| digest(&it))
        )?;
    }
    Ok(())
}

pub fn listing(store: &Store) -> String {
    let mut out = String::new();
    describe(&store.mnt, ".", &mut out).unwrap();
    for snapshot in fs::read_dir(store.mnt.join(".snapshots"))
        .into_iter()
        .flatten()
    {
        let path = snapshot.unwrap().path();
        let name = path.strip_prefix(&store.mnt).unwrap().to_string_lossy();
        describe(&path, &name, &mut out).unwrap();
    }
    out
}

#[track_caller]
pub fn assert_lists(store: &mut Store, options: &str, wanted: &str) {
    store.mount(options);
    let found = listing(store);
    assert!(found == wanted, "the store holds:\n{found}");
    store.unmount();
}
