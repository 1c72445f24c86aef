//! Tests of compatibility with earlier releases. Programs and scripts that were written against a
//! release must keep working (`library`, `programs`), and so must its stores (`sample`,
//! `features`, `replication`). `listing` describes a store for comparison.

mod features;
mod library;
mod listing;
mod programs;
mod replication;
mod sample;

use crate::common::Store;

/// Unpacks the sample store `name` into a new scratch folder. A sample has no index.
pub fn unpacked_sample(name: &str) -> Store {
    let store = Store::uninitialized();
    unpack(&store, name);
    store
}

fn unpack(store: &Store, name: &str) {
    let archive = format!("{}/tests/samples/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    store
        .run("tar", ["-xzf", &archive, "--no-same-owner"])
        .exits(0);
}
