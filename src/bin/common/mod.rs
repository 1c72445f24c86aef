//! What both programs have in common: `--generate`, advice on a mistake, and their limits.

mod manual;

use std::io::{self, Write};

use clap::error::{ContextKind, ContextValue};
use clap::{Arg, Command, Parser};
use clap_complete::Shell;
use rustix::process::{Resource, getrlimit, setrlimit};

const GENERATE: &str = "generate";

/// What a command line asks for.
pub enum Asked<T> {
    Run(T),
    Print(String),
}

/// A command line that did not parse.
pub struct Mistake<'a> {
    /// All words but the program's name.
    pub words: &'a [String],
    /// The word, or the option's name, that was not understood. May be empty.
    pub culprit: &'a str,
    /// The last verb that was understood, or else the program.
    pub command: &'a Command,
}

/// Parses this process's arguments. A mistake comes with what `advise` says, or else an example.
pub fn parse<T: Parser>(advise: fn(&Mistake) -> Option<String>) -> Result<Asked<T>, clap::Error> {
    let generate = Arg::new(GENERATE)
        .long(GENERATE)
        .value_name("WHAT")
        .value_parser(["bash", "zsh", "fish", "man"])
        .exclusive(true)
        .help("Print completions for a shell, or the manual page");
    let command = T::command().arg(generate);
    let words = std::env::args_os().skip(1);
    let words: Vec<_> = words.map(|it| it.to_string_lossy().into_owned()).collect();

    // An exclusive option excuses the required arguments, but not a required verb.
    let parser = match words.first().is_some_and(|it| it.starts_with("--generate")) {
        true => (command.clone().subcommand_required(false)).args_conflicts_with_subcommands(true),
        false => command.clone(),
    };
    let matches = parser.try_get_matches();
    let matches = matches.map_err(|error| with_advice(error, &command, &words, advise))?;
    let Some(what) = matches.get_one::<String>(GENERATE) else {
        return T::from_arg_matches(&matches).map(Asked::Run);
    };
    Ok(Asked::Print(match what.parse() {
        Ok(shell) => completions(shell, &command),
        Err(_) => manual::page(command)?,
    }))
}

/// Writes to standard output. A reader that has left is no error.
pub fn print(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    match (stdout.write_all(text.as_bytes())).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

/// Each segment in use is a file on every disk, which the usual limit of 1024 is low for.
pub fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(cause) = setrlimit(Resource::Nofile, limit) {
        log::warn!("cannot raise the limit on open files: {cause}");
    }
}

fn completions(shell: Shell, command: &Command) -> String {
    // The generators would offer hidden options too.
    let name: &str = command.get_name().to_owned().leak();
    let mut shown = Command::new(name)
        .version(env!("CARGO_PKG_VERSION"))
        .args(command.get_arguments().filter(|it| !it.is_hide_set()))
        .subcommands(command.get_subcommands().cloned());
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut shown, name, &mut script);
    // For bash, clap_complete 4.6 spells a hyphen in the name in two ways, which then never match.
    let (odd, usual) = (name.replace('-', "__subcmd__"), name.replace('-', "__"));
    match shell {
        Shell::Bash => String::from_utf8_lossy(&script).replace(&odd, &usual),
        _ => String::from_utf8_lossy(&script).into_owned(),
    }
}

fn with_advice(
    mut error: clap::Error,
    program: &Command,
    words: &[String],
    advise: fn(&Mistake) -> Option<String>,
) -> clap::Error {
    let culprit = (error.get(ContextKind::InvalidSubcommand))
        .or(error.get(ContextKind::InvalidArg))
        .map_or_else(String::new, ToString::to_string);
    let mut command = program;
    for word in words.iter().filter(|it| !it.starts_with('-')) {
        match command.find_subcommand(word) {
            Some(verb) => command = verb,
            None => break,
        }
    }
    let mistake = Mistake {
        words,
        culprit: &culprit,
        command,
    };
    let advice = advise(&mistake).or_else(|| on_one_dash(&mistake));

    // clap guesses by spelling alone, and does not spare hidden options.
    let guess = error
        .get(ContextKind::SuggestedArg)
        .map(ToString::to_string);
    let mut hidden = command.get_arguments().filter(|it| it.is_hide_set());
    if advice.is_some() || hidden.any(|it| Some(format!("--{}", it.get_id())) == guess) {
        error.remove(ContextKind::SuggestedArg);
        error.remove(ContextKind::SuggestedSubcommand);
    }
    let tips = match advice {
        Some(advice) => vec![lrcfs::printable(&advice).into()],
        None => (examples(command).iter())
            .map(|example| format!("for example: {example}").into())
            .collect(),
    };
    error.insert(ContextKind::Suggested, ContextValue::StyledStrs(tips));
    error
}

/// Of "-shard", only "-s" is the culprit.
fn on_one_dash(mistake: &Mistake) -> Option<String> {
    let letter = mistake.culprit.strip_prefix('-')?;
    let names = mistake.words.iter().filter_map(|it| it.strip_prefix('-'));
    let is_long = |name| (mistake.command.get_arguments()).any(|it| it.get_long() == Some(name));
    let name = names
        .filter(|it| it.starts_with(letter))
        .find(|&it| is_long(it))?;
    Some(format!("write it with two dashes: --{name}"))
}

/// The lines under "Example:" or "Examples:" in the command's help.
fn examples(command: &Command) -> Vec<String> {
    let help = command.get_after_help().map(ToString::to_string);
    let lines = help.iter().flat_map(|it| it.lines());
    let lines = lines.skip_while(|it| !it.starts_with("Example")).skip(1);
    let examples = lines.map_while(|it| it.strip_prefix("  "));
    examples.map(str::to_owned).collect()
}
