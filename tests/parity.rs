//! Tests of `--parity` and `--n`, at `init`, `reshape` and `code plan`.

use serde_json::{Value, json};

use crate::common::*;

fn layout(code: &Value) -> [u64; 3] {
    ["n", "k", "r"].map(|field| code[field].as_u64().unwrap())
}

fn plan(options: &str) -> Value {
    let words = "code plan --json".split(' ').chain(options.split(' '));
    Store::uninitialized().run(ADMIN, words).exits(0).json()["shapes"].clone()
}

#[test]
fn the_parity_and_the_width_change_on_the_same_disks_in_one_step() {
    let mut store = Store::uninitialized();
    store.admin_line("init --parity 1 --n 6").exits(0);
    assert_eq!(layout(&store.status()["code"]), [6, 5, 5]);
    let wanted = store.copy_test_tree_in();
    for (options, expected, survived) in [
        ("--parity 2", [6, 4, 4], &[0, 1][..]),
        ("--n 4", [4, 2, 2], &[2, 5]),
        ("--n 5 --k 4", [5, 4, 4], &[3]),
        ("--parity 3", [6, 3, 3], &[0, 2, 4]),
    ] {
        let report = store
            .admin_line(&format!("reshape {options} --json"))
            .exits(0)
            .json();
        assert_eq!(
            (layout(&report["code"]), &report["former_folders"]),
            (expected, &json!([]))
        );
        assert_eq!(store.status()["disks"].as_array().unwrap().len(), 6);
        store.take_away(survived);
        store.assert_holds(&wanted);
        store.bring_back(survived);
    }
    assert!(
        store
            .admin_line("reshape --parity 3")
            .exits(0)
            .out
            .contains("The layout stays")
    );
    store.admin("scrub", &[]).exits(0);
}

#[test]
fn a_parity_that_the_disks_cannot_give_is_refused() {
    let store = Store::uninitialized();
    for options in [
        "--parity 0",
        "--parity 3",
        "--parity 1 --n 4",
        "--parity 1 --k 2",
        "--parity 1 --n 0",
    ] {
        store
            .admin_line(&format!("init {options} --disk a b c"))
            .exits(2);
    }
    store.admin_line("init --parity 1 --n 99999999999").exits(2);
    assert!(!store.path.exists());
    store.admin_line("init --parity 1 --disk a b c").exits(0);
    store
        .admin_line("reshape --parity 3")
        .exits(2)
        .assert_stderr_has("use more disks");
    store
        .admin_line("reshape --n 4 --k 3")
        .exits(1)
        .assert_stderr_has("has only 3");
}

#[test]
fn the_parity_is_raised_if_a_failure_domain_needs_that() {
    let store = Store::uninitialized();
    let init =
        "init --json --parity 1 --domain x --disk a b --domain y --disk c d --domain z --disk e f";
    let report = store.admin_line(init).exits(0).json();
    assert_eq!(
        (layout(&report["code"]), &report["domain_margin"]),
        ([6, 4, 4], &json!(1))
    );
}

#[test]
fn the_plan_for_a_parity_suits_the_sizes_and_limits_what_a_rebuild_reads() {
    assert_eq!(layout(&plan("--n 8 --parity 2")[0]), [8, 6, 6]);
    assert_eq!(layout(&plan("--n 30 --parity 3")[0]), [30, 26, 14]);
    assert_eq!(
        layout(&plan("--sizes 1TB,1TB,8TB,8TB,8TB --parity 1")[0]),
        [3, 2, 2]
    );
}

#[test]
fn the_plan_shows_what_local_repair_buys_and_follows_its_assumptions() {
    let figures = |options: &str, row: usize| {
        let shapes = plan(&format!("--n 12 --k 8 --r 5{options}"));
        ["rebuild_seconds", "yearly_loss_chance"].map(|field| shapes[row][field].as_f64().unwrap())
    };
    let [reed_solomon, local] = [0, 1].map(|row| figures("", row));
    assert_eq!(
        [reed_solomon[0], local[0]].map(f64::round),
        [426_667.0, 266_667.0]
    );
    assert!(reed_solomon[1] < local[1]);
    assert!((figures(" --failure-rate 4%", 1)[1] / local[1] - 16.0).abs() < 0.5);
    assert!((local[1] / figures(" --speed 300MB", 1)[1] - 8.0).abs() < 0.5);
}

#[test]
fn the_plan_for_a_few_disks_lists_local_groups_and_narrow_stripes_that_hold_more() {
    let layouts = |sizes| {
        Vec::from_iter(
            plan(&format!("--sizes {sizes}"))
                .as_array()
                .unwrap()
                .iter()
                .map(layout),
        )
    };
    let equal = layouts("4TB,4TB,4TB,4TB,4TB,4TB,4TB,4TB");
    assert!(
        equal.contains(&[8, 5, 3]) && !equal.contains(&[3, 2, 2]),
        "{equal:?}"
    );
    assert!(layouts("1TB,1TB,1TB,12TB,12TB,12TB").contains(&[3, 2, 2]));
}

#[test]
fn a_pool_of_unequal_disks_finishes_any_change_that_its_check_has_accepted() {
    let mut store = Store::uninitialized();
    let mut init = "init --parity 1 --n 3 --disk".to_owned();
    for (disk, size) in [60, 60, 120, 40, 80, 40, 40, 40].into_iter().enumerate() {
        store.mount_tmpfs(&format!("d{disk}"), &format!("size={size}m"));
        init += &format!(" d{disk}");
    }
    store.admin_line(&init).exits(0);
    store.mount("");
    let film = random_bytes(1, 2 * MIB);
    let path = |number: usize| store.mnt.join(number.to_string());
    let count = (0..)
        .take_while(|&number| std::fs::write(path(number), &film).is_ok())
        .count();
    // Delete files from all over the segments, until there is just enough space.
    let mut doomed = (0..=count).flat_map(|start| (start..=count).step_by(4));
    while store.admin_line("reshape --parity 2 --dry-run").status == Some(1) {
        std::fs::remove_file(path(doomed.next().unwrap())).unwrap();
    }
    store.admin_line("reshape --parity 2").exits(0);
    store.unmount();
}
