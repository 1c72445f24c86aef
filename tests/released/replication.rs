//! Tests that the sample source, its replica and its streams can always be read. Neither the
//! samples nor their listings may ever change.

use super::listing::assert_listing;
use super::{unpack, unpacked_sample};
use crate::common::*;

const SOURCE_LISTING: &str = include_str!("../samples/source.txt");
const REPLICA_LISTING: &str = include_str!("../samples/replica.txt");
const STREAMS_LISTING: &str = include_str!("../samples/streams.txt");

/// Asserts that the store has the policies and the flags that the source's snapshots have.
fn assert_has_policies_and_flags(store: &mut Store) {
    store.mount("ro");
    let flags = store.shell("lsattr mnt/limited/file mnt/limited/inner/file | tr -d -");
    assert_eq!(flags, "i mnt/limited/file\na mnt/limited/inner/file\n");
    let status = store.status();
    let folder = |path: &str| {
        status["folders"]
            .as_array()
            .unwrap()
            .iter()
            .find(|folder| folder["path"] == path)
            .unwrap()
    };
    assert_eq!(folder("/limited")["quota_bytes"], 1 << 20);
    assert_eq!(folder("/limited/inner")["compression"], "off");
    assert_eq!(folder("/scratch")["snapshots"], false);
    store.unmount();
}

#[test]
fn the_sample_source_has_its_policies_and_settings_and_ends_its_change_of_policy() {
    let mut store = unpacked_sample("source");
    assert_listing(&mut store, "ro", SOURCE_LISTING);
    assert_has_policies_and_flags(&mut store);
    let status = store.status();
    assert_eq!(status["space"]["reserved_bytes"], 65_536 - 5000);
    assert_eq!(status["folders"][0]["counting"], true);
    let snapshots = store
        .run(ADMIN, ["snapshot", "list", "store", "--json"])
        .json();
    assert_eq!(snapshots["snapshots"][0]["held"], true);
    assert_eq!(snapshots["nameless_snapshots"], 1);
    store.shell(&format!(
        "{ADMIN} import again --disk store/shard-0*; grep zstd-7 again/lrcfs.toml"
    ));
    store.mount("");
    wait_until("the policy is counted", || {
        store.status()["folders"][0]["counting"] == false
    });
    store.unmount();
    store.admin("scrub", &[]).exits(0);
    store.delete_shards(&[1]);
    assert_listing(&mut store, "ro", SOURCE_LISTING);
}

#[test]
fn the_sample_replica_shows_its_last_snapshot_and_resumes_its_transfer() {
    let (source, mut replica) = (unpacked_sample("source"), unpacked_sample("replica"));
    assert_listing(&mut replica, "ro", REPLICA_LISTING);
    assert_has_policies_and_flags(&mut replica);
    let destination = replica.path.to_str().unwrap();
    let report = source
        .admin("replicate", &[destination, "--json"])
        .exits(0)
        .json();
    assert_eq!(report["sent"][0]["name"], "second");
    assert!(report["sent_bytes"].as_u64() < Some(5000), "{report}");
    source
        .admin("replicate", &[destination, "--verify"])
        .exits(0);
}

#[test]
fn the_sample_streams_are_received() {
    let mut store = Store::empty();
    unpack(&store, "streams");
    store.shell(&format!(
        "{ADMIN} receive store <first.stream; {ADMIN} receive store <second.stream"
    ));
    assert_listing(&mut store, "ro", STREAMS_LISTING);
    assert_has_policies_and_flags(&mut store);
}
