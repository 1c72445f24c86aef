//! The two promises: programs that were written against a release keep working, and so do its stores.

mod features;
mod library;
mod listing;
mod programs;
mod sample;

use crate::common::Store;

/// The sample of that name. It comes with no index.
pub fn unpacked(name: &str) -> Store {
    let store = Store::planned();
    unpack(&store, name);
    store
}

fn unpack(store: &Store, name: &str) {
    let archive = format!("{}/tests/samples/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    store
        .run("tar", ["-xzf", &archive, "--no-same-owner"])
        .exits(0);
}
