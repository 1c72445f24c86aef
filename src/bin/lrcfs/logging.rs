//! The log: standard error at first, and a file in STORE once the daemon has let go of that.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use env_logger::{Builder, Logger, Target};
use log::{Log, Metadata, Record};
use lrcfs::fuse::{LOG, OLDER_LOG};

/// fuser warns of each request that is left to the kernel on purpose, and sled of states from
/// which the index is rebuilt anyway. What matters of either comes back as an error.
const FILTER: &str = "warn,fuser=off,sled=off";

/// A file is read long afterwards, so it must also say when trouble ended.
const FILE_FILTER: &str = "warn,lrcfs=info,fuser=off,sled=off";

/// The size at which the log becomes the older log.
const FILE_LIMIT: u64 = 1 << 20;

static FILE: OnceLock<Logger> = OnceLock::new();

/// Sends each event to the file if there is one, and otherwise to standard error.
struct Switch(Logger);

impl Log for Switch {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        FILE.get().unwrap_or(&self.0).enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        FILE.get().unwrap_or(&self.0).log(record);
    }

    fn flush(&self) {}
}

pub fn start() {
    let logger = builder(FILTER).build();
    log::set_max_level(logger.filter());
    // Nothing else sets a logger.
    let _ = log::set_boxed_logger(Box::new(Switch(logger)));
}

/// From now on events, and panics too, go to the store's log. Failing that, says so while
/// standard error is still there.
pub fn move_into(store: &Path) {
    let opened = store.canonicalize().map(LogFile);
    let file = match opened.and_then(|file| file.open().map(|_| file)) {
        Ok(file) => file,
        Err(cause) => {
            let path = store.join(LOG);
            return log::warn!("there will be no log: {path:?}: {cause}; -f logs here instead");
        }
    };
    let target = Target::Pipe(Box::new(file));
    let logger = FILE.get_or_init(|| builder(FILE_FILTER).target(target).build());
    log::set_max_level(logger.filter());
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
}

fn builder(filter: &str) -> Builder {
    let mut builder = Builder::new();
    builder.parse_filters(filter).parse_default_env();
    builder.format(|out, record| {
        // A newline in a file's name must not begin another event.
        let message = lrcfs::printable(&record.args().to_string());
        writeln!(out, "{} {} {message}", out.timestamp(), record.level())
    });
    builder
}

/// The log of the store at this path. It is opened for each event, so users may delete or move it.
struct LogFile(PathBuf);

impl LogFile {
    fn open(&self) -> io::Result<File> {
        let mut options = File::options();
        options.append(true).create(true).mode(0o600);
        // A link could lead root to any file, and a pipe could stall the mount.
        options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        options.open(self.0.join(LOG))
    }
}

impl Write for LogFile {
    /// The logger hands over one whole line at a time.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut file = self.open()?;
        if file.metadata()?.len() + line.len() as u64 > FILE_LIMIT {
            fs::rename(self.0.join(LOG), self.0.join(OLDER_LOG))?;
            file = self.open()?;
        }
        file.write_all(line).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
