//! `lrcfs-admin`, the program that creates, checks and repairs stores.
//!
//! Each run parses one command, calls the library (usually a method of [`lrcfs::Store`], which does
//! the real work), and prints one report or one error, as text or as JSON.
//!
//! - `args.rs`, `init_args.rs` and `code_args.rs` define the command line, `help.rs` lays out the
//!   top-level help, and `advice.rs` has tips for common mistakes.
//! - `reports.rs` formats the reports of most commands, from the parts in `print.rs`, `picture.rs`
//!   and `table.rs`. `terminal.rs` handles colour, the progress bar, questions and Ctrl-C.
//! - Each other file covers one command or a family of commands.

mod adopt;
mod advice;
mod args;
mod code;
mod code_args;
#[path = "../common/mod.rs"]
mod common;
mod folder;
mod help;
mod init_args;
mod iostat;
mod key;
mod metrics;
mod picture;
mod plan;
mod pool;
mod print;
mod replication;
mod reports;
mod settings;
mod snapshot;
mod status;
mod table;
mod terminal;

use std::process::ExitCode;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use lrcfs::{Change, ErrorKind, Health, Observer, Offline, Reshape, Store, Upgrade};
use serde_json::json;

use args::{
    AdminCommand, Cli, DataMovingCommandArgs, DiskRemovalArgs, GrowArgs, StoreAndKeyFileArgs,
};
use common::CommandLineAction;
use metrics::Metrics;
use print::{Report, ReportText, describe_erasure_code};
use status::StatusScreen;
use terminal::{TerminalProgressObserver, TextColourer, print_to_stderr};

/// The result of a command: the text for standard output, and the program's exit status.
#[derive(Default)]
struct CommandOutput {
    text: String,
    exit_code: u8,
}

fn main() -> ExitCode {
    // Hide most of the library's warnings, because the report gives the same information. Keep
    // those that no report repeats: about a key file that others can read, an insecure bucket, or a
    // mistake in lrcfs.toml at an unmount.
    env_logger::init_from_env(env_logger::Env::new().default_filter_or(
        "error,lrcfs::crypt=warn,lrcfs::disk::bucket=warn,lrcfs::control::store=warn",
    ));
    common::raise_open_file_limit();
    let output = match common::parse_command_line(advice::advice_for_usage_error) {
        Ok(CommandLineAction::Run(Cli { json, command })) => {
            run_command(command, json).unwrap_or_else(|error| output_for_error(&error, json))
        }
        Ok(CommandLineAction::Print(text)) => CommandOutput { text, exit_code: 0 },
        Err(error) => output_for_clap_error(&error),
    };
    match common::print_to_stdout(&output.text) {
        Ok(()) => ExitCode::from(output.exit_code),
        Err(cause) => {
            print_to_stderr(&format!("cannot write the report: {cause}"));
            ExitCode::FAILURE
        }
    }
}

