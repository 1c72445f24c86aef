//! `lrcfs-admin`: arguments in, one report or one error out. The work is [`lrcfs::Store`]'s.

mod args;
mod code;
mod code_args;
mod metrics;
mod print;
mod recover;
mod reshape;
mod terminal;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use lrcfs::{CodeChoice, Compact, ErrorKind, Health, Init, Rebuild, Replace, Scrub, Store};
use serde_json::json;

use args::{Cli, InitArgs, Verb};
use metrics::Metrics;
use print::{Page, Report};
use terminal::{Palette, Watcher, complain};

/// What goes to standard output, and the exit status.
struct Output {
    text: String,
    exit_code: u8,
}

fn main() -> ExitCode {
    // The report says what the library's warnings would.
    env_logger::init_from_env(env_logger::Env::new().default_filter_or("error"));
    let output = match Cli::try_parse() {
        Ok(Cli { json, verb }) => run(verb, json).unwrap_or_else(|error| failure(&error, json)),
        Err(error) => usage(&error),
    };
    let mut stdout = io::stdout().lock();
    match (stdout.write_all(output.text.as_bytes())).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            complain(&format!("cannot write the report: {cause}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::from(output.exit_code),
    }
}

fn run(verb: Verb, json: bool) -> Result<Output> {
    // Only work that asks whether to stop may have Ctrl-C put off.
    let watcher = || Watcher::new().context("cannot handle signals");
    match verb {
        Verb::Code(verb) => code::run(verb, json),
        Verb::Init(args) => render(&Store::init(&args.at.store, &init_request(&args)?)?, json),
        Verb::Status(at) => render(&Store::open(at.store)?.status(&mut watcher()?)?, json),
        Verb::Metrics(at) => render(
            &Metrics::of(&Store::open(at.store)?, &mut watcher()?)?,
            json,
        ),
        Verb::Unmount(at) => render(&Store::open(at.store)?.unmount(&mut watcher()?)?, json),
        Verb::Grow(args) => args.run(json, watcher()?),
        Verb::Shrink(args) => args.run(json, watcher()?),
        Verb::Reshape(args) => args.run(json, watcher()?),
        Verb::Import(args) => args.run(json),
        Verb::Extract(args) => args.run(json, watcher()?),
        Verb::Locate(args) => args.run(json, watcher()?),
        Verb::Compact(args) => {
            let mut request = Compact::default();
            request.rate = args.pace.rate;
            render(
                &Store::open(args.at.store)?.compact(&request, &mut watcher()?)?,
                json,
            )
        }
        Verb::Replace(args) => {
            let mut request = Replace::new(args.shard, args.folder);
            request.rate = args.pace.rate;
            render(
                &Store::open(args.at.store)?.replace(&request, &mut watcher()?)?,
                json,
            )
        }
        Verb::Scrub(args) => {
            let mut request = Scrub::default();
            request.dry_run = args.dry_run;
            request.path = args.path;
            request.restart = args.restart;
            request.rate = args.pace.rate;
            render(
                &Store::open(args.at.store)?.scrub(&request, &mut watcher()?)?,
                json,
            )
        }
        Verb::Rebuild(args) => {
            let mut request = Rebuild::default();
            request.shard = args.shard;
            request.accept_loss = args.accept_loss;
            request.force = args.force;
            request.rate = args.pace.rate;
            render(
                &Store::open(args.at.store)?.rebuild(&request, &mut watcher()?)?,
                json,
            )
        }
    }
}

fn init_request(args: &InitArgs) -> Result<Init> {
    let (shape, seed) = (args.shape.shape(), args.seed);
    let mut request = Init::default();
    request.disks.clone_from(&args.disks);
    request.code = match &args.code {
        Some(path) => CodeChoice::File(code::read_file(path)?),
        None => CodeChoice::Build { shape, seed },
    };
    Ok(request)
}

fn render(report: &impl Report, json: bool) -> Result<Output> {
    let text = if json {
        serde_json::to_string_pretty(report)? + "\n"
    } else {
        let mut page = Page::new(Palette::for_stdout());
        report.write(&mut page);
        page.text
    };
    let exit_code = report.exit_code();
    Ok(Output { text, exit_code })
}

fn failure(error: &anyhow::Error, json: bool) -> Output {
    let message = format!("{error:#}");
    complain(&message);
    let typed = error.downcast_ref::<lrcfs::Error>();
    let kind = typed.map_or(ErrorKind::Refused, lrcfs::Error::kind);
    let mut document = json!({ "error": { "kind": kind, "message": message } });
    if kind == ErrorKind::Lost {
        document["health"] = json!(Health::Lost);
    }
    Output {
        text: document_if(json, &document),
        exit_code: typed.map_or(1, lrcfs::Error::exit_code),
    }
}

/// A command line that did not parse, or that asked for help.
fn usage(error: &clap::Error) -> Output {
    let mut options = std::env::args_os().skip(1).take_while(|word| word != "--");
    let json = options.any(|word| word == "--json");
    let message = error.render().to_string();
    let (document, exit_code) = match error.use_stderr() {
        true => (
            json!({ "error": { "kind": ErrorKind::Usage, "message": message } }),
            2,
        ),
        false => (json!({ "help": message }), 0),
    };
    if error.use_stderr() || !json {
        let _ = error.print();
    }
    let text = document_if(json, &document);
    Output { text, exit_code }
}

fn document_if(json: bool, document: &serde_json::Value) -> String {
    match json {
        true => format!("{document:#}\n"),
        false => String::new(),
    }
}
