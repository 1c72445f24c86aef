//! Tests how the programs explain themselves: help, manual pages, shell completions, and advice on
//! mistakes.

use std::fs;

use crate::common::*;

/// Runs the command line `line`, whose first word must be `lrcfs` or `lrcfs-admin`.
fn run(store: &Store, line: &str) -> ProgramOutput {
    let mut words = line.split_whitespace();
    match words.next() {
        Some("lrcfs") => store.run(LRCFS, words),
        Some("lrcfs-admin") => store.run(ADMIN, words),
        _ => panic!("no program of ours: {line}"),
    }
}

/// Returns the indented lines of `help` that follow the line starting with `title`, without their
/// indentation.
fn section<'a>(help: &'a str, title: &str) -> Vec<&'a str> {
    let lines = help
        .lines()
        .skip_while(|line| !line.starts_with(title))
        .skip(1);
    lines.map_while(|line| line.strip_prefix("  ")).collect()
}

/// Returns the names of the commands that `help` lists under "Commands:". Each is indented by two
/// spaces. The list may be split into groups, by blank lines and headings indented by one space.
fn subcommand_names(help: &str) -> Vec<&str> {
    help.lines()
        .skip_while(|&line| line != "Commands:")
        .skip(1)
        .take_while(|line| line.is_empty() || line.starts_with(' '))
        .filter_map(|line| line.strip_prefix("  "))
        .map(|line| line.split(' ').next().unwrap())
        .collect()
}

/// Returns `command` and all its subcommands, recursively, each as a pair of its full name (such as
/// "lrcfs-admin code new") and its `--help` text.
fn helps(store: &Store, command: &str) -> Vec<(String, String)> {
    let help = run(store, &format!("{command} --help")).exits(0).out;
    let mut found = vec![(command.to_owned(), help.clone())];
    for name in subcommand_names(&help) {
        if name != "help" {
            found.extend(helps(store, &format!("{command} {name}")));
        }
    }
    found
}

/// Returns the full name and the `--help` text of both programs and of all their subcommands.
fn all_helps(store: &Store) -> Vec<(String, String)> {
    let found = [helps(store, "lrcfs"), helps(store, "lrcfs-admin")].concat();
    assert!(
        found
            .iter()
            .any(|(command, _)| command == "lrcfs-admin code odds")
    );
    found
}

#[test]
fn every_help_has_an_example_of_its_own_and_every_example_parses() {
    let store = Store::uninitialized();
    // The examples' paths are moved below this regular file, where nothing can exist or be created.
    // So each example is parsed, but changes nothing.
    fs::write(store.scratch_path("file"), "").unwrap();
    for (command, help) in all_helps(&store) {
        let examples = section(&help, "Example");
        let own = format!("{command} ");
        assert!(
            examples.iter().any(|example| example.starts_with(&own)),
            "{command}"
        );
        for example in examples {
            let line = example.replace(" /", " file/").replace(" ~/", " file/");
            let output = run(&store, &line);
            assert!(
                matches!(output.status, Some(0 | 1)),
                "{example}: {output:?}"
            );
        }
    }
}

#[test]
fn the_manual_pages_hold_every_command_option_and_example() {
    let store = Store::uninitialized();
    for program in ["lrcfs", "lrcfs-admin"] {
        let page = run(&store, &format!("{program} --generate man")).exits(0);
        let page = page.out.replace(r"\-", "-");
        for (command, help) in helps(&store, program) {
            let options = section(&help, "Options:").into_iter();
            let options =
                options.filter_map(|line| line.split(' ').find(|word| word.starts_with("--")));
            for wanted in options.chain(section(&help, "Example")).chain([&*command]) {
                assert!(page.contains(wanted), "{command}: no {wanted}");
            }
        }
    }
}