/// Runs `command`, and returns its report as text or as JSON.
fn run_command(command: AdminCommand, json: bool) -> Result<CommandOutput> {
    match command {
        AdminCommand::Code(subcommand) => code::run_erasure_code_command(subcommand, json),
        AdminCommand::Snapshot(subcommand) => snapshot::run_snapshot_command(subcommand, json),
        AdminCommand::Folder(subcommand) => folder::run_folder_command(subcommand, json),
        AdminCommand::Key(subcommand) => key::run_encryption_key_command(subcommand, json),
        AdminCommand::Replicate(args) => args.run(json),
        AdminCommand::Send(args) => args.run(json),
        AdminCommand::Receive(args) => args.run(json),
        AdminCommand::Promote(at) => run_on_store(&at, json, Store::promote),
        AdminCommand::Init(args) => render_report(
            &Store::init(&args.folders.store, &args.to_request()?)?,
            json,
        ),
        AdminCommand::Import(args) => render_report(
            &Store::import_with_report(
                args.at.store,
                &args.disks,
                args.at.key.passphrase_source(),
            )?,
            json,
        ),
        AdminCommand::Adopt(args) => run_on_store(&args.common.at, json, |store, observer| {
            args.run(store, json, observer)
        }),
        AdminCommand::Status(args) => run_on_store(&args.at, json, |store, observer| {
            StatusScreen::collect(store, args.all || json, observer)
        }),
        AdminCommand::Iostat(args) => {
            args.print_reports(&open_store(&args.at)?, json)?;
            Ok(CommandOutput::default())
        }
        AdminCommand::Get(args) => render_report(&args.run(&open_store(&args.at)?)?, json),
        AdminCommand::Set(args) => {
            run_on_store(&args.at, json, |store, observer| args.run(store, observer))
        }
        AdminCommand::Reload(at) => run_on_store(&at, json, Store::reload),
        AdminCommand::TestAlert(at) => run_on_store(&at, json, Store::test_alert),
        AdminCommand::Clear(args) => {
            run_request_on_store(&args.at, json, Store::clear, &args.to_request())
        }
        AdminCommand::Metrics(at) => run_on_store(&at, json, Metrics::collect),
        AdminCommand::Unmount { at, force: false } => run_on_store(&at, json, Store::unmount),
        AdminCommand::Unmount { at, force: true } => run_on_store(&at, json, Store::force_unmount),
        AdminCommand::Scrub(args) => {
            run_request_on_store(&args.at, json, Store::scrub, &args.to_request())
        }
        AdminCommand::Rebuild(args) => {
            run_request_on_store(&args.at, json, Store::rebuild, &args.to_request())
        }
        AdminCommand::Replace(args) => {
            run_request_on_store(&args.at, json, Store::replace, &args.to_request())
        }
        AdminCommand::Add(args) => {
            run_request_on_store(&args.at, json, Store::add, &args.to_request())
        }
        AdminCommand::Balance(args) => run_request_on_store(
            &args.at,
            json,
            Store::balance,
            &pool::balance_disks_request(&args),
        ),
        AdminCommand::Remove(args) => run_request_on_store(
            &args.common.at,
            json,
            Store::remove,
            &pool::remove_disk_request(&args),
        ),
        AdminCommand::Offline(disk) => {
            run_request_on_store(&disk.at, json, Store::offline, &Offline::new(disk.shard))
        }
        AdminCommand::Online(args) => {
            run_request_on_store(&args.disk.at, json, Store::online, &args.to_request())
        }
        AdminCommand::Extract(args) => {
            run_request_on_store(&args.at, json, Store::extract, &args.to_request())
        }
        AdminCommand::Locate(args) => {
            run_request_on_store(&args.at, json, Store::locate, &args.to_request())
        }
        AdminCommand::Compact(args) => {
            run_request_on_store(&args.at, json, Store::compact, &args.to_request())
        }
        AdminCommand::Upgrade(at) => {
            run_request_on_store(&at, json, Store::upgrade, &Upgrade::default())
        }
        AdminCommand::Grow(GrowArgs { common, disk }) => {
            run_erasure_code_change(&common, json, Change::Grow { disk }, None)
        }
        AdminCommand::Shrink(DiskRemovalArgs { common, shard }) => {
            run_erasure_code_change(&common, json, Change::Shrink { shard }, None)
        }
        AdminCommand::Reshape(args) => run_erasure_code_change(
            &args.common,
            json,
            args.requested_erasure_code_change(),
            args.n,
        ),
    }
}

fn open_store(store_arg: &StoreAndKeyFileArgs) -> lrcfs::Result<Store> {
    Ok(Store::open(&store_arg.store)?.with_passphrase(store_arg.key.passphrase_source()))
}

/// Opens the store that `store_arg` names, runs `work` on it, and formats the report that `work`
/// returns as text or as JSON.
///
/// This is the only place that creates a [`TerminalProgressObserver`], which turns Ctrl-C into a
/// request to stop. That is safe only for work that polls the observer, so other commands keep the
/// default handling of signals.
fn run_on_store<R: Report>(
    store_arg: &StoreAndKeyFileArgs,
    json: bool,
    work: impl FnOnce(&Store, &mut dyn Observer) -> lrcfs::Result<R>,
) -> Result<CommandOutput> {
    let store = open_store(store_arg)?;
    let mut observer = TerminalProgressObserver::new(json).context("cannot handle signals")?;
    render_report(&work(&store, &mut observer)?, json)
}

