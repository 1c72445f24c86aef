//! Compression, as a user sets it and sees it.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::*;

fn text() -> Vec<u8> {
    (0..400_000)
        .flat_map(|it: u64| format!("#define LINE_{it} {}\n", it % 7).into_bytes())
        .collect()
}

fn live(store: &Store) -> usize {
    store.status()["space"]["live_bytes"].as_u64().unwrap() as usize
}

#[test]
fn du_counts_what_was_written_and_df_and_status_what_it_takes() {
    let (mut store, text) = (Store::empty(), text());
    store.mount("");
    fs::write(store.mnt.join("text"), &text).unwrap();
    sync(&store.mnt.join("text"));
    assert!(store.mnt.join("text").metadata().unwrap().blocks() as usize >= text.len() / 512);
    let status = store.status();
    assert_eq!(status["uncompressed_bytes"], text.len());
    assert_eq!(status["compressed_bytes"], live(&store));
    assert!(live(&store) < text.len() / 4);
    assert!(
        store
            .admin("status", &[])
            .out
            .contains("Compression: zstd, ratio ")
    );
    store.unmount();
}

#[test]
fn old_data_is_compressed_only_when_that_is_asked_for() {
    let (mut store, text) = (Store::planned(), text());
    store
        .admin("init", &["--compression", "lz4"])
        .exits(2)
        .complains("zstd");
    store.admin("init", &["--compression", "off"]).exits(0);
    store.mount("");
    fs::write(store.mnt.join("text"), &text).unwrap();
    let wanted = tree(&store.mnt);
    store.unmount();
    let settings = store.path.join("lrcfs.toml");
    let edited = fs::read_to_string(&settings)
        .unwrap()
        .replace("= \"off\"", "= \"zstd-5\"");
    fs::write(settings, edited).unwrap();
    store.admin("compact", &[]).exits(0);
    assert_eq!(live(&store), text.len());
    store.admin("compact", &["--recompress"]).exits(0);
    assert!(live(&store) < text.len() / 4 && bytes_in(&store.shards()) < text.len() + 13 * MIB);
    store.delete(&[0, 1, 6]);
    store.assert_holds(&wanted);
}
