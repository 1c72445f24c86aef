//! Tests that `docs/troubleshooting.md` quotes real messages, and that the log contains what the
//! page says it does.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::common::*;

const PAGE: &str = include_str!("../docs/troubleshooting.md");

/// Returns whether `text` contains, in order, the parts of `quoted` between its ellipses.
fn has_quote(mut text: &str, quoted: &str) -> bool {
    quoted.split('…').all(|part| {
        let found = text.split_once(part);
        found.map(|(_, rest)| text = rest).is_some()
    })
}

/// Returns the lines of non-test source code that contain a string literal. A literal that
/// continues over several lines is joined into one.
fn lines_with_strings() -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut found = Vec::new();
    for path in read_tree(&root).into_keys() {
        let name = path.to_string_lossy();
        if !name.ends_with(".rs") || name.contains("tests") {
            continue;
        }
        let source = fs::read_to_string(root.join(&path)).unwrap();
        let product = source.split("\nmod tests {").next().unwrap();
        let joined: String = product.split("\\\n").map(str::trim_start).collect();
        let is_wanted = |line: &&str| line.contains('"') && !line.trim_start().starts_with("//");
        found.extend(joined.lines().filter(is_wanted).map(str::to_owned));
    }
    found
}

#[test]
fn each_quoted_message_is_one_that_lrcfs_or_the_system_gives() {
    let mut messages = lines_with_strings();
    let errnos = [
        libc::EIO,
        libc::ENOSPC,
        libc::EDQUOT,
        libc::EXDEV,
        libc::EROFS,
        libc::ENOTCONN,
    ];
    messages.extend(errnos.map(|errno| io::Error::from_raw_os_error(errno).to_string()));
    let rows = PAGE.lines().filter_map(|line| line.strip_prefix("| `"));
    let quotes: Vec<_> = rows.filter_map(|row| row.split('`').next()).collect();
    assert!(quotes.len() > 20);
    let is_invented = |quoted: &&str| !messages.iter().any(|message| has_quote(message, quoted));
    let invented: Vec<_> = quotes.into_iter().filter(is_invented).collect();
    assert!(invented.is_empty(), "no message has {invented:?}");
}

/// Returns the lines of the daemon's log that match `quoted`.
fn matching_log_lines(store: &Store, quoted: &str) -> Vec<String> {
    let log = fs::read_to_string(store.scratch_path("log")).unwrap();
    let lines = log.lines().filter(|line| has_quote(line, quoted));
    lines.map(str::to_owned).collect()
}

#[test]
fn a_failed_read_is_logged_once_with_its_inode_and_what_is_wrong_with_each_shard() {
    let mut store = Store::empty();
    store.mount("");
    let file = store.mnt.join("file");
    fs::write(&file, random_bytes(1, 4 * MIB)).unwrap();
    store.unmount();
    store.delete_shards(&[6, 7, 9]);
    corrupt_files(&store.shard_path(11).join("data"), 4096, 1);

    store.mount("ro");
    assert_eq!(fs::metadata(&file).unwrap().ino(), 2);
    for _ in 0..5 {
        assert_eq!(fs::read(&file).unwrap_err().raw_os_error(), Some(libc::EIO));
    }
    store.unmount();
    let example = PAGE.lines().find(|line| line.starts_with("read of inode"));
    assert_eq!(matching_log_lines(&store, example.unwrap()).len(), 1);
    assert_eq!(matching_log_lines(&store, " failed: ").len(), 1);
    let damage = r#"shard 11 at "shard-11" has damaged blocks in segment … checksum"#;
    assert_eq!(matching_log_lines(&store, damage).len(), 1);
    assert_eq!(
        matching_log_lines(&store, "about failed requests were left out").len(),
        1
    );
}

#[test]
fn a_command_that_fails_in_the_daemon_is_logged_and_an_ordinary_errno_is_not() {
    let mut store = Store::empty();
    store.mount("");
    fs::create_dir_all(store.mnt.join("full/of")).unwrap();
    fs::remove_dir(store.mnt.join("full")).unwrap_err();
    store.admin("locate", &["/two\nlines"]).exits(1);
    store.unmount();
    let lines = matching_log_lines(&store, " failed: ");
    assert_eq!(lines.len(), 1, "{lines:?}");
    assert!(has_quote(&lines[0], r#"locate failed: …"/two\nlines""#));
}
