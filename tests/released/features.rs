//! The samples that have features open for good. Neither they nor their listings ever change.

use std::fs;

use super::listing::{assert_lists, listing};
use super::{unpack, unpacked};
use crate::buckets::rig::Rig;
use crate::common::noise;

const FEATURES: &str = include_str!("../samples/features.txt");
const SCARS: &str = include_str!("../samples/scars.txt");

/// The beats are left out, as if the lease had run out.
const UPLOAD: &str = r#"
    umask 077; printf sample >key; sed -i "s/:9000&/:$1\&/" store/lrcfs.toml
    cd objects; find . -type f ! -name 'lease_????????????????' -printf '%P\n' | while read -r key; do
        curl -sSf --noproxy '*' -T "$key" "http://127.0.0.1:$1/shards/$key" \
            --aws-sigv4 aws:amz:us-east-1:s3 -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \
            -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY"
    done"#;

#[test]
fn the_sample_with_every_feature_reads_from_folders_or_buckets_and_ends_its_removal() {
    let mut rig = Rig::new();
    unpack(&rig.store, "features");
    let port = rig.port.to_string();
    rig.store
        .run("bash", ["-ec", UPLOAD, "bash", &port])
        .exits(0);
    let key = rig.store.beside("key").display().to_string();
    rig.store.env.insert("LRCFS_KEY_FILE", key);
    assert_lists(&mut rig.store, "ro", FEATURES);
    for away in [[3, 4], [5, 6], [6, 7]] {
        rig.store.take_away(&away);
        rig.store.delete_index();
        assert_lists(&mut rig.store, "ro", FEATURES);
        rig.store.bring_back(&away);
    }

    let store = &mut rig.store;
    assert_eq!(store.status()["disks"][5]["leaving"], true);
    store.admin("remove", &["--shard", "5"]).exits(0);
    store.admin("compact", &[]).exits(0);
    let scrub = store.admin("scrub", &["--json"]).exits(0).json();
    assert_eq!(scrub["damaged_bytes"], 0);
    assert_lists(store, "heal=off", FEATURES);
    store.mount("");
    fs::write(store.mnt.join("clone"), noise(1, 100_000)).unwrap();
    let written = listing(store);
    store.unmount();
    store.delete(&[3, 7]);
    store.delete_index();
    assert_lists(store, "ro", &written);
}

#[test]
fn the_sample_with_scars_reads_but_for_its_lost_file_and_is_made_whole() {
    for gone in [&[][..], &[0], &[4]] {
        let mut store = unpacked("scars");
        store.delete(gone);
        assert_lists(&mut store, "ro", SCARS);
    }
    let mut store = unpacked("scars");
    let lost = store.admin("status", &["--json"]).exits(4).json();
    assert_eq!(
        lost["lost_files"].as_array().unwrap().last().unwrap(),
        "/lost"
    );
    store.admin("rebuild", &["--accept-loss"]).exits(3);
    store
        .admin("replace", &["--shard", "3", "store/shard-05"])
        .exits(0);
    store.admin("scrub", &[]).exits(0);
    store.delete(&[0, 1]);
    store.mount("ro");
    let data = |listing: &str| {
        let lines = listing.lines().filter(|it| it.contains("bytes, crc"));
        lines.map(str::to_owned).collect::<Vec<_>>()
    };
    assert_eq!(data(&listing(&store)), data(SCARS));
}
