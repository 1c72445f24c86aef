//! Reading a store with no mount: through the library, and with `extract`.

use std::fs;
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use lrcfs::{ErrorKind, FileKind};

use crate::common::{Store, assert_same, tree};

fn contents() -> Vec<u8> {
    (0..5_000_000u32).map(|at| (at ^ at >> 11) as u8).collect()
}

fn filled() -> (Store, fs::Metadata) {
    let mut store = Store::empty();
    store.mount("heal=off");
    let folder = store.mnt.join("folder");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("large"), contents()).unwrap();
    fs::set_permissions(folder.join("large"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("large", folder.join("a link")).unwrap();
    let metadata = fs::metadata(folder.join("large")).unwrap();
    store.unmount();
    (store, metadata)
}

#[test]
fn a_tree_reads_a_degraded_store_and_writes_nothing() {
    let (store, written) = filled();
    store.delete(&[0, 1, 6]);
    let before = store.shards();
    let tree = lrcfs::Store::open(&store.path).unwrap().tree().unwrap();

    let entries = tree.list("/folder").unwrap();
    let kinds: Vec<_> = (entries.iter())
        .map(|(name, it)| (name.to_str().unwrap(), it.kind))
        .collect();
    assert_eq!(
        kinds,
        [("a link", FileKind::Symlink), ("large", FileKind::File)]
    );
    let large = tree.metadata("folder/large").unwrap();
    assert_eq!(
        (large.size, large.permissions, large.inode),
        (5_000_000, 0o640, written.ino())
    );
    assert_eq!(large.modified, written.modified().unwrap());
    assert_eq!(
        tree.read_link("/folder/a link").unwrap().as_os_str(),
        "large"
    );

    let (mut file, mut bytes) = (tree.file("/folder/large").unwrap(), Vec::new());
    file.read_to_end(&mut bytes).unwrap();
    assert!(bytes == contents());
    file.seek(SeekFrom::End(-3)).unwrap();
    assert_eq!(file.read(&mut bytes).unwrap(), 3);
    assert_eq!(bytes[..3], contents()[4_999_997..]);
    assert!(file.seek(SeekFrom::Current(-5_000_001)).is_err());
    file.seek(SeekFrom::Start(u64::MAX)).unwrap();
    assert_eq!(file.read(&mut bytes).unwrap(), 0);

    assert_eq!(tree.file("/none").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(
        tree.file("/folder/a link").unwrap_err().kind(),
        ErrorKind::Refused
    );
    assert_eq!(
        tree.list("/folder/large").unwrap_err().kind(),
        ErrorKind::Refused
    );
    drop(tree);
    assert!(store.shards() == before);
}

#[test]
fn a_lost_range_is_an_error_that_says_so() {
    let (store, _) = filled();
    store.delete(&[0, 1, 2, 3, 4]);
    let tree = lrcfs::Store::open(&store.path).unwrap().tree().unwrap();
    let mut file = tree.file("/folder/large").unwrap();
    let error = file.read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!(
        error.downcast::<lrcfs::Error>().unwrap().kind(),
        ErrorKind::Lost
    );
}

#[test]
fn a_tree_and_a_mount_keep_each_other_out() {
    let mut store = Store::empty();
    let library = lrcfs::Store::open(&store.path).unwrap();
    let tree = library.tree().unwrap();
    store
        .admin("scrub", &[])
        .exits(1)
        .complains("is working on");
    store.admin("compact", &[]).exits(1);
    store.admin("status", &[]).exits(0);
    drop(tree);
    store.mount("heal=off");
    assert_eq!(library.tree().unwrap_err().kind(), ErrorKind::InUse);
}

#[test]
fn extract_goes_on_in_the_same_folder_when_lost_disks_are_back() {
    let (store, wanted) = Store::filled();
    store.take_away(&[6, 7, 9, 11]);
    store.admin("extract", &["out"]).exits(4);
    store.bring_back(&[6, 7, 9, 11]);
    let report = store.admin("extract", &["out", "--json"]).exits(0).json();
    assert!(report["kept"].as_u64().unwrap() > 0);
    assert_same(&tree(&store.beside("out")), &wanted);
}
