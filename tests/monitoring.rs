//! Metrics, error counts, and the command that runs when health changes.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::*;

#[track_caller]
fn metric(store: &Store, series: &str) -> i64 {
    let text = store.admin("metrics", &[]).exits(0).out;
    let prefix = format!("lrcfs_{series} ");
    let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
    value.expect(&text).parse().unwrap()
}

fn configure(store: &Store, line: &str, mode: u32) {
    let file = store.path.join("lrcfs.toml");
    fs::write(&file, fs::read_to_string(&file).unwrap() + line).unwrap();
    fs::set_permissions(file, fs::Permissions::from_mode(mode)).unwrap();
}

const HOOK: &str = "on_health_change = 'echo $LRCFS_PREVIOUS_HEALTH $LRCFS_HEALTH \
                    $LRCFS_FAILURE_MARGIN $LRCFS_SHARDS >> \"$LRCFS_STORE/../heard\"'\n";

fn wait_to_hear(store: &Store, wanted: &str) {
    wait_until(wanted, || {
        fs::read_to_string(store.beside("heard")).is_ok_and(|heard| heard == wanted)
    });
}

#[test]
fn metrics_follow_the_health_and_write_nothing() {
    let store = Store::empty();
    assert_eq!(metric(&store, "failure_margin"), 3);
    store.admin("scrub", &[]).exits(0);
    assert!(metric(&store, "scrub_age_seconds") >= 0);
    store.delete(&[3]);
    let before = store.shards();
    assert_eq!(metric(&store, "failure_margin"), 2);
    assert_eq!(metric(&store, r#"disk_ok{shard="3"}"#), 0);
    let document = store.admin("metrics", &["--json"]).exits(0).json();
    assert_eq!(document["health"], "degraded");
    assert_same(&store.shards(), &before);
    store.delete(&[0, 1, 2, 4, 5]);
    assert_eq!(metric(&store, "failure_margin"), -1);
    assert_eq!(metric(&store, r#"health{state="lost"}"#), 1);
}

#[test]
fn a_label_cannot_break_out_of_its_quotes() {
    let store = Store::empty();
    fs::rename(&store.path, store.beside("a\"b\\c\nd")).unwrap();
    let said = store.run(ADMIN, ["metrics", "a\"b\\c\nd"]).exits(0);
    let line = said.out.lines().find(|it| it.contains(r#"a\"b\\"#));
    assert!(line.expect(&said.out).ends_with("d\"} 1"), "{}", said.out);
}

#[test]
fn repairs_are_counted_as_local_or_global() {
    let (mut store, wanted) = Store::filled();
    let mut read_without = |shards: &[usize]| {
        store.take_away(shards);
        store.mount("ro");
        assert_same(&tree(&store.mnt), &wanted);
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
    // Positions rotate, and two in a group are parity, so it takes three shards to be sure of data.
    let singly = [0, 1, 2].map(|shard| read_without(&[shard]));
    assert!(singly.iter().any(|&(local, _)| local));
    assert!(singly.iter().all(|&(_, global)| !global));
    assert_eq!(read_without(&[0, 1, 2]), (false, true));
}

#[test]
fn error_counts_survive_a_remount() {
    let (mut store, _) = Store::filled();
    let series = r#"disk_errors_total{kind="checksum",shard="4"}"#;
    rot(&store.shard(4).join("data"), 100_000, 4);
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
    configure(&store, HOOK, 0o600);
    store.mount("heal=off");
    store.take_away(&[3]);
    wait_to_hear(&store, "healthy degraded 2 3\n");
    store.admin("rebuild", &[]).exits(0);
    wait_to_hear(&store, "healthy degraded 2 3\ndegraded healthy 3\n");
    store.unmount();
}

#[test]
fn the_hook_runs_on_a_read_only_mount() {
    let mut store = Store::empty();
    configure(&store, HOOK, 0o600);
    store.delete(&[3]);
    store.mount("ro");
    wait_to_hear(&store, "healthy degraded 2 3\n");
    store.unmount();
}

#[test]
fn a_read_only_mount_notices_a_disk_that_goes() {
    let mut store = Store::empty();
    configure(&store, HOOK, 0o600);
    store.mount("ro");
    assert_eq!(store.status()["health"], "healthy");
    store.take_away(&[3]);
    wait_to_hear(&store, "healthy degraded 2 3\n");
    store.unmount();
}

#[test]
fn a_hook_that_others_could_have_written_is_not_run() {
    let mut store = Store::empty();
    configure(&store, HOOK, 0o666);
    store.delete(&[3]);
    store.mount("heal=off");
    store.unmount();
    assert!(!store.beside("heard").exists());
    let log = fs::read_to_string(store.beside("log")).unwrap();
    assert!(log.contains("chmod go-w"), "{log}");
}

#[test]
fn the_healer_keeps_to_the_rate_in_the_settings() {
    let (mut store, _) = Store::filled();
    configure(&store, "rate = '1 KiB'\n", 0o600);
    store.delete(&[3]);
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
        let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
        let names = words
            .filter(|it| it.starts_with("lrcfs_"))
            .map(str::to_owned);
        names.collect::<std::collections::BTreeSet<_>>()
    };
    let rig = crate::buckets::rig::Rig::with_store(&[]);
    rig.store.admin("scrub", &[]).exits(0);
    let printed = series(&rig.store.admin("metrics", &[]).out);
    assert_eq!(printed, series(include_str!("../docs/monitoring.md")));
    assert!(printed.is_superset(&series(include_str!("../packaging/alerts.yml"))));
}
