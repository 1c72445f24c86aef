//! Trees of files: making them, spoiling them and comparing them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub const MIB: usize = 1 << 20;

/// What `cp -a` keeps of a file, a directory or a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub mode: u32,
    pub owner: (u32, u32),
    pub modified: (i64, i64),
    /// The length and checksum of a file's bytes or a link's target.
    pub contents: (usize, u64),
}

/// By path from the root, which is not among them.
pub type Tree = BTreeMap<PathBuf, Node>;

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    ChaCha8Rng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes
}

/// Writes about 14 MiB: files that end around the edges of blocks, cells and stripes, many small
/// ones, awkward names and links.
pub fn fill(root: &Path, seed: u64) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    fs::create_dir_all(root.join("empty directory")).unwrap();
    let edges = [
        0,
        1,
        4079,
        4080,
        4081,
        4096,
        261_120,
        262_145,
        2 * MIB - 1,
        2 * MIB + 1,
    ];
    for len in edges {
        fs::write(root.join(format!("{len} bytes")), noise(rng.random(), len)).unwrap();
    }
    fs::write(root.join("large"), noise(rng.random(), 8 * MIB + 5)).unwrap();
    for number in 0..120 {
        let folder = root.join(format!("döcs {}/深い", number % 5));
        fs::create_dir_all(&folder).unwrap();
        let file = folder.join(format!("small-{number}"));
        fs::write(&file, noise(rng.random(), rng.random_range(1..16_000))).unwrap();
        let mode = [0o644, 0o600, 0o755, 0o444][number % 4];
        fs::set_permissions(file, Permissions::from_mode(mode)).unwrap();
    }
    for name in [
        &b"not utf-8 \xff"[..],
        b"-\"quoted\"\n\x1b[0m",
        &[b'n'; 255],
    ] {
        fs::write(root.join(OsStr::from_bytes(name)), []).unwrap();
    }
    symlink("large", root.join("link")).unwrap();
    symlink("../nowhere", root.join("dangling")).unwrap();
}

pub fn tree(root: &Path) -> Tree {
    let mut found = Tree::new();
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let metadata = fs::symlink_metadata(&path).unwrap();
            let bytes = if metadata.is_file() {
                fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"))
            } else if metadata.is_symlink() {
                fs::read_link(&path).unwrap().into_os_string().into_vec()
            } else {
                folders.extend(metadata.is_dir().then(|| path.clone()));
                Vec::new()
            };
            let node = Node {
                mode: metadata.mode(),
                owner: (metadata.uid(), metadata.gid()),
                modified: (metadata.mtime(), metadata.mtime_nsec()),
                contents: (bytes.len(), crc_fast::crc64_nvme(&bytes)),
            };
            found.insert(path.strip_prefix(root).unwrap().to_owned(), node);
        }
    }
    found
}

/// Names the first difference, where `assert_eq!` would print both trees whole.
#[track_caller]
pub fn assert_same(found: &Tree, wanted: &Tree) {
    for path in wanted.keys().chain(found.keys()) {
        assert_eq!(found.get(path), wanted.get(path), "at {path:?}");
    }
}

pub fn bytes_in(tree: &Tree) -> usize {
    tree.values().map(|node| node.contents.0).sum()
}

/// Spoils one byte in each `every` bytes of each file under `folder`.
pub fn rot(folder: &Path, every: usize, seed: u64) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let paths = tree(folder).into_keys().map(|path| folder.join(path));
    for path in paths.filter(|path| path.is_file()) {
        let mut bytes = fs::read(&path).unwrap();
        for span in bytes.chunks_mut(every) {
            span[rng.random_range(..span.len())] ^= 0x81;
        }
        fs::write(path, bytes).unwrap();
    }
}
