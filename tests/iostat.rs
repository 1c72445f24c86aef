//! Tests of `iostat`.

use std::fs;

use serde_json::Value;

use crate::common::*;

#[test]
fn the_first_report_covers_the_mount_and_later_ones_their_interval() {
    let mut store = Store::uninitialized();
    store.admin_line("init --n 3 --k 2").exits(0);
    store.mount("");
    fs::write(store.mnt.join("file"), random_bytes(1, 8 * MIB)).unwrap();
    sync(&store.mnt);
    let report = store.admin_line("iostat --json").exits(0).json();
    let written = |activity: &Value| {
        activity["write"]["bytes_per_second"].as_f64().unwrap()
            * report["seconds"].as_f64().unwrap()
            / MIB as f64
    };
    assert!((written(&report["mount"]) - 8.0).abs() < 0.01, "{report}");
    for disk in report["disks"].as_array().unwrap() {
        assert!(
            (4.0..5.0).contains(&written(disk)) && disk["sync"]["latency_seconds"].is_number(),
            "{disk}"
        );
    }
    let lines = store.admin_line("iostat 0.1 3 --json").exits(0).out;
    let reports: Vec<Value> = lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(reports.len(), 3);
    assert!(
        reports
            .iter()
            .all(|report| report["mount"]["write"]["requests_per_second"] == 0.0)
    );
    // With no count, it ends when nobody reads its output.
    assert!(
        store
            .shell(&format!("{ADMIN} iostat store 0.1 | head -1"))
            .contains("oldest call")
    );
    for bad in ["0", "nan", "soon", "1 0"] {
        store.admin_line(&format!("iostat {bad}")).exits(2);
    }
    store.unmount();
}
