//! Checks the metrics and the example alerting rules with Prometheus's own `promtool`.

use std::fs;

use crate::common::*;

const RULES: &str = include_str!("../packaging/alerts.yml");
const RULE_TESTS: &str = include_str!("alerts-test.yml");

/// `scripts/test.sh` unpacks it there.
const PROMTOOL: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/target/prometheus/usr/bin/promtool"
);

#[test]
fn the_metrics_are_well_formed() {
    let (mut store, _) = Store::with_test_tree();
    store.mount("");
    store.admin("scrub", &[]).exits(0);
    let metrics = store.admin("metrics", &[]).exits(0).out;
    assert!(metrics.contains(r#"lrcfs_disk_io_seconds_bucket{kind="read",le="+Inf",shard="11"}"#));
    fs::write(store.scratch_path("metrics"), metrics).unwrap();
    store.shell(&format!("{PROMTOOL} check metrics < metrics"));
    store.unmount();
}

#[test]
fn each_rule_fires_in_its_case_and_none_for_a_healthy_store() {
    let store = Store::uninitialized();
    fs::write(store.scratch_path("alerts.yml"), RULES).unwrap();
    fs::write(store.scratch_path("test.yml"), RULE_TESTS).unwrap();
    store
        .run(PROMTOOL, ["check", "rules", "alerts.yml"])
        .exits(0);
    store.run(PROMTOOL, ["test", "rules", "test.yml"]).exits(0);
    for name in RULES
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
    {
        assert!(
            RULE_TESTS.contains(&format!("alertname=\"{name}\"")),
            "{name} has no case"
        );
    }
}
