//! What depends on a person watching: colour, the progress bar and Ctrl-C.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::builder::styling::{AnsiColor, Style};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use lrcfs::{Observer, Progress};
use signal_hook::consts::{SIGINT, SIGTERM};

/// Colours text for standard output, if that is a terminal and `NO_COLOR` is not set.
#[derive(Clone, Copy)]
pub struct Palette {
    enabled: bool,
}

impl Palette {
    pub fn for_stdout() -> Self {
        let is_refused = std::env::var_os("NO_COLOR").is_some_and(|it| !it.is_empty());
        let is_dumb = std::env::var_os("TERM").is_some_and(|it| it == "dumb");
        let enabled = io::stdout().is_terminal() && !is_refused && !is_dumb;
        Self { enabled }
    }

    pub fn paint(self, colour: AnsiColor, text: impl Display) -> String {
        let style = match self.enabled {
            true => colour.on_default().bold(),
            false => Style::new(),
        };
        format!("{style}{text}{style:#}")
    }
}

/// Shows progress on standard error, if that is a terminal, and turns a signal into a clean stop.
pub struct Watcher {
    bar: Option<ProgressBar>,
    signalled: Arc<AtomicBool>,
}

impl Watcher {
    /// From now on the first SIGINT or SIGTERM asks the work to stop, and a second ends the process.
    pub fn new() -> io::Result<Self> {
        let signalled = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_default(signal, Arc::clone(&signalled))?;
            signal_hook::flag::register(signal, Arc::clone(&signalled))?;
        }
        let bar = None;
        Ok(Self { bar, signalled })
    }
}

impl Observer for Watcher {
    fn progress(&mut self, progress: &Progress) {
        let bar = self.bar.get_or_insert_with(|| {
            let template = "{prefix} [{wide_bar}] {binary_bytes} of {binary_total_bytes}{msg}";
            let style = ProgressStyle::with_template(template).expect("the template is valid");
            ProgressBar::new(progress.total_bytes)
                .with_style(style.progress_chars("=> "))
                .with_prefix(lrcfs::printable(&progress.work))
        });
        bar.set_length(progress.total_bytes);
        bar.set_position(progress.done_bytes);
        bar.set_message(time_left(progress));
    }

    fn waiting(&mut self) {
        complain("waiting for another process to open or close the store");
    }

    fn should_stop(&mut self) -> bool {
        self.signalled.load(Ordering::Relaxed)
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

/// Such as ", 3 minutes left", or nothing while that is not known.
pub fn time_left(progress: &Progress) -> String {
    let left = progress.seconds_left.map(Duration::from_secs);
    left.map_or_else(String::new, |it| format!(", {} left", HumanDuration(it)))
}

/// Writes one line to standard error, which may be closed.
pub fn complain(message: &str) {
    let _ = writeln!(io::stderr(), "lrcfs-admin: {}", lrcfs::printable(message));
}
