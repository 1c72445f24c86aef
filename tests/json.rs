//! Tests that `docs/json.md` lists every JSON field that the commands print, with its type, and no
//! other field.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::common::*;

const PAGE: &str = include_str!("../docs/json.md");

/// The tables of `docs/json.md`, and which of their rows have been seen in real output so far.
#[derive(Default)]
struct JsonManual {
    /// For each command, the table cell that links to the sections that describe its report.
    subcommands: BTreeMap<&'static str, &'static str>,
    /// The type of each field, by its section and dotted name.
    types: BTreeMap<(String, &'static str), &'static str>,
    seen_subcommands: BTreeSet<String>,
    seen_fields: BTreeSet<(String, &'static str)>,
}

impl JsonManual {
    fn read() -> Self {
        let mut manual = Self::default();
        let mut section = String::new();
        for line in PAGE.lines() {
            if line.starts_with('#') {
                section = line.trim_start_matches(['#', ' ']).to_lowercase();
            } else if line.starts_with("| `") {
                let cells: Vec<_> = line.split('|').map(str::trim).collect();
                for name in cells[1].split('`').skip(1).step_by(2) {
                    match section.as_str() {
                        "commands" => manual.subcommands.insert(name, cells[2]),
                        _ => manual.types.insert((section.clone(), name), cells[2]),
                    };
                }
            }
        }
        manual
    }

    /// Runs a command with `--json` in a shell, and checks its report against the page.
    fn run(&mut self, store: &Store, subcommand: &str, arguments: &str) -> Value {
        let script = format!("exec \"$0\" --json {subcommand} {arguments}");
        let report = store.run("sh", ["-c", &script, ADMIN]).json();
        self.check(&report, self.subcommands[subcommand], "", subcommand);
        self.seen_subcommands.insert(subcommand.to_owned());
        report
    }

    /// Asserts that `value` has the documented type `kind`. `value` is the field `name` of
    /// `section`, or one item of that field.
    fn check(&mut self, value: &Value, kind: &str, section: &str, name: &str) {
        if let Some((kind, other)) = kind.split_once(" or ") {
            if !(other == "null" && value.is_null()) {
                self.check(value, kind, section, name);
            }
            return;
        }
        let (outer, inner) = kind.split_once(" of ").unwrap_or((kind, ""));
        match (outer.trim_end_matches('s'), value) {
            ("string", Value::String(_)) => {}
            ("number", Value::Number(_)) | ("boolean", Value::Bool(_)) => {}
            ("list", Value::Array(items)) => {
                items
                    .iter()
                    .for_each(|item| self.check(item, inner, section, name));
            }
            ("map", Value::Object(items)) => {
                items
                    .values()
                    .for_each(|item| self.check(item, inner, section, name));
            }
            ("object", Value::Object(_)) => self.check_fields(value, &[section], name),
            (links, Value::Object(_)) if links.starts_with('[') => {
                let anchors = links.split("(#").skip(1);
                let sections: Vec<_> = anchors
                    .filter_map(|anchor| anchor.split(')').next())
                    .collect();
                self.check_fields(value, &sections, "");
            }
            _ => panic!("{name} in {section:?} is no {kind}: {value}"),
        }
    }

    /// Asserts that `object` has exactly the fields that `sections` list directly under the field
    /// `parent`.
    fn check_fields(&mut self, object: &Value, sections: &[&str], parent: &str) {
        let mut unlisted = object.as_object().unwrap().clone();
        for ((section, name), kind) in self.types.clone() {
            let (above, key) = name.rsplit_once('.').unwrap_or(("", name));
            if above != parent || !sections.contains(&section.as_str()) {
                continue;
            }
            match unlisted.remove(key) {
                Some(value) => {
                    self.check(&value, kind, &section, name);
                    self.seen_fields.insert((section, name));
                }
                None => assert!(kind.ends_with("or absent"), "no {name} in {object}"),
            }
        }
        assert!(unlisted.is_empty(), "{sections:?} lack {unlisted:?}");
    }
}

/// Returns the commands that `--help` lists under `words`, recursively. Commands that only group
/// subcommands are left out.
fn subcommands_under(store: &Store, words: &str) -> BTreeSet<String> {
    let help = store.run(ADMIN, words.split_whitespace().chain(["--help"]));
    let lines = help.out.lines().skip_while(|line| *line != "Commands:");
    let names = lines.skip(1).take_while(|line| *line != "Options:");
    let names = names.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let below: BTreeSet<_> = names
        .filter(|name| !["", "help"].contains(name))
        .flat_map(|name| subcommands_under(store, &format!("{words} {name}")))
        .collect();
    if below.is_empty() {
        BTreeSet::from([words.trim().to_owned()])
    } else {
        below
    }
}

fn run_code_commands(manual: &mut JsonManual, store: &Store) {
    let shape = "--n 12 --k 8 --r 5 --delta 2";
    let code = manual.run(store, "code new", shape);
    fs::write(store.scratch_path("code.json"), code.to_string()).unwrap();
    manual.run(store, "code verify", "code.json");
    manual.run(store, "code enlarge", "code.json");
    manual.run(store, "code puncture", "code.json --shard 2");
    manual.run(store, "code plan", shape);
    manual.run(store, "code plan", "--sizes 4TB,4TB,8TB");
    manual.run(store, "code odds", &format!("{shape} --trials 2"));
}

fn run_on_a_mount(manual: &mut JsonManual, store: &mut Store) {
    store.mount("");
    manual.run(
        store,
        "set",
        "store on_event=true on_health_change=true rate=1GB memory=1GB",
    );
    for subcommand in ["metrics", "iostat", "get", "reload", "test-alert", "clear"] {
        manual.run(store, subcommand, "store");
    }
    store.shell("mkdir -p old/lost+found; echo other > old/large; touch old/busy");
    let _writer = fs::File::create(store.scratch_path("old/busy")).unwrap();
    manual.run(store, "adopt", "store old");
    manual.run(store, "locate", "store /large");
    manual.run(store, "snapshot create", "store old");
    fs::create_dir(store.mnt.join("new")).unwrap();
    manual.run(
        store,
        "folder set",
        "store /new --quota 1GB --compression off",
    );
    manual.run(store, "folder list", "store");
    manual.run(store, "status", "store");
    manual.run(store, "folder unset", "store /new");
    manual.run(store, "snapshot hold", "store old");
    manual.run(store, "snapshot release", "store old");
    manual.run(store, "snapshot list", "store");
    manual.run(store, "snapshot diff", "store old");
    manual.run(store, "snapshot restore", "store old /");
    manual.run(store, "scrub", "store");
    let mut slow = Command::new(ADMIN);
    slow.arg("scrub").arg(&store.path).args(["--rate", "1KiB"]);
    let slow = slow.stdout(Stdio::null()).stderr(Stdio::null());
    let mut slow = slow.spawn().unwrap();
    wait_until("status shows the scrub", || {
        manual.run(store, "status", "store")["work"][0].is_object()
    });
    slow.kill().unwrap();
    slow.wait().unwrap();
    manual.run(store, "unmount", "store");
    store.wait_for_daemon_exit();
}

fn run_replication_commands(manual: &mut JsonManual, store: &Store) {
    store.shell(&format!(
        "{ADMIN} init copy; {ADMIN} init other; {ADMIN} send store old >stream"
    ));
    for (subcommand, arguments) in [
        ("receive", "other <stream"),
        ("replicate", "store copy"),
        ("replicate --verify", "store copy"),
        ("status", "store"),
        ("status", "copy"),
        ("replicate --forget", "store copy"),
        ("promote", "copy"),
    ] {
        manual.run(store, subcommand, arguments);
    }
    let error = store.admin("send", &["old", "--json"]).exits(1).json();
    manual.check_fields(&error, &["error"], "");
}

fn run_with_data_lost(manual: &mut JsonManual, store: &Store) {
    store.take_away(&[6, 7, 9, 11]);
    let error = store.admin("locate", &["/absent", "--json"]).json();
    manual.check_fields(&error, &["error"], "");
    manual.run(store, "extract", "store rescued");
    store.bring_back(&[6, 7, 9, 11]);
    // Make a rescued file differ from the store's, so that the resumed extract has a shortfall to
    // report.
    fs::write(store.scratch_path("rescued/large"), "another").unwrap();
    manual.run(store, "extract", "store rescued");

    let all: Vec<_> = (0..12).collect();
    store.take_away(&all);
    let error = store.admin("status", &["--json"]).exits(4).json();
    manual.check_fields(&error, &["error"], "");
    store.bring_back(&all);
}

#[test]
fn the_page_lists_just_the_fields_that_each_command_prints() {
    let mut manual = JsonManual::read();
    let mut store = Store::uninitialized();
    manual.run(&store, "--help", "");
    run_code_commands(&mut manual, &store);
    manual.run(&store, "init", "store");
    store.mount("");
    fs::write(store.mnt.join("large"), random_bytes(1, 4 * MIB)).unwrap();
    store.unmount();
    run_on_a_mount(&mut manual, &mut store);
    run_replication_commands(&mut manual, &store);
    run_with_data_lost(&mut manual, &store);
    for (subcommand, arguments) in [
        ("snapshot rollback", "store old"),
        ("snapshot delete", "store old"),
        ("offline", "store --shard 3"),
        ("online", "store --shard 3"),
        ("rebuild", "store"),
        ("compact", "store"),
        ("upgrade", "store"),
        (
            "import",
            "imported --disk store/shard-00 store/shard-01 store/shard-02",
        ),
        ("replace", "store --shard 3 new"),
        ("grow", "store --dry-run"),
        ("shrink", "store --shard 3 --dry-run"),
        ("reshape", "store --k 6 --r 6 --dry-run"),
        ("add", "store added --domain box"),
        ("balance", "store"),
        ("remove", "store --shard 3"),
    ] {
        manual.run(&store, subcommand, arguments);
    }

    fs::write(store.scratch_path("key"), "passphrase").unwrap();
    manual.run(&store, "init", "locked --encrypt --key-file key");
    manual.run(
        &store,
        "key change",
        "locked --key-file key --new-key-file key",
    );
    store.mount_tmpfs("small", "size=64m");
    manual.run(&store, "init", "unequal --disk small large");
    let rig = crate::buckets::rig::S3Fixture::new();
    manual.run(
        &rig.store,
        "init",
        &format!("store --disk '{}'", rig.disks(2).join("' '")),
    );
    let mut subcommands = subcommands_under(&store, "");
    subcommands.extend(["--help", "replicate --verify", "replicate --forget"].map(String::from));
    assert!(subcommands.remove("send"));
    assert_eq!(manual.seen_subcommands, subcommands);
    assert_eq!(manual.subcommands.len(), subcommands.len());
    let fields = manual.types.keys();
    let unseen: Vec<_> = fields
        .filter(|field| !manual.seen_fields.contains(*field))
        .collect();
    assert!(unseen.is_empty(), "no command printed {unseen:?}");
}
