//! Tests of metrics, error counts, and the hook that runs when the store's health changes.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::*;

/// Returns the value of one series from `lrcfs-admin metrics`. `series` is given without its
/// `lrcfs_` prefix.
#[track_caller]
fn metric(store: &Store, series: &str) -> i64 {
    let text = store.admin("metrics", &[]).exits(0).out;
    let prefix = format!("lrcfs_{series} ");
    let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
    value.expect(&text).parse().unwrap()
}

/// Appends `line` to `lrcfs.toml`, and sets that file's permissions to `mode`.
fn append_setting(store: &Store, line: &str, mode: u32) {
    let file = store.path.join("lrcfs.toml");
    fs::write(&file, fs::read_to_string(&file).unwrap() + line).unwrap();
    fs::set_permissions(file, fs::Permissions::from_mode(mode)).unwrap();
}

/// A setting whose hook appends each change of health to the file `heard` in the scratch folder.
const HOOK_SETTING: &str = "on_health_change = 'echo $LRCFS_PREVIOUS_HEALTH $LRCFS_HEALTH \
                    $LRCFS_FAILURE_MARGIN $LRCFS_SHARDS >> \"$LRCFS_STORE/../heard\"'\n";

/// Waits until the hook has written exactly `wanted`.
fn wait_for_hook_output(store: &Store, wanted: &str) {
    wait_until(wanted, || {
        fs::read_to_string(store.scratch_path("heard")).is_ok_and(|heard| heard == wanted)
    });
}

