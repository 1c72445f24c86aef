//! Tests that every flag, metric, exit status and JSON field that a release had is still there.
//!
//! Metrics and JSON fields are read from the manual's tables. `tests/json.rs` and
//! `tests/monitoring.rs` check that those tables match what the programs print.

use std::collections::BTreeSet;
use std::fs;

use crate::common::*;

/// Everything that has been released, one item on each line. Lines may be added, but never changed
/// or removed.
const RELEASED: &str = include_str!("programs.txt");

/// Command lines that are run in order on one store. The exit status of each is part of the
/// released interface.
const STEPS: [&str; 21] = [
    "status store",
    "metrics store",
    "locate store /file",
    "locate store /absent",
    "snapshot create store old",
    "scrub store --dry-run",
    "rebuild store",
    "scrub store --path /absent",
    "init store",
    "status absent",
    "status store --absent",
    "code new --n 4 --k 5 --r 2 --delta 2",
    "snapshot create store old",
    "snapshot diff store old",
    "offline store --shard 1",
    "online store --shard 1",
    "remove store --shard 1",
    "add store added",
    "balance store",
    "key change store --new-key-file absent",
    "extract store out",
];

/// Adds to `found` a line for each flag in the `--help` of the command `words`, and of all its
/// subcommands.
fn collect_flags(store: &Store, program: &str, words: &str, found: &mut BTreeSet<String>) {
    let help = store
        .run(program, words.split_whitespace().skip(1).chain(["--help"]))
        .out;
    let mut section = "";
    for line in help.lines() {
        section = if line.starts_with(' ') || line.is_empty() {
            section
        } else {
            line
        };
        let usage = line.trim_start().split("  ").next().unwrap();
        match section {
            "Options:" if usage.starts_with('-') => {
                let (names, value) = usage
                    .split_once(" <")
                    .map_or((usage, ""), |(names, _)| (names, " VALUE"));
                found.extend(
                    names
                        .split(", ")
                        .map(|name| format!("flag {words} {name}{value}")),
                );
            }
            "Commands:"
                if line.starts_with("  ") && !line.starts_with("   ") && usage != "help" =>
            {
                collect_flags(store, program, &format!("{words} {usage}"), found);
            }
            _ => {}
        }
    }
}

/// Parses the Markdown tables of `page`. For each name in a row's first cell, yields the section's
/// heading, the name, and the row's second cell.
fn table_rows(page: &str) -> impl Iterator<Item = (&str, &str, &str)> {
    let mut heading = "";
    page.lines().flat_map(move |line| {
        heading = line
            .strip_prefix('#')
            .map_or(heading, |title| title.trim_start_matches(['#', ' ']));
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        let names = line
            .starts_with("| `")
            .then(|| cells[1].split('`').skip(1).step_by(2));
        Vec::from_iter(
            names
                .into_iter()
                .flatten()
                .map(|name| (heading, name, cells[2])),
        )
    })
}

/// Returns whether `now` is the `released` item, perhaps with more sections of JSON fields.
fn is_kept(released: &str, now: &str) -> bool {
    now.strip_prefix(released)
        .is_some_and(|added| added.is_empty() || added.starts_with(", ["))
}

#[test]
fn nothing_that_was_released_is_gone_or_changed() {
    let mut store = Store::empty();
    let mut found = BTreeSet::new();
    collect_flags(&store, LRCFS, "lrcfs", &mut found);
    collect_flags(&store, ADMIN, "lrcfs-admin", &mut found);
    for (heading, name, kind) in table_rows(include_str!("../../docs/json.md")) {
        found.insert(format!("json {heading}: {name} is {kind}"));
    }
    for (_, name, labels) in table_rows(include_str!("../../docs/monitoring.md"))
        .filter(|&(heading, _, _)| heading == "Metrics")
    {
        found.insert(format!("metric {name} {{{}}}", labels.replace('`', "")));
    }
    store.mount("");
    fs::write(store.mnt.join("file"), random_bytes(1, MIB)).unwrap();
    store.unmount();
    store.delete_shards(&[3]);
    for (number, step) in STEPS.iter().enumerate() {
        let status = store.run(ADMIN, step.split(' ')).status.unwrap();
        found.insert(format!("step {number:02}, {step}, exits {status}"));
    }
    let gone: Vec<_> = RELEASED
        .lines()
        .filter(|item| !found.iter().any(|now| is_kept(item, now)))
        .collect();
    assert!(gone.is_empty(), "these were released: {gone:#?}");
    found.retain(|item| !RELEASED.lines().any(|line| line == item));
    let new = Vec::from_iter(found).join("\n");
    assert!(
        new.is_empty(),
        "add these to programs.txt, for good:\n{new}"
    );
}
