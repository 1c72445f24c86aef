//! The interactive parts of `lrcfs-admin`: colour, the progress bar, questions, Ctrl-C, and
//! messages on standard error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::builder::styling::{AnsiColor, Style};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use lrcfs::{Observer, Progress};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use signal_hook::consts::{SIGINT, SIGTERM};

/// Colours text for standard output, or leaves it plain where colour is not wanted.
#[derive(Clone, Copy)]
pub struct TextColourer {
    enabled: bool,
}

impl TextColourer {
    /// Enables colour only if standard output is a terminal, `NO_COLOR` is unset or empty, and
    /// `TERM` is not `dumb`.
    pub fn for_stdout() -> Self {
        let no_color = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        let enabled = io::stdout().is_terminal() && !no_color && !is_dumb;
        Self { enabled }
    }

    /// Returns `text` in bold and in `colour`, or unchanged if colour is disabled.
    pub fn paint(self, colour: AnsiColor, text: impl Display) -> String {
        let style = if self.enabled {
            colour.on_default().bold()
        } else {
            Style::new()
        };
        format!("{style}{text}{style:#}")
    }
}

/// The [`Observer`] of a running command. It shows a progress bar on standard error, if that is a
/// terminal, and asks the command to stop cleanly on SIGINT or SIGTERM.
pub struct TerminalProgressObserver {
    /// The progress bar, which is created when the command first reports progress.
    bar: Option<ProgressBar>,
    /// Whether SIGINT or SIGTERM has arrived.
    signalled: Arc<AtomicBool>,
    /// Whether a person is there to answer a question.
    can_ask: bool,
    /// The warning that the user has already been given, so that a dry run and the real run that
    /// follows it do not both give it.
    accepted_warning: Option<String>,
}

impl TerminalProgressObserver {
    /// Creates the observer and installs its signal handlers. From then on, the first SIGINT or
    /// SIGTERM asks the command to stop, and a second one ends the process at once.
    pub fn new(json: bool) -> io::Result<Self> {
        let signalled = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_default(signal, Arc::clone(&signalled))?;
            signal_hook::flag::register(signal, Arc::clone(&signalled))?;
        }
        Ok(Self {
            bar: None,
            signalled,
            can_ask: !json && io::stdin().is_terminal() && io::stderr().is_terminal(),
            accepted_warning: None,
        })
    }

    /// Asks whether to go on. Any answer but yes, and Ctrl-C, count as no.
    fn ask_to_continue(&self) -> bool {
        let _ = write!(io::stderr(), "Continue? [y/N] ");
        // A read would be restarted after a signal, so wait for the answer in short steps.
        let step = Timespec {
            tv_sec: 0,
            tv_nsec: 100_000_000,
        };
        let stdin = io::stdin();
        while let Ok(0) | Err(Errno::INTR) =
            poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&step))
        {
            if self.signalled.load(Ordering::Relaxed) {
                return false;
            }
        }
        let mut answer = String::new();
        stdin.read_line(&mut answer).is_ok()
            && matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
    }
}

impl Observer for TerminalProgressObserver {
    fn progress(&mut self, progress: &Progress) {
        let (amounts, done, total) = match progress.total_files {
            0 => (
                "{binary_bytes} of {binary_total_bytes}",
                progress.done_bytes,
                progress.total_bytes,
            ),
            total => (
                "{human_pos} of {human_len} files",
                progress.done_files,
                total,
            ),
        };
        let bar = self.bar.get_or_insert_with(|| {
            let template = format!("{{prefix}} [{{wide_bar}}] {amounts}{{msg}}");
            let style = ProgressStyle::with_template(&template).expect("the template is valid");
            ProgressBar::new(total)
                .with_style(style.progress_chars("=> "))
                .with_prefix(lrcfs::printable(&progress.work))
        });
        bar.set_length(total);
        bar.set_position(done);
        bar.set_message(format_time_left(progress));
    }

    fn waiting(&mut self) {
        print_to_stderr("waiting for another process to open or close the store");
    }

    fn confirm(&mut self, warning: &str) -> bool {
        if self.accepted_warning.as_deref() != Some(warning) {
            print_to_stderr(&format!("warning: {warning}"));
            if self.can_ask && !self.ask_to_continue() {
                return false;
            }
            self.accepted_warning = Some(warning.to_owned());
        }
        true
    }

    fn should_stop(&mut self) -> bool {
        self.signalled.load(Ordering::Relaxed)
    }
}

impl Drop for TerminalProgressObserver {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

/// Formats the estimated remaining time as a suffix, such as ", 3 minutes left". Returns an empty
/// string if there is no estimate yet.
pub fn format_time_left(progress: &Progress) -> String {
    let left = progress.seconds_left.map(Duration::from_secs);
    left.map_or_else(String::new, |duration| {
        format!(", {} left", HumanDuration(duration))
    })
}

/// Writes one line to standard error, prefixed with the program's name and with control characters
/// escaped. Ignores a failed write, since standard error may be closed.
pub fn print_to_stderr(message: &str) {
    let _ = writeln!(io::stderr(), "lrcfs-admin: {}", lrcfs::printable(message));
}
