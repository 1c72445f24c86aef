//! Tests of the events that `on_event` and `on_health_change` are told of.

use std::fs;

use crate::common::*;

const ON_EVENT: &str = r#"on_event=echo "$LRCFS_EVENT: $LRCFS_MESSAGE" >> ../heard"#;

fn heard(store: &Store) -> String {
    fs::read_to_string(store.scratch_path("heard")).unwrap_or_default()
}

#[track_caller]
fn wait_to_hear(store: &Store, wanted: &str) {
    wait_until(wanted, || heard(store).contains(wanted));
}

#[test]
fn each_failed_disk_is_an_alert_though_the_health_stays_degraded() {
    let mut store = Store::empty();
    store.prepend_setting("on_health_change = 'echo margin $LRCFS_FAILURE_MARGIN >> ../heard'");
    store.mount("");
    for (shard, margin) in [(0, 2), (1, 1), (2, 0)] {
        store
            .admin_line(&format!("offline --shard {shard}"))
            .exits(3);
        wait_to_hear(&store, &format!("margin {margin}"));
    }
    store.unmount();
}

#[test]
fn a_scrub_and_its_repairs_are_events_with_or_without_a_mount() {
    let (mut store, _) = Store::with_test_tree();
    store.admin("set", &[ON_EVENT]).exits(0);
    store.admin("scrub", &[]).exits(0);
    assert_eq!(
        heard(&store),
        "scrubbed: A scrub found no damage, and the store is healthy.\n"
    );
    corrupt_files(&store.shard_path(4).join("data"), 100_000, 4);
    store.mount("");
    store.admin("scrub", &[]).exits(0);
    wait_to_hear(&store, "on shard 4 was repaired.");
    wait_to_hear(&store, "damaged and repaired");
    store.unmount();
}

#[test]
fn corruption_that_a_read_finds_is_an_event_once_it_is_healed() {
    let (mut store, wanted) = Store::with_test_tree();
    store.admin("set", &[ON_EVENT]).exits(0);
    for shard in [0, 1, 2] {
        corrupt_files(&store.shard_path(shard).join("data"), 100_000, shard as u64);
    }
    store.mount("");
    assert_same_tree(&read_tree(&store.mnt), &wanted);
    wait_to_hear(&store, "repaired: ");
    store.unmount();
}

#[test]
fn a_disk_that_fills_up_is_an_event() {
    let (mut store, disks) = Store::on_small_disks(["size=64m", "size=64m", "size=200m"]);
    store.admin("set", &[ON_EVENT]).exits(0);
    fs::write(disks[2].join("ballast"), vec![1; 180 * MIB]).unwrap();
    wait_to_hear(&store, "space: The disk of shard 2 is 9");
    store.unmount();
}

#[test]
fn a_schedule_that_cannot_take_snapshots_is_an_event_and_a_warning() {
    let mut store = Store::empty();
    store.mount("");
    fs::create_dir(store.mnt.join(".snapshots")).unwrap();
    store
        .admin("set", &[ON_EVENT, "snapshots.hourly=2"])
        .exits(0);
    wait_to_hear(&store, "failed: ");
    assert!(store.admin("status", &[]).out.contains("snapshot_folder"));
    store.admin_line("set snapshot_folder=.old").exits(0);
    wait_until("a snapshot is taken", || store.mnt.join(".old").exists());
    wait_until("the warning is gone", || {
        store.status()["warnings"][0].is_null()
    });
    store.unmount();
}

#[test]
fn test_alert_says_why_the_command_cannot_run() {
    let store = Store::empty();
    store
        .admin("test-alert", &[])
        .exits(1)
        .assert_stderr_has("no alert command is set");
    store.admin_line("set on_event=no-such-mailer").exits(0);
    store
        .admin("test-alert", &[])
        .exits(1)
        .assert_stderr_has("no-such-mailer: ");
    store.admin("set", &[ON_EVENT]).exits(0);
    store.admin("test-alert", &[]).exits(0);
    store.shell("chmod o+w store/lrcfs.toml");
    store
        .admin("test-alert", &[])
        .exits(1)
        .assert_stderr_has("chmod go-w");
    assert!(store.admin("status", &[]).out.contains("no alert is sent"));
    assert_eq!(
        heard(&store),
        "test: This is a test of the store's alerts.\n"
    );
}

#[test]
fn commands_that_change_the_margin_are_events_with_or_without_a_mount() {
    let mut store = Store::uninitialized();
    store.admin_line("init --n 5 --parity 2").exits(0);
    store
        .admin(
            "set",
            &["on_event=echo $LRCFS_EVENT $LRCFS_FAILURE_MARGIN >> ../heard"],
        )
        .exits(0);
    store.admin_line("offline --shard 1").exits(3);
    store.admin_line("online --shard 1").exits(0);
    store.mount("");
    store.admin("test-alert", &[]).exits(0);
    store.admin_line("reshape --parity 1").exits(0);
    wait_to_hear(&store, "health 1\nhealth 2\ntest 2\nhealth 1\n");
    store.unmount();
}

#[test]
fn the_command_may_ask_for_the_status_of_a_store_that_is_not_mounted() {
    let store = Store::empty();
    store
        .admin("set", &[&format!("on_event={ADMIN} status . > ../heard")])
        .exits(0);
    store.admin("test-alert", &[]).exits(0);
    assert!(heard(&store).contains("is healthy"));
    fs::remove_file(store.scratch_path("heard")).unwrap();
    store.admin_line("offline --shard 1").exits(3);
    assert!(heard(&store).contains("DEGRADED"));
}