#[test]
fn bash_completes_commands_and_options_but_no_hidden_one() {
    let store = Store::uninitialized();
    let script = r#"source <("$0" --generate bash)
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        function=$(complete -p "$1" | sed 's/.*-F \([^ ]*\).*/\1/')
        "$function" "$1" "${@: -1}" "${@: -2:1}"
        echo "${COMPREPLY[*]}""#;
    for (program, line, wanted) in [
        (
            LRCFS,
            "lrcfs --",
            "--foreground --create --generate --help --version\n",
        ),
        (
            ADMIN,
            "lrcfs-admin re",
            "replicate receive reload rebuild remove replace reshape\n",
        ),
        (ADMIN, "lrcfs-admin scrub --d", "--dry-run\n"),
        (ADMIN, "lrcfs-admin code odds --f", "--field-bits\n"),
    ] {
        let words = ["-c", script, program].into_iter().chain(line.split(' '));
        assert_eq!(store.run("bash", words).exits(0).out, wanted, "{line}");
    }
}

#[test]
fn a_mistake_on_the_command_line_gets_advice() {
    let store = Store::empty();
    for (line, status, advice) in [
        ("lrcfs store", 2, "for example: lrcfs --create"),
        ("lrcfs mnt store", 1, "the store comes first"),
        ("lrcfs status store", 1, "lrcfs-admin status"),
        ("lrcfs mount store mnt", 2, "mounting needs no command"),
        ("lrcfs -u mnt", 2, "lrcfs-admin unmount"),
        ("lrcfs store mnt --read-only", 2, "-o ro"),
        ("lrcfs store mnt --heal=off", 2, "-o heal=off"),
        ("lrcfs store mnt allow_other", 2, "-o allow_other"),
        ("lrcfs store mnt --demon", 2, "for example"),
        ("lrcfs store mnt --generate man", 2, "cannot be used with"),
        ("lrcfs-admin --generate man status store", 2, "for example"),
        ("lrcfs-admin store status", 2, "the command comes first"),
        ("lrcfs-admin mount store mnt", 2, "lrcfs STORE MOUNTPOINT"),
        ("lrcfs-admin umount store", 2, "'unmount'"),
        ("lrcfs-admin create new", 2, "lrcfs-admin init STORE"),
        ("lrcfs-admin fsck store", 2, "lrcfs-admin scrub STORE"),
        ("lrcfs-admin plan --n 12", 2, "lrcfs-admin code plan"),
        ("lrcfs-admin init new -n 6", 2, "two dashes: --n"),
        ("lrcfs-admin init --disk a b new", 2, "name it first"),
        ("lrcfs-admin init new --disk a", 2, "2 to 64 disks"),
        ("lrcfs-admin shrink store -shard 3", 2, "dashes: --shard"),
        ("lrcfs-admin shrink store --shard shard-03", 2, "--shard 3"),
        ("lrcfs-admin replace store 3 new", 2, "--shard 3 /mnt/new"),
        ("lrcfs-admin reshape store --n 13", 2, "only 12 disks"),
        ("lrcfs-admin set store heal off", 2, "KEY=VALUE"),
        ("lrcfs-admin code plan 12", 2, "code plan --n 12"),
        ("lrcfs-admin code verify nothing", 1, "code new --json"),
    ] {
        let output = run(&store, line).exits(status).assert_stderr_has(advice);
        assert!(!output.err.contains("--daemon"), "{line}: {}", output.err);
    }
}

#[test]
fn lrcfs_refers_every_admin_command_to_lrcfs_admin() {
    let store = Store::uninitialized();
    for (command, _) in &helps(&store, "lrcfs-admin")[1..] {
        let name = command.split(' ').nth(1).unwrap();
        let output = run(&store, &format!("lrcfs {name}")).exits(2);
        output.assert_stderr_has(&format!("lrcfs-admin {name} --help"));
    }
}

#[test]
fn init_and_status_name_the_fullest_disk_of_a_nearly_full_store() {
    let store = Store::uninitialized();
    store.mount_tmpfs("small", "size=1m");
    let init = "lrcfs-admin init store --n 3 --k 2 --disk a --disk small --disk b";
    for line in [init, "lrcfs-admin status store"] {
        let report = run(&store, line).exits(0).out;
        assert!(report.contains("The fullest disk is shard 1, "), "{report}");
    }
    let report = run(&store, "lrcfs-admin init roomy").exits(0).out;
    assert!(!report.contains("nearly full"), "{report}");
}