#[test]
fn metrics_follow_the_health_and_write_nothing() {
    let store = Store::empty();
    assert_eq!(metric(&store, "failure_margin"), 3);
    store.admin("scrub", &[]).exits(0);
    assert!(metric(&store, "scrub_age_seconds") >= 0);
    store.delete_shards(&[3]);
    let before = store.read_shards();
    assert_eq!(metric(&store, "failure_margin"), 2);
    assert_eq!(metric(&store, r#"disk_ok{shard="3"}"#), 0);
    let document = store.admin("metrics", &["--json"]).exits(0).json();
    assert_eq!(document["health"], "degraded");
    assert_same_tree(&store.read_shards(), &before);
    store.delete_shards(&[0, 1, 2, 4, 5]);
    assert_eq!(metric(&store, "failure_margin"), -1);
    assert_eq!(metric(&store, r#"health{state="lost"}"#), 1);
}

#[test]
fn a_label_cannot_break_out_of_its_quotes() {
    let store = Store::empty();
    fs::rename(&store.path, store.scratch_path("a\"b\\c\nd")).unwrap();
    let output = store.run(ADMIN, ["metrics", "a\"b\\c\nd"]).exits(0);
    let line = output.out.lines().find(|line| line.contains(r#"a\"b\\"#));
    assert!(
        line.expect(&output.out).ends_with("d\"} 1"),
        "{}",
        output.out
    );
}

#[test]
fn repairs_are_counted_as_local_or_global() {
    let (mut store, wanted) = Store::with_test_tree();
    let mut read_without = |shards: &[usize]| {
        store.take_away(shards);
        store.mount("ro");
        assert_same_tree(&read_tree(&store.mnt), &wanted);
        let bytes = |kind| {
            metric(
                &store,
                &format!("repair_read_bytes_total{{kind=\"{kind}\"}}"),
            )
        };
        let found = (bytes("local") > 0, bytes("global") > 0);
        store.unmount();
        store.bring_back(shards);
        found
    };
    assert_eq!(read_without(&[]), (false, false));
    // Positions rotate within a group, and two of them hold parity. So three shards must be tried
    // to be sure that one holds data.
    let singly = [0, 1, 2].map(|shard| read_without(&[shard]));
    assert!(singly.iter().any(|&(local, _)| local));
    assert!(singly.iter().all(|&(_, global)| !global));
    assert_eq!(read_without(&[0, 1, 2]), (false, true));
}

#[test]
fn error_counts_survive_a_remount() {
    let (mut store, _) = Store::with_test_tree();
    let series = r#"disk_errors_total{kind="checksum",shard="4"}"#;
    corrupt_files(&store.shard_path(4).join("data"), 100_000, 4);
    store.mount("heal=off");
    store.admin("scrub", &[]).exits(0);
    let counted = metric(&store, series);
    assert!(counted > 0);
    store.unmount();
    store.delete_index();
    store.mount("heal=off");
    assert_eq!(metric(&store, series), counted);
    store.unmount();
}

#[test]
fn the_hook_hears_of_a_loss_and_of_its_repair() {
    let mut store = Store::empty();
    append_setting(&store, HOOK_SETTING, 0o600);
    store.mount("heal=off");
    store.take_away(&[3]);
    wait_for_hook_output(&store, "healthy degraded 2 3\n");
    store.admin("rebuild", &[]).exits(0);
    wait_for_hook_output(&store, "healthy degraded 2 3\ndegraded healthy 3\n");
    store.unmount();
}

#[test]
fn the_hook_runs_on_a_read_only_mount() {
    let mut store = Store::empty();
    append_setting(&store, HOOK_SETTING, 0o600);
    store.delete_shards(&[3]);
    store.mount("ro");
    wait_for_hook_output(&store, "healthy degraded 2 3\n");
    store.unmount();
}

#[test]
fn a_read_only_mount_notices_a_disk_that_goes() {
    let mut store = Store::empty();
    append_setting(&store, HOOK_SETTING, 0o600);
    store.mount("ro");
    assert_eq!(store.status()["health"], "healthy");
    store.take_away(&[3]);
    wait_for_hook_output(&store, "healthy degraded 2 3\n");
    store.unmount();
}

#[test]
fn a_hook_that_others_could_have_written_is_not_run() {
    let mut store = Store::empty();
    append_setting(&store, HOOK_SETTING, 0o666);
    store.delete_shards(&[3]);
    store.mount("heal=off");
    store.unmount();
    assert!(!store.scratch_path("heard").exists());
    let log = fs::read_to_string(store.scratch_path("log")).unwrap();
    assert!(log.contains("chmod go-w"), "{log}");
}

#[test]
fn the_healer_keeps_to_the_rate_in_the_settings() {
    let (mut store, _) = Store::with_test_tree();
    append_setting(&store, "rate = '1 KiB'\n", 0o600);
    store.delete_shards(&[3]);
    store.mount("heal=auto");
    wait_until("healing has begun", || {
        let work = &store.status()["work"][0];
        work["work"] == "heal" && work["done_bytes"].as_u64() > Some(0)
    });
    assert_eq!(store.status()["health"], "degraded");
    store.unmount();
}

#[test]
fn the_manual_lists_just_the_series_that_are_printed_and_the_alerts_use_no_other() {
    let series = |text: &str| {
        let words =
            text.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
        let names = words
            .filter(|word| word.starts_with("lrcfs_"))
            .map(str::to_owned);
        names.collect::<std::collections::BTreeSet<_>>()
    };
    let mut rig = crate::buckets::rig::S3Fixture::with_store(&[]);
    rig.store.admin("scrub", &[]).exits(0);
    rig.store.mount("");
    rig.store
        .run(ADMIN, ["folder", "set", "store", "/", "--quota=1GB"])
        .exits(0);
    let metrics = rig.store.shell(&format!("{ADMIN} init copy; {ADMIN} replicate store copy; {ADMIN} metrics store; {ADMIN} metrics copy"));
    rig.store.unmount();
    let printed = series(&String::from_iter(
        metrics.lines().filter(|line| line.starts_with("# TYPE")),
    ));
    assert_eq!(printed, series(include_str!("../docs/monitoring.md")));
    assert!(printed.is_superset(&series(include_str!("../packaging/alerts.yml"))));
}