/// Runs a command that takes a request, such as `scrub`: opens the store, passes `request` to the
/// command's `method` of [`Store`], and formats the report as text or as JSON.
fn run_request_on_store<Request, R: Report>(
    store_arg: &StoreAndKeyFileArgs,
    json: bool,
    method: fn(&Store, &Request, &mut dyn Observer) -> lrcfs::Result<R>,
    request: &Request,
) -> Result<CommandOutput> {
    run_on_store(store_arg, json, |store, observer| {
        method(store, request, observer)
    })
}

/// Runs `grow`, `shrink` or `reshape`. Unless `--json` or `--dry-run` was given, it first makes a
/// dry run, to tell the user on standard error how much data is about to be rewritten.
fn run_erasure_code_change(
    args: &DataMovingCommandArgs,
    json: bool,
    change: Change,
    n: Option<usize>,
) -> Result<CommandOutput> {
    let mut request = Reshape::default();
    request.change = change;
    request.n = n;
    request.rate = args.pace.rate;
    run_on_store(&args.at, json, |store, observer| {
        if !args.dry_run && !json {
            request.dry_run = true;
            let plan = store.reshape(&request, observer)?;
            if plan.code != plan.old_code {
                let from = describe_erasure_code(&plan.old_code);
                let to = describe_erasure_code(&plan.code);
                let bytes = ByteSize(plan.rewritten_bytes);
                print_to_stderr(&format!("rewriting {bytes} from {from} to {to}"));
            }
        }
        request.dry_run = args.dry_run;
        store.reshape(&request, observer)
    })
}

/// Formats `report` as JSON or as text for people, and pairs it with the report's exit status.
fn render_report(report: &impl Report, json: bool) -> Result<CommandOutput> {
    let text = if json {
        serde_json::to_string_pretty(report)? + "\n"
    } else {
        let mut out = ReportText::new(TextColourer::for_stdout());
        report.write_text(&mut out);
        out.text
    };
    let exit_code = report.exit_code();
    Ok(CommandOutput { text, exit_code })
}

/// Prints `error` on standard error, and returns its exit status and, with `--json`, an error
/// document for standard output.
fn output_for_error(error: &anyhow::Error, json: bool) -> CommandOutput {
    let message = format!("{error:#}");
    print_to_stderr(&message);
    let library_error = error.downcast_ref::<lrcfs::Error>();
    let kind = library_error.map_or(ErrorKind::Refused, lrcfs::Error::kind);
    let mut document = json!({ "error": { "kind": kind, "message": message } });
    if kind == ErrorKind::Lost {
        document["health"] = json!(Health::Lost);
    }
    CommandOutput {
        text: json_text_or_empty(json, &document),
        exit_code: library_error.map_or(1, lrcfs::Error::exit_code),
    }
}

/// Handles a command line that did not parse, or that asked for the help or the version, which clap
/// also returns as an error. Prints clap's message, except that with `--json` the help goes only
/// into the returned JSON document.
fn output_for_clap_error(error: &clap::Error) -> CommandOutput {
    // There are no parsed arguments, so look for `--json` among the raw ones.
    let mut options = std::env::args_os().skip(1).take_while(|word| word != "--");
    let json = options.any(|word| word == "--json");
    let message = error.render().to_string();
    let (document, exit_code) = if error.use_stderr() {
        (
            json!({ "error": { "kind": ErrorKind::Usage, "message": message } }),
            2,
        )
    } else {
        (json!({ "help": message }), 0)
    };
    if error.use_stderr() || !json {
        let _ = error.print();
    }
    let text = json_text_or_empty(json, &document);
    CommandOutput { text, exit_code }
}

/// Returns `document` as indented JSON if `json` is set, and otherwise an empty string.
fn json_text_or_empty(json: bool, document: &serde_json::Value) -> String {
    if json {
        format!("{document:#}\n")
    } else {
        String::new()
    }
}
